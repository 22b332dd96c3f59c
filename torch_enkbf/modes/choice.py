"""Which terms a series needs, and where the fit of given terms should start.

Both searches try one change at a time: add a term, drop one, or put another kind in its place. A grid of shapes is
ranked by least squares around the present fit, and only the most promising are fitted in full.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from torch_enkbf.modes.errors import overstatement
from torch_enkbf.modes.fit import Fit, Problem, Terms, maximise
from torch_enkbf.modes.likelihood import Likelihood
from torch_enkbf.modes.terms import INERTIAL, RELAX, TERMS, WALK, WHITE, Term, places


class _Limits(NamedTuple):
    """The thresholds of the search, in log-likelihood. The *overlap* is how often the levels count the same data."""

    price: float = 3.0  # what a parameter must gain, once the overlap is divided out
    least_overlap: float = 1.5  # assumed when a term is tried out, and the least that is ever divided out
    usual_overlap: float = 4.0  # assumed when changes are ranked
    most_overlap: float = 8.0  # assumed when a term is to be dropped
    close: float = 2.5  # a change that misses its price by less than this factor is a rival
    hoped_gain: int = 3  # a fit may gain this many times what least squares foretells
    hoped_loss: int = 30  # or lose this many times less
    refit_gain: float = 0.5  # what fitting a given term afresh must gain
    revisit_gain: int = 1  # what the same kinds of term must have gained to be searched from again


_LIMITS = _Limits()
MOST_TERMS = 6
_STARTS = 2
_REPLACEMENTS = {
    WHITE: (RELAX,),
    WALK: (RELAX, INERTIAL),
    RELAX: (WHITE, WALK, INERTIAL),
    INERTIAL: (WHITE, RELAX),
}


class Search:
    """The changes that can be made to a fit of one problem.

    Attributes:
        rivals: The fits that the latest choice only narrowly preferred its own to.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._shapes = {term: term.grid(problem.sampling.longest) for term in TERMS.values()}
        self.rivals: list[Fit] = []
        self._grids: dict[Term, np.ndarray] = {}
        self._price = _LIMITS.price * problem.fading

    def of(self, problem: Problem) -> "Search":
        """Return the search of another problem with the same sampling."""
        search = Search(problem)
        search._grids = self._grids
        return search

    def _grid(self, term: Term) -> np.ndarray:
        """Return the covariances of a term's starting shapes."""
        if term not in self._grids:
            self._grids[term] = term.covariance(self._shapes[term], self.problem.sampling)
        return self._grids[term]

    def alone(self, term: Term, needed: float = -np.inf) -> Fit:
        """Fit one term."""
        likelihood = Likelihood(self.problem.products, self._grid(term))
        count = self.problem.products.counts.sum()
        strength = np.log(likelihood.squares / count)
        height = likelihood.value + likelihood.squares / 2 - count * strength / 2
        top = int(np.nan_to_num(height, nan=-np.inf).argmax())
        return maximise(
            self.problem, (term,), np.r_[strength[top], self._shapes[term][top]][None], needed=needed
        )

    def changed(self, fit: Fit, drop: int | None, add: Term | None, needed: float = -np.inf) -> Fit | None:
        """Fit without the term at ``drop`` and with ``add``; None if that has no chance of the height ``needed``."""
        likelihood, slopes = fit.linearised
        residuals, kept = likelihood.residuals().ravel(), np.ones(len(fit.values), bool)
        terms = tuple(term for i, term in enumerate(fit.terms) if i != drop) + ((add,) if add else ())
        hope = fit.height + residuals @ residuals / 2
        if drop is not None:
            place = places(fit.terms)[drop]
            residuals, kept[place] = residuals + slopes[:, place.start], False
        basis = np.linalg.qr(slopes[:, kept])[0]
        residuals = residuals - basis @ (basis.T @ residuals)
        hope -= residuals @ residuals / 2
        starts = fit.values[None, kept]
        if add is not None:
            columns = likelihood.slopes(np.moveaxis(self._grid(add), 0, -1))
            whole = np.vecdot(columns.T, columns.T)
            size = whole - ((basis.T @ columns) ** 2).sum(0) + 1e-9 * whole
            evidence = np.nan_to_num(residuals @ columns / np.sqrt(size), nan=-np.inf)
            best = _peaks(evidence)[:_STARTS]
            strength = np.maximum(evidence[best] / np.sqrt(size[best]), 0.1 / np.sqrt(whole[best]))
            starts = np.column_stack([starts.repeat(len(best), 0), np.log(strength), self._shapes[add][best]])
            # A coarse grid misses the place of a strong term, so a replacement is judged only by its fit.
            hope = np.inf if drop is not None and add.size > 1 else hope + max(evidence.max(), 0) ** 2 / 2
        # Least squares is only a guide to the likelihood: allow it to be out by a factor.
        change = hope - fit.height
        if fit.height + max(_LIMITS.hoped_gain * change, change / _LIMITS.hoped_loss) < needed:
            return None
        return maximise(self.problem, terms, starts, needed=needed)

    def given(self, terms: Terms) -> Fit:
        """Fit ``terms``, adding them one by one, with each kind tried as the first."""
        fits = []
        for first in dict.fromkeys(terms):
            fit, left = self.alone(first), list(terms)
            left.remove(first)
            while left:
                fit = highest([self.changed(fit, None, term) for term in dict.fromkeys(left)])
                left.remove(fit.terms[-1])
            fits.append(fit)
        fit = highest(fits)
        for term in fit.terms if len(terms) > 1 else ():
            if term.size > 1:
                needed = fit.height + _LIMITS.refit_gain
                fit = highest([fit, self.changed(fit, fit.terms.index(term), term, needed)])
        return fit

    def _worth(self, fit: Fit) -> float:
        return fit.height - self._price * _LIMITS.usual_overlap * _count(fit.terms)

    def _changes(self, terms: Terms) -> Iterator[tuple[int | None, Term | None]]:
        def allowed(term: Term) -> bool:
            return term.size > 1 or term not in terms  # two walks are one, and so are two white noises

        for i, term in enumerate(terms):
            if len(terms) > 1:
                yield i, None
            yield from ((i, other) for other in _REPLACEMENTS[term] if allowed(other))
        if len(terms) < MOST_TERMS:
            yield from ((None, term) for term in (WHITE, WALK, RELAX, INERTIAL) if allowed(term))

    def chosen(self, start: Fit | None = None) -> Fit:
        """Make the change that gains most for its parameters, until none is worth them."""
        fit = start or max(map(self.alone, (WHITE, WALK, RELAX)), key=self._worth)
        heights: dict[tuple[str, ...], float] = {}
        # The same kinds of term may come up again in other roles, but then with a higher likelihood.
        while not self.problem.work.spent:
            kinds = tuple(sorted(term.name for term in fit.terms))
            if not fit.height > heights.get(kinds, -np.inf) + _LIMITS.revisit_gain:
                break
            heights[kinds] = fit.height
            best, self.rivals = None, []
            for drop, add in self._changes(fit.terms):
                added = _count((add,) if add else ()) - (0 if drop is None else _count((fit.terms[drop],)))
                price = self._price * added
                overlap = _LIMITS.least_overlap / _LIMITS.close if added > 0 else _LIMITS.most_overlap
                needed = fit.height + price * overlap
                if best is not None:
                    extra = _count(fit.terms) + added - _count(best.terms)
                    needed = max(needed, best.height + _LIMITS.usual_overlap * self._price * extra)
                other = self.changed(fit, drop, add, needed)
                if other and other.height > needed:
                    support = _gain(other, fit) if added > 0 else 1 / max(_gain(fit, other), 1e-9)
                    if support > 1:
                        best = other
                    elif support > 1 / _LIMITS.close:
                        self.rivals.append(other)
            fit = best or fit
        return fit


def _count(terms: Terms) -> int:
    """Count the parameters. A frequency counts twice: among so many, one will suit the noise by chance."""
    return sum(term.size + (term is INERTIAL) for term in terms)


def _gain(larger: Fit, smaller: Fit) -> float:
    """Return what the fit with more parameters gains, as a multiple of their price."""
    new, old = (each.problem.parts(each.terms, each.values).sum(0) for each in (larger, smaller))
    likelihood, slopes = larger.linearised
    change = np.linalg.lstsq(slopes, likelihood.slopes((new - old)[..., None]))[0]
    factor = max(overstatement(larger, slopes, change)[0], _LIMITS.least_overlap * larger.problem.fading)
    return (larger.height - smaller.height) / (
        _LIMITS.price * factor * (_count(larger.terms) - _count(smaller.terms))
    )


def highest(fits: list[Fit | None] | list[Fit]) -> Fit:
    return max((fit for fit in fits if fit), key=lambda fit: fit.height)


def _peaks(values: np.ndarray) -> np.ndarray:
    """Return the places of the local maxima, highest first."""
    padded = np.r_[-np.inf, values, -np.inf]
    found = np.flatnonzero((values >= padded[:-2]) & (values >= padded[2:]))
    return found[np.argsort(-values[found], kind="stable")]
