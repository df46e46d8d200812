"""train(args, images), in every trainer."""

import shutil
import signal
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import Z, assert_same_state, at_step, checkpoint, refusal, save_images, spy, train
from PIL import Image

import eval_inception
import glis
import r_separate


def tiny_args(script, **settings):
    tiny = dict(z_dim=8, width=4, batch_size=4, lr=0.01, steps=4, device="cpu", precision="fp32")
    if script is r_separate:
        tiny["r_steps"] = 3
    return script.Args(**tiny | {"run_dir": "run"} | settings)


def test_an_array_trains_as_its_file_does_and_gives_the_sampler(script):
    args = tiny_args(script)
    sampler = script.train(args, np.load("tiny.npy"))
    assert_same_state(checkpoint(), train(script, run_dir="from_file"))
    torch.testing.assert_close(sampler(Z), script.load_sampler("run")(Z))
    assert sampler.z_dim == 8 and args == tiny_args(script)


def test_the_size_is_the_arrays_and_the_run_continues():
    images = np.load("tiny.npy")[:, 15:7:-1]
    images.flags.writeable = False
    glis.train(tiny_args(glis, steps=2, lr=np.float64(0.01), seed=np.int64(1)), images)
    assert glis.train(tiny_args(glis), images)(Z)[0].shape == (2, 3, 8, 16)
    glis.train(tiny_args(glis, run_dir=Path("unbroken")), images)
    assert_same_state(checkpoint(), checkpoint("unbroken"))


def test_nothing_takes_the_digits_for_its_pictures():
    glis.train(tiny_args(glis), np.load("tiny.npy"))
    assert "dataset from-python" in refusal(glis, "--run-dir", "run", "--steps", 5)
    assert "dataset from-python" in refusal(glis, "--init-from", "run")
    assert "--real" in refusal(eval_inception, "run")
    glis.main("--run-dir run --steps 5 --dataset tiny.npy".split())
    assert checkpoint()["step"] == 5


@pytest.mark.parametrize(
    "change",
    [lambda x: x / 255, lambda x: x[..., 0], lambda x: x.transpose(0, 3, 1, 2)],
)
def test_any_other_array_is_refused(change):
    with pytest.raises(glis.UserError, match=r"uint8 array \(N, H, W, 3\)"):
        glis.train(tiny_args(glis), change(np.load("tiny.npy")))
    assert not Path("run").exists()


@pytest.mark.parametrize("change", [torch.tensor, list, lambda x: list(map(Image.fromarray, x))])
def test_whatever_numpy_turns_into_images_trains_alike(change):
    glis.train(tiny_args(glis), change(np.load("tiny.npy")))
    assert_same_state(checkpoint(), train(glis, run_dir="from_file"))


def test_the_callers_random_numbers_are_left_alone(script, monkeypatch):
    state, gpu_seeds = torch.get_rng_state(), spy(monkeypatch, torch.cuda, "manual_seed_all")
    script.train(tiny_args(script), np.load("tiny.npy"))
    assert torch.equal(torch.get_rng_state(), state) and not gpu_seeds


def test_a_finished_run_refuses_other_images_and_settings(script):
    images = np.load("tiny.npy")
    first = script.train(tiny_args(script), images)
    assert torch.equal(script.train(tiny_args(script), images.copy())(Z)[-1], first(Z)[-1])
    with pytest.raises(script.UserError, match="cannot change .*dataset"):
        script.train(tiny_args(script), 255 - images)
    with pytest.raises(script.UserError, match="cannot change .*seed"):
        script.train(tiny_args(script, seed=2), images)


def test_runs_that_start_together_get_their_own_folders():
    assert len({glis.resolve_args(glis.Args(), None).run_dir for _ in range(5)}) == 5


@pytest.mark.parametrize("dataset, quick", [("celeba", False), ("tiny.npy", True)])
def test_a_preset_is_the_command_lines(script, dataset, quick):
    flags = ["--dataset", dataset] + ["--quick"] * quick
    assert script.preset(dataset, quick) == script.parse_args(flags)


WRONG = dict(lr=-1, quick=True, batch_size=41, augment=True, recipe="Paper", precision="fp16")


@pytest.mark.parametrize("settings", [{name: value} for name, value in WRONG.items()], ids=str)
def test_settings_are_checked_as_on_the_command_line(settings):
    with pytest.raises(glis.UserError):
        glis.train(tiny_args(glis, **settings), np.load("tiny.npy"))
    assert not Path("run").exists()


def test_ctrl_c_saves_and_then_reaches_the_caller(monkeypatch):
    at_step(glis, monkeypatch, 2, lambda: signal.raise_signal(signal.SIGTERM))
    with pytest.raises(KeyboardInterrupt):
        glis.train(tiny_args(glis), np.load("tiny.npy"))
    assert checkpoint()["step"] == 2


def test_load_images_reads_names_as_the_command_line_does():
    save_images("cats", np.load("tiny.npy"))
    shutil.copytree("cats", "data/flowers")
    for name in "cats", Path("cats"):
        with pytest.raises(glis.UserError, match="preset:cats"):
            glis.load_images(name, (8, 8))
    for data_dir in "data", Path("data").resolve():
        glis.load_images("preset:flowers", (8, 8), data_dir=data_dir)
    assert len(list(Path("data").glob("*.rgb"))) == 1
