"""How often ``fit``, told only the step, has the true rate inside a mode's interval.

    python -m benchmarks.fit [--paths 200] [--seed 0] [--set table|mixtures|other] [--only NAME ...]

Each family but the random walk holds a mode of rate 1 and variance 1.
"""

import argparse
import time
import warnings
from collections import Counter
from functools import partial

import numpy as np

import torch_enkbf as enkbf
from benchmarks import processes as p


def plus(*parts):
    """The sum of independent ``parts``."""

    def family(random, paths, count, dt):
        return sum(part(random, paths, count, dt) for part in parts)

    return family


def line(random, paths, count, dt, rise=1.5):
    return np.linspace(0, rise, count)[:, None]


def wave(random, paths, count, dt, amplitude=1.0, period=12.0):
    phase = np.arange(count)[:, None] * dt / period + random.random((paths, 1, 1))
    return amplitude * np.sin(2 * np.pi * phase)


def white(random, paths, count, dt, std=0.2):
    return std * random.standard_normal((paths, count, 1))


def stuck(family, length=30.0):
    def sticking(random, paths, count, dt):
        x, rows = family(random, paths, count, dt), round(length / dt)
        for path in x:
            start = random.integers(count - rows)
            path[start : start + rows] = path[start]
        return x

    return sticking


# name: the family, its step and its number of samples
SETS = {
    "table": {
        "clean": (p.relaxing, 0.01, 40_000),
        "trend": (p.with_trend, 0.01, 40_000),
        "cycle": (p.with_cycle, 0.01, 40_000),
        "fast mode": (p.with_mode, 0.01, 40_000),
        "slow mode": (partial(p.with_mode, rate=1 / 30, variance=1.0), 0.01, 40_000),
        "plus walk": (p.with_walk, 0.01, 40_000),
        "inertia": (p.inertial, 0.01, 40_000),
        "sticking": (p.sticking, 0.01, 40_000),
        "random walk": (p.walk, 0.01, 40_000),
        "step 1": (p.relaxing, 1.0, 2000),
        "step 2": (p.relaxing, 2.0, 4000),
    },
    "mixtures": {
        "trend, cycle, sensor": (plus(p.with_trend, wave, white), 0.01, 40_000),
        "cycle, walk": (plus(p.with_walk, wave), 0.01, 40_000),
        "trend, fast mode": (plus(p.with_mode, line), 0.01, 40_000),
        "inertia, cycle, sticking": (stuck(plus(p.inertial, wave)), 0.01, 40_000),
    },
    "other": {
        "short clean": (p.relaxing, 0.05, 2000),
        "short random walk": (p.walk, 1.0, 500),
        "steep trend": (partial(p.with_trend, rise=20.0), 0.03, 7000),
        "two cycles": (plus(p.relaxing, partial(wave, period=37.0), partial(wave, period=2.3)), 0.02, 15_000),
        "mode of rate 12": (partial(p.with_mode, rate=12.0, variance=0.6), 0.02, 30_000),
        "mode of rate 0.1": (partial(p.with_mode, rate=0.1, variance=0.5), 0.05, 20_000),
        "strong walk, sensor": (plus(partial(p.with_walk, diffusion=0.08), white), 0.04, 20_000),
        "inertia 10, sensor": (plus(partial(p.inertial, fast=10.0), white), 0.02, 12_000),
    },
}


def score(name, family, dt, count, paths, seed):
    random, rate, tally = np.random.default_rng([seed, *name.encode()]), "random walk" not in name, Counter()
    started = time.process_time()
    for _ in range(paths):
        result = enkbf.fit(family(random, 1, count, dt)[0], dt)
        covers = any(mode.rate.lower <= rate <= mode.rate.upper for mode in result.modes)
        settled = result.status == "settled"
        tally["covers"] += covers
        tally["settled"] += settled
        tally["misleads"] += settled and not covers and not result.warnings
        tally["no half-life"] += not any(mode.half_life for mode in result.modes)
        tally["nothing added"] += not result.steps
    shares = "  ".join(f"{key} {value / paths:.3f}" for key, value in tally.items())
    print(f"{name:26}{shares}  {(time.process_time() - started) / paths:.2f} s", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--paths", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--set", choices=SETS, nargs="+", default=list(SETS))
    parser.add_argument("--only", nargs="+")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", enkbf.EstimateWarning)
    enkbf.fit(p.with_cycle(np.random.default_rng(0), 1, 40_000, 0.01)[0], 0.01)  # imports what it needs
    for key in arguments.set:
        for name, setting in SETS[key].items():
            if not arguments.only or name in arguments.only:
                score(name, *setting, arguments.paths, arguments.seed)


if __name__ == "__main__":
    main()
