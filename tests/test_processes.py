"""Two CPU processes on loopback."""

import os
import signal
import socket
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest
import torch
from helpers import (
    assert_same_state,
    checkpoint,
    curves,
    edited,
    refusal,
    running,
    tiny_flags,
    train,
    wait_for,
)

import glis

pytestmark = pytest.mark.skipif(os.name == "nt", reason="sends POSIX signals")


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return str(probe.getsockname()[1])


TORCHRUN = ["-m", "torch.distributed.run"]
# The same launcher, but its processes inherit the slow imports. glis.py starts as a user's would.
FORKING = [
    "-c",
    "import torchvision, torch.distributed.run as run; run.main()",
    "--run-path",
    "--start-method=fork",
]


def test_two_processes_under_torchrun_match_one(script):
    launcher = FORKING if sys.platform == "linux" and script is not glis else TORCHRUN
    meeting = f"--nproc-per-node 2 --master-addr 127.0.0.1 --master-port {free_port()}"
    with running(*launcher, *meeting.split(), script.__file__, *tiny_flags(script)) as process:
        out, err = process.communicate(timeout=200)
    assert process.returncode == 0, err
    assert out.count("It learns from") == len(list(Path("run").glob("events*"))) == 1
    assert_same_state(checkpoint(), train(script, run_dir="alone"), tolerance=1e-4)
    two, one = curves("run"), curves("alone")
    assert two.keys() == one.keys()  # but the losses are those of the first process's images
    torch.testing.assert_close(two["charts/d_gain"], one["charts/d_gain"], rtol=1e-4, atol=1e-4)


def test_two_machines_continue_a_run_and_a_signal_to_one_stops_both():
    """The second has no run folder. The run goes from one process to two and back."""
    train(glis, steps=2)
    Path("second").mkdir()
    meeting = {
        "WORLD_SIZE": "2",
        "LOCAL_RANK": "0",
        "MASTER_ADDR": "127.0.0.1",
        "MASTER_PORT": free_port(),
    }
    command = [
        glis.__file__,
        *"--run-dir run --steps 100000 --save-every 2 --data-dir data --device cpu".split(),
    ]
    with ExitStack() as stack:
        first, second = (
            stack.enter_context(
                running(*command, cwd=folder, env=os.environ | meeting | {"RANK": str(rank)})
            )
            for rank, folder in enumerate([".", "second"])
        )
        wait_for(lambda: checkpoint()["step"] > 2, first)
        second.send_signal(signal.SIGTERM)
        (_, err), (_, other_err) = first.communicate(timeout=60), second.communicate(timeout=60)
    assert first.returncode and second.returncode and "Traceback" not in err + other_err
    assert "continue with --run-dir run" in err and os.listdir("second") == ["data"]
    steps = checkpoint()["step"] + 2
    assert_same_state(
        train(glis, steps=steps), train(glis, steps=steps, run_dir="alone"), tolerance=1e-3
    )


@pytest.mark.parametrize(
    "leftovers", [{"RANK": "1", "LOCAL_RANK": "1"}, {"RANK": "x", "WORLD_SIZE": ""}]
)
def test_leftover_launcher_variables_are_harmless(leftovers, monkeypatch):
    for name, value in leftovers.items():
        monkeypatch.setenv(name, value)
    assert train(edited(glis))["step"] == 4


def test_a_failed_process_does_not_wait_for_the_others(monkeypatch):
    monkeypatch.setattr(glis, "WORLD_SIZE", 3)
    for name in "init_process_group", "broadcast_object_list":
        monkeypatch.setattr(glis.dist, name, lambda *_, **__: None)
    monkeypatch.setattr(
        glis.dist, "destroy_process_group", lambda: pytest.fail("it would hang under NCCL")
    )
    assert "3 processes cannot share" in refusal(glis, *tiny_flags(glis))
