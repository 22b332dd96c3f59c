"""Leaving out stretches of a record whose samples are too far apart for the drift, where the rest is sampled finely.

The correction for a coarse step takes one step for the whole record, so it fails on a mixture of very different ones.
The sums are kept by segment, and each segment's time shows its mean step. So the fit can be repeated without the sparse
ones, wherever they lie, and its rate tells whether they are worth keeping.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_enkbf.data.timing import OUTAGE_STEPS
from torch_enkbf.flags import flags_of
from torch_enkbf.numerics.arrays import array
from torch_enkbf.sums.diagnosis import WARMING_UP, Advice, Cure
from torch_enkbf.sums.likelihood import Likelihood, Parametrisation
from torch_enkbf.sums.running import BLOCKS, COVERED, Sums, Totals
from torch_enkbf.updates.coarse_steps import CoarseSteps


class _Limits(NamedTuple):
    """When a stretch is sparse, and when it is left out."""

    sparse: float = 2.13  # a segment's mean step, over the lower quartile of all
    gathered: float = 0.8  # the share of the long steps' time that such segments must hold
    least_segments: int = 7  # that must remain
    relaxations: float = 8.0  # that those must span
    long: float = 1.2  # the rate·step from which a mixture of steps is not corrected well
    long_uncorrected: float = 0.4  # the same where there is no correction
    information: float = (
        2.0  # long steps that hold this many times that of the rest outweigh the mixture's bias
    )


_LIMITS = _Limits()


def without_sparse_stretches(
    fit: Callable[[Totals], Likelihood],
    coarse: CoarseSteps,
    sums: Sums,
    state: Totals,
    form: Parametrisation,
    constant: int,
) -> Likelihood:
    """Return the ``fit`` of the sums; for streams that sparse stretches would bias, that of the other segments.

    ``constant`` is the shared feature that is 1, whose product with its own regressor is the time.
    """
    found = fit(state)
    if sums.half_life is not None or state.step_powers is None or sums.used(state) <= _LIMITS.least_segments:
        return found
    _, total, second, third, fourth = state.step_powers[0].tolist()
    if not third * total > 1.001 * second**2:  # even steps
        return found
    dense = _dense_part(sums, state, constant)
    if dense is None:
        return found
    blocks, time = dense.tally[0, 0, [BLOCKS, COVERED]].tolist()
    short, long = time / blocks, fourth / third
    count = fourth / long**4  # of the long steps
    if total - time < _LIMITS.gathered * count * long:
        return found
    other = fit(dense)
    rates = coarse.rates(other, dense, form, short)
    # Fisher's information on the logarithm of a rate: z²/(exp 2z − 1) for each step, with z = rate·step.
    z = (rates * long).clip(1e-9, 50)
    outweighs = count * z**2 / np.expm1(2 * z) > _LIMITS.information * rates * time / 2
    better = (z > _LIMITS.long) & ~outweighs if coarse.corrects else z > _LIMITS.long_uncorrected
    better &= (rates * time > _LIMITS.relaxations) & [each.status != WARMING_UP for each in other.diagnoses]
    if not better.any():
        return found

    advice = _advice(short, long)
    for stream in np.flatnonzero(better):
        found.diagnoses[stream] = diagnosis = other.diagnoses[stream]
        diagnosis.notes, diagnosis.advice = (*diagnosis.notes, advice.message), (*diagnosis.advice, advice)

    def chosen(ours: Tensor, theirs: Tensor) -> Tensor:
        return torch.where(ours.new_tensor(better).bool().view(-1, *[1] * (ours.ndim - 1)), theirs, ours)

    return replace(
        found,
        diffusion=chosen(found.diffusion, other.diffusion),
        precision=chosen(found.precision, other.precision),
        shift=chosen(found.shift, other.shift),
    )


def _dense_part(sums: Sums, state: Totals, constant: int) -> Totals | None:
    """Return the sums without the sparse segments, or None if there are none or too few others.

    The steps that remain count as even. The noise's sums have no segments, and stay as they are.
    """
    used = sums.used(state)
    times = array(state.products[0, :, :used, constant, constant])
    counts = (state.position - state.length * np.arange(used)).clip(max=state.length)
    steps = times[0] / counts
    sparse = steps > _LIMITS.sparse * np.quantile(steps, 0.25)
    # A stretch ends somewhere within its neighbours.
    kept = np.flatnonzero(np.convolve(sparse, np.ones(3), "same") == 0)
    count, time = int(counts[kept].sum()), times[:, kept].sum(1)
    if not (_LIMITS.least_segments <= len(kept) < used and time[0] > 0):
        return None
    tally, step = state.tally.clone(), time[0] / count
    tally[..., BLOCKS] *= count / state.position
    tally[..., COVERED] = tally.new_tensor(time)
    powers = tally.new_tensor([1.0 + (np.diff(kept) > 1).sum(), *(count * step ** np.arange(1, 5))])
    return replace(
        state,
        products=state.products[:, :, kept],
        probes=state.probes[:, :, kept],
        tally=tally,
        step_powers=powers.expand(len(tally), -1),
        position=count,
    )


def _advice(short: float, long: float) -> Advice:
    limit = f"{min(OUTAGE_STEPS * short, math.sqrt(short * long)):.3g}"
    message = (
        f"Part of the record has steps of about {long:.2g}, too long for the drift, which was therefore fitted to the "
        f"part with steps of {short:.2g}. The diffusion and the checks still include them, and may be far off: make "
        f"them outages with max_gap={limit} (--max-gap {limit})."
    )
    cure = Cure(message, max_gap=float(limit))
    return Advice("times", message, flags_of(cure), cure)
