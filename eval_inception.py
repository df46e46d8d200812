# /// script
# requires-python = ">=3.11.4"
# dependencies = ["torch>=2.9.1", "torch>=2.14; sys_platform == 'darwin'", "torchvision>=0.24.1",
#                 "tyro>=1.0", "tensorboard>=2.21", "numpy>=2.0", "pillow>=11.3",
#                 "filelock>=3.13.1"]
# ///
"""Score every stage of a run, or any set of images, against real ones.

    run --> images of each stage --+--> network --> features --> strays, FID, KID, IS, coverage, ...
    real images -------------------+--> pixels ----------------> variety, copies

Jung, "Learning to Avoid Errors in GANs by Manipulating Input Spaces" (1707.00768), finds the
Inception Score nearly blind to broken images. So we also count outliers, here called strays: the
samples that lie as far from the real images as the baseline's worst 5 %.

    python eval_inception.py runs/NAME                  # the paper's table
    python eval_inception.py my_samples --real cifar10  # any generator's output
    python eval_inception.py runs/LIS --baseline runs/PLAIN  # says in words what LIS changed

The metrics come first. Then: scoring, the feature networks, the command line, what is written.
"""

from __future__ import annotations

import csv
import getpass
import glob
import hashlib
import inspect
import io
import json
import math
import os
import re
import runpy
import shlex
import shutil
import sys
import sysconfig
import tarfile
import time
import zipfile
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from multiprocessing.pool import ThreadPool
from pathlib import Path
from tempfile import TemporaryDirectory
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
from torchvision.datasets.utils import check_integrity, download_url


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
    script: str | None = None  # the trainer that opens the runs; None is one beside this file
    trust_run_code: bool = False  # execute the script that each run has saved; read it first
    out: str | None = None  # a .json, .csv or .md; None is scores.json, in the run if it is alone
    baseline: tuple[str, ...] = ()  # sources without LIS; the others are compared with them


# ---- The metrics. `real` and `fake` are features, one row per image. ----

K = 5  # how many nearest neighbours count
BLOCK = 1024  # rows of features that are worked on at a time, which bounds the memory
WORST = 0.05  # the share of the baseline that counts as strays


def distance_from(real: Tensor, fake: Tensor, k: int = K, skip: int = 0) -> np.ndarray:
    """Each fake's mean distance to its k nearest real images, with features of length 1."""
    lengths, means = real.norm(dim=1), []
    for block in progress(fake.split(BLOCK), "strays"):
        cosines = (F.normalize(block) @ real.T / lengths).topk(skip + k).values[:, skip:]
        means.append((2 - 2 * cosines).clamp(min=0).sqrt().mean(1))
    return torch.cat(means).cpu().numpy()


def count_strays(distances: np.ndarray, baseline: np.ndarray) -> dict[str, float]:
    """Per cent of the distances past the baseline's worst 5 %, with a 95 % interval."""
    strays = np.mean(distances > np.quantile(baseline, 1 - WORST))
    worst = np.sort(distances)[-math.ceil(WORST * len(distances)) :]

    # Both the limit and the count past it come from samples. So simulate likely values for both.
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


# ---- Two metrics on pixels, because features hardly notice repeats and copies ----


def thumbnails(images: Any, numbers: np.ndarray) -> Tensor:
    """Some of the images, as floats at 32 px."""
    batches = (images[numbers[i : i + 32]] for i in range(0, len(numbers), 32))
    floats = (torch.from_numpy(batch).permute(0, 3, 1, 2) / 255 for batch in batches)
    return torch.cat([F.adaptive_avg_pool2d(x, 32) for x in floats])


def variety(real: Tensor, fake: Tensor) -> float:
    """1 if 200 samples lie as far apart as 200 real images do, and 0 if most have a twin."""
    count, spacings = min(200, len(real), len(fake)), []
    for images in fake, real:
        x = images[pick(len(images), count)].flatten(1)
        spacings.append(torch.cdist(x, x).fill_diagonal_(math.inf).amin(1).median())
    return float(spacings[0] / spacings[1])


def nearest_real(real: np.ndarray, queries: Tensor, beyond: float = -1) -> Tensor:
    """Each thumbnail's distance to the nearest real image that lies farther than `beyond`."""
    nearest = torch.tensor(math.inf)
    for start in progress(range(0, len(real), BLOCK), "copies"):
        block = thumbnails(real, np.arange(len(real))[start : start + BLOCK])
        a, b = (F.avg_pool2d(x, 2).flatten(1) for x in (queries, block))  # so noise counts less
        distances = torch.cdist(a, b)
        nearest = distances.where(distances > beyond, math.inf).amin(1).minimum(nearest)
    return nearest


# ---- Scoring ----

Row = dict[str, Any]
LIMITS = dict(n_samples=(10, 10**6), truncation=(0, 100), push=(-100, 100), seed=(0, 2**32 - 1))
LIMITS |= dict(feature_size=(14, 1024), crop=(0, 10**9), batch_size=(1, 65_536))


def score(sources: dict, real: ArrayLike, baseline: dict | None = None, **options: Any) -> list:
    """The table's rows, for named samplers or uint8 arrays (N, H, W, 3). See also `compare`."""
    settings, real, baseline, rows = Options(**options), as_images(real), baseline or {}, []
    check_options(settings)
    for name, source in (sources | baseline).items():
        images = source if hasattr(source, "pixels") else as_images(source)
        rows += rows_of(name, images, settings, baseline)
    sizes = {row["images"][np.arange(1)].shape[1:] for row in rows} | {real.shape[1:]}
    require(rows and len(sizes) == 1, f"score needs sources of the real images' size, not {sizes}")
    return score_rows(rows, real, Network(settings), settings)


def check_options(options: Options) -> None:
    for name, (low, high) in LIMITS.items():
        value, flag = getattr(options, name, None), "--" + name.replace("_", "-")
        require(value is None or low <= value <= high, f"{flag} must be from {low} to {high}")


@dataclass
class Stage:
    """A stage of a trainer's sampler. Indexed like an array, it gives the images of --sample."""

    sampler: Any
    stage: int
    options: Options

    def __len__(self) -> int:
        return self.options.n_samples

    def __getitem__(self, numbers: np.ndarray) -> np.ndarray:
        z = self.options.truncation * self.sampler.noise(numbers)
        return self.sampler.pixels(z, self.stage)


def rows_of(name: str, source: Any, options: Options, baseline: Collection[str]) -> list[Row]:
    """An array is one row. A sampler has one for each stage or, beside a baseline, for its last."""
    row: Row = dict(label=name, images=source, baseline=name in baseline)
    if isinstance(source, np.ndarray):
        return [row]
    last = len(source.move(source.noise([0]))) - 1
    return [
        row | dict(label=f"{name} {m} of {last}".strip(), stage=m, images=Stage(source, m, options))
        for m in range(last if options.last_stage or baseline else 0, last + 1)
    ]


class Reference:
    """The real images that every row is compared with. As neighbours, repeats count once."""

    def __init__(self, images: np.ndarray, count: int, network: Network) -> None:
        self.images, self.numbers = images, pick(len(images), count)
        self.features = network.cached_features(images, self.numbers)
        rows = [*{hash(images[n].tobytes()): row for row, n in enumerate(self.numbers)}.values()]
        require(len(rows) > 1, "the real images are all the same")
        self.distinct = self.features if len(rows) == len(self.numbers) else self.features[rows]
        self.k = min(K, len(rows) - 1)
        self.radii = ball_radii(self.distinct, self.k)
        self.thumbnails = thumbnails(images, self.numbers[rows][pick(len(rows), 1000)])
        self.spacing = nearest_real(images, self.thumbnails, beyond=0.1)  # not itself, nor a repeat


def feature_metrics(
    features: Tensor, network: Network, frechet_distance: Any = None, reference: Any = None
) -> Row:
    """Features -> a row. Without real images or their statistics, it has fewer metrics."""
    row: Row = {"n_images": len(features)}
    if isinstance(network.net, Inception):
        logits = network.net.logits(features)
        row["inception_score"], row["inception_score_std"] = inception_score(logits)
    if frechet_distance:
        row["fid" if "inception_score" in row else "frechet_distance"] = frechet_distance(features)
    if reference:
        row["kid"] = kernel_distance(reference.features, features)
        row |= neighbour_metrics(reference.distinct, reference.radii, features, reference.k)
        row["distances"] = distance_from(reference.distinct, features, reference.k)
    return row


def pixel_metrics(row: Row, reference: Reference, is_real: bool = False) -> Row:
    """A copy, mirrored or not, lies within half the real images' usual spacing of one of them."""
    x = thumbnails(row["images"], row["numbers"][pick(len(row["numbers"]), 1000)])
    nearest = reference.spacing
    if not is_real:
        nearest = nearest_real(reference.images, torch.cat([x, x.flip(3)])).view(2, -1).amin(0)
    copies = (nearest < reference.spacing.median() / 2).double().mean()
    return dict(variety=variety(reference.thumbnails, x), copies=100 * float(copies))


def real_row(count: int, network: Network, frechet_distance: Any, reference: Reference) -> Row:
    """If enough real images are left over, they show what a perfect G would get."""
    images, n_real = reference.images, len(reference.numbers)
    numbers = pick(len(images), count, skip=n_real)
    if len(numbers) == count:
        features = network.cached_features(images, numbers)
        row = feature_metrics(features, network, frechet_distance, reference)
    else:  # the reference itself, in which each image is its own nearest neighbour
        some = pick(n_real, count)
        numbers, features = reference.numbers[some], reference.features[some]
        row = feature_metrics(features, network)
        row["distances"] = distance_from(reference.distinct, features, reference.k, skip=1)
    # A set's kernel distance to itself shows how finely that distance resolves at this count.
    row["kid_resolution"] = abs(kernel_distance(features[:1000], features[:1000]))
    return dict(label="real", images=images, numbers=numbers, n_real=n_real) | row


@torch.no_grad()
def score_rows(
    rows: list[Row], real: Any, network: Network, options: Options, statistics: Sequence = ()
) -> list[Row]:
    """Score each row's `images`. Its `distances` are those of the images with its `numbers`."""
    count = min(options.n_samples, *(len(row["images"]) for row in rows))
    require(count >= 10 and (real is None or len(real) >= 10), "scores need 10 images a set")
    require(not all(row["baseline"] for row in rows), "name a source that is not in the baseline")
    n_real = 0 if real is None else len(real)
    if not options.all_real:
        n_real = min(n_real, options.n_samples)
    say(f"Scoring {count:,} images a row against {n_real:,} real ones. Scores depend on both.")
    reference = Reference(real, n_real, network) if n_real else None
    if reference and not statistics:
        statistics = fit_gaussian(reference.features)
    frechet_distance = statistics and frechet_distance_to(*statistics)

    first: Any = reference and real_row(count, network, frechet_distance, reference)
    scored = []
    for row in rows:
        numbers = np.arange(count) if "stage" in row else pick(len(row["images"]), count)
        features = network.features(row["label"], row["images"], numbers)
        metrics = feature_metrics(features, network, frechet_distance, reference)
        scored.append(row | dict(numbers=numbers) | metrics)
    if not reference:
        return scored

    baseline = [row for row in scored if row["baseline"]] or scored[:1]
    pooled = np.concatenate([row["distances"] for row in baseline])
    return [
        row | count_strays(row["distances"], pooled) | pixel_metrics(row, reference, row is first)
        for row in [first, *scored]
    ]


def compare(rows: list[Row]) -> dict[str, Any]:
    """What differs between the baseline's rows and the others. Each row counts as one seed."""
    real, *rows = rows
    new = [row for row in rows if not row["baseline"]]
    baseline = [row for row in rows if row["baseline"]]
    collapsed = [row["label"] for row in rows if row["variety"] < 0.5]
    memorised = [row["label"] for row in rows if row["copies"] > 20]
    sentences = [f"{name} has memorised: over 20 % are near copies." for name in memorised]
    sentences += [f"{name} has collapsed: its variety is under 0.5." for name in collapsed]
    findings: dict[str, Any] = dict(collapsed=collapsed, memorised=memorised, sentences=sentences)

    # Two seeds can agree by luck, so we assume at least the usual deviation from run to run.
    usual = dict(
        strays=math.hypot(0.8, 22 / real["n_images"] ** 0.5),  # of training, and of a count of 5 %
        kid=0.05 * abs(baseline[0]["kid"]) + real["kid_resolution"],
        variety=0.45 / min(real["n_images"], real["n_real"], 200) ** 0.5,
    )
    titles = dict(strays="Strays, %", kid="Kernel distance", variety="Variety (capped at 1)")
    for metric, title in titles.items():
        cap = 1 if metric == "variety" else math.inf  # above 1, it is mostly noise
        sides = [np.minimum([row[metric] for row in side], cap) for side in (new, baseline)]
        errors = [max(x.std(ddof=len(x) > 1), usual[metric]) / len(x) ** 0.5 for x in sides]
        ours, theirs = map(np.mean, sides)
        gain = ours - theirs if metric == "variety" else theirs - ours
        verdict, winner = ("better", new) if gain > 0 else ("worse", baseline)
        if abs(gain) < 1.3 * math.hypot(*errors):  # chance passes this one time in ten each way
            verdict = "not clearly different"
        elif any(row["label"] in collapsed + memorised for row in winner):
            verdict = "not comparable"
        findings[metric] = dict(new=ours, baseline=theirs, verdict=verdict)
        values = f"{ours:{FORMATS[metric]}} against the baseline's {theirs:{FORMATS[metric]}}"
        sentences.append(f"{title}: {values}, which is {verdict}.")
    if min(len(new), len(baseline)) == 1:
        sentences.append("With only one seed on a side, any difference may be chance.")
    return findings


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
        for colour in (30, 120, 240), (200, 80, 10):  # a flat image shows all but the resizing
            flat = Image.new("RGB", (size, size), colour)
            theirs = processor(flat, return_tensors="pt")["pixel_values"]
            ours = (torch.tensor(colour).view(3, 1, 1) / 255 - self.mean) / self.std
            same = theirs.dim() == 4 and (theirs - ours).abs().amax(1).median() < 0.02
            require(same, "its processor asks for more than resizing and normalising RGB pixels")
        self.model, self.size = getattr(model, "vision_model", model).float(), size
        side = np.max(getattr(self.model.config, "patch_size", 1))  # it would ignore the edges
        require(size % side == 0, f"--feature-size must be a multiple of its patch size, {side}")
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
        with explained(f"the download of {INCEPTION_URL} failed; {remedy}"):
            torch.hub.download_url_to_file(INCEPTION_URL, str(path), INCEPTION_SHA256)  # is atomic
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
    with explained("--features needs one more package (pip install transformers)"):
        import transformers  # noqa: F401
    with explained(f"cannot use --features {options.features}"):
        network = HuggingFaceModel(os.path.expanduser(options.features), options.feature_size)
        probe = torch.arange(192).view(1, 3, 8, 8)
        first, second = network.eval()(probe), network(probe)
        repeats = (first - second).norm() <= 1e-6 * first.norm()
        require(repeats, "it gives the same image other features each time")
    return network, options.features


class Network:
    """A feature network on its device."""

    def __init__(self, options: Options) -> None:
        self.options, self.device = options, pick_device(options.device)
        net, self.name = load_network(options)
        weights = b"".join(tensor.numpy().tobytes() for tensor in net.state_dict().values())
        self.checksum, self.net = checksum(weights), net.to(self.device).eval()
        self.size = 299 if isinstance(net, Inception) else options.feature_size

    def features(self, label: str, images: Any, numbers: np.ndarray) -> Tensor:
        batches, size = [], self.options.batch_size
        for start in progress(range(0, len(numbers), size), f"features of {label}"):
            pixels = torch.from_numpy(images[numbers[start : start + size]]).to(self.device)
            batches.append(self.net(pixels.permute(0, 3, 1, 2)).clone())  # of a ViT's tokens
            require(batches[-1].isfinite().all(), f"{self.name} gave features that are not finite")
        return torch.cat(batches)

    def cached_features(self, images: np.ndarray, numbers: np.ndarray) -> Tensor:
        pixels = [checksum(images[number].tobytes()) for number in numbers]
        key = checksum(ascii([self.checksum, self.size, images.shape[1:], pixels]).encode())
        cache = expanded(self.options.data_dir or "data", f"features_{key}.npy")
        if not cache.exists():
            features = self.features("real images", images, numbers)
            with FileLock(cache.with_name(".features.lock")), atomic_write(cache) as file:
                np.save(file, features.cpu().numpy())
        return torch.from_numpy(np.load(cache)).to(self.device)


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
    with short_errors():
        evaluate(tyro.cli(Args, args=argv))


def evaluate(typed: Args) -> dict[str, Any]:
    """Check everything, then score, print and write. Returns the contents of scores.json."""
    check_options(typed)
    baseline = [path for source in typed.baseline for path in find(source)]
    others = [path for source in typed.sources for path in find(source)]
    sources = tuple({portable(path): path for path in others + baseline}.values())
    require(sources, "name a run, or a preset, folder, archive or array file of images")
    runs = {source: Run(source, typed) for source in sources if is_a_run(source)}
    sizes = {source: own_size(source) for source in sources if source not in runs}
    args = resolve_settings(typed, list(runs.values()), list(sizes.values()))
    statistics, real = load_real(args)
    needs_real = args.features != "inception" or baseline
    require(real is not None or not needs_real, "--features and --baseline need --real images")

    rows = []
    names = [anonymize_path(source) for source in baseline]
    settings = dict(zip(runs, differing([run.settings for run in runs.values()]), strict=True))
    for source in sources:
        name = anonymize_path(source)
        if source in runs:
            run = runs[source]
            run.sampler.args.seed = args.seed  # so that all runs get the same noise
            stages = rows_of(name if len(sources) > 1 or names else "", run.sampler, args, names)
            about = run.about | dict(source=name, settings=settings[source])
            rows += [row | about for row in stages]
        else:
            images = load_set(args, source, sizes[source])
            rows.append(dict(label=name, source=name, images=images, baseline=name in names))
    network = Network(args)
    rows = score_rows(rows, real, network, args, statistics)
    if real is not None:
        rows[0] = rows[0] | dict(source=anonymize_path(args.real))

    method = dict(format=1, network=anonymize_path(network.name), network_checksum=network.checksum)
    method.update(n_real=rows[0].get("n_real", 0), n_samples=rows[-1]["n_images"])
    method.update(feature_size=network.size)
    for name in "real", "crop", "image_size", "seed", "truncation", "push", "script":
        method[name] = anonymize_path(getattr(args, name))
    comparable = checksum(ascii([method, getattr(real, "filename", "")]).encode())
    scores = write_scores(method, rows, expanded(str(args.out)))
    for source, run in runs.items():
        try:
            own = [row for row in rows if row["source"] == anonymize_path(source)]
            group = f"scores/{Path(network.name).name}"
            write_into(run.folder, own, group, sampling_suffix(args), comparable)
        except OSError as error:  # someone else's run is still worth scoring
            warn(f"cannot write into the run: {error}")
    if baseline:
        say("", *scores["findings"]["sentences"], sep="\n")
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
    """A run of any trainer: its sampler, its settings, and the folder for its scores."""

    def __init__(self, source: str, args: Args) -> None:
        path, saved = load_checkpoint(source)
        _, self.sampler = open_run(path, saved, args)
        renamed = path.name != "checkpoint.pt"
        self.folder = path.with_name(f"{path.stem}_scores") if renamed else path.parent
        settings = vars(self.sampler.args) | saved["args"]
        settings.update(script=saved["script"], code=saved.get("code"))
        self.settings = {name: anonymize_path(value) for name, value in settings.items()}
        if settings["dataset"] == "from-python":  # of a release that noted no checksum
            self.settings["dataset"] += f" {anonymize_path(source)}"
        self.about = dict(variant=saved["variant"], step=saved["step"])
        self.about["averaged_weights"] = settings["ema"] > 0


def open_run(path: Path, saved: dict[str, Any], options: Any) -> tuple[dict[str, Any], Any]:
    """A trainer's globals, and its sampler for a checkpoint. Only a trainer knows its networks."""
    # A run may be a stranger's. So it can only name a trainer that lies beside this file, in its
    # clone or among the installed modules. Trainers check the probe, so the stock one may try too.
    here = Path(__file__).resolve().parent
    clone = here.parent if here.name == "extras" else here
    places = clone, clone / "extras", Path(sysconfig.get_path("purelib"))
    names = [saved["script"], f"{saved['variant']}.py"] if "probe" in saved else [saved["script"]]
    scripts = [place / name for name in names for place in places if Path(name).name == name]
    if options.script:
        scripts = [expanded(options.script)]

    problem = f"{options.script or 'that trainer'} is missing"
    remedy = "Name the right script with --script"
    for folder in path.resolve().parents[:3]:  # a kept checkpoint lies two folders below its run
        own = folder / f"code/{saved.get('code')}/{saved['script']}"
        if own.is_file() and options.trust_run_code:
            scripts.insert(0, own)
        elif own.is_file():
            remedy += f" or, if you trust {own}, run:\n{shlex.join(sys.orig_argv)} --trust-run-code"

    device = pick_device(options.device)
    for script in filter(Path.is_file, scripts):
        if re.search(rb"(?m)^def load_sampler\(", script.read_bytes()):
            sys.path.append(str(script.parent))  # an edited trainer may import its neighbours
            trainer = runpy.run_path(str(script))
            try:
                sampler = trainer["load_sampler"](path, device, options.push)
                say(f"{path} is opened by {script.resolve()}")
                return trainer, sampler
            except trainer["UserError"] as error:
                problem = f"{script.resolve()} refuses it ({error})"
    raise UserError(f"{saved['script']!r} trained {path}, and {problem}. {remedy}")


def resolve_settings(typed: Args, runs: list[Run], sizes: list[tuple[int, ...]]) -> Args:
    """A copy, in which the sources decide what the flags leave open. A table has one size."""

    def shared(name: str, remedy: str) -> Any:
        values = {run.settings[name] for run in runs}
        require(len(values) == 1, f"the runs differ in their {name}; {remedy}")
        return values.pop()

    args = replace(typed, image_size=typed.image_size and as_pair(typed.image_size))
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
    else:
        require(not sampling_suffix(args), "--truncation and --push move a run's noise; name a run")
        args.image_size = args.image_size or min(sorted(sizes), key=math.prod)
        if args.crop is None:
            args.crop = PRESETS.get(portable(args.real), {}).get("crop")
    fits = len(args.image_size) == 2 and all(1 <= side <= LARGEST for side in args.image_size)
    require(fits, f"--image-size takes H [W], up to {LARGEST}")

    place = runs[0].folder if len(runs) == 1 and not sizes else Path()
    out = expanded(args.out or place / f"scores{sampling_suffix(args)}.json")
    folder = next(parent for parent in out.absolute().parents if parent.exists())
    writable = folder.is_dir() and os.access(folder, os.W_OK) and not out.is_dir()
    require(writable, f"cannot write {out}; name a file with --out")
    return replace(args, out=str(out))


def own_size(source: str) -> tuple[int, ...]:
    """A preset's size, or the median of some images' sizes: an odd file does not set it."""
    if portable(source) in PRESETS:
        return PRESETS[portable(source)]["image_size"]
    with TemporaryDirectory() as scratch:
        found = list_images(source, [expanded(source)], Path(scratch), scratch)
        images, sizes = list(found.values()), []
        for index in pick(len(images), 51):
            with suppress(Exception):  # named later, when the source is decoded
                sizes.append(open_image(images[index]).size[::-1])
    require(sizes, f"{source} is no run, and has no image that can be read")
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
        with explained(f"cannot read {args.real}"), np.load(expanded(args.real)) as file:
            if "mu" in file and "sigma" in file:  # OpenAI's ADM adds a sample of images
                statistics = [torch.from_numpy(file[name]).double() for name in ("mu", "sigma")]
                has_images = any(array.dtype == np.uint8 for array in file.values())
    real = load_set(args, args.real) if has_images else None
    return statistics if args.features == "inception" else [], real


def load_set(args: Args, source: str, size: tuple | None = None) -> np.ndarray:
    """Only real images are cropped: a generator's output has learned the crop already."""
    crop = args.crop or None
    if portable(source) != portable(args.real):
        crop = PRESETS.get(portable(source), {}).get("crop")
        own = files_of(source)
        overlap = own and own & files_of(args.real)
        require(not overlap, f"{len(overlap)} images of {source} are also in --real; move them")
    images = load_images(source, args.image_size or (), crop, args.data_dir or "data")
    cut = f", cropped to their central {crop} px" if crop else ""
    resized = f", resized from {size}" if size and size != args.image_size else ""
    say(f"{source}: {len(images):,} images at {args.image_size}{cut}{resized}")
    with explained(source):
        return as_images(images)


def files_of(source: str | None) -> set[str]:
    """A folder's images, by the paths to which any links lead."""
    return set(map(os.path.realpath, walk(expanded(source)))) if source else set()


def sampling_suffix(args: Args) -> str:
    """A suffix that keeps the results of another truncation or push apart."""
    values = dict(truncation=args.truncation, push=args.push)
    return "".join(f"_{name}_{value}" for name, value in values.items() if value != 1)


def anonymize_path(value: Any) -> Any:
    """Scores get shared, so no path in them may hold the user's name."""
    return portable(value) if isinstance(value, str) and os.path.isabs(value) else value


# ---- What is written ----

FORMATS = dict(strays=".1f", kid=".3g", variety=".2f", copies=".1f", inception_score=".2f")
FORMATS |= dict.fromkeys(["fid", "frechet_distance"], ".4g")
FORMATS |= dict.fromkeys(["coverage", "recall", "precision", "density", "worst_distance"], ".3f")


def write_scores(method: dict[str, Any], rows: list[Row], out: Path) -> dict[str, Any]:
    """Print the table and write it to `out`, with the worst samples and all distances beside it."""
    bulky = "images", "numbers", "distances"
    figures = [{name: row[name] for name in row if name not in bulky} for row in rows]
    means = means_over_seeds(figures)
    baseline = [row["label"] for row in rows if row.get("baseline")]
    scores = method | dict(rows=figures, means=means, findings=compare(rows) if baseline else None)
    columns = table_columns(figures, means, method["network"])
    print_table(columns)

    kinds = {".csv": as_csv(figures + means), ".md": as_markdown(columns)}
    write(out, kinds.get(out.suffix.lower()) or json.dumps(scores, indent=1))
    if method["n_real"]:
        generated = rows[1:]  # these files hold no real image or its name, so you can share them
        labels = [row["label"].removesuffix(" 0 of 0") for row in generated]
        image = labelled_grid([row["images"][worst_of(row)] for row in generated], labels)
        write(out.with_name(f"{out.stem}_worst.png"), image)
        write(out.with_name(f"{out.stem}_distances.csv"), as_csv(list(each_distance(generated))))
        limit = "the baseline" if baseline else repr(labels[0])
        say(f"Strays are as far from the real images as the worst 5 % of {limit}.")
        say(f"Trust their count only if the samples in {out.stem}_worst.png look broken.")
        if re.search(r"\b0 of [1-9]\d*$", labels[0]):
            say("Stage 0 flatters the later stages. To judge LIS, name a plain GAN as --baseline.")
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
            stage = first["label"].removeprefix(first["source"])  # such as " 1 of 3"
            mean = dict(label=f"mean of {len(group)} seeds,{stage}")
            mean |= {name: first[name] for name in ("step", "stage", "n_images")}
            mean["settings"] = first["settings"] | {"seed": None}
            for metric in (metric for metric in FORMATS if metric in first):
                values = [row[metric] for row in group]
                mean[metric], mean[f"{metric}_std"] = np.mean(values), np.std(values, ddof=1)
            means.append(mean)
    return means


def table_columns(rows: list[Row], means: list[Row], network: str) -> list[list[str]]:
    """The labels, and then each column that has a value, under its title."""

    def cell(row: Row, column: str) -> str:
        if column not in row:
            return "-"
        if column == "settings":  # in one column, where no name can pass for a metric's
            return " ".join(f"{k}={v}" for k, v in row[column].items() if v is not None)
        text = format(row[column], FORMATS.get(column, "")).removesuffix(" 0 of 0").rstrip(",")
        if f"{column}_low" in row:
            text += f" ({row['strays_low']:.1f}-{row['strays_high']:.1f})"
        return text

    for mean in means:
        deviations = {name: mean[f"{name}_std"] for name in FORMATS if name in mean}
        rows = [*rows, mean, deviations | dict(label="  +-")]
    titles = dict(label="", inception_score="IS", fid="FID", kid="KID", strays="strays, %")
    titles.update(frechet_distance="FD", worst_distance="worst", copies="copies, %")
    names = ["label", *FORMATS, "step", "settings"]
    if not network.startswith("inception-"):  # other distances must not pass for FID and KID
        titles.update(label=Path(network).name, kid="KD")
        names = [name for name in names if name not in ("precision", "density")]
    names = [name for name in names if any(row.get(name, {}) != {} for row in rows)]
    return [[titles.get(name, name), *(cell(row, name) for row in rows)] for name in names]


def print_table(columns: list[list[str]]) -> None:
    """Columns that do not fit the terminal go into a further block below."""
    labels = [label.ljust(max(map(len, columns[0]))) for label in columns[0]]
    blocks = [labels]
    for column in columns[1:]:
        width = 2 + max(map(len, column))
        if len(blocks[-1][0]) + width > shutil.get_terminal_size().columns:
            blocks.append(labels)
        blocks[-1] = [
            line + cell.rjust(width) for line, cell in zip(blocks[-1], column, strict=True)
        ]
    for lines in blocks:
        say("", *lines, sep="\n")


def as_markdown(columns: list[list[str]]) -> str:
    def as_text(cell: str) -> str:
        return re.sub(r"[\\`*_\[\]<>|&~$@:]", r"\\\g<0>", " ".join(cell.split()))

    lines = zip(*columns, strict=True)
    heading, *body = ("| " + " | ".join(map(as_text, line)) + " |\n" for line in lines)
    return "".join([heading, "|---|" + "--:|" * (len(columns) - 1) + "\n", *body])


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


def labelled_grid(pixels: ArrayLike, labels: list[str]) -> Image.Image:
    image = ImageOps.expand(image_grid(pixels), (9 * max(map(len, labels)), 0, 0, 0), "white")
    for row, label in enumerate(labels):
        place = 4, (row + 0.5) * image.height / len(labels)
        ImageDraw.Draw(image).text(place, label, "black", anchor="lm", font_size=14)
    return image


def write(path: Path, content: str | Image.Image) -> None:
    with atomic_write(set_aside(path.parent, path.name)) as file:
        if isinstance(content, str):
            file.write(content.encode(errors="backslashreplace"))
        else:
            content.save(file, "PNG")
    say(f"Wrote {path}")


def write_into(folder: Path, rows: list[Row], group: str, suffix: str, comparable: str) -> None:
    """A run gets an image of stage 0's worst noise at all stages, and a curve for each metric."""
    if rows[0]["stage"] == 0 and "distances" in rows[0]:
        pixels = [row["images"][worst_of(rows[0])] for row in rows]
        image = labelled_grid(pixels, [f"stage {row['stage']}" for row in rows])
        write(folder / "figures" / f"errors{suffix}.png", image)

    folder = folder.resolve()
    if folder.parent.name == "checkpoints" and (folder.parents[1] / "checkpoint.pt").exists():
        folder = folder.parents[1]
    folder = folder / "scores" / comparable  # scores that can be compared share a curve
    folder.mkdir(parents=True, exist_ok=True)
    earlier = list(folder.glob("events.out.tfevents.*"))
    log = EventAccumulator(str(folder), {"scalars": 0}).Reload()
    points = {(p.step, tag): p.value for tag in log.Tags()["scalars"] for p in log.Scalars(tag)}
    for row in rows:
        for metric in row.keys() & FORMATS.keys() - {"strays"}:  # they depend on the baseline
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
    with explained(f"--device {name} is not available"):
        device = torch.zeros(1, device=f"cuda:{LOCAL_RANK}" if name == "cuda" else name).device
    if device.type == "cuda":
        torch.cuda.set_device(device)
    torch.backends.cudnn.benchmark = True  # shapes never change, so tuning pays
    torch.backends.cudnn.allow_tf32 = False  # or float32 convolutions keep only three digits
    return device


# ---- Data: decode every image once into a file, then map that file ----

PLACES = {  # under --data-dir, where a preset may be already, besides a folder of its name
    "celeba": ["celeba/img_align_celeba", "img_align_celeba"],
    "flowers": ["flowers-102/jpg"],
    "churches": ["church_outdoor_train"],
}
CELEBA = "https://huggingface.co/datasets/Yuehao/celeba/resolve/main"  # unofficial; research only
FLOWERS = "https://www.robots.ox.ac.uk/~vgg/data/flowers/102"
CATS = "https://archive.org/download/CAT_DATASET"
DOWNLOADS = {  # each address with its MD5
    "celeba": {f"{CELEBA}/img_align_celeba.zip": "00d2c5bc6d35e252742224ab0c1e8fcb"},
    "flowers": {f"{FLOWERS}/102flowers.tgz": "52808999861908f626f3c1f4e79d11fa"},
    "cats": {
        f"{CATS}/CAT_DATASET_01.zip": "1c98d0f6931623623c1f3030ed8c582c",
        f"{CATS}/CAT_DATASET_02.zip": "06423894f0fd5746481ae7f1149d38d2",
    },
}
IN_TORCHVISION = {"cifar10": "CIFAR10", "mnist": "MNIST", "fashion-mnist": "FashionMNIST"}
IMAGE_FILE = re.compile(r"(?i)\.(jpe?g|jfif|png|webp|avif|bmp|gif|tiff?|p[pg]m|hei[cf]|jxl)$")
HIDDEN = re.compile(r"(?i)\.|__MACOSX|@eaDir|[@#$]recycle|#snapshot|lost\+found")


def load_images(
    dataset: str | Path, size: Sequence[int], crop: int | None = None, data_dir: str | Path = "data"
) -> np.ndarray:
    """A preset, folder, archive or array file as a mapped uint8 array of shape (N, H, W, 3)."""
    both = str(dataset) in PRESETS and os.path.isdir(dataset)
    require(not both, f"write ./{dataset} for the folder, or preset:{dataset} for the preset")
    name, size, folder = portable(dataset), as_pair(size), expanded(data_dir)
    inside = name not in PRESETS and folder.resolve().is_relative_to(expanded(name).resolve())
    require(not inside, "--data-dir lies inside the dataset, whose images it would join")
    stem = Path(name).stem[:40]
    with FileLock(folder / f".{stem}.lock"):  # one process does the work
        sources = find_sources(name, folder)
        cache = folder / f"{stem}_{size[0]}x{size[1]}_{fingerprint(sources, crop)}.rgb"
        scratch = folder / f".{stem}.unpacked"
        shutil.rmtree(scratch, ignore_errors=True)  # a killed run leaves it behind
        try:
            if not cache.exists():
                write_cache(cache, list_images(name, sources, folder, scratch), size, crop)
        finally:
            shutil.rmtree(scratch, ignore_errors=True)
    for skipped, reason in read_listing(cache)["skipped"].items():
        warn(f"skipped {skipped!r}: {reason}")
    return np.memmap(cache, np.uint8, "r").reshape(-1, *size, 3)


def as_images(images: ArrayLike) -> np.ndarray:
    array = np.asanyarray(images)
    if array.dtype != np.uint8 or array.shape[3:] != (3,):
        raise wrong_array(array)
    some = array[:: len(array) // 100 + 1]
    flat, dark = np.ptp(some, axis=(1, 2)).max(1) <= 4, some.max((1, 2, 3)) < 24
    require(np.mean(flat | dark) < 0.9, "the images are blank as 8-bit RGB on a white background")
    return array


def wrong_array(array: np.ndarray) -> UserError:
    """The error says what the array holds, and how to convert such a tensor."""
    low, high, fix = array.min(), array.max(), "x"
    if array.dtype != np.uint8:
        scaled = "x * 127.5 + 127.5" if low < -0.1 else "x * 255" if high < 2 else "x"
        fix = f"({scaled}).clamp(0, 255).round().byte()"
    if array.shape[1:2] in [(1,), (3,)]:
        fix += ".permute(0, 2, 3, 1)"
    found = f"{array.dtype} {array.shape} from {low:.3g} to {high:.3g}"
    advice = "" if fix == "x" else f"; for such a tensor x, use {fix}"
    return UserError(f"expected one uint8 array (N, H, W, 3), but found {found}{advice}")


def fingerprint(sources: list[Path], crop: int | None) -> str:
    """It changes with the crop, and with any image's name, size or time."""
    inside = sorted(path for source in sources for path in walk(source))
    files = filter(os.path.isfile, [*map(str, sources), *inside])
    state = [(file, os.path.getsize(file), os.path.getmtime(file)) for file in files]
    return checksum(ascii([crop, *state]).encode())


def read_listing(cache: str | Path) -> dict[str, Any]:
    """The `names` of the images in load_images(...).filename, and those that were `skipped`."""
    return json.loads(Path(cache).with_suffix(".json").read_text())


def find_sources(dataset: str, data_dir: Path) -> list[Path]:
    """The folder or files that hold a dataset, downloaded if they are not there."""
    if dataset not in PRESETS:
        path = expanded(dataset)
        require(path.exists(), f"the dataset {path} is no path, and none of {', '.join(PRESETS)}")
        return [path]
    if dataset in ["digits", *IN_TORCHVISION]:
        return []
    urls = DOWNLOADS.get(dataset, {})
    for folder in data_dir / dataset, data_dir:  # archives first, as a folder may be half unpacked
        archives = {(folder / Path(url).name).resolve(): urls[url] for url in urls}
        if urls and all(zipfile.is_zipfile(a) or check_integrity(a, archives[a]) for a in archives):
            return list(archives)
    for name in *PLACES.get(dataset, []), dataset:
        if any(walk(data_dir / name)):
            return [(data_dir / name).resolve()]
    require(urls, f"{dataset} has no download; export its images to {data_dir / dataset}")
    for url, archive in zip(urls, archives, strict=True):
        if not archive.exists():
            say(f"Downloading {url} to {data_dir}")
            with explained(f"the download of {url} failed; you can copy it to {data_dir} by hand"):
                download_url(url, data_dir, f"{archive.name}.partial", urls[url])
            os.replace(f"{archive}.partial", archive)
    return list(archives)


def walk(path: str | Path, above: tuple[str, ...] = ()) -> Iterator[str]:
    """The images at any depth, less hidden ones and a run's own. `above` stops circular links."""
    if not os.path.isdir(path):
        yield from filter(IMAGE_FILE.search, [os.fspath(path)])
    elif os.path.realpath(path) not in above and not any(Path(path).glob("events.out.tfevents.*")):
        for name in os.listdir(path):
            if not HIDDEN.match(name):
                yield from walk(os.path.join(path, name), (*above, os.path.realpath(path)))


def list_images(dataset: str, sources: list[Path], data_dir: Path, scratch: str | Path) -> dict:
    """Each image's name, with its path or its pixels. Archives are unpacked into `scratch`."""
    if dataset == "digits":
        return {f"{i % 10}/{i}": render_digit(i) for i in range(5000)}
    if dataset in IN_TORCHVISION:
        fetch = getattr(torchvision.datasets, IN_TORCHVISION[dataset])
        url = fetch.url if dataset == "cifar10" else fetch.mirrors[0]
        place = data_dir if dataset == "cifar10" else f"{data_dir}/{fetch.__name__}/raw"
        with explained(f"the download of {url} failed; you can copy it to {place} by hand"):
            return dict(enumerate(fetch(data_dir, download=True).data))
    for file in filter(Path.is_file, sources):
        with explained(f"cannot read {file} as a zip, a tar, or a .npy or .npz of images"):
            if file.suffix.lower() in (".npy", ".npz"):
                return dict(enumerate(read_array(file)))
            if tarfile.is_tarfile(file):
                tarfile.open(file).extractall(scratch, filter="data")
            else:
                zipfile.ZipFile(file).extractall(scratch)
    folder = sources[0] if sources[0].is_dir() else scratch
    paths = {Path(path).relative_to(folder).as_posix(): Path(path) for path in walk(folder)}
    return dict(sorted(paths.items()))


def read_array(file: Path) -> np.ndarray:
    """The one stack of images in a file, which may also hold labels."""
    stored = np.load(file, mmap_mode="r")
    arrays = [stored] if isinstance(stored, np.ndarray) else list(stored.values())
    stacks = [a for a in arrays if a.dtype == np.uint8 and a.ndim > 2 and min(a.shape[1:3]) > 4]
    require(len(stacks) < 2, "it holds several arrays of images")
    if not stacks:
        raise wrong_array(max(arrays, key=np.size))
    return stacks[0]


def write_cache(cache: Path, images: dict, size: Sequence[int], crop: int | None) -> None:
    """Decode on all cores and append to a file, so that memory does not grow with the dataset."""
    skipped = {}

    def decode(name: str) -> bytes:
        try:
            return prepare(open_image(images[name]), size, crop).tobytes()
        except Image.UnidentifiedImageError:
            skipped[name] = "not an image that Pillow reads"
        except Exception as error:  # a damaged file can make a decoder raise nearly anything
            disk_failed = getattr(error, "errno", None) and os.path.exists(images[name])
            if disk_failed or isinstance(error, MemoryError):  # the image is not to blame
                raise UserError(f"reading {name!r}: {error!r}") from error
            skipped[name] = str(error)
        return b""

    with atomic_write(cache) as file, ThreadPool() as pool:
        results = pool.imap(decode, images, 16)
        for _ in progress(images, "decoding"):
            file.write(next(results))
        names = [name for name in images if name not in skipped]
        require(names, f"the dataset has no image that can be read: {str(skipped):.200}")
        cache.with_suffix(".json").write_text(json.dumps(dict(names=names, skipped=skipped)))


def open_image(source: Path | ArrayLike) -> Image.Image:
    """Upright, in sRGB and, if the cats' file of landmarks lies beside it, cut to the face."""
    if not isinstance(source, Path):
        return Image.fromarray(np.asarray(source).squeeze())
    PngImagePlugin.MAX_TEXT_CHUNK = 2**26  # by default, Pillow refuses a PNG with 1 MB of metadata
    image: Any = Image.open(io.BytesIO(source.read_bytes()))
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
    if not os.path.exists(f"{source}.cat"):
        return image
    points = np.loadtxt(f"{source}.cat")[1:].reshape(9, 2)
    side = min(1.3 * np.ptp(points, axis=0).max(), *image.size)
    left, top = np.clip((points.min(0) + points.max(0) - side) / 2, 0, np.array(image.size) - side)
    return image.crop((left, top, left + side, top + side))


def prepare(image: Image.Image, size: Sequence[int], crop: int | None) -> Image.Image:
    """Any image -> RGB on white, cropped at the centre and resized."""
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


def render_digit(index: int) -> Image.Image:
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
def explained(problem: str) -> Iterator[None]:
    """Turn whatever a library raises into one line that starts with the problem."""
    try:
        yield
    except Exception as error:
        raise UserError(f"{problem}: {' '.join(str(error).split()):.300}") from error


@contextmanager
def short_errors() -> Iterator[None]:
    if hasattr(sys.stdout, "reconfigure"):  # or a name that it cannot encode hides its line
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        yield
    except (UserError, OSError) as error:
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


def progress(items: Collection, label: str) -> Iterator:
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
def atomic_write(path: Path) -> Iterator[BinaryIO]:
    """Write under another name, then rename: whatever happens, `path` is never half a file."""
    unfinished = Path(f"{path}.partial")
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        unfinished.unlink(missing_ok=True)  # it could be a link to another file
        with open(unfinished, "wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        for _ in range(100):  # Windows refuses while anyone reads the old file
            with suppress(PermissionError):
                return os.replace(unfinished, path)
            time.sleep(0.1)
        os.replace(unfinished, path)
    finally:
        unfinished.unlink(missing_ok=True)


def set_aside(folder: Path, name: str) -> Path:
    """Free a name in a folder, without deleting anything."""
    if (folder / name).exists():
        os.renames(folder / name, folder / "set_aside" / f"{now()}_{name}")
    return folder / name


def now() -> str:
    return datetime.now().strftime("%Y%m%d-%H%M%S-%f")


def checksum(content: bytes | memoryview) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def image_grid(pixels: ArrayLike) -> Image.Image:
    """Lay out uint8 (rows, columns, H, W, 3), enlarged to at least 64 px each."""
    zoom = math.ceil(64 / np.shape(pixels)[3])
    tiles = np.repeat(pixels, zoom, axis=2).repeat(zoom, axis=3)
    tiles = np.pad(tiles, [(0, 0), (0, 0), (1, 1), (1, 1), (0, 0)], constant_values=255)
    return Image.fromarray(np.vstack([np.hstack(row) for row in tiles]))


def load_checkpoint(run_dir: str | Path) -> tuple[Path, dict[str, Any]]:
    """The file of a run's checkpoint, and what it holds."""
    path = expanded(run_dir)
    if not path.is_file():
        path /= "checkpoint.pt"
    hint = "score a DCGAN by its samples.npy; an old weights.pt needs extras/convert_weights.py"
    require(path.is_file(), f"{run_dir} is not a run: it has no checkpoint.pt ({hint})")
    with explained(f"{path} is damaged"):
        require(zipfile.ZipFile(path).testzip() is None, "a checksum is wrong")  # torch checks none
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
    require("variant" in checkpoint, f"{path} is no checkpoint of a trainer ({hint})")
    checkpoint.setdefault("script", f"{checkpoint['variant']}.py")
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
