"""A data frame, read by the rules for files. It serves ``torch_enkbf``, whose arguments its messages name."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from streams.errors import SourceError
from streams.formats.columnar import simple
from streams.formats.frames import Column, Frame
from streams.options import Options
from streams.series.clock import Clock
from streams.series.order import stray_times
from streams.series.plan import Plan
from streams.series.rows import decode
from streams.tables import numbers
from streams.tables.table import Table
from streams.times import units
from streams.times.stamps import Stamps

# What a file's flags come to for a frame, in the order in which they are replaced.
_CURES = {
    r"give (--date-order \w+( or )?)+|give --date-order": "make them dates with to_datetime",
    r"(list it under|give) --missing( inf|=\S+)?": "replace it with NaN",
    r"name the decimal mark with --decimal.*|give --decimal": "convert the column to numbers",
    "give --sort": "sort them",
    ", --time or --group-by": " or --time",
    "use fleet (with )?--group-by( .+)?": "give fleet a frame for each",
    r"use fleet --tracks \w+": "give fleet a series for each",
    "give --reverse": "negate it",
    "^found no time column": "the time step is not known: found no time column",
    "--time-(in|unit)": r"time_\1",
    "--time": "t=",
    "--inputs": "u=",
    "--(columns|dt|errors)": r"\1=",
}
_ALSO_MEASURED = ("n", "no", "step", "sample", "record", "age", "tempo")


def for_frames(message: str) -> str:
    for flag, cure in _CURES.items():
        message = re.sub(flag, cure, message)
    return message


class FrameError(SourceError, TypeError):
    """A frame cannot be read. Its columns may be of the wrong type or hold wrong values, so this is either error."""


class Values(NamedTuple):
    """A frame's rows in their own order. One that has no time is NaN throughout.

    Attributes:
        x: The states, the inputs and the errors, which the plan can split.
        t: NumPy's dates or durations, or numbers; None if no column gives the time.
        unit: The unit of those numbers, if their column states one.
    """

    x: np.ndarray
    t: np.ndarray | None
    unit: str | None


class Reading:
    """What the rules make of a frame, to be applied to it and to any later one with the same columns.

    Attributes:
        unit: The unit that suits the times, if one is known.
    """

    def __init__(self, frame: Frame, **options: Any):
        options.setdefault("errors", False)
        try:
            self.plan = plan = Plan(frame, Options(**options), frame)
        except SourceError as error:
            raise FrameError(for_frames(str(error))) from None
        self._wanted = list(plan.wanted)
        stated = frame.columns[plan.time[0]].unit if plan.time and not plan.months else None
        self.unit = stated or plan.unit

    @property
    def is_sure(self) -> bool:
        """Whether more than the run of its values shows the clock to be one."""
        survey, clock = self.plan.survey, self.plan.clock
        return len(clock) > 1 or any(
            survey.kind(j) == "dates" or units.time_likeness(survey.names[j]) > 1 for j in clock
        )

    @property
    def doubts(self) -> tuple[str, ...]:
        """The plan's warnings, and one for each rising column that it leaves out though it may be a measurement."""
        plan, found = self.plan, list(self.plan.warnings)
        unused = set(plan.survey.cells) - {*plan.styles, *plan.clock, *plan.heading.not_data}
        for j in sorted(unused) if plan.options.columns is None else ():
            name = plan.survey.names[j]
            if name.lower() in _ALSO_MEASURED and plan.survey.kind(j) == "numbers":
                found.append(
                    f"column {name!r} was left out, as it runs one way; to fit it, name it in --columns"
                )
        return tuple(map(for_frames, found))

    def read(self, columns: Sequence[Column], after: float | None = None) -> Values:
        """``after`` is the last time so far in seconds, from which times of day run on past midnight."""
        plan, count = self.plan, len(columns[0].cells)
        table = Table({j: simple(columns[j].cells) for j in self._wanted}, np.arange(1, count + 1))
        try:
            rows = decode(table, plan, strict=True)
        except SourceError as error:
            raise FrameError(for_frames(str(error))) from None
        x, t, unit = rows.x, None, None
        if plan.stamps and rows.stamps is not None:
            t = self._times(rows.stamps, plan.stamps, after)
            unit = None if t.dtype.kind in "mM" else plan.stamps.unit or self.unit
        if len(x) < count and not plan.months:
            x, t = _put(x, rows.places - 1, count), None if t is None else _put(t, rows.places - 1, count)
        return Values(x, t, unit)

    def _times(self, stamps: np.ndarray, kind: Stamps, after: float | None) -> np.ndarray:
        if stamps.ndim == 1:
            return stamps
        whole, rest = stamps.T
        if not kind.calendar:
            return whole + rest / 1e9 if rest.any() else whole
        if kind.natural_unit == "month":
            return (whole // units.MONTH).astype("M8[M]")
        if kind.of_day and len(whole):
            order = slice(None, None, -1 if self.plan.flip else 1)
            whole = Clock(instant=None if after is None else int(after)).past_midnight(whole[order])[order]
        seconds = float(units.SECONDS[kind.unit or "s"])
        # Nanoseconds reach only 292 years from 1970.
        tick, per_second = ("ns", 1e9) if np.abs(whole).max(initial=0) * seconds < 9e9 else ("us", 1e6)
        ticks = round(seconds * per_second)
        return (whole * ticks + rest * ticks // 10**9).astype(f"{'M' if kind.dated else 'm'}8[{tick}]")


def without_stray_times(values: Values) -> Values:
    """The values of a whole record, with no time for an empty row whose time is off the clock."""
    x, t, _ = values
    if t is None or not (empty := np.isnan(x).all(axis=1)).any():
        return values
    kept = np.flatnonzero(~stray_times(np.where(np.isnan(t), np.nan, t.astype(float)), empty))
    return values if len(kept) == len(t) else values._replace(t=_put(t[kept], kept, len(t)))


def as_numbers(column: Column) -> np.ndarray:
    """The cells as floats, with NaN for missing ones."""
    cells = simple(column.cells)
    if numbers.may_hold_numbers(cells):
        values, bad = numbers.to_floats(cells, numbers.Style())
        if not bad.any():
            return values
    raise TypeError(f"column {column.name!r} must hold real numbers; convert it, or leave it out")


def _put(values: np.ndarray, places: np.ndarray, rows: int) -> np.ndarray:
    timed = values.dtype.kind in "mM"
    full = np.full((rows, *values.shape[1:]), "NaT" if timed else np.nan, values.dtype if timed else float)
    full[places] = values
    return full
