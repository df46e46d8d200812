# /// script
# requires-python = ">=3.11.4"
# dependencies = ["torch>=2.9.1", "torchvision", "tyro>=1.0", "tensorboard>=2.21", "numpy"]
# ///
"""G-LIS: a GAN that moves each noise vector away from the places where it fails.

    z --> LIS --> z_1 --> LIS --> z_2 --> LIS --> z_3 --> G --> image --> D
    |______________|_______________|_______________|
          each is held close to z by a mean squared error

Section 2.3 of Jung, "Learning to Avoid Errors in GANs by Manipulating Input Spaces",
arXiv:1707.00768.

    python minimal/glis.py                                 # digits, with no download
    python minimal/glis.py --n-lis 3 --dataset celeba      # the paper's experiment
    python minimal/glis.py --weights runs/NAME/weights.pt  # new pictures from a run

In order: the settings, the paper's idea, and `train`. You may stop at the divider after it.
For resuming, a cache, bf16 or several GPUs, use the top-level script of the same name.
"""

import copy
import random
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor, nn


@dataclass
class Args:
    n_lis: int = 3  # LIS modules; 0 is a plain GAN
    lambda_r: float = 0.9  # weight of the similarity constraint; at 0, G can collapse
    steps: int = 2000  # batches to train on
    dataset: str = "digits"  # digits; celeba, with the paper's settings; a folder or a zip
    image_size: int = 32  # side of the images; rounded down so that it halves evenly
    z_dim: int = 32  # components of a noise vector
    width: int = 16  # filters in D's first layer
    batch_size: int = 32  # images per batch
    lr: float = 1e-3  # learning rate
    seed: int = 1  # of the weights, the batches and the samples
    crop: int = 0  # side of the centre crop, taken before resizing; 0 is the largest that fits
    flip: bool = True  # mirror half of the pictures; digits never are
    weights: str | None = None  # do not train: draw new pictures from this weights.pt


# The paper's settings, which --dataset celeba selects.
PAPER: dict = dict(crop=160, image_size=80, z_dim=256, width=64, lr=5e-5, steps=300_000)


class LIS(nn.Module):
    """A "learned input space" module: two fully connected layers, whose output is added to z."""

    def __init__(self, z_dim: int) -> None:
        super().__init__()
        # NormLinear is a linear layer with normalised weights, and TPReLU a kind of leaky ReLU.
        self.hidden = nn.Sequential(NormLinear(z_dim, z_dim, bias=False), TPReLU(z_dim))
        self.shift = nn.Linear(z_dim, z_dim)
        nn.init.zeros_(self.shift.weight)  # not in the paper: a new module leaves z where it is
        nn.init.zeros_(self.shift.bias)

    def forward(self, z: Tensor) -> Tensor:
        return z + self.shift(self.hidden(z))


def move(modules: nn.Sequential, z: Tensor) -> list[Tensor]:
    """Return [z, z_1, z_2, ...], cut off at random so that G learns to draw every stage."""
    path = [z]
    for i, module in enumerate(modules):
        chance_to_stop = 0.5 ** (len(modules) - i)  # with three modules: 1/8, then 1/4, then 1/2
        if random.random() < chance_to_stop:
            break
        path.append(module(path[-1]))
    return path


def train(args: Args) -> None:
    if args.weights:
        sample(args)
        return

    random.seed(args.seed)
    torch.manual_seed(args.seed)
    device = pick_device()
    lis, G, D = build_networks(args, device)  # D(x) is a logit: sigmoid(D(x)) is the paper's D(x)
    lis_and_g = nn.Sequential(lis, G)
    # The optimisers get their learning rates in the loop.
    opt_g = torch.optim.RMSprop(lis_and_g.parameters(), alpha=0.9, eps=1e-6)
    opt_d = torch.optim.RMSprop(D.parameters(), alpha=0.9, eps=1e-6)
    average = copy.deepcopy(lis_and_g).requires_grad_(False)  # only for drawing pictures
    data = training_images(args).to(device)
    fixed_noise = torch.randn(1000, args.z_dim, device=device)  # for the pictures

    with open_run(args, data) as writer:
        save_progress(writer.log_dir, average, fixed_noise, args)
        for step in range(1, args.steps + 1):
            lr = scheduled_rate(args.lr, step)
            set_rate_with_warm_up(opt_d, lr, step)
            set_rate_with_warm_up(opt_g, lr / 2, step)  # not in the paper: half of D's rate

            # D learns to tell real images from fakes (eq. 1).
            z = torch.randn(args.batch_size, args.z_dim, device=device)
            path = move(lis, z)
            fake = G(path[-1]).detach()
            real = real_batch(data, args)
            real_loss = -F.logsigmoid(D(real)).mean()  # -log D(x)
            fake_loss = -F.logsigmoid(-D(fake)).mean()  # -log(1 - D(G(z')))
            d_loss = real_loss + fake_loss
            opt_d.zero_grad()
            d_loss.backward()
            opt_d.step()

            # G and the modules learn to fool D, on new noise. They descend -log D(G(z')),
            # because the gradient of eq. 1's log(1 - D(G(z'))) fades as D wins.
            z = torch.randn(args.batch_size, args.z_dim, device=device)
            path = move(lis, z)
            g_loss = -F.logsigmoid(D(G(path[-1]))).mean()

            # Each moved vector z_m must also stay near z (eq. 2). Later ones may go further.
            total = g_loss
            for m in range(1, len(path)):
                total = total + args.lambda_r**m * F.mse_loss(path[m], z)
            opt_g.zero_grad()
            total.backward()
            opt_g.step()

            update_average(average, lis_and_g, step)
            distance = F.mse_loss(lis(z), z)  # for the log only: the move through all modules
            log(writer, step, d=d_loss, g=g_loss, similarity=distance)
            if step % 200 == 0:
                stop_if_blown_up(writer.log_dir, average, D)
                save_progress(writer.log_dir, average, fixed_noise, args)

        stop_if_blown_up(writer.log_dir, average, D)
        print_stages(average, D, fixed_noise, args)
        finish(writer.log_dir, average, fixed_noise, args)


# ======== That is the whole method. You may stop here: networks, data and saving follow. ========

# ruff: noqa: E402 (these imports stand here to be out of the method's way)
import json
import os
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import datetime
from itertools import pairwise
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import tyro
from PIL import Image, ImageDraw, ImageFont, ImageOps, PngImagePlugin
from torchvision.transforms.functional import to_pil_image
from torchvision.utils import make_grid, save_image

from torch.utils.tensorboard import SummaryWriter  # isort: skip (if first, TensorFlow crashes it)

VARIANT = "glis"

# ---- The rate's schedule and the weight average ----


def scheduled_rate(lr: float, step: int) -> float:
    """As in the paper, the rate drops to a fifth after 100,000 steps."""
    return lr * 0.2 if step > 100_000 else lr


def set_rate_with_warm_up(optimizer: torch.optim.Optimizer, lr: float, step: int) -> None:
    """Not in the paper: the rate rises from zero during the first 100 steps."""
    warm_up = min(step / 100, 1)
    optimizer.param_groups[0]["lr"] = lr * warm_up


def update_average(average: nn.Module, net: nn.Module, step: int) -> None:
    """Not in the paper: pictures come from a running average of the weights."""
    decay = min(0.999, step / (step + 9))  # low at first, so that the random start is forgotten
    for kept, current in zip(average.parameters(), net.parameters(), strict=True):
        kept.lerp_(current.detach(), 1 - decay)  # decay * kept + (1 - decay) * current


# ---- The networks ----


def pick_device() -> str:
    if torch.cuda.is_available():
        return "cuda"
    return "mps" if torch.mps.is_available() else "cpu"


def plan_levels(args: Args) -> tuple[list[int], int]:
    """Halve the image until its side is under 8. Return each level's channels and the last side."""
    channels = [3]
    side = args.image_size
    filters = args.width
    while side >= 8:
        side //= 2
        channels.append(filters)
        filters = min(2 * filters, 16 * args.width)
    return channels, side  # by default [3, 16, 32, 64] and 4


def build_networks(args: Args, device: str) -> tuple[nn.Sequential, nn.Sequential, nn.Sequential]:
    channels, side = plan_levels(args)
    lis = nn.Sequential(*[LIS(args.z_dim) for _ in range(args.n_lis)])
    G = decoder(channels, side, args.z_dim)
    D = Centred(*encoder(channels, side, outputs=1))
    return lis.to(device), G.to(device), D.to(device)


def draw_stages(average: Any, z: Tensor, args: Args) -> list[tuple[Tensor, Tensor]]:
    """The noise and its images, after 0, 1, 2, ... of the modules."""
    lis, G = average
    stages = [(z, G(z))]
    for module in lis:
        z = module(z)
        stages.append((z, G(z)))
    return stages


def weights_of(average: nn.Module) -> dict:
    return average.state_dict()


def decoder(channels: list[int], side: int, z_dim: int) -> nn.Sequential:
    """Noise -> images in [0, 1], doubling the side at each level."""
    project = NormLinear(z_dim, channels[-1] * side * side, bias=False)
    net = nn.Sequential(project, nn.Unflatten(1, (channels[-1], side, side)))
    for n_in, n_out in pairwise(reversed(channels)):
        net.append(TPReLU(n_in, 1, 1))  # the paper has the first one before the reshape
        net.append(NormConvTranspose(n_in, n_out, kernel_size=4, bias=False))
    net.append(Affine(3, 1, 1))
    net.append(nn.Sigmoid())
    return net


def encoder(channels: list[int], side: int, outputs: int) -> nn.Sequential:
    """Images in [-1, 1] -> vectors, halving the side at each level."""
    net = nn.Sequential()
    for n_in, n_out in pairwise(channels):
        net.append(NormConv(n_in, n_out, kernel_size=4, stride=2, padding=1, bias=False))
        net.append(TPReLU(n_out, 1, 1))
    net.append(NormConv(channels[-1], outputs, kernel_size=side, bias=False))  # the whole last map
    net.append(nn.Flatten())
    net.append(Affine(outputs))
    return net


class Centred(nn.Sequential):
    """Layers that take images in [0, 1]. Not in the paper: the pixels first move to [-1, 1].

    Do not slice it: every slice would move its input again.
    """

    def forward(self, images: Tensor) -> Tensor:
        return super().forward(2 * images - 1)


# ---- The layers: weight normalisation and TPReLU (Xiang and Li, arXiv:1704.03971) ----


def normalise(w: Tensor, dims: tuple[int, ...], c: float = 1.0) -> Tensor:
    """Give each output's weights, which lie along `dims`, the length 1 / sqrt(c)."""
    squared_length = w.square().sum(dims, keepdim=True)
    return w / torch.sqrt(c * squared_length + 1e-6)


class NormLinear(nn.Linear):
    def reset_parameters(self) -> None:
        bound = 0.01 / self.in_features**0.5  # short weights change direction in fewer updates
        nn.init.uniform_(self.weight, -bound, bound)

    def forward(self, x: Tensor) -> Tensor:
        return F.linear(x, normalise(self.weight, (1,)))


class NormConv(nn.Conv2d):
    def forward(self, x: Tensor) -> Tensor:
        weight = normalise(self.weight, (1, 2, 3))
        return F.conv2d(x, weight, stride=self.stride, padding=self.padding)


class NormConvTranspose(nn.ConvTranspose2d):
    """Doubles the side, with a 4 x 4 kernel."""

    def reset_parameters(self) -> None:
        bound = 1 / (self.in_channels * 4 * 4) ** 0.5
        nn.init.uniform_(self.weight, -bound, bound)

    def forward(self, x: Tensor) -> Tensor:  # type: ignore[override]
        # Only 4 of a kernel's 16 weights reach one output pixel, so the kernel gets the length 2.
        weight = normalise(self.weight, (0, 2, 3), c=1 / 4)
        return F.conv_transpose2d(x, weight, stride=2, padding=1)


class TPReLU(nn.Module):
    """A leaky ReLU that learns a slope and a threshold for each channel.

    `shape` is (channels,) for vectors, and (channels, 1, 1) for images.
    """

    def __init__(self, *shape: int) -> None:
        super().__init__()
        channels = shape[0]
        self.slope = nn.Parameter(torch.full((channels,), 0.25))
        self.threshold = nn.Parameter(torch.zeros(shape))

    def forward(self, x: Tensor) -> Tensor:
        return F.prelu(x - self.threshold, self.slope.clamp(0, 1)) + self.threshold


class Affine(nn.Module):
    """The gain and bias that only a network's last layer has."""

    def __init__(self, *shape: int) -> None:
        super().__init__()
        self.gain = nn.Parameter(torch.ones(shape))
        self.bias = nn.Parameter(torch.zeros(shape))

    def forward(self, x: Tensor) -> Tensor:
        return self.gain * x + self.bias


# ---- Data ----

# Where --dataset celeba looks, in this order.
CELEBA = [
    "data/celeba/img_align_celeba",
    "data/img_align_celeba",
    "data/celeba/img_align_celeba.zip",
    "data/celeba",
    "data/img_align_celeba.zip",
]
# Folders in which a NAS or an operating system keeps thumbnails and deleted files.
SYSTEM_FOLDERS = "__MACOSX @eaDir @Recycle #recycle #snapshot $RECYCLE.BIN lost+found".split()


def real_batch(data: Tensor, args: Args) -> Tensor:
    """Random training images in [0, 1]. Not in the paper: half of them are mirrored."""
    picks = torch.randint(len(data), (args.batch_size,), device=data.device)
    images = data[picks] / 255
    if not is_mirrored(args):
        return images
    chosen = torch.rand(args.batch_size, 1, 1, 1, device=data.device) < 0.5
    return torch.where(chosen, images.flip(3), images)


def is_mirrored(args: Args) -> bool:
    return args.flip and args.dataset != "digits"


def training_images(args: Args) -> Tensor:
    channels, smallest_side = plan_levels(args)
    doublings = len(channels) - 1
    size = smallest_side * 2**doublings  # the side that G draws
    return load_images(args.dataset, size, args.crop)


def load_images(dataset: str, size: int, crop: int = 0) -> Tensor:
    """The digits, or the pictures of a folder or zip, as uint8 of shape (N, 3, size, size)."""
    pixels = bytearray()  # it grows in place, where a list and torch.stack would need two copies
    path = find_dataset(dataset)
    if dataset == "digits":
        for index in range(5000):
            pixels += draw_digit(index).resize((size, size)).tobytes()
    elif zipfile.is_zipfile(path):
        add_pictures(pixels, zipfile.Path(path), size, crop=crop)
    elif path.exists():
        add_pictures(pixels, path, size, crop=crop)
    if not pixels:
        problem = f"error: --dataset {dataset} is not a folder with readable pictures"
        if "celeba" in dataset:
            problem += "; put img_align_celeba.zip from CelebA's site in data/"
        raise SystemExit(problem)
    images = torch.frombuffer(pixels, dtype=torch.uint8).view(-1, size, size, 3)
    return images.permute(0, 3, 1, 2)


def find_dataset(dataset: str) -> Path:
    """The dataset's path. Unless there is a folder of that name, celeba is looked for in data/."""
    path = Path(dataset).expanduser()
    if dataset == "celeba" and not path.exists():
        for place in map(Path, CELEBA):
            if place.is_file() or any(map(has_picture_suffix, list_folder(place))):
                return place
    return path


def add_pictures(pixels: bytearray, path: Any, size: int, above: tuple = (), crop: int = 0) -> None:
    """Append the pictures under a Path or a zipfile.Path. Name every file that is left out."""
    files: list = list_zip(path) if isinstance(path, zipfile.Path) else list_folder(path, above)
    files = without_runs(files)
    for count, file in enumerate(files, start=1):
        try:
            pixels += prepare(file, size, crop).tobytes()
        except Exception as error:  # a damaged file can make a decoder raise nearly anything
            print(f"left out {str(file)!r}: {error}")
        if count % 100 == 0:
            print(f"read {count:,} of {len(files):,} files", end="\r", flush=True)
    if len(files) >= 100:
        print()  # end that line


def list_folder(path: Path, above: tuple = ()) -> list[Path]:
    """The files at any depth. `above` holds the folders that contain this one."""
    if not path.is_dir():
        return [path]
    place = Path(os.path.realpath(path))
    if place in above:  # a loop of links ends here, and add_pictures will name it
        return [path]
    files = []
    for name in sorted(os.listdir(path)):
        if not is_hidden(name):
            files += list_folder(path / name, (*above, place))
    return files


def list_zip(folder: zipfile.Path) -> list[zipfile.Path]:
    """The files at any depth, in the order that they would have once unpacked."""
    archive = folder.root
    names = {name for name in archive.namelist() if name.startswith(folder.at)}
    files = []
    for name in sorted(names, key=lambda name: Path(name).parts):
        is_folder = name.endswith("/")
        if not is_folder and not any(map(is_hidden, Path(name).parts)):
            files.append(zipfile.Path(archive, name))
    return files


def is_hidden(name: str) -> bool:
    return name in SYSTEM_FOLDERS or (name.startswith(".") and name != "..")


def has_picture_suffix(file: Path | zipfile.Path) -> bool:
    return file.suffix.lower() in Image.registered_extensions()


def without_runs(files: list) -> list:
    """Leave out each folder that holds a training run, or G would learn from its own pictures."""
    runs = set()
    for file in files:
        if file.name == "checkpoint.pt" or ".tfevents." in file.name:
            runs.add(Path(str(file)).parent)
    for run in sorted(runs):
        print(f"left out {str(run)!r}: a run's pictures are no data")
    return [file for file in files if runs.isdisjoint(Path(str(file)).parents)]


def prepare(file: Path | zipfile.Path, size: int, crop: int) -> Image.Image:
    """One picture: upright, on white, cropped at the centre and resized."""
    if not has_picture_suffix(file):  # of a camera's raw file, Pillow would read the thumbnail
        raise ValueError("its suffix is not that of a readable picture")
    PngImagePlugin.MAX_TEXT_CHUNK = 2**26  # by default, Pillow refuses a PNG with 1 MB of metadata
    with file.open("rb") as stream:
        image: Image.Image = Image.open(stream)
        image.load()
        with suppress(Exception):  # damaged metadata is no reason to lose the pixels
            ImageOps.exif_transpose(image, in_place=True)
    if image.mode.startswith(("I", "F")):  # convert() would clip these to white
        raise ValueError("16-bit grey or float pixels")
    white = Image.new("RGBA", image.size, "white")
    image = Image.alpha_composite(white, image.convert("RGBA")).convert("RGB")
    if crop:
        left = max(image.width - crop, 0) // 2
        top = max(image.height - crop, 0) // 2
        image = ImageOps.crop(image, (left, top))  # as much goes from the right and the bottom
    return ImageOps.fit(image, (size, size))


def draw_digit(index: int) -> Image.Image:
    """A digit with a random stroke, tilt and shift."""
    rng = np.random.default_rng(index)
    stroke = rng.uniform(0, 2)
    tilt = rng.uniform(-15, 15)
    shift: tuple = (rng.uniform(-4, 4), rng.uniform(-4, 4))
    image = Image.new("RGB", (64, 64))
    font = ImageFont.load_default(56)
    pen = ImageDraw.Draw(image)
    pen.text((32, 32), str(index % 10), "white", font, anchor="mm", stroke_width=stroke)
    return image.rotate(tilt, Image.Resampling.BILINEAR, translate=shift)


# ---- Logging and saving ----


@contextmanager
def open_run(args: Args, data: Tensor) -> Iterator[SummaryWriter]:
    """Start a run's folder and its curves. After Ctrl-C, say what the folder holds."""
    folder = new_folder(args)
    show_real(folder, data, is_mirrored(args))
    print("Watch stages.png beside it, which is redrawn every 200 steps")
    try:
        with SummaryWriter(folder) as writer:
            yield writer
    except KeyboardInterrupt:
        print(f"\nStopped. {folder} holds {', '.join(sorted(os.listdir(folder)))}")
        raise


def new_folder(args: Args) -> str:
    """Make a folder under runs/, with the settings in it."""
    folder = f"runs/minimal_{VARIANT}_{datetime.now():%Y%m%d-%H%M%S-%f}"
    os.makedirs(folder)
    Path(folder, "settings.json").write_text(json.dumps(vars(args), indent=2, default=str))
    return folder


def show_real(folder: str, data: Tensor, flip: bool) -> None:
    """Write up to 64 of the training images, and warn if there is nothing on them."""
    count = min(len(data), 64)
    images = data[torch.arange(count) * len(data) // count] / 255  # evenly spaced
    contrast = (images.amax((1, 2, 3)) - images.amin((1, 2, 3))).median()
    is_white = images.mean() > 0.9  # thin lines on white have little contrast, but are not blank
    if is_white and contrast < 0.02:
        print("warning: the pictures are nearly blank; transparency becomes white")
    if not is_white and contrast < 0.07:
        print("warning: the pictures are nearly blank; stretch their contrast")
    if flip:
        print("Half of the pictures are mirrored; --no-flip stops that")
    with written_whole(folder, "real.png") as file:
        save_image(images, file, format="png")
    print(f"{len(data)} images, prepared as in {folder}/real.png")


def log(writer: SummaryWriter, step: int, **losses: Tensor | float) -> None:
    if step == 1 or step % 100 == 0:
        line = f"step {step}:"
        for name, loss in losses.items():
            writer.add_scalar(f"losses/{name}", loss, step)
            line += f" {name} {loss:.3f}"
        print(line)


def stop_if_blown_up(folder: str, *nets: nn.Module) -> None:
    for net in nets:
        for weight in net.parameters():
            is_sound = weight.abs().max() < 1e4  # false for NaN too
            if not is_sound:
                problem = "error: the weights have become NaN or huge; train with a lower --lr"
                raise SystemExit(f"{problem}\nThe weights.pt in {folder} is the last good one")


def save_progress(folder: str, average: Any, noise: Tensor, args: Args) -> None:
    stages = draw_stages(average, noise[:16], args)
    save(folder, weights_of(average), [images for _, images in stages])


def save(folder: str, weights: dict, stages: list[Tensor]) -> None:
    """Write the weights, and a picture with a labelled row of images for each stage."""
    with written_whole(folder, "weights.pt") as file:
        torch.save(weights, file)

    grid = to_pil_image(make_grid(torch.cat(stages), nrow=len(stages[0])).cpu())
    picture = ImageOps.expand(grid, (48, 0, 0, 0), "white")  # a left margin for the labels
    row_height = grid.height / len(stages)
    pen = ImageDraw.Draw(picture)
    for stage in range(len(stages)):
        pen.text((4, (stage + 0.5) * row_height), f"stage {stage}", "black", anchor="lm")
    with written_whole(folder, "stages.png") as file:
        picture.save(file, "png")


@contextmanager
def written_whole(folder: str | Path, name: str) -> Iterator[BinaryIO]:
    """Write under another name and then rename, so that Ctrl-C never leaves half a file."""
    partial = Path(folder, f"{name}.partial")
    with open(partial, "wb") as file:
        yield file
        file.flush()
        os.fsync(file.fileno())
    partial.replace(Path(folder, name))


@torch.no_grad()
def finish(folder: str, average: Any, noise: Tensor, args: Args) -> None:
    """Save, and write the last stage's image of every noise vector, for eval_inception.py."""
    save_progress(folder, average, noise, args)
    batches = []
    for z in noise.split(50):
        _, images = draw_stages(average, z, args)[-1]
        batches.append((images * 255).round().byte().cpu())
    with written_whole(folder, "samples.npy") as file:
        np.save(file, torch.cat(batches).permute(0, 2, 3, 1).numpy())
    print(f"Open {folder}/stages.png: a column per noise vector, a row per stage")


@torch.no_grad()
def print_stages(average: Any, D: nn.Module, noise: Tensor, args: Args) -> None:
    """For each stage: the mean squared move of the noise, and D's mean probability of "real"."""
    z = noise[:50]
    for stage, (moved, images) in enumerate(draw_stages(average, z, args)):
        distance = F.mse_loss(moved, z)
        realness = D(images).sigmoid().mean()
        print(f"stage {stage}: noise moved by {distance:.3f}, {realness:.0%} real to D")


# ---- Drawing from saved weights, and the command line ----


def sample(args: Args) -> None:
    """Draw new pictures from --weights, into a new folder."""
    torch.manual_seed(args.seed + 10**9)  # other noise than the training drew with this seed
    device = pick_device()
    lis, G, _ = build_networks(args, device)
    average = nn.Sequential(lis, G).requires_grad_(False)
    load_weights(str(args.weights), G=average)
    noise = torch.randn(1000, args.z_dim, device=device)
    print(f"Drawing from {args.weights}. Nothing is trained.")
    finish(new_folder(args), average, noise, args)


def load_weights(path: str, **nets: nn.Module) -> None:
    try:
        saved = torch.load(Path(path).expanduser(), map_location="cpu")
        (net,) = nets.values()  # this script saves one network: the modules with G
        net.load_state_dict(saved)
    except OSError as error:
        raise SystemExit(f"error: {error}") from None
    except Exception:  # torch has many kinds of error for a file that does not fit
        remedy = "use its run's script, --image-size, --z-dim, --width and any --n-lis"
        raise SystemExit(f"error: {path} does not fit; {remedy}") from None


def saved_settings(weights: str) -> dict[str, Any]:
    """The settings beside a weights.pt. If there are none, its sizes must be typed."""
    path = Path(weights).expanduser().parent / "settings.json"
    if not path.exists():
        return {}
    try:
        settings = json.loads(path.read_text())
    except ValueError:
        raise SystemExit(f"error: {path} is damaged; move it away, and type the sizes") from None
    return {name: settings[name] for name in vars(Args()) if name in settings}


def parse_args() -> Args:
    """Typed flags come first, then the settings beside --weights, then PAPER for celeba."""
    typed = tyro.cli(Args)  # the flags decide the defaults, so they are read again below
    preset = PAPER if typed.dataset == "celeba" else {}
    if preset and Path("celeba").exists():
        print("warning: ./celeba gets the usual settings; for the paper's, move it into data/")
        preset = {}
    saved = saved_settings(typed.weights) if typed.weights else {}
    defaults = Args(**(preset | saved))
    args = tyro.cli(Args, default=defaults)

    # With --weights, a user may repeat the training's own flags, or ask for no steps.
    other_steps = args.steps not in (0, defaults.steps)
    other_dataset = "dataset" in saved and args.dataset != defaults.dataset
    if args.weights and (other_steps or other_dataset):
        problem = "error: --weights draws pictures and does not train"
        raise SystemExit(f"{problem}; leave out --steps and --dataset, or leave out --weights")
    return args


if __name__ == "__main__":
    try:
        train(parse_args())
    except OSError as error:
        raise SystemExit(f"error: {error}") from None
    except KeyboardInterrupt:
        raise SystemExit(130) from None
