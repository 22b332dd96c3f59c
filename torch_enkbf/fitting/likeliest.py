"""Rivals that only a likelihood can fit: for rows with errors or an exposure, for very uneven steps, for hidden modes
with inputs, and for whether an input acts after its stamp or before."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import torch

from torch_enkbf.checks.input_timing import TIMING_MATTERS
from torch_enkbf.filters.recipe import CHOSEN, Recipe
from torch_enkbf.fitting.evidence import without_cycles, without_slow_parts
from torch_enkbf.fitting.judge import Judge
from torch_enkbf.fitting.result import amended
from torch_enkbf.fitting.rivals import Choice, chosen
from torch_enkbf.fitting.search import Search, Trial
from torch_enkbf.modes.choice import MOST_TERMS
from torch_enkbf.sums.diagnosis import UNSETTLED, WARMING_UP, Advice


class _Limits(NamedTuple):
    """How far the rivals go."""

    backward: float = 4.0  # what that timing must gain in log-density
    close: float = 1.2  # a richer model that gains this much for each parameter is not ruled out
    most_modes: int = 4


_LIMITS = _Limits()
_ONE_MODE = "modes:relax,white"
_EITHER_WAY = (
    "The state's changes also follow the inputs on the row at which they end. If an input is stamped at the end of "
    "its interval, give interpolation='backward' (--interpolation backward); if it reacts to the state, as was "
    "assumed, give feedback=True (--feedback)."
)
_MOVES = (
    "The estimate depends on the step between the values that are used, as it does when the inputs react to the "
    "measured state. If they do, give feedback=True (--feedback)."
)
_SKIPS = (
    "Used only some of the values, which is wrong if the inputs react to the measured state. If they do, give "
    "feedback=True (--feedback)."
)
_STUCK = "The sensor also sticks, and those rows were kept: mark them as missing."


def plain(recipe: Recipe) -> Recipe:
    """Return the recipe without what only equations can take. Its checks find the trend, the cycles and the shape."""
    dropped = {"errors", "exposure", "stride", *["model"] * bool(recipe.kind == "modes" and recipe.inputs)}
    return replace(
        recipe,
        model="" if "model" in dropped else recipe.model,
        errors=False,
        exposure=None,
        stride=None,
        given=recipe.given - dropped,
    )


def likeliest(search: Search, judge: Judge, given: Recipe) -> Choice:
    """Return the best explanation for the ``given`` recipe, starting from the best for its ``plain`` form."""
    choice = chosen(search, judge, search.run(plain(given)))
    found, own = choice.best, choice.best.recipe
    one_mode = found.passes and choice.modes and choice.modes.filter.terms == ("relax",)
    uneven = bool(choice.modes and choice.modes.is_uneven and not one_mode)
    # Error bars that were only noticed do not rule out a model that cannot take them.
    asked = replace(given, errors="errors" in given.given).needs_equations
    contest = _Contest(search, judge, given, found, given.stride or 1, uneven)
    possible = not given.not_for_equations
    if not (given.needs_equations or (possible and (uneven or _is_doubted(search, given, found)))):
        return choice
    if not asked and (own.kind == "angle" or own.max_repeats or not _can_be_written(contest.first)):
        search.remarks += ["The error bars were left out, as this model cannot take them."] * given.errors
        return choice
    winner = contest.winner()
    if winner.timing != own.timing:  # what the checks found came from the wrong timing
        search.forget()
        return likeliest(search, judge, replace(given, interpolation=winner.interpolation))
    search.remarks += contest.remarks
    simple = (winner.kind != "modes" or winner.model == _ONE_MODE) and not given.needs_equations
    faulty = found.estimate.status == UNSETTLED or TIMING_MATTERS in found.estimate.warnings
    ties = _close_calls(search, judge, winner) if uneven else {}
    if simple and not faulty:
        return choice._replace(ties=choice.ties | ties)
    if (last := contest.final(winner)) is None:
        return choice
    if not (last.passes or given.needs_equations) and (simple or found.passes):
        return choice
    search.forget()
    search.remarks += contest.remarks + [_STUCK] * bool(own.max_repeats)
    best = _unless_feedback(search, search.simplified(last))
    return Choice(best, choice.drift, choice.modes if uneven else None, ties)


def _close_calls(search: Search, judge: Judge, winner: Recipe) -> dict[str, Trial]:
    rival = search.tried(_with_a_mode_more(winner))
    is_close = rival and judge.beats(rival, search.run(winner), 1, _LIMITS.close)
    return {"a further time scale": rival} if rival and is_close else {}


def _unless_feedback(search: Search, trial: Trial) -> Trial:
    """Values that a stride leaves out bias the fit if the inputs have answered them."""
    recipe, estimate = trial.recipe, trial.estimate
    strided = recipe.needs_equations and estimate.lag and "stride" not in recipe.given
    if not (strided and recipe.inputs and trial.passes):
        return trial
    fine = search.run(replace(recipe, stride=1))
    if trial.stride == fine.stride:
        return trial
    if not fine.passes:
        search.remarks.append(_SKIPS)
        return trial
    advice = (Advice("step", _MOVES, ("--feedback",)),)
    return trial._replace(estimate=amended(estimate, status=UNSETTLED, message=_MOVES, advice=advice))


def _terms_of(recipe: Recipe) -> list[str]:
    """Return all but the last, which is the white noise. A drift counts as one mode."""
    return recipe.detail.split(",")[:-1] if recipe.kind == "modes" else ["relax"]


def _with_a_mode_more(recipe: Recipe) -> Recipe:
    """A slow one is the rival of a trend."""
    return recipe.with_terms(*_terms_of(recipe), "relax", "white")


def _can_be_written(recipe: Recipe) -> bool:
    """Whether it is within the limits of ``Equations``, which many columns or inputs can pass."""
    try:
        recipe.filter()
    except ValueError:
        return False
    return True


def _may_be_backward(given: Recipe) -> bool:
    return bool(given.inputs) and given.interpolation is None and not given.feedback


def _has_free_modes(given: Recipe) -> bool:
    return given.dim == 1 and (given.model == "modes" or "model" not in given.fixed)


def _is_enough(drift: Trial) -> bool:
    """Whether it is linear, and passes at the finest step. A delay or a curve may stand in for a hidden mode."""
    estimate = drift.estimate
    return drift.passes and not (
        estimate.lag or drift.recipe.kind == "poly" or TIMING_MATTERS in estimate.warnings
    )


def _is_doubted(search: Search, given: Recipe, drift: Trial) -> bool:
    """Whether to ask the equations about a drift with inputs."""
    if given.inputs and _has_free_modes(given) and not _is_enough(drift):
        return True
    if not _may_be_backward(given):
        return False
    # To the checks, an input that comes a row late may be only more noise, so the noises are compared.
    held, other = (
        search.run(replace(drift.recipe, diffusion=None, interpolation=kind)).estimate
        for kind in (None, "backward")
    )
    gain = other.samples / 2 * (torch.logdet(held.diffusion) - torch.logdet(other.diffusion))
    return bool(gain > _LIMITS.backward or other.lag < held.lag)


class _Contest:
    """Compares models as equations, all at one ``stride``. If the steps are ``uneven``, the checks may have erred."""

    def __init__(
        self, search: Search, judge: Judge, given: Recipe, found: Trial, stride: int, uneven: bool
    ) -> None:
        self._search, self._judge, self._given, self._found = search, judge, given, found
        self._stride, self._uneven = stride, uneven
        own = found.recipe
        self._free = _has_free_modes(given) and (given.needs_equations or uneven or not _is_enough(found))
        self.first = replace(
            given,
            model=_ONE_MODE if self._free else given.model if "model" in given.fixed else own.model,
            trend=own.trend,
            periods=own.periods,
            harmonics=own.harmonics,
            stride=stride,
        )
        self.remarks: list[str] = []

    def winner(self) -> Recipe:
        if self._search.run(self.first).estimate.status == WARMING_UP:
            return self.first
        held = self._climbed(self.first)
        if self._uneven and not held.trend and "trend" not in held.fixed:
            sloped = self._climbed(replace(held, trend=1))
            held = (
                sloped if all(self._beats(sloped, each) for each in (held, _with_a_mode_more(held))) else held
            )
        if not _may_be_backward(self._given):
            return held
        other = self._best(replace(each, interpolation="backward") for each in (held, self.first))
        if not self._beats(other, held, _LIMITS.backward):
            return held
        other = self._climbed(other)
        if self._may_be_feedback(self._search.run(held), self._search.run(other)):
            self.remarks.append(_EITHER_WAY)
            return held
        return other

    def final(self, winner: Recipe) -> Trial | None:
        """Run it with its own choice of stride, and compare again at that. None if it is a plain drift."""
        recipe, given = replace(winner, stride=self._given.stride), self._given
        if winner.model == _ONE_MODE and given.needs_equations and given.kind != "modes":
            recipe = replace(recipe, model=given.model)  # the same model, under a drift's names
        recipe = replace(recipe, stride=CHOSEN) if self._uneven and not recipe.needs_equations else recipe
        if not recipe.needs_equations:
            return None
        trial, fine = self._search.run(recipe), self._search.run(winner)
        if trial.stride <= fine.stride or (recipe.inputs and fine.passes):
            return trial
        given = replace(given, interpolation=recipe.timing)
        again = _Contest(self._search, self._judge, given, self._found, trial.stride, self._uneven)
        return self.final(replace(again.winner(), interpolation=recipe.interpolation)) or trial

    @staticmethod
    def _may_be_feedback(held: Trial, backward: Trial) -> bool:
        """A controller's answer to a sample foretells that sample too, but as if it acted at once, or not alone."""
        estimate = held.estimate
        gains = [estimate[name] for name in estimate.names if "input:" in name]
        acts = any(abs(gain.mean) > 4 * gain.std for gain in gains)
        step = estimate.time / estimate.samples
        at_once = any(mode.rate.mean * step > math.log(2) for mode in backward.estimate.modes)
        return held.passes and acts and (at_once or not backward.passes)

    def _beats(self, recipe: Recipe, other: Recipe, *price: float) -> bool:
        return self._judge.beats(self._search.run(recipe), self._search.run(other), self._stride, *price)

    def _best(self, recipes: Iterable[Recipe]) -> Recipe:
        return self._judge.best(map(self._search.run, recipes), lambda *_: self._stride).recipe

    def _climbed(self, recipe: Recipe) -> Recipe:
        seen = []
        while recipe not in seen:
            seen.append(recipe)
            recipe = self._best([recipe, *self._neighbours(recipe)])
        return recipe

    def _neighbours(self, recipe: Recipe) -> Iterator[Recipe]:
        """Yield it with other terms, and each of those without a trend or a slow cycle, which may be a mode's work."""
        recipes, terms, found = [recipe], _terms_of(recipe), self._found
        if self._free:
            others = [[*terms, "relax"]] * (len(terms) < _LIMITS.most_modes)
            others += [["inertial", *terms[2:]]] * ("inertial" not in terms)
            others += [terms[:-1]] * (len(terms) > 1)
            if found.recipe.kind == "modes" and 0 < len(found.scales) < MOST_TERMS:
                others.append(sorted(term.replace("walk", "relax") for term in found.scales))
            recipes += [recipe.with_terms(*each, "white") for each in others]
            curved = any(each.kind == "shape" for each in self._search.run(recipe).estimate.advice)
            if (curved or found.recipe.kind == "poly") and self._given.model != "modes":
                model = found.recipe.model if found.recipe.kind == "poly" else "poly:3"
                recipes.append(replace(recipe, model=model))
        for other in filter(_can_be_written, recipes):
            yield other
            yield without_slow_parts(other, found.estimate.time)
        if self._uneven and self._free and (steady := without_cycles(recipe)) != recipe:
            yield steady.with_terms("inertial", *terms, "white")  # a phase that wanders
