"""The figures behind the answers in extras/lab.ipynb: its parts 1 to 4, run with five seeds.

python -m benchmarks.lab_answers
"""

import json
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from unittest.mock import patch

import tyro

EXTRAS = Path(__file__).resolve().parent.parent / "extras"


@dataclass
class Args:
    seeds: tuple[int, ...] = (1, 2, 3, 4, 5)


def main(args: Args) -> None:
    sys.path.append(str(EXTRAS))
    import lab_tools
    import toy_2d

    def print_toy(G: Any, noise: dict) -> None:
        for title, z in noise.items():
            print(f"{title}: {toy_2d.verdict(G(z))}")

    def print_digits(rows: dict) -> None:
        print(*rows, sep="\n")

    cells = json.loads((EXTRAS / "lab.ipynb").read_text("utf-8"))["cells"]
    code = "\n".join("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code")
    code = code.partition("folder = ")[0] + "show(1.0)"
    for seed in args.seeds:
        print(f"\nSeed {seed}", flush=True)
        with patch.multiple(lab_tools, show_toy=print_toy, show_digits=print_digits):
            with patch("matplotlib.pyplot.show"):
                exec(code.replace("SEED = 1", f"SEED = {seed}"), {})


if __name__ == "__main__":
    main(tyro.cli(Args))
