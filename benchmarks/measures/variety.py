"""Do the samples repeat one another? The distances and the coverage hardly notice that.

Noise raises this measure too, so read it beside them.
"""

import numpy as np
import torch

import eval_inception
from benchmarks.measures.memorisation import pixel_distances

COUNT = 200


def distance_to_nearest(images: np.ndarray) -> float:
    """The median, over the images, of the pixel distance to the nearest other one."""
    return pixel_distances(images, images).fill_diagonal_(torch.inf).amin(dim=1).median().item()


def measure(samples: np.ndarray, real: np.ndarray) -> float:
    """1 if 200 samples lie as far apart as 200 real images do, and 0 if most of them have a twin."""
    return distance_to_nearest(samples[:COUNT]) / distance_to_nearest(real[eval_inception.pick(len(real), COUNT)])


def repeated(real: np.ndarray, distinct: int, noise: float = 10) -> np.ndarray:
    """A check of the measure: 200 images that repeat a few real ones, each time with a little noise of its own."""
    images = real[np.resize(eval_inception.pick(len(real), distinct), COUNT)]
    return (images + np.random.default_rng(0).normal(0, noise, images.shape)).clip(0, 255).astype(np.uint8)
