"""The figures of docs/paper.md. The paper's three plots can be drawn for any G-LIS run:

pip install ".[figures]"
python -m benchmarks.report.paper_figures runs/NAME   # curves.png, components.png and tsne.png, in its figures/
"""

import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
import tyro
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image, ImageDraw, ImageFont
from sklearn.manifold import TSNE
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import glis
from benchmarks.measures import moves

TSNE_POINTS = 3000  # the paper has 17,500
TILE = 82  # in a sheet of 80 px images, with its gap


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
            steps, values = zip(*((e.step, e.value) for e in log.Scalars(f"losses/{term}_{stage}")), strict=True)
            axes.plot(steps, values, color=f"C{stage}", linewidth=1, label=f"stage {stage}")
        axes.set(title=title, xlabel="step", ylim=(0, None))
    figure.axes[1].legend(frameon=False)
    return figure


def components(run_dir: Path) -> Figure:
    stages, edges = moves.stages(run_dir), np.linspace(-4, 4, 65)
    figure = Figure((10, 4), layout="constrained")
    grid = figure.subplots(2, 3, sharex=True, sharey=True)
    for k, axes in zip(range(stages[0].shape[1]), grid.flat, strict=False):
        for stage, vectors in enumerate(stages):
            density = np.histogram(vectors[:, k], edges)[0] / len(vectors) / np.diff(edges)
            axes.plot((edges[1:] + edges[:-1]) / 2, density, color=f"C{stage}", linewidth=1, label=f"stage {stage}")
        axes.set_title(f"Component {k}")
    figure.axes[0].legend(frameon=False)
    return figure


def tsne(run_dir: Path) -> Figure:
    stages = moves.stages(run_dir, TSNE_POINTS)
    figure = Figure((2.5 * len(stages), 2.8), layout="constrained")
    for stage, vectors in enumerate(stages):
        points = TSNE(random_state=0).fit_transform(vectors.numpy())
        axes = figure.add_subplot(1, len(stages), stage + 1)
        axes.scatter(points[:, 0], points[:, 1], s=1, color=f"C{stage}")
        axes.set(title=f"Stage {stage}", xticks=[], yticks=[], box_aspect=1)
    return figure


PLOTS: dict[str, Callable[[Path], Figure]] = {"curves": curves, "components": components, "tsne": tsne}


# ---- The manual's figures: the runs' own, cut after some rows but never scaled or picked ----

SHOWN: dict[str, tuple[str, ...]] = {
    "faces80_plain": ("samples",),
    "faces80_lis1": ("samples", "interpolations", "perturbations"),
    "faces80_lis3": ("samples", "stages", "errors", *PLOTS),
    "faces80_free": ("samples",),
    "faces80_separate_early": ("stages",),
    "faces80_separate_late": ("stages",),
    "faces80_lis1_separate": ("stages",),
    "faces80_iterative": ("stages", "samples"),
    "faces80_lis1_spread": ("samples",),
}
HEIGHTS = {"stages": 44 + 4 * TILE, "interpolations": 44 + 4 * TILE, "perturbations": 26 + 4 * TILE}
HEADLINE = {"faces80_plain": "Plain GAN", "faces80_lis3": "G-LIS, three modules, as many steps"}


def headline(runs: Path) -> Image.Image:
    """For the README: the top left corners of two runs' samples, side by side."""
    width, height = 6 * TILE + 4, 26 + 4 * TILE
    picture = Image.new("RGB", (2 * width + 20, height), "white")
    for left, (name, title) in zip((0, width + 20), HEADLINE.items(), strict=True):
        picture.paste(Image.open(runs / name / "figures" / "samples.png").crop((0, 26, width, height)), (left, 26))
        ImageDraw.Draw(picture).text((left + 4, 2), title, "black", ImageFont.load_default(17))
    return picture


def draw(name: str, runs: Path, folder: Path) -> None:
    for figure in SHOWN.get(name, ()):
        if figure in PLOTS:
            as_image(PLOTS[figure](runs / name)).save(folder / f"{name}_{figure}.png", optimize=True)
        else:
            sheet = Image.open(runs / name / "figures" / f"{figure}.png")
            top = sheet.crop((0, 0, sheet.width, HEIGHTS.get(figure, sheet.height)))
            top.save(folder / f"{name}_{figure}.jpg", quality=90, subsampling=0)
    if name in HEADLINE and all((runs / other / "figures").exists() for other in HEADLINE):
        headline(runs).save(folder / "faces80.jpg", quality=90, subsampling=0)


@torch.no_grad()
def main(run_dir: Path, /) -> None:
    """Draw the loss curves, the components' distributions and the t-SNE of a G-LIS run."""
    try:
        run_dir = Path(glis.run_folder(run_dir))
        glis.require(glis.read_checkpoint(run_dir)["variant"] == "glis", f"{run_dir} is not a run of glis.py")
    except glis.UserError as error:
        sys.exit(f"error: {error}")
    for name, plot in PLOTS.items():
        glis.save_picture(path := run_dir / "figures" / f"{name}.png", as_image(plot(run_dir)))
        print(f"Wrote {path}")


if __name__ == "__main__":
    tyro.cli(main)
