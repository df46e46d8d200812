"""The manual's commands, links, tables and pictures."""

import ast
import importlib
import re
import shlex
from dataclasses import replace

import pytest
import torch
import tyro
from helpers import ROOT, Recorder, fixed_batch, randomise

import glis
from benchmarks import run
from benchmarks.report.tables import TABLES
from extras import draw

PAGES = [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md"), *ROOT.glob("benchmarks/*.md")]
MANUAL = "".join(page.read_text("utf-8") for page in PAGES)
README = (ROOT / "README.md").read_text("utf-8")
COMMAND = r"(?:python3?|uv run|torchrun [^`\n]*?) (?:-m (bench[\w.]+)|([\w/]+)\.py\b)([^`\n]*)"
HERE = {"my_glis": "glis", "glis_aided": "extras.glis_aided"}


def test_every_documented_command_parses():
    scripts = [*ROOT.glob("*.py"), *ROOT.glob("extras/*.py")]
    docstrings = "\n".join(ast.get_docstring(ast.parse(path.read_bytes())) for path in scripts)
    commands = set(re.findall(COMMAND, MANUAL + docstrings))
    assert len(commands) > 60
    for module, path, flags in commands:
        if path.startswith("minimal/"):  # the changelog says what became of them
            continue
        script = importlib.import_module(module or HERE.get(path) or path.replace("/", "."))
        words = shlex.split(re.sub(r"\$\w+", "1", flags), comments=True)
        if script is draw:
            commands = draw.Sheet | draw.Pick | draw.Vary | draw.Walk | draw.Compare | draw.Noise
            tyro.cli(commands, args=words)
        elif hasattr(script, "Args"):
            args = tyro.cli(script.Args, args=[word for word in words if word != "--help"])
            if hasattr(script, "check_settings") and args.dataset:
                script.check_settings(replace(args, quick=False))
        else:
            assert callable(script.main)


@pytest.mark.parametrize("depth", [0, 1])
def test_the_readmes_five_lines_have_the_gradients_of_the_scripts_step(depth, monkeypatch):
    (lines,) = re.findall(r"```python\n(.*?)```", README, re.S)
    G, D = randomise(glis.Generator((8, 8), 4, 2, 1)), randomise(glis.Discriminator((8, 8), 2))
    z = torch.randn(32, 4)
    batch = fixed_batch(z, torch.zeros(32, 3, 8, 8), depth == 0, depth == 0)
    glis.train_step(G, D, expected := Recorder(G), Recorder(D), batch, glis.Args(n_lis=1))
    G.zero_grad()

    monkeypatch.setattr(torch, "randn", lambda *_: z)
    monkeypatch.setattr(torch, "rand", lambda _: 0.49 if depth else 0.51)
    exec(lines, dict(torch=torch, F=torch.nn.functional, z_dim=4, G=G.decoder, lis=G.lis[0], D=D))
    torch.testing.assert_close([p.grad for p in G.parameters()], expected.gradients[0])


def test_the_lines_beside_the_equations_are_the_scripts():
    scripts = "".join(path.read_text("utf-8") for path in ROOT.glob("*.py"))
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "docs/method.md").read_text("utf-8"), re.S)
    lines = [line.strip() for block in blocks for line in block.splitlines()]
    assert len(lines) > 15 and [line for line in lines if f" {line}\n" not in scripts] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere_and_tables_match_the_records(page):
    text = page.read_text("utf-8")
    links = re.findall(r"\]\((?!http)([^)#]+)", text)
    assert [link for link in links if not (page.parent / link).exists()] == []
    assert run.with_tables(text) == text and "| not measured |" not in text
    for link, anchor in re.findall(r"\]\(([\w/.-]*)#([\w-]+)\)", text):
        target = (page.parent / link if link else page).read_text("utf-8")
        headings = re.findall(r"^#+ (.*)", target, re.M)
        assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_every_table_and_picture_is_shown_and_the_pictures_are_under_4_mb():
    assert sorted(re.findall(r"<!-- table: (\w+)", MANUAL)) == sorted(TABLES)
    pictures = list((ROOT / "docs" / "images").iterdir())
    assert [path.name for path in pictures if f"images/{path.name}" not in MANUAL] == []
    assert sum(path.stat().st_size for path in pictures) < 4_000_000


def test_ci_runs_the_readmes_test_command():
    (command,) = (line for line in README.splitlines() if "bin/pytest" in line)
    assert command in (ROOT / ".ci" / "run").read_text()
