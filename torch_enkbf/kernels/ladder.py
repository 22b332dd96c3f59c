"""The sums of every rung of the ladder of delays, in one compiled pass. Its twin is in ``methods/ladder.py``.

Level j holds blocks of 2ʲ steps. A block is one column of a scratch table, so that every loop runs along
contiguous rows: the mean features, the mean of the probed coordinates, z = (R, y), the duration and the
weight. The first two columns are the two blocks before. A level is emptied into the sums, and in pairs into
the next level, whenever it has a tile's worth of blocks.
"""

import numpy as np
from numpy import uint64 as at  # an unsigned index skips the wrap-around test, which would stop vectorisation

from torch_enkbf.kernels.runtime import compiled, inner

BLOCKS, COVERED, SPAN = range(3)  # columns of the tally: a rung's blocks and their time, a level's time
_TILE = 384

Stores = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]


@inner
def _add_products(
    work: np.ndarray,
    left: tuple[int, int, int],
    right: tuple[int, int],
    n: int,
    out: np.ndarray,
    start: int,
    stride: int,
) -> None:
    """Add the dot products of rows of ``work`` to a matrix in the flat ``out``, 2×4 at a time.

    ``left`` is (first row, rows, first column); ``right`` is (first row, rows), from column 2.
    """
    (a, rows, shift), (b, columns) = left, right
    for i in range(0, rows, 2):
        a0, a1 = at(a + i), at(a + min(i + 1, rows - 1))
        for j in range(0, columns, 4):
            edge = b + columns - 1
            b0, b1 = at(b + j), at(min(b + j + 1, edge))
            b2, b3 = at(min(b + j + 2, edge)), at(min(b + j + 3, edge))
            s0 = s1 = s2 = s3 = t0 = t1 = t2 = t3 = 0.0
            for c in range(n):
                u, v = work[a0, at(c + shift)], work[a1, at(c + shift)]
                z0, z1 = work[b0, at(c + 2)], work[b1, at(c + 2)]
                z2, z3 = work[b2, at(c + 2)], work[b3, at(c + 2)]
                s0, s1, s2, s3 = s0 + u * z0, s1 + u * z1, s2 + u * z2, s3 + u * z3
                t0, t1, t2, t3 = t0 + v * z0, t1 + v * z1, t2 + v * z2, t3 + v * z3
            upper, lower = (s0, s1, s2, s3), (t0, t1, t2, t3)
            for c in range(min(4, columns - j)):
                out[at(start + i * stride + j + c)] += upper[c]
                if i + 1 < rows:
                    out[at(start + (i + 1) * stride + j + c)] += lower[c]


@inner
def _load_tile(
    work: np.ndarray,
    tile: np.ndarray,
    stream: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    steps: np.ndarray,
    weights: np.ndarray,
    start: int,
    n: int,
    rows: int,
    probed: int,
) -> None:
    """Fill level 0 with steps ``start`` to ``start + n``, by the trapezoid rule."""
    previous, x, features, matrix, constant, origin = stream
    dim, count = x.shape[1], len(tile) - x.shape[1]
    for a in range(dim):
        tile[a, 0] = x[start - 1, a] if start else previous[a]
        for i in range(n):
            tile[a, at(i + 1)] = x[at(start + i), a]
    for r in range(count):
        row = at(dim + r)
        if len(features):
            for i in range(n + 1):
                tile[row, i] = features[at(start + i), r]
            continue
        value = constant[r]
        for i in range(n + 1):
            tile[row, i] = value
        for a in range(dim):
            value = matrix[r, a]
            if value != 0:
                for i in range(n + 1):
                    tile[row, i] += value * tile[a, i]
    z = rows + probed
    for r in range(rows):
        for i in range(n):
            left, right = tile[at(dim + r), i], tile[at(dim + r), at(i + 1)]
            work[r, at(i + 2)] = left
            work[at(z + r), at(i + 2)] = 0.5 * (left + right) * steps[at(start + i)]
    for a in range(probed):
        value = origin[a]
        for i in range(n):
            work[at(rows + a), at(i + 2)] = tile[a, i] - value
    for a in range(dim):
        row, known = at(z + rows + a), at(dim + rows + a)
        for i in range(n):
            work[row, at(i + 2)] = tile[a, at(i + 1)] - tile[a, i]
        if count > rows:
            for i in range(n):
                work[row, at(i + 2)] -= 0.5 * (tile[known, i] + tile[known, at(i + 1)]) * steps[at(start + i)]
    for i in range(n):
        work[at(z + rows + dim), at(i + 2)] = steps[at(start + i)]
    if len(weights):
        for i in range(n):
            work[at(z + rows + dim + 1), at(i + 2)] = weights[at(start + i)]


@inner
def _add_level(
    work: np.ndarray,
    level: int,
    n: int,
    before: int,
    slot: int,
    shape: tuple[int, int, int, int, int, int, int],
    weighted: bool,
    stores: Stores,
) -> None:
    """Add a level's ``n`` new blocks, which follow ``before`` others, to one stream's sums."""
    dim, rows, columns, probed, power, probe_level, segments = shape
    sums, probes, noise, squares, tally = stores
    size = rows + dim
    height = rows + probed + size + 2
    base, spare = level * height, (len(tally) - 2) * height
    z = scaled = base + rows + probed
    duration, weight = at(z + size), at(z + size + 1)
    blocks, span = float(n), 0.0
    if weighted:
        scaled, blocks = spare + size + 2 * probed, 0.0
        for r in range(size):
            for i in range(2, n + 2):
                work[at(scaled + r), at(i)] = work[at(z + r), at(i)] * work[weight, at(i)]
        for i in range(2, n + 2):
            blocks += work[weight, at(i)]
            span += work[weight, at(i)] * work[duration, at(i)]
    else:
        for i in range(2, n + 2):
            span += work[duration, at(i)]
    tally[level, SPAN] += span

    for delay in range(2 if level else 0, 3):
        rung = level + delay
        start = (rung * segments + slot) * rows * columns
        if columns == size:
            _add_products(work, (base, rows, 2 - delay), (scaled, size), n, sums, start, columns)
        else:  # each coordinate apart
            k = columns - 1
            for a in range(dim):
                left, corner = (base + a * k, k, 2 - delay), start + a * k * columns
                _add_products(work, left, (scaled + a * k, k), n, sums, corner, columns)
                _add_products(work, left, (scaled + rows + a, 1), n, sums, corner + k, columns)
        tally[rung, BLOCKS] += blocks
        tally[rung, COVERED] += span
        for i in range(2, 2 + min(n, delay - before)):  # these have no instrument yet
            share = work[weight, i] if weighted else 1.0
            tally[rung, BLOCKS] -= share
            tally[rung, COVERED] -= share * work[duration, i]

    if len(noise):
        for r in range(size):
            for i in range(2, n + 2):
                work[at(spare + r), at(i)] = work[at(z + r), at(i)] + 2 * work[at(z + r), at(i - 1)]
        _add_products(work, (spare, size, 2), (scaled, size), n, noise, level * size * size, size)
        _add_products(work, (z + rows, dim, 2), (scaled + rows, dim), n, squares, level * dim * dim, dim)

    if level >= probe_level and probed:
        for a in range(probed):
            mean, low, high = at(base + rows + a), at(spare + 2 * a), at(spare + 2 * a + 1)
            for i in range(n):
                work[high, i] = 1.0
            for _ in range(power + 1):
                for i in range(n):
                    work[low, i] = work[high, i]
                    work[high, i] *= work[mean, i]
        start = ((level + 2) * segments + slot) * 2 * probed * size
        _add_products(work, (spare, 2 * probed, 0), (scaled, size), n, probes, start, size)


@inner
def _pair_up(work: np.ndarray, base: int, height: int, means: int, source: int, target: int, n: int) -> None:
    """Append ``n`` sums of neighbouring blocks to the next level; the first ``means`` rows are averaged."""
    for r in range(height - 1):
        scale = 0.5 if r < means else 1.0
        low, high = at(base + r), at(base + height + r)
        for i in range(n):
            work[high, at(target + i)] = scale * (
                work[low, at(source + 2 * i)] + work[low, at(source + 2 * i + 1)]
            )


@compiled
def climb(
    first: int,
    last: int,
    data: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    steps: np.ndarray,
    weights: np.ndarray,
    counters: tuple[int, int, int, int, int],
    history: np.ndarray,
    stores: Stores,
) -> None:
    """Add an unbroken run of steps to the sums of streams ``first`` to ``last``, in place.

    Args:
        data: The sample before, the samples, their features (empty if affine), the affine map's matrix and
            constant, and the origin of the probes.
        steps: The time steps, ``(n,)``.
        weights: Their weights under forgetting; empty for none.
        counters: Steps since the last outage, the position among the segments, their length, the probes'
            power, and the finest level to probe.
        history: The last two blocks of each level, ``(batch, levels, 2, rows + probed + size + 1)``.
        stores: The sums, probes, noise, squares and tally of ``methods.sums``.
    """
    previous, x, features, matrix, constant, origin = data
    phase, position, length, power, probe_level = counters
    sums, probes, noise, squares, tally = stores
    total, dim, levels = x.shape[1], x.shape[2], history.shape[1]
    segments, rows, columns = sums.shape[2:]
    probed, size, weighted = probes.shape[3] // 2, rows + dim, len(weights) > 0
    shape = (dim, rows, columns, probed, power, probe_level, segments)
    height, capacity = rows + probed + size + 2, min(_TILE, total)
    # Column 2 of every row starts a cache line.
    width = (2 * capacity + 15) // 8 * 8
    flat = np.empty((levels * height + 2 * size + 2 * probed) * width + 8)
    offset = (6 - np.int64(flat.ctypes.data) // 8) % 8
    work = flat[offset : offset + len(flat) - 8].reshape((-1, width))
    tile = np.empty((dim + (features.shape[2] if features.shape[1] else len(matrix)), capacity + 8))
    filled = np.zeros(levels + 1, np.int64)
    for b in range(first, last):
        stream = (previous[b], x[b], features[b], matrix, constant[b % len(constant)], origin[b])
        store = (sums[b].ravel(), probes[b].ravel(), noise[b].ravel(), squares[b].ravel(), tally[b])
        start = 0
        while start < total:
            slot = (position + start) // length
            border = min(total, (slot + 1) * length - position)
            n = min(capacity, border - start)
            _load_tile(work, tile, stream, steps, weights, start, n, rows, probed)
            start += n
            filled[0] = n
            for level in range(levels):
                n, base = filled[level], level * height
                if n < capacity and start < border:
                    break
                if n == 0:
                    continue
                before = ((phase + start) >> level) - n
                for r in range(height - 1):
                    work[base + r, 0], work[base + r, 1] = history[b, level, 0, r], history[b, level, 1, r]
                _add_level(work, level, n, before, slot, shape, weighted, store)
                for r in range(height - 1):
                    history[b, level, 0, r], history[b, level, 1, r] = (
                        work[base + r, n],
                        work[base + r, n + 1],
                    )
                filled[level] = 0
                if level + 1 < levels:
                    source, target, pairs = 2 - before % 2, 2 + filled[level + 1], (n + before % 2) // 2
                    _pair_up(work, base, height, rows + probed, source, target, pairs)
                    for i in range(pairs if weighted else 0):  # a block weighs as its last step does
                        work[base + 2 * height - 1, target + i] = work[base + height - 1, source + 2 * i + 1]
                    filled[level + 1] += pairs
