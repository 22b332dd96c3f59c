"""Dates and durations as seconds. The units, and what counts as a date, are those of ``streams``."""

import numpy as np

from streams.times import units
from streams.times.values import coarse_unit

SECONDS = {unit: float(seconds) for unit, seconds in units.SECONDS.items()}


def seconds_since(origin: float, stamps: np.ndarray, even_months: bool = False) -> np.ndarray:
    """Return dates as seconds since ``origin``, itself in seconds since 1970, and durations as seconds.

    With ``even_months``, stamps that name months or years lie one mean month or year apart.
    """
    second = np.timedelta64(1, "s")
    if stamps.dtype.kind == "m":
        return stamps / np.timedelta64(1, "M") * units.MONTH if coarse_unit(stamps) else stamps / second
    start = np.datetime64(round(origin * 1e6), "us")
    if even_months and coarse_unit(stamps):
        month = start.astype("M8[M]")
        return seconds_since(0.0, stamps - month) + (month - start) / second
    # Whole microseconds first: a difference in nanoseconds overflows after 292 years.
    whole = stamps.astype("M8[us]")
    return (whole - start) / second + (stamps - whole) / second
