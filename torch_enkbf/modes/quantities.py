"""A fit in the user's units and words: each term's parameters, and the modes."""

from collections import Counter
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from torch_enkbf.modes.errors import Ends, Errors
from torch_enkbf.modes.fit import Fit
from torch_enkbf.modes.solving import Solution
from torch_enkbf.modes.terms import INERTIAL, RELAX, WALK, WHITE, Inertial, Term, places


class _Limits(NamedTuple):
    """The thresholds of what is reported."""

    alike: float = 2.0  # terms of two fits are the same one if their logarithms differ by less in all
    no_decay: float = 0.02  # a decay over the whole record that no data can tell from none
    least_decay: int = 1  # a term that decays by less over the record has shown no variance


_LIMITS = _Limits()
# For each parameter: its logarithm as a combination of the term's values, a factor, and its powers of x and of time.
_PARAMETERS: dict[Term, dict[str, tuple[tuple[int, ...], float, int, int]]] = {
    WHITE: {"variance": ((1,), 1, 2, 0)},
    WALK: {"diffusion": ((1,), 1, 2, -1)},
    RELAX: {"rate": ((0, 1), 1, 0, -1), "variance": ((1, -1), 0.5, 2, 0)},
    INERTIAL: {
        "friction": ((0, 1, 0), 1, 0, -1),
        "stiffness": ((0, 0, 1), 1, 0, -2),
        "variance": ((1, -1, -1), 0.5, 2, 0),
    },
}


class FittedMode(NamedTuple):
    """``rate`` and ``period`` each hold an estimate, its error, and the two ends of its interval."""

    rate: np.ndarray
    period: np.ndarray | None
    share: float | None
    term: int


def labels(terms: tuple[Term, ...]) -> list[str]:
    """Name each term by its kind, with a number where a kind comes more than once."""
    total = Counter(terms)
    return [
        term.name + (str(terms[: i + 1].count(term)) if total[term] > 1 else "")
        for i, term in enumerate(terms)
    ]


def parameter_names(terms: tuple[Term, ...]) -> list[str]:
    return [
        f"{label}:{name}"
        for label, term in zip(labels(terms), terms, strict=True)
        for name in _PARAMETERS[term]
    ]


class Quantities:
    """The parameters and modes of a solution, with intervals of probability ``level``.

    Where other terms came close to being chosen, each interval is widened to hold what they make of the same term.

    Attributes:
        table: ``(p, 4)``: each parameter's estimate, error and ends.
        cov: The parameters' covariance.
        modes: Slowest first.
    """

    def __init__(self, solution: Solution, scale: float, step: float, level: float = 0.95) -> None:
        fit, shown, _, rivals = solution
        errors, each = Errors(fit), list(zip(fit.terms, shown, places(fit.terms), strict=True))
        # The directions of all terms are searched together: first each one's parameters, then what its modes need.
        blocks = [_directions(term, named, fit.values[place]) for term, named, place in each]
        matrix, starts = block_diag(*blocks), np.cumsum([0, *map(len, blocks)])
        ends, others = errors.ends(matrix, level), [(rival, Errors(rival).nearby()) for rival in rivals]
        variances = [
            _variance(term, named, fit.values[place], fit.problem.sampling.longest)
            for term, named, place in each
        ]
        tables, reported, self.modes = [], list[int](), list[FittedMode]()
        for i, (term, named, place) in enumerate(each):
            values, rows = fit.values[place], slice(starts[i], starts[i + 1])
            own = Ends(ends.std[rows], ends.values[rows, :, place], ends.open[rows])
            also = np.concatenate([values[None], *(_counterpart(term, values, *other) for other in others)])
            table = _table(blocks[i], values, own, also)
            units = [factor * scale**x * step**t for _, factor, x, t in _PARAMETERS[named].values()]
            tables.append(table[: len(units)] * np.array(units)[:, None])
            reported += range(starts[i], starts[i] + len(units))
            share = variances[i] / sum(variances) if variances[i] else None
            if term is WALK:
                self.modes.append(FittedMode(np.zeros(4), None, None, i))
            elif term is RELAX:
                self.modes.append(FittedMode(table[0 if named is RELAX else 1] / step, None, share, i))
            elif term is INERTIAL:
                self.modes += _inertial_modes(own, also, step, share, i)
        for mode in self.modes:
            if mode.rate[2] * fit.problem.sampling.longest * step < _LIMITS.no_decay:
                mode.rate[2] = 0
        self.modes.sort(key=lambda mode: mode.rate[0])
        self.table = np.concatenate(tables)
        self.cov = errors.correlation(matrix[reported]) * np.outer(self.table[:, 1], self.table[:, 1])


def _directions(term: Term, named: Term, values: np.ndarray) -> np.ndarray:
    """Return the gradients of the logarithms of a term's parameters, then of any rates or frequency they leave out."""
    if term is not named:
        return np.eye(2)  # a walk's diffusion, and the rate that it might have
    rows: list[tuple[float, ...]] = [combination for combination, *_ in _PARAMETERS[term].values()]
    if term is INERTIAL:
        (friction, stiffness), (slow, fast) = np.exp(values[1:]), Inertial.rates(values[1:])
        if fast.imag:
            rows.append((0, -(friction**2) / (4 * fast.imag**2), stiffness / (2 * fast.imag**2)))
        else:
            apart = max((fast - slow).real, 1e-4 * friction)
            rows += [(0, -friction / apart, fast.real / apart), (0, friction / apart, -slow.real / apart)]
    return np.array(rows, float)


def _table(directions: np.ndarray, values: np.ndarray, ends: Ends, also: np.ndarray) -> np.ndarray:
    """Return the estimate, error and ends of exp(direction·values), with the points ``also`` inside the ends."""
    mean = np.exp(directions @ values)
    bounds = np.where(ends.open, [0, np.inf], np.exp(np.vecdot(ends.values, directions[:, None])))
    inside = np.exp(directions @ also.T)
    lower, upper = np.minimum(bounds[:, 0], inside.min(1)), np.maximum(bounds[:, 1], inside.max(1))
    return np.column_stack([mean, mean * ends.std, lower, upper])


def _variance(term: Term, named: Term, values: np.ndarray, longest: float) -> float:
    """Return a term's variance, or 0 if it is too slow for the record to show one."""
    if named is WALK or (term.size > 1 and abs(term.slowest(values[1:])) * longest < _LIMITS.least_decay):
        return 0.0
    return float(np.exp(term.variance(values)))


def _counterpart(term: Term, values: np.ndarray, rival: Fit, points: np.ndarray) -> np.ndarray:
    """Return the ``points`` of the rival's term of the same kind that is most like this one, if it has any."""
    alike = [place for other, place in zip(rival.terms, places(rival.terms), strict=True) if other is term]
    if not alike:
        return np.empty((0, term.size))

    def distance(place: slice) -> float:
        theirs = rival.values[place]
        return abs(theirs[1:] - values[1:]).sum() + abs(term.variance(theirs) - term.variance(values))

    nearest = min(alike, key=distance)
    return points[:, nearest] if distance(nearest) < _LIMITS.alike else np.empty((0, term.size))


def _inertial_modes(
    ends: Ends, also: np.ndarray, step: float, share: float | None, term: int
) -> list[FittedMode]:
    """Return one oscillation or two decays. The first of the points ``also`` is the estimate."""
    shapes = np.concatenate([also, np.delete(ends.values, 2, 0).reshape(-1, 3)])[
        :, 1:
    ]  # all but the variance's
    slow, fast = (root / step for root in Inertial.rates(shapes))
    (no_friction, any_friction), (no_stiffness, _) = ends.open[:2]

    def spread(values: np.ndarray, error: float, to_zero: bool, endless: bool) -> np.ndarray:
        lower, upper = 0 if to_zero else values.min(), np.inf if endless else values.max()
        # At critical damping a root moves without bound for a small change, and its error is no guide.
        return np.array([values[0], min(values[0] * error, (upper - lower) / 2), lower, upper])

    if fast[0].imag:
        rates = np.r_[slow.real, (slow + fast).real / 2]
        rate = spread(rates, ends.std[0], no_friction or no_stiffness, any_friction)
        return [
            FittedMode(
                rate, spread(2 * np.pi / abs(fast.imag), ends.std[3], False, no_stiffness), share, term
            )
        ]
    # The faster root has a negative weight: it rounds the path off, and has no share of its own.
    return [
        FittedMode(spread(slow.real, ends.std[3], no_friction or no_stiffness, False), None, share, term),
        FittedMode(spread(fast.real, ends.std[4], no_friction, any_friction), None, None, term),
    ]
