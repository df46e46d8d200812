"""glis.py with one module, which D's batch and G's batch skip with chances of their own.

After its own flags come glis.py's. This hides stage 0 from D:

    python -m benchmarks.baselines.skipping --d-skips 0 --g-skips 0.5 --n-lis 1
"""

import sys
from dataclasses import dataclass
from itertools import cycle
from unittest.mock import patch

import tyro

import glis


@dataclass
class Args:
    d_skips: float
    g_skips: float


def main(argv: list[str]) -> None:
    args, others = tyro.cli(Args, args=argv, return_unknown_args=True)
    chances = cycle([args.d_skips, args.g_skips])  # a step asks for D's depth, and then for G's
    with patch.object(glis, "random_depth", lambda _, rng: int(rng.random() >= next(chances))):
        glis.main(others)


if __name__ == "__main__":
    main(sys.argv[1:])
