"""The Kalman filter of the states, for many members at once. A *member* is one value of the parameters.

Where the equations are linear, its steps are exact. Otherwise it moves 2s cubature points by Runge-Kutta steps. The
loops are in native/kalman.cpp.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from torch_enkbf.numerics.native import loops
from torch_enkbf.state_space.formula import ZERO
from torch_enkbf.state_space.program import compiled
from torch_enkbf.state_space.rows import Stops
from torch_enkbf.state_space.system import System

# A Runge-Kutta step times the drift's rate is at most about twice the root of these, and its error the fifth power
# of that over 120.
_TOLERANCE, _PATH_TOLERANCE = 0.02, 0.002
_SMOOTHED_AT_ONCE = 2**21  # numbers
_MEMBERS_AT_ONCE = 256


class Gaussians(NamedTuple):
    """Each member's ``mean (members, s)`` and ``cov (members, s, s)`` of the states."""

    mean: np.ndarray
    cov: np.ndarray


class Filtered(NamedTuple):
    """What the filter found.

    Attributes:
        innovations: Each value less its prediction, and the variance of that: ``(members, 2, values)``.
        last: The states at the last stop.
        expected: The mean and variance of each column before each stop's values, ``(members, 2, n, d)``, if asked for.
        backward: How the states at the stop before follow from those at each, if asked for.
        states: After each stop's values, the mean and then the covariance, ``(members, n, s + 1, s)``, if asked for.
    """

    innovations: np.ndarray
    last: Gaussians
    expected: Any = None
    backward: Any = None
    states: Any = None


class Members(NamedTuple):
    """The Kalman filters of some members, as the native loop takes them.

    Attributes:
        fresh: What is kept of a forgotten state's mean, and its new variance, ``(2, s)``.
        floor: The least variance ``(d,)`` of a column.
    """

    dynamics: tuple[Any, ...]
    sensors: tuple[Any, ...]
    theta: np.ndarray
    fresh: np.ndarray
    floor: np.ndarray

    @classmethod
    def linear(
        cls, dynamics: np.ndarray, correlation: np.ndarray | None, readings: np.ndarray, floor: np.ndarray
    ) -> "Members":
        """Take the values that ``System.dynamics`` and ``System.readings`` give, and the noises' ``correlation``."""
        members, s, _ = dynamics.shape
        dynamics, readings = np.ascontiguousarray(dynamics), np.ascontiguousarray(readings)
        matrices = (
            dynamics,
            None if correlation is None else np.ascontiguousarray(correlation),
            _rate(dynamics),
        )
        return cls((matrices, None), (readings, None), np.empty((members, 0)), np.zeros((2, s)), floor)

    def run(
        self,
        stops: Stops,
        first: Gaussians,
        expect: bool = False,
        backward: bool = False,
        states: bool = False,
        loudness: np.ndarray | None = None,
        jumps: np.ndarray | None = None,
        draws: np.ndarray | None = None,
    ) -> Filtered:
        """Filter from the states ``first`` on.

        Args:
            loudness: The factor ``(n, s)`` on each state's noise on the way to each stop.
            jumps: What is added to the states on arrival, ``(members, n, s)``.
            draws: Standard normal numbers ``(members, n, d)``. Each missing value is then drawn from its prediction,
                taken like any other, and written here.
        """
        (n, d), (members, s) = stops.y.shape, first.mean.shape
        found = Filtered(
            np.empty((members, 2, np.count_nonzero(stops.y == stops.y))),
            Gaussians(first.mean.copy(), first.cov.copy()),
            np.empty((members, 2, n, d)) if expect else None,
            np.empty((members, n, 2 * s + 1, s)) if backward else None,
            np.empty((members, n, s + 1, s)) if states else None,
        )
        loops.filter_states(
            self.dynamics,
            self.sensors,
            self.theta,
            (stops.dt, stops.course, stops.forgets, loudness, jumps),
            self.fresh,
            (stops.y, stops.variances + self.floor, stops.u, stops.reaches()),
            found.last,
            (found.innovations, *found[2:], draws),
        )
        return found


class Kalman(NamedTuple):
    """The filter's settings.

    Attributes:
        vague: The variance ``(s,)`` of each of the equations' states where a new track begins.
        floor: The least variance ``(d,)`` of a column, for equations that leave it none.
        shortest: The shortest Runge-Kutta step.
    """

    system: System
    vague: np.ndarray
    floor: np.ndarray
    shortest: float

    def members(self, theta: np.ndarray) -> Members:
        """Return the filters of members ``theta (members, p)``, which take the same Runge-Kutta steps."""
        system, theta = self.system, np.ascontiguousarray(theta)
        fresh = np.zeros((2, system.size))
        fresh[0, : len(self.vague)], fresh[1, : len(self.vague)] = 1.0, self.vague
        sensors: tuple[Any, ...] = None, tuple(system.sensors)
        if system.readings:
            sensors = system.readings(theta).reshape(len(theta), len(self.floor), -1), None
        return Members(_dynamics(system, theta, _TOLERANCE, self.shortest), sensors, theta, fresh, self.floor)

    def run(
        self, theta: np.ndarray, stops: Stops, first: Gaussians, together: int | None = None, **wanted: Any
    ) -> Filtered:
        """Filter as ``Members.run`` does. Runs of ``together`` members take the same Runge-Kutta steps."""
        count = together or len(theta)
        # There are no such steps, or each call costs more than they do.
        if self.system.dynamics or self.system.has_functions:
            count *= max(_MEMBERS_AT_ONCE // count, 1)
        parts = [
            self.members(theta[own]).run(stops, Gaussians(first.mean[own], first.cov[own]), **wanted)
            for own in (slice(start, start + count) for start in range(0, len(theta), count))
        ]
        if len(parts) == 1:
            return parts[0]
        innovations, last, *others = zip(*parts, strict=True)
        return Filtered(
            np.concatenate(innovations),
            Gaussians._make(map(np.concatenate, zip(*last, strict=True))),
            *(None if each[0] is None else np.concatenate(each) for each in others),
        )

    def smoothed(
        self, theta: np.ndarray, stops: Stops, first: Gaussians
    ) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield runs of stops from the last to the first, with the states' means and variances ``(members, 2, n, s)``
        given all values (Rauch, Tung and Striebel 1965). Each run is filtered twice, which bounds the memory."""
        members, s = first.mean.shape
        length = max(_SMOOTHED_AT_ONCE // (members * s * (2 * s + 1)), 64)
        runs, firsts = [slice(start, start + length) for start in range(0, len(stops.dt), length)], [first]
        for run in runs:
            firsts.append(self.run(theta, stops.at(run), firsts[-1]).last)
        mean, cov = firsts.pop()
        for run in reversed(runs):
            backward = self.run(theta, stops.at(run), firsts.pop(), backward=True).backward
            states = np.empty((members, 2, backward.shape[1], s))
            loops.smooth_states(backward, mean, cov, states)
            yield run, states


def _rate(coefficients: np.ndarray) -> float:
    """Return the spectral radius of |A|, which bounds that of A and, unlike a norm, is free of the states' units."""
    sizes = abs(coefficients[..., : coefficients.shape[1]])
    sizes = sizes[np.isfinite(sizes).all((1, 2))].max(0, initial=0.0)
    return min(float(abs(np.linalg.eigvals(sizes)).max()), 1e300)


def _dynamics(system: System, theta: np.ndarray, tolerance: float, shortest: float) -> tuple[Any, Any]:
    if system.dynamics is None:
        return None, (tuple(system.drift), tuple(system.noise), tolerance, shortest)
    coefficients = system.dynamics(theta).reshape(len(theta), system.size, -1)
    return (coefficients, None, _rate(coefficients)), None


def drawn(
    system: System, theta: np.ndarray, dt: np.ndarray, course: np.ndarray, first: np.ndarray, seed: int | None
) -> np.ndarray:
    """Return a path ``(n, s)`` from the states ``first``; without a ``seed``, one without noise."""
    s, states = system.size, np.empty((len(dt), system.size))
    usual = float(np.median(dt[dt > 0])) if dt.any() else 0.0
    matrices, formulas = _dynamics(system, theta[None], _PATH_TOLERANCE, usual / 4096)
    if seed is None and matrices:
        matrices[0][..., -1] = 0.0
    elif seed is None:
        silence = compiled(
            [ZERO] * s, [f"x{i}" for i in range(s + course.shape[1])], system.parameters.names, {}
        )
        formulas = formulas[0], tuple(silence), *formulas[2:]
    way = dt, course, np.zeros(len(dt), np.int64), None, None
    loops.draw_states((matrices, formulas), theta[None], way, np.zeros((2, s)), first, seed or 0, states)
    return states
