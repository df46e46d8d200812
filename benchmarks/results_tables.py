"""The tables of docs/results.md and the README, written from the records in benchmarks/results/."""

import json
import re
from pathlib import Path
from typing import Any

import numpy as np
from experiments import DCGAN_RATES, DCGAN_STEPS, EXPERIMENTS, QUICK_STEPS, SMALL_SETS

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
        ("After the repair (steps of R)", "separate", 2500, LAST),
        ("After the repair (steps of R)", "separate_long", 50_000, LAST),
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
    "quick": [
        ("500 faces, `glis.py`", "few_faces_64", QUICK_STEPS, LAST),
        ("Cats, `r_separate.py`, before the repair", "cats_64_separate", 5000, 0),
        ("Cats, `r_separate.py`, after it", "cats_64_separate", 5000, LAST),
        ("Cats, `r_iterative.py`", "cats_64_iterative", 2000, LAST),
    ],
    "digits": [
        *[(f"`glis.py --seed {s}`", f"digits_seed{s}", 4500, LAST) for s in (1, 2, 3)],
        ("`r_separate.py`", "digits_separate", 4200, LAST),
        ("`r_iterative.py`, which does not augment", "digits_iterative_plain", 1500, LAST),
        ("G-LIS without augmentation, at 1e-3", "digits_plain", 2000, LAST),
        ("R-separate without augmentation, at 1e-3", "digits_separate_plain", 2000, LAST),
        ("R-iterative with augmentation, at 2e-3", "digits_iterative", 1500, LAST),
    ],
    "copies": [
        (label, name, steps, LAST)
        for label, name, steps in [
            ("Cats, 32 px", "cats_on", 2 * QUICK_STEPS),
            ("Flowers, 32 px", "flowers_on", 2 * QUICK_STEPS),
            ("Faces, 32 px", "few_faces_on", 2 * QUICK_STEPS),
            ("Faces, 64 px", "few_faces_64", QUICK_STEPS),
        ]
    ],
}
for name in SMALL_SETS:
    TABLES[name] = [
        ("`--quick`", f"{name}_on", QUICK_STEPS, LAST),
        ("`--quick`, twice the steps", f"{name}_on", 2 * QUICK_STEPS, LAST),
        ("`--quick --augment off`", f"{name}_off", QUICK_STEPS, LAST),
        *[(f"Augmented DCGAN, rate {rate}", f"{name}_dcgan_{rate}", DCGAN_STEPS, LAST) for rate in DCGAN_RATES],
    ]

# Each column's title and decimals.
COLUMNS = {"frechet_distance": ("Fréchet distance", 0), "kid": ("Kernel distance", 1), "coverage": ("Coverage", 3)}
OTHER_COLUMNS = {
    "digits": {"broken": ("Broken, %", 1), "rarest": ("Rarest digit, %", 1), "ground": ("Ground, of 255", 1)},
    "copies": {
        "nearest_least": ("Closest sample", 0),
        "nearest_median": ("Median sample", 0),
        "nearest_among_real": ("Median real picture", 0),
    },
}


def read_records() -> dict[str, Any]:
    """A record counts only for the experiment that it was measured for."""
    records = {path.stem: json.loads(path.read_text()) for path in sorted(RECORDS.glob("*.json"))}
    for name, record in records.items():
        if name not in EXPERIMENTS or not EXPERIMENTS[name].identity().items() <= record.items():
            raise SystemExit(
                f"error: {name}.json is not of today's experiment; delete it, or use --afresh --only {name}"
            )
    return records


def score_table(table: str, records: dict[str, Any]) -> list[str]:
    rows, columns = TABLES[table], OTHER_COLUMNS.get(table, COLUMNS)
    titles = " | ".join(title for title, _ in columns.values())
    lines = [f"| | Steps | Seeds | {titles} |", "|---|--:|--:|" + "--:|" * len(columns)]
    for label, pattern, step, stage in rows:
        scored = [row for name in records if re.fullmatch(pattern, name) for row in records[name]["rows"]]
        found = [row for row in scored if (row["step"], row["stage"]) == (step, stage)]
        cells = []
        for metric, (_, decimals) in columns.items():
            values = [row[metric] for row in found]
            spread = f" ± {np.std(values, ddof=1):.{decimals}f}" if len(values) > 1 else ""
            cells.append(f"{np.mean(values):.{decimals}f}{spread}" if values else "not measured")
        lines.append(f"| {label} | {step:,} | {len(found)} | {' | '.join(cells)} |")
    return lines


def with_tables(page: str) -> str:
    """The page, with each table between its two markers written anew."""
    records = read_records()
    pattern = r"(<!-- table: (\w+) -->\n).*?(<!-- end -->)"
    return re.sub(pattern, lambda m: "\n".join([m[1].rstrip(), *score_table(m[2], records), m[3]]), page, flags=re.S)
