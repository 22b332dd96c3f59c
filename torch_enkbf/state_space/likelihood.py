"""The likelihood of a block of rows, given a quadratic that stands for all earlier ones.

For each point z there are p + 1 members: z itself, and one a small step away along each parameter. Their innovations
e and variances S give by differences each value's score, −e·∂e/S + ½(∂S/S)(e²/S − 1), and information,
∂e∂eᵀ/S + ½∂S∂Sᵀ/S². No derivative of a formula is needed.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from torch_enkbf.numerics.search import Heights, solved
from torch_enkbf.state_space.kalman import Filtered, Gaussians, Kalman
from torch_enkbf.state_space.parameters import Parameters
from torch_enkbf.state_space.rows import Stops
from torch_enkbf.state_space.system import System

_NUDGE, _NUDGE_FOR_MODULES = 1e-5, 1e-3  # in z; a module may work in float32
_NUMBERS_AT_ONCE = 2**21
# A parameter is *faint* while its error in z is above this: for the size of a noise, the error that it would have
# with only the other sizes unknown, and for any other, that which it would have alone. A ridge between a size and
# a rate is straight in the logarithms, so it must not count.
_FAINT = {2.0: 0.1, 1.0: 0.3}


class Past(NamedTuple):
    """The log-likelihood of earlier rows as a quadratic about ``at (p,)``, with its ``value``, ``score`` and
    ``information`` there.

    It is quadratic in (exp(k·Δz) − 1)/k, where k is a faint parameter's ``power``, and 0 for any other. So a noise
    that may be 0, or a gain that has had no effect yet, gets no false precision from its logarithm.
    """

    at: np.ndarray
    value: np.ndarray
    score: np.ndarray
    information: np.ndarray

    @classmethod
    def empty(cls, z: np.ndarray) -> "Past":
        return cls(z, np.zeros(()), np.zeros(len(z)), np.zeros((len(z), len(z))))

    def root(self, parameters: Parameters, lenient: bool = False) -> np.ndarray:
        """Return an R for which RRᵀ is the ``cov``.

        If ``lenient``, a faint parameter's guess all but drops out: near the bound, where the logarithm stretches, it
        would hold the parameter far tighter than the data do, and narrow the errors of the others with it.
        """
        prior = parameters.std**-2.0
        if lenient:
            prior = prior * np.where((self.powers(parameters) > 0) & parameters.guessed, 1e-4, 1.0)
        precision = self.information + np.diag(prior)
        scale = precision.diagonal() ** -0.5
        values, vectors = np.linalg.eigh(precision * scale * scale[:, None])
        return scale[:, None] * vectors / np.sqrt(values.clip(1e-14))

    def cov(self, parameters: Parameters) -> np.ndarray:
        """Return the inverse of the information, the prior's included."""
        root = self.root(parameters)
        return root @ root.T

    def powers(self, parameters: Parameters) -> np.ndarray:
        """Return each parameter's k."""
        noises, faint = parameters.power == 2, self.information.diagonal() < _FAINT[1.0] ** -2
        own = self.information[noises][:, noises] + np.diag(parameters.std[noises] ** -2.0)
        faint[noises] = solved(own, np.eye(len(own))).diagonal() > _FAINT[2.0] ** 2
        return parameters.power * faint

    def heights(self, z: np.ndarray, powers: np.ndarray) -> Heights:
        """Return the quadratic at points ``(starts, p)``."""
        apart, slopes = bent(z - self.at, powers)
        pull = apart @ self.information
        value = self.value + (apart * (self.score - pull / 2)).sum(-1)
        return Heights(
            z,
            value,
            slopes * (self.score - pull),
            self.information * slopes[..., None] * slopes[..., None, :],
        )


def bent(change: np.ndarray, powers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return (exp(k·change) − 1)/k, and its slope."""
    grown = np.expm1((powers * change).clip(max=100.0))
    return np.where(powers > 0, grown / np.maximum(powers, 1.0), change), 1 + grown


def with_prior(at: Heights, parameters: Parameters) -> Heights:
    deviates = (at.z - parameters.centre) / parameters.std
    return Heights(
        at.z,
        at.value - (deviates**2).sum(-1) / 2,
        at.gradient - deviates / parameters.std,
        at.information + np.diag(parameters.std**-2.0),
    )


def members_about(z: np.ndarray, system: System) -> tuple[np.ndarray, np.ndarray]:
    """Return the members ``(starts, p + 1, p)`` for points ``(starts, p)``, and their steps from those."""
    parameters = system.parameters
    size = np.where(parameters.bounded, 1.0, np.minimum(parameters.std, abs(z) + 1e-3 * parameters.std))
    nudges = (z + size * (_NUDGE_FOR_MODULES if system.has_functions else _NUDGE)) - z
    return z[:, None] + nudges[:, None] * np.eye(z.shape[1] + 1, z.shape[1], -1), nudges


class Carried(NamedTuple):
    """The states' ``mean (p + 1, s)`` and ``cov (p + 1, s, s)`` under the parameters ``at``, then their slopes in z."""

    at: np.ndarray
    mean: np.ndarray
    cov: np.ndarray

    @classmethod
    def of(cls, z: np.ndarray, nudges: np.ndarray, members: Gaussians) -> "Carried":
        mean, cov = (np.concatenate([part[:1], ((part[1:] - part[0]).T / nudges).T]) for part in members)
        return cls(z, mean, cov)

    def moved(self, z: np.ndarray, unit: np.ndarray) -> Gaussians:
        """Return the states under other parameters ``(members, p)``. The slopes hold only for small changes."""
        weights = np.column_stack([np.ones(len(z)), 0.3 * unit * np.tanh((z - self.at) / (0.3 * unit))])
        return Gaussians(weights @ self.mean, np.tensordot(weights, self.cov, 1))


class Evidence(NamedTuple):
    """What a block says at one point.

    Attributes:
        heights: Its own log-likelihood there.
        scatter: The sum of the outer products of its values' weighted scores.
        innovations: Those of the values, with their variances: ``(2, values)``.
        carried: The states at its end.
    """

    heights: Heights
    scatter: np.ndarray
    innovations: np.ndarray
    carried: Carried


class Block:
    """Calling it with points ``(starts, p)`` gives the log-posterior's ``Heights``: -inf where a filter blew up.

    Args:
        first: Gives the states before the ``stops`` for members' z and θ.
        weights: That of each value in the likelihood.
    """

    def __init__(
        self,
        kalman: Kalman,
        stops: Stops,
        first: Callable[[np.ndarray, np.ndarray], Gaussians],
        weights: np.ndarray,
        past: Past | None = None,
    ) -> None:
        self.kalman, self.stops, self.first, self.weights, self.past = kalman, stops, first, weights, past
        self._parameters = kalman.system.parameters
        self._latest: Any = None  # what `_own` last returned, as the end of a climb asks for it again
        self._powers = None if past is None else past.powers(self._parameters)

    def filtered(self, z: np.ndarray, expect: bool = False) -> tuple[Filtered, np.ndarray]:
        """Run the members about each point, and return their steps from it too."""
        members, nudges = members_about(z, self.kalman.system)
        members = members.reshape(len(z) * (z.shape[1] + 1), z.shape[1])
        theta = self._parameters.values(members)
        return self.kalman.run(
            theta, self.stops, self.first(members, theta), z.shape[1] + 1, expect=expect
        ), nudges

    def __call__(self, z: np.ndarray) -> Heights:
        z = self._parameters.within_reach(z)
        count = max(_NUMBERS_AT_ONCE // ((z.shape[1] + 1) * max(len(self.weights), 1)), 1)
        parts = [self._own(z[start : start + count])[0] for start in range(0, len(z), count)]
        return self.posterior(Heights._make(map(np.concatenate, zip(*parts, strict=True))))

    def likelihood(self, own: Heights) -> Heights:
        """Add the earlier rows to the block's ``own`` heights."""
        if self.past is None or self._powers is None:
            return own
        earlier = self.past.heights(own.z, self._powers)
        return Heights(own.z, *(a + b for a, b in zip(own[1:], earlier[1:], strict=True)))

    def posterior(self, own: Heights) -> Heights:
        return with_prior(self.likelihood(own), self._parameters)

    @np.errstate(all="ignore")
    def _own(self, z: np.ndarray) -> tuple[Heights, Filtered, np.ndarray, tuple[np.ndarray, ...]]:
        (found, nudges), p = self.filtered(z), z.shape[1]
        both, roots = found.innovations.reshape(len(z), p + 1, 2, len(self.weights)), np.sqrt(self.weights)
        miss, variance = both[:, :1, 0], both[:, :1, 1]
        deviates, slopes = miss / np.sqrt(variance), both[:, 1:] - both[:, :1]
        slopes *= np.stack([roots / np.sqrt(variance), roots / (math.sqrt(2) * variance)], 2)
        pulls = np.stack([-deviates * roots, (deviates**2 - 1) * (roots / math.sqrt(2))], 2)
        flat = slopes.reshape(len(z), p, 2 * len(roots))
        score = (flat @ pulls.reshape(len(z), 2 * len(roots), 1))[..., 0] / nudges
        information = flat @ flat.mT / nudges[..., None] / nudges[:, None]
        value = -(deviates**2 + np.log(math.tau * variance))[:, 0] @ self.weights / 2
        ends = found.last.mean.sum(1) + found.last.cov.sum((1, 2))
        lost = ~np.isfinite(value + information.sum((1, 2)) + score.sum(1) + ends.reshape(len(z), -1).sum(1))
        value[lost], score[lost], information[lost] = -np.inf, 0.0, 0.0
        self._latest = Heights(z, value, score, information), found, nudges, (slopes, pulls)
        return self._latest

    @np.errstate(all="ignore")
    def evidence(self, z: np.ndarray) -> Evidence:
        """Return all that the block says at one point ``(p,)``."""
        known = self._latest and np.array_equal(self._latest[0].z, z[None])
        heights, found, nudges, (slopes, pulls) = self._latest if known else self._own(z[None])
        scores = (slopes * pulls)[0].sum(1) / nudges.T
        return Evidence(
            heights, scores @ scores.T, found.innovations[0], Carried.of(z, nudges[0], found.last)
        )


def null_directions(information: np.ndarray, below: float = 1e-9) -> tuple[np.ndarray, np.ndarray]:
    """Return as columns the changes of several parameters together of which the data say nothing, in units in which
    the information has a unit diagonal; and the size in z of those units."""
    diagonal = information.diagonal()
    scale = np.where(diagonal > 0, diagonal, np.inf) ** -0.5
    values, vectors = np.linalg.eigh(information * scale * scale[:, None] + np.diag(scale == 0))
    return vectors[:, values < below], scale


def joined(earlier: Heights, own: Heights) -> Past:
    """Return the sum of two log-likelihoods at one point.

    Where neither can tell some parameters apart, their ridges differ a little in direction, as they were found at
    different points. That would pass for information, so the sum keeps as many ridges as both have.
    """
    score, information = earlier.gradient[0] + own.gradient[0], earlier.information[0] + own.information[0]
    count = null_directions(own.information[0])[0].shape[1]
    if count and (count := min(count, null_directions(earlier.information[0])[0].shape[1])):
        ridges, scale = null_directions(information, 1e-3)
        across = np.eye(len(score)) - ridges[:, :count] @ ridges[:, :count].T
        across *= scale / np.where(scale > 0, scale, np.inf)[:, None]
        score, information = across @ score, across @ information @ across.T
    return Past(own.z[0], earlier.value[0] + own.value[0], score, information)
