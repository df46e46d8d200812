"""Speed of scoring beside torch-fidelity, and the peak memory of 50,000 against 50,000. Needs the `test` extra.

python benchmarks/scoring.py speed
python benchmarks/scoring.py memory
"""

import io
import shutil
import sys
import tempfile
import time
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

import numpy as np
import torch
import tyro
from torchvision.models import Inception3

sys.path.insert(0, str(Path(__file__).parent.parent))
from memory import peak_gigabytes

import eval_inception


def random_weights() -> dict[str, torch.Tensor]:
    """Kaiming-normal: under the default initialisation all features are about 1e-8, and any comparison passes."""
    torch.manual_seed(0)
    net = Inception3(num_classes=1008, aux_logits=False, init_weights=False)
    for module in net.modules():
        if isinstance(module, torch.nn.Conv2d):
            torch.nn.init.kaiming_normal_(module.weight)
    return net.state_dict()


def speed(count: int = 200, rounds: int = 3) -> None:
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
        fake, real, weights, data = (f"{scratch}/{name}" for name in ("fake.npy", "real.npy", "weights.pth", "data"))
        torch.save(random_weights(), weights)
        for path, high in [(fake, 200), (real, 256)]:
            np.save(path, np.random.default_rng(high).integers(0, high, (count, 32, 32, 3), np.uint8))
        args = eval_inception.Args((fake,), real, count, weights=weights, data_dir=data, out=f"{scratch}/scores.json")
        for _ in range(rounds):
            with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
                began = time.perf_counter()
                ours = eval_inception.evaluate(args)["rows"][1]
                middle = time.perf_counter()
                theirs = calculate_metrics(
                    **dict(input1=Images(fake), input2=Images(real), cuda=torch.cuda.is_available(), cache=False),
                    **dict(isc=True, fid=True, kid=True, prc=True, kid_subset_size=min(count, 1000), batch_size=50),
                    **dict(feature_extractor="inception-v3-compat", feature_layer_prc="2048", verbose=False),
                    feature_extractor_weights_path=weights,
                )
                ratio = (time.perf_counter() - middle) / (middle - began)
            shutil.rmtree(data)
            print(f"{middle - began:.1f} s, {ratio:.2f} times torch-fidelity's speed;", end=" ")
            print(f"FID {ours['fid']:.4f} and {theirs['frechet_inception_distance']:.4f}")


def memory(count: int = 50_000) -> None:
    """All metrics on stand-in features, with the Inception network loaded and its batches run as in a real table."""
    with tempfile.TemporaryDirectory() as scratch, torch.no_grad():
        torch.save(random_weights(), weights := f"{scratch}/weights.pth")
        scorer = eval_inception.Scorer(eval_inception.Args((), weights=weights), torch.device("cpu"))
        scorer.features("one batch", np.zeros((50, 80, 80, 3), np.uint8), np.array)
        real, fake = (torch.cat([torch.rand(50, 2048) for _ in range(count // 50)]) for _ in range(2))
        scorer.reference = real, eval_inception.ball_radii(real)
        print(scorer.score(fake)[0])
    print(f"peak memory for {count:,} against {count:,}: {peak_gigabytes():.2f} GB")


if __name__ == "__main__":
    tyro.extras.subcommand_cli_from_dict({"speed": speed, "memory": memory})
