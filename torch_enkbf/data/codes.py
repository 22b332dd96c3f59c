"""Codes for a missing value that give themselves away by lying far outside the range of all other values."""

from collections.abc import Iterable

import numpy as np

from streams.series.states import is_nines

_FAR = 1.5  # the gap from a code to the other values, over their range


def far_codes(chunks: Iterable[np.ndarray], of_inputs: bool = False) -> list[np.ndarray]:
    """Return those of each column of the ``chunks (n, d)``: far extremes that recur, or are written in nines.

    An input may have real pulses, so there only nines count.
    """
    ends: list[np.ndarray] = []  # the two least and the two largest values, each up to twice
    for x in chunks:
        ends = ends or [np.empty(0)] * x.shape[1]
        for j, own in enumerate(x.T):
            values, counts = np.unique(np.append(ends[j], own[np.isfinite(own)]), return_counts=True)
            counts[2:-2] = 0
            ends[j] = values.repeat(counts.clip(max=2))
    return [_among(own, of_inputs) for own in ends]


def _among(ends: np.ndarray, of_inputs: bool) -> np.ndarray:
    values, counts = np.unique(ends, return_counts=True)
    if len(values) < 3:
        return values[:0]
    extremes, gaps = values[[0, -1]], np.diff(values)[[0, -1]]
    coded = np.array([is_nines(value) for value in extremes.tolist()])
    if not of_inputs and len(values) > 3:  # with fewer levels it is a switch
        coded |= (counts[[0, -1]] > 1) & (extremes != 0)  # 0 may mean that something is off
    return extremes[coded & (gaps > _FAR * (values[-2] - values[1]))]
