"""Train, score and draw everything in the manual. Stop it at any time: the same command goes on.

    python -m benchmarks.run                       # measure what has no record; write the tables
    python -m benchmarks.run --afresh --only NAME  # measure one again
    python -m benchmarks.run --only                # only write the tables

experiments.py lists the runs, and README.md says where their images come from.
"""

import shutil
import subprocess
import sys
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
import tyro

import eval_inception
import glis
from benchmarks.baselines import toy
from benchmarks.experiments import COUNTED, DCGAN, EXPERIMENTS, SAMPLES
from benchmarks.measures import digits, faces, looks, moves, strays
from benchmarks.measures.samples import draw, open_experiment
from benchmarks.records import DIALS, LAST, read_records, write_record
from benchmarks.report import lab_models, paper_figures, pictures, truncation
from benchmarks.report.tables import with_tables
from extras import dcgan_lis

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
    folder_flag = "--out" if experiment.script == DCGAN else "--run-dir"
    flags = [*experiment.flags.split(), folder_flag, str(args.runs / name)]
    flags += ["--dataset", images_of(experiment.dataset, args), "--data-dir", args.data_dir]
    if experiment.parent:
        parent = str(args.runs / experiment.parent)
        return [*flags, "--init-from", parent, "--r-steps", str(experiment.steps)]
    return [*flags, "--steps", str(experiment.steps)]


def train(name: str, args: Args) -> None:
    experiment, folder = EXPERIMENTS[name], args.runs / name
    last_written = folder / ("samples.npy" if experiment.script == DCGAN else "figures")
    if experiment.script == "real" or last_written.exists():
        return
    if experiment.parent:
        train(experiment.parent, args)
    if experiment.script == DCGAN:  # it cannot resume
        shutil.rmtree(folder, ignore_errors=True)
    module = experiment.script.replace("/", ".")
    if subprocess.run([sys.executable, "-m", module, *flags_of(name, args)]).returncode:
        sys.exit(f"{name} did not finish; the same command goes on")


def real_images(name: str, args: Args) -> np.ndarray:
    """As the run saw them."""
    experiment = EXPERIMENTS[name]
    flags = experiment.flags.split()
    if experiment.script == DCGAN:
        saved = vars(tyro.cli(dcgan_lis.Args, args=[*flags, "--dataset=", "--out="]))
    elif experiment.script == "real":
        saved = vars(tyro.cli(glis.Args, args=flags))
    else:
        saved = glis.read_checkpoint(args.runs / name)["args"]
    dataset = images_of(experiment.dataset, args)
    return glis.load_images(dataset, saved["image_size"], saved["crop"], args.data_dir)


def rows_of(name: str) -> list[dict[str, Any]]:
    """Which images of a run are measured."""
    experiment = EXPERIMENTS[name]
    end = {"step": experiment.steps, "stage": LAST}
    steps = (experiment.steps,) if experiment.scored is None else experiment.scored
    rows = [end | {"step": step} for step in steps]
    rows += [end | {"stage": stage} for stage in experiment.earlier_stages]
    return rows + [end | dial for dial in experiment.dials]


@cache
def load_network(data_dir: str) -> eval_inception.Network:
    features: Any = dict(features="facebook/dinov2-small", feature_size=112)
    return eval_inception.Network(eval_inception.Options(data_dir=data_dir, **features))


def baseline_distances(name: str, args: Args) -> np.ndarray:
    """Those of the experiment that sets the limit for strays. They are kept beside its run."""
    if not (args.runs / name / "distances.npy").exists():
        measure(name, args)
    return np.load(args.runs / name / "distances.npy")


def broken_ones(dataset: str, pixels: np.ndarray) -> np.ndarray:
    return (digits.read(pixels) == 10).numpy() if dataset == "digits" else faces.is_broken(pixels)


def variety(samples: np.ndarray, real: np.ndarray) -> float:
    """The scorer's, but at the images' full size."""
    some = real[eval_inception.pick(len(real), 200)], samples[:200]
    return eval_inception.variety(*(torch.from_numpy(pixels) / 255 - 0.5 for pixels in some))


@torch.no_grad()
def score(name: str, real: np.ndarray, args: Args) -> list[dict[str, Any]]:
    """As eval_inception.py scores, but only what a table shows, and with more measures."""
    experiment, rows = EXPERIMENTS[name], rows_of(name)
    count = experiment.samples or SAMPLES[experiment.dataset]
    has_detector = experiment.dataset in ("faces", "celeba", "digits")
    drawn = COUNTED if has_detector and experiment.baseline else count
    baseline = None
    if experiment.baseline and experiment.baseline != name:
        baseline = baseline_distances(experiment.baseline, args)
    reference = None
    if experiment.distances and (experiment.dataset != "digits" or experiment.baseline):
        network = load_network(args.data_dir)
        reference = eval_inception.Reference(real, count, network)
        statistics = eval_inception.fit_gaussian(reference.features)
        frechet = eval_inception.frechet_distance_to(*statistics)

    for row in rows:
        if experiment.script == "real":
            pixels = real[eval_inception.pick(len(real), drawn, skip=count)]  # not the reference's
        else:
            kept = "" if row["step"] == experiment.steps else f"/checkpoints/{row['step']:07d}"
            sampler = open_experiment(name + kept, args.runs)
            pixels = draw(sampler, drawn, row["stage"], **{k: row[k] for k in DIALS if k in row})
        row |= {"n_images": count, "variety": variety(pixels, real)}
        if has_detector:
            row |= (digits if experiment.dataset == "digits" else faces).count(pixels)
        if reference:
            features = network.features(name, pixels, np.arange(count))
            row |= eval_inception.feature_metrics(features, network, frechet, reference)
            distances = row.pop("distances")
        if experiment.baseline:
            if baseline is None:  # its own first row sets the limit
                np.save(args.runs / name / "distances.npy", baseline := distances)
            row |= eval_inception.count_strays(distances, baseline)
            if has_detector:
                broken = broken_ones(experiment.dataset, pixels[:count])
                row["area"] = strays.area_under_curve(distances, broken)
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
        write_record(name, None)
        shutil.rmtree(args.runs / name, ignore_errors=True)
    for name in EXPERIMENTS if args.only is None else args.only:
        if name not in read_records():
            write_record(name, EXPERIMENTS[name].identity() | measure(name, args))
            pictures.draw_those_of(name, args.runs, ROOT / "docs" / "images")
            paper_figures.draw_those_of(name, args.runs, ROOT / "docs" / "images")
            truncation.plot_if_complete(name, ROOT / "docs" / "images")
            lab_models.export(name, args.runs, ROOT / "extras" / "lab_models")
    for page in ROOT / "README.md", *ROOT.glob("benchmarks/*.md"), *ROOT.glob("docs/*.md"):
        page.write_text(with_tables(page.read_text("utf-8")), "utf-8")


if __name__ == "__main__":
    main(tyro.cli(Args))
