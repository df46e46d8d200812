"""The toy and two controls, all with about 2,000 parameters and trained by the toy's own loop."""

import random
from contextlib import ExitStack
from typing import Any
from unittest.mock import patch

import torch
from torch import nn

from extras import toy_2d
from extras.toy_2d import mlp, move

SEEDS = range(1, 6)
SHAPES = dict(plain=(0, 42), deep=(0, 21), lis=(3, 32), mapping=(3, 32))  # modules, and G's width


def deep_mlp(*sizes: int) -> nn.Sequential:
    """G gets five hidden layers, as many as with three modules. D, with one output, stays."""
    return mlp(2, *[sizes[1]] * 5, 2) if sizes[-1] == 2 else mlp(*sizes)


def train(model: str, steps: int) -> tuple[nn.ModuleList, nn.Module]:
    with ExitStack() as changes:
        if model == "deep":
            changes.enter_context(patch.object(toy_2d, "mlp", deep_mlp))
        if model == "mapping":  # every module always runs, and moving costs nothing
            changes.enter_context(
                patch.object(toy_2d, "move", lambda lis, z, training: move(lis, z))
            )
            changes.enter_context(patch.object(toy_2d.F, "mse_loss", lambda moved, z: 0))
        return toy_2d.train(*SHAPES[model], steps)


def measure(model: str, steps: int, seed: int) -> dict[str, Any]:
    """Per cent of 20,000 samples that are errors, and that fall into the rarest cluster."""
    random.seed(seed)
    torch.manual_seed(seed)
    lis, G = train(model, steps)
    labels = toy_2d.label(G(move(lis, torch.randn(20_000, 2))[-1]))
    *clusters, errors = (100 * labels.bincount(minlength=toy_2d.ERROR + 1) / len(labels)).tolist()
    parameters = sum(p.numel() for p in (*lis.parameters(), *G.parameters()))
    return {"seed": seed, "parameters": parameters, "broken": errors, "rarest": min(clusters)}
