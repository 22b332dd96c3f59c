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
    deciding_share: float = 0.5  # of the squared steps, which the spikes must make
    fewest_pulses: int = 10  # gaps between spikes, to tell that their pace is steady
    steady: float = 0.05  # the share by which a typical gap may then differ from the median


_LIMITS = _Limits()


class Spikes(NamedTuple):
    """Their ``rows``, in order, and their ``values``."""

    rows: np.ndarray
    values: np.ndarray

    @property
    def code(self) -> float | None:
        """Their value if all have the same, as when it stands for a missing one."""
        return float(self.values[0]) if np.ptp(self.values) == 0 else None


def find_spikes(record: Iterable[Chunk]) -> Spikes | None:
    """Return the spikes of each column in which they make most of the squared steps, if there is such a column."""
    count, squares, tail, most = 0, np.zeros(1), None, _LIMITS.most
    largest: list[np.ndarray] = []  # for each column, its candidates' sizes, rows and values
    for x, *_ in record:
        x = np.asarray(x, float).reshape(len(x), -1)
        if tail is None:
            tail, largest = x[:0], [np.empty((3, 0))] * x.shape[1]
        joined, first = np.concatenate([tail, x]), count - len(tail) + 1
        with np.errstate(all="ignore"):
            steps = np.nan_to_num(np.diff(joined, axis=0), posinf=0, neginf=0)
            squares = squares + (steps[max(len(tail) - 1, 0) :] ** 2).sum(0)
            sizes = np.minimum(abs(steps[1:]), abs(steps[:-1])) * (steps[1:] * steps[:-1] < 0)
        for a, old in enumerate(largest):
            rows = np.flatnonzero(sizes[:, a] > (old[0].min() if old.shape[1] == most else 0))
            new = np.hstack([old, [sizes[rows, a], first + rows, joined[1 + rows, a]]])
            largest[a] = new[:, np.argpartition(-new[0], most - 1)[:most]] if new.shape[1] > most else new
        count, tail = count + len(x), joined[-2:]
    found = [np.empty((3, 0))]
    for candidates, total in zip(largest, squares, strict=False):
        candidates = candidates[:, np.argsort(-candidates[0])[: int(_LIMITS.most_share * count)]]
        rest = total - 2 * (candidates[0] ** 2).sum()
        far = candidates[:, candidates[0] ** 2 > _LIMITS.far**2 * rest / count]
        deciding = 2 * (far[0] ** 2).sum() > _LIMITS.deciding_share * total  # a step up and a step down
        if rest > 0 and deciding and not _is_pulse_train(*far[1:]):
            found.append(far)
    _, rows, values = np.hstack(found)
    return Spikes(np.unique(rows.astype(int)), values) if len(rows) else None


def _is_pulse_train(rows: np.ndarray, values: np.ndarray) -> bool:
    """Whether spikes of varying height come at a steady pace, and so belong to the signal."""
    gaps = np.diff(np.sort(rows))
    if len(gaps) < _LIMITS.fewest_pulses or np.ptp(values) == 0:
        return False
    return bool(np.median(abs(gaps / np.median(gaps) - 1)) < _LIMITS.steady)


class Despiked:
    """A ``record`` in which the rows of the ``spikes`` are missing."""

    def __init__(self, record: Iterable[Chunk], spikes: Spikes) -> None:
        self._record, self._rows = record, spikes.rows

    def __iter__(self) -> Iterator[Chunk]:
        start = 0
        for x, *rest in self._record:
            rows = self._rows[(self._rows >= start) & (self._rows < start + len(x))] - start
            if len(rows):
                x = np.array(x, float)
                x[rows] = np.nan
            yield x, *rest
            start += len(x)
