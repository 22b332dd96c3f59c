"""A drift that is linear in θ, written about an anchor, where it keeps its digits far from the origin."""

import numpy as np
from torch import Tensor

from torch_enkbf.data.steps import Context
from torch_enkbf.models.base import LinearModel
from torch_enkbf.models.structure import Structure


class Centred(LinearModel):
    """Its parameters are the coefficients of the ``model``'s features about ``anchor (batch, ...)``: see ``Centring``.

    With several anchors, the first axis of the states is that of their streams.
    """

    def __init__(self, model: LinearModel, anchor: Tensor) -> None:
        self.shared = model.shared
        super().__init__(model.dim, model.names)
        self.model, self.anchor, self.needs = model, anchor, model.needs

    def features(self, x: Tensor, context: Context | None) -> Tensor:
        def rows(values: Tensor) -> Tensor:
            return values.reshape(
                len(self.anchor), x.shape[:-1].numel() // len(self.anchor), values.shape[-1]
            )

        own = context and Context._make(map(rows, context))
        features = self._structure.centring.features(rows(x), own, self.anchor)
        return features.reshape(*x.shape[:-1], features.shape[-1])

    def known(self, x: Tensor, context: Context | None) -> Tensor | None:
        return self.model.known(x, context)

    def reframed(self, theta: Tensor, anchor: Tensor | None = None) -> Tensor:
        """Return one stream's parameters ``(n, p)`` about another ``anchor``; by default, the model's own."""
        structure = self._structure
        frame = structure.centring.frame(self.anchor if anchor is None else self.anchor - anchor)
        coefficients = theta[:, np.argsort(structure.order)].unflatten(1, (structure.width, -1))
        return (frame @ coefficients).flatten(1)[:, structure.order]

    def _describe(self) -> Structure:
        return self.model._structure
