"""Seeded random numbers, with a generator for each stream of a batch."""

from collections.abc import Iterable

import numpy as np

Generators = list[np.random.Generator]  # one for each stream of a batch


def generator(seed: int, *purpose: int) -> np.random.Generator:
    """The generator of one seed; different purposes give independent numbers."""
    return np.random.Generator(np.random.SFC64(np.random.SeedSequence(seed, spawn_key=purpose)))


def generators(seeds: Iterable[int], *purpose: int) -> Generators:
    return [generator(seed, *purpose) for seed in seeds]


def normal(rngs: Generators, *shape: int) -> np.ndarray:
    """Standard normal numbers of a shape that begins with the batch."""
    out = np.empty(shape)
    for rng, row in zip(rngs, out.reshape(shape[0], -1), strict=True):
        rng.standard_normal(out=row)
    return out
