"""--init-from."""

import pytest
import torch
from helpers import SCRIPTS, Z, checkpoint, curves, refusal, train

import glis
import r_iterative
import r_separate


@pytest.mark.parametrize("source", SCRIPTS, ids=lambda script: script.VARIANT)
def test_any_variant_starts_from_any_other(script, source):
    first = train(source, run_dir="first")
    no_reverser = " --r-steps 0" if script is r_separate else ""
    script.main(f"--init-from first --steps 0 --run-dir run{no_reverser}".split())
    names = ["generator", "generator_ema", "discriminator"]
    for name in names + (["reverser"] if script is r_iterative and source is not glis else []):
        torch.testing.assert_close(checkpoint()[name], first[name], rtol=0, atol=0)


def test_modules_and_the_spread_can_be_added_and_change_nothing_at_first():
    train(glis, "--n-lis", 0, run_dir="plain")
    glis.main("--init-from plain --n-lis 1 --spread --steps 0 --run-dir added".split())
    (expected,) = glis.load_sampler("plain")(Z)
    assert [torch.equal(images, expected) for images in glis.load_sampler("added")(Z)] == [True] * 2
    assert not checkpoint("added")["discriminator"]["spread"].any()
    glis.main("--run-dir added --steps 5".split())
    assert not torch.equal(*glis.load_sampler("added")(Z))
    for flags in "--n-lis 0", "--no-spread", "--width 8", "--recipe paper":
        message = refusal(glis, "--init-from", "added", *flags.split())
        assert "fits these flags" in message or "--recipe must stay" in message


def test_a_run_keeps_its_architecture(script):
    before, own = train(script), ["--n-lis 4"] if script is glis else []
    for flags in "--image-size 32", "--z-dim 4", "--width 8", "--recipe paper", "--spread", *own:
        message = refusal(script, "--run-dir", "run", "--steps", 9, *flags.split())
        assert "fits these flags" in message or "--recipe must stay" in message
    assert checkpoint()["args"] == before["args"]


def test_a_glis_runs_modules_are_not_trained_further():
    first = train(glis, run_dir="first")["generator"]
    r_iterative.main("--init-from first --n-iterations 1 --run-dir run".split())
    same = {name for name in first if torch.equal(first[name], checkpoint()["generator"][name])}
    assert same == {name for name in first if name.startswith("lis.")}


def test_a_new_preset_brings_its_own_crop_and_mirroring():
    def start(*flags):
        args = glis.parse_args(["--init-from", "run", *flags])
        return args.crop, args.flip, args.augment

    train(glis, "--crop", 12)
    assert start() == start("--dataset", "tiny.npy") == (12, True, "on")
    assert start("--dataset", "mnist") == (None, False, "auto")
    assert start("--dataset", "celeba") == (160, True, "auto")
    assert start("--dataset", "other") == (12, True, "auto")


def test_a_preset_that_was_not_typed_changes_nothing():
    """The default dataset is the digits, whose preset has a short and fast reverser."""
    train(glis)
    args = r_separate.parse_args("--init-from run --steps 0".split())
    assert (args.r_steps, args.r_lr, args.lr) == (2500, None, 0.01)
    torch.save(checkpoint() | {"args": vars(glis.preset("digits"))}, "run/checkpoint.pt")
    assert r_separate.parse_args("--init-from run --steps 0".split()).r_lr is None


def test_a_d_that_has_never_learnt_gives_no_opinion():
    parent = train(glis, run_dir="parent")
    del parent["discriminator"]
    torch.save(parent, "parent/checkpoint.pt")
    r_separate.main("--init-from parent --steps 0 --r-steps 2 --run-dir run".split())
    assert "losses/reverser" in curves("run") and "charts/d_opinion_after" not in curves("run")
