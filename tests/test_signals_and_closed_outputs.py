"""Signals, outputs, threads and other programs never cost a run."""

import io
import os
import signal
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from helpers import at_step, checkpoint, running, tiny_flags, train

import glis

posix = pytest.mark.skipif(os.name == "nt", reason="needs POSIX signals and names")


@posix
@pytest.mark.parametrize("name", ["SIGHUP", "SIGUSR1", "SIGUSR2", "SIGQUIT", "SIGXCPU"])
@pytest.mark.parametrize("before, last", [(signal.SIG_DFL, 2), (signal.SIG_IGN, 4)], ids=["usual", "nohup"])
def test_a_request_to_stop_saves_unless_it_was_to_be_ignored(name, before, last, monkeypatch):
    number = getattr(signal, name)

    def send():
        assert signal.getsignal(number) != signal.SIG_DFL  # that would end the tests
        signal.raise_signal(number)

    at_step(glis, monkeypatch, 2, send)
    previous = signal.signal(number, before)
    try:
        assert train(glis)["step"] == last and signal.getsignal(number) == before
    finally:
        signal.signal(number, previous)


def test_an_output_that_has_gone_away_ends_nothing():
    with running(glis.__file__, *tiny_flags(glis)) as process:
        process.stdout.close()
        assert process.wait(120) == 0 and process.stderr.read() == ""
    assert checkpoint()["step"] == 4 and Path("run/figures/stages.png").exists()


def test_a_name_that_the_output_cannot_encode_ends_nothing(script, monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(written := io.BytesIO(), "cp1252"))
    assert train(script, run_dir="顔")["step"] >= 4 and rb"Run folder: \u9854" in written.getvalue()


def test_no_output_at_all_ends_nothing(monkeypatch):
    monkeypatch.setattr(sys, "stdout", None)
    assert train(glis)["step"] == 4


def test_training_outside_the_main_thread(script):
    with ThreadPoolExecutor() as pool:
        assert pool.submit(train, script).result()["step"] >= 4


def test_a_save_waits_for_a_reader_as_on_windows(monkeypatch):
    replace, refusals = os.replace, [PermissionError()] * 5

    def busy(source, target):
        if refusals:
            raise refusals.pop()
        replace(source, target)

    at_step(glis, monkeypatch, 2, lambda: monkeypatch.setattr(os, "replace", busy))
    monkeypatch.setattr(time, "sleep", lambda _: None)
    assert train(glis)["step"] == 4 and not refusals
