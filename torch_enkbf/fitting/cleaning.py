"""The bad values of a record, which are left out before any model is chosen."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from torch_enkbf.data import outliers
from torch_enkbf.data.codes import far_codes
from torch_enkbf.data.outliers import HELD, RETURNED, Screen
from torch_enkbf.fitting.record import Chunk


class _Limits(NamedTuple):
    """What counts as a code, and what as a signal."""

    code_leap: float = 1.2  # the typical step to a code, over the usual largest step of a cell
    code_share: float = 0.2  # a value that fills more of the record is a state, as when a heater is off
    most_codes: int = 8  # in one column
    fewest_pulses: int = 10  # gaps between spikes, to tell that their pace is steady
    steady: float = 0.05  # the share by which a typical gap may then differ from the median


_LIMITS = _Limits()


class BadValues(NamedTuple):
    """For each column, the ``codes`` that stand for a missing value wherever they come, and the rows of ``spikes``."""

    codes: list[np.ndarray]
    spikes: list[np.ndarray]

    def among(self, x: np.ndarray, start: int) -> np.ndarray:
        """Return which of the values ``(n, d)`` from row ``start`` on are bad."""
        bad = np.column_stack([np.isin(own, codes) for own, codes in zip(x.T, self.codes, strict=True)])
        for column, rows in enumerate(self.spikes):
            bad[rows[slice(*rows.searchsorted([start, start + len(x)]))] - start, column] = True
        return bad


class Cleaned:
    """A ``record`` whose ``bad`` values are missing. Once read, it has their ``count`` and the row of the ``first``."""

    def __init__(self, record: Iterable[Chunk], bad: BadValues) -> None:
        self._record, self.bad, self.count, self.first = record, bad, 0, 0

    def __iter__(self) -> Iterator[Chunk]:
        start, count = 0, 0
        for x, *rest in self._record:
            bad = self.bad.among(x := _columns(x), start)
            self.first = self.first if count else start + int(bad.any(1).argmax())
            start, count = start + len(x), count + int(bad.sum())
            yield np.where(bad, np.nan, x), *rest
        self.count = count


def _columns(values: np.ndarray) -> np.ndarray:
    return np.asarray(values, float).reshape(len(values), -1)


def without_far_codes(record: Iterable[Chunk]) -> Cleaned | None:
    """Return the record without the codes that lie far outside its range, if it has any."""
    codes = far_codes(_columns(x) for x, *_ in record)
    none = [np.empty(0, int)] * len(codes)
    return Cleaned(record, BadValues(codes, none)) if any(map(len, codes)) else None


def input_doubts(record: Iterable[Chunk], names: tuple[str, ...]) -> tuple[str, ...]:
    """Warn of inputs that hold such a code."""
    found = (
        far_codes((_columns(u) for _, _, u, _ in record if u is not None), of_inputs=True) if names else []
    )
    return tuple(
        f"The input {name} holds {code:g}, far from its other values. If that means no value, mark it as missing "
        f"(NaN, or --missing={code:g})."
        for name, codes in zip(names, found, strict=False)
        for code in codes.tolist()
    )


def cleaned(record: Iterable[Chunk], known: Cleaned | None) -> Cleaned | None:
    """Return the record without its bad values, if it has any that matter beside those that are ``known``.

    They are those of ``data/outliers.py``, but judged by the tails of the whole record. Values that are still held at
    its end are bad too, and so is every other occurrence of a code.
    """
    learned, found = _screened(known or record)
    if learned.columns is None:
        return None
    codes = _codes(known or record, learned, [values for _, values in found])
    every = list(map(np.union1d, codes, known.bad.codes)) if known else codes
    screen, found = _screened(Cleaned(record, BadValues(every, [])), learned)
    spikes = []
    for column, (rows, values) in enumerate(found):
        own: Any = screen.column(0, column)
        matters = own.matters(own.squares + bool(own.held) * own.size * own.size)
        spikes.append(rows if matters and not _is_pulse_train(rows, values) else rows[:0])
    return Cleaned(record, BadValues(every, spikes)) if any(map(len, codes + spikes)) else None


def _screened(record: Iterable[Chunk], learned: Screen | None = None) -> tuple[Screen, list[Any]]:
    """Return a screen that has read the record, and the rows and values that it found bad in each column."""
    screen, marked, waiting = Screen(), [np.empty((4, 0))], list[np.ndarray]()
    for x, t, *others in record:
        inputs = [_columns(part) for part in others if part is not None]  # a large error explains a value too
        waiting.append(_columns(x))
        marks = screen.marks(
            waiting[-1][None], np.hstack(inputs)[None] if inputs else None, t, 1.0, learned=learned
        )[0]
        if len(marks):
            x, waiting, (rows, columns) = np.vstack(waiting), [], marks.nonzero()
            marked.append(
                np.array([screen.rows - len(x) + rows, columns, marks[rows, columns], x[rows, columns]])
            )
    table, found = np.hstack(marked), []
    for column in range(marks.shape[1]):
        rows, _, kinds, values = table[:, table[1] == column]
        ends = np.flatnonzero(kinds != HELD)
        last = RETURNED if len(rows) - 1 - ends.max(initial=-1) <= outliers.LIMITS.longest else HELD
        bad = (kinds == HELD) & (
            np.append(kinds[ends], last)[ends.searchsorted(range(len(rows)))] == RETURNED
        )
        found.append((rows[bad].astype(int), values[bad]))
    return screen, found


def _codes(record: Iterable[Chunk], screen: Screen, bad: list[np.ndarray]) -> list[np.ndarray]:
    """Return for each column those of its ``bad`` values, and 0, that recur and that the stream leaps to."""
    candidates = []
    for values, counts in (np.unique(own, return_counts=True) for own in bad):
        commonest = np.argsort(-counts)[: _LIMITS.most_codes]
        candidates.append(np.union1d(values[commonest][counts[commonest] > 1], [0.0]))
    sums, latest = [np.zeros((3, len(own))) for own in candidates], np.full(len(bad), np.nan)
    known: Any = [screen.column(0, j) for j in range(len(bad))]
    peaks = [(own.ordinary / max(own.cells - 1, 1)) ** 0.5 or own.limit or np.inf for own in known]
    for x, *_ in record:
        for j, values in enumerate(_columns(x).T):
            values = np.append(latest[j], values[np.isfinite(values)])
            for k, code in enumerate(candidates[j]):
                before = values[np.flatnonzero(values[1:] == code)]
                steps = abs(before[np.isfinite(before) & ~np.isin(before, candidates[j])] - code) / peaks[j]
                sums[j][:, k] += len(before), len(steps), (steps.clip(max=3) ** 2).sum()
            latest[j] = values[-1]
    return [
        own[
            (count > 1)
            & (count < _LIMITS.code_share * screen.rows)
            & (squares > _LIMITS.code_leap**2 * entries)
        ]
        for own, (count, entries, squares) in zip(candidates, sums, strict=True)
    ]


def _is_pulse_train(rows: np.ndarray, values: np.ndarray) -> bool:
    """Whether spikes of varying height come at a steady pace, and so belong to the signal."""
    gaps = np.diff(rows[np.diff(rows, prepend=-2) > 1])
    if len(gaps) < _LIMITS.fewest_pulses or np.ptp(values) == 0:
        return False
    return bool(np.median(abs(gaps / np.median(gaps) - 1)) < _LIMITS.steady)
