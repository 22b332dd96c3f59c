"""Rows to the samples of one series: times in order, and increments summed."""

from collections import Counter
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

import numpy as np

from streams.errors import SourceError
from streams.series.clock import Clock
from streams.series.plan import Plan
from streams.series.rows import Rows
from streams.series.strays import Strays
from streams.tables.table import SENT_AGAIN, UNFINISHED, Event

_OUTAGE_STEPS = 20  # A jump that the filter takes for an outage.
_RESENT_STEPS = 1000  # A feed that goes back further than this has restarted its clock.


class Samples(NamedTuple):
    """States with any inputs and errors after them, and times. ``printed``: before repeats were spread."""

    x: np.ndarray
    t: np.ndarray
    printed: np.ndarray


@dataclass
class Series:
    """What one series carries from block to block; plain values only, as they are saved.

    Attributes:
        count: Steps so far, when the step is given.
        total: The sum of the increments so far.
        first: The first row's stamp and values, by which a feed that starts over is known.
        shift: What is added to the stamps since a feed's clock restarted.
        behind: How many rows in a row have been earlier than the last one used.
        broken: Whether the feed has started afresh since the last row used.
        resending: Whether the feed is going through the same rows again.
        strays: None in a position from an earlier release, whose rows must be read again as they were.
    """

    clock: Clock = field(default_factory=Clock)
    count: int = 0
    total: list[float] | None = None
    first: list[float] | None = None
    shift: float = 0.0
    behind: int = 0
    broken: bool = False
    resending: bool = False
    strays: Strays | None = field(default_factory=Strays)

    def state(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def restore(cls, state: dict[str, Any]) -> "Series":
        strays = state.get("strays") and Strays(**state["strays"])
        return cls(**{**state, "clock": Clock(**state["clock"]), "strays": strays})

    def interrupt(self, event: Event) -> None:
        if event is Event.GAP and self.count and not self.broken:
            self.count += _OUTAGE_STEPS
        self.broken, self.strays = True, self.strays or Strays()

    def push(self, rows: Rows, plan: Plan, strict: bool, dropped: Counter[str]) -> Samples:
        if self.strays and len(rows.x) and rows.stamps is not None:
            rows = self.strays.sift(rows, plan, self.clock.mean_move or plan.step or 0, not strict, dropped)
        x = rows.x
        if not len(x):
            return Samples(x, np.empty(0), np.empty(0))
        if rows.stamps is None:
            assert plan.options.dt is not None
            self.clock.step = plan.options.dt
            self.count = self.count or int(plan.options.increments)
            t = printed = np.arange(self.count, self.count + len(x)) * plan.options.dt
            self.count += len(x)
            self.broken = False
        else:
            printed, steps, keep = self._ordered(rows, plan, strict, dropped)
            x = x[keep]
            if not len(x):
                return Samples(x, printed, printed)
            t = self.clock.spread(printed, steps)
        samples = Samples(x, t, printed)
        return self._summed(samples, plan) if plan.options.increments else samples

    def _ordered(
        self, rows: Rows, plan: Plan, strict: bool, dropped: Counter[str]
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray | slice]:
        assert rows.stamps is not None
        raw = self.clock.read(rows.stamps, plan)
        printed = raw + self.shift if self.shift else raw
        before = printed[0] if self.clock.printed is None else self.clock.printed
        steps = np.diff(printed, prepend=before)
        if self.first is None:
            self.first = _signature(raw[0], rows.x[0])
        if steps.min() >= 0 and not (self.broken and steps[0] == 0):
            self.behind, self.broken, self.resending = 0, False, False
            return printed, steps, slice(None)
        if strict and not rows.unfinished:
            raise SourceError(_complaint(rows, steps, plan))
        keep, printed = self._sift(raw, rows.x, float(before), plan)
        dropped[UNFINISHED if rows.unfinished else SENT_AGAIN] += int(np.sum(~keep))
        return printed[keep], np.diff(printed[keep], prepend=before), keep

    def _sift(self, raw: np.ndarray, x: np.ndarray, last: float, plan: Plan) -> tuple[np.ndarray, np.ndarray]:
        """Drops a feed's late and repeated rows, but follows its clock to a new start."""
        assert self.first is not None
        keep, printed = np.zeros(len(raw), bool), raw.copy()
        step = self.clock.step or plan.step or 0.0
        started = self.clock.printed is not None
        calendar = bool(plan.stamps and plan.stamps.calendar)
        for i, stamp in enumerate(raw.tolist()):
            time = stamp + self.shift
            if started and (time < last or (time == last and self.broken)):
                seen = _signature(stamp, x[i]) == self.first or (calendar and stamp >= self.first[0])
                self.resending |= self.broken and seen
                restarted = stamp <= self.first[0] + 4 * step or last - time > _RESENT_STEPS * step
                self.behind += 1
                # One stray stamp is no restart, unless the feed has just come back.
                if self.resending or not restarted or not (self.broken or self.behind >= 3):
                    continue
                self.shift = last + _OUTAGE_STEPS * step - stamp
                time = max(stamp + self.shift, last)
            keep[i], printed[i] = True, time
            last, started = time, True
            self.behind, self.broken, self.resending = 0, False, False
        return keep, printed

    def _summed(self, samples: Samples, plan: Plan) -> Samples:
        """The path of the increments. It starts from zero, one step before the first of them."""
        (x, inputs), t, printed = np.hsplit(samples.x, [len(plan.columns)]), samples.t, samples.printed
        start = np.zeros(x.shape[1]) if self.total is None else self.total
        path = np.cumsum(np.vstack([start, np.nan_to_num(x)]), axis=0)
        started, self.total = self.total is not None, path[-1].tolist()
        path[1:][np.isnan(x)] = np.nan
        path = np.hstack([path, np.vstack([inputs[:1], inputs])])  # The start has no inputs of its own.
        if started or not self.clock.step:
            return Samples(path[1:], t, printed)
        return Samples(path, np.append(t[0] - self.clock.step, t), np.append(printed[0], printed))


def _signature(stamp: float, values: np.ndarray) -> list[float]:
    return [float(stamp), *np.nan_to_num(values[:8]).tolist()]


def _complaint(rows: Rows, steps: np.ndarray, plan: Plan) -> str:
    i = int(np.argmax(steps < 0))
    cure = "give --sort if the rows are out of order, or --dt if only their times are wrong"
    if (
        plan.stamps
        and plan.stamps.local
        and not plan.options.timezone
        and -steps[i] <= 3600 * abs(plan.scale)
    ):
        cure = f"if summer time ended there give --timezone; {cure}"
    elif plan.group is None:
        cure += "; for many tracks in one file use fleet --group-by"
    size = f"{-steps[i]:g} {plan.unit or ''}".strip()
    return f"{plan.heading.place} {rows.places[i]:,}: the time steps back by {size}; {cure}"
