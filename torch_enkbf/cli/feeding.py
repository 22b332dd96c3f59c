"""Feeds chunks to a filter in pieces, so that even a file of one chunk gives a curve."""

import math
import time
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

from torch_enkbf.monitor.pace import Pace

if TYPE_CHECKING:
    from torch_enkbf import Estimate

_PIECES = 64
_FREE_SECONDS = 1.0
_SHARE = 0.1


class Feeder:
    """Takes an estimate whenever the rows have grown by 4%, and twice a second while rows arrive.

    That is about 60 estimates for every tenfold length, so a long replay hardly notices them. Where they are
    dear, as for thousands of parameters or a search, they are held to a second plus a tenth of the running time.

    Args:
        longest: The most rows between two estimates, whatever they cost.
        update: What takes the rows in place of the filter's own `update`.
    """

    def __init__(
        self, filt: Any, longest: float = math.inf, update: Callable[..., None] | None = None
    ) -> None:
        self._filt, self._longest, self._update = filt, longest, update or filt.update
        self._started, self._rows = time.monotonic(), 0
        self._pace = Pace(growth=0.04, seconds=0.5)
        self._pace.mark(0, self._started)
        self._spent = self._last_cost = 0.0

    def feed(self, x: Any, t: Any, u: Any = None, errors: Any = None) -> Iterator["Estimate"]:
        """Update the filter with the whole chunk, yielding the estimates that fall due on the way."""
        done, smallest = 0, max(1, len(t) // _PIECES)
        beside = {key: part for key, part in (("u", u), ("errors", errors)) if part is not None}
        while done < len(t):
            spacing = max(smallest, self._pace.spacing) if self._affordable() else math.inf
            wanted = max(1, min(spacing, self._longest) - self._waiting)
            count = math.ceil(min(wanted, len(t) - done))
            rows = slice(done, done + count)
            self._update(x[rows], t[rows], **{key: part[rows] for key, part in beside.items()})
            done, self._rows = done + count, self._rows + count
            if count >= wanted:
                yield from self._estimate()
        if self._waiting and self._pace.overdue(time.monotonic()) and self._affordable():
            yield from self._estimate()

    @property
    def _waiting(self) -> int:
        """The rows since the last estimate."""
        return self._rows - self._pace.samples

    def _affordable(self) -> bool:
        return self._spent <= _FREE_SECONDS + _SHARE * (time.monotonic() - self._started)

    def _estimate(self) -> Iterator["Estimate"]:
        """Its price includes what the caller does with it, since intervals and states are worked out on demand."""
        start = time.thread_time()
        estimate = self._filt.estimate()
        self._pace.mark(self._rows, time.monotonic())
        yield estimate
        # The lesser of two in a row, so that a one-off import is not taken for the price.
        cost = time.thread_time() - start
        self._spent, self._last_cost = self._spent + min(cost, self._last_cost), cost
