"""Whether a series remembers its past for longer than its lags explain, as it does with a hidden slow mode.

There are two tests. A moving average of the past may predict the next block; that finds modes that relax many times
within the record. Or the residuals may have too much power at the lowest frequencies; that finds a random walk.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from torch_enkbf.checks.autoregression import Autoregression


class _Limits(NamedTuple):
    """The range of memories that is looked at. What evidence suffices is for ``slow_change.py`` to say."""

    shortest_average: float = 4.0  # in blocks
    least_averages: int = 6  # the longest average fits into the record this many times
    most_bins: int = 96  # into which the residuals are summed for their spectrum
    most_waves: int = 64  # the slowest cosines, in which that is measured


_LIMITS = _Limits()
_CORNERS = np.array([0.0, 3.0])  # where the slow term's spectrum levels off, in half turns over the record
_STRENGTHS = np.geomspace(0.5, 3000, 14)  # its power at the lowest frequency, over the residuals' own


class Memory(NamedTuple):
    """The evidence as a normal ``deviate``, and the ``share`` of the variance that the slow term holds."""

    deviate: float
    share: float


def moving_averages(values: np.ndarray, lengths: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Return the means of the values up to each of the places ``at``, weighted to decay over each length."""
    weights = np.exp(np.arange(len(values)) / lengths[:, None])  # at most e^(2048 / 4), which a float holds
    return ((weights * values).cumsum(1) / weights.cumsum(1)).take(at, 1)


def from_the_past(fit: Autoregression, a: int, shortest: float = _LIMITS.shortest_average) -> Memory:
    """Return the most significant moving average of coordinate ``a``, over ``shortest`` blocks or more."""
    longest = len(fit.free) / _LIMITS.least_averages
    lengths = shortest * 2.5 ** np.arange(max(1, int(math.log(longest / shortest, 2.5)) + 1))
    free = np.ascontiguousarray(fit.free[:, a])
    averages = moving_averages(free, lengths, fit.rows - 1)
    deviates = fit.deviates(averages.T, a)
    best = int(deviates.argmax())
    now, past = (series - series.sum() / len(series) for series in (free[fit.rows], averages[best]))
    return Memory(float(deviates[best]), float((now @ past) ** 2 / ((now @ now) * (past @ past))))


@cache
def _slow_waves(bins: int, degree: int) -> np.ndarray:
    """Return orthonormal cosines ``(bins, k)``, slowest first, that hold nothing of a polynomial of that degree."""
    places = (np.arange(bins) + 0.5) / bins
    cosines = np.cos(np.pi * places[:, None] * np.arange(degree + 1, min(_LIMITS.most_waves, bins * 2 // 3)))
    return np.linalg.qr(np.hstack([legendre.legvander(2 * places - 1, degree), cosines]))[0][:, degree + 1 :]


@cache
def _spectra(count: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the reciprocals of the spectra to try at ``count`` waves, and the sum of each one's logarithms."""
    turns = degree + 1 + np.arange(count)
    shapes = (1 + _CORNERS[:, None] ** 2) / (turns**2 + _CORNERS[:, None] ** 2)
    spectra = (1 + _STRENGTHS[:, None, None] * shapes).reshape(-1, count)
    return 1 / spectra, np.log(spectra).sum(1)


def from_the_spectrum(fit: Autoregression, a: int, degree: int) -> Memory:
    """Return the likelihood ratio test of a slow term in the residuals, which are free of a trend of that degree."""
    residual, free = fit.residuals[:, a], fit.free[:, a][fit.rows]
    bins = min(_LIMITS.most_bins, len(residual))
    borders = -(-len(residual) * np.arange(bins + 1) // bins)
    sizes, waves = np.sqrt(borders[1:] - borders[:-1]), _slow_waves(bins, degree)
    # The same waves in the series itself hold the variance that the slow term adds.
    power, slow = (
        (np.add.reduceat(series, borders[:-1]) / sizes @ waves) ** 2 for series in (residual, free)
    )
    reciprocals, logarithms = _spectra(len(power), degree)
    ratios = len(power) * np.log(power.sum() / (reciprocals @ power)) - logarithms
    best = int(ratios.argmax())
    return Memory(math.sqrt(max(ratios[best], 0.0)), float(slow @ (1 - reciprocals[best]) / (free @ free)))
