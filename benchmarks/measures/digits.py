"""Count broken digits. The real ones are drawn by a known function, so this needs no network.

python -m benchmarks.measures.digits runs/NAME
"""

from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
import tyro
from torch import Tensor

import glis
from benchmarks.measures import samples

THRESHOLD = 0.9  # a sample is broken if it correlates less than this with every template


def draw(indices: range) -> np.ndarray:
    return np.array([glis.prepare(glis.render_digit(i), (32, 32), None) for i in indices])


def standardise(pixels: np.ndarray) -> Tensor:
    grey = torch.from_numpy(pixels).float().mean(dim=3).flatten(1)
    return F.normalize(grey - grey.mean(dim=1, keepdim=True))


@cache
def templates(count: int) -> Tensor:
    """Digits that no run trains on. Number i shows i % 10."""
    return standardise(draw(range(5000, 5000 + count)))


def read(pixels: np.ndarray, n_templates: int = 40_000) -> Tensor:
    """The digit that each sample shows, or 10 if it is broken."""
    correlation, best = (standardise(pixels) @ templates(n_templates).T).max(dim=1)
    return torch.where(correlation >= THRESHOLD, best % 10, 10)


def count(pixels: np.ndarray, n_templates: int = 40_000) -> dict[str, Any]:
    """Per cent of the samples that are broken, and that show each digit."""
    counts = read(pixels, n_templates).bincount(minlength=11).tolist()
    *shares, broken = (100 * n / len(pixels) for n in counts)
    return {"broken": broken, "rarest": min(shares), "shares": shares}


def main(run: Path, /) -> None:
    """For each stage of a run, count the digits among 2,000 samples."""
    sampler = samples.open_run(run)
    z, *_ = stages = sampler.move(sampler.noise(range(2000)))
    print("stage  moved  broken" + "".join(f"{digit:6}" for digit in range(10)))
    for stage, moved in enumerate(stages):
        found = count(samples.draw(sampler, 2000, stage))
        shares = "".join(f"{share:6.1f}" for share in found["shares"])
        print(f"{stage:5} {F.mse_loss(moved, z):6.3f} {found['broken']:7.1f}{shares}")


if __name__ == "__main__":
    with glis.short_errors():
        tyro.cli(main)
