"""What a G-LIS run's modules do to the noise: how far each moves it, and if it stays normal."""

from typing import Any

import torch
from torch import Tensor

COUNT = 100_000  # a normal component's skewness is then 0 ± 0.008, and its kurtosis 0 ± 0.015


def stages(sampler: Any, count: int = COUNT) -> list[Tensor]:
    """The same noise vectors after 0, 1, ... of the averaged modules."""
    z = torch.randn(count, sampler.z_dim, generator=torch.Generator().manual_seed(1))
    return [moved.cpu() for moved in sampler.move(z)]


def shape(vectors: Tensor) -> dict[str, float]:
    """Of all components, the skewness and the excess kurtosis that are farthest from 0."""
    standard = (vectors - vectors.mean(0)) / vectors.std(0)
    moments = {"skewness": standard.pow(3).mean(0), "kurtosis": standard.pow(4).mean(0) - 3}
    return {name: values[values.abs().argmax()].item() for name, values in moments.items()}


def measure(sampler: Any, stage: int) -> dict[str, float]:
    """The own move is the mean squared distance from the stage before."""
    path = stages(sampler)
    stage %= len(path)
    moved, before = path[stage], path[max(stage - 1, 0)]
    return {"own_move": (moved - before).square().mean().item()} | shape(moved)
