"""The exact fit of all rows so far: a search from several starts, then a rung for each stride that is needed."""

from typing import NamedTuple

import numpy as np

from torch_enkbf.numerics import search
from torch_enkbf.state_space import origin
from torch_enkbf.state_space.blocks import Blocks, Progress
from torch_enkbf.state_space.ladder import Ladder, Rung
from torch_enkbf.state_space.likelihood import Block
from torch_enkbf.state_space.rows import Stops


class _Limits(NamedTuple):
    """How hard the peak is looked for. The work is counted in values times starts."""

    first_values: int = 512  # on which the starts are first compared
    first_work: int = 4096
    later_values: int = 4096  # for a second search, where the first leaves doubt
    later_work: int = 20480
    most_starts: int = 96
    later_spread: float = 1.3  # that search's starts lie so many times as far out
    rough_steps: int = (
        4  # pairs of Runge-Kutta steps in a usual step, lest a wild start take most of the time
    )
    rough_gain: float = 0.05  # in log-likelihood, below which a start stops climbing
    least_gain: float = 1e-5  # the same for the peak that is reported
    doubtful_error: float = 0.5  # in z
    rival: float = 3.0  # in log-likelihood: a second peak within this is reported


_LIMITS = _Limits()


class ExactFit:
    """Of the rows of a stream up to ``end``."""

    def __init__(self, blocks: Blocks, progress: Progress, end: int) -> None:
        system, rows = blocks.system, blocks.rows(progress.table[:end])
        self._blocks, self._parameters, self._earlier = blocks, system.parameters, progress.rungs
        self._sizes = progress.origin or origin.sizes_of(rows, system)
        self._stops = blocks.stops(progress.table[: end + blocks.rows_ahead()], self._sizes).between(0, end)
        self._stride = blocks.stride or self._sizes.least_stride(system)
        self._progress = progress._replace(
            done=end, taken=int(rows.measured().sum()), time=float(rows.dt.sum())
        )
        self._rest = None
        if len(rows.dt) and (system.vague.any() or not blocks.initial):
            self._rest = origin.Rest.of(
                rows, system, system.parameters.values(system.parameters.centre), blocks.initial
            )
        if self._rest and not self._earlier:
            self._sizes = origin.placed(self._sizes, self._rest, self._stops, system)

    def result(self, searching: bool = True) -> Progress:
        """Unless ``searching``, no second search is made, however doubtful the first answer."""
        parameters = self._parameters
        starts = (
            np.vstack([self._earlier[0].z, self._progress.rival]) if self._earlier else self._first_search()
        )
        rungs, rival = self._ladder(starts)
        choice = Ladder(rungs, self._blocks.system).choice
        doubted = not choice.passes or rungs[choice.rung].is_wide(parameters, _LIMITS.doubtful_error)
        if (
            searching
            and doubted
            and len(parameters.names)
            and (peaks := self._second_search(rungs[0].z)) is not None
        ):
            rungs, rival = self._ladder(peaks)
        # A change that was seen block by block does not show in a fit of all rows as one.
        changes = {int(rung.stride): rung.change for rung in self._earlier}
        rungs = tuple(rung._replace(change=changes.get(int(rung.stride), rung.change)) for rung in rungs)
        ladder = Ladder(rungs, self._blocks.system)
        self._follow(rungs[ladder.choice.rung].z)
        return self._progress._replace(rival=rival, origin=self._sizes, rungs=ladder.with_verdicts())

    def _early(self, values: int) -> tuple[Stops, int]:
        """Return the first stops, which have up to so many ``values``, and how many they have."""
        counts = (~np.isnan(self._stops.every(self._stride).y)).sum(1).cumsum()
        stop = int(counts.searchsorted(values)) + 1
        return self._stops.at(slice(0, stop)), int(counts[:stop].max(initial=1))

    def _block(self, stops: Stops, stride: int, most_steps: int | None = None) -> Block:
        blocks, sizes = self._blocks, self._sizes
        block = blocks.block(stops, sizes, stride, most_steps=most_steps)
        block.first = lambda _, theta: sizes.first(blocks.system, theta, blocks.initial, self._rest)
        return block

    def _follow(self, z: np.ndarray) -> None:
        """Make ``z`` the parameters under which the origin is placed."""
        if self._rest is not None:
            theta = self._parameters.values(z)
            mean = self._sizes.under(self._blocks.system, theta[None], self._rest)[0]
            self._sizes = self._sizes._replace(mean=mean, theta=theta)

    def _peaks(self, stops: Stops, starts: np.ndarray, most_steps: int | None) -> search.Heights:
        block = self._block(stops, self._stride, most_steps)
        return search.peaks(block, starts, self._parameters.unit, _LIMITS.rough_gain)

    def _move_origin(self, z: np.ndarray) -> None:
        """Put vague states where the smoother finds them under ``z``, unless the filter would then blow up."""
        blocks, theta, early = self._blocks, self._parameters.values(z), self._early(_LIMITS.first_values)[0]
        if self._rest is None:
            return
        self._follow(z)
        sizes = origin.smoothed(self._sizes, early.every(self._stride), blocks.system, theta, blocks.initial)
        if np.isfinite(blocks.block(early, sizes, self._stride)(z[None]).value[0]):
            self._sizes = sizes

    def _first_search(self) -> np.ndarray:
        """Return the best peaks for the first rows."""
        parameters, (early, values) = self._parameters, self._early(_LIMITS.first_values)
        count = (
            int(np.clip(_LIMITS.first_work // values, 1, _LIMITS.most_starts // 3)) if parameters.names else 1
        )
        starts = search.spread_starts(parameters.centre, parameters.spread, 0, count)
        # With functions all starts share their steps, so the wildest would set the cost for all.
        found = self._peaks(early, starts, 1 if self._blocks.system.has_functions else _LIMITS.rough_steps)
        if not np.isfinite(found.value[0]):
            found = self._peaks(early, starts, None)
        self._move_origin(found.z[0])
        return found.z

    def _second_search(self, known: np.ndarray) -> np.ndarray | None:
        """Look from more starts further out, then over more rows. Return the peaks, if any rivals the ``known``."""
        parameters, (early, values) = self._parameters, self._early(_LIMITS.first_values)
        count = min(_LIMITS.later_work // values, _LIMITS.most_starts)
        first = _LIMITS.most_starts + self._progress.taken * bool(self._earlier)
        starts = search.spread_starts(
            parameters.centre, _LIMITS.later_spread * parameters.spread, first, count
        )
        found, longer = self._peaks(early, starts, _LIMITS.rough_steps), self._early(_LIMITS.later_values)[0]
        # The first rows may have said little, so a few of those starts are tried on the longer stretch too.
        starts = np.vstack([known, found.z, starts[: 2 * (len(longer.dt) > len(early.dt))]])
        ours = self._peaks(longer, known[None], None).value[0]
        found = self._peaks(longer, starts, 4 * _LIMITS.rough_steps)
        if found.value[0] > ours + 1:
            self._move_origin(found.z[0])
        elif np.count_nonzero(found.value > ours - _LIMITS.rival) < 2:
            return None
        return np.vstack([found.z, known])

    def _ladder(self, starts: np.ndarray) -> tuple[tuple[Rung, ...], np.ndarray]:
        """Return the rungs, and any second peak of the one that is chosen."""
        blocks, parameters, stride = self._blocks, self._parameters, self._stride
        made: dict[int, Rung] = {}
        others: dict[int, np.ndarray] = {}  # the second peak, however low
        rivals: dict[int, np.ndarray] = {}
        finer = None
        while True:
            block = self._block(self._stops, stride)
            gain = _LIMITS.rough_gain if made or self._earlier else _LIMITS.least_gain
            found = search.peaks(block, starts, parameters.unit, gain)
            good = found.z[found.value >= found.value[0] - _LIMITS.rival]
            # Of peaks that are about as high, a coarser rung keeps to that of the finer.
            best = int((abs(good - finer.z) / parameters.unit).sum(1).argmin()) if finer else 0
            made[stride] = blocks.added(
                blocks.blank(stride, good[best]), block, block.evidence(good[best]), self._sizes
            )
            others[stride], rivals[stride] = np.delete(found.z, best, 0)[:1], np.delete(good, best, 0)[:1]
            rungs = tuple(made[each] for each in sorted(made))
            choice = (ladder := Ladder(rungs, blocks.system)).choice
            if not (missing := blocks.missing_strides(ladder)):
                return rungs, rivals[int(rungs[choice.rung].stride)]
            stride = missing[0]
            finer = made[max(each for each in made if each < stride)]
            starts = finer.revived(parameters)[None]
            if not choice.passes:  # a rung that fails may be at the wrong peak
                earlier = [rung.z for rung in self._earlier if rung.stride == stride]
                starts = np.vstack([starts, others[int(finer.stride)], *(earlier or [parameters.centre])])
