"""The manual's diffs and Python examples work as they stand."""

import inspect
import re
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import (
    CPU,
    ROOT,
    Recorder,
    StandIn,
    Z,
    assert_same_state,
    checkpoint,
    curves,
    edited,
    refusal,
    save_images,
    tiny_flags,
    train,
)
from torch.optim.optimizer import register_optimizer_step_pre_hook
from torch.utils._pytree import tree_map

import eval_inception
import glis
import r_iterative
from extras import dcgan_lis

PAGES = [page.read_text("utf-8") for page in (ROOT / "docs").glob("*.md")]
SECTIONS = dict(section.split("\n", 1) for page in PAGES for section in page.split("\n## ")[1:])


def blocks(title, kind):
    return re.findall(rf"```{kind}\n(.*?)```", SECTIONS[title].replace("runs/NAME", "run"), re.S)


def follow(title, script=glis):
    """A script with a section's diffs applied."""

    def without(sign, diff):
        return "".join(line[1:] + "\n" for line in diff.splitlines() if line[:1] != sign)

    return edited(script, *[(without("+", d), without("-", d)) for d in blocks(title, "diff")])


def differs_from_the_original(saved):
    original = train(glis, run_dir="original")["generator"]
    return not all(map(torch.equal, saved["generator"].values(), original.values()))


TITLES = ["Another loss", "Another optimiser", "Another noise prior", "Gradient accumulation"]


@pytest.mark.parametrize("title", [*TITLES, "Another learning rate schedule"])
def test_a_recipe_changes_the_training_and_still_resumes_and_samples(title):
    copy = follow(title)
    assert differs_from_the_original(train(copy))
    assert_same_state(train(copy, steps=6), train(copy, steps=6, run_dir="unbroken"))
    copy.main("--run-dir run --sample 1".split())
    assert Path("run/samples/000000.png").exists()


def test_a_scheduler_resumes_in_its_place_at_a_changed_learning_rate():
    copy = follow("Another learning rate schedule")
    train(copy)
    saved = train(copy, "--lr", 0.5, steps=6)
    rates = [
        saved[f"{net}_optimizer"]["param_groups"][0]["lr"] for net in ("generator", "discriminator")
    ]
    assert rates == pytest.approx([0.25 * 0.999**6, 0.5 * 0.999**6])


def test_so_does_one_that_computes_its_rate_from_the_first():
    copy = follow("Another learning rate schedule")
    copy = edited(copy, ("ExponentialLR(opt, 0.999)", "LambdaLR(opt, lambda n: 0.999**n)"))
    train(copy)
    (group,) = train(copy, "--lr", 0.5, steps=6)["discriminator_optimizer"]["param_groups"]
    assert group["lr"] == pytest.approx(0.5 * 0.999**6)


def test_accumulation_gives_the_mean_gradient_of_four_batches():
    found = []

    def keep(optimizer, *_):
        found.append([weight.grad for weight in optimizer.param_groups[0]["params"]])

    with register_optimizer_step_pre_hook(keep):
        train(follow("Gradient accumulation"), "--n-lis", 0, "--augment", "off", steps=1)
    torch.manual_seed(1)
    G, D = glis.Generator((16, 16), 8, 4, 0), glis.Discriminator((16, 16), 4, centred=True)
    args, opt_g, opt_d = glis.Args(n_lis=0, z_dim=8, batch_size=4), Recorder(G), Recorder(D)
    batch = glis.Batch(np.load("tiny.npy"), args, CPU, 1)
    for _ in range(4):
        glis.train_step(G, D, opt_g, opt_d, batch, args)
    means = [[sum(four) / 4 for four in zip(*o.gradients, strict=True)] for o in (opt_d, opt_g)]
    torch.testing.assert_close(found, means, rtol=1e-3, atol=1e-4)


def test_a_new_flag_is_used_and_saved_and_a_new_value_gets_a_curve():
    copy = follow("A new flag and a new curve")
    train(copy, "--variety", 8, steps=2)
    copy.main("--run-dir run --steps 4".split())
    assert differs_from_the_original(checkpoint()) and checkpoint()["args"]["variety"] == 8
    assert [0 < value < 0.5 for _, value in curves("run")["losses/variety"]] == [True] * 4


@pytest.mark.parametrize(
    "field, words",
    [
        ("Path = Path('a')", "notes/b"),
        ("Path | None = None", "notes/b"),
        ("tuple[Path, ...] = ()", "a b"),
        ("Literal['a', 'b'] = 'a'", "b"),
        ("Kind = Kind.A", "B"),
        ("tuple[float, int] = (0.0, 0)", "0.5 2"),
        ("list[str] | None = None", "a b"),
    ],
)
def test_a_flag_of_any_simple_type_comes_back_when_the_run_continues(field, words, capsys):
    kind = "from enum import IntEnum\nKind = IntEnum('Kind', 'A B')\n@dataclass\nclass Args"
    flag = f"    mine: {field}\n    keep: int"
    copy = edited(glis, ("@dataclass\nclass Args", kind), ("    keep: int", flag))
    train(copy, "--mine", *words.split())
    typed, saved = copy.parse_args(["--mine", *words.split()]), copy.parse_args(["--run-dir=run"])
    if "Path" in field:  # it is now absolute, so that the run continues from any folder
        typed.mine = tree_map(Path.resolve, typed.mine)
    assert repr(saved.mine) == repr(typed.mine)
    copy.main("--run-dir run --steps 5".split())
    assert "these change: ['steps']" in capsys.readouterr().out
    assert len(copy.load_sampler("run")(Z)) == 4


def test_a_flag_that_no_checkpoint_can_hold_is_refused_before_training():
    copy = edited(glis, ("    keep: int", "    mine: frozenset[int] = frozenset()\n    keep: int"))
    assert "cannot hold" in refusal(copy, *tiny_flags(glis))
    assert not Path("run/checkpoint.pt").exists()


@pytest.mark.parametrize("precision", ["fp32", "bf16"])
def test_networks_of_stock_layers_train_continue_and_sample(precision):
    decoder, discriminator = blocks("Your own networks", "python")
    theirs = inspect.getsource(glis.Decoder), inspect.getsource(glis.Discriminator)
    copy = edited(glis, *zip(theirs, (decoder, discriminator), strict=True))
    flags = "--precision", precision
    start = train(copy, *flags, steps=0, run_dir="start")
    train(copy, *flags, steps=2)
    saved = train(copy, *flags)
    assert_same_state(saved, train(copy, *flags, run_dir="unbroken"))
    for name, weight in saved["generator"].items():
        assert not torch.equal(weight, start["generator"][name]) or name.startswith("lis.")
        assert "running" not in name or torch.equal(weight, saved["generator_ema"][name])
    sampler = copy.load_sampler("run")
    assert sampler(Z)[-1].shape == (2, 3, 16, 16)
    torch.testing.assert_close(sampler(Z)[-1][:1], sampler(Z[:1])[-1])  # the batch norm rests


def test_class_labels_come_from_subfolders_and_decide_what_is_drawn(monkeypatch, capsys):
    rng = np.random.default_rng(0)
    for label in range(10):  # the higher, the brighter
        for split in "train", "val":
            pictures = 20 * label + rng.integers(0, 60, (4, 8, 8, 3), np.uint8)
            save_images(f"classes/{split}/{label}", pictures)
    copy = follow("Class labels")
    flags = "--image-size 8 --z-dim 16 --width 8 --batch-size 32 --augment off --log-every 100"
    train(copy, "--dataset", "classes", "--n-lis", 1, *flags.split(), steps=400)
    assert "class 7: '7', 8 images" in capsys.readouterr().out
    whole = copy.load_images("classes", (8, 8))
    args = copy.Args(z_dim=16, width=2, batch_size=4, steps=1)
    copy.train(args, whole)
    for part in whole[8:], whole[::-1], whole.copy(), np.array(whole):
        with pytest.raises(copy.UserError, match="whole"):
            copy.train(args, part)
    monkeypatch.setitem(sys.modules, "my_glis", copy)
    brightness = []
    for label in 1, 4, 7:
        exec(blocks("Class labels", "python")[0].replace("[7]", f"[{label}]"), scope := {})
        brightness.append(255 * scope["sevens"].mean().item())
    assert brightness == pytest.approx([50, 110, 170], abs=25)


def test_the_lines_for_your_own_gan_are_the_examples():
    def marked(text):
        return [line.strip() for line in text.splitlines() if line.endswith("  # LIS")]

    shown = marked("".join(blocks("LIS in your own GAN", "python")))
    assert shown == marked(inspect.getsource(dcgan_lis)) and len(shown) == 6


def test_the_example_of_scoring_from_python(monkeypatch, capsys):
    monkeypatch.setattr(eval_inception, "load_network", lambda _: (StandIn([]), "inception-"))
    train(glis, "--image-size", 32)
    save_images("photos", np.load("tiny.npy"))
    scope = {"G": lambda z: torch.rand(len(z), 3, 32, 32) * 2 - 1, "z_dim": 8}
    exec(blocks("Scoring from Python", "python")[0], scope)
    assert [row["label"] for row in scope["rows"]] == ["real", "G-LIS 3 of 3", "mine"]
    assert "against the baseline's 5.0, which is" in capsys.readouterr().out


def test_the_examples_of_training_from_python():
    save_images("photos/cats", np.load("tiny.npy"))
    scope = {"x": torch.rand(16, 3, 64, 64)}
    for block in blocks("Training from Python", "python"):
        exec(re.sub(r"steps=(\d)000", r"steps=\1", block), scope)
        assert scope["sampler"](torch.zeros(1, 128))[-1].shape == (1, 3, 64, 64)
    assert checkpoint("runs/mine")["step"] == 2 and len(list(Path("runs").iterdir())) == 2


def test_the_example_of_sampling_from_python():
    train(glis)
    exec(blocks("Sampling from Python", "python")[0], scope := {})
    assert len(scope["stages"]) == 4


def test_the_onnx_export_draws_the_pictures_of_sample(script):
    onnxruntime = pytest.importorskip("onnxruntime")
    short = {glis: ["--n-lis", 1], r_iterative: ["--n-iterations", 1]}.get(script, [])
    train(script, "--image-size", 8, *short)
    (block,) = blocks("Exporting to ONNX", "python")
    exec(block.replace("import glis as", f"import {script.VARIANT} as"), {})
    z = torch.randn(5, 8)
    (images,) = onnxruntime.InferenceSession(Path("generator.onnx")).run(None, {"z": z.numpy()})
    np.testing.assert_allclose(images, script.load_sampler("run")(z)[-1], atol=1e-5)
