"""Columns that hold another again, as °F does °C. Their difference is rounding, which would pass for a mode."""

import numpy as np

_FEWEST = 32  # rows
_MOST_REST = 0.2  # the share of its deviation that rounding may have given a copy
_FLOAT32 = 1e-6  # the share of a value that it loses


@np.errstate(all="ignore")
def copies(x: np.ndarray) -> dict[int, int]:
    """Return the columns of some rows that are an earlier one in other units, to within rounding, and which one."""
    x = np.asarray(x, float).reshape(len(x), -1)
    x = x[np.isfinite(x).all(1)]
    if x.shape[1] < 2 or len(x) < _FEWEST:
        return {}
    steps, centred = abs(np.diff(x, axis=0)), x - x.mean(0)
    digits = np.where(steps > 0, steps, np.inf).min(0) + _FLOAT32 * abs(x).max(0)
    products, found = centred.T @ centred, dict[int, int]()
    unexplained = 1 - products**2 / np.outer(products.diagonal(), products.diagonal())
    for copy, source in np.argwhere(np.tril(unexplained < _MOST_REST**2, -1)).tolist():
        slope = products[copy, source] / products[source, source]
        rest = abs(centred[:, copy] - slope * centred[:, source]).max()
        if source not in found and rest <= digits[copy] + abs(slope) * digits[source]:
            found.setdefault(copy, source)
    return found
