"""How often the default filter finds what its model leaves out, and how often it finds what is not there.

python benchmarks/advice.py [--paths 100] [--seed 0] [--only NAME ...]

A path *misleads* if it is settled, has no warning, and its 95% interval for the rate misses the truth.
Where a slow mode is hidden, either rate counts as the truth.
"""

import argparse
from collections import Counter

import numpy as np
import processes
from families import FAMILIES
from scipy.signal import lfilter

import torch_enkbf as enkbf


def wrapped(random, paths, count, dt, level):
    """An angle in degrees with a deviation of 20, wrapped at 0."""
    return (level + 20 * processes.relaxing(random, paths, count, dt)) % 360


def rounded(random, paths, count, dt, quantum):
    return (
        np.round(processes.relaxing(random, paths, count, dt) / quantum + random.random((paths, 1, 1)))
        * quantum
    )


def clipped(random, paths, count, dt, level):
    return processes.relaxing(random, paths, count, dt).clip(-level, level)


def clipped_above(random, paths, count, dt, level):
    return processes.relaxing(random, paths, count, dt).clip(max=level)


def stepping(random, paths, count, dt, std):
    """A percentage that is reflected near 0, until one step takes it near 100."""
    x = np.abs(std * processes.relaxing(random, paths, count, dt))
    later = np.arange(count)[:, None] > count * random.uniform(0.1, 0.9, (paths, 1, 1))
    return np.where(later, 100 - x, x)


def _driven(kicks, dt):
    """A mode of rate 1 under ``kicks (paths, count)``."""
    return lfilter([np.sqrt(2 * dt)], [1, -np.exp(-dt)], kicks)[..., None]


def volatile(random, paths, count, dt, spell, std=0.5):
    """The logarithm of the noise's size is a mode of its own, which relaxes in the time ``spell``."""
    size = np.exp(std * processes.relaxing(random, paths, count, dt, 1 / spell)[..., 0])
    return _driven(size * random.standard_normal((paths, count)), dt)


def garch(random, paths, count, dt, spell, reaction=0.7):
    """GARCH(1, 1) kicks, whose variance relaxes in the time ``spell``. Their kurtosis ends at a ``reaction`` of 1."""
    kept, kicks = np.exp(-dt / spell), random.standard_normal((count, paths))
    alpha, variance = min(reaction * np.sqrt((1 - kept**2) / 2), kept), np.ones(paths)
    for kick in kicks:
        kick *= np.sqrt(variance)
        variance = 1 - kept + alpha * kick**2 + (kept - alpha) * variance
    return _driven(kicks.T, dt)


def cycle_of(period):
    return lambda random, paths, count, dt, size: processes.with_cycle(random, paths, count, dt, size, period)


def slow_mode(rate):
    return lambda random, paths, count, dt, size: processes.with_mode(random, paths, count, dt, rate, size)


# By name: the process, its strengths, and the rates that are right to report.
OMITTED = {
    "trend": (processes.with_trend, (0.75, 1.5, 3.0), (1,)),
    "cycle, period 12": (cycle_of(12), (0.5, 1.0, 2.0), (1,)),
    "cycle, period 1": (cycle_of(1), (0.1, 0.3, 1.0), (1,)),
    "mode, rate 1/30": (slow_mode(1 / 30), (0.25, 1.0, 4.0), (1, 1 / 30)),
    "walk": (processes.with_walk, (0.005, 0.02, 0.1), (1, 0)),
    "inertia": (processes.inertial, (2.0, 4.0, 16.0), (1,)),
    "stuck": (processes.sticking, (3.0, 10.0, 30.0), (1,)),
    "wrapped": (wrapped, (0.0, 30.0, 55.0), (1,)),
    "clipped": (clipped, (1.0, 1.5, 2.5), (1,)),
    "clipped, above": (clipped_above, (0.0, 1.0, 2.0), (1,)),
    "one step": (stepping, (1.0, 3.0, 10.0), (1,)),
    "volatile": (volatile, (0.3, 3.0, 30.0), (1,)),
    "garch": (garch, (0.3, 3.0, 30.0), (1,)),
    "clean": (processes.relaxing, (1.0,), (1,)),
    "rounded": (rounded, (0.1, 0.5, 1.5), (1,)),
    "sensor noise": (processes.with_sensor_noise, (0.2, 1.0), (1,)),
    "walk alone": (processes.walk, (2.0,), (0,)),
}


def summary(estimate):
    """Return which paths are settled and unwarned, and the shares of each kind of first advice."""
    calm = np.array(
        [s == "settled" and not w for s, w in zip(estimate.status, estimate.warnings, strict=True)]
    )
    kinds = Counter(
        advice[0].kind for advice, quiet in zip(estimate.advice, calm, strict=True) if advice and not quiet
    )
    return calm, ", ".join(f"{kind} {count / len(calm):.2f}" for kind, count in kinds.most_common())


def omitted_terms(arguments):
    count, dt = round(arguments.duration / arguments.dt), arguments.dt
    print(f"Rate 1, step {dt:g}, duration {arguments.duration:g}\n")
    print("| Data | Strength | Settled | Misleads | First advice |\n|---|---|---|---|---|")
    for number, (name, (process, strengths, truths)) in enumerate(OMITTED.items()):
        for strength in strengths if not arguments.only or name.split(",")[0] in arguments.only else ():
            x = process(np.random.default_rng([arguments.seed, number]), arguments.paths, count, dt, strength)
            filt = enkbf.EnKBF(enkbf.models.OrnsteinUhlenbeck(), dt=dt, batch=arguments.paths)
            filt.update(x)
            estimate = filt.estimate(warn=False)
            (calm, kinds), (lower, upper) = (
                summary(estimate),
                (end[:, 0].numpy() for end in estimate.interval()),
            )
            missed = np.all([(lower > truth) | (upper < truth) for truth in truths], 0)
            print(
                f"| {name} | {strength:g} | {calm.mean():.2f} | {(calm & missed).mean():.2f} | {kinds} |",
                flush=True,
            )


def false_alarms(arguments):
    print("\n| Family | Settled and unwarned | Unsettled by these checks | First advice |\n|---|---|---|---|")
    for family in FAMILIES.values():
        source = family.source(arguments.seed, arguments.paths)
        filt = enkbf.EnKBF(family.model(source), batch=arguments.paths)
        for x, t in source:
            filt.update(x, t)
        estimate = filt.estimate(warn=False)
        (calm, kinds), ours = (
            summary(estimate),
            np.mean(["leaves out" in message for message in estimate.message]),
        )
        print(f"| {family.title} | {calm.mean():.3f} | {ours:.3f} | {kinds} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--paths", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--dt", type=float, default=0.01)
    parser.add_argument("--duration", type=float, default=400.0)
    parser.add_argument("--only", nargs="*", default=[], help="names of processes, or families")
    given = parser.parse_args()
    omitted_terms(given)
    if not given.only or "families" in given.only:
        false_alarms(given)
