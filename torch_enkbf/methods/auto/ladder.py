"""Adding steps to the ladder of delays: the way into native/ladder.cpp, and the same sums in torch.

Rung 0 has W = Φₙ and rung 1 has W = Φₙ₋₁. Rung j + 2 sums z = (R, y) over blocks of 2ʲ steps, and takes for W
the mean of Φ over the block two before. An exogenous feature is never delayed: its W is its mean over the block itself.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torch_enkbf.data.steps import Steps
from torch_enkbf.data.windows import Carry
from torch_enkbf.methods.auto import skipping, span
from torch_enkbf.methods.base import trapezoid
from torch_enkbf.models.design import Design, NativeFeatures
from torch_enkbf.numerics.arrays import are_plain, array, contiguous, strided
from torch_enkbf.numerics.native import loops, over_streams
from torch_enkbf.numerics.state import zeros
from torch_enkbf.sums.running import BLOCKS, COVERED, SPAN, Sums, Totals

# The native loop gives a stream one thread. With this many rows and threads a stream, torch's BLAS is faster.
_MANY_ROWS, _MANY_THREADS = 96, 4
_LONG_RUN = 4096  # steps
_TORCH_VALUES, _TIMED_STEPS = 2**18, 2**17  # of z, and with a context, at a time
_NO_WEIGHTS, _NO_SKIPPING = np.empty(0), np.empty((0, 0))


def _prepare(sums: Sums, state: Totals, carry: Carry, count: int) -> Tensor:
    """Get ready for ``count`` more steps, and return the history."""
    if carry.history is None:
        carry.history = zeros(
            state.tally, sums.levels, 2, sums.layout.rows + sums.probed + sums.layout.size + 1
        )
    if carry.phase + count > _LONG_RUN:
        state.unbroken = 1  # so the coarser levels have blocks, which a stream of short tracks lacks
    return carry.history


def _is_wide(sums: Sums) -> bool:
    return sums.layout.crossed and sums.layout.rows > _MANY_ROWS


def add_steps(
    sums: Sums, state: Totals, carry: Carry, steps: Steps, design: Design, weights: np.ndarray | None
) -> None:
    """Add steps to every rung: natively, or in torch where a gradient, a device or a wide model calls for that."""
    (batch, count, _), done, totals = steps.x.shape, 0, state
    # Torch, and features of the time, need memory for each step.
    most = max(1024, _TORCH_VALUES // (batch * sums.layout.size))
    size = count if steps.context is None else max(most, _TIMED_STEPS // batch)
    _prepare(sums, state, carry, count)
    while done < count:
        piece, shares = (
            steps.piece(done, done + size),
            None if weights is None else weights[done : done + size],
        )
        if not _add_natively(sums, totals, carry, piece, design, shares):
            piece = steps.piece(done, done + most)
            _add_in_torch(sums, totals, carry, piece, design, shares)
            carry.phase += len(piece.dt)
        done += len(piece.dt)
        if done < count:  # the sums change in place, and the caller advances the counters
            totals = replace(state, position=state.position + done, steps=state.steps + done)


def _add_natively(
    sums: Sums, state: Totals, carry: Carry, steps: Steps, design: Design, weights: np.ndarray | None
) -> bool:
    """Add the steps by the native loop, or return False."""
    assert carry.history is not None
    if not are_plain(steps.x, steps.previous, carry.history, state.products):
        return False
    batch, count, _ = steps.x.shape
    by_torch = _is_wide(sums) and torch.get_num_threads() >= _MANY_THREADS * batch
    spanned = span.may_help(sums, batch, count)
    if (by_torch and not spanned) or (features := design.for_native(steps)) is None:
        return False

    def add(sums: Sums, state: Totals, carry: Carry, features: NativeFeatures) -> None:
        _call_native(sums, state, carry, features, steps, weights)

    if spanned and span.add_through_span(sums, state, carry, features, add):
        return True
    if not by_torch:
        add(sums, state, carry, features)
    return not by_torch


def _call_native(
    sums: Sums,
    state: Totals,
    carry: Carry,
    features: NativeFeatures,
    steps: Steps,
    weights: np.ndarray | None,
) -> None:
    layout, x, dt = sums.layout, strided(steps.x), steps.dt
    run = (
        array(steps.previous),
        x,
        dt[:1] if steps.even else contiguous(dt),
        _NO_WEIGHTS if weights is None else weights,
    )
    tensors = *state.stores(), state.origin, state.skipping, state.skipped_time, carry.history
    arrays = tuple([_NO_SKIPPING if each is None else each.numpy() for each in tensors])
    settings = layout.width, layout.delayed, sums.probe_power, sums.finest_level(state)
    counters = (
        carry.phase,
        state.steps - carry.phase,
        state.position,
        state.length,
        skipping.period(state.length),
    )
    over_streams(
        loops.add_to_ladder, len(x), len(dt) * layout.rows, run, features, arrays, settings, counters
    )
    carry.phase += len(dt)


def _add_in_torch(
    sums: Sums, state: Totals, carry: Carry, steps: Steps, design: Design, weights: np.ndarray | None
) -> None:
    """Add the steps one level at a time."""
    assert carry.history is not None and state.origin is not None
    rows, means = sums.layout.rows, sums.layout.rows + sums.probed
    features, z = trapezoid(steps, design)
    probed = (steps.path()[:, :-1, : sums.probed] - state.origin[:, None, : sums.probed]).detach()
    exogenous = design.exogenous(rows)
    blocks = torch.cat([features, probed, z, steps.durations().expand(len(z), -1, -1)], -1)
    ends = np.arange(1, len(steps.dt) + 1)
    history, tally = list(carry.history.unbind(1)), np.zeros(state.tally.shape)
    for level in range(sums.levels):
        count, before = len(ends), carry.phase >> level
        if count == 0:
            break
        joined = torch.cat([history[level], blocks], 1)
        history[level] = joined[:, -2:]
        shares = np.ones(count) if weights is None else weights[ends - 1]
        durations, z = array(blocks[0, :, -1]), blocks[..., means:-1]
        # The blocks' weights in their own level's sums, and in those of the finer rungs that they stand in for.
        own, lent = shares[None], None
        if state.skipping is not None and level < skipping.LEVELS.stop:
            phases, salt = carry.phase + ends - 1, state.steps - carry.phase
            own, lent = (shares * factor for factor in skipping.block_factors(state, level, phases, salt))
        weighted = z if weights is None and lent is None else z * z.new_tensor(own)[..., None]
        probes = None
        if level >= sums.finest_level(state) and sums.probed:
            mean = joined[:, :-2, rows:means].detach()
            probes = torch.stack([mean**sums.probe_power, mean ** (sums.probe_power + 1)], -1).flatten(-2)
            sums.add(state, level + 2, probes, weighted.detach(), ends, probe=True)
        for delay in range(2 if level else 0, 3):
            instrument = joined[:, 2 - delay : 2 - delay + count, :rows]
            lacking = max(delay - before, 0)  # these have no instrument yet
            if exogenous is not None:
                undelayed = exogenous & (torch.arange(count) >= lacking)[:, None]
                instrument = torch.where(undelayed.to(z.device), blocks[..., :rows], instrument)
            sums.add(state, level + delay, instrument, weighted, ends)
            tally[:, level + delay, BLOCKS] += own[:, lacking:].sum(1)
            tally[:, level + delay, COVERED] += own[:, lacking:] @ durations[lacking:]
        tally[:, level, SPAN] += own @ durations
        if level >= sums.finest_level(state) and sums.diffusion is None:
            sums.add_noise(state, level, z, joined[:, 1:-1, means:-1], weighted)
        if lent is not None and lent.any():
            assert state.skipping is not None and state.skipped_time is not None
            weighted = z * z.new_tensor(lent)[..., None]
            for rung in range(level + 2):
                sums.add(state, rung, instrument, weighted, ends)
                if probes is not None and rung >= sums.finest_level(state) + 2:
                    sums.add(state, rung, probes, weighted.detach(), ends, probe=True)
                tally[:, rung, BLOCKS] += lent.sum(1) * 2 ** (level - max(rung - 2, 0))
                tally[:, rung, COVERED] += lent @ durations
            time = z.new_tensor((shares * (lent != 0)) @ durations)
            state.skipped_time[:, level] += time * (state.skipping[:, 1] > 1)
        # After an odd number of blocks, the last one is still waiting for its partner.
        odd = before % 2
        ends = ends[1 - odd :: 2]
        pairs = joined[:, 2 - odd : 2 - odd + 2 * len(ends)]
        blocks = pairs[:, 0::2] + pairs[:, 1::2]
        blocks = torch.cat([blocks[..., :means] / 2, blocks[..., means:]], -1)
    carry.history = torch.stack(history, 1)
    state.tally.add_(state.tally.new_tensor(tally))
