"""Train, score and draw everything in docs/results.md. Stop it at any time: the same command goes on.

    pip install ".[features]" matplotlib scikit-learn
    python benchmarks/results.py --data-dir data

An experiment is done once its file is in benchmarks/results/; delete the file and its run to measure it again.
"""

import json
import re
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np
import tyro

sys.path.insert(0, str(ROOT := Path(__file__).resolve().parent.parent))
import results_pictures

import eval_inception
import glis

RECORDS = ROOT / "benchmarks" / "results"
FACES = "--dataset celeba --image-size 40 --width 32 --lr 5e-4 --steps 10000 --precision fp32"
FASHION = "--dataset fashion-mnist --precision fp32"
SCORING = "--features facebook/dinov2-small --feature-size 112 --n-samples 2000 --seed 1"
SEEDS = (1, 2, 3)


@dataclass
class Experiment:
    script: str | None  # None scores `parent` again
    flags: str
    parent: str | None = None
    scored: Literal["all", "last", "none"] = "all"  # stages


EXPERIMENTS = {
    **{
        f"lis{n}_seed{s}": Experiment(
            "glis", f"{FACES} --n-lis {n} --seed {s}", scored="last" if n and s > 1 else "all"
        )
        for s in SEEDS
        for n in (0, 1, 3)
    },
    **{f"truncated_seed{s}": Experiment(None, "--truncation 0.7", f"lis0_seed{s}") for s in SEEDS},
    "bf16_seed1": Experiment("glis", f"{FACES} --n-lis 1 --precision bf16", scored="last"),
    "unconstrained": Experiment("glis", f"{FACES} --n-lis 3 --lambda-r 0", scored="last"),
    "separate_short": Experiment("r_separate", "--steps 0 --r-steps 2500", "lis0_seed1"),
    "separate_long": Experiment("r_separate", "--steps 0 --r-steps 10000", "lis0_seed1", scored="last"),
    "separate_on_lis": Experiment("r_separate", "--steps 0 --r-steps 2500", "lis1_seed1", scored="last"),
    "iterative": Experiment("r_iterative", FACES),
    "iterative_warm": Experiment("r_iterative", "--steps 1000", "separate_short"),
    "added": Experiment("glis", "--n-lis 1 --steps 2000", "lis0_seed1"),
    "longer": Experiment("glis", "--n-lis 0 --steps 2000", "lis0_seed1"),
    "fashion_lis0": Experiment("glis", f"{FASHION} --n-lis 0"),
    "fashion_lis1": Experiment("glis", f"{FASHION} --n-lis 1"),
    "large": Experiment("glis", f"{FACES} --image-size 64 --n-lis 1 --steps 18000 --precision bf16", scored="none"),
}

# Each table's rows: a label, the experiments to average (a pattern), and the row of their scores.
REAL, BASELINE, LAST = ("Real images", "lis0_seed1", 0), ("No modules", "lis0_seed1", -1), -1
TABLES = {
    "modules": [
        REAL,
        ("No modules", "lis0_seed.", LAST),
        ("No modules, truncation 0.7", "truncated_seed.", LAST),
        ("One module", "lis1_seed.", LAST),
        ("Three modules", "lis3_seed.", LAST),
    ],
    "precision": [("float32", "lis1_seed.", LAST), ("bf16", "bf16_seed.", LAST)],
    "stages": [(f"{m} of {n}", f"lis{n}_seed1", 1 + m) for n in (1, 3) for m in range(n + 1)],
    "constraint": [("`--lambda-r 0.9`", "lis3_seed1", LAST), ("`--lambda-r 0`", "unconstrained", LAST)],
    "separate": [
        ("No modules, before", "separate_short", 1),
        ("after, R trained for 2,500 steps", "separate_short", LAST),
        ("after, R trained for 10,000 steps", "separate_long", LAST),
        ("One module, before", "lis1_seed1", LAST),
        ("after, R trained for 2,500 steps", "separate_on_lis", LAST),
    ],
    "iterative": [BASELINE, *[(f"R-iterative, {m} of 3", "iterative_warm", 1 + m) for m in range(4)]],
    "scratch": [(f"{m} of 3", "iterative", 1 + m) for m in range(4)],
    "added": [BASELINE, ("2,000 more steps", "longer", LAST), ("2,000 more steps with a new module", "added", LAST)],
    "fashion": [
        ("Real images", "fashion_lis0", 0),
        ("No modules", "fashion_lis0", LAST),
        ("One module", "fashion_lis1", LAST),
    ],
}
COLUMNS = {"frechet_distance": 0, "precision": 3, "recall": 3, "density": 2, "coverage": 3}  # and their decimals


@dataclass
class Args:
    only: tuple[str, ...] | None = None
    """the experiments to run, in this order; with no name, only the tables are written"""
    data_dir: str = "data"
    runs: Path = Path("runs/results")


def call(script: str, flags: list[str]) -> None:
    subprocess.run([sys.executable, str(ROOT / f"{script}.py"), *flags], check=True)


def train(name: str, args: Args) -> Path:
    experiment, run_dir = EXPERIMENTS[name], args.runs / name
    if experiment.script is None:
        return train(str(experiment.parent), args)
    finished = run_dir / "figures" / "stages.png"
    if not finished.exists():
        start = ["--init-from", str(train(experiment.parent, args))] if experiment.parent else []
        flags = [*experiment.flags.split(), *start, "--run-dir", str(run_dir), "--data-dir", args.data_dir]
        call(experiment.script, flags)
    if not finished.exists():
        sys.exit(f"{name} was stopped; the same command continues it")
    return run_dir


def score(name: str, run_dir: Path, args: Args) -> dict[str, Any]:
    experiment, flags = EXPERIMENTS[name], [str(run_dir), *SCORING.split(), "--data-dir", args.data_dir]
    if experiment.script is None:
        flags += [*experiment.flags.split(), "--out", str(run_dir / f"{name}.json")]
    elif experiment.scored == "last":  # the same images as the last row of the run's own table
        call(experiment.script, ["--run-dir", str(run_dir), "--sample", "2000", "--seed", "1"])
        flags[0] = str(run_dir / "samples")
        flags += ["--real", "celeba", "--out", str(run_dir / "scores.json")]
    record = eval_inception.evaluate(tyro.cli(eval_inception.Args, args=flags))
    for row in record["rows"]:  # a record holds no paths
        if row.pop("source") == row["label"]:
            row["label"] = "last stage"
    return record


def measure(name: str, args: Args) -> None:
    run_dir = train(name, args)
    record = score(name, run_dir, args) if EXPERIMENTS[name].scored != "none" else {}
    record |= results_pictures.draw(name, run_dir, ROOT / "docs" / "images")
    with glis.written_whole(RECORDS / f"{name}.json") as file:
        file.write(json.dumps(record, indent=1).encode() + b"\n")


def score_table(rows: list[tuple[str, str, int]], records: dict[str, Any]) -> list[str]:
    lines = ["| | Runs | Fréchet distance | Precision | Recall | Density | Coverage |", "|---|" + "--:|" * 6]
    for label, pattern, index in rows:
        found = [record["rows"][index] for name, record in records.items() if re.fullmatch(pattern, name)]
        cells = ["not measured", *[""] * 4]
        for i, (metric, decimals) in enumerate(COLUMNS.items() if found else []):
            values = [row[metric] for row in found]
            spread = f" ± {np.std(values, ddof=1):.{decimals}f}" if len(values) > 1 else ""
            cells[i] = f"{np.mean(values):.{decimals}f}{spread}"
        lines.append(f"| {label} | {len(found)} | {' | '.join(cells)} |")
    return lines


def noise_table(records: dict[str, Any]) -> list[str]:
    lines = [
        "| Stage | Similarity loss | Largest shift of a mean | Deviations | Largest skew | Largest excess kurtosis |"
    ]
    lines.append("|---|" + "--:|" * 5)
    for name, label in [("lis3_seed1", ""), ("unconstrained", ", `--lambda-r 0`")]:
        for m, row in enumerate(records.get(name, {}).get("noise", [])):
            if not label or m == 3:
                cells = "{similarity:.3f} | {mean:.2f} | {low:.2f} to {high:.2f} | {skew:.2f} | {kurtosis:.2f}"
                lines.append(f"| {m} of 3{label} | {cells.format(**row)} |")
    return lines


def with_tables(page: str) -> str:
    """The page, with each table between its two markers written from the records."""
    records = {path.stem: json.loads(path.read_text()) for path in sorted(RECORDS.glob("*.json"))}
    tables = {name: score_table(rows, records) for name, rows in TABLES.items()} | {"noise": noise_table(records)}
    pattern = r"(<!-- table: (\w+) -->\n).*?(<!-- end -->)"
    return re.sub(pattern, lambda m: m[1] + "\n".join(tables[m[2]]) + "\n" + m[3], page, flags=re.S)


def main(args: Args) -> None:
    if unknown := set(args.only or ()) - EXPERIMENTS.keys():
        sys.exit(f"error: no experiment {', '.join(sorted(unknown))}; there are {', '.join(EXPERIMENTS)}")
    for name in EXPERIMENTS if args.only is None else args.only:
        if not (RECORDS / f"{name}.json").exists():
            measure(name, args)
    for page in ROOT / "docs" / "results.md", ROOT / "README.md":
        page.write_text(with_tables(page.read_text("utf-8")), "utf-8")


if __name__ == "__main__":
    main(tyro.cli(Args))
