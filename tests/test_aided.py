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
from helpers import (
    CPU,
    FIXTURES,
    Recorder,
    StandIn,
    Z,
    assert_same_state,
    at_step,
    checkpoint,
    curves,
    files,
    randomise,
    refusal,
    save_images,
    spy,
    stopped,
    tiny_flags,
    train,
)
from PIL import Image
from stand_in_gpu import gpu
from timm import create_model

import eval_inception
import glis
from extras import draw
from extras import glis_aided as aided


@pytest.fixture(autouse=True)
def tiny_backbone(monkeypatch):
    def create(name, pretrained, **options):
        if name.startswith("local-dir:"):
            return create_model(name, pretrained, **options)
        torch.manual_seed(len(name))
        return create_model("test_resnet" if name.startswith("resnet") else name, **options)

    monkeypatch.setattr(timm, "create_model", create)


def test_the_released_run_draws_the_same_images_and_continues():
    shutil.copytree(FIXTURES / "aided", "run")
    for script in glis, aided:
        images = script.load_sampler("run")(Z)[-1]
        np.testing.assert_allclose(images, np.load("run/images.npy"), atol=1e-5)
    aided.main("--run-dir run --dataset tiny.npy --steps 5".split())
    assert checkpoint()["step"] == 5


def test_the_default_backbone_is_neither_trained_nor_saved(monkeypatch):
    monkeypatch.setattr(timm, "create_model", create_model)
    steps = spy(monkeypatch, aided, "train_step")
    train(aided, steps=2)
    fresh = aided.load_backbone(aided.Args(image_size=(32, 32)))
    torch.testing.assert_close(steps[0][3].state_dict(), fresh.state_dict(), rtol=0, atol=0)
    assert Path("run/checkpoint.pt").stat().st_size < 3e6  # the backbone has 11 MB
    assert {"losses/d", "losses/g", "losses/head_2"} <= curves("run").keys()


@pytest.mark.parametrize("aid_after", [0, 1])
def test_gs_gradient_is_that_of_the_plain_formula(aid_after, monkeypatch):
    steps = spy(monkeypatch, aided, "train_step")
    monkeypatch.setattr(aided, "random_depth", lambda *_: 2)
    train(
        aided, *f"--n-lis 2 --lambda-r 0.5 --aid-weight 3 --aid-after {aid_after}".split(), steps=1
    )
    G, D, heads, backbone, _, _, first, args = steps[0]
    optimizers = Recorder(randomise(G)), Recorder(torch.nn.ModuleList([D, heads]))
    aided.train_step(
        G, D, heads, backbone, *optimizers, aided.Batch(first.data, args, CPU, 1), args
    )

    batch = aided.Batch(first.data, args, CPU, 1)
    z, z_1, z_2 = G.move(batch.noise())
    fake = batch.augment(G.decoder(z_2))
    loss = -D(fake).sigmoid().log().mean()
    loss += 0.5 * (z_1 - z).square().mean() + 0.25 * (z_2 - z).square().mean()
    assert len(heads) == (3 if aid_after == 0 else 0)
    for head, features in zip(heads, backbone(fake), strict=False):
        loss -= 3 / 3 * head(features).sigmoid().log().mean()
    expected = torch.autograd.grad(loss, list(G.parameters()))
    torch.testing.assert_close(optimizers[0].gradients[0], expected, atol=1e-4, rtol=1e-3)
    assert all(gradient is not None for gradient in optimizers[1].gradients[0])


def test_the_other_scripts_open_a_run_without_timm_but_do_not_continue_it(monkeypatch, capsys):
    train(aided)
    train(glis, "--image-size", 32, run_dir="other")
    before = Path("run/checkpoint.pt").read_bytes(), Path("other/checkpoint.pt").read_bytes()
    assert "judges" in refusal(glis, "--run-dir", "run", "--steps", 9)
    assert "discriminator" in refusal(aided, "--run-dir", "other", "--steps", 2000)
    assert before[0] in files("run").values() and before[1] in files("other").values()

    monkeypatch.setitem(sys.modules, "timm", None)
    monkeypatch.setattr(eval_inception, "load_network", lambda _: (StandIn([]), "inception-"))
    capsys.readouterr()
    aided.main("--run-dir run --sample 2".split())
    draw.main("pick run 1 --out picked.png".split())
    assert np.array_equal(Image.open("picked.png"), Image.open("run/samples/000001.png"))
    assert len(eval_inception.evaluate(eval_inception.Args(("run",), n_samples=10))["rows"]) == 3
    assert capsys.readouterr().err == ""
    assert "pip install timm" in refusal(aided, *tiny_flags(aided))


@pytest.mark.skipif(os.name == "nt", reason="needs POSIX signals")
def test_a_hung_up_and_extended_run_equals_an_unbroken_one(monkeypatch):
    unbroken = train(aided, steps=5, run_dir="unbroken")
    at_step(aided, monkeypatch, 2, lambda: signal.raise_signal(signal.SIGHUP))
    previous = signal.signal(signal.SIGHUP, lambda *_: None)
    assert stopped(aided)["step"] == 2
    signal.signal(signal.SIGHUP, previous)
    aided.main("--run-dir run --steps 5 --keep 1".split())
    assert_same_state(checkpoint(), unbroken)


def test_it_learns_from_the_pixels_that_the_scorer_takes_for_real(monkeypatch):
    rng, steps = np.random.default_rng(0), spy(monkeypatch, aided, "train_step")
    save_images("cats", rng.integers(0, 2**16, (4, 40, 100), np.uint16))
    saved = train(aided, "--dataset", "cats", "--image-size", 32, 64, steps=1)
    real = eval_inception.load_images(saved["args"]["dataset"], (32, 64))
    assert len(real) == 4 and np.array_equal(steps[0][6].data, real)


def test_a_new_run_takes_only_g_and_what_belongs_to_its_pictures():
    parent = train(glis, *"--n-lis 1 --no-flip --crop 12 --recipe paper".split(), run_dir="parent")
    for dataset, expected in ("tiny.npy", (False, 12)), ("other", (True, None)):
        args = aided.parse_args(["--init-from", "parent", "--dataset", dataset])
        assert (args.flip, args.crop, args.lr, args.width) == (*expected, 1e-3, 4)
    aided.main(
        "--init-from parent --run-dir run --batch-size 4 --steps 2 --lr 1e-30 --n-lis 2".split()
    )
    G = checkpoint()["generator"]
    torch.testing.assert_close({name: G[name] for name in parent["generator"]}, parent["generator"])
    assert not G["lis.1.shift.weight"].any() and checkpoint()["args"]["recipe"] == "steady"


def test_a_run_that_died_before_its_first_save_keeps_its_own_settings():
    train(aided, "--aid-weight", 2, steps=0)
    assert aided.parse_args("--run-dir run".split()).aid_weight == 2


def test_g_learns_at_half_the_judges_rate_and_is_averaged():
    before, after = train(aided, steps=3), train(aided, steps=4)
    rates = [after[f"{net}_optimizer"]["param_groups"][0]["lr"] for net in ("generator", "judges")]
    assert rates == pytest.approx([2.5e-4, 5e-4])
    for key, kept in after["generator_ema"].items():
        expected = before["generator_ema"][key].lerp(after["generator"][key], 9 / 13)
        torch.testing.assert_close(kept, expected, rtol=1e-6, atol=1e-7)


def test_from_python():
    args = aided.Args(z_dim=8, width=2, batch_size=2, steps=2, aid_after=0, run_dir="run")
    sampler = aided.train(args, np.load("tiny.npy").repeat(2, axis=2))
    assert sampler(Z)[1].shape == (2, 3, 16, 32)
    again = aided.train(args, np.load("tiny.npy").repeat(2, axis=2))
    assert torch.equal(again(Z)[1], sampler(Z)[1])


@pytest.mark.parametrize(
    "flags, words",
    [
        ("--dataset=", "--dataset FOLDER"),
        ("--image-size 512", "at most 256"),
        ("--n-lis 1000000000", "--n-lis"),
        ("--z-dim 1000000000", "--z-dim"),
        ("--aid-weight nan", "--aid-weight"),
        ("--backbone nothing", "--backbone nothing"),
    ],
)
def test_a_mistake_leaves_no_run_folder(flags, words):
    assert words in refusal(aided, *tiny_flags(aided), *flags.split()) and not Path("run").exists()


def test_maps_with_their_channels_last_are_turned():
    backbone = aided.load_backbone(aided.Args(backbone="mambaout_femto", image_size=(64, 64)))
    shapes = [features.shape[1:] for features in backbone(torch.rand(1, 3, 64, 64))]
    assert shapes == [(96, 8, 8), (192, 4, 4), (288, 2, 2)]


def test_a_backbones_folder_works_from_any_place_but_no_other_network_does():
    for folder in "net", "other":
        timm.models.save_for_hf(create_model("test_resnet"), Path(folder), safe_serialization=True)
    train(aided, "--backbone", "./net", steps=2)
    os.rename("net", "moved")
    assert "--backbone" in refusal(aided, *"--run-dir run --steps 3".split())
    assert "not the network" in refusal(aided, *"--run-dir run --steps 3 --backbone other".split())
    aided.main("--run-dir run --steps 3 --backbone moved".split())
    assert_same_state(checkpoint(), train(aided, "--backbone", "moved", steps=3, run_dir="whole"))


def test_on_a_gpu_no_step_waits(monkeypatch):
    counts = []
    for step in 1, 4:
        at_step(aided, monkeypatch, step, lambda: counts.append(len(rules.waits)))
    with gpu() as rules:
        train(aided, "--device", "auto", "--precision", "auto", "--log-every", 9)
    assert counts[0] == counts[1]


def test_in_bf16_the_backbone_stays_in_float32(monkeypatch):
    backbone = spy(monkeypatch, torch.nn.Conv2d, "forward")
    decoder = spy(monkeypatch, aided.NormConvTranspose, "forward")
    train(aided, "--precision", "bf16", steps=2)
    assert {x.dtype for _, x in backbone} == {torch.float32}
    assert torch.bfloat16 in {x.dtype for _, x in decoder}
