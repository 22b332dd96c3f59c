"""Compiled loops, and the random generators that they draw from."""

from collections.abc import Callable, Iterable
from typing import Any

import numba
import numpy as np
from numba.typed import List

# A numba list with one NumPy generator for each stream of a batch.
Generators = Any


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, and keep the result on disk wherever numba finds a writable folder."""
    try:
        return numba.njit(cache=True, nogil=True)(function)
    except RuntimeError:
        return numba.njit(nogil=True)(function)


def generator(seed: int, *purpose: int) -> np.random.Generator:
    """The generator of one seed; different purposes give independent numbers."""
    return np.random.Generator(np.random.SFC64(np.random.SeedSequence(seed, spawn_key=purpose)))


def generators(seeds: Iterable[int], *purpose: int) -> Generators:
    """One generator a seed. Handing a generator to numba is slow, so it is done once, here."""
    first, *rest = (generator(seed, *purpose) for seed in seeds)
    bundle = _bundle(first)
    for other in rest:
        _append(bundle, other)
    return bundle


def normal(rngs: Generators, *shape: int) -> np.ndarray:
    """Standard normal numbers of a shape that begins with the batch."""
    out = np.empty(shape)
    _fill_normal(rngs, out.reshape(shape[0], -1))
    return out


# The list's own Python methods would be compiled anew in every process; these two are cached.
@kernel
def _bundle(first: np.random.Generator) -> Generators:
    bundle: Any = List()
    bundle.append(first)
    return bundle


@kernel
def _append(bundle: Generators, other: np.random.Generator) -> None:
    bundle.append(other)


@kernel
def _fill_normal(rngs: Generators, out: np.ndarray) -> None:
    for stream in range(out.shape[0]):
        rng = rngs[stream]
        for i in range(out.shape[1]):
            out[stream, i] = rng.standard_normal()
