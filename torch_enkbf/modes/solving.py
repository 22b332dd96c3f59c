"""The whole fit of one stream: its terms, with the trend and cycles that go with them."""

from typing import NamedTuple

import numpy as np

from torch_enkbf.modes.choice import Search, highest
from torch_enkbf.modes.errors import Errors
from torch_enkbf.modes.fit import Fit, Terms, maximise
from torch_enkbf.modes.regression import Coefficients, Regression
from torch_enkbf.modes.terms import RELAX, WALK, places


class _Limits(NamedTuple):
    """When the fit of terms and features stops."""

    rounds: int = 3  # of choosing again, once the features are better known
    round_gain: float = 0.5  # in log-likelihood: a round that gains less is the last
    turns: int = 8  # of fitting the features and the terms in turn
    turn_change: float = 0.05  # a turn that moves no log-parameter further is the last
    turn_tolerance: float = 0.01  # of the fit within a turn
    tolerance: float = 1e-5  # of the last fit


_LIMITS = _Limits()


class Solution(NamedTuple):
    """A fit, the terms to report it as, the features' coefficients, and fits of other terms that came close."""

    fit: Fit
    shown: Terms
    coefficients: Coefficients
    rivals: list[Fit]


def solve(regression: Regression, coefficients: Coefficients, terms: Terms | None) -> Solution:
    """Fit ``terms``, or choose them, from a first guess of the features' ``coefficients``."""
    search = Search(regression.problem(coefficients))
    fit = search.chosen() if terms is None else search.given(terms)
    for _ in range(_LIMITS.rounds if regression.channels > 1 else 0):
        before = _with_features(regression, fit)[0]
        search = search.of(before.problem)
        fit = search.chosen(before) if terms is None else highest([before, search.given(terms)])
        same = fit.height < before.height + _LIMITS.round_gain and len(fit.values) == len(before.values)
        if fit.problem.work.spent or same:
            break
    fit = _in_order(fit, terms)
    shown, freed = fit.terms, terms is None and WALK in fit.terms
    if freed:
        # A slow mode looks like a walk, and every interval must allow for one. The walk is the first term.
        starts = [np.insert(fit.values, 1, np.log(turns / fit.problem.sampling.longest)) for turns in (1, 8)]
        fit = maximise(fit.problem, (RELAX, *fit.terms[1:]), np.array(starts))
    if regression.channels > 1:
        fit, coefficients = _with_features(regression, fit)
    fit = maximise(fit.problem, fit.terms, fit.values[None], _LIMITS.tolerance)
    if freed and not Errors(fit).ends(np.eye(len(fit.values))[1:2]).open[0, 0]:
        shown = fit.terms  # its rate is clearly above 0
    return Solution(fit, shown, coefficients, search.rivals)


def _with_features(regression: Regression, fit: Fit) -> tuple[Fit, Coefficients]:
    """Fit the features and the terms in turn, until the terms stay put."""
    for _ in range(_LIMITS.turns):
        coefficients = regression.coefficients(fit.linearised[0].whitener)
        before = fit
        fit = maximise(regression.problem(coefficients), fit.terms, fit.values[None], _LIMITS.turn_tolerance)
        if fit.problem.work.spent or abs(fit.values - before.values).max() < _LIMITS.turn_change:
            break
    return fit, coefficients


def _in_order(fit: Fit, given: Terms | None) -> Fit:
    """Put the terms slowest first; where they are ``given``, do so within each kind."""

    own = [fit.values[place] for place in places(fit.terms)]
    order = sorted(range(len(own)), key=lambda i: fit.terms[i].slowest(own[i][1:]).real)
    if given is not None:
        queues = {term: [i for i in order if fit.terms[i] is term] for term in given}
        order = [queues[term].pop(0) for term in given]
    values = np.concatenate([own[i] for i in order])
    return Fit(fit.problem, tuple(fit.terms[i] for i in order), values, fit.height)
