"""Which arguments are series or frames, and which of their rows belong together."""

from typing import Any

import numpy as np
from torch import Tensor

from streams.times.values import as_stamps


def is_frame(data: Any) -> bool:
    """Whether this is a frame or a series of pandas or polars, or an Arrow table."""
    if data is None or isinstance(data, Tensor | np.ndarray):
        return False
    series = hasattr(data, "null_count") and hasattr(data, "name")
    return series or any(hasattr(data, mark) for mark in ("iloc", "column_names", "get_columns"))


def is_names(value: Any) -> bool:
    listed = isinstance(value, list | tuple) and len(value) > 0
    return isinstance(value, str) or (listed and all(isinstance(item, str) for item in value))


def paired(name: str, values: Any, data: Any, times: Any = None) -> Any:
    """Return the rows of a pandas object whose labels are those of ``data``; anything else as it is.

    If the data have no labels, or only count their rows, an index of times is matched with their ``times``.
    """
    if not hasattr(values, "iloc"):
        return values
    import pandas as pd

    own, rows = values.index, data.index if hasattr(data, "iloc") else None
    if rows is not None and own.equals(rows):
        return values
    if rows is None or (_counts(rows) and not _counts(own)):
        if times is None or _counts(own) or (labels := _times_like(own, times)) is None:
            return values
        own, rows = map(pd.Index, labels)
        if own.equals(rows):
            return values
    at = own.get_indexer(rows) if own.is_unique else np.full(len(rows), -1)
    found = (at >= 0) | (rows.isna() if rows.nlevels == 1 else False)
    if found.all():
        return values.iloc[at]
    # A mere count says nothing of the rows, and the index of one row of a frame holds the columns' names.
    default = pd.RangeIndex(len(rows))
    counted = _counts(own) and (
        own.equals(default) or not _counts(rows) or (rows.equals(default) and not found.any())
    )
    if (counted and len(own) == len(rows)) or (
        len(rows) == values.ndim == 1 and own.inferred_type == "string"
    ):
        return values
    fault = f"has no row labelled {rows[found.argmin()]}" if own.is_unique else "repeats labels"
    raise ValueError(
        f"{name} is paired with the data by its index, which {fault}; reindex it like the data, "
        f"or pass {name}.to_numpy() to pair them by position"
    )


def _counts(index: Any) -> bool:
    return index.name is None and index.dtype.kind in "iu"


def _times_like(index: Any, times: Any) -> tuple[np.ndarray, np.ndarray] | None:
    """Return an index and times as arrays that can be compared, if both are dates, or durations, or numbers."""
    own, rows = (
        np.asarray(part) if (stamps := as_stamps(part)) is None else stamps for part in (index, times)
    )
    rows, kinds = rows.ravel(), {own.dtype.kind, rows.dtype.kind}
    if not kinds <= set("fiu"):
        return (own, rows) if kinds in ({"M"}, {"m"}) else None
    # Times that were computed in two ways differ in their last digits.
    alike = own.shape == rows.shape and np.allclose(own, rows, rtol=1e-14, atol=0)
    return (rows if alike else own), rows
