# /// script
# requires-python = ">=3.11.4"
# dependencies = ["torch>=2.9.1", "torchvision>=0.24.1", "tyro>=1.0", "tensorboard>=2.21", "numpy>=2.0"]
# ///
"""Put a trained run to use: number its pictures, pick some, vary one, or walk between them.

    python extras/draw.py sheet runs/NAME --out sheet.png                  # pictures with their numbers
    python extras/draw.py pick runs/NAME 3 17 42 --out folder              # one clean file each
    python extras/draw.py vary runs/NAME 17 --strength 0.3 --out vary.png  # relatives of one picture
    python extras/draw.py walk runs/NAME 3 17 42 --out walk.gif            # a loop through them

Picture N is the picture N of the trainer's --sample. This file is also the example of the Python
interface: `Run` shows all that a program needs in order to draw from a run.
"""

import importlib
import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
import tyro
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor
from tyro.conf import Positional

sys.path.append(str(Path(__file__).resolve().parent.parent))  # the trainers are in the folder above
import glis
from glis import require

STILLS = (".png", ".jpg", ".jpeg", ".webp")


@dataclass(kw_only=True)
class Options:
    run: Positional[str]
    """a run folder of any variant, or a kept checkpoint"""
    out: Path
    """the file to write; pick and vary also take a folder, which gets a file for each picture"""
    seed: int | None = None
    """another seed gives a new set of pictures; None is the run's own, as with --sample"""
    stage: int | None = None
    """0 draws from the unmoved noise; None is the last stage"""
    scale: int = 1
    """enlarge this many times, which adds no detail"""
    force: bool = False
    """replace files that exist"""


class Run:
    """A trained run, opened by the script of its variant."""

    def __init__(self, options: Options) -> None:
        checkpoint = glis.read_checkpoint(options.run)
        variant = checkpoint["variant"]
        require(variant in ("glis", "r_separate", "r_iterative"), f"{options.run} is of unknown variant {variant}")
        self.trainer = importlib.import_module(variant)
        is_of_a_copy = "script" in checkpoint and "judges" not in checkpoint  # glis_aided.py keeps G as it is
        if is_of_a_copy:
            glis.warn(f"{checkpoint['script']} trained this run, and {variant}.py draws from it")
        self.device = glis.pick_device("auto")
        self.sampler = self.trainer.load_sampler(options.run, self.device)
        self.seed = checkpoint["args"]["seed"] if options.seed is None else options.seed
        require(self.seed >= 0, f"--seed must be 0 or more, not {self.seed}")
        last = len(self.sampler(self.noise([0]))) - 1
        self.stage = last if options.stage is None else options.stage
        require(0 <= self.stage <= last, f"this run has the stages 0 to {last}, and no --stage {self.stage}")
        self.scale = options.scale
        require(1 <= self.scale <= 16, f"--scale must be from 1 to 16, not {self.scale}")

    def noise(self, numbers: Sequence[int]) -> Tensor:
        """The noise vector behind each of these pictures."""
        require(numbers and min(numbers) >= 0, "name the pictures by their numbers, from 0; `sheet` shows them")
        z_dim = self.sampler.z_dim
        return torch.cat([self.trainer.sample_noise(self.seed, n, 1, z_dim, self.device) for n in numbers])

    def draw(self, z: Tensor, stage: int) -> list[Image.Image]:
        pictures = []
        progress = glis.Progress("drawing", len(z))
        for batch in z.split(32):
            filled = torch.cat([batch, z.new_zeros(32 - len(batch), z.shape[1])])  # so it rounds as --sample does
            images = self.sampler(filled)[stage]  # the sampler returns a batch of images for every stage
            for pixels in glis.to_pixels(images[: len(batch)]):
                height, width, _ = pixels.shape
                pictures.append(Image.fromarray(pixels).resize((width * self.scale, height * self.scale)))
            progress.show(len(pictures))
        return pictures


@dataclass(kw_only=True)
class Sheet(Options):
    """Show pictures with their numbers."""

    first: int = 0
    """the number of the first picture"""
    count: int = 64
    """how many pictures"""

    def make(self) -> None:
        check_file(self.out, STILLS, self.force)
        require(1 <= self.count <= 1024, f"--count must be from 1 to 1024, not {self.count}")
        run = Run(self)
        numbers = range(self.first, self.first + self.count)
        pictures = run.draw(run.noise(numbers), run.stage)
        write(self.out, grid(pictures, [str(n) for n in numbers]))


@dataclass(kw_only=True)
class Pick(Options):
    """Write each picture to a file of its own."""

    numbers: Positional[tuple[int, ...]]
    """the pictures, as `sheet` numbers them"""

    def make(self) -> None:
        paths = files_to_write(self, [f"{n:06d}.png" for n in self.numbers])
        require(len(self.numbers) <= len(paths), f"--out {self.out} holds only one picture; name a folder")
        run = Run(self)
        for path, picture in zip(paths, run.draw(run.noise(self.numbers), run.stage), strict=True):
            write(path, picture)


@dataclass(kw_only=True)
class Vary(Options):
    """Show a picture and its relatives on a sheet, or write them to a folder."""

    number: Positional[int]
    """the picture, as `sheet` numbers it"""
    strength: float = 0.3
    """0 repeats the picture, and 1 gives strangers"""
    count: int = 15
    """how many relatives"""

    def make(self) -> None:
        require(0 <= self.strength <= 1, f"--strength must be from 0 to 1, not {self.strength}")
        require(1 <= self.count <= 1024, f"--count must be from 1 to 1024, not {self.count}")
        paths = files_to_write(self, [f"{self.number:06d}_{k}.png" for k in range(1 + self.count)])
        run = Run(self)
        z = run.noise([self.number])
        rng = np.random.default_rng([run.seed, 2, self.number])
        fresh = torch.from_numpy(run.trainer.noise_prior(rng, self.count, z.shape[1])).to(z)
        relatives = math.sqrt(1 - self.strength**2) * z + self.strength * fresh  # the variance stays 1
        pictures = run.draw(torch.cat([z, relatives]), run.stage)
        if paths == [self.out]:
            pictures = [grid(pictures, [f"{self.number}_{k}" for k in range(1 + self.count)])]
        for path, picture in zip(paths, pictures, strict=True):
            write(path, picture)


@dataclass(kw_only=True)
class Walk(Options):
    """Animate a loop through some pictures. A .webp has full colour, and a .gif 256 colours."""

    numbers: Positional[tuple[int, ...]]
    """two or more pictures, as `sheet` numbers them"""
    frames: int = 120
    """frames in the whole loop, of which 20 play in a second"""
    compare: bool = False
    """show stage 0 on the left, to see what moving the noise changes"""

    def make(self) -> None:
        check_file(self.out, (".gif", ".webp"), self.force)
        stops = len(self.numbers)
        require(len(set(self.numbers)) >= 2, "a walk needs the numbers of two or more pictures")
        require(stops <= self.frames <= 10_000, f"--frames must be from {stops} to 10000, not {self.frames}")
        run = Run(self)
        z = run.noise(self.numbers)
        points = []
        for leg in range(stops):
            start, end = z[leg], z[(leg + 1) % stops]  # the last leg leads back to the first picture
            count = (self.frames + leg) // stops  # these add up to --frames
            points += [between(start, end, frame / count) for frame in range(count)]
        path = torch.stack(points)
        pictures = run.draw(path, run.stage)
        if self.compare:
            pairs = zip(run.draw(path, 0), pictures, strict=True)
            pictures = [Image.fromarray(np.hstack([np.array(left), np.array(right)])) for left, right in pairs]
        write(self.out, pictures[0], save_all=True, append_images=pictures[1:], duration=50, loop=0)


def between(start: Tensor, end: Tensor, t: float) -> Tensor:
    """Halfway along a straight line, noise is shorter than any that G has learnt from. So stretch it."""
    point = start.lerp(end, t)
    length = start.norm().lerp(end.norm(), t)
    return point * (length / point.norm())


def grid(pictures: list[Image.Image], labels: list[str]) -> Image.Image:
    """A square of pictures, each with its label below it."""
    font = ImageFont.load_default(14)
    columns = math.ceil(math.sqrt(len(pictures)))
    rows = math.ceil(len(pictures) / columns)
    width = max(pictures[0].width, round(max(map(font.getlength, labels)))) + 4
    height = pictures[0].height + 20
    canvas = Image.new("RGB", (columns * width, rows * height), "white")
    for index, (picture, label) in enumerate(zip(pictures, labels, strict=True)):
        row, column = divmod(index, columns)
        x, y = column * width + 2, row * height + 2
        canvas.paste(picture, (x, y))
        ImageDraw.Draw(canvas).text((x, y + picture.height), label, "black", font)
    return canvas


def files_to_write(options: Options, names: list[str]) -> list[Path]:
    """--out itself if it is named like a picture, and otherwise these names inside it."""
    out = options.out
    if out.suffix.lower() in Image.registered_extensions() and not out.expanduser().is_dir():
        paths = [out]
    else:
        require(not out.expanduser().is_file(), f"--out {out} is a file; name a folder")
        paths = [out / name for name in names]
    for path in paths:
        check_file(path, STILLS, options.force)
    return paths


def check_file(path: Path, suffixes: tuple[str, ...], force: bool) -> None:
    path = path.expanduser()
    require(path.suffix.lower() in suffixes, f"--out {path} must end in {' or '.join(suffixes)}")
    require(not path.is_dir(), f"--out {path} is a folder; name a file")
    require(force or not path.exists(), f"{path} exists; name another --out, or add --force to replace it")


def write(path: Path, picture: Image.Image, **animation: Any) -> None:
    kind = Image.registered_extensions()[path.suffix.lower()]
    with glis.written_whole(path.expanduser()) as file:
        picture.save(file, kind, lossless=True, quality=95, **animation)  # WebP is lossless, and JPEG good
    glis.say(f"Wrote {path}")


def main(argv: Sequence[str] | None = None) -> None:
    try:
        command: Any = tyro.cli(Sheet | Pick | Vary | Walk, args=argv)  # type: ignore[call-overload]
        command.make()
    except (ValueError, OSError) as error:  # each trainer's UserError is a ValueError
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        sys.exit(130)


if __name__ == "__main__":
    main()
