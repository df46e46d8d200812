"""The samples that are measured and shown: the first of seed 1, so that none is picked by eye."""

from pathlib import Path
from typing import Any

import numpy as np
import tyro

import eval_inception
import glis
from benchmarks.baselines import dcgan
from benchmarks.experiments import DCGAN, EXPERIMENTS
from extras import dcgan_lis


def open_run(run: Path) -> Any:
    """The sampler of a run of any variant."""
    trainer = eval_inception.import_trainer(str(run), None)
    return trainer.load_sampler(run, glis.pick_device("auto"))


def open_experiment(name: str, runs: Path) -> Any:
    """The sampler of an experiment, or of a kept checkpoint below it."""
    if name in EXPERIMENTS and EXPERIMENTS[name].script == DCGAN:
        flags = [*EXPERIMENTS[name].flags.split(), "--dataset=", "--out", str(runs / name)]
        return dcgan.load_sampler(tyro.cli(dcgan_lis.Args, args=flags))
    return open_run(runs / name)


def draw(
    sampler: Any, count: int, stage: int = -1, push: float = 1, truncation: float = 1
) -> np.ndarray:
    sampler.args.seed, sampler.push = 1, push
    noise = truncation * sampler.noise(range(count))
    return np.concatenate([sampler.pixels(z, stage) for z in noise.split(50)])
