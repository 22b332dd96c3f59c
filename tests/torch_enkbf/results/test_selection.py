"""Selecting the terms of a drift."""

import itertools
import json
from functools import cache

import numpy as np
import pytest
import torch

import streams
import torch_enkbf as enkbf
from tests.torch_enkbf.support import DT, assert_close, assert_same_state, fed, path
from torch_enkbf import models
from torch_enkbf.results.selection import _search


@cache
def double_well(epsilon=None):
    return torch.cat([x for x, _ in streams.DoubleWell(duration=3000, dt=0.01, epsilon=epsilon)]).numpy()


@pytest.mark.parametrize(("sensor", "epsilon"), [(0.0, None), (0.2, None), (0.0, 0.03)])
def test_a_double_well_among_degree_five(sensor, epsilon):
    x = double_well(epsilon)
    filt = enkbf.EnKBF(models.Polynomial(1, 5), dt=0.01)
    state = fed(filt, x + sensor * np.random.default_rng(0).standard_normal(x.shape)).state_dict()
    chosen = filt.select()
    assert chosen.names == ("x", "x^3") and isinstance(chosen, enkbf.Estimate)
    assert np.allclose(chosen.mean, [1, -1], atol=0.15) and (chosen.std < 0.08).all()
    assert chosen.equation == "dx = ({:.4g} x - {:.4g} x^3) dt + noise".format(*chosen.mean.abs())
    assert str(chosen).count(chosen.equation) == 1
    assert_same_state(filt, state)


def test_sensor_noise_inside_a_cube_adds_no_term():
    x = torch.cat([x for x, _ in streams.DoubleWell(linear=0, duration=6000, dt=0.01)]).numpy()
    x = x + 0.3 * np.random.default_rng(0).standard_normal(x.shape)
    filt = fed(enkbf.EnKBF(models.Polynomial(1, 3), dt=0.01), x)
    assert filt.estimate().mean[1] == pytest.approx(0, abs=0.12)
    assert filt.select().names == ("x^3",)


def test_the_refit_is_least_squares_on_the_terms_that_are_kept():
    x = double_well()[:100_000]
    chosen = fed(enkbf.EnKBF(models.Polynomial(1, 5), dt=0.01, method=enkbf.Ito()), x).select()
    plain = np.linalg.lstsq(np.hstack([x, x**3])[:-1], np.diff(x[:, 0]) / 0.01)[0]
    assert_close(chosen.mean, plain, 1e-7)


def test_the_search_finds_the_cheapest_of_all_sets():
    random = np.random.default_rng(0)
    for _ in range(5):
        root, theta = random.standard_normal((7, 7)), 3 * random.standard_normal(7)
        cov = root @ root.T

        def cost(kept, cov=cov, theta=theta):
            drop = ~np.array(kept)
            return theta[drop] @ np.linalg.solve(cov[drop][:, drop], theta[drop]) + 9 * sum(kept)

        assert tuple(_search(theta, cov, 9.0)[0]) == min(itertools.product([False, True], repeat=7), key=cost)


def test_coordinates_inputs_and_batches():
    random, n = np.random.default_rng(0), 20_000
    u = np.repeat(random.standard_normal((n // 50, 2)), 50, 0)
    x = np.zeros((n, 2))
    for i, kick in enumerate(DT**0.5 * random.standard_normal((n - 1, 2))):
        x[i + 1] = x[i] + DT * np.array([2 - x[i, 0] + u[i, 0], x[i, 0] - 2 * x[i, 1]]) + kick
    filt = enkbf.EnKBF(models.Forced(models.Linear(2), inputs=["heat", "idle"]), dt=DT, batch=2)
    filt.update(np.stack([x, x * [1e6, 1e-6]]), u=np.stack([u, u]))
    first, second = filt.select()
    assert first.names == second.names == ("A_0_0", "A_1_0", "A_1_1", "b_0", "f0:input:heat")
    a, b, c, d, e = (f"{value:.4g}" for value in first.mean.abs())
    assert (
        first.equation == f"dx0 = (-{a} x0 + {d} + {e} heat) dt + noise\ndx1 = ({b} x0 - {c} x1) dt + noise"
    )


@pytest.mark.parametrize("rows", [0, 3, 30])
def test_before_the_data_support_any_term(rows):
    chosen = fed(enkbf.EnKBF(models.Polynomial(1, 3), dt=DT), path(1, 30)[:rows]).select()
    assert (chosen.names, chosen.equation, chosen.status) == ((), "dx = noise", "warming up")
    assert json.dumps(chosen.to_dict(), allow_nan=False) and "dx = noise" in str(chosen)
    assert chosen.ensemble.shape == (64, 0)


def test_terms_that_fit_alike_are_named():
    model = models.Basis(lambda x: torch.stack([x, torch.sin(x / 2)], -1), 1, ["line", "sine"])
    chosen = fed(enkbf.EnKBF(model, dt=DT), path(1, 5000)).select()
    assert len(chosen.names) == 1 and "hardly favour" in chosen.warnings[0]


@pytest.mark.parametrize(
    ("model", "prior", "words"),
    [
        (models.Basis(lambda x: torch.stack([x, 2 * x], -1), 1, ["a", "b"]), None, "can tell apart"),
        (models.RandomFeatures(1, 8), None, "named terms"),
        (models.Nonlinear(lambda x, a: -a * x, 1, ["a"]), torch.distributions.Normal(0, 1), "named terms"),
        (models.OrnsteinUhlenbeck(offset=False), torch.distributions.LogNormal(0, 1), "free to be 0"),
    ],
)
def test_what_cannot_be_selected_is_refused(model, prior, words):
    with pytest.raises(ValueError, match=words):
        fed(enkbf.EnKBF(model, dt=DT, prior=prior), path(1, 5000)).select()
