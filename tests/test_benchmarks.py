"""The measures, baselines and records behind the manual's figures."""

import json
import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from helpers import FIXTURES, ROOT, StandIn, checkpoint, events, spy, tiny_flags, train
from PIL import Image
from torch.utils.flop_counter import FlopCounterMode

import eval_inception
import glis
from benchmarks import records, run
from benchmarks.baselines import dcgan, mapping, plain_steps, toy
from benchmarks.experiments import DCGAN, EXPERIMENTS, SEARCHES, Experiment, dial
from benchmarks.measures import digits, faces, looks, memorisation, moves, samples, variety
from benchmarks.report import paper_figures, pictures, tables
from benchmarks.speed import gpu, host, steps, timing

RECORDS = records.read_records()


def test_a_record_of_another_experiment_is_refused(monkeypatch):
    Path("study").mkdir()
    record = Path(shutil.copy(records.record_path("cats_on"), "study"))
    monkeypatch.setattr(records, "RECORDS", Path())
    assert list(records.read_records()) == ["cats_on"]
    record.write_text(json.dumps(RECORDS["cats_on"] | {"flags": "--lr 1"}))
    with pytest.raises(SystemExit, match="--afresh --only cats_on"):
        records.read_records()


def test_every_experiment_has_a_record_that_a_table_a_picture_or_a_search_uses():
    rows = [row for _, rows in tables.TABLES.values() for row in rows]
    used = {row.experiment for row in rows}
    used |= {name for _, trials in SEARCHES.values() for name in trials.values()}
    assert RECORDS.keys() == EXPERIMENTS.keys()
    assert [name for name in RECORDS if not {name, name.split("_seed")[0]} & used] == []


@pytest.mark.parametrize("search", SEARCHES)
def test_a_search_chose_its_best_rate(search):
    chosen, trials = SEARCHES[search]
    rows = {rate: RECORDS[name]["rows"][-1] for rate, name in trials.items()}
    assert chosen == min(
        rows, key=lambda rate: rows[rate].get("frechet_distance") or rows[rate]["broken"]
    )


@pytest.mark.parametrize("script", ["glis", DCGAN])
def test_an_experiment_is_trained_and_scored_at_each_dial(script, monkeypatch):
    flags = "--image-size 16 --width 2 --z-dim 4 --batch-size 4 --lr 0.01"
    dials = dict(dials=dial("truncation", 0.1), counted=dial("truncation", 2), samples=20)
    monkeypatch.setitem(EXPERIMENTS, "new", Experiment(script, "photos", flags, 2, **dials))
    monkeypatch.setattr(eval_inception, "load_network", lambda _: (StandIn([]), "inception-"))
    monkeypatch.setattr(run, "read_records", dict)
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    usual, narrow, wide = run.measure("new", run.Args(photos="tiny.npy"))["rows"]
    assert narrow["variety"] < usual["variety"] < wide["variety"]
    assert narrow["fid"] != usual["fid"] and "fid" not in wide


def test_the_pushs_control_has_the_pushs_length_and_the_papers_direction(monkeypatch):
    sampler = glis.load_sampler(FIXTURES / "format3_glis")
    rendered = spy(monkeypatch, glis, "render")
    for options in {}, {"push": 30}, {"length_of_push": 30}:
        samples.draw(sampler, 5, **options)
    usual, pushed, control = (z for _, z in rendered)
    torch.testing.assert_close(control.norm(dim=1), pushed.norm(dim=1))
    torch.testing.assert_close(torch.cosine_similarity(control, usual), torch.ones(5))
    assert not torch.allclose(control, usual)


def test_a_row_averages_its_own_seeds_at_its_own_step_stage_and_dial():
    def record(*values):
        kinds = [{}, {"step": 5}, {"stage": 0}, {"push": 2}]
        rows = [{"step": 9, "stage": -1, "x": x} | k for x, k in zip(values, kinds, strict=True)]
        return {"steps": 9, "rows": rows}

    found = dict(
        a_seed1=record(1, 2, 3, 4), a_seed2=record(5, 6, 7, 8), a_b_seed1=record(0, 0, 0, 0)
    )
    for options, mean in ((), 3), ((5,), 4), ((None, 0), 5), ((None, -1, {"push": 2}), 6):
        values = [row["x"] for row in tables.Row("", "a", *options).scores(found)]
        assert tables.cell(values, 1) == f"{mean}.0 ± 2.8"


def test_a_digit_is_broken_if_it_matches_none():
    real = digits.draw(range(5000, 5100))
    assert digits.count(real, 100) == {"broken": 0, "rarest": 10, "shares": [10] * 10}
    real[4::10] = real[4::10, ::-1]  # each 4 upside down
    assert digits.count(real, 100) == dict(broken=10, rarest=0, shares=[10] * 4 + [0] + [10] * 5)


def test_a_face_is_broken_if_the_detector_finds_none():
    sheet = np.array(Image.open(ROOT / "docs" / "images" / "faces.jpg"))
    upright = np.stack(np.split(sheet[-64:], 12, axis=1))
    assert faces.count(upright)["broken"] < 20 and faces.count(upright[:, ::-1])["broken"] > 80


def test_variety_falls_when_images_repeat():
    real = np.random.default_rng(0).integers(0, 256, (400, 8, 8, 3), np.uint8)
    assert variety.measure(real[200:], real) == pytest.approx(1, abs=0.02)
    assert variety.measure(real[:100].repeat(2, axis=0), real) < 0.01


def test_a_disguised_copy_is_found():
    def mean_colour(label, items, images):
        return torch.from_numpy(images[items].mean((1, 2)))

    real = np.load("tiny.npy")[:, :1, :1].repeat(16, 1).repeat(16, 2)
    drawn = np.concatenate([255 - real[:5], memorisation.disguise(real[:1])])
    features, scorer = mean_colour("", range(6), drawn), SimpleNamespace(features=mean_colour)
    found = memorisation.measure(drawn, features, real, scorer, Path("a.png"))
    assert found["features_least"] < 1e-3 < found["features_among_real"]
    assert found["copies_found"] == 100


def test_each_look_has_its_known_value():
    pixels = np.zeros((2, 80, 80, 3), np.uint8)
    pixels[:, :24, :8] = 100  # half of one strip: its deviation is 50, and the other's 0
    pixels[:, 8:18, 28:52] = 70
    pixels[0, 40, [30, 49]] = 200  # a pair of eyes
    pixels[1, 34:70, 24:40] = 200  # a face lit from one side
    found = looks.of_each(pixels)
    assert [*found["background"], *found["hair"]] == pytest.approx([25, 25, 70, 70])
    assert found["symmetry"] == pytest.approx([1, -1])
    stripes = np.zeros((1, 80, 80, 3), np.uint8)
    stripes[:, ::2] = 100
    assert looks.measure(stripes)["sharpness"] == pytest.approx(50)


def test_a_modules_own_move_and_the_least_normal_component():
    state = train(glis, steps=0)
    for module, shift in enumerate([0.1, 0.0, 0.2]):
        state["generator_ema"][f"lis.{module}.shift.bias"] += shift
    torch.save(state, "run/checkpoint.pt")
    found = [moves.measure(glis.load_sampler("run"), stage)["own_move"] for stage in (0, 1, 2, -1)]
    assert found == pytest.approx([0, 0.01, 0, 0.04], abs=1e-6)
    vectors = torch.randn(200_000, 3)
    vectors[:, 1] = -torch.empty(200_000).exponential_()
    assert moves.shape(vectors) == pytest.approx({"skewness": -2, "kurtosis": 6}, rel=0.1)


def test_the_plots_show_a_runs_own_numbers(monkeypatch):
    train(glis, "--n-lis", 1, steps=8)
    (similarity,) = paper_figures.curves(Path("run")).axes[2].lines
    assert list(similarity.get_ydata()) == [
        p.value for p in events().Scalars("losses/similarity_1")
    ]
    x, density = paper_figures.components(Path("run")).axes[5].lines[0].get_data()
    np.testing.assert_allclose(density, np.exp(-(x**2) / 2) / (2 * np.pi) ** 0.5, atol=0.02)
    monkeypatch.setattr(paper_figures, "TSNE_POINTS", 40)
    paper_figures.main(Path("run"))
    assert [Image.open(f"run/figures/{n}.png").width for n in paper_figures.PLOTS] == [
        1000,
        1000,
        500,
    ]
    pushed = tables.Row("", "push_cats", dial={"push": 3}).scores(RECORDS)[0]
    last_point = pictures.push_plot().axes[2].lines[0].get_xydata()[-1]
    assert list(last_point) == [pushed["variety"], pushed["frechet_distance"]]


def test_the_mapping_control_always_moves_and_never_pays(monkeypatch):
    calls = spy(monkeypatch, glis.Generator, "move")
    mapping.main(tiny_flags(glis, steps=6))
    assert [call[2] for call in calls if len(call) == 3] == [3] * 12
    assert checkpoint()["args"]["lambda_r"] == 0


def test_the_toys_controls_are_as_large_as_the_toy_and_are_what_they_are_called(monkeypatch):
    sizes = [toy.measure(model, 0, 1)["parameters"] for model in toy.SHAPES]
    assert sizes == [2018, 1955, 1944, 1944] and len(toy.train("deep", 0)[1][::2]) == 6
    coins, distances = (
        spy(monkeypatch, toy.random, "random"),
        spy(monkeypatch, toy.toy_2d.F, "mse_loss"),
    )
    toy.train("mapping", 3)
    assert not coins and not distances
    toy.train("lis", 3)
    assert coins and distances


def test_the_dcgans_module_learns():
    gan = dcgan.DCGAN(dcgan.Args(image_size=16, width=2, lis=True), np.load("tiny.npy"), steps.CPU)
    for step in range(1, 6):
        gan.step(step)
    assert gan.G[0].shift.weight.any()


def test_the_plain_step_does_no_more_arithmetic_than_ours():
    def flop(*plain_step):
        with FlopCounterMode(display=False) as counter:
            steps.step_of(glis, 16, *plain_step, width=2, precision="fp32", augment="off")(1)
        return counter.get_total_flops()

    assert flop(plain_steps.glis_step) == flop() > 0


def test_launches_are_operations_that_compute():
    x, linear = torch.ones(4, 4), torch.nn.functional.linear
    assert host.count_launches(lambda _: linear(x.T.reshape(4, 4), x).view(-1).exp(), 2) == 2


def test_a_timing_is_kept_only_when_asked_and_only_of_the_defaults(monkeypatch):
    monkeypatch.setattr(timing, "TIMINGS", Path("timings"))
    for record, expected in (False, "not measured"), (True, "2.0 s (1.5 to 3.0)"):
        report = timing.Report("host", host.Args(record=record))
        report.add("A step", [4, 1, 2, 1.5, 3], "s", 1)
        report.close()
        assert tables.timing_table("host")[1][1] == expected
    with pytest.raises(SystemExit, match="--record takes no other flag"):
        timing.Report("host", host.Args(rounds=1, record=True))


def test_the_gpu_command_prints_one_table_and_leaves_nothing(capsys):
    gpu.main(gpu.Args("cpu", small=True, compile=False))
    out, err = capsys.readouterr()
    table = dict(line.strip("| ").split(" | ") for line in out.splitlines()[2:])
    errors = [float(value.split()[0]) for label, value in table.items() if "gradient" in label]
    assert errors[::2] == [0, 0, 0] and all(0 < error < 50 for error in errors[1::2])
    assert table["A run that got Ctrl-C in step 1 saved step"] == "1"
    assert table["Continued, its largest difference from an unbroken run"] == "0.000 of 255"
    assert (len(table), err) == (17, "") and [path.name for path in Path().iterdir()] == [
        "tiny.npy"
    ]
