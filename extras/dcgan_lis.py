"""An ordinary DCGAN with one LIS module. The lines that LIS adds end in `# LIS`.

    python extras/dcgan_lis.py --dataset FOLDER --out runs/with_lis
    python extras/dcgan_lis.py --dataset FOLDER --out runs/without --no-lis

This is an example to copy from. It needs glis.py, beside it or one folder up.
"""

import copy
import json
import math
import shlex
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
from torch.optim.swa_utils import update_bn
from torchvision.utils import save_image

if "__file__" in globals():  # a notebook has none, and finds a glis.py in its own folder
    sys.path.append(str(Path(__file__).resolve().parent.parent))
from glis import LIS, as_images, load_images, require, short_errors


@dataclass
class Args:
    """Train a DCGAN, and write its samples, its weights and its settings."""

    dataset: str  # a folder of images
    out: Path  # a new or empty folder
    lis: bool = True  # --no-lis trains the same DCGAN without the module
    lis_rate: float = 0.3  # the module's learning rate, as a share of G's
    push: float = 2.0  # in sampling, the noise moves this many times as far as in training

    image_size: Literal[16, 32, 64, 128] = 32  # height and width
    crop: int | None = None  # side of the centre crop; None is the largest that fits
    flip: bool = True  # mirror real images at random
    z_dim: int = 128  # dimensions of a noise vector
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
    """Returns the module and G, with an exponential moving average (EMA) of their weights."""
    torch.manual_seed(args.seed)
    lis, G, D = build(args)
    for net in lis, G, D:
        net.to(args.device).to(memory_format=torch.channels_last)
    opt_d = torch.optim.Adam(D.parameters(), args.lr, betas=(0.5, 0.999), fused=True)
    opt_g = torch.optim.Adam(G.parameters(), args.lr, betas=(0.5, 0.999), fused=True)
    opt_g.add_param_group({"params": lis.parameters(), "lr": args.lis_rate * args.lr})  # LIS
    model = nn.Sequential(lis, G)
    ema = copy.deepcopy(model).requires_grad_(False)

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

        for average, weight in zip(ema.parameters(), model.parameters(), strict=True):
            average.lerp_(weight.detach(), 9 / (step + 8))
        if step % 200 == 0 or step == args.steps:
            require(g_loss.isfinite(), f"NaN or inf by step {step}; try a lower --lr")
            print(f"step {step}/{args.steps}  d {d_loss:.2f}  g {g_loss:.2f}", flush=True)

    update_bn(torch.randn(5, 100, args.z_dim, device=args.device), ema)  # its own batch statistics
    return ema.eval()


@torch.no_grad()
def sample(model: nn.Sequential, z: Tensor, push: float) -> Tensor:
    """Images in [0, 1]."""
    lis, G = model
    z = z + push * (lis(z) - z)  # LIS
    return (G(z) + 1) / 2


def load(out: Path) -> nn.Sequential:
    """The model of an earlier run, for `sample(load(out), torch.randn(64, z_dim), push=2)`."""
    lis, G, _ = build(Args(**json.loads((out / "settings.json").read_text()), dataset="", out=out))
    model = nn.Sequential(lis, G)
    model.load_state_dict(torch.load(out / "generator.pt", map_location="cpu"))
    return model.eval()


@short_errors()  # a mistake gets one line, and no traceback
def main(args: Args) -> None:
    images = as_images(load_images(args.dataset, (args.image_size,), args.crop, args.data_dir))
    args.out.mkdir(parents=True, exist_ok=True)
    require(not any(args.out.iterdir()), f"{args.out} is not empty; name another --out")
    model = train(images, args)
    noise = torch.randn(args.n_samples, args.z_dim, device=args.device)
    samples = torch.cat([sample(model, z, args.push).cpu() for z in noise.split(100)])
    require(samples.isfinite().all(), "the samples hold NaN; try a lower --lr")

    settings = {k: v for k, v in vars(args).items() if k not in ("dataset", "out", "data_dir")}
    (args.out / "settings.json").write_text(json.dumps(settings))  # paths could hold your name
    torch.save(model.state_dict(), args.out / "generator.pt")
    save_image(samples[:64], args.out / "samples.png")
    np.save(args.out / "samples.npy", (samples * 255).round().byte().permute(0, 2, 3, 1))
    paths = [str(args.out / "samples.npy"), "--real", args.dataset, "--data-dir", args.data_dir]
    flags = f"--crop {args.crop or 0} --features facebook/dinov2-small --feature-size 112"
    print(f"See {args.out / 'samples.png'}. To score the samples, run:")
    print(f"python eval_inception.py {shlex.join(paths)} {flags} --n-samples {args.n_samples}")


if __name__ == "__main__":
    main(tyro.cli(Args))
