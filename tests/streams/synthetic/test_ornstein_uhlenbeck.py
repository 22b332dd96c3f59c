import math

import numpy as np
import pytest
import torch
from scipy.linalg import expm, solve_continuous_lyapunov

import streams
from tests.streams.synthetic.paths import assert_mean, outer, whole


def test_the_defaults_are_the_papers():
    source = streams.OrnsteinUhlenbeck()
    assert torch.equal(source.drift_matrix, -0.5 * torch.tensor([[1.0, -1], [1, 1]]).double())
    assert (source.truth, source.diffusion) == ({"theta": 1.0}, 1.0)


def test_moments_are_stationary_and_exact_at_a_coarse_step():
    matrix, diffusion = np.array([[-1.0, 2], [0, -0.5]]), np.array([[2.0, 0.6], [0.6, 0.5]])
    source = streams.OrnsteinUhlenbeck(
        matrix, theta=2, diffusion=diffusion, mean=[5, -1], duration=1, dt=0.5, batch=10_000
    )
    x = whole(source)[0] - torch.tensor([5, -1])
    cov = solve_continuous_lyapunov(2 * matrix, -diffusion)
    assert_mean(x, 0.0)
    assert_mean(outer(x, x), cov)
    assert_mean(outer(x[:, 1:], x[:, :-1]), expm(matrix) @ cov)


@pytest.mark.parametrize(
    ("theta", "integral"),
    [
        (streams.Jump(1, 3, at=0.5), lambda t: t + 2 * (t - 0.5).clamp(min=0)),
        (streams.Ramp(1, 3, start=0, end=1), lambda t: t + t**2),
        (lambda t: -2 * t, lambda t: -(t**2)),
    ],
)
def test_a_noiseless_path_decays_by_the_integral_of_theta(theta, integral):
    # At d = 64 the matrices of a drifting θ are made in more than one block.
    source = streams.OrnsteinUhlenbeck(-np.eye(64), theta=theta, diffusion=0, start=1, duration=1, dt=0.01)
    x, t = whole(source)
    torch.testing.assert_close(x[:, 3], torch.exp(-integral(t)), rtol=1e-12, atol=0)


def test_the_variance_follows_a_jump():
    source = streams.OrnsteinUhlenbeck(-1, theta=streams.Jump(1, 4, at=3), duration=6, dt=3, batch=4000)
    assert_mean(whole(source)[0][..., 0] ** 2, [1 / 2, 1 / 2, 1 / 8])
    assert [source.truth_at(t)["theta"] for t in (2.9, 3)] == [1, 4]


def test_a_ramp_is_level_outside_its_span():
    assert streams.Ramp(1, 3, start=10, end=20)(torch.tensor([0, 15, 99])).tolist() == [1, 2, 3]


def test_with_a_mean_the_truth_is_that_of_an_affine_model():
    assert streams.OrnsteinUhlenbeck(-2, theta=2, mean=3).truth == {"rate": 4, "offset": 12}
    source = streams.OrnsteinUhlenbeck([[-1, 2], [0, -3]], mean=[1, 1])
    assert source.truth == {"A_0_0": -1, "A_0_1": 2, "A_1_0": 0, "A_1_1": -3, "b_0": -1, "b_1": 3}
    assert source.drift(torch.tensor([0, 2])).tolist() == [3, -3]


def test_units_only_rescale_the_path():
    x, _ = whole(streams.OrnsteinUhlenbeck(duration=1, dt=0.01))
    scaled, _ = whole(streams.OrnsteinUhlenbeck(theta=1e6, diffusion=1e-12, duration=1e-6, dt=1e-8))
    torch.testing.assert_close(scaled * 1e9, x)


def test_noise_may_reach_only_some_coordinates():
    x, _ = whole(streams.OrnsteinUhlenbeck(-np.eye(2), diffusion=[[0, 0], [0, 1]], duration=1))
    assert (x[:, 0] == 0).all()
    assert x[:, 1].std() > 0.01


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"drift_matrix": 1.0}, "no stationary law"),
        ({"theta": 0}, "no stationary law"),
        ({"drift_matrix": [-1, -1]}, "square"),
        ({"drift_matrix": math.nan}, "finite"),
        ({"diffusion": -1}, "diffusion"),
        ({"diffusion": [[1, 2], [2, 1]]}, "semi-definite"),
        ({"diffusion": np.eye(3)}, "2×2"),
        ({"mean": [1, 2, 3]}, "mean"),
        ({"theta": lambda t: torch.ones(7)}, r"theta\(t\)"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        streams.OrnsteinUhlenbeck(**options)
