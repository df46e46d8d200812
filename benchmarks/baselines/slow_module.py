"""glis.py with its modules at a tenth of the decoder's rate. It takes that script's flags."""

import sys
from unittest.mock import patch

from torch import nn
from torch.optim import Optimizer

import glis
from glis import new_optimizer


def slow_down(optimizer: Optimizer, *_: object) -> None:
    decoder, modules = optimizer.param_groups
    modules["lr"] = decoder["lr"] / 10


def with_slow_modules(net: nn.Module) -> Optimizer:
    if not isinstance(net, glis.Generator):
        return new_optimizer(net)
    optimizer = new_optimizer(net.decoder)
    optimizer.add_param_group({"params": net.lis.parameters()})
    optimizer.register_step_pre_hook(slow_down)
    return optimizer


def main(argv: list[str]) -> None:
    with patch.object(glis, "new_optimizer", with_slow_modules):
        glis.main(argv)


if __name__ == "__main__":
    main(sys.argv[1:])
