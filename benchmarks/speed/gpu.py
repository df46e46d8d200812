"""Is your GPU right, and how fast is it? One table, with no download.

python -m benchmarks.speed.gpu
python -m benchmarks.speed.gpu --device cpu --small  # tries the command itself
"""

import gc
import io
import signal
from collections.abc import Callable
from contextlib import chdir, redirect_stderr, redirect_stdout, suppress
from dataclasses import dataclass
from functools import partial
from tempfile import TemporaryDirectory
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
import tyro
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.optimizer import register_optimizer_step_pre_hook

import eval_inception
import glis
import r_iterative
import r_separate
from benchmarks.measures import digits, samples
from benchmarks.speed import plain_steps
from benchmarks.speed.scoring import random_weights
from benchmarks.speed.steps import random_images, seconds_per_step, step_of
from benchmarks.speed.timing import Report, interleave

TRAINERS = {glis: {}, r_separate: dict(r_steps=1, r_dropout=0), r_iterative: {}}
HEALTHY = {"fp32": 1, "bf16": 40}  # per cent; a gradient that is missing has an error of 100


@dataclass
class Args:
    device: str = "auto"
    small: bool = False  # tiny networks and a few steps, whose figures mean nothing
    compile: bool = True  # also time the compiled step, which is slow to start
    record: bool = False  # keep the figures in speed/timings/gpu.json


def train(script: Any, size: int, on_update: Callable, **settings: Any) -> Any:
    """Train quietly, and call on_update(optimizer) before each update."""
    with register_optimizer_step_pre_hook(lambda optimizer, *_: on_update(optimizer)):
        with redirect_stdout(None), suppress(KeyboardInterrupt):
            return script.train(script.Args(keep=0, **settings), random_images(size))


def gradients(script: Any, size: int, **settings: Any) -> list[Tensor]:
    """Each weight's, in each update of a run's first step. The lr is too low to change one."""
    found = []

    def keep(optimizer: Optimizer) -> None:
        for weight in optimizer.param_groups[0]["params"]:
            found.append((torch.zeros_like(weight) if weight.grad is None else weight.grad).cpu())

    # A module whose last layer is zero would give its first layer no gradient. With this seed, G's
    # update runs all three modules.
    settings |= TRAINERS[script] | dict(augment="off", seed=4)
    with patch("torch.nn.init.zeros_", partial(torch.nn.init.normal_, std=0.01)):
        train(script, size, keep, steps=1, lr=1e-30, **settings)
    return found


def worst_error(found: list[Tensor], exact: list[Tensor]) -> float:
    """In per cent of each tensor's own length, so that no large gradient hides a small one."""
    errors = [(a - b).norm() / (b.norm() + 1e-30) for a, b in zip(found, exact, strict=True)]
    return 100 * torch.stack(errors).max().item()


def compare_gradients(args: Args, size: int, width: int, report: Report) -> list[str]:
    """Returns the checks that fail."""
    failures = []
    for script in TRAINERS:
        exact = gradients(script, size, width=width, device="cpu", precision="fp32")
        cases = [("fp32", False), ("bf16", False)]
        if script is glis and args.compile:
            cases.append(("fp32", True))
        for precision, compile in cases:
            settings = dict(width=width, device=args.device, precision=precision, compile=compile)
            error = worst_error(gradients(script, size, **settings), exact)
            name = f"{script.VARIANT} in {precision}" + (" with --compile" if compile else "")
            healthy = f"healthy is under {HEALTHY[precision]} %"
            report.add(f"{name}: the worst tensor's gradient error ({healthy})", error, "%", 4)
            if not error < HEALTHY[precision]:  # NaN fails too
                failures.append(name)
    return failures


def time_steps(args: Args, size: int, width: int, report: Report) -> None:
    device = glis.pick_device(args.device)
    rounds, count = (1, 1) if args.small else (8, 40)
    settings: dict = dict(width=width, device=args.device, augment="off")
    gc.collect()
    if device.type == "cuda":  # forget what the gradients' check has left in torch's cache
        torch.cuda.empty_cache()
        torch.cuda.reset_peak_memory_stats()
    steps = {"glis.py": step_of(glis, size, **settings)}
    seconds_per_step(steps, 0, device, count)
    if device.type == "cuda":
        report.add(
            "Peak memory of glis.py on the GPU", torch.cuda.max_memory_reserved() / 1e9, "GB"
        )
    if args.compile:
        steps["glis.py --compile"] = step_of(glis, size, compile=True, **settings)
    steps["the plain step"] = step_of(
        glis, size, plain_steps.glis_step, precision="fp32", **settings
    )
    seconds = seconds_per_step(steps, rounds, device, count)
    for name in steps:
        report.add(f"Steps a second: {name}", 1 / seconds[name], decimals=1)
    for name in (name for name in steps if name.startswith("glis")):
        report.add(
            f"Speed of {name} over the plain step", seconds["the plain step"] / seconds[name]
        )
        report.add(f"The main command with {name}", glis.Args.steps * seconds[name] / 3600, "h", 1)


def run_demo(args: Args, report: Report) -> None:
    flags = ["--device", args.device, "--run-dir", "demo"]
    with redirect_stdout(None):
        glis.main([*flags, "--steps", "2"] if args.small else flags)
    pixels = samples.draw(glis.load_sampler("demo", glis.pick_device(args.device)), 2000)
    found = digits.count(pixels, 100 if args.small else 40_000)
    report.add("The digits demo: no digit matched", found["broken"], "%", 1)
    report.add("The digits demo: the rarest digit", found["rarest"], "%", 1)


def stop_and_resume(args: Args, report: Report) -> None:
    settings: dict = dict(device=args.device, width=8, z_dim=16, steps=6, lr=0.01)
    unbroken = train(glis, 16, lambda _: None, **settings)
    train(glis, 16, lambda _: signal.raise_signal(signal.SIGINT), run_dir="stopped", **settings)
    report.add(
        "A run that got Ctrl-C in step 1 saved step",
        glis.read_checkpoint("stopped")["step"],
        decimals=0,
    )
    resumed = train(glis, 16, lambda _: None, run_dir="stopped", **settings)
    z = unbroken.noise(range(64))
    difference = 255 * (resumed(z)[-1] - unbroken(z)[-1]).abs().max().item()
    report.add("Resumed, its largest difference from an unbroken run", difference, "of 255", 3)


@torch.no_grad()
def time_scorer(args: Args, size: int, report: Report) -> None:
    device, count = glis.pick_device(args.device), 1 if args.small else 250
    torch.save(random_weights(), "random.pth")
    with redirect_stderr(io.StringIO()):  # it warns that these are not the published weights
        options = eval_inception.Options(weights="random.pth", device=args.device)
        network = eval_inception.Network(options)
    images, picks = random_images(size), np.arange(count)
    seconds = interleave(
        {"": lambda _: network.features("", images, picks)}, 1 if args.small else 4, device
    )
    report.add("Images a second through the scorer's Inception", count / seconds[""], decimals=0)


def main(args: Args) -> None:
    device = glis.pick_device(args.device)
    remedy = "to try the command on a CPU, add --device cpu --small"
    glis.require(device.type != "cpu" or args.device == "cpu", f"torch finds no GPU; {remedy}")
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else device.type
    report = Report("gpu", args, f"{name}, torch {torch.__version__}")
    size, width = (8, 8) if args.small else (80, 64)
    with TemporaryDirectory() as scratch, chdir(scratch):
        failures = compare_gradients(args, size, width, report)
        time_steps(args, size, width, report)
        run_demo(args, report)
        stop_and_resume(args, report)
        time_scorer(args, size, report)
    report.close()
    glis.require(not failures, f"this device computes wrong gradients: {', '.join(failures)}")


if __name__ == "__main__":
    with glis.short_errors():
        main(tyro.cli(Args))
