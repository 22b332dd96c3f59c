"""Which delay to believe: the one with the least estimated mean squared error, whose bias then counts as error.

The candidates are rung 0, and each later rung pooled with the next. A candidate's bias is the larger of

- what longer delays *show*: its distance from them, less what chance explains;
- what a fast scale *leaves*: such a bias decays exponentially with the delay, at a pace that the rungs reveal.

A rung's *strength* is the lowest eigenvalue of its G relative to rung 0's: how well its instrument still predicts
the state.
"""

import math
from typing import NamedTuple

import numpy as np

from torch_enkbf.methods.auto.comparison import Comparison
from torch_enkbf.sums.diagnosis import SETTLED, UNSETTLED, WARMING_UP


class _Limits(NamedTuple):
    """The thresholds of the choice. The *signal* is the χ² of the drift against none."""

    weak_strength: float = 0.2  # a rung needs more to be compared with
    strong_strength: float = 0.5  # and more than this to be chosen
    first_strength: float = 0.02  # what rungs 0 and 1 need
    first_strength_errors: int = 4  # and so many of its standard errors
    harmless_bias: float = 0.1  # a squared bias below this share of the variance changes no interval
    likely_bias: float = 0.25  # the same for a bias of rung 0 that is proven to exist, at its likely size
    most_left: float = 0.4  # the share of a fast scale's bias that may outlast the delay
    separation: float = 8.0  # that bias decays this many times as fast as the strength
    most_fast: float = 0.25  # a fast part with more of the variance is a time scale in its own right
    most_fast_if_faint: float = 0.05  # the same at a faint signal, where the slow part may be mere wandering
    faint_signal: int = 25  # beyond its mean by chance: five standard errors
    strong_signal: int = 100  # with more, the record's length does not matter
    strong_signal_each: int = 4  # what each coefficient adds to that
    relaxations: float = 8.0  # a record shorter than this many is warming up
    least_rungs: int = 4  # as is one whose blocks run out before so many rungs
    probe_on_strength: float = 0.93  # from rung 0, the probe moves on to rungs that are stronger than this
    probe_on_blocks: int = 256  # and have so many blocks
    probe_back_strength: float = 0.88  # it moves back from rungs that are weaker than this


_LIMITS = _Limits()
LEAST_BLOCKS = 64.0  # a rung with fewer is not looked at
_WIDENING_STEPS = 16  # the widening is rounded to such steps, so that it is constant for gradients


class Choice(NamedTuple):
    """The ``rung`` to use, the ``status``, and the factor by which to widen the covariance."""

    rung: int
    status: str
    widening: float = 1.0


def _yardstick(strength: list[float], rung: int) -> float:
    """Return the strength at no delay, extrapolated from rungs 1 and 2, because sensor noise inflates rung 0."""
    if rung < 2 or strength[2] <= 0:
        return 1.0
    return max(strength[1], min(1.0, strength[1] ** 2 / strength[2]))


def is_weak(strength: list[float], blocks: list[float]) -> bool:
    """Whether the instrument of the last rung in ``strength`` has forgotten the state, which ends the ladder."""
    rung = len(strength) - 1
    if rung < 2:
        by_chance = _LIMITS.first_strength_errors / math.sqrt(blocks[rung])
        return not strength[rung] > max(_LIMITS.first_strength, by_chance)
    return not strength[rung] > _LIMITS.weak_strength * _yardstick(strength, rung)


def partner(rung: int, unsettled: bool) -> int:
    """Return the rung whose sums are pooled with a chosen one's. An unsettled estimate describes one delay alone."""
    return rung + (rung > 0 and not unsettled)


def noise_level(rungs: np.ndarray | int, finest_level: int) -> np.ndarray:
    """Return the level whose blocks are about twice a rung's delay, or else the finest that has noise sums."""
    return np.maximum(rungs - (rungs > 1), finest_level)


def rung_to_probe(
    chosen: int, usable: int, strength: list[float], blocks: list[float], shared: bool, finest_level: int
) -> int:
    """Return the rung at which to check the residuals: past the fast scale, which may show in a probe."""
    rung = min(chosen + 2 * (chosen > 0), usable - 1)
    # At the shortest delays the probes' sums are so skewed that the p-value runs far too low.
    while (
        chosen == 0
        and rung + 1 < usable
        and strength[rung + 1] > _LIMITS.probe_on_strength
        and blocks[rung + 1] >= _LIMITS.probe_on_blocks
    ):
        rung += 1
    # A wrong shape passes for a fast scale itself, and drives the choice to where no shape can be seen. Going
    # back is safe where all coefficients are free, as those absorb what Gaussian fast noise leaves.
    yardstick = _yardstick(strength, usable - 1)
    while shared and rung > 2 and strength[rung] < _LIMITS.probe_back_strength * yardstick:
        rung -= 1
    return max(rung, finest_level + 2)


def _share_left(found: Comparison, rung: int, doubt: float) -> float:
    """Return the share q of a decaying bias a that is left at a rung, with ``doubt`` standard errors added.

    The next rung has twice the delay, and so a bias of aq². The step to it, aq(1 − q), is q times the movement
    so far, a(1 − q).
    """
    variance, directions = found.variance[rung][rung + 1], found.directions[rung]
    # Only the part of the step's noise that lies along the movement counts.
    step = (
        max(found.gap[rung][rung + 1] - variance * (1 - 1 / directions), 0.0) + doubt * variance / directions
    )
    share = math.sqrt(step) / found.movement[rung]
    if rung == 1:
        return share
    # A bias that overshoots stands still as it turns. The step before, which gives √q, is not deceived by that.
    return max(share, (share + found.gap[rung - 1][rung] / found.movement[rung - 1] ** 2) / 2)


def _left(found: Comparison, rung: int, share: float) -> float:
    """Return the mean of aq and aq², the biases of a rung and the next."""
    capped = min(share, _LIMITS.most_left)
    return found.movement[rung] * share * (1 + capped) / (1 - capped) / 2


def _pooled_variance(found: Comparison, rung: int) -> float:
    return (found.own[rung] + found.own[rung + 1]) / 2 - found.variance[rung][rung + 1] / 4


def _is_biased(found: Comparison, rung: int) -> bool:
    """Whether longer delays prove a candidate wrong, even in its coarser rung."""
    proven = found.proven[partner(rung, False)]
    # On a short record the ladder can end while a bias is proven to exist, but not yet to be large.
    likely = rung == 0 and proven > 0 and found.likely[0] ** 2 > _LIMITS.likely_bias * found.own[0]
    return likely or proven**2 > _LIMITS.harmless_bias * found.own[rung]


def _best(found: Comparison, strength: list[float], yardstick: float, finest: int) -> tuple[int, int]:
    """Return the best candidate whose bias has died out as a fast scale's does, or −1; and the best of all."""
    best = best_of_all = finest
    least = least_of_all = math.inf if finest else found.own[0] + found.likely[0] ** 2
    if finest or len(found.own) == 1 or _is_biased(found, 0):
        best, least = -1, math.inf
    # Three rungs cannot show a decay, only that the last two agree.
    died_out = len(found.own) == 3 and strength[2] > _LIMITS.weak_strength and found.likely[1] == 0
    for rung in range(1, len(found.own) - 1):
        if rung > 1 and not strength[rung] > _LIMITS.strong_strength * yardstick:
            break
        share, shown = _share_left(found, rung, 1.0), (found.likely[rung] + found.likely[rung + 1]) / 2
        bias = max(_left(found, rung, share), shown)
        error = _pooled_variance(found, rung) + bias * bias  # which, unlike a power, may overflow to infinity
        # The next rung's strength stands for twice the delay. What ends within one step is fast in any case.
        separated = rung == 1 or share < (strength[rung + 1] / yardstick) ** (_LIMITS.separation / 2)
        died_out = died_out or (separated and share < _LIMITS.most_left)
        if rung < finest:
            continue
        if died_out and error < least:
            best, least = rung, error
        if error < least_of_all:
            best_of_all, least_of_all = rung, error
    return best, best_of_all


def _widening(found: Comparison, rung: int, pooled: bool) -> float:
    """Return the factor on a pool's variance for the bias that is left, beyond half its two rungs' distance."""
    if rung == 0:
        return 1.0
    bias = _left(found, rung, min(_share_left(found, rung, 0.0), _LIMITS.most_left)) ** 2
    if rung == 1 and len(found.own) > 3:  # no earlier step can betray an overshoot, so a later one must
        bias = max(bias, found.gap[2][3] - found.variance[2][3])
    excess = bias - pooled * found.gap[rung][rung + 1] / 4
    ratio = min(max(excess / max(_pooled_variance(found, rung), 1e-300), 0.0), 1e6)
    return 1 + math.floor(_WIDENING_STEPS * ratio) / _WIDENING_STEPS


def _fast_share(found: Comparison, rung: int, strength: list[float], yardstick: float) -> float:
    """Return the share of the variance that outlasts two steps, but is gone by a rung's delay."""
    if rung <= 2 or not found.proven[2] > 0:
        return 0.0
    # The strength at this delay and at twice that, carried back to no delay, is the share of the slow part.
    return 1 - strength[rung] ** 2 / strength[rung + 1] / yardstick


def choose(found: Comparison, strength: list[float], blocks: list[float], finest: int) -> Choice:
    """Choose among the usable rungs, which ``found`` compares.

    Args:
        strength: That of each rung that was looked at, the first weak one included.
        blocks: The number of blocks in each of those.
        finest: The finest rung that may be chosen: see ``skipping.py``.
    """
    if not found.own[0] > 0:
        return Choice(rung=0, status=WARMING_UP)
    usable, last, count = len(found.own), len(strength) - 1, found.coefficients
    yardstick = _yardstick(strength, last)
    chosen, fallback = _best(found, strength, yardstick, max(min(finest, usable - 2), 0))
    settled = chosen >= 0 and not _is_biased(found, chosen)
    chosen = chosen if settled else fallback
    signal = found.size[chosen] * count / max(found.own[chosen], 1e-300)  # χ² of the drift against none
    most = _LIMITS.most_fast if signal > _LIMITS.faint_signal + count else _LIMITS.most_fast_if_faint
    two_scales = _fast_share(found, chosen, strength, yardstick) > most
    chosen, status = (fallback, UNSETTLED) if two_scales or not settled else (chosen, SETTLED)

    # What the coarsest instrument has lost tells the record's length in relaxation times. That length does not
    # matter if the features are constant, or if the drift stands far out of the noise, as in a transient.
    lost = abs(1 - strength[last] / yardstick)
    few_relaxations = lost > 1e-9 and blocks[last] * lost < 2 * _LIMITS.relaxations
    modest_signal = signal < _LIMITS.strong_signal + _LIMITS.strong_signal_each * count
    out_of_blocks = last < usable < _LIMITS.least_rungs
    if (few_relaxations and modest_signal and not two_scales) or out_of_blocks:
        status = WARMING_UP
    return Choice(chosen, status, _widening(found, chosen, status != UNSETTLED))
