"""Checks of arguments, made once at the boundary."""

import math
from datetime import timedelta
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

# What an input does between its rows: it holds from its row on, holds up to its row, or follows a line or a curve.
INTERPOLATIONS = ("hold", "backward", "linear", "cubic")


def positive(name: str, value: Any) -> float:
    """Return ``value`` as a finite, positive float; a duration object counts in seconds."""
    if isinstance(value, timedelta | np.timedelta64):
        value = value / np.timedelta64(1, "s") if isinstance(value, np.timedelta64) else value.total_seconds()
    if isinstance(value, bool | str) or not hasattr(value, "__float__") or math.prod(np.shape(value)) != 1:
        raise TypeError(f"{name} must be a number, not {value!r}")
    value = value.item() if isinstance(value, Tensor | np.ndarray) else value
    if not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be positive and finite, not {value}")
    return float(value)


def whole(name: str, value: Any, least: int = 1) -> int:
    """Return ``value`` as an int of at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be a whole number, not {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}")
    return int(value)


def real(name: str, value: Any) -> Tensor:
    """Return ``value`` as a float64 tensor, which may share the caller's memory."""
    if isinstance(value, Tensor):
        if value.is_complex():
            raise TypeError(f"{name} must be real; pass the real and imaginary parts as two columns")
        return value.double()
    if type(value) is np.ndarray and value.dtype == np.float64 and value.flags.carray:
        return torch.from_numpy(value)
    try:
        if isinstance(value, np.ma.MaskedArray):
            value = np.ma.filled(value.astype(np.float64), np.nan)
        array = np.asarray(value)
        if array.dtype.kind not in "fiubO" or value is None:
            raise TypeError(f"got {type(value).__name__} of {array.dtype}")
        return torch.from_numpy(np.require(array, np.float64, ["C", "W", "A"]))
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a tensor or an array of real numbers ({error})") from None


def finite(name: str, value: Any) -> Tensor:
    """Return a float64 copy of ``value``, which must be finite. Gradients flow through the copy."""
    tensor = real(name, value).clone()
    if not tensor.isfinite().all():
        raise ValueError(f"{name} must be finite")
    return tensor


def covariance(name: str, value: Any, dim: int) -> Tensor:
    """Return a positive number or a positive definite matrix as a ``(dim, dim)`` matrix."""
    matrix = finite(name, value)
    if matrix.numel() == 1:
        matrix = matrix.reshape(()) * torch.eye(dim, dtype=matrix.dtype, device=matrix.device)
    if matrix.shape != (dim, dim):
        raise ValueError(
            f"{name} must be a number or a {dim}×{dim} matrix, not of shape {tuple(matrix.shape)}"
        )
    scale = matrix.diagonal().abs().sqrt()
    symmetric = ((matrix - matrix.T).abs() <= 1e-6 * scale * scale[:, None]).all()
    if not symmetric or torch.linalg.cholesky_ex(matrix).info != 0:
        raise ValueError(f"{name} must be positive (as a matrix: symmetric and positive definite)")
    return (matrix + matrix.T) / 2


def level(value: float) -> float:
    """Return the probability that an interval is to cover."""
    if not 0 < value < 1:
        raise ValueError(f"level must lie between 0 and 1, as in 0.95, not {value}")
    return float(value)


def interpolation(value: Any) -> str:
    """Return the name of what an input does between its rows, one of ``INTERPOLATIONS``."""
    if not isinstance(value, str) or value not in INTERPOLATIONS:
        error = ValueError if isinstance(value, str) else TypeError
        raise error(
            'interpolation must be "hold" (an input acts from its row on), "backward" (up to its row), '
            f'"linear" or "cubic", not {value!r}'
        )
    return value
