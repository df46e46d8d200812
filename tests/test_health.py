"""A dying run says so, and a healthy one does not."""

import json
import math

import pytest
import torch
from helpers import FIXTURES, train

import glis
import r_iterative
import r_separate

SCRIPTS = {"glis": glis, "r_separate": r_separate, "r_iterative": r_iterative}
MEASURED = json.loads((FIXTURES / "curves.json").read_text())  # of real runs, every 100 steps


def replay(script, looks, passes_per_step, monkeypatch):
    """Each look is the mean losses and D's gain of 100 steps. Returns the warnings."""
    said = []
    monkeypatch.setattr(script, "warn", said.append)
    args = script.Args(steps=100 * len(looks), batch_size=1, run_dir="run")
    D = script.Discriminator((8, 8), 2)
    run = script.Run(args, {"discriminator": D}, range(round(1 / passes_per_step)))
    with script.SummaryWriter("run") as run.writer:
        for look in looks:
            run.step += 100
            D.head[-1].gain.data.fill_(look["d_gain"])
            run.losses = {name: [torch.tensor(look[name])] for name in look if name != "d_gain"}
            run.write_curves(lr=0)
    return " ".join(said), " ".join(run.troubles)


@pytest.mark.parametrize("name", MEASURED)
def test_a_measured_run_gets_its_verdict(name, monkeypatch):
    run = MEASURED[name]
    looks = [
        dict(zip(run["curves"], look, strict=True))
        for look in zip(*run["curves"].values(), strict=False)
    ]
    said, at_the_end = replay(SCRIPTS[run["script"]], looks, run["passes_per_step"], monkeypatch)
    assert bool(said) == bool(run["verdict"])
    if run["verdict"] in (None, "recovers"):
        assert not at_the_end
    else:
        assert run["verdict"] in at_the_end


@pytest.mark.parametrize(
    "script, d_loss, gain, similarity, looks, words",
    [
        (glis, 2 * math.log(2), 0.3, 0.1, 10, "guessing"),
        (glis, 0.01, 3, 0.1, 3, "has won"),
        (glis, 1, 1, 1.5, 1, "collapse"),
        (r_iterative, 1, 1, 1.03, 50, "collapse"),
        (r_iterative, 1, 0.7, 1.03, 1, "collapse"),
    ],
)
def test_a_sign_counts_once_when_it_has_lasted(
    script, d_loss, gain, similarity, looks, words, monkeypatch
):
    look = dict(d_real=d_loss / 2, d_fake_1=d_loss / 2, similarity_1=similarity, d_gain=gain)
    assert replay(script, [look] * (looks - 1), 1e-4, monkeypatch) == ("", "")
    assert replay(script, [look] * looks, 1e-4, monkeypatch)[0].count(words) == 1
    assert replay(script, [look] * 2 * looks, 1e-4, monkeypatch)[0].count(words) == 1


def test_a_run_warns_when_the_trouble_begins_and_at_its_end(script, monkeypatch, capsys):
    step = "gan_step" if script is r_separate else "train_step"
    monkeypatch.setattr(script, step, lambda *_: {"d_real": 0.0, "d_fake_0": torch.tensor(0.0)})
    train(script, "--log-every", 100, steps=400)
    assert capsys.readouterr().err.count("D has won") == 2
