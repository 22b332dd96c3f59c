"""The inputs that drive each step: their means over time, through all the rows of the step.

Each input is followed through its own *knots*, the rows that have a time and a value for it, with or without a state.
A sample is a knot of every input, so the mean of a step never waits for a later row.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torch_enkbf.data.steps import TIMES
from torch_enkbf.numerics.arrays import array
from torch_enkbf.numerics.state import State

_KEPT = 3  # a cubic passes through a new knot and this many before it
# A curve through knots this many times closer together than the interval that it spans would swing widely.
_CROWDED = 4.1


@dataclass
class Knots(State):
    """Each input's latest knots, the newest last, and its share of the unfinished step.

    Attributes:
        elapsed: Their times since the first row, ``(batch, 3, inputs)``; −inf where there is none.
        values: Their values.
        area: The integral, from the last sample to the newest knot, of the input less its value at that sample.
        moment: The same integral, weighed by the time since that sample.
    """

    elapsed: Tensor
    values: Tensor
    area: Tensor
    moment: Tensor

    @classmethod
    def at(cls, context: Tensor, known: bool) -> "Knots":
        """Return the one knot of a sample's ``context (batch, ...)``, or none if that is not ``known``."""
        values = context[:, None, TIMES:].repeat(1, _KEPT, 1)
        elapsed = torch.full_like(values, -torch.inf)
        if known:
            elapsed[:, -1] = context[:, 1:2].detach()
        return cls(elapsed, values, *torch.zeros_like(values[:, :2]).unbind(1))


def step_inputs(
    context: Tensor, valid: np.ndarray, knots: Knots, interpolation: str
) -> tuple[Tensor, Tensor, Knots]:
    """Return the ``inputs`` and ``tilts`` of the ``Steps`` that end at the ``valid`` rows ``(n,)``, and the new knots.

    Args:
        context: That of the last sample and then of the n rows, where NaN marks a missing time or input.
    """
    elapsed, u = array(context[0, :, 1]), context[..., TIMES:]
    missing = np.isnan(array(u[:, 1:])) | np.isnan(elapsed[1:, None])
    times = np.concatenate([array(knots.elapsed), np.where(missing, -np.inf, elapsed[1:, None])], 1)
    values = torch.cat([knots.values, u[:, 1:].nan_to_num(0.0)], 1)
    before = _knots_before(times)

    def taken(rows: np.ndarray) -> Tensor:
        return values.gather(1, torch.from_numpy(rows).to(values.device))

    # Each row ends an interval that began at the knot before it, or has a length of 0 if it is no knot.
    earlier = [before[:, _KEPT:-1]]
    while interpolation == "cubic" and len(earlier) < _KEPT:
        earlier.append(np.take_along_axis(before, earlier[-1], 1))
    stamps = [times[:, _KEPT:], *(np.take_along_axis(times, rows, 1) for rows in earlier)]
    lengths = [_between(*pair) for pair in zip(stamps[1:], stamps, strict=False)]
    means = _interval_means(interpolation, [values[:, _KEPT:], *map(taken, earlier)], lengths)

    # Sums about the step's first value keep their digits, and leave a constant input exactly constant.
    samples = np.flatnonzero(np.append(True, valid))
    own, step = u[:, samples], valid.cumsum() - valid

    def summed(waiting: Tensor, parts: Tensor) -> Tensor:
        totals = torch.cat([waiting[:, None], torch.zeros_like(own[:, 1:])], 1)
        return totals.scatter_add(1, torch.from_numpy(step).to(u.device)[:, None].expand_as(parts), parts)

    parts = (means - own[:, step]) * u.new_tensor(lengths[0])
    middles = _between(elapsed[samples[step], None], stamps[0]) - lengths[0] / 2
    areas, moments = summed(knots.area, parts), summed(knots.moment, parts * u.new_tensor(middles)).detach()
    durations = u.new_tensor(np.diff(elapsed[samples])[:, None])
    spans = durations.where(durations > 0, torch.inf)
    inside = torch.from_numpy(stamps[1][:, valid] > elapsed[samples[:-1], None]).to(u.device)
    tilts = (moments[:, :-1] - areas[:, :-1].detach() * (durations / 2)) / spans
    tilts = tilts.where(inside.any(-1, keepdim=True), torch.nan)
    first = last = own[:, :-1] + areas[:, :-1] / spans
    if interpolation == "linear":  # with no knot inside it, a step has its two samples' own values
        inside = inside | (taken(earlier[0][:, valid]) != own[:, :-1])  # as at a repeated stamp
        first, last = first.where(inside, own[:, :-1]), last.where(inside, own[:, 1:])

    newest = before[:, -1:]
    while newest.shape[1] < _KEPT:
        newest = np.concatenate([np.take_along_axis(before, newest[:, :1], 1), newest], 1)
    kept = u.new_tensor(np.take_along_axis(times, newest, 1)), taken(newest)
    return torch.stack([first, last], 2), tilts, Knots(*kept, areas[:, -1].clone(), moments[:, -1].clone())


def _knots_before(times: np.ndarray) -> np.ndarray:
    """Return the latest knot before each of n rows, and after them all, ``(batch, n + 1, inputs)``; else row 0."""
    rows = np.where(np.isfinite(times), np.arange(times.shape[1])[:, None], 0)
    return np.maximum.accumulate(np.concatenate([rows[:, :1], rows], 1), axis=1)


def _between(start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """Return the time from one knot to another, or 0 where either is none."""
    return np.subtract(end, start, out=np.zeros(end.shape), where=np.isfinite(start) & np.isfinite(end))


def _interval_means(interpolation: str, values: list[Tensor], lengths: list[np.ndarray]) -> Tensor:
    """Return the mean between two knots, from the ``values`` at knots and the ``lengths`` between, newest first."""
    end, start = values[:2]
    if interpolation == "hold":
        return start
    if interpolation == "backward":
        return end
    if interpolation == "linear":
        return (start + end) / 2
    # Newton's form of the cubic through the latest four knots, which drops to a parabola or a line without them.
    curved = (lengths[0] > 0) & (_CROWDED * lengths[1] > lengths[0])
    twisted = curved & (_CROWDED * lengths[2] > lengths[0])
    h, a, b = (end.new_tensor(np.where(length > 0, length, 1.0)) for length in lengths)
    slopes = [(values[k] - values[k + 1]) / length for k, length in enumerate((h, a, b))]
    bend, earlier_bend = (slopes[0] - slopes[1]) / (h + a), (slopes[1] - slopes[2]) / (a + b)
    twist = (bend - earlier_bend) / (h + a + b)
    excess = bend * end.new_tensor(curved) + twist * (a + h / 2) * end.new_tensor(twisted)
    return (start + end) / 2 - excess * h**2 / 6
