"""Auto's bias, coverage and status, on small versions of the scorecard's families."""

import math
from functools import cache

import numpy as np
import pytest
import torch
from scipy.signal import lfilter

import streams
import torch_enkbf as enkbf
from tests.torch_enkbf import calibration
from tests.torch_enkbf.calibration import assert_calibrated, reach_needed, relaxing
from torch_enkbf import models

pytestmark = pytest.mark.filterwarnings("ignore::torch_enkbf.EstimateWarning")
PATHS = 200


def fitted(source, model, **options):
    filt = enkbf.EnKBF(model, batch=source.batch, **options)
    for x, t in source:
        filt.update(x, t)
    return filt.estimate()


def ou(rate=1.0, diffusion=2.0, **options):
    return streams.OrnsteinUhlenbeck(drift_matrix=-rate, diffusion=diffusion, **options)


def share(estimate, status):
    return estimate.status.count(status) / len(estimate.status)


FAMILIES = {
    "clean": lambda **c: streams.OrnsteinUhlenbeck(dt=0.02, **c),
    "two-scale": lambda **c: streams.TwoScale(epsilon=0.03, dt=0.01, **c),
    "sensor": lambda **c: streams.SensorNoise(streams.OrnsteinUhlenbeck(dt=0.02, **c), 0.2),
    "rounded": lambda **c: streams.Rounded(ou(dt=0.02, **c), 0.5),
    "coarse": lambda **c: ou(dt=0.25, **c),
    "thinned": lambda **c: streams.Dropouts(streams.TwoScale(epsilon=0.03, dt=0.01, **c), 0.5, remove=True),
}


@cache
def scored(family):
    source = FAMILIES[family](duration=200, batch=PATHS, seed=PATHS * list(FAMILIES).index(family))
    return source, fitted(source, models.ScaledLinear(source.drift_matrix))


@pytest.mark.parametrize("family", FAMILIES)
def test_unbiased_with_intervals_that_cover(family):
    source, estimate = scored(family)
    lower, upper = estimate.interval()
    assert abs(estimate.mean.mean() - 1) < 0.04
    # Three binomial errors either side of 0.95.
    assert 0.903 < ((lower < 1) & (upper > 1)).double().mean() < 0.997
    diffusion = estimate.diffusion.diagonal(dim1=1, dim2=2).mean()
    assert diffusion == pytest.approx(np.atleast_2d(source.diffusion)[0, 0], rel=0.05)
    assert share(estimate, "settled") > 0.95


def test_the_intervals_are_as_wide_as_they_need_be():
    assert_calibrated(np.concatenate([reach_needed(scored(family)[1], 1.0) for family in FAMILIES], 1))


def misleading(estimate):
    return np.mean((np.array(estimate.status) == "settled") & (reach_needed(estimate, 1.0)[-1] > 1))


@pytest.mark.parametrize(("epsilon", "dt", "settled"), [(0.15, 0.02, 0.9), (0.25, 0.05, 0), (0.5, 0.05, 0)])
def test_a_fast_scale_that_is_not_far_below_the_drifts_does_not_mislead(epsilon, dt, settled):
    source = streams.TwoScale(epsilon=epsilon, dt=dt, duration=170, batch=100)
    x = torch.cat([chunk.x for chunk in source], 1)
    estimate = calibration.fitted(models.ScaledLinear(source.drift_matrix), x, dt)
    assert misleading(estimate) < 0.12 and share(estimate, "settled") >= settled


@pytest.mark.parametrize(("rate", "variance"), [(5, 1), (1 / 30, 4)])
def test_a_second_mode_of_comparable_size_does_not_mislead(rate, variance):
    x = relaxing(0.05, 8000, 100) + np.sqrt(variance) * relaxing(0.05 * rate, 8000, 100, seed=1)
    assert misleading(calibration.fitted(models.OrnsteinUhlenbeck(), x, 0.05)) < 0.12


def test_a_short_smooth_record_does_not_mislead():
    # A mode of rate 1 that is driven by one of rate 5, so that the path has a velocity.
    x = lfilter([0.005], [1, -math.exp(-0.005)], relaxing(0.025, 4000, 100), axis=1)[:, 1000:]
    assert misleading(calibration.fitted(models.OrnsteinUhlenbeck(), x, 0.005)) < 0.12


def test_gradients_of_two_pooled_rungs():
    def outputs(x):
        estimate = enkbf.EnKBF(models.OrnsteinUhlenbeck(), dt=0.05)(x)
        assert estimate.scales.chosen > 0 and estimate.status == "settled"
        return torch.cat([estimate.mean, estimate.cov.flatten(), estimate.diffusion[0]])

    x = torch.tensor(relaxing(0.05, 1500, 1) + 0.4 * relaxing(50, 1500, 1, seed=1))[0].requires_grad_()
    assert torch.autograd.gradcheck(outputs, x, fast_mode=True, atol=1e-7, rtol=1e-4)


def test_clean_data_cost_no_precision():
    source = streams.OrnsteinUhlenbeck(duration=100, dt=0.01, batch=PATHS)
    model = models.ScaledLinear(source.drift_matrix)
    auto, ito = ((fitted(source, model, method=method).mean - 1).norm() for method in (None, enkbf.Ito()))
    assert auto < 1.03 * ito


def test_one_glitch_does_not_reach_the_estimate():
    x, t = next(iter(ou(duration=200, dt=0.01, batch=20)))
    glitched = x.clone()
    glitched[:, 7000] += 15
    clean, auto, ito = (
        enkbf.EnKBF(models.OrnsteinUhlenbeck(), batch=20, method=method)(values, t).mean[:, 0]
        for values, method in ((x, None), (glitched, None), (glitched, enkbf.Ito()))
    )
    assert (ito - clean).min() > 0.5
    assert (auto - clean).abs().mean() < 0.05


def test_a_much_slower_second_process_is_unsettled():
    common = {"duration": 3000, "dt": 0.05, "batch": 20}
    (fast, t), (slow, _) = next(iter(ou(**common))), next(iter(ou(0.05, 0.1, seed=20, **common)))
    estimate = enkbf.EnKBF(models.OrnsteinUhlenbeck(), batch=20)(fast + slow, t)
    assert share(estimate, "unsettled") >= 0.9
    unsettled = estimate[estimate.status.index("unsettled")]
    assert f"{unsettled.scales.mean[:, 0].max():.4g}" in unsettled.message and "Delayed" in unsettled.message


@pytest.mark.parametrize(("duration", "dt"), [(1, 0.001), (25, 0.25)])
def test_too_little_data_is_warming_up(duration, dt):
    estimate = fitted(ou(duration=duration, dt=dt, batch=100), models.OrnsteinUhlenbeck(offset=False))
    assert share(estimate, "warming up") > 0.85


def test_a_clear_transient_is_settled_however_short():
    estimate = fitted(
        ou(diffusion=1e-4, start=5, duration=2, dt=0.001), models.OrnsteinUhlenbeck(offset=False)
    )
    assert estimate.status == "settled"
    assert estimate.mean.item() == pytest.approx(1, abs=0.01)


def test_a_constant_drift_settles():
    noise = torch.from_numpy(np.random.default_rng(0).standard_normal(5000))
    estimate = enkbf.EnKBF(models.Polynomial(1, 0), dt=0.01)((0.003 + 0.1 * noise).cumsum(0))
    assert estimate.status == "settled"
    assert estimate.std.item() == pytest.approx(1 / math.sqrt(50), rel=0.35)


def test_white_noise_is_not_called_settled():
    noise = np.random.default_rng(0).standard_normal((20, 5000))
    assert share(enkbf.EnKBF(models.OrnsteinUhlenbeck(), dt=1, batch=20)(noise), "settled") == 0


def test_a_line_fitted_to_a_double_well_warns():
    source = streams.DoubleWell(duration=500, dt=0.02, batch=20)
    line, cubic = fitted(source, models.OrnsteinUhlenbeck()), fitted(source, models.Polynomial(1, 3))
    assert sum(any("wrong shape" in text for text in found) for found in line.warnings) >= 18
    assert not any(cubic.warnings)


@pytest.mark.parametrize("position", [0, 1])
def test_a_constant_column_leaves_the_residual_check_on(position):
    (well,) = next(iter(streams.DoubleWell(duration=500, dt=0.02))).x.T.numpy()
    x = np.insert(well[:, None], position, 7.0, axis=1)
    estimate = enkbf.EnKBF(models.Linear(2), dt=0.02)(x)
    assert estimate.residual_check < 1e-5
    assert any("wrong shape" in text for text in estimate.warnings)
