"""A filter's changing state, and how a checked chunk is shared out among its groups of streams."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_enkbf.data import boundary
from torch_enkbf.data.buffer import SampleBuffer
from torch_enkbf.data.clock import Chunk
from torch_enkbf.data.labels import Labels
from torch_enkbf.data.pauses import StreamsDiffer
from torch_enkbf.data.repeats import moving_rows
from torch_enkbf.filters.direct import DirectFeeder, Rows
from torch_enkbf.filters.group import GroupFeeder, StreamGroup
from torch_enkbf.numerics.arrays import array
from torch_enkbf.numerics.state import carries_gradient, map_tensors


class Current:
    """It is a plain object, because setting an attribute of an ``nn.Module`` is slow.

    Attributes:
        graph: Whether any of the groups' tensors carries a gradient.
        direct: The short way to the sums, if the filter's kind allows it.
    """

    def __init__(
        self,
        feeder: GroupFeeder,
        groups: list[StreamGroup],
        buffer: SampleBuffer | None,
        labels: Labels,
        keep_graph: bool,
    ) -> None:
        self.groups, self.buffer, self.labels, self.graph = groups, buffer, labels, False
        self.direct = DirectFeeder(feeder) if DirectFeeder.suits(feeder) else None
        self._feeder, self._keep_graph, self._all_direct = feeder, keep_graph, False

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {
            "groups": [map_tensors(group, Tensor.detach) for group in self.groups],
            "graph": False,
        }

    def absorb_directly(self, rows: Rows) -> bool:
        """Take unchecked rows by the short way, or return False."""
        groups = self.groups
        if self.direct is None or self.graph or len(groups) > 1 or torch.is_inference_mode_enabled():
            return False
        taken = self.direct.feed(0, groups[0], rows)
        if taken and self.buffer is not None:
            self.buffer.latest = groups[0].clock.stamp
        return taken

    def absorb(
        self, x: Tensor, t: np.ndarray | None, dt: Any, u: Tensor | None, fresh: np.ndarray | None = None
    ) -> None:
        """Take checked rows, at times ``t`` or else after steps ``dt``.

        With ``fresh``, the first row is where increments start from, and is a new sample for those streams only.
        """
        if torch.is_inference_mode_enabled():
            # The state must stay usable outside, so it is never made of inference tensors.
            with torch.inference_mode(False), torch.no_grad():
                return self.absorb(x, t, dt, u, fresh)
        try:
            self.groups = self._fed(x, t, dt, u, fresh)
        except StreamsDiffer:
            self.groups = _singles(self.groups)
            self.groups = self._fed(x, t, dt, u, fresh)
        # A filter that can defer samples, or took them directly, has nothing to differentiate but the data.
        weights = self.buffer is None and not self._all_direct
        possible = torch.is_grad_enabled() and (self.graph or x.requires_grad or weights)
        self.graph = possible and any(map(carries_gradient, self.groups))
        if self.buffer is not None:
            self.buffer.latest = self.groups[0].clock.stamp

    def _fed(
        self, x: Tensor, t: np.ndarray | None, dt: Any, u: Tensor | None, fresh: np.ndarray | None
    ) -> list[StreamGroup]:
        """Return the groups once they have taken the rows. A refusal leaves the present ones whole."""
        feeder, groups, timing = self._feeder, self.groups, dt if t is None else t
        valid, held, regular = boundary.whole_rows(x, u), None, isinstance(timing, float)
        if feeder.max_repeats is not None:
            runs = [x.new_zeros(g.streams, 2, feeder.dim) if g.held is None else g.held for g in groups]
            moving, held = moving_rows(x, torch.cat(runs), feeder.max_repeats)
            valid = valid if moving.all() else moving if valid is None else valid & moving
        if self.graph:
            copy = torch.clone if self._keep_graph else lambda value: value.detach().clone()
            groups = [map_tensors(group, copy) for group in groups]
        if _differ(valid) or _differ(fresh) or (not regular and len(timing) > 1):
            groups = _singles(groups)
        # If a later group may be refused after an earlier one has moved, they work on copies.
        copied = len(groups) > 1 and feeder.may_refuse(groups, t)
        groups = [map_tensors(group, torch.clone) for group in groups] if copied else groups
        timings: list[tuple[Any, Any, Any]] = []  # each group's stamps, step and whole rows
        for b in range(len(groups)):
            own = timing if regular else timing[b % len(timing)]
            whole = None if valid is None or valid[b].all() else valid[b]
            timings.append((None, own, whole) if t is None else (own, dt, whole))
        left = list(range(len(groups)))
        if self.direct and x.is_cpu and not (copied or self.graph or x.requires_grad) and fresh is None:
            parts = array(x).reshape(len(groups), -1, *x.shape[1:])
            left = self.direct.feed_all(groups, [(parts[b], *timings[b]) for b in left])
        self._all_direct = not left
        if left and len(groups) == 1:  # it shares its tensors, which a refusal leaves as they were
            groups = [map_tensors(groups[0])]
        for b in left:
            group, (stamps, step, whole), own = groups[b], timings[b], slice(b, b + groups[b].streams)
            if self.direct:
                self.direct.forget(b)
            rows, inputs = (x, u) if len(groups) == 1 else (x[own], None if u is None else u[own])
            group.held = held if held is None or len(groups) == 1 else held[own]
            if fresh is not None:
                if fresh[b]:
                    feeder.restart(group, rows[:, :1])
                rows, whole = rows[:, 1:], None
            if rows.shape[1]:
                feeder.feed(group, Chunk(rows, stamps, step, whole, inputs))
        return groups


def _singles(groups: list[StreamGroup]) -> list[StreamGroup]:
    return [single for group in groups for single in group.split()]


def _differ(flags: np.ndarray | None) -> bool:
    """Whether the streams of a batch differ in their flags."""
    return flags is not None and not (flags == flags[0]).all()
