"""What a stream's numbers stand for: the names of its columns, and the unit and origin of its times."""

import math
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np
from torch import Tensor

from streams.times import units
from streams.times.values import as_stamps
from torch_enkbf.data import dates


@dataclass(frozen=True)
class Labels:
    """Each is None, or empty, where it is not known. They change no number but a time that has its own unit.

    Attributes:
        columns: The names of the state's coordinates.
        time_unit: The unit of times, such as ``"s"`` or ``"day"``.
        origin: The instant of t = 0 in seconds since 1970, if the times stand for dates.
        utc_offset: How many seconds local time is ahead of UTC, for printing dates.
        time_in: The unit of a data frame's time column of bare numbers, if that is not ``time_unit``.
    """

    columns: tuple[str, ...] = ()
    time_unit: str | None = None
    origin: float | None = None
    utc_offset: float | None = None
    time_in: str | None = None

    @classmethod
    def checked(
        cls, columns: Any, time_unit: Any, origin: Any, utc_offset: Any, time_in: Any = None
    ) -> "Labels":
        """Build them from a user's arguments. ``origin`` may be a date."""
        if not isinstance(time_unit, str | None):
            raise TypeError(f"time_unit must be a name, such as 's' or 'day', not {time_unit!r}")
        if time_in is not None and not units.time_unit(str(time_in)):
            raise ValueError(f"time_in must be one of {', '.join(units.SECONDS)}, not {time_in!r}")
        if origin is not None:
            stamp = as_stamps(np.datetime64(origin) if isinstance(origin, str) else origin)
            origin = float(origin if stamp is None else dates.seconds_since(0.0, stamp))
            if not math.isfinite(origin):
                raise ValueError("origin must be a date, or a finite number of seconds since 1970")
        names = [columns] if isinstance(columns, str) else () if columns is None else columns
        return cls(
            tuple(map(str, names)),
            (units.time_unit(time_unit) or time_unit) if time_unit else None,
            origin,
            None if utc_offset is None else float(utc_offset),
            time_in and units.time_unit(time_in),
        )

    @classmethod
    def of_report(cls, report: Any) -> "Labels":
        """Return those that a source's report states."""
        return cls(tuple(report.columns), report.time_unit, report.origin, report.utc_offset)

    def filled(self, other: "Labels") -> "Labels":
        """Return these labels, with those of ``other`` where they are not known."""
        return Labels(*(getattr(other, key) if own in (None, ()) else own for key, own in vars(self).items()))

    @property
    def unit_seconds(self) -> float | None:
        return dates.SECONDS.get(self.time_unit or "")

    def count(self, times: Any) -> tuple[Any, "Labels"]:
        """Return dates or durations as numbers, with the labels that this implies; anything else stays as it is.

        Unless the labels say otherwise, they count in seconds, and dates from 1970.
        """
        stamps = None if isinstance(times, Tensor) else as_stamps(times)
        if stamps is None:
            return times, self
        labels = self.filled(Labels(time_unit="s"))
        if labels.unit_seconds is None:
            raise ValueError(
                f"dates and durations cannot be counted in {self.time_unit!r}; pass the times as numbers, "
                f"or choose a time_unit from {', '.join(dates.SECONDS)}"
            )
        if stamps.dtype.kind == "M":
            offset = utc_offset_of(times) if labels.utc_offset is None else labels.utc_offset
            labels = replace(labels, origin=labels.origin or 0.0, utc_offset=offset)
        seconds = dates.seconds_since(labels.origin or 0.0, stamps, even_months=labels.time_unit != "s")
        return seconds / dates.SECONDS[labels.time_unit or "s"], labels

    def converted(self, times: Any, unit: str | None) -> tuple[Any, "Labels"]:
        """As ``count``, for a frame's times, which may also be numbers in a ``unit`` of their own."""
        unit = unit or (self.time_in if times.dtype.kind not in "mM" else None)
        if unit is None:
            return self.count(times)
        labels = self.filled(Labels(time_unit=unit))
        if labels.unit_seconds is None or labels.time_unit == unit:
            return times, labels
        return times * (dates.SECONDS[unit] / labels.unit_seconds), labels

    def date(self, time: float) -> datetime | None:
        """Return the local date and time of day at ``time``, if times stand for dates."""
        if self.origin is None or self.unit_seconds is None:
            return None
        try:
            seconds = self.origin + time * self.unit_seconds + (self.utc_offset or 0)
            return (datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=seconds)).replace(tzinfo=None)
        except (OverflowError, ValueError):
            return None


def utc_offset_of(times: Any) -> float | None:
    """Return that of the first date, if it has a zone."""
    if getattr(times, "ndim", 1) == 0:
        return None
    first = next(iter(times), None) if hasattr(times, "__iter__") else times
    offset = first.utcoffset() if isinstance(first, datetime) and first == first else None
    return None if offset is None else offset.total_seconds()
