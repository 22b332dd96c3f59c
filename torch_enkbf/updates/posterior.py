"""Combining the data's Gaussian likelihood with the prior."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_enkbf.numerics import linalg
from torch_enkbf.numerics.arrays import Array, are_plain, array, converted, tensor
from torch_enkbf.updates.support import Support

_MOST_STEPS = 100

_FEW_PARAMETERS = 64


class Coordinates(NamedTuple):
    """The linear map T from flattened coefficients to parameters, θ = (LC).flatten()[order], and L⁻¹."""

    frame: Tensor | None
    inverse_frame: Tensor | None
    order: np.ndarray

    @staticmethod
    def _mix(frame: Tensor | None, rows: Array) -> Array:
        if frame is None:
            return rows
        return (converted(frame, rows) @ rows.reshape(len(rows), frame.shape[1], -1)).reshape(rows.shape)

    def forward(self, rows: Array) -> Array:
        """Apply T to ``(batch, p, n)``."""
        return self._mix(self.frame, rows)[:, self.order]

    def of_factors(self, left: Tensor, right: Tensor) -> Tensor:
        """Return T (left ⊗ right) Tᵀ, for a factor over the features and one over the outputs."""
        left = left if self.frame is None else self.frame @ left @ self.frame.mT
        features, outputs = np.divmod(self.order, right.shape[-1])
        return (
            linalg.symmetric(left)[..., features][:, features]
            * linalg.symmetric(right)[..., outputs][:, outputs]
        )

    def transpose(self, rows: Tensor) -> Tensor:
        """Apply Tᵀ."""
        return self._mix(None if self.frame is None else self.frame.mT, rows[:, np.argsort(self.order)])

    def inverse_transpose(self, rows: Tensor) -> Tensor:
        """Apply T⁻ᵀ."""
        return self._mix(None if self.inverse_frame is None else self.inverse_frame.mT, rows)[:, self.order]


@np.errstate(all="ignore")
def solve(
    precision: Array, shift: Array, coordinates: Coordinates, factors: tuple[Tensor, Tensor] | None = None
) -> tuple[Tensor, Tensor]:
    """Return θ's mean and covariance. A parameter of which nothing is known has an infinite variance.

    If the precision is the Kronecker product of two ``factors``, it is enough to invert those.
    """
    few = shift.shape[-1] <= _FEW_PARAMETERS
    if few and are_plain(precision, shift):
        precision, shift = array(precision), array(shift)
    if factors is None or few:
        mean, cov = linalg.solve(precision, shift[..., None]), linalg.inverse(precision)
        cov = linalg.symmetric(coordinates.forward(coordinates.forward(cov).mT))
    else:
        left, right = factors
        mean = linalg.solve(right, linalg.solve(left, shift.unflatten(1, (left.shape[-1], -1))).mT).mT
        mean, cov = (
            mean.flatten(1)[..., None],
            coordinates.of_factors(linalg.inverse(left), linalg.inverse(right)),
        )
    mean, cov, empty = tensor(coordinates.forward(mean)[..., 0]), tensor(cov), linalg.is_empty(precision)
    if empty.any():
        unknown = coordinates.forward(torch.diag_embed(tensor(empty).double())).ne(0).any(-1)
        cov = torch.where(
            torch.diag_embed(unknown), torch.inf, cov * ~(unknown[:, None] | unknown[..., None])
        )
    return mean, cov


def with_gaussian(
    precision: Tensor, shift: Tensor, coordinates: Coordinates, prior: tuple[Tensor, Tensor]
) -> tuple[Tensor, Tensor]:
    """Return P₀⁻¹ + G and P₀⁻¹m₀ + g, in the coefficients, where the digits are."""
    prior_precision = coordinates.transpose(linalg.inverse(prior[1]))
    shift = shift + (prior_precision @ prior[0][..., None])[..., 0]
    return precision + coordinates.transpose(prior_precision.mT), shift


def with_constrained(
    precision: Tensor,
    shift: Tensor,
    coordinates: Coordinates,
    prior: tuple[Tensor, Tensor],
    support: Support,
    start: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """Return the mode and the inverse curvature of the posterior in the latent u, by Newton's method."""
    if not torch.allclose(precision, precision.mT, rtol=1e-12, atol=0):
        # The same estimate and spread from a symmetric precision, so that there is a density to maximise.
        estimate, precision = linalg.solve(precision, shift[..., None]), linalg.symmetric(precision)
        shift = (precision @ estimate)[..., 0]
    precision = coordinates.inverse_transpose(coordinates.inverse_transpose(precision).mT)
    shift = coordinates.inverse_transpose(shift[..., None])[..., 0]
    prior_precision, bounded = linalg.inverse(prior[1]), support.bounded(shift)

    def expand(u: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the log density's gradient, and its curvature: in full, and with only the terms that are positive."""
        theta, slope, bend = support.derivatives(u)
        pull = shift - (precision @ theta[..., None])[..., 0]
        gradient = (slope * pull)[..., None] - prior_precision @ (u - prior[0])[..., None]
        outer = precision * slope[:, None] * slope[..., None] + prior_precision
        positive = outer + torch.diag_embed((-pull * bend).clamp(min=0))
        full = outer - torch.diag_embed(pull * bend)
        return gradient, torch.where(linalg.is_positive(full)[:, None, None], full, positive), positive

    with torch.no_grad():
        u, moving = prior[0] if start is None else start, torch.ones_like(shift[:, :1], dtype=torch.bool)
        for _ in range(_MOST_STEPS):
            gradient, curvature, _ = expand(u)
            step = (linalg.inverse(curvature) @ gradient)[..., 0]
            u = u + moving * step / (step * bounded).abs().amax(-1, keepdim=True).clamp(min=1)
            # Newton's error squares with each step, so this one has left none.
            moving = moving & ((step * gradient[..., 0]).sum(-1, keepdim=True) > 1e-12)
            if not moving.any():
                break
    if precision.requires_grad or shift.requires_grad or prior[0].requires_grad or prior[1].requires_grad:
        # The implicit function theorem: a last step of length 0 carries the mode's gradient.
        gradient, curvature, _ = expand(u)
        u = u + (linalg.inverse(curvature.detach()) @ (gradient - gradient.detach()))[..., 0]
    return u, linalg.inverse(expand(u)[2])
