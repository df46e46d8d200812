"""The records in results/STUDY.json: a line for each experiment, with its settings and scores."""

import json
from pathlib import Path
from typing import Any

from filelock import FileLock

import glis
from benchmarks.experiments import EXPERIMENTS, study_of

RECORDS = Path(__file__).resolve().parent / "results"
LAST = -1  # as a row's stage
DIALS = ("push", "truncation")


def write_record(name: str, record: dict[str, Any] | None) -> None:
    """None deletes the experiment's record."""
    path = RECORDS / f"{study_of(name)}.json"
    with FileLock(RECORDS / ".lock"):  # two commands may measure side by side
        study = json.loads(path.read_text()) if path.exists() else {}
        study[name] = record
        lines = [f'"{key}": {json.dumps(study[key])}' for key in sorted(study) if study[key]]
        with glis.atomic_write(path) as file:
            file.write(("{\n" + ",\n".join(lines) + "\n}\n").encode())


def read_records() -> dict[str, Any]:
    """A record counts only for the experiment that it was measured for."""
    records: dict[str, Any] = {}
    for path in sorted(RECORDS.glob("*.json")):
        records |= json.loads(path.read_text())
    for name, record in records.items():
        if name not in EXPERIMENTS or not EXPERIMENTS[name].identity().items() <= record.items():
            remedy = f"delete its line, or use --afresh --only {name}"
            raise SystemExit(f"error: the record {name} is not of today's experiment; {remedy}")
    return records
