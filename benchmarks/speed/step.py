"""The CPU's training step at the paper's size, beside a plain one and matrix multiplication.

python -m benchmarks.speed.step
"""

from dataclasses import dataclass
from functools import partial

import torch
import tyro
from torch.utils.flop_counter import FlopCounterMode

import glis
import r_iterative
from benchmarks.speed import plain_steps
from benchmarks.speed.steps import CPU, Step, step_of
from benchmarks.speed.timing import Report, interleave, peak_gigabytes


@dataclass
class Args:
    image_size: int = 80
    width: int = 64
    rounds: int = 6  # timings of each contender
    record: bool = False  # keep the figures for the manual


def modules_alone(args: Args) -> Step:
    """The modules cost less than whole steps vary, so their own work is timed, at full depth."""
    G = glis.Generator((args.image_size,) * 2, 256, args.width, 3)
    z, optimizer = torch.randn(32, 256), torch.optim.RMSprop(G.lis.parameters(), 1e-5)

    def step(_: int) -> None:
        with torch.no_grad():
            G.move(z)
        optimizer.zero_grad()
        torch.stack([(x - z).square().mean() for x in G.move(z)]).sum().backward()
        optimizer.step()

    return step


def main(args: Args) -> None:
    report = Report("step", args)
    make = partial(step_of, size=args.image_size, width=args.width, precision="fp32", augment="off")
    jobs = {"glis": make(glis)}
    interleave(jobs, 2, CPU)
    report.add("Peak memory of a process that trains G-LIS", peak_gigabytes(), "GB")
    with FlopCounterMode(display=False) as counter:
        jobs["glis"](0)
    flop, matrix = counter.get_total_flops(), torch.randn(4096, 4096)
    jobs["plain"] = make(glis, plain_step=plain_steps.glis_step)
    jobs["iterative"] = make(r_iterative)
    jobs["plain iterative"] = make(r_iterative, plain_step=plain_steps.r_iterative_step)
    jobs["modules"] = modules_alone(args)
    jobs["matmul"] = lambda _: matrix @ matrix
    t = interleave(jobs, args.rounds, CPU)
    report.add("Arithmetic in a G-LIS step", flop / 1e9, "GFLOP", 0)
    report.add("A G-LIS step", t["glis"], "s")
    report.add("Its speed over the plain step", t["plain"] / t["glis"])
    share = (flop / t["glis"]) / (2 * 4096**3 / t["matmul"])
    report.add("Its share of torch's matrix-multiply rate", 100 * share, "%", 0)
    report.add("Three modules' own time, as a share of it", 100 * t["modules"] / t["glis"], "%", 1)
    report.add("R-iterative's speed over its plain step", t["plain iterative"] / t["iterative"])
    report.add(
        "R-iterative's mean step over G-LIS's", t["iterative"].mean() / t["glis"].mean(), "", 1
    )
    report.close()


if __name__ == "__main__":
    main(tyro.cli(Args))
