"""Learning the parameters from a stream, in bounded memory.

Rows wait until they make a *block*, which ends at a fixed count of rows with values, whatever the chunks. The first
block, the *opening*, is fitted exactly from several starts. Each later one is an eighth more data, and is fitted given
a quadratic for all before it: usually by one scoring step, which is the EnKBF's update with the innovation in place of
the increment. While the quadratic cannot be trusted, the rows are kept, and fitted exactly again each time they double.
"""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from torch_enkbf.state_space import ladder, origin, search
from torch_enkbf.state_space.kalman import Gaussians
from torch_enkbf.state_space.ladder import Choice, Rung
from torch_enkbf.state_space.likelihood import Block, Carried, Evidence, Past, joined
from torch_enkbf.state_space.origin import Origin
from torch_enkbf.state_space.rows import Rows, Stops, stops_of
from torch_enkbf.state_space.system import System
from torch_enkbf.state_space.whiteness import Innovations


class _Limits(NamedTuple):
    """How much is kept, and how hard the peak is looked for."""

    most_rows: int = 32768  # that are kept, and so in a block
    recent_rows: int = 2048  # that stay, for the pictures
    margin: int = 128  # rows on either side of a block, between which its inputs are interpolated
    longest_gap: float = 1e4  # in usual steps, for Runge-Kutta steps to cross
    searched_values: int = 512  # on which the starts are compared, unless that leaves doubt
    starts: int = 8  # at first; four times as many if the best leaves a pattern in the innovations
    tolerance: float = 1e-5  # the gain in log-likelihood that is not worth a step
    trusted_error: float = 0.1  # in z; the quadratic's own error is then about a tenth of that
    trusted_values: int = 1000
    one_step: float = 0.1  # in z: a longer step is checked by fitting the block again
    inherited_values: float = 50.0  # what a new rung's first belief, that of the rung below, is worth
    rival: float = 3.0  # in log-likelihood: a second peak within this is reported


_LIMITS = _Limits()


class Progress(NamedTuple):
    """All that has been learned.

    Attributes:
        table: The rows that are kept, as ``Rows.of`` takes them.
        passed: The number of the stream's rows before those.
        done: How many of the kept rows are in the rungs.
        taken: The number of rows with values that are in the rungs.
        time: The time that those span.
        refit: The ``taken`` at which all rows are to be fitted exactly again; 0 once they are no longer kept.
        rival: A second peak of the likelihood, ``(1, p)``, if there is one; else ``(0, p)``.
        prior: What ``Learner.guesses`` gave, ``(2, p)``; ``(0, p)`` without it.
    """

    table: np.ndarray
    passed: int
    done: int
    taken: int
    time: float
    refit: int
    rival: np.ndarray
    prior: np.ndarray
    origin: Origin | None = None
    rungs: tuple[Rung, ...] = ()


@dataclass(frozen=True)
class Learner:
    """It holds settings only.

    Attributes:
        stride: The only one to use; None chooses it.
        opening: The number of rows with values in the opening.
        growth: A block adds that share to them, though at least ``opening / 8`` and at most ``2 * opening``.
        refits: Whether rows are kept to be fitted again.
        initial: Whether the equations' ``initial`` holds at the first row.
        guesses: Gives the prior's mean and deviation in z from the opening, for equations that were written without
            seeing the data. A NaN keeps the equations' own. Learn with what ``guessing`` returns.
    """

    system: System
    half_life: float | None = None
    max_gap: float | None = None
    stride: int | None = None
    opening: int = 2048
    growth: float = 1 / 8
    refits: bool = True
    initial: bool = True
    guesses: Callable[[Rows], tuple[np.ndarray, np.ndarray]] | None = None

    def empty(self) -> Progress:
        formulas, p = self.system.formulas, len(self.system.parameters.names)
        table = np.empty((0, 2 + 2 * len(formulas.columns) + len(formulas.inputs)))
        return Progress(table, 0, 0, 0, 0.0, self.opening, np.empty((0, p)), np.empty((0, p)))

    def guessing(self, progress: Progress) -> tuple["Learner", Progress]:
        """Return the learner whose prior is that of the ``guesses``, and the progress that holds those."""
        if self.guesses is None:
            return self, progress
        if not progress.rungs:
            rows = self.rows(progress.table[: self.block_end(progress)])
            if not rows.measured().any():
                return replace(self, guesses=None), progress
            progress = progress._replace(prior=np.array(self.guesses(rows), np.float64))
        system = copy.copy(self.system)
        system.parameters = system.parameters.about(*progress.prior)
        return replace(self, system=system, guesses=None), progress

    def rows(self, table: np.ndarray) -> Rows:
        return Rows.of(table, len(self.system.formulas.columns))

    def _measured(self, table: np.ndarray) -> np.ndarray:
        return np.isfinite(table[:, 2 : 2 + len(self.system.formulas.columns)]).any(1)

    def _ahead(self) -> int:
        formulas = self.system.formulas
        return _LIMITS.margin if formulas.inputs and formulas.interpolation != "hold" else 0

    def block_end(self, progress: Progress) -> int | None:
        """Return the row at which the next block ends, once it is there with the rows that its inputs need."""
        count = (
            int(np.clip(self.growth * progress.taken, self.opening / 8, 2 * self.opening))
            if progress.rungs
            else self.opening
        )
        count = min(count, progress.refit - progress.taken) if progress.refit else count
        rows = np.flatnonzero(
            self._measured(progress.table[progress.done : progress.done + _LIMITS.most_rows])
        )
        end = progress.done + (int(rows[count - 1]) + 1 if len(rows) >= count else _LIMITS.most_rows)
        return end if end + self._ahead() <= len(progress.table) else None

    def advanced(
        self, progress: Progress, end: int, watch: Callable[[Rung, Evidence], None] | None = None
    ) -> Progress:
        """Take the block up to row ``end``. Each rung is shown to ``watch`` with what the block says at its estimate."""
        count = int(self._measured(progress.table[progress.done : end]).sum())
        exact = not progress.rungs or progress.taken + count == progress.refit
        progress = self._fitted(progress, end) if exact else self._stepped(progress, end, watch)
        choice = self.choice(progress)
        if exact:
            wanted = self.refits and not self._is_trusted(progress.rungs[choice.rung], choice)
            progress = progress._replace(refit=2 * progress.taken * wanted)
        else:
            progress = progress._replace(rungs=self._with_witness(progress.rungs, choice))
        return self._trimmed(progress._replace(refit=progress.refit * (end < _LIMITS.most_rows)))

    def finished(self, progress: Progress) -> Progress:
        """Return what is known with the waiting rows too, as if the stream ended here."""
        end = len(progress.table)
        if not progress.rungs:
            return self._fitted(progress, end)
        return self._stepped(progress, end) if end > progress.done else progress

    def choice(self, progress: Progress) -> Choice:
        return ladder.choose(progress.rungs, self.system.parameters)

    def _trimmed(self, progress: Progress) -> Progress:
        """Drop the rows that are no longer needed. The first that stays gets the errors and inputs that it lacks."""
        dropped = 0 if progress.refit else max(progress.done - _LIMITS.recent_rows, 0)
        table, first = progress.table, 2 + len(self.system.formulas.columns)
        if dropped and np.isinf(table[dropped, first:]).any():
            early = table[: dropped + 1, first:]
            latest = np.where(np.isinf(early), 0, np.arange(len(early))[:, None]).max(0)
            table = table.copy()
            table[dropped, first:] = early[latest, np.arange(early.shape[1])]
        return progress._replace(
            table=table[dropped:], passed=progress.passed + dropped, done=progress.done - dropped
        )

    def stops(
        self,
        table: np.ndarray,
        sizes: Origin,
        first: int = 0,
        taken: int = 0,
        wanted: np.ndarray | None = None,
    ) -> Stops:
        """Return those from row ``first`` on. If that is 0, a track begins there."""
        system, start = self.system, max(first - _LIMITS.margin, 0)
        max_gap = self.max_gap or math.inf
        if system.dynamics is None:
            max_gap = min(max_gap, _LIMITS.longest_gap * float(sizes.step))
        rows = self.rows(table[start:])
        if start and (np.isnan(rows.u[0]).any() or np.isnan(rows.errors[0]).any()):
            rows, start = self.rows(table), 0
        wanted = None if wanted is None else wanted[start:]
        stops = stops_of(rows, system, max_gap, first - start, taken, sizes.least_stride(system), wanted)
        stops.row[stops.row >= 0] += start
        if not first:
            stops.begins[:1], stops.dt[:1] = True, 0.0
        return stops

    def block(self, stops: Stops, sizes: Origin, stride: int, earlier: Rung | None = None) -> Block:
        """Return the likelihood at one stride: of a track from its first row, or of the block after ``earlier``."""
        system, stops = self.system, stops.every(stride).needed()
        where, _ = np.nonzero(stops.y == stops.y)
        # The first values of a track only place its vague states, and so do not count.
        order = stops.since_beginning()[where] + np.arange(len(where)) - where.searchsorted(where)
        vague = np.where(
            stops.forgets[np.maximum.accumulate(np.arange(len(stops.dt)) * stops.begins)][where] > 0,
            len(system.vague),
            (system.vague | (not self.initial) | bool(earlier)).sum(),
        )
        weights = 1.0 * (order >= vague)
        if self.half_life:
            weights *= 0.5 ** (np.append(stops.dt[:0:-1].cumsum()[::-1], 0.0)[where] / self.half_life)
        if earlier is None:
            return Block(
                sizes.kalman(system),
                stops,
                lambda _, theta: sizes.first(system, theta, self.initial),
                weights,
            )
        return Block(
            sizes.kalman(system), stops, partial(self.carried_on, earlier, sizes), weights, earlier.past
        )

    def carried_on(self, rung: Rung, sizes: Origin, z: np.ndarray, theta: np.ndarray) -> Gaussians:
        """Return the members' states at the end of a rung's last block."""
        if rung.failure[-1]:
            return sizes.first(self.system, theta, given=False)
        return rung.carried.moved(z, self.system.parameters.unit)

    def _fitted(self, progress: Progress, end: int) -> Progress:
        """Fit all rows up to ``end`` exactly, at as many strides as the choice needs."""
        system, parameters = self.system, self.system.parameters
        table, rows = progress.table[: end + self._ahead()], self.rows(progress.table[:end])
        sizes, earlier = progress.origin or origin.sizes_of(rows, system), progress.rungs
        stops = self.stops(table, sizes).between(0, end)
        if not earlier:
            sizes = origin.placed(
                sizes, rows, stops, system, parameters.values(parameters.centre), self.initial
            )
        doubted = not earlier or not self.choice(progress).passes or self._is_wide(earlier[0], 0.5)
        stride, rungs, rival = self.stride or sizes.least_stride(system), list[Rung](), progress.rival
        while True:
            starts = [rung.z for rung in earlier[len(rungs) : len(rungs) + 1]] + [
                self._revived(rung) for rung in rungs[-1:]
            ]
            # A rung that fails may be far off, so the next is searched for too.
            searching = doubted and not (rungs and ladder.choose(rungs, parameters).passes)
            if searching:
                starts, sizes = self._searched(stops, sizes, stride, starts, thorough=not rungs)
            block = self.block(stops, sizes, stride)
            found = search.peaks(
                block, np.array(starts), parameters.unit, _LIMITS.tolerance * (1000 if rungs or earlier else 1)
            )
            rungs.append(
                self._rung(
                    block, block.evidence(found.z[0]), self._blank(stride, found.z[0]), sizes, progress
                )
            )
            choice = ladder.choose(rungs, parameters)
            if searching and (choice.rung == len(rungs) - 1):
                rival = found.z[1:2][found.value[1:2] > found.value[0] - _LIMITS.rival]
            stride *= 2
            few = rungs[-1].innovations.count() < 2 * ladder.LIMITS.least_for_witness
            if few or not self._wants_rung(rungs, choice):
                break
        taken, time = int(rows.measured().sum()), float(rows.dt.sum())
        return progress._replace(
            done=end, taken=taken, time=time, rival=rival, origin=sizes, rungs=tuple(rungs)
        )

    def _searched(
        self, stops: Stops, sizes: Origin, stride: int, known: list[np.ndarray], thorough: bool
    ) -> tuple[list[np.ndarray], Origin]:
        """Return the best peaks for the first rows, and the origin that fits the best.

        If ``thorough``, more starts are tried where that leaves a pattern, and the origin is moved.
        """
        system, parameters = self.system, self.system.parameters
        counts = (stops.every(stride).y == stops.every(stride).y).sum(1).cumsum()
        early = stops.at(slice(0, int(counts.searchsorted(_LIMITS.searched_values)) + 1))
        block, count = self.block(early, sizes, stride), _LIMITS.starts if thorough else _LIMITS.starts // 2
        starts = np.array([*known, *search.spread_starts(parameters.centre, parameters.spread, 0, count)])
        found = search.peaks(block, starts, parameters.unit, 0.05)
        if not thorough:
            return [*found.z, *known[:1]], sizes
        if system.vague.any() or not self.initial:
            sizes = origin.smoothed(sizes, block.stops, system, parameters.values(found.z[0]), self.initial)
            block = self.block(early, sizes, stride)
        found = search.peaks(block, found.z, parameters.unit, 0.05)
        best = self._rung(
            block, block.evidence(found.z[0]), self._blank(stride, found.z[0]), sizes, self.empty()
        )
        if not ladder.choose([best], parameters).passes or self._is_wide(best, 0.5) or not system.linear:
            starts = np.array(
                [
                    *found.z,
                    *search.spread_starts(parameters.centre, 1.3 * parameters.spread, count, 2 * count),
                ]
            )
            found = search.peaks(block, starts, parameters.unit, 0.05)
        return [*found.z, *known[:1]], sizes

    def _blank(self, stride: int, z: np.ndarray) -> Rung:
        formulas, p, s = self.system.formulas, len(z), self.system.size
        carried = Carried(z, np.zeros((p + 1, s)), np.zeros((p + 1, s, s)))
        innovations = Innovations.empty(len(formulas.columns), len(formulas.inputs))
        return Rung(
            np.array(float(stride)), z, Past.empty(z), np.zeros((p, p)), carried, innovations, np.zeros(4)
        )

    def _revived(self, rung: Rung) -> np.ndarray:
        """Return the estimate, with the guess for each parameter that has lost its effect and could not come back."""
        parameters = self.system.parameters
        return np.where(rung.past.information.diagonal() * parameters.unit**2 < 1, parameters.centre, rung.z)

    def _is_wide(self, rung: Rung, error: float) -> bool:
        """Whether a bounded parameter has a larger error in z. The size of a noise may have any."""
        parameters = self.system.parameters
        errors = np.sqrt(rung.past.cov(parameters).diagonal())
        return bool((errors[parameters.bounded & (parameters.power < 2)] > error).any())

    def _is_trusted(self, rung: Rung, choice: Choice) -> bool:
        enough = rung.innovations.count() >= _LIMITS.trusted_values
        return choice.passes and enough and not self._is_wide(rung, _LIMITS.trusted_error)

    def _wants_rung(self, rungs: list[Rung] | tuple[Rung, ...], choice: Choice) -> bool:
        enough = choice.passes and len(rungs) >= choice.witnesses_wanted
        return not (self.stride or enough or rungs[-1].stride >= ladder.LIMITS.longest_stride)

    def _with_witness(self, rungs: tuple[Rung, ...], choice: Choice) -> tuple[Rung, ...]:
        """Add a coarser rung if one is needed. The rows are gone, so it starts from a faint copy of the last."""
        last, count = rungs[-1], rungs[-1].innovations.count()
        if not self._wants_rung(rungs, choice) or count < 2 * ladder.LIMITS.least_for_witness:
            return rungs
        new, share = self._blank(2 * int(last.stride), last.z), _LIMITS.inherited_values / count
        past = new.past._replace(information=share * last.past.information)
        return (*rungs, new._replace(past=past, carried=last.carried, failure=last.failure * [0, 0, 0, 1]))

    def _stepped(
        self, progress: Progress, end: int, watch: Callable[[Rung, Evidence], None] | None = None
    ) -> Progress:
        """Fit the rows from ``done`` to ``end``, given each rung's past."""
        system, parameters, sizes = self.system, self.system.parameters, progress.origin
        assert sizes is not None
        stops = self.stops(
            progress.table[: end + self._ahead()], sizes, progress.done, progress.taken
        ).between(0, end)
        own, rungs = progress.table[progress.done : end], []
        time = float(own[:, 0].sum())
        decay = 0.5 ** (time / self.half_life) if self.half_life else 1.0
        if any(rung.failure[-1] for rung in progress.rungs):
            theta = parameters.values(progress.rungs[0].z)
            sizes = origin.placed(
                origin.sizes_of(self.rows(own), system), self.rows(own), stops, system, theta, False
            )
        for rung in progress.rungs:
            past = Past(rung.past.at, *(decay * part for part in rung.past[1:]))
            rung = rung._replace(past=past, scatter=decay**2 * rung.scatter)
            begins = np.append(stops.begins[0] or bool(rung.failure[-1]), stops.begins[1:])
            block = self.block(stops._replace(begins=begins), sizes, int(rung.stride), rung)
            evidence = block.evidence(rung.z)
            if watch:
                watch(rung, evidence)
            at = block.posterior(evidence.heights)
            step = search.steps_up(at, parameters.unit)
            if (abs(step) > _LIMITS.one_step * parameters.unit).any() or (step * at.gradient).sum() > len(
                rung.z
            ) + 4:
                evidence = block.evidence(search.climbed(block, at, parameters.unit, 50, 0.02).z[0])
            rungs.append(self._rung(block, evidence, rung, sizes, progress, decay))
        taken = progress.taken + int(self._measured(own).sum())
        return progress._replace(
            done=end, taken=taken, time=progress.time + time, origin=sizes, rungs=tuple(rungs)
        )

    def _rung(
        self,
        block: Block,
        evidence: Evidence,
        old: Rung,
        sizes: Origin,
        progress: Progress,
        decay: float = 1.0,
    ) -> Rung:
        """Add a block to a rung, at the point of its ``evidence``, and take the last short step from there."""
        parameters, own = self.system.parameters, evidence.heights
        if not np.isfinite(own.value[0]):
            row, formula = self._failure(block, own.z[0])
            return old._replace(failure=np.array([old.failure[0] + 1, progress.passed + row, formula, 1.0]))
        step = search.steps_up(block.posterior(own), parameters.unit)[0]
        step /= max(abs(step / parameters.unit).max(initial=0.0) / _LIMITS.one_step, 1.0)
        return Rung(
            old.stride,
            parameters.within_reach(own.z[0] + step),
            joined(old.past.heights(own.z, old.past.powers(parameters)), own),
            old.scatter + evidence.scatter,
            evidence.carried,
            old.innovations.extended(
                block.stops, evidence.innovations, block.weights, decay, sizes, progress.passed
            ),
            old.failure * [1, 1, 1, 0],
        )

    def _failure(self, block: Block, z: np.ndarray) -> tuple[int, int]:
        """Return the row at which the filter blew up, and the formula to blame."""
        system, stops, theta = self.system, block.stops, self.system.parameters.values(z[None])
        first = block.first(z[None], theta)
        with np.errstate(all="ignore"):
            whole = (abs(block.kalman.run(theta, stops, first, expect=True).expected[0]) < 1e150).all((0, 2))
        stop = len(whole) - 1 if whole.all() else int(whole.argmin())
        mean = block.kalman.run(theta, stops.at(slice(0, stop)), first).last.mean[0]
        return int(
            stops.row[stop:].max(initial=0, where=np.cumsum(stops.row[stop:] >= 0) <= 1)
        ), system.culprit(np.concatenate([mean, stops.u[stop], theta[0]]))
