"""extras/lab.ipynb runs, and its checks tell right answers from the usual wrong ones."""

import random
import re
import shutil
from pathlib import Path

import nbformat
import pytest
import torch
from helpers import ROOT, running

from extras import lab_checks, lab_tools

LAB = nbformat.read(ROOT / "extras" / "lab.ipynb", as_version=4)
FOLDED = [cell.source for cell in LAB.cells if "<summary>Solution" in cell.source]
SOLUTIONS = dict(zip(lab_checks.BLANKS, (text.split("```")[1][6:] for text in FOLDED), strict=True))


def written(name, *changes):
    """The folded solution, with some mistakes put in."""
    source = SOLUTIONS[name]
    for old, new in changes:
        assert old in source
        source = source.replace(old, new)
    exec(source, scope := dict(torch=torch, nn=torch.nn, F=torch.nn.functional, random=random))
    return scope[name]


def test_run_all_works_with_one_blank_filled_in_and_two_left_empty(monkeypatch):
    """IPython runs the cells itself. With a kernel and a widget, nbclient can hang."""
    monkeypatch.setenv("MPLBACKEND", "agg")
    monkeypatch.setenv("IPYTHONDIR", str(Path("ipython").resolve()))
    shutil.copytree(ROOT / "extras", "a clone/extras")  # and no benchmarks/
    shutil.copy(ROOT / "glis.py", "a clone")
    book = nbformat.from_dict(LAB)
    for cell in book.cells:
        cell.source = re.sub(r"_STEPS = \d+", "_STEPS = 20", cell.source)
        if cell.source.startswith("def constraint"):
            cell.source = SOLUTIONS["constraint"] + cell.source.splitlines()[-1]
    # Widgets swallow errors, so the slider's function is also called directly.
    last = "show(1.0); print(len(lab.plt.get_fignums()), 'figures')"
    book.cells.append(nbformat.v4.new_code_cell(last))
    nbformat.write(book, "a clone/extras/lab.ipynb")
    with running("-m", "IPython", "-c", "%run lab.ipynb", cwd="a clone/extras") as process:
        out, err = process.communicate(timeout=300)
    assert process.returncode == 0 and "Traceback" not in out + err, out + err
    assert out.count("goes on with the solution") == 2 and "Your constraint is right" in out
    assert out.endswith("7 figures\n")
    assert len(list(Path("a clone/runs/lab").glob("*/figures/stages.png"))) == 1


@pytest.mark.parametrize(
    "name, changes",
    [
        *[(name, []) for name in SOLUTIONS],
        ("LIS", [("F.leaky_relu(self.hidden(z), 0.2)", "self.hidden(z).relu()")]),
        ("random_depth", [("random.random()", "torch.rand(())")]),
        ("constraint", [("torch.zeros(())", "0"), ("total = total +", "total +=")]),
    ],
)
def test_a_right_answer_is_accepted_and_used(name, changes):
    answer = written(name, *changes)
    assert lab_checks.checked(answer) is answer


@pytest.mark.parametrize("name", SOLUTIONS)
def test_the_fallback_is_a_right_answer(name):
    solution = lab_checks.BLANKS[name][1]
    assert lab_checks.checked(solution) is solution


@pytest.mark.parametrize(
    "name, old, new, hint",
    [
        ("LIS", "return z + ", "return ", "Add z"),
        ("LIS", "return z + ", "z + ", "shape"),
        ("LIS", "return z + ", "return z.add_(0 * self.hidden(z)[:, :2]) + ", "overwrites"),
        (
            "constraint",
            "F.mse_loss(stages[m], stages[0])",
            "(stages[m] - stages[0]).mean()**2",
            "first",
        ),
        ("constraint", "return total", "return total + 0 * stages[1].sum()", "depth 0"),
        ("LIS", "nn.init.zeros_(self.shift.bias)", "", "its bias"),
        ("LIS", "F.leaky_relu(self.hidden(z), 0.2)", "self.hidden(z)", "activation"),
        ("LIS", "0.2))", "0.2)).relu()", "none after"),
        (
            "LIS",
            "zeros_(self.shift.bias)",
            "zeros_(self.shift.bias)\n        [p.data.zero_() for p in self.parameters()]",
            "only the last",
        ),
        ("random_depth", "return i\n", "return i + 1\n", "depth 0"),
        ("random_depth", "return n_lis", "return None", "all n_lis"),
        ("random_depth", "(n_lis - i)", "(i + 1)", "shares"),
        ("random_depth", "< 0.5", "> 0.5", "shares"),
        ("random_depth", "(n_lis - i)", "(3 - i)", "n_lis = 1"),
        ("constraint", "stages[0]", "stages[m - 1]", "stage before"),
        ("constraint", "**m", "**(m - 1)", "lambda_r..1"),
        ("constraint", "**m", "", "shrinks"),
        ("constraint", "total = total +", "total =", "every stage"),
        ("constraint", "stages[0])", "stages[0], reduction='sum')", "not their sum"),
        ("constraint", "mse_loss", "l1_loss", "square"),
        ("constraint", "stages[0])", "stages[0]).item()", "gradient"),
        ("constraint", "lambda_r**m", "0.9**m", "2.75"),
    ],
)
def test_a_wrong_answer_gets_its_hint(name, old, new, hint):
    with pytest.raises(lab_checks.WrongAnswer, match=hint):
        lab_checks.checked(written(name, (old, new)))


def test_the_supplied_models_are_small_and_show_what_the_lab_says():
    assert sum(path.stat().st_size for path in (ROOT / "extras/lab_models").iterdir()) < 2e6
    model, plain = map(lab_tools.load_digit_model, ["glis", "plain"])
    assert vars(plain.args) == vars(model.args) | {"n_lis": 0}
    z = torch.randn(2000, model.z_dim)
    samples = model.pixels(z), plain.pixels(z), model.pixels(z, stage=0)
    last, without, first = map(lab_tools.percent_broken, samples)
    assert abs(last - without) < 2.5 and first > 1.3 * max(last, without)
