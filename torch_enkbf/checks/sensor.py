"""What a sensor can do to a series: stick at one value, or wrap an angle around."""

import math
from typing import NamedTuple

import numpy as np

from torch_enkbf.checks.overview import RUNS, SAMPLES, TOTAL

_TURNS = (2 * math.pi, 360.0, 1.0, 24.0, math.pi, 180.0, 12.0, 400.0, 2.0, 60.0, 100.0, 1440.0, 86400.0)
_FALL = 0.15


class Stuck(NamedTuple):
    """Runs of equal values that rounding does not explain.

    Attributes:
        runs: Their number.
        share: Their share of the samples.
        value: Their samples' mean.
        repeats: The most repeats of one value that are to be taken as real.
    """

    runs: int
    share: float
    value: float
    repeats: int
    coordinate: int


def find_stuck(runs: np.ndarray, samples: int, coordinate: int) -> Stuck | None:
    """Look at a coordinate's ``runs (octaves, 3)`` of equal values among that many ``samples``.

    Rounding makes runs too, but past some length they die out exponentially: once doubling the length leaves under
    15% of them, eight times that length leaves none.
    """
    counts = runs[:, RUNS].copy()
    counts[0] = samples - runs[:, SAMPLES].sum()
    at_least = counts[::-1].cumsum()[::-1]
    falls = np.flatnonzero((at_least[1:] <= _FALL * at_least[:-1]) & (at_least[:-1] >= 16))
    if len(falls) == 0:
        return None
    octave = int(falls[0])
    rounded = octave > 0 or counts[1] > 0.01 * counts[0]
    long = runs[octave + 3 + rounded :].sum(0)
    if long[RUNS] == 0:
        return None
    repeats = 2 ** (octave + 3) if rounded else 1
    share, value = float(long[SAMPLES] / samples), float(long[TOTAL] / long[SAMPLES])
    return Stuck(int(long[RUNS]), share, value, repeats, coordinate)


class Wrapped(NamedTuple):
    """A coordinate that jumps by about one ``turn``, from one end of its range to the other."""

    turn: float
    coordinate: int


def find_wrapped(
    lowest: float, highest: float, jump: float, latest: np.ndarray, points: np.ndarray, coordinate: int
) -> Wrapped | None:
    """Look at a coordinate's extremes, its ``latest`` successive samples, and ``points`` from all over the record.

    Where an angle wraps, its largest jump falls short of its whole range by less than an ordinary step.
    """
    width, changes = highest - lowest, np.abs(np.diff(latest))
    # Heavy tails also make jumps across the whole range, but far more across half of it.
    if 2 * (np.abs(changes / width - 0.5) < 0.15).sum() > (changes > 0.7 * width).sum():
        return None
    changes = changes[(changes > 0) & (changes < width / 2)]
    if len(changes) < 16:
        return None
    step = float(changes.mean())
    if not (step < width / 8 and width - jump < 4 * step):
        return None
    slack = min(2 * step, 0.05 * width) + 1e-3 * width
    for turn in _TURNS:
        for start in (0.0, -turn / 2):
            if -1e-3 * turn <= lowest - start <= slack and -1e-3 * turn <= start + turn - highest <= slack:
                return Wrapped(turn, coordinate)
    # In an unknown unit, the values must also crowd up to the end of the range, as a glitch's or a second level's
    # do not. That shows on the side with fewer of them.
    inside = min((points - lowest, highest - points), key=lambda distance: (distance < width / 2).sum())
    inside = np.sort(inside[inside < width / 2])
    if (
        len(inside) < 20
        or width - jump > step
        or not inside[len(inside) // 4] < 0.6 * inside[len(inside) // 2]
    ):
        return None
    return Wrapped(float(f"{width + (width - jump) / 2:.4g}"), coordinate)
