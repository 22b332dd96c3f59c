"""What an estimate predicts: the drift, the next increments, and futures."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_enkbf.data.clock import Samples
from torch_enkbf.data.steps import TIMES, split
from torch_enkbf.data.windows import Carry, Windows
from torch_enkbf.models.base import Model, as_linear, drift_at, feature_matrix
from torch_enkbf.numerics import linalg
from torch_enkbf.results.learned_noise import LearnedNoise
from torch_enkbf.updates.ensemble import Ensemble

_STEPS_PER_RELAXATION = 16  # Heun's error in the variance is then about 0.1%


class Past(NamedTuple):
    """What a forecast needs of the data: evenly spaced ``points``, the ``last`` one, and the typical ``step``."""

    points: Tensor
    last: Tensor
    step: float


def drift_band(model: Model, ensemble: Ensemble, points: Tensor) -> tuple[Tensor, Tensor]:
    """Return the mean and the deviation of the drift at ``points (batch, n, ...)``."""
    linear = as_linear(model)
    if linear is None or ensemble.support is not None:
        drifts = drift_at(model, points[:, :, None], ensemble.points()[:, None])
        return drifts.mean(2), drifts.std(2)
    matrix = feature_matrix(linear, *split(points, model.dim))
    rows = matrix.flatten(1, 2)
    variance = (rows @ ensemble.cov.nan_to_num(0.0, 0.0) * rows).sum(-1).view(matrix.shape[:-1])
    unknown = ((matrix != 0) & linalg.diagonal(ensemble.cov).isinf()[:, None, None]).any(-1)
    std = variance.clamp(min=1e-300).sqrt().masked_fill(unknown, torch.inf)
    return drift_at(model, points, ensemble.mean[:, None]), std


def squared_errors(
    model: Model,
    theta: Tensor,
    diffusion: Tensor,
    samples: Samples,
    window: float,
    delayed: bool,
    noise: LearnedNoise | None = None,
) -> tuple[Tensor, float]:
    """Return Σ fᵀΓ⁻¹(fΔt − 2ΔX) over the windows of one stream, and their total duration.

    That is the squared error Σ |ΔX − fΔt|²/Δt less that of no drift, whose noise would drown it. The drift f is
    taken at the window's start, or if ``delayed`` at the start of the one before, where the fast scale no longer
    predicts ΔX. The time, and inputs without feedback, are never delayed, and those inputs count by their mean over
    the window. A learned Γ is taken where f is.
    """
    weight = linalg.inverse(diffusion) if diffusion.any() else linalg.identity(diffusion)
    total, time, dim = samples.x.new_zeros(()), 0.0, model.dim
    for _, _, run in samples.runs(None):
        windows = Windows(Carry(), run.dt, window)
        ends, durations = windows.ends, windows.durations
        skip = int(delayed and window > 0)
        if len(ends) > skip:
            borders = run.points()[0, np.concatenate([[0], ends])]
            if run.has_inputs() and not model.needs.feedback:
                means = windows.mean("inputs", run.mean_inputs(model.needs.hold), run.durations())[0]
                timed = np.flatnonzero(durations > 0)
                borders[timed, dim + TIMES :] = means[timed]
            column = torch.arange(borders.shape[1], device=borders.device)
            late = (column < dim) | ((column >= dim + TIMES) & model.needs.feedback)
            drift = drift_at(model, torch.where(late, borders[: len(ends) - skip], borders[skip:-1]), theta)
            excess = drift * drift.new_tensor(durations[skip:])[:, None] - 2 * borders[skip:, :dim].diff(
                dim=0
            )
            if noise is not None:
                louder = noise.loudness(borders[: len(ends) - skip, :dim].detach(), floored=True)
                drift, excess = drift / louder, excess / louder
            total, time = total + (drift @ weight * excess).sum(), time + float(durations[skip:].sum())
    return total, time


def futures(
    model: Model,
    ensemble: Ensemble,
    diffusion: Tensor,
    past: Past,
    inputs: Tensor | None,
    horizon: float,
    shape: tuple[int, int],
    seed: int,
    noises: list[LearnedNoise] | None = None,
) -> Tensor:
    """Return ``(batch, paths, points, d)`` by Heun's scheme, each path under its own draw of θ.

    The inner step resolves the drift where the data lay, and its waves, but is no finer than the data are.
    """
    (paths, points), dim, needs = shape, model.dim, model.needs
    random = np.random.default_rng(seed)

    def normals(size: int) -> Tensor:
        return past.last.new_tensor(random.standard_normal((paths, size))).expand(len(past.last), -1, -1)

    def drift(x: Tensor, time: float, point: int) -> Tensor:
        if needs.time:
            times = past.last[:, dim : dim + TIMES] + time
            context = times if inputs is None else torch.cat([times, inputs[:, point]], -1)
            x = torch.cat([x, context[:, None].expand(-1, x.shape[1], -1)], -1)
        return drift_at(model, x, theta)

    def kicked(x: Tensor, moved: Tensor, kick: Tensor) -> Tensor:
        if noises is None:
            return moved + kick
        # The noise is taken at the step's start, as Itô's equation asks.
        return moved + kick * torch.stack([noise.loudness(at) for noise, at in zip(noises, x, strict=True)])

    theta, states = ensemble.sample(normals(ensemble.mean.shape[1])), past.points[..., :dim]
    with torch.no_grad():
        now = past.last[:, None, dim:].expand(-1, states.shape[1], -1)
        drifts = drift_at(model, torch.cat([states, now], -1), theta.mean(1, True))
        rate = float((drifts.std(1, correction=0) / states.std(1, correction=0)).nan_to_num(0.0, 0.0).max())
    rate = max(rate, 2 * math.pi / (needs.shortest_cycle or math.inf))
    for noise in noises or ():
        rate = max(rate, noise.rate())
    substeps = max(
        1, math.ceil(horizon / points * min(_STEPS_PER_RELAXATION * rate, 4 / max(past.step, 1e-300)))
    )
    dt = horizon / points / substeps
    root, x, kept = (
        linalg.root(diffusion).mT * math.sqrt(dt),
        past.last[:, None, :dim].expand(-1, paths, -1),
        [],
    )
    for point in range(points):
        for step in range(point * substeps, (point + 1) * substeps):
            slope = drift(x, step * dt, point)
            ahead = kicked(x, x + slope * dt, normals(dim) @ root)
            x = ahead + (drift(ahead, (step + 1) * dt, point) - slope) * (dt / 2)
            if noises is not None:
                x = torch.stack([noise.reflected(at) for noise, at in zip(noises, x, strict=True)])
        kept.append(x)
    future = torch.stack(kept, 2)
    if (
        needs.circle is not None
    ):  # wrapped as the data are: from 0 if they are never negative, and else about 0
        lowest = (needs.circle / -2 * (states < 0).any(1).double())[:, None, None]
        future = (future - lowest) % needs.circle + lowest
    return future
