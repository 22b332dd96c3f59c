"""The accuracy of Nonlinear and of RandomFeatures over many paths.

python benchmarks/nonlinear.py [saturating] [vague] [lorenz] [linear]
"""

import sys
from collections.abc import Iterable

import numpy as np
import torch
from scipy.optimize import minimize_scalar
from torch import Tensor
from torch.distributions import LogNormal, Normal, Uniform

import streams
import torch_enkbf as enkbf

TRUTH = {"a": 2.0, "b": 1.5}


def saturating_drift(x: Tensor, theta: Tensor) -> Tensor:
    return -theta[..., :1] * torch.tanh(theta[..., 1:] * x)


def logistic_drift(x: Tensor, theta: Tensor) -> Tensor:
    return theta[..., :1] * x * (1 - x / theta[..., 1:])


def maximum_likelihood(path: np.ndarray, dt: float) -> tuple[float, float]:
    """Fit −a·tanh(bx) to a whole path by Euler's likelihood; for each b, the best a is a regression."""
    x, dx = path[:-1], np.diff(path)

    def profile(log_b: float) -> tuple[float, float]:
        shape = -np.tanh(np.exp(log_b) * x)
        a = shape @ dx / (shape @ shape * dt)
        return -a * (shape @ dx), a

    best = minimize_scalar(lambda log_b: profile(log_b)[0], bounds=(-3, 3), options={"xatol": 1e-4}).x
    return profile(best)[1], np.exp(best)


def whole(source: Iterable[streams.Chunk]) -> Tensor:
    return torch.cat([x for x, _ in source], -2)


def report(label: str, drift, x: Tensor, dt: float, truth: dict[str, float], **settings) -> Tensor:
    """Fit a batch of paths, print a row for each parameter, and return the root-mean-square errors."""
    filt = enkbf.EnKBF(enkbf.models.Nonlinear(drift, 1, truth), dt=dt, batch=len(x), members=16, **settings)
    filt.update(x)
    estimate, true = filt.estimate(warn=False), torch.tensor(list(truth.values()), dtype=torch.float64)
    lower, upper = estimate.interval()
    covered = ((lower < true) & (true < upper)).double().mean(0)
    unwarned = torch.tensor([not warnings for warnings in estimate.warnings])
    misled = (((true < lower) | (upper < true)) & unwarned[:, None]).double().mean(0)
    median, rmse = estimate.mean.quantile(0.5, 0), (estimate.mean - true).square().mean(0).sqrt()
    for i, name in enumerate(truth):
        print(
            f"{label:34} {name} = {true[i]:<4g} median {median[i]:.3f}  RMSE {rmse[i]:.4f}  "
            f"coverage {covered[i]:.2f}  warned {1 - unwarned.double().mean():.2f}  missed unwarned {misled[i]:.2f}",
            flush=True,
        )
    return rmse


def saturating() -> None:
    """f = −a·tanh(bx) over 100 paths: against offline maximum likelihood, and under two-scale noise."""
    settings = {"theta": TRUTH, "burn_in": 5, "duration": 1000, "dt": 0.005, "batch": 100}
    x, prior = whole(streams.SDE(saturating_drift, **settings)), LogNormal(0, 0.7)
    rmse = report("clean, Auto", saturating_drift, x, 0.005, TRUTH, prior=prior)
    offline = np.array([maximum_likelihood(path, 0.005) for path in x[..., 0].numpy()])
    best = np.sqrt(np.mean((offline - list(TRUTH.values())) ** 2, 0))
    print(f"offline RMSE {best.round(4)}, ratio {(rmse.numpy() / best).round(3)}", flush=True)
    x = whole(streams.SDE(saturating_drift, epsilon=0.01, **settings))
    report("two-scale, Auto", saturating_drift, x, 0.005, TRUTH, prior=prior)
    report("two-scale, Ito", saturating_drift, x, 0.005, TRUTH, prior=prior, method=enkbf.Ito())


def vague() -> None:
    """Where the first linearisations are poor: vague priors, and a record that is one transient."""
    x = whole(
        streams.SDE(saturating_drift, theta=TRUTH, burn_in=5, duration=300, dt=0.01, batch=100, seed=9000)
    )
    for label, prior in (
        ("LogNormal(0, 0.7)", LogNormal(0, 0.7)),
        ("LogNormal(0, 3)", LogNormal(0, 3)),
        ("Normal(3, 5)", Normal(3, 5)),
        ("Uniform(0, 50)", Uniform(0, 50)),
    ):
        report(f"tanh, {label}", saturating_drift, x, 0.01, TRUTH, prior=prior)
    truth = {"r": 1.0, "K": 10.0}
    x = whole(streams.SDE(logistic_drift, 1e-3, theta=truth, start=0.5, duration=20, dt=0.005, batch=50))
    report("logistic, LogNormal(0, 2)", logistic_drift, x, 0.005, truth, prior=LogNormal(0, 2))


def lorenz(paths: int = 10) -> None:
    """200 random features on the Lorenz-driven double well, judged at the quantiles 2.5% to 97.5% of each path."""
    rows = []
    for seed in range(paths):
        source = streams.LorenzDoubleWell(duration=500, dt=0.005, seed=seed)
        x, row = whole(source), []
        states = x.quantile(torch.linspace(0.025, 0.975, 100, dtype=x.dtype))[:, None]
        true = source.drift(states)
        for method in (enkbf.Auto(), enkbf.Ito()):
            filt = enkbf.EnKBF(enkbf.models.RandomFeatures(1, 200, seed=seed), dt=0.005, method=method)
            filt.update(x)
            mean, lower, upper = filt.drift(states)
            row += [(mean - true).square().mean().sqrt(), ((lower < true) & (true < upper)).double().mean()]
        rows.append(row)
        print(
            "Auto: error {:.3f}, covered {:.2f}   Ito: error {:.3f}, covered {:.2f}".format(*row), flush=True
        )
    table = torch.tensor(rows)
    print("mean: Auto {:.3f}, {:.2f}   Ito {:.3f}, {:.2f}".format(*table.mean(0)))
    print(f"largest ratio of errors {(table[:, 0] / table[:, 2]).max():.2f}")


def linear() -> None:
    """The paper's θAx, written as a Nonlinear, against ScaledLinear."""
    source = streams.TwoScale(duration=200, dt=1e-3)
    x, matrix = whole(source), source.drift_matrix
    disguised = enkbf.models.Nonlinear(lambda x, theta: theta * (x @ matrix.T), 2, ["theta"])
    first, second = (
        enkbf.EnKBF(model, dt=1e-3, prior=Normal(0, 2))(x)
        for model in (disguised, enkbf.models.ScaledLinear(matrix))
    )
    print(f"relative difference: mean {(first.mean / second.mean - 1).item():.0e}", end=", ")
    print(f"std {(first.std / second.std - 1).item():.0e}")


if __name__ == "__main__":
    studies = {study.__name__: study for study in (saturating, vague, lorenz, linear)}
    for name in sys.argv[1:] or studies:
        studies[name]()
