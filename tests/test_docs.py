import importlib
import re
import shlex
from types import SimpleNamespace

import pytest
import results
import torch
import tyro
from helpers import ROOT, Recorder, import_file, randomise
from results_tables import TABLES
from timing import TIMINGS

import glis

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
COMMAND = r"(?:python3?|uv run|torchrun [^`\n]*?) ([\w/]+)\.py\b([^`\n]*)"
COMMANDS = {
    match
    for path in [*PAGES, *ROOT.glob("*.py")]
    for match in re.findall(COMMAND, path.read_text("utf-8"))
    if not match[0].startswith("benchmarks/") or match[0] == "benchmarks/results"
}
FLAGS_OF = {"benchmarks/mapping": "glis", "real": "benchmarks/dcgan"}  # what reads an experiment's flags
COMMANDS |= {
    (FLAGS_OF.get(e.script, e.script), re.sub(r" --seed \d", "", e.flags))
    for e in results.EXPERIMENTS.values()
    if e.dataset != "ring"
}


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


@pytest.mark.parametrize("depth", [0, 1])
def test_the_readmes_five_lines_have_the_gradients_of_the_scripts_step(depth, monkeypatch):
    (lines,) = re.findall(r"```python\n(.*?)```", PAGES[0].read_text("utf-8"), re.S)
    G, D, z = randomise(glis.Generator((8, 8), 4, 2, 1)), randomise(glis.Discriminator((8, 8), 2)), torch.randn(32, 4)
    draw = SimpleNamespace(noise=lambda: z, images=lambda: torch.zeros(32, 3, 8, 8), coin=lambda _: depth == 0)
    glis.train_step(G, D, expected := Recorder(G), Recorder(D), draw, 0.9)

    monkeypatch.setattr(torch, "randn", lambda *_: z)
    monkeypatch.setattr(torch, "rand", lambda _: 0.49 if depth else 0.51)
    exec(lines, dict(torch=torch, F=torch.nn.functional, z_dim=4, G=G.decoder, lis=G.lis[0], D=D))
    torch.testing.assert_close([p.grad for p in G.parameters()], expected.gradients[0])


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere_and_tables_match_the_records(page):
    text = page.read_text("utf-8")
    assert [link for link in re.findall(r"\]\((?!http)([^)#]+)", text) if not (page.parent / link).exists()] == []
    assert results.with_tables(text) == text and "| not measured |" not in text
    for link, anchor in re.findall(r"\]\(([\w/.-]*)#([\w-]+)\)", text):
        headings = re.findall(r"^#+ (.*)", (page.parent / link if link else page).read_text("utf-8"), re.M)
        assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def test_every_experiment_has_a_record_and_every_table_is_in_the_manual():
    records, manual = results.read_records(), "".join(page.read_text("utf-8") for page in PAGES)
    assert records.keys() == results.EXPERIMENTS.keys()
    assert set(re.findall(r"<!-- table: (\w+)", manual)) == TABLES.keys()
    assert set(re.findall(r"<!-- timing: (\w+)", manual)) | {"race"} == {path.stem for path in TIMINGS.iterdir()}


def test_the_command_for_minimal_faces_is_the_scored_one():
    scored = results.EXPERIMENTS["faces_minimal"]
    for path in ROOT / "docs" / "changing-a-script.md", ROOT / "minimal" / "glis.py":
        assert f"{scored.flags} --steps {scored.steps}" in path.read_text("utf-8")


def test_the_manual_stays_short():
    readme, *manual = (len(page.read_text("utf-8").split()) for page in PAGES)
    assert readme <= 1100 and sum(manual) <= 10_400


def test_ci_runs_the_readmes_test_command():
    (command,) = (line for line in PAGES[0].read_text("utf-8").splitlines() if "bin/pytest" in line)
    assert command in (ROOT / ".ci" / "run").read_text()
