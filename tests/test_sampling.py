import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import FIXTURES, Z, events, files, refusal, save_pictures, train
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
    save_pictures("run/samples", np.load("tiny.npy")[:3])
    earlier = set(files("run/samples").values())
    sample(glis, 5)
    earlier |= set(files("run/samples").values())
    assert len(sample(glis, 2)) == 2 and set(files("run/set_aside").values()) == earlier


def test_samples_never_go_into_the_dataset():
    save_pictures("run/samples", np.load("tiny.npy"))
    train(glis, "--dataset", "run/samples")
    assert "inside the dataset" in refusal(glis, "--run-dir", "run", "--sample", 2)
    assert len(files("run/samples")) == 40


@pytest.mark.figures
def test_figures_histograms_and_vectors(script):
    train(script, "--image-size", 8, 16, "--sample-every", 10, steps=20)
    sample(script, 1)
    names = "samples.png stages.png interpolations.png perturbations.png interpolation.gif"
    assert set(os.listdir("run/figures")) == set(names.split())
    assert Image.open("run/figures/interpolation.gif").n_frames > 10
    assert sorted(os.listdir("run/progress"))[:2] == ["0000010.png", "0000020.png"]
    stages = range(2 if script is r_separate else 4)
    histograms = {f"component_{k}/stage_{m}" for k in range(6) for m in stages}
    assert set(events().Tags()["histograms"]) == histograms
    vectors = [np.loadtxt(path).shape for path in Path("run").rglob("tensors.tsv")]
    assert vectors == [(1024, 8)] * len(stages)


def test_the_stage_sheet_has_a_row_for_each_stage():
    sampler = glis.load_sampler(FIXTURES / "format3_glis")
    figure = np.array(glis.stage_sheet(sampler))[:, -66:]
    for m, images in enumerate(sampler(sampler.noise([15]))):
        tile = figure[1 + 66 * m : 65 + 66 * m : 4, 1:65:4]
        np.testing.assert_allclose(tile, images[0].permute(1, 2, 0) * 255, atol=0.51)


def test_the_papers_curves_are_logged(script):
    train(script, steps=30)
    per_stage = {f"{term}_{m}" for term in ("g", "d_fake") for m in range(4)}
    per_stage |= {f"similarity_{m}" for m in (1, 2, 3)}
    losses = {
        glis: per_stage | {"d_real"},
        r_iterative: per_stage | {f"d_real_{m}" for m in range(4)},
        r_separate: {"d_real", "d_fake_0", "g_0", "reverser"},
    }
    charts = {"images_per_second", "learning_rate", "d_gain"}
    charts |= {"d_opinion_before", "d_opinion_after"} if script is r_separate else set()
    expected = {f"losses/{name}" for name in losses[script]} | {f"charts/{name}" for name in charts}
    assert set(events().Tags()["scalars"]) == expected


def test_a_sampler_is_a_plain_function(script):
    train(script)
    state = torch.get_rng_state()
    sampler = script.load_sampler("run")
    assert torch.equal(torch.get_rng_state(), state)
    assert torch.equal(sampler(Z)[-1], sampler(Z.double())[-1]) and not sampler(Z)[-1].requires_grad
    with pytest.raises(script.UserError, match=r"\(N, 8\)"):
        sampler(torch.zeros(3, 256))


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
