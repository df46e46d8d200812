"""A control: glis_aided.py with a backbone that was never trained. It takes that script's flags."""

import sys
from typing import Any
from unittest.mock import patch

import timm
import torch
from timm import create_model

from extras import glis_aided


def untrained(name: str, pretrained: bool, **options: Any) -> torch.nn.Module:
    """timm would start each residual branch at zero, which leaves a ResNet next to no layers."""
    torch.manual_seed(0)  # a resumed run must find the same network
    return create_model(name, pretrained=False, zero_init_last=False, **options)


def main(argv: list[str]) -> None:
    with patch.object(timm, "create_model", untrained):
        glis_aided.main(argv)


if __name__ == "__main__":
    main(sys.argv[1:])
