"""What the fitted equations say of the states: now, and over a record.

Each variance includes the parameters' error, to first order. Like the parameters, the states are found from the values
at the chosen stride, as a sensor's error with a memory would make the bands too narrow.
"""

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
    """The ``mean (n, k)`` and ``std`` of states or columns."""

    mean: np.ndarray
    std: np.ndarray


class Tracker:
    """Runs the Kalman filter at the estimate of one ``rung``, whose ``sizes`` are the origin that it was fitted with.

    Args:
        progress: The stream, with the rows that still wait.
        members: Others ``(members, p)`` than those that give the errors, for ``track`` and ``onward`` alone.
    """

    def __init__(
        self,
        learner: Learner,
        progress: Progress,
        sizes: Origin,
        rung: Rung,
        members: np.ndarray | None = None,
    ) -> None:
        self._learner, self._progress, self._sizes, self._stride = learner, progress, sizes, int(rung.stride)
        self._system, self._cov = learner.system, rung.cov(learner.system.parameters)
        (self._members,), (self._nudges,) = members_about(rung.z[None], self._system)
        self._members = self._members if members is None else members
        self._theta = self._system.parameters.values(self._members)

    @np.errstate(all="ignore")
    def _with_errors(self, means: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the centre's means and variances, from the members' along the first axis."""
        slopes = (means[1:] - means[0]).T / self._nudges
        variance = variances[0] + ((slopes @ self._cov) * slopes).sum(-1).clip(0).T
        lost = ~np.isfinite(means[0] + variance)  # once the filter has blown up, nothing is known
        return np.where(lost, 0.0, means[0]), np.where(lost, np.inf, variance)

    def track(self, table: np.ndarray, given: bool = True) -> tuple[Origin, Stops, Gaussians]:
        """Return how to begin a track of its own with these rows. Unless ``given``, ``initial`` is not theirs."""
        learner, system, rows = self._learner, self._system, self._learner.rows(table)
        sizes = origin.sizes_of(rows, system)
        stops = learner.stops(table, sizes)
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

    def onward(self) -> tuple[Origin, Stops, Gaussians]:
        """Return how to go on from the last block, through the rows that wait."""
        learner, progress = self._learner, self._progress
        if progress.refit:  # all rows are there, and the estimate may come from a new fit of them
            if not learner.rows(progress.table).measured().any():
                return self.track(progress.table)
            return (
                self._sizes,
                learner.stops(progress.table, self._sizes),
                self._sizes.first(self._system, self._theta),
            )
        stops = learner.stops(progress.table, self._sizes, progress.done, progress.taken)
        rung = next(rung for rung in progress.rungs if rung.stride == self._stride)
        stops = stops.afresh() if rung.is_lost else stops
        return self._sizes, stops, learner.carried_on(rung, self._sizes, self._members, self._theta)

    def now(self) -> Bands:
        """Return the states at the latest row."""
        sizes, stops, first = self.onward()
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

    @np.errstate(all="ignore")
    def _expected(self, sizes: Origin, stops: Stops, first: Gaussians) -> Bands:
        """Return each row's columns, given the values that were taken before it."""
        found = sizes.kalman(self._system).run(self._theta, stops.every(self._stride), first, expect=True)
        mean, variance = self._with_errors(found.expected[:, 0], found.expected[:, 1])
        rows, shares = stops.row >= 0, np.where(stops.shares > 0, stops.shares, np.nan)
        return Bands((mean / shares)[rows], (np.sqrt(variance) / shares)[rows])

    def over(self, table: np.ndarray) -> Bands:
        """Return the states at each row of a record, given all of it."""
        return self._smoothed(*self.track(table))

    def _smoothed(self, sizes: Origin, stops: Stops, first: Gaussians) -> Bands:
        count = len(self._system.vague)
        mean, variance = np.empty((2, len(stops.dt), count))
        for run, states in sizes.kalman(self._system).smoothed(self._theta, stops.every(self._stride), first):
            mean[run], variance[run] = self._with_errors(states[:, 0, :, :count], states[:, 1, :, :count])
        return Bands(mean[stops.row >= 0], np.sqrt(variance[stops.row >= 0]))

    def latest(self, most: int) -> tuple[np.ndarray, bool]:
        """Return the ``most`` latest rows that are kept, and whether those are the whole stream."""
        table = self._progress.table[-most:]
        return table, not self._progress.passed and len(table) == len(self._progress.table)

    def recent(self, most: int) -> tuple[np.ndarray, Bands, Bands]:
        """Return those rows, their columns one step ahead, and their smoothed states."""
        table, whole = self.latest(most)
        track = self.track(table, whole)
        return table, self._expected(*track), self._smoothed(*track)
