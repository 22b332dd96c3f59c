"""What every source yields."""

from typing import NamedTuple

from torch import Tensor


class Chunk(NamedTuple):
    """Consecutive samples of a stream.

    Attributes:
        x: The states, ``(n, d)``, or ``(batch, n, d)``. A missing value is NaN.
        t: Their times, ``(n,)``, float64 and never decreasing.
    """

    x: Tensor
    t: Tensor
