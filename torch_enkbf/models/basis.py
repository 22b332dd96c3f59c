"""A weighted sum of the user's own vector fields."""

from collections.abc import Callable, Iterable

import torch
from torch import Tensor

from torch_enkbf.models.base import LinearModel, call_user


class Basis(LinearModel):
    """The drift Φ(x)θ.

    Args:
        fn: Maps states ``(..., d)`` to Φ ``(..., d, p)``. It may be an ``nn.Module``.
        dim: The number of state dimensions.
        names: The names of the p parameters.
    """

    def __init__(self, fn: Callable[[Tensor], Tensor], dim: int, names: Iterable[str]) -> None:
        super().__init__(dim, names)
        if not callable(fn):
            raise TypeError(f"fn must be callable, not {fn!r}")
        self.fn = fn

    def _features(self, x: Tensor, anchor: Tensor | None) -> Tensor:
        matrix = call_user(self.fn, x)
        if matrix.shape != (*x.shape, self._width):
            raise ValueError(
                f"fn must map states of shape {tuple(x.shape)} to {(*x.shape, self._width)}, "
                f"which is (..., d, p), but it gave {tuple(matrix.shape)}"
            )
        if anchor is not None:
            matrix = matrix - (matrix.flatten(1, 2) @ anchor).view(matrix.shape)
        return matrix.flatten(-2)

    def _anchor(self, first: Tensor) -> Tensor:
        # Where some fields are constant, take from the others what those explain at the first sample.
        # Any such recombination leaves the estimate as it is, so a field mistaken for constant is harmless.
        here, nearby = self._matrix(torch.stack([first, first * 1.001]))
        constant = (here == nearby).all(-2, keepdim=True)
        here = here.nan_to_num(0.0, 0.0, 0.0)
        return torch.linalg.pinv(here * constant, rtol=1e-6) @ (here * ~constant)

    def _frame(self, anchor: Tensor) -> Tensor:
        return torch.eye(self._width, dtype=anchor.dtype, device=anchor.device) - anchor
