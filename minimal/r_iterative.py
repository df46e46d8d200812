# /// script
# dependencies = ["torch>=2.9.1", "torchvision", "tyro>=1.0", "tensorboard>=2.21", "numpy"]
# ///
"""R-iterative (Jung, arXiv:1707.00768, Algorithm 2): a reverser R improves an image's noise.

With no flags it learns digits. Faces: --dataset FOLDER --width 32 --z-dim 256 --lr 5e-4
For a cache, resuming, torchrun or bf16, use the top-level r_iterative.py.
"""

import copy
import random
from dataclasses import dataclass
from datetime import datetime
from itertools import pairwise
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
import tyro
from PIL import Image, ImageDraw, ImageFont, ImageOps
from torch import Tensor, nn
from torchvision.utils import save_image

from torch.utils.tensorboard import SummaryWriter  # isort: skip (if first, TensorFlow crashes it)


@dataclass
class Args:
    n_iterations: int = 3  # trips through R and G after the first image
    lambda_r: float = 0.9  # on trip t, lambda_r^t of R's loss is the similarity constraint
    steps: int = 1500  # batches to train on
    dataset: str = "digits"  # digits, drawn offline, or a folder of pictures
    image_size: int = 32  # side of the images, rounded down to 4, 5, 6 or 7 times a power of two
    z_dim: int = 32  # components of a noise vector; the paper has 256
    width: int = 16  # filters in D's first layer; the paper has 64
    batch_size: int = 32  # images per batch
    lr: float = 1e-3  # learning rate; the paper's larger networks want 5e-5
    seed: int = 1  # of the weights and the batches


def normalise(w: Tensor, dims: tuple[int, ...], c: float = 1.0) -> Tensor:
    """Weight normalisation (arXiv:1704.03971): each output's weights get the length 1 / sqrt(c)."""
    return w / torch.sqrt(c * w.square().sum(dims, keepdim=True) + 1e-6)


class NormLinear(nn.Linear):
    def reset_parameters(self) -> None:
        bound = 0.01 / self.in_features**0.5  # short weights change direction in fewer updates
        nn.init.uniform_(self.weight, -bound, bound)

    def forward(self, x: Tensor) -> Tensor:
        return F.linear(x, normalise(self.weight, (1,)))


class NormConv(nn.Conv2d):
    def forward(self, x: Tensor) -> Tensor:
        return F.conv2d(x, normalise(self.weight, (1, 2, 3)), None, self.stride, self.padding)


class NormConvTranspose(nn.ConvTranspose2d):
    def reset_parameters(self) -> None:
        bound = 1 / (self.in_channels * 4 * 4) ** 0.5
        nn.init.uniform_(self.weight, -bound, bound)

    def forward(self, x: Tensor) -> Tensor:  # type: ignore[override]
        weight = normalise(self.weight, (0, 2, 3), c=1 / 4)  # a pixel gets 4 of the 16 weights
        return F.conv_transpose2d(x, weight, stride=2, padding=1)


class TPReLU(nn.Module):  # a leaky ReLU that learns a slope and a threshold per channel
    def __init__(self, *shape: int) -> None:
        super().__init__()
        self.slope = nn.Parameter(torch.full(shape[:1], 0.25))
        self.threshold = nn.Parameter(torch.zeros(shape))

    def forward(self, x: Tensor) -> Tensor:
        return F.prelu(x - self.threshold, self.slope.clamp(0, 1)) + self.threshold


class Affine(nn.Module):  # the gain and bias that only a network's last layer has
    def __init__(self, *shape: int) -> None:
        super().__init__()
        self.gain = nn.Parameter(torch.ones(shape))
        self.bias = nn.Parameter(torch.zeros(shape))

    def forward(self, x: Tensor) -> Tensor:
        return self.gain * x + self.bias


def decoder(channels: list[int], side: int, z_dim: int) -> nn.Sequential:
    """Noise -> images in [0, 1], doubling the side at each level."""
    project = NormLinear(z_dim, channels[-1] * side * side, bias=False)
    net = nn.Sequential(project, nn.Unflatten(1, (channels[-1], side, side)))
    for n_in, n_out in pairwise(reversed(channels)):
        net.extend([TPReLU(n_in, 1, 1), NormConvTranspose(n_in, n_out, 4, bias=False)])
    return net.extend([Affine(3, 1, 1), nn.Sigmoid()])


def encoder(channels: list[int], side: int, outputs: int) -> nn.Sequential:
    """Images in [-1, 1] -> vectors, halving the side at each level."""
    net = nn.Sequential()
    for n_in, n_out in pairwise(channels):
        net.extend([NormConv(n_in, n_out, 4, 2, 1, bias=False), TPReLU(n_out, 1, 1)])
    whole_map = NormConv(channels[-1], outputs, side, bias=False)
    return net.extend([whole_map, nn.Flatten(), Affine(outputs)])


def load_images(dataset: str, size: int) -> Tensor:
    """uint8 (N, 3, size, size): digits, or a folder's pictures with their mirror images."""
    images = []
    if dataset == "digits":
        font = ImageFont.load_default(56)
        for i in range(5000):
            stroke, tilt, x, y = np.random.default_rng(i).uniform((0, -15, -4, -4), (2, 15, 4, 4))
            image = Image.new("RGB", (64, 64))
            ImageDraw.Draw(image).text((32, 32), str(i % 10), None, font, "mm", stroke_width=stroke)
            image = image.rotate(tilt, Image.Resampling.BILINEAR, translate=(x, y))
            images.append(image.resize((size, size)))
    else:
        for path in sorted(Path(dataset).expanduser().rglob("[!.]*")):
            if path.suffix.lower() in (".jpg", ".jpeg", ".png", ".webp", ".bmp"):
                image = ImageOps.exif_transpose(Image.open(path)).convert("RGB")
                image = ImageOps.fit(image, (size, size))
                images += [image, ImageOps.mirror(image)]
    if not images:
        raise SystemExit(f"error: --dataset {dataset} is not a folder with JPEG or PNG pictures")
    return torch.from_numpy(np.array(images)).permute(0, 3, 1, 2)


def update_average(average: nn.Module, net: nn.Module, step: int) -> None:
    """Not in the paper: pictures come from a running average of the weights."""
    for kept, current in zip(average.parameters(), net.parameters(), strict=True):
        kept.lerp_(current.detach(), 1 - min(0.999, step / (step + 9)))


def log(writer: SummaryWriter, step: int, **losses: Tensor | float) -> None:
    if step == 1 or step % 100 == 0:
        print(f"step {step}:", *(f"{name} {loss:.3f}" for name, loss in losses.items()))
        for name, loss in losses.items():
            writer.add_scalar(f"losses/{name}", loss, step)


def train(args: Args) -> None:
    random.seed(args.seed)
    torch.manual_seed(args.seed)
    device = "cuda" if torch.cuda.is_available() else "cpu"
    levels = args.image_size.bit_length() - 3  # halvings until the side is under 8: 3 at 32 px
    side = args.image_size // 2**levels
    channels = [3] + [args.width * min(2**level, 16) for level in range(levels)]
    data = load_images(args.dataset, side * 2**levels).to(device)
    G = decoder(channels, side, args.z_dim).to(device)
    D = encoder(channels, side, 1).to(device)  # one logit, positive for "real"
    R = encoder([3] + [n // 2 for n in channels[1:]], side, args.z_dim).to(device)
    opt_g = torch.optim.RMSprop(G.parameters(), alpha=0.9, eps=1e-6)
    opt_d = torch.optim.RMSprop(D.parameters(), alpha=0.9, eps=1e-6)
    opt_r = torch.optim.RMSprop(R.parameters(), alpha=0.9, eps=1e-6)
    average_g = copy.deepcopy(G).requires_grad_(False)
    average_r = copy.deepcopy(R).requires_grad_(False)
    writer = SummaryWriter(f"runs/minimal_r_iterative_{datetime.now():%Y%m%d-%H%M%S-%f}")

    for step in range(1, args.steps + 1):
        # The drop is the paper's. We add the warm-up, G's half rate, and D's input 2 * x - 1.
        lr = args.lr * min(step / 100, 1) * (0.2 if step > 100_000 else 1)
        opt_g.param_groups[0]["lr"] = lr / 2
        opt_d.param_groups[0]["lr"] = lr
        opt_r.param_groups[0]["lr"] = lr

        z = torch.randn(args.batch_size, args.z_dim, device=device)
        previous = None
        training = False
        for t in range(1 + args.n_iterations):
            # Lines 3-9: fresh noise at first, then R's reading of the previous images.
            z_t = z if previous is None else R(2 * previous - 1)
            fake = G(z_t)
            previous = fake.detach()  # line 24

            # Lines 10-15: training starts at a random iteration, and then goes on to the last.
            training = training or random.random() < (1 + t) / (1 + args.n_iterations)
            if not training:
                continue

            # Lines 16-17: D ascends log D(x) + log(1 - D(G(z_t))) (eq. 1).
            x = data[torch.randint(len(data), (args.batch_size,))] / 255
            d_loss = -F.logsigmoid(D(2 * x - 1)).mean() - F.logsigmoid(-D(2 * fake - 1)).mean()
            opt_d.zero_grad()
            d_loss.backward(inputs=list(D.parameters()))  # into D alone
            opt_d.step()

            # Line 19: G descends -log D(G(z_t)). It steps below: R's gradient needs the old G.
            g_loss = -F.logsigmoid(D(2 * fake - 1)).mean()
            opt_g.zero_grad()
            g_loss.backward(inputs=list(G.parameters()), retain_graph=True)

            # Lines 20-21: R stays close to the first z (eq. 2) and fools D. Trip 1 gets lambda_r^1.
            similarity = F.mse_loss(z_t, z)
            if t > 0:
                r_loss = args.lambda_r**t * similarity + (1 - args.lambda_r**t) * g_loss
                opt_r.zero_grad()
                r_loss.backward(inputs=list(R.parameters()))
                opt_r.step()
            opt_g.step()
        update_average(average_g, G, step)
        update_average(average_r, R, step)
        log(writer, step, d=d_loss, g=g_loss, similarity=similarity)

    stages = [average_g(torch.randn(1000, args.z_dim, device=device))]
    for _ in range(args.n_iterations):
        stages.append(average_g(average_r(2 * stages[-1] - 1)))
    weights = {"G": average_g.state_dict(), "R": average_r.state_dict()}
    torch.save(weights, f"{writer.log_dir}/weights.pt")
    save_image(torch.cat([stage[:16] for stage in stages]), f"{writer.log_dir}/stages.png", nrow=16)
    pixels = (stages[-1] * 255).round().byte().permute(0, 2, 3, 1)
    np.save(f"{writer.log_dir}/samples.npy", pixels.cpu().numpy())  # for eval_inception.py
    writer.close()
    print(f"Open {writer.log_dir}/stages.png: a column per noise vector, a row per stage")


if __name__ == "__main__":
    train(tyro.cli(Args))
