"""Summing many overlapping features through the few combinations that they span.

On some thousand steps, 500 smooth features of one coordinate are, to rounding, combinations of about 40. The ladder is
linear in the features, so it can sum those 40, and the result is then multiplied out. Features that do not overlap so
much fail a check, and are summed as they are.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from torch_enkbf.data.windows import Carry
from torch_enkbf.models.design import NativeFeatures
from torch_enkbf.numerics.state import zeros
from torch_enkbf.sums.running import Sums, Totals

_LEAST_FEATURES, _LEAST_STEPS = 200, 2048  # below these, finding the span costs more than it saves
_SKETCH, _LARGEST_RANK, _PROBES = 128, 100, 4
# Of the features' own sizes: the weakest direction that is kept, and the most by which a sample may be missed.
_WEAKEST, _TOLERANCE = 3e-15, 1e-11


def may_help(sums: Sums, batch: int, steps: int) -> bool:
    layout = sums.layout
    plain = layout.shared and not (layout.exogenous or sums.probed)
    return plain and batch == 1 and layout.width >= _LEAST_FEATURES and steps >= _LEAST_STEPS


@lru_cache(maxsize=4)
def _normals(*shape: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal(shape)


def _span(features: Tensor, past: Tensor) -> tuple[Tensor, Tensor, Tensor] | None:
    """Return both sets of rows in a small basis, and that basis ``(rank, k)``; or None if there is none.

    The basis is that of random sums of the rows. Random probes of what it leaves out then check every row.
    """
    count, width = features.shape
    laps, lengths = count // _SKETCH, past.norm(dim=1, keepdim=True).clamp(min=1e-250)
    weights, folded = (
        torch.from_numpy(_normals(_SKETCH, 1, laps)),
        features[: laps * _SKETCH].view(laps, _SKETCH, width),
    )
    sketch = (weights @ folded.transpose(0, 1))[:, 0] / laps**0.5
    sketch[: count % _SKETCH] += features[laps * _SKETCH :]
    scale = sketch.square().mean(0).sqrt().clamp(min=1e-100)
    unit_past = past * (scale.norm() / lengths)
    sketch[-len(past) :] += unit_past
    _, sizes, vectors = torch.linalg.svd(sketch / scale, full_matrices=False)
    basis = vectors[sizes > _WEAKEST * sizes[0]]
    if not 0 < len(basis) <= _LARGEST_RANK:
        return None
    probes = torch.from_numpy(_normals(_PROBES, width)) / width**0.5
    rows = torch.cat([basis, probes - probes @ basis.T @ basis]) / scale
    found, found_past = features @ rows.T, unit_past @ rows.T
    if not all(part[:, -_PROBES:].abs().max() < _TOLERANCE for part in (found, found_past)):
        return None
    return found[:, :-_PROBES].contiguous(), past @ rows[:-_PROBES].T, basis * scale


@torch.no_grad()
def add_through_span(
    sums: Sums,
    state: Totals,
    carry: Carry,
    features: NativeFeatures,
    add: Callable[[Sums, Totals, Carry, NativeFeatures], None],
) -> bool:
    """Add one stream's steps by calling ``add`` on small sums, or return False with nothing changed."""
    assert carry.history is not None
    width, history = sums.layout.width, carry.history
    if features.given.shape[2] != width or features.given_at_ends.size:
        return False
    # Each block in the history has its mean features, then their integral.
    found = _span(torch.from_numpy(features.given[0]), history[..., : 2 * width].reshape(-1, width))
    if found is None:
        return False
    given, past, basis = found
    rank = len(basis)
    small = replace(sums, layout=sums.layout._replace(width=rank))
    empty = small.empty(zeros(history, 0))
    totals = replace(state, products=empty.products, probes=empty.probes, noise=empty.noise)
    own = replace(
        carry, history=torch.cat([past.view(*history.shape[:3], -1), history[..., 2 * width :]], -1)
    )
    add(small, totals, own, NativeFeatures(np.arange(rank), given=given[None].numpy()))
    assert own.history is not None
    whole = torch.block_diag(basis, torch.eye(sums.layout.dim, dtype=basis.dtype))
    for rung, segment in totals.products[0].flatten(2).any(2).nonzero().tolist():
        state.products[0, rung, segment].addmm_(basis.T, totals.products[0, rung, segment] @ whole)
    for (level,) in totals.noise[0].flatten(1).any(1).nonzero().tolist():
        state.noise[0, level].addmm_(whole.T, totals.noise[0, level] @ whole)
    blocks = own.history[..., : 2 * rank].unflatten(-1, (2, rank)) @ basis
    carry.history, carry.phase = torch.cat([blocks.flatten(-2), own.history[..., 2 * rank :]], -1), own.phase
    return True
