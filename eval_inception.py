# /// script
# requires-python = ">=3.11.4"
# dependencies = ["torch>=2.9.1", "torch>=2.14; sys_platform == 'darwin'", "torchvision>=0.24.1",
#                 "tyro>=1.0", "tensorboard>=2.21", "numpy>=2.0"]
# ///
"""Score every stage of a run, or any set of images, against real ones.

    run --> images of each stage --+                           IS, FID, KID,
                                   +--> network --> features --> precision, recall,
    real images -------------------+                           density, coverage

The Inception Score is the paper's measure, which it finds nearly blind to broken images. Its claim,
fewer errors for a little diversity, shows as precision and density against recall and coverage.
Jung, "Learning to Avoid Errors in GANs by Manipulating Input Spaces" (1707.00768).

    python eval_inception.py runs/NAME                  # the paper's table
    python eval_inception.py my_samples --real cifar10  # any generator's output
    python eval_inception.py runs/A runs/B --features facebook/dinov2-small --n-samples 2000

The metrics come first. Then: scoring, the table, the feature networks, the command line.
"""

from __future__ import annotations

import glob
import gzip
import hashlib
import inspect
import io
import json
import math
import os
import re
import runpy
import shutil
import sys
import tarfile
import tempfile
import threading
import time
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, redirect_stdout, suppress
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import partial
from itertools import pairwise
from multiprocessing.pool import ThreadPool
from pathlib import Path
from typing import Any, BinaryIO
from unittest.mock import patch

import numpy as np
import torch
import torch.nn.functional as F
import torchvision  # before TensorBoard, or it can crash beside TensorFlow
import tyro
from filelock import FileLock
from PIL import Image, ImageDraw, ImageFont, ImageOps, PngImagePlugin
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import Tensor, nn
from torch.utils.tensorboard import SummaryWriter


@dataclass
class Args:
    """Print a table of scores: a row for the real images, and a row per stage of each source."""

    sources: tyro.conf.Positional[tuple[str, ...]]  # runs, presets, folders, archives or arrays
    real: str | None = None  # a preset, a path or an .npz of FID statistics; None is the runs' own
    n_samples: int = 50_000  # images in each row, and real images to compare with
    all_real: bool = False  # compare with all real images, however small --n-samples is
    last_stage: bool = False  # score only each run's last stage

    truncation: float = 1.0  # multiplies a run's noise
    push: float = 1.0  # multiplies each stage's move: z + push * (z' - z)
    seed: int | None = None  # of the noise, as in --sample; None is the first run's
    script: str | None = None  # an edited trainer, whose load_sampler then draws the images

    features: str = "inception"  # or a Hugging Face image model such as facebook/dinov2-small
    feature_size: int = 224  # side of the images that a Hugging Face model sees
    weights: str | None = None  # a local copy of the Inception weights; None downloads them

    image_size: tuple[int, ...] | None = None  # None is the runs', else the smallest source's
    crop: int | None = None  # of the real images; 0 is none, and None the runs' or the preset's
    out: str | None = None  # None is scores.json in the run, or here if there are other sources
    data_dir: str | None = None  # for downloads and caches; None is the run's own, else data
    batch_size: int = 50  # images that the networks take at a time
    device: str = "auto"  # cpu, cuda, cuda:1, mps, ...


# ---- The metrics. `real` and `fake` are features, one row per image. ----

K = 5  # a point's ball reaches the K-th nearest other point of its own set
BLOCK = 1024  # rows of a distance matrix that are in memory at a time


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
    """The mean and covariance, in float64 and so on the CPU."""
    x = x.cpu().double()
    return x.mean(0), torch.cov(x.T)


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
    progress = Progress("kernel distance", subsets)
    for done in range(subsets):
        x, y = (features[rng.choice(len(features), m, replace=False)] for features in (fake, real))
        within = (kernel(x, x) + kernel(y, y)).fill_diagonal_(0).sum() / (m * (m - 1))
        estimates.append(within - 2 * kernel(x, y).mean())
        progress.show(done + 1)
    return float(np.mean(estimates))


def distance_blocks(rows: Tensor, columns: Tensor) -> Iterator[Tensor]:
    """Distances, BLOCK rows at a time: 50,000 by 50,000 at once would take 10 GB."""
    centre = columns.mean(0)  # close to the origin, cdist loses fewer digits
    columns, progress = columns - centre, Progress("neighbours", len(rows))
    for start in range(0, len(rows), BLOCK):
        yield torch.cdist(rows[start : start + BLOCK] - centre, columns)
        progress.show(min(start + BLOCK, len(rows)))


def ball_radii(x: Tensor, k: int = K) -> Tensor:
    """Each point's distance to its k-th nearest neighbour. The nearest of all is itself."""
    blocks = distance_blocks(x, x)
    return torch.cat([block.topk(k + 1, largest=False).values[:, -1] for block in blocks])


def neighbour_metrics(real: Tensor, real_radii: Tensor, fake: Tensor, k: int = K) -> tuple:
    """Precision and recall (Kynkaanniemi et al. 2019), density and coverage (Naeem et al. 2020).

    Also returns each fake's distance to the nearest real image.
    """
    # Repeated fakes have balls of no size, which must still hold an equal real image.
    fake_radii = ball_radii(fake).maximum(real_radii.median() / 100)
    balls_around, nearest = torch.zeros_like(fake_radii), torch.full_like(fake_radii, math.inf)
    recalled = covered = 0
    for distances, radii in zip(distance_blocks(real, fake), real_radii.split(BLOCK), strict=True):
        in_real_ball = distances < radii[:, None]  # (real, fake)
        balls_around += in_real_ball.sum(0, dtype=torch.int32)
        covered += int(in_real_ball.any(1).sum())
        recalled += int((distances < fake_radii).any(1).sum())
        nearest = nearest.minimum(distances.amin(0))
    metrics = {
        "precision": int(balls_around.count_nonzero()) / len(fake),  # fakes that look real
        "recall": recalled / len(real),  # real images that G could have made
        "density": balls_around.sum().item() / len(fake) / k,
        "coverage": covered / len(real),
    }
    return metrics, nearest


# ---- Scoring ----


@torch.no_grad()
def evaluate(args: Args) -> dict[str, Any]:
    """Check everything, then score, print and write. Returns the contents of scores.json."""
    check_args(args)
    device = pick_device(args.device)
    runs = {source: Run(source, args, device) for source in args.sources if is_a_run(source)}
    fill_in(args, list(runs.values()))
    statistics = read_statistics(args)
    real = load_set(args, args.real) if args.real and holds_images(args.real) else None
    sets = {source: load_set(args, source) for source in args.sources if source not in runs}
    count = min([args.n_samples, *map(len, sets.values())])  # scores depend on it, so it is one
    say(f"Scoring {count:,} images a row; compare only with scores of that count")

    scorer, rows = Scorer(args, device), []
    scorer.planned = count * (len(sets) + sum(len(run.stages) for run in runs.values()))
    scorer.planned += 0 if real is None else min(len(real), 2 * args.n_samples)
    if statistics:
        scorer.frechet_distance = frechet_distance_to(*statistics)
    if real is not None:
        rows.append(name_of("real", args.real) | score_real(scorer, real, count))
    settings = dict(zip(runs, differing_settings([run.args for run in runs.values()]), strict=True))
    for source in args.sources:
        if source in runs:
            for row in score_run(scorer, runs[source], count):
                rows.append(row | {"settings": settings[source]})
        else:
            features = scorer.features(source, pick(len(sets[source]), count), sets[source])
            rows.append(name_of(source, source) | scorer.score(features)[0])
    means = means_over_seeds(rows)
    print_table(rows + means, scorer.name)

    scores: dict = dict(format=1, network=homeless(scorer.name), network_checksum=scorer.checksum)
    scores.update(feature_size=scorer.size, n_real=scorer.n_real, n_samples=count)
    for name in "real", "crop", "image_size", "seed", "truncation", "push", "script":
        scores[name] = homeless(getattr(args, name))
    with written_whole(vacate(Path(str(args.out)))) as file:
        file.write(json.dumps(scores | dict(rows=rows, means=means), indent=1).encode())
    say(f"Wrote {args.out}")
    comparable = digest(f"{scores} {Path(real.filename).name if real is not None else ''}")
    for run in runs.values():
        with if_writable():
            log_scores(run, rows, scorer.name, comparable)
    return scores | dict(rows=rows, means=means)


class Scorer:
    """A feature network, and the real images' features that every row is compared with."""

    def __init__(self, args: Args, device: torch.device) -> None:
        network, self.name = load_network(args)
        checksum = hashlib.sha256()
        for tensor in network.state_dict().values():
            checksum.update(tensor.numpy().tobytes())
        self.checksum, self.network = checksum.hexdigest()[:16], network.to(device).eval()
        self.size = 299 if isinstance(network, Inception) else args.feature_size
        self.args, self.device = args, device
        self.n_real = 0
        self.frechet_distance: Callable[[Tensor], float] | None = None
        self.planned = 0  # images in the whole table, until their time has been estimated

    def features(self, label: str, items: Any, images: Any) -> Tensor:
        """The features of images[items] or, if `images` is a function, of images(items)."""
        batches, progress = [], Progress(f"features of {label}", len(items))
        for start in range(0, len(items), self.args.batch_size):
            began, batch = time.monotonic(), items[start : start + self.args.batch_size]
            if callable(images):
                pixels = images(batch)
            else:
                pixels = torch.from_numpy(images[batch]).to(self.device).permute(0, 3, 1, 2)
            batches.append(self.network(pixels).clone())  # a view would keep all of a ViT's tokens
            if len(batches) == 2 and self.planned:  # the first may have had to warm up
                self.estimate((time.monotonic() - began) / len(batch))
            progress.show(start + len(batch))
        features = torch.cat(batches)
        require(features.isfinite().all(), f"{self.name} gave features that are not finite")
        return features

    def estimate(self, seconds_per_image: float) -> None:
        minutes = self.planned * seconds_per_image / 60
        suitable = np.clip(self.n_real, 500, 5000)  # more fakes than real images add little
        if minutes > 2:
            say(f"This takes about {minutes:.0f} minutes")
            if suitable < self.args.n_samples:
                say(f"For a first look, use --n-samples {suitable}")
        self.planned = 0

    def real_features(self, images: Any, picks: np.ndarray) -> Tensor:
        """Cached beside the decoded images, whose name depends on their source, crop and size."""
        key = digest(f"{self.checksum} {self.size} {picks.tolist()}")
        cache = Path(images.filename).with_suffix(f".features_{key}.npy")
        with suppress(OSError, ValueError, EOFError):  # missing or damaged: computed again
            return torch.from_numpy(np.load(cache)).to(self.device)
        features = self.features("real images", picks, images)
        with suppress(OSError), written_whole(cache) as file:  # scoring goes on without a cache
            np.save(file, features.cpu().numpy())
        return features

    def compare_with(self, images: Any, count: int) -> None:
        """Make `count` of these images the real ones. For the balls, repeats count once."""
        picks = pick(len(images), count)
        self.n_real = len(picks)
        self.real = self.real_features(images, picks)
        if self.frechet_distance is None:  # published statistics may have set it
            self.frechet_distance = frechet_distance_to(*fit_gaussian(self.real))
        rows = {hash(images[index].tobytes()): row for row, index in enumerate(picks)}
        require(len(rows) > 1, "the real images are all the same")
        self.distinct, self.k = self.real[list(rows.values())], min(K, len(rows) - 1)
        self.radii = ball_radii(self.distinct, self.k)

    def score(self, features: Tensor, compare: bool = True) -> tuple[dict[str, Any], Tensor | None]:
        """One row's metrics, and how far each image is from the real ones."""
        row: dict[str, Any] = {"n_images": len(features)}
        if isinstance(self.network, Inception):
            logits = self.network.logits(features)
            row["inception_score"], row["inception_score_std"] = inception_score(logits)
        if compare and self.frechet_distance:
            name = "fid" if isinstance(self.network, Inception) else "frechet_distance"
            row[name] = self.frechet_distance(features)
        if not compare or self.n_real == 0:
            return row, None
        row["kid"] = kernel_distance(self.real, features)
        metrics, nearest = neighbour_metrics(self.distinct, self.radii, features, self.k)
        return row | metrics, nearest


def pick(total: int, count: int, skip: int = 0) -> np.ndarray:
    """`count` indices from one fixed shuffle, so that input sorted by class is sampled fairly."""
    return np.sort(np.random.default_rng(0).permutation(total)[skip : skip + count])


def digest(text: str) -> str:
    return hashlib.sha256(ascii(text).encode()).hexdigest()[:12]


def score_real(scorer: Scorer, images: np.ndarray, count: int) -> dict[str, Any]:
    """Set the reference. If enough images are left over, their row shows what a perfect G gets."""
    scorer.compare_with(images, len(images) if scorer.args.all_real else scorer.args.n_samples)
    others = pick(len(images), count, skip=scorer.n_real)
    if len(others) == count:
        return scorer.score(scorer.real_features(images, others))[0]
    return scorer.score(scorer.real[pick(scorer.n_real, count)], compare=False)[0]


def score_run(scorer: Scorer, run: Run, count: int) -> list[dict[str, Any]]:
    """A row per stage, all on the same noise, and a picture of stage 0's worst images."""
    args, rows = scorer.args, []
    z = args.truncation * run.noise(count).to(scorer.device)
    about = dict(variant=run.variant, step=run.step, averaged_weights=run.args["ema"] > 0)
    for stage in run.stages:
        label = f"{stage} of {run.stages[-1]}"
        if len(args.sources) > 1:
            label = f"{homeless(run.source)} {label}"
        row, nearest = scorer.score(scorer.features(label, z, partial(run.pixels, stage=stage)))
        rows.append(name_of(label, run.source) | about | {"stage": stage} | row)
        if stage == 0 and nearest is not None:
            worst = z[nearest.argsort(descending=True)[:16]]
            pixels = torch.stack([run.pixels(worst, m) for m in run.stages]).movedim(2, -1)
            picture = sheet(pixels.cpu().numpy(), [f"stage {m}" for m in run.stages])
            path = run.folder / "figures" / f"errors{dials(args)}.png"
            with if_writable(), written_whole(path) as file:
                picture.save(file, "PNG")
    return rows


class Run:
    """A run of any variant, as the images of its stages."""

    def __init__(self, source: str, args: Args, device: torch.device) -> None:
        saved = read_checkpoint(source)
        self.source, self.options, self.folder = source, args, run_folder(source)
        if self.folder.is_file():  # a renamed checkpoint
            self.folder = self.folder.with_name(f"{self.folder.stem}_scores")
        self.variant, self.step = saved["variant"], saved["step"]
        self.args = saved["args"] | {"script": saved["script"]}
        self.prior: Callable = noise_prior
        with torch.random.fork_rng(devices=[]):  # leaves the caller's random numbers alone
            last = self.load_script(device) if args.script else self.load_own(saved, device)
        same_prior = saved.get("prior") in (None, prior_fingerprint(self.prior))
        require(same_prior, f"{source} has another noise prior; add --script {saved['script']}")
        self.stages = [last] if args.last_stage else list(range(last + 1))

    def load_script(self, device: torch.device) -> int:
        script = runpy.run_path(os.path.expanduser(str(self.options.script)))
        require("load_sampler" in script, f"--script {self.options.script} has no load_sampler")
        push = {} if self.options.push == 1 else {"push": self.options.push}
        try:
            self.sampler = script["load_sampler"](self.source, device, **push)
        except (ValueError, TypeError) as error:  # its own UserError is a ValueError
            raise UserError(f"--script {self.options.script}: {error}") from error
        self.prior = script["noise_prior"]
        return len(self.sampler(torch.zeros(1, self.sampler.z_dim))) - 1

    def load_own(self, saved: dict[str, Any], device: torch.device) -> int:
        script = saved["script"]
        if script not in ("glis.py", "glis_aided.py", "r_separate.py", "r_iterative.py"):
            warn(f"{script} trained {self.source}; if its G differs, add --script {script}")
        sizes = self.args["image_size"], self.args["z_dim"], self.args["width"]
        self.G = Generator(*sizes, self.args["n_lis"]).to(device).eval()
        restore({"generator_ema": self.G}, saved)
        if self.variant == "glis":
            return self.args["n_lis"]
        self.R = Reverser(*sizes, centred=self.args["recipe"] == "steady").to(device).eval()
        restore({"reverser_ema": self.R}, saved)
        if self.variant == "r_separate":
            return int(self.step > self.args["steps"])  # 0 while R is untrained
        return self.args["n_iterations"]

    def noise(self, count: int) -> Tensor:
        """That of the first pictures of --sample."""
        rngs = [np.random.default_rng([self.options.seed or 0, 1, i]) for i in range(count)]
        rows = [self.prior(rng, 1, self.args["z_dim"]) for rng in rngs]
        return torch.from_numpy(np.concatenate(rows)).float()

    def pixels(self, z: Tensor, stage: int) -> Tensor:
        """Rounded to uint8, exactly as a saved PNG would be."""
        if self.options.script:
            images = self.sampler(z)[stage]
        elif self.variant == "glis":
            images = self.G.decoder(z.lerp(self.G.move(z, stage)[-1], self.options.push))
        else:
            moved = z
            for _ in range(stage):
                moved = self.R(self.G(moved))
            images = self.G(z.lerp(moved, self.options.push))
        return (images * 255).round().byte()


# ---- The table and the curves ----

METRICS = "inception_score fid frechet_distance kid precision recall density coverage".split()
NO_EFFECT = "run_dir data_dir device compile quick sample keep backbone_checksum".split()


def homeless(value: Any) -> Any:
    """Scores get shared, so no path in them may name the user's home folder."""
    return portable(value) if isinstance(value, str) and os.path.isabs(value) else value


def name_of(label: str, source: str | None) -> dict[str, Any]:
    return {"label": homeless(label), "source": homeless(source)}


def differing_settings(runs: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """For each run, those of its settings in which the runs differ."""
    names = {name for settings in runs for name in settings if not name.endswith("_every")}
    differing = []
    for name in sorted(names.difference(NO_EFFECT)):
        if len({repr(homeless(settings.get(name))) for settings in runs}) > 1:
            differing.append(name)
    return [{name: homeless(settings.get(name)) for name in differing} for settings in runs]


def means_over_seeds(rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """For runs that differ only in their seed, a row with each metric's mean and deviation."""
    groups: dict[str, list] = {}
    for row in rows:
        if "seed" in row.get("settings", {}):
            key = repr([row["settings"] | {"seed": None}, row["step"], row["stage"]])
            groups.setdefault(key, []).append(row)
    means = []
    for first, *others in groups.values():
        seeds = {row["settings"]["seed"] for row in (first, *others)}
        if not others or len(seeds) <= len(others):  # runs of one seed differ in something else
            continue
        mean = {name: first[name] for name in ("step", "stage", "n_images")}
        mean["label"] = f"mean of {1 + len(others)} seeds, stage {first['stage']}"
        mean["settings"] = first["settings"] | {"seed": None}
        for metric in first.keys() & METRICS:
            values = [row[metric] for row in (first, *others)]
            mean[metric], mean[f"{metric}_std"] = np.mean(values), np.std(values, ddof=1)
        means.append(mean)
    return means


def print_table(rows: list[dict[str, Any]], network: str) -> None:
    def cell(row: dict[str, Any], column: str) -> str:
        if row.get(column) is None:
            return "-"
        if column not in METRICS:
            return str(row[column])
        digits = {"inception_score": 2, "fid": 2, "frechet_distance": 2, "kid": 4}.get(column, 3)
        values = [row[name] for name in (column, f"{column}_std") if name in row]
        return " +- ".join(f"{value:.{digits}f}" for value in values)

    titles = dict(label="stage", n_images="images", inception_score="IS", fid="FID", kid="KID")
    if not network.startswith("inception-"):  # other distances must not pass for FID and KID
        name = Path(network).name
        titles.update(frechet_distance=f"FD ({name})", kid=f"KD ({name})")
    settings = max((row.get("settings", {}) for row in rows), key=len)
    rows = [row | row.get("settings", {}) for row in rows]
    columns = ["label", *settings, "step", "n_images", *METRICS]
    columns = [column for column in columns if any(column in row for row in rows)]
    table = [[titles.get(column, column) for column in columns]]
    table += [[cell(row, column) for column in columns] for row in rows]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    for label, *cells in table:
        say("  ".join([label.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]))


def log_scores(run: Run, rows: list[dict[str, Any]], network: str, comparable: str) -> None:
    """Scores that can be compared share a folder, and so a curve, in the run that kept them."""
    folder = run.folder.resolve()
    if folder.parent.name == "checkpoints" and (folder.parents[1] / "checkpoint.pt").exists():
        folder = folder.parents[1]
    folder = folder / "scores" / comparable
    folder.mkdir(parents=True, exist_ok=True)
    earlier = list(folder.glob("events.out.tfevents.*"))
    log = EventAccumulator(str(folder), {"scalars": 0}).Reload()
    points = {(p.step, tag): p.value for tag in log.Tags()["scalars"] for p in log.Scalars(tag)}
    group = f"scores/{Path(network).name}{dials(run.options)}"
    for row in rows:
        if row["source"] == homeless(run.source):
            for metric in row.keys() & METRICS:
                points[row["step"], f"{group}/{metric}_{row['stage']}"] = row[metric]
    # TensorBoard hides a point behind a later-written one of an earlier step, so write all anew.
    with open_curves(folder, purge_step=0) as writer:
        for step, tag in sorted(points):
            writer.add_scalar(tag, points[step, tag], step)
    for path in earlier:
        path.unlink()


def dials(args: Args) -> str:
    """A suffix that keeps the results of another truncation or push apart."""
    values = dict(truncation=args.truncation, push=args.push)
    return "".join(f"_{name}_{value}" for name, value in values.items() if value != 1)


@contextmanager
def if_writable() -> Iterator[None]:
    """Someone else's run is still worth scoring."""
    try:
        yield
    except OSError as error:
        warn(f"cannot write into the run: {error}")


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
    path = Path(weights or Path(data_dir, Path(INCEPTION_URL).name)).expanduser()
    remedy = "name a copy with --weights, or use --features facebook/dinov2-small"
    if not weights and not path.exists():
        try:
            download(INCEPTION_URL, path, None)
        except UserError as error:
            raise UserError(f"{error}, {remedy}") from error
    official = hashlib.sha256(path.read_bytes()).hexdigest() == INCEPTION_SHA256
    require(official or weights, f"{path} has the wrong SHA-256; delete it, {remedy}")
    try:
        network = Inception(torch.load(path, map_location="cpu", weights_only=True))
    except Exception as error:
        raise UserError(f"{path} has no Inception weights; they are at {INCEPTION_URL}") from error
    if not official:
        warn(f"{path} is not the 2015 file, so these scores compare with no published ones")
    return network, "inception-2015-12-05" if official else "inception-unofficial-weights"


def load_network(args: Args) -> tuple[nn.Module, str]:
    """The network that was asked for and its name, or an error: never another one."""
    if args.features == "inception":
        return load_inception(args.weights, str(args.data_dir))
    try:
        network = HuggingFaceModel(os.path.expanduser(args.features), args.feature_size).eval()
        probe = torch.arange(192).view(1, 3, 8, 8)
        first, second = network(probe), network(probe)
        repeats = (first - second).norm() <= 1e-6 * first.norm()
        require(repeats, "it gives the same image other features each time")
    except ImportError as error:
        raise UserError("--features needs one more package: pip install transformers") from error
    except Exception as error:
        reason = " ".join(str(error).split())
        raise UserError(f"cannot use --features {args.features}: {reason:.200}") from error
    return network, args.features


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
LIMITS = dict(n_samples=(10, 10**6), truncation=(0, 100), push=(-100, 100), seed=(0, 2**32 - 1))
LIMITS |= dict(feature_size=(14, 1024), crop=(0, 10**9), batch_size=(1, 65_536))
LARGEST = 2048  # side of the images that are scored; the networks shrink them much further


def main(argv: Sequence[str] | None = None) -> None:
    with plain_errors():
        evaluate(tyro.cli(Args, args=argv))


def is_a_run(source: str) -> bool:
    return source not in PRESETS and (is_run(source) or source.endswith((".pt", ".pth", ".ckpt")))


def expand(source: str) -> list[str]:
    """What a typed source stands for. Windows' shells leave a * to the program."""
    source = os.path.expanduser(unambiguous(source))
    found = [source] if source in PRESETS or os.path.exists(source) else sorted(glob.glob(source))
    require(found, f"{source!r} is no file or folder, and none of {', '.join(PRESETS)}")
    return found


def check_args(args: Args) -> None:
    args.sources = tuple(dict.fromkeys(path for source in args.sources for path in expand(source)))
    require(args.sources, "name a run, or a preset, folder, archive or array file of images")
    if args.real is not None:
        args.real, *others = expand(args.real)
        require(not others and not is_a_run(args.real), "--real names one set of images, not a run")
    for name, (low, high) in LIMITS.items():
        value = getattr(args, name)
        require(value is None or low <= value <= high, f"{flag(name)} must be from {low} to {high}")
    has_run, is_inception = any(map(is_a_run, args.sources)), args.features == "inception"
    require(has_run or not dials(args), "--truncation and --push move a run's noise; name a run")
    require(is_inception or not args.weights, "--weights is for Inception, not for --features")
    require(is_inception or has_run or args.real, "--features gives no IS, so it needs --real")
    if not has_run and not args.real:
        say("This gives only the Inception Score. For FID, name the real images with --real.")
    unused = ["feature_size"] if is_inception else []
    if not has_run:
        unused += ["seed", "script"] if args.real else ["seed", "script", "crop"]
    for name in unused:
        if getattr(args, name) != getattr(Args, name):
            warn(f"{flag(name)} has no effect in this command")


def fill_in(args: Args, runs: list[Run]) -> None:
    """Take what the flags leave open from the runs. A table has one size and one real set."""

    def shared(name: str, remedy: str, spell: Callable = homeless) -> Any:
        values = {spell(run.args[name]) for run in runs}
        require(len(values) == 1, f"the runs differ in their {name}; {remedy}")
        return values.pop()

    if args.image_size and len(args.image_size) == 1:
        args.image_size *= 2
    if runs:
        size = shared("image_size", "score them apart")
        require(args.image_size in (None, size), f"--image-size must stay {size} for these runs")
        args.real = args.real or shared("dataset", "choose with --real", portable)
        found = args.real in PRESETS or Path(args.real).expanduser().exists()
        require(found and args.real != FROM_PYTHON, f"no real images at {args.real}; use --real")
        args.crop = shared("crop", "choose with --crop") if args.crop is None else args.crop
        args.seed = runs[0].args["seed"] if args.seed is None else args.seed
        if not args.data_dir and Path(runs[0].args["data_dir"]).expanduser().is_dir():
            args.data_dir = runs[0].args["data_dir"]
    elif args.crop is None:
        args.crop = PRESETS.get(str(args.real), {}).get("crop")
    args.data_dir = args.data_dir or "data"
    args.image_size = size = args.image_size or common_size(args, runs)
    fits = len(size) == 2 and 1 <= min(size) <= max(size) <= LARGEST
    require(fits, f"--image-size takes H [W], up to {LARGEST}")

    place = runs[0].folder if len(runs) == len(args.sources) == 1 else Path()
    out = Path(args.out or place / f"scores{dials(args)}.json").expanduser()
    folder = next(parent for parent in out.absolute().parents if parent.exists())
    require(folder.is_dir() and os.access(folder, os.W_OK), f"cannot write {out}; name an --out")
    if out.exists():
        start = out.open("rb").read(4096) if out.is_file() else b"a folder"
        require(b'"network_checksum"' in start or not start, f"{out} holds no scores; use --out")
    args.out = str(out)


def common_size(args: Args, runs: list[Run]) -> tuple[int, ...]:
    """The runs' size, else the smallest of the sources', so that their order does not matter."""
    sizes = {source: own_size(source) for source in args.sources if not is_a_run(source)}
    size = runs[0].args["image_size"] if runs else min(sorted(sizes.values()), key=math.prod)
    if not runs and args.real and args.real not in PRESETS and holds_images(args.real):
        sizes[args.real] = own_size(args.real)
    for source in (source for source in sizes if sizes[source] != size):
        warn(f"{source} is resized from {sizes[source]} to {size}, which changes the scores")
    shrink = min(LARGEST / max(size), 1)
    return tuple(round(side * shrink) for side in size)


def own_size(source: str) -> tuple[int, ...]:
    """A preset's size, or the median of some pictures' sizes: a stray file does not set it."""
    if source in PRESETS:
        return PRESETS[source]["image_size"]
    pictures = list(list_pictures(source, [Path(source)], Path(tempfile.gettempdir())).values())
    sizes = []
    for index in pick(len(pictures), 51):
        with suppress(Exception):  # named later, when the source is decoded
            sizes.append(upright(pictures[index]()).size[::-1])
    require(sizes, f"no picture of {source} can be read")
    return sorted(sizes, key=math.prod)[(len(sizes) - 1) // 2]


def load_set(args: Args, source: str) -> Any:
    """Only real images are cropped: a generator's output has learnt the crop already."""
    crop = (args.crop or None) if source == args.real else PRESETS.get(source, {}).get("crop")
    if portable(source) != portable(str(args.real)) and (own := files_of(source)):
        overlap = own & files_of(str(args.real))
        require(not overlap, f"{len(overlap)} pictures of {source} are also in --real; move them")
    images = load_images(spelt_out(source), args.image_size or (), crop, str(args.data_dir))
    require(len(images) >= 10, f"{source} has {len(images)} images; the metrics need at least 10")
    cut = f", cut to their central {crop} px" if crop else ""
    say(f"{source}: {len(images):,} images at {args.image_size}{cut}")
    return images


def files_of(source: str) -> set[tuple]:
    """A folder's pictures, by their numbers on the disk, which no link or other name hides."""
    folder = Path(source).expanduser()
    if source in PRESETS or not folder.is_dir():
        return set()
    paths = [folder / name for name in walk(folder) if is_picture(name)]
    stats = [path.stat() for path in paths if path.exists()]
    return {(stat.st_dev, stat.st_ino) for stat in stats if stat.st_ino}  # some disks have none


def read_statistics(args: Args) -> tuple[Tensor, Tensor] | None:
    """The mean and covariance, if --real is an .npz with `mu` and `sigma`, as published for FID."""
    if not {"mu.npy", "sigma.npy"} <= array_headers(str(args.real)).keys():
        return None
    if args.features != "inception":
        require(holds_images(str(args.real)), "--features needs real images, not FID statistics")
        return None
    with np.load(str(args.real)) as file:
        mean, covariance = (torch.from_numpy(file[name].astype(float)) for name in ("mu", "sigma"))
    usable = covariance.shape == (len(mean), len(mean)) and (mean + covariance).isfinite().all()
    require(usable, "--real needs a finite `mu` of shape (N,) and `sigma` of shape (N, N)")
    say(f"FID is against the `mu` and `sigma` in {args.real}")
    return mean, covariance


def holds_images(real: str) -> bool:
    """All do but a file of statistics, unless it also has a sample of images, as ADM's have."""
    headers = array_headers(real)
    has_stack = any(re.search(rb"'shape': \(\d+, \d+, \d+", text) for text in headers.values())
    return has_stack or "mu.npy" not in headers


def array_headers(path: str) -> dict[str, bytes]:
    if not path.lower().endswith(".npz") or not zipfile.is_zipfile(path):
        return {}
    with zipfile.ZipFile(path) as archive:
        return {name: archive.open(name).read(256) for name in archive.namelist()}


# ======== The rest is copied from the trainers, and can be skipped. ========

# ---- The networks of a run ----


class LIS(nn.Module):
    """A "learned input space" module: z -> z + a small shift. A new one is the identity."""

    def __init__(self, z_dim: int) -> None:
        super().__init__()
        # A linear layer with normalised weights, and a leaky ReLU with a learnt threshold.
        self.hidden = nn.Sequential(NormLinear(z_dim, z_dim), TPReLU(z_dim))
        self.shift = nn.Linear(z_dim, z_dim)
        nn.init.zeros_(self.shift.weight)
        nn.init.zeros_(self.shift.bias)

    def forward(self, z: Tensor) -> Tensor:
        shift = self.shift(self.hidden(z.flatten(1)))  # DCGAN's (batch, z_dim, 1, 1) works too
        return z + shift.view(z.shape)


class Generator(nn.Module):
    """G: n_lis LIS modules, and then a decoder, which is an ordinary GAN's generator."""

    def __init__(self, size: Sequence[int], z_dim: int, width: int, n_lis: int) -> None:
        super().__init__()
        self.lis = nn.ModuleList(LIS(z_dim) for _ in range(n_lis))
        self.decoder = Decoder(size, z_dim, width)

    def move(self, z: Tensor, depth: int | None = None) -> list[Tensor]:
        """Run `depth` modules, by default all. Returns the stages [z, z1, ..., z_depth]."""
        require(depth is None or 0 <= depth <= len(self.lis), f"G has no depth {depth}")
        stages = [z]
        for module in self.lis[:depth]:
            stages.append(module(stages[-1]))
        return stages

    def forward(self, z: Tensor, depth: int | None = None) -> Tensor:
        return self.decoder(self.move(z, depth)[-1])


class Reverser(nn.Module):
    """R: images -> noise vectors. It is D at half the width, with z_dim outputs."""

    dtype: torch.dtype | None = None  # of the convolutions; training may set bf16

    def __init__(
        self, size: Sequence, z_dim: int, width: int, dropout: float = 0.0, centred: bool = False
    ) -> None:
        super().__init__()
        self.centred = centred
        channels, smallest = plan_levels(size, width // 2)
        self.levels = nn.Sequential()
        for level, (n_in, n_out) in enumerate(pairwise(channels)):  # (32, 40, 40), ..., (256, 5, 5)
            drop_channels = nn.Dropout2d(dropout if level > 0 else 0)
            self.levels.extend([NormConv(n_in, n_out), drop_channels, TPReLU(n_out)])
        whole_map = NormConv(channels[-1], z_dim, smallest, stride=1, pad=0)
        self.head = nn.Sequential(whole_map, Affine(z_dim))

    def forward(self, images: Tensor) -> Tensor:
        x = 2 * images - 1 if self.centred else images
        x = self.levels(x.to(dtype=self.dtype, memory_format=torch.channels_last))
        return self.head(x.to(images.dtype)).flatten(1)


class Decoder(nn.Module):
    """Noise -> images in [0, 1]."""

    dtype: torch.dtype | None = None  # of the convolutions; training may set bf16

    def __init__(self, size: Sequence[int], z_dim: int, width: int) -> None:
        super().__init__()
        channels, smallest = plan_levels(size, width)
        shape = (channels[-1], *smallest)  # (512, 5, 5)
        self.project = nn.Sequential(NormLinear(z_dim, math.prod(shape)), nn.Unflatten(1, shape))
        self.levels = nn.Sequential()
        for n_in, n_out in pairwise(reversed(channels)):  # (256, 10, 10), ..., (3, 80, 80)
            self.levels.extend([TPReLU(n_in), NormConvTranspose(n_in, n_out)])
        self.affine = Affine(3)

    def forward(self, z: Tensor) -> Tensor:
        x = self.project(z).to(dtype=self.dtype, memory_format=torch.channels_last)
        return self.affine(self.levels(x)).sigmoid()


def plan_levels(size: Sequence[int], width: int) -> tuple[list[int], tuple[int, ...]]:
    """Halve the image until its longer side is under 8: the channels on the way, the size left."""
    fits = len(size) == 2 and min(size) > 0 and 8 <= max(size) <= 1024
    require(fits, "--image-size takes H [W], from 8 to 1024")
    levels = int(math.log2(max(size) / 4))
    height, length = (max(side // 2**levels, 1) * 2**levels for side in size)
    require(
        [height, length] == [*size], f"--image-size must halve evenly, as {height} {length} does"
    )
    channels = [3] + [width * min(2**level, 16) for level in range(levels)]
    return channels, tuple(side // 2**levels for side in size)


def new_weight(*shape: int, bound: float) -> nn.Parameter:
    return nn.Parameter(torch.empty(shape).uniform_(-bound, bound))


def normalise(weight: Tensor, dims: tuple[int, ...], c: float = 1.0) -> Tensor:
    """Give each output's weights the length 1 / sqrt(c) (Xiang and Li, arXiv:1704.03971)."""
    return weight * torch.rsqrt(c * (weight * weight).sum(dims, keepdim=True) + 1e-6)


class NormLinear(nn.Module):
    def __init__(self, n_in: int, n_out: int) -> None:
        super().__init__()
        bound = 0.01 / math.sqrt(n_in)  # short weights change direction in fewer updates
        self.weight = new_weight(n_out, n_in, bound=bound)

    def forward(self, x: Tensor) -> Tensor:
        return F.linear(x, normalise(self.weight, (1,)))


class NormConv(nn.Module):
    """By default, halves the height and width."""

    def __init__(
        self, n_in: int, n_out: int, kernel: Sequence[int] = (4, 4), stride: int = 2, pad: int = 1
    ) -> None:
        super().__init__()
        bound = 1 / math.sqrt(n_in * math.prod(kernel))
        self.weight = new_weight(n_out, n_in, *kernel, bound=bound)
        self.stride, self.pad = stride, pad

    def forward(self, x: Tensor) -> Tensor:
        weight = normalise(self.weight, (1, 2, 3))
        return F.conv2d(x, weight.to(x.dtype), stride=self.stride, padding=self.pad)


class NormConvTranspose(nn.Module):
    """Doubles the height and width."""

    def __init__(self, n_in: int, n_out: int) -> None:
        super().__init__()
        self.weight = new_weight(n_in, n_out, 4, 4, bound=1 / math.sqrt(n_in * 4 * 4))

    def forward(self, x: Tensor) -> Tensor:
        weight = normalise(self.weight, (0, 2, 3), c=1 / 4)  # a pixel gets 4 of the 16 weights
        return F.conv_transpose2d(x, weight.to(x.dtype), stride=2, padding=1)


class Affine(nn.Module):
    """The gain and bias that only a network's last layer has."""

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.gain = nn.Parameter(torch.ones(channels))
        self.bias = nn.Parameter(torch.zeros(channels))

    def forward(self, x: Tensor) -> Tensor:
        return x * self.gain[:, None, None] + self.bias[:, None, None]


class TPReLU(nn.Module):
    """A leaky ReLU whose slope and threshold are learned, per channel."""

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.slope = nn.Parameter(torch.full((channels,), 0.25))
        self.threshold = nn.Parameter(torch.zeros(channels))

    def forward(self, x: Tensor) -> Tensor:
        per_channel = (-1,) + (1,) * (x.dim() - 2)
        slope = self.slope.clamp(0, 1).view(per_channel)
        threshold = self.threshold.view(per_channel)
        # x + (slope - 1) * min(x - threshold, 0), in the form with the cheapest backward pass
        below = F.hardtanh(x + (-threshold).to(x.dtype), -math.inf, 0)
        return ((slope - 1).to(x.dtype) * below).add_(x)


def noise_prior(rng: np.random.Generator, count: int, z_dim: int) -> np.ndarray:
    """p(z), in training and in sampling."""
    return rng.standard_normal((count, z_dim), dtype=np.float32)


# ---- Checkpoints and pictures ----

FORMAT = 3  # in format 2, D has no spread; format 1 also has no recipe, and means the paper's
KEPT = "checkpoints/[0-9]*/checkpoint.pt"


def is_run(folder: str | Path) -> bool:
    folder = run_folder(folder)
    return (folder / "checkpoint.pt").exists() or any(folder.glob(KEPT))


def run_folder(path: str | Path) -> Path:
    path = Path(path).expanduser()
    return path.parent if path.name == "checkpoint.pt" else path


def read_checkpoint(run_dir: str | Path, variant: str | None = None) -> dict[str, Any]:
    """A run's checkpoint, or a checkpoint file of any name and format, as one of today's."""
    path = run_folder(run_dir)
    if not path.is_file():
        path /= "checkpoint.pt"
    kept = max(path.parent.glob(KEPT), default=None)
    remedy = f"; the newest kept one is {kept}" if kept else ""
    require(path.is_file(), f"{run_dir} is not a run: it has no checkpoint.pt{remedy}")
    content = io.BytesIO(path.read_bytes())
    try:
        checkpoint = torch.load(content, map_location="cpu", weights_only=True)
        require(zipfile.ZipFile(content).testzip() is None, "wrong CRC")  # torch does not look
        is_newer = checkpoint["format"] > FORMAT
        script = checkpoint.setdefault("script", f"{checkpoint['variant']}.py")
        checkpoint["args"] = dict(recipe="paper", augment="off", spread=False) | checkpoint["args"]
    except Exception as error:
        raise UserError(f"{path} is damaged or not a checkpoint{remedy}") from error
    require(not is_newer, f"{path} has a newer format; update this script")
    require(variant in (None, checkpoint["variant"]), f"{script} trained this run; use --init-from")
    return checkpoint


def restore(parts: dict[str, Any], saved: dict[str, Any]) -> None:
    for name, part in parts.items():
        try:
            part.load_state_dict(saved[name])
        except (KeyError, ValueError, RuntimeError) as error:
            problem = f"the checkpoint from {saved['script']} has no {name} that fits this script"
            raise UserError(f"{problem}; use that script, or try --init-from") from error


def prior_fingerprint(prior: Callable = noise_prior) -> list[float]:
    """A checkpoint holds it, so that another script notices if its noise is not the run's."""
    return prior(np.random.default_rng(0), 1, 32)[0].round(4).tolist()


def sheet(pixels: Any, labels: Sequence[str] = ()) -> Image.Image:
    """Lay out uint8 (rows, columns, H, W, 3), with a label before each row."""
    zoom = math.ceil(64 / np.shape(pixels)[3])
    tiles = np.repeat(pixels, zoom, axis=2).repeat(zoom, axis=3)
    tiles = np.pad(tiles, [(0, 0), (0, 0), (1, 1), (1, 1), (0, 0)], constant_values=255)
    picture = Image.fromarray(np.vstack([np.hstack(row) for row in tiles]))
    margin = 9 * max(map(len, labels), default=0)
    picture = ImageOps.expand(picture, (margin, 0, 0, 0), "white")
    for row, label in enumerate(labels):
        place = 4, (row + 0.5) * tiles.shape[2]
        ImageDraw.Draw(picture).text(place, label, "black", anchor="lm", font_size=14)
    return picture


# ---- Data: decode every picture once into a file, then map that file ----

PLACES = {  # under --data-dir, where a preset may be already, besides a folder of its name
    "celeba": ["celeba/img_align_celeba", "img_align_celeba", "celeba/img_align_celeba.zip"],
    "mnist": ["MNIST/raw/train-images-idx3-ubyte"],
    "fashion-mnist": ["FashionMNIST/raw/train-images-idx3-ubyte"],
    "flowers": ["flowers-102/jpg"],
    "churches": ["church_outdoor_train"],
}
DOWNLOADS = [  # the preset, the file under --data-dir, its MD5, and its folder on the web
    ("celeba", "img_align_celeba.zip", "00d2c5bc6d35e252742224ab0c1e8fcb",
     "https://huggingface.co/datasets/Yuehao/celeba/resolve/main/"),
    ("mnist", "MNIST/raw/train-images-idx3-ubyte.gz", "f68b3c2dcbeaaa9fbdd348bbdeb94873",
     "https://ossci-datasets.s3.amazonaws.com/mnist/"),
    ("fashion-mnist", "FashionMNIST/raw/train-images-idx3-ubyte.gz",
     "8d4fb7e6c68d591d4c3dfef9ec88bf0d", "http://fashion-mnist.s3-website.eu-central-1.amazonaws.com/"),
    ("flowers", "102flowers.tgz", "52808999861908f626f3c1f4e79d11fa",
     "https://www.robots.ox.ac.uk/~vgg/data/flowers/102/"),
    ("cats", "CAT_DATASET_01.zip", "1c98d0f6931623623c1f3030ed8c582c",
     "https://archive.org/download/CAT_DATASET/"),
    ("cats", "CAT_DATASET_02.zip", "06423894f0fd5746481ae7f1149d38d2",
     "https://archive.org/download/CAT_DATASET/"),
]  # fmt: skip
READABLE = tuple(".jpg .jpeg .jfif .png .webp .avif .bmp .gif .tif .tiff .ppm .pgm".split())
UNREADABLE = tuple(".heic .heif .jxl .raw .dng .cr2 .cr3 .nef .arw .raf .orf .rw2".split())
HIDDEN = re.compile(r"(?i)(^|/)(\.[^./]|__MACOSX|@eaDir|[@#$]recycle|#snapshot|lost\+found)")
Pictures = dict[str, Callable[[], Image.Image]]  # each picture's name, and a function that opens it


def load_images(
    dataset: str, size: Sequence[int], crop: int | None = None, data_dir: str = "data"
) -> np.memmap:
    """A preset, folder, archive or array file as a mapped uint8 array of shape (N, H, W, 3)."""
    dataset = os.path.expanduser(portable(unambiguous(dataset)))
    folder = Path(portable(data_dir)).expanduser()
    require(not is_inside(folder, dataset), f"--data-dir {data_dir} lies inside the dataset")
    folder.mkdir(parents=True, exist_ok=True)
    stem = Path(dataset).stem[:40]
    with ExitStack() as stack:
        with suppress(OSError, NotImplementedError):  # a read-only folder may hold the cache
            stack.enter_context(FileLock(folder / f".{stem}.lock"))  # one process does the work
        sources = find_sources(dataset, folder)
        cache = folder / f"{stem}_{size[0]}x{size[1]}_{fingerprint(sources, crop)}.rgb"
        if not cache.exists() or not cache.with_suffix(".json").exists():
            write_cache(cache, list_pictures(dataset, sources, folder), size, crop)
    listing = read_listing(cache)
    for notice in listing["notices"]:
        warn(notice)
    shape = (len(listing["names"]), *size, 3)
    require(cache.stat().st_size == math.prod(shape), f"{cache} is damaged; delete it")
    return np.memmap(cache, np.uint8, "r", shape=shape)


def read_listing(cache: Any) -> dict[str, Any]:
    """What is known of a cache, such as its pictures' `names`. Pass load_images(...).filename."""
    return json.loads(Path(cache).with_suffix(".json").read_text())


def find_sources(dataset: str, data_dir: Path) -> list[Path]:
    """The folder or files that hold a dataset, downloaded if they are not there."""
    if dataset not in PRESETS:
        problem = f"--dataset {dataset} does not exist, and is none of {', '.join(PRESETS)}"
        require(os.path.exists(dataset), problem)
        return [Path(dataset)]
    if dataset in ("digits", "cifar10"):  # one is drawn, and torchvision fetches the other
        return []
    for name in [*PLACES.get(dataset, []), dataset]:
        place = data_dir / name
        if place.is_file() or (place.is_dir() and any(map(is_picture, walk(place)))):
            return [place]
    sources = []
    for preset, name, md5, site in DOWNLOADS:
        if preset == dataset:
            sources.append(data_dir / name)
            if not sources[-1].exists():
                download(site + Path(name).name, sources[-1], md5)
    require(sources, f"{dataset} has no download; export its pictures to {data_dir / dataset}")
    return sources


def download(url: str, path: Path, md5: str | None) -> None:
    if "celeba" in url:
        say("CelebA is for non-commercial research only. This is an unofficial copy (1.4 GB).")
    say(f"Downloading {url}")
    temporary = Path(f"{path}.partial")
    try:
        torchvision.datasets.utils.download_url(url, path.parent, temporary.name, md5)
    except Exception as error:  # the network, the disk and the checksum have their own kinds
        temporary.unlink(missing_ok=True)
        raise UserError(f"{url} failed ({error}); fetch it by hand, as {path}") from error
    temporary.replace(path)


def fingerprint(sources: list[Path], crop: int | None) -> str:
    """A name that changes with the crop, and with any picture's name, size or time."""
    digest = hashlib.sha256(repr(crop).encode())
    for source in sources:
        names = sorted(filter(is_picture, walk(source))) if source.is_dir() else []
        for path in [f"{source}/{name}" for name in names] or [str(source)]:
            with suppress(FileNotFoundError):  # a broken link is named when decoding
                stat = os.stat(path)
                digest.update(ascii((path, stat.st_size, stat.st_mtime_ns)).encode())
    return digest.hexdigest()[:16]


def is_picture(name: str) -> bool:
    return name.lower().endswith(READABLE + UNREADABLE) and not HIDDEN.search(name)


def walk(folder: Path, prefix: str = "", above: tuple[Path, ...] = ()) -> Iterator[str]:
    """The names of the files at any depth. Links are followed, but not in circles."""
    above = (*above, folder.resolve())
    for entry in list(os.scandir(folder)):
        if not os.path.isdir(entry):
            yield prefix + entry.name
        elif not HIDDEN.match(entry.name) and Path(entry).resolve() not in above:
            yield from walk(Path(entry), f"{prefix}{entry.name}/", above)


def list_files(source: Path, data_dir: Path) -> dict[str, Callable[[], bytes]]:
    """For each file in a folder or an archive, a function that reads it."""
    if source.is_dir():
        return {name: (source / name).read_bytes for name in walk(source)}
    if is_picture(source.name):
        return {source.name: source.read_bytes}
    if tarfile.is_tarfile(source):
        plain = tempfile.TemporaryFile(dir=data_dir)  # a compressed tar can only be read in order
        archive: Any = tarfile.open(source)
        archive.fileobj.seek(0)
        shutil.copyfileobj(archive.fileobj, plain)
        plain.seek(0)
        archive = tarfile.open(fileobj=plain)
        members = {member.name: member for member in archive if not member.isdir()}
        open_member = archive.extractfile
    else:
        archive = zipfile.ZipFile(source)
        members = {member.filename: member for member in archive.infolist()}
        open_member = archive.open
    one_at_a_time = threading.Lock()  # threads that share an archive can get wrong bytes

    def read(member: Any) -> bytes:
        with one_at_a_time:
            return open_member(member).read()

    return {name: partial(read, member) for name, member in members.items()}


def list_pictures(dataset: str, sources: list[Path], data_dir: Path) -> Pictures:
    if dataset == "digits":
        return {f"{i % 10}/{i}": partial(draw_digit, i) for i in range(5000)}
    try:
        array = read_array(dataset, sources, data_dir)
        if array is not None:
            return {str(i): partial(Image.fromarray, x.squeeze()) for i, x in enumerate(array)}
        files = {}
        for source in sources:
            files.update(list_files(source, data_dir))
    except Exception as error:  # zip, tar, gzip and NumPy each have their own kinds
        what = ", ".join(map(str, sources)) or dataset
        raise UserError(f"cannot read {what} as a folder, archive or array: {error}") from error
    holds_a_run = any(name.endswith("checkpoint.pt") or ".tfevents." in name for name in files)
    require(not holds_a_run, f"{dataset} holds a run, whose pictures are no data")

    def open_picture(name: str) -> Image.Image:
        require(name.lower().endswith(READABLE), "convert HEIC and raw files to JPEG or PNG")
        image = Image.open(io.BytesIO(files[name]()))
        return crop_cat_face(image, files[f"{name}.cat"]()) if dataset == "cats" else image

    names = sorted(filter(is_picture, files))
    require(names, f"{dataset} holds no pictures; unpack any archives that are inside it")
    return {name: partial(open_picture, name) for name in names}


def read_array(dataset: str, sources: list[Path], data_dir: Path) -> np.ndarray | None:
    """The pictures of a dataset that is one array, and None for any other."""
    if dataset == "cifar10":
        return torchvision.datasets.CIFAR10(data_dir, download=True).data
    path = sources[0]
    if "-idx3-ubyte" in path.name:  # MNIST's format
        content = gzip.open(path).read() if path.suffix == ".gz" else path.read_bytes()
        return np.frombuffer(content, np.uint8, offset=16).reshape(-1, 28, 28)
    if path.suffix.lower() not in (".npy", ".npz"):
        return None
    stored = np.load(path, mmap_mode="r")
    arrays = [stored] if isinstance(stored, np.ndarray) else list(stored.values())
    stacks = [a for a in arrays if a.ndim > 2 and min(a.shape[1:3]) > 4]  # no labels, and no NCHW
    stacks = [a for a in stacks if a.dtype == np.uint8 and a.shape[3:] in [(), (1,), (3,), (4,)]]
    found = ", ".join(f"{a.dtype} {a.shape}" for a in arrays)
    require(len(stacks) == 1, f"it holds {found}, not one uint8 array (N, H, W) or (N, H, W, 3)")
    if stacks[0].shape[3:] == (4,):
        warn(f"the fourth channel of {path} is taken for transparency")
    return stacks[0]


def draw_digit(index: int) -> Image.Image:
    """The offline dataset: a digit with a random stroke, tilt and shift."""
    stroke, tilt, x, y = np.random.default_rng(index).uniform((0, -15, -4, -4), (2, 15, 4, 4))
    image, font = Image.new("L", (64, 64)), ImageFont.load_default(56)
    ImageDraw.Draw(image).text((32, 32), str(index % 10), 255, font, "mm", stroke_width=stroke)
    return image.rotate(tilt, Image.Resampling.BILINEAR, translate=(x, y))


def crop_cat_face(photo: Image.Image, landmarks: bytes) -> Image.Image:
    """A square around the nine landmarks, with a margin for the chin."""
    points = np.array(landmarks.split()[1:], dtype=float).reshape(9, 2)
    side = min(1.3 * np.ptp(points, axis=0).max(), *photo.size)
    left, top = np.clip((points.min(0) + points.max(0) - side) / 2, 0, np.array(photo.size) - side)
    return photo.crop((left, top, left + side, top + side))


def upright(image: Image.Image) -> Image.Image:
    image.load()
    with suppress(Exception):  # damaged metadata is no reason to lose the pixels
        ImageOps.exif_transpose(image, in_place=True)
    return image


def prepare(image: Image.Image, size: Sequence[int], crop: int | None) -> tuple[Image.Image, float]:
    """Any picture -> upright RGB on white, cropped and resized; and the share that was kept."""
    image = upright(image)
    if image.mode.startswith(("I", "F")):  # 16-bit grey, which convert() would clip to white
        values = np.asarray(image)
        require(image.mode != "F" and np.all(values >> 16 == 0), "float or 32-bit pixels")
        image = Image.fromarray((values >> 8).astype(np.uint8))
    if image.has_transparency_data:
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    scale = min(image.height / size[0], image.width / size[1], (crop or math.inf) / max(size))
    height, width = (max(round(side * scale), 1) for side in size)
    left, top = (image.width - width) // 2, (image.height - height) // 2
    centre = image.crop((left, top, left + width, top + height)).convert("RGB")
    share = width * height / math.prod(image.size)
    return centre.resize((size[1], size[0]), Image.Resampling.BICUBIC), share


def write_cache(cache: Path, pictures: Pictures, size: Sequence[int], crop: int | None) -> None:
    """Decode on all cores and append to a file, so that memory does not grow with the dataset."""
    needed = len(pictures) * math.prod(size) * 3
    free = shutil.disk_usage(cache.parent).free or math.inf  # some mounts always say 0
    require(needed < free, f"--data-dir has no room for {needed / 1e9:.1f} GB of decoded images")
    PngImagePlugin.MAX_TEXT_CHUNK = 2**26  # by default, Pillow refuses a PNG with 1 MB of metadata

    def decode(name: str) -> Any:
        try:
            return prepare(pictures[name](), size, crop)
        except Exception as error:  # a damaged file can make a decoder raise nearly anything
            broken_link = isinstance(error, FileNotFoundError)
            disk_failed = getattr(error, "errno", None) and not broken_link
            if disk_failed or isinstance(error, MemoryError):
                raise UserError(f"the machine failed to read {name!r}: {error!r}") from error
            return error

    shares, notices, progress = {}, [], Progress("decoding", len(pictures))
    with written_whole(cache) as file, ThreadPool() as pool:
        for name, result in zip(pictures, pool.imap(decode, pictures, 16), strict=True):
            if isinstance(result, Image.UnidentifiedImageError):
                notices.append(f"skipped {name!r}: not a picture")
            elif isinstance(result, Exception):
                notices.append(f"skipped {name!r}: {result}")
            else:
                image, shares[name] = result
                file.write(image.tobytes())
            progress.show(len(shares) + len(notices))
        require(shares, f"no picture can be read; {''.join(notices[:1])}")
        if notices:
            notices.append(f"skipped {len(notices)} of {len(pictures)} files")
        share = np.median(list(shares.values()))
        if share < 0.5:
            notices.append(f"the crop keeps {share:.0%} of a typical picture; see --image-size H W")
        listing = dict(names=list(shares), share=share, notices=notices)
        cache.with_suffix(".json").write_text(json.dumps(listing))


# ---- Devices and files ----

RANK = LOCAL_RANK = 0  # scoring is one process, whatever a launcher left in the environment


def pick_device(name: str) -> torch.device:
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "mps" if torch.mps.is_available() else "cpu"
    wrong_on_mps = name.startswith("mps") and torch.__version__ < "2.14"  # compared as versions
    require(not wrong_on_mps, "MPS computes wrongly before torch 2.14; update, or use --device cpu")
    try:
        device = torch.device(f"cuda:{LOCAL_RANK}" if name == "cuda" else name)
        torch.zeros(1, device=device).item()
    except Exception as error:  # each backend has its own kind
        reason = str(error).splitlines()[0]
        raise UserError(f"--device {name} is not available ({reason:.100})") from error
    if device.type == "cuda":
        torch.cuda.set_device(device)
    torch.backends.cudnn.benchmark = True  # shapes never change, so tuning pays
    torch.backends.cudnn.allow_tf32 = False  # or float32 convolutions keep only three digits
    return device


class UserError(ValueError):
    """A mistake that the user can put right. It is shown without a traceback."""


def require(condition: object, message: str) -> None:
    if not condition:
        raise UserError(message)


def say(text: str, end: str = "\n") -> None:
    if RANK > 0:
        return
    if os.isatty(1):  # cover the progress line
        text = text.ljust(shutil.get_terminal_size().columns - 1)
    try:
        print(text, end=end, flush=True)
    except OSError:  # a closed pipe or terminal must not end the work
        sys.stdout = None


def warn(text: str) -> None:
    with redirect_stdout(sys.stderr):
        say(f"warning: {text}")


class Progress:
    """A line that rewrites itself on a terminal. Elsewhere, a new line every ten seconds."""

    def __init__(self, label: str, total: int, start: int = 0) -> None:
        self.label, self.total, self.start, self.note = label, total, start, ""
        self.began = self.shown = time.monotonic()

    def show(self, done: int) -> None:
        pause, end = (0.2, "\r") if os.isatty(1) else (10, "\n")
        if time.monotonic() > self.shown + pause:
            self.shown = time.monotonic()
            seconds = (self.shown - self.began) * (self.total - done) / (done - self.start)
            line = f"{self.label} {done}/{self.total}  {timedelta(seconds=round(seconds))} left"
            say(f"{line}  {self.note}"[: shutil.get_terminal_size((200, 1)).columns - 1], end)


@contextmanager
def written_whole(path: Path) -> Iterator[BinaryIO]:
    """Write under another name, then rename: whatever happens, `path` is never half a file."""
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = Path(f"{path}.partial")
    try:
        with open(temporary, "wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        for _ in range(100):  # Windows refuses while anyone reads the old file
            with suppress(PermissionError):
                return os.replace(temporary, path)
            time.sleep(0.1)
        os.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)


def vacate(path: Path) -> Path:
    """Move away whatever has this name, so that nothing is deleted."""
    if path.exists():
        aside = path.parent / "set_aside" / f"{now()}_{path.name}"
        os.renames(path, aside)
        say(f"The earlier {path.name} is now {aside}")
    return path


def open_curves(folder: Path, purge_step: int | None = None) -> SummaryWriter:
    """TensorBoard would name its file after the computer, which is often named after its user."""
    with patch("socket.gethostname", return_value="host"):
        return SummaryWriter(folder, purge_step=purge_step)


def now() -> str:
    return datetime.now().strftime("%Y%m%d-%H%M%S-%f")[:-3]


def is_inside(path: Path, dataset: str) -> bool:
    folder = Path(dataset).expanduser().resolve()
    return dataset not in PRESETS and path.resolve().is_relative_to(folder)


FROM_PYTHON = "from-python"  # in the place of a dataset's name, if `train` got the images


def portable(path: Any) -> str:
    """An absolute path, with ~ for the home folder: it hides the user's name, and can move."""
    if path in ("", FROM_PYTHON, *PRESETS):
        return path
    path = Path(os.path.abspath(os.path.expanduser(path)))
    for home in Path.home(), Path.home().resolve():
        if path.is_relative_to(home):
            return Path("~", path.relative_to(home)).as_posix()
    return str(path)


def unambiguous(dataset: str | Path) -> str:
    """A typed name must not mean both a preset and a folder."""
    dataset = str(dataset)
    both = dataset in PRESETS and Path(dataset).is_dir()
    spellings = f"./{dataset} for the folder, or preset:{dataset}"
    require(not both, f"{dataset} is both a folder and a preset; write {spellings}")
    return dataset.removeprefix("preset:")


def spelt_out(dataset: str) -> str:
    return f"preset:{dataset}" if dataset in PRESETS else dataset


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def report_unless_disk(failure: Any) -> None:
    """TensorBoard's thread hands a full disk on to the main thread, and once is enough."""
    if not issubclass(failure.exc_type, OSError):
        threading.__excepthook__(failure)


@contextmanager
def plain_errors() -> Iterator[None]:
    """End on a user's mistake, a full disk or a lack of memory with one line and no traceback."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name that it cannot show is no error
    threading.excepthook = report_unless_disk
    try:
        yield
    except (UserError, OSError) as error:
        sys.exit(f"error: {error}")
    except RuntimeError as error:
        if not re.search("(out of|allocate|not enough) memory", str(error)):
            raise
        sys.exit("error: the device is out of memory; lower --batch-size")
    except KeyboardInterrupt:
        sys.exit(130)


if __name__ == "__main__":
    main()
