"""Dates and durations in whichever type Python, NumPy or pandas hold them. It imports neither pandas nor Arrow."""

from datetime import UTC, date, datetime, timedelta
from typing import Any

import numpy as np


def as_stamps(value: Any) -> np.ndarray | None:
    """Return dates as ``datetime64`` in UTC and durations as ``timedelta64``; None for anything else."""
    dtype = getattr(value, "dtype", None)
    if getattr(dtype, "kind", None) in ("f", "i", "u") or isinstance(value, float | int | None):
        return None
    if hasattr(dtype, "freq") or hasattr(value, "start_time"):  # pandas' periods
        periods = getattr(value, "array", value)
        coarse = {"M": "M", "Q": "M", "Y": "Y", "A": "Y"}.get(periods.freqstr.lstrip("0123456789")[0])
        starts = as_stamps(periods.to_timestamp())
        return starts if coarse is None or starts is None else starts.astype(f"M8[{coarse}]")
    try:
        array = np.asarray(value.values if hasattr(dtype, "tz") else value)
    except (ValueError, TypeError, RuntimeError):  # ragged, or tensors in a list
        return None
    if array.dtype == object:
        first = next((item for item in array.flat if not is_missing(item)), None)
        if isinstance(first, date | timedelta) or hasattr(first, "start_time"):
            return np.array([_stamp(item, first) for item in array.flat]).reshape(array.shape)
    return array if array.dtype.kind in "mM" else None


def is_missing(item: Any) -> bool:
    return item is None or type(item).__name__ == "NAType" or bool(np.any(item != item))


def _stamp(item: Any, first: Any) -> Any:
    kind: Any = np.timedelta64 if isinstance(first, timedelta) else np.datetime64
    if is_missing(item):
        return kind("NaT", "us")
    if hasattr(item, "start_time"):
        return as_stamps(item)
    if isinstance(item, datetime) and item.tzinfo is not None:
        item = item.astimezone(UTC).replace(tzinfo=None)
    return item.to_numpy() if hasattr(item, "to_numpy") else kind(item, "us")


def coarse_unit(stamps: np.ndarray) -> str | None:
    """The unit of stamps that name whole months or years."""
    return {"M": "month", "Y": "year"}.get(np.datetime_data(stamps.dtype)[0])
