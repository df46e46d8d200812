"""Variety, copies, and the sentences that --baseline adds."""

import json
from pathlib import Path

import numpy as np
import pytest
from helpers import StandIn, refusal, spy, train
from PIL import Image, ImageFilter

import eval_inception as ev
import glis
from benchmarks import verdicts


@pytest.fixture(autouse=True)
def stand_in(monkeypatch):
    monkeypatch.setattr(ev, "load_network", lambda _: (StandIn([]), "inception-stand-in"))


def blobs(seed, count=200, broken=0, contrast=1.0):
    """Coarse random patterns, of which the first few are broken: they are red."""
    coarse = np.random.default_rng(seed).uniform(-60, 60, (count, 4, 4, 3))
    images = (128 + contrast * coarse).astype(np.uint8).repeat(4, axis=1).repeat(4, axis=2)
    images[:broken, :, :, 1:] //= 8
    return images


REAL = blobs(0, 400)


def blurred(images):
    return np.array([Image.fromarray(x).filter(ImageFilter.GaussianBlur(0.7)) for x in images])


def test_variety_is_1_for_real_images_and_falls_with_contrast_and_repeats():
    sources = dict(like=blobs(1), dull=blobs(2, contrast=0.7), few=blobs(3, 5).repeat(40, axis=0))
    found = [row["variety"] for row in ev.score(sources, REAL, n_samples=200)]
    assert found == pytest.approx([1, 1, 0.7, 0], abs=0.03)


def test_variety_compares_equally_many_images_however_few_are_real():
    assert ev.score({"like": blobs(1)}, REAL[:20])[1]["variety"] == pytest.approx(1, abs=0.05)


def test_copies_are_found_among_all_real_images_also_mirrored_or_blurred(monkeypatch):
    monkeypatch.setattr(ev, "BLOCK", 64)
    sizes = spy(monkeypatch, ev, "thumbnails")
    sources = dict(same=REAL, mirrored=REAL[:, :, ::-1], blurred=blurred(REAL), new=blobs(1))
    sources["some"] = np.concatenate([REAL[-10:], blobs(2, 30)])
    rows = ev.score(sources, REAL, n_samples=40)  # so the reference holds only a tenth of them
    assert [row["copies"] for row in rows] == [0, 100, 100, 100, 0, 25]
    assert max(len(numbers) for _, numbers in sizes) == 64  # never all real images at once


def test_real_images_that_repeat_hide_no_copy():
    assert ev.score({"copies": blurred(REAL[:30])}, REAL[:30].repeat(3, axis=0))[1]["copies"] == 100


def test_the_baseline_sets_the_limit_whatever_the_order_and_the_output_ends_in_words(capsys):
    np.save("real.npy", REAL)
    for seed in 1, 2:
        np.save(f"plain{seed}.npy", blobs(seed, broken=30 + 4 * seed))
        np.save(f"lis{seed}.npy", blobs(10 + seed, contrast=0.8))
    results = []
    for flags in (
        "lis1.npy lis2.npy --baseline plain1.npy plain2.npy",
        "./plain2.npy lis?.npy --baseline plain*",
    ):
        ev.main([*flags.split(), "--real", "real.npy"])
        scores = json.loads(Path("scores.json").read_text())
        results.append({row["label"]: row["strays"] for row in scores["rows"]})
    assert results[0] == results[1] and results[0]["plain1.npy"] + results[0]["plain2.npy"] == 10
    findings = scores["findings"]
    assert findings["strays"] == dict(new=0.25, baseline=5, verdict="better")
    assert (findings["kid"]["verdict"], findings["variety"]["verdict"]) == ("better", "worse")
    assert capsys.readouterr().out.splitlines()[-3:] == findings["sentences"]
    assert findings["sentences"][0] == "Strays, %: 0.2 against the baseline's 5.0, which is better."


def test_a_run_counts_with_its_last_stage_and_one_seed_may_be_chance():
    train(glis, run_dir="lis")
    train(glis, "--n-lis", 1, run_dir="plain")
    scores = ev.evaluate(ev.Args(("lis",), baseline=("plain",), n_samples=10))
    assert [row["label"] for row in scores["rows"]] == ["real", "lis 3 of 3", "plain 1 of 1"]
    assert "may be chance" in scores["findings"]["sentences"][-1]
    assert ev.evaluate(ev.Args(("lis", "plain"), n_samples=10))["findings"] is None
    assert "not in the baseline" in refusal(ev, "lis", "--baseline", "lis/", "--n-samples", 10)


@pytest.mark.parametrize("flaw", ["collapsed", "memorised"])
def test_a_side_that_has_collapsed_or_memorised_is_named_first_and_is_never_better(flaw):
    cheat = {"cheat": blobs(1, 5).repeat(40, axis=0) if flaw == "collapsed" else REAL[:200]}
    honest = {"honest": blobs(2, broken=60)}
    for new, baseline, praise in (cheat, honest, "better"), (honest, cheat, "worse"):
        findings = ev.compare(ev.score(new, REAL, baseline))
        assert findings[flaw] == ["cheat"] and findings["sentences"][0].startswith(
            f"cheat has {flaw}"
        )
        assert praise not in " ".join(findings["sentences"])
        assert findings["strays"]["verdict"] == "not comparable"


def test_two_perfect_generators_do_not_differ_in_their_kernel_distance():
    for seed in range(1, 6):
        rows = ev.score({"a": blobs(seed)}, REAL, {"b": blobs(10 + seed)})
        assert ev.compare(rows)["kid"]["verdict"] == "not clearly different"


@pytest.mark.parametrize(
    "metric, new, baseline, verdict",
    [
        ("kid", (79, 81), (99, 101), "better"),
        ("kid", (55, 105), (99, 101), "not clearly different"),  # the seeds disagree
        ("kid", (97, 97), (100, 100), "not clearly different"),  # they agree by luck
        ("variety", (1.3, 1.3), (1, 1), "not clearly different"),  # as noise would give
        ("variety", (0.9, 0.9), (1.2, 1.2), "worse"),
        ("strays", (8, 9), (5, 5), "worse"),
    ],
)
def test_a_difference_must_stand_out_from_the_seeds(metric, new, baseline, verdict):
    row = dict(label="", strays=5, kid=100, variety=1, copies=0)
    rows = [row | {metric: value, "baseline": i > 1} for i, value in enumerate(new + baseline)]
    real = dict(n_images=2000, n_real=2000, kid_resolution=0)
    assert ev.compare([real, *rows])[metric]["verdict"] == verdict


def test_one_bad_seed_is_named_and_one_seed_on_either_side_may_be_chance():
    row = dict(strays=5, kid=100, variety=0.9, copies=5, baseline=True)
    rows = [row | dict(label="a"), row | dict(label="b", variety=0.4)]
    rows.append(row | dict(label="c", copies=30, baseline=False))
    findings = ev.compare([dict(n_images=2000, n_real=2000, kid_resolution=0), *rows])
    assert (findings["collapsed"], findings["memorised"]) == (["b"], ["c"])
    assert "may be chance" in findings["sentences"][-1]


def test_with_the_manuals_counts_a_halving_is_found_and_a_false_gain_is_rare():
    halved, same = (verdicts.verdicts(verdicts.Model(s), 2000, 2, 400) for s in (2.5, 5))
    assert halved["strays", "better"] >= 75
    assert all(same[metric, "better"] <= 10 for metric in ("strays", "kid", "variety"))
