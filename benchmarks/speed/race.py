"""The training times of the models that the manual compares. Run it on an idle machine.

python -m benchmarks.speed.race

A time is a model's steps times the time of one, on one core. The models take turns.
"""

from contextlib import redirect_stdout
from dataclasses import dataclass
from pathlib import Path

import torch
import tyro

import glis
from benchmarks.experiments import AIDED_STEPS, DCGAN_LIS_STEPS, DCGAN_STEPS, QUICK_STEPS, UPDATES
from benchmarks.speed.steps import CPU, Step, random_images, seconds_per_step, step_of
from benchmarks.speed.timing import Report, interleave
from extras import dcgan_lis, glis_aided


@dataclass
class Args:
    rounds: int = 8  # timings of each contender
    record: bool = False  # keep the figures for the manual


def dcgan(steps: int, lis: bool) -> Step:
    args = dcgan_lis.Args("", Path(), lis=lis, steps=steps, device="cpu")
    return lambda _: dcgan_lis.train(random_images(32), args)


def main(args: Args) -> None:
    report, n = Report("race", args), 40
    torch.set_num_threads(1)
    step = step_of(glis, 32, augment="off", **glis.QUICK)
    jobs = {"with": dcgan(n, True), "without": dcgan(n, False), "set-up": dcgan(0, False)}
    jobs["glis"] = lambda turn: [step(1 + turn * n + number) for number in range(n)]
    with redirect_stdout(None):  # the DCGAN prints its losses
        t = interleave(jobs, args.rounds, CPU)
    ours = UPDATES * t["glis"] / n
    without = DCGAN_STEPS * (t["without"] - t["set-up"]) / n
    report.add("Faces at 32 px: G-LIS with one module", ours / 60, "min", 1)
    report.add("The DCGAN without a module, over that", without / ours)
    with_module = DCGAN_LIS_STEPS * (t["with"] - t["set-up"]) / n
    report.add("The DCGAN with a module, over the one without", with_module / without)

    steps = {
        "quick": step_of(glis, 64, augment="on", **glis.QUICK),
        "D alone": step_of(glis_aided, 64),
        "with heads": step_of(glis_aided, 64, aid_after=0),
    }
    t = seconds_per_step(steps, args.rounds, count=5)
    quick, alone = QUICK_STEPS * t["quick"], glis_aided.Args.aid_after
    report.add("A small dataset at 64 px: `--quick`", quick / 60, "min", 1)
    aided = alone * t["D alone"] + (AIDED_STEPS - alone) * t["with heads"]
    report.add("The aided model, over that", aided / quick)
    report.close()


if __name__ == "__main__":
    main(tyro.cli(Args))
