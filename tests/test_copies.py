"""The scripts repeat code on purpose. The copies must not drift apart."""

import ast
import itertools
import tomllib

import pytest
from helpers import ROOT

import eval_inception
import glis

TRAINERS = ["glis", "r_separate", "r_iterative"]
METHOD = (
    "Args VARIANT ARCHITECTURE OWN_LIMITS COLLAPSE SMALL DEMO QUICK build_networks train_step stage_noise train".split()
)
TWO_PHASES = {"last_step", "steps_done", "in_use", "images_to_train_on", "load_averaged", "main"}
DIFFERENT_IN = {"glis": {"render"}, "r_separate": TWO_PHASES, "r_iterative": set()}
DIFFERENT_IN["eval_inception"] = {"PRESETS", "WORLD_SIZE", "RANK", "check_args", "main"}


def definitions(name):
    """Top-level definitions as text, with their decorators and the comments inside them."""
    source, found = (ROOT / f"{name}.py").read_text("utf-8"), {}
    for node in ast.parse(source).body:
        if isinstance(node, ast.FunctionDef | ast.ClassDef | ast.Assign | ast.AnnAssign | ast.AugAssign):
            key = getattr(node, "name", None) or ast.unparse(getattr(node, "target", None) or node.targets[0])
            first = min(part.lineno for part in [node, *getattr(node, "decorator_list", [])])
            found[key] = found.get(key, []) + source.splitlines()[first - 1 : node.end_lineno]
    return found


@pytest.mark.parametrize("a, b", list(itertools.combinations(DIFFERENT_IN, 2)))
def test_definitions_of_one_name_are_identical(a, b):
    first, second = definitions(a), definitions(b)
    shared = (first.keys() & second.keys()) - {*METHOD, *DIFFERENT_IN[a], *DIFFERENT_IN[b]}
    assert len(shared) > 30
    assert [name for name in sorted(shared) if first[name] != second[name]] == []


def test_the_shared_flags_are_identical():
    tails = [
        lines[lines.index('    dataset: str = "digits"') :] for lines in (definitions(n)["Args"] for n in TRAINERS)
    ]
    assert tails[0] == tails[1] == tails[2]


def test_scoring_prepares_presets_as_training_does():
    assert eval_inception.PRESETS.keys() == glis.PRESETS.keys()
    for name, preset in eval_inception.PRESETS.items():
        args = glis.Args(**glis.PRESETS[name])
        assert (preset["image_size"], preset.get("crop")) == (args.image_size, args.crop)


@pytest.mark.parametrize("name", DIFFERENT_IN)
def test_a_script_stands_alone(name):
    source = (ROOT / f"{name}.py").read_text("utf-8")
    nodes = list(ast.walk(ast.parse(source)))
    imported = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    imported |= {alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names}
    assert not imported & {*DIFFERENT_IN, "fcntl", "resource", "multiprocessing"}
    metadata = tomllib.loads("\n".join(line[2:] for line in source.split("# ///")[1].splitlines()[1:]))
    assert metadata["dependencies"] == (ROOT / "requirements.txt").read_text().splitlines()


@pytest.mark.parametrize("a, b", list(itertools.combinations(TRAINERS, 2)))
def test_the_minimal_copies_are_identical(a, b):
    first, second = definitions(f"minimal/{a}"), definitions(f"minimal/{b}")
    own = {"Args", "train", "encoder"} if "r_separate" in (a, b) else {"Args", "train"}  # it alone has dropout
    shared = (first.keys() & second.keys()) - own
    assert len(shared) > 8
    assert [name for name in sorted(shared) if first[name] != second[name]] == []


@pytest.mark.parametrize("name", TRAINERS)
def test_the_method_stands_above_the_divider_and_stays_short(name):
    top, _ = (ROOT / f"{name}.py").read_text("utf-8").split("# ======== That is the whole method")
    assert max(map(len, top.splitlines())) <= 100
    functions = {node.name: node for node in ast.parse(top).body if isinstance(node, ast.FunctionDef)}
    assert {"noise_prior", "new_optimizer", "set_learning_rate", "update_average"} <= functions.keys()
    train = functions["train"]
    assert train.end_lineno <= 375 and train.end_lineno - train.lineno < (40 if name == "r_separate" else 25)


@pytest.mark.parametrize("name", [*DIFFERENT_IN, *(f"minimal/{name}" for name in TRAINERS)])
def test_torchvision_is_imported_before_tensorboard(name):
    """TensorBoard loads TensorFlow, after which the Triton that torchvision loads crashes the process."""
    source = (ROOT / f"{name}.py").read_text("utf-8")
    assert source.index("\nfrom torchvision") < source.index("\nfrom torch.utils.tensorboard")


@pytest.mark.parametrize("name", DIFFERENT_IN)
def test_no_script_passes_1850_lines(name):
    assert len((ROOT / f"{name}.py").read_text("utf-8").splitlines()) <= 1850
