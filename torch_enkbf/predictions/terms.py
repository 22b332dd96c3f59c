"""The hidden terms of ``Modes`` as a linear system: a state for each term, each velocity and the level."""

from dataclasses import replace

import numpy as np

from torch_enkbf.models.forcing import Forcing
from torch_enkbf.modes.analysis import Analysis
from torch_enkbf.predictions.fitted import Place, Timed, independent_errors
from torch_enkbf.state_space.kalman import Filtered, Gaussians, Members

_VAGUE = 1e4  # a variance, over that of the latest rows
_OVERLOOKED = 16.0  # the χ² of a shift in all predictions that a fit may have missed
_STATES = {"relax": 1, "walk": 1, "inertial": 2, "white": 0}


class FittedTerms(Timed):
    """The terms' parameters move in their logarithms.

    Args:
        samples: The number that the fit rests on.
        pooled: Whether those are of several tracks, each with a level of its own.
    """

    columns = 1

    def __init__(
        self,
        fit: Analysis,
        forcing: Forcing,
        history: np.ndarray,
        origin: float,
        samples: float,
        pooled: bool,
    ) -> None:
        self.forcing, self.origin, self.history, self._samples = forcing, origin, history, samples
        values, count = history[~np.isnan(history[:, 2]), 2], len(forcing.names)
        self.known = fit.means is not None
        if not self.known:  # too few samples: a walk, of which only the place is known
            mean, means = np.eye(count + 1)[0], np.r_[values[-1:].sum(), np.zeros(count)]
            fit = replace(fit, terms=("walk",), mean=mean, cov=np.zeros((count + 1, count + 1)), means=means)
        assert fit.means is not None
        self._terms, self._mean, self._means, self._own = (
            fit.terms,
            fit.mean,
            fit.means,
            len(fit.mean) - count,
        )
        self._size = 1 + sum(_STATES[term] for term in fit.terms)
        self.errors, self.dof = (
            independent_errors(_in_logarithms(fit, self._own), 0),
            max(samples - len(fit.mean), 1),
        )
        self.tied = np.array([np.mean(np.diff(values) ** 2) if len(values) > 1 else 0.0])
        self._vague = _VAGUE * (np.mean((values - fit.means[0]) ** 2) if len(values) else 0.0) or 1.0
        self._level = self._vague
        if not pooled and (level := fit.derived.get("level")):
            forced = fit.means[1:] @ fit.cov[self._own :, self._own :] @ fit.means[1:]
            self._level = max(level.std**2 - forced, 0.0)
        self._prepare()

    def _prepare(self) -> None:
        self.members, variances = self._system(self.nudged())
        variances[:, -1] = self._level
        variances = np.where(np.isfinite(variances), variances, self._vague)
        self.first = Gaussians(np.zeros(variances.shape), variances[..., None] * np.eye(self._size))

    def opened(self) -> tuple[Filtered, Place]:
        """An error that is wide in its logarithm is no guide to what the term may do: an undamped one, say, could not
        be as far out of phase as its first order says. So each is cut to what the samples could have overlooked."""
        found, place = super().opened()
        mean, variance = found.expected[:, 0, :, 0], found.expected[0, 1, :, 0]
        if len(variance) < 4 * self._size:
            return found, place
        shifts = ((mean[1:] - mean[0]) ** 2 / variance)[:, len(variance) // 2 :].mean(1) / self.nudge**2
        excess = np.nan_to_num(shifts * self._samples / _OVERLOOKED, posinf=1.0)[: self._own]
        if (excess <= 1).all():
            return found, place
        self.errors[: len(excess)] /= np.sqrt(excess.clip(1))[:, None]
        self._prepare()
        return super().opened()

    def members_at(self, errors: np.ndarray) -> Members:
        return self._system(errors)[0]

    def _system(self, errors: np.ndarray) -> tuple[Members, np.ndarray]:
        """Return the filters, and the variance of each state in the long run."""
        moves, s, own = errors @ self.errors, self._size, self._own
        values, gains = iter((self._mean[:own] * np.exp(moves[:, :own])).T), self._mean[own:] + moves[:, own:]
        dynamics = np.zeros((len(errors), s, s + gains.shape[1] + 2))
        readings, variances, i = dynamics[:, :1].copy(), np.full((len(errors), s), np.inf), 0
        for term in self._terms:
            if term == "white":
                readings[:, 0, -1] = np.sqrt(next(values))
                continue
            if term == "walk":
                dynamics[:, i, -1] = np.sqrt(next(values))
            elif term == "relax":
                rate, variances[:, i] = next(values), next(values)
                dynamics[:, i, i], dynamics[:, i, -1] = -rate, np.sqrt(2 * rate * variances[:, i])
            else:
                friction, stiffness, variances[:, i] = next(values), next(values), next(values)
                variances[:, i + 1] = stiffness * variances[:, i]
                dynamics[:, i, i + 1], dynamics[:, i + 1, i], dynamics[:, i + 1, i + 1] = (
                    1,
                    -stiffness,
                    -friction,
                )
                dynamics[:, i + 1, -1] = np.sqrt(2 * friction * variances[:, i + 1])
            readings[:, 0, i], i = 1.0, i + _STATES[term]
        readings[:, 0, s - 1], readings[:, 0, s:-2] = 1.0, gains
        readings[:, 0, -2] = self._means[0] - gains @ self._means[1:]
        return Members.linear(dynamics, None, readings, np.array([1e-24 * self._vague])), variances


@np.errstate(all="ignore")
def _in_logarithms(fit: Analysis, own: int) -> np.ndarray:
    """Return the covariance with the first ``own`` parameters as logarithms, whose errors are at most 1."""
    std, scale = np.sqrt(fit.cov.diagonal()), np.ones(len(fit.mean))
    scale[:own] = np.nan_to_num(1 / np.maximum(fit.mean, std)[:own], posinf=0.0)
    cov = np.nan_to_num(fit.cov * scale * scale[:, None], posinf=np.inf)
    cov[:own, :own][np.diag(np.isinf(std[:own]))] = 1.0
    return cov
