# /// script
# requires-python = ">=3.11.4"
# dependencies = ["torch>=2.9.1", "torch>=2.14; sys_platform == 'darwin'", "torchvision>=0.24.1",
#                 "tyro>=1.0", "tensorboard>=2.21", "numpy>=2.0", "pillow>=11.3",
#                 "filelock>=3.13.1"]
# ///
"""R-iterative: a reverser R, trained with the GAN, improves an image's noise, again and again.

    z --> G --> image 0 --> R --> z1 --> G --> image 1 --> R --> z2 --> G --> image 2 ...
    |_____________________________|______________________________|
         each is held close to z by a mean squared error; D judges the images

R learns both to recover the first z and to fool D, so each iteration repairs the same image.
Section 2.2 of Jung, "Learning to Avoid Errors in GANs by Manipulating Input Spaces" (1707.00768).

    python r_iterative.py                                    # digits, offline, a few minutes
    python r_iterative.py --n-iterations 3 --dataset celeba  # the paper's data and networks
    python r_iterative.py --run-dir runs/NAME --sample 64    # single images and the paper's figures

First come the method and its loop, then an ordinary GAN. Below the double line is only plumbing.
"""

from __future__ import annotations

import copy
import getpass
import hashlib
import io
import json
import math
import os
import re
import shutil
import signal
import sys
import tarfile
import time
import zipfile
from collections import defaultdict, deque
from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from enum import Enum, EnumType
from functools import partial
from itertools import pairwise
from multiprocessing.pool import ThreadPool
from pathlib import Path
from typing import Any, BinaryIO, Literal, get_args, get_origin, get_type_hints
from unittest.mock import patch

import numpy as np
import torch
import torch.distributed as dist
import torch.nn.functional as F
import torchvision  # before TensorBoard, or it can crash beside TensorFlow
import tyro
from filelock import FileLock
from numpy.typing import ArrayLike
from PIL import Image, ImageCms, ImageDraw, ImageFont, ImageOps, PngImagePlugin
from torch import Tensor, nn
from torch.optim import Optimizer, RMSprop
from torch.optim.lr_scheduler import LambdaLR
from torch.utils.tensorboard import SummaryWriter
from torchvision.datasets.utils import check_integrity, download_url

VARIANT = "r_iterative"


@dataclass
class Args:
    """Train R-iterative, or sample. A preset (below) or a saved run changes the defaults."""

    n_iterations: int = 3  # passes through R and G after the first image
    lambda_r: float = 0.9  # in iteration t, R's similarity loss has the weight lambda_r^t
    steps: int = 130_000  # raise it to extend a finished run
    n_lis: tyro.conf.Suppress[int] = 0  # no flag: only --init-from can bring LIS modules

    dataset: str = "digits"  # a folder, archive or array file, or a preset such as celeba
    data_dir: str = "data"  # for downloads and decoded images
    image_size: tuple[int, ...] = (80,)  # height and, if it differs, width
    crop: int | None = None  # side of the centre crop; None is the largest that fits
    flip: bool = True  # mirror real images at random (our addition)
    augment: Literal["auto", "on", "off"] = "auto"  # DiffAugment; auto is on for small datasets

    z_dim: int = 256  # dimensions of a noise vector
    width: int = 64  # filters in D's first layer and before G's last
    spread: bool = False  # D also sees how much a batch varies (minibatch standard deviation)
    recipe: Literal["steady", "paper"] = "steady"  # steady halves G's lr and centres D's pixels
    quick: bool = False  # defaults for a first look: small networks at 64 px

    batch_size: int = 32  # over all processes together
    lr: float = 5e-5  # as in the paper's appendix; the 5e-4 of its text is probably a misprint
    lr_drop_step: int = 100_000  # the learning rate drops after this step
    lr_drop_factor: float = 0.2  # the drop multiplies the learning rate by this
    ema: float = 0.999  # decay of the EMA weights, which generate all samples (our addition)
    seed: int = 1  # of the weights, the batches and the samples

    device: str = "auto"  # cpu, cuda, cuda:1, mps, ...
    precision: Literal["auto", "fp32", "bf16"] = "auto"  # auto is bf16 where the hardware has it
    compile: bool = False  # train with torch.compile

    run_dir: str | None = None  # resumed if it holds a checkpoint; None is a new one in runs/
    init_from: str | None = None  # start a new run from this run's weights and settings
    sample: int | None = None  # do not train: write the run's figures and this many images
    log_every: int = 100  # steps between points on the curves
    sample_every: int = 1000  # steps between progress images
    save_every: int = 1000  # steps between checkpoints
    keep: int = 10  # checkpoints to keep, spread evenly over the run


# What --dataset and --quick change in Args. The first five are the paper's; the rest suit a CPU.
SMALL: dict[str, Any] = dict(flip=False, z_dim=32, width=16, lr=1e-3, sample_every=500)
PRESETS: dict[str, dict[str, Any]] = {
    "celeba": dict(crop=160),
    "cifar10": dict(image_size=(32,), steps=1_000_000, lr=2e-5, lr_drop_factor=1.0),
    "flowers": dict(steps=600_000, lr=2e-5, lr_drop_step=500_000, lr_drop_factor=0.5),
    "cats": dict(image_size=(64,), steps=700_000, lr=2e-5, lr_drop_factor=1.0),
    "churches": dict(steps=500_000, lr=2e-5, lr_drop_factor=1.0),
    "digits": dict(SMALL, image_size=(32,), steps=1500),
    "mnist": dict(SMALL, image_size=(28,), steps=10_000),
    "fashion-mnist": dict(SMALL, image_size=(28,), steps=10_000),
}
QUICK: dict[str, Any] = dict(z_dim=128, width=32, batch_size=16, lr=5e-4, steps=2000)


# ---- The method ----


class Reverser(nn.Module):
    """R: images -> noise vectors. It is D at half the width, with z_dim outputs."""

    def __init__(
        self, size: Sequence, z_dim: int, width: int, dropout: float = 0.0, centred: bool = False
    ) -> None:
        super().__init__()
        self.centred = centred
        channels, smallest = plan_levels(size, width // 2)
        self.levels = nn.Sequential()
        for level, (n_in, n_out) in enumerate(pairwise(channels)):  # (32, 40, 40), ..., (256, 5, 5)
            drop_channels = nn.Dropout2d(dropout if level > 0 else 0)
            self.levels.extend([NormConv(n_in, n_out), drop_channels, TPReLU(n_out)])
        whole_map = NormConv(channels[-1], z_dim, smallest, stride=1, pad=0)
        self.head = nn.Sequential(whole_map, Affine(z_dim))

    def forward(self, images: Tensor) -> Tensor:
        x = 2 * images - 1 if self.centred else images
        x = self.levels(x.to(memory_format=torch.channels_last))
        return self.head(x).flatten(1)


def train_step(
    G: Generator,
    D: Discriminator,
    R: Reverser,
    opt_g: Optimizer,
    opt_d: Optimizer,
    opt_r: Optimizer,
    batch: Batch,
    args: Args,
) -> dict[str, Tensor]:
    """One batch of the paper's Algorithm 2. Returns the losses to log."""
    z = batch.noise()
    previous = None
    started = False
    losses = {}
    for t in range(1 + args.n_iterations):
        # Lines 3-9: fresh noise at first, then R's estimate from the previous images.
        z_t = z if previous is None else R(previous)
        g_input: Any = z_t.detach().requires_grad_()  # G's backward pass stops here
        fake = G(g_input)
        previous = fake.detach()  # line 24

        # Lines 10-15: training starts at a random iteration, and then goes on to the last.
        started = started or batch.rng.random() < (1 + t) / (1 + args.n_iterations)
        if not started:
            continue

        # Lines 16-17: D learns to tell real images from fakes (eq. 1).
        real = batch.augment(batch.images())  # augment does nothing in the paper's experiments
        real_loss = -F.logsigmoid(D(real)).mean()  # -log D(real)
        fake_loss = -F.logsigmoid(-D(batch.augment(fake.detach()))).mean()  # -log(1 - D(fake))
        d_loss = real_loss + fake_loss

        opt_d.zero_grad()
        d_loss.backward()
        opt_d.step()
        losses[f"d_real_{t}"], losses[f"d_fake_{t}"] = real_loss, fake_loss

        # Line 19: G learns to fool D. Line 18 is left out: z stays the first noise.
        with frozen(D):  # saves the work on D's own gradients
            g_loss = -F.logsigmoid(D(batch.augment(fake))).mean()  # -log D(fake)

        opt_g.zero_grad()
        g_loss.backward()
        opt_g.step()
        losses[f"g_{t}"] = g_loss

        # Lines 20-21: R learns to stay close to z (eq. 2) and to fool D.
        if t > 0:
            similarity = F.mse_loss(z_t, z)
            # For R, this has the gradient of g_loss, without a second pass through D and G.
            adversarial = (z_t * g_input.grad).sum()
            weight = args.lambda_r**t  # as in the author's program; the paper has the power 1 + t
            r_loss = weight * similarity + (1 - weight) * adversarial

            opt_r.zero_grad()
            r_loss.backward()
            opt_r.step()
            losses[f"similarity_{t}"] = similarity
    return losses


@torch.random.fork_rng(devices=[])  # leaves the caller's random numbers alone
def train(args: Args, images: ArrayLike | None = None) -> Sampler:
    """Train on args.dataset or, if you pass them, on uint8 images of shape (N, H, W, 3)."""
    require(0 <= args.n_iterations <= 64, "--n-iterations must be from 0 to 64")
    require(args.lambda_r <= 1, "--lambda-r must be at most 1")
    device = pick_device(args.device)
    args = resolve_args(args, images)
    torch.default_generator.manual_seed(args.seed)

    steady = args.recipe == "steady"
    G = Generator(args.image_size, args.z_dim, args.width, args.n_lis).to(device)
    D = Discriminator(args.image_size, args.width, centred=steady, spread=args.spread).to(device)
    R = Reverser(args.image_size, args.z_dim, args.width, centred=steady).to(device)
    G.lis.requires_grad_(False)  # any modules from --init-from stay as they are
    G_ema = copy.deepcopy(G).eval().requires_grad_(False).to(memory_format=torch.channels_last)
    R_ema = copy.deepcopy(R).eval().requires_grad_(False).to(memory_format=torch.channels_last)
    opt_g = RMSprop(G.parameters(), args.lr / 2 if steady else args.lr, alpha=0.9, eps=1e-6)
    opt_d = RMSprop(D.parameters(), args.lr, alpha=0.9, eps=1e-6)
    opt_r = RMSprop(R.parameters(), args.lr, alpha=0.9, eps=1e-6)
    speed_up([G.decoder, D, R], args, device)  # channels_last, bf16 autocast and --compile
    sampler = Sampler({"generator": G_ema, "reverser": R_ema}, args)  # it generates every sample
    data = load_data(args, images)

    state: State = {  # what a checkpoint holds; add your networks, optimisers and schedulers
        "generator": G,
        "generator_ema": G_ema,
        "generator_optimizer": opt_g,
        "discriminator": D,
        "discriminator_optimizer": opt_d,
        "reverser": R,
        "reverser_ema": R_ema,
        "reverser_optimizer": opt_r,
    }
    with start_or_resume(state, find_checkpoint(args), args, data, args.steps) as run:
        schedule = partial(lr_factor, args)  # replace these lines to use your own schedulers
        optimizers = opt_g, opt_d, opt_r
        schedulers = [LambdaLR(opt, schedule, last_epoch=run.step - 1) for opt in optimizers]
        for step in run.steps(until=args.steps):
            batch = Batch(data, args, device, step)
            losses = train_step(G, D, R, opt_g, opt_d, opt_r, batch, args)
            update_ema(G_ema, G, args.ema, step)
            update_ema(R_ema, R, args.ema, step)
            for scheduler in schedulers:
                scheduler.step()

            run.save_if_due()  # --save-every, --keep, the last step, Ctrl-C
            run.record(losses)
            if run.every(args.log_every):
                means = run.log(learning_rate=opt_d.param_groups[0]["lr"], d_gain=logit_gain(D))
                run.warn_if_lasting(diagnose(means, logit_gain(D), batch.epochs, step))
            if run.every(args.sample_every):
                run.log_samples(sampler)
        run.write_figures(sampler)
    return sampler


# ---- How a checkpoint becomes images, for --sample, eval_inception.py and draw.py ----


def load_averaged(checkpoint: Checkpoint, args: Args, device: torch.device | str) -> Nets:
    """The EMA networks, which generate the samples."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(args.seed)  # as in `train`
        G = Generator(args.image_size, args.z_dim, args.width, args.n_lis)
        R = Reverser(args.image_size, args.z_dim, args.width, centred=args.recipe == "steady")
    load_state({"generator_ema": G, "reverser_ema": R}, checkpoint)
    nets = {"generator": G, "reverser": R}
    return {name: net.to(device).eval().requires_grad_(False) for name, net in nets.items()}


def stage_noise(nets: Nets, z: Tensor, args: Args) -> list[Tensor]:
    """The noise vectors of stages 0 to N."""
    stages = [z]
    for _ in range(args.n_iterations):
        stages.append(nets["reverser"](nets["generator"](stages[-1])))
    return stages


def render(nets: Nets, z: Tensor) -> Tensor:
    return nets["generator"](z)


# ---- An ordinary GAN. The shapes in comments are those of 80 px and width 64. ----
# G has LIS modules only if --init-from names a G-LIS run. They are then not trained further.


class LIS(nn.Module):
    """A "learned input space" module: z -> z + a small shift. A new one is the identity."""

    def __init__(self, z_dim: int) -> None:
        super().__init__()
        # A linear layer with normalised weights, and a leaky ReLU with a learned threshold.
        self.hidden = nn.Sequential(NormLinear(z_dim, z_dim), TPReLU(z_dim))
        self.shift = nn.Linear(z_dim, z_dim)
        nn.init.zeros_(self.shift.weight)
        nn.init.zeros_(self.shift.bias)

    def forward(self, z: Tensor) -> Tensor:
        shift = self.shift(self.hidden(z.flatten(1)))  # DCGAN's (batch, z_dim, 1, 1) works too
        return z + shift.view(z.shape)


class Generator(nn.Module):
    """G: n_lis LIS modules, and then a decoder, which is an ordinary GAN's generator."""

    def __init__(self, size: Sequence[int], z_dim: int, width: int, n_lis: int) -> None:
        super().__init__()
        self.lis = nn.ModuleList(LIS(z_dim) for _ in range(n_lis))
        self.decoder = Decoder(size, z_dim, width)

    def move(self, z: Tensor, depth: int | None = None) -> list[Tensor]:
        """Run `depth` modules, by default all. Returns the stages [z, z1, ..., z_depth]."""
        stages = [z]
        for module in self.lis[:depth]:
            stages.append(module(stages[-1]))
        return stages

    def forward(self, z: Tensor, depth: int | None = None) -> Tensor:
        return self.decoder(self.move(z, depth)[-1])


class Decoder(nn.Module):
    """Noise -> images in [0, 1]."""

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
        x = self.project(z).to(memory_format=torch.channels_last)
        return self.affine(self.levels(x)).sigmoid()


class Discriminator(nn.Module):
    """D: images in [0, 1] -> one logit each. Flatten its maps with flatten, not with view."""

    def __init__(
        self, size: Sequence[int], width: int, centred: bool = False, spread: bool = False
    ) -> None:
        super().__init__()
        self.centred = centred
        channels, smallest = plan_levels(size, width)
        self.levels = nn.Sequential()
        for n_in, n_out in pairwise(channels):  # (64, 40, 40), ..., (512, 5, 5)
            self.levels.extend([NormConv(n_in, n_out), TPReLU(n_out)])
        self.head = nn.Sequential(NormConv(channels[-1], 1, smallest, stride=1, pad=0), Affine(1))
        self.spread = nn.Parameter(torch.zeros(channels[-1], *smallest)) if spread else None

    def forward(self, images: Tensor) -> Tensor:
        x = 2 * images - 1 if self.centred else images
        x = self.levels(x.to(memory_format=torch.channels_last)).to(images.dtype)
        logits = self.head(x).flatten()
        if self.spread is not None:  # minibatch standard deviation (Karras et al. 2018; ours)
            # A batch of fakes is of one stage, so each stage must vary as much as real images do.
            deviation = (x.var(0, correction=0) + 1e-6).sqrt()
            weight = self.spread / self.spread.numel() ** 0.5
            logits = logits + (weight * deviation).sum()
        return logits


def plan_levels(size: Sequence[int], width: int) -> tuple[list[int], tuple[int, ...]]:
    """Halve the image until its longer side is under 8: the channels on the way, the size left."""
    fits = len(size) == 2 and min(size) > 0 and 8 <= max(size) <= 1024
    require(fits, "--image-size takes H [W], from 8 to 1024")
    levels = int(math.log2(max(size) / 4))
    height, length = (max(side // 2**levels, 1) * 2**levels for side in size)
    halves = [height, length] == [*size]
    require(halves, f"--image-size must halve evenly, as {height} {length} does")
    channels = [3] + [width * min(2**level, 16) for level in range(levels)]
    return channels, tuple(side // 2**levels for side in size)


def new_weight(*shape: int, bound: float) -> nn.Parameter:
    return nn.Parameter(torch.empty(shape).uniform_(-bound, bound))


def normalise(weight: Tensor, dims: tuple[int, ...], c: float = 1.0) -> Tensor:
    """Give each output's weights the length 1 / sqrt(c) (Xiang and Li, arXiv:1704.03971)."""
    return weight * torch.rsqrt(c * (weight * weight).sum(dims, keepdim=True) + 1e-6)


class NormLinear(nn.Module):
    def __init__(self, n_in: int, n_out: int) -> None:
        super().__init__()
        bound = 0.01 / math.sqrt(n_in)  # short weights change direction in fewer updates
        self.weight = new_weight(n_out, n_in, bound=bound)

    def forward(self, x: Tensor) -> Tensor:
        return F.linear(x, normalise(self.weight, (1,)))


class NormConv(nn.Module):
    """By default, halves the height and width."""

    def __init__(
        self, n_in: int, n_out: int, kernel: Sequence[int] = (4, 4), stride: int = 2, pad: int = 1
    ) -> None:
        super().__init__()
        bound = 1 / math.sqrt(n_in * math.prod(kernel))
        self.weight = new_weight(n_out, n_in, *kernel, bound=bound)
        self.stride, self.pad = stride, pad

    def forward(self, x: Tensor) -> Tensor:
        return F.conv2d(x, normalise(self.weight, (1, 2, 3)), stride=self.stride, padding=self.pad)


class NormConvTranspose(nn.Module):
    """Doubles the height and width."""

    def __init__(self, n_in: int, n_out: int) -> None:
        super().__init__()
        self.weight = new_weight(n_in, n_out, 4, 4, bound=1 / math.sqrt(n_in * 4 * 4))

    def forward(self, x: Tensor) -> Tensor:
        weight = normalise(self.weight, (0, 2, 3), c=1 / 4)  # a pixel gets 4 of the 16 weights
        return F.conv_transpose2d(x, weight, stride=2, padding=1)


class Affine(nn.Module):
    """The gain and bias that only a network's last layer has."""

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.gain = nn.Parameter(torch.ones(channels))
        self.bias = nn.Parameter(torch.zeros(channels))

    def forward(self, x: Tensor) -> Tensor:
        return x * self.gain[:, None, None] + self.bias[:, None, None]


class TPReLU(nn.Module):
    """A leaky ReLU whose slope and threshold are learned, per channel."""

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.slope = nn.Parameter(torch.full((channels,), 0.25))
        self.threshold = nn.Parameter(torch.zeros(channels))

    def forward(self, x: Tensor) -> Tensor:
        per_channel = (-1,) + (1,) * (x.dim() - 2)
        slope = self.slope.clamp(0, 1).view(per_channel)
        threshold = self.threshold.view(per_channel)
        # x above the threshold t, else t + slope * (x - t); this form's backward pass is cheapest
        below = F.hardtanh(x + (-threshold).to(x.dtype), -math.inf, 0)
        return ((slope - 1).to(x.dtype) * below).add_(x)


def lr_factor(args: Args, steps_done: int) -> float:
    """The paper's drop, and our warm-up: deep weight-normalised GANs can fail at the start."""
    drop = args.lr_drop_factor if steps_done >= args.lr_drop_step else 1
    return drop * min((steps_done + 1) / 100, 1)


@torch.no_grad()
def update_ema(ema: nn.Module, net: nn.Module, decay: float, step: int) -> None:
    """Not in the paper: an exponential moving average (EMA) of the weights."""
    decay = min(decay, step / (step + 9))  # a short run forgets its random start
    blend = torch.optim.swa_utils.get_ema_multi_avg_fn(decay)
    blend(list(ema.parameters()), list(net.parameters()), None)
    for kept, current in zip(ema.buffers(), net.buffers(), strict=True):
        kept.copy_(current)  # the statistics of a batch norm, should you add one


def noise_prior(rng: np.random.Generator, count: int, z_dim: int) -> np.ndarray:
    """p(z), in training and in sampling."""
    return rng.standard_normal((count, z_dim), dtype=np.float32)


class Batch:
    """A step's source of noise and real images. They follow from the seed and the step alone."""

    def __init__(self, data: np.ndarray, args: Args, device: torch.device, step: int) -> None:
        self.data, self.args, self.device = data, args, device
        self.epochs = step * args.batch_size / len(data)
        self.rng = np.random.default_rng([args.seed, 0, step])

    def noise(self) -> Tensor:
        z = noise_prior(self.rng, self.args.batch_size, self.args.z_dim)
        return to_device(z, self.device).float()

    def images(self) -> Tensor:
        batch = self.data[self.rng.choice(len(self.data), self.args.batch_size, replace=False)]
        mirror = (self.rng.random(len(batch)) < 0.5) & self.args.flip
        batch[mirror] = batch[mirror, :, ::-1]
        return to_device(batch, self.device).permute(0, 3, 1, 2) / 255

    def augment(self, x: Tensor) -> Tensor:
        """DiffAugment (Zhao et al. 2020) keeps D from overfitting a small dataset."""
        if self.args.augment != "on":
            return x
        numbers = self.rng.random((8, self.args.batch_size), np.float32)  # eight for each image
        uniform = to_device(numbers.T, self.device).T.reshape(8, -1, 1, 1, 1)
        down, right, light, colour, contrast, square_y, square_x = 2 * uniform[1:] - 1

        # Shift each image by up to an eighth of its side.
        h, w = x.shape[2:]
        rows = torch.arange(h, device=x.device)[:, None] + (down * h / 8).round().long()
        columns = torch.arange(w, device=x.device) + (right * w / 8).round().long()
        x = x.gather(2, rows.clamp(0, h - 1).expand_as(x))
        x = x.gather(3, columns.clamp(0, w - 1).expand_as(x))

        # Make a copy with other colours, and with a grey square of half the side.
        y = x.mean(1, keepdim=True).lerp(x, 1 + colour)
        y = y.mean((1, 2, 3), keepdim=True).lerp(y, 1 + contrast / 2) + light / 4
        in_rows = (2 * rows / h - 1 - square_y).abs() < 0.5
        in_columns = (2 * columns / w - 1 - square_x).abs() < 0.5
        y = y.masked_fill(in_rows & in_columns, 0.5)

        # With each epoch, 1 % more of the images are replaced by that copy.
        return torch.where(uniform[0] < self.epochs / 100, y, x)


def diagnose(losses: dict[str, float], gain: float, epochs: float, step: int) -> str:
    """What seems to be wrong with the GAN, if anything. Another loss needs other limits."""
    d_loss = losses.get("d_real", math.nan) + losses.get("d_fake", math.nan)  # chance is 1.386
    constant_guess = losses.get("similarity", 0) > 0.99  # a new R does no better, so it gets time
    if constant_guess and (gain < 0.75 or step > 5000):
        return "the similarity loss suggests mode collapse; go back with a lower --lr"
    if d_loss > 1.36 and gain < 0.75:
        return "D has long been guessing; start again with a lower --lr"
    if d_loss < 0.5 and epochs > 100:
        return "D overfits; add --augment on, or more images"
    if d_loss < 0.02:
        return "D has won outright; go back with a lower --lr"
    return ""


def logit_gain(D: nn.Module) -> float:
    """The learned factor on D's logits. A D of your own may have none."""
    return float(D.state_dict().get("head.1.gain", math.nan))


def inherit(other: Checkpoint, dataset: str) -> Checkpoint:
    """What --init-from takes from another run: all but the settings that suit other images."""
    settings = other["args"]
    if dataset and dataset != settings["dataset"]:
        del settings["augment"]
        if dataset in PRESETS or settings["dataset"] in PRESETS:
            del settings["crop"], settings["flip"]
    return other


def run_command(args: Args) -> None:
    if args.sample is None:
        train(args)
    elif RANK == 0:
        sample(args, args.sample)


# ==================================================================================================
# Plumbing, the same in every trainer: the run, sampling, settings, devices, data and files.
# ==================================================================================================

State = dict[str, Any]  # anything with a state_dict: networks, optimisers, schedulers
Nets = dict[str, Any]  # a Generator and, in the R variants, a Reverser
Checkpoint = dict[str, Any]  # the state, the step and the settings

FORMAT = 3  # in format 2, D has no spread; format 1 also has no recipe, and means the paper's
SCRIPT = Path(globals().get("__file__", "notebook"))  # a notebook's cell has no file
SOURCE = SCRIPT.read_bytes() if SCRIPT.is_file() else b""
CODE = hashlib.sha256(SOURCE).hexdigest()[:8]  # a run keeps each version of its script under this
STOP_SIGNALS = "SIGINT SIGTERM SIGHUP SIGQUIT SIGUSR1 SIGUSR2 SIGALRM SIGXCPU SIGBREAK".split()


@contextmanager
def start_or_resume(
    state: State, saved: Checkpoint, args: Args, data: np.ndarray, total_steps: int
) -> Iterator[Run]:
    """Load the state, lock the run's folder, show the training data, and open TensorBoard's log."""
    for part in state.values():
        if isinstance(part, Optimizer):
            part.register_step_pre_hook(average_gradients)
            for group in part.param_groups:
                group.setdefault("initial_lr", group["lr"])
    run = Run(state, args, restore(state, saved, args, total_steps), total_steps)
    with ExitStack() as stack:
        if RANK == 0:  # under torchrun, only the first process writes
            stack.enter_context(FileLock(run.folder / ".lock", timeout=0))
            run.introduce(data)
            with patch("socket.gethostname", return_value="host"):  # or the file's name has yours
                run.writer = stack.enter_context(SummaryWriter(run.folder, purge_step=run.step + 1))
            run.writer.add_text("settings", f"    {serialize_args(vars(args))}", run.step)
        if run.device.type != "cpu":  # `train` does the same for the CPU
            stack.enter_context(torch.random.fork_rng([run.device], device_type=run.device.type))

        # Ctrl-C, a scheduler or a closed terminal only adds to a list, so that the step can end.
        for number in signal.Signals:
            if number.name in STOP_SIGNALS and signal.getsignal(number) != signal.SIG_IGN:  # nohup
                with suppress(ValueError):  # only the main thread may handle signals
                    previous = signal.signal(number, lambda number, _: run.signals.append(number))
                    stack.callback(signal.signal, number, previous)
        yield run


class Run:
    """A run's folder: its checkpoints, curves and images."""

    writer: SummaryWriter

    def __init__(self, state: State, args: Args, step: int, total_steps: int) -> None:
        self.state, self.args, self.folder = state, args, Path(str(args.run_dir))
        self.step, self.total_steps, self.device = step, total_steps, pick_device(args.device)
        self.last = self.stopping = False
        self.signals: list[int] = []
        self.losses: dict[str, list] = defaultdict(list)
        self.problems: deque[str] = deque(maxlen=10)

    def introduce(self, data: np.ndarray) -> None:
        say(f"{self.args}\n{self.folder} is at step {self.step}, on {self.device}")
        if self.step == 0:
            self.save()  # from here on, --run-dir alone knows the settings
        elif self.step == self.total_steps:
            say("The run has finished; raise --steps to extend it")
            return
        if SOURCE:
            with atomic_write(self.folder / "code" / CODE / SCRIPT.name) as file:
                file.write(SOURCE)
        if len(data):
            picks = np.random.default_rng(0).permutation(len(data))
            image_grid(data[np.resize(picks, (8, 8))]).save(self.folder / "real.png")
            say(f"Training on {len(data):,} images of {self.args.dataset}; real.png shows some")
        (self.folder / "progress").mkdir(exist_ok=True)

    def steps(self, until: int) -> Iterator[int]:
        """The steps that are left. After a signal, the step ends as usual, and is saved."""
        for step in progress(range(self.step + 1, until + 1), "training"):
            self.step, self.last = step, step == until
            # With this, torch.randn and dropout resume exactly, and differ between processes.
            seed = int(np.random.default_rng([self.args.seed, 0, step]).integers(2**32)) + RANK
            torch.default_generator.manual_seed(seed)
            if self.device.type != "cpu":
                torch.get_device_module(self.device).manual_seed(seed)
            yield step
            if self.stopping and step < self.total_steps:
                raise KeyboardInterrupt(f"saved step {step}; resume with --run-dir {self.folder}")

    def every(self, interval: int) -> bool:
        return self.last or self.step % interval == 0

    def record(self, losses: dict[str, Tensor]) -> None:
        if RANK == 0:
            for name, loss in losses.items():  # no .item(), which would wait for the GPU
                self.losses[name].append(torch.as_tensor(loss).detach().float())

    def log(self, **charts: float) -> dict[str, float]:
        """Write each loss's mean since the last call. Returns g for g_0, g_1, ..., and so on."""
        if RANK > 0:
            return {}
        stages = defaultdict(list)
        for name in sorted(self.losses):
            mean = torch.stack(self.losses.pop(name)).mean().item()
            self.writer.add_scalar(f"losses/{name}", mean, self.step)
            stages[re.sub(r"_\d+$", "", name)].append(mean)
        for name, value in charts.items():
            self.writer.add_scalar(f"charts/{name}", value, self.step)
        means = {name: sum(values) / len(values) for name, values in stages.items()}
        say(f"step {self.step}/{self.total_steps}", *(f" {k} {v:.2f}" for k, v in means.items()))
        return means

    def warn_if_lasting(self, problem: str) -> None:
        """Warn of a problem that the last ten checks found, or the final one."""
        self.problems.append(problem)
        if problem and (self.last or self.problems.count(problem) == 10):
            warn(problem)

    def log_samples(self, sampler: Sampler) -> None:
        if RANK == 0:
            grid = stage_grid(sampler)
            grid.save(self.folder / "progress" / f"{self.step:07d}.png")
            self.writer.add_image("pictures/progress", np.array(grid), self.step, dataformats="HWC")

    def save_if_due(self) -> None:
        signals = torch.tensor(len(self.signals))  # on the CPU, so that no GPU is waited for
        if WORLD_SIZE > 1:  # a signal to one process stops all
            dist.all_reduce(signals)
        self.stopping = bool(signals)
        if self.args.keep and self.every(math.ceil(self.total_steps / self.args.keep)):
            self.save(kept=True)
        if self.stopping or self.every(self.args.save_every):
            self.save()

    def save(self, kept: bool = False) -> None:
        state, step = self.state, self.step
        nets = nn.ModuleList(part for part in state.values() if isinstance(part, nn.Module))
        finite = nn.utils.get_total_norm(nets.parameters()).isfinite()
        require(finite, f"NaN or inf by step {step}; resume the run with a lower learning rate")
        if RANK > 0:
            return
        checkpoint = {name: to_builtin(part.state_dict()) for name, part in state.items()}
        checkpoint.update(format=FORMAT, variant=VARIANT, script=SCRIPT.name, code=CODE, step=step)
        checkpoint["args"] = serialize_args(vars(self.args))
        checkpoint["probe"] = probe(checkpoint)
        in_range = step > 0 or checkpoint["probe"].min() >= 0
        require(in_range, "G's pixels must lie in [0, 1]; after a Tanh, return (x + 1) / 2")
        folder = set_aside(self.folder, f"checkpoints/{step:07d}") if kept else self.folder
        with atomic_write(folder / "checkpoint.pt") as file:
            torch.save(checkpoint, content := io.BytesIO())  # torch would hide a full disk's error
            file.write(content.getbuffer())

    def write_figures(self, sampler: Sampler) -> None:
        if RANK == 0 and self.last:  # repeating a finished command changes nothing
            write_figures(sampler, self.folder)


def to_builtin(value: Any) -> Any:
    """What any machine can load safely: tensors on the CPU, and Python's own numbers and text."""
    match value:
        case dict():
            return {key: to_builtin(item) for key, item in value.items()}
        case tuple() | list():
            return type(value)(map(to_builtin, value))
        case Tensor():
            return value.cpu()
        case np.generic():
            return value.item()
        case Path():
            return portable(value)
        case Enum():
            return value.value
    require(isinstance(value, int | float | str | None), f"a checkpoint cannot hold {value!r}")
    return value


def read_checkpoint(run_dir: str | Path, variant: str | None = None) -> Checkpoint:
    """A run's checkpoint, or a checkpoint file of any name and format, as one of today's."""
    path, checkpoint = load_checkpoint(run_dir)
    require(checkpoint["format"] <= FORMAT, f"{path} has a newer format; update this script")
    fits = variant in (None, checkpoint["variant"])
    require(fits, f"{checkpoint['script']} trained this run; use --init-from")
    earlier_formats = dict(recipe="paper", augment="off", spread=False)
    checkpoint["args"] = serialize_args(earlier_formats | checkpoint["args"])
    if variant and (checkpoint["step"] or checkpoint["args"]["init_from"]):  # it has trained
        check_script(checkpoint)
    return checkpoint


def find_checkpoint(args: Args) -> Checkpoint:
    """Where training starts: the run's own checkpoint, that of --init-from at step 0, or none."""
    found: list[Checkpoint] = [dict(step=0, args={})]
    if RANK == 0 and args.run_dir and expanded(args.run_dir, "checkpoint.pt").exists():
        found = [read_checkpoint(args.run_dir, VARIANT)]
    elif RANK == 0 and args.init_from:
        found = [inherit(read_checkpoint(args.init_from), portable(args.dataset)) | dict(step=0)]
        found[0]["args"]["init_from"] = args.init_from
    if WORLD_SIZE > 1:  # the other machines need not see the run's folder
        dist.broadcast_object_list(found, src=0, device=torch.device("cpu"))
    return found[0]


def restore(state: State, saved: Checkpoint, args: Args, last_step: int) -> int:
    """Load the state, and return the steps that are done."""
    done, before, now = saved["step"], saved["args"], serialize_args(vars(args))
    args.init_from = before.get("init_from")  # a resumed run keeps its parent
    changed = [name for name in saved_settings(saved) if before[name] != now[name]]
    if saved.get("code", CODE) != CODE:
        changed.append("the script")
    require("recipe" not in changed, "--recipe must stay that of the saved weights")
    require(done <= last_step, f"the run is at step {done} already; ask for more steps")
    if done > 0:
        dropped = {name for name in saved if isinstance(saved[name], dict)} - {"args", *state}
        require(not dropped, f"this script would drop the run's {dropped}; use --init-from")
        require(done < last_step or not changed, f"a finished run cannot change {changed}")
        if changed:
            say(f"From step {done} on, these change: {changed}")
        load_state(state, saved)
    elif args.init_from:  # the optimisers start anew, as does what is lacking, such as a module
        nets = {name: part for name, part in state.items() if isinstance(part, nn.Module)}
        load_state(nets, {name: nets[name].state_dict() | saved.get(name, {}) for name in nets})
    return done


def load_state(state: State, saved: Checkpoint) -> None:
    """Optimisers and schedulers resume where they were, but scaled to the current --lr."""
    for name, part in state.items():
        initial_lrs = [group["initial_lr"] for group in getattr(part, "param_groups", [])]
        bases = {"base_lrs": part.base_lrs} if hasattr(part, "base_lrs") else {}
        with explained(f"the run has no {name} that fits these flags and this script"):
            part.load_state_dict(saved[name] | bases)
        for i, lr in enumerate(initial_lrs):
            group = part.param_groups[i]
            factor = lr / (group.get("initial_lr", group["lr"]) or 1)
            group.update(lr=group["lr"] * factor, initial_lr=lr)


@torch.random.fork_rng(devices=[])
def probe(checkpoint: Checkpoint) -> Tensor:
    """Some pixels of two images, as this script generates them from the checkpoint."""
    args = Args(**saved_settings(checkpoint))
    torch.default_generator.manual_seed(args.seed)
    sampler = Sampler(load_averaged(checkpoint, args, "cpu"), args)
    pixels = sampler(sampler.noise(range(2)))[-1].flatten()
    return pixels[torch.arange(256) * 7919 % len(pixels)]  # a prime, to scatter them


def check_script(checkpoint: Checkpoint) -> None:
    """Another script, whatever its name, must generate the images that the run's own script did."""
    script = checkpoint["script"]
    if "probe" not in checkpoint:  # an earlier release stored only a name and a sample of the prior
        prior = noise_prior(np.random.default_rng(0), 1, 32)[0].round(4).tolist()
        require(checkpoint.get("prior", prior) == prior, "the run has another noise prior")
        if script != SCRIPT.name:
            warn(f"{script} trained this run, and this script may differ from it")
    elif not SOURCE or checkpoint["code"] != CODE:
        with explained(f"this run needs its own script, code/{checkpoint['code']}/{script}"):
            difference = (probe(checkpoint) - checkpoint["probe"]).abs().mean()
            require(difference < 0.002, "this one generates other images")


# ---- Sampling ----


class Sampler:
    """A trained model as a function: z -> [images of stage 0, ..., images of stage N]."""

    def __init__(self, nets: Nets, args: Args, push: float = 1.0) -> None:
        self.nets, self.args, self.z_dim, self.push = nets, args, args.z_dim, push

    def __call__(self, z: Tensor) -> list[Tensor]:
        return [render(self.nets, moved) for moved in self.move(z)]

    def move(self, z: Tensor) -> list[Tensor]:
        """Each stage's z + push * (z' - z). The paper has a push of 1."""
        z = z.to(next(self.nets["generator"].parameters()))
        return [z.lerp(moved, self.push) for moved in stage_noise(self.nets, z, self.args)]

    def noise(self, numbers: Collection[int]) -> Tensor:
        """The noise behind these images. Each vector depends on the seed and its number alone."""
        rngs = [np.random.default_rng([self.args.seed, 1, number]) for number in numbers]
        return torch.from_numpy(np.concatenate([noise_prior(rng, 1, self.z_dim) for rng in rngs]))

    def pixels(self, z: Tensor, stage: int = -1) -> np.ndarray:
        """One stage as uint8 (N, H, W, 3)."""
        images = render(self.nets, self.move(z)[stage])
        return (images.clamp(0, 1) * 255).round().byte().movedim(1, -1).cpu().numpy()


def load_sampler(
    run_dir: str | Path, device: torch.device | str = "cpu", push: float = 1.0
) -> Sampler:
    checkpoint = read_checkpoint(run_dir, VARIANT)
    args = Args(**saved_settings(checkpoint))
    return Sampler(load_averaged(checkpoint, args, device), args, push)


def stage_grid(sampler: Sampler) -> Image.Image:
    """A column for each of 16 noise vectors, and a row for each stage, from stage 0 down."""
    z = sampler.noise(range(16))
    return image_grid([sampler.pixels(z, stage) for stage in range(len(sampler.move(z)))])


def write_figures(sampler: Sampler, run_dir: Path) -> None:
    def save_grid(name: str, z: Tensor) -> None:  # z is (rows, columns, z_dim)
        image_grid([sampler.pixels(row) for row in z]).save(folder / name)

    folder, z = set_aside(run_dir, "figures"), sampler.noise(range(65)).float()
    folder.mkdir()
    stage_grid(sampler).save(folder / "stages.png")
    save_grid("samples.png", z[:64].view(8, 8, -1))
    save_grid("perturbations.png", (z[0] + z[1:]).view(8, 8, -1))
    shares = torch.linspace(0, 1, 10)[:, None]
    save_grid("interpolations.png", z[:8, None].lerp(z[8:16, None], shares))
    say(f"See the images in {folder}")


def sample(args: Args, count: int) -> None:
    """Write single images and the paper's figures."""
    run_dir = expanded(args.run_dir or ".")
    require(run_dir.is_dir() and count > 0, "--sample takes a count, and a run's --run-dir")
    sampler = load_sampler(run_dir, pick_device(args.device))
    sampler.args.seed = args.seed
    folder = set_aside(run_dir, "samples")
    folder.mkdir()
    for start in progress(range(0, count, 32), "sampling"):  # so no pixel depends on the count
        batch = sampler.pixels(sampler.noise(range(start, start + 32)))
        for number, pixels in enumerate(batch[: count - start], start):
            Image.fromarray(pixels).save(folder / f"{number:06d}.png")
    write_figures(sampler, run_dir)


# ---- Settings and the command line ----

TYPES = get_type_hints(Args)
LIMITS: dict[str, tuple] = dict(n_lis=(0, 64), z_dim=(1, 4096), width=(2, 512), crop=(1, 10**6))
LIMITS |= dict(lr=(1e-30, 1e30), lr_drop_factor=(0, 1), ema=(0, 1), lambda_r=(0, 100))
LIMITS |= dict.fromkeys(["steps", "keep", "seed"], (0, 2**32 - 1))
LIMITS |= dict.fromkeys(["batch_size", "log_every", "sample_every", "save_every"], (1, 10**9))


def serialize_args(settings: dict[str, Any]) -> dict[str, Any]:
    """The settings as a run holds them: plain values, and paths without your name."""
    paths = {name: portable(settings.get(name)) for name in ("dataset", "data_dir", "init_from")}
    return to_builtin(settings | paths | dict(run_dir=None))


def saved_settings(checkpoint: Checkpoint) -> dict[str, Any]:
    """A run's settings, less those of one command or one machine."""
    settings = checkpoint["args"]
    names = TYPES.keys() - {"run_dir", "init_from", "sample", "quick", "device", "compile"}
    if not settings.get("data_dir") or not os.path.isdir(expanded(settings["data_dir"])):
        names.remove("data_dir")
    return {name: with_type(settings[name], TYPES[name]) for name in settings if name in names}


def with_type(value: Any, annotation: Any) -> Any:
    """Undo `to_builtin` for a flag of your own that holds a Path or an Enum."""
    if isinstance(value, tuple | list):
        return type(value)(with_type(item, annotation) for item in value)
    for kind in annotation, *get_args(annotation):
        if value is not None and kind is Path:
            return expanded(value)
        if value is not None and isinstance(kind, EnumType):
            return kind(value)
    return value


def resolve_args(args: Args, images: ArrayLike | None) -> Args:
    """A checked copy of the settings, with a folder for the run and a height and a width."""
    args = replace(args, image_size=as_pair(args.image_size), seed=int(args.seed))
    if images is not None:
        array = as_images(images)
        args.dataset = f"from-python-{checksum(np.ascontiguousarray(array).data)}"
        args.image_size = array.shape[1:3]
    name = Path(portable(args.dataset)).stem
    folder = expanded(args.run_dir or f"runs/{name}__{VARIANT}__{args.seed}__{now()}")
    args.run_dir = str(folder)
    check_settings(args)
    check_folder(folder.resolve())
    return args


def check_settings(args: Args) -> None:
    for name, value in vars(args).items():
        flag = "--" + name.replace("_", "-")
        if name in LIMITS and value is not None:
            low, high = LIMITS[name]
            require(low <= value <= high, f"{flag} must be from {low} to {high}")
        if get_origin(TYPES.get(name)) is Literal:
            choices = get_args(TYPES[name])
            require(value in choices, f"{flag} must be one of {choices}")
    require(args.dataset, "say where the images are, with --dataset FOLDER")
    require(not args.quick, "quick is a flag; in Python, write preset(dataset, quick=True)")
    require(args.batch_size % WORLD_SIZE == 0, f"{WORLD_SIZE} processes cannot share --batch-size")


def check_folder(folder: Path) -> None:
    require(not folder.is_file(), "--run-dir takes a run's folder, and --init-from also a file")
    is_kept = folder.parent.name == "checkpoints" and (folder.parents[1] / "progress").exists()
    require(not is_kept, f"{folder} is a kept checkpoint; train from it with --init-from")
    is_used = any((folder / name).exists() for name in ("real.png", "progress", "figures"))
    require(not is_used or (folder / "checkpoint.pt").exists(), f"--run-dir {folder} is in use")


def load_data(args: Args, images: ArrayLike | None) -> np.ndarray:
    """The images to learn from. Their number decides what --augment auto means."""
    if images is None:
        images = load_images(args.dataset, args.image_size, args.crop, args.data_dir)
    data = as_images(images)
    require(len(data) >= args.batch_size, f"{len(data)} images are fewer than --batch-size")
    if args.augment == "auto":
        few = portable(args.dataset) not in PRESETS and len(data) < 10_000
        args.augment = "on" if few and args.recipe == "steady" else "off"
    return data


def preset(dataset: str, quick: bool = False) -> Args:
    """The settings that --dataset and --quick stand for."""
    settings = PRESETS.get(portable(dataset), {})
    if quick and "width" not in settings:  # a preset that sets the width is small already
        settings = dict(image_size=(64,)) | settings | QUICK
    return Args(dataset=dataset, **settings)


def parse_args(argv: Sequence[str]) -> Args:
    """Typed flags beat a saved run's settings, and those beat a preset's."""
    # A first reading finds the run and the preset. --help waits until the defaults are known.
    words = [word for word in argv if word not in ("-h", "--help")]
    typed = tyro.cli(Args, args=words, default=Args(dataset=""))
    saved = saved_settings(find_checkpoint(typed))
    dataset = typed.dataset or saved.get("dataset", Args.dataset)
    defaults = preset(dataset, typed.quick)
    args = tyro.cli(Args, args=argv, default=replace(defaults, **saved))
    if typed.quick:  # a saved run must be a quick one: as small, and not on the full schedule
        asked = tyro.cli(Args, args=argv, default=defaults)
        small = args.z_dim == asked.z_dim and args.width == asked.width
        short = args.steps == asked.steps or args.steps < Args.steps
        require(small and short, "--quick cannot change a saved run; leave it out, or start anew")
    return replace(args, quick=False)


def main(argv: Sequence[str] | None = None) -> None:
    if WORLD_SIZE > 1:  # a machine may wait long for another to decode its images
        backend = "cpu:gloo,cuda:nccl" if torch.cuda.is_available() else "gloo"
        dist.init_process_group(backend, timeout=timedelta(days=1))
    with short_errors():
        run_command(parse_args(sys.argv[1:] if argv is None else argv))
    if WORLD_SIZE > 1:
        dist.destroy_process_group()


# ---- Devices and processes ----

WORLD_SIZE = int(os.environ.get("WORLD_SIZE") or 1)  # set by torchrun
RANK = int(os.environ.get("RANK", 0)) if WORLD_SIZE > 1 else 0
LOCAL_RANK = int(os.environ.get("LOCAL_RANK", 0)) if WORLD_SIZE > 1 else 0


def pick_device(name: str | torch.device) -> torch.device:
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "mps" if torch.mps.is_available() else "cpu"
    wrong_on_mps = "mps" in str(name) and torch.__version__ < "2.14"  # compared as versions
    require(not wrong_on_mps, "MPS computes wrongly before torch 2.14; update, or use --device cpu")
    with explained(f"--device {name} is not available"):
        device = torch.zeros(1, device=f"cuda:{LOCAL_RANK}" if name == "cuda" else name).device
    if device.type == "cuda":
        torch.cuda.set_device(device)
    torch.backends.cudnn.benchmark = True  # shapes never change, so tuning pays
    torch.backends.cudnn.allow_tf32 = False  # or float32 convolutions keep only three digits
    return device


def in_bf16(net: Any, device_type: str, *inputs: Any, **options: Any) -> Any:
    with torch.autocast(device_type, torch.bfloat16):
        result = type(net).forward(net, *inputs, **options)
    return result.float() if isinstance(result, Tensor) else result


def speed_up(nets: list[Any], args: Args, device: torch.device) -> None:
    """Switch on the memory layout that convolutions like best, bf16 and torch.compile."""
    has_bf16 = device.type == "cpu" and torch.cpu._is_avx512_bf16_supported()
    has_bf16 |= device.type == "cuda" and torch.cuda.is_bf16_supported(including_emulation=False)
    for net in nets:
        net.to(memory_format=torch.channels_last)
        if args.precision == "bf16" or (args.precision == "auto" and has_bf16):
            net.forward = partial(in_bf16, net, device.type)  # a deepcopy then runs its own weights
        if args.compile:
            net.compile(dynamic=False)


def to_device(batch: np.ndarray, device: torch.device) -> Tensor:
    """This process's share of a batch, on its device. A GPU need not be waited for."""
    share = torch.from_numpy(batch[RANK::WORLD_SIZE].copy())
    if device.type == "cuda":
        return share.pin_memory().to(device, non_blocking=True)
    return share.to(device)


@contextmanager
def frozen(net: nn.Module) -> Iterator[None]:
    """Gradients pass through the network, but its own weights get none."""
    weights = [weight for weight in net.parameters() if weight.requires_grad]
    net.requires_grad_(False)
    yield
    for weight in weights:
        weight.requires_grad_(True)


def average_gradients(optimizer: Optimizer, *_: object) -> None:
    """Under torchrun, every step of an optimiser uses the mean gradient of all processes."""
    weights = [weight for group in optimizer.param_groups for weight in group["params"]]
    grads = [weight.grad for weight in weights if weight.grad is not None]
    if WORLD_SIZE > 1 and grads:
        flat = torch.cat([grad.flatten() for grad in grads])
        dist.all_reduce(flat)
        for grad, total in zip(grads, flat.split([g.numel() for g in grads]), strict=True):
            grad.copy_(total.view(grad.shape) / WORLD_SIZE)


# ---- Data: decode every image once into a file, then map that file ----

PLACES = {  # under --data-dir, where a preset may be already, besides a folder of its name
    "celeba": ["celeba/img_align_celeba", "img_align_celeba"],
    "flowers": ["flowers-102/jpg"],
    "churches": ["church_outdoor_train"],
}
CELEBA = "https://huggingface.co/datasets/Yuehao/celeba/resolve/main"  # unofficial; research only
FLOWERS = "https://www.robots.ox.ac.uk/~vgg/data/flowers/102"
CATS = "https://archive.org/download/CAT_DATASET"
DOWNLOADS = {  # each address with its MD5
    "celeba": {f"{CELEBA}/img_align_celeba.zip": "00d2c5bc6d35e252742224ab0c1e8fcb"},
    "flowers": {f"{FLOWERS}/102flowers.tgz": "52808999861908f626f3c1f4e79d11fa"},
    "cats": {
        f"{CATS}/CAT_DATASET_01.zip": "1c98d0f6931623623c1f3030ed8c582c",
        f"{CATS}/CAT_DATASET_02.zip": "06423894f0fd5746481ae7f1149d38d2",
    },
}
IN_TORCHVISION = {"cifar10": "CIFAR10", "mnist": "MNIST", "fashion-mnist": "FashionMNIST"}
IMAGE_FILE = re.compile(r"(?i)\.(jpe?g|jfif|png|webp|avif|bmp|gif|tiff?|p[pg]m|hei[cf]|jxl)$")
HIDDEN = re.compile(r"(?i)\.|__MACOSX|@eaDir|[@#$]recycle|#snapshot|lost\+found")


def load_images(
    dataset: str | Path, size: Sequence[int], crop: int | None = None, data_dir: str | Path = "data"
) -> np.ndarray:
    """A preset, folder, archive or array file as a mapped uint8 array of shape (N, H, W, 3)."""
    both = str(dataset) in PRESETS and os.path.isdir(dataset)
    require(not both, f"write ./{dataset} for the folder, or preset:{dataset} for the preset")
    name, size, folder = portable(dataset), as_pair(size), expanded(data_dir)
    inside = name not in PRESETS and folder.resolve().is_relative_to(expanded(name).resolve())
    require(not inside, "--data-dir lies inside the dataset, whose images it would join")
    stem = Path(name).stem[:40]
    with FileLock(folder / f".{stem}.lock"):  # one process does the work
        sources = find_sources(name, folder)
        cache = folder / f"{stem}_{size[0]}x{size[1]}_{fingerprint(sources, crop)}.rgb"
        scratch = folder / f".{stem}.unpacked"
        shutil.rmtree(scratch, ignore_errors=True)  # a killed run leaves it behind
        try:
            if not cache.exists():
                write_cache(cache, list_images(name, sources, folder, scratch), size, crop)
        finally:
            shutil.rmtree(scratch, ignore_errors=True)
    for skipped, reason in read_listing(cache)["skipped"].items():
        warn(f"skipped {skipped!r}: {reason}")
    return np.memmap(cache, np.uint8, "r").reshape(-1, *size, 3)


def as_images(images: ArrayLike) -> np.ndarray:
    array = np.asanyarray(images)
    if array.dtype != np.uint8 or array.shape[3:] != (3,):
        raise wrong_array(array)
    some = array[:: len(array) // 100 + 1]
    flat, dark = np.ptp(some, axis=(1, 2)).max(1) <= 4, some.max((1, 2, 3)) < 24
    require(np.mean(flat | dark) < 0.9, "the images are blank as 8-bit RGB on a white background")
    return array


def wrong_array(array: np.ndarray) -> UserError:
    """The error says what the array holds, and how to convert such a tensor."""
    low, high, fix = array.min(), array.max(), "x"
    if array.dtype != np.uint8:
        scaled = "x * 127.5 + 127.5" if low < -0.1 else "x * 255" if high < 2 else "x"
        fix = f"({scaled}).clamp(0, 255).round().byte()"
    if array.shape[1:2] in [(1,), (3,)]:
        fix += ".permute(0, 2, 3, 1)"
    found = f"{array.dtype} {array.shape} from {low:.3g} to {high:.3g}"
    advice = "" if fix == "x" else f"; for such a tensor x, use {fix}"
    return UserError(f"expected one uint8 array (N, H, W, 3), but found {found}{advice}")


def fingerprint(sources: list[Path], crop: int | None) -> str:
    """It changes with the crop, and with any image's name, size or time."""
    inside = sorted(path for source in sources for path in walk(source))
    files = filter(os.path.isfile, [*map(str, sources), *inside])
    state = [(file, os.path.getsize(file), os.path.getmtime(file)) for file in files]
    return checksum(ascii([crop, *state]).encode())


def read_listing(cache: str | Path) -> dict[str, Any]:
    """The `names` of the images in load_images(...).filename, and those that were `skipped`."""
    return json.loads(Path(cache).with_suffix(".json").read_text())


def find_sources(dataset: str, data_dir: Path) -> list[Path]:
    """The folder or files that hold a dataset, downloaded if they are not there."""
    if dataset not in PRESETS:
        path = expanded(dataset)
        require(path.exists(), f"the dataset {path} is no path, and none of {', '.join(PRESETS)}")
        return [path]
    if dataset in ["digits", *IN_TORCHVISION]:
        return []
    urls = DOWNLOADS.get(dataset, {})
    for folder in data_dir / dataset, data_dir:  # archives first, as a folder may be half unpacked
        archives = {(folder / Path(url).name).resolve(): urls[url] for url in urls}
        if urls and all(zipfile.is_zipfile(a) or check_integrity(a, archives[a]) for a in archives):
            return list(archives)
    for name in *PLACES.get(dataset, []), dataset:
        if any(walk(data_dir / name)):
            return [(data_dir / name).resolve()]
    require(urls, f"{dataset} has no download; export its images to {data_dir / dataset}")
    for url, archive in zip(urls, archives, strict=True):
        if not archive.exists():
            say(f"Downloading {url} to {data_dir}")
            with explained(f"the download of {url} failed; you can copy it to {data_dir} by hand"):
                download_url(url, data_dir, f"{archive.name}.partial", urls[url])
            os.replace(f"{archive}.partial", archive)
    return list(archives)


def walk(path: str | Path, above: tuple[str, ...] = ()) -> Iterator[str]:
    """The images at any depth, less hidden ones and a run's own. `above` stops circular links."""
    if not os.path.isdir(path):
        yield from filter(IMAGE_FILE.search, [os.fspath(path)])
    elif os.path.realpath(path) not in above and not any(Path(path).glob("events.out.tfevents.*")):
        for name in os.listdir(path):
            if not HIDDEN.match(name):
                yield from walk(os.path.join(path, name), (*above, os.path.realpath(path)))


def list_images(dataset: str, sources: list[Path], data_dir: Path, scratch: str | Path) -> dict:
    """Each image's name, with its path or its pixels. Archives are unpacked into `scratch`."""
    if dataset == "digits":
        return {f"{i % 10}/{i}": render_digit(i) for i in range(5000)}
    if dataset in IN_TORCHVISION:
        fetch = getattr(torchvision.datasets, IN_TORCHVISION[dataset])
        url = fetch.url if dataset == "cifar10" else fetch.mirrors[0]
        place = data_dir if dataset == "cifar10" else f"{data_dir}/{fetch.__name__}/raw"
        with explained(f"the download of {url} failed; you can copy it to {place} by hand"):
            return dict(enumerate(fetch(data_dir, download=True).data))
    for file in filter(Path.is_file, sources):
        with explained(f"cannot read {file} as a zip, a tar, or a .npy or .npz of images"):
            if file.suffix.lower() in (".npy", ".npz"):
                return dict(enumerate(read_array(file)))
            if tarfile.is_tarfile(file):
                tarfile.open(file).extractall(scratch, filter="data")
            else:
                zipfile.ZipFile(file).extractall(scratch)
    folder = sources[0] if sources[0].is_dir() else scratch
    paths = {Path(path).relative_to(folder).as_posix(): Path(path) for path in walk(folder)}
    return dict(sorted(paths.items()))


def read_array(file: Path) -> np.ndarray:
    """The one stack of images in a file, which may also hold labels."""
    stored = np.load(file, mmap_mode="r")
    arrays = [stored] if isinstance(stored, np.ndarray) else list(stored.values())
    stacks = [a for a in arrays if a.dtype == np.uint8 and a.ndim > 2 and min(a.shape[1:3]) > 4]
    require(len(stacks) < 2, "it holds several arrays of images")
    if not stacks:
        raise wrong_array(max(arrays, key=np.size))
    return stacks[0]


def write_cache(cache: Path, images: dict, size: Sequence[int], crop: int | None) -> None:
    """Decode on all cores and append to a file, so that memory does not grow with the dataset."""
    skipped = {}

    def decode(name: str) -> bytes:
        try:
            return prepare(open_image(images[name]), size, crop).tobytes()
        except Image.UnidentifiedImageError:
            skipped[name] = "not an image that Pillow reads"
        except Exception as error:  # a damaged file can make a decoder raise nearly anything
            disk_failed = getattr(error, "errno", None) and os.path.exists(images[name])
            if disk_failed or isinstance(error, MemoryError):  # the image is not to blame
                raise UserError(f"reading {name!r}: {error!r}") from error
            skipped[name] = str(error)
        return b""

    with atomic_write(cache) as file, ThreadPool() as pool:
        results = pool.imap(decode, images, 16)
        for _ in progress(images, "decoding"):
            file.write(next(results))
        names = [name for name in images if name not in skipped]
        require(names, f"the dataset has no image that can be read: {str(skipped):.200}")
        cache.with_suffix(".json").write_text(json.dumps(dict(names=names, skipped=skipped)))


def open_image(source: Path | ArrayLike) -> Image.Image:
    """Upright, in sRGB and, if the cats' file of landmarks lies beside it, cut to the face."""
    if not isinstance(source, Path):
        return Image.fromarray(np.asarray(source).squeeze())
    PngImagePlugin.MAX_TEXT_CHUNK = 2**26  # by default, Pillow refuses a PNG with 1 MB of metadata
    image: Any = Image.open(io.BytesIO(source.read_bytes()))
    image.load()
    with suppress(Exception):  # damaged metadata is no reason to lose the pixels
        ImageOps.exif_transpose(image, in_place=True)
    with suppress(KeyError, TypeError, ImageCms.PyCMSError):  # nor is a missing or unfit profile
        profile, srgb = io.BytesIO(image.info["icc_profile"]), ImageCms.createProfile("sRGB")
        opaque = image.convert({"LA": "L", "P": "RGB"}.get(image.mode, image.mode))
        converted: Any = ImageCms.profileToProfile(opaque, profile, srgb, outputMode="RGB")
        if image.has_transparency_data:
            converted.putalpha(image.convert("RGBA").getchannel("A"))
        image = converted
    if not os.path.exists(f"{source}.cat"):
        return image
    points = np.loadtxt(f"{source}.cat")[1:].reshape(9, 2)
    side = min(1.3 * np.ptp(points, axis=0).max(), *image.size)
    left, top = np.clip((points.min(0) + points.max(0) - side) / 2, 0, np.array(image.size) - side)
    return image.crop((left, top, left + side, top + side))


def prepare(image: Image.Image, size: Sequence[int], crop: int | None) -> Image.Image:
    """Any image -> RGB on white, cropped at the centre and resized."""
    if image.mode.startswith(("I", "F")):  # 16-bit grey, which convert() would clip to white
        values = np.asarray(image)
        require(image.mode != "F" and np.all(values >> 16 == 0), "float, signed or 32-bit pixels")
        image = Image.fromarray((values >> 8).astype(np.uint8))
    if image.has_transparency_data:
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    scale = min(image.height / size[0], image.width / size[1], (crop or math.inf) / max(size))
    height, width = (max(round(side * scale), 1) for side in size)
    left, top = (image.width - width) // 2, (image.height - height) // 2
    centre = image.crop((left, top, left + width, top + height)).convert("RGB")
    return centre.resize((size[1], size[0]), Image.Resampling.BICUBIC)


def render_digit(index: int) -> Image.Image:
    """The offline dataset: a digit with a random stroke, tilt and shift."""
    stroke, tilt, x, y = np.random.default_rng(index).uniform((0, -15, -4, -4), (2, 15, 4, 4))
    image, font = Image.new("L", (64, 64)), ImageFont.load_default(56)
    ImageDraw.Draw(image).text((32, 32), str(index % 10), 255, font, "mm", stroke_width=stroke)
    return image.rotate(tilt, Image.Resampling.BILINEAR, translate=(x, y))


# ---- Files and the terminal ----


class UserError(ValueError):
    """A mistake that the user can put right. It is shown without a traceback."""


def require(condition: object, message: str) -> None:
    if not condition:
        raise UserError(message)


@contextmanager
def explained(problem: str) -> Iterator[None]:
    """Turn whatever a library raises into one line that starts with the problem."""
    try:
        yield
    except Exception as error:
        raise UserError(f"{problem}: {' '.join(str(error).split()):.300}") from error


@contextmanager
def short_errors() -> Iterator[None]:
    if hasattr(sys.stdout, "reconfigure"):  # or a name that it cannot encode hides its line
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        yield
    except (UserError, OSError) as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        sys.tracebacklimit = 0
        raise  # so that a shell's loop over runs ends too


def say(*words: str, **options: Any) -> None:
    with suppress(OSError, UnicodeError):  # a closed terminal must not end the work
        if RANK == 0:
            print(*words, **options, flush=True)


def warn(text: str) -> None:
    say("warning:", text, file=sys.stderr)


def progress(items: Collection, label: str) -> Iterator:
    """The items, while a line shows how long the rest will take. On a terminal it is rewritten."""
    pause, end = (0.2, "\r") if sys.stderr.isatty() else (30, "\n")
    began = shown = time.monotonic()
    for done, item in enumerate(items, 1):
        yield item
        if time.monotonic() > shown + pause:
            shown = time.monotonic()
            left = timedelta(seconds=round((shown - began) * (len(items) / done - 1)))
            say(f"{label} {done / len(items):.0%}, {left} left ", end=end, file=sys.stderr)


@contextmanager
def atomic_write(path: Path) -> Iterator[BinaryIO]:
    """Write under another name, then rename: whatever happens, `path` is never half a file."""
    unfinished = Path(f"{path}.partial")
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        unfinished.unlink(missing_ok=True)  # it could be a link to another file
        with open(unfinished, "wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        for _ in range(100):  # Windows refuses while anyone reads the old file
            with suppress(PermissionError):
                return os.replace(unfinished, path)
            time.sleep(0.1)
        os.replace(unfinished, path)
    finally:
        unfinished.unlink(missing_ok=True)


def set_aside(folder: Path, name: str) -> Path:
    """Free a name in a folder, without deleting anything."""
    if (folder / name).exists():
        os.renames(folder / name, folder / "set_aside" / f"{now()}_{name}")
    return folder / name


def now() -> str:
    return datetime.now().strftime("%Y%m%d-%H%M%S-%f")


def checksum(content: bytes | memoryview) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def image_grid(pixels: ArrayLike) -> Image.Image:
    """Lay out uint8 (rows, columns, H, W, 3), enlarged to at least 64 px each."""
    zoom = math.ceil(64 / np.shape(pixels)[3])
    tiles = np.repeat(pixels, zoom, axis=2).repeat(zoom, axis=3)
    tiles = np.pad(tiles, [(0, 0), (0, 0), (1, 1), (1, 1), (0, 0)], constant_values=255)
    return Image.fromarray(np.vstack([np.hstack(row) for row in tiles]))


def load_checkpoint(run_dir: str | Path) -> tuple[Path, dict[str, Any]]:
    """The file of a run's checkpoint, and what it holds."""
    path = expanded(run_dir)
    if not path.is_file():
        path /= "checkpoint.pt"
    hint = "score a DCGAN by its samples.npy; an old weights.pt needs extras/convert_weights.py"
    require(path.is_file(), f"{run_dir} is not a run: it has no checkpoint.pt ({hint})")
    with explained(f"{path} is damaged"):
        require(zipfile.ZipFile(path).testzip() is None, "a checksum is wrong")  # torch checks none
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
    require("variant" in checkpoint, f"{path} is no checkpoint of a trainer ({hint})")
    checkpoint.setdefault("script", f"{checkpoint['variant']}.py")
    return path, checkpoint


def as_pair(size: int | Sequence[int]) -> tuple[int, ...]:
    sides = tuple(np.atleast_1d(size).tolist())
    return sides * 2 if len(sides) == 1 else sides


def portable(path: Any) -> Any:
    """A preset's name, or an absolute path in which ~ and {user} hide your name."""
    name = str(path).removeprefix("preset:")
    if not path or name in PRESETS or re.fullmatch("from-python[-0-9a-f]*", name):
        return path and name
    full, home = expanded(path).resolve(), Path.home().resolve()
    if full.is_relative_to(home):
        full = Path("~", full.relative_to(home))
    return Path(*("{user}" if part == login_name() else part for part in full.parts)).as_posix()


def expanded(*parts: str | Path) -> Path:
    """Undo `portable`."""
    return Path(os.path.join(*parts).replace("{user}", login_name())).expanduser()


def login_name() -> str:
    with suppress(KeyError, OSError):  # in a container, you may have none
        return getpass.getuser()
    return "{user}"


if __name__ == "__main__":
    main()
