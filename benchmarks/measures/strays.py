"""Do the scorer's strays agree with a detector, sample by sample?"""

import numpy as np


def area_under_curve(distances: np.ndarray, broken: np.ndarray) -> float | None:
    """The chance that a broken sample lies farther from the real images than a whole one."""
    if broken.all() or not broken.any():
        return None
    return float((distances[broken][:, None] > distances[~broken]).mean())
