# /// script
# requires-python = ">=3.11.4"
# dependencies = ["torch>=2.9.1", "torch>=2.14; sys_platform == 'darwin'", "torchvision>=0.24.1",
#                 "tyro>=1.0", "tensorboard>=2.21", "numpy>=2.0", "pillow>=11.3",
#                 "filelock>=3.13.1"]
# ///
"""Turn the weights.pt of an earlier release's minimal scripts into a run.

    python extras/convert_weights.py runs/OLD --out runs/NEW

The run generates the same image from the same noise. It has no D and no optimisers, because
weights.pt has none, so train from it with --init-from.
"""

import importlib
import io
import json
import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
import tyro
from torch import Tensor, nn

sys.path.append(str(Path(__file__).resolve().parent.parent))  # the trainers are in the folder above
import glis
from glis import UserError, require

# What the minimal scripts had by default. Without settings.json, the images are unknown.
UNKNOWN = "from-python"
DEFAULTS = dict(dataset=UNKNOWN, steps=2000, r_steps=1500, lr=1e-3, crop=0, flip=True)


@dataclass
class Args:
    """Convert a minimal script's run."""

    old_run: tyro.conf.Positional[Path]  # its folder, or its weights.pt
    out: Path  # the folder of the new run
    n_iterations: int = 3  # R-iterative's iterations, if there is no settings.json to tell


def read_sizes(G: dict[str, Tensor]) -> dict[str, Any]:
    """The settings that follow from the shapes of G's weights."""
    project = [weight for weight in G.values() if weight.dim() == 2][-1]
    doublings = [weight for weight in G.values() if weight.dim() == 4]
    side = math.isqrt(len(project) // len(doublings[0])) * 2 ** len(doublings)
    z_dim, width = project.shape[1], len(doublings[-1])
    n_lis = sum(name.endswith("shift.bias") for name in G)
    return dict(image_size=(side, side), z_dim=z_dim, width=width, n_lis=n_lis)


def fitted(old: dict[str, Tensor], net: nn.Module) -> dict[str, Tensor]:
    """The layers have other names now, but the same order. Added channels get weights of zero."""
    new = {name: torch.zeros_like(tensor) for name, tensor in net.state_dict().items()}
    for target, source in zip(new.values(), old.values(), strict=True):
        source = source.flatten() if target.dim() == 1 else source
        target[tuple(map(slice, source.shape))] = source
    return new


def convert(weights: dict[str, Any], settings: dict[str, Any]) -> dict[str, Any]:
    G, R = weights.get("G", weights), weights.get("R")
    settings = settings | read_sizes(G) | {"crop": settings["crop"] or None}
    variant, step = "glis", settings["steps"]
    if R:
        variant = "r_iterative" if "1.slope" in R else "r_separate"  # that has a dropout as layer 1
        settings["width"] += settings["width"] % 2  # R has half of it, and was rounded otherwise
        has_learned = list(R.values())[-1].any()  # the last bias is zero until the first update
        if variant == "r_separate" and has_learned:
            step += settings["r_steps"]
    if settings["dataset"] == "digits":
        settings["flip"] = False
    elif settings["dataset"] not in ("celeba", UNKNOWN):  # any other name was a path
        settings["dataset"] = Path(settings["dataset"]).expanduser().absolute()

    script = importlib.import_module(variant)
    known = {name: value for name, value in settings.items() if hasattr(script.Args, name)}
    args = script.Args(**known)
    checkpoint = dict(
        format=glis.FORMAT, variant=variant, step=step, args=glis.serialize_args(vars(args))
    )
    sizes = args.image_size, args.z_dim, args.width
    checkpoint["generator"] = fitted(G, script.Generator(*sizes, args.n_lis))
    checkpoint["generator_ema"] = checkpoint["generator"]
    if R:
        checkpoint["reverser"] = checkpoint["reverser_ema"] = fitted(R, script.Reverser(*sizes))
    return checkpoint


def main(argv: Sequence[str] | None = None) -> None:
    with glis.short_errors():
        args = tyro.cli(Args, args=argv)
        path, out = args.old_run.expanduser(), args.out.expanduser()
        if path.is_dir():
            path /= "weights.pt"
        require(path.is_file(), f"there is no {path}")
        require(not (out / "checkpoint.pt").exists(), f"{out} holds a run; name another --out")
        settings = DEFAULTS | {"n_iterations": args.n_iterations}
        try:
            if path.with_name("settings.json").exists():
                settings |= json.loads(path.with_name("settings.json").read_bytes())
            checkpoint = convert(torch.load(path, "cpu", weights_only=True), settings)
        except Exception as error:
            problem = f"{path}, or its settings.json, is damaged or not of a minimal script"
            raise UserError(problem) from error
        with glis.atomic_write(out / "checkpoint.pt") as file:
            torch.save(checkpoint, content := io.BytesIO())  # torch would hide a full disk's error
            file.write(content.getbuffer())
        glis.say(f"Wrote {out}, a run of {checkpoint['variant']}.py")


if __name__ == "__main__":
    main()
