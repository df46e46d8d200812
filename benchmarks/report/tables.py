"""The tables of the manual, written from the records of the experiments and of the timings."""

import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from benchmarks.experiments import (
    CONTROL,
    DCGAN_RATES,
    FULL_SIZE,
    HALFWAY,
    LONGEST,
    PUSHES,
    QUICK_STEPS,
    SHORT,
    TRUNCATIONS,
    Dial,
)
from benchmarks.records import DIALS, LAST, read_records
from benchmarks.speed.timing import as_text, read_figures


@dataclass
class Row:
    label: str
    experiment: str  # a name; with "_seed" and a digit after it, the seeds are averaged
    step: int | None = None  # None is the end
    stage: int = LAST
    dial: Dial = field(default_factory=dict)
    seeds: str = r"\d"  # those that count

    def scores(self, records: dict[str, Any]) -> list[dict[str, Any]]:
        return [
            row
            for name, record in records.items()
            for row in record["rows"]
            if self.experiment in (name, re.sub(rf"_seed{self.seeds}$", "", name))
            and (row["step"], row["stage"]) == (self.step or record["steps"], self.stage)
            and {key: row[key] for key in DIALS if key in row} == self.dial
        ]


def turned(label: str, experiment: str, dials: tuple[Dial, ...]) -> list[Row]:
    """An experiment's row, and one for each setting of a dial."""
    words = dict(push="Push {}", truncation="Noise times {}", length_of_push="Control for push {}")
    rows = [Row(f"**{label}**", experiment)]
    for dial in dials:
        ((name, value),) = dial.items()
        rows.append(Row(words[name].format(value), experiment, dial=dial))
    return rows


# Each column's title and decimals.
BROKEN = {"broken": ("No face found, %", 1)}
DISTANCES = {
    "frechet_distance": ("Fréchet distance", 0),
    "kid": ("Kernel distance", 1),
    "coverage": ("Coverage", 2),
}
VARIETY = {"variety": ("Variety", 2)}
DIGITS = {"broken": ("No digit matched, %", 1), "rarest": ("Rarest digit, %", 1)}
LOOKS = {
    "background": ("Background", 1),
    "symmetry": ("Symmetry", 2),
    "hair": ("Hair", 0),
    "sharpness": ("Sharpness", 2),
}
COPIES = {
    "features_least": ("The closest sample", 1),
    "features_of_copies": ("A disguised copy", 1),
    "features_among_real": ("Another real picture", 1),
    "copies_found": ("Disguised copies matched, %", 0),
}
MOVES = {"own_move": ("Own move", 3), "skewness": ("Skewness", 2), "kurtosis": ("Kurtosis", 2)}

NAMES = {
    "real": "Real images",
    "plain": "Plain GAN",
    "lis1": "G-LIS, one module",
    "lis3": "G-LIS, three modules",
    "lis1_spread": "One module with `--spread`",
    "mapping": "Mapping network",
    "separate": "R-separate",
    "iterative": "R-iterative",
    "dcgan": "DCGAN",
    "dcgan_lis": "DCGAN with a module",
}
SETS = {"cats": "Cats", "flowers": "Flowers", "few_faces": "500 faces"}
STAGES = {f"Stage {m}": stage for m, stage in enumerate([0, 1, 2, LAST])}

TABLES: dict[str, tuple[dict[str, tuple[str, int]], list[Row]]] = {}


def table(name: str, columns: dict[str, tuple[str, int]], *rows: Row) -> None:
    """Add rows to a table."""
    TABLES.setdefault(name, (columns, []))[1].extend(rows)


table(
    "headline",
    BROKEN | DISTANCES,
    Row(NAMES["plain"], "push_plain"),
    Row(NAMES["lis1"], "push_lis1"),
    Row("That with its noise times 1.3", "push_lis1", dial={"truncation": 1.3}),
    Row("G-LIS with other chances and a push of 3", "push_skips", dial={"push": 3}),
    Row("A tuned DCGAN", "push_dcgan"),
    Row("That with its noise times 1.3", "push_dcgan", dial={"truncation": 1.3}),
)
table(
    "faces",
    BROKEN | DISTANCES,
    *[Row(label, f"faces_{model}") for model, label in NAMES.items()],
    Row("Plain GAN, noise times 0.7", "faces_plain", dial={"truncation": 0.7}),
    *[Row(f"Three times the steps: {NAMES[m]}", f"longer_{m}") for m in ("plain", "lis1", "dcgan")],
    Row("80 px, 10,000 steps: one module", "faces80_lis1_halved"),
    Row("80 px, 10,000 steps: with `--spread`", "faces80_lis1_spread"),
)
table(
    "push",
    BROKEN | DISTANCES | VARIETY,
    *turned(NAMES["lis1"], "push_lis1", PUSHES + CONTROL + TRUNCATIONS[-1:]),
    *turned("Three times the steps", "push_longer", PUSHES[:2]),
    *turned(NAMES["separate"], "push_separate", PUSHES[:2]),
    *turned(NAMES["iterative"], "push_iterative", PUSHES[:2]),
)
table(
    "push_digits",
    DIGITS | VARIETY,
    *turned(NAMES["lis1"], "push_digits", PUSHES + CONTROL + TRUNCATIONS[:1]),
)
table("push_digits", DIGITS | VARIETY, Row("**DCGAN**", "push_digits_dcgan"))
table("push_cats", DISTANCES | VARIETY, *turned("Aided", "push_cats", PUSHES + CONTROL))
table(
    "skips",
    BROKEN | DISTANCES | VARIETY,
    *turned("G skips 0.85, D skips 0.25", "push_skips", PUSHES[1:]),
    *turned(NAMES["dcgan"], "push_dcgan", TRUNCATIONS + LONGEST),
    Row("**G skips 0.5, D never skips**", "push_unseen"),
    Row("**Plain GAN**", "push_plain"),
)
table(
    "skips80",
    BROKEN | DISTANCES | VARIETY,
    *turned("The paper's chances", "push80_lis1", PUSHES),
    *turned("G skips 0.85, D skips 0.25", "push80_skips", PUSHES),
)
table(
    "sweep",
    BROKEN | DISTANCES | VARIETY,
    Row("`--lambda-r 0`", "sweep_0"),
    Row("`--lambda-r 0.9`", "push_lis1", seeds="[45]"),
    Row("`--lambda-r 10`", "sweep_10"),
)
table(
    "paper",
    BROKEN | DISTANCES | LOOKS,
    *[Row(NAMES[model], f"faces80_{model}") for model in ("real", "plain", "lis1", "lis3")],
    Row("One module, after 10,000 steps", "faces80_lis1", HALFWAY),
    Row("No constraint, after 10,000 steps", "faces80_free"),
    *[Row(f"R-separate, {when} R", f"faces80_separate_{when}") for when in ("early", "late")],
    Row("R-separate on one module", "faces80_lis1_separate"),
)
table(
    "celeba",
    BROKEN | DISTANCES,
    *[Row(f"Step {step:,}", "celeba", step) for step in FULL_SIZE],
    *[Row(f"Step {FULL_SIZE[-1]:,}, stage {m}", "celeba", stage=m) for m in (0, 1, 2)],
)
for label, stage in STAGES.items():
    table("stages", BROKEN | DISTANCES | MOVES, Row(label, "faces80_lis3", stage=stage))
    table("trips", BROKEN | DISTANCES, Row(label, "faces80_iterative", stage=stage))
table(
    "toy",
    {"broken": ("Errors, %", 1), "rarest": ("Rarest cluster, %", 1)},
    Row("Plain GAN", "toy_plain"),
    Row("Plain GAN, five hidden layers", "toy_deep"),
    Row("G-LIS, three modules", "toy_lis"),
    Row("Mapping network", "toy_mapping"),
)
table(
    "digits",
    DIGITS,
    Row("Real images", "digits_real"),
    Row("Plain GAN", "digits_lis0"),
    Row("G-LIS, one module", "digits_lis1"),
    Row("Mapping network", "digits_mapping_1e-3"),
    Row("R-separate", "digits_separate"),
    Row("R-iterative", "digits_iterative"),
    *[Row(f"`python {name}.py`", f"demo_{name}") for name in ("glis", "r_separate", "r_iterative")],
)
table(
    "photos",
    DISTANCES,
    Row("Real images", "photos_real"),
    Row("Plain GAN", "photos_lis0"),
    Row("G-LIS, one module", "photos_lis1"),
    Row("2,000 steps, `--recipe steady`", "cifar_lis1"),
    Row("2,000 steps, `--recipe paper`", "paper_cifar"),
    Row("That at half the rate", "paper_cifar_halved"),
)
for name, title in SETS.items():
    table(
        "small",
        DISTANCES,
        Row(f"**{title}**, `--quick`", f"{name}_on", QUICK_STEPS),
        Row("Twice the steps", f"{name}_on"),
        Row("With `--spread`", f"{name}_spread"),
        Row("With `--augment off`", f"{name}_off"),
        Row("DCGAN", f"{name}_dcgan_{DCGAN_RATES[name][0]}"),
    )
    table(
        "aided",
        DISTANCES | VARIETY,
        Row(f"**{title}**, aided", f"aided_{name}"),
        Row("`--quick`", f"{name}_64"),
        Row("DCGAN", f"{name}_64_dcgan_3e-4"),
    )
    table("aided_copies", COPIES, Row(title, f"aided_{name}_seed1"))
for name in "cats", "flowers":
    table(
        "aided_parts",
        DISTANCES | VARIETY,
        Row(f"**{SETS[name]}**, no module", f"aided_{name}_lis0"),
        Row("One module", f"aided_{name}_seed1", SHORT),
        Row("Three modules", f"aided_{name}_lis3"),
        Row("Three modules, stage 0", f"aided_{name}_lis3", stage=0),
    )
table(
    "aided_parts",
    DISTANCES | VARIETY,
    Row("One module, ResNet-50", "aided_flowers_resnet50"),
    Row("One module, ResNet-18 with random weights", "aided_flowers_random"),
)


def cell(values: list[float], decimals: int) -> str:
    """The mean, and the standard deviation if the seeds differ."""
    if not values:
        return "not measured"
    spread = f" ± {np.std(values, ddof=1):.{decimals}f}" if len(set(values)) > 1 else ""
    return f"{np.mean(values):z,.{decimals}f}{spread}"


def score_table(name: str, records: dict[str, Any]) -> list[list[str]]:
    columns, rows = TABLES[name]
    lines = [["", "Seeds", *(title for title, _ in columns.values())]]
    for row in rows:
        found = row.scores(records)
        lines.append([row.label, "" if row.experiment.endswith("_real") else str(len(found))])
        for metric, (_, decimals) in columns.items():
            lines[-1].append(cell([scores[metric] for scores in found], decimals))
    seeds = {line[1] for line in lines[1:]} - {""}  # if all have as many, the page's text says it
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
        rule = "|---|" + "--:|" * (len(lines[0]) - 1)
        return "\n".join([f"<!-- {kind}: {name} -->", head, rule, *body, match[3]])

    return re.sub(r"<!-- (table|timing): (\w+) -->\n.*?(<!-- end -->)", written, page, flags=re.S)
