"""Checks and conversions of what a source is built from."""

import math
import operator
from typing import Any

import numpy as np
import torch
from torch import Tensor


def finite(name: str, value: Any) -> float:
    try:
        number = float(value)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a number, not {value!r}") from None
    if not math.isfinite(number):
        raise ValueError(f"{name} must be finite, not {number}")
    return number


def positive(name: str, value: Any) -> float:
    if (number := finite(name, value)) <= 0:
        raise ValueError(f"{name} must be positive, not {number}")
    return number


def non_negative(name: str, value: Any) -> float:
    if (number := finite(name, value)) < 0:
        raise ValueError(f"{name} must be 0 or more, not {number}")
    return number


def integer(name: str, value: Any, least: int) -> int:
    try:
        number = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be an integer, not {value!r}") from None
    if number < least:
        raise ValueError(f"{name} must be {least} or more, not {number}")
    return number


def array(name: str, value: Any) -> np.ndarray:
    """A finite float64 copy of a number, nested list, array or tensor."""
    if isinstance(value, Tensor):
        value = value.detach().cpu().double().numpy()
    result = np.array(value, dtype=np.float64, order="C")
    if not np.isfinite(result).all():
        raise ValueError(f"{name} must be finite, but holds NaN or infinity")
    return result


def vector(name: str, value: Any, dim: int) -> np.ndarray:
    """``(dim,)``; a number stands for every coordinate."""
    result = array(name, value)
    if result.shape not in ((), (dim,)):
        raise ValueError(f"{name} must be a number or have shape ({dim},), not {result.shape}")
    return np.broadcast_to(result, (dim,)).copy()


def square(name: str, value: Any, dim: int | None = None) -> np.ndarray:
    """``(dim, dim)``; a number is a 1×1 matrix."""
    given = array(name, value)
    result = given.reshape(1, 1) if given.ndim == 0 else given
    if result.ndim != 2 or result.size == 0 or result.shape != (dim or len(result),) * 2:
        wanted = "a square matrix" if dim is None else f"a {dim}×{dim} matrix"
        raise ValueError(f"{name} must be {wanted}, but has shape {given.shape}")
    return result


def constant_diffusion(value: Any, dim: int) -> float | Tensor:
    """γ as a number, or as a symmetric positive semi-definite ``(dim, dim)`` tensor."""
    if array("diffusion", value).ndim == 0:
        return non_negative("diffusion", value)
    matrix = square("diffusion", value, dim)
    slack = 1e-6 * np.abs(matrix).max()  # A matrix computed in float32 is only that symmetric.
    if np.abs(matrix - matrix.T).max() > slack or np.linalg.eigvalsh(matrix)[0] < -slack:
        raise ValueError("diffusion must be symmetric and positive semi-definite; for noise S dW pass S Sᵀ")
    return torch.from_numpy((matrix + matrix.T) / 2)
