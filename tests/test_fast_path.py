import copy
from functools import partial

import numpy as np
import pytest
import torch
from helpers import (
    CPU,
    Recorder,
    at_step,
    checkpoint,
    curves,
    randomise,
    spy,
    train,
)

import glis
import r_iterative
import r_separate
from benchmarks.speed import plain_steps

DATA = np.random.default_rng(0).integers(0, 256, (16, 16, 16, 3), np.uint8)


def test_bf16_reaches_the_convolutions_and_neither_the_modules_nor_the_losses(script, monkeypatch):
    train(script, steps=1, run_dir="exact")
    steps = spy(monkeypatch, script, "gan_step" if script is r_separate else "train_step")
    train(script, "--precision", "bf16", steps=1)
    torch.testing.assert_close(curves("run"), curves("exact"), rtol=0.03, atol=0.01)
    (G, D, *_), seen, z = steps[0], [], torch.randn(4, 8)
    for levels in G.decoder.levels, D.levels:
        levels.register_forward_hook(lambda _, inputs, output: seen.append(output))
    assert D(G(z)).dtype == G.move(z)[-1].dtype == torch.float32
    assert [x.dtype for x in seen] == [torch.bfloat16] * 2
    assert all(x.is_contiguous(memory_format=torch.channels_last) for x in seen)


@pytest.fixture
def graphs(monkeypatch):
    """The graphs that torch.compile captures. They run as they are, with no C++ compiler."""
    captured = []
    torch.compiler.reset()
    monkeypatch.setattr(
        torch, "compile", partial(torch.compile, backend=lambda g, _: captured.append(g) or g)
    )
    return captured


def test_whole_networks_compile_into_a_few_graphs(script, graphs, monkeypatch):
    counts = []
    at_step(script, monkeypatch, 12, lambda: counts.append(len(graphs)))
    at_step(script, monkeypatch, 25, lambda: counts.append(len(graphs)))
    train(script, "--compile", steps=25)
    assert 0 < counts[0] == counts[1] <= 10
    code = " ".join(graph.code for graph in graphs)
    assert "sigmoid" in code and "head" in code
    terms = {f"losses/{term}_{depth}" for term in ("g", "d_fake") for depth in range(4)}
    assert script is r_separate or terms <= curves("run").keys()


def test_compiling_keeps_the_checkpoint_keys(graphs):
    train(glis, "--spread", "--compile", run_dir="compiled")
    torch.testing.assert_close(
        checkpoint("compiled")["generator"], train(glis, "--spread")["generator"]
    )
    assert any("spread" in graph.code for graph in graphs)


def test_a_run_that_fails_to_compile_goes_on_without_it(graphs, monkeypatch):
    def backend(*_):
        raise RuntimeError("Cannot find a working triton installation")

    monkeypatch.setattr(torch, "compile", partial(torch.compile, backend=backend))
    with pytest.raises(RuntimeError, match="triton"):
        train(glis, "--compile")
    glis.main("--run-dir run".split())
    assert checkpoint()["step"] == 4


def test_float32_is_not_tf32(monkeypatch):
    monkeypatch.setattr(torch.backends.cudnn, "allow_tf32", True)
    glis.pick_device("cpu")
    assert not torch.backends.cudnn.allow_tf32


@pytest.mark.parametrize("centred", [True, False])
def test_the_fast_step_has_the_plain_steps_gradients(script, centred):
    size, args = (16, 16), script.Args(z_dim=8, batch_size=4)
    start = [script.Generator(size, 8, 4, args.n_lis), script.Discriminator(size, 4, centred)]
    steps = glis.train_step, plain_steps.glis_step
    if script is r_iterative:
        start.append(script.Reverser(size, 8, 4, centred=centred))
        steps = r_iterative.train_step, plain_steps.r_iterative_step
    elif script is r_separate:
        steps = lambda *parts: r_separate.gan_step(*parts[:-1]), plain_steps.glis_step
    start, recorded = [randomise(net) for net in start], []
    for step in steps:
        nets = copy.deepcopy(start)
        optimizers = [Recorder(net, lr=1e-5) for net in nets]
        for number in range(5):
            step(*nets, *optimizers, script.Batch(DATA, args, CPU, number), args)
        recorded.append([optimizer.gradients for optimizer in optimizers])
    torch.testing.assert_close(*recorded, rtol=2e-3, atol=1e-4)
