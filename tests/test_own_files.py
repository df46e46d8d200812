"""No script deletes or overwrites a file that it did not write."""

import errno
import os
import shutil
import signal
import tempfile
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, StandIn, import_file, refusal, tiny_flags, train
from PIL import Image

import eval_inception
import glis
import r_separate


def put(*names):
    """The user's own pictures, of the run's very size: their contents by path."""
    for i, name in enumerate(names):
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(np.load("tiny.npy")[i]).save(name, "PNG")
    return {Path(name): Path(name).read_bytes() for name in names}


def in_place(files):
    return all(path.read_bytes() == content for path, content in files.items())


def set_aside(run_dir="run"):
    return {path.read_bytes() for path in Path(run_dir).rglob("set_aside/*")}


def sample(script, count):
    script.main(["--run-dir", "run", "--device", "cpu", "--sample", str(count)])
    return sorted(os.listdir("run/samples"))


@pytest.mark.parametrize("dataset", ["run/samples", "tiny.npy"])
def test_a_folder_of_numbered_pictures_is_left_alone(script, dataset):
    mine = put(*(f"run/samples/{i:06d}.png" for i in range(20)))
    train(script, "--dataset", dataset)
    assert "samples" in refusal(script, "--run-dir", "run", "--sample", 64)
    assert in_place(mine) and len(os.listdir("run/samples")) == 20


def test_a_runs_own_samples_are_kept_while_they_are_its_dataset():
    train(glis)
    sample(glis, 8)
    train(glis, "--dataset", "run/samples", steps=5)
    assert "inside the dataset" in refusal(glis, "--run-dir", "run", "--sample", 2)
    assert len(os.listdir("run/samples")) == 8


@pytest.mark.parametrize("name", ["figures", "progress"])
def test_no_output_goes_into_the_dataset(script, name):
    mine = put(*(f"run/{name}/{i:07d}.png" for i in range(5)))
    assert "inside the dataset" in refusal(script, *tiny_flags(script), "--dataset", f"run/{name}")
    assert in_place(mine) and os.listdir("run") == [name]


@pytest.mark.figures
def test_whatever_is_in_the_way_is_set_aside_and_named(capsys):
    names = "real.png progress/0000004.png figures/samples.png figures/interpolation.gif projector_config.pbtxt"
    mine = put(*(f"run/{name}" for name in names.split()))
    train(glis)
    assert sample(glis, 3) == ["000000.png", "000001.png", "000002.png"]
    assert set_aside() == set(mine.values())
    out = capsys.readouterr().out
    assert all(f"{path} is now" in out for path in mine)

    train(glis, steps=5)  # its own files are replaced without a word
    assert sample(glis, 1) == ["000000.png"]
    assert set_aside() == set(mine.values()) and "is now" not in capsys.readouterr().out


def test_an_earlier_releases_samples_make_way(script):
    shutil.copytree(ROOT / "tests" / "fixtures" / f"format2_{script.VARIANT}", "run")
    unsigned = put("run/samples/000000.png", "run/samples/000001.png")
    Path("run/projector_config.pbtxt").write_text('embeddings {\n  tensor_name: "noise_stage_0:00004"\n}\n')
    assert sample(script, 1) == sample(script, 1) == ["000000.png"]
    assert set_aside() == set(unsigned.values())


def test_sampling_works_after_an_interrupted_one(monkeypatch):
    train(glis)
    sample(glis, 2)
    with monkeypatch.context() as patch, pytest.raises(SystemExit, match="130"):
        patch.setattr(glis, "log_noise", lambda *_: signal.default_int_handler(signal.SIGINT, None))
        sample(glis, 2)
    assert sample(glis, 1) == ["000000.png"] and not set_aside()


def test_only_a_killed_runs_partial_files_are_swept():
    mine = put("run/checkpoint.pt.mine.partial")
    train(glis)
    assert in_place(mine)


def test_inverting_loses_nothing(monkeypatch):
    monkeypatch.setattr(r_separate, "refine", lambda G, z, *_: z)
    train(r_separate)
    mine = put("run/inverted/a/reconstructions_000016.png", "run/inverted/a/vectors.npy", "run/inverted/a/names.json")
    assert "move --invert" in refusal(r_separate, "--run-dir", "run", "--invert", "run/inverted/a") and in_place(mine)
    put("a/1.png")
    r_separate.main("--run-dir run --invert a".split())
    assert set_aside() == set(mine.values()) and np.load("run/inverted/a/vectors.npy").shape == (1, 8)


def test_scoring_replaces_only_scores(monkeypatch):
    monkeypatch.setattr(eval_inception, "load_network", lambda _: (StandIn([]), "inception-stand-in"))
    train(glis)
    Path("scores.json").write_text('{"mine": 1}')
    inputs = {Path(name): Path(name).read_bytes() for name in ("tiny.npy", "run/checkpoint.pt", "scores.json")}
    for path in inputs:
        assert "other than scores" in refusal(eval_inception, "run", "--out", path)
    assert "other than scores" in refusal(eval_inception, "tiny.npy") and in_place(inputs)

    mine = put("run/figures/errors.png")
    for _ in range(2):
        eval_inception.main("run --n-samples 10".split())
    assert set_aside() == set(mine.values())


def test_the_toy_replaces_only_its_own_figure():
    toy, mine = import_file(ROOT / "minimal" / "toy_2d.py"), put("holiday.gif")
    with pytest.raises(SystemExit, match="holiday.gif is some other file"):
        toy.main(toy.Args(steps=0, out=Path("holiday.png")))
    Image.new("RGB", toy.FIGURE_SIZE).save("earlier.gif")
    assert in_place(mine) and toy.is_our_figure(Path("earlier.gif"))


@pytest.mark.skipif(os.name == "nt", reason="needs POSIX signals")
@pytest.mark.parametrize("name", ["SIGTERM", "SIGHUP"])
@pytest.mark.parametrize("command", ["train", "invert", "score"])
def test_a_signal_while_a_tar_is_read_leaves_no_copy(name, command, monkeypatch):
    train(r_separate)
    put("photos/a.png")
    shutil.make_archive("photos", "tar", "photos")
    script, flags = {
        "train": (glis, "--dataset photos.tar"),
        "invert": (r_separate, "--run-dir run --invert photos.tar"),
        "score": (eval_inception, "photos.tar"),
    }[command]

    def list_images(_):
        assert len(list(Path().rglob("a.png"))) == 2 and signal.getsignal(number) != signal.SIG_DFL
        signal.raise_signal(number)

    number = getattr(signal, name)
    monkeypatch.setattr(tempfile, "tempdir", os.getcwd())
    monkeypatch.setattr(script, "list_images", list_images)
    previous = signal.signal(number, signal.SIG_DFL)
    with pytest.raises(SystemExit) as exit_:
        script.main(flags.split())
    signal.signal(number, previous)
    assert exit_.value.code == 130 and list(Path().rglob("a.png")) == [Path("photos/a.png")]


def test_a_renamed_sample_is_kept(script):
    train(script)
    script.main("--run-dir run --sample 4".split())
    liked = Path("run/samples/000003.png").rename("run/samples/100003.png").read_bytes()
    script.main("--run-dir run --sample 2".split())
    assert [path.read_bytes() for path in Path("run/set_aside").iterdir()] == [liked]
    assert sorted(os.listdir("run/samples")) == ["000000.png", "000001.png"]


def test_inverting_another_source_deletes_no_reconstruction(monkeypatch):
    train(r_separate)
    monkeypatch.setattr(r_separate.refine, "__defaults__", (1,))
    for pixels, folder in zip(np.load("tiny.npy"), ["shoot.01", "shoot.02", "other/shoot.02"], strict=False):
        Path(folder).mkdir(parents=True)
        Image.fromarray(pixels).save(f"{folder}/a.png")
        r_separate.main(["--run-dir", "run", "--invert", folder])
    assert Path("run/inverted/shoot.01/vectors.npy").exists()
    assert len({path.read_bytes() for path in Path("run").rglob("*reconstructions_*.png")}) == 3


def test_a_file_is_set_aside_from_another_disk(script, monkeypatch):
    def rename(*_):
        raise OSError(errno.EXDEV, "Invalid cross-device link")

    train(script)
    script.main("--run-dir run --sample 1".split())
    Path("run/samples/000000.png").write_text("mine")
    monkeypatch.setattr(os, "rename", rename)
    script.main("--run-dir run --sample 1".split())
    assert [path.read_text() for path in Path("run/set_aside").iterdir()] == ["mine"]


def test_samples_stay_ours_without_the_projectors_file(script):
    train(script)
    script.main("--run-dir run --sample 2".split())
    Path("run/projector_config.pbtxt").unlink()
    script.main("--run-dir run --sample 1".split())
    assert os.listdir("run/samples") == ["000000.png"] and not Path("run/set_aside").exists()
