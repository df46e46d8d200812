"""Do the samples repeat one another? The distances and the coverage hardly notice that.

Noise and contrast raise this measure too, so read it beside them.
"""

import numpy as np
import torch

import eval_inception

COUNT = 200


def distance_to_nearest(images: np.ndarray) -> float:
    """The median, over the images, of the pixel distance to the nearest other one."""
    x = torch.from_numpy(images.reshape(len(images), -1).astype(np.float32) - 128)
    return torch.cdist(x, x).fill_diagonal_(torch.inf).amin(dim=1).median().item()


def measure(samples: np.ndarray, real: np.ndarray) -> float:
    """1 if 200 samples lie as far apart as 200 real images do, and 0 if most have a twin."""
    some_real = real[eval_inception.pick(len(real), COUNT)]
    return distance_to_nearest(samples[:COUNT]) / distance_to_nearest(some_real)
