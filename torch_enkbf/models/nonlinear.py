"""A drift that is any function of its parameters."""

from collections.abc import Callable, Iterable

import numpy as np
from torch import Tensor

from torch_enkbf.models.base import Model, call_user


class Nonlinear(Model):
    """The drift ``fn(x, theta)``. The filter takes no derivative of it, and needs a prior.

    Args:
        fn: Maps states ``(..., d)`` and parameters ``(..., p)``, with the same leading axes, to the drift
            ``(..., d)``. It may be an ``nn.Module``.
        dim: The number of state dimensions.
        names: The names of the p parameters.
    """

    def __init__(self, fn: Callable[[Tensor, Tensor], Tensor], dim: int, names: Iterable[str]) -> None:
        super().__init__(dim, names)
        if not callable(fn):
            raise TypeError(f"fn must be callable, not {fn!r}")
        self.fn = fn

    def _drift(self, x: Tensor, theta: Tensor) -> Tensor:
        leading = np.broadcast_shapes(x.shape[:-1], theta.shape[:-1])
        # With the members next to each other in memory, torch vectorises along them.
        theta = theta.movedim(-1, 0).contiguous().movedim(0, -1)
        try:
            drift = call_user(self.fn, x, theta, leading=leading)
        except (IndexError, RuntimeError) as error:
            if not any(word in str(error) for word in ("size", "shape", "memory location")):
                raise
            raise ValueError(
                f"fn failed on x of shape {(*leading, self.dim)} and theta of shape {(*leading, len(self.names))} "
                f"({error}); it must leave them unchanged, and take parameters as theta[..., 0:1]"
            ) from error
        if drift.shape != (*leading, self.dim):
            raise ValueError(
                f"fn must return the drift in the shape of x, {(*leading, self.dim)}, but it gave "
                f"{tuple(drift.shape)}; take parameters as theta[..., 0:1] to keep the last axis"
            )
        return drift
