# /// script
# requires-python = ">=3.11.4"
# dependencies = ["torch>=2.9.1", "torch>=2.14; sys_platform == 'darwin'", "torchvision>=0.24.1",
#                 "tyro>=1.0", "tensorboard>=2.21", "numpy>=2.0", "pillow>=11.3"]
# ///
"""R-iterative: a reverser R, trained with the GAN, improves an image's noise, again and again.

    z --> G --> image 0 --> R --> z1 --> G --> image 1 --> R --> z2 --> G --> image 2 ...
    |_____________________________|______________________________|
         each is held close to z by a mean squared error; D judges the images

R learns both to recover the first z and to fool D, so a trip keeps the picture and mends it.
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
import signal
import sys
import tarfile
import time
import zipfile
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from enum import Enum, EnumType
from itertools import pairwise
from multiprocessing.pool import ThreadPool
from pathlib import Path
from tempfile import TemporaryDirectory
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
from torch.optim import Optimizer
from torch.utils.tensorboard import SummaryWriter

VARIANT = "r_iterative"


@dataclass
class Args:
    """Train R-iterative, or sample. A preset (below) or a saved run changes the defaults."""

    n_iterations: int = 3  # trips through R and G after the first image
    lambda_r: float = 0.9  # on trip t, staying near z weighs lambda_r^t, and fooling D the rest
    steps: int = 130_000  # raise it to extend a finished run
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
    precision: Literal["auto", "fp32", "bf16"] = "auto"  # auto is bf16 where the hardware has it
    compile: bool = False  # train with torch.compile

    run_dir: str | None = None  # continued if it holds a checkpoint; None is a new one in runs/
    init_from: str | None = None  # start a new run from this run's weights and settings
    sample: int | None = None  # do not train: write the run's figures and this many images
    log_every: int = 100  # steps between points on the curves
    sample_every: int = 1000  # steps between progress pictures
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
    draw: Draw,
    args: Args,
) -> dict[str, Tensor]:
    """One batch of the paper's Algorithm 2. `draw` supplies noise, real images and coin flips."""
    z = draw.noise()
    previous = None
    started = False
    losses = {}  # for the curves
    for t in range(1 + args.n_iterations):
        # Lines 3-9: fresh noise at first, then R's reading of the previous images.
        z_t = z if previous is None else R(previous)

        # Plainly, fake = G(z_t), and in passes of their own G descends `adversarial` and R descends
        #     lambda_r^t * similarity + (1 - lambda_r^t) * adversarial.
        # With that last factor put on the gradient between G and R, one pass serves both.
        fake = G(scale_gradient(z_t, 1 - args.lambda_r**t))
        previous = fake.detach()  # line 24

        # Lines 10-15: training starts at a random trip, and then goes on to the last.
        started = started or draw.coin((1 + t) / (1 + args.n_iterations))
        if not started:
            continue

        # Lines 16-17: D learns to tell real images from fakes (eq. 1).
        real = draw.augment(draw.images())  # augment does nothing in the paper's experiments
        real_logits, fake_logits = D.judge_both(real, draw.augment(fake.detach()))
        real_loss = -F.logsigmoid(real_logits).mean()  # -log D(real)
        fake_loss = -F.logsigmoid(-fake_logits).mean()  # -log(1 - D(fake))
        descend(real_loss + fake_loss, opt_d)
        losses[f"d_real_{t}"], losses[f"d_fake_{t}"] = real_loss, fake_loss

        # Line 19: G learns to fool D. Line 18 is left out: z stays the first noise.
        adversarial = -F.logsigmoid(D(draw.augment(fake))).mean()  # -log D(fake)
        losses[f"g_{t}"] = adversarial
        if t == 0:
            descend(adversarial, opt_g)
        else:
            # Lines 20-21: R learns too; its factor 1 - lambda_r^t is in scale_gradient above.
            # The paper has lambda_r^(1 + t), but the author's program has lambda_r^t. The
            # listing has half a sum of squares, where eq. 2 has this mean.
            similarity = F.mse_loss(z_t, z)
            descend(args.lambda_r**t * similarity + adversarial, opt_g, opt_r)
            losses[f"similarity_{t}"] = similarity
    return losses


def scale_gradient(x: Tensor, factor: float) -> Tensor:
    """Forward, this is x. Backward, x's gradient is factor times the result's."""
    return x.detach() + factor * (x - x.detach())


@torch.random.fork_rng(devices=[])  # leaves the caller's random numbers alone
def train(args: Args, images: ArrayLike | None = None) -> Sampler:
    """Train on args.dataset or, if you pass them, on uint8 images of shape (N, H, W, 3)."""
    require(0 <= args.n_iterations <= 64, "--n-iterations must be from 0 to 64")
    require(args.lambda_r <= 1, "--lambda-r must be at most 1")
    device = pick_device(args.device)
    args = complete(args, images)
    torch.default_generator.manual_seed(args.seed)
    steady = args.recipe == "steady"
    G = Generator(args.image_size, args.z_dim, args.width, args.n_lis).to(device)
    D = Discriminator(args.image_size, args.width, centred=steady, spread=args.spread).to(device)
    R = Reverser(args.image_size, args.z_dim, args.width, centred=steady).to(device)
    G.lis.requires_grad_(False)  # any modules from --init-from stay as they are
    G_ema = copy.deepcopy(G).eval().requires_grad_(False).to(memory_format=torch.channels_last)
    R_ema = copy.deepcopy(R).eval().requires_grad_(False).to(memory_format=torch.channels_last)
    opt_g, opt_d, opt_r = new_optimizer(G), new_optimizer(D), new_optimizer(R)
    speed_up([G.decoder, D, R], args, device)  # channels_last, bf16 autocast and --compile

    # A checkpoint holds the parts. Add to them any network or optimiser of your own.
    parts: Parts = dict(generator=G, generator_ema=G_ema, generator_optimizer=opt_g)
    parts.update(discriminator=D, discriminator_optimizer=opt_d)
    parts.update(reverser=R, reverser_ema=R_ema, reverser_optimizer=opt_r)
    data = load_data(args, images)
    done = restore(parts, find_checkpoint(args), args, args.steps)

    folder = Path(str(args.run_dir))
    sampler = Sampler({"generator": G_ema, "reverser": R_ema}, args)
    history, diagnoses = defaultdict(list), deque[str](maxlen=10)
    with open_run(parts, args, data, done) as writer, held_signals() as signals:
        for step in progress(range(done + 1, args.steps + 1), "training"):
            lr = learning_rate(args, step)
            opt_d.param_groups[0]["lr"] = lr
            opt_r.param_groups[0]["lr"] = lr
            opt_g.param_groups[0]["lr"] = lr / 2 if steady else lr
            losses = train_step(G, D, R, opt_g, opt_d, opt_r, Draw(data, args, device, step), args)
            update_average(G_ema, G, args.ema, step)
            update_average(R_ema, R, args.ema, step)

            last, stop = step == args.steps, in_any_process(bool(signals))
            if args.keep and (last or step % math.ceil(args.steps / args.keep) == 0):
                save(parts, args, step, kept=True)
            if last or stop or step % args.save_every == 0:
                save(parts, args, step)
            if stop and not last:
                raise KeyboardInterrupt(f"saved at step {step}; continue with --run-dir {folder}")
            if RANK > 0:  # under torchrun, only the first process writes
                continue

            for name, loss in losses.items():
                history[name].append(torch.as_tensor(loss).detach().float())
            if last or step % args.log_every == 0:  # only now do we wait for the GPU
                means = {k: torch.stack(history.pop(k)).mean().item() for k in sorted(history)}
                for name, mean in means.items():
                    writer.add_scalar(f"losses/{name}", mean, step)
                writer.add_scalar("charts/learning_rate", lr, step)
                gain = float(D.state_dict().get("head.1.gain", math.nan))  # your D may have none
                writer.add_scalar("charts/d_gain", gain, step)
                means = over_stages(means)
                say(f"step {step}/{args.steps}", *(f" {k} {v:.2f}" for k, v in means.items()))
                passes = step * args.batch_size / len(data)
                diagnoses.append(diagnose(means, gain, passes, step))
                if diagnoses[-1] and (last or diagnoses.count(diagnoses[-1]) == 10):  # it lasts
                    warn(diagnoses[-1])

            if last or step % args.sample_every == 0:
                picture = stage_sheet(sampler)
                picture.save(folder / "progress" / f"{step:07d}.png")
                writer.add_image("pictures/progress", np.array(picture), step, dataformats="HWC")
            if last:
                write_figures(sampler, folder)
    return sampler


def load_averaged(checkpoint: Checkpoint, args: Args, device: torch.device | str) -> Nets:
    """The averaged networks that make the pictures."""
    with torch.random.fork_rng(devices=[]):
        G = Generator(args.image_size, args.z_dim, args.width, args.n_lis)
        R = Reverser(args.image_size, args.z_dim, args.width, centred=args.recipe == "steady")
    load_parts({"generator_ema": G, "reverser_ema": R}, checkpoint)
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
    """D: images -> one logit each, positive for "real".

    A D of your own also needs `judge_both`. Its maps are channels_last, so flatten them with
    `flatten` or `reshape`, and not with `view`.
    """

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
        x = self.levels(x.to(memory_format=torch.channels_last)).to(images.dtype)
        logits = self.head(x).view(batches, -1)
        if self.spread is not None:  # not in the paper: Salimans et al. 2016, Karras et al. 2018
            # A batch of fakes is of one stage, so each stage must vary as much as real images do.
            deviation = (x.unflatten(0, logits.shape).var(1, correction=0) + 1e-6).sqrt()
            weight = self.spread / self.spread.numel() ** 0.5
            logits = logits + (weight * deviation).sum((1, 2, 3))[:, None]
        return logits.flatten()

    def judge_both(self, real: Tensor, fake: Tensor) -> tuple[Tensor, ...]:
        """D(real) and D(fake) in one pass. With a batch norm, return self(real), self(fake)."""
        return self(torch.cat([real, fake]), batches=2).chunk(2)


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
        # x + (slope - 1) * min(x - threshold, 0), in the form with the cheapest backward pass
        below = F.hardtanh(x + (-threshold).to(x.dtype), -math.inf, 0)
        return ((slope - 1).to(x.dtype) * below).add_(x)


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
        self.rng = np.random.default_rng([args.seed, 0, step])  # use it in your own edits too

    def coin(self, probability: float) -> bool:
        return self.rng.random() < probability

    def noise(self) -> Tensor:
        z = noise_prior(self.rng, self.args.batch_size, self.args.z_dim)
        return send(z, self.device).float()

    def images(self) -> Tensor:
        batch = self.data[self.rng.choice(len(self.data), self.args.batch_size, replace=False)]
        mirror = (self.rng.random(len(batch)) < 0.5) & self.args.flip
        batch[mirror] = batch[mirror, :, ::-1]
        return send(batch, self.device).permute(0, 3, 1, 2) / 255

    def augment(self, x: Tensor) -> Tensor:
        """Change what D sees, so that it cannot learn a small set by heart (arXiv:2006.10738)."""
        if self.args.augment != "on":
            return x
        numbers = self.rng.random((8, self.args.batch_size), np.float32)  # eight for each image
        uniform = send(numbers.T, self.device).T.reshape(8, -1, 1, 1, 1)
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

        # With each pass over the data, 1 % more of the images are replaced by that copy.
        passes = self.step * self.args.batch_size / len(self.data)
        return torch.where(uniform[0] < passes / 100, y, x)


def diagnose(losses: dict[str, float], gain: float, passes: float, step: int) -> str:
    """What seems to be wrong with the GAN, if anything."""
    guessing, by_heart, won = 1.36, 0.5, 0.02  # limits on D's loss; pure chance is 2 log 2 = 1.386
    d_loss = losses.get("d_real", math.nan) + losses.get("d_fake", math.nan)
    constant_guess = losses.get("similarity", 0) > 0.99  # a new R does no better, so it gets time
    if constant_guess and (gain < 0.75 or step > 5000):
        return "the similarity suggests a collapse; go back with a lower --lr"
    if d_loss > guessing and gain < 0.75:
        return "D has long been guessing; start again with a lower --lr"
    if d_loss < by_heart and passes > 100:
        return "D has learnt the images by heart; add --augment on, or more images"
    return "D has won outright; go back with a lower --lr" if d_loss < won else ""


def inherit(other: Checkpoint, dataset: str) -> Checkpoint:
    """What --init-from takes from another run: all but the settings that suit other pictures."""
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

Parts = dict[str, nn.Module | Optimizer]
Nets = dict[str, Any]  # a Generator and, in the R variants, a Reverser
Checkpoint = dict[str, Any]  # the parts' states, the step and the settings

FORMAT = 3  # in format 2, D has no spread; format 1 also has no recipe, and means the paper's
SCRIPT = Path(globals().get("__file__", f"{VARIANT}.py")).name  # a notebook's cell has no file
STOP_SIGNALS = "SIGINT SIGTERM SIGHUP SIGQUIT SIGUSR1 SIGUSR2 SIGALRM SIGXCPU SIGBREAK".split()


@contextmanager
def open_run(parts: Parts, args: Args, data: np.ndarray, done: int) -> Iterator[Any]:
    """Lock the run's folder, show what is about to be learnt, and open the curves."""
    if RANK > 0:
        yield None
        return
    folder = Path(str(args.run_dir))
    with FileLock(folder / ".lock", timeout=0):  # one training at a time
        say(f"{args}\n{folder} is at step {done}, on {pick_device(args.device)}")
        if done == 0:
            save(parts, args, 0)  # from here on, --run-dir alone knows the settings
        if len(data):
            picks = np.random.default_rng(0).permutation(len(data))
            sheet(data[np.resize(picks, (8, 8))]).save(folder / "real.png")
            say(f"It learns from {len(data):,} images of {args.dataset}, as in its real.png")
        (folder / "progress").mkdir(exist_ok=True)
        with patch("socket.gethostname", return_value="host"):  # or the file's name has yours
            writer = SummaryWriter(folder, purge_step=done + 1)
        with writer:
            writer.add_text("settings", f"    {stored(vars(args))}", done)
            yield writer


@contextmanager
def held_signals() -> Iterator[list[int]]:
    """Ctrl-C, a scheduler or a closed terminal only adds to a list, so that the step can end."""
    signals: list[int] = []
    previous = {}
    for number in signal.Signals:
        if number.name in STOP_SIGNALS and signal.getsignal(number) != signal.SIG_IGN:  # nohup
            with suppress(ValueError):  # only the main thread may handle signals
                previous[number] = signal.signal(number, lambda number, _: signals.append(number))
    try:
        yield signals
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


def over_stages(losses: dict[str, float]) -> dict[str, float]:
    """Such as g, the mean of g_0, g_1, ..."""
    kinds = defaultdict(list)
    for name, loss in losses.items():
        kinds[name.rstrip("_0123456789")].append(loss)
    return {kind: sum(values) / len(values) for kind, values in kinds.items()}


def save(parts: Parts, args: Args, step: int, kept: bool = False) -> None:
    nets = nn.ModuleList(part for part in parts.values() if isinstance(part, nn.Module))
    finite = nn.utils.get_total_norm(nets.parameters()).isfinite()
    require(finite, f"NaN or inf by step {step}; continue the run with a lower rate")
    if RANK > 0:
        return
    checkpoint = {name: plain(part.state_dict()) for name, part in parts.items()}
    checkpoint.update(format=FORMAT, variant=VARIANT, script=SCRIPT, step=step)
    checkpoint.update(args=stored(vars(args)), prior=prior_fingerprint())
    folder = Path(str(args.run_dir))
    if kept:
        folder = set_aside(folder, f"checkpoints/{step:07d}")
    with written_whole(folder / "checkpoint.pt") as file:
        torch.save(checkpoint, file)


def plain(value: Any) -> Any:
    """What any machine can load safely: tensors on the CPU, and Python's own numbers and text."""
    match value:
        case dict():
            return {key: plain(item) for key, item in value.items()}
        case tuple() | list():
            return type(value)(map(plain, value))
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
    script = checkpoint["script"]
    require(variant in (None, checkpoint["variant"]), f"{script} trained this run; use --init-from")
    if variant and script != SCRIPT:
        warn(f"{script} trained this run, and {SCRIPT} may differ from it")
    earlier_formats = dict(recipe="paper", augment="off", spread=False)
    return checkpoint | dict(args=stored(earlier_formats | checkpoint["args"]))


def find_checkpoint(args: Args) -> Checkpoint:
    """Where training starts: the run's own checkpoint, that of --init-from at step 0, or none."""
    found: list[Checkpoint] = [dict(step=0, args={})]
    if RANK == 0 and args.run_dir and expanded(args.run_dir, "checkpoint.pt").exists():
        found = [read_checkpoint(args.run_dir, VARIANT)]
    elif RANK == 0 and args.init_from:
        found = [inherit(read_checkpoint(args.init_from), portable(args.dataset)) | dict(step=0)]
    if WORLD_SIZE > 1:  # the other machines need not see the run's folder
        dist.broadcast_object_list(found, src=0, device=torch.device("cpu"))
    return found[0]


def restore(parts: Parts, saved: Checkpoint, args: Args, last_step: int) -> int:
    """Load the parts, and return the steps that are done."""
    done, before, now = saved["step"], saved["args"], stored(vars(args))
    changed = [name for name in saved_settings(saved) if before[name] != now[name]]
    require("recipe" not in changed, "--recipe must stay that of the saved weights")
    require(done <= last_step, f"the run is at step {done} already; ask for more steps")
    if done > 0 and changed:
        require(done < last_step, f"the run has finished, so {changed} cannot change")
        say(f"From step {done} on, these settings change: {changed}")

    if done == 0:  # the optimisers start anew, as does what is lacking, such as a further module
        parts = {name: part for name, part in parts.items() if isinstance(part, nn.Module)}
        saved = {name: net.state_dict() | saved.get(name, {}) for name, net in parts.items()}
    load_parts(parts, saved)
    return done


def load_parts(parts: Parts, saved: Checkpoint) -> None:
    for name, part in parts.items():
        try:
            part.load_state_dict(saved[name])
        except (KeyError, ValueError, RuntimeError) as error:
            raise UserError(f"the run has no {name} that fits these flags and {SCRIPT}") from error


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

    def noise(self, numbers: Iterable[int]) -> Tensor:
        """The noise behind these pictures. Each vector depends on the seed and its number alone."""
        rngs = [np.random.default_rng([self.args.seed, 1, number]) for number in numbers]
        return torch.from_numpy(np.concatenate([noise_prior(rng, 1, self.z_dim) for rng in rngs]))

    def pixels(self, z: Tensor, stage: int = -1) -> np.ndarray:
        """One stage as uint8 (N, H, W, 3)."""
        images = render(self.nets, self.move(z)[stage])
        return (images * 255).round().byte().movedim(1, -1).cpu().numpy()


def load_sampler(
    run_dir: str | Path, device: torch.device | str = "cpu", push: float = 1.0
) -> Sampler:
    checkpoint = read_checkpoint(run_dir, VARIANT)
    same_prior = checkpoint.get("prior") in (None, prior_fingerprint())
    require(same_prior, f"this run has another noise prior; use its own {checkpoint['script']}")
    args = Args(**saved_settings(checkpoint))
    return Sampler(load_averaged(checkpoint, args, device), args, push)


def prior_fingerprint() -> list[float]:
    return noise_prior(np.random.default_rng(0), 1, 32)[0].round(4).tolist()


def stage_sheet(sampler: Sampler) -> Image.Image:
    """A column for each of 16 noise vectors, and a row for each stage, from stage 0 down."""
    z = sampler.noise(range(16))
    return sheet([sampler.pixels(z, stage) for stage in range(len(sampler.move(z)))])


def write_figures(sampler: Sampler, run_dir: Path) -> None:
    def grid(z: Tensor) -> Image.Image:  # z is (rows, columns, z_dim)
        return sheet([sampler.pixels(row) for row in z])

    folder, z = set_aside(run_dir, "figures"), sampler.noise(range(65)).float()
    folder.mkdir()
    stage_sheet(sampler).save(folder / "stages.png")
    grid(z[:64].view(8, 8, -1)).save(folder / "samples.png")
    grid((z[0] + z[1:]).view(8, 8, -1)).save(folder / "perturbations.png")
    shares = torch.linspace(0, 1, 10)[:, None]
    grid(z[:8, None].lerp(z[8:16, None], shares)).save(folder / "interpolations.png")
    say(f"See the pictures in {folder}")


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


def stored(settings: dict[str, Any]) -> dict[str, Any]:
    """The settings as a run holds them: plain values, and paths without your name."""
    paths = {name: portable(settings.get(name)) for name in ("dataset", "data_dir", "init_from")}
    return plain(settings | paths | dict(run_dir=None))


def saved_settings(checkpoint: Checkpoint) -> dict[str, Any]:
    """A run's settings, less those of one command or one machine."""
    settings = checkpoint["args"]
    names = TYPES.keys() - {"run_dir", "init_from", "sample", "quick", "device", "compile"}
    if not settings.get("data_dir") or not os.path.isdir(expanded(settings["data_dir"])):
        names.remove("data_dir")
    return {name: with_type(settings[name], TYPES[name]) for name in settings if name in names}


def with_type(value: Any, annotation: Any) -> Any:
    """Undo `plain` for a flag of your own that holds a Path or an Enum."""
    if isinstance(value, tuple | list):
        return type(value)(with_type(item, annotation) for item in value)
    for kind in annotation, *get_args(annotation):
        if value is not None and kind is Path:
            return expanded(value)
        if value is not None and isinstance(kind, EnumType):
            return kind(value)
    return value


def complete(args: Args, images: ArrayLike | None) -> Args:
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
    require(args.dataset, "say where the pictures are, with --dataset FOLDER")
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
    some = data[:: math.ceil(len(data) / 100)]
    flat, dark = np.ptp(some, axis=(1, 2)).max(1) <= 4, some.max((1, 2, 3)) < 16
    require(np.mean(flat | dark) < 0.9, "the pictures are blank in 8 bits on a white ground")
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
    defaults = replace(preset(dataset, typed.quick), **saved)
    return replace(tyro.cli(Args, args=argv, default=defaults), quick=False)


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
    try:
        device = torch.zeros(1, device=f"cuda:{LOCAL_RANK}" if name == "cuda" else name).device
    except Exception as error:  # each backend has its own kind
        raise UserError(f"--device {name} is not available: {error}") from error
    if device.type == "cuda":
        torch.cuda.set_device(device)
    torch.backends.cudnn.benchmark = True  # shapes never change, so tuning pays
    torch.backends.cudnn.allow_tf32 = False  # or float32 convolutions keep only three digits
    return device


def speed_up(nets: list[Any], args: Args, device: torch.device) -> None:
    """Switch on the memory layout that convolutions like best, bf16 and torch.compile."""

    def in_bf16(forward: Callable) -> Callable:
        forward = torch.autocast(device.type, torch.bfloat16)(forward)
        return lambda *inputs, **options: forward(*inputs, **options).float()

    has_bf16 = device.type == "cpu" and torch.cpu._is_avx512_bf16_supported()
    has_bf16 |= device.type == "cuda" and torch.cuda.is_bf16_supported(including_emulation=False)
    for net in nets:
        net.to(memory_format=torch.channels_last)
        if args.precision == "bf16" or (args.precision == "auto" and has_bf16):
            net.forward = in_bf16(net.forward)
        if args.compile:
            net.compile(dynamic=False)


def send(batch: np.ndarray, device: torch.device) -> Tensor:
    """This process's share of a batch, on its device. A GPU need not be waited for."""
    share = torch.from_numpy(np.ascontiguousarray(batch[RANK::WORLD_SIZE]))
    if device.type == "cuda":
        return share.pin_memory().to(device, non_blocking=True)
    return share.to(device)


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


# ---- Data: decode every picture once into a file, then map that file ----

PLACES = {  # under --data-dir, where a preset may be already, besides a folder of its name
    "celeba": ["celeba/img_align_celeba", "img_align_celeba", "celeba/img_align_celeba.zip"],
    "flowers": ["flowers-102/jpg"],
    "churches": ["church_outdoor_train"],
}
CELEBA = "https://huggingface.co/datasets/Yuehao/celeba/resolve/main"  # unofficial; research only
FLOWERS = "https://www.robots.ox.ac.uk/~vgg/data/flowers/102"
CATS = "https://archive.org/download/CAT_DATASET"
DOWNLOADS = [  # the preset, the address and its MD5
    ("celeba", f"{CELEBA}/img_align_celeba.zip", "00d2c5bc6d35e252742224ab0c1e8fcb"),
    ("flowers", f"{FLOWERS}/102flowers.tgz", "52808999861908f626f3c1f4e79d11fa"),
    ("cats", f"{CATS}/CAT_DATASET_01.zip", "1c98d0f6931623623c1f3030ed8c582c"),
    ("cats", f"{CATS}/CAT_DATASET_02.zip", "06423894f0fd5746481ae7f1149d38d2"),
]
IN_TORCHVISION = {"cifar10": "CIFAR10", "mnist": "MNIST", "fashion-mnist": "FashionMNIST"}
PICTURE = re.compile(r"(?i)\.(jpe?g|jfif|png|webp|avif|bmp|gif|tiff?|p[pg]m|hei[cf]|jxl)$")
CONVERT = "for floats (N, C, H, W) in [0, 1], use (x * 255).round().byte().permute(0, 2, 3, 1)"
HIDDEN = re.compile(r"(?i)\.|__MACOSX|@eaDir|[@#$]recycle|#snapshot|lost\+found")


def load_images(
    dataset: str | Path, size: Sequence[int], crop: int | None = None, data_dir: str | Path = "data"
) -> np.ndarray:
    """A preset, folder, archive or array file as a mapped uint8 array of shape (N, H, W, 3)."""
    both = str(dataset) in PRESETS and os.path.isdir(dataset)
    require(not both, f"write ./{dataset} for the folder, or preset:{dataset} for the preset")
    name, size, folder = portable(dataset), as_pair(size), expanded(data_dir)
    inside = name not in PRESETS and folder.resolve().is_relative_to(expanded(name).resolve())
    require(not inside, "--data-dir lies inside the dataset, whose pictures it would join")
    stem = Path(name).stem[:40]
    with FileLock(folder / f".{stem}.lock"):  # one process does the work
        sources = find_sources(name, folder)
        cache = folder / f"{stem}_{size[0]}x{size[1]}_{fingerprint(sources, crop)}.rgb"
        if not cache.exists():
            with TemporaryDirectory(dir=folder) as scratch:
                write_cache(cache, list_pictures(name, sources, folder, scratch), size, crop)
    for picture, reason in read_listing(cache)["skipped"].items():
        warn(f"skipped {picture!r}: {reason}")
    return np.memmap(cache, np.uint8, "r").reshape(-1, *size, 3)


def as_images(images: ArrayLike) -> np.ndarray:
    array = np.asanyarray(images)
    usable = array.dtype == np.uint8 and array.shape[3:] == (3,)
    found = f"{array.dtype} {array.shape}"
    require(usable, f"images must be uint8 (N, H, W, 3), not {found}; {CONVERT}")
    return array


def fingerprint(sources: list[Path], crop: int | None) -> str:
    """It changes with the crop, and with any picture's name, size or time."""
    inside = sorted(path for source in sources for path in walk(source))
    files = filter(os.path.isfile, [*map(str, sources), *inside])
    state = [(file, os.path.getsize(file), os.path.getmtime(file)) for file in files]
    return checksum(ascii([crop, *state]).encode())


def read_listing(cache: str | Path) -> dict[str, Any]:
    """The `names` of the pictures in load_images(...).filename, and those that were `skipped`."""
    return json.loads(Path(cache).with_suffix(".json").read_text())


def find_sources(dataset: str, data_dir: Path) -> list[Path]:
    """The folder or files that hold a dataset, downloaded if they are not there."""
    if dataset not in PRESETS:
        path = expanded(dataset)
        require(path.exists(), f"the dataset {path} is no path, and none of {', '.join(PRESETS)}")
        return [path]
    if dataset in ["digits", *IN_TORCHVISION]:
        return []
    for place in (data_dir / name for name in [*PLACES.get(dataset, []), dataset]):
        if place.is_file() or (place.is_dir() and any(walk(place))):
            return [place.resolve()]
    files = {Path(url).name: (url, md5) for preset, url, md5 in DOWNLOADS if preset == dataset}
    require(files, f"{dataset} has no download; export its pictures to {data_dir / dataset}")
    for name, (url, md5) in files.items():
        if not (data_dir / name).exists():
            say(f"Downloading {url} to {data_dir}")
            torchvision.datasets.utils.download_url(url, data_dir, f"{name}.partial", md5)
            os.replace(data_dir / f"{name}.partial", data_dir / name)
    return [(data_dir / name).resolve() for name in files]


def walk(path: str | Path, above: tuple[str, ...] = ()) -> Iterator[str]:
    """The pictures at any depth, less hidden ones and a run's own. `above` stops circular links."""
    if not os.path.isdir(path):
        yield from filter(PICTURE.search, [os.fspath(path)])
    elif os.path.realpath(path) not in above and not any(Path(path).glob("events.out.tfevents.*")):
        for name in os.listdir(path):
            if not HIDDEN.match(name):
                yield from walk(os.path.join(path, name), (*above, os.path.realpath(path)))


def list_pictures(dataset: str, sources: list[Path], data_dir: Path, scratch: str) -> dict:
    """Each picture's name, with its path or its pixels. Archives are unpacked into `scratch`."""
    if dataset == "digits":
        return {f"{i % 10}/{i}": draw_digit(i) for i in range(5000)}
    if dataset in IN_TORCHVISION:
        fetch = getattr(torchvision.datasets, IN_TORCHVISION[dataset])
        return dict(enumerate(fetch(data_dir, download=True).data))
    if sources[0].suffix.lower() in (".npy", ".npz"):
        stored = np.load(sources[0], mmap_mode="r")
        arrays = [stored] if isinstance(stored, np.ndarray) else list(stored.values())
        stacks = [a for a in arrays if a.dtype == np.uint8 and a.ndim > 2 and min(a.shape[1:3]) > 4]
        found = ", ".join(f"{a.dtype} {a.shape}" for a in arrays)
        require(len(stacks) == 1, f"{dataset} holds {found}, not uint8 (N, H, W, C); {CONVERT}")
        return dict(enumerate(stacks[0]))
    for archive in filter(Path.is_file, sources):
        if tarfile.is_tarfile(archive):
            tarfile.open(archive).extractall(scratch, filter="data")
        else:
            zipfile.ZipFile(archive).extractall(scratch)
    folder = sources[0] if sources[0].is_dir() else scratch
    paths = {Path(path).relative_to(folder).as_posix(): Path(path) for path in walk(folder)}
    return dict(sorted(paths.items()))


def write_cache(cache: Path, pictures: dict, size: Sequence[int], crop: int | None) -> None:
    """Decode on all cores and append to a file, so that memory does not grow with the dataset."""
    skipped = {}

    def decode(name: str) -> bytes:
        try:
            return prepare(open_picture(pictures[name]), size, crop).tobytes()
        except Image.UnidentifiedImageError:
            skipped[name] = "not a picture that Pillow reads"
        except Exception as error:  # a damaged file can make a decoder raise nearly anything
            disk_failed = getattr(error, "errno", None) and os.path.exists(pictures[name])
            if disk_failed or isinstance(error, MemoryError):  # the picture is not to blame
                raise UserError(f"reading {name!r}: {error!r}") from error
            skipped[name] = str(error)
        return b""

    with written_whole(cache) as file, ThreadPool() as pool:
        results = pool.imap(decode, pictures, 16)
        for _ in progress(list(pictures), "decoding"):
            file.write(next(results))
        names = [name for name in pictures if name not in skipped]
        require(names, f"the dataset has no picture that can be read: {str(skipped):.200}")
        cache.with_suffix(".json").write_text(json.dumps(dict(names=names, skipped=skipped)))


def open_picture(picture: Path | ArrayLike) -> Image.Image:
    """Upright, in sRGB and, if the cats' file of landmarks lies beside it, cut to the face."""
    if not isinstance(picture, Path):
        return Image.fromarray(np.asarray(picture).squeeze())
    PngImagePlugin.MAX_TEXT_CHUNK = 2**26  # by default, Pillow refuses a PNG with 1 MB of metadata
    image: Any = Image.open(io.BytesIO(picture.read_bytes()))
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
    if not os.path.exists(f"{picture}.cat"):
        return image
    points = np.loadtxt(f"{picture}.cat")[1:].reshape(9, 2)
    side = min(1.3 * np.ptp(points, axis=0).max(), *image.size)
    left, top = np.clip((points.min(0) + points.max(0) - side) / 2, 0, np.array(image.size) - side)
    return image.crop((left, top, left + side, top + side))


def prepare(image: Image.Image, size: Sequence[int], crop: int | None) -> Image.Image:
    """Any picture -> RGB on white, cropped at the centre and resized."""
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


def draw_digit(index: int) -> Image.Image:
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
def short_errors() -> Iterator[None]:
    try:
        yield
    except (UserError, OSError, zipfile.BadZipFile, tarfile.TarError) as error:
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


def progress(items: Sequence, label: str) -> Iterator:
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
def written_whole(path: Path) -> Iterator[BinaryIO]:
    """Write under another name, then rename: whatever happens, `path` is never half a file."""
    partial = Path(f"{path}.partial")
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        with open(partial, "wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        for _ in range(100):  # Windows refuses while anyone reads the old file
            with suppress(PermissionError):
                return os.replace(partial, path)
            time.sleep(0.1)
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def set_aside(folder: Path, name: str) -> Path:
    """Free a name in a folder, without deleting anything."""
    if (folder / name).exists():
        os.renames(folder / name, folder / "set_aside" / f"{now()}_{name}")
    return folder / name


def now() -> str:
    return datetime.now().strftime("%Y%m%d-%H%M%S-%f")


def checksum(content: bytes | memoryview) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def sheet(pixels: ArrayLike) -> Image.Image:
    """Lay out uint8 (rows, columns, H, W, 3), enlarged to at least 64 px each."""
    zoom = math.ceil(64 / np.shape(pixels)[3])
    tiles = np.repeat(pixels, zoom, axis=2).repeat(zoom, axis=3)
    tiles = np.pad(tiles, [(0, 0), (0, 0), (1, 1), (1, 1), (0, 0)], constant_values=255)
    return Image.fromarray(np.vstack([np.hstack(row) for row in tiles]))


def load_checkpoint(run_dir: str | Path) -> tuple[Path, dict[str, Any]]:
    """The file of a run's checkpoint, and what it holds."""
    path = expanded(run_dir)
    path = path if path.is_file() else path / "checkpoint.pt"
    hint = "an old weights.pt needs extras/convert_weights.py"
    require(path.is_file(), f"{run_dir} is not a run: it has no checkpoint.pt ({hint})")
    content = path.read_bytes()
    try:
        require(zipfile.ZipFile(io.BytesIO(content)).testzip() is None, "torch checks no CRC")
        checkpoint = torch.load(io.BytesIO(content), map_location="cpu", weights_only=True)
        checkpoint.setdefault("script", f"{checkpoint['variant']}.py")
    except Exception as error:
        raise UserError(f"{path} is damaged or no checkpoint ({hint})") from error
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
