"""--spread: D also sees how much a batch varies."""

import numpy as np
import torch
from helpers import randomise, train

import glis


def discriminator():
    return randomise(glis.Discriminator((16, 16), 4, spread=True))


def test_every_logit_gains_the_weighted_deviation_of_the_last_map():
    D, images = discriminator(), torch.rand(6, 3, 16, 16)
    features = D.levels(images).detach()
    deviation = np.sqrt(features.numpy().var(axis=0) + 1e-6)
    gain = (D.spread.detach().numpy() * deviation).sum() / np.sqrt(deviation.size)
    assert abs(gain) > 1e-3
    torch.testing.assert_close(D(images), D.head(features).flatten() + gain)


def test_g_learns_from_it_and_a_batch_of_one_stays_finite():
    D, images = discriminator(), torch.rand(4, 3, 16, 16, requires_grad=True)
    (gradient,) = torch.autograd.grad(D(images)[0], images)
    assert gradient[1:].abs().max() > 0
    assert torch.autograd.grad(D(images[:1])[0], images)[0].isfinite().all()
    assert train(glis, "--spread")["discriminator"]["spread"].all()


def test_the_statistic_is_taken_in_float32():
    D, images = discriminator(), torch.rand(1, 3, 16, 16) + torch.rand(6, 3, 16, 16) / 2
    with torch.autocast("cpu", torch.bfloat16):
        features = D.levels(images.contiguous(memory_format=torch.channels_last)).float()
        logits, without = D(images), D.head(features).flatten()
    gain = (
        D.spread * (features.var(0, correction=0) + 1e-6).sqrt()
    ).sum() / D.spread.numel() ** 0.5
    torch.testing.assert_close(logits, without + gain, rtol=0, atol=1e-6)
