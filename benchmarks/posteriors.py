"""Drifts whose posterior is known on a grid, worked out in NumPy from Girsanov's formula."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch.distributions import Normal

import torch_enkbf as enkbf

DT = 0.02
LEVELS = np.array([0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975])


def simulated(drift, paths, duration, seed):
    """Return ``(paths, n, 1)`` of dX = drift(x, t) dt + dW from X = 0, by Heun's scheme."""
    x = np.random.default_rng(seed).standard_normal((round(duration / DT) + 1, paths, 1)) * DT**0.5
    x[0] = 0
    for i in range(1, len(x)):
        slope = drift(x[i - 1], (i - 1) * DT)
        x[i] += x[i - 1] + (slope + drift(x[i - 1] + x[i] + slope * DT, i * DT)) * DT / 2
    return torch.from_numpy(x).transpose(0, 1)


class Problem(NamedTuple):
    """``parted`` says that the posterior has one peak on each side of a = 0."""

    formula: str
    drift: Callable
    truth: tuple[float, ...]
    prior: Normal
    parted: bool = False
    duration: float = 20.0

    def paths(self, count, seed, stretch=1):
        return simulated(lambda x, t: self.drift(x, *self.truth), count, self.duration * stretch, seed)

    def filter(self, **settings):
        return enkbf.FeedbackParticleFilter(self.drift, **{"prior": self.prior, "dt": DT} | settings)


PROBLEMS = {
    "one peak": Problem("−x + 1.5 sin ax", lambda x, a: 1.5 * np.sin(a * x) - x, (2.0,), Normal(0.0, 3.0)),
    "skewed": Problem("−exp(a) x", lambda x, a: -np.exp(a) * x, (-0.7,), Normal(0.0, 2.0)),
    "two peaks": Problem("−a²x", lambda x, a: -(a**2) * x, (1.0,), Normal(0.3, 1.0), True),
    "one peak, p = 2": Problem("b − ax", lambda x, a, b: b - a * x, (1.0, 0.5), Normal(0.0, 2.0)),
    "skewed, p = 2": Problem(
        "−exp(a) tanh(exp(b) x)",
        lambda x, a, b: -np.exp(a) * np.tanh(np.exp(b) * x),
        (0.7, 0.4),
        Normal(0.0, 1.0),
    ),
    "two peaks, p = 2": Problem("b − a²x", lambda x, a, b: b - a**2 * x, (1.0, 0.5), Normal(0.3, 1.0), True),
}


class Exact:
    """The ``mass`` of the posterior on a grid with those ``axes``, given a path and its true diffusion.

    The log-likelihood is Σ f(Xₙ)ΔXₙ − ½∫f² dt. A left-point f finds the drift half a step on, so the integral takes
    f(Xₙ)·(f(Xₙ) + f(Xₙ₊₁))/2, which is right to second order in the step. The states are gathered in narrow bins.
    """

    def __init__(self, problem, x):
        x, self._problem = x.numpy().ravel(), problem
        self._nodes = np.linspace(x.min() - 1e-9, x.max() + 1e-9, 200)
        place = (x - self._nodes[0]) / (self._nodes[1] - self._nodes[0])
        self._sums(place, np.diff(x))
        mean, std = float(problem.prior.mean), float(problem.prior.stddev)
        self.axes = [
            np.linspace(mean - 5 * std, mean + 5 * std, 4000 if len(problem.truth) == 1 else 160)
        ] * len(problem.truth)
        for _ in range(2):  # close in on the cells that hold any mass
            self._weigh()
            self.axes = [self._refined(axis, self.marginal(i)) for i, axis in enumerate(self.axes)]
        self._weigh()

    def _sums(self, place, increments):
        from scipy.sparse import coo_array

        rows, low = np.arange(len(place)), place.astype(int)
        shares = np.r_[low + 1 - place, place - low], (np.r_[rows, rows], np.r_[low, low + 1])
        between = coo_array(shares, (len(place), len(self._nodes))).tocsr()
        self._linear = between[:-1].T @ increments
        self._square = (between[:-1].T @ (between[:-1] + between[1:])).toarray() * DT / 2

    def _weigh(self):
        grid = np.meshgrid(*self.axes, indexing="ij")
        f = self._problem.drift(self._nodes, *(part[..., None] for part in grid))
        height = f @ self._linear - (f @ self._square * f).sum(-1) / 2
        height += sum(self._problem.prior.log_prob(torch.from_numpy(part)).numpy() for part in grid)
        self.mass = np.exp(height - height.max())
        self.mass /= self.mass.sum()

    @staticmethod
    def _refined(axis, mass):
        held = np.flatnonzero(mass > 1e-9)
        return np.linspace(axis[max(held[0] - 2, 0)], axis[min(held[-1] + 2, len(axis) - 1)], len(axis))

    def marginal(self, i):
        return np.moveaxis(self.mass, i, 0).reshape(len(self.axes[i]), -1).sum(1)

    def distance(self, members):
        """Return the mean distance of the members' quantiles from the exact ones, in the worst parameter.

        It counts in the exact deviation. Two peaks are folded onto one first, so it is that of a peak.
        """
        distances = []
        for i, axis in enumerate(self.axes):
            mass, values = self.marginal(i), np.asarray(members)[:, i]
            if i == 0 and self._problem.parted:
                order = abs(axis).argsort()
                axis, mass, values = abs(axis)[order], mass[order], abs(values)
            exact = np.interp(LEVELS, mass.cumsum() - mass / 2, axis)
            std = np.sqrt(mass @ (axis - mass @ axis) ** 2)
            distances.append(abs(np.quantile(values, LEVELS, method="hazen") - exact).mean() / std)
        return max(distances)

    def weight_error(self, estimate):
        """Return the error in the weight of a > 0: as the peaks report it, or else as the members have it."""
        weights = [peak.weight for peak in estimate.peaks if peak.parameters["a"].mean > 0]
        parted = self._problem.parted and estimate.peaks
        found = sum(weights) if parted else float((estimate.ensemble[:, 0] > 0).double().mean())
        return abs(found - self.marginal(0)[self.axes[0] > 0].sum())
