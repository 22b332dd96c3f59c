"""The one way from a checked chunk to the sums: plan, then apply.

A *plan* says what a group of streams is to take. Making it changes nothing, and may refuse the chunk. Applying it adds
to the sums in place, and cannot fail unless it runs a user's own function.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_enkbf.checks.alarm import ChangeDetector
from torch_enkbf.data import opening
from torch_enkbf.data.accumulator import Accumulator
from torch_enkbf.data.clock import Chunk, Clock, Samples
from torch_enkbf.data.outliers import Screen
from torch_enkbf.data.pauses import StreamsDiffer
from torch_enkbf.data.recent import Recent
from torch_enkbf.data.repeats import moving_rows
from torch_enkbf.data.steps import Needs, Steps
from torch_enkbf.data.thinned import Thinned
from torch_enkbf.data.timing import KNOWN_AFTER
from torch_enkbf.filters.group import StreamGroup
from torch_enkbf.numerics.arrays import strided
from torch_enkbf.numerics.state import carries_gradient, map_tensors, shallow

_LONGEST_PIECE = 2**17  # steps that stay in the processor's caches from one accumulator to the next


class Rows(NamedTuple):
    """A checked chunk of a whole batch. Each array has a first axis of streams, or of 1 if they share it.

    Attributes:
        x: The states ``(batch, n, d)``.
        t: Their stamps, or None.
        dt: Without stamps, the time before each row, or one number. With them, the step to expect, or None.
        u: The inputs ``(batch, n, inputs)``, or None.
        valid: Which rows are whole; None if all are.
        fresh: If the first row is where increments start from: for which streams it is a new sample.
    """

    x: Tensor
    t: np.ndarray | None
    dt: float | np.ndarray | None
    u: Tensor | None = None
    valid: np.ndarray | None = None
    fresh: np.ndarray | None = None

    def of(self, stream: int) -> "Rows":
        def own(part: Any) -> Any:
            return (
                part[stream : stream + 1] if isinstance(part, Tensor | np.ndarray) and len(part) > 1 else part
            )

        return Rows._make(map(own, self))


class Plan(NamedTuple):
    """What a group is to take.

    Attributes:
        group: A new group, whose clock has passed the rows already. It shares the old one's sums.
        chunk: The rows, missing ones too; None if there are none.
        stamp: That of the row before them.
        samples: The valid rows, with angles unwrapped and short pauses bridged; None if there are none.
        given: The same rows as they came.
        last: The last point of the ``samples``.
    """

    group: StreamGroup
    chunk: Chunk | None = None
    stamp: float | None = None
    samples: Samples | None = None
    given: Samples | None = None
    last: Tensor | None = None


@dataclass
class Feeder:
    """Feeds groups of streams. It holds settings only.

    Attributes:
        rule: The filter's main accumulator.
        summaries: Further accumulators, by the names under which their states are stored.
        bridges: Whether pauses that prove short count as ordinary steps.
        keep_graph: Whether gradients reach earlier chunks.
        keeps_rows: Whether each group keeps its ``recent`` rows. If not, the rule takes every row, with infinity for a
            missing value.
        outliers: What to do with bad values: ``"warn"``, ``"skip"`` or ``"keep"``.
        half_life: That with which they are forgotten.
    """

    dim: int
    needs: Needs
    rule: Accumulator[Any]
    max_gap: float | None
    detector: ChangeDetector | None = None
    summaries: dict[str, Accumulator[Any]] = field(default_factory=dict)
    max_repeats: int | None = None
    bridges: bool = False
    seed: int = 0
    keep_graph: bool = False
    keeps_rows: bool = True
    outliers: str = "warn"
    half_life: float | None = None

    def empty(self, like: Tensor) -> StreamGroup:
        seed = self.seed
        summaries = {name: part.empty(like, seed) for name, part in self.summaries.items()}
        alarm = None if self.detector is None else self.detector.empty(like, seed)
        thinned = Thinned.empty(like, self.dim)
        return StreamGroup(len(like), Clock(), self.rule.empty(like, seed), thinned, summaries, alarm)

    def _parts(self, group: StreamGroup) -> list[tuple[Accumulator[Any], Any]]:
        return [
            (self.rule, group.rule),
            *[(part, group.summaries[name]) for name, part in self.summaries.items()],
        ]

    def feed(self, groups: list[StreamGroup], rows: Rows) -> list[StreamGroup]:
        """Return the groups once they have taken the rows. A refusal leaves the old ones as they were."""
        if torch.is_inference_mode_enabled():
            # The state must stay usable outside, so it is never made of inference tensors.
            with torch.inference_mode(False), torch.no_grad():
                return self.feed(groups, rows)
        # An earlier estimate's graph holds the tensors that it was made from, so those must not change.
        groups = [
            map_tensors(group, self._released) if carries_gradient(group) else group for group in groups
        ]
        try:
            plans = self._plans(groups, rows)
        except StreamsDiffer:
            plans = self._plans([single for group in groups for single in group.split()], rows)
        if self.rule.can_refuse:
            plans = [self._on_a_copy(plan, alone=len(plans) == 1) for plan in plans]
        for plan in plans:
            self._apply(plan)
        return [plan.group for plan in plans]

    def _released(self, value: Tensor) -> Tensor:
        return value.clone() if self.keep_graph else value.detach().clone()

    def _plans(self, groups: list[StreamGroup], rows: Rows) -> list[Plan]:
        if len(groups) == 1:
            return [self._plan(groups[0], rows)]
        return [self._plan(group, rows.of(stream)) for stream, group in enumerate(groups)]

    def _plan(self, old: StreamGroup, rows: Rows) -> Plan:
        group = shallow(old)
        group.clock = shallow(old.clock)
        (chunk, fresh), stamp = self._chunk(group, rows), old.clock.stamp
        if not chunk.x.shape[1]:
            return Plan(group)
        if (
            chunk.t is None
            or self.max_gap is not None
            or not (group.opening is not None or group.clock.is_new())
        ):
            group.opening, given = None, group.clock.read(chunk, self.max_gap, self.needs, group.last)
        else:
            (group, chunk, given), stamp = self._read_opening(group, chunk), None
        if not len(given.dt):
            return Plan(group, chunk, stamp)
        samples = given.unwrapped(None if fresh else group.last, self.needs.circle)
        if samples.outages and self.bridges and self.max_gap is None:
            group.pauses = shallow(group.pauses)
            samples = group.pauses.bridge(samples, group.last)
        if fresh and group.last is not None:
            samples, group.recent = samples._replace(outages=sorted({0, *samples.outages})), Recent()
        group.clock.outages += len(samples.outages) - len(given.outages)
        last = samples.point(-1)
        for part, _ in self._parts(group):
            part.check(samples.x, last)
        return Plan(group, chunk, stamp, samples, given, last)

    def _chunk(self, group: StreamGroup, rows: Rows) -> tuple[Chunk, bool]:
        """Return a group's rows on its one clock, and whether no increment leads to the first."""
        x, t, dt, u, valid, fresh = rows
        t, dt, screened, starts = _shared(t), _shared(dt), strided(x), fresh is not None and _shared(fresh)
        if starts:
            dt = np.append(0.0, np.broadcast_to(dt, x.shape[1] - 1))
        elif fresh is not None:
            x, screened = x[:, 1:], screened[:, 1:]
        if self.max_repeats is not None:
            held = x.new_zeros(group.streams, 2, self.dim) if group.held is None else group.held
            moving, group.held = moving_rows(x, held, self.max_repeats)
            valid = moving if valid is None else valid & moving
            screened = np.where(moving[..., None], screened, np.nan)
        group.screen = shallow(group.screen)
        if (bad := self.bad_values(group.screen, screened, u, t, dt)) is not None and bad.any():
            x = x.masked_fill(torch.from_numpy(bad).to(x.device), torch.nan if self.keeps_rows else torch.inf)
            if self.keeps_rows:
                good = np.asarray(~bad.any(-1))
                valid = good if valid is None else valid & good
        whole = _shared(valid)
        return Chunk(x, t, dt, None if whole is None or whole.all() else whole, u), bool(starts)

    def bad_values(
        self, screen: Screen, x: np.ndarray, u: Tensor | None, t: np.ndarray | None, dt: Any
    ) -> np.ndarray | None:
        """Move a ``screen`` past some rows. If bad values are skipped, return which those are."""
        if self.outliers == "keep" or self.needs.circle:
            return None
        return screen.read(
            x, None if u is None else strided(u), t, dt, self.half_life, self.outliers == "skip"
        )

    def _read_opening(self, group: StreamGroup, chunk: Chunk) -> tuple[StreamGroup, Chunk, Samples]:
        """Read a stream's first stamped rows, from the very first again: see ``data/opening.py``."""
        if group.opening is not None:
            shallow(group.clock).read(chunk, None, Needs())  # so that an error counts the caller's own rows
            chunk, kept = opening.joined(group.opening, group.clock.start, chunk), (group.held, group.screen)
            group = self.empty(chunk.x)
            group.held, group.screen = kept
        assert chunk.t is not None
        if usual := opening.usual_step(chunk.t):
            group.clock.typical, group.clock.seen = usual, KNOWN_AFTER
        given = group.clock.read(chunk, None, self.needs, group.last)
        if len(chunk.t) < opening.OPENING_ROWS:
            group.opening = opening.packed(chunk, group.clock.start)
        return group, chunk, given

    def _on_a_copy(self, plan: Plan, alone: bool) -> Plan:
        """Return the plan for a copy of its group, so that a refusal leaves the group whole.

        The copy shares the tensors if the rule's one call, which refuses before it writes, is all that can fail.
        """
        group, samples = map_tensors(plan.group), plan.samples
        if samples is None:
            return plan
        one_run = (
            alone and self.detector is None and not samples.outages and len(samples.dt) <= _LONGEST_PIECE
        )
        if not (
            one_run
            and group.last is not None
            and self.rule.takes_at_once(group.rule, samples.dt, group.streams)
        ):
            group = map_tensors(group, torch.clone)
        return plan._replace(group=group)

    def _apply(self, plan: Plan) -> None:
        group, chunk, stamp, samples, given, last = plan
        if samples is not None and given is not None:
            self._accumulate(group, samples)
            group.last = last
            group.thinned.extend(given, group.clock.samples)
        if chunk is not None and self.keeps_rows:
            group.recent.extend(chunk, stamp)

    def _accumulate(self, group: StreamGroup, samples: Samples) -> None:
        parts = self._parts(group)
        if group.clock.samples == len(samples.dt):
            for part, state in parts:
                part.start(state, samples.point(0))
        for outage, row, run in samples.runs(group.last):
            if outage is not None:
                self._interrupt(group, outage)
            done = 0
            while done < len(run.dt):
                steps = self._next_piece(group, run, done)
                done += len(steps.dt)
                for part, state in parts:
                    part.advance(state, steps)
                if self.detector and group.alarm and self.detector.advance(group.alarm, steps):
                    later, clock = samples.dt[row + done :], group.clock
                    group.alarm.time = clock.elapsed - clock.waited - float(later.sum())
                    group.alarm.samples = clock.samples - len(later)

    def _next_piece(self, group: StreamGroup, run: Steps, done: int) -> Steps:
        """Return the steps from ``done`` up to where the rule or the alarm has work to do."""
        steps = run.piece(
            done, done + self.rule.room(group.rule, run.dt[done : done + _LONGEST_PIECE], group.streams)
        )
        return (
            steps.piece(0, self.detector.room(group.alarm, steps)) if self.detector and group.alarm else steps
        )

    def _interrupt(self, group: StreamGroup, time: float) -> None:
        for part, state in self._parts(group):
            part.interrupt(state, time)
        if self.detector and group.alarm:
            self.detector.interrupt(group.alarm, time)

    @torch.no_grad()
    def merge(self, group: StreamGroup, other: StreamGroup) -> None:
        """Add another stream's data, as if it followed an outage. Both states are the caller's own copies."""
        if group.clock.samples == 0:
            self._interrupt(other, 0.0)
            group.rule, group.thinned, group.summaries = other.rule, other.thinned, other.summaries
        elif other.clock.samples:
            for (part, ours), (_, theirs) in zip(self._parts(group), self._parts(other), strict=True):
                part.merge(ours, theirs)
            group.thinned.merge(other.thinned, group.clock.samples, other.clock.samples)
        if other.clock.samples:
            group.last_merged = other.last_merged if other.last is None else other.last
            group.recent = other.recent if group.last is None else group.recent
        group.opening = None
        group.screen.merge(other.screen)
        group.clock.merge(other.clock)


def _shared(values: Any) -> Any:
    """Return what an array holds for all streams of a group, which must agree. Anything else is the same for all."""
    if not isinstance(values, np.ndarray):
        return values
    if len(values) > 1 and not (values == values[0]).all():
        raise StreamsDiffer
    return values[0]
