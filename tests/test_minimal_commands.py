"""The scripts in minimal/ are enough on their own: the paper's experiment, saved weights and Ctrl-C."""

import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import ROOT, import_file
from PIL import Image

import glis

TINY = "--image-size 8 --z-dim 2 --width 2 --batch-size 2"


@pytest.fixture
def minimal(script):
    return import_file(ROOT / "minimal" / f"{script.VARIANT}.py")


@pytest.fixture
def command(minimal, monkeypatch):
    """Runs the script's last lines in the imported module, so that a test can replace its functions."""
    ending = "if True:" + Path(minimal.__file__).read_text("utf-8").split('if __name__ == "__main__":')[1]

    def run(flags):
        monkeypatch.setattr("sys.argv", ["script", *flags.split()])
        exec(ending, vars(minimal))

    return run


def put_faces(folder):
    Path(folder).mkdir(parents=True)
    for i in range(3):
        pixels = np.random.default_rng(i).integers(0, 256, (218, 178, 3), np.uint8)
        Image.fromarray(pixels).save(f"{folder}/{i:06d}.jpg")


def test_celeba_is_the_twins_experiment_and_open_to_flags(script, minimal, command, monkeypatch):
    given = []
    monkeypatch.setattr(minimal, "train", given.append)
    command("--dataset celeba")
    command("--dataset celeba --width 32 --crop 108")
    paper, changed = (vars(args) for args in given)
    twin = vars(script.Args(**script.PRESETS["celeba"])) | {"image_size": 80, "dataset": "data/celeba", "weights": None}
    assert paper == {name: twin[name] for name in paper} and changed == paper | {"width": 32, "crop": 108}

    put_faces("celeba")  # a folder of that name is a folder like any other
    command("--dataset celeba")
    assert given[-1] == minimal.Args(dataset="celeba")


@pytest.mark.parametrize("place", [*glis.ALREADY_THERE["celeba"], "img_align_celeba.zip", "celeba"])
def test_celeba_is_found_and_read_as_the_twin_reads_it(minimal, command, place, monkeypatch):
    if place.endswith(".zip"):
        put_faces("unpacked/img_align_celeba")
        shutil.make_archive(f"data/{place[:-4]}", "zip", "unpacked")
    else:
        put_faces(f"data/{place}")
    read = []
    monkeypatch.setattr(minimal, "train", lambda args: read.append(minimal.load_images(args.dataset, 80, args.crop)))
    command("--dataset celeba")
    assert np.array_equal(read[0].permute(0, 2, 3, 1), glis.load_images("celeba", "data", (80, 80), 160))


def test_without_celeba_one_message_says_what_to_do(command, capsys):
    with pytest.raises(SystemExit, match=r"img_align_celeba\.zip from .* in data/$"):
        command(f"--dataset celeba {TINY}")
    assert capsys.readouterr().out == "" and not Path("runs").exists()


def test_a_long_read_shows_progress(minimal, capsys):
    Image.new("RGB", (1, 1)).save("a.png")
    pixels = bytearray(3 * 4998)
    for _ in range(3):
        minimal.add_pictures(pixels, Path("a.png"), 1)
    assert capsys.readouterr().out == "read 5,000 pictures\n"


def test_saved_weights_draw_new_pictures_without_a_dataset(script, minimal, command, monkeypatch):
    put_faces("photos")
    own = "--r-steps 2" if script.VARIANT == "r_separate" else ""
    command(f"--dataset photos --steps 2 --seed 2 {TINY} {own}")
    shutil.rmtree("photos")
    (first,) = Path("runs").iterdir()
    command(f"--dataset photos --weights {first}/weights.pt {TINY}")
    second = max(Path("runs").iterdir())
    torch.testing.assert_close(torch.load(second / "weights.pt"), torch.load(first / "weights.pt"), rtol=0, atol=0)
    old, new = (np.load(run / "samples.npy") for run in (first, second))
    assert new.shape == (1000, 8, 8, 3) and not np.array_equal(old, new)
    np.testing.assert_allclose(new.mean(0), old.mean(0), atol=10)


def test_released_weights_open_and_other_sizes_are_refused(script, command):
    fixture = ROOT / "tests" / "fixtures" / f"minimal_{script.VARIANT}" / "weights.pt"
    shutil.copy(fixture, "weights.pt")
    sizes = "--weights weights.pt --image-size 16 --z-dim 8 --width 4"
    for wrong in "--image-size 32", "--image-size 20", "--z-dim 4", "--width 8", "--weights tiny.npy":
        with pytest.raises(SystemExit, match=r"^error: .* does not fit; .*--z-dim, --width.*$"):
            command(f"{sizes} {wrong}")
    with pytest.raises(SystemExit, match="No such file"):
        command("--weights none")
    assert not Path("runs").exists()
    command(sizes)
    assert np.load(next(Path("runs").glob("*/samples.npy"))).shape == (1000, 16, 16, 3)


def test_weights_with_an_untrained_reverser_draw_without_it():
    minimal = import_file(ROOT / "minimal" / "r_separate.py")
    put_faces("photos")
    minimal.train(minimal.Args(dataset="photos", image_size=8, steps=1, r_steps=0))
    minimal.train(minimal.Args(image_size=8, weights=str(next(Path("runs").glob("*/weights.pt")))))
    assert Image.open(max(Path("runs").iterdir()) / "stages.png").height == 12


@pytest.mark.parametrize("when, saved", [(1, "nothing"), (2, "runs/minimal_.*/weights.pt and stages.png")])
def test_ctrl_c_names_what_was_saved(minimal, command, when, saved, monkeypatch):
    def log(writer, step, **_):
        if step == when:
            raise KeyboardInterrupt

    put_faces("photos")
    monkeypatch.setattr(minimal, "log", log)
    with pytest.raises(SystemExit, match=f"Saved: {saved}$"):
        command(f"--dataset photos {TINY}")
    assert len(list(Path("runs").glob("*/weights.pt"))) == when - 1


def test_the_crop_reaches_the_loader(minimal, command, monkeypatch):
    calls = []
    monkeypatch.setattr(minimal, "load_images", lambda *given: calls.append(given) or sys.exit())
    for flags in "--crop 6", "":
        with pytest.raises(SystemExit):
            command(f"{TINY} {flags}")
    assert calls == [("digits", 8, 6), ("digits", 8)]  # a user's own loader may take no crop
