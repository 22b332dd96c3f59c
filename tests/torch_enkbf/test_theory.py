import pickle

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad_vec, solve_ivp
from scipy.linalg import expm, solve_continuous_lyapunov

import streams
import torch_enkbf as enkbf
from torch_enkbf import theory

PAPER = np.array([[-0.5, 0.5], [-0.5, -0.5]])
M = np.array([[1.0, 2.0], [-2.0, 1.0]])
NON_NORMAL = np.array([[-1.0, 3.0], [0.0, -2.0]])
GAMMA = np.array([[2.0, 0.5], [0.5, 1.0]])


def close(actual, expected, **tolerance):
    np.testing.assert_allclose(actual, expected, **{"rtol": 1e-9, "atol": 1e-12, **tolerance})


def extended_covariance(matrix, delta, gamma, noise):
    """Of (X, Z), from the paper's extended_obs."""
    one, zero = np.eye(2), np.zeros((2, 2))
    drift = np.block([[matrix, zero], [one / delta, -one / delta]])
    return solve_continuous_lyapunov(drift, -np.block([[gamma, zero], [zero, 2 * noise * one]]))


def test_the_papers_numbers():
    close(theory.stationary_covariance(PAPER), np.eye(2))
    close(theory.information_rate(PAPER), 1)
    close(theory.moments(PAPER, 6, prior_variance=4), [0.96, 6 * 0.16**2, 0.16])
    close(theory.bias(PAPER, M), -1.5)


@given(st.integers(1, 6), st.integers(0, 1000), st.floats(1e-6, 1e6))
def test_a_normal_matrix_has_the_papers_covariance(dim, seed, gamma):
    raw = np.random.default_rng(seed).normal(size=(dim, dim))
    skew = raw - raw.T
    matrix = skew + skew @ skew - np.eye(dim)
    expected = -gamma * np.linalg.inv(matrix + matrix.T)
    close(theory.stationary_covariance(matrix, gamma), expected, atol=1e-10 * gamma)


def test_a_non_normal_matrix_has_the_integral_of_its_response():
    expected, _ = quad_vec(lambda t: expm(NON_NORMAL * t) @ GAMMA @ expm(NON_NORMAL.T * t), 0, 40)
    close(theory.stationary_covariance(NON_NORMAL, GAMMA), expected, rtol=1e-7)


@pytest.mark.parametrize("noise", [0, 1])
def test_the_filtered_covariance_is_that_of_the_extended_system(noise):
    of_z = extended_covariance(NON_NORMAL, 0.3, GAMMA, noise)[2:, 2:]
    close(theory.filtered_covariance(NON_NORMAL, 0.3, GAMMA), of_z - noise * 0.3 * np.eye(2))


@pytest.mark.parametrize(("delta", "noise"), [(None, False), (0.3, False), (0.3, True)])
def test_the_moments_solve_their_differential_equations(delta, noise):
    joint = extended_covariance(1.5 * NON_NORMAL, 0.3, GAMMA, noise)
    weight = NON_NORMAL.T @ np.linalg.solve(GAMMA, NON_NORMAL)
    cross, own = (joint[:2, :2], joint[:2, :2]) if delta is None else (joint[2:, :2], joint[2:, 2:])
    rate, scatter = (weight * cross).sum(), (weight * own).sum()

    def slopes(_, values):
        m, p, s = values
        return [s * rate * (1.5 - m), s * (s * scatter - 2 * p * rate), -(s**2) * rate]

    t = np.linspace(0, 3, 7)
    expected = solve_ivp(slopes, (0, 3), [-1, 0, 2], t_eval=t, rtol=1e-10, atol=1e-12).y
    settings = {"diffusion": GAMMA, "theta": 1.5, "delta": delta, "noise": noise}
    close(theory.moments(NON_NORMAL, t, prior_mean=-1, prior_variance=2, **settings), expected, rtol=1e-7)


def test_the_bias_is_what_ito_suffers():
    source = streams.TwoScale(
        NON_NORMAL, theta=0.5, diffusion=GAMMA, epsilon=0.004, duration=100, dt=1e-4, batch=4
    )
    model = enkbf.models.ScaledLinear(NON_NORMAL)
    filt = enkbf.EnKBF(model, method=enkbf.Ito(), diffusion=GAMMA, batch=4)
    for x, t in source:
        filt.update(x, t)
    predicted = theory.bias(NON_NORMAL, M, GAMMA, theta=0.5)
    assert float(filt.estimate().mean.mean()) - 0.5 == pytest.approx(predicted, rel=0.2)
    assert abs(predicted) > 0.3


def test_the_learning_rate_drives_sgd():
    rate = pickle.loads(pickle.dumps(theory.learning_rate(2 * PAPER, 4.0)))
    assert [rate(t) for t in (0.0, 0.1, 1.0, 10.0)] == pytest.approx([4, 4, 0.5, 0.05])

    x, _ = next(iter(streams.OrnsteinUhlenbeck(2 * PAPER, duration=3, dt=0.01)))
    theta = 0.0
    for n, (here, there) in enumerate(zip(x[:-1].numpy(), x[1:].numpy(), strict=True)):
        drift = 2 * PAPER @ here
        theta += rate((n + 1) * 0.01) * drift @ (there - here - theta * drift * 0.01)
    model = enkbf.models.ScaledLinear(2 * PAPER)
    sgd = enkbf.SGD(model, dt=0.01, method=enkbf.Ito(), learning_rate=rate, diffusion=1.0)
    close(sgd(x).mean, [theta])


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: theory.stationary_covariance([[0.0, 1.0], [-1.0, 0.0]]), "no stationary law"),
        (lambda: theory.information_rate(PAPER, theta=-1), "no stationary law"),
        (lambda: theory.stationary_covariance(torch.ones(2, 3)), "d×d"),
        (lambda: theory.stationary_covariance(PAPER, -1), "positive"),
        (lambda: theory.filtered_covariance(PAPER, 0), "delta"),
        (lambda: theory.bias(PAPER, 1.0), "2×2"),
        (lambda: theory.moments(PAPER, -1, prior_variance=1), "negative"),
        (lambda: theory.moments(PAPER, 1, prior_variance=1, noise=True), "give delta"),
        (lambda: theory.moments(PAPER, 1, prior_variance=1, theta=[1, 2]), "one number"),
    ],
)
def test_bad_input_is_refused(call, words):
    with pytest.raises(ValueError, match=words):
        call()
