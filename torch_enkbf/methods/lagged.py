"""The scheme that stands in for ``Auto`` and ``Delayed`` where samples are gone over again and again."""

from dataclasses import dataclass

import numpy as np
import torch

from torch_enkbf.data.steps import TIMES, Steps
from torch_enkbf.data.windows import Carry, Windows
from torch_enkbf.methods.base import Scheme, Terms, trapezoid
from torch_enkbf.models.design import Design


@dataclass(frozen=True)
class Lagged(Scheme):
    """The trapezoid rule on one sample in each window, with Φ a window earlier as the instrument.

    It has the delay of ``Delayed``, but evaluates the model only at the windows' borders, and carries only samples.
    With a ``step`` of 0 it takes every sample and no delay, as the first rung of ``Auto`` does.
    """

    step: float

    def terms(self, carry: Carry, steps: Steps, design: Design) -> Terms | None:
        if self.step == 0:
            carry.values, carry.opened = {}, 0.0
            instrument, z = trapezoid(steps, design)
            regressor, response = z.tensor_split([instrument.shape[-1]], -1)
            return Terms(instrument, regressor, response, steps.dt, np.arange(len(steps.dt)) + 1)
        windows, dim, needs = Windows(carry, steps.dt, self.step), steps.x.shape[-1], design.model.needs
        borders, inputs = windows.borders("x", steps.points()), None
        if steps.has_inputs():
            inputs = windows.mean("inputs", steps.mean_inputs(needs.hold), steps.durations())
            inputs = inputs[:, :, None].expand(-1, -1, 2, -1)
        if not windows:
            return None
        coarse = Steps.through(borders, dim, windows.durations, inputs)
        starts, before = coarse.points()[:, :-1], carry.values.get("before")
        carry.values["before"] = starts[:, -1:].clone()
        first = 1 if before is None else 0  # a run's first window has no instrument
        if len(windows) == first:
            return None
        earlier = starts[:, :-1] if before is None else torch.cat([before, starts[:, :-1]], 1)
        # The state is delayed, and so are inputs that answer to it. The time is not.
        column = torch.arange(starts.shape[-1], device=starts.device)
        delayed = (column < dim) | ((column >= dim + TIMES) & needs.feedback)
        instrument = design(torch.where(delayed, earlier, starts[:, first:]))[0]
        z = trapezoid(coarse.piece(first, len(windows)), design)[1]
        regressor, response = z.tensor_split([instrument.shape[-1]], -1)
        return Terms(instrument, regressor, response, windows.durations[first:], windows.ends[first:])

    def time_scale(self) -> float:
        return self.step
