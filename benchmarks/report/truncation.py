"""The figure that asks whether LIS is only truncation: broken faces against variety."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks.experiments import EXPERIMENTS, SCALES
from benchmarks.records import read_records

PANELS = {  # each model's name in the records, and in the legend
    "The paper's networks": {"plain": "Plain GAN", "lis1": "G-LIS, one module"},
    "A DCGAN": {"dcgan": "Plain DCGAN", "dcgan_lis": "With a LIS module"},
}


def plot() -> Figure:
    records, figure = read_records(), Figure((9, 3.8), dpi=110, layout="constrained")
    for axes, (title, models) in zip(
        figure.subplots(1, 2, sharey=True), PANELS.items(), strict=True
    ):
        for colour, (model, label) in zip(["#d55e00", "#0072b2"], models.items(), strict=True):
            seeds = [records[f"truncation_{model}_seed{seed}"]["rows"] for seed in (1, 2)]
            points = np.array([[(row["variety"], row["broken"]) for row in rows] for rows in seeds])
            for seed in points:
                axes.plot(*seed.T, color=colour, linewidth=0.8, alpha=0.5)
            axes.plot(*points.mean(0).T, "o-", color=colour, linewidth=2, label=label)
            for scale, point in zip(SCALES, points.mean(0), strict=True):
                place: dict = dict(xytext=(0, 7), textcoords="offset points", ha="center")
                axes.annotate(f"×{scale}", point, color=colour, fontsize=8, **place)
        axes.set(title=title, xlabel="Variety (real faces have 1)")
        axes.legend(frameon=False, loc="upper left")
    figure.axes[0].set(ylabel="Samples with no detectable face, %", ylim=(0, None))
    return figure


def plot_if_complete(name: str, folder: Path) -> None:
    needed = {other for other in EXPERIMENTS if other.startswith("truncation")}
    if name in needed and needed <= read_records().keys():
        plot().savefig(folder / "truncation.png")
