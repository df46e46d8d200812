"""Both tiers show the prepared pictures, and say what is done to them."""

import zipfile
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, at_step, events, import_file, train
from PIL import Image, ImageDraw

import glis


def folder_of(make, count=8):
    Path("photos").mkdir()
    for i in range(count):
        make(np.random.default_rng(i)).save(f"photos/{i}.png")


def lit_from_the_left(_):
    picture = Image.new("RGB", (16, 16))
    picture.paste("white", (0, 0, 8, 16))
    return picture


def noise(low, high, height=32, width=32):
    return lambda rng: Image.fromarray(rng.integers(low, high, (4, 4, 3), np.uint8)).resize((width, height), 0)


def white_icon(_):
    icon = Image.new("RGBA", (32, 32))
    ImageDraw.Draw(icon).ellipse((4, 4, 28, 28), "white")
    return icon


def line_drawing(rng):
    paper = Image.new("RGB", (512, 512), "white")
    ImageDraw.Draw(paper).line(rng.integers(0, 512, 8).tolist(), "black")
    return paper


def train_minimal(script, **settings):
    minimal = import_file(ROOT / "minimal" / f"{script.VARIANT}.py")
    args = minimal.Args(dataset="photos", image_size=16, z_dim=2, width=2, steps=0, **settings)
    args.r_steps = 0
    minimal.train(args)
    return max(Path("runs").iterdir())


@pytest.mark.parametrize("flag, mirrored", [("--flip", 4), ("--no-flip", 0)])
def test_the_sheet_is_there_before_the_first_step(script, flag, mirrored, monkeypatch, capsys):
    folder_of(lit_from_the_left)
    sheets = []
    at_step(script, monkeypatch, 1, lambda: sheets.append(np.array(Image.open("run/real.png"))))
    train(script, "--dataset", "photos", flag, steps=1)
    left_edges = sheets[0][26::66, 4::66, 0][:8, :8]
    assert left_edges.tolist() == [[255] * (8 - mirrored) + [0] * mirrored] * 8
    out = capsys.readouterr().out
    assert str(Path("run/real.png")) in out and ("--no-flip" in out) == bool(mirrored)
    assert len(events().Images("pictures/real")) == 1


@pytest.mark.parametrize("flip", [True, False])
def test_a_minimal_script_shows_its_pictures_too(script, flip, capsys):
    folder_of(lit_from_the_left)
    run_dir = train_minimal(script, flip=flip)
    assert np.array_equal(np.array(Image.open(run_dir / "real.png"))[2:18, 2:18], lit_from_the_left(None))
    out = capsys.readouterr().out
    assert f"{run_dir.name}/real.png" in out and ("--no-flip" in out) == flip


@pytest.mark.parametrize(
    "make, blank, transparency",
    [
        (white_icon, True, True),
        (noise(0, 15), True, False),
        (noise(120, 125), True, False),
        (noise(0, 90), False, False),
        (line_drawing, False, False),
    ],
    ids=["white icons", "12 bits", "grey", "dusk", "line drawings"],
)
def test_blank_pictures_are_warned_of_with_their_cause(make, blank, transparency, capsys):
    folder_of(make)
    glis.load_images("photos", "data", (16, 16), None)
    train_minimal(glis)
    for said in capsys.readouterr():  # the minimal script's, and the top-level one's
        assert ("nearly blank" in said, "transparency" in said.lower()) == (blank, transparency)
        assert not (transparency and "12-bit" in said)


@pytest.mark.parametrize(
    "height, width, size, crop, kept",
    [
        (60, 400, (16, 16), None, "15%"),
        (60, 400, (8, 48), None, None),
        (90, 160, (16, 16), None, None),
        (218, 178, (16, 16), 160, None),
        (400, 400, (16, 16), 160, "16%"),
    ],
)
def test_a_crop_that_drops_most_is_warned_of_each_time(height, width, size, crop, kept, capsys):
    folder_of(noise(0, 255, height, width))
    for _ in range(2):
        glis.load_images("photos", "data", size, crop)
        said = capsys.readouterr().err
        assert said.startswith(f"warning: the crop keeps {kept}") if kept else said == ""


def test_a_minimal_script_leaves_out_a_top_level_run(script, capsys):
    folder_of(noise(0, 255))
    train(script, run_dir="elsewhere")
    Path("elsewhere").rename("photos/run")
    Path("photos/0.png").rename("photos/stages.png")  # that name alone makes no run
    train_minimal(script)
    out = capsys.readouterr().out
    assert "8 images, prepared" in out and "a run's pictures are no data" in out


def test_a_zips_parent_folder_is_not_a_hidden_one():
    folder_of(noise(0, 255), 1)
    with zipfile.ZipFile("mixed.zip", "w") as archive:
        for name in "a.png", "../photos/b.png", ".cache/c.png":
            archive.writestr(name, Path("photos/0.png").read_bytes())
    assert len(glis.load_images("mixed.zip", "data", (8, 8), None)) == 2
    assert len(import_file(ROOT / "minimal" / "glis.py").load_images("mixed.zip", 8)) == 2
