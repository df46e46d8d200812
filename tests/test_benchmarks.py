"""The measures behind the manual's figures."""

import json
import shutil
from pathlib import Path

import copies
import digits
import host
import numpy as np
import pytest
import results_tables
import torch


@pytest.mark.parametrize("change", [{"flags": "--lr 1"}, {"dataset": "photos"}, {"steps": 1}])
def test_a_record_of_another_experiment_is_refused(change, monkeypatch):
    record = Path(shutil.copy(results_tables.RECORDS / "cats_on.json", "."))
    monkeypatch.setattr(results_tables, "RECORDS", Path())
    assert list(results_tables.read_records()) == ["cats_on"]
    record.write_text(json.dumps(json.loads(record.read_text()) | change))
    with pytest.raises(SystemExit, match="--afresh --only cats_on"):
        results_tables.read_records()


def test_a_digit_is_broken_if_it_matches_none():
    real = digits.draw(range(5000, 5100))
    assert digits.count(real, 100) == pytest.approx({"broken": 0, "rarest": 10, "ground": 0})
    real[4::10] = real[4::10, ::-1]  # each 4 upside down
    assert digits.count(real, 100) == pytest.approx({"broken": 10, "rarest": 0, "ground": 0})


def test_a_mirrored_copy_is_found():
    real = np.load("tiny.npy")
    fresh, copy = real[20:], real[:1, :, ::-1]
    assert copies.compare(fresh, real[:20], Path("a.png"))["nearest_least"] > 90
    found = copies.compare(np.concatenate([fresh, copy]), real[:20], Path("a.png"))
    assert found["nearest_least"] < 1 and found["nearest_median"] == pytest.approx(found["nearest_among_real"], 0.05)


def test_launches_are_operations_that_compute():
    x = torch.ones(4, 4)
    assert host.count_launches(lambda _: torch.nn.functional.linear(x.T.reshape(4, 4), x).view(-1).exp(), 2) == 2
