"""Where d is large, the paper's approximation X ⊗ X ≈ C holds, and its curves with it."""

import numpy as np
import pytest
import torch
from scipy.linalg import block_diag
from torch.distributions import Normal

import streams
import torch_enkbf as enkbf

DIM, PATHS = 64, 1000
MATRIX = block_diag(*[[[-rate, 0.5], [-0.5, -rate]] for rate in np.linspace(0.4, 1, DIM // 2)])


@pytest.fixture(scope="module")
def paths():
    source = streams.OrnsteinUhlenbeck(MATRIX, diffusion=0.5, duration=0.3, dt=0.002, batch=PATHS)
    return torch.cat([chunk.x for chunk in source], 1)


@pytest.mark.parametrize(
    ("method", "innovation"),
    [(enkbf.Subsampled(0.002), "deterministic"), (enkbf.Ito(), "sqrt")],
)
def test_the_moments_follow_the_theory(paths, method, innovation):
    model = enkbf.models.ScaledLinear(MATRIX)
    settings = {"dt": 0.002, "diffusion": 0.5, "members": 2, "batch": PATHS}
    filt = enkbf.EnKBF(model, method=method, prior=Normal(0.0, 1.0), innovation=innovation, **settings)
    for x in paths.tensor_split([6, 16, 41, 81], 1):
        estimate = filt(x)
        t = float(torch.as_tensor(estimate.time).flatten()[0])
        mean, variance, posterior = enkbf.theory.moments(MATRIX, t, prior_variance=1, diffusion=0.5)
        # Three standard errors, plus the terms of order 1/d that the theory leaves out.
        assert abs(estimate.mean.mean() - mean) < 3 * (variance / PATHS) ** 0.5 + 2 / DIM
        assert abs(estimate.mean.var() / variance - 1) < 3 * (2 / PATHS) ** 0.5 + 2 / DIM
        assert abs(estimate.cov.mean() / posterior - 1) < 4 / DIM


@pytest.mark.parametrize("known", [{}, {"velocity": 1.0}, {"diffusivity": 0.01}])
def test_the_spde_parameters_are_recovered_at_128_points(known):
    source = streams.AdvectionDiffusion(points=128, duration=1)
    filt = enkbf.EnKBF(enkbf.models.AdvectionDiffusion(128, **known), diffusion=source.diffusion)
    for x, t in source:
        filt.update(x, t)
    estimate = filt.estimate()
    truth = torch.tensor([source.truth[name] for name in estimate.names])
    lower, upper = estimate.interval(0.999)
    assert len(truth) == 2 - len(known)
    assert ((lower < truth) & (truth < upper)).all()
    assert (estimate.std < 0.05 * truth).all()
