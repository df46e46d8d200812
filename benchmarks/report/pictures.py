"""The pictures of the manual. All show the first noise vectors of seed 1."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont, ImageOps

from benchmarks.measures import samples
from benchmarks.measures.samples import open_experiment
from benchmarks.records import read_records
from benchmarks.report.tables import SETS


@dataclass
class Panel:
    """Rows of a run's samples under a title."""

    run: str  # an experiment, or a kept checkpoint below it
    title: str = ""
    rows: int = 1
    columns: int = 12
    push: float = 1
    stages: bool = False  # the rows show one noise at stages 0, 1, ...
    labels: bool = False  # name each row's stage

    def draw(self, runs: Path) -> np.ndarray:
        sampler = open_experiment(self.run, runs)
        if self.stages:
            rows = [samples.draw(sampler, self.columns, stage) for stage in range(self.rows)]
        else:
            pixels = samples.draw(sampler, self.rows * self.columns, push=self.push)
            rows = np.split(pixels, self.rows)
        grid = Image.fromarray(np.vstack([np.hstack(list(row)) for row in rows]))
        side, top = max(rows[0].shape[1], 64), 28 if self.title else 0
        picture = Image.new("RGB", (self.columns * side, top + self.rows * side), "white")
        picture.paste(
            grid.resize((picture.width, self.rows * side), Image.Resampling.LANCZOS), (0, top)
        )
        ImageDraw.Draw(picture).text((0, 4), self.title, "black", ImageFont.load_default(17))
        return np.array(with_stage_labels(picture, self.rows) if self.labels else picture)


def with_stage_labels(grid: Image.Image, rows: int) -> Image.Image:
    labelled = ImageOps.expand(grid, (80, 0, 0, 0), "white")
    for row in range(rows):
        place = 6, (row + 0.5) * grid.height / rows
        ImageDraw.Draw(labelled).text(place, f"Stage {row}", "black", anchor="lm", font_size=18)
    return labelled


PICTURES: dict[str, list[list[Panel]]] = {  # each inner list stands side by side
    "faces": [
        [
            Panel("new_plain_seed7", "The paper's networks, plain", 4, 7),
            Panel("new_lis1_seed7", "G-LIS", 4, 7),
        ],
        [
            Panel("new_dcgan_seed7", "A tuned DCGAN", 4, 7),
            Panel("new_dcgan_lis_seed7", "With a module and a push of 2", 4, 7, push=2),
        ],
    ],
    "faces80": [
        [
            Panel("faces80_plain", "Plain GAN", 4, 6),
            Panel("faces80_lis3", "G-LIS, three modules, as many steps", 4, 6),
        ]
    ],
    "faces80_free_samples": [[Panel("faces80_free", rows=8, columns=8)]],
    "faces80_lis3_stages": [[Panel("faces80_lis3", rows=4, stages=True, labels=True)]],
    "faces80_iterative_stages": [[Panel("faces80_iterative", rows=4, stages=True, labels=True)]],
    "faces80_separate_early_stages": [
        [Panel("faces80_separate_early", rows=2, stages=True, labels=True)]
    ],
    "celeba": [
        *[
            [Panel(f"celeba/checkpoints/{n:07d}", f"Step {n:,}", 1, 8)]
            for n in (1000, 2000, 3000, 5000)
        ],
        [Panel("celeba", "Step 10,000: stages 0 to 3, from the top down", 4, 8, stages=True)],
    ],
    "digits_seed1": [[Panel("demo_glis_seed1", rows=3)]],
    "aided": [
        [
            Panel(f"{name}_64", f"{title}: glis.py --quick", 3, 6),
            Panel(f"aided_{name}_seed1", f"{title}: extras/glis_aided.py", 3, 6),
        ]
        for name, title in SETS.items()
    ],
}


def draw_those_of(name: str, runs: Path, folder: Path) -> None:
    """Draw the pictures that show this experiment, once all of their runs are there."""
    for picture, lines in PICTURES.items():
        names = {panel.run.split("/")[0] for line in lines for panel in line}
        if name in names and all((runs / n).exists() and n in read_records() for n in names):
            gap = [(0, 0), (0, 16), (0, 0)]
            drawn = [
                [np.pad(p.draw(runs), gap, constant_values=255) for p in line] for line in lines
            ]
            whole = Image.fromarray(np.vstack([np.hstack(line) for line in drawn])[:, :-16])
            whole.save(folder / f"{picture}.jpg", quality=92, subsampling=0, progressive=True)
