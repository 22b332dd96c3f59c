"""Dates and durations in whichever type Python, NumPy or pandas hold them. It imports neither pandas nor Arrow."""

from datetime import UTC, date, datetime, timedelta, timezone
from typing import Any

import numpy as np

from streams.errors import SourceError, quote

EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_TICKS = {"D": "D", "h": "h", "H": "h", "min": "m", "T": "m", "s": "s", "S": "s"}
_TICKS |= {"ms": "ms", "L": "ms", "us": "us", "U": "us", "ns": "ns", "N": "ns"}
MONTH_NAMES = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
DAY_NAMES = ("MON", "TUE", "WED", "THU", "FRI", "SAT", "SUN")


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


def zone_at(seconds: int) -> timezone:
    """The zone that is so far ahead of UTC."""
    return timezone(timedelta(seconds=seconds))


def lacks_digits(t: np.ndarray) -> bool:
    """Whether stamps repeat only because their type, float32 or less, has run out of digits."""
    if t.dtype.kind != "f" or t.dtype.itemsize > 4:
        return False
    t = np.atleast_1d(t)
    gaps, spacing = np.abs(np.diff(t)), np.spacing(np.abs(t[..., 1:]))
    return bool((gaps == 0).any() and ((gaps == spacing) | (spacing >= 1)).any())


def period_starts(ordinals: np.ndarray, frequency: str) -> np.ndarray:
    """The first instants of pandas' periods, from the int64 that it stores.

    They count from the period that holds the start of 1970. A suffix, as in Q-MAR, says where a year or a week ends.
    """
    kind, _, end = frequency.lstrip("0123456789").partition("-")
    missing = np.isnat(ordinals.astype("M8[s]"))
    counts = np.where(missing, 0, ordinals)
    if kind in _TICKS:
        starts = counts.astype(f"M8[{_TICKS[kind]}]")
    elif (months := {"M": 1, "Q": 3, "Y": 12, "A": 12}.get(kind)) and end in ("", *MONTH_NAMES):
        starts = (counts * months + MONTH_NAMES.index(end or "DEC") - 11).astype("M8[M]")
    elif kind == "W" and end in ("", *DAY_NAMES):
        starts = (counts * 7 + (DAY_NAMES.index(end or "SUN") + 1) % 7 - 10).astype("M8[D]")
    elif kind == "B":
        starts = np.busday_offset(np.datetime64("1970-01-01"), counts)
    else:
        raise SourceError(f"periods of {quote(frequency)} are not known; store them with to_timestamp()")
    return np.where(missing, np.datetime64("NaT"), starts)


def coarse_unit(stamps: np.ndarray) -> str | None:
    """The unit of stamps that name whole months or years."""
    return {"M": "month", "Y": "year"}.get(np.datetime_data(stamps.dtype)[0])
