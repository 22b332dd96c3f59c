"""How often ``fit`` is right on records with inputs, error bars or an exposure.

Each path draws its own rates, length, noise, level and units. Run ``python -m benchmarks.fit_inputs``.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import expm
from scipy.signal import lfilter

import torch_enkbf as enkbf

Random = np.random.Generator


class Case(NamedTuple):
    """A record at a step of 1, unless it has times, and the truth: its ``rates``, and other ``values`` by name."""

    x: np.ndarray
    rates: tuple[float, ...]
    u: np.ndarray | None = None
    gain: float | None = None  # of the first input, over all modes
    t: np.ndarray | None = None
    errors: np.ndarray | None = None
    exposure: float | None = None
    interpolation: str = "hold"


def between(random: Random, low: float, high: float) -> float:
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def store(random: Random, rate: float, pull: np.ndarray, std: float) -> np.ndarray:
    """Return a mode that is driven by ``pull`` from each row on, with noise that alone would have that ``std``."""
    kept = np.exp(-rate)
    steps = np.append(0.0, pull[:-1]) * (1 - kept) / rate + std * np.sqrt(1 - kept**2) * random.normal(
        size=len(pull)
    )
    steps[0] = pull.mean() / rate + std * random.normal()
    return np.asarray(lfilter([1], [1, -kept], steps))


def rain(random: Random, count: int) -> np.ndarray:
    """Return showers, which come in spells of a random length."""
    wet = store(random, between(random, 0.1, 3), np.zeros(count), 1.0) > 0.5
    return wet * random.exponential(5.0, count)


def one_store(random: Random, sensor: float = 0.0) -> Case:
    u, rate = rain(random, int(between(random, 1500, 12000))), between(random, 0.01, 0.2)
    x = store(random, rate, 0.01 * u, between(random, 0.003, 0.03) / np.sqrt(rate))
    return Case(x + sensor * np.diff(x).std() * random.normal(size=len(x)), (rate,), u, 0.01)


def noisy_store(random: Random) -> Case:
    return one_store(random, between(random, 0.2, 1.5))


def read_rarely(random: Random) -> Case:
    every, rate = int(random.integers(5, 30)), between(random, 0.01, 0.06)
    u = rain(random, every * int(between(random, 300, 1000)))
    x = store(random, rate, 0.01 * u, between(random, 0.003, 0.02) / np.sqrt(rate))
    return Case(np.where(np.arange(len(x)) % every, np.nan, x), (rate,), u, 0.01)


def stamped_at_end(random: Random) -> Case:
    case = one_store(random, random.choice([0.0, 0.3]))
    assert case.u is not None
    return case._replace(u=np.append(0.0, case.u[:-1]), interpolation="backward")


def two_stores(random: Random) -> Case:
    u, slow = rain(random, int(between(random, 4000, 12000))), between(random, 0.004, 0.015)
    fast, share, noise = (
        slow * between(random, 8, 40),
        between(random, 0.1, 0.5),
        between(random, 0.001, 0.005),
    )
    x = store(random, slow, 0.01 * share * u, noise / np.sqrt(slow))
    x += store(random, fast, 0.01 * (1 - share) * u, noise / np.sqrt(fast))
    return Case(x + noise * random.normal(size=len(x)), (slow, fast), u, 0.01)


def room(random: Random) -> Case:
    """Air and a wall, each with a noise of its own. The inputs are a heater and the outside's temperature in kelvin."""
    count, air = int(between(random, 1000, 6000)), between(random, 0.1, 0.8)
    wall, out = air * between(random, 0.05, 0.2), between(random, 0.005, 0.02)
    matrix, pulls = np.array([[-air, air], [wall, -wall - out]]), np.array([[1.0, 0], [0, out]])
    heater = np.repeat(random.random(count) < 0.5, random.integers(5, 40, count))[:count] * 1.0
    outside = 283 + 4 * np.sin(np.arange(count) / 7.64) + store(random, 0.01, np.zeros(count), 3.0)
    u, noises = (
        np.column_stack([heater, outside]),
        np.diag([between(random, 0.005, 0.05) ** 2 for _ in range(2)]),
    )
    both = expm(np.block([[-matrix, noises], [np.zeros((2, 2)), matrix.T]]))  # Van Loan's
    move = both[2:, 2:].T
    drive = np.linalg.solve(matrix, (move - np.eye(2)) @ pulls)
    steps = u @ drive.T + random.multivariate_normal([0, 0], move @ both[:2, 2:], count)
    states = [np.array([291.0, 288.0])]
    for step in steps[:-1]:
        states.append(move @ states[-1] + step)
    x = np.array(states)[:, 0] + between(random, 0.005, 0.05) * random.normal(size=count)
    return Case(x, tuple(sorted(-np.linalg.eigvals(matrix))), u, 1.0)


def known_errors(random: Random) -> Case:
    count, rate = int(between(random, 500, 8000)), between(random, 0.03, 0.3)
    errors = np.where(random.random(count) < 0.4, between(random, 0.7, 4), between(random, 0.03, 0.3))
    return Case(
        store(random, rate, np.zeros(count), 1.0) + errors * random.normal(size=count), (rate,), errors=errors
    )


def in_seasons(random: Random) -> Case:
    """Two samples on most nights of each season, each with its own error."""
    nights, rate = np.arange(int(between(random, 1500, 4000))), between(random, 0.01, 0.1)
    nights = nights[(nights % 365 < 220) & (random.random(len(nights)) < 0.7)]
    t = np.repeat(nights + random.uniform(0, 0.2, len(nights)), 2) + np.tile([0, 0.0012], len(nights))
    x, errors = [random.normal()], between(random, 0.05, 0.3) * random.uniform(0.4, 1.6, len(t))
    for kept in np.exp(-rate * np.diff(t)):
        x.append(kept * x[-1] + np.sqrt(1 - kept**2) * random.normal())
    return Case(x + errors * random.normal(size=len(t)), (rate,), t=55000 + t, errors=errors)


def exposed(random: Random) -> Case:
    count, rate = int(between(random, 1000, 8000)), between(random, 0.05, 0.8)
    x = store(random, rate / 50, np.zeros(50 * count), 1.0).reshape(count, 50).mean(1)
    return Case(x, (rate,), exposure=1.0)


def thermostat(random: Random) -> Case:
    """A heater that answers each reading, which ``fit`` is not told."""
    count, rate, strength = (
        int(between(random, 2000, 8000)),
        between(random, 0.02, 0.2),
        between(random, 0.05, 0.5),
    )
    kept, switched, sensor = np.exp(-rate), random.random() < 0.5, between(random, 0.03, 0.5)
    state, (x, u) = 0.0, np.zeros((2, count))
    for row, (noise, error, dither) in enumerate(random.normal(size=(count, 3))):
        x[row] = state + sensor * error
        u[row] = float(x[row] < 1 + 0.3 * dither) if switched else -strength * x[row] + 0.3 * dither
        state = kept * state + u[row] * (1 - kept) / rate + 0.3 * noise
    return Case(x, (rate,), u, 1.0)


KINDS: dict[str, Callable[[Random], Case]] = {
    kind.__name__: kind
    for kind in (
        *(one_store, noisy_store, read_rarely, stamped_at_end, two_stores, room),
        *(known_errors, in_seasons, exposed, thermostat),
    )
}


def outcome(case: Case, random: Random) -> dict[str, Any]:
    """Fit the case in random units."""
    size, step, pull = 10 ** random.uniform(-4, 4, 3)
    level, t = size * 10 ** random.uniform(-1, 4), np.arange(len(case.x)) if case.t is None else case.t
    start = time.process_time()
    result = enkbf.fit(
        size * case.x + level,
        t=step * t,
        u=None if case.u is None else pull * case.u,
        errors=None if case.errors is None else size * case.errors,
        exposure=case.exposure and step * case.exposure,
    )
    found = [mode.rate for mode in result.modes]
    covered = [any(rate.lower <= true / step <= rate.upper for rate in found) for true in case.rates]
    gain = case.gain and result["input:u" if np.ndim(case.u) == 1 else "input:u0"]
    return {
        "settled": result.status == "settled",
        "rates covered": np.mean(covered),
        "gain covered": gain.lower <= case.gain * size / step / pull <= gain.upper
        if gain and case.gain
        else np.nan,
        "too many modes": len(found) > len(case.rates),
        "too few": len(found) < len(case.rates),
        "wrong timing": result._recipe.timing != case.interpolation,
        "seconds": time.process_time() - start,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", default=list(KINDS))
    parser.add_argument("--paths", type=int, default=100)
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", enkbf.EstimateWarning)
    for kind in arguments.kinds:
        randoms = [np.random.default_rng([arguments.seed, path]) for path in range(arguments.paths)]
        each = [outcome(KINDS[kind](random), random) for random in randoms]
        print(
            f"{kind:15}",
            *(f"{key} {np.mean([one[key] for one in each]):.2f} " for key in each[0]),
            flush=True,
        )


if __name__ == "__main__":
    main()
