"""What the manual of the last release shows keeps working. Every other name is free to change."""

import inspect
import json
import tomllib
from dataclasses import replace

import pytest
import tyro
from helpers import FIXTURES, ROOT

import eval_inception
import glis
import r_iterative
import r_separate
from extras import draw, glis_aided

SCRIPTS = dict(glis=glis, r_separate=r_separate, r_iterative=r_iterative, glis_aided=glis_aided)
COMMANDS = {name: script.Args for name, script in SCRIPTS.items()} | {"eval": eval_inception.Args}
COMMANDS |= dict(sheet=draw.Sheet, pick=draw.Pick, vary=draw.Vary, walk=draw.Walk)
RELEASED = json.loads((FIXTURES / "interface.json").read_text())  # never regenerate it
CHANGED = {"r_lr"}  # CHANGELOG.md says why


@pytest.mark.parametrize("command", RELEASED["defaults"])
def test_every_flag_has_its_default(command):
    for name, default in RELEASED["defaults"][command].items():
        assert name in CHANGED or json.dumps(getattr(COMMANDS[command], name)) == json.dumps(
            default
        )


def test_every_preset_has_its_settings(script):
    for flags, changes in RELEASED["presets"][script.VARIANT].items():
        args = script.parse_args(flags.split())
        found = vars(args) | {"r_lr": getattr(args, "r_lr", None) or args.lr}
        found["image_size"] = list((args.image_size * 2)[:2])
        expected = RELEASED["defaults"][script.VARIANT] | {"image_size": [80, 80]} | changes
        del expected["quick"]  # its settings count, not the flag itself
        if "--recipe paper" in flags:  # it now changes only the recipe
            assert args == replace(script.parse_args([]), recipe="paper")
            continue
        if flags.split()[1] in ("cifar10", "flowers", "cats", "churches"):
            expected.pop("r_lr", None)  # it follows the rate, which these lower
        assert {name: found[name] for name in expected} == expected, flags


def test_the_python_names_take_their_arguments(script):
    calls = dict(main="argv", Generator="size z_dim width n_lis")
    calls |= dict(Discriminator="size width centred spread", LIS="z_dim", TPReLU="channels")
    calls |= dict(NormLinear="n_in n_out", normalise="weight dims c", new_weight="shape bound")
    calls |= dict(read_checkpoint="run_dir variant", saved_settings="checkpoint")
    calls |= dict(
        load_averaged="checkpoint args device", stage_noise="nets z args", render="nets z"
    )
    calls |= dict(train="args images", load_images="dataset size crop data_dir")
    calls |= dict(read_listing="cache", load_sampler="run_dir device push")
    if script is not glis:
        calls["Reverser"] = "size z_dim width dropout centred"
    for name, arguments in calls.items():
        assert " ".join(inspect.signature(getattr(script, name)).parameters).startswith(arguments)
    assert script.Args(**script.QUICK).width == 32
    assert issubclass(script.UserError, ValueError) and script.VARIANT == script.__name__
    assert isinstance(tyro.cli(script.Args, args=[]), script.Args)


def test_the_four_commands_are_installed():
    commands = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["scripts"]
    names = "glis", "r_separate", "r_iterative", "eval_inception"
    assert commands == {name: f"{name}:main" for name in names}
