"""Every script's GPU branches, on stand-in devices."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import FIXTURES, StandIn, assert_same_state, at_step, checkpoint, refusal, spy, train
from PIL import Image
from stand_in_gpu import OnGPU, gpu, tree_leaves

import eval_inception
import glis
import r_iterative
import r_separate
from benchmarks.speed.scoring import random_weights
from extras import draw

OLD_MPS = pytest.mark.skipif(
    torch.__version__ < "2.14", reason="the scripts refuse MPS before torch 2.14"
)
each_device = pytest.mark.parametrize("device", ["cuda:0", pytest.param("mps", marks=OLD_MPS)])
EXTRAS = ["--augment", "on", "--spread"]


def test_the_stand_in_has_a_gpus_rules():
    with gpu("mps") as rules:
        x = torch.ones(2, device="mps")
        assert (x * torch.tensor(2.0)).device.type == "mps" and rules.waits == []
        assert (
            x.sum().item() == 2
            and x.cpu().tolist() == [1, 1]
            and len(x.nonzero()) == 2
            and len(rules.waits) == 3
        )
        for mistake in x.numpy, x.double, lambda: x + torch.ones(2):
            with pytest.raises((TypeError, RuntimeError)):
                mistake()


@pytest.mark.parametrize(
    "script, device",
    [(glis, "cuda:0"), (r_iterative, "cuda:0"), pytest.param(r_separate, "mps", marks=OLD_MPS)],
)
def test_training_continuing_and_a_new_start_find_the_cpus_weights(script, device, capsys):
    def commands(name, device):
        train(script, *EXTRAS, "--device", device, steps=1, run_dir=name)
        script.main(["--run-dir", name, "--steps", "2", "--device", device])
        script.main(
            ["--init-from", name, "--steps", "1", "--run-dir", f"{name}_new", "--device", device]
        )

    commands("here", "cpu")
    with gpu(device):
        commands("there", "auto")
    assert capsys.readouterr().out.count(f"on {device}") == 3
    for suffix in "", "_new":
        assert_same_state(checkpoint(f"there{suffix}"), checkpoint(f"here{suffix}"), tolerance=1e-5)


@pytest.mark.parametrize("bf16", [True, False])
def test_a_step_never_waits_for_the_gpu(script, bf16, monkeypatch):
    counts, casts = [], spy(monkeypatch, torch.autocast, "__init__")
    for step in 1, 4, 5, 7:  # the last two are R-separate's, in its second phase
        at_step(script, monkeypatch, step, lambda: counts.append(len(rules.waits)))
    with gpu(bf16=bf16) as rules:
        train(script, *EXTRAS, "--device", "auto", "--precision", "auto", "--log-every", 9)
    assert len(counts) == (4 if script is r_separate else 2) and counts[::2] == counts[1::2]
    assert {call[1:] for call in casts} == ({("cuda", torch.bfloat16)} if bf16 else set())


@pytest.mark.figures
@pytest.mark.parametrize(
    "script, device", [(glis, "cuda:0"), pytest.param(r_separate, "mps", marks=OLD_MPS)]
)
def test_sampling_and_inverting_give_the_cpus_results(script, device, monkeypatch):
    shutil.copytree(FIXTURES / f"format2_{script.VARIANT}", "here")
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
        np.testing.assert_allclose(
            *(np.array(Image.open(f"{run}/{name}"), int) for run in ("here", "there")), atol=1
        )


@each_device
def test_scoring_gives_the_cpus_scores_with_a_cold_and_a_warm_cache(device, monkeypatch):
    def scores(*flags):
        eval_inception.main(["run", "--n-samples", "20", *flags])
        rows = json.loads(Path("run/scores.json").read_text())["rows"]
        return [value for row in rows for value in row.values() if isinstance(value, float)]

    seen = []
    monkeypatch.setattr(
        eval_inception, "load_network", lambda _: (StandIn(seen), "inception-stand-in")
    )
    train(r_iterative, steps=1)
    with gpu(device):
        cold, first = scores(), len(seen)
        warm = scores()
    assert len(seen) == 2 * first - 40 and all(isinstance(image, OnGPU) for image in seen)
    assert len(cold) > 20 and cold == warm == pytest.approx(
        scores("--device", "cpu", "--data-dir", "other"), 1e-3
    )


@each_device
def test_the_inception_network_gives_the_cpus_features(device):
    with torch.no_grad():
        network = eval_inception.Inception(random_weights()).eval()
        pixels = torch.randint(256, (1, 3, 8, 8), dtype=torch.uint8)
        expected = network(pixels)
        with gpu(device):
            features = network.to(device)(pixels.to(device)).cpu()
    assert (features - expected).norm() < 1e-4 * expected.norm()


def test_a_checkpoint_that_a_gpu_wrote_has_its_tensors_on_the_cpu(monkeypatch):
    saves = spy(monkeypatch, torch, "save")
    with gpu():
        train(glis, "--device", "auto", steps=1)
    tensors = [x for x in tree_leaves(saves[-1][0]) if torch.is_tensor(x)]
    assert len(tensors) > 100 and {type(x) for x in tensors} == {torch.Tensor}


def test_an_old_torch_on_a_mac_is_refused_with_a_flag_that_each_command_has(monkeypatch):
    monkeypatch.setattr(torch, "__version__", torch.torch_version.TorchVersion("2.9.1"))
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(torch.mps, "is_available", lambda: True)
    command = ["sheet", str(FIXTURES / "format3_glis"), "--out", "sheet.png"]
    assert "--device cpu" in refusal(glis) and "--device cpu" in refusal(draw, *command)
    draw.main([*command, "--device", "cpu"])
    assert Path("sheet.png").exists()
