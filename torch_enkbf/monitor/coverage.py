"""The running share of samples that lie inside the bands predicted for them."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from torch_enkbf.predictions.prediction import Prediction

_MEMORY = 1000  # values; the recent share of a 95% band then scatters by half a percent


class Coverage(NamedTuple):
    """Counts of values, and the same counts with weights that fade as later values come."""

    scored: int = 0
    inside: int = 0
    recent_scored: float = 0.0
    recent_inside: float = 0.0

    def after(self, scores: "Prediction") -> "Coverage":
        """Return the counts with these `scores`. A missing value does not count, nor does one without a band."""
        assert scores.z is not None
        parts = (scores.z, scores.mean, scores.std, scores.lower, scores.upper)
        # Row by row, so that in a batch every stream has recent values.
        z, mean, std, lower, upper = (np.moveaxis(part.numpy(force=True), -2, 0).ravel() for part in parts)
        with np.errstate(invalid="ignore"):
            values = mean + z * std
            inside = ((lower <= values) & (values <= upper))[np.isfinite(values)]
        weights = np.exp(np.arange(-min(len(inside), 40 * _MEMORY) + 1, 1) / _MEMORY)
        fading = float(np.exp(-len(inside) / _MEMORY))
        return Coverage(
            self.scored + len(inside),
            self.inside + int(inside.sum()),
            fading * self.recent_scored + float(weights.sum()),
            fading * self.recent_inside + float(weights @ inside[len(inside) - len(weights) :]),
        )

    def scalars(self) -> Iterator[tuple[str, float]]:
        if self.scored:
            yield "answer/share_inside_bands", self.inside / self.scored
            yield "health/recent_share_inside_bands", self.recent_inside / self.recent_scored
            yield "stream/scored_values", self.scored
