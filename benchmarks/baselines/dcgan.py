"""The yardstick: the usual batch-norm DCGAN, as large as G-LIS and as fast as it can plainly be.

It has bf16 where glis.py would, channels-last, averaged weights, and one pass through G for both
updates. With --lis it also has the lines that docs/changing-a-script.md adds to your own GAN.
"""

import math
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
import tyro
from torch import Tensor, nn
from torch.optim.swa_utils import update_bn

import glis


@dataclass
class Args:
    run_dir: Path = Path("runs/dcgan")
    dataset: str = "celeba"
    data_dir: str = "data"
    lis: bool = False
    image_size: int = 40
    width: int = 32
    steps: int = 10_000
    device: str = "auto"
    lr: float = 2e-4
    crop: int | None = None
    flip: bool = True
    z_dim: int = 256
    batch_size: int = 32
    augment: bool = False
    seed: int = 1


def build(args: Args) -> tuple[nn.Sequential, nn.Sequential]:
    """Radford et al. 2015, with the levels and channels of glis.py. Pixels are in [-1, 1]."""
    channels, (side, _) = glis.plan_levels((args.image_size,) * 2, args.width)
    shape = (channels[-1], side, side)
    G = nn.Sequential(nn.Linear(args.z_dim, math.prod(shape), bias=False), nn.Unflatten(1, shape))
    for n_in, n_out in pairwise(reversed(channels)):
        doubling = nn.ConvTranspose2d(n_in, n_out, 4, 2, 1, bias=False)
        G.extend([nn.BatchNorm2d(n_in), nn.ReLU(True), doubling])
    G.append(nn.Tanh())
    D = nn.Sequential()
    for level, (n_in, n_out) in enumerate(pairwise(channels)):
        norm = nn.BatchNorm2d(n_out) if level > 0 else nn.Identity()
        D.extend([nn.Conv2d(n_in, n_out, 4, 2, 1, bias=False), norm, nn.LeakyReLU(0.2, True)])
    D.append(nn.Conv2d(channels[-1], 1, side, bias=False))
    for layer in *G, *D:
        if isinstance(layer, nn.Linear | nn.Conv2d | nn.ConvTranspose2d):
            nn.init.normal_(layer.weight, std=0.02)
    return nn.Sequential(glis.LIS(args.z_dim) if args.lis else nn.Identity(), G), D


class DCGAN:
    def __init__(self, args: Args, data: np.ndarray, device: torch.device) -> None:
        shared: Any = {name: vars(args)[name] for name in ("z_dim", "batch_size", "seed", "flip")}
        self.settings = glis.Args(augment="on" if args.augment else "off", **shared)
        self.data, self.device = data, device
        torch.manual_seed(args.seed)
        self.G, self.D = (net.to(device) for net in build(args))
        glis.speed_up([self.G, self.D], self.settings, device)
        self.average = glis.averaged_copy(self.G).train()
        self.opt_g = torch.optim.Adam(self.G.parameters(), args.lr, (0.5, 0.999), fused=True)
        self.opt_d = torch.optim.Adam(self.D.parameters(), args.lr, (0.5, 0.999), fused=True)

    def fast(self, net: nn.Module, x: Tensor) -> Tensor:
        with torch.autocast(self.device.type, torch.bfloat16, enabled=hasattr(self.D, "dtype")):
            return net(x).float()

    def step(self, step: int) -> None:
        draw = glis.Draw(self.data, self.settings, self.device, step)

        def judge(images: Tensor) -> Tensor:
            if self.settings.augment == "on":
                images = 2 * draw.augment((images + 1) / 2) - 1
            return self.fast(self.D, images)

        z = draw.noise()
        moved = self.G[0](z) if draw.coin(0.5) else z
        fake = self.fast(self.G[1], moved)
        real_loss = F.softplus(-judge(2 * draw.images() - 1)).mean()
        fake_loss = F.softplus(judge(fake.detach())).mean()
        glis.descend(real_loss + fake_loss, self.opt_d)
        glis.descend(F.softplus(-judge(fake)).mean() + 0.9 * F.mse_loss(moved, z), self.opt_g)
        glis.update_average(self.average, self.G, self.settings.ema, step)


class Sampler(glis.Sampler):
    def pixels(self, z: Tensor, stage: int = -1) -> np.ndarray:
        return glis.to_pixels((self.nets["generator"](z) + 1) / 2)


def load_sampler(args: Args) -> Sampler:
    G, _ = build(args)
    G.load_state_dict(torch.load(args.run_dir / "generator.pt", map_location="cpu"))
    return Sampler({"generator": G.eval().requires_grad_(False)}, glis.Args(z_dim=args.z_dim))


def main(args: Args) -> None:
    data = glis.load_images(args.dataset, (args.image_size,) * 2, args.crop, args.data_dir)
    gan = DCGAN(args, data, glis.pick_device(args.device))
    progress = glis.Progress("step", args.steps)
    for step in range(1, args.steps + 1):
        gan.step(step)
        progress.show(step)
    # The averaged weights need batch statistics of their own, from other noise than is scored.
    z = Sampler({}, glis.Args(z_dim=args.z_dim, seed=0)).noise(range(500))
    update_bn(z.split(100), gan.average, gan.device)
    with glis.written_whole(args.run_dir / "generator.pt") as file:
        torch.save(gan.average.state_dict(), file)


if __name__ == "__main__":
    main(tyro.cli(Args))
