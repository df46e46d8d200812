"""What users stored opens whole. The fixtures stand for their files: never regenerate them."""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import FIXTURES, SCRIPTS, StandIn, Z, checkpoint, refusal, train
from PIL import Image

import eval_inception
import glis
import r_separate
from extras import convert_weights, draw


@pytest.mark.parametrize("version, recipe", [(1, "paper"), (2, "steady"), (3, "steady")])
def test_each_format_opens_samples_scores_and_continues(script, version, recipe):
    shutil.copytree(FIXTURES / f"format{version}_{script.VARIANT}", "run")
    expected, step = np.load("run/images.npy"), checkpoint()["step"]
    np.testing.assert_allclose(torch.stack(script.load_sampler("run")(Z)), expected, atol=1e-5)
    scored = eval_inception.Run("run", eval_inception.Args(())).sampler
    np.testing.assert_allclose(torch.stack(scored(Z)), expected, atol=1e-5)
    script.main(["--run-dir", "run", "--r-steps" if script is r_separate else "--steps", "21"])
    saved = checkpoint()
    assert (saved["step"], saved["args"]["recipe"]) == (step + 1, recipe)
    assert saved["args"]["spread"] == ("spread" in saved["discriminator"]) == (version == 3)
    assert saved["args"]["augment"] == ("on" if version == 3 else "off")


@pytest.mark.parametrize("name", ["format3_with_prior_glis", "format3_with_probe_glis"])
def test_a_checkpoint_that_names_its_script_opens_and_resumes(name, capsys):
    shutil.copytree(FIXTURES / name, "run")
    scored = eval_inception.Run("run", eval_inception.Args(())).sampler
    for sampler in glis.load_sampler("run"), scored:
        np.testing.assert_allclose(torch.stack(sampler(Z)), np.load("run/images.npy"), atol=1e-5)
    glis.main("--run-dir run --steps 21".split())
    assert checkpoint()["step"] == 21 and capsys.readouterr().err == ""


def test_todays_scores_have_all_that_released_ones_had(monkeypatch):
    monkeypatch.setattr(eval_inception, "load_network", lambda _: (StandIn([]), "inception-"))
    shutil.copytree(FIXTURES / "format3_glis", "run")
    released = json.loads(Path(shutil.copy(FIXTURES / "scores.json", "run")).read_text())
    scores = eval_inception.evaluate(eval_inception.Args(("run",), "tiny.npy", n_samples=20))
    assert scores["format"] == 1 and released.keys() <= scores.keys()
    for old, new in zip(released["rows"], scores["rows"], strict=True):
        for key, value in old.items():
            assert new[key] == (pytest.approx(value, 1e-3, 1e-4) if type(value) is float else value)
    assert [json.loads(path.read_text()) for path in Path("run/set_aside").iterdir()] == [released]


@pytest.mark.parametrize("old", sorted(path.name for path in FIXTURES.glob("minimal_*")))
def test_a_weights_pt_becomes_a_run_that_draws_the_same_images_and_trains_on(old):
    script = next(script for script in SCRIPTS if script.VARIANT in old)
    convert_weights.main([str(FIXTURES / old), "--out", "run"])
    stages = script.load_sampler("run")(Z)
    stage = -1 if script is glis or "settings" in old else 1  # the one that the fixture shows
    np.testing.assert_allclose(stages[stage], np.load(FIXTURES / old / "images.npy"), atol=1e-5)

    script.main("--run-dir run --sample 2".split())
    draw.main("pick run 1 --out picked.png".split())
    assert np.array_equal(Image.open("picked.png"), Image.open("run/samples/000001.png"))
    flags = "--init-from run --run-dir new --steps 1 --batch-size 4 --lr 1e-4".split()
    if "settings" not in old:
        assert "dataset from-python" in refusal(script, *flags)  # and not the digits
    script.main(
        [*flags, "--dataset", "tiny.npy", *(["--r-steps=1"] if script is r_separate else [])]
    )
    torch.testing.assert_close(script.load_sampler("new")(Z)[0], stages[0], atol=0.01, rtol=0)
    assert "no generator_optimizer" in refusal(
        script, *"--run-dir run --dataset tiny.npy --steps 9999".split()
    )


def test_converting_replaces_nothing_and_names_a_wrong_file():
    train(glis)
    assert "holds a run" in refusal(convert_weights, FIXTURES / "minimal_glis", "--out", "run")
    assert "not of a minimal script" in refusal(
        convert_weights, "run/checkpoint.pt", "--out", "new"
    )
    assert not Path("new").exists()


class Trap:
    def __reduce__(self):
        return os.mkdir, ("unpickled",)


def test_damaged_newer_and_foreign_checkpoints_are_refused():
    saved, path = train(glis), Path("run/checkpoint.pt")
    whole = path.read_bytes()
    at = whole.index(saved["generator"]["decoder.project.0.weight"].numpy().tobytes()) + 40
    flipped = whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :]
    for content in b"", whole[: len(whole) // 2], flipped:
        path.write_bytes(content)
        assert "damaged" in refusal(glis, "--run-dir", "run") and path.read_bytes() == content
    for content, words in [
        (saved | {"format": 4}, "newer"),
        (saved | {"variant": "r_separate", "script": "r_separate.py"}, "r_separate.py"),
        (saved | {"generator": {}}, "no generator"),
        (saved | {"args": Trap()}, "damaged"),
        (saved["generator"], "no checkpoint"),
    ]:
        torch.save(content, path)
        assert words in refusal(glis, "--run-dir", "run")
    assert not Path("unpickled").exists()
