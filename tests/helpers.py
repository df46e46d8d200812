import importlib.util
import shutil
import signal
import subprocess
import sys
import time
import uuid
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from PIL import Image
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn

import eval_inception
import glis
import r_iterative
import r_separate

SCRIPTS = [glis, r_separate, r_iterative]
ROOT = Path(__file__).parent.parent
SHARED = ROOT.parent / "shared" / "data"  # optional public test files, kept outside the project
CPU = torch.device("cpu")
FIXTURES = ROOT / "tests" / "fixtures"
Z = torch.linspace(-2, 2, 16).view(2, 8)  # the noise behind the fixtures' images


def tiny_flags(script, steps=4, run_dir="run"):
    """A run of a few milliseconds a step. R-separate takes three more steps for its reverser."""
    flags = "--dataset tiny.npy --z-dim 8 --width 4 --batch-size 4 --lr 0.01 --log-every 1"
    flags += f" --device cpu --precision fp32 --steps {steps} --keep 0 --run-dir {run_dir}"
    flags += " --image-size 32 --aid-after 1" if is_aided(script) else " --image-size 16"
    return flags.split() + (["--r-steps", "3"] if script.VARIANT == "r_separate" else [])


def is_aided(script):
    return hasattr(script, "Backbone")


def train(script, *flags, steps=4, run_dir="run"):
    script.main([*tiny_flags(script, steps, run_dir), *map(str, flags)])
    return checkpoint(run_dir)


def stopped(script, *flags, **options):
    """The checkpoint of a run that a signal ends early."""
    with pytest.raises(KeyboardInterrupt):
        train(script, *flags, **options)
    return checkpoint(options.get("run_dir", "run"))


def to_pixels(images):
    return (images * 255).round().byte().movedim(-3, -1).numpy()


def tiles(picture, rows, columns, side=16):
    """Undo a sheet's layout: (rows, columns, side, side, 3). Labels on the left are dropped."""
    cells = np.array(picture)[:, -66 * columns :].reshape(rows, 66, columns, 66, 3)
    return cells[:, 1 : 65 : 64 // side, :, 1 : 65 : 64 // side].swapaxes(1, 2).astype(int)


def files(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def save_images(folder, images):
    Path(folder).mkdir(parents=True, exist_ok=True)
    for i, pixels in enumerate(images):
        Image.fromarray(pixels).save(f"{folder}/{i:06d}.png")


def checkpoint(run_dir="run"):
    return torch.load(Path(run_dir, "checkpoint.pt"), weights_only=True)


def assert_same_state(a, b, tolerance=0.0):
    assert a.keys() == b.keys() and a["step"] == b["step"]
    for name in a.keys() - {"format", "variant", "script", "step", "args", "code", "probe"}:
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
    """TensorBoard reads files in the order of their names, so writer 100 would precede 99."""
    for path in Path(run_dir).glob("events.*"):
        path.rename(path.with_suffix(f".{int(path.suffix[1:]):06d}"))
    return EventAccumulator(str(run_dir), size_guidance={"scalars": 0}).Reload()


@contextmanager
def running(*command, **options):
    options |= dict(stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
    # A shell's background job ignores SIGINT. Its children would inherit that, but not a handler.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    process = subprocess.Popen([sys.executable, *map(str, command)], **options)
    signal.signal(signal.SIGINT, previous)
    with process:
        try:
            yield process
        finally:
            process.terminate()


def alone(script, *flags):
    """Run a lone copy of a script, to which its siblings are hidden, as on a user's machine."""
    copy = shutil.copy(script.__file__, ".")
    hidden = ["glis", "r_separate", "r_iterative", "eval_inception", "extras", "benchmarks"]
    code = f"import runpy, sys; sys.modules.update(dict.fromkeys({hidden})); del sys.argv[0]; "
    return running("-c", code + "runpy.run_path(sys.argv[0], run_name='__main__')", copy, *flags)


def wait_for(condition, process):
    deadline = time.monotonic() + 120
    while not condition():
        assert process.poll() is None, process.communicate()
        assert time.monotonic() < deadline
        time.sleep(0.02)


def curves(run_dir):
    log = events(run_dir)
    tags = log.Tags()["scalars"]
    return {tag: [(event.step, event.value) for event in log.Scalars(tag)] for tag in tags}


def at_step(script, monkeypatch, step, action):
    """Call `action` as the given step begins."""

    class Batch(script.Batch):
        def __init__(self, data, args, device, number):
            super().__init__(data, args, device, number)
            if number == step:
                action()

    monkeypatch.setattr(script, "Batch", Batch)


def spy(monkeypatch, owner, name):
    """The arguments of each call of a function, which goes on working."""
    calls, function = [], getattr(owner, name)
    monkeypatch.setattr(
        owner, name, lambda *args, **options: calls.append(args) or function(*args, **options)
    )
    return calls


def import_file(path):
    """Under a name of its own, so that it does not replace the script that it is a copy of."""
    spec = importlib.util.spec_from_file_location(f"file_{uuid.uuid4().hex}", path)
    sys.modules[spec.name] = module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def edited(script, *changes, path=None):
    """A copy of a script, as a user would change it: each (old, new) pair replaces one place."""
    source = Path(script.__file__).read_text("utf-8")
    for old, new in changes:
        assert source.count(old) == 1, old
        source = source.replace(old, new)
    path = Path(path or f"edited_{uuid.uuid4().hex}.py")
    path.parent.mkdir(exist_ok=True)
    path.write_text(source, "utf-8")
    copy = import_file(path.resolve())
    copy.write_figures = lambda *_: None
    return copy


def randomise(net):
    """New modules, gains and thresholds are neutral, which would hide mistakes."""
    for parameter in net.parameters():
        parameter.data += 0.1 * torch.randn_like(parameter)
    return net


class StandIn(eval_inception.Inception):
    """Six features in place of Inception's. `seen` collects the images that it is given."""

    def __init__(self, seen):
        nn.Module.__init__(self)
        torch.default_generator.manual_seed(0)
        self.project, self.classifier, self.seen = nn.Linear(48, 6), nn.Linear(6, 5), seen

    def forward(self, pixels):
        self.seen.extend(pixels)
        return self.project(nn.functional.adaptive_avg_pool2d(pixels / 25.5, 4).flatten(1))


def fixed_batch(noise, images, *coins):
    """A batch of known contents. A coin that is True falls below any chance, and False above."""
    numbers = iter(0.0 if coin else 1.0 for coin in coins)
    rng = SimpleNamespace(random=lambda: next(numbers))
    return SimpleNamespace(noise=lambda: noise, images=lambda: images, rng=rng, augment=lambda x: x)


class Recorder:
    """An optimiser that keeps each step's gradients and, unless given a rate, changes nothing."""

    def __init__(self, net, lr=0.0):
        self.net, self.lr, self.gradients = net, lr, []
        self.param_groups = [{"params": list(net.parameters())}]

    def zero_grad(self):
        self.net.zero_grad()

    def step(self):
        self.gradients.append(
            [None if p.grad is None else p.grad.clone() for p in self.net.parameters()]
        )
        for p in self.net.parameters():
            if self.lr and p.grad is not None:
                p.data -= self.lr * p.grad
