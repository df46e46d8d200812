"""extras/dcgan_lis.py."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import StandIn, running, save_pictures, spy, to_pixels

import eval_inception
from benchmarks.baselines import dcgan
from benchmarks.measures import samples
from extras import dcgan_lis


def tiny(**settings):
    sizes = dict(image_size=16, width=4, z_dim=8, batch_size=8, n_samples=20, device="cpu")
    return dcgan_lis.Args("tiny.npy", **dict(out=Path("out"), steps=10) | sizes | settings)


def test_it_runs_from_any_folder_and_the_scorer_takes_its_samples(monkeypatch):
    save_pictures("photos", np.load("tiny.npy"))
    flags = "--dataset photos --out runs/a --steps 2 --width 2 --n-samples 20 --no-lis".split()
    with running(dcgan_lis.__file__, *flags) as process:
        assert process.communicate(timeout=120)[1] == ""
    monkeypatch.setattr(eval_inception, "load_network", lambda _: (StandIn([]), "inception-"))
    eval_inception.main("runs/a/samples.npy --real photos".split())
    scores = json.loads(Path("scores.json").read_text())
    assert (scores["n_samples"], scores["image_size"]) == (20, [32, 32])


def test_it_replaces_no_earlier_result():
    Path("out").mkdir()
    with pytest.raises(FileExistsError):
        dcgan_lis.main(tiny())


def test_the_module_moves_half_of_the_batches_at_its_own_rate_and_pays_for_it(monkeypatch):
    moves = spy(monkeypatch, dcgan_lis.LIS, "forward")
    steps = spy(monkeypatch, torch.optim.Adam, "zero_grad")
    losses = spy(monkeypatch, torch.Tensor, "backward")
    monkeypatch.setattr(dcgan_lis.F, "mse_loss", lambda moved, z: 1000 * (moved is not z))
    model = dcgan_lis.train(np.load("tiny.npy"), tiny(steps=60, lis_rate=0.25))
    paid = [loss.item() for (loss,) in losses if loss > 100]
    assert 20 < len(paid) == len(moves) - 5 < 40 and paid == pytest.approx([900] * len(paid), abs=9)
    assert [group["lr"] for group in steps[1][0].param_groups] == [1e-3, 2.5e-4]
    assert model[0].shift.weight.any()


def test_the_samples_are_pushed_and_are_those_that_the_benchmarks_measure(monkeypatch):
    drawn = spy(monkeypatch, dcgan_lis, "sample")
    dcgan_lis.main(args := tiny(lr=0.02, lis_rate=1, push=2.5))
    (lis, G), z, _ = drawn[0]

    def pushed(z):
        return to_pixels((G(z.lerp(lis(z), 2.5)) + 1) / 2).astype(int)

    np.testing.assert_allclose(np.load("out/samples.npy"), pushed(z), atol=1)
    assert np.abs(pushed(z) - to_pixels((G(lis(z)) + 1) / 2)).max() > 5
    sampler = dcgan.load_sampler(args)
    measured = samples.draw(sampler, 4, push=2.5)
    np.testing.assert_allclose(measured, pushed(sampler.noise(range(4))), atol=1)


def test_it_learns():
    """Red above and blue below."""
    images = np.random.default_rng(0).integers(20, 100, (100, 16, 16, 3), np.uint8)
    images[:, :8, :, 0] = images[:, 8:, :, 2] = 200
    model = dcgan_lis.train(images, tiny(steps=200, width=8, lr=4e-3))
    fakes = dcgan_lis.sample(model, torch.randn(50, 8), 1)
    red, _, blue = fakes[:, :, :8].mean((0, 2, 3)) - fakes[:, :, 8:].mean((0, 2, 3))
    assert red > 0.15 and blue < -0.15  # the data has 0.55 and -0.55, an untrained G has 0
