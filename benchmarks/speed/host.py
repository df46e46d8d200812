"""What a G-LIS step costs the host, which no GPU takes over. Run it on an idle machine.

python -m benchmarks.speed.host
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
import tyro
from torch._inductor import config
from torch._inductor.codegen.cpp import CppScheduling

import glis
from benchmarks.speed.steps import Step, seconds_per_step, step_of
from benchmarks.speed.timing import Report

TINY: dict[str, Any] = dict(width=2, z_dim=2, precision="fp32", augment="off")  # no arithmetic


@dataclass
class Args:
    rounds: int = 12  # timings of each contender
    record: bool = False  # keep the figures for the manual


def launches_in(event: Any) -> int:
    """One for a compiled kernel or an operation that computes; none for a view or an allocation."""
    if event.name.startswith("graph_") and "cpp_" in event.name:
        return 1
    if event.name.startswith("aten::"):
        name = event.name.removeprefix("aten::")
        packet = getattr(torch.ops.aten, name)
        op = getattr(packet, packet.overloads()[0])
        if (
            op.is_view
            and not event.cpu_children
            or "empty" in name
            or name in ("item", "resize_", "as_strided_")
        ):
            return 0
        only_calls_others = op.is_view or op.has_kernel_for_dispatch_key(
            torch.DispatchKey.CompositeImplicitAutograd
        )
        if not only_calls_others and name != "_unsafe_view":
            return 1
    return sum(map(launches_in, event.cpu_children))


def count_launches(step: Step, steps: int = 40) -> float:
    """The mean over random depths, from a profile on the CPU. A first pass compiles."""
    for number in range(1, steps + 1):
        step(number)
    with torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CPU]) as profile:
        for number in range(1, steps + 1):
            step(number)
    return (
        sum(launches_in(event) for event in profile.events() or [] if event.cpu_parent is None)
        / steps
    )


def main(args: Args) -> None:
    report = Report("host", args)
    torch.set_num_threads(1)
    tiny = partial(step_of, glis, 64, batch_size=1, **TINY)
    t = seconds_per_step({"eager": tiny(), "compiled": tiny(compile=True)}, args.rounds)
    report.add("The tiny step", 1000 * t["eager"], "ms", 1)
    report.add("With `--compile`, as a share of that time", t["compiled"] / t["eager"])

    torch.compiler.reset()
    tiny = partial(step_of, glis, 64, foreach=True, batch_size=2, **TINY)  # one needs no sums
    CppScheduling.MAX_FUSED_KERNEL_ARGS_NUM = -1  # a call per fused loop, as on a GPU
    with config.patch({"cpp.enable_kernel_profile": True}):
        report.add("Launches in a step", count_launches(tiny()), decimals=0)
        report.add("Launches with `--n-lis 0`", count_launches(tiny(n_lis=0)), decimals=0)
        report.add("Launches with `--augment on`", count_launches(tiny(augment="on")), decimals=0)
        report.add("Launches with `--compile`", count_launches(tiny(compile=True)), decimals=0)
    report.close()


if __name__ == "__main__":
    main(tyro.cli(Args))
