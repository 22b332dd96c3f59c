"""With known parameters, the filter and the smoother give the exact Gaussian answers, by every route."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

from tests.torch_enkbf.state_space import reference
from tests.torch_enkbf.state_space.reference import DRIFT, ERROR, REST, given, joint, record
from torch_enkbf import Equations, StateSpace
from torch_enkbf.state_space import kalman
from torch_enkbf.state_space.learner import Learner

KINDS = ("hold", "backward", "linear", "cubic")
# The same equations, written so that they go by exact steps, by the interpreter, and through torch.
ROUTES = {
    "exact": ({}, 1e-9),
    "text": (
        {
            "drift": DRIFT | {"b": DRIFT["b"] + " + 0 * a * b"},
            "observe": REST["observe"] | {"first": "a + 0 * b * b"},
        },
        2e-3,
    ),
    "torch": (
        {
            "drift": DRIFT | {"a": lambda a, b, u: -1.3 * a + 0.9 * b + 0.7 * u + 0.3},
            "noise": {"a": lambda: 0.5, "b": lambda b: 0 * b + 0.8},
        },
        2e-3,
    ),
}


def equations(route="exact", **more):
    return Equations(**{"drift": DRIFT} | REST | ROUTES[route][0] | more)


@pytest.mark.parametrize(
    ("route", "kind"), [*(("exact", kind) for kind in KINDS), ("text", "cubic"), ("torch", "hold")]
)
def test_the_likelihood_the_state_and_the_smoother(route, kind):
    t, u, y, errors = record()
    density, means, stds = given(*joint(t, u, kind), y, errors)
    filt, tolerance = StateSpace(equations(route, interpolation=kind)), ROUTES[route][1]
    assert_allclose(filt.score(y, t, u, errors).log_density.sum(), density, rtol=tolerance)
    smooth = filt.smooth(y, t, u, errors)
    assert_allclose(smooth.mean, means[0], atol=tolerance)
    assert_allclose(smooth.std, stds[0], rtol=tolerance)
    assert_allclose(smooth.upper - smooth.mean, 1.959964 * smooth.std, rtol=1e-6)
    filt.update(y, t, u, errors)
    assert_allclose(filt.state().mean[0], means[0, -1], atol=tolerance)
    assert_allclose(filt.state().std[0], stds[0, -1], rtol=tolerance)


@pytest.mark.parametrize(("route", "kind"), [("exact", "hold"), ("exact", "cubic"), ("text", "linear")])
def test_an_exposure_is_the_mean_before_the_stamp(route, kind):
    t, u, y, errors = record()
    y[[0, 12]] = np.nan  # these have no time of their own before them
    density, means, stds = given(*joint(t, u, kind, exposure=3 / 16), y, errors)
    filt, tolerance = StateSpace(equations(route, interpolation=kind), exposure=3 / 16), ROUTES[route][1]
    assert_allclose(filt.score(y, t, u, errors).log_density.sum(), density, rtol=tolerance)
    smooth = filt.smooth(y, t, u, errors)
    assert_allclose(smooth.mean, means[0], atol=tolerance)
    assert_allclose(smooth.std, stds[0], rtol=tolerance)


def test_predictions_and_scores_go_on_from_the_stream():
    t, u, y, errors = record()
    filt, unseen = StateSpace(equations()), np.where(np.arange(len(t))[:, None] < 18, y, np.nan)
    whole = filt.score(y, t, u, errors)
    filt.update(y[:18], t[:18], u[:18], errors[:18])
    _, means, stds = given(*joint(t, u, "hold"), unseen, errors)
    ahead = filt.predict(times=t[18:], u=u[18:])
    assert_allclose(ahead.mean, means[1, 18:], atol=1e-9)
    assert_allclose(ahead.std, np.hypot(stds[1, 18:], ERROR), rtol=1e-9)
    later = filt.score(y[18:], t[18:], u[18:], errors[18:])
    assert_allclose(later.log_density, whole.log_density[18:], atol=1e-10)
    assert_allclose(
        later.z[0], (y[18] - means[1, 18]) / np.sqrt(stds[1, 18] ** 2 + ERROR**2 + errors[18] ** 2)
    )


def test_blocks_and_runs_of_the_smoother_leave_no_seam(monkeypatch):
    t, u, y, errors = record(700)
    filt = StateSpace(equations(interpolation="cubic"), stride=1)
    whole = filt.smooth(y, t, u, errors)
    monkeypatch.setattr(kalman, "_SMOOTHED_AT_ONCE", 1)
    monkeypatch.setattr(StateSpace, "_new_learner", lambda _, *settings: Learner(*settings, opening=64))
    assert_allclose(filt.smooth(y, t, u, errors).mean, whole.mean, atol=1e-10)
    (filt := StateSpace(filt.equations, stride=1)).update(y, t, u, errors)
    assert_allclose(filt.state().mean[0], whole.mean[-1], atol=1e-10)
    assert_allclose(filt.state().std[0], whole.std[-1], rtol=1e-10)


@pytest.mark.parametrize(
    ("kind", "filled"), [("hold", [1, 1, 1, 4]), ("backward", [1, 4, 4, 4]), ("linear", [1, 2, 3, 4])]
)
def test_a_missing_input_is_interpolated(kind, filled):
    filt, y, t = StateSpace(equations(interpolation=kind)), np.ones((4, 2)), np.arange(4.0)
    assert_allclose(filt.score(y, t, [1, np.nan, np.nan, 4]).mean, filt.score(y, t, filled).mean)


def test_a_stiff_linear_system_keeps_its_slow_state():
    stiff = Equations(
        {"fast": "1e9 * (slow - fast)", "slow": "-1e-3 * slow"}, observe={"y": "fast"}, parameters={}
    )
    states, _ = stiff.simulate([0.0, 1.0, 1000.0], start=[0, 1])
    assert_allclose(states[1:], np.exp([[-1e-3] * 2, [-1.0] * 2]), rtol=1e-9)


def test_a_path_without_noise_solves_the_differential_equation():
    pendulum = Equations(
        {"x": "v", "v": "-k * sin(x) - 0.1 * v + cos(2 * t)"},
        noise={"v": 1},
        observe={"y": "x**2"},
        error={"y": 1},
        parameters={"k": 3},
    )
    t = np.array([5.0, 5.1, 6.0, 12.0])
    states, observed = pendulum.simulate(t, start={"x": 2}, parameters={"k": 2.5}, noise=False)
    exact = solve_ivp(
        lambda t, x: [x[1], -2.5 * np.sin(x[0]) - 0.1 * x[1] + np.cos(2 * t)],
        t[[0, -1]],
        [2, 0],
        t_eval=t,
        rtol=1e-11,
        atol=1e-11,
    ).y.T
    assert_allclose(states, exact, atol=2e-5)
    assert_allclose(observed[:, 0], states[:, 0] ** 2)


def test_linear_paths_have_the_exact_moments():
    t, u, _, _ = record(14)
    model, (mean, cov) = equations(interpolation="linear"), joint(t, u, "linear")
    paths = np.array([torch.cat(model.simulate(t, u, seed=seed)).numpy().ravel() for seed in range(400)])
    std = np.sqrt(cov.diagonal() + np.append(np.zeros(28), np.tile(reference.ERROR**2, 14)))
    assert abs((paths.mean(0) - mean) / std).max() < 4 / 20
    assert abs(paths.std(0) / std - 1).max() < 4 / 28
    assert torch.equal(model.simulate(t, u, seed=3)[1], model.simulate(t, u, seed=3)[1])


@pytest.mark.long
def test_paths_with_noise_that_varies_have_the_stationary_law():
    """Cox, Ingersoll and Ross: a gamma law, here of shape 4 and scale ¼. The rows are far apart."""
    model = Equations({"x": "1 - x"}, noise={"x": "sqrt(x / 2)"}, observe={"y": "x"}, parameters={})
    x = model.simulate(3.0 * np.arange(20_000), start=[1])[0].numpy().ravel()
    # Each bound is four standard errors.
    assert (
        abs(x.mean() - 1) < 0.015
        and abs(x.var() - 0.25) < 0.014
        and abs(((x - 1) ** 3).mean() - 0.125) < 0.026
    )
