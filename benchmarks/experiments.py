"""Every training run behind the manual's figures: its script, its flags and what is scored."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

Dial = dict[str, float]  # a push, a truncation, or the length that a push would give the noise


@dataclass
class Experiment:
    script: str  # "real" trains nothing, and scores a second set of real images
    dataset: str  # a key of SAMPLES
    flags: str
    steps: int
    scored: tuple[int, ...] | None = None  # steps at which the last stage is scored; None: the end
    earlier_stages: tuple[int, ...] = ()  # scored too, at the end
    dials: tuple[Dial, ...] = ()  # scored too, at the end
    counted: tuple[Dial, ...] = ()  # the same, but only the broken images and the variety
    parent: str | None = None  # the GAN that a reverser learns for; `steps` are then the reverser's
    samples: int | None = None  # how many images are scored; None is the dataset's number
    in_depth: bool = False  # also measure the faces' looks and the moved noise
    copies: bool = False  # also look for copies of the training pictures

    def identity(self) -> dict[str, Any]:
        """What a record must agree with."""
        names = "script", "dataset", "flags", "steps", "parent"
        return {name: getattr(self, name) for name in names}


def dial(name: str, *values: float) -> tuple[Dial, ...]:
    return tuple({name: value} for value in values)


def with_spread(flags: str) -> str:
    return flags.replace(" --no-spread", "") + " --spread"


# How many generated images are scored, against at most as many real ones.
SMALL_SETS = ("cats", "flowers", "few_faces")
SAMPLES = dict(faces=1000, celeba=1000, photos=1000, digits=2000) | dict.fromkeys(SMALL_SETS, 500)
AIDED, DCGAN = "extras/glis_aided", "benchmarks/baselines/dcgan"
MAPPING, SKIPPING = "benchmarks/baselines/mapping", "benchmarks/baselines/skipping"
QUICK = "--quick --no-spread --image-size 32"  # width 32, 128 noise components, batch 16
SEEDS = (1, 2, 3)

EXPERIMENTS: dict[str, Experiment] = {}
SEARCHES: dict[str, tuple[str, dict[str, str]]] = {}  # the chosen rate, and each rate's experiment


def search(name: str, best: str, rates: str, experiment: Experiment) -> None:
    """Try these rates, each in the place of RATE in the experiment's flags."""
    SEARCHES[name] = best, {rate: f"{name}_{rate}" for rate in rates.split()}
    for rate, trial in SEARCHES[name][1].items():
        EXPERIMENTS[trial] = replace(experiment, flags=experiment.flags.replace("RATE", rate))


# ---- The toy ----

for model in "plain", "deep", "lis", "mapping":
    EXPERIMENTS[f"toy_{model}"] = Experiment("benchmarks/baselines/toy", "ring", model, 4000)

# ---- Faces at 32 px. Seed 0 chooses each model's rate, and seeds 1 to 3 measure it there. ----

FACES = f"{QUICK} --crop 160"
RIVAL = "--image-size 32 --crop 160 --z-dim 128 --batch-size 16"
UPDATES = 4000  # of G; a step of R-iterative makes 2.78
RIVAL_STEPS = 5600  # about as much time
MODELS = {  # the script, flags, steps, best rate and tried rates
    "dcgan": (DCGAN, RIVAL, RIVAL_STEPS, "1e-3", "5e-4 1e-3 2e-3"),
    "dcgan_lis": (DCGAN, f"{RIVAL} --lis", RIVAL_STEPS, "1e-3", ""),
    "plain": ("glis", f"{FACES} --n-lis 0", UPDATES, "4e-3", "1e-3 2e-3 4e-3 8e-3"),
    "lis1": ("glis", f"{FACES} --n-lis 1", UPDATES, "4e-3", "1e-3 2e-3 4e-3 8e-3"),
    "lis3": ("glis", f"{FACES} --n-lis 3", UPDATES, "1e-3", "5e-4 1e-3 2e-3 4e-3"),
    "mapping": (MAPPING, f"{FACES} --n-lis 1", UPDATES, "1e-3", "5e-4 1e-3 2e-3"),
    "iterative": ("r_iterative", FACES, 1440, "5e-4", "2.5e-4 5e-4 1e-3"),
    "lis1_spread": (
        "glis",
        with_spread(f"{FACES} --n-lis 1"),
        UPDATES,
        "4e-3",
        "1e-3 2e-3 4e-3 8e-3",
    ),
}


def on_faces(model: str, seed: int, **options: Any) -> Experiment:
    script, flags, steps, rate, _ = MODELS[model]
    return replace(
        Experiment(script, "faces", f"{flags} --lr {rate} --seed {seed}", steps), **options
    )


for model, (script, flags, steps, rate, rates) in MODELS.items():
    if rates:
        search(
            f"search_{model}",
            rate,
            rates,
            Experiment(script, "faces", f"{flags} --lr RATE --seed 0", steps),
        )
    for s in SEEDS:
        EXPERIMENTS[f"faces_{model}_seed{s}"] = on_faces(model, s)
        if model in ("dcgan", "plain", "lis1"):
            EXPERIMENTS[f"longer_{model}_seed{s}"] = on_faces(model, s, steps=3 * steps)
for s in SEEDS:
    EXPERIMENTS[f"faces_plain_seed{s}"].dials = dial("truncation", 0.7)
    repair = Experiment("r_separate", "faces", "--steps 0 --r-lr 7e-4", 2000)
    EXPERIMENTS[f"faces_separate_seed{s}"] = replace(repair, parent=f"faces_plain_seed{s}")
EXPERIMENTS["faces_real"] = Experiment("real", "faces", "--image-size 32 --crop 160", 0)

# ---- The paper's experiments at its own 80 px. A long run is its search's best, trained on. ----

LARGE = "--quick --no-spread --image-size 80 --crop 160 --seed 1"
LARGE_UPDATES, HALFWAY = 20_000, 10_000
large = partial(Experiment, dataset="faces", in_depth=True)
short = partial(Experiment, dataset="faces", steps=1500, samples=500)

for model, n in ("plain", 0), ("lis1", 1), ("lis3", 3):
    rates = "5e-4 1e-3 2e-3 4e-3" if n == 3 else "1e-3 2e-3 4e-3"
    search(
        f"search80_{model}", "2e-3", rates, short("glis", flags=f"{LARGE} --n-lis {n} --lr RATE")
    )
    flags = f"{LARGE} --n-lis {n} --lr 2e-3"
    EXPERIMENTS[f"faces80_{model}"] = large("glis", flags=flags, steps=LARGE_UPDATES)
EXPERIMENTS["faces80_lis3"].earlier_stages = (0, 1, 2)
EXPERIMENTS["faces80_lis1"].scored = (HALFWAY, LARGE_UPDATES)  # to compare with no constraint
EXPERIMENTS["faces80_free"] = large("glis", flags=f"{flags} --lambda-r 0", steps=HALFWAY)

repair = large("r_separate", flags="--steps 0 --r-lr 7e-4", steps=500, parent="faces80_plain")
EXPERIMENTS["faces80_separate_early"] = repair  # 1 to 20, like the paper's 2,500 and 50,000 steps
EXPERIMENTS["faces80_separate_late"] = replace(repair, steps=10_000)
flags = f"{repair.flags} --r-dropout 0"
EXPERIMENTS["faces80_lis1_separate"] = replace(repair, flags=flags, parent="faces80_lis1")

trial = short("r_iterative", flags=f"{LARGE} --lr RATE", steps=360)
search("search80_iterative", "5e-4", "2.5e-4 5e-4 1e-3", trial)
trips = large("r_iterative", flags=f"{LARGE} --lr 5e-4", steps=7200)  # as many updates of G
EXPERIMENTS["faces80_iterative"] = replace(trips, earlier_stages=(0, 1, 2))

trial = short("glis", flags=with_spread(f"{LARGE} --n-lis 1 --lr RATE"))
search("search80_lis1_spread", "1e-3", "5e-4 1e-3 2e-3 4e-3", trial)
flags = f"{LARGE} --n-lis 1 --lr 1e-3"
EXPERIMENTS["faces80_lis1_spread"] = large("glis", flags=with_spread(flags), steps=HALFWAY)
EXPERIMENTS["faces80_lis1_halved"] = large("glis", flags=flags, steps=HALFWAY)
EXPERIMENTS["faces80_real"] = large("real", flags="--image-size 80 --crop 160", steps=0)

# The README's command at the paper's full size, cut short. --keep changes nothing that is learnt.
FULL_SIZE = (500, 1000, 2000, 3000, 5000, 7000, 10_000)
EXPERIMENTS["celeba"] = Experiment(
    "glis", "celeba", "--n-lis 3 --keep 20", 10_000, FULL_SIZE, (0, 1, 2)
)

# ---- Photographs, and the two recipes ----

for s in 1, 2:
    for n in 0, 1:
        flags = f"{QUICK} --n-lis {n} --seed {s}"
        EXPERIMENTS[f"photos_lis{n}_seed{s}"] = Experiment("glis", "photos", flags, 20_000)
EXPERIMENTS["photos_real"] = Experiment("real", "photos", "--image-size 32", 0)
for name, rate, flags in [
    ("cifar_lis1_seed1", "5e-4", "--seed 1"),
    ("paper_cifar", "5e-4", "--recipe paper"),
    ("paper_cifar_halved", "2.5e-4", "--recipe paper"),  # G then learns as fast as when steady
]:
    flags = f"--image-size 32 --width 32 --lr {rate} --n-lis 1 {flags}"
    EXPERIMENTS[name] = Experiment("glis", "photos", flags, 2000)

# ---- Small collections: --quick at 32 px, and the aid of a pretrained network at 64 px ----

QUICK_STEPS, AIDED_STEPS = 6000, 2800
SHORT = 2000  # the comparisons among aided runs stop here
DCGAN_32 = "--augment --image-size 32 --z-dim 128 --batch-size 16"
DCGAN_64 = DCGAN_32.replace("32", "64")
DCGAN_64_STEPS = 7400  # these, and 8,400 at 32 px, take at least the time of --quick
DCGAN_RATES = {
    "cats": ("1.5e-3", "6e-4 1.5e-3 3e-3"),
    "flowers": ("6e-4", "3e-4 6e-4 1.5e-3"),
    "few_faces": ("3e-4", "1.5e-4 3e-4 6e-4 1.5e-3"),
}
for name, (rate, rates) in DCGAN_RATES.items():
    EXPERIMENTS[f"{name}_on"] = Experiment("glis", name, QUICK, 12_000, (QUICK_STEPS, 12_000))
    EXPERIMENTS[f"{name}_spread"] = Experiment("glis", name, with_spread(QUICK), QUICK_STEPS)
    EXPERIMENTS[f"{name}_off"] = Experiment("glis", name, f"{QUICK} --augment off", QUICK_STEPS)
    search(f"{name}_dcgan", rate, rates, Experiment(DCGAN, name, f"{DCGAN_32} --lr RATE", 8400))
    trial = Experiment(DCGAN, name, f"{DCGAN_64} --lr RATE", DCGAN_64_STEPS)
    search(f"{name}_64_dcgan", "3e-4", f"3e-4 {rate}", trial)
    EXPERIMENTS[f"{name}_64"] = Experiment("glis", name, "--quick", QUICK_STEPS)
    aided = Experiment(AIDED, name, "--seed 1", AIDED_STEPS)
    EXPERIMENTS[f"aided_{name}_seed1"] = replace(aided, scored=(SHORT, AIDED_STEPS), copies=True)
    EXPERIMENTS[f"aided_{name}_seed2"] = replace(aided, flags="--seed 2")
for name in "cats", "flowers":
    EXPERIMENTS[f"aided_{name}_lis0"] = Experiment(AIDED, name, "--n-lis 0", SHORT)
    EXPERIMENTS[f"aided_{name}_lis3"] = Experiment(AIDED, name, "--n-lis 3", SHORT, None, (0,))
aided = Experiment(AIDED, "flowers", "--backbone resnet50.a1_in1k", SHORT)
EXPERIMENTS["aided_flowers_resnet50"] = aided
untrained = "benchmarks/baselines/random_backbone"
EXPERIMENTS["aided_flowers_random"] = replace(aided, script=untrained, flags="")

# ---- Digits: short runs at one rate, and the three demos ----

DIGITS = "--no-spread --augment off --lr 1e-3 --lr-drop-step 100000"
for s in SEEDS:
    flags = f"{DIGITS} --seed {s}"
    for name, script, n in ("lis0", "glis", 0), ("lis1", "glis", 1), ("mapping_1e-3", MAPPING, 1):
        EXPERIMENTS[f"digits_{name}_seed{s}"] = Experiment(
            script, "digits", f"{flags} --n-lis {n}", 2000
        )
    repair = Experiment("r_separate", "digits", "--steps 0", 1500, parent=f"digits_lis0_seed{s}")
    EXPERIMENTS[f"digits_separate_seed{s}"] = repair
    EXPERIMENTS[f"digits_iterative_seed{s}"] = Experiment("r_iterative", "digits", flags, 720)
for s in 1, 2, 3, 4, 5:
    flags = f"--spread --augment off --lr 4.5e-3 --lr-drop-step 3700 --seed {s}"
    EXPERIMENTS[f"demo_glis_seed{s}"] = Experiment("glis", "digits", flags, 4700)
EXPERIMENTS["demo_r_separate"] = Experiment("r_separate", "digits", "", 4200)
EXPERIMENTS["demo_r_iterative"] = Experiment("r_iterative", "digits", DIGITS, 1500)
EXPERIMENTS["digits_real"] = Experiment("real", "digits", "--image-size 32", 0)

# ---- The push, and who sees which stage. These seeds had no part in choosing any setting. ----

PUSHES, TRUNCATIONS = dial("push", 1.5, 2, 3), dial("truncation", 0.7, 0.85, 1.15, 1.3)
CONTROL = dial("length_of_push", 3)
LONGEST = dial("truncation", 1.5)  # the DCGAN still gains at 1.3
SKIPS, UNSEEN = "--d-skips 0.25 --g-skips 0.85", "--d-skips 0 --g-skips 0.5"
DIGITS_RIVAL = "--image-size 32 --z-dim 32 --width 16 --no-flip"
trial = Experiment(DCGAN, "digits", f"{DIGITS_RIVAL} --lr RATE --seed 0", 2800)
search("search_digits_dcgan", "1.6e-2", "4e-3 8e-3 1.6e-2 3.2e-2", trial)
for s in 4, 5, 6:
    lis1 = on_faces("lis1", s)
    dials = PUSHES + CONTROL + TRUNCATIONS[-1:]
    EXPERIMENTS[f"push_lis1_seed{s}"] = replace(lis1, dials=dials, counted=TRUNCATIONS[:-1])
    EXPERIMENTS[f"push_plain_seed{s}"] = on_faces("plain", s)
    EXPERIMENTS[f"push_dcgan_seed{s}"] = on_faces("dcgan", s, dials=TRUNCATIONS + LONGEST)
    skipping = replace(lis1, script=SKIPPING, flags=f"{SKIPS} {lis1.flags}", dials=PUSHES[1:])
    EXPERIMENTS[f"push_skips_seed{s}"] = skipping
    EXPERIMENTS[f"push_unseen_seed{s}"] = replace(
        skipping, flags=f"{UNSEEN} {lis1.flags}", dials=()
    )
    flags = f"{DIGITS.replace('1e-3', '2e-3')} --n-lis 1 --seed {s}"
    digits = Experiment("glis", "digits", flags, 2000, counted=PUSHES + CONTROL + TRUNCATIONS)
    EXPERIMENTS[f"push_digits_seed{s}"] = digits
    flags = f"{DIGITS_RIVAL} --lr {SEARCHES['search_digits_dcgan'][0]} --seed {s}"
    EXPERIMENTS[f"push_digits_dcgan_seed{s}"] = replace(trial, flags=flags, counted=TRUNCATIONS)
EXPERIMENTS["push_longer"] = on_faces("lis1", 4, steps=3 * UPDATES, dials=PUSHES[:2])
EXPERIMENTS["push_iterative"] = on_faces("iterative", 4, dials=PUSHES[:2])
repair = Experiment("r_separate", "faces", "--steps 0 --r-lr 7e-4", 2000, dials=PUSHES[:2])
EXPERIMENTS["push_separate"] = replace(repair, parent="push_plain_seed4")
aided = Experiment(AIDED, "cats", "--seed 1", AIDED_STEPS)
EXPERIMENTS["push_cats"] = replace(aided, dials=PUSHES + CONTROL + TRUNCATIONS)
flags = f"{LARGE.replace('seed 1', 'seed 4')} --n-lis 1 --lr 2e-3"
EXPERIMENTS["push80_lis1"] = Experiment("glis", "faces", flags, 6000, dials=PUSHES)
EXPERIMENTS["push80_skips"] = Experiment(SKIPPING, "faces", f"{SKIPS} {flags}", 6000, dials=PUSHES)

# ---- The manual's sweep. Its runs with the paper's 0.9 are those of push_lis1. ----

for weight in 0, 10:
    for s in 4, 5:
        lis1 = on_faces("lis1", s)
        EXPERIMENTS[f"sweep_{weight}_seed{s}"] = replace(
            lis1, flags=f"{lis1.flags} --lambda-r {weight}"
        )

# ---- The folders of results/. A record is in the first study that has a prefix of its name. ----

STUDIES = {
    "searches": ("search",),
    "push": ("push", "sweep"),
    "aided": ("aided",),
    "paper": ("faces80", "celeba"),
    "faces": ("faces", "longer"),
    "digits": ("digits", "demo", "toy"),
    "photos": ("photos", "cifar", "paper"),
    "small_collections": SMALL_SETS,
}


def study_of(name: str) -> str:
    return next(study for study, prefixes in STUDIES.items() if name.startswith(prefixes))
