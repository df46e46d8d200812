# /// script
# requires-python = ">=3.11.4"
# dependencies = ["torch>=2.9.1", "tyro>=1.0", "numpy", "pillow>=11.3"]
# ///
"""The idea of G-LIS (Jung, arXiv:1707.00768) in two dimensions, where errors can be counted.

The data is a ring of clusters. A continuous G must cut the noise plane into a piece per cluster,
and noise on a seam lands between clusters: an error. LIS modules move the noise off the seams.
The modules and losses are those of glis.py. The layers, Adam, the learning rates, the early blur
and one batch of fakes for both updates just suit a toy.
"""

import random
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import torch
import torch.nn.functional as F
import tyro
from PIL import Image, ImageColor, ImageDraw, ImageFont
from torch import Tensor, nn

LAMBDA_R = 0.9  # weight of the similarity constraint, as in the paper
BATCH_SIZE = 192
ANGLES = torch.arange(6) * torch.pi / 3
CENTRES = 2 * torch.stack([ANGLES.cos(), ANGLES.sin()], dim=1)
SPREAD = 0.08  # a cluster's standard deviation
ERROR = len(CENTRES)  # the label of a point that is in no cluster
COLOURS = ["#56b4e9", "#009e73", "#e6b800", "#0055b2", "#b07be0", "#8a8a8a", "#e8112d"]  # by label
SIDE = 360  # of a plot in pixels; it shows the plane from -2.5 to 2.5
PANEL_WIDTH, PANEL_HEIGHT = 376, 420  # a plot with its title
FIGURE_SIZE = 3 * PANEL_WIDTH, 2 * PANEL_HEIGHT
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
    """Return [z, z_1, z_2, ...]. Training cuts it off at random, so that G learns every stage."""
    path = [z]
    for i, module in enumerate(lis):
        if training and random.random() < 0.5 ** (len(lis) - i):  # with three: 1/8, 1/4, 1/2
            break
        z = z + module(z)
        path.append(z)
    return path


def train(n_lis: int, width: int, steps: int) -> tuple[nn.ModuleList, nn.Module]:
    lis = nn.ModuleList()
    for _ in range(n_lis):
        module = mlp(2, 48, 2)
        last_layer = module[-1]
        for parameter in last_layer.parameters():
            nn.init.zeros_(parameter)  # a new module leaves z where it is
        lis.append(module)
    G = mlp(2, width, width, 2)
    D = mlp(2, 64, 64, 1)  # D(x) is a logit: sigmoid(D(x)) is the paper's D(x)
    opt_g = torch.optim.Adam([*lis.parameters(), *G.parameters()], betas=(0.0, 0.99), fused=True)
    opt_d = torch.optim.Adam(D.parameters(), betas=(0.0, 0.99), fused=True)

    for step in range(steps):
        progress = step / steps
        decay = min(1, 2 * (1 - progress))  # the learning rates fall in the second half
        opt_g.param_groups[0]["lr"] = 2e-3 * decay
        opt_d.param_groups[0]["lr"] = 6e-3 * decay

        spread = max(SPREAD, 1 - 4 * progress)  # blurred at first, so that no cluster is missed
        clusters = torch.randint(len(CENTRES), (BATCH_SIZE,))
        real = CENTRES[clusters] + spread * torch.randn(BATCH_SIZE, 2)
        z = torch.randn(BATCH_SIZE, 2)
        path = move(lis, z, training=True)
        fake = G(path[-1])

        # D learns to tell real points from fakes (eq. 1).
        real_loss = -F.logsigmoid(D(real)).mean()  # -log D(x)
        fake_loss = -F.logsigmoid(-D(fake.detach())).mean()  # -log(1 - D(G(z')))
        d_loss = real_loss + fake_loss
        opt_d.zero_grad()
        d_loss.backward()
        opt_d.step()

        # G and the modules learn to fool D, and each moved vector z_m must stay near z (eq. 2).
        constraint = torch.zeros(())
        for m in range(1, len(path)):
            constraint = constraint + LAMBDA_R**m * F.mse_loss(path[m], z)
        g_loss = -F.logsigmoid(D(fake)).mean()  # -log D, whose gradient lasts when D wins
        total = g_loss + constraint
        opt_g.zero_grad()
        total.backward()
        opt_g.step()
    return lis.requires_grad_(False), G.requires_grad_(False)


# ======== That is the whole method. The rest counts the errors and plots the figure. ========


def label(x: Tensor) -> Tensor:
    """Each point's cluster, or ERROR if all are more than four deviations away."""
    distance, nearest = torch.cdist(x, CENTRES).min(dim=1)
    return torch.where(distance > 4 * SPREAD, ERROR, nearest)


def verdict(x: Tensor) -> str:
    shares = label(x).bincount(minlength=ERROR + 1) / len(x)
    fair_share = 1 / len(CENTRES)
    found = (shares[:ERROR] > fair_share / 4).sum()
    return f"errors {100 * shares[ERROR]:.1f} %, {found} of {len(CENTRES)} clusters found"


def regions(G: nn.Module) -> Image.Image:
    """The noise plane, each pixel in the colour of the cluster that G sends it to."""
    axis = torch.linspace(-2.5, 2.5, SIDE)
    x, y = torch.meshgrid(axis, axis, indexing="xy")
    plane = torch.stack([x.flatten(), y.flatten()], dim=1)
    labels = label(G(plane)).view(SIDE, SIDE)
    palette = torch.tensor([ImageColor.getrgb(colour) for colour in COLOURS], dtype=torch.uint8)
    return Image.fromarray(palette[labels].numpy())


def panel(title: str, points: Tensor, G: nn.Module, noise: bool) -> Image.Image:
    """Plot noise points on their plane or, without `noise`, the samples that G makes of them."""
    samples = G(points)
    plot = Image.new("RGB", (SIDE, SIDE), "#f4f4f4")
    if noise:
        plot = Image.blend(plot, regions(G), 0.35)
        shown = points[:1500]
    else:
        title += f"\n{verdict(samples)}"
        shown = samples[:1500]
    places = (shown + 2.5) / 5 * SIDE  # in pixels
    labels = label(samples[:1500])
    for place, cluster in zip(places.tolist(), labels.tolist(), strict=True):
        radius = 2.5 if cluster == ERROR else 1.5
        ImageDraw.Draw(plot).circle(place, radius, COLOURS[cluster])
    image = Image.new("RGB", (PANEL_WIDTH, PANEL_HEIGHT), "white")
    image.paste(plot, (8, 52))
    ImageDraw.Draw(image).text((8, 8), title, "black", ImageFont.load_default(17))
    return image


def plot_frames(plain: nn.Module, G: nn.Module, z: Tensor, moved: Tensor) -> list[Image.Image]:
    """Ten figures, in which the noise travels from z to where the modules move it."""
    left, middle, right = 0, PANEL_WIDTH, 2 * PANEL_WIDTH
    top, bottom = 0, PANEL_HEIGHT
    figure = Image.new("RGB", FIGURE_SIZE, "white")
    figure.paste(panel("Plain GAN: its noise", z, plain, noise=True), (left, top))
    ImageDraw.Draw(figure).text((400, 130), LEGEND, "black", ImageFont.load_default(19), spacing=8)
    figure.paste(panel("Plain GAN: its samples", z, plain, noise=False), (right, top))
    figure.paste(panel("With LIS: the noise before the move", z, G, noise=True), (left, bottom))
    frames = []
    for t in torch.linspace(0, 1, 10):
        now = z.lerp(moved, t)
        figure.paste(panel("LIS moves it off the seams", now, G, noise=True), (middle, bottom))
        figure.paste(panel("With LIS: its samples", now, G, noise=False), (right, bottom))
        frames.append(figure.copy())
    return frames


def is_our_figure(path: Path) -> bool:
    try:
        with Image.open(path) as image:
            return image.size == FIGURE_SIZE
    except OSError:
        return False


def main(args: Args) -> None:
    out = args.out.expanduser()
    if out.suffix.lower() not in Image.registered_extensions():
        raise SystemExit(f"error: --out {out} needs an image's suffix, such as .png")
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

    *on_the_way, result = plot_frames(plain, G, z, moved)
    out.parent.mkdir(parents=True, exist_ok=True)
    result.save(out)
    # The animation starts with the result, for a viewer that shows only one frame.
    milliseconds = [2500, 1000] + [120] * (len(on_the_way) - 1)
    result.save(animation, append_images=on_the_way, save_all=True, duration=milliseconds, loop=0)
    print(f"Open {out}, or {animation}")
    print(f"Plain GAN: {verdict(plain(z))}")
    print(f"With LIS:  {verdict(G(moved))}")


if __name__ == "__main__":
    main(tyro.cli(Args))
