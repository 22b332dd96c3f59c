"""Coverage and error of ``StateSpace`` in one pass, from guesses ten times off, beside an offline fit.

    python benchmarks/equations.py [--paths 100] [--seed 0] [--length 1] [SYSTEM ...]

The paths come from a plain NumPy integrator. The offline fit is the peak of the whole record's likelihood, searched
from the truth: of every value under white sensor noise, and of every fourth under filtered noise.
"""

import argparse
import time
from typing import NamedTuple

import numpy as np
import torch

import torch_enkbf as enkbf
from torch_enkbf.numerics import search
from torch_enkbf.state_space import origin
from torch_enkbf.state_space.blocks import Blocks


class System(NamedTuple):
    """In ``truth``, ``r`` and ``r2`` are the sensors' deviations, and names that begin with ``s`` the noises."""

    drift: dict
    noise: dict
    observe: dict
    truth: dict
    start: tuple
    dt: float
    rows: int = 20_000
    inputs: tuple = ()
    uneven: bool = False

    def equations(self, guesses):
        error = dict(zip(self.observe, ("r", "r2"), strict=False))
        return enkbf.Equations(
            self.drift,
            noise=self.noise,
            observe=self.observe,
            error=error,
            inputs=self.inputs,
            parameters=guesses,
        )


SYSTEMS = {
    "room": System(
        {
            "air": "((wall - air) / Ri + heater) / Ci",
            "wall": "((air - wall) / Ri + (outside - wall) / Ro) / Cw",
        },
        {"air": "s_air", "wall": "s_wall"},
        {"indoor": "air"},
        {"Ri": 1.0, "Ro": 5.0, "Ci": 1.0, "Cw": 10.0, "s_air": 0.1, "s_wall": 0.1, "r": 0.05},
        (20, 18),
        0.1,
        inputs=("outside", "heater"),
    ),
    "double well": System(
        {"x": "v", "v": "a * x - b * x**3 - friction * v"},
        {"v": "s"},
        {"position": "x"},
        {"a": 1.0, "b": 1.0, "friction": 0.5, "s": 0.7, "r": 0.05},
        (1, 0),
        0.05,
    ),
    "Lorenz-63": System(
        {"x": "prandtl * (y - x)", "y": "x * (rho - z) - y", "z": "x * y - beta * z"},
        dict.fromkeys("xyz", "s"),
        {"first": "x"},
        {"prandtl": 10.0, "rho": 28.0, "beta": 8 / 3, "s": 2.0, "r": 0.5},
        (1, 3, 20),
        0.01,
        10_000,
    ),
    # Uneven times, and a second sensor on one row in ten.
    "two masses": System(
        {"x": "v", "v": "-k * x + link * (y - x) - damping * v", "y": "(x - y) / lag"},
        {"v": "s", "y": "s_y"},
        {"near": "x", "far": "y"},
        {"k": 3.0, "link": 1.5, "damping": 0.6, "lag": 2.0, "s": 1.0, "s_y": 0.3, "r": 0.04, "r2": 0.1},
        (0, 0, 0),
        0.04,
        uneven=True,
    ),
    # Noise that depends on the state.
    "two stores": System(
        {"upper": "inflow - leak * upper", "lower": "leak * upper - drain * lower"},
        {"upper": "s * sqrt(upper)"},
        {"level": "lower"},
        {"inflow": 1.0, "leak": 0.3, "drain": 1.5, "s": 0.5, "r": 0.02},
        (3, 0.6),
        0.1,
    ),
    # An observation that is not linear.
    "van der Pol": System(
        {"x": "v", "v": "mu * (1 - x**2) * v - w**2 * x"},
        {"v": "s"},
        {"signal": "x + 0.1 * x**3"},
        {"mu": 1.0, "w": 1.5, "s": 0.6, "r": 0.1},
        (2, 0),
        0.05,
    ),
}
_SUBSTEPS = 8


def _values(formulas, names):
    known = {"sqrt": lambda x: np.sqrt(np.maximum(x, 0))}
    return np.array([eval(code, known, names) for code in formulas])


def paths(system, count, seed, length=1.0):
    """Return times ``(n,)``, inputs ``(count, n, 2)`` or None, states ``(count, n, s)`` and exact observations."""
    random, n = np.random.default_rng([seed, 7]), int(system.rows * length)
    t = system.dt * (np.arange(n) + system.uneven * random.uniform(-0.4, 0.4, n))
    outside = 8 + 5 * np.sin(t * 2 * np.pi / 24) + 0.015 * random.standard_normal((count, n)).cumsum(1)
    u = np.stack([outside, 4.0 * random.integers(0, 2, (count, n // 40 + 1)).repeat(40, 1)[:, :n]], -1)
    drift, noise, observe = (
        [compile(f"{text} + 0 * {next(iter(system.drift))}", "formula", "eval") for text in texts]
        for texts in (
            system.drift.values(),
            [system.noise.get(name, 0) for name in system.drift],
            system.observe.values(),
        )
    )
    x, states = np.tile(np.array(system.start, float)[:, None], count), []
    for row, h in enumerate(np.diff(t, append=t[-1]) / _SUBSTEPS):
        states.append(x)
        given = system.truth | {"outside": u[:, row, 0], "heater": u[:, row, 1]}
        for kick in np.sqrt(h) * random.standard_normal(
            (_SUBSTEPS, *x.shape)
        ):  # Heun's steps, with Itô's noise
            here = given | dict(zip(system.drift, x, strict=True))
            slope, x = _values(drift, here), x + _values(noise, here) * kick
            x = x + h / 2 * (
                slope + _values(drift, given | dict(zip(system.drift, x + h * slope, strict=True)))
            )
    states = np.array(states).T
    observed = _values(observe, dict(zip(system.drift, states.swapaxes(0, 1), strict=True)))
    return t, u if system.inputs else [None] * count, states.swapaxes(1, 2), np.moveaxis(observed, 0, -1)


def measured(system, exact, random, filtered):
    """Add the sensors' errors: white, or each the mean of three successive white ones."""
    white = random.standard_normal((len(exact) + 2, exact.shape[1]))
    errors = (white[2:] + white[1:-1] + white[:-2]) / 3**0.5 if filtered else white[2:]
    y = exact + errors * [system.truth["r"], system.truth.get("r2")][: exact.shape[1]]
    y[np.arange(len(y)) % 10 > 0, 1:] = np.nan
    return y


def offline(system, y, t, u, stride):
    """Return the logarithms of the parameters."""
    blocks = Blocks(system.equations(system.truth)._system)
    table = np.column_stack(
        [np.diff(t, prepend=t[0]), t, np.nan_to_num(y, nan=np.inf), np.zeros(y.shape), *[u] * (u is not None)]
    )
    parameters, rows = blocks.system.parameters, blocks.rows(table)
    sizes = origin.sizes_of(rows, blocks.system)
    stops, theta = blocks.stops(table, sizes), np.exp(parameters.centre)
    sizes = origin.smoothed(
        origin.placed(sizes, origin.Rest.of(rows, blocks.system, theta), stops, blocks.system),
        stops.at(slice(512)),
        blocks.system,
        theta,
    )
    return search.peaks(blocks.block(stops, sizes, stride), parameters.centre[None], parameters.unit, 1e-3).z[
        0
    ]


def trial(system, t, u, states, y, random, filtered):
    truth = np.array(list(system.truth.values()))
    guesses = truth * 10.0 ** random.choice([-1, 1], len(truth))
    filt = enkbf.StateSpace(system.equations(dict(zip(system.truth, guesses, strict=True))))
    began, inside = time.process_time(), []
    for rows in np.array_split(np.arange(len(t)), 4):
        filt.update(y[rows], t[rows], None if u is None else u[rows])
        now = filt.state()
        inside.append((now.lower[0].numpy() <= states[rows[-1]]) & (states[rows[-1]] <= now.upper[0].numpy()))
    estimate = filt.estimate(warn=False)
    (lower, upper), seconds = estimate.interval(), time.process_time() - began
    last = slice(-2000, None)
    smooth = filt.smooth(y[last], t[last], None if u is None else u[last])
    return {
        "error": np.log(estimate.mean.numpy() / truth),
        "offline": offline(system, y, t, u, 4 if filtered else 1) - np.log(truth),
        "covered": (lower.numpy() <= truth) & (truth <= upper.numpy()),
        "settled": estimate.status == "settled",
        "stride": max(round(estimate.lag / system.dt), 1),
        "state": np.mean(inside),
        "smooth": np.mean((smooth.lower.numpy() <= states[last]) & (states[last] <= smooth.upper.numpy())),
        "seconds": seconds,
    }


def study(system, count, seed, length=1.0):
    """Yield, for white and then filtered sensor noise, each figure of ``trial`` over the paths."""
    t, inputs, states, exact = paths(system, count, seed, length)
    for filtered in (False, True):
        randoms = [np.random.default_rng([seed, path]) for path in range(count)]
        trials = [
            trial(system, t, u, x, measured(system, y, random, filtered), random, filtered)
            for u, x, y, random in zip(inputs, states, exact, randoms, strict=True)
        ]
        yield {key: np.array([each[key] for each in trials]) for key in trials[0]}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("systems", nargs="*", default=list(SYSTEMS))
    parser.add_argument("--paths", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--length", type=float, default=1.0, help="a factor on the number of rows")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    print(
        "| System | Sensor noise | Settled | Coverage | Error ÷ offline | `state` | `smooth` | Strides | s |"
    )
    for name in arguments.systems:
        system = SYSTEMS[name]
        drift = [not key.startswith(("s", "r")) or key == "rho" for key in system.truth]
        for kind, found in zip(
            ("white", "filtered"),
            study(system, arguments.paths, arguments.seed, arguments.length),
            strict=True,
        ):
            # A path that is not settled counts as not covered.
            covered = (found["covered"] & found["settled"][:, None]).mean(0)
            ours, theirs = (np.sqrt((found[key][:, drift] ** 2).mean(0)) for key in ("error", "offline"))
            strides = ", ".join(
                f"{k}: {n}" for k, n in zip(*np.unique(found["stride"], return_counts=True), strict=True)
            )
            print(
                f"| {name} | {kind} | {found['settled'].mean():.2f} | {covered.mean():.3f} ({covered.min():.2f} to "
                f"{covered.max():.2f}) | {(ours / theirs).min():.2f} to {(ours / theirs).max():.2f} | "
                f"{found['state'].mean():.3f} | {found['smooth'].mean():.3f} | {strides} | "
                f"{found['seconds'].mean():.2f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
