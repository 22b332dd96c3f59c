"""Drifts that are linear in the state, with every coefficient unknown."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torch_enkbf.data import validate
from torch_enkbf.data.steps import Context
from torch_enkbf.models.base import LinearModel, check_size
from torch_enkbf.models.structure import AboutFirstState, Structure


@dataclass(frozen=True)
class _Shifted(AboutFirstState):
    """For the features (sign·x, 1)."""

    sign: float

    def frame(self, anchor: Tensor) -> Tensor:
        frame = torch.diag_embed(anchor.new_ones(len(anchor), anchor.shape[1] + 1))
        frame[:, -1, :-1] = -self.sign * anchor
        return frame


@dataclass(frozen=True)
class _Fixed:
    """Returns a ``matrix`` and a ``constant`` that never change."""

    matrix: np.ndarray
    constant: np.ndarray

    def __call__(self) -> tuple[np.ndarray, np.ndarray]:
        return self.matrix, self.constant


class _Affine(LinearModel):
    """Features (±x, 1), centred on the first sample when the offset can absorb the shift."""

    shared = True
    _sign = 1.0

    def __init__(self, dim: int, names: list[str], offset: bool) -> None:
        super().__init__(dim, names)
        self.offset = bool(offset)

    def features(self, x: Tensor, context: Context | None) -> Tensor:
        signed = self._sign * x
        return torch.cat([signed, torch.ones_like(x[..., :1])], -1) if self.offset else signed

    def _describe(self) -> Structure:
        dim, width = self.dim, self.dim + self.offset
        affine = _Fixed(self._sign * np.eye(width, dim), np.eye(1, width, dim))
        positions = np.arange(width * dim).reshape(width, dim)
        order = np.concatenate([positions[:dim].T.flatten(), positions[dim:].flatten()])  # A by rows, then b
        structure = replace(super()._describe(), order=order, linear_in_x=True, affine=affine)
        if not self.offset:
            return structure
        return replace(structure, constant=dim, centring=_Shifted(self.features, self._sign))


class Linear(_Affine):
    """The drift Ax + b. The parameters are ``A_0_0``, ``A_0_1``, ... row by row, then ``b_0``, ...

    Args:
        dim: The number of state dimensions.
        offset: Whether b is estimated; if not, it is zero.
    """

    def __init__(self, dim: int, offset: bool = True) -> None:
        dim = validate.whole("dim", dim)
        check_size(dim * (dim + bool(offset)))
        names = [f"A_{row}_{column}" for row in range(dim) for column in range(dim)]
        super().__init__(dim, names + [f"b_{row}" for row in range(dim) if offset], offset)


class OrnsteinUhlenbeck(_Affine):
    """The drift offset − rate·x in one dimension. The parameters are ``rate`` and ``offset``.

    Args:
        offset: Whether the offset is estimated; if not, the process reverts to zero.
    """

    _sign = -1.0

    def __init__(self, offset: bool = True) -> None:
        super().__init__(1, ["rate", "offset"] if offset else ["rate"], offset)
