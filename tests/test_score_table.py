"""eval_inception.py from sources to table, with a small stand-in for the Inception network."""

import json
import os
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import FIXTURES, StandIn, checkpoint, events, files, refusal, save_images, spy, train
from PIL import Image
from tensorboard.backend.event_processing.plugin_event_multiplexer import EventMultiplexer

import eval_inception as ev
import glis
import r_iterative
import r_separate

METRICS = ["inception_score", "fid", "kid", "precision", "recall", "density", "coverage"]
METRICS += ["variety", "copies", "strays", "strays_low", "strays_high", "worst_distance"]


@pytest.fixture(autouse=True)
def seen(monkeypatch):
    """The images that the network was given."""
    images = []
    monkeypatch.setattr(ev, "load_network", lambda _: (StandIn(images), "inception-stand-in"))
    return images


def score(*flags):
    ev.main(["--out", "out.json", *map(str, flags), "--device", "cpu"])
    return json.loads(Path("out.json").read_text())


def test_a_run_gets_a_real_row_and_a_row_per_stage(script, seen, capsys):
    step = train(script)["step"]
    ev.main("run --n-samples 20 --device cpu".split())
    scores, last = json.loads(Path("run/scores.json").read_text()), 1 if script is r_separate else 3
    assert [row["label"] for row in scores["rows"]] == [
        "real",
        *(f"{m} of {last}" for m in range(last + 1)),
    ]
    assert all(np.isfinite(row[metric]) for row in scores["rows"] for metric in METRICS)
    assert (scores["n_real"], scores["seed"], scores["image_size"], scores["crop"]) == (
        20,
        1,
        [16, 16],
        None,
    )
    assert scores["rows"][1]["step"] == step and scores["rows"][1]["averaged_weights"]

    stages = (sampler := script.load_sampler("run"))(sampler.noise(range(20)))  # one noise for all
    np.testing.assert_allclose(torch.stack(seen[40:]), torch.cat(stages) * 255, atol=0.51)
    assert not {x.numpy().tobytes() for x in seen[:20]} & {x.numpy().tobytes() for x in seen[20:40]}
    (event,) = events(*Path("run/scores").iterdir()).Scalars(
        f"scores/inception-stand-in/fid_{last}"
    )
    assert (event.step, event.value) == (step, pytest.approx(scores["rows"][-1]["fid"]))
    assert re.search("strays, % +KID +variety +copies, % +IS +FID", capsys.readouterr().out)


def test_a_run_and_its_saved_pngs_score_alike():
    train(glis, "--crop", 12, "--seed", 5)
    glis.main("--run-dir run --sample 32 --device cpu".split())
    *_, from_run, from_files = score("run", "run/samples", "--n-samples", 32)["rows"]
    assert [from_files[metric] for metric in METRICS] == pytest.approx(
        [from_run[metric] for metric in METRICS], 1e-3
    )


def test_several_sources_give_one_table_and_truncation_scales_the_noise(seen):
    train(glis, "--n-lis", 0, run_dir="a")
    train(r_iterative, "--n-iterations", 1, run_dir="b")
    scores = score("a", "b", "tiny.npy", "--n-samples", 30, "--truncation", 0.5)
    assert [row["label"] for row in scores["rows"]] == [
        "real",
        "a 0 of 0",
        "b 0 of 1",
        "b 1 of 1",
        "tiny.npy",
    ]
    assert "fid" not in scores["rows"][0] and scores["rows"][-1]["fid"] == pytest.approx(
        0, abs=1e-6
    )
    sampler = glis.load_sampler("a")
    (expected,) = sampler(0.5 * sampler.noise(range(30)))
    np.testing.assert_allclose(torch.stack(seen[30:60]), expected * 255, atol=0.51)


def test_real_features_are_cached_by_data_and_network(seen, monkeypatch):
    shutil.copy("tiny.npy", "fake.npy")

    def images_read(*flags):
        seen.clear()
        score("fake.npy", "--real", "tiny.npy", *flags)
        return len(seen)

    assert [images_read(), images_read(), images_read("--crop", 8)] == [80, 40, 80]
    np.save("tiny.npy", np.load("tiny.npy")[:35])
    assert images_read() == 75
    other = StandIn(seen)
    other.project.bias.data += 1
    monkeypatch.setattr(ev, "load_network", lambda _: (other, "inception-stand-in"))
    assert [images_read(), images_read()] == [75, 40]


@pytest.mark.parametrize(
    "flags, words",
    [
        ("nowhere", "nowhere"),
        ("run --real nowhere", "nowhere"),
        ("run --real run", "no real images"),
        ("run --n-samples 5", "--n-samples"),
        ("run --truncation nan", "--truncation"),
        ("run --image-size 32", "--image-size"),
        ("run --out run", "--out"),
        ("run --out tiny.npy/scores.json", "--out"),
        ("floats.npy", "(x * 255).clamp(0, 255).round().byte().permute(0, 2, 3, 1)"),
        ("black.npy --real tiny.npy", "black.npy: the images are blank"),
        ("tiny.npy --baseline tiny.npy", "--baseline need --real"),
        ("run --device toaster", "--device"),
        ("tiny.npy --push 2", "--push"),
        ("run --script nowhere.py", "--script"),
        ("tiny.npy --truncation 0.5", "--truncation"),
        ("tiny.npy --features some/model", "--real"),
    ],
)
def test_mistakes_are_said_before_any_network_runs(flags, words, monkeypatch):
    train(glis, steps=0)
    np.save("floats.npy", np.zeros((20, 3, 16, 16), np.float32))
    np.save("black.npy", np.zeros((20, 16, 16, 3), np.uint8))
    monkeypatch.setattr(ev, "load_network", None)
    assert words in refusal(ev, *flags.split())


def test_runs_that_do_not_share_real_images_need_them_named():
    shutil.copy("tiny.npy", "other.npy")
    train(glis, steps=0, run_dir="a")
    train(glis, "--dataset", "other.npy", steps=0, run_dir="b")
    os.remove("other.npy")
    assert "--real" in refusal(ev, "a", "b") and "--real" in refusal(ev, "b")
    assert score("a", "b", "--real", "tiny.npy", "--n-samples", 10)["real"] == "tiny.npy"


def test_a_folder_of_runs_is_not_read_as_images():
    train(glis, "--sample-every", 1, steps=12, run_dir="runs/a")
    assert "is no run" in refusal(ev, "runs")
    assert "no image" in refusal(ev, "tiny.npy", "--real", "runs")


def test_a_set_needs_ten_images():
    np.save("few.npy", np.load("tiny.npy")[:9])
    for fake, real in ("few.npy", "tiny.npy"), ("tiny.npy", "few.npy"):
        assert "10 images" in refusal(ev, fake, "--real", real)


def test_truncation_has_its_own_file_and_paths_may_start_at_home(monkeypatch):
    for name in "HOME", "USERPROFILE":
        monkeypatch.setenv(name, os.getcwd())
    train(glis, "--n-lis", 0)
    ev.main("~/run/checkpoint.pt --n-samples 10 --real=~/tiny.npy --data-dir=~/data".split())
    ev.main("run --n-samples 10 --truncation 0.5".split())
    ev.main("run --n-samples 10 --out=~/mine.json".split())
    found = {
        path.name: json.loads(path.read_text())["truncation"]
        for path in [*Path().glob("*.json"), *Path().glob("run/*.json")]
    }
    assert (
        found == {"scores.json": 1, "scores_truncation_0.5.json": 0.5, "mine.json": 1}
        and not Path("~").exists()
    )


def test_published_statistics_give_the_fid_of_their_images():
    np.save("fake.npy", np.load("tiny.npy") // 2)
    expected = score("fake.npy", "--real", "tiny.npy")["rows"][-1]
    features = (
        StandIn([])(torch.from_numpy(np.load("tiny.npy")).permute(0, 3, 1, 2))
        .detach()
        .double()
        .numpy()
    )
    np.savez("stats.npz", mu=features.mean(0), sigma=np.cov(features, rowvar=False))
    (row,) = score("fake.npy", "--real", "stats.npz")["rows"]
    assert row["fid"] == pytest.approx(expected["fid"], 1e-4) and row["fid"] > 1
    assert row["inception_score"] == expected["inception_score"] and "precision" not in row
    train(glis, "--n-lis", 0)
    assert "fid" in score("run", "--real", "stats.npz", "--n-samples", 10)["rows"][0]

    assert "need --real images" in refusal(
        ev, "fake.npy", "--real", "stats.npz", "--features", "some/model"
    )
    np.savez("stats.npz", mu=np.zeros(3), sigma=np.eye(3))
    assert "3 other features" in refusal(ev, "fake.npy", "--real", "stats.npz")


def test_a_file_with_statistics_and_a_sample_gives_fid_from_the_statistics():
    np.save("fake.npy", np.load("tiny.npy") // 2)
    statistics = dict(mu=np.ones(6), sigma=np.eye(6))
    np.savez("stats.npz", **statistics)
    np.savez_compressed(
        "both.npz", np.load("tiny.npy"), **statistics, mu_s=np.ones(3), sigma_s=np.eye(3)
    )
    alone, images, both = (
        score("fake.npy", "--real", real)["rows"][-1]
        for real in ("stats.npz", "tiny.npy", "both.npz")
    )
    assert both == images | {"fid": alone["fid"]} and abs(alone["fid"] - images["fid"]) > 1
    # Another network takes the file's images instead.
    assert score("fake.npy", "--real", "both.npz", "--features", "other")["rows"][-1] == images


def noise_images(count, height, width=None):
    return np.random.default_rng(count).integers(0, 256, (count, height, width or height, 3), "u1")


def test_no_stray_file_and_no_order_sets_the_size():
    save_images("small", noise_images(12, 16))
    save_images("large", noise_images(12, 24))
    for name, side in ("small/0_sheet.png", 200), ("small/!icon.png", 4):
        Image.new("RGB", (side, side)).save(name)
    assert score("small", "--real", "tiny.npy")["image_size"] == [16, 16]
    for sources in ["small", "large"], ["large", "small"]:
        assert score(*sources, "--real", "tiny.npy")["image_size"] == [16, 16]


@pytest.mark.parametrize("size, scored", [((9, 1280), [9, 1280]), ((12, 4096), [6, 2048])])
def test_large_pictures_need_no_flag(size, scored):
    save_images("wide", noise_images(10, *size))
    assert score("wide")["image_size"] == scored


def test_all_rows_that_are_compared_have_one_count():
    np.save("few.npy", noise_images(12, 16))
    np.save("many.npy", noise_images(100, 16))
    train(glis, "--n-lis", 0)
    scores = score("few.npy", "many.npy", "run", "--n-samples", 25)
    assert [row["n_images"] for row in scores["rows"]] == [12] * 4 and "fid" in scores["rows"][0]
    assert scores["n_real"] == 25 and score("run", "--n-samples", 10, "--all-real")["n_real"] == 40


@pytest.mark.parametrize("linked", [False, True])
def test_generated_pictures_never_count_as_real(linked):
    save_images("all/photos", noise_images(12, 16))
    save_images("generated", noise_images(13, 16))
    os.symlink("../generated", "all/generated") if linked else os.rename(
        "generated", "all/generated"
    )
    assert "13 images" in refusal(ev, "all/generated", "--real", "all")
    assert "12 images" in refusal(ev, "all", "--real", "all/photos")
    assert score("all/generated", "--real", "all/photos")["n_real"] == 12


def test_repeated_real_pictures_count_once():
    np.save("repeats.npy", np.load("tiny.npy")[:4].repeat(8, axis=0))
    row = score("repeats.npy", "--real", "repeats.npy", "--batch-size", 5)["rows"][-1]
    assert (row["precision"], row["recall"], row["coverage"]) == (1, 1, 1)
    assert row["density"] == pytest.approx(1, abs=0.34)  # a ball's edge holds a picture


def test_the_real_covariance_is_fitted_once(monkeypatch):
    train(glis)
    fits = spy(monkeypatch, ev, "fit_gaussian")
    assert len(score("run", "--n-samples", 20)["rows"]) == 5 and len(fits) == 1 + 5


def test_earlier_scores_are_kept_and_get_a_curve_of_their_own():
    train(glis, "--n-lis", 0)
    np.save("other.npy", noise_images(20, 16))
    ev.main("run --n-samples 10".split())
    first = Path("run/scores.json").read_bytes()
    ev.main("run --n-samples 10 --real other.npy".split())
    np.save("other.npy", noise_images(21, 16))
    ev.main("run --n-samples 10 --real other.npy".split())
    assert first in files("run/set_aside").values() and len(os.listdir("run/scores")) == 3


def test_tensorboard_shows_every_kept_checkpoint_in_any_order_of_scoring():
    train(glis, "--keep", 14, "--n-lis", 0, steps=14)
    ev.main(["run/checkpoints/*", "--n-samples", "10"])  # as a shell on Windows leaves it
    ev.main(["run/checkpoints/0000004", "--n-samples", "10"])
    glis.main("--run-dir run --steps 15".split())
    loader = EventMultiplexer().AddRunsFromDirectory("run")
    loader.Reload()
    (curves,) = (name for name in loader.Runs() if name.startswith("scores"))
    points = loader.Tensors(curves, "scores/inception-stand-in/fid_0")
    assert [point.step for point in points] == list(range(1, 15))


def test_a_renamed_checkpoint_is_a_run():
    shutil.copy(FIXTURES / "format3_glis" / "checkpoint.pt", "best.pt")
    ev.main("best.pt --n-samples 10".split())
    assert len(json.loads(Path("best_scores/scores.json").read_text())["rows"]) == 5


def test_both_counts_and_a_resized_sources_own_size_are_printed(capsys):
    np.save("sheets.npy", noise_images(12, 138))
    score("sheets.npy", "--real", "tiny.npy", "--image-size", 16)
    out = capsys.readouterr().out
    assert "12 images a row against 40 real" in out and out.count("resized from (138, 138)") == 1


def test_evaluate_leaves_its_arguments_alone():
    np.save("other.npy", noise_images(20, 16))
    train(glis, "--n-lis", 0, run_dir="a")
    train(glis, "--n-lis", 0, "--dataset", "other.npy", run_dir="b")
    args = ev.Args(("a",), n_samples=10)
    ev.evaluate(args)
    assert args == ev.Args(("a",), n_samples=10)
    args.sources = ("b",)
    assert ev.evaluate(args)["real"].endswith("other.npy")


@pytest.mark.parametrize("columns", [60, 80, 200])
def test_the_table_fits_the_terminal_and_loses_no_column(columns, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", str(columns))
    for seed in 1, 2:
        train(glis, "--n-lis", 0, "--seed", seed, run_dir=f"runs/test/lis0-seed{seed}")
    score("runs/test/*", "--n-samples", 10)
    table = capsys.readouterr().out.split("\n\n", 1)[1].split("Wrote")[0]
    assert max(map(len, table.splitlines())) <= columns and " of 0" not in table
    titles = "strays KID variety copies IS FID coverage recall precision density worst settings"
    assert [table.count(f" {title}") for title in titles.split()] == [1] * 12
    assert (table.count("\nreal") == 1) == (columns == 200)


def test_the_push_reaches_every_stage_and_is_kept_apart(script, seen):
    shutil.copytree(FIXTURES / f"format3_{script.VARIANT}", "run")
    ev.main("run --n-samples 40 --push 2".split())
    sampler = script.load_sampler("run", push=2)
    expected = torch.cat(sampler(sampler.noise(range(40)))) * 255
    np.testing.assert_allclose(torch.stack(seen[40:]), expected, atol=0.51)
    assert json.loads(Path("run/scores_push_2.0.json").read_text())["push"] == 2


def test_a_sweep_names_its_settings_and_averages_its_seeds(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "200")
    for weight, seed in (0, 1), (0, 2), (3, 1):
        train(glis, "--lambda-r", weight, "--seed", seed, run_dir=f"runs/{weight}_{seed}")
    scores = score("runs/*", "--n-samples", 10, "--last-stage")
    _, a, b, c = scores["rows"]
    assert c["settings"] == {"lambda_r": 3, "seed": 1} and a["stage"] == 3
    (mean,) = scores["means"]
    assert mean["settings"] == {"lambda_r": 0, "seed": None}
    assert mean["fid"] == pytest.approx((a["fid"] + b["fid"]) / 2)
    assert mean["fid_std"] == pytest.approx(abs(a["fid"] - b["fid"]) / 2**0.5)
    out = capsys.readouterr().out
    assert re.search(r"runs/3_1 .* 4 +lambda_r=3.0 seed=1\n", out)
    assert re.search(rf"\nmean of 2 .* lambda_r=0.0\n  \+- .* {mean['fid_std']:.4g} ", out)


def test_runs_from_different_starts_are_not_averaged_together():
    train(glis, run_dir="parent")
    for seed in 1, 2:
        train(glis, "--seed", seed, run_dir=f"runs/fresh_{seed}")
        train(glis, "--seed", seed, "--init-from", "parent", run_dir=f"runs/child_{seed}")
    means = score("runs/*", "--n-samples", 10, "--last-stage")["means"]
    assert [bool(mean["settings"]["init_from"]) for mean in means] == [True, False]


def test_a_setting_may_have_a_metrics_name(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "200")
    for precision in "fp32", "bf16":
        train(glis, "--precision", precision, run_dir=precision)
    _, row, _ = score("fp32", "bf16", "--n-samples", 10, "--last-stage")["rows"]
    assert row["settings"] == {"precision": "fp32"} and 0 <= row["precision"] <= 1
    assert re.search(rf" {row['precision']:.3f} .* precision=fp32", capsys.readouterr().out)


@pytest.mark.parametrize("released", [False, True])
def test_runs_from_python_on_different_arrays_are_not_seeds_of_one_experiment(released):
    for seed, images in (1, 40), (2, 40), (3, 30):
        args = glis.Args(z_dim=4, width=2, batch_size=4, steps=1, seed=seed, run_dir=f"runs/{seed}")
        glis.train(args, np.load("tiny.npy")[:images])
        if released:  # it noted no checksum
            saved = checkpoint(args.run_dir)
            saved["args"]["dataset"] = "from-python"
            torch.save(saved, f"{args.run_dir}/checkpoint.pt")
    means = score("runs/*", "--real", "tiny.npy", "--n-samples", 10, "--last-stage")["means"]
    assert [mean["label"] for mean in means] == ([] if released else ["mean of 2 seeds, 3 of 3"])


def test_from_python_samplers_and_arrays_get_the_command_lines_rows():
    train(glis, "--n-lis", 1)
    np.save("fake.npy", fake := noise_images(30, 16))
    expected = score("run", "fake.npy", "--n-samples", 20)["rows"]
    sources = {"run": glis.load_sampler("run"), "fake.npy": torch.from_numpy(fake)}
    rows = ev.score(sources, np.load("tiny.npy"), n_samples=20)
    for row, other in zip(rows, expected, strict=True):
        assert [row[key] for key in ("label", *METRICS)] == [other[k] for k in ("label", *METRICS)]
    with pytest.raises(ev.UserError, match=r"permute\(0, 2, 3, 1\)"):
        ev.score({"floats": torch.rand(20, 3, 16, 16)}, fake)
    with pytest.raises(ev.UserError, match="size"):
        ev.score({"small": fake[:, :8]}, fake)
    with pytest.raises(TypeError):
        ev.score(sources, fake, push=2)  # it belongs to the sampler


@pytest.mark.parametrize(
    "low, high, channels_first",
    [(0, 1, True), (-1, 1, True), (-1, 1, False), (0, 255, False), (None, None, True)],
)
def test_the_remedy_in_the_refusal_of_an_array_fits_that_array(low, high, channels_first):
    pixels = np.load("tiny.npy")
    x = torch.from_numpy(pixels if low is None else low + pixels / 255 * (high - low))
    x = x.permute(0, 3, 1, 2) if channels_first else x
    np.save("wrong.npy", x)
    with pytest.raises(ev.UserError) as error:
        ev.score({"wrong": x}, pixels)
    for message in str(error.value), refusal(ev, "wrong.npy"):
        assert f"{tuple(x.shape)} from {low or 0} to {high or 255};" in message
        assert np.array_equal(eval(message.split("use ")[1], {"x": x}), pixels)
