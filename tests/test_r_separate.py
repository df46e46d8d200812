import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import assert_same_state, checkpoint, events, refusal, train

import glis
import r_separate

Z = torch.linspace(-2, 2, 16).view(2, 8)


@pytest.mark.parametrize("n_lis", [0, 2])
def test_only_the_reverser_trains_on_a_glis_run(n_lis):
    gan = train(glis, "--n-lis", n_lis, run_dir="gan")
    os.remove("tiny.npy")
    r_separate.main("--init-from gan --steps 0 --r-steps 200 --r-lr 0.01 --log-every 50 --run-dir run".split())
    for name in "generator", "generator_ema", "discriminator":
        torch.testing.assert_close(checkpoint()[name], gan[name], rtol=0, atol=0)
    before, after = r_separate.load_sampler("run")(Z)
    assert torch.equal(before, glis.load_sampler("gan")(Z)[-1]) and not torch.equal(before, after)
    log = events()
    assert log.Scalars("losses/reverser")[-1].value < 0.8 * log.Scalars("losses/reverser")[0].value
    assert len({event.value for event in log.Scalars("charts/d_opinion_before")}) == 1
    assert len({event.value for event in log.Scalars("charts/d_opinion_after")}) == 4


def test_the_gan_rests_in_the_second_phase_which_can_be_extended():
    gan = train(r_separate, "--r-steps", 0)
    assert len(r_separate.load_sampler("run")(Z)) == 1  # an untrained R makes no stage
    assert "no trained reverser" in refusal(r_separate, "--run-dir", "run", "--invert", "tiny.npy")
    train(r_separate, "--r-steps", 2)
    both = train(r_separate, "--r-steps", 5)
    for name in "generator", "generator_ema", "discriminator":
        torch.testing.assert_close(both[name], gan[name], rtol=0, atol=0)
    assert_same_state(both, train(r_separate, "--r-steps", 5, run_dir="unbroken"))
    assert "--r-steps" in refusal(r_separate, "--run-dir", "run", "--r-steps", 4)


@pytest.mark.parametrize("r_steps, typed_steps", [(3, 100), (0, 0)])
def test_the_saved_steps_decide_whether_sampling_uses_the_reverser(r_steps, typed_steps):
    train(r_separate, "--r-steps", r_steps)
    r_separate.main("--run-dir run --sample 1".split())
    expected = Path("run/samples/000000.png").read_bytes()
    r_separate.main(f"--run-dir run --sample 1 --steps {typed_steps}".split())
    assert Path("run/samples/000000.png").read_bytes() == expected


def test_inversion_recovers_images_that_g_made():
    train(r_separate, "--r-steps", 100)
    r_separate.main(["--run-dir", "run", "--sample", "17"])
    shutil.copytree("run/samples", "mine")
    r_separate.main(["--run-dir", "run", "--invert", "mine"])
    found, true = (
        torch.from_numpy(np.load("run/inverted/mine/vectors.npy")),
        r_separate.sample_noise(1, 0, 17, 8, "cpu"),
    )
    sampler = r_separate.load_sampler("run")
    originals = sampler(true)[1]
    errors = (sampler(found)[0] - originals).abs().mean((1, 2, 3))
    assert errors.median() < 0.002 and errors.mean() < 0.1 * (originals - originals.mean(0)).abs().mean()
    assert json.loads(Path("run/inverted/mine/names.json").read_text()) == sorted(os.listdir("mine"))
    assert len(list(Path("run/inverted/mine").glob("*.png"))) == 2
    Path("mine/000016.png").unlink()
    r_separate.main(["--run-dir", "run", "--invert", "mine"])
    assert len(list(Path("run/inverted/mine").glob("*.png"))) == 1

    r_separate.main(["--run-dir", "run", "--invert", "mine/000003.png"])
    assert np.load("run/inverted/000003/vectors.npy").shape == (1, 8)
    Path("mine/bad.png").write_bytes(b"")
    assert "bad.png" in refusal(r_separate, "--run-dir", "run", "--invert", "mine")
    assert "nowhere" in refusal(r_separate, "--run-dir", "run", "--invert", "nowhere")
