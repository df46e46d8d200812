import json
import os
import re
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import events, refusal, running, tiny_flags, train

import glis
import r_iterative
import r_separate


@pytest.mark.parametrize(
    "flags",
    [
        *["--steps -1", "--batch-size 0", "--batch-size 99999999", "--z-dim 0", "--width -4", "--crop 0", "--seed -1"],
        *["--lr 0", "--lr nan", "--lr inf", "--ema 1.5", "--lr-drop-factor -1", "--lr-drop-step -1", "--sample 0"],
        *["--log-every 0", "--sample-every 0", "--save-every -1", "--sample 4", "--run-dir tiny.npy", "--keep -1"],
        *["--image-size 4", "--image-size 4096", "--image-size 16 16 16", "--image-size 16 -16", "--image-size 100"],
        *["--device cuda:99", "--device meta", "--device toaster"],
    ],
)
def test_nonsense_is_refused_by_name_before_any_work(script, flags):
    assert flags.split()[0] in refusal(script, *tiny_flags(script), *flags.split())
    assert os.listdir() == ["tiny.npy"]


@pytest.mark.parametrize(
    "script, flags, words",
    [
        (glis, "--n-lis -1", "--n-lis"),
        (glis, "--lambda-r -1", "--lambda-r"),
        (glis, "--image-size 100", "96 96 or 112 112"),
        (glis, "--init-from nowhere", "nowhere"),
        (r_iterative, "--n-iterations -1", "--n-iterations"),
        (r_iterative, "--lambda-r 2", "--lambda-r"),
        (r_separate, "--r-steps -1", "--r-steps"),
        (r_separate, "--r-lr 0", "--r-lr"),
        (r_separate, "--r-dropout 1", "--r-dropout"),
        (r_separate, "--invert tiny.npy", "--run-dir"),
    ],
)
def test_each_scripts_own_mistakes(script, flags, words):
    assert words in refusal(script, *flags.split())
    assert os.listdir() == ["tiny.npy"]


def test_sampling_without_a_run_says_what_is_missing(script):
    assert refusal(script, "--sample", 4).endswith("needs a --run-dir with a checkpoint.pt")


def test_the_progress_line_shows_the_last_of_many_stages(script):
    losses = {"g_10": 0.5, "g_9": 0.25, "similarity_10": 2.0, "similarity_2": 1.0}
    with script.SummaryWriter("run") as writer:
        assert script.log_losses(writer, losses, lr=0.1, speed=7, step=1) == "7 img/s  g 0.50 sim 2.00"


def test_celeba_alone_is_the_papers_experiment(script):
    args, _, _ = script.parse_args(["--dataset", "celeba"])
    assert (args.image_size, args.crop, args.z_dim, args.width, args.batch_size) == ((80, 80), 160, 256, 64, 32)
    assert (args.lr, args.lr * args.lr_drop_factor, args.lr_drop_step) == pytest.approx((5e-5, 1e-5, 100_000))
    assert args.steps == {glis: 300_000, r_separate: 50_000, r_iterative: 130_000}[script]
    assert re.fullmatch(rf"runs/celeba__{script.VARIANT}__1__[\d-]+", args.run_dir)


def test_flags_beat_saved_settings_which_beat_the_preset(script):
    train(script, "--flip")
    args, _, _ = script.parse_args("--run-dir run --dataset digits --lr 0.5".split())
    assert (args.lr, args.width, args.flip) == (0.5, 4, True)


def test_a_reverser_for_a_celeba_run_gets_the_papers_settings():
    saved = train(glis)
    torch.save(saved | {"args": saved["args"] | {"dataset": "celeba"}}, "run/checkpoint.pt")
    args, _, _ = r_separate.parse_args("--init-from run --steps 0".split())
    assert (args.r_lr, args.r_steps) == (5e-5, 2500)


def test_running_out_of_memory_names_the_remedy(script, monkeypatch):
    monkeypatch.setattr(script, "train", lambda *_: torch.empty(2**60, dtype=torch.uint8))
    assert "--batch-size" in refusal(script)


def test_windows_words_it_otherwise(script, monkeypatch):
    def fail(*_):
        raise RuntimeError("DefaultCPUAllocator: not enough memory: you tried to allocate 9 bytes.")

    monkeypatch.setattr(script, "train", fail)
    assert "--batch-size" in refusal(script)


def test_the_next_command_uses_this_python_and_suits_the_shell(script, monkeypatch, capsys):
    monkeypatch.setattr(sys, "executable", "/my venv/python")
    train(script)
    assert "Next: '/my venv/python' -m" in capsys.readouterr().out
    with monkeypatch.context() as windows:
        windows.setattr(sys, "platform", "win32")
        line = script.command_line(r"C:\venv\python.exe", "--run-dir", "my run", "a&b")
    assert line == r'C:\venv\python.exe --run-dir "my run" "a&b"'


def test_every_path_may_start_at_home(script, monkeypatch):
    for name in "HOME", "USERPROFILE":
        monkeypatch.setenv(name, os.getcwd())
    script.main([*tiny_flags(script), "--run-dir=~/x", "--data-dir=~/d", "--dataset=~/tiny.npy"])
    script.main(["--run-dir=~/y", "--init-from=~/x"])
    script.main(["--run-dir=~/x", "--sample", "1"])
    if script is r_separate:
        script.main(["--run-dir=~/x", "--invert=~/x/samples"])
    assert script.load_sampler("~/y").z_dim == 8 and sorted(os.listdir()) == ["d", "tiny.npy", "x", "y"]


def test_the_digits_preset_trains_offline(script, tmp_path_factory):
    data_dir = tmp_path_factory.getbasetemp() / "digits"  # drawn once for all scripts
    flags = ["--steps", "2", "--run-dir", "run", "--data-dir", str(data_dir)]
    script.main(flags + ["--r-steps", "2"] * (script is r_separate))
    assert script.load_sampler("run")(torch.zeros(1, 32))[-1].shape == (1, 3, 32, 32)
    assert [np.load(path).shape for path in data_dir.glob("*.npy")] == [(5000, 32, 32, 3)]


def test_help_shows_the_presets_defaults(script, capsys):
    with pytest.raises(SystemExit):
        script.main(["--dataset", "cats", "--help"])
    assert "700000" in capsys.readouterr().out


def test_a_run_says_what_it_does_in_plain_lines(script, capsys):
    train(script)
    out = capsys.readouterr().out
    assert all(word in out for word in ["cpu", "fp32", "40 images", "16x16", "Parameters", "img/s", "stages.png"])
    assert "\r" not in out and "--sample 64" in out


def test_a_terminal_gets_one_line_that_fits(script, capsys, monkeypatch):
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    monkeypatch.setenv("COLUMNS", "40")
    progress = script.Progress("step", 3)
    for done in 1, 2, 3:
        progress.shown -= 1
        progress.show(done, "x" * 100)
    assert [len(line) for line in capsys.readouterr().out.split("\r")] == [0, 39, 39, 40]


def test_settings_reach_tensorboard_as_text(script):
    train(script, "--data-dir", "[a](b) `c` _é_")
    text = events().Tensors("settings/text_summary")[0].tensor_proto.string_val[0].decode()
    assert all(line.startswith("    ") for line in text.splitlines())  # a code block, so never Markdown
    assert json.loads(text)["data_dir"].endswith("[a](b) `c` _é_")


def test_a_lone_copy_runs_in_an_empty_folder(script):
    with running(shutil.copy(script.__file__, "."), *tiny_flags(script)) as process:
        out, err = process.communicate(timeout=120)
    assert process.returncode == 0 and err == "" and f"{script.VARIANT}.py --run-dir run" in out
    assert Path("run/figures/stages.png").exists()
