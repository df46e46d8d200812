"""The samples that are measured and shown: the first of seed 1, so that none is picked by eye."""

from pathlib import Path
from typing import Any

import numpy as np

import eval_inception
from benchmarks.baselines import dcgan
from benchmarks.experiments import DCGAN, EXPERIMENTS


def open_run(run: Path) -> Any:
    """The sampler of a run of any variant."""
    return eval_inception.Run(str(run), eval_inception.Args(())).sampler


def open_experiment(name: str, runs: Path) -> Any:
    """The sampler of an experiment, or of a kept checkpoint below it."""
    if name in EXPERIMENTS and EXPERIMENTS[name].script == DCGAN:
        return dcgan.load_sampler(runs / name)
    return open_run(runs / name)


def draw(
    sampler: Any, count: int, stage: int = -1, push: float = 1, truncation: float = 1
) -> np.ndarray:
    sampler.args.seed, sampler.push = 1, push
    noise = truncation * sampler.noise(range(count))
    return np.concatenate([sampler.pixels(z, stage) for z in noise.split(50)])
