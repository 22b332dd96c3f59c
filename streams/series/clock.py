"""Stamps to times that rise: the origin, local time, and stamps that repeat.

Every time depends only on the rows up to it, once the first rows have shown the step. So times do not
depend on how the rows are cut into blocks, and a feed never has to hold a row back.
"""

from dataclasses import dataclass, field
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streams.series.plan import Plan
from streams.times.stamps import elapsed

LEARN_FROM = 2048
_CATCH_UP = 4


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
        mean_move: The mean positive step between printed times.
        resolution: The usual such step, if the first rows repeat stamps for want of digits; else 0.
        uniform: Whether those stamps are a uniform clock, rounded.
        simultaneous: Whether stamps have digits to spare, so that rows that share one share an instant.
        early: The first printed times, until there are enough of them.
    """

    origin: list[int] | None = None
    instant: int | None = None
    printed: float | None = None
    time: float | None = None
    tick: float = 0.0
    step: float = 0.0
    mean_move: float = 0.0
    resolution: float = 0.0
    uniform: bool = False
    simultaneous: bool = False
    early: list[float] | None = field(default_factory=list)

    def read(self, stamps: np.ndarray, plan: Plan) -> np.ndarray:
        """The times as printed, in the unit of the results."""
        assert plan.stamps is not None
        if plan.stamps.local and plan.options.timezone:
            stamps = np.column_stack([self._to_utc(stamps[:, 0], plan.options.timezone, plan), stamps[:, 1]])
        if plan.stamps.of_day:
            stamps = np.column_stack([self.past_midnight(stamps[:, 0]), stamps[:, 1]])
        if self.origin is None and stamps.ndim == 2:
            self.origin = stamps[0].tolist()
        times = elapsed(stamps, self.origin)
        if plan.scale == 1:
            return times
        if plan.scale.denominator > 10**15:
            return times * float(plan.scale)
        return times * float(plan.scale.numerator) / plan.scale.denominator + 0.0

    def start(self, plan: Plan) -> float | None:
        """The instant of time 0 in seconds since 1970, if the times are dates and it is known yet."""
        date = plan.heading.origin
        if date and not date.tzinfo:
            date = date.replace(tzinfo=ZoneInfo(plan.options.timezone or "UTC"))
        zero = date.timestamp() if date else None
        if plan.stamps is None:
            return None if plan.flip else zero
        if plan.scale < 0 or plan.options.dt is not None:
            return None
        if self.origin is None and plan.first_stamp is not None:
            ahead = Clock()
            ahead.read(plan.first_stamp, plan)
            return plan.stamps.instant(ahead.origin, zero)
        return plan.stamps.instant(self.origin, zero)

    def past_midnight(self, seconds: np.ndarray) -> np.ndarray:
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

    @property
    def stride(self) -> float:
        """The mean of the positive steps handed on, which is what an outage is measured against."""
        return self.step if self.resolution > self.step else self.mean_move or self.step

    def spread(self, printed: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Times for rows whose printed times never fall; ``steps`` are their differences.

        A row that repeats a stamp comes one usual step after the row before, but within the stamp's
        tick. If the stamps are a uniform clock rounded, all rows do, which gives that clock back.
        """
        start = self._learn(printed)
        repeats = self.resolution > self.step or np.any(steps[self.time is None :] == 0)
        if (repeats and not self.simultaneous) or self.time != self.printed:
            times = self._walk(printed, steps, start if self.time is None else self.time)
        else:
            times = printed
            self.tick = float(steps[-1]) or self.tick
        self.printed, self.time = float(printed[-1]), float(times[-1])
        return times

    def _walk(self, printed: np.ndarray, steps: np.ndarray, time: float) -> np.ndarray:
        last_move = np.maximum.accumulate(np.where(steps > 0, np.arange(len(steps)), -1))
        ticks = np.where(last_move < 0, self.tick, steps[last_move]) * (not self.simultaneous)
        self.tick = float(ticks[-1])
        slack = self.resolution * self.uniform
        latest = printed + np.where(steps > 0, slack, np.maximum(ticks, slack))
        # After a tick with few rows, time catches up in strides, since one leap would look like an outage.
        earliest = printed - np.where(steps < 1.5 * self.resolution, self.resolution, 0)
        times, step, stride = [], self.step, _CATCH_UP * self.step
        for stamp, low, high in zip(printed.tolist(), earliest.tolist(), latest.tolist(), strict=True):
            if time + step < stamp:
                time = max(low, min(stamp, time + stride))
            else:
                time = time + step if time + step <= high else max(high, time)
            times.append(time)
        return np.array(times)

    def _learn(self, printed: np.ndarray) -> float:
        """Updates the step from the first rows. Returns a time from which to step to the first of them."""
        if self.early is None:
            return 0.0
        seen = np.concatenate([self.early, printed[: LEARN_FROM - len(self.early)]])
        self.early = seen.tolist() if len(seen) < LEARN_FROM else None
        steps = np.diff(seen)
        moves = steps[steps > 0]
        if not len(moves):
            return float(seen[0])
        tick = self.step = float(np.median(moves))
        self.mean_move = float(np.minimum(moves, 8 * tick).mean())
        self.resolution, self.uniform, self.simultaneous = 0.0, False, bool(20 * moves.min() < tick)
        if self.simultaneous or len(moves) == len(steps):
            return float(seen[0]) - 2 * tick
        self.resolution, self.tick = tick, self.tick or tick
        self.step = self.mean_move * len(moves) / len(steps)
        # A rounded uniform clock is a staircase that stays within one of its steps of a line.
        corners = np.flatnonzero(steps > 0) + 1
        if len(corners) >= 8 and len(steps) - len(moves) > 2 and np.ptp(moves) < 0.5 * tick:
            slope = float(np.polyfit(corners, seen[corners] - seen[0], 1)[0])
            ahead = seen - slope * np.arange(len(seen))
            if np.ptp(ahead) <= 1.05 * tick:
                self.step, self.uniform = slope, True
                return float(ahead.max()) - slope
        return float(seen[0]) - 2 * self.step
