"""The real training steps against numbers computed with the paper's published layers."""

import numpy as np
import pytest
import torch
from helpers import ROOT, Recorder, fixed_batch

import glis
import r_iterative
import r_separate

VALUES = {
    key: torch.from_numpy(value)
    for key, value in np.load(ROOT / "tests" / "reference_values.npz").items()
}
Z, REAL, SIZE = VALUES["z"], VALUES["real"], (20, 20)


def close(actual, expected):
    torch.testing.assert_close(actual, expected, rtol=1e-4, atol=2e-5 * expected.abs().max().item())


def keys(letter):
    return [key for key in VALUES if key.startswith(f"{letter}.")]


def load(net, names):
    for (name, parameter), key in zip(net.named_parameters(), names, strict=True):
        assert name.split(".")[-1] == key.split(".")[-1] and parameter.shape == VALUES[key].shape
        parameter.data = VALUES[key].clone()
    return net.to(memory_format=torch.channels_last)


def networks(script, n_lis):
    G = load(script.Generator(SIZE, 8, 4, n_lis), keys("G")[5 * (3 - n_lis) :])
    return G, load(script.Discriminator(SIZE, 4), keys("D"))


def batch(*coins):
    return fixed_batch(Z, REAL, *coins)


def check_gradients(step, letter, gradients):
    for key, gradient in zip(keys(letter), gradients, strict=True):
        if f"{step}.grad.{key}" in VALUES:
            close(gradient, VALUES[f"{step}.grad.{key}"])
        else:
            assert gradient is None


def test_outputs(script):
    G, D = networks(script, 3)
    close(torch.stack([G(Z, depth) for depth in range(4)]), VALUES["images"])
    close(G(Z), VALUES["images"][3])
    close(torch.stack(G.move(Z)[1:]), VALUES["moved"])
    close(D(REAL), VALUES["real_logits"])


@pytest.mark.parametrize("script", [r_separate, r_iterative])
def test_reverser_outputs(script):
    close(load(script.Reverser(SIZE, 8, 4, 0.0), keys("R"))(REAL), VALUES["real_reversed"])


def test_glis_step():
    G, D = networks(glis, 3)
    opt_g, opt_d = Recorder(G), Recorder(D)
    losses = glis.train_step(
        G, D, opt_g, opt_d, batch(False, False, False, False, False, True), glis.Args()
    )
    close(losses["d_real"] + losses["d_fake_3"], VALUES["d_step.loss"])
    close(
        losses["g_2"] + 0.9 * losses["similarity_1"] + 0.81 * losses["similarity_2"],
        VALUES["g_step.loss"],
    )
    check_gradients("d_step", "D", *opt_d.gradients)
    check_gradients("g_step", "G", *opt_g.gradients)


def test_r_separate_gan_step():
    G, D = networks(r_separate, 3)
    losses = r_separate.gan_step(G, D, Recorder(G), opt_d := Recorder(D), batch())
    close(losses["d_real"] + losses["d_fake_0"], VALUES["d_step.loss"])
    check_gradients("d_step", "D", *opt_d.gradients)


def test_r_separate_reverser_step():
    (G, _), R = networks(r_separate, 0), load(r_separate.Reverser(SIZE, 8, 4, 0.0), keys("R"))
    losses = r_separate.reverser_step(G, R, opt_r := Recorder(R), batch())
    close(losses["reverser"], VALUES["r_separate_step.loss"])
    check_gradients("r_separate_step", "R", *opt_r.gradients)


def test_r_iterative_step():
    (G, D), R = networks(r_iterative, 0), load(r_iterative.Reverser(SIZE, 8, 4, 0.0), keys("R"))
    opt_r = Recorder(R)
    losses = r_iterative.train_step(
        G, D, R, Recorder(G), Recorder(D), opt_r, batch(False, False, True), r_iterative.Args(2)
    )
    close(0.81 * losses["similarity_2"] + 0.19 * losses["g_2"], VALUES["r_iterative_step.loss"])
    check_gradients("r_iterative_step", "R", *opt_r.gradients)
