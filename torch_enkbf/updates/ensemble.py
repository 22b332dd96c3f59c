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
from torch_enkbf.updates.support import Support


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
    """

    mean: Tensor
    cov: Tensor
    support: Support | None
    size: int
    seed: int
    members: Tensor | None = None
    about: AboutAnchor | None = None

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
        return u if self.support is None else self.support.parameters(u)

    def moments(self) -> tuple[Tensor, Tensor]:
        """Return the mean and covariance in the user's parameters."""
        if self.support is None:
            return self.mean, self.cov
        if self.size > self.mean.shape[1]:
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
        members = None if self.members is None else self.members[one]
        about = self.about and AboutAnchor._make(part[one] for part in self.about)
        return self._replace(mean=self.mean[one], cov=self.cov[one], members=members, about=about)

    @staticmethod
    def join(ensembles: list["Ensemble"]) -> "Ensemble":
        first = ensembles[0]
        mean, cov = (
            torch.cat([ensemble.mean for ensemble in ensembles]),
            torch.cat([ensemble.cov for ensemble in ensembles]),
        )
        members = (
            None if first.members is None else torch.cat([ensemble.latent_points() for ensemble in ensembles])
        )
        parts = [ensemble.about for ensemble in ensembles if ensemble.about]
        about = (
            AboutAnchor._make(map(torch.cat, zip(*parts, strict=True)))
            if len(parts) == len(ensembles)
            else None
        )
        return first._replace(mean=mean, cov=cov, members=members, about=about)
