"""White sensor noise inside the powers of a polynomial drift."""

from functools import cache

import numpy as np
import pytest
import torch
from torch.distributions import Normal

import streams
import torch_enkbf as enkbf
from tests.torch_enkbf.calibration import assert_calibrated, fitted, reach_needed
from tests.torch_enkbf.support import assert_close, fed
from torch_enkbf import models
from torch_enkbf.updates import square_root

pytestmark = pytest.mark.filterwarnings("ignore::torch_enkbf.EstimateWarning")
CUBIC, DT = models.Polynomial(1, 3), 0.02
METHODS = [enkbf.Auto(), enkbf.Delayed(0.1)]


@cache
def wells(paths, duration, **options):
    source = streams.DoubleWell(diffusion=0.5, dt=DT, duration=duration, batch=paths, **options)
    return torch.cat([x for x, _ in source], 1).numpy()


def noisy(x, std):
    return x + std * np.random.default_rng(0).standard_normal(x.shape)


@pytest.fixture
def uncorrected(monkeypatch):
    def estimate(filt, *data):
        with monkeypatch.context() as patch:
            patch.setattr(square_root, "without_sensor_noise", lambda found, *_: found)
            return filt(*data)

    return estimate


@pytest.mark.parametrize("method", METHODS, ids=repr)
def test_the_fit_is_that_with_hermite_regressors_in_each_coordinate(method, uncorrected):
    std = np.array([0.4, 0.0])
    x = noisy(wells(2, 600)[..., 0].T, std)
    plain = uncorrected(enkbf.EnKBF(models.Polynomial(2, 3), dt=DT, method=method), x)
    filt = fed(enkbf.EnKBF(models.Polynomial(2, 3), dt=DT, method=method), x)
    # The mean of the plain fit over the true noise, by quadrature.
    nodes, weights = np.polynomial.hermite_e.hermegauss(3)
    at = np.random.default_rng(1).uniform(-1.5, 1.5, (20, 2))
    values = filt.model.drift(torch.tensor(at + nodes[:, None, None] * std), plain.mean, None).numpy()
    expected = np.average(values, 0, weights)
    assert abs(filt.drift(at)[0].numpy() - expected).max() < 0.12 * abs(values[1] - expected).max()


@pytest.mark.parametrize("offset", [True, False])
def test_the_blur_is_the_mean_of_the_features_and_a_negative_variance_undoes_it(offset):
    model, variance = models.Polynomial(2, 5, offset), torch.tensor([[0.3, 0.05]], dtype=torch.float64)
    nodes, weights = map(torch.tensor, np.polynomial.hermite_e.hermegauss(4))
    shifts, weights = torch.cartesian_prod(nodes, nodes) * variance.sqrt(), weights.outer(weights).flatten()
    x = torch.tensor(np.random.default_rng(0).standard_normal((5, 2)))
    mean = weights / weights.sum() @ model.features(x[:, None] + shifts, None)
    forth, back = (model._structure.blur.matrix(v)[0] for v in (variance, -variance))
    left = mean - model.features(x, None) @ forth
    assert (left if offset else left - left[0]).abs().max() < 1e-10  # without an offset, up to a constant
    assert (forth @ back - torch.eye(len(forth))).abs().max() < 1e-12


@pytest.mark.parametrize("method", METHODS, ids=repr)
def test_streams_without_it_are_left_alone(method, uncorrected):
    clean, smooth = wells(2, 600)[0], wells(1, 600, epsilon=0.05)[0]
    x = np.stack([clean, smooth, noisy(clean, 0.3)])
    plain = uncorrected(enkbf.EnKBF(CUBIC, dt=DT, method=method, batch=3), x)
    estimate = enkbf.EnKBF(CUBIC, dt=DT, method=method, batch=3)(x)
    assert_close(estimate.mean[:2], plain.mean[:2], 1e-12)
    assert_close(estimate.cov[:2], plain.cov[:2], 1e-12)
    assert plain.mean[2, 1] - estimate.mean[2, 1] == pytest.approx(
        -3 * 0.3**2 * plain.mean[2, 3].item(), rel=0.12
    )


def test_a_prior_the_scales_and_added_terms_meet_the_corrected_drift(uncorrected):
    x = noisy(wells(2, 600)[0], 0.3)
    model = models.Forced(CUBIC, trend=1, cycles=[7])
    plain, estimate = uncorrected(enkbf.EnKBF(model, dt=DT), x), enkbf.EnKBF(model, dt=DT)(x)
    assert plain.mean[1] - estimate.mean[1] == pytest.approx(-3 * 0.3**2 * plain.mean[3].item(), rel=0.12)
    assert_close(estimate.mean[2:], plain.mean[2:], 1e-8)
    row = estimate.scales.chosen
    assert abs(estimate.scales.mean[row, 1] - estimate.mean[1]) < 0.05 + abs(
        plain.scales.mean[row, 1] - plain.mean[1]
    )
    truth = torch.tensor([0.0, 1, 0, -1], dtype=torch.float64)
    assert_close(enkbf.EnKBF(CUBIC, dt=DT, prior=Normal(truth, 1e-4))(x).mean, truth, 1e-4)


@pytest.mark.parametrize("method", METHODS, ids=repr)
def test_gradients_pass_through_the_variance(method, uncorrected):
    x = torch.tensor(noisy(wells(2, 600)[0, :6000], 0.2))
    scale = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)

    def slope(scale):
        return enkbf.EnKBF(CUBIC, dt=DT, method=method)(scale * x).mean[1]

    assert abs(slope(1.0) - uncorrected(enkbf.EnKBF(CUBIC, dt=DT, method=method), x).mean[1]) > 0.01
    # The linear coefficient has no unit of x, which holds only if the variance scales with the data.
    assert abs(torch.autograd.grad(slope(scale), scale)[0]) < 1e-6


@pytest.mark.long
@pytest.mark.parametrize("method", METHODS, ids=repr)
def test_the_coefficients_are_unbiased_and_covered(method):
    estimate = fitted(CUBIC, noisy(wells(600, 600), 0.3), DT, method=method)
    for parameter, truth in ((1, 1.0), (3, -1.0)):
        assert estimate.mean[:, parameter].mean() == pytest.approx(truth, abs=0.04)
        assert_calibrated(reach_needed(estimate, truth, parameter=parameter))
