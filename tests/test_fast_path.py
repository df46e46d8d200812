import copy
import inspect
import re
from functools import partial

import numpy as np
import pytest
import torch
from helpers import CPU, Recorder, assert_same_state, at_step, checkpoint, curves, randomise, spy, train

import glis
import r_iterative
import r_separate
from benchmarks.baselines import plain_steps

DATA = np.random.default_rng(0).integers(0, 256, (16, 16, 16, 3), np.uint8)


def tiny_args(script, **settings):
    return script.Args(image_size=(16, 16), z_dim=8, width=4, batch_size=4, **settings)


def test_bf16_reaches_the_convolutions_alone(script, monkeypatch):
    records = spy(monkeypatch, script.Logbook, "record")
    train(script, steps=1, run_dir="exact")
    first = len(records)
    train(script, "--precision", "bf16", steps=1)
    logbook, _, losses, _ = records[first]
    torch.testing.assert_close(losses, records[0][2], rtol=0.03, atol=0.01)
    G, seen = logbook.parts["generator"], []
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


def test_whole_networks_compile_into_a_few_graphs(script, graphs, monkeypatch):
    counts = []
    at_step(script, monkeypatch, 12, lambda: counts.append(len(graphs)))
    at_step(script, monkeypatch, 25, lambda: counts.append(len(graphs)))
    train(script, "--compile", steps=25)
    assert 0 < counts[0] == counts[1] <= 9
    code = " ".join(graph.code for graph in graphs)
    assert "sigmoid" in code and "head" in code and ("shift" in code) == (script is glis)
    terms = {f"losses/{term}_{depth}" for term in ("g", "d_fake") for depth in range(4)}
    assert script is r_separate or terms <= curves("run").keys()


def test_without_a_compiler_a_run_trains_all_the_same(script, monkeypatch, capsys):
    def backend(*_):
        raise RuntimeError("Cannot find a working triton installation")

    torch.compiler.reset()
    monkeypatch.setattr(torch, "compile", partial(torch.compile, backend=backend))
    saved = train(script, "--compile")
    assert capsys.readouterr().err.count("warning: training without --compile") == 1 and not saved["args"]["compile"]
    assert_same_state(saved, train(script, run_dir="eager"))


def test_compiling_keeps_the_checkpoint_keys(script, graphs):
    train(script, "--spread", "--compile", run_dir="compiled")
    torch.testing.assert_close(checkpoint("compiled")["generator"], train(script, "--spread")["generator"])
    assert any("spread" in graph.code for graph in graphs)


@pytest.mark.parametrize("recipe", ["steady", "paper"])
@pytest.mark.parametrize(
    "script, fast_step, plain_step, own",
    [
        (glis, glis.train_step, plain_steps.glis_step, [0.9]),
        (r_separate, r_separate.gan_step, partial(plain_steps.glis_step, lambda_r=0), []),
        (r_iterative, r_iterative.train_step, plain_steps.r_iterative_step, [3, 0.9]),
    ],
)
def test_the_fast_step_has_the_plain_steps_gradients(script, fast_step, plain_step, own, recipe):
    args, recorded = tiny_args(script, recipe=recipe), []
    start = [randomise(net) for net in script.build_networks(args).values()][: 3 if script is r_iterative else 2]
    for step_function in fast_step, plain_step:
        nets = copy.deepcopy(start)
        optimizers = [Recorder(net, lr=1e-5) for net in nets]
        for step in range(5):
            step_function(*nets, *optimizers, script.Draw(DATA, args, CPU, step), *own)
        recorded.append([optimizer.gradients for optimizer in optimizers])
    torch.testing.assert_close(*recorded, rtol=2e-3, atol=1e-4)


def test_tprelu_is_the_plain_formula_in_its_comment():
    layer, x = randomise(glis.TPReLU(5)), torch.randn(50, 5)
    (formula,) = re.findall(r"# Plainly: (.*)", inspect.getsource(glis.TPReLU))
    scope = dict(torch=torch, x=x, slope=layer.slope.clamp(0, 1), threshold=layer.threshold)
    torch.testing.assert_close(layer(x), eval(formula, scope))


def test_a_network_that_fails_to_compile_trains_all_the_same(script, monkeypatch, capsys):
    def compile_(function, **options):
        def fail(*_, **__):
            raise RuntimeError("no kernel for this convolution")

        return fail if options else function  # x + 1 works

    monkeypatch.setattr(torch, "compile", compile_)
    saved = train(script, "--compile")
    assert "training without --compile" in capsys.readouterr().err and not saved["args"]["compile"]
    assert_same_state(saved, train(script, run_dir="eager"))
