"""Distance against core-seconds for G-LIS and the DCGAN. Run it on an idle machine.

python benchmarks/race.py

The distances are those of benchmarks/results.py. The seconds are steps times the time of one, taken in turns here.
"""

import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
import tyro
from matplotlib.figure import Figure

sys.path.insert(0, str(ROOT := Path(__file__).resolve().parent.parent))
import dcgan
from host import CPU, glis_step, random_images, seconds_per_step
from results_tables import LAST, read_records
from step import ratio

LABELS = {
    "dcgan": "DCGAN",
    "dcgan_lis": "DCGAN with the LIS lines",
    "dcgan_fast": "DCGAN at three times the rate",
    "race": "glis.py, one module",
}


@dataclass
class Args:
    rounds: int = 12
    """timings of each contender"""


def plot(seconds: dict[str, float]) -> None:
    records, curves = read_records(), {}
    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.subplots()
    for name, label in LABELS.items():
        rows = [row for row in records[name]["rows"] if row["stage"] == LAST]
        curves[name] = [row["step"] * seconds[name] for row in rows], [row["frechet_distance"] for row in rows]
        axes.plot(*curves[name], marker="o", label=label)
    for rival in "dcgan", "dcgan_fast":
        time, distance = (values[-1] for values in curves[rival])
        axes.axhline(distance, color="grey", linestyle=":")
        print(f"{LABELS[rival]} ends at {distance:.0f}. Time to get there, over its own:")
        for name, (times, distances) in curves.items():
            reached = np.interp(-distance, -np.minimum.accumulate(distances), times, right=np.inf)
            print(f"  {LABELS[name]}: {reached / time:.2f}")
    axes.set(xlabel="seconds of one core", ylabel="Fréchet distance (lower is better)", xlim=(0, None))
    axes.legend()
    figure.savefig(ROOT / "docs" / "images" / "race.png", dpi=100)


def main(args: Args) -> None:
    torch.set_num_threads(1)
    contenders = {
        "dcgan": dcgan.DCGAN(dcgan.Args(), random_images(40), CPU).step,
        "dcgan_lis": dcgan.DCGAN(dcgan.Args(lis=True), random_images(40), CPU).step,
        "race": glis_step(40, width=32, n_lis=1),
    }
    t = seconds_per_step(contenders, args.rounds)
    t["dcgan_fast"] = t["dcgan"]  # the rate does not change a step's work
    for name, label in LABELS.items():
        print(f"{label}: {1000 * np.median(t[name]):.1f} ms a step, {ratio(t[name], t['dcgan'])} of the DCGAN's")
    plot({name: float(np.median(seconds)) for name, seconds in t.items()})


if __name__ == "__main__":
    main(tyro.cli(Args))
