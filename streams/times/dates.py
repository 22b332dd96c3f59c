"""Text to instants, as whole seconds and nanoseconds since 1970, so that no digit or century is lost.

Arrow reads ISO 8601. Its ``strptime`` drops fractions and turns 31 February into 3 March, so the
other forms are taken apart by its regular expressions and checked here.
"""

import re
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streams.tables.numbers import mask
from streams.times.units import MONTH

_NAMES = "january february march april may june july august september october november december"
MONTHS = {word: i for i, name in enumerate(_NAMES.split(), 1) for word in (name, name[:3])} | {"sept": 9}
# Hours east of Greenwich. Abbreviations that several zones share (CST, IST, BST) are left out.
_ZONES = {"": 0, "z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "cet": 1, "cest": 2, "eet": 2, "eest": 3}
_ZONES |= {"jst": 9, "est": -5, "edt": -4, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}

_FRACTION = r"(?:[.,](?P<f>\d+))?"
_CLOCK = rf"(?P<H>\d\d?):(?P<M>\d\d)(?::(?P<S>\d\d){_FRACTION})?[ \x{{202f}}]?(?P<half>[ap]m)?"
_ZONE = rf" ?(?P<zone>{'|'.join(filter(None, _ZONES))})? ?(?:(?P<zh>[-+]\d\d?):?(?P<zm>\d\d)?)?"
_ZONE += r"(?:\[[\w/]+\])?"
_TAIL = rf"(?:(?:t|[ ,_:]+){_CLOCK}{_ZONE})?"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_Y, _YY, _D = r"(?P<y>\d{4})", r"(?P<y>\d\d)", r"(?P<d>\d\d?)"
_M, _BY = r"(?P<m>\d\d?|[a-z]{3,9})", r"[-/., ]{1,2}"


class Form(NamedTuple):
    """A way to write dates. ``order`` is the value of ``date_order`` that picks it among its rivals."""

    name: str
    pattern: str
    order: str | None = None

    @property
    def parts(self) -> list[str]:
        return re.findall(r"\?P<(\w+)>", self.pattern)


CLOCK = Form("times of day", _CLOCK.replace(r"\d\d?", r"\d{1,6}", 1) + _ZONE)
COMPACT = Form(
    "dates as digits",
    r"(?P<y>(?:1[89]|20)\d\d)(?P<m>\d\d)(?P<d>\d\d)"
    rf"(?:[t _]?(?P<H>\d\d)(?::?(?P<M>\d\d)(?::?(?P<S>\d\d){_FRACTION})?)?{_ZONE})?",
)
COMPACT_MONTHS = Form("months", r"(?P<y>(?:1[6-9]|20)\d\d)(?P<m>\d\d)")
ISO = Form("dates, year first", _Y + _BY + _M + _BY + _D + _TAIL)
FORMS = (
    ISO,
    Form("dates, day first", _WEEKDAY + _D + _BY + _M + _BY + _Y + _TAIL, "dmy"),
    Form("dates, month first", _WEEKDAY + _M + _BY + _D + _BY + _Y + _TAIL, "mdy"),
    Form("dates, day first", _D + _BY + _M + _BY + _YY + _TAIL, "dmy"),
    Form("dates, month first", _M + _BY + _D + _BY + _YY + _TAIL, "mdy"),
    Form("dates, year first", _YY + _BY + _M + _BY + _D + _TAIL, "ymd"),
    Form("dates", _WEEKDAY + r"(?P<m>[a-z]{3}) +" + _D + " " + _CLOCK + _ZONE + " " + _Y),
    Form("months", _Y + "[-/ m]" + _M),
    Form("months", _M + "[-/ ]" + _Y),
    Form("months", "(?P<m>[a-z]{3})-" + _YY),
    Form("quarters", _Y + "[- ]?q(?P<q>[1-4])"),
    Form("minutes and seconds", r"(?P<M>\d\d?):(?P<S>\d\d)[.,](?P<f>\d+)"),
    Form("durations", r"(?P<days>\d{1,6}) days?,? " + _CLOCK),
    CLOCK,
    COMPACT,
)

# Python's own engine spells a code point another way, and lets a group's name stand only once.
_ANY = re.compile(
    "|".join(
        re.sub(r"\?P<\w+>", "?:", form.pattern)
        .replace(r"\x{202f}", "\u202f")
        .replace("[a-z]{3,9}", "|".join(MONTHS))
        .replace("[a-z]{3}", "|".join(MONTHS))
        for form in FORMS
    ),
    re.IGNORECASE,
)


class Instants(NamedTuple):
    """Parsed cells: ``stamps`` is ``(n, 2)``; ``shaped`` cells fit the form, ``valid`` ones also exist."""

    stamps: np.ndarray
    shaped: np.ndarray
    valid: np.ndarray
    zoned: np.ndarray


def is_date(cell: str) -> bool:
    return len(cell) < 64 and bool(_ANY.fullmatch(cell))


def from_temporal(cells: pa.Array) -> Instants:
    """Arrow's own timestamps, dates, times of day and durations."""
    if pa.types.is_date(cells.type):
        cells = cells.cast(pa.timestamp("ms"))
    per_second = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}[cells.type.unit]
    counts = cells.view(pa.int32() if cells.type.bit_width == 32 else pa.int64())
    counts = (counts.fill_null(0) if counts.null_count else counts).to_numpy().astype(np.int64, copy=False)
    seconds, rest = np.divmod(counts, per_second)
    valid = mask(cells.is_valid())
    zoned = np.full(len(cells), getattr(cells.type, "tz", None) is not None)
    return Instants(np.column_stack([seconds, rest * (10**9 // per_second)]), valid, valid, zoned)


def parse(text: pa.Array, form: Form) -> Instants:
    """Reads tidy text in one form."""
    if form == ISO:
        for zone in (None, "UTC"):
            try:
                # A failed cast is slow, so it is tried on a few cells first.
                text[:8].cast(pa.timestamp("ns", zone))
                return from_temporal(text.cast(pa.timestamp("ns", zone)))
            except pa.ArrowInvalid:
                continue
    found = pc.extract_regex(pc.ascii_lower(text), f"^{form.pattern}$")
    parts = dict(zip((f.name for f in found.type), found.flatten(), strict=True))
    shaped = mask(found.is_valid())

    def number(group: str, names: dict[str, int] | None = None, otherwise: int = 0) -> np.ndarray:
        if group not in parts:
            return np.full(len(text), otherwise)
        coded = parts[group].fill_null("").dictionary_encode()
        table = names or {"": otherwise}
        values = [
            int(word) if word[-1:].isdigit() else table.get(word, -1) for word in coded.dictionary.to_pylist()
        ]
        return np.array(values, np.int64)[coded.indices.to_numpy()]

    def given(group: str) -> np.ndarray:
        return mask(pc.not_equal(parts[group], "")) if group in parts else np.zeros(len(text), bool)

    year, day = number("y", otherwise=1970), number("d", otherwise=1)
    if _YY in form.pattern:
        year += np.where(year < 69, 2000, 1900)
    month = 3 * number("q") - 2 if "q" in parts else number("m", MONTHS, otherwise=1)
    months = (year - 1970) * 12 + month - 1
    start, end = ((months + k).astype("M8[M]").astype("M8[D]").astype(np.int64) for k in (0, 1))
    hour, minute, second = number("H"), number("M"), number("S")
    half = number("half", {"": -1, "am": 0, "pm": 12}, otherwise=-1)
    valid = shaped & (month >= 1) & (month <= 12) & (day >= 1) & (day <= end - start)
    valid &= (minute < 60) & (second <= 60) & ((half < 0) | (hour <= 12)) & ((hour <= 24) | (form == CLOCK))
    hour = np.where(half < 0, hour, hour % 12 + half)
    east = 3600 * (number("zone", _ZONES) + number("zh"))
    if "zh" in parts:
        east += 60 * number("zm") * np.where(mask(pc.starts_with(parts["zh"], "-")), -1, 1)
    # Months are all given one length, so that a monthly series has one step.
    midnight = months * MONTH if is_monthly(form) else (start + day - 1) * 86_400
    nanoseconds = np.zeros(len(text), np.int64)
    if given("f").any():
        digits = pc.utf8_slice_codeunits(pc.ascii_rpad(parts["f"].fill_null(""), 9, "0"), 0, 9)
        nanoseconds = digits.cast(pa.int64()).to_numpy()
    seconds = midnight + 86_400 * number("days") + 3600 * hour + 60 * minute + second - east
    return Instants(np.column_stack([seconds, nanoseconds]), shaped, valid, given("zone") | given("zh"))


def is_monthly(form: Form) -> bool:
    return form.name in ("months", "quarters")


def utc_offset(cell: pa.Array, form: Form | None) -> float:
    """How many seconds one date with a zone is ahead of UTC. Without a form, it is Arrow's timestamp."""
    if form is None:
        local = pc.local_timestamp(cell)
        return float(from_temporal(local).stamps[0, 0] - from_temporal(cell).stamps[0, 0])
    parts = pc.extract_regex(pc.utf8_lower(cell), f"^{form.pattern}$")[0].as_py() or {}
    hours, minutes = parts.get("zh") or "0", int(parts.get("zm") or 0)
    east = _ZONES[parts.get("zone", "")] + int(hours)
    return 3600.0 * east + 60 * minutes * (-1 if hours.startswith("-") else 1)
