"""The training steps written the obvious way, on the same weights: the yardstick for ours.

Activations are normalised instead of weights, and all is float32 in the default layout.
No update computes another network's weight gradients.
"""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

import glis


def run(layer: Any, x: Tensor) -> Tensor:
    def norm(dims: tuple[int, ...], c: float = 1.0) -> Tensor:
        return (c * layer.weight.square().sum(dims) + 1e-6).sqrt()

    match type(layer).__name__:  # by name, since each script has its own copy of the classes
        case "NormLinear":
            return F.linear(x, layer.weight) / norm((1,))
        case "NormConv":
            return (
                F.conv2d(x, layer.weight, None, layer.stride, layer.pad)
                / norm((1, 2, 3))[:, None, None]
            )
        case "NormConvTranspose":
            return (
                F.conv_transpose2d(x, layer.weight, None, 2, 1)
                / norm((0, 2, 3), 1 / 4)[:, None, None]
            )
        case "TPReLU":
            threshold = layer.threshold.view(-1, *[1] * (x.dim() - 2))
            return F.prelu(x - threshold, layer.slope.clamp(0, 1)) + threshold
        case "LIS":
            return x + layer.shift(run(layer.hidden, x))
        case "Sequential" | "Decoder" | "Discriminator" | "Reverser":
            x = 2 * x - 1 if getattr(layer, "centred", False) else x
            for child in layer.children():
                x = run(child, x)
            return x
    return layer(x)


def generate(G: Any, z: Tensor) -> Tensor:
    return run(G.decoder, z).sigmoid()


def cross_entropy(D: nn.Module, images: Tensor, target: float) -> Tensor:
    logits = run(D, images.contiguous()).flatten()
    return F.binary_cross_entropy_with_logits(logits, torch.full_like(logits, target))


def backward(loss: Tensor, net: nn.Module) -> None:
    net.zero_grad()
    loss.backward(inputs=list(net.parameters()))


def glis_step(G: Any, D: Any, opt_g: Any, opt_d: Any, batch: Any, args: Any) -> None:
    def move() -> list[Tensor]:
        path = [batch.noise()]
        for module in G.lis[: glis.random_depth(len(G.lis), batch.rng)]:
            path.append(run(module, path[-1]))
        return path

    with torch.no_grad():
        fake = generate(G, move()[-1])
    backward(cross_entropy(D, batch.images(), 1) + cross_entropy(D, fake, 0), D)
    opt_d.step()

    z, *moved = path = move()
    similarity = sum(args.lambda_r ** (1 + i) * F.mse_loss(z_i, z) for i, z_i in enumerate(moved))
    backward(cross_entropy(D, generate(G, path[-1]), 1) + similarity, G)
    opt_g.step()


def r_iterative_step(
    G: Any, D: Any, R: Any, opt_g: Any, opt_d: Any, opt_r: Any, batch: Any, args: Any
) -> None:
    """Algorithm 2 with the departures of docs/method.md, but with passes for each update."""
    n_iterations, lambda_r = args.n_iterations, args.lambda_r
    z, training, images = batch.noise(), False, torch.empty(0)
    for t in range(1 + n_iterations):
        with torch.no_grad():
            z_t = run(R, images).flatten(1) if t else z
        training = training or batch.rng.random() < (1 + t) / (1 + n_iterations)
        if training:
            with torch.no_grad():
                fake = generate(G, z_t)
            backward(cross_entropy(D, batch.images(), 1) + cross_entropy(D, fake, 0), D)
            opt_d.step()
            if t:
                reversed_ = run(R, images).flatten(1)
                adversarial = cross_entropy(D, generate(G, reversed_), 1)
                backward(
                    lambda_r**t * F.mse_loss(reversed_, z) + (1 - lambda_r**t) * adversarial, R
                )
                opt_r.step()
            backward(cross_entropy(D, generate(G, z_t), 1), G)
        with torch.no_grad():
            images = generate(G, z_t)
        if training:
            opt_g.step()  # last, so that R's gradient and the images are of the G that D judged
