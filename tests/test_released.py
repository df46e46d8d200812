"""Programs written against a release keep working. `released.json` is a promise: never regenerate it."""

import json

import pytest
from helpers import ROOT, SCRIPTS
from interface import describe

import eval_inception

RELEASED = json.loads((ROOT / "tests" / "released.json").read_text())
pytestmark = pytest.mark.parametrize("module", [*SCRIPTS, eval_inception], ids=lambda module: module.__name__)


@pytest.mark.figures  # so that write_figures is the real one
def test_every_released_call_still_binds(module):
    """`Args.__init__` is among them, which holds the order of its fields and the flags' defaults."""
    now = describe(module)["signatures"]
    for name, released in RELEASED[module.__name__]["signatures"].items():
        assert now[name][: len(released)] == released, name
        assert all(" = " in added for added in now[name][len(released) :]), name


def test_constants_and_presets_are_still_there(module):
    now, released = describe(module), RELEASED[module.__name__]
    assert set(released["constants"]) <= set(now["constants"])
    for preset, settings in released["presets"].items():
        assert now["presets"][preset] == settings
