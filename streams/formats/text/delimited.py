"""Blocks of delimited lines to tables. Arrow reads the regular blocks, and the rest go line by line."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from streams.errors import SourceError, quote
from streams.formats.text import dialect
from streams.formats.text.endings import looks_cut
from streams.formats.text.layout import Layout, trimmed
from streams.formats.text.lines import Lines
from streams.tables.numbers import MISSING
from streams.tables.table import COMMENTED, MALFORMED, Table, Wanted

_COMMENT = re.compile(b"\n" + dialect.COMMENT.pattern.encode())
_INNER_SPACE = re.compile(rb" (?<=\d ) *[-+.\d]")
_SPACES_ONLY = re.compile(rb"\n[ \t]+\n")


class Delimited:
    def __init__(self, layout: Layout):
        self.heading, self.shape, self.skip = layout.heading, layout.shape, layout.skip
        self._layout = layout
        self._width = len(self.heading.names)
        self._headers = [max(row, key=len).encode() for row in layout.above if row]

    def parse(self, lines: Lines, wanted: Wanted, strict: bool) -> Table:
        data, columns = lines.data, None
        marked = any(mark in data for mark in dialect.COMMENT_MARKS)
        mixed = self.shape.bare and b" " in data and _INNER_SPACE.search(data)
        if data and not (mixed or (marked and _COMMENT.search(b"\n" + data))):
            spaced = self.shape.delimiter == " "
            if not spaced and any(wanted.values()):
                columns = self._by_arrow(lines, wanted)
            if columns is None and not any(header in data for header in self._headers):
                columns = (
                    self._by_spaces(lines, wanted) if spaced else self._by_arrow(lines, dict.fromkeys(wanted))
                )
        if columns is None:
            return self._by_line(lines, wanted, strict)
        return Table(columns, np.arange(lines.number, lines.number + lines.size))

    def is_cut(self, line: str, before: Sequence[str], wanted: Wanted) -> bool:
        """Whether a last line without a line end has lost part of a cell that is read."""
        cells = self.shape.cells(line)
        j = len(cells) - 1
        if j not in wanted or line.endswith(('"', " ", "\t")):
            return False
        rows = [self.shape.cells(other) for other in before if self.shape.is_row(other)]
        return looks_cut(cells[j], [row[j] for row in rows if len(row) > j])

    def _by_arrow(self, lines: Lines, wanted: Wanted) -> dict[int, pa.Array] | None:
        mark = next(filter(None, wanted.values()), ".")
        types = {str(j): pa.float64() if wanted[j] == mark else pa.string() for j in wanted}
        types |= {str(j): pa.string() for j in range(self._width, self.shape.fields)}
        try:
            table = csv.read_csv(
                pa.py_buffer(lines.data),
                csv.ReadOptions(
                    column_names=list(map(str, range(self.shape.fields))),
                    block_size=len(lines.data) + 1,
                    use_threads=False,
                ),
                csv.ParseOptions(delimiter=self.shape.delimiter),
                csv.ConvertOptions(
                    column_types=types, include_columns=list(types), null_values=MISSING, decimal_point=mark
                ),
            )
        except pa.ArrowInvalid:
            return None
        columns = {
            int(name): cells.combine_chunks() for name, cells in zip(types, table.columns, strict=True)
        }
        beyond = [columns.pop(j) for j in range(self._width, self.shape.fields)]
        if table.num_rows != lines.size or any(pc.max(pc.binary_length(cells)).as_py() for cells in beyond):
            return None
        # Arrow leaves the quotes on a cell that is padded, and takes a line of spaces for a row.
        padded = b'"' in lines.data and b' "' in lines.data
        spaces = self._width == 1 and b" " in lines.data and _SPACES_ONLY.search(b"\n" + lines.data)
        return None if padded or spaces else columns

    def _by_spaces(self, lines: Lines, wanted: Wanted) -> dict[int, pa.Array] | None:
        if b'"' in lines.data:
            return None
        texts = pc.split_pattern(pa.array([lines.data[:-1]], pa.string()), "\n").flatten()
        rows = pc.ascii_split_whitespace(pc.ascii_trim_whitespace(texts), max_splits=self._width)
        if np.any(pc.list_value_length(rows).to_numpy() != self._width):
            return None
        cells = rows.flatten()
        return {j: cells.take(np.arange(j, len(cells), self._width)) for j in wanted}

    def _by_line(self, lines: Lines, wanted: Wanted, strict: bool) -> Table:
        rows, places, dropped = [], [], Counter[str]()
        open_year = None
        for number, line in enumerate(lines.texts(), lines.number):
            if not line:
                continue
            if line.startswith("#! FIELDS") and line.split()[2:] != self.heading.names:
                raise SourceError(f"the columns change on line {number:,}; split the data there")
            if not (dialect.is_content(line) or self._is_empty_row(line) or self.shape.is_labelled_row(line)):
                dropped[COMMENTED] += self.shape.is_commented_row(line)
                continue
            cells = self.shape.cells(line)
            if cells and trimmed(cells) in self._layout.above:
                continue
            if open_year and strict:  # Which months it lacks is known only for the last row.
                raise SourceError(self._complaint(*open_year))
            if self.shape.is_open_year(cells):
                open_year = line, number, cells
            if self.shape.fits(cells) or self.shape.is_open_year(cells):
                rows.append(cells + [""] * (self._width - len(cells)))
                places.append(number)
            elif cells and not any(cells):
                continue
            elif strict:
                raise SourceError(self._complaint(line, number, cells))
            else:
                dropped[MALFORMED] += 1
            if self.heading.named and cells and cells[0] in self.heading.names:
                self._refuse_new_header(trimmed(cells), number)
        columns = {j: pa.array([row[j] for row in rows], pa.string()) for j in wanted}
        return Table(columns, np.array(places, np.int64), dropped=dropped)

    def _is_empty_row(self, line: str) -> bool:
        return self.shape.delimiter == "\t" and not line.strip() and line.count("\t") == self.shape.fields - 1

    def _refuse_new_header(self, cells: list[str], number: int) -> None:
        names = self.heading.names
        if len(cells) == len(names) and cells != names and not any(map(dialect.is_value, cells)):
            raise SourceError(f"the columns change on line {number:,}; split the data there")

    def _complaint(self, line: str, number: int, cells: list[str]) -> str:
        if not cells:
            return f"line {number:,} leaves a quote open: {quote(line)}; keep each row on one line"
        return (
            f"line {number:,} has {len(cells):,} fields where the table has {self._width:,}: {quote(line)}; "
            "mend or delete it, or start it with # to make it a comment"
            + ("; if each line is a track, use fleet --tracks rows" if len(cells) > 20 else "")
        )
