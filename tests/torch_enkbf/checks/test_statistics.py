"""The checks' small statistics, against plain loops and closed forms."""

import numpy as np
import pytest

from tests.torch_enkbf.support import assert_close
from torch_enkbf.checks import autoregression, memory, varying_noise


@pytest.fixture
def normal():
    random = np.random.default_rng(0)
    return lambda *shape: random.standard_normal(shape)


def test_a_basis_is_orthonormal_and_drops_what_only_rounding_gives(normal):
    columns = normal(50, 4) * [1, 30, 0.01, 2]
    for last, rank in ((columns[:, -1].copy(), 4), (0.0, 3), (1e-10 * normal(50), 3), (columns[:, 0], 3)):
        columns[:, -1] = last
        basis = autoregression.orthonormal(columns)
        assert_close(basis.T @ basis, np.eye(rank), 1e-12)
        assert_close(basis @ (basis.T @ columns), columns, 1e-10)


def test_correlations_of_known_series():
    wave = np.sin(2 * np.pi * np.arange(5000) / 10)
    series = np.stack([np.ones(5000), (-1.0) ** np.arange(5000), wave, np.zeros(5000)])
    assert_close(autoregression.correlation(series.T), [1, -1, np.cos(2 * np.pi / 10), 1], 1e-4)
    assert_close(autoregression.correlation(np.array([[1.0, 2.0, -3.0]]).T), [1 - 13 / (2 * 14 / 3)], 1e-14)


def test_a_deviate_is_that_of_a_regression_with_the_larger_of_two_errors(normal):
    known, candidates = normal(203, 3), normal(4, 203)
    y = 0.5 * candidates[0] - candidates[1] + normal(203) * candidates[0] ** 2
    candidates[2] /= 1 + candidates[0] ** 4  # it varies where the noise is small
    candidates[3] = known @ [1.0, -2.0, 0.5]
    residual, expected, robust_wins = y - known @ np.linalg.lstsq(known, y)[0], [], set()
    for candidate in candidates[:3]:
        design = np.column_stack([known, candidate])
        inverse = np.linalg.pinv(design)
        left, slope = y - design @ inverse @ y, inverse[-1] @ y
        plain, robust = (left**2).mean() * (inverse[-1] ** 2).sum(), (left**2 * inverse[-1] ** 2).sum()
        expected.append(slope * abs(slope) / (max(plain, robust) * 203 / 199))
        robust_wins.add(bool(robust > plain))
    assert robust_wins == {True, False}
    fit = object.__new__(autoregression.Autoregression)
    fit.basis, fit.residuals, fit.dof = np.linalg.qr(known)[0], residual[:, None], 200
    deviates = np.sign(expected) * np.sqrt(198.5 * np.log1p(np.abs(expected) / 199))
    assert_close(fit.deviates(candidates.T, 0), [*deviates, 0.0], 1e-11)


@pytest.mark.parametrize("at", [[0], [0, 1, 2, 2047], [5, 700, 701]])
def test_moving_averages_are_weighted_means(at, normal):
    values, lengths = normal(2048), np.array([4.0, 37.5, 900.0])
    expected = [
        [np.average(values[: i + 1], weights=np.exp(np.arange(-i, 1) / length)) for i in at]
        for length in lengths
    ]
    assert_close(memory.moving_averages(values, lengths, np.array(at)), expected, 1e-11)


@pytest.mark.parametrize("scale", [1e9, 3, 0.4, 0], ids=["no ties", "ties", "ties across groups", "all tied"])
@pytest.mark.parametrize("count", [7, 64, 203])
def test_groups_are_those_of_a_stable_sort(count, scale, normal):
    states, residuals = np.round(scale * normal(count)), normal(count) ** 5
    ranks, expected = np.arange(1, 5) * count // 5, np.zeros((3, 6, 5))
    for rank, i in enumerate(sorted(range(count), key=states.__getitem__)):
        size = min(abs(residuals[i]), 4 * np.abs(residuals).mean())
        expected[:, i * 6 // count, (ranks <= rank).sum()] += 1, size, states[i]
    found = varying_noise.grouped(states, ranks, residuals, 6)
    for ours, theirs in zip(found, expected, strict=True):
        assert_close(ours, theirs, 1e-13)
