"""The power spectrum of the samples that a filter has kept, beside that of what it has fitted.

A model with inputs has none of its own, as they bring much of the power.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from torch_enkbf.checks.overview import WATCHED
from torch_enkbf.data.timing import OUTAGE_STEPS
from torch_enkbf.reports.plotted import Spectrum
from torch_enkbf.results.linear_drift import drift_matrix
from torch_enkbf.results.snapshot import Snapshot

_FEWEST, _MOST = 32, 2**16  # samples, and points of the even grid that they are put on
_BINS_A_DECADE = 12
_FLAT = 0.25  # of their highest frequency: up to here, means over blocks keep 95% of the power
_JITTER = 0.1  # of a step: a usual one is this near to the median
_ON_A_GRID, _EVEN = 0.7, 0.98  # the shares of usual steps that make samples so
_ALIASES, _MOST_STATES = 20, 32

# The two-sided density of a column at some frequencies, given the step between its samples.
Density = Callable[[int, np.ndarray, float], np.ndarray]


class Linear(NamedTuple):
    """dx = ``drift``·x dt + noise of that ``diffusion``, seen as ``readings``·x.

    Each column is a mean over the ``exposure``, plus an error of the variance ``white``.
    """

    drift: np.ndarray
    diffusion: np.ndarray
    readings: np.ndarray
    white: np.ndarray
    exposure: float = 0.0

    def density(self, column: int, frequencies: np.ndarray, step: float) -> np.ndarray:
        """Sampling folds each frequency f + k/step onto f."""
        folded = frequencies[:, None] + np.arange(-_ALIASES, _ALIASES + 1) / step
        resolvents = 2j * np.pi * folded[..., None, None] * np.eye(len(self.drift)) - self.drift.T
        gains = np.linalg.solve(resolvents, self.readings[column])
        power = np.vecdot(gains, gains @ self.diffusion).real * np.sinc(folded * self.exposure) ** 2
        return power.sum(1) + self.white[column] * step


def spectra_of(
    snapshot: Snapshot, diffusion: np.ndarray, terms: Callable[[float], float] | None
) -> tuple[Spectrum, ...]:
    """Return those of the first columns of one stream. ``terms`` is the density that ``Modes`` has fitted."""
    (seen, b), overview, model = snapshot.streams[0], snapshot.overview, snapshot.unchanged_model()
    if (recent := snapshot.recent()) is None:
        return ()
    means = []
    if overview is not None and seen.state is not None and seen.state.steps > len(recent.t):
        means = [blocks for blocks in overview.levels(seen.state, b) if blocks.length > 1]
    density: Density | None = None
    if terms is not None:
        density = lambda _, frequencies, __: np.array([terms(each) for each in frequencies])  # noqa: E731
    elif (
        model is not None and model._structure.linear_in_x and model.dim <= _MOST_STATES and not recent.u.size
    ):
        matrix = drift_matrix(model, snapshot.ensemble.moments()[0][0].detach()).numpy(force=True)
        density = Linear(matrix, diffusion, np.eye(model.dim), np.zeros(model.dim)).density
    return spectra([(recent.t, recent.x), *((blocks.t, blocks.x) for blocks in means)], density)


@np.errstate(all="ignore")
def spectra(
    stretches: Sequence[tuple[np.ndarray, np.ndarray]], density: Density | None
) -> tuple[Spectrum, ...]:
    """Return those of the first columns that have enough values.

    Args:
        stretches: Times ``(n,)`` and values ``(n, d)``: first of samples, then of means over ever longer blocks.
    """
    found = []
    for column in range(min(stretches[0][1].shape[1], WATCHED)):
        own, *coarser = (_periodogram(t, x[:, column]) for t, x in stretches)
        if own is None:
            continue
        # Each frequency is taken from the longest stretch that shows it.
        parts, start = [], 0.0
        for each in [*filter(None, coarser[::-1]), own]:
            end = np.inf if each is own else _FLAT / (2 * each.step)
            parts.append(each.points[:, (start < each.points[0]) & (each.points[0] <= end)])
            start = max(start, end)
        points = np.concatenate(parts, 1)
        bins = np.unique(
            np.floor(_BINS_A_DECADE * np.log10(points[0] / points[0, 0]) + 0.01), return_inverse=True
        )[1]
        counts = np.bincount(bins)
        frequencies, power = (np.bincount(bins, row) / counts for row in points)
        fit = None if density is None else 2 * density(column, frequencies, own.step)
        fit = fit if fit is not None and (np.isfinite(fit) & (fit > 0)).all() else None
        found.append(Spectrum(column, frequencies, power, counts, fit, own.even))
    return tuple(found)


class _Periodogram(NamedTuple):
    """The frequencies and one-sided densities ``(2, n)`` of samples that are ``step`` apart, or else not ``even``."""

    points: np.ndarray
    step: float
    even: bool


def _periodogram(t: np.ndarray, x: np.ndarray) -> _Periodogram | None:
    from scipy.signal import get_window, periodogram

    t, x = t[np.isfinite(x)], x[np.isfinite(x)]
    steps = np.diff(t)
    if np.count_nonzero(steps > 0) < _FEWEST or not np.ptp(x):
        return None
    step = float(np.median(steps[steps > 0]))
    usual = abs(steps / step - 1) < _JITTER
    if on_a_grid := usual.mean() > _ON_A_GRID:
        step = float(steps[usual].mean())
    grid = t[-1] - step * np.arange(min(round((t[-1] - t[0]) / step) + 1, _MOST))[::-1]
    if len(grid) < _FEWEST:
        return None
    ends = np.searchsorted(t, grid).clip(1, len(t) - 1)
    # A straight line across an outage has next to no power, so that time is not counted.
    window = get_window("hann", len(grid))
    covered = np.average(steps[ends - 1] <= OUTAGE_STEPS * step, weights=window**2)
    # The nearest sample keeps the power at high frequencies, which a line between two would smooth away.
    nearest = ends - (grid - t[ends - 1] < t[ends] - grid)
    values = np.where(on_a_grid & (abs(t[nearest] - grid) < step / 2), x[nearest], np.interp(grid, t, x))
    frequencies, power = periodogram(values, 1 / step, window, detrend="linear")
    # Taking out the line spoils the first frequency, and the last has only half of the power.
    points = np.stack([frequencies, power / covered])[:, 2:-1]
    if not on_a_grid:
        points = points[:, points[0] < _FLAT / steps[steps <= OUTAGE_STEPS * step].mean()]
    return (
        _Periodogram(points, step, usual.mean() > _EVEN)
        if covered and points.size and points[1].any()
        else None
    )
