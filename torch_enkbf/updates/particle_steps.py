"""The particle step θᵢ ← θᵢ + K·Iᵢ + P·direct, window after window.

With the instrument U and regressor V whitened, the gain is K = PUᵀ(I + VPUᵀ)⁻¹ = (I + PUᵀV)⁻¹PUᵀ, and the smaller
of the two matrices is solved. The innovation Iᵢ is y − ½V(θᵢ + θ̄), or y − Vθᵢ − ΔWᵢ if ``noise`` is given.
"""

import numpy as np
import torch
from torch import Tensor

from torch_enkbf.numerics import linalg
from torch_enkbf.numerics.arrays import are_plain, array
from torch_enkbf.numerics.native import loops, over_streams


def _move_in_torch(
    members: Tensor,
    instrument: Tensor,
    regressor: Tensor,
    response: Tensor,
    direct: Tensor,
    noise: Tensor | None,
) -> Tensor:
    """Each step depends on the last, so this is a loop over windows."""
    dim, count = instrument.shape[2:]
    steps = zip(*(part.unbind(1) for part in (instrument, regressor, response, direct)), strict=True)
    for n, (left, right, y, score) in enumerate(steps):
        mean, cov = linalg.moments(members)
        gain = cov @ left.mT
        if count <= dim:
            gain = torch.linalg.solve(linalg.identity(cov) + gain @ right, gain)
        else:
            gain = torch.linalg.solve(linalg.identity(gain) + right @ gain, gain, left=False)
        if noise is None:
            innovation = y[:, None] - (members + mean[:, None]) @ right.mT / 2
        else:
            innovation = y[:, None] - members @ right.mT - noise[n]
        members = members + innovation @ gain.mT + score[:, None] @ cov
    return members


def move(
    members: Tensor,
    instrument: Tensor,
    regressor: Tensor,
    response: Tensor,
    direct: Tensor,
    noise: Tensor | None,
) -> Tensor:
    """Return ``members (batch, size, p)`` after the steps. ``noise`` is ΔW, ``(w, size, d)``."""
    parts = (instrument, regressor, response, direct)
    if are_plain(members, *parts):
        moved, kicks = array(members.mT).copy(), np.empty((0, 0, 0)) if noise is None else array(noise)
        over_streams(
            loops.move_members, len(moved), 8 * instrument.shape[1], moved, tuple(map(array, parts)), kicks
        )
        return torch.from_numpy(moved).mT.contiguous()
    return _move_in_torch(members, *parts, noise)
