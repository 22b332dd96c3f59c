"""Steps that are long against the relaxation time."""

import math

import numpy as np
import pytest
import torch
from scipy.linalg import expm, solve_continuous_lyapunov
from torch.distributions import Normal

import torch_enkbf as enkbf
from tests.torch_enkbf.calibration import assert_calibrated, fitted, reach_needed, relaxing
from tests.torch_enkbf.support import GAMMA, A, assert_close
from torch_enkbf import models

pytestmark = pytest.mark.filterwarnings("ignore::torch_enkbf.EstimateWarning")
OU = models.OrnsteinUhlenbeck()


def sampled(matrix, step, count, diffusion=GAMMA):
    """One path of dX = AX dt + noise, by its exact transition."""
    transition, steady = expm(matrix * step), solve_continuous_lyapunov(matrix, -diffusion)
    x = np.random.default_rng(0).multivariate_normal(
        [0, 0], steady - transition @ steady @ transition.T, count
    )
    for i in range(1, count):
        x[i] += transition @ x[i - 1]
    return x


@pytest.mark.long
@pytest.mark.parametrize(("step", "count"), [(1, 600), (2, 2500)])
def test_the_rate_and_the_offset_are_covered(step, count):
    estimate = fitted(OU, relaxing(step, count, 1200) + 3, step)
    assert_calibrated(reach_needed(estimate, 1.0))
    assert_calibrated(reach_needed(estimate, 3.0, parameter=1))
    assert estimate.diffusion.median() == pytest.approx(2, rel=0.015)
    assert estimate.status.count("settled") > 0.97 * 1200 and not any(estimate.warnings)


@pytest.mark.parametrize("options", [{}, {"prior": Normal(0.0, 100.0)}, {"method": enkbf.Delayed(0.7)}])
def test_a_free_matrix_and_its_diffusion(options):
    estimate = enkbf.EnKBF(models.Linear(2), dt=0.7, **options)(sampled(A, 0.7, 40_000) + np.array([5, -2]))
    truth = torch.tensor([*A.flat, *(-A @ [5, -2])])
    assert ((estimate.mean - truth).abs() < 3.5 * estimate.std).all()
    if "method" not in options:
        # The matrix logarithm of the regression of each sample on the one before is the same estimate.
        x = sampled(A, 0.7, 40_000)
        transition = np.linalg.lstsq(np.c_[x[:-1], np.ones(len(x) - 1)], x[1:])[0][:2].T
        assert_close(expm(0.7 * estimate.mean[:4].view(2, 2).numpy()), transition, 1e-4)
        np.testing.assert_allclose(estimate.diffusion, GAMMA, atol=0.03)


def test_gains_trends_and_waves_of_a_path_without_noise():
    # x′ = 0.5 − 1.5x + 2u + 0.3t − 0.02t² + cos ωt − 2 sin ωt, as one linear system with u held.
    turn, step, count = 2 * math.pi / 4, 0.8, 300
    system = np.zeros((7, 7))
    system[0] = truth = [-1.5, 0.5, 2, 0.3, -0.02, 1, -2]
    system[3, 1], system[4, 3], system[5, 6], system[6, 5] = 1, 2, -turn, turn
    u, state, x = np.random.default_rng(0).standard_normal(count), np.array([4.0, 1, 0, 0, 0, 1, 0]), []
    transition = expm(system * step)
    for value in u:
        x.append(state[0])
        state[2] = value
        state = transition @ state
    model = models.Forced(OU, trend=2, cycles=[4], inputs=["u"])
    noise = 1e-9 * np.random.default_rng(1).standard_normal(count)
    estimate = enkbf.EnKBF(model, dt=step)(x + noise, u=u[:, None])
    np.testing.assert_allclose(estimate.mean, [1.5, *truth[1:]], rtol=1e-5)


@pytest.mark.parametrize("known", [None, np.array([[-0.3, 0.4], [0.0, -0.1]])])
def test_known_matrices(known):
    model = models.ScaledLinear(A if known is None else A - known, known)
    estimate = enkbf.EnKBF(model, dt=1.0)(sampled(A, 1.0, 40_000))
    assert abs(estimate.mean.item() - 1) < 3.5 * estimate.std.item() < 0.06
    np.testing.assert_allclose(estimate.diffusion, GAMMA, atol=0.04)
    assert not estimate.warnings


def test_data_that_contradict_the_matrix_warn():
    turned = A + np.array([[0, 0.3], [-0.3, 0]])
    (warning,) = enkbf.EnKBF(models.ScaledLinear(A), dt=0.5)(sampled(turned, 0.5, 10_000)).warnings
    assert "do not follow the model's matrices" in warning


def test_a_rate_that_the_step_hides_has_no_upper_end():
    estimate = fitted(OU, relaxing(8, 1000, 100) + 2, 1.0)
    lower, upper = estimate.interval()
    assert estimate.mean.isfinite().all() and (lower[:, 0] > 1).all() and (lower[:, 0] < 8).all()
    assert upper.isinf().all(1).double().mean() > 0.9
    endless = estimate[int(upper[:, 0].argmax())]
    assert endless.to_dict()["parameters"]["rate"]["upper"] is None
    assert endless.modes[0].half_life.lower == 0 and "inf" in str(endless)


@pytest.mark.parametrize(
    "model",
    [models.Polynomial(1, 2), models.ScaledLinear([[-1.0]], c=[0.01])],
    ids=["quadratic", "known offset"],
)
def test_other_drifts_warn(model):
    fine, coarse = (fitted(model, relaxing(step, 5000, 5), step) for step in (0.1, 1.0))
    assert not any(fine.warnings)
    assert all(any("step between samples is long" in text for text in said) for said in coarse.warnings)


@pytest.mark.parametrize(("step", "kept", "warns"), [(0.1, 0.2, False), (1.0, 0.95, False), (0.3, 0.2, True)])
def test_uneven_steps(step, kept, warns):
    x = relaxing(step, round(3000 / step), 60)
    x[:, np.random.default_rng(1).random(x.shape[1]) > kept] = np.nan
    estimate = fitted(OU, x, step, max_gap=100)
    assert np.mean([any("uneven" in text for text in said) for said in estimate.warnings]) == pytest.approx(
        float(warns), abs=0.1
    )
    if not warns:
        assert estimate.mean[:, 0].mean() == pytest.approx(1, abs=0.02)


def test_the_papers_methods_are_not_corrected():
    x = relaxing(1, 5000, 1)[0]
    slope = np.polyfit(x[:-1, 0], x[1:, 0], 1)[0]
    assert enkbf.EnKBF(OU, dt=1, method=enkbf.Ito())(x).mean[0] == pytest.approx(1 - slope)


@pytest.mark.parametrize(
    "model", [OU, models.Linear(2), models.ScaledLinear(A)], ids=["ou", "free", "scaled"]
)
def test_gradients_pass_through_the_correction_and_the_interval(model):
    def outputs(x):
        estimate = enkbf.EnKBF(model, dt=0.6)(x)
        parts = (estimate.mean, estimate.cov, estimate.diffusion, *estimate.interval())
        return torch.cat([part.flatten() for part in parts])

    x = torch.tensor(sampled(A, 0.6, 400)[:, : model.dim], requires_grad=True)
    assert torch.autograd.gradcheck(outputs, x, fast_mode=True, atol=1e-7, rtol=1e-4)
    assert_close(outputs(x), outputs(x.detach()), 1e-8)
