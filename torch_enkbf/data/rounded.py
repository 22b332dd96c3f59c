"""Stamps that repeat for want of digits, spread out by the clock that reads files."""

from collections.abc import Iterator
from itertools import chain
from typing import Any

import numpy as np

from torch_enkbf.data import boundary

Chunk = tuple[Any, ...]  # x, t and u; the last two may be None


def spread_out(chunks: Iterator[Chunk]) -> Iterator[tuple[Chunk, Any]]:
    """Yield each chunk with its times, which are its own ``t`` where none has moved."""
    first = next(chunks, None)
    chunks = chain([] if first is None else [first], chunks)
    if first is None or first[1] is None or first[1].dtype.kind not in "fiu":
        yield from ((chunk, chunk[1]) for chunk in chunks)
        return
    clock = _Spreader()
    # The first rows show the step, so they are taken together, however they were cut.
    held, rows = [], 0
    for chunk in chunks:
        held.append(tuple(None if part is None else part.copy() for part in chunk))
        if (rows := rows + len(chunk[0])) >= clock.learns_from:
            break
    for group in chain([held], ([chunk] for chunk in chunks)):
        stamps = [chunk[1] for chunk in group]
        moved = None if any(t is None for t in stamps) else clock.spread(np.concatenate(stamps, None))
        if moved is not None:
            stamps = np.split(moved, np.cumsum([t.size for t in stamps[:-1]], dtype=int))
        yield from zip(group, stamps, strict=True)


class _Spreader:
    def __init__(self) -> None:
        from streams.series.clock import LEARN_FROM, Clock

        self._clock, self.learns_from = Clock(), LEARN_FROM
        self._origin: float | None = None

    def spread(self, stamps: np.ndarray) -> np.ndarray | None:
        """Return the times, or None if they are the stamps. What is wrong with those is for the filter to say."""
        stamps, clock = boundary.per_row("t", stamps, len(stamps), None)[0], self._clock
        known = np.isfinite(stamps)
        if not known.any():
            return None
        if (
            self._origin is None
        ):  # Integers are subtracted as integers, so that nanoseconds keep their digits.
            self._origin = stamps[0].item() if stamps.dtype.kind == "i" else 0
        printed = (stamps[known] - self._origin).astype(np.float64)
        steps = np.diff(printed, prepend=printed[0] if clock.printed is None else clock.printed)
        if steps.min() < 0:
            return None
        times = clock.spread(printed, steps)
        if np.array_equal(times, printed) or np.spacing(float(abs(self._origin))) > 0.01 * clock.step:
            return None
        moved = stamps.astype(np.float64)
        moved[known] = self._origin + times
        return moved
