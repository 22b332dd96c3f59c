"""The Climate and Forecast (CF) conventions: fill values, packed numbers and times since a date.

They are NetCDF's, but HDF5 files borrow them, so they apply wherever their attributes are found.
"""

import re
from collections.abc import Callable
from contextlib import suppress
from datetime import datetime, timedelta

import numpy as np
import pyarrow as pa

from streams.errors import SourceError, quote
from streams.formats.containers.dataset import Contents, Dataset, join
from streams.times import units
from streams.times.values import EPOCH, zone_at

_SINCE = re.compile(r"(\w+) +since +(.+)", re.IGNORECASE)
_OFFSET = re.compile(r"(.*\d:[\d:.]+ *|.*\d +)(?:UTC *)?([-+])(\d\d?):?(\d\d)?")
_FIXED_YEARS = {"360_day": 360, "noleap": 365, "365_day": 365, "all_leap": 366, "366_day": 366}
_REAL_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")
_DAY = 86_400
_MOST_MONTHS = 120_000  # The years 0 to 9999.
# What the NetCDF library leaves where nothing was written. Bytes have no value to spare for that.
_UNWRITTEN = {"i2": -32767, "u2": 65535, "i4": -2147483647, "u4": 4294967295, "i8": -9223372036854775806}
_UNWRITTEN_FLOAT = 9.969209968386869e36
BYTE_FILLS = (255, -127)  # It fills bytes all the same, with these.


def add_default_fill(dataset: Dataset) -> None:
    fill = _UNWRITTEN_FLOAT if dataset.dtype.kind == "f" else _UNWRITTEN.get(dataset.dtype.str[1:])
    if fill is not None:
        dataset.attributes.setdefault("_FillValue", fill)


def mark_labels(contents: Contents) -> None:
    """Marks coordinates, the bounds of their cells, and quality flags."""
    labels = set[str]()
    for dataset in contents.datasets:
        labels.update(dataset.coordinates.values())
        for attribute in ("coordinates", "bounds", "climatology", "ancillary_variables"):
            labels.update(join(dataset.group, name) for name in dataset.text(attribute).split())
    for dataset in contents.datasets:
        dataset.is_label |= dataset.path in labels or "flag_meanings" in dataset.attributes


def _numbers(dataset: Dataset, name: str) -> np.ndarray:
    """An attribute's numbers, which some programs write as text; none if it has none."""
    values = np.ravel(dataset.attributes.get(name, []))
    try:
        return values if values.dtype.kind in "iuf" else values.astype(float)
    except (TypeError, ValueError):
        return np.empty(0)


def unpack(dataset: Dataset, stored: np.ndarray, gain: float | None = None) -> np.ma.MaskedArray:
    """Stored numbers as the values that they stand for, masked where there is none. ``gain`` scales them first."""
    values, missing = stored, np.zeros(stored.shape, bool)
    if stored.dtype.str[1:] == "i8":
        missing |= stored == np.iinfo(np.int64).min  # NaT, as xarray stores it
    for fill in (*_numbers(dataset, "_FillValue"), *_numbers(dataset, "missing_value")):
        with np.errstate(over="ignore"):
            missing |= stored == (stored.dtype.type(fill) if stored.dtype.kind == "f" else fill)
    unsigned = stored.dtype.kind == "i" and dataset.text("_Unsigned").lower() == "true"
    if unsigned:
        values = stored = stored.astype(f"u{stored.dtype.itemsize}")
    scale, offset = _numbers(dataset, "scale_factor"), _numbers(dataset, "add_offset")
    if gain is not None:
        values = stored * np.float64(gain)
    if len(scale) or len(offset):
        values = values * np.float64(scale[0] if len(scale) else 1) + (offset[0] if len(offset) else 0)
    span = _numbers(dataset, "valid_range")
    lows, highs = (
        (span[:1], span[1:])
        if len(span) == 2
        else (_numbers(dataset, f"valid_{end}") for end in ("min", "max"))
    )
    for limits, beyond in ((lows, np.less), (highs, np.greater)):
        if len(limits):
            # Limits are meant to be packed like the data, but floats beside packed integers are not.
            packed = limits.dtype.kind != "f" or stored.dtype.kind == "f"
            limit = limits.astype(stored.dtype)[0] if unsigned and packed else limits[0]
            missing |= beyond(stored if packed else values, limit)
    return np.ma.MaskedArray(values, missing)


def counts_from_a_date(dataset: Dataset) -> bool:
    found = _SINCE.fullmatch(dataset.unit)
    return bool(found and units.time_unit(found[1]) and dataset.dtype.kind in "iuf")


class Times:
    """Turns numbers such as "days since 1979-01-01" into cells like those of a text file's time column.

    Args:
        dataset: The numbers.
        first: Gives up to so many of them from the start, unpacked.
        asked_unit: The unit that the user wants the results in.

    Attributes:
        unit: The unit of the cells where they are numbers, and the one that suits the results.
        origin: The date from which those numbers count, if it is one of our calendar.
        notes: What the user should know.
    """

    def __init__(self, dataset: Dataset, first: Callable[[int], np.ma.MaskedArray], asked_unit: str | None):
        found = _SINCE.fullmatch(dataset.unit)
        assert found
        self._counted = self.unit = units.time_unit(found[1]) or ""
        self._since, self._calendar = found[2], dataset.text("calendar").lower() or "standard"
        self._east = 0  # cftime passes over an offset of one digit, which is how CF itself writes it.
        if zoned := _OFFSET.fullmatch(self._since):
            self._since = zoned[1].strip()
            self._east = int(f"{zoned[2]}1") * (3600 * int(zoned[3]) + 60 * int(zoned[4] or 0))
        self.notes: list[str] = []
        self.origin: datetime | None = None
        self._scale, self._origin, self._monthly = 1.0, None, False
        start = _known(first(64))
        self._zero = start[0] if len(start) else 0
        # Months and years are all of one length here, so those need no calendar.
        if units.SECONDS[self._counted] >= units.MONTH:
            self._set_origin(self._in_mean_years(float(units.SECONDS["year"] / units.SECONDS[self._counted])))
            return
        if units.SECONDS[self.unit] < 1:
            self.unit = "s"
        elif self._is_monthly(start) and self._is_monthly(values := _known(first(_MOST_MONTHS))):
            self._monthly, self.unit = True, "month" if np.any(np.diff(self._months(values)) % 12) else "year"
            return
        self._scale = float(units.SECONDS[self._counted] / units.SECONDS[self.unit])
        if self._calendar in _REAL_CALENDARS:
            self._origin = self._microseconds_since_1970()
            self._set_origin(self._origin)
        elif days := _FIXED_YEARS.get(self._calendar):
            year = float(days * _DAY / units.SECONDS[self._counted])
            if units.SECONDS.get(units.time_unit(asked_unit or "") or "", 0) >= units.MONTH:
                self.unit, self._scale = "year", 1 / year
                self._set_origin(self._in_mean_years(year))
            else:
                self.notes.append(
                    f"a year of the calendar {quote(self._calendar)} has {days} days; "
                    "with --cycle year, also give --time-unit year or month"
                )

    def _set_origin(self, microseconds: float | None) -> None:
        with suppress(OverflowError, ValueError):
            if microseconds is not None:
                self.origin = (EPOCH + timedelta(microseconds=microseconds)).astimezone(zone_at(self._east))

    def _in_mean_years(self, year: float) -> float | None:
        """The first time in microseconds since 1970, if each ``year`` of its numbers is one of our mean years."""
        if not (date := re.match(r"(\d+)-(\d+)(?:-(\d+))?", self._since)):
            return None
        months = 12 * (int(date[1]) - 1970 + float(self._zero) / year) + int(date[2]) - 1
        return (months * units.MONTH + (int(date[3] or 1) - 1) * _DAY) * 1e6

    def _dates(self, values: np.ndarray) -> np.ndarray:
        import cftime

        days = values * float(units.SECONDS[self._counted] / _DAY)
        zero = None if self._calendar in ("standard", "gregorian", "julian") else True
        return cftime.num2date(days, f"days since {self._since}", self._calendar, has_year_zero=zero)

    def _months(self, values: np.ndarray) -> np.ndarray:
        return np.array([12 * date.year + date.month - 1 for date in self._dates(values)], np.int64)

    def _is_monthly(self, values: np.ndarray) -> bool:
        """Whether the times fall on about the same day of different months, such as the middle or the last."""
        days = np.abs(np.diff(values.astype(float))) * float(units.SECONDS[self._counted] / _DAY)
        if len(days) < 2 or days.min() < 27:
            return False
        try:
            dates = self._dates(values)
        except (ValueError, OverflowError):
            return False
        return bool(np.ptp([d.day for d in dates]) <= 3 and all(0 <= d.year <= 9999 for d in dates))

    def _microseconds_since_1970(self) -> int | None:
        """The first time, or None if its date cannot be read: the steps do not depend on it."""
        import cftime

        try:
            base = self._dates(np.zeros(1))[0]
            origin = int(cftime.date2num(base, "microseconds since 1970-01-01", self._calendar))
        except (ValueError, OverflowError):
            return None
        seconds = np.asarray(self._zero).item() * units.SECONDS[self._counted]
        return origin + round(seconds * 10**6) - self._east * 10**6

    def cells(self, values: np.ma.MaskedArray) -> pa.Array:
        missing = np.ma.getmaskarray(values) | ~np.isfinite(values.data)
        known = np.where(missing, self._zero, values.data)
        if self._monthly:
            return pa.array([f"{m // 12:04}-{m % 12 + 1:02}" for m in self._months(known)], mask=missing)
        wide = np.float64 if known.dtype.kind == "f" else np.int64
        counts = known.astype(wide) - wide(self._zero)
        # Arrow's dates would round a step of microseconds or less.
        if self._origin is None or self._counted in ("ns", "ps", "fs"):
            return pa.array(counts * self._scale, mask=missing)
        micro = np.round(counts * float(units.SECONDS[self._counted] * 10**6))
        if np.abs(micro + self._origin).max(initial=0) > 9e18:
            raise SourceError("a time lies more than 280,000 years away; mend it, or give the step with --dt")
        kind = pa.timestamp("us", zone_at(self._east))
        return pa.array(micro.astype(np.int64) + self._origin, kind, mask=missing)


def _known(values: np.ma.MaskedArray) -> np.ndarray:
    known = values.compressed()
    return known[np.isfinite(known)]
