"""The scripts repeat code on purpose. The copies must not drift apart.

So the other tests try shared code in glis.py alone.
"""

import ast
import tomllib

import pytest
from helpers import ROOT, alone, tiny_flags

import eval_inception
import glis

EVERY_TRAINER = "Args train check_args signs_of_trouble unused_flags LIMITS FIXED"
WITH_R = "VARIANT SMALL QUICK Run.sampler load_averaged stage_noise render"
OWN = {  # where each differs from glis.py
    "r_iterative": f"{EVERY_TRAINER} {WITH_R} train_step parse_args",
    "r_separate": f"""{EVERY_TRAINER} {WITH_R} DEMO GAN_ONLY Run.__init__ Run.is_due
        Run.write_curves Run.require_finite saved_settings steps_done main""",
    "extras/glis_aided": f"""{EVERY_TRAINER} train_step Draw.augment VARIANT SCRIPT Run.__init__
        Run.begin Run.record Run.write_curves saved_settings PRESETS GAN_ONLY tidied
        check_and_load parse_args""",
    "eval_inception": "Args Run.__init__ LOCAL_RANK PRESETS LIMITS check_args main",
}


def definitions(name):
    """Top-level definitions as text, with their comments. Run and Draw count method by method."""
    source, found = (ROOT / f"{name}.py").read_text("utf-8"), {}

    def add(key, node):
        first = min(part.lineno for part in [node, *getattr(node, "decorator_list", [])])
        found.setdefault(key, []).extend(source.splitlines()[first - 1 : node.end_lineno])

    for node in ast.parse(source).body:
        if getattr(node, "name", None) in ("Run", "Draw"):
            for method in node.body[1:]:
                add(f"{node.name}.{method.name}", method)
        elif isinstance(node, ast.FunctionDef | ast.ClassDef):
            add(node.name, node)
        elif isinstance(node, ast.Assign | ast.AnnAssign | ast.AugAssign):
            add(ast.unparse(getattr(node, "target", None) or node.targets[-1]), node)
    return found


@pytest.mark.parametrize("name", OWN)
def test_a_script_differs_from_glis_only_where_it_must(name):
    ours, theirs = definitions("glis"), definitions(name)
    different = {key for key in ours.keys() & theirs.keys() if ours[key] != theirs[key]}
    assert different == set(OWN[name].split())


def test_the_reverser_and_the_shared_flags_are_the_same_everywhere():
    scripts = [definitions(name) for name in ("r_iterative", "r_separate", "glis")]
    reversers = [script["Reverser"] for script in (*scripts[:2], definitions("eval_inception"))]
    assert len({str(lines).replace("SpatialDropout", "nn.Dropout2d") for lines in reversers}) == 1
    assert len({str(script["Args"]).split("dataset: str")[1] for script in scripts}) == 1


def test_scoring_prepares_presets_as_training_does():
    assert eval_inception.PRESETS.keys() == glis.PRESETS.keys()
    for name, preset in eval_inception.PRESETS.items():
        args = glis.Args(**glis.PRESETS[name])
        assert (preset["image_size"], preset.get("crop")) == (args.image_size * 2, args.crop)


@pytest.mark.parametrize("name", ["glis", *OWN])
def test_a_script_names_what_it_needs_and_imports_no_sibling(name):
    source = (ROOT / f"{name}.py").read_text("utf-8")
    nodes = list(ast.walk(ast.parse(source)))
    imported = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    imported |= {
        alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names
    }
    assert not imported & {"glis", "extras", *OWN}
    header = "\n".join(line[2:] for line in source.split("# ///")[1].splitlines()[1:])
    required = (ROOT / "requirements.txt").read_text().splitlines()
    assert tomllib.loads(header)["dependencies"][: len(required)] == required
    # TensorBoard loads TensorFlow, after which the Triton that torchvision loads crashes Python.
    assert source.index("\nimport torchvision") < source.index(".tensorboard import")


def test_a_lone_copy_trains():
    with alone(glis, *tiny_flags(glis)) as process:
        out, err = process.communicate(timeout=120)
    assert (process.returncode, err) == (0, "") and "glis.py --run-dir run" in out


def test_a_lone_copy_of_the_scorer_opens_a_run_and_ends_a_mistake_in_one_line():
    run = ROOT / "tests" / "fixtures" / "format3_r_iterative"
    with alone(eval_inception, run, "--out", "out.json", "--weights", "tiny.npy") as process:
        _, err = process.communicate(timeout=120)
    assert process.returncode == 1 and len(err.splitlines()) == 1 and "no Inception weights" in err
