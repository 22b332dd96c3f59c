"""Inputs on which similar filters have gone wrong."""

import numpy as np
import pytest
import torch
from torch.distributions import LogNormal, Normal

import torch_enkbf as enkbf
from tests.torch_enkbf.contract.cases import METHODS
from tests.torch_enkbf.methods import reference as ref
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


@every_method
def test_rows_with_nan_are_skipped_and_counted_and_time_advances(method):
    x, t = path(2, 500), DT * np.arange(500)
    x[0], x[60, 1], x[198:203], x[-1, 0] = np.nan, np.nan, np.nan, np.nan
    whole = ~np.isnan(x).any(1)
    filters = [enkbf.EnKBF(models.Linear(2), dt=DT, method=METHODS[method](1.0)) for _ in range(2)]
    holed, dropped = fed(filters[0], x, cuts=[1, 200]).estimate(), filters[1](x[whole], t[whole])
    assert (holed.samples, holed.skipped, holed.outages, holed.time) == (492, 8, 0, pytest.approx(t[-1]))
    assert_close(holed.mean, dropped.mean)
    assert_close(holed.cov, dropped.cov)


def test_a_row_without_a_time_is_skipped():
    x, t = path(1, 300), DT * np.arange(300)
    t[[0, 100, 101]] = np.nan
    estimate, whole = fed(ou(), x, t, cuts=[1, 101]).estimate(), ~np.isnan(t)
    assert estimate.skipped == 3
    assert_close(estimate.mean, ou()(x[whole], t[whole]).mean)


@every_method
@pytest.mark.parametrize("marked_by", ["times", "nan"])
def test_no_increment_is_taken_across_an_outage(method, marked_by):
    """The sums are then those of two separate tracks, whichever comes first."""

    def joined(first, second):
        x = np.concatenate([first, np.full((300, 1), np.nan), second])
        whole = ~np.isnan(x[:, 0])
        return ou(method)(x) if marked_by == "nan" else ou(method)(x[whole], DT * np.flatnonzero(whole))

    tracks = path(1, 513), path(1, 513, seed=1) + 1
    one, other = joined(*tracks), joined(*tracks[::-1])
    assert (one.outages, one.time) == (1, pytest.approx(1325 * DT))
    assert_close(one.mean, other.mean)
    assert_close(one.diffusion, other.diffusion)


def test_an_outage_among_the_first_steps_is_not_bridged():
    x, t = path(1, 2000), DT * np.arange(2000)
    x[:3], t[:3] = x[:3] + 2, t[:3] - 1000  # three test readings, long before the run
    estimate = ou("ito")(x, t)
    assert estimate.outages == 1
    assert_close(estimate.mean[0], ou("ito")(x[3:], t[3:]).mean[0], 0.1)


@pytest.mark.parametrize("burst", [3, 5, 12])
def test_the_pauses_between_short_bursts_are_outages(burst):
    x, t = path(1, 25_000), DT * np.arange(25_000)
    kept = np.arange(len(x)) % 125 < burst
    estimate, told = ou("ito")(x[kept], t[kept]), ou("ito", max_gap=2 * DT)(x[kept], t[kept])
    assert told.outages == 199
    assert_same(estimate, told)


def test_a_slower_clock_is_soon_accepted():
    t = np.concatenate([DT * np.arange(-500, 0), 20 * DT * np.arange(500)])
    assert ou(dt=None)(path(1, 1000), t).outages < 30


def test_float32_stamps_are_refused_only_where_they_cannot_resolve_the_step():
    x, t = path(1, 20_000), DT * torch.arange(20_000.0, dtype=torch.float64)
    assert_close(ou(dt=None)(x, t.float()).mean, ou()(x).mean, 1e-3)
    with pytest.raises(ValueError, match="float64"):
        ou(dt=None).update(x, (t + 1.7e9).float())


def test_max_gap_sets_what_an_outage_is():
    x, t = path(1, 100), DT * np.arange(100)
    t[40:] += 2 * DT
    t[70:] += 30 * DT
    assert [ou(max_gap=gap)(x, t).outages for gap in (2.5 * DT, None, 40 * DT)] == [2, 1, 0]


def test_very_uneven_times():
    x, t = np.array([[1.0], [0.8], [0.9], [0.1]]), np.array([0, 0.1, 0.35, 5])
    drift = ref.Drift(None, lambda x: -x[:, None], lambda x: -np.ones((1, 1, 1)))
    filt = enkbf.EnKBF(models.OrnsteinUhlenbeck(offset=False), method=enkbf.Ito(), diffusion=1.0, max_gap=10)
    assert_close(filt(x, t).mean, np.linalg.solve(*ref.normal_equations(ref.ito(drift, x, t), np.eye(1))))
    for method in NAMES:
        estimate = ou(method, dt=None)(x, t)
        assert estimate.mean.isfinite().all() and (estimate.samples, estimate.time) == (4, 5)


@every_method
def test_repeated_stamps(method):
    x, t = path(1, 8000), DT * np.arange(8000)
    coarse, exact = ou(method)(x, np.floor(t / 0.04 + 0.25) * 0.04), ou(method)(x, t)
    assert (coarse.samples, coarse.outages) == (8000, 0)
    assert_close(coarse.mean, exact.mean, 1.0, exact.std)
    assert ou(method)(x[:50], np.zeros(50)).mean.isfinite().all()


@pytest.mark.parametrize("single", [False, True])
def test_a_step_backwards_is_refused_with_its_position(single):
    filt = fed(ou(), path(1, 10), np.arange(10.0), cuts=range(10) if single else ())
    with pytest.raises(ValueError, match=r"backwards at row 2 .*row 12 of the stream.*from 11.0 to 10.5"):
        filt.update([1.0, 2.0, 3.0], [10.0, 11.0, 10.5])
    filt.update(1.0, 10.0)
    with pytest.raises(ValueError, match=r"backwards at row 0 .*row 11 of the stream"):
        filt.update(1.0, 9.5)
    assert filt.estimate().samples == 11


@pytest.mark.parametrize("kind", [enkbf.Subsampled, enkbf.Midpoint, enkbf.Delayed])
@pytest.mark.parametrize(("dt", "step", "origin"), [(0.1, 0.3, None), (0.1, 0.3, 0.0), (0.001, 0.003, 1.7e9)])
def test_a_window_of_three_steps_holds_three_samples(kind, dt, step, origin):
    x = path(1, 3001)
    t = None if origin is None else origin + dt * np.arange(len(x))
    estimate = enkbf.EnKBF(models.OrnsteinUhlenbeck(), dt=dt, method=kind(step), diffusion=1.0)(x, t)
    exact = enkbf.EnKBF(models.OrnsteinUhlenbeck(), dt=1.0, method=kind(3.0), diffusion=dt)(x)
    assert_close(estimate.mean * dt, exact.mean, 1e-4 if origin else 1e-9)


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
