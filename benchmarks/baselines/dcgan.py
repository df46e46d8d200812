"""The yardstick: the usual batch-norm DCGAN, as large as G-LIS, and as fast as it can plainly be made.

It has bf16 where glis.py would use it, channels-last, averaged weights, and one pass through G for both updates. With
--lis it also has the lines of docs/your-own-gan.md. Halfway and at the end it writes samples for eval_inception.py.
"""

import copy
import math
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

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
    n_samples: int = 2000
    device: str = "auto"
    lr: float = 2e-4
    crop: int | None = None
    z_dim: int = 256
    batch_size: int = 32
    augment: bool = False
    seed: int = 1
    spread: bool = False


class WithSpread(nn.Module):
    """A head that also sees how much the batch varies, as in glis.py."""

    def __init__(self, head: nn.Module, shape: tuple[int, ...]) -> None:
        super().__init__()
        self.head = head
        self.spread = nn.Parameter(torch.zeros(shape))

    def forward(self, x: Tensor) -> Tensor:
        deviation = (x.float().var(0, correction=0) + 1e-6).sqrt()
        return self.head(x) + (self.spread * deviation).sum() / deviation.numel() ** 0.5


def build(size: int, width: int, z_dim: int, spread: bool = False) -> tuple[nn.Sequential, nn.Sequential]:
    """Radford et al. 2015, with the levels and channels of glis.py. Pixels are in [-1, 1]."""
    channels, smallest = glis.plan_levels((size, size), width)
    shape = (channels[-1], *smallest)
    G = nn.Sequential(nn.Linear(z_dim, math.prod(shape), bias=False), nn.Unflatten(1, shape))
    for n_in, n_out in pairwise(reversed(channels)):
        G.extend([nn.BatchNorm2d(n_in), nn.ReLU(True), nn.ConvTranspose2d(n_in, n_out, 4, 2, 1, bias=False)])
    G.append(nn.Tanh())
    D = nn.Sequential()
    for level, (n_in, n_out) in enumerate(pairwise(channels)):
        norm = nn.BatchNorm2d(n_out) if level > 0 else nn.Identity()
        D.extend([nn.Conv2d(n_in, n_out, 4, 2, 1, bias=False), norm, nn.LeakyReLU(0.2, True)])
    D.append(nn.Conv2d(channels[-1], 1, (smallest[0], smallest[1]), bias=False))
    for layer in *G, *D:
        if isinstance(layer, nn.Linear | nn.Conv2d | nn.ConvTranspose2d):
            nn.init.normal_(layer.weight, std=0.02)
    if spread:
        D[-1] = WithSpread(D[-1], shape)
    return G, D


class DCGAN:
    def __init__(self, args: Args, data: np.ndarray, device: torch.device) -> None:
        self.settings = glis.Args(z_dim=args.z_dim, batch_size=args.batch_size, seed=args.seed)
        self.settings.augment = "on" if args.augment else "off"
        self.data, self.device = data, device
        torch.manual_seed(self.settings.seed)
        decoder, self.D = build(args.image_size, args.width, self.settings.z_dim, args.spread)
        self.G = nn.Sequential(glis.LIS(self.settings.z_dim) if args.lis else nn.Identity(), decoder)
        for net in self.G, self.D:
            net.to(device, memory_format=torch.channels_last)  # type: ignore[call-overload]
        self.bf16 = glis.use_fast_path(self.D, self.settings, device) == "bf16"
        self.average = copy.deepcopy(self.G).requires_grad_(False)
        self.opt_g = torch.optim.Adam(self.G.parameters(), lr=args.lr, betas=(0.5, 0.999), fused=True)
        self.opt_d = torch.optim.Adam(self.D.parameters(), lr=args.lr, betas=(0.5, 0.999), fused=True)

    def fast(self, net: nn.Module, x: Tensor) -> Tensor:
        with torch.autocast(self.device.type, torch.bfloat16, enabled=self.bf16):
            return net(x).float()

    def generate(self, draw: glis.Draw) -> tuple[Tensor, Tensor]:
        """Fakes, and how far their noise was moved."""
        z = draw.noise()
        moved = self.G[0](z) if draw.coin(0.5) else z
        return self.fast(self.G[1], moved), F.mse_loss(moved, z)

    def step(self, step: int) -> None:
        draw = glis.Draw(self.data, self.settings, self.device, step)

        def judge(images: Tensor) -> Tensor:
            return self.fast(self.D, 2 * glis.augment((images + 1) / 2, draw) - 1 if draw.augmented else images)

        fake, distance = self.generate(draw)
        self.D.requires_grad_(True)
        real_loss = F.softplus(-judge(2 * draw.images() - 1)).mean()
        fake_loss = F.softplus(judge(fake.detach())).mean()
        glis.descend(real_loss + fake_loss, self.opt_d)
        self.D.requires_grad_(False)

        glis.descend(F.softplus(-judge(fake)).mean() + 0.9 * distance, self.opt_g)
        glis.update_average(self.average, self.G, self.settings.ema, step)

    @torch.no_grad()
    def sample(self, count: int) -> np.ndarray:
        """From the averaged weights, with batch statistics measured anew for them, on other noise."""
        update_bn(glis.sample_noise(0, 0, 500, self.settings.z_dim, self.device).split(100), self.average)
        self.average.eval()
        z = glis.sample_noise(1, 0, count, self.settings.z_dim, self.device)
        return np.concatenate([glis.to_pixels((self.average(batch) + 1) / 2) for batch in z.split(100)])


def main(args: Args) -> None:
    data = glis.load_images(args.dataset, args.data_dir, (args.image_size,) * 2, args.crop)
    gan = DCGAN(args, data, glis.pick_device(args.device))
    progress = glis.Progress("step", args.steps)
    for step in range(1, args.steps + 1):
        gan.step(step)
        if step in (args.steps // 2, args.steps):
            with glis.written_whole(args.run_dir.expanduser() / f"{step:07d}.npy") as file:
                np.save(file, gan.sample(args.n_samples))
        progress.show(step)


if __name__ == "__main__":
    main(tyro.cli(Args))
