"""The pictures of docs/results.md and the README. All use the first noise vectors of seed 1."""

import importlib
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image, ImageDraw, ImageFont

import glis

GRIDS = ("few_faces_64", "flowers_on", "digits_seed1")
TITLES = {
    "lis0_seed2": "No modules",
    "lis1_seed2": "G-LIS, one module",
    "unconstrained": "G-LIS, one module, no similarity constraint",
    "separate": "R-separate",
    "separate_long": "R-separate",
    "iterative_seed2": "R-iterative",
    "cifar_lis0_seed1": "No modules",
    "cifar_lis1_seed1": "G-LIS, one module",
    "paper_cifar": "G-LIS, one module, --recipe paper",
    "folder": "The defaults for a folder",
}


def draw_for_readme(pixels: np.ndarray, path: Path) -> None:
    """Seven faces at twice their size, before and after one module."""
    side = 2 * pixels.shape[2]
    picture = Image.new("RGB", (150 + 7 * (side + 4), 2 * (side + 4)), "white")
    pen, font = ImageDraw.Draw(picture), ImageFont.load_default(19)
    for row, label in enumerate(["From random\nnoise", "After LIS has\nmoved it"]):
        top = row * (side + 4)
        pen.text((4, top + side / 2), label, "black", font, anchor="lm")
        for column, face in enumerate(pixels[row, :7]):
            enlarged = Image.fromarray(face).resize((side, side), Image.Resampling.LANCZOS)
            picture.paste(enlarged, (150 + column * (side + 4), top))
    picture.save(path, quality=92, subsampling=0)


def draw_grid(run_dir: Path, path: Path) -> None:
    """The first 36 samples of the last stage, at 64 px."""
    sampler: Any = glis.load_sampler(run_dir)
    pixels = glis.to_pixels(sampler(glis.sample_noise(1, 0, 36, sampler.z_dim, torch.device("cpu")))[-1])
    rows = [np.concatenate(row, axis=1) for row in np.split(pixels, 3)]
    Image.fromarray(np.concatenate(rows)).resize((12 * 64, 3 * 64), Image.Resampling.LANCZOS).save(path, quality=92)


def draw(name: str, run_dir: Path, folder: Path) -> None:
    """Draw an experiment's picture, if it has one."""
    if name in GRIDS:
        draw_grid(run_dir, folder / f"{name}.jpg")
    if name not in (*TITLES, "large"):
        return
    checkpoint = glis.read_checkpoint(run_dir)
    sampler = importlib.import_module(checkpoint["variant"]).load_sampler(run_dir)
    pixels = glis.to_pixels(torch.stack(sampler(glis.sample_noise(1, 0, 11, sampler.z_dim, torch.device("cpu")))))
    if name == "large":
        draw_for_readme(pixels, folder / "large.jpg")
    else:
        title = f"{TITLES[name]}, {checkpoint['step']:,} steps: a column per noise vector, a row per stage"
        labels = [f"stage {m}" for m in range(len(pixels))]
        glis.sheet(title, pixels, rows=labels).save(folder / f"{name}.jpg", quality=90, subsampling=0)
