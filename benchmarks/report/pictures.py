"""The pictures of the manual and the README. All show the first noise vectors of seed 1, so none is picked by eye."""

from pathlib import Path

import numpy as np
import torch
from PIL import Image, ImageDraw, ImageFont

import eval_inception
import glis

SIDE, COLUMNS = 64, 12

# Each picture's rows of samples per run, and its runs with their titles.
PICTURES: dict[str, tuple[int, dict[str, str]]] = {
    "faces": (3, {"faces_plain_seed1": "Plain GAN", "faces_lis1_seed1": "G-LIS, one module, as many steps"}),
    "other_faces": (
        1,
        {
            "faces_lis3_seed1": "G-LIS, three modules",
            "faces_mapping_seed1": "Mapping network",
            "faces_separate_seed1": "R-separate",
            "faces_iterative_seed1": "R-iterative",
        },
    ),
    "faces_spread": (3, {"faces_lis1_spread_seed1": ""}),
    "photos": (2, {"photos_lis0_seed1": "Plain GAN", "photos_lis1_seed1": "G-LIS, one module"}),
    "few_faces_64": (3, {"few_faces_64": ""}),
    "flowers_on": (3, {"flowers_on": ""}),
    "digits_seed1": (3, {"demo_glis_seed1": ""}),
}


@torch.no_grad()
def panel(run_dir: Path, title: str, rows: int) -> Image.Image:
    """The first samples of the last stage."""
    run = eval_inception.Run(str(run_dir), cpu := torch.device("cpu"))
    pixels = run.pixels(glis.sample_noise(1, 0, rows * COLUMNS, run.args["z_dim"], cpu), run.last_stage)
    grid = Image.fromarray(np.concatenate([np.concatenate(row, axis=1) for row in np.split(pixels, rows)]))
    top = 28 if title else 0
    picture = Image.new("RGB", (COLUMNS * SIDE, top + rows * SIDE), "white")
    picture.paste(grid.resize((COLUMNS * SIDE, rows * SIDE), Image.Resampling.LANCZOS), (0, top))
    ImageDraw.Draw(picture).text((0, 4), title, "black", ImageFont.load_default(17))
    return picture


def draw(name: str, runs: Path, folder: Path) -> None:
    """Draw the picture that shows this experiment, once all of its runs are there."""
    for picture, (rows, titles) in PICTURES.items():
        if name in titles and all((runs / other / "figures").exists() for other in titles):
            panels = [np.array(panel(runs / other, title, rows)) for other, title in titles.items()]
            Image.fromarray(np.concatenate(panels)).save(folder / f"{picture}.jpg", quality=92, subsampling=0)
