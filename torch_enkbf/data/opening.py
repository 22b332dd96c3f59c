"""A stream's first rows, which must be seen together to tell whether one of the first steps is an outage.

Until there are enough of them they are kept, and each new chunk starts the stream again from its first row. So the
result does not depend on how those rows were cut into chunks.
"""

import numpy as np
import torch
from torch import Tensor

from torch_enkbf.data.clock import Chunk
from torch_enkbf.data.timing import KNOWN_AFTER, OUTAGE_STEPS
from torch_enkbf.numerics.arrays import with_nan

OPENING_ROWS = 17


def usual_step(t: np.ndarray) -> float | None:
    """Return the median of the first steps, if one that the clock could not yet judge is an outage against it."""
    first = t[:OPENING_ROWS]
    steps = np.diff(first[first == first])
    steps = steps[steps > 0]
    if len(steps) < 3:
        return None
    median = float(np.median(steps))
    return median if steps[:KNOWN_AFTER].max() > 1.001 * OUTAGE_STEPS * median else None


def packed(chunk: Chunk, start: float | None) -> Tensor:
    """Return the rows as ``(batch, n, ...)``: state, inputs, and time since ``start``; NaN becomes infinity."""
    assert chunk.t is not None
    times = chunk.x.new_tensor(chunk.t - (start or 0)).expand(len(chunk.x), -1)[..., None]
    rows = torch.cat([part for part in (chunk.x, chunk.u, times) if part is not None], -1)
    if chunk.valid is not None:
        rows[:, ~chunk.valid, 0] = torch.nan
    return rows.nan_to_num(torch.inf)


def joined(rows: Tensor, start: float | None, chunk: Chunk) -> Chunk:
    """Return the ``packed`` rows followed by ``chunk``."""
    assert chunk.t is not None
    dim, earlier = chunk.x.shape[-1], rows[0, :, -1].numpy(force=True)
    if isinstance(start, int) and np.isfinite(earlier).all() and (earlier % 1 == 0).all():
        earlier = earlier.astype(np.int64)
    else:
        earlier = with_nan(earlier)
    whole = rows[0, :, :-1].isfinite().all(-1).cpu().numpy()
    valid = np.concatenate([whole, np.ones(len(chunk.t), bool) if chunk.valid is None else chunk.valid])
    values = rows[..., :-1].masked_fill(rows[..., :-1].isinf(), torch.nan)
    return Chunk(
        torch.cat([values[..., :dim], chunk.x], 1),
        np.concatenate([earlier + (start or 0), chunk.t]),
        chunk.dt,
        None if valid.all() else valid,
        None if chunk.u is None else torch.cat([values[..., dim:], chunk.u], 1),
    )
