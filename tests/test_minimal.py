"""The scripts in minimal/ are the top-level methods and nothing else."""

import random
import re
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import ROOT, StandIn, events, import_file, randomise, refusal, running, spy, train
from PIL import Image

import eval_inception
import glis
import r_separate


@pytest.fixture
def minimal(script):
    return import_file(ROOT / "minimal" / f"{script.VARIANT}.py")


def tiny(minimal, **settings):
    args = minimal.Args(**dict(image_size=8, z_dim=2, width=2, batch_size=2) | settings)
    args.r_steps = args.n_iterations = 1
    return args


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
        if count == 1000:  # for the pictures
            return torch.zeros(count, z_dim)
        z, state = take("noise")
        torch.set_rng_state(state)
        return z

    monkeypatch.setattr(torch, "randn", noise)
    monkeypatch.setattr(random, "random", lambda: take("coin"))
    monkeypatch.setattr(minimal, "load_images", lambda *_: torch.zeros(1, 3, 16, 16))
    monkeypatch.setattr(minimal, "real_batch", lambda *_: take("images"))


def test_the_loop_finds_the_weights_of_its_twin(script, minimal, monkeypatch):
    starts, build = [], script.build_networks

    def random_networks(args):
        nets = {name: randomise(net) for name, net in build(args).items()}
        starts.extend([p.detach().clone() for p in net.parameters()] for net in nets.values())
        return nets

    monkeypatch.setattr(script, "build_networks", random_networks)
    tape = record_draws(script, monkeypatch)
    twin = train(script, "--augment", "off", steps=6)

    trained, rmsprop = [], torch.optim.RMSprop

    def from_the_same_start(parameters, **options):  # the optimisers are made in the order G, D, R
        trained.append(list(parameters))
        for parameter, start in zip(trained[-1], starts[len(trained) - 1], strict=True):
            parameter.data = start.reshape(parameter.shape).clone()
        return rmsprop(trained[-1], **options)

    monkeypatch.setattr(torch.optim, "RMSprop", from_the_same_start)
    for backend in torch.cuda, torch.mps:
        monkeypatch.setattr(backend, "is_available", lambda: False)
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


def test_the_defaults_and_the_first_weights_are_those_of_the_twins_preset(script, minimal):
    ours, twin = minimal.Args(), script.Args(**script.PRESETS["digits"])
    shared = {name: value for name, value in vars(ours).items() if name not in ("crop", "flip", "weights")}
    assert {name: getattr(twin, name) for name in shared} == shared | {"image_size": (32,)}
    channels = [3, 16, 32, 64]
    pairs = [(minimal.decoder(channels, 4, 32), script.Decoder((32, 32), 32, 16))]
    pairs.append((minimal.encoder(channels, 4, 1), script.Discriminator((32, 32), 16)))
    for a, b in pairs:
        assert [p.max().item() for p in a.parameters()] == pytest.approx([p.max().item() for p in b.parameters()], 0.02)


def test_the_digits_are_those_that_the_scorer_compares_with():
    images = import_file(ROOT / "minimal" / "glis.py").load_images("digits", 32)
    for i in 0, 7, 4999:
        assert np.array_equal(images[i].permute(1, 2, 0), glis.prepare(glis.draw_digit(i), (32, 32), None))


def test_a_folder_gives_curves_a_picture_and_samples_to_score(minimal, monkeypatch):
    Path("photos").mkdir()
    Image.linear_gradient("L").save("photos/a.png")
    minimal.train(tiny(minimal, dataset="photos", steps=2))
    (run_dir,) = Path("runs").iterdir()
    assert "losses/d" in events(run_dir).Tags()["scalars"] and Image.open(run_dir / "stages.png").width == 48 + 162
    assert len(minimal.load_images(".", 8)) == 1  # a run's own picture is no data
    assert "is a run" in refusal(glis, "--dataset", "runs", "--run-dir", "new")

    monkeypatch.setattr(eval_inception, "load_network", lambda _: (StandIn([]), "inception-stand-in"))
    scores = eval_inception.evaluate(eval_inception.Args((str(run_dir),), "tiny.npy"))
    assert (scores["image_size"], scores["rows"][-1]["n_images"]) == ((8, 8), 1000)
    (run_dir / "samples.npy").unlink()
    assert "no samples.npy" in refusal(eval_inception, run_dir, "--real", "tiny.npy")


def test_a_picture_is_read_as_the_twin_reads_it_or_is_named(minimal, capsys):
    for folder in "photos/sub", "photos/.ipynb_checkpoints", "elsewhere":
        Path(folder).mkdir(parents=True)
    ramp = Image.linear_gradient("L").resize((32, 32))
    sprite = Image.new("RGBA", (32, 32))
    sprite.paste((0, 0, 0, 255), (8, 8, 24, 24))
    exif = Image.Exif()
    exif[0x0112] = 6
    for name in "a.JPG", "b.tif", "c.gif", "d.jfif", "e.avif", "sub/f.webp", ".ipynb_checkpoints/a.png", ".g.png":
        ramp.save(f"photos/{name}")
    ramp.save("photos/turned.jpg", exif=exif)
    ramp.convert("CMYK").save("elsewhere/print.jpg")
    sprite.save("photos/sprite.png")
    sprite.quantize().save("photos/sprite_with_palette.png")
    Path("photos/linked").symlink_to("../elsewhere")
    Path("photos/loop").symlink_to(".")
    expected = np.array(glis.load_images("photos", "data", (8, 8), None))

    Path("photos/half.jpg").write_bytes(Path("photos/a.JPG").read_bytes()[:-30])
    Path("photos/phone.heic").write_bytes(b"\0\0\0\x18ftypheic")
    Image.fromarray(np.full((8, 8), 30_000, np.uint16)).save("photos/deep.png")
    ramp.save("photos/raw.nef", "TIFF")  # Pillow would read a raw file's thumbnail
    capsys.readouterr()
    images = minimal.load_images("photos", 8)
    assert len(images) == 10 and np.array_equal(images.permute(0, 2, 3, 1), expected)
    named = re.findall(r"left out 'photos/(.*?)'", capsys.readouterr().out)
    assert named == ["deep.png", "half.jpg", "loop", "phone.heic", "raw.nef"]


@pytest.mark.parametrize("dataset, flip, share", [("digits", True, 0), ("photos", True, 0.5), ("photos", False, 0)])
def test_only_a_folders_pictures_are_mirrored(minimal, dataset, flip, share, monkeypatch, capsys):
    data = torch.zeros(3, 3, 8, 8, dtype=torch.uint8)
    data[..., 0] = 255
    monkeypatch.setattr(minimal, "load_images", lambda *_: data)
    seen = spy(monkeypatch, minimal.NormConv, "forward")
    minimal.train(tiny(minimal, dataset=dataset, flip=flip, steps=1, batch_size=200))
    real = next(x for _, x in seen if x.abs().min() == 1)
    assert (real[:, 0, 0, -1] == 1).float().mean() == pytest.approx(share, abs=0.12)
    assert "3 images" in capsys.readouterr().out


def test_a_stopped_run_has_its_latest_weights_and_picture(minimal, monkeypatch):
    def log(writer, step, **_):
        if step in (2, 202):
            files.append([Path(writer.log_dir, name).read_bytes() for name in ("weights.pt", "stages.png")])
        if step == 202:
            raise KeyboardInterrupt

    files = []
    monkeypatch.setattr(minimal, "load_images", lambda *_: torch.zeros(3, 3, 8, 8))
    monkeypatch.setattr(minimal, "log", log)
    with pytest.raises(KeyboardInterrupt):
        minimal.train(tiny(minimal, steps=1000))
    assert all(early != late for early, late in zip(*files, strict=True))
    assert torch.load(next(Path("runs").glob("*/weights.pt")))


def test_samples_are_drawn_in_small_batches(minimal, monkeypatch):
    monkeypatch.setattr(minimal, "load_images", lambda *_: torch.zeros(3, 3, 8, 8))
    seen = spy(monkeypatch, minimal.NormConvTranspose, "forward")
    minimal.train(tiny(minimal, steps=1))
    assert max(len(x) for _, x in seen) <= 50


def test_the_manual_loads_the_saved_weights(monkeypatch):
    minimal = import_file(ROOT / "minimal" / "glis.py")
    monkeypatch.setitem(sys.modules, "my_glis", minimal)
    monkeypatch.setattr(minimal, "load_images", lambda _, size, crop: torch.zeros(2, 3, size, size))
    minimal.train(minimal.Args(steps=1))
    next(Path("runs").iterdir()).rename("runs/NAME")
    section = (ROOT / "docs" / "minimal.md").read_text("utf-8")
    exec(re.findall(r"```python\n(.*?)```", section, re.S)[0], scope := {})
    assert scope["images"].shape == (8, 3, 32, 32) and scope["lis"][0].shift.weight.any()


@pytest.mark.parametrize("folder", ["nowhere", "."])
def test_a_missing_or_empty_folder_is_named(minimal, folder):
    with pytest.raises(SystemExit, match=f"--dataset {folder} is not a folder with"):
        minimal.train(minimal.Args(dataset=folder))
    assert not Path("runs").exists()


def test_the_toy_runs_alone_and_ends_with_its_two_lines():
    with running(shutil.copy(ROOT / "minimal" / "toy_2d.py", "."), "--steps", 1500, "--seed", 2) as process:
        out, err = process.communicate(timeout=200)
    plain, lis = (re.search(r"errors (\d+\.\d) %, (\d) of 6 clusters", line) for line in out.splitlines()[-2:])
    assert float(lis[1]) < float(plain[1]) and lis[2] == plain[2] == "6" and err == ""
    assert Image.open("runs/toy_2d.gif").n_frames > 1 and Image.open("runs/toy_2d.png").size == (1128, 840)
    first, still = (Image.open(f"runs/toy_2d.{kind}") for kind in ("gif", "png"))
    assert np.array_equal(first.convert("RGB"), still.convert("P", palette=Image.Palette.ADAPTIVE).convert("RGB"))


def test_the_toy_counts_fairly(monkeypatch):
    toy = import_file(ROOT / "minimal" / "toy_2d.py")
    points = torch.cat([toy.CENTRES[:4].repeat(24, 1), toy.CENTRES[4:5], torch.zeros(3, 2)])
    assert toy.verdict(points) == "errors 3.0 %, 4 of 6 clusters found"
    optimisers = spy(monkeypatch, toy.torch.optim, "Adam")
    toy.main(toy.Args(steps=0))
    plain, with_lis = (sum(p.numel() for p in parameters) for (parameters,) in optimisers[::2])
    assert (plain, with_lis) == (2018, 1944)
