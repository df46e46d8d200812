"""What users' folders really hold."""

import io
import os
import re
import shutil
import tarfile
import time
import zipfile
from errno import EACCES, EIO, ENOENT
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import CPU, SHARED, refusal, tiny_flags, train
from PIL import Image

import eval_inception
import glis


@pytest.fixture
def script():
    """One script stands for all: test_copies.py holds this code identical."""
    return glis


def load(script, path="photos", size=(8, 8), crop=None):
    return script.load_images(str(path), "data", size, crop)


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


def test_every_suffix_is_read_once_in_order_and_litter_is_ignored(script, capsys):
    names = ["a.JPG", "b.Png", "c.jpeg", "d/é [1]/e.webp", "f f.bmp", "g.gif", "h.tif"]
    for i, name in enumerate(names):
        put(name, flat(30 * i))
    put("i.png", flat(210), format="JPEG")
    for name in ["notes.txt", "Thumbs.db", ".DS_Store", "._a.jpg"]:
        put(name, b"litter")
    for name in ["__MACOSX/a.jpg", ".ipynb_checkpoints/a.png"]:
        put(name, flat(255))
    Path("photos/empty").mkdir()
    shutil.make_archive("zipped", "zip", "photos")
    folder = Path("photos").rename("my phötos [2024]")
    before = sorted(folder.rglob("*"))
    folder.chmod(0o555)
    for source in folder, "zipped.zip":
        assert colours(load(script, source))[:, 0] == pytest.approx(range(0, 240, 30), abs=2)
    assert capsys.readouterr().err == "" and sorted(folder.rglob("*")) == before
    train(script, "--dataset", folder)
    assert "8 images" in capsys.readouterr().out


def test_every_mode_becomes_rgb_on_white(script):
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
    expected = [[90] * 3, [200, 20, 40], [0, 255, 255], white, [255, 127, 127], white, white, [100] * 3]
    np.testing.assert_allclose(colours(load(script)), [*expected, [10] * 3, [20] * 3], atol=2)


def test_a_phone_photo_is_upright(script):
    upright, exif = flat(0), Image.Exif()
    upright.paste(255, (0, 0, 16, 8))
    exif[0x0112] = 6
    put("a.jpg", upright.transpose(Image.Transpose.ROTATE_90), exif=exif)
    image = load(script)[0]
    assert image[:3].min() > 230 and image[5:].max() < 25


@pytest.mark.parametrize(
    "size, crop, box",
    [((8, 8), None, (30, 0, 70, 40)), ((8, 8), 20, (40, 10, 60, 30)), ((8, 8), 500, (30, 0, 70, 40))]
    + [((8, 16), None, (10, 0, 90, 40)), ((16, 8), 20, (45, 10, 55, 30))],
)
def test_the_largest_centre_crop_is_resized_with_antialiasing(script, size, crop, box):
    image = Image.fromarray(np.random.default_rng(0).integers(0, 256, (40, 100, 3), np.uint8))
    put("a.png", image)
    assert np.array_equal(load(script, size=size, crop=crop)[0], image.crop(box).resize(size[::-1]))


def test_unreadable_files_are_skipped_counted_and_named(script, capsys, monkeypatch):
    monkeypatch.setattr(script, "MAX_PIXELS", 5000)
    noise = Image.fromarray(np.random.default_rng(0).integers(0, 256, (64, 64, 3), np.uint8))
    put("cut.jpg", put("good.jpg", noise).read_bytes()[:1500])
    put("empty.png", b"")
    put("huge.png", Image.new("L", (100, 100)))
    put("phone.HEIC", b"\0\0\0\x18ftypheic")
    put("raw.nef", noise, format="TIFF")  # Pillow would read a raw file's thumbnail
    put("float.tif", Image.fromarray(np.full((8, 8), 0.5, np.float32)))
    assert len(load(script)) == 1
    report = capsys.readouterr().err
    assert all(word in report for word in ["cut.jpg", "empty.png", "huge.png", "HEIC", "raw.nef", "float", "6 of 7"])


@pytest.mark.skipif(os.name == "nt", reason="links need privileges")
def test_links_are_followed_but_not_in_circles(script, capsys):
    put("a.png", flat(0))
    shutil.copytree("photos", "elsewhere")
    for name, target in [("more", "../elsewhere"), ("loop", "."), ("broken.png", "nowhere.png")]:
        Path("photos", name).symlink_to(target)
    assert len(load(script)) == 2 and "broken.png" in capsys.readouterr().err


def test_the_cache_is_reused_until_the_source_or_the_settings_change(script):
    put("a.png", flat(0))
    first = load(script)
    written = os.stat(first.filename).st_mtime_ns
    assert isinstance(first, np.memmap) and os.stat(load(script).filename).st_mtime_ns == written
    assert load(script, crop=8).filename != first.filename
    put("b.png", flat(50))
    assert len(load(script)) == 2
    os.utime(put("b.png", flat(60)), (1e9, 1e9))
    assert load(script)[1].max() == 60


def test_a_damaged_cache_is_named(script):
    cache = Path(load(script, "tiny.npy").filename)
    cache.write_bytes(cache.read_bytes()[:500])
    with pytest.raises(script.UserError, match="delete it"):
        load(script, "tiny.npy")


@pytest.mark.parametrize("shape", [(5, 8, 8), (5, 8, 8, 1), (5, 8, 8, 3)])
def test_arrays_keep_their_pixels(script, shape):
    array = np.random.default_rng(0).integers(0, 256, shape, np.uint8)
    np.save("a.npy", np.asfortranarray(array))
    np.savez_compressed("a.npz", labels=np.arange(5, dtype=np.uint8), images=array)
    for name in "a.npy", "a.npz":
        assert (load(script, name) == array.reshape(5, 8, 8, -1)).all()


@pytest.mark.parametrize(
    "array, word",
    [
        (np.zeros((9, 8, 8, 3), np.float32), "float32"),
        (np.zeros((9, 3, 8, 8), np.uint8), "(9, 3, 8, 8)"),
        (np.zeros((32, 32, 3), np.uint8), "(32, 32, 3)"),
        (np.zeros((3, 8, 8), np.uint8), "3 images, fewer than --batch-size 4"),
        (np.array([{}]), "bad.npy"),
    ],
)
def test_unusable_arrays_are_refused(script, array, word):
    np.save("bad.npy", array)
    assert word in refusal(script, *tiny_flags(script), "--dataset", "bad.npy")
    assert not Path("run").exists()


def test_unusable_sources_are_refused(script):
    put("notes.txt", b"no images")
    Path("cut.zip").write_bytes(b"PK\3\4 and no more")
    for source, words in [("photos", "0 readable"), ("celebA", "celeba"), ("cut.zip", "whole .zip"), ("", "neither")]:
        assert words in refusal(script, *tiny_flags(script), "--dataset", source)
    assert not Path("run").exists()


def test_the_source_is_never_written_to(script):
    put("a.png", flat(0))
    for flag in "--data-dir", "--run-dir":
        assert flag in refusal(script, *tiny_flags(script), "--dataset", "photos", flag, "photos/inside")
    assert os.listdir("photos") == ["a.png"]


def test_a_presets_folder_is_never_written_to(script):
    put("a.png", flat(0))
    Path("photos").rename("flowers")
    flags = "--dataset flowers --data-dir . --batch-size 1".split()
    assert "--run-dir" in refusal(script, *tiny_flags(script, run_dir="flowers/run"), *flags)
    assert os.listdir("flowers") == ["a.png"]


def test_a_zip_is_read_without_unpacking_it(script):
    flat(7).save(content := io.BytesIO(), "PNG")
    with zipfile.ZipFile("a.zip", "w") as archive:
        for name in "good.png", "../escaped.png":
            archive.writestr(name, content.getvalue())
    scratch = Path("data", "scratch")  # load_images would delete its own, and the evidence with it
    scratch.mkdir(parents=True)
    names, open_image = script.open_images("a.zip", [Path("a.zip")], scratch)
    assert [np.max(open_image(name)) for name in names] == [7, 7]
    assert not list(Path().rglob("*.png"))


def test_threads_never_read_a_zip_at_once(script, monkeypatch):
    for i in range(8):
        put(f"{i}.png", flat(30 * i))
    shutil.make_archive("a", "zip", "photos")
    reading, most, read = [], [], zipfile.ZipFile.read

    def slow_read(archive, name):
        reading.append(name)
        time.sleep(0.01)
        most.append(len(reading))
        reading.remove(name)
        return read(archive, name)

    monkeypatch.setattr(zipfile.ZipFile, "read", slow_read)
    monkeypatch.setattr(os, "cpu_count", lambda: 4)
    assert len(load(script, "a.zip")) == 8 and max(most) == 1


@pytest.mark.parametrize(
    "kind, name", [("tar", "a.tar"), ("gztar", "a.tar.gz"), ("gztar", "A.TGZ"), ("xztar", "a.tar.xz")]
)
def test_tar_archives(script, kind, name):
    put("a.png", flat(7))
    os.rename(shutil.make_archive("packed", kind, "photos"), name)
    assert load(script, name).max() == 7


@pytest.mark.parametrize("bits, warns", [(12, True), (14, True), (16, False)])
def test_a_nearly_blank_dataset_is_warned_of_each_time(script, bits, warns, capsys):
    for i in range(20):
        put(f"{i}.png", Image.fromarray(np.random.default_rng(i).integers(0, 2**bits, (8, 8), np.uint16)))
    put("logo.png", flat(255))
    for _ in range(2):
        load(script)
        assert ("nearly blank" in capsys.readouterr().err) == warns


def test_runs_are_never_read_as_images(script):
    train(script, run_dir="runs/a")
    shutil.make_archive("runs", "zip", "runs")
    for source in "runs", "runs/a", "runs.zip":
        assert "a run" in refusal(script, *tiny_flags(script), "--dataset", source, "--batch-size", 1)


def test_a_cache_that_will_not_fit_is_refused(script, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=1000))
    assert "GB free" in refusal(script, *tiny_flags(script))
    assert not Path("run").exists() and os.listdir("data") == []


@pytest.mark.parametrize("flip", [True, False])
def test_batches_are_mirrored_on_request(script, flip):
    data = np.zeros((64, 2, 2, 3), np.uint8)
    data[:, :, 0] = 255
    batch = script.Draw(data, script.Args(batch_size=64, flip=flip), CPU, 1).images()
    assert batch[:, 0, 0, 1].mean() == (pytest.approx(0.5, abs=0.2) if flip else 0)
    assert batch.max() == 1 and data[:, :, 0].min() == 255


def test_digits_differ_and_repeat(script):
    a, b, again = (np.array(script.draw_digit(i)) for i in (3, 13, 3))
    assert np.array_equal(a, again) and not np.array_equal(a, b) and 10 < a.mean() < 100


@pytest.mark.skipif(not SHARED.exists(), reason="the public test files are not here")
def test_awkward_public_files(script):
    expected = np.load(SHARED / "awkward_images_32px.npz")
    for name, image in zip(sorted(expected), load(script, SHARED / "awkward_images", (32, 32)), strict=True):
        assert np.abs(image.astype(int) - expected[name]).mean() < 8, name


@pytest.mark.parametrize(
    "failure", [OSError(code, os.strerror(code)) for code in (EACCES, EIO, ENOENT)] + [MemoryError()]
)
def test_a_failure_of_the_machine_is_no_property_of_the_picture(script, failure, monkeypatch):
    def read_bytes(path, read=Path.read_bytes):
        if path.name == "2.png":
            raise failure
        return read(path)

    for i in range(4):
        put(f"{i}.png", flat(60 * i))
    with monkeypatch.context() as trouble, pytest.raises(script.UserError, match="2.png"):
        trouble.setattr(Path, "read_bytes", read_bytes)
        load(script)
    assert len(load(script)) == 4


def test_a_short_cache_of_an_earlier_release_is_built_again(script):
    cache = Path(load(script, "tiny.npy").filename)
    np.save(cache, np.load(cache)[:10])
    cache.with_suffix(".skipped").unlink()
    assert len(load(script, "tiny.npy")) == 40


def test_a_cache_says_what_was_skipped_each_time(script, capsys):
    put("good.png", Image.linear_gradient("L"))
    put("émpty.png", b"")
    for _ in range(2):
        load(script)
        assert capsys.readouterr().err == "skipped 'émpty.png': empty, a link or not an image\nskipped 1 of 2 files\n"


def test_a_mount_that_reports_no_free_space_holds_a_cache(script, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=0))
    assert len(load(script, "tiny.npy")) == 40


def test_a_folder_of_shards_is_told_what_to_do(script):
    put("a.png", flat(7))
    shutil.make_archive("shards/00000", "tar", "photos")
    for message in refusal(script, "--dataset", "shards"), refusal(eval_inception, "shards"):
        assert "holds .tar files" in message and "unpack" in message


def test_a_tars_links_are_never_made_and_are_named(script, capsys):
    with tarfile.open("a.tar", "w") as archive:
        archive.add(put("a.png", flat(7)), "a.png")
        for name, kind in ("soft.png", tarfile.SYMTYPE), ("hard.png", tarfile.LNKTYPE):
            link = tarfile.TarInfo(name)
            link.type, link.linkname = kind, "a.png"
            archive.addfile(link)
    script.open_images("a.tar", [Path("a.tar")], Path("scratch"))
    assert not any(path.is_symlink() or path.stat().st_nlink > 1 for path in Path("scratch").iterdir())
    assert len(load(script, "a.tar")) == 1
    said = capsys.readouterr().err
    assert "skipped 2 of 3" in said and re.findall(r"'(\w+).png': empty, a link", said) == ["hard", "soft"]
