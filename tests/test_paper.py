"""The statistics and plots behind docs/paper.md."""

from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import ROOT, checkpoint, events, train
from PIL import Image

import glis
import r_separate
from benchmarks import records
from benchmarks.experiments import LARGE_RATE, LARGE_SEARCHED
from benchmarks.measures import looks, moves
from benchmarks.report import paper_figures


def test_each_look_has_its_known_value():
    pixels = np.zeros((2, 80, 80, 3), np.uint8)
    pixels[:, :24, :8] = 100  # half of one strip: its deviation is 50, and the other's 0
    pixels[:, 8:18, 28:52] = 70
    pixels[0, 40, [30, 49]] = 200  # a pair of eyes
    pixels[1, 34:70, 24:40] = 200  # a face lit from one side
    found = looks.of_each(pixels)
    assert found["background"] == pytest.approx([25, 25]) and found["hair"] == pytest.approx([70, 70])
    assert found["symmetry"] == pytest.approx([1, -1])
    stripes = np.zeros((1, 80, 80, 3), np.uint8)
    stripes[:, ::2] = 100
    assert looks.measure(stripes)["sharpness"] == pytest.approx(50)


def test_on_real_faces_each_change_lowered_its_statistic_beyond_chance():
    plain, *rest = records.read_records()["faces80_real"]["rows"]
    changed = {row["change"]: row for row in rest}
    for name in looks.CHANGES:
        assert changed[name][name] < plain[name] - 3 * changed["error"][name]


def test_the_shape_is_that_of_the_least_normal_component():
    vectors = torch.randn(200_000, 3)
    assert moves.shape(vectors) == pytest.approx({"skewness": 0, "kurtosis": 0}, abs=0.04)
    vectors[:, 1] = -torch.empty(200_000).exponential_()
    assert moves.shape(vectors) == pytest.approx({"skewness": -2, "kurtosis": 6}, rel=0.06)


def test_a_modules_own_move_is_apart_from_the_whole():
    state = train(glis, steps=0)
    for module, shift in enumerate([0.1, 0.0, 0.2]):
        state["generator_ema"][f"lis.{module}.shift.bias"] += shift
    torch.save(state, "run/checkpoint.pt")
    found = [moves.measure(Path("run"), stage) for stage in (0, 1, 2, -1)]
    assert [row["own_move"] for row in found] == pytest.approx([0, 0.01, 0, 0.04], abs=1e-6)
    assert [row["whole_move"] for row in found] == pytest.approx([0, 0.01, 0.01, 0.09], abs=1e-6)


def test_the_plots_show_a_runs_own_numbers(monkeypatch):
    train(glis, "--n-lis", 1, steps=8)
    (similarity,) = paper_figures.curves(Path("run")).axes[2].lines
    assert list(similarity.get_ydata()) == [event.value for event in events().Scalars("losses/similarity_1")]
    x, density = paper_figures.components(Path("run")).axes[5].lines[0].get_data()
    np.testing.assert_allclose(density, np.exp(-(x**2) / 2) / (2 * np.pi) ** 0.5, atol=0.02)

    monkeypatch.setattr(paper_figures, "TSNE_POINTS", 40)
    paper_figures.main(Path("run"))
    assert [Image.open(f"run/figures/{name}.png").width for name in paper_figures.PLOTS] == [1000, 1000, 500]
    train(r_separate, run_dir="other")
    with pytest.raises(SystemExit, match="not a run of glis.py"):
        paper_figures.main(Path("other"))
    assert checkpoint()["step"] == 8


@pytest.mark.parametrize("model", LARGE_SEARCHED)
def test_a_long_run_has_its_best_rate_which_is_at_no_edge(model):
    found, rates = records.read_records(), LARGE_SEARCHED[model]
    best = min(rates, key=lambda rate: found[f"search80_{model}_{rate}"]["rows"][0]["frechet_distance"])
    assert LARGE_RATE[model] == best and best in sorted(rates, key=float)[1:-1]


def test_the_manuals_pictures_are_all_shown_and_under_5_mb():
    manual = "".join(page.read_text("utf-8") for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")])
    pictures = list((ROOT / "docs" / "images").iterdir())
    assert [path.name for path in pictures if f"images/{path.name}" not in manual] == []
    assert sum(path.stat().st_size for path in pictures) < 5_000_000
