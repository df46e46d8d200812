"""What the modules of a G-LIS run do to the noise: how far each moves it, and whether its components stay normal."""

from pathlib import Path

import torch
from torch import Tensor

import eval_inception

COUNT = 100_000  # a normal component's skewness is then 0 ± 0.008, and its excess kurtosis 0 ± 0.015


@torch.no_grad()
def stages(run_dir: Path, count: int = COUNT) -> list[Tensor]:
    """The same noise vectors after 0, 1, ... of the averaged modules."""
    run = eval_inception.Run(str(run_dir), torch.device("cpu"))
    return run.G.move(torch.randn(count, run.args["z_dim"], generator=torch.Generator().manual_seed(1)))


def shape(vectors: Tensor) -> dict[str, float]:
    """Of all components, the skewness and the excess kurtosis that are farthest from a normal distribution's 0."""
    standard = (vectors - vectors.mean(0)) / vectors.std(0)
    moments = {"skewness": standard.pow(3).mean(0), "kurtosis": standard.pow(4).mean(0) - 3}
    return {name: values[values.abs().argmax()].item() for name, values in moments.items()}


def measure(run_dir: Path, stage: int) -> dict[str, float]:
    """Mean squared distances, like the constraint's: from the stage before, and from the unmoved noise."""
    path = stages(run_dir)
    stage %= len(path)
    moved, before = path[stage], path[max(stage - 1, 0)]
    distances = {"own_move": (moved - before).square().mean(), "whole_move": (moved - path[0]).square().mean()}
    return {name: value.item() for name, value in distances.items()} | shape(moved)
