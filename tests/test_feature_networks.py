import hashlib
import json
import os
import re
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import refusal
from torch_fidelity.feature_extractor_inceptionv3 import FeatureExtractorInceptionV3
from torchvision.datasets import CIFAR10

import eval_inception as ev
import glis
from benchmarks.speed.scoring import random_weights


@pytest.fixture(scope="module")
def weights(tmp_path_factory):
    path = tmp_path_factory.mktemp("inception") / "random.pth"
    torch.save(random_weights(), path)
    return path


def test_the_resize_is_tensorflow_1s():
    assert (ev.resize_matrix(4, 8, "cpu") @ torch.tensor([0.0, 10, 20, 30])).tolist() == [
        0,
        5,
        10,
        15,
        20,
        25,
        30,
        30,
    ]


@torch.no_grad()
def test_features_and_logits_match_torch_fidelity(weights):
    names = ["2048", "logits_unbiased"]
    theirs = FeatureExtractorInceptionV3(
        "oracle", names, feature_extractor_weights_path=str(weights)
    ).eval()
    ours = ev.load_inception(str(weights), "data")[0].eval()
    for size in (32, 32), (80, 48), (400, 320):
        pixels = torch.randint(0, 256, (1, 3, *size), dtype=torch.uint8)
        features = ours(pixels)
        for actual, expected in zip([features, ours.logits(features)], theirs(pixels), strict=True):
            assert (
                expected.abs().mean() > 1e-3 and (actual - expected).norm() / expected.norm() < 1e-5
            )


def test_other_weights_are_used_only_by_name_and_with_a_warning(weights, capsys):
    ev.main(f"tiny.npy --weights {weights} --n-samples 10".split())
    scores = json.loads(Path("scores.json").read_text())
    assert "unofficial" in scores["network"] and "not the 2015 file" in capsys.readouterr().err
    assert scores["rows"][0]["inception_score"] >= 1 and "fid" not in scores["rows"][0]
    assert "nowhere.pth" in refusal(ev, "tiny.npy", "--weights", "nowhere.pth")


def test_the_weights_are_fetched_once_and_checked_every_time(weights, server, monkeypatch):
    server.files["w.pth"], server.fault = weights.read_bytes(), "missing"
    monkeypatch.setattr(ev, "INCEPTION_URL", server.url + "w.pth")
    monkeypatch.setattr(ev, "INCEPTION_SHA256", hashlib.sha256(server.files["w.pth"]).hexdigest())
    message = refusal(ev, "tiny.npy")
    assert all(word in message for word in [ev.INCEPTION_URL, "--weights", "--features"])
    server.fault = "cut"
    assert "hash" in refusal(ev, "tiny.npy") and not list(Path("data").glob("w.pth*"))
    server.fault = None
    assert ev.load_inception(None, "data")[1] == "inception-2015-12-05"
    server.requests.clear()
    assert ev.load_inception(None, "data")[1] == "inception-2015-12-05" and not server.requests
    Path("data/w.pth").write_bytes(b"changed")
    assert "wrong SHA-256" in refusal(ev, "tiny.npy")


def test_a_hugging_face_model_never_runs_on_random_weights_or_its_own_code():
    transformers = pytest.importorskip("transformers")
    config = transformers.ViTConfig(
        hidden_size=8, num_hidden_layers=1, num_attention_heads=1, intermediate_size=8
    )
    transformers.ViTForImageClassification(config).save_pretrained("vit")  # it has no pooler
    transformers.ViTImageProcessor().save_pretrained("vit")
    pixels = torch.randint(0, 256, (2, 3, 16, 16), dtype=torch.uint8)
    first, second = (ev.HuggingFaceModel("vit", 32).eval()(pixels) for _ in range(2))
    assert first.shape == (2, 8) and torch.equal(first, second)

    path, flags = Path("vit/config.json"), "tiny.npy --real tiny.npy --features vit".split()
    settings = json.loads(path.read_text())
    path.write_text(json.dumps(settings | {"num_hidden_layers": 2}))
    assert "no weights for" in refusal(ev, *flags)
    Path("vit/own.py").write_text("open('ran', 'w')")
    path.write_text(
        json.dumps({"model_type": "own", "auto_map": {"AutoConfig": "own.A", "AutoModel": "own.B"}})
    )
    assert "cannot use --features vit" in refusal(ev, *flags) and not Path("ran").exists()


def test_a_model_that_would_give_wrong_numbers_is_refused():
    transformers = pytest.importorskip("transformers")
    small = dict(hidden_size=8, num_hidden_layers=1, num_attention_heads=1, intermediate_size=8)
    transformers.ViTMAEModel(transformers.ViTMAEConfig(**small)).save_pretrained("mae")
    transformers.ViTImageProcessor().save_pretrained("mae")
    assert "other features each time" in refusal(
        ev, *"tiny.npy --real tiny.npy --features mae".split()
    )

    transformers.ViTModel(transformers.ViTConfig(**small)).save_pretrained("vit")
    for processor in (
        transformers.MobileViTImageProcessor(),
        transformers.ViTImageProcessor(do_rescale=False),
    ):
        processor.save_pretrained("vit")
        assert "its processor" in refusal(ev, *"tiny.npy --real tiny.npy --features vit".split())
    transformers.ViTImageProcessor(do_normalize=False).save_pretrained("vit")
    flags = "tiny.npy --real tiny.npy --features vit --feature-size 40"
    assert "multiple of its patch size, 16" in refusal(ev, *flags.split())
    network = ev.HuggingFaceModel("vit", 32)
    assert network.mean == 0 and network.std == 1


def test_dinov2_scores_damaged_images_worse_than_clean_ones(capsys):
    transformers = pytest.importorskip("transformers")
    try:
        transformers.AutoConfig.from_pretrained("facebook/dinov2-small")
    except OSError:
        pytest.skip("facebook/dinov2-small cannot be downloaded")
    real, clean = np.stack([glis.render_digit(i).resize((32, 32)) for i in range(120)]).reshape(
        2, 60, 32, 32
    )
    damaged = clean.copy()
    damaged[:, 16:] = clean[::-1, 16:]  # the top of one digit on the bottom of another
    damaged[:20] = (clean[:20] // 2) + (clean[:-21:-1] // 2)  # and two digits in one
    for name, images in dict(real=real, clean=clean, damaged=damaged).items():
        np.save(name, images)
    features = "--features facebook/dinov2-small --feature-size 56"
    ev.main(f"clean.npy damaged.npy --real real.npy {features}".split())
    _, good, bad = json.loads(Path("scores.json").read_text())["rows"]
    assert bad["frechet_distance"] > 1.5 * good["frechet_distance"]
    assert bad["density"] < good["density"] and bad["strays"] > 2 * good["strays"]
    table = capsys.readouterr().out
    assert (
        re.search(r"dinov2-small +strays, % +KD +variety +copies, % +FD", table)
        and "precision" not in table
    )
    assert "FID" not in table and not {"fid", "inception_score"} & good.keys()


@pytest.mark.skipif(
    "LIS_PUBLISHED_VALUES" not in os.environ, reason="opt-in: downloads Inception and CIFAR-10"
)
@pytest.mark.parametrize("no_real_downloads", [None])  # in the place of that fixture
def test_the_published_values_of_256_cifar_images():
    data_dir = os.environ["LIS_PUBLISHED_VALUES"]
    for name in "train", "test":
        images = CIFAR10(data_dir, train=name == "train", download=True).data
        np.save(
            name,
            images[np.sort(np.random.RandomState(2020).choice(len(images), 256, replace=False))],
        )
    row = ev.evaluate(ev.Args(("train.npy",), real="test.npy", data_dir=data_dir))["rows"][1]
    assert row["fid"] == pytest.approx(110.2808, abs=0.05) and row[
        "inception_score"
    ] == pytest.approx(6.67541, abs=0.01)
