"""People edit their copy. What they are likely to do must be right or loud, and the manual's recipes must work."""

import random
import re
from copy import deepcopy
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import CPU, ROOT, curves, edited, import_file, randomise, spy, train

import glis
import r_iterative
import r_separate

PAGES = [
    (ROOT / "docs" / f"{name}.md").read_text("utf-8")
    for name in ("changing-a-script", "exercises", "using-a-run")
]
SECTIONS = dict(section.split("\n", 1) for page in PAGES for section in page.split("\n## ")[1:])


def changed(script, *changes):
    copy = edited(script, *changes)
    copy.write_figures = lambda *_: None
    return copy


def follow(title, script=glis):
    """A script with a section's diffs applied."""
    changes = []
    for block in re.findall(r"```diff\n(.*?)```", SECTIONS[title], re.S):
        old, new = (
            "".join(line[1:] + "\n" for line in block.splitlines() if line[:1] != sign)
            for sign in "+-"
        )
        changes.append((old, new))
    return changed(script, *changes)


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
    assert (
        torch.equal(saved["generator_ema"][key], saved["generator"][key])
        and (saved["generator"][key] != 1).all()
    )


def test_an_optimiser_without_a_rate_is_named(script, capsys):
    train(script, "--lr", 1, run_dir="whole")  # whose first rate is torch's default of 0.01
    assert "set_learning_rate" not in capsys.readouterr().err
    train(changed(script, ("set_learning_rate([opt_g], generator_rate(args, step), step)", "pass")))
    assert capsys.readouterr().err.count("pass it to set_learning_rate") == 1


def test_adding_in_place_spoils_no_curve_and_a_number_gets_one(script):
    line = {
        glis: '    losses[f"g_{depth}"] = loss\n',
        r_separate: '    losses["g_0"] = loss\n',
    }.get(script)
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
    assert curves("run")["charts/learning_rate"][-1] == (
        4,
        pytest.approx(0.01 * (4 / 8) * (4 / 100)),
    )


def test_a_new_logged_value():
    train(follow("A new logged value"))
    assert all(0 < value < 0.5 for _, value in curves("run")["losses/variety"])


def test_the_minimal_script_takes_the_augmentation_of_its_twin(monkeypatch):
    copy = follow("5. Learn from two hundred pictures", import_file(ROOT / "minimal" / "glis.py"))
    augmented = spy(monkeypatch, copy, "augment")
    monkeypatch.setattr(copy, "load_images", lambda *_: torch.zeros(10, 3, 8, 8))
    copy.train(copy.Args(image_size=8, width=2, batch_size=5, steps=2))
    assert [chance for _, chance in augmented] == [0.005] * 3 + [0.01] * 3 and augmented[-1][
        0
    ].requires_grad

    x, draw = torch.rand(32, 3, 16, 16), glis.Draw(np.empty(32), glis.Args(augment="on"), CPU, 50)
    numbers = torch.from_numpy(deepcopy(draw.rng).random((8, 32, 1, 1, 1), np.float32))
    monkeypatch.setattr(torch, "rand", lambda *_, **__: numbers)
    assert torch.equal(copy.augment(x, 0.5), glis.augment(x, draw))


def test_a_minimal_script_takes_the_spread_of_its_twin(script, monkeypatch):
    copy = follow("4. Find the lost digit", import_file(ROOT / "minimal" / f"{script.VARIANT}.py"))
    calls = spy(monkeypatch, copy.WithSpread, "forward")
    monkeypatch.setattr(copy, "load_images", lambda *_: torch.rand(10, 3, 8, 8) * 255)
    copy.train(
        copy.Args(
            image_size=8,
            width=2,
            batch_size=5,
            steps=2,
            **{"r_steps": 1} if script is r_separate else {},
        )
    )
    assert len(calls) >= 6 and calls[0][0].spread.all()

    D, images = randomise(glis.Discriminator((8, 8), 2, spread=True)), torch.rand(5, 3, 8, 8)
    head = copy.WithSpread(D.head, 2, 4)
    head.spread = D.spread
    torch.testing.assert_close(head(D.levels(images)).flatten(), D(images))


def test_the_toys_exercise_lets_the_noise_move_further():
    def distance(toy):
        torch.manual_seed(0)
        random.seed(0)
        lis, _ = toy.train(3, 32, 150)
        return (toy.move(lis, z)[-1] - z).square().mean()

    toy, z = import_file(ROOT / "minimal" / "toy_2d.py"), torch.randn(500, 2)
    assert distance(follow("1. Let the toy's noise move for free", toy)) > 3 * distance(toy)


def test_a_wasserstein_loss_brings_no_false_warning():
    copy = follow("A loss with no fixed scale")
    saved = train(copy, "--lr", 1)
    assert differs_from_the_original(saved) and saved["discriminator"]["head.1.gain"].abs() <= 1
    for d_loss in -3, 0, 3:
        health = copy.Health()
        for _ in range(20):
            health.judge({"d_real": d_loss, "d_fake_0": 0}, gain=0.5, passes=1000)
        assert not health.said


def test_the_sampler_example():
    train(glis)
    assert len(run_block(SECTIONS["From Python"])["stages"]) == 4


def test_the_onnx_export_draws_the_pictures_of_sample(script):
    onnxruntime = pytest.importorskip("onnxruntime")
    train(
        script,
        "--image-size",
        8,
        *{glis: ["--n-lis", 1], r_iterative: ["--n-iterations", 1]}.get(script, []),
    )
    run_block(
        SECTIONS["Exporting to ONNX"].replace("import glis as", f"import {script.VARIANT} as")
    )
    z = torch.randn(5, 8)
    (images,) = onnxruntime.InferenceSession(Path("generator.onnx")).run(None, {"z": z.numpy()})
    np.testing.assert_allclose(images, script.load_sampler("run")(z)[-1], atol=1e-5)
