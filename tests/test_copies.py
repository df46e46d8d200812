"""The scripts repeat code on purpose. The copies must not drift apart.

So the other tests try shared code in glis.py alone.
"""

import ast
import shutil
import tomllib
from pathlib import Path

import pytest
from helpers import FIXTURES, ROOT, alone

import eval_inception
import glis
import r_iterative
from extras import draw

TRAINERS = ["glis", "r_iterative", "r_separate", "extras/glis_aided"]


def source(name):
    return (ROOT / f"{name}.py").read_text("utf-8")


def plumbing(name):
    return source(name).split("# " + "=" * 98 + "\n")[2]


def definitions(text):
    nodes = [node for node in ast.parse(text).body if hasattr(node, "name")]
    return {node.name: ast.get_source_segment(text, node) for node in nodes}


def test_below_the_double_line_the_trainers_are_the_same_text():
    assert len({plumbing(name) for name in TRAINERS}) == 1


def test_the_tools_plumbing_is_the_trainers():
    data_and_files = plumbing("glis").partition("# ---- Data")[2]
    assert data_and_files and plumbing("eval_inception").endswith(data_and_files)
    for name, original in ("eval_inception", "glis"), ("extras/draw", "eval_inception"):
        assert definitions(plumbing(name)).items() <= definitions(source(original)).items()


@pytest.mark.parametrize("name", TRAINERS[1:])
def test_the_ordinary_gan_is_the_same_in_every_trainer(name):
    names = "LIS Generator Decoder Discriminator NormLinear NormConv NormConvTranspose TPReLU"
    names += " Affine plan_levels normalise new_weight update_ema noise_prior"
    ours, theirs = definitions(source("glis")), definitions(source(name))
    assert [key for key in names.split() if ours[key] != theirs[key]] == []


def test_scoring_prepares_presets_as_training_does():
    assert eval_inception.PRESETS.keys() == glis.PRESETS.keys()
    for name, preset in eval_inception.PRESETS.items():
        args = glis.Args(**glis.PRESETS[name])
        assert (preset["image_size"], preset.get("crop")) == (args.image_size * 2, args.crop)


@pytest.mark.parametrize("name", [*TRAINERS, "eval_inception"])
def test_a_script_names_what_it_needs_and_imports_no_sibling(name):
    text = source(name)
    nodes = list(ast.walk(ast.parse(text)))
    imported = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    imported |= {
        alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names
    }
    assert not imported & {"eval_inception", "extras", *TRAINERS}
    header = "\n".join(line[2:] for line in text.split("# ///")[1].splitlines()[1:])
    required = (ROOT / "requirements.txt").read_text().splitlines()
    assert tomllib.loads(header)["dependencies"][: len(required)] == required
    # TensorBoard loads TensorFlow, after which the Triton that torchvision loads crashes Python.
    assert text.index("\nimport torchvision") < text.index(".tensorboard import")


def test_a_lone_copy_of_the_scorer_reads_arrays_and_ends_a_mistake_in_one_line():
    with alone(eval_inception, "tiny.npy", "--weights", "nowhere.pth") as process:
        out, err = process.communicate(timeout=120)
    assert "40 images" in out and process.returncode == 1
    assert len(err.splitlines()) == 1 and "nowhere.pth" in err


def test_a_copy_of_draw_needs_only_the_runs_trainer_beside_it():
    shutil.copy(r_iterative.__file__, ".")
    with alone(draw, "sheet", FIXTURES / "format3_r_iterative", "--out", "sheet.png") as process:
        out, err = process.communicate(timeout=120)
    assert f"is opened by {Path('r_iterative.py').resolve()}" in out and not err
