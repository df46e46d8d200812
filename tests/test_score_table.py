"""eval_inception.py from sources to table, with a small stand-in for the Inception network."""

import json
import os
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import CPU, StandIn, events, refusal, running, train
from PIL import Image

import eval_inception as ev
import glis
import r_iterative
import r_separate

METRICS = ["inception_score", "fid", "kid", "precision", "recall", "density", "coverage"]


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
    assert [row["label"] for row in scores["rows"]] == ["real", *(f"{m} of {last}" for m in range(last + 1))]
    assert all(np.isfinite(row[metric]) for row in scores["rows"] for metric in METRICS)
    assert (scores["n_real"], scores["seed"], scores["image_size"], scores["crop"]) == (20, 1, [16, 16], None)
    assert scores["rows"][1]["step"] == step and scores["rows"][1]["averaged_weights"]

    stages = script.load_sampler("run")(script.sample_noise(1, 0, 20, 8, CPU))  # the same noise in every row
    np.testing.assert_allclose(torch.stack(seen[40:]), torch.cat(stages) * 255, atol=0.51)
    assert not {x.numpy().tobytes() for x in seen[:20]} & {x.numpy().tobytes() for x in seen[20:40]}
    (event,) = events().Scalars(f"scores/inception-stand-in/fid_{last}")
    assert (event.step, event.value) == (step, pytest.approx(scores["rows"][-1]["fid"]))
    out, err = capsys.readouterr()
    assert "FID" in out and "coverage" in out and "biased" in err


def test_the_picture_starts_with_the_sample_farthest_from_the_real_images(seen):
    train(glis)
    score("run", "--n-samples", 40)
    real, first = (StandIn([])(torch.stack(images)) for images in (seen[:40], seen[40:80]))
    worst = torch.cdist(first, real).amin(1).argmax()
    picture = np.array(Image.open("run/figures/errors.png"))
    for m in range(4):
        tile = picture[26 + 66 * m : 90 + 66 * m : 4, 64:128:4]
        np.testing.assert_allclose(tile.astype(int), seen[40 + 40 * m + worst].permute(1, 2, 0).int(), atol=1)


def test_a_run_and_its_saved_pngs_score_alike(script):
    train(script, "--crop", 12, "--seed", 5)
    script.main("--run-dir run --sample 32 --device cpu".split())
    *_, from_run, from_files = score("run", "run/samples", "--n-samples", 32)["rows"]
    assert [from_files[metric] for metric in METRICS] == pytest.approx([from_run[metric] for metric in METRICS], 1e-3)


def test_several_sources_give_one_table_and_truncation_scales_the_noise(seen):
    train(glis, "--n-lis", 0, run_dir="a")
    train(r_iterative, "--n-iterations", 1, run_dir="b")
    scores = score("a", "b", "tiny.npy", "--n-samples", 30, "--truncation", 0.5)
    assert [row["label"] for row in scores["rows"]] == ["real", "a 0 of 0", "b 0 of 1", "b 1 of 1", "tiny.npy"]
    assert "fid" not in scores["rows"][0] and scores["rows"][-1]["fid"] == pytest.approx(0, abs=1e-6)
    (expected,) = glis.load_sampler("a")(0.5 * glis.sample_noise(1, 0, 30, 8, CPU))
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
        ("run --real run", "is a run"),
        ("run --n-samples 5", "--n-samples"),
        ("run --truncation nan", "--truncation"),
        ("run --image-size 32", "--image-size"),
        ("run --out run", "--out"),
        ("run --out tiny.npy/scores.json", "--out"),
        ("run --device toaster", "--device"),
        ("run few.npy", "9 images"),
        ("run --real few.npy", "9 images"),
        ("tiny.npy --truncation 0.5", "--truncation"),
        ("tiny.npy --features some/model", "--real"),
        ("run --features some/model --weights w.pth", "--weights"),
    ],
)
def test_mistakes_are_said_before_any_network_runs(flags, words, monkeypatch):
    train(glis, steps=0)
    np.save("few.npy", np.zeros((9, 16, 16), np.uint8))
    monkeypatch.setattr(ev, "load_network", None)
    assert words in refusal(ev, *flags.split())


def test_runs_that_do_not_share_real_images_need_them_named():
    shutil.copy("tiny.npy", "other.npy")
    train(glis, steps=0, run_dir="a")
    train(glis, "--dataset", "other.npy", steps=0, run_dir="b")
    os.remove("other.npy")
    assert "--real" in refusal(ev, "a", "b") and "--real" in refusal(ev, "b")
    assert score("a", "b", "--real", "tiny.npy", "--n-samples", 10)["real"] == "tiny.npy"


def test_a_lone_copy_ends_a_mistake_without_a_traceback():
    with running(shutil.copy(ev.__file__, "."), "nowhere") as process:
        _, err = process.communicate(timeout=120)
    assert process.returncode == 1 and len(err.splitlines()) == 1 and "nowhere" in err


def save_pngs(folder, side, count=12):
    Path(folder).mkdir()
    for i, pixels in enumerate(np.random.default_rng(side).integers(0, 256, (count, side, side, 3), np.uint8)):
        Image.fromarray(pixels).save(f"{folder}/{i}.png")


def test_no_stray_file_and_no_order_sets_the_size(capsys):
    save_pngs("small", 16)
    for name, side in ("small/0_sheet.png", 200), ("small/!icon.png", 4):
        Image.new("RGB", (side, side)).save(name)
    assert score("small", "--real", "tiny.npy")["image_size"] == [16, 16]
    out, err = capsys.readouterr()
    assert "16x16 px" in out and "differ" not in err
    save_pngs("large", 24)
    for sources in ["small", "large"], ["large", "small"]:
        assert score(*sources, "--real", "tiny.npy")["image_size"] == [16, 16]
        assert "large 24x24" in capsys.readouterr().err
    score("large", "--real", "small")
    assert "small 16x16" in capsys.readouterr().err


def test_a_folder_of_runs_is_not_read_as_images():
    train(glis, "--sample-every", 1, steps=12, run_dir="runs/a")
    assert "is a run" in refusal(ev, "runs") and "is a run" in refusal(ev, "tiny.npy", "--real", "runs")


def test_truncation_has_its_own_file_and_paths_may_start_at_home(monkeypatch):
    for name in "HOME", "USERPROFILE":
        monkeypatch.setenv(name, os.getcwd())
    train(glis, "--n-lis", 0)
    ev.main("~/run/checkpoint.pt --n-samples 10 --real=~/tiny.npy --data-dir=~/data".split())
    ev.main("run --n-samples 10 --truncation 0.5".split())
    ev.main("run --n-samples 10 --out=~/mine.json".split())
    found = {path.name: json.loads(path.read_text())["truncation"] for path in Path().rglob("*.json")}
    assert found == {"scores.json": 1, "scores_truncation_0.5.json": 0.5, "mine.json": 1} and not Path("~").exists()


def test_published_statistics_give_the_fid_of_their_images():
    np.save("fake.npy", np.load("tiny.npy") // 2)
    expected = score("fake.npy", "--real", "tiny.npy")["rows"][-1]
    features = StandIn([])(torch.from_numpy(np.load("tiny.npy")).permute(0, 3, 1, 2)).detach().double().numpy()
    np.savez("stats.npz", mu=features.mean(0), sigma=np.cov(features, rowvar=False))
    (row,) = score("fake.npy", "--real", "stats.npz")["rows"]
    assert row["fid"] == pytest.approx(expected["fid"], 1e-4) and row["fid"] > 1
    assert row["inception_score"] == expected["inception_score"] and "precision" not in row
    train(glis, "--n-lis", 0)
    assert "fid" in score("run", "--real", "stats.npz", "--n-samples", 10)["rows"][0]

    assert "needs the images" in refusal(ev, "fake.npy", "--real", "stats.npz", "--features", "some/model")
    for sigma, words in (np.eye(3), "3 features"), (np.eye(4), "shape"):
        np.savez("stats.npz", mu=np.zeros(3), sigma=sigma)
        assert words in refusal(ev, "fake.npy", "--real", "stats.npz")


def test_a_file_with_statistics_and_a_sample_gives_fid_from_the_statistics(monkeypatch, capsys):
    np.save("fake.npy", np.load("tiny.npy") // 2)
    statistics = dict(mu=np.ones(6), sigma=np.eye(6))
    np.savez("stats.npz", **statistics)
    np.savez_compressed("both.npz", np.load("tiny.npy"), **statistics, mu_s=np.ones(3), sigma_s=np.eye(3))
    alone, images, both = (
        score("fake.npy", "--real", real)["rows"][-1] for real in ("stats.npz", "tiny.npy", "both.npz")
    )
    assert both == images | {"fid": alone["fid"]} and abs(alone["fid"] - images["fid"]) > 1
    assert capsys.readouterr().out.count("FID is against the `mu` and `sigma`") == 1
    assert ev.read_statistics(ev.Args((), "both.npz", features="some/model")) is None  # it takes the images


def test_kept_checkpoints_get_their_steps_and_one_curve(capsys):
    train(glis, "--keep", 2, "--n-lis", 0)
    ev.main(["run/checkpoints/0000002", "run/checkpoints/0000004", "--n-samples", "10"])
    out = capsys.readouterr().out
    assert re.search(r"^ +step +images", out, re.M) and re.findall(r"0 of 0 +(\d+) +10 ", out) == ["2", "4"]
    assert [event.step for event in events().Scalars("scores/inception-stand-in/fid_0")] == [2, 4]


@pytest.mark.parametrize("seconds_per_batch, warned", [(1, False), (100, True)])
def test_a_long_scoring_names_the_flag_that_shortens_it_at_once(seconds_per_batch, warned, seen, monkeypatch):
    train(glis, "--n-lis", 1)
    said = []
    monkeypatch.setattr(ev.time, "monotonic", lambda: len(seen) / 10 * seconds_per_batch)
    monkeypatch.setattr(ev, "warn", lambda message: said.append((len(seen), message)))
    ev.main("run --n-samples 100 --batch-size 10".split())
    assert said[1:] == [(20, "scoring 240 images takes about 40 minutes; a lower --n-samples shortens it")] * warned
