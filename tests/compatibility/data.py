"""Seeded series that owe nothing to the package. RandomState's numbers are the same in every release of NumPy."""

import numpy as np
from scipy.signal import lfilter


def normal(seed, *shape):
    return np.random.RandomState(seed).standard_normal(shape)


def relaxed(pushes, rate, dt):
    """The solution of dx = −rate·x dt + pushes, along the first axis."""
    return lfilter([1], [1, -np.exp(-rate * dt)], pushes, axis=0)


def clean(n, dt, dim=1, seed=0, rate=1.0):
    """Independent coordinates ``(n, dim)`` that revert to 0, with a diffusion of 1."""
    return relaxed(np.sqrt(dt) * normal(seed, n, dim), rate, dt)


def two_scale(n, dt, epsilon, dim=1, seed=0):
    """As ``clean``, but the noise is smooth below the time ``epsilon``."""
    smooth = -np.expm1(-dt / epsilon) * clean(n, dt, dim, seed, 1 / epsilon)
    return relaxed(smooth, 1.0, dt)


def switches(n, seed=0):
    """An input ``(n, 1)`` that flips between 0 and 1 about every 50 rows."""
    return (np.random.RandomState(seed).random_sample((n, 1)) < 0.02).cumsum(0) % 2.0


def double_well(n, dt, seed=0):
    """An Euler path ``(n, 1)`` of dx = (x − x³) dt + 0.8 dW."""
    x = (0.8 * np.sqrt(dt) * normal(seed, n)).tolist()
    for i in range(1, n):
        x[i] += x[i - 1] + dt * x[i - 1] * (1 - x[i - 1] * x[i - 1])
    return np.array(x)[:, None]
