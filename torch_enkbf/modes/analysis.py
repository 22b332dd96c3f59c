"""All that ``Modes`` reports of one stream. It depends on the sums alone."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.special import ndtri

from torch_enkbf.models.forcing import Forcing
from torch_enkbf.modes import advice, features
from torch_enkbf.modes.adequacy import Adequacy, adequacy
from torch_enkbf.modes.choice import Search
from torch_enkbf.modes.fit import Fit, Terms
from torch_enkbf.modes.layout import ORDERS
from torch_enkbf.modes.quantities import Quantities, labels, parameter_names
from torch_enkbf.modes.regression import Regression
from torch_enkbf.modes.solving import Solution, solve
from torch_enkbf.modes.sums import BlockSums
from torch_enkbf.modes.terms import RELAX, WALK, places
from torch_enkbf.sums.diagnosis import (
    SETTLED,
    UNSETTLED,
    WARMING_UP,
    Advice,
    Allan,
    Diagnosis,
    Mode,
    Quantity,
    half_life_of,
)


class _Limits(NamedTuple):
    """When a fit is made, and when it is trusted."""

    fewest_fitted: int = 24  # steps, beyond one for each feature, that a fit needs
    fewest_settled: int = 99  # with fewer, it is warming up
    least_decay: float = 0.25  # a mode that may decay by less in the whole record has shown no half-life
    most_clustering: float = 0.2  # of the steps; the rates' bias is about its square
    most_phase: float = 0.2  # radians that an oscillation may turn over the deviation of patterned steps


_LIMITS = _Limits()


@dataclass(frozen=True)
class Analysis:
    """The parameters ``names`` with their ``mean`` and ``cov``, and what else an ``Estimate`` says.

    Attributes:
        terms: The terms' kinds; empty while they are still to be chosen.
        diffusion: That of the terms' sum over short times, without the white noise.
        bounds: For each probability, the ends of the parameters' intervals, ``(2, p)``.
        spectrum: The terms' two-sided spectral density, at a frequency in cycles.
        means: Those of the series, and of each of the forcing's features, over all data.
    """

    terms: tuple[str, ...]
    names: tuple[str, ...]
    mean: np.ndarray
    cov: np.ndarray
    diffusion: float
    diagnosis: Diagnosis
    bounds: "Bounds | None" = None
    modes: tuple[Mode, ...] = ()
    derived: dict[str, Quantity] = field(default_factory=dict)
    allan: Allan | None = None
    spectrum: Callable[[float], float] | None = None
    means: np.ndarray | None = None


class Bounds:
    """The ends of the parameters' intervals, which are searched for once at each probability."""

    def __init__(self, solution: Solution, scale: float, step: float) -> None:
        self._quantities = partial(Quantities, solution, scale, step)
        self.solution, self._coefficients = solution, solution.coefficients
        self.usual = self._quantities(0.95)
        self._found = {0.95: self.usual}

    def __call__(self, level: float) -> np.ndarray:
        if level not in self._found:
            with np.errstate(all="ignore"):
                self._found[level] = self._quantities(level)
        mean, cov, known = self._coefficients
        reach = np.where(known, ndtri((1 + level) / 2) * np.sqrt(abs(cov.diagonal())), np.inf)
        return np.concatenate([self._found[level].table[:, 2:].T, [mean - reach, mean + reach]], 1)


def _nothing(terms: Terms | None, forcing: Forcing) -> Analysis:
    names = (*parameter_names(terms or (RELAX,)), *forcing.names)
    diagnosis = Diagnosis(WARMING_UP, 0.0, checked=True, message=advice.TOO_SHORT)
    kinds = tuple(term.name for term in terms or ())
    return Analysis(kinds, names, np.zeros(len(names)), np.diag(np.full(len(names), np.inf)), 0.0, diagnosis)


# A trial step may overflow or leave the covariances that are positive; its likelihood is then −∞.
@np.errstate(all="ignore")
def analyse(state: BlockSums, stream: int, terms: Terms | None, forcing: Forcing, time: float) -> Analysis:
    """Fit ``terms``, or choose them, for one of the streams; ``time`` is that from its first row to its last."""
    if not state.totals[stream, 0] > _LIMITS.fewest_fitted / 2:
        return _nothing(terms, forcing)
    regression = Regression(state, stream)
    steps = regression.windows / max(regression.fading, 0.5) - len(forcing.names)
    if steps < _LIMITS.fewest_fitted or not regression.step > 0:
        return _nothing(terms, forcing)
    guess = regression.first_coefficients()
    if not 0 < regression.scale < np.inf:
        return _nothing(terms, forcing)
    solution = solve(regression, guess, terms)
    fit, shown, coefficients, _ = solution
    scale, step = regression.scale, regression.step
    bounds = Bounds(solution, scale, step)
    found, span = bounds.usual, step * regression.windows
    modes = tuple(
        Mode(
            rate,
            half_life_of(rate) if rate.lower * max(time, span) > _LIMITS.least_decay else None,
            None if mode.period is None else Quantity(*mode.period.tolist()),
            mode.share,
        )
        for mode in found.modes
        for rate in [Quantity(*mode.rate.tolist())]
    )
    # What neither surely decays nor surely turns is a slow mode, and no oscillation.
    modes = tuple(
        mode._replace(period=None)
        if mode.period and mode.period.upper == np.inf and not mode.half_life
        else mode
        for mode in modes
    )
    decays = all(mode.half_life for mode in modes)
    # Inertia that ends within one step only rounds the path off, as averaging each sample does.
    modes = modes[:1] + tuple(
        mode._replace(half_life=None) if mode.share is None and mode.rate.mean * step > np.log(2) else mode
        for mode in modes[1:]
    )

    test = adequacy(fit)
    clustered = state.steps.clustering(stream) > _LIMITS.most_clustering
    fault = advice.UNEVEN if clustered else _fault(fit, test, terms, step)
    problems = [fault] if fault else []
    derived = features.trend_and_cycles(forcing, coefficients, time)
    count, *totals = state.totals.numpy()[stream]
    means = np.array(totals) / count
    if decays and coefficients.known.all():
        samples = count / regression.fading
        derived = {"level": features.level(solution, scale, means, samples, state.tracks)} | derived
    if len(modes) == 1 and modes[0].half_life:
        derived["half_life"] = modes[0].half_life
    diagnosis = Diagnosis(
        UNSETTLED if problems else SETTLED,
        0.0,
        residual_check=test.p_value,
        collinear=tuple((len(found.table) + np.flatnonzero(~coefficients.known)).tolist()),
        notes=advice.notes(shown, found.modes if terms else []),
        checked=True,
        advice=(
            *advice.undamped(shown, found.modes, forcing, step * fit.problem.sampling.longest),
            *problems,
        ),
        message=problems[0].message if problems else "",
    )
    if steps < _LIMITS.fewest_settled:
        modes, derived = tuple(mode._replace(half_life=None) for mode in modes), {}
        diagnosis = replace(diagnosis, status=WARMING_UP, message=advice.TOO_SHORT, notes=(), advice=())
    cov = block_diag(found.cov, coefficients.cov + np.diag(np.where(coefficients.known, 0, np.inf)))
    rough = [
        place.start for term, place in zip(fit.terms, places(fit.terms), strict=True) if term in (RELAX, WALK)
    ]
    return Analysis(
        tuple(term.name for term in shown),
        (*parameter_names(shown), *forcing.names),
        np.r_[found.table[:, 0], coefficients.mean],
        cov,
        float(np.exp(fit.values[rough]).sum() * scale**2 / step),
        diagnosis,
        bounds,
        modes,
        derived,
        _allan(solution, scale, step),
        partial(_spectrum, fit.terms, fit.values, scale, step),
        means,
    )


def _fault(fit: Fit, test: Adequacy, given: Terms | None, step: float) -> Advice | None:
    """Return why the fit cannot be trusted, if it cannot."""
    sampling, fails = fit.problem.sampling, test.fails
    if usual := sampling.steps.pattern():
        own = zip(fit.terms, places(fit.terms), strict=True)
        frequency = max(abs(term.slowest(fit.values[place][1:]).imag) for term, place in own)
        if fails or frequency**2 * sampling.steps.variance > _LIMITS.most_phase**2:
            return advice.regular_gaps(usual * step)
    if not fails:
        return None
    chosen = Search(fit.problem).chosen() if given else fit
    passes = chosen.height > fit.height and adequacy(chosen).passes
    return advice.misfit(test.level, step * sampling.durations[test.level], chosen.terms if passes else None)


def _spectrum(terms: Terms, values: np.ndarray, scale: float, step: float, frequency: float) -> float:
    own, angle = (values[place] for place in places(terms)), 2 * np.pi * frequency * step
    return (
        scale**2
        * step
        * sum(np.exp(v[0]) * term.spectrum(v[1:], angle) for term, v in zip(terms, own, strict=True))
    )


def _allan(solution: Solution, scale: float, step: float) -> Allan:
    """The Allan variance is half that of the difference of two successive block means."""
    fit = solution.fit
    (sums, counts), sampling = fit.problem.products, fit.problem.sampling
    squares, counts = sums[:, np.arange(len(ORDERS)), ORDERS, ORDERS].sum(1), counts.sum(1)
    # The levels between runs take over from those within them.
    times = sampling.durations
    seen = (counts > 0) & (times <= np.minimum.accumulate(times[::-1])[::-1])
    parts = scale * np.sqrt(np.maximum(fit.problem.parts(fit.terms, fit.values)[:, seen, 0], 0) / 2)
    return Allan(
        step * times[seen],
        scale * np.sqrt(squares[seen] / counts[seen] / 2),
        counts[seen] / fit.problem.fading,
        dict(zip(labels(solution.shown), parts, strict=True)),
    )
