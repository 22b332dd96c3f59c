"""Whether the fitted terms explain the data at every level.

If they do, each error of prediction has variance 1 and is unrelated to the d before it in its window.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from torch_enkbf.modes.fit import Fit
from torch_enkbf.modes.likelihood import INSIDE, NEWEST


class _Limits(NamedTuple):
    """The thresholds of the test."""

    false_alarm: float = 1e-3  # the p-value below which the terms fail
    fewest_windows: int = 12  # of one order, that a test needs
    negligible: float = 5e-4  # squared correlations that total less pass, or any long record would fail


_LIMITS = _Limits()


class Adequacy(NamedTuple):
    """The p-value of the test over all levels, and the level that fits worst."""

    p_value: float
    level: int

    @property
    def fails(self) -> bool:
        return self.p_value < _LIMITS.false_alarm

    @property
    def passes(self) -> bool:
        """A p-value that is not a number does neither."""
        return self.p_value >= _LIMITS.false_alarm


def adequacy(fit: Fit) -> Adequacy:
    """Test each level by χ², with the variances that its segments show, and allow for the number of levels."""
    counts, fading = fit.problem.products.counts, fit.problem.fading
    parts = fit.segment_residuals
    tested = INSIDE & (counts >= _LIMITS.fewest_windows * fading)[..., None]
    residuals, safe = parts.sum(0), np.maximum(counts, 1e-300)
    centred = parts - (fit.problem.segments.counts / safe)[..., None] * residuals
    scatter = (centred**2).sum(0)
    # Few windows give skewed sums: take the cube root of a variance, and correlations in place of covariances.
    ratio = np.maximum(1 + residuals[:, NEWEST] * np.sqrt(2 / safe), 1e-300)
    residuals = residuals / np.sqrt(np.maximum(ratio, 1))[..., None]
    residuals[:, NEWEST] = (np.cbrt(ratio) - 1) * np.sqrt(4.5 * safe)
    scatter /= np.maximum(ratio, 1)[..., None] ** (1 + NEWEST)
    others = np.sum(scatter * ~NEWEST, -1, keepdims=True) / np.maximum(
        (INSIDE & ~NEWEST).sum(-1, keepdims=True), 1
    )
    variances = np.maximum(np.where(NEWEST, scatter, others), fading)
    squares, sizes = (tested * residuals**2 / variances).sum((1, 2)), tested.sum((1, 2))
    squares = np.maximum(squares - _LIMITS.negligible * counts.sum(1), 0)
    p_values = np.where(sizes > 0, chdtrc(np.maximum(sizes, 1), squares), 1.0)
    worst = int(np.lexsort((-squares, p_values))[0])
    return Adequacy(float(min(1, p_values[worst] * max(np.count_nonzero(sizes), 1))), worst)
