"""The hidden terms of ``Modes`` as a linear system: a state for each term, each velocity and the level."""

import numpy as np

from torch_enkbf.models.forcing import Forcing
from torch_enkbf.modes.analysis import Analysis
from torch_enkbf.predictions.fitted import Timed, independent_errors
from torch_enkbf.state_space.kalman import Gaussians, Members

_VAGUE = 1e4  # a variance, over that of the latest rows
_STATES = {"relax": 1, "walk": 1, "inertial": 2, "white": 0}


class FittedTerms(Timed):
    """The terms' parameters move in their logarithms, by errors of at most 1."""

    columns = 1
    _terms: tuple[str, ...]

    def __init__(
        self, fit: Analysis, forcing: Forcing, history: np.ndarray, origin: float, samples: int, pooled: bool
    ) -> None:
        self.forcing, self.origin, self.history = forcing, origin, history
        values, own = history[~np.isnan(history[:, 2]), 2], len(fit.mean) - len(forcing.names)
        self.known = fit.means is not None
        if fit.means is None:  # a walk that nothing is known of
            self._terms, own, self._means = (
                ("walk",),
                1,
                np.r_[values[-1:].sum(), np.zeros(len(forcing.names))],
            )
            self._mean, cov = np.eye(len(self._means))[0], np.zeros((len(self._means),) * 2)
        else:
            self._terms, self._means, self._mean, cov = fit.terms, fit.means, fit.mean, fit.cov
        with np.errstate(all="ignore"):
            std, self._own = np.sqrt(cov.diagonal()), own
            scale = np.r_[
                np.nan_to_num(1 / np.maximum(self._mean, std)[:own], posinf=0.0), np.ones(len(std) - own)
            ]
            cov = np.nan_to_num(cov * scale * scale[:, None], posinf=np.inf)
        cov[:own, :own][np.diag(np.isinf(std[:own]))] = 1.0
        self._size = 1 + sum(_STATES[term] for term in self._terms)
        self.errors, self.dof = independent_errors(cov, 0), max(samples - len(cov), 1)
        level = None if pooled else fit.derived.get("level")
        features = self._means[1:]
        vague = _VAGUE * (np.mean((values - self._means[0]) ** 2) if len(values) else 0.0) or 1.0
        forced = features @ fit.cov[own:, own:] @ features if level else 0.0
        self._floor = np.array([1e-24 * vague])
        self.tied = np.array([np.mean(np.diff(values) ** 2) if len(values) > 1 else 0.0])
        errors = self.nudged()
        self.members, variances = self._system(errors)
        variances[:, -1] = max(level.std**2 - forced, 0.0) if level else vague
        # The latest rows of a term that is too slow to have shown its variance may lie anywhere.
        variances = np.where(np.isfinite(variances), variances, vague)
        self.first = Gaussians(np.zeros(variances.shape), variances[..., None] * np.eye(self._size))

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
        return Members.linear(dynamics, None, readings, self._floor), variances
