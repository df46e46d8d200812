"""Train, score and draw everything in the manual. Stop it at any time: the same command goes on.

    python -m benchmarks.run                       # measure what has no record; write the tables
    python -m benchmarks.run --afresh --only NAME  # measure one again
    python -m benchmarks.run --only                # only write the tables

experiments.py lists the runs, and README.md says where their images come from.
"""

import json
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
import tyro

import eval_inception
import glis
from benchmarks.baselines import dcgan, toy
from benchmarks.experiments import DCGAN, EXPERIMENTS, SAMPLES
from benchmarks.measures import digits, faces, looks, memorisation, moves, variety
from benchmarks.measures.samples import draw, open_run
from benchmarks.records import DIALS, LAST, read_records, record_path
from benchmarks.report import paper_figures, pictures
from benchmarks.report.tables import with_tables

ROOT = Path(__file__).resolve().parent.parent


@dataclass
class Args:
    only: tuple[str, ...] | None = None  # the experiments to run; with no name, none
    afresh: bool = False  # delete the records and runs that --only names, and measure them again
    faces: str = "celeba_identity_samples"  # a folder of aligned CelebA faces
    photos: str = "cifar10"  # CIFAR-10's training images
    cats: str = "grumpifyBprocessed"
    flowers: str = "17flowers"
    data_dir: str = "data"
    runs: Path = Path("runs/results")


def images_of(dataset: str, args: Args) -> str:
    """A dataset's path or preset. The few faces are every 93rd of all, up to 500."""
    if dataset != "few_faces":
        return getattr(args, dataset, dataset)
    folder = Path(args.data_dir, "few_faces")
    if not folder.exists():
        folder.mkdir(parents=True)
        for path in sorted(Path(args.faces).glob("*.jpg"))[::93][:500]:
            shutil.copy(path, folder)
    return str(folder)


def flags_of(name: str, args: Args) -> list[str]:
    experiment = EXPERIMENTS[name]
    flags = [*experiment.flags.split(), "--run-dir", str(args.runs / name)]
    flags += ["--dataset", images_of(experiment.dataset, args), "--data-dir", args.data_dir]
    if experiment.parent:
        parent = str(args.runs / experiment.parent)
        return [*flags, "--init-from", parent, "--r-steps", str(experiment.steps)]
    return [*flags, "--steps", str(experiment.steps)]


def train(name: str, args: Args) -> None:
    """The exit status does not tell if it finished: a stopped trainer saves and exits with 0."""
    experiment = EXPERIMENTS[name]
    last_written = args.runs / name / ("generator.pt" if experiment.script == DCGAN else "figures")
    if experiment.script != "real" and not last_written.exists():
        if experiment.parent:
            train(experiment.parent, args)
        module = experiment.script.replace("/", ".")
        subprocess.run([sys.executable, "-m", module, *flags_of(name, args)])
        if not last_written.exists():
            sys.exit(f"{name} did not finish; the same command continues it")


def sampler_of(name: str, step: int, args: Args) -> Any:
    experiment, run_dir = EXPERIMENTS[name], args.runs / name
    if experiment.script == DCGAN:
        return dcgan.load_sampler(tyro.cli(dcgan.Args, args=flags_of(name, args)))
    return open_run(run_dir if step == experiment.steps else run_dir / f"checkpoints/{step:07d}")


def real_images(name: str, args: Args) -> np.ndarray:
    """As the run saw them."""
    experiment = EXPERIMENTS[name]
    if experiment.script in (DCGAN, "real"):
        settings = tyro.cli(dcgan.Args, args=experiment.flags.split())
        size, crop = (settings.image_size,) * 2, settings.crop
    else:
        saved = glis.read_checkpoint(args.runs / name)["args"]
        size, crop = saved["image_size"], saved["crop"]
    return glis.load_images(images_of(experiment.dataset, args), size, crop, args.data_dir)


def rows_of(name: str) -> list[dict[str, Any]]:
    """Which images of a run are measured."""
    experiment = EXPERIMENTS[name]
    end = {"step": experiment.steps, "stage": LAST}
    rows = [end | {"stage": stage} for stage in experiment.earlier_stages]
    rows += [end | {"step": step} for step in experiment.scored or (experiment.steps,)]
    return rows + [end | dial for dial in experiment.dials + experiment.counted]


@torch.no_grad()
def score(name: str, real: np.ndarray, args: Args) -> list[dict[str, Any]]:
    """As eval_inception.py scores, but only what a table shows, and with more measures."""
    experiment, rows = EXPERIMENTS[name], rows_of(name)
    count = experiment.samples or SAMPLES[experiment.dataset]
    if experiment.dataset != "digits":
        settings = eval_inception.Args((), features="facebook/dinov2-small", feature_size=112)
        scorer = eval_inception.Scorer(settings, glis.pick_device("auto"))
        scorer.compare_with(real, count)
    for row in rows:
        dial = {key: row[key] for key in DIALS if key in row}
        if experiment.script == "real":
            pixels = real[eval_inception.pick(len(real), count, skip=count)]  # not the reference's
        else:
            sampler = sampler_of(name, row["step"], args)
            pixels = draw(sampler, count, row["stage"], **dial)
        row |= {"n_images": count, "variety": variety.measure(pixels, real)}
        if experiment.dataset == "digits":
            row |= digits.count(pixels)
        elif dial not in experiment.counted:
            features = scorer.features(name, np.arange(count), pixels)
            row |= scorer.score(features)[0]
        if experiment.dataset in ("faces", "celeba"):
            row |= faces.count(pixels)
        if experiment.copies and row is rows[-1]:
            picture = args.runs / name / "nearest.png"
            row |= memorisation.measure(pixels, features, real, scorer, picture)
        if experiment.in_depth:
            row |= looks.measure(pixels)
        if experiment.in_depth and experiment.script == "glis":
            row |= moves.measure(sampler, row["stage"])
    return rows


def measure(name: str, args: Args) -> dict[str, Any]:
    experiment = EXPERIMENTS[name]
    if experiment.dataset == "ring":
        end = {"step": experiment.steps, "stage": LAST}
        rows = [end | toy.measure(experiment.flags, experiment.steps, seed) for seed in toy.SEEDS]
        return {"n_real": None, "rows": rows}
    train(name, args)
    real = real_images(name, args)
    for other, record in read_records().items():
        if record["dataset"] == experiment.dataset and record["n_real"] != len(real):
            sys.exit(f"error: {name} has {len(real)} real images, but {other} {record['n_real']}")
    return {"n_real": len(real), "rows": score(name, real, args)}


def main(args: Args) -> None:
    args.runs = args.runs.expanduser()
    if unknown := set(args.only or ()) - EXPERIMENTS.keys():
        sys.exit(f"error: experiments.py has no {', '.join(sorted(unknown))}")
    if args.afresh and not args.only:
        sys.exit("error: --afresh deletes records, so name them with --only")
    for name in args.only if args.afresh and args.only else ():
        record_path(name).unlink(missing_ok=True)
        shutil.rmtree(args.runs / name, ignore_errors=True)
    for name in EXPERIMENTS if args.only is None else args.only:
        if name not in read_records():
            record = EXPERIMENTS[name].identity() | measure(name, args)
            with glis.written_whole(record_path(name)) as file:
                file.write(json.dumps(record).encode() + b"\n")
            pictures.draw_those_of(name, args.runs, ROOT / "docs" / "images")
            paper_figures.draw_those_of(name, args.runs, ROOT / "docs" / "images")
    for page in ROOT / "README.md", ROOT / "benchmarks" / "README.md", *ROOT.glob("docs/*.md"):
        page.write_text(with_tables(page.read_text("utf-8")), "utf-8")


if __name__ == "__main__":
    main(tyro.cli(Args))
