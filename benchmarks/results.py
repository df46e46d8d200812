"""Train, score and draw everything in docs/results.md. Stop it at any time: the same command goes on.

    pip install ".[features]" matplotlib
    python benchmarks/results.py --faces celeba_identity_samples --photos CIFAR-10-images/train

An experiment is done once its file is in benchmarks/results/; delete the file and its run to measure it again.
"""

import json
import subprocess
import sys
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
import tyro
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

sys.path.insert(0, str(ROOT := Path(__file__).resolve().parent.parent))
import results_pictures
from results_tables import LAST, RECORDS, with_tables

import eval_inception
import glis

FACES = "--dataset {faces} --crop 160 --image-size 40 --width 32"
PHOTOS = "--dataset {photos} --image-size 32"
WIDE = "--dataset {faces} --crop 160 --image-size 32"  # the paper's width, rate and three modules
PAPER = f"{FACES} --recipe paper --lr 5e-4"


@dataclass
class Experiment:
    script: str
    flags: str
    steps: int
    scored: tuple[int, ...] | None = None  # the steps at which the last stage is scored; None is the end
    earlier_stages: tuple[int, ...] = ()  # scored too, at the end
    parent: str | None = None  # the GAN that a reverser learns for; `steps` are then the reverser's


EXPERIMENTS: dict[str, Experiment] = {}
for s in 1, 2, 3:
    EXPERIMENTS[f"lis0_seed{s}"] = Experiment("glis", f"{FACES} --lr 1e-3 --n-lis 0 --seed {s}", 5000)
    EXPERIMENTS[f"lis1_seed{s}"] = Experiment("glis", f"{FACES} --lr 1e-3 --n-lis 1 --seed {s}", 10_000, (5000, 10_000))
    EXPERIMENTS[f"iterative_seed{s}"] = Experiment("r_iterative", f"{FACES} --lr 5e-4 --seed {s}", 1800)
    for n in 0, 1:
        photos = f"{PHOTOS} --width 32 --lr 5e-4 --n-lis {n} --seed {s}"
        EXPERIMENTS[f"cifar_lis{n}_seed{s}"] = Experiment("glis", photos, 2000)
    for n in 0, 1, 3:
        EXPERIMENTS[f"paper_lis{n}_seed{s}"] = Experiment("glis", f"{PAPER} --n-lis {n} --seed {s}", 10_000)
EXPERIMENTS["lis1_seed2"].scored = (2000, 3000, 5000, 10_000)
EXPERIMENTS["paper_lis1_seed1"].earlier_stages = (0,)
EXPERIMENTS |= {
    "separate": Experiment("r_separate", "--steps 0", 2500, parent="lis0_seed2"),
    "separate_long": Experiment("r_separate", "--steps 0", 50_000, parent="lis0_seed2"),
    "unconstrained": Experiment("glis", f"{FACES} --lr 1e-3 --n-lis 1 --lambda-r 0", 3000),
    "paper_unconstrained": Experiment("glis", f"{PAPER} --n-lis 3 --lambda-r 0", 10_000),
    "dcgan": Experiment("benchmarks/dcgan", "--dataset {faces}", 10_000, (5000, 10_000)),
    "dcgan_lis": Experiment("benchmarks/dcgan", "--dataset {faces} --lis", 10_000, (5000, 10_000)),
    "dcgan_fast": Experiment("benchmarks/dcgan", "--dataset {faces} --lr 6e-4", 10_000, (5000, 10_000)),
    "race": Experiment("glis", f"{FACES} --lr 2e-3 --n-lis 1 --seed 2", 10_000, (2000, 3000, 5000, 10_000)),
    "folder": Experiment("glis", PHOTOS, 5000, scored=()),
    "wide": Experiment("glis", WIDE, 2000),
    "paper_wide": Experiment("glis", f"{WIDE} --recipe paper", 2000),
    "paper_cifar": Experiment("glis", f"{PHOTOS} --width 32 --lr 5e-4 --n-lis 1 --recipe paper", 2000),
    "paper_iterative": Experiment("r_iterative", PAPER, 10_000),
    "large": Experiment("glis", f"{PAPER} --image-size 64 --n-lis 1", 18_000, scored=()),
}


@dataclass
class Args:
    only: tuple[str, ...] | None = None
    """the experiments to run, in this order; with no name, only the tables are written"""
    faces: str = "celeba"
    """aligned CelebA faces"""
    photos: str = "cifar10"
    """CIFAR-10's training images"""
    data_dir: str = "data"
    runs: Path = Path("runs/results")


def at_step(name: str, step: int, args: Args) -> Path:
    """The DCGAN's samples, a kept checkpoint's folder, or the finished run."""
    run_dir = args.runs.expanduser() / name
    if name.startswith("dcgan"):
        return run_dir / f"{step:07d}.npy"
    return run_dir if step == EXPERIMENTS[name].steps else run_dir / "checkpoints" / f"{step:07d}"


def is_finished(name: str, args: Args) -> bool:
    """The exit status does not tell: a trainer that is asked to stop saves and exits with 0."""
    path = at_step(name, EXPERIMENTS[name].steps, args)
    if name.startswith("dcgan"):
        return path.exists()
    if not (path / "checkpoint.pt").exists():
        return False
    return glis.read_checkpoint(path)["step"] >= EXPERIMENTS[name].steps


def train(name: str, args: Args) -> None:
    experiment, run_dir = EXPERIMENTS[name], args.runs.expanduser() / name
    if is_finished(name, args):
        return
    flags = [word.format(faces=args.faces, photos=args.photos) for word in experiment.flags.split()]
    flags += ["--r-steps" if experiment.parent else "--steps", str(experiment.steps)]
    flags += ["--run-dir", str(run_dir), "--data-dir", args.data_dir]
    if experiment.parent:
        train(experiment.parent, args)
        flags += ["--init-from", str(args.runs / experiment.parent)]
    subprocess.run([sys.executable, str(ROOT / f"{experiment.script}.py"), *flags])
    if not is_finished(name, args):
        sys.exit(f"{name} did not finish; the same command continues it")


@torch.no_grad()
def score(name: str, args: Args) -> list[dict[str, Any]]:
    """As eval_inception.py scores, but only the stages that a table shows."""
    experiment, device = EXPERIMENTS[name], glis.pick_device("auto")
    if experiment.scored == ():
        return []
    settings = eval_inception.Args((), features="facebook/dinov2-small", feature_size=112)
    scorer = eval_inception.Scorer(settings, device)
    dataset, crop = (args.photos, None) if "{photos}" in experiment.flags else (args.faces, 160)
    size, count = (32, 1000) if "--image-size 32" in experiment.flags else (40, 2000)
    real = glis.load_images(dataset, args.data_dir, (size, size), crop)
    reference = scorer.real_features(real, eval_inception.pick(len(real), count))
    scorer.reference = reference, eval_inception.ball_radii(reference)

    rows = []
    for step in experiment.scored or (experiment.steps,):
        path = at_step(name, step, args)
        if name.startswith("dcgan"):
            rows.append({"step": step, "stage": LAST} | scorer.score(scorer.features(name, np.load(path), np.array))[0])
            continue
        run = eval_inception.Run(str(path), device)
        z = glis.sample_noise(1, 0, count, run.args["z_dim"], device)
        for stage in (*experiment.earlier_stages, LAST) if step == experiment.steps else (LAST,):
            pixels = partial(run.pixels, stage=run.last_stage if stage == LAST else stage)
            rows.append({"step": step, "stage": stage} | scorer.score(scorer.features(name, z, pixels))[0])
    return rows


def read_curves(run_dir: Path) -> dict[str, list[float]]:
    """What the health check sees, a value every 100 steps: the tests replay it."""
    log = EventAccumulator(str(run_dir), size_guidance={"scalars": 0}).Reload()
    tags = [tag for tag in log.Tags()["scalars"] if tag.startswith(("losses/d_", "losses/sim", "charts/d_gain"))]
    return {tag.split("/")[1]: [round(event.value, 3) for event in log.Scalars(tag)] for tag in tags}


def measure(name: str, args: Args) -> None:
    train(name, args)
    run_dir = args.runs.expanduser() / name
    record = {"script": EXPERIMENTS[name].script, "rows": score(name, args), "curves": read_curves(run_dir)}
    pictured = at_step(name, 5000, args) if name == "lis1_seed2" else run_dir  # as long as the GAN shown beside it
    results_pictures.draw(name, pictured, ROOT / "docs" / "images")
    with glis.written_whole(RECORDS / f"{name}.json") as file:
        file.write(json.dumps(record).encode() + b"\n")


def main(args: Args) -> None:
    if unknown := set(args.only or ()) - EXPERIMENTS.keys():
        sys.exit(f"error: no experiment {', '.join(sorted(unknown))}; there are {', '.join(EXPERIMENTS)}")
    for name in EXPERIMENTS if args.only is None else args.only:
        if not (RECORDS / f"{name}.json").exists():
            measure(name, args)
    for page in ROOT / "README.md", *(ROOT / "docs").glob("*.md"):
        page.write_text(with_tables(page.read_text("utf-8")), "utf-8")


if __name__ == "__main__":
    main(tyro.cli(Args))
