"""An ordinary DCGAN with one LIS module. The lines that LIS adds end in `# LIS`.

    python extras/dcgan_lis.py --dataset FOLDER --out runs/with_lis
    python extras/dcgan_lis.py --dataset FOLDER --out runs/without --no-lis

This is an example to copy from. It needs glis.py, beside it or one folder up.
"""

import math
import sys
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Literal

import numpy as np
import torch
import torch.nn.functional as F
import tyro
from torch import Tensor, nn
from torch.optim.swa_utils import AveragedModel, update_bn
from torchvision.utils import save_image

sys.path.append(str(Path(__file__).resolve().parent.parent))
from glis import LIS, load_images  # noqa: E402


@dataclass
class Args:
    """Train a DCGAN, and write a sheet of samples, an array of them and the weights."""

    dataset: str  # a folder of pictures
    out: Path  # a folder that does not exist yet
    lis: bool = True  # --no-lis trains the same DCGAN without the module
    lis_rate: float = 0.3  # the module's learning rate, as a share of G's
    push: float = 2.0  # in sampling, the noise moves this many times as far as in training

    image_size: Literal[16, 32, 64, 128] = 32  # height and width
    crop: int | None = None  # side of the centre crop; None is the largest that fits
    flip: bool = True  # mirror real images at random
    z_dim: int = 128  # components of a noise vector
    width: int = 32  # filters in D's first layer and before G's last

    steps: int = 5600  # updates of D and of G
    batch_size: int = 16  # real images in a step, and as many fakes
    lr: float = 1e-3  # Adam's learning rate
    seed: int = 1  # of the weights, the batches and the samples
    n_samples: int = 2000  # images in samples.npy
    data_dir: str = "data"  # for the decoded images
    device: str = "cuda" if torch.cuda.is_available() else "cpu"  # such as cuda:1 or mps


def build(args: Args) -> tuple[nn.Module, nn.Module, nn.Module]:
    """The module, and G and D as in Radford et al. 2015. Their pixels lie in [-1, 1]."""
    levels = int(math.log2(args.image_size / 4))
    channels = [3] + [args.width * 2**level for level in range(levels)]  # such as 3, 32, 64, 128

    smallest = (channels[-1], 4, 4)
    G = nn.Sequential(nn.Linear(args.z_dim, math.prod(smallest), bias=False))
    G.append(nn.Unflatten(1, smallest))
    for n_in, n_out in pairwise(reversed(channels)):
        doubling = nn.ConvTranspose2d(n_in, n_out, 4, stride=2, padding=1, bias=False)
        G.extend([nn.BatchNorm2d(n_in), nn.ReLU(inplace=True), doubling])
    G.append(nn.Tanh())

    D = nn.Sequential()
    for level, (n_in, n_out) in enumerate(pairwise(channels)):
        halving = nn.Conv2d(n_in, n_out, 4, stride=2, padding=1, bias=False)
        norm = nn.BatchNorm2d(n_out) if level > 0 else nn.Identity()
        D.extend([halving, norm, nn.LeakyReLU(0.2, inplace=True)])
    D.append(nn.Conv2d(channels[-1], 1, 4, bias=False))

    for layer in *G, *D:
        if isinstance(layer, nn.Linear | nn.Conv2d | nn.ConvTranspose2d):
            nn.init.normal_(layer.weight, std=0.02)
    lis = LIS(args.z_dim) if args.lis else nn.Identity()  # LIS
    return lis, G, D


def real_batch(images: np.ndarray, args: Args) -> Tensor:
    picks = torch.randint(len(images), (args.batch_size,))
    batch = torch.from_numpy(images[picks.numpy()])
    if args.flip:
        mirror = torch.rand(args.batch_size) < 0.5
        batch[mirror] = batch[mirror].flip(2)
    return batch.to(args.device).permute(0, 3, 1, 2) / 127.5 - 1


def train(images: np.ndarray, args: Args) -> nn.Sequential:
    """Returns the module and G, with their weights averaged over the last steps."""
    torch.manual_seed(args.seed)
    lis, G, D = build(args)
    for net in lis, G, D:
        net.to(args.device).to(memory_format=torch.channels_last)
    opt_d = torch.optim.Adam(D.parameters(), args.lr, betas=(0.5, 0.999), fused=True)
    opt_g = torch.optim.Adam(G.parameters(), args.lr, betas=(0.5, 0.999), fused=True)
    opt_g.add_param_group({"params": lis.parameters(), "lr": args.lis_rate * args.lr})  # LIS
    model = nn.Sequential(lis, G)
    average = AveragedModel(model, avg_fn=lambda old, new, n: old.lerp(new, 9 / (n + 9)))

    for step in range(1, args.steps + 1):
        z = torch.randn(args.batch_size, args.z_dim, device=args.device)
        moved = lis(z) if torch.rand(()) < 0.5 else z  # LIS
        fake = G(moved)  # LIS

        real = real_batch(images, args)
        d_loss = F.softplus(-D(real)).mean() + F.softplus(D(fake.detach())).mean()
        opt_d.zero_grad()
        d_loss.backward()
        opt_d.step()

        g_loss = F.softplus(-D(fake)).mean()
        g_loss = g_loss + 0.9 * F.mse_loss(moved, z)  # LIS
        opt_g.zero_grad()
        g_loss.backward(inputs=list(model.parameters()))  # D needs no gradient here
        opt_g.step()

        average.update_parameters(model)
        if step % 200 == 0:
            print(f"step {step}/{args.steps}  d {d_loss:.2f}  g {g_loss:.2f}", flush=True)

    # The averaged weights need batch statistics of their own.
    update_bn(torch.randn(5, 100, args.z_dim, device=args.device), average)
    return nn.Sequential(*average.module.children()).eval()


@torch.no_grad()
def sample(model: nn.Sequential, z: Tensor, push: float) -> Tensor:
    """Images in [0, 1]."""
    lis, G = model
    z = z + push * (lis(z) - z)  # LIS
    return (G(z) + 1) / 2


def main(args: Args) -> None:
    images = load_images(args.dataset, (args.image_size,) * 2, args.crop, args.data_dir)
    args.out.mkdir(parents=True)
    model = train(images, args)
    torch.save(model.state_dict(), args.out / "generator.pt")

    noise = torch.randn(args.n_samples, args.z_dim, device=args.device)
    samples = torch.cat([sample(model, z, args.push).cpu() for z in noise.split(100)])
    save_image(samples[:64], args.out / "samples.png")
    np.save(args.out / "samples.npy", (samples * 255).round().byte().permute(0, 2, 3, 1))
    print(f"See {args.out / 'samples.png'}, and score {args.out / 'samples.npy'}")


if __name__ == "__main__":
    main(tyro.cli(Args))
