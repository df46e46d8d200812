# /// script
# requires-python = ">=3.11.4"
# dependencies = ["torch>=2.9.1", "torch>=2.14; sys_platform == 'darwin'", "torchvision>=0.24.1",
#                 "tyro>=1.0", "tensorboard>=2.21", "numpy>=2.0"]
# ///
"""Score every stage of a run, or any set of images, against real ones.

    run --> images of each stage --+
                                   +--> network --> features --> IS, FID, KID, precision, recall, density, coverage
    real images -------------------+

The Inception Score is the paper's measure (appendix "Inception Scores"), which it finds nearly blind to broken
images. Its claim, fewer errors for a little diversity, shows as precision and density against recall and coverage.
Jung, "Learning to Avoid Errors in GANs by Manipulating Input Spaces", arXiv:1707.00768.

    python eval_inception.py runs/NAME                                   # the paper's table
    python eval_inception.py runs/A runs/B --features facebook/dinov2-small --n-samples 2000
    python eval_inception.py my_samples --real cifar10                   # any generator's output

In order: the settings, the metrics, `evaluate` and what it calls, the feature networks. The rest can be skipped.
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
import shutil
import signal
import sys
import tarfile
import threading
import time
import urllib.request
import warnings
import zipfile
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from datetime import timedelta
from functools import partial
from importlib.util import find_spec
from itertools import cycle, pairwise
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Annotated, Any, BinaryIO

import numpy as np
import torch
import torch.distributed as dist
import torch.nn.functional as F
import tyro
from PIL import Image, ImageDraw, ImageFont, ImageOps, PngImagePlugin
from torch import Tensor, nn
from torchvision.datasets import CIFAR10
from torchvision.models import Inception3

from torch.utils.tensorboard import SummaryWriter  # isort: skip (before torchvision, it can crash beside TensorFlow)


@dataclass
class Args:
    """Print a table of scores: a row for the real images, and a row per stage of each source."""

    sources: Annotated[tyro.conf.Positional[tuple[str, ...]], tyro.conf.arg(metavar="SOURCE ...")]
    """run folders of any variant, or images: a preset, folder, .zip, .tar, .npy or .npz"""
    real: str | None = None
    """the real images, as a preset or path, or an .npz of their FID statistics; None is the runs' own"""
    n_samples: int = 50_000
    """images per row, and real images to compare with"""
    truncation: float = 1.0
    """multiplies a run's noise; below 1 it trades diversity for fewer errors"""
    features: str = "inception"
    """inception (the 2015 network), or a Hugging Face image model such as facebook/dinov2-small"""
    feature_size: int = 224
    """side of the images that a Hugging Face model sees"""
    weights: str | None = None
    """a local copy of the Inception weights; None downloads them to --data-dir"""
    out: str | None = None
    """the JSON file to write; None is scores.json in the run, or here if there are other sources"""
    data_dir: str | None = None
    """folder for downloads and caches; None is the run's own, else data"""
    image_size: tuple[int, ...] | None = None
    """H [W] of all images; None is the runs' size, else the smallest of the sources' usual sizes"""
    crop: int | None = None
    """centre crop of the real images, 0 for the largest that fits; None is the runs' or the preset's"""
    seed: int | None = None
    """seed of the noise, as in --sample; None is the first run's"""
    batch_size: int = 50
    """images that the networks take at a time"""
    device: str = "auto"
    """cpu, cuda, cuda:1, mps, ...; auto is CUDA, else MPS, else the CPU"""


# ---- The metrics. `real` and `fake` are features, one row per image. ----

K = 5  # a point's ball reaches the K-th nearest other point of its own set
BLOCK = 1024  # rows of a distance matrix that are in memory at a time


def inception_score(logits: Tensor, splits: int = 10) -> tuple[float, float]:
    """exp of the mean KL(p(class | image) || p(class)), as mean and deviation over splits (Salimans et al. 2016)."""
    order = np.random.RandomState(2020).permutation(len(logits))  # sorted by class, each split would see few
    scores = []
    for i in range(splits):
        p = logits[order[i * len(order) // splits : (i + 1) * len(order) // splits]].cpu().double().softmax(1)
        scores.append((torch.xlogy(p, p) - torch.xlogy(p, p.mean(0))).sum(1).mean().exp().item())
    return float(np.mean(scores)), float(np.std(scores))


def frechet_distance(real: Tensor, fake: Tensor) -> float:
    """The distance between Gaussians fitted to the two sets; on Inception features, FID (Heusel et al. 2017)."""
    return gaussian_distance(*fit_gaussian(real), *fit_gaussian(fake))


def fit_gaussian(x: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and covariance, in float64 and so on the CPU."""
    mean = torch.stack([block.cpu().double().sum(0) for block in x.split(BLOCK)]).sum(0) / len(x)
    covariance = mean.new_zeros(len(mean), len(mean))
    for block in x.split(BLOCK):
        centred = block.cpu().double() - mean
        covariance += centred.T @ centred
    return mean, covariance / (len(x) - 1)


def gaussian_distance(mean_1: Tensor, cov_1: Tensor, mean_2: Tensor, cov_2: Tensor) -> float:
    values, vectors = torch.linalg.eigh(cov_1)
    root = vectors * values.clamp(min=0).sqrt()
    # root.T @ cov_2 @ root has the eigenvalues of cov_1 @ cov_2, but is symmetric: they come out real.
    trace_of_root = torch.linalg.eigvalsh(root.T @ cov_2 @ root).clamp(min=0).sqrt().sum()
    return max(((mean_1 - mean_2).square().sum() + cov_1.trace() + cov_2.trace() - 2 * trace_of_root).item(), 0.0)


def kernel_distance(real: Tensor, fake: Tensor, subsets: int = 100, size: int = 1000) -> float:
    """KID: the unbiased squared maximum mean discrepancy under a cubic kernel (Binkowski et al. 2018)."""
    m, rng, estimates = min(size, len(real), len(fake)), np.random.RandomState(2020), []
    subsets = 1 if m == len(real) == len(fake) else subsets  # each would be the whole set
    progress = Progress("kernel distance", subsets)
    for done in range(subsets):
        x, y = (features[rng.choice(len(features), m, replace=False)] for features in (fake, real))
        xx, yy, xy = (((a @ b.T).cpu().double() / a.shape[1] + 1) ** 3 for a, b in [(x, x), (y, y), (x, y)])
        estimates.append((xx.sum() - xx.trace() + yy.sum() - yy.trace()) / (m * (m - 1)) - 2 * xy.mean())
        progress.show(done + 1)
    return float(np.mean(estimates))


def distance_blocks(rows: Tensor, columns: Tensor) -> Iterator[Tensor]:
    """Squared distances, BLOCK rows at a time: 50,000 by 50,000 at once would take 10 GB."""
    centre = columns.mean(0)  # close to the origin, float32 loses fewer digits in |a|^2 + |b|^2 - 2ab
    columns, progress = columns - centre, Progress("neighbours", len(rows))
    lengths = torch.linalg.vector_norm(columns, dim=1).square()
    for start in range(0, len(rows), BLOCK):
        block = rows[start : start + BLOCK] - centre
        yield torch.addmm(lengths, block, columns.T, alpha=-2).add_(block.square().sum(1, keepdim=True)).clamp_(min=0)
        progress.show(start + len(block))


def ball_radii(x: Tensor) -> Tensor:
    """Each point's squared distance to its K-th nearest neighbour. The nearest of all is the point itself."""
    return torch.cat([block.topk(K + 1, largest=False).values[:, -1] for block in distance_blocks(x, x)])


def neighbour_metrics(real: Tensor, real_radii: Tensor, fake: Tensor) -> tuple[dict[str, float], Tensor]:
    """Precision and recall (Kynkaanniemi et al. 2019), density and coverage (Naeem et al. 2020).

    Also returns each fake's squared distance to the nearest real image.
    """
    fake_radii, recalled, covered = ball_radii(fake), 0, 0
    balls_around, nearest = torch.zeros_like(fake_radii), torch.full_like(fake_radii, math.inf)
    for distances, radii in zip(distance_blocks(real, fake), real_radii.split(BLOCK), strict=True):
        in_real_ball = distances < radii[:, None]  # (real, fake)
        balls_around += in_real_ball.sum(0, dtype=torch.int32)
        covered += int(in_real_ball.any(1).sum())
        recalled += int((distances < fake_radii).any(1).sum())
        nearest = nearest.minimum(distances.amin(0))
    metrics = {
        "precision": int(balls_around.count_nonzero()) / len(fake),  # fakes that look real
        "recall": recalled / len(real),  # real images that G could have made
        "density": balls_around.sum().item() / len(fake) / K,
        "coverage": covered / len(real),
    }
    return metrics, nearest


# ---- Scoring ----


@torch.no_grad()
def evaluate(args: Args) -> dict[str, Any]:
    """Check everything, then score, print and write. Returns the contents of scores.json."""
    expand_paths(args)
    check_args(args)
    device = pick_device(args.device)
    runs = {source: Run(source, device) for source in args.sources if is_run(source)}
    fill_in(args, list(runs.values()))
    statistics = read_statistics(args)
    real = [args.real] if args.real and (not statistics or holds_images(args.real)) else []
    if real and statistics:
        say(f"FID is against the `mu` and `sigma` in {args.real}; the other scores are against its images")
    sets = load_sets(args, [source for source in [*real, *args.sources] if source not in runs])
    scorer = Scorer(args, device, statistics)
    scorer.planned = args.n_samples * sum(run.last_stage + 1 for run in runs.values())
    scorer.planned += sum(min(len(images), args.n_samples) for images in sets.values())

    rows = []
    if real:
        rows.append({"label": "real", "source": args.real} | score_real(scorer, sets[real[0]], args.n_samples))
    for source in dict.fromkeys(args.sources):
        if source in runs:
            for row in score_run(scorer, runs[source], Path(source)):
                label = f"{source} {row['label']}" if len(args.sources) > 1 else row["label"]
                rows.append(row | {"label": label, "source": source})
        else:
            features = scorer.features(source, pick(len(sets[source]), args.n_samples), sets[source].__getitem__)
            rows.append({"label": source, "source": source} | scorer.score(features)[0])
    print_table(rows, scorer.name)

    scores = {"format": 1, "network": scorer.name, "network_checksum": scorer.checksum, "feature_size": scorer.size}
    scores |= {name: getattr(args, name) for name in ("real", "crop", "image_size", "n_samples", "seed", "truncation")}
    scores |= {"n_real": len(scorer.reference[0]) if scorer.reference else 0, "rows": rows}
    with written_whole(Path(str(args.out))) as file:
        file.write(json.dumps(scores, indent=1).encode())
    say(f"\nWrote {args.out}")
    for source in runs:
        if os.access(source, os.W_OK):
            log_scores(source, [row for row in rows if row["source"] == source], scorer.name, args)
            if scorer.reference:
                say(f"The worst samples at every stage: {source}/figures/errors{truncation_suffix(args)}.png")
    return scores


class Scorer:
    """A feature network, and the real images' features that every row is compared with."""

    def __init__(self, args: Args, device: torch.device, statistics: tuple[Tensor, Tensor] | None = None) -> None:
        network, self.name = load_network(args)
        digest = hashlib.sha256()
        for tensor in network.state_dict().values():
            digest.update(tensor.numpy().tobytes())
        self.checksum, self.network = digest.hexdigest()[:16], network.to(device).eval()
        self.size = 299 if isinstance(network, Inception) else args.feature_size
        self.args, self.device = args, device
        self.reference: tuple[Tensor, Tensor] | None = None  # features and ball radii
        self.statistics = statistics  # the features' mean and covariance, which FID prefers
        self.planned = 0  # images in the whole table, until the time that they take has been estimated

    def features(self, label: str, items: Any, to_images: Callable[[Any], np.ndarray]) -> Tensor:
        """Features of `to_images(items)`, a batch at a time."""
        batches, progress = [], Progress(f"features of {label}", len(items))
        for start in range(0, len(items), self.args.batch_size):
            began = time.monotonic()
            pixels = torch.from_numpy(to_images(items[start : start + self.args.batch_size]))
            batches.append(self.network(pixels.to(self.device).permute(0, 3, 1, 2)).clone())  # a view keeps all tokens
            require(batches[-1].isfinite().all(), f"{self.name} gave features that are not finite")
            if len(batches) == 2:  # the first may have had to warm up
                self.warn_if_slow((time.monotonic() - began) / self.args.batch_size)
            progress.show(start + len(pixels))
        return torch.cat(batches)

    def warn_if_slow(self, seconds_per_image: float) -> None:
        minutes = self.planned * seconds_per_image / 60
        if minutes > 5:
            warn(f"scoring {self.planned:,} images takes about {minutes:.0f} minutes; a lower --n-samples shortens it")
        self.planned = 0

    def real_features(self, images: Any, picks: np.ndarray) -> Tensor:
        """Cached beside the decoded images, whose file name already depends on their source, crop and size."""
        key = hashlib.sha256(f"{self.checksum} {self.size}".encode() + picks.tobytes()).hexdigest()[:16]
        cache = Path(images.filename).with_suffix(f".features_{key}.npy")
        with suppress(OSError, ValueError, EOFError):  # missing or damaged: computed again
            return torch.from_numpy(np.load(cache)).to(self.device)
        features = self.features("real images", picks, images.__getitem__)
        with suppress(OSError), written_whole(cache) as file:  # scoring goes on without a cache
            np.save(file, features.cpu().numpy())
        return features

    def score(self, features: Tensor, compare: bool = True) -> tuple[dict[str, Any], Tensor | None]:
        """One row's metrics, and how far each image is from the real ones."""
        row: dict[str, Any] = {"n_images": len(features)}
        if isinstance(self.network, Inception):
            row["inception_score"], row["inception_score_std"] = inception_score(self.network.logits(features))
        if self.statistics:
            found, needed = len(self.statistics[0]), features.shape[1]
            require(found == needed, f"--real {self.args.real} describes {found} features, not Inception's {needed}")
            row["fid"] = gaussian_distance(*self.statistics, *fit_gaussian(features))
        if self.reference is None or not compare:
            return row, None
        real, radii = self.reference
        if not self.statistics:
            row["fid" if isinstance(self.network, Inception) else "frechet_distance"] = frechet_distance(real, features)
        row["kid"] = kernel_distance(real, features)
        metrics, nearest = neighbour_metrics(real, radii, features)
        return row | metrics, nearest


def score_real(scorer: Scorer, images: np.ndarray, count: int) -> dict[str, Any]:
    """Set the reference. Where as many images again are left over, their row shows what a perfect G would get."""
    reference = scorer.real_features(images, pick(len(images), count))
    scorer.reference = reference, ball_radii(reference)
    if len(images) < 2 * count:
        return scorer.score(reference, compare=False)[0]
    return scorer.score(scorer.real_features(images, pick(len(images), count, skip=count)))[0]


def score_run(scorer: Scorer, run: Run, run_dir: Path) -> list[dict[str, Any]]:
    """A row per stage, all on the same noise, and a picture of stage 0's worst images at every stage."""
    args, rows, stages = scorer.args, [], range(run.last_stage + 1)
    z = args.truncation * sample_noise(args.seed or 0, 0, args.n_samples, run.args["z_dim"], scorer.device)
    labels = [f"{stage} of {run.last_stage}" for stage in stages]
    about = {"variant": run.variant, "step": run.step, "averaged_weights": run.args["ema"] > 0}
    for stage, label in enumerate(labels):
        row, nearest = scorer.score(scorer.features(f"{run_dir.name} {label}", z, partial(run.pixels, stage=stage)))
        rows.append({"label": label, "stage": stage} | about | row)
        if stage == 0 and nearest is not None:
            worst = z[nearest.argsort(descending=True)[:16]]
            title = f"The {len(worst)} of {len(z):,} samples farthest from any real image at stage 0, at every stage"
            picture = sheet(title, np.stack([run.pixels(worst, m) for m in stages]), rows=labels)
            try:
                save_picture(run_dir / "figures" / f"errors{truncation_suffix(args)}.png", picture)
            except OSError as error:  # someone else's run: still worth scoring
                warn(f"no picture for {run_dir}: {error}")
    return rows


class Run:
    """The averaged networks of a run of any variant, as its stages."""

    def __init__(self, path: str, device: torch.device) -> None:
        checkpoint = read_checkpoint(path)
        self.variant, self.step, self.args = checkpoint["variant"], checkpoint["step"], checkpoint["args"]
        require(self.variant in ("glis", "r_separate", "r_iterative"), f"{path} is of unknown variant {self.variant}")
        shape = self.args["image_size"], self.args["z_dim"], self.args["width"]
        with torch.random.fork_rng(devices=[]):  # the caller's random numbers stay what they would have been
            self.G = Generator(*shape, self.args["n_lis"])
            self.R = Reverser(*shape, centred=self.args["recipe"] == "steady")
        nets = {"generator": self.G} if self.variant == "glis" else {"generator": self.G, "reverser": self.R}
        restore({name: net.to(device).eval() for name, net in nets.items()}, checkpoint, "_ema")
        if self.variant == "r_separate":
            self.last_stage = int(self.step > self.args["steps"])  # 0 while R is untrained
        else:
            self.last_stage = self.args["n_lis" if self.variant == "glis" else "n_iterations"]

    def pixels(self, z: Tensor, stage: int) -> np.ndarray:
        """Rounded to uint8, exactly as a saved PNG would be."""
        if self.variant == "glis":
            return to_pixels(self.G(z, depth=stage))
        for _ in range(stage):
            z = self.R(self.G(z))
        return to_pixels(self.G(z))


def pick(total: int, count: int, skip: int = 0) -> np.ndarray:
    """`count` indices from one fixed shuffle, so that input sorted by class is sampled fairly."""
    return np.sort(np.random.default_rng(0).permutation(total)[skip : skip + count])


# ---- The table and the curves ----


def metric_titles(network: str) -> dict[str, str]:
    """The table's columns. On other features than Inception's, the distances must not pass for FID and KID."""
    name = Path(network).name
    titles = {"inception_score": "IS", "fid": "FID", "frechet_distance": f"FD ({name})"}
    titles["kid"] = "KID" if network.startswith("inception-") else f"KD ({name})"
    return titles | {metric: metric for metric in ("precision", "recall", "density", "coverage")}


def print_table(rows: list[dict[str, Any]], network: str) -> None:
    def cell(row: dict[str, Any], metric: str) -> str:
        if metric == "inception_score":
            return f"{row[metric]:.2f} +- {row['inception_score_std']:.2f}"
        digits = {"step": 0, "n_images": 0, "fid": 2, "frechet_distance": 2, "kid": 4}.get(metric, 3)
        return f"{row[metric]:.{digits}f}" if metric in row else "-"

    titles = {metric: title for metric, title in metric_titles(network).items() if any(metric in row for row in rows)}
    titles = {"n_images": "images"} | titles
    if any("step" in row for row in rows):
        titles = {"step": "step"} | titles
    table = [["", *titles.values()]]
    table += [[row["label"], *(cell(row, metric) for metric in titles)] for row in rows]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    say("")
    for label, *cells in table:
        say("  ".join([label.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]))


def log_scores(run_dir: str, rows: list[dict[str, Any]], network: str, args: Args) -> None:
    """A kept checkpoint's scores go to the run that kept it, where they join into one curve."""
    group = f"scores/{Path(network).name}{truncation_suffix(args)}"
    above = Path(run_dir).resolve().parent
    if above.name == "checkpoints" and above.with_name("checkpoint.pt").exists() and os.access(above.parent, os.W_OK):
        run_dir = str(above.parent)
    with SummaryWriter(run_dir) as writer:
        for row in rows:
            for metric in metric_titles(network).keys() & row.keys():
                writer.add_scalar(f"{group}/{metric}_{row['stage']}", row[metric], row["step"])


def truncation_suffix(args: Args) -> str:
    return f"_truncation_{args.truncation}" if args.truncation != 1 else ""


# ---- The command line and its sources ----

# How the training scripts prepare each preset.
PRESETS: dict[str, dict[str, Any]] = {
    "digits": dict(image_size=(32,)),
    "mnist": dict(image_size=(28,)),
    "fashion-mnist": dict(image_size=(28,)),
    "celeba": dict(image_size=(80,), crop=160),
    "cifar10": dict(image_size=(32,)),
    "flowers": dict(image_size=(80,)),
    "cats": dict(image_size=(64,)),
    "churches": dict(image_size=(80,)),
}


def main(argv: Sequence[str] | None = None) -> None:
    try:
        evaluate(tyro.cli(Args, args=argv))
    except (UserError, OSError) as error:
        sys.exit(f"error: {error}")
    except RuntimeError as error:
        if not re.search("(out of|allocate|not enough) memory", str(error)):
            raise
        sys.exit("error: the device is out of memory; lower --batch-size or --n-samples")
    except KeyboardInterrupt:
        sys.exit(130)


def expand_paths(args: Args) -> None:
    args.sources = tuple(samples_if_minimal(run_folder(source)) for source in args.sources)
    for name in "real", "features", "weights", "out", "data_dir":
        if path := getattr(args, name):
            setattr(args, name, os.path.expanduser(path))


def samples_if_minimal(source: str) -> str:
    """The run of a script in minimal/ has no checkpoint, and is scored by the samples that it wrote."""
    if source in PRESETS or not all(Path(source, name).exists() for name in MINIMAL_RUN):
        return source
    samples = os.path.join(source, "samples.npy")
    require(os.path.exists(samples), f"{source} has no samples.npy to score; a minimal script writes it at its end")
    return samples


def check_args(args: Args) -> None:
    require(args.sources, "name a run folder, or a preset, folder, .zip, .npy or .npz of images")
    for source in [*args.sources, *([] if args.real is None else [args.real])]:
        known = source in PRESETS or (source and Path(source).exists())
        require(known, f"{source!r} is neither a path nor one of {', '.join(PRESETS)}")
    limits = dict(n_samples=(10, 10**6), truncation=(0, 100), feature_size=(14, 1024), batch_size=(1, 65_536))
    for name, (low, high) in (limits | dict(crop=(0, 10**9), seed=(0, 2**32 - 1))).items():
        if (value := getattr(args, name)) is not None and not low <= value <= high:
            raise UserError(f"--{name.replace('_', '-')} must be from {low} to {high}, not {value}")
    require(
        not args.weights or args.features == "inception", "--weights is for Inception; leave it out with --features"
    )
    require(not args.real or not is_run(args.real), f"--real {args.real} is a run; name its images")
    require(not args.out or not Path(args.out).is_dir(), f"--out {args.out} is a folder; name a file")
    if args.feature_size != Args.feature_size and args.features == "inception":
        warn("--feature-size is ignored: Inception always sees 299 px")
    if args.seed is not None and not any(map(is_run, args.sources)):
        warn("--seed is ignored: it draws a run's noise, and no source is a run")
    if args.crop is not None and args.real is None and not any(map(is_run, args.sources)):
        warn("--crop is ignored: it crops the images of --real")


def is_run(source: str) -> bool:
    folder = Path(run_folder(source))
    return source not in PRESETS and ((folder / "checkpoint.pt").exists() or any(folder.glob(KEPT)))


def fill_in(args: Args, runs: list[Run]) -> None:
    """Take what the flags leave open from the runs. One table has one size and one set of real images."""

    def shared(name: str, remedy: str) -> Any:
        values = {run.args[name] for run in runs}
        require(len(values) <= 1, f"the runs differ in {name} ({', '.join(sorted(map(str, values)))}); {remedy}")
        return values.pop() if values else None

    run_size = shared("image_size", "score them separately")
    size = args.image_size or common_size(args, run_size)
    args.image_size = size = size * 2 if len(size) == 1 else size  # (80,) -> (80, 80)
    require(len(size) == 2 and min(size) >= 1 and max(size) <= 1024, f"--image-size must be up to 1024, not {size}")
    require(run_size in (None, size), f"--image-size {size} contradicts the run's {run_size}; leave it out")
    if args.real is None and runs:
        args.real = dataset = shared("dataset", "choose the real images with --real")
        require(dataset in PRESETS or Path(dataset).exists(), f"the run's images are not at {dataset}; use --real")
    if args.crop is None:
        args.crop = shared("crop", "choose with --crop") if runs else PRESETS.get(str(args.real), {}).get("crop")
    if args.seed is None and runs:
        args.seed = runs[0].args["seed"]
    if args.data_dir is None:
        args.data_dir = next((run.args["data_dir"] for run in runs if os.path.isdir(run.args["data_dir"])), "data")
    if args.out is None:
        place = args.sources[0] if len(runs) == len(args.sources) == 1 else ""
        args.out = os.path.join(place, f"scores{truncation_suffix(args)}.json")
    folder = next(parent for parent in Path(args.out).absolute().parents if parent.exists())
    require(folder.is_dir() and os.access(folder, os.W_OK), f"cannot write {args.out}; name another file with --out")
    if os.path.isfile(args.out):
        with open(args.out, "rb") as file:
            start = file.read(4096)
        is_ours = b'"network_checksum"' in start
        require(is_ours or not start, f"{args.out} holds something other than scores; name another file with --out")
    require(args.real or args.features == "inception", "--features gives no Inception Score, so it needs --real")
    require(runs or args.truncation == 1, "--truncation scales a run's noise, and no source is a run")


def common_size(args: Args, run_size: tuple[int, ...] | None) -> tuple[int, ...]:
    """The runs' size, else the smallest of the sources' own, so that their order does not matter."""
    sizes = {source: run_size if run_size and is_run(source) else own_size(source) for source in args.sources}
    sizes = {source: (size * 2)[:2] for source, size in sizes.items()}  # (80,) -> (80, 80)
    size = run_size or min(sizes.values(), key=by_area)
    if (
        not run_size
        and args.real
        and args.real not in PRESETS
        and (not read_statistics(args) or holds_images(args.real))
    ):
        sizes[args.real] = own_size(args.real)
    if len(set(sizes.values())) > 1:
        listed = ", ".join(f"{source} {height}x{width}" for source, (height, width) in sizes.items())
        warn(f"the images differ in size ({listed}); all are fitted to {size[0]}x{size[1]}, which changes the scores")
    return size


def by_area(size: tuple[int, ...]) -> tuple[int, ...]:
    return math.prod(size), *size


def own_size(source: str) -> tuple[int, ...]:
    """A preset's size, or the median size of some of a source's images: a stray file does not set it."""
    if source in PRESETS:
        return PRESETS[source]["image_size"]
    sizes = []
    with stop_requests(at_once=True), TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        try:
            names, open_image = open_images(source, [Path(source)], Path(scratch))
        except Exception as error:
            raise decoding_error(source, [Path(source)], error) from error
        for index in np.random.default_rng(0).permutation(len(names)):
            with suppress(Exception):  # named later, when the source is decoded
                sizes.append(upright(open_image(names[index])).size[::-1])
            if len(sizes) == 51:
                break
    require(sizes, f"{source} has 0 readable images")
    return sorted(sizes, key=by_area)[(len(sizes) - 1) // 2]


def read_statistics(args: Args) -> tuple[Tensor, Tensor] | None:
    """The mean and covariance, if --real is an .npz with `mu` and `sigma`, as FID references are."""
    path = Path(str(args.real))
    if path.suffix.lower() != ".npz" or not zipfile.is_zipfile(path):
        return None
    try:
        with np.load(path) as file:
            if not {"mu", "sigma"} <= set(file) or (args.features != "inception" and holds_images(str(path))):
                return None
            mean, covariance = (torch.from_numpy(file[name].astype(float)) for name in ("mu", "sigma"))
    except Exception as error:
        raise decoding_error(str(path), [path], error) from error
    usable = mean.dim() == 1 and covariance.shape == mean.shape * 2 and (mean + covariance).isfinite().all()
    require(usable, f"--real {path} needs a finite `mu` of shape (N,) and `sigma` of shape (N, N)")
    require(args.features == "inception", f"--real {path} holds Inception statistics; --features needs the images")
    return mean, covariance


def holds_images(path: str) -> bool:
    """Whether an .npz has a sample of images beside its statistics, as ADM's have. It reads only the headers."""
    with zipfile.ZipFile(path) as archive:
        headers = [archive.open(name).read(256) for name in archive.namelist()]
    return any(re.search(rb"'shape': \(\d+, \d+, \d+", header) for header in headers)


def load_sets(args: Args, sources: list[str]) -> dict[str, np.ndarray]:
    """Decode the image sets. Only real images are cropped: a generator's output has learnt the crop already."""
    sets, counts = {}, {args.n_samples} if any(map(is_run, args.sources)) else set()
    say(f"Scoring at {'x'.join(map(str, args.image_size or ()))} px")
    for source in sources:
        crop = (args.crop or None) if source == args.real else PRESETS.get(source, {}).get("crop")
        sets[source] = images = load_images(source, str(args.data_dir), args.image_size or (), crop)
        require(len(images) >= 10, f"{source} has {len(images)} images, and the metrics need at least 10")
        counts.add(min(len(images), args.n_samples))
        say(f"{source}: {len(images):,} images" + (f", cropped to their central {crop} px" if crop else ""))
    if min(counts) < 10_000 or len(counts) > 1:
        listed = " and ".join(f"{count:,}" for count in sorted(counts))
        warn(f"with {listed} images the scores are biased; compare them only with scores from the same counts")
    return sets


# ---- The feature networks: uint8 images (N, 3, H, W) -> features ----

INCEPTION_URL = (
    "https://github.com/toshas/torch-fidelity/releases/download/v0.2.0/weights-inception-2015-12-05-6726825d.pth"
)
INCEPTION_SHA256 = "6726825d0af5f729cebd5821db510b11b1cfad8faad88a03f1befd49fb9129b2"


def resize_matrix(n_in: int, n_out: int) -> Tensor:
    """TensorFlow 1's bilinear rule, which F.interpolate lacks: output i reads position i * n_in / n_out."""
    positions = (torch.arange(n_out) * (n_in / n_out)).clamp(max=n_in - 1)
    return (1 - (positions[:, None] - torch.arange(n_in)).abs()).clamp(min=0)


class Inception(nn.Module):
    """The TensorFlow graph of 2015-12-05, behind all published scores: torchvision's, but for its pooling."""

    def __init__(self, weights: dict[str, Tensor]) -> None:
        super().__init__()
        net = Inception3(num_classes=1008, aux_logits=False, init_weights=False)
        net.load_state_dict(weights)
        *layers, _dropout, self.classifier = net.children()
        self.layers = nn.Sequential(*layers).to(memory_format=torch.channels_last)

        def leave_out_padding(_: nn.Module, inputs: tuple[Tensor]) -> Tensor:  # from an average's divisor
            return inputs[0] / F.avg_pool2d(torch.ones_like(inputs[0][:1, :1]), 3, stride=1, padding=1)

        for name in ("5b", "5c", "5d", "6b", "6c", "6d", "6e", "7b"):
            net.get_submodule(f"Mixed_{name}.branch_pool").register_forward_pre_hook(leave_out_padding)
        held = []  # the last block takes the maximum of its input where torchvision takes the average
        net.Mixed_7c.register_forward_pre_hook(lambda _, inputs: held.append(inputs[0]))
        net.Mixed_7c.branch_pool.register_forward_pre_hook(lambda *_: F.max_pool2d(held.pop(), 3, stride=1, padding=1))

    def forward(self, pixels: Tensor) -> Tensor:
        rows, columns = (resize_matrix(side, 299).to(pixels.device) for side in pixels.shape[2:])
        x = (rows @ pixels.float() @ columns.T - 128) / 128
        return self.layers(x.contiguous(memory_format=torch.channels_last)).flatten(1)

    def logits(self, features: Tensor) -> Tensor:
        return features @ self.classifier.weight.T  # the original Inception Score leaves out the bias


class HuggingFaceModel(nn.Module):
    """Any image model of the transformers library, fed as in Stein et al. 2023: bicubic, with no crop."""

    def __init__(self, name: str, size: int) -> None:
        super().__init__()
        from transformers import AutoImageProcessor, AutoModel, logging

        logging.set_verbosity_error()
        logging.disable_progress_bar()
        model, report = AutoModel.from_pretrained(name, trust_remote_code=False, output_loading_info=True)
        random = report["missing_keys"]  # transformers fills these with random numbers
        require(all("pooler" in key for key in random), f"it has no weights for {min(random, default='')}")
        processor = AutoImageProcessor.from_pretrained(name, trust_remote_code=False)
        normalises = getattr(processor, "do_normalize", False)
        self.mean = nn.Buffer(torch.tensor(processor.image_mean if normalises else 0.0).view(-1, 1, 1))
        self.std = nn.Buffer(torch.tensor(processor.image_std if normalises else 1.0).view(-1, 1, 1))
        for colour in (30, 120, 240), (200, 80, 10):  # a flat picture shows all but the resizing
            theirs = processor(Image.new("RGB", (size, size), colour), return_tensors="pt")["pixel_values"]
            ours = (torch.tensor(colour).view(3, 1, 1) / 255 - self.mean) / self.std
            same = theirs.dim() == 4 and (theirs - ours).abs().amax(1).median() < 0.02
            require(same, "its processor asks for more than resizing and normalising RGB pixels")
        self.model, self.size = getattr(model, "vision_model", model).float(), size
        if random:
            self.model.pooler = None
        accepted = inspect.signature(self.model.forward).parameters
        self.options = {"interpolate_pos_encoding": True} if "interpolate_pos_encoding" in accepted else {}

    def forward(self, pixels: Tensor) -> Tensor:
        x = F.interpolate(pixels / 255, (self.size, self.size), mode="bicubic", antialias=True).clamp(0, 1)
        output = self.model(pixel_values=(x - self.mean) / self.std, **self.options)
        return (
            output.last_hidden_state[:, 0] if output.get("pooler_output") is None else output.pooler_output.flatten(1)
        )


def load_inception(weights: str | None, data_dir: str) -> tuple[nn.Module, str]:
    path, other = Path(weights or Path(data_dir, Path(INCEPTION_URL).name)), "or use --features facebook/dinov2-small"
    if not weights and not path.exists():
        try:
            download(INCEPTION_URL, path, INCEPTION_SHA256, "sha256")
        except UserError as error:
            raise UserError(f"{error}, name a copy with --weights, {other}") from error
    require(path.is_file(), f"--weights {path} is not a file; get it from {INCEPTION_URL}, {other}")
    official = hashlib.sha256(path.read_bytes()).hexdigest() == INCEPTION_SHA256
    require(official or weights, f"{path} has the wrong SHA-256; delete it to download it again, {other}")
    try:
        network = Inception(torch.load(path, map_location="cpu", weights_only=True))
    except Exception as error:
        raise UserError(f"{path} does not hold Inception weights; get them from {INCEPTION_URL}") from error
    if not official:
        warn(f"{path} is not the 2015 file (wrong SHA-256), so these scores compare with no published ones")
    return network, "inception-2015-12-05" if official else "inception-unofficial-weights"


def load_network(args: Args) -> tuple[nn.Module, str]:
    """The network that was asked for and its name, or an error: never another one."""
    if args.features == "inception":
        return load_inception(args.weights, str(args.data_dir))
    require(find_spec("transformers"), "--features needs the `features` extra: pip install transformers")
    try:
        network = HuggingFaceModel(args.features, args.feature_size).eval()
        probe = torch.arange(192).view(1, 3, 8, 8)
        first, second = network(probe), network(probe)
        repeats = (first - second).norm() <= 1e-6 * first.norm()
        require(repeats, "it gives the same image other features each time, as models that mask at random do")
    except Exception as error:
        reason = str(error).strip().split("\n")[0][:200]
        raise UserError(f"cannot use --features {args.features} at {args.feature_size} px: {reason}") from error
    return network, args.features


# ======== The rest is copied from the training scripts, and can be skipped. ========

# ---- The networks of a run ----


class LIS(nn.Module):
    """A "learned input space" module: z -> z'. A new one is the identity."""

    def __init__(self, z_dim: int) -> None:
        super().__init__()
        self.hidden = nn.Sequential(NormLinear(z_dim, z_dim), TPReLU(z_dim))
        self.shift = nn.Linear(z_dim, z_dim)
        nn.init.zeros_(self.shift.weight)
        nn.init.zeros_(self.shift.bias)

    def forward(self, z: Tensor) -> Tensor:
        shift = self.shift(self.hidden(z.flatten(1)))  # DCGAN's (batch, z_dim, 1, 1) works too
        return z + shift.view(z.shape)


class Reverser(nn.Module):
    """R: images -> noise vectors. It is D at half the width, with z_dim outputs."""

    dtype: torch.dtype | None = None  # of the convolutions; training may set bf16

    def __init__(
        self, size: Sequence, z_dim: int, width: int, dropout: float = 0.0, centred: bool = False
    ) -> None:  # only R-separate asks for dropout
        super().__init__()
        self.centred = centred
        channels, smallest = plan_levels(size, width // 2)
        self.levels = nn.Sequential()
        for level, (n_in, n_out) in enumerate(pairwise(channels)):  # (32, 40, 40), ..., (256, 5, 5)
            drop_channels = SpatialDropout(dropout if level > 0 else 0)  # an nn.Dropout2d
            self.levels.extend([NormConv(n_in, n_out), drop_channels, TPReLU(n_out)])
        whole_map = NormConv(channels[-1], z_dim, smallest, stride=1, pad=0)
        self.head = nn.Sequential(whole_map, Affine(z_dim))

    def forward(self, images: Tensor) -> Tensor:
        x = 2 * images - 1 if self.centred else images
        x = self.levels(x.to(dtype=self.dtype, memory_format=torch.channels_last))
        return self.head(x.to(images.dtype)).flatten(1)


class Generator(nn.Module):
    """G: a decoder behind n_lis LIS modules, which only G-LIS trains. With none, a plain GAN's."""

    def __init__(self, size: Sequence[int], z_dim: int, width: int, n_lis: int) -> None:
        super().__init__()
        self.lis = nn.ModuleList(LIS(z_dim) for _ in range(n_lis))
        self.decoder = Decoder(size, z_dim, width)

    def move(self, z: Tensor, depth: int | None = None) -> list[Tensor]:
        """Return [z, z1, ..., z_depth]. By default, all modules run."""
        check_depth(depth, len(self.lis))
        path = [z]
        for module in list(self.lis)[:depth]:
            path.append(module(path[-1]))
        return path

    def forward(self, z: Tensor, depth: int | None = None) -> Tensor:
        return self.decoder(self.move(z, depth)[-1])


class Decoder(nn.Module):
    """An ordinary generator: noise -> images in [0, 1]."""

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
        return self.affine(self.levels(x)).sigmoid()  # in float32 again, like the gain


def plan_levels(size: Sequence[int], width: int) -> tuple[list[int], tuple[int, ...]]:
    """Halve the image until its longer side is under 8: the channels on the way, the size left."""
    levels = count_halvings(size)  # 80 px: four, which leave 5
    channels = [3] + [width * min(2**level, 16) for level in range(levels)]
    return channels, tuple(side // 2**levels for side in size)


def noise_prior(rng: np.random.Generator, count: int, z_dim: int) -> np.ndarray:
    """p(z), in training and in sampling."""
    return rng.standard_normal((count, z_dim), dtype=np.float32)


def new_weight(*shape: int, bound: float) -> nn.Parameter:
    return nn.Parameter(torch.empty(shape).uniform_(-bound, bound))


def normalise(weight: Tensor, dims: tuple[int, ...], c: float = 1.0) -> Tensor:
    """Give each output channel's weights the length 1 / sqrt(c). There is no gain and no bias."""
    return weight * torch.rsqrt(c * (weight * weight).sum(dims, keepdim=True) + 1e-6)


class NormLinear(nn.Module):
    def __init__(self, n_in: int, n_out: int) -> None:
        super().__init__()
        bound = 0.01 / math.sqrt(n_in)  # short weights change direction in fewer updates
        self.weight = new_weight(n_out, n_in, bound=bound)

    def forward(self, x: Tensor) -> Tensor:
        return F.linear(x, normalise(self.weight, (1,)))


class NormConv(nn.Module):
    def __init__(
        self, n_in: int, n_out: int, kernel: Sequence[int] = (4, 4), stride: int = 2, pad: int = 1
    ) -> None:  # the defaults halve the height and width
        super().__init__()
        bound = 1 / math.sqrt(n_in * math.prod(kernel))
        self.weight = new_weight(n_out, n_in, *kernel, bound=bound)
        self.stride = stride
        self.pad = pad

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
    """Translated PReLU: a leaky ReLU whose slope and threshold are learned, per channel."""

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.slope = nn.Parameter(torch.full((channels,), 0.25))
        self.threshold = nn.Parameter(torch.zeros(channels))

    def forward(self, x: Tensor) -> Tensor:
        per_channel = (-1,) + (1,) * (x.dim() - 2)
        slope = self.slope.clamp(0, 1).view(per_channel)
        threshold = self.threshold.view(per_channel)
        # Plainly: torch.where(x > threshold, x, threshold + slope * (x - threshold))
        # The same, with the cheapest backward pass: x + (slope - 1) * min(x - threshold, 0)
        below = F.hardtanh(x + (-threshold).to(x.dtype), -math.inf, 0)
        return ((slope - 1).to(x.dtype) * below).add_(x)


class SpatialDropout(nn.Dropout2d):
    """Drops whole channels. The mask is drawn for the global batch, so the number of processes changes nothing."""

    def forward(self, x: Tensor) -> Tensor:
        if not self.training or self.p == 0:
            return x
        return x * super().forward(x.new_ones(WORLD_SIZE * len(x), x.shape[1], 1, 1))[RANK::WORLD_SIZE]


# ---- Devices, checkpoints and pictures ----

RANK = LOCAL_RANK = 0  # scoring is one process, whatever a launcher left in the environment
WORLD_SIZE = 1
FORMAT = 3  # in format 2, D has no `spread`; format 1 also has no `recipe`, and means the paper's
KEPT = "checkpoints/[0-9]*/checkpoint.pt"


def pick_device(name: str) -> torch.device:
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "mps" if torch.mps.is_available() and WORLD_SIZE == 1 else "cpu"
    require(WORLD_SIZE == 1 or name in ("cpu", "cuda"), f"several processes need --device cuda or cpu, not {name}")
    try:
        device = torch.device(f"cuda:{LOCAL_RANK}" if name == "cuda" else name)
        torch.zeros(1, device=device).item()
    except Exception as error:  # each backend has its own kind
        reason = str(error).splitlines()[0][:100]
        raise UserError(f"--device {name} is not available ({reason}); try --device cpu") from error
    if device.type == "mps" and torch.__version__ < "2.14":  # torch compares these as versions
        raise UserError("before torch 2.14, MPS gets these convolutions wrong; update torch, or use --device cpu")
    if device.type == "cuda":
        torch.cuda.set_device(device)
    torch.backends.cudnn.allow_tf32 = False  # or a GPU's float32 convolutions keep only three digits
    return device


def run_folder(path: str | Path) -> str:
    """A run may be named from ~, and by its checkpoint.pt."""
    path = os.path.expanduser(path)
    return str(Path(path).parent) if Path(path).name == "checkpoint.pt" and not os.path.isdir(path) else path


def read_checkpoint(run_dir: str | Path, variant: str | None = None) -> dict[str, Any]:
    path = Path(run_folder(run_dir), "checkpoint.pt")
    kept = max(path.parent.glob(KEPT), default=None)
    remedy = f"; the newest kept one is {kept}: copy it there, or name it with --init-from" if kept else ""
    require(path.is_file(), f"{run_dir} is not a run folder: it has no checkpoint.pt{remedy}")
    with open(path, "rb") as file:
        try:
            require(zipfile.ZipFile(file).testzip() is None, "wrong CRC")  # torch.load would not notice
            file.seek(0)
            checkpoint = torch.load(file, map_location="cpu", weights_only=True)
            is_newer = checkpoint["format"] > FORMAT
            kinds = {"variant": str, "step": int, "args": dict, "generator": dict}
            require(is_newer or all(isinstance(checkpoint[name], kind) for name, kind in kinds.items()), "wrong kind")
        except Exception as error:
            raise UserError(f"{path} is damaged or not a checkpoint{remedy or '; restore a copy of it'}") from error
    require(not is_newer, f"{path} has the newer format {checkpoint['format']}; update this script to open it")
    script = checkpoint.get("script", f"{checkpoint['variant']}.py")
    require(variant in (None, checkpoint["variant"]), f"{path} is of another variant; use {script}")
    checkpoint["args"].setdefault("recipe", "paper")
    return checkpoint


def restore(parts: dict[str, Any], checkpoint: dict[str, Any], suffix: str = "") -> None:
    for name, part in parts.items():
        try:
            part.load_state_dict(checkpoint[name + suffix])
        except (KeyError, TypeError, ValueError, RuntimeError) as error:
            problem = f"its {name + suffix} does not fit its settings"
            raise UserError(f"checkpoint.pt is damaged: {problem}, or it is of a script with other networks") from error


def sample_noise(seed: int, start: int, count: int, z_dim: int, device: torch.device) -> Tensor:
    """The noise of images start, start + 1, ...: each depends on the seed and its own number alone."""
    rows = [noise_prior(np.random.default_rng([seed, 1, i]), 1, z_dim) for i in range(start, start + count)]
    return torch.from_numpy(np.concatenate(rows)).to(device, torch.float32)


def to_pixels(images: Tensor) -> np.ndarray:
    """(..., 3, H, W) in [0, 1] -> uint8 (..., H, W, 3)."""
    return (images * 255).round().byte().movedim(-3, -1).contiguous().cpu().numpy()


def sheet(title: str, pixels: np.ndarray, columns: Sequence[str] = (), rows: Sequence[str] = ()) -> Image.Image:
    """Lay out uint8 (rows, columns, H, W, 3) with labels. The column labels repeat, after a gap."""
    zoom = math.ceil(64 / pixels.shape[3])
    tiles = pixels.repeat(zoom, axis=2).repeat(zoom, axis=3)
    n_rows, n_columns, height, width, _ = tiles.shape

    margin, gap, group_gap = 4, 2, 16
    left = margin + (60 if rows else 0)  # room for the row labels
    top = 44 if columns else 26  # room for the title and the column labels
    group = len(columns) or n_columns
    xs = [left + column * (width + gap) + (column // group) * group_gap for column in range(n_columns)]
    ys = [top + row * (height + gap) for row in range(n_rows)]

    font = ImageFont.load_default(14)
    right = max(xs[-1] + width, margin + round(font.getlength(title)))
    canvas = Image.new("RGB", (right + margin, ys[-1] + height + margin), "white")
    pen = ImageDraw.Draw(canvas)
    pen.text((margin, margin), title, "black", font)
    for x, label in zip(xs, cycle(columns)):
        pen.text((x + width / 2, 24), label, "black", font, anchor="ma")
    for y, label in zip(ys, rows, strict=False):
        pen.text((margin, y + height / 2), label, "black", font, anchor="lm")
    for row, column in np.ndindex(n_rows, n_columns):
        canvas.paste(Image.fromarray(tiles[row, column]), (xs[column], ys[row]))
    return canvas


# ---- Data: decode every image once into a uint8 array on disk, then map that array ----

# Under --data-dir: where a user or torchvision may have put a preset already, besides a folder of its name.
ALREADY_THERE = {
    "celeba": ["celeba/img_align_celeba", "img_align_celeba", "celeba/img_align_celeba.zip"],
    "cifar10": ["cifar-10-batches-py"],
    "mnist": ["MNIST/raw/train-images-idx3-ubyte"],
    "fashion-mnist": ["FashionMNIST/raw/train-images-idx3-ubyte"],
    "flowers": ["flowers-102/jpg"],
    "churches": ["church_outdoor_train"],
}
DOWNLOADS = [  # preset, file, MD5, the file's folder on the web
    ("celeba", "img_align_celeba.zip", "00d2c5bc6d35e252742224ab0c1e8fcb",
     "https://huggingface.co/datasets/Yuehao/celeba/resolve/main/"),
    ("cifar10", "cifar-10-python.tar.gz", "c58f30108f718f92721af3b95e74349a", "https://www.cs.toronto.edu/~kriz/"),
    ("mnist", "MNIST/raw/train-images-idx3-ubyte.gz", "f68b3c2dcbeaaa9fbdd348bbdeb94873",
     "https://ossci-datasets.s3.amazonaws.com/mnist/"),
    ("fashion-mnist", "FashionMNIST/raw/train-images-idx3-ubyte.gz", "8d4fb7e6c68d591d4c3dfef9ec88bf0d",
     "http://fashion-mnist.s3-website.eu-central-1.amazonaws.com/"),
    ("flowers", "102flowers.tgz", "52808999861908f626f3c1f4e79d11fa",
     "https://www.robots.ox.ac.uk/~vgg/data/flowers/102/"),
    ("cats", "CAT_DATASET_01.zip", "1c98d0f6931623623c1f3030ed8c582c", "https://archive.org/download/CAT_DATASET/"),
    ("cats", "CAT_DATASET_02.zip", "06423894f0fd5746481ae7f1149d38d2", "https://archive.org/download/CAT_DATASET/"),
]  # fmt: skip
ARRAY_PRESETS = ("cifar10", "mnist", "fashion-mnist")
TAR_SUFFIXES = (".tar", ".tgz", ".tar.gz", ".tar.bz2", ".tar.xz")
MINIMAL_RUN = ("weights.pt", "stages.png")  # what the scripts in minimal/ write
NAME_ONE = "name one run, or a folder of images alone"
STALL_SECONDS = 60
MAX_PIXELS = 100_000_000
SYSTEM_FOLDERS = ("__MACOSX", "@eaDir", "@Recycle", "#recycle", "#snapshot", "$RECYCLE.BIN", "lost+found")
UNREADABLE = (".heic", ".heif", ".jxl", ".raw", ".dng", ".cr2", ".cr3", ".nef", ".arw", ".raf", ".orf", ".rw2")
SUFFIXES = (".jpg", ".jpeg", ".jfif", ".png", ".webp", ".avif", ".bmp", ".gif", ".tif", ".tiff", ".ppm", ".pgm")


def download(url: str, path: Path, checksum: str, algorithm: str = "md5") -> None:
    say(f"Downloading {url}")
    digest = hashlib.new(algorithm, usedforsecurity=False)
    try:
        with urllib.request.urlopen(url, timeout=STALL_SECONDS) as response, written_whole(path) as file:
            progress = Progress("bytes", int(response.headers.get("Content-Length", 0)))
            while chunk := response.read1(2**20):
                file.write(chunk)
                digest.update(chunk)
                progress.show(file.tell())
            require(digest.hexdigest() == checksum, "wrong checksum: an error page or a cut-off transfer")
    except Exception as error:  # the disk, the socket and HTTP each have their own kinds
        remedy = f"Fetch it by hand ({algorithm.upper()} {checksum}) and put it at {path}"
        raise UserError(f"could not download {url} ({error}).\n{remedy}") from error


def find_sources(dataset: str, data_dir: Path) -> list[Path]:
    """The folder or files that hold a dataset, downloaded only if they are not there."""
    if dataset not in PRESETS:
        problem = f"{dataset!r} is neither a path nor one of {', '.join(PRESETS)}"
        require(dataset and Path(dataset).exists(), f"{problem}; say where the images are with --dataset")
        return [Path(dataset)]
    own_folder = [] if dataset in ARRAY_PRESETS else [dataset]
    for place in (data_dir / name for name in ALREADY_THERE.get(dataset, []) + own_folder):
        if place.is_file() or (place / "data_batch_1").exists() or (place.is_dir() and list_images(place)):
            return [place]
    require(dataset != "churches", f"export LSUN's church_outdoor_train as images to {data_dir / 'churches'}")
    for preset, name, md5, site in DOWNLOADS:
        if preset == dataset and not (data_dir / name).exists():
            remedy = f"for your folder, write ./{dataset}; for the preset, rename that folder"
            require(not has_namesake(dataset), f"{dataset} names both a preset and a folder here; {remedy}")
            if dataset == "celeba":
                say("CelebA is for non-commercial research only. This is an unofficial copy (1.4 GB).")
            download(site + Path(name).name, data_dir / name, md5)
    return [data_dir / name for preset, name, _, _ in DOWNLOADS if preset == dataset]


def has_namesake(dataset: str) -> bool:
    """Whether this preset's name is also that of a folder of pictures, which the user may have meant."""
    is_a_run = Path(dataset, "checkpoint.pt").exists()
    return dataset in PRESETS and not is_a_run and any(is_image(path.name) for path in Path(dataset).rglob("*"))


def is_hidden(name: str) -> bool:
    return name in SYSTEM_FOLDERS or (name.startswith(".") and name not in (".", ".."))


def is_image(name: str) -> bool:
    return name.lower().endswith(SUFFIXES + UNREADABLE) and not any(map(is_hidden, name.split("/")))


def list_images(folder: Path, prefix: str = "", above: tuple[Path, ...] = ()) -> list[str]:
    """The images anywhere under a folder, as sorted relative names. Links are followed, but not in circles."""
    names = []
    above = (*above, folder.resolve())
    is_a_run = (folder / "checkpoint.pt").exists() or all((folder / name).exists() for name in MINIMAL_RUN)
    require(not is_a_run, f"{folder} is a run, and its figures are no data; {NAME_ONE}")
    for entry in os.scandir(folder):
        if os.path.isdir(entry):
            if not is_hidden(entry.name) and Path(entry).resolve() not in above:
                names += list_images(Path(entry), f"{prefix}{entry.name}/", above)
        elif is_image(prefix + entry.name):
            names.append(prefix + entry.name)
    return sorted(names)


def fingerprint(sources: list[Path], *settings: object) -> str:
    """A name that changes with the settings and with any file's name, size or time."""
    digest = hashlib.sha256(repr(settings).encode())
    for source in map(Path.resolve, sources):
        paths = [f"{source}/{name}" for name in list_images(source)] if source.is_dir() else [str(source)]
        for path in paths:
            stat = os.stat(path, follow_symlinks=os.path.exists(path))  # a broken link is reported when decoding
            digest.update(repr((path, stat.st_size, stat.st_mtime_ns)).encode())
    return digest.hexdigest()[:16]


def draw_digit(index: int) -> Image.Image:
    """The offline dataset: a digit with a random stroke, tilt and shift."""
    stroke, tilt, x, y = np.random.default_rng(index).uniform((0, -15, -4, -4), (2, 15, 4, 4))
    image, font = Image.new("L", (64, 64)), ImageFont.load_default(56)
    ImageDraw.Draw(image).text((32, 32), str(index % 10), 255, font, "mm", stroke_width=stroke)
    return image.rotate(tilt, Image.Resampling.BILINEAR, translate=(x, y))


def crop_cat_face(photo: Image.Image, landmarks: bytes) -> Image.Image:
    """A square around the nine landmarks, with a margin for the chin, as far as the photo allows."""
    points = np.array(landmarks.split()[1:], dtype=float).reshape(9, 2)
    side = min(1.3 * np.ptp(points, axis=0).max(), *photo.size)
    left, top = np.clip((points.min(0) + points.max(0) - side) / 2, 0, np.array(photo.size) - side)
    return photo.crop((left, top, left + side, top + side))


def files_only(member: tarfile.TarInfo, folder: str) -> tarfile.TarInfo | None:
    """The data filter refuses to write outside the folder, but links can fool it (CVE-2025-4517), so make none."""
    if (member.islnk() or member.issym()) and not Path(folder, member.name).exists():
        member.type, member.size = tarfile.REGTYPE, 0  # an empty file in its place is reported as skipped
    return tarfile.data_filter(member, folder) if member.isfile() else None


def open_array(dataset: str, source: Path, scratch: Path) -> np.ndarray:
    if dataset == "cifar10":
        if source.is_file():
            shutil.unpack_archive(source, scratch, "tar", filter=files_only)
        return CIFAR10(scratch if source.is_file() else source.parent).data  # checks each MD5 before unpickling
    if dataset in ("mnist", "fashion-mnist"):
        content = gzip.decompress(source.read_bytes()) if source.suffix == ".gz" else source.read_bytes()
        return np.frombuffer(content, np.uint8, offset=16).reshape(np.frombuffer(content, ">u4", 3, offset=4))
    if source.suffix.lower() == ".npz":  # unpacked, its arrays can be mapped instead of loaded
        shutil.unpack_archive(source, scratch, "zip")
    arrays = [np.load(file, mmap_mode="r") for file in sorted(scratch.glob("*.npy")) or [source]]
    stacks = [a for a in arrays if a.ndim > 2 and min(a.shape[1:3]) > 4]  # not labels, NCHW or a lone image
    usable = [a for a in stacks if a.dtype == np.uint8 and a.shape[3:] in [(), (1,), (3,), (4,)]]
    found = ", ".join(f"{array.dtype} {array.shape}" for array in arrays)
    require(len(usable) == 1, f"it holds {found}, not one uint8 array of shape (N, H, W) or (N, H, W, 3)")
    return usable[0][..., 0] if usable[0].shape[3:] == (1,) else usable[0]


def open_images(dataset: str, sources: list[Path], scratch: Path) -> tuple[Sequence[Any], Callable[[Any], Image.Image]]:
    """Any dataset as a list of names and a function that opens one of them."""
    if dataset == "digits":
        return range(5000), draw_digit
    PngImagePlugin.MAX_TEXT_CHUNK = 2**26  # by default, Pillow refuses a PNG with 1 MB of metadata
    source, archives = sources[0], {}
    if dataset in ARRAY_PRESETS or source.suffix.lower() in (".npy", ".npz"):
        array = open_array(dataset, source, scratch)
        return range(len(array)), lambda index: Image.fromarray(array[index])
    if source.name.lower().endswith(TAR_SUFFIXES) and source.is_file():
        shutil.unpack_archive(source, scratch, "tar", filter=files_only)
        source = scratch
    elif is_image(source.name) and source.is_file():
        return [source.name], lambda _: Image.open(io.BytesIO(source.read_bytes()))
    elif not source.is_dir():
        require(all(map(zipfile.is_zipfile, sources)), "it is not a folder, a .tar, an .npy, an .npz or a whole .zip")
        archives = {name: archive for archive in map(zipfile.ZipFile, sources) for name in archive.namelist()}
        require(all(Path(name).name != "checkpoint.pt" for name in archives), f"it holds a run; {NAME_ONE}")
    one_at_a_time = threading.Lock()  # threads that share a ZipFile race in early Python 3.12 and 3.13

    def read(name: str) -> bytes:
        if not archives:
            is_optional = (source / name).is_symlink() or name.endswith(".cat")
            require(not is_optional or (source / name).exists(), "a broken link, or no landmarks")
            return (source / name).read_bytes()
        with one_at_a_time:
            return archives[name].read(name)

    def open_file(name: str) -> Image.Image:
        require(not name.lower().endswith(UNREADABLE), "convert HEIC and raw files to JPEG or PNG")
        image = Image.open(io.BytesIO(read(name)))
        require(image.width * image.height <= MAX_PIXELS, f"more than {MAX_PIXELS:,} pixels")
        return crop_cat_face(image, read(name + ".cat")) if dataset == "cats" else image

    names = list_images(source) if source.is_dir() else sorted(filter(is_image, archives))
    if names:
        return names, open_file
    found = " ".join(sorted({Path(name).suffix for name in archives or source.rglob("*")} - {""})) or "no other"
    raise UserError(f"it has 0 readable images, and holds {found} files; unpack any archives into one folder")


def upright(image: Image.Image) -> Image.Image:
    image.load()
    with suppress(Exception):  # damaged metadata is no reason to lose the pixels
        ImageOps.exif_transpose(image, in_place=True)
    return image


def prepare(image: Image.Image, size: Sequence[int], crop: int | None) -> Image.Image:
    """Any image -> upright RGB on white, cropped at the centre and resized."""
    image = upright(image)
    if image.mode.startswith(("I", "F")):  # 16-bit grey, which convert() would clip to white
        values = np.asarray(image)
        require(image.mode != "F" and 0 <= values.min() <= values.max() < 2**16, "float or 32-bit pixels")
        image = Image.fromarray((values >> 8).astype(np.uint8))
    if image.has_transparency_data:
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    scale = min(image.height / size[0], image.width / size[1], (crop or math.inf) / max(size))
    height, width = (max(round(side * scale), 1) for side in size)
    left, top = (image.width - width) // 2, (image.height - height) // 2
    image.info["share_kept"] = width * height / (image.width * image.height)
    image = image.crop((left, top, left + width, top + height)).convert("RGB")
    return image.resize((size[1], size[0]), Image.Resampling.BICUBIC)


def write_cache(cache: Path, names: Sequence[Any], load: Callable, size: Sequence[int], note: str = "") -> None:
    """Decode on all cores and append to the file, so that memory does not grow with the dataset."""
    needed, free = len(names) * math.prod(size) * 3, shutil.disk_usage(cache.parent).free  # some mounts always say 0
    require(not 0 < free <= needed, f"it needs {needed / 1e9:.2f} GB, and --data-dir has {free / 1e9:.2f} GB free")
    skipped: list[str] = []
    shares: list[float] = []  # of each picture, what its crop keeps

    def decode(name: Any) -> bytes:
        try:
            image = load(name)
            shares.append(image.info.get("share_kept", 1))
            return image.tobytes()
        except Exception as error:  # a damaged file can make a decoder raise nearly anything
            if isinstance(error, MemoryError) or getattr(error, "errno", None):  # the machine failed, not the picture
                raise UserError(f"reading {name!r} failed ({error}); mend that or remove it, and try again") from error
            reason = "empty, a link or not an image" if isinstance(error, Image.UnidentifiedImageError) else error
            skipped.append(f"skipped {name!r}: {reason}\n")
            return b""

    header = {"descr": "|u1", "fortran_order": False}
    count = 0
    progress = Progress("decoding", len(names))
    with written_whole(cache) as file, ThreadPoolExecutor(os.cpu_count()) as pool, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="PIL")
        np.lib.format.write_array_header_1_0(file, header | {"shape": (len(names), *size, 3)})
        for start in range(0, len(names), 256):
            for done, pixels in enumerate(pool.map(decode, names[start : start + 256]), start + 1):
                file.write(pixels)
                count += bool(pixels)  # a skipped file gives no bytes
                progress.show(done, f"{count} readable")
        require(count, f"it has 0 readable images; {''.join(skipped[:1]).strip()}")
        report = [*sorted(skipped), f"skipped {len(skipped)} of {len(names)} files\n"] if skipped else []
        if (share := np.median(shares)) < 0.5:
            report.append(f"warning: the crop keeps {share:.0%} of a typical picture; see --image-size H W, --crop\n")
        cache.with_suffix(".skipped").write_text("".join(report) + note, "utf-8", "backslashreplace")
        file.seek(0)  # the header is padded to a fixed length, so the true count can replace the first
        np.lib.format.write_array_header_1_0(file, header | {"shape": (count, *size, 3)})


def load_images(dataset: str, data_dir: str, size: Sequence[int], crop: int | None) -> np.ndarray:
    """A dataset as a mapped uint8 array of shape (N, H, W, 3)."""
    dataset, data_dir = os.path.expanduser(dataset), os.path.expanduser(data_dir)
    sources, folder = find_sources(dataset, Path(data_dir)), Path(data_dir).resolve()
    inside = any(folder.is_relative_to(source.resolve()) for source in sources)
    require(not inside, f"--data-dir {data_dir} lies inside {dataset}, which is never written to; name another")
    if has_namesake(dataset) and folder != Path.cwd():
        warn(f"{dataset} means the preset; for your folder of that name, write ./{dataset}")
    key = fingerprint(sources, crop, dataset in PRESETS or "rules 2")  # new rules for users' files need new caches
    cache = folder / f"{Path(dataset).stem[:40]}_{size[0]}x{size[1]}_{key}.npy"
    report = cache.with_suffix(".skipped")  # a cache without one may lack images that a disk once failed to read
    if not cache.exists() or (not report.exists() and os.access(folder, os.W_OK)):
        folder.mkdir(parents=True, exist_ok=True)
        with stop_requests(at_once=True), TemporaryDirectory(dir=folder, ignore_cleanup_errors=True) as scratch:
            try:
                names, open_image = open_images(dataset, sources, Path(scratch))
                four_channels = isinstance(names, range) and len(names) > 0 and open_image(0).mode == "RGBA"
                note = f"warning: the fourth channel of {dataset} is taken for transparency\n" if four_channels else ""
                write_cache(cache, names, lambda name: prepare(open_image(name), size, crop), size, note)
            except Exception as error:  # zip, tar, gzip and NumPy each have their own kinds
                if not (cache.exists() and report.exists()):  # on a shared disk, another machine may have been first
                    raise decoding_error(dataset, sources, error) from error
    try:
        data = np.load(cache, mmap_mode="r")
    except (ValueError, EOFError) as error:
        raise UserError(f"{cache} is damaged; delete it, and it will be rebuilt") from error
    if LOCAL_RANK == 0 and report.exists():
        say(report.read_text("utf-8"), end="", stream=sys.stderr)
    some = data[:: math.ceil(len(data) / 100)]
    darkest, brightest = np.percentile(some.min((1, 2, 3)), 10), np.percentile(some.max((1, 2, 3)), 90)
    blank = f"{dataset} is nearly blank, with pixels from {darkest:.0f} to {brightest:.0f} of 255"
    if brightest <= 64:
        warn(f"{blank}. Stretch it to the full range; one cause is 12-bit data in 16-bit files")
    elif brightest > 250 and brightest - darkest <= 4:  # thin lines on white are faint, not blank
        warn(f"{blank}. Transparency becomes white, so give white shapes a background")
    elif brightest <= 250 and brightest - darkest <= 16:
        warn(blank)
    return data


def decoding_error(dataset: str, sources: list[Path], error: Exception) -> UserError:
    for source in filter(Path.is_file, sources):
        with open(source, "rb") as file:
            if re.search(rb"(?i)<!doctype|<html|<\?xml", file.read(100)):
                return UserError(f"{source} is a web page, saved by a failed download; delete it and fetch it again")
    return UserError(f"cannot decode {', '.join(map(str, sources)) or dataset}: {error}")


# ---- Errors, progress and safe files ----

OTHER_SIGNALS = ("SIGHUP", "SIGQUIT", "SIGUSR1", "SIGUSR2", "SIGALRM", "SIGXCPU", "SIGBREAK")
SIGNATURE = "Drawn by a script for arXiv:1707.00768"  # in the header of every picture that we write


class UserError(ValueError):
    """A mistake that the user can put right. It is shown without a traceback."""


def require(condition: object, message: str) -> None:
    if not condition:
        raise UserError(message)


def say(text: str, end: str = "\n", stream: Any = None) -> None:
    """Print, come what may: a closed pipe, or a character that the terminal lacks, never ends the work."""
    stream = stream or sys.stdout
    encoding = getattr(stream, "encoding", None) or "utf-8"
    try:
        print(text.encode(encoding, "backslashreplace").decode(encoding), end=end, file=stream, flush=True)
    except (OSError, ValueError):
        with suppress(OSError, ValueError), open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())  # or Python tries once more at its exit, and fails


def is_terminal(stream: Any) -> bool:
    with suppress(AttributeError, ValueError):  # it may be None, or closed
        return stream.isatty()
    return False


def warn(message: str) -> None:
    if LOCAL_RANK == 0:
        start = "\n" if is_terminal(sys.stderr) and Progress.open_line else ""
        say(f"{start}warning: {message}", stream=sys.stderr)


def check_depth(depth: int | None, n_lis: int) -> None:
    require(depth is None or 0 <= depth <= n_lis, f"depth must be from 0 to {n_lis}")


def count_halvings(size: Sequence[int]) -> int:
    """How often the longer side halves until it is under 8. A size that does not halve evenly is refused."""
    require(len(size) == 2 and min(size) > 0 and 8 <= max(size) <= 1024, "--image-size takes H [W], from 8 to 1024")
    levels = max(size).bit_length() - 3
    unit = 2**levels
    if any(side % unit for side in size):
        unit_above = 2 * unit if max(size) > 7 * unit else unit
        below = " ".join(str(max(side // unit, 1) * unit) for side in size)
        above = " ".join(str(math.ceil(side / unit_above) * unit_above) for side in size)
        nearest = below if below == above else f"{below} or {above}"
        raise UserError(f"--image-size {size[0]} {size[1]} does not halve evenly; use {nearest}")
    return levels


class Progress:
    """One line that rewrites itself on a terminal; elsewhere, a plain line every ten seconds. Quick jobs are silent."""

    open_line = False  # whether the cursor stands at the end of one

    def __init__(self, label: str, total: int, start: int = 0) -> None:
        self.label, self.total, self.start = label, total, start
        self.began = self.shown = time.monotonic()

    def show(self, done: int, note: str = "", last: bool = False) -> None:
        now, terminal = time.monotonic(), is_terminal(sys.stdout)
        last = last or done == self.total
        ending = last and (note or self.shown > self.began)  # show a note, or end a line that was begun
        if LOCAL_RANK == 0 and (ending or now - self.shown > (0.2 if terminal else 10)):
            self.shown = now
            left = timedelta(seconds=round((now - self.began) * max(self.total - done, 0) / (done - self.start)))
            line = f"{self.label} {done}/{self.total}  {left} left  {note}".rstrip()
            if terminal:
                columns = shutil.get_terminal_size().columns - 1
                line = f"\r{line:{columns}.{columns}}"
            Progress.open_line = terminal and not last
            say(line, end="" if Progress.open_line else "\n")


def replace_patiently(source: Path, target: Path) -> None:
    """Windows refuses to replace a file while anyone reads it, as the scorer does with a live run."""
    for _ in range(100):
        with suppress(PermissionError):
            return os.replace(source, target)
        time.sleep(0.1)
    os.replace(source, target)


@contextmanager
def stop_requests(at_once: bool = False) -> Iterator[Callable[[], bool]]:
    """Turn a signal to stop into a question (has any process been told to?) or, at once, into a clean exit."""
    received: list[int] = []

    def told_to_stop() -> bool:
        votes = torch.tensor(len(received))  # on the CPU, so that asking does not wait for the GPU
        if WORLD_SIZE > 1:
            dist.all_reduce(votes)
        return bool(votes)

    others = [getattr(signal, name) for name in OTHER_SIGNALS if hasattr(signal, name)]
    fatal = [number for number in others if signal.getsignal(number) == signal.SIG_DFL]  # nohup ignores SIGHUP
    in_main_thread = threading.current_thread() is threading.main_thread()  # no other may handle signals
    with ExitStack() as stack:
        for number in [signal.SIGINT, signal.SIGTERM, *fatal] if in_main_thread else []:
            previous = signal.signal(number, signal.default_int_handler if at_once else lambda *_: received.append(1))
            stack.callback(signal.signal, number, previous or signal.SIG_DFL)
        yield told_to_stop


def make_room(path: Path, sign: str = SIGNATURE) -> Path:
    """Free a path in a run folder. A file that lacks our sign may be the user's, so it is moved, not deleted."""
    if path.is_file() and sign.encode() not in path.read_bytes():
        set_aside(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.unlink(missing_ok=True)
    return path


def set_aside(path: Path) -> None:
    run_dir = path.parent if path.with_name("checkpoint.pt").exists() else path.parent.parent
    aside = run_dir / "set_aside" / f"{hashlib.sha256(path.read_bytes()).hexdigest()[:16]}_{path.name}"
    aside.parent.mkdir(exist_ok=True)
    shutil.move(path, aside)  # also to another disk
    say(f"To make room, {path} is now {aside}")


def sign_of(path: Path) -> str:
    """A picture is ours only under the name that we gave it."""
    return f"{SIGNATURE} as {path.name}"


def save_picture(path: Path, picture: Image.Image, **options: Any) -> None:
    text = PngImagePlugin.PngInfo()
    sign = sign_of(path)
    text.add_text("Comment", sign)
    picture.save(make_room(path, sign), pnginfo=text, comment=sign, **options)  # `comment` is for a GIF


@contextmanager
def written_whole(path: Path) -> Iterator[BinaryIO]:
    """Write under another name, sync and rename: whatever happens, `path` is never half a file."""
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f"{path.name}.{os.urandom(4).hex()}.partial")
    try:
        with open(temporary, "wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        with suppress(FileNotFoundError):  # another run wrote the same file first, and swept ours away
            replace_patiently(temporary, path)
        for leftover in path.parent.glob(f"{glob.escape(path.name)}.{'[0-9a-f]' * 8}.partial"):  # of killed runs
            with suppress(OSError):
                leftover.unlink()
    finally:
        temporary.unlink(missing_ok=True)


if __name__ == "__main__":
    main()
