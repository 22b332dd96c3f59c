"""A user's equations, as ``StateSpace`` has fitted them."""

from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor

from torch_enkbf.numerics.arrays import with_nan
from torch_enkbf.predictions.fitted import Fitted, Place, context_of, independent_errors, remembered_rows
from torch_enkbf.results.states import StatesDetail
from torch_enkbf.state_space.differentiable import innovations
from torch_enkbf.state_space.kalman import Filtered, Gaussians, Members
from torch_enkbf.state_space.rows import Rows, Stops, plain_stops, stops_of
from torch_enkbf.state_space.tracking import Tracker

_FEWEST = 4  # values, beyond those that the parameters and the first states take
_HISTORY_ROWS = {False: 4096, True: 512}  # by whether a formula is a function, which is slow


class FittedEquations(Fitted):
    """Every value is taken, whatever the stride of the fit. Equations without parameters are taken at their word.

    Args:
        later: The rows to be predicted. They place the vague states of a stream that has had no value.
        no_error: The error of a value that comes without one: 0, or NaN to repeat the last.
    """

    unseen = 0.0

    def __init__(self, fit: StatesDetail, later: np.ndarray | None, no_error: float) -> None:
        learner, progress, sizes = fit._source
        self._fit, self._system = fit, (system := learner.system)
        self._z, self.columns = fit._rung.z, len(system.formulas.columns)
        self.has_values, self.no_errors = bool(fit.samples), [no_error] * self.columns
        self.errors = independent_errors(fit._rung.cov(system.parameters), 0)
        self.nudge = 0.1 if system.has_functions else self.nudge  # a module may work in float32
        self.interpolation, self.refines = system.formulas.interpolation, not system.linear
        self.calibrates = bool(len(self._z))
        self.dof = max(fit.samples - len(self._z), 1) if self.calibrates else np.inf
        # A handful of values may be fitted with no noise at all. Before any, only a user's own guesses say something.
        few = bool(fit.samples or fit.scaling.size) and fit.samples < len(self._z) + system.size + _FEWEST
        self.known = not few or abs(self.errors).max(initial=0) < 0.1
        members = self._z + self.nudged() @ self.errors
        tracker = Tracker(learner, progress, sizes, fit._rung, members)
        table, whole = tracker.latest(_HISTORY_ROWS[system.has_functions] if self.calibrates else 2)
        if len(remembered := remembered_rows(table, learner.half_life)) < len(table):
            table, whole = remembered, False
        self._tracker, self._onward, self._kept = tracker, None, progress.table
        self.history = with_nan(table if fit.samples else progress.table)
        if not fit.samples:
            table = progress.table if later is None else np.concatenate([progress.table, later])
            sizes, _, self.first = tracker.track(table)
        else:
            sizes, stops, first = tracker.onward()
            self._onward = stops, first
            self.first = tracker.track(table, whole)[2] if self.calibrates else first
        self._kalman, self._max_gap = sizes.kalman(system), learner.longest_step(sizes)
        self._crossed = replace(learner, max_gap=None).longest_step(sizes)
        self.members = self._kalman.members(system.parameters.values(members))

    @np.errstate(all="ignore")
    def members_at(self, errors: np.ndarray) -> Members:
        """Draws follow the intervals, which are lopsided: in its logarithm, a noise that may be 0 has a vast error."""
        parameters, quantile = self._system.parameters, self._fit._quantile(0.95)
        shares = errors @ self.errors / (quantile * np.sqrt((self.errors**2).sum(0)))
        centre, ends = parameters.values(self._z), np.where(shares < 0, *self._fit._ends)
        curved = parameters.values(parameters.within_reach(self._z + abs(shares) * (ends - self._z)))
        straight = centre + abs(shares) * (parameters.values(ends) - centre)
        nearer = np.where(abs(straight - centre) < abs(curved - centre), straight, curved)
        return self._kalman.members(np.where(np.isfinite(nearer), nearer, centre))

    def beginning(self, table: np.ndarray) -> Gaussians:
        return self._tracker.track(table)[2]

    def looking_ahead(self) -> "Fitted":
        """Times that are asked for far apart are no outage."""
        (other := copy(self))._max_gap = self._crossed
        return other

    def opened(self) -> tuple[Filtered, Place]:
        """The states come from the whole stream, as slow ones may remember more than the history."""
        found, place = super().opened()
        if self._onward is None:
            return found, place
        return found, Place(
            self.members.run(*self._onward).last, context_of(with_nan(self._kept), self.columns)
        )

    def stops(self, rows: Rows, first: int, interpolation: str) -> Stops:
        system = self._system
        if system.exposure:
            stops = stops_of(rows, system, self._max_gap, first, wanted=True)
        else:
            max_gap = self._max_gap if self._max_gap < np.inf else None
            stops = plain_stops(rows, interpolation, system.timed, first, max_gap, system.size)
        if not first:
            stops.begins[:1], stops.dt[:1] = True, 0.0
        return stops

    @np.errstate(all="ignore")
    def _exposed(
        self, table: np.ndarray, start: int, before: Gaussians, members: Members, **wanted: Any
    ) -> Filtered:
        """Return what concerns the rows, as means over their exposures. A track's first has none, and is unknown."""
        stops = self.stops(Rows.split(table, self.columns), start, self.interpolation)
        rows, draws = stops.row >= 0, wanted.pop("draws", None)
        shares, every = stops.shares[rows], None
        if draws is not None:
            every = np.zeros((len(draws), *stops.y.shape))
            every[:, rows] = draws
        found = members.run(stops, before, True, draws=every, **wanted)
        if every is not None:
            draws[:] = every[:, rows] / shares
        powers, y = np.array([1, 2])[:, None], table[start:, 2 : 2 + self.columns]
        expected = found.expected[:, :, rows] / np.where(shares > 0, shares, 1.0) ** powers[..., None]
        expected[:, 1][:, shares == 0] = -1.0  # which no error of the parameters is small beside
        innovations = np.ones((len(expected), 2, np.count_nonzero(y == y)))
        taken = ~np.isnan(stops.y[rows])
        innovations[..., taken[y == y]] = found.innovations / shares[taken] ** powers
        hidden = None if found.states is None else found.states[:, rows]
        return Filtered(innovations, found.last, np.ascontiguousarray(expected), None, hidden)

    def filtered(
        self, table: np.ndarray, start: int, before: Gaussians, members: Members | None = None, **wanted: Any
    ) -> Filtered:
        if self._system.exposure:
            return self._exposed(table, start, before, members or self.members, **wanted)
        return super().filtered(table, start, before, members, **wanted)

    def graph(
        self, table: np.ndarray, place: Place, x: Tensor, bands: np.ndarray
    ) -> tuple[Tensor, Any] | None:
        if not self._system.has_functions:
            return None
        (mean, cov), context = place
        stops = self.stops(
            Rows.split(np.concatenate([context, table]), self.columns), len(context), self.interpolation
        )
        first, theta = Gaussians(mean[:1], cov[:1]), self.members.theta[0]
        miss, variance = innovations(self._system, self._kalman, theta, stops, first)
        if stops.row is None:
            return miss, variance
        rows = stops.row >= 0
        shares = miss.new_tensor(np.where(stops.shares > 0, stops.shares, 1.0)[rows])
        return miss[rows] / shares, variance[rows] / shares**2
