import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import glis
import r_iterative
import r_separate

SCRIPTS = [glis, r_separate, r_iterative]
ROOT = Path(__file__).parent.parent
SHARED = ROOT.parent / "shared" / "data"  # optional public test files, kept outside the project
CPU = torch.device("cpu")


def tiny_flags(script, steps=4, run_dir="run"):
    """A run of a few milliseconds a step. R-separate takes three more steps for its reverser."""
    flags = "--dataset tiny.npy --image-size 16 --z-dim 8 --width 4 --batch-size 4 --lr 0.01 --log-every 1"
    flags += f" --device cpu --precision fp32 --steps {steps} --run-dir {run_dir}"
    return (flags + (" --r-steps 3 --r-lr 0.01" if script is r_separate else "")).split()


def train(script, *flags, steps=4, run_dir="run"):
    script.main([*tiny_flags(script, steps, run_dir), *map(str, flags)])
    return checkpoint(run_dir)


def checkpoint(run_dir="run"):
    return torch.load(Path(run_dir, "checkpoint.pt"), weights_only=True)


def assert_same_state(a, b, tolerance=0.0):
    assert a.keys() == b.keys() and a["step"] == b["step"]
    for name in a.keys() - {"format", "variant", "step", "args"}:
        x, y = (c[name]["state"] if name.endswith("optimizer") else c[name] for c in (a, b))
        torch.testing.assert_close(x, y, rtol=tolerance, atol=tolerance)


def refusal(script, *flags):
    """The message of a command that must end on a short error."""
    with pytest.raises(SystemExit) as exit_:
        script.main(list(map(str, flags)))
    message = exit_.value.code
    assert message.startswith("error: ") and len(message.splitlines()) <= 2
    return message


def events(run_dir="run"):
    for path in Path(run_dir).glob("events.*"):  # read by name, so within one second writer 100 would precede 99
        path.rename(path.with_suffix(f".{int(path.suffix[1:]):06d}"))
    return EventAccumulator(str(run_dir), size_guidance={"scalars": 0}).Reload()


@contextmanager
def running(*command, **options):
    pipes = dict(stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
    with subprocess.Popen([sys.executable, *map(str, command)], **pipes, **options) as process:
        try:
            yield process
        finally:
            process.terminate()


def wait_for(condition, process):
    deadline = time.monotonic() + 120
    while not condition():
        assert process.poll() is None, process.communicate()
        assert time.monotonic() < deadline
        time.sleep(0.02)


class Recorder:
    """An optimiser that keeps each step's gradients and, unless given a rate, changes nothing."""

    def __init__(self, net, lr=0.0):
        self.net, self.lr, self.gradients = net, lr, []

    def zero_grad(self):
        self.net.zero_grad()

    def step(self):
        self.gradients.append([None if p.grad is None else p.grad.clone() for p in self.net.parameters()])
        for p in self.net.parameters():
            if self.lr and p.grad is not None:
                p.data -= self.lr * p.grad
