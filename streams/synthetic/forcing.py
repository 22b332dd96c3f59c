"""Noise that drives a nonlinear system. Over long times each kind is a standard Brownian motion."""

import math
from collections.abc import Callable

import numpy as np

from streams.synthetic.gaussian import LinearPaths
from streams.synthetic.generators import Generators, normal
from streams.synthetic.native import simulators
from streams.synthetic.source import Advance
from streams.synthetic.two_scale import two_scale_system

# Given n, returns the increments over the next n steps, (batch, n, d).
Forcing = Callable[[int], np.ndarray]

_BLOCK_SAMPLES = 4096
_BLOCK_VALUES = 2**18

# The variance of ∫y dt grows at this rate on the Lorenz attractor (a Green-Kubo integral). It has no closed
# form: this is the value over 5·10⁶ time units, good to about 1%, and the tests measure it again.
_LORENZ_DIFFUSION = 62.2
_LORENZ_STEP = 0.02
_LORENZ_SETTLING = 50.0


def white(rngs: Generators, batch: int, dim: int, step: float) -> Forcing:
    return lambda n: normal(rngs, batch, n, dim) * math.sqrt(step)


def physical(rngs: Generators, batch: int, correction: np.ndarray, epsilon: float, step: float) -> Forcing:
    """Exact increments of ∫M P / ε dt, the noise of the two-scale system, with P stationary."""
    dim = len(correction)
    system = two_scale_system(np.zeros((dim, dim)), np.eye(dim), correction, epsilon)
    state = np.hstack([np.zeros((batch, dim)), normal(rngs, batch, dim) * math.sqrt(epsilon / 2)])
    paths = LinearPaths(system, 0.0, step, state, np.arange(dim), rngs)
    last = paths(np.zeros(1))

    def increments(n: int) -> np.ndarray:
        nonlocal last
        before, path = last, paths(np.zeros(n))
        last = path[:, -1:]
        return np.diff(path, axis=1, prepend=before)

    return increments


def lorenz(rngs: Generators, batch: int, epsilon: float, step: float) -> Forcing:
    """Increments of c ∫y dt, for a Lorenz-63 system whose unit of time is ε and which starts at random."""
    state = normal(rngs, batch, 3) + np.array([0.0, 0.0, 25.0])

    def integrals(n: int, span: float) -> np.ndarray:
        out = np.empty((batch, n, 1))
        simulators.step_lorenz(state, span, math.ceil(span / _LORENZ_STEP), out)
        return out

    integrals(1, _LORENZ_SETTLING)
    return lambda n: integrals(n, step / epsilon) * math.sqrt(epsilon / _LORENZ_DIFFUSION)


def driven(
    integrate: Callable[[np.ndarray, np.ndarray, np.ndarray], None],
    forcing: Forcing,
    shape: tuple[int, int],
    substeps: int,
) -> Advance:
    """Call ``integrate(t, increments, out)`` block by block, so that substeps do not multiply the memory.

    ``shape`` is ``(batch, d)``, and the increments are ``(batch, n, substeps, d)``.
    """
    batch, dim = shape
    block = max(1, min(_BLOCK_SAMPLES, _BLOCK_VALUES // (batch * substeps * dim)))

    def advance(t: np.ndarray) -> np.ndarray:
        out = np.empty((batch, len(t), dim))
        for first in range(0, len(t), block):
            times = t[first : first + block]
            increments = forcing(len(times) * substeps).reshape(batch, len(times), substeps, dim)
            part = np.empty((batch, len(times), dim))
            integrate(times, increments, part)
            out[:, first : first + block] = part
        return out

    return advance
