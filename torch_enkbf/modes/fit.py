"""The parameters of given terms that maximise the likelihood, by Fisher scoring from several starts at once."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from torch_enkbf.modes.covariance import Sampling
from torch_enkbf.modes.likelihood import Likelihood, Products
from torch_enkbf.modes.terms import Term, places

Terms = tuple[Term, ...]


class _Limits(NamedTuple):
    """When a climb stops."""

    tolerance: float = 0.05  # in log-likelihood: a step that promises less is not taken
    trial_steps: int = 2  # that every start is given
    hope: int = 5  # after those, a start is given up unless so many times its promise would do


_LIMITS = _Limits()
_NUDGE = 1e-3  # of a log-parameter, for central differences of the covariance
_STRENGTHS = (-120.0, 25.0)  # logarithms, in units in which a step's variance is 1
_MOST_STEPS, _MOST_WORK = 60, 800


class Point(NamedTuple):
    """The log-likelihood at ``values (starts, p)``, with its score and Fisher's information."""

    values: np.ndarray
    height: np.ndarray
    score: np.ndarray
    information: np.ndarray


@dataclass
class Work:
    """The number of times that a likelihood has been evaluated."""

    count: int = 0

    @property
    def spent(self) -> bool:
        """Whether to settle for the fit in hand. Only data without noise, or with many lines, take this much."""
        return self.count > _MOST_WORK


@dataclass(frozen=True)
class Problem:
    """The data to fit: their sums in each segment, and when they were sampled.

    Attributes:
        fading: The windows' mean weight: 1, or about ½ with forgetting. Variances of sums are less by that factor.
    """

    segments: Products
    sampling: Sampling
    fading: float = 1.0
    work: Work = field(default_factory=Work)

    @cached_property
    def products(self) -> Products:
        """The sums over all segments."""
        return Products(self.segments.sums.sum(0), self.segments.counts.sum(0))

    def limits(self, terms: Terms) -> np.ndarray:
        """Return the lowest and the highest values of the parameters, ``(2, p)``."""
        ranges = [[_STRENGTHS, *np.log(term.limits(self.sampling.longest))] for term in terms]
        return np.concatenate(ranges).T

    def parts(self, terms: Terms, values: np.ndarray) -> np.ndarray:
        """Return each term's covariance at ``values (p,)``, ``(terms, levels, WIDTH)``."""
        own = [values[place] for place in places(terms)]
        return np.stack(
            [np.exp(v[0]) * t.covariance(v[1:], self.sampling) for t, v in zip(terms, own, strict=True)]
        )

    def linearised(self, terms: Terms, values: np.ndarray) -> tuple[Likelihood, np.ndarray]:
        """Return the likelihood at ``values (..., p)``, and its slopes in them."""
        total, changes = 0.0, []
        for term, place in zip(terms, places(terms), strict=True):
            own, count = values[..., place], term.size - 1
            nudges = _NUDGE * np.concatenate([np.zeros((1, count)), np.eye(count), -np.eye(count)])
            shapes = own[..., 1:] + nudges.reshape(len(nudges), *[1] * (own.ndim - 1), count)
            near = np.exp(own[..., :1, None]) * term.covariance(shapes, self.sampling)
            total = total + near[0]
            changes += [near[0], *((near[1 : count + 1] - near[count + 1 :]) / (2 * _NUDGE))]
        likelihood = Likelihood(self.products, np.asarray(total))
        return likelihood, likelihood.slopes(np.stack(changes, -1))

    def at(self, terms: Terms, values: np.ndarray) -> Point:
        """Evaluate ``values (starts, p)``."""
        self.work.count += 1
        likelihood, slopes = self.linearised(terms, values)
        score = (likelihood.residuals().reshape(len(values), 1, -1) @ slopes)[:, 0]
        information = slopes.mT @ slopes
        broken = ~np.isfinite(likelihood.value + information.sum((1, 2)))
        score[broken], information[broken] = 0, 0
        return Point(values, np.where(broken, -np.inf, likelihood.value), score, information)


@dataclass(frozen=True, eq=False)
class Fit:
    """Terms with their best parameters, and the log-likelihood there."""

    problem: Problem
    terms: Terms
    values: np.ndarray
    height: float

    @cached_property
    def linearised(self) -> tuple[Likelihood, np.ndarray]:
        """The likelihood at the best parameters, and its slopes in them."""
        return self.problem.linearised(self.terms, self.values)

    @cached_property
    def segment_residuals(self) -> np.ndarray:
        """What each segment adds to the residuals, ``(segments, levels, orders, WIDTH)``."""
        return self.linearised[0].residuals(self.problem.segments)


def scoring_step(point: Point, limits: np.ndarray, radius: np.ndarray) -> np.ndarray:
    """Return Newton's step, cut to ``radius`` along each principal axis, with parameters at a limit held there.

    Cutting by axis keeps a direction that the data say little about from slowing the others.
    """
    held = np.zeros(point.values.shape, bool)
    for _ in range(3):
        sizes, axes = np.linalg.eigh(point.information * ~held[:, None] * ~held[:, :, None])
        along = ((point.score * ~held)[:, None] @ axes)[:, 0] / (abs(sizes) + 1e-6)
        step = (axes @ np.clip(along, -radius[:, None], radius[:, None])[..., None])[..., 0] * ~held
        if not (outward := blocked(point.values, step, limits)).any():
            break
        held |= outward
    return step * ~held


def blocked(values: np.ndarray, step: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """Return which parameters are at a limit that ``step`` would take them past."""
    return ((step < 0) & (values <= limits[0])) | ((step > 0) & (values >= limits[1]))


def stepped(values: np.ndarray, step: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """Take a step in the parameters themselves rather than in their logarithms, unless it nears 0.

    The data often fix the sum of two strengths, and that ridge is straight only in the former.
    """
    return np.clip(values + np.log1p(np.maximum(step, -0.5)) + 2 * np.minimum(step + 0.5, 0), *limits)


def better(old: Point, new: Point, taken: np.ndarray) -> Point:
    """Return ``new`` for the starts that are ``taken``, and ``old`` for the others."""
    return Point(
        *(np.where(taken.reshape(-1, *[1] * (a.ndim - 1)), b, a) for a, b in zip(old, new, strict=True))
    )


def maximise(
    problem: Problem,
    terms: Terms,
    starts: np.ndarray,
    tolerance: float = _LIMITS.tolerance,
    needed: float = -np.inf,
) -> Fit:
    """Climb from each of ``starts (starts, p)`` until a step promises less than ``tolerance``; return the best.

    A start is given up once it is plain that it will stay below the height ``needed``, or below another start.
    """
    limits = problem.limits(terms)
    point = problem.at(terms, np.clip(starts, *limits))
    radius = np.ones(len(starts))
    best = Fit(problem, terms, point.values[0], -np.inf)
    for count in range(_MOST_STEPS // 6 if problem.work.spent else _MOST_STEPS):
        top = int(point.height.argmax())
        if point.height[top] > best.height:
            best = Fit(problem, terms, point.values[top], float(point.height[top]))
        step = scoring_step(point, limits, radius)
        promise = np.vecdot(step, point.score)
        going = promise > tolerance
        if count >= _LIMITS.trial_steps:
            going &= point.height + _LIMITS.hope * promise / radius >= max(needed, best.height)
        if not going.any():
            break
        if not going.all():
            point, step, radius = Point(*(part[going] for part in point)), step[going], radius[going]
        trial = problem.at(terms, stepped(point.values, step, limits))
        rose = trial.height > point.height
        point = trial if rose.all() else better(point, trial, rose)
        radius = np.where(rose, np.minimum(2 * radius, 1), np.minimum(radius, abs(step).max(1)) / 3)
    return best
