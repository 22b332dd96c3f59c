"""What a row of one table of delimited text looks like, and so which lines are not rows."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from streams.formats.text.dialect import COMMENT, is_content, is_run_together, is_value, split
from streams.tables.numbers import is_missing


@dataclass
class Shape:
    """The rows of a table.

    Attributes:
        width: How many columns it has.
        fields: How many cells most rows have. Those beyond the columns are empty.
        numeric: The columns that hold numbers or dates.
        fewest: How many cells a row needs. The columns after them hold notes, which may be left off.
        most: How many cells a row may fill. Those beyond the columns are notes too.
        labelled: Whether the first column holds text, which may begin as a comment does.
        yearly: Whether a row is a year, so that the last one may stop short of December.
        bare: Whether tabs separate numbers and nothing else, so that any white space may do so too.
        missing: The user's own spellings of a missing value.
    """

    delimiter: str
    width: int
    fields: int
    numeric: list[int]
    fewest: int
    most: int
    labelled: bool = False
    yearly: bool = False
    bare: bool = False
    missing: Sequence[str] = ()

    def cells(self, line: str) -> list[str]:
        """The cells of a line. Spaces stand in for tabs if only they give a row of numbers."""
        cells = split(line, self.delimiter)
        if self.delimiter == "\t" and (not self.fits(cells) or any(map(is_run_together, cells))):
            spaced = split(line, " ")
            if self.bare and len(spaced) == len(self.numeric):
                placed = dict(zip(self.numeric, spaced, strict=True))
                spaced = [placed.get(j, "") for j in range(self.width)]
            if len(spaced) == self.width and self._holds_values(spaced, self.numeric):
                return spaced
        return cells

    def fits(self, cells: Sequence[str]) -> bool:
        return len(cells) >= self.fewest and not any(cells[self.most :])

    def is_open_year(self, cells: Sequence[str]) -> bool:
        """Whether the cells are a year and its first months."""
        year = self.yearly and 1 < len(cells) < 13 and len(cells[0]) == 4 and cells[0].isdecimal()
        return year and self._holds_values(cells, self.numeric[1:])

    def is_row(self, line: str) -> bool:
        """Whether the line is a row, be it a damaged one, rather than a comment or other text."""
        if not is_content(line):
            return self.is_labelled_row(line)
        cells = self.cells(line)
        numeric = [cells[j] for j in self.numeric if j < len(cells)]
        return (self.fits(cells) or self.is_open_year(cells)) and (
            any(map(is_value, numeric)) or not any(map(self._is_word, numeric))
        )

    def is_note(self, line: str) -> bool:
        """Whether a line that is no row starts with a word. A lone word may be a bad cell."""
        words = line.replace(self.delimiter, " ").split()
        return is_content(line) and len(words) > (self.width == 1) and self._is_word(words[0].strip('"'))

    def is_labelled_row(self, line: str) -> bool:
        """Whether a line that starts as a comment is a row, with a label such as ``#2`` or ``@lab``."""
        if not self.labelled or re.match(r"\s*(# |//|```)", line):
            return False
        cells = self.cells(line)
        bare = self.delimiter == " " and cells[:1] in (["#"], ["#!"], ["%"], ["@"], ["&"])
        return not bare and self._is_full(cells, self.numeric)

    def is_commented_row(self, line: str) -> bool:
        """Whether a comment has the shape of a row."""
        mark = COMMENT.match(line)
        return mark is not None and (
            self._is_full(self.cells(line[mark.end() :].lstrip("#% ")), self.numeric)
            or (self.delimiter != " " and self._is_full(self.cells(line), [j for j in self.numeric if j]))
        )

    def _is_full(self, cells: Sequence[str], numeric: Sequence[int]) -> bool:
        return self.fits(cells) and self._holds_values(cells, numeric)

    def _holds_values(self, cells: Sequence[str], numeric: Sequence[int]) -> bool:
        chosen = [cells[j] for j in numeric if j < len(cells)]
        return any(map(is_value, chosen)) and not any(map(self._is_word, chosen))

    def _is_word(self, cell: str) -> bool:
        return not (is_value(cell) or is_missing(cell, self.missing))
