"""From a distribution of torch or SciPy to a Gaussian in the latent parameters."""

import copy
import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, distributions
from torch.distributions import Distribution

from torch_enkbf.updates.scipy_prior import from_scipy
from torch_enkbf.updates.support import Support

_FLAT = distributions.Normal(0.0, torch.tensor(1e30, dtype=torch.float64))


class Prior:
    """The user's prior: one distribution for all parameters, or one for each, in a list or a dict by name.

    It stands for the Gaussian that has its mean and variance in the latent parameters, which is exact for normal
    and log-normal priors. No random number is drawn.

    It need not cover the last ``added`` parameters, which ``Forced`` brings. They then have a flat prior.

    Attributes:
        partial: Whether some parameters have that flat prior, from which no member can be drawn.
        support: The bounds on θ, or None if there are none.
    """

    def __init__(self, prior: Any, names: tuple[str, ...], added: int = 0) -> None:
        own = len(names) - added
        if isinstance(prior, Mapping):
            if not set(names[:own]) <= set(prior) <= set(names):
                raise ValueError(f"prior must name exactly the parameters {names}, not {tuple(prior)}")
            prior = [prior.get(name, _FLAT) for name in names]
        parts = [from_scipy(part) for part in (prior if isinstance(prior, Sequence) else [prior])]
        if not all(isinstance(part, Distribution) for part in parts):
            raise TypeError(
                f"prior must be a distribution of torch or SciPy, such as Normal(0, 2), not {prior!r}"
            )
        if isinstance(prior, Sequence) and len(parts) not in (own, len(names)):
            raise ValueError(f"prior lists {len(parts)} distributions, but the parameters are {names}")
        self._sizes = (
            [1] * len(parts) if isinstance(prior, Sequence) else [_covered(parts[0], own, len(names))]
        )
        if sum(self._sizes) < len(names):
            parts, self._sizes = [*parts, _FLAT], [*self._sizes, added]
        self.partial = any(part is _FLAT for part in parts)
        self._parts = list(map(_checked, parts, self._sizes))
        lower, upper = (torch.cat(side) for side in zip(*map(_bounds, self._parts, self._sizes), strict=True))
        self.support = Support(lower, upper) if (lower.isfinite() | upper.isfinite()).any() else None
        try:
            with torch.inference_mode(False), torch.enable_grad():
                mean, cov = self._compute()
        except NotImplementedError:
            raise ValueError(f"prior {self} lacks a mean, a variance or log_prob; try Normal") from None
        if not (mean.isfinite().all() and cov.isfinite().all() and (cov.diagonal() > 0).all()):
            raise ValueError("prior must have a finite mean and a finite, positive variance; try Normal")
        # A prior that is being trained is read again each time.
        self._fixed = None if mean.requires_grad or cov.requires_grad else (mean.clone(), cov.clone())

    def moments(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """Return the latent mean ``(batch, p)`` and covariance ``(batch, p, p)`` for the streams of ``like``."""
        mean, cov = self._fixed or self._compute()
        return mean.to(like.device).expand(len(like), -1), cov.to(like.device).expand(len(like), -1, -1)

    def log_density(self, u: Tensor) -> Tensor:
        """Return that of the prior itself, and not of its Gaussian, at latent ``u (..., p)``."""
        theta, slope = (u, torch.ones_like(u)) if self.support is None else self.support.derivatives(u)[:2]
        total = slope.abs().log().sum(-1)
        for part, values in zip(self._parts, theta.split(self._sizes, -1), strict=True):
            # A value that rounds onto a bound is impossible, where torch would raise.
            unchecked = copy.copy(part)
            unchecked._validate_args = False
            total = total + unchecked.log_prob(values).reshape(*total.shape, -1).sum(-1)
        return total.nan_to_num(-math.inf, -math.inf, -math.inf)

    def _compute(self) -> tuple[Tensor, Tensor]:
        means, covs = zip(*map(_latent_moments, self._parts, self._sizes), strict=True)
        return torch.cat(means), torch.block_diag(*covs)

    def __repr__(self) -> str:
        return " × ".join("flat" if part is _FLAT else type(part).__name__ for part in self._parts)


def _covered(part: Distribution, own: int, count: int) -> int:
    """Return how many parameters a single distribution is meant for. Bounds are not meant for a wave or a trend."""
    size = (part.batch_shape + part.event_shape).numel()
    if own < count and size == 1:
        support = _bounds(_checked(part, 1), 1)
        return own if support.bounded(support.lower).any() else count
    return own if size == own else count


def _checked(part: Distribution, size: int) -> Distribution:
    while isinstance(part, distributions.Independent):
        part = part.base_dist
    shape, joint = part.batch_shape + part.event_shape, hasattr(part, "covariance_matrix")
    if shape not in ((size,), *(() if joint else ((), (1,)))):
        raise ValueError(f"prior has shape {tuple(shape)}, but must have shape ({size},) or be a scalar")
    if (part.event_shape and not joint) or getattr(part.support, "is_discrete", False):
        raise ValueError(
            f"prior {type(part).__name__} is not supported: use a multivariate normal, or distributions on "
            "the real line, a half-line or an interval"
        )
    return part


def _is_composed(part: Distribution) -> bool:
    """Whether the user built it from transforms, so that it knows neither its moments nor its true support."""
    return type(part) is distributions.TransformedDistribution


def _bounds(part: Any, size: int) -> Support:
    if _is_composed(part) and all(transform.bijective for transform in part.transforms):
        ends = _transformed(part, torch.stack(_bounds(part.base_dist, size))).detach().cpu()
        return Support(*ends.aminmax(dim=0))
    support = getattr(part.support, "base_constraint", part.support)  # a mixture's is that of its components
    sides = (getattr(support, "lower_bound", -math.inf), getattr(support, "upper_bound", math.inf))
    return Support(
        *(torch.as_tensor(side, dtype=torch.float64).detach().cpu().expand(size) for side in sides)
    )


def _transformed(part: Any, values: Tensor) -> Tensor:
    for transform in part.transforms:
        values = transform(values)
    return values


def _latent_moments(part: Any, size: int) -> tuple[Tensor, Tensor]:
    if part.event_shape:
        return part.mean.double(), part.covariance_matrix.double()
    support = _bounds(part, size)
    if isinstance(part, distributions.Normal | distributions.LogNormal):
        mean, variance = part.loc.double(), part.scale.double().square()
    elif not (_is_composed(part) or support.bounded(support.lower).any()):
        mean, variance = part.mean.double(), part.variance.double()
    else:
        theta, weights = _quadrature(part, size)
        u = support.latent(theta).nan_to_num(0.0, 0.0, 0.0)  # a node that rounds onto a bound has no weight
        mean = (weights * u).sum(0)
        variance = (weights * (u - mean).square()).sum(0)
    return mean.expand(size), variance.expand(size).diag()


def _quadrature(part: Any, size: int) -> tuple[Tensor, Tensor]:
    """Return nodes and weights ``(n, size)`` on a sinh grid in u, which resolves narrow and wide priors alike."""
    if _is_composed(part):
        nodes, weights = _quadrature(part.base_dist, size)
        return _transformed(part, nodes), weights
    support, middle = _bounds(part, size), _middle(part).detach().double()
    bounded = support.bounded(middle)
    unit = 1.0 if bounded.all() else torch.where(bounded, 1.0, part.stddev.detach().double())
    grid = torch.linspace(-13.0, 13.0, 2001, dtype=torch.float64, device=middle.device)[:, None]
    theta, slope, _ = support.derivatives(support.latent(middle) + 1e-4 * unit * grid.sinh())
    density = part.log_prob(theta).nan_to_num(-math.inf, -math.inf)
    return theta, (density + (slope.abs() * grid.cosh()).log()).softmax(0)


def _middle(part: Distribution) -> Tensor:
    """Return a value in the bulk of the prior: its median where torch knows that, or else its mean or mode."""
    try:
        return part.icdf(torch.tensor(0.5))
    except NotImplementedError:
        return part.mean if part.mean.isfinite().all() else part.mode
