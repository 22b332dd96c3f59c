"""Single samples that lie so far from both their neighbours that they would decide the fit."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from torch_enkbf.fitting.record import Chunk


class _Limits(NamedTuple):
    """The thresholds of spikes."""

    most: int = 1000  # in one column
    most_share: float = 0.01  # of the rows; more are a noise with heavy tails, which the filters can take
    far: float = 15.0  # in typical steps, from both neighbours
    own_errors: float = 5.0  # and in its own error bars
    deciding_share: float = 0.5  # of the squared steps, which the spikes must make
    fewest_pulses: int = 10  # gaps between spikes, to tell that their pace is steady
    steady: float = 0.05  # the share by which a typical gap may then differ from the median


_LIMITS = _Limits()


class Spikes(NamedTuple):
    """The row, the column and the value of each."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray

    @property
    def code(self) -> float | None:
        """Their value if all have the same, as when it stands for a missing one."""
        return float(self.values[0]) if np.ptp(self.values) == 0 else None


def find_spikes(record: Iterable[Chunk]) -> Spikes | None:
    """Return the spikes of each column in which they make most of the squared steps, if there is such a column."""
    start, columns = 0, list[_Column]()
    for x, _, _, errors in record:
        x = np.asarray(x, float).reshape(len(x), -1)
        errors = np.zeros_like(x) if errors is None else np.nan_to_num(errors).reshape(x.shape)
        columns = columns or [_Column() for _ in x.T]
        for column, values, own in zip(columns, x.T, errors.T, strict=True):
            rows = np.flatnonzero(np.isfinite(values))
            column.add(np.array([start + rows, values[rows], own[rows]]))
        start += len(x)
    found = [column.spikes() for column in columns]
    places = np.repeat(np.arange(len(found)), [each.shape[1] for each in found])
    _, rows, values = np.hstack([np.empty((3, 0)), *found])
    return Spikes(rows.astype(int), places, values) if len(rows) else None


class _Column:
    """The steps between one column's values, whatever the rows between them."""

    def __init__(self) -> None:
        self._count, self._squares = 0, 0.0
        self._tail = np.empty((3, 0))  # the last two values' rows, those values, and their errors
        self._largest = np.empty((3, 0))  # the candidates' sizes, rows and values

    def add(self, new: np.ndarray) -> None:
        rows, values, errors = joined = np.hstack([self._tail, new])
        with np.errstate(all="ignore"):
            steps = np.nan_to_num(np.diff(values), posinf=0, neginf=0)
            self._squares += (steps[max(self._tail.shape[1] - 1, 0) :] ** 2).sum()
            sizes = np.minimum(abs(steps[1:]), abs(steps[:-1])) * (steps[1:] * steps[:-1] < 0)
        old, most = self._largest, _LIMITS.most
        least = np.maximum(old[0].min() if old.shape[1] == most else 0, _LIMITS.own_errors * errors[1:-1])
        at = np.flatnonzero(sizes > least)
        both = np.hstack([old, [sizes[at], rows[1 + at], values[1 + at]]])
        self._largest = both[:, np.argpartition(-both[0], most - 1)[:most]] if both.shape[1] > most else both
        self._count, self._tail = self._count + new.shape[1], joined[:, -2:]

    @np.errstate(all="ignore")
    def spikes(self) -> np.ndarray:
        """Return their sizes, rows and values."""
        candidates = self._largest[:, np.argsort(-self._largest[0])[: int(_LIMITS.most_share * self._count)]]
        rest = self._squares - 2 * (candidates[0] ** 2).sum()
        far = candidates[:, candidates[0] ** 2 > _LIMITS.far**2 * rest / max(self._count, 1)]
        deciding = (
            2 * (far[0] ** 2).sum() > _LIMITS.deciding_share * self._squares
        )  # a step up and a step down
        return far if rest > 0 and deciding and not _is_pulse_train(*far[1:]) else far[:, :0]


def _is_pulse_train(rows: np.ndarray, values: np.ndarray) -> bool:
    """Whether spikes of varying height come at a steady pace, and so belong to the signal."""
    gaps = np.diff(np.sort(rows))
    if len(gaps) < _LIMITS.fewest_pulses or np.ptp(values) == 0:
        return False
    return bool(np.median(abs(gaps / np.median(gaps) - 1)) < _LIMITS.steady)


class Despiked:
    """A ``record`` in which the ``spikes`` are missing."""

    def __init__(self, record: Iterable[Chunk], spikes: Spikes) -> None:
        self._record, self._spikes = record, spikes

    def __iter__(self) -> Iterator[Chunk]:
        start = 0
        for x, *rest in self._record:
            rows, columns = self._spikes.rows - start, self._spikes.columns
            if (own := (rows >= 0) & (rows < len(x))).any():
                x = np.array(x, float).reshape(len(x), -1)
                x[rows[own], columns[own]] = np.nan
            yield x, *rest
            start += len(x)
