"""Nothing is lost: stopped, killed, extended and failing runs."""

import errno
import io
import os
import shutil
import signal
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import torch
from helpers import (
    alone,
    assert_same_state,
    at_step,
    checkpoint,
    curves,
    files,
    refusal,
    running,
    stopped,
    tiny_flags,
    train,
    wait_for,
)

import glis
import r_separate

posix = pytest.mark.skipif(os.name == "nt", reason="needs POSIX signals")


def kept(run_dir="run"):
    paths = sorted(Path(run_dir).glob("checkpoints/*/checkpoint.pt"))
    return {path.parent.name: path.read_bytes() for path in paths}


@pytest.mark.parametrize("step", [2, 4, 5])
def test_a_signal_saves_and_the_run_resumes_exactly(script, step, monkeypatch):
    steps = 4 if script is r_separate else 7  # R-separate stops in, between and in its phases
    unbroken = train(script, steps=steps, run_dir="unbroken")
    at_step(script, monkeypatch, step, lambda: signal.raise_signal(signal.SIGTERM))
    assert stopped(script, steps=steps)["step"] == step
    script.main("--run-dir run --device cpu".split())
    assert_same_state(checkpoint(), unbroken)
    assert curves("run") == curves("unbroken")


@pytest.mark.figures
def test_a_signal_in_the_last_step_still_ends_with_the_figures(script, monkeypatch):
    last = 7 if script is r_separate else 4
    at_step(script, monkeypatch, last, lambda: signal.raise_signal(signal.SIGTERM))
    assert train(script)["step"] == last and Path("run/figures/samples.png").exists()


@posix
def test_ctrl_c_ends_a_lone_copy_with_one_line_and_a_status_that_ends_a_shells_loop():
    with alone(
        glis, *tiny_flags(glis, steps=10**6), "--sample-every", 2, "--log-every", 999
    ) as process:
        wait_for(Path("run/progress/0000002.png").exists, process)
        process.send_signal(signal.SIGINT)
        _, err = process.communicate(timeout=60)
    assert process.returncode == -signal.SIGINT and checkpoint()["step"] > 0
    assert err.count("\n") == 1 and err.endswith("resume with --run-dir run\n")


@posix
@pytest.mark.parametrize("name", ["SIGINT", "SIGHUP", "SIGUSR1", "SIGQUIT", "SIGXCPU"])
@pytest.mark.parametrize("before, last", [(signal.SIG_DFL, 2), (signal.SIG_IGN, 4)])
def test_a_request_to_stop_saves_unless_nohup_ignores_it(name, before, last, monkeypatch):
    number = getattr(signal, name)

    def send():
        assert signal.getsignal(number) != signal.SIG_DFL  # that would end the tests
        signal.raise_signal(number)

    at_step(glis, monkeypatch, 2, send)
    previous = signal.signal(number, before)
    try:
        assert (stopped if last == 2 else train)(glis)["step"] == last
        assert signal.getsignal(number) == before
    finally:
        signal.signal(number, previous)


@pytest.mark.parametrize("flags", [[], ["--precision", "bf16", "--spread"]])
def test_raising_steps_extends_a_run_as_if_unbroken(script, flags, monkeypatch):
    train(script, *flags, "--sample-every", 1)  # pictures do not disturb training
    Path("elsewhere").mkdir()
    with monkeypatch.context() as patch:
        patch.chdir("elsewhere")
        script.main("--run-dir ../run --steps 6 --device cpu".split())
    assert_same_state(checkpoint(), train(script, *flags, steps=6, run_dir="unbroken"))
    assert curves("run") == curves("unbroken") and os.listdir("elsewhere") == []


def test_a_finished_command_can_be_repeated_but_not_changed(script):
    train(script, run_dir="first")
    train(script, "--init-from", "first")
    before = Path("run/checkpoint.pt").read_bytes()
    shutil.rmtree("first")
    train(script, "--init-from", "first")
    assert "at step 4 already" in refusal(script, "--run-dir", "run", "--steps", 2)
    assert "cannot change ['lr']" in refusal(script, "--run-dir", "run", "--lr", 0.5)
    assert Path("run/checkpoint.pt").read_bytes() == before


class Killed(BaseException):
    pass


@pytest.mark.parametrize("victim", range(1, 9))
def test_a_run_killed_at_any_write_ends_as_an_unbroken_one(victim, monkeypatch):
    """It writes the cache, the script, and the checkpoints of steps 0, 2, 2, 4 and 4."""
    flags, replace, writes = ["--keep", 2, "--save-every", 2], os.replace, []

    def die(source, target):
        writes.append(target)
        if len(writes) == victim:
            os.truncate(source, 100)
            raise Killed
        replace(source, target)

    Path("run").mkdir()
    Path("run/slurm-1.out").touch()
    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", die)
        patch.setattr(Path, "unlink", lambda *_, **__: None)  # kill -9 tidies nothing
        try:
            train(glis, *flags)
        except Killed:
            assert list(Path().rglob("*.partial"))
    assert len(writes) == min(victim, 7)
    assert_same_state(train(glis, *flags), train(glis, *flags, run_dir="unbroken"))
    assert_same_state(checkpoint("run/checkpoints/0000004"), checkpoint())
    assert "0000002" in kept() and curves("run") == curves("unbroken")


@posix
def test_a_full_disk_gets_the_systems_message_and_leaves_the_previous_checkpoint(monkeypatch):
    import resource

    limits = resource.getrlimit(resource.RLIMIT_FSIZE)  # past it, a write fails as on a full disk
    at_step(
        glis, monkeypatch, 2, lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (30_000, limits[1]))
    )
    try:
        message = refusal(glis, *tiny_flags(glis), "--save-every", 1)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert os.strerror(errno.EFBIG) in message
    assert checkpoint()["step"] == 1 and not list(Path().rglob("*.partial"))


def test_a_save_waits_for_a_reader_as_on_windows(monkeypatch):
    replace, refusals = os.replace, [PermissionError()] * 5

    def busy(source, target):
        if refusals:
            raise refusals.pop()
        replace(source, target)

    at_step(glis, monkeypatch, 2, lambda: monkeypatch.setattr(os, "replace", busy))
    monkeypatch.setattr(time, "sleep", lambda _: None)
    assert train(glis)["step"] == 4 and not refusals


def test_a_run_that_blows_up_never_replaces_its_checkpoint():
    good = train(glis, steps=2)
    flags = "--run-dir run --steps 9 --lr 1e30 --save-every 1"
    assert "NaN or inf" in refusal(glis, *flags.split())
    assert_same_state(checkpoint(), good)


def test_an_output_that_has_gone_away_ends_nothing():
    with running(glis.__file__, *tiny_flags(glis)) as process:
        process.stdout.close()
        assert process.wait(120) == 0 and process.stderr.read() == ""
    assert checkpoint()["step"] == 4 and Path("run/figures/stages.png").exists()


def test_a_name_that_the_output_cannot_encode_is_escaped(monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(written := io.BytesIO(), "cp1252"))
    assert train(glis, run_dir="顔")["step"] == 4 and rb"\u9854 is at step 0" in written.getvalue()


def test_training_outside_the_main_thread():
    with ThreadPoolExecutor() as pool:
        assert pool.submit(train, glis).result()["step"] == 4


def test_kept_checkpoints_are_spread_over_a_run_and_never_lost():
    train(glis, "--keep", 4, steps=8)
    before = kept()
    assert list(before) == ["0000002", "0000004", "0000006", "0000008"]
    shutil.copy("run/checkpoints/0000006/checkpoint.pt", "run")
    glis.main("--run-dir run --lr 0.001".split())
    assert kept().keys() == before.keys() and kept()["0000008"] != before["0000008"]
    assert list(files("run/set_aside").values()) == [before["0000008"]]
    assert "--init-from" in refusal(glis, "--run-dir", "run/checkpoints/0000002", "--lr", 2e-5)
    for steps in 1, 2:  # a folder that is only named like one
        assert train(glis, steps=steps, run_dir="checkpoints/1234567")["step"] == steps


def test_changed_settings_are_named(script, capsys):
    train(script)
    script.main("--run-dir run --steps 6 --lr 0.02".split())
    assert "From step 4 on, these change: ['steps', 'lr']" in capsys.readouterr().out


def test_a_run_with_a_damaged_or_missing_checkpoint_is_left_alone():
    train(glis, "--keep", 2)
    for harm in lambda path: path.write_bytes(b"PK"), Path.unlink:
        harm(Path("run/checkpoint.pt"))
        before = files("run")
        assert "run" in refusal(glis, *tiny_flags(glis)) and files("run") == before


def test_a_second_training_in_one_folder_is_refused(monkeypatch):
    said = []
    at_step(glis, monkeypatch, 2, lambda: said.append(refusal(glis, *tiny_flags(glis, steps=1))))
    assert train(glis)["step"] == 4 and ".lock" in said[0]


def test_a_training_that_came_and_went_while_the_images_loaded_is_not_overwritten(monkeypatch):
    finished, load = train(glis, run_dir="other"), glis.load_images
    monkeypatch.setattr(glis, "load_images", lambda *a: os.rename("other", "run") or load(*a))
    assert "already" in refusal(glis, *tiny_flags(glis, steps=1))
    assert_same_state(checkpoint(), finished)


def test_a_new_run_replaces_nothing_of_the_users():
    Path("run/figures").mkdir(parents=True)
    Path("run/figures/samples.png").write_text("mine")
    assert "--run-dir" in refusal(glis, *tiny_flags(glis)) and len(files("run")) == 1


def test_a_checkpoint_has_the_documented_keys(script):
    keys = "format variant script step args code probe generator generator_ema generator_optimizer"
    keys += " discriminator discriminator_optimizer"
    keys += "" if script is glis else " reverser reverser_ema reverser_optimizer"
    assert train(script).keys() == set(keys.split())
    assert all(torch.is_tensor(weight) for weight in checkpoint()["generator"].values())
