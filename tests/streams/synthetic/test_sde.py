import math

import numpy as np
import pytest
import torch

import streams
from tests.streams.synthetic.paths import assert_mean, outer, whole


def test_substeps_converge_at_second_order():
    def error(substeps):
        x, t = whole(streams.SDE(lambda x: -(x**3), 0, start=1, substeps=substeps, duration=1, dt=0.1))
        return (x[:, 0] - (1 + 2 * t) ** -0.5).abs().max()

    assert error(4) / error(8) == pytest.approx(4, rel=0.05)


def test_a_parameter_follows_its_schedule():
    theta = {"rate": streams.Ramp(1, 3, start=0, end=1), "level": 5}
    source = streams.SDE(lambda x, theta: theta[0] * (theta[1] - x), 0, theta=theta, duration=1)
    x, t = whole(source)
    torch.testing.assert_close(x[:, 0], 5 - 5 * torch.exp(-t - t**2), atol=1e-5, rtol=0)
    assert source.truth_at(0.5) == {"rate": 2, "level": 5}
    assert source.drift(torch.ones(1, 1), t=1) == 12


def test_the_burn_in_reaches_the_gamma_law_of_a_cir_process():
    source = streams.SDE(lambda x: 1 - x, lambda x: 0.64 * x, burn_in=8, duration=0, dt=0.02, batch=5000)
    x = whole(source)[0][:, 0, 0]
    # Stratonovich's equation would have the mean 1.16.
    assert_mean(torch.stack([x, (x - 1) ** 2, (x - 1) ** 3], dim=1), [1, 0.32, 2 * 0.32**2])


def test_a_diffusion_matrix_may_be_constant_or_a_function():
    matrix = torch.tensor([[2.0, -0.8], [-0.8, 0.5]]).double()
    options = {"dim": 2, "duration": 1, "dt": 0.25, "batch": 3000}
    x, _ = whole(streams.SDE(torch.zeros_like, matrix, **options))
    assert_mean(outer(x[:, -1], x[:, -1]), matrix)
    same, _ = whole(streams.SDE(torch.zeros_like, lambda x: matrix.expand(len(x), 2, 2), **options))
    torch.testing.assert_close(same, x)


def test_two_scale_noise_gives_the_increments_of_the_exact_two_scale_system():
    options = {"epsilon": 0.1, "diffusion": 2.0, "duration": 0.1, "dt": 0.05, "batch": 4000}
    exact = streams.TwoScale(**options)
    stepped = streams.SDE(exact.drift, dim=2, burn_in=6, substeps=2, **options)

    def products(source):
        dx = whole(source)[0].diff(dim=1)
        return outer(dx, dx[:, :1])

    assert_mean(products(stepped) - products(exact), 0.0)


def test_a_network_can_be_the_drift():
    network = torch.nn.Linear(2, 2).double()
    x, _ = whole(streams.SDE(network, dim=2, duration=0.01))
    assert x.shape == (11, 2)
    assert not x.requires_grad


def test_a_path_that_explodes_is_reported_with_its_time():
    with pytest.raises(ValueError, match=r"no longer finite at t = 1\.0"):
        whole(streams.SDE(torch.square, 0, start=1, duration=2, dt=0.01))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"drift": 1.0}, TypeError, "function"),
        ({"drift": lambda x: x[..., 0]}, ValueError, "drift must return"),
        ({"drift": lambda x: np.zeros(x.shape)}, TypeError, "tensor"),
        ({"diffusion": lambda x: x.sum()}, ValueError, "diffusion must return"),
        ({"diffusion": torch.abs, "epsilon": 0.1}, ValueError, "constant diffusion"),
        ({"correction": 1}, ValueError, "epsilon"),
        ({"theta": [1, 2]}, TypeError, "names"),
        ({"start": math.inf}, ValueError, "start"),
        ({"substeps": 1.5}, TypeError, "substeps"),
    ],
)
def test_bad_arguments_are_named(options, error, message):
    with pytest.raises(error, match=message):
        streams.SDE(**{"drift": torch.neg} | options)
