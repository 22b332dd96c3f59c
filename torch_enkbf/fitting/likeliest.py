"""What a drift's filter cannot settle is settled by likelihood: rows with errors or an exposure, hidden modes with
inputs, and whether an input acts after its stamp or before."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch

from torch_enkbf.checks.input_timing import TIMING_MATTERS
from torch_enkbf.filters.recipe import Recipe
from torch_enkbf.fitting.evidence import without_slow_parts
from torch_enkbf.fitting.search import Search, Trial, lost
from torch_enkbf.modes.choice import MOST_TERMS
from torch_enkbf.results.states import StatesDetail


class _Limits(NamedTuple):
    """What a richer model must gain, in log-likelihood."""

    parameter: float = 3.0  # for each, as under ``Modes``; a period that was searched for counts as one
    backward: float = 4.0
    most_modes: int = 4


_LIMITS = _Limits()
_ONE_MODE = "modes:relax,white"
_EITHER_WAY = (
    "The state's changes also follow the inputs on the row at which they end. If an input is stamped at the end of "
    "its interval, give interpolation='backward' (--interpolation backward); if it reacts to the state, as was "
    "assumed, give feedback=True (--feedback)."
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
        options={name: value for name, value in recipe.options.items() if name != "stride"},
        given=recipe.given - dropped,
    )


def likeliest(search: Search, given: Recipe, found: Trial) -> Trial:
    """Return the best model for the ``given`` recipe, where ``found`` is the best for its ``plain`` form."""
    own = found.recipe
    asked = replace(
        given, errors="errors" in given.given
    ).needs_equations  # errors may only have been noticed
    if not asked and (given.not_for_equations or own.kind == "angle" or own.max_repeats):
        search.remarks += ["The error bars were left out, as this model cannot take them."] * given.errors
        return found
    if not (given.needs_equations or _is_doubted(search, given, found)):
        return found
    contest = _Contest(search, given, found, given.options.get("stride", 1))
    winner = contest.winner()
    if winner.timing != own.timing:  # what the checks found came from the wrong timing
        search.forget()
        given = replace(given, interpolation=winner.interpolation)
        return likeliest(search, given, search.best(search.run(plain(given))))
    search.remarks += contest.remarks
    if (
        not replace(winner, options=given.options).needs_equations
        and TIMING_MATTERS not in found.estimate.warnings
    ):
        return found
    last = contest.final(winner)
    if last is None or (not given.needs_equations and found.passes and not last.passes):
        return found
    search.forget()
    search.remarks += contest.remarks + [_STUCK] * bool(own.max_repeats)
    if last.recipe.kind == "modes":
        search.remarks += lost(replace(own, model="" if last.passes else own.model, diffusion=None))
    return search.simplified(last)


def _may_be_backward(given: Recipe) -> bool:
    return bool(given.inputs) and given.interpolation is None and not given.feedback


def _has_free_modes(given: Recipe) -> bool:
    return given.dim == 1 and (given.model == "modes" or "model" not in given.fixed)


def _is_enough(drift: Trial) -> bool:
    """Whether it passes at the finest step, or has what hidden modes would lose."""
    estimate, recipe = drift.estimate, drift.recipe
    own = not estimate.lag or recipe.kind == "poly" or recipe.diffusion
    return bool(drift.passes and own and TIMING_MATTERS not in estimate.warnings)


def _is_doubted(search: Search, given: Recipe, drift: Trial) -> bool:
    """Whether to ask the equations about a drift with inputs."""
    if not given.inputs:
        return False
    if not _is_enough(drift) and (_has_free_modes(given) or drift.estimate.lag):
        return _has_free_modes(given) or _may_be_backward(given)
    if not _may_be_backward(given):
        return False
    # An input that comes a row late is only more noise to the checks, so the noises are compared.
    other = search.run(replace(drift.recipe, interpolation="backward")).estimate
    gain = other.samples / 2 * (torch.logdet(drift.estimate.diffusion) - torch.logdet(other.diffusion))
    return bool(gain > _LIMITS.backward)


class _Contest:
    """Compares models as equations, all at one ``stride``."""

    def __init__(self, search: Search, given: Recipe, found: Trial, stride: int) -> None:
        self._search, self._given, self._found = search, given, found
        own = found.recipe
        self._free = _has_free_modes(given) and (given.needs_equations or not _is_enough(found))
        self._simplest = _ONE_MODE if given.model == "modes" else given.model
        self._first = replace(
            given,
            model=self._simplest if self._free or "model" in given.fixed else own.model,
            trend=own.trend,
            periods=own.periods,
            harmonics=own.harmonics,
            options={**given.options, "stride": stride},
        )
        self._values = 0.0
        self.remarks: list[str] = []

    def winner(self) -> Recipe:
        held = self._climbed(self._first)
        if not _may_be_backward(self._given):
            return held
        other = max(
            (replace(each, interpolation="backward") for each in (held, self._first)), key=self._score
        )
        if self._score(other) < self._score(held) + _LIMITS.backward:
            return held
        other = self._climbed(other)
        if self._may_be_feedback(self._search.once(held), self._search.once(other)):
            self.remarks.append(_EITHER_WAY)
            return held
        return other

    def final(self, winner: Recipe) -> Trial | None:
        """Run it with its own choice of stride, and compare again at that. None if no flags could ask for it."""
        recipe = replace(winner, options=self._given.options)
        if not recipe.needs_equations:
            if not (self._free and recipe.model == ""):
                return None
            recipe = replace(recipe, model=_ONE_MODE)
        trial = self._search.once(recipe)
        if (stride := _fit(trial).stride) <= _fit(self._search.once(winner)).stride:
            return trial
        again = _Contest(self._search, replace(self._given, interpolation=recipe.timing), self._found, stride)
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

    def _climbed(self, recipe: Recipe) -> Recipe:
        while (best := max([recipe, *self._neighbours(recipe)], key=self._score)) is not recipe:
            recipe = best
        return recipe

    def _neighbours(self, recipe: Recipe) -> Iterator[Recipe]:
        """Yield it with other terms, and each of those without a trend or a slow cycle, which may be a mode's work."""
        models, found = [recipe.model], self._found
        if self._free:
            terms = (recipe.detail if recipe.kind == "modes" else "relax,white").split(",")[:-1]
            others = [[*terms, "relax"]] * (len(terms) < _LIMITS.most_modes)
            others += [["inertial", *terms[2:]]] * ("inertial" not in terms)
            others += [terms[:-1]] * (len(terms) > 1)
            if found.recipe.kind == "modes" and 0 < len(found.scales) < MOST_TERMS:
                others.append(sorted(term.replace("walk", "relax") for term in found.scales))
            models += [
                self._simplest if each == ["relax"] else f"modes:{','.join(each)},white" for each in others
            ]
            models += [found.recipe.model] * (found.recipe.kind == "poly" and self._given.model != "modes")
        for model in models:
            yield (other := replace(recipe, model=model))
            yield without_slow_parts(other, found.estimate.time)

    def _score(self, recipe: Recipe) -> float:
        """Return the log-likelihood less the penalty. Values that only placed the states count as the others do."""
        trial = self._search.once(recipe)
        fit, count = _fit(trial), len(trial.estimate.names)
        values = fit.diagnosis.dof + count
        self._values = self._values or values
        count += sum(period.std > 0 for period in recipe.periods)
        score = fit.log_likelihood * self._values / values - _LIMITS.parameter * count
        return score if math.isfinite(score) else -math.inf


def _fit(trial: Trial) -> StatesDetail:
    fit = trial.estimate._diagnoses[0].detail(StatesDetail)
    assert fit is not None
    return fit
