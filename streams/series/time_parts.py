"""Finds the columns that a time is split over, and the role of each. `streams.times.parts` joins them."""

import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from streams.series.columns import Survey
from streams.series.order import steps
from streams.tables import numbers
from streams.times import units
from streams.times.dates import MONTHS
from streams.times.parts import SECONDS

Parts = dict[int, str]  # Roles by column position, the largest part first.

_NAMES = {
    "year": "years?|yr|yyyy|yy|y|jahr|ann[ée]e|an|a[ñn]o|anno|jaar",
    "quarter": "quarter|qtr|quartal",
    "month": "months?|mon|mnth|mth|mo|mm|m|monat|mois|m[eê]s|mese|maand",
    "week": "week|wk|woche|kw",
    "day": "days?|day month|dom|dy|da|dd|d|tag|jour|d[ií]a|giorno|dag",
    "yearday": "doy|day ?(of)? ?year|year ?day|[yj]day|julian( day)?|day|ddd",
    "days": "days?",
    "hour": "hours?|hrs?|hh|hh24|h|stunde|heure|hora|ora|uur",
    "minute": "minutes?|mins?|mn|mi|mm|m|minuto|minuut",
    "second": "seconds?|secs?|ss|s|sekunde|seconde|segundo",
    "milli": "milli(second)?s?|msec|ms",
    "hhmm": "hhmm|hrmn|hour ?min(ute)?|hour|time",
    "hhmmss": "hhmmss|time",
}
_FILLER = re.compile("utc|gmt|ut|lst|local|of|the|obs|no|num|number|start|begin|date|time|sample")
# These names also stand for measurements, so the values have to show that they are part of the time.
_WEAK = re.compile("[a-z]|mm|ms|min|hr|an|time")
_RANGES = {"year": (0, 2200), "quarter": (1, 4), "month": (1, 12), "week": (1, 53), "day": (1, 31)}
_RANGES |= {"yearday": (1, 366), "days": (0, 99_999), "hour": (0, 24), "minute": (0, 59), "second": (0, 61)}
_RANGES |= {"milli": (0, 999), "hhmm": (0, 2400), "hhmmss": (0, 240_000), "weekday": (0, 7)}
_PATTERNS = {
    "date": r"^((1[89]|20)\d{6}(\.0*)?|[^:]*\d[-/. ][^:]*[-/. ][^:]*( 00:00:00(\.0+)?)?)$",
    "clock": r"^\d\d?:\d\d",
    "half": "^(?i:[ap]m)$",
}
# Fields of a date, by names that no measurement has: "hours" and "days" are often amounts.
_FIELDS = {role: role for role in ("year", "quarter", "month", "week", "day", "hour", "minute")}
_FIELDS |= {"week year": "week", "weekofyear": "week", "day month": "day", "hour day": "hour"}
_FIELDS |= dict.fromkeys(("doy", "dayofyear", "day year"), "yearday")
_FIELDS |= dict.fromkeys(("weekday", "dayofweek", "day week", "dow"), "weekday")
_DATES = (["year", "month", "day"], ["year", "yearday"], ["date"])
_TIMES = (["clock", "milli"], ["hour", "minute", "second", "milli"], ["hhmm", "second"], ["hhmmss", "milli"])
_OF_DAY = {role for roles in _TIMES for role in roles}


class _Columns:
    """Tests of the first rows against a role."""

    def __init__(self, survey: Survey, tracks: np.ndarray | None):
        self.survey, self._tracks = survey, tracks

    def text(self, j: int) -> pa.Array:
        return self.survey.cells[j].drop_null()[:16].cast(pa.string())

    def name(self, j: int) -> str:
        words = units.words(self.survey.names[j])
        return " ".join([word for word in words if not _FILLER.fullmatch(word)] or words[-1:])

    def values(self, j: int) -> np.ndarray:
        if self.survey.kind(j) == "numbers":
            return self.survey.values(j)
        cells = [str(cell).lower() for cell in self.survey.cells[j].to_pylist()]
        known = MONTHS | {f"q{k}": k for k in (1, 2, 3, 4)}
        return np.array([known.get(cell, np.nan) for cell in cells], float)

    def fits(self, j: int, role: str) -> bool:
        kind = self.survey.kind(j)
        if kind == "empty" or (kind == "text" and not numbers.is_text(self.survey.cells[j])):
            return False
        if role in _PATTERNS:
            dotted = role == "clock" and re.search("time|zeit|ora", self.name(j))  # else a date
            if dotted and numbers.matches(self.text(j), r"^\d\d?\.\d\d\.\d\d$").all():
                return True
            return bool(numbers.matches(self.text(j), _PATTERNS[role]).all())
        if kind != "numbers" and (kind != "text" or role not in ("month", "quarter")):
            return False
        values = self.values(j)
        values = values[np.isfinite(values)]
        if not len(values):
            return False
        good = (values >= _RANGES[role][0]) & (values <= _RANGES[role][1])
        if role in ("hhmm", "hhmmss"):
            good &= (values % 100 < 60) & (values // 100 % 100 < 60) & (values.max() >= 100)
        if role not in ("hour", "second", "hhmmss"):
            good &= values % 1 == 0
        return bool(good.mean() >= 0.98)

    def moves(self, parts: Parts) -> np.ndarray:
        """The steps of the parts taken together, of which only the signs count."""
        key = np.zeros(len(self.survey.cells[next(iter(parts))]))
        for j, role in parts.items():
            if role in _PATTERNS:  # Rows are taken to be in order of these.
                cells = self.survey.cells[j].cast(pa.string()).fill_null("").dictionary_encode()
                key = key * len(key) + cells.indices.to_numpy()
            else:
                key = key * (_RANGES[role][1] + 1) + self.values(j)
        return steps(key, self._tracks)

    def refines(self, parts: Parts, j: int, role: str) -> bool:
        """Whether the column never changes, or else tells apart, in order, rows that the parts do not."""
        values = self.values(j)
        if not parts:
            return bool(np.all(values[np.isfinite(values)] % 1 == 0))
        if np.nanmin(values) == np.nanmax(values):
            return True
        inside = self.moves(parts | {j: role})
        before = self.moves(parts)
        inside = inside[before == 0] if len(inside) == len(before) else inside
        up, down = np.sum(inside > 0), np.sum(inside < 0)
        return bool(len(inside) and max(up, down) >= 0.98 * (up + down) and (up + down or role in _DATES[0]))

    def named(self, parts: Parts, roles: Sequence[str], free: Sequence[int], sure: bool = False) -> Parts:
        """The parts, and after them a column for each role, up to the first role that has none."""
        parts = dict(parts)
        for role in roles:
            for j in free:
                name = self.name(j)
                called = role in _PATTERNS or re.fullmatch(_NAMES[role], name)
                if j in parts or not called or not self.fits(j, role):
                    continue
                if (role == "date" and not self.is_date(j)) or not (sure or self.may_join(parts, j, role)):
                    continue
                # After year, month and day, "hr" and "mm" are what one expects.
                expected = (
                    sure or role in _PATTERNS or ("day" in parts.values() and name in ("hr", "mm", "min"))
                )
                if expected or not _WEAK.fullmatch(name) or self.refines(parts, j, role):
                    parts[j] = role
                    break
            else:
                break
        return parts

    def may_join(self, parts: Parts, j: int, role: str) -> bool:
        """Whether a column behaves as a time of day does, and not as a duration that is named after its unit.

        It orders the rows that the parts leave tied. Or else it is filled where they are, and stands beside
        them or has a name that no amount has.
        """
        if not parts or role not in _OF_DAY:
            return True
        name, first = self.name(j), self.survey.cells[next(iter(parts))]
        tied = np.mean(self.moves(parts) == 0) > 0.21 if len(first) > 1 else False
        if tied and (role in _PATTERNS or self.refines(parts, j, role)):
            return True
        lacking = np.isnan(self.values(j)).sum() if role in _RANGES else self.survey.cells[j].null_count
        beside = (j - 1 in parts or j + 1 in parts) and name not in ("hours", "hrs")
        telling = name in _FIELDS or (role not in SECONDS and units.time_likeness(name) > 0)
        return bool(lacking - first.null_count <= 0.11 * len(first) and (beside or telling))

    def is_date(self, j: int) -> bool:
        if self.survey.kind(j) == "numbers":
            digits = self.values(j)[:16]
            return bool(np.all((digits // 100 % 100 <= 12) & (digits % 100 <= 31) & (digits % 100 >= 1)))
        return self.survey.kind(j) == "dates"

    def unnamed(self, parts: Parts, roles: Sequence[str], row: Sequence[int]) -> Parts:
        """Likewise for columns that follow one another, going by their values alone."""
        parts = dict(parts)
        for role, j in zip(roles, row, strict=False):
            if not self.fits(j, role) or (role == "year" and np.nanmin(self.values(j)) < 1000):
                break
            if not (self.is_date(j) if role == "date" else role in _PATTERNS or self.refines(parts, j, role)):
                break
            parts[j] = role
        return parts


def named_parts(survey: Survey, free: Sequence[int], tracks: np.ndarray | None, sure: bool = False) -> Parts:
    """Columns called year, month, day, hour and so on, in any order, or a date and a time of day."""
    columns = _Columns(survey, tracks)
    # A table may have thousands of columns of numbers, which are parts only if their names say so.
    called = re.compile("|".join(_NAMES.values()))
    free = [
        j
        for k, j in enumerate(free)
        if k < 8
        or survey.kind(j) != "numbers"
        or called.fullmatch(columns.name(j))
        or "date" in columns.name(j)
    ]

    def whole(roles: list[str]) -> Parts:
        found = columns.named({}, roles, free, sure)
        return found if len(found) == len(roles) else {}

    date = next(filter(None, map(whole, _DATES)), {})
    times = [columns.named(date, roles, free, sure) for roles in _TIMES]
    if not date:
        times += [whole(["year", part]) for part in ("month", "quarter", "week")]
        times += [columns.named(whole(["days", "hour"]), ["minute", "second"], free, sure)]
        times += [whole(["minute", "second"])]
    best = max(times, key=lambda parts: ("year" in parts.values() and len(parts) > 1, len(parts)))
    if {"clock", "hour"} & set(best.values()):
        best = columns.named(best, ["half"], free)
    return best if len(best) > 1 else {}


def calendar_fields(survey: Survey, free: Sequence[int]) -> set[int]:
    """Columns such as month or weekday, which tell a part of the date even if they give no time."""
    columns = _Columns(survey, None)
    return {j for j in free if (role := _FIELDS.get(columns.name(j))) and columns.fits(j, role)}


def unnamed_parts(survey: Survey, free: Sequence[int], tracks: np.ndarray | None) -> Parts:
    """Columns without names, near the start, that count as the parts of a calendar and a clock do."""
    columns = _Columns(survey, tracks)
    row = [j for j in free[:10] if re.fullmatch(r"\D*\d+", survey.names[j])]
    if len(row) < 2 or len(survey.cells[row[0]]) < 8:
        return {}
    for start in range(min(3, len(row) - 1)):
        if parts := _parts_in_turn(columns, row[start:]):
            return parts
    return {}


def _parts_in_turn(columns: _Columns, row: Sequence[int]) -> Parts:
    dates = [columns.unnamed({}, roles, row) for roles in _DATES]
    if len(row) > 2:  # The year may come last, and the form of the date then tells the day from the month.
        for order in ((2, 0, 1), (2, 1, 0)):
            if len(columns.unnamed({}, _DATES[0], [row[k] for k in order])) == 3:
                dates.append(dict.fromkeys(row[:3], "date"))
    dates.append(columns.unnamed({}, ["year", "month"], row[1::-1]))
    date = max(dates, key=len)
    roles = list(date.values())
    if roles in (["year", "month"], ["year", "yearday"]):
        # A year beside 1, 2, 3 may be a table of several series, so a year that ends must be complete.
        years, counts = map(columns.values, date)
        if np.nanmax(counts) == 4 and np.all(np.diff(4 * years + counts) == 1):
            return dict(zip(date, ["year", "quarter"], strict=True))
        if np.nanmin(years) < np.nanmax(years) and np.nanmax(counts) < (12 if "month" in roles else 350):
            return {}
        if np.nanmin(counts) == np.nanmax(counts):
            return {}
        if "month" in roles:
            return date
    elif roles == ["year"]:
        return {}
    parts = max((columns.unnamed(date, roles, row[len(date) :]) for roles in _TIMES), key=len)
    if list(parts.values())[len(date) :] == ["hour"]:
        hours = columns.values(list(parts)[-1])
        parts = parts if np.nanmin(hours) == 0 or np.nanmax(hours) > 20 else date
    if not date and (len(parts) < 3 or np.mean(columns.moves(parts) > 0) < 0.9):
        return {}
    return parts if len(parts) > 1 else {}


def given_parts(survey: Survey, given: Sequence[int]) -> Parts:
    """The roles of the columns that the user named: by their names, or else by their order."""
    if len(given) == 1:
        return {given[0]: "date"}
    if len(parts := named_parts(survey, given, None, sure=True)) == len(given):
        return parts
    columns = _Columns(survey, None)
    if columns.fits(given[0], "date"):
        date = ["date"]
    elif len(given) == 2:
        date = ["date", "date"]
    elif not columns.fits(given[0], "hour") or all(np.nanmin(columns.values(j)) > 0 for j in given[1:3]):
        date = ["year", "month", "day"] if np.nanmin(columns.values(given[0])) > 31 else ["date"] * 3
    else:
        date = []  # No month or day is 0.
    rest = given[len(date) :]
    time = next((roles for roles in _TIMES if rest and columns.fits(rest[0], roles[0])), _TIMES[1])
    roles = date + [*time, "half"][: len(rest)]
    if rest and columns.fits(rest[-1], "half"):
        roles[-1] = "half"
    return dict(zip(given, roles + ["date"] * len(given), strict=False))
