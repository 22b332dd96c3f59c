"""The one predictor: a Kalman filter on the fitted model, with bands that the latest innovations calibrate."""

import math
from copy import copy
from functools import cache, partial
from typing import Any

import numpy as np
from scipy.special import ndtri
from torch import Tensor

from torch_enkbf.data import validate
from torch_enkbf.numerics.native import loops
from torch_enkbf.predictions.calibration import Column, calibrated
from torch_enkbf.predictions.fitted import (
    FACTOR,
    LOWER,
    MEAN,
    MISS,
    STD,
    UPPER,
    VARIANCE,
    Fitted,
    Place,
    Z,
    context_of,
)
from torch_enkbf.state_space.kalman import Filtered

_AT_ONCE = 2**18  # numbers that the members expect
_MOST_WAITING = 16  # rows
_MOST_DRAWN = 1000  # rows, if a path needs more than were asked for


class Predictor:
    """Predicts one stream from its latest row on. It holds the parameters as they were when it was made.

    Attributes:
        waiting: Rows that the stream has taken since the ``place``. To filter a few again costs less than to move it.
    """

    @np.errstate(all="ignore")
    def __init__(self, fitted: Fitted) -> None:
        self.fitted, self.waiting = fitted, list[list[float]]()
        found, self._place = fitted.opened()
        table, d = fitted.history, fitted.columns
        times, self._columns, since = table[:, 0].cumsum(), list[Column](), np.zeros(d)

        @cache
        def growth(step: float, count: int) -> np.ndarray:
            return self._filtered(self.empty_rows(np.full(count, step)), self._place).expected[0, 1]

        def growth_of(column: int, step: float, count: int) -> np.ndarray:
            return growth(step, count)[:, column]

        for j, known in enumerate(np.broadcast_to(fitted.known, d)):
            rows = np.flatnonzero(~np.isnan(table[:, 2 + j]))
            since[j] = times[-1] - times[rows[-1]] if len(rows) else fitted.unseen
            spans, (mean, variance) = np.diff(times[rows]), found.expected[0, :, rows[1:], j].T
            z = (table[rows[1:], 2 + j] - mean) / np.sqrt(variance)
            # The first values only place the states.
            used = (spans > 0) & np.isfinite(z) & (np.arange(len(z)) >= fitted.first.mean.shape[1] - 1)
            used &= fitted.calibrates
            own, dof = partial(growth_of, j), fitted.dof if fitted.is_rough else None
            column = calibrated(spans[used], z[used], own, dof)
            self._columns.append(column if known else Column(curve=np.array([math.inf])))
        self._noise = np.array([[column.volatility for column in self._columns], since])
        width = max(len(column.curve) for column in self._columns)
        self._curves = np.array([np.broadcast_to(column.curve, width) for column in self._columns])
        # The factors act on a row's own errors too. If the history had none, they say nothing of those.
        factors = np.array([column.factor() for column in self._columns])
        self._on_errors = np.where(np.nan_to_num(table[:, 2 + d : 2 + 2 * d]).any(0), 1.0, np.sqrt(factors))
        self._settings: dict[float, np.ndarray] = {}
        members, s = fitted.first.mean.shape
        self._piece = max(_AT_ONCE // (members * max(d, s)), 64)

    @property
    def is_under_way(self) -> bool:
        """Whether it has seen a value."""
        return bool(self.fitted.has_values and len(self._place.context))

    @property
    def time(self) -> float:
        """That of the latest row."""
        return float(self._place.context[-1, 1])

    @property
    def step(self) -> float:
        """The usual time between rows, or 0: the mean of the steps near their median, as weekends must not count."""
        steps = np.sort(self.fitted.history[1:, 0])
        if not len(steps := steps[steps > 0]):
            return 0.0
        return float(steps[abs(steps / steps[(len(steps) - 1) // 2] - 1) < 0.1].mean())

    @property
    def inputs(self) -> int:
        """Their number."""
        return self.fitted.history.shape[1] - 2 - 2 * self.fitted.columns

    def restart(self) -> None:
        """Take the next row as the first of another track."""
        self._place = Place(self.fitted.first, self._place.context[:0])
        self._noise[0], self._noise[1] = 1.0, self.fitted.unseen

    def empty_rows(self, dt: np.ndarray, u: np.ndarray | None = None) -> np.ndarray:
        """Return the table of rows to come after those steps, whose inputs are ``u`` or else stay as they are."""
        last, d = self._place.context[-1], self.fitted.columns
        table = np.tile(last, (len(dt), 1))
        table[:, 0], table[:, 1], table[:, 2 : 2 + d] = dt, last[1] + dt.cumsum(), np.nan
        table[:, 2 + d : 2 + 2 * d] = self.fitted.no_errors
        table[:, 2 + 2 * d :] = last[2 + 2 * d :] if u is None else u
        return table

    def _filtered(self, table: np.ndarray, place: Place, **wanted: Any) -> Filtered:
        whole = np.concatenate([place.context, table]) if len(place.context) else table
        return self.fitted.filtered(whole, len(place.context), place.states, **wanted)

    def _bands(
        self, table: np.ndarray, found: Filtered, noise: np.ndarray, level: float
    ) -> tuple[np.ndarray, np.ndarray]:
        if (settings := self._settings.get(level)) is None:
            rows = [column.settings(validate.level(level), self.fitted.dof) for column in self._columns]
            settings = self._settings[level] = np.array(rows)
        n, d = len(table), self.fitted.columns
        bands, density, y = np.empty((8, n, d)), np.empty(n), table[:, 2 : 2 + d].copy()
        loops.make_bands(
            found.expected, found.innovations, self.fitted.nudge, table[:, 0].copy(), y,
            self._curves, settings, noise, bands, density,
        )  # fmt: skip
        return bands, density

    def one(self, row: list[float], level: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the ``bands (8, 1, d)`` and the log density of a single row."""
        if len(self.waiting) >= _MOST_WAITING:
            self.catch_up()
        table = np.array([*self.waiting, row])
        bands, density = self._bands(table, self._filtered(table, self._place), self._noise.copy(), level)
        return bands[:, -1:], density[-1:]

    def catch_up(self) -> None:
        """Move past the rows that wait."""
        if self.waiting:
            table, self.waiting = np.array(self.waiting), []
            self.run(table, 0.95, move=True)

    def run(
        self, table: np.ndarray, level: float, move: bool = False, states: bool = False
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """Return the ``bands (8, n, d)`` of rows, their log densities, and if asked the states' means and deviations.

        With ``move``, the stream has taken these rows.
        """
        self.catch_up()
        table, d = table.copy(), self.fitted.columns
        table[:, 2 + d : 2 + 2 * d] /= self._on_errors
        place, noise, parts, hidden = self._place, self._noise.copy(), [], []
        for start in range(0, len(table), self._piece):
            own = table[start : start + self._piece]
            found = self._filtered(own, place, states=states)
            parts.append(self._bands(own, found, noise, level))
            hidden += [self._states(found.states)] if states else []
            passed = np.concatenate([place.context, own]) if len(place.context) else own
            place = Place(found.last, context_of(passed, self.fitted.columns))
        if move:
            self._place, self._noise = place, noise
        bands, densities = zip(*parts, strict=True)
        return (
            np.concatenate(bands, 1),
            np.concatenate(densities),
            np.concatenate(hidden, 1) if states else None,
        )

    @np.errstate(all="ignore")
    def _states(self, states: np.ndarray) -> np.ndarray:
        mean, variance = states[:, :, 0], states[0, :, 1:].diagonal(0, 1, 2).clip(0)
        variance = variance + (((mean[1:] - mean[0]) / self.fitted.nudge) ** 2).sum(0)
        lost = ~np.isfinite(mean[0] + variance)
        return np.stack([np.where(lost, 0.0, mean[0]), np.where(lost, np.inf, np.sqrt(variance))])

    def differentiable(self, table: np.ndarray, x: Tensor, bands: np.ndarray, density: Tensor) -> Tensor:
        """Return the log ``density`` of rows with the values ``x``, with a graph. The calibration is fixed."""
        if (graph := self.fitted.graph(table, self._place, x, bands)) is None:
            return density
        miss, variance, factor = (density.new_tensor(bands[part]) for part in (MISS, VARIANCE, FACTOR))
        inverse_dof = density.new_tensor([1 / column.dof for column in self._columns])
        weight = (1 + inverse_dof) / (variance * (1 - 2 * inverse_dof) + miss**2 * inverse_dof)
        counts = density.new_tensor((bands[FACTOR] > 0) & ~np.isnan(bands[Z]))
        slopes = -weight * miss * graph[0] + (weight * miss**2 - 1) / (2 * variance) * factor * graph[1]
        total = slopes.where(counts > 0, 0.0).sum(-1)
        return density + (total - total.detach())

    def _looking_ahead(self) -> "Predictor":
        self.catch_up()
        (other := copy(self)).fitted = self.fitted.looking_ahead()
        return other

    @np.errstate(all="ignore")
    def ahead(self, table: np.ndarray, level: float) -> np.ndarray:
        """Return the mean, deviation and band ``(4, n, d)`` of empty rows."""
        bands = self._looking_ahead().run(table, level)[0]
        if (drawn := self.fitted.spread(table, self._place, level)) is None:
            return bands[:4]
        scale, mean = np.sqrt(bands[FACTOR]), drawn[MEAN]
        reach = np.nan_to_num((bands[UPPER] - bands[MEAN]) / bands[STD], nan=1.0) / ndtri((1 + level) / 2)
        found = np.stack([mean, scale * drawn[STD], *(mean + scale * reach * (drawn[LOWER:] - mean))])
        found = np.where((scale > 0) & np.isfinite(found).all(0), found, bands[:4])
        found[[MEAN, LOWER, UPPER]] += self.fitted.confined(found[MEAN]) - found[MEAN]
        return found

    @np.errstate(all="ignore")
    def paths(self, horizon: float, count: int, points: int, u: np.ndarray | None, seed: int) -> np.ndarray:
        """Draw ``(count, points, d)`` samples to come, evenly spaced up to the ``horizon``."""
        ahead = self._looking_ahead()
        step, fitted = min(column.step for column in self._columns), ahead.fitted
        each = max(int(min(horizon / step, _MOST_DRAWN) / points), 1) if fitted.refines else 1
        dt = np.full(points * each, horizon / (points * each))
        table = self.empty_rows(dt, None if u is None else u.repeat(each, 0))
        paths = fitted.paths(table, self._place, count, np.random.default_rng(seed))[:, each - 1 :: each]
        if not (self._curves != 1).any() and not any(column.reaction for column in self._columns):
            return fitted.confined(paths)
        bands = ahead.run(table, 0.95)[0][:, each - 1 :: each]
        scale = np.sqrt(np.where(bands[FACTOR] > 0, bands[FACTOR], 1.0))
        return fitted.confined(bands[MEAN] + scale * (paths - bands[MEAN]))
