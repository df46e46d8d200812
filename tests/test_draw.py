"""extras/draw.py: the pictures of --sample, by their numbers."""

import os
import shutil
from pathlib import Path

import av
import numpy as np
import pytest
import torch
from helpers import FIXTURES, ROOT, checkpoint, events, refusal, running, spy, to_pixels, train
from PIL import Image, ImageSequence

import glis
from extras import draw


@pytest.fixture
def run():
    """A run whose stages plainly differ."""
    shutil.copytree(FIXTURES / "format2_glis", "run")
    saved = checkpoint()
    saved["generator_ema"]["lis.0.shift.bias"] += 1
    torch.save(saved, "run/checkpoint.pt")


def pixels(path):
    return np.array(Image.open(path).convert("RGB"))


def frames(path):
    return np.stack(
        [np.array(frame.convert("RGB")) for frame in ImageSequence.Iterator(Image.open(path))]
    )


def picture(number, stage=-1, push=1.0):
    sampler = glis.load_sampler("run", push=push)
    return to_pixels(sampler(sampler.noise([number]))[stage])[0].astype(int)


@pytest.mark.parametrize("seed", ["", "--seed 7"])
def test_picture_n_is_that_of_sample(script, seed):
    train(script, "--seed", 5, "--keep", 1)
    kept = max(Path("run/checkpoints").iterdir())
    script.main(f"--run-dir run --sample 43 {seed}".split())
    draw.main(f"pick {kept} 3 42 --out picked {seed}".split())
    for name in "000003.png", "000042.png":
        assert np.array_equal(pixels(f"picked/{name}"), pixels(f"run/samples/{name}"))


def test_a_sheet_puts_each_number_under_its_picture(run, monkeypatch):
    texts = spy(monkeypatch, draw.ImageDraw.ImageDraw, "text")
    draw.main("sheet run --out sheet.png --first 5 --count 7".split())
    assert [text[2] for text in texts] == list(map(str, range(5, 12)))
    for _, (x, y), number, *_ in texts:
        np.testing.assert_allclose(
            pixels("sheet.png")[y - 16 : y, x : x + 16], picture(int(number)), atol=1
        )


def test_the_stage_and_the_scale(run):
    draw.main("pick run 2 --out small --stage 0".split())
    draw.main("pick run 2 --out large --scale 3".split())
    np.testing.assert_allclose(pixels("small/000002.png"), picture(2, stage=0), atol=1)
    assert np.abs(picture(2, stage=0) - picture(2)).max() > 2 and pixels(
        "large/000002.png"
    ).shape == (48, 48, 3)


@pytest.mark.parametrize("strength, correlation", [(0, 1), (0.6, 0.8), (1, 0)])
def test_relatives_are_ordinary_noise_that_is_as_close_as_asked(
    run, strength, correlation, monkeypatch
):
    drawn = spy(monkeypatch, draw.StageSampler, "generate")
    draw.main(f"vary run 17 --strength {strength} --count 500 --out vary.png".split())
    z, relatives = drawn[0][1][0], drawn[0][1][1:]
    assert torch.equal(z, glis.load_sampler("run").noise([17])[0])
    torch.testing.assert_close(relatives.mean(0), correlation * z, atol=0.15, rtol=0)
    assert relatives.std(0).mean() == pytest.approx(strength, abs=0.05)


def test_one_picture_goes_to_the_file_that_is_named(run):
    draw.main("pick run 2 --out favourite.PNG".split())
    np.testing.assert_allclose(pixels("favourite.PNG"), picture(2), atol=1)
    Path("folder.png").mkdir()
    draw.main("pick run 2 --out folder.png".split())
    assert np.array_equal(pixels("folder.png/000002.png"), pixels("favourite.PNG"))


def test_a_folder_gets_each_relative_under_the_label_that_it_has_on_the_sheet(run, monkeypatch):
    texts = spy(monkeypatch, draw.ImageDraw.ImageDraw, "text")
    for out in "vary.png", "relatives":
        draw.main(f"vary run 17 --strength 0.9 --count 3 --out {out}".split())
    assert [text[2] for text in texts] == ["17_0", "17_1", "17_2", "17_3"]
    for _, (x, y), label, *_ in texts:
        assert np.array_equal(
            pixels("vary.png")[y - 16 : y, x : x + 16], pixels(f"relatives/0000{label}.png")
        )


def test_a_walk_is_a_loop_through_its_pictures_with_no_jump(run, monkeypatch):
    drawn = spy(monkeypatch, draw.StageSampler, "generate")
    draw.main("walk run 3 17 42 --frames 31 --out walk.webp".split())
    z, walk = drawn[0][1], frames("walk.webp")
    assert walk.shape == (31, 16, 16, 3)
    for frame, number in (0, 3), (10, 17), (20, 42):
        np.testing.assert_allclose(walk[frame], picture(number), atol=1)
    lengths, steps = z.norm(dim=1), (z - z.roll(1, 0)).norm(dim=1)
    assert lengths.min() > 0.999 * lengths[[0, 10, 20]].min() and steps.max() < 3 * steps.median()


def test_a_walk_shows_stage_0_beside_the_last(run):
    draw.main("walk run 3 17 --frames 4 --compare --out walk.webp".split())
    np.testing.assert_allclose(
        frames("walk.webp")[0], np.hstack([picture(3, stage=0), picture(3)]), atol=1
    )
    draw.main("walk run 3 17 --frames 4 --out walk.gif".split())
    assert len(frames("walk.gif")) == 4 and Image.open("walk.gif").info["loop"] == 0


@pytest.mark.parametrize(
    "command, taken",
    [
        ("sheet run --out a.png", "a.png"),
        ("pick run 1 2 --out .", "000002.png"),
        ("pick run 1 --out a.png", "a.png"),
        ("vary run 1 --out a.jpg", "a.jpg"),
        ("vary run 1 --out .", "000001_2.png"),
        ("walk run 1 2 --frames 2 --out a.gif", "a.gif"),
    ],
)
def test_no_file_is_replaced_without_force(run, command, taken):
    Path(taken).write_text("mine")
    assert "--force" in refusal(draw, *command.split())
    assert Path(taken).read_text() == "mine" and not Path("000001.png").exists()
    draw.main([*command.split(), "--force"])
    assert Image.open(taken).width >= 16


@pytest.mark.parametrize(
    "command, words",
    [
        ("pick run -1 --out out", "by numbers"),
        ("pick run --out out", "by numbers"),
        ("pick run 9-3 --out out", "write 3-9"),
        ("walk run 1 2 --fps 51 --out out.gif", "1 to 50"),
        ("pick run 0-999999999999 --out out", "ask for 1 to"),
        ("walk run 1 2 --frames 10000 --scale 16 --out out.gif", "pixels are too many"),
        ("sheet run --count 10000 --scale 16 --out out.png", "pixels are too many"),
        ("walk run 1 2 --fps 0 --out out.gif", "--fps"),
        ("pick run 1 --push nan --out out", "--push"),
        ("pick run 1 --out tiny.npy", "name a folder"),
        ("pick run 1 2 --out out.png", "only one image"),
        ("pick run 1 --out out.gif", "must end in .png"),
        ("pick run 1 --stage 4 --out out", "stages 0 to 3"),
        ("pick run 1 --stage -1 --out out", "stages 0 to 3"),
        ("pick run 1 --scale 0 --out out", "--scale"),
        ("pick nowhere 1 --out out", "not a run"),
        ("sheet run --out out.txt", "must end in .png"),
        ("vary run 1 --strength 2 --out out.png", "--strength"),
        ("walk run 1 2 --out out.avi", "must end in .gif or .webp"),
        ("walk run 1 --out out.gif", "two or more"),
        ("walk run 1 2 3 --frames 2 --out out.gif", "--frames"),
    ],
)
def test_a_mistake_is_named_and_writes_nothing(run, command, words):
    assert words in refusal(draw, *command.split()) and not list(Path().glob("out*"))


def test_it_finds_the_trainers_from_any_folder(run):
    with running(ROOT / "extras" / "draw.py", "sheet", "run", "--out", "sheet.png") as process:
        out, err = process.communicate(timeout=120)
    assert (
        out.startswith(f"{Path('run/checkpoint.pt')} is opened by {ROOT / 'glis.py'}\n")
        and err == ""
    )
    assert out.endswith("Generating stage 3 at step 20\nWrote sheet.png\n")


def test_ranges_lists_the_push_and_grey(run):
    shutil.copy("run/checkpoint.pt", "best.pt")
    draw.main("pick best.pt 0-2,17 42 --push 2 --out out".split())
    assert sorted(os.listdir("out")) == [f"{n:06d}.png" for n in (0, 1, 2, 17, 42)]
    np.testing.assert_allclose(pixels("out/000017.png"), picture(17, push=2), atol=1)
    assert np.abs(picture(17, push=2) - picture(17)).max() > 2
    for command in "pick run 1", "sheet run", "compare run":
        draw.main(f"{command} --grey --force --out grey.png".split())
        assert Image.open("grey.png").mode == "L"


def test_a_walk_goes_to_a_folder_or_a_film_frame_by_frame(run, monkeypatch):
    batches, write = spy(monkeypatch, torch, "cat"), draw.write
    drawn_by_then = []
    monkeypatch.setattr(draw, "write", lambda *a: drawn_by_then.append(len(batches)) or write(*a))
    for out in "frames", "walk.mp4":
        draw.main(f"walk run 3,17 --frames 70 --fps 30 --scale 2 --out {out}".split())
    assert drawn_by_then == [1] * 32 + [2] * 32 + [3] * 6
    with av.open("walk.mp4") as film:
        assert film.streams.video[0].average_rate == 30
        shown = [frame.to_ndarray(format="gray") for frame in film.decode()]
    stills = [Image.open(path).convert("L") for path in sorted(Path("frames").iterdir())]
    assert np.abs(np.array(shown, int) - np.array(stills)).mean() < 4


def test_a_path_that_exists_is_no_pattern(capsys):
    for name in "lr[1]", "lr1":
        shutil.copytree(FIXTURES / "format3_glis", name)
    draw.main(["compare", "lr[1]", "--out", "compare.png"])
    assert capsys.readouterr().out.startswith("lr[1]")


def test_compare_draws_a_labelled_row_for_each_run_from_one_noise(monkeypatch):
    train(glis, "--lambda-r", 0, run_dir="runs/a")
    shutil.copy("tiny.npy", "other.npy")
    train(glis, "--lambda-r", 3, "--seed", 2, "--dataset", "other.npy", run_dir="runs/b")
    sheets = spy(monkeypatch, draw, "labelled_grid")
    draw.main("compare runs/* --count 3 --out compare.png".split())
    rows, labels = sheets[0]
    assert labels == [
        "dataset tiny.npy, lambda_r 0.0, seed 1",
        "dataset other.npy, lambda_r 3.0, seed 2",
    ]
    z = glis.load_sampler("runs/a").noise(range(3))
    expected = [glis.load_sampler(f"runs/{name}").pixels(z) for name in "ab"]
    np.testing.assert_allclose(rows.astype(int), expected, atol=1)


@pytest.mark.parametrize("fps, out", [(24, "a.gif"), (30, "a.gif"), (40, "a.gif"), (120, "a.webp")])
def test_an_animation_lasts_as_long_as_asked(run, fps, out):
    draw.main(f"walk run 3 17 42 --frames 120 --fps {fps} --out {out}".split())
    frames = ImageSequence.Iterator(Image.open(out))
    durations = [frame.convert("RGB") and frame.info["duration"] for frame in frames]
    assert sum(durations) == 120_000 / fps and min(durations) >= (20 if "gif" in out else 8)


def test_a_film_says_how_its_colours_are_coded_and_codes_them_so():
    draw.write_film(Path("a.mp4"), [Image.new("RGB", (64, 64), (200, 40, 40))] * 2, 20)
    with av.open("a.mp4") as film:
        frame, codec = next(film.decode()), film.streams.video[0].codec_context
        assert [codec.colorspace, codec.color_primaries, codec.color_range] == [1, 1, 1]
    y, u, v = (bytes(plane)[0] for plane in frame.planes)
    y, u, v = (y - 16) * 255 / 219, (u - 128) * 255 / 224, (v - 128) * 255 / 224
    bt709 = [y + 1.5748 * v, y - 0.1873 * u - 0.4681 * v, y + 1.8556 * u]
    assert bt709 == pytest.approx([200, 40, 40], abs=3)


@pytest.mark.parametrize("command", ["walk run 1 2 --frames", "vary run 1 --count"])
def test_force_replaces_all_of_a_longer_series_and_nothing_else(run, command):
    draw.main(f"{command} 3 --out expected".split())
    draw.main(f"{command} 6 --out out".split())
    Path("out/000042.png").write_text("mine")
    draw.main(f"{command} 3 --out out --force".split())
    assert set(os.listdir("out")) == {*os.listdir("expected"), "000042.png"}


def test_the_histograms_and_the_projector_show_each_stages_own_noise(run):
    draw.main("noise run".split())
    sampler, log = glis.load_sampler("run"), events("run/noise")
    stages = sampler.move(sampler.noise(range(1024)))
    assert len(log.Tags()["histograms"]) == 6 * 4
    for m, vectors in enumerate(stages):
        (path,) = Path("run/noise").glob(f"00020/noise_stage_{m}/tensors.tsv")
        np.testing.assert_allclose(np.loadtxt(path), vectors, atol=1e-5)
        for k in range(6):
            (event,) = log.Histograms(f"component_{k}/stage_{m}")
            assert event.histogram_value.sum == pytest.approx(vectors[:, k].sum().item(), abs=0.01)
