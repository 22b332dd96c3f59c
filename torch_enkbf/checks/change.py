"""The alarm's test: the estimate since each remembered moment against the estimate before it."""

import math
from typing import NamedTuple

import numpy as np

from torch_enkbf.numerics import linalg
from torch_enkbf.sums.layout import Layout
from torch_enkbf.sums.running import BLOCKS, COVERED, SPAN


class _Limits(NamedTuple):
    """The thresholds of the alarm's test."""

    least_blocks: int = 32  # on either side of a moment
    chance_factor: float = 1.15  # a ``Change.factor`` up to this is put down to chance
    heavy_tails: float = 1.7  # how fast the variance is inflated as the factor passes that


_LIMITS = _Limits()


class SumsAt(NamedTuple):
    """The ``products``, summed over the segments, the ``noise`` and the ``tally``. Their first axis is the moments."""

    products: np.ndarray
    noise: np.ndarray
    tally: np.ndarray


class Change(NamedTuple):
    """What the test found.

    Attributes:
        factor: The score's measured variance over its modelled one.
        rate: How often, per unit time, chance alone would give one window so strong a change.
        change: The change of the coefficients ``(k, m)``, if any moment could be tested.
        cov: Its covariance ``(k, k)``, apart from N.
    """

    factor: float
    rate: float = math.inf
    change: np.ndarray | None = None
    cov: np.ndarray | None = None


def _log_tail(statistic: np.ndarray, count: int) -> np.ndarray:
    """Return log P(χ² > statistic) for ``count`` degrees of freedom, or a little more."""
    half = statistic / 2
    density = (count / 2 - 1) * np.log(half) - half - math.lgamma(count / 2)
    return np.where(statistic > count + 1, density - np.log(1 - max(count / 2 - 1, 0.0) / half), 0.0)


def _aligned(layout: Layout, products: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return G and g for instruments that hold as much of each exogenous feature as their regressors do.

    A delay turns the waves in x, which leaves G so lopsided that its symmetric part is no measure of precision.
    Adding exogenous equations to the delayed ones undoes that, and keeps the solution.
    """
    gram, score = (part[0] for part in layout.contract(products[None], weight[None]))
    if not layout.exogenous:
        return gram, score
    own, width, both = layout.delayed, layout.width, np.concatenate([gram, score], -1)
    lopsided, exogenous = gram[:, own:, :own].mT - gram[:, :own, own:], gram[:, own:, own:]
    sound = linalg.is_positive(linalg.symmetric(exogenous))[:, None, None]
    both[:, :own] += sound * lopsided @ linalg.solve(exogenous, both[:, own:])
    return both[..., :width], both[..., width:]


@np.errstate(all="ignore")
def likeliest_change(
    layout: Layout,
    now: SumsAt,
    then: SumsAt,
    factors: np.ndarray,
    diffusion: np.ndarray,
    cov: np.ndarray,
    rung: int,
    level: int,
    stride: int,
) -> Change:
    """Find the remembered moment since which the data differ most from those before.

    Args:
        factors: ``Change.factor`` as it was at each moment.
        diffusion: Γ.
        cov: The measured covariance of the coefficients.
        level: That of the noise sums for the ``rung``.
        stride: The steps between checks.
    """
    if not linalg.is_positive(diffusion if layout.crossed else np.diag(np.diag(diffusion))):
        return Change(1.0)
    weight, tally = layout.weight(diffusion), now.tally[0]
    outputs = weight if layout.shared else np.ones((1, 1))
    blocks = then.tally[:, level + 2, BLOCKS]
    moments = np.flatnonzero(np.minimum(blocks, tally[level + 2, BLOCKS] - blocks) >= _LIMITS.least_blocks)
    whole, before = now.products[:, rung], then.products[moments, rung]
    gram, score = _aligned(layout, np.concatenate([whole, before, whole - before]), weight)
    factor = float(np.vdot(cov, linalg.kron(gram[0], outputs))) / len(cov)

    sides = gram[1:].reshape(2, len(moments), *gram.shape[1:])
    sound = np.flatnonzero(linalg.is_positive(linalg.symmetric(sides)).all(0)) if len(moments) else moments
    if not len(sound):
        return Change(factor)
    sides, scores, moments = (
        sides[:, sound],
        score[1:].reshape(2, -1, *score.shape[1:])[:, sound],
        moments[sound],
    )
    (early, late), (early_cov, late_cov) = (
        linalg.solve(sides, scores),
        linalg.inverse(sides),
    )
    since = tally - then.tally[moments]
    # Louder noise of late is no change of the drift. It counts twice: where noise grows with the state, it is
    # loudest at the far states, and those are the ones that decide the estimate.
    residual = layout.residual(late)
    recent = linalg.diagonal(residual.mT @ (now.noise[0, level] - then.noise[moments, level]) @ residual)
    louder = (recent / since[:, level, SPAN, None] / np.diag(diffusion)).max(1, initial=1.0)
    # The factor is the one measured before the moment, as a change would inflate it. A little above 1 it is
    # chance; well above, the noise follows the state, and the score has heavier tails than the factor tells.
    inflation = np.maximum(1.0, 1 + _LIMITS.heavy_tails * (factors[moments] - _LIMITS.chance_factor))
    spread = inflation[:, None, None] * (early_cov + louder[:, None, None] ** 2 * late_cov)
    change = late - early
    statistic = ((change.mT @ linalg.solve(spread, change)) * outputs).sum((1, 2))
    # A moving χ² crosses a high level about statistic/width times as often as it is above it.
    gap = stride * tally[0, COVERED] / tally[0, BLOCKS]
    crossings = np.minimum(np.maximum(statistic, 1.0) / since[:, rung, COVERED], 1 / gap)
    log_rates = _log_tail(statistic, len(cov)) + np.log(crossings)
    best = int(np.where(np.isnan(log_rates), np.inf, log_rates).argmin())
    return Change(factor, float(np.exp(log_rates[best])), change[best], spread[best])
