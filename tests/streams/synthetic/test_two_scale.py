import math

import numpy as np
import pytest
import torch
from scipy.linalg import expm, solve_continuous_lyapunov

import streams
from tests.streams.synthetic.paths import assert_mean, outer, whole


def both(source):
    return (whole(side)[0] for side in zip(*source.coupled(), strict=True))


def test_the_correction_is_the_papers_and_extends_to_any_dimension():
    assert streams.TwoScale().correction.tolist() == [[1, 2], [-2, 1]]
    assert streams.TwoScale(-1).correction.tolist() == [[1]]
    assert streams.TwoScale(-np.eye(3), beta=5).correction.tolist() == [[1, 5, 0], [-5, 1, 0], [0, 0, 1]]


def test_moments_are_those_of_the_papers_equations():
    source = streams.TwoScale(epsilon=0.3, diffusion=4, duration=0.4, dt=0.2, batch=10_000)
    a, m = source.drift_matrix.numpy(), source.correction.numpy()
    drift = np.block([[a, 2 * m / 0.3], [0 * a, -m / 0.3]])
    cov = solve_continuous_lyapunov(drift, -np.diag([0, 0, 1, 1]))
    x, _ = whole(source)
    assert_mean(outer(x, x), cov[:2, :2])
    assert_mean(outer(x[:, 1:], x[:, :-1]), (expm(0.2 * drift) @ cov)[:2, :2])


def test_the_iterated_integral_is_shifted_by_half_the_correction():
    correction = torch.tensor([[1.0, 1, -2], [-1, 1, 0.5], [2, -0.5, 1]])
    source = streams.TwoScale(
        -np.eye(3), correction=correction, epsilon=0.002, duration=0.2, dt=2e-5, batch=100
    )

    def iterated(x):
        return (x[:, :-1] - x[:, :1]).mT @ x.diff(dim=1)

    two_scale, limit = both(source)
    assert_mean((iterated(two_scale) - iterated(limit)) / 0.1, correction, bias=0.05)


def test_coupling_leaves_the_two_scale_path_as_it_is():
    options = {"theta": streams.Jump(1, 2, at=0.5), "mean": [1, 2], "duration": 1, "batch": 2}
    two_scale, limit = both(streams.TwoScale(**options))
    torch.testing.assert_close(two_scale, whole(streams.TwoScale(**options))[0])
    torch.testing.assert_close(limit, list(both(streams.TwoScale(**options, chunk_size=37)))[1])
    assert torch.equal(two_scale[:, 0], limit[:, 0])


@pytest.mark.parametrize("dt", [1e-6, 1e-4, 0.5])
def test_the_coupled_path_has_the_ornstein_uhlenbeck_transition(dt):
    source = streams.TwoScale(duration=20_000 * dt, dt=dt)
    _, x = both(source)
    kicks = (x[1:] - x[:-1] @ torch.matrix_exp(source.drift_matrix * dt).T) / math.sqrt(-math.expm1(-dt))
    assert_mean(outer(kicks, kicks), np.eye(2))
    assert_mean(outer(kicks[1:], kicks[:-1]), 0.0)


@pytest.mark.parametrize("epsilon", [1e-2, 1e-4, 1e-6])
def test_the_coupled_paths_differ_by_the_size_of_the_fast_variable(epsilon):
    two_scale, limit = both(streams.TwoScale(epsilon=epsilon, duration=1000, dt=0.1))
    assert (two_scale - limit)[100:].var() == pytest.approx(epsilon / 2, rel=0.06)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"epsilon": 0}, "epsilon"),
        ({"correction": np.eye(3)}, "2×2"),
        ({"correction": 2 * np.eye(2)}, "skew"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        streams.TwoScale(**options)
