"""Scores some of the rows for TensorBoard, where nobody has asked for the prediction of each."""

import time
from contextlib import suppress
from typing import Any

_SHARE = 0.03  # of the running time
# A short file is over before that share allows anything, so each of the first pieces brings a little more.
_SECONDS_A_PIECE, _FREE_SECONDS = 0.002, 0.15
_MOST_VALUES = 4096


class SpotChecks:
    """Scores the first rows of a piece whenever there is time to spare. Their values have no say in that.

    Args:
        filters: How many, each with its own checks, have to share that time.
    """

    def __init__(self, filters: int = 1) -> None:
        self._started, self._filters = time.monotonic(), filters
        self._free = self._spent = 0.0

    def score(self, filt: Any, monitor: Any, *rows: Any) -> None:
        """Call before `filt` takes the `rows`: the values, their times, and any inputs and errors."""
        self._free = min(self._free + _SECONDS_A_PIECE, _FREE_SECONDS)
        if self._filters * self._spent > self._free + _SHARE * (time.monotonic() - self._started):
            return
        start, count = time.thread_time(), max(_MOST_VALUES // filt.dim, 1)
        with suppress(Exception):  # a curve is no reason to end a run
            monitor.log_scores(filt.score(*(None if part is None else part[:count] for part in rows)))
        self._spent += time.thread_time() - start
