"""--init-from, and continuing with another script, do what was meant or say that they do not."""

import re
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import checkpoint, curves, edited, refusal, train

import glis
import r_separate

WIDER_D = "channels, smallest = plan_levels(size, width)\n        self.levels = nn.Sequential()\n        for n_in"


def test_new_images_need_steps_to_be_learnt(script, capsys):
    train(glis, run_dir="gan")
    r_separate.main("--init-from gan --steps 0 --r-steps 1 --run-dir with_r".split())
    assert "add --steps" in refusal(script, *"--init-from with_r --dataset new --run-dir run".split())
    assert not Path("run").exists()
    np.save("new.npy", np.load("tiny.npy")[:9])
    one_r_step = " --r-steps 1" * (script is r_separate)
    script.main(f"--init-from with_r --dataset new.npy --steps 1 --run-dir run{one_r_step}".split())
    assert "9 images" in capsys.readouterr().out


def test_with_no_steps_the_gans_settings_are_named_and_the_dataset_stays(script, capsys):
    parent = train(glis)
    args, _, _ = script.parse_args("--init-from run --steps 0 --dataset new --lr 0.5 --spread".split())
    assert re.findall(r"warning: (\S+) .*ignored while --steps is 0", capsys.readouterr().err) == [
        "--dataset",
        "--lr",
        "--spread",
    ]
    assert args.dataset == parent["args"]["dataset"]


def test_a_batch_of_one_has_no_spread(script, capsys):
    script.parse_args("--dataset tiny.npy --batch-size 2 --spread".split())
    assert capsys.readouterr().err == ""
    script.parse_args("--dataset tiny.npy --batch-size 1 --spread".split())
    assert "--spread is ignored" in capsys.readouterr().err


@pytest.mark.parametrize("d", ["edited", "missing"])
def test_g_is_taken_where_d_cannot_be(d, capsys):
    parent = train(edited(glis, (WIDER_D, WIDER_D.replace("width", "2 * width"))), run_dir="parent")
    if d == "missing":
        del parent["discriminator"]
        torch.save(parent, "parent/checkpoint.pt")
    r_separate.main("--init-from parent --steps 0 --r-steps 2 --run-dir run".split())
    assert "warning: D starts anew" in capsys.readouterr().err
    torch.testing.assert_close(checkpoint()["generator_ema"], parent["generator_ema"])
    assert "losses/reverser" in curves("run") and "charts/d_opinion_after" not in curves("run")


def test_continuing_with_another_script_names_both(script, capsys):
    copy = edited(script)
    copy.write_figures = lambda *_: None
    name = Path(copy.__file__).name
    assert train(copy, steps=1)["script"] == name
    train(copy, steps=2)
    assert "was trained by" not in capsys.readouterr().err
    assert "script" not in train(script, steps=3)
    assert f"was trained by {name}, and {script.VARIANT}.py may" in capsys.readouterr().err


def test_inverting_a_run_with_no_reverser_names_commands_that_work(monkeypatch):
    train(glis)
    message = refusal(r_separate, "--run-dir", "run", "--invert", "tiny.npy")
    first, second = re.search(r"r_separate.py (.*), then invert with (.*)", message).groups()
    monkeypatch.setattr(r_separate.refine, "__defaults__", (1,))
    r_separate.main([*first.split(), "--r-steps", "1"])
    r_separate.main([*second.split(), "--invert", "tiny.npy"])
    assert np.load("NEW/inverted/tiny/vectors.npy").shape == (40, 8)
