"""Which parts of a fitted model the data do not support."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from torch_enkbf.checks.advice import is_slow
from torch_enkbf.filters.recipe import Recipe
from torch_enkbf.results.estimate import Estimate
from torch_enkbf.sums.diagnosis import Quantity


class _Limits(NamedTuple):
    """When a part is kept."""

    risk: float = 0.005  # of keeping a part that is not there


_LIMITS = _Limits()


class Simpler(NamedTuple):
    """A recipe without one part: the ``kind`` of advice that had asked for it."""

    recipe: Recipe
    kind: str


def _p_value(estimate: Estimate, names: set[str]) -> float:
    """Return that of Wald's test that the parameters of these names are 0, in every coordinate."""
    several = estimate.diffusion.shape[-1] > 1
    own = [
        i for i, name in enumerate(estimate.names) if (name.partition(":")[2] if several else name) in names
    ]
    mean, cov = estimate.mean.numpy(force=True)[own], estimate.cov.numpy(force=True)[np.ix_(own, own)]
    std = np.sqrt(cov.diagonal())
    if not (np.isfinite(cov).all() and std.all()):
        return 0.0 if np.isfinite(cov).all() else 1.0
    deviates = mean / std
    return float(chdtrc(len(own), deviates @ np.linalg.pinv(cov / std / std[:, None]) @ deviates))


def _of_difference(recipe: Recipe, other: Recipe, estimate: Estimate) -> float:
    """Return the p-value of the trend's powers and the waves that the ``other`` recipe lacks."""
    names = set(recipe.forcing.names) - set(other.forcing.names)
    return _p_value(estimate, names) if names else 1.0


def _without(recipe: Recipe, periods: list[Quantity]) -> Recipe:
    kept = tuple(period for period in recipe.periods if period not in periods)
    alone = not kept and "harmonics" not in recipe.fixed
    return replace(recipe, periods=kept, harmonics=1 if alone else recipe.harmonics)


def without_cycles(recipe: Recipe) -> Recipe:
    """Drop the cycles whose periods were searched for."""
    return _without(recipe, [period for period in recipe.periods if period.std])


def without_slow_parts(recipe: Recipe, time: float) -> Recipe:
    """Drop what was found in a record of that ``time``, and could be the work of a slow mode or a walk."""
    slow = [period for period in recipe.periods if period.std and is_slow(time / period.mean)]
    recipe = _without(recipe, slow) if slow else recipe
    return recipe if "trend" in recipe.fixed else replace(recipe, trend=0)


def weak_periods(recipe: Recipe, estimate: Estimate, risk: float = _LIMITS.risk) -> list[Quantity]:
    """Return those of the cycles that were found, and may well not be there."""
    weak = []
    for period in recipe.periods:
        # A period that was searched for is the best of about as many as it has turns in the record.
        trials = max(estimate.time / period.mean, 1.0) if period.std else 1.0
        chance = trials * _of_difference(recipe, _without(recipe, [period]), estimate)
        weak += [period] * (chance > risk and period.mean not in recipe.given_periods)
    return weak


def simpler_recipes(recipe: Recipe, estimate: Estimate, risk: float = _LIMITS.risk) -> Iterator[Simpler]:
    """Yield the recipe without each part, of those that the user has not fixed, that may well be 0."""

    def absent(other: Recipe) -> bool:
        return _of_difference(recipe, other, estimate) > risk

    if (
        recipe.trend
        and "trend" not in recipe.fixed
        and absent(other := replace(recipe, trend=recipe.trend - 1))
    ):
        yield Simpler(other, "trend")
    if weak := weak_periods(recipe, estimate, risk):
        yield Simpler(_without(recipe, weak), "cycle")
    if recipe.harmonics > 1 and "harmonics" not in recipe.fixed:
        other = replace(recipe, harmonics=recipe.harmonics - 1)
        if absent(other):
            yield Simpler(other, "cycle")
    if recipe.kind == "poly" and "model" not in recipe.fixed and not has_top_degree(recipe, estimate, risk):
        degree = int(recipe.detail) - 1
        yield Simpler(replace(recipe, model="" if degree == 1 else f"poly:{degree}"), "shape")


def has_top_degree(recipe: Recipe, estimate: Estimate, risk: float = _LIMITS.risk) -> bool:
    """Whether a polynomial needs its terms of the highest degree, which are the last of each coordinate's."""
    dim, degree = recipe.dim, int(recipe.detail)
    names = [name.partition(":")[2] if dim > 1 else name for name in estimate.names]
    terms = list(dict.fromkeys(names))[: math.comb(dim + degree, dim)]
    return _p_value(estimate, set(terms[math.comb(dim + degree - 1, dim) :])) <= risk
