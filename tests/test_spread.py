"""--spread: D also sees how much a batch varies."""

import shutil

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from helpers import Recorder, assert_same_state, checkpoint, randomise, refusal, spy, train

import eval_inception
import glis
import r_separate
from benchmarks import run
from benchmarks.baselines import dcgan
from benchmarks.experiments import Experiment
from benchmarks.records import MIXED


def discriminator(script=glis):
    return randomise(script.Discriminator((16, 16), 4, spread=True))


def test_every_logit_gains_the_weighted_deviation_of_the_last_map(script):
    D, images = discriminator(script), torch.rand(6, 3, 16, 16)
    features = D.levels(images).detach()
    deviation = np.sqrt(features.numpy().var(axis=0) + 1e-6)
    gain = (D.spread.detach().numpy() * deviation).sum() / np.sqrt(deviation.size)
    assert abs(gain) > 1e-3
    torch.testing.assert_close(D(images), D.head(features).flatten() + gain)


def test_real_and_fake_images_have_their_own_statistic_in_one_pass(script, monkeypatch):
    D, real, fake = discriminator(script), torch.rand(4, 3, 16, 16), torch.rand(4, 3, 16, 16) / 10
    expected = F.softplus(-D(real)).mean(), F.softplus(D(fake)).mean()
    gradients = torch.autograd.grad(sum(expected), list(D.parameters()))
    passes = spy(monkeypatch, D.levels, "forward")
    torch.testing.assert_close(script.update_discriminator(D, optimizer := Recorder(D), real, fake), expected)
    torch.testing.assert_close(optimizer.gradients, [list(gradients)])
    assert len(passes) == 1


def test_g_learns_from_it_and_a_batch_of_one_stays_finite():
    D, images = discriminator(), torch.rand(4, 3, 16, 16, requires_grad=True)
    (gradient,) = torch.autograd.grad(D(images)[0], images)
    assert gradient[1:].abs().max() > 0
    assert torch.autograd.grad(D(images[:1])[0], images)[0].isfinite().all()
    assert train(glis, "--spread", "--batch-size", 1)["discriminator"]["spread"].isfinite().all()


def test_the_statistic_is_taken_in_float32():
    D, images = discriminator(), torch.rand(1, 3, 16, 16) + torch.rand(6, 3, 16, 16) / 2
    D.dtype = torch.bfloat16
    features = D.levels(images.bfloat16().contiguous(memory_format=torch.channels_last)).float()
    gain = (D.spread * (features.var(0, correction=0) + 1e-6).sqrt()).sum() / features[0].numel() ** 0.5
    torch.testing.assert_close(D(images), D.head(features).flatten() + gain, rtol=0, atol=1e-6)


def test_a_run_says_so_keeps_it_and_continues_exactly(script, capsys):
    train(script, "--spread", steps=2)
    assert "D also sees a batch's spread" in capsys.readouterr().out
    script.main("--run-dir run --steps 4 --device cpu".split())
    assert_same_state(checkpoint(), train(script, "--spread", run_dir="unbroken"))
    assert checkpoint()["discriminator"]["spread"].all()
    for flag in "--run-dir", "--init-from":
        assert "--spread" in refusal(script, flag, "run", "--no-spread")


def test_only_a_new_run_may_switch_it_on(script):
    before = train(script)
    assert "--spread" in refusal(script, "--run-dir", "run", "--spread")
    script.main(
        "--init-from run --spread --steps 0 --run-dir new".split() + ["--r-steps", "0"] * (script is r_separate)
    )
    after = checkpoint("new")
    assert not after["discriminator"].pop("spread").any()
    torch.testing.assert_close(after["discriminator"], before["discriminator"], rtol=0, atol=0)


@pytest.mark.parametrize("recipe", ["steady", "paper"])
def test_a_script_that_knows_only_format_2_refuses_it_by_its_format(recipe, monkeypatch):
    train(glis, "--spread", "--recipe", recipe)
    assert eval_inception.read_checkpoint("run")["format"] == 3
    monkeypatch.setattr(glis, "FORMAT", 2)
    assert "newer format 3" in refusal(glis, "--run-dir", "run")


def test_the_dcgan_gets_the_same_statistic():
    D, images = discriminator(), torch.rand(5, 3, 16, 16)
    head = dcgan.build(16, 4, 8, spread=True)[1][-1]
    head.head = D.head
    head.spread.data.copy_(D.spread)
    torch.testing.assert_close(head(D.levels(images)).flatten(), D(images))


def test_the_mixed_row_draws_each_image_at_a_depth_of_training(monkeypatch):
    train(glis, steps=0)
    shutil.copytree("run", "runs/results/mixed")
    monkeypatch.setitem(run.EXPERIMENTS, "mixed", Experiment("glis", "faces", "", 0, mixed=True))
    calls = spy(monkeypatch, eval_inception.Run, "pixels")
    row = run.rows_of("mixed")[-1]
    assert row["stage"] == MIXED and len(run.samples_of("mixed", row, np.empty(0), 400, run.Args())) == 400
    shares = np.bincount([depth for _, _, depth in calls]) / 400
    assert shares == pytest.approx([8 / 64, 14 / 64, 21 / 64, 21 / 64], abs=0.06)
