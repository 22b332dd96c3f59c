"""Whether the residuals still depend on the state, as they do when the model has the wrong shape.

The probes are two powers of a coordinate's earlier block mean. Under the right model their products with that
coordinate's residual have mean zero, which Hotelling's test checks against the scatter of the segments.
"""

import math

import numpy as np

PROBE_BLOCKS = 128.0  # a rung with fewer is not checked
_LEAST_DOF = 4


def residual_check(probes: np.ndarray, solved: np.ndarray, leverage: np.ndarray) -> float | None:
    """Return the lowest p-value of the probed coordinates, times their number; or None if none can be tested.

    Args:
        probes: One rung's, ``(segments, 2·probed, size)``.
        solved: ``(k, m, 1 + segments)``: the coefficients, then each segment's influence on them. If they are the
            same rung's, what the features explain of a probe cancels.
    """
    width, outputs, _ = solved.shape
    dof, found = 1 / (float(leverage @ leverage) + 1e-300) - 1, []
    rows = width if outputs > 1 else probes.shape[2] // (width + 1) * width
    for a in range(probes.shape[1] // 2 if dof >= _LEAST_DOF else 0):
        start, own = (0, solved[:, a]) if outputs > 1 else (a * width, solved[:, 0])
        pair = probes[: len(leverage), 2 * a : 2 * a + 2].swapaxes(0, 1)
        features = pair[..., start : start + width]
        residuals = pair[..., rows + a] - features @ own[:, 0]
        totals = residuals.sum(1)
        # The fitted coefficients move with each segment too.
        scatter = residuals - features.sum(1) @ own[:, 1:] - totals[:, None] * leverage
        found.append(_p_value(totals.tolist(), (scatter @ scatter.T).tolist(), dof))
    tested = [value for value in found if value is not None]
    return min(1.0, len(tested) * min(tested)) if tested else None


def _p_value(totals: list[float], cov: list[list[float]], dof: float) -> float | None:
    """Return that of two ``totals`` against 0, or None if their covariance is singular."""
    (uu, uv), (_, vv) = cov
    if not (0 < uu < math.inf and 0 < vv < math.inf):  # as for a coordinate that never moves
        return None
    u, v = totals[0] / math.sqrt(uu), totals[1] / math.sqrt(vv)
    correlation = uv / math.sqrt(uu) / math.sqrt(vv)
    if not abs(correlation) < 1 - 1e-9:
        return None
    statistic = max((u * u - 2 * correlation * u * v + v * v) / (1 - correlation**2), 0.0)
    return (1 + statistic / (dof + 1)) ** (-(dof - 1) / 2)
