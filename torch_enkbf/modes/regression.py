"""From one stream's sums to the problem of fitting its terms, with the trend and cycles regressed out."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from torch_enkbf.modes import layout
from torch_enkbf.modes.covariance import Sampling
from torch_enkbf.modes.errors import score_covariance
from torch_enkbf.modes.fit import Problem, Work
from torch_enkbf.modes.likelihood import Products, whitening
from torch_enkbf.modes.sums import BlockSums

_FAINT = 1e-9  # a level whose windows weigh less than this has been forgotten
# Which pairs of places a window of each order holds, ``(orders, WIDTH, WIDTH)``.
_HELD = np.maximum.outer(np.arange(layout.WIDTH), np.arange(layout.WIDTH)) <= layout.ORDERS[:, None, None]


class Coefficients(NamedTuple):
    """The features' coefficients and their covariance, in the user's units."""

    mean: np.ndarray
    cov: np.ndarray
    known: np.ndarray  # false for a feature that cannot be told from the others


class Regression:
    """One stream's sums, which must hold a window.

    Attributes:
        step: The mean step, which is the fit's unit of time.
        scale: The deviation of a step's change, less the trend and cycles, which is the fit's unit of x.
    """

    def __init__(self, state: BlockSums, stream: int) -> None:
        self.channels, self._state, self._stream = state.run.shape[1], state, stream
        within, between = (cascade.rows(stream, _FAINT) for cascade in (state.within, state.between))
        self._levels, self._rows = (len(within), len(between)), within + between
        counts = np.stack([rows[:, layout.COUNTS] for rows in self._rows], 1)
        self._used = counts.sum((1, 2)) > 0
        self._counts, self._positions = counts[self._used], layout.positions(self.channels)
        self._totals = [rows.sum(0) for rows in self._rows]
        self.windows = float(self._counts[:, 0].sum())
        self.fading = float(self._totals[0][layout.SQUARES] / max(self.windows, 1e-300))
        self.step = state.steps.mean_step(stream)
        self._newest = self._totals[0][
            self._positions[np.arange(len(layout.ORDERS)), layout.ORDERS, layout.ORDERS]
        ].sum(0)
        self.scale, self._work = 0.0, Work()

    @cached_property
    def sampling(self) -> Sampling:
        """When the samples were taken."""
        state, stream, (within, between) = self._state, self._stream, self._levels
        steps = state.steps.law(stream, self.step)
        if not between:
            return Sampling(steps, within)
        return Sampling(
            steps, within, state.lengths.law(stream, 1), state.outages.law(stream, self.step), between
        )

    def first_coefficients(self) -> Coefficients:
        """Return the coefficients by ordinary least squares, and set ``scale`` by what they leave of single steps."""
        self.scale = 1.0
        first = self.coefficients(whitening(self.sampling.white))
        weights = np.r_[1, -first.mean]
        left = weights @ self._newest @ weights
        # What is left of a series that is all trend and cycles is rounding.
        self.scale = float(np.sqrt(left / self.windows)) if left > 1e-13 * self._newest[0, 0] else 0.0
        return first._replace(cov=0 * first.cov)

    def coefficients(self, whitener: np.ndarray) -> Coefficients:
        """Return the coefficients by generalised least squares, for the covariance that ``whitener`` whitens."""
        filters = whitener[:, layout.ORDERS] / self.scale
        pairs = filters[..., None] * filters[..., None, :]
        places = self._positions[_HELD].reshape(-1, self.channels**2)
        normal = [own[_HELD] @ total[places] for own, total in zip(pairs, self._totals, strict=True)]
        return self._solved(np.reshape(normal, (-1, self.channels, self.channels)))

    def _solved(self, normal: np.ndarray) -> Coefficients:
        """Solve the normal equations of all levels together, ``(levels, channels, channels)``."""
        whole = normal.sum(0)
        size = np.sqrt(np.maximum(whole.diagonal()[1:], 1e-300))
        strengths, axes = np.linalg.eigh(whole[1:, 1:] / size / size[:, None])
        sound = strengths > 1e-11
        inverse = (axes[:, sound] / strengths[sound]) @ axes[:, sound].T / size / size[:, None]
        cov = self.fading * inverse @ score_covariance(normal[:, 1:, 1:]) @ inverse
        return Coefficients(inverse @ whole[1:, 0], cov, (axes[:, ~sound] ** 2).sum(1) < 1e-6)

    def problem(self, coefficients: Coefficients) -> Problem:
        """Return the problem for the series less its features.

        Their error is added back, as in restricted maximum likelihood, or a trend would hide part of a slow mode.
        """
        weights = np.r_[1, -coefficients.mean]
        moments = np.outer(weights, weights)
        moments[1:, 1:] += coefficients.cov
        sums = np.zeros((*self._counts.shape, layout.WIDTH, layout.WIDTH))
        places = self._positions[_HELD].reshape(-1, self.channels**2)
        # A level at a time, since with many waves a copy of all the sums is large.
        for level, rows in enumerate(self._rows):
            sums[:, level, _HELD] = (rows.take(places, 1) @ (moments.ravel() / self.scale**2))[self._used]
        return Problem(Products(sums, self._counts), self.sampling, self.fading, self._work)
