"""From a stream's rows to the stops that the Kalman filter makes, with the inputs' course between them."""

import math
from typing import Any, NamedTuple

import numpy as np

from torch_enkbf.numerics.arrays import with_nan
from torch_enkbf.state_space.system import System

_ORDERS = {"hold": 1, "backward": 1, "linear": 2, "cubic": 4}  # coefficients of an input's course
_FIRST_REACH = 1e-4  # of the cubature points about vague states: the formulas are then linearised
_LEAST_SHARE = 0.75  # of its exposure that a value must have to itself


class Rows(NamedTuple):
    """Each row's step ``dt``, time ``t``, values ``y (n, d)``, their ``errors``, and inputs ``u``. NaN is missing."""

    dt: np.ndarray
    t: np.ndarray
    y: np.ndarray
    errors: np.ndarray
    u: np.ndarray

    @classmethod
    def of(cls, table: np.ndarray, columns: int) -> "Rows":
        """Take a table with the fields side by side, in which infinity is missing."""
        return cls.split(with_nan(table), columns)

    @classmethod
    def split(cls, table: np.ndarray, columns: int) -> "Rows":
        """The same, if NaN is missing."""
        errors, inputs = 2 + columns, 2 + 2 * columns
        return cls(table[:, 0], table[:, 1], table[:, 2:errors], table[:, errors:inputs], table[:, inputs:])

    def measured(self) -> np.ndarray:
        """Return which rows have a value."""
        return ~np.isnan(self.y).all(1)

    def has_moved(self) -> bool:
        """Return whether any column has had two different values."""
        return bool((np.fmax.reduce(self.y, initial=-np.inf) > np.fmin.reduce(self.y, initial=np.inf)).any())


def filled(values: np.ndarray, dt: np.ndarray, kind: str) -> np.ndarray:
    """Return columns with their gaps filled by that ``kind`` of interpolation. One without any value is 0."""
    missing = np.isnan(values)
    if not np.count_nonzero(missing):
        return values
    values, rows, times = values.copy(), np.arange(len(values)), dt.cumsum()
    for column, gaps in zip(values.T, missing.T, strict=True):
        known = np.flatnonzero(~gaps)
        if not len(known):
            column[:] = 0.0
        elif kind in ("hold", "backward"):
            nearest = known.searchsorted(rows, "right") - 1 if kind == "hold" else known.searchsorted(rows)
            column[:] = column[known[nearest.clip(0, len(known) - 1)]]
        else:
            column[gaps] = np.interp(times[gaps], times[known], column[known])
    return values


def way_through(rows: Rows, kind: str, timed: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the inputs, and ``t`` last if ``timed``: as polynomials ``(n, inputs, order)`` in the time since the row
    before, and at the rows themselves."""
    n, count = rows.u.shape
    if not (count or timed):
        return np.empty((n, 0, 1)), np.empty((n, 0))
    dt = rows.dt[:, None]
    u = filled(rows.u, rows.dt, kind)
    course = np.zeros((n, count + timed, max(_ORDERS[kind] if count else 1, 2 * timed)))
    before = np.concatenate([u[:1], u[:-1]])
    course[:, :count, 0] = u if kind == "backward" else before
    if count and _ORDERS[kind] > 1:
        course[:, :count, 1] = slope = _over(u - before, dt)
    if count and kind == "cubic":
        # Hermite's cubic. The slope at a row is that of the chord between its neighbours.
        spans = np.append(0.0, rows.dt[1:]) + np.append(rows.dt[1:], 0.0)
        last = _over(np.concatenate([u[1:], u[-1:]]) - before, spans[:, None])
        first = np.concatenate([last[:1], last[:-1]])
        curves = _over(3 * slope - 2 * first - last, dt), _over(first + last - 2 * slope, dt**2)
        course[:, :count, 1:] = np.stack([first, *curves], -1)
    if not timed:
        return course, np.ascontiguousarray(u)
    course[:, -1, 0], course[:, -1, 1] = rows.t - rows.dt, 1.0
    return course, np.column_stack([u, rows.t])


def _over(values: np.ndarray, steps: np.ndarray) -> np.ndarray:
    return values / np.where(steps > 0, steps, np.inf)


class Stops(NamedTuple):
    """Where the Kalman filter stops: at each row, and where an exposure begins. Each field has an entry for each.

    Attributes:
        dt: The step before it.
        course: The inputs on the way there.
        forgets: A bit for each state that starts afresh there.
        y: The values to take, ``(n, d)``.
        variances: What their rows add to their sensors' variances.
        u: The inputs there.
        begins: Whether a track begins there.
        shares: The part of a whole exposure that each column has summed by then. ``y`` is multiplied by it.
        row: Its row, or -1.
        places: For each value, the count of rows with values before its own, and before that of its column's last.
    """

    dt: np.ndarray
    course: np.ndarray
    forgets: np.ndarray
    y: np.ndarray
    variances: np.ndarray
    u: np.ndarray
    begins: np.ndarray
    shares: Any = None
    row: Any = None
    places: Any = None

    def at(self, chosen: slice | np.ndarray) -> "Stops":
        return Stops._make(None if part is None else part[chosen] for part in self)

    def between(self, first: int, last: int) -> "Stops":
        """Return those after row ``first - 1``, up to row ``last - 1``."""
        own = np.flatnonzero(self.row >= 0)
        start, stop = np.append(0, own + 1)[self.row[own].searchsorted([first, last])]
        return self.at(slice(start, stop))

    def every(self, stride: int, phase: int = 0) -> "Stops":
        """Keep each column's first value in each run of ``stride`` rows with values."""
        if stride == 1:
            return self
        runs = (self.places + phase) // stride
        return self._replace(y=np.where(runs[..., 0] > runs[..., 1], self.y, np.nan))

    def afresh(self) -> "Stops":
        """Return the same stops as the first of a track."""
        return self._replace(begins=self.begins | (np.arange(len(self.dt)) == 0))

    def needed(self) -> "Stops":
        """Leave out those where nothing happens."""
        kept = ~np.isnan(self.y).all(1) | (self.forgets > 0) | self.begins
        if self.u.shape[1] or kept.all():
            return self
        kept[-1] = True
        ends = np.flatnonzero(kept)
        return self.at(ends)._replace(dt=np.add.reduceat(self.dt, np.append(0, ends[:-1] + 1)))

    def since_beginning(self) -> np.ndarray:
        """Return how many values each stop's track has had before it; very many if it began earlier."""
        counts = (~np.isnan(self.y)).sum(1)
        before = counts.cumsum() - counts
        return before - np.maximum.accumulate(np.where(self.begins, before, -(2**40)))

    def reaches(self) -> np.ndarray:
        """Return how far out the cubature points lie at each."""
        return (
            np.where(self.since_beginning() > 0, 1.0, _FIRST_REACH)
            if np.count_nonzero(self.begins)
            else np.ones(len(self.dt))
        )


def outages_of(dt: np.ndarray, max_gap: float) -> np.ndarray:
    """Return which steps are over ``max_gap`` by more than their stamps' rounding."""
    return dt > 1.001 * max_gap


def plain_stops(
    rows: Rows, kind: str, timed: bool = False, first: int = 0, max_gap: float | None = None, size: int = 0
) -> Stops:
    """Return a stop for each row from ``first`` on, without the last three fields, which strides and exposures need.

    A step over ``max_gap`` begins a new track, and so forgets all ``size`` states.
    """
    n = len(rows.dt) - first
    begins, forgets = np.zeros(n, bool), np.zeros(n, np.int64)
    if max_gap and (outages := outages_of(rows.dt, max_gap)).any():
        rows, begins = rows._replace(dt=np.where(outages, 0.0, rows.dt)), outages[first:]
        forgets = begins * (2**size - 1)
    (course, u), errors = way_through(rows, kind, timed), filled(rows.errors, rows.dt, "hold")[first:]
    return Stops(
        rows.dt[first:].copy(),
        course[first:],
        forgets,
        rows.y[first:].copy(),
        errors * errors,
        u[first:],
        begins,
    )


def stops_of(
    rows: Rows,
    system: System,
    max_gap: float,
    first: int = 0,
    taken: int = 0,
    least_stride: int = 1,
    wanted: bool = False,
) -> Stops:
    """Return the stops from row ``first`` on, before which the stream has had ``taken`` rows with values.

    Under an exposure, values are kept ``least_stride`` rows apart. If all rows are ``wanted``, each gets an exposure
    of its own, and a value whose exposure reaches past the row before counts as the mean since that row.
    """
    stops = plain_stops(rows, system.formulas.interpolation, system.timed, 0, max_gap, system.size)
    n, present, measured = len(rows.dt), ~np.isnan(rows.y), rows.measured()
    places = np.full((*present.shape, 2), -(2**40))
    places[..., 0] = (taken - measured[:first].sum() + measured.cumsum() - measured)[:, None]
    places[1:, :, 1] = np.maximum.accumulate(np.where(present, places[..., 0], -(2**40)))[:-1]
    stops = stops._replace(shares=np.ones(present.shape), row=np.arange(n), places=places)
    if system.exposure and n:
        stops = _exposed(stops.every(least_stride), system, first, wanted)
    return stops.between(first, n)


def _exposed(stops: Stops, system: System, first: int, wanted: bool) -> Stops:
    """Add a stop where each exposure begins, though none before the column's last value or its track's first row."""
    n, d = stops.y.shape
    times, rows, shares = np.append(0.0, stops.dt[1:].cumsum()), np.arange(n), np.ones((n, d))
    track = np.maximum.accumulate(np.where(stops.begins | (rows < first), rows, 0))
    after, offsets, bits = list[np.ndarray](), list[np.ndarray](), list[np.ndarray]()
    for j in range(d):
        ends = np.flatnonzero(~np.isnan(stops.y[:, j]) | wanted)
        earliest = np.maximum(np.append(0, ends[:-1]), track[ends])
        row = np.maximum(times.searchsorted(times[ends] - system.exposure, "right") - 1, earliest)
        ends, row = ends[row < ends], row[row < ends]
        # A sum of the few steps in between has none of the rounding that `times` has gathered.
        spans = np.add.reduceat(np.append(stops.dt, 0.0), np.column_stack([row + 1, ends + 1]).ravel())[::2]
        offset = (spans - system.exposure).clip(0, stops.dt[row + 1])
        shares[:, j] = 0.0
        shares[ends, j] = (spans - offset) / system.exposure
        after, offsets, bits = (
            [*after, row],
            [*offsets, offset],
            [*bits, np.full(len(row), 1 << system.size - d + j)],
        )
    y = np.where(shares > 0 if wanted else shares >= _LEAST_SHARE, stops.y * shares, np.nan)
    target, offset = np.concatenate([*(row + 1 for row in after), rows]), np.concatenate([*offsets, stops.dt])
    order = np.lexsort((offset, target))
    target, offset, added = target[order], offset[order], order < len(order) - n
    start = np.where(np.diff(target, prepend=-1) > 0, 0.0, np.append(0.0, offset[:-1]))
    new = stops._replace(y=y, shares=shares).at(target)
    new.y[added], new.row[added], new.begins[added] = np.nan, -1, False
    forgets = np.concatenate([*bits, stops.forgets])[order]
    return new._replace(dt=offset - start, course=shifted(new.course, start), forgets=forgets)


def shifted(course: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Return the same polynomials in the time since ``start``."""
    order, moved = course.shape[-1], np.zeros_like(course)
    for k in range(order):
        for j in range(k, order):
            moved[..., k] += math.comb(j, k) * start[:, None] ** (j - k) * course[..., j]
    return moved
