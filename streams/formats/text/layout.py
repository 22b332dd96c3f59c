"""Where the data start in delimited text, and what the lines above them say."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import takewhile

from streams.errors import MAX_COLUMNS, NoDataError, SourceError, check_width, quote
from streams.formats.text import dialect
from streams.formats.text.dialect import is_content, is_value, split
from streams.formats.text.shape import Shape
from streams.options import Options
from streams.tables.names import called
from streams.tables.numbers import is_missing
from streams.tables.table import Heading
from streams.times import units

_SNIFF_LINES = 120
_SNIFF_CHARACTERS = 200_000
_UNIT = re.compile(
    r"[(\[].*[)\]]|.*[/°%^$€].*|[kcmµμunp]?(m|g|V|A|N|W|Pa|Hz|K)|deg\w*|Deg ?[CF]|rad|units?|EUR|USD|RN|-|"
)
_NOTE = re.compile(r"(comment|note|remark|annotation|event|marker)s?", re.IGNORECASE)
_LABEL = re.compile(r"[#@%&][^\s!]")


@dataclass
class Layout:
    """How delimited text is laid out.

    Attributes:
        skip: How many lines come before the data.
        above: The cells of the header's lines, which files joined end to end repeat.
    """

    heading: Heading
    shape: Shape
    skip: int
    above: list[list[str]]


def find_layout(lines: Sequence[str], options: Options, strict: bool) -> Layout:
    """Sniffs the first lines of a table."""
    if options.header:  # One whose cells hold line breaks stands on the last of its lines.
        filled = (i + 1 for i in range(options.header - 1, len(lines)) if lines[i])
        options = replace(options, header=next(filled, options.header))
    try:
        layout = _sniff(lines, options, strict, is_content)
    except NoDataError:
        # Every row may have a label such as #1. Unlike comments, they fill the table under its names.
        labels = [line for line in lines[:_SNIFF_LINES] if _LABEL.match(line) and not is_content(line)]
        if len(labels) < 3 or not _LABEL.match(lines[:_SNIFF_LINES][-1]):
            raise
        layout = _sniff(lines, options, False, lambda line: is_content(line) or bool(_LABEL.match(line)))
        rows = sum(map(layout.shape.is_labelled_row, labels))
        if rows < (0.9 * len(labels) if layout.heading.named else _SNIFF_LINES / 2):
            raise
    if layout.shape.labelled and any(not is_content(line) and line.strip() for line in lines[:5000]):
        labelled = layout.shape.is_labelled_row
        layout = _sniff(lines, options, strict, lambda line: is_content(line) or labelled(line))
    if layout.heading.named:  # Rows that are commented out under the header are counted too.
        comments = takewhile(lambda i: not is_content(lines[i]), range(layout.skip - 1, -1, -1))
        layout.skip = min(
            (i for i in comments if layout.shape.is_commented_row(lines[i])), default=layout.skip
        )
    return layout


def _sniff(lines: Sequence[str], options: Options, strict: bool, counts: Callable[[str], bool]) -> Layout:
    """``counts`` tells the lines to go by from comments."""
    content = _first_content(lines, options.header or 0, counts)
    delimiter = dialect.find_delimiter(list(content.values()), options)
    rows = {i: split(line, delimiter) for i, line in content.items()}
    worded = _width_with_notes(rows) if delimiter == " " else None
    rows = {i: row[:worded] for i, row in rows.items()}
    start, fields, numeric = _data_start(rows, options.missing_words)
    if options.header is not None:
        start = start if options.header else min(i for i in rows if any(map(is_value, rows[i])))
    data = [row for i, row in rows.items() if i >= start and len(row) == fields]
    width = max((len(trimmed(row)) for row in data), default=fields)
    check_width(width)

    if (
        strict
        and options.header is None
        and (unclosed := [i for i in rows if start - 4 < i < start and not rows[i]])
    ):
        raise SourceError(
            f"line {unclosed[0] + 1} leaves a quote open; keep each row on one line, or give --header"
        )
    above = {i: _names(lines[i], delimiter, width) for i in rows if i < start and any(rows[i])}
    row = options.header - 1 if options.header else None
    if options.header is None:
        row = _header_row(above, width, fields, options, strict)
    if not strict and row is not None:
        # In a feed, words under the header are more likely a malformed line than anything else.
        start = min((i for i in above if i > row and not all(map(_is_unit, above[i]))), default=start)
        above = {i: cells for i, cells in above.items() if i < start}
    names = [] if row is None else _names(lines[row], delimiter, width)
    named = row is not None
    former = names if row is None or len(split(lines[row], delimiter)) >= min(width, 2) else [""] * width
    stated: list[str] = []
    if options.header is None and row is not None:
        names, stated = _beside_a_comment(lines, row, delimiter, width) or (names, stated)
    elif options.header is None:
        names, stated = _commented_names(lines[:start], delimiter, width)
        former = names if all(map(_is_unit, stated)) else stated
        if above and not names:
            names = _mismatched(above[max(above)], max(above), data, width, delimiter, strict)
            named = len(names) > width
    if names[:1] == [""] and any(cells[0] for cells in data):
        names[0] = "index"  # pandas and R leave it unnamed.
    width = max(width, min(len(trimmed(names)), fields))

    kind = (
        "one column of text"
        if fields == 1
        else f"{dialect.DELIMITERS.get(delimiter, delimiter)}-separated text"
    )
    heading = Heading(kind, (names + [""] * width)[:width], named=named, place="line")
    if stated or (named and not any(former)):
        heading.units, heading.former_names = stated, Heading(kind, (former + [""] * width)[:width]).names
        heading.aliases = {name: [j] for j, name in enumerate(former) if name and not called(name, names)}
    if row is not None and row + 1 in above and not stated:
        bracketed = [i for i in above if i > row and all(cell[:1] in "([" for cell in above[i])]
        heading.units = (above[min(bracketed, default=row + 1)] + [""] * width)[:width]
    if others := [i + 1 for i in above if i != row and above[i] != names]:
        where = f"line {others[0]}" if len(others) == 1 else f"{len(others)} lines"
        heading.notes.append(f"passed over {where} above the data, as a title, notes or units")
    if options.header is None:
        if row is None and rows[start] in (["0"], ["0", "1"]) and _floats_follow(data):
            heading.warnings.append(
                "the first line was read as data; if it numbers the columns, give --header 1"
            )
        elif row is not None and any(not cell.isdecimal() and is_value(cell) for cell in names):
            heading.warnings.append(
                f"line {row + 1} was read as the header, though it holds numbers (see --header)"
            )
    shape = Shape(delimiter, width, fields, numeric, width, width, missing=options.missing_words)
    _allow_for(shape, [cells for i, cells in rows.items() if i >= start and cells], trimmed(names))
    if worded:
        shape.fewest, shape.most = width - 1, MAX_COLUMNS
    return Layout(heading, shape, start, [trimmed(rows[i]) for i in above])


def _width_with_notes(rows: dict[int, list[str]]) -> int | None:
    """The number of names, if the last is such as "note" and rows have words from there on."""
    above = list(takewhile(lambda row: not any(map(is_value, row)), rows.values()))
    if not above or len(above[-1]) < 2 or not _NOTE.fullmatch(above[-1][-1]):
        return None
    width = len(above[-1])
    notes = [row[width - 1] for row in list(rows.values())[len(above) :] if len(row) >= width]
    return width if 2 * sum(map(is_value, notes)) < len(notes) else None


def _allow_for(shape: Shape, rows: Sequence[list[str]], names: list[str]) -> None:
    """Widens the shape to the labels, notes and unfinished years that these rows show."""
    firsts = [row[0] for row in rows if not is_missing(row[0], shape.missing)]
    shape.labelled = shape.width > 1 and 2 * sum(map(is_value, firsts)) <= len(firsts)
    if shape.delimiter == "\t":
        filled = {j for row in (names, *rows) for j, cell in enumerate(row) if cell}
        shape.bare = filled <= set(shape.numeric) and not any(" " in cell for row in rows for cell in row)
    if shape.delimiter != " ":
        needed = shape.numeric[-1] + 1
        notes = len(names) > needed and all(map(_NOTE.fullmatch, names[needed:]))
        if notes or (names and sum(needed <= len(row) < shape.width for row in rows) > 1):
            shape.fewest, shape.most = min(needed, shape.width), max(len(names), shape.width)
    if shape.width >= 13 and len(rows) > 2 and all(re.fullmatch(r"[12]\d{3}", row[0]) for row in rows[:3]):
        shape.yearly = int(rows[2][0]) - int(rows[0][0]) == 2


def _first_content(lines: Sequence[str], skip: int, counts: Callable[[str], bool]) -> dict[int, str]:
    """Enough lines to sniff, by index. However long the notes on top are, they do not count."""
    content: dict[int, str] = {}
    size = count = 0
    for i in range(skip, len(lines)):
        if counts(lines[i]):
            content[i] = lines[i]
            size += len(lines[i])
            count += bool(count or dialect.NUMBER_FIRST.match(lines[i]))
            if count >= _SNIFF_LINES or (size > _SNIFF_CHARACTERS and len(content) >= 8):
                break
    if not content:
        raise NoDataError("there are no rows of data")
    return content


def trimmed(row: list[str]) -> list[str]:
    """Without the empty cells that trailing separators leave."""
    end = len(row)
    while end and not row[end - 1]:
        end -= 1
    return row[:end]


def _data_start(rows: dict[int, list[str]], extra: Sequence[str]) -> tuple[int, int, list[int]]:
    """The first line of data, how many cells such lines have, and which of them hold values."""
    values = {i: [is_value(cell) for cell in row] for i, row in rows.items()}
    body = [i for i in rows if any(values[i])]
    if not body:
        raise NoDataError(
            "found no rows of numbers; if there are some, give --delimiter, --decimal or --encoding, "
            f"and take any units out of the cells (one line is {quote(' '.join(rows[max(rows)]))})"
        )
    body = body[len(body) // 2 :]
    fields = dialect.usual_width([rows[i] for i in body])
    body = [i for i in body if len(rows[i]) == fields]
    numeric = [
        j
        for j in range(fields)
        if 2 * sum(values[i][j] for i in body) > sum(not is_missing(rows[i][j], extra) for i in body)
    ] or list(range(fields))
    # Settings above a table have their keys where its rows may have nothing.
    blank = [j for j in range(numeric[0]) if not any(rows[i][j] for i in body)]

    def count(i: int) -> tuple[int, int]:
        """How many of the numeric columns hold a value on this line, and how many hold words."""
        cells = [j for j in blank + numeric if j < len(rows[i])]
        words = sum(not (values[i][j] or is_missing(rows[i][j], extra)) for j in cells)
        return sum(values[i][j] for j in cells), words

    order = list(rows)
    whole = [k for k, i in enumerate(order) if len(rows[i]) > numeric[-1] and count(i)[0]]
    k = clean = next((k for k in whole if not count(order[k])[1]), whole[0])
    # A damaged or empty row under the header is still data, to be refused or counted.
    while k and (count(order[k - 1])[0] or not count(order[k - 1])[1]):
        k -= 1
    if not k or len(rows[order[k - 1]]) <= numeric[-1]:
        # No header stands above, so a line with words, or with too few cells, is the header or a note.
        short = [m for m in range(k, clean) if len(rows[order[m]]) <= numeric[-1] or not any(rows[order[m]])]
        k = 1 + max([k - 1, *short, *(m for m in range(k, clean) if count(order[m])[1])])
    if k == 0 and len(order) > 1 and _is_counted_header([rows[i] for i in order]):
        k = 1
    return order[k], fields, numeric


def _floats_follow(rows: Sequence[list[str]]) -> bool:
    return len(rows) > 1 and all(re.search(r"[.,]\d", cell) for cell in rows[1][-2:])


def _is_counted_header(rows: Sequence[list[str]]) -> bool:
    """Whether the first row is ``0,1,2`` or ``,0,1``, as pandas names columns that have no names."""
    indexed = rows[0][0] == "" and rows[1][0] == "0"
    names = rows[0][indexed:]
    return names == list(map(str, range(len(names)))) and (
        indexed or (len(names) > 2 and _floats_follow(rows))
    )


def _names(line: str, delimiter: str, width: int) -> list[str]:
    line = re.sub(r"^\s*(#! FIELDS|#+|%+|//)", "", line)
    names = split(line.lstrip(" "), delimiter)
    if delimiter == "\t" and len(names) != width and len(line.split()) == width:
        return line.split() if len(names) > 1 or _names_a_time(line.split()) else names
    if delimiter == " " and len(names) > width:
        # Names such as "Time (s)" or "Bead position" hold spaces themselves.
        for pattern in (r"\s+(?![\s(\[])", r"\s\s+|\t"):
            if len(fewer := re.split(pattern, line.strip())) == width:
                return fewer
    return names


def _header_row(
    above: dict[int, list[str]], width: int, fields: int, options: Options, strict: bool
) -> int | None:
    """The line of names, among a title, group names and units."""
    asked = {word for given in (options.columns, options.time) for word in units.words(str(given or ""))}
    fitting: list[int] = []
    for i in sorted(above, reverse=True)[:_SNIFF_LINES]:
        if len(above[i]) < width or len(trimmed(above[i])) > fields or (fitting and fitting[-1] != i + 1):
            if fitting or (strict and len(trimmed(above[i])) > 1 and not all(map(_is_unit, above[i]))):
                break
        else:
            fitting.append(i)
    # Rows of settings may stand between the names and the data. Those above the names are mostly pairs.
    near = sorted(above)[-4:]
    timed = [i for i in fitting if _names_a_time(above[i])]
    fitting = [i for i in fitting if i in near or (width > 2 and timed == [i] == fitting[-1:])]

    def merit(i: int) -> tuple[float, ...]:
        cells = above[i][:width]
        return (
            not any(map(is_value, cells)),
            len(set(filter(None, cells))) - sum(map(_is_unit, filter(None, cells))) / 2,
            len({word for said in map(units.words, cells) if set(said) <= asked for word in said}),
            _names_a_time(cells),
        )

    return max(fitting, key=merit, default=None)


def _is_unit(cell: str) -> bool:
    return bool(_UNIT.fullmatch(cell) or (units.time_unit(cell) and cell not in ("y", "d")))


def _commented_names(lines: Sequence[str], delimiter: str, width: int) -> tuple[list[str], list[str]]:
    """Names from PLUMED's FIELDS line, GROMACS's labels, or a last comment such as NumPy writes; and any units."""
    comments = [line.strip() for line in lines if line.strip() and not is_content(line)]
    for line in comments:
        if line.startswith("#! FIELDS"):
            if len(names := line.split()[2:]) != width:
                raise SourceError(
                    f"the FIELDS line names {len(names)} columns, but rows have {width}; mend it"
                )
            return names, []
    labels = dict(
        re.findall(r'^@\s*(xaxis|yaxis|s\d+)\s+(?:label|legend)\s+"(.*)"', "\n".join(comments), re.M)
    )
    if labels:
        fallback = labels.get("yaxis", "") if width == 2 else ""
        return [labels.get("xaxis", ""), *(labels.get(f"s{j}", fallback) for j in range(width - 1))], []
    fitting = [cells for line in comments[-2:] if (cells := _words_above(line, delimiter, width))]
    stated = fitting.pop() if len(fitting) == 2 and _are_units(fitting[1], fitting[0]) else []
    names = next((cells for cells in reversed(fitting) if not all(map(_is_unit, cells))), [])
    return (names, stated) if names and (width > 1 or " " not in names[0]) else ([], [])


def _words_above(line: str, delimiter: str, width: int) -> list[str]:
    """The cells of a line, if it has a word for each column."""
    splits = (
        trimmed(_names(line, mark, width)) for mark in (delimiter, " " if width > 1 else delimiter, ",")
    )
    return next((cells for cells in splits if len(cells) == width and not any(map(is_value, cells))), [])


def _beside_a_comment(
    lines: Sequence[str], row: int, delimiter: str, width: int
) -> tuple[list[str], list[str]] | None:
    """The names and the units, if one of the two is on this line and the other in a comment next to it."""
    for pair in (lines[row : row + 2], lines[max(row - 1, 0) : row + 1]):
        if len(pair) == 2 and not all(map(is_content, pair)):
            names, stated = (_words_above(line, delimiter, width) for line in pair)
            if stated and _names_a_time(names) and _are_units(stated, names):
                return names, stated
    return None


def _are_units(cells: list[str], above: list[str]) -> bool:
    """Whether a line holds the units of the one above it. Some, such as "psu", are not known to be any."""
    known, timed = sum(map(_is_unit, cells)), _names_a_time(above) and not _names_a_time(cells)
    return known == len(cells) or (3 * known >= len(cells) and known + timed > sum(map(_is_unit, above)) + 1)


def _names_a_time(cells: list[str]) -> bool:
    return any(units.time_likeness(cell) > 1 and not _is_unit(cell) for cell in cells)


def _mismatched(
    names: list[str], line: int, data: Sequence[list[str]], width: int, delimiter: str, strict: bool
) -> list[str]:
    """Decides on a line above the data that has too few or too many cells to be their header."""
    names = trimmed(names)
    if len(names) == width - 1 and [row[0] for row in data[:3]] == ["1", "2", "3"]:
        return ["index", *names]  # R leaves its row numbers unnamed.
    if len(names) == width + 1 and _NOTE.fullmatch(names[-1]):
        return names  # Most rows leave off the last column.
    clocks = [j for j, cell in enumerate(data[0] if data else ()) if j and re.match(r"\d\d?:\d\d", cell)]
    if delimiter == " " and len(names) == width - 1 and clocks:
        j = clocks[0] - 1  # The space between a date and its time of day has split one column in two.
        return [*names[:j], f"{names[j]}_0", f"{names[j]}_1", *names[j + 1 :]]
    looks_like_names = len(names) > 1 and not any(map(is_value, names))
    if strict and looks_like_names and (delimiter != " " or units.time_likeness(names[0]) > 1):
        raise SourceError(
            f"line {line + 1} has {len(names)} names, but the rows below have {width} values; "
            "mend it, or give --delimiter, or --header 0 if that line is not the header"
        )
    return []
