"""The pictures of the manual. All show the first noise vectors of seed 1."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from PIL import Image, ImageDraw, ImageFont

from benchmarks.experiments import EXPERIMENTS, PUSHES, TRUNCATIONS
from benchmarks.measures import samples
from benchmarks.records import read_records, record_path
from benchmarks.report.paper_figures import as_image
from benchmarks.report.tables import SETS, Row


@dataclass
class Panel:
    """Rows of a run's samples under a title."""

    run: str  # an experiment, or a kept checkpoint below it
    title: str = ""
    rows: int = 1
    columns: int = 12
    push: float = 1
    stages: bool = False  # the rows show one noise at stages 0, 1, ...

    def draw(self, runs: Path) -> np.ndarray:
        sampler = samples.open_run(runs / self.run)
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
        return np.array(picture)


PAPERS, OTHERS = "The paper's chances", "G skips 0.85, D skips 0.25"
PICTURES: dict[str, list[list[Panel]]] = {  # each inner list stands side by side
    "faces": [
        [Panel("faces_plain_seed1", "Plain GAN", 3)],
        [Panel("faces_lis1_seed1", "G-LIS, one module, as many steps", 3)],
    ],
    "faces80": [
        [
            Panel("faces80_plain", "Plain GAN", 4, 6),
            Panel("faces80_lis3", "G-LIS, three modules, as many steps", 4, 6),
        ]
    ],
    "faces80_free_samples": [[Panel("faces80_free", rows=8, columns=8)]],
    "faces80_lis3_stages": [[Panel("faces80_lis3", rows=4, stages=True)]],
    "faces80_iterative_stages": [[Panel("faces80_iterative", rows=4, stages=True)]],
    "faces80_separate_early_stages": [[Panel("faces80_separate_early", rows=2, stages=True)]],
    "celeba": [
        *[
            [Panel(f"celeba/checkpoints/{n:07d}", f"Step {n:,}", 1, 8)]
            for n in (1000, 2000, 3000, 5000)
        ],
        [Panel("celeba", "Step 10,000: stages 0 to 3, from the top down", 4, 8, stages=True)],
    ],
    "photos": [
        [Panel("photos_lis0_seed1", "Plain GAN", 2)],
        [Panel("photos_lis1_seed1", "G-LIS, one module", 2)],
    ],
    "digits_seed1": [[Panel("demo_glis_seed1", rows=3)]],
    "aided": [
        [
            Panel(f"{name}_64", f"{title}: glis.py --quick", 3, 6),
            Panel(f"aided_{name}_seed1", f"{title}: extras/glis_aided.py", 3, 6),
        ]
        for name, title in SETS.items()
    ],
    "push": [
        [
            Panel("push_lis1_seed4", f"Push {push}", columns=6, push=push),
            Panel("push_digits_seed4", " ", columns=4, push=push),
            Panel("push_cats", " ", columns=4, push=push),
        ]
        for push in (0, 1, 1.5, 2, 3)
    ],
    "skips80": [
        [Panel("push80_lis1", f"{PAPERS}, push 1", 2, 10)],
        [Panel("push80_skips", f"{OTHERS}, push 1", 2, 10)],
        [Panel("push80_skips", f"{OTHERS}, push 3", 2, 10, push=3)],
    ],
}


def push_plot() -> Figure:
    """Errors against variety, as means over the seeds. The cats have no count of errors."""
    figure, records = Figure((11, 3.8), layout="constrained"), read_records()
    plots = [
        ("Faces", "broken", "no face found, %", "push_lis1", "push_dcgan"),
        ("Digits", "broken", "no digit matched, %", "push_digits", "push_digits_dcgan"),
        ("Cats, aided", "frechet_distance", "Fréchet distance", "push_cats", None),
    ]
    truncations = (*TRUNCATIONS[:2], {}, *TRUNCATIONS[2:])
    for axes, (title, metric, unit, ours, rival) in zip(figure.subplots(1, 3), plots, strict=True):
        curves = [("G-LIS, push", ours, ({}, *PUSHES)), ("G-LIS, truncation", ours, truncations)]
        curves += [("DCGAN, truncation", rival, truncations)] if rival else []
        for label, experiment, dials in curves:
            rows = [Row("", experiment, dial=dial).scores(records) for dial in dials]
            points = np.mean([[(s["variety"], s[metric]) for s in seeds] for seeds in rows], axis=1)
            (line,) = axes.plot(*points.T, marker="o", markersize=4, label=label)
            for dial, point in zip(dials, points, strict=True):
                text, style = str(*dial.values() or [1]), dict(size=8, color=line.get_color())
                axes.annotate(text, point, (4, 4), textcoords="offset points", **style)
        axes.set(title=title, xlabel="variety", ylabel=unit)
    figure.legend(handles=figure.axes[0].lines, loc="outside lower center", ncols=3, frameon=False)
    return figure


def draw_those_of(name: str, runs: Path, folder: Path) -> None:
    """Draw the pictures that show this experiment, once all of their runs are there."""
    for picture, lines in PICTURES.items():
        names = {panel.run.split("/")[0] for line in lines for panel in line}
        if name in names and all((runs / n).exists() and record_path(n).exists() for n in names):
            gap = [(0, 0), (0, 16), (0, 0)]
            drawn = [
                [np.pad(p.draw(runs), gap, constant_values=255) for p in line] for line in lines
            ]
            whole = Image.fromarray(np.vstack([np.hstack(line) for line in drawn])[:, :-16])
            whole.save(folder / f"{picture}.jpg", quality=92, subsampling=0, progressive=True)
    plotted = ("push_lis1", "push_dcgan", "push_digits", "push_cats")
    names = {other for other in EXPERIMENTS if other.startswith(plotted)}
    if name in names and all(record_path(other).exists() for other in names):
        as_image(push_plot()).save(folder / "push_plot.png", optimize=True)
