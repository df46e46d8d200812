"""Distance against core-seconds for G-LIS and the DCGAN, and the host's time for a step. Run it on an idle machine.

python benchmarks/race.py

The distances are those of benchmarks/results.py. The seconds are steps times the time of one, taken in turns here.
"""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
import tyro
from matplotlib.figure import Figure

sys.path.insert(0, str(ROOT := Path(__file__).resolve().parent.parent))
import dcgan
from results_tables import LAST, read_records
from step import interleave, ratio

import glis

CPU = torch.device("cpu")
LABELS = {
    "dcgan": "DCGAN",
    "dcgan_lis": "DCGAN with the LIS lines",
    "dcgan_fast": "DCGAN at three times the rate",
    "race": "glis.py, one module",
}
STEPS = 10  # in one timing


@dataclass
class Args:
    rounds: int = 12
    """timings of each contender"""


def random_images(size: int) -> np.ndarray:
    return np.random.default_rng(0).integers(0, 256, (256, size, size, 3), np.uint8)


def glis_step(size: int, **settings: Any) -> Callable[[int], None]:
    """The body of train's loop, without the logbook."""
    args, data = glis.Args(image_size=(size, size), **settings), random_images(size)
    parts = glis.set_up(args, CPU, {}, {})
    G, opt_g = parts["generator"], parts["generator_optimizer"]
    D, opt_d = parts["discriminator"], parts["discriminator_optimizer"]

    def step(number: int) -> None:
        glis.set_learning_rate([opt_g, opt_d], args.lr, number)
        glis.train_step(G, D, opt_g, opt_d, glis.Draw(data, args, CPU, number), args.lambda_r)
        glis.update_average(parts["generator_ema"], G, args.ema, number)

    return step


def seconds_per_step(steps: dict[str, Callable[[int], None]], rounds: int) -> dict[str, np.ndarray]:
    def several(step: Callable[[int], None], turn: int) -> None:
        for i in range(STEPS):
            step(1 + turn * STEPS + i)

    times = interleave({name: partial(several, step) for name, step in steps.items()}, rounds, CPU)
    return {name: seconds / STEPS for name, seconds in times.items()}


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

    # The paper's depth with next to no arithmetic: what is left is the host's work, which no GPU takes over.
    tiny = dict(width=2, z_dim=2, batch_size=1, precision="fp32")
    t = seconds_per_step({"eager": glis_step(64, **tiny), "compiled": glis_step(64, compile=True, **tiny)}, args.rounds)
    print(
        f"a tiny step: {1000 * np.median(t['eager']):.1f} ms; with --compile {ratio(t['compiled'], t['eager'])} of it"
    )


if __name__ == "__main__":
    main(tyro.cli(Args))
