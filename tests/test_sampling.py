import os
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import CPU, events, train
from PIL import Image

import glis
import r_iterative
import r_separate


def sample(script, count, *flags):
    script.main(["--run-dir", "run", "--device", "cpu", "--sample", str(count), *flags])
    return np.stack([Image.open(path) for path in sorted(Path("run/samples").iterdir())])


def test_an_image_depends_on_the_seed_and_its_number_alone(script):
    train(script, steps=20)
    before = Path("run/checkpoint.pt").read_bytes()
    many, few, other = sample(script, 35), sample(script, 3), sample(script, 3, "--seed", "2")
    assert many.shape == (35, 16, 16, 3) and np.array_equal(many[:3], few) and not np.array_equal(few, other)
    last_stage = script.load_sampler("run")(script.sample_noise(1, 0, 35, 8, CPU))[-1]
    np.testing.assert_allclose(many, last_stage.permute(0, 2, 3, 1) * 255, atol=0.51)
    assert Path("run/checkpoint.pt").read_bytes() == before


@pytest.mark.figures
def test_figures_histograms_and_vectors(script):
    train(script, "--image-size", 8, 16, "--sample-every", 10, steps=20)
    sample(script, 1)
    names = {"samples.png", "stages.png", "interpolations.png", "perturbations.png", "interpolation.gif"}
    assert set(os.listdir("run/figures")) == names and Image.open("run/figures/interpolation.gif").n_frames > 10
    assert sorted(os.listdir("run/progress"))[:2] == ["0000010.png", "0000020.png"]
    stages, tags = range(2 if script is r_separate else 4), events().Tags()
    assert set(tags["histograms"]) == {f"component_{k}/stage_{m}" for k in range(6) for m in stages}
    assert tags["images"] == ["pictures/real", "pictures/progress"]
    assert [np.loadtxt(path).shape for path in Path("run").rglob("tensors.tsv")] == [(1024, 8)] * len(stages)
    assert Path("run/projector_config.pbtxt").read_text().count("tensor_path") == len(stages)


@pytest.mark.figures
def test_the_stages_figure_has_a_noise_vector_per_group(script):
    train(script)
    stages = script.load_sampler("run")(script.sample_noise(1, 0, 30, 8, CPU))
    figure = np.array(Image.open("run/figures/stages.png"))
    for m, images in enumerate(stages):
        tile = figure[44:108:4, 4 + 66 * m : 68 + 66 * m : 4]
        np.testing.assert_allclose(tile, images[0].permute(1, 2, 0) * 255, atol=0.51)


def test_the_papers_curves_are_logged(script):
    train(script, steps=30)
    per_stage = {f"{term}_{m}" for term in ("g", "d_fake") for m in range(4)} | {f"similarity_{m}" for m in (1, 2, 3)}
    expected = {
        glis: per_stage | {"d_real"},
        r_iterative: per_stage | {f"d_real_{m}" for m in range(4)},
        r_separate: {"d_real", "d_fake_0", "g_0", "reverser"},
    }
    tags = events().Tags()["scalars"]
    assert {tag.removeprefix("losses/") for tag in tags if tag.startswith("losses/")} == expected[script]
    assert {"charts/images_per_second", "charts/learning_rate"} <= set(tags)


def test_a_sampler_is_deterministic_and_keeps_no_graph(script):
    train(script)
    sampler, z = script.load_sampler("run"), torch.randn(3, 8)
    assert torch.equal(sampler(z)[-1], sampler(z)[-1]) and not sampler(z)[-1].requires_grad


def test_a_sampler_names_its_noise_length_and_leaves_the_random_state_alone(script):
    train(script)
    state = torch.get_rng_state()
    sampler = script.load_sampler("run")
    assert torch.equal(torch.get_rng_state(), state) and sampler.z_dim == 8
    for z in torch.zeros(3, 256), torch.zeros(8):
        with pytest.raises(script.UserError, match=r"\(N, 8\)"):
            sampler(z)
