"""The covariance of the differences of block means, at each level, for the processes that terms are made of.

Blocks count samples, not time. Samples that are k apart lie a time Tₖ apart, so a mode of rate λ has the
correlation E exp(−λTₖ) between them. For independent steps that is φᵏ, with φ the mean of exp(−λ·step). Steps
that follow a pattern, as weekends do, scatter Tₖ less, and the correlation is taken as exp(−λ·E Tₖ + ρₖψ), where
ψ = λ·E T₁ + log φ and ρₖ = Var Tₖ / Var T₁. This is exact at k = 1, for independent steps, and to second order in λ.

Times are in units of the mean step within runs.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import log1p

from torch_enkbf.modes.layout import WIDTH


class _Limits(NamedTuple):
    """When longer steps form a pattern among the usual ones."""

    same_step: float = 0.1  # a step within this share of the usual one counts as usual
    usual_share: float = 0.5  # more of the steps than this must be usual
    long_step: float = 1.9  # the longest must be this many times as long
    regular_scatter: float = 0.6  # and totals of steps have under this share of independent ones' variance


_LIMITS = _Limits()
_GONE = 12.0  # an exponent beyond which a correlation does not matter
_MOST_SPREAD = 1.5
_SERIES_BELOW = 0.25
# Taylor coefficients, from the cubic term on, of 2u − 3 + 4 exp(−u) − exp(−2u), and of sinh s − s in s².
_BLOCK = np.array([(-1) ** k * (4 - 2**k) / math.factorial(k) for k in range(3, 16)])
_SINH = np.array([1 / math.factorial(k) for k in range(3, 16, 2)])


class StepLaw:
    """The distribution of some steps: ``values`` with their ``weights``, and ρₖ from k = 0 unless they are equal."""

    def __init__(self, values: np.ndarray, weights: np.ndarray, scatter: np.ndarray | None = None) -> None:
        self.values, self.weights = values, weights / weights.sum()
        self.mean = float(self.weights @ values)
        self.variance = float(self.weights @ (values - self.mean) ** 2)
        self.slope, self.offset, self.excess = 1.0, 0.0, None
        if scatter is not None:
            # Far lags follow a line, which sums in closed form; near ones add what they differ from it.
            lags, half = np.arange(len(scatter)), len(scatter) // 2
            steepest = max(
                1.1, 1 / max(1 - values.min() / self.mean, 1e-3)
            )  # or a correlation could grow with k
            scatter = np.minimum(scatter, steepest * lags)
            self.slope = float(np.clip(np.polyfit(lags[half:], scatter[half:], 1)[0], 0, steepest))
            self.offset = float(np.mean(scatter[half:] - self.slope * lags[half:]))
            taper = np.cos(np.pi / 2 * np.clip((lags - half) / (len(lags) - half), 0, 1)) ** 2
            self.excess = (scatter - self.offset - self.slope * lags) * taper

    def pattern(self) -> float | None:
        """Return the usual step, if longer ones come at regular places among them, as weekends do."""
        usual = self.values[self.weights.argmax()]
        share = self.weights[abs(self.values - usual) < _LIMITS.same_step * usual].sum()
        has_gaps = share > _LIMITS.usual_share and self.values.max() > _LIMITS.long_step * usual
        return float(usual) if has_gaps and self.slope < _LIMITS.regular_scatter else None

    def exponent(self, rate: np.ndarray) -> np.ndarray:
        """Return −log φ, ``(..., 1)``, for ``rate (..., 1)``."""
        if len(self.values) == 1:
            return rate * self.mean
        least = self.values.min()  # counting from it, nothing overflows
        return rate * least - log1p(np.expm1(-rate * (self.values - least)) @ self.weights[:, None])

    def covariance(
        self, rate: np.ndarray, sizes: np.ndarray, first: np.ndarray, more: np.ndarray | float
    ) -> np.ndarray:
        """Return the covariance of the d, where the correlation falls by exp(−more) a step besides.

        ``first`` is the exponent of a single step with that included, which is exact whatever the pattern.
        """
        if self.excess is None:
            return _geometric(first, sizes)
        spread, lags = rate * self.mean + more - first, np.arange(len(self.excess))  # ψ
        # The pattern is a small correction. It cannot be one for a mode that is gone within the steps' scatter.
        spread = spread / (1 + abs(spread / _MOST_SPREAD) ** 4) ** 0.5
        s = first + (1 - self.slope) * spread
        far = _geometric(s, sizes)
        near = np.exp(-s * lags) * np.expm1(self.excess * spread)
        total = far + (near @ _lag_weights(len(sizes), len(lags))).reshape(far.shape)
        return np.exp(self.offset * spread)[..., None] * total


class Sampling:
    """When the samples were taken. The levels are those within runs, then those between the runs' means.

    Args:
        lengths: The runs' numbers of samples; with ``outages``, they are needed only for levels ``between``.

    Attributes:
        durations: The time that a block spans at each level.
    """

    def __init__(
        self,
        steps: StepLaw,
        within: int,
        lengths: StepLaw | None = None,
        outages: StepLaw | None = None,
        between: int = 0,
    ) -> None:
        self.within, self.steps, self._sizes = within, steps, 2.0 ** np.arange(within)
        self._runs = (
            (lengths, outages, 2.0 ** np.arange(between)) if lengths and outages and between else None
        )
        self.durations, self.white, self.walk = self._sizes, _white(self._sizes), _walk(self._sizes)
        if self._runs:
            lengths, outages, sizes = self._runs
            n, apart = lengths.values, lengths.mean - 1 + outages.mean
            self.durations = np.r_[self.durations, apart * sizes]
            self.white = np.concatenate([self.white, lengths.weights @ (1 / n) * _white(sizes)])
            # Averaging over a run smooths a walk, as white noise of a negative variance would.
            smoothing = lengths.weights @ (n - 1 / n) / 6
            self.walk = np.concatenate([self.walk, apart * _walk(sizes) - smoothing * _white(sizes)])

    @property
    def longest(self) -> float:
        """The longest time over which samples were compared."""
        return float(2 * self.durations.max())

    def decay(self, rate: np.ndarray) -> np.ndarray:
        """Return ``(..., levels, WIDTH)`` for the correlation exp(−rate·τ); the rates may be complex."""
        rate = rate[..., None]
        s = self.steps.exponent(rate)
        within = self.steps.covariance(rate, self._sizes, s, 0.0)
        if self._runs is None:
            return within
        lengths, outages, sizes = self._runs
        lost, neighbours, half = _block_means(s, lengths.values)
        variance = (neighbours + half) @ lengths.weights[:, None]
        edge = (lost / lengths.values / -np.expm1(-s)) @ lengths.weights[
            :, None
        ]  # of a run's mean with its end
        across, along = outages.exponent(rate), lengths.exponent(s) - s
        # Means k runs apart have the covariance edge²·exp(−k·across − (k − 1)·along), which is soon nothing.
        first = across + along
        first = np.where(first.real < _GONE, first, _GONE)
        factor = (edge * edge * np.exp(first - across))[..., None]
        between = outages.covariance(rate, sizes, first, first - across)
        return np.concatenate([within, factor * between + (variance[..., None] - factor) * _white(sizes)], -2)


def _white(sizes: np.ndarray) -> np.ndarray:
    """Return the covariance of the d, ``(levels, WIDTH)``, for white noise of variance 1."""
    return np.column_stack([2 / sizes, -1 / sizes, np.zeros((len(sizes), WIDTH - 2))])


def _walk(sizes: np.ndarray) -> np.ndarray:
    """Return the same for a random walk whose steps have variance 1."""
    banded = [(2 * sizes + 1 / sizes) / 3, (sizes - 1 / sizes) / 6]
    return np.column_stack([*banded, np.zeros((len(sizes), WIDTH - 2))])


def _series(x: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """Return Σ coefficients[k]·xᵏ⁺¹."""
    return np.repeat(x[..., None], len(coefficients), -1).cumprod(-1) @ coefficients


def _block_means(s: np.ndarray, size: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For the correlation exp(−sk) at lag k, and means of ``size`` samples, return three things.

    They are 1 − exp(−s·size), the covariance of two successive means, and the variance of one less that.
    """
    u = s * size
    lost = -np.expm1(-u)
    small_u, small_s = abs(u) < _SERIES_BELOW, abs(s) < _SERIES_BELOW
    v = u * small_u
    block = np.where(small_u, v * v * _series(v, _BLOCK), 2 * (u - lost) - lost * lost)
    within = np.where(small_s, s * _series(s * s, _SINH), np.sinh(s) - s)
    scale = (2 * size * np.sinh(s / 2)) ** -2
    return lost, lost * lost * scale, (2 * size * within + block) * scale


def _geometric(s: np.ndarray, size: np.ndarray) -> np.ndarray:
    """Return the covariance of the d for blocks of ``size`` samples whose correlation at lag k is exp(−sk)."""
    lost, neighbours, half = _block_means(s, size)
    result = np.repeat((1 - lost)[..., None], WIDTH, -1)
    result[..., 2] = -neighbours * lost * lost
    result[..., 2:] = result[..., 2:].cumprod(-1)
    result[..., 0], result[..., 1] = 2 * half, neighbours * lost - half
    return result


@cache
def _lag_weights(levels: int, lags: int) -> np.ndarray:
    """Return what a covariance of 1 between samples k apart adds to that of the d, ``(lags, levels·WIDTH)``."""
    size = 2.0 ** np.arange(levels)[:, None]
    k = np.arange(lags)[:, None, None]

    def means(apart: np.ndarray) -> np.ndarray:
        pairs = [np.maximum(size - abs(sign * k - apart * size), 0) for sign in (1, -1)]
        return (pairs[0] + pairs[1] * (k > 0)) / size**2

    apart = np.arange(WIDTH)
    return (2 * means(apart) - means(apart - 1) - means(apart + 1)).reshape(lags, -1)
