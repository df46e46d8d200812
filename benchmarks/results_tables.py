"""The tables of the manual and the README, written from the records of the experiments and of the timings."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
from experiments import DCGAN_RATES, DIGIT_SEARCH, QUICK_STEPS, SEARCHED, SMALL_SETS, TRUNCATION, UPDATES
from records import LAST, read_records
from timing import as_text, read_figures


@dataclass
class Row:
    label: str
    experiment: str  # a name; with "_seed" and a digit after it, the seeds are averaged
    step: int | None = None  # None is the end
    stage: int = LAST
    truncation: float = 1

    def scores(self, records: dict[str, Any]) -> list[dict[str, Any]]:
        return [
            row
            for name, record in records.items()
            for row in record["rows"]
            if self.experiment in (name, re.sub(r"_seed\d$", "", name))
            and (row["step"], row["stage"]) == (self.step or record["steps"], self.stage)
            and row.get("truncation", 1) == self.truncation
        ]


# Each column's title and decimals.
STEPS = {"step": ("Steps", 0)}
BROKEN = {"broken": ("Broken, %", 1)}
DISTANCES = {"frechet_distance": ("Fréchet distance", 0), "kid": ("Kernel distance", 1), "coverage": ("Coverage", 2)}
DIGITS = BROKEN | {"rarest": ("Rarest digit, %", 1), "ground": ("Haze, of 255", 1)}
NEAREST = {
    "nearest_least": ("Closest sample", 0),
    "nearest_median": ("Median sample", 0),
    "nearest_among_real": ("Median real picture", 0),
}

NAMES = {
    "dcgan": "DCGAN",
    "dcgan_lis": "DCGAN with the LIS lines",
    "plain": "Plain GAN",
    "lis1": "G-LIS, one module",
    "lis3": "G-LIS, three modules",
    "mapping": "Mapping network",
    "separate": "R-separate",
    "iterative": "R-iterative",
    "real": "Real images",
    "dropped": "G-LIS, one module, `--lr-drop-step 2400`",
}
FACES = {model: Row(label, f"faces_{model}") for model, label in NAMES.items()}
TRUNCATED = f"Plain GAN, noise times {TRUNCATION}"
SETS = {"cats": "Cats", "flowers": "Flowers", "few_faces": "500 faces"}

TABLES: dict[str, tuple[dict[str, tuple[str, int]], list[Row]]] = {
    "headline": (BROKEN | DISTANCES, [FACES[model] for model in ("real", "plain", "lis1", "dcgan")]),
    "toy": (
        {"parameters": ("Parameters", 0), "broken": ("Errors, %", 1), "rarest": ("Rarest cluster, %", 1)},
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
            Row("G-LIS, its one module skipped", "faces_lis1", stage=0),
        ],
    ),
    "separate": (
        DISTANCES,
        [
            Row("The plain GAN at 40 px", "separate_gan"),
            Row("Repaired by an R of 2,500 steps", "separate"),
            Row("Repaired by an R of 50,000 steps", "separate_long"),
        ],
    ),
    "minimal": (
        BROKEN | DISTANCES,
        [
            Row("Real images", "uncropped_real"),
            Row("`--n-lis 0`", "faces_minimal_plain"),
            Row("`--n-lis 1`", "faces_minimal"),
        ],
    ),
    "digits": (
        DIGITS,
        [
            Row("Real images", "digits_real"),
            Row("Plain GAN", "digits_lis0"),
            Row(TRUNCATED, "digits_lis0", truncation=TRUNCATION),
            Row("G-LIS, one module", "digits_lis1"),
            Row("G-LIS, three modules", "digits_lis3"),
            Row("Mapping network", "digits_mapping_1e-3"),
            Row("R-separate", "digits_separate"),
            Row("R-iterative", "digits_iterative"),
        ],
    ),
    "demos": (
        STEPS | DIGITS,
        [Row(f"`python {script}.py`", f"demo_{script}") for script in ("glis", "r_separate", "r_iterative")],
    ),
    "photos": (
        DISTANCES,
        [Row("Real images", "photos_real"), Row("Plain GAN", "photos_lis0"), Row("G-LIS, one module", "photos_lis1")],
    ),
    "recipe": (
        STEPS | DISTANCES,
        [
            Row("Photographs, one module, batch 32, `--lr 5e-4`: steady", "cifar_lis1_seed1"),
            Row("the paper's", "paper_cifar"),
            Row("the paper's, at half the rate", "paper_cifar_halved"),
            Row("Faces, R-iterative: steady", "faces_iterative_seed1"),
            Row("the paper's", "paper_iterative"),
            Row("the paper's, at half the rate", "paper_iterative_halved"),
            Row("Faces, the paper's width, batch, rate and three modules: steady", "wide"),
            Row("the paper's", "paper_wide"),
        ],
    ),
    "race": (
        {"time": ("Time", 2)} | BROKEN | DISTANCES,
        [
            *[FACES[model] for model in ("dcgan", "dcgan_lis", "plain", "lis1")],
            Row("G-LIS, stopped halfway", "faces_lis1", UPDATES // 2),
        ],
    ),
    "longer": (STEPS | BROKEN | DISTANCES, [Row(NAMES[m], f"longer_{m}") for m in ("dcgan", "plain", "lis1")]),
    "small": (
        STEPS | DISTANCES,
        [
            row
            for name in SMALL_SETS
            for row in [
                Row(f"**{SETS[name]}**, `--quick`", f"{name}_on", QUICK_STEPS),
                Row("twice the steps", f"{name}_on"),
                Row("`--augment off`", f"{name}_off"),
                *[Row(f"augmented DCGAN, rate {rate}", f"{name}_dcgan_{rate}") for rate in DCGAN_RATES[name]],
            ]
        ],
    ),
    "quick": (
        STEPS | DISTANCES,
        [
            Row("500 faces, `glis.py`", "few_faces_64"),
            Row("Cats, `r_separate.py`, before the repair", "cats_64_separate", stage=0),
            Row("Cats, `r_separate.py`, after it", "cats_64_separate"),
            Row("Cats, `r_iterative.py`", "cats_64_iterative"),
        ],
    ),
    "copies": (
        STEPS | NEAREST,
        [
            *[Row(SETS[name], f"{name}_on") for name in SMALL_SETS],
            Row("500 faces, `--augment off`: the closest of all runs", "few_faces_off"),
        ],
    ),
}
SEARCH = {(model, rate): Row("", f"search_{model}_{rate}") for model, rates in SEARCHED.items() for rate in rates}
SEARCH["dropped", "2e-3"] = Row("", "search_lis1_dropped")

# Tables with a row for each model and a column for each rate: a cell's metrics with their decimals, and the cells.
SEARCHES: dict[str, tuple[dict[str, int], dict[tuple[str, str], Row]]] = {
    "search": ({"frechet_distance": 0, "kid": 1, "broken": 1}, SEARCH),
    "digit_search": (
        {"broken": 1},
        {(model, rate): Row("", name) for model, names in DIGIT_SEARCH.items() for rate, name in names.items()},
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
    has_one_seed = all(line[1] in ("", "1") for line in lines[1:])
    return [[line[0], *line[2:]] for line in lines] if has_one_seed else lines


def search_table(table: str, records: dict[str, Any]) -> list[list[str]]:
    shown, cells = SEARCHES[table]

    def scores_at(model: str, rate: str) -> str:
        if (model, rate) not in cells:
            return ""
        found = cells[model, rate].scores(records)
        return " / ".join(cell([s[metric] for s in found], decimals) for metric, decimals in shown.items())

    rates = sorted({rate for _, rate in cells}, key=float)
    models = dict.fromkeys(model for model, _ in cells)
    return [["", *rates], *([NAMES[model], *(scores_at(model, rate) for rate in rates)] for model in models)]


def timing_table(name: str) -> list[list[str]]:
    rows = [[label, as_text(figure)] for label, figure in read_figures(name).items()]
    return [["", "Measured"], *(rows or [[name, "not measured"]])]


def with_tables(page: str) -> str:
    """The page, with each table between its two markers written anew."""
    records = read_records()

    def written(match: re.Match[str]) -> str:
        kind, name = match[1], match[2]
        if kind == "timing":
            lines = timing_table(name)
        else:
            lines = search_table(name, records) if name in SEARCHES else score_table(name, records)
        head, *body = (f"| {' | '.join(cells)} |" for cells in lines)
        return "\n".join([f"<!-- {kind}: {name} -->", head, "|---|" + "--:|" * (len(lines[0]) - 1), *body, match[3]])

    return re.sub(r"<!-- (table|timing): (\w+) -->\n.*?(<!-- end -->)", written, page, flags=re.S)
