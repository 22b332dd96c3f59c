"""The search for the simplest model that passes: follow the advice, compare with hidden modes, drop the needless."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

from torch_enkbf.checks.advice import is_slow, wanders
from torch_enkbf.data.labels import Labels
from torch_enkbf.filters.recipe import Recipe
from torch_enkbf.fitting.evidence import (
    Simpler,
    cycles_in_words,
    simpler_recipes,
    weak_periods,
    without_slow_parts,
)
from torch_enkbf.fitting.record import Chunk
from torch_enkbf.fitting.result import amended
from torch_enkbf.modes.advice import UNEVEN
from torch_enkbf.modes.choice import MOST_TERMS
from torch_enkbf.results.estimate import Estimate
from torch_enkbf.sums.diagnosis import SETTLED, UNSETTLED, Advice


class _Limits(NamedTuple):
    """How far the search follows advice."""

    most_changes: int = 5  # in one round of following advice, so that passes are left for the rest
    highest_degree: int = 7  # of a polynomial drift
    most_waves: int = 12  # of all cycles together
    risk_beside_a_walk: float = 0.1  # of keeping a needless part; lenient, as the data asked for no walk
    most_skipped: float = 0.5  # a column that holds still for more of the record is a switch, not stuck


_LIMITS = _Limits()
MOST_PASSES = 16
_WRONG_SHAPE = "No drift that was tried has the right shape."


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
    def wanders(self) -> bool:
        return wanders(self.estimate.modes, self.estimate.time)


class Search:
    """One search over a ``record``.

    Attributes:
        findings: The advice that was followed, by its kind.
        remarks: Sentences on what was tried and not kept.
        dropped: The kinds of advice that were followed, and then found needless.
        second_opinion: The fit of hidden modes, if there was one and the drift was preferred.
        rivals: The estimates of other models that pass too, by what sets each apart.
        passes: How often the record has been read.
        exhausted: Whether a model went untried, as that was too often.
    """

    def __init__(
        self, record: Iterable[Chunk], labels: Labels, tell: Callable[[int], None] | None = None
    ) -> None:
        self._record, self._labels, self._tell = record, labels, tell
        self._trials: list[Trial] = []
        self.passes = 0
        self.forget()

    def forget(self) -> None:
        """Drop what was found, and allow as many readings again."""
        self.findings: dict[str, Advice] = {}
        self.remarks: list[str] = []
        self.dropped: set[str] = set()
        self.second_opinion: Trial | None = None
        self.rivals: dict[str, Estimate] = {}
        self.exhausted, self._most_passes = False, self.passes + MOST_PASSES

    def best(self, first: Trial) -> Trial:
        """Return the simplest model that passes or, if none does, the one that came closest."""
        drift = self.simplified(self._followed(first))
        curved = drift.recipe.kind == "poly"
        if not _allows_modes(drift.recipe) or (curved and drift.estimate.status != UNSETTLED):
            return drift
        # The checks of a drift miss a hidden mode that is faint or close in rate, so Modes is always asked.
        modes = self._tried(replace(drift.recipe, model="modes", diffusion=None))
        if modes is None:
            return drift
        modes = self.simplified(self._followed(modes))
        if modes.is_simple:
            # One time scale is a drift's to describe, with the trend and cycles that Modes has left.
            own = {key: getattr(drift.recipe, key) for key in ("model", "diffusion", "max_gap")}
            same = self._tried(replace(modes.recipe, **own))
            drift = same if same and (same.passes or not drift.passes) else drift
        if any(advice == UNEVEN for advice in modes.estimate.advice):
            self.remarks += ["The steps are too uneven for hidden modes to be fitted."] * (not drift.passes)
            return drift
        best = drift if _is_enough(drift, modes) else modes
        if best is modes:
            self.remarks += lost(drift.recipe)
        elif modes.passes:
            self.second_opinion = modes
        if modes.passes:
            self._find_rivals(best, modes)
        return best

    def _find_rivals(self, best: Trial, modes: Trial) -> None:
        """Note the other models that explain the data as well."""
        if best is not modes and modes.is_simple:
            self.rivals["a second time scale"] = modes.estimate
        plain = without_slow_parts(modes.recipe, modes.estimate.time)
        if plain != modes.recipe and (rival := self._tried(plain)) and rival.passes and rival.wanders:
            part = "trend" if plain.trend < modes.recipe.trend else "slow cycle"
            self.rivals[f"a slow mode or a walk in place of the {part}"] = rival.estimate

    def run(self, recipe: Recipe) -> Trial:
        """Read the record into a new filter."""
        filt = recipe.filter()
        filt.label(**vars(self._labels))
        self.passes += 1
        if self._tell:
            self._tell(self.passes)
        for chunk in self._record:
            filt.update(*chunk[: 4 if recipe.errors else 3])
        self._trials.append(Trial(recipe, filt, filt.estimate(warn=False)))
        return self._trials[-1]

    def once(self, recipe: Recipe) -> Trial:
        """The same, unless it has been run before."""
        return next((trial for trial in self._trials if trial.recipe == recipe), None) or self.run(recipe)

    def cleared(self, trial: Trial) -> Estimate:
        """Return a trial's estimate without the advice that was followed and found needless, and with our verdict."""
        if trial.misshapen and trial.estimate.status == SETTLED:
            return amended(trial.estimate, status=UNSETTLED, message=_WRONG_SHAPE)
        stale = self.dropped | ({"trend"} if trial.recipe.kind == "modes" and trial.wanders else set())
        advice = [each for each in trial.estimate.advice if not (trial.passes and each.kind in stale)]
        # Equations have no check of their own for clipping.
        clipped = [
            each for each in self._trials[0].estimate.advice if each.kind == "clipped" and not each.cure
        ]
        if clipped and trial.recipe.needs_equations:
            return amended(
                trial.estimate, status=UNSETTLED, message="The series is clipped.", advice=(*clipped, *advice)
            )
        return amended(trial.estimate, advice=tuple(advice))

    def _tried(self, recipe: Recipe) -> Trial | None:
        """The same for a recipe of our own making, which may have been run before, or be one too many, or fail."""
        if self.passes >= self._most_passes and all(trial.recipe != recipe for trial in self._trials):
            self.exhausted = True
            return None
        try:
            return self.once(recipe)
        except ValueError as error:
            self.remarks.append(f"A richer model could not be tried: {error}.")
            return None

    def _followed(self, trial: Trial) -> Trial:
        """Apply the first advice that can be applied, until none is left."""
        for _ in range(_LIMITS.most_changes):
            # Gaps that are misread make cycles of their own, so they come first.
            for advice in sorted(trial.estimate.advice, key=lambda advice: advice.kind != "times"):
                recipe = _following(trial.recipe, advice)
                if recipe is None or _is_needless(recipe, trial, advice):
                    continue
                if any(recipe == old.recipe for old in self._trials):
                    continue
                if (new := self._tried(recipe)) and self._usable(new, trial, advice):
                    trial, self.findings[advice.kind] = new, advice
                    break
            else:
                break
        return trial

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
        if added and insatiable and added <= set(weak_periods(new.recipe, new.estimate)):
            self.remarks.append(f"Tried {cycles_in_words(added)}, which did not help.")
            return False
        return True

    def simplified(self, trial: Trial) -> Trial:
        """Drop each part that the data do not support, if the model does no worse without it."""
        while True:
            for recipe, kind, part in _simpler(trial):
                new = self._tried(recipe)
                if new and _does_as_well(new, trial, kind):
                    if part:
                        self.remarks.append(
                            f"What looked like {part} is explained by the rest of the model, and was left out."
                        )
                    trial = new
                    self.dropped.add(kind)
                    break
            else:
                return trial


def _allows_modes(recipe: Recipe) -> bool:
    free = "model" not in recipe.fixed and recipe.kind != "angle"
    return free and recipe.dim == 1 and not (recipe.inputs or recipe.needing_a_drift)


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
        filt = replace(recipe, model="modes:" + ",".join(("walk", *terms))).filter()
        filt.load_state_dict(trial.filter.state_dict())  # the sums are the same whatever the terms
        yield from simpler_recipes(recipe, filt.estimate(warn=False), _LIMITS.risk_beside_a_walk)


def _does_as_well(new: Trial, old: Trial, kind: str) -> bool:
    """Whether the ``new`` trial, which lacks a part of that ``kind``, is no worse."""
    if new.misshapen and not old.misshapen:
        return False
    if any(advice.kind == kind for advice in new.estimate.advice):
        # The checks still see the part, so it can go only if a slow term has taken it up.
        return new.recipe.kind == "modes" and new.wanders and (new.passes or not old.passes)
    return new.passes or not old.passes


def _is_enough(drift: Trial, modes: Trial) -> bool:
    """Whether to prefer the drift to the hidden modes."""
    if not modes.is_simple:
        return drift.passes and not modes.passes
    if not modes.scales and drift.estimate.modes and drift.estimate.modes[0].rate.upper == math.inf:
        return True  # both find no memory, and only the drift says how fast a mode would have to be
    learned_noise = bool(drift.recipe.diffusion) and drift.estimate.status != UNSETTLED
    return drift.passes or learned_noise or not modes.passes


def lost(drift: Recipe) -> list[str]:
    """Say what the drift had found that hidden modes cannot hold."""
    curved = (
        "The drift is also curved, but no polynomial passes at every time scale. The modes describe the memory of "
        f"the series and not its shape: for that, fix the model (--model {drift.model})."
    )
    noisy = (
        "The noise also varies with the state, which hidden modes cannot describe: to learn how, ask for it "
        f"(--diffusion {drift.diffusion})."
    )
    return [curved] * (drift.kind == "poly") + [noisy] * bool(drift.diffusion)
