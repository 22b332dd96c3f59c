"""The time column: what kind it is, its unit, and its cells as stamps.

A stamp is a float, or, where a float would lose digits, two integers: whole units and billionths.
"""

from collections.abc import Iterable, Sequence
from fractions import Fraction

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streams.errors import NoDataError, SourceError, quote
from streams.options import Options
from streams.tables import numbers
from streams.tables.numbers import Style
from streams.times import date_forms, dates, units
from streams.times.values import lacks_digits

_LARGE = 1e8
_EPOCH_SECONDS = (6.3e8, 4.2e9)  # 1990 to 2100
_SPREADSHEET_DAY_ZERO = -25_569 * 86_400.0  # 30 December 1899


def elapsed(stamps: np.ndarray, origin: Sequence[int] | None) -> np.ndarray:
    """Stamps as floats in their own unit. The origin is subtracted while they are still integers."""
    if stamps.ndim == 1:
        return stamps
    assert origin is not None
    whole, rest = stamps[:, 0] - origin[0], stamps[:, 1] - origin[1]
    borrow = rest < 0
    return (whole - borrow) + (rest + borrow * 10**9) / 1e9


def epoch_unit(value: float, declared: str | None) -> str | None:
    """The unit in which this number, counted from 1970, is a date of our time."""
    low, high = _EPOCH_SECONDS
    fits = [unit for unit in ("s", "ms", "us", "ns") if declared in (None, unit)]
    return next((unit for unit in fits if low <= value * float(units.SECONDS[unit]) <= high), None)


def check_digits(times: np.ndarray, name: str) -> None:
    if lacks_digits(times):
        raise SourceError(
            f"{quote(name)} is {times.dtype.name}, which cannot tell these times apart; "
            "save the stamps as float64, or give the step with --dt"
        )


class Stamps:
    """Reads one kind of time cell.

    Attributes:
        kind: The kind, in words.
        unit: The unit of the stamps, if it is known.
        natural_unit: The unit that results are given in unless the user names one.
        calendar: Whether the stamps are dates, and so cannot count backwards.
        dated: Whether they name days of the calendar, and not only times of day or durations.
        exact: Whether stamps are pairs of integers.
        of_day: Whether they are times of day, which start again at midnight.
        local: Whether they are wall-clock readings, which a time zone would apply to.
        utc_offset: How many seconds the first stamp is ahead of UTC, if it says.
    """

    def __init__(self, sample: pa.Array, name: str, declared: str | None, style: Style, options: Options):
        self._name, self._style, self._extra = name, style, options.missing_words
        self._forms: list[dates.Form] = []
        self.unit = self.natural_unit = declared
        self.kind, self.calendar, self.exact, self.local = "numbers", False, False, False
        self.of_day = self.dated = False
        self.utc_offset: float | None = None
        sample = sample.drop_null()[:4096]
        if not len(sample):
            raise NoDataError(f"the time column {quote(name)} is empty; name another with --time")
        if sample.type == pa.float32():
            check_digits(sample.to_numpy(), name)
        if numbers.is_text(sample) or numbers.is_numeric(sample):
            self._forms = self._date_forms(sample.cast(pa.string()), options)
        if self._forms or pa.types.is_temporal(sample.type):
            self._describe_dates(sample)
        elif numbers.is_text(sample) or numbers.is_numeric(sample):
            self._describe_numbers(sample, options.epoch)
        else:
            raise SourceError(
                f"column {quote(name)} holds {sample.type}, not times; name another with --time"
            )

    def _date_forms(self, text: pa.Array, options: Options) -> list[dates.Form]:
        if not numbers.matches(text[:64], r"^\d+(\.\d*)?$").all():
            return date_forms.likely_forms(text, options.date_order)
        # Digits alone are dates only if every one of them is a date.
        words = set(units.words(self._name))
        forms = [dates.COMPACT] if options.epoch is None and self.unit in (None, "day") else []
        # From 2027 on, a few seconds since 1970 may also spell hours of the 1800s.
        if len(text) < 32 and numbers.matches(text, r"^18\d{8}$").all():
            forms = []
        if words & {"date", "month", "yyyymm", "period", "datum"}:
            forms.append(dates.COMPACT_MONTHS)
        return [form for form in forms if dates.parse(text, form).valid.all()]

    def _describe_dates(self, sample: pa.Array) -> None:
        form = self._forms[0] if self._forms else None
        found = self._instants(sample)
        self.of_day = form == dates.CLOCK or pa.types.is_time(sample.type)
        clock = self.of_day or pa.types.is_duration(sample.type) or bool(form and "y" not in form.parts)
        stamps = found.stamps[found.valid]
        self.kind = form.name if form else "times" if clock else "dates"
        self.unit, self.natural_unit, self.calendar, self.exact = "s", "s", True, True
        self._zoned = bool(2 * found.zoned.sum() > len(sample))
        self.local, self.dated = not (self._zoned or clock), not clock
        if self._zoned:
            self.utc_offset = dates.utc_offset(sample[int(found.zoned.argmax()) :][:1], form)
        if form and dates.is_monthly(form):
            self.natural_unit, self.local = "month", False
        elif not clock and not np.any(stamps[:, 0] % 86_400) and not np.any(stamps[:, 1]):
            # A feed that starts at midnight has not shown yet that it is daily.
            lone_clock = np.all(stamps == stamps[:1]) and ":" in str(sample[0])
            self.natural_unit, self.local = ("s", self.local) if lone_clock else ("day", False)

    def _describe_numbers(self, sample: pa.Array, epoch: str | None) -> None:
        values, _ = numbers.to_floats(sample, self._style, self._extra)
        values = values[np.isfinite(values)]
        if not len(values):
            raise SourceError(
                f"cannot read {quote(sample[0])} in column {quote(self._name)} as a time; write times as "
                "numbers or like 2024-01-31 14:05:00, or name another column with --time"
            )
        size = abs(float(np.median(values)))
        self.exact = _LARGE <= size < 9e18
        # A count of nanoseconds from 0 passes through the range of epochs, but its quartile is half its median.
        quartile, median = np.quantile(values, [0.25, 0.5]).tolist()
        epoch = epoch or (epoch_unit(median, self.unit) if quartile > 0.6 * median else None)
        if epoch not in (None, "none"):
            self.kind, self.dated = f"epoch {epoch}", True
            self.unit, self.natural_unit, self.calendar, self.exact = epoch, "s", True, True
        elif self.unit is None and "date" in units.words(self._name) and 15_000 < size < 80_000:
            self.kind, self.unit, self.natural_unit = "spreadsheet dates", "day", "day"

    @property
    def float_mark(self) -> str | None:
        """The decimal mark, if the column may be read straight into floats."""
        return None if self.exact else self._style.mark

    def instant(self, origin: Sequence[int] | None, zero: float | None = None) -> float | None:
        """Time 0 in seconds since 1970, given the stamp that times count from. None if they are no dates.

        ``zero`` is the instant at which plain numbers are 0, if the file states it.
        """
        if zero is not None and not self.exact:
            return zero
        if self.kind == "spreadsheet dates":
            return _SPREADSHEET_DAY_ZERO
        if origin is None or not self.dated or self.unit is None:
            return None
        if self.natural_unit == "month":
            return float(np.datetime64(origin[0] // units.MONTH, "M").astype("M8[s]").astype(np.int64))
        return float((origin[0] + Fraction(origin[1], 10**9)) * units.SECONDS[self.unit])

    def settle(self, blocks: Iterable[pa.Array]) -> None:
        """Decides between day first and month first, if the sample left that open."""
        if len(self._forms) > 1:
            self._forms = [date_forms.settle(self._forms, blocks, self._name)]
            self.kind = self._forms[0].name

    def scale_to(self, unit: str | None) -> Fraction:
        """What stamps are multiplied by to be in this unit."""
        if unit is None or self.unit is None:
            return Fraction(1)
        if unit not in units.SECONDS:
            raise SourceError(f"--time-unit must be one of {', '.join(units.SECONDS)}, not {quote(unit)}")
        return units.SECONDS[self.unit] / units.SECONDS[unit]

    def read(self, cells: pa.Array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The stamps of joined cells, which are missing, and which cannot be read."""
        if self._forms or pa.types.is_temporal(cells.type):
            found = self._instants(cells)
            missing = numbers.mask(cells.is_null())
            return found.stamps, missing, ~missing & ~(found.valid & (found.zoned == self._zoned))
        values, bad = numbers.to_floats(cells, self._style, self._extra)
        usable = np.abs(values) < (9e18 if self.exact else np.inf)
        if usable.all():
            return (self._exact(cells, values) if self.exact else values), bad, bad
        missing = np.isnan(values) & ~bad
        if self.exact:
            values = self._exact(pc.if_else(usable, cells, None), np.where(usable, values, 0))
        return values, missing, ~usable & ~missing

    def _instants(self, cells: pa.Array) -> dates.Instants:
        return (
            dates.parse(cells.cast(pa.string()), self._forms[0])
            if self._forms
            else dates.from_temporal(cells)
        )

    def _exact(self, cells: pa.Array, values: np.ndarray) -> np.ndarray:
        if pa.types.is_floating(cells.type):
            whole = np.floor(values)
            return np.column_stack([whole, np.round((values - whole) * 1e9)]).astype(np.int64)
        if numbers.is_text(cells) and not pc.all(pc.ascii_is_decimal(cells), min_count=0).as_py():
            if self._style.mark != "." or not pc.all(_is_plain(cells), min_count=0).as_py():
                cells = numbers.canonical(cells, self._style)
            fixed = cells.fill_null("0").cast(pa.decimal256(60, 9), safe=False)
            whole = fixed.cast(pa.decimal256(60, 0), safe=False)
            # The low words wrap round alike, so their difference is exact.
            low, whole = (np.frombuffer(a.buffers()[1], np.int64)[: 4 * len(a) : 4] for a in (fixed, whole))
            return np.column_stack([whole, low - whole * 10**9])
        whole = cells.cast(pa.int64()).fill_null(0).to_numpy()
        return np.column_stack([whole, np.zeros_like(whole)])


def _is_plain(text: pa.Array) -> pa.Array:
    return pc.ascii_is_decimal(pc.replace_substring(text, ".", "", max_replacements=1))
