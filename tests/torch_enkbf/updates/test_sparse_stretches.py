"""Records that are sampled finely in one part, and far too sparsely in another."""

import numpy as np
import pytest
import torch
from scipy.signal import lfilter

import torch_enkbf as enkbf
from tests.torch_enkbf.calibration import assert_calibrated, reach_needed
from tests.torch_enkbf.support import assert_close
from torch_enkbf import models

pytestmark = pytest.mark.filterwarnings("ignore::torch_enkbf.EstimateWarning")
OU = models.OrnsteinUhlenbeck()
FINE, HALF, SPARSE = (8000, 0.05), (4000, 0.05), (200, 5.0)
ORDERS = {"first": [SPARSE, FINE], "last": [FINE, SPARSE], "middle": [HALF, SPARSE, HALF]}


def record(parts, paths=1, rate=1.0):
    """Return exact paths of variance 1, and their times, for parts of (rows, step)."""
    random = np.random.default_rng(0)
    x = [random.standard_normal((paths, 1))]
    for count, step in parts:
        decay, kicks = np.exp(-rate * step), random.standard_normal((paths, count))
        x.append(lfilter([np.sqrt(1 - decay**2)], [1, -decay], kicks, zi=decay * x[-1][:, -1:])[0])
    steps = np.repeat([step for _, step in parts], [count for count, _ in parts])
    return np.concatenate(x, 1)[..., None], np.append(0.0, steps.cumsum())


def cures(estimate):
    return [advice.cure for advice in estimate.advice if advice.kind == "times"]


@pytest.mark.parametrize(
    ("order", "model", "method"),
    [
        ("first", OU, enkbf.Auto()),
        ("last", OU, enkbf.Delayed(0.1)),
        ("middle", models.Polynomial(1, 3), enkbf.Auto()),
    ],
)
def test_the_drift_is_that_of_the_fine_part_and_the_advice_mends_the_diffusion(order, model, method):
    (x,), t = record(ORDERS[order])
    estimate = enkbf.EnKBF(model, method=method)(x, t)
    (cure,) = cures(estimate)
    assert cure.finding in estimate.warnings
    alone = enkbf.EnKBF(model, method=method, max_gap=cure.max_gap)(x, t)
    assert ((estimate.mean - alone.mean).abs() < alone.std).all() and (estimate.std < 1.5 * alone.std).all()
    assert alone.diffusion.item() == pytest.approx(2, rel=0.1) and not cures(alone)


def test_each_stream_is_judged_by_its_own_rate_whatever_the_chunks():
    (fast, t), (slow, _) = (record(ORDERS["middle"], rate=rate) for rate in (1.0, 0.05))
    x, filt = np.concatenate([fast, slow]), enkbf.EnKBF(OU, batch=2)
    for rows in np.array_split(np.arange(len(t)), 7):
        filt.update(x[:, rows], t[rows])
    both = filt.estimate()
    assert cures(both[0]) and not cures(both[1])
    for b in range(2):
        own = enkbf.EnKBF(OU)(x[b], t)
        assert_close(both.mean[b], own.mean, 1e-8)
        assert_close(both.cov[b], own.cov, 1e-8)


def test_long_steps_that_hold_most_of_the_information_are_kept():
    (x,), t = record([(6000, 1.5), (4000, 0.02)])
    estimate = enkbf.EnKBF(OU)(x, t)
    assert not cures(estimate) and abs(estimate.mean[0] - 1) < 3.5 * estimate.std[0] < 0.2


def test_gradients_reach_the_fine_part_alone():
    (x,), t = record([(20, 5.0), (1000, 0.05)])
    x = torch.tensor(x, requires_grad=True)
    (slope,) = torch.autograd.grad(enkbf.EnKBF(OU)(x, t).mean[0], x)
    assert slope[:15].abs().max() < 1e-6 * slope[100:].abs().max()


@pytest.mark.long
@pytest.mark.parametrize("order", ORDERS)
def test_the_rate_is_covered(order):
    x, t = record(ORDERS[order], 1200)
    filt = enkbf.EnKBF(OU, batch=len(x))
    filt.update(x, t)
    filt._checks = None
    estimate = filt.estimate()
    assert estimate.mean[:, 0].mean() == pytest.approx(1, abs=0.025)
    assert_calibrated(reach_needed(estimate, 1.0))
