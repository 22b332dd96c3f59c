"""The interface of everything that keeps running sums of a stream."""

from typing import Generic

import numpy as np
from torch import Tensor

from torch_enkbf.data.steps import Steps
from torch_enkbf.numerics.state import AnyState


class Accumulator(Generic[AnyState]):
    """Holds settings only: the state is passed in, and changed in place.

    The result must not depend on how the steps are cut into calls of ``advance``. To refuse data, raise in ``check``.
    A filter's rule may also raise in ``advance``, if it says that it ``can_refuse``.
    """

    can_refuse = False  # whether finite data can be refused; if not, single samples may wait in a buffer

    def empty(self, like: Tensor, seed: int) -> AnyState:
        """Return the state of ``len(like)`` streams without data."""
        raise NotImplementedError

    def check(self, x: Tensor, last: Tensor) -> None:
        """Refuse a chunk's valid states ``x (batch, n, d)``, or its ``last`` point, before any is taken."""

    def start(self, state: AnyState, first: Tensor) -> None:
        """Take note of the first point. A state that a migration has added to a running stream gets no such call."""

    def room(self, state: AnyState, dt: np.ndarray, batch: int) -> int:
        """Return how many of the steps ``dt`` the next ``advance`` may take; at least one."""
        return len(dt)

    def advance(self, state: AnyState, steps: Steps) -> None:
        raise NotImplementedError

    def takes_at_once(self, state: AnyState, dt: np.ndarray, batch: int) -> bool:
        """Whether one ``advance`` will take all the steps ``dt``, and if it refuses, do so before it writes."""
        return False

    def interrupt(self, state: AnyState, time: float) -> None:
        """Drop what is unfinished, as an outage of that long has passed."""
        raise NotImplementedError

    def merge(self, state: AnyState, other: AnyState) -> None:
        """Add the sums of another stream, as if it followed an outage. Both have data."""
        raise NotImplementedError
