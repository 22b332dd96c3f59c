"""Inputs on which similar filters have gone wrong."""

import numpy as np
import pytest
import torch
from torch.distributions import LogNormal, Normal

import torch_enkbf as enkbf
from tests.contract.cases import METHODS
from tests.torch_enkbf.support import DT, assert_close, assert_same, assert_same_state, fed, path
from torch_enkbf import models

NAMES = [name for name in METHODS if name not in ("rough_given", "noisy")]
every_method = pytest.mark.parametrize("method", NAMES)


def ou(method="auto", kind=enkbf.EnKBF, **options):
    return kind(models.OrnsteinUhlenbeck(), method=METHODS[method](1.0), **{"dt": DT} | options)


@pytest.mark.parametrize("level", [0.0, 2.0])
@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("auto", {}),
        ("ito", {"diffusion": 1.0, "prior": Normal(0.0, 3.0)}),
        ("delayed", {}),
        ("filtered", {}),
        ("subsampled", {"kind": enkbf.SGD}),
    ],
)
def test_forgetting_survives_a_million_constant_samples(method, options, level):
    filt = ou(method, half_life=50.0, **options)
    stuck = filt(np.full(10**6, level))
    assert stuck.mean.isfinite().all() and not stuck.cov.isnan().any() and stuck.ensemble.isfinite().all()
    estimate = filt(path(1, 25_000))
    assert abs(estimate.mean[0] - 1) < 4 * estimate.std[0] < 1
    assert estimate.diffusion.item() == pytest.approx(1.0, rel=0.25)  # four errors, over windows of 0.08


@every_method
def test_an_outage_of_thousands_of_half_lives_is_a_fresh_start(method):
    filt, x, t = ou(method, half_life=5.0), path(1, 3000), DT * np.arange(3000)
    filt.update(x[::-1] * 3, t)
    assert filt(x[:1], t[:1] + 2.0**15).mean.isfinite().all()
    estimate, fresh = filt(x[1:], t[1:] + 2.0**15), ou(method, half_life=5.0)(x, t)
    assert_close(estimate.mean, fresh.mean, 1e-6)


@pytest.mark.parametrize("method", ["auto", "ito", "filtered", "delayed"])
@pytest.mark.parametrize("difference", [0.0, 1e-6])
def test_nearly_equal_features_in_float32_are_named(method, difference):
    def fields(x):
        return torch.stack([-x, -x + difference * x.sin(), torch.ones_like(x)], -1)

    filt = enkbf.EnKBF(models.Basis(fields, 1, ["one", "twin", "level"]), dt=DT, method=METHODS[method](1.0))
    filt.update(np.tile(path(1, 25_000), (4, 1)).astype(np.float32))
    with pytest.warns(enkbf.EstimateWarning, match=r"cannot tell.*: one, twin\."):
        estimate = filt.estimate()
    assert torch.equal(estimate.cov, estimate.cov.T)
    assert torch.linalg.cholesky_ex(estimate.cov).info == 0
    assert estimate.mean[:2].sum() == pytest.approx(1.0, abs=0.3)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "auto"},
        {"method": "filtered", "half_life": 1.0},
        {"method": "delayed", "diffusion": 1.0},
        {"method": "rough", "innovation": "deterministic"},
        {"method": "ito", "innovation": "stochastic", "members": 3},
        {"method": "ito", "kind": enkbf.SGD},
    ],
)
def test_without_data_the_estimate_is_the_prior(options):
    filt = ou(prior=Normal(0.5, 3.0), **options)
    for estimate in (filt.estimate(), filt([np.nan]), filt([1.0])):
        assert_close(estimate.mean, [0.5, 0.5])
        assert_close(estimate.std, [3.0, 3.0])
        assert_close(estimate.interval()[1], [0.5 + 3 * 1.959964] * 2, 1e-6)
        assert estimate.status == "warming up"


@every_method
def test_without_data_or_prior_nothing_is_known(method):
    estimate = ou(method).estimate()
    assert (estimate.mean.tolist(), estimate.std.tolist()) == ([0, 0], [np.inf, np.inf])
    assert (estimate.samples, estimate.time, estimate.status) == (0, 0, "warming up")


@every_method
@pytest.mark.parametrize("prior", [None, Normal(0.0, 2.0)], ids=["flat", "normal"])
def test_the_first_samples_give_a_finite_mean_and_a_positive_covariance(method, prior):
    filt = enkbf.EnKBF(models.Linear(2), dt=DT, method=METHODS[method](1.0), prior=prior)
    for x in np.split(path(2, 110, seed=4), [1, 2, 3, 4, 5, 7, 9, 13, 20, 30, 50, 97, 99]):
        estimate = filt(x)
        assert (
            estimate.mean.isfinite().all()
            and (estimate.std > 0).all()
            and estimate.diffusion.isfinite().all()
        )
        if estimate.std.isfinite().all():
            assert torch.linalg.eigvalsh(estimate.cov / estimate.std / estimate.std[:, None])[0] > -1e-12


def test_nothing_is_reshaped_silently():
    filt = enkbf.EnKBF(models.Linear(3), dt=DT)
    assert filt(np.ones(3)).samples == 1
    for shape in ((3, 1), (6,), (1, 3, 3), (), (0, 2)):
        with pytest.raises(ValueError, match=r"must have shape \(n, 3\)"):
            filt.update(np.ones(shape))
    assert filt(np.ones((3, 3))).samples == 4
    assert ou()(np.ones(3)).samples == 3
    with pytest.raises(ValueError, match=r"has shape \(1, 3\)"):
        ou().update(np.ones((1, 3)))


@pytest.mark.parametrize(
    ("method", "innovation"),
    [("auto", "sqrt"), ("subsampled", "sqrt"), ("ito", "deterministic"), ("ito", "stochastic")],
)
def test_a_square_root_of_negative_members_is_refused_and_the_cure_works(method, innovation):
    def build(prior):
        model = models.Nonlinear(lambda x, theta: -theta.sqrt() * x, 1, ["square"])
        return enkbf.EnKBF(model, dt=DT, method=METHODS[method](1.0), prior=prior, innovation=innovation)

    filt = build(Normal(1.0, 2.0))
    state = filt.state_dict()
    with pytest.raises(ValueError, match=r"not finite.*LogNormal"):
        filt.update(path(1, 100))
    assert_same_state(filt, state)
    assert (build(LogNormal(0.0, 1.0))(path(1, 100)).ensemble > 0).all()


@every_method
@pytest.mark.parametrize("before", [0, 99])
def test_a_sample_outside_the_drifts_domain_does_not_jam_the_filter(method, before):
    def build():
        model = models.Basis(lambda x: -x.log()[..., None], 1, ["rate"])
        return enkbf.EnKBF(model, dt=DT, method=METHODS[method](1.0))

    x, filt = np.exp(path(1, 300)), build()
    filt.update(x[:before])
    with pytest.raises(ValueError, match="not finite"):
        filt.update([-50.0])  # were it kept as the last state, every later chunk would be refused for it
    assert_same(filt(x[before:]), build()(x))


def test_one_member_is_refused():
    with pytest.raises(ValueError, match="members must be at least 2"):
        ou(members=1)


@pytest.mark.parametrize("value", [np.inf, -np.inf, 1e200])
def test_infinity_is_refused_with_its_row(value):
    filt = fed(ou(), path(1, 100))
    state = filt.state_dict()
    for chunk, row in (([0.0, np.nan, value], 2), (value, 0)):
        with pytest.raises(ValueError, match=f"infinite.*row {row} "):
            filt.update(chunk)
    assert_same_state(filt, state)


@every_method
def test_a_constant_column_leaves_the_other_estimated(method):
    x = path(1, 2000)
    alone = enkbf.EnKBF(models.Linear(1, offset=False), dt=DT, method=METHODS[method](1.0))(x)
    filt = enkbf.EnKBF(models.Linear(2, offset=False), dt=DT, method=METHODS[method](1.0))
    with pytest.warns(enkbf.EstimateWarning, match="A_0_1"):
        beside = filt(np.hstack([x, 0 * x]))
    assert_close(beside.mean[:1], alone.mean, 1e-6)
    assert_close(beside.std[:1], alone.std, 0.2)
