"""Each preset's download, checksum and unpacking, on tiny stand-ins served from loopback."""

import gzip
import hashlib
import io
import pickle
import tarfile
import zipfile
from pathlib import Path

import numpy as np
import pytest
from helpers import refusal, save_images, train
from PIL import Image
from torchvision.datasets import CIFAR10, MNIST, FashionMNIST

import eval_inception
import glis


def md5(content):
    return hashlib.md5(content).hexdigest()


def jpeg(image=None):
    (image or Image.new("L", (20, 20), 200)).save(content := io.BytesIO(), "JPEG")
    return content.getvalue()


def zipped(files):
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        for name, data in files.items():
            archive.writestr(zipfile.ZipInfo(name), data)
    return content.getvalue()


def tarred(files):
    with tarfile.open(fileobj=(content := io.BytesIO()), mode="w") as archive:
        for name, data in files.items():
            (info := tarfile.TarInfo(name)).size = len(data)
            archive.addfile(info, io.BytesIO(data))
    return gzip.compress(content.getvalue(), mtime=0)


def cat_files(folder):
    photo = Image.new("L", (200, 100))
    photo.paste(200, (120, 10, 200, 90))  # the face, away from the centre
    landmarks = b"9 " + b"140 30 180 70 160 50 " * 3
    files = {
        "a.jpg": jpeg(photo),
        "a.jpg.cat": landmarks,
        "gone.jpg.cat": landmarks,
    }
    return {f"{folder}/{name}": data for name, data in files.items()}


IDX = np.array([2051, 2, 28, 28], ">u4").tobytes() + bytes([200]) * 2 * 28 * 28
LABELS = np.array([2049, 2], ">u4").tobytes() + bytes(2)
CIFAR = {
    "data_batch_1": pickle.dumps({"data": np.full((2, 3072), 200, np.uint8), "labels": [0, 1]}),
    "batches.meta": pickle.dumps({"label_names": ["a", "b"]}),
}
STAND_INS = {  # each preset holds two images of grey 200
    "img_align_celeba.zip": zipped(
        {"img_align_celeba/1.jpg": jpeg(), "img_align_celeba/2.jpg": jpeg()}
    ),
    "cifar-10-python.tar.gz": tarred(
        {f"cifar-10-batches-py/{name}": data for name, data in CIFAR.items()}
    ),
    "train-images-idx3-ubyte.gz": gzip.compress(IDX),
    "t10k-images-idx3-ubyte.gz": gzip.compress(IDX),
    "train-labels-idx1-ubyte.gz": gzip.compress(LABELS),
    "t10k-labels-idx1-ubyte.gz": gzip.compress(LABELS),
    "102flowers.tgz": tarred({"jpg/1.jpg": jpeg(), "jpg/2.jpg": jpeg()}),
    "CAT_DATASET_01.zip": zipped(cat_files("CAT_00")),
    "CAT_DATASET_02.zip": zipped(cat_files("CAT_03")),
}
PRESETS = ["celeba", "cifar10", "mnist", "fashion-mnist", "flowers", "cats"]


@pytest.fixture(autouse=True)
def stand_ins(server, monkeypatch):
    server.files = STAND_INS
    local = {
        preset: {server.url + Path(url).name: md5(STAND_INS[Path(url).name]) for url in urls}
        for preset, urls in glis.DOWNLOADS.items()
    }
    monkeypatch.setattr(glis, "DOWNLOADS", local)
    for dataset in MNIST, FashionMNIST:
        resources = [(name, md5(STAND_INS[name])) for name, _ in dataset.resources]
        monkeypatch.setattr(dataset, "mirrors", [server.url])
        monkeypatch.setattr(dataset, "resources", resources)
    monkeypatch.setattr(CIFAR10, "url", server.url + CIFAR10.filename)
    monkeypatch.setattr(CIFAR10, "tgz_md5", md5(STAND_INS[CIFAR10.filename]))
    monkeypatch.setattr(CIFAR10, "train_list", [["data_batch_1", md5(CIFAR["data_batch_1"])]])
    monkeypatch.setattr(CIFAR10, "test_list", [])
    monkeypatch.setitem(CIFAR10.meta, "md5", md5(CIFAR["batches.meta"]))


def assert_loads(preset):
    data = glis.load_images(preset, (8, 8))
    assert data.shape == (2, 8, 8, 3) and np.abs(data.astype(int) - 200).max() < 5


@pytest.mark.parametrize(
    "preset, files",
    [
        *[
            ("celeba", {f"{folder}/{i}.jpg": jpeg() for i in (1, 2)})
            for folder in (
                "img_align_celeba",
                "celeba",
                "celeba/img_align_celeba",
                "img_align_celeba/img_align_celeba",
            )
        ],
        ("celeba", {"celeba/img_align_celeba.zip": STAND_INS["img_align_celeba.zip"]}),
        (
            "celeba",
            {
                "celeba/list_attr_celeba.txt": b"",
                "img_align_celeba.zip": STAND_INS["img_align_celeba.zip"],
            },
        ),
        (
            "celeba",
            {
                "celeba/img_align_celeba/.DS_Store": b"",
                "img_align_celeba.zip": STAND_INS["img_align_celeba.zip"],
            },
        ),
        (
            "cifar10",
            {
                "cifar-10-batches-py/readme": b"",
                "cifar-10-python.tar.gz": STAND_INS["cifar-10-python.tar.gz"],
            },
        ),
        ("cifar10", {f"cifar-10-batches-py/{name}": data for name, data in CIFAR.items()}),
        (
            "mnist",
            {f"MNIST/raw/{n[:-3]}": gzip.decompress(STAND_INS[n]) for n, _ in MNIST.resources},
        ),
        *[  # a whole archive beats a half-unpacked folder, and a whole folder beats a cut archive
            (
                preset,
                {f"{folder}/{i}.jpg": jpeg() for i in range(count)} | {name: STAND_INS[name][:end]},
            )
            for preset, folder, name in [
                ("celeba", "img_align_celeba", "img_align_celeba.zip"),
                ("flowers", "flowers-102/jpg", "102flowers.tgz"),
            ]
            for count, end in [(1, None), (2, 100)]
        ],
        (  # a zip from another source has another MD5
            "celeba",
            {
                "img_align_celeba/1.jpg": jpeg(),
                "img_align_celeba.zip": zipped({"a.jpg": jpeg(), "b.jpg": jpeg()}),
            },
        ),
        ("flowers", {f"flowers-102/jpg/{i}.jpg": jpeg() for i in (1, 2)}),
        ("cats", cat_files("cats/CAT_00") | cat_files("cats/CAT_01")),
        ("churches", {f"church_outdoor_train/a/b/c/d/e/f/{i}.webp": jpeg() for i in (1, 2)}),
    ],
)
def test_what_is_there_is_used(server, preset, files):
    for name, data in files.items():
        Path("data", name).parent.mkdir(parents=True, exist_ok=True)
        Path("data", name).write_bytes(data)
    assert_loads(preset)
    assert server.requests == []


@pytest.mark.parametrize("preset", PRESETS)
def test_a_preset_is_downloaded_and_decoded_once(server, preset):
    assert_loads(preset)
    server.requests.clear()
    assert_loads(preset)
    assert not server.requests and len(list(Path("data").glob("*.rgb"))) == 1


@pytest.mark.parametrize("fault", ["html", "cut", "missing"])
@pytest.mark.parametrize("preset", ["flowers", "cifar10", "mnist"])
def test_a_bad_download_fails_and_can_be_repeated(server, fault, preset):
    server.fault = fault
    message = refusal(glis, "--dataset", preset)
    place = "data/MNIST/raw" if preset == "mnist" else "data"
    assert (
        server.url in message and f"copy it to {place} by hand" in message and "\n" not in message
    )
    server.fault = None
    assert_loads(preset)


def test_a_web_page_under_an_archives_name_is_refused():
    Path("data").mkdir()
    Path("data/102flowers.tgz").write_text("<!DOCTYPE html><html>Quota exceeded</html>")
    assert "102flowers.tgz as a zip" in refusal(glis, "--dataset", "flowers")


def test_churches_have_to_be_brought():
    assert "export its images" in refusal(glis, "--dataset", "churches")


def test_a_preset_beside_a_folder_of_its_name_must_be_spelt_out(script):
    save_images("digits", np.load("tiny.npy"))
    for message in refusal(script, "--dataset", "digits"), refusal(eval_inception, "digits"):
        assert "./digits" in message and "preset:digits" in message
    assert script.parse_args(["--dataset", "preset:digits"]).width == 16
    assert train(script, "--dataset", "./digits")["args"]["dataset"].endswith("/digits")
