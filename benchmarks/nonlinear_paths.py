"""Paths for the benchmarks of a learned diffusion and of selection, as ``(paths, count, d)``."""

import math

import numpy as np
from scipy.signal import lfilter


def power_law(random, paths, count, dt, scale, exponent):
    """dX = (1 − X) dt + scale·X^exponent dW, by Milstein's scheme with steps of at most 0.005."""
    inner, settling = math.ceil(dt / 0.005), int(5 / dt)
    h = dt / inner

    def path(x=1.0):
        for kicks in (random.standard_normal((settling + count, inner)) * h**0.5).tolist():
            for kick in kicks:
                noise = scale * x**exponent
                move = (1 - x) * h + noise * kick + exponent * noise**2 / x * (kick**2 - h) / 2
                x = abs(x + move * (1 - h / 2))
            yield x

    return np.array([list(path()) for _ in range(paths)])[:, settling:, None]


def _drift(x):
    if len(x) == 1:
        return [x[0] - x[0] ** 3]
    return [10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]]


def sparse_system(random, paths, count, dt, dim, diffusion, epsilon):
    """The double well x − x³ (``dim`` 1) or Lorenz's system (3), by Heun's scheme.

    With ``epsilon`` above 0 the noise is not white, but remembers for that long.
    """
    inner = math.ceil(dt / min(0.005 if dim == 1 else 0.001, epsilon / 4 if epsilon else 1.0))
    h, settling = dt / inner, int(10 / dt)
    keep = math.exp(-h / epsilon) if epsilon else 0.0

    def path():
        x, white = [1.0] * dim, random.standard_normal(((settling + count) * inner, dim))
        for kicks in lfilter([(1 - keep) * (diffusion * h) ** 0.5], [1, -keep], white, axis=0).tolist():
            before = _drift(x)
            x = [value + (slope * h + kick) for value, slope, kick in zip(x, before, kicks, strict=True)]
            x = [value + (new - old) * h / 2 for value, new, old in zip(x, _drift(x), before, strict=True)]
            yield x

    return np.array([list(path())[(settling + 1) * inner - 1 :: inner] for _ in range(paths)])
