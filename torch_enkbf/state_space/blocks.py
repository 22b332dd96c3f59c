"""A stream's rows as blocks, and how a block is added to what a rung has learned."""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from torch_enkbf.numerics import search
from torch_enkbf.state_space.kalman import Gaussians
from torch_enkbf.state_space.ladder import Ladder, Rung
from torch_enkbf.state_space.likelihood import Block, Carried, Evidence, Past, bent, joined
from torch_enkbf.state_space.origin import Origin
from torch_enkbf.state_space.rows import Rows, Stops, stops_of
from torch_enkbf.state_space.system import System
from torch_enkbf.state_space.whiteness import Innovations

_MARGIN = 128  # rows on either side of a block, between which its inputs are interpolated
_MOST_PLACING = 256  # values
_LONGEST_GAP = 1e4  # in usual steps, for Runge-Kutta steps to cross
_SHORT_STEP = 0.1  # in each parameter's unit
_IDLE_GAIN = 0.002  # in log-likelihood: a step of a sixteenth of an error


class Progress(NamedTuple):
    """All that has been learned.

    Attributes:
        table: The rows that are kept, as ``Rows.of`` takes them.
        passed: The number of the stream's rows before those.
        done: How many of the kept rows are in the rungs.
        taken: The number of rows with values that are in the rungs.
        time: The time that those span.
        refit: The ``taken`` at which all rows are to be fitted exactly; 0 once they are no longer all kept.
        rival: A second peak of the likelihood, ``(1, p)``, if there is one; else ``(0, p)``.
        scaling: What ``Learner.prepared`` has kept of the opening, if anything.
    """

    table: np.ndarray
    passed: int
    done: int
    taken: int
    time: float
    refit: int
    rival: np.ndarray
    scaling: np.ndarray
    origin: Origin | None = None
    rungs: tuple[Rung, ...] = ()


@dataclass(frozen=True)
class Blocks:
    """It holds settings only.

    Attributes:
        stride: The only one to use; None chooses it.
        initial: Whether the equations' ``initial`` holds at the first row.
    """

    system: System
    half_life: float | None = None
    max_gap: float | None = None
    stride: int | None = None
    initial: bool = True

    def rows(self, table: np.ndarray) -> Rows:
        return Rows.of(table, len(self.system.formulas.columns))

    def rows_ahead(self) -> int:
        """Return how many rows after a block its inputs may need."""
        formulas = self.system.formulas
        return _MARGIN if formulas.inputs and formulas.interpolation != "hold" else 0

    def longest_step(self, sizes: Origin) -> float:
        """Return the step after which the states are unknown again."""
        crossed = math.inf if self.system.dynamics else _LONGEST_GAP * float(sizes.step)
        return min(self.max_gap or math.inf, crossed)

    def stops(self, table: np.ndarray, sizes: Origin, first: int = 0, taken: int = 0) -> Stops:
        """Return those from row ``first`` on. If that is 0, a track begins there."""
        system, start = self.system, max(first - _MARGIN, 0)
        if start and np.isinf(table[start, 2 + len(system.formulas.columns) :]).any():
            start = 0  # to reach the last error or input that was given
        rows, max_gap = self.rows(table[start:]), self.longest_step(sizes)
        stops = stops_of(rows, system, max_gap, first - start, taken, sizes.least_stride(system))
        stops.row[stops.row >= 0] += start
        if not first:
            stops.begins[:1], stops.dt[:1] = True, 0.0
        return stops

    def block(
        self,
        stops: Stops,
        sizes: Origin,
        stride: int,
        earlier: Rung | None = None,
        most_steps: int | None = None,
    ) -> Block:
        """Return the likelihood at one stride: of a track from its first row, or of the block after ``earlier``."""
        system, stops, kalman = (
            self.system,
            stops.every(stride).needed(),
            sizes.kalman(self.system, most_steps),
        )
        where = np.nonzero(stops.y == stops.y)[0]
        # The first values of a track only place its vague states, and so do not count.
        order = stops.since_beginning()[where] + np.arange(len(where)) - where.searchsorted(where)
        given = (stops.begins.cumsum()[where] == 1) & (self.initial and earlier is None)
        placing = np.where(given, system.vague.sum(), len(system.vague))
        if earlier is None:
            # Those behind other hidden states show only slowly, and until then favour any θ that would mute them.
            deep = given & (placing > stops.y.shape[1] + 1)
            placing = np.where(deep, np.maximum(placing, min(len(where) // 4, _MOST_PLACING)), placing)
        weights = 1.0 * (order >= placing)
        if self.half_life:
            ages = np.append(stops.dt[:0:-1].cumsum()[::-1], 0.0)
            weights *= 0.5 ** (ages[where] / self.half_life)
        if earlier is None:
            return Block(kalman, stops, lambda _, theta: sizes.first(system, theta, self.initial), weights)
        return Block(kalman, stops, partial(self.carried_on, earlier, sizes), weights, earlier.past)

    def carried_on(self, rung: Rung, sizes: Origin, z: np.ndarray, theta: np.ndarray) -> Gaussians:
        """Return the members' states at the end of a rung's last block."""
        if rung.is_lost:
            return sizes.first(self.system, theta, given=False)
        return rung.carried.moved(z, self.system.parameters.unit)

    def blank(self, stride: int, z: np.ndarray) -> Rung:
        """Return a rung without data."""
        formulas, p, s = self.system.formulas, len(z), self.system.size
        carried = Carried(z, np.zeros((p + 1, s)), np.zeros((p + 1, s, s)))
        innovations = Innovations.empty(len(formulas.columns), len(formulas.inputs))
        past, scatter, unchanged = Past.empty(z), np.zeros((p, p)), np.array([1.0, 0.0])
        return Rung(
            np.array(float(stride)),
            z,
            past,
            scatter,
            carried,
            innovations,
            np.zeros(4),
            np.zeros(()),
            unchanged,
            np.array(-1.0),
        )

    def added(
        self, old: Rung, block: Block, evidence: Evidence, sizes: Origin, passed: int = 0, decay: float = 1.0
    ) -> Rung:
        """Add a block to a rung at the point of its ``evidence``, and take the last short step from there."""
        parameters, own = self.system.parameters, evidence.heights
        if not np.isfinite(own.value[0]):
            row, formula = self._failure(block, own.z[0])
            return old._replace(failure=np.array([old.failure[0] + 1, passed + row, formula, 1.0]))
        at = block.posterior(own)
        step = search.steps_up(at, parameters.unit)[0]
        step *= (step @ at.gradient[0] > 2 * _IDLE_GAIN) / max(length_of(step, at, parameters.unit), 1.0)
        powers = old.past.powers(parameters)
        slopes = bent(own.z[0] - old.past.at, powers)[1]
        return Rung(
            old.stride,
            parameters.within_reach(own.z[0] + step),
            joined(old.past.heights(own.z, powers), own),
            old.scatter * slopes * slopes[:, None] + evidence.scatter,
            evidence.carried,
            old.innovations.extended(block.stops, evidence.innovations, block.weights, decay, sizes, passed),
            old.failure * [1, 1, 1, 0],
            old.wide_until,
            old.change,
            old.refuted,
        )

    def _failure(self, block: Block, z: np.ndarray) -> tuple[int, int]:
        """Return the row at which the filter blew up, and the formula to blame."""
        system, stops, theta = self.system, block.stops, self.system.parameters.values(z[None])
        first = block.first(z[None], theta)
        whole = (abs(block.kalman.run(theta, stops, first, expect=True).expected[0]) < 1e150).all((0, 2))
        stop = len(whole) - 1 if whole.all() else int(whole.argmin())
        mean = block.kalman.run(theta, stops.at(slice(0, stop)), first).last.mean[0, : len(system.vague)]
        row = next(iter(stops.row[stop:][stops.row[stop:] >= 0]), 0)
        return int(row), system.culprit(np.concatenate([mean, stops.u[stop], theta[0]]))

    def missing_strides(self, ladder: Ladder) -> list[int]:
        """Return those at which a rung is yet to be made."""
        return [] if self.stride else ladder.missing_strides()


def length_of(step: np.ndarray, at: search.Heights, unit: np.ndarray) -> float:
    """Return that of a step from one point, over the longest that can be taken without running the filter again.

    A step leaves a curved ridge by about half its square, which must stay below the error that each parameter would
    have alone.
    """
    alone = (at.information[0].diagonal() * unit**2) ** -0.5
    return float(abs(step / unit / np.minimum(_SHORT_STEP, np.sqrt(alone / 2))).max(initial=0.0))
