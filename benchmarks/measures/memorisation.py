"""Does a generator copy its training pictures? Each sample is compared with the nearest one."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

import eval_inception
import glis


def disguise(real: np.ndarray) -> np.ndarray:
    """Mirrored, and shifted down and to the right by a sixteenth of the side."""
    shift = real.shape[1] // 16
    padded = np.pad(real[:, :, ::-1], [(0, 0), (shift, 0), (shift, 0), (0, 0)], "edge")
    return padded[:, :-shift, :-shift]


def measure(
    samples: np.ndarray, features: Tensor, real: np.ndarray, scorer: Any, picture: Path
) -> dict[str, float]:
    """Distances between features. Disguised real pictures show how close a copy comes.

    The picture holds real images, so it stays in the run's folder.
    """

    def features_of(images: np.ndarray) -> Tensor:
        return scorer.features("real images", np.arange(len(images)), images).cpu()

    both = np.concatenate([real, real[:, :, ::-1]])
    known = features_of(both)
    distance, nearest = torch.cdist(features.cpu(), known).min(dim=1)
    picks = eval_inception.pick(len(real), 50)
    planted, found = torch.cdist(features_of(disguise(real[picks])), known).min(dim=1)
    among_real = torch.cdist(known[: len(real)], known[: len(real)]).fill_diagonal_(torch.inf)
    closest = distance.argsort()[:12].numpy()
    glis.sheet([samples[closest], both[nearest.numpy()[closest]]], ["sample", "real"]).save(picture)
    return {
        "features_least": distance.min().item(),
        "features_among_real": among_real.amin(dim=1).median().item(),
        "features_of_copies": planted.median().item(),
        "copies_found": 100 * float((found.numpy() % len(real) == picks).mean()),
    }
