"""Cells to numbers: missing values, decimal marks and thousands marks."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

SPREADSHEET_ERRORS = ("#N/A", "#DIV/0!", "#VALUE!", "#NUM!", "#REF!", "#NAME?", "#NULL!", "#NV")
_MISSING = ("", ".", "-", "--", "?", "NA", "N/A", "<NA>", "NaN", "-nan", "NaT", "null", "None", "missing")
_OVERFLOWS = tuple("*" * count for count in range(3, 8))  # as Fortran fills a field
MISSING = sorted(
    {f(word) for word in _MISSING + _OVERFLOWS + SPREADSHEET_ERRORS for f in (str, str.lower, str.upper)}
)

_SPACERS = "'’\u00a0\u202f\u2009"


class Style(NamedTuple):
    """How a column writes numbers. ``grouped``: a bare ``1,234`` is known to hold a thousands mark."""

    mark: str = "."
    grouped: bool = False


def _pattern(style: Style) -> str:
    mark, other = (r"\.", ",") if style.mark == "." else (",", r"\.")
    lead = r"[1-9]\d{0,2}"
    forms = [
        rf"(?:\d+{mark}?\d*|{mark}\d+)(?:[eEdD][-+−]?\d+)?",
        rf"{lead}(?:[{_SPACERS}]\d{{3}})+(?:{mark}\d*)?",
        rf"{lead}(?:{other}\d{{3}})+{mark}\d+",
        rf"{lead}(?:{other}\d{{3}}){{{1 if style.grouped else 2},}}",
        "(?i:inf|infinity)",
    ]
    return rf"^[-+−]?(?:{'|'.join(forms)})$"


_POINT, _COMMA = (re.compile(_pattern(Style(mark, True)), re.ASCII) for mark in ".,")


def is_number(cell: str) -> bool:
    """Whether the cell is a number with either decimal mark."""
    return len(cell) < 400 and not cell.endswith(",") and bool(_POINT.match(cell) or _COMMA.match(cell))


def is_missing(cell: str, extra: Sequence[str] = ()) -> bool:
    return cell.lower() in _MISSING_SET or cell.lower() in extra


_MISSING_SET = frozenset(MISSING)


def is_text(cells: pa.Array) -> bool:
    return pa.types.is_string(cells.type)


def is_numeric(cells: pa.Array) -> bool:
    return pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type)


def may_hold_numbers(cells: pa.Array) -> bool:
    return is_text(cells) or is_numeric(cells) or pa.types.is_boolean(cells.type)


def mask(flags: pa.Array) -> np.ndarray:
    """Arrow's booleans as NumPy's, with null as false."""
    return (flags.fill_null(False) if flags.null_count else flags).to_numpy(zero_copy_only=False)


def matches(text: pa.Array, pattern: str) -> np.ndarray:
    return mask(pc.match_substring_regex(text, pattern))


def tidy(text: pa.Array, extra: Sequence[str] = ()) -> pa.Array:
    """Text without its padding, and null where it spells a missing value."""
    text = pc.utf8_trim_whitespace(text)
    if (pc.min(pc.binary_length(text)).as_py() or 0) > max(map(len, [*MISSING, *extra])):
        return text
    missing = pc.is_in(pc.ascii_lower(text), pa.array([*MISSING, *extra]))
    return pc.if_else(missing, None, text) if missing.true_count else text


def canonical(text: pa.Array, style: Style) -> pa.Array:
    """Tidy text as Arrow spells numbers, and null where it is not a number."""
    text = pc.if_else(pc.match_substring_regex(text, _pattern(style)), text, None)
    other = "," if style.mark == "." else "."
    text = pc.replace_substring_regex(text, f"[{other}{_SPACERS}]", "")
    for old, new in ((",", "."), ("−", "-"), ("d", "e"), ("D", "e")):
        text = pc.replace_substring(text, old, new)
    return text


def to_floats(cells: pa.Array, style: Style, extra: Sequence[str] = ()) -> tuple[np.ndarray, np.ndarray]:
    """The values, NaN where missing, and which cells are neither numbers nor missing."""
    bad = np.zeros(len(cells), bool)
    if is_text(cells):
        text = tidy(cells, extra)
        try:
            cells = (text if style.mark == "." else canonical(text, style)).cast(pa.float64())
        except pa.ArrowInvalid:
            cells = canonical(text, style).cast(pa.float64())
        if cells.null_count > text.null_count:
            bad = mask(pc.and_(cells.is_null(), text.is_valid()))
    values = cells.to_numpy(zero_copy_only=False).astype(np.float64, copy=False)
    if sentinels := [
        float(word) for word in extra if re.fullmatch(r"[-+]?(inf|\d+\.?\d*(e[-+]?\d+)?)", word)
    ]:
        single = cells.type == pa.float32()
        values = np.where(np.isin(values, np.array(sentinels, "f4" if single else "f8")), np.nan, values)
    return values, bad


def decimal_mark(text: pa.Array) -> str | None:
    """The mark that most cells can only be read with, or None if no cell shows it."""
    point, comma = (matches(text, _pattern(Style(mark, True))) for mark in ".,")
    points, commas = np.sum(point & ~comma), np.sum(comma & ~point)
    return None if points == commas == 0 else "." if points >= commas else ","


def two_way_cell(text: pa.Array, mark: str) -> str | None:
    """The first cell like ``1,234``, where the mark may be a decimal or a thousands mark."""
    found = np.flatnonzero(matches(text, rf"^[-+−]?[1-9]\d{{0,2}}[{mark}]\d{{3}}$"))
    return text[int(found[0])].as_py() if len(found) else None


def shows_grouping(text: pa.Array, mark: str) -> bool:
    """Whether some cell surely has a thousands mark, given the decimal mark."""
    other = "," if mark == "." else "."
    return bool(np.any(matches(text, _pattern(Style(mark))) & matches(text, f"[{other}]")))
