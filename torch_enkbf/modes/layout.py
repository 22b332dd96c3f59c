"""What the sums of ``Modes`` hold, and where.

At level l the samples are averaged in blocks of 2ˡ, and d are the differences of successive block means. A window is
one d with those before it, oldest first; its order is their number. The sums are of the products within windows.
"""

from functools import lru_cache

import numpy as np

LAGS = 8  # the order of a full window
WIDTH = LAGS + 1
# After a start or a break fewer d precede, and a window has the highest of these orders that fits.
ORDERS = np.array([0, 1, 2, 4, LAGS])
LEVELS = 32  # the most levels; the last has blocks of two billion samples
SEGMENTS = 32  # stretches of the stream that are summed apart, since their scatter gives the errors
_LEVEL_BYTES = 12 << 20

# A row of sums starts with the windows' weights for each order, then the total of their squares.
COUNTS = slice(0, len(ORDERS))
SQUARES = len(ORDERS)


@lru_cache(maxsize=8)
def triangles(channels: int) -> list[tuple[slice, np.ndarray]]:
    """Return, for each order, its place in a row of sums and the entries of its flat matrix that go there.

    The channels are the series and the features of its trend and cycles.
    """
    places, start = [], SQUARES + 1
    for order in ORDERS:
        size = (order + 1) * channels
        rows, columns = np.triu_indices(size)
        places.append((slice(start, start + len(rows)), rows * size + columns))
        start += len(rows)
    return places


def row_length(channels: int) -> int:
    """Return the number of sums for one level of one segment."""
    return triangles(channels)[-1][0].stop


def segments(channels: int) -> int:
    """Return ``SEGMENTS``, or as few as 8 where a level would be large: a row grows with the square of the channels."""
    return next((count for count in (SEGMENTS, 16) if 8 * count * row_length(channels) <= _LEVEL_BYTES), 8)


@lru_cache(maxsize=8)
def positions(channels: int) -> np.ndarray:
    """Return where each product is in a row, ``(orders, WIDTH, WIDTH, channels, channels)``.

    Entries beyond a window's order point at the row's start, and must be given no weight.
    """
    index = np.zeros((len(ORDERS), WIDTH, WIDTH, channels, channels), np.intp)
    for i, (place, entries) in enumerate(triangles(channels)):
        width = ORDERS[i] + 1
        upper = np.zeros((width * channels,) * 2, np.intp)
        upper.flat[entries] = np.arange(place.start, place.stop)
        full = np.maximum(upper, upper.T).reshape(width, channels, width, channels)
        index[i, :width, :width] = full.transpose(0, 2, 1, 3)
    return index


def mixed(rows: np.ndarray, change: np.ndarray) -> np.ndarray:
    """Return ``rows (batch, segments, row)`` as they would be for the channels times ``change (batch, c, c)``."""
    channels, result = change.shape[-1], rows.copy()
    for i, (place, entries) in enumerate(triangles(channels)):
        width = ORDERS[i] + 1
        products = rows[..., positions(channels)[i, :width, :width]]
        moved = np.einsum("bsijxy,bxu,byv->bsiujv", products, change, change, optimize=True)
        result[..., place] = moved.reshape(*rows.shape[:2], -1)[..., entries]
    return result
