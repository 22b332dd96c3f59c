"""Each model's drift by hand, and models that coincide giving one estimate."""

import numpy as np
import pytest
import torch

import torch_enkbf as enkbf
from tests.contract.cases import METHODS
from tests.torch_enkbf.support import DT, GAMMA, A, assert_close, path
from torch_enkbf import models

every_method = pytest.mark.parametrize("method", [name for name in METHODS if name != "rough_given"])


def with_ones(x):
    return torch.cat([x, torch.ones_like(x[..., :1])], -1)


def affine_fields(x):
    """The fields of Linear(2), in its order."""
    units = torch.eye(4, dtype=x.dtype).reshape(4, 2, 2)
    return torch.cat([torch.einsum("pab,...b->...ap", units, x), torch.eye(2).expand(*x.shape, 2)], -1)


def powers(x):
    return (x ** torch.arange(4))[..., None, :]


def fit(model, method, x, **options):
    return enkbf.EnKBF(model, dt=DT, method=METHODS[method](1.0), **options)(x)


@pytest.mark.parametrize(
    ("model", "x", "theta", "drift"),
    [
        (models.OrnsteinUhlenbeck(), [2], [3, 5], [-1]),
        (models.OrnsteinUhlenbeck(offset=False), [2], [3], [-6]),
        (models.Linear(2), [1, 10], [1, 2, 3, 4, 100, 200], [121, 243]),
        (models.Linear(2, offset=False), [1, 10], [1, 2, 3, 4], [21, 43]),
        (models.Polynomial(1, 3), [10], [1, 2, 3, 4], [4321]),
        (models.Polynomial(1, 2, offset=False), [10], [2, 3], [320]),
        (models.Polynomial(2, 2), [2, 10], [0, 0, 0, 0, 1, 0, 1, 0, 1, 1, 0, 1], [20, 115]),
        (models.ScaledLinear([[0, 1], [2, 0]], [[1, 0], [0, 0]], [0, 100]), [1, 10], [3], [31, 106]),
        (models.ScaledLinear([[[0, 1], [0, 0]], [[0, 0], [1, 0]]]), [1, 10], [3, 5], [30, 5]),
        (models.Features(with_ones, 2), [1, 10], [1, 2, 100, 3, 4, 200], [121, 243]),
        (models.Basis(powers, 1, list("abcd")), [10], [1, 2, 3, 4], [4321]),
        (models.AdvectionDiffusion(4, 2.0), [0, 1, 0, 0], [1, 10], [39, -80, 41, 0]),
        (models.AdvectionDiffusion(4, 2.0, velocity=1), [0, 1, 0, 0], [10], [39, -80, 41, 0]),
        (models.AdvectionDiffusion(4, 2.0, diffusivity=10), [0, 1, 0, 0], [1], [39, -80, 41, 0]),
        (models.Nonlinear(lambda x, theta: x**theta, 1, ["power"]), [2], [3], [8]),
    ],
    ids=lambda value: type(value).__name__ if isinstance(value, torch.nn.Module) else "",
)
def test_the_drift_by_hand(model, x, theta, drift):
    assert_close(model(x, theta), drift, 1e-14)
    many = model(np.tile(x, (3, 1, 1)), np.tile(theta, (5, 1)))
    assert_close(many, np.tile(drift, (3, 5, 1)), 1e-14)


def test_names():
    assert models.OrnsteinUhlenbeck().names == ("rate", "offset")
    assert models.Linear(2).names == ("A_0_0", "A_0_1", "A_1_0", "A_1_1", "b_0", "b_1")
    assert models.Polynomial(1, 3).names == ("const", "x", "x^2", "x^3")
    assert models.Polynomial(2, 2).names[3:7] == ("f0:x0^2", "f0:x0*x1", "f0:x1^2", "f1:const")
    assert models.ScaledLinear(A).names == ("theta",)
    assert models.AdvectionDiffusion(4, velocity=1.0).names == ("rho",)


@every_method
def test_affine_models_in_one_dimension(method):
    x = path(1, 800) + 2
    linear = fit(models.Linear(1), method, x)
    basis = models.Basis(lambda x: with_ones(x)[..., None, :], 1, ["a", "b"])
    for model, matrix in (
        (models.OrnsteinUhlenbeck(), np.diag([-1.0, 1.0])),
        (models.Polynomial(1, 1), np.eye(2)[::-1]),
        (basis, np.eye(2)),
    ):
        estimate = fit(model, method, x)
        assert_close(estimate.mean, matrix @ linear.mean.numpy())
        assert_close(estimate.cov, matrix @ linear.cov.numpy() @ matrix.T)
        assert_close(estimate.diffusion, linear.diffusion)


@every_method
@pytest.mark.parametrize("diffusion", [None, 0.8, GAMMA], ids=["unknown", "number", "matrix"])
def test_affine_models_in_two_dimensions(method, diffusion):
    x = path(2, 1500) + 1
    linear = fit(models.Linear(2), method, x, diffusion=diffusion)
    for model, order in (
        (models.Polynomial(2, 1), [1, 2, 4, 5, 0, 3]),
        (models.Features(with_ones, 2), [0, 1, 3, 4, 2, 5]),
        (models.Basis(affine_fields, 2, list("abcdef")), list(range(6))),
    ):
        estimate = fit(model, method, x, diffusion=diffusion)
        assert_close(estimate.mean[order], linear.mean, 1e-8)
        if method not in (
            "auto",
            "delayed",
        ):  # a measured covariance is shrunk to a target that depends on the form
            assert_close(estimate.cov[order][:, order], linear.cov, 1e-8)


@every_method
def test_a_basis_of_powers_is_a_polynomial(method):
    x = path(1, 1500) + 0.5
    basis, polynomial = (
        fit(m, method, x) for m in (models.Basis(powers, 1, list("abcd")), models.Polynomial(1, 3))
    )
    assert_close(basis.mean, polynomial.mean, 1e-8)
    assert_close(basis.cov, polynomial.cov, 1e-8)


@every_method
def test_a_nonlinear_model_that_is_linear(method):
    options = {"prior": torch.distributions.Normal(0.0, 2.0), "diffusion": GAMMA}
    model = models.Nonlinear(lambda x, theta: theta * (x @ torch.tensor(A).T) + 0.3, 2, ["theta"])
    general = fit(model, method, path(2, 500), **options)
    special = fit(models.ScaledLinear(A, c=[0.3, 0.3]), method, path(2, 500), **options)
    assert_close(general.mean, special.mean, 1e-8)
    assert_close(general.cov, special.cov, 1e-8)


@every_method
@pytest.mark.parametrize(
    ("model", "dim", "unmoved"),
    [
        (models.OrnsteinUhlenbeck(), 1, [0]),
        (models.Linear(2), 2, [0, 1, 2, 3]),
        (models.Polynomial(1, 3), 1, [3]),
        (models.Basis(affine_fields, 2, list("abcdef")), 2, [0, 1, 2, 3]),
    ],
    ids=["ou", "linear", "cubic", "basis"],
)
def test_a_series_at_a_million_keeps_its_digits(model, dim, unmoved, method):
    far = path(dim, 1500) + 1e6
    near, shifted = fit(model, method, far - 1e6), fit(model, method, far)
    assert_close(shifted.mean[unmoved], near.mean[unmoved], 1e-6)
    assert_close(shifted.std[unmoved], near.std[unmoved], 1e-6)
    assert_close(shifted.diffusion, near.diffusion, 1e-6)
    assert (shifted.status, shifted.warnings) == (near.status, near.warnings)
