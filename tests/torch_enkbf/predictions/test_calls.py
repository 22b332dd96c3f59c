"""The edges of ``predict``, ``score`` and ``forecast``: too few data, merged and old states, and refusals."""

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose
from torch.distributions import Normal

import torch_enkbf as enkbf
from tests.torch_enkbf.support import DT, assert_same, fed, path
from torch_enkbf import models
from torch_enkbf.data.clock import Chunk
from torch_enkbf.data.recent import Recent

pytestmark = pytest.mark.filterwarnings("ignore::torch_enkbf.EstimateWarning", "error::RuntimeWarning")
EQUATIONS = enkbf.Equations(
    {"x": "-k * x"}, noise={"x": "s"}, observe={"y": "x"}, parameters={"k": 1, "s": 1}
)
FILTERS = {
    "drift": lambda: enkbf.EnKBF(models.OrnsteinUhlenbeck(), dt=DT),
    "curved": lambda: enkbf.SGD(models.Polynomial(1, 3), dt=DT),
    "modes": lambda: enkbf.Modes(["relax"], dt=DT),
    "equations": lambda: enkbf.StateSpace(EQUATIONS, dt=DT),
}
every_filter = pytest.mark.parametrize("build", FILTERS.values(), ids=FILTERS)


@pytest.mark.long
@every_filter
def test_a_loop_may_score_from_the_first_sample(build):
    filt, z = build(), []
    for call in (lambda: filt.predict(1), lambda: filt.forecast(1)):
        with pytest.raises(ValueError, match="nothing to"):
            call()
    for value in 1e-3 * path(1, 300)[:, 0] + 5 * (build is not FILTERS["equations"]):
        found = filt.score(value)
        assert found.log_density.isfinite().all() and found.mean.isfinite().all()
        z.append(float(found.z))
        filt.update(value)
    assert np.abs(z).max() < 8 and 0.7 < np.std(z[100:]) < 1.3


@every_filter
def test_bad_arguments_are_refused(build):
    filt = fed(build(), path(1, 200))
    for words, call in {
        "not both": lambda: filt.predict(1, times=[9.0]),
        "backwards": lambda: filt.predict(times=[0.0]),
        "missing": lambda: filt.predict(times=[np.nan]),
        "limit": lambda: filt.predict(1e9),
        "level": lambda: filt.score(0.0, level=95),
        "no inputs": lambda: filt.predict(1, u=[1.0]),
        "infinite": lambda: filt.score([np.inf]),
        "negative": lambda: filt.score([1.0], errors=-1),
    }.items():
        with pytest.raises(ValueError, match=words):
            call()


@every_filter
def test_a_values_own_error_adds_to_its_variance(build):
    filt = fed(build(), path(1, 200))
    assert_allclose(filt.score([0.0], errors=3.0).std ** 2, filt.score([0.0]).std ** 2 + 9, rtol=1e-9)


@pytest.mark.parametrize("kind", FILTERS)
def test_a_call_of_another_filter_says_why_and_what_to_use(kind):
    drifts, states = ["drift", "potential", "diffusion_at", "loss", "select"], ["state", "smooth"]
    for call in {"modes": drifts + states, "equations": drifts}.get(kind, states):
        with pytest.raises(ValueError, match=f"has no {call}, as .*; use "):
            getattr(FILTERS[kind](), call)([0.0])


@pytest.mark.parametrize("build", [FILTERS["drift"], FILTERS["modes"]])
def test_a_pooled_filter_predicts_its_last_track_and_scores_a_new_one(build):
    pooled, last = build(), path(1, 2000, 1)
    for x in (path(1, 2000), last):
        pooled.merge(fed(build(), x))
    assert abs(pooled.predict().mean[0, 0] - last[-1, 0]) < 0.1
    found = pooled.score(last[-1] + 3 - path(1, 100, 2)[0] + path(1, 100, 2))
    assert found.std[0, 0] == np.inf and found.z.abs().max() < 4


@pytest.mark.parametrize("build", [FILTERS["drift"], FILTERS["modes"]])
def test_a_state_without_recent_rows_predicts_from_its_last_sample(build):
    x = path(1, 2000)
    x[-3:] = np.nan
    filt = fed(build(), x)
    expected = filt.predict(1)
    filt._groups()[0].recent, filt._current.predictors = Recent(), None
    assert_allclose(filt.predict(1).mean, expected.mean, atol=0.05)
    assert_allclose(filt.predict(1).std, expected.std, rtol=0.05)


def test_an_input_that_has_never_moved_is_unknown_only_once_it_does():
    filt = enkbf.EnKBF(models.Forced(models.OrnsteinUhlenbeck(), inputs=["heater"]), dt=DT)
    filt.update(path(1, 2000), u=np.zeros(2000))
    found = filt.predict(u=[0.0, 1.0, 1.0])
    assert found.std[:2].isfinite().all() and found.std[2, 0] == np.inf


def test_a_drift_too_wide_for_a_kalman_filter_still_forecasts():
    x = np.random.default_rng(0).standard_normal((40, 300)).cumsum(0)
    filt = fed(enkbf.EnKBF(models.ScaledLinear(-np.eye(300)), dt=1, prior=Normal(0, 1e-6), diffusion=1.0), x)
    with pytest.raises(ValueError, match="at most 256 coordinates"):
        filt.predict()
    assert (filt.forecast(4, 20, points=2)[:, 1] - torch.tensor(x[-1])).std() == pytest.approx(2, rel=0.05)


def test_single_samples_with_inputs_wait_and_give_the_same_estimate():
    model, x, t = (
        models.Forced(models.OrnsteinUhlenbeck(), cycles=[3.0], inputs=["u"]),
        path(1, 1300),
        DT * np.arange(1300),
    )
    filt = enkbf.EnKBF(model)
    for row in zip(x, t, np.sin(t), strict=True):
        filt.update(*row)
    assert filt._current.buffer.values
    assert_same(filt.estimate(), enkbf.EnKBF(model)(x, t, np.sin(t)))


@pytest.mark.parametrize("cuts", [[], [1, 2047, 2048, 2049], [4096, 9000], range(0, 9500, 700)])
def test_the_recent_rows_are_the_last_ones_whatever_the_chunks(cuts):
    x, t, recent = torch.arange(9500.0).double()[None, :, None], np.arange(9500.0) ** 2, Recent()
    for start, stop in zip([0, *cuts], [*cuts, 9500], strict=True):
        if stop > start:
            recent.extend(Chunk(x[:, start:stop], t[start:stop], None), t[start - 1] if start else None)
    assert_allclose(recent.rows()[0], np.column_stack([np.diff(t)[6143:], np.arange(6144, 9500)]))


@pytest.mark.parametrize("kind", ["modes", "equations"])
def test_a_handful_of_samples_give_no_band_and_no_futures(kind):
    filt = fed(FILTERS[kind](), path(1, 4))
    assert filt.predict().std == np.inf
    with pytest.raises(ValueError, match="nothing to forecast"):
        filt.forecast(1)


@pytest.mark.long
def test_futures_stay_sane_when_an_error_may_be_zero():
    known = {"noise": {"x": "s"}, "observe": {"y": "x + level"}, "error": {"y": "r"}}
    equations = enkbf.Equations({"x": "-k * x"}, parameters={"k": 1, "s": 1, "r": 0.1, "level": 1}, **known)
    for seed in range(4):
        filt = fed(enkbf.StateSpace(equations, dt=DT), path(1, 2500, seed))
        futures, band = filt.forecast(1, 2000, points=2), filt.predict(1)
        assert futures[:, -1].std() == pytest.approx(float(band.std[-1]), rel=0.15)


def test_times_that_are_asked_for_far_apart_are_no_outage():
    filt = fed(enkbf.StateSpace(EQUATIONS, dt=DT, max_gap=5 * DT), path(1, 2000))
    each = filt.predict(2)
    assert_allclose(filt.predict(times=each.t[-1:]).std, each.std[-1:], rtol=1e-6)
    assert filt.forecast(2, 1000, points=1).std() == pytest.approx(float(each.std[-1]), rel=0.1)


def test_a_dead_sensor_does_not_blind_the_other():
    x = path(2, 2200)
    x[2000:, 1] = np.nan
    filt = fed(enkbf.EnKBF(models.Linear(2), dt=DT), x[:2000])
    expected = filt.score(np.vstack([x[2000:], [np.nan] * 2]))
    filt.update(x[2000:])
    assert_allclose(filt.predict().mean, expected.mean[-1:], atol=1e-6)
    assert_allclose(filt.predict().std, expected.std[-1:], rtol=1e-6)


def test_bands_forget_as_the_estimate_does():
    x = np.vstack([path(1, 4500, 0, 5 * DT), 10 + path(1, 1500, 1, 5 * DT)])
    forgets, fresh = (enkbf.EnKBF(models.OrnsteinUhlenbeck(), dt=1, half_life=100) for _ in range(2))
    assert_allclose(fed(forgets, x).predict(50).std, fed(fresh, x[4500:]).predict(50).std, rtol=0.05)


def test_dates_keep_their_months_and_their_zone():
    x = path(1, 300, dt=10 * DT)[:, 0]
    for dates in (
        pd.date_range("2000-01-01", periods=303, freq="MS"),
        pd.date_range("2024-03-20", periods=303, freq="h", tz="Europe/Berlin"),
    ):
        filt = enkbf.fit(pd.Series(x, dates[:300])).filter
        assert (filt.predict(times=dates[300:]).to_frame().index == dates[300:]).all()


def test_a_frames_own_time_column_is_converted_as_in_the_fit():
    frame = pd.DataFrame({"time": 360.0 * np.arange(302), "x": path(1, 302, dt=10 * DT)[:, 0]})
    result = enkbf.fit(frame[:300], time_in="s", time_unit="h")
    assert_allclose(result.filter.predict(times=frame.time[300:]).t, [30.0, 30.1])
    with pytest.raises(AttributeError, match=r"use result\.filter\.predict"):
        result.predict(1)
