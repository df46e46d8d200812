"""Time and peak memory of building the image cache, at 20,000 and 200,000 files of CelebA's shape.

python benchmarks/decoding.py
"""

import os
import subprocess
import sys
import tempfile
import time
from contextlib import redirect_stdout
from pathlib import Path

import numpy as np
import tyro
from PIL import Image

sys.path.insert(0, str(Path(__file__).parent.parent))
from memory import peak_gigabytes

import glis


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


def measure(count: int) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        make_folder(Path(scratch, "images"), count)
        before, began, cpu = peak_gigabytes(), time.perf_counter(), time.process_time()
        with redirect_stdout(sys.stderr):
            data = glis.load_images(f"{scratch}/images", f"{scratch}/data", (80, 80), 160)
        seconds, cpu = time.perf_counter() - began, time.process_time() - cpu
        print(f"{len(data):,} files: {seconds:.1f} s on {cpu / seconds:.1f} cores, {data.nbytes / 1e9:.2f} GB cache")
        print(f"  peak memory {peak_gigabytes():.3f} GB, of which {before:.3f} GB before decoding")


def main(counts: tuple[int, ...] = (20_000, 200_000)) -> None:
    if len(counts) == 1:
        measure(counts[0])
    else:
        for count in counts:  # a process each, because a peak cannot be reset
            subprocess.run([sys.executable, __file__, "--counts", str(count)], check=True)


if __name__ == "__main__":
    tyro.cli(main)
