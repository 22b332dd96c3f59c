"""A fitted drift that is not linear in the state."""

from typing import Any

import numpy as np
import torch

from torch_enkbf.models.base import drift_at
from torch_enkbf.predictions.drifts import FittedDrift
from torch_enkbf.state_space.kalman import Filtered, Gaussians, Members
from torch_enkbf.state_space.rows import Rows


class FittedCurve(FittedDrift):
    """The states are the distance from a *base*: a row's own values if it is whole, and else
    the flow of the last whole row. The drift moves the base, and its slope over all the data moves that distance."""

    _is_gaussian = False

    @torch.no_grad()
    def _prepare(self) -> None:
        d, errors, self._longest = self.columns, self.nudged(), None
        self._thetas, self._matrix = self._theta(errors), np.zeros((d, d))
        model, points = self._drift.model, self._drift.points
        if model.needs.circle is None and len(points) > 4 * d:
            x = self._seen[:: -(-len(self._seen) // 1024)]
            at = torch.cat([points.new_tensor(x), points[-1:, d:].expand(len(x), -1)], 1)
            drifts, scale = drift_at(model, at, self._thetas[0]).numpy(force=True), np.sqrt(self._spread)
            if np.isfinite(drifts).all():
                matrix = np.linalg.lstsq((x - x.mean(0)) / scale, drifts)[0].T / scale
                self._matrix = matrix - max(np.linalg.eigvals(matrix).real.max(), 0) * np.eye(d)
        dynamics = np.zeros((len(errors), d, d + 2))
        dynamics[..., :d] = self._matrix
        self.members = self._members(dynamics, np.zeros_like(dynamics))

    @torch.no_grad()
    def filtered(
        self, table: np.ndarray, start: int, before: Gaussians, members: Members | None = None, **wanted: Any
    ) -> Filtered:
        model, rows, tensor = self._drift.model, Rows.split(table, self.columns), self._thetas.new_tensor
        way, y = self._way(rows, start, self.interpolation)[1], rows.y[start:]
        last = tensor(self._last_whole(rows)[1][start:])
        flows = self._flows(last, way).numpy(force=True)
        if circle := model.needs.circle:  # on the value's own turn
            flows = flows + circle * np.nan_to_num(np.round((y - flows) / circle))
        base = np.where(np.isnan(y).any(1, keepdims=True), flows, y)
        stops = self.stops(Rows(rows.dt, rows.t, rows.y, rows.errors, rows.u[:, :0]), start, "hold")
        # The parameters' errors push for as long as the drift remembers.
        time = stops.dt / (1 + self._rate * stops.dt / 2)
        drifts = (
            drift_at(model, way.points(last, model)[:, None], self._thetas).numpy(force=True).swapaxes(0, 1)
        )
        jumps = np.ascontiguousarray(flows - base + np.nan_to_num(drifts - drifts[0]) * time[:, None])
        loudness = self._loudness(rows, start)
        found = self.members.run(
            stops._replace(y=y - base), before, True, loudness=loudness, jumps=jumps, **wanted
        )
        found.expected[:, 0] += base
        return found

    def confined(self, values: np.ndarray) -> np.ndarray:
        """Angles are wrapped as the data are: from 0 if those are never negative, and else about 0."""
        if (circle := self._drift.model.needs.circle) is None:
            return super().confined(values)
        lowest = circle / -2 * (self._seen < 0).any(0)
        return (values - lowest) % circle + lowest
