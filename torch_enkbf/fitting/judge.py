"""How well each explanation predicts the record, one value ahead, and which of several is to be preferred.

A richer one must gain a *price* in summed log-density for each further parameter. The gain's error comes from its
scatter over blocks of the record, so heavy tails and loud spells do not pass for evidence.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch

from torch_enkbf.data.clock import Clock
from torch_enkbf.data.repeats import moving_rows
from torch_enkbf.fitting.record import Chunk
from torch_enkbf.fitting.search import Trial
from torch_enkbf.predictions.fitted import Place, context_of
from torch_enkbf.state_space.rows import Rows, outages_of, plain_stops
from torch_enkbf.state_space.whiteness import Finding, Innovations


class _Limits(NamedTuple):
    """What a rival must gain, and what it may leave in its innovations."""

    price: float = 3.0  # as under ``Modes``: about what one needless parameter in seventy gains by chance
    blocks: int = 64
    first_values: int = 3  # of each column, which only place the states
    plain: float = 5.0  # the size, in deviations, of a memory that is no chance
    negligible: float = 0.02  # one that explains less of the innovations' variance does no harm
    curve_risk: float = 1e-4  # of finding a curve by chance
    suspected_risk: float = 0.05  # the same, where a drift has found one already


_LIMITS = _Limits()
_PIECE = 2**16  # rows


class _Sizes(NamedTuple):
    """Of the columns and the inputs."""

    centre: np.ndarray
    spread: np.ndarray


class Score(NamedTuple):
    """The log-density of each block of values, and the sums that tell a pattern in their innovations."""

    blocks: np.ndarray
    innovations: Innovations


class Judge:
    """Compares the trials of one ``record``. A *stride* of k uses one value in k."""

    def __init__(self, record: Iterable[Chunk]) -> None:
        self._record, self._scores = record, dict[Any, Score]()

    def best(self, trials: Iterable[Trial], stride: Callable[[Trial, Trial], int]) -> Trial:
        """Return the simplest that no richer one beats. ``stride`` says at which a pair is compared."""
        best, *others = sorted(trials, key=lambda trial: trial.size)
        for other in others:
            if other is not best and self.beats(other, best, stride(other, best)):
                best = other
        return best

    def beats(self, trial: Trial, other: Trial, stride: int, price: float = _LIMITS.price) -> bool:
        """Whether a trial predicts better than the ``other``, by the price of its further parameters or of one."""
        recipes = trial.recipe, other.recipe
        repeats, gap = (
            min((getattr(each, name) for each in recipes if getattr(each, name)), default=None)
            for name in ("max_repeats", "max_gap")
        )
        own, theirs = (self._score(each, stride, repeats, gap).blocks for each in (trial, other))
        if not (np.isfinite(own).all() and np.isfinite(theirs).all()):
            return bool(np.isfinite(own).all())
        gain, scatter = (own - theirs).sum(), len(own) * (own - theirs).var()
        # Under Gaussian noise a gain has twice its size as its variance. With more, it counts for that much less.
        needed = price * max(trial.size - other.size, 1)
        return bool(gain > needed and 2 * gain**2 > needed * scatter)

    def leaves_memory(self, trial: Trial) -> bool:
        """Whether a trial's innovations are correlated."""
        found, count = self._finding(trial, "memory")
        return found.size**2 > max(_LIMITS.plain**2, _LIMITS.negligible * count)

    def leaves_curve(self, trial: Trial, suspected: bool) -> bool:
        """Whether they follow a curve in the level of the series."""
        return self._finding(trial, "shape")[0].chance < (
            _LIMITS.suspected_risk if suspected else _LIMITS.curve_risk
        )

    def _finding(self, trial: Trial, kind: str) -> tuple[Finding, float]:
        innovations = self._score(trial, 1, trial.recipe.max_repeats, trial.recipe.max_gap).innovations
        if not np.isfinite(innovations.scatter).all():  # a record without noise has no innovations
            return Finding(1.0, kind, 0, 0.0), 0.0
        return next(each for each in innovations.findings() if each.kind == kind), innovations.values()

    def _score(self, trial: Trial, stride: int, repeats: int | None, gap: float | None) -> Score:
        if (key := (id(trial.filter), stride, repeats, gap)) not in self._scores:
            with torch.no_grad(), np.errstate(all="ignore"):
                self._scores[key] = self._predicted(trial, stride, repeats, gap or math.inf)
        return self._scores[key]

    def _tables(self, trial: Trial, stride: int, repeats: int | None) -> Iterator[np.ndarray]:
        """Yield the record as long tables, without the values that are not to be used."""
        filt, clock, taken, pieces = trial.filter, Clock(), 0, list[np.ndarray]()
        held = torch.zeros(1, 2, filt.dim, dtype=torch.float64)
        for x, t, u, errors in self._record:
            given = filt._given(x, t, u, errors if trial.recipe.errors else None, clock)
            (table,) = given.tables([clock], filt._dt)
            y, clock = table[:, 2 : 2 + filt.dim], Clock(stamp=table[-1, 1])
            if repeats:
                moving, held = moving_rows(given.x, held, repeats)
                y[~moving[0]] = np.nan
            rows = np.flatnonzero(~np.isnan(y).all(1))
            y[rows[(taken + np.arange(len(rows))) % stride > 0]] = np.nan
            taken, pieces = taken + len(rows), [*pieces, table]
            if sum(map(len, pieces)) >= _PIECE:
                yield np.vstack(pieces)
                pieces = []
        yield from [np.vstack(pieces)] if pieces else []

    def _predicted(self, trial: Trial, stride: int, repeats: int | None, gap: float) -> Score:
        filt, d, passed, place = trial.filter, trial.filter.dim, 0, None
        (group,), half_life = filt._groups(), filt._kind["half_life"] or math.inf
        (fitted,), total = filt._fitted(group, [None]), group.clock.samples + group.clock.skipped
        sums = np.zeros((3, _LIMITS.blocks))
        for table in self._tables(trial, stride, repeats):
            rows = Rows.split(table, d)
            at, _ = np.nonzero(rows.y == rows.y)
            weights = 0.5 ** ((group.clock.stamp - rows.t[at]) / half_life) * ~outages_of(rows.dt[at], gap)
            if place is None:
                place, weights[: _LIMITS.first_values * d] = Place(fitted.beginning(table), table[:0]), 0.0
                both = np.ma.masked_invalid(np.hstack([rows.y, rows.u]))
                sizes: Any = _Sizes(both.mean(0).filled(0.0), np.where(both.std(0) > 0, both.std(0), 1.0))
                innovations = Innovations.empty(d, rows.u.shape[1])
            whole = np.concatenate([place.context, table])
            found = fitted.filtered(whole, len(place.context), place.states)
            (miss, variance), place = found.innovations[0], Place(found.last, context_of(whole, d))
            blocks = ((passed + at) * _LIMITS.blocks // total).clip(max=_LIMITS.blocks - 1)
            for row, terms in zip(sums, (1.0, miss**2 / variance, np.log(variance)), strict=True):
                row += np.bincount(blocks, np.where(weights > 0, weights * terms, 0.0), _LIMITS.blocks)
            stops = plain_stops(rows, "hold")._replace(
                shares=np.ones(rows.y.shape), row=np.arange(len(table))
            )
            innovations = innovations.extended(stops, found.innovations[0], weights, 1.0, sizes, passed)
            passed += len(table)
        # The size of the noise is fitted afresh: a drift's filter measures it for safety, not for precision.
        counts, squares, logarithms = sums
        scale = squares.sum() / counts.sum()
        return Score(-(squares / scale + counts * np.log(scale) + logarithms) / 2, innovations)
