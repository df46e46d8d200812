"""The measurements and plots of lab.ipynb, kept here so that the notebook shows only the method."""

import sys
from collections.abc import Sequence
from functools import cache
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import torch
import torch.nn.functional as F
from matplotlib.colors import ListedColormap
from torch import Tensor, nn

HERE = Path(__file__).resolve().parent
sys.path += [str(HERE), str(HERE.parent)]
import toy_2d  # noqa: E402

import glis  # noqa: E402

BROKEN_BELOW = 0.9  # a digit is broken if it correlates less than this with every reference digit
PALETTE = ListedColormap(toy_2d.COLOURS)  # a colour for each cluster, and then red for errors


# ---- Digits. Images are uint8 arrays (N, 32, 32, 3). ----


def load_digit_model(name: str) -> glis.Sampler:
    return glis.load_sampler(HERE / "lab_models" / f"{name}.pt")


def real_digits(numbers: range) -> np.ndarray:
    return np.array([glis.prepare(glis.render_digit(n), (32, 32), None) for n in numbers])


def standardise(images: np.ndarray) -> Tensor:
    grey = torch.from_numpy(images).float().mean(3).flatten(1)
    return F.normalize(grey - grey.mean(1, keepdim=True))


@cache
def reference_digits() -> Tensor:
    """The models trained on the digits 0 to 4,999, so these are others."""
    return standardise(real_digits(range(5000, 25_000)))


def match(images: np.ndarray) -> Tensor:
    """Each image's correlation with the most similar reference digit. A perfect match has 1."""
    return (standardise(images) @ reference_digits().T).amax(1)


def percent_broken(images: np.ndarray) -> float:
    return 100 * float((match(images) < BROKEN_BELOW).float().mean())


def show_digits(rows: dict[str, np.ndarray]) -> None:
    _, grid = plt.subplots(len(rows), figsize=(11, 1.2 * len(rows)), squeeze=False)
    for axes, (title, images) in zip(grid.flat, rows.items(), strict=True):
        axes.imshow(np.hstack(list(images)))
        axes.set_title(title, loc="left", fontsize=10)
        axes.axis("off")
    plt.show()


# ---- The toy. Noise vectors and samples are points (N, 2). ----


def percent_errors(samples: Tensor) -> float:
    """An error lies more than four standard deviations from every cluster."""
    return 100 * float((toy_2d.label(samples) == toy_2d.ERROR).float().mean())


def show_toy(G: nn.Module, noise: dict[str, Tensor]) -> None:
    """A column for each set of noise vectors: above on the noise plane, below G's samples."""
    axis = torch.linspace(-3.5, 3.5, 300)
    regions = toy_2d.label(G(torch.cartesian_prod(axis, axis))).view(300, 300).T
    colours: dict = dict(cmap=PALETTE, vmin=0, vmax=toy_2d.ERROR)
    size = 3 * len(noise) + 0.5, 6.4
    _, grid = plt.subplots(2, len(noise), figsize=size, squeeze=False, layout="constrained")
    for (above, below), (title, z) in zip(grid.T, noise.items(), strict=True):
        samples = G(z)
        labels = toy_2d.label(samples[:1500])
        above.pcolormesh(axis, axis, regions, alpha=0.3, **colours)
        above.scatter(*z[:1500].T, s=4, c=labels, **colours)
        reach = max(3.5, float(z[:1500].abs().quantile(0.99)))
        above.set(title=f"{title}: noise", xlim=(-reach, reach), ylim=(-reach, reach), aspect=1)
        below.scatter(*samples[:1500].T, s=4, c=labels, **colours)
        below.set(title=f"samples: {percent_errors(samples):.1f} % errors")
        below.set(xlim=(-3, 3), ylim=(-3, 3), aspect=1)
    plt.show()


def show_curves(x: Sequence[float], curves: dict[str, list[float]], xlabel: str) -> None:
    _, axes = plt.subplots(figsize=(6, 3.2), layout="constrained")
    for label, values in curves.items():
        axes.plot(x, values, "o-", label=label)
        print(f"{label}:", ", ".join(f"{value:.1f}" for value in values))
    axes.set(xlabel=xlabel, ylabel="errors, %", xticks=x, ylim=(0, None))
    axes.legend(frameon=False)
    plt.show()
