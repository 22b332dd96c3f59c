"""Exact simulation of a linear system dZ = (θ A + B) Z dt + S dW."""

import math
from dataclasses import dataclass

import numpy as np

from streams.synthetic import schedules
from streams.synthetic.generators import Generators, normal
from streams.synthetic.native import simulators

_TAYLOR_TERMS = 10
_TAYLOR_NORM = 1 / 16
_MATRIX_VALUES = 2**18
_NOISE_VALUES = 2**16  # drawn at a time, so that they are still in the processor's cache when used


@dataclass(frozen=True)
class LinearSystem:
    """The matrices A ``(k, k)``, B ``(k, k)`` and S ``(k, m)``."""

    scaled: np.ndarray
    fixed: np.ndarray
    noise: np.ndarray

    def stationary_root(self, theta: float) -> np.ndarray:
        """A lower-triangular root of the stationary covariance."""
        from scipy.linalg import solve_continuous_lyapunov

        cov = solve_continuous_lyapunov(theta * self.scaled + self.fixed, -self.noise @ self.noise.T)
        return lower_roots(cov[None])[0]

    def transitions(self, theta: np.ndarray, dt: float) -> tuple[np.ndarray, np.ndarray]:
        """For each θ, F and lower-triangular L such that Z(t + dt) = F Z(t) + L ξ with ξ standard normal.

        The series is summed over a fraction of the step, which is then doubled. Unlike Van Loan's block
        exponential this never forms exp(−A dt), which overflows when dt is far above the fastest scale.
        """
        drift = theta[:, None, None] * self.scaled + self.fixed
        norm = np.abs(drift).sum(axis=2).max(axis=1) * dt
        doublings = np.ceil(np.log2(np.maximum(norm / _TAYLOR_NORM, 1)))
        step = (dt / 2**doublings)[:, None, None]
        drift = drift * step
        flow = flow_term = np.eye(len(self.scaled))
        cov = cov_term = self.noise @ self.noise.T * step
        for order in range(1, _TAYLOR_TERMS):
            flow_term = drift @ flow_term / order
            half = drift @ cov_term / (order + 1)
            cov_term = half + half.mT
            flow, cov = flow + flow_term, cov + cov_term
        for done in range(int(doublings.max())):
            short = doublings > done
            cov[short] += flow[short] @ cov[short] @ flow[short].mT
            flow[short] = flow[short] @ flow[short]
        return flow, lower_roots(cov)


def lower_roots(cov: np.ndarray) -> np.ndarray:
    """Lower-triangular roots of ``(m, k, k)`` covariances, which may be singular to rounding."""
    root = np.zeros_like(cov)
    for j in range(cov.shape[1]):
        column = cov[:, j:, j] - (root[:, j:, :j] * root[:, j, None, :j]).sum(axis=2)
        pivot = np.where(column[:, 0] > 1e-13 * np.abs(cov[:, j, j]), column[:, 0], math.inf)
        root[:, j:, j] = column / np.sqrt(pivot)[:, None]
    return root


def noise_root(diffusion: object, dim: int) -> np.ndarray:
    """γ^½ as a ``(dim, dim)`` matrix, from a number or a matrix. It is lower triangular, as M assumes."""
    if isinstance(diffusion, float):
        return math.sqrt(diffusion) * np.eye(dim)
    return lower_roots(np.asarray(diffusion, dtype=float)[None])[0]


class LinearPaths:
    """A batch of paths under way. Within a step, θ keeps its value at the middle of that step.

    Args:
        state: Z at t = 0, ``(batch, k)``.
        shown: The coordinates of Z to return.
        rngs: The generators of ξ.
        extra: A coordinate, and other generators for ξ from there on. L being triangular, the coordinates
            before it take the path that they would take without the rest.
    """

    def __init__(
        self,
        system: LinearSystem,
        theta: schedules.Parameter,
        dt: float,
        state: np.ndarray,
        shown: np.ndarray,
        rngs: Generators,
        extra: tuple[int, Generators] | None = None,
    ) -> None:
        self._system, self._theta, self._dt = system, theta, dt
        self._state, self._shown, self._rngs = np.ascontiguousarray(state), shown, rngs
        size = state.shape[1]
        self._extra = extra or (size, rngs)
        self._levels = np.empty(0)
        self._matrices: list[np.ndarray] = []

    def __call__(self, t: np.ndarray) -> np.ndarray:
        batch, size = self._state.shape
        out = np.empty((batch, len(t), len(self._shown)))
        theta = schedules.values("theta", self._theta, t + self._dt / 2)
        # A drifting θ needs matrices for every step, so only a bounded number is made at a time.
        changes = np.flatnonzero(np.diff(theta, prepend=math.nan) != 0)
        bounds = np.append(changes, len(t))
        most = max(1, _MATRIX_VALUES // size**2)
        for first in range(0, len(changes), most):
            self._prepare(theta[changes[first : first + most]])
            runs = bounds[first : first + most + 1]
            self._advance(runs, out)
        return out

    def _advance(self, runs: np.ndarray, out: np.ndarray) -> None:
        """Fill in samples runs[0] to runs[-1], a block of streams and samples at a time."""
        (batch, size), (split, extra_rngs) = self._state.shape, self._extra
        flows, roots = self._matrices
        samples = max(1, min(_NOISE_VALUES // size, int(runs[-1] - runs[0])))
        together = max(1, _NOISE_VALUES // (size * samples))
        for start in range(runs[0], runs[-1], samples):
            block = np.clip(runs, start, start + samples)
            for first in range(0, batch, together):
                some = slice(first, first + together)
                shape = len(self._rngs[some]), block[-1] - start
                kicks = normal(self._rngs[some], *shape, split)
                if split < size:
                    kicks = np.concatenate([kicks, normal(extra_rngs[some], *shape, size - split)], axis=2)
                simulators.step_linear(self._state[some], flows, roots, block, self._shown, kicks, out[some])

    def _prepare(self, levels: np.ndarray) -> None:
        if not np.array_equal(levels, self._levels):
            self._levels = levels
            self._matrices = [np.ascontiguousarray(m.mT) for m in self._system.transitions(levels, self._dt)]
