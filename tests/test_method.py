import os
import random
import re
from collections import Counter

import numpy as np
import pytest
import torch
from helpers import Recorder, events, fixed_batch, spy, train
from torch import nn
from torch.optim.optimizer import register_optimizer_step_pre_hook

import glis
import r_iterative
import r_separate


def count(net):
    return sum(p.numel() for p in net.parameters())


@pytest.mark.parametrize(
    "side, g, d, r",
    [(80, 6_034_310, 2_770_306, 2_329_536), (160, 17_701_766, 11_173_762, 6_066_112)],
)
def test_parameter_counts(script, side, g, d, r):
    with torch.device("meta"):
        assert count(script.Generator((side, side), 256, 64, 0)) == g
        assert count(script.Generator((side, side), 256, 64, 3)) == g + 3 * 131_840
        assert count(script.Discriminator((side, side), 64)) == d
        if script is not glis:
            assert count(script.Reverser((side, side), 256, 64, 0.1)) == r


def test_a_new_module_is_the_identity():
    for z in torch.randn(5, 16), torch.randn(5, 16, 1, 1):
        assert torch.equal(glis.LIS(16)(z), z)


@pytest.mark.parametrize("size", [(8, 8), (28, 28), (24, 40), (64, 16)])
def test_any_size_that_halves(size):
    images = glis.Generator(size, 8, 2, 1)(torch.randn(3, 8))
    assert images.shape == (3, 3, *size) and 0 <= images.min() <= images.max() <= 1
    assert glis.Discriminator(size, 2)(images).shape == (3,)


def test_the_size_offered_for_a_bad_one_is_good():
    rng, refused = random.Random(0), 0
    for _ in range(500):
        try:
            glis.plan_levels((rng.randint(8, 1024), rng.randint(1, 1024)), 2)
        except glis.UserError as error:
            refused += 1
            assert glis.plan_levels([int(side) for side in re.findall(r"\d+", str(error))], 2)
    assert refused > 400


def test_depth_probabilities():
    rng = np.random.default_rng(0)
    depths = Counter(glis.random_depth(3, rng) for _ in range(40_000))
    assert [depths[d] / 40_000 for d in range(4)] == pytest.approx(
        [1 / 8, 7 / 32, 21 / 64, 21 / 64], abs=0.008
    )
    assert glis.random_depth(0, rng) == 0


def test_r_iterative_makes_2_78_updates_a_batch():
    G, D = r_iterative.Generator((8, 8), 4, 2, 0), r_iterative.Discriminator((8, 8), 2)
    nets = G, D, r_iterative.Reverser((8, 8), 4, 2)
    batch, rng = fixed_batch(torch.randn(2, 4), torch.rand(2, 3, 8, 8)), np.random.default_rng(0)
    batch.rng, updates = rng, Counter()
    for _ in range(400):
        optimizers = [Recorder(net) for net in nets]
        r_iterative.train_step(*nets, *optimizers, batch, r_iterative.Args())
        g, d, r = (len(optimizer.gradients) for optimizer in optimizers)
        assert g == d and r == min(g, 3)
        updates[g] += 1 / 400
    expected = [3 / 32, 9 / 32, 3 / 8, 1 / 4]  # their mean is 2.78
    assert [updates[count] for count in (1, 2, 3, 4)] == pytest.approx(expected, abs=0.05)


def test_dropout_takes_whole_channels_after_the_first_level():
    R = r_separate.Reverser((32, 32), 8, 8, 0.5)
    dropouts = [layer for layer in R.modules() if isinstance(layer, nn.Dropout2d)]
    assert [layer.p for layer in dropouts] == [0, 0.5, 0.5]
    x = dropouts[1](torch.ones(4, 8, 3, 3))
    assert set(x.sum((2, 3)).flatten().tolist()) == {0, 18}


def test_the_learning_rate_warms_up_and_drops(script):
    rates = []
    hook = register_optimizer_step_pre_hook(lambda opt, *_: rates.append(opt.param_groups[0]["lr"]))
    with hook:
        flags = ["--n-iterations", 0] if script is r_iterative else []
        train(script, "--lr-drop-step", 2, "--lr-drop-factor", 0.5, *flags)
    assert rates[:8:2] == pytest.approx([1e-4, 2e-4, 1.5e-4, 2e-4])  # D's
    assert rates[8:] == pytest.approx([1e-4, 2e-4, 3e-4] if script is r_separate else [])
    logged = [event.value for event in events().Scalars("charts/learning_rate")]
    assert logged[:3] == pytest.approx(rates[2:8:2])  # that of the next step


@pytest.mark.parametrize("recipe, share", [("steady", 0.5), ("paper", 1)])
def test_the_recipe_and_the_rate_reach_each_network(script, recipe, share, monkeypatch):
    saves = spy(monkeypatch, script, "start_or_resume")
    saved = train(
        script, "--recipe", recipe, "--lr", 0.02, "--lr-drop-step", 3, "--lr-drop-factor", 0.25
    )
    rates = {
        name: saved[name]["param_groups"][0]["lr"] for name in saved if name.endswith("optimizer")
    }
    rate = 0.02 * 0.25 * 5 / 100  # of the next step
    expected = {"generator_optimizer": share * rate, "discriminator_optimizer": rate}
    if script is not glis:
        expected["reverser_optimizer"] = rate if script is r_iterative else 0.02 * 4 / 100
    assert rates == pytest.approx(expected)

    parts, images = saves[0][0], torch.rand(2, 3, 16, 16)
    for name in parts.keys() & {"discriminator", "reverser", "reverser_ema"}:
        seen = spy(monkeypatch, parts[name].levels, "forward")
        parts[name](images)
        assert torch.equal(seen[0][0], 2 * images - 1 if recipe == "steady" else images)
    assert (
        events().Scalars("charts/d_gain")[-1].value == saved["discriminator"]["head.1.gain"].item()
    )


@pytest.mark.parametrize(
    "script, flag, value, part",
    [
        (glis, "--lambda-r", 0, "generator"),
        (r_iterative, "--lambda-r", 0.5, "reverser"),
        (r_iterative, "--n-iterations", 1, "reverser"),
        (r_separate, "--r-dropout", 0.5, "reverser"),
    ],
)
def test_a_flag_reaches_the_step(script, flag, value, part):
    usual, changed = (
        train(script, steps=8)[part],
        train(script, flag, value, steps=8, run_dir="changed")[part],
    )
    assert not all(map(torch.equal, usual.values(), changed.values()))


def test_the_seed_reaches_the_weights_and_the_batches(script):
    def weights(*flags, steps):
        run_dir = f"run{len(os.listdir())}"
        return train(script, *flags, steps=steps, run_dir=run_dir)["generator"][
            "decoder.project.0.weight"
        ]

    assert not torch.equal(weights(steps=0), weights("--seed", 2, steps=0))
    train(script, steps=0, run_dir="start")
    same, again, other = (
        weights("--init-from", "start", "--seed", seed, steps=2) for seed in (1, 1, 2)
    )
    assert torch.equal(same, again) and not torch.equal(same, other)


@pytest.mark.parametrize("ema, decay", [(0.1, 0.1), (0.999, 4 / 13)])
def test_the_average_has_its_decay(script, ema, decay):
    cases = [("generator", "--steps")]
    if script is not glis:
        cases.append(("reverser", "--r-steps" if script is r_separate else "--steps"))
    for name, flag in cases:
        before, after = (train(script, "--ema", ema, flag, steps, run_dir=name) for steps in (3, 4))
        for key, kept in after[f"{name}_ema"].items():
            expected = decay * before[f"{name}_ema"][key] + (1 - decay) * after[name][key]
            torch.testing.assert_close(kept, expected, rtol=1e-6, atol=1e-7)


def test_without_ema_the_average_is_the_generator(script):
    plain, averaged = train(script, "--ema", 0), train(script, run_dir="averaged")
    torch.testing.assert_close(plain["generator_ema"], plain["generator"], rtol=0, atol=0)
    assert not torch.equal(
        *(averaged[name]["decoder.affine.bias"] for name in ("generator", "generator_ema"))
    )


def test_a_short_run_learns(script):
    """Red above and blue below, at a random brightness: G must find that, and keep the variety."""
    images = np.random.default_rng(1).integers(20, 100, (200, 8, 8, 3), np.uint8)
    images[:, :4, :, 0] = images[:, 4:, :, 2] = np.random.default_rng(0).integers(
        100, 256, (200, 1, 1)
    )
    np.save("flags.npy", images)
    flags = "--dataset flags.npy --image-size 8 --width 8 --batch-size 32 --lr 0.004".split()
    train(
        script,
        *flags,
        "--log-every",
        100,
        "--augment",
        "off",
        steps=200 if script is r_iterative else 500,
    )
    fakes = script.load_sampler("run")(torch.randn(200, 8))[0 if script is r_separate else -1]
    red, _, blue = fakes[:, :, :4].mean((0, 2, 3)) - fakes[:, :, 4:].mean((0, 2, 3))
    assert red > 0.12 and blue < -0.12  # the data has 0.46 and -0.46, an untrained G has 0
    assert fakes[:, 0, :4].mean((1, 2)).std() > 0.02  # not one constant picture
