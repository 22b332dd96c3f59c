"""The latest samples of a stream, kept so that they can be summed again under a better linearisation."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torch_enkbf.data.steps import Steps
from torch_enkbf.numerics.state import State, zeros

_NUMBERS = 2**15  # kept for each stream
_LEAST_ROWS = 1024


@dataclass
class RecentSamples(State):
    """A buffer that is filled, used and emptied, again and again.

    Attributes:
        rows: ``(batch, capacity + 1, ...)``: a point, then the step that led to it. A step with its sign bit set
            is an outage of that long.
        count: The number of rows in use.
        outage: The length of the outage since the last row, if there was one.
        inputs: ``Steps.inputs`` of the step that each row starts; None while the rows' own inputs tell them.
    """

    rows: Tensor
    count: int = 0
    outage: float | None = None
    inputs: Tensor | None = None

    @classmethod
    def empty(cls, like: Tensor, width: int) -> "RecentSamples":
        """Return a buffer for points of that ``width``, for ``len(like)`` streams."""
        return cls(zeros(like, max(_LEAST_ROWS, _NUMBERS // (width + 1)) + 1, width + 1))

    def _starts_run(self) -> bool:
        return self.count == 0 or self.outage is not None

    def is_full(self) -> bool:
        return self.count >= self.rows.shape[1] - 1

    def room(self) -> int:
        """Return how many steps fit; at least one, as a full buffer is emptied at once."""
        return max(1, self.rows.shape[1] - 1 - self.count - self._starts_run())

    def interrupt(self, time: float) -> None:
        self.outage = (self.outage or 0.0) + time

    def record(self, steps: Steps, hold: bool) -> None:
        """Keep some steps. ``hold`` is that of the model's ``Needs``."""
        if steps.inputs is not None and self.inputs is None:
            earlier = Steps.through(self.rows[..., :-1], steps.x.shape[-1], np.empty(0))
            self.inputs = torch.stack(earlier.input_ends(hold), 2)
        points, dt = (
            steps._replace(inputs=None).points(),
            np.concatenate([[-(self.outage or 0.0)], np.abs(steps.dt)]),
        )
        if not self._starts_run():
            points, dt = points[:, 1:], dt[1:]
        written = slice(self.count, self.count + len(dt))
        self.rows[:, written] = torch.cat(
            [points, points.new_tensor(dt).expand(len(points), -1)[..., None]], -1
        )
        if self.inputs is not None:
            starts = slice(written.stop - 1 - len(steps.dt), written.stop - 1)
            self.inputs[:, starts] = torch.stack(steps.input_ends(hold), 2)
        self.count, self.outage = written.stop, None

    def _steps(self) -> np.ndarray:
        return self.rows[0, : self.count, -1].numpy(force=True).copy()

    def duration(self) -> float:
        """Return the time that the recorded increments cover."""
        return float(self._steps().clip(min=0).sum())

    def sample(self, most: int) -> Tensor:
        """Return up to ``most`` evenly spaced points, ``(batch, n, ...)``."""
        return self.rows[:, : self.count : -(-self.count // most), :-1]

    def runs(self, dim: int, done: int = 0, count: int | None = None) -> Iterator[tuple[float | None, Steps]]:
        """Yield each unbroken run, after the length of the outage before it; that is None for the first.

        They lead from the last of the rows that are ``done`` to the last of ``count`` rows.
        """
        dt, first = self._steps()[:count], max(done - 1, 0)
        starts = [first, *(first + 1 + np.flatnonzero(np.signbit(dt[first + 1 :]))).tolist()][: len(dt)]
        for start, stop in zip(starts, [*starts[1:], len(dt)], strict=False):
            inputs = None if self.inputs is None else self.inputs[:, start : stop - 1].clone()
            run = Steps.through(self.rows[:, start:stop, :-1].clone(), dim, dt[start + 1 : stop], inputs)
            yield -float(dt[start]) if start > first else None, run
