"""Groups of streams that share one clock.

A batch starts as one group. It falls apart into single streams once their times or missing rows differ.
"""

from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torch_enkbf.checks.alarm import DetectorState
from torch_enkbf.data.clock import Clock
from torch_enkbf.data.outliers import Screen
from torch_enkbf.data.pauses import Pauses
from torch_enkbf.data.recent import Recent
from torch_enkbf.data.thinned import Thinned
from torch_enkbf.numerics.state import State, map_tensors, take_streams


@dataclass
class StreamGroup(State):
    """All that a filter keeps of a group.

    Attributes:
        streams: Their number.
        rule: The state of the filter's main accumulator.
        thinned: Evenly spaced points, which tell where the data lie.
        summaries: The states of further accumulators, by name.
        alarm: The state of the change detector, if there is one.
        last: The latest valid point, from which the next increment starts.
        held: Under ``max_repeats``, each coordinate's latest value and the length of its run, ``(streams, 2, d)``.
        last_merged: The latest point of the stream that was merged last.
        opening: The stream's rows, while there are too few to judge its first steps.
        recent: Its latest rows, unless the rule keeps them itself.
        screen: What tells bad values from good ones.
    """

    streams: int
    clock: Clock
    rule: Any
    thinned: Thinned
    summaries: dict[str, Any]
    alarm: DetectorState | None = None
    last: Tensor | None = None
    held: Tensor | None = None
    last_merged: Tensor | None = None
    opening: Tensor | None = None
    pauses: Pauses = field(default_factory=Pauses)
    recent: Recent = field(default_factory=Recent)
    screen: Screen = field(default_factory=Screen)

    def latest(self) -> Tensor | None:
        """Return the latest point of any stream that it holds, if there is one."""
        if self.last is not None or self.last_merged is not None:
            return self.last_merged if self.last is None else self.last
        return self.thinned.points()[:, -1] if self.thinned.kept else None  # a pooled filter of format 1

    def split(self) -> list["StreamGroup"]:
        """Return one group for each stream."""
        if self.streams == 1:
            return [self]
        singles = [map_tensors(take_streams(self, slice(b, b + 1)), torch.clone) for b in range(self.streams)]
        for single in singles:
            single.streams = 1
        return singles
