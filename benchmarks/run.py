"""Train, score and draw everything in the manual. Stop it at any time: the same command goes on.

    python -m benchmarks.run                        # measure what has no record yet, and write the tables
    python -m benchmarks.run --afresh --only NAME   # measure one again
    python -m benchmarks.run --only                 # only write the tables

experiments.py lists the runs, and README.md says where their images come from.
"""

import json
import os
import shutil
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

import eval_inception
import glis
from benchmarks.baselines import dcgan, toy
from benchmarks.experiments import AIDED, EXPERIMENTS, SAMPLES, SMALL_SETS, TRUNCATION
from benchmarks.measures import digits, faces, looks, memorisation, moves, variety
from benchmarks.records import LAST, MIXED, read_records, record_path
from benchmarks.report import paper_figures, pictures
from benchmarks.report.tables import with_tables

ROOT = Path(__file__).resolve().parent.parent
METRICS = {"n_images", *eval_inception.metric_titles("")}


@dataclass
class Args:
    only: tuple[str, ...] | None = None
    """the experiments to run, in this order; with no name, only the tables are written"""
    afresh: bool = False
    """delete the records and runs that --only names, and measure them again"""
    faces: str = "celeba_identity_samples"
    """a folder of aligned CelebA faces"""
    photos: str = "cifar10"
    """CIFAR-10's training images"""
    cats: str = "grumpifyBprocessed"
    flowers: str = "17flowers"
    data_dir: str = "data"
    runs: Path = Path("runs/results")


def images_of(dataset: str, args: Args) -> str:
    """A dataset's path or preset. The few faces are every 93rd of all, up to 500."""
    if dataset != "few_faces":
        return getattr(args, dataset, dataset)
    folder = Path(args.data_dir, "few_faces")
    folder.mkdir(parents=True, exist_ok=True)
    for name in glis.list_images(Path(args.faces))[::93][:500]:
        if not (folder / Path(name).name).exists():
            shutil.copy(Path(args.faces, name), folder)
    return str(folder)


def at_step(name: str, step: int, args: Args) -> Path:
    """A file of samples, a kept checkpoint's folder, or the finished run."""
    experiment, run_dir = EXPERIMENTS[name], args.runs / name
    if experiment.script == "benchmarks/baselines/dcgan":
        return run_dir / f"{step:07d}.npy"
    if experiment.script == "minimal/glis":
        return next(run_dir.glob("runs/*/samples.npy"), run_dir / "samples.npy")
    return run_dir if step == experiment.steps else run_dir / "checkpoints" / f"{step:07d}"


def is_finished(name: str, args: Args) -> bool:
    """The exit status does not tell: a trainer that is asked to stop saves and exits with 0."""
    path = at_step(name, EXPERIMENTS[name].steps, args)
    if path.suffix == ".npy":
        return path.exists()
    if not (path / "checkpoint.pt").exists():
        return False
    checkpoint = glis.read_checkpoint(path)
    r_steps = 0 if EXPERIMENTS[name].parent else checkpoint["args"].get("r_steps", 0)  # after a GAN of its own
    return checkpoint["step"] >= EXPERIMENTS[name].steps + r_steps


def train(name: str, args: Args) -> int | None:
    """Returns the training's core-seconds, over all the calls that it took."""
    experiment, run_dir = EXPERIMENTS[name], args.runs / name
    clock = args.runs / f"{name}.seconds"
    if experiment.script != "real" and not is_finished(name, args):
        if experiment.parent:
            train(experiment.parent, args)
        folder = run_dir if experiment.script == "minimal/glis" else Path()  # it writes below the current folder
        folder.mkdir(parents=True, exist_ok=True)
        args.runs.mkdir(parents=True, exist_ok=True)
        before = os.times()
        subprocess.run(command(name, args), cwd=folder, env=os.environ | {"PYTHONPATH": str(ROOT)})
        after = os.times()
        seconds = after.children_user + after.children_system - before.children_user - before.children_system
        with open(clock, "a") as file:
            print(round(seconds), file=file)
        if not is_finished(name, args):
            sys.exit(f"{name} did not finish; the same command continues it")
    return sum(map(int, clock.read_text().split())) if clock.exists() else None


def command(name: str, args: Args) -> list[str]:
    experiment = EXPERIMENTS[name]
    dataset = images_of(experiment.dataset, args)
    flags = [*experiment.flags.split(), "--r-steps" if experiment.parent else "--steps", str(experiment.steps)]
    if experiment.parent:
        flags += ["--init-from", str(args.runs / experiment.parent)]
    if experiment.script == "minimal/glis":
        flags += ["--dataset", os.path.abspath(dataset)]
    else:
        flags += ["--dataset", dataset, "--run-dir", str(args.runs / name)]
    if experiment.script not in ("minimal/glis", AIDED, "benchmarks/baselines/random_backbone"):  # these have no cache
        flags += ["--data-dir", args.data_dir]
    return [sys.executable, str(ROOT / f"{experiment.script}.py"), *flags]


def real_images(name: str, args: Args) -> np.ndarray:
    """As the run saw them."""
    experiment = EXPERIMENTS[name]
    if experiment.script in ("benchmarks/baselines/dcgan", "real"):
        settings = tyro.cli(dcgan.Args, args=experiment.flags.split())
        size, crop = (settings.image_size,) * 2, settings.crop
    elif experiment.script == "minimal/glis":
        size, crop = np.load(at_step(name, experiment.steps, args)).shape[1:3], None
    else:
        saved = glis.read_checkpoint(args.runs / name)["args"]
        size, crop = saved["image_size"], saved["crop"]
    return glis.load_images(images_of(experiment.dataset, args), args.data_dir, size, crop)


def rows_of(name: str) -> list[dict[str, Any]]:
    """Which images of a run are scored."""
    experiment = EXPERIMENTS[name]
    rows = [{"step": experiment.steps, "stage": stage} for stage in experiment.earlier_stages]
    rows += [{"step": step, "stage": LAST} for step in experiment.scored or (experiment.steps,)]
    rows += [{"step": experiment.steps, "stage": MIXED}] if experiment.mixed else []
    truncated = {"step": experiment.steps, "stage": LAST, "truncation": TRUNCATION}
    return [*rows, truncated] if experiment.truncated else rows


def samples_of(name: str, row: dict[str, Any], real: np.ndarray, count: int, args: Args) -> np.ndarray:
    path, device = at_step(name, row["step"], args), glis.pick_device("auto")
    if EXPERIMENTS[name].script == "real":
        return real[eval_inception.pick(len(real), count, skip=count)]  # none of them is in the reference
    if path.suffix == ".npy":
        return np.load(path)[:count]
    run = eval_inception.Run(str(path), device)
    z = row.get("truncation", 1) * glis.sample_noise(1, 0, count, run.args["z_dim"], device)
    if row["stage"] == MIXED:
        draw = glis.Draw(real, glis.Args(), device, step=0)
        return np.concatenate([run.pixels(one, glis.random_depth(run.last_stage, draw)) for one in z.split(1)])
    pixels = partial(run.pixels, stage=run.last_stage if row["stage"] == LAST else row["stage"])
    return np.concatenate([pixels(batch) for batch in z.split(50)])


@torch.no_grad()
def score(name: str, real: np.ndarray, args: Args) -> list[dict[str, Any]]:
    """As eval_inception.py scores, but only the stages that a table shows, and with the broken images counted."""
    experiment, rows = EXPERIMENTS[name], rows_of(name)
    dataset = experiment.dataset
    if dataset == "digits":
        count = SAMPLES[dataset]
        return [row | {"n_images": count} | digits.count(samples_of(name, row, real, count, args)) for row in rows]
    count = experiment.samples or (min(SAMPLES[dataset], 1000) if real.shape[1] == 32 else SAMPLES[dataset])
    settings = eval_inception.Args((), n_samples=count, features="facebook/dinov2-small", feature_size=112, seed=1)
    scorer = eval_inception.Scorer(settings, glis.pick_device("auto"))
    reference = scorer.real_features(real, eval_inception.pick(len(real), count))
    scorer.reference = reference, eval_inception.ball_radii(reference)
    if experiment.in_depth and experiment.earlier_stages:  # the scorer's own way, which draws figures/errors.png
        run = eval_inception.Run(str(args.runs / name), scorer.device)
        at_end = [row for row in rows if row["step"] == experiment.steps]
        for row, scores in zip(at_end, eval_inception.score_run(scorer, run, args.runs / name), strict=True):
            row |= {key: value for key, value in scores.items() if key in METRICS}
    for row in rows:
        pixels = samples_of(name, row, real, count, args)
        if "n_images" not in row:
            features = scorer.features(name, pixels, np.array)
            row |= scorer.score(features)[0]
        if experiment.copies and row is rows[-1]:
            row |= memorisation.by_features(pixels, features, real, scorer, args.runs / name / "nearest.png")
        row["variety"] = variety.measure(pixels, real)
        if dataset in ("faces", "celeba"):
            row |= faces.count(pixels)
        if dataset in SMALL_SETS and experiment.script != "real":
            row |= memorisation.compare(pixels, real, args.runs / name / f"nearest_{row['step']}.png")
        if experiment.in_depth:
            row |= looks.measure(pixels)
        if experiment.in_depth and experiment.script == "glis":
            row |= moves.measure(at_step(name, row["step"], args), row["stage"])
    if experiment.in_depth and experiment.script == "real":
        rows += [{"step": 0, "stage": LAST} | check for check in looks.checks(pixels)]
    for distinct in experiment.repeats:
        measured = variety.measure(variety.repeated(real, distinct), real)
        rows.append({"step": 0, "stage": LAST, "change": f"{distinct} distinct", "variety": measured})
    return rows


def read_curves(run_dir: Path) -> dict[str, list[float]]:
    """What the health check sees, a value every 100 steps: the tests replay it."""
    log = EventAccumulator(str(run_dir), size_guidance={"scalars": 0}).Reload()
    tags = [tag for tag in log.Tags()["scalars"] if tag.startswith(("losses/d_", "losses/sim", "charts/d_gain"))]
    return {tag.split("/")[1]: [round(event.value, 3) for event in log.Scalars(tag)] for tag in tags}


def measure(name: str, args: Args) -> dict[str, Any]:
    experiment, run_dir = EXPERIMENTS[name], args.runs / name
    if experiment.script == "benchmarks/baselines/toy":
        rows = [toy.measure(experiment.flags, experiment.steps, seed) for seed in toy.SEEDS]
        return {"n_real": None, "rows": [{"step": experiment.steps, "stage": LAST} | row for row in rows]}
    seconds = train(name, args)
    real = real_images(name, args)
    for other, record in read_records().items():
        if record["dataset"] == experiment.dataset and record["n_real"] != len(real):
            sys.exit(f"error: {name} has {len(real)} real images, but {other} was measured on {record['n_real']}")
    curves = read_curves(run_dir) if run_dir.exists() else {}
    return {"n_real": len(real), "core_seconds": seconds, "rows": score(name, real, args), "curves": curves}


def write_record(name: str, measured: dict[str, Any]) -> None:
    with glis.written_whole(record_path(name)) as file:
        file.write(json.dumps(EXPERIMENTS[name].identity() | measured).encode() + b"\n")


def main(args: Args) -> None:
    args.runs = args.runs.expanduser()
    if unknown := set(args.only or ()) - EXPERIMENTS.keys():
        sys.exit(f"error: no experiment {', '.join(sorted(unknown))}; there are {', '.join(EXPERIMENTS)}")
    if args.afresh and not args.only:
        sys.exit("error: --afresh deletes records, so name them with --only")
    for name in args.only if args.afresh and args.only else ():
        record_path(name).unlink(missing_ok=True)
        (args.runs / f"{name}.seconds").unlink(missing_ok=True)
        shutil.rmtree(args.runs / name, ignore_errors=True)
    for name in EXPERIMENTS if args.only is None else args.only:
        if name not in read_records():
            write_record(name, measure(name, args))
            pictures.draw(name, args.runs, ROOT / "docs" / "images")
            paper_figures.draw(name, args.runs, ROOT / "docs" / "images")
    for page in ROOT / "README.md", ROOT / "benchmarks" / "README.md", *(ROOT / "docs").glob("*.md"):
        page.write_text(with_tables(page.read_text("utf-8")), "utf-8")


if __name__ == "__main__":
    main(tyro.cli(Args))
