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


class ChunkWithInputs(NamedTuple):
    """A `Chunk` from a source that was given ``inputs``.

    Attributes:
        x: The states, ``(n, d)``. A missing value is NaN, here and in ``u``; the rest of its row stays.
        t: Their times, ``(n,)``.
        u: The inputs at those times, ``(n, inputs)``.
    """

    x: Tensor
    t: Tensor
    u: Tensor


class ChunkWithErrors(NamedTuple):
    """A `Chunk` from a source that reads ``errors``.

    Attributes:
        x: The states, ``(n, d)``.
        t: Their times, ``(n,)``.
        u: The inputs, ``(n, inputs)``, or None if there are none.
        errors: The deviation of each value's error, like ``x``. It is NaN where the cell is empty, and 0
            for a state that has no column of errors.
    """

    x: Tensor
    t: Tensor
    u: Tensor | None
    errors: Tensor


AnyChunk = Chunk | ChunkWithInputs | ChunkWithErrors
