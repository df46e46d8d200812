"""Count broken digits. The real ones are drawn by a known function, so this needs no network.

python -m benchmarks.measures.digits runs/NAME   # count the samples of a minimal script's run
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

THRESHOLD = 0.9  # a sample is broken if it correlates less than this with every template


def draw(indices: range) -> np.ndarray:
    return np.stack([np.array(glis.prepare(glis.draw_digit(i), (32, 32), None)) for i in indices])


def standardise(pixels: np.ndarray) -> Tensor:
    grey = torch.from_numpy(pixels).float().mean(dim=3).flatten(1)
    return F.normalize(grey - grey.mean(dim=1, keepdim=True))


@cache
def templates(count: int) -> Tensor:
    """Digits that no run trains on. Number i shows i % 10."""
    return standardise(draw(range(5000, 5000 + count)))


def count(pixels: np.ndarray, n_templates: int = 40_000) -> dict[str, Any]:
    """Per cent of the samples that are broken, and that show each digit; and the border's grey, out of 255."""
    correlation, best = (standardise(pixels) @ templates(n_templates).T).max(dim=1)
    whole = correlation >= THRESHOLD
    shares = 100 * (best[whole] % 10).bincount(minlength=10) / len(pixels)
    border = pixels[:, :, [0, 1, -2, -1]]  # the outer columns, which no real digit touches
    counts = {"broken": 100 - shares.sum().item(), "rarest": shares.min().item(), "shares": shares.tolist()}
    return counts | {"ground": border.mean().item()}


def main(run: Path, /) -> None:
    """Count the digits in the samples.npy of a minimal script's run."""
    samples = run / "samples.npy"
    if not samples.exists() or np.load(samples).shape[1:] != (32, 32, 3):
        raise SystemExit(f"error: {run} has no samples.npy of 32 px; a minimal script writes it at its end")
    found = count(np.load(samples))
    for digit, share in enumerate(found["shares"]):
        print(f"{digit}: {share:.1f} %")
    print(f"no digit: {found['broken']:.1f} %")


if __name__ == "__main__":
    tyro.cli(main)
