import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad_vec
from scipy.linalg import expm

from streams.synthetic.gaussian import LinearSystem
from streams.synthetic.two_scale import two_scale_system

A = np.array([[-0.5, 0.5], [-0.5, -0.5]])
M = np.array([[1.0, 2.0], [-2.0, 1.0]])


def assert_exact(system, thetas, dt):
    for theta, flow, root in zip(thetas, *system.transitions(np.array(thetas), dt), strict=True):
        drift = theta * system.scaled + system.fixed

        def spread(s, drift=drift):
            response = expm(drift * s) @ system.noise
            return response @ response.T

        cov = quad_vec(spread, 0, dt, epsabs=0, epsrel=1e-12)[0]
        scale = np.sqrt(np.outer(cov.diagonal(), cov.diagonal()))
        np.testing.assert_allclose(flow, expm(drift * dt), rtol=1e-9, atol=1e-11)
        np.testing.assert_allclose(root @ root.T / scale, cov / scale, atol=1e-9)


@given(seed=st.integers(0, 1000), size=st.integers(1, 5), dt=st.floats(1e-6, 1))
def test_transitions_equal_the_exponential_and_its_integral(seed, size, dt):
    assert_exact(LinearSystem(*np.random.default_rng(seed).normal(size=(3, size, size))), [0.0, 3.0], dt)


@pytest.mark.parametrize("dt", [1e-8, 1e-4, 0.06, 1.0])
def test_the_two_scale_transition_is_exact_far_below_and_above_epsilon(dt):
    assert_exact(two_scale_system(A, np.eye(2), M, 0.01), [1.0], dt)


def test_a_very_stiff_step_keeps_the_stationary_law():
    system = two_scale_system(A, np.eye(2), M, 1e-6)
    (flow,), (root,) = system.transitions(np.ones(1), 0.5)
    start = system.stationary_root(1.0)
    cov = start @ start.T
    np.testing.assert_allclose(flow @ cov @ flow.T + root @ root.T, cov, atol=1e-8)
    np.testing.assert_allclose(cov[2:, 2:] / 1e-6, np.eye(2) / 2, atol=1e-9)
