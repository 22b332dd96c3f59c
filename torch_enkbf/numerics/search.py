"""Finding the peak of a likelihood by Fisher's scoring, from many starts at once."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_LONGEST_STEP = 1.0  # in each parameter's unit
_RISING, _LEAST_GAIN = 0.3, 1e-3
_SHORTEST_SHARE = 1e-3  # of a scoring step; if that is no better either, the peak is reached


class Heights(NamedTuple):
    """The log-density at points ``z (starts, p)``, its gradient, and the information ``(starts, p, p)``."""

    z: np.ndarray
    value: np.ndarray
    gradient: np.ndarray
    information: np.ndarray

    def of(self, chosen: np.ndarray | slice) -> "Heights":
        return Heights._make(part[chosen] for part in self)


Surface = Callable[[np.ndarray], Heights]


def solved(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Return M⁻¹v for positive matrices, however their parameters are scaled."""
    scale = matrices.diagonal(0, -2, -1) ** -0.5
    unit = matrices * scale[..., None] * scale[..., None, :] + 1e-14 * np.eye(scale.shape[-1])
    return scale * np.linalg.solve(unit, (scale * vectors)[..., None])[..., 0]


def steps_up(at: Heights, unit: np.ndarray, free: np.ndarray | bool = True) -> np.ndarray:
    """Return scoring steps for the ``free`` parameters, of at most one ``unit`` each.

    The gradient is added to the information's diagonal. That is the curvature which the information lacks where a
    parameter tends to its bound, it shortens steps far from the peak, and it vanishes there.
    """
    gradient, eye = at.gradient * free, np.eye(len(unit))
    both = np.broadcast_to(free, gradient.shape)
    matrices = np.where(both[..., None] & both[..., None, :], at.information, eye)
    step = solved(matrices + eye * (abs(gradient) / unit)[..., None], gradient)
    return step / np.maximum(abs(step / unit).max(-1, initial=0.0, keepdims=True) / _LONGEST_STEP, 1.0)


def climbed(
    surface: Surface,
    at: Heights,
    unit: np.ndarray,
    rounds: int,
    tolerance: float,
    free: np.ndarray | bool = True,
) -> Heights:
    """Climb from each point until a step would gain less than ``tolerance``, for at most so many ``rounds``."""
    at, free = Heights._make(part.copy() for part in at), np.broadcast_to(free, at.z.shape)
    shares, going = np.ones(len(at.z)), np.flatnonzero(np.isfinite(at.value))
    for _ in range(rounds):
        steps = steps_up(at.of(going), unit, free[going])
        slopes = (steps * at.gradient[going]).sum(1)
        # A parameter that has sunk towards its bound gains little at first, however much it gains in the end.
        rising = ((steps > _RISING * unit) & (at.information[going].diagonal(0, 1, 2) * unit**2 < 1)).any(1)
        worth = ((slopes > 2 * tolerance) | (rising & (slopes > 2 * _LEAST_GAIN))) & (
            shares[going] > _SHORTEST_SHARE
        )
        going, steps, slopes = going[worth], steps[worth], slopes[worth]
        if not len(going):
            break
        longest = _LONGEST_STEP / abs(steps / unit).max(1)
        shares[going] = np.minimum(shares[going], longest)
        new = surface(at.z[going] + shares[going, None] * steps)
        better = new.value > at.value[going]
        # The slopes at the two ends tell where along the step the peak was, and the next is scaled to suit.
        fall = 1 - (steps * new.gradient).sum(1) / slopes
        shares[going] *= np.where(better, 1 / np.nan_to_num(fall).clip(0.5, 2.0), 0.25)
        for part, values in zip(at, new.of(better), strict=True):
            part[going[better]] = values
    return at


def spread_starts(
    centre: np.ndarray, spread: np.ndarray, first: int, count: int, reach: float = 2.0
) -> np.ndarray:
    """Return ``count`` points of a fixed sequence that covers a Gaussian evenly, up to ``reach`` deviations out.

    Point 0 is its centre.
    """
    from scipy.special import ndtri

    # Roberts' sequence: multiples of the powers of a root that is hard to approximate by fractions.
    root = 2.0
    for _ in range(50):
        root = (1 + root) ** (1 / (len(centre) + 1))
    shares = (0.5 + np.arange(first, first + count)[:, None] * root ** -np.arange(1.0, len(centre) + 1)) % 1
    return centre + spread * ndtri(shares).clip(-reach, reach)


def peaks(surface: Surface, starts: np.ndarray, unit: np.ndarray, tolerance: float, most: int = 2) -> Heights:
    """Return the distinct peaks that the ``starts`` lead to, the highest first. The lower half is dropped each time
    that all have climbed for a while, until at ``most`` so many are left."""
    at = distinct(surface(starts))
    while True:
        last = len(at.z) <= most
        at = distinct(climbed(surface, at, unit, 100 if last else 10, tolerance if last else 0.05))
        if last:
            return at
        at = at.of(slice(max(len(at.z) // 2, most)))


def distinct(at: Heights) -> Heights:
    """Sort the points, and drop each that lies within two standard errors of a higher one."""
    at, kept = at.of(np.argsort(-at.value, kind="stable")), [0]
    for i in range(1, np.isfinite(at.value).sum()):
        kept += [i] * bool(are_apart(at.z[i] - at.z[kept], at.information[kept]).all())
    return at.of(np.array(kept))


def are_apart(differences: np.ndarray, information: np.ndarray) -> np.ndarray:
    """Whether each of ``differences (k, p)`` is more than two standard errors, by that ``information``."""
    return np.einsum("...i,...ij,...j->...", differences, information, differences) > 4
