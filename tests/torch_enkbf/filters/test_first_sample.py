"""Neither the first sample nor the first stream nor the first track stands for the others."""

import numpy as np
import pytest
import torch
from torch.distributions import Normal

import streams
import torch_enkbf as enkbf
from tests.torch_enkbf.support import DT, assert_close, path
from torch_enkbf.models import Basis, Forced, Nonlinear, OrnsteinUhlenbeck, Polynomial


@pytest.mark.parametrize(
    "method", [enkbf.Auto(), enkbf.Delayed(0.05), enkbf.Ito(0.1), enkbf.Midpoint(0.05)], ids=str
)
def test_a_glitch_in_the_first_sample_is_forgotten(method):
    x = torch.cat([x for x, _ in streams.DoubleWell(duration=3000, dt=0.05)])
    clean = enkbf.EnKBF(Polynomial(1, 3), dt=0.05, half_life=20, method=method)(x)
    x[0] = -999
    estimate = enkbf.EnKBF(Polynomial(1, 3), dt=0.05, half_life=20, method=method)(x)
    assert clean.mean[3] < -0.5
    # Midpoint's numerical Jacobian takes its step from all increments so far.
    assert_close(estimate.mean, clean.mean, 0.05 if isinstance(method, enkbf.Midpoint) else 1e-4, clean.std)


def test_moving_the_anchor_changes_no_estimate():
    """Without a constant field, Basis has an anchor that never moves."""
    x = path(1, 6000) + 3
    x[:8] += 40

    def fields(x):
        return torch.stack([-x, 1 + 1e-13 * x], -1)

    for method in (enkbf.Auto(), enkbf.Delayed(0.1), enkbf.RoughPath(0.1), enkbf.Filtered(0.1)):
        moving, fixed = (
            enkbf.EnKBF(model, dt=DT, half_life=30, method=method)(x)
            for model in (OrnsteinUhlenbeck(), Basis(fields, 1, ["rate", "offset"]))
        )
        assert_close(moving.mean, fixed.mean, 1e-7)


def test_a_trend_is_still_fitted_after_a_thousand_half_lives():
    x = np.tile(path(1, 5000, dt=0.2), (20, 1))
    estimate = enkbf.EnKBF(Forced(OrnsteinUhlenbeck(), trend=2), dt=0.2, half_life=20, method=enkbf.Ito())(x)
    assert not estimate.warnings and abs(estimate.mean[0] - 1) < 3.5 * estimate.std[0] < 1


def test_a_pooled_filter_spans_all_its_tracks_and_forecasts_from_the_last():
    def fitted(x=None):
        filt = enkbf.EnKBF(Polynomial(1, 1), dt=DT)
        filt.update(np.empty((0, 1)) if x is None else x)
        return filt

    pooled, tracks = fitted(), [path(1, 40 + 7 * seed, seed) + 0.2 * seed for seed in range(40)]
    for x in tracks:
        pooled.merge(fitted(x))
    assert_close(torch.cat(pooled.state_range), np.quantile(np.concatenate(tracks), [0.01, 0.99]), 0.12)
    assert_close(pooled.forecast(1e-6, 5, points=1).mean(), tracks[-1][-1, 0], 1e-3)


def test_a_drift_that_indexes_theta_from_the_front_reads_its_own_stream():
    x = np.stack([path(1, 1500), path(1, 1500, seed=1, jump=6.0)])
    sloppy, careful = (
        enkbf.EnKBF(Nonlinear(fn, 1, ["a"]), dt=DT, batch=2, prior=Normal(1.0, 0.5), members=8)(x)
        for fn in (lambda x, theta: -(theta[0] ** 2) * x, lambda x, theta: -(theta[..., :1] ** 2) * x)
    )
    assert_close(sloppy.mean, careful.mean)


@pytest.mark.long
def test_a_learned_noise_forgets_that_glitch_too():
    x, found = torch.cat([x for x, _ in streams.DoubleWell(duration=2000, dt=0.05)]), []
    for first in (float(x[0]), -999.0):
        x[0] = first
        filt = enkbf.EnKBF(Polynomial(1, 3), dt=0.05, half_life=10, diffusion=enkbf.noise.Polynomial(2))
        filt.update(x)
        found.append(filt.diffusion_at([0.5])[0])
    assert_close(*found, 1e-4)
