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
    flags = ["--r-dropout", "0"] if hasattr(script.Args, "r_dropout") else []
    command = script.__file__, *tiny_flags(script), *flags
    with running(*launcher, *meeting.split(), *command) as process:
        out, err = process.communicate(timeout=200)
    assert process.returncode == 0, err
    assert out.count("Training on") == len(list(Path("run").glob("events*"))) == 1
    assert_same_state(checkpoint(), train(script, *flags, run_dir="alone"), tolerance=1e-4)
    two, one = curves("run"), curves("alone")
    assert two.keys() == one.keys()  # but the losses are those of the first process's images
    torch.testing.assert_close(two["charts/d_gain"], one["charts/d_gain"], rtol=1e-4, atol=1e-4)


def test_processes_get_their_own_random_numbers_and_share_a_further_optimisers_gradient():
    copy = edited(
        glis,
        (
            "    speed_up([G",
            "    opt_s = torch.optim.SGD(G.lis.parameters(), 0.1)\n    speed_up([G",
        ),
        ("RMSprop(G.parameters()", "RMSprop(G.decoder.parameters()"),
        ('        "generator": G,\n', '        "generator": G,\n        "s_optimizer": opt_s,\n'),
        (
            "            update_ema(G_ema",
            "            opt_s.step()\n            opt_s.zero_grad()\n"
            "            torch.save([torch.rand(1), G.lis.state_dict()], f'{RANK}.pt')\n"
            "            update_ema(G_ema",
        ),
    )
    meeting = f"--nproc-per-node 2 --master-addr 127.0.0.1 --master-port {free_port()}"
    flags = *tiny_flags(glis, steps=8), "--n-lis", 1  # some steps skip the module
    launcher = FORKING if sys.platform == "linux" else TORCHRUN
    with running(*launcher, *meeting.split(), copy.__file__, *flags) as process:
        err = process.communicate(timeout=200)[1]
    assert process.returncode == 0, err
    (first, ours), (second, theirs) = torch.load("0.pt"), torch.load("1.pt")
    assert first != second and ours["0.shift.weight"].any()
    torch.testing.assert_close(ours, theirs, rtol=0, atol=0)


def test_two_machines_resume_a_run_and_a_signal_to_one_stops_both():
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
    assert "resume with --run-dir run" in err and os.listdir("second") == ["data"]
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
