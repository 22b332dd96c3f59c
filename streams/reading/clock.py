"""Stamps to times that rise: the origin, local time, and stamps that repeat.

Every time depends only on the rows up to it, once the first rows have shown the step. So times do not
depend on how the rows are cut into blocks, and a feed never has to hold a row back.
"""

from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streams.reading.plan import Plan
from streams.reading.stamps import elapsed

_LEARN_FROM = 2048


@dataclass
class Clock:
    """The clock of one series; plain values only, as they are saved.

    Attributes:
        origin: The first stamp, for stamps that are pairs of integers.
        instant: The last local time or time of day, in seconds, with its zone or its day resolved.
        printed: The last time as the source gave it.
        time: The last time as it was handed on.
        tick: The last positive step between printed times.
        step: The usual time from one row to the next.
        slack: The resolution of the printed times, if they come from a uniform clock that is finer.
        early: The first printed times, until there are enough of them.
    """

    origin: list[int] | None = None
    instant: int | None = None
    printed: float | None = None
    time: float | None = None
    tick: float = 0.0
    step: float = 0.0
    slack: float = 0.0
    early: list[float] | None = field(default_factory=list)

    def read(self, stamps: np.ndarray, plan: Plan) -> np.ndarray:
        """The times as printed, in the unit of the results."""
        assert plan.stamps is not None
        if plan.stamps.local and plan.options.timezone:
            stamps = np.column_stack([self._to_utc(stamps[:, 0], plan.options.timezone, plan), stamps[:, 1]])
        if plan.stamps.of_day:
            stamps = np.column_stack([self._past_midnight(stamps[:, 0]), stamps[:, 1]])
        if self.origin is None and stamps.ndim == 2:
            self.origin = stamps[0].tolist()
        times = elapsed(stamps, self.origin)
        if plan.scale == 1:
            return times
        if plan.scale.denominator > 10**15:
            return times * float(plan.scale)
        return times * float(plan.scale.numerator) / plan.scale.denominator + 0.0

    def _past_midnight(self, seconds: np.ndarray) -> np.ndarray:
        """A time of day that falls by more than twelve hours is on the next day."""
        days, before = divmod(int(seconds[0]) if self.instant is None else self.instant, 86_400)
        if seconds[0] >= 86_400:  # It counts the hours on, and is no time of day after all.
            days, before = 0, int(seconds[0])
        seconds = seconds + 86_400 * (days + np.cumsum(np.diff(seconds, prepend=before) < -43_200))
        self.instant = int(seconds[-1])
        return seconds

    def _to_utc(self, seconds: np.ndarray, zone: str, plan: Plan) -> np.ndarray:
        """In the hour that autumn repeats, a reading is the first of the two unless time would go back."""
        local = pa.array(seconds, pa.timestamp("s"))
        first, second = (
            pc.assume_timezone(local, zone, ambiguous=which, nonexistent="latest").cast(pa.int64()).to_numpy()
            for which in ("earliest", "latest")
        )
        utc = first.copy()
        hourly = (plan.step or 0) >= 3599 * abs(plan.scale)
        for i in np.flatnonzero(first != second):
            before = utc[i - 1] if i else self.instant
            if before is not None and (first[i] < before or (hourly and first[i] == before)):
                utc[i] = second[i]
        self.instant = int(utc[-1])
        return utc

    def spread(self, printed: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Times for rows whose printed times never fall; ``steps`` are their differences.

        A row that repeats a stamp comes one usual step after the row before, but within the stamp's
        tick. If the stamps are a uniform clock rounded, all rows do, which gives that clock back.
        """
        start = self._learn(printed)
        fresh = self.time is None
        if self.slack or np.any(steps[fresh:] == 0) or (self.time is not None and self.time > printed[0]):
            times = self._walk(printed, steps, start if self.time is None else self.time)
        else:
            times = printed
            self.tick = float(steps[-1]) or self.tick
        self.printed, self.time = float(printed[-1]), float(times[-1])
        return times

    def _walk(self, printed: np.ndarray, steps: np.ndarray, time: float) -> np.ndarray:
        last_move = np.maximum.accumulate(np.where(steps > 0, np.arange(len(steps)), -1))
        ticks = np.where(last_move < 0, self.tick, steps[last_move])
        self.tick = float(ticks[-1])
        latest = printed + np.where(steps > 0, self.slack, np.maximum(ticks, self.slack))
        times, step = [], self.step
        for low, high in zip(printed.tolist(), latest.tolist(), strict=True):
            ahead = time + step
            time = low if ahead < low else ahead if ahead <= high else high if high > time else time
            times.append(time)
        return np.array(times)

    def _learn(self, printed: np.ndarray) -> float:
        """Updates the step from the first rows. Returns the time one step before the first of them."""
        if self.early is None:
            return 0.0
        seen = np.concatenate([self.early, printed[: _LEARN_FROM - len(self.early)]])
        self.early = seen.tolist() if len(seen) < _LEARN_FROM else None
        steps = np.diff(seen)
        moves = steps[steps > 0]
        self.slack = 0.0
        if not len(moves):
            return float(seen[0])
        tick = self.step = float(np.median(moves))
        if len(moves) == len(steps):
            return float(seen[0]) - 2 * tick
        self.step = float(np.minimum(steps, 8 * tick).mean())
        self.tick = self.tick or tick
        # A rounded uniform clock is a staircase whose corners stay within a step or so of a line.
        corners = np.flatnonzero(steps > 0) + 1
        if len(corners) >= 8:
            slope = np.polyfit(corners, seen[corners] - seen[0], 1)[0]
            ahead = seen - slope * np.arange(len(seen))
            if np.ptp(ahead) <= 1.05 * tick and np.ptp(moves) < 0.5 * tick and len(steps) - len(moves) > 2:
                self.step, self.slack = float(slope), tick
                return float(ahead.max()) - self.step
        return float(seen[0]) - 2 * self.step
