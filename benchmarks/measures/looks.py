"""Four plain statistics of aligned faces, cropped to 160 and resized to 80 px."""

import numpy as np

SIDE = 80


def of_each(pixels: np.ndarray) -> dict[str, np.ndarray]:
    """uint8 (N, 80, 80, 3) -> a number for each face. All but the symmetry are grey levels."""
    if pixels.shape[1:] != (SIDE, SIDE, 3):
        raise ValueError(f"the regions need {SIDE} px, not {pixels.shape[1:]}")
    grey = pixels @ np.array([0.299, 0.587, 0.114])

    # Beside the head and above the shoulders. Each side has its own mean.
    strips = np.stack([grey[:, :48, :8], grey[:, :48, -8:]])

    # From the brows to the chin. A correlation, so that less contrast does not count as frontal.
    face = grey[:, 34:70, 24:56]
    face = face - face.mean((1, 2), keepdims=True)
    symmetry = (face * face[:, :, ::-1]).sum((1, 2)) / np.maximum((face * face).sum((1, 2)), 1e-9)

    neighbours = (
        grey[:, :-2, 1:-1] + grey[:, 2:, 1:-1] + grey[:, 1:-1, :-2] + grey[:, 1:-1, 2:]
    ) / 4
    return {
        "background": strips.std((2, 3)).mean(0),
        "symmetry": symmetry,
        "hair": grey[:, 8:18, 28:52].mean((1, 2)),  # above the forehead
        "sharpness": np.abs(grey[:, 1:-1, 1:-1] - neighbours).mean((1, 2)),
    }


def measure(pixels: np.ndarray) -> dict[str, float]:
    return {name: float(values.mean()) for name, values in of_each(pixels).items()}
