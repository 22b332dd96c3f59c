"""Change that is slower than the model's own relaxation: a trend, or a hidden slow mode or random walk."""

import math
from typing import NamedTuple

from torch_enkbf.checks import memory
from torch_enkbf.checks.autoregression import (
    Autoregression,
    Terms,
    coarser,
    correlation,
    orthonormal,
    spacing,
    without,
)
from torch_enkbf.checks.overview import Blocks


class _Limits(NamedTuple):
    """The thresholds of slow change. Evidence is in normal deviates, and correlations are of successive blocks."""

    trend: float = 2.95  # evidence of a trend, which one record in 300 shows by chance
    memory: float = 2.7  # evidence of memory, which one in 100 does
    driven_memory: float = 3.7  # the same in a driven coordinate, which is tested at many lengths
    driven_blocks: float = 10.0  # the shortest of those lengths
    unit_root: float = 1.3  # what a trend needs beyond that in a random walk (Dickey and Fuller's tables)
    walk_relaxations: int = 30  # for each degree: a series that relaxes no more often may be such a walk
    curve: float = 1.8  # a curve needs this many times the evidence of a line
    explained: float = 0.3  # a trend must leave less memory than this share of its own evidence
    highest_degree: int = 3  # of a trend
    short_block: float = 0.71  # a block under this share of the shortest wanted is merged
    enough_blocks: int = 96  # merging leaves at least these
    many_blocks: int = 384  # and these in a slow series, which keeps a faster mode in view
    slow: float = 0.8  # a series is slow if its merged blocks keep this correlation
    worth_merging: float = 0.3  # any other is merged while that raises its correlation, to more than this
    close_points: float = 0.5  # points with less correlation tell less than means do
    thinned_points: float = 0.7  # points are thinned while they keep this correlation


_LIMITS = _Limits()


class SlowChange(NamedTuple):
    """A trend of that ``degree`` or, if that is 0, a hidden mode; and its share of the variance."""

    degree: int
    share: float
    coordinate: int


def find_slow_change(
    blocks: Blocks, terms: Terms, curved: bool, shortest: float, modes: bool, points: Blocks | None
) -> SlowChange | None:
    """Return the slow change with the largest share, if there is any.

    Args:
        shortest: The length of blocks at which three lags span the estimate's own delay.
        modes: Whether hidden modes are reported, beside trends.
        points: Single samples from the whole record, if the data are known to be clean at the finest scale.
    """
    while spacing(blocks.t) < _LIMITS.short_block * shortest and len(blocks.t) >= 2 * _LIMITS.enough_blocks:
        blocks = coarser(blocks)
    fine = blocks
    if not blocks.u.shape[1]:  # a longer block would blur when an input switched
        blocks = _working_level(blocks, terms)
    # In clean data one sample predicts the next in full. Sparing the other lags doubles the power against a faint mode.
    spaced = None if points is None or blocks.u.shape[1] else _spaced(points, terms)
    fit = (
        Autoregression(blocks, terms, curved) if spaced is None else Autoregression(spaced, terms, curved, 1)
    )
    found = [_slow_change(fit, terms, curved, a) for a in (fit.noisy() if fit.usable else ())]
    if modes and fit.usable and not any(found) and blocks.x.shape[1] + blocks.u.shape[1] > 1:
        # Whatever drives a coordinate also drives its hidden modes, which then show best in short blocks.
        fit = fit if fine is blocks else Autoregression(fine, terms, curved)
        for a in fit.noisy():
            deviate, share = memory.from_the_past(fit, a, _LIMITS.driven_blocks)
            found.append(SlowChange(0, share, a) if deviate > _LIMITS.driven_memory else None)
    wanted = (change for change in found if change and (change.degree or modes))
    return max(wanted, key=lambda change: change.share, default=None)


def _working_level(blocks: Blocks, terms: Terms) -> Blocks:
    """Merge blocks until the lags span about a relaxation time, so that they take up all that is faster."""
    free = without(orthonormal(terms.columns(blocks.t)), blocks.x)
    while len(blocks.t) >= 2 * _LIMITS.enough_blocks:
        merged = (free[0:-1:2] + free[1::2]) / 2
        now, then = correlation(free), correlation(merged)
        slow = (then > _LIMITS.slow) & (len(merged) >= _LIMITS.many_blocks)
        if not (slow | ((then > now) & (then > _LIMITS.worth_merging))).all():
            break
        blocks, free = coarser(blocks), merged
    return blocks


def _spaced(points: Blocks, terms: Terms) -> Blocks | None:
    """Thin points to about a quarter of a relaxation time. If they are much further apart, means tell more."""
    stride, free = 1, without(orthonormal(terms.columns(points.t)), points.x)
    if (correlation(free) < _LIMITS.close_points).any():
        return None
    while (
        len(free) >= 2 * stride * _LIMITS.many_blocks
        and (correlation(free[:: 2 * stride]) > _LIMITS.thinned_points).all()
    ):
        stride *= 2
    return Blocks(points.t[::stride], points.x[::stride], points.u[::stride], 1)


def _memory(fit: Autoregression, a: int, degree: int) -> memory.Memory:
    spectrum = memory.from_the_spectrum(fit, a, degree)
    return spectrum if fit.blocks.u.shape[1] else max(spectrum, memory.from_the_past(fit, a))


def _slow_change(fit: Autoregression, terms: Terms, curved: bool, a: int) -> SlowChange | None:
    free, t = fit.free[:, a], fit.blocks.t
    # With several coordinates each test is made for each, so a little more is asked of it.
    more = math.log(fit.free.shape[1]) / 3
    of_trend, of_memory = _LIMITS.trend + more, _LIMITS.memory + more
    remembered = _memory(fit, a, terms.trend)
    before, left = fit, remembered.deviate
    for degree in range(terms.trend + 1, _LIMITS.highest_degree + 1):
        deviate = abs(before.deviates(Terms(degree).columns(t)[before.rows, -1:], a)[0])
        if deviate < of_trend and left < of_memory:
            break
        after = Autoregression(fit.blocks, terms._replace(trend=degree), curved, fit.lags)
        rest, unexplained, left = after.free[:, a], left, _memory(after, a, degree).deviate
        # Removing a polynomial makes a random walk look as if it relaxed some ten times.
        relaxations = 1.5 * len(rest) * (1 - float(correlation(rest)))
        needed = of_trend + _LIMITS.unit_root * min(1.0, _LIMITS.walk_relaxations * degree / relaxations)
        # A curve can follow a short stretch of any slow mode, so it has to be far beyond doubt.
        beyond_doubt = deviate > _LIMITS.curve * needed and unexplained > _LIMITS.memory
        convincing = deviate > needed if degree == 1 else beyond_doubt
        if convincing and left < min(_LIMITS.explained * deviate, of_memory):
            return SlowChange(degree, 1 - float(rest @ rest / (free @ free)), a)
        if convincing and remembered.deviate < of_memory:  # a line that leaves memory is part of that memory
            remembered = remembered._replace(deviate=math.inf)
        before = after
    return SlowChange(0, remembered.share, a) if remembered.deviate > of_memory else None
