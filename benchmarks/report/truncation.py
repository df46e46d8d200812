"""The figure that asks whether LIS is only truncation: broken faces against variety."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks.experiments import EXPERIMENTS, SCALES
from benchmarks.records import read_records

ORANGE, BLUE, GREEN = "#d55e00", "#0072b2", "#009e73"
PANELS = {  # each curve's label, colour, name in the records, and push
    "The paper's networks": [("Plain GAN", ORANGE, "plain", 1), ("G-LIS", BLUE, "lis1", 1)],
    "A DCGAN": [
        ("Plain", ORANGE, "dcgan", 1),
        ("With a module", BLUE, "dcgan_lis", 1),
        ("With its move doubled", GREEN, "dcgan_lis", 2),
    ],
}


def points(model: str, push: int) -> np.ndarray:
    """(seed, scale, 2): the variety, and the per cent of broken faces."""
    seeds = [read_records()[f"truncation_{model}_seed{seed}"]["rows"] for seed in (1, 2)]
    chosen = [[row for row in rows if row.get("push", 1) == push] for rows in seeds]
    return np.array([[(row["variety"], row["broken"]) for row in rows] for rows in chosen])


def plot() -> Figure:
    figure = Figure((9, 3.8), dpi=110, layout="constrained")
    for axes, title in zip(figure.subplots(1, 2, sharey=True), PANELS, strict=True):
        for label, colour, model, push in PANELS[title]:
            seeds = points(model, push)
            for seed in seeds:
                axes.plot(*seed.T, color=colour, linewidth=0.7, alpha=0.4)
            mean = seeds.mean(0)
            axes.plot(*mean.T, "o-", color=colour, linewidth=2, label=label)
            for scale, point in zip(SCALES, mean, strict=True):
                if title != "A DCGAN" or scale >= 1:  # there, the others lie on top of one another
                    place: dict = dict(xytext=(-4, 7), textcoords="offset points", ha="center")
                    axes.annotate(f"×{scale}", point, color=colour, fontsize=8, **place)
        axes.set(title=title, xlabel="Variety (real faces have 1)")
        axes.legend(frameon=False, loc="upper left")
    figure.axes[0].set(ylabel="Samples with no detectable face, %", ylim=(0, 8.5))
    return figure


def plot_if_complete(name: str, folder: Path) -> None:
    needed = {other for other in EXPERIMENTS if other.startswith("truncation")}
    if name in needed and needed <= read_records().keys():
        plot().savefig(folder / "truncation.png")
