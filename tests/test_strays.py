"""Strays in the scorer's table, and the files that go with them."""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import StandIn, files, save_images, tiles, train
from PIL import Image

import eval_inception as ev
import glis


@pytest.fixture(autouse=True)
def seen(monkeypatch):
    """The images that the network was given."""
    images = []
    monkeypatch.setattr(ev, "load_network", lambda _: (StandIn(images), "inception-stand-in"))
    return images


def pictures(seed, count=100, broken=()):
    """Grey noise, of which the broken ones are red."""
    images = np.random.default_rng(seed).integers(100, 156, (count, 16, 16, 3), np.uint8)
    images[list(broken), :, :, 1:] = 0
    return images


def read_csv(path):
    return list(csv.DictReader(Path(path).read_text("utf-8").splitlines(keepends=True)))


def test_the_first_source_sets_the_limit_and_each_row_shows_its_worst():
    np.save("real.npy", pictures(0, 200))
    np.save("baseline.npy", pictures(1, broken=range(3)))
    save_images("worse", worse := pictures(2, broken=range(50, 80)))
    ev.main("baseline.npy worse --real real.npy --n-samples 100".split())
    real, baseline, row = json.loads(Path("scores.json").read_text())["rows"]
    assert baseline["strays"] == 5 and 30 <= row["strays"] < 36 and real["strays"] < 6

    lines = [line for line in read_csv("scores_distances.csv") if line["row"] == "worse"]
    lines.sort(key=lambda line: -float(line["distance"]))
    assert {line["image"] for line in lines[:30]} == {f"{n:06d}.png" for n in range(50, 80)}
    worst = np.mean([float(line["distance"]) for line in lines[:5]])
    assert len(lines) == 100 and row["worst_distance"] == pytest.approx(worst)
    shown = tiles(Image.open("scores_worst.png"), 2, 16)  # and no row of real pictures
    assert np.array_equal(shown[1], worse[[int(line["image"][:6]) for line in lines[:16]]])
    assert (shown[0, :, 0, 0, 1] == 0).tolist() == [True] * 3 + [False] * 13


def test_a_small_real_set_is_measured_without_its_own_picture():
    real, other = ev.score({"other": pictures(1, 1000)}, pictures(0, 1000))
    assert "coverage" not in real
    assert real["distances"].mean() == pytest.approx(other["distances"].mean(), rel=0.04)


def test_repeated_real_images_count_as_one_neighbour():
    real, fake = pictures(0, 30), {"fake": pictures(1)}
    once, repeated = (ev.score(fake, images)[1] for images in (real, real.repeat(5, axis=0)))
    for metric in "distances", "variety":
        np.testing.assert_allclose(repeated[metric], once[metric], rtol=0.01)


def test_a_runs_picture_follows_stage_0s_worst_noise_through_the_stages(seen, capsys):
    train(glis, "--lr", 0.1, steps=10)
    ev.main("run --n-samples 40".split())
    stages = torch.stack(seen[40:200]).view(4, 40, 3, 16, 16)
    real, first = (StandIn([])(images).detach() for images in (torch.stack(seen[:40]), stages[0]))
    worst = np.argsort(-ev.distance_from(real, first))[:16]
    shown = tiles(Image.open("run/figures/errors.png"), 4, 16)
    np.testing.assert_allclose(shown, stages[:, worst].movedim(2, -1).int(), atol=1)
    assert "flatters the later stages" in capsys.readouterr().out
    ev.main("run --n-samples 40 --last-stage".split())
    assert "flatters" not in capsys.readouterr().out


def test_earlier_files_are_set_aside():
    np.save("fake.npy", pictures(0))
    for name in "scores.json", "scores_worst.png", "scores_distances.csv":
        Path(name).write_text(name)
    ev.main("fake.npy --real tiny.npy".split())
    assert len(set(files("set_aside").values())) == 3


def test_a_csv_and_a_markdown_table_keep_a_users_text_as_text():
    name = "=1+1,a|b *c* <i>é[x](y)"
    save_images(name, pictures(0, 20))
    Path(name, "000000.png").rename(Path(name, "@SUM(1).png"))
    train(glis, "--n-lis", 0, run_dir="a")
    shutil.copytree("a", "b")
    glis.main("--run-dir b --steps 5".split())
    for out in "out.json", "out.csv", "out.md":
        ev.main([name, "a", "b", "--out", out])
    expected, lines = json.loads(Path("out.json").read_text())["rows"], read_csv("out.csv")
    assert lines[1]["label"] == f"'{name}" and lines[3]["settings.steps"] == "5"
    assert [float(line["strays"]) for line in lines] == [row["strays"] for row in expected]
    assert [float(line["kid"]) for line in lines[1:]] == [row["kid"] for row in expected[1:]]
    assert "'@SUM(1).png" in {line["image"] for line in read_csv("out_distances.csv")}

    table = Path("out.md").read_text("utf-8").splitlines()
    assert table[3].startswith(r"| =1+1,a\|b \*c\* \<i\>é\[x\](y) |")
    assert len({line.replace(r"\|", "").count("|") for line in table}) == 1
    row = expected[1]
    assert f"| 5.0 ({row['strays_low']:.1f}-{row['strays_high']:.1f}) |" in table[3]
    assert row["strays_low"] < 5 < row["strays_high"] and f" {row['coverage']:.3f} |" in table[3]
