"""Moving the data moves the drift, the noise, the potential and the predictions with them, and changes nothing else."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import streams
import torch_enkbf as enkbf
from torch_enkbf import models

pytestmark = pytest.mark.filterwarnings("ignore::torch_enkbf.EstimateWarning")
AT = np.linspace(-1.2, 1.2, 5)


def answers(model, shape, x, shift):
    filt = enkbf.EnKBF(model, dt=0.02, diffusion=shape, batch=2)
    filt.update(x[:, :-50] + shift)
    ahead = filt.predict(1.0)
    found = [*filt.drift(AT + shift), *filt.diffusion_at(AT + shift), *filt.potential(AT + shift)]
    return [*found, filt.score(x[:, -50:] + shift).z, ahead.mean - shift, ahead.std]


@pytest.mark.parametrize(
    ("model", "shape", "shift"),
    [
        (models.OrnsteinUhlenbeck(), None, 1e8),
        (models.Polynomial(1, 3), None, 1e5),
        (models.Polynomial(1, 5), enkbf.noise.Polynomial(2), 300.0),
        (models.Polynomial(1, 5), enkbf.noise.Polynomial(2), -1e5),
    ],
)
def test_a_shift_changes_nothing(model, shape, shift):
    x = torch.cat([x for x, _ in streams.DoubleWell(duration=200, dt=0.02, batch=2, seed=0)], 1).numpy()
    for ours, expected in zip(answers(model, shape, x, shift), answers(model, shape, x, 0.0), strict=True):
        assert_allclose(ours, expected, rtol=2e-3, atol=2e-3)
