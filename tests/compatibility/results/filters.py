"""The runs whose results, from release 0.2.0, are kept in filters.json.

``python -m tests.compatibility.results.filters`` adds those that the file lacks.
"""

import warnings
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch.distributions import LogNormal, MultivariateNormal, Normal, Uniform

import torch_enkbf as enkbf
from tests.compatibility import data, stored
from torch_enkbf import models

FILE = Path(__file__).with_suffix(".json")
N, DT = 6000, 0.05
TIMES = DT * np.arange(N)[:, None]
A = np.array([[-1.0, 0.3], [-0.3, -1.0]])
ou = models.OrnsteinUhlenbeck


def clean(dim=1, seed=0, rate=1.0):
    return data.clean(N, DT, dim, seed, rate)


def noisy(dim=1, seed=0):
    return clean(dim, seed) + 0.15 * data.normal(seed + 100, N, dim)


def smooth(dim=1):
    return data.two_scale(N, DT, 0.05, dim)


def well():
    return data.double_well(N, DT)


def wave(period):
    return np.sin(2 * np.pi * TIMES / period)


def driven():
    return noisy() + data.relaxed(2 * DT * np.roll(data.switches(N), 1), 1.0, DT)


def jumping():
    """The rate goes from 1 to 5 half way."""
    first = clean()[: N // 2]
    pushes = np.sqrt(DT) * data.normal(1, N // 2, 1)
    pushes[0] += first[-1]
    return np.concatenate([first, data.relaxed(pushes, 5.0, DT)])


def holed(x, value=np.nan):
    """Lone rows and a long stretch are missing, or hold ``value``."""
    x[[0, 17, 18, 1023, 4000, *range(2000, 2300)]] = value
    return x


def uneven():
    """Samples at random times, with one outage."""
    rows = np.sort(np.random.RandomState(0).choice(4 * N, N, replace=False))
    rows[N // 2 :] += 2000
    return data.clean(4 * N + 2000, DT / 4)[rows], 1.7e9 + DT / 4 * rows


def angles():
    return (0.6 * clean() + 3.0 + np.pi) % (2 * np.pi) - np.pi


def saturating(x, theta):
    return -theta[..., :1] * torch.tanh(theta[..., 1:] * x)


def nonlinear():
    return models.Nonlinear(saturating, 1, ["a", "b"])


def fields(x):
    return torch.stack([-x, x.flip(-1).sin()], -1)


def run(model, x, t=None, u=None, kind=enkbf.EnKBF, **options):
    filt = kind(model, dt=DT if t is None else None, **options)
    return filt(x, t) if u is None else filt(x, t, u=u)


def long_run(model, x, **options):
    return enkbf.EnKBF(model, dt=1e-3, **options)(x)


def with_method(method, kind=enkbf.EnKBF, **options):
    return run(models.ScaledLinear(A), smooth(2), kind=kind, method=method, **options)


sgd, modes = partial(run, kind=enkbf.SGD), partial(run, kind=enkbf.Modes)
METHODS = {
    "Ito": enkbf.Ito(),
    "Ito with a step": enkbf.Ito(0.2),
    "Subsampled": enkbf.Subsampled(0.2),
    "Midpoint": enkbf.Midpoint(0.2),
    "RoughPath": enkbf.RoughPath(0.2),
    "RoughPath with a matrix": enkbf.RoughPath(0.2, [[0.1, 0.2], [-0.2, 0.1]]),
    "Filtered": enkbf.Filtered(0.2),
    "Filtered with noise": enkbf.Filtered(0.2, noise=True),
    "Delayed": enkbf.Delayed(0.2),
}
RUNS = {
    **{
        f"{name}, {innovation}": partial(
            with_method, method, innovation=innovation, prior=Normal(0.0, 2.0), members=16
        )
        for name, method in METHODS.items()
        for innovation in ("sqrt", "deterministic", "stochastic")
    },
    **{f"SGD, {name}": partial(with_method, method, enkbf.SGD) for name, method in METHODS.items()},
    "SGD, constant rate": lambda: sgd(ou(), clean(), learning_rate=0.02),
    "SGD, half-life and stamps": lambda: sgd(ou(), *uneven(), half_life=60),
    "SGD, batch": lambda: sgd(ou(), np.stack([clean(), holed(clean(seed=1))]), batch=2),
    # The default method, on each kind of data.
    "clean": lambda: run(ou(), 3 + clean()),
    "warming up": lambda: run(ou(), clean()[:50]),
    "sensor noise": lambda: run(ou(), noisy()),
    "two scales": lambda: run(models.ScaledLinear(A), smooth(2)),
    "coarse step": lambda: run(ou(), clean(rate=20.0)),
    "random walk": lambda: run(ou(), clean(rate=0.0)),
    "stamps": lambda: run(ou(), *uneven()),
    "missing rows": lambda: run(models.Linear(2), holed(noisy(2))),
    "skipping, boosted": lambda: long_run(models.ScaledLinear(A), data.two_scale(400_000, 1e-3, 0.01, 2)),
    "skipping, plain": lambda: long_run(models.Linear(2), data.clean(400_000, 1e-3, 2)),
    "skipping, half-life": lambda: long_run(ou(), holed(data.two_scale(400_000, 1e-3, 0.01)), half_life=100),
    # What the checks find.
    "left out: cycle": lambda: run(ou(), clean() + wave(12)),
    "left out: trend": lambda: run(ou(), clean() + 0.02 * TIMES),
    "left out: shape": lambda: run(ou(), well()),
    "left out: mode": lambda: run(ou(), clean(rate=4.0) + 0.5 * clean(seed=1, rate=0.2)),
    "left out: noise": lambda: run(ou(), np.exp(0.3 * clean())),
    "left out: angle": lambda: run(ou(), angles()),
    "left out: stuck": lambda: run(ou(), holed(clean(), 0.5)),
    # Models.
    "Linear": lambda: run(models.Linear(3), noisy(3)),
    "ScaledLinear with a known part": lambda: run(
        models.ScaledLinear(np.stack([A, A.T]), 0.3 * A, [0.1, -0.1]), noisy(2)
    ),
    "Polynomial": lambda: run(models.Polynomial(1, 3), well()),
    "Polynomial of two": lambda: run(models.Polynomial(2, 2), smooth(2)),
    "Basis": lambda: run(models.Basis(fields, 2, ["pull", "swirl"]), noisy(2)),
    "RandomFeatures, 8": lambda: run(models.RandomFeatures(1, 8), well()),
    "RandomFeatures, 20": lambda: run(models.RandomFeatures(1, 20), well()),
    "RandomFeatures, 50": lambda: run(models.RandomFeatures(1, 50), well()),
    "AdvectionDiffusion": lambda: run(models.AdvectionDiffusion(8, 8.0), clean(8)),
    "Angle": lambda: run(models.Angle(), angles()),
    "Nonlinear": lambda: run(nonlinear(), noisy(), prior=LogNormal(0.0, 0.5), members=16),
    "Nonlinear, particles": lambda: run(
        nonlinear(),
        clean(),
        prior=LogNormal(0.0, 0.5),
        members=16,
        method=enkbf.Ito(0.5),
        innovation="deterministic",
    ),
    "Forced, trend and cycle": lambda: run(
        models.Forced(ou(), trend=1, cycles=[12], harmonics=2), noisy() + wave(12) + 0.02 * TIMES
    ),
    "Forced, input": lambda: run(models.Forced(ou(), inputs=["u"]), driven(), u=data.switches(N)),
    "Forced, feedback": lambda: run(
        models.Forced(ou(), inputs=["u"], feedback=True, hold=False), driven(), u=data.switches(N)
    ),
    # Options.
    "normal prior": lambda: run(ou(), noisy(), prior=Normal(0.5, 0.1)),
    "joint prior": lambda: run(ou(), noisy(), prior=MultivariateNormal(torch.zeros(2), torch.eye(2) + 0.5)),
    "bounded priors": lambda: run(
        ou(), noisy(), prior={"rate": LogNormal(0.0, 1.0), "offset": Uniform(-1.0, 1.0)}
    ),
    "known diffusion": lambda: run(models.Linear(2), clean(2), diffusion=1.0),
    "learned power": lambda: run(ou(), np.exp(0.3 * clean()), diffusion=enkbf.noise.Power()),
    "learned parabola": lambda: run(ou(), np.exp(0.3 * clean()), diffusion=enkbf.noise.Polynomial(2)),
    "half-life": lambda: run(ou(), jumping(), half_life=20),
    "half-life, Delayed": lambda: run(ou(), *uneven(), half_life=40, method=enkbf.Delayed(0.2)),
    "alarm": lambda: run(ou(), jumping(), alarm=enkbf.ChangeAlarm(1e4)),
    "alarm, no change": lambda: run(models.Linear(2), noisy(2), alarm=enkbf.ChangeAlarm(1e4)),
    "max_repeats": lambda: run(ou(), holed(clean(), 0.5), max_repeats=5),
    "batch": lambda: run(ou(), np.stack([clean(), noisy(), smooth()]), batch=3),
    "batch, own missing rows": lambda: run(ou(), np.stack([noisy(), holed(noisy(seed=1))]), batch=2),
    "Modes, chosen": lambda: modes(None, noisy()),
    "Modes, two rates": lambda: modes(["relax", "relax"], clean(rate=4.0) + 0.5 * clean(seed=1, rate=0.2)),
    "Modes, inertia": lambda: modes(["inertial"], data.two_scale(N, DT, 0.3)),
    "Modes, forced": lambda: modes(
        ["relax", "white"], holed(noisy() + wave(12)), trend=1, cycles=[12], half_life=200
    ),
    "fit, clean": lambda: enkbf.fit(clean(), DT),
    "fit, trend and cycle": lambda: enkbf.fit(clean() + wave(12) + 0.02 * TIMES, DT),
    "fit, double well": lambda: enkbf.fit(well(), DT),
    "fit, two rates": lambda: enkbf.fit(clean(rate=4.0) + 0.5 * clean(seed=1, rate=0.2), DT),
    "fit, input": lambda: enkbf.fit(driven(), DT, u=data.switches(N)),
}


def results(name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", enkbf.EstimateWarning)
        return stored.summary(RUNS[name]())


if __name__ == "__main__":
    stored.add_missing(FILE, RUNS, results)
