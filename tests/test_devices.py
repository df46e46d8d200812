"""Every script's GPU branches, on stand-in devices."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import ROOT, SCRIPTS, StandIn, assert_same_state, checkpoint, import_file, train
from PIL import Image
from stand_in_gpu import OnGPU, gpu

import eval_inception
import r_separate
from benchmarks.speed.scoring import random_weights

OLD_MPS = pytest.mark.skipif(torch.__version__ < "2.14", reason="the scripts refuse MPS before torch 2.14")
each_device = pytest.mark.parametrize("device", ["cuda:0", pytest.param("mps", marks=OLD_MPS)])
EXTRAS = ["--augment", "on", "--spread"]


def test_the_stand_in_has_a_gpus_rules():
    with gpu("mps") as rules:
        x = torch.ones(2, device="mps")
        assert (x * torch.tensor(2.0)).device.type == "mps" and rules.waits == []
        assert x.sum().item() == 2 and x.cpu().tolist() == [1, 1] and len(x.nonzero()) == 2 and len(rules.waits) == 3
        for mistake in x.numpy, x.double, lambda: x + torch.ones(2):
            with pytest.raises((TypeError, RuntimeError)):
                mistake()


@pytest.mark.parametrize(
    "device, flags", [("cuda:0", EXTRAS), ("cuda:0", ["--augment", "off"]), pytest.param("mps", EXTRAS, marks=OLD_MPS)]
)
def test_training_continuing_and_a_new_start_find_the_cpus_weights(script, device, flags, capsys):
    def commands(name, device):
        train(script, *flags, "--device", device, steps=1, run_dir=name)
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
        train(script, *EXTRAS, "--device", "auto", "--precision", "auto", steps=3)
    assert len(counts) >= 3 and rules.waits[counts[0] : counts[-1]] == []
    assert f"cuda:0 in {'bf16' if bf16 else 'fp32'}" in capsys.readouterr().out


@pytest.mark.figures
@pytest.mark.parametrize(
    "script, device", [*((script, "cuda:0") for script in SCRIPTS), pytest.param(r_separate, "mps", marks=OLD_MPS)]
)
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
        rows = json.loads(Path("run/scores.json").read_text())["rows"]
        return [value for row in rows for value in row.values() if isinstance(value, float)]

    seen = []
    monkeypatch.setattr(eval_inception, "load_network", lambda _: (StandIn(seen), "inception-stand-in"))
    train(script, steps=1)
    with gpu(device):
        cold, first = scores(), len(seen)
        warm = scores()
    assert len(seen) == 2 * first - 40 and all(isinstance(image, OnGPU) for image in seen)
    assert len(cold) > 20 and cold == warm == pytest.approx(scores("--device", "cpu", "--data-dir", "other"), 1e-3)


@each_device
def test_the_inception_network_gives_the_cpus_features(device):
    with torch.no_grad():
        network = eval_inception.Inception(random_weights()).eval()
        pixels = torch.randint(256, (1, 3, 8, 8), dtype=torch.uint8)
        expected = network(pixels)
        with gpu(device):
            features = network.to(device)(pixels.to(device)).cpu()
    assert (features - expected).norm() < 1e-4 * expected.norm()


@each_device
def test_a_minimal_script_uses_the_gpu_and_finds_the_cpus_weights(script, device, monkeypatch):
    minimal = import_file(ROOT / "minimal" / f"{script.VARIANT}.py")
    Path("photos").mkdir()
    Image.fromarray(np.load("tiny.npy")[0]).save("photos/a.png")
    args = minimal.Args(dataset="photos", image_size=8, z_dim=2, width=2, batch_size=2, steps=2, lr=0.1)
    args.r_steps = args.n_iterations = args.n_lis = 1
    with monkeypatch.context() as patch:
        for backend in torch.cuda, torch.mps:
            patch.setattr(backend, "is_available", lambda: False)
        minimal.train(args)
    waits = []
    with gpu(device) as rules:
        monkeypatch.setattr(minimal, "log", lambda *_, **__: waits.append(len(rules.waits)))
        minimal.train(args)
    assert waits[0] == waits[-1]  # no step waits for the GPU
    here, there = sorted(Path("runs").iterdir())
    assert rules.waits  # so it did run there
    torch.testing.assert_close(torch.load(there / "weights.pt"), torch.load(here / "weights.pt"))
    np.testing.assert_allclose(*(np.load(run / "samples.npy").astype(int) for run in (here, there)), atol=1)
