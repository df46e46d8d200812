"""Every script's GPU branches, on stand-in devices."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import ROOT, assert_same_state, checkpoint, train
from PIL import Image
from stand_in_gpu import OnGPU, gpu
from test_score_table import StandIn

import eval_inception
import r_separate

OLD_MPS = pytest.mark.skipif(torch.__version__ < "2.14", reason="the scripts refuse MPS before torch 2.14")
each_device = pytest.mark.parametrize("device", ["cuda:0", pytest.param("mps", marks=OLD_MPS)])


def test_the_stand_in_has_a_gpus_rules():
    with gpu("mps") as rules:
        x = torch.ones(2, device="mps")
        assert (x * torch.tensor(2.0)).device.type == "mps" and rules.waits == []
        assert x.sum().item() == 2 and x.cpu().tolist() == [1, 1] and len(x.nonzero()) == 2 and len(rules.waits) == 3
        for mistake in x.numpy, x.double, lambda: x + torch.ones(2):
            with pytest.raises((TypeError, RuntimeError)):
                mistake()


@each_device
@pytest.mark.parametrize("augment", ["on", "off"])
def test_training_continuing_and_a_new_start_find_the_cpus_weights(script, device, augment, capsys):
    def commands(name, device):
        train(script, "--augment", augment, "--device", device, steps=1, run_dir=name)
        script.main(["--run-dir", name, "--steps", "2", "--device", device])
        script.main(["--init-from", name, "--steps", "1", "--run-dir", f"{name}_new", "--device", device])

    commands("here", "cpu")
    with gpu(device):
        commands("there", "auto")
    assert capsys.readouterr().out.count(f"on {device} in fp32") == 3
    for suffix in "", "_new":
        assert_same_state(checkpoint(f"there{suffix}"), checkpoint(f"here{suffix}"), tolerance=1e-5)


@pytest.mark.parametrize("bf16", [True, False])
def test_a_step_never_waits_for_the_gpu(script, bf16, monkeypatch, capsys):
    monkeypatch.setattr(script.Logbook, "is_due", lambda *_: False)
    record, counts = script.Logbook.record, []

    def counting(*args):
        record(*args)
        counts.append(len(rules.waits))

    monkeypatch.setattr(script.Logbook, "record", counting)
    with gpu(bf16=bf16) as rules:
        train(script, "--augment", "on", "--device", "auto", "--precision", "auto", steps=3)
    assert len(counts) >= 3 and rules.waits[counts[0] : counts[-1]] == []
    assert f"cuda:0 in {'bf16' if bf16 else 'fp32'}" in capsys.readouterr().out


@each_device
@pytest.mark.figures
def test_sampling_and_inverting_give_the_cpus_results(script, device, monkeypatch):
    shutil.copytree(ROOT / "tests" / "fixtures" / f"format2_{script.VARIANT}", "here")
    shutil.copytree("here", "there")
    np.save("two.npy", np.load("tiny.npy")[:2])
    monkeypatch.setattr(r_separate.refine, "__defaults__", (3,))
    flags = ["--sample", "2"] + ["--invert", "two.npy"] * (script is r_separate)
    script.main(["--run-dir", "here", "--device", "cpu", *flags])
    with gpu(device):
        script.main(["--run-dir", "there", *flags])
        assert isinstance(script.load_sampler("there", device)(torch.zeros(1, 8))[-1], OnGPU)
    pictures = [path.relative_to("here") for path in Path("here").rglob("*.png")]
    assert len(pictures) == 6 + (script is r_separate)
    for name in pictures:
        np.testing.assert_allclose(*(np.array(Image.open(f"{run}/{name}"), int) for run in ("here", "there")), atol=1)


@each_device
def test_scoring_gives_the_cpus_scores_with_a_cold_and_a_warm_cache(script, device, monkeypatch):
    def scores(*flags):
        eval_inception.main(["run", "--n-samples", "20", *flags])
        return json.loads(Path("run/scores.json").read_text())["rows"]

    seen = []
    monkeypatch.setattr(eval_inception, "load_network", lambda _: (StandIn(seen), "inception-stand-in"))
    train(script, steps=1)
    with gpu(device):
        cold, first = scores(), len(seen)
        warm = scores()
    assert len(seen) == 2 * first - 40 and all(isinstance(image, OnGPU) for image in seen)
    for expected, *rows in zip(scores("--device", "cpu", "--data-dir", "other"), cold, warm, strict=True):
        assert rows == [pytest.approx(expected, rel=1e-3, abs=1e-4)] * 2
