"""Count broken faces: those in which OpenCV's frontal-face detector finds none.

It also misses real profiles, and it passes a blurred average face. So read it beside the scores.

python -m benchmarks.measures.faces runs/NAME
"""

from pathlib import Path

import cv2
import numpy as np
import tyro
from PIL import Image

import glis
from benchmarks.measures import samples

SIDE = 80  # each image is enlarged to this, and a face must fill half of it


def is_broken(pixels: np.ndarray) -> np.ndarray:
    """For each image, whether the detector finds no face."""
    cascades = Path(cv2.__file__).parent / "data"
    detector = cv2.CascadeClassifier(str(cascades / "haarcascade_frontalface_alt2.xml"))
    missed = []
    for image in pixels:
        grey = np.array(
            Image.fromarray(image).convert("L").resize((SIDE, SIDE), Image.Resampling.BICUBIC)
        )
        found = detector.detectMultiScale(
            grey, scaleFactor=1.1, minNeighbors=3, minSize=(SIDE // 2, SIDE // 2)
        )
        missed.append(len(found) == 0)
    return np.array(missed)


def count(pixels: np.ndarray) -> dict[str, float]:
    return {"broken": 100 * float(is_broken(pixels).mean())}


def main(run: Path, /) -> None:
    """Count the broken faces among 1,000 samples of a run's last stage."""
    print(f"no face found: {count(samples.draw(samples.open_run(run), 1000))['broken']:.1f} %")


if __name__ == "__main__":
    with glis.short_errors():
        tyro.cli(main)
