"""What a sensor can do to a series: stick at one value, clip it at a limit, or wrap an angle around."""

import math
from typing import Any, NamedTuple

import numpy as np

from torch_enkbf.checks.overview import RUNS, SAMPLES, TOTAL


class _Limits(NamedTuple):
    """The thresholds of sticking, clipping and wrapping. A *step* is the mean of the ordinary changes."""

    fall: float = 0.15  # runs are dying out once doubling their length leaves this share of them
    least_runs: int = 16  # fewer cannot show that fall
    rounded_share: float = 0.01  # with more repeats than this for each single value, the data are rounded
    stuck_octaves: int = 3  # so many doublings after the fall, rounding leaves no run
    pile_errors: float = 3.1  # by which a limit's count exceeds that of the next value
    near_share: float = 0.125  # of a bell's values between its limits, more lie within a deviation of each
    suspect_jump: float = 0.75  # the share of the range that the largest jump must cross
    whole_jump: float = 0.7  # a change by more of the range is a jump across it
    half_jump: float = 0.15  # one this close to half the range speaks for heavy tails
    least_changes: int = 16  # fewer do not tell the step
    longest_step: float = 0.125  # as a share of the range
    shortfall_steps: int = 4  # by which the largest jump may fall short of the range
    avoided: float = 3.1  # the ends are no seam if the places beside them are crossed so many times as often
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


class Clipped(NamedTuple):
    """Samples that pile up at the ends of a coordinate's range.

    Attributes:
        limits: Those ends, one or both.
        share: The share of the samples that lie there.
        explains_runs: Whether all the runs that look stuck lie there.
    """

    limits: tuple[float, ...]
    share: float
    explains_runs: bool
    coordinate: int


def find_clipped(
    lowest: float, highest: float, points: np.ndarray, stuck: Stuck | None, samples: int, coordinate: int
) -> Clipped | None:
    """Look at a coordinate's extremes, at ``points`` from all over the record, and at the runs that look ``stuck``.

    A limit collects all that would lie beyond it, so it is commoner than the value next to it, which an extreme of
    rounded data is not. And the other values reach up to it, as they do not to the value of a sensor that drops out.
    """
    inside = points[(lowest < points) & (points < highest)]
    if len(inside) < LIMITS.least_points:
        return None
    shares, held = {}, _held_at_ends(lowest, highest, stuck, samples)
    for end, in_runs in zip((lowest, highest), held, strict=True):
        distances, pile = np.abs(inside - end), int((points == end).sum())
        beside, expected = int((distances == distances.min()).sum()), in_runs * len(points)
        piles_up = pile - beside > LIMITS.pile_errors * math.sqrt(pile + beside)
        # A limit that is seldom reached shows in the runs alone, which count every sample.
        has_runs = expected > 0 and expected - pile < LIMITS.pile_errors * math.sqrt(expected + pile)
        if piles_up and np.ptp(np.flatnonzero(points == end)) < pile:
            continue  # one long stay is a stuck sensor's, wherever it lies
        near = (distances < inside.std()).sum()
        if (piles_up or has_runs) and near >= min(pile, LIMITS.near_share * len(inside)):
            shares[end] = max(pile / len(points), in_runs)
    if not shares:
        return None
    explained = [end in shares for end, in_runs in zip((lowest, highest), held, strict=True) if in_runs]
    return Clipped(tuple(shares), sum(shares.values()), bool(explained) and all(explained), coordinate)


def _held_at_ends(lowest: float, highest: float, stuck: Stuck | None, samples: int) -> tuple[float, float]:
    """Return the shares of the samples that are stuck at each end, or zeros if any are stuck elsewhere.

    Only their mean is known. If all lie at the ends, it divides them into two whole numbers.
    """
    if stuck is None:
        return 0.0, 0.0
    count = round(stuck.share * samples)
    high = count * (stuck.value - lowest) / (highest - lowest)
    rounding = 1e-13 * count * max(abs(lowest), abs(highest)) / (highest - lowest)
    if abs(high - round(high)) > rounding:
        return 0.0, 0.0
    return (count - round(high)) / samples, round(high) / samples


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
    if _jumps_halfway(latest / width):
        return None
    changes = changes[(changes > 0) & (changes < width / 2)]
    if len(changes) < LIMITS.least_changes:
        return None
    step = float(changes.mean())
    if not (step < LIMITS.longest_step * width and width - jump < LIMITS.shortfall_steps * step):
        return None
    # Points that lie too far apart seem to cross everywhere, so then the latest samples are asked too.
    paths = (points, latest) if _jumps_halfway(points / width) else (points,)
    if any(_avoids_seam((path - lowest) / width, step / width) for path in paths):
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


def _jumps_halfway(turns: np.ndarray) -> bool:
    """Whether changes by about half a turn are common beside those by a whole one."""
    changes = np.abs(np.diff(turns))
    return bool(2 * (np.abs(changes - 0.5) < LIMITS.half_jump).sum() > (changes > LIMITS.whole_jump).sum())


def _avoids_seam(turns: np.ndarray, step: float) -> bool:
    """Whether a series, read as ``turns`` of a circle, crosses 0 far more seldom than the places on either side.

    To an angle that is a place like any other. A bounded series comes near its bounds often, and leaps between them
    seldom. The sides count by their geometric mean, which a bell's slope does not raise.
    """
    path = np.unwrap(turns, period=1.0)
    places = step * np.arange(-LIMITS.shortfall_steps, LIMITS.shortfall_steps + 1)
    crossings = np.count_nonzero(np.diff(np.floor(path - places[:, None])), axis=1)
    seam = 1 + np.count_nonzero(np.abs(np.diff(turns)) > 0.5)
    beside = np.sqrt(crossings * crossings[::-1])[: LIMITS.shortfall_steps]
    return bool(beside.max() > LIMITS.avoided * seam)
