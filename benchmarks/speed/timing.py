"""What the timing benchmarks share: taking turns, peak memory, and a report."""

import json
import os
import sys
import time
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch

TIMINGS = Path(__file__).resolve().parent / "timings"


def interleave(
    jobs: dict[str, Callable[[int], Any]], rounds: int, device: torch.device
) -> dict[str, np.ndarray]:
    """Seconds per round, after one round of warming up. The order alternates."""
    seconds = defaultdict(list)
    for i in range(rounds + 1):
        for name in list(jobs)[:: (-1) ** i]:
            began = time.perf_counter()
            jobs[name](i)
            torch.zeros(1, device=device).item()  # wait for a GPU
            seconds[name].append(time.perf_counter() - began)
    return {name: np.array(times[1:]) for name, times in seconds.items()}


def peak_gigabytes() -> float:
    """Of this process."""
    import resource  # Windows has none, and needs none for the GPU's command

    bytes_per_unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * bytes_per_unit / 1e9


def as_text(figure: dict[str, Any]) -> str:
    """The median of the rounds, with the quartiles if there were four or more."""
    quartiles = np.percentile(figure["values"], [25, 50, 75])
    low, median, high = (f"{value:,.{figure['decimals']}f}" for value in quartiles)
    return f"{median} {figure['unit']}".strip() + (
        f" ({low} to {high})" if len(figure["values"]) >= 4 else ""
    )


class Report:
    """Prints a table as its figures come. With --record, also keeps them in timings/NAME.json."""

    def __init__(self, name: str, args: Any, device: str = "cpu") -> None:
        self.path, self.device = TIMINGS / f"{name}.json" if args.record else None, device
        if args.record and args != type(args)(record=True):
            raise SystemExit("error: a record is of the defaults, so --record takes no other flag")
        print(f"| On {device} | Measured |\n|---|--:|")
        self.settings = {key: value for key, value in vars(args).items() if key != "record"}
        self.figures: dict[str, Any] = {}

    def add(self, label: str, values: Any, unit: str = "", decimals: int = 2) -> None:
        values = [float(f"{value:.5g}") for value in np.atleast_1d(values)]
        self.figures[label] = {"values": values, "unit": unit, "decimals": decimals}
        print(f"| {label} | {as_text(self.figures[label])} |", flush=True)

    def close(self) -> None:
        if self.path:
            cpu = f"{os.cpu_count()} cores, {torch.backends.cpu.get_cpu_capability()}"
            record: dict = dict(cpu=cpu, device=self.device, torch=torch.__version__)
            self.path.parent.mkdir(exist_ok=True)
            record |= dict(settings=self.settings, figures=self.figures)
            self.path.write_text(json.dumps(record) + "\n")


def read_figures(name: str) -> dict[str, Any]:
    path = TIMINGS / f"{name}.json"
    return json.loads(path.read_text())["figures"] if path.exists() else {}
