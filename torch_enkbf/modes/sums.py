"""The running sums of ``Modes``.

A run is the samples between two outages. One cascade of block means works within runs, and a second takes each run's
mean as a sample, so time scales longer than a run are kept too. Blocks count valid samples, so missing rows and
uneven steps cost none of them; the times that they spanned are kept beside them.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torch_enkbf.data.accumulator import Accumulator
from torch_enkbf.data.steps import Steps
from torch_enkbf.models.forcing import Forcing
from torch_enkbf.modes import layout
from torch_enkbf.modes.cascade import Cascade
from torch_enkbf.modes.spacing import Spacing
from torch_enkbf.numerics.state import State, zeros

_CHUNK = 1 << 17  # numbers in one advance
_MOST_WAVES = 50
_REMEMBERED = 6.1  # half-lives that the segments must cover before they stop growing and are reused in turn


@dataclass
class BlockSums(State):
    """The channels are the series, then the features of its trend and cycles.

    Attributes:
        within: The sums within runs, and ``steps`` the steps there.
        between: The sums of the finished runs' means, with their ``lengths`` in samples and the ``outages`` between.
        run: ``(batch, channels)``, the totals of the present run.
        totals: ``(batch, 1 + channels)``, the weighted count of all samples and the totals of their channels.
        origin: ``(batch,)``, the time from which the trend counts.
        outage: The time before the present run, or before the next one; ∞ if it is not to be compared with the last.
        taken: The number of samples.
        tracks: The number of runs that were not compared with the one before.
        segment: The number of samples in a segment.
        active: The time that the runs cover.
    """

    within: Cascade
    steps: Spacing
    between: Cascade
    lengths: Spacing
    outages: Spacing
    run: Tensor
    totals: Tensor
    origin: Tensor
    outage: float = math.inf
    taken: int = 0
    tracks: int = 0
    segment: int = 2
    active: float = 0.0

    @property
    def segments(self) -> int:
        """Their number. Sums that an older release saved may have more than new ones would."""
        first = next(
            (sums for cascade in (self.within, self.between) for sums in cascade.levels.values()), None
        )
        return layout.segments(self.run.shape[1]) if first is None else first.shape[1]

    def join_segments(self) -> None:
        self.within.join_segments()
        self.between.join_segments()
        self.segment *= 2


@dataclass(frozen=True)
class BlockSummer(Accumulator[BlockSums]):
    """Keeps ``BlockSums``."""

    forcing: Forcing
    half_life: float | None = None

    def __post_init__(self) -> None:
        if (waves := len(self.forcing.waves)) > _MOST_WAVES:
            raise ValueError(
                f"hidden modes take at most {_MOST_WAVES} waves, not {waves:,}, as their sums grow with the square of "
                "that number; use fewer harmonics (--harmonics) or cycles, or a drift such as --model ou"
            )

    def empty(self, like: Tensor, seed: int) -> BlockSums:
        channels = 1 + len(self.forcing.names)
        within, between = (Cascade.empty(like, channels) for _ in range(2))
        steps, lengths, outages = (Spacing.empty(like) for _ in range(3))
        tensors = zeros(like, channels), zeros(like, 1 + channels), zeros(like)
        return BlockSums(within, steps, between, lengths, outages, *tensors)

    def room(self, state: BlockSums, dt: np.ndarray, batch: int) -> int:
        return min(len(dt), max(_CHUNK // state.run.numel(), 4096))

    def advance(self, state: BlockSums, steps: Steps) -> None:
        values, dt = self._values(state, steps), steps.dt
        count, duration = values.shape[2], float(dt[0] * len(dt) if steps.even else dt.sum())
        weights, times = None, None
        if self.half_life is not None:
            times = np.concatenate([np.zeros(count - len(dt)), dt.cumsum()])
            weights = np.exp2((times - duration) / self.half_life)
            self._fade(state, duration)
        while (full := state.segments * state.segment - state.taken) < count:
            if times is not None and (
                full < 0 or state.active + times[full] > _REMEMBERED * (self.half_life or 0)
            ):
                break
            state.join_segments()
        state.tracks += state.within.position == 0 and state.outage == math.inf
        state.steps.add(dt, None if weights is None else weights[-len(dt) :], steps.even)
        total, totals = values.sum(2), state.totals.numpy()
        state.run.numpy()[:] += total
        totals[:, 0] += count if weights is None else weights.sum()
        totals[:, 1:] += total if weights is None else values @ weights
        state.within.add(values, weights, state.taken, state.segment, state.segments)
        state.taken, state.active = state.taken + count, state.active + duration

    def _values(self, state: BlockSums, steps: Steps) -> np.ndarray:
        """Return the channels of the new samples, ``(batch, channels, n)``. A run's first has no step before it."""
        x = (steps.x if state.within.position else steps.path()).detach().mT
        if steps.context is None:
            return x.numpy()
        t, elapsed = steps.context[:, -x.shape[2] :, :2].detach().unbind(-1)
        if state.taken == 0:
            state.origin = t[:, 0] - elapsed[:, 0]
        return torch.stack([x[:, 0], *self.forcing.columns(t, t - state.origin[:, None])], 1).numpy()

    def interrupt(self, state: BlockSums, time: float) -> None:
        if length := state.within.position:
            if state.outage == math.inf:
                state.between.position = state.outages.known = 0
            else:
                state.outages.add(np.array([state.outage]), None, True)
            state.lengths.add(np.array([float(length)]), None, True)
            state.between.add(
                state.run.numpy()[..., None] / length,
                None,
                state.taken - length,
                state.segment,
                state.segments,
            )
            state.run.zero_()
            state.within.position, state.steps.known, state.outage = 0, 0, 0.0
        state.outage += time or math.inf  # a fresh start has no duration
        self._fade(state, time)

    def _fade(self, state: BlockSums, time: float) -> None:
        if self.half_life is not None:
            factor = 2 ** (-time / self.half_life)
            for part in (state.within, state.steps, state.between, state.lengths, state.outages):
                part.fade(factor)
            state.totals *= factor

    def merge(self, state: BlockSums, other: BlockSums) -> None:
        if other.taken == 0:
            return
        if state.taken == 0:
            state.origin = other.origin.clone()
        while state.segments * state.segment < state.taken + other.taken:
            state.join_segments()
        # The other stream's segments follow this one's, each joining the one that its middle falls in.
        middles = state.taken + np.minimum((np.arange(other.segments) + 0.5) * other.segment, other.taken - 1)
        spread = (middles // state.segment == np.arange(state.segments)[:, None]).astype(float)
        change = np.tile(np.eye(state.totals.shape[1]), (len(state.origin), 1, 1))
        if degree := self.forcing.trend:
            powers = np.r_[0, 2 : 2 + degree]
            change[:, powers[:, None], powers] = self.forcing.shift(state.origin - other.origin).numpy()
        for ours, theirs in ((state.within, other.within), (state.between, other.between)):
            # Differences do not notice that a line starts elsewhere.
            ours.merge(theirs, spread, change[:, 1:, 1:] if degree > 1 else None)
        state.totals.numpy()[:] += (other.totals.numpy()[:, None] @ change)[:, 0]
        state.steps.merge(other.steps)
        if other.between.levels:
            state.lengths.merge(other.lengths)
            state.outages.merge(other.outages)
        state.taken, state.tracks = state.taken + other.taken, state.tracks + other.tracks
        state.active += other.active
