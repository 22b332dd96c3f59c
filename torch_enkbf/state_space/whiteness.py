"""Whether the innovations are as unforeseeable as the equations claim.

Each innovation, in deviations, is multiplied by things that were known before it. If the equations are right those
products have mean 0, whatever the noise's distribution, so their own scatter is the measure of their sums.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from torch_enkbf.state_space.origin import Origin
from torch_enkbf.state_space.rows import Stops

_LAGS = np.array([0, 1, 2, 3, 4, 8, 16, 32, 64])  # the earlier innovations are summed between these
_MEMORY, _SHAPE = len(_LAGS) + 1, 2  # features: those sums, the other columns and a constant; two curves
_LEADS = np.array([0, 2, 8])  # rows after a value, by which an input may have answered it
_INPUT = 2 + len(
    _LEADS
)  # features of each input: its level and change before the value, and its change by those rows


class Finding(NamedTuple):
    """A pattern in the innovations of a ``column``.

    Attributes:
        chance: That of so strong a one, among all that were looked for.
        kind: What they follow: their own ``"memory"``, the ``"shape"`` of a curve in their level, or an input's number.
        size: The root of its χ² less that which chance gives.
    """

    chance: float
    kind: str | int
    column: int
    size: float


class Innovations(NamedTuple):
    """Sums over each column's innovations.

    Attributes:
        products: With each feature, ``(d, features)``.
        scatter: Of the outer products of those.
        moments: Of the weights and their squares; then, weighted, of the innovations' second and fourth powers, and of
            their variances over the column's own: ``(d, 5)``.
        latest: The last ones, ``(d, lags)``.
        largest: The size of the largest in any column, and its row in the stream.
    """

    products: np.ndarray
    scatter: np.ndarray
    moments: np.ndarray
    latest: np.ndarray
    largest: np.ndarray

    @classmethod
    def empty(cls, columns: int, inputs: int) -> "Innovations":
        count = _MEMORY + _SHAPE + _INPUT * inputs
        shapes = (columns, count), (columns, count, count), (columns, 5), (columns, _LAGS[-1]), (2,)
        return cls._make(map(np.zeros, shapes))

    def extended(
        self,
        stops: Stops,
        innovations: np.ndarray,
        weights: np.ndarray,
        decay: float,
        origin: Origin,
        passed: int,
    ) -> "Innovations":
        """Add those of a block, whose rows are numbered from the stream's row ``passed``."""
        where, columns = np.nonzero(stops.y == stops.y)
        deviates = np.where(weights > 0, innovations[0] / np.sqrt(innovations[1]), 0.0).clip(-1e30, 1e30)
        others = np.append(0.0, deviates[:-1] * (columns[:-1] != columns[1:]))[: len(deviates)]
        d, (products, scatter, moments, latest, largest) = len(self.products), (part.copy() for part in self)
        largest[0] *= decay**0.5
        if len(deviates) and (sizes := abs(deviates) * weights**0.5).max() > largest[0]:
            largest[:] = sizes.max(), passed + stops.row[where[sizes.argmax()]]
        inputs = (stops.course[:, : len(origin.centre) - d, 0] - origin.centre[d:]) / origin.spread[d:]
        at_rows = (stops.u[:, : inputs.shape[1]] - origin.centre[d:]) / origin.spread[d:]
        for j in range(d):
            own = np.flatnonzero(columns == j)
            z, w, at = deviates[own], weights[own], where[own]
            history = np.concatenate([latest[j], z])
            sums = np.append(0.0, history.clip(-1e3, 1e3).cumsum())
            sums = sums[np.arange(len(z)) + (_LAGS[-1] - _LAGS)[:, None]]
            predicted = (stops.y[at, j] - innovations[0, own]) / stops.shares[at, j]
            level = ((predicted - origin.centre[j]) / origin.spread[j]).clip(-4, 4)
            features = [*(sums[:-1] - sums[1:]), others[own], np.ones(len(z))]
            features += [level * level - 1, level * (level * level - 3)]
            ahead = np.minimum(at + _LEADS[:, None], len(at_rows) - 1)
            for before, after in zip(inputs[at].T, at_rows.T, strict=True):
                features += [before, np.diff(before, prepend=before[:1]), *(after[ahead] - before)]
            terms = np.array(features) * (w * z)
            products[j] = decay * products[j] + terms.sum(1)
            scatter[j] = decay**2 * scatter[j] + terms @ terms.T
            moments[j] *= [decay, decay**2, decay, decay, decay]
            shares = (innovations[1, own] / origin.spread[j] ** 2).clip(max=1.0)
            moments[j] += [w.sum(), w @ w, w @ z**2, w @ (z**2) ** 2, w @ shares]
            latest[j] = history[-_LAGS[-1] :]
        return Innovations(products, scatter, moments, latest, largest)

    def values(self) -> float:
        """Return the number of values, or under forgetting that of equal weight which would be as precise."""
        total, squares = self.moments[:, :2].sum(0)
        return float(total**2 / squares) if squares > 0 else 0.0

    def unforeseen(self) -> np.ndarray:
        """Return the share of each column's variance that its predictions leave."""
        return self.moments[:, 4] / np.maximum(self.moments[:, 0], 1e-300)

    def findings(self) -> list[Finding]:
        """Return one of each kind for each column, always in the same order."""
        groups: dict[str | int, slice] = {"memory": slice(_MEMORY), "shape": slice(_MEMORY, _MEMORY + _SHAPE)}
        return self._tested(groups | self._of_inputs(0, 2))

    def answer(self) -> Finding | None:
        """Return the strongest sign that an input follows the innovations, as a controller's output does."""
        return min(self._tested(self._of_inputs(2, _INPUT)), key=lambda finding: finding.chance, default=None)

    def _of_inputs(self, first: int, last: int) -> dict[str | int, slice]:
        starts = range(_MEMORY + _SHAPE, self.products.shape[1], _INPUT)
        return {number: slice(start + first, start + last) for number, start in enumerate(starts)}

    def _tested(self, groups: dict[str | int, slice]) -> list[Finding]:
        found = []
        for kind, own in groups.items():
            scatter = self.scatter[:, own, own]
            scale = np.where(scatter.diagonal(0, 1, 2) > 1e-200, scatter.diagonal(0, 1, 2), np.inf) ** -0.5
            values, vectors = np.linalg.eigh(scatter * scale[..., None] * scale[:, None])
            parts, known = ((self.products[:, own] * scale)[:, None] @ vectors)[:, 0], values > 1e-8
            squares, counts = (parts**2 / np.where(known, values, np.inf)).sum(1), known.sum(1)
            chances = (chdtrc(np.maximum(counts, 1), squares) * len(groups) * len(squares)).clip(max=1.0)
            sizes = np.sqrt((squares - counts).clip(0))
            found += [Finding(float(chances[j]), kind, j, float(size)) for j, size in enumerate(sizes)]
        return found

    def variances(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each column's mean square, which should be 1, and the standard error of its logarithm."""
        total, squares, second, fourth = self.moments.T[:4]
        with np.errstate(all="ignore"):
            return second / total, np.sqrt(np.maximum(fourth * total / second**2 - 1, 2.0) * squares) / total
