import importlib
import re
import shlex

import pytest
import results
import tyro
from helpers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
COMMAND = r"(?:python3?|torchrun [^`\n]*?) (?:benchmarks/)?(\w+)\.py\b([^`\n]*)"
COMMANDS = {
    match
    for path in [*PAGES, *ROOT.glob("*.py")]
    for match in re.findall(COMMAND, path.read_text("utf-8"))
    if (ROOT / f"{match[0]}.py").exists() or match[0] == "results"
}
COMMANDS |= {(e.script, e.flags) for e in results.EXPERIMENTS.values() if e.script}


@pytest.mark.parametrize("name, flags", sorted(COMMANDS))
def test_a_documented_command_parses(name, flags):
    script = importlib.import_module(name)
    args = tyro.cli(script.Args, args=[word for word in shlex.split(flags, comments=True) if word != "--help"])
    assert isinstance(args, script.Args)
    if hasattr(script, "VARIANT"):
        args.image_size = (args.image_size * 2)[:2]
        script.check_args(args, {}, resuming=True)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere_and_tables_match_the_records(page):
    text = page.read_text("utf-8")
    assert [link for link in re.findall(r"\]\((?!http)([^)#]+)", text) if not (page.parent / link).exists()] == []
    assert results.with_tables(text) == text


def test_ci_runs_the_readmes_test_command():
    (command,) = (line for line in PAGES[0].read_text("utf-8").splitlines() if "bin/pytest" in line)
    assert command in (ROOT / ".ci" / "run").read_text()
