import importlib
import re
import shlex
from types import SimpleNamespace

import pytest
import torch
import tyro
from helpers import ROOT, Recorder, randomise

import glis
from benchmarks import run
from benchmarks.report.tables import TABLES
from benchmarks.speed.timing import TIMINGS

PAGES = [
    ROOT / "README.md",
    *sorted((ROOT / "docs").glob("*.md")),
    ROOT / "benchmarks" / "README.md",
]
COMMAND = r"(?:python3?|uv run|torchrun [^`\n]*?) (?:-m ([\w.]+)|([\w/]+)\.py\b)([^`\n]*)"
COMMANDS = {
    (module.replace(".", "/") or path, flags)
    for page in [*PAGES, *ROOT.glob("*.py"), ROOT / "extras" / "draw.py"]
    for module, path, flags in re.findall(COMMAND, page.read_text("utf-8"))
    if module in ("", "benchmarks.run")
}
FLAGS_OF = {  # what reads an experiment's flags
    "benchmarks/baselines/mapping": "glis",
    "benchmarks/baselines/random_backbone": "extras/glis_aided",
    "real": "benchmarks/baselines/dcgan",
}
COMMANDS |= {
    (FLAGS_OF.get(e.script, e.script), re.sub(r" --seed \d", "", e.flags))
    for e in run.EXPERIMENTS.values()
    if e.dataset != "ring"
}


@pytest.mark.parametrize("name, flags", sorted(COMMANDS))
def test_a_documented_command_parses(name, flags):
    script = importlib.import_module(name.replace("/", "."))
    kind = (
        script.Sheet | script.Pick | script.Vary | script.Walk
        if name == "extras/draw"
        else script.Args
    )
    args = tyro.cli(
        kind, args=[word for word in shlex.split(flags, comments=True) if word != "--help"]
    )
    assert isinstance(args, kind)
    if name in ("glis", "r_separate", "r_iterative"):
        args.image_size = (args.image_size * 2)[:2]
        script.check_args(args, {}, resuming=True)


def test_a_documented_module_exists():
    modules = {
        name
        for page in PAGES
        for name in re.findall(r"python -m (benchmarks[\w.]+)", page.read_text("utf-8"))
    }
    assert len(modules) > 5 and all(
        hasattr(importlib.import_module(name), "main") for name in modules
    )


@pytest.mark.parametrize("depth", [0, 1])
def test_the_readmes_five_lines_have_the_gradients_of_the_scripts_step(depth, monkeypatch):
    (lines,) = re.findall(r"```python\n(.*?)```", PAGES[0].read_text("utf-8"), re.S)
    G, D, z = (
        randomise(glis.Generator((8, 8), 4, 2, 1)),
        randomise(glis.Discriminator((8, 8), 2)),
        torch.randn(32, 4),
    )
    draw = SimpleNamespace(
        noise=lambda: z, images=lambda: torch.zeros(32, 3, 8, 8), coin=lambda _: depth == 0
    )
    glis.train_step(G, D, expected := Recorder(G), Recorder(D), draw, 0.9)

    monkeypatch.setattr(torch, "randn", lambda *_: z)
    monkeypatch.setattr(torch, "rand", lambda _: 0.49 if depth else 0.51)
    exec(lines, dict(torch=torch, F=torch.nn.functional, z_dim=4, G=G.decoder, lis=G.lis[0], D=D))
    torch.testing.assert_close([p.grad for p in G.parameters()], expected.gradients[0])


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere_and_tables_match_the_records(page):
    text = page.read_text("utf-8")
    assert [
        link
        for link in re.findall(r"\]\((?!http)([^)#]+)", text)
        if not (page.parent / link).exists()
    ] == []
    assert run.with_tables(text) == text and "| not measured |" not in text
    for link, anchor in re.findall(r"\]\(([\w/.-]*)#([\w-]+)\)", text):
        headings = re.findall(
            r"^#+ (.*)", (page.parent / link if link else page).read_text("utf-8"), re.M
        )
        assert anchor in [
            re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings
        ]


def test_every_experiment_has_a_record_and_every_table_is_in_the_manual():
    records, manual = run.read_records(), "".join(page.read_text("utf-8") for page in PAGES)
    assert records.keys() == run.EXPERIMENTS.keys()
    assert set(re.findall(r"<!-- table: (\w+)", manual)) == TABLES.keys()
    assert set(re.findall(r"<!-- timing: (\w+)", manual)) | {"race"} == {
        path.stem for path in TIMINGS.iterdir()
    }


def test_the_command_for_minimal_faces_is_the_scored_one():
    scored = run.EXPERIMENTS["faces_minimal"]
    assert f"{scored.flags} --steps {scored.steps}" in (ROOT / "docs" / "exercises.md").read_text(
        "utf-8"
    )


def test_ci_runs_the_readmes_test_command():
    (command,) = (line for line in PAGES[0].read_text("utf-8").splitlines() if "bin/pytest" in line)
    assert command in (ROOT / ".ci" / "run").read_text()
