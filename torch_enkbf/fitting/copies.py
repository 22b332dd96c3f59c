"""Columns that hold another again, as °F does °C. Their difference is rounding, which would pass for a mode."""

import numpy as np

_FEWEST = 32  # rows
_MOST_REST = 0.2  # the share of its deviation that rounding may have given a copy
_AGREEING = 0.97  # the share of the rows that must agree; the others may hold bad values
_FLOAT32 = 1e-6  # the share of a value that it loses


@np.errstate(all="ignore")
def copies(x: np.ndarray) -> dict[int, int]:
    """Return the columns of some rows that are an earlier one in other units, to within rounding, and which one."""
    x = np.asarray(x, float).reshape(len(x), -1)
    x = x[np.isfinite(x).all(1)]
    if x.shape[1] < 2 or len(x) < _FEWEST:
        return {}
    steps, usual = abs(np.diff(x, axis=0)), x.clip(*np.quantile(x, [1 - _AGREEING, _AGREEING], axis=0))
    digits = np.where(steps > 0, steps, np.inf).min(0) + _FLOAT32 * abs(usual).max(0)
    found: dict[int, int] = {}
    for copy, source in np.argwhere(np.tril(np.corrcoef(usual.T) ** 2 > 1 - _MOST_REST**2, -1)).tolist():
        # Medians, over pairs of rows that lie far apart.
        pairs, half = x[:, [source, copy]][np.argsort(x[:, source])], len(x) // 2
        run, rise = (pairs[-half:] - pairs[:half]).T
        slope = np.median(rise[run > 0] / run[run > 0])
        rest = x[:, copy] - slope * x[:, source]
        rounding = digits[copy] + abs(slope) * digits[source]
        if source not in found and np.quantile(abs(rest - np.median(rest)), _AGREEING) <= rounding:
            found.setdefault(copy, source)
    return found
