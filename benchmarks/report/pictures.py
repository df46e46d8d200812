"""The pictures of the manual and the README. All show the first noise vectors of seed 1, so none is picked by eye."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image, ImageDraw, ImageFont

import eval_inception
import glis
from benchmarks.experiments import FULL_SIZE
from benchmarks.records import record_path
from benchmarks.report.tables import SETS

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
    "aided_random": (2, {"aided_flowers_random": ""}),
    "aided_photos": (2, {"aided_photos": ""}),
    "digits_seed1": (3, {"demo_glis_seed1": ""}),
}


@torch.no_grad()
def panel(
    run_dir: Path, title: str, rows: int, columns: int = COLUMNS, stages: bool = False, side: int = SIDE
) -> Image.Image:
    """The first samples of the last stage; or, with `stages`, a row for each stage."""
    cpu = torch.device("cpu")
    run = eval_inception.Run(str(run_dir), cpu)
    z = glis.sample_noise(1, 0, rows * columns, run.args["z_dim"], cpu)
    if stages:
        pixels = np.concatenate([run.pixels(z[:columns], stage) for stage in range(rows)])
    else:
        pixels = run.pixels(z, run.last_stage)
    grid = Image.fromarray(np.concatenate([np.concatenate(row, axis=1) for row in np.split(pixels, rows)]))
    top = 28 if title else 0
    picture = Image.new("RGB", (columns * side, top + rows * side), "white")
    picture.paste(grid.resize((columns * side, rows * side), Image.Resampling.LANCZOS), (0, top))
    ImageDraw.Draw(picture).text((0, 4), title, "black", ImageFont.load_default(17))
    return picture


def beside_quick(runs: Path) -> list[Any]:
    """For each small collection, --quick on the left and the aided model on the right."""
    panels = []
    for name, title in SETS.items():
        quick = panel(runs / f"{name}_64", f"{title}: glis.py --quick", 3, 6)
        aided = panel(runs / f"aided_{name}_seed1", f"{title}: extras/glis_aided.py", 3, 6)
        panels.append(np.hstack([np.array(quick), np.full((quick.height, 16, 3), 255, np.uint8), np.array(aided)]))
    return panels


def draw(name: str, runs: Path, folder: Path) -> None:
    """Draw the pictures that show this experiment, once all of their runs are scored."""

    def is_due(*names: str) -> bool:
        return name in names and all((runs / other).exists() and record_path(other).exists() for other in names)

    def save(picture: str, panels: list[Any]) -> None:
        Image.fromarray(np.concatenate(panels)).save(
            folder / f"{picture}.jpg", quality=92, subsampling=0, progressive=True
        )

    for picture, (rows, titles) in PICTURES.items():
        if is_due(*titles):
            save(picture, [panel(runs / other, title, rows) for other, title in titles.items()])
    aided = [f"aided_{collection}_seed1" for collection in SETS]
    if is_due(*aided, *(f"{collection}_64" for collection in SETS)):
        save("aided", beside_quick(runs))
    if is_due("aided_flowers_128"):
        save("aided_128", [panel(runs / "aided_flowers_128", "", 2, 6, side=128)])
    if is_due("celeba"):
        earlier, last = (1000, 2000, 3000, 5000), FULL_SIZE[-1]
        kept = {step: runs / "celeba" / "checkpoints" / f"{step:07d}" for step in FULL_SIZE}
        panels = [panel(kept[step], f"Step {step:,}", 1, 8, side=80) for step in earlier]
        title = f"Step {last:,}: stages 0 to 3, from the top down"
        save("celeba", [*panels, panel(kept[last], title, 4, 8, stages=True, side=80)])
    if is_due("aided_cats_lis3", "aided_flowers_lis3"):
        title = "Stages 0 to 3, from the top down"
        save("aided_stages", [panel(runs / f"aided_{x}_lis3", title, 4, stages=True) for x in ("cats", "flowers")])
