"""A model as the methods see it: features of the samples, with no parameters in them."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torch_enkbf.data.steps import TIMES, ContextArrays, Steps, split
from torch_enkbf.models.base import LinearModel, Model, NativeFeatures, drift_at
from torch_enkbf.numerics.arrays import are_plain, array


class Design:
    """Maps points ``(batch, n, ...)`` to features ``(batch, n, rows)`` and the known drift b, or None.

    A point is a state, followed by its time and inputs if the model needs those: see ``Steps.points``.
    """

    model: Model

    def __call__(self, points: Tensor) -> tuple[Tensor, Tensor | None]:
        features, known = self._evaluate(points)
        # Squares are summed later, so those must be finite too.
        if not all(part is None or torch.linalg.vector_norm(part).isfinite() for part in (features, known)):
            raise ValueError(
                "the model's drift is not finite on this chunk, which was refused; check the range of the "
                "data, and give a prior whose support keeps the parameters valid, such as LogNormal"
            )
        return features, known

    def _evaluate(self, points: Tensor) -> tuple[Tensor, Tensor | None]:
        raise NotImplementedError

    def affine(self) -> tuple[Tensor, Tensor] | None:
        """Where the features, then b, are ``matrix @ x + constant``, return the two."""
        return None

    def for_native(self, steps: Steps) -> NativeFeatures | None:
        """Return the features on ``steps`` as the native ladder takes them, or None if they carry a gradient."""
        points, parts = steps.points(), []
        for at in (points, self.step_ends(points)):
            if at is not None:
                features, known = self(at)
                parts.append(features if known is None else torch.cat([features, known], -1))
        if not are_plain(*parts):
            return None
        given = dict(zip(("given", "given_at_ends"), map(array, parts), strict=False))
        return NativeFeatures(np.arange(parts[0].shape[-1]), **given)

    def step_ends(self, points: Tensor) -> Tensor | None:
        """Return the point just before the end of each step, if held inputs make it differ from the next point."""
        first = self.model.dim + TIMES
        if points.shape[-1] <= first or not self.model.needs.hold:
            return None
        return torch.cat([points[:, 1:, :first], points[:, :-1, first:]], -1)

    def exogenous(self, rows: int) -> Tensor | None:
        """Return which features ``(rows,)`` do not depend on the noise, or None if there are none."""
        return None

    def _after_delayed(self, rows: int, width: int) -> Tensor | None:
        delayed = self.model._split()[1]
        return None if delayed == width else torch.arange(rows) % width >= delayed


@dataclass
class Anchored(Design):
    """A linear model's own features."""

    model: LinearModel
    anchor: Tensor | None

    def _evaluate(self, points: Tensor) -> tuple[Tensor, Tensor | None]:
        model, (x, context) = self.model, split(points, self.model.dim)
        features = (
            model.features(x, context) if self.anchor is None else model._anchored(x, context, self.anchor)
        )
        rows = model._width * (1 if model.shared else model.dim)
        if features.shape != (*x.shape[:-1], rows):
            raise ValueError(f"features must have shape {(*x.shape[:-1], rows)}, not {tuple(features.shape)}")
        return features, model.known(x, context)

    def affine(self) -> tuple[Tensor, Tensor] | None:
        return self.model._affine(self.anchor)

    def for_native(self, steps: Steps) -> NativeFeatures | None:
        context = steps.context
        if (context is None or are_plain(context)) and (make := self.model._native(self.anchor)):
            return make(None if context is None else ContextArrays.of(context.numpy(force=True)))
        return super().for_native(steps)

    def exogenous(self, rows: int) -> Tensor | None:
        return self._after_delayed(rows, self.model._width)


@dataclass
class Explicit(Design):
    """Φ(x) of a linear model, with one column for each of the user's parameters."""

    model: LinearModel

    def _evaluate(self, points: Tensor) -> tuple[Tensor, Tensor | None]:
        x, context = split(points, self.model.dim)
        return self.model._matrix(x, context).flatten(-2), self.model.known(x, context)

    def affine(self) -> tuple[Tensor, Tensor] | None:
        return None if self.model.shared else self.model._affine(None)

    def exogenous(self, rows: int) -> Tensor | None:
        model = self.model
        features = self._after_delayed(model._width, model._width)
        if features is None:
            return None
        return features.repeat_interleave(len(model.names) // model._width)[model._order].repeat(model.dim)


@dataclass
class MemberDrifts(Design):
    """One column for the drift of each member of ``ensemble (batch, members, p)``."""

    model: Model
    ensemble: Tensor

    def _evaluate(self, points: Tensor) -> tuple[Tensor, Tensor | None]:
        return drift_at(self.model, points[:, :, None], self.ensemble[:, None]).mT.flatten(-2), None


@dataclass
class Linearised(Design):
    """The regression of the drift on θ over an ensemble: Φ = Cov(f, θ) Cov(θ)⁻¹ and b = f̄ − Φθ̄."""

    model: Model
    ensemble: Tensor  # (batch, members, p)
    regression: Tensor  # (batch, members, p + 1): maps the members' drifts to (Φ, b)

    def _evaluate(self, points: Tensor) -> tuple[Tensor, Tensor | None]:
        drifts = drift_at(self.model, points[:, :, None], self.ensemble[:, None])
        fitted = (drifts.mT.flatten(1, 2) @ self.regression).unflatten(1, drifts.shape[1::2])
        return fitted[..., :-1].flatten(-2), fitted[..., -1]

    def exogenous(self, rows: int) -> Tensor | None:
        return self._after_delayed(rows, len(self.model.names))
