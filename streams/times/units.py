"""Units of time, and what a column's name says about time."""

import re
from fractions import Fraction

_DAY = 86_400
MONTH = 2_629_746  # seconds: a twelfth of the mean Gregorian year

_UNITS: dict[str, tuple[Fraction, str]] = {
    "fs": (Fraction(1, 10**15), "femtosecond"),
    "ps": (Fraction(1, 10**12), "picosecond"),
    "ns": (Fraction(1, 10**9), "nanosecond nsec nano"),
    "us": (Fraction(1, 10**6), "microsecond usec micro μs"),
    "ms": (Fraction(1, 10**3), "millisecond msec milli"),
    "s": (Fraction(1), "second sec"),
    "min": (Fraction(60), "minute"),
    "h": (Fraction(3600), "hour hr"),
    "day": (Fraction(_DAY), "d"),
    "week": (Fraction(7 * _DAY), "wk"),
    "month": (Fraction(MONTH), "mo"),
    "year": (Fraction(12 * MONTH), "yr y"),
    "kyr": (Fraction(12_000 * MONTH), "ka ky"),
    "Myr": (Fraction(12_000_000 * MONTH), "myr"),
}
SECONDS = {unit: seconds for unit, (seconds, _) in _UNITS.items()}
_SPELLINGS = {
    word + plural: unit
    for unit, (_, others) in _UNITS.items()
    for word in [unit, *others.split()]
    for plural in (("", "s") if len(word) > 1 else ("",))
}

_TIME = re.compile("time|timestamp|datetime|date|unixtime|zeit|zeitstempel|datum|uhrzeit|fecha|tiempo")
_HINT = re.compile(
    "t|ts|times|dates|epoch|elapsed|utc|unix|stamp|temps|tempo|age|ago|bp|b2k|mjd|jd|doy|clock"
)
_FILLER = re.compile("local|gmt|observation|sample|in|of|since|start")
_UNNAMED_INDEX = re.compile(r"index|(index )?level \d+|unnamed 0( \d+)?")


def time_unit(word: str) -> str | None:
    """The usual spelling of a unit of time, or None if the word is not one."""
    return _SPELLINGS.get(word.strip(" ()[]").casefold())


def words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", name).casefold())


def declared_unit(name: str) -> str | None:
    """The unit in a name such as ``Time (ps)``, ``t_ms``, ``year`` or ``Age_BP``."""
    parts = words(name)
    found = [unit for word in parts if (unit := time_unit(word))]
    if found and parts not in (["y"], ["d"]):
        return found[-1]
    return "year" if {"bp", "b2k"} & set(parts) else None


def is_age(name: str) -> bool:
    """Whether the name suggests a time that counts backwards from the present."""
    return bool({"age", "ago", "bp", "b2k", "ka"} & set(words(name)))


def is_unnamed_index(name: str) -> bool:
    """Whether this is what pandas calls an index that has no name."""
    return bool(_UNNAMED_INDEX.fullmatch(" ".join(words(name))))


def time_likeness(name: str) -> int:
    """3 for a name that can only mean time, 2 for ``t`` or ``year``, 1 for ``lap_time``, else 0."""
    if name == "X_Value":  # LabVIEW's
        return 2
    parts = words(name)
    sure = [bool(_TIME.fullmatch(word)) for word in parts]
    # One-letter units are also the usual names of coordinates.
    hint = [bool(_HINT.fullmatch(word) or (len(word) > 1 and time_unit(word))) for word in parts]
    if not any(sure) and not any(hint):
        return 0
    if all(s or h or time_unit(w) or _FILLER.fullmatch(w) for s, h, w in zip(sure, hint, parts, strict=True)):
        return 3 if any(sure) else 2
    return 1
