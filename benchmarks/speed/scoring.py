"""Speed of scoring beside torch-fidelity, and its peak memory. Needs the `test` extra.

python -m benchmarks.speed.scoring
"""

import io
import shutil
import tempfile
import time
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import dataclass
from unittest.mock import patch

import numpy as np
import torch
import tyro
from torchvision.models import Inception3

import eval_inception
from benchmarks.speed.timing import Report, peak_gigabytes


@dataclass
class Args:
    count: int = 200
    """images on each side, for the speed"""
    rounds: int = 4
    """timings of each contender"""
    n_features: int = 50_000
    """stand-in features on each side, for the memory"""
    record: bool = False
    """keep the figures for the manual"""


def random_weights() -> dict[str, torch.Tensor]:
    """Kaiming-normal: by default all features are about 1e-8, and any comparison would pass."""
    torch.manual_seed(0)
    net = Inception3(num_classes=1008, aux_logits=False, init_weights=False)
    for module in net.modules():
        if isinstance(module, torch.nn.Conv2d):
            torch.nn.init.kaiming_normal_(module.weight)
    return net.state_dict()


def speed(count: int, rounds: int, report: Report) -> None:
    """Score the same images with the same weights, in turn, with no cache."""
    from torch_fidelity import calculate_metrics

    class Images(torch.utils.data.Dataset):
        def __init__(self, path: str) -> None:
            self.pixels = torch.from_numpy(np.load(path)).permute(0, 3, 1, 2).contiguous()

        def __len__(self) -> int:
            return len(self.pixels)

        def __getitem__(self, index: int) -> torch.Tensor:
            return self.pixels[index]

    with tempfile.TemporaryDirectory() as scratch:
        fake, real, weights, data = (
            f"{scratch}/{name}" for name in ("fake.npy", "real.npy", "weights.pth", "data")
        )
        torch.save(random_weights(), weights)
        for path, high in [(fake, 200), (real, 256)]:
            np.save(
                path, np.random.default_rng(high).integers(0, high, (count, 32, 32, 3), np.uint8)
            )
        args = eval_inception.Args(
            (fake,), real, n_samples=count, weights=weights, data_dir=data, out=f"{data}/out.json"
        )
        ratios = []
        for _ in range(rounds):
            with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
                began = time.perf_counter()
                ours = eval_inception.evaluate(args)["rows"][1]
                middle = time.perf_counter()
                theirs = calculate_metrics(
                    **dict(
                        input1=Images(fake),
                        input2=Images(real),
                        cuda=torch.cuda.is_available(),
                        cache=False,
                    ),
                    **dict(
                        isc=True,
                        fid=True,
                        kid=True,
                        prc=True,
                        kid_subset_size=min(count, 1000),
                        batch_size=50,
                    ),
                    **dict(
                        feature_extractor="inception-v3-compat",
                        feature_layer_prc="2048",
                        verbose=False,
                    ),
                    feature_extractor_weights_path=weights,
                )
                ratios.append((time.perf_counter() - middle) / (middle - began))
            shutil.rmtree(data)
    report.add(f"Speed over torch-fidelity, on {count} against {count} images", ratios)
    report.add(
        "Our FID over theirs", ours["fid"] / theirs["frechet_inception_distance"], decimals=4
    )


def memory(count: int, report: Report) -> None:
    """All metrics on stand-in features, with the Inception network loaded and run once."""
    with tempfile.TemporaryDirectory() as scratch, torch.no_grad(), redirect_stdout(None):
        torch.save(random_weights(), weights := f"{scratch}/weights.pth")
        options = eval_inception.Options(weights=weights, device="cpu", n_samples=count)
        network = eval_inception.Network(options)
        network.features("one batch", np.zeros((50, 80, 80, 3), np.uint8), np.arange(50))
        real, fake = np.random.default_rng(0).integers(0, 256, (2, count, 32, 32, 3), np.uint8)

        def features(*_: object) -> torch.Tensor:
            return torch.cat([torch.rand(50, 2048) for _ in range(count // 50)])

        with patch.multiple(network, features=features, cached_features=features):
            rows = eval_inception.rows_of("fake", fake, options, ())
            eval_inception.score_rows(rows, real, network, options)
    report.add(f"Peak memory of all metrics on {count:,} against {count:,}", peak_gigabytes(), "GB")


def main(args: Args) -> None:
    report = Report("scoring", args)
    memory(args.n_features, report)  # first, because a peak cannot be reset
    speed(args.count, args.rounds, report)
    report.close()


if __name__ == "__main__":
    main(tyro.cli(Args))
