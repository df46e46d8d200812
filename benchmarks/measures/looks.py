"""Four plain statistics of aligned faces, cropped to 160 and resized to 80 px, for the paper's claims about looks."""

from collections.abc import Callable
from typing import Any

import numpy as np
from PIL import Image, ImageFilter

SIDE = 80


def of_each(pixels: np.ndarray) -> dict[str, np.ndarray]:
    """uint8 (N, 80, 80, 3) -> a number for each face. All but the symmetry are in grey levels, of 255."""
    if pixels.shape[1:] != (SIDE, SIDE, 3):
        raise ValueError(f"the regions are those of {SIDE} px, but the images are {pixels.shape[1:]}")
    grey = pixels @ np.array([0.299, 0.587, 0.114])

    # Beside the head and above the shoulders. Each side has its own mean.
    strips = np.stack([grey[:, :48, :8], grey[:, :48, -8:]])

    # From the brows to the chin. A correlation, so that a face of less contrast does not count as more frontal.
    face = grey[:, 34:70, 24:56]
    face = face - face.mean((1, 2), keepdims=True)
    symmetry = (face * face[:, :, ::-1]).sum((1, 2)) / np.maximum((face * face).sum((1, 2)), 1e-9)

    neighbours = (grey[:, :-2, 1:-1] + grey[:, 2:, 1:-1] + grey[:, 1:-1, :-2] + grey[:, 1:-1, 2:]) / 4
    return {
        "background": strips.std((2, 3)).mean(0),
        "symmetry": symmetry,
        "hair": grey[:, 8:18, 28:52].mean((1, 2)),  # above the forehead
        "sharpness": np.abs(grey[:, 1:-1, 1:-1] - neighbours).mean((1, 2)),
    }


def measure(pixels: np.ndarray) -> dict[str, float]:
    return {name: float(values.mean()) for name, values in of_each(pixels).items()}


# ---- Changes in a known direction, to check the statistics on real faces ----


def blur(pixels: np.ndarray, radius: float = 0.6) -> np.ndarray:
    return np.stack([np.array(Image.fromarray(image).filter(ImageFilter.GaussianBlur(radius))) for image in pixels])


def calm_background(pixels: np.ndarray) -> np.ndarray:
    """A strong blur outside an oval around the head."""
    y, x = np.mgrid[:SIDE, :SIDE]
    outside = np.hypot((x - 39.5) / 27, (y - 42) / 42) > 1
    return np.where(outside[..., None], blur(pixels, 8), pixels)


def turn(pixels: np.ndarray) -> np.ndarray:
    """The nose moves 4 px to one side, and the outline of the head stays."""
    columns = np.interp(np.arange(SIDE), [0, 18, 44, 62, SIDE - 1], [0, 18, 40, 62, SIDE - 1])
    return pixels[:, :, columns.round().astype(int)]


def darken_hair(pixels: np.ndarray) -> np.ndarray:
    """A fifth darker, in the part of that oval above the forehead."""
    y, x = np.mgrid[:SIDE, :SIDE]
    hair = (np.hypot((x - 39.5) / 27, (y - 42) / 42) <= 1) & (y < 24)
    return np.where(hair[..., None], 0.8 * pixels, pixels).astype(np.uint8)


CHANGES: dict[str, Callable[[np.ndarray], np.ndarray]] = {  # each should lower the statistic that it is listed under
    "background": calm_background,
    "symmetry": turn,
    "hair": darken_hair,
    "sharpness": blur,
}


def checks(pixels: np.ndarray) -> list[dict[str, Any]]:
    """The statistics after each change, and the standard error of a mean over this many faces."""
    errors = {name: float(values.std(ddof=1) / len(values) ** 0.5) for name, values in of_each(pixels).items()}
    rows: list[dict[str, Any]] = [{"change": name, **measure(change(pixels))} for name, change in CHANGES.items()]
    return [*rows, {"change": "error", **errors}]
