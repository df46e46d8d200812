"""Every training run behind the manual's figures: its script, its flags and the steps at which it is scored."""

from dataclasses import dataclass
from typing import Any

FACES = "--crop 160 --image-size 40 --width 32"
PHOTOS = "--image-size 32 --width 32 --lr 5e-4"
WIDE = "--crop 160 --image-size 32"  # the paper's width, rate and three modules
PAPER = f"{FACES} --recipe paper --lr 5e-4"
QUICK_STEPS = 6000
DCGAN_STEPS = 8400  # at 32 px, these take at least the time of QUICK_STEPS
DCGAN_RATES = ("6e-4", "1.5e-3")


@dataclass
class Experiment:
    script: str
    dataset: str  # a key of SAMPLES
    flags: str
    steps: int
    scored: tuple[int, ...] | None = None  # the steps at which the last stage is scored; None is the end
    earlier_stages: tuple[int, ...] = ()  # scored too, at the end
    parent: str | None = None  # the GAN that a reverser learns for; `steps` are then the reverser's

    def identity(self) -> dict[str, Any]:
        """What a record must agree with."""
        return {name: getattr(self, name) for name in ("script", "dataset", "flags", "steps", "parent")}


# How many generated images are scored, against at most as many real ones.
SAMPLES = {"faces": 2000, "photos": 1000, "digits": 2000, "cats": 500, "flowers": 500, "few_faces": 500}
SMALL_SETS = ("cats", "flowers", "few_faces")

EXPERIMENTS: dict[str, Experiment] = {}
for s in 1, 2, 3:
    flags = f"{FACES} --lr 1e-3 --seed {s}"
    EXPERIMENTS[f"lis0_seed{s}"] = Experiment("glis", "faces", f"{flags} --n-lis 0", 5000)
    EXPERIMENTS[f"lis1_seed{s}"] = Experiment("glis", "faces", f"{flags} --n-lis 1", 10_000, (5000, 10_000))
    EXPERIMENTS[f"iterative_seed{s}"] = Experiment("r_iterative", "faces", f"{FACES} --lr 5e-4 --seed {s}", 1800)
    for n in 0, 1:
        EXPERIMENTS[f"cifar_lis{n}_seed{s}"] = Experiment("glis", "photos", f"{PHOTOS} --n-lis {n} --seed {s}", 2000)
    for n in 0, 1, 3:
        EXPERIMENTS[f"paper_lis{n}_seed{s}"] = Experiment("glis", "faces", f"{PAPER} --n-lis {n} --seed {s}", 10_000)
EXPERIMENTS["lis1_seed2"].scored = (2000, 3000, 5000, 10_000)
EXPERIMENTS["paper_lis1_seed1"].earlier_stages = (0,)
EXPERIMENTS |= {
    "separate": Experiment("r_separate", "faces", "--steps 0", 2500, parent="lis0_seed2"),
    "separate_long": Experiment("r_separate", "faces", "--steps 0", 50_000, parent="lis0_seed2"),
    "unconstrained": Experiment("glis", "faces", f"{FACES} --lr 1e-3 --n-lis 1 --lambda-r 0", 3000),
    "paper_unconstrained": Experiment("glis", "faces", f"{PAPER} --n-lis 3 --lambda-r 0", 10_000),
    "dcgan": Experiment("benchmarks/dcgan", "faces", "--crop 160", 10_000, (5000, 10_000)),
    "dcgan_lis": Experiment("benchmarks/dcgan", "faces", "--crop 160 --lis", 10_000, (5000, 10_000)),
    "dcgan_fast": Experiment("benchmarks/dcgan", "faces", "--crop 160 --lr 6e-4", 10_000, (5000, 10_000)),
    "race": Experiment("glis", "faces", f"{FACES} --lr 2e-3 --n-lis 1 --seed 2", 10_000, (2000, 3000, 5000, 10_000)),
    "folder": Experiment("glis", "photos", "--image-size 32", 5000, scored=()),
    "wide": Experiment("glis", "faces", WIDE, 2000),
    "paper_wide": Experiment("glis", "faces", f"{WIDE} --recipe paper", 2000),
    "paper_cifar": Experiment("glis", "photos", f"{PHOTOS} --n-lis 1 --recipe paper", 2000),
    "paper_iterative": Experiment("r_iterative", "faces", PAPER, 10_000),
    "large": Experiment("glis", "faces", f"{PAPER} --image-size 64 --n-lis 1", 18_000, scored=()),
}

for name in SMALL_SETS:
    flags, twice = "--quick --image-size 32", 2 * QUICK_STEPS
    EXPERIMENTS[f"{name}_on"] = Experiment("glis", name, flags, twice, (QUICK_STEPS, twice))
    EXPERIMENTS[f"{name}_off"] = Experiment("glis", name, f"{flags} --augment off", QUICK_STEPS)
    for rate in DCGAN_RATES:
        flags = f"--augment --image-size 32 --z-dim 128 --batch-size 16 --n-samples 500 --lr {rate}"
        EXPERIMENTS[f"{name}_dcgan_{rate}"] = Experiment("benchmarks/dcgan", name, flags, DCGAN_STEPS)
EXPERIMENTS |= {
    "few_faces_64": Experiment("glis", "few_faces", "--quick", QUICK_STEPS),
    "cats_64_separate": Experiment("r_separate", "cats", "--quick", 5000, earlier_stages=(0,)),
    "cats_64_iterative": Experiment("r_iterative", "cats", "--quick", 2000),
}

# The demos, and each with the settings of its twin in minimal/, which has no augmentation.
PLAIN = "--augment off --lr 1e-3 --lr-drop-step 100000"
for s in 1, 2, 3:
    EXPERIMENTS[f"digits_seed{s}"] = Experiment("glis", "digits", f"--seed {s}", 4500)
EXPERIMENTS |= {
    "digits_separate": Experiment("r_separate", "digits", "", 4200),
    "digits_iterative": Experiment("r_iterative", "digits", "--augment on --lr 2e-3 --lr-drop-step 1200", 1500),
    "digits_plain": Experiment("glis", "digits", PLAIN, 2000),
    "digits_separate_plain": Experiment("r_separate", "digits", PLAIN, 2000),
    "digits_iterative_plain": Experiment("r_iterative", "digits", PLAIN, 1500),
}
