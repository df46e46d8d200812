"""--augment: D sees changed images."""

import itertools
import shutil

import numpy as np
import pytest
import torch
from helpers import CPU, checkpoint, spy, train

import glis


def draw_at(step, n_images=64, batch_size=64):
    return glis.Batch(np.empty(n_images), glis.Args(augment="on", batch_size=batch_size), CPU, step)


def test_all_that_d_sees_is_augmented_and_nothing_else(script, monkeypatch):
    augment, made = script.Batch.augment, []

    def recording(draw, x):
        made.append((x, augment(draw, x)))
        return made[-1][1]

    monkeypatch.setattr(script.Batch, "augment", recording)
    judged = spy(monkeypatch, script.Discriminator, "forward")
    reversed_ = [] if script is glis else spy(monkeypatch, script.Reverser, "forward")
    train(script, "--augment", "on", *(["--r-steps", 0] if hasattr(script.Args, "r_steps") else []))

    def images(batches):
        return {image.detach().numpy().tobytes() for batch in batches for image in batch}

    before, after = images(x for x, _ in made), images(y for _, y in made)
    assert images(x for _, x in judged) == after and len(after - before) > 0.8 * len(after)
    assert not images(x for _, x in reversed_) & (after - before)


def test_the_gradient_reaches_every_image():
    x = torch.rand(64, 3, 16, 24, requires_grad=True)
    y = draw_at(100).augment(x)
    y.square().sum().backward()
    assert y.shape == x.shape and (x.grad.flatten(1).abs().sum(1) > 0).all()


def test_every_image_is_shifted_by_up_to_an_eighth():
    x = torch.zeros(2000, 3, 16, 32)
    x[:, :, 8, 16] = 1
    _, rows, columns = draw_at(0, batch_size=2000).augment(x)[:, 0].nonzero().T
    assert len(rows) == 2000
    assert set(zip(rows.tolist(), columns.tolist(), strict=True)) == set(
        itertools.product(range(6, 11), range(12, 21))
    )


@pytest.mark.parametrize("passes, share", [(1, 0.01), (30, 0.3), (100, 1), (500, 1)])
def test_colours_and_squares_come_as_d_sees_each_picture_more_often(passes, share):
    x = torch.tensor([0.2, 0.3, 0.9]).view(1, 3, 1, 1).expand(2000, 3, 16, 16)
    y = draw_at(2 * passes, n_images=4000, batch_size=2000).augment(x)
    changed, grey = (y != x).flatten(1).any(1), (y == 0.5).all(1).sum((1, 2))
    assert changed.float().mean() == pytest.approx(share, abs=0.03)
    assert grey.max() == 64 and not grey[~changed].any() and (grey[changed] > 0).all()


def test_brightness_saturation_and_contrast_each_fill_their_range():
    x = torch.tensor([[0.2, 0.3, 0.7], [0.5, 0.6, 1.0]]).T.view(1, 3, 2, 1).expand(2000, 3, 2, 3)
    y = draw_at(1000, batch_size=2000).augment(x)  # too small a picture to be shifted
    y = y[(y[..., 0] != 0.5).all(2).all(1)][..., 0]  # of those whose first column has no square
    light, contrast = y.mean((1, 2)) - 0.55, (y[:, :, 1] - y[:, :, 0]).mean(1) / 0.3
    saturation = (y[:, 2, 0] - y[:, 0, 0]) / 0.5 / contrast
    ranges = torch.stack([torch.stack(v.aminmax()) for v in (light, contrast, saturation)])
    expected = torch.tensor([[-0.25, 0.25], [0.5, 1.5], [0, 2]])
    torch.testing.assert_close(ranges, expected, atol=0.02, rtol=0)
    assert (torch.stack([light, contrast, saturation]).corrcoef() - torch.eye(3)).abs().max() < 0.15


def test_a_new_start_chooses_again_only_for_other_images():
    train(glis, "--augment", "off")
    shutil.copy("tiny.npy", "other.npy")
    for dataset, expected in ("tiny.npy", "off"), ("other.npy", "on"):
        glis.main(["--init-from", "run", "--dataset", dataset, "--run-dir", expected])
        assert checkpoint(expected)["args"]["augment"] == expected


@pytest.mark.parametrize(
    "settings, count, expected",
    [
        ({}, 9999, "on"),
        ({}, 10_000, "off"),
        (dict(recipe="paper"), 40, "off"),
        (dict(dataset="flowers"), 40, "off"),
        (dict(augment="off"), 40, "off"),
        (dict(augment="on", recipe="paper"), 10_000, "on"),
    ],
)
def test_auto_is_on_for_a_few_images_of_ones_own(settings, count, expected, monkeypatch):
    images = np.resize(np.load("tiny.npy"), (count, 16, 16, 3))
    monkeypatch.setattr(glis, "load_images", lambda *_: images)
    glis.load_data(args := glis.Args(**{"dataset": "tiny.npy"} | settings), None)
    assert args.augment == expected


def test_a_run_keeps_its_choice_when_its_folder_grows():
    train(glis)
    np.save("tiny.npy", np.random.default_rng(0).integers(0, 256, (10_000, 8, 8), np.uint8))
    assert train(glis, steps=5)["args"]["augment"] == "on"
