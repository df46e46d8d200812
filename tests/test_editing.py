"""People edit their copy. What they are likely to do must be right or loud, and the manual's recipes must work."""

import re
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import ROOT, curves, edited, spy, train

import glis
import r_separate

PAGE = (ROOT / "docs" / "changing-a-script.md").read_text("utf-8")
SECTIONS = dict(section.split("\n", 1) for section in PAGE.split("\n## ")[1:])


def changed(script, *changes):
    copy = edited(script, *changes)
    copy.write_figures = lambda *_: None
    return copy


def follow(title):
    """glis.py with a section's diffs applied."""
    changes = []
    for block in re.findall(r"```diff\n(.*?)```", SECTIONS[title], re.S):
        old, new = ("".join(line[1:] + "\n" for line in block.splitlines() if line[:1] != sign) for sign in "+-")
        changes.append((old, new))
    return changed(glis, *changes)


def run_block(page):
    scope = {}
    exec(re.findall(r"```python\n(.*?)```", page, re.S)[-1].replace("runs/NAME", "run"), scope)
    return scope


def differs_from_the_original(saved):
    original = train(glis, run_dir="original")["generator"]
    return not all(map(torch.equal, saved["generator"].values(), original.values()))


def test_a_batch_norm_in_g_has_its_statistics_in_the_average(script):
    copy = changed(script, ("[TPReLU(n_in), Norm", "[nn.BatchNorm2d(n_in), TPReLU(n_in), Norm"))
    saved, key = train(copy), "decoder.levels.0.running_var"
    assert torch.equal(saved["generator_ema"][key], saved["generator"][key]) and (saved["generator"][key] != 1).all()


def test_an_optimiser_without_a_rate_is_named(script, capsys):
    train(script, "--lr", 1, run_dir="whole")  # whose first rate is torch's default of 0.01
    assert "set_learning_rate" not in capsys.readouterr().err
    train(changed(script, ("set_learning_rate([opt_g], generator_rate(args, step), step)", "pass")))
    assert capsys.readouterr().err.count("pass it to set_learning_rate") == 1


def test_adding_in_place_spoils_no_curve_and_a_number_gets_one(script):
    line = {glis: '    losses[f"g_{depth}"] = loss\n', r_separate: '    losses["g_0"] = loss\n'}.get(script)
    line = line or '            losses[f"g_{t}"] = adversarial\n'
    indent, name = line[: line.index("l")], line.split()[-1]
    train(changed(script, (line, f'{line}{indent}{name} += 100\n{indent}losses["mine"] = 0.5\n')))
    train(script, run_dir="original")
    logged = curves("run")
    assert logged.pop("losses/mine")[0] == (1, 0.5) and logged == curves("original")


@pytest.mark.parametrize("title", ["Another loss", "Another optimiser"])
def test_a_recipe_changes_the_training_and_still_continues(title):
    copy = follow(title)
    assert differs_from_the_original(train(copy))
    assert train(copy, steps=6)["step"] == 6


def test_another_prior_reaches_training_and_sampling(monkeypatch):
    copy = follow("Another noise prior")
    assert differs_from_the_original(train(copy))
    z = copy.sample_noise(1, 0, 500, 8, "cpu")
    assert z.abs().max() < 1.74 and z.std() == pytest.approx(1, abs=0.05)


def test_a_new_flag_is_used_and_saved(monkeypatch):
    copy = follow("A new flag")
    train(copy, "--warm-up", 8, steps=2)
    copy.main("--run-dir run --steps 4".split())
    assert curves("run")["charts/learning_rate"][-1] == (4, pytest.approx(0.01 * (4 / 8) * (4 / 100)))


def test_a_new_logged_value():
    train(follow("A new logged value"))
    assert all(0 < value < 0.5 for _, value in curves("run")["losses/variety"])


def test_augmentation_reaches_all_that_d_sees_and_passes_gradients(monkeypatch):
    copy = follow("A few hundred pictures")
    augmented, judged = spy(monkeypatch, copy, "augment"), spy(monkeypatch, copy.Discriminator, "forward")
    assert differs_from_the_original(train(copy))
    assert [len(x) for (x,) in augmented] == [len(x) for _, x in judged] == [8, 4] * 4
    x = torch.rand(1, 3, 16, 16).repeat(20, 1, 1, 1).requires_grad_()
    y = copy.augment(x)
    y.square().sum().backward()
    assert y.shape == x.shape and not torch.equal(y[0], y[1]) and (x.grad.flatten(1).abs().sum(1) > 0).all()


def test_truncated_sampling():
    train(glis)
    scope = run_block(SECTIONS["Truncation when sampling"])
    assert torch.equal(scope["images"], glis.load_sampler("run")(0.7 * scope["z"])[-1])


def test_the_sampler_example():
    train(glis)
    assert len(run_block((ROOT / "docs" / "your-own-gan.md").read_text("utf-8"))["stages"]) == 4


def test_the_onnx_export_draws_the_same_images():
    onnxruntime = pytest.importorskip("onnxruntime")
    train(glis, "--n-lis", 1, steps=20)
    run_block(SECTIONS["Exporting G to ONNX"])
    z = torch.randn(5, 8)
    (images,) = onnxruntime.InferenceSession(Path("generator.onnx")).run(None, {"z": z.numpy()})
    np.testing.assert_allclose(images, glis.load_sampler("run")(z)[-1], atol=1e-5)
