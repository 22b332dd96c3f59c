"""Runs of samples between outages, and what a filter needs to know of each sample.

A sample's *context* is what a drift may depend on beside the state: its time, the time since the stream's first row,
and its inputs, as columns in that order. A *point* is a state followed by its context, if there is one.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

TIMES = 2  # the columns of a context that come before the inputs


class Needs(NamedTuple):
    """What a model needs of each sample, beside its state.

    Attributes:
        time: Whether it reads the time or the inputs. Only then is there a context.
        inputs: The inputs' names, if it has a fixed list of them.
        any_inputs: Whether it takes as many inputs as the caller gives.
        hold: Whether an input keeps its value until the next row. False alone means "linear" ``interpolation``.
        feedback: Whether the inputs may react to the measured state.
        shortest_cycle: The shortest period that the samples must resolve.
        circle: For an angle, the period at which the data may be wrapped.
        interpolation: What an input does between its rows: "hold", "backward", "linear" or "cubic".
    """

    time: bool = False
    inputs: tuple[str, ...] = ()
    any_inputs: bool = False
    hold: bool = True
    feedback: bool = True
    shortest_cycle: float | None = None
    circle: float | None = None
    interpolation: str = "hold"

    def _between_rows(self) -> str:
        """Return the interpolation that ``hold`` and ``interpolation`` ask for together."""
        return "linear" if self.interpolation == "hold" and not self.hold else self.interpolation

    def _hold_suffices(self) -> bool:
        """Whether ``hold`` alone tells the interpolation."""
        return self._between_rows() == ("hold" if self.hold else "linear")


class Context(NamedTuple):
    """The time ``t (..., 1)``, the time ``elapsed (..., 1)`` since the first row, and inputs ``u (..., inputs)``."""

    t: Tensor
    elapsed: Tensor
    u: Tensor


class ContextArrays(NamedTuple):
    """The context of n + 1 samples that share their times, as the native loops take it.

    Attributes:
        t: The times, ``(n + 1,)``.
        elapsed: The times since the first row.
        u: The inputs, ``(batch, n + 1, inputs)``.
    """

    t: np.ndarray
    elapsed: np.ndarray
    u: np.ndarray

    @classmethod
    def of(cls, context: np.ndarray) -> "ContextArrays":
        """Take the columns of ``Steps.context``."""
        return cls(*map(np.ascontiguousarray, (context[0, :, 0], context[0, :, 1], context[..., TIMES:])))


def split(points: Tensor, dim: int) -> tuple[Tensor, Context | None]:
    """Return the states and the context of ``points``."""
    if points.shape[-1] == dim:
        return points, None
    time, elapsed, inputs = (
        points[..., dim : dim + 1],
        points[..., dim + 1 : dim + 2],
        points[..., dim + TIMES :],
    )
    return points[..., :dim], Context(time, elapsed, inputs)


def at_origin(x: Tensor, needs: Needs) -> tuple[Tensor, Context | None]:
    """Return states ``x`` with a context in which the time and the inputs are 0."""
    return split(torch.nn.functional.pad(x, (0, needs.time * TIMES + len(needs.inputs))), x.shape[-1])


class Steps(NamedTuple):
    """An unbroken run of n increments.

    Attributes:
        previous: The state before them, ``(batch, d)``.
        x: The state after each, ``(batch, n, d)``.
        dt: Their durations, ``(n,)``.
        even: Whether those are known to be equal.
        context: That of all n + 1 samples, ``(batch, n + 1, 2 + inputs)``, if the filter needs it.
        inputs: Those that drive each step, at its start and at its end, ``(batch, n, 2, inputs)``. If None they are
            the samples' own, held or joined by a line as ``Needs.hold`` says.
        tilts: With ``inputs``, how late in each step they acted, ``(batch, n, inputs)``: the mean of an input times
            the time since the step's middle, each interval between rows taken as level. NaN with no row inside.
    """

    previous: Tensor
    x: Tensor
    dt: np.ndarray
    even: bool = False
    context: Tensor | None = None
    inputs: Tensor | None = None
    tilts: Tensor | None = None

    @classmethod
    def through(cls, points: Tensor, dim: int, dt: np.ndarray, inputs: Tensor | None = None) -> "Steps":
        """Return the steps through n + 1 ``points``."""
        context = points[..., dim:] if points.shape[-1] > dim else None
        return cls(points[:, 0, :dim], points[:, 1:, :dim], dt, False, context, inputs)

    def path(self) -> Tensor:
        """Return all n + 1 states."""
        return torch.cat([self.previous[:, None], self.x], 1)

    def points(self) -> Tensor:
        """Return all n + 1 states, each followed by its context, with the inputs of the step that it starts."""
        context = self.driving_context()
        return self.path() if context is None else torch.cat([self.path(), context], -1)

    def driving_context(self) -> Tensor | None:
        """Return the context with the inputs at each step's start. The last sample keeps its own."""
        if self.context is None or self.inputs is None:
            return self.context
        inputs = torch.cat([self.inputs[:, :, 0], self.context[:, -1:, TIMES:]], 1)
        return torch.cat([self.context[..., :TIMES], inputs], -1)

    def has_inputs(self) -> bool:
        return self.context is not None and self.context.shape[-1] > TIMES

    def input_ends(self, hold: bool) -> tuple[Tensor, Tensor]:
        """Return the inputs at the start of each step and at its end, each ``(batch, n, inputs)``."""
        if self.inputs is not None:
            return self.inputs[:, :, 0], self.inputs[:, :, 1]
        assert self.context is not None
        first = self.context[:, :-1, TIMES:]
        return first, first if hold else self.context[:, 1:, TIMES:]

    def mean_inputs(self, hold: bool) -> Tensor:
        """Return the mean of the inputs over each step, ``(batch, n, inputs)``."""
        first, last = self.input_ends(hold)
        return first if first is last else (first + last) / 2

    def inputs_before_jumps(self, hold: bool) -> Tensor | None:
        """Return the inputs at each step's end, or None if those are the inputs of the next of the ``points``."""
        return self.input_ends(hold)[1] if self.has_inputs() and (hold or self.inputs is not None) else None

    def first_point(self) -> Tensor:
        return self.previous if self.context is None else torch.cat([self.previous, self.context[:, 0]], -1)

    def durations(self) -> Tensor:
        """Return the steps as a column, ``(n, 1)``."""
        return torch.from_numpy(self.dt).to(self.x.device)[:, None]

    def piece(self, start: int, stop: int) -> "Steps":
        """Return the increments from ``start`` up to ``stop``."""
        if start == 0 and stop >= len(self.dt):
            return self
        previous = self.x[:, start - 1] if start else self.previous
        context = None if self.context is None else self.context[:, start : stop + 1]
        inputs = None if self.inputs is None else self.inputs[:, start:stop]
        tilts = None if self.tilts is None else self.tilts[:, start:stop]
        return Steps(previous, self.x[:, start:stop], self.dt[start:stop], self.even, context, inputs, tilts)
