"""Where a drift of any form leads: its flow without noise, and paths with it."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

from torch_enkbf.models.base import Model, drift_at
from torch_enkbf.numerics import linalg
from torch_enkbf.results.learned_noise import LearnedNoise
from torch_enkbf.updates.ensemble import Ensemble

_STEPS_PER_RELAXATION = 16  # Heun's error in the variance is then about 0.1%
_FLOW_STEP, _MOST_FLOW_STEPS = 0.2, 100  # in relaxation times; a flow ends after so many
_PATHS = 4000  # behind a band; the share that it covers is then off by about 0.3%
_MOST_STEPS = 10**6

Normals = Callable[[int], np.ndarray]  # gives so many standard normal numbers for each path


class Drift(NamedTuple):
    """What is known of one stream.

    Attributes:
        diffusion: ``(d, d)``; its mean, if there is a learned ``noise``.
        points: Some of the stream's, ``(n, ...)``.
        origin: The time from which a trend counts.
        step: The usual one.
        samples: The number that the diffusion was estimated from; infinite if it was given.
        lag: The time scale below which the method distrusts the data.
    """

    model: Model
    ensemble: Ensemble
    diffusion: Tensor
    noise: LearnedNoise | None
    points: Tensor
    origin: float
    step: float
    samples: float
    lag: float


class Way(NamedTuple):
    """Some steps: the ``start`` of each, its ``span`` and the inputs' ``course`` as in ``Stops``."""

    start: np.ndarray
    span: np.ndarray
    course: np.ndarray
    origin: float  # of a trend

    def at(self, rows: np.ndarray | slice) -> "Way":
        return Way(self.start[rows], self.span[rows], self.course[rows], self.origin)

    def points(self, x: Tensor, model: Model, later: np.ndarray | float = 0.0) -> Tensor:
        """Return states with their context, so much ``later`` than each start."""
        if not model.needs.time:
            return x
        t, powers = self.start + later, np.power.outer(later, np.arange(self.course.shape[-1]))
        inputs = (self.course * powers[..., None, :]).sum(-1)
        return torch.cat(
            [x, x.new_tensor(np.column_stack([t, t - self.origin, inputs])).expand(len(x), -1)], 1
        )


@torch.no_grad()
def rate_of(model: Model, theta: Tensor, points: Tensor) -> float:
    """Return about how fast the drift acts where the data lay, or its waves turn."""
    rate, dim = 2 * math.pi / (model.needs.shortest_cycle or math.inf), model.dim
    if not len(points):
        return rate
    drifts = drift_at(
        model, torch.cat([points[:, :dim], points[-1:, dim:].expand(len(points), -1)], 1), theta
    )
    ratios = drifts.std(0, correction=0) / points[:, :dim].std(0, correction=0)
    return max(rate, float(ratios.nan_to_num(0.0, 0.0).max()))


def flowed(model: Model, theta: Tensor, x: Tensor, way: Way, rate: float) -> Tensor:
    """Move each of the states ``x (n, d)`` along its own step by Runge and Kutta's rule. One that blows up stays."""
    counts = np.ceil(way.span * rate / _FLOW_STEP).clip(1)
    lengths, moved = way.span / counts, x
    for step in range(int(min(counts.max(initial=0), _MOST_FLOW_STEPS))):
        rows = np.flatnonzero(counts > step)
        own, h, start = way.at(rows), lengths[rows], moved[rows] if step else x
        dt, total, at = x.new_tensor(h[:, None]), 0.0, start
        for node, weight, onward in ((0, 1 / 6, 0.5), (0.5, 1 / 3, 0.5), (0.5, 1 / 3, 1.0), (1, 1 / 6, 0.0)):
            move = drift_at(model, own.points(at, model, (step + node) * h), theta) * dt
            total, at = total + weight * move, start + onward * move  # type: ignore[assignment]
        moved = moved.index_put((torch.from_numpy(rows),), start + total) if step else start + total
    return torch.where(moved.isfinite(), moved, x)


def drawn(
    drift: Drift, theta: Tensor, x: Tensor, way: Way, rate: float, normals: Normals
) -> Iterator[Tensor]:
    """Yield paths ``x (paths, d)`` at the end of each of some successive steps, by Heun's scheme.

    The inner step resolves the ``rate``, but is no finer than a quarter of the data's.
    """
    model, noise = drift.model, drift.noise
    pace = min(_STEPS_PER_RELAXATION * max(rate, noise.rate() if noise else 0.0), 4 / max(drift.step, 1e-300))
    if pace * way.span.sum() > _MOST_STEPS:
        raise ValueError(
            f"paths of this drift need {pace * way.span.sum():,.0f} steps to get so far, and the limit is "
            f"{_MOST_STEPS:,}; look less far ahead"
        )
    root = linalg.root(drift.diffusion.detach()).mT
    for row, span in enumerate(way.span):
        count, own = max(math.ceil(span * pace), 1), way.at(slice(row, row + 1))
        dt = span / count
        for step in range(count):
            slope = drift_at(model, own.points(x, model, step * dt), theta)
            kick = x.new_tensor(normals(model.dim) * math.sqrt(dt)) @ root
            # The noise is taken at the step's start, as Itô's equation asks.
            ahead = x + slope * dt + (kick if noise is None else kick * noise.loudness(x))
            x = ahead + (drift_at(model, own.points(ahead, model, (step + 1) * dt), theta) - slope) * (dt / 2)
            x = x if noise is None else noise.reflected(x)
        yield x


def even_normals() -> Normals:
    """Return numbers that are the normal law's own quantiles in a random order, so that one step's band is exact."""
    random, quantiles = np.random.default_rng(0), ndtri((np.arange(_PATHS) + 0.5) / _PATHS)
    quantiles /= quantiles.std()
    return lambda size: random.permuted(np.tile(quantiles, (size, 1)), axis=1).T


def summary(paths: np.ndarray, level: float) -> np.ndarray:
    """Return the mean, deviation and band ``(4, d)`` of paths. Those that ran away are drawn in."""
    paths = np.sort(paths, 0)
    lower, upper = (
        (paths[math.floor(place)] + paths[math.ceil(place)]) / 2
        for place in np.clip(np.array([1 - level, 1 + level]) / 2 * len(paths) - 0.5, 0, len(paths) - 1)
    )
    with np.errstate(all="ignore"):
        paths = np.fmax(np.fmin(paths, upper + 10 * (upper - lower)), lower - 10 * (upper - lower))
        return np.stack([paths.mean(0), paths.std(0), lower, upper])


def needed(times: np.ndarray, rate: float) -> np.ndarray:
    """Return the rows that paths must reach: the first, the last, and a few for each relaxation time and octave."""
    with np.errstate(divide="ignore", invalid="ignore"):
        marks = np.diff(np.floor(times * rate * _STEPS_PER_RELAXATION / 2)) + np.diff(
            np.floor(2 * np.log2(times))
        )
    return np.unique([0, *np.flatnonzero(marks != 0) + 1, len(times) - 1])


def between(times: np.ndarray, known: np.ndarray, found: np.ndarray) -> np.ndarray:
    """Interpolate what ``summary`` has ``found (4, n, d)`` at the ``known`` times. Squared widths grow about evenly."""
    widths = found - found[0] * np.array([1, 0, 1, 1])[:, None, None]
    widths = np.concatenate([found[:1], widths[1:] * abs(widths[1:])])
    mean, *widths = np.apply_along_axis(lambda values: np.interp(times, known, values), 1, widths)
    std, below, above = np.sign(widths) * np.sqrt(np.abs(widths))
    return np.stack([mean, std, mean + below, mean + above])


def from_last_sample(
    drift: Drift, history: np.ndarray, horizon: float, shape: tuple[int, int], u: np.ndarray | None, seed: int
) -> np.ndarray:
    """Draw ``(paths, points, d)`` futures of a drift with too many coordinates for a Kalman filter."""
    (count, points), model, random = shape, drift.model, np.random.default_rng(seed)
    values, spans = history[:, 2 : 2 + model.dim], np.full(points, horizon / points)
    way = Way(
        history[-1, 1] + spans.cumsum() - spans,
        spans,
        np.empty((points, 0, 1)) if u is None else u[..., None],
        drift.origin,
    )
    x = drift.points.new_tensor(values[~np.isnan(values).any(1)][-1]).expand(count, -1)
    theta = drift.ensemble.sample(x.new_tensor(random.standard_normal((1, count, len(model.names)))))[0]
    rate = rate_of(model, theta.mean(0), drift.points)
    paths = drawn(drift, theta, x, way, rate, lambda size: random.standard_normal((count, size)))
    return torch.stack(list(paths), 1).numpy(force=True)
