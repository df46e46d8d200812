# /// script
# dependencies = ["torch>=2.9.1", "torchvision", "tyro>=1.0", "tensorboard>=2.21", "numpy"]
# ///
"""R-separate (Jung, arXiv:1707.00768, Algorithm 1): a reverser R repairs a finished GAN's images.

With no flags it learns digits. Faces: --dataset FOLDER --width 32 --z-dim 256 --steps 10000
For a cache, resuming, torchrun or bf16, use the top-level r_separate.py."""

import copy
import zipfile
from dataclasses import dataclass
from datetime import datetime
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
import tyro
from PIL import Image, ImageDraw, ImageFont, ImageOps
from torch import Tensor, nn
from torchvision.utils import save_image

from torch.utils.tensorboard import SummaryWriter  # isort: skip (if first, TensorFlow crashes it)

CELEBA = [f"data/{at}img_align_celeba{kind}" for kind in (".zip", "") for at in ("celeba/", "")]
SAVED = ["nothing"]  # so far, for Ctrl-C to name


@dataclass
class Args:
    steps: int = 2000  # batches for the GAN
    r_steps: int = 1500  # batches for the reverser, after the GAN's
    r_lr: float = 1e-3  # the reverser's learning rate; the paper gives none
    dataset: str = "digits"  # digits; celeba, with the paper's settings; a folder or a zip
    image_size: int = 32  # side of the images, rounded down to 4, 5, 6 or 7 times a power of two
    z_dim: int = 32  # components of a noise vector; the paper has 256
    width: int = 16  # filters in D's first layer; the paper has 64
    batch_size: int = 32  # images per batch
    lr: float = 1e-3  # learning rate; the paper's larger networks want 5e-5
    seed: int = 1  # of the weights, the batches and the samples
    crop: int = 0  # side of the centre crop, taken before resizing; 0 is the largest that fits
    flip: bool = True  # mirror half of the pictures; digits never are
    weights: str | None = None  # do not train: draw new pictures from this weights.pt


def normalise(w: Tensor, dims: tuple[int, ...], c: float = 1.0) -> Tensor:
    """Weight normalisation (arXiv:1704.03971): each output's weights get the length 1 / sqrt(c)."""
    return w / torch.sqrt(c * w.square().sum(dims, keepdim=True) + 1e-6)


class NormLinear(nn.Linear):
    def reset_parameters(self) -> None:
        bound = 0.01 / self.in_features**0.5  # short weights change direction in fewer updates
        nn.init.uniform_(self.weight, -bound, bound)

    def forward(self, x: Tensor) -> Tensor:
        return F.linear(x, normalise(self.weight, (1,)))


class NormConv(nn.Conv2d):
    def forward(self, x: Tensor) -> Tensor:
        return F.conv2d(x, normalise(self.weight, (1, 2, 3)), None, self.stride, self.padding)


class NormConvTranspose(nn.ConvTranspose2d):
    def reset_parameters(self) -> None:
        bound = 1 / (self.in_channels * 4 * 4) ** 0.5
        nn.init.uniform_(self.weight, -bound, bound)

    def forward(self, x: Tensor) -> Tensor:  # type: ignore[override]
        weight = normalise(self.weight, (0, 2, 3), c=1 / 4)  # a pixel gets 4 of the 16 weights
        return F.conv_transpose2d(x, weight, stride=2, padding=1)


class TPReLU(nn.Module):  # a leaky ReLU that learns a slope and a threshold per channel
    def __init__(self, *shape: int) -> None:
        super().__init__()
        self.slope = nn.Parameter(torch.full(shape[:1], 0.25))
        self.threshold = nn.Parameter(torch.zeros(shape))

    def forward(self, x: Tensor) -> Tensor:
        return F.prelu(x - self.threshold, self.slope.clamp(0, 1)) + self.threshold


class Affine(nn.Module):  # the gain and bias that only a network's last layer has
    def __init__(self, *shape: int) -> None:
        super().__init__()
        self.gain = nn.Parameter(torch.ones(shape))
        self.bias = nn.Parameter(torch.zeros(shape))

    def forward(self, x: Tensor) -> Tensor:
        return self.gain * x + self.bias


def decoder(channels: list[int], side: int, z_dim: int) -> nn.Sequential:
    """Noise -> images in [0, 1]. The paper has the first TPReLU before the reshape, per unit."""
    project = NormLinear(z_dim, channels[-1] * side * side, bias=False)
    net = nn.Sequential(project, nn.Unflatten(1, (channels[-1], side, side)))
    for n_in, n_out in pairwise(reversed(channels)):
        net.extend([TPReLU(n_in, 1, 1), NormConvTranspose(n_in, n_out, 4, bias=False)])
    return net.extend([Affine(3, 1, 1), nn.Sigmoid()])


def encoder(channels: list[int], side: int, outputs: int, dropout: float = 0) -> nn.Sequential:
    """Images in [-1, 1] -> vectors, halving the side at each level."""
    net = nn.Sequential()
    for level, (n_in, n_out) in enumerate(pairwise(channels)):
        drop = nn.Dropout2d(dropout if level > 0 else 0)  # unlike the paper, none after the first
        net.extend([NormConv(n_in, n_out, 4, 2, 1, bias=False), drop, TPReLU(n_out, 1, 1)])
    whole_map = NormConv(channels[-1], outputs, side, bias=False)
    return net.extend([whole_map, nn.Flatten(), Affine(outputs)])


def add_pictures(pixels: bytearray, path: Any, size: int, above: tuple = (), crop: int = 0) -> None:
    """From any depth, upright and on white. Links are followed, but not in circles."""
    place = Path(str(path)).resolve()
    if path.is_dir() and place not in above:
        names = sorted(p.name for p in path.iterdir() if p.name[:1] != "." or p.name == "..")
        if "checkpoint.pt" in names or any(".tfevents." in name for name in names):
            return print(f"left out {str(path)!r}: a run's pictures are no data")
        for name in names:
            add_pictures(pixels, path / name, size, (*above, place), crop)
        return
    try:
        image = ImageOps.exif_transpose(Image.open(path.open("rb")))
        if image.mode[0] in "IF" or path.suffix.lower() not in Image.registered_extensions():
            raise ValueError("16-bit grey, float pixels or an unknown suffix")
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
        x, y = (max(side - crop, 0) // 2 if crop else 0 for side in image.size)  # the margins
        pixels += ImageOps.fit(ImageOps.crop(image, (x, y)).convert("RGB"), (size, size)).tobytes()
    except Exception as error:  # a damaged file can make a decoder raise nearly anything
        return print(f"left out {str(path)!r}: {error}")
    if (count := len(pixels) // (3 * size * size)) % 5000 == 0:
        print(f"read {count:,} pictures")


def load_images(dataset: str, size: int, crop: int = 0) -> Tensor:
    """uint8 (N, 3, size, size): digits, or the pictures of a folder or zip."""
    pixels = bytearray()
    if dataset == "digits":
        font = ImageFont.load_default(56)
        for i in range(5000):
            stroke, tilt, x, y = np.random.default_rng(i).uniform((0, -15, -4, -4), (2, 15, 4, 4))
            image = Image.new("RGB", (64, 64))
            ImageDraw.Draw(image).text((32, 32), str(i % 10), None, font, "mm", stroke_width=stroke)
            image = image.rotate(tilt, Image.Resampling.BILINEAR, translate=(x, y))
            pixels += image.resize((size, size)).tobytes()
    elif (path := Path(dataset).expanduser()).exists():
        source = zipfile.Path(path) if zipfile.is_zipfile(path) else path  # both walk alike
        add_pictures(pixels, source, size, crop=crop)
    if not pixels:
        hint = "; put img_align_celeba.zip from CelebA's site in data/" * ("celeba" in dataset)
        raise SystemExit(f"error: --dataset {dataset} is not a folder with readable pictures{hint}")
    images = torch.frombuffer(pixels, dtype=torch.uint8).view(-1, size, size, 3)
    return images.permute(0, 3, 1, 2)


def show_real(folder: str, data: Tensor, flip: bool) -> None:
    x = data[:: 1 + len(data) // 64] / 255
    if (x.amax((1, 2, 3)) - x.amin((1, 2, 3))).median() < (0.02 if x.mean() > 0.9 else 0.07):
        cause = "transparency becomes white" if x.mean() > 0.9 else "stretch their contrast"
        print(f"warning: the pictures are nearly blank; {cause}")
    if flip:
        print("Half of the pictures are mirrored; --no-flip stops that")
    save_image(x, f"{folder}/real.png")
    print(f"{len(data)} images, prepared as in {folder}/real.png. Watch stages.png beside it")


def update_average(average: nn.Module, net: nn.Module, step: int) -> None:
    """Not in the paper: pictures come from a running average of the weights."""
    for kept, current in zip(average.parameters(), net.parameters(), strict=True):
        kept.lerp_(current.detach(), 1 - min(0.999, step / (step + 9)))


def log(writer: SummaryWriter, step: int, **losses: Tensor | float) -> None:
    if step == 1 or step % 100 == 0:
        print(f"step {step}:", *(f"{name} {loss:.3f}" for name, loss in losses.items()))
        for name, loss in losses.items():
            writer.add_scalar(f"losses/{name}", loss, step)


def save(folder: str, weights: dict, stages: list[Tensor]) -> None:
    torch.save(weights, f"{folder}/weights.partial")  # so that Ctrl-C never leaves half a file
    Path(folder, "weights.partial").replace(f"{folder}/weights.pt")
    save_image(torch.cat(stages), f"{folder}/stages.png", nrow=len(stages[0]))
    SAVED[0] = f"{folder}/weights.pt and stages.png"


def load_weights(path: str, **nets: nn.Module) -> None:
    try:
        saved = torch.load(Path(path).expanduser(), map_location="cpu")
        for name, net in nets.items():
            net.load_state_dict(saved.get(name, saved))  # G-LIS saves G alone
    except Exception as error:  # torch has many kinds
        why = "does not fit; use its run's script, --image-size, --z-dim, --width and any --n-lis"
        raise SystemExit(f"error: {path} {error if isinstance(error, OSError) else why}") from None


def train(args: Args) -> None:
    torch.manual_seed(args.seed + (10**9 if args.weights else 0))  # saved weights get new noise
    without_cuda = "mps" if torch.mps.is_available() else "cpu"
    device = "cuda" if torch.cuda.is_available() else without_cuda
    levels = args.image_size.bit_length() - 3  # halvings until the side is under 8: 3 at 32 px
    side = args.image_size // 2**levels
    channels = [3] + [args.width * min(2**level, 16) for level in range(levels)]
    G = decoder(channels, side, args.z_dim).to(device)
    D = encoder(channels, side, 1).to(device)  # one logit, positive for "real"
    R = encoder([3] + [n // 2 for n in channels[1:]], side, args.z_dim, dropout=0.1).to(device)
    opt_g = torch.optim.RMSprop(G.parameters(), alpha=0.9, eps=1e-6)
    opt_d = torch.optim.RMSprop(D.parameters(), alpha=0.9, eps=1e-6)
    opt_r = torch.optim.RMSprop(R.parameters(), alpha=0.9, eps=1e-6)
    average_g = copy.deepcopy(G).requires_grad_(False)
    average_r = copy.deepcopy(R).requires_grad_(False).eval()  # no dropout
    weights = {"G": average_g.state_dict(), "R": average_r.state_dict()}  # these stay up to date
    if args.weights:
        load_weights(args.weights, G=average_g, R=average_r)
        args.steps = args.r_steps = 0
    else:
        data = load_images(args.dataset, side * 2**levels, *filter(None, [args.crop])).to(device)
    writer = SummaryWriter(f"runs/minimal_r_separate_{datetime.now():%Y%m%d-%H%M%S-%f}")
    noise = torch.empty(1000, args.z_dim, device=device).normal_()  # the same for every picture
    if not args.weights:
        show_real(writer.log_dir, data, args.flip and args.dataset != "digits")

    def stages(z: Tensor) -> list[Tensor]:  # before and after the repair
        images = average_g(z)
        if not average_r[-1].get_parameter("bias").any():  # R has not learnt yet
            return [images]
        return [images, average_g(average_r(2 * images - 1))]

    for step in range(1, args.steps + 1):  # lines 1-7: a plain GAN
        # As in the paper, the rate drops to a fifth after 100,000 steps. The warm-up is ours.
        lr = args.lr * min(step / 100, 1) * (0.2 if step > 100_000 else 1)
        opt_g.param_groups[0]["lr"] = lr / 2  # not in the paper, and neither is 2 * x - 1 below
        opt_d.param_groups[0]["lr"] = lr

        # Lines 2-4: D ascends log D(x) + log(1 - D(G(z))) (eq. 1).
        fake = G(torch.randn(args.batch_size, args.z_dim, device=device)).detach()
        x = data[torch.randint(len(data), (args.batch_size,))] / 255
        if args.flip and args.dataset != "digits":  # not in the paper: mirror half of them
            chosen = torch.rand_like(x[:, :1, :1, :1]) < 0.5
            x = torch.where(chosen, x.flip(3), x)
        d_loss = -F.logsigmoid(D(2 * x - 1)).mean() - F.logsigmoid(-D(2 * fake - 1)).mean()
        opt_d.zero_grad()
        d_loss.backward()
        opt_d.step()

        # Lines 5-6: G descends -log D(G(z)). The paper's log(1 - D) fades as D wins.
        fake = G(torch.randn(args.batch_size, args.z_dim, device=device))
        g_loss = -F.logsigmoid(D(2 * fake - 1)).mean()
        opt_g.zero_grad()
        g_loss.backward()
        opt_g.step()
        update_average(average_g, G, step)
        log(writer, step, d=d_loss, g=g_loss)
        if step % 200 == 1:
            save(writer.log_dir, weights, stages(noise[:16]))

    for step in range(1, args.r_steps + 1):  # lines 8-11: R recovers z from G(z) (eq. 2)
        opt_r.param_groups[0]["lr"] = args.r_lr * min(step / 100, 1)
        z = torch.randn(args.batch_size, args.z_dim, device=device)
        # Unlike the listing, this is a mean, not half a sum, and G is the averaged one.
        similarity = F.mse_loss(R(2 * average_g(z) - 1), z)
        opt_r.zero_grad()
        similarity.backward()
        opt_r.step()
        update_average(average_r, R, step)
        log(writer, step, similarity=similarity)
        if step % 200 == 1:
            save(writer.log_dir, weights, stages(noise[:16]))

    save(writer.log_dir, weights, stages(noise[:16]))
    images = torch.cat([stages(z)[-1] for z in noise.split(50)]).permute(0, 2, 3, 1)
    np.save(f"{writer.log_dir}/samples.npy", (images * 255).round().byte().cpu().numpy())
    writer.close()
    print(f"Open {writer.log_dir}/stages.png: a column per noise vector, a row per stage")


if __name__ == "__main__":
    args = tyro.cli(Args)
    if args.dataset == "celeba" and not Path("celeba").exists():
        paper = Args(crop=160, image_size=80, z_dim=256, width=64, lr=5e-5, steps=50_000)
        paper.r_steps, paper.r_lr = 2500, 5e-5
        args = tyro.cli(Args, default=paper)
        args.dataset = next((place for place in CELEBA if Path(place).exists()), "data/celeba")
    try:
        train(args)
    except KeyboardInterrupt:
        raise SystemExit(f"\nStopped. Saved: {SAVED[0]}") from None
