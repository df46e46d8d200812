"""Programs written against a release keep working. `released/` and `fixtures/` are promises: never regenerate them."""

import json
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest
import torch
from helpers import ROOT, import_file
from interface import describe
from PIL import Image
from torch import nn

each_release = pytest.mark.parametrize(
    "name, released",
    [
        pytest.param(name, interface, id=f"{path.stem}-{name}")
        for path in sorted((ROOT / "tests" / "released").glob("*.json"))
        for name, interface in json.loads(path.read_text()).items()
    ],
)


@each_release
def test_every_released_call_still_binds(name, released):
    """`Args.__init__` is among them, which holds the order of its fields and the flags' defaults."""
    now = describe(import_file(ROOT / f"{name}.py"))["signatures"]
    for function, parameters in released["signatures"].items():
        assert now[function][: len(parameters)] == parameters, function
        assert all(" = " in added for added in now[function][len(parameters) :]), function


@each_release
def test_constants_and_presets_are_still_there(name, released):
    now = describe(import_file(ROOT / f"{name}.py"))
    private = {"SAVED"}  # the minimal scripts' note to themselves for Ctrl-C, of no use to a caller
    assert set(released["constants"]) - private <= set(now["constants"])
    for preset, settings in released["presets"].items():
        assert now["presets"][preset] == settings


def test_the_minimal_scripts_released_weights_draw_the_same_images(script):
    minimal = import_file(ROOT / "minimal" / f"{script.VARIANT}.py")
    fixture = ROOT / "tests" / "fixtures" / f"minimal_{script.VARIANT}"
    weights, z = torch.load(fixture / "weights.pt"), torch.linspace(-2, 2, 16).view(2, 8)
    G = minimal.decoder([3, 4, 8], 4, 8)
    if script.VARIANT == "glis":
        G = nn.Sequential(nn.Sequential(*[minimal.LIS(8) for _ in range(3)]), G)
        G.load_state_dict(weights)
    else:
        R = minimal.encoder([3, 2, 4], 4, 8)
        G.load_state_dict(weights["G"])
        R.load_state_dict(weights["R"])
        z = R(2 * G(z) - 1)
    np.testing.assert_allclose(G(z).detach(), np.load(fixture / "images.npy"), atol=1e-5)


def test_a_seed_trains_a_minimal_script_as_it_did(script):
    """`trained.npy` holds the first samples of release c9709a2 after this very training."""
    minimal = import_file(ROOT / "minimal" / f"{script.VARIANT}.py")
    Path("photos").mkdir()
    for i, pixels in enumerate(np.load("tiny.npy")[:6]):
        Image.fromarray(pixels).save(f"photos/{i}.png")
    args = minimal.Args(dataset="photos", image_size=8, z_dim=4, width=4, batch_size=4, steps=6, lr=0.2)
    args.r_steps = 3
    with patch.object(torch.cuda, "is_available", bool), patch.object(torch.mps, "is_available", bool):
        minimal.train(args)
    expected = np.load(ROOT / "tests" / "fixtures" / f"minimal_{script.VARIANT}" / "trained.npy")
    np.testing.assert_allclose(np.load(next(Path("runs").glob("*/samples.npy")))[:4].astype(int), expected, atol=1)
