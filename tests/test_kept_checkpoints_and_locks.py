"""Earlier checkpoints, the lock, and what a continued run says."""

import shutil
import sqlite3
from functools import partial
from pathlib import Path

import pytest
from helpers import CPU, assert_same_state, at_step, checkpoint, refusal, tiny_flags, train

import eval_inception
import glis
import r_separate


def kept(run_dir="run"):
    return {path.parent.name: path.read_bytes() for path in sorted(Path(run_dir).glob("checkpoints/*/checkpoint.pt"))}


def test_ten_checkpoints_are_spread_over_a_run_and_outlive_its_extension(script):
    assert script.Args().keep == 10
    good = train(script, "--keep", 10, steps=17 if script is r_separate else 20)
    before = kept()
    assert {f"{step:07d}" for step in range(2, 21, 2)} <= before.keys() and len(before) <= 11
    script.main("--run-dir run --steps 30 --lr 1".split())
    assert before.items() < kept().items()
    assert_same_state(checkpoint("run/checkpoints/0000020"), good)

    early = "run/checkpoints/0000004"
    script.main(["--run-dir", early, "--sample", "1"])
    script.main(["--init-from", early, "--steps", "1", "--run-dir", "new"])
    assert eval_inception.Run(early, CPU).step == 4 and Path(early, "samples/000000.png").exists()


def test_going_back_to_a_kept_checkpoint_replaces_none():
    train(glis, "--keep", 4)
    before = kept()
    shutil.copy("run/checkpoints/0000002/checkpoint.pt", "run")
    glis.main("--run-dir run --lr 0.001".split())
    assert before.items() < kept().items() and "0000004_again" in kept()


def test_a_kept_checkpoint_is_never_trained_in(script):
    train(script, "--keep", 4)
    before = kept()
    for name in "run/checkpoints/0000002", "run/checkpoints/0000002/checkpoint.pt":
        assert "--init-from" in refusal(script, "--run-dir", name, "--lr", 2e-5)
    assert kept() == before and len(list(Path("run/checkpoints/0000002").iterdir())) == 1
    for steps in 1, 2:  # a folder that is only named like one
        assert train(script, steps=steps, run_dir="checkpoints/1234567")["args"]["steps"] == steps


def test_a_damaged_or_missing_checkpoint_names_the_newest_kept_one(script):
    newest = Path("run/checkpoints", f"{train(script, '--keep', 4)['step']:07d}")
    for harm in lambda path: path.write_bytes(b"PK"), Path.unlink:
        harm(Path("run/checkpoint.pt"))
        assert str(newest) in refusal(script, "--run-dir", "run") and str(newest) in refusal(eval_inception, "run")
    assert not Path("run/checkpoint.pt").exists()


def test_a_run_that_kept_nothing_keeps_its_state_before_it_goes_on(script):
    finished = train(script)
    assert kept() == {}
    script.main("--run-dir run --steps 9 --keep 1".split())
    assert_same_state(checkpoint(f"run/checkpoints/{finished['step']:07d}"), finished)


def test_a_second_training_in_one_folder_is_refused(script, monkeypatch):
    """test_continuing.py shows that kill -9 leaves no lock behind."""
    messages = []
    at_step(script, monkeypatch, 2, lambda: messages.append(refusal(script, *tiny_flags(script, steps=1))))
    assert train(script)["args"]["steps"] == 4 and "another training" in messages[0]


def test_a_training_that_came_and_went_meanwhile_is_not_overwritten(script):
    late = script.parse_args(tiny_flags(script, steps=1))
    finished = train(script)
    with pytest.raises(script.UserError, match="another training"):
        script.train(*late)
    assert_same_state(checkpoint(), finished)


@pytest.mark.parametrize("code", [sqlite3.SQLITE_BUSY, sqlite3.SQLITE_IOERR_LOCK], ids=["ENOLCK", "ENOSYS"])
def test_a_disk_without_locks_trains_with_a_warning(code, monkeypatch, capsys):
    class Unlockable(sqlite3.Connection):
        def executescript(self, _):
            error = sqlite3.OperationalError("database is locked")
            error.sqlite_errorcode = code
            raise error

    monkeypatch.setattr(sqlite3, "connect", partial(sqlite3.connect, factory=Unlockable))
    assert train(glis)["step"] == 4 and "cannot lock" in capsys.readouterr().err
    assert not list(Path("run").glob(".lock.*"))


def test_a_finished_run_says_that_it_ignores_new_settings(script, capsys):
    train(script)
    before = Path("run/checkpoint.pt").read_bytes()
    capsys.readouterr()
    script.main("--run-dir run --dataset digits --lr 0.5 --init-from other".split())
    out, err = capsys.readouterr()
    assert all(f"warning: {flag} is ignored" in err for flag in ["--dataset digits", "--lr 0.5", "--init-from"])
    assert "Nothing to train" in out and "Done" not in out and "digits" not in out
    assert Path("run/checkpoint.pt").read_bytes() == before


def test_a_continued_run_names_each_change(script, capsys):
    train(script)
    capsys.readouterr()
    script.main("--run-dir run --steps 6 --lr 0.02".split())
    changes = [line for line in capsys.readouterr().out.splitlines() if "changes" in line]
    assert changes == ["--steps changes from 4 to 6", "--lr changes from 0.01 to 0.02"]


def test_the_reversers_phase_ignores_the_gans_settings(capsys):
    train(r_separate)
    r_separate.main("--run-dir run --r-steps 5 --lr 0.5".split())
    assert "--lr 0.5 is ignored" in capsys.readouterr().err
    assert (checkpoint()["step"], checkpoint()["args"]["lr"]) == (9, 0.01)


def test_starting_from_a_run_of_no_steps_says_so(capsys):
    train(glis, steps=0)
    capsys.readouterr()
    glis.main("--init-from run --run-dir new".split())
    out = capsys.readouterr().out
    assert "Nothing to train" in out and "--steps" in out and "Done" not in out
