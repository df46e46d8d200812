import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import (
    Z,
    assert_same_state,
    checkpoint,
    events,
    files,
    refusal,
    save_images,
    tiles,
    to_pixels,
    train,
)
from PIL import Image

import glis
import r_separate


@pytest.mark.parametrize("n_lis", [0, 2])
def test_only_the_reverser_trains_on_a_glis_run(n_lis):
    gan = train(glis, "--n-lis", n_lis, run_dir="gan")
    os.remove("tiny.npy")
    r_separate.main(
        "--init-from gan --steps 0 --r-steps 200 --r-lr 0.01 --log-every 50 --run-dir run".split()
    )
    for name in "generator", "generator_ema", "discriminator":
        torch.testing.assert_close(checkpoint()[name], gan[name], rtol=0, atol=0)
    before, after = r_separate.load_sampler("run")(Z)
    assert torch.equal(before, glis.load_sampler("gan")(Z)[-1]) and not torch.equal(before, after)
    log = events()
    assert log.Scalars("losses/reverser")[-1].value < 0.8 * log.Scalars("losses/reverser")[0].value
    D, sampler = glis.Discriminator((16, 16), 4, centred=True), r_separate.load_sampler("run")
    D.load_state_dict(gan["discriminator"])
    for when, images in zip(["before", "after"], sampler(sampler.noise(range(128))), strict=True):
        opinion = log.Scalars(f"charts/d_opinion_{when}")[-1].value
        assert opinion == pytest.approx(D(images).sigmoid().mean().item(), abs=1e-6)


def test_a_new_run_from_a_run_with_a_reverser_gets_a_new_reverser():
    parent = train(r_separate, run_dir="parent")
    untrained = train(r_separate, "--r-steps", 0, steps=0, run_dir="untrained")
    r_separate.main("--init-from parent --steps 0 --r-steps 0 --run-dir run".split())
    for name in "reverser", "reverser_ema":
        torch.testing.assert_close(checkpoint()[name], untrained[name], rtol=0, atol=0)
    torch.testing.assert_close(checkpoint()["generator"], parent["generator"], rtol=0, atol=0)


def test_the_gan_rests_in_the_second_phase_which_can_be_extended():
    gan = train(r_separate, "--r-steps", 0)
    assert len(r_separate.load_sampler("run")(Z)) == 1  # an untrained R makes no stage
    assert "no trained reverser" in refusal(r_separate, "--run-dir", "run", "--invert", "tiny.npy")
    train(r_separate, "--r-steps", 2)
    both = train(r_separate, "--r-steps", 5)
    for name in "generator", "generator_ema", "discriminator":
        torch.testing.assert_close(both[name], gan[name], rtol=0, atol=0)
    assert_same_state(both, train(r_separate, "--r-steps", 5, run_dir="unbroken"))
    assert "at step 9 already" in refusal(r_separate, "--run-dir", "run", "--r-steps", 4)


@pytest.mark.parametrize("r_steps, typed_steps", [(3, 100), (0, 0)])
def test_the_saved_steps_decide_whether_sampling_uses_the_reverser(r_steps, typed_steps):
    train(r_separate, "--r-steps", r_steps)
    r_separate.main("--run-dir run --sample 1".split())
    expected = Path("run/samples/000000.png").read_bytes()
    r_separate.main(f"--run-dir run --sample 1 --steps {typed_steps}".split())
    assert Path("run/samples/000000.png").read_bytes() == expected


def test_inversion_recovers_images_that_g_made(monkeypatch):
    train(r_separate, "--r-steps", 100)
    r_separate.main(["--run-dir", "run", "--sample", "17"])
    shutil.copytree("run/samples", "mine")
    r_separate.main(["--run-dir", "run", "--invert", "mine"])
    found = torch.from_numpy(np.load("run/inverted/mine/vectors.npy"))
    sampler = r_separate.load_sampler("run")
    originals = sampler(sampler.noise(range(17)))[1]
    errors = (sampler(found)[0] - originals).abs().mean((1, 2, 3))
    assert (
        errors.median() < 0.002
        and errors.mean() < 0.1 * (originals - originals.mean(0)).abs().mean()
    )
    assert json.loads(Path("run/inverted/mine/names.json").read_text()) == sorted(
        os.listdir("mine")
    )
    shown = tiles(Image.open("run/inverted/mine/reconstructions_000016.png"), 3, 1)[:, 0]
    guess = sampler.move(sampler.move(sampler.noise([16]))[1])[1]
    expected = torch.cat([originals[16:], sampler(guess)[0], sampler(found[16:])[0]])
    np.testing.assert_allclose(shown, to_pixels(expected), atol=3)
    earlier = set(files("run/inverted").values())
    monkeypatch.setattr(r_separate.refine, "__defaults__", (1,))
    r_separate.main(["--run-dir", "run", "--invert", "mine"])
    assert earlier < set(files("run/inverted").values())  # the one folder with the pictures

    r_separate.main(["--run-dir", "run", "--invert", "mine/000003.png"])
    assert np.load("run/inverted/000003/vectors.npy").shape == (1, 8)
    Path("mine/bad.png").write_bytes(b"")
    assert "bad.png" in refusal(r_separate, "--run-dir", "run", "--invert", "mine")
    assert "nowhere" in refusal(r_separate, "--run-dir", "run", "--invert", "nowhere")


@pytest.mark.parametrize("flags, rate", [("", 0.01), ("--r-lr 0.5", 0.5), ("--lr 0.2", 0.2)])
def test_the_reverser_learns_at_the_runs_rate_unless_another_is_typed(flags, rate):
    train(glis, run_dir="gan")
    r_separate.main(f"--init-from gan --steps 0 --r-steps 1 --run-dir run {flags}".split())
    assert events().Scalars("charts/learning_rate")[0].value == pytest.approx(2 * rate / 100)


@pytest.mark.parametrize(
    "size, flags, side",
    [
        ((79, 210), "", 40),
        ((80, 90), "", 80),
        ((30, 30), "", 30),
        ((500, 689), "", 500),
        ((200, 210), "--crop 90", 90),
    ],
)
def test_inverting_uses_the_runs_crop_on_pictures_under_twice_its_size(
    size, flags, side, monkeypatch
):
    rng = np.random.default_rng(0)
    save_images("photos", rng.integers(0, 256, (4, 50, 50, 3), np.uint8))
    save_images("mine", rng.integers(0, 256, (1, *size, 3), np.uint8))
    train(r_separate, "--dataset", "photos", "--crop", 40)
    shutil.rmtree("photos")
    seen = []
    monkeypatch.setattr(r_separate, "refine", lambda G, z, images: seen.append(images) or z)
    r_separate.main(f"--run-dir run --invert mine {flags}".split())
    assert np.array_equal(to_pixels(seen[0]), glis.load_images("mine", (16, 16), side))
