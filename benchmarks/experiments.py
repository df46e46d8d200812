"""Every training run behind the manual's figures: its script, its flags and what is scored."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

Dial = dict[str, float]  # a push or a truncation


@dataclass
class Experiment:
    script: str  # "real" trains nothing, and scores a second set of real images
    dataset: str  # a key of SAMPLES
    flags: str
    steps: int
    scored: tuple[int, ...] | None = None  # steps at which the last stage is scored; None: the end
    earlier_stages: tuple[int, ...] = ()  # scored too, at the end
    dials: tuple[Dial, ...] = ()  # scored too, at the end
    baseline: str | None = None  # the experiment whose worst twentieth sets the limit for strays
    parent: str | None = None  # the GAN that a reverser learns for; `steps` are then the reverser's
    samples: int | None = None  # how many images are scored; None is the dataset's number
    distances: bool = True  # False skips the feature network
    in_depth: bool = False  # also measure the faces' looks and the moved noise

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
COUNTED = 4000  # where there are strays, the detectors see this many samples
AIDED, DCGAN = "extras/glis_aided", "extras/dcgan_lis"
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
UPDATES = 4000  # of G; a step of R-iterative makes 2.78
MODELS = {  # the script, flags, steps, best rate and tried rates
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
    trial = Experiment(script, "faces", f"{flags} --lr RATE --seed 0", steps)
    search(f"search_{model}", rate, rates, trial)
    for s in SEEDS:
        EXPERIMENTS[f"faces_{model}_seed{s}"] = on_faces(model, s)
        if model in ("plain", "lis1"):
            EXPERIMENTS[f"longer_{model}_seed{s}"] = on_faces(model, s, steps=3 * steps)
for s in SEEDS:
    repair = Experiment("r_separate", "faces", "--steps 0 --r-lr 7e-4", 2000)
    EXPERIMENTS[f"faces_separate_seed{s}"] = replace(repair, parent=f"faces_plain_seed{s}")

# ---- The DCGAN. With and without a module it gets four trainings on seed 0, and two dials. ----

DCGAN_STEPS, DCGAN_LIS_STEPS = 6000, 5600  # they take about as long
LONGER_NOISE, PUSH = dial("truncation", 1.3), dial("push", 2)
trial = Experiment(DCGAN, "faces", "--crop 160 --no-lis --lr RATE --seed 0", DCGAN_STEPS)
search("search_dcgan", "5e-4", "2.5e-4 5e-4 1e-3 2e-3", replace(trial, dials=LONGER_NOISE))
trial = Experiment(DCGAN, "faces", "--crop 160 --lis-rate RATE --seed 0", DCGAN_LIS_STEPS, ())
trial.dials = dial("push", 2, 3)
search("search_dcgan_lis", "0.3", "0.03 0.1 0.3", trial)
SEARCHES["search_dcgan_lis"][1]["slower"] = "search_dcgan_lis_slower"
flags = "--crop 160 --lis-rate 0.1 --lr 5e-4 --seed 0"
EXPERIMENTS["search_dcgan_lis_slower"] = replace(trial, flags=flags)

# ---- Does LIS help? These seeds had no part in choosing any setting. ----

FIRST = "new_plain_seed7"
dcgan = partial(Experiment, DCGAN, "faces", baseline=FIRST)
for s in 7, 8:
    for model in "plain", "lis1":
        EXPERIMENTS[f"new_{model}_seed{s}"] = on_faces(model, s, baseline=FIRST)
for s in 7, 8, 9:
    flags = f"--crop 160 --no-lis --lr 5e-4 --seed {s}"
    EXPERIMENTS[f"new_dcgan_seed{s}"] = dcgan(flags, DCGAN_STEPS, dials=LONGER_NOISE)
    flags = f"--crop 160 --seed {s}"
    EXPERIMENTS[f"new_dcgan_lis_seed{s}"] = dcgan(flags, DCGAN_LIS_STEPS, dials=PUSH)

# The example's defaults, where they might fail.
ELSEWHERE = {  # the dataset, the flags, and the share of the steps
    "longer": ("faces", "--crop 160", 3),
    "large": ("faces", "--crop 160 --image-size 64", 0.5),
    "digits": ("digits", "--no-flip", 1),
    "flowers": ("flowers", "", 1),
    "photos": ("photos", "", 1),
}
for name, (dataset, flags, share) in ELSEWHERE.items():
    pair = partial(Experiment, DCGAN, dataset, baseline=f"{name}_dcgan")
    EXPERIMENTS[f"{name}_dcgan"] = pair(f"{flags} --no-lis --seed 7", int(share * DCGAN_STEPS))
    steps = int(share * DCGAN_LIS_STEPS)
    EXPERIMENTS[f"{name}_dcgan_lis"] = pair(f"{flags} --seed 7", steps, scored=(), dials=PUSH)
EXPERIMENTS["longer_dcgan"].dials = LONGER_NOISE

# ---- Is LIS only truncation? Each model at several scales of its noise. ----

SCALES = 0.6, 0.8, 1.0, 1.2, 1.4
curve: dict[str, Any] = dict(scored=(), samples=COUNTED, distances=False)
scaled = dial("truncation", *SCALES)
for s in 1, 2:
    for model in "plain", "lis1":
        EXPERIMENTS[f"truncation_{model}_seed{s}"] = on_faces(model, s, dials=scaled, **curve)
    plain = replace(EXPERIMENTS["new_dcgan_seed7"], baseline=None, dials=scaled, **curve)
    plain.flags = f"--crop 160 --no-lis --lr 5e-4 --seed {s}"
    EXPERIMENTS[f"truncation_dcgan_seed{s}"] = plain
    both = scaled + tuple(scale | PUSH[0] for scale in scaled)
    with_module = replace(plain, flags=f"--crop 160 --seed {s}", steps=DCGAN_LIS_STEPS, dials=both)
    EXPERIMENTS[f"truncation_dcgan_lis_seed{s}"] = with_module

# ---- Strays: controls on faces and digits, and the README's recipe where we have no detector ----

DIGITS = "--no-spread --augment off --lr 1e-3 --lr-drop-step 100000"
EXPERIMENTS[FIRST].dials = dial("truncation", 0.3)
EXPERIMENTS["new_lis1_seed7"].earlier_stages = (0,)
flags = "--image-size 32 --crop 160"
EXPERIMENTS["check_real"] = Experiment("real", "faces", flags, 0, baseline=FIRST)
EXPERIMENTS["check_dead"] = on_faces("plain", 7, steps=300, baseline=FIRST)
flags = f"{FACES} --n-lis 3 --lambda-r 0 --lr 8e-3 --seed 7"
EXPERIMENTS["check_collapsed"] = Experiment("glis", "faces", flags, 1500, baseline=FIRST)

digits = partial(Experiment, dataset="digits", samples=1000, baseline="check_digits_lis0_seed7")
for s in 7, 8:
    for n in 0, 1:
        flags = f"{DIGITS} --n-lis {n} --seed {s}"
        EXPERIMENTS[f"check_digits_lis{n}_seed{s}"] = digits("glis", flags=flags, steps=2000)
EXPERIMENTS["check_digits_lis0_seed7"].dials = dial("truncation", 0.3)
EXPERIMENTS["check_digits_lis1_seed7"].earlier_stages = (0,)
EXPERIMENTS["check_digits_real"] = digits("real", flags="--image-size 32", steps=0)

for name in "cats", "flowers", "photos":
    own = partial(Experiment, "glis", name, baseline=f"own_{name}_lis0_seed1")
    for n in 0, 1:
        for s in (1, 2) if name == "cats" else (1,):
            flags = f"--quick --image-size 32 --n-lis {n} --seed {s}"
            EXPERIMENTS[f"own_{name}_lis{n}_seed{s}"] = own(flags, UPDATES)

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
for name in SMALL_SETS:
    EXPERIMENTS[f"{name}_on"] = Experiment("glis", name, QUICK, 12_000, (QUICK_STEPS,))
    EXPERIMENTS[f"{name}_off"] = Experiment("glis", name, f"{QUICK} --augment off", QUICK_STEPS)
    EXPERIMENTS[f"{name}_64"] = Experiment("glis", name, "--quick", QUICK_STEPS)
    aided = Experiment(AIDED, name, "--seed 1", AIDED_STEPS)
    EXPERIMENTS[f"aided_{name}_seed1"] = replace(aided, scored=(SHORT, AIDED_STEPS))
    EXPERIMENTS[f"aided_{name}_seed2"] = replace(aided, flags="--seed 2")
for name in "cats", "flowers":
    EXPERIMENTS[f"aided_{name}_lis0"] = Experiment(AIDED, name, "--n-lis 0", SHORT)
untrained = "benchmarks/baselines/random_backbone"
EXPERIMENTS["aided_flowers_random"] = Experiment(untrained, "flowers", "", SHORT)

# ---- Digits: short runs at one rate, and the three demos ----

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

LAB = "--width 24 --batch-size 16 --lr 3e-3 --augment on --lr-drop-step 12000"
for n in 0, 3:  # the two models beside extras/lab.ipynb
    EXPERIMENTS[f"lab_lis{n}"] = Experiment("glis", "digits", f"--n-lis {n} {LAB}", 16_000)
    flags = f"--n-lis {n} {LAB} --no-spread"
    EXPERIMENTS[f"lab_nospread{n}"] = Experiment("glis", "digits", flags, 16_000)

# ---- The push, and a D that never sees stage 0 ----

PUSHES = dial("push", 1.5, 3)
for s in 4, 5, 6:
    lis1 = on_faces("lis1", s)
    EXPERIMENTS[f"push_lis1_seed{s}"] = replace(lis1, dials=PUSHES + LONGER_NOISE)
    flags = f"--d-skips 0 --g-skips 0.5 {lis1.flags}"
    EXPERIMENTS[f"push_unseen_seed{s}"] = replace(lis1, script=SKIPPING, flags=flags)
EXPERIMENTS["push_longer"] = on_faces("lis1", 4, steps=3 * UPDATES, dials=PUSHES[:1])

# ---- The files of results/. A record is in the first study that has a prefix of its name. ----

STUDIES = {
    "searches": ("search",),
    "dcgan": ("new_dcgan", *(f"{name}_dcgan" for name in ELSEWHERE)),
    "strays": ("new", "check", "own"),
    "push": ("push",),
    "truncation": ("truncation",),
    "aided": ("aided",),
    "paper": ("faces80", "celeba"),
    "faces": ("faces", "longer"),
    "digits": ("digits", "demo", "toy", "lab"),
    "photos": ("photos", "cifar", "paper"),
    "small_collections": SMALL_SETS,
}


def study_of(name: str) -> str:
    return next(study for study, prefixes in STUDIES.items() if name.startswith(prefixes))
