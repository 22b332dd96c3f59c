"""Models and priors as users write them give the answers of the built-in ones."""

import copy
import math
import pickle

import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions

import torch_enkbf as enkbf
from tests.torch_enkbf.support import DT, assert_close, path
from torch_enkbf import models
from torch_enkbf.cli.models import parse_model

X, PAIR = path(1, 600), path(2, 600)
PRIOR = distributions.LogNormal(0.0, 0.7)


def fitted(model, x=X, u=None, **options):
    return enkbf.EnKBF(model, dt=DT, method=enkbf.Ito(), members=8, **options)(x, u=u)


@pytest.mark.parametrize(
    "fn",
    [
        lambda x, a, b: -a * torch.tanh(b * x),
        lambda x, a, b: -a * np.tanh(b * x),
        lambda x, a, b, sign=-1: np.where(x > 0, 1, -1) * sign * a * np.tanh(b * np.abs(x)),
        lambda x, a=1.0, b=1.0: -math.exp(math.log(a)) * np.tanh(b * x),
        lambda x, a, b: -a * np.tanh(b * x[0]),
    ],
    ids=["torch", "numpy", "arrays", "scalars", "first coordinate"],
)
def test_a_formula_equals_the_function_of_theta(fn):
    vector = models.Nonlinear(lambda x, th: -th[..., :1] * torch.tanh(th[..., 1:] * x), 1, ["a", "b"])
    estimate = fitted(fn, prior=PRIOR)
    assert estimate.names == ("a", "b")
    assert_close(estimate.mean, fitted(vector, prior=PRIOR).mean, 1e-7)


@pytest.mark.parametrize(
    "fn",
    [
        lambda x, k, c: torch.stack([x[..., 1], -k * x[..., 0] - c * x[..., 1]], -1),
        lambda x, k, c: np.concatenate([x[:, 1:], -k * x[:, :1] - c * x[:, 1:]], 1),
        lambda x, k, c: np.array([x[1], -k * x[0] - c * x[1]]),
        lambda x, k, c: [x[1], -k * x[0] - c * x[1]],
        lambda x, k, c: x @ np.array([[0, -k], [1, -c]]),
    ],
    ids=["last axis", "columns", "first axis", "list", "matrix"],
)
def test_a_formula_that_is_linear_in_its_parameters_needs_no_prior(fn):
    matrices = [[[0, 0], [-1, 0]], [[0, 0], [0, -1]]]
    expected = fitted(models.ScaledLinear(matrices, B=[[0, 1], [0, 0]]), PAIR)
    estimate = fitted(models.Nonlinear(fn, 2), PAIR)
    assert_close(estimate.mean, expected.mean, 1e-7)
    assert_close(estimate.cov, expected.cov, 1e-7)


def test_the_time_and_the_inputs_go_by_name():
    heater = np.sign(np.sin(np.arange(len(X)) / 40))
    forced = models.Forced(models.OrnsteinUhlenbeck(), trend=1, inputs=["heater"])
    formula = fitted(
        lambda x, t, rate, offset, gain, slope, u: offset - rate * x + gain * u + slope * t, u=heater
    )
    terms = fitted([lambda x: -x, lambda x: 1, lambda x, u: u[..., 0], lambda x, t: t], u=heater)
    for estimate in (formula, terms):
        assert_close(estimate.mean, fitted(forced, u=heater).mean, 1e-7)


def cube(x):
    return x**3


def test_a_list_of_functions_is_a_basis():
    expected = fitted(models.Polynomial(1, 3))
    estimate = fitted({"const": lambda x: 1, "x": lambda x: x, "x^2": np.square, "x^3": cube})
    assert estimate.names == expected.names
    assert_close(estimate.mean, expected.mean, 1e-7)
    model = pickle.loads(pickle.dumps(models.Basis([np.sin, cube])))
    assert model.names == ("sin", "cube") and model([2.0], [1.0, 1.0]).item() == pytest.approx(
        math.sin(2) + 8
    )


@pytest.mark.parametrize(
    ("fn", "shown"),
    [
        (lambda x, a: -a * torch.tanh(x), "x as a tensor (n, d)"),
        (lambda x, a: -a * np.tanh(x), "x as a NumPy array (n, d)"),
        (lambda x, a: -a * np.tanh(x[0]), "x as a NumPy array (d, n)"),
        (lambda x, a: -math.sqrt(a) * x, "x as a tensor (n, d), parameters as floats"),
    ],
)
def test_a_formula_shows_how_it_is_called_and_a_copy_keeps_that(fn, shown):
    model = models.Nonlinear(fn)
    assert "not called yet" in repr(model)
    model([1.0], [2.0])
    assert f"Formula(<lambda>: {shown})" in repr(model)
    assert repr(copy.deepcopy(model)) == repr(model)


def test_a_list_shows_how_each_term_is_called():
    model = models.Basis([np.sin, cube])
    model([2.0], [1.0, 1.0])
    assert "sin: x as a NumPy array" in repr(model) and "cube: x as a tensor" in repr(model)


def test_a_formula_may_insist_on_float32_in_its_own_words():
    def single(x, rate):
        if x.dtype != torch.float32:
            raise RuntimeError("single precision only")
        return -rate * x

    assert models.Nonlinear(single)([1.5], [2.0]).item() == -3


def test_a_gradient_passes_through_torch_and_is_refused_by_numpy():
    x = torch.tensor(X, requires_grad=True)
    (found,) = torch.autograd.grad(fitted(lambda x, rate: -rate * x, x).mean[0], x)
    (expected,) = torch.autograd.grad(fitted(models.OrnsteinUhlenbeck(offset=False), x).mean[0], x)
    assert_close(found, expected, 1e-7)
    with pytest.raises(ValueError, match="calls NumPy"):
        fitted([np.sin], x)


@pytest.mark.parametrize(
    ("model", "options", "words"),
    [
        (lambda x, a, b: -a * np.tanh(b * x), {}, "needs a prior"),
        (lambda x, a: -abs(a) * x, {}, "needs a prior"),
        (lambda x, a: np.where(x < 0, a * a, a) * x, {}, "not linear in its parameters at these states"),
        (lambda x, a: a if x > 0 else -a, {"prior": PRIOR}, "where in place of if"),
        (lambda x, a: -a * (x - x.mean()), {"prior": PRIOR}, "must take many states"),
        (lambda x, a: a * np.tanh(x) * np.gradiant(x), {"prior": PRIOR}, "no attribute 'gradiant'"),
        (lambda x, a: a * x @ torch.ones(1, 1) @ torch.ones(3, 1), {"prior": PRIOR}, "cannot be multiplied"),
        (lambda x: -x, {}, "must name its parameters"),
        (torch.nn.Sequential(torch.nn.Linear(1, 3), torch.nn.Tanh()), {}, r"models.Features\(module, dim\)"),
        ([np.sin, 3], {}, "list or a dict of functions"),
        (models.OrnsteinUhlenbeck, {}, "model must be"),
        (models.OrnsteinUhlenbeck(), {"prior": stats.poisson(3)}, "must be continuous"),
        (models.OrnsteinUhlenbeck(), {"prior": stats.norm}, "have its parameters"),
        (models.OrnsteinUhlenbeck(), {"prior": stats.cauchy()}, "finite mean"),
    ],
)
def test_refusals(model, options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        fitted(model, **options)


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        (stats.norm([1, 0], 2), distributions.Normal(torch.tensor([1.0, 0]), 2)),
        (stats.lognorm(0.5, scale=math.e), distributions.LogNormal(1.0, 0.5)),
        (
            [stats.gamma(3, scale=0.5), stats.uniform(-1, 3)],
            [distributions.Gamma(3, 2), distributions.Uniform(-1, 2)],
        ),
        (stats.multivariate_normal([1, 0], np.eye(2)), distributions.Normal(torch.tensor([1.0, 0]), 1)),
    ],
)
def test_scipys_priors_equal_torchs(theirs, ours):
    found, expected = (fitted(models.OrnsteinUhlenbeck(), X[:100], prior=prior) for prior in (theirs, ours))
    assert_close(torch.stack(found.interval()), torch.stack(expected.interval()), 1e-5)


def test_a_model_file_may_hold_a_formula(tmp_path):
    (tmp_path / "well.py").write_text("def well(x, a, b):\n    return a * x - b * x**3\n")
    model, prior = parse_model(f"{tmp_path / 'well.py'}:well", 1)
    assert (model.names, prior) == (("a", "b"), None)


def test_fit_takes_a_formula():
    result = enkbf.fit(X, DT, model=lambda x, rate, offset: offset - rate * x, trend=0, cycles=())
    assert result["rate"].mean == pytest.approx(enkbf.fit(X, DT, trend=0, cycles=())["rate"].mean, rel=0.05)


@pytest.mark.parametrize("taker", [enkbf.SGD, lambda model: enkbf.fit(X, DT, model=model)])
def test_a_bare_network_points_to_features(taker):
    with pytest.raises(TypeError, match=r"Linear is no drift.*models.Features"):
        taker(torch.nn.Linear(1, 1))


def test_a_module_that_takes_parameters_is_a_drift():
    class Pull(torch.nn.Module):
        def forward(self, x, rate):
            return -rate * x

    assert_close(enkbf.EnKBF(Pull(), dt=DT)(X).mean, enkbf.EnKBF(lambda x, rate: -rate * x, dt=DT)(X).mean)
