"""What an estimate predicts: the drift, and the next increments."""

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


def drift_band(model: Model, ensemble: Ensemble, points: Tensor) -> tuple[Tensor, Tensor]:
    """Return the mean and the deviation of the drift at ``points (batch, n, ...)``."""
    model, ensemble = ensemble.centred(model)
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
