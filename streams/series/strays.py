"""Rows that must not reach the clock: empty ones with a default date, and a feed's repeats and future stamps."""

from collections import Counter, deque
from dataclasses import dataclass, field, replace

import numpy as np

from streams.series.order import off_the_clock
from streams.series.plan import Plan
from streams.series.rows import Rows
from streams.tables.table import SENT_AGAIN
from streams.times.stamps import elapsed

_EMPTY = "empty, with a stray time"
_FUTURE = "stamp from the future"
_WAITING = "time not yet confirmed"
_LEAP_STEPS = 8  # A feed's row that is further ahead is believed once the next row follows it.
_RECENT = 3  # So many earlier times in a row are a clock that has restarted.
_MOST_HELD = 5000


@dataclass
class Strays:
    """What it takes to tell the stray rows of one series; plain values only, as they are saved.

    Attributes:
        recent: The times of the last rows that were let through.
        latest: The stamp and the values of a feed's last row.
        ticks: How many of its rows have had a new stamp.
        shared: How many have had other values under the same stamp.
        held: The stamps and the values of rows that only a later row can judge.
    """

    recent: list[float] = field(default_factory=list)
    latest: list[float] | None = None
    ticks: int = 0
    shared: int = 0
    held: list[list[list[float | None]]] | None = None

    def sift(self, rows: Rows, plan: Plan, step: float, live: bool, dropped: Counter[str]) -> Rows:
        """The other rows. ``step`` is the usual one between stamps, or 0 if that is not known."""
        if live:
            rows = self._after_held(_without(rows, self._repeats(rows), SENT_AGAIN, dropped), dropped)
        if not len(rows.x):
            return rows
        times, empty = self._times(rows, plan), np.isnan(rows.x[:, 0])
        empty[empty] = np.isnan(rows.x[empty]).all(axis=1)
        stray = off_the_clock(times, empty, step, self.recent[-1] if self.recent else None)
        if stray.any():
            rows, times = _without(rows, stray, _EMPTY, dropped), times[~stray]
        if live and not self.recent and empty.all() and len(times) < _MOST_HELD:
            return self._hold(rows, len(times), dropped)
        if live and step and len(times):
            stray, open_ended = self._from_the_future(times, _LEAP_STEPS * step)
            rows = self._hold(_without(rows, stray, _FUTURE, dropped), open_ended, dropped)
            times = times[~stray][: len(rows.x)]
        self.recent = [*self.recent, *times[-_RECENT:].tolist()][-_RECENT:]
        return rows

    def _times(self, rows: Rows, plan: Plan) -> np.ndarray:
        assert rows.stamps is not None and plan.stamps is not None
        times = elapsed(rows.stamps, (0, 0)) * float(plan.scale)
        if not plan.stamps.of_day:
            return times
        day = 86_400 * abs(float(plan.scale))
        return np.unwrap(np.append(self.recent, times), period=day)[len(self.recent) :]

    def _repeats(self, rows: Rows) -> np.ndarray:
        """Which rows equal the one before. Where samples often share a stamp, they may do so by chance."""
        assert rows.stamps is not None
        cells = np.nan_to_num(np.column_stack([rows.stamps, rows.x]), nan=np.pi)
        before = np.vstack([self.latest or np.full(cells.shape[1], np.nan), cells[:-1]])
        changed = cells != before
        ticked, differs = changed[:, : rows.stamps.ndim].any(axis=1), changed.any(axis=1)
        ticks, shared = self.ticks + np.cumsum(ticked), self.shared + np.cumsum(differs & ~ticked)
        self.latest, self.ticks, self.shared = cells[-1].tolist(), int(ticks[-1]), int(shared[-1])
        return ~differs & (20 * shared < ticks)

    def _from_the_future(self, times: np.ndarray, leap: float) -> tuple[np.ndarray, bool]:
        """Which rows leap ahead of those on both sides, and whether the last row leaps."""
        stray, recent = np.zeros(len(times), bool), deque(self.recent, _RECENT)
        stray[0] = not recent and len(times) > 2 and times[0] > times[1:3].max() + leap
        if np.diff(np.append(self.recent[-1:], times)).max(initial=0) > leap:
            for i, time in enumerate(times.tolist()):
                if recent and time > max(recent) + leap:
                    if i + 1 == len(times):
                        return stray, True
                    stray[i] = times[i + 1] < (max(recent) + time) / 2
                if not stray[i]:
                    recent.append(time)
        return stray, False

    def _hold(self, rows: Rows, count: int, dropped: Counter[str]) -> Rows:
        """Keeps the last rows back. They count as skipped until the next one comes."""
        if not count:
            return rows
        last = rows[-count:]
        assert last.stamps is not None
        self.held = [last.stamps.tolist(), np.where(np.isnan(last.x), np.array(None), last.x).tolist()]
        dropped[_WAITING] += count
        return rows[:-count]

    def _after_held(self, rows: Rows, dropped: Counter[str]) -> Rows:
        if self.held is None:
            return rows
        assert rows.stamps is not None
        (stamps, x), self.held = self.held, None
        dropped[_WAITING] -= len(x)
        return replace(
            rows,
            x=np.vstack([np.array(x, float), rows.x]),
            stamps=np.concatenate([np.array(stamps, rows.stamps.dtype), rows.stamps]),
            places=np.append(np.zeros(len(x), int), rows.places),
        )


def _without(rows: Rows, stray: np.ndarray, reason: str, dropped: Counter[str]) -> Rows:
    if not stray.any():
        return rows
    dropped[reason] += int(stray.sum())
    return rows[~stray]
