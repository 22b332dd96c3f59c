"""The Jacobian of the features, which the Stratonovich and rough-path corrections need."""

import torch
from torch import Tensor

from torch_enkbf.data.windows import Carry
from torch_enkbf.models.design import Design

_NUDGE = 1e-2  # of a typical increment


def jacobian(carry: Carry, points: Tensor, increments: Tensor, design: Design) -> Tensor:
    """Return ∂W/∂x at ``points``: ``(batch, n, rows, d)``, or ``(rows, d)`` if it is constant.

    Central differences serve any model. Their step follows the increments so far, so it has the right unit.
    """
    slopes = design.slopes()
    if slopes is not None:
        rows = design(points[:, :1])[0].shape[-1]
        return slopes[:rows].to(points.device)
    squares = carry.values.get("moved", 0) + increments.square().cumsum(1)
    counts = carry.moves + torch.arange(1, points.shape[1] + 1, device=points.device)
    carry.values["moved"], carry.moves = squares[:, -1:].clone(), int(counts[-1])
    moving, dim = squares > 0, increments.shape[-1]
    nudge = _NUDGE * torch.where(moving, squares / counts[:, None], 1.0).sqrt()
    columns = []
    for a, direction in enumerate(torch.eye(dim, points.shape[-1], dtype=points.dtype, device=points.device)):
        shift = (nudge * moving)[..., a, None] * direction
        columns.append((design(points + shift)[0] - design(points - shift)[0]) / (2 * nudge[..., a, None]))
    return torch.stack(columns, -1)
