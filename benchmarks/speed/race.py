"""The training times of the models that the manual compares. Run it on an idle machine.

python -m benchmarks.speed.race

A time is a model's steps times the time of one, on one core. The models take turns.
"""

from dataclasses import dataclass

import torch
import tyro

import glis
from benchmarks.experiments import AIDED_STEPS, DCGAN_64_STEPS, QUICK_STEPS, RIVAL_STEPS, UPDATES
from benchmarks.speed.steps import dcgan_step, seconds_per_step, step_of
from benchmarks.speed.timing import Report
from extras import glis_aided


@dataclass
class Args:
    rounds: int = 8  # timings of each contender
    record: bool = False  # keep the figures for the manual


def main(args: Args) -> None:
    report = Report("race", args)
    torch.set_num_threads(1)
    steps = {
        "dcgan": dcgan_step(32, z_dim=128, batch_size=16),
        "glis": step_of(glis, 32, augment="off", **glis.QUICK),
        "digits dcgan": dcgan_step(32, z_dim=32, width=16),
        "digits": step_of(glis, 32, augment="off", z_dim=32, width=16, n_lis=1),
        "dcgan 64": dcgan_step(64, z_dim=128, batch_size=16, augment=True),
        "quick": step_of(glis, 64, augment="on", **glis.QUICK),
        "D alone": step_of(glis_aided, 64),
        "with heads": step_of(glis_aided, 64, aid_after=0),
    }
    t = seconds_per_step(steps, args.rounds)
    ours = UPDATES * t["glis"]
    report.add("Faces at 32 px: G-LIS with one module", ours / 60, "min", 1)
    report.add("The DCGAN on those faces, over that", RIVAL_STEPS * t["dcgan"] / ours)
    report.add("The DCGAN on digits, over G-LIS", 2800 * t["digits dcgan"] / (2000 * t["digits"]))
    quick, alone = QUICK_STEPS * t["quick"], glis_aided.Args.aid_after
    report.add("A small collection at 64 px: `--quick`", quick / 60, "min", 1)
    report.add("The DCGAN at 64 px, over that", DCGAN_64_STEPS * t["dcgan 64"] / quick)
    aided = alone * t["D alone"] + (AIDED_STEPS - alone) * t["with heads"]
    report.add("The aided model, over that", aided / quick)
    report.close()


if __name__ == "__main__":
    main(tyro.cli(Args))
