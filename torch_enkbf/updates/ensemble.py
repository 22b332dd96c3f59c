"""An ensemble with a given mean and covariance."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_enkbf.models.base import Model, as_linear
from torch_enkbf.models.centred import Centred
from torch_enkbf.numerics import linalg
from torch_enkbf.updates import posterior
from torch_enkbf.updates.support import Support, stretched


@lru_cache(maxsize=16)
def _draws(seed: int, members: int, count: int) -> np.ndarray:
    """Return ``(members, p)`` normal draws with mean 0 and, if members > p, exactly unit covariance."""
    random = np.random.default_rng(seed)
    if members // 2 >= count:
        # Mirrored pairs have no skew, which makes the regression of a nonlinear drift more accurate.
        half = random.standard_normal((members // 2, count))
        draws = np.concatenate([half, -half, np.zeros((members % 2, count))])
    else:
        draws = random.standard_normal((members, count))
        draws -= draws.mean(0)
    if members <= count:
        return draws
    basis, triangle = np.linalg.qr(draws)
    return basis * np.sign(triangle.diagonal()) * np.sqrt(members - 1)


class AboutAnchor(NamedTuple):
    """The same Gaussian as a ``precision`` and a ``shift``, in the coefficients of the features about an ``anchor``."""

    precision: Tensor
    shift: Tensor
    anchor: Tensor


class Ensemble(NamedTuple):
    """A Gaussian ``(batch, p)``, ``(batch, p, p)`` in the latent parameters, and the ensemble that stands for it.

    Unless ``members`` are given, they are one affine map of draws that the seed fixes: the square-root update.

    Attributes:
        pivot: ``(batch, p)``, if some parameters without bounds are on a logarithmic scale: see ``stretched``.
        peak: ``(batch, p)``, if the Gaussian describes only the members of one peak: their mean θ, the estimate.
    """

    mean: Tensor
    cov: Tensor
    support: Support | None
    size: int
    seed: int
    members: Tensor | None = None
    about: AboutAnchor | None = None
    pivot: Tensor | None = None
    peak: Tensor | None = None

    def centred(self, model: Model) -> tuple[Model, "Ensemble"]:
        """Return a model and its parameters that give the same drifts. Far from the origin, θ has lost their digits."""
        if self.about is None or (linear := as_linear(model)) is None:
            return model, self
        (precision, shift, anchor), order = self.about, model._structure.order
        mean, cov = posterior.solve(precision, shift, posterior.Coordinates(None, None, order))
        return Centred(linear, anchor), Ensemble(mean, cov, None, self.size, self.seed)

    def latent_points(self) -> Tensor:
        if self.members is not None:
            return self.members
        draws = self.mean.new_tensor(_draws(self.seed, self.size, self.mean.shape[1]))
        return self.mean[:, None] + draws @ linalg.root(self.cov.nan_to_num(0.0, 0.0)).mT

    def points(self) -> Tensor:
        """Return the members in the user's parameters, ``(batch, members, p)``."""
        return self.parameters(self.latent_points()).clone()

    def parameters(self, u: Tensor) -> Tensor:
        if self.pivot is not None:
            u = stretched(u, self.pivot[:, None] if u.ndim == 3 else self.pivot)
        return u if self.support is None else self.support.parameters(u)

    def moments(self) -> tuple[Tensor, Tensor]:
        """Return the mean and covariance in the user's parameters."""
        if self.peak is not None:
            return self.peak.clone(), linalg.moments(self.points())[1]
        if self.support is None and self.pivot is None:
            return self.mean, self.cov
        if self.support is None or self.size > self.mean.shape[1]:
            return linalg.moments(self.points())
        theta, slope, _ = self.support.derivatives(self.mean)
        return theta, self.cov * slope[:, None] * slope[..., None]

    def bounds(self, deviations: Tensor) -> tuple[Tensor, Tensor]:
        """Return the ends of the latent interval, in the user's parameters."""
        reach = deviations * linalg.diagonal(self.cov).sqrt()
        ends = self.parameters(self.mean - reach), self.parameters(self.mean + reach)
        return torch.minimum(*ends), torch.maximum(*ends)

    def sample(self, normals: Tensor) -> Tensor:
        """Turn standard ``normals (batch, n, p)`` into parameters."""
        return self.parameters(self.mean[:, None] + normals @ linalg.root(self.cov).mT)

    def of(self, stream: int) -> "Ensemble":
        one = slice(stream, stream + 1)
        about = self.about and AboutAnchor._make(part[one] for part in self.about)
        own = {name: part[one] for name, part in self._asdict().items() if isinstance(part, Tensor)}
        return self._replace(**own, about=about)  # type: ignore[arg-type]

    @staticmethod
    def join(ensembles: list["Ensemble"]) -> "Ensemble":
        if any(each.pivot is not None for each in ensembles):
            ensembles = [
                each._replace(pivot=0 * each.mean) if each.pivot is None else each for each in ensembles
            ]
        joined = {
            name: torch.cat([getattr(each, name) for each in ensembles])
            for name, part in ensembles[0]._asdict().items()
            if isinstance(part, Tensor)
        }
        parts = [ensemble.about for ensemble in ensembles if ensemble.about]
        about = (
            AboutAnchor._make(map(torch.cat, zip(*parts, strict=True)))
            if len(parts) == len(ensembles)
            else None
        )
        return ensembles[0]._replace(**joined, about=about)  # type: ignore[arg-type]
