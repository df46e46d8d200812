"""What a G-LIS step costs the host, which no GPU takes over, and what augmentation adds. Run it on an idle machine.

python -m benchmarks.speed.host
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
import tyro
from torch._inductor import config
from torch._inductor.codegen.cpp import CppScheduling

import glis
from benchmarks.speed.timing import Report, interleave

CPU = torch.device("cpu")
STEPS = 10  # in one timing
TINY: dict[str, Any] = dict(width=2, z_dim=2, precision="fp32")  # next to no arithmetic


@dataclass
class Args:
    rounds: int = 12
    """timings of each contender"""
    record: bool = False
    """keep the figures for the manual"""


def random_images(size: int) -> np.ndarray:
    return np.random.default_rng(0).integers(0, 256, (256, size, size, 3), np.uint8)


def glis_step(size: int, foreach: bool = False, **settings: Any) -> Callable[[int], None]:
    """The body of train's loop, without the logbook. On CUDA, the optimisers take their `foreach` path."""
    args, data = glis.Args(image_size=(size, size), **settings), random_images(size)
    parts = glis.set_up(args, CPU, {}, {})
    G, opt_g = parts["generator"], parts["generator_optimizer"]
    D, opt_d = parts["discriminator"], parts["discriminator_optimizer"]
    for optimizer in opt_g, opt_d:
        optimizer.param_groups[0]["foreach"] = foreach

    def step(number: int) -> None:
        glis.set_learning_rate([opt_g, opt_d], args.lr, number)
        glis.train_step(G, D, opt_g, opt_d, glis.Draw(data, args, CPU, number), args.lambda_r)
        glis.update_average(parts["generator_ema"], G, args.ema, number)

    return step


def seconds_per_step(steps: dict[str, Callable[[int], None]], rounds: int) -> dict[str, np.ndarray]:
    def several(step: Callable[[int], None], turn: int) -> None:
        for i in range(STEPS):
            step(1 + turn * STEPS + i)

    times = interleave({name: partial(several, step) for name, step in steps.items()}, rounds, CPU)
    return {name: seconds / STEPS for name, seconds in times.items()}


def launches_in(event: Any) -> int:
    """One for a compiled kernel or an operation that computes; none for a view or an allocation."""
    if event.name.startswith("graph_") and "cpp_" in event.name:
        return 1
    if event.name.startswith("aten::"):
        name = event.name.removeprefix("aten::")
        packet = getattr(torch.ops.aten, name)
        op = getattr(packet, packet.overloads()[0])
        if op.is_view and not event.cpu_children or "empty" in name or name in ("item", "resize_", "as_strided_"):
            return 0
        only_calls_others = op.is_view or op.has_kernel_for_dispatch_key(torch.DispatchKey.CompositeImplicitAutograd)
        if not only_calls_others and name != "_unsafe_view":
            return 1
    return sum(map(launches_in, event.cpu_children))


def count_launches(step: Callable[[int], None], steps: int = 40) -> float:
    """The mean over random depths, from a profile on the CPU. The first pass compiles every graph."""
    for number in range(1, steps + 1):
        step(number)
    with torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CPU]) as profile:
        for number in range(1, steps + 1):
            step(number)
    return sum(launches_in(event) for event in profile.events() or [] if event.cpu_parent is None) / steps


def main(args: Args) -> None:
    report = Report("host", args)
    t = seconds_per_step({mode: glis_step(64, augment=mode, **glis.QUICK) for mode in ("on", "off")}, args.rounds)
    report.add("An augmented `--quick` step, on all cores", 1000 * t["on"], "ms", 0)
    report.add("Its time, divided by that with `--augment off`", t["on"] / t["off"])

    torch.set_num_threads(1)
    tiny = partial(glis_step, 64, batch_size=1, **TINY)
    t = seconds_per_step({"eager": tiny(), "compiled": tiny(compile=True)}, args.rounds)
    report.add("The tiny step", 1000 * t["eager"], "ms", 1)
    report.add("With `--compile`, as a share of that time", t["compiled"] / t["eager"])

    torch.compiler.reset()
    tiny = partial(glis_step, 64, foreach=True, batch_size=2, **TINY)  # one image would need no sums over the batch
    CppScheduling.MAX_FUSED_KERNEL_ARGS_NUM = -1  # a call per fused loop, as on a GPU; the CPU would join them
    with config.patch({"cpp.enable_kernel_profile": True}):
        report.add("Launches in a step", count_launches(tiny()), decimals=0)
        report.add("Launches with `--n-lis 0`", count_launches(tiny(n_lis=0)), decimals=0)
        report.add("Launches with `--augment on`", count_launches(tiny(augment="on")), decimals=0)
        report.add("Launches with `--compile`", count_launches(tiny(compile=True)), decimals=0)
    report.close()


if __name__ == "__main__":
    main(tyro.cli(Args))
