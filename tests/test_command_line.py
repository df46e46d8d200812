import os
import re
import sys
from pathlib import Path

import pytest
import torch
from helpers import events, refusal, tiny_flags, train

import glis
import r_iterative
import r_separate
from benchmarks.experiments import EXPERIMENTS

NONSENSE = """--steps -1, --batch-size 0, --batch-size 99999999, --z-dim 0, --width -4, --crop 0,
--seed -1, --lr 0, --lr nan, --lr inf, --ema 1.5, --lr-drop-factor -1, --sample 0, --log-every 0,
--sample-every 0, --save-every -1, --run-dir tiny.npy, --keep -1, --n-lis 1000000000,
--lambda-r -1, --image-size 4, --image-size 4096, --image-size 16 16 16, --image-size 16 -16,
--image-size 100, --device cuda:99, --device meta, --device toaster"""
OWN = [(r_iterative, "--n-iterations -1"), (r_iterative, "--lambda-r 2"), (r_separate, "--r-lr 0")]
OWN += [(r_separate, "--r-steps -1"), (r_separate, "--r-dropout 1")]


@pytest.mark.parametrize("script, flags", [*((glis, f.strip()) for f in NONSENSE.split(",")), *OWN])
def test_nonsense_is_refused_by_name_before_any_work(script, flags):
    assert flags.split()[0] in refusal(script, *tiny_flags(script), *flags.split())
    assert os.listdir() == ["tiny.npy"]


def test_a_missing_run_is_named():
    assert "--run-dir" in refusal(glis, "--sample", 4)
    assert "--run-dir" in refusal(r_separate, "--invert", "tiny.npy")
    for flags in "--init-from nowhere", "--run-dir nowhere --sample 4":
        assert "nowhere is not a run" in refusal(glis, *flags.split())


def test_flags_beat_saved_settings_which_beat_the_preset():
    train(glis)
    args = glis.parse_args("--run-dir run --dataset digits --steps=9 --lr_drop_step 5".split())
    assert (args.steps, args.lr_drop_step, args.width, args.flip) == (9, 5, 4, True)
    assert not glis.parse_args("--run-dir run --steps 9 --no-flip".split()).flip


def test_help_shows_the_presets_defaults(capsys):
    with pytest.raises(SystemExit):
        glis.main(["--dataset", "cats", "--help"])
    assert "700000" in capsys.readouterr().out


def test_the_demo_has_the_settings_that_were_measured():
    measured = EXPERIMENTS["demo_glis_seed1"]
    flags = f"{measured.flags} --steps {measured.steps} --augment auto"
    assert glis.parse_args([]) == glis.parse_args(flags.split())


@pytest.mark.parametrize(
    "script, flags, expected",
    [
        (glis, "--run-dir run --quick --init-from run", "--init-from --quick"),
        (glis, "--dataset digits --quick", "--quick"),
        (glis, "--dataset tiny.npy --quick", ""),
        (glis, "--run-dir run --lr 0.5", "--lr"),
        (glis, "--run-dir run --steps 9 --lr 0.5", ""),
        (glis, "--init-from run --steps 0 --dataset new", "--dataset"),
        (glis, "--run-dir run --sample 4 --seed 2 --width 4 --image-size 16", ""),
        (glis, "--run-dir run --sample 4 --steps 9 --ema 0", "--ema --steps"),
        (glis, "--n-lis 0 --lambda-r 0.5", "--lambda-r"),
        (glis, "--dataset tiny.npy --batch-size 1 --spread", "--spread"),
        (r_iterative, "--n-iterations 0 --lambda-r 0.5", "--lambda-r"),
        (r_separate, "--run-dir run --r-steps 5 --lr 0.5 --r-lr 0.1", "--lr"),
        (r_separate, "--run-dir run --steps 6 --lr 0.5", ""),
        (r_separate, "--run-dir run --invert tiny.npy --crop 8 --seed 2", "--seed"),
    ],
)
def test_a_typed_flag_that_has_no_effect_is_named(script, flags, expected, capsys):
    train(script)
    script.parse_args(flags.split())
    assert re.findall(r"(\S+) has no effect", capsys.readouterr().err) == expected.split()


def test_running_out_of_memory_names_the_remedy(monkeypatch):
    monkeypatch.setattr(glis, "train", lambda *_: torch.empty(2**60, dtype=torch.uint8))
    assert "--batch-size" in refusal(glis)


def test_a_run_says_what_it_does_and_what_comes_next(monkeypatch, capsys):
    monkeypatch.setattr(sys, "executable", "/my venv/python")
    train(glis)
    first, settings, images, _, following = capsys.readouterr().out.splitlines()
    assert "on cpu in fp32" in first and "augment='on'" in settings and "40 images" in images
    assert following == "Next: '/my venv/python' -m glis --run-dir run --device cpu --sample 64"
    monkeypatch.setattr(sys, "platform", "win32")
    assert glis.command(glis.Args(run_dir="my run")).endswith('" -m glis --run-dir "my run"')


def test_a_terminal_gets_one_line_that_fits(capsys, monkeypatch):
    monkeypatch.setattr(os, "isatty", lambda _: True)
    monkeypatch.setenv("COLUMNS", "40")
    progress = glis.Progress("step", 3)
    for done, progress.note in (1, "x" * 100), (2, ""):
        progress.shown -= 1
        progress.show(done)
    assert [len(line) for line in capsys.readouterr().out.split("\r")] == [39, 39, 0]


def test_settings_reach_tensorboard_as_text():
    train(glis, "--data-dir", "[a](b) `c`\n_é_")
    text = events().Tensors("settings/text_summary")[0].tensor_proto.string_val[0].decode()
    assert text.startswith("    ") and "\n" not in text and r"[a](b) `c`\n_é_" in text


def test_the_digits_train_offline_into_a_new_folder():
    glis.main(["--steps", "2"])
    (run,) = Path("runs").iterdir()
    assert re.fullmatch(r"digits__glis__1__[\d-]+", run.name)
    assert glis.load_sampler(run)(torch.zeros(1, 32))[-1].shape == (1, 3, 32, 32)
