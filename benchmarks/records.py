"""The records in results/STUDY/: one file for each experiment, with its settings, its scores and D's curves."""

import json
from pathlib import Path
from typing import Any

from benchmarks.experiments import EXPERIMENTS, study_of

RECORDS = Path(__file__).resolve().parent / "results"
LAST, MIXED = -1, -2  # as a row's stage; MIXED gives each image a random depth


def record_path(name: str) -> Path:
    return RECORDS / study_of(name) / f"{name}.json"


def read_records() -> dict[str, Any]:
    """A record counts only for the experiment that it was measured for."""
    records = {path.stem: json.loads(path.read_text()) for path in sorted(RECORDS.glob("*/*.json"))}
    for name, record in records.items():
        if name not in EXPERIMENTS or not EXPERIMENTS[name].identity().items() <= record.items():
            raise SystemExit(
                f"error: {name}.json is not of today's experiment; delete it, or use --afresh --only {name}"
            )
    return records
