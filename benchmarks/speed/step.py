"""Time the real training steps beside plain ones and beside matrix multiplication, interleaved in one run.

python -m benchmarks.speed.step
"""

import subprocess
import sys
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
import tyro
from torch.utils.flop_counter import FlopCounterMode

import glis
import r_iterative
from benchmarks.baselines import plain_steps
from benchmarks.speed.timing import Report, interleave, peak_gigabytes


@dataclass
class Args:
    """The defaults are the paper's size."""

    image_size: int = 80
    width: int = 64
    rounds: int = 6
    """timings of each contender"""
    device: str = "auto"
    memory_only: bool = False
    """take a few G-LIS steps and print this process's peak memory in GB"""
    record: bool = False
    """keep the figures for the manual"""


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


def time_modules_alone(args: Args, device: torch.device, report: Report) -> None:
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
    report.add("Three modules' own time, as a share of a step without them", 100 * t["train"] / t["step"], "%", 1)
    report.add("The same for sampling", 100 * t["move"] / t["decode"], "%", 1)


def share_of_convolutions(step: Any) -> float:
    """Per cent of the CPU's time in three steps."""
    with torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CPU]) as profile:
        for i in range(3):
            step(i)
    times = {event.key: event.self_cpu_time_total for event in profile.key_averages()}
    return 100 * sum(time for name, time in times.items() if "convolution" in name) / sum(times.values())


def main(args: Args) -> None:
    device, report = glis.pick_device(args.device), Report("step", args)
    if args.memory_only:
        interleave({"step": make_step(glis, args, device)}, 4, device)
        print(peak_gigabytes())
        return
    flags = ["--image-size", str(args.image_size), "--width", str(args.width), "--device", args.device]
    peak = subprocess.check_output([sys.executable, "-m", "benchmarks.speed.step", "--memory-only", *flags])
    report.add("Peak memory of a process that trains G-LIS, torch included", float(peak), "GB")

    size = (args.image_size,) * 2
    has_bf16 = glis.use_fast_path(glis.Discriminator(size, 2), glis.Args(), device) == "bf16"
    with FlopCounterMode(display=False) as counter:
        make_step(glis, args, device)(0)
    flop = counter.get_total_flops()
    report.add("Arithmetic in a G-LIS step", flop / 1e9, "GFLOP", 0)
    for precision, dtype in [("fp32", torch.float32), ("bf16", torch.bfloat16)][: 1 + has_bf16]:
        matrix = torch.randn(4096, 4096, device=device, dtype=dtype)
        fast = make_step(glis, args, device, precision=precision)
        jobs = {"plain": make_step(glis, args, device, plain_steps.glis_step), "fast": fast}
        t = interleave(jobs | {"matmul": partial(lambda m, _: m @ m, matrix)}, args.rounds * 2, device)
        report.add(f"A G-LIS step in {precision}", t["fast"], "s")
        report.add(f"Its speed over the plain step, {precision}", t["plain"] / t["fast"])
        share = 100 * (flop / t["fast"]) / (2 * 4096**3 / t["matmul"])
        report.add(f"Its share of torch's matrix-multiply rate, {precision}", share, "%", 0)
        if device.type == "cpu":
            report.add(f"Its time in convolutions, {precision}", share_of_convolutions(fast), "%", 0)
        jobs = {
            "plain": make_step(r_iterative, args, device, plain_steps.r_iterative_step),
            "fast": make_step(r_iterative, args, device, precision=precision),
        }
        u = interleave(jobs, args.rounds, device)
        report.add(f"R-iterative's speed over its plain step, {precision}", u["plain"] / u["fast"])
        report.add(f"R-iterative's mean step over G-LIS's, {precision}", u["fast"].mean() / t["fast"].mean(), "", 1)

    time_modules_alone(args, device, report)
    report.close()


if __name__ == "__main__":
    main(tyro.cli(Args))
