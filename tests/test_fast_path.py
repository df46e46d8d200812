import copy
from functools import partial

import numpy as np
import plain
import pytest
import torch
from helpers import CPU, Recorder, assert_same_state, checkpoint, train

import glis
import r_iterative
import r_separate

DATA = np.random.default_rng(0).integers(0, 256, (16, 16, 16, 3), np.uint8)


def tiny_args(script, **settings):
    return script.Args(image_size=(16, 16), z_dim=8, width=4, batch_size=4, **settings)


def take_steps(script, args, device, count):
    parts = script.build_parts(args, device, {})
    names = [name for name in parts if "_" not in name]
    nets, optimizers = [parts[name] for name in names], [parts[f"{name}_optimizer"] for name in names]
    for net in nets:
        script.use_fast_path(net, args, device)
    for step in range(1, count + 1):
        draw = script.Draw(DATA, args, device, step)
        script.set_learning_rate(optimizers, 1e-3, step)
        if script is r_separate:
            losses = script.gan_step(*nets[:2], *optimizers[:2], draw)
            losses |= script.reverser_step(nets[0], nets[2], optimizers[2], draw)
        else:
            losses = script.train_step(*nets, *optimizers, draw, *([0.9] if script is glis else [3, 0.9]))
        script.update_average(parts["generator_ema"], nets[0], 0.9, step)
        yield parts, losses


@pytest.mark.parametrize("precision", ["fp32", "bf16"])
def test_the_step_runs_on_the_meta_device(script, precision):
    """A stray CPU tensor or a host sync, which would stall a GPU, is an error there."""
    for _, losses in take_steps(script, tiny_args(script, precision=precision), torch.device("meta"), 3):
        assert losses and all(loss.is_meta and loss.dtype == torch.float32 for loss in losses.values())


def test_bf16_reaches_the_convolutions_alone(script):
    parts, losses = next(take_steps(script, tiny_args(script, precision="bf16"), CPU, 1))
    _, exact = next(take_steps(script, tiny_args(script, precision="fp32"), CPU, 1))
    torch.testing.assert_close(losses, exact, rtol=0.03, atol=0.01)
    G, seen = parts["generator"], []
    G.decoder.levels.register_forward_hook(lambda _, inputs, output: seen.extend([inputs[0], output]))
    z = torch.randn(4, 8)
    assert G(z).dtype == G.move(z)[-1].dtype == torch.float32
    assert all(x.dtype == torch.bfloat16 and x.is_contiguous(memory_format=torch.channels_last) for x in seen)


def test_bf16_continues_exactly(script):
    train(script, "--precision", "bf16", steps=2)
    script.main("--run-dir run --steps 4 --device cpu".split())
    assert_same_state(checkpoint(), train(script, "--precision", "bf16", run_dir="unbroken"))


def test_float32_is_not_tf32(script, monkeypatch):
    monkeypatch.setattr(torch.backends.cudnn, "allow_tf32", True)
    script.pick_device("cpu")
    assert not torch.backends.cudnn.allow_tf32


@pytest.fixture
def graphs(monkeypatch):
    """The graphs that torch.compile captures; they run as they are, which needs no C++ compiler."""
    captured = []
    torch.compiler.reset()
    monkeypatch.setattr(torch, "compile", partial(torch.compile, backend=lambda g, _: captured.append(g) or g))
    return captured


def test_a_new_depth_or_iteration_compiles_nothing(script, graphs):
    counts, terms = [], set()
    for _, losses in take_steps(script, tiny_args(script, compile=True), CPU, 25):
        counts.append(len(graphs))
        terms |= losses.keys()
    assert 0 < counts[0] == counts[-1] <= 5
    assert script is r_separate or {f"{term}_{depth}" for term in ("g", "d_fake") for depth in range(4)} <= terms


def test_compiling_keeps_the_checkpoint_keys(script, graphs):
    train(script, "--compile", run_dir="compiled")
    torch.testing.assert_close(checkpoint("compiled")["generator"], train(script)["generator"])
    assert graphs


@pytest.mark.parametrize(
    "script, plain_step, own", [(glis, plain.glis_step, [0.9]), (r_iterative, plain.r_iterative_step, [3, 0.9])]
)
def test_the_fast_step_has_the_plain_steps_gradients(script, plain_step, own):
    args, recorded = tiny_args(script), []
    start = list(script.build_networks(args).values())
    for step_function in script.train_step, plain_step:
        nets = copy.deepcopy(start)
        optimizers = [Recorder(net, lr=1e-5) for net in nets]
        for step in range(5):
            step_function(*nets, *optimizers, script.Draw(DATA, args, CPU, step), *own)
        recorded.append([optimizer.gradients for optimizer in optimizers])
    torch.testing.assert_close(*recorded, rtol=2e-3, atol=1e-4)
