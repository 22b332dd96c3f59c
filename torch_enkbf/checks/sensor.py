"""What a sensor can do to a series: stick at one value, or wrap an angle around."""

import math
from typing import Any, NamedTuple

import numpy as np

from torch_enkbf.checks.overview import RUNS, SAMPLES, TOTAL


class _Limits(NamedTuple):
    """The thresholds of a stuck sensor, then of a wrapped angle. A *step* is the mean of the ordinary changes."""

    fall: float = 0.15  # runs are dying out once doubling their length leaves this share of them
    least_runs: int = 16  # fewer cannot show that fall
    rounded_share: float = 0.01  # with more repeats than this for each single value, the data are rounded
    stuck_octaves: int = 3  # so many doublings after the fall, rounding leaves no run
    suspect_jump: float = 0.75  # the share of the range that the largest jump must cross
    whole_jump: float = 0.7  # a change by more of the range is a jump across it
    half_jump: float = 0.15  # one this close to half the range speaks for heavy tails
    least_changes: int = 16  # fewer do not tell the step
    longest_step: float = 0.125  # as a share of the range
    shortfall_steps: int = 4  # by which the largest jump may fall short of the range
    end_steps: int = 2  # by which the data may stop short of an end of a known turn
    end_share: float = 0.05  # and at most this share of the range
    end_rounding: float = 1e-3  # the share of a turn by which rounding may move an end
    least_points: int = 20  # on the emptier side of the range, for an unknown turn
    crowding: float = 0.6  # the most that their quartile's distance from the end may be of their median's


LIMITS = _Limits()
_TURNS = (2 * math.pi, 360.0, 1.0, 24.0, math.pi, 180.0, 12.0, 400.0, 2.0, 60.0, 100.0, 1440.0, 86400.0)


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
    shorter, longer = at_least[:-1], at_least[1:]
    falls = np.flatnonzero((longer <= LIMITS.fall * shorter) & (shorter >= LIMITS.least_runs))
    if len(falls) == 0:
        return None
    octave = int(falls[0])
    rounded = octave > 0 or counts[1] > LIMITS.rounded_share * counts[0]
    long = runs[octave + LIMITS.stuck_octaves + rounded :].sum(0)
    if long[RUNS] == 0:
        return None
    repeats = 2 ** (octave + LIMITS.stuck_octaves) if rounded else 1
    share, value = float(long[SAMPLES] / samples), float(long[TOTAL] / long[SAMPLES])
    return Stuck(int(long[RUNS]), share, value, repeats, coordinate)


class Wrapped(NamedTuple):
    """A coordinate that jumps by about one ``turn``, from one end of its range to the other."""

    turn: float
    coordinate: int


def may_wrap(jump: Any, width: Any) -> Any:
    """Whether the largest ``jump`` crosses so much of the range's ``width`` that ``find_wrapped`` should look."""
    return jump > LIMITS.suspect_jump * width


def find_wrapped(
    lowest: float, highest: float, jump: float, latest: np.ndarray, points: np.ndarray, coordinate: int
) -> Wrapped | None:
    """Look at a coordinate's extremes, its ``latest`` successive samples, and ``points`` from all over the record.

    Where an angle wraps, its largest jump falls short of its whole range by less than an ordinary step.
    """
    width, changes = highest - lowest, np.abs(np.diff(latest))
    # Heavy tails also make jumps across the whole range, but far more across half of it.
    halves = (np.abs(changes / width - 0.5) < LIMITS.half_jump).sum()
    if 2 * halves > (changes > LIMITS.whole_jump * width).sum():
        return None
    changes = changes[(changes > 0) & (changes < width / 2)]
    if len(changes) < LIMITS.least_changes:
        return None
    step = float(changes.mean())
    if not (step < LIMITS.longest_step * width and width - jump < LIMITS.shortfall_steps * step):
        return None
    slack = min(LIMITS.end_steps * step, LIMITS.end_share * width) + LIMITS.end_rounding * width
    for turn in _TURNS:
        beyond = LIMITS.end_rounding * turn
        for start in (0.0, -turn / 2):
            if -beyond <= lowest - start <= slack and -beyond <= start + turn - highest <= slack:
                return Wrapped(turn, coordinate)
    # In an unknown unit, the values must also crowd up to the end of the range, as a glitch's or a second level's
    # do not. That shows on the side with fewer of them.
    inside = min((points - lowest, highest - points), key=lambda distance: (distance < width / 2).sum())
    inside = np.sort(inside[inside < width / 2])
    if len(inside) < LIMITS.least_points or width - jump > step:
        return None
    if not inside[len(inside) // 4] < LIMITS.crowding * inside[len(inside) // 2]:
        return None
    return Wrapped(float(f"{width + (width - jump) / 2:.4g}"), coordinate)
