"""One pass that tells whether a chunk needs a closer look, and that closer look."""

import numpy as np
from torch import Tensor

from torch_enkbf.numerics.arrays import array, strided
from torch_enkbf.numerics.native import loops, over_streams

LARGEST = 1e100  # products of two samples, summed over any stream, stay finite
MISSING, ENORMOUS = 1, 2


def is_ordinary(x: Tensor) -> bool:
    """Whether ``x (batch, n, d)`` is certainly free of NaN, infinity and enormous values."""
    values = strided(x)
    return sum(over_streams(loops.sum_of_squares, *values.shape[:2], values)) < LARGEST**2


def row_marks(x: Tensor) -> np.ndarray:
    """Return for each row ``(batch, n)`` 0, ``MISSING`` if it holds a NaN, or ``ENORMOUS``."""
    values, marks = array(x).ravel(), np.zeros(x.shape[:2], np.uint8)
    unusual = np.flatnonzero(~((values < LARGEST) & (values > -LARGEST)))
    marks.flat[unusual // x.shape[2]] = MISSING
    marks.flat[unusual[~np.isnan(values[unusual])] // x.shape[2]] = ENORMOUS
    return marks
