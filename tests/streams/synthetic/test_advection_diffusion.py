import numpy as np
import pytest
import torch
from scipy.integrate import quad_vec
from scipy.linalg import expm

import streams
from tests.streams.synthetic.paths import assert_mean, outer, whole


def drift_matrix(points, length, velocity, diffusivity):
    shift, spacing = np.roll(np.eye(points), 1, axis=1), length / points
    forward = (shift - np.eye(points)) / spacing
    return -(velocity * (shift - shift.T) / (2 * spacing) + diffusivity * forward @ forward.T)


@pytest.mark.parametrize("points", [5, 6])
def test_each_step_is_the_exact_transition_of_the_matrix_form(points):
    source = streams.AdvectionDiffusion(points, 2.0, 1.5, streams.Jump(1, 0.1, at=1), duration=4000, dt=0.2)
    matrix = drift_matrix(points, 2.0, 1.5, 0.1)
    x = whole(source)[0][5:]
    kicks = x[1:] - x[:-1] @ torch.tensor(expm(0.2 * matrix)).T
    cov = points / 2.0 * quad_vec(lambda s: expm(s * matrix) @ expm(s * matrix).T, 0, 0.2)[0]
    assert_mean(outer(kicks, kicks), cov)
    assert_mean(outer(kicks, x[:-1] - x[:-1].mean(dim=1, keepdim=True)), 0.0)
    torch.testing.assert_close(source.drift(x, t=1), x @ torch.tensor(matrix).T)
    assert (source.truth_at(1), source.diffusion) == ({"U": 1.5, "rho": 0.1}, points / 2.0)


def test_the_mean_wanders_from_zero_and_the_rest_is_stationary():
    x, t = whole(streams.AdvectionDiffusion(6, 2.0, 1.5, 0.1, duration=4, dt=2, batch=4000))
    mean = x.mean(dim=-1, keepdim=True)
    matrix = drift_matrix(6, 2.0, 1.5, 0.1)
    assert_mean(mean[..., 0] ** 2, t / 2.0, bias=1e-20)
    assert_mean(outer(x - mean, x - mean), -3.0 * np.linalg.pinv(matrix + matrix.T, rcond=1e-10))


@pytest.mark.parametrize(("name", "value"), [("points", 2), ("length", 0), ("diffusivity", 0)])
def test_bad_arguments_are_named(name, value):
    with pytest.raises(ValueError, match=name):
        streams.AdvectionDiffusion(**{name: value})
