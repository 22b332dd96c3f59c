"""Errors and intervals of a fit.

The levels overlap, so the likelihood counts what the data say several times, and is divided by that factor. An
interval is then the set of values that it does not reject. Unlike mean ± error, that can reach a limit, such as a
rate of 0.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from torch_enkbf.modes.fit import Fit, Point, better, blocked, stepped


class _Limits(NamedTuple):
    """The thresholds of the search for an interval's ends. The *drop* is the fall in log-likelihood aimed for."""

    narrow: float = 0.05  # an error of a logarithm below which the likelihood is a parabola
    parabolic: float = 0.7  # a distance beyond which the parabola is no guide at all
    as_good_as_open: float = 5.0  # in logarithms: an end this far out lies where the likelihood is level
    search_steps: int = 16  # the most for one end
    arrived: float = 0.15  # an end is found once under this share of the drop is in doubt
    closed: float = 0.85  # one that is not found is open unless this share of the drop was reached
    stalled_move: float = 1e-3  # a move by less of the radius has met a limit of the parameters
    stalled_gain: float = 0.1  # unless refitting gains this much log-likelihood
    level: float = 0.1  # in drops: after a smaller fall, steps may grow longer
    overshot: float = 1.5  # after a larger fall they shrink
    lost: int = 20  # and after this one the step is taken back


_LIMITS = _Limits()
# A window is too short to hold all that the levels have in common. The scores of simulated paths of every kind of term
# share 0.7 to 1 of it; where it is more, the segments' scatter shows that.
_SHARED = 0.75


def score_covariance(information: np.ndarray) -> np.ndarray:
    """Return the covariance of the levels' total score, from the ``information (levels, p, p)`` of each.

    Two levels see the same data, so their scores' covariance is about what both know: the smaller information, along
    each axis that makes the two diagonal.
    """
    size = np.sqrt(np.maximum(information.sum(0).diagonal(), 1e-300))
    information = information / size / size[:, None]
    first, second = (information[index] for index in np.triu_indices(len(information), 1))
    root = np.linalg.cholesky(first + second + 1e-11 * np.eye(len(size)))
    inverse = np.linalg.inv(root)
    shares, axes = np.linalg.eigh(inverse @ first @ inverse.mT)
    shared = root @ axes * np.sqrt(np.clip(np.minimum(shares, 1 - shares), 0, None))[:, None]
    return (information.sum(0) + 2 * _SHARED * (shared @ shared.mT).sum(0)) * size * size[:, None]


def overstatement(fit: Fit, slopes: np.ndarray, combinations: np.ndarray) -> np.ndarray:
    """Return the variance of the score of ``slopes @ combinations (p, k)``, over what the likelihood takes it to be.

    That is the levels' overlap, or more if the segments' scores scatter more, as they do for heavy tails.
    """
    residuals, counts = fit.segment_residuals, fit.problem.segments.counts[:, 0].sum(1)
    basis, triangle = np.linalg.qr(slopes)
    combinations, by_level = triangle @ combinations, basis.reshape(residuals.shape[1], -1, basis.shape[1])
    expected = fit.problem.fading * np.vecdot(
        combinations.T @ score_covariance(by_level.mT @ by_level), combinations.T
    )
    scores, shares = residuals.reshape(len(residuals), -1) @ basis @ combinations, counts / counts.sum()
    scatter = ((scores - np.outer(shares, scores.sum(0))) ** 2).sum(0) / max(1 - shares @ shares, 1e-3)
    return np.maximum(expected, scatter) / np.maximum((combinations**2).sum(0), 1e-300)


class Ends(NamedTuple):
    """For each direction: its error, the parameters at the two ends of its interval, and whether an end is open."""

    std: np.ndarray
    values: np.ndarray  # (directions, 2, p)
    open: np.ndarray  # (directions, 2)


class Errors:
    """The errors of combinations of a fit's parameters, each given as a row of ``directions (k, p)``."""

    def __init__(self, fit: Fit) -> None:
        self._fit, self._slopes = fit, fit.linearised[1]
        sizes, axes = np.linalg.eigh(self._slopes.T @ self._slopes)
        self._naive = (axes / (abs(sizes) + 1e-6)) @ axes.T

    def factors(self, directions: np.ndarray) -> np.ndarray:
        """Return how much the likelihood overstates what is known of each."""
        return np.maximum(overstatement(self._fit, self._slopes, self._naive @ directions.T), 0.1)

    def correlation(self, directions: np.ndarray) -> np.ndarray:
        cov = directions @ self._naive @ directions.T
        return (cov + cov.T) / 2 / np.sqrt(np.outer(cov.diagonal(), cov.diagonal()))

    def nearby(self) -> np.ndarray:
        """Return the parameters with each in turn moved one error up, and down, and the rest refitted: ``(2p, p)``."""
        variances = self._naive.diagonal()
        moves = self._naive * np.sqrt(self.factors(np.eye(len(variances))) / variances)[:, None]
        moves /= np.maximum(abs(moves).max(1, keepdims=True) / _LIMITS.parabolic, 1)
        return self._fit.values + np.concatenate([moves, -moves])

    def ends(self, directions: np.ndarray, level: float = 0.95) -> Ends:
        """Return the ends of intervals that cover with probability ``level``."""
        quantile, factors = ndtri((1 + level) / 2), self.factors(directions)
        std = np.sqrt(factors * np.vecdot(directions @ self._naive, directions))
        toward = directions @ self._naive
        toward *= (quantile * std / np.vecdot(toward, directions))[:, None]
        signs = np.array([-1.0, 1.0])[:, None]
        values, is_open = self._fit.values + signs * toward[:, None], np.zeros((len(std), 2), bool)
        if (wide := (std > _LIMITS.narrow) | (abs(toward).max(1) > _LIMITS.parabolic)).any():
            drops = (quantile**2 / 2 * factors[wide]).repeat(2)
            found, unbounded = _farthest(
                self._fit, (signs * directions[wide, None]).reshape(len(drops), -1), drops
            )
            values[wide], is_open[wide] = found.reshape(wide.sum(), 2, -1), unbounded.reshape(-1, 2)
        far = abs(np.vecdot(values - self._fit.values, directions[:, None]))
        level = far > np.maximum(_LIMITS.as_good_as_open, 2 * quantile * std)[:, None]
        return Ends(std, values, is_open | level)


def _farthest(fit: Fit, directions: np.ndarray, drops: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Go as far along each direction as a log-likelihood ``drops`` below the best allows, refitting the rest.

    Return the parameters there, and whether the likelihood never fell that far.
    """
    problem, limits, count = fit.problem, fit.problem.limits(fit.terms), len(directions)
    directions = directions / np.linalg.norm(directions, axis=1, keepdims=True)
    point = Point(*(part.repeat(count, 0) for part in problem.at(fit.terms, fit.values[None])))
    results, is_open = point.values.copy(), np.ones(count, bool)
    live, radius = np.arange(count), np.ones(count)
    for _ in range(_LIMITS.search_steps):
        held, ahead, drop = np.zeros(point.values.shape, bool), directions[live], drops[live]
        for _ in range(3):
            ridge = _ridge(point, ahead, held, radius, fit.height - drop)
            if not (outward := blocked(point.values, ridge.step, limits)).any():
                break
            held |= outward
        results[live] = stepped(point.values, ridge.step, limits)
        arrived = (abs(ridge.spare) + ridge.gain < _LIMITS.arrived * drop) & ridge.in_reach
        move = np.vecdot(results[live] - point.values, ahead)
        at_limit = (move < _LIMITS.stalled_move * radius) & (ridge.gain < _LIMITS.stalled_gain)
        is_open[live] = ~arrived & (point.height > fit.height - _LIMITS.closed * drop)
        going = ~arrived & ~(at_limit & (ridge.spare > 0))
        if not going.any():
            break
        live, radius, point = live[going], radius[going], Point(*(part[going] for part in point))
        trial = problem.at(fit.terms, results[live])
        sound = trial.height > np.minimum(point.height, fit.height - _LIMITS.lost * drops[live])
        # Take longer steps where the likelihood is level, and shorter ones where it fell further than was aimed for.
        fall = (fit.height - trial.height) / drops[live]
        longer = np.minimum(1.5 * radius, np.where(fall < _LIMITS.level, 3, 1))
        radius = np.where(fall < _LIMITS.overshot, longer, radius / (3 - 1.5 * sound))
        point = better(point, trial, sound)
    return results, is_open


class _Ridge(NamedTuple):
    step: np.ndarray
    gain: np.ndarray  # of refitting, without going ahead
    spare: np.ndarray  # how far above the target that leaves the likelihood
    in_reach: np.ndarray  # whether the step gets down to the target


def _ridge(
    point: Point, ahead: np.ndarray, held: np.ndarray, radius: np.ndarray, target: np.ndarray
) -> _Ridge:
    """Climb sideways to the ridge of the quadratic model at ``point``, and follow it ``ahead`` down to ``target``."""
    _, height, score, information = point
    ahead = ahead * ~held
    ahead = ahead / np.maximum(np.linalg.norm(ahead, axis=1, keepdims=True), 1e-12)
    sideways = np.eye(ahead.shape[1]) * ~held[:, None] - ahead[:, None] * ahead[..., None]
    sizes, axes = np.linalg.eigh(sideways @ information @ sideways)
    pulls = axes.mT @ sideways @ np.stack([score, -(information @ ahead[..., None])[..., 0]], -1)
    most = np.column_stack([radius, np.full(len(radius), 4)])[:, None]
    refit, course = np.moveaxis(
        sideways @ axes @ np.clip(pulls / (abs(sizes)[..., None] + 1e-3), -most, most), -1, 0
    )
    course = course + ahead
    bent = (information @ refit[..., None])[..., 0]
    gain, slope = np.vecdot(refit, score - bent / 2), np.vecdot(course, score - bent)
    curvature = np.vecdot(course, (information @ course[..., None])[..., 0]) + 1e-12
    spare = height + gain - target
    distance = (slope + np.sqrt(np.maximum(slope**2 + 2 * curvature * spare, 0))) / curvature
    reach = radius / np.maximum(abs(course).max(1), 1e-12)
    return _Ridge(
        refit + np.clip(distance, -reach, reach)[:, None] * course, gain, spare, abs(distance) < reach
    )
