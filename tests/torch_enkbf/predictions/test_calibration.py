"""Where the data refute the model's Gaussian, the bands still cover."""

import numpy as np
import pytest
from scipy import stats
from scipy.linalg import expm
from scipy.signal import lfilter
from torch.distributions import Normal

import torch_enkbf as enkbf
from benchmarks import processes
from torch_enkbf import models
from torch_enkbf.predictions.calibration import calibrated

pytestmark = pytest.mark.filterwarnings("ignore::torch_enkbf.EstimateWarning", "error::RuntimeWarning")
DT, TAKEN, ALL = 0.02, 8000, 16_000


def driven_by(kicks):
    return lfilter([1], [1, -np.exp(-DT)], kicks)[:, None]


def scored(x, level=0.95):
    filt = enkbf.EnKBF(models.OrnsteinUhlenbeck(), dt=DT)
    filt.update(x[:TAKEN])
    found = filt.score(x[TAKEN:], level=level)
    return found, ((found.lower.numpy() <= x[TAKEN:]) & (x[TAKEN:] <= found.upper.numpy()))


@pytest.mark.parametrize("seed", range(2))
def test_heavy_tails(seed):
    kicks = np.random.default_rng(seed).standard_t(3.5, ALL)
    found, inside = scored(driven_by(kicks), 0.995)
    assert 0.992 < inside.mean() < 0.998  # a normal band holds 0.984
    assert found.log_density.mean() > stats.t(3.5).logpdf(kicks[TAKEN:]).mean() - 0.015


@pytest.mark.parametrize("seed", range(2))
def test_bands_follow_a_volatility_that_clusters(seed):
    normals, variance, variances = np.random.default_rng(seed).standard_normal(ALL), 1.0, np.empty(ALL)
    for row, normal in enumerate(normals):
        variances[row], variance = variance, 0.015 + (0.1 * normal**2 + 0.885) * variance
    found, inside = scored(driven_by(normals * variances**0.5))
    later = variances[TAKEN:]
    for rows in (later < np.quantile(later, 0.25), later > np.quantile(later, 0.75)):
        assert 0.925 < inside[rows].mean() < 0.975  # an even band holds 0.995 and 0.86
    assert (
        found.log_density.mean() > stats.norm.logpdf(normals[TAKEN:]).mean() - np.log(later).mean() / 2 - 0.02
    )


def test_a_forecast_after_a_calm_is_narrow_and_widens_as_the_calm_may_end():
    normals = np.random.default_rng(0).standard_normal(6000)
    filt = enkbf.EnKBF(models.OrnsteinUhlenbeck(), dt=DT)
    filt.update(driven_by(normals * np.where(np.arange(6000) % 400 < 200, 3.0, 1.0)))
    found = filt.predict(times=DT * np.array([6000, 7000]))
    assert found.std[0, 0] < 1.5 and found.std[1, 0] > 1.3 / np.sqrt(2 * DT)
    assert filt.forecast(DT, 2000, points=1).std() == pytest.approx(float(found.std[0, 0]), rel=0.06)


@pytest.mark.parametrize("epsilon", [0.05, 0.15])
def test_below_the_delay_the_variance_comes_from_the_data(epsilon):
    x = processes.two_scale(np.random.default_rng(0), 1, 60_000, 0.005, epsilon)[0]
    filt = enkbf.EnKBF(models.ScaledLinear(processes.PAPER_MATRIX), dt=0.005)
    filt.update(x[:40_000])
    variances = []
    for chunk in np.split(x[40_000:], 25):
        filt.update(chunk)
        variances.append(filt.predict(2.6).std.square().mean(1))
    std = np.sqrt(np.mean(variances, 0))
    for steps in (1, 4, 16, 64, 512):
        errors = x[steps:] - x[:-steps] @ expm(processes.PAPER_MATRIX * 0.005 * steps).T
        assert std[steps - 1] == pytest.approx(errors.std(), rel=0.15), steps


def test_rounded_values_get_the_band_that_their_innovations_show():
    x = np.round(4 * processes.relaxing(np.random.default_rng(0), 1, ALL, 0.002)[0]) / 4
    assert 0.93 < scored(x)[1].mean() < 0.97


def test_one_wild_value_does_not_widen_the_bands_for_long():
    x = driven_by(np.random.default_rng(0).standard_normal(ALL))
    filt = enkbf.EnKBF(
        models.OrnsteinUhlenbeck(), dt=DT, diffusion=1 / DT, prior=[Normal(1, 1e-6), Normal(0, 1e-6)]
    )
    x[TAKEN - 500] = x[TAKEN + 100] = 1e4
    filt.update(x[:TAKEN])
    found = filt.score(x[TAKEN:])
    assert found.z[100, 0] > 1e3 and found.std[200:].max() < 1.3


@pytest.mark.parametrize("count", [40, 300, 3000])
def test_innovations_that_follow_the_model_seldom_refute_it(count):
    random, refuted = np.random.default_rng(count), 0
    for _ in range(200):
        column = calibrated(np.ones(count), random.standard_normal(count), lambda _, n: np.arange(1.0, n + 1))
        refuted += bool((column.curve != 1).any() or column.reaction or column.dof < np.inf)
    assert refuted <= 6


def test_a_random_walk_is_not_forecast_to_revert():
    x = processes.walk(np.random.default_rng(0), 60, 500, 1.0, 1.0)
    filt = enkbf.EnKBF(models.OrnsteinUhlenbeck(), dt=1, batch=60)
    filt.update(x)
    found = filt.predict(times=[599.0])
    lower, upper = (stats.norm(x[:, -1], 10).cdf(end[:, 0]) for end in (found.lower, found.upper))
    assert (upper - lower).mean() > 0.87  # the estimate's own rate gives 0.83
