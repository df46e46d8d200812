import os
import re
from pathlib import Path

import pytest
import torch
from helpers import events, refusal, tiny_flags, train

import glis
import r_iterative
import r_separate
from benchmarks.experiments import EXPERIMENTS

NONSENSE = """--steps -1, --batch-size 0, --z-dim 0, --width -4, --crop 0,
--seed -1, --lr 0, --lr nan, --lr inf, --ema 1.5, --lr-drop-factor -1, --log-every 0,
--sample-every 0, --save-every -1, --run-dir tiny.npy, --keep -1, --n-lis 1000000000,
--lambda-r -1, --image-size 4, --image-size 4096, --image-size 16 16 16, --image-size 16 -16,
--image-size 100, --device cuda:99, --device toaster"""
OWN = [(r_iterative, "--n-iterations -1"), (r_iterative, "--lambda-r 2"), (r_separate, "--r-lr 0")]
OWN += [(r_separate, "--r-steps -1"), (r_separate, "--r-dropout 1")]


@pytest.mark.parametrize("script, flags", [*((glis, f.strip()) for f in NONSENSE.split(",")), *OWN])
def test_nonsense_is_refused_by_name_before_any_work(script, flags):
    assert flags.split()[0] in refusal(script, *tiny_flags(script), *flags.split())
    assert os.listdir() == ["tiny.npy"]


def test_a_missing_run_is_named():
    assert "not a run" in refusal(glis, "--sample", 4)
    assert "not a run" in refusal(r_separate, "--invert", "tiny.npy")
    assert "nowhere is not a run" in refusal(glis, "--init-from", "nowhere")
    assert "--run-dir" in refusal(glis, "--run-dir", "nowhere", "--sample", 4)


def test_flags_beat_saved_settings_which_beat_the_preset():
    train(glis)
    args = glis.parse_args("--run-dir run --dataset digits --steps=9 --lr_drop_step 5".split())
    assert (args.steps, args.lr_drop_step, args.width, args.flip) == (9, 5, 4, True)
    assert not glis.parse_args("--run-dir run --steps 9 --no-flip".split()).flip


@pytest.mark.parametrize("flags", ["--steps 1", "--z-dim 8 --width 4"])
def test_quick_is_refused_on_a_run_that_is_not_quick(script, flags):
    args = script.parse_args(f"--dataset tiny.npy --image-size 8 {flags}".split())
    saved = dict(format=3, variant=script.VARIANT, step=0, args=script.serialize_args(vars(args)))
    torch.save(saved, "checkpoint.pt")
    for command in "--run-dir .", f"--run-dir . {flags}", "--init-from .":
        with pytest.raises(script.UserError, match="--quick cannot"):
            script.parse_args([*command.split(), "--quick"])


def test_a_quick_runs_own_command_can_be_repeated_and_extended():
    command = "--dataset tiny.npy --quick --image-size 8 --n-lis 0 --steps 1 --run-dir run".split()
    glis.main(command)
    glis.main(command)
    glis.main("--run-dir run --quick --steps 2".split())
    assert glis.parse_args("--run-dir run --quick".split()).steps == 2


def test_help_shows_the_presets_defaults(capsys):
    with pytest.raises(SystemExit):
        glis.main(["--dataset", "cats", "--help"])
    assert "700000" in capsys.readouterr().out


def test_the_demo_has_the_settings_that_were_measured():
    measured = EXPERIMENTS["demo_glis_seed1"]
    flags = f"{measured.flags} --steps {measured.steps} --augment auto"
    assert glis.parse_args([]) == glis.parse_args(flags.split())


@pytest.mark.figures
def test_a_run_says_what_it_does_and_what_to_open(capsys):
    train(glis)
    settings, where, images, *losses, last = capsys.readouterr().out.splitlines()
    assert "augment='on'" in settings and where == "run is at step 0, on cpu"
    assert "40 images" in images and last == f"See the images in {Path('run/figures')}"
    assert f"d_real {events().Scalars('losses/d_real')[-1].value:.2f}" in losses[-1]


def test_slow_work_shows_the_time_left(capsys, monkeypatch):
    now = [0]
    monkeypatch.setattr(glis.time, "monotonic", lambda: now[0])
    for _ in glis.progress(range(4), "work"):
        now[0] += 20
    assert capsys.readouterr().err == "work 50%, 0:00:40 left \nwork 100%, 0:00:00 left \n"


def test_settings_reach_tensorboard_as_text():
    train(glis, "--data-dir", "[a](b) `c`\n_é_")
    text = events().Tensors("settings/text_summary")[0].tensor_proto.string_val[0].decode()
    assert text.startswith("    ") and "\n" not in text and r"[a](b) `c`\n_é_" in text


def test_the_digits_train_offline_into_a_new_folder():
    glis.main(["--steps", "2"])
    (run,) = Path("runs").iterdir()
    assert re.fullmatch(r"digits__glis__1__[\d-]+", run.name)
    assert glis.load_sampler(run)(torch.zeros(1, 32))[-1].shape == (1, 3, 32, 32)
