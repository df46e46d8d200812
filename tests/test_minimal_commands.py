"""The scripts in minimal/ are enough on their own: the paper's experiment, saved weights and Ctrl-C."""

import io
import json
import re
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import ROOT, import_file, spy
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
    twin = vars(script.Args(**script.PRESETS["celeba"])) | {"image_size": 80, "dataset": "celeba", "weights": None}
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


@pytest.mark.parametrize("good", ["data/img_align_celeba", "data/celeba"])
def test_celeba_is_found_beside_a_cut_off_zip_and_an_empty_folder(minimal, good):
    put_faces(good)
    Path("data/celeba/img_align_celeba").mkdir(parents=True)
    Path("data/img_align_celeba.zip").write_bytes(b"PK\3\4")
    expected = glis.load_images("celeba", "data", (80, 80), 160)
    assert np.array_equal(minimal.load_images("celeba", 80, 160).permute(0, 2, 3, 1), expected)


def test_a_long_read_shows_progress_and_a_zip_is_listed_once(minimal, monkeypatch, capsys):
    Image.new("RGB", (1, 1)).save("a.png")
    with zipfile.ZipFile("many.zip", "w") as archive:
        for i in range(200):
            archive.write("a.png", f"{i // 2}/{i}.png")
    listings = spy(monkeypatch, zipfile.ZipFile, "namelist")
    assert len(minimal.load_images("many.zip", 1)) == 200 and len(listings) < 5
    assert "read 100 of 200 files" in capsys.readouterr().out


@pytest.mark.parametrize(
    "names", ["./p/ ./p/a.png ./p/b.png ./p/c.png", "a.png ./more/b.png ./more/c.png", "a/x.png a-b/x.png b//x.png"]
)
def test_a_zip_gives_every_picture_in_the_order_of_its_folder(minimal, names):
    with zipfile.ZipFile("x.zip", "w") as archive:
        for grey, name in enumerate(reversed(names.split())):
            Image.new("L", (2, 2), grey).save(content := io.BytesIO(), "png")
            archive.writestr(name, b"" if name.endswith("/") else content.getvalue())
        archive.writestr("__MACOSX/a.png", content.getvalue())
    shutil.unpack_archive("x.zip", "unpacked")
    assert minimal.load_images("x.zip", 1)[:, 0, 0, 0].tolist() == [2, 1, 0]
    assert torch.equal(minimal.load_images("x.zip", 1), minimal.load_images("unpacked", 1))
    minimal.add_pictures(pixels := bytearray(), zipfile.Path("x.zip"), 1)
    assert len(pixels) == 9


def test_a_link_to_itself_is_named_and_left_out(script, minimal, capsys):
    put_faces("photos")
    Path("photos/self.png").symlink_to("self.png")
    assert len(minimal.load_images("photos", 8)) == 3 and "left out 'photos/self.png'" in capsys.readouterr().out
    assert len(script.load_images("photos", "data", (8, 8), None)) == 3 and "self.png" in capsys.readouterr().err


def test_saved_weights_draw_new_pictures_without_a_dataset(script, minimal, command, monkeypatch):
    put_faces("photos")
    own = "--r-steps 2" if script.VARIANT == "r_separate" else ""
    command(f"--dataset photos --steps 2 --seed 2 {TINY} {own}")
    shutil.rmtree("photos")
    (first,) = Path("runs").iterdir()
    assert json.loads((first / "settings.json").read_text())["seed"] == 2
    for flags in "--dataset new --steps 500", "--dataset new", "--steps 500":
        with pytest.raises(SystemExit, match="^error: --weights draws pictures and does not train"):
            command(f"--weights {first}/weights.pt {flags}")
    command(f"--dataset photos --steps 2 {TINY} {own} --weights {first}/weights.pt")  # the training's own command
    command(f"--weights {first}/weights.pt")  # no sizes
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
    with pytest.raises(SystemExit, match="does not train"):
        command(f"{sizes} --dataset new --steps 500")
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


def test_ctrl_c_while_a_picture_is_written_leaves_a_whole_one_and_names_it(minimal, command, monkeypatch, capsys):
    def save(picture, file, *kind, **options):
        if file.name.endswith("stages.png.partial") and Path(file.name).with_suffix("").exists():
            file.write(b"half")
            raise KeyboardInterrupt
        original(picture, file, *kind, **options)

    put_faces("photos")
    original = Image.Image.save
    monkeypatch.setattr(Image.Image, "save", lambda self, *args, **options: save(self, *args, **options))
    with pytest.raises(SystemExit, match="130"):
        command(f"--dataset photos {TINY}")
    (run,) = Path("runs").iterdir()
    assert np.array(Image.open(run / "stages.png")).any() and torch.load(run / "weights.pt")
    assert re.search(f"Stopped. {run} holds .*stages.png.*weights.pt", capsys.readouterr().out)


def test_weights_that_become_nan_end_the_run_and_are_not_saved(script, command):
    put_faces("photos")
    with pytest.raises(SystemExit, match="^error: the weights have become NaN or huge; .* lower --lr"):
        command(f"--dataset photos --lr 1e30 --steps 5 {TINY}")
    weights = torch.load(next(Path("runs").glob("*/weights.pt")))
    for state in [weights] if script is glis else weights.values():
        assert all(tensor.abs().max() < 10 for tensor in state.values())


def test_the_distance_is_logged_also_when_it_costs_nothing(capsys):
    put_faces("photos")
    minimal = import_file(ROOT / "minimal" / "glis.py")
    minimal.train(minimal.Args(dataset="photos", image_size=8, width=2, steps=100, lr=0.02, lambda_r=0))
    assert float(re.search(r"step 100: .* similarity (.*)", capsys.readouterr().out)[1]) > 0.1


def test_a_run_ends_with_each_stages_move_and_realness_and_labels_its_rows(script, minimal, monkeypatch, capsys):
    put_faces("photos")
    args = minimal.Args(dataset="photos", image_size=8, width=2, steps=3, lr=1)
    args.r_steps = 2
    reports, labels = spy(monkeypatch, minimal, "print_stages"), spy(monkeypatch, minimal.ImageDraw.ImageDraw, "text")
    minimal.train(args)
    lines = re.findall(r"stage (\d): noise moved by (.*), (\d+)% real to D", capsys.readouterr().out)
    assert [label[2] for label in labels[-len(lines) :]] == [f"stage {m}" for m, _, _ in lines]
    assert len(lines) == (2 if script.VARIANT == "r_separate" else 4) and lines[0][1] == "0.000"
    average, D, noise, _ = reports[0]
    moved, images = minimal.draw_stages(average, noise[:50], args)[-1]
    assert 0 < float(lines[-1][1]) == pytest.approx((moved - noise[:50]).square().mean().item(), abs=1e-3)
    assert int(lines[-1][2]) == pytest.approx(100 * D(images).sigmoid().mean().item(), abs=0.6)


def test_the_crop_reaches_the_loader(minimal, monkeypatch):
    monkeypatch.setattr(minimal, "load_images", lambda *given: given)
    assert minimal.training_images(minimal.Args(image_size=43, crop=6)) == ("digits", 40, 6)
