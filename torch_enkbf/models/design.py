"""A model as the methods see it: features of the state, with no parameters in them."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_enkbf.models.base import LinearModel, Model


class Design:
    """Maps states ``(batch, n, d)`` to features ``(batch, n, rows)`` and the known drift b, or None."""

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor | None]:
        features, known = self._evaluate(x)
        # Squares are summed later, so those must be finite too.
        if not all(part is None or torch.linalg.vector_norm(part).isfinite() for part in (features, known)):
            raise ValueError(
                "the model's drift is not finite on this chunk, which was refused; check the range of the "
                "data, and give a prior whose support keeps the parameters valid, such as LogNormal"
            )
        return features, known

    def _evaluate(self, x: Tensor) -> tuple[Tensor, Tensor | None]:
        raise NotImplementedError

    def affine(self) -> tuple[Tensor, Tensor] | None:
        """Where the features, then b, are ``matrix @ x + constant``, return the two."""
        return None


@dataclass
class Anchored(Design):
    """A linear model's own features."""

    model: LinearModel
    anchor: Tensor | None

    def _evaluate(self, x: Tensor) -> tuple[Tensor, Tensor | None]:
        return self.model._features(x, self.anchor), self.model._known(x)

    def affine(self) -> tuple[Tensor, Tensor] | None:
        return self.model._affine(self.anchor)


@dataclass
class Explicit(Design):
    """Φ(x) of a linear model, with one column for each of the user's parameters."""

    model: LinearModel

    def _evaluate(self, x: Tensor) -> tuple[Tensor, Tensor | None]:
        return self.model._matrix(x).flatten(-2), self.model._known(x)

    def affine(self) -> tuple[Tensor, Tensor] | None:
        return None if self.model._shared else self.model._affine(None)


@dataclass
class MemberDrifts(Design):
    """One column for the drift of each member of ``ensemble (batch, members, p)``."""

    model: Model
    ensemble: Tensor

    def _evaluate(self, x: Tensor) -> tuple[Tensor, Tensor | None]:
        return self.model._drift(x[:, :, None], self.ensemble[:, None]).mT.flatten(-2), None


@dataclass
class Linearised(Design):
    """The regression of the drift on θ over an ensemble: Φ = Cov(f, θ) Cov(θ)⁻¹ and b = f̄ − Φθ̄."""

    model: Model
    ensemble: Tensor  # (batch, members, p)
    regression: Tensor  # (batch, members, p + 1): maps the members' drifts to (Φ, b)

    def _evaluate(self, x: Tensor) -> tuple[Tensor, Tensor | None]:
        drifts = self.model._drift(x[:, :, None], self.ensemble[:, None])
        fitted = (drifts.mT.flatten(1, 2) @ self.regression).unflatten(1, x.shape[1:])
        return fitted[..., :-1].flatten(-2), fitted[..., -1]
