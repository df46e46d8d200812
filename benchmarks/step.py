"""Time the real training steps beside plain ones and beside matrix multiplication, interleaved in one run.

python benchmarks/step.py
"""

import statistics
import subprocess
import sys
import time
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
import tyro
from torch.utils.flop_counter import FlopCounterMode

sys.path.insert(0, str(Path(__file__).parent.parent))
import plain
from memory import peak_gigabytes

import glis
import r_iterative


@dataclass
class Args:
    """The defaults are the paper's size."""

    image_size: int = 80
    width: int = 64
    rounds: int = 12
    """timings of each contender"""
    device: str = "auto"
    memory_only: bool = False
    """take a few G-LIS steps and print this process's peak memory"""


def make_step(script: Any, args: Args, device: torch.device, plain_step: Any = None, **settings: Any) -> Any:
    """A function of the step number, so that all contenders flip the same coins."""
    run = script.Args(image_size=(args.image_size,) * 2, width=args.width, **settings)
    parts = script.build_parts(run, device, {})
    names = [name for name in parts if "_" not in name]
    nets, optimizers = [parts[name] for name in names], [parts[f"{name}_optimizer"] for name in names]
    script.set_learning_rate(optimizers, run.lr, 100)
    for net in nets:
        if plain_step:
            net.to(memory_format=torch.contiguous_format)
        else:
            script.use_fast_path(net, run, device)
    data = np.random.default_rng(0).integers(0, 256, (256, *run.image_size, 3), np.uint8)
    own = [run.lambda_r] if script is glis else [run.n_iterations, run.lambda_r]
    return lambda i: (plain_step or script.train_step)(*nets, *optimizers, script.Draw(data, run, device, i), *own)


def interleave(jobs: dict[str, Callable[[int], Any]], rounds: int, device: torch.device) -> dict[str, np.ndarray]:
    """Seconds per round, after one round of warming up. The order alternates."""
    seconds = defaultdict(list)
    for i in range(rounds + 1):
        for name in list(jobs)[:: (-1) ** i]:
            began = time.perf_counter()
            jobs[name](i)
            torch.zeros(1, device=device).item()  # wait for a GPU
            seconds[name].append(time.perf_counter() - began)
    return {name: np.array(times[1:]) for name, times in seconds.items()}


def ratio(slow: np.ndarray, fast: np.ndarray) -> str:
    low, median, high = np.percentile(slow / fast, [25, 50, 75])
    return f"{median:.3f} (quartiles {low:.3f} to {high:.3f})"


def time_modules_alone(args: Args, device: torch.device) -> None:
    """The modules cost less than whole steps vary, so their own work is also timed, at full depth."""
    G = glis.Generator((args.image_size,) * 2, 256, args.width, 3).to(device).to(memory_format=torch.channels_last)
    z, optimizer = torch.randn(32, 256, device=device), glis.new_optimizer(G.lis)
    glis.set_learning_rate([optimizer], glis.Args.lr, 100)
    move, decode = torch.no_grad()(G.move), torch.no_grad()(G.decoder.forward)

    def train_modules(_: int) -> None:
        move(z)
        glis.descend(torch.stack([(moved - z).square().mean() for moved in G.move(z)]).sum(), optimizer)

    jobs = {"step": make_step(glis, args, device, n_lis=0), "train": train_modules}
    t = interleave(jobs | {"decode": lambda _: decode(z), "move": lambda _: move(z)}, args.rounds, device)
    print(f"three modules' own time, as a share of a step without them: {ratio(t['train'], t['step'])}")
    print(f"  and of sampling without them: {ratio(t['move'], t['decode'])}")


def main(args: Args) -> None:
    device = glis.pick_device(args.device)
    if args.memory_only:
        interleave({"step": make_step(glis, args, device)}, 4, device)
        print(f"peak memory of a process that takes G-LIS steps: {peak_gigabytes():.2f} GB")
        return
    flags = ["--image-size", str(args.image_size), "--width", str(args.width), "--device", args.device]
    subprocess.run([sys.executable, __file__, "--memory-only", *flags], check=True)

    size = (args.image_size,) * 2
    has_bf16 = glis.use_fast_path(glis.Discriminator(size, 2), glis.Args(), device) == "bf16"
    print(f"{device}, {torch.get_num_threads()} threads, bf16 in hardware: {has_bf16}")
    with FlopCounterMode(display=False) as counter:
        make_step(glis, args, device)(0)
    flop = counter.get_total_flops()
    for precision, dtype in [("fp32", torch.float32), ("bf16", torch.bfloat16)][: 1 + has_bf16]:
        matrix = torch.randn(4096, 4096, device=device, dtype=dtype)
        jobs = {
            "plain": make_step(glis, args, device, plain.glis_step),
            "fast": make_step(glis, args, device, precision=precision),
            "baseline": make_step(glis, args, device, precision=precision, n_lis=0),
            "matmul": partial(lambda m, _: m @ m, matrix),
        }
        t = interleave(jobs, args.rounds * 2, device)
        print(f"{precision} G-LIS step: {flop / 1e9:.0f} GFLOP in {statistics.median(t['fast']):.3f} s")
        print(f"  speed over the plain step: {ratio(t['plain'], t['fast'])}")
        print(f"  share of the matrix-multiply rate: {ratio(t['matmul'] / (2 * 4096**3), t['fast'] / flop)}")
        print(f"  time with three modules over time with none: {ratio(t['fast'], t['baseline'])}")
        jobs = {
            "plain": make_step(r_iterative, args, device, plain.r_iterative_step),
            "fast": make_step(r_iterative, args, device, precision=precision),
            "glis": jobs["fast"],
        }
        t = interleave(jobs, args.rounds, device)
        print(f"{precision} R-iterative step, speed over plain Algorithm 2: {ratio(t['plain'], t['fast'])}")
        print(f"  total time over G-LIS's: {t['fast'].sum() / t['glis'].sum():.2f}")

    time_modules_alone(args, device)


if __name__ == "__main__":
    main(tyro.cli(Args))
