"""Does a generator copy its training pictures? Each sample is compared with the nearest one, mirrored or not."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

import eval_inception
import glis


def pixel_distances(a: np.ndarray, b: np.ndarray) -> Tensor:
    """The root mean square difference of every pair, out of 255."""
    x, y = (torch.from_numpy(images.reshape(len(images), -1).astype(np.float32) - 128) for images in (a, b))
    return torch.cdist(x, y) / x.shape[1] ** 0.5


def compare(samples: np.ndarray, real: np.ndarray, picture: Path) -> dict[str, float]:
    """Draw the samples that come closest. For scale, also measure how close the real pictures come to one another."""
    both = np.concatenate([real, real[:, :, ::-1]])
    distance, nearest = pixel_distances(samples, both).min(dim=1)
    among_real = pixel_distances(real, both)
    among_real[torch.eye(len(real), dtype=torch.bool).repeat(1, 2)] = torch.inf
    closest = distance.argsort()[:16].numpy()
    pairs = np.stack([samples[closest], both[nearest.numpy()[closest]]])
    glis.sheet("The samples that come closest to a training picture", pairs, rows=["sample", "real"]).save(picture)
    return {
        "nearest_least": distance.min().item(),
        "nearest_median": distance.median().item(),
        "nearest_among_real": among_real.amin(dim=1).median().item(),
    }


def disguise(real: np.ndarray) -> np.ndarray:
    """Mirrored, and shifted down and to the right by a sixteenth of the side."""
    shift = real.shape[1] // 16
    return np.pad(real[:, :, ::-1], [(0, 0), (shift, 0), (shift, 0), (0, 0)], "edge")[:, :-shift, :-shift]


def by_features(
    samples: np.ndarray, features: Tensor, real: np.ndarray, scorer: Any, picture: Path
) -> dict[str, float]:
    """The same by features, which change less with a shift. Disguised real pictures show how close a copy comes.

    The picture holds real images, so it stays in the run's folder.
    """
    both = np.concatenate([real, real[:, :, ::-1]])
    upright = scorer.real_features(real, np.arange(len(real)))
    known = torch.cat([upright, scorer.features("mirrored images", both[len(real) :], np.array)])
    distance, nearest = torch.cdist(features, known).cpu().min(dim=1)
    picks = eval_inception.pick(len(real), 50)
    planted, found = torch.cdist(scorer.features("copies", disguise(real[picks]), np.array), known).cpu().min(dim=1)
    closest = distance.argsort()[:12].numpy()
    pairs = np.stack([samples[closest], both[nearest.numpy()[closest]]])
    glis.sheet("The samples whose features come closest to a picture's", pairs, rows=["sample", "real"]).save(picture)
    return {
        "features_least": distance.min().item(),
        "features_among_real": torch.cdist(upright, upright).fill_diagonal_(torch.inf).amin(dim=1).median().item(),
        "features_of_copies": planted.median().item(),
        "copies_found": 100 * float((found.numpy() % len(real) == picks).mean()),
    }
