"""A run can be shared: it holds neither the user's name nor, but for real.png, their pictures."""

import os
import shutil
from pathlib import Path
from unittest.mock import Mock

import pytest
import torch
from helpers import StandIn, checkpoint, events, files, tiny_flags, train

import eval_inception
import glis
from extras import draw


def move_in(name, monkeypatch):
    for variable in "HOME", "USERPROFILE":
        monkeypatch.setenv(variable, os.path.abspath(name))
    monkeypatch.setenv("LOGNAME", Path(name).resolve().name)
    monkeypatch.chdir(name)


@pytest.mark.parametrize("place, stored", [("alice", "~"), ("link", "~"), ("disk/alice", "{user}")])
def test_no_file_names_the_user_or_the_computer(place, stored, monkeypatch):
    monkeypatch.setattr(eval_inception, "load_network", lambda _: (StandIn([]), "inception-"))
    monkeypatch.setattr("socket.gethostname", lambda: "alices-laptop")
    os.mkdir("alice")
    os.symlink("alice", "link")
    os.makedirs("disk/alice")
    shutil.move("tiny.npy", place)
    move_in("link" if place == "link" else "alice", monkeypatch)
    monkeypatch.chdir(f"../{place}")
    first, second = os.path.abspath("first"), os.path.abspath("second")
    train(glis, "--data-dir", os.path.abspath("cache"), run_dir=first)
    glis.main(["--init-from", first, "--run-dir", second, "--seed", "2", "--keep", "1"])
    glis.main(["--run-dir", second, "--steps", "5"])
    glis.main(["--run-dir", second, "--sample", "1"])
    draw.main(["noise", second])
    eval_inception.main([first, second, os.path.abspath("tiny.npy"), "--n-samples", "10"])
    assert checkpoint(second)["args"]["dataset"].endswith(f"{stored}/tiny.npy")
    assert [path for path, content in files(".").items() if b"alice" in content] == []
    assert list(Path().rglob("*alice*")) == []


def test_a_released_run_loses_the_login_name_and_is_still_finished(monkeypatch):
    monkeypatch.setenv("LOGNAME", "alice")
    os.renames("tiny.npy", "scratch/alice/tiny.npy")
    saved = train(glis, "--dataset", "scratch/alice/tiny.npy")
    saved["args"]["dataset"] = os.path.abspath("scratch/alice/tiny.npy")
    torch.save(saved, "run/checkpoint.pt")
    glis.main("--run-dir run".split())
    glis.main("--run-dir run --steps 5".split())
    assert checkpoint()["args"]["dataset"].endswith("/scratch/{user}/tiny.npy")


def test_a_user_without_a_name_trains(monkeypatch):
    monkeypatch.setattr(glis, "getpass", Mock(**{"getuser.side_effect": KeyError}))
    assert train(glis)["step"] == 4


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
    assert "'dataset'" not in capsys.readouterr().out


def test_the_curves_hold_no_real_picture(script):
    train(script)
    assert events().Tags()["images"] == ["pictures/progress"]
