"""--augment and --quick."""

import itertools
import shutil
import time
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import CPU, ROOT, assert_same_state, checkpoint, spy, train

import glis
import r_separate
from benchmarks.experiments import EXPERIMENTS


def draw_at(step, n_images=64, batch_size=64):
    return glis.Draw(np.empty(n_images), glis.Args(augment="on", batch_size=batch_size), CPU, step)


def test_all_that_d_sees_is_augmented_and_nothing_else(script, monkeypatch):
    augment, made = script.augment, []
    monkeypatch.setattr(script, "augment", lambda x, draw: made.append((x, augment(x, draw))) or made[-1][1])
    judged = spy(monkeypatch, script.Discriminator, "forward")
    reversed_ = [] if script is glis else spy(monkeypatch, script.Reverser, "forward")
    train(script, "--augment", "on", *["--r-steps", 0] * (script is r_separate))

    def images(batches):
        return {image.detach().numpy().tobytes() for batch in batches for image in batch}

    before, after = images(x for x, _ in made), images(y for _, y in made)
    assert images(x for _, x in judged) == after and len(after - before) > 0.8 * len(after)
    assert not images(x for _, x in reversed_) & (after - before)


def test_the_gradient_reaches_every_image():
    x = torch.rand(64, 3, 16, 24, requires_grad=True)
    y = glis.augment(x, draw_at(100))
    y.square().sum().backward()
    assert y.shape == x.shape and (x.grad.flatten(1).abs().sum(1) > 0).all()


def test_every_image_is_shifted_by_up_to_an_eighth():
    x = torch.zeros(2000, 3, 16, 32)
    x[:, :, 8, 16] = 1
    _, rows, columns = glis.augment(x, draw_at(0, batch_size=2000))[:, 0].nonzero().T
    assert len(rows) == 2000
    assert set(zip(rows.tolist(), columns.tolist(), strict=True)) == set(itertools.product(range(6, 11), range(12, 21)))


@pytest.mark.parametrize("passes, share", [(1, 0.01), (30, 0.3), (100, 1), (500, 1)])
def test_colours_and_squares_come_as_d_sees_each_picture_more_often(passes, share):
    x = torch.tensor([0.2, 0.3, 0.9]).view(1, 3, 1, 1).expand(2000, 3, 16, 16)
    y = glis.augment(x, draw_at(2 * passes, n_images=4000, batch_size=2000))
    changed, grey = (y != x).flatten(1).any(1), (y == 0.5).all(1).sum((1, 2))
    assert changed.float().mean() == pytest.approx(share, abs=0.03)
    assert grey.max() == 64 and not grey[~changed].any() and (grey[changed] > 0).all()


@pytest.mark.parametrize(
    "flags, count, expected",
    [
        ("", 9999, "on"),
        ("", 10_000, "off"),
        ("--recipe paper", 40, "off"),
        ("--dataset flowers", 40, "off"),
        ("--dataset digits --recipe paper", 5000, "off"),
        ("--augment off", 40, "off"),
        ("--augment on --recipe paper", 10_000, "on"),
    ],
)
def test_auto_is_on_for_a_few_images_of_ones_own(script, flags, count, expected, monkeypatch, capsys):
    monkeypatch.setattr(script, "load_training_images", lambda _: np.zeros((count, 16, 16, 3), np.uint8))
    assert train(script, *flags.split(), steps=1)["args"]["augment"] == expected
    other = "off" if expected == "on" else "on"
    assert f"Augmentation is {expected}; --augment {other}" in capsys.readouterr().out


def test_a_run_keeps_its_choice_when_its_folder_grows(script):
    train(script)
    np.save("tiny.npy", np.random.default_rng(0).integers(0, 256, (10_000, 8, 8), np.uint8))
    assert train(script, "--augment", "auto", steps=5)["args"]["augment"] == "on"


def test_a_released_run_continues_unaugmented(script, monkeypatch):
    shutil.copytree(ROOT / "tests" / "fixtures" / f"format2_{script.VARIANT}", "run")
    shutil.copytree("run", "without")
    script.main("--run-dir run --steps 23 --dataset tiny.npy".split())
    monkeypatch.setattr(script, "augment", lambda x, _: x)
    script.main("--run-dir without --steps 23 --dataset tiny.npy".split())
    assert_same_state(checkpoint(), checkpoint("without"))
    assert checkpoint()["args"]["augment"] == "off"


def test_a_new_start_chooses_again_only_for_other_images():
    train(glis, "--augment", "off")
    shutil.copy("tiny.npy", "other.npy")
    for dataset, expected in ("tiny.npy", "off"), ("other.npy", "on"):
        glis.main(["--init-from", "run", "--dataset", dataset, "--run-dir", expected])
        assert checkpoint(expected)["args"]["augment"] == expected


def test_the_demo_has_its_measured_settings_unless_the_recipe_is_the_papers(script):
    demo, paper = (script.parse_args(flags)[0] for flags in ([], ["--recipe", "paper"]))
    name = "demo_glis_seed1" if script is glis else f"demo_{script.VARIANT}"
    measured = script.parse_args([*EXPERIMENTS[name].flags.split(), "--steps", str(EXPERIMENTS[name].steps)])[0]
    for setting in "lr", "steps", "spread":
        assert getattr(demo, setting) == getattr(measured, setting)
    assert min(demo.lr_drop_step, demo.steps) == min(measured.lr_drop_step, demo.steps)
    assert (demo.augment == "on", demo.spread) == (script is r_separate, script is glis)
    assert (paper.lr, paper.steps, paper.augment, paper.spread) == (1e-3, script.SMALL["steps"], "auto", False)


def test_quick_changes_only_defaults(script):
    def settings(flags):
        return vars(script.parse_args([*flags.split(), "--run-dir", "run"])[0]) | {"quick": None}

    own, usual = settings("--dataset tiny.npy --quick"), settings("--dataset tiny.npy")
    assert own == usual | script.QUICK | {"image_size": (64, 64)}
    assert own["width"] < usual["width"] and own["lr"] > usual["lr"] and own["steps"] < usual["steps"]
    assert settings("--dataset tiny.npy --quick --width 64 --steps 7") == own | {"width": 64, "steps": 7}
    assert settings("--dataset celeba --quick") == own | {"dataset": "celeba", "crop": 160}
    assert settings("--dataset cifar10 --quick")["image_size"] == (32, 32)
    assert settings("--quick") == settings("")
    train(script)
    assert settings("--quick") == settings("")


@pytest.mark.parametrize("seconds, warnings", [(0.5, 0), (1.0, 1)])
def test_a_run_of_days_says_so_once(script, seconds, warnings, capsys):
    args, _, _ = script.parse_args("--dataset tiny.npy --steps 130000 --run-dir run --keep 0".split())
    args.log_every = args.sample_every = args.save_every = 10**9
    logbook = script.Logbook(args, {}, CPU, {}, 40)
    logbook.told_to_stop, logbook.progress = lambda: False, script.Progress("step", args.steps)
    with pytest.MonkeyPatch.context() as patch:
        for step in range(1, 60):
            patch.setattr(time, "monotonic", lambda step=step: 600 * (step > 12) + step * seconds)  # one compiles
            logbook.record(step, {"g": 1.0}, 0.1)
    assert capsys.readouterr().err.count("1.5 days; for a first look, start a new one with --quick") == warnings
    assert not Path("run").exists()
