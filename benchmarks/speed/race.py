"""The training time of each contender in the race, over the DCGAN's. Run it on an idle machine.

python -m benchmarks.speed.race

A time is the contender's steps times the time of one, taken in turns here. run.py measures what each one reaches.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
import tyro

import glis
from benchmarks.baselines import dcgan
from benchmarks.experiments import RIVAL, RIVAL_STEPS, STOPPED, UPDATES
from benchmarks.report.tables import EARLY, NAMES
from benchmarks.speed.host import CPU, glis_step, random_images, seconds_per_step
from benchmarks.speed.timing import Report


@dataclass
class Args:
    rounds: int = 12
    """timings of each contender"""
    record: bool = False
    """keep the figures for the manual"""


def dcgan_step(*flags: str) -> Callable[[int], None]:
    return dcgan.DCGAN(tyro.cli(dcgan.Args, args=[*RIVAL.split(), *flags]), random_images(32), CPU).step


def main(args: Args) -> None:
    report = Report("race", args)
    torch.set_num_threads(1)
    contenders = {
        "dcgan": dcgan_step(),
        "dcgan_lis": dcgan_step("--lis"),
        "dcgan_spread": dcgan_step("--spread"),
        "plain": glis_step(32, **dict(glis.QUICK, n_lis=0)),
        "lis1": glis_step(32, **glis.QUICK),
        "lis1_spread": glis_step(32, spread=True, **glis.QUICK),
    }
    seconds = seconds_per_step(contenders, args.rounds)
    total = {model: step * (RIVAL_STEPS if "dcgan" in model else UPDATES) for model, step in seconds.items()}
    report.add("The DCGAN's whole training", total["dcgan"], "s", 0)
    for model in contenders:
        report.add(NAMES[model], total[model] / total["dcgan"])
    for model, steps in STOPPED.items():
        report.add(EARLY[model], steps * seconds[model] / total["dcgan"])
    report.close()


if __name__ == "__main__":
    main(tyro.cli(Args))
