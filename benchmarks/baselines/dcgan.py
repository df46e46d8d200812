"""The generator that extras/dcgan_lis.py has saved, as a sampler like the trainers'."""

import numpy as np
import torch
from torch import Tensor, nn

import glis
from extras import dcgan_lis


class Sampler(glis.Sampler):
    def pixels(self, z: Tensor, stage: int = -1) -> np.ndarray:
        images = dcgan_lis.sample(self.nets["generator"], z, 0 if stage == 0 else self.push)
        return (images * 255).round().byte().movedim(1, -1).numpy()


def load_sampler(args: dcgan_lis.Args) -> Sampler:
    lis, G, _ = dcgan_lis.build(args)
    model = nn.Sequential(lis, G).eval()
    model.load_state_dict(torch.load(args.out / "generator.pt", map_location="cpu"))
    return Sampler({"generator": model}, glis.Args(z_dim=args.z_dim))
