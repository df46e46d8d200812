# /// script
# requires-python = ">=3.11.4"
# dependencies = ["torch>=2.9.1", "torch>=2.14; sys_platform == 'darwin'", "torchvision>=0.24.1",
#                 "tyro>=1.0", "tensorboard>=2.21", "numpy>=2.0", "pillow>=11.3",
#                 "filelock>=3.13.1"]
# ///
"""Put trained runs to use: number their images, pick some, vary one, walk, or compare.

    python extras/draw.py sheet runs/NAME --out sheet.png                  # numbered images
    python extras/draw.py pick runs/NAME 3,17,40-49 --out folder           # one clean file each
    python extras/draw.py vary runs/NAME 17 --strength 0.3 --out vary.png  # variations of one
    python extras/draw.py walk runs/NAME 3 17 42 --out walk.gif            # a loop through them
    python extras/draw.py compare runs/A runs/B --out compare.png          # a row for each run
    python extras/draw.py noise runs/NAME                                  # histograms, projector

Image N is the image N of the trainer's --sample. This file holds no network: a trainer beside it,
or the one that --script names, generates the images.
"""

import getpass
import glob
import math
import os
import re
import runpy
import shlex
import sys
import sysconfig
import time
import zipfile
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path
from typing import Any, BinaryIO
from unittest.mock import patch

import numpy as np
import torch
import tyro
from numpy.typing import ArrayLike
from PIL import Image, ImageDraw, ImageFont, ImageOps
from torch import Tensor
from tyro.conf import Positional

STILLS = (".png", ".jpg", ".jpeg", ".webp")
MAX_COUNT = 100_000  # images in one command
MAX_PIXELS = 400_000_000  # in a sheet, GIF or WebP, which is built in memory


@dataclass(kw_only=True)
class Opening:
    seed: int | None = None  # another seed gives other images; None is the run's own
    push: float = 1.0  # multiplies each stage's move: z + push * (z' - z)
    script: str | None = None  # the trainer that opens the run; None is one beside this file
    trust_run_code: bool = False  # execute the script that the run has saved; read it first
    device: str = "auto"  # cpu, cuda, cuda:1, mps, ...


@dataclass(kw_only=True)
class Options(Opening):
    out: Path  # the file to write; pick, vary and walk also take a folder
    stage: int | None = None  # 0 generates from the unmoved noise; None is the last stage
    scale: int = 1  # enlarge this many times, which adds no detail
    grey: bool = False  # write one channel, for a model of grey images
    force: bool = False  # replace files that exist


class Run:
    """A trained run, opened by a trainer."""

    def __init__(self, path: str, options: Opening) -> None:
        require(abs(options.push) <= 100, f"--push must be from -100 to 100, not {options.push}")
        require((options.seed or 0) >= 0, f"--seed must be 0 or more, not {options.seed}")
        self.path, saved = load_checkpoint(path)
        self.trainer, self.sampler = open_run(self.path, saved, options)
        self.settings = vars(self.sampler.args) | saved["args"]
        self.settings.update(script=saved["script"], code=saved.get("code"), step=saved["step"])
        self.seed = saved["args"]["seed"] if options.seed is None else options.seed
        self.sampler.args.seed = self.seed


class StageSampler(Run):
    """A run that generates one stage, at one scale."""

    def __init__(self, path: str, options: Options) -> None:
        require(1 <= options.scale <= 16, f"--scale must be from 1 to 16, not {options.scale}")
        super().__init__(path, options)
        last = len(self.sampler.move(self.sampler.noise([0]))) - 1
        self.options, self.stage = options, last if options.stage is None else options.stage
        require(0 <= self.stage <= last, f"this run has the stages 0 to {last}")
        say(f"Generating stage {self.stage} at step {self.settings['step']}")

    def require_room(self, count: int) -> None:
        pixels = count * math.prod(self.settings["image_size"]) * self.options.scale**2
        remedy = "ask for fewer or a lower --scale; a walk can also go to a folder or an .mp4"
        require(pixels <= MAX_PIXELS, f"{pixels:,} pixels are too many for one file; {remedy}")

    def generate(self, z: Tensor, stage: int | None = None) -> Iterator[Image.Image]:
        for batch in progress(z.split(32), "generating"):
            filled = torch.cat([batch, z.new_zeros(32 - len(batch), z.shape[1])])  # as in --sample
            arrays = self.sampler.pixels(filled, self.stage if stage is None else stage)
            for pixels in arrays[: len(batch)]:
                image = Image.fromarray(pixels).convert("L" if self.options.grey else "RGB")
                yield image.resize([side * self.options.scale for side in image.size])


@dataclass(kw_only=True)
class Sheet(Options):
    """Show images with their numbers."""

    run: Positional[str]  # a run of any variant, or a checkpoint
    first: int = 0  # the number of the first image
    count: int = 64  # how many images

    def make(self) -> None:
        check_file(self.out, STILLS, self.force)
        numbers, run = number_range(self.first, self.count), StageSampler(self.run, self)
        run.require_room(self.count)
        write(self.out, grid(run.generate(run.sampler.noise(numbers)), [str(n) for n in numbers]))


@dataclass(kw_only=True)
class Pick(Options):
    """Write each image to a file of its own."""

    run: Positional[str]  # a run of any variant, or a checkpoint
    numbers: Positional[tuple[str, ...]]  # as `sheet` shows them: 3 17, or 3,17, or 0-9

    def make(self) -> None:
        numbers = list(dict.fromkeys(read_numbers(self.numbers)))
        paths = files_to_write(self, [f"{n:06d}.png" for n in numbers], STILLS)
        require(len(numbers) == len(paths), f"{self.out} holds only one image; name a folder")
        run = StageSampler(self.run, self)
        for path, image in zip(paths, run.generate(run.sampler.noise(numbers)), strict=True):
            write(path, image)


@dataclass(kw_only=True)
class Vary(Options):
    """Show an image and its variations on a sheet, or write them to a folder."""

    run: Positional[str]  # a run of any variant, or a checkpoint
    number: Positional[int]  # the image, as `sheet` numbers it
    strength: float = 0.3  # 0 repeats the image, and 1 gives strangers
    count: int = 15  # how many variations

    def make(self) -> None:
        require(0 <= self.strength <= 1, f"--strength must be from 0 to 1, not {self.strength}")
        variations = range(1 + len(number_range(self.number, self.count)))
        paths = files_to_write(self, [f"{self.number:06d}_{k}.png" for k in variations], STILLS)
        run = StageSampler(self.run, self)
        z = run.sampler.noise([self.number]).float()
        rng = np.random.default_rng([run.seed, 2, self.number])
        fresh = torch.from_numpy(run.trainer["noise_prior"](rng, self.count, z.shape[1])).float()
        mixed = math.sqrt(1 - self.strength**2) * z + self.strength * fresh  # the variance stays 1
        images: Iterable[Image.Image] = run.generate(torch.cat([z, mixed]))
        if paths == [self.out]:
            run.require_room(1 + self.count)
            images = [grid(images, [f"{self.number}_{k}" for k in variations])]
        for path, image in zip(paths, images, strict=True):
            write(path, image)
        remove_surplus(self, f"{self.number:06d}_{{}}.png", len(variations))


@dataclass(kw_only=True)
class Walk(Options):
    """Animate a loop through some images, as a .gif, a .webp, an .mp4 or a folder of frames."""

    run: Positional[str]  # a run of any variant, or a checkpoint
    numbers: Positional[tuple[str, ...]]  # two or more, as `sheet` shows them: 3 17, 3,17 or 0-9
    frames: int = 120  # in the whole loop
    fps: int = 20  # frames that play in a second
    compare: bool = False  # show stage 0 on the left, to see what moving the noise changes

    def make(self) -> None:
        numbers = read_numbers(self.numbers)
        stops = len(numbers)
        require(len(set(numbers)) >= 2, "a walk needs the numbers of two or more images")
        require(stops <= self.frames <= MAX_COUNT, f"--frames must be from {stops} to {MAX_COUNT}")
        suffix = self.out.suffix.lower()
        fastest = 50 if suffix == ".gif" else 120  # browsers play a faster GIF slowly
        require(1 <= self.fps <= fastest, f"--fps must be from 1 to {fastest} for {self.out}")
        names = [f"{frame:06d}.png" for frame in range(self.frames)]
        paths = files_to_write(self, names, (".gif", ".webp", ".mp4"))
        run = StageSampler(self.run, self)
        z = run.sampler.noise(numbers)
        points = []
        for leg in range(stops):
            start, end = z[leg], z[(leg + 1) % stops]  # the last leg leads back to the first
            count = (self.frames + leg) // stops  # these add up to --frames
            points += [between(start, end, frame / count) for frame in range(count)]
        images = run.generate(torch.stack(points))
        if self.compare:
            images = map(side_by_side, run.generate(torch.stack(points), stage=0), images)
        if paths != [self.out]:
            for path, image in zip(paths, images, strict=True):
                write(path, image)
            remove_surplus(self, "{:06d}.png", self.frames)
        elif suffix == ".mp4":
            write_film(self.out, images, self.fps)
        else:
            run.require_room(self.frames * (2 if self.compare else 1))
            first, *others = images
            # A GIF counts whole hundredths of a second, and a WebP thousandths. So round the time
            # at which each frame starts, and the errors do not add up.
            starts = 1000 * np.arange(self.frames + 1) / self.fps
            durations = np.diff(starts.round(-1 if suffix == ".gif" else 0)).astype(int).tolist()
            write(self.out, first, append_images=others, duration=durations, loop=0)


@dataclass(kw_only=True)
class Compare(Options):
    """Show a row for each run from the same noise, labelled with the settings that differ."""

    runs: Positional[tuple[str, ...]]  # runs of any variant, or checkpoints
    first: int = 0  # the number of the first image
    count: int = 12  # images in a row

    def make(self) -> None:
        check_file(self.out, STILLS, self.force)
        numbers = number_range(self.first, self.count)
        paths = [path for typed in self.runs for path in find(typed)]
        require(paths, "name the runs to compare")
        runs = []
        for path in paths:
            runs.append(StageSampler(path, self))
            self.seed = runs[0].seed  # so that all have the same noise
            runs[-1].require_room(len(paths) * self.count)
        one_size = len({run.settings["image_size"] for run in runs}) == 1
        require(one_size, "the runs differ in their image size; compare them apart")
        labels = [describe(settings) for settings in differing([run.settings for run in runs])]
        if not all(labels) or len(set(labels)) < len(labels):
            labels = [Path(path).name for path in paths]
        rows = [
            [p.convert("RGB") for p in run.generate(run.sampler.noise(numbers))] for run in runs
        ]
        write(self.out, labelled_grid(np.array(rows), labels).convert("L" if self.grey else "RGB"))


@dataclass(kw_only=True)
class Noise(Opening):
    """For TensorBoard: each stage's histograms of six components, and vectors for the projector."""

    run: Positional[str]  # a run of any variant, or a checkpoint
    out: Path | None = None  # a folder; None is noise/ beside the checkpoint

    def make(self) -> None:
        run = Run(self.run, self)
        self.out = self.out or run.path.with_name("noise")
        batches = run.sampler.noise(range(1024)).split(64)
        stages = torch.cat([torch.stack(run.sampler.move(z)).cpu() for z in batches], dim=1)
        with patch("socket.gethostname", return_value="host"):  # or the file's name has yours
            writer = run.trainer["SummaryWriter"](self.out)
        with writer:
            step = run.settings["step"]
            for m, vectors in enumerate(stages):
                writer.add_embedding(vectors, global_step=step, tag=f"noise_stage_{m}")
                for k, component in enumerate(vectors.T[:6]):
                    writer.add_histogram(f"component_{k}/stage_{m}", component, step)


def find(typed: str) -> list[str]:
    """Windows' shells leave a * to the program. A path that exists is no pattern."""
    if expanded(typed).exists():
        return [typed]
    return sorted(glob.glob(os.path.expanduser(typed))) or [typed]


def describe(settings: dict[str, Any]) -> str:
    """Of a path, the image shows only the last part."""
    return ", ".join(f"{name} {Path(str(value)).name}" for name, value in settings.items())


def number_range(first: int, count: int) -> range:
    require(first >= 0, "images have numbers from 0")
    require(1 <= count <= MAX_COUNT, f"ask for 1 to {MAX_COUNT} images, not {count}")
    return range(first, first + count)


def read_numbers(words: Sequence[str]) -> list[int]:
    """["3,17", "40-42"] -> [3, 17, 40, 41, 42]."""
    numbers: list[int] = []
    for part in " ".join(words).replace(",", " ").split() or [""]:
        require(re.fullmatch(r"\d+(-\d+)?", part), "name images by numbers, as in 3,17 or 0-9")
        first, _, last = part.partition("-")
        require(int(first) <= int(last or first), f"{part} counts down; write {last}-{first}")
        numbers += number_range(int(first), int(last or first) - int(first) + 1)
    return numbers


def between(start: Tensor, end: Tensor, t: float) -> Tensor:
    """Halfway along a straight line, noise is shorter than any that G knows. So stretch it."""
    point = start.lerp(end, t)
    length = start.norm().lerp(end.norm(), t)
    return point * (length / point.norm())


def side_by_side(left: Image.Image, right: Image.Image) -> Image.Image:
    return Image.fromarray(np.hstack([np.array(left), np.array(right)]))


def grid(samples: Iterable[Image.Image], labels: list[str]) -> Image.Image:
    """A square of images, each with its label below it."""
    images, font = list(samples), ImageFont.load_default(14)
    columns = math.ceil(math.sqrt(len(images)))
    rows = math.ceil(len(images) / columns)
    width = max(images[0].width, round(max(map(font.getlength, labels)))) + 4
    height = images[0].height + 20
    canvas = Image.new(images[0].mode, (columns * width, rows * height), "white")
    for index, (image, label) in enumerate(zip(images, labels, strict=True)):
        row, column = divmod(index, columns)
        x, y = column * width + 2, row * height + 2
        canvas.paste(image, (x, y))
        ImageDraw.Draw(canvas).text((x, y + image.height), label, "black", font)
    return canvas


def files_to_write(options: Options, names: list[str], suffixes: tuple[str, ...]) -> list[Path]:
    """--out itself if it is named like an image or a film, and otherwise these names inside it."""
    out = options.out
    file_suffixes = [*Image.registered_extensions(), ".mp4", ".mov", ".avi", ".mkv", ".webm"]
    if out.suffix.lower() in file_suffixes and not out.is_dir():
        check_file(out, suffixes, options.force)
        return [out]
    require(not out.is_file(), f"--out {out} is a file; name a folder")
    for name in names:
        check_file(out / name, STILLS, options.force)
    return [out / name for name in names]


def remove_surplus(options: Options, pattern: str, number: int) -> None:
    """With --force, a series in a folder replaces all of an earlier, longer one."""
    while options.force and (options.out / pattern.format(number)).is_file():
        (options.out / pattern.format(number)).unlink()
        number += 1


def check_file(path: Path, suffixes: tuple[str, ...], force: bool) -> None:
    require(path.suffix.lower() in suffixes, f"--out {path} must end in {' or '.join(suffixes)}")
    require(not path.is_dir(), f"--out {path} is a folder; name a file")
    require(force or not path.exists(), f"{path} exists; name another --out, or add --force")


def write(path: Path, image: Image.Image, **animation: Any) -> None:
    kind = Image.registered_extensions()[path.suffix.lower()]
    options = dict(lossless=True, quality=95, save_all=bool(animation))  # for WebP and for JPEG
    with atomic_write(path) as file:
        image.save(file, kind, **options, **animation)


def write_film(path: Path, images: Iterable[Image.Image], fps: int) -> None:
    """Frame by frame, so that memory stays flat."""
    try:
        import av
    except ImportError as error:
        raise UserError("an .mp4 needs one more package: pip install av") from error
    with atomic_write(path) as file, av.open(file, "w", "mp4") as film:
        stream: Any = film.add_stream("h264", fps, {"crf": "18"})
        # Players guess the colours of a film without tags. In each of these, 1 stands for BT.709.
        stream.colorspace = stream.color_primaries = stream.color_trc = stream.color_range = 1
        for number, image in enumerate(images):
            if number == 0:
                stream.width, stream.height = image.size
            frame = av.VideoFrame.from_image(image)
            film.mux(stream.encode(frame.reformat(format="yuv420p", dst_colorspace="ITU709")))
        film.mux(stream.encode())  # the frames that the encoder still holds


def main(argv: Sequence[str] | None = None) -> None:
    with short_errors():
        commands: Any = Sheet | Pick | Vary | Walk | Compare | Noise
        command = tyro.cli(commands, args=argv)
        command.out = command.out and command.out.expanduser()
        command.make()
        say(f"Wrote {command.out}")


# ==================================================================================================
# Plumbing, the same as in the scorer, so that this file needs nothing but a trainer beside it.
# ==================================================================================================

RANK = LOCAL_RANK = 0


def open_run(path: Path, saved: dict[str, Any], options: Any) -> tuple[dict[str, Any], Any]:
    """A trainer's globals, and its sampler for a checkpoint. Only a trainer knows its networks."""
    # A run may be a stranger's. So it can only name a trainer that lies beside this file, in its
    # clone or among the installed modules. Trainers check the probe, so the stock one may try too.
    here = Path(__file__).resolve().parent
    clone = here.parent if here.name == "extras" else here
    places = clone, clone / "extras", Path(sysconfig.get_path("purelib"))
    names = [saved["script"], f"{saved['variant']}.py"] if "probe" in saved else [saved["script"]]
    scripts = [place / name for name in names for place in places if Path(name).name == name]
    if options.script:
        scripts = [expanded(options.script)]

    problem = f"{options.script or 'that trainer'} is missing"
    remedy = "Name the right script with --script"
    for folder in path.resolve().parents[:3]:  # a kept checkpoint lies two folders below its run
        own = folder / f"code/{saved.get('code')}/{saved['script']}"
        if own.is_file() and options.trust_run_code:
            scripts.insert(0, own)
        elif own.is_file():
            remedy += f" or, if you trust {own}, run:\n{shlex.join(sys.orig_argv)} --trust-run-code"

    device = pick_device(options.device)
    for script in filter(Path.is_file, scripts):
        if re.search(rb"(?m)^def load_sampler\(", script.read_bytes()):
            sys.path.append(str(script.parent))  # an edited trainer may import its neighbours
            trainer = runpy.run_path(str(script))
            try:
                sampler = trainer["load_sampler"](path, device, options.push)
                say(f"{path} is opened by {script.resolve()}")
                return trainer, sampler
            except trainer["UserError"] as error:
                problem = f"{script.resolve()} refuses it ({error})"
    raise UserError(f"{saved['script']!r} trained {path}, and {problem}. {remedy}")


def pick_device(name: str | torch.device) -> torch.device:
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "mps" if torch.mps.is_available() else "cpu"
    wrong_on_mps = "mps" in str(name) and torch.__version__ < "2.14"  # compared as versions
    require(not wrong_on_mps, "MPS computes wrongly before torch 2.14; update, or use --device cpu")
    with explained(f"--device {name} is not available"):
        device = torch.zeros(1, device=f"cuda:{LOCAL_RANK}" if name == "cuda" else name).device
    if device.type == "cuda":
        torch.cuda.set_device(device)
    torch.backends.cudnn.benchmark = True  # shapes never change, so tuning pays
    torch.backends.cudnn.allow_tf32 = False  # or float32 convolutions keep only three digits
    return device


def load_checkpoint(run_dir: str | Path) -> tuple[Path, dict[str, Any]]:
    """The file of a run's checkpoint, and what it holds."""
    path = expanded(run_dir)
    if not path.is_file():
        path /= "checkpoint.pt"
    hint = "score a DCGAN by its samples.npy; an old weights.pt needs extras/convert_weights.py"
    require(path.is_file(), f"{run_dir} is not a run: it has no checkpoint.pt ({hint})")
    with explained(f"{path} is damaged"):
        require(zipfile.ZipFile(path).testzip() is None, "a checksum is wrong")  # torch checks none
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
    require("variant" in checkpoint, f"{path} is no checkpoint of a trainer ({hint})")
    checkpoint.setdefault("script", f"{checkpoint['variant']}.py")
    return path, checkpoint


def differing(runs: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """For each run, those of its settings in which the runs differ."""
    no_effect = "run_dir data_dir device compile quick sample keep backbone_checksum".split()
    no_effect += ["log_every", "sample_every", "save_every"]
    names = sorted({name for run in runs for name in run}.difference(no_effect))
    names = [name for name in names if len({repr(run.get(name)) for run in runs}) > 1]
    return [{name: run.get(name) for name in names} for run in runs]


def labelled_grid(pixels: ArrayLike, labels: list[str]) -> Image.Image:
    image = ImageOps.expand(image_grid(pixels), (9 * max(map(len, labels)), 0, 0, 0), "white")
    for row, label in enumerate(labels):
        place = 4, (row + 0.5) * image.height / len(labels)
        ImageDraw.Draw(image).text(place, label, "black", anchor="lm", font_size=14)
    return image


def image_grid(pixels: ArrayLike) -> Image.Image:
    """Lay out uint8 (rows, columns, H, W, 3), enlarged to at least 64 px each."""
    zoom = math.ceil(64 / np.shape(pixels)[3])
    tiles = np.repeat(pixels, zoom, axis=2).repeat(zoom, axis=3)
    tiles = np.pad(tiles, [(0, 0), (0, 0), (1, 1), (1, 1), (0, 0)], constant_values=255)
    return Image.fromarray(np.vstack([np.hstack(row) for row in tiles]))


class UserError(ValueError):
    """A mistake that the user can put right. It is shown without a traceback."""


def require(condition: object, message: str) -> None:
    if not condition:
        raise UserError(message)


@contextmanager
def explained(problem: str) -> Iterator[None]:
    """Turn whatever a library raises into one line that starts with the problem."""
    try:
        yield
    except Exception as error:
        raise UserError(f"{problem}: {' '.join(str(error).split()):.300}") from error


@contextmanager
def short_errors() -> Iterator[None]:
    if hasattr(sys.stdout, "reconfigure"):  # or a name that it cannot encode hides its line
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        yield
    except (UserError, OSError) as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        sys.tracebacklimit = 0
        raise  # so that a shell's loop over runs ends too


def say(*words: str, **options: Any) -> None:
    with suppress(OSError, UnicodeError):  # a closed terminal must not end the work
        if RANK == 0:
            print(*words, **options, flush=True)


def progress(items: Collection, label: str) -> Iterator:
    """The items, while a line shows how long the rest will take. On a terminal it is rewritten."""
    pause, end = (0.2, "\r") if sys.stderr.isatty() else (30, "\n")
    began = shown = time.monotonic()
    for done, item in enumerate(items, 1):
        yield item
        if time.monotonic() > shown + pause:
            shown = time.monotonic()
            left = timedelta(seconds=round((shown - began) * (len(items) / done - 1)))
            say(f"{label} {done / len(items):.0%}, {left} left ", end=end, file=sys.stderr)


@contextmanager
def atomic_write(path: Path) -> Iterator[BinaryIO]:
    """Write under another name, then rename: whatever happens, `path` is never half a file."""
    unfinished = Path(f"{path}.partial")
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        unfinished.unlink(missing_ok=True)  # it could be a link to another file
        with open(unfinished, "wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        for _ in range(100):  # Windows refuses while anyone reads the old file
            with suppress(PermissionError):
                return os.replace(unfinished, path)
            time.sleep(0.1)
        os.replace(unfinished, path)
    finally:
        unfinished.unlink(missing_ok=True)


def expanded(*parts: str | Path) -> Path:
    """Undo `portable`."""
    return Path(os.path.join(*parts).replace("{user}", login_name())).expanduser()


def login_name() -> str:
    with suppress(KeyError, OSError):  # in a container, you may have none
        return getpass.getuser()
    return "{user}"


if __name__ == "__main__":
    main()
