"""Known matrices with unknown weights: the paper's f = θAx."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from torch_enkbf.data import validate
from torch_enkbf.data.steps import Context
from torch_enkbf.models.base import LinearModel
from torch_enkbf.models.structure import Structure


class ScaledLinear(LinearModel):
    """The drift Σₖ θₖ Aₖx + Bx + c. The parameters are ``theta``, or ``theta_0``, ``theta_1``, ...

    Args:
        A: ``(d, d)`` for one parameter, or ``(p, d, d)``.
        B: A known matrix, ``(d, d)``.
        c: A known offset, ``(d,)``.

    Any of the three may be an ``nn.Parameter``, to be trained through the estimate.
    """

    A: Tensor
    B: Tensor | None
    c: Tensor | None

    def __init__(self, A: Any, B: Any = None, c: Any = None) -> None:
        shape = tuple(validate.real("A", A).shape)
        if len(shape) not in (2, 3) or shape[-1] != shape[-2]:
            raise ValueError(f"A must have shape (d, d) or (p, d, d), not {shape}")
        dim, count = shape[-1], shape[0] if len(shape) == 3 else 1
        super().__init__(dim, ["theta"] if count == 1 else [f"theta_{k}" for k in range(count)])
        self._scaled_only = B is None and c is None
        for name, value, expected in (("A", A, shape), ("B", B, (dim, dim)), ("c", c, (dim,))):
            tensor = None if value is None else validate.finite(name, value)
            if tensor is not None and tensor.shape != expected:
                raise ValueError(f"{name} must have shape {expected}, not {tuple(tensor.shape)}")
            if isinstance(value, nn.Parameter):
                self.register_parameter(name, value)
            else:
                self.register_buffer(name, tensor)

    def _rows(self) -> Tensor:
        """Return ``(d·p, d)``: row a·p + k is row a of Aₖ."""
        A = self.A.double()
        return A if A.ndim == 2 else A.transpose(0, 1).flatten(0, 1)

    def _known_part(self) -> tuple[Tensor, Tensor] | None:
        if self._scaled_only:
            return None
        B = self.A.new_zeros(self.dim, self.dim) if self.B is None else self.B
        c = self.A.new_zeros(self.dim) if self.c is None else self.c
        return B.double(), c.double()

    def features(self, x: Tensor, context: Context | None) -> Tensor:
        return x @ self._rows().T

    def known(self, x: Tensor, context: Context | None) -> Tensor | None:
        part = self._known_part()
        return None if part is None else x @ part[0].T + part[1]

    def _describe(self) -> Structure:
        return replace(super()._describe(), linear_in_x=True, affine=self._matrix_and_constant)

    def _matrix_and_constant(self) -> tuple[Tensor, Tensor]:
        rows, part = self._rows(), self._known_part()
        zeros = rows.new_zeros(1, rows.shape[0])
        if part is None:
            return rows, zeros
        return torch.cat([rows, part[0]]), torch.cat([zeros, part[1][None]], 1)
