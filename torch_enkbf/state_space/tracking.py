"""What the fitted equations say of the states and the samples: now, over a record, and of what comes next.

Each variance includes the parameters' error, to first order. Like the parameters, the states are found from the values
at the chosen stride, as a sensor's error with a memory would make the bands too narrow.
"""

import math
from typing import NamedTuple

import numpy as np

from torch_enkbf.state_space import origin
from torch_enkbf.state_space.blocks import Progress
from torch_enkbf.state_space.kalman import Gaussians
from torch_enkbf.state_space.ladder import Rung
from torch_enkbf.state_space.learner import Learner
from torch_enkbf.state_space.likelihood import members_about
from torch_enkbf.state_space.origin import Origin
from torch_enkbf.state_space.rows import Stops


class Bands(NamedTuple):
    """The ``mean (n, k)`` and ``std`` of states or columns. Of samples also their ``log_density (n,)``."""

    mean: np.ndarray
    std: np.ndarray
    log_density: np.ndarray | None = None


class Tracker:
    """Runs the Kalman filter at the estimate of one ``rung``, whose ``sizes`` are the origin that it was fitted with.

    Args:
        progress: The stream, with the rows that still wait.
    """

    def __init__(self, learner: Learner, progress: Progress, sizes: Origin, rung: Rung) -> None:
        self._learner, self._progress, self._sizes, self._stride = learner, progress, sizes, int(rung.stride)
        self._system, self._cov = learner.system, rung.cov(learner.system.parameters)
        (self._members,), (self._nudges,) = members_about(rung.z[None], self._system)
        self._theta = self._system.parameters.values(self._members)

    @np.errstate(all="ignore")
    def _with_errors(self, means: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the centre's means and variances, from the members' along the first axis."""
        slopes = (means[1:] - means[0]).T / self._nudges
        variance = variances[0] + ((slopes @ self._cov) * slopes).sum(-1).clip(0).T
        lost = ~np.isfinite(means[0] + variance)  # once the filter has blown up, nothing is known
        return np.where(lost, 0.0, means[0]), np.where(lost, np.inf, variance)

    def _track(
        self, table: np.ndarray, wanted: np.ndarray | None = None, given: bool = True
    ) -> tuple[Origin, Stops, Gaussians]:
        """Return how to begin a track of its own with these rows. Unless ``given``, ``initial`` is not theirs."""
        learner, system, rows = self._learner, self._system, self._learner.rows(table)
        sizes = origin.sizes_of(rows, system)
        stops = learner.stops(table, sizes, wanted=wanted)
        if (system.vague.any() or not given) and rows.measured().any():
            sizes = origin.placed(sizes, origin.Rest.of(rows, system, self._theta[0], given), stops, system)
            sizes = origin.smoothed(
                sizes, stops.at(slice(0, learner.opening)).every(self._stride), system, self._theta[0], given
            )
            if given:  # the record may begin as the stream did, whose first states a whole search has placed
                early = stops.at(slice(0, learner.opening))
                sizes = max(
                    (sizes, self._sizes),
                    key=lambda each: learner.block(early, each, self._stride)(self._members[:1]).value[0],
                )
        return sizes, stops, sizes.first(system, self._theta, given)

    def _onward(self, later: np.ndarray) -> tuple[Origin, Stops, Gaussians]:
        """Return how to go on from the last block, through the rows that wait and some ``later`` ones."""
        learner, progress = self._learner, self._progress
        table = np.concatenate([progress.table, later])
        wanted = np.arange(len(table)) >= len(progress.table)
        if progress.refit:  # all rows are there, and the estimate may come from a new fit of them
            if not learner.rows(progress.table).measured().any():
                return self._track(table, wanted)
            return (
                self._sizes,
                learner.stops(table, self._sizes, wanted=wanted),
                self._sizes.first(self._system, self._theta),
            )
        stops = learner.stops(table, self._sizes, progress.done, progress.taken, wanted)
        rung = next(rung for rung in progress.rungs if rung.stride == self._stride)
        stops = stops.afresh() if rung.is_lost else stops
        return self._sizes, stops, learner.carried_on(rung, self._sizes, self._members, self._theta)

    def now(self) -> Bands:
        """Return the states at the latest row."""
        sizes, stops, first = self._onward(self._progress.table[:0])
        # The latest value is always among those that are taken.
        phase = (
            -int(stops.places[stops.y == stops.y][:, 0].max(initial=0)) if not self._system.exposure else 0
        )
        mean, cov = sizes.kalman(self._system).run(self._theta, stops.every(self._stride, phase), first).last
        count = len(self._system.vague)
        mean, variance = self._with_errors(
            mean[:, None, :count], cov.diagonal(0, 1, 2)[:, None, :count].clip(0)
        )
        return Bands(mean, np.sqrt(variance))

    def ahead(self, later: np.ndarray) -> Bands:
        """Return each of some ``later`` rows' columns, given the stream and the rows before it."""
        sizes, stops, first = self._onward(later)
        return self._expected(sizes, stops, first, len(self._progress.table))

    @np.errstate(all="ignore")
    def _expected(self, sizes: Origin, stops: Stops, first: Gaussians, start: int) -> Bands:
        kalman, thinned, parts = sizes.kalman(self._system), stops.every(self._stride), []
        for begin in range(0, max(len(stops.dt), 1), 4096):
            own, taken = stops.at(run := slice(begin, begin + 4096)), thinned.at(run)
            found = kalman.run(self._theta, taken, first, expect=True)
            mean, variance = self._with_errors(found.expected[:, 0], found.expected[:, 1])
            # A value that is taken is also given the row's earlier ones, so the sum is the row's joint density.
            misses, variances = own.y - mean, variance.copy()
            misses[taken.y == taken.y], variances[taken.y == taken.y] = self._with_errors(
                *found.innovations.swapaxes(0, 1)
            )
            densities = np.log(own.shares) - (misses**2 / variances + np.log(math.tau * variances)) / 2
            total = np.where(np.isnan(own.y), 0.0, densities).sum(1)
            rows, first, shares = own.row >= start, found.last, np.where(own.shares > 0, own.shares, np.nan)
            parts.append(((mean / shares)[rows], (np.sqrt(variance) / shares)[rows], total[rows]))
        return Bands._make(map(np.concatenate, zip(*parts, strict=True)))

    def over(self, table: np.ndarray) -> Bands:
        """Return the states at each row of a record, given all of it."""
        return self._smoothed(*self._track(table))

    def _smoothed(self, sizes: Origin, stops: Stops, first: Gaussians) -> Bands:
        count = len(self._system.vague)
        mean, variance = np.empty((2, len(stops.dt), count))
        for run, states in sizes.kalman(self._system).smoothed(self._theta, stops.every(self._stride), first):
            mean[run], variance[run] = self._with_errors(states[:, 0, :, :count], states[:, 1, :, :count])
        return Bands(mean[stops.row >= 0], np.sqrt(variance[stops.row >= 0]))

    def recent(self, most: int) -> tuple[np.ndarray, Bands, Bands]:
        """Return the ``most`` latest rows that are kept, their columns one step ahead, and their smoothed states."""
        table = self._progress.table[-most:]
        whole = not self._progress.passed and len(table) == len(self._progress.table)
        track = self._track(table, given=whole)
        return table, self._expected(*track, 0), self._smoothed(*track)
