"""Lines of delimited text: comments, cells, and which delimiter separates them."""

import csv
import re
from collections import Counter
from collections.abc import Sequence

from streams.errors import MAX_COLUMNS, SourceError, check_width, quote
from streams.options import Options
from streams.tables.numbers import SPREADSHEET_ERRORS, is_missing, is_number
from streams.times.dates import is_date
from streams.times.units import time_likeness

DELIMITERS = {"\t": "tab", ";": "semicolon", "|": "bar", ",": "comma", " ": "space"}
NO_DELIMITER = "\x1f"  # for a table of one column

_ERRORS = "|".join(re.escape(error[1:]) for error in SPREADSHEET_ERRORS)
# "&" ends a data set in Grace's files, which GROMACS writes.
COMMENT = re.compile(rf"[ \t]*(?:#(?!(?i:{_ERRORS}))|[@%&]|//|```)")
NUMBER_FIRST = re.compile(r"\s*\"?[-+.]?\d")
COMMENT_MARKS = b"#@%&/`"


def is_content(line: str) -> bool:
    return bool(line.strip(" \t\x1a")) and not COMMENT.match(line)


def is_value(cell: str) -> bool:
    return is_number(cell) or is_date(cell)


def split(line: str, delimiter: str, limit: int = MAX_COLUMNS) -> list[str]:
    """The cells of a line, trimmed; none if its quotes do not close. Never many more than the limit."""
    if '"' not in line:
        cells = line.split(None if delimiter == " " else delimiter, limit + 1)
    else:
        line = line.replace("\t", " ").strip() if delimiter == " " else line
        try:
            cells = next(csv.reader([line + "\n"], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            return []
        if cells[-1].endswith("\n"):
            return []
    return [cell.strip() for cell in cells]


def usual_width(rows: Sequence[Sequence[str]]) -> int:
    """The commonest number of cells; in a tie, that of the later rows."""
    return Counter(len(row) for row in reversed(rows)).most_common(1)[0][0]


def find_delimiter(lines: Sequence[str], options: Options) -> str:
    """The delimiter that turns most of the text into numbers and dates, in rows of one width."""
    if options.delimiter:
        return options.delimiter
    if declared := re.fullmatch(r'"?sep=(.)"?', lines[0].strip(" ")):
        return declared[1]
    first = next((i for i, line in enumerate(lines) if NUMBER_FIRST.match(line)), 0)
    numbered = [i for i, line in enumerate(lines) if NUMBER_FIRST.match(line)]
    if 2 * len(numbered) > len(lines) - first:
        lines = [*lines[:first], *(lines[i] for i in numbered)]  # Without a footer or other notes.
    body = lines[(first + len(lines)) // 2 :][-20:]
    scores = {delimiter: _score(body, delimiter) for delimiter in [*DELIMITERS, NO_DELIMITER]}
    if any(scores[mark] and _outranks_spaces(mark, lines[max(first - 1, 0)], body) for mark in ";,\t|"):
        scores[" "] = 0
    if any(scores[mark] and _spaces_are_in_text(mark, body) for mark in "\t|"):
        scores[" "] = 0
    best = max(scores, key=lambda delimiter: round(scores[delimiter], 2))
    if best == "\t" and _tabs_are_spaces(lines[first - 1] if first else "", lines[first:]):
        return " "
    if best in (",", NO_DELIMITER) and scores[","]:
        return NO_DELIMITER if _commas_are_decimal(lines, options) else ","
    return best if scores[best] else NO_DELIMITER


def _score(lines: Sequence[str], delimiter: str) -> float:
    rows = [split(line, delimiter) for line in lines]
    width = usual_width(rows)
    if width < 2 and delimiter != NO_DELIMITER:
        return 0
    read = [cell for row in rows if len(row) > 1 or width == 1 for cell in row[:200]]
    good = sum(len(cell) for cell in read if is_value(cell) or is_missing(cell))
    if delimiter != " " or 2 * good > sum(map(len, read)):
        check_width(width)
    share = good / max(sum(len(cell) for row in rows for cell in row[:200]), 1)
    return share * (0.9 + 0.1 * sum(len(row) == width for row in rows) / len(rows))


def _outranks_spaces(mark: str, top: str, body: Sequence[str]) -> bool:
    """Whether the spaces are inside cells that cannot be read, as in ``1 May 2024 CST,5``."""
    words = [[cell for cell in split(line, " ") if not is_value(cell)] for line in body]
    if all(any(mark in word for word in row) for row in words):
        return True
    fits = [len(split(top, by)) == len(split(body[-1], by)) for by in (mark, " ")]
    return all(words) and fits == [True, False]


def _spaces_are_in_text(mark: str, body: Sequence[str]) -> bool:
    """Whether the mark gives a table in which no column is numbers with spaces between or after them."""
    rows = [split(line, mark) for line in body]
    # Rows may leave off their last cells, but lines that are padded with tabs have empty ones inside.
    if len(set(map(len, rows))) > 1 and any(len(row) < 2 or "" in row[:-1] for row in rows):
        return False
    joined = Counter(
        j
        for row in rows
        for j, cell in enumerate(row[:200])
        if " " in cell and not is_value(cell) and is_value(cell.split()[0])
    )
    return max(joined.values(), default=0) < len(rows)


def is_run_together(cell: str) -> bool:
    """Whether the cell is several numbers with spaces between them."""
    return " " in cell and not is_value(cell) and all(map(is_number, cell.split()))


def _tabs_are_spaces(top: str, body: Sequence[str]) -> bool:
    """Whether all rows have the same count of values, which tabs alone do not cut as the line on top says."""
    spaced, tabbed = ([split(line, mark) for line in body] for mark in " \t")
    if len(set(map(len, spaced))) > 1 or not all(is_value(cell) for row in spaced for cell in row[:200]):
        return False
    if any(is_run_together(cell) for row in tabbed for cell in row[:200]):
        return True
    padded = all("" in row[:-1] for row in tabbed) and all(split(top, "\t"))
    return padded and any(len(split(top, mark)) == len(spaced[0]) for mark in " \t")


def _commas_are_decimal(lines: Sequence[str], options: Options) -> bool:
    """Whether lines like ``12,5`` are one number each rather than two."""
    decimal = options.decimal
    first = next((i for i, line in enumerate(lines) if is_number(line.strip())), len(lines))
    above, body = lines[:first], [line.strip() for line in lines[first:]]
    body = [line for line in body if not is_missing(line)]
    if not body or decimal == "." or sum(map(is_number, body)) < 0.9 * len(body):
        return False
    if above and decimal is None:
        pairs = [cells for line in above[-2:] if len(cells := split(line, ",")) > 1]
        if len(split(above[-1], ",")) > 1 or any(
            time_likeness(cell) > 1 for cells in pairs for cell in cells
        ):
            return False
        # Under one name they are one number, unless the first parts count like a clock under a title.
        if len(body) < 4 or [line.partition(",")[0] for line in body] != list(map(str, range(len(body)))):
            return True
    if decimal == "," or any(re.match(r"-0,|-?\d+,0\d", line) for line in body):
        return True
    two_needed = options.dt is None or "," in str(options.columns).removesuffix(",)")
    if two_needed or any("." in line or line.count(",") > 1 for line in body):
        return False
    raise SourceError(
        f"{quote(body[0])} may be one number or two; give --decimal , for one, or --delimiter , for two"
    )
