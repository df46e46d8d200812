"""Can real arrays fool the scorer's closing sentences? This takes four seeds of one plain GAN.

python -m benchmarks.fooling runs/A runs/B runs/C runs/D

The first two are the baseline. Each case is made from the other two, or from the real images.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import tyro
from PIL import Image, ImageFilter

import eval_inception
import glis
from benchmarks.measures.samples import draw, open_run


@dataclass
class Args:
    runs: tyro.conf.Positional[tuple[Path, Path, Path, Path]]
    n_samples: int = 2000


def blurred(images: np.ndarray) -> np.ndarray:
    return np.array([Image.fromarray(x).filter(ImageFilter.GaussianBlur(0.7)) for x in images])


def main(args: Args) -> None:
    samplers, count = [open_run(run) for run in args.runs], args.n_samples
    saved = samplers[0].args
    real = glis.load_images(saved.dataset, saved.image_size, saved.crop, saved.data_dir)
    baseline = {f"baseline {i}": draw(samplers[i], count) for i in (0, 1)}
    sources = {}
    for i in 2, 3:
        samples = draw(samplers[i], count)
        copies = real[np.random.default_rng(i).integers(len(real), size=count)]
        sources[f"Two other seeds {i}"] = samples
        sources[f"Five samples, repeated {i}"] = samples[np.arange(count) % 5]
        sources[f"Mirrored real images {i}"] = copies[:, :, ::-1]
        sources[f"Blurred samples {i}"] = blurred(samples)
        sources[f"Noise times 0.6 {i}"] = draw(samplers[i], count, truncation=0.6)

    features = dict(features="facebook/dinov2-small", feature_size=112, data_dir=saved.data_dir)
    rows = eval_inception.score(sources, real, baseline, n_samples=count, **features)
    for case in dict.fromkeys(name[:-2] for name in sources):
        chosen = [row for row in rows[1:] if row["baseline"] or row["label"][:-2] == case]
        print(f"\n{case}", *eval_inception.compare([rows[0], *chosen])["sentences"], sep="\n")


if __name__ == "__main__":
    main(tyro.cli(Args))
