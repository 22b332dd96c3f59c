"""The Kalman filter of the states, for many members at once. A *member* is one value of the parameters.

Where the equations are linear, its steps are exact. Otherwise it moves 2s cubature points by Runge-Kutta steps. The
loops are in native/kalman.cpp.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from torch_enkbf.numerics.native import loops
from torch_enkbf.state_space.formula import ZERO
from torch_enkbf.state_space.program import Program, compiled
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
    """

    innovations: np.ndarray
    last: Gaussians
    expected: np.ndarray
    backward: np.ndarray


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

    def run(
        self,
        theta: np.ndarray,
        stops: Stops,
        first: Gaussians,
        together: int | None = None,
        expect: bool = False,
        backward: bool = False,
    ) -> Filtered:
        """Filter for members ``theta (members, p)``. Runs of ``together`` members take the same Runge-Kutta steps."""
        system, (n, d), (members, s) = self.system, stops.y.shape, first.mean.shape
        found = Filtered(
            np.empty((members, 2, np.count_nonzero(stops.y == stops.y))),
            Gaussians(np.array(first.mean, order="C"), np.array(first.cov, order="C")),
            np.empty((members * expect, 2, n, d)),
            np.empty((members * backward, n, 2 * s + 1, s)),
        )
        fresh = np.zeros((2, s))  # what is kept of a forgotten state's mean, and its new variance
        fresh[0, : len(self.vague)], fresh[1, : len(self.vague)] = 1.0, self.vague
        way, rows = (
            (stops.dt, stops.course, stops.forgets),
            (stops.y, stops.variances + self.floor, stops.u, stops.reaches()),
        )
        count = together or members
        if (
            system.dynamics or system.has_functions
        ):  # there are no such steps, or each call costs more than they do
            count *= max(_MEMBERS_AT_ONCE // count, 1)
        for own in (slice(start, start + count) for start in range(0, members, count)):
            values = np.ascontiguousarray(theta[own])
            loops.filter_states(
                _dynamics(system, values, stops.u.shape[1], _TOLERANCE, self.shortest),
                (tuple(system.sensors), _coefficients(system.readings, values, d, s + stops.u.shape[1] + 2)),
                values,
                way,
                fresh,
                rows,
                (found.last.mean[own], found.last.cov[own]),
                (found.innovations[own], found.expected[own], found.backward[own]),
            )
        return found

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


def _coefficients(program: Program | None, theta: np.ndarray, rows: int, columns: int) -> np.ndarray:
    return (
        np.empty((0, rows, columns)) if program is None else program(theta).reshape(len(theta), rows, columns)
    )


def _dynamics(
    system: System, theta: np.ndarray, inputs: int, tolerance: float, shortest: float
) -> tuple[Any, ...]:
    s = system.size
    coefficients = _coefficients(system.dynamics, theta, s, s + inputs + 2)
    # The spectral radius of |A| bounds that of A and, unlike a norm, does not depend on the states' units.
    sizes = abs(coefficients[..., :s])
    sizes = sizes[np.isfinite(sizes).all((1, 2))].max(0, initial=0.0)
    rate = float(abs(np.linalg.eigvals(sizes)).max()) if system.dynamics else 0.0
    return tuple(system.drift), tuple(system.noise), coefficients, min(rate, 1e300), tolerance, shortest


def drawn(
    system: System, theta: np.ndarray, dt: np.ndarray, course: np.ndarray, first: np.ndarray, seed: int | None
) -> np.ndarray:
    """Return a path ``(n, s)`` from the states ``first``; without a ``seed``, one without noise."""
    s, states = system.size, np.empty((len(dt), system.size))
    usual = float(np.median(dt[dt > 0])) if dt.any() else 0.0
    drift, noise, coefficients, *settings = _dynamics(
        system, theta[None], course.shape[1], _PATH_TOLERANCE, usual / 4096
    )
    if seed is None:
        noise, coefficients[..., -1] = (
            tuple(
                compiled(
                    [ZERO] * s, [f"x{i}" for i in range(s + course.shape[1])], system.parameters.names, {}
                )
            ),
            0.0,
        )
    way = dt, course, np.zeros(len(dt), np.int64)
    loops.draw_states(
        (drift, noise, coefficients, *settings), theta[None], way, np.zeros((2, s)), first, seed or 0, states
    )
    return states
