"""The short way from a chunk to the sums, for the most common case.

``GroupFeeder.feed`` takes any chunk, at a fixed cost of some 0.1 ms. Most chunks need none of its care: the drift is
affine, there is no gradient, alarm or outage, and the stream is under way. Those go here, as NumPy arrays, to the same
loops. Whatever is unusual is declined before any sum has changed.
"""

from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from torch_enkbf.checks.checks import OVERVIEW
from torch_enkbf.checks.overview import WATCHED, Access, Overview
from torch_enkbf.data.accumulator import ArrayAdvance
from torch_enkbf.data.magnitude import is_ordinary
from torch_enkbf.filters.group import GroupFeeder, StreamGroup
from torch_enkbf.numerics.arrays import array
from torch_enkbf.numerics.threads import together

# The samples (streams, n, d), their stamps or None, the step, and which rows are whole or None: see ``Chunk``.
Rows = tuple[np.ndarray, np.ndarray | None, float | np.ndarray | None, np.ndarray | None]

PIECE = 2**17  # rows that stay in the processor's caches from one pass to the next
_THREADED_ROWS = 2**15  # in shorter chunks, threads would mostly wait for each other's Python


def _plain(value: Any) -> np.ndarray | None:
    """Return a value as an array, if it is one that the native loops can read as it stands."""
    if type(value) is Tensor and value.dtype is torch.float64 and value.is_cpu and not value.requires_grad:
        value = value.numpy(force=True)
    return value if type(value) is np.ndarray and value.dtype == np.float64 and value.flags.carray else None


def plain_rows(x: Any, t: Any, dt: float | None, batch: int | None, dim: int) -> Rows | None:
    """Return a caller's chunk as unchecked rows, if it has the usual types and shapes."""
    values, stamps = _plain(x), None if t is None else _plain(t)
    if values is None or (dt if t is None else stamps) is None:
        return None
    values = values[None] if batch is None else values
    values = values[..., None] if dim == 1 and values.ndim == 2 else values
    if values.ndim != 3 or not values.size or values.shape[::2] != (batch or 1, dim):
        return None
    return (values, stamps, dt, None) if stamps is None or stamps.shape == values.shape[1:2] else None


def is_long(rows: Rows) -> bool:
    """Whether evenly spaced rows are so many that they should go in pieces, none of which can be refused later."""
    return rows[0].shape[1] > 4 * PIECE and rows[1] is None and is_ordinary(torch.from_numpy(rows[0]))


@dataclass(slots=True)
class _Cache:
    """What is kept from one chunk of a group to the next. ``last`` is a view of the group's own."""

    group: StreamGroup
    advance: ArrayAdvance
    access: Access
    last: np.ndarray


class DirectFeeder:
    """Feeds a filter's groups. What it keeps is only a cache, and no part of the state."""

    def __init__(self, feeder: GroupFeeder) -> None:
        self._feeder, self._overview = feeder, cast(Overview, feeder.summaries[OVERVIEW])
        self._caches: dict[int, _Cache] = {}

    def __reduce__(self) -> tuple[type, tuple[GroupFeeder]]:
        self._caches.clear()  # on their way to another process, tensors move to shared memory
        return DirectFeeder, (self._feeder,)

    @staticmethod
    def suits(feeder: GroupFeeder) -> bool:
        """Whether a filter is of a kind that may be fed directly."""
        plain = feeder.detector is None and feeder.max_repeats is None
        return plain and feeder.rule.takes_arrays and list(feeder.summaries) == [OVERVIEW]

    def forget(self, number: int) -> None:
        """Drop the cache of a group that is about to be fed the long way."""
        self._caches.pop(number, None)

    def share(self) -> None:
        """Take note that an estimate now holds the overviews' tensors."""
        for cache in self._caches.values():
            cache.access.share()

    def feed_all(self, groups: list[StreamGroup], rows: list[Rows]) -> list[int]:
        """Feed each group its checked rows, on torch's number of threads. Return the groups that declined."""
        threads = min(torch.get_num_threads(), len(groups)) if rows[0][0].shape[1] >= _THREADED_ROWS else 1
        taken, waiting = [False] * len(groups), iter(range(len(groups)))

        def work(_: int) -> None:
            for number in waiting:
                taken[number] = self.feed(number, groups[number], rows[number], checked=True)

        together(work, threads)
        return [number for number, done in enumerate(taken) if not done]

    def feed(self, number: int, group: StreamGroup, rows: Rows, checked: bool = False) -> bool:
        """Take rows into the group of that ``number``, or return False. Unless ``checked``, they may hold anything."""
        feeder, overview, cache = self._feeder, self._overview, self._caches.get(number)
        x, t, dt, valid = rows
        if cache is None or cache.group is not group:
            if group.last is None or group.opening is not None or not group.last.is_cpu:
                return False
            if (advance := feeder.rule.array_advance(group.rule)) is None:
                return False
            cache = self._caches[number] = _Cache(group, advance, Access(), array(group.last))
        summary, previous, found = group.summaries[OVERVIEW], cache.last, None
        context = group.clock.next_context(x.shape[1], t, dt, len(x)) if feeder.needs.time else None
        if feeder.needs.time:
            if context is None:
                return False
            previous = previous[:, : feeder.dim].copy()
        if valid is None and feeder.dim <= WATCHED:
            if not (found := overview.survey(summary, previous, x)).ordinary:
                return False
        elif not (checked or is_ordinary(torch.from_numpy(x))):
            return False
        clock = group.clock.copy()
        steps, outages, even, valid = clock.advance(x.shape[1], t, dt, valid, feeder.max_gap)
        if outages or not len(steps) or (context and valid is not None):
            return False
        if valid is not None:
            x, found = x.compress(valid, 1), None
        if not cache.advance(group.rule, previous, x, steps, even, context):
            self.forget(number)
            return False
        overview.advance_arrays(summary, previous, x, None, steps, even, found, cache.access)
        group.thinned.extend_array(x, context, clock.samples)
        cache.last = x[:, -1].copy() if context is None else context.points(x, slice(-1, None))[:, 0]
        group.clock, group.last = clock, torch.from_numpy(cache.last)
        return True
