"""Every training run behind the manual's figures: its script, its flags and the steps at which it is scored."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

QUICK = "--quick --no-spread --image-size 32"  # width 32, 128 noise components, batch 16
QUICK_STEPS = 6000
DCGAN_STEPS = 8400  # at 32 px, these take at least the time of QUICK_STEPS
DCGAN_RATES = {
    "cats": ("6e-4", "1.5e-3", "3e-3"),
    "flowers": ("3e-4", "6e-4", "1.5e-3"),
    "few_faces": ("1.5e-4", "3e-4", "6e-4", "1.5e-3"),
}
DCGAN_BEST = {"cats": "1.5e-3", "flowers": "6e-4", "few_faces": "3e-4"}
SEEDS = (1, 2, 3)
TRUNCATION = 0.7


@dataclass
class Experiment:
    script: str  # "real" trains nothing, and scores a second set of real images
    dataset: str  # a key of SAMPLES, or the preset celeba
    flags: str
    steps: int
    scored: tuple[int, ...] | None = None  # the steps at which the last stage is scored; None is the end
    earlier_stages: tuple[int, ...] = ()  # scored too, at the end
    parent: str | None = None  # the GAN that a reverser learns for; `steps` are then the reverser's
    truncated: bool = False  # at the end, also score the noise times TRUNCATION
    mixed: bool = False  # at the end, also score the images as D sees them: each at a random depth
    samples: int | None = None  # how many images are scored; None is the dataset's number
    in_depth: bool = False  # also measure the faces' looks and the moved noise, and draw the worst samples
    copies: bool = False  # also look for copies of the training pictures, by their features
    repeats: tuple[int, ...] = ()  # also measure the variety of real images among which only this many are distinct

    def identity(self) -> dict[str, Any]:
        """What a record must agree with."""
        return {name: getattr(self, name) for name in ("script", "dataset", "flags", "steps", "parent")}


def with_spread(flags: str) -> str:
    return flags.replace(" --no-spread", "") + " --spread"


# How many generated images are scored, against at most as many real ones. At 32 px, photographs and faces get 1,000.
SAMPLES = {"faces": 2000, "photos": 1000, "digits": 2000, "cats": 500, "flowers": 500, "few_faces": 500}
SMALL_SETS = ("cats", "flowers", "few_faces")

EXPERIMENTS: dict[str, Experiment] = {}

# ---- The toy ----

for model in "plain", "deep", "lis", "mapping":
    EXPERIMENTS[f"toy_{model}"] = Experiment("benchmarks/baselines/toy", "ring", model, 4000)

# ---- Faces. Seed 0 chooses each model's rate, and seeds 1 to 3 measure the model at that rate. ----

FACES = f"{QUICK} --crop 160"
RIVAL = "--image-size 32 --crop 160 --z-dim 128 --batch-size 16 --n-samples 1000"
UPDATES = 4000  # of G
ITERATIVE_UPDATES = 2.78  # how often a step of R-iterative updates G, on average
RIVAL_STEPS = 5600  # about as much time
STOPPED = {"lis1": 2000, "lis1_spread": 2800}  # for the race, these steps are scored too
MODELS = {  # the script, flags and steps
    "dcgan": ("benchmarks/baselines/dcgan", RIVAL, RIVAL_STEPS),
    "dcgan_lis": ("benchmarks/baselines/dcgan", f"{RIVAL} --lis", RIVAL_STEPS),
    "plain": ("glis", f"{FACES} --n-lis 0", UPDATES),
    "lis1": ("glis", f"{FACES} --n-lis 1", UPDATES),
    "lis3": ("glis", f"{FACES} --n-lis 3", UPDATES),
    "mapping": ("benchmarks/baselines/mapping", f"{FACES} --n-lis 1", UPDATES),
    "iterative": ("r_iterative", FACES, 1440),
}
for model in "dcgan", "plain", "lis1", "lis3", "iterative":
    script, flags, steps = MODELS[model]
    MODELS[f"{model}_spread"] = script, with_spread(flags), steps
SEARCHED = {
    "dcgan": ("5e-4", "1e-3", "2e-3"),
    "plain": ("1e-3", "2e-3", "4e-3", "8e-3"),
    "lis1": ("1e-3", "2e-3", "4e-3", "8e-3"),
    "lis3": ("5e-4", "1e-3", "2e-3", "4e-3"),
    "mapping": ("5e-4", "1e-3", "2e-3"),
    "iterative": ("2.5e-4", "5e-4", "1e-3"),
    "dcgan_spread": ("5e-4", "1e-3", "2e-3"),
    "plain_spread": ("2e-3", "4e-3", "8e-3"),
    "lis1_spread": ("1e-3", "2e-3", "4e-3", "8e-3"),
    "lis3_spread": ("1e-3", "2e-3", "4e-3"),
    "iterative_spread": ("2.5e-4", "5e-4", "1e-3"),
}
RATE = {  # the best of each search
    "dcgan": "1e-3",
    "dcgan_lis": "1e-3",  # the DCGAN's
    "plain": "4e-3",
    "lis1": "4e-3",
    "lis3": "1e-3",
    "mapping": "1e-3",
    "iterative": "5e-4",
    "dcgan_spread": "1e-3",
    "plain_spread": "4e-3",
    "lis1_spread": "4e-3",
    "lis3_spread": "2e-3",
    "iterative_spread": "5e-4",
}

for model, (script, flags, steps) in MODELS.items():
    for rate in SEARCHED.get(model, ()):
        EXPERIMENTS[f"search_{model}_{rate}"] = Experiment(script, "faces", f"{flags} --lr {rate} --seed 0", steps)
    for s in SEEDS:
        experiment = Experiment(script, "faces", f"{flags} --lr {RATE[model]} --seed {s}", steps)
        experiment.scored = (STOPPED[model], steps) if model in STOPPED else None
        experiment.truncated = model == "plain"
        EXPERIMENTS[f"faces_{model}_seed{s}"] = experiment
for model in "dcgan", "plain", "lis1":
    script, flags, steps = MODELS[model]
    for s in SEEDS:
        experiment = Experiment(script, "faces", f"{flags} --lr {RATE[model]} --seed {s}", 3 * steps)
        EXPERIMENTS[f"longer_{model}_seed{s}"] = experiment
for s in SEEDS:
    flags, parent = "--steps 0 --r-lr 7e-4", f"faces_plain_seed{s}"
    EXPERIMENTS[f"faces_separate_seed{s}"] = Experiment("r_separate", "faces", flags, 2000, parent=parent)
    flags = f"{MODELS['lis1_spread'][1]} --lr 2e-3 --seed {s}"  # second in its search
    EXPERIMENTS[f"halved_lis1_spread_seed{s}"] = Experiment("glis", "faces", flags, UPDATES)
EXPERIMENTS["faces_lis1_seed1"].earlier_stages = (0,)
flags = f"{FACES} --n-lis 1 --lr {RATE['lis1']} --seed 4"
EXPERIMENTS["depths_lis1"] = Experiment("glis", "faces", flags, UPDATES, mixed=True)
flags = f"{FACES} --n-lis 1 --lr 2e-3 --lr-drop-step 2400 --seed 0"
EXPERIMENTS["search_lis1_dropped"] = Experiment("glis", "faces", flags, UPDATES)
EXPERIMENTS["faces_real"] = Experiment("real", "faces", "--image-size 32 --crop 160", 0)
for name, n in ("faces_minimal", 1), ("faces_minimal_plain", 0):
    flags = f"--n-lis {n} --width 32 --z-dim 128 --batch-size 16"
    EXPERIMENTS[name] = Experiment("minimal/glis", "faces", flags, UPDATES)
EXPERIMENTS["uncropped_real"] = Experiment("real", "faces", "--image-size 32", 0)

# ---- The paper's experiments at its own 80 px. A long run is its search's best run, trained on. ----

LARGE = "--quick --no-spread --image-size 80 --crop 160 --seed 1"
LARGE_MODELS = {"plain": 0, "lis1": 1, "lis3": 3}  # their modules
LARGE_SEARCHED = {
    "plain": ("1e-3", "2e-3", "4e-3"),
    "lis1": ("1e-3", "2e-3", "4e-3"),
    "lis3": ("5e-4", "1e-3", "2e-3", "4e-3"),
    "lis1_spread": ("5e-4", "1e-3", "2e-3", "4e-3"),
}
LARGE_RATE = {"plain": "2e-3", "lis1": "2e-3", "lis3": "2e-3", "lis1_spread": "1e-3"}  # the best of each search
LARGE_UPDATES = 20_000
HALFWAY = LARGE_UPDATES // 2
large = partial(Experiment, dataset="faces", samples=1000, in_depth=True)

for model, n in LARGE_MODELS.items():
    for rate in LARGE_SEARCHED[model]:
        flags = f"{LARGE} --n-lis {n} --lr {rate}"
        EXPERIMENTS[f"search80_{model}_{rate}"] = Experiment("glis", "faces", flags, 1500, samples=500)
    flags = f"{LARGE} --n-lis {n} --lr {LARGE_RATE[model]}"
    EXPERIMENTS[f"faces80_{model}"] = large("glis", flags=flags, steps=LARGE_UPDATES, earlier_stages=tuple(range(n)))
for when, steps in ("early", 500), ("late", 10_000):  # 1 to 20, like the paper's 2,500 and 50,000
    flags = "--steps 0 --r-lr 7e-4"
    EXPERIMENTS[f"faces80_separate_{when}"] = large("r_separate", flags=flags, steps=steps, parent="faces80_plain")
EXPERIMENTS["faces80_lis1"].scored = (HALFWAY, LARGE_UPDATES)  # to compare with the run that has no constraint
flags = "--steps 0 --r-lr 7e-4 --r-dropout 0"
EXPERIMENTS["faces80_lis1_separate"] = large("r_separate", flags=flags, steps=500, parent="faces80_lis1")
EXPERIMENTS["faces80_free"] = large("glis", flags=f"{LARGE} --n-lis 3 --lr 2e-3 --lambda-r 0", steps=HALFWAY)
for rate in "2.5e-4", "5e-4", "1e-3":  # the middle one is best
    flags = f"{LARGE} --lr {rate}"
    EXPERIMENTS[f"search80_iterative_{rate}"] = Experiment("r_iterative", "faces", flags, 360, samples=500)
flags = f"{LARGE} --lr 5e-4"  # for as many updates of G
EXPERIMENTS["faces80_iterative"] = large("r_iterative", flags=flags, steps=7200, earlier_stages=(0, 1, 2))
for rate in LARGE_SEARCHED["lis1_spread"]:
    flags = with_spread(f"{LARGE} --n-lis 1 --lr {rate}")
    EXPERIMENTS[f"search80_lis1_spread_{rate}"] = Experiment("glis", "faces", flags, 1500, samples=500)
flags = f"{LARGE} --n-lis 1 --lr {LARGE_RATE['lis1_spread']}"
EXPERIMENTS["faces80_lis1_spread"] = large("glis", flags=with_spread(flags), steps=HALFWAY)
EXPERIMENTS["faces80_lis1_halved"] = large("glis", flags=flags, steps=HALFWAY)  # each also at the other's rate
flags = with_spread(EXPERIMENTS["faces80_lis1"].flags)
EXPERIMENTS["faces80_lis1_spread_doubled"] = large("glis", flags=flags, steps=HALFWAY)
EXPERIMENTS["faces80_real"] = large("real", flags="--image-size 80 --crop 160", steps=0)

# ---- The README's command at the paper's full size, cut short. --keep changes nothing that is learnt. ----

FULL_SIZE = (500, 1000, 2000, 3000, 5000, 7000, 10_000)  # the steps that are scored
flags = f"--n-lis 3 --keep {FULL_SIZE[-1] // FULL_SIZE[0]}"
experiment = Experiment("glis", "celeba", flags, FULL_SIZE[-1], FULL_SIZE, samples=1000)
EXPERIMENTS["celeba"] = replace(experiment, earlier_stages=(0, 1, 2))

# ---- An early and a late reverser ----

flags = "--crop 160 --image-size 40 --width 32 --lr 1e-3 --seed 2 --n-lis 0"
EXPERIMENTS |= {
    "separate_gan": Experiment("glis", "faces", flags, 5000),
    "separate": Experiment("r_separate", "faces", "--steps 0", 2500, parent="separate_gan"),
    "separate_long": Experiment("r_separate", "faces", "--steps 0", 50_000, parent="separate_gan"),
}

# ---- Photographs ----

for s in 1, 2:
    for n in 0, 1:
        flags = f"{QUICK} --n-lis {n} --seed {s}"
        EXPERIMENTS[f"photos_lis{n}_seed{s}"] = Experiment("glis", "photos", flags, 20_000)
EXPERIMENTS["photos_real"] = Experiment("real", "photos", "--image-size 32", 0)

# ---- The two recipes ----

PHOTOS = "--image-size 32 --width 32 --lr 5e-4 --n-lis 1"
WIDE = "--crop 160 --image-size 32"  # the paper's width, rate and three modules
EXPERIMENTS |= {
    "cifar_lis1_seed1": Experiment("glis", "photos", f"{PHOTOS} --seed 1", 2000),
    "paper_cifar": Experiment("glis", "photos", f"{PHOTOS} --recipe paper", 2000),
    "wide": Experiment("glis", "faces", WIDE, 2000),
    "paper_wide": Experiment("glis", "faces", f"{WIDE} --recipe paper", 2000),
    "paper_iterative": Experiment("r_iterative", "faces", f"{FACES} --lr 5e-4 --seed 1 --recipe paper", 1440),
}
for name in "paper_cifar", "paper_iterative":  # at half the rate, G learns as fast as in the steady recipe
    experiment = EXPERIMENTS[name]
    EXPERIMENTS[f"{name}_halved"] = replace(experiment, flags=experiment.flags.replace("5e-4", "2.5e-4"))

# ---- Small collections ----

for name in SMALL_SETS:
    flags, twice = QUICK, 2 * QUICK_STEPS
    EXPERIMENTS[f"{name}_on"] = Experiment("glis", name, flags, twice, (QUICK_STEPS, twice))
    EXPERIMENTS[f"{name}_spread"] = Experiment("glis", name, with_spread(flags), QUICK_STEPS)
    EXPERIMENTS[f"{name}_off"] = Experiment("glis", name, f"{flags} --augment off", QUICK_STEPS)
    for rate in DCGAN_RATES[name]:
        flags = f"--augment --image-size 32 --z-dim 128 --batch-size 16 --n-samples 500 --lr {rate}"
        EXPERIMENTS[f"{name}_dcgan_{rate}"] = Experiment("benchmarks/baselines/dcgan", name, flags, DCGAN_STEPS)
EXPERIMENTS |= {
    "cats_64_separate": Experiment("r_separate", "cats", "--quick", 5000, earlier_stages=(0,)),
    "cats_64_iterative": Experiment("r_iterative", "cats", "--quick", 2000),
}

# ---- The aid of a pretrained network, at 64 px, against --quick ----

AIDED = "extras/glis_aided"
AIDED_STEPS = 2800
KEPT = tuple(range(1200, AIDED_STEPS + 1, 400))  # a default run's checkpoints, from when the heads join
SHORT = 2000  # the comparisons among aided runs stop here
DCGAN_64 = "--augment --image-size 64 --z-dim 128 --batch-size 16 --n-samples 500"
DCGAN_64_STEPS = 7400  # these take at least the time of --quick
DCGAN_64_RATE = "3e-4"  # better than the higher rates that are best at 32 px
for name in SMALL_SETS:
    EXPERIMENTS[f"{name}_64"] = Experiment("glis", name, "--quick", QUICK_STEPS)
    experiment = Experiment(AIDED, name, "--seed 1", AIDED_STEPS, (SHORT, AIDED_STEPS), copies=True)
    EXPERIMENTS[f"aided_{name}_seed1"] = experiment
    EXPERIMENTS[f"aided_{name}_seed2"] = Experiment(AIDED, name, "--seed 2", AIDED_STEPS, KEPT)
    for rate in DCGAN_BEST[name], DCGAN_64_RATE:
        flags = f"{DCGAN_64} --lr {rate}"
        EXPERIMENTS[f"{name}_64_dcgan_{rate}"] = Experiment("benchmarks/baselines/dcgan", name, flags, DCGAN_64_STEPS)
for name in "cats", "flowers":
    EXPERIMENTS[f"aided_{name}_lis0"] = Experiment(AIDED, name, "--n-lis 0", SHORT)
    EXPERIMENTS[f"aided_{name}_lis3"] = Experiment(AIDED, name, "--n-lis 3", SHORT, earlier_stages=(0,))
EXPERIMENTS |= {
    "aided_flowers_random": Experiment("benchmarks/baselines/random_backbone", "flowers", "", SHORT),
    "aided_flowers_resnet50": Experiment(AIDED, "flowers", "--backbone resnet50.a1_in1k", SHORT),
    "aided_flowers_128": Experiment(AIDED, "flowers", "--image-size 128", 1600),
    "flowers_64_real": Experiment("real", "flowers", "--image-size 64", 0, repeats=(200, 100, 20)),
    "aided_photos": Experiment(AIDED, "photos", "--image-size 32", AIDED_STEPS),
}

# ---- Digits: the controls, with the settings of minimal/, and then the demos ----

DIGIT_RATES = ("5e-4", "1e-3", "2e-3", "4e-3", "8e-3")
DIGIT_SEARCH = {  # each model's experiments, by rate
    "plain": {rate: f"digits_lis0_{rate}" for rate in DIGIT_RATES} | {"1e-3": "digits_lis0"},
    "lis1": {rate: f"digits_lis1_{rate}" for rate in DIGIT_RATES} | {"1e-3": "digits_lis1"},
    "mapping": {rate: f"digits_mapping_{rate}" for rate in DIGIT_RATES},
}
PLAIN = "--no-spread --augment off --lr 1e-3 --lr-drop-step 100000"
for s in SEEDS:
    flags = f"{PLAIN} --seed {s}"
    for model, names in DIGIT_SEARCH.items():
        for rate, name in names.items():
            settings = f"{flags.replace('1e-3', rate)} --n-lis {0 if model == 'plain' else 1}"
            EXPERIMENTS[f"{name}_seed{s}"] = Experiment(MODELS[model][0], "digits", settings, 2000)
    EXPERIMENTS[f"digits_lis0_seed{s}"].truncated = True
    EXPERIMENTS[f"digits_lis3_seed{s}"] = Experiment("glis", "digits", f"{flags} --n-lis 3", 2000)
    parent = f"digits_lis0_seed{s}"
    EXPERIMENTS[f"digits_separate_seed{s}"] = Experiment("r_separate", "digits", "--steps 0", 1500, parent=parent)
    EXPERIMENTS[f"digits_iterative_seed{s}"] = Experiment("r_iterative", "digits", flags, 720)
    flags = f"--no-spread --augment on --lr 4.5e-3 --lr-drop-step 3500 --seed {s}"  # in the demo's time
    EXPERIMENTS[f"digits_augmented_seed{s}"] = Experiment("glis", "digits", flags, 4500)
for s in 1, 2, 3, 4, 5:
    flags = f"--spread --augment off --lr 4.5e-3 --lr-drop-step 3700 --seed {s}"
    EXPERIMENTS[f"demo_glis_seed{s}"] = Experiment("glis", "digits", flags, 4700)
EXPERIMENTS |= {
    "digits_real": Experiment("real", "digits", "--image-size 32", 0),
    "demo_r_separate": Experiment("r_separate", "digits", "", 4200),
    "demo_r_separate_spread": Experiment("r_separate", "digits", "--spread --augment off", 4200),
    "demo_r_iterative": Experiment("r_iterative", "digits", PLAIN, 1500),
    "demo_r_iterative_spread": Experiment("r_iterative", "digits", PLAIN.replace("no-spread", "spread"), 1500),
}

# ---- The folders of results/. A record belongs to the first study that has a prefix of its name. ----

STUDIES = {
    "searches": ("search", "halved"),
    "aided": ("aided",),
    "paper": ("faces80", "separate", "celeba"),
    "faces": ("faces", "longer", "depths", "uncropped"),
    "digits": ("digits", "demo", "toy"),
    "photos": ("photos",),
    "recipe": ("cifar", "paper", "wide"),
    "small_collections": SMALL_SETS,
}


def study_of(name: str) -> str:
    return next(study for study, prefixes in STUDIES.items() if name.startswith(prefixes))
