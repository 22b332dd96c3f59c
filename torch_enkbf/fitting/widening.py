"""Intervals that allow for what the search has settled on the way: a period, and one model among several."""

import math
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torch_enkbf.filters.recipe import Recipe
from torch_enkbf.fitting.result import Revision, revised
from torch_enkbf.fitting.search import Trial
from torch_enkbf.modes.faint import rate_beside_a_faint_mode
from torch_enkbf.reports.wording import FAINT_MODE
from torch_enkbf.results.estimate import Estimate
from torch_enkbf.sums.diagnosis import SETTLED, Quantity, half_life_of

_NORMAL = 1.96
# Two sound methods put an end of the same interval up to this share of its width apart, by chance alone.
_SLACK = 0.5


def with_rival(estimate: Estimate, rival: Estimate) -> Estimate | None:
    """Stretch the main rate's interval over that of the ``rival``'s nearest mode; None if it hardly needs that."""
    others = [mode.rate for mode in rival.modes if mode.half_life]
    main = max(estimate.modes, key=lambda mode: mode.share or 0.0, default=None)
    if not (others and main and main.half_life):
        return None
    own = main.rate
    theirs = min(others, key=lambda rate: abs(math.log(rate.mean / own.mean)))
    rate = own._replace(lower=min(own.lower, theirs.lower), upper=max(own.upper, theirs.upper))
    if not max(own.lower - rate.lower, rate.upper - own.upper) > _SLACK * (own.upper - own.lower):
        return None
    new = main._replace(rate=rate, half_life=half_life_of(rate))
    derived = {
        name: new.half_life if name == "half_life" else value for name, value in estimate.derived.items()
    }
    modes = tuple(new if mode is main else mode for mode in estimate.modes)
    is_rate = torch.isclose(
        estimate._ensemble.moments()[0][0], estimate._ensemble.mean.new_tensor(own.mean), atol=0
    )
    factors = tuple((end - own.mean) / (old - own.mean) for end, old in zip(rate[2:], own[2:], strict=True))
    bounds = partial(_stretched_bounds, estimate, is_rate, factors)
    return revised(estimate, Revision(derived, modes, bounds))


def with_faint_mode(estimate: Estimate, modes: Trial | None) -> Estimate:
    """Add to an estimate of one mode the rates that the data allow if a second is too faint to be found."""
    one = len(estimate.modes) == 1 and estimate.modes[0].half_life and estimate.status == SETTLED
    if not (one and modes and (modes.scales == ("relax",) or modes.is_uneven)):
        return estimate
    single = modes if modes.scales == ("relax",) else modes.refitted("relax", "white")
    found = single.estimate.modes
    if not (found and found[0].half_life):
        return estimate
    ((analysis,),), own = single.filter._analyses().values(), estimate.modes[0].rate
    wide = rate_beside_a_faint_mode(analysis.bounds.solution.fit, found[0].rate)
    rate = own._replace(lower=min(own.lower, wide.lower), upper=max(own.upper, wide.upper))
    return revised(estimate, Revision({**estimate.derived, FAINT_MODE: rate}, estimate.modes))


def _stretched_bounds(
    estimate: Estimate, which: Tensor, factors: tuple[float, ...], level: float
) -> tuple[Tensor, Tensor]:
    mean = estimate._ensemble.moments()[0]
    lower, upper = (
        torch.where(which & end.isfinite(), mean + factor * (end - mean), end)[0]
        for end, factor in zip(estimate._bounds(level), factors, strict=True)
    )
    return lower, upper


def with_period_errors(estimate: Estimate, recipe: Recipe, start: float) -> Estimate:
    """Report each period that was estimated, and add its error to those of its waves' phases.

    The record fixes a wave's phase at its middle. An error in the period turns the phase in proportion to the time
    from there, which to first order leaves the amplitude and all other parameters as they are.
    """
    derived, mean, middle = dict(estimate.derived), estimate._ensemble.moments()[0][0], estimate.time / 2
    extra = torch.zeros_like(estimate._ensemble.cov[0])
    prefixes = [f"f{a}:" for a in range(recipe.dim)] if recipe.dim > 1 else [""]
    estimated = [period for period in recipe.periods if period.std]
    for period in estimated:
        cycle, turned = f"cycle:{period.mean:.8g}", torch.zeros_like(mean)
        for wave, length in recipe.forcing.waves.items():
            if wave.partition("/")[0] != cycle:
                continue
            # The coefficients' phase counts from t = 0. Past √2 their error is that of a phase that is not known.
            angle = min(abs(start + middle) * math.tau / length * period.std / period.mean, math.sqrt(2))
            for prefix in prefixes:
                cos, sin = (estimate.names.index(f"{prefix}{wave}:{part}") for part in ("cos", "sin"))
                turned[cos], turned[sin] = -angle * mean[sin], angle * mean[cos]
            for name in [name for name in derived if name.endswith(f"{wave}:peak")]:
                peak = derived[name]
                derived[name] = _widened(peak, abs(middle - peak.mean) * period.std / period.mean)
        derived[f"{cycle}:period"] = _widened(
            Quantity(period.mean, 0.0, period.mean, period.mean), period.std
        )
        extra += torch.outer(turned, turned)
    if not estimated:
        return estimate
    bounds = partial(_widened_bounds, estimate, extra.diagonal().sqrt())
    estimate = revised(estimate, Revision(derived, estimate.modes, bounds))
    cov = estimate.cov + extra.to(estimate.cov)
    ensemble = estimate._ensemble._replace(cov=estimate._ensemble.cov + extra, about=None)
    return replace(estimate, cov=cov, std=cov.diagonal().sqrt(), _ensemble=ensemble)


def _widened(value: Quantity, std: float) -> Quantity:
    below, above = (math.hypot(end - value.mean, _NORMAL * std) for end in (value.lower, value.upper))
    return Quantity(value.mean, math.hypot(value.std, std), value.mean - below, value.mean + above)


def _widened_bounds(estimate: Estimate, std: Tensor, level: float) -> tuple[Tensor, Tensor]:
    (lower, upper), mean = estimate._bounds(level), estimate._ensemble.moments()[0]
    reach = estimate._quantile(level) * std
    return (
        torch.where(std > 0, mean - torch.hypot(mean - lower, reach), lower)[0],
        torch.where(std > 0, mean + torch.hypot(upper - mean, reach), upper)[0],
    )
