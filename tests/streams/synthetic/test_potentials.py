import math

import numpy as np
import pytest
import torch
from scipy.integrate import quad, solve_ivp

import streams
from streams.synthetic._simulators import step_lorenz
from tests.streams.synthetic.paths import assert_mean, whole


def boltzmann_mean(function, potential, diffusion):
    def integral(g):
        return quad(lambda x: g(x) * math.exp(-2 * potential(x) / diffusion), -8, 8, limit=500)[0]

    return integral(function) / integral(lambda x: 1)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (streams.DoubleWell, {}),
        (streams.DoubleWell, {"epsilon": 1e-3}),
        (streams.LorenzDoubleWell, {"epsilon": 2e-3}),
    ],
)
def test_a_double_well_starts_in_its_boltzmann_law_and_stays_there(kind, options):
    source = kind(linear=2, cubic=3, diffusion=0.8, duration=1, dt=0.5, batch=2000, **options)
    x, _ = whole(source)
    assert_mean(x, 0.0)
    for power in (2, 4):
        assert_mean(x**power, boltzmann_mean(lambda x, k=power: x**k, lambda x: 0.75 * x**4 - x**2, 0.8))


def test_the_truth_of_a_double_well_is_its_polynomial():
    source = streams.DoubleWell(linear=streams.Jump(1, 2, at=5), cubic=3)
    assert list(source.truth_at(5).values()) == [0, 2, 0, -3]
    assert source.drift(torch.tensor([2.0]), t=5) == -20


def test_the_wells_move_with_a_jump():
    x, _ = whole(streams.DoubleWell(linear=streams.Jump(1, 4, at=5), diffusion=1e-6, duration=10, dt=5))
    assert x[:, 0].abs().tolist() == pytest.approx([1, 1, 2], abs=0.01)


def test_the_lorenz_integral_agrees_with_scipy():
    def field(_, s):
        return [10 * (s[1] - s[0]), 28 * s[0] - s[1] - s[0] * s[2], s[0] * s[1] - 8 * s[2] / 3, s[1]]

    state, out = np.array([[1.0, 2, 20]]), np.empty((1, 2, 1))
    step_lorenz(state, 0.5, 250, out)
    expected = solve_ivp(field, (0, 1), [1, 2, 20, 0], rtol=1e-11, atol=1e-11).y[:, -1]
    np.testing.assert_allclose([*state[0], out.sum()], expected, atol=1e-5)


def long_run_variance(increments):
    """Per stream; the neighbour term makes up for what the fast scale carries across a sample."""
    return increments.square().mean(dim=1) + 2 * (increments[:, 1:] * increments[:, :-1]).mean(dim=1)


def test_lorenz_shaking_has_the_stated_diffusion():
    source = streams.LorenzDoubleWell(linear=0, cubic=1e-20, diffusion=0.3, duration=100, dt=0.1, batch=100)
    assert_mean(long_run_variance(whole(source)[0].diff(dim=1)) / 0.1, 0.3)


def test_the_rippled_truth_is_the_lifson_jackson_value():
    source = streams.RippledPotential(stiffness=2, amplitude=0.7, bare_diffusion=1.2)
    up, down = (
        quad(lambda y, s=s: math.exp(s * math.cos(y) * 0.7 / 0.6), 0, 2 * math.pi)[0] for s in (1, -1)
    )
    slowing = (2 * math.pi) ** 2 / (up * down)
    assert source.truth == pytest.approx({"rate": 2 * slowing, "offset": 0})
    assert source.diffusion == pytest.approx(1.2 * slowing)
    assert streams.RippledPotential().drift(torch.ones(1)).item() == pytest.approx(-1 / 1.2660658778**2)


def test_a_rippled_path_relaxes_at_the_homogenised_rate():
    source = streams.RippledPotential(duration=200, dt=0.5, batch=50)
    x = whole(source)[0][..., 0]
    slope = (x[:, 1:] * x[:, :-1]).sum() / x[:, :-1].square().sum()
    assert -slope.log() / 0.5 == pytest.approx(source.truth["rate"], rel=0.07)


def test_a_rippled_path_starts_in_the_troughs():
    x, _ = whole(streams.RippledPotential(duration=0.02, dt=0.02, batch=2000))
    for function in (np.square, lambda x: np.cos(10 * x)):
        expected = boltzmann_mean(function, lambda x: x**2 / 2 + math.cos(10 * x), 2.0)
        assert_mean(torch.from_numpy(function(x.numpy())), expected)


@pytest.mark.parametrize(
    ("kind", "name"),
    [
        (streams.DoubleWell, "cubic"),
        (streams.DoubleWell, "diffusion"),
        (streams.DoubleWell, "substeps"),
        (streams.LorenzDoubleWell, "epsilon"),
        (streams.RippledPotential, "stiffness"),
        (streams.RippledPotential, "bare_diffusion"),
    ],
)
def test_zero_is_refused_where_it_has_no_meaning(kind, name):
    with pytest.raises(ValueError, match=name):
        kind(**{name: 0})
