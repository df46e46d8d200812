# /// script
# dependencies = ["torch>=2.9.1", "torchvision", "tyro>=1.0", "tensorboard>=2.21", "numpy"]
# ///
"""The idea of G-LIS (Jung, arXiv:1707.00768) in two dimensions, where errors can be counted.

The data is a ring of clusters. A continuous G must cut the noise plane into a piece per cluster,
and noise on a seam lands between clusters: an error. LIS modules move the noise off the seams.
The modules and losses are the paper's; the layers, Adam, rates and early blur just suit a toy.
"""

import random
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import torch
import torch.nn.functional as F
import tyro
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor, nn

ANGLES = torch.arange(6) * torch.pi / 3
CENTRES = 2 * torch.stack([ANGLES.cos(), ANGLES.sin()], dim=1)
SPREAD = 0.08  # a cluster's standard deviation
ERROR = len(CENTRES)  # the label of a point that is in no cluster
COLOURS = ["#56b4e9", "#009e73", "#e6b800", "#0055b2", "#b07be0", "#8a8a8a", "#e8112d"]
FIGURE_SIZE = 3 * 376, 2 * 420
LEGEND = """The real data is six small clusters.

A noise point has the colour of the
cluster that the generator sends it to.

Noise on a red seam lands between
the clusters: that is an error."""


@dataclass
class Args:
    seed: int = 1  # of the weights and the batches
    steps: int = 4000  # batches for each of the two GANs
    out: Path = Path("runs/toy_2d.png")  # the figure; its animation goes beside it as a GIF


def mlp(*sizes: int) -> nn.Sequential:
    net = nn.Sequential()
    for n_in, n_out in pairwise(sizes):
        net.extend([nn.Linear(n_in, n_out), nn.LeakyReLU(0.2)])
    return net[:-1]  # no activation at the end


def move(lis: nn.ModuleList, z: Tensor, training: bool = False) -> list[Tensor]:
    """[z, z1, z2, ...]. Training stops before module i with probability 0.5^(N - i)."""
    path = [z]
    for i, module in enumerate(lis):
        if training and random.random() < 0.5 ** (len(lis) - i):
            break
        path.append(path[-1] + module(path[-1]))
    return path


def train(n_lis: int, width: int, steps: int) -> tuple[nn.ModuleList, nn.Module]:
    lis = nn.ModuleList(mlp(2, 48, 2) for _ in range(n_lis))
    for module in lis:
        nn.init.zeros_(module.get_parameter("2.weight"))  # a new module is the identity
        nn.init.zeros_(module.get_parameter("2.bias"))
    G = mlp(2, width, width, 2)
    D = mlp(2, 64, 64, 1)
    opt_g = torch.optim.Adam([*lis.parameters(), *G.parameters()], betas=(0.0, 0.99), fused=True)
    opt_d = torch.optim.Adam(D.parameters(), betas=(0.0, 0.99), fused=True)
    for step in range(steps):
        decay = min(1, 2 * (1 - step / steps))
        opt_g.param_groups[0]["lr"] = 2e-3 * decay
        opt_d.param_groups[0]["lr"] = 6e-3 * decay
        spread = max(SPREAD, 1 - 4 * step / steps)  # blurred at first, so that no cluster is missed
        real = CENTRES[torch.randint(len(CENTRES), (192,))] + spread * torch.randn(192, 2)
        z = torch.randn(192, 2)
        path = move(lis, z, training=True)
        fake = G(path[-1])

        d_loss = -F.logsigmoid(D(real)).mean() - F.logsigmoid(-D(fake.detach())).mean()  # eq. 1
        opt_d.zero_grad()
        d_loss.backward()
        opt_d.step()

        similarity = sum(0.9**m * F.mse_loss(z_m, z) for m, z_m in enumerate(path))  # eq. 2
        g_loss = -F.logsigmoid(D(fake)).mean() + similarity
        opt_g.zero_grad()
        g_loss.backward()
        opt_g.step()
    return lis.requires_grad_(False), G.requires_grad_(False)


def label(x: Tensor) -> Tensor:
    """Each point's cluster, or ERROR if all are more than four deviations away."""
    distance, nearest = torch.cdist(x, CENTRES).min(dim=1)
    return torch.where(distance > 4 * SPREAD, ERROR, nearest)


def verdict(x: Tensor) -> str:
    shares = label(x).bincount(minlength=ERROR + 1) / len(x)
    found = (shares[:ERROR] > 0.25 / len(CENTRES)).sum()  # a quarter of its fair share, or more
    return f"errors {100 * shares[ERROR]:.1f} %, {found} of {len(CENTRES)} clusters found"


def panel(title: str, points: Tensor, G: nn.Module, noise: bool) -> Image.Image:
    """Noise points on their plane, coloured by where G sends them; or the samples that G makes."""
    square = Image.new("RGB", (360, 360), "#f4f4f4")
    if noise:
        axis = torch.linspace(-2.5, 2.5, 360)
        plane = label(G(torch.cartesian_prod(axis, axis))).view(360, 360).T
        regions = Image.fromarray(plane.byte().numpy())
        regions.putpalette(bytes.fromhex("".join(COLOURS).replace("#", "")))
        square = Image.blend(square, regions.convert("RGB"), 0.35)
    else:
        title += f"\n{verdict(G(points))}"
    points = points[:1500]
    places = ((points if noise else G(points)) + 2.5) / 5 * 360
    for place, colour in zip(places.tolist(), label(G(points)).tolist(), strict=True):
        ImageDraw.Draw(square).circle(place, 2.5 if colour == ERROR else 1.5, COLOURS[colour])
    image = Image.new("RGB", (376, 420), "white")
    image.paste(square, (8, 52))
    ImageDraw.Draw(image).text((8, 8), title, "black", ImageFont.load_default(17))
    return image


def is_our_figure(path: Path) -> bool:
    try:
        with Image.open(path) as image:
            return image.size == FIGURE_SIZE
    except OSError:
        return False


def main(args: Args) -> None:
    out = args.out.expanduser()
    animation = out.with_suffix(".gif")
    for path in out, animation:
        if path.exists() and path.stat().st_size > 0 and not is_our_figure(path):
            raise SystemExit(f"error: {path} is some other file; name another with --out")
    random.seed(args.seed)
    torch.manual_seed(args.seed)
    torch.set_num_threads(1)  # more only slow such small networks down
    print("Training a plain GAN, then one with three LIS modules")
    _, plain = train(n_lis=0, width=42, steps=args.steps)  # 2,018 parameters
    lis, G = train(n_lis=3, width=32, steps=args.steps)  # 1,944 with the modules
    z = torch.randn(20_000, 2)
    moved = move(lis, z)[-1]

    figure = Image.new("RGB", FIGURE_SIZE, "white")
    figure.paste(panel("Plain GAN: its noise", z, plain, noise=True), (0, 0))
    ImageDraw.Draw(figure).text((400, 130), LEGEND, "black", ImageFont.load_default(19), spacing=8)
    figure.paste(panel("Plain GAN: its samples", z, plain, noise=False), (752, 0))
    figure.paste(panel("With LIS: the noise before the move", z, G, noise=True), (0, 420))
    frames = []
    for t in torch.linspace(0, 1, 10):
        now = z.lerp(moved, t)
        figure.paste(panel("LIS moves it off the seams", now, G, noise=True), (376, 420))
        figure.paste(panel("With LIS: its samples", now, G, noise=False), (752, 420))
        frames.append(figure.copy())
    out.parent.mkdir(parents=True, exist_ok=True)
    figure.save(out)
    pauses = [2500, 1000, *[120] * 8]  # the result comes first, for a viewer that shows only one frame
    figure.save(animation, append_images=frames[:-1], save_all=True, duration=pauses, loop=0)
    print(f"Open {out}, or {animation}")
    print(f"Plain GAN: {verdict(plain(z))}")
    print(f"With LIS:  {verdict(G(moved))}")


if __name__ == "__main__":
    main(tyro.cli(Args))
