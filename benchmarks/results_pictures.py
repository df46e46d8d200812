"""The pictures and noise statistics of docs/results.md. All use the first noise vectors of seed 1."""

import importlib
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image

import glis

CPU = torch.device("cpu")
TITLES = {
    "lis0_seed1": "No modules",
    "lis1_seed1": "G-LIS, one module",
    "lis3_seed1": "G-LIS, three modules",
    "unconstrained": "G-LIS, three modules, no similarity constraint",
    "separate_short": "R-separate",
    "separate_long": "R-separate",
    "iterative": "R-iterative from scratch",
    "iterative_warm": "R-iterative from an R-separate run",
    "fashion_lis1": "G-LIS, one module",
    "large": "G-LIS, one module",
}


def draw_stages(title: str, run_dir: Path, path: Path) -> None:
    checkpoint = glis.read_checkpoint(run_dir)
    sampler = importlib.import_module(checkpoint["variant"]).load_sampler(run_dir)
    stages = sampler(glis.sample_noise(1, 0, 11, checkpoint["args"]["z_dim"], CPU))
    labels = [f"{m} of {len(stages) - 1}" for m in range(len(stages))]
    title += f", {checkpoint['step']:,} steps: a column per noise vector, a row per stage"
    glis.sheet(title, glis.to_pixels(torch.stack(stages)), rows=labels).save(path, quality=90, subsampling=0)


def noise_statistics(stages: list[np.ndarray]) -> list[dict[str, float]]:
    """How far each stage is from the first, and how far its least normal component is from a bell."""
    rows = []
    for z in stages:
        standard = (z - z.mean(0)) / z.std(0)
        row = dict(similarity=((z - stages[0]) ** 2).mean(), mean=abs(z.mean(0)).max())
        row |= dict(low=z.std(0).min(), high=z.std(0).max(), skew=abs((standard**3).mean(0)).max())
        row |= dict(kurtosis=abs((standard**4).mean(0) - 3).max())
        rows.append({name: float(value) for name, value in row.items()})
    return rows


def draw_noise(stages: list[np.ndarray], path: Path) -> None:
    from matplotlib.figure import Figure
    from sklearn.manifold import TSNE

    figure: Any = Figure(figsize=(10, 4.6), layout="constrained")
    top, bottom = figure.subfigures(2, height_ratios=(2, 3))
    for k, axes in enumerate(top.subplots(1, 6, sharey=True)):
        for m in 0, len(stages) - 1:
            axes.hist(stages[m][:, k], np.linspace(-4, 4, 50), density=True, histtype="step", label=f"stage {m}")
        axes.set_title(f"component {k}")
    top.legend(*axes.get_legend_handles_labels(), loc="outside right")
    for m, axes in enumerate(bottom.subplots(1, len(stages))):
        axes.scatter(*TSNE(random_state=0).fit_transform(stages[m][:2000]).T, s=2, color="black", alpha=0.4)
        axes.set(title=f"t-SNE of stage {m}", xticks=[], yticks=[])
    figure.savefig(path, dpi=90)
    Image.open(path).convert("RGB").quantize(32).save(path)


def draw(name: str, run_dir: Path, folder: Path) -> dict[str, Any]:
    """Draw an experiment's pictures, if it has any, and return what else its record should hold."""
    folder.mkdir(exist_ok=True)
    if name in TITLES:
        draw_stages(TITLES[name], run_dir, folder / f"{name}.jpg")
    if name not in ("lis3_seed1", "unconstrained"):
        return {}
    checkpoint = glis.read_checkpoint(run_dir)
    args = glis.Args(**glis.saved_settings(checkpoint))
    G = glis.load_averaged(checkpoint, args, CPU)["generator"]
    stages = [z.double().numpy() for z in G.move(glis.sample_noise(1, 0, 50_000, args.z_dim, CPU))]
    if name == "lis3_seed1":
        draw_noise(stages, folder / "noise.png")
        Image.open(run_dir / "figures" / "errors.png").save(folder / "errors.jpg", quality=90, subsampling=0)
    return {"noise": noise_statistics(stages)}
