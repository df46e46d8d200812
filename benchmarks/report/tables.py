"""The tables of the manual, written from the records of the experiments and of the timings."""

import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from benchmarks.experiments import FULL_SIZE, HALFWAY, QUICK_STEPS, SHORT, Dial
from benchmarks.records import DIALS, LAST, read_records
from benchmarks.speed.timing import as_text, read_figures


@dataclass
class Row:
    label: str
    experiment: str  # a name; with "_seed" and a digit after it, the seeds are averaged
    step: int | None = None  # None is the end
    stage: int = LAST
    dial: Dial = field(default_factory=dict)

    def scores(self, records: dict[str, Any]) -> list[dict[str, Any]]:
        return [
            row
            for name, record in records.items()
            for row in record["rows"]
            if self.experiment in (name, re.sub(r"_seed\d$", "", name))
            and (row["step"], row["stage"]) == (self.step or record["steps"], self.stage)
            and {key: row[key] for key in DIALS if key in row} == self.dial
        ]


# Each column's title and decimals.
BROKEN = {"broken": ("No face found, %", 1)}
DISTANCES = {
    "frechet_distance": ("Fréchet distance", 0),
    "kid": ("Kernel distance", 1),
    "coverage": ("Coverage", 2),
}
VARIETY = {"variety": ("Variety", 2)}
STRAYS = {"strays": ("Strays, %", 1)}
MISSED = {"broken": ("Broken, %", 1)}
DIGITS = {"broken": ("No digit matched, %", 1), "rarest": ("Rarest digit, %", 1)}
LOOKS = {
    "background": ("Background", 1),
    "symmetry": ("Symmetry", 2),
    "hair": ("Hair", 0),
    "sharpness": ("Sharpness", 2),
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
}
SETS = {"cats": "Cats", "flowers": "Flowers", "few_faces": "500 faces"}
STAGES = {f"Stage {m}": stage for m, stage in enumerate([0, 1, 2, LAST])}

TABLES: dict[str, tuple[dict[str, tuple[str, int]], list[Row]]] = {}


def table(name: str, columns: dict[str, tuple[str, int]], *rows: Row) -> None:
    """Add rows to a table."""
    TABLES.setdefault(name, (columns, []))[1].extend(rows)


LONGER_NOISE, PUSH = {"truncation": 1.3}, {"push": 2.0}
HEADLINE = [
    Row("The paper's networks, plain", "new_plain"),
    Row("With a module (G-LIS)", "new_lis1"),
    Row("A tuned DCGAN", "new_dcgan"),
    Row("With its noise times 1.3", "new_dcgan", dial=LONGER_NOISE),
    Row("With a module and a push of 2", "new_dcgan_lis", dial=PUSH),
]
table(
    "headline",
    BROKEN | VARIETY,
    Row("Real faces", "check_real"),
    Row("Plain GAN", "new_plain"),
    Row("G-LIS, one module", "new_lis1"),
)
table(
    "new",
    BROKEN | STRAYS | DISTANCES | VARIETY,
    Row(NAMES["real"], "check_real"),
    *HEADLINE[:4],
    Row("With a module", "new_dcgan_lis"),
    HEADLINE[4],
)
ELSEWHERE = {
    "longer": "Faces, three times the steps",
    "large": "Faces at 64 px, half the steps",
    "digits": "Digits",
    "flowers": "Flowers",
    "photos": "CIFAR-10",
}
for name, title in ELSEWHERE.items():
    rows = [Row(f"**{title}**", f"{name}_dcgan")]
    if name == "longer":
        rows.append(Row("Noise times 1.3", "longer_dcgan", dial=LONGER_NOISE))
    rows.append(Row("With LIS", f"{name}_dcgan_lis", dial=PUSH))
    table("elsewhere", MISSED | STRAYS | DISTANCES | VARIETY, *rows)
table(
    "check",
    MISSED | STRAYS | {"area": ("AUROC", 2), "coverage": DISTANCES["coverage"]},
    Row("**Faces**, plain GAN", "new_plain"),
    Row("One module", "new_lis1"),
    Row("Its stage 0", "new_lis1", stage=0),
    Row("Real faces", "check_real"),
    Row("A dead run, stopped at step 300", "check_dead"),
    Row("A collapsed run", "check_collapsed"),
    Row("Plain GAN, noise times 0.3", "new_plain", dial={"truncation": 0.3}),
    Row("**Digits**, plain GAN", "check_digits_lis0"),
    Row("One module", "check_digits_lis1"),
    Row("Its stage 0", "check_digits_lis1", stage=0),
    Row("Real digits", "check_digits_real"),
    Row("Plain GAN, noise times 0.3", "check_digits_lis0", dial={"truncation": 0.3}),
)
for name, title in ("cats", "Cats"), ("flowers", "Flowers"), ("photos", "CIFAR-10"):
    table(
        "own",
        STRAYS | DISTANCES | VARIETY,
        Row(f"**{title}**, plain GAN", f"own_{name}_lis0"),
        Row("One module", f"own_{name}_lis1"),
    )
table(
    "faces",
    BROKEN | DISTANCES,
    *[Row(label, f"faces_{model}") for model, label in NAMES.items() if model != "real"],
    Row("One module, but D never sees stage 0", "push_unseen"),
    *[Row(f"Three times the steps: {NAMES[m]}", f"longer_{m}") for m in ("plain", "lis1")],
    Row("80 px, 10,000 steps: one module", "faces80_lis1_halved"),
    Row("80 px, 10,000 steps: with `--spread`", "faces80_lis1_spread"),
)
table(
    "push",
    BROKEN | DISTANCES | VARIETY,
    Row(f"**{NAMES['lis1']}**", "push_lis1"),
    *[Row(f"Push {push}", "push_lis1", dial={"push": push}) for push in (1.5, 3)],
    Row("Noise times 1.3", "push_lis1", dial=LONGER_NOISE),
    Row("**Three times the steps**", "push_longer"),
    Row("Push 1.5", "push_longer", dial={"push": 1.5}),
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
    Row("Plain GAN", "digits_lis0"),
    Row("G-LIS, one module", "digits_lis1"),
    Row("Mapping network", "digits_mapping_1e-3"),
    Row("R-separate", "digits_separate"),
    Row("R-iterative", "digits_iterative"),
    *[Row(f"`python {name}.py`", f"demo_{name}") for name in ("glis", "r_separate", "r_iterative")],
    Row("The lab's plain GAN", "lab_lis0"),
    Row("The lab's G-LIS", "lab_lis3"),
    Row("The lab's plain GAN, with `--no-spread`", "lab_nospread0"),
    Row("The lab's G-LIS, with `--no-spread`", "lab_nospread3"),
)
table(
    "photos",
    DISTANCES,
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
        Row(f"**{title}**, `--quick` at 32 px", f"{name}_on", QUICK_STEPS),
        Row("With `--augment off`", f"{name}_off"),
        Row("`--quick` at 64 px", f"{name}_64"),
        Row("Aided, at 64 px", f"aided_{name}"),
    )
for name in "cats", "flowers":
    table(
        "aided_parts",
        DISTANCES | VARIETY,
        Row(f"**{SETS[name]}**, no module", f"aided_{name}_lis0"),
        Row("One module", f"aided_{name}_seed1", SHORT),
    )
table("aided_parts", DISTANCES | VARIETY, Row("That with a random ResNet", "aided_flowers_random"))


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
            values = [scores[metric] for scores in found if scores.get(metric) is not None]
            lines[-1].append(cell(values, decimals) if values or not found else "")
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
