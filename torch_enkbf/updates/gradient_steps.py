"""The SGD step θ ← θ + α(Uᵀ(y − Vθ) + direct), with the error's covariance C ← ACAᵀ + Δt·αUᵀUα, A = I − αUᵀV."""

import numpy as np
import torch
from torch import Tensor

from torch_enkbf.numerics.arrays import are_plain, array, contiguous
from torch_enkbf.numerics.native import loops, over_streams


def _descend_in_torch(
    mean: Tensor,
    cov: Tensor,
    rates: Tensor,
    instrument: Tensor,
    regressor: Tensor,
    response: Tensor,
    direct: Tensor,
    durations: np.ndarray,
) -> tuple[Tensor, Tensor]:
    """Each step depends on the last, so this is a loop over windows."""
    parts = (rates[..., None] * instrument.mT, regressor, response, rates * direct)
    for gain, right, y, push, dt in zip(*(part.unbind(1) for part in parts), durations.tolist(), strict=True):
        mean = mean + (gain @ (y[..., None] - right @ mean[..., None]))[..., 0] + push
        cov = cov - gain @ (right @ cov)
        cov = cov - (cov @ right.mT) @ gain.mT + dt * gain @ gain.mT
    return mean, cov


def descend(
    mean: Tensor,
    cov: Tensor,
    rates: Tensor,
    instrument: Tensor,
    regressor: Tensor,
    response: Tensor,
    direct: Tensor,
    durations: np.ndarray,
) -> tuple[Tensor, Tensor]:
    """Return θ ``(batch, p)`` and its covariance after the steps, whose ``rates`` are ``(batch, w, p)``."""
    parts = (rates, instrument, regressor, response, direct)
    if are_plain(mean, cov, *parts):
        moved, windows = (array(mean).copy(), array(cov).copy()), tuple(map(array, parts[1:]))
        over_streams(
            loops.descend, len(mean), 4 * len(durations), *moved, array(rates), windows, contiguous(durations)
        )
        return torch.from_numpy(moved[0]), torch.from_numpy(moved[1])
    return _descend_in_torch(mean, cov, *parts, durations)
