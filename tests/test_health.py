"""A dead run says so, and a healthy one does not."""

import json
import math

import pytest
import torch
from helpers import train

import glis
import r_iterative
import r_separate
from benchmarks.experiments import EXPERIMENTS
from benchmarks.records import record_path

# The measured runs that end with a warning, and those in which D guesses for a while and then recovers.
DEAD = dict.fromkeys(["paper_cifar", "paper_iterative", "search_iterative_1e-3", "search_mapping_2e-3"], "guessing")
DEAD |= {"paper_iterative_halved": "guessing", "cats_off": "by heart", "few_faces_off": "by heart"}
DEAD |= {"faces80_free": "collapse"}
RECOVERED = {"faces_lis1_seed1", "longer_lis1_seed1", "search_lis1_8e-3", "search_lis3_4e-3", "search80_lis1_4e-3"}
# Healthy runs that warn all the same: with no constraint, noise can move far without collapsing.
FAR = {f"digits_mapping_{rate}_seed{seed}": "collapse" for rate in ("2e-3", "4e-3", "8e-3") for seed in (1, 2, 3)}
WARNED = DEAD | FAR


def look(health, times, gain=1.0, d=0.5, similarity=0.05):
    for _ in range(times):
        health.judge({"d_real": d, "d_fake_0": d, "d_fake_1": d, "similarity_1": similarity}, gain)
    return " ".join(health.problems)


def test_guessing_needs_time_and_a_sunken_gain_and_can_pass(capsys):
    health, chance = glis.Health(), math.log(2)
    assert not look(health, 9, gain=0.3, d=chance)
    assert "guessing" in look(health, 20, gain=0.3, d=chance)
    assert capsys.readouterr().err.count("warning:") == 1
    assert not look(health, 1, gain=0.3) and not look(health, 50, gain=1.0, d=chance)


def test_a_win_and_a_collapse_have_their_thresholds():
    health = glis.Health()
    assert not look(health, 2, d=0.001) and "won" in look(health, 1, d=0.001)
    assert not look(health, 9, similarity=0.8) and "--lambda-r" in look(health, 1, similarity=1.5)
    health = r_iterative.Health()
    assert not look(health, 30, similarity=1.0) and "collapse" in look(health, 30, similarity=1.0)


def test_a_reverser_that_learns_nothing_while_the_gain_sinks_is_a_collapse_at_once():
    health = r_iterative.Health()  # the figures are those of the digits at --lr 4e-3, which all become one 8
    assert not look(health, 2, gain=0.8, similarity=1.03)
    assert "collapse" in look(health, 1, gain=0.7, similarity=1.03)
    assert not look(health, 1, gain=0.7, similarity=0.8)


@pytest.mark.parametrize("d, batch_size, words", [(0, 4, "D has won"), (0.1, 40, "D has learnt the images by heart")])
def test_the_warning_comes_at_the_time_and_in_place_of_done(script, d, batch_size, words, monkeypatch, capsys):
    monkeypatch.setattr(
        script,
        "gan_step" if script is r_separate else "train_step",
        lambda *_: {"d_real": d, "d_fake_0": torch.tensor(0.0)},
    )
    train(script, "--log-every", 1000, "--batch-size", batch_size, steps=600)
    out, err = capsys.readouterr()
    assert err.count(f"warning: {words}") == 2 and "Done" not in out and "trouble" in out


def test_learning_by_heart_needs_a_sure_d_that_has_seen_each_image_often():
    def after(times, passes, d=0.2):
        health = glis.Health()
        for _ in range(times):
            health.judge({"d_real": d, "d_fake_0": d}, 3.0, passes)
        return " ".join(health.problems)

    assert "by heart" in after(5, 101) and "--augment on" in after(5, 101)
    assert not after(4, 101) and not after(50, 99) and not after(50, 1000, d=0.3)


WATCHED = {"glis": glis, "benchmarks/baselines/mapping": glis, "r_separate": r_separate, "r_iterative": r_iterative}
REPLAYED = [name for name, e in EXPERIMENTS.items() if e.script in WATCHED and not e.parent]  # those that train a D


def test_the_replay_holds_every_dead_run_and_every_variant():
    assert {*WARNED, *RECOVERED} <= set(REPLAYED) and {EXPERIMENTS[name].script for name in REPLAYED} == WATCHED.keys()


@pytest.mark.parametrize("name", REPLAYED)
def test_of_the_measured_runs_only_the_listed_ones_end_with_a_warning(name):
    record = json.loads(record_path(name).read_text())
    script, curves = WATCHED[record["script"]], record["curves"]
    health, batch_size = script.Health(), script.parse_args(["--dataset", "x", *record["flags"].split()])[0].batch_size
    looks = list(zip(*curves.values(), strict=False))  # R-separate logs D's gain for longer than its losses
    assert {"d_real", "d_fake"} <= {tag[:6] for tag in curves} and len(looks) >= record["steps"] // 100
    for look, values in enumerate(looks, start=1):
        means = dict(zip(curves, values, strict=True))
        health.judge(means, means["d_gain"], 100 * look * batch_size / record["n_real"])
    assert WARNED[name] in " ".join(health.problems) if name in WARNED else not health.problems
    assert bool(health.said) == (name in WARNED or name in RECOVERED)
