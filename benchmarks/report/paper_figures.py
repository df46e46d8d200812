"""The figures of docs/paper.md. The paper's three plots can be drawn for any G-LIS run:

pip install ".[figures]"
python -m benchmarks.report.paper_figures runs/NAME  # curves.png, components.png and tsne.png
"""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
import tyro
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image
from sklearn.manifold import TSNE
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import glis
from benchmarks.measures import moves

TSNE_POINTS = 3000  # the paper has 17,500


def as_image(figure: Figure) -> Image.Image:
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")


# ---- The plots. A stage has the same colour in all three. ----


def curves(run_dir: Path) -> Figure:
    log = EventAccumulator(str(run_dir), size_guidance={"scalars": 0}).Reload()
    figure = Figure((10, 3.2), layout="constrained")
    titles = {"d_fake": "D's loss on fakes", "g": "G's loss", "similarity": "The constraint's loss"}
    for axes, (term, title) in zip(figure.subplots(1, 3), titles.items(), strict=True):
        tags = [tag for tag in log.Tags()["scalars"] if tag.startswith(f"losses/{term}_")]
        for stage in sorted(int(tag.rsplit("_", 1)[1]) for tag in tags):
            points = log.Scalars(f"losses/{term}_{stage}")
            steps, values = [p.step for p in points], [p.value for p in points]
            axes.plot(steps, values, color=f"C{stage}", linewidth=1, label=f"stage {stage}")
        axes.set(title=title, xlabel="step", ylim=(0, None))
    figure.axes[1].legend(frameon=False)
    return figure


def components(run_dir: Path) -> Figure:
    stages, edges = moves.stages(glis.load_sampler(run_dir)), np.linspace(-4, 4, 65)
    centres = (edges[1:] + edges[:-1]) / 2
    figure = Figure((10, 4), layout="constrained")
    grid = figure.subplots(2, 3, sharex=True, sharey=True)
    for k, axes in zip(range(stages[0].shape[1]), grid.flat, strict=False):
        for stage, vectors in enumerate(stages):
            density = np.histogram(vectors[:, k], edges)[0] / len(vectors) / np.diff(edges)
            axes.plot(centres, density, color=f"C{stage}", linewidth=1, label=f"stage {stage}")
        axes.set_title(f"Component {k}")
    figure.axes[0].legend(frameon=False)
    return figure


def tsne(run_dir: Path) -> Figure:
    stages = moves.stages(glis.load_sampler(run_dir), TSNE_POINTS)
    figure = Figure((2.5 * len(stages), 2.8), layout="constrained")
    for stage, vectors in enumerate(stages):
        points = TSNE(random_state=0).fit_transform(vectors.numpy())
        axes = figure.add_subplot(1, len(stages), stage + 1)
        axes.scatter(points[:, 0], points[:, 1], s=1, color=f"C{stage}")
        axes.set(title=f"Stage {stage}", xticks=[], yticks=[], box_aspect=1)
    return figure


PLOTS: dict[str, Callable[[Path], Figure]] = {
    "curves": curves,
    "components": components,
    "tsne": tsne,
}


def draw_those_of(name: str, runs: Path, folder: Path) -> None:
    if name == "faces80_lis3":
        for plot, draw in PLOTS.items():
            as_image(draw(runs / name)).save(folder / f"{name}_{plot}.png", optimize=True)


@torch.no_grad()
def main(run_dir: Path, /) -> None:
    """Draw the loss curves, the components' distributions and the t-SNE into a run's figures/."""
    glis.read_checkpoint(run_dir, "glis")
    for name, plot in PLOTS.items():
        with glis.atomic_write(path := glis.set_aside(run_dir, f"figures/{name}.png")) as file:
            as_image(plot(run_dir)).save(file, "PNG")
        print(f"Wrote {path}")


if __name__ == "__main__":
    with glis.short_errors():
        tyro.cli(main)
