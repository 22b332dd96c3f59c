"""Whether it matters when, within a step, the inputs acted.

A drift filter lets the mean of an input drive the whole step. But under a drift Ax + Gu, what came early has partly
decayed by the step's end: to first order the drift is off by −AG·tilt, with the tilt of ``Steps``. If the tilt cannot
be foreseen from the state and the mean input, as with daily rain, that is only more noise. The part that can is a bias.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_enkbf.data.accumulator import Accumulator
from torch_enkbf.data.steps import TIMES, Steps
from torch_enkbf.models.base import Model, drift_at
from torch_enkbf.numerics import linalg
from torch_enkbf.numerics.state import State, zeros

INPUT_TIMING = "input_timing"  # its name among a filter's summaries
TIMING_MATTERS = (
    "The inputs change between samples of the state, which are far apart against the relaxation time. Only their mean "
    "over each step counts here, which biases the estimate: sample the state more often, or write the model as "
    "Equations, which follow the inputs row by row."
)


class _Limits(NamedTuple):
    """The thresholds of the check."""

    harmful_bias: float = 0.6  # in standard errors, along the worst direction of the parameters
    beyond_chance: float = 5.3  # times the part of the tilt that would be foreseen by chance


_LIMITS = _Limits()


@dataclass
class Tilts(State):
    """The moments of (state, mean inputs, tilts) over the steps with rows inside, each weighed by its duration.

    Attributes:
        totals: ``(batch, 2)``: the weight of those steps, and their number.
        scatter: The weighted sum of squares about the ``mean``.
    """

    totals: Tensor
    mean: Tensor
    scatter: Tensor


class InputTiming(Accumulator[Tilts]):
    """The check for a ``model`` that is linear in x and has named inputs."""

    def __init__(self, model: Model, half_life: float | None) -> None:
        self._model, self._half_life, self._inputs = model, half_life, len(model.needs.inputs)

    def empty(self, like: Tensor, seed: int) -> Tilts:
        size = self._model.dim + 2 * self._inputs
        return Tilts(zeros(like, 2), zeros(like, size), zeros(like, size, size))

    def interrupt(self, state: Tilts, time: float) -> None:
        if self._half_life is not None:
            kept = 2.0 ** (-time / self._half_life)
            state.totals, state.scatter = state.totals * kept, state.scatter * kept

    def advance(self, state: Tilts, steps: Steps) -> None:
        if self._half_life is not None:
            self.interrupt(state, float(steps.dt.sum()))
        if steps.tilts is None:
            return
        tilted = ~steps.tilts[..., 0].isnan()
        rows = np.flatnonzero(tilted.numpy(force=True).any(0))
        parts = steps.path(), steps.mean_inputs(self._model.needs.hold), steps.tilts
        values = torch.cat([part[:, rows] for part in parts], -1).detach().nan_to_num(0.0)
        ages = steps.dt.sum() - steps.dt.cumsum()[rows]
        counts = tilted[:, rows] * values.new_tensor(np.exp2(-ages / (self._half_life or np.inf)))
        weights = (counts * values.new_tensor(steps.dt[rows]))[..., None]
        mean = (weights * values).sum(1) / weights.sum(1).clamp(min=1e-300)
        values = values - mean[:, None]
        totals = torch.stack([weights.sum((1, 2)), counts.sum(1)], 1)
        self.merge(state, Tilts(totals, mean, values.mT @ (weights * values)))

    def merge(self, state: Tilts, other: Tilts) -> None:
        totals, apart = state.totals + other.totals, other.mean - state.mean
        share = other.totals[:, :1] / totals[:, :1].clamp(min=1e-300)
        between = (state.totals[:, :1] * share * apart)[:, :, None] * apart[:, None]
        state.totals, state.mean = totals, state.mean + share * apart
        state.scatter = state.scatter + other.scatter + between

    @torch.no_grad()
    def biased(self, state: Tilts, theta: Tensor, diffusion: Tensor) -> list[bool]:
        """Return for each stream whether the fit ``theta (batch, p)`` is biased."""
        dim, known = self._model.dim, self._model.dim + self._inputs
        # The origin, then a unit step along each coordinate and each input.
        points = torch.eye(known + TIMES + 1, known + TIMES).to(theta).roll(1, 0)
        drifts = drift_at(self._model, points[None], theta[:, None])
        slopes = (drifts[:, 1:] - drifts[:, :1]).mT
        effect = slopes[..., :dim] @ slopes[..., dim + TIMES :]
        metric = effect.mT @ linalg.inverse(diffusion) @ effect

        (weight, count), mean = state.totals.unbind(1), state.mean[:, known:]

        def size(squares: Tensor) -> Tensor:
            return (metric * squares).sum((1, 2))

        def foreseen(by: slice) -> Tensor:
            cross = state.scatter[:, by, known:]
            return size(cross.mT @ linalg.solve(state.scatter[:, by, by], cross))

        explained = foreseen(slice(known))
        bias = explained + weight * size(mean[:, :, None] * mean[:, None])
        left = (size(state.scatter[:, known:, known:]) - explained).abs()
        # A few large inputs, which have large tilts, often seem to foresee those. So that part is no evidence.
        evidence = (bias - foreseen(slice(dim, known))) * (count - known - 1)
        real = evidence > _LIMITS.beyond_chance * (dim + 1) * left
        return (real & (bias > _LIMITS.harmful_bias**2)).tolist()
