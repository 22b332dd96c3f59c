"""Which arguments are series or frames, and which of their rows belong together."""

import warnings
from typing import Any

import numpy as np
from torch import Tensor

from streams.times.values import as_stamps


def is_frame(data: Any) -> bool:
    """Whether this is a frame or a series of pandas or polars, or an Arrow table."""
    if data is None or isinstance(data, Tensor | np.ndarray):
        return False
    kind = type(data)  # pandas would look for a column of each name
    series = hasattr(kind, "null_count") and hasattr(kind, "name")
    return series or any(hasattr(kind, mark) for mark in ("iloc", "column_names", "get_columns"))


def column_names(data: Any) -> list[str]:
    """Return those of a frame's columns; none if they are only positions, or if this is no frame."""
    if not is_frame(data):
        return []
    from streams.formats.frames import columns_of  # which brings in Arrow

    names = [column.name for column in columns_of(data, index=False)]
    return [] if all(name.isdigit() or not name for name in names) else names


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
    # Times that were computed in two ways differ in their last digits.
    floats = (
        len(own) == len(rows) and "f" in (kinds := {own.dtype.kind, rows.dtype.kind}) and kinds <= set("fiu")
    )
    if own.equals(rows) or (floats and np.allclose(own, rows, rtol=1e-14, atol=0)):
        return values
    at = own.get_indexer(rows) if own.is_unique else np.full(len(rows), -1)
    found = (at >= 0) | (rows.isna() if rows.nlevels == 1 else False)
    if found.all():
        return values.iloc[at]
    # A mere count says nothing of the rows, and the index of one row of a frame holds the columns' names.
    alike = len(own) == len(rows)
    if (alike and _counts(own)) or (len(rows) == values.ndim == 1 and own.inferred_type == "string"):
        return values
    fault = f"has no row labelled {rows[found.argmin()]}" if own.is_unique else "repeats labels"
    cure = f"reindex it like the data, or pass {name}.to_numpy() to pair them by position"
    if not alike or found.mean() > 0.5:
        raise ValueError(f"{name} is paired with the data by its index, which {fault}; {cure}")
    # Labels of another kind, zone or grid may well stand for the same rows.
    warnings.warn(f"{name} is paired by position, as its index is not that of the data; {cure}", stacklevel=2)
    return values


def on_rows_of(u: Any, data: Any, errors: Any) -> tuple[Any, Any]:
    """Return dated pandas data and their errors with an empty row for each date in between that only ``u`` has."""
    if not (hasattr(u, "iloc") and hasattr(data, "iloc")):
        return data, errors
    import pandas as pd

    own, rows = u.index, data.index
    dated = isinstance(rows, pd.DatetimeIndex | pd.TimedeltaIndex | pd.PeriodIndex) and type(own) is type(
        rows
    )
    if not (dated and own.is_unique and rows.is_unique and len(rows) and rows.isin(own).all()):
        return data, errors
    between = own[(own >= rows.min()) & (own <= rows.max())]
    if len(between) <= len(rows) or rows.hasnans:
        return data, errors
    wider = rows.union(between.tz_convert(rows.tz) if getattr(rows, "tz", None) else between).rename(
        rows.name
    )
    if np.ndim(errors) and not is_names(errors) and len(errors) >= len(rows):
        errors = paired("errors", errors, data)
        errors = errors if hasattr(errors, "iloc") else pd.DataFrame(np.asarray(errors))
        errors = errors.set_axis(rows).reindex(wider)
    return data.reindex(wider), errors


def _counts(index: Any) -> bool:
    return index.name is None and index.dtype.kind in "iu"


def _times_like(index: Any, times: Any) -> tuple[np.ndarray, np.ndarray] | None:
    """Return an index and times as arrays that can be compared, if both are dates, or durations, or numbers."""
    own, rows = (
        np.asarray(part) if (stamps := as_stamps(part)) is None else stamps for part in (index, times)
    )
    rows, kinds = rows.ravel(), {own.dtype.kind, rows.dtype.kind}
    return (own, rows) if kinds <= set("fiu") or kinds in ({"M"}, {"m"}) else None


def expected(names: tuple[str, ...]) -> tuple[str, ...]:
    """Return a model's names of columns, marked so that a reader takes them in order if a table has no header."""
    from streams.options import Expected

    return Expected(names)
