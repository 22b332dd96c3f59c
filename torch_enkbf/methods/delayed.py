"""An instrument from further back than the fast scale remembers."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torch_enkbf.data import validate
from torch_enkbf.data.steps import Steps
from torch_enkbf.data.windows import Carry, Windows, earlier
from torch_enkbf.methods.base import ENOUGH_WINDOWS, Scheme, Terms, trapezoid
from torch_enkbf.models.design import Design
from torch_enkbf.numerics import linalg
from torch_enkbf.sums import standard_errors
from torch_enkbf.sums.diagnosis import SETTLED, WARMING_UP, Diagnosis
from torch_enkbf.sums.layout import Layout
from torch_enkbf.sums.likelihood import Likelihood, Parametrisation
from torch_enkbf.sums.running import BLOCKS, COVERED, Sums, Totals, segments_for


@dataclass(frozen=True)
class Delayed(Scheme):
    """The instrument is the mean of Φ over the block two before. Its bias falls as exp(−lag/ε).

    Sensor noise drops out as well, and the trapezoid rule removes the first-order bias of a coarse step.

    Args:
        lag: The length of a block, and so the least age of the instrument, in the stream's time unit.
    """

    lag: float
    _trapezoid = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "lag", validate.positive("lag", self.lag))

    def terms(self, carry: Carry, steps: Steps, design: Design) -> Terms | None:
        windows = Windows(carry, steps.dt, self.lag)
        features, z = trapezoid(steps, design)
        rows = features.shape[-1]
        totals = windows.total("block", torch.cat([features, z, torch.ones_like(z[..., :1])], -1))
        if not windows:
            return None
        # A mean by count, not by time, so that repeated stamps do no harm.
        means, exogenous = totals[..., :rows] / totals[..., -1:], design.exogenous(rows)
        instrument = earlier(carry, "instrument", means, 2)
        if exogenous is not None:
            begun = earlier(carry, "begun", torch.ones_like(means[..., :1]), 2)
            instrument = torch.where(exogenous.to(means.device), means * begun, instrument)
        return Terms(
            instrument,
            totals[..., rows : 2 * rows],
            totals[..., 2 * rows : -1],
            windows.durations,
            windows.ends,
        )

    def _sums(
        self, layout: Layout, diffusion: Tensor | None, half_life: float | None, probe_power: int
    ) -> Sums:
        # Rung 0 takes each block as its own instrument, which gives the scale of the score's noise.
        return Sums(layout, diffusion, half_life, rungs=2, segments=segments_for(layout, 2))

    def _add(self, sums: Sums, state: Totals, terms: Terms, z: Tensor, shares: np.ndarray) -> None:
        sums.add(state, 0, terms.regressor / z.new_tensor(terms.durations)[:, None], z, terms.ends)
        sums.add(state, 1, terms.instrument, z, terms.ends)
        state.tally[:, :, COVERED] += float((shares * terms.durations).sum())

    def _likelihood(self, sums: Sums, state: Totals, form: Parametrisation) -> Likelihood:
        blocks = state.tally[:, 0, BLOCKS]
        diagnoses = [
            Diagnosis(SETTLED if n >= ENOUGH_WINDOWS else WARMING_UP, self.lag) for n in blocks.tolist()
        ]
        level = np.zeros(len(blocks), int)
        return standard_errors.likelihood_at(sums, state, form, level + 1, level, blocks, diagnoses)

    def _sensor_noise(
        self, sums: Sums, state: Totals, coefficients: Tensor, states: slice
    ) -> tuple[Tensor, Tensor] | None:
        if sums.diffusion is not None:
            return None
        # The noise sums hold rₙ² + 2rₙrₙ₋₁ for the blocks' residuals r = y − f, and rung 0 gives r² = y² − f(y + r).
        residual, blocks = sums.layout.residual(coefficients), state.tally[:, 0, BLOCKS, None]
        own = (
            coefficients.mT
            @ state.products[:, 0].sum(1)
            * (state.tally[:, 0, COVERED, None] / blocks)[..., None]
        )
        squares = linalg.diagonal(state.squares[:, 0] - own[..., sums.layout.rows :] - own @ residual)
        both = linalg.diagonal(residual.mT @ state.noise[:, 0] @ residual)
        return (squares - both) / (2 * blocks), squares.abs() / blocks**1.5

    def time_scale(self) -> float:
        return self.lag

    def _prediction(self, lag: float) -> tuple[float, bool]:
        return lag, True
