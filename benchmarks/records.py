"""The records in results/STUDY/: one file for each experiment, with its settings and scores."""

import json
from pathlib import Path
from typing import Any

from benchmarks.experiments import EXPERIMENTS, study_of

RECORDS = Path(__file__).resolve().parent / "results"
LAST = -1  # as a row's stage
DIALS = ("push", "truncation", "length_of_push")  # a row has at most one


def record_path(name: str) -> Path:
    return RECORDS / study_of(name) / f"{name}.json"


def read_records() -> dict[str, Any]:
    """A record counts only for the experiment that it was measured for."""
    records = {path.stem: json.loads(path.read_text()) for path in sorted(RECORDS.glob("*/*.json"))}
    for name, record in records.items():
        if name not in EXPERIMENTS or not EXPERIMENTS[name].identity().items() <= record.items():
            remedy = f"delete it, or use --afresh --only {name}"
            raise SystemExit(f"error: {name}.json is not of today's experiment; {remedy}")
    return records
