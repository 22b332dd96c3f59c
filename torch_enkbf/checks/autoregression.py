"""The yardstick of the checks: each block mean, regressed on those before it.

The lags stand for whatever the process does at short range, sensor noise and fast scales included. A term that the
model leaves out is one that still improves this regression.

Matrices have a few long columns. They are kept column by column in memory, on which NumPy is several times quicker.
"""

import math
from typing import NamedTuple

import numpy as np

from torch_enkbf.checks.overview import Blocks


class _Limits(NamedTuple):
    """The thresholds of the regression, and of the rough rate. Correlations are of successive blocks."""

    least_blocks: int = 48  # a level with fewer is not looked at
    gap: float = 4.13  # no lag is taken across this many typical spacings
    uneven: float = 0.01  # spacings that differ by more than this share are uneven
    least_rate_blocks: int = 16  # fewer tell no rate
    remembered: float = 0.4  # a lower correlation tells no rate
    fading: float = 0.7  # at a lower correlation, longer blocks would tell no more


LIMITS = _Limits()
_LAGS = 3


class Terms(NamedTuple):
    """The functions of time that the data are known to hold: a polynomial's degree, and waves' frequencies."""

    trend: int = 0
    frequencies: tuple[float, ...] = ()

    def columns(self, t: np.ndarray) -> np.ndarray:
        """Return ``(n, k)``: the powers of time from 0 up, then a cosine and a sine for each wave."""
        columns = np.empty((self.trend + 1 + 2 * len(self.frequencies), len(t)))
        columns[0] = 1.0
        if self.trend:
            columns[1] = (t - t[0]) * (2 / (t[-1] - t[0])) - 1
        for power in range(1, self.trend):
            columns[power + 1] = columns[power] * columns[1]
        for number, frequency in enumerate(self.frequencies):
            columns[self.trend + 1 + 2 * number :][:2] = wave(t, frequency).T
        return columns.T


def wave(t: np.ndarray, frequency: float) -> np.ndarray:
    angle = 2 * np.pi * frequency * t
    return np.array([np.cos(angle), np.sin(angle)]).T


def orthonormal(columns: np.ndarray) -> np.ndarray:
    """Return an orthonormal basis of the columns, without the directions that only rounding gives them."""
    products = columns.T @ columns
    scale = np.sqrt(products.diagonal())
    scale = np.where(scale > 1e-9 * scale.max(), scale, np.inf)
    values, vectors = np.linalg.eigh(products / scale / scale[:, None])
    kept = values > 1e-11
    whitener = vectors[:, kept] / np.sqrt(values[kept]) / scale[:, None]
    return np.dot(whitener.T, columns.T).T


def without(basis: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return what an orthonormal ``basis`` leaves of ``values``."""
    return values - np.dot(values.T @ basis, basis.T).T


def gains(columns: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Regress a series on ``columns``, allowing for errors that follow the one before (Cochrane and Orcutt).

    Plain least squares would mistake slow wandering for a fast wave, wherever gaps recur at that wave's period.
    """
    left = without(orthonormal(columns), values)
    memory = min(max(float(correlation(left)), 0.0), 1 - 1 / len(left))
    changes = columns[1:] - memory * columns[:-1]
    return np.linalg.lstsq(changes, values[1:] - memory * values[:-1], rcond=1e-7)[0]


def correlation(free: np.ndarray) -> np.ndarray:
    """Return the correlation of successive rows, for each column of mean 0."""
    series, changes, count = free.T, (free[1:] - free[:-1]).T, len(free)
    return 1 - np.vecdot(changes, changes) / (count - 1) / (2 * np.vecdot(series, series) / count + 1e-300)


def standardised(values: np.ndarray) -> np.ndarray:
    """Give each column the mean 0 and the variance 1; one that is constant but for rounding becomes 0."""
    if not values.size:
        return values
    centred = values - values.mean(0)
    std = np.sqrt((centred * centred).mean(0))
    return centred / np.where(std > 1e-12 * np.abs(values[0]), std, np.inf)


def spacing(t: np.ndarray) -> float:
    """Return the typical time between blocks: the mean of those that are no gaps."""
    steps = t[1:] - t[:-1]
    if steps.max() <= LIMITS.gap * steps.min():
        return float(t[-1] - t[0]) / len(steps)
    return float(steps[steps <= LIMITS.gap * np.sort(steps)[3 * len(steps) // 4]].mean())


def coarser(blocks: Blocks) -> Blocks:
    """Merge blocks in pairs."""
    even = len(blocks.t) // 2 * 2
    t, x, u = ((part[0:even:2] + part[1:even:2]) / 2 for part in blocks[:3])
    return Blocks(t, x, u, 2 * blocks.length)


class Autoregression:
    """Regresses each coordinate on the ``terms``, the inputs, and the last few blocks of all coordinates.

    Args:
        curved: Whether the drift may be nonlinear. Squares and cubes of the state then join the lags.

    Attributes:
        step: The typical time between blocks.
        free: The states less their least-squares fit by the terms, ``(n, watched)``.
        rows: The blocks that are predicted: those with no gap among their lags.
        basis: An orthonormal basis of the regressors at those rows.
        residuals: What the regressors leave of ``free`` there.
        dof: The residuals' degrees of freedom.
    """

    def __init__(self, blocks: Blocks, terms: Terms, curved: bool, lags: int = _LAGS) -> None:
        t, x, u, _ = self.blocks = blocks
        self.lags = lags
        columns, self.step = terms.columns(t), spacing(t)
        self.free = without(orthonormal(columns), x)
        if terms.frequencies and np.ptp(np.diff(t)) > LIMITS.uneven * self.step:
            waves = slice(terms.trend + 1, None)
            fitted = np.stack([columns[:, waves] @ gains(columns, series)[waves] for series in x.T], 1)
            self.free = without(orthonormal(columns[:, : waves.start]), x - fitted)
        self.rows, broken = np.arange(lags, len(t)), t[1:] - t[:-1] > LIMITS.gap * self.step
        if any_gap := broken.any():
            gaps = np.concatenate([[0], np.cumsum(broken)])
            self.rows = self.rows[gaps[lags:] == gaps[:-lags]]
        rows, *earlier = (
            self.rows - lag if any_gap else slice(lags - lag, len(t) - lag) for lag in range(lags + 1)
        )
        regressors = [columns[rows], u[rows], *(part[lag] for lag in earlier for part in (self.free, u))]
        for lag in earlier[:2] if curved else ():
            state = x[lag]
            regressors += [state * state, state * state * state]
        self.t, self.basis = (
            t[rows],
            orthonormal(np.concatenate([part.T for part in regressors if part.size]).T)
            if len(self.rows)
            else np.empty((0, 0)),
        )
        self.residuals = without(self.basis, self.free[rows])
        self.dof = len(self.rows) - self.basis.shape[1]

    @property
    def usable(self) -> bool:
        """Whether there are enough blocks for a test."""
        return self.dof >= max(LIMITS.least_blocks // 2, self.basis.shape[1])

    def noisy(self) -> list[int]:
        """Return the coordinates that the regression does not predict exactly."""
        return [a for a, series in enumerate(self.residuals.T) if series @ series > 1e-14 * len(series)]

    def deviates(self, candidates: np.ndarray, coordinate: int) -> np.ndarray:
        """Return the t-statistic of each of the ``candidates (rows, k)`` as one more regressor, as a normal deviate.

        Where the noise is larger at the values that matter to a candidate, its error is taken from those values.
        """
        new, residual = without(self.basis, candidates).T, self.residuals[:, coordinate]
        size = np.vecdot(new, new)
        size = np.where(size > 1e-10 * np.vecdot(candidates.T, candidates.T), size, np.inf)
        slope = new @ residual / size
        left = residual - new * slope[:, None]
        weighted = left * new
        variance = np.maximum(np.vecdot(left, left), np.vecdot(weighted, weighted) / size * len(residual))
        squared = slope * (new @ residual) / (variance / (self.dof - 1) + 1e-300)
        return np.copysign(np.sqrt((self.dof - 1.5) * np.log1p(squared / (self.dof - 1))), slope)


def relaxation_rate(levels: list[Blocks], terms: Terms, coordinate: int) -> float:
    """Return roughly how fast a coordinate forgets, from the block length at which its means lose their variance."""
    rate, finest = math.inf, math.nan
    for blocks in levels:
        if len(blocks.t) < LIMITS.least_blocks:
            continue
        free, step = without(orthonormal(terms.columns(blocks.t)), blocks.x[:, coordinate]), spacing(blocks.t)
        finest = step if math.isnan(finest) else finest
        while len(free) >= LIMITS.least_rate_blocks:
            kept = float(correlation(free))
            if kept > LIMITS.remembered:  # a mode's block means keep about e^(−rate·step·2/3)
                rate = min(rate, -1.5 * math.log(min(kept, 1 - 1e-9)) / step)
            if kept < LIMITS.fading and rate < math.inf:
                break
            free, step = (free[0:-1:2] + free[1::2]) / 2, 2 * step
        if rate < math.inf and len(free) >= LIMITS.least_rate_blocks:
            return rate
    return rate if rate < math.inf else 1 / finest
