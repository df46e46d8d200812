"""The tables of docs/results.md and the README, written from the records in benchmarks/results/."""

import json
import re
from pathlib import Path
from typing import Any

import numpy as np
from experiments import EXPERIMENTS

RECORDS = Path(__file__).resolve().parent / "results"
LAST = -1

# Each table's rows: a label, the experiments to average (a pattern), the step and the stage.
TABLES: dict[str, list[tuple[str, str, int, int]]] = {
    "faces": [
        ("No modules", r"lis0_seed\d", 5000, LAST),
        ("G-LIS, one module", r"lis1_seed\d", 5000, LAST),
        ("G-LIS, one module, twice as long", r"lis1_seed\d", 10_000, LAST),
    ],
    "photos": [
        ("No modules", r"cifar_lis0_seed\d", 2000, LAST),
        ("G-LIS, one module", r"cifar_lis1_seed\d", 2000, LAST),
    ],
    "modules": [
        ("No modules", r"paper_lis0_seed\d", 10_000, LAST),
        ("One module", r"paper_lis1_seed\d", 10_000, LAST),
        ("Three modules", r"paper_lis3_seed\d", 10_000, LAST),
        ("One module, skipped when sampling", "paper_lis1_seed1", 10_000, 0),
    ],
    "separate": [
        ("The GAN", "lis0_seed2", 5000, LAST),
        ("Repaired, by the reverser's steps", "separate", 2500, LAST),
        ("Repaired, by the reverser's steps", "separate_long", 50_000, LAST),
    ],
    "iterative": [
        row
        for s in (1, 2, 3)
        for row in [
            (f"Seed {s}, no modules", f"lis0_seed{s}", 5000, LAST),
            (f"Seed {s}, R-iterative", f"iterative_seed{s}", 1800, LAST),
        ]
    ],
    "constraint": [
        ("One module, `--lambda-r 0.9`", "lis1_seed2", 3000, LAST),
        ("One module, `--lambda-r 0`", "unconstrained", 3000, LAST),
        ("Three modules, the paper's recipe, `--lambda-r 0.9`", "paper_lis3_seed1", 10_000, LAST),
        ("Three modules, the paper's recipe, `--lambda-r 0`", "paper_unconstrained", 10_000, LAST),
    ],
    "recipe": [
        ("Photographs, one module: steady", "cifar_lis1_seed1", 2000, LAST),
        ("the paper's", "paper_cifar", 2000, LAST),
        ("Faces, R-iterative: steady", "iterative_seed1", 1800, LAST),
        ("the paper's", "paper_iterative", 10_000, LAST),
        ("Faces at 32 px, the paper's width, rate and three modules: steady", "wide", 2000, LAST),
        ("the paper's", "paper_wide", 2000, LAST),
    ],
    "dcgan": [
        ("DCGAN", "dcgan", 10_000, LAST),
        ("DCGAN with these lines", "dcgan_lis", 10_000, LAST),
    ],
}
COLUMNS = {"frechet_distance": ("Fréchet distance", 0), "coverage": ("Coverage", 3)}  # titles and decimals


def read_records() -> dict[str, Any]:
    """A record counts only for the experiment that it was measured for."""
    records = {path.stem: json.loads(path.read_text()) for path in sorted(RECORDS.glob("*.json"))}
    for name, record in records.items():
        if name not in EXPERIMENTS or not EXPERIMENTS[name].identity().items() <= record.items():
            raise SystemExit(
                f"error: {name}.json is not of today's experiment; delete it, or use --afresh --only {name}"
            )
    return records


def score_table(rows: list[tuple[str, str, int, int]], records: dict[str, Any]) -> list[str]:
    titles = " | ".join(title for title, _ in COLUMNS.values())
    lines = [f"| | Steps | Seeds | {titles} |", "|---|--:|--:|" + "--:|" * len(COLUMNS)]
    for label, pattern, step, stage in rows:
        scored = [row for name in records if re.fullmatch(pattern, name) for row in records[name]["rows"]]
        found = [row for row in scored if (row["step"], row["stage"]) == (step, stage)]
        cells = []
        for metric, (_, decimals) in COLUMNS.items():
            values = [row[metric] for row in found]
            spread = f" ± {np.std(values, ddof=1):.{decimals}f}" if len(values) > 1 else ""
            cells.append(f"{np.mean(values):.{decimals}f}{spread}" if values else "not measured")
        lines.append(f"| {label} | {step:,} | {len(found)} | {' | '.join(cells)} |")
    return lines


def with_tables(page: str) -> str:
    """The page, with each table between its two markers written anew."""
    records = read_records()
    pattern = r"(<!-- table: (\w+) -->\n).*?(<!-- end -->)"
    return re.sub(
        pattern, lambda m: "\n".join([m[1].rstrip(), *score_table(TABLES[m[2]], records), m[3]]), page, flags=re.S
    )
