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
from torch_enkbf.fitting.result import amended
from torch_enkbf.fitting.search import Search, Trial, lost
from torch_enkbf.modes.choice import MOST_TERMS
from torch_enkbf.results.states import StatesDetail
from torch_enkbf.sums.diagnosis import UNSETTLED, WARMING_UP, Advice


class _Limits(NamedTuple):
    """What a richer model must gain, in log-likelihood."""

    parameter: float = (
        3.0  # for each, as under ``Modes``; inertia and a period that was searched for count one more
    )
    backward: float = 4.0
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
        options={name: value for name, value in recipe.options.items() if name != "stride"},
        given=recipe.given - dropped,
    )


def likeliest(search: Search, given: Recipe, found: Trial) -> Trial:
    """Return the best model for the ``given`` recipe, where ``found`` is the best for its ``plain`` form."""
    own = found.recipe
    # Error bars that were only noticed do not rule out a model that cannot take them.
    asked = replace(given, errors="errors" in given.given).needs_equations
    contest = _Contest(search, given, found, given.options.get("stride", 1))
    if not (given.needs_equations or (not given.not_for_equations and _is_doubted(search, given, found))):
        return found
    if not asked and (own.kind == "angle" or own.max_repeats or not _can_be_written(contest.first)):
        search.remarks += ["The error bars were left out, as this model cannot take them."] * given.errors
        return found
    winner = contest.winner()
    if winner.timing != own.timing:  # what the checks found came from the wrong timing
        search.forget()
        given = replace(given, interpolation=winner.interpolation)
        return likeliest(search, given, search.best(search.run(plain(given))))
    search.remarks += contest.remarks
    simple = (winner.kind != "modes" or winner.model == _ONE_MODE) and not given.needs_equations
    faulty = found.estimate.status == UNSETTLED or TIMING_MATTERS in found.estimate.warnings
    if (simple and not faulty) or (last := contest.final(winner)) is None:
        return found
    if not (last.passes or given.needs_equations) and (simple or found.passes):
        return found
    search.forget()
    search.remarks += contest.remarks + [_STUCK] * bool(own.max_repeats)
    # Error bars that differ pass for a noise that varies, and a curved drift has had its chance.
    search.remarks += lost(replace(own, model="")) if not given.errors else []
    return _unless_feedback(search, search.simplified(last))


def _unless_feedback(search: Search, trial: Trial) -> Trial:
    """Values that a stride leaves out bias the fit if the inputs have answered them."""
    recipe, estimate = trial.recipe, trial.estimate
    strided = recipe.needs_equations and estimate.lag and "stride" not in recipe.given
    if not (strided and recipe.inputs and trial.passes):
        return trial
    fine = search.once(replace(recipe, options={**recipe.options, "stride": 1}))
    if _fit(trial).stride == _fit(fine).stride:
        return trial
    if not fine.passes:
        search.remarks.append(_SKIPS)
        return trial
    advice = (Advice("step", _MOVES, ("--feedback",)),)
    return trial._replace(estimate=amended(estimate, status=UNSETTLED, message=_MOVES, advice=advice))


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
        search.once(replace(drift.recipe, diffusion=None, interpolation=kind)).estimate
        for kind in (None, "backward")
    )
    gain = other.samples / 2 * (torch.logdet(held.diffusion) - torch.logdet(other.diffusion))
    return bool(gain > _LIMITS.backward or other.lag < held.lag)


class _Contest:
    """Compares models as equations, all at one ``stride``."""

    def __init__(self, search: Search, given: Recipe, found: Trial, stride: int) -> None:
        self._search, self._given, self._found = search, given, found
        own = found.recipe
        self._free = _has_free_modes(given) and (given.needs_equations or not _is_enough(found))
        self.first = replace(
            given,
            model=_ONE_MODE if self._free else given.model if "model" in given.fixed else own.model,
            trend=own.trend,
            periods=own.periods,
            harmonics=own.harmonics,
            options={**given.options, "stride": stride},
        )
        self._values = 0.0
        self.remarks: list[str] = []

    def winner(self) -> Recipe:
        if self._search.once(self.first).estimate.status == WARMING_UP:
            return self.first
        held = self._climbed(self.first)
        if not _may_be_backward(self._given):
            return held
        other = max((replace(each, interpolation="backward") for each in (held, self.first)), key=self._score)
        if self._score(other) < self._score(held) + _LIMITS.backward:
            return held
        other = self._climbed(other)
        if self._may_be_feedback(self._search.once(held), self._search.once(other)):
            self.remarks.append(_EITHER_WAY)
            return held
        return other

    def final(self, winner: Recipe) -> Trial | None:
        """Run it with its own choice of stride, and compare again at that. None if no flags could ask for it."""
        recipe, given = replace(winner, options=self._given.options), self._given
        if winner.model == _ONE_MODE and given.needs_equations and given.kind != "modes":
            recipe = replace(recipe, model=given.model)  # the same model, under a drift's names
        if not recipe.needs_equations:
            return None
        trial, fine = self._search.once(recipe), self._search.once(winner)
        if (stride := _fit(trial).stride) <= _fit(fine).stride or (recipe.inputs and fine.passes):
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
            models += [f"modes:{','.join(each)},white" for each in others]
            curved = any(each.kind == "shape" for each in self._search.once(recipe).estimate.advice)
            if (curved or found.recipe.kind == "poly") and self._given.model != "modes":
                models.append(found.recipe.model if found.recipe.kind == "poly" else "poly:3")
        for other in filter(_can_be_written, (replace(recipe, model=model) for model in models)):
            yield other
            yield without_slow_parts(other, found.estimate.time)

    def _score(self, recipe: Recipe) -> float:
        """Return the log-likelihood less the penalty. Values that only placed the states count as the others do."""
        trial = self._search.once(recipe)
        fit, count = _fit(trial), len(trial.estimate.names)
        values = fit.diagnosis.dof + count
        self._values = self._values or values
        count += sum(period.std > 0 for period in recipe.periods) + recipe.detail.count("inertial")
        score = fit.log_likelihood * self._values / values - _LIMITS.parameter * count
        return score if math.isfinite(score) else -math.inf


def _fit(trial: Trial) -> StatesDetail:
    fit = trial.estimate._diagnoses[0].detail(StatesDetail)
    assert fit is not None
    return fit
