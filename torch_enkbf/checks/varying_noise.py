"""Whether the size of the residuals depends on the state that went before them."""

from typing import NamedTuple

import numpy as np

from torch_enkbf.checks.autoregression import Autoregression, orthonormal, without


class _Limits(NamedTuple):
    """The thresholds of a noise that varies."""

    least_blocks: int = 256  # a level with fewer is not looked at
    clear_ratio: float = 1.4  # the least ratio of two groups' variances that is worth learning
    deviations: float = 4.9  # Student's t with 15 degrees of freedom passes this once in 5,000 times
    brownian: float = 0.07  # the share by which the spread of means may differ from Brownian motion's
    outlier: int = 4  # residuals are clipped at this many times their mean size
    floor: float = 0.1  # this share of the mean size is added before a logarithm is taken
    highest_power: int = 4  # of the state, in a power law for the variance
    power_misfit: float = 0.2  # the share of the log variances' scatter that such a law may leave


_LIMITS = _Limits()
_BORDERS = np.array([0.1, 0.3, 0.7, 0.9])  # the quantiles of the state that divide the blocks into groups
_SPELLS = np.array([1, 4, 16, 64])  # the numbers of earlier blocks over which a spell's loudness is taken
_SCORINGS = 3  # steps of Fisher scoring
_GROUPS, _SEGMENTS = len(_BORDERS) + 1, 16


class VaryingNoise(NamedTuple):
    """The ``ratio`` of the noise's variance in a coordinate's loudest and quietest states, and a shape that suits."""

    ratio: float
    shape: str
    coordinate: int


def find_varying_noise(fits: list[Autoregression], zero: np.ndarray, curved: bool) -> VaryingNoise | None:
    """Return the largest clear variation at any length of block.

    Args:
        zero: Where each coordinate's 0 lies among the standardised states.
        curved: Whether the drift may be nonlinear.
    """
    coupled = curved and len(zero) > 1  # by products of coordinates, which the regressions lack
    found = [
        _examine(fit, a, zero, curved)
        for fit in fits
        if fit.usable and len(fit.rows) >= _LIMITS.least_blocks
        for a in fit.noisy()
        if not coupled or _is_brownian(fit.free[:, a], fit.blocks.length)
    ]
    return max(filter(None, found), default=None)


def _is_brownian(x: np.ndarray, length: int) -> bool:
    """Whether means of ``length`` samples spread as Brownian motion does, so that the drift is small."""
    expected = 1 + 3 * length**2 / (2 * length**2 + 1)
    return bool(abs(np.var(x[2:] - x[:-2]) / np.var(np.diff(x)) / expected - 1) < _LIMITS.brownian)


def grouped(states: np.ndarray, ranks: np.ndarray, residuals: np.ndarray, segments: int) -> np.ndarray:
    """Return ``(3, segments, groups)``: the counts, the summed sizes of the residuals, and the summed states.

    A new group begins at each of the ``ranks`` among the states, with ties taken in their order of time. Sizes are
    absolute values, clipped so that a few outliers do not decide.
    """
    ordered, sizes, groups = np.sort(states), np.abs(residuals), len(ranks) + 1
    borders = ordered[ranks]
    group = borders.searchsorted(states, "right")
    for border, tied in zip(borders.tolist(), (ranks - ordered.searchsorted(borders)).tolist(), strict=True):
        if tied:  # so many equal states belong to the group below
            group[np.flatnonzero(states == border)[:tied]] -= 1
    cell = np.arange(len(group)) * segments // len(group) * groups + group
    parts = None, np.minimum(sizes, _LIMITS.outlier * sizes.mean()), states
    return np.stack([np.bincount(cell, part, segments * groups) for part in parts]).reshape(
        3, segments, groups
    )


def _examine(fit: Autoregression, a: int, zero: np.ndarray, curved: bool) -> VaryingNoise | None:
    states, residuals = fit.blocks.x[:, a][fit.rows - 1], np.ascontiguousarray(fit.residuals[:, a])
    rounded, ranks = states.round(6), (_BORDERS * len(states) + 0.51).astype(np.int64)
    table = grouped(rounded, ranks, residuals, _SEGMENTS)
    counts, sizes, places = table.sum(1)
    variances, middles = (sizes / counts) ** 2, places / counts
    if not (np.diff(middles).min() > 1e-9 and _is_clear(*table[:2])):
        return None
    if not _is_clear(*grouped(rounded, ranks, _without_spells(rounded, residuals), _SEGMENTS)[:2]):
        return None
    ratio = float(variances.max() / variances.min())
    if curved and ratio < _LIMITS.clear_ratio * _stretching(states, fit.blocks.x[fit.rows, a], middles):
        return None
    distances, one_sign = np.abs(middles - zero[a]), (np.ptp(np.sign(fit.blocks.x - zero), 0) == 0).all()
    if one_sign:
        (power, _), misfit = np.polyfit(np.log(distances), np.log(variances), 1, full=True)[:2]
        fits = misfit.sum() < _LIMITS.power_misfit * _GROUPS * np.log(variances).var()
        if fits and 0 < power < _LIMITS.highest_power:
            return VaryingNoise(ratio, "power", a)
    return VaryingNoise(ratio, "poly:2", a)


def _without_spells(states: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """Divide the residuals by the part of their size that earlier sizes predict, and the state does not.

    A loud spell carries the state to its extremes, so the state predicts the noise there too, but no better than the
    latest residuals do. Both therefore enter one regression of the size, whose terms multiply.
    """
    sizes, now = np.abs(residuals) / np.abs(residuals).mean(), np.arange(len(states))
    totals, since = np.concatenate([[0], sizes.cumsum()]), np.maximum(now - _SPELLS[:, None], 0)
    spells = np.log((totals[now] - totals[since]) / np.maximum(now - since, 1) + _LIMITS.floor).T
    ranks = np.sort(states).searchsorted(states) / len(states)
    places = np.polynomial.legendre.legvander(2 * ranks - 1, _GROUPS - 1)
    # After a long block the state is little else than the last residual, so that has the first claim.
    places[:, 1:] = without(orthonormal(np.column_stack([places[:, 0], spells[:, 0]])), places[:, 1:])
    columns = np.hstack([spells, places])
    solver = np.linalg.pinv(columns.T @ columns, hermitian=True) @ columns.T
    weights = solver @ np.log(sizes + _LIMITS.floor)
    for _ in range(_SCORINGS):  # from the mean of the logarithm to the logarithm of the mean
        weights += solver @ (np.minimum(sizes / np.exp(columns @ weights), _LIMITS.outlier) - 1)
    return residuals / np.exp(spells @ weights[: len(_SPELLS)])


def _stretching(states: np.ndarray, following: np.ndarray, at: np.ndarray) -> float:
    """Return a bound on the ratio of variances that a curved drift itself makes over a block.

    It stretches earlier noise by the slope of the ``following`` state against the one before.
    """
    slopes = np.polynomial.Polynomial.fit(states, following, 5).deriv()(at)
    return float((slopes.max() / slopes.min()) ** 2) if slopes.min() > 0 else np.inf


def _is_clear(counts: np.ndarray, sums: np.ndarray) -> bool:
    """Whether the groups' mean sizes differ enough to be worth learning, and by more than chance.

    Their slope and their bend are tested by leaving out each stretch of time in turn.
    """
    variances = (sums.sum(0) / counts.sum(0)) ** 2
    if not variances.max() >= _LIMITS.clear_ratio * variances.min() > 0:
        return False
    centred = np.arange(_GROUPS) - 2
    left = counts.sum(0) - counts
    if not left.all():
        return False
    contrasts = np.log((sums.sum(0) - sums) / left + 1e-300) @ np.stack([centred, centred**2 - 2], 1)
    needed = _LIMITS.deviations * contrasts.std(0) * (_SEGMENTS - 1) ** 0.5
    return bool((np.abs(contrasts.mean(0)) > needed).any())
