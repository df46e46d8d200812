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
    """Each look is the mean losses and D's gain of 100 steps. Returns each warning's look."""
    said, step = [], "gan_step" if script is r_separate else "train_step"

    def next_look(G, D, *_):
        look = dict(looks[len(seen)])
        D.head[-1].gain.data.fill_(look.pop("d_gain"))
        seen.append(look)
        return look

    def diagnose(losses, gain, passes, *step, real=script.diagnose):
        steps = 100 * len(seen)
        return real(losses, gain, steps * passes_per_step, *[steps] * len(step))

    seen = []
    with monkeypatch.context() as patch:
        patch.setattr(script, "warn", lambda text: said.append((len(seen), text)))
        patch.setattr(script, step, next_look)
        patch.setattr(script, "diagnose", diagnose)
        train(script, steps=len(looks), run_dir=f"run{len(looks)}")
    return said


@pytest.mark.parametrize("name", MEASURED)
def test_a_measured_run_gets_its_verdict(name, monkeypatch):
    run, curves = MEASURED[name], MEASURED[name]["curves"]
    looks = [dict(zip(curves, look, strict=True)) for look in zip(*curves.values(), strict=False)]
    said = replay(SCRIPTS[run["script"]], looks, run["passes_per_step"], monkeypatch)
    at_the_end = dict(said).get(len(looks), "")
    if run["verdict"] in (None, "recovers"):
        assert not said
    else:
        assert run["verdict"] in at_the_end


@pytest.mark.parametrize(
    "script, d_loss, gain, similarity, first, words",
    [
        (glis, 2 * math.log(2), 0.3, 0.1, 10, "guessing"),
        (r_separate, 0.01, 3, 0.1, 10, "has won"),
        (glis, 1, 1, 1.5, 10, "collapse"),
        (r_iterative, 1, 1, 1.03, 60, "collapse"),
        (r_iterative, 1, 0.7, 1.03, 10, "collapse"),
    ],
)
def test_a_sign_counts_when_it_has_lasted(
    script, d_loss, gain, similarity, first, words, monkeypatch
):
    look = dict(d_real=d_loss / 2, d_fake_1=d_loss / 2, similarity_1=similarity, d_gain=gain)
    number, text = replay(script, [look] * (first + 1), 1e-4, monkeypatch)[0]
    assert number == first and words in text


@pytest.mark.parametrize("steps, words", [(1000, "has won"), (1001, "overfits")])
def test_a_sign_counts_at_the_end_and_a_hundred_epochs_change_it(script, steps, words, monkeypatch):
    step, said = "gan_step" if script is r_separate else "train_step", []
    monkeypatch.setattr(script, step, lambda *_: {"d_real": 0.0, "d_fake_0": torch.tensor(0.0)})
    monkeypatch.setattr(script, "warn", said.append)
    monkeypatch.setattr(script, "update_ema", lambda *_: None)
    train(script, "--log-every", 2000, steps=steps)  # ten steps are a pass
    assert len(said) == 1 and words in said[0]
