"""The linear recurrence zₙ₊₁ = aₙzₙ + uₙ."""

import numpy as np
import torch
from torch import Tensor

from torch_enkbf.numerics.arrays import are_plain, array, contiguous
from torch_enkbf.numerics.native import loops, over_streams


def _recur_in_torch(start: Tensor, decay: np.ndarray, inputs: Tensor) -> Tensor:
    """The recurrence as a parallel scan: log₂ n passes, each doubling the span that a row accounts for."""
    values = torch.cat([start[:, None], inputs], 1)
    factor = values.new_tensor(np.concatenate([[0.0], decay]))[:, None]
    span = 1
    while span < len(factor):
        values = torch.cat([values[:, :span], values[:, span:] + factor[span:] * values[:, :-span]], 1)
        factor = torch.cat([factor[:span], factor[span:] * factor[:-span]])
        span *= 2
    return values


def recur(start: Tensor, decay: np.ndarray, inputs: Tensor) -> Tensor:
    """Return z ``(batch, n + 1, d)`` from z₀ ``(batch, d)``, a ``(n,)`` and u ``(batch, n, d)``."""
    if are_plain(start, inputs):
        values = array(torch.cat([start[:, None], inputs], 1))
        over_streams(loops.recur, len(values), len(decay), contiguous(decay), values)
        return torch.from_numpy(values)
    return _recur_in_torch(start, decay, inputs)
