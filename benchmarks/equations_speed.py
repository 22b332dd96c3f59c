"""The time and memory of ``StateSpace`` on one thread, beside statsmodels and filterpy, which must be installed.

    python benchmarks/equations_speed.py

All start from the same guesses, 1.6 times off. Each time is that of building, feeding and reading the estimate.
"""

import statistics
import time
import tracemalloc
import warnings

import numpy as np
import torch
from equations import SYSTEMS, measured, paths
from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter
from scipy.linalg import expm
from statsmodels.tsa.statespace.mlemodel import MLEModel

import torch_enkbf as enkbf


def seconds(work, repeats=1):
    times = []
    for _ in range(repeats):
        began = time.process_time()
        result = work()
        times.append(time.process_time() - began)
    return statistics.median(times), result


def guesses(truth):
    return {name: value * 1.6 ** (-1) ** i for i, (name, value) in enumerate(truth.items())}


def learned(equations, y, u, dt):
    filt = enkbf.StateSpace(equations, dt=dt)
    for start in range(0, len(y), 10_000):
        filt.update(y[start : start + 10_000], u=None if u is None else u[start : start + 10_000])
    estimate = filt.estimate(warn=False)
    estimate.interval()
    return estimate


class Room(MLEModel):
    """The parameters are the logarithms of the room's."""

    def __init__(self, y, u, dt):
        super().__init__(
            y,
            k_states=2,
            initialization="known",
            initial_state=[y[0, 0]] * 2,
            initial_state_cov=25 * np.eye(2),
        )
        self.u, self.dt = u, dt
        self["design"], self["selection"] = [[1.0, 0.0]], np.eye(2)

    def update(self, params, **settings):
        ri, ro, ci, cw, s_air, s_wall, r = np.exp(super().update(params, **settings))
        a = np.array([[-1 / ri / ci, 1 / ri / ci], [1 / ri / cw, -(1 / ri + 1 / ro) / cw]])
        both = expm(self.dt * np.block([[-a, np.diag([s_air**2, s_wall**2])], [0 * a, a.T]]))
        self["transition"] = step = both[2:, 2:].T
        self["state_cov"], self["obs_cov"] = step @ both[:2, 2:], [[r**2]]
        self["state_intercept"] = (
            np.linalg.solve(a, step - np.eye(2)) @ [[0, 1 / ci], [1 / ro / cw, 0]] @ self.u.T
        )


def by_statsmodels(system, y, u):
    start = np.log(list(guesses(system.truth).values()))
    with warnings.catch_warnings(action="ignore"):
        return np.exp(Room(y, u, system.dt).fit(start, disp=False, maxiter=200, return_params=True))


def by_filterpy(system, y):
    """The drift's three parameters are in the state, and the two noises are given."""

    def step(state, dt):  # one Runge-Kutta step, on plain numbers
        x, v, *logs = state.tolist()
        a, b, friction = np.exp(logs).tolist()
        slopes = [(v, a * x - b * x**3 - friction * v)]
        for share in (dt / 2, dt / 2, dt):
            there, speed = x + share * slopes[-1][0], v + share * slopes[-1][1]
            slopes.append((speed, a * there - b * there**3 - friction * speed))
        dx, dv = (dt * (p + 2 * q + 2 * r + s) / 6 for p, q, r, s in zip(*slopes, strict=True))
        return np.array([x + dx, v + dv, *logs])

    filt = UnscentedKalmanFilter(
        5, 1, system.dt, lambda state: state[:1], step, MerweScaledSigmaPoints(5, 0.1, 2, 0)
    )
    filt.x, filt.P = (
        np.array([y[0, 0], 0, *np.log(list(guesses(system.truth).values())[:3])]),
        0.25 * np.eye(5),
    )
    filt.Q, filt.R = (
        np.diag([0, system.truth["s"] ** 2 * system.dt, 0, 0, 0]),
        np.array([[system.truth["r"] ** 2]]),
    )
    for value in y:
        filt.predict()
        filt.update(value)
    return np.exp(filt.x[2:])


def chain(count, curved):
    """A row of states that pass their content on. Its ends are measured."""
    truth, last = {"flow": 2.0, "loss": 0.1, "s": 0.5, "r": 0.1}, count - 1
    lost = "x{0}**3" if curved else "x{0}"
    drift = {
        f"x{i}": f"flow * (x{max(i - 1, 0)} - 2 * x{i} + x{min(i + 1, last)}) - loss * {lost.format(i)}"
        for i in range(count)
    }
    observe = {"first": "x0", "last": f"x{last}"}
    known = {"noise": dict.fromkeys(drift, "s"), "observe": observe, "error": dict.fromkeys(observe, "r")}
    equations = enkbf.Equations(drift, parameters=guesses(truth), **known)
    return equations, equations.simulate(0.05 * np.arange(20_000), parameters=truth)[1].numpy(), None, 0.05


def report(name, *work):
    ours, estimate = seconds(lambda: learned(*work), 3)
    tracemalloc.start()
    learned(*work)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    print(
        f"{name}: {ours:.2f} s, {peak / 1e6:.0f} MB of arrays at most, "
        f"{estimate.status}, {estimate.mean.numpy().round(3)}",
        flush=True,
    )
    return ours


def main():
    torch.set_num_threads(1)
    for name in ("room", "double well"):
        system = SYSTEMS[name]
        _, (u,), _, (exact,) = paths(system, 1, 0, 10)
        y, equations = (
            measured(system, exact, np.random.default_rng(0), False),
            system.equations(guesses(system.truth)),
        )
        short = y[:20_000], None if u is None else u[:20_000]
        ours = report(f"{name}, 20,000 samples", equations, *short, system.dt)
        theirs, values = seconds(
            lambda s=system, d=short: by_filterpy(s, d[0]) if d[1] is None else by_statsmodels(s, *d)
        )
        print(
            f"  {'filterpy' if u is None else 'statsmodels'}: {theirs:.1f} s, "
            f"{theirs / ours:.0f} times as long, {values.round(3)}"
        )
        report(f"{name}, 200,000 samples", equations, y, u, system.dt)
    for curved in (False, True):
        report(f"10 states, {'cubic' if curved else 'linear'}, 20,000 samples", *chain(10, curved))


if __name__ == "__main__":
    main()
