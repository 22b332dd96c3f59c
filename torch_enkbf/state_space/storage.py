"""What the feed hands its rows to, and the form in which a stream's progress is stored."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cache
from typing import Any, get_type_hints

import numpy as np
import torch
from torch import Tensor

from torch_enkbf.data.accumulator import Accumulator
from torch_enkbf.data.steps import TIMES, Steps
from torch_enkbf.numerics.state import State
from torch_enkbf.state_space.blocks import Progress
from torch_enkbf.state_space.ladder import Rung
from torch_enkbf.state_space.learner import Learner
from torch_enkbf.state_space.origin import Origin
from torch_enkbf.state_space.rows import outages_of
from torch_enkbf.state_space.watch import Watch, Watched

_COUNTS = ("passed", "done", "taken", "time", "refit")


@dataclass
class LearnerState(State):
    """One stream's ``Progress``. Its tensors are replaced and never written to, so copies may share them.

    Attributes:
        arrays: By the path of their fields. Those of the rungs are stacked.
        outages: The number of steps over ``max_gap``.
    """

    arrays: dict[str, Tensor] = field(default_factory=dict)
    passed: int = 0
    done: int = 0
    taken: int = 0
    time: float = 0.0
    refit: int = 0
    outages: int = 0

    def progress(self) -> Progress:
        arrays = {name: value.numpy()[0] for name, value in self.arrays.items()}
        counts = (getattr(self, name) for name in _COUNTS)
        own = Progress._make([arrays["table"], *counts, arrays["rival"], arrays["scaling"], None, ()])
        if "rungs.z" not in arrays:
            return own
        rungs = tuple(_built(Rung, arrays, "rungs.", k) for k in range(len(arrays["rungs.z"])))
        return own._replace(origin=_built(Origin, arrays, "origin."), rungs=rungs)

    def watched(self) -> Watched:
        return Watched._make(self.arrays[f"watched.{name}"].numpy()[0] for name in Watched._fields)

    def keep(self, progress: Progress, watched: Watched | None = None) -> None:
        arrays = {"table": progress.table, "rival": progress.rival, "scaling": progress.scaling}
        arrays |= dict(_flat(progress.origin or (), "origin.")) | dict(_flat(watched or (), "watched."))
        for each in zip(*(_flat(rung, "rungs.") for rung in progress.rungs), strict=True):
            arrays[each[0][0]] = np.stack([value for _, value in each])
        self.arrays = {
            name: torch.from_numpy(np.array([value], np.float64)) for name, value in arrays.items()
        }
        vars(self).update({name: getattr(progress, name) for name in _COUNTS})


def _flat(record: Any, prefix: str) -> Iterator[tuple[str, np.ndarray]]:
    for name, value in zip(getattr(record, "_fields", ()), record, strict=True):
        yield from _flat(value, f"{prefix}{name}.") if isinstance(value, tuple) else [(prefix + name, value)]


_hints = cache(get_type_hints)


def _built(kind: Any, arrays: dict[str, np.ndarray], prefix: str, index: Any = ...) -> Any:
    return kind._make(
        arrays[prefix + name][index]
        if hint is np.ndarray
        else _built(hint, arrays, f"{prefix}{name}.", index)
        for name, hint in _hints(kind).items()
    )


def table_of(dt: np.ndarray, points: Tensor, columns: int) -> np.ndarray:
    """Return one stream's points as the rows of a table. Their inputs begin with the errors of their columns."""
    values = points.numpy(force=True)[0]
    return np.column_stack([dt, values[:, columns], values[:, :columns], values[:, columns + TIMES :]])


class Learning(Accumulator[LearnerState]):
    """Gathers one stream's rows for a ``learner``, or for the ``watch`` whose learner that is."""

    def __init__(self, learner: Learner, watch: Watch | None = None) -> None:
        self.learner, self._watch, self._columns = learner, watch, len(learner.system.formulas.columns)
        self.can_refuse = True  # a function may fail, and a long fit may be interrupted

    def empty(self, like: Tensor, seed: int) -> LearnerState:
        state = LearnerState()
        state.keep(self.learner.empty(), self._watch.empty() if self._watch else None)
        return state

    def start(self, state: LearnerState, first: Tensor) -> None:
        self._take(state, table_of(np.zeros(1), first[:, None], self._columns))

    def advance(self, state: LearnerState, steps: Steps) -> None:
        self._take(state, table_of(steps.dt, steps.points()[:, 1:], self._columns))

    def takes_at_once(self, state: LearnerState, dt: np.ndarray, batch: int) -> bool:
        return True

    def _take(self, state: LearnerState, rows: np.ndarray) -> None:
        learner, progress, watched = self.learner, state.progress(), state.watched() if self._watch else None
        progress = before = progress._replace(table=np.concatenate([progress.table, rows]))
        while (end := learner.block_end(progress)) is not None:
            if self._watch and watched:
                progress, watched = self._watch.advanced(progress, watched, end)
            else:
                prepared, progress = learner.prepared(progress)
                progress = prepared.advanced(progress, end)
        if progress is before:
            state.arrays = state.arrays | {"table": torch.from_numpy(progress.table[None])}
        else:
            state.keep(progress, watched)
        state.outages += int(outages_of(rows[:, 0], learner.max_gap).sum()) if learner.max_gap else 0
