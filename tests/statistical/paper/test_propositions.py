"""The paper's three propositions. Each comparison uses the same noise on both sides."""

import numpy as np
import pytest
import torch
from torch.distributions import Normal

import streams
import torch_enkbf as enkbf

STEP = 0.06
EPSILONS = (0.016, 0.004, 0.001)


def new_filter(source, method, innovation="deterministic", prior=(0.0, 1.0)):
    return enkbf.EnKBF(
        enkbf.models.ScaledLinear(source.drift_matrix),
        dt=source.dt,
        method=method,
        prior=Normal(*prior),
        diffusion=source.diffusion,
        members=2,
        innovation=innovation,
        batch=source.batch,
    )


def order(scales, errors):
    return np.polyfit(np.log(scales), np.log(np.abs(errors)), 1)[0]


@pytest.fixture(scope="module")
def weak_errors():
    """For each scheme, the errors of m_T and p_T against the exactly integrated filter at a far finer step."""
    source = streams.OrnsteinUhlenbeck(duration=1.6, dt=0.005, batch=10_000)
    x = torch.cat([chunk.x for chunk in source], 1)
    # From a prior far off, the errors of p_T stand clear of the sampling noise, so their order can be read.
    prior = (-2.0, 0.7)
    exact = new_filter(source, enkbf.Ito(), "sqrt", prior)(x).mean
    steps, errors = (0.16, 0.08, 0.04), {}
    for method in (enkbf.Subsampled, enkbf.Ito):
        means = [new_filter(source, method(step), prior=prior)(x).mean for step in steps]
        errors[method] = np.array([[mean.mean() - exact.mean(), mean.var() - exact.var()] for mean in means])
    return steps, errors


@pytest.mark.parametrize("method", [enkbf.Subsampled, enkbf.Ito])
def test_1_both_schemes_have_weak_order_one(weak_errors, method):
    steps, errors = weak_errors
    of_mean, of_variance = errors[method].T
    assert order(steps, of_mean) == pytest.approx(1, abs=0.2)
    assert order(steps, of_variance) == pytest.approx(1, abs=0.2)


def test_2_the_iterated_integral_shifts_by_the_correction():
    gamma, scatter, mean_error = 0.5, [], []
    for epsilon in EPSILONS:
        source = streams.TwoScale(epsilon=epsilon, diffusion=gamma, duration=100 * STEP, dt=epsilon / 200)
        rough, limit = (enkbf.diagnostics.IteratedIntegrals(2, STEP) for _ in range(2))
        shifts = torch.cat(
            [rough.update(*a).integrals - limit.update(*b).integrals for a, b in source.coupled()]
        )
        errors = shifts / (gamma * STEP / 2) - torch.tensor([[1.0, 2.0], [-2.0, 1.0]])
        scatter.append(float(errors.square().mean().sqrt()))
        mean_error.append(float(errors.mean(0).abs().max()))
    assert order(EPSILONS, scatter) == pytest.approx(0.5, abs=0.15)  # window by window, as √ε
    assert mean_error[-1] < 0.12


def test_3_subsampled_and_corrected_estimates_tend_to_those_of_the_limit():
    distances = []
    for epsilon in EPSILONS:
        source = streams.TwoScale(epsilon=epsilon, duration=10 * STEP, dt=epsilon / 100, batch=32)
        methods = (enkbf.Subsampled(STEP), enkbf.RoughPath(STEP, source.correction), enkbf.Ito(STEP))
        on_two_scale = [new_filter(source, method) for method in methods]
        on_limit = [new_filter(source, method) for method in methods[::2]]
        for two_scale, limit in source.coupled():
            for filt in on_two_scale:
                filt.update(two_scale.x)
            for filt in on_limit:
                filt.update(limit.x)
        pairs = zip(on_two_scale, (*on_limit, on_limit[1]), strict=True)
        distances.append(
            [float((a.estimate().mean - b.estimate().mean).square().mean().sqrt()) for a, b in pairs]
        )
    subsampled, corrected, uncorrected = np.transpose(distances)
    for distance in (subsampled, corrected):
        assert order(EPSILONS, distance) == pytest.approx(0.5, abs=0.2)
        assert distance[-1] < 0.06
    assert uncorrected.min() > 0.5
