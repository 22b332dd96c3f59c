"""Learning the parameters from a stream, in bounded memory.

Rows wait until they make a *block*, which ends at a fixed count of rows with values, whatever the chunks. The first
block, the *opening*, is fitted exactly. Each later one is a quarter more data, and is fitted given a quadratic for all
before it: usually by one scoring step, which is the EnKBF's update with the innovation in place of the increment.
While the quadratic cannot be trusted, the rows are kept, and fitted exactly again when there are four times as many.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from torch_enkbf.numerics import search
from torch_enkbf.state_space import origin
from torch_enkbf.state_space.blocks import Blocks, Progress, length_of
from torch_enkbf.state_space.exact import ExactFit
from torch_enkbf.state_space.ladder import Choice, Ladder, Rung, chance_of
from torch_enkbf.state_space.likelihood import Evidence, Past

Watcher = Callable[[Rung, Evidence], None]


class _Limits(NamedTuple):
    """How much is kept."""

    most_rows: int = 32768  # that are kept to be fitted again, and in one block
    recent_rows: int = 2048  # that stay, for the pictures
    trusted_error: float = 0.25  # in z; the quadratic then adds at most about that share of any later error
    trusted_values: int = 4000  # at the chosen stride; fewer may hide a memory, or favour the wrong peak
    inherited_values: float = 100.0  # what a failing rung's belief is worth to a new one above it


_LIMITS = _Limits()


@dataclass(frozen=True)
class Learner(Blocks):
    """It holds settings only.

    Attributes:
        opening: The number of rows with values in the opening.
        growth: A block adds that share to them, though at least ``opening / 8`` and at most ``2 * opening``.
        refits: Whether rows are kept to be fitted again.
    """

    opening: int = 2048
    growth: float = 1 / 4
    refits: bool = True

    def empty(self) -> Progress:
        formulas, p = self.system.formulas, len(self.system.parameters.names)
        table = np.empty((0, 2 + 2 * len(formulas.columns) + len(formulas.inputs)))
        return Progress(table, 0, 0, 0, 0.0, self.opening, np.empty((0, p)), np.empty((0, 0)))

    def prepared(self, progress: Progress) -> tuple["Learner", Progress]:
        """Return the learner to go on with. A subclass may write its equations about the opening's rows here, and
        keep what it needs of those in the progress's ``scaling``."""
        return self, progress

    def _measured(self, table: np.ndarray) -> np.ndarray:
        return np.isfinite(table[:, 2 : 2 + len(self.system.formulas.columns)]).any(1)

    def block_end(self, progress: Progress) -> int | None:
        """Return the row at which the next block ends, once it is there with the rows that its inputs need."""
        count = min(max(int(self.growth * progress.taken), self.opening // 8), 2 * self.opening)
        count = min(count, progress.refit - progress.taken) if progress.refit else count
        count = count if progress.rungs else self.opening
        if progress.done + count > len(progress.table):
            return None
        rows = np.flatnonzero(
            self._measured(progress.table[progress.done : progress.done + _LIMITS.most_rows])
        )
        end = progress.done + (int(rows[count - 1]) + 1 if len(rows) >= count else _LIMITS.most_rows)
        return end if end + self.rows_ahead() <= len(progress.table) else None

    def advanced(self, progress: Progress, end: int, watch: Watcher | None = None) -> Progress:
        """Take the block up to row ``end``. ``watch`` is shown each rung, and what the block says at its estimate."""
        own, full = progress.table[progress.done : end], end >= _LIMITS.most_rows
        if not (progress.rungs or self.rows(own).has_moved()):  # there is nothing to learn from yet
            return progress._replace(table=progress.table[end:], passed=progress.passed + end)
        if progress.refit and (full or progress.taken + self._measured(own).sum() == progress.refit):
            fitted = ExactFit(self, progress, end).result()
            if not (progress.rungs and fitted.rungs[0].is_lost):
                keep = self.refits and not (full or fitted.rungs[0].is_lost or self._is_trusted(fitted))
                return self._trimmed(fitted._replace(refit=4 * fitted.taken * keep))
            progress = progress._replace(refit=0)  # these rows cannot be fitted as one track
        progress = self._stepped(progress, end, watch)
        progress = progress._replace(rungs=self._with_witness(progress))
        return self._trimmed(progress)

    def finished(self, progress: Progress) -> Progress:
        """Return what is known with the waiting rows too, as if the stream ended here."""
        end = len(progress.table)
        if not progress.rungs:
            return ExactFit(self, progress, end).result()
        stepped = self._stepped(progress, end) if end > progress.done else progress
        if progress.refit and any(rung.is_rough for rung in stepped.rungs):
            fitted = ExactFit(self, stepped, end).result(searching=False)
            return stepped if fitted.rungs[0].is_lost else fitted
        return stepped

    def choice(self, progress: Progress) -> Choice:
        return Ladder(progress.rungs, self.system).choice

    def _is_trusted(self, progress: Progress) -> bool:
        choice = self.choice(progress)
        rung = progress.rungs[choice.rung]
        enough = rung.innovations.values() >= _LIMITS.trusted_values
        return (
            choice.passes
            and enough
            and not len(progress.rival)
            and not rung.is_wide(self.system.parameters, _LIMITS.trusted_error)
        )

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

    def _with_witness(self, progress: Progress) -> tuple[Rung, ...]:
        """Add a coarser rung if one is needed. It has not seen the earlier rows, so it starts from the last rung's
        belief: with its share of the information if that rung passes, and else faintly."""
        rungs, last, ladder = progress.rungs, progress.rungs[-1], Ladder(progress.rungs, self.system)
        strides = [stride for stride in self.missing_strides(ladder) if stride > last.stride]
        if not strides:
            return rungs
        faint = min(_LIMITS.inherited_values / max(last.innovations.values(), 1), 0.5)
        new, share = (
            self.blank(strides[0], last.z),
            last.stride / strides[0] if ladder.choice.passes else faint,
        )
        past = last.past._replace(score=share * last.past.score, information=share * last.past.information)
        lost = last.failure * [0, 0, 0, 1]
        return (
            *rungs,
            new._replace(
                past=past,
                scatter=share * last.scatter,
                carried=last.carried,
                failure=lost,
                change=last.change,
            ),
        )

    def _judged(self, rung: Rung, evidence: Evidence) -> Rung:
        """Note if the rung is too wide for its quadratic; or else, how well a block's drift agrees with its past."""
        parameters = self.system.parameters
        if rung.is_wide(parameters, _LIMITS.trusted_error):
            return rung._replace(wide_until=np.array(rung.innovations.values()))
        if self.half_life or rung.is_rough or not len(own := np.flatnonzero(parameters.power < 2)):
            return rung
        spreads = np.nan_to_num(
            rung.surprise(evidence, parameters)[:, own[:, None], own], posinf=0.0, neginf=0.0
        )
        chance, worst = chance_of(evidence.heights.gradient[0, own], spreads)
        return rung._replace(change=np.array([chance, own[worst]])) if chance < rung.change[0] else rung

    def _stepped(self, progress: Progress, end: int, watch: Watcher | None = None) -> Progress:
        """Fit the rows from ``done`` to ``end``, given each rung's past."""
        system, parameters, sizes = self.system, self.system.parameters, progress.origin
        assert sizes is not None
        stops = self.stops(
            progress.table[: end + self.rows_ahead()], sizes, progress.done, progress.taken
        ).between(0, end)
        own, rungs = progress.table[progress.done : end], []
        time = float(own[:, 0].sum())
        decay = 0.5 ** (time / self.half_life) if self.half_life else 1.0
        count = int(self._measured(own).sum())
        if count and any(rung.is_lost for rung in progress.rungs):
            rows, theta = self.rows(own), parameters.values(progress.rungs[0].z)
            placed = origin.placed(sizes, origin.Rest.of(rows, system, theta, given=False), stops, system)
            sizes = sizes._replace(mean=placed.mean, width=placed.width)
        # A sensor that sticks would drive every noise to 0.
        stuck = count >= self.opening // 8 and not self.rows(own).has_moved()
        for rung in progress.rungs:
            past = Past(rung.past.at, *(decay * part for part in rung.past[1:]))
            rung = rung._replace(past=past, scatter=decay**2 * rung.scatter)
            block = self.block(stops.afresh() if rung.is_lost else stops, sizes, int(rung.stride), rung)
            block.weights *= not stuck
            evidence = block.evidence(rung.z)
            if watch:
                watch(rung, evidence)
            rung = self._judged(rung, evidence)
            at = block.posterior(evidence.heights)
            step = search.steps_up(at, parameters.unit)
            revived = rung.revived(parameters)
            # Chance alone moves the estimate by less than this, in squared errors.
            far = length_of(step, at, parameters.unit) > 1 or (step * at.gradient).sum() > len(rung.z) + 4
            # Under forgetting, a parameter may have lost its effect in a past that no longer holds.
            if self.half_life and (abs(revived - rung.z) > parameters.unit)[parameters.power < 2].any():
                evidence = block.evidence(
                    search.peaks(block, np.array([rung.z, revived]), parameters.unit, 0.02).z[0]
                )
            elif far:
                evidence = block.evidence(search.climbed(block, at, parameters.unit, 50, 0.02).z[0])
            rungs.append(self.added(rung, block, evidence, sizes, progress.passed, decay))
        taken = progress.taken + count
        return progress._replace(
            done=end, taken=taken, time=progress.time + time, origin=sizes, rungs=tuple(rungs)
        )
