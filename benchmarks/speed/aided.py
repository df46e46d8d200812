"""The training time of the aided model and of the DCGAN at 64 px, over that of --quick. Run it on an idle machine.

python -m benchmarks.speed.aided

A time is the contender's steps times the time of one, taken in turns here. run.py measures what each one reaches.
"""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any
from unittest.mock import MagicMock, patch

import numpy as np
import torch
import tyro

import glis
from benchmarks.baselines import dcgan
from benchmarks.experiments import DCGAN_64, DCGAN_64_STEPS, QUICK_STEPS
from benchmarks.speed.host import CPU, STEPS, glis_step, random_images
from benchmarks.speed.timing import Report
from extras import glis_aided


@dataclass
class Args:
    rounds: int = 8
    """timings of each contender"""
    record: bool = False
    """keep the figures for the manual"""


def seconds_per_step(
    args: glis_aided.Args, others: dict[str, Callable[[int], None]], rounds: int
) -> dict[str, np.ndarray]:
    """The aided step is the body of `train`'s loop. So that loop runs, and the others take their turns in between."""
    first_steps = {"D alone": 1, "with the heads": args.aid_after + 1} | dict.fromkeys(others, 1)
    seconds: dict[str, list[float]] = {name: [] for name in first_steps}

    def steps_to_do() -> Iterator[int]:
        for _ in range(rounds + 1):
            for name, first in first_steps.items():
                began = time.perf_counter()
                for step in range(first, first + STEPS):
                    if name in others:
                        others[name](step)
                    else:
                        yield step
                seconds[name].append((time.perf_counter() - began) / STEPS)

    logbook: Any = MagicMock()
    logbook().__enter__().steps_to_do = steps_to_do
    logbook().__enter__().record = lambda step, losses: None
    images = torch.from_numpy(random_images(args.image_size[0])).permute(0, 3, 1, 2)
    with patch.multiple(glis_aided, Logbook=logbook, training_images=lambda args: images):
        glis_aided.train(args, {}, {})
    return {name: np.array(times[1:]) for name, times in seconds.items()}  # the first round warms up


def main(args: Args) -> None:
    report = Report("aided", args)
    torch.set_num_threads(1)
    aided = glis_aided.Args(image_size=(64, 64), device="cpu")
    others = {
        "quick": glis_step(64, augment="on", **glis.QUICK),
        "dcgan": dcgan.DCGAN(tyro.cli(dcgan.Args, args=DCGAN_64.split()), random_images(64), CPU).step,
    }
    step = seconds_per_step(aided, others, args.rounds)
    quick = QUICK_STEPS * step["quick"]
    report.add("The whole training of `--quick`, on one core", quick / 60, "min", 1)
    report.add(f"The DCGAN's {DCGAN_64_STEPS:,} steps, as a share of that", DCGAN_64_STEPS * step["dcgan"] / quick)
    for steps in range(aided.aid_after, aided.steps + 1, 400):
        total = aided.aid_after * step["D alone"] + (steps - aided.aid_after) * step["with the heads"]
        report.add(f"The aided model's {steps:,} steps, as a share of that", total / quick)
    report.close()


if __name__ == "__main__":
    main(tyro.cli(Args))
