"""Passing between tensors and NumPy arrays. On a few numbers, NumPy is several times quicker than torch."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

Array = Any  # a tensor or a NumPy array, in code that serves both


def library(values: Array) -> Any:
    """Return ``numpy`` or ``torch``."""
    return np if type(values) is np.ndarray else torch


def detached(values: Array) -> Array:
    return values if type(values) is np.ndarray else values.detach()


def converted(values: Array, like: Array) -> Array:
    """Return ``values`` as the same kind of thing as ``like``, and on its device."""
    return array(values) if type(like) is np.ndarray else torch.as_tensor(values, device=like.device)


def tensor(values: Array) -> Tensor:
    return torch.from_numpy(values) if type(values) is np.ndarray else values


def are_plain(*tensors: Tensor) -> bool:
    """Whether arrays may stand in for the tensors: they are on the CPU, with no gradient to carry."""
    for values in tensors:  # noqa: SIM110 - a generator costs more than the test, on every chunk
        if not values.is_cpu or (values.requires_grad and torch.is_grad_enabled()):
            return False
    return True


def strided(values: Tensor) -> np.ndarray:
    """Return a tensor's values as an aligned array; on the CPU, as a view if they are aligned already."""
    view = values.numpy() if values.is_cpu and not values.requires_grad else values.numpy(force=True)
    return view if view.flags.aligned else view.copy()


def array(values: Array) -> np.ndarray:
    """Return a contiguous array on the CPU; it is a view of ``values`` where those are one already."""
    return contiguous(values if type(values) is np.ndarray else strided(values))


def contiguous(values: np.ndarray) -> np.ndarray:
    """Return an array as the native loops take it: in C's order, and aligned."""
    flags = values.flags
    return values if flags.c_contiguous and flags.aligned else values.copy()


def with_nan(stored: np.ndarray) -> np.ndarray:
    """Return rows with NaN for what is missing, which a state holds as infinity."""
    return np.where(np.isinf(stored), np.nan, stored)
