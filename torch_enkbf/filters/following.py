"""The predictors that a filter keeps between calls, so that one sample can be scored without a new estimate."""

import math
from typing import Any

from torch_enkbf.data.clock import Clock
from torch_enkbf.predictions.predictor import Predictor

_MOST_WAITING, _LONGEST_KEPT, _YOUNG = 1024, 16384, 2048  # rows


class Predictors:
    """One for each stream of a filter. They follow single rows, until the streams have grown by about a quarter.

    Attributes:
        left: The number of rows that they may still follow.
        exact: Whether they have followed none, and so hold the present estimate.
        versions: Those of the model's weights when they were made.
        stamp: That of the first stream's latest row.
    """

    def __init__(self, each: list[Predictor], clock: Clock, half_life: float | None, versions: Any) -> None:
        self.each, self.versions, self.exact, self.stamp = each, versions, True, clock.stamp
        rows = clock.samples + clock.skipped
        wanted = min(rows / (2 if rows < _YOUNG else 4), _LONGEST_KEPT)
        if half_life and clock.typical:
            wanted = min(wanted, half_life / clock.typical / 4.1)
        # They end at counts that are fixed, so that chunks do not matter.
        length = 2 ** int(math.log2(max(wanted, 1)))
        self.left = length - rows % length

    def row(self, values: list[float], t: float | None, dt: float | None, dim: int) -> list[float]:
        """Return the table's row for a single sample of the first stream: its ``values`` and then any inputs."""
        assert self.stamp is not None
        times = [dt, self.stamp + dt] if t is None else [t - self.stamp, t]  # type: ignore[operator]
        return [*times, *values[:dim], *self.each[0].fitted.no_errors, *values[dim:]]

    def follow(self, rows: list[list[float]]) -> "Predictors | None":
        """Take one row for each stream, and return these predictors unless they are now out of date."""
        for predictor, row in zip(self.each, rows, strict=True):
            predictor.waiting.append(row)
        return self.passed(1, rows[0][1]) if len(self.each[0].waiting) < _MOST_WAITING else None

    def passed(self, count: int, stamp: float) -> "Predictors | None":
        """The same, for rows that each has moved past."""
        self.left, self.exact, self.stamp = self.left - count, False, stamp
        return self if self.left > 0 else None
