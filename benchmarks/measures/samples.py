"""The samples that are measured and shown: the first of seed 1, so that none is picked by eye."""

import importlib
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

import glis


def open_run(run: Path) -> Any:
    """The sampler of a run of any variant."""
    script = importlib.import_module(glis.read_checkpoint(run)["variant"])
    return script.load_sampler(run, glis.pick_device("auto"))


def draw(
    sampler: Any,
    count: int,
    stage: int = -1,
    push: float = 1,
    truncation: float = 1,
    length_of_push: float | None = None,
) -> np.ndarray:
    """`length_of_push` is the push's control: it only makes the moved noise as long."""

    def moved(z: Tensor, push: float) -> Tensor:
        sampler.push = push
        return sampler.move(z)[stage]

    sampler.args.seed, batches = 1, []
    for z in (truncation * sampler.noise(range(count))).split(50):
        if length_of_push:
            usual, pushed = moved(z, 1), moved(z, length_of_push)
            stretch = pushed.norm(dim=1, keepdim=True) / usual.norm(dim=1, keepdim=True)
            batches.append(sampler.pixels(stretch * usual, stage=0))
        else:
            sampler.push = push
            batches.append(sampler.pixels(z, stage))
    return np.concatenate(batches)
