# /// script
# requires-python = ">=3.11.4"
# dependencies = ["torch>=2.9.1", "torch>=2.14; sys_platform == 'darwin'", "torchvision>=0.24.1",
#                 "tyro>=1.0", "tensorboard>=2.21", "numpy>=2.0"]
# ///
"""Put trained runs to use: number their pictures, pick some, vary one, walk, or compare.

    python extras/draw.py sheet runs/NAME --out sheet.png                  # numbered pictures
    python extras/draw.py pick runs/NAME 3,17,40-49 --out folder           # one clean file each
    python extras/draw.py vary runs/NAME 17 --strength 0.3 --out vary.png  # relatives of one
    python extras/draw.py walk runs/NAME 3 17 42 --out walk.gif            # a loop through them
    python extras/draw.py compare runs/A runs/B --out compare.png          # a row for each run

Picture N is the picture N of the trainer's --sample.
"""

import glob
import math
import re
import runpy
import sys
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
import tyro
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor
from tyro.conf import Positional

ROOT = Path(__file__).resolve().parent.parent  # the trainers are in the folder above
sys.path.append(str(ROOT))
import glis  # noqa: E402
from eval_inception import differing_settings  # noqa: E402
from glis import UserError, require  # noqa: E402

STILLS = (".png", ".jpg", ".jpeg", ".webp")
MAX_COUNT = 100_000  # pictures in one command
MAX_PIXELS = 400_000_000  # in a sheet, GIF or WebP, which is built in memory


@dataclass(kw_only=True)
class Options:
    out: Path  # the file to write; pick, vary and walk also take a folder
    seed: int | None = None  # another seed gives other pictures; None is the run's own
    stage: int | None = None  # 0 draws from the unmoved noise; None is the last stage
    push: float = 1.0  # multiplies the stage's move: z + push * (z' - z)
    scale: int = 1  # enlarge this many times, which adds no detail
    grey: bool = False  # write one channel, for a model of grey pictures
    script: Path | None = None  # an edited trainer, whose load_sampler then draws the pictures
    device: str = "auto"  # cpu, cuda, cuda:1, mps, ...
    force: bool = False  # replace files that exist


class Run:
    """A trained run, opened by the script of its variant."""

    def __init__(self, path: str, options: Options) -> None:
        require(1 <= options.scale <= 16, f"--scale must be from 1 to 16, not {options.scale}")
        require(abs(options.push) <= 100, f"--push must be from -100 to 100, not {options.push}")
        saved = glis.read_checkpoint(path)
        variant, trainer = saved["variant"], saved["script"]
        require(variant in ("glis", "r_separate", "r_iterative"), f"{path} is of {variant}")
        script = runpy.run_path(str((options.script or ROOT / f"{variant}.py").expanduser()))
        self.prior = script["noise_prior"]
        same_prior = saved.get("prior") in (None, glis.prior_fingerprint(self.prior))
        require(same_prior, f"{path} has another noise prior; add --script {trainer}")
        if not options.script and trainer not in (f"{variant}.py", "glis_aided.py"):
            glis.warn(f"{trainer} trained {path}; if its G differs, add --script {trainer}")
        try:
            device = glis.pick_device(options.device)
            self.sampler = script["load_sampler"](path, device, options.push)
        except (ValueError, TypeError) as error:  # each script has its own UserError
            raise UserError(error) from error
        self.options, self.settings = options, saved["args"] | {"script": trainer}
        self.seed = saved["args"]["seed"] if options.seed is None else options.seed
        require(self.seed >= 0, f"--seed must be 0 or more, not {self.seed}")
        self.sampler.args.seed, self.step = self.seed, saved["step"]
        last = len(self.sampler.move(self.sampler.noise([0]))) - 1
        self.stage = last if options.stage is None else options.stage
        require(0 <= self.stage <= last, f"this run has the stages 0 to {last}")
        glis.say(f"Drawing stage {self.stage} of {path} at step {self.step}")

    def require_room(self, count: int) -> None:
        pixels = count * math.prod(self.settings["image_size"]) * self.options.scale**2
        remedy = "ask for fewer or a lower --scale; a walk can also go to a folder or an .mp4"
        require(pixels <= MAX_PIXELS, f"{pixels:,} pixels are too many for one file; {remedy}")

    def draw(self, z: Tensor, stage: int | None = None) -> Iterator[Image.Image]:
        progress = glis.Progress("drawing", len(z))
        for start in range(0, len(z), 32):
            batch = z[start : start + 32]
            filled = torch.cat([batch, z.new_zeros(32 - len(batch), z.shape[1])])  # as in --sample
            images = self.sampler.pixels(filled, self.stage if stage is None else stage)
            for pixels in images[: len(batch)]:
                picture = Image.fromarray(pixels).convert("L" if self.options.grey else "RGB")
                yield picture.resize([side * self.options.scale for side in picture.size])
            progress.show(start + len(batch))


@dataclass(kw_only=True)
class Sheet(Options):
    """Show pictures with their numbers."""

    run: Positional[str]  # a run of any variant, or a checkpoint
    first: int = 0  # the number of the first picture
    count: int = 64  # how many pictures

    def make(self) -> None:
        check_file(self.out, STILLS, self.force)
        numbers, run = number_range(self.first, self.count), Run(self.run, self)
        run.require_room(self.count)
        write(self.out, grid(run.draw(run.sampler.noise(numbers)), [str(n) for n in numbers]))


@dataclass(kw_only=True)
class Pick(Options):
    """Write each picture to a file of its own."""

    run: Positional[str]  # a run of any variant, or a checkpoint
    numbers: Positional[tuple[str, ...]]  # as `sheet` shows them: 3 17, or 3,17, or 0-9

    def make(self) -> None:
        numbers = list(dict.fromkeys(read_numbers(self.numbers)))
        paths = files_to_write(self, [f"{n:06d}.png" for n in numbers], STILLS)
        require(len(numbers) == len(paths), f"{self.out} holds only one picture; name a folder")
        run = Run(self.run, self)
        for path, picture in zip(paths, run.draw(run.sampler.noise(numbers)), strict=True):
            write(path, picture)


@dataclass(kw_only=True)
class Vary(Options):
    """Show a picture and its relatives on a sheet, or write them to a folder."""

    run: Positional[str]  # a run of any variant, or a checkpoint
    number: Positional[int]  # the picture, as `sheet` numbers it
    strength: float = 0.3  # 0 repeats the picture, and 1 gives strangers
    count: int = 15  # how many relatives

    def make(self) -> None:
        require(0 <= self.strength <= 1, f"--strength must be from 0 to 1, not {self.strength}")
        relatives = range(1 + len(number_range(self.number, self.count)))
        paths = files_to_write(self, [f"{self.number:06d}_{k}.png" for k in relatives], STILLS)
        run = Run(self.run, self)
        z = run.sampler.noise([self.number]).float()
        rng = np.random.default_rng([run.seed, 2, self.number])
        fresh = torch.from_numpy(run.prior(rng, self.count, z.shape[1])).float()
        mixed = math.sqrt(1 - self.strength**2) * z + self.strength * fresh  # the variance stays 1
        pictures: Iterable[Image.Image] = run.draw(torch.cat([z, mixed]))
        if paths == [self.out]:
            run.require_room(1 + self.count)
            pictures = [grid(pictures, [f"{self.number}_{k}" for k in relatives])]
        for path, picture in zip(paths, pictures, strict=True):
            write(path, picture)


@dataclass(kw_only=True)
class Walk(Options):
    """Animate a loop through some pictures, as a .gif, a .webp, an .mp4 or a folder of frames."""

    run: Positional[str]  # a run of any variant, or a checkpoint
    numbers: Positional[tuple[str, ...]]  # two or more, as `sheet` shows them: 3 17, 3,17 or 0-9
    frames: int = 120  # in the whole loop
    fps: int = 20  # frames that play in a second
    compare: bool = False  # show stage 0 on the left, to see what moving the noise changes

    def make(self) -> None:
        numbers = read_numbers(self.numbers)
        stops = len(numbers)
        require(len(set(numbers)) >= 2, "a walk needs the numbers of two or more pictures")
        require(stops <= self.frames <= MAX_COUNT, f"--frames must be from {stops} to {MAX_COUNT}")
        require(1 <= self.fps <= 120, f"--fps must be from 1 to 120, not {self.fps}")
        names = [f"{frame:06d}.png" for frame in range(self.frames)]
        paths = files_to_write(self, names, (".gif", ".webp", ".mp4"))
        run = Run(self.run, self)
        z = run.sampler.noise(numbers)
        points = []
        for leg in range(stops):
            start, end = z[leg], z[(leg + 1) % stops]  # the last leg leads back to the first
            count = (self.frames + leg) // stops  # these add up to --frames
            points += [between(start, end, frame / count) for frame in range(count)]
        pictures = run.draw(torch.stack(points))
        if self.compare:
            pictures = map(side_by_side, run.draw(torch.stack(points), stage=0), pictures)
        if paths != [self.out]:
            for path, picture in zip(paths, pictures, strict=True):
                write(path, picture)
        elif self.out.suffix.lower() == ".mp4":
            write_film(self.out, pictures, self.fps)
        else:
            run.require_room(self.frames * (2 if self.compare else 1))
            first, *others = pictures
            write(self.out, first, append_images=others, duration=1000 / self.fps, loop=0)


@dataclass(kw_only=True)
class Compare(Options):
    """Draw a row for each run from the same noise, labelled with the settings that differ."""

    runs: Positional[tuple[str, ...]]  # runs of any variant, or checkpoints
    first: int = 0  # the number of the first picture
    count: int = 12  # pictures in a row

    def make(self) -> None:
        check_file(self.out, STILLS, self.force)
        numbers = number_range(self.first, self.count)
        paths = [path for typed in self.runs for path in sorted(glob.glob(typed)) or [typed]]
        require(paths, "name the runs to compare")
        runs = []
        for path in paths:
            runs.append(Run(path, self))
            self.seed = runs[0].seed  # so that all have the same noise
            runs[-1].require_room(len(paths) * self.count)
        one_size = len({run.settings["image_size"] for run in runs}) == 1
        require(one_size, "the runs differ in their image size; compare them apart")
        differences = differing_settings([run.settings | {"step": run.step} for run in runs])
        labels = []
        for path, settings in zip(paths, differences, strict=True):
            labels.append(", ".join(f"{k} {v}" for k, v in settings.items()) or Path(path).name)
        rows = [[p.convert("RGB") for p in run.draw(run.sampler.noise(numbers))] for run in runs]
        write(self.out, glis.sheet(np.array(rows), labels).convert("L" if self.grey else "RGB"))


def number_range(first: int, count: int) -> range:
    require(first >= 0, "pictures have numbers from 0")
    require(1 <= count <= MAX_COUNT, f"ask for 1 to {MAX_COUNT} pictures, not {count}")
    return range(first, first + count)


def read_numbers(words: Sequence[str]) -> list[int]:
    """["3,17", "40-42"] -> [3, 17, 40, 41, 42]."""
    numbers: list[int] = []
    for part in " ".join(words).replace(",", " ").split() or [""]:
        require(re.fullmatch(r"\d+(-\d+)?", part), "name pictures by numbers, as in 3,17 or 0-9")
        first, _, last = part.partition("-")
        numbers += number_range(int(first), int(last or first) - int(first) + 1)
    return numbers


def between(start: Tensor, end: Tensor, t: float) -> Tensor:
    """Halfway along a straight line, noise is shorter than any that G knows. So stretch it."""
    point = start.lerp(end, t)
    length = start.norm().lerp(end.norm(), t)
    return point * (length / point.norm())


def side_by_side(left: Image.Image, right: Image.Image) -> Image.Image:
    return Image.fromarray(np.hstack([np.array(left), np.array(right)]))


def grid(drawn: Iterable[Image.Image], labels: list[str]) -> Image.Image:
    """A square of pictures, each with its label below it."""
    pictures, font = list(drawn), ImageFont.load_default(14)
    columns = math.ceil(math.sqrt(len(pictures)))
    rows = math.ceil(len(pictures) / columns)
    width = max(pictures[0].width, round(max(map(font.getlength, labels)))) + 4
    height = pictures[0].height + 20
    canvas = Image.new(pictures[0].mode, (columns * width, rows * height), "white")
    for index, (picture, label) in enumerate(zip(pictures, labels, strict=True)):
        row, column = divmod(index, columns)
        x, y = column * width + 2, row * height + 2
        canvas.paste(picture, (x, y))
        ImageDraw.Draw(canvas).text((x, y + picture.height), label, "black", font)
    return canvas


def files_to_write(options: Options, names: list[str], suffixes: tuple[str, ...]) -> list[Path]:
    """--out itself if it is named like a picture or a film, and otherwise these names inside it."""
    out = options.out
    file_suffixes = [*Image.registered_extensions(), ".mp4", ".mov", ".avi", ".mkv", ".webm"]
    if out.suffix.lower() in file_suffixes and not out.is_dir():
        check_file(out, suffixes, options.force)
        return [out]
    require(not out.is_file(), f"--out {out} is a file; name a folder")
    for name in names:
        check_file(out / name, STILLS, options.force)
    return [out / name for name in names]


def check_file(path: Path, suffixes: tuple[str, ...], force: bool) -> None:
    require(path.suffix.lower() in suffixes, f"--out {path} must end in {' or '.join(suffixes)}")
    require(not path.is_dir(), f"--out {path} is a folder; name a file")
    require(force or not path.exists(), f"{path} exists; name another --out, or add --force")


def write(path: Path, picture: Image.Image, **animation: Any) -> None:
    kind = Image.registered_extensions()[path.suffix.lower()]
    options = dict(lossless=True, quality=95, save_all=bool(animation))  # for WebP and for JPEG
    with glis.written_whole(path) as file:
        picture.save(file, kind, **options, **animation)


def write_film(path: Path, pictures: Iterable[Image.Image], fps: int) -> None:
    """Frame by frame, so that memory stays flat."""
    try:
        import av
    except ImportError as error:
        raise UserError("an .mp4 needs one more package: pip install av") from error
    with glis.written_whole(path) as file, av.open(file, "w", "mp4") as film:
        stream = film.add_stream("h264", fps, {"crf": "18"})
        for number, picture in enumerate(pictures):
            if number == 0:
                stream.width, stream.height = picture.size
            film.mux(stream.encode(av.VideoFrame.from_image(picture)))
        film.mux(stream.encode())  # the frames that the encoder still holds


def main(argv: Sequence[str] | None = None) -> None:
    with glis.plain_errors():
        commands: Any = Sheet | Pick | Vary | Walk | Compare
        command = tyro.cli(commands, args=argv)
        command.out = command.out.expanduser()
        command.make()
        glis.say(f"Wrote {command.out}")


if __name__ == "__main__":
    main()
