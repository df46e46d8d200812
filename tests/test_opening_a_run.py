"""The scorer and draw.py leave a run's networks to the script that trained it."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import FIXTURES, StandIn, edited, refusal, train
from PIL import Image

import eval_inception
import glis
from extras import draw

DARKER = (".sigmoid()", ".sigmoid() / 2")
OTHER_PRIOR = ("rng.standard_normal(", "rng.random(")


def by_the_scorer(monkeypatch, *flags):
    seen = []
    monkeypatch.setattr(eval_inception, "load_network", lambda _: (StandIn(seen), "inception-"))
    eval_inception.main(["run", "--n-samples", "10", "--last-stage", *flags])
    return seen[-10].permute(1, 2, 0).int()


def by_draw(monkeypatch, *flags):
    draw.main(["pick", "run", "0", "--out", "picked.png", "--force", *flags])
    return np.array(Image.open("picked.png"), int)


def rename_script(name):
    torch.save(torch.load("run/checkpoint.pt") | {"script": name}, "run/checkpoint.pt")


@pytest.mark.parametrize("first_picture", [by_the_scorer, by_draw])
def test_an_edited_run_is_drawn_by_its_own_script(first_picture, monkeypatch):
    copy = edited(glis, DARKER, OTHER_PRIOR)
    train(copy)
    sampler = copy.load_sampler("run")
    expected = sampler.pixels(sampler.noise([0]))[0]
    np.testing.assert_allclose(first_picture(monkeypatch), expected, atol=1)

    Path(copy.SCRIPT).rename("glis.py")  # a copy that kept its name beats the one beside the tool
    rename_script("glis.py")
    np.testing.assert_allclose(first_picture(monkeypatch), expected, atol=1)

    Path("glis.py").rename("moved.py")
    with pytest.raises(SystemExit, match="another noise prior"):
        first_picture(monkeypatch)
    np.testing.assert_allclose(first_picture(monkeypatch, "--script=moved.py"), expected, atol=1)


@pytest.mark.parametrize("name", ["other.py", "sub/trainer.py", "../trainer.py", "missing.py"])
def test_a_checkpoint_names_only_a_trainer_and_by_no_path(name, monkeypatch):
    Path("here/sub").mkdir(parents=True)
    for path in "trainer.py", "here/sub/trainer.py":
        Path(path).write_text("open('ran', 'w')\ndef load_sampler(run): pass")
    monkeypatch.chdir("here")
    Path("other.py").write_text("open('ran', 'w')  # def load_sampler(")
    shutil.copytree(FIXTURES / "format3_glis", "run")
    rename_script(name)
    for message in refusal(eval_inception, "run"), refusal(draw, "sheet", "run", "--out=a.png"):
        assert name in message and "--script" in message and not Path("ran").exists()


@pytest.mark.parametrize("path", ["minimal_glis", "minimal_glis/weights.pt"])
def test_an_old_weights_pt_is_sent_to_the_converter(path):
    assert "convert_weights.py" in refusal(draw, "sheet", FIXTURES / path, "--out", "a.png")
