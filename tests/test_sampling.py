import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import FIXTURES, Z, curves, events, files, save_images, tiles, to_pixels, train
from PIL import Image

import glis
import r_iterative
import r_separate


def sample(script, count, *flags):
    script.main(["--run-dir", "run", "--device", "cpu", "--sample", str(count), *flags])
    return np.stack([Image.open(path) for path in sorted(Path("run/samples").iterdir())])


def test_an_image_depends_on_the_seed_and_its_number_alone():
    train(glis)
    os.remove("tiny.npy")
    before = Path("run/checkpoint.pt").read_bytes()
    many, few, other = sample(glis, 35), sample(glis, 3), sample(glis, 3, "--seed", "2")
    assert np.array_equal(many[:3], few) and not np.array_equal(few, other)
    z = np.stack([np.random.default_rng([1, 1, i]).standard_normal(8, "f") for i in range(35)])
    last_stage = glis.load_sampler("run")(torch.from_numpy(z))[-1]
    np.testing.assert_allclose(many, last_stage.permute(0, 2, 3, 1) * 255, atol=0.51)
    assert Path("run/checkpoint.pt").read_bytes() == before


def test_sampling_deletes_nothing():
    train(glis)
    save_images("run/samples", np.load("tiny.npy")[:3])
    earlier = set(files("run/samples").values())
    sample(glis, 5)
    earlier |= set(files("run/samples").values())
    assert len(sample(glis, 2)) == 2 and set(files("run/set_aside").values()) == earlier


@pytest.mark.figures
def test_each_figure_shows_the_noise_that_the_paper_names():
    shutil.copytree(FIXTURES / "format2_glis", "run")
    Path("run/figures").mkdir()
    Path("run/figures/samples.png").write_text("edited")
    sample(glis, 1)
    assert list(files("run/set_aside").values()) == [b"edited"]
    sampler = glis.load_sampler("run")
    z = sampler.noise(range(65))
    lines = [(1 - t / 9) * z[row] + t / 9 * z[8 + row] for row in range(8) for t in range(10)]
    noises = dict(samples=z[:64], perturbations=z[0] + z[1:], interpolations=torch.stack(lines))
    for name, noise in noises.items():
        shown = tiles(Image.open(f"run/figures/{name}.png"), 8, len(noise) // 8)
        np.testing.assert_allclose(np.concatenate(shown), to_pixels(sampler(noise)[-1]), atol=1)


@pytest.mark.figures
def test_the_progress_sheets_and_the_last_figure_show_every_stage_of_the_average(script):
    last = train(script, "--sample-every", 10, "--lr", 0.1, steps=20)["step"]
    assert set(os.listdir("run/progress")) == {f"{step:07d}.png" for step in (10, 20, last)}
    sampler = script.load_sampler("run")
    expected = to_pixels(torch.stack(sampler(sampler.noise(range(16)))))
    assert np.abs(expected[-1] - expected[0].astype(int)).max() > 2
    for path in f"run/progress/{last:07d}.png", "run/figures/stages.png":
        np.testing.assert_allclose(tiles(Image.open(path), len(expected), 16), expected, atol=1)


def test_the_papers_curves_are_logged(script):
    train(script, steps=30)
    per_stage = {f"{term}_{m}" for term in ("g", "d_fake") for m in range(4)}
    per_stage |= {f"similarity_{m}" for m in (1, 2, 3)}
    losses = {
        glis: per_stage | {"d_real"},
        r_iterative: per_stage | {f"d_real_{m}" for m in range(4)},
        r_separate: {"d_real", "d_fake_0", "g_0", "reverser"},
    }
    charts = {"learning_rate", "d_gain"}
    charts |= {"d_opinion_before", "d_opinion_after"} if script is r_separate else set()
    expected = {f"losses/{name}" for name in losses[script]} | {f"charts/{name}" for name in charts}
    assert set(events().Tags()["scalars"]) == expected


def test_a_point_is_the_mean_of_the_steps_since_the_last_one(script, monkeypatch):
    def step(*_):
        number = next(numbers)
        return {"even" if number % 2 == 0 else "odd": torch.tensor(number**2)}

    numbers = iter(range(1, 10))
    monkeypatch.setattr(script, "gan_step" if script is r_separate else "train_step", step)
    train(script, "--log-every", 4, steps=9)
    assert curves("run")["losses/even"] == [(4, 10), (8, 50)]
    assert curves("run")["losses/odd"] == [(4, 5), (8, 37), (9, 81)]


def test_a_sampler_is_a_plain_function(script):
    train(script)
    state = torch.get_rng_state()
    sampler = script.load_sampler("run")
    assert torch.equal(torch.get_rng_state(), state)
    assert torch.equal(sampler(Z)[-1], sampler(Z.double())[-1]) and not sampler(Z)[-1].requires_grad


@pytest.mark.parametrize("push", [0, 2.5])
def test_the_push_stretches_every_stages_move(script, push):
    run = FIXTURES / f"format3_{script.VARIANT}"
    usual, pushed = script.load_sampler(run), script.load_sampler(run, "cpu", push=push)
    moves = script.stage_noise(usual.nets, Z, usual.args)
    expected = [script.render(usual.nets, Z + push * (moved - Z)) for moved in moves]
    torch.testing.assert_close(pushed(Z), expected)
    assert not torch.equal(pushed(Z)[-1], usual(Z)[-1])


def test_a_checkpoint_may_have_any_name():
    shutil.copy(FIXTURES / "format3_glis" / "checkpoint.pt", "best.pt")
    glis.main("--init-from best.pt --steps 0 --run-dir run".split())
    assert torch.equal(glis.load_sampler("best.pt")(Z)[-1], glis.load_sampler("run")(Z)[-1])
