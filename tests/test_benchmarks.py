"""The measures, baselines and records behind the manual's figures."""

import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
import tyro
from helpers import ROOT, StandIn, checkpoint, events, import_file, spy, tiny_flags, train
from PIL import Image
from torch.utils.flop_counter import FlopCounterMode

import eval_inception
import glis
from benchmarks import records, run
from benchmarks.baselines import mapping, toy
from benchmarks.experiments import DCGAN, EXPERIMENTS, Experiment, dial
from benchmarks.measures import digits, faces, looks, moves, strays
from benchmarks.report import paper_figures, tables
from benchmarks.speed import gpu, plain_steps, scoring, step, steps, timing
from extras import dcgan_lis

RECORDS = records.read_records()


def test_records_share_a_file_and_one_of_another_experiment_is_refused(monkeypatch):
    monkeypatch.setattr(records, "RECORDS", Path())
    for name in "cats_on", "cats_off", "cats_64":
        records.write_record(name, RECORDS[name])
    records.write_record("cats_64", None)
    assert records.read_records() == {name: RECORDS[name] for name in ("cats_on", "cats_off")}
    records.write_record("cats_on", RECORDS["cats_on"] | {"flags": "--lr 1"})
    with pytest.raises(SystemExit, match="--afresh --only cats_on"):
        records.read_records()


def in_process(command):
    _, _, module, *flags = command
    if module == "glis":
        glis.main(flags)
    else:
        dcgan_lis.main(tyro.cli(dcgan_lis.Args, args=flags))
    return SimpleNamespace(returncode=0)


@pytest.mark.parametrize("script", ["glis", DCGAN])
def test_an_experiment_is_trained_and_scored_at_each_dial(script, monkeypatch):
    flags = "--image-size 16 --width 2 --z-dim 4 --batch-size 4 --lr 0.01"
    dials = dict(dials=dial("truncation", 0.1, 2), baseline="new", samples=20)
    monkeypatch.setitem(EXPERIMENTS, "new", Experiment(script, "photos", flags, 2, **dials))
    monkeypatch.setattr(eval_inception, "load_network", lambda _: (StandIn([]), "inception-"))
    monkeypatch.setattr(run, "read_records", dict)
    monkeypatch.setattr(run, "load_network", run.load_network.__wrapped__)
    monkeypatch.setattr(run, "subprocess", SimpleNamespace(run=in_process))
    usual, narrow, wide = run.measure("new", run.Args(photos="tiny.npy"))["rows"]
    assert narrow["variety"] < usual["variety"] < wide["variety"]
    assert narrow["fid"] != usual["fid"] and usual["strays"] == 5 != wide["strays"]


def test_the_area_is_the_chance_that_a_broken_sample_is_the_farther():
    distances, broken = np.array([1, 2, 3, 4.0]), np.array([False, True, False, True])
    assert strays.area_under_curve(distances, broken) == 0.75
    assert strays.area_under_curve(distances, distances > 9) is None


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
    upright = np.stack(np.split(sheet[-64:, -448:], 7, axis=1))
    assert faces.count(upright)["broken"] < 20 and faces.count(upright[:, ::-1])["broken"] > 70


def test_variety_falls_when_images_repeat():
    real = np.random.default_rng(0).integers(0, 256, (400, 8, 8, 3), np.uint8)
    assert run.variety(real[200:], real) == pytest.approx(1, abs=0.02)
    assert run.variety(real[:100].repeat(2, axis=0), real) < 0.01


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


def test_the_plain_step_does_no_more_arithmetic_than_ours():
    def flop(*plain_step):
        with FlopCounterMode(display=False) as counter:
            steps.step_of(glis, 16, *plain_step, width=2, precision="fp32", augment="off")(1)
        return counter.get_total_flops()

    assert flop(plain_steps.glis_step) == flop() > 0


def test_a_timing_is_kept_only_when_asked_and_only_of_the_defaults(monkeypatch):
    monkeypatch.setattr(timing, "TIMINGS", Path("timings"))
    for record, expected in (False, "not measured"), (True, "2.0 s (1.5 to 3.0)"):
        report = timing.Report("step", step.Args(record=record))
        report.add("A step", [4, 1, 2, 1.5, 3], "s", 1)
        report.close()
        assert tables.timing_table("step")[1][1] == expected
    with pytest.raises(SystemExit, match="--record takes no other flag"):
        timing.Report("step", step.Args(rounds=1, record=True))


def test_the_gpu_command_prints_one_table_and_leaves_nothing(capsys):
    gpu.main(gpu.Args("cpu", small=True, compile=False))
    out, err = capsys.readouterr()
    table = dict(line.strip("| ").split(" | ") for line in out.splitlines()[2:])
    errors = [float(value.split()[0]) for label, value in table.items() if "gradient" in label]
    assert errors[::2] == [0, 0, 0] and all(0 < error < 100 for error in errors[1::2])
    assert table["A run that got Ctrl-C in step 1 saved step"] == "1"
    assert table["Resumed, its largest difference from an unbroken run"] == "0.000 of 255"
    assert (len(table), err) == (15, "") and [path.name for path in Path().iterdir()] == [
        "tiny.npy"
    ]


def test_the_gpu_command_fails_on_one_wrong_gradient_however_small_its_tensor(monkeypatch):
    def wrong_in_bf16(nets, args, device, speed_up=glis.speed_up):
        speed_up(nets, args, device)
        if args.precision == "bf16":
            nets[0].levels[1].weight.register_hook(torch.zeros_like)

    monkeypatch.setattr(glis, "speed_up", wrong_in_bf16)
    monkeypatch.setattr(gpu, "TRAINERS", {glis: {}})
    for part in "time_steps", "run_demo", "stop_and_resume", "time_scorer":
        monkeypatch.setattr(gpu, part, lambda *_: None)
    with pytest.raises(glis.UserError, match="wrong gradients: glis in bf16$"):
        gpu.main(gpu.Args("cpu", small=True, compile=False))
    exact = gpu.gradients(glis, 8, width=2, device="cpu", precision="fp32")
    assert all(gradient.any() for gradient in exact)  # or its layer would go unchecked


def test_the_gpu_command_needs_no_module_that_windows_lacks(monkeypatch):
    monkeypatch.setitem(sys.modules, "resource", None)
    for module in timing, scoring, steps, gpu:
        assert import_file(module.__file__).__doc__ == module.__doc__


def test_only_the_plain_step_has_tf32(monkeypatch):
    allowed = []

    def note(*_):
        allowed.append(torch.backends.cudnn.allow_tf32)

    plain, ours = steps.step_of(glis, 8, note, width=2), steps.step_of(glis, 8, width=2)
    monkeypatch.setattr(glis, "train_step", note)
    plain(1), ours(1)
    assert allowed == [True, False]
