"""The diffusion's interval, against the textbook's errors of an autoregression."""

import math
import pickle

import numpy as np
import pytest
import torch
from scipy.signal import lfilter
from torch.distributions import LogNormal

import torch_enkbf as enkbf

N, DT = 2000, 0.25
OU = enkbf.models.OrnsteinUhlenbeck()
TRAP = enkbf.Equations(
    drift={"s": "-rate * s"}, noise={"s": "g"}, observe={"x": "s"}, parameters={"rate": 1.0, "g": 1.0}
)


def path(kicks=None, dt=DT):
    """Rate 1, variance 1 and diffusion 2."""
    kicks = np.random.default_rng(0).standard_normal(N) if kicks is None else kicks
    return lfilter([math.sqrt(-math.expm1(-2 * dt))], [1, -math.exp(-dt)], kicks)


def relative(quantity):
    return quantity.std / quantity.mean


@pytest.mark.parametrize(
    "build",
    [lambda: enkbf.Modes(["relax"], dt=DT), lambda: enkbf.StateSpace(TRAP, dt=DT)],
    ids=["Modes", "StateSpace"],
)
def test_a_likelihood_gives_the_stiffness_the_error_of_the_variance(build):
    """``Modes`` is less precise than the exact likelihood, but has the variance among its parameters."""
    estimate, kept = build()(x := path()), math.exp(-2 * DT)
    stiffness = estimate.derive(lambda rate, diffusion: rate / diffusion)
    assert abs(stiffness.mean - 1 / (2 * x.var())) < 0.3 * stiffness.std
    exact = math.sqrt(2 * (1 + kept) / (1 - kept) / N)
    expected = relative(estimate["relax:variance"]) if "relax:variance" in estimate else exact
    assert relative(stiffness) == pytest.approx(expected, rel=0.08)
    assert math.hypot(relative(estimate["rate"]), relative(estimate["diffusion"])) > 1.15 * expected
    assert estimate["diffusion"].mean == pytest.approx(estimate.diffusion.item())
    assert pickle.loads(pickle.dumps(estimate))["diffusion"] == estimate["diffusion"]


@pytest.mark.parametrize("kind", [enkbf.EnKBF, enkbf.SGD])
def test_squared_residuals_have_the_error_of_chi_squared(kind):
    estimate = kind(OU, dt=0.005, method=enkbf.Ito())(path(dt=0.005))
    assert "diffusion" in estimate and estimate["diffusion"].mean == estimate.diffusion.item()
    assert relative(estimate["diffusion"]) == pytest.approx(math.sqrt(2 / N), rel=0.08)
    assert estimate.derive(lambda diffusion: diffusion / 2) == pytest.approx(
        np.array(estimate["diffusion"]) / 2
    )


def test_heavy_tails_widen_it_by_their_kurtosis():
    kicks = np.random.default_rng(0).laplace(size=N)
    found = enkbf.EnKBF(OU, dt=0.005, method=enkbf.Ito())(path(kicks, 0.005))["diffusion"]
    assert relative(found) == pytest.approx(np.std(kicks**2) / np.mean(kicks**2) / math.sqrt(N), rel=0.05)


def test_it_is_the_same_in_any_units_chunks_or_batch():
    x = path() + 0.4 * np.random.default_rng(1).standard_normal(N)
    whole = np.array(enkbf.EnKBF(OU, dt=DT)(x)["diffusion"])
    filt = enkbf.EnKBF(OU, dt=1e3 * DT, batch=2)
    for chunk in np.array_split(np.stack([5e-4 + 1e-6 * x, x[::-1]])[..., None], 3, 1):
        filt.update(chunk)
    assert 1e15 * np.array(filt.estimate()["diffusion"])[:, 0] == pytest.approx(whole, rel=1e-5)


def test_a_pickle_keeps_it_though_not_the_users_function():
    def estimate():
        return enkbf.EnKBF(lambda x, a: -(a**2) * x, dt=DT, prior=LogNormal(0, 1), members=4)(path()[:300])

    assert pickle.loads(pickle.dumps(estimate()))["diffusion"] == estimate()["diffusion"]


def test_a_given_one_has_no_error_and_an_unmeasured_one_no_end():
    estimate = enkbf.EnKBF(OU, dt=DT, diffusion=2.0)(path())
    assert estimate["diffusion"] == (2, 0, 2, 2)
    assert estimate.derive(lambda rate, diffusion: rate / diffusion) == pytest.approx(
        np.array(estimate["rate"]) / 2
    )
    for filt in (enkbf.EnKBF(OU), enkbf.SGD(OU), enkbf.Modes()):
        assert filt.estimate()["diffusion"][1:] == (math.inf, 0, math.inf)


def test_several_columns_are_pointed_to_the_matrix():
    estimate = enkbf.EnKBF(enkbf.models.Linear(2), dt=DT)(torch.from_numpy(path().reshape(2, -1).T))
    assert "diffusion" not in estimate
    with pytest.raises(KeyError, match="take the matrix from"):
        estimate["diffusion"]
    with pytest.raises(ValueError, match="fit one column"):
        estimate.derive(lambda diffusion: diffusion)
