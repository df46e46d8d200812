"""Each contender's training step, as a function of the step's number."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest.mock import MagicMock, patch

import numpy as np
import torch

from benchmarks.speed.timing import interleave

CPU = torch.device("cpu")
Step = Callable[[int], Any]


def random_images(size: int) -> np.ndarray:
    return np.random.default_rng(0).integers(0, 256, (256, size, size, 3), np.uint8)


def step_of(script: Any, size: int, plain_step: Any = None, **settings: Any) -> Step:
    """The script's `train` sets all up, and we keep what it hands to its step and its EMA."""
    args = script.Args(**{"device": "cpu"} | settings | {"steps": 1})
    train_step, update_ema = MagicMock(), MagicMock()
    with patch.multiple(script, train_step=train_step, update_ema=update_ema, RANK=1):
        with warnings.catch_warnings(action="ignore"):  # the schedulers miss an optimiser's step
            script.train(args, random_images(size))  # a process other than the first writes nothing
    *parts, first, args = train_step.call_args.args
    for part in parts:
        if plain_step and isinstance(part, torch.nn.Module):
            part.to(memory_format=torch.contiguous_format)  # type: ignore[call-overload]

    def step(number: int) -> None:
        # The scripts switch TF32 off. A plain step has torch's default, which is on.
        torch.backends.cudnn.allow_tf32 = plain_step is not None
        batch = script.Batch(first.data, args, first.device, number)
        (plain_step or script.train_step)(*parts, batch, args)
        for call in update_ema.call_args_list:
            script.update_ema(*call.args)
        torch.backends.cudnn.allow_tf32 = False

    return step


def seconds_per_step(
    steps: dict[str, Step], rounds: int, device: torch.device = CPU, count: int = 10
) -> dict[str, np.ndarray]:
    """In each round, all take the same `count` steps, and so flip the same coins."""

    def several(step: Step, turn: int) -> None:
        for number in range(turn * count, (turn + 1) * count):
            step(1 + number)

    jobs: dict[str, Step] = {name: partial(several, step) for name, step in steps.items()}
    return {name: seconds / count for name, seconds in interleave(jobs, rounds, device).items()}
