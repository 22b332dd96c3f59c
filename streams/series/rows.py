"""Tables to rows of numbers. A file's bad cell is refused; a live feed's is counted and its row dropped."""

from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streams.errors import SourceError, quote
from streams.series.plan import Plan
from streams.series.selection import labels
from streams.tables import numbers
from streams.tables.table import MALFORMED, UNFINISHED, Table
from streams.times.parts import joined

_LARGEST = 1e100  # As the filter has it.
_SUMMARIES = [
    case(word) + colon
    for word in ("total", "totals", "grand total", "sum", "mean", "average", "summe", "gesamt")
    for case in (str.lower, str.upper, str.title)
    for colon in ("", ":")
]


@dataclass
class Rows:
    """A `Table` interpreted: ``x`` has the states, the inputs and the errors. ``stamps`` is None with ``dt``.

    In a file of tracks, ``labels`` has each row's track, and ``faults`` what is wrong with any track.
    """

    x: np.ndarray
    stamps: np.ndarray | None
    places: np.ndarray
    labels: np.ndarray | None = None
    cursor: list[int] = field(default_factory=list)
    dropped: Counter[str] = field(default_factory=Counter)
    unfinished: bool = False
    progress: float | None = None
    faults: dict[str, str] = field(default_factory=dict)

    def __getitem__(self, index: np.ndarray | slice) -> "Rows":
        return replace(
            self,
            x=self.x[index],
            stamps=None if self.stamps is None else self.stamps[index],
            places=self.places[index],
            labels=None if self.labels is None else self.labels[index],
        )


class _Sieve:
    """Keeps track of the rows of one table that are left out, and why."""

    def __init__(self, table: Table, plan: Plan, strict: bool):
        self._table, self._place, self._strict = table, plan.heading.place, strict and not table.unfinished
        self.keep = np.ones(len(table.places), bool)
        self.dropped = Counter(table.dropped)
        self.timeless = np.zeros(len(table.places), bool)  # Such rows are no samples, whatever they hold.
        self.faults: dict[str, str] = {}
        self.labels: np.ndarray | None = None
        if plan.group is not None:
            self.labels = labels(table.columns[plan.group]).to_numpy(zero_copy_only=False)

    def drop(self, rows: np.ndarray, reason: str | None) -> None:
        if rows.any():
            if reason:
                self.dropped[UNFINISHED if self._table.unfinished else reason] += int(
                    np.sum(rows & self.keep)
                )
            self.keep &= ~rows

    def refuse(
        self, rows: np.ndarray, cells: pa.Array, name: str, fault: str, reason: str = MALFORMED
    ) -> None:
        rows = rows & ~self.timeless
        for i in np.flatnonzero(rows & self.keep).tolist() if self._strict and rows.any() else ():
            if self.labels is None or self.labels[i] not in self.faults:
                where = f"{self._place} {self._table.places[i]:,}, column {quote(name)}"
                if self.labels is None:
                    raise SourceError(f"{where}: {quote(cells[i])} {fault}")
                self.faults[self.labels[i]] = f"{where}: {quote(cells[i])} {fault}"
        self.drop(rows, reason)


def decode(table: Table, plan: Plan, strict: bool) -> Rows:
    table = plan.months.unfold(table) if plan.months else table
    sieve = _Sieve(table, plan, strict)
    witness = None if plan.witness is None else table.columns[plan.witness]
    if witness is not None and numbers.is_text(witness):
        sieve.drop(numbers.mask(pc.is_in(witness, pa.array(_SUMMARIES))), "summary row")
    stamps = None
    if plan.stamps:
        cells = plan.joined([table.columns[j] for j in plan.time])
        stamps, sieve.timeless, bad = plan.stamps.read(cells)
    x = np.zeros((len(table.places), plan.width))
    for k, j in enumerate(plan.data + plan.driving):
        x[:, k] = _values(table.columns[j], j, plan, sieve)
    states, inputs, errors = plan.split(x)
    for k, bar in enumerate(plan.error_bars):
        if bar is not None:
            errors[:, k] = _values(table.columns[bar], bar, plan, sieve)
    if plan.options.transform == "log":
        if plan.errors:
            errors /= states
        states[:] = np.log(states.copy())  # A strided array may round otherwise, which a checksum would see.
    if table.unfinished and not (plan.months or plan.options.tracks):
        # Only the last value can have been cut off, and where it is often missing that is not the likely cause.
        last = max(plan.styles)
        if plan.survey.empty_share(last) < 0.1:
            sieve.drop(np.isnan(x[:, [*plan.data, *plan.driving, *plan.error_bars].index(last)]), UNFINISHED)
    if plan.clock and witness is not None and np.isnan(x[:, 0]).any():
        # With no time either, it is a row of bare separators, not a sample.
        empty = np.isnan(states).all(axis=1) & np.isnan(inputs).all(axis=1)
        sieve.drop(numbers.mask(joined([witness]).is_null()) & empty, None)
    rows = Rows(x, stamps, table.places, None, table.cursor, sieve.dropped, table.unfinished, table.progress)
    if plan.stamps:
        fault = f"is not a time like those before it ({plan.stamps.kind}); mend the cell"
        if "first" in plan.stamps.kind and "year" not in plan.stamps.kind:
            fault += ", or give --date-order"
        sieve.refuse(bad, cells, str(plan.time_name), fault)
        sieve.drop(sieve.timeless, "no time")
        for j in plan.heading.same_times:
            cells = plan.joined([table.columns[j]])
            stamps, missing, _ = plan.stamps.read(cells)
            apart = (stamps != rows.stamps).reshape(len(stamps), stamps.ndim).any(1) & ~missing
            fault = "is not the time of the row's other channels; choose --columns that share a clock"
            sieve.refuse(apart, cells, plan.heading.names[j], fault)
    if sieve.labels is not None:
        sieve.drop(sieve.labels == "", "no track")
        sieve.faults.pop("", None)
        rows.labels, rows.faults = sieve.labels, sieve.faults
    return rows if sieve.keep.all() else rows[sieve.keep]


def _values(cells: pa.Array, j: int, plan: Plan, sieve: _Sieve) -> np.ndarray:
    name, style = plan.heading.names[j], plan.styles[j]
    values, bad = numbers.to_floats(cells, style, plan.options.missing_words)
    if j in plan.fills:
        values = np.where(values == plan.fills[j], np.nan, values)
    if (bad := bad & ~sieve.timeless).any():
        cure = "mend the cell, or list it under --missing, or choose other --columns"
        if numbers.is_number(cell := str(cells[int(bad.argmax())]).strip()):
            cure = f"the rows before it have {style.mark!r} as the decimal mark; mend it, or give --decimal"
        elif name == str(j) and plan.heading.place == "line":
            cure += "; if that line names the columns, give its number as --header"
        elif any(map(str.isdigit, cell)):
            cure = f"save numbers as -1.5, with no unit or brackets, or {cure}"
        sieve.refuse(bad, cells, name, f"is not a number; {cure}")
    sieve.refuse(
        np.isinf(values), cells, name, "is infinite; mend the cell, or give --missing inf", "infinite"
    )
    if j in plan.error_bars:
        fault = "is negative, which an error cannot be; mend the cell, or list it under --missing"
        sieve.refuse(values < 0, cells, name, fault, "negative error")
    elif plan.options.transform == "log" and j not in plan.driving:
        fault = "has no logarithm; leave out --transform log, or list the value under --missing"
        sieve.refuse(values <= 0, cells, name, fault, "not positive, so no logarithm")
        return np.where(values > 0, values, np.nan)
    fault = f"is beyond the limit of {_LARGEST:g}; mend the cell, or list it under --missing"
    sieve.refuse(np.abs(values) >= _LARGEST, cells, name, fault, "too large")
    return values
