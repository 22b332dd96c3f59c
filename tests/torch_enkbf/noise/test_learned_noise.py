"""A diffusion that depends on the state, against the one that made the data."""

import json
from functools import cache

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.signal import lfilter

import streams
import torch_enkbf as enkbf
from tests.torch_enkbf.support import assert_close, assert_same_state, fed, path
from torch_enkbf import models, noise

DT = 0.02


@cache
def square_root(paths=1, n=20_000):
    """dX = (1 − X) dt + √(X/2) dW, exactly: the sum of the squares of eight Ornstein-Uhlenbeck processes."""
    random, keep = np.random.default_rng(0), np.exp(-DT / 2)
    kicks = random.standard_normal((paths, 8, n)) / 8**0.5
    kicks[..., 1:] *= (1 - keep**2) ** 0.5
    return (lfilter([1], [1, -keep], kicks) ** 2).sum(1)[..., None]


def learner(shape=None, model=None, **options):
    return enkbf.EnKBF(model or models.OrnsteinUhlenbeck(), dt=DT, diffusion=shape, **options)


def assert_near(quantity, truth, std):
    assert abs(quantity.mean - truth) < 3.5 * quantity.std < 3.5 * std


@pytest.mark.long
@pytest.mark.parametrize("sensor", [0.0, 0.07])
def test_the_errors_of_a_power_law_are_as_large_as_they_say(sensor):
    x = square_root(100, 3000)
    x = x + sensor * np.random.default_rng(1).standard_normal(x.shape)
    found = learner(noise.Power(), batch=100)(x).noise
    for name, truth in (("exponent", 0.5), ("scale", 0.5**0.5)):
        deviates = np.array([(each[name].mean - truth) / each[name].std for each in found])
        assert abs(deviates.mean()) < 0.4 and 0.82 < deviates.std() < 1.3


def test_the_sums_give_what_a_plain_calculation_does():
    x = square_root()[0, :2000, 0]
    estimate = learner(noise.Basis(torch.ones_like, ["one"]), method=enkbf.Ito()).forward(x)
    rate, offset = estimate.mean.tolist()
    r = np.diff(x) - (offset - rate * (x[:-1] + x[1:]) / 2) * DT
    plain = [np.average(r[2:] ** 2 / DT, weights=x[:-3] ** -power) for power in range(4)]
    assert np.isclose(plain, estimate.noise["one"].mean, rtol=1e-10).sum() == 1
    assert "assume a constant noise" in estimate.warnings[0]


def test_a_polynomial_far_from_zero_stays_positive():
    filt = fed(learner(noise.Polynomial(2)), square_root()[0] + 1e6)
    at = np.array([-3.0, 0.0, 0.5, 1.0, 2.0])
    mean, lower, upper = (part[:, 0].numpy() for part in filt.diffusion_at(at + 1e6))
    assert (lower > 0).all() and (lower < mean).all() and (mean < upper).all()
    assert np.allclose(mean[2:], at[2:] / 2, rtol=0.08)
    for name, truth in {"const": 0.0, "x": 0.5, "x^2": 0.0}.items():
        assert_near(learner(noise.Polynomial(2))(square_root()[0]).noise[name], truth, 0.05)


def test_a_fast_scale_with_memory_is_passed_through():
    random, keep = np.random.default_rng(2), np.exp(-0.5)
    kicks = lfilter([1 - keep], [1, -keep], random.standard_normal(100_000))
    x = 8 + lfilter([0.002**0.5], [1, 0.002 - 1], kicks)
    assert np.var(np.diff(x)) / 0.002 < 0.3
    estimate = enkbf.EnKBF(models.OrnsteinUhlenbeck(), dt=0.002, diffusion=noise.Polynomial(0))(x)
    assert_near(estimate.noise["const"], 1.0, 0.08)


def test_a_strong_cycle_does_not_pass_for_noise():
    x = path(1, 20_000) + 30 * np.sin(2 * np.pi * DT * np.arange(20_000))[:, None]
    model = models.Forced(models.OrnsteinUhlenbeck(), cycles=[1.0])
    assert_near(learner(noise.Polynomial(0), model)(x).noise["const"], 1.0, 0.04)
    wide = models.Forced(models.OrnsteinUhlenbeck(), cycles=[1.0], harmonics=10)
    assert any("too high" in text for text in learner(noise.Polynomial(0), wide)(x[:3000]).warnings)


def test_each_coordinate_has_its_own_law_under_a_nonlinear_model():
    x = np.hstack([square_root()[0], np.exp(0.5 * path(1, 20_000))])
    model = models.Nonlinear(lambda x, theta: theta * (1 - x), 2, ["a", "b"])
    found = learner(noise.Power(), model, prior=torch.distributions.Normal(1.0, 1.0))(x).noise
    assert_near(found["x0:exponent"], 0.5, 0.03)
    assert_near(found["x1:exponent"], 1.0, 0.04)


def test_the_potential_is_that_of_the_gamma_law():
    filt, at = fed(learner(noise.Power()), square_root()[0]), np.array([0.3, 0.6, 1.0, 1.5, 2.2])
    mean, _, upper = (part[:, 0].numpy() for part in filt.potential(at, level=0.999))
    assert (abs(mean + stats.gamma(4, scale=0.25).logpdf(at)) < upper - mean).all()
    assert (upper - mean)[2] < 0.2 and filt.potential([-1.0])[0] == torch.inf
    assert_close(filt.potential(at[2:3])[0][0, 0], mean[2], 1e-3)


@pytest.mark.long
def test_the_band_of_the_potential_is_as_wide_as_the_scatter():
    x, at = np.stack([path(1, 4000, seed) for seed in range(80)]), np.array([-1.0, 0.0, 0.8])
    mean, _, upper = (
        part[..., 0].numpy()
        for part in fed(learner(batch=80, method=enkbf.Ito()), x).potential(at, level=0.6827)
    )
    assert np.allclose(mean.mean(0), -stats.norm(0, 0.5**0.5).logpdf(at), atol=0.1)
    assert np.allclose(mean.std(0) / (upper - mean).mean(0), 1, atol=0.25)


def test_forecast_and_loss_use_it():
    x = square_root()[0]
    learned, constant = (fed(learner(shape), x[: x.argmax() + 1]) for shape in (noise.Power(), None))
    futures = learned.forecast(0.02, paths=4000, points=1)
    assert futures.var() / 0.02 == pytest.approx(x.max() / 2, rel=0.2)
    # Without the shape, the volatility of the latest samples tells only part of that.
    assert 0.5 < constant.forecast(0.02, paths=4000, points=1).var() / 0.02 < futures.var() / 0.02
    assert learned.forecast(5.0, paths=500).min() > 0 > constant.forecast(5.0, paths=500).min()
    chunk, estimate = torch.from_numpy(x[:200]), learned.estimate()
    assert estimate.lag == 0
    drift, diffusion = learned.drift(chunk[:-1])[0], learned.diffusion_at(chunk[:-1])[0]
    assert_close(learned.loss(chunk), (drift / diffusion * (drift * DT / 2 - chunk.diff(dim=0))).mean() / DT)


@pytest.mark.parametrize(
    ("shape", "x", "words"),
    [
        (noise.Power(), path(1, 2000), "cross zero"),
        (noise.Power(), path(1, 2000) + 1e6, "vary too little"),
        (noise.Basis(lambda x: torch.cat([x, 2 * x], -1), ["a", "b"]), path(1, 2000), "cannot tell"),
    ],
)
def test_a_shape_that_cannot_be_fitted_says_why(shape, x, words):
    filt = learner(shape)
    with pytest.warns(enkbf.EstimateWarning, match=words):
        estimate = filt(x)
    assert (
        json.loads(json.dumps(estimate.to_dict(), allow_nan=False))["noise"][shape.names[0]]["mean"] is None
    )
    assert [float(part) for part in filt.diffusion_at(x[:1])] == [float(estimate.diffusion), 0, np.inf]
    constant = fed(learner(), x)
    assert_close(filt.forecast(1.0), constant.forecast(1.0))
    assert_close(filt.potential(x[::100])[0], constant.potential(x[::100])[0], 1e-6)


def test_negative_data_mirror_positive_ones():
    x = square_root()[0, :3000]
    assert_close(*(list(learner(noise.Power())(sign * x).noise.values()) for sign in (1, -1)), 1e-5)


def test_a_chunk_outside_the_functions_domain_is_refused():
    filt = fed(learner(noise.Basis(torch.sqrt, ["root"])), square_root()[0, :300])
    state = filt.state_dict()
    with pytest.raises(ValueError, match="not finite on this chunk"):
        filt.update([1.0, -1.0, 1.0])
    assert_same_state(filt, state)
    with pytest.raises(RuntimeError, match="its noise is Basis"):
        learner(noise.Power()).load_state_dict(state)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: learner(noise.Power(), method=enkbf.Midpoint(0.1)), "constant diffusion"),
        (lambda: learner(noise.Power(), models.Angle()), "not periodic"),
        (lambda: learner(noise.Power), r"noise.Power\(\)"),
        (lambda: learner("power"), r"noise.Power\(\)"),
        (lambda: learner(noise.Basis(torch.sin, ["a", "b"])).update([1.0, 2.0]), "must map states"),
        (lambda: learner().potential([0.0]), "more data"),
        (lambda: learner(model=models.Linear(2)).potential([0.0, 0.0]), "one dimension"),
        (lambda: learner(model=models.Forced(models.Linear(1), trend=1)).potential([0.0]), "no stationary"),
    ],
)
def test_what_makes_no_sense_is_refused(call, words):
    with pytest.raises((ValueError, TypeError), match=words):
        call()


def test_a_default_run_advises_it_and_stays_settled():
    x = square_root()[0]
    for data, shape in ((x, "power"), (x - 1, "poly:2")):
        estimate = learner()(data)
        assert [(each.kind, each.flags) for each in estimate.advice] == [("noise", ("--diffusion", shape))]
        assert estimate.status == "settled" and not estimate.warnings
    assert not learner(noise.Power())(x).advice and not learner()(path(1, 20_000) + 5).advice


def test_a_power_law_merges_and_forgets():
    x, other = square_root()[0], np.exp(0.5 * path(1, 20_000))
    pooled = fed(learner(noise.Power()), x[:4097])
    pooled.merge(fed(learner(noise.Power()), x[5000:9097]))
    whole = learner(noise.Power())(np.vstack([x[:4097], np.full((903, 1), np.nan), x[5000:9097]]))
    assert_close(list(pooled.estimate().noise.values()), list(whole.noise.values()), 1e-6)
    recent = learner(noise.Power(), half_life=40)(np.vstack([x, [[np.nan]] * 20, other]))
    assert_near(recent.noise["exponent"], 1.0, 0.05)


def test_the_ten_year_yield(real_data):
    filt = learner(noise.Basis(torch.clone, ["x"]))
    for x, t in streams.open(real_data / "10yrCMrate.csv", time_unit="year"):
        filt.update(x, t)
    # An offline fit of a noise proportional to √x gives the scale 0.434.
    assert_near(filt.estimate().noise["x"], 0.434**2, 0.04)


def test_a_polynomial_on_data_that_cross_zero():
    x = np.stack([path(1, 4000, seed) for seed in range(80)])
    found = learner(noise.Polynomial(2), batch=80, method=enkbf.Ito())(x).noise
    mean, std, _, _ = np.array([each["const"] for each in found]).T
    assert abs(mean - 1).max() < 0.15 and 0.8 < ((mean - 1) / std).std() < 1.25
