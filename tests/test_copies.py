"""The scripts repeat code on purpose. The copies must not drift apart."""

import ast
import itertools
import tomllib

import pytest
from helpers import ROOT

import eval_inception
import glis
from extras import glis_aided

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
    own = {"Args", "PAPER", "VARIANT", "train", "reverser", "draw_stages"}
    own |= {"build_networks", "weights_of", "load_weights", "sample"} if "glis" in (a, b) else set()  # it has no R
    own |= {"encoder", "parse_args"} if "r_separate" in (a, b) else set()  # it has dropout, and --r-steps
    shared = (first.keys() & second.keys()) - own
    assert len(shared) > 30
    assert [name for name in sorted(shared) if first[name] != second[name]] == []


def test_the_aided_script_has_the_top_level_networks_and_the_minimal_loader():
    aided, top, minimal = map(definitions, ["extras/glis_aided", "glis", "minimal/glis"])
    own = {"Args", "train", "pick_device", "set_up", "Draw", "training_images", "Logbook", "FORMAT", "ARCHITECTURE"}
    own |= {"warn", "saved_settings", "find_checkpoints", "parse_args", "check_args", "main"}
    shared = (aided.keys() & (top.keys() | minimal.keys())) - own
    assert [name for name in sorted(shared) if aided[name] not in (top.get(name), minimal.get(name))] == []
    for name in "LIS Generator Decoder NormLinear NormConv NormConvTranspose Affine TPReLU random_depth".split():
        assert aided[name] == top[name]
    for name in "load_images add_pictures list_folder list_zip is_hidden prepare SYSTEM_FOLDERS".split():
        assert aided[name] == minimal[name]
    assert glis_aided.FORMAT == glis.FORMAT and set(glis_aided.SYSTEM_FOLDERS) == set(glis.SYSTEM_FOLDERS)


@pytest.mark.parametrize(
    "name, last_line",
    [("minimal/glis", 150), ("minimal/r_separate", 190), ("minimal/r_iterative", 190), ("extras/glis_aided", 230)],
)
def test_a_flat_loop_comes_first(name, last_line):
    source = (ROOT / f"{name}.py").read_text("utf-8")
    top, _ = source.split("# ======== That is the whole method")
    train = ast.parse(top).body[-1]
    assert train.name == "train" and train.end_lineno <= last_line
    assert max(map(len, (source if name.startswith("minimal") else top).splitlines())) <= 100
    assert '# requires-python = ">=3.11.4"' in top


@pytest.mark.parametrize("name", TRAINERS)
def test_the_method_stands_above_the_divider_and_stays_short(name):
    top, _ = (ROOT / f"{name}.py").read_text("utf-8").split("# ======== That is the whole method")
    assert max(map(len, top.splitlines())) <= 100
    functions = {node.name: node for node in ast.parse(top).body if isinstance(node, ast.FunctionDef)}
    assert {"noise_prior", "new_optimizer", "set_learning_rate", "update_average"} <= functions.keys()
    train = functions["train"]
    assert train.end_lineno <= 375 and train.end_lineno - train.lineno < (40 if name == "r_separate" else 25)


@pytest.mark.parametrize("name", [*DIFFERENT_IN, "extras/glis_aided", *(f"minimal/{name}" for name in TRAINERS)])
def test_torchvision_is_imported_before_tensorboard(name):
    """TensorBoard loads TensorFlow, after which the Triton that torchvision loads crashes the process."""
    source = (ROOT / f"{name}.py").read_text("utf-8")
    assert source.index("\nfrom torchvision") < source.index("\nfrom torch.utils.tensorboard")
