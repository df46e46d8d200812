"""The generator that extras/dcgan_lis.py has saved, as a sampler like the trainers'."""

import json
from pathlib import Path

import numpy as np
from torch import Tensor

import glis
from extras import dcgan_lis


class Sampler(glis.Sampler):
    def pixels(self, z: Tensor, stage: int = -1) -> np.ndarray:
        images = dcgan_lis.sample(self.nets["generator"], z, 0 if stage == 0 else self.push)
        return (images * 255).round().byte().movedim(1, -1).numpy()


def load_sampler(out: Path) -> Sampler:
    model = dcgan_lis.load(out)
    z_dim = json.loads((out / "settings.json").read_text())["z_dim"]
    return Sampler({"generator": model}, glis.Args(z_dim=z_dim))
