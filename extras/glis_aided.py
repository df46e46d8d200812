# /// script
# requires-python = ">=3.11.4"
# dependencies = ["torch>=2.9.1", "torch>=2.14; sys_platform == 'darwin'", "torchvision>=0.24.1",
#                 "tyro>=1.0", "tensorboard>=2.21", "numpy>=2.0", "timm>=1.0"]
# ///
"""G-LIS aided by a pretrained network: sharp pictures from a small folder.

                                  +--> D -------------------------> real or fake?
    z --> LIS --> z1 --> decoder -+
    |_____________|       image   +--> frozen backbone --> heads --> real or fake?
     held close to z

LIS needs a D that knows what a good image looks like (Jung, arXiv:1707.00768, section 3.3), and
a few hundred pictures cannot teach it that. So small heads also judge the features of a network
that has seen a million (Sauer et al., arXiv:2111.01007; Kumari et al., arXiv:2112.09130). The
heads make the pictures sharp, and the paper's D, which sees the pixels, keeps them varied.

    python glis_aided.py --dataset FOLDER                  # after: pip install timm
    python glis_aided.py --run-dir runs/NAME --steps 6000  # continue or extend a run
    python glis_aided.py --init-from runs/OTHER            # start from the G of another run

In order: the settings, G-LIS, the backbone and its heads, and `train`. You may stop at the
divider after it. glis.py --sample, eval_inception.py and extras/draw.py open the runs.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from typing import Any, BinaryIO, Literal

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.optim import Optimizer


@dataclass
class Args:
    """Train G-LIS with a pretrained network's aid. A saved run changes the defaults."""

    dataset: str = ""  # a folder or zip of pictures
    steps: int = 2800  # batches to train on; raise it to extend a finished run
    image_size: tuple[int, ...] = (64,)  # side of the images, from 32 to 256
    crop: int | None = None  # side of the centre crop, before resizing; None is the largest
    flip: bool = True  # mirror real images at random
    backbone: str = "resnet18.a1_in1k"  # a pretrained convolutional network of timm
    aid_weight: float = 0.25  # of the heads in G's loss; more is sharper and less varied
    aid_after: int = 1200  # steps in which D trains G alone
    n_lis: int = 1  # number of LIS modules
    lambda_r: float = 0.9  # the similarity constraint of module m (from 1) weighs lambda_r^m
    z_dim: int = 128  # components of a noise vector
    width: int = 32  # filters in D's first layer and before G's last
    batch_size: int = 16  # images per batch
    lr: float = 1e-3  # learning rate, of which G gets half
    ema: float = 0.999  # decay of the weight average behind every picture
    seed: int = 1  # of the weights, the batches and the samples
    device: str = "auto"  # cpu, cuda, cuda:1, mps, ...; auto is CUDA, else MPS, else the CPU
    precision: Literal["auto", "fp32", "bf16"] = "auto"  # auto is bf16 where the hardware has it
    run_dir: str | None = None  # folder of the run, which continues if it holds a checkpoint
    init_from: str | None = None  # start a new run from the G of this run
    save_every: int = 200  # steps between checkpoints, each with a progress picture
    keep: int = 7  # checkpoints to keep, spread evenly over the run


# ---- G-LIS, as in glis.py ----


class LIS(nn.Module):
    """A "learned input space" module: z -> z'. A new one is the identity."""

    def __init__(self, z_dim: int) -> None:
        super().__init__()
        self.hidden = nn.Sequential(NormLinear(z_dim, z_dim), TPReLU(z_dim))
        self.shift = nn.Linear(z_dim, z_dim)
        nn.init.zeros_(self.shift.weight)
        nn.init.zeros_(self.shift.bias)

    def forward(self, z: Tensor) -> Tensor:
        shift = self.shift(self.hidden(z.flatten(1)))  # DCGAN's (batch, z_dim, 1, 1) works too
        return z + shift.view(z.shape)


class Generator(nn.Module):
    """G: a decoder behind n_lis LIS modules, which only G-LIS trains. With none, a plain GAN's."""

    def __init__(self, size: Sequence[int], z_dim: int, width: int, n_lis: int) -> None:
        super().__init__()
        self.lis = nn.ModuleList(LIS(z_dim) for _ in range(n_lis))
        self.decoder = Decoder(size, z_dim, width)

    def move(self, z: Tensor, depth: int | None = None) -> list[Tensor]:
        """Return [z, z1, ..., z_depth]. By default, all modules run."""
        check_depth(depth, len(self.lis))
        path = [z]
        for module in list(self.lis)[:depth]:
            path.append(module(path[-1]))
        return path

    def forward(self, z: Tensor, depth: int | None = None) -> Tensor:
        return self.decoder(self.move(z, depth)[-1])


def random_depth(n_lis: int, draw: Draw) -> int:
    """Stop before module i (from 0) with probability 0.5^(N - i), so that G learns every stage."""
    for i in range(n_lis):
        if draw.coin(0.5 ** (n_lis - i)):
            return i
    return n_lis


# ---- The aid. The shapes in comments are those of ResNet-18 at 64 px. ----


class Backbone(nn.Module):
    """Images in [0, 1] -> a frozen network's feature maps: (64, 16, 16), ..., (256, 4, 4)."""

    def __init__(self, net: Any) -> None:
        super().__init__()
        self.net = net.eval().requires_grad_(False)  # G's gradient still passes through it
        self.mean = nn.Buffer(torch.tensor(net.pretrained_cfg["mean"]).view(3, 1, 1))
        self.std = nn.Buffer(torch.tensor(net.pretrained_cfg["std"]).view(3, 1, 1))

    def forward(self, images: Tensor) -> list[Tensor]:
        x = (images - self.mean) / self.std  # as in its own training
        x = x.to(dtype=self.mean.dtype, memory_format=torch.channels_last)
        return [features.float() for features in self.net(x)]


class Head(nn.Module):
    """One feature map -> a logit for each of about 4 x 4 regions, positive for "real"."""

    def __init__(self, real_features: Tensor, width: int = 64) -> None:
        super().__init__()
        # Some channels vary far more than others. Dividing by this lets the head see them all.
        deviation = real_features.std((0, 2, 3), keepdim=True) + 0.1 * real_features.std()
        self.deviation = nn.Buffer(deviation)
        _, channels, *sides = real_features.shape
        convolutions = [NormConv(channels, width, (1, 1), stride=1, pad=0)]
        side = min(sides)
        while side >= 8:
            convolutions.append(NormConv(width, width))  # halves the side
            side //= 2
        self.layers = nn.Sequential()
        for convolution in convolutions:
            batch_norm = nn.BatchNorm2d(width, track_running_stats=False)
            self.layers.extend([convolution, batch_norm, nn.LeakyReLU(0.2)])
        self.layers.extend([NormConv(width, 1, (3, 3), stride=1), Affine(1)])

    def forward(self, features: Tensor) -> Tensor:
        return self.layers(features / self.deviation)


def judging_loss(judge: nn.Module, real: Tensor, fake: Tensor) -> Tensor:
    """-log D(real) - log(1 - D(fake)) (eq. 1), for D or for a head."""
    real_loss = -F.logsigmoid(judge(real)).mean()
    fake_loss = -F.logsigmoid(-judge(fake.detach())).mean()
    return real_loss + fake_loss


def fooling_loss(judge: nn.Module, fake: Tensor) -> Tensor:
    """-log D(fake), for D or for a head."""
    return -F.logsigmoid(judge(fake)).mean()


def train(args: Args, resumed: dict[str, Any], initial: dict[str, Any]) -> None:
    """Train from the checkpoint `resumed`, else from the G in `initial`, else anew."""
    device = pick_device(args.device)
    backbone = load_backbone(args, device)
    data = training_images(args).to(device)
    parts = set_up(args, backbone, data, resumed, initial)
    G, opt_g = parts["generator"], parts["generator_optimizer"]
    judges, opt_judges = parts["judges"], parts["judges_optimizer"]
    D, heads = judges["pixels"], judges["heads"]

    with Logbook(args, parts, data, resumed) as logbook:
        for step in logbook.steps_to_do():
            set_learning_rate([opt_judges], args.lr, step)
            set_learning_rate([opt_g], args.lr / 2, step)
            draw = Draw(data, args, step)  # this step's noise, real images and coin flips
            aided = step > args.aid_after
            losses = {}

            # One batch of fakes, and one pass through the backbone, serve both updates.
            z = draw.noise()
            path = G.move(z, random_depth(args.n_lis, draw))  # [z, z1, ...]
            fake = augment(G.decoder(path[-1]), draw)
            real = augment(draw.images(), draw)
            if aided:
                real_maps, fake_maps = backbone(real), backbone(fake)

            # D and the heads learn to tell real images from fakes.
            judges.requires_grad_(True)
            losses["d"] = judging_loss(D, real, fake)
            loss = losses["d"]
            if aided:
                for i, head in enumerate(heads):
                    losses[f"head_{i}"] = judging_loss(head, real_maps[i], fake_maps[i])
                    loss = loss + losses[f"head_{i}"]
            descend(loss, opt_judges)

            # G learns to fool them all. Each moved vector stays close to z (eq. 2).
            judges.requires_grad_(False)
            losses["g"] = fooling_loss(D, fake)
            loss = losses["g"]
            if aided:
                for i, head in enumerate(heads):
                    loss = loss + args.aid_weight / len(heads) * fooling_loss(head, fake_maps[i])
            for m in range(1, len(path)):
                losses[f"similarity_{m}"] = F.mse_loss(path[m], z)
                loss = loss + args.lambda_r**m * losses[f"similarity_{m}"]
            descend(loss, opt_g)

            update_average(parts["generator_ema"], G, args.ema, step)
            logbook.record(step, losses)


# ======== That is the whole method, and you may stop here. ========

# ruff: noqa: E402 (these imports stand here to be out of the method's way)
import copy
import io
import os
import re
import shlex
import signal
import sqlite3
import sys
import textwrap
import threading
import time
import zipfile
from contextlib import ExitStack, closing, contextmanager, suppress
from datetime import datetime, timedelta
from itertools import pairwise
from pathlib import Path

import numpy as np
import tyro
from PIL import Image, ImageDraw, ImageFont, ImageOps, PngImagePlugin
from torch.optim.swa_utils import get_ema_multi_avg_fn
from torchvision.utils import save_image

from torch.utils.tensorboard import SummaryWriter  # isort: skip (before torchvision, it can crash beside TensorFlow)

# ---- From glis.py: the networks, their layers, the augmentation and the updates ----


class Decoder(nn.Module):
    """An ordinary generator: noise -> images in [0, 1]."""

    dtype: torch.dtype | None = None  # of the convolutions; training may set bf16

    def __init__(self, size: Sequence[int], z_dim: int, width: int) -> None:
        super().__init__()
        channels, smallest = plan_levels(size, width)
        shape = (channels[-1], *smallest)  # (512, 5, 5)
        self.project = nn.Sequential(NormLinear(z_dim, math.prod(shape)), nn.Unflatten(1, shape))
        self.levels = nn.Sequential()
        for n_in, n_out in pairwise(reversed(channels)):  # (256, 10, 10), ..., (3, 80, 80)
            self.levels.extend([TPReLU(n_in), NormConvTranspose(n_in, n_out)])
        self.affine = Affine(3)

    def forward(self, z: Tensor) -> Tensor:
        x = self.project(z).to(dtype=self.dtype, memory_format=torch.channels_last)
        return self.affine(self.levels(x)).sigmoid()  # in float32 again, like the gain


class Discriminator(nn.Module):
    """D: images -> one logit each, positive for "real"."""

    dtype: torch.dtype | None = None

    def __init__(
        self, size: Sequence[int], width: int, centred: bool = False, spread: bool = False
    ) -> None:  # the defaults are the paper's
        super().__init__()
        self.centred = centred
        channels, smallest = plan_levels(size, width)
        self.levels = nn.Sequential()
        for n_in, n_out in pairwise(channels):  # (64, 40, 40), ..., (512, 5, 5)
            self.levels.extend([NormConv(n_in, n_out), TPReLU(n_out)])
        whole_map = NormConv(channels[-1], 1, smallest, stride=1, pad=0)
        self.head = nn.Sequential(whole_map, Affine(1))
        self.spread = nn.Parameter(torch.zeros(channels[-1], *smallest)) if spread else None

    def forward(self, images: Tensor, batches: int = 1) -> Tensor:
        x = 2 * images - 1 if self.centred else images
        x = self.levels(x.to(dtype=self.dtype, memory_format=torch.channels_last)).to(images.dtype)
        logits = self.head(x).view(batches, -1)
        if self.spread is not None:  # not in the paper: Salimans et al. 2016, Karras et al. 2018
            # A batch of fakes is of one stage, so each stage must vary as much as real images do.
            deviation = (x.unflatten(0, logits.shape).var(1, correction=0) + 1e-6).sqrt()
            weight = self.spread / self.spread.numel() ** 0.5
            logits = logits + (weight * deviation).sum((1, 2, 3))[:, None]
        return logits.flatten()


def plan_levels(size: Sequence[int], width: int) -> tuple[list[int], tuple[int, ...]]:
    """Halve the image until its longer side is under 8: the channels on the way, the size left."""
    levels = count_halvings(size)  # 80 px: four, which leave 5
    channels = [3] + [width * min(2**level, 16) for level in range(levels)]
    return channels, tuple(side // 2**levels for side in size)


def count_halvings(size: Sequence[int]) -> int:
    """How often the longer side halves until it is under 8. A size that does not halve evenly is refused."""
    require(len(size) == 2 and min(size) > 0 and 8 <= max(size) <= 1024, "--image-size takes H [W], from 8 to 1024")
    levels = max(size).bit_length() - 3
    unit = 2**levels
    if any(side % unit for side in size):
        unit_above = 2 * unit if max(size) > 7 * unit else unit
        below = " ".join(str(max(side // unit, 1) * unit) for side in size)
        above = " ".join(str(math.ceil(side / unit_above) * unit_above) for side in size)
        nearest = below if below == above else f"{below} or {above}"
        raise UserError(f"--image-size {size[0]} {size[1]} does not halve evenly; use {nearest}")
    return levels


def check_depth(depth: int | None, n_lis: int) -> None:
    require(depth is None or 0 <= depth <= n_lis, f"depth must be from 0 to {n_lis}")


def new_weight(*shape: int, bound: float) -> nn.Parameter:
    return nn.Parameter(torch.empty(shape).uniform_(-bound, bound))


def normalise(weight: Tensor, dims: tuple[int, ...], c: float = 1.0) -> Tensor:
    """Give each output channel's weights the length 1 / sqrt(c). There is no gain and no bias."""
    return weight * torch.rsqrt(c * (weight * weight).sum(dims, keepdim=True) + 1e-6)


class NormLinear(nn.Module):
    def __init__(self, n_in: int, n_out: int) -> None:
        super().__init__()
        bound = 0.01 / math.sqrt(n_in)  # short weights change direction in fewer updates
        self.weight = new_weight(n_out, n_in, bound=bound)

    def forward(self, x: Tensor) -> Tensor:
        return F.linear(x, normalise(self.weight, (1,)))


class NormConv(nn.Module):
    def __init__(
        self, n_in: int, n_out: int, kernel: Sequence[int] = (4, 4), stride: int = 2, pad: int = 1
    ) -> None:  # the defaults halve the height and width
        super().__init__()
        bound = 1 / math.sqrt(n_in * math.prod(kernel))
        self.weight = new_weight(n_out, n_in, *kernel, bound=bound)
        self.stride = stride
        self.pad = pad

    def forward(self, x: Tensor) -> Tensor:
        weight = normalise(self.weight, (1, 2, 3))
        return F.conv2d(x, weight.to(x.dtype), stride=self.stride, padding=self.pad)


class NormConvTranspose(nn.Module):
    """Doubles the height and width."""

    def __init__(self, n_in: int, n_out: int) -> None:
        super().__init__()
        self.weight = new_weight(n_in, n_out, 4, 4, bound=1 / math.sqrt(n_in * 4 * 4))

    def forward(self, x: Tensor) -> Tensor:
        weight = normalise(self.weight, (0, 2, 3), c=1 / 4)  # a pixel gets 4 of the 16 weights
        return F.conv_transpose2d(x, weight.to(x.dtype), stride=2, padding=1)


class Affine(nn.Module):
    """The gain and bias that only a network's last layer has."""

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.gain = nn.Parameter(torch.ones(channels))
        self.bias = nn.Parameter(torch.zeros(channels))

    def forward(self, x: Tensor) -> Tensor:
        return x * self.gain[:, None, None] + self.bias[:, None, None]


class TPReLU(nn.Module):
    """Translated PReLU: a leaky ReLU whose slope and threshold are learned, per channel."""

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.slope = nn.Parameter(torch.full((channels,), 0.25))
        self.threshold = nn.Parameter(torch.zeros(channels))

    def forward(self, x: Tensor) -> Tensor:
        per_channel = (-1,) + (1,) * (x.dim() - 2)
        slope = self.slope.clamp(0, 1).view(per_channel)
        threshold = self.threshold.view(per_channel)
        # Plainly: torch.where(x > threshold, x, threshold + slope * (x - threshold))
        # The same, with the cheapest backward pass: x + (slope - 1) * min(x - threshold, 0)
        below = F.hardtanh(x + (-threshold).to(x.dtype), -math.inf, 0)
        return ((slope - 1).to(x.dtype) * below).add_(x)


def augment(x: Tensor, draw: Draw) -> Tensor:
    """Not in the paper (Zhao et al., arXiv:2006.10738): D cannot learn a small set by heart if its
    images change at random. Fakes change like real ones, so G does not learn the changes."""
    if not getattr(draw, "augmented", False):
        return x
    chosen, (down, right, light, colour, contrast, row, column) = draw.changes()  # from -1 to 1
    h, w = x.shape[2:]
    i = torch.arange(h, device=x.device)[:, None] + (down * h / 8).round().long()
    j = torch.arange(w, device=x.device) + (right * w / 8).round().long()
    x = x.gather(2, i.clamp(0, h - 1).expand_as(x)).gather(3, j.clamp(0, w - 1).expand_as(x))

    # All are now shifted. 1 % more with each pass over the data also get new colours and a square.
    y = x.mean(1, keepdim=True).lerp(x, 1 + colour)
    y = y.mean((1, 2, 3), keepdim=True).lerp(y, 1 + contrast / 2) + light / 4
    square = ((2 * i / h - 1 - row).abs() < 0.5) & ((2 * j / w - 1 - column).abs() < 0.5)
    return torch.where(chosen, y.masked_fill(square, 0.5), x)


def descend(loss: Tensor, *optimizers: Optimizer) -> None:
    loss.backward()
    for optimizer in optimizers:
        optimizer.step()
        optimizer.zero_grad()


def set_learning_rate(optimizers: Sequence[Optimizer], lr: float, step: int) -> float:
    # Not in the paper: a warm-up, as deep weight-normalised GANs can fail in their first steps.
    lr *= min(step / 100, 1)
    for optimizer in optimizers:
        for group in optimizer.param_groups:
            group["lr"] = lr
    return lr


def update_average(average: nn.Module, net: nn.Module, decay: float, step: int) -> None:
    """average = decay * average + (1 - decay) * net"""
    decay = min(decay, step / (step + 9))  # a short run forgets its random start
    get_ema_multi_avg_fn(decay)(list(average.parameters()), list(net.parameters()), None)
    for kept, current in zip(average.buffers(), net.buffers(), strict=True):
        kept.copy_(current)  # the statistics of a batch norm, should you add one


# ---- Setting up, and a step's randomness ----


def pick_device(name: str) -> torch.device:
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "mps" if torch.mps.is_available() else "cpu"
    try:
        device = torch.zeros(1, device=name).device
    except Exception as error:  # each backend has its own kind
        raise UserError(f"--device {name} is not available; try --device cpu") from error
    if device.type == "mps" and torch.__version__ < "2.14":  # torch compares these as versions
        raise UserError("before torch 2.14, MPS gets these convolutions wrong; update torch, or use --device cpu")
    torch.backends.cudnn.benchmark = True  # shapes never change, so autotuning pays
    return device


def pick_dtype(precision: str, device: torch.device) -> torch.dtype:
    has_bf16 = device.type == "cpu" and (torch.cpu._is_avx512_bf16_supported() or torch.cpu._is_amx_tile_supported())
    if device.type == "cuda":
        has_bf16 = torch.cuda.is_bf16_supported(including_emulation=False)
    return torch.bfloat16 if precision == "bf16" or (precision == "auto" and has_bf16) else torch.float32


def load_backbone(args: Args, device: torch.device) -> Backbone:
    try:
        import timm
    except ImportError as error:
        raise UserError("this script needs the pretrained networks of timm; run: pip install timm") from error
    try:
        net = timm.create_model(args.backbone, pretrained=True, features_only=True, out_indices=(1, 2, 3))
        backbone = Backbone(net)
        backbone(torch.zeros(1, 3, *args.image_size))  # a vision transformer takes only one size
    except Exception as error:  # timm, the network and the disk each have their own kinds
        reason = textwrap.shorten(f"{type(error).__name__}: {error}", 120)
        remedy = "name a convolutional network of timm, and be online once so that its weights are cached"
        raise UserError(f"cannot load --backbone {args.backbone} ({reason}); {remedy}") from error
    return backbone.to(device, pick_dtype(args.precision, device), memory_format=torch.channels_last)  # type: ignore[call-overload]


def set_up(args: Args, backbone: Backbone, data: Tensor, resumed: dict, initial: dict) -> dict[str, Any]:
    """Everything that a checkpoint stores, by name, as it stands before the next step."""
    torch.manual_seed(args.seed)
    G = Generator(args.image_size, args.z_dim, args.width, args.n_lis)
    D = Discriminator(args.image_size, args.width, centred=True)
    some_images = data[:: math.ceil(len(data) / 64)] / 255
    heads = nn.ModuleList(Head(features) for features in backbone(some_images))
    judges = nn.ModuleDict({"pixels": D, "heads": heads})
    parts: dict[str, Any] = {"generator": G, "generator_ema": copy.deepcopy(G).requires_grad_(False), "judges": judges}
    for net in parts.values():
        net.to(data.device, memory_format=torch.channels_last)
    G.decoder.dtype = D.dtype = pick_dtype(args.precision, data.device)
    for name in "generator", "judges":
        parts[f"{name}_optimizer"] = torch.optim.RMSprop(parts[name].parameters(), alpha=0.9, eps=1e-6)
    if resumed:
        restore(parts, resumed)
    elif initial:
        for name in "generator", "generator_ema":  # LIS modules that `initial` lacks stay the identity
            restore({name: parts[name]}, {name: parts[name].state_dict() | initial[name]})
    return parts


class Draw:
    """All of a step's randomness, from the seed and the step number, so a continued run repeats an unbroken one."""

    augmented = True

    def __init__(self, data: Tensor, args: Args, step: int) -> None:
        self.data, self.args, self.step = data, args, step
        self.rng = np.random.default_rng([args.seed, 0, step])

    def coin(self, probability: float) -> bool:
        return self.rng.random() < probability

    def noise(self) -> Tensor:
        return self.send(self.rng.standard_normal((self.args.batch_size, self.args.z_dim), np.float32))

    def images(self) -> Tensor:
        picks = self.rng.choice(len(self.data), self.args.batch_size, replace=False)
        images = self.data[self.send(picks)] / 255
        mirrored = (self.rng.random((len(picks), 1, 1, 1)) < 0.5) & self.args.flip
        return torch.where(self.send(mirrored), images.flip(3), images)

    def changes(self) -> tuple[Tensor, Tensor]:
        """For `augment`: which images get the strong changes, and seven random numbers for each image."""
        passes = self.step * self.args.batch_size / len(self.data)
        uniform = self.send(self.rng.random((8, self.args.batch_size, 1, 1, 1), np.float32))
        return uniform[0] < passes / 100, 2 * uniform[1:] - 1

    def send(self, array: np.ndarray) -> Tensor:
        tensor = torch.from_numpy(array)
        if self.data.device.type == "cuda":
            return tensor.pin_memory().to(self.data.device, non_blocking=True)
        return tensor.to(self.data.device)


# ---- Data. The loader is that of minimal/glis.py. ----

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


def training_images(args: Args) -> Tensor:
    height, width = args.image_size
    side = max(height, width)
    data = load_images(args.dataset, side, args.crop or 0)
    require(len(data) >= args.batch_size, f"there are {len(data)} images, fewer than --batch-size {args.batch_size}")
    if height != width:
        warn(f"the {height}x{width} images are cut from each picture's central square")
    top, left = (side - height) // 2, (side - width) // 2
    return data[:, :, top : top + height, left : left + width]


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


# ---- The logbook: curves, pictures and checkpoints, each when it is due ----

FORMAT = 3  # the newest that can be read
KEPT = "checkpoints/[0-9]*/checkpoint.pt"


class Logbook:
    """All that happens around the training loop."""

    def __init__(self, args: Args, parts: dict[str, Any], data: Tensor, resumed: dict[str, Any]) -> None:
        self.args, self.parts, self.data, self.resumed = args, parts, data, resumed
        self.run_dir = Path(str(args.run_dir))
        self.step = self.first_step = resumed.get("step", 0)
        self.history: list[dict[str, Tensor]] = []  # the losses since the curves' last point
        self.signals: list[int] = []  # that have asked the run to stop
        self.picture: Path | None = None  # the latest

    def __enter__(self) -> Logbook:
        with ExitStack() as stack:
            stack.enter_context(locked(self.run_dir, self.resumed.get("step")))
            if threading.current_thread() is threading.main_thread():  # no other may handle signals
                for number in signal.SIGINT, signal.SIGTERM:
                    previous = signal.signal(number, lambda number, _: self.signals.append(number))
                    stack.callback(signal.signal, number, previous or signal.SIG_DFL)
            precision = "bf16" if self.parts["generator"].decoder.dtype == torch.bfloat16 else "fp32"
            print(f"G-LIS aided by {self.args.backbone}, on {self.data.device} in {precision}, from step {self.step}")
            if self.resumed:
                print(f"Continuing with {len(self.data)} images from {self.args.dataset}")
            else:
                self.save()  # from here on, --run-dir alone knows the settings
            if self.step < self.args.steps:
                self.take_up()
            self.writer = stack.enter_context(SummaryWriter(str(self.run_dir), purge_step=self.step + 1))
            self.stack = stack.pop_all()
        self.clock = time.monotonic()
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        self.stack.close()
        folder = shlex.quote(str(self.run_dir))
        if failure is None and self.step < self.args.steps:
            print(f"\nStopped and saved. Continue with: python {shlex.quote(sys.argv[0])} --run-dir {folder}")
        elif failure is None:
            print(f"\nDone. Open {self.picture}" if self.picture else "Nothing to train; raise --steps to go on.")
            print(f"Next: python extras/draw.py sheet {folder} --out sheet.png")

    def take_up(self) -> None:
        """Name each setting that differs from the run's, and show the images if they may be new."""
        saved = saved_settings(self.resumed)
        changed = [name for name in saved if saved[name] != getattr(self.args, name)]
        for name in changed:
            print(f"{flag_of(name)} changes from {saved[name]} to {getattr(self.args, name)}")
        real = self.run_dir / "real.png"
        if real.exists() and {"dataset", "crop"} & set(changed):
            real.rename(unused(self.run_dir / f"real_until_{self.step}.png"))
        if not real.exists():
            show_real(str(self.run_dir), self.data, self.args.flip)

    def steps_to_do(self) -> Iterator[int]:
        """They end early, with a save, if the run is told to stop."""
        while self.step < self.args.steps and not self.signals:
            self.step += 1
            yield self.step
        if self.step < self.args.steps:
            self.save()

    def is_due(self, every: int) -> bool:
        return self.step % every == 0 or self.step == self.args.steps

    def record(self, step: int, losses: dict[str, Tensor]) -> None:
        self.history.append({name: loss.detach() for name, loss in losses.items()})
        if self.is_due(25):
            self.write_curves()
        keep = self.args.keep > 0 and self.is_due(math.ceil(self.args.steps / self.args.keep))
        if keep or self.is_due(self.args.save_every):
            self.save(keep)
            self.draw_progress()

    def write_curves(self) -> None:
        """It waits for the GPU, so not every step calls it."""
        seconds_per_step = (time.monotonic() - self.clock) / len(self.history)
        work_left = self.args.steps - self.step
        if self.step <= self.args.aid_after:  # an aided step will take about twice as long as these
            work_left += max(self.args.steps - self.args.aid_after, 0)
        line = f"step {self.step}/{self.args.steps}  {timedelta(seconds=round(seconds_per_step * work_left))} left "
        for name in sorted({name for losses in self.history for name in losses}):
            mean = torch.stack([losses[name] for losses in self.history if name in losses]).mean().item()
            require_finite([mean], self.step)
            self.writer.add_scalar(f"losses/{name}", mean, self.step)
            if not name.startswith("similarity"):
                line += f" {name} {mean:.2f}"
        print(f"{line:78}", end="\r" if sys.stdout.isatty() else "\n", flush=True)
        self.history = []
        self.clock = time.monotonic()

    def draw_progress(self) -> None:
        """The pictures 0 to 63 of glis.py --sample."""
        rngs = [np.random.default_rng([self.args.seed, 1, number]) for number in range(64)]
        z = np.stack([rng.standard_normal(self.args.z_dim, np.float32) for rng in rngs])
        images = self.parts["generator_ema"](torch.from_numpy(z).to(self.data.device))
        self.picture = unused(self.run_dir / "progress" / f"{self.step:07d}.png")
        self.picture.parent.mkdir(exist_ok=True)
        with written_whole(self.picture.parent, self.picture.name) as file:
            save_image(images, file, format="png")

    def save(self, keep: bool = False) -> None:
        """A checkpoint of G-LIS in format 2, with `judges` in the place of `discriminator`."""
        weights = [*self.parts["generator"].parameters(), *self.parts["judges"].parameters()]
        require_finite([weight.square().max().item() for weight in weights], self.step)
        for_other_scripts = {"recipe": "steady", "augment": "on", "data_dir": "data"}
        checkpoint = {"format": 2, "variant": "glis", "script": Path(__file__).name, "step": self.step}
        checkpoint["args"] = asdict(self.args) | for_other_scripts
        for name, part in self.parts.items():
            checkpoint[name] = on_cpu(part.state_dict())
        folders = [self.run_dir]
        if keep:
            folders.append(unused(self.run_dir / "checkpoints" / f"{self.step:07d}"))
        for folder in folders:
            folder.mkdir(parents=True, exist_ok=True)
            buffer = io.BytesIO()  # writing to a file, torch.save would hide a full disk behind an error of its own
            torch.save(checkpoint, buffer)
            with written_whole(folder, "checkpoint.pt") as file:
                file.write(buffer.getbuffer())


def unused(path: Path) -> Path:
    """A name that nothing has yet, so that no picture or kept checkpoint is ever replaced."""
    while path.exists():
        path = path.with_stem(f"{path.stem}_again")
    return path


@contextmanager
def written_whole(folder: str | Path, name: str) -> Iterator[BinaryIO]:
    """Write under another name and then rename, so that Ctrl-C never leaves half a file."""
    partial = Path(folder, f"{name}.partial")
    with open(partial, "wb") as file:
        yield file
        file.flush()
        os.fsync(file.fileno())
    partial.replace(Path(folder, name))


@contextmanager
def locked(run_dir: Path, step: int | None) -> Iterator[None]:
    """Refuse a second training in a folder. SQLite's lock works on every system, and ends with its process."""
    run_dir.mkdir(parents=True, exist_ok=True)
    taken = f"another training is using {run_dir}; stop it, or name another --run-dir"
    trial = run_dir / f".lock.{os.urandom(4).hex()}"  # a disk without locks calls even this unknown file busy
    with ExitStack() as stack:
        stack.callback(trial.unlink, missing_ok=True)
        try:
            for path in trial, run_dir / ".lock":
                lock = stack.enter_context(closing(sqlite3.connect(path, timeout=0.2)))
                lock.executescript("PRAGMA journal_mode = OFF; BEGIN EXCLUSIVE")
        except sqlite3.Error as error:
            require(path == trial or error.sqlite_errorcode != sqlite3.SQLITE_BUSY, taken)
            warn(f"cannot lock {run_dir} ({error}), so take care not to train twice in it")
        if (run_dir / "checkpoint.pt").exists():  # one may have come and gone while the images were loading
            require(read_checkpoint(run_dir)["step"] == step, taken)
        yield


def run_folder(path: str | Path) -> str:
    """A run may be named from ~, and by its checkpoint.pt."""
    path = os.path.expanduser(path)
    return str(Path(path).parent) if Path(path).name == "checkpoint.pt" and not os.path.isdir(path) else path


def read_checkpoint(run_dir: str | Path, variant: str | None = None) -> dict[str, Any]:
    path = Path(run_folder(run_dir), "checkpoint.pt")
    kept = max(path.parent.glob(KEPT), default=None)
    remedy = f"; the newest kept one is {kept}: copy it there, or name it with --init-from" if kept else ""
    require(path.is_file(), f"{run_dir} is not a run folder: it has no checkpoint.pt{remedy}")
    with open(path, "rb") as file:
        try:
            require(zipfile.ZipFile(file).testzip() is None, "wrong CRC")  # torch.load would not notice
            file.seek(0)
            checkpoint = torch.load(file, map_location="cpu", weights_only=True)
            is_newer = checkpoint["format"] > FORMAT
            kinds = {"variant": str, "step": int, "args": dict, "generator": dict}
            require(is_newer or all(isinstance(checkpoint[name], kind) for name, kind in kinds.items()), "wrong kind")
        except Exception as error:
            raise UserError(f"{path} is damaged or not a checkpoint{remedy or '; restore a copy of it'}") from error
    require(not is_newer, f"{path} has the newer format {checkpoint['format']}; update this script to open it")
    script = checkpoint.get("script", f"{checkpoint['variant']}.py")
    require(variant in (None, checkpoint["variant"]), f"{path} is of another variant; use {script}")
    checkpoint["args"].setdefault("recipe", "paper")
    return checkpoint


def restore(parts: dict[str, Any], checkpoint: dict[str, Any], suffix: str = "") -> None:
    for name, part in parts.items():
        try:
            part.load_state_dict(checkpoint[name + suffix])
        except (KeyError, TypeError, ValueError, RuntimeError) as error:
            problem = f"its {name + suffix} does not fit its settings"
            raise UserError(f"checkpoint.pt is damaged: {problem}, or it is of a script with other networks") from error


def on_cpu(state: Any) -> Any:
    if isinstance(state, dict):
        return {key: on_cpu(value) for key, value in state.items()}
    return state.cpu() if isinstance(state, Tensor) else state


def require_finite(values: list[float], step: int) -> None:
    remedy = "The last good checkpoint is untouched; continue from it with a lower --lr"
    require(all(map(math.isfinite, values)), f"a loss or weight is not finite (NaN or inf) by step {step}.\n{remedy}")


# ---- The command line ----

ARCHITECTURE = ("image_size", "z_dim", "width", "n_lis")  # of G, and so fixed for the life of a run
LOWEST = dict(steps=1, crop=1, aid_weight=0, aid_after=0, n_lis=0, lambda_r=0, z_dim=1, width=2, batch_size=2)
LOWEST |= dict(lr=0, ema=0, seed=0, save_every=1, keep=0)


class UserError(ValueError):
    """A mistake that the user can put right. It is shown without a traceback."""


def require(condition: object, message: str) -> None:
    if not condition:
        raise UserError(message)


def flag_of(name: str) -> str:
    return "--" + name.replace("_", "-")


def warn(message: str) -> None:
    print(f"warning: {message}", file=sys.stderr)


def saved_settings(checkpoint: dict[str, Any]) -> dict[str, Any]:
    """A run's settings, less those that belonged to one command or one machine."""
    names = vars(Args()).keys() - {"run_dir", "init_from", "device"}
    return {name: value for name, value in checkpoint.get("args", {}).items() if name in names}


def find_checkpoints(typed: Args) -> tuple[dict[str, Any], dict[str, Any]]:
    """The checkpoint to continue, and the one to start a new run from. At least one is empty."""
    run_dir = Path(run_folder(typed.run_dir or ""))
    if typed.run_dir and run_dir.exists() and any(not name.startswith(".") for name in os.listdir(run_dir)):
        resumed = read_checkpoint(run_dir)  # a folder of other things is refused
        script = resumed.get("script", f"{resumed['variant']}.py")
        remedy = "continue it with that script, or name it with --init-from"
        require("judges" in resumed, f"{run_dir} was trained by {script}; {remedy}")
        is_kept = run_dir.resolve().parent.name == "checkpoints" and any(run_dir.resolve().parents[1].glob(".lock"))
        require(not is_kept, f"{run_dir} is a kept checkpoint, which is never replaced; name it with --init-from")
        if script != Path(__file__).name:
            warn(f"{run_dir} was trained by {script}, and {Path(__file__).name} may train it differently")
        if typed.init_from:
            warn(f"--init-from is ignored as {run_dir} has a checkpoint of its own")
        return resumed, {}
    return {}, read_checkpoint(typed.init_from) if typed.init_from else {}


def parse_args(argv: Sequence[str]) -> tuple[Args, dict[str, Any], dict[str, Any]]:
    """Return the settings (flags over saved ones), the checkpoint to continue, and the one to start from."""
    typed = tyro.cli(Args, args=argv)
    resumed, initial = find_checkpoints(typed)
    saved = saved_settings(resumed)
    if initial:  # G brings its sizes and, unless others are named, its pictures
        inherited = ARCHITECTURE if typed.dataset else (*ARCHITECTURE, "dataset", "crop", "flip")
        saved = {name: initial["args"][name] for name in inherited}
        print(f"From {typed.init_from}: G, with " + ", ".join(f"{flag_of(name)} {saved[name]}" for name in saved))
    args = tyro.cli(Args, args=argv, default=Args(**saved))
    require(args.dataset, "say where the pictures are with --dataset FOLDER")
    if args.dataset == "digits":
        args.flip = False
    elif find_dataset(args.dataset).exists():
        args.dataset = os.path.abspath(find_dataset(args.dataset))
    if len(args.image_size) == 1:
        args.image_size *= 2  # (64,) -> (64, 64)
    name = f"{Path(args.dataset).stem}__glis_aided__{args.seed}__{datetime.now():%Y%m%d-%H%M%S-%f}"
    args.run_dir = run_folder(args.run_dir or f"runs/{name}")
    check_args(args, saved, resumed.get("step", 0))
    return args, resumed, initial


def check_args(args: Args, saved: dict[str, Any], steps_done: int) -> None:
    for name, lowest in LOWEST.items():
        value = getattr(args, name)
        require(value is None or value >= lowest, f"{flag_of(name)} must be at least {lowest}, not {value}")
    require(args.ema <= 1, f"--ema must be at most 1, not {args.ema}")
    for name in *ARCHITECTURE, "backbone":
        value = getattr(args, name)
        adds_modules = name == "n_lis" and "backbone" not in saved and value > saved.get(name, 0)  # in a new run
        if name in saved and value != saved[name] and not adds_modules:
            raise UserError(f"{flag_of(name)} {value} contradicts the run's {saved[name]}; leave it out")
    count_halvings(args.image_size)
    require(saved or 32 <= max(args.image_size) <= 256, "--image-size must be from 32 to 256")
    require(args.steps >= steps_done, f"--steps {args.steps} is fewer than the {steps_done} that the run has trained")
    if args.steps <= args.aid_after:
        warn(f"the backbone's aid would only begin after step {args.aid_after}; raise --steps, or lower --aid-after")


def main(argv: Sequence[str] | None = None) -> None:
    try:
        alone = "TORCHELASTIC_RUN_ID" not in os.environ and os.environ.get("WORLD_SIZE", "1") in ("", "1")
        require(alone, "this script trains in one process; start it with python, not with torchrun")
        train(*parse_args(sys.argv[1:] if argv is None else argv))
    except (UserError, OSError) as error:
        sys.exit(f"error: {error}")
    except RuntimeError as error:
        if not re.search("(out of|allocate|not enough) memory", str(error)):
            raise
        sys.exit("error: the device is out of memory; lower --batch-size or --image-size")
    except KeyboardInterrupt:
        sys.exit(130)


if __name__ == "__main__":
    main()
