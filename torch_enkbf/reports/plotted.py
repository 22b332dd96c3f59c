"""What the figures of one stream show, as plain arrays."""

from typing import NamedTuple

import numpy as np


class Series(NamedTuple):
    """The record of up to four coordinates, in brief.

    Attributes:
        t: The times of the ``samples``, or their numbers if not ``timed``.
        samples: Evenly spaced samples, ``(n, d)``.
        block: The number of samples from one of those to the next.
        means: The means of those blocks, with their times; None if they are not known.
        recent: Likewise, a stretch of neighbouring samples near the end.
        slow: The fitted level, trend and response to the inputs at ``t``, ``(n, d)``; None if there is none.
        waves: For each fitted period, X ``(d,)``: the wave is the real part of X·exp(2πit/period).
        cycles: The periods that are not harmonics of another.
        driven: Whether inputs enter ``slow``.
        circle: The period of an angle, or None.
    """

    t: np.ndarray
    samples: np.ndarray
    block: int
    timed: bool
    means: tuple[np.ndarray, np.ndarray] | None
    recent: tuple[np.ndarray, np.ndarray] | None
    slow: np.ndarray | None
    waves: dict[float, np.ndarray]
    cycles: tuple[float, ...]
    driven: bool
    circle: float | None

    def waves_at(self, t: np.ndarray, periods: list[float] | None = None) -> np.ndarray:
        """Return the sum of the waves ``(n, d)``; by default, of all."""
        total = np.zeros((len(t), self.samples.shape[1]))
        for period in self.waves if periods is None else periods:
            total += (np.exp(2j * np.pi * (t % period) / period)[:, None] * self.waves[period]).real
        return total


class Band(NamedTuple):
    """A function of one coordinate with its 95% band, and the same as the data show it, in bins.

    Attributes:
        bins: The states, the values and their standard errors, ``(3, bins)``; None if the data cannot show it.
    """

    x: np.ndarray
    mean: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    bins: np.ndarray | None = None


class Spectrum(NamedTuple):
    """The one-sided power spectrum of a ``column``, averaged in bins.

    Attributes:
        frequencies: The mean of each bin's, in cycles.
        power: The data's density there.
        counts: The number of frequencies in each bin.
        fit: The fitted density, or None.
        even: Whether the samples were evenly spaced.
    """

    column: int
    frequencies: np.ndarray
    power: np.ndarray
    counts: np.ndarray
    fit: np.ndarray | None
    even: bool


class Plotted(NamedTuple):
    """``drift`` and ``noise`` have a band for each coordinate, along that one with the others at a typical state.

    Attributes:
        binned: The number of samples that the drift's bins rest on.
        tilted: Whether the slope through those bins is the fit's, so that they check only its shape.
        forced: Whether the drift depends on the time or on inputs too.
    """

    series: Series | None = None
    drift: tuple[Band, ...] = ()
    noise: tuple[Band, ...] = ()
    potential: Band | None = None
    binned: int = 0
    tilted: bool = False
    forced: bool = False
    spectra: tuple[Spectrum, ...] = ()
