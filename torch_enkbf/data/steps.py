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
        hold: Whether an input keeps its value until the next sample, rather than being interpolated.
        feedback: Whether the inputs may react to the measured state.
        shortest_cycle: The shortest period that the samples must resolve.
        circle: For an angle, the period at which the data may be wrapped.
    """

    time: bool = False
    inputs: tuple[str, ...] = ()
    any_inputs: bool = False
    hold: bool = True
    feedback: bool = True
    shortest_cycle: float | None = None
    circle: float | None = None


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
    """

    previous: Tensor
    x: Tensor
    dt: np.ndarray
    even: bool = False
    context: Tensor | None = None

    @classmethod
    def through(cls, points: Tensor, dim: int, dt: np.ndarray) -> "Steps":
        """Return the steps through n + 1 ``points``."""
        context = points[..., dim:] if points.shape[-1] > dim else None
        return cls(points[:, 0, :dim], points[:, 1:, :dim], dt, False, context)

    def path(self) -> Tensor:
        """Return all n + 1 states."""
        return torch.cat([self.previous[:, None], self.x], 1)

    def points(self) -> Tensor:
        """Return all n + 1 states, each followed by its context."""
        return self.path() if self.context is None else torch.cat([self.path(), self.context], -1)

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
        return Steps(previous, self.x[:, start:stop], self.dt[start:stop], self.even, context)
