import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import CPU, ROOT, SCRIPTS, checkpoint, refusal, train

import eval_inception
import glis
import r_iterative
import r_separate

Z = torch.linspace(-2, 2, 16).view(2, 8)


@pytest.mark.parametrize("version, recipe", [(1, "paper"), (2, "steady"), (3, "steady")])
def test_each_format_opens_samples_scores_and_continues(script, version, recipe):
    """The fixtures were trained on random pixels. They stand for users' files: never regenerate them."""
    shutil.copytree(ROOT / "tests" / "fixtures" / f"format{version}_{script.VARIANT}", "run")
    expected, step = np.load("run/images.npy"), checkpoint()["step"]
    np.testing.assert_allclose(torch.stack(script.load_sampler("run")(Z)), expected, atol=1e-5)
    last = eval_inception.Run("run", CPU).pixels(Z, len(expected) - 1)
    np.testing.assert_allclose(last.transpose(0, 3, 1, 2), expected[-1] * 255, atol=0.51)
    script.main(["--run-dir", "run", *(["--r-steps", "21"] if script is r_separate else ["--steps", "21"])])
    assert checkpoint()["step"] == step + 1
    script.main("--init-from run --steps 0 --run-dir new".split() + ["--r-steps", "0"] * (script is r_separate))
    for saved in checkpoint(), checkpoint("new"):
        assert (saved["format"], saved["args"]["recipe"]) == (version, recipe)
        assert saved["args"]["spread"] == ("spread" in saved["discriminator"]) == (version == 3)


def test_a_format_1_file_that_the_caller_read_keeps_its_recipe():
    fixture = ROOT / "tests" / "fixtures" / "format1_r_iterative"
    saved = checkpoint(fixture)
    assert r_iterative.saved_settings(saved)["recipe"] == "paper"
    assert not r_iterative.load_averaged(saved, r_iterative.Args(**saved["args"]), CPU)["reverser"].centred


def test_a_moved_run_samples_without_its_dataset(script):
    saved = train(script)
    saved["args"] |= {"device": "cuda:7", "precision": "bf16", "compile": True}
    torch.save(saved, "run/checkpoint.pt")
    os.rename("run", "moved")
    os.remove("tiny.npy")
    shutil.rmtree("data")
    script.main(["--run-dir", "moved", "--sample", "2"])
    assert len(os.listdir("moved/samples")) == 2 and os.listdir() == ["moved"]


def test_a_run_continues_from_another_folder(script, monkeypatch):
    train(script)
    Path("elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")
    script.main(["--run-dir", "../run", "--steps", "5"])
    assert checkpoint("../run")["args"]["steps"] == 5 and os.listdir() == []


def test_flags_that_contradict_the_architecture_are_refused_by_name(script):
    train(script)
    before = Path("run/checkpoint.pt").read_bytes()
    for flag in ["--" + name.replace("_", "-") for name in script.ARCHITECTURE]:
        assert flag in refusal(script, "--run-dir", "run", flag, 32)
    assert "--width" in refusal(script, "--init-from", "run", "--width", 32)
    for flag in "--run-dir", "--init-from":
        assert "--recipe" in refusal(script, flag, "run", "--recipe", "paper")
    assert Path("run/checkpoint.pt").read_bytes() == before and not Path("runs").exists()


class Trap:
    def __reduce__(self):
        return os.mkdir, ("unpickled",)


def test_damaged_newer_and_foreign_checkpoints_are_refused(script):
    saved, path = train(script), Path("run/checkpoint.pt")
    whole = path.read_bytes()
    at = whole.index(saved["generator"]["decoder.project.0.weight"].numpy().tobytes()) + 40
    for content in b"", whole[: len(whole) // 2], whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :]:
        path.write_bytes(content)
        assert "damaged" in refusal(script, "--run-dir", "run")
        assert path.read_bytes() == content
    other = next(s.VARIANT for s in SCRIPTS if s is not script)
    for content, word in [
        ({"format": 4}, "newer"),
        (saved | {"variant": other}, f"{other}.py"),
        (saved | {"generator": {}}, "damaged"),
        (saved | {"args": None}, "damaged"),
        (saved | {"step": "4"}, "damaged"),
        (saved | {"args": Trap()}, "damaged"),
        (saved["generator"], "not a checkpoint"),
    ]:
        torch.save(content, path)
        assert word in refusal(script, "--run-dir", "run")
    assert not Path("unpickled").exists()


def test_modules_added_to_a_baseline_start_from_exactly_its_images():
    baseline = train(glis, "--n-lis", 0, run_dir="baseline")
    glis.main("--init-from baseline --n-lis 1 --steps 0 --run-dir added".split())
    (expected,) = glis.load_sampler("baseline")(Z)
    assert [torch.equal(images, expected) for images in glis.load_sampler("added")(Z)] == [True, True]
    torch.testing.assert_close(checkpoint("added")["discriminator"], baseline["discriminator"], rtol=0, atol=0)
    glis.main(["--run-dir", "added", "--steps", "5"])
    assert not torch.equal(*glis.load_sampler("added")(Z))
    assert "--n-lis" in refusal(glis, "--init-from", "added", "--n-lis", 0)


@pytest.mark.parametrize("source", SCRIPTS, ids=lambda script: script.VARIANT)
def test_any_variant_starts_from_any_other(script, source):
    first = train(source, run_dir="first")
    script.main("--init-from first --steps 0 --run-dir run".split() + ["--r-steps", "0"] * (script is r_separate))
    names = ["generator", "generator_ema"] + ["reverser"] * (script is r_iterative and source is not glis)
    for name in names:
        torch.testing.assert_close(checkpoint()[name], first[name], rtol=0, atol=0)


def test_a_run_may_be_named_by_its_checkpoint(script):
    train(script)
    script.main("--run-dir run/checkpoint.pt --steps 5".split())
    script.main("--init-from run/checkpoint.pt --steps 1 --run-dir new".split())
    assert checkpoint()["args"]["steps"] == 5 and checkpoint("new")["args"]["width"] == 4
    assert torch.equal(script.load_sampler("run/checkpoint.pt")(Z)[-1], script.load_sampler("run")(Z)[-1])


def test_a_moved_dataset_is_asked_for_by_its_flag(script):
    train(script)
    os.rename("tiny.npy", "moved.npy")
    assert "--dataset" in refusal(script, "--run-dir", "run", "--steps", 5)


def test_a_newly_named_preset_brings_its_own_crop_and_mirroring(script, capsys):
    def start(*flags):
        args, _, _ = script.parse_args(["--init-from", "run", *flags])
        return args.crop, args.flip, args.augment

    train(script, "--crop", 12)
    assert start("--dataset", "mnist") == (None, False, "auto") and start() == (12, True, "on")
    assert start("--dataset", "digits", "--crop", "20", "--flip")[:2] == (20, True)
    capsys.readouterr()
    assert start("--dataset", "celeba", "--lr", "0.5") == (160, True, "auto")
    (line,) = capsys.readouterr().out.splitlines()
    assert "--width 4" in line and "--steps 4" in line and "--lr" not in line and "--crop" not in line
