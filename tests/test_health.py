"""A dead run says so, and a healthy one does not."""

import json
import math

import pytest
import torch
from helpers import train
from results import RECORDS

import glis
import r_iterative
import r_separate

DEAD = {"paper_cifar": "guessing"}  # of the measured runs
RECORDED = {path.stem: json.loads(path.read_text()) for path in sorted(RECORDS.glob("*.json"))}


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


def test_the_warning_comes_at_the_time_and_in_place_of_done(script, monkeypatch, capsys):
    monkeypatch.setattr(
        script,
        "gan_step" if script is r_separate else "train_step",
        lambda *_: {"d_real": 0, "d_fake_0": torch.tensor(0.0)},
    )
    train(script, "--log-every", 1000, steps=400)
    out, err = capsys.readouterr()
    assert err.count("warning: D has won") == 2 and "Done" not in out and "trouble" in out


@pytest.mark.parametrize("name", [name for name, record in RECORDED.items() if record.get("curves")])
def test_of_the_measured_runs_only_the_dead_ones_warn(name):
    record = RECORDED[name]
    health = {script.VARIANT: script for script in (glis, r_separate, r_iterative)}[record["script"]].Health()
    for values in zip(*record["curves"].values(), strict=False):
        means = dict(zip(record["curves"], values, strict=True))
        health.judge(means, means["d_gain"])
    assert DEAD[name] in " ".join(health.said) if name in DEAD else not health.said
