"""Nothing is lost: stopped, killed, extended and failing runs."""

import errno
import os
import shlex
import shutil
import signal
from pathlib import Path

import pytest
import torch
from helpers import assert_same_state, at_step, checkpoint, curves, events, refusal, running, tiny_flags, train

import glis
import r_separate


def age_events(run_dir):
    """TensorBoard orders event files by the second in their name, and these tests restart within a second."""
    for path in Path(run_dir).glob("events.*"):
        path.rename(path.with_name(path.name.replace("tfevents.", "tfevents.0")))


@pytest.mark.parametrize("number, step", [(signal.SIGINT, 2), (signal.SIGTERM, 4), (signal.SIGTERM, 5)])
def test_a_signal_saves_and_the_printed_command_continues_exactly(script, number, step, monkeypatch, capsys):
    steps = 4 if script is r_separate else 7  # so that R-separate stops before, between and in its phases
    unbroken, handler = train(script, steps=steps, run_dir="unbroken"), signal.getsignal(number)
    at_step(script, monkeypatch, step, lambda: signal.raise_signal(number))
    script.main([*tiny_flags(script, steps), "--run-dir", "my run"])
    assert checkpoint("my run")["step"] == step and signal.getsignal(number) is handler
    command = shlex.split(capsys.readouterr().out.split("Continue with: ")[1])
    assert command[1:3] == ["-m", script.VARIANT]
    age_events("my run")
    script.main(command[3:])
    assert_same_state(checkpoint("my run"), unbroken)
    assert curves("my run") == curves("unbroken")


def test_raising_steps_extends_a_run_as_if_unbroken(script):
    train(script, "--sample-every", 1)  # pictures do not disturb training
    age_events("run")
    script.main("--run-dir run --steps 6 --device cpu".split())
    assert_same_state(checkpoint(), train(script, steps=6, run_dir="unbroken"))
    assert curves("run") == curves("unbroken")


def test_the_same_command_is_safe_to_requeue(script):
    train(script, run_dir="first")
    finished = train(script, "--init-from", "first")
    shutil.rmtree("first")
    assert_same_state(train(script, "--init-from", "first"), finished)
    assert "--steps 2" in refusal(script, "--run-dir", "run", "--steps", 2)


KILLER = """
import os, sys, importlib
script, victim, calls = importlib.import_module(sys.argv[1]), sys.argv[2], int(sys.argv[3])
replace = os.replace
def die_before_renaming(source, target):
    global calls
    calls -= str(target).endswith(victim)
    if calls == 0:
        os.truncate(source, 100)
        os.kill(os.getpid(), 9)
    replace(source, target)
os.replace = die_before_renaming
script.main(sys.argv[4:])
"""


def kill_while_writing(script, victim, call):
    environment = os.environ | {"PYTHONPATH": str(Path(script.__file__).parent)}
    flags = [*tiny_flags(script), "--save-every", 2]
    with running("-c", KILLER, script.VARIANT, victim, call, *flags, env=environment) as process:
        assert process.wait(120) in (-9, 9), process.communicate()
    assert list(Path().rglob("*.partial"))


def test_a_run_killed_during_a_save_continues_exactly(script):
    kill_while_writing(script, "checkpoint.pt", 3)
    assert checkpoint()["step"] == 2 and events().Scalars("charts/learning_rate")[-1].step == 4
    age_events("run")
    assert_same_state(train(script), train(script, run_dir="unbroken"))
    assert curves("run") == curves("unbroken") and not list(Path().rglob("*.partial"))


def test_a_run_killed_while_the_cache_is_built_starts_afresh():
    kill_while_writing(glis, ".npy", 1)
    assert not list(Path("data").glob("*.npy"))
    assert_same_state(train(glis), train(glis, "--data-dir", "fresh", run_dir="unbroken"))
    assert not list(Path().rglob("*.partial"))


def test_two_writers_of_one_file_both_succeed(script):
    with script.written_whole(Path("file")) as slow:
        slow.write(b"same")
        with script.written_whole(Path("file")) as quick:
            quick.write(b"same")
    assert Path("file").read_bytes() == b"same" and not list(Path().glob("*.partial"))


def test_a_full_disk_leaves_the_previous_checkpoint(script, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    at_step(script, monkeypatch, 2, lambda: monkeypatch.setattr(os, "fsync", full))
    assert "No space left" in refusal(script, *tiny_flags(script), "--save-every", 1)
    assert checkpoint()["step"] == 1 and not list(Path().rglob("*.partial"))


@pytest.mark.parametrize("log_every", [1, 100])
def test_a_loss_that_is_not_finite_never_replaces_a_checkpoint(script, monkeypatch, log_every):
    at_step(script, monkeypatch, 3, lambda: monkeypatch.setattr(script.Draw, "send", poisoned(script.Draw.send)))
    assert "not finite" in refusal(script, *tiny_flags(script), "--save-every", 1, "--log-every", log_every)
    assert checkpoint()["step"] == 2 and all(w.isfinite().all() for w in checkpoint()["generator"].values())


def poisoned(send):
    return lambda self, array: send(self, array) * torch.nan


def test_weights_spoilt_by_the_last_update_are_not_saved(script):
    args = script.Args(image_size=(8, 8), width=2)
    parts = script.build_parts(args, torch.device("cpu"), {})
    parts["discriminator"].head[1].bias.data.fill_(torch.inf)
    with pytest.raises(script.UserError, match="not finite"):
        script.save_checkpoint(Path("run"), parts, args, 1)
    assert not Path("run").exists()
