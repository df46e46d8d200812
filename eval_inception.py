# /// script
# requires-python = ">=3.11.4"
# dependencies = ["torch>=2.9.1", "torch>=2.14; sys_platform == 'darwin'", "torchvision>=0.24.1",
#                 "tyro>=1.0", "tensorboard>=2.21", "numpy>=2.0", "pillow>=11.3"]
# ///
"""Score every stage of a run, or any set of images, against real ones.

    run --> images of each stage --+                           strays, coverage,
                                   +--> network --> features --> FID, KID, IS,
    real images -------------------+                           precision, recall, density

Jung, "Learning to Avoid Errors in GANs by Manipulating Input Spaces" (1707.00768), finds the
Inception Score nearly blind to broken images. So we also count strays: the samples that lie as far
from the real images as the worst twentieth of the first generated row. Name your baseline first.

    python eval_inception.py runs/NAME                  # the paper's table
    python eval_inception.py my_samples --real cifar10  # any generator's output
    python eval_inception.py runs/A runs/B --features facebook/dinov2-small --n-samples 2000

The metrics come first. Then: scoring, the feature networks, the command line, what is written.
"""

from __future__ import annotations

import csv
import getpass
import glob
import hashlib
import importlib.util
import inspect
import io
import json
import math
import os
import re
import sys
import tarfile
import time
import zipfile
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import datetime, timedelta
from multiprocessing.pool import ThreadPool
from pathlib import Path
from tempfile import TemporaryDirectory
from types import ModuleType
from typing import Any, BinaryIO
from unittest.mock import patch

import numpy as np
import torch
import torch.nn.functional as F
import torchvision  # before TensorBoard, or it can crash beside TensorFlow
import tyro
from filelock import FileLock
from numpy.typing import ArrayLike
from PIL import Image, ImageCms, ImageDraw, ImageFont, ImageOps, PngImagePlugin
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import Tensor, nn
from torch.utils.tensorboard import SummaryWriter


@dataclass(kw_only=True)
class Options:
    """What the command line and `score` share."""

    n_samples: int = 50_000  # images in each row, and real images to compare with
    all_real: bool = False  # compare with all real images, however small --n-samples is
    last_stage: bool = False  # score only each run's last stage
    truncation: float = 1.0  # multiplies a run's noise

    features: str = "inception"  # or a Hugging Face image model such as facebook/dinov2-small
    feature_size: int = 224  # side of the images that a Hugging Face model sees
    weights: str | None = None  # a local copy of the Inception weights; None downloads them

    data_dir: str | None = None  # for downloads and caches; None is the run's own, else data
    batch_size: int = 50  # images that the networks take at a time
    device: str = "auto"  # cpu, cuda, cuda:1, mps, ...


@dataclass
class Args(Options):
    """Print a table of scores: a row for the real images, and a row per stage of each source."""

    sources: tyro.conf.Positional[tuple[str, ...]]  # runs, presets, folders, archives or arrays
    real: str | None = None  # a preset, a path or an .npz of FID statistics; None is the runs' own
    image_size: tuple[int, ...] | None = None  # None is the runs', else the smallest source's
    crop: int | None = None  # of the real images; 0 is none, and None the runs' or the preset's

    push: float = 1.0  # multiplies each stage's move: z + push * (z' - z)
    seed: int | None = None  # of the noise, as in --sample; None is the first run's
    script: str | None = None  # the trainer that opens the runs; None is the one that each names
    out: str | None = None  # a .json, .csv or .md; None is scores.json, in the run if it is alone


# ---- The metrics. `real` and `fake` are features, one row per image. ----

K = 5  # how many nearest neighbours count
BLOCK = 1024  # rows of features that are worked on at a time, which bounds the memory
WORST = 0.05  # the share of the first generated row that counts as strays


def distance_from(real: Tensor, fake: Tensor, k: int = K, skip: int = 0) -> np.ndarray:
    """Each fake's mean distance to its k nearest real images, with features of length 1."""
    lengths, means = real.norm(dim=1), []
    for block in progress(fake.split(BLOCK), "strays"):
        cosines = (F.normalize(block) @ real.T / lengths).topk(skip + k).values[:, skip:]
        means.append((2 - 2 * cosines).clamp(min=0).sqrt().mean(1))
    return torch.cat(means).cpu().numpy()


def count_strays(distances: np.ndarray, baseline: np.ndarray) -> dict[str, float]:
    """Per cent of the distances past the baseline's worst twentieth, with a 95 % interval."""
    strays = np.mean(distances > np.quantile(baseline, 1 - WORST))
    worst = np.sort(distances)[-math.ceil(WORST * len(distances)) :]

    # Both the limit and the count past it come from samples. So draw likely values for both.
    rng, n = np.random.default_rng(0), len(baseline)
    limits = np.quantile(baseline, 1 - rng.beta(WORST * n, (1 - WORST) * n, 4000))
    within = np.searchsorted(np.sort(distances), limits, side="right")
    low, high = np.quantile(rng.beta(len(distances) - within + 0.5, within + 0.5), [0.025, 0.975])
    return {
        "strays": 100 * float(strays),
        "strays_low": 100 * float(min(low, strays)),
        "strays_high": 100 * float(max(high, strays)),
        "worst_distance": float(worst.mean()),  # it needs no baseline, so it suits other tables
    }


def inception_score(logits: Tensor, splits: int = 10) -> tuple[float, float]:
    """exp of the mean KL(p(class | image) || p(class)): its mean and deviation over the splits."""
    order = np.random.RandomState(2020).permutation(len(logits))  # the input may be sorted by class
    scores = []
    for i in range(splits):
        split = order[i * len(order) // splits : (i + 1) * len(order) // splits]
        p = logits[split].cpu().double().softmax(1)
        divergence = (torch.xlogy(p, p) - torch.xlogy(p, p.mean(0))).sum(1)
        scores.append(divergence.mean().exp().item())
    return float(np.mean(scores)), float(np.std(scores))


def fit_gaussian(x: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and covariance, in float64 and so on the CPU. torch.cov would copy all of x."""
    mean = x.mean(0).cpu().double()
    covariance = mean.new_zeros(len(mean), len(mean))
    for block in x.split(BLOCK):
        centred = block.cpu().double() - mean
        covariance.addmm_(centred.T, centred)
    return mean, covariance / (len(x) - 1)


def frechet_distance_to(mean: Tensor, covariance: Tensor) -> Callable[[Tensor], float]:
    """The distance from this Gaussian to that of some features: FID (Heusel et al. 2017)."""
    values, vectors = torch.linalg.eigh(covariance)
    root = vectors * values.clamp(min=0).sqrt()

    def distance(fake: Tensor) -> float:
        require(fake.shape[1] == len(mean), f"--real describes {len(mean)} other features")
        fake_mean, fake_covariance = fit_gaussian(fake)
        # This has the eigenvalues of the covariances' product, but is symmetric: they are real.
        product = root.T @ fake_covariance @ root
        overlap = torch.linalg.eigvalsh(product).clamp(min=0).sqrt().sum()
        extents = covariance.trace() + fake_covariance.trace() - 2 * overlap
        return max(((mean - fake_mean).square().sum() + extents).item(), 0.0)

    return distance


def kernel_distance(real: Tensor, fake: Tensor, subsets: int = 100, size: int = 1000) -> float:
    """KID: the unbiased squared maximum mean discrepancy (Binkowski et al. 2018)."""

    def kernel(a: Tensor, b: Tensor) -> Tensor:
        return ((a @ b.T).cpu().double() / a.shape[1] + 1) ** 3

    m, rng, estimates = min(size, len(real), len(fake)), np.random.RandomState(2020), []
    subsets = 1 if m == len(real) == len(fake) else subsets  # each would be the whole set
    for _ in progress(range(subsets), "kernel distance"):
        x, y = (features[rng.choice(len(features), m, replace=False)] for features in (fake, real))
        within = (kernel(x, x) + kernel(y, y)).fill_diagonal_(0).sum() / (m * (m - 1))
        estimates.append(within - 2 * kernel(x, y).mean())
    return float(np.mean(estimates))


def distance_blocks(rows: Tensor, columns: Tensor) -> Iterator[Tensor]:
    """Distances, BLOCK rows at a time. The columns go in parts too, as cdist copies its input."""
    centre = columns.mean(0)  # close to the origin, cdist loses fewer digits
    for block in progress(rows.split(BLOCK), "neighbours"):
        parts = [torch.cdist(block - centre, part - centre) for part in columns.split(4 * BLOCK)]
        yield torch.cat(parts, dim=1)


def ball_radii(x: Tensor, k: int = K) -> Tensor:
    """Each point's distance to its k-th nearest neighbour. The nearest of all is itself."""
    blocks = distance_blocks(x, x)
    return torch.cat([block.topk(k + 1, largest=False).values[:, -1] for block in blocks])


def neighbour_metrics(real: Tensor, real_radii: Tensor, fake: Tensor, k: int = K) -> dict:
    """Precision and recall (Kynkaanniemi et al. 2019), density and coverage (Naeem et al. 2020)."""
    # Repeated fakes have balls of no size, which must still hold an equal real image.
    fake_radii = ball_radii(fake).maximum(real_radii.median() / 100)
    balls_around, recalled, covered = torch.zeros_like(fake_radii), 0, 0
    for distances, radii in zip(distance_blocks(real, fake), real_radii.split(BLOCK), strict=True):
        in_real_ball = distances < radii[:, None]  # (real, fake)
        balls_around += in_real_ball.sum(0, dtype=torch.int32)
        covered += int(in_real_ball.any(1).sum())
        recalled += int((distances < fake_radii).any(1).sum())
    return {
        "precision": int(balls_around.count_nonzero()) / len(fake),  # fakes that look real
        "recall": recalled / len(real),  # real images that G could have made
        "density": balls_around.sum().item() / len(fake) / k,
        "coverage": covered / len(real),
    }


# ---- Scoring ----

Row = dict[str, Any]
LIMITS = dict(n_samples=(10, 10**6), truncation=(0, 100), push=(-100, 100), seed=(0, 2**32 - 1))
LIMITS |= dict(feature_size=(14, 1024), crop=(0, 10**9), batch_size=(1, 65_536))


def score(sources: dict[str, Any], real: ArrayLike, **options: Any) -> list[Row]:
    """The table's rows, for named samplers or uint8 arrays (N, H, W, 3). The baseline is first."""
    settings, real, rows = Options(**options), as_images(real), []
    check_options(settings)
    for name, source in sources.items():
        if hasattr(source, "pixels"):
            rows += stage_rows(name, source, settings)
        else:
            rows.append(dict(label=name, images=as_images(source)))
    sizes = {row["images"][np.arange(1)].shape[1:] for row in rows} | {real.shape[1:]}
    require(rows and len(sizes) == 1, f"score needs sources of the real images' size, not {sizes}")
    return Scorer(settings).table(rows, real)


def check_options(options: Options) -> None:
    for name, (low, high) in LIMITS.items():
        value, flag = getattr(options, name, None), "--" + name.replace("_", "-")
        require(value is None or low <= value <= high, f"{flag} must be from {low} to {high}")


@dataclass
class Stage:
    """A stage of a trainer's sampler. Indexed like an array, it draws the pictures of --sample."""

    sampler: Any
    stage: int
    options: Options

    def __len__(self) -> int:
        return self.options.n_samples

    def __getitem__(self, numbers: np.ndarray) -> np.ndarray:
        z = self.options.truncation * self.sampler.noise(numbers)
        return self.sampler.pixels(z, self.stage)


def stage_rows(name: str, sampler: Any, options: Options) -> list[Row]:
    last = len(sampler.move(sampler.noise([0]))) - 1
    return [
        dict(label=f"{name} {m} of {last}".strip(), stage=m, images=Stage(sampler, m, options))
        for m in range(last if options.last_stage else 0, last + 1)
    ]


class Scorer:
    """A feature network, and the real images' features that every row is compared with."""

    def __init__(self, options: Options) -> None:
        self.options, self.device = options, pick_device(options.device)
        network, self.name = load_network(options)
        weights = b"".join(tensor.numpy().tobytes() for tensor in network.state_dict().values())
        self.checksum, self.network = checksum(weights), network.to(self.device).eval()
        self.size = 299 if isinstance(network, Inception) else options.feature_size
        self.n_real = 0
        self.frechet_distance: Callable[[Tensor], float] | None = None
        self.planned = 0  # images in the whole table, until their time has been estimated

    @torch.no_grad()
    def table(self, rows: list[Row], real: np.ndarray | None) -> list[Row]:
        """Score each row's `images`. Its `distances` are those of the images with its `numbers`."""
        count = min(self.options.n_samples, *(len(row["images"]) for row in rows))
        require(count >= 10 and (real is None or len(real) >= 10), "scores need 10 images a set")
        say(f"Scoring {count:,} images a row; compare only with scores of that count")
        self.planned = count * len(rows) + (0 if real is None else min(len(real), 2 * count))
        real_rows = [] if real is None else [self.real_row(real, count)]
        for row in rows:
            images = row["images"]
            row["numbers"] = np.arange(count) if "stage" in row else pick(len(images), count)
            row |= self.metrics(self.features(row["label"], images, row["numbers"]))
        if real_rows:
            for row in real_rows + rows:
                row |= count_strays(row["distances"], baseline=rows[0]["distances"])
        return real_rows + rows

    def real_row(self, images: np.ndarray, count: int) -> Row:
        """Set the reference. If enough images are left over, they show what a perfect G gets."""
        self.compare_with(images, len(images) if self.options.all_real else self.options.n_samples)
        numbers = pick(len(images), count, skip=self.n_real)
        if len(numbers) == count:
            metrics = self.metrics(self.cached_features(images, numbers))
        else:  # the reference itself, in which each image is its own nearest neighbour
            some = pick(self.n_real, count)
            numbers, metrics = self.numbers[some], self.metrics(self.real[some], compare=False)
            metrics["distances"] = distance_from(self.distinct, self.real[some], self.k, skip=1)
        return dict(label="real", images=images, numbers=numbers) | metrics

    def compare_with(self, images: np.ndarray, count: int) -> None:
        """Make `count` of these images the real ones. As neighbours, repeats count once."""
        self.numbers = pick(len(images), count)
        self.real, self.n_real = self.cached_features(images, self.numbers), len(self.numbers)
        if self.frechet_distance is None:  # published statistics may have set it
            self.frechet_distance = frechet_distance_to(*fit_gaussian(self.real))
        rows = {hash(images[number].tobytes()): row for row, number in enumerate(self.numbers)}
        require(len(rows) > 1, "the real images are all the same")
        self.distinct = self.real if len(rows) == self.n_real else self.real[list(rows.values())]
        self.k = min(K, len(rows) - 1)
        self.radii = ball_radii(self.distinct, self.k)

    def metrics(self, features: Tensor, compare: bool = True) -> Row:
        row: Row = {"n_images": len(features)}
        if isinstance(self.network, Inception):
            logits = self.network.logits(features)
            row["inception_score"], row["inception_score_std"] = inception_score(logits)
        if compare and self.frechet_distance:
            name = "fid" if isinstance(self.network, Inception) else "frechet_distance"
            row[name] = self.frechet_distance(features)
        if compare and self.n_real:
            row["kid"] = kernel_distance(self.real, features)
            row |= neighbour_metrics(self.distinct, self.radii, features, self.k)
            row["distances"] = distance_from(self.distinct, features, self.k)
        return row

    def features(self, label: str, images: np.ndarray | Stage, numbers: np.ndarray) -> Tensor:
        batches, size = [], self.options.batch_size
        for start in progress(range(0, len(numbers), size), f"features of {label}"):
            began = time.monotonic()
            pixels = torch.from_numpy(images[numbers[start : start + size]]).to(self.device)
            batches.append(self.network(pixels.permute(0, 3, 1, 2)).clone())  # of a ViT's tokens
            # This check waits for a GPU, so the time below is the true one.
            require(batches[-1].isfinite().all(), f"{self.name} gave features that are not finite")
            if len(batches) == 2 and self.planned:  # the first may have had to warm up
                minutes = self.planned * (time.monotonic() - began) / len(pixels) / 60
                say(f"This takes about {math.ceil(minutes)} min; a lower --n-samples is quicker")
                self.planned = 0
        return torch.cat(batches)

    def cached_features(self, images: np.ndarray, numbers: np.ndarray) -> Tensor:
        pixels = [checksum(images[number].tobytes()) for number in numbers]
        key = checksum(ascii([self.checksum, self.size, images.shape[1:], pixels]).encode())
        cache = expanded(self.options.data_dir or "data", f"features_{key}.npy")
        if not cache.exists():
            features = self.features("real images", images, numbers)
            with FileLock(cache.with_name(".features.lock")), written_whole(cache) as file:
                np.save(file, features.cpu().numpy())
            return features
        return torch.from_numpy(np.load(cache)).to(self.device)


def pick(total: int, count: int, skip: int = 0) -> np.ndarray:
    """`count` indices from one fixed shuffle, so that input sorted by class is sampled fairly."""
    return np.sort(np.random.default_rng(0).permutation(total)[skip : skip + count])


# ---- The feature networks: uint8 images (N, 3, H, W) -> features ----

INCEPTION_URL = (
    "https://github.com/toshas/torch-fidelity/releases/download/v0.2.0/"
    "weights-inception-2015-12-05-6726825d.pth"
)
INCEPTION_SHA256 = "6726825d0af5f729cebd5821db510b11b1cfad8faad88a03f1befd49fb9129b2"


def resize_matrix(n_in: int, n_out: int, device: torch.device) -> Tensor:
    """TensorFlow 1's bilinear rule, which F.interpolate lacks: output i reads i * n_in / n_out."""
    positions = (torch.arange(n_out, device=device) * (n_in / n_out)).clamp(max=n_in - 1)
    return (1 - (positions[:, None] - torch.arange(n_in, device=device)).abs()).clamp(min=0)


class Inception(nn.Module):
    """The graph of 2015-12-05 behind all published scores: torchvision's, but for its pooling."""

    def __init__(self, weights: dict[str, Tensor]) -> None:
        super().__init__()
        net = torchvision.models.Inception3(num_classes=1008, aux_logits=False, init_weights=False)
        net.load_state_dict(weights)
        *layers, _dropout, self.classifier = net.children()
        self.layers = nn.Sequential(*layers).to(memory_format=torch.channels_last)

        def leave_out_padding(_: nn.Module, inputs: tuple[Tensor]) -> Tensor:  # from an average
            ones = torch.ones_like(inputs[0][:1, :1])
            return inputs[0] / F.avg_pool2d(ones, 3, stride=1, padding=1)

        for name in ("5b", "5c", "5d", "6b", "6c", "6d", "6e", "7b"):
            branch = net.get_submodule(f"Mixed_{name}.branch_pool")
            branch.register_forward_pre_hook(leave_out_padding)
        held = []  # the last block takes its input's maximum where torchvision takes the average
        net.Mixed_7c.register_forward_pre_hook(lambda _, inputs: held.append(inputs[0]))
        net.Mixed_7c.branch_pool.register_forward_pre_hook(
            lambda *_: F.max_pool2d(held.pop(), 3, 1, 1)
        )

    def forward(self, pixels: Tensor) -> Tensor:
        rows, columns = (resize_matrix(side, 299, pixels.device) for side in pixels.shape[2:])
        x = (rows @ pixels.float() @ columns.T - 128) / 128
        return self.layers(x.contiguous(memory_format=torch.channels_last)).flatten(1)

    def logits(self, features: Tensor) -> Tensor:
        return features @ self.classifier.weight.T  # the original score leaves out the bias


class HuggingFaceModel(nn.Module):
    """An image model of transformers, fed as in Stein et al. 2023: bicubic, with no crop."""

    def __init__(self, name: str, size: int) -> None:
        super().__init__()
        from transformers import AutoImageProcessor, AutoModel, logging

        logging.set_verbosity_error()
        logging.disable_progress_bar()
        model, report = AutoModel.from_pretrained(
            name, trust_remote_code=False, output_loading_info=True
        )
        random = report["missing_keys"]  # transformers fills these with random numbers
        require(all("pooler" in key for key in random), f"it has no weights for {sorted(random)}")
        processor = AutoImageProcessor.from_pretrained(name, trust_remote_code=False)
        normalises = getattr(processor, "do_normalize", False)
        self.mean = nn.Buffer(
            torch.tensor(processor.image_mean if normalises else 0.0).view(-1, 1, 1)
        )
        self.std = nn.Buffer(
            torch.tensor(processor.image_std if normalises else 1.0).view(-1, 1, 1)
        )
        for colour in (30, 120, 240), (200, 80, 10):  # a flat picture shows all but the resizing
            flat = Image.new("RGB", (size, size), colour)
            theirs = processor(flat, return_tensors="pt")["pixel_values"]
            ours = (torch.tensor(colour).view(3, 1, 1) / 255 - self.mean) / self.std
            same = theirs.dim() == 4 and (theirs - ours).abs().amax(1).median() < 0.02
            require(same, "its processor asks for more than resizing and normalising RGB pixels")
        self.model, self.size = getattr(model, "vision_model", model).float(), size
        if random:
            self.model.pooler = None
        accepted = inspect.signature(self.model.forward).parameters
        self.options = dict.fromkeys(accepted.keys() & {"interpolate_pos_encoding"}, True)

    def forward(self, pixels: Tensor) -> Tensor:
        x = F.interpolate(pixels / 255, self.size, mode="bicubic", antialias=True).clamp(0, 1)
        output = self.model(pixel_values=(x - self.mean) / self.std, **self.options)
        if output.get("pooler_output") is None:
            return output.last_hidden_state[:, 0]
        return output.pooler_output.flatten(1)


def load_inception(weights: str | None, data_dir: str) -> tuple[nn.Module, str]:
    path = expanded(weights) if weights else expanded(data_dir, Path(INCEPTION_URL).name)
    remedy = "name a copy with --weights, or use --features facebook/dinov2-small"
    if not weights and not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        try:  # the file gets its name only once its checksum is right
            torch.hub.download_url_to_file(INCEPTION_URL, str(path), INCEPTION_SHA256)
        except (OSError, RuntimeError) as error:
            raise UserError(f"{INCEPTION_URL} failed ({error}); {remedy}") from error
    official = hashlib.sha256(path.read_bytes()).hexdigest() == INCEPTION_SHA256
    require(official or weights, f"{path} has the wrong SHA-256; delete it, {remedy}")
    if not official:
        warn(f"{path} is not the 2015 file, so these scores compare with no published ones")
    network = Inception(torch.load(path, map_location="cpu", weights_only=True))
    return network, "inception-2015-12-05" if official else "inception-unofficial-weights"


def load_network(options: Options) -> tuple[nn.Module, str]:
    """The network that was asked for and its name, or an error: never another one."""
    if options.features == "inception":
        return load_inception(options.weights, options.data_dir or "data")
    try:
        network = HuggingFaceModel(os.path.expanduser(options.features), options.feature_size)
        probe = torch.arange(192).view(1, 3, 8, 8)
        first, second = network.eval()(probe), network(probe)
        repeats = (first - second).norm() <= 1e-6 * first.norm()
        require(repeats, "it gives the same image other features each time")
    except ImportError as error:
        raise UserError("--features needs one more package: pip install transformers") from error
    except Exception as error:
        reason = " ".join(str(error).split())
        raise UserError(f"cannot use --features {options.features}: {reason:.200}") from error
    return network, options.features


# ---- The command line and its sources ----

PRESETS: dict[str, dict[str, Any]] = {  # how the trainers prepare each
    "celeba": dict(image_size=(80, 80), crop=160),
    "cifar10": dict(image_size=(32, 32)),
    "flowers": dict(image_size=(80, 80)),
    "cats": dict(image_size=(64, 64)),
    "churches": dict(image_size=(80, 80)),
    "digits": dict(image_size=(32, 32)),
    "mnist": dict(image_size=(28, 28)),
    "fashion-mnist": dict(image_size=(28, 28)),
}
LARGEST = 2048  # side of the images that are scored; the networks shrink them much further


def main(argv: Sequence[str] | None = None) -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):  # or a name that it cannot show hides its row
        sys.stdout.reconfigure(errors="backslashreplace")
    with short_errors():
        evaluate(tyro.cli(Args, args=argv))


def evaluate(args: Args) -> dict[str, Any]:
    """Check everything, then score, print and write. Returns the contents of scores.json."""
    check_options(args)
    args.sources = tuple(dict.fromkeys(path for typed in args.sources for path in find(typed)))
    require(args.sources, "name a run, or a preset, folder, archive or array file of images")
    runs = {source: Run(source, args) for source in args.sources if is_a_run(source)}
    fill_in(args, list(runs.values()))
    statistics, real = load_real(args)
    require(real is not None or args.features == "inception", "--features needs --real images")

    rows = []
    settings = dict(zip(runs, differing([run.settings for run in runs.values()]), strict=True))
    for source in args.sources:
        name = homeless(source)
        if source in runs:
            about = runs[source].about | dict(source=name, settings=settings[source])
            stages = stage_rows(name if len(args.sources) > 1 else "", runs[source].sampler, args)
            rows += [row | about for row in stages]
        else:
            rows.append(dict(label=name, source=name, images=load_set(args, source)))
    scorer = Scorer(args)
    if statistics:
        scorer.frechet_distance = frechet_distance_to(*statistics)
    rows = scorer.table(rows, real)
    if real is not None:
        rows[0]["source"] = homeless(args.real)

    method = dict(format=1, network=homeless(scorer.name), network_checksum=scorer.checksum)
    method.update(feature_size=scorer.size, n_real=scorer.n_real, n_samples=rows[-1]["n_images"])
    for name in "real", "crop", "image_size", "seed", "truncation", "push", "script":
        method[name] = homeless(getattr(args, name))
    scores = write_scores(method, rows, expanded(str(args.out)))
    comparable = checksum(ascii([method, getattr(real, "filename", "")]).encode())
    for source, run in runs.items():
        try:
            own = [row for row in rows if row["source"] == homeless(source)]
            write_into(run.folder, own, f"scores/{Path(scorer.name).name}", dials(args), comparable)
        except OSError as error:  # someone else's run is still worth scoring
            warn(f"cannot write into the run: {error}")
    return scores


def find(typed: str) -> list[str]:
    """What a typed source stands for. Windows' shells leave a * to the program."""
    if portable(typed) in PRESETS or expanded(typed).exists():
        return [typed]
    found = sorted(glob.glob(os.path.expanduser(typed)))
    require(found, f"{typed!r} is no file or folder, and none of {', '.join(PRESETS)}")
    return found


def is_a_run(source: str) -> bool:
    named_so = source.endswith((".pt", ".pth", ".ckpt"))
    return named_so or (source not in PRESETS and expanded(source, "checkpoint.pt").exists())


class Run:
    """A run of any trainer, opened by that trainer's own code."""

    def __init__(self, source: str, args: Args) -> None:
        trainer = import_trainer(source, args.script)
        try:
            self.sampler = trainer.load_sampler(source, pick_device(args.device), args.push)
        except trainer.UserError as error:
            raise UserError(error) from error
        path, saved = load_checkpoint(source)
        self.folder = path.with_name(f"{path.stem}_scores")  # for a renamed checkpoint
        if path.name == "checkpoint.pt":
            self.folder = path.parent
        settings = trainer.read_checkpoint(source)["args"] | dict(script=saved["script"])
        self.settings = {name: homeless(value) for name, value in settings.items()}
        if self.settings["dataset"] == "from-python":  # of a release that noted no checksum
            self.settings["dataset"] += f" {homeless(source)}"
        self.about = dict(variant=saved["variant"], step=saved["step"])
        self.about.update(averaged_weights=self.settings["ema"] > 0)


def import_trainer(run: str, script: str | None) -> ModuleType:
    """--script, or the script that the run names. Only a trainer knows its networks."""
    here = Path(__file__).resolve().parent
    name = load_checkpoint(run)[1]["script"]
    places = [Path(), here, here / "extras", here.parent, *map(Path, sys.path)]
    # A checkpoint may be a stranger's, so it can name only a trainer, and by no path.
    paths = [place / name for place in places if re.fullmatch(r"[^/\\:]+\.py", name)]
    for path in [expanded(script)] if script else paths:
        if path.is_file() and re.search(rb"(?m)^def load_sampler\(", path.read_bytes()):
            spec: Any = importlib.util.spec_from_file_location("lis_trainer", path)
            sys.modules[spec.name] = trainer = importlib.util.module_from_spec(spec)
            sys.path.append(str(path.parent))  # an edited trainer may import its neighbours
            spec.loader.exec_module(trainer)
            say(f"{run} is opened by {path}")
            return trainer
    raise UserError(f"{name!r} trained {run}; name that file, with its load_sampler, as --script")


def fill_in(args: Args, runs: list[Run]) -> None:
    """Take what the flags leave open from the runs. A table has one size and one real set."""

    def shared(name: str, remedy: str) -> Any:
        values = {run.settings[name] for run in runs}
        require(len(values) == 1, f"the runs differ in their {name}; {remedy}")
        return values.pop()

    args.image_size = args.image_size and as_pair(args.image_size)
    if runs:
        size = shared("image_size", "score them apart")
        require(args.image_size in (None, size), f"--image-size must stay {size} for these runs")
        args.image_size = size
        args.real = args.real or shared("dataset", "choose with --real")
        args.crop = shared("crop", "choose with --crop") if args.crop is None else args.crop
        args.seed = runs[0].settings["seed"] if args.seed is None else args.seed
        own_dir = runs[0].settings["data_dir"]
        if not args.data_dir and own_dir and expanded(own_dir).is_dir():
            args.data_dir = own_dir
    for run in runs:
        run.sampler.args.seed = args.seed  # so that all draw from the same noise
    require(runs or not dials(args), "--truncation and --push move a run's noise; name a run")
    if args.crop is None and not runs:
        args.crop = PRESETS.get(portable(args.real), {}).get("crop")
    if not args.image_size:  # sorted, so that the sources' order does not matter
        args.image_size = min(sorted(map(own_size, args.sources)), key=math.prod)
    fits = len(args.image_size) == 2 and all(1 <= side <= LARGEST for side in args.image_size)
    require(fits, f"--image-size takes H [W], up to {LARGEST}")

    place = runs[0].folder if len(runs) == len(args.sources) == 1 else Path()
    out = expanded(args.out or place / f"scores{dials(args)}.json")
    folder = next(parent for parent in out.absolute().parents if parent.exists())
    writable = folder.is_dir() and os.access(folder, os.W_OK) and not out.is_dir()
    require(writable, f"cannot write {out}; name a file with --out")
    args.out = str(out)


def own_size(source: str) -> tuple[int, ...]:
    """A preset's size, or the median of some pictures' sizes: an odd file does not set it."""
    if portable(source) in PRESETS:
        return PRESETS[portable(source)]["image_size"]
    with TemporaryDirectory() as scratch:
        found = list_pictures(source, [expanded(source)], Path(scratch), scratch)
        pictures, sizes = list(found.values()), []
        for index in pick(len(pictures), 51):
            with suppress(Exception):  # named later, when the source is decoded
                sizes.append(open_picture(pictures[index]).size[::-1])
    require(sizes, f"{source} is no run, and has no picture that can be read")
    size = sorted(sizes, key=math.prod)[(len(sizes) - 1) // 2]
    return tuple(round(side * min(LARGEST / max(size), 1)) for side in size)


def load_real(args: Args) -> tuple[list[Tensor], np.ndarray | None]:
    """The published mean and covariance, if --real has them, and its images, if it has those."""
    if args.real is None:
        return [], None
    there = portable(args.real) in PRESETS or expanded(args.real).exists()
    require(there and not is_a_run(args.real), f"no real images at {args.real}; use --real")
    statistics, has_images = [], True
    if args.real.lower().endswith(".npz"):
        with np.load(expanded(args.real)) as file:
            if "mu" in file and "sigma" in file:  # OpenAI's ADM adds a sample of images
                statistics = [torch.from_numpy(file[name]).double() for name in ("mu", "sigma")]
                has_images = any(array.dtype == np.uint8 for array in file.values())
    real = load_set(args, args.real) if has_images else None
    return statistics if args.features == "inception" else [], real


def load_set(args: Args, source: str) -> np.ndarray:
    """Only real images are cropped: a generator's output has learnt the crop already."""
    crop = args.crop or None
    if portable(source) != portable(args.real):
        crop = PRESETS.get(portable(source), {}).get("crop")
        own = files_of(source)
        overlap = own and own & files_of(args.real)
        require(not overlap, f"{len(overlap)} pictures of {source} are also in --real; move them")
    images = load_images(source, args.image_size or (), crop, args.data_dir or "data")
    cut = f", cut to their central {crop} px" if crop else ""
    say(f"{source}: {len(images):,} images at {args.image_size}{cut}")
    return images


def files_of(source: str | None) -> set[str]:
    """A folder's pictures, by the paths to which any links lead."""
    return set(map(os.path.realpath, walk(expanded(source)))) if source else set()


def dials(args: Args) -> str:
    """A suffix that keeps the results of another truncation or push apart."""
    values = dict(truncation=args.truncation, push=args.push)
    return "".join(f"_{name}_{value}" for name, value in values.items() if value != 1)


def homeless(value: Any) -> Any:
    """Scores get shared, so no path in them may hold the user's name."""
    return portable(value) if isinstance(value, str) and os.path.isabs(value) else value


# ---- What is written ----

DECIMALS = dict(inception_score=2, fid=2, frechet_distance=2, kid=4, precision=3, density=3)
DECIMALS |= dict(recall=3, coverage=3, strays=1, worst_distance=3)  # a collapse has few strays


def write_scores(method: dict[str, Any], rows: list[Row], out: Path) -> dict[str, Any]:
    """Print the table and write it to `out`, with the worst samples and all distances beside it."""
    bulky = "images", "numbers", "distances"
    figures = [{name: row[name] for name in row if name not in bulky} for row in rows]
    means = means_over_seeds(figures)
    scores = method | dict(rows=figures, means=means)
    cells = table_cells(figures + means, method["network"])
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for label, *others in cells:
        say("  ".join([label.ljust(widths[0]), *map(str.rjust, others, widths[1:])]))

    kinds = {".csv": as_csv(figures + means), ".md": as_markdown(cells)}
    write(out, kinds.get(out.suffix.lower()) or json.dumps(scores, indent=1))
    if method["n_real"]:
        generated = rows[1:]  # these files hold no real image or its name, so you can share them
        labels = [row["label"] for row in generated]
        say(f"Strays are as far from the real images as the worst 5 % of {labels[0]!r}.")
        if re.search(r"\b0 of [1-9]\d*$", labels[0]):
            say("That flatters the later stages. To judge LIS, first name a run without it.")
        picture = labelled_sheet([row["images"][worst_of(row)] for row in generated], labels)
        write(out.with_name(f"{out.stem}_worst.png"), picture)
        write(out.with_name(f"{out.stem}_distances.csv"), as_csv(list(each_distance(generated))))
    return scores


def worst_of(row: Row) -> np.ndarray:
    """The numbers of a row's 16 farthest images, the worst first."""
    return row["numbers"][np.argsort(-row["distances"])[:16]]


def each_distance(rows: list[Row]) -> Iterator[Row]:
    """A run's images go by their numbers, and a folder's by their names."""
    for row in rows:
        names = row["numbers"]
        if isinstance(row["images"], np.memmap):
            names = np.array(read_listing(str(row["images"].filename))["names"])[names]
        for name, distance in zip(names, row["distances"], strict=True):
            yield dict(row=row["label"], image=name, distance=distance)


def differing(runs: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """For each run, those of its settings in which the runs differ."""
    no_effect = "run_dir data_dir device compile quick sample keep backbone_checksum".split()
    no_effect += ["log_every", "sample_every", "save_every"]
    names = sorted({name for run in runs for name in run}.difference(no_effect))
    names = [name for name in names if len({repr(run.get(name)) for run in runs}) > 1]
    return [{name: run.get(name) for name in names} for run in runs]


def means_over_seeds(rows: list[Row]) -> list[Row]:
    """For runs that differ only in their seed, a row with each metric's mean and deviation."""
    groups = defaultdict(list)
    for row in rows:
        if "seed" in row.get("settings", {}):
            groups[repr([row["settings"] | {"seed": None}, row["step"], row["stage"]])].append(row)
    means = []
    for group in groups.values():
        first, seeds = group[0], {row["settings"]["seed"] for row in group}
        if len(seeds) == len(group) > 1:  # runs of one seed differ in something else
            mean = dict(label=f"mean of {len(group)} seeds, stage {first['stage']}")
            mean |= {name: first[name] for name in ("step", "stage", "n_images")}
            mean["settings"] = first["settings"] | {"seed": None}
            for metric in (metric for metric in DECIMALS if metric in first):
                values = [row[metric] for row in group]
                mean[metric], mean[f"{metric}_std"] = np.mean(values), np.std(values, ddof=1)
            means.append(mean)
    return means


def table_cells(rows: list[Row], network: str) -> list[list[str]]:
    def cell(row: Row, column: str) -> str:
        if column not in row:
            return "-"
        if column == "settings":  # in one column, where no name can pass for a metric's
            return " ".join(f"{k}={v}" for k, v in row[column].items() if v is not None)
        if column not in DECIMALS:
            return str(row[column])
        values = [row[name] for name in (column, f"{column}_std") if name in row]
        text = " +- ".join(f"{value:.{DECIMALS[column]}f}" for value in values)
        if f"{column}_low" in row:
            text += f" ({row['strays_low']:.1f} to {row['strays_high']:.1f})"
        return text

    titles = dict(label="stage", n_images="images", inception_score="IS", fid="FID", kid="KID")
    titles.update(strays="strays, %", worst_distance="worst")
    columns = ["label", "settings", "step", "n_images", *DECIMALS]
    if not network.startswith("inception-"):  # other distances must not pass for FID and KID
        titles.update(frechet_distance=f"FD ({Path(network).name})", kid="KD")
        columns = [column for column in columns if column not in ("precision", "density")]
    columns = [column for column in columns if any(row.get(column, {}) != {} for row in rows)]
    heading = [titles.get(column, column) for column in columns]
    return [heading, *([cell(row, column) for column in columns] for row in rows)]


def as_markdown(cells: list[list[str]]) -> str:
    def as_text(cell: str) -> str:
        return re.sub(r"[\\`*_\[\]<>|&~$@:]", r"\\\g<0>", " ".join(cell.split()))

    heading, *body = ("| " + " | ".join(map(as_text, line)) + " |\n" for line in cells)
    return "".join([heading, "|---|" + "--:|" * (len(cells[0]) - 1) + "\n", *body])


def as_csv(rows: list[Row]) -> str:
    def as_text(value: Any) -> Any:  # a spreadsheet would run some text as a formula
        return f"'{value}" if isinstance(value, str) and re.match(r"\s*[-+=@]", value) else value

    lines = []
    for row in rows:
        row = row | {f"settings.{name}": value for name, value in row.get("settings", {}).items()}
        lines.append({name: as_text(row[name]) for name in row if name != "settings"})
    text = io.StringIO()
    writer = csv.DictWriter(text, dict.fromkeys(name for line in lines for name in line))
    writer.writeheader()
    writer.writerows(lines)
    return text.getvalue()


def labelled_sheet(pixels: ArrayLike, labels: list[str]) -> Image.Image:
    picture = ImageOps.expand(sheet(pixels), (9 * max(map(len, labels)), 0, 0, 0), "white")
    for row, label in enumerate(labels):
        place = 4, (row + 0.5) * picture.height / len(labels)
        ImageDraw.Draw(picture).text(place, label, "black", anchor="lm", font_size=14)
    return picture


def write(path: Path, content: str | Image.Image) -> None:
    with written_whole(set_aside(path.parent, path.name)) as file:
        if isinstance(content, str):
            file.write(content.encode(errors="backslashreplace"))
        else:
            content.save(file, "PNG")
    say(f"Wrote {path}")


def write_into(folder: Path, rows: list[Row], group: str, suffix: str, comparable: str) -> None:
    """A run gets a picture of stage 0's worst noise at all stages, and a curve for each metric."""
    if rows[0]["stage"] == 0 and "distances" in rows[0]:
        pixels = [row["images"][worst_of(rows[0])] for row in rows]
        picture = labelled_sheet(pixels, [f"stage {row['stage']}" for row in rows])
        write(folder / "figures" / f"errors{suffix}.png", picture)

    folder = folder.resolve()
    if folder.parent.name == "checkpoints" and (folder.parents[1] / "checkpoint.pt").exists():
        folder = folder.parents[1]
    folder = folder / "scores" / comparable  # scores that can be compared share a curve
    folder.mkdir(parents=True, exist_ok=True)
    earlier = list(folder.glob("events.out.tfevents.*"))
    log = EventAccumulator(str(folder), {"scalars": 0}).Reload()
    points = {(p.step, tag): p.value for tag in log.Tags()["scalars"] for p in log.Scalars(tag)}
    for row in rows:
        for metric in row.keys() & DECIMALS.keys() - {"strays"}:  # they depend on the first row
            points[row["step"], f"{group}{suffix}/{metric}_{row['stage']}"] = row[metric]
    # TensorBoard hides a point behind a later-written one of an earlier step, so write all anew.
    with patch("socket.gethostname", return_value="host"):  # or the file's name has yours
        writer = SummaryWriter(folder, purge_step=0)
    with writer:
        for step, tag in sorted(points):
            writer.add_scalar(tag, points[step, tag], step)
    for path in earlier:
        path.unlink()


# ==================================================================================================
# Plumbing, the same as in the trainers: data, devices and files.
# ==================================================================================================

RANK = LOCAL_RANK = 0  # scoring is one process, whatever a launcher left in the environment


def pick_device(name: str | torch.device) -> torch.device:
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "mps" if torch.mps.is_available() else "cpu"
    wrong_on_mps = "mps" in str(name) and torch.__version__ < "2.14"  # compared as versions
    require(not wrong_on_mps, "MPS computes wrongly before torch 2.14; update, or use --device cpu")
    try:
        device = torch.zeros(1, device=f"cuda:{LOCAL_RANK}" if name == "cuda" else name).device
    except Exception as error:  # each backend has its own kind
        raise UserError(f"--device {name} is not available: {error}") from error
    if device.type == "cuda":
        torch.cuda.set_device(device)
    torch.backends.cudnn.benchmark = True  # shapes never change, so tuning pays
    torch.backends.cudnn.allow_tf32 = False  # or float32 convolutions keep only three digits
    return device


# ---- Data: decode every picture once into a file, then map that file ----

PLACES = {  # under --data-dir, where a preset may be already, besides a folder of its name
    "celeba": ["celeba/img_align_celeba", "img_align_celeba", "celeba/img_align_celeba.zip"],
    "flowers": ["flowers-102/jpg"],
    "churches": ["church_outdoor_train"],
}
CELEBA = "https://huggingface.co/datasets/Yuehao/celeba/resolve/main"  # unofficial; research only
FLOWERS = "https://www.robots.ox.ac.uk/~vgg/data/flowers/102"
CATS = "https://archive.org/download/CAT_DATASET"
DOWNLOADS = [  # the preset, the address and its MD5
    ("celeba", f"{CELEBA}/img_align_celeba.zip", "00d2c5bc6d35e252742224ab0c1e8fcb"),
    ("flowers", f"{FLOWERS}/102flowers.tgz", "52808999861908f626f3c1f4e79d11fa"),
    ("cats", f"{CATS}/CAT_DATASET_01.zip", "1c98d0f6931623623c1f3030ed8c582c"),
    ("cats", f"{CATS}/CAT_DATASET_02.zip", "06423894f0fd5746481ae7f1149d38d2"),
]
IN_TORCHVISION = {"cifar10": "CIFAR10", "mnist": "MNIST", "fashion-mnist": "FashionMNIST"}
PICTURE = re.compile(r"(?i)\.(jpe?g|jfif|png|webp|avif|bmp|gif|tiff?|p[pg]m|hei[cf]|jxl)$")
CONVERT = "for floats (N, C, H, W) in [0, 1], use (x * 255).round().byte().permute(0, 2, 3, 1)"
HIDDEN = re.compile(r"(?i)\.|__MACOSX|@eaDir|[@#$]recycle|#snapshot|lost\+found")


def load_images(
    dataset: str | Path, size: Sequence[int], crop: int | None = None, data_dir: str | Path = "data"
) -> np.ndarray:
    """A preset, folder, archive or array file as a mapped uint8 array of shape (N, H, W, 3)."""
    both = str(dataset) in PRESETS and os.path.isdir(dataset)
    require(not both, f"write ./{dataset} for the folder, or preset:{dataset} for the preset")
    name, size, folder = portable(dataset), as_pair(size), expanded(data_dir)
    inside = name not in PRESETS and folder.resolve().is_relative_to(expanded(name).resolve())
    require(not inside, "--data-dir lies inside the dataset, whose pictures it would join")
    stem = Path(name).stem[:40]
    with FileLock(folder / f".{stem}.lock"):  # one process does the work
        sources = find_sources(name, folder)
        cache = folder / f"{stem}_{size[0]}x{size[1]}_{fingerprint(sources, crop)}.rgb"
        if not cache.exists():
            with TemporaryDirectory(dir=folder) as scratch:
                write_cache(cache, list_pictures(name, sources, folder, scratch), size, crop)
    for picture, reason in read_listing(cache)["skipped"].items():
        warn(f"skipped {picture!r}: {reason}")
    return np.memmap(cache, np.uint8, "r").reshape(-1, *size, 3)


def as_images(images: ArrayLike) -> np.ndarray:
    array = np.asanyarray(images)
    usable = array.dtype == np.uint8 and array.shape[3:] == (3,)
    found = f"{array.dtype} {array.shape}"
    require(usable, f"images must be uint8 (N, H, W, 3), not {found}; {CONVERT}")
    return array


def fingerprint(sources: list[Path], crop: int | None) -> str:
    """It changes with the crop, and with any picture's name, size or time."""
    inside = sorted(path for source in sources for path in walk(source))
    files = filter(os.path.isfile, [*map(str, sources), *inside])
    state = [(file, os.path.getsize(file), os.path.getmtime(file)) for file in files]
    return checksum(ascii([crop, *state]).encode())


def read_listing(cache: str | Path) -> dict[str, Any]:
    """The `names` of the pictures in load_images(...).filename, and those that were `skipped`."""
    return json.loads(Path(cache).with_suffix(".json").read_text())


def find_sources(dataset: str, data_dir: Path) -> list[Path]:
    """The folder or files that hold a dataset, downloaded if they are not there."""
    if dataset not in PRESETS:
        path = expanded(dataset)
        require(path.exists(), f"the dataset {path} is no path, and none of {', '.join(PRESETS)}")
        return [path]
    if dataset in ["digits", *IN_TORCHVISION]:
        return []
    for place in (data_dir / name for name in [*PLACES.get(dataset, []), dataset]):
        if place.is_file() or (place.is_dir() and any(walk(place))):
            return [place.resolve()]
    files = {Path(url).name: (url, md5) for preset, url, md5 in DOWNLOADS if preset == dataset}
    require(files, f"{dataset} has no download; export its pictures to {data_dir / dataset}")
    for name, (url, md5) in files.items():
        if not (data_dir / name).exists():
            say(f"Downloading {url} to {data_dir}")
            torchvision.datasets.utils.download_url(url, data_dir, f"{name}.partial", md5)
            os.replace(data_dir / f"{name}.partial", data_dir / name)
    return [(data_dir / name).resolve() for name in files]


def walk(path: str | Path, above: tuple[str, ...] = ()) -> Iterator[str]:
    """The pictures at any depth, less hidden ones and a run's own. `above` stops circular links."""
    if not os.path.isdir(path):
        yield from filter(PICTURE.search, [os.fspath(path)])
    elif os.path.realpath(path) not in above and not any(Path(path).glob("events.out.tfevents.*")):
        for name in os.listdir(path):
            if not HIDDEN.match(name):
                yield from walk(os.path.join(path, name), (*above, os.path.realpath(path)))


def list_pictures(dataset: str, sources: list[Path], data_dir: Path, scratch: str) -> dict:
    """Each picture's name, with its path or its pixels. Archives are unpacked into `scratch`."""
    if dataset == "digits":
        return {f"{i % 10}/{i}": draw_digit(i) for i in range(5000)}
    if dataset in IN_TORCHVISION:
        fetch = getattr(torchvision.datasets, IN_TORCHVISION[dataset])
        return dict(enumerate(fetch(data_dir, download=True).data))
    if sources[0].suffix.lower() in (".npy", ".npz"):
        stored = np.load(sources[0], mmap_mode="r")
        arrays = [stored] if isinstance(stored, np.ndarray) else list(stored.values())
        stacks = [a for a in arrays if a.dtype == np.uint8 and a.ndim > 2 and min(a.shape[1:3]) > 4]
        found = ", ".join(f"{a.dtype} {a.shape}" for a in arrays)
        require(len(stacks) == 1, f"{dataset} holds {found}, not uint8 (N, H, W, C); {CONVERT}")
        return dict(enumerate(stacks[0]))
    for archive in filter(Path.is_file, sources):
        if tarfile.is_tarfile(archive):
            tarfile.open(archive).extractall(scratch, filter="data")
        else:
            zipfile.ZipFile(archive).extractall(scratch)
    folder = sources[0] if sources[0].is_dir() else scratch
    paths = {Path(path).relative_to(folder).as_posix(): Path(path) for path in walk(folder)}
    return dict(sorted(paths.items()))


def write_cache(cache: Path, pictures: dict, size: Sequence[int], crop: int | None) -> None:
    """Decode on all cores and append to a file, so that memory does not grow with the dataset."""
    skipped = {}

    def decode(name: str) -> bytes:
        try:
            return prepare(open_picture(pictures[name]), size, crop).tobytes()
        except Image.UnidentifiedImageError:
            skipped[name] = "not a picture that Pillow reads"
        except Exception as error:  # a damaged file can make a decoder raise nearly anything
            disk_failed = getattr(error, "errno", None) and os.path.exists(pictures[name])
            if disk_failed or isinstance(error, MemoryError):  # the picture is not to blame
                raise UserError(f"reading {name!r}: {error!r}") from error
            skipped[name] = str(error)
        return b""

    with written_whole(cache) as file, ThreadPool() as pool:
        results = pool.imap(decode, pictures, 16)
        for _ in progress(list(pictures), "decoding"):
            file.write(next(results))
        names = [name for name in pictures if name not in skipped]
        require(names, f"the dataset has no picture that can be read: {str(skipped):.200}")
        cache.with_suffix(".json").write_text(json.dumps(dict(names=names, skipped=skipped)))


def open_picture(picture: Path | ArrayLike) -> Image.Image:
    """Upright, in sRGB and, if the cats' file of landmarks lies beside it, cut to the face."""
    if not isinstance(picture, Path):
        return Image.fromarray(np.asarray(picture).squeeze())
    PngImagePlugin.MAX_TEXT_CHUNK = 2**26  # by default, Pillow refuses a PNG with 1 MB of metadata
    image: Any = Image.open(io.BytesIO(picture.read_bytes()))
    image.load()
    with suppress(Exception):  # damaged metadata is no reason to lose the pixels
        ImageOps.exif_transpose(image, in_place=True)
    with suppress(KeyError, TypeError, ImageCms.PyCMSError):  # nor is a missing or unfit profile
        profile, srgb = io.BytesIO(image.info["icc_profile"]), ImageCms.createProfile("sRGB")
        opaque = image.convert({"LA": "L", "P": "RGB"}.get(image.mode, image.mode))
        converted: Any = ImageCms.profileToProfile(opaque, profile, srgb, outputMode="RGB")
        if image.has_transparency_data:
            converted.putalpha(image.convert("RGBA").getchannel("A"))
        image = converted
    if not os.path.exists(f"{picture}.cat"):
        return image
    points = np.loadtxt(f"{picture}.cat")[1:].reshape(9, 2)
    side = min(1.3 * np.ptp(points, axis=0).max(), *image.size)
    left, top = np.clip((points.min(0) + points.max(0) - side) / 2, 0, np.array(image.size) - side)
    return image.crop((left, top, left + side, top + side))


def prepare(image: Image.Image, size: Sequence[int], crop: int | None) -> Image.Image:
    """Any picture -> RGB on white, cropped at the centre and resized."""
    if image.mode.startswith(("I", "F")):  # 16-bit grey, which convert() would clip to white
        values = np.asarray(image)
        require(image.mode != "F" and np.all(values >> 16 == 0), "float, signed or 32-bit pixels")
        image = Image.fromarray((values >> 8).astype(np.uint8))
    if image.has_transparency_data:
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    scale = min(image.height / size[0], image.width / size[1], (crop or math.inf) / max(size))
    height, width = (max(round(side * scale), 1) for side in size)
    left, top = (image.width - width) // 2, (image.height - height) // 2
    centre = image.crop((left, top, left + width, top + height)).convert("RGB")
    return centre.resize((size[1], size[0]), Image.Resampling.BICUBIC)


def draw_digit(index: int) -> Image.Image:
    """The offline dataset: a digit with a random stroke, tilt and shift."""
    stroke, tilt, x, y = np.random.default_rng(index).uniform((0, -15, -4, -4), (2, 15, 4, 4))
    image, font = Image.new("L", (64, 64)), ImageFont.load_default(56)
    ImageDraw.Draw(image).text((32, 32), str(index % 10), 255, font, "mm", stroke_width=stroke)
    return image.rotate(tilt, Image.Resampling.BILINEAR, translate=(x, y))


# ---- Files and the terminal ----


class UserError(ValueError):
    """A mistake that the user can put right. It is shown without a traceback."""


def require(condition: object, message: str) -> None:
    if not condition:
        raise UserError(message)


@contextmanager
def short_errors() -> Iterator[None]:
    try:
        yield
    except (UserError, OSError, zipfile.BadZipFile, tarfile.TarError) as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        sys.tracebacklimit = 0
        raise  # so that a shell's loop over runs ends too


def say(*words: str, **options: Any) -> None:
    with suppress(OSError, UnicodeError):  # a closed terminal must not end the work
        if RANK == 0:
            print(*words, **options, flush=True)


def warn(text: str) -> None:
    say("warning:", text, file=sys.stderr)


def progress(items: Sequence, label: str) -> Iterator:
    """The items, while a line shows how long the rest will take. On a terminal it is rewritten."""
    pause, end = (0.2, "\r") if sys.stderr.isatty() else (30, "\n")
    began = shown = time.monotonic()
    for done, item in enumerate(items, 1):
        yield item
        if time.monotonic() > shown + pause:
            shown = time.monotonic()
            left = timedelta(seconds=round((shown - began) * (len(items) / done - 1)))
            say(f"{label} {done / len(items):.0%}, {left} left ", end=end, file=sys.stderr)


@contextmanager
def written_whole(path: Path) -> Iterator[BinaryIO]:
    """Write under another name, then rename: whatever happens, `path` is never half a file."""
    partial = Path(f"{path}.partial")
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        with open(partial, "wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        for _ in range(100):  # Windows refuses while anyone reads the old file
            with suppress(PermissionError):
                return os.replace(partial, path)
            time.sleep(0.1)
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def set_aside(folder: Path, name: str) -> Path:
    """Free a name in a folder, without deleting anything."""
    if (folder / name).exists():
        os.renames(folder / name, folder / "set_aside" / f"{now()}_{name}")
    return folder / name


def now() -> str:
    return datetime.now().strftime("%Y%m%d-%H%M%S-%f")


def checksum(content: bytes | memoryview) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def sheet(pixels: ArrayLike) -> Image.Image:
    """Lay out uint8 (rows, columns, H, W, 3), enlarged to at least 64 px each."""
    zoom = math.ceil(64 / np.shape(pixels)[3])
    tiles = np.repeat(pixels, zoom, axis=2).repeat(zoom, axis=3)
    tiles = np.pad(tiles, [(0, 0), (0, 0), (1, 1), (1, 1), (0, 0)], constant_values=255)
    return Image.fromarray(np.vstack([np.hstack(row) for row in tiles]))


def load_checkpoint(run_dir: str | Path) -> tuple[Path, dict[str, Any]]:
    """The file of a run's checkpoint, and what it holds."""
    path = expanded(run_dir)
    path = path if path.is_file() else path / "checkpoint.pt"
    hint = "an old weights.pt needs extras/convert_weights.py"
    require(path.is_file(), f"{run_dir} is not a run: it has no checkpoint.pt ({hint})")
    content = path.read_bytes()
    try:
        require(zipfile.ZipFile(io.BytesIO(content)).testzip() is None, "torch checks no CRC")
        checkpoint = torch.load(io.BytesIO(content), map_location="cpu", weights_only=True)
        checkpoint.setdefault("script", f"{checkpoint['variant']}.py")
    except Exception as error:
        raise UserError(f"{path} is damaged or no checkpoint ({hint})") from error
    return path, checkpoint


def as_pair(size: int | Sequence[int]) -> tuple[int, ...]:
    sides = tuple(np.atleast_1d(size).tolist())
    return sides * 2 if len(sides) == 1 else sides


def portable(path: Any) -> Any:
    """A preset's name, or an absolute path in which ~ and {user} hide your name."""
    name = str(path).removeprefix("preset:")
    if not path or name in PRESETS or re.fullmatch("from-python[-0-9a-f]*", name):
        return path and name
    full, home = expanded(path).resolve(), Path.home().resolve()
    if full.is_relative_to(home):
        full = Path("~", full.relative_to(home))
    return Path(*("{user}" if part == login_name() else part for part in full.parts)).as_posix()


def expanded(*parts: str | Path) -> Path:
    """Undo `portable`."""
    return Path(os.path.join(*parts).replace("{user}", login_name())).expanduser()


def login_name() -> str:
    with suppress(KeyError, OSError):  # in a container, you may have none
        return getpass.getuser()
    return "{user}"


if __name__ == "__main__":
    main()
