"""Lopsided intervals for a drift that is linear in x.

Each mode's rate has an interval that is shifted down near a unit root, and stretched up at a coarse step. Any
other linear function of θ takes its share of those shifts through its covariance with the rates.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_enkbf.data.steps import at_origin
from torch_enkbf.models.base import LinearModel, Model, feature_matrix
from torch_enkbf.results import unit_root
from torch_enkbf.updates.detail import StepDetail
from torch_enkbf.updates.ensemble import Ensemble

_FAR = 2.0**100  # a state at which any constant term of the drift is lost in rounding
_WALK = 5.0  # about the rate·T that a fit finds in a random walk
_HARMLESS = 0.3  # a bias, in errors, that is left alone; one of twice that is removed whole
_TIED = 0.5  # what is this correlated with a rate that has no upper end has no end either


class Skew(NamedTuple):
    """Vectors ``(..., p)``, each a combination of θ's covariances with the rates.

    Attributes:
        low: How far θ moves back when the rates' lower ends are shifted.
        high: The same for their upper ends.
        along: Its sign says whether a parameter rises with the rates.
        endless: θ's covariance with a rate that has no upper end, over that rate's error; otherwise 0.
    """

    low: Tensor
    high: Tensor
    along: Tensor
    endless: Tensor

    def of(self, gradient: Tensor) -> "Skew":
        """Return the skew of a linear function of θ."""
        return Skew(*(part @ gradient for part in self))

    def ends(self, mean: Tensor, std: Tensor, quantile: Tensor | float) -> tuple[Tensor, Tensor]:
        """Return the ends of the interval. It always holds the estimate."""
        rising, reach = self.along >= 0, quantile * std
        lower = mean - (reach + torch.where(rising, self.low, self.high)).clamp(min=0)
        upper = mean + (reach - torch.where(rising, self.high, self.low)).clamp(min=0)
        return lower.masked_fill(self.endless < -_TIED * std, -math.inf), upper.masked_fill(
            self.endless > _TIED * std, math.inf
        )


def _rates(model: LinearModel, theta: Tensor) -> tuple[Tensor, Tensor]:
    """Return minus the eigenvalues of A ``(batch, d)``, and the gradients ``(batch, d, p)`` of their real parts.

    Where A is not free, its modes are not fitted one by one, and their sum stands for all.
    """
    x, context = at_origin(_FAR * torch.eye(model.dim + 1, model.dim).to(theta), model.needs)
    if not model.shared:
        matrix, known = feature_matrix(model, x, context), model.known(x, context)
        gradient = -torch.einsum("aap->p", matrix[:-1] - matrix[-1]) / _FAR
        rate = theta @ gradient - (0 if known is None else (known[:-1] - known[-1]).trace() / _FAR)
        return rate[:, None] + 0j, gradient.expand(len(theta), 1, -1)
    features, order = model.features(x, context), model._structure.order
    slopes = (features[:-1] - features[-1]).T / _FAR
    matrix = theta[:, order.argsort()].unflatten(1, (-1, model.dim)).mT @ slopes
    if model.dim == 1:
        return 0j - matrix[:, 0], -slopes.T[:, order].expand(len(theta), 1, -1)
    values, right = torch.linalg.eig(matrix)
    # An eigenvalue moves by uᵀ dA v, for its left and right eigenvectors.
    gradient = torch.einsum("bja,bkj->bjka", torch.linalg.inv_ex(right)[0], slopes.to(right) @ right)
    return -values, -gradient.real.flatten(2)[..., order].nan_to_num(0.0, 0.0, 0.0)


def _slow_terms(model: LinearModel, rates: Tensor, time: Tensor) -> Tensor:
    """Return how many fitted terms each mode cannot tell from its own wandering; ``rates`` are times T.

    A mode's rate is too high by 2(1 + terms)/T on a long record (Pope 1990), which this solves for the terms.
    A power of time counts as 1, a slow wave as 2, another mode of the same rate as ½, and anything fast as 0.
    """
    forcing = model._structure.forcing
    powers, frequencies = forcing.trend + model._structure.has_offset(), forcing.frequencies
    own = torch.complex(rates.real.clamp(min=_WALK), rates.imag)
    waves = 1j * time * time.new_tensor([*frequencies, *(-each for each in frequencies)])
    others = torch.cat([own, waves], 1)
    return own.real * ((powers + 0.5) / own + (1 / (own[..., None] + others[:, None])).sum(-1)).real - 1


def skew_of(
    model: LinearModel,
    mean: Tensor,
    cov: Tensor,
    records: list[StepDetail | None],
    quantile: Tensor,
    level: float,
) -> Skew:
    """Return the skew of each stream's θ. Student's ``quantile (batch, 1)`` is that of ``level``."""
    from scipy.special import ndtri

    time, step, runs, known = mean.new_tensor(
        [(each.time, each.step, each.runs, 1) if each else (1, 1, 1, 0) for each in records]
    ).split(1, 1)
    rates, gradients = _rates(model, mean.nan_to_num(0.0, 0.0, 0.0))
    covariances = gradients @ cov.nan_to_num(0.0, 0.0, 0.0) * known[..., None]
    variance = (covariances * gradients).sum(-1) * (1 + (rates.imag != 0)) * time**2  # a pair shares its rate
    if rates.shape[1] > 1:
        # Two close eigenvalues have large errors that cancel in their sum. The shifts follow what does not cancel.
        decay = (2 * rates.real * step).clamp(1e-9, 20)
        variance = torch.minimum(variance, 2 * (rates.real.abs() * time + _WALK) * decay.expm1() / decay)
    measured = (variance > 1e-200) & (quantile < 1e6)
    std, quantile = torch.where(measured, variance, 1.0).sqrt(), quantile.clamp(max=1e6)
    terms = _slow_terms(model, rates * time, time)
    low, high = unit_root.shifts(rates.real * time, std, terms, runs, quantile, float(ndtri((1 + level) / 2)))

    # What is near to normal is the decay over one step, exp(−rate·step). Its interval may reach 0.
    spread = (std * step / time * rates.shape[1] / model.dim).clamp(min=1e-12)
    down, up = spread * (quantile + low), spread * (quantile - high).clamp(min=0)
    low, high = down.log1p() / spread - quantile, quantile + (-up.clamp(max=0.99)).log1p() / spread
    endless = (up >= 1) & (up >= up.amax(1, keepdim=True))
    weights = torch.stack([low, high, low.abs() + high.abs(), endless.to(low)]) * (measured * time / std)
    return Skew(*torch.einsum("nbj,bjp->nbp", weights, covariances))


def unbiased(model: Model, ensemble: Ensemble, record: StepDetail | None) -> Ensemble:
    """Return one stream's parameters with rates that are as likely too low as too high.

    Fitting a level makes any short path seem to revert, and a forecast would take that for certain.
    """
    mean, cov = ensemble.mean, ensemble.cov
    linear = isinstance(model, LinearModel) and model._structure.linear_in_x
    if not (record and linear and ensemble.support is None and cov.isfinite().all()):
        return ensemble
    bias = skew_of(model, mean, cov, [record], mean.new_zeros(1, 1), 0.0).low  # type: ignore[arg-type]
    size = (bias.abs() / cov.diagonal(0, 1, 2).sqrt()).nan_to_num(0.0, 0.0).max()
    return ensemble._replace(mean=mean - (size / _HARMLESS - 1).clamp(0, 1) * bias)
