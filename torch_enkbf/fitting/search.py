"""Trials of models on one record, and how one is improved: follow its advice, then drop what is needless."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

from torch_enkbf.checks.advice import is_slow, wanders
from torch_enkbf.data.labels import Labels
from torch_enkbf.filters.recipe import Recipe
from torch_enkbf.fitting.evidence import (
    Simpler,
    has_top_degree,
    simpler_recipes,
    weak_periods,
    without_slow_parts,
)
from torch_enkbf.fitting.record import Chunk
from torch_enkbf.modes.advice import UNEVEN
from torch_enkbf.modes.choice import MOST_TERMS
from torch_enkbf.results.estimate import Estimate
from torch_enkbf.sums.diagnosis import SETTLED, UNSETTLED, Advice, Mode


class _Limits(NamedTuple):
    """How far the search follows advice."""

    most_changes: int = 5  # in one round of following advice, so that passes are left for the rest
    highest_degree: int = 7  # of a polynomial drift
    most_waves: int = 12  # of all cycles together
    risk_beside_a_walk: float = 0.1  # of keeping a needless part; lenient, as the data asked for no walk
    most_skipped: float = 0.5  # a column that holds still for more of the record is a switch, not stuck


_LIMITS = _Limits()
MOST_PASSES = 16


class Trial(NamedTuple):
    """A recipe, its filter after all the data, and that filter's estimate."""

    recipe: Recipe
    filter: Any
    estimate: Estimate

    @property
    def misshapen(self) -> bool:
        return self.recipe.kind != "modes" and self.estimate._diagnoses[0].misshapen

    @property
    def passes(self) -> bool:
        return bool(self.estimate.status == SETTLED and not self.misshapen)

    @property
    def scales(self) -> tuple[str, ...]:
        """The terms of ``Modes`` that have a memory."""
        return tuple(term for term in self.filter.terms if term != "white")

    @property
    def is_simple(self) -> bool:
        """Whether ``Modes`` has found no more than a linear drift can describe."""
        return len(self.scales) <= 1 and "inertial" not in self.scales

    @property
    def is_modes(self) -> bool:
        """Whether its filter is ``Modes``."""
        return self.recipe.kind == "modes" and not self.recipe.needs_equations

    @property
    def is_uneven(self) -> bool:
        """Whether the steps do not suit ``Modes``."""
        return UNEVEN in self.estimate.advice

    @property
    def wraps(self) -> bool:
        """Whether the series is an angle, or seems to be one."""
        return bool(self.filter.needs.circle) or any(each.kind == "angle" for each in self.estimate.advice)

    @property
    def is_curved(self) -> bool:
        return self.recipe.kind == "poly" and has_top_degree(self.recipe, self.estimate)

    @property
    def wanders(self) -> bool:
        return wanders(self.estimate.modes, self.estimate.time)

    @property
    def oscillations(self) -> list[Mode]:
        return [mode for mode in self.estimate.modes if mode.period]

    def refitted(self, *terms: str) -> "Trial":
        """Return its ``Modes`` with other terms. The sums are the same, so the record is not read again."""
        recipe = replace(self.recipe.with_terms(*terms), outliers="keep")
        filt = recipe.filter()
        filt.load_state_dict(self.filter.state_dict())
        return Trial(recipe, filt, filt.estimate(warn=False))

    def is_brief(self, mode: Mode) -> bool:
        """Whether that mode halves within one step."""
        return mode.rate.mean * self.step > math.log(2)

    @property
    def step(self) -> float:
        """The usual time between rows."""
        clock = self.filter._groups()[0].clock
        mean = clock.elapsed / max(clock.samples - 1, 1)  # which outages lengthen
        return float(min(clock.typical or mean, mean) or 1.0)

    @property
    def stride(self) -> int:
        """The number of values from one to the next at which its model is said to hold."""
        if self.recipe.needs_equations:
            return int(self.filter._details()[0].stride)
        return 1 + round(self.estimate.lag / self.step)

    @property
    def size(self) -> int:
        """The number of parameters. A frequency counts twice: among so many, one will suit the noise by chance."""
        recipe, count = self.recipe, len(self.estimate.names)
        count += 2 * sum(period.std > 0 for period in recipe.periods)
        if recipe.kind == "modes":
            count += self.scales.count("inertial") + self.is_modes  # which has a level too
        elif not recipe.needs_equations:
            count += 1 + bool(self.estimate.lag)  # the diffusion, and a sensor's noise
        return count


class Search:
    """The trials of one ``record``.

    Attributes:
        followed: The advice that was tried, with the recipe that it led to.
        remarks: Sentences on what could not be done.
        passes: How often the record has been read.
        exhausted: Whether a model went untried, as that was too often.
    """

    def __init__(
        self, record: Iterable[Chunk], labels: Labels, tell: Callable[[int], None] | None = None
    ) -> None:
        self._record, self._labels, self._tell = record, labels, tell
        self.trials: list[Trial] = []
        self.passes = 0
        self.forget()

    def forget(self) -> None:
        """Drop what was found, and allow as many readings again."""
        self.followed: list[tuple[Advice, Recipe]] = []
        self.remarks: list[str] = []
        self.exhausted, self._most_passes = False, self.passes + MOST_PASSES

    def run(self, recipe: Recipe) -> Trial:
        """Read the record into a new filter, unless that has been done. Its bad values are the caller's business."""
        if old := next((trial for trial in self.trials if trial.recipe == recipe), None):
            return old
        filt = replace(recipe, outliers="keep").filter()
        filt.label(**vars(self._labels))
        self.passes += 1
        if self._tell:
            self._tell(self.passes)
        for chunk in self._record:
            filt.update(*chunk[: 4 if recipe.errors else 3])
        filt._treat_outliers(recipe.outliers or "warn")
        self.trials.append(Trial(recipe, filt, filt.estimate(warn=False)))
        return self.trials[-1]

    def tried(self, recipe: Recipe) -> Trial | None:
        """The same for a recipe of our own making, which may fail."""
        try:
            return self.run(recipe)
        except ValueError as error:
            self.remarks.append(f"A richer model could not be tried: {error}.")
            return None

    def _unless_exhausted(self, recipe: Recipe) -> Trial | None:
        if self.passes >= self._most_passes and all(trial.recipe != recipe for trial in self.trials):
            self.exhausted = True
            return None
        return self.tried(recipe)

    def improved(self, trial: Trial) -> Trial:
        """Apply the first advice that can be applied, until none is left, and simplify the outcome."""
        for _ in range(_LIMITS.most_changes):
            # Gaps that are misread make cycles of their own, so they come first.
            for advice in sorted(trial.estimate.advice, key=lambda advice: advice.kind != "times"):
                recipe = _following(trial.recipe, advice)
                if recipe is None or _is_needless(recipe, trial, advice):
                    continue
                if any(recipe == old.recipe for old in self.trials):
                    continue
                if new := self._unless_exhausted(recipe):
                    self.followed.append((advice, recipe))
                    if self._usable(new, trial, advice):
                        trial = new
                        break
            else:
                break
        return self.simplified(trial)

    def _usable(self, new: Trial, old: Trial, advice: Advice) -> bool:
        skips_most = new.estimate.samples < (1 - _LIMITS.most_skipped) * old.estimate.samples
        if advice.kind == "stuck" and skips_most:
            self.remarks.append(
                "A column holds still for most of the record, as a switch or a set point does, so its repeats were "
                "kept. If it drives the others, name it in inputs (--inputs)."
            )
            return False
        # Where the checks ask for ever more cycles, and the filter finds none of the last, no cycle is the cure.
        added = set(new.recipe.periods) - set(old.recipe.periods)
        insatiable = any(each.kind == "cycle" for each in new.estimate.advice)
        return not (added and insatiable and added <= set(weak_periods(new.recipe, new.estimate)))

    def simplified(self, trial: Trial) -> Trial:
        """Drop each part that the data do not support, if the model does no worse without it."""
        for recipe, kind in _simpler(trial):
            if (new := self._unless_exhausted(recipe)) and _does_as_well(new, trial, kind):
                return self.simplified(new)
        return trial


def _following(old: Recipe, advice: Advice) -> Recipe | None:
    """Return the recipe that the advice asks for, or None if it names no change that is allowed."""
    # Hidden modes are tried in any case, and gaps are made outages only once.
    if advice.cure is None or advice.kind == "modes" or (advice.cure.max_gap and old.max_gap):
        return None
    new = old.cured(advice.cure)
    too_rich = new.model != old.model and new.kind == "poly" and int(new.detail) > _LIMITS.highest_degree
    too_many = len(new.forcing.waves) > max(_LIMITS.most_waves, len(old.forcing.waves))
    return None if new == old or too_rich or too_many else new


def _is_needless(new: Recipe, trial: Trial, advice: Advice) -> bool:
    """Whether the ``new`` recipe would only chase what the model of the ``trial`` already stands for."""
    if advice.kind == "noise":
        return bool(trial.estimate.status == UNSETTLED)  # what a wrong drift leaves is not yet the noise
    old, time = trial.recipe, trial.estimate.time
    added = [period for period in new.periods if period.std and period not in old.periods]
    slow = new.trend > max(old.trend, 1) or any(is_slow(time / period.mean) for period in added)
    if slow and old.kind == "modes" and trial.passes and trial.wanders:
        return True  # a curve or a slow wave can follow any stretch of a walk
    # A cycle whose size varies has faint lines close beside its own.
    kept = [period.mean for period in old.periods if period in new.periods]
    beside = [any(is_slow(abs(time / period.mean - time / other)) for other in kept) for period in added]
    return bool(advice.cure and not advice.cure.matters and added and all(beside))


def _simpler(trial: Trial) -> Iterator[Simpler]:
    """Yield the simpler recipes that the data allow."""
    recipe, estimate = trial.recipe, trial.estimate
    yield from simpler_recipes(recipe, estimate)
    if recipe.model != "modes" or trial.wanders or without_slow_parts(recipe, estimate.time) == recipe:
        return
    if 0 < len(terms := trial.filter.terms) < MOST_TERMS and "walk" not in terms:
        # A trend or a slow cycle may hide the walk that has made it, so each is also judged beside one.
        beside = trial.refitted("walk", *terms).estimate
        yield from simpler_recipes(recipe, beside, _LIMITS.risk_beside_a_walk)


def _does_as_well(new: Trial, old: Trial, kind: str) -> bool:
    """Whether the ``new`` trial, which lacks a part of that ``kind``, is no worse."""
    if new.misshapen and not old.misshapen:
        return False
    if any(advice.kind == kind for advice in new.estimate.advice):
        # The checks still see the part, so it can go only if a slow term has taken it up.
        return new.recipe.kind == "modes" and new.wanders and (new.passes or not old.passes)
    return new.passes or not old.passes
