import importlib
import re
import shlex

import pytest
import results
import torch
import tyro
from helpers import ROOT, import_file

import glis

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
COMMAND = r"(?:python3?|uv run|torchrun [^`\n]*?) ([\w/]+)\.py\b([^`\n]*)"
COMMANDS = {
    match
    for path in [*PAGES, *ROOT.glob("*.py")]
    for match in re.findall(COMMAND, path.read_text("utf-8"))
    if not match[0].startswith("benchmarks/") or match[0] == "benchmarks/results"
}
COMMANDS |= {(e.script, re.sub(r" --seed \d", "", e.flags)) for e in results.EXPERIMENTS.values()}


@pytest.mark.parametrize("name, flags", sorted(COMMANDS))
def test_a_documented_command_parses(name, flags):
    if name.startswith("minimal/"):
        script = import_file(ROOT / f"{name}.py")
    else:
        script = importlib.import_module(name.removeprefix("benchmarks/"))
    args = tyro.cli(script.Args, args=[word for word in shlex.split(flags, comments=True) if word != "--help"])
    assert isinstance(args, script.Args)
    if hasattr(script, "VARIANT"):
        args.image_size = (args.image_size * 2)[:2]
        script.check_args(args, {}, resuming=True)


def test_the_readmes_five_lines_train_g_and_the_module():
    (lines,) = re.findall(r"```python\n(.*?)```", PAGES[0].read_text("utf-8"), re.S)
    G, lis = torch.nn.Linear(4, 3), glis.LIS(4)
    names = dict(torch=torch, F=torch.nn.functional, z_dim=4, G=G, lis=lis, D=torch.nn.Linear(3, 1))
    torch.manual_seed(1)
    for _ in range(8):  # the coin skips the module in some
        exec(lines, names)
    assert all(any(p.grad.any() for p in net.parameters()) for net in (G, lis))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere_and_tables_match_the_records(page):
    text = page.read_text("utf-8")
    assert [link for link in re.findall(r"\]\((?!http)([^)#]+)", text) if not (page.parent / link).exists()] == []
    assert results.with_tables(text) == text and "| not measured |" not in text
    for link, anchor in re.findall(r"\]\(([\w/.-]*)#([\w-]+)\)", text):
        headings = re.findall(r"^#+ (.*)", (page.parent / link if link else page).read_text("utf-8"), re.M)
        assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def test_ci_runs_the_readmes_test_command():
    (command,) = (line for line in PAGES[0].read_text("utf-8").splitlines() if "bin/pytest" in line)
    assert command in (ROOT / ".ci" / "run").read_text()
