"""extras/dcgan_lis.py."""

import json
import os
import shlex
import shutil
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest
import torch
from helpers import StandIn, files, refusal, running, save_images, spy, to_pixels
from stand_in_gpu import gpu
from torch.optim import SGD
from torch.optim.optimizer import register_optimizer_step_post_hook

import eval_inception
from benchmarks.baselines import dcgan
from benchmarks.measures import samples
from extras import dcgan_lis


def tiny(**settings):
    sizes = dict(image_size=16, width=4, z_dim=8, batch_size=8, n_samples=20, device="cpu")
    return dcgan_lis.Args("tiny.npy", **dict(out=Path("out"), steps=10) | sizes | settings)


def test_it_runs_from_any_folder_and_the_scorer_takes_its_samples(monkeypatch):
    save_images("photos", np.load("tiny.npy"))
    flags = "--dataset photos --out runs/a --steps 2 --width 2 --n-samples 20 --no-lis".split()
    with running(dcgan_lis.__file__, *flags) as process:
        assert process.communicate(timeout=120)[1] == ""
    monkeypatch.setattr(eval_inception, "load_network", lambda _: (StandIn([]), "inception-"))
    eval_inception.main("runs/a/samples.npy --real photos".split())
    scores = json.loads(Path("scores.json").read_text())
    assert (scores["n_samples"], scores["image_size"]) == (20, [32, 32])


def test_the_printed_command_scores_against_the_images_as_it_saw_them(monkeypatch, capsys):
    shutil.copy("tiny.npy", "my images.npy")
    dcgan_lis.main(replace(tiny(crop=12), dataset="my images.npy"))
    monkeypatch.setattr(eval_inception, "load_network", lambda _: (StandIn([]), "inception-"))
    eval_inception.main(shlex.split(capsys.readouterr().out.splitlines()[-1])[2:])
    scores = json.loads(Path("scores.json").read_text())
    assert (scores["crop"], scores["real"], scores["n_samples"]) == (12, "my images.npy", 20)


def test_a_mistake_gets_one_line_and_blocks_no_later_command():
    for args, words in [(replace(tiny(), dataset="nowhere"), "nowhere"), (tiny(lr=1e38), "NaN")]:
        with pytest.raises(SystemExit, match=f"error: .*{words}"):
            dcgan_lis.main(args)
    dcgan_lis.main(tiny())
    before = files("out")
    with pytest.raises(SystemExit, match="out is not empty"):
        dcgan_lis.main(tiny(seed=2))
    assert files("out") == before and os.getcwd() not in Path("out/settings.json").read_text()
    message = refusal(eval_inception, "out/generator.pt")
    assert "samples.npy" in message and "damaged" not in message


def test_it_runs_in_a_notebook_which_has_no_file():
    exec(Path(dcgan_lis.__file__).read_text(), cell := {"__name__": __name__})
    assert cell["build"](tiny())[0].shift.out_features == 8


def test_no_lis_gives_a_plain_dcgan():
    dcgan_lis.main(tiny(lis=False, lr=0.02))
    model, z = dcgan_lis.load(Path("out")), torch.randn(4, 8)
    assert torch.equal(dcgan_lis.sample(model, z, 2), dcgan_lis.sample(model, z, 0))
    assert not list(model[0].parameters())


def test_it_returns_the_moving_average_of_the_weights(monkeypatch):
    built, history = dcgan_lis.build(tiny()), []
    monkeypatch.setattr(dcgan_lis, "build", lambda _: built)
    with register_optimizer_step_post_hook(lambda *_: history.append(built[1][0].weight.clone())):
        model = dcgan_lis.train(np.load("tiny.npy"), tiny(steps=3))
    first, second, third = history[1::2]  # after G's updates
    torch.testing.assert_close(model[1][0].weight, first.lerp(second, 9 / 10).lerp(third, 9 / 11))


def test_only_the_copy_of_the_real_images_waits_for_a_gpu():
    def waits(steps):
        with gpu() as rules, patch.object(torch.optim, "Adam", lambda p, lr, **_: SGD(p, lr)):
            dcgan_lis.train(np.load("tiny.npy"), tiny(steps=steps, device="cuda:0"))
        return len(rules.waits)

    assert waits(5) - waits(2) == 3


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
    sampler = dcgan.load_sampler(args.out)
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
