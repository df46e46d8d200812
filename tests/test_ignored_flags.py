"""A flag that has no effect is named."""

import re

import pytest
from helpers import train

import eval_inception
import glis
import r_iterative
import r_separate


def ignored(capsys):
    return re.findall(r"warning: (\S+) is ignored", capsys.readouterr().err)


@pytest.mark.parametrize(
    "flags, expected",
    [
        ("--run-dir run --quick", ["--quick"]),
        ("--init-from run --quick", ["--quick"]),
        ("--dataset digits --quick", ["--quick"]),
        ("--dataset tiny.npy --quick", []),
        ("--run-dir run --steps 9 --lr 0.5", []),
        ("--run-dir run --sample 4 --seed 2 --device cpu --width 4", []),
        ("--run-dir run --sample 4 --steps 9 --ema 0 --compile", ["--steps", "--ema", "--compile"]),
        ("--run-dir run --sample 4 --init-from run --quick", ["--init-from", "--quick"]),
    ],
)
def test_a_trainer_names_them(script, flags, expected, capsys):
    train(script)
    script.parse_args(flags.split())
    assert ignored(capsys) == expected


def test_each_variant_names_its_own(capsys):
    train(r_separate)
    r_separate.parse_args("--run-dir run --invert tiny.npy --crop 8 --seed 2".split())
    r_separate.parse_args("--run-dir run --invert tiny.npy --crop 8 --seed 2 --sample 1".split())
    glis.parse_args("--n-lis 0 --lambda-r 0.5".split())
    r_iterative.parse_args("--n-iterations 0 --lambda-r 0.5".split())
    r_iterative.parse_args("--lambda-r 0.5".split())
    assert ignored(capsys) == ["--seed", "--lambda-r", "--lambda-r"]


def test_the_scorer_names_them(capsys):
    eval_inception.check_args(eval_inception.Args(("tiny.npy",), feature_size=112, seed=2, crop=8))
    assert ignored(capsys) == ["--feature-size", "--seed", "--crop"]
    eval_inception.check_args(eval_inception.Args(("tiny.npy",), "tiny.npy", features="a/b", feature_size=112, crop=8))
    assert ignored(capsys) == []
