"""The measures behind the manual's figures."""

import json
import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from helpers import ROOT, spy
from PIL import Image
from torch.utils.flop_counter import FlopCounterMode

import glis
from benchmarks import records
from benchmarks.baselines import dcgan, mapping, plain_steps, toy
from benchmarks.experiments import DCGAN_64_RATE, DCGAN_BEST, DCGAN_RATES, RATE, SEARCHED
from benchmarks.measures import digits, faces, memorisation, variety
from benchmarks.report import tables
from benchmarks.speed import host, step, timing


@pytest.mark.parametrize("change", [{"flags": "--lr 1"}, {"dataset": "photos"}, {"steps": 1}])
def test_a_record_of_another_experiment_is_refused(change, monkeypatch):
    Path("study").mkdir()
    record = Path(shutil.copy(records.record_path("cats_on"), "study"))
    monkeypatch.setattr(records, "RECORDS", Path())
    assert list(records.read_records()) == ["cats_on"]
    record.write_text(json.dumps(json.loads(record.read_text()) | change))
    with pytest.raises(SystemExit, match="--afresh --only cats_on"):
        records.read_records()


def test_a_digit_is_broken_if_it_matches_none():
    real = digits.draw(range(5000, 5100))
    assert digits.count(real, 100) == {"broken": 0, "rarest": 10, "shares": [10] * 10, "ground": 0}
    real[4::10] = real[4::10, ::-1]  # each 4 upside down
    assert digits.count(real, 100) == {
        "broken": 10,
        "rarest": 0,
        "shares": [10] * 4 + [0] + [10] * 5,
        "ground": 0,
    }


def test_a_mirrored_copy_is_found():
    real = np.load("tiny.npy")
    fresh, copy = real[20:], real[:1, :, ::-1]
    assert memorisation.compare(fresh, real[:20], Path("a.png"))["nearest_least"] > 90
    found = memorisation.compare(np.concatenate([fresh, copy]), real[:20], Path("a.png"))
    assert found["nearest_least"] < 1 and found["nearest_median"] == pytest.approx(
        found["nearest_among_real"], 0.05
    )


def test_launches_are_operations_that_compute():
    x = torch.ones(4, 4)
    assert (
        host.count_launches(
            lambda _: torch.nn.functional.linear(x.T.reshape(4, 4), x).view(-1).exp(), 2
        )
        == 2
    )


def test_a_face_is_broken_if_the_detector_finds_none():
    sheet = np.array(Image.open(ROOT / "docs" / "images" / "faces_spread.jpg"))
    upright = np.stack(np.split(sheet[:64], 12, axis=1))
    assert faces.count(upright)["broken"] < 20 and faces.count(upright[:, ::-1])["broken"] > 80


def test_the_exercises_command_counts_a_runs_broken_faces(tmp_path, capsys):
    with pytest.raises(SystemExit, match="has no samples.npy"):
        faces.main(tmp_path)
    face = np.array(Image.open(ROOT / "docs" / "images" / "faces_spread.jpg"))[:64, :64]
    np.save(tmp_path / "samples.npy", np.stack([face, face, face, np.zeros_like(face)]))
    faces.main(tmp_path)
    assert capsys.readouterr().out == "no face found: 25.0 %\n"


def test_a_row_averages_its_own_seeds_at_its_own_step_stage_and_truncation():
    def record(*values):
        kinds = [{}, {"step": 5}, {"stage": 0}, {"truncation": 0.7}]
        return {
            "steps": 9,
            "rows": [
                {"step": 9, "stage": -1, "x": x} | k for x, k in zip(values, kinds, strict=True)
            ],
        }

    found = {
        "a_seed1": record(1, 2, 3, 4),
        "a_seed2": record(5, 6, 7, 8),
        "a_b_seed1": record(0, 0, 0, 0),
    }
    for options, expected in [
        ((), "3.0"),
        ((5,), "4.0"),
        ((None, 0), "5.0"),
        ((None, -1, 0.7), "6.0"),
    ]:
        values = [row["x"] for row in tables.Row("", "a", *options).scores(found)]
        assert tables.cell(values, 1) == f"{expected} ± 2.8"


@pytest.mark.parametrize("model", SEARCHED)
def test_a_model_runs_at_its_best_rate_which_is_at_no_edge(model):
    found, rates = records.read_records(), SEARCHED[model]
    best = min(
        rates, key=lambda rate: found[f"search_{model}_{rate}"]["rows"][0]["frechet_distance"]
    )
    assert RATE[model] == best and best in sorted(rates, key=float)[1:-1]


@pytest.mark.parametrize("name", DCGAN_RATES)
def test_a_small_collections_dcgan_is_shown_at_its_best_rate(name):
    found, rates = records.read_records(), DCGAN_RATES[name]
    best = min(rates, key=lambda rate: found[f"{name}_dcgan_{rate}"]["rows"][0]["frechet_distance"])
    assert DCGAN_BEST[name] == best and best in rates[1:-1]
    shown, other = (found[f"{name}_64_dcgan_{rate}"]["rows"][-1] for rate in (DCGAN_64_RATE, best))
    assert shown["frechet_distance"] <= other["frechet_distance"]


def test_the_mapping_control_always_moves_and_never_pays(monkeypatch):
    calls = spy(monkeypatch, glis.Generator, "move")
    flags = "--dataset tiny.npy --image-size 16 --width 2 --z-dim 4 --batch-size 4 --steps 6 --run-dir run"
    mapping.main(flags.split())
    assert [call[2] for call in calls if len(call) == 3] == [3] * 12
    assert glis.read_checkpoint("run")["args"]["lambda_r"] == 0


def test_the_toys_controls_are_as_large_as_the_toy_and_are_what_they_are_called(monkeypatch):
    sizes = [
        toy.measure(model, 0, 1)["parameters"] for model in ("plain", "deep", "lis", "mapping")
    ]
    assert sizes == [2018, 1955, 1944, 1944] and len(toy.train("deep", 0)[1][::2]) == 6
    coins, distances = (
        spy(monkeypatch, toy.random, "random"),
        spy(monkeypatch, torch.nn.functional, "mse_loss"),
    )
    toy.train("mapping", 3)
    assert not coins and not distances
    toy.train("lis", 3)
    assert coins and distances


@pytest.mark.parametrize("lis", [False, True])
def test_the_dcgan_draws_noise_once_a_step_with_or_without_lis(lis, monkeypatch):
    calls = spy(monkeypatch, glis.Draw, "noise")
    dcgan.DCGAN(
        dcgan.Args(image_size=16, width=2, z_dim=4, lis=lis), np.load("tiny.npy"), host.CPU
    ).step(1)
    assert len(calls) == 1


def test_the_plain_step_does_no_more_arithmetic_than_ours():
    def flop(*plain_step):
        with FlopCounterMode(display=False) as counter:
            step.make_step(glis, step.Args(16, 2), host.CPU, *plain_step, precision="fp32")(1)
        return counter.get_total_flops()

    assert flop(plain_steps.glis_step) == flop() > 0


def test_a_timing_is_kept_only_when_asked_and_only_of_the_defaults(monkeypatch):
    monkeypatch.setattr(timing, "TIMINGS", Path("timings"))
    for record, expected in (False, "not measured"), (True, "2.0 s (1.5 to 3.0)"):
        report = timing.Report("host", host.Args(record=record))
        report.add("A step", [4, 1, 2, 1.5, 3], "s", 1)
        report.close()
        assert tables.timing_table("host")[1][1] == expected
    with pytest.raises(SystemExit, match="--record takes no other flag"):
        timing.Report("host", host.Args(rounds=1, record=True))


def test_variety_falls_when_real_images_repeat():
    real = np.random.default_rng(0).integers(0, 256, (400, 8, 8, 3), np.uint8)
    assert variety.measure(real[200:], real) == pytest.approx(1, abs=0.02)
    assert variety.measure(variety.repeated(real, 200), real) > 0.95
    assert variety.measure(variety.repeated(real, 20), real) < 0.2
    assert variety.measure(variety.repeated(real, 20, noise=0), real) < 0.01


def test_a_disguised_copy_is_found_by_features():
    def mean_colour(label, items, to_images):
        return torch.from_numpy(to_images(items).mean((1, 2)))

    real = np.load("tiny.npy")[:, :1, :1].repeat(16, 1).repeat(16, 2)
    scorer = SimpleNamespace(
        features=mean_colour, real_features=lambda images, _: mean_colour("", images, np.array)
    )
    samples = np.concatenate([255 - real[:5], memorisation.disguise(real[:1])])
    found = memorisation.by_features(
        samples, mean_colour("", samples, np.array), real, scorer, Path("a.png")
    )
    assert (
        found["features_least"] < 1e-3 < found["features_among_real"]
        and found["copies_found"] == 100
    )
