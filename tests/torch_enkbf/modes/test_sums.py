"""The sums, and the likelihood that is read from them, against plain loops."""

import numpy as np
import pytest
import torch
from scipy.linalg import toeplitz
from scipy.stats import multivariate_normal

import torch_enkbf as enkbf
from tests.torch_enkbf.support import fed
from torch_enkbf.modes import cascade, layout
from torch_enkbf.modes.layout import ORDERS, WIDTH
from torch_enkbf.modes.likelihood import Likelihood, Products
from torch_enkbf.modes.spacing import Spacing


def windows(series, times, level):
    """Yield each window's order, its differences ``(order + 1, channels)`` and the time at its end."""
    size = 2**level
    count = len(series) // size
    d = np.diff(series[: count * size].reshape(count, size, series.shape[1]).mean(1), axis=0)
    for i in range(len(d)):
        order = ORDERS[i >= ORDERS].max()
        yield order, d[i - order : i + 1], times[(i + 2) * size - 1]


def assert_sums(sums, runs, weight):
    channels = runs[0][0].shape[1]
    rows = np.sum(sums.rows(0, 0), 1)
    assert len(rows) == max(len(times) for _, times in runs).bit_length() - 1
    for level, row in enumerate(rows):
        expected, counts = np.zeros((len(ORDERS), WIDTH, WIDTH, channels, channels)), np.zeros(len(ORDERS))
        for order, d, time in (window for run in runs for window in windows(*run, level)):
            index = ORDERS.tolist().index(order)
            expected[index, : order + 1, : order + 1] += weight(time) * np.einsum("ia,jb->ijab", d, d)
            counts[index] += weight(time)
        positions = layout.positions(channels)
        np.testing.assert_allclose(row[positions] * (positions > 0), expected, atol=1e-9)
        np.testing.assert_allclose(row[layout.COUNTS], counts)


@pytest.mark.parametrize("half_life", [None, 90.0])
def test_the_sums_within_and_between_runs(half_life, monkeypatch):
    monkeypatch.setattr(cascade, "_BY_LAGS", 0)  # so that both ways of summing are taken
    random = np.random.default_rng(0)
    lengths = [400, 2, 9, 33, *random.integers(4, 12, 20)]
    t = np.concatenate([np.r_[40, random.uniform(0.5, 1.5, n - 1)] for n in lengths]).cumsum()
    x = random.standard_normal((len(t), 1))
    filt = fed(enkbf.Modes(cycles=17, half_life=half_life, max_gap=5), x, t, random.integers(0, len(t), 12))
    state, borders = filt._groups()[0].rule, np.cumsum(lengths)[:-1]
    series = np.column_stack([x, np.cos(2 * np.pi * t / 17), np.sin(2 * np.pi * t / 17)])
    runs = list(zip(np.split(series, borders), np.split(t, borders), strict=True))

    def weight(time):
        return 2 ** ((time - t[-1]) / (half_life or np.inf))

    assert_sums(state.within, runs, weight)
    means = np.array([run.mean(0) for run, _ in runs[:-1]]), [times[-1] for _, times in runs]
    assert_sums(state.between, [(means[0], means[1][:-1])], weight)


def test_the_totals_of_steps_in_a_row():
    random, spacing = np.random.default_rng(1), Spacing.empty(torch.empty(1, 0))
    steps = np.r_[np.full(50, 2.0), random.exponential(2, 200)]
    for piece in np.split(steps, [1, 3, 45, 50, 52, 140]):
        spacing.add(piece, None, False)
    for k in (1, 2, 7, 32):
        totals = np.convolve(steps / 2, np.ones(k), "valid")
        np.testing.assert_allclose(spacing.spans[0, k - 1], [(totals**power).sum() for power in range(3)])


def test_the_likelihood_is_gaussian_and_its_slopes_give_its_gradient():
    random = np.random.default_rng(2)
    covariance, change = (
        1.3 * 0.6 ** np.arange(WIDTH) * np.cos(np.arange(WIDTH)),
        random.standard_normal(WIDTH),
    )
    sums, counts, expected = np.zeros((1, len(ORDERS), WIDTH, WIDTH)), np.ones((1, len(ORDERS))), 0.0

    def density(d):
        return multivariate_normal(cov=toeplitz(covariance[: len(d)])).logpdf(d) if len(d) else 0

    for i, order in enumerate(ORDERS):
        d = random.standard_normal(order + 1)
        sums[0, i, : order + 1, : order + 1] = np.outer(d, d)
        expected += density(d) - density(d[:-1]) + np.log(2 * np.pi) / 2
    here, up, down = (
        Likelihood(Products(sums, counts), (covariance + h * change)[None]) for h in (0, 1e-6, -1e-6)
    )
    assert here.value == pytest.approx(expected)
    score = here.residuals().ravel() @ here.slopes(change[None, :, None])
    assert score == pytest.approx((up.value - down.value) / 2e-6, rel=1e-6)


def test_the_state_grows_by_one_level_when_the_stream_doubles():
    filt, x, sizes = enkbf.Modes(dt=1), np.random.default_rng(3).standard_normal(4096), []
    for rows in (slice(0, 1024), slice(1024, 2047), slice(2047, 2048), slice(2048, 4096)):
        filt.update(x[rows])
        sizes.append(sum(value.numel() for value in filt.state_dict().values()))
    level = layout.SEGMENTS * layout.row_length(1)
    assert np.diff(sizes).tolist() == [0, level, level]
