"""A control: glis.py with its modules always on and unconstrained, so a plain mapping network.

It takes the flags of glis.py.
"""

import sys
from unittest.mock import patch

import glis


def main(argv: list[str]) -> None:
    with patch.object(glis, "random_depth", lambda n_lis, rng: n_lis):
        glis.main([*argv, "--lambda-r", "0"])


if __name__ == "__main__":
    main(sys.argv[1:])
