# /// script
# requires-python = ">=3.11.4"
# dependencies = ["torch>=2.9.1", "torch>=2.14; sys_platform == 'darwin'", "torchvision>=0.24.1",
#                 "tyro>=1.0", "tensorboard>=2.21", "numpy>=2.0"]
# ///
"""R-separate: a reverser R, trained after the GAN, repairs its images.

    z --> G --> image --> R --> z' --> G --> repaired image
    |___________________________|
         R only learns to make z' equal z

A small, briefly trained R learns the common case and not the rare errors. So it reads a broken
image as the nearest ordinary one, and G draws that instead.
Section 2.1 of Jung, "Learning to Avoid Errors in GANs by Manipulating Input Spaces" (1707.00768).

    python r_separate.py                                      # digits, offline, a few minutes
    python r_separate.py --dataset celeba                     # the paper's data and networks
    python r_separate.py --run-dir runs/NAME --invert photos  # the noise vectors of your pictures

The method comes first. Then: an ordinary GAN, the run, sampling, data, devices, the command line.
"""

from __future__ import annotations

import copy
import gzip
import hashlib
import io
import json
import math
import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
import tarfile
import tempfile
import threading
import time
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, redirect_stdout, suppress
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from functools import partial
from itertools import pairwise
from multiprocessing.pool import ThreadPool
from pathlib import Path
from typing import Any, BinaryIO, Literal
from unittest.mock import patch

import numpy as np
import torch
import torch.distributed as dist
import torch.nn.functional as F
import torchvision  # before TensorBoard, or it can crash beside TensorFlow
import tyro
from filelock import FileLock
from PIL import Image, ImageDraw, ImageFont, ImageOps, PngImagePlugin
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.utils.tensorboard import SummaryWriter


@dataclass
class Args:
    """Train R-separate, or sample from a run. A preset or a saved run changes the defaults."""

    r_steps: int = 2500  # batches for the reverser; a longer-trained one changes the images less
    r_lr: float | None = None  # the reverser's learning rate; None is --lr
    r_dropout: float = 0.1  # the share of the reverser's channels that a step drops
    invert: str | None = None  # do not train: find the noise behind a picture, folder or archive
    steps: int = 50_000  # for the GAN; 0 with --init-from trains only R; raising it trains R anew
    n_lis: tyro.conf.Suppress[int] = 0  # no flag: only --init-from can bring LIS modules

    dataset: str = "digits"  # a folder, archive or array file, or a preset such as celeba
    data_dir: str = "data"  # for downloads and decoded images
    image_size: tuple[int, ...] = (80,)  # height and, if it differs, width
    crop: int | None = None  # side of the centre crop; None is the largest that fits
    flip: bool = True  # mirror real images at random (our addition)
    augment: Literal["auto", "on", "off"] = "auto"  # perturb D's inputs; auto is on for small sets

    z_dim: int = 256  # components of a noise vector
    width: int = 64  # filters in D's first layer and before G's last
    spread: bool = False  # D also sees how much a batch varies (minibatch standard deviation)
    recipe: Literal["steady", "paper"] = "steady"  # steady halves G's lr and centres D's pixels
    quick: bool = False  # defaults for a first look: small networks at 64 px

    batch_size: int = 32  # over all processes together
    lr: float = 5e-5  # as in the paper's appendix; the 5e-4 of its text is probably a misprint
    lr_drop_step: int = 100_000  # the rate drops after this step
    lr_drop_factor: float = 0.2  # the drop multiplies the rate by this
    ema: float = 0.999  # decay of the averaged weights, which draw all samples (our addition)
    seed: int = 1  # of the weights, the batches and the samples

    device: str = "auto"  # cpu, cuda, cuda:1, mps, ...
    precision: Literal["auto", "fp32", "bf16"] = "auto"  # of the convolutions in training
    compile: bool = False  # train with torch.compile

    run_dir: str | None = None  # continued if it holds a checkpoint; None is a new one in runs/
    init_from: str | None = None  # start a new run from this run's weights and settings
    sample: int | None = None  # do not train: write the run's figures and this many images
    log_every: int = 100  # steps between points on the curves
    sample_every: int = 1000  # steps between progress pictures
    save_every: int = 1000  # steps between checkpoints
    keep: int = 10  # checkpoints to keep, spread evenly over the run


# ---- The method ----


class Reverser(nn.Module):
    """R: images -> noise vectors. It is D at half the width, with z_dim outputs."""

    dtype: torch.dtype | None = None  # of the convolutions; training may set bf16

    def __init__(
        self, size: Sequence, z_dim: int, width: int, dropout: float = 0.0, centred: bool = False
    ) -> None:
        super().__init__()
        self.centred = centred
        channels, smallest = plan_levels(size, width // 2)
        self.levels = nn.Sequential()
        for level, (n_in, n_out) in enumerate(pairwise(channels)):  # (32, 40, 40), ..., (256, 5, 5)
            drop_channels = SpatialDropout(dropout if level > 0 else 0)
            self.levels.extend([NormConv(n_in, n_out), drop_channels, TPReLU(n_out)])
        whole_map = NormConv(channels[-1], z_dim, smallest, stride=1, pad=0)
        self.head = nn.Sequential(whole_map, Affine(z_dim))

    def forward(self, images: Tensor) -> Tensor:
        x = 2 * images - 1 if self.centred else images
        x = self.levels(x.to(dtype=self.dtype, memory_format=torch.channels_last))
        return self.head(x.to(images.dtype)).flatten(1)


def gan_step(
    G: Generator, D: Discriminator, opt_g: Optimizer, opt_d: Optimizer, draw: Draw
) -> dict[str, Tensor]:
    """A plain GAN's step in the paper's Algorithm 1. `draw` supplies noise and real images."""
    # Lines 2-4: D learns to tell real images from fakes (eq. 1).
    with torch.no_grad():
        fake = draw.augment(G(draw.noise()))  # augment does nothing in the paper's experiments
    real = draw.augment(draw.images())
    real_logits, fake_logits = D.judge_both(real, fake)
    real_loss = -F.logsigmoid(real_logits).mean()  # -log D(real)
    fake_loss = -F.logsigmoid(-fake_logits).mean()  # -log(1 - D(fake))
    descend(real_loss + fake_loss, opt_d)

    # Lines 5-6: G learns to fool D, on new noise.
    fake = draw.augment(G(draw.noise()))
    loss = -F.logsigmoid(D(fake)).mean()  # -log D(fake), the usual non-saturating loss
    descend(loss, opt_g)
    return {"d_real": real_loss, "d_fake_0": fake_loss, "g_0": loss}  # for the curves


def reverser_step(G: Generator, R: Reverser, opt_r: Optimizer, draw: Draw) -> dict[str, Tensor]:
    """Lines 9-10: R learns to recover z from G(z) (eq. 2), without D or any real image."""
    z = draw.noise()
    with torch.no_grad():
        fake = G(z)
    similarity = F.mse_loss(R(fake), z)
    descend(similarity, opt_r)
    return {"reverser": similarity}


def train(args: Args, images: np.ndarray | None = None) -> Sampler:
    """Train on args.dataset or, if you pass them, on uint8 images of shape (N, H, W, 3)."""
    device = pick_device(args.device)
    args, data = check_and_load(args, images)
    torch.manual_seed(args.seed)
    steady = args.recipe == "steady"
    G = Generator(args.image_size, args.z_dim, args.width, args.n_lis).to(device)
    D = Discriminator(args.image_size, args.width, centred=steady, spread=args.spread).to(device)
    R = Reverser(args.image_size, args.z_dim, args.width, args.r_dropout, centred=steady).to(device)
    G.lis.requires_grad_(False)  # any modules from --init-from stay as they are
    G_ema, R_ema = averaged_copy(G), averaged_copy(R)
    opt_g, opt_d, opt_r = new_optimizer(G), new_optimizer(D), new_optimizer(R)
    speed_up([*G.lis, G.decoder, D, R], args, device)

    parts: dict = dict(generator=G, generator_ema=G_ema, generator_optimizer=opt_g)
    parts.update(discriminator=D, discriminator_optimizer=opt_d)
    parts.update(reverser=R, reverser_ema=R_ema, reverser_optimizer=opt_r)
    with open_run(args, parts, data) as run:  # it restores and saves the parts
        # Lines 1-7: the GAN.
        for step in run.steps_until(args.steps):
            lr = learning_rate(args, step)
            opt_d.param_groups[0]["lr"] = lr
            opt_g.param_groups[0]["lr"] = lr / 2 if steady else lr
            losses = gan_step(G, D, opt_g, opt_d, Draw(data, args, device, step))
            update_average(G_ema, G, args.ema, step)
            run.record(losses, lr)

        # Lines 8-11: R. It reverses the averaged G, because that one draws the pictures.
        frozen = copy.deepcopy(G_ema)
        speed_up([frozen.decoder], args, device)
        for step in run.steps_until(args.steps + args.r_steps):
            r_step = step - args.steps
            lr = (args.r_lr or args.lr) * warm_up(r_step)
            opt_r.param_groups[0]["lr"] = lr
            draw = Draw(data, args, device, step)
            torch.manual_seed(draw.rng.integers(2**32))  # for the dropout
            losses = reverser_step(frozen, R, opt_r, draw)
            update_average(R_ema, R, args.ema, r_step)
            log_repair(run, D)
            run.record(losses, lr)
    return run.sampler()


# ---- An ordinary GAN. The shapes in comments are those of 80 px and width 64. ----
# G has LIS modules only if --init-from names a G-LIS run. They are then not trained further.


class LIS(nn.Module):
    """A "learned input space" module: z -> z + a small shift. A new one is the identity."""

    def __init__(self, z_dim: int) -> None:
        super().__init__()
        # A linear layer with normalised weights, and a leaky ReLU with a learnt threshold.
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
        require(depth is None or 0 <= depth <= len(self.lis), f"G has no depth {depth}")
        stages = [z]
        for module in self.lis[:depth]:
            stages.append(module(stages[-1]))
        return stages

    def forward(self, z: Tensor, depth: int | None = None) -> Tensor:
        return self.decoder(self.move(z, depth)[-1])


class Decoder(nn.Module):
    """Noise -> images in [0, 1]."""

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
        return self.affine(self.levels(x)).sigmoid()


class Discriminator(nn.Module):
    """D: images -> one logit each, positive for "real"."""

    dtype: torch.dtype | None = None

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

    def judge_both(self, real: Tensor, fake: Tensor) -> tuple[Tensor, ...]:
        """D(real) and D(fake) in one pass, which is faster. A batch norm would need two."""
        return self(torch.cat([real, fake]), batches=2).chunk(2)


def plan_levels(size: Sequence[int], width: int) -> tuple[list[int], tuple[int, ...]]:
    """Halve the image until its longer side is under 8: the channels on the way, the size left."""
    fits = len(size) == 2 and min(size) > 0 and 8 <= max(size) <= 1024
    require(fits, "--image-size takes H [W], from 8 to 1024")
    levels = int(math.log2(max(size) / 4))
    height, length = (max(side // 2**levels, 1) * 2**levels for side in size)
    require(
        [height, length] == [*size], f"--image-size must halve evenly, as {height} {length} does"
    )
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
    """A leaky ReLU whose slope and threshold are learned, per channel."""

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.slope = nn.Parameter(torch.full((channels,), 0.25))
        self.threshold = nn.Parameter(torch.zeros(channels))

    def forward(self, x: Tensor) -> Tensor:
        per_channel = (-1,) + (1,) * (x.dim() - 2)
        slope = self.slope.clamp(0, 1).view(per_channel)
        threshold = self.threshold.view(per_channel)
        # x + (slope - 1) * min(x - threshold, 0), in the form with the cheapest backward pass
        below = F.hardtanh(x + (-threshold).to(x.dtype), -math.inf, 0)
        return ((slope - 1).to(x.dtype) * below).add_(x)


class SpatialDropout(nn.Dropout2d):
    """Its mask is drawn for all processes together, so that their number changes nothing."""

    def forward(self, x: Tensor) -> Tensor:
        mask = super().forward(x.new_ones(WORLD_SIZE * x.shape[0], x.shape[1], 1, 1))
        return x * mask[RANK::WORLD_SIZE]


def new_optimizer(net: nn.Module) -> Optimizer:
    return torch.optim.RMSprop(net.parameters(), alpha=0.9, eps=1e-6)  # `train` sets the rate


def learning_rate(args: Args, step: int) -> float:
    drop = args.lr_drop_factor if step > args.lr_drop_step else 1
    return args.lr * drop * warm_up(step)


def warm_up(step: int) -> float:
    """Not in the paper: deep weight-normalised GANs can fail in their first steps."""
    return min(step / 100, 1)


def descend(loss: Tensor, *optimizers: Optimizer) -> None:
    """One update of the optimisers' own weights, with the mean gradient of all processes."""
    groups = [group for optimizer in optimizers for group in optimizer.param_groups]
    weights = [w for group in groups for w in group["params"] if w.requires_grad]
    loss.backward(inputs=weights)
    average_over_processes([w.grad for w in weights if w.grad is not None])
    for optimizer in optimizers:
        optimizer.step()
        optimizer.zero_grad()


def averaged_copy(net: nn.Module) -> Any:
    net = copy.deepcopy(net).eval().requires_grad_(False)
    return net.to(memory_format=torch.channels_last)


def update_average(average: nn.Module, net: nn.Module, decay: float, step: int) -> None:
    """Not in the paper: average = decay * average + (1 - decay) * net."""
    decay = min(decay, step / (step + 9))  # a short run forgets its random start
    blend = torch.optim.swa_utils.get_ema_multi_avg_fn(decay)
    blend(list(average.parameters()), list(net.parameters()), None)
    for kept, current in zip(average.buffers(), net.buffers(), strict=True):
        kept.copy_(current)  # the statistics of a batch norm, should you add one


def noise_prior(rng: np.random.Generator, count: int, z_dim: int) -> np.ndarray:
    """p(z), in training and in sampling."""
    return rng.standard_normal((count, z_dim), dtype=np.float32)


class Draw:
    """A step's randomness. It follows from the seed and the step, so a run continues exactly."""

    def __init__(self, data: np.ndarray, args: Args, device: torch.device, step: int) -> None:
        self.data, self.args, self.device, self.step = data, args, device, step
        self.rng = np.random.default_rng([args.seed, 0, step])

    def noise(self) -> Tensor:
        return self.send(noise_prior(self.rng, self.args.batch_size, self.args.z_dim)).float()

    def images(self) -> Tensor:
        batch = self.data[self.rng.choice(len(self.data), self.args.batch_size, replace=False)]
        mirror = (self.rng.random(len(batch)) < 0.5) & self.args.flip
        batch[mirror] = batch[mirror, :, ::-1]
        return self.send(batch).permute(0, 3, 1, 2) / 255

    def augment(self, x: Tensor) -> Tensor:
        """Change what D sees, so that it cannot learn a small set by heart (arXiv:2006.10738)."""
        if self.args.augment != "on":
            return x
        numbers = self.rng.random((8, self.args.batch_size, 1, 1, 1), np.float32)
        uniform = self.send(numbers.swapaxes(0, 1)).swapaxes(0, 1)
        down, right, light, colour, contrast, row, column = 2 * uniform[1:] - 1
        h, w = x.shape[2:]
        i = torch.arange(h, device=x.device)[:, None] + (down * h / 8).round().long()
        j = torch.arange(w, device=x.device) + (right * w / 8).round().long()
        x = x.gather(2, i.clamp(0, h - 1).expand_as(x)).gather(3, j.clamp(0, w - 1).expand_as(x))

        # All are now shifted. With each pass over the data, 1 % more get new colours and a square.
        y = x.mean(1, keepdim=True).lerp(x, 1 + colour)
        y = y.mean((1, 2, 3), keepdim=True).lerp(y, 1 + contrast / 2) + light / 4
        square = ((2 * i / h - 1 - row).abs() < 0.5) & ((2 * j / w - 1 - column).abs() < 0.5)
        passes = self.step * self.args.batch_size / len(self.data)
        return torch.where(uniform[0] < passes / 100, y.masked_fill(square, 0.5), x)

    def send(self, batch: np.ndarray) -> Tensor:
        """This process's share of a batch, on its device."""
        share = torch.from_numpy(np.ascontiguousarray(batch[RANK::WORLD_SIZE]))
        if self.device.type == "cuda":
            return share.pin_memory().to(self.device, non_blocking=True)
        return share.to(self.device)


# ---- The run: curves, warnings and checkpoints ----

VARIANT = "r_separate"
SCRIPT = Path(globals().get("__file__", f"{VARIANT}.py")).name  # a notebook's cell has no file
STOP_SIGNALS = "SIGINT SIGTERM SIGHUP SIGQUIT SIGUSR1 SIGUSR2 SIGALRM SIGXCPU SIGBREAK".split()


@contextmanager
def open_run(args: Args, parts: dict[str, Any], data: np.ndarray) -> Iterator[Run]:
    """Lock the run's folder, start or continue the run, and turn signals into a clean stop."""
    with ExitStack() as stack:
        if RANK == 0:
            try:
                stack.enter_context(FileLock(f"{args.run_dir}/.lock", timeout=0))
            except TimeoutError:
                raise UserError(f"another training is using {args.run_dir}") from None
            except (OSError, NotImplementedError) as error:
                warn(f"cannot lock {args.run_dir} ({error}), so do not train twice in it")
        run = Run(args, parts, data)
        for number in signal.Signals:
            if number.name in STOP_SIGNALS and signal.getsignal(number) != signal.SIG_IGN:  # nohup
                with suppress(ValueError):  # only the main thread may handle signals
                    previous = signal.signal(number, run.ask_to_stop)
                    stack.callback(signal.signal, number, previous)
        if RANK == 0:
            run.begin()
            stack.enter_context(run.writer)
        yield run
        if RANK == 0:
            run.end()
    if run.step < run.last:
        raise Stopped


class Stopped(KeyboardInterrupt):
    """A signal has ended the run early, and it is saved."""


class Run:
    """All that happens around the loop. Under torchrun, only the first process writes."""

    def __init__(self, args: Args, parts: dict[str, Any], data: np.ndarray) -> None:
        self.args, self.parts, self.data = args, parts, data
        self.folder = Path(str(args.run_dir))
        self.saved = find_checkpoint(args)
        self.step, self.last = self.saved.get("step", 0), args.steps + args.r_steps
        gan = {name: part for name, part in parts.items() if not name.startswith("reverser")}
        if is_continued(self.saved) and steps_done(self.saved) == args.steps:
            restore(parts, self.saved)
        elif is_continued(self.saved):
            # R fits only one G, so it starts anew when the GAN trains on.
            restore(gan, self.saved)
            self.step = steps_done(self.saved)
        elif self.saved:
            inherit(gan, self.saved)
        require(self.step <= self.last, "--r-steps is fewer than the run has trained")
        self.progress = Progress("step", self.last, self.step)
        self.asked_to_stop = self.stopped = False
        self.losses: dict[str, list[Tensor]] = {}  # since the curves' last point
        self.logged = self.step, time.perf_counter()
        self.lasted: dict[str, int] = {}  # for how many steps each sign of trouble has shown
        self.troubles: set[str] = set()  # the signs that have lasted too long

    def begin(self) -> None:
        """Say what is about to happen, and keep whatever it would replace."""
        decoder = self.parts["generator"].decoder
        device, precision = next(decoder.parameters()).device, "bf16" if decoder.dtype else "fp32"
        say(f"{SCRIPT} on {device} in {precision}, in {self.folder} from step {self.step}")
        settings = replace(self.args, run_dir=None)
        self.settings = vars(settings)
        say(str(settings))
        if not is_continued(self.saved):
            self.save()  # from here on, --run-dir alone knows the settings
        elif self.name_changes() and self.args.keep:
            self.keep((self.folder / "checkpoint.pt").read_bytes(), self.saved["step"])
            say(f"Its state before that is kept in {self.folder / 'checkpoints'}")
        self.writer = open_curves(self.folder, purge_step=self.step + 1)
        self.writer.add_text("settings", f"    {settings}", self.step)  # indented, so no Markdown
        if len(self.data):
            picks = np.random.default_rng(0).permutation(len(self.data))
            sheet(self.data[np.resize(picks, (8, 8))]).save(self.folder / "real.png")
            say(f"It learns from {len(self.data):,} images, as in {self.folder / 'real.png'}")

    def name_changes(self) -> bool:
        """Say how this training differs from the one that it continues, and whether it does."""
        before = saved_settings(self.saved)
        changed = [name for name in before if before[name] != self.settings[name]]
        for name in changed:
            say(f"{flag(name)} changes from {before[name]} to {self.settings[name]}")
        if self.saved["script"] != SCRIPT:
            warn(f"{self.saved['script']} trained this run, and {SCRIPT} may train it differently")
        return bool(changed) or self.saved["script"] != SCRIPT

    def ask_to_stop(self, *_: object) -> None:
        self.asked_to_stop = True

    def steps_until(self, last: int) -> Iterator[int]:
        while self.step < last and not self.stopped:
            self.step += 1
            yield self.step

    def is_due(self, every: int) -> bool:
        return self.step % every == 0 or self.step in (self.args.steps, self.last)

    def sampler(self) -> Sampler:
        nets = {"generator": self.parts["generator_ema"], "reverser": self.parts["reverser_ema"]}
        if self.step <= self.args.steps:  # R has not begun to learn
            del nets["reverser"]
        return Sampler(nets, self.args)

    def record(self, losses: dict[str, Any], lr: float) -> None:
        """Take note of a finished step. Each of the losses gets a curve."""
        for name, loss in losses.items():
            self.losses.setdefault(name, []).append(torch.as_tensor(loss).detach().float())
        self.stopped = in_any_process(self.asked_to_stop)
        if self.is_due(self.args.log_every):
            self.write_curves(lr)
        if RANK > 0:
            return
        if self.is_due(self.args.sample_every):
            self.draw_progress()
        keep = self.args.keep > 0 and self.is_due(math.ceil(self.last / self.args.keep))
        if keep or self.stopped or self.is_due(self.args.save_every):
            self.save(keep)
        self.progress.show(self.step)

    def write_curves(self, lr: float) -> None:
        means = {name: torch.stack(self.losses.pop(name)).mean() for name in sorted(self.losses)}
        average_over_processes(list(means.values()))
        self.require_finite(means.values())
        if RANK > 0:
            return
        steps, seconds = self.step - self.logged[0], time.perf_counter() - self.logged[1]
        self.logged = self.step, time.perf_counter()
        gain = float(self.parts["discriminator"].state_dict().get("head.1.gain", math.nan))
        speed = steps * self.args.batch_size / seconds
        for name, value in dict(learning_rate=lr, images_per_second=speed, d_gain=gain).items():
            self.writer.add_scalar(f"charts/{name}", value, self.step)
        kinds: dict[str, list[float]] = {}  # each kind of loss, stage by stage
        for name in sorted(means, key=len):  # g_10 comes after g_9
            self.writer.add_scalar(f"losses/{name}", means[name], self.step)
            kinds.setdefault(name.rstrip("_0123456789"), []).append(means[name].item())
        self.progress.note = "  ".join(f"{kind} {kinds[kind][-1]:.2f}" for kind in sorted(kinds))
        losses = {kind: sum(values) / len(values) for kind, values in kinds.items()}
        if self.step <= self.args.steps:
            passes = self.step * self.args.batch_size / len(self.data)
            self.warn_of(signs_of_trouble(losses, gain, passes), steps)

    def warn_of(self, signs: dict[str, float], steps: int) -> None:
        self.lasted = {sign: self.lasted.get(sign, 0) + steps for sign in signs}
        troubles = {sign for sign in signs if self.lasted[sign] >= signs[sign]}
        for trouble in troubles - self.troubles:
            warn(trouble)
        self.troubles = troubles

    def draw_progress(self) -> None:
        picture = stage_sheet(self.sampler())
        (self.folder / "progress").mkdir(exist_ok=True)
        picture.save(self.folder / "progress" / f"{self.step:07d}.png")
        self.writer.add_image("pictures/progress", np.array(picture), self.step, dataformats="HWC")

    def require_finite(self, tensors: Iterable[Tensor]) -> None:
        finite = nn.utils.get_total_norm(tensors).isfinite()
        require(finite, f"NaN or inf by step {self.step}; continue with a lower --lr or --r-lr")

    def save(self, keep: bool = False) -> None:
        nets = [part for part in self.parts.values() if isinstance(part, nn.Module)]
        self.require_finite(nn.ModuleList(nets).parameters())
        checkpoint = {name: on_cpu(part.state_dict()) for name, part in self.parts.items()}
        checkpoint.update(format=FORMAT, variant=VARIANT, script=SCRIPT, step=self.step)
        checkpoint.update(args=self.settings, prior=prior_fingerprint())
        content = io.BytesIO()  # on a file, torch.save would hide a full disk behind its own error
        torch.save(checkpoint, content)
        if keep:  # first, so that a run killed in between comes to this step again
            self.keep(content.getvalue(), self.step)
        with written_whole(self.folder / "checkpoint.pt") as file:
            file.write(content.getvalue())

    def keep(self, content: bytes, step: int) -> None:
        """Store a checkpoint in a folder of its own. One that is there is never replaced."""
        path = self.folder / "checkpoints" / f"{step:07d}" / "checkpoint.pt"
        while path.exists() and path.read_bytes() != content:
            path = Path(f"{path.parent}_again", path.name)
        with written_whole(path) as file:
            file.write(content)

    def end(self) -> None:
        if self.step < self.last:
            say(f"Stopped and saved at step {self.step}. Continue with: {command(self.args)}")
            return
        write_figures(self.sampler(), self.folder)
        for trouble in self.troubles:
            warn(f"at the end, {trouble}")
        say(f"Finished at step {self.step}; raise --steps to go on. See {self.folder / 'figures'}")
        say(f"Next: {command(self.args)} --sample 64")


@torch.no_grad()
def log_repair(run: Run, D: Discriminator) -> None:
    """How real D finds images before and after the repair, and more pictures while R is young."""
    if RANK > 0:
        return
    if run.is_due(run.args.log_every) and D.head[-1].gain != 1:  # at 1, D has never learnt
        sampler = run.sampler()
        before, after = sampler(sampler.noise(range(128)))
        run.writer.add_scalar("charts/d_opinion_before", D(before).sigmoid().mean(), run.step)
        run.writer.add_scalar("charts/d_opinion_after", D(after).sigmoid().mean(), run.step)
    if run.step - run.args.steps in range(250, 2501, 250):
        run.draw_progress()


def signs_of_trouble(losses: dict[str, float], gain: float, passes: float) -> dict[str, float]:
    """The signs of a dying GAN that show now, each with the steps that it must last to count."""
    guessing, by_heart, won = 1.36, 0.5, 0.02  # limits on D's loss; pure chance is 2 log 2 = 1.386
    d_loss = losses.get("d_real", math.nan) + losses.get("d_fake", math.nan)
    signs = {}
    if d_loss > guessing:  # while D's gain stays up, it may yet recover
        steps = 1000 if gain < 0.75 else math.inf
        signs["D has long been guessing; start again with a lower --lr"] = steps
    if d_loss < by_heart and passes > 100:
        signs["D has learnt the images by heart; add --augment on, or more images"] = 500
    elif d_loss < won:
        signs["D has won outright; go back to a kept checkpoint with a lower --lr"] = 300
    return signs


def find_checkpoint(args: Args) -> dict[str, Any]:
    """The checkpoint to continue or, without its step, the one to start a new run from."""
    is_file = run_folder(args.run_dir or ".").is_file()
    require(not is_file, "--run-dir takes a folder; start from a checkpoint file with --init-from")
    found: list[dict[str, Any]] = [{}]
    if RANK == 0 and args.run_dir and is_run(args.run_dir):
        found = [read_checkpoint(args.run_dir, VARIANT)]
    elif RANK == 0 and args.init_from:
        found = [read_checkpoint(args.init_from)]
        del found[0]["step"]
    if WORLD_SIZE > 1:  # the other machines need not see the run's folder
        dist.broadcast_object_list(found, src=0, device=torch.device("cpu"))
    return found[0]


def is_continued(saved: dict[str, Any]) -> bool:
    return "step" in saved


def saved_settings(checkpoint: dict[str, Any]) -> dict[str, Any]:
    """A run's settings, less those of one command or one machine."""
    stored = tidied(checkpoint.get("args", {}))
    dropped = {"run_dir", "init_from", "sample", "invert", "quick", "device"}
    if not os.path.isdir(os.path.expanduser(stored.get("data_dir", ""))):
        dropped.add("data_dir")
    return {name: stored[name] for name in vars(Args()) if name in stored.keys() - dropped}


def inherit(parts: dict[str, Any], saved: dict[str, Any]) -> None:
    """Take another run's weights. What it lacks, such as a further LIS module, starts anew."""
    for name, net in parts.items():
        if isinstance(net, nn.Module):
            own, brought = net.state_dict(), saved.get(name, {})
            fits = all(key in own and own[key].shape == brought[key].shape for key in brought)
            if name.startswith("generator") or (brought and fits):
                restore({name: net}, saved | {name: own | brought})
            elif not name.endswith("_ema"):
                warn(f"the {name} starts anew, as the other run has none that fits")


def on_cpu(state: Any) -> Any:
    if isinstance(state, dict):
        return {key: on_cpu(value) for key, value in state.items()}
    return state.cpu() if isinstance(state, Tensor) else state


FORMAT = 3  # in format 2, D has no spread; format 1 also has no recipe, and means the paper's
KEPT = "checkpoints/[0-9]*/checkpoint.pt"


def is_run(folder: str | Path) -> bool:
    folder = run_folder(folder)
    return (folder / "checkpoint.pt").exists() or any(folder.glob(KEPT))


def run_folder(path: str | Path) -> Path:
    path = Path(path).expanduser()
    return path.parent if path.name == "checkpoint.pt" else path


def read_checkpoint(run_dir: str | Path, variant: str | None = None) -> dict[str, Any]:
    """A run's checkpoint, or a checkpoint file of any name and format, as one of today's."""
    path = run_folder(run_dir)
    if not path.is_file():
        path /= "checkpoint.pt"
    kept = max(path.parent.glob(KEPT), default=None)
    remedy = f"; the newest kept one is {kept}" if kept else ""
    require(path.is_file(), f"{run_dir} is not a run: it has no checkpoint.pt{remedy}")
    content = io.BytesIO(path.read_bytes())
    try:
        checkpoint = torch.load(content, map_location="cpu", weights_only=True)
        require(zipfile.ZipFile(content).testzip() is None, "wrong CRC")  # torch does not look
        is_newer = checkpoint["format"] > FORMAT
        script = checkpoint.setdefault("script", f"{checkpoint['variant']}.py")
        checkpoint["args"] = dict(recipe="paper", augment="off", spread=False) | checkpoint["args"]
    except Exception as error:
        raise UserError(f"{path} is damaged or not a checkpoint{remedy}") from error
    require(not is_newer, f"{path} has a newer format; update this script")
    require(variant in (None, checkpoint["variant"]), f"{script} trained this run; use --init-from")
    return checkpoint


def restore(parts: dict[str, Any], saved: dict[str, Any]) -> None:
    for name, part in parts.items():
        try:
            part.load_state_dict(saved[name])
        except (KeyError, ValueError, RuntimeError) as error:
            problem = f"the checkpoint from {saved['script']} has no {name} that fits this script"
            raise UserError(f"{problem}; use that script, or try --init-from") from error


# ---- Sampling ----


def load_averaged(checkpoint: dict[str, Any], args: Args, device: Any) -> dict[str, Any]:
    """The averaged networks that make the pictures."""
    with torch.random.fork_rng(devices=[]):  # leaves the caller's random numbers alone
        G = Generator(args.image_size, args.z_dim, args.width, args.n_lis)
        R = Reverser(args.image_size, args.z_dim, args.width, centred=args.recipe == "steady")
    restore({"generator_ema": G, "reverser_ema": R}, checkpoint)
    nets = {"generator": G, "reverser": R}
    if checkpoint["step"] <= checkpoint["args"]["steps"]:  # R has not begun to learn
        del nets["reverser"]
    return {name: net.to(device).eval().requires_grad_(False) for name, net in nets.items()}


def stage_noise(nets: dict[str, Any], z: Tensor, args: Args) -> list[Tensor]:
    """The noise vectors before and, once there is a reverser, after the repair."""
    return [z, nets["reverser"](nets["generator"](z))] if "reverser" in nets else [z]


def render(nets: dict[str, Any], z: Tensor) -> Tensor:
    return nets["generator"](z)


class Sampler:
    """A trained model as a function: z -> [images of stage 0, ..., images of stage N]."""

    def __init__(self, nets: dict[str, Any], args: Args, push: float = 1.0) -> None:
        self.nets, self.args, self.z_dim, self.push = nets, args, args.z_dim, push

    def __call__(self, z: Tensor) -> list[Tensor]:
        return [render(self.nets, moved) for moved in self.move(z)]

    def move(self, z: Tensor) -> list[Tensor]:
        """Each stage's z + push * (z' - z). The paper has a push of 1."""
        require(z.shape[1:] == (self.z_dim,), f"this run takes noise of shape (N, {self.z_dim})")
        z = z.to(next(self.nets["generator"].parameters()))
        return [z.lerp(moved, self.push) for moved in stage_noise(self.nets, z, self.args)]

    def noise(self, numbers: Iterable[int]) -> Tensor:
        """The noise behind these pictures. Each vector depends on the seed and its number alone."""
        rngs = [np.random.default_rng([self.args.seed, 1, number]) for number in numbers]
        return torch.from_numpy(np.concatenate([noise_prior(rng, 1, self.z_dim) for rng in rngs]))

    def pixels(self, z: Tensor, stage: int = -1) -> np.ndarray:
        return to_pixels(render(self.nets, self.move(z)[stage]))


def load_sampler(run_dir: str | Path, device: Any = "cpu", push: float = 1.0) -> Sampler:
    checkpoint = read_checkpoint(run_dir, VARIANT)
    args = Args(**saved_settings(checkpoint))
    return Sampler(load_averaged(checkpoint, args, device), args, push)


def prior_fingerprint(prior: Callable = noise_prior) -> list[float]:
    """A checkpoint holds it, so that another script notices if its noise is not the run's."""
    return prior(np.random.default_rng(0), 1, 32)[0].round(4).tolist()


def to_pixels(images: Tensor) -> np.ndarray:
    """(..., 3, H, W) in [0, 1] -> uint8 (..., H, W, 3)."""
    return (images * 255).round().byte().movedim(-3, -1).cpu().numpy()


def sheet(pixels: Any, labels: Sequence[str] = ()) -> Image.Image:
    """Lay out uint8 (rows, columns, H, W, 3), with a label before each row."""
    zoom = math.ceil(64 / np.shape(pixels)[3])
    tiles = np.repeat(pixels, zoom, axis=2).repeat(zoom, axis=3)
    tiles = np.pad(tiles, [(0, 0), (0, 0), (1, 1), (1, 1), (0, 0)], constant_values=255)
    picture = Image.fromarray(np.vstack([np.hstack(row) for row in tiles]))
    margin = 9 * max(map(len, labels), default=0)
    picture = ImageOps.expand(picture, (margin, 0, 0, 0), "white")
    for row, label in enumerate(labels):
        place = 4, (row + 0.5) * tiles.shape[2]
        ImageDraw.Draw(picture).text(place, label, "black", anchor="lm", font_size=14)
    return picture


def stage_sheet(sampler: Sampler) -> Image.Image:
    """A column for each of 16 noise vectors, and a row for each stage."""
    rows = [to_pixels(images) for images in sampler(sampler.noise(range(16)))]
    return sheet(rows, [f"stage {m}" for m in range(len(rows))])


def write_figures(sampler: Sampler, run_dir: Path) -> None:
    def grid(z: Tensor) -> Image.Image:  # z is (rows, columns, z_dim)
        return sheet([sampler.pixels(row) for row in z])

    folder = run_dir / "figures"
    folder.mkdir(exist_ok=True)
    z = sampler.noise(range(65))
    starts, ends = z[:8, None], z[8:16, None]
    stage_sheet(sampler).save(folder / "stages.png")
    grid(z[:64].view(8, 8, -1)).save(folder / "samples.png")
    grid((z[0] + z[1:]).view(8, 8, -1)).save(folder / "perturbations.png")
    grid(starts.lerp(ends, torch.linspace(0, 1, 10)[:, None])).save(folder / "interpolations.png")
    frames = [grid(starts.lerp(ends, t / 23).view(2, 4, -1)) for t in range(24)]
    there_and_back = frames[1:] + frames[-2:0:-1]
    frames[0].save(folder / "interpolation.gif", append_images=there_and_back, duration=80, loop=0)


def sample(args: Args, count: int) -> None:
    """Write single images, the figures, and the paper's histograms and vectors for a t-SNE."""
    require(args.run_dir, "--sample needs a --run-dir")
    run_dir = run_folder(str(args.run_dir))
    checkpoint = read_checkpoint(run_dir, VARIANT)
    check_args(args, checkpoint, run_dir / "samples")
    same_prior = checkpoint.get("prior") in (None, prior_fingerprint())
    require(same_prior, f"this run has another noise prior; sample it with {checkpoint['script']}")
    sampler = Sampler(load_averaged(checkpoint, args, pick_device(args.device)), args)
    folder = vacate(run_dir / "samples")
    folder.mkdir()
    progress = Progress("sampling", count)
    for start in range(0, count, 32):  # whole batches, so that no pixel depends on the count
        batch = sampler.pixels(sampler.noise(range(start, start + 32)))
        for number, pixels in enumerate(batch[: count - start], start):
            Image.fromarray(pixels).save(folder / f"{number:06d}.png")
            progress.show(number + 1)
    write_figures(sampler, run_dir)
    batches = [torch.stack(sampler.move(z)) for z in sampler.noise(range(1024)).split(64)]
    with open_curves(run_dir) as writer, redirect_stdout(None):  # it remarks on a second --sample
        for m, vectors in enumerate(torch.cat(batches, dim=1)):
            writer.add_embedding(vectors, global_step=checkpoint["step"], tag=f"noise_stage_{m}")
            for k, component in enumerate(vectors.T[:6]):
                writer.add_histogram(f"component_{k}/stage_{m}", component, checkpoint["step"])
    say(f"Wrote {count} images of step {checkpoint['step']} to {folder}")


def invert(args: Args, source: str) -> None:
    """Find the noise vectors of a user's pictures: R guesses, and gradient descent refines."""
    require(args.run_dir, "--invert needs a --run-dir")
    checkpoint, device = read_checkpoint(str(args.run_dir), VARIANT), pick_device(args.device)
    nets = load_averaged(checkpoint, args, device)
    require("reverser" in nets, f"{args.run_dir} has no trained reverser yet; continue the run")
    G, R = nets["generator"], nets["reverser"]
    path = Path(source).expanduser().resolve()
    require(source and path.exists(), f"--invert {source}: no such file or folder")
    pictures = read_pictures(path, args, checkpoint["args"]["crop"])
    name = path.name if path.is_dir() else path.stem
    folder = vacate(run_folder(str(args.run_dir)) / "inverted" / name)
    folder.mkdir(parents=True)
    originals = torch.from_numpy(np.array(list(pictures.values()))).permute(0, 3, 1, 2)
    vectors = []
    for start in range(0, len(originals), 16):
        images = originals[start : start + 16].to(device) / 255
        guess = R(images)
        vectors.append(refine(G, guess, images, f"from picture {start}: step"))
        rows = to_pixels(torch.stack([images, G(guess), G(vectors[-1])]))
        picture = sheet(rows, ["original", "R alone", "refined"])
        picture.save(folder / f"reconstructions_{start:06d}.png")
    np.save(folder / "vectors.npy", torch.cat(vectors).cpu().numpy())
    (folder / "names.json").write_text(json.dumps(list(pictures), indent=0))
    say(f"Wrote {len(pictures)} vectors and their reconstructions to {folder}")


def read_pictures(path: Path, args: Args, run_crop: int | None) -> dict[str, Image.Image]:
    """Unless another --crop is typed, the run's is only for pictures of about its own's size."""
    usual = 0.66  # the share of a training picture that the crop keeps; this one is CelebA's
    if run_crop and args.dataset not in PRESETS and Path(args.dataset).expanduser().exists():
        data = load_images(args.dataset, args.image_size, run_crop, args.data_dir)
        usual = read_listing(data.filename)["share"]
    pictures = {}
    for name, open_picture in list_pictures(str(path), [path], Path(tempfile.gettempdir())).items():
        try:
            pictures[name], share = prepare(open_picture(), args.image_size, args.crop)
        except Exception as error:
            raise UserError(f"--invert cannot read {name!r}: {error}") from error
        if args.crop == run_crop and not usual / 2 < share < usual * 2:
            pictures[name], _ = prepare(open_picture(), args.image_size, None)
    return pictures


def refine(G: Generator, z: Tensor, images: Tensor, label: str, steps: int = 300) -> Tensor:
    """Improve a guess z by gradient descent on the squared distance between G(z) and the images."""
    z = z.clone().requires_grad_()
    optimizer, progress = torch.optim.Adam([z]), Progress(label, steps)
    for step in range(steps):
        optimizer.param_groups[0]["lr"] = 0.1 * (1 - step / steps)
        optimizer.zero_grad()
        F.mse_loss(G(z), images, reduction="sum").backward()
        optimizer.step()
        progress.show(step + 1)
    return z.detach()


# ---- Data: decode every picture once into a file, then map that file ----

PLACES = {  # under --data-dir, where a preset may be already, besides a folder of its name
    "celeba": ["celeba/img_align_celeba", "img_align_celeba", "celeba/img_align_celeba.zip"],
    "mnist": ["MNIST/raw/train-images-idx3-ubyte"],
    "fashion-mnist": ["FashionMNIST/raw/train-images-idx3-ubyte"],
    "flowers": ["flowers-102/jpg"],
    "churches": ["church_outdoor_train"],
}
DOWNLOADS = [  # the preset, the file under --data-dir, its MD5, and its folder on the web
    ("celeba", "img_align_celeba.zip", "00d2c5bc6d35e252742224ab0c1e8fcb",
     "https://huggingface.co/datasets/Yuehao/celeba/resolve/main/"),
    ("mnist", "MNIST/raw/train-images-idx3-ubyte.gz", "f68b3c2dcbeaaa9fbdd348bbdeb94873",
     "https://ossci-datasets.s3.amazonaws.com/mnist/"),
    ("fashion-mnist", "FashionMNIST/raw/train-images-idx3-ubyte.gz",
     "8d4fb7e6c68d591d4c3dfef9ec88bf0d", "http://fashion-mnist.s3-website.eu-central-1.amazonaws.com/"),
    ("flowers", "102flowers.tgz", "52808999861908f626f3c1f4e79d11fa",
     "https://www.robots.ox.ac.uk/~vgg/data/flowers/102/"),
    ("cats", "CAT_DATASET_01.zip", "1c98d0f6931623623c1f3030ed8c582c",
     "https://archive.org/download/CAT_DATASET/"),
    ("cats", "CAT_DATASET_02.zip", "06423894f0fd5746481ae7f1149d38d2",
     "https://archive.org/download/CAT_DATASET/"),
]  # fmt: skip
READABLE = tuple(".jpg .jpeg .jfif .png .webp .avif .bmp .gif .tif .tiff .ppm .pgm".split())
UNREADABLE = tuple(".heic .heif .jxl .raw .dng .cr2 .cr3 .nef .arw .raf .orf .rw2".split())
HIDDEN = re.compile(r"(?i)(^|/)(\.[^./]|__MACOSX|@eaDir|[@#$]recycle|#snapshot|lost\+found)")
Pictures = dict[str, Callable[[], Image.Image]]  # each picture's name, and a function that opens it


def load_images(
    dataset: str, size: Sequence[int], crop: int | None = None, data_dir: str = "data"
) -> np.memmap:
    """A preset, folder, archive or array file as a mapped uint8 array of shape (N, H, W, 3)."""
    dataset = os.path.expanduser(portable(unambiguous(dataset)))
    folder = Path(portable(data_dir)).expanduser()
    require(not is_inside(folder, dataset), f"--data-dir {data_dir} lies inside the dataset")
    folder.mkdir(parents=True, exist_ok=True)
    stem = Path(dataset).stem[:40]
    with ExitStack() as stack:
        with suppress(OSError, NotImplementedError):  # a read-only folder may hold the cache
            stack.enter_context(FileLock(folder / f".{stem}.lock"))  # one process does the work
        sources = find_sources(dataset, folder)
        cache = folder / f"{stem}_{size[0]}x{size[1]}_{fingerprint(sources, crop)}.rgb"
        if not cache.exists() or not cache.with_suffix(".json").exists():
            write_cache(cache, list_pictures(dataset, sources, folder), size, crop)
    listing = read_listing(cache)
    for notice in listing["notices"]:
        warn(notice)
    shape = (len(listing["names"]), *size, 3)
    require(cache.stat().st_size == math.prod(shape), f"{cache} is damaged; delete it")
    return np.memmap(cache, np.uint8, "r", shape=shape)


def read_listing(cache: Any) -> dict[str, Any]:
    """What is known of a cache, such as its pictures' `names`. Pass load_images(...).filename."""
    return json.loads(Path(cache).with_suffix(".json").read_text())


def find_sources(dataset: str, data_dir: Path) -> list[Path]:
    """The folder or files that hold a dataset, downloaded if they are not there."""
    if dataset not in PRESETS:
        problem = f"--dataset {dataset} does not exist, and is none of {', '.join(PRESETS)}"
        require(os.path.exists(dataset), problem)
        return [Path(dataset)]
    if dataset in ("digits", "cifar10"):  # one is drawn, and torchvision fetches the other
        return []
    for name in [*PLACES.get(dataset, []), dataset]:
        place = data_dir / name
        if place.is_file() or (place.is_dir() and any(map(is_picture, walk(place)))):
            return [place]
    sources = []
    for preset, name, md5, site in DOWNLOADS:
        if preset == dataset:
            sources.append(data_dir / name)
            if not sources[-1].exists():
                download(site + Path(name).name, sources[-1], md5)
    require(sources, f"{dataset} has no download; export its pictures to {data_dir / dataset}")
    return sources


def download(url: str, path: Path, md5: str | None) -> None:
    if "celeba" in url:
        say("CelebA is for non-commercial research only. This is an unofficial copy (1.4 GB).")
    say(f"Downloading {url}")
    temporary = Path(f"{path}.partial")
    try:
        torchvision.datasets.utils.download_url(url, path.parent, temporary.name, md5)
    except Exception as error:  # the network, the disk and the checksum have their own kinds
        temporary.unlink(missing_ok=True)
        raise UserError(f"{url} failed ({error}); fetch it by hand, as {path}") from error
    temporary.replace(path)


def fingerprint(sources: list[Path], crop: int | None) -> str:
    """A name that changes with the crop, and with any picture's name, size or time."""
    digest = hashlib.sha256(repr(crop).encode())
    for source in sources:
        names = sorted(filter(is_picture, walk(source))) if source.is_dir() else []
        for path in [f"{source}/{name}" for name in names] or [str(source)]:
            with suppress(FileNotFoundError):  # a broken link is named when decoding
                stat = os.stat(path)
                digest.update(ascii((path, stat.st_size, stat.st_mtime_ns)).encode())
    return digest.hexdigest()[:16]


def is_picture(name: str) -> bool:
    return name.lower().endswith(READABLE + UNREADABLE) and not HIDDEN.search(name)


def walk(folder: Path, prefix: str = "", above: tuple[Path, ...] = ()) -> Iterator[str]:
    """The names of the files at any depth. Links are followed, but not in circles."""
    above = (*above, folder.resolve())
    for entry in list(os.scandir(folder)):
        if not os.path.isdir(entry):
            yield prefix + entry.name
        elif not HIDDEN.match(entry.name) and Path(entry).resolve() not in above:
            yield from walk(Path(entry), f"{prefix}{entry.name}/", above)


def list_files(source: Path, data_dir: Path) -> dict[str, Callable[[], bytes]]:
    """For each file in a folder or an archive, a function that reads it."""
    if source.is_dir():
        return {name: (source / name).read_bytes for name in walk(source)}
    if is_picture(source.name):
        return {source.name: source.read_bytes}
    if tarfile.is_tarfile(source):
        plain = tempfile.TemporaryFile(dir=data_dir)  # a compressed tar can only be read in order
        archive: Any = tarfile.open(source)
        archive.fileobj.seek(0)
        shutil.copyfileobj(archive.fileobj, plain)
        plain.seek(0)
        archive = tarfile.open(fileobj=plain)
        members = {member.name: member for member in archive if not member.isdir()}
        open_member = archive.extractfile
    else:
        archive = zipfile.ZipFile(source)
        members = {member.filename: member for member in archive.infolist()}
        open_member = archive.open
    one_at_a_time = threading.Lock()  # threads that share an archive can get wrong bytes

    def read(member: Any) -> bytes:
        with one_at_a_time:
            return open_member(member).read()

    return {name: partial(read, member) for name, member in members.items()}


def list_pictures(dataset: str, sources: list[Path], data_dir: Path) -> Pictures:
    if dataset == "digits":
        return {f"{i % 10}/{i}": partial(draw_digit, i) for i in range(5000)}
    try:
        array = read_array(dataset, sources, data_dir)
        if array is not None:
            return {str(i): partial(Image.fromarray, x.squeeze()) for i, x in enumerate(array)}
        files = {}
        for source in sources:
            files.update(list_files(source, data_dir))
    except Exception as error:  # zip, tar, gzip and NumPy each have their own kinds
        what = ", ".join(map(str, sources)) or dataset
        raise UserError(f"cannot read {what} as a folder, archive or array: {error}") from error
    holds_a_run = any(name.endswith("checkpoint.pt") or ".tfevents." in name for name in files)
    require(not holds_a_run, f"{dataset} holds a run, whose pictures are no data")

    def open_picture(name: str) -> Image.Image:
        require(name.lower().endswith(READABLE), "convert HEIC and raw files to JPEG or PNG")
        image = Image.open(io.BytesIO(files[name]()))
        return crop_cat_face(image, files[f"{name}.cat"]()) if dataset == "cats" else image

    names = sorted(filter(is_picture, files))
    require(names, f"{dataset} holds no pictures; unpack any archives that are inside it")
    return {name: partial(open_picture, name) for name in names}


def read_array(dataset: str, sources: list[Path], data_dir: Path) -> np.ndarray | None:
    """The pictures of a dataset that is one array, and None for any other."""
    if dataset == "cifar10":
        return torchvision.datasets.CIFAR10(data_dir, download=True).data
    path = sources[0]
    if "-idx3-ubyte" in path.name:  # MNIST's format
        content = gzip.open(path).read() if path.suffix == ".gz" else path.read_bytes()
        return np.frombuffer(content, np.uint8, offset=16).reshape(-1, 28, 28)
    if path.suffix.lower() not in (".npy", ".npz"):
        return None
    stored = np.load(path, mmap_mode="r")
    arrays = [stored] if isinstance(stored, np.ndarray) else list(stored.values())
    stacks = [a for a in arrays if a.ndim > 2 and min(a.shape[1:3]) > 4]  # no labels, and no NCHW
    stacks = [a for a in stacks if a.dtype == np.uint8 and a.shape[3:] in [(), (1,), (3,), (4,)]]
    found = ", ".join(f"{a.dtype} {a.shape}" for a in arrays)
    require(len(stacks) == 1, f"it holds {found}, not one uint8 array (N, H, W) or (N, H, W, 3)")
    if stacks[0].shape[3:] == (4,):
        warn(f"the fourth channel of {path} is taken for transparency")
    return stacks[0]


def draw_digit(index: int) -> Image.Image:
    """The offline dataset: a digit with a random stroke, tilt and shift."""
    stroke, tilt, x, y = np.random.default_rng(index).uniform((0, -15, -4, -4), (2, 15, 4, 4))
    image, font = Image.new("L", (64, 64)), ImageFont.load_default(56)
    ImageDraw.Draw(image).text((32, 32), str(index % 10), 255, font, "mm", stroke_width=stroke)
    return image.rotate(tilt, Image.Resampling.BILINEAR, translate=(x, y))


def crop_cat_face(photo: Image.Image, landmarks: bytes) -> Image.Image:
    """A square around the nine landmarks, with a margin for the chin."""
    points = np.array(landmarks.split()[1:], dtype=float).reshape(9, 2)
    side = min(1.3 * np.ptp(points, axis=0).max(), *photo.size)
    left, top = np.clip((points.min(0) + points.max(0) - side) / 2, 0, np.array(photo.size) - side)
    return photo.crop((left, top, left + side, top + side))


def upright(image: Image.Image) -> Image.Image:
    image.load()
    with suppress(Exception):  # damaged metadata is no reason to lose the pixels
        ImageOps.exif_transpose(image, in_place=True)
    return image


def prepare(image: Image.Image, size: Sequence[int], crop: int | None) -> tuple[Image.Image, float]:
    """Any picture -> upright RGB on white, cropped and resized; and the share that was kept."""
    image = upright(image)
    if image.mode.startswith(("I", "F")):  # 16-bit grey, which convert() would clip to white
        values = np.asarray(image)
        require(image.mode != "F" and np.all(values >> 16 == 0), "float or 32-bit pixels")
        image = Image.fromarray((values >> 8).astype(np.uint8))
    if image.has_transparency_data:
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    scale = min(image.height / size[0], image.width / size[1], (crop or math.inf) / max(size))
    height, width = (max(round(side * scale), 1) for side in size)
    left, top = (image.width - width) // 2, (image.height - height) // 2
    centre = image.crop((left, top, left + width, top + height)).convert("RGB")
    share = width * height / math.prod(image.size)
    return centre.resize((size[1], size[0]), Image.Resampling.BICUBIC), share


def write_cache(cache: Path, pictures: Pictures, size: Sequence[int], crop: int | None) -> None:
    """Decode on all cores and append to a file, so that memory does not grow with the dataset."""
    needed = len(pictures) * math.prod(size) * 3
    free = shutil.disk_usage(cache.parent).free or math.inf  # some mounts always say 0
    require(needed < free, f"--data-dir has no room for {needed / 1e9:.1f} GB of decoded images")
    PngImagePlugin.MAX_TEXT_CHUNK = 2**26  # by default, Pillow refuses a PNG with 1 MB of metadata

    def decode(name: str) -> Any:
        try:
            return prepare(pictures[name](), size, crop)
        except Exception as error:  # a damaged file can make a decoder raise nearly anything
            broken_link = isinstance(error, FileNotFoundError)
            disk_failed = getattr(error, "errno", None) and not broken_link
            if disk_failed or isinstance(error, MemoryError):
                raise UserError(f"the machine failed to read {name!r}: {error!r}") from error
            return error

    shares, notices, progress = {}, [], Progress("decoding", len(pictures))
    with written_whole(cache) as file, ThreadPool() as pool:
        for name, result in zip(pictures, pool.imap(decode, pictures, 16), strict=True):
            if isinstance(result, Image.UnidentifiedImageError):
                notices.append(f"skipped {name!r}: not a picture")
            elif isinstance(result, Exception):
                notices.append(f"skipped {name!r}: {result}")
            else:
                image, shares[name] = result
                file.write(image.tobytes())
            progress.show(len(shares) + len(notices))
        require(shares, f"no picture can be read; {''.join(notices[:1])}")
        if notices:
            notices.append(f"skipped {len(notices)} of {len(pictures)} files")
        share = np.median(list(shares.values()))
        if share < 0.5:
            notices.append(f"the crop keeps {share:.0%} of a typical picture; see --image-size H W")
        listing = dict(names=list(shares), share=share, notices=notices)
        cache.with_suffix(".json").write_text(json.dumps(listing))


# ---- Devices, processes and files ----

WORLD_SIZE = int(os.environ.get("WORLD_SIZE") or 1)  # set by torchrun
RANK = int(os.environ.get("RANK", 0)) if WORLD_SIZE > 1 else 0
LOCAL_RANK = int(os.environ.get("LOCAL_RANK", 0)) if WORLD_SIZE > 1 else 0


def pick_device(name: str) -> torch.device:
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "mps" if torch.mps.is_available() else "cpu"
    wrong_on_mps = name.startswith("mps") and torch.__version__ < "2.14"  # compared as versions
    require(not wrong_on_mps, "MPS computes wrongly before torch 2.14; update, or use --device cpu")
    try:
        device = torch.device(f"cuda:{LOCAL_RANK}" if name == "cuda" else name)
        torch.zeros(1, device=device).item()
    except Exception as error:  # each backend has its own kind
        reason = str(error).splitlines()[0]
        raise UserError(f"--device {name} is not available ({reason:.100})") from error
    if device.type == "cuda":
        torch.cuda.set_device(device)
    torch.backends.cudnn.benchmark = True  # shapes never change, so tuning pays
    torch.backends.cudnn.allow_tf32 = False  # or float32 convolutions keep only three digits
    return device


def speed_up(nets: list[Any], args: Args, device: torch.device) -> None:
    """Switch on the memory layout that convolutions like best, bf16 and torch.compile."""
    has_bf16 = device.type == "cpu" and torch.cpu._is_avx512_bf16_supported()
    has_bf16 |= device.type == "cuda" and torch.cuda.is_bf16_supported(including_emulation=False)
    for net in nets:
        net.to(memory_format=torch.channels_last)
        if args.precision == "bf16" or (args.precision == "auto" and has_bf16):
            net.dtype = torch.bfloat16
    if args.compile:
        try:
            torch.compile(lambda x: x + 1)(torch.zeros(2, device=device))
        except Exception as error:  # Triton or a C++ compiler is missing
            warn(f"training without --compile, which fails here: {error!r:.200}")
            return
        torch._dynamo.config.suppress_errors = True  # a network that fails runs as it is
        for net in nets:
            net.forward = torch.compile(net.forward, dynamic=False)


def average_over_processes(tensors: list[Tensor]) -> None:
    if WORLD_SIZE > 1:
        flat = torch.cat([tensor.flatten().to(tensors[0].device) for tensor in tensors])
        dist.all_reduce(flat)
        for tensor, total in zip(tensors, flat.split([t.numel() for t in tensors]), strict=True):
            tensor.copy_(total.view(tensor.shape) / WORLD_SIZE)


def in_any_process(fact: bool) -> bool:
    votes = torch.tensor(float(fact))  # on the CPU, so that asking does not wait for the GPU
    average_over_processes([votes])
    return bool(votes)


class UserError(ValueError):
    """A mistake that the user can put right. It is shown without a traceback."""


def require(condition: object, message: str) -> None:
    if not condition:
        raise UserError(message)


def say(text: str, end: str = "\n") -> None:
    if RANK > 0:
        return
    if os.isatty(1):  # cover the progress line
        text = text.ljust(shutil.get_terminal_size().columns - 1)
    try:
        print(text, end=end, flush=True)
    except OSError:  # a closed pipe or terminal must not end the work
        sys.stdout = None


def warn(text: str) -> None:
    with redirect_stdout(sys.stderr):
        say(f"warning: {text}")


class Progress:
    """A line that rewrites itself on a terminal. Elsewhere, a new line every ten seconds."""

    def __init__(self, label: str, total: int, start: int = 0) -> None:
        self.label, self.total, self.start, self.note = label, total, start, ""
        self.began = self.shown = time.monotonic()

    def show(self, done: int) -> None:
        pause, end = (0.2, "\r") if os.isatty(1) else (10, "\n")
        if time.monotonic() > self.shown + pause:
            self.shown = time.monotonic()
            seconds = (self.shown - self.began) * (self.total - done) / (done - self.start)
            line = f"{self.label} {done}/{self.total}  {timedelta(seconds=round(seconds))} left"
            say(f"{line}  {self.note}"[: shutil.get_terminal_size((200, 1)).columns - 1], end)


@contextmanager
def written_whole(path: Path) -> Iterator[BinaryIO]:
    """Write under another name, then rename: whatever happens, `path` is never half a file."""
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = Path(f"{path}.partial")
    try:
        with open(temporary, "wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        for _ in range(100):  # Windows refuses while anyone reads the old file
            with suppress(PermissionError):
                return os.replace(temporary, path)
            time.sleep(0.1)
        os.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)


def vacate(path: Path) -> Path:
    """Move away whatever has this name, so that nothing is deleted."""
    if path.exists():
        aside = path.parent / "set_aside" / f"{now()}_{path.name}"
        os.renames(path, aside)
        say(f"The earlier {path.name} is now {aside}")
    return path


def open_curves(folder: Path, purge_step: int | None = None) -> SummaryWriter:
    """TensorBoard would name its file after the computer, which is often named after its user."""
    with patch("socket.gethostname", return_value="host"):
        return SummaryWriter(folder, purge_step=purge_step)


def now() -> str:
    return datetime.now().strftime("%Y%m%d-%H%M%S-%f")[:-3]


def is_inside(path: Path, dataset: str) -> bool:
    folder = Path(dataset).expanduser().resolve()
    return dataset not in PRESETS and path.resolve().is_relative_to(folder)


FROM_PYTHON = "from-python"  # in the place of a dataset's name, if `train` got the images


def portable(path: Any) -> str:
    """An absolute path, with ~ for the home folder: it hides the user's name, and can move."""
    if path in ("", FROM_PYTHON, *PRESETS):
        return path
    path = Path(os.path.abspath(os.path.expanduser(path)))
    for home in Path.home(), Path.home().resolve():
        if path.is_relative_to(home):
            return Path("~", path.relative_to(home)).as_posix()
    return str(path)


def unambiguous(dataset: str | Path) -> str:
    """A typed name must not mean both a preset and a folder."""
    dataset = str(dataset)
    both = dataset in PRESETS and Path(dataset).is_dir()
    spellings = f"./{dataset} for the folder, or preset:{dataset}"
    require(not both, f"{dataset} is both a folder and a preset; write {spellings}")
    return dataset.removeprefix("preset:")


def spelt_out(dataset: str) -> str:
    return f"preset:{dataset}" if dataset in PRESETS else dataset


# ---- The settings and the command line ----

SMALL = dict(flip=False, z_dim=32, width=16, lr=1e-3, steps=2000, r_steps=1500, sample_every=500)
DEMO: dict[str, Any] = dict(lr=3e-3, r_lr=1e-3, steps=4200, lr_drop_step=3400, augment="on")
QUICK: dict[str, Any] = dict(z_dim=128, width=32, batch_size=16, lr=7e-4, steps=5000, r_steps=2000)
PRESETS: dict[str, dict[str, Any]] = {  # what each changes in Args
    "celeba": dict(crop=160),
    "cifar10": dict(image_size=(32,), steps=1_000_000, lr=2e-5, lr_drop_factor=1.0),
    "flowers": dict(steps=600_000, lr=2e-5, lr_drop_step=500_000, lr_drop_factor=0.5),
    "cats": dict(image_size=(64,), steps=700_000, lr=2e-5, lr_drop_factor=1.0),
    "churches": dict(steps=500_000, lr=2e-5, lr_drop_factor=1.0),
    "digits": dict(SMALL, image_size=(32,)),
    "mnist": dict(SMALL, image_size=(28,), steps=10_000),
    "fashion-mnist": dict(SMALL, image_size=(28,), steps=10_000),
}
FIXED = ("image_size", "z_dim", "width", "recipe", "spread")  # for the life of a run
GAN_ONLY = "dataset crop flip augment lr lr_drop_step lr_drop_factor".split()
LIMITS: dict[str, tuple[float, float]] = dict(r_steps=(0, 10**9), r_dropout=(0, 0.99))
LIMITS |= dict(z_dim=(1, 4096), width=(2, 512), batch_size=(1, 65_536), sample=(1, 10**6))
LIMITS |= dict(lr=(1e-30, 1e30), r_lr=(1e-30, 1e30), lr_drop_factor=(0, 1), ema=(0, 1))
LIMITS |= dict.fromkeys(["steps", "lr_drop_step", "keep", "seed"], (0, 2**32 - 1))
LIMITS |= dict.fromkeys(["crop", "log_every", "sample_every", "save_every"], (1, 10**9))


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def tidied(settings: dict[str, Any]) -> dict[str, Any]:
    """The settings, with one spelling for each value."""
    tidy = dict(settings)
    for name, value in settings.items():
        if name in ("dataset", "data_dir", "init_from") and value:
            tidy[name] = portable(value)
        elif name == "image_size":
            tidy[name] = tuple(value) * 2 if len(value) == 1 else tuple(value)
        elif isinstance(value, np.generic):  # a checkpoint holds only Python's own numbers
            tidy[name] = value.item()
    return tidy


def check_args(args: Args, saved: dict[str, Any], output: Path) -> None:
    before = saved_settings(saved)
    for name, value in vars(args).items():
        if name in LIMITS and value is not None:
            low, high = LIMITS[name]
            require(low <= value <= high, f"{flag(name)} must be from {low} to {high}, not {value}")
        if name in FIXED and value != before.get(name, value):
            added = not is_continued(saved) and name == "spread" and value
            require(added, f"{flag(name)} must stay {before[name]} for this run")
    plan_levels(args.image_size, args.width)
    require(args.dataset, "say where the pictures are with --dataset FOLDER")
    require(args.steps >= steps_done(saved), "--steps is fewer than the run has trained")
    require(args.batch_size % WORLD_SIZE == 0, f"{WORLD_SIZE} processes cannot share --batch-size")
    require(not is_inside(output, args.dataset), f"--run-dir puts {output} inside the dataset")


def steps_done(saved: dict[str, Any]) -> int:
    """The GAN's steps. The run's counter goes on through the reverser's."""
    return min(saved["step"], saved["args"]["steps"]) if is_continued(saved) else 0


def is_used(folder: Path) -> bool:
    names = "checkpoint.pt", "real.png", "progress", "figures"
    return any((folder / name).exists() for name in names)


def check_and_load(args: Args, images: Any) -> tuple[Args, np.ndarray]:
    """Check all before anything is written. Returns the complete settings and the images."""
    require(not args.quick, "quick is for the command line; write Args(**QUICK)")
    if images is not None:
        usable = isinstance(images, np.ndarray) and images.dtype == np.uint8
        require(usable and images.shape[3:] == (3,), "images must be a NumPy uint8 (N, H, W, 3)")
        args = replace(args, dataset=FROM_PYTHON, image_size=images.shape[1:3])
    new_folder = f"runs/{Path(args.dataset).stem}__{VARIANT}__{args.seed}__{now()}"
    folder = run_folder(args.run_dir or new_folder)
    args = Args(**tidied(vars(args)))
    args.run_dir = str(folder)
    saved = find_checkpoint(args)
    check_args(args, saved, folder)
    is_kept = folder.resolve().parent.name == "checkpoints" and is_used(folder / "../..")
    require(not is_kept, f"{folder} is a kept checkpoint; train from it with --init-from")
    is_free = is_continued(saved) or not is_used(folder)
    require(is_free, f"{folder} has files that a run would replace; name another --run-dir")
    if saved and steps_done(saved) == args.steps:
        return args, np.empty((0, *args.image_size, 3), np.uint8)  # the GAN needs no more images

    if images is None:
        require(args.dataset != FROM_PYTHON, "the run's images had no path; give --dataset")
        images = load_images(spelt_out(args.dataset), args.image_size, args.crop, args.data_dir)
    require(len(images) >= args.batch_size, f"{len(images)} images are fewer than --batch-size")
    some = images[:: math.ceil(len(images) / 100)]
    blank = (np.ptp(some, axis=(1, 2)).max(1) <= 4) | (some.max((1, 2, 3)) < 16)
    causes = "transparency becomes white, and 12-bit data in 16-bit files nearly black"
    require(blank.mean() < 0.9, f"the pictures are blank once prepared; {causes}")
    if args.augment == "auto":
        few = args.dataset not in PRESETS and len(images) < 10_000 and args.recipe == "steady"
        args.augment = "on" if few else "off"
    return args, images


def parse_args(argv: Sequence[str]) -> Args:
    """Typed flags beat a saved run's settings, and those beat a preset's."""
    words = [word for word in argv if word not in ("-h", "--help")]
    parsed = tyro.cli(Args, args=words)
    flags = {word.split("=")[0].replace("_", "-").replace("--no-", "--") for word in words}
    typed = tidied({name: value for name, value in vars(parsed).items() if flag(name) in flags})
    saved = find_checkpoint(parsed)
    settings = saved_settings(saved)
    if "dataset" in typed and typed["dataset"] != settings.get("dataset"):
        typed["dataset"] = portable(unambiguous(parsed.dataset))
    unused = typed.keys() & unused_flags(Args(**settings | typed), saved)
    used = {name: value for name, value in typed.items() if name not in unused}

    dataset = Args(**settings | used).dataset
    if not is_continued(saved) and dataset != settings.get("dataset"):
        outdated = ["augment", "crop", "flip"] if dataset in PRESETS else ["augment"]
        settings = {name: value for name, value in settings.items() if name not in outdated}
    preset = PRESETS.get(dataset, {})
    if dataset == "digits" and parsed.recipe == "steady" and not saved:
        preset = preset | DEMO
    if parsed.quick and "width" not in preset:
        preset = dict(image_size=(64, 64)) | preset | QUICK
    defaults = Args(**tidied(preset) | settings)
    tyro.cli(Args, args=argv, default=defaults)  # --help has waited until the defaults are known

    for name in sorted(unused):
        if typed[name] != getattr(defaults, name):
            warn(f"{flag(name)} has no effect in this command")
    used.pop("quick", None)  # its settings are in the defaults
    return replace(defaults, **used)


def unused_flags(args: Args, saved: dict[str, Any]) -> set[str]:
    if args.sample or args.invert is not None:
        used = {"run_dir", "device", "sample", "invert"}
        used |= {"seed"} if args.sample else set()
        used |= {"crop", "data_dir"} if args.invert else set()
        return vars(args).keys() - used
    unused = set(GAN_ONLY) if saved and steps_done(saved) == args.steps else set()
    if is_continued(saved):
        unused.add("init_from")
    if saved or "width" in PRESETS.get(args.dataset, {}):
        unused.add("quick")
    if args.batch_size == WORLD_SIZE:  # one image has no spread
        unused.add("spread")
    if args.r_lr is None:  # R then learns at --lr
        unused.discard("lr")
    return unused


def command(args: Args) -> str:
    """The command that opens this run again, quoted for the user's shell."""
    words = ["python" if shutil.which("python") == sys.executable else sys.executable]
    if WORLD_SIZE > 1:
        words = ["torchrun", "--nproc-per-node", os.environ.get("LOCAL_WORLD_SIZE", "1")]
    words += [sys.argv[0]] if __name__ == "__main__" else ["-m", __name__]
    words += ["--run-dir", str(args.run_dir)]
    if args.device != "auto":
        words += ["--device", args.device]
    return subprocess.list2cmdline(words) if sys.platform == "win32" else shlex.join(words)


def report_unless_disk(failure: Any) -> None:
    """TensorBoard's thread hands a full disk on to the main thread, and once is enough."""
    if not issubclass(failure.exc_type, OSError):
        threading.__excepthook__(failure)


@contextmanager
def plain_errors() -> Iterator[None]:
    """End on a user's mistake, a full disk or a lack of memory with one line and no traceback."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name that it cannot show is no error
    threading.excepthook = report_unless_disk
    try:
        yield
    except (UserError, OSError) as error:
        sys.exit(f"error: {error}")
    except RuntimeError as error:
        if not re.search("(out of|allocate|not enough) memory", str(error)):
            raise
        sys.exit("error: the device is out of memory; lower --batch-size")
    except KeyboardInterrupt:
        sys.exit(130)


def main(argv: Sequence[str] | None = None) -> None:
    with plain_errors(), suppress(Stopped):
        if WORLD_SIZE > 1:  # a machine may wait long for another to decode its images
            has_nccl = torch.cuda.is_available() and dist.is_nccl_available()
            backend = "cpu:gloo,cuda:nccl" if has_nccl else "gloo"
            dist.init_process_group(backend, timeout=timedelta(days=1))
        args = parse_args(sys.argv[1:] if argv is None else argv)
        if args.sample is None and args.invert is None:
            train(args)
        if args.sample is not None and RANK == 0:
            sample(args, args.sample)
        if args.invert is not None and RANK == 0:
            invert(args, args.invert)
    if WORLD_SIZE > 1:  # not after an error: NCCL would wait for the others, and hide it
        dist.destroy_process_group()


if __name__ == "__main__":
    main()
