"""Constrained parameters. The filter is Gaussian in a latent u, which maps onto the prior's support."""

from typing import NamedTuple

import torch
from torch import Tensor

_REACH = 700.0  # e^u stays positive and finite


def stretched(u: Tensor, pivot: Tensor) -> Tensor:
    """Return pivot·exp(u/pivot − 1), or u where the pivot is 0: a logarithmic scale, which is u near the pivot."""
    scale = torch.where(pivot == 0, 1.0, pivot)
    return torch.where(pivot == 0, u, scale * (u / scale - 1).clamp(-30, 30).exp())


class Support(NamedTuple):
    """Bounds ``(p,)``, possibly infinite. θ is u, lower + eᵘ, upper − eᵘ or lower + (upper − lower)·sigmoid(u)."""

    lower: Tensor
    upper: Tensor

    def _parts(self, like: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Return where there is one bound, where there are two, and θ = start + scale·curve(u) for those."""
        lower, upper = self.lower.to(like.device), self.upper.to(like.device)
        below, above = lower.isfinite(), upper.isfinite()
        start = torch.where(below, lower, upper).nan_to_num(0.0, 0.0, 0.0)
        scale = torch.where(below & above, upper - lower, 1.0 - 2.0 * above)
        return below ^ above, below & above, start, scale

    def derivatives(self, u: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return θ(u), θ′(u) and θ″(u)."""
        one, two, start, scale = self._parts(u)
        exp, sigmoid = u.clamp(-_REACH, _REACH).exp(), u.clamp(-30, 30).sigmoid()
        slope = scale * torch.where(one, exp, sigmoid * (1 - sigmoid))
        return (
            torch.where(one | two, start + scale * torch.where(one, exp, sigmoid), u),
            torch.where(one | two, slope, 1.0),
            torch.where(one, slope, slope * (1 - 2 * sigmoid) * two),
        )

    def parameters(self, u: Tensor) -> Tensor:
        return self.derivatives(u)[0]

    def latent(self, theta: Tensor) -> Tensor:
        one, two, start, scale = self._parts(theta)
        curve = (theta - start) / scale
        return torch.where(one, curve.log(), torch.where(two, curve.logit(), theta))

    def bounded(self, like: Tensor) -> Tensor:
        one, two, _, _ = self._parts(like)
        return one | two
