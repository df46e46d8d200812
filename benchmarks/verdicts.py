"""How often are the scorer's closing sentences right? A simulation in which the truth is known.

python -m benchmarks.verdicts
"""

from collections import Counter
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np
import tyro

import eval_inception

# The standard deviation from seed to seed. Most of those in docs/results.md are smaller.
STRAYS_DEVIATION = 1.0  # in percentage points
KID_DEVIATION = 0.05  # as a share
VARIETY_DEVIATION = 0.03
LIMIT = NormalDist().inv_cdf(0.95)


@dataclass
class Args:
    trials: int = 2000


@dataclass
class Model:
    """The true scores, before a seed changes them."""

    strays: float = 5.0
    kid: float = 1.0
    variety: float = 0.9

    def train(self, count: int, rng: np.random.Generator) -> eval_inception.Row:
        """One seed's row. Its distances are normal, and shifted to give its share of strays."""
        share = max(rng.normal(self.strays, STRAYS_DEVIATION), 0.1) / 100
        distances = rng.normal(LIMIT + NormalDist().inv_cdf(share), size=count)
        kid = self.kid * rng.normal(1, KID_DEVIATION)
        variety = rng.normal(self.variety, VARIETY_DEVIATION)
        return dict(label="", distances=distances, kid=kid, variety=variety, copies=0)


def verdicts(new: Model, count: int, seeds: int, trials: int) -> Counter:
    """Per cent of the trials with each (metric, verdict), against the default model."""
    rng, found = np.random.default_rng(0), Counter[tuple[str, str]]()
    for _ in range(trials):
        rows: list = [Model().train(count, rng) | dict(baseline=True) for _ in range(seeds)]
        pooled = np.concatenate([row["distances"] for row in rows])
        rows += [new.train(count, rng) | dict(baseline=False) for _ in range(seeds)]
        rows = [row | eval_inception.count_strays(row["distances"], pooled) for row in rows]
        real = dict(n_images=count, n_real=count, kid_resolution=0)
        findings = eval_inception.compare([real, *rows])
        for metric in "strays", "kid", "variety":
            found[metric, findings[metric]["verdict"]] += 1
    return Counter({key: round(100 * n / trials) for key, n in found.items()})


def main(args: Args) -> None:
    changed = Model(strays=2.5, kid=0.85, variety=0.8)
    print("| Seeds a side | Samples | Metric | Finds the change, % | Reports a false gain, % |")
    print("|--:|--:|---|--:|--:|")
    for seeds, count in (2, 500), (2, 1000), (2, 2000), (1, 2000), (3, 2000):
        real, none = (verdicts(model, count, seeds, args.trials) for model in (changed, Model()))
        for metric, truth in dict(strays="better", kid="better", variety="worse").items():
            found, false = real[metric, truth], none[metric, "better"]
            print(f"| {seeds} | {count} | {metric} | {found} | {false} |")


if __name__ == "__main__":
    main(tyro.cli(Args))
