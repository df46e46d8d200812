"""The two models that extras/lab.ipynb opens: checkpoints cut down to what sampling needs."""

from pathlib import Path

import torch

import glis

FILES = {"lab_lis0": "plain.pt", "lab_lis3": "glis.pt"}
KEPT = "format variant script code probe step args generator_ema".split()


def export(name: str, runs: Path, folder: Path) -> None:
    if name in FILES:
        checkpoint = glis.read_checkpoint(runs / name)
        checkpoint["args"]["data_dir"] = None  # a path of the machine that trained it
        folder.mkdir(exist_ok=True)
        torch.save({key: checkpoint[key] for key in KEPT}, folder / FILES[name])
