"""Intervals on records that are short against the relaxation time, down to a random walk."""

import numpy as np
import pytest
import torch

from tests.torch_enkbf.calibration import assert_calibrated, fitted, reach_needed, relaxing
from torch_enkbf import models
from torch_enkbf.results import unit_root

pytestmark = pytest.mark.filterwarnings("ignore::torch_enkbf.EstimateWarning")
OU, COUNT = models.OrnsteinUhlenbeck(), 300


def record(rate, paths, dim=1):
    """Paths of length 1, so that ``rate`` is rate·T."""
    return relaxing(rate / COUNT, COUNT, paths, dim, seed=rate)


def coverage(estimate, truth, parameter=0):
    lower, upper = (end[:, parameter] for end in estimate.interval())
    return ((lower <= truth) & (truth <= upper)).double().mean().item()


@pytest.mark.parametrize("rate", [0, 2, 10, 25])
def test_one_series(rate):
    estimate = fitted(OU, record(rate, 1500), 1 / COUNT)
    assert_calibrated(reach_needed(estimate, rate))


@pytest.mark.parametrize("rate", [0, 10])
@pytest.mark.parametrize("terms", [{"trend": 1}, {"cycles": [0.8]}, {"trend": 2, "cycles": [0.05]}], ids=str)
def test_with_a_trend_or_waves(terms, rate):
    assert 0.9 < coverage(fitted(models.Forced(OU, **terms), record(rate, 600), 1 / COUNT), rate) < 0.985


@pytest.mark.parametrize(("terms", "published"), [(1, 3.12), (2, 3.66)])
def test_the_dickey_fuller_points(terms, published):
    # An error measured from segments is noisy, so the table lies a little beyond the points for a known one.
    std, terms, runs, quantile = torch.tensor([[6.0, terms, 1, 1.96]], dtype=torch.float64).T
    lower, _ = unit_root.shifts(0 * std, std, terms, runs, quantile, 1.96)
    assert published < 1.96 + lower.item() < published + 0.5


def test_a_walk_with_a_strong_drift_is_left_to_student():
    estimate = fitted(OU, record(0, 600) + np.arange(COUNT)[:, None], 1 / COUNT)
    assert 0.92 < coverage(estimate, 0) < 0.98
    reach = (estimate.mean - estimate.interval()[0]) / estimate.std
    assert reach[:, 0].max() < 2.4


def test_many_short_walks():
    x = np.pad(record(0, 3000)[:, :40], [(0, 0), (0, 20), (0, 0)], constant_values=np.nan)
    assert coverage(fitted(OU, x.reshape(300, -1, 1), 1.0, max_gap=5), 0) > 0.92


@pytest.mark.parametrize("dim", [1, 3])
def test_random_walks_get_no_half_life_or_level(dim):
    estimate = fitted(models.Linear(dim), record(0, 150, dim), 1 / COUNT)
    assert np.mean([any(mode.half_life for mode in modes) for modes in estimate.modes]) < 0.08
    assert np.mean([bool(derived) for derived in estimate.derived]) < 0.06
    assert coverage(estimate, 0) > 0.9


def test_a_walk_beside_a_mode_that_decays():
    x = np.concatenate([record(0, 150), 0.1 * record(60, 150)], 2) @ np.array([[1, 0.5], [8, -10]])
    pairs = [modes for modes in fitted(models.Linear(2), x, 1 / COUNT).modes if len(modes) == 2]
    assert len(pairs) > 140
    assert np.mean([slow.rate.lower < 0 < slow.rate.upper for slow, _ in pairs]) > 0.9
    assert (
        np.mean([fast.rate.lower < 60 < fast.rate.upper and bool(fast.half_life) for _, fast in pairs]) > 0.9
    )


def test_equal_rates_are_covered_by_every_mode():
    modes = fitted(models.Linear(3), record(10, 150, 3), 1 / COUNT).modes
    for position in (0, -1):
        assert np.mean([each[position].rate.lower < 10 < each[position].rate.upper for each in modes]) > 0.9
