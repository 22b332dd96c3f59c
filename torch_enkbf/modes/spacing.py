"""Running statistics of the time steps, from which the fit learns how far apart its samples were.

The same serves for the outages between runs, and for the runs' lengths.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torch_enkbf.modes.covariance import StepLaw
from torch_enkbf.numerics.state import State, zeros


class _Limits(NamedTuple):
    """The thresholds of the steps' statistics."""

    even: float = 1e-3  # steps that agree this closely are equal, but for the rounding of their stamps
    least_totals: int = 10  # of a number of steps, to tell their variance


_LIMITS = _Limits()
_BINS = 128  # of half an octave each, around the stream's first step
_SPAN = 32  # the most steps in a row whose total is followed
_POWERS = np.arange(3)


@dataclass
class Spacing(State):
    """Times are in the ``unit`` of the first step. Each table holds weighted sums of the powers 0, 1 and 2.

    Attributes:
        steps: ``(batch, bins, 3)``, of the steps in each bin.
        spans: ``(batch, span, 3)``, of the totals of 1, 2, ... steps in a row.
        latest: ``(batch, span)``, whose last ``known`` entries are the latest steps, in the user's unit.
    """

    steps: Tensor
    spans: Tensor
    latest: Tensor
    known: int = 0
    unit: float = 0.0

    @classmethod
    def empty(cls, like: Tensor) -> "Spacing":
        return cls(zeros(like, _BINS, 3), zeros(like, _SPAN, 3), zeros(like, _SPAN))

    def fade(self, factor: float) -> None:
        for table in (self.steps, self.spans):
            table *= factor

    def add(self, dt: np.ndarray, weights: np.ndarray | None, even: bool) -> None:
        """Take the next steps of a run; ``even`` says that they are known to be equal."""
        if self.unit == 0:
            self.unit = float(dt[(dt > 0).argmax()])
        unit, latest = self.unit or 1.0, self.latest.numpy()
        before = latest[0, _SPAN - self.known :]
        low, high = (dt[0], dt[0]) if even else (dt.min(), dt.max())
        lags = np.arange(1, _SPAN + 1)
        if max(high, before.max(initial=0)) <= (1 + _LIMITS.even) * min(low, before.min(initial=low)):
            counts = _from_each_lag(np.broadcast_to(1.0, len(dt)) if weights is None else weights, self.known)
            step = (dt[0] if even else np.average(dt, weights=weights)) / unit
            self.steps.numpy()[:, _bin(step)] += counts[0] * step**_POWERS
            self.spans.numpy()[:] += counts[:, None] * (step * lags[:, None]) ** _POWERS
        else:
            weights, steps = np.ones(len(dt)) if weights is None else weights, dt / unit
            bins = _bin(steps)
            for power, values in enumerate((weights, weights * steps, weights * steps * steps)):
                self.steps.numpy()[..., power] += np.bincount(bins, values, _BINS)
            self.spans.numpy()[:] += _spans(before / unit, steps, weights)
        latest[:] = np.concatenate([latest[0], dt[-_SPAN:]])[-_SPAN:]
        self.known = min(self.known + len(dt), _SPAN)

    def merge(self, other: "Spacing") -> None:
        self.unit = self.unit or other.unit
        scale = (other.unit / self.unit if other.unit else 1.0) ** _POWERS
        self.spans.numpy()[:] += other.spans.numpy() * scale
        for own, theirs in zip(self.steps.numpy(), other.steps.numpy() * scale, strict=True):
            theirs = theirs[theirs[:, 0] > 0]
            np.add.at(own, _bin(theirs[:, 1] / theirs[:, 0]), theirs)

    def mean_step(self, stream: int) -> float:
        """Return the mean step, in the user's unit; 0 if there are none."""
        count, total, _ = self.steps.numpy()[stream].sum(0)
        return float(self.unit * total / count) if count > 0 else 0.0

    def _variances(self, stream: int) -> np.ndarray:
        """Return the variances of the totals of 1, 2, ... steps, in squared mean steps, as far as runs reach."""
        count, total, squares = self.spans.numpy()[stream].T
        enough = count >= min(_LIMITS.least_totals, count[0])
        variances = squares[enough] / count[enough] - (total[enough] / count[enough]) ** 2
        return np.maximum(variances, 0) * (count[0] / total[0]) ** 2

    def clustering(self, stream: int) -> float:
        """Return by how much the pace of sampling wanders: the relative deviation of the mean step over a span.

        What independent steps would give is taken off, twice over.
        """
        variances = self._variances(stream)
        return float(np.sqrt(max(variances[-1] - 2 * len(variances) * variances[0], 0)) / len(variances))

    def law(self, stream: int, unit: float) -> StepLaw:
        """Return one stream's steps in that ``unit``, as two values for each bin that have its mean and variance."""
        variances = self._variances(stream)
        if variances[0] < _LIMITS.even**2:
            return StepLaw(np.array([self.mean_step(stream) / unit]), np.ones(1))
        # Runs too short to show the farther lags have no use for them.
        farther = variances[-1] * np.arange(len(variances) + 1, _SPAN + 1) / len(variances)
        table = self.steps.numpy()[stream] * (self.unit / unit) ** _POWERS
        count, total, squares = table[table[:, 0] > 1e-12 * table[:, 0].max()].T
        mean = total / count
        spread = np.sqrt(np.clip(squares / count - mean**2, 0, mean**2))
        scatter = np.r_[0, variances, farther] / variances[0]
        return StepLaw(np.r_[mean - spread, mean + spread], np.tile(count, 2), scatter)


def _bin(steps: np.ndarray | float) -> np.ndarray:
    octaves = np.log2(np.maximum(steps, 1e-30))
    return np.clip(2 * octaves + (_BINS / 2 + 0.5), 0, _BINS - 1).astype(np.intp)


def _from_each_lag(values: np.ndarray, known: int) -> np.ndarray:
    """Return, for k = 1, 2, ..., the sum of ``values`` over the steps that end a row of k; ``known`` came before."""
    early = np.concatenate([[0.0], values[:_SPAN].cumsum()])
    missed = np.arange(_SPAN) - known
    return np.where(missed < len(values), values.sum() - early[np.clip(missed, 0, len(early) - 1)], 0)


def _spans(before: np.ndarray, steps: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return what ``steps`` add to the sums of the totals of k steps, ``(span, 3)``."""
    mean, known = steps.mean(), len(before)
    # Each sample's time, less that of an even clock, which keeps the squares below small.
    late = np.concatenate([np.zeros(_SPAN - known + 1), (np.concatenate([before, steps]) - mean).cumsum()])
    now, earlier = late[_SPAN + 1 :], late[1:-1]
    weighted = weights * now

    def lagged(past: np.ndarray, present: np.ndarray) -> np.ndarray:
        return np.correlate(past, present)[::-1]

    count, even = _from_each_lag(weights, known), mean * np.arange(1, _SPAN + 1)
    first = _from_each_lag(weighted, known) - lagged(earlier, weights)
    second = (
        _from_each_lag(weighted * now, known) - 2 * lagged(earlier, weighted) + lagged(earlier**2, weights)
    )
    return np.column_stack([count, first + even * count, second + 2 * even * first + even**2 * count])
