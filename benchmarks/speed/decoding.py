"""Time and peak memory of building the image cache, from JPEGs of CelebA's shape.

python -m benchmarks.speed.decoding
"""

import os
import sys
import tempfile
import time
from contextlib import redirect_stdout
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import tyro
from PIL import Image

import glis
from benchmarks.speed.timing import Report, peak_gigabytes


@dataclass
class Args:
    count: int = 20_000
    """files to decode"""
    record: bool = False
    """keep the figures for the manual"""


def make_folder(folder: Path, count: int) -> None:
    """A hundred different JPEGs, linked under `count` names."""
    folder.mkdir()
    rng = np.random.default_rng(0)
    for i in range(count):
        if i < 100:
            blobs = Image.fromarray(rng.integers(0, 256, (16, 13, 3), np.uint8))
            blobs.resize((178, 218)).save(folder / f"{i:06d}.jpg")
        else:
            os.link(folder / f"{i % 100:06d}.jpg", folder / f"{i:06d}.jpg")


def main(args: Args) -> None:
    report = Report("decoding", args)
    with tempfile.TemporaryDirectory() as scratch:
        make_folder(Path(scratch, "images"), args.count)
        before, began, cpu = peak_gigabytes(), time.perf_counter(), time.process_time()
        with redirect_stdout(sys.stderr):
            data = glis.load_images(f"{scratch}/images", (80, 80), 160, f"{scratch}/data")
        seconds, cpu = time.perf_counter() - began, time.process_time() - cpu
        report.add(f"Time for {len(data):,} files", seconds, "s", 0)
        report.add("Cores in use", cpu / seconds, decimals=1)
        report.add("The cache on disk", data.nbytes / 1e9, "GB")
        report.add("Rise of the peak memory", peak_gigabytes() - before, "GB")
    report.close()


if __name__ == "__main__":
    main(tyro.cli(Args))
