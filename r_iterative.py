# /// script
# requires-python = ">=3.11.4"
# dependencies = ["torch>=2.9.1", "torch>=2.14; sys_platform == 'darwin'", "torchvision>=0.24.1",
#                 "tyro>=1.0", "tensorboard>=2.21", "numpy>=2.0"]
# ///
"""R-iterative: a reverser R, trained with the GAN, improves an image's noise, again and again.

    z --> G --> image 0 --> R --> z1 --> G --> image 1 --> R --> z2 --> G --> image 2 ...
    |_____________________________|______________________________|
         each is held close to z by a mean squared error; D judges the images

R learns both to recover the first z and to fool D, so a trip keeps the picture and mends it.
Section 2.2 and Algorithm 2 of Jung, "Learning to Avoid Errors in GANs by Manipulating Input
Spaces", arXiv:1707.00768.

    python r_iterative.py                                    # digits, offline, a few minutes
    python r_iterative.py --n-iterations 3 --dataset celeba  # the paper's experiment
    python r_iterative.py --run-dir runs/NAME --sample 64    # single images and the paper's figures

In order: the settings, the networks, one training step, the loop with its optimiser, the layers.
You can stop at "That is the whole method": presets, logging, checkpoints and data follow it.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from itertools import cycle, pairwise
from typing import Any, BinaryIO, Literal

import numpy as np
import torch
import torch.nn.functional as F
import tyro
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.swa_utils import get_ema_multi_avg_fn


@dataclass
class Args:
    """Train R-iterative, or sample from a run. Presets and saved runs change the defaults.

    The demo on digits has a small network and a schedule of its own.
    """

    n_iterations: int = 3
    """trips through R and G after the first image"""
    lambda_r: float = 0.9
    """on trip t, lambda_r^t of R's loss is the similarity constraint; the rest is D's verdict"""
    n_lis: tyro.conf.Suppress[int] = 0
    """not a flag: above 0 only if --init-from names a G-LIS run"""
    steps: int = 130_000
    """batches to train on; raise it to extend a finished run"""
    dataset: str = "digits"
    """a folder, archive, .npy or .npz, or a preset: celeba, cifar10, flowers, cats, churches, or
    the short, unmirrored runs digits, mnist and fashion-mnist (z-dim 32, width 16)"""
    data_dir: str = "data"
    """folder for downloads and decoded images"""
    image_size: tuple[int, ...] = (80,)
    """height and, if it differs, width of the images"""
    crop: int | None = None
    """side in pixels of the centre crop taken before resizing; None is the largest that fits"""
    flip: bool = True
    """mirror real images at random"""
    z_dim: int = 256
    """components of a noise vector"""
    width: int = 64
    """filters in D's first layer and before G's last"""
    batch_size: int = 32
    """images per batch, over all processes together"""
    lr: float = 5e-5
    """the GAN's learning rate, of which G gets half unless --recipe is paper; the paper's text
    says 5e-4, probably a lost zero, since its appendix has 5e-5 for the same run"""
    lr_drop_step: int = 100_000
    """the learning rate drops after this many steps"""
    lr_drop_factor: float = 0.2
    """the drop multiplies the learning rate by this"""
    ema: float = 0.999
    """decay of the weight average behind every picture and score; 0 is none, as in the paper"""
    seed: int = 1
    """seed of the weights, the batches and the samples"""
    device: str = "auto"
    """cpu, cuda, cuda:1, mps, ...; auto is CUDA, else MPS, else the CPU"""
    precision: Literal["auto", "fp32", "bf16"] = "auto"
    """number format of the convolutions in training; auto is bf16 where the hardware has it"""
    compile: bool = False
    """train with torch.compile"""
    run_dir: str | None = None
    """folder of the run, which continues if it holds a checkpoint; None is a new one under runs/"""
    init_from: str | None = None
    """start a new run from the weights and settings of this run"""
    sample: int | None = None
    """do not train: write --run-dir's figures and this many images, in place of earlier ones"""
    log_every: int = 100
    """steps between points on the loss curves"""
    sample_every: int = 1000
    """steps between progress pictures"""
    save_every: int = 1000
    """steps between checkpoints"""
    recipe: Literal["steady", "paper"] = "steady"
    """steady halves G's rate and centres the pixels for D and R; with paper, D can fall behind"""
    keep: int = 10
    """earlier checkpoints to keep, spread evenly over the run"""
    augment: Literal["auto", "on", "off"] = "auto"
    """change what D sees at random; auto is on for fewer than 10,000 images of your own"""
    quick: bool = False
    """defaults for a first look: a small network at 64 px, a quarter of an hour on two cores"""
    spread: bool = False
    """D also sees how much a batch varies, so that moved noise keeps more variety"""


# ---- The networks. The shapes in comments are those of 80 px and width 64. ----


class Reverser(nn.Module):
    """R: images -> noise vectors. It is D at half the width, with z_dim outputs."""

    dtype: torch.dtype | None = None  # of the convolutions; training may set bf16

    def __init__(
        self, size: Sequence, z_dim: int, width: int, dropout: float = 0.0, centred: bool = False
    ) -> None:  # only R-separate asks for dropout
        super().__init__()
        self.centred = centred
        channels, smallest = plan_levels(size, width // 2)
        self.levels = nn.Sequential()
        for level, (n_in, n_out) in enumerate(pairwise(channels)):  # (32, 40, 40), ..., (256, 5, 5)
            drop_channels = SpatialDropout(dropout if level > 0 else 0)  # an nn.Dropout2d
            self.levels.extend([NormConv(n_in, n_out), drop_channels, TPReLU(n_out)])
        whole_map = NormConv(channels[-1], z_dim, smallest, stride=1, pad=0)
        self.head = nn.Sequential(whole_map, Affine(z_dim))

    def forward(self, images: Tensor) -> Tensor:
        x = 2 * images - 1 if self.centred else images
        x = self.levels(x.to(dtype=self.dtype, memory_format=torch.channels_last))
        return self.head(x.to(images.dtype)).flatten(1)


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


def build_networks(args: Args) -> dict[str, Any]:
    centred = args.recipe == "steady"
    return {
        "generator": Generator(args.image_size, args.z_dim, args.width, args.n_lis),
        "discriminator": Discriminator(args.image_size, args.width, centred, args.spread),
        "reverser": Reverser(args.image_size, args.z_dim, args.width, centred=centred),
    }


# ---- One step. `draw` hands out fresh noise, random real images in [0, 1], and coin flips. ----


def noise_prior(rng: np.random.Generator, count: int, z_dim: int) -> np.ndarray:
    """p(z), in training and in sampling."""
    return rng.standard_normal((count, z_dim), dtype=np.float32)


def train_step(
    G: Generator,
    D: Discriminator,
    R: Reverser,
    opt_g: Optimizer,
    opt_d: Optimizer,
    opt_r: Optimizer,
    draw: Draw,
    n_iterations: int,
    lambda_r: float,
) -> dict[str, Tensor]:
    """One batch of R-iterative. The line numbers are those of the paper's Algorithm 2."""
    losses = Losses()  # a dict, for the curves
    z = draw.noise()
    previous = None
    started = False
    for t in range(1 + n_iterations):
        # Lines 3-9: fresh noise at first, then R's reading of the previous images.
        z_t = z if previous is None else R(previous)

        # Plainly, fake = G(z_t), and in passes of their own G descends `adversarial` and R descends
        #     lambda_r^t * similarity + (1 - lambda_r^t) * adversarial.
        # With that last factor put on the gradient between G and R, one pass serves both.
        fake = G(scale_gradient(z_t, 1 - lambda_r**t))

        # Lines 10-15: training starts at a random iteration, and then goes on to the last.
        started = started or draw.coin((1 + t) / (1 + n_iterations))
        if started:
            # Lines 16-17: D learns on a fresh real batch. Only --augment on changes what it sees.
            real = augment(draw.images(), draw)
            d_losses = update_discriminator(D, opt_d, real, augment(fake.detach(), draw))
            losses[f"d_real_{t}"], losses[f"d_fake_{t}"] = d_losses

            # Line 19: G learns to fool D. Line 18 is left out: z stays the first noise.
            adversarial = adversarial_loss(D, augment(fake, draw))
            losses[f"g_{t}"] = adversarial
            if t == 0:
                descend(adversarial, opt_g)
            else:
                # Lines 20-21: R learns too; its factor 1 - lambda_r^t is in scale_gradient above.
                # The paper has lambda_r^(1 + t), but the author's program has lambda_r^t. The
                # listing has half a sum of squares, where eq. 2 has this mean.
                similarity = F.mse_loss(z_t, z)
                losses[f"similarity_{t}"] = similarity
                descend(lambda_r**t * similarity + adversarial, opt_g, opt_r)

        # Line 24: keep the images for R.
        previous = fake.detach()
    return losses


def scale_gradient(x: Tensor, factor: float) -> Tensor:
    """Forward, this is x. Backward, x's gradient is factor times the result's."""
    return x.detach() + factor * (x - x.detach())


def update_discriminator(
    D: Discriminator, opt_d: Optimizer, real: Tensor, fake: Tensor
) -> tuple[Tensor, Tensor]:  # the losses on the real and on the fake images
    """Ascend log D(real) + log(1 - D(fake)) (eq. 1)."""
    D.requires_grad_(True)
    both = torch.cat([real, fake.detach()])  # one pass serves both, as D has no batch norm
    logits = D(both) if getattr(D, "spread", None) is None else D(both, batches=2)
    real_logits, fake_logits = logits.chunk(2)
    real_loss = -F.logsigmoid(real_logits).mean()
    fake_loss = -F.logsigmoid(-fake_logits).mean()
    descend(real_loss + fake_loss, opt_d)
    D.requires_grad_(False)  # other updates go through D, but need no gradient for its weights
    return real_loss, fake_loss


def adversarial_loss(D: Discriminator, fake: Tensor) -> Tensor:
    """-log D(fake). The paper prints log(1 - D(fake)), whose gradient vanishes as D wins."""
    return -F.logsigmoid(D(fake)).mean()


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


# ---- The loop, its optimiser, the rate's schedule and the weight average ----


def train(args: Args, resumed: dict[str, Any], initial: dict[str, Any]) -> None:
    """Train from the checkpoint `resumed`, else from the weights in `initial`, else anew."""
    device = pick_device(args.device)
    parts = set_up(args, device, resumed, initial)  # build_networks, and a new_optimizer for each
    G, opt_g = parts["generator"], parts["generator_optimizer"]
    D, opt_d = parts["discriminator"], parts["discriminator_optimizer"]
    R, opt_r = parts["reverser"], parts["reverser_optimizer"]
    optimizers = opt_g, opt_d, opt_r
    G.lis.requires_grad_(False)  # modules from a G-LIS run, if any, stay as they are
    data = images_to_train_on(args, resumed)

    with Logbook(args, parts, device, resumed, len(data)) as logbook:
        logbook.show_real(data)
        for step in logbook.steps_until(args.steps):  # from 1, or from where the run had stopped
            lr = set_learning_rate([opt_d, opt_r], scheduled_rate(args, step), step)
            set_learning_rate([opt_g], generator_rate(args, step), step)
            draw = Draw(data, args, device, step)
            losses = train_step(G, D, R, *optimizers, draw, args.n_iterations, args.lambda_r)
            update_average(parts["generator_ema"], G, args.ema, step)
            update_average(parts["reverser_ema"], R, args.ema, step)
            logbook.record(step, losses, lr)


def new_optimizer(net: nn.Module) -> Optimizer:
    optimizer = torch.optim.RMSprop(net.parameters(), alpha=0.9, eps=1e-6)
    optimizer.register_step_pre_hook(before_each_update)  # shares the gradients under torchrun
    return optimizer


def scheduled_rate(args: Args, step: int) -> float:
    return args.lr * args.lr_drop_factor if step > args.lr_drop_step else args.lr


def generator_rate(args: Args, step: int) -> float:
    return scheduled_rate(args, step) * (0.5 if args.recipe == "steady" else 1)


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


# ---- The layers: weight normalisation and TPReLU (Xiang and Li, arXiv:1704.03971) ----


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


# ======== That is the whole method. The rest makes it safe to run for days. ========

# ruff: noqa: E402 (these imports stand here to be out of the method's way)
import copy
import glob
import gzip
import hashlib
import inspect
import io
import json
import os
import re
import shlex
import shutil
import signal
import sqlite3
import sys
import tarfile
import threading
import time
import urllib.request
import warnings
import zipfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager, redirect_stdout, suppress
from datetime import datetime, timedelta
from pathlib import Path
from tempfile import TemporaryDirectory

import torch.distributed as dist
from PIL import Image, ImageDraw, ImageFont, ImageOps, PngImagePlugin
from torchvision.datasets import CIFAR10

from torch.utils.tensorboard import SummaryWriter  # isort: skip (before torchvision, it can crash beside TensorFlow)

# ---- Presets, and what else the shared code below needs to know of this variant ----

VARIANT = "r_iterative"
ARCHITECTURE = ("image_size", "z_dim", "width", "n_iterations")  # fixed for the life of a run
OWN_LIMITS = {"n_iterations": (0, 64), "lambda_r": (0, 1)}
COLLAPSE = 0.99, 5000  # a similarity loss, and steps above it; a constant guess gets 1, and so does a new R

# What a preset changes in Args, whose own defaults are the paper's CelebA schedule.
SMALL = dict(flip=False, z_dim=32, width=16, lr=1e-3, sample_every=500, steps=1500)
DEMO: dict[str, Any] = {}  # this variant finds all ten digits without augmentation, and breaks fewer
QUICK: dict[str, Any] = dict(z_dim=128, width=32, batch_size=16, lr=5e-4, steps=2000)
PRESETS: dict[str, dict[str, Any]] = {
    "digits": dict(SMALL, image_size=(32,)),
    "mnist": dict(SMALL, image_size=(28,), steps=10_000),
    "fashion-mnist": dict(SMALL, image_size=(28,), steps=10_000),
    "celeba": dict(crop=160),
    "cifar10": dict(image_size=(32,), steps=1_000_000, lr=2e-5, lr_drop_factor=1.0),
    "flowers": dict(steps=600_000, lr=2e-5, lr_drop_step=500_000, lr_drop_factor=0.5),
    "cats": dict(image_size=(64,), steps=700_000, lr=2e-5, lr_drop_factor=1.0),
    "churches": dict(steps=500_000, lr=2e-5, lr_drop_factor=1.0),
}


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


def stage_noise(nets: dict[str, Any], z: Tensor, args: Args) -> list[Tensor]:
    """The noise vectors of stages 0 to N: z after that many trips through G and R."""
    path = [z]
    for _ in range(args.n_iterations):
        path.append(nets["reverser"](nets["generator"](path[-1])))
    return path


def render(nets: dict[str, Any], z: Tensor) -> Tensor:
    """The images of one stage's noise vectors."""
    return nets["generator"](z)


def last_step(args: Args) -> int:
    return args.steps


def steps_done(args: Args, resumed: dict[str, Any]) -> int:
    done = resumed.get("step", 0)
    require(done <= args.steps, f"--steps {args.steps} is fewer than the {done} that {args.run_dir} has trained")
    return done


def in_use(entries: dict[str, Any], args: Args, step: int) -> dict[str, Any]:
    """Those of a run's parts that have a meaning at this step: here, all."""
    return entries


# ---- A step's randomness ----


class Draw:
    """All of a step's randomness, from the seed and the step number, so a continued run repeats an unbroken one.
    Every process flips the same coins, and takes its own share of the same batch."""

    def __init__(self, data: np.ndarray, args: Args, device: torch.device, step: int) -> None:
        self.data, self.args, self.device = data, args, device
        self.rng = np.random.default_rng([args.seed, 0, step])
        self.step = step
        self.augmented = args.augment == "on"

    def coin(self, probability: float) -> bool:
        return self.rng.random() < probability

    def noise(self) -> Tensor:
        z = noise_prior(self.rng, self.args.batch_size, self.args.z_dim)
        return self.send(z[RANK::WORLD_SIZE]).float()

    def images(self) -> Tensor:
        picks = self.rng.choice(len(self.data), self.args.batch_size, replace=False)[RANK::WORLD_SIZE]
        mirror = (self.rng.random(self.args.batch_size) < 0.5)[RANK::WORLD_SIZE] & self.args.flip
        batch = self.data[picks]
        batch[mirror] = batch[mirror, :, ::-1]
        return self.send(batch).permute(0, 3, 1, 2) / 255

    def changes(self) -> tuple[Tensor, Tensor]:
        """For `augment`: which images get the strong changes, and seven random numbers for each image."""
        passes = self.step * self.args.batch_size / len(self.data)
        uniform = self.send(self.rng.random((8, self.args.batch_size, 1, 1, 1), np.float32)[:, RANK::WORLD_SIZE])
        return uniform[0] < passes / 100, 2 * uniform[1:] - 1  # few at first, or D may never get past guessing

    def send(self, array: np.ndarray) -> Tensor:
        tensor = torch.from_numpy(np.ascontiguousarray(array))
        if self.device.type == "cuda":
            return tensor.pin_memory().to(self.device, non_blocking=True)
        return tensor.to(self.device)


class SpatialDropout(nn.Dropout2d):
    """Drops whole channels. The mask is drawn for the global batch, so the number of processes changes nothing."""

    def forward(self, x: Tensor) -> Tensor:
        if not self.training or self.p == 0:
            return x
        return x * super().forward(x.new_ones(WORLD_SIZE * len(x), x.shape[1], 1, 1))[RANK::WORLD_SIZE]


# ---- The logbook: curves, pictures, checkpoints, signals and ranks, each when it is due ----

OTHER_SIGNALS = ("SIGHUP", "SIGQUIT", "SIGUSR1", "SIGUSR2", "SIGALRM", "SIGXCPU", "SIGBREAK")
GAN_SETTINGS = ("dataset", "crop", "flip", "augment", "lr", "lr_drop_step", "lr_drop_factor")


class Logbook:
    """All that happens around the training loop. Under torchrun, only the first process writes."""

    def __init__(
        self, args: Args, parts: dict[str, Any], device: torch.device, resumed: dict[str, Any], n_images: int
    ) -> None:
        self.args, self.parts, self.device, self.n_images = args, parts, device, n_images
        self.resumed = resumed
        self.run_dir = Path(str(args.run_dir))
        self.step = self.first_step = steps_done(args, resumed)
        self.history: list[dict[str, Tensor]] = []  # the losses since the curves' last point
        self.times: list[float] = []  # at which the latest steps ended
        self.health = Health()
        self.note = ""  # on the progress line
        self.interrupted = False

    def __enter__(self) -> Logbook:
        with ExitStack() as stack:
            self.told_to_stop = stack.enter_context(stop_requests())
            if RANK == 0:
                stack.enter_context(locked(self.run_dir, self.resumed.get("step")))
                self.take_up()
            if RANK == 0 and (self.step < last_step(self.args) or not self.resumed):
                hardware = f"{self.device} in {'bf16' if self.parts['discriminator'].dtype else 'fp32'}"
                self.writer = stack.enter_context(open_run(self.args, self.parts, self.step, hardware, self.n_images))
            self.stack = stack.pop_all()
        self.progress = Progress("step", last_step(self.args), self.step)
        self.clock = time.perf_counter()
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        self.stack.close()
        if RANK == 0 and not failure:
            for problem in self.health.problems:
                warn(problem)
            verdict = "The run ended in trouble." if self.health.problems else "Done."
            if self.step == self.first_step:
                verdict = f"Nothing to train: the run is at step {self.step} of {self.step}; raise --steps to go on."
            close_run(self.args, self.averaged(self.step), self.device, self.step == last_step(self.args), verdict)

    def take_up(self) -> None:
        """Name each setting that differs from the run's, and keep what the run has reached under the old ones."""
        args, saved = self.args, saved_settings(self.resumed)
        changed = [name for name in saved if getattr(args, name) != saved[name]]
        finished = self.step == last_step(args)
        for name in changed:
            too_late = finished or (self.step >= args.steps and name in GAN_SETTINGS)
            if too_late and not name.endswith("steps"):
                warn(f"{flag_of(name)} {getattr(args, name)} is ignored: the steps that would use it are done")
                setattr(args, name, saved[name])
            else:
                say(f"{flag_of(name)} changes from {saved[name]} to {getattr(args, name)}")
        at_risk = changed or not (self.run_dir / "checkpoints").exists()
        if args.keep and at_risk and not finished and self.resumed.get("step"):
            keep_checkpoint(self.run_dir, self.resumed["step"])

    def show_real(self, data: np.ndarray) -> None:
        """Write 64 of the training images as they were prepared, and say what else is done to them."""
        args, path = self.args, self.run_dir / "real.png"
        if RANK == 0 and len(data) > 0:
            say(f"Augmentation is {args.augment}; --augment {'off' if args.augment == 'on' else 'on'} switches it")
            say(f"D {'also sees' if args.spread else 'does not see'} a batch's spread; see --spread and --no-spread")
            pixels = data[np.resize(np.random.default_rng(0).permutation(len(data)), (8, 8))]
            if args.flip:
                say("Half of the images are mirrored; --no-flip stops that")
                pixels[:, 4:] = pixels[:, 4:, :, ::-1]
            picture = sheet("Training images, as prepared", pixels)
            save_picture(path, picture)
            self.writer.add_image("pictures/real", np.array(picture), self.step + 1, dataformats="HWC")
            say(f"See what it learns from: {path}")

    def steps_until(self, last: int) -> Iterator[int]:
        """The steps still to do. They end early, just after a save, if the run is told to stop."""
        while self.step < last and not self.interrupted:
            self.step += 1
            yield self.step

    def is_due(self, step: int, every: int) -> bool:
        return step % every == 0 or step in (self.args.steps, last_step(self.args))

    def averaged(self, step: int) -> dict[str, Any]:
        """The networks that make the pictures."""
        parts = in_use(self.parts, self.args, step)
        return {name: parts[f"{name}_ema"] for name in parts if f"{name}_ema" in parts}

    def record(self, step: int, losses: dict[str, Any], lr: float) -> None:
        """Take note of a finished step. `losses` holds tensors or numbers, and each gets a curve."""
        tensors = {name: torch.as_tensor(x, dtype=torch.float32, device=self.device) for name, x in losses.items()}
        self.history.append({name: tensor.detach() for name, tensor in tensors.items()})
        self.interrupted = self.told_to_stop()
        if step <= self.args.steps:  # while D trains
            self.health.watch(step, self.history[-1], self.d_gain, step * self.args.batch_size / max(self.n_images, 1))
        self.times = [*self.times[-20:], time.monotonic()]
        if step == self.first_step + 25:  # the median, as any early step may stop to compile or tune
            days = np.median(np.diff(self.times)) * (last_step(self.args) - step) / 86_400
            if days > 1:
                warn(f"this run will take about {days:.1f} days; for a first look, start a new one with --quick")
        if self.is_due(step, self.args.log_every):
            self.write_curves(step, lr)
        if self.is_due(step, self.args.sample_every) and RANK == 0:
            write_progress(self.averaged(step), self.args, self.device, self.writer, step)
        keep = self.args.keep > 0 and self.is_due(step, math.ceil(last_step(self.args) / self.args.keep))
        if self.is_due(step, self.args.save_every) or keep or self.interrupted:
            self.save(step)
        if keep and RANK == 0:
            keep_checkpoint(self.run_dir, step)
        self.progress.show(step, self.note, last=self.interrupted)

    def write_curves(self, step: int, lr: float) -> None:
        means = mean_losses(self.history, step)
        if RANK == 0:
            speed = len(self.history) * self.args.batch_size / (time.perf_counter() - self.clock)
            self.note = log_losses(self.writer, means, lr, speed, step)
            self.writer.add_scalar("charts/d_gain", self.d_gain(), step)
        self.history = []
        self.clock = time.perf_counter()

    def d_gain(self) -> float:
        """The factor on D's logits. It starts at 1, grows while D is right, and sinks while D only guesses."""
        layers = [layer for layer in self.parts["discriminator"].modules() if isinstance(layer, Affine)]
        return layers[-1].gain.mean().item() if layers else math.nan

    def save(self, step: int) -> None:
        if self.history:
            mean_losses(self.history, step)  # refuses losses that are not finite
        if RANK == 0:
            self.writer.flush()
            save_checkpoint(self.run_dir, self.parts, self.args, step)


class Health:
    """Notices the ways in which a GAN dies while its losses stay finite."""

    EVERY = 100  # steps between two looks
    GUESSING, BY_HEART, WON = 1.36, 0.5, 0.02  # limits on D's loss, which is 2 log 2 = 1.386 if D only guesses

    def __init__(self) -> None:
        self.history: list[dict[str, Tensor]] = []
        self.guessing = self.winning = self.by_heart = self.collapsed = 0  # for how many steps on end
        self.problems: list[str] = []  # at the last look
        self.said: set[str] = set()

    def watch(self, step: int, losses: dict[str, Tensor], d_gain: Callable[[], float], passes: float = 0) -> None:
        self.history.append(losses)
        if len(self.history) == self.EVERY:
            self.judge(mean_losses(self.history, step), d_gain(), passes)
            self.history = []

    def judge(self, means: dict[str, float], gain: float, passes: float = 0) -> None:
        def over_stages(term: str) -> float:
            values = [value for name, value in means.items() if name.startswith(term)]
            return sum(values) / len(values) if values else math.nan

        d_loss = over_stages("d_real") + over_stages("d_fake")
        self.guessing = self.guessing + self.EVERY if d_loss > self.GUESSING else 0
        self.winning = self.winning + self.EVERY if d_loss < self.WON else 0
        self.by_heart = self.by_heart + self.EVERY if d_loss < self.BY_HEART and passes > 100 else 0
        self.collapsed = self.collapsed + self.EVERY if over_stages("similarity") > COLLAPSE[0] else 0

        self.problems = []
        d_gave_up = gain < 0.75
        if self.guessing >= 1000 and d_gave_up:
            self.problems.append("D has long been guessing; start again with --recipe steady and a lower --lr")
        if self.by_heart >= 500:
            self.problems.append("D has learnt the images by heart; start again with --augment on, or with more images")
        elif self.winning >= 300:
            self.problems.append("D has won outright; go back to a kept checkpoint with a lower --lr or more images")
        if self.collapsed >= COLLAPSE[1] or (self.collapsed and d_gave_up):
            self.problems.append("the similarity suggests a collapse; go back with a higher --lambda-r or a lower --lr")
        for problem in sorted(set(self.problems) - self.said):
            warn(problem)
        self.said.update(self.problems)


class Losses(dict[str, Any]):
    """A dict that keeps a copy of each tensor, so that a later `loss += ...` does not change what is logged."""

    def __setitem__(self, name: str, value: Any) -> None:
        super().__setitem__(name, value.clone() if isinstance(value, Tensor) else value)


def mean_losses(history: list[dict[str, Tensor]], step: int) -> dict[str, float]:
    """Each loss's mean over some steps and all processes. It waits for the GPU, so not every step calls it."""
    names = sorted({name for losses in history for name in losses})
    series = [torch.stack([losses[name] for losses in history if name in losses]) for name in names]
    means = torch.stack([values.mean() for values in series])
    if WORLD_SIZE > 1:
        dist.all_reduce(means.div_(WORLD_SIZE))
    values = means.tolist()
    require_finite(values, step)
    return dict(zip(names, values, strict=True))


def log_losses(writer: SummaryWriter, losses: dict[str, float], lr: float, speed: float, step: int) -> str:
    """Write the curves, and return a summary for the progress line: each term's last stage."""
    for name, value in losses.items():
        writer.add_scalar(f"losses/{name}", value, step)
    writer.add_scalar("charts/learning_rate", lr, step)
    writer.add_scalar("charts/images_per_second", speed, step)
    in_order = sorted(losses, key=lambda name: (len(name), name))  # g_9 comes before g_10
    summary = {name.rstrip("_0123456789").replace("similarity", "sim"): losses[name] for name in in_order}
    return f"{speed:.0f} img/s  " + " ".join(f"{name} {value:.2f}" for name, value in sorted(summary.items()))


@contextmanager
def stop_requests(at_once: bool = False) -> Iterator[Callable[[], bool]]:
    """Turn a signal to stop into a question (has any process been told to?) or, at once, into a clean exit."""
    received: list[int] = []

    def told_to_stop() -> bool:
        votes = torch.tensor(len(received))  # on the CPU, so that asking does not wait for the GPU
        if WORLD_SIZE > 1:
            dist.all_reduce(votes)
        return bool(votes)

    others = [getattr(signal, name) for name in OTHER_SIGNALS if hasattr(signal, name)]
    fatal = [number for number in others if signal.getsignal(number) == signal.SIG_DFL]  # nohup ignores SIGHUP
    in_main_thread = threading.current_thread() is threading.main_thread()  # no other may handle signals
    with ExitStack() as stack:
        for number in [signal.SIGINT, signal.SIGTERM, *fatal] if in_main_thread else []:
            previous = signal.signal(number, signal.default_int_handler if at_once else lambda *_: received.append(1))
            stack.callback(signal.signal, number, previous or signal.SIG_DFL)
        yield told_to_stop


def open_run(args: Args, parts: dict[str, Any], step: int, hardware: str, n_images: int) -> SummaryWriter:
    """Say what is about to happen, and start the run folder or take it up again."""
    trained = [name for name in parts if f"{name}_optimizer" in parts]
    sizes = [f"{name} {sum(p.numel() for p in parts[name].parameters()):,}" for name in trained]
    source = f"{n_images:,} images from {args.dataset}" if n_images else "generated images"
    crop = f" from their central {args.crop}" if args.crop and n_images else ""
    say(f"{VARIANT} on {hardware}: {source}, {args.image_size[0]}x{args.image_size[1]} px{crop}")
    say(f"Parameters: {', '.join(sizes)}\nRun folder: {args.run_dir}, from step {step}")
    if step == 0:  # from here on, --run-dir alone knows the settings
        save_checkpoint(Path(str(args.run_dir)), parts, args, step)
    writer = SummaryWriter(args.run_dir, purge_step=step + 1)  # hides what a killed run logged past its checkpoint
    settings = json.dumps(asdict(args), indent=1, ensure_ascii=False).encode(errors="backslashreplace").decode()
    writer.add_text("settings", re.sub("(?m)^", "    ", settings), step)
    return writer


def close_run(args: Args, nets: dict[str, Any], device: torch.device, finished: bool, verdict: str = "Done.") -> None:
    """Name the picture to open and the next command."""
    run_dir = Path(str(args.run_dir))
    script = [Path(sys.argv[0]).as_posix()] if __name__ == "__main__" else ["-m", __name__]
    flags = ["--run-dir", run_dir.as_posix()] + (["--device", args.device] if args.device != "auto" else [])
    launcher = ["python" if shutil.which("python") == sys.executable else sys.executable]
    if finished:
        write_figures(nets, args, device, run_dir / "figures")
        say(f"{verdict} Open {run_dir / 'figures' / 'stages.png'}")
        say(f"Next: {command_line(*launcher, *script, *flags, '--sample', '64')}")
    else:
        if WORLD_SIZE > 1:
            launcher = ["torchrun", "--nproc-per-node", os.environ.get("LOCAL_WORLD_SIZE", "1")]
        say(f"Stopped and saved. Continue with: {command_line(*launcher, *script, *flags)}")


def command_line(*words: str) -> str:
    if sys.platform == "win32":  # cmd.exe knows double quotes alone
        return " ".join(word if re.fullmatch(r"[\w.:/\\-]+", word) else f'"{word}"' for word in words)
    return shlex.join(words)


# ---- Setting up: the device, the networks, the images and the other processes ----


def from_launcher(name: str) -> int:
    text = os.environ.get(name, "").strip()
    return int(text) if text.isdecimal() else 0


WORLD_SIZE = max(from_launcher("WORLD_SIZE"), 1)  # set by torchrun
RANK = from_launcher("RANK") if WORLD_SIZE > 1 else 0  # a lone process is the first, whatever was left over
LOCAL_RANK = from_launcher("LOCAL_RANK") if WORLD_SIZE > 1 else 0


def join_processes() -> None:
    remedy = "start with torchrun, or unset WORLD_SIZE"
    require(RANK < WORLD_SIZE, f"RANK={RANK} is not below WORLD_SIZE={WORLD_SIZE}; {remedy}")
    has_nccl = torch.cuda.is_available() and dist.is_nccl_available()
    if "TORCHELASTIC_RUN_ID" not in os.environ:  # not torchrun's, so perhaps left over, and nobody will come
        say(f"Waiting for the other processes of WORLD_SIZE={WORLD_SIZE}")
    try:
        dist.init_process_group("cpu:gloo,cuda:nccl" if has_nccl else "gloo")
    except ValueError as error:  # it names the variable that is missing
        raise UserError(f"{error}; {remedy}") from error


def pick_device(name: str) -> torch.device:
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "mps" if torch.mps.is_available() and WORLD_SIZE == 1 else "cpu"
    require(WORLD_SIZE == 1 or name in ("cpu", "cuda"), f"several processes need --device cuda or cpu, not {name}")
    try:
        device = torch.device(f"cuda:{LOCAL_RANK}" if name == "cuda" else name)
        torch.zeros(1, device=device).item()
    except Exception as error:  # each backend has its own kind
        reason = str(error).splitlines()[0][:100]
        raise UserError(f"--device {name} is not available ({reason}); try --device cpu") from error
    if device.type == "mps" and torch.__version__ < "2.14":  # torch compares these as versions
        raise UserError("before torch 2.14, MPS gets these convolutions wrong; update torch, or use --device cpu")
    if device.type == "cuda":
        torch.cuda.set_device(device)
    torch.backends.cudnn.allow_tf32 = False  # or a GPU's float32 convolutions keep only three digits
    return device


def use_fast_path(net: nn.Module, args: Args, device: torch.device) -> str:
    """Switch on bf16 for a network's convolutions, and torch.compile. Returns the precision."""
    has_bf16 = device.type == "cpu" and (torch.cpu._is_avx512_bf16_supported() or torch.cpu._is_amx_tile_supported())
    if device.type == "cuda":
        torch.backends.cudnn.benchmark = True  # shapes never change, so autotuning pays
        has_bf16 = torch.cuda.is_bf16_supported(including_emulation=False)
    bf16 = args.precision == "bf16" or (args.precision == "auto" and has_bf16)
    convolutional: Any = net.decoder if isinstance(net, Generator) else net
    convolutional.dtype = torch.bfloat16 if bf16 else None
    if args.compile:
        try:
            torch.compile(lambda x: x + 1)(torch.zeros(2, device=device))
            for part in convolutional, *getattr(net, "lis", []):  # one by one, or each depth would need its graphs
                part.forward = torch.compile(part.forward, dynamic=False)
        except Exception as error:  # a compiler or Triton is missing
            warn(f"training without --compile, which fails here: {str(error).strip().splitlines()[0][:200]}")
            args.compile = False
    return "bf16" if bf16 else "fp32"


def build_parts(args: Args, device: torch.device, initial: dict[str, Any]) -> dict[str, Any]:
    """Everything that a checkpoint stores, by name: networks, their averaged copies and their optimisers."""
    torch.manual_seed(args.seed)
    parts = {}
    for name, net in build_networks(args).items():
        parts[name] = net.to(device, memory_format=torch.channels_last)
        if name != "discriminator":
            parts[f"{name}_ema"] = copy.deepcopy(net).eval().requires_grad_(False)
        parts[f"{name}_optimizer"] = new_optimizer(net)
    if initial and shapes_of(initial.get("discriminator", {})) != shapes_of(parts["discriminator"].state_dict()):
        warn(f"D starts anew, because {args.init_from} has no D that fits this script")
        initial = {name: entry for name, entry in initial.items() if name != "discriminator"}
    for name, part in parts.items():
        if isinstance(part, nn.Module) and name in initial:  # LIS modules that `initial` lacks stay the identity
            restore({name: part}, {name: part.state_dict() | initial[name]})
    return parts


def shapes_of(state: dict[str, Tensor]) -> dict[str, torch.Size]:
    return {name: tensor.shape for name, tensor in state.items() if name != "spread"}  # which may be added


def set_up(args: Args, device: torch.device, resumed: dict[str, Any], initial: dict[str, Any]) -> dict[str, Any]:
    """A run's parts as they stand before its next step."""
    parts = build_parts(args, device, in_use(initial, args, 0))
    if resumed:
        script = resumed.get("script", f"{VARIANT}.py")
        if script != SCRIPT:
            require("discriminator" in resumed, f"{args.run_dir} was trained by {script}; continue it with that script")
            warn(f"{args.run_dir} was trained by {script}, and {SCRIPT} may train it differently")
        restore(in_use(parts, args, steps_done(args, resumed)), resumed)
    for name, part in parts.items():
        if f"{name}_optimizer" in parts:
            use_fast_path(part, args, device)
    return parts


def before_each_update(optimizer: Optimizer, *_: object) -> None:
    """Notice an optimiser that never got a rate, and average the gradients of all processes."""
    lr = optimizer.param_groups[0]["lr"]
    if not optimizer.state and lr is optimizer.defaults["lr"]:  # the first update, with the constructor's own number
        warn(f"an optimiser runs at the fixed rate {lr}, not at --lr; pass it to set_learning_rate")
    if WORLD_SIZE > 1:  # every process ran the same modules, so these lists match
        gradients = [p.grad for group in optimizer.param_groups for p in group["params"] if p.grad is not None]
        flat = torch.cat([gradient.flatten() for gradient in gradients]) / WORLD_SIZE
        dist.all_reduce(flat)
        for gradient, mean in zip(gradients, flat.split([g.numel() for g in gradients]), strict=True):
            gradient.copy_(mean.view(gradient.shape))


def images_to_train_on(args: Args, resumed: dict[str, Any]) -> np.ndarray:
    data = np.empty(0) if resumed.get("step") == args.steps else load_training_images(args)  # a finished run needs none
    if args.augment == "auto":  # settled once, so that a run keeps it when its folder grows
        few = args.dataset not in PRESETS and 0 < len(data) < 10_000 and args.recipe == "steady"
        args.augment = saved_settings(resumed).get("augment", "on" if few else "off")
    return data


def load_training_images(args: Args) -> np.ndarray:
    """One process per machine builds the cache while the others wait."""
    everyone: Any = dist.new_group(backend="gloo", timeout=timedelta(days=365)) if WORLD_SIZE > 1 else None
    if LOCAL_RANK > 0:
        dist.barrier(everyone)  # decoding can take hours
    data = load_images(args.dataset, args.data_dir, args.image_size, args.crop)
    if LOCAL_RANK == 0 and WORLD_SIZE > 1:
        dist.barrier(everyone)
    run_dir, sources = Path(str(args.run_dir)).resolve(), find_sources(args.dataset, Path(args.data_dir))
    if any(run_dir.is_relative_to(source.resolve()) for source in sources):  # it would train on its own pictures
        raise UserError(f"--run-dir {args.run_dir} lies inside the dataset, which is never written to; name another")
    require(len(data) == from_first_process(len(data)), f"the machines' copies of {args.dataset} differ")
    require(len(data) >= args.batch_size, f"there are {len(data)} images, fewer than --batch-size {args.batch_size}")
    return data


def from_first_process(value: Any) -> Any:
    box = [value]
    if WORLD_SIZE > 1:
        is_newer = "weights_only" in inspect.signature(dist.broadcast_object_list).parameters
        options: dict[str, Any] = {"weights_only": True} if is_newer else {}
        dist.broadcast_object_list(box, device=torch.device("cpu"), src=0, **options)
    return box[0]


# ---- Checkpoints and the run folder ----

FORMAT = 3  # in format 2, D has no `spread`; format 1 also has no `recipe`, and means the paper's
SCRIPT = Path(globals().get("__file__", f"{VARIANT}.py")).name  # code pasted into a notebook has no file
KEPT = "checkpoints/[0-9]*/checkpoint.pt"
SIGNATURE = "Drawn by a script for arXiv:1707.00768"  # in the header of every picture that we write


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


def save_checkpoint(run_dir: Path, parts: dict[str, Any], args: Args, step: int) -> None:
    weights = [p for part in parts.values() if isinstance(part, nn.Module) for p in part.parameters()]
    require_finite([p.abs().max().item() for p in weights], step)
    without_spread = 1 if args.recipe == "paper" else 2
    version = FORMAT if args.spread else without_spread  # the oldest that fits, for older scripts
    checkpoint = {"format": version, "variant": VARIANT, "step": step, "args": asdict(args)}
    if SCRIPT != f"{VARIANT}.py":
        checkpoint["script"] = SCRIPT
    buffer = io.BytesIO()  # writing to a file, torch.save would hide a full disk behind an error of its own
    torch.save(checkpoint | {name: on_cpu(part.state_dict()) for name, part in parts.items()}, buffer)
    try:
        with written_whole(run_dir / "checkpoint.pt") as file:
            file.write(buffer.getbuffer())
    except OSError as error:
        raise UserError(f"could not save in {run_dir} ({error}); any earlier checkpoint is whole") from error


def keep_checkpoint(run_dir: Path, step: int) -> None:
    """Copy the checkpoint into a run folder of its own. Nothing that was kept is ever replaced."""
    content = (run_dir / "checkpoint.pt").read_bytes()
    path = run_dir / "checkpoints" / f"{step:07d}" / "checkpoint.pt"
    while path.exists() and path.read_bytes() != content:  # the run went back, and is at this step again
        path = path.parent.with_name(f"{path.parent.name}_again") / path.name
    with written_whole(path) as file:
        file.write(content)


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


def require_finite(values: list[float], step: int) -> None:
    remedy = "The last good checkpoint is untouched; continue from it with a lower --lr"
    require(all(map(math.isfinite, values)), f"a loss or weight is not finite (NaN or inf) by step {step}.\n{remedy}")


def load_averaged(checkpoint: dict[str, Any], args: Args, device: torch.device | str) -> dict[str, Any]:
    """The averaged weights of the networks that make images."""
    args = replace(args, recipe=saved_settings(checkpoint).get("recipe", args.recipe))  # the weights fit no other
    with torch.random.fork_rng(devices=[]):  # the caller's random numbers stay what they would have been
        nets = {name: net for name, net in build_networks(args).items() if name != "discriminator"}
    restore(nets, checkpoint, "_ema")
    return {name: net.to(device).eval().requires_grad_(False) for name, net in nets.items()}


def load_sampler(run_dir: str | Path, device: torch.device | str = "cpu") -> Callable[[Tensor], list[Tensor]]:
    """Open a run as a function: z -> [images of stage 0, ..., images of stage N]. Its `z_dim` is z's length."""
    checkpoint = read_checkpoint(run_dir, VARIANT)
    args = Args(**saved_settings(checkpoint))
    nets = load_averaged(checkpoint, args, device)

    def sampler(z: Tensor) -> list[Tensor]:
        require(z.shape[1:] == (args.z_dim,), f"this run takes noise of shape (N, {args.z_dim}), not {tuple(z.shape)}")
        return [render(nets, moved) for moved in stage_noise(nets, z.to(device, torch.float32), args)]

    sampler.z_dim = args.z_dim  # type: ignore[attr-defined]
    return sampler


# ---- Pictures and sampling ----


def sample_noise(seed: int, start: int, count: int, z_dim: int, device: torch.device) -> Tensor:
    """The noise of images start, start + 1, ...: each depends on the seed and its own number alone."""
    rows = [noise_prior(np.random.default_rng([seed, 1, i]), 1, z_dim) for i in range(start, start + count)]
    return torch.from_numpy(np.concatenate(rows)).to(device, torch.float32)


def to_pixels(images: Tensor) -> np.ndarray:
    """(..., 3, H, W) in [0, 1] -> uint8 (..., H, W, 3)."""
    return (images * 255).round().byte().movedim(-3, -1).contiguous().cpu().numpy()


def sheet(title: str, pixels: np.ndarray, columns: Sequence[str] = (), rows: Sequence[str] = ()) -> Image.Image:
    """Lay out uint8 (rows, columns, H, W, 3) with labels. The column labels repeat, after a gap."""
    zoom = math.ceil(64 / pixels.shape[3])
    tiles = pixels.repeat(zoom, axis=2).repeat(zoom, axis=3)
    n_rows, n_columns, height, width, _ = tiles.shape

    margin, gap, group_gap = 4, 2, 16
    left = margin + (60 if rows else 0)  # room for the row labels
    top = 44 if columns else 26  # room for the title and the column labels
    group = len(columns) or n_columns
    xs = [left + column * (width + gap) + (column // group) * group_gap for column in range(n_columns)]
    ys = [top + row * (height + gap) for row in range(n_rows)]

    font = ImageFont.load_default(14)
    right = max(xs[-1] + width, margin + round(font.getlength(title)))
    canvas = Image.new("RGB", (right + margin, ys[-1] + height + margin), "white")
    pen = ImageDraw.Draw(canvas)
    pen.text((margin, margin), title, "black", font)
    for x, label in zip(xs, cycle(columns)):
        pen.text((x + width / 2, 24), label, "black", font, anchor="ma")
    for y, label in zip(ys, rows, strict=False):
        pen.text((margin, y + height / 2), label, "black", font, anchor="lm")
    for row, column in np.ndindex(n_rows, n_columns):
        canvas.paste(Image.fromarray(tiles[row, column]), (xs[column], ys[row]))
    return canvas


def stage_pixels(nets: dict[str, Any], z: Tensor, args: Args) -> tuple[np.ndarray, list[str]]:
    """Images as (stage, noise vector, H, W, 3), and the paper's name for each stage."""
    pixels = np.stack([to_pixels(render(nets, moved)) for moved in stage_noise(nets, z, args)])
    return pixels, [f"{m} of {len(pixels) - 1}" for m in range(len(pixels))]


def write_progress(nets: dict[str, Any], args: Args, device: torch.device, writer: SummaryWriter, step: int) -> None:
    pixels, labels = stage_pixels(nets, sample_noise(args.seed, 0, 16, args.z_dim, device), args)
    picture = sheet(f"Step {step}: the same noise in each column, a row per stage", pixels, rows=labels)
    save_picture(Path(writer.log_dir, "progress", f"{step:07d}.png"), picture)
    writer.add_image("pictures/progress", np.array(picture), step, dataformats="HWC")


def write_figures(nets: dict[str, Any], args: Args, device: torch.device, folder: Path) -> None:
    def final(z: Tensor) -> np.ndarray:  # (rows, columns, z_dim) -> the last stage's images
        return to_pixels(render(nets, stage_noise(nets, z.flatten(0, 1), args)[-1]).unflatten(0, z.shape[:2]))

    z = sample_noise(args.seed, 0, 65, args.z_dim, device)  # 64 for the grids, and one more to perturb
    pixels, labels = stage_pixels(nets, z[:30], args)
    chains = pixels.swapaxes(0, 1).reshape(10, -1, *pixels.shape[2:])  # 10 rows of 3 vectors with all their stages
    title = "Each group is one noise vector, from unmoved (left) to the last stage"
    save_picture(folder / "stages.png", sheet(title, chains, labels))
    save_picture(folder / "samples.png", sheet(f"Samples of stage {labels[-1]}", final(z[:64].view(8, 8, -1))))
    title = f"One vector plus standard normal noise, 64 times (stage {labels[-1]})"
    save_picture(folder / "perturbations.png", sheet(title, final((z[0] + z[1:]).view(8, 8, -1))))

    title = f"From one vector to another (stage {labels[-1]})"
    lines = z[:8, None].lerp(z[8:16, None], torch.linspace(0, 1, 10, device=device)[:, None])
    save_picture(folder / "interpolations.png", sheet(title, final(lines), ["start", *[""] * 8, "end"]))
    frames = [sheet(title, final(z[:8].lerp(z[8:16], t / 23).view(2, 4, -1))) for t in range(24)]
    there_and_back = dict(save_all=True, append_images=frames[1:] + frames[-2:0:-1], duration=80, loop=0)
    save_picture(folder / "interpolation.gif", frames[0], **there_and_back)


def write_samples(nets: dict[str, Any], args: Args, device: torch.device, folder: Path, count: int) -> None:
    for stale in folder.glob("[0-9]" * 6 + ".png"):  # they may be of another step or seed
        make_room(stale, sign_of(stale))
    progress = Progress("sampling", count)
    for start in range(0, count, 32):  # always whole batches, so that even rounding does not depend on the count
        z = stage_noise(nets, sample_noise(args.seed, start, 32, args.z_dim, device), args)[-1]
        for i, pixels in enumerate(to_pixels(render(nets, z))[: count - start], start):
            save_picture(folder / f"{i:06d}.png", Image.fromarray(pixels))
            progress.show(i + 1)


def log_noise(nets: dict[str, Any], args: Args, device: torch.device, writer: SummaryWriter, step: int) -> None:
    """Per stage: histograms of the first six components, and the vectors for the projector's t-SNE."""
    batches, progress = [], Progress("noise vectors", 1024)
    for start in range(0, 1024, 64):
        batches.append(torch.stack(stage_noise(nets, sample_noise(args.seed, start, 64, args.z_dim, device), args)))
        progress.show(start + 64)
    for m, vectors in enumerate(torch.cat(batches, dim=1).cpu()):
        for k, component in enumerate(vectors.T[:6]):
            writer.add_histogram(f"component_{k}/stage_{m}", component, step, bins="auto")
        with redirect_stdout(None):  # it remarks on replacing an earlier --sample's vectors
            writer.add_embedding(vectors, global_step=step, tag=f"noise_stage_{m}")


def sample(args: Args, checkpoint: dict[str, Any]) -> None:
    device = pick_device(args.device)
    run_dir = Path(str(args.run_dir))
    folder, projector = run_dir / "samples", run_dir / "projector_config.pbtxt"
    unsigned = (path for path in folder.glob("[0-9]" * 6 + ".png") if SIGNATURE.encode() not in path.read_bytes())
    if not projector.exists() and any(unsigned):  # an early release's --sample signed nothing, but left that file
        raise UserError(f"{folder} holds your own pictures; move them, or sample a copy of checkpoint.pt elsewhere")
    nets = load_averaged(checkpoint, args, device)
    make_room(projector, "noise_stage_").write_text("# for noise_stage_*\n")  # so that Ctrl-C does not lose it
    with SummaryWriter(str(run_dir)) as writer:
        log_noise(nets, args, device, writer, checkpoint["step"])
    write_samples(nets, args, device, folder, args.sample or 0)
    write_figures(nets, args, device, run_dir / "figures")
    say(f"Wrote {args.sample} images to {folder} and the figures to {run_dir / 'figures'}")
    say(f"Curves and noise vectors: {command_line('tensorboard', '--logdir', run_dir.as_posix())}")


# ---- Data: decode every image once into a uint8 array on disk, then map that array ----

# Under --data-dir: where a user or torchvision may have put a preset already, besides a folder of its name.
ALREADY_THERE = {
    "celeba": ["celeba/img_align_celeba", "img_align_celeba", "celeba/img_align_celeba.zip"],
    "cifar10": ["cifar-10-batches-py"],
    "mnist": ["MNIST/raw/train-images-idx3-ubyte"],
    "fashion-mnist": ["FashionMNIST/raw/train-images-idx3-ubyte"],
    "flowers": ["flowers-102/jpg"],
    "churches": ["church_outdoor_train"],
}
DOWNLOADS = [  # preset, file, MD5, the file's folder on the web
    ("celeba", "img_align_celeba.zip", "00d2c5bc6d35e252742224ab0c1e8fcb",
     "https://huggingface.co/datasets/Yuehao/celeba/resolve/main/"),
    ("cifar10", "cifar-10-python.tar.gz", "c58f30108f718f92721af3b95e74349a", "https://www.cs.toronto.edu/~kriz/"),
    ("mnist", "MNIST/raw/train-images-idx3-ubyte.gz", "f68b3c2dcbeaaa9fbdd348bbdeb94873",
     "https://ossci-datasets.s3.amazonaws.com/mnist/"),
    ("fashion-mnist", "FashionMNIST/raw/train-images-idx3-ubyte.gz", "8d4fb7e6c68d591d4c3dfef9ec88bf0d",
     "http://fashion-mnist.s3-website.eu-central-1.amazonaws.com/"),
    ("flowers", "102flowers.tgz", "52808999861908f626f3c1f4e79d11fa",
     "https://www.robots.ox.ac.uk/~vgg/data/flowers/102/"),
    ("cats", "CAT_DATASET_01.zip", "1c98d0f6931623623c1f3030ed8c582c", "https://archive.org/download/CAT_DATASET/"),
    ("cats", "CAT_DATASET_02.zip", "06423894f0fd5746481ae7f1149d38d2", "https://archive.org/download/CAT_DATASET/"),
]  # fmt: skip
ARRAY_PRESETS = ("cifar10", "mnist", "fashion-mnist")
TAR_SUFFIXES = (".tar", ".tgz", ".tar.gz", ".tar.bz2", ".tar.xz")
MINIMAL_RUN = ("weights.pt", "stages.png")  # what the scripts in minimal/ write
NAME_ONE = "name one run, or a folder of images alone"
STALL_SECONDS = 60
MAX_PIXELS = 100_000_000
SYSTEM_FOLDERS = ("__MACOSX", "@eaDir", "@Recycle", "#recycle", "#snapshot", "$RECYCLE.BIN", "lost+found")
UNREADABLE = (".heic", ".heif", ".jxl", ".raw", ".dng", ".cr2", ".cr3", ".nef", ".arw", ".raf", ".orf", ".rw2")
SUFFIXES = (".jpg", ".jpeg", ".jfif", ".png", ".webp", ".avif", ".bmp", ".gif", ".tif", ".tiff", ".ppm", ".pgm")


def download(url: str, path: Path, checksum: str, algorithm: str = "md5") -> None:
    say(f"Downloading {url}")
    digest = hashlib.new(algorithm, usedforsecurity=False)
    try:
        with urllib.request.urlopen(url, timeout=STALL_SECONDS) as response, written_whole(path) as file:
            progress = Progress("bytes", int(response.headers.get("Content-Length", 0)))
            while chunk := response.read1(2**20):
                file.write(chunk)
                digest.update(chunk)
                progress.show(file.tell())
            require(digest.hexdigest() == checksum, "wrong checksum: an error page or a cut-off transfer")
    except Exception as error:  # the disk, the socket and HTTP each have their own kinds
        remedy = f"Fetch it by hand ({algorithm.upper()} {checksum}) and put it at {path}"
        raise UserError(f"could not download {url} ({error}).\n{remedy}") from error


def find_sources(dataset: str, data_dir: Path) -> list[Path]:
    """The folder or files that hold a dataset, downloaded only if they are not there."""
    if dataset not in PRESETS:
        problem = f"{dataset!r} is neither a path nor one of {', '.join(PRESETS)}"
        require(dataset and Path(dataset).exists(), f"{problem}; say where the images are with --dataset")
        return [Path(dataset)]
    own_folder = [] if dataset in ARRAY_PRESETS else [dataset]
    for place in (data_dir / name for name in ALREADY_THERE.get(dataset, []) + own_folder):
        if place.is_file() or (place / "data_batch_1").exists() or (place.is_dir() and list_images(place)):
            return [place]
    require(dataset != "churches", f"export LSUN's church_outdoor_train as images to {data_dir / 'churches'}")
    for preset, name, md5, site in DOWNLOADS:
        if preset == dataset and not (data_dir / name).exists():
            remedy = f"for your folder, write ./{dataset}; for the preset, rename that folder"
            require(not has_namesake(dataset), f"{dataset} names both a preset and a folder here; {remedy}")
            if dataset == "celeba":
                say("CelebA is for non-commercial research only. This is an unofficial copy (1.4 GB).")
            download(site + Path(name).name, data_dir / name, md5)
    return [data_dir / name for preset, name, _, _ in DOWNLOADS if preset == dataset]


def has_namesake(dataset: str) -> bool:
    """Whether this preset's name is also that of a folder of pictures, which the user may have meant."""
    is_a_run = Path(dataset, "checkpoint.pt").exists()
    return dataset in PRESETS and not is_a_run and any(is_image(path.name) for path in Path(dataset).rglob("*"))


def is_hidden(name: str) -> bool:
    return name in SYSTEM_FOLDERS or (name.startswith(".") and name not in (".", ".."))


def is_image(name: str) -> bool:
    return name.lower().endswith(SUFFIXES + UNREADABLE) and not any(map(is_hidden, name.split("/")))


def list_images(folder: Path, prefix: str = "", above: tuple[Path, ...] = ()) -> list[str]:
    """The images anywhere under a folder, as sorted relative names. Links are followed, but not in circles."""
    names = []
    above = (*above, folder.resolve())
    is_a_run = (folder / "checkpoint.pt").exists() or all((folder / name).exists() for name in MINIMAL_RUN)
    require(not is_a_run, f"{folder} is a run, and its figures are no data; {NAME_ONE}")
    for entry in os.scandir(folder):
        if os.path.isdir(entry):
            if not is_hidden(entry.name) and Path(entry).resolve() not in above:
                names += list_images(Path(entry), f"{prefix}{entry.name}/", above)
        elif is_image(prefix + entry.name):
            names.append(prefix + entry.name)
    return sorted(names)


def fingerprint(sources: list[Path], *settings: object) -> str:
    """A name that changes with the settings and with any file's name, size or time."""
    digest = hashlib.sha256(repr(settings).encode())
    for source in map(Path.resolve, sources):
        paths = [f"{source}/{name}" for name in list_images(source)] if source.is_dir() else [str(source)]
        for path in paths:
            stat = os.stat(path, follow_symlinks=os.path.exists(path))  # a broken link is reported when decoding
            digest.update(repr((path, stat.st_size, stat.st_mtime_ns)).encode())
    return digest.hexdigest()[:16]


def draw_digit(index: int) -> Image.Image:
    """The offline dataset: a digit with a random stroke, tilt and shift."""
    stroke, tilt, x, y = np.random.default_rng(index).uniform((0, -15, -4, -4), (2, 15, 4, 4))
    image, font = Image.new("L", (64, 64)), ImageFont.load_default(56)
    ImageDraw.Draw(image).text((32, 32), str(index % 10), 255, font, "mm", stroke_width=stroke)
    return image.rotate(tilt, Image.Resampling.BILINEAR, translate=(x, y))


def crop_cat_face(photo: Image.Image, landmarks: bytes) -> Image.Image:
    """A square around the nine landmarks, with a margin for the chin, as far as the photo allows."""
    points = np.array(landmarks.split()[1:], dtype=float).reshape(9, 2)
    side = min(1.3 * np.ptp(points, axis=0).max(), *photo.size)
    left, top = np.clip((points.min(0) + points.max(0) - side) / 2, 0, np.array(photo.size) - side)
    return photo.crop((left, top, left + side, top + side))


def files_only(member: tarfile.TarInfo, folder: str) -> tarfile.TarInfo | None:
    """The data filter refuses to write outside the folder, but links can fool it (CVE-2025-4517), so make none."""
    if (member.islnk() or member.issym()) and not Path(folder, member.name).exists():
        member.type, member.size = tarfile.REGTYPE, 0  # an empty file in its place is reported as skipped
    return tarfile.data_filter(member, folder) if member.isfile() else None


def open_array(dataset: str, source: Path, scratch: Path) -> np.ndarray:
    if dataset == "cifar10":
        if source.is_file():
            shutil.unpack_archive(source, scratch, "tar", filter=files_only)
        return CIFAR10(scratch if source.is_file() else source.parent).data  # checks each MD5 before unpickling
    if dataset in ("mnist", "fashion-mnist"):
        content = gzip.decompress(source.read_bytes()) if source.suffix == ".gz" else source.read_bytes()
        return np.frombuffer(content, np.uint8, offset=16).reshape(np.frombuffer(content, ">u4", 3, offset=4))
    if source.suffix.lower() == ".npz":  # unpacked, its arrays can be mapped instead of loaded
        shutil.unpack_archive(source, scratch, "zip")
    arrays = [np.load(file, mmap_mode="r") for file in sorted(scratch.glob("*.npy")) or [source]]
    stacks = [a for a in arrays if a.ndim > 2 and min(a.shape[1:3]) > 4]  # not labels, NCHW or a lone image
    usable = [a for a in stacks if a.dtype == np.uint8 and a.shape[3:] in [(), (1,), (3,), (4,)]]
    found = ", ".join(f"{array.dtype} {array.shape}" for array in arrays)
    require(len(usable) == 1, f"it holds {found}, not one uint8 array of shape (N, H, W) or (N, H, W, 3)")
    return usable[0][..., 0] if usable[0].shape[3:] == (1,) else usable[0]


def open_images(dataset: str, sources: list[Path], scratch: Path) -> tuple[Sequence[Any], Callable[[Any], Image.Image]]:
    """Any dataset as a list of names and a function that opens one of them."""
    if dataset == "digits":
        return range(5000), draw_digit
    PngImagePlugin.MAX_TEXT_CHUNK = 2**26  # by default, Pillow refuses a PNG with 1 MB of metadata
    source, archives = sources[0], {}
    if dataset in ARRAY_PRESETS or source.suffix.lower() in (".npy", ".npz"):
        array = open_array(dataset, source, scratch)
        return range(len(array)), lambda index: Image.fromarray(array[index])
    if source.name.lower().endswith(TAR_SUFFIXES) and source.is_file():
        shutil.unpack_archive(source, scratch, "tar", filter=files_only)
        source = scratch
    elif is_image(source.name) and source.is_file():
        return [source.name], lambda _: Image.open(io.BytesIO(source.read_bytes()))
    elif not source.is_dir():
        require(all(map(zipfile.is_zipfile, sources)), "it is not a folder, a .tar, an .npy, an .npz or a whole .zip")
        archives = {name: archive for archive in map(zipfile.ZipFile, sources) for name in archive.namelist()}
        require(all(Path(name).name != "checkpoint.pt" for name in archives), f"it holds a run; {NAME_ONE}")
    one_at_a_time = threading.Lock()  # threads that share a ZipFile race in early Python 3.12 and 3.13

    def read(name: str) -> bytes:
        if not archives:
            is_optional = (source / name).is_symlink() or name.endswith(".cat")
            require(not is_optional or (source / name).exists(), "a broken link, or no landmarks")
            return (source / name).read_bytes()
        with one_at_a_time:
            return archives[name].read(name)

    def open_file(name: str) -> Image.Image:
        require(not name.lower().endswith(UNREADABLE), "convert HEIC and raw files to JPEG or PNG")
        image = Image.open(io.BytesIO(read(name)))
        require(image.width * image.height <= MAX_PIXELS, f"more than {MAX_PIXELS:,} pixels")
        return crop_cat_face(image, read(name + ".cat")) if dataset == "cats" else image

    names = list_images(source) if source.is_dir() else sorted(filter(is_image, archives))
    if names:
        return names, open_file
    found = " ".join(sorted({Path(name).suffix for name in archives or source.rglob("*")} - {""})) or "no other"
    raise UserError(f"it has 0 readable images, and holds {found} files; unpack any archives into one folder")


def upright(image: Image.Image) -> Image.Image:
    image.load()
    with suppress(Exception):  # damaged metadata is no reason to lose the pixels
        ImageOps.exif_transpose(image, in_place=True)
    return image


def prepare(image: Image.Image, size: Sequence[int], crop: int | None) -> Image.Image:
    """Any image -> upright RGB on white, cropped at the centre and resized."""
    image = upright(image)
    if image.mode.startswith(("I", "F")):  # 16-bit grey, which convert() would clip to white
        values = np.asarray(image)
        require(image.mode != "F" and 0 <= values.min() <= values.max() < 2**16, "float or 32-bit pixels")
        image = Image.fromarray((values >> 8).astype(np.uint8))
    if image.has_transparency_data:
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    scale = min(image.height / size[0], image.width / size[1], (crop or math.inf) / max(size))
    height, width = (max(round(side * scale), 1) for side in size)
    left, top = (image.width - width) // 2, (image.height - height) // 2
    image.info["share_kept"] = width * height / (image.width * image.height)
    image = image.crop((left, top, left + width, top + height)).convert("RGB")
    return image.resize((size[1], size[0]), Image.Resampling.BICUBIC)


def write_cache(cache: Path, names: Sequence[Any], load: Callable, size: Sequence[int], note: str = "") -> None:
    """Decode on all cores and append to the file, so that memory does not grow with the dataset."""
    needed, free = len(names) * math.prod(size) * 3, shutil.disk_usage(cache.parent).free  # some mounts always say 0
    require(not 0 < free <= needed, f"it needs {needed / 1e9:.2f} GB, and --data-dir has {free / 1e9:.2f} GB free")
    skipped: list[str] = []
    shares: list[float] = []  # of each picture, what its crop keeps

    def decode(name: Any) -> bytes:
        try:
            image = load(name)
            shares.append(image.info.get("share_kept", 1))
            return image.tobytes()
        except Exception as error:  # a damaged file can make a decoder raise nearly anything
            if isinstance(error, MemoryError) or getattr(error, "errno", None):  # the machine failed, not the picture
                raise UserError(f"reading {name!r} failed ({error}); mend that or remove it, and try again") from error
            reason = "empty, a link or not an image" if isinstance(error, Image.UnidentifiedImageError) else error
            skipped.append(f"skipped {name!r}: {reason}\n")
            return b""

    header = {"descr": "|u1", "fortran_order": False}
    count = 0
    progress = Progress("decoding", len(names))
    with written_whole(cache) as file, ThreadPoolExecutor(os.cpu_count()) as pool, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="PIL")
        np.lib.format.write_array_header_1_0(file, header | {"shape": (len(names), *size, 3)})
        for start in range(0, len(names), 256):
            for done, pixels in enumerate(pool.map(decode, names[start : start + 256]), start + 1):
                file.write(pixels)
                count += bool(pixels)  # a skipped file gives no bytes
                progress.show(done, f"{count} readable")
        require(count, f"it has 0 readable images; {''.join(skipped[:1]).strip()}")
        report = [*sorted(skipped), f"skipped {len(skipped)} of {len(names)} files\n"] if skipped else []
        if (share := np.median(shares)) < 0.5:
            report.append(f"warning: the crop keeps {share:.0%} of a typical picture; see --image-size H W, --crop\n")
        cache.with_suffix(".skipped").write_text("".join(report) + note, "utf-8", "backslashreplace")
        file.seek(0)  # the header is padded to a fixed length, so the true count can replace the first
        np.lib.format.write_array_header_1_0(file, header | {"shape": (count, *size, 3)})


def load_images(dataset: str, data_dir: str, size: Sequence[int], crop: int | None) -> np.ndarray:
    """A dataset as a mapped uint8 array of shape (N, H, W, 3)."""
    dataset, data_dir = os.path.expanduser(dataset), os.path.expanduser(data_dir)
    sources, folder = find_sources(dataset, Path(data_dir)), Path(data_dir).resolve()
    inside = any(folder.is_relative_to(source.resolve()) for source in sources)
    require(not inside, f"--data-dir {data_dir} lies inside {dataset}, which is never written to; name another")
    if has_namesake(dataset) and folder != Path.cwd():
        warn(f"{dataset} means the preset; for your folder of that name, write ./{dataset}")
    key = fingerprint(sources, crop, dataset in PRESETS or "rules 2")  # new rules for users' files need new caches
    cache = folder / f"{Path(dataset).stem[:40]}_{size[0]}x{size[1]}_{key}.npy"
    report = cache.with_suffix(".skipped")  # a cache without one may lack images that a disk once failed to read
    if not cache.exists() or (not report.exists() and os.access(folder, os.W_OK)):
        folder.mkdir(parents=True, exist_ok=True)
        with stop_requests(at_once=True), TemporaryDirectory(dir=folder, ignore_cleanup_errors=True) as scratch:
            try:
                names, open_image = open_images(dataset, sources, Path(scratch))
                four_channels = isinstance(names, range) and len(names) > 0 and open_image(0).mode == "RGBA"
                note = f"warning: the fourth channel of {dataset} is taken for transparency\n" if four_channels else ""
                write_cache(cache, names, lambda name: prepare(open_image(name), size, crop), size, note)
            except Exception as error:  # zip, tar, gzip and NumPy each have their own kinds
                if not (cache.exists() and report.exists()):  # on a shared disk, another machine may have been first
                    raise decoding_error(dataset, sources, error) from error
    try:
        data = np.load(cache, mmap_mode="r")
    except (ValueError, EOFError) as error:
        raise UserError(f"{cache} is damaged; delete it, and it will be rebuilt") from error
    if LOCAL_RANK == 0 and report.exists():
        say(report.read_text("utf-8"), end="", stream=sys.stderr)
    some = data[:: math.ceil(len(data) / 100)]
    darkest, brightest = np.percentile(some.min((1, 2, 3)), 10), np.percentile(some.max((1, 2, 3)), 90)
    blank = f"{dataset} is nearly blank, with pixels from {darkest:.0f} to {brightest:.0f} of 255"
    if brightest <= 64:
        warn(f"{blank}. Stretch it to the full range; one cause is 12-bit data in 16-bit files")
    elif brightest > 250 and brightest - darkest <= 4:  # thin lines on white are faint, not blank
        warn(f"{blank}. Transparency becomes white, so give white shapes a background")
    elif brightest <= 250 and brightest - darkest <= 16:
        warn(blank)
    return data


def decoding_error(dataset: str, sources: list[Path], error: Exception) -> UserError:
    for source in filter(Path.is_file, sources):
        with open(source, "rb") as file:
            if re.search(rb"(?i)<!doctype|<html|<\?xml", file.read(100)):
                return UserError(f"{source} is a web page, saved by a failed download; delete it and fetch it again")
    return UserError(f"cannot decode {', '.join(map(str, sources)) or dataset}: {error}")


# ---- Errors, progress and safe files ----


class UserError(ValueError):
    """A mistake that the user can put right. It is shown without a traceback."""


def require(condition: object, message: str) -> None:
    if not condition:
        raise UserError(message)


def say(text: str, end: str = "\n", stream: Any = None) -> None:
    """Print, come what may: a closed pipe, or a character that the terminal lacks, never ends the work."""
    stream = stream or sys.stdout
    encoding = getattr(stream, "encoding", None) or "utf-8"
    try:
        print(text.encode(encoding, "backslashreplace").decode(encoding), end=end, file=stream, flush=True)
    except (OSError, ValueError):
        with suppress(OSError, ValueError), open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())  # or Python tries once more at its exit, and fails


def is_terminal(stream: Any) -> bool:
    with suppress(AttributeError, ValueError):  # it may be None, or closed
        return stream.isatty()
    return False


def warn(message: str) -> None:
    if LOCAL_RANK == 0:
        start = "\n" if is_terminal(sys.stderr) and Progress.open_line else ""
        say(f"{start}warning: {message}", stream=sys.stderr)


def check_depth(depth: int | None, n_lis: int) -> None:
    require(depth is None or 0 <= depth <= n_lis, f"depth must be from 0 to {n_lis}")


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


class Progress:
    """One line that rewrites itself on a terminal; elsewhere, a plain line every ten seconds. Quick jobs are silent."""

    open_line = False  # whether the cursor stands at the end of one

    def __init__(self, label: str, total: int, start: int = 0) -> None:
        self.label, self.total, self.start = label, total, start
        self.began = self.shown = time.monotonic()

    def show(self, done: int, note: str = "", last: bool = False) -> None:
        now, terminal = time.monotonic(), is_terminal(sys.stdout)
        last = last or done == self.total
        ending = last and (note or self.shown > self.began)  # show a note, or end a line that was begun
        if LOCAL_RANK == 0 and (ending or now - self.shown > (0.2 if terminal else 10)):
            self.shown = now
            left = timedelta(seconds=round((now - self.began) * max(self.total - done, 0) / (done - self.start)))
            line = f"{self.label} {done}/{self.total}  {left} left  {note}".rstrip()
            if terminal:
                columns = shutil.get_terminal_size().columns - 1
                line = f"\r{line:{columns}.{columns}}"
            Progress.open_line = terminal and not last
            say(line, end="" if Progress.open_line else "\n")


def replace_patiently(source: Path, target: Path) -> None:
    """Windows refuses to replace a file while anyone reads it, as the scorer does with a live run."""
    for _ in range(100):
        with suppress(PermissionError):
            return os.replace(source, target)
        time.sleep(0.1)
    os.replace(source, target)


def make_room(path: Path, sign: str = SIGNATURE) -> Path:
    """Free a path in a run folder. A file that lacks our sign may be the user's, so it is moved, not deleted."""
    if path.is_file() and sign.encode() not in path.read_bytes():
        set_aside(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.unlink(missing_ok=True)
    return path


def set_aside(path: Path) -> None:
    run_dir = path.parent if path.with_name("checkpoint.pt").exists() else path.parent.parent
    aside = run_dir / "set_aside" / f"{hashlib.sha256(path.read_bytes()).hexdigest()[:16]}_{path.name}"
    aside.parent.mkdir(exist_ok=True)
    shutil.move(path, aside)  # also to another disk
    say(f"To make room, {path} is now {aside}")


def sign_of(path: Path) -> str:
    """A picture is ours only under the name that we gave it."""
    return f"{SIGNATURE} as {path.name}"


def save_picture(path: Path, picture: Image.Image, **options: Any) -> None:
    text = PngImagePlugin.PngInfo()
    sign = sign_of(path)
    text.add_text("Comment", sign)
    picture.save(make_room(path, sign), pnginfo=text, comment=sign, **options)  # `comment` is for a GIF


@contextmanager
def written_whole(path: Path) -> Iterator[BinaryIO]:
    """Write under another name, sync and rename: whatever happens, `path` is never half a file."""
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f"{path.name}.{os.urandom(4).hex()}.partial")
    try:
        with open(temporary, "wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        with suppress(FileNotFoundError):  # another run wrote the same file first, and swept ours away
            replace_patiently(temporary, path)
        for leftover in path.parent.glob(f"{glob.escape(path.name)}.{'[0-9a-f]' * 8}.partial"):  # of killed runs
            with suppress(OSError):
                leftover.unlink()
    finally:
        temporary.unlink(missing_ok=True)


# ---- The command line ----

LIMITS = dict(lr=(1e-30, 1e30), seed=(0, 2**32 - 1))
LIMITS |= dict(z_dim=(1, 4096), width=(2, 512), batch_size=(1, 65_536), sample=(1, 10**6))
LIMITS |= dict.fromkeys(["steps", "lr_drop_step", "keep"], (0, 10**9))
LIMITS |= dict.fromkeys(["crop", "log_every", "sample_every", "save_every"], (1, 10**9))
LIMITS |= dict.fromkeys(["ema", "lr_drop_factor"], (0, 1))


def saved_settings(checkpoint: dict[str, Any]) -> dict[str, Any]:
    """A run's settings, less those that belonged to one command or one machine."""
    dropped = {"run_dir", "init_from", "sample", "invert", "device", "quick"}
    stored = {"recipe": "paper", "augment": "off", "spread": False} | checkpoint["args"] if "args" in checkpoint else {}
    saved = {name: value for name, value in stored.items() if name in vars(Args()).keys() - dropped}
    return {name: value for name, value in saved.items() if name != "data_dir" or os.path.isdir(value)}


def find_checkpoints(typed: Args) -> tuple[dict[str, Any], dict[str, Any]]:
    """The checkpoint to continue, and the one to start a new run from. At least one is empty."""
    resumed, initial = {}, {}
    run_dir = Path(run_folder(typed.run_dir or ""))
    if RANK == 0 and typed.run_dir and ((run_dir / "checkpoint.pt").exists() or any(run_dir.glob(KEPT))):
        if getattr(typed, "invert", None) and read_checkpoint(run_dir)["variant"] != VARIANT:
            first = command_line(SCRIPT, "--init-from", typed.run_dir, "--steps", "0", "--run-dir", "NEW")
            raise UserError(f"--invert needs a reverser of this script. Run {first}, then invert with --run-dir NEW")
        resumed = read_checkpoint(typed.run_dir, VARIANT)
    elif RANK == 0 and typed.init_from:
        initial = read_checkpoint(typed.init_from)
    return from_first_process((resumed, initial))  # other machines need not see the run folder


def parse_args(argv: Sequence[str]) -> tuple[Args, dict[str, Any], dict[str, Any]]:
    """Return the settings (flags over saved over preset), the checkpoint to continue, and the one to start from."""
    flags = [word for word in argv if word not in ("-h", "--help")]  # help waits until the defaults are known

    # The flags name a run, whose saved settings become defaults.
    typed = tyro.cli(Args, args=flags)
    resumed, initial = find_checkpoints(typed)
    saved = saved_settings(resumed or initial)

    # The flags or the run name a dataset, whose preset fills in the other defaults.
    over_saved = tyro.cli(Args, args=flags, default=Args(**saved))
    dataset = over_saved.dataset
    if dataset and dataset not in PRESETS and dataset != saved.get("dataset"):
        dataset = os.path.abspath(os.path.expanduser(dataset))
    if initial and dataset != saved.get("dataset") and typed.steps == 0:
        warn(f"--dataset {dataset} is ignored while --steps is 0")
        dataset = saved["dataset"]
    if initial and dataset != saved.get("dataset"):
        require(over_saved.steps, f"{typed.init_from} has --steps 0, so {dataset} would not be learnt; add --steps")
        for name in ("augment", "crop", "flip") if dataset in PRESETS else ("augment",):
            saved.pop(name, None)  # it was chosen for other images
    preset = PRESETS.get(dataset, {}) | (DEMO if dataset == "digits" and typed.recipe == "steady" else {})
    if typed.quick and "width" not in preset:  # a preset with a small network is quick already
        preset = preset | QUICK | {"image_size": min(preset.get("image_size", (64,)), (64,))}  # never enlarged

    # Now all defaults are known.
    args = tyro.cli(Args, args=argv, default=Args(**preset | saved))
    if len(args.image_size) == 1:
        args.image_size *= 2  # (80,) -> (80, 80)
    args.data_dir = os.path.abspath(os.path.expanduser(args.data_dir))
    args.dataset = dataset
    if args.run_dir:
        args.run_dir = run_folder(args.run_dir)
    elif not args.sample:
        now = datetime.now().strftime("%Y%m%d-%H%M%S-%f")[:-3]
        args.run_dir = f"runs/{Path(args.dataset).stem}__{VARIANT}__{args.seed}__{now}"
    check_args(args, saved, bool(resumed))
    warn_of_unused(args, Args(**preset | saved), bool(resumed))
    if initial and RANK == 0:
        usual = vars(Args(**preset))
        taken = [name for name in saved if usual[name] != saved[name] == getattr(args, name)]
        say(f"Inherited from {args.init_from}: " + ", ".join(f"{flag_of(name)} {saved[name]}" for name in taken))
    return args, resumed, initial


def warn_of_unused(args: Args, defaults: Args, resuming: bool) -> None:
    """Name the typed flags that this command has no use for."""
    unused = {"init_from": f"as {args.run_dir} has a checkpoint of its own"} if resuming else {}
    if resuming or args.init_from or "width" in PRESETS.get(args.dataset, {}):
        unused["quick"] = "for the settings that a saved run or a small preset brings"
    if getattr(args, "n_iterations", args.n_lis) == 0:
        unused["lambda_r"] = "as nothing moves the noise"
    if args.batch_size == WORLD_SIZE:
        unused["spread"] = "as a batch of one image has no spread"
    if args.init_from and args.steps == 0 and not resuming:
        unused |= dict.fromkeys({*GAN_SETTINGS, "spread", "lambda_r"} - {"dataset"}, "while --steps is 0")
    invert = getattr(args, "invert", None)
    if invert or args.sample:
        used = {"run_dir", "data_dir", "device", "sample", "invert"}
        used |= {"seed"} if args.sample else set()
        used |= {"crop"} if invert else set()
        unused = dict.fromkeys(vars(args).keys() - used, "as this command does not train")
    for name, value in vars(args).items():
        if name in unused and value != getattr(defaults, name):
            warn(f"{flag_of(name)} is ignored {unused[name]}")


def flag_of(name: str) -> str:
    return "--" + name.replace("_", "-")


def check_args(args: Args, saved: dict[str, Any], resuming: bool) -> None:
    for name, value in vars(args).items():
        flag, limits = flag_of(name), (LIMITS | OWN_LIMITS).get(name)
        if limits and value is not None and not limits[0] <= value <= limits[1]:
            raise UserError(f"{flag} must be from {limits[0]} to {limits[1]}, not {value}")
        if name in (*ARCHITECTURE, "recipe", "spread") and value != saved.get(name, value):
            # --init-from may add modules or the spread, or change the number of trips through a reverser.
            weights_fit = name == "n_iterations" or (name in ("n_lis", "spread") and value > saved[name])
            require(weights_fit and not resuming, f"{flag} {value} contradicts the run's {saved[name]}; leave it out")
    plan_levels(args.image_size, args.width)
    require(args.batch_size % WORLD_SIZE == 0, f"{WORLD_SIZE} processes cannot share --batch-size {args.batch_size}")
    found = f", and {args.run_dir} has none" if args.run_dir else ""
    require(resuming or not args.sample, f"--sample needs a --run-dir with a checkpoint.pt{found}")
    run_dir = Path(str(args.run_dir)).resolve()
    require(not run_dir.is_file(), f"--run-dir {args.run_dir} is a file; name a folder")
    in_a_run = any((run_dir.parent.parent / name).exists() for name in ("checkpoint.pt", ".lock"))
    if in_a_run and run_dir.parent.name == "checkpoints" and not (args.sample or getattr(args, "invert", None)):
        raise UserError(f"{args.run_dir} is a kept checkpoint, which is never replaced; name it with --init-from")
    for name in "figures", "samples" if args.sample else "progress":
        if os.path.isabs(args.dataset) and (run_dir / name).resolve().is_relative_to(Path(args.dataset).resolve()):
            raise UserError(f"--run-dir {args.run_dir} would put its {name} inside the dataset; move one of the two")


def train_or_fall_back(args: Args, resumed: dict[str, Any], initial: dict[str, Any]) -> None:
    """torch.compile works at a network's first use, and can fail in many ways. Then go on from the last save."""
    try:
        train(args, resumed, initial)
    except Exception as error:
        if not args.compile or isinstance(error, UserError | torch.OutOfMemoryError):
            raise
        problem = f"--compile, which fails here: {repr(error)[:200]}"
        require(WORLD_SIZE == 1, f"add --no-compile to train without {problem}")
        warn(f"training without {problem}")
        train(replace(args, compile=False), *find_checkpoints(args))


def main(argv: Sequence[str] | None = None) -> None:
    # TensorBoard reports a full disk twice, in its own thread and in this one. Silence the first.
    threading.excepthook = lambda failure: failure.exc_type is OSError or threading.__excepthook__(failure)
    try:
        if WORLD_SIZE > 1:
            join_processes()
        args, resumed, initial = parse_args(sys.argv[1:] if argv is None else argv)
        if not args.sample:
            train_or_fall_back(args, resumed, initial)
        elif RANK == 0:
            sample(args, resumed)
    except (UserError, OSError) as error:
        sys.exit(f"error: {error}")
    except RuntimeError as error:
        if not re.search("(out of|allocate|not enough) memory", str(error)):
            raise
        sys.exit("error: the device is out of memory; lower --batch-size, or share it among GPUs with torchrun")
    except KeyboardInterrupt:
        sys.exit(130)
    if WORLD_SIZE > 1:  # not after a failure: NCCL would wait for the others, and the error would never show
        dist.destroy_process_group()


if __name__ == "__main__":
    main()
