"""How often ``fit`` is misled by bad values, or by a rival explanation.

    python -m benchmarks.explanations [--paths 40] [--seed 0] [--only NAME ...] [--show]

Each path draws its length, step, level, units and the size of its fault. Unless stated, it holds a mode of rate 1. A
result *misleads* if it is settled, has no warning, and either misses the truth or claims what is not there.
"""

import argparse
import time
import warnings
from collections import Counter
from typing import NamedTuple

import numpy as np
from scipy import signal

import streams
import torch_enkbf as enkbf
from benchmarks import processes as p


class Case(NamedTuple):
    """``truth`` gives parameters by name; without any, a mode must have the rate 1, and there may be ``modes``."""

    x: np.ndarray
    t: np.ndarray
    truth: dict | None = None
    modes: int = 1
    period: float | None = None


def between(random, low, high):
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def clean(random, steps=(0.01, 0.05), process=p.relaxing, **settings):
    dt = between(random, *steps)
    count = int(between(random, 250, 600) / dt)
    return Case(process(random, 1, count, dt, **settings)[0, :, 0], dt * np.arange(count))


def moved(random, case):
    return case._replace(x=(case.x + random.choice([0, 5, 20])) * between(random, 0.1, 10))


def codes(random):
    case = moved(random, clean(random))
    count, length = random.choice([1, 10, 100, 300]), random.choice([1, 2, 3])
    rows = random.integers(len(case.x) - length, size=(count, 1)) + np.arange(length)
    case.x[rows] = random.choice([-999, 9999, -32768])
    return case


def spikes(random):
    case = clean(random)
    rows = random.integers(len(case.x), size=random.choice([1, 5, 40]))
    rows[0] = random.choice([0, -1, -2, rows[0]])
    case.x[rows] += random.choice([-1, 1], len(rows)) * [between(random, 6, 1e3) for _ in rows]
    case.x[rows[-1]] *= random.choice([1, 1e20])
    return moved(random, case)


def zeros(random):
    case = moved(random, clean(random))
    for start in random.integers(len(case.x), size=random.choice([3, 10, 40])):
        case.x[start : start + random.integers(2, random.choice([6, 20, 60]))] = 0
    return case


def clipped(random):
    case = clean(random)
    return case._replace(x=case.x.clip(-random.choice([random.uniform(1, 2.5), 9]), random.uniform(1, 2.5)))


def heavy_tails(random):
    case = clean(random)
    noise = random.standard_t(random.uniform(2.5, 5), len(case.x))
    if random.random() < 0.5:
        return case._replace(x=case.x + between(random, 0.05, 0.3) * noise)
    return case._replace(x=signal.lfilter([1], [1, -np.exp(-case.t[1])], noise))


def jumps(random):
    case = clean(random)
    kicks = (random.random(len(case.x)) < between(random, 5, 60) / len(case.x)) * random.normal(
        0, 3, len(case.x)
    )
    return case._replace(x=case.x + signal.lfilter([1], [1, -np.exp(-case.t[1])], kicks))


def loud_spells(random):
    case = clean(random)
    count, dt = len(case.x), case.t[1]
    loudness = np.exp(
        random.uniform(0.3, 0.7) * p.relaxing(random, 1, count, dt, between(random, 0.1, 2))[0, :, 0]
    )
    return case._replace(x=signal.lfilter([1], [1, -np.exp(-dt)], loudness * random.normal(size=count)))


def copied(random):
    case = clean(random)
    celsius = 15 + between(random, 1, 8) * case.x
    digits = random.choice([1, 2, 3, 12])
    return case._replace(x=np.column_stack([celsius, 1.8 * celsius + 32]).round(digits))


def double_well(random, sensor=0.0):
    dt, diffusion = between(random, 0.005, 0.02), random.uniform(0.2, 0.6)
    seed, duration = int(random.integers(2**31)), round(between(random, 600, 1200))
    source = streams.DoubleWell(diffusion=diffusion, dt=dt, duration=duration, seed=seed)
    x = np.concatenate([x.numpy()[:, 0] for x, _ in source])
    return Case(x + sensor * random.normal(size=len(x)), dt * np.arange(len(x)), {"x^3": -1})


def noisy_well(random):
    return double_well(random, random.uniform(0.05, 0.3))


def inertial_well(random):
    """No usual model is right, so the result must not be settled on modes."""
    dt, friction, count = between(random, 0.02, 0.05), between(random, 0.3, 2), 20_000
    kicks = random.normal(size=4 * count) * np.sqrt(2 * friction * random.uniform(0.12, 0.3) * dt / 4)
    x, v, path = 1.0, 0.0, []
    for kick in kicks.tolist():
        v += (x - x**3 - friction * v) * dt / 4 + kick
        path.append(x := x + v * dt / 4)
    return Case(np.array(path[::4]), dt * np.arange(count), {"x^3": -1 / friction})


def exposure(random):
    dt, share = between(random, 0.01, 0.2), random.choice([16, 16, 10])
    count = min(int(between(random, 300, 900) / dt), 30_000)
    x = p.relaxing(random, 1, 16 * count, dt / 16).reshape(count, 16)[:, -share:].mean(1)
    return Case(x + random.choice([0, 0.2 * dt**0.5]) * random.normal(size=count), dt * np.arange(count))


def differenced(random):
    case = clean(random)
    return case._replace(x=case.x + between(random, 0.05, 1) * np.diff(random.normal(size=len(case.x) + 1)))


def filtered(random):
    """A noise that was smoothed by one pole is itself a mode."""
    case, length = clean(random, (0.01, 0.03)), int(random.integers(3, 11))
    filters = [
        (np.ones(length), 1),
        (np.hanning(length + 3), 1),
        signal.butter(2, 1 / length),
        signal.butter(1, 1 / length, "high"),
        ([1], [1, 1 / length - 1]),
    ]
    noise = signal.lfilter(*filters[random.integers(len(filters))], random.normal(size=len(case.x)))
    return case._replace(x=case.x + between(random, 0.1, 0.7) * noise / noise.std(), modes=2)


def smoothed(random):
    case, length = clean(random, (0.01, 0.03)), int(random.integers(3, 20))
    window = np.ones(length) if random.random() < 0.5 else np.hanning(length + 3)
    x = np.convolve(case.x, window / window.sum(), "valid")
    return Case(x, case.t[: len(x)], modes=2)


def coarse_first(random):
    case, count = clean(random), int(between(random, 50, 400))
    step = between(random, 2, 10)
    first = p.relaxing(random, 1, count, step)[0, :, 0]
    return Case(np.r_[first, case.x], np.r_[step * np.arange(-count, 0), case.t])


def uneven(random):
    """Two modes, sampled ever more densely as in an ice core."""
    count = int(between(random, 1000, 2500))
    dt = np.linspace(1, 0.25, count) ** 3 * between(random, 0.3, 1)
    rates, x, path = np.array([1, between(random, 0.02, 0.06)]), random.normal(size=2), []
    for decay in np.exp(-dt[:, None] * rates):
        path.append(x := decay * x + np.sqrt(1 - decay**2) * random.normal(size=2))
    return Case(np.sum(path, 1), dt.cumsum(), modes=2)


def weekdays(random):
    """Two modes with heavy tails, on five days in seven."""
    count, dt = int(between(random, 4000, 10_000)), between(random, 0.03, 0.08)
    kicks = random.standard_t(4, (2, count)) * np.exp(0.5 * p.relaxing(random, 1, count, 0.02)[0, :, 0])
    x = sum(
        signal.lfilter([1], [1, -np.exp(-rate * dt)], own) for rate, own in zip((1, 8), kicks, strict=True)
    )
    rows = np.flatnonzero(np.arange(count) % 7 < 5)
    return Case(x[rows], dt * rows, modes=2)


def ringing(random):
    """A real oscillation beside the mode, which must be found."""
    case = clean(random, (0.01, 0.03))
    period, turns = between(random, 0.3, 4), between(random, 1, 15)
    matrix = np.array([[0, 1], [-((2 * np.pi / period) ** 2), -2 / (turns * period)]])
    wave = p.linear(random, 1, len(case.x), case.t[1], matrix, np.diag([0.0, 1]))[0, :, 0]
    return case._replace(x=case.x + between(random, 0.3, 1) * wave / wave.std(), modes=2, period=period)


def faint_mode(random):
    rate = random.choice([between(random, 0.02, 0.2), between(random, 5, 15)])
    return clean(random, process=p.with_mode, rate=rate, variance=between(random, 0.03, 0.3))._replace(
        modes=2
    )


KINDS = {
    kind.__name__: kind
    for kind in (
        clean, codes, spikes, zeros, clipped, heavy_tails, jumps, loud_spells, copied, double_well, noisy_well,
        inertial_well, exposure, differenced, filtered, smoothed, coarse_first, uneven, weekdays, ringing, faint_mode,
    )
}  # fmt: skip


def judged(case, result):
    """Return what is true of a result, by name."""
    periods = [mode.period.mean for mode in result.modes if mode.period]
    periods += [value.mean for name, value in result.derived.items() if name.endswith(":period")]
    false = any(not (case.period and abs(period / case.period - 1) < 0.2) for period in periods)
    if case.truth:
        right = all(
            name in result.names and result[name].lower <= value <= result[name].upper
            for name, value in case.truth.items()
        )
    else:
        rates = [mode.rate for mode in result.modes]
        if case.modes > 1 and "rate:faint_mode" in result.derived:
            rates.append(result["rate:faint_mode"])
        right = any(rate.lower <= 1 <= rate.upper for rate in rates) and len(result.modes) <= case.modes
    right = right and not false and bool(periods or not case.period)
    settled = result.status == "settled"
    return {
        "right": right,
        "settled": settled,
        "misleads": settled and not right and not result.warnings,
        "false oscillation": false,
        "skips": bool(result.skipped),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--paths", type=int, default=40)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", nargs="+", choices=KINDS, default=list(KINDS))
    parser.add_argument(
        "--show", action="store_true", help="print the steps of each result that is not right"
    )
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", enkbf.EstimateWarning)
    for name in arguments.only:
        tally, seconds = Counter(), 0.0
        for path in range(arguments.paths):
            case = KINDS[name](np.random.default_rng([arguments.seed, path, *name.encode()]))
            started = time.process_time()
            result = enkbf.fit(case.x, t=case.t)
            seconds += time.process_time() - started
            for key, value in (found := judged(case, result)).items():
                tally[key] += value
            if arguments.show and not (found["right"] and found["settled"]):
                rates = [f"{mode.rate.lower:.3g}..{mode.rate.upper:.3g}" for mode in result.modes]
                print(f"    {path} {result.status} {rates} {' '.join(result.steps)[:330]}")
        shares = "  ".join(f"{key} {value / arguments.paths:.2f}" for key, value in tally.items())
        print(f"{name:15}{shares}  {seconds / arguments.paths:.1f} s", flush=True)


if __name__ == "__main__":
    main()
