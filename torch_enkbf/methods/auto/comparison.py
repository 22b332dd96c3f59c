"""How far the rungs' estimates lie apart, and how far chance alone would put them."""

import math
from typing import NamedTuple

import numpy as np

_NO_VARIANCE = 1e-280
_FEW_COEFFICIENTS, _FEW_DOF = 8, 16  # up to these, coefficients are not tested one by one
_LIKELY, _PROVEN = 2.0, 3.0  # the normal deviates that a difference must pass to count, and to unsettle


class Comparison(NamedTuple):
    """Sums over that many ``coefficients``. The tables are read at [finer rung][coarser rung].

    Attributes:
        size: Each rung's squared estimate.
        own: Each rung's variance.
        directions: In how many independent directions a rung's step to the next varies (Satterthwaite).
        gap: The squared difference of two rungs.
        variance: The variance of that difference.
        movement: How far the estimate has moved on its way to a rung.
        likely: The size of the bias that longer delays show in a rung, beyond what chance is likely to explain.
        proven: The same, beyond what chance can explain.
    """

    coefficients: int
    size: list[float]
    own: list[float]
    directions: list[float]
    gap: list[list[float]]
    variance: list[list[float]]
    movement: list[float]
    likely: list[float]
    proven: list[float]


def _critical_ratio(deviates: np.ndarray, count: np.ndarray, dof: float) -> np.ndarray:
    """Return the value of F(count, count·dof) that is as rare as so many normal deviates (Paulson's formula)."""
    a, b = 2 / (9 * count), 2 / (9 * count * dof)
    lead, middle = (1 - b) ** 2 - deviates**2 * b, (1 - a) * (1 - b)
    root = np.sqrt(middle**2 - lead * ((1 - a) ** 2 - deviates**2 * a))
    return np.where(lead > 0, ((middle + root) / lead) ** 3, 1e100)


def compare(rungs: np.ndarray, outputs: int, dof: float) -> Comparison:
    """Compare ``rungs (usable, q, 1 + segments)``, finest first.

    Each has its coefficients of whitened features, then each segment's share in their error. The coefficients belong
    to ``outputs`` coordinates in turn, which may differ in unit, so each is scaled to a variance of 1 at rung 0.
    ``dof`` is the degrees of freedom of a sum of squares over the segments, at least 1.
    """
    usable, count, columns = rungs.shape
    grouped = rungs.reshape(usable, -1, outputs, columns)
    scale = np.square(grouped[0, ..., 1:]).sum((0, 2))
    rungs = (grouped * np.where(scale > _NO_VARIANCE, scale, np.inf)[:, None] ** -0.5).reshape(rungs.shape)
    mean, errors = rungs[..., 0], rungs[..., 1:]

    # |a − b|² = a·a + b·b − 2a·b for all pairs at once. Rung 0 is taken off first, which keeps the digits.
    moved = (errors - errors[0]).swapaxes(0, 1)
    overlaps = moved @ moved.mT
    lengths = overlaps.diagonal(0, 1, 2)
    variances = np.maximum(lengths[:, None] + lengths[..., None] - 2 * overlaps, 0)
    gaps = np.abs(mean.T[:, None] - mean.T[..., None])
    gap, variance = np.square(gaps).sum(0), variances.sum(0)

    # tr(V)² / tr(V²) for V = SSᵀ, with S the step between two rungs' errors. SᵀS has the same, and may be smaller.
    steps = errors[1:] - errors[:-1]
    squares = np.square(steps @ steps.mT if count < columns else steps.mT @ steps).sum((1, 2))
    directions = np.fmin(np.fmax((1 + (count - 1) / dof) * variance.diagonal(1) ** 2 / squares, 1), count)

    distance, coarser = np.sqrt(gap), np.arange(usable)[:, None] < np.arange(usable)
    ratio = _critical_ratio(np.array([_LIKELY, _PROVEN])[:, None, None], directions, dof)
    beyond = distance[:, 1:] - np.sqrt(ratio * variance[:, 1:])
    if count > _FEW_COEFFICIENTS and dof > _FEW_DOF:
        # One coefficient that is far off would be lost in the sum, so it counts as if all were.
        limit = 5 + 0.4 * math.log(count)  # the deviations that none of them passes by chance
        beyond = np.fmax(beyond, (gaps - limit * np.sqrt(variances)).max(0)[:, 1:] * math.sqrt(count))
    likely, proven = np.fmax.reduce(beyond, -1, where=coarser[:, 1:], initial=0)
    movement = np.fmax.reduce(distance, 0, where=coarser, initial=1e-150)
    size, own = np.vecdot(mean, mean), np.vecdot(errors, errors).sum(1)
    return Comparison(
        count, *(part.tolist() for part in (size, own, directions, gap, variance, movement, likely, proven))
    )
