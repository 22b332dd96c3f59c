"""Skipping most of the work on the finest rungs, which cost most, once a long stream has shown them to be of no use.

The levels below some level L are then summed only on a sample of short *stretches* of steps, one in ``SPARSITY``. With
c the rung of level L, a finer rung r receives

    S_c(all steps) + boost · (S_r − S_c)(sampled steps).

- Where the fine rungs are rejected, the boost is ``SPARSITY``. Each then estimates what it would have held, so it goes
  on showing the fast scale, with more scatter between segments. Such rungs are never chosen.
- Where they are hardly more precise than c, the boost is 1: most steps simply use the instrument of c.

Rung c and the coarser ones stay exact. The decision is reviewed when the segments are full, which happens at the same
steps however the stream is cut into chunks.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from torch_enkbf.methods.auto.detail import scales_of
from torch_enkbf.numerics import linalg
from torch_enkbf.numerics.arrays import array
from torch_enkbf.numerics.native import loops
from torch_enkbf.sums.diagnosis import SETTLED, Diagnosis
from torch_enkbf.sums.layout import Layout
from torch_enkbf.sums.likelihood import MANY_FEATURES
from torch_enkbf.sums.running import COVERED, Sums, Totals


class _Limits(NamedTuple):
    """The thresholds of the plan. Distances are in the chosen rung's standard errors."""

    mean_loss: float = 0.015  # the share of the state that rung c may lose, which is what the std grows by
    worst_loss: float = 0.04  # the same in the worst direction
    rejected: float = 5.0  # how far off rung 0 must be
    biased: float = 2.0  # how far off the coarsest skipped rung, or a later one, must be
    noisy: float = 1.5  # or else how uncertain
    added_scatter: float = 0.25  # boosted steps that add a smaller share to a rung's scatter do not count


_LIMITS = _Limits()
SPARSITY = loops.SPARSITY  # stretches in a *period*, of which one is sampled
PERIOD = (
    loops.SHORTEST_PERIOD
)  # the shortest period, in steps. So many steps after an outage are summed in full.
_LONGEST_PERIOD = 2**16
REVIEW_STEPS = 2**17  # the least number of steps before a review, and between two
LEVELS = range(2, 5)  # that L may be
_COMPARED = slice(LEVELS.start + 2, LEVELS.stop + 3)  # the rungs of those levels, and the next
_MEAN, _WORST = range(2)


def period(length: int) -> int:
    """Return the steps in a period. They grow with the segments' ``length``, as each stretch has a fixed cost."""
    return 1 << (min(max(length, PERIOD), _LONGEST_PERIOD) - 1).bit_length()


def block_factors(state: Totals, level: int, phases: np.ndarray, salt: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the weights ``(batch, n)`` of a level's blocks in its own sums, and in those of all finer rungs.

    ``phases`` count, for each block's last step, the steps since the last outage.
    """
    assert state.skipping is not None
    first_full, boost = array(state.skipping).T[:, :, None]
    steps = period(state.length)
    periods, own_period = np.unique(phases // steps, return_inverse=True)
    stretches = np.array([loops.sampled_stretch(number, salt) for number in periods.tolist()])
    sampled = phases % steps * SPARSITY // steps == stretches[own_period]
    active = (phases >= PERIOD) & (first_full > 0)
    own = np.where(active & (level < first_full), boost * sampled, 1.0)
    return own, (active & (level == first_full)) * (1 - boost * sampled)


def steps_to_review(sums: Sums, state: Totals) -> int | None:
    """Return the steps until the segments are next full, if a review may be due then; 0 if one is due now."""
    if sums.layout.width > MANY_FEATURES:
        return None
    full = max(sums.segments * state.length, REVIEW_STEPS)
    if state.position < full:
        return full - state.position
    return 0 if state.steps - state.reviewed >= REVIEW_STEPS else full


def review(sums: Sums, state: Totals, diagnose: Callable[[], list[Diagnosis]]) -> None:
    """Decide for each stream what to skip until the next review. ``diagnose`` scans the rungs, which is costly."""
    state.reviewed, like = state.steps, state.tally
    if sums.finest_level(state) < LEVELS[0]:
        return
    plan = [(0, 1)] * len(like)
    losses = _losses(sums.layout, array(state.products), array(like)).tolist()
    if any(own[0][_WORST] < _LIMITS.worst_loss for own in losses):
        plan = [_plan(diagnosis, own) for diagnosis, own in zip(diagnose(), losses, strict=True)]
    if state.skipping is not None or any(level for level, _ in plan):
        state.skipping = like.new_tensor(plan)
        if state.skipped_time is None:
            state.skipped_time = like.new_zeros(len(like), LEVELS.stop)


def _plan(diagnosis: Diagnosis, losses: list[list[float]]) -> tuple[int, int]:
    """Return L, or 0 to skip nothing, and the boost. ``losses`` are those of the rungs from level 2 on."""
    scales = scales_of(diagnosis)
    if diagnosis.status != SETTLED or scales is None or not losses[0][_WORST] < _LIMITS.worst_loss:
        return 0, 1
    if scales.chosen == 0:
        return LEVELS[0] * (losses[0][_MEAN] < _LIMITS.mean_loss), 1
    mean, std = array(scales.mean), array(scales.std)
    distance, unit = np.abs(mean - mean[scales.chosen]), std[scales.chosen]
    if (distance[0] > _LIMITS.rejected * np.maximum(std[0], unit)).any():
        useless = ((distance > _LIMITS.biased * unit) | (std > _LIMITS.noisy * unit)).any(1)
        # The choice leans on the rung before the chosen one, so that one stays exact.
        for index, level in reversed(list(enumerate(LEVELS))):
            spare = level + 2 < scales.chosen and useless[level + 1 : scales.chosen].any()
            if spare and losses[index][_WORST] < _LIMITS.worst_loss:
                return level, SPARSITY
    return 0, 1


@np.errstate(all="ignore")
def _losses(layout: Layout, products: np.ndarray, tally: np.ndarray) -> np.ndarray:
    """Return the share of G that doubling a delay loses, in the mean and in the worst direction, or 1 if unknown.

    The delay itself has lost as much. The result is ``(batch, levels, 2)``, for the ``LEVELS``.
    """
    totals, width = products[:, _COMPARED].sum(2) / tally[:, _COMPARED, COVERED, None, None], layout.width
    # Unless features are shared, G is the sum of each coordinate's own block, whatever its unit.
    grams = np.zeros((*totals.shape[:2], width, width))
    for row in range(0, layout.rows, width):
        column = row if layout.crossed else 0
        block = linalg.symmetric(totals[..., row : row + width, column : column + width])
        grams += block / np.abs(np.trace(block[:, :1], 0, 2, 3))[..., None, None].clip(min=1e-300)
    fine, coarse = grams[:, :-1], grams[:, 1:]
    sound = linalg.is_positive(fine) & np.isfinite(coarse).all((2, 3)) & ~linalg.is_empty(fine).any(-1)
    whitener = np.linalg.inv(np.linalg.cholesky(fine[sound]))
    lost, found = (
        np.abs(1 - np.linalg.eigvalsh(whitener @ coarse[sound] @ whitener.mT)),
        np.ones((*sound.shape, 2)),
    )
    found[sound] = np.column_stack([lost.mean(1), lost.max(1)])
    return found


def finest_candidates(state: Totals) -> np.ndarray:
    """Return for each stream the finest rung that may be chosen: one whose scatter has not been boosted.

    Boosted steps stop to count once they add under a quarter to that scatter, as when they have been forgotten.
    """
    if state.skipped_time is None:
        return np.zeros(state.tally.shape[0], np.int64)
    covered = array(state.tally)[:, :1, COVERED]
    boosted = SPARSITY * array(state.skipped_time) > _LIMITS.added_scatter * covered
    return (boosted * np.arange(2, LEVELS.stop + 2)).max(1)
