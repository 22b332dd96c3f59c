"""The ends of the parameters' intervals, in z. An infinite end is the parameter's bound."""

import numpy as np

from torch_enkbf.numerics import search
from torch_enkbf.state_space.ladder import Rung
from torch_enkbf.state_space.likelihood import Block
from torch_enkbf.state_space.parameters import Parameters

_ROUNDS = 10
_CLOSE = 0.02  # the share of its quantile by which an end may miss
_FAR = 9.0  # in a bounded parameter's z: a likelihood that has not fallen by then never will


def of_quadratic(rung: Rung, parameters: Parameters, quantile: float) -> np.ndarray:
    """Return the ends ``(2, p)`` that the rung's quadratic gives, ``quantile`` errors from its estimate."""
    powers, reach = (
        rung.past.powers(parameters),
        quantile * np.sqrt(rung.cov(parameters).diagonal()) * [[-1], [1]],
    )
    with np.errstate(all="ignore"):
        return rung.z + np.where(powers > 0, np.log1p((powers * reach).clip(-1)) / powers, reach)


def of_profile(block: Block, rung: Rung, quantile: float, skipped: list[int]) -> np.ndarray:
    """Return the ends at which the likelihood, at its best over the other parameters, has fallen by ½·quantile².

    The ``skipped`` parameters keep the ends of the quadratic.
    """
    parameters, p = block.kalman.system.parameters, len(rung.z)
    ends, cov, top = (
        of_quadratic(rung, parameters, quantile).ravel(),
        rung.past.cov(parameters),
        block(rung.z[None]),
    )
    which, sides = np.tile(np.arange(p), 2), np.repeat([-1.0, 1.0], p)
    targets, unit = quantile * rung.widening(parameters)[which], parameters.unit[which]
    tries = np.minimum(targets * np.sqrt(cov.diagonal())[which], unit)
    # The distances between which each end lies, with the root of twice the fall there.
    inner, outer = np.zeros((2, 2 * p)), np.full((2, 2 * p), np.inf)
    points, slopes = np.tile(rung.z, (2 * p, 1)), (cov / cov.diagonal()[:, None])[which] * sides[:, None]
    going = np.flatnonzero(~np.isin(which, skipped))
    for _ in range(_ROUNDS if np.isfinite(top.value[0]) else 0):
        if not len(going):
            break
        own = np.eye(p, dtype=bool)[which[going]]
        moves = slopes[going] * (tries - inner[0])[going, None]
        starts = points[going] + np.where(own, moves, moves.clip(-parameters.unit, parameters.unit))
        found = search.climbed(block, block(starts), parameters.unit, 15, 0.01, ~own)
        falls = np.sqrt(2 * (top.value - found.value).clip(0))
        for i, z, fall in zip(going, found.z, falls, strict=True):
            if fall < targets[i]:
                slopes[i], points[i], inner[:, i] = (
                    (z - points[i]) / (tries[i] - inner[0, i]),
                    z,
                    (tries[i], fall),
                )
            else:
                outer[:, i] = tries[i], min(fall, 3 * targets[i])
            if np.isfinite(outer[0, i]):
                tries[i] = np.interp(targets[i], *np.column_stack([inner[:, i], outer[:, i]])[::-1])
            else:
                tries[i] = min(tries[i] * targets[i] / max(fall, targets[i] / 2.5), tries[i] + 2 * unit[i])
        endless = np.isinf(outer[0]) & (inner[0] > _FAR * unit)
        ends[going] = (rung.z[which] + sides * np.where(endless, np.inf, tries))[going]
        going = going[(abs(falls / targets[going] - 1) > _CLOSE) & ~endless[going]]
    return ends.reshape(2, p)
