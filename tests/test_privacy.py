"""A run can be shared: it holds neither the user's name nor, but for real.png, their pictures."""

import os
import shutil
from pathlib import Path

import pytest
from helpers import StandIn, checkpoint, events, files, tiny_flags, train

import eval_inception
import glis


def move_in(name, monkeypatch):
    for variable in "HOME", "USERPROFILE":
        monkeypatch.setenv(variable, os.path.abspath(name))
    monkeypatch.chdir(name)


@pytest.mark.parametrize("home", ["alice", "link"])
def test_no_file_names_the_home_folder_or_the_computer(script, home, monkeypatch):
    monkeypatch.setattr(eval_inception, "load_network", lambda _: (StandIn([]), "inception-"))
    monkeypatch.setattr("socket.gethostname", lambda: "alices-laptop")
    os.mkdir("alice")
    os.symlink("alice", "link")
    shutil.move("tiny.npy", "alice")
    move_in(home, monkeypatch)
    first, second = os.path.abspath("first"), os.path.abspath("second")
    train(script, run_dir=first)
    script.main(["--init-from", first, "--run-dir", second, "--seed", "2", "--keep", "1"])
    script.main(["--run-dir", second, "--sample", "1"])
    eval_inception.main([first, second, os.path.abspath("tiny.npy"), "--n-samples", "10"])
    assert checkpoint(second)["args"]["dataset"] == "~/tiny.npy"
    assert [path for path, content in files(".").items() if b"alice" in content] == []
    assert list(Path().rglob("*alice*")) == []


def test_a_run_moves_to_another_users_home(monkeypatch, capsys):
    top = Path.cwd()
    os.renames("tiny.npy", "alice/tiny.npy")
    move_in("alice", monkeypatch)
    glis.main([*tiny_flags(glis), "--run-dir=~/run", "--data-dir=~/cache"])
    shutil.rmtree("cache")
    os.rename(top / "alice", top / "bob")
    move_in(top / "bob", monkeypatch)
    glis.main("--run-dir ~/run --steps 5".split())
    assert checkpoint()["step"] == 5 and sorted(os.listdir()) == ["data", "run", "tiny.npy"]
    assert "--dataset changes" not in capsys.readouterr().out


def test_the_curves_hold_no_real_picture(script):
    train(script)
    assert events().Tags()["images"] == ["pictures/progress"]
