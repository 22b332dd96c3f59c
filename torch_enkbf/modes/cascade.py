"""Block means of a series at every level, and the sums of the products of their differences.

The work is a few matrix products for each level, so it needs no native loop.
"""

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from torch_enkbf.modes import layout
from torch_enkbf.modes.layout import LAGS, LEVELS, ORDERS, SQUARES, WIDTH
from torch_enkbf.numerics.state import State, zeros

_WINDOWS = 4096  # in one matrix, which then stays in the processor's cache
_BY_LAGS = 2000  # windows, times squared channels, from which the shorter way repays its extra steps
_ORDER_AT = (np.searchsorted(ORDERS, np.arange(WIDTH), "right") - 1).tolist()


@dataclass
class Cascade(State):
    """The sums of one series with several channels.

    Attributes:
        levels: For each level that has a window, its sums ``(batch, segments, row)``; see ``layout``.
        recent: The latest block means, ``(batch, LEVELS, channels, WIDTH)``.
        position: The number of samples since the series last began afresh; set it to 0 to do so.
    """

    levels: dict[str, Tensor]
    recent: Tensor
    position: int = 0

    @classmethod
    def empty(cls, like: Tensor, channels: int) -> "Cascade":
        return cls({}, zeros(like, LEVELS, channels, WIDTH))

    def add(
        self, means: np.ndarray, weights: np.ndarray | None, start: int, segment: int, segments: int
    ) -> None:
        """Take samples ``(batch, channels, n)``. The first is sample ``start`` of segments ``segment`` long."""
        recent, count = self.recent.numpy(), means.shape[2]
        for level in range(LEVELS):
            first = self.position >> level  # the number of the first new block
            means = np.concatenate([recent[:, level], means], 2)
            recent[:, level] = means[..., -WIDTH:]
            self._add_windows(
                level, means[..., 1:] - means[..., :-1], weights, start - self.position, segment, segments
            )
            odd = first & 1
            pairs = (odd + means.shape[2] - WIDTH) // 2
            if pairs == 0:
                break
            paired = means[..., WIDTH - odd : WIDTH - odd + 2 * pairs]
            means = paired[..., ::2] + paired[..., 1::2]
            means *= 0.5
            weights = None if weights is None else weights[1 - odd :: 2]
        self.position += count

    def _add_windows(
        self, level: int, d: np.ndarray, weights: np.ndarray | None, before: int, length: int, segments: int
    ) -> None:
        """Sum the windows that end at the new blocks. ``d`` has the LAGS differences before those as well."""
        size, first, channels = 1 << level, self.position >> level, d.shape[1]
        block, end = max(first, 1), first + d.shape[2] - LAGS
        if block >= end:
            return
        sums, places = self._sums(level, segments), layout.triangles(channels)
        most = _WINDOWS if weights is not None else 8 * _WINDOWS
        while block < end:
            index = _ORDER_AT[min(block - 1, LAGS)]
            order = int(ORDERS[index])
            # A window goes to the segment in which its newest block began, beside the finer ones that it overlaps.
            segment = (before + block * size) // length
            stop = min(end, -((before - (segment + 1) * length) // size), block + most)
            if order < LAGS:
                stop = min(stop, 1 + int(ORDERS[index + 1]))
            start, count = block - first + LAGS - order, stop - block
            row, (place, entries) = sums[:, segment % segments], places[index]
            own = None if weights is None else weights[block - first : stop - first]
            by_lags = own is None and count * channels**2 > _BY_LAGS and count > LAGS
            products = _lag_products(d, start, count) if by_lags else _products(d, start, count, order, own)
            row[:, place] += products.reshape(len(d), -1)[:, entries]
            row[:, index] += count if own is None else own.sum()
            row[:, SQUARES] += count if own is None else own @ own
            block = stop

    def _sums(self, level: int, segments: int) -> np.ndarray:
        if str(level) not in self.levels:
            self.levels[str(level)] = zeros(self.recent, segments, layout.row_length(self.recent.shape[2]))
        return self.levels[str(level)].numpy()

    def fade(self, factor: float) -> None:
        for sums in self.levels.values():
            sums.numpy()[:] *= factor
            sums.numpy()[..., SQUARES] *= factor

    def join_segments(self) -> None:
        """Make each pair of segments one."""
        for tensor in self.levels.values():
            sums, half = tensor.numpy(), tensor.shape[1] // 2
            sums[:, :half] = sums[:, ::2] + sums[:, 1::2]
            sums[:, half:] = 0

    def merge(self, other: "Cascade", spread: np.ndarray, change: np.ndarray | None) -> None:
        """Add each of the other's segments to the one that ``spread`` marks, with its channels times ``change``."""
        for level, sums in other.levels.items():
            rows = sums.numpy() if change is None else layout.mixed(sums.numpy(), change)
            self._sums(int(level), len(spread))[:] += spread @ rows

    def rows(self, stream: int, faintest: float) -> list[np.ndarray]:
        """Return one stream's sums at each level, ``(segments, row)``, less the top ones under ``faintest``."""
        rows = [self.levels[str(level)].numpy()[stream] for level in range(len(self.levels))]
        while rows and not rows[-1][:, layout.COUNTS].sum() > faintest:
            rows.pop()
        return rows


def _shifted(d: np.ndarray, start: int, count: int, shifts: int) -> np.ndarray:
    """Return a view ``(batch, shifts, channels, count)`` of ``d`` from ``start``, ``start + 1``, ..."""
    batch, channel, step = d.strides
    return np.ndarray(
        (len(d), shifts, d.shape[1], count), float, d, start * step, (batch, step, channel, step)
    )


def _products(d: np.ndarray, start: int, count: int, order: int, weights: np.ndarray | None) -> np.ndarray:
    """Return the sum of the outer products of ``count`` windows from ``start``, each flat, place by place."""
    windows = _shifted(d, start, count, order + 1).copy().reshape(len(d), -1, count)
    # NumPy's way for a matrix times its own transpose is slower at these shapes, hence the copy.
    return (windows.copy() if weights is None else windows * weights) @ windows.mT


def _lag_products(d: np.ndarray, start: int, count: int) -> np.ndarray:
    """Return the upper triangle of the same for full windows without weights, from a fifth of the products.

    A step along a diagonal of the sum drops the first window's product, and adds that of the one after the last.
    """
    batch, channels = d.shape[:2]
    shifted = _shifted(d, start, count, WIDTH)
    head, tail = (d[..., first : first + LAGS].mT for first in (start, start + count))
    changes = (
        tail[:, :, :, None, None] * tail[:, None, None] - head[:, :, :, None, None] * head[:, None, None]
    )
    result = np.zeros((batch, WIDTH, channels, WIDTH, channels))
    result[:, 0] = (shifted[:, :1] @ shifted.mT).transpose(0, 2, 1, 3)
    result[:, 1:, :, 1:] = changes
    for i in range(1, WIDTH):
        result[:, i, :, i:] += result[:, i - 1, :, i - 1 : -1]
    return result
