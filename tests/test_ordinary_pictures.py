"""Both tiers and the scorer read the pictures that cameras, editors and file servers really leave."""

import io
import shutil
import struct
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, import_file
from PIL import Image, PngImagePlugin

import eval_inception
import glis

UPRIGHT = np.random.default_rng(0).integers(0, 256, (16, 16, 3), np.uint8)


@pytest.fixture(params=["glis", "eval_inception", "minimal/glis"])  # test_copies.py holds the other copies to these
def load(request, monkeypatch):
    monkeypatch.setattr(PngImagePlugin, "MAX_TEXT_CHUNK", 2**20)  # as in a new process
    Path("photos").mkdir()
    if request.param == "minimal/glis":
        minimal = import_file(ROOT / "minimal" / "glis.py")
        return lambda source: minimal.load_images(source, 16).permute(0, 2, 3, 1).numpy()
    script = glis if request.param == "glis" else eval_inception
    return lambda source: np.array(script.load_images(source, "data", (16, 16), None))


def test_damaged_or_large_metadata_costs_no_picture(load):
    picture, xmp = Image.fromarray(UPRIGHT), PngImagePlugin.PngInfo()
    xmp.add_itxt("XML:com.adobe.xmp", "x" * 1_200_000, zip=True)
    picture.save("photos/a.png", pnginfo=xmp)
    picture.save("photos/b.png", exif=b"Exif\0\0junk, not a TIFF header")
    picture.save("photos/c.webp", exif=b"junk, not a TIFF header", lossless=True)
    assert np.array_equal(load("photos"), [UPRIGHT] * 3) and eval_inception.own_size("photos") == (16, 16)


def test_a_picture_is_turned_although_another_tag_is_text(load):
    orientation, resolution = struct.pack("<HHII", 0x0112, 3, 1, 6), struct.pack("<HHI4s", 0x011A, 2, 3, b"72")
    exif = b"Exif\0\0II*\0" + struct.pack("<IH", 8, 2) + orientation + resolution + bytes(4)
    Image.fromarray(UPRIGHT).save("photos/a.jpg", exif=exif)
    stored = np.array(Image.open(io.BytesIO(Path("photos/a.jpg").read_bytes())))
    assert np.array_equal(load("photos"), [np.rot90(stored, -1)])


def test_a_systems_own_folders_are_no_data(load):
    for name in (
        "a.png",
        "@eaDir/a.png/THUMB_M.jpg",
        "sub/#recycle/b.png",
        "$RECYCLE.BIN/c.png",
        "@home/d.png",
    ):
        Path("photos", name).parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(UPRIGHT).save(f"photos/{name}")
    assert len(load("photos")) == len(load(shutil.make_archive("photos", "zip", "photos"))) == 2


@pytest.mark.parametrize("channels, warnings", [(3, 0), (4, 2)])
def test_a_fourth_channel_is_named_each_time(script, channels, warnings, capsys):
    np.save("depth.npy", np.random.default_rng(0).integers(0, 256, (4, 8, 8, channels), np.uint8))
    for _ in range(2):
        script.load_images("depth.npy", "data", (8, 8), None)
    assert capsys.readouterr().err.count("is taken for transparency") == warnings


def test_a_folder_with_a_presets_name_starts_no_download(script, monkeypatch, capsys):
    monkeypatch.setattr(script, "download", lambda *_: pytest.fail("a download began"))
    Path("flowers").mkdir()
    Image.fromarray(UPRIGHT).save("flowers/a.png")
    with pytest.raises(script.UserError, match=r"write \./flowers"):
        script.load_images("flowers", "data", (8, 8), None)
    assert len(script.load_images("./flowers", "data", (8, 8), None)) == 1 and capsys.readouterr().err == ""
    shutil.copytree("flowers", "data/flowers")
    script.load_images("flowers", "data", (8, 8), None)
    assert "write ./flowers" in capsys.readouterr().err
