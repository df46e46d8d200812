"""extras/glis_aided.py, with a tiny backbone of random weights unless a test says otherwise."""

import os
import shutil
import signal
import sys
from pathlib import Path

import numpy as np
import pytest
import timm
import torch
from helpers import CPU, ROOT, StandIn, assert_same_state, checkpoint, curves, refusal, spy
from helpers import train as train_top_level
from PIL import Image
from stand_in_gpu import gpu
from timm import create_model

import eval_inception
import glis
import r_separate
from benchmarks.speed import aided as speed
from extras import draw
from extras import glis_aided as aided

TINY = "--dataset photos --image-size 32 --z-dim 8 --width 4 --batch-size 4 --lr 0.1 --aid-after 1 --keep 0"


@pytest.fixture(autouse=True)
def photos_and_backbone(workspace, monkeypatch):
    def tiny_backbone(name, pretrained, **options):
        torch.manual_seed(0)
        return create_model("test_resnet", **options)

    monkeypatch.setattr(timm, "create_model", tiny_backbone)
    Path("photos").mkdir()
    for i, pixels in enumerate(np.load("tiny.npy")[:12]):
        Image.fromarray(pixels).save(f"photos/{i}.png")


def train(flags="", steps=4, run_dir="run"):
    aided.main(f"{TINY} --device cpu --precision fp32 --steps {steps} --run-dir {run_dir} {flags}".split())
    return checkpoint(run_dir)


def files(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def test_the_default_backbone_trains_g_and_is_neither_trained_nor_saved(monkeypatch, capsys):
    monkeypatch.setattr(timm, "create_model", create_model)
    calls = spy(monkeypatch, aided, "set_up")
    saved = train("--keep 2")
    backbone, fresh = calls[0][1], aided.load_backbone(aided.Args(image_size=(32, 32), precision="fp32"), CPU)
    torch.testing.assert_close(backbone.state_dict(), fresh.state_dict(), rtol=0, atol=0)
    assert sum(p.numel() for p in backbone.parameters()) * 4 > Path("run/checkpoint.pt").stat().st_size
    assert "Done. Open run/progress/0000004.png" in capsys.readouterr().out and Path("run/real.png").exists()
    assert_same_state(checkpoint("run/checkpoints/0000004"), saved)
    assert {"losses/d", "losses/g", "losses/head_0", "losses/similarity_1"} <= curves("run").keys()


@pytest.mark.parametrize("aid_after", [0, 1])
def test_gs_gradient_is_that_of_the_plain_formula(aid_after, monkeypatch):
    def descend(loss, optimizer):  # nothing moves, so the formula below sees the same weights
        loss.backward()
        gradients.append([p.grad for p in optimizer.param_groups[0]["params"]])
        optimizer.zero_grad()

    def set_up(args, backbone, data, *checkpoints):
        parts = original(args, backbone, data, *checkpoints)
        for module in parts["generator"].lis:
            torch.nn.init.normal_(module.shift.weight, std=0.3)
        made.extend([parts["generator"], parts["judges"], backbone, aided.Draw(data, args, 1)])
        return parts

    gradients, made, original = [], [], aided.set_up
    monkeypatch.setattr(aided, "descend", descend)
    monkeypatch.setattr(aided, "set_up", set_up)
    monkeypatch.setattr(aided.Draw, "coin", lambda *_: False)
    train(f"--n-lis 2 --lambda-r 0.5 --aid-weight 3 --aid-after {aid_after}", steps=1)
    G, judges, backbone, draw = made
    z = draw.noise()
    z_1 = G.lis[0](z)
    z_2 = G.lis[1](z_1)
    fake = aided.augment(G.decoder(z_2), draw)
    verdicts = [head(x).sigmoid().log().mean() for head, x in zip(judges["heads"], backbone(fake), strict=True)]
    loss = -judges["pixels"](fake).sigmoid().log().mean()
    loss = loss + 0.5 * (z_1 - z).square().mean() + 0.25 * (z_2 - z).square().mean()
    loss = loss - (aid_after == 0) * 3 * torch.stack(verdicts).mean()
    torch.testing.assert_close(gradients[1], torch.autograd.grad(loss, list(G.parameters())), atol=1e-4, rtol=1e-3)
    assert all(gradient is not None for gradient in gradients[0]) == (aid_after == 0)


def test_the_other_scripts_open_a_run_without_timm(monkeypatch, capsys):
    saved = train()
    monkeypatch.setitem(sys.modules, "timm", None)
    glis.main("--run-dir run --sample 2".split())
    draw.main("pick run 1 --out picked".split())
    first = np.array(Image.open("run/progress/0000004.png"))[2:34, 36:68].astype(int)
    for path in "run/samples/000001.png", "picked/000001.png":
        np.testing.assert_allclose(Image.open(path), first, atol=1)
    assert len(glis.load_sampler("run")(torch.zeros(1, 8))) == 2 and capsys.readouterr().err == ""

    monkeypatch.setattr(eval_inception, "load_network", lambda _: (StandIn([]), "inception-stand-in"))
    assert len(eval_inception.evaluate(eval_inception.Args(("run",), n_samples=10))["rows"]) == 3
    r_separate.main("--init-from run --steps 0 --r-steps 1 --run-dir with_r".split())
    torch.testing.assert_close(checkpoint("with_r")["generator_ema"], saved["generator_ema"])


def test_the_released_checkpoint_draws_the_same_images_and_continues():
    shutil.copytree(ROOT / "tests" / "fixtures" / "aided", "run")
    images = glis.load_sampler("run")(torch.linspace(-2, 2, 16).view(2, 8))[-1]
    np.testing.assert_allclose(images, np.load("run/images.npy"), atol=1e-5)
    aided.main("--run-dir run --dataset photos --steps 5".split())
    assert checkpoint()["step"] == 5


def test_a_continued_run_counts_the_pictures_added_in_a_subfolder(capsys):
    train(steps=2)
    Path("photos/june").mkdir()
    Image.fromarray(np.load("tiny.npy")[12]).save("photos/june/new.png")
    aided.main("--run-dir run --steps 3".split())
    assert "Continuing with 13 images from " in capsys.readouterr().out


def test_the_wrong_script_names_the_right_one(script):
    train()
    train_top_level(script, run_dir="other")
    before = files("run") | files("other")
    assert "glis_aided.py" in refusal(script, "--run-dir", "run", "--steps", 9)
    assert f"by {script.VARIANT}.py" in refusal(aided, "--run-dir", "other", "--steps", 9)
    assert files("run") | files("other") == before


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_stopped_and_an_extended_run_equal_an_unbroken_one(number, monkeypatch, capsys):
    def record(logbook, step, losses):
        original(logbook, step, losses)
        if step == 2:
            signal.raise_signal(number)

    whole, original = train(steps=5, run_dir="whole"), aided.Logbook.record
    monkeypatch.setattr(aided.Logbook, "record", record)
    assert train()["step"] == 2 and "Stopped and saved" in capsys.readouterr().out
    aided.main("--run-dir run --device cpu".split())
    aided.main("--run-dir run --device cpu --steps 5".split())
    assert_same_state(checkpoint(), whole)


@pytest.mark.parametrize("size", ["16", "16 32"])
def test_g_comes_from_any_glis_run_and_may_get_more_modules(size):
    parent = train_top_level(glis, "--n-lis", 1, "--image-size", *size.split(), run_dir="parent")
    aided.main("--init-from parent --dataset photos --batch-size 4 --steps 2 --aid-after 0 --lr 0 --n-lis 2".split())
    (run,) = Path("runs").iterdir()
    G = checkpoint(run)["generator"]
    torch.testing.assert_close({name: G[name] for name in parent["generator"]}, parent["generator"])
    assert not G["lis.1.shift.weight"].any()


def test_nan_stops_the_run_and_leaves_the_last_checkpoint():
    good = train(steps=2)
    assert "not finite" in refusal(aided, *"--run-dir run --steps 9 --lr 1e30".split())
    assert_same_state(checkpoint(), good)


def test_a_failed_save_leaves_the_last_checkpoint(monkeypatch):
    def fsync(_):
        raise OSError("No space left on device")

    good = train(steps=2)
    monkeypatch.setattr(os, "fsync", fsync)
    assert "No space left" in refusal(aided, *"--run-dir run --steps 3".split())
    assert_same_state(checkpoint(), good)


def test_no_file_and_no_other_run_is_replaced(monkeypatch):
    assert "not a run folder" in refusal(aided, *TINY.split(), "--run-dir", "photos")
    train("--keep 2")
    assert "--init-from" in refusal(aided, "--run-dir", "run/checkpoints/0000002", "--steps", 9)
    shutil.copy("run/checkpoints/0000002/checkpoint.pt", "run")
    Path("run/real.png").write_text("mine")
    before = {path: content for path, content in files("run").items() if path != Path("run/checkpoint.pt")}
    aided.main("--run-dir run --crop 8".split())
    assert set(before.values()) <= set(files("run").values()) and Path("run/checkpoints/0000004_again").exists()
    with glis.locked(Path("run"), 4):
        assert "another training" in refusal(aided, "--run-dir", "run", "--steps", 9)


@pytest.mark.parametrize(
    "flags, words",
    [
        ("", "--dataset FOLDER"),
        ("--dataset nowhere", "not a folder with readable pictures"),
        ("--dataset photos", "fewer than --batch-size 16"),
        (f"{TINY} --image-size 16", "from 32 to 256"),
        (f"{TINY} --image-size 512", "from 32 to 256"),
        (f"{TINY} --image-size 100", "use 96 96 or 112 112"),
        (f"{TINY} --lr nan", "--lr must be"),
        (f"{TINY} --device nothing", "not available"),
    ],
)
def test_a_mistake_leaves_no_run_folder(flags, words):
    assert words in refusal(aided, *flags.split()) and not Path("runs").exists()


def test_a_run_keeps_its_sizes_and_its_backbone():
    train(steps=2)
    for flags in "--width 8", "--n-lis 2", "--backbone resnet50.a1_in1k":
        assert "contradicts" in refusal(aided, "--run-dir", "run", *flags.split())
    assert "fewer than the 2" in refusal(aided, "--run-dir", "run", "--steps", 1)


def test_what_is_missing_gets_one_line(monkeypatch):
    def offline(*_, **__):
        raise ConnectionError("no network\nand no cache")

    monkeypatch.setattr(timm, "create_model", offline)
    assert "be online once" in refusal(aided, *TINY.split()).splitlines()[0]
    monkeypatch.setitem(sys.modules, "timm", None)
    assert refusal(aided, *TINY.split()).endswith("pip install timm")
    monkeypatch.setenv("WORLD_SIZE", "2")
    assert "torchrun" in refusal(aided, *TINY.split()) and not Path("runs").exists()


@pytest.mark.parametrize("size", [80, 256])
def test_other_sizes_train(size):
    train(f"--image-size {size} --batch-size 2 --width 2", steps=2)
    assert glis.load_sampler("run")(torch.zeros(1, 8))[-1].shape == (1, 3, size, size)


def test_a_gpu_finds_the_cpus_weights():
    here = train(steps=3, run_dir="here")
    with gpu():
        train("--device auto", steps=2)
        aided.main("--run-dir run --steps 3".split())
    torch.testing.assert_close(checkpoint()["generator"], here["generator"], rtol=0, atol=1e-4)


@pytest.mark.parametrize("bf16", [True, False])
def test_a_gpu_gets_bf16_if_it_has_it_and_no_step_waits(bf16, monkeypatch):
    counts = []
    monkeypatch.setattr(aided.Logbook, "record", lambda *_: counts.append(len(rules.waits)))
    convolutions = spy(monkeypatch, torch.nn.Conv2d, "forward"), spy(monkeypatch, aided.NormConvTranspose, "forward")
    with gpu(bf16=bf16) as rules:
        train("--device auto --precision auto", steps=3)
    assert counts[0] == counts[-1]
    assert {calls[-1][1].dtype for calls in convolutions} == {torch.bfloat16 if bf16 else torch.float32}


@pytest.mark.parametrize("count", [64, 65, 1360])
def test_real_png_is_full_and_spans_the_collection(count):
    images = torch.linspace(100, 250, count).byte().view(-1, 1, 1, 1).expand(-1, 3, 4, 4)
    aided.show_real(".", images, flip=False)
    cells = np.array(Image.open("real.png"))[3::6, 3::6, 0].flatten()
    assert len(cells) == 64 and cells[0] == 100 and cells[-1] > 245 and np.all(np.diff(cells.astype(int)) > 0)


def test_the_timing_takes_turns_between_the_steps_of_the_real_loop(monkeypatch):
    monkeypatch.setattr(speed, "STEPS", 2)
    draws, turns = spy(monkeypatch, aided, "update_average"), []
    args = aided.Args(image_size=(32, 32), z_dim=8, width=4, batch_size=4, device="cpu")
    seconds = speed.seconds_per_step(args, {"rival": lambda step: turns.append(len(draws))}, rounds=1)
    assert [call[-1] for call in draws] == [1, 2, 1201, 1202] * 2 and turns == [4, 4, 8, 8]
    assert [len(times) for times in seconds.values()] == [1, 1, 1] and not Path("runs").exists()
