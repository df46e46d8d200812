"""The manual's diffs and Python examples work as they stand."""

import random
import re
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import (
    ROOT,
    assert_same_state,
    checkpoint,
    curves,
    edited,
    save_pictures,
    tiny_flags,
    train,
)
from torch import nn

import glis
import r_iterative
from benchmarks.baselines import skipping
from extras import toy_2d

PAGES = [page.read_text("utf-8") for page in (ROOT / "docs").glob("*.md")]
SECTIONS = dict(section.split("\n", 1) for page in PAGES for section in page.split("\n## ")[1:])


def blocks(title, kind):
    return re.findall(rf"```{kind}\n(.*?)```", SECTIONS[title].replace("runs/NAME", "run"), re.S)


def follow(title, script=glis):
    """A script with a section's diffs applied."""

    def without(sign, diff):
        return "".join(line[1:] + "\n" for line in diff.splitlines() if line[:1] != sign)

    return edited(script, *[(without("+", d), without("-", d)) for d in blocks(title, "diff")])


def differs_from_the_original(saved):
    original = train(glis, run_dir="original")["generator"]
    return not all(map(torch.equal, saved["generator"].values(), original.values()))


@pytest.mark.parametrize("title", ["Another loss", "Another optimiser", "Another noise prior"])
def test_a_recipe_changes_the_training_and_still_continues_and_samples(title):
    copy = follow(title)
    assert differs_from_the_original(train(copy))
    assert_same_state(train(copy, steps=6), train(copy, steps=6, run_dir="unbroken"))
    copy.main("--run-dir run --sample 1".split())
    assert Path("run/samples/000000.png").exists()


def test_a_new_flag_is_used_and_saved_and_a_new_value_gets_a_curve():
    copy = follow("A new flag and a new curve")
    train(copy, "--variety", 8, steps=2)
    copy.main("--run-dir run --steps 4".split())
    assert differs_from_the_original(checkpoint()) and checkpoint()["args"]["variety"] == 8
    assert [0 < value < 0.5 for _, value in curves("run")["losses/variety"]] == [True] * 4


def test_a_batch_norm_in_g_has_its_statistics_in_the_average():
    saved = train(
        edited(glis, ("[TPReLU(n_in), Norm", "[nn.BatchNorm2d(n_in), TPReLU(n_in), Norm"))
    )
    kept, current = (
        saved[G]["decoder.levels.0.running_var"] for G in ("generator_ema", "generator")
    )
    assert torch.equal(kept, current) and (current != 1).all()


def test_the_other_chances_are_those_that_were_measured():
    saved = train(follow("Other chances to skip the module"), "--n-lis", 1, steps=20)
    flags = "--d-skips 0.25 --g-skips 0.85 --n-lis 1".split()
    skipping.main([*flags, *tiny_flags(glis, 20, "measured")])
    assert_same_state(saved, checkpoint("measured"))


def test_class_labels_come_from_subfolders_and_decide_what_is_drawn(monkeypatch):
    rng = np.random.default_rng(0)
    for label in range(10):  # the higher, the brighter
        save_pictures(f"classes/{label}", 20 * label + rng.integers(0, 60, (8, 8, 8, 3), np.uint8))
    copy = follow("Class labels")
    flags = "--image-size 8 --z-dim 16 --width 8 --batch-size 32 --augment off --log-every 100"
    train(copy, "--dataset", "classes", "--n-lis", 1, *flags.split(), steps=400)
    monkeypatch.setitem(sys.modules, "my_glis", copy)
    brightness = []
    for label in 1, 4, 7:
        exec(blocks("Class labels", "python")[0].replace("[7]", f"[{label}]"), scope := {})
        brightness.append(255 * scope["sevens"].mean().item())
    assert brightness == pytest.approx([50, 110, 170], abs=25)


def test_the_lines_for_your_own_gan_add_lis_to_a_batch_norm_dcgan():
    G = nn.Sequential(nn.ConvTranspose2d(100, 16, 4, bias=False), nn.BatchNorm2d(16), nn.ReLU())
    G.extend([nn.ConvTranspose2d(16, 3, 4, 2, 1), nn.Tanh()])
    D = nn.Sequential(
        nn.Conv2d(3, 8, 4, 2, 1), nn.LeakyReLU(0.2), nn.Conv2d(8, 1, 4), nn.Flatten(0)
    )
    setup, step = blocks("LIS in your own GAN", "python")
    scope, z = {"G": G, "D": D, "z_dim": 100}, torch.randn(64, 100, 1, 1)
    exec(setup, scope)
    before = D(G(z)).mean()
    for _ in range(50):
        exec(step, scope | {"z": torch.randn(16, 100, 1, 1)})
    moved = scope["lis"](z)
    assert D(G(moved)).mean() > D(G(z)).mean() > before
    assert 0 < (moved - z).square().mean() < 0.1


def test_the_toys_exercise_lets_the_noise_move_further():
    def distance(toy):
        torch.manual_seed(0)
        random.seed(0)
        lis, _ = toy.train(3, 32, 150)
        return (toy.move(lis, z)[-1] - z).square().mean()

    z = torch.randn(500, 2)
    assert distance(follow("1. Let the toy's noise move for free", toy_2d)) > 3 * distance(toy_2d)


def test_the_last_exercise_hides_stage_0_from_d():
    train(follow("7. Hide stage 0 from D"), "--n-lis", 1, steps=20)
    assert {"losses/d_fake_0", "losses/g_0"} & curves("run").keys() == {"losses/g_0"}


def test_the_examples_of_training_from_python():
    save_pictures("photos/cats", np.load("tiny.npy"))
    scope = {}
    for block in blocks("Training from Python", "python"):
        exec(block.replace("steps=500", "steps=1"), scope)
        assert scope["sampler"](torch.zeros(1, 128))[-1].shape == (1, 3, 64, 64)
    assert len(list(Path("runs").iterdir())) == 2


def test_the_example_of_sampling_from_python():
    train(glis)
    exec(blocks("Sampling from Python", "python")[0], scope := {})
    assert len(scope["stages"]) == 4


def test_the_onnx_export_draws_the_pictures_of_sample(script):
    onnxruntime = pytest.importorskip("onnxruntime")
    short = {glis: ["--n-lis", 1], r_iterative: ["--n-iterations", 1]}.get(script, [])
    train(script, "--image-size", 8, *short)
    (block,) = blocks("Exporting to ONNX", "python")
    exec(block.replace("import glis as", f"import {script.VARIANT} as"), {})
    z = torch.randn(5, 8)
    (images,) = onnxruntime.InferenceSession(Path("generator.onnx")).run(None, {"z": z.numpy()})
    np.testing.assert_allclose(images, script.load_sampler("run")(z)[-1], atol=1e-5)
