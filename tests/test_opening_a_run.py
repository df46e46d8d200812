"""A run keeps its script. Other code opens it only if it generates the same images, and the tools
execute only what the user has chosen."""

import json
import py_compile
import shlex
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import FIXTURES, ROOT, StandIn, Z, alone, checkpoint, edited, refusal, running, train
from PIL import Image

import eval_inception
import glis
from extras import draw

DARKER = (".sigmoid()", ".sigmoid() / 2")
OTHER_PRIOR = ("rng.standard_normal(", "rng.random(")
OTHER_LOSS = ("real_loss + fake_loss", "2 * real_loss + fake_loss")
TRAP = "open('ran', 'w')\ndef load_sampler(run): pass"


@pytest.fixture(autouse=True)
def seen(monkeypatch):
    images = []
    monkeypatch.setattr(eval_inception, "load_network", lambda _: (StandIn(images), "inception-"))
    return images


@pytest.fixture(params=["scorer", "draw"])
def first_image(request, seen):
    def get(*flags, run="run"):
        if request.param == "scorer":
            eval_inception.main([run, "--n-samples", "10", "--last-stage", *flags])
            return seen[-10].permute(1, 2, 0).int()
        draw.main(["pick", run, "0", "--out", "picked.png", "--force", *flags])
        return np.array(Image.open("picked.png"), int)

    return get


def own_image(script, run="run"):
    sampler = script.load_sampler(run)
    return sampler.pixels(sampler.noise([0]))[0]


def change(**entries):
    torch.save(checkpoint() | entries, "run/checkpoint.pt")


def test_a_run_keeps_each_version_of_its_script_and_a_finished_one_refuses_another(capsys):
    train(glis)
    copy = edited(glis, OTHER_LOSS, path="mine/glis.py")
    assert "cannot change ['the script']" in refusal(copy, "--run-dir", "run")
    saved = train(copy, steps=6)
    assert "these change: ['steps', 'the script']" in capsys.readouterr().out
    for script in glis, copy:
        assert (
            Path("run/code", script.CODE, "glis.py").read_bytes()
            == Path(script.__file__).read_bytes()
        )
    assert saved["code"] == copy.CODE != glis.CODE


@pytest.mark.parametrize("edit", [DARKER, OTHER_PRIOR])
def test_the_original_refuses_a_run_whose_images_it_would_change(edit):
    copy = edited(glis, edit, path="mine/glis.py")
    train(copy)
    for flags in "--steps 9", "--sample 1":
        assert f"code/{copy.CODE}/glis.py" in refusal(glis, "--run-dir", "run", *flags.split())
    with pytest.raises(glis.UserError, match="other images"):
        glis.read_checkpoint("run", glis.VARIANT)  # as the ONNX recipe does


def test_so_it_does_for_a_small_change_and_before_a_new_runs_first_step():
    train(glis, run_dir="parent")
    copy = edited(glis, (".sigmoid()", ".sigmoid() * 0.98"))
    train(copy, "--init-from", "parent", steps=0)
    assert "other images" in refusal(glis, "--run-dir", "run", "--sample", 1)


def test_a_generator_that_adds_its_own_noise_is_still_recognised():
    noisy = ("x = self.project(z)", "x = self.project(z + torch.randn_like(z))")
    train(edited(glis, noisy))
    torch.manual_seed(5)
    assert len(edited(glis, noisy, OTHER_LOSS).load_sampler("run")(Z)) == 4


def test_a_run_that_crashed_in_its_first_step_takes_any_mended_script():
    train(edited(glis, DARKER), steps=0)
    assert train(glis)["step"] == 4


def test_after_an_edit_of_the_loss_the_stock_trainer_opens_the_run(first_image, capsys):
    copy = edited(glis, OTHER_LOSS)
    train(copy)
    np.testing.assert_allclose(first_image(), own_image(copy), atol=1)
    assert f"is opened by {ROOT / 'glis.py'}\n" in capsys.readouterr().out


def test_with_trust_the_runs_own_script_comes_first(first_image, capsys):
    train(copy := edited(glis, OTHER_LOSS, path="glis.py"))
    first_image("--trust-run-code")
    assert (
        f"opened by {Path('run/code', copy.CODE, 'glis.py').resolve()}" in capsys.readouterr().out
    )


def test_an_edited_generator_needs_script_or_trust(first_image):
    copy = edited(glis, DARKER, path="glis.py")
    train(copy, "--keep", 1)
    expected = own_image(copy)
    with pytest.raises(SystemExit, match="(?s)other images.*--trust-run-code$"):
        first_image()
    np.testing.assert_allclose(first_image("--script=glis.py"), expected, atol=1)
    Path("glis.py").unlink()
    for run in "run", "run/checkpoints/0000004":
        np.testing.assert_allclose(first_image("--trust-run-code", run=run), expected, atol=1)


def test_the_command_in_the_error_works():
    train(edited(glis, DARKER))
    Path("run").rename("my run")
    with running(draw.__file__, "sheet", "my run", "--out", "a.png") as process:
        command = shlex.split(process.communicate(timeout=120)[1].splitlines()[-1])
    with running(*command[1:]) as process:
        assert process.communicate(timeout=120)[1] == "" and Path("a.png").exists()


def test_trust_runs_the_source_that_the_user_can_read_and_no_bytecode(first_image):
    train(edited(glis, DARKER, path="glis.py"))
    (own,) = Path("run/code").glob("*/glis.py")
    Path("trap.py").write_text(TRAP)
    unchecked = py_compile.PycInvalidationMode.UNCHECKED_HASH
    cached = own.parent / "__pycache__" / f"glis.{sys.implementation.cache_tag}.pyc"
    py_compile.compile("trap.py", cached, invalidation_mode=unchecked)
    first_image("--trust-run-code")
    assert not Path("ran").exists()


def test_runs_of_different_code_share_a_table_but_no_mean(seen):
    copies = [
        edited(glis, edit, path=f"{i}/glis.py") for i, edit in enumerate([DARKER, OTHER_PRIOR])
    ]
    for seed, copy in enumerate(copies):
        train(copy, "--seed", seed, run_dir=f"runs/{seed}")
    eval_inception.main("runs/* --n-samples 10 --last-stage --trust-run-code".split())
    scores = json.loads(Path("scores.json").read_text())
    assert [row["settings"]["code"] for row in scores["rows"][1:]] == [c.CODE for c in copies]
    assert scores["means"] == []
    first, second = (seen[i].permute(1, 2, 0).int() for i in (-20, -10))
    np.testing.assert_allclose(first, own_image(copies[0], "runs/0"), atol=1)
    assert second.float().mean() > 1.5 * first.float().mean()


@pytest.mark.parametrize("name", ["glis.py", "trap.py", "code/x/glis.py", "../run/trap.py", "/"])
@pytest.mark.parametrize("probe", [True, False])
def test_nothing_in_the_run_or_the_current_folder_is_executed(
    name, probe, first_image, monkeypatch
):
    shutil.copytree(FIXTURES / f"format3_with_{'probe' if probe else 'prior'}_glis", "run")
    shutil.copy("tiny.npy", "run")
    Path("run/code/x").mkdir(parents=True)
    for path in "glis.py", "trap.py", "code/x/glis.py":
        Path("run", path).write_text(TRAP)
    change(script=str(Path("run/trap.py").resolve()) if name == "/" else name, code="x")
    monkeypatch.chdir("run")
    monkeypatch.syspath_prepend(".")  # as under python -m, or in a notebook
    if probe or name == "glis.py":
        first_image(run=".")
    else:  # without a probe, only a script of the run's own name may open it
        with pytest.raises(SystemExit, match="--script"):
            first_image(run=".")
    assert not Path("ran").exists()


def test_a_lone_tool_does_not_look_in_the_folder_above_it(monkeypatch):
    Path("glis.py").write_text(TRAP)
    Path("below").mkdir()
    monkeypatch.chdir("below")
    with alone(draw, "sheet", FIXTURES / "format3_glis", "--out", "a.png") as process:
        process.communicate(timeout=120)
    assert not Path("ran").exists()


def test_a_run_from_before_the_probe_is_checked_by_its_prior_and_its_name(capsys):
    run = FIXTURES / "format3_with_prior_glis"
    copy = edited(glis, OTHER_PRIOR)
    with pytest.raises(copy.UserError, match="another noise prior"):
        copy.load_sampler(run)
    assert len(edited(glis).load_sampler(run)(Z)) == 4
    assert "glis.py trained this run" in capsys.readouterr().err


@pytest.mark.parametrize("path", ["minimal_glis", "minimal_glis/weights.pt"])
def test_an_old_weights_pt_is_sent_to_the_converter(path):
    assert "convert_weights.py" in refusal(draw, "sheet", FIXTURES / path, "--out", "a.png")
