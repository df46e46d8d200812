"""The scripts in minimal/ are the top-level methods and nothing else."""

import random
import re
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import ROOT, events, import_file, randomise, running, spy, train
from PIL import Image

import eval_inception
import glis
import r_separate


@pytest.fixture
def minimal(script):
    return import_file(ROOT / "minimal" / f"{script.VARIANT}.py")


def record_draws(script, monkeypatch):
    """All that the top-level script draws, in order, with torch's own state for the dropout."""
    tape = []

    class Draw(script.Draw):
        def noise(self):
            tape.append(("noise", (super().noise(), torch.get_rng_state())))
            return tape[-1][1][0]

        def images(self):
            tape.append(("images", super().images()))
            return tape[-1][1]

        def coin(self, probability):
            tape.append(("coin", self.rng.random()))
            return tape[-1][1] < probability

    monkeypatch.setattr(script, "Draw", Draw)
    return tape


def replay_draws(tape, minimal, monkeypatch):
    def take(kind):
        found, value = tape.pop(0)
        assert found == kind
        return value

    def noise(count, z_dim, device):
        if not tape:  # the samples, after training
            return torch.zeros(2, z_dim)
        z, state = take("noise")
        torch.set_rng_state(state)
        return z

    class Images:
        def to(self, device):
            return self

        def __len__(self):
            return 40

        def __getitem__(self, picks):
            return take("images") * 255

    monkeypatch.setattr(torch, "randn", noise)
    monkeypatch.setattr(random, "random", lambda: take("coin"))
    monkeypatch.setattr(minimal, "load_images", lambda *_: Images())


def test_the_loop_finds_the_weights_of_its_twin(script, minimal, monkeypatch):
    starts, build = [], script.build_networks

    def random_networks(args):
        nets = {name: randomise(net) for name, net in build(args).items()}
        starts.extend([p.detach().clone() for p in net.parameters()] for net in nets.values())
        return nets

    monkeypatch.setattr(script, "build_networks", random_networks)
    tape = record_draws(script, monkeypatch)
    twin = train(script, steps=6)

    trained, rmsprop = [], torch.optim.RMSprop

    def from_the_same_start(parameters, **options):  # the optimisers are made in the order G, D, R
        trained.append(list(parameters))
        for parameter, start in zip(trained[-1], starts[len(trained) - 1], strict=True):
            parameter.data = start.reshape(parameter.shape).clone()
        return rmsprop(trained[-1], **options)

    monkeypatch.setattr(torch.optim, "RMSprop", from_the_same_start)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    replay_draws(tape, minimal, monkeypatch)
    own = {"r_steps": 3, "r_lr": 0.01} if script is r_separate else {}
    minimal.train(minimal.Args(steps=6, image_size=16, z_dim=8, width=4, batch_size=4, lr=0.01, **own))
    assert not tape

    def flat(tensors):
        return torch.cat([tensor.detach().flatten() for tensor in tensors])

    for name, parameters, start in zip(["generator", "discriminator", "reverser"], trained, starts, strict=False):
        assert (flat(parameters) - flat(start)).abs().mean() > 2e-4
        torch.testing.assert_close(flat(parameters), flat(twin[name].values()), rtol=0, atol=1e-5)
    saved = torch.load(next(Path("runs").glob("*/weights.pt")))
    averages = {"generator_ema": saved} if script is glis else {"generator_ema": saved["G"], "reverser_ema": saved["R"]}
    for name, weights in averages.items():
        torch.testing.assert_close(flat(weights.values()), flat(twin[name].values()), rtol=0, atol=1e-5)


def test_the_defaults_and_the_first_weights_are_those_of_the_twins_demo(script, minimal):
    ours, twin = minimal.Args(), script.Args(**script.PRESETS["digits"])
    assert {name: getattr(twin, name) for name in vars(ours)} == vars(ours) | {"image_size": (32,)}
    channels = [3, 16, 32, 64]
    pairs = [(minimal.decoder(channels, 4, 32), script.Decoder((32, 32), 32, 16))]
    pairs.append((minimal.encoder(channels, 4, 1), script.Discriminator((32, 32), 16)))
    for a, b in pairs:
        assert [p.max().item() for p in a.parameters()] == pytest.approx([p.max().item() for p in b.parameters()], 0.02)


def test_the_digits_are_those_that_the_scorer_compares_with():
    images = import_file(ROOT / "minimal" / "glis.py").load_images("digits", 32)
    for i in 0, 7, 4999:
        assert np.array_equal(images[i].permute(1, 2, 0), glis.prepare(glis.draw_digit(i), (32, 32), None))


def test_a_folder_gives_curves_a_picture_and_samples_to_score(minimal):
    Path("photos/sub").mkdir(parents=True)
    for name in "a.JPG", "sub/b.png", ".hidden.png":
        Image.linear_gradient("L").rotate(90).resize((30, 20)).save(f"photos/{name}")
    images = minimal.load_images("photos", 8)
    assert images.shape == (4, 3, 8, 8) and torch.equal(images[0], images[1].flip(2)) and not torch.equal(*images[:2])
    args = minimal.Args(dataset="photos", image_size=8, z_dim=2, width=2, batch_size=2, steps=100)
    args.r_steps = args.n_iterations = 1
    minimal.train(args)
    (run_dir,) = Path("runs").iterdir()
    assert "losses/d" in events(run_dir).Tags()["scalars"] and Image.open(run_dir / "stages.png").width == 162
    assert eval_inception.load_images(str(run_dir / "samples.npy"), "data", (8, 8), None).shape == (1000, 8, 8, 3)


def test_the_manual_loads_the_saved_weights(monkeypatch):
    minimal = import_file(ROOT / "minimal" / "glis.py")
    monkeypatch.setitem(sys.modules, "my_glis", minimal)
    monkeypatch.setattr(minimal, "load_images", lambda _, size: torch.zeros(2, 3, size, size))
    minimal.train(minimal.Args(steps=1))
    next(Path("runs").iterdir()).rename("runs/NAME")
    section = (ROOT / "docs" / "changing-a-script.md").read_text("utf-8").split("## The minimal scripts")[1]
    exec(re.findall(r"```python\n(.*?)```", section, re.S)[0], scope := {})
    assert scope["images"].shape == (8, 3, 32, 32) and scope["lis"][0].shift.weight.any()


@pytest.mark.parametrize("folder", ["nowhere", "."])
def test_a_missing_or_empty_folder_is_named(minimal, folder):
    with pytest.raises(SystemExit, match=f"--dataset {folder} is not a folder with"):
        minimal.train(minimal.Args(dataset=folder))
    assert not Path("runs").exists()


def test_a_script_is_short(minimal):
    lines = Path(minimal.__file__).read_text("utf-8").splitlines()
    assert len(lines) <= 220 and max(map(len, lines)) <= 100


def test_the_toy_runs_alone_and_ends_with_its_two_lines():
    with running(shutil.copy(ROOT / "minimal" / "toy_2d.py", "."), "--steps", 1500, "--seed", 2) as process:
        out, err = process.communicate(timeout=200)
    plain, lis = (re.search(r"errors (\d+\.\d) %, (\d) of 6 clusters", line) for line in out.splitlines()[-2:])
    assert float(lis[1]) < float(plain[1]) and lis[2] == plain[2] == "6" and err == ""
    assert Image.open("runs/toy_2d.gif").n_frames > 1 and Image.open("runs/toy_2d.png").size == (1128, 840)


def test_the_toy_counts_fairly(monkeypatch):
    toy = import_file(ROOT / "minimal" / "toy_2d.py")
    points = torch.cat([toy.CENTRES[:4].repeat(24, 1), toy.CENTRES[4:5], torch.zeros(3, 2)])
    assert toy.verdict(points) == "errors 3.0 %, 4 of 6 clusters found"
    optimisers = spy(monkeypatch, toy.torch.optim, "Adam")
    toy.main(toy.Args(steps=0))
    plain, with_lis = (sum(p.numel() for p in parameters) for (parameters,) in optimisers[::2])
    assert (plain, with_lis) == (2018, 1944)
