"""What users' folders really hold."""

import io
import os
import shutil
import struct
import tarfile
import threading
import time
from errno import EACCES, EIO
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest
from helpers import CPU, SHARED, at_step, refusal, tiny_flags, train
from PIL import Image, ImageCms, ImageDraw, PngImagePlugin

import eval_inception
import glis


def load(path="photos", size=(8, 8), crop=None):
    return glis.load_images(str(path), size, crop)


def put(name, image, **options):
    path = Path("photos", name)
    path.parent.mkdir(parents=True, exist_ok=True)
    if isinstance(image, bytes):
        path.write_bytes(image)
    else:
        image.save(path, **options)
    return path


def flat(value, mode="L"):
    return Image.new(mode, (16, 16), value)


def colours(data):
    return data.mean((1, 2))


def test_every_suffix_is_read_once_in_order_and_litter_is_ignored(capsys):
    names = ["a.JPG", "b.Png", "c.jpeg", "d/é [1]/e.webp", "f f.bmp", "g.gif", "h.tif"]
    for i, name in enumerate(names):
        put(name, flat(30 * i))
    put("i.png", flat(210), format="JPEG")
    for name in ["notes.txt", "Thumbs.db", ".DS_Store", "._a.jpg"]:
        put(name, b"litter")
    for name in "__MACOSX/a.jpg", ".cache/a.png", "d/@eaDir/a.png/b.jpg", "$RECYCLE.BIN/a.png":
        put(name, flat(255))
    Path("photos/empty").mkdir()
    shutil.make_archive("zipped", "zip", "photos")
    folder = Path("photos").rename("my phötos [2024]")
    before = sorted(folder.rglob("*"))
    folder.chmod(0o555)
    for source in folder, "zipped.zip":
        assert colours(load(source))[:, 0] == pytest.approx(range(0, 240, 30), abs=2)
    assert capsys.readouterr().err == "" and sorted(folder.rglob("*")) == before


def test_every_mode_becomes_rgb_on_white():
    put("0.png", flat(90))
    put("1.png", flat((200, 20, 40), "RGB").quantize())
    put("2.jpg", flat((255, 0, 0, 0), "CMYK"))
    put("3.png", flat(1, "1"))
    put("4.png", flat((255, 0, 0, 128), "RGBA"))
    put("5.png", flat((0, 0), "LA"))
    put("6.gif", flat(0, "P"), transparency=0)
    put("7.png", Image.fromarray(np.full((16, 16), 100 * 257, np.uint16)))
    put("8.gif", flat(10), save_all=True, append_images=[flat(250)])
    put("9.tif", flat(20), save_all=True, append_images=[flat(250)])
    white = [255] * 3
    expected = [
        [90] * 3,
        [200, 20, 40],
        [0, 255, 255],
        white,
        [255, 127, 127],
        white,
        white,
        [100] * 3,
    ]
    np.testing.assert_allclose(colours(load()), [*expected, [10] * 3, [20] * 3], atol=2)


def test_a_phone_photo_is_upright():
    upright, exif = flat(0), Image.Exif()
    upright.paste(255, (0, 0, 16, 8))
    exif[0x0112] = 6
    put("a.jpg", upright.transpose(Image.Transpose.ROTATE_90), exif=exif)
    image = load()[0]
    assert image[:3].min() > 230 and image[5:].max() < 25


@pytest.mark.parametrize(
    "size, crop, box",
    [
        ((8, 8), None, (30, 0, 70, 40)),
        ((8, 8), 20, (40, 10, 60, 30)),
        ((8, 8), 500, (30, 0, 70, 40)),
    ]
    + [((8, 16), None, (10, 0, 90, 40)), ((16, 8), 20, (45, 10, 55, 30))],
)
def test_the_largest_centre_crop_is_resized_with_antialiasing(size, crop, box):
    image = Image.fromarray(np.random.default_rng(0).integers(0, 256, (40, 100, 3), np.uint8))
    put("a.png", image)
    assert np.array_equal(load(size=size, crop=crop)[0], image.crop(box).resize(size[::-1]))


def test_unreadable_files_are_skipped_and_named(capsys, monkeypatch):
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 4500)
    noise = Image.fromarray(np.random.default_rng(0).integers(0, 256, (64, 64, 3), np.uint8))
    put("cut.jpg", put("good.jpg", noise).read_bytes()[:1500])
    put("empty.png", b"")
    put("huge.png", Image.new("L", (100, 100)))
    put("phone.HEIC", b"\0\0\0\x18ftypheic")
    put("float.tif", Image.fromarray(np.full((8, 8), 0.5, np.float32)))
    assert len(load()) == 1
    report = capsys.readouterr().err
    assert len(load()) == 1 and capsys.readouterr().err == report  # also from the cache
    assert all(word in report for word in ["cut.jpg", "empty.png", "huge.png", "HEIC", "float"])


@pytest.mark.skipif(os.name == "nt", reason="links need privileges")
def test_links_are_followed_but_not_in_circles(capsys):
    put("a.png", flat(0))
    shutil.copytree("photos", "elsewhere")
    for name, target in [("more", "../elsewhere"), ("loop", "."), ("broken.png", "nowhere.png")]:
        Path("photos", name).symlink_to(target)
    assert len(load()) == 2 and "broken.png" in capsys.readouterr().err


def test_the_cache_is_reused_until_the_source_or_the_settings_change():
    put("a.png", flat(0))
    first = load()
    written = os.stat(first.filename).st_mtime_ns
    assert isinstance(first, np.memmap) and os.stat(load().filename).st_mtime_ns == written
    assert load(crop=8).filename != first.filename
    put("b.png", flat(50))
    assert len(load()) == 2
    os.utime(put("b.png", flat(60)), (1e9, 1e9))
    assert load()[1].max() == 60


@pytest.mark.parametrize("shape", [(5, 8, 8), (5, 8, 8, 1), (5, 8, 8, 3)])
def test_arrays_keep_their_pixels(shape):
    array = np.random.default_rng(0).integers(0, 256, shape, np.uint8)
    np.save("a.npy", np.asfortranarray(array))
    np.savez_compressed("a.npz", labels=np.arange(5, dtype=np.uint8), images=array)
    for name in "a.npy", "a.npz":
        assert (load(name) == array.reshape(5, 8, 8, -1)).all()


@pytest.mark.parametrize(
    "array, word",
    [
        (np.zeros((9, 3, 8, 8), np.float32), "permute(0, 2, 3, 1)"),
        (np.zeros((9, 3, 8, 8), np.uint8), "(9, 3, 8, 8)"),
        (np.zeros((32, 32, 3), np.uint8), "(32, 32, 3)"),
        (np.arange(192, dtype=np.uint8).reshape(3, 8, 8), "3 images are fewer than --batch-size"),
    ],
)
def test_unusable_arrays_are_refused(array, word):
    np.save("bad.npy", array)
    assert word in refusal(glis, *tiny_flags(glis), "--dataset", "bad.npy")
    assert not Path("run").exists()


def test_runs_are_never_read_as_images():
    train(glis, run_dir="photos/runs/a")
    put("a.png", flat(0))
    shutil.make_archive("photos", "zip", "photos")
    assert len(load("photos")) == len(load("photos.zip")) == 1


@pytest.mark.parametrize("flip", [True, False])
def test_batches_are_mirrored_on_request(flip):
    data = np.zeros((64, 2, 2, 3), np.uint8)
    data[:, :, 0] = 255
    batch = glis.Batch(data, glis.Args(batch_size=64, flip=flip), CPU, 1).images()
    assert batch[:, 0, 0, 1].mean() == (pytest.approx(0.5, abs=0.2) if flip else 0)
    assert batch.max() == 1 and data[:, :, 0].min() == 255


def test_digits_differ_and_repeat():
    a, b, again = (np.array(glis.render_digit(i)) for i in (3, 13, 3))
    assert np.array_equal(a, again) and not np.array_equal(a, b) and 10 < a.mean() < 100


@pytest.mark.skipif(not SHARED.exists(), reason="the public test files are not here")
def test_awkward_public_files():
    expected = np.load(SHARED / "awkward_images_32px.npz")
    for name, image in zip(
        sorted(expected), load(SHARED / "awkward_images", (32, 32)), strict=True
    ):
        assert np.abs(image.astype(int) - expected[name]).mean() < 8, name


@pytest.mark.parametrize(
    "failure", [OSError(code, os.strerror(code)) for code in (EACCES, EIO)] + [MemoryError()]
)
def test_a_failure_of_the_machine_is_no_property_of_the_picture(failure, monkeypatch):
    def read_bytes(path, read=Path.read_bytes):
        if path.name == "2.png":
            raise failure
        return read(path)

    for i in range(4):
        put(f"{i}.png", flat(60 * i))
    with monkeypatch.context() as trouble, pytest.raises(glis.UserError, match="2.png"):
        trouble.setattr(Path, "read_bytes", read_bytes)
        load()
    assert len(load()) == 4


def test_unusable_sources_are_refused():
    put("shard.tar", b"no images")
    put("../broken/a.png", b"")
    Path("cut.zip").write_bytes(b"PK\3\4 and no more")
    cases = {"photos": "no image", "broken": "a.png", "celebA": "celeba", "cut.zip": "not a zip"}
    for source, words in (cases | {"": "--dataset FOLDER"}).items():
        assert words in refusal(glis, *tiny_flags(glis), "--dataset", source)
    assert not Path("run").exists()


@pytest.mark.parametrize("name, mode", [("a.tar", "w"), ("A.TGZ", "w:gz"), ("a.tar.xz", "w:xz")])
def test_a_tar_gives_its_pictures_in_order_and_leaves_none_behind(name, mode):
    with tarfile.open(name, mode) as archive:
        for member, grey in ("./b.png", 20), ("./a.png", 10), ("a..b.png", 5):
            archive.add(put("x.png", flat(grey)), member)
        link = tarfile.TarInfo("c.png")
        link.type, link.linkname = tarfile.SYMTYPE, "a.png"
        archive.addfile(link)
    assert colours(load(name))[:, 0].tolist() == [5, 10, 20, 10]
    assert list(Path().rglob("*.png")) == [Path("photos/x.png")]


def cut_short(save):
    save(content := io.BytesIO(), np.load("tiny.npy"))
    return content.getvalue()[:500]


@pytest.mark.parametrize(
    "name, content",
    [
        ("cut.zip", lambda: b"PK\3\4 and no more"),
        ("pixels.csv", lambda: b"label,pixel0\n1,255\n"),
        ("train-images-idx3-ubyte", lambda: bytes([0, 0, 8, 3]) + bytes(range(200))),
        ("empty.npy", lambda: b""),
        ("empty.npz", lambda: b""),
        ("cut.npy", lambda: cut_short(np.save)),
        ("cut.npz", lambda: cut_short(np.savez)),
        ("objects.npy", None),
    ],
)
def test_an_unreadable_file_gets_one_line_with_its_name_and_the_accepted_forms(name, content):
    Path(name).write_bytes(content()) if content else np.save(name, np.array([{}, []], object))
    for message in (
        refusal(glis, "--dataset", name),
        refusal(eval_inception, name),
        refusal(eval_inception, "tiny.npy", "--real", name),
    ):
        assert name in message and "\n" not in message
    assert "a zip, a tar, or a .npy or .npz" in refusal(glis, "--dataset", name)


def test_what_a_kill_left_unpacked_is_cleared_and_not_read(monkeypatch):
    put("old.png", flat(0))
    shutil.make_archive("a", "zip", "photos")
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(glis, "write_cache", Mock(side_effect=KeyboardInterrupt))
        patch.setattr(shutil, "rmtree", Mock())  # kill -9 tidies nothing
        load("a.zip")
    assert len(list(Path("data").rglob("*.png"))) == 1
    os.rename("photos/old.png", "photos/new.png")
    shutil.make_archive("a", "zip", "photos")
    assert len(load("a.zip")) == 1 and not list(Path("data").rglob("*.png"))


def test_a_tar_cannot_write_outside_its_folder():
    with tarfile.open("a.tar", "w") as archive:
        archive.add(put("x.png", flat(0)), "../escaped.png")
    assert "outside" in refusal(glis, *tiny_flags(glis), "--dataset", "a.tar")
    assert not list(Path().rglob("escaped.png"))


def grey_profile():
    """The smallest ICC profile of a grey screen, with a gamma of 1."""
    header = struct.pack(">I4xI4s4s4s12x4s", 160, 0x02100000, b"mntr", b"GRAY", b"XYZ ", b"acsp")
    tags = struct.pack(">I4sII", 1, b"kTRC", 144, 14) + b"curv" + struct.pack(">4xIH2x", 1, 256)
    return header.ljust(128, b"\0") + tags


def test_a_colour_profile_keeps_the_transparency():
    put("a.png", flat(55), icc_profile=grey_profile())
    put("b.png", flat((55, 255), "LA"), icc_profile=grey_profile())
    put("c.png", flat((0, 128), "LA"), icc_profile=grey_profile())
    put("d.png", flat(55), icc_profile=grey_profile(), transparency=0)
    put("e.png", flat(55), icc_profile=grey_profile(), transparency=55)
    put("f.png", Image.fromarray(np.full((9, 9), 55 * 257, np.uint16)), icc_profile=grey_profile())
    np.testing.assert_allclose(colours(load())[:, 0], [128, 128, 127, 128, 255, 128], atol=2)


def test_the_cache_never_lies_among_the_pictures():
    assert "inside the dataset" in refusal(glis, *tiny_flags(glis), "--dataset", ".")
    assert os.listdir() == ["tiny.npy"]


def test_a_colour_profile_is_applied():
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    swapped = profile.replace(b"rXYZ", b"????").replace(b"bXYZ", b"rXYZ").replace(b"????", b"bXYZ")
    for name, content in ("a.png", profile), ("b.png", swapped), ("c.png", b"damaged"):
        put(name, flat((200, 100, 0), "RGB"), icc_profile=content)
    put("d.png", flat((200, 100, 0), "RGB").quantize(), icc_profile=swapped)
    expected = [[200, 100, 0], [0, 100, 200]] * 2
    np.testing.assert_allclose(colours(load()), expected, atol=2)


def test_threads_decode_together_and_keep_the_order(monkeypatch):
    prepare, threads = glis.prepare, set()

    def slow(image, *sizes):
        threads.add(threading.get_ident())
        time.sleep(0.003 * (image.getpixel((0, 0)) < 16))  # the first thread ends last
        return prepare(image, *sizes)

    for i in range(64):
        put(f"{i:02d}.png", flat(i))
    monkeypatch.setattr(os, "cpu_count", lambda: 4)
    monkeypatch.setattr(glis, "prepare", slow)
    assert colours(load())[:, 0].tolist() == list(range(64)) and len(threads) > 1


def test_damaged_or_large_metadata_costs_no_picture(monkeypatch):
    monkeypatch.setattr(PngImagePlugin, "MAX_TEXT_CHUNK", 2**20)  # as in a new process
    pixels, xmp = np.load("tiny.npy")[0], PngImagePlugin.PngInfo()
    xmp.add_itxt("XML:com.adobe.xmp", "x" * 1_200_000, zip=True)
    put("a.png", Image.fromarray(pixels), pnginfo=xmp)
    put("b.png", Image.fromarray(pixels), exif=b"Exif\0\0junk, not a TIFF header")
    put("c.webp", Image.fromarray(pixels), exif=b"junk, not a TIFF header", lossless=True)
    assert np.array_equal(load(size=(16, 16)), [pixels] * 3)


def test_a_picture_is_turned_although_another_tag_is_text():
    turn, text = struct.pack("<HHII", 0x0112, 3, 1, 6), struct.pack("<HHI4s", 0x011A, 2, 3, b"72")
    exif = b"Exif\0\0II*\0" + struct.pack("<IH", 8, 2) + turn + text + bytes(4)
    path = put("a.jpg", Image.fromarray(np.load("tiny.npy")[0]), exif=exif)
    stored = np.array(Image.open(io.BytesIO(path.read_bytes())))
    assert np.array_equal(load(size=(16, 16)), [np.rot90(stored, -1)])


def test_the_names_are_those_of_the_pictures_that_were_read():
    for name, content in ("cat/a.png", flat(1)), ("cat/b.png", b""), ("dog/c.png", flat(2)):
        put(name, content)
    assert glis.read_listing(load().filename)["names"] == ["cat/a.png", "dog/c.png"]


def white_icon(_):
    icon = Image.new("RGBA", (32, 32))
    ImageDraw.Draw(icon).ellipse((4, 4, 28, 28), "white")
    return icon


def twelve_bits(rng):
    return Image.fromarray(rng.integers(0, 2**12, (16, 16), np.uint16))


def line_drawing(rng):
    paper = Image.new("RGB", (512, 512), "white")
    ImageDraw.Draw(paper).line(rng.integers(0, 512, 8).tolist(), "black")
    return paper


@pytest.mark.parametrize("make", [white_icon, twelve_bits, line_drawing])
def test_blank_pictures_are_refused_but_faint_ones_are_not(make):
    for i in range(8):
        put(f"{i}.png", make(np.random.default_rng(i)))
    if make is line_drawing:
        assert train(glis, "--dataset", "photos")["step"] == 4
    else:
        assert "blank" in refusal(glis, *tiny_flags(glis), "--dataset", "photos")
        assert not Path("run").exists()


def test_the_sheet_of_real_pictures_is_there_before_the_first_step(monkeypatch):
    sheets = []
    at_step(glis, monkeypatch, 1, lambda: sheets.append(np.array(Image.open("run/real.png"))))
    train(glis, steps=1)
    assert sheets[0][1:65:4, 1:65:4].tobytes() in [image.tobytes() for image in np.load("tiny.npy")]
