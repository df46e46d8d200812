import numpy as np
import pytest
import torch
from torch_fidelity import metric_fid, metric_isc, metric_kid, metric_prc

import eval_inception as ev


@pytest.fixture
def sets(monkeypatch):
    monkeypatch.setattr(ev, "BLOCK", 48)  # several blocks, the last one short
    return torch.randn(300, 16) @ torch.randn(16, 16) + 5, torch.randn(250, 16) * 3 + 5.5


def frechet_distance(real, fake):
    return ev.frechet_distance_to(*ev.fit_gaussian(real))(fake)


def neighbours(real, fake):
    return ev.neighbour_metrics(real, ev.ball_radii(real), fake)


def test_inception_score_matches_torch_fidelity():
    logits = torch.randn(205, 30) * 3
    assert ev.inception_score(logits) == pytest.approx(
        tuple(metric_isc.isc_features_to_metric(logits).values())
    )


def test_class_sorted_input_scores_as_shuffled_input_does():
    logits = 2000 * torch.eye(10).repeat_interleave(500, dim=0)
    assert ev.inception_score(logits)[0] == pytest.approx(10, rel=0.02)
    assert ev.inception_score(logits[torch.randperm(5000)])[0] == pytest.approx(10, rel=0.02)
    assert set(ev.pick(5000, 200) // 500) == set(range(10))
    assert not set(ev.pick(5000, 200)) & set(ev.pick(5000, 200, skip=200))


def test_frechet_distance_matches_torch_fidelity_and_a_shift(sets):
    expected = metric_fid.fid_statistics_to_metric(
        *map(metric_fid.fid_features_to_statistics, sets), verbose=False
    )
    assert frechet_distance(*sets) == pytest.approx(
        expected["frechet_inception_distance"], rel=1e-5
    )
    assert frechet_distance(sets[0], sets[0] + 2) == pytest.approx(16 * 4, rel=1e-5)


def test_kernel_distance_matches_torch_fidelity(sets):
    real, fake = sets
    expected = metric_kid.kid_features_to_metric(
        fake.double(), real.double(), kid_subset_size=100, verbose=False
    )
    assert ev.kernel_distance(real, fake, size=100) == pytest.approx(
        expected["kernel_inception_distance_mean"], 1e-4
    )


def test_neighbour_metrics_match_torch_fidelity_and_their_definitions(sets):
    real, fake = sets
    ours = ev.neighbour_metrics(real, ev.ball_radii(real), fake)
    theirs = metric_prc.prc_features_to_metric(fake, real, prc_neighborhood=5, verbose=False)
    inside = torch.cdist(real, fake) < torch.cdist(real, real).sort().values[:, 5:6]
    expected = {
        "precision": theirs["precision"],
        "recall": theirs["recall"],
        "density": inside.sum().item() / 250 / 5,
    }
    assert ours == pytest.approx(expected | {"coverage": inside.any(1).float().mean().item()})
    assert all(0 < value < 1 for value in ours.values())


def test_a_set_against_itself(sets):
    real, _ = sets
    assert frechet_distance(real, real) == pytest.approx(0, abs=1e-6)
    assert neighbours(real, real.clone()) == {
        "precision": 1,
        "recall": 1,
        "density": 1,
        "coverage": 1,
    }


def test_two_samples_of_one_distribution():
    scores = neighbours(torch.randn(2000, 8), torch.randn(2000, 8))
    assert scores["density"] == pytest.approx(1, abs=0.08) and scores["coverage"] == pytest.approx(
        0.97, abs=0.02
    )


@pytest.mark.parametrize("jitter", [0, 1e-3])
def test_a_collapsed_set_has_low_recall_not_low_precision(sets, jitter):
    real, _ = sets
    scores = neighbours(real, real[:3].repeat(100, 1) + jitter * torch.randn(300, 16))
    assert scores["precision"] == 1 and scores["recall"] < 0.05 and scores["coverage"] < 0.3


def test_fewer_images_than_features_give_numbers():
    real, fake = torch.randn(10, 200), torch.zeros(10, 200)
    values = [
        frechet_distance(real, fake),
        ev.kernel_distance(real, fake),
        *neighbours(real, fake).values(),
    ]
    assert torch.tensor([*values, *ev.inception_score(real)]).isfinite().all()


def test_a_distance_is_the_mean_to_five_real_images_at_length_one(sets):
    real, fake = sets
    units = [x / x.norm(dim=1, keepdim=True) for x in sets]
    expected = torch.cdist(units[1], units[0]).sort().values[:, :5].mean(1)
    scales = torch.rand(250, 1) + 0.1
    np.testing.assert_allclose(ev.distance_from(real, scales * fake), expected, atol=1e-4)
    others = torch.cdist(units[0], units[0]).sort().values[:, 1:6].mean(1)
    np.testing.assert_allclose(ev.distance_from(real, real, skip=1), others, atol=1e-4)


def test_strays_lie_past_the_baselines_worst_twentieth():
    baseline = np.arange(200.0)
    assert ev.count_strays(baseline, baseline)["strays"] == 5
    found = ev.count_strays(baseline - 6, baseline)
    assert (found["strays"], found["worst_distance"]) == (2, np.mean(range(184, 194)))
    none = ev.count_strays(baseline / 2, baseline)
    assert none["strays_low"] == none["strays"] == 0 < none["strays_high"] < 2


@pytest.mark.parametrize("shift, truth", [(0, 5), (-0.5, 1.598), (1, 25.95)])
def test_the_interval_holds_the_true_share_nineteen_times_in_twenty(shift, truth):
    rng = np.random.default_rng(0)
    rows = [ev.count_strays(rng.normal(shift, size=500), rng.normal(size=500)) for _ in range(300)]
    assert 0.92 < np.mean([row["strays_low"] < truth < row["strays_high"] for row in rows]) < 0.985
