"""The tables of the manual and the README, written from the records of the experiments and of the timings."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from benchmarks.experiments import (
    DCGAN_64_RATE,
    DCGAN_BEST,
    FULL_SIZE,
    HALFWAY,
    KEPT,
    QUICK_STEPS,
    SHORT,
    SMALL_SETS,
    STOPPED,
    TRUNCATION,
)
from benchmarks.records import LAST, MIXED, read_records
from benchmarks.speed.timing import as_text, read_figures


@dataclass
class Row:
    label: str
    experiment: str  # a name; with "_seed" and a digit after it, the seeds are averaged
    step: int | None = None  # None is the end
    stage: int = LAST
    truncation: float = 1
    change: str | None = None  # of real images, to check a statistic

    def scores(self, records: dict[str, Any]) -> list[dict[str, Any]]:
        return [
            row
            for name, record in records.items()
            for row in record["rows"]
            if self.experiment in (name, re.sub(r"_seed\d$", "", name))
            and (row["step"], row["stage"]) == (self.step or record["steps"], self.stage)
            and (row.get("truncation", 1), row.get("change")) == (self.truncation, self.change)
        ]


# Each column's title and decimals.
BROKEN = {"broken": ("No face found, %", 1)}
DISTANCES = {"frechet_distance": ("Fréchet distance", 0), "kid": ("Kernel distance", 1), "coverage": ("Coverage", 2)}
DIGITS = {"broken": ("No digit matched, %", 1), "rarest": ("Rarest digit, %", 1)}
LOOKS = {
    "background": ("Background", 1),
    "symmetry": ("Symmetry", 2),
    "hair": ("Hair", 0),
    "sharpness": ("Sharpness", 2),
}
VARIED = DISTANCES | {"variety": ("Variety", 2)}
COPIES = {
    "features_least": ("The closest sample", 1),
    "features_of_copies": ("A disguised copy", 1),
    "features_among_real": ("Another real picture", 1),
    "copies_found": ("Disguised copies matched, %", 0),
}
MOVES = {"own_move": ("Own move", 3), "skewness": ("Skewness", 2), "kurtosis": ("Kurtosis", 2)}

NAMES = {
    "dcgan": "DCGAN",
    "dcgan_lis": "DCGAN with the LIS lines",
    "dcgan_spread": "DCGAN with the spread",
    "plain": "Plain GAN",
    "lis1": "G-LIS, one module",
    "lis1_spread": "With the spread",
    "lis3": "G-LIS, three modules",
    "mapping": "Mapping network",
    "separate": "R-separate",
    "iterative": "R-iterative",
    "real": "Real images",
}
FACES = {model: Row(label, f"faces_{model}") for model, label in NAMES.items()}
EARLY = {"lis1": "G-LIS, stopped halfway", "lis1_spread": "With the spread, stopped early"}
TRUNCATED = f"Plain GAN, noise times {TRUNCATION}"
LARGE = {model: Row(NAMES[model], f"faces80_{model}") for model in ("real", "plain", "lis1", "lis3")}
REPAIRED = [Row(f"R-separate, {when} R", f"faces80_separate_{when}") for when in ("early", "late")]
REPAIRED += [Row("R-separate on one module", "faces80_lis1_separate")]
HALFWAY_ROWS = [
    Row("One module, after 10,000 steps", "faces80_lis1", HALFWAY),
    Row("No constraint, after 10,000 steps", "faces80_free"),
]
STAGES = {f"{m} of 3": stage for m, stage in enumerate([0, 1, 2, LAST])}
SETS = {"cats": "Cats", "flowers": "Flowers", "few_faces": "500 faces"}

TABLES: dict[str, tuple[dict[str, tuple[str, int]], list[Row]]] = {
    "headline": (DISTANCES | BROKEN, list(LARGE.values())),
    "paper": (BROKEN | DISTANCES | LOOKS, [*LARGE.values(), *HALFWAY_ROWS, *REPAIRED]),
    "celeba": (
        BROKEN | DISTANCES,
        [
            *(Row(f"Step {step:,}", "celeba", step) for step in FULL_SIZE),
            *(Row(f"Step {FULL_SIZE[-1]:,}, stage {stage}", "celeba", stage=stage) for stage in (0, 1, 2)),
        ],
    ),
    "stages": (
        BROKEN | DISTANCES | MOVES,
        [Row(label, "faces80_lis3", stage=stage) for label, stage in STAGES.items()],
    ),
    "trips": (BROKEN | DISTANCES, [Row(label, "faces80_iterative", stage=stage) for label, stage in STAGES.items()]),
    "reversers": (
        DISTANCES,
        [
            Row("No repair", "separate_gan"),
            Row("R after 2,500 steps", "separate"),
            Row("After 50,000", "separate_long"),
        ],
    ),
    "toy": (
        {"broken": ("Errors, %", 1), "rarest": ("Rarest cluster, %", 1)},
        [
            Row("Plain GAN", "toy_plain"),
            Row("Plain GAN, five hidden layers", "toy_deep"),
            Row("G-LIS, three modules", "toy_lis"),
            Row("Mapping network", "toy_mapping"),
        ],
    ),
    "faces": (
        BROKEN | DISTANCES,
        [
            FACES["real"],
            FACES["plain"],
            Row(TRUNCATED, "faces_plain", truncation=TRUNCATION),
            *[FACES[model] for model in ("lis1", "lis3", "mapping", "separate", "iterative")],
            *[Row(f"Three times as long: {NAMES[model]}", f"longer_{model}") for model in ("plain", "lis1", "dcgan")],
        ],
    ),
    "minimal": (BROKEN | DISTANCES, [Row("No module", "faces_minimal_plain"), Row("One module", "faces_minimal")]),
    "spread": (
        BROKEN | DISTANCES,
        [
            Row("32 px: plain GAN", "faces_plain"),
            Row("32 px: one module", "faces_lis1"),
            Row("32 px: one module with the spread", "faces_lis1_spread"),
            Row("80 px, 10,000 steps: one module", "faces80_lis1_halved"),
            Row("80 px, 10,000 steps: one module with the spread", "faces80_lis1_spread"),
        ],
    ),
    "spread_variants": (
        BROKEN | DISTANCES,
        [
            Row("One module, no spread", "depths_lis1"),
            Row("That model, sampled at a random stage", "depths_lis1", stage=MIXED),
            Row("Plain GAN with the spread", "faces_plain_spread"),
            Row("One module with the spread, at half the rate", "halved_lis1_spread"),
            Row("Three modules with the spread", "faces_lis3_spread"),
            Row("R-iterative with the spread", "faces_iterative_spread"),
            Row("80 px, 10,000 steps at 2e-3: one module", "faces80_lis1", HALFWAY),
            Row("80 px, 10,000 steps at 2e-3: with the spread", "faces80_lis1_spread_doubled"),
        ],
    ),
    "digits": (
        DIGITS,
        [
            Row("Real images", "digits_real"),
            Row("Plain GAN", "digits_lis0"),
            Row("G-LIS, one module", "digits_lis1"),
            Row("Mapping network", "digits_mapping_1e-3"),
            Row("R-separate", "digits_separate"),
            Row("R-iterative", "digits_iterative"),
            Row("`python glis.py`", "demo_glis"),
        ],
    ),
    "demos": (
        DIGITS | {"ground": ("Background, of 255", 1)},
        [
            Row("G-LIS, augmented, 4,500 steps", "digits_augmented"),
            *[Row(f"`python {script}.py`", f"demo_{script}") for script in ("glis", "r_separate")],
            Row("That with `--spread --augment off`", "demo_r_separate_spread"),
            Row("`python r_iterative.py`", "demo_r_iterative"),
            Row("That with `--spread`", "demo_r_iterative_spread"),
        ],
    ),
    "photos": (
        DISTANCES,
        [Row("Real images", "photos_real"), Row("Plain GAN", "photos_lis0"), Row("G-LIS, one module", "photos_lis1")],
    ),
    "race": ({"time": ("Time", 2)} | BROKEN | DISTANCES, [FACES[model] for model in ("dcgan", "dcgan_lis", "lis1")]),
    "race_variants": (
        {"time": ("Time", 2)} | BROKEN | DISTANCES,
        [
            FACES["dcgan_spread"],
            Row(EARLY["lis1"], "faces_lis1", STOPPED["lis1"]),
            Row(EARLY["lis1_spread"], "faces_lis1_spread", STOPPED["lis1_spread"]),
        ],
    ),
    "aided": (
        VARIED,
        [
            row
            for name in SMALL_SETS
            for row in [
                Row(f"**{SETS[name]}**, aided", f"aided_{name}"),
                Row("`--quick`", f"{name}_64"),
                Row("DCGAN", f"{name}_64_dcgan_{DCGAN_64_RATE}"),
            ]
        ],
    ),
    "aided_early": (
        DISTANCES,
        [
            row
            for name in SMALL_SETS
            for row in [
                *[
                    Row(f"**{SETS[name]}**, DCGAN at {rate}", f"{name}_64_dcgan_{rate}")
                    for rate in dict.fromkeys([DCGAN_BEST[name], DCGAN_64_RATE])
                ],
                *[Row(f"Aided, step {step:,}", f"aided_{name}_seed2", step) for step in KEPT[:2]],
            ]
        ],
    ),
    "aided_modules": (
        VARIED,
        [
            row
            for name in ("cats", "flowers")
            for row in [
                Row(f"**{SETS[name]}**, no module", f"aided_{name}_lis0"),
                Row("One module", f"aided_{name}_seed1", SHORT),
                Row("Three modules", f"aided_{name}_lis3"),
                Row("Three modules, stage 0", f"aided_{name}_lis3", stage=0),
            ]
        ],
    ),
    "aided_backbones": (
        VARIED,
        [
            Row("ResNet-18", "aided_flowers_seed1", SHORT),
            Row("ResNet-50", "aided_flowers_resnet50"),
            Row("ResNet-18 with random weights", "aided_flowers_random"),
        ],
    ),
    "aided_copies": (COPIES, [Row(SETS[name], f"aided_{name}_seed1") for name in SMALL_SETS]),
    "aided_128": (VARIED, [Row("Flowers at 128 px, 1,600 steps", "aided_flowers_128")]),
    "aided_photos": (
        DISTANCES,
        [Row("Aided, 2,800 steps", "aided_photos"), Row("`glis.py --quick`, 20,000 steps", "photos_lis1")],
    ),
    "variety": (
        {"variety": ("Variety", 2)},
        [
            Row("200 other real flowers", "flowers_64_real"),
            Row("200 real flowers, with noise", "flowers_64_real", change="200 distinct"),
            Row("100 real flowers twice each, with noise", "flowers_64_real", change="100 distinct"),
            Row("20 real flowers ten times each, with noise", "flowers_64_real", change="20 distinct"),
        ],
    ),
    "small": (
        DISTANCES,
        [
            row
            for name in SMALL_SETS
            for row in [
                Row(f"**{SETS[name]}**, `--quick`", f"{name}_on", QUICK_STEPS),
                Row("With `--spread`", f"{name}_spread"),
                Row("With `--augment off`", f"{name}_off"),
                Row("DCGAN", f"{name}_dcgan_{DCGAN_BEST[name]}"),
            ]
        ],
    ),
}


def cell(values: list[float], decimals: int) -> str:
    """The mean, and the standard deviation if the seeds differ."""
    if not values:
        return "not measured"
    spread = f" ± {np.std(values, ddof=1):.{decimals}f}" if len(set(values)) > 1 else ""
    return f"{np.mean(values):z,.{decimals}f}{spread}"


def score_table(table: str, records: dict[str, Any]) -> list[list[str]]:
    columns, rows = TABLES[table]
    lines, times = [["", "Seeds", *(title for title, _ in columns.values())]], read_figures("race")
    for row in rows:
        found = row.scores(records)
        if row.label in times:
            found = [scores | {"time": np.median(times[row.label]["values"])} for scores in found]
        cells = [cell([s[metric] for s in found if metric in s], decimals) for metric, (_, decimals) in columns.items()]
        lines.append([row.label, "" if row.experiment.endswith("_real") else str(len(found)), *cells])
    seeds = {line[1] for line in lines[1:]} - {""}  # if all rows have as many, the page's text gives the number
    return [[line[0], *line[2:]] for line in lines] if len(seeds) <= 1 else lines


def timing_table(name: str) -> list[list[str]]:
    rows = [[label, as_text(figure)] for label, figure in read_figures(name).items()]
    return [["", "Measured"], *(rows or [[name, "not measured"]])]


def with_tables(page: str) -> str:
    """The page, with each table between its two markers written anew."""
    records = read_records()

    def written(match: re.Match[str]) -> str:
        kind, name = match[1], match[2]
        lines = timing_table(name) if kind == "timing" else score_table(name, records)
        head, *body = (f"| {' | '.join(cells)} |" for cells in lines)
        return "\n".join([f"<!-- {kind}: {name} -->", head, "|---|" + "--:|" * (len(lines[0]) - 1), *body, match[3]])

    return re.sub(r"<!-- (table|timing): (\w+) -->\n.*?(<!-- end -->)", written, page, flags=re.S)
