"""The default method: every dyadic delay at once, and the one that the data support best."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torch_enkbf.data.steps import Steps
from torch_enkbf.data.windows import Carry
from torch_enkbf.methods.auto import choice, ladder, skipping
from torch_enkbf.methods.auto.scan import scan
from torch_enkbf.methods.base import Method
from torch_enkbf.models.design import Design
from torch_enkbf.numerics.arrays import array
from torch_enkbf.sums import standard_errors
from torch_enkbf.sums.diagnosis import UNSETTLED
from torch_enkbf.sums.layout import Layout
from torch_enkbf.sums.likelihood import MANY_FEATURES, Likelihood, Parametrisation
from torch_enkbf.sums.running import BLOCKS, Sums, Totals, segments_for

_MOST_TEMPORARIES = 64
_PROBED = 4  # the residual check looks at this many coordinates
_WAVE_SHARE = 0.01


def _with_fast_waves(layout: Layout, state: Totals) -> Totals:
    """Give each rung a little of rung 0's equations for the waves, which a block of whole periods averages away.

    A wave is free of the noise at every scale, so any mixture of its equations is as valid as each.
    """
    if not layout.waves:
        return state
    share = _WAVE_SHARE * (torch.arange(layout.rows) % layout.width >= layout.width - layout.waves).double()
    products = state.products
    return replace(
        state, products=products + share.to(products.device)[:, None] * (products[:, :1] - products)
    )


@dataclass(frozen=True)
class Auto(Method):
    """Runs ``Delayed`` at every dyadic delay, and takes the one with the least estimated error, bias included."""

    _trapezoid = True

    def _sums(
        self, layout: Layout, diffusion: Tensor | None, half_life: float | None, probe_power: int
    ) -> Sums:
        small = layout.width <= MANY_FEATURES
        levels, probed = (20, min(layout.dim, _PROBED)) if small else (13, 0)
        segments = segments_for(layout, levels + 2)
        return Sums(layout, diffusion, half_life, levels + 2, levels, segments, probed, probe_power)

    def _temporaries(self, layout: Layout, affine: bool) -> int:
        # Each piece pays once for all sums of every rung, so many features must not make the pieces short.
        return 0 if affine else min(layout.rows, max(_MOST_TEMPORARIES, layout.rows // 16))

    def _review(self, sums: Sums, state: Totals, form: Callable[[], Parametrisation], wanted: int) -> int:
        if skipping.steps_to_review(sums, state) == 0:
            skipping.review(
                sums,
                state,
                lambda: [each.diagnosis for each in scan(sums, _with_fast_waves(sums.layout, state), form())],
            )
        return min(wanted, skipping.steps_to_review(sums, state) or wanted)

    def _accumulate(
        self,
        sums: Sums,
        state: Totals,
        carry: Carry,
        steps: Steps,
        design: Design,
        weights: np.ndarray | None,
    ) -> None:
        ladder.add_steps(sums, state, carry, steps, design, weights)

    def _features_in(self, sums: Sums, carry: Carry) -> list[Tensor] | None:
        rows, regressor = sums.layout.rows, sums.layout.rows + sums.probed
        return [] if carry.history is None else [carry.history[..., at : at + rows] for at in (0, regressor)]

    def _sensor_noise(
        self, sums: Sums, state: Totals, coefficients: Tensor, states: slice
    ) -> tuple[Tensor, Tensor]:
        # Rung 1 less rung 0 is Σ (xₙ₋₁ − xₙ) rₙ, for the residuals r.
        products = state.products[:, :2, : sums.used(state)]
        rows = products[..., states, :]
        if (
            states.start
        ):  # a constant comes first; about the mean, the ends of runs add least, whatever the anchor
            totals = products[:, 0, :, 0].sum(1)
            rows = rows - (totals[:, states] / totals[:, :1])[:, None, None, :, None] * products[..., :1, :]
        residual, blocks = sums.layout.residual(coefficients), state.tally[:, :2, BLOCKS, None, None]
        means = torch.einsum("brsaz,bza->brsa", rows, residual) / blocks
        parts = means[:, 1] - means[:, 0]
        return parts.sum(1), torch.linalg.vector_norm(parts - parts.mean(1, keepdim=True), dim=1)

    def _likelihood(self, sums: Sums, state: Totals, form: Parametrisation) -> Likelihood:
        state = _with_fast_waves(sums.layout, state)
        choices, diagnoses = zip(*scan(sums, state, form), strict=True)
        rung = np.array([each.rung for each in choices])
        other = np.array([choice.partner(each.rung, each.status == UNSETTLED) for each in choices])
        level = choice.noise_level(other, sums.finest_level(state))
        pool = (
            standard_errors.Pool(other, np.array([each.widening for each in choices])) if rung.any() else None
        )
        blocks = array(state.tally)[0, level + 2, BLOCKS]
        return standard_errors.likelihood_at(sums, state, form, rung, level, blocks, list(diagnoses), pool)
