"""The columns of a sample: which ones the user means, and which hold numbers, written how."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import cached_property
from numbers import Integral

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streams.errors import SourceError, listing, quote
from streams.options import Columns, Expected, Options
from streams.series.states import fill_value
from streams.tables import numbers
from streams.tables.names import called, parts_of, starting
from streams.tables.numbers import Style
from streams.tables.table import Heading, Table
from streams.times.dates import is_date

# A number with a unit, a currency or brackets is meant as data, so it must be refused, not passed over.
_NUMBER_LIKE = r"^[^\pL\pN#@&]{0,3}\pN[\pN.,' \x{a0}\x{202f}]*(?:[eEdD][-+]?\d+)?\PN{0,8}$"
_USUAL_MARKS = (-99.9, -99.99, -999, -999.9, -999.99, -9999, -9999.9, -99999)  # of a missing value


def _are_labels(cells: pa.Array) -> bool:
    """Whether cells such as 33U or 2nd are labels. A measurement has many values and one unit."""
    endings = pc.count_distinct(pc.utf8_ltrim(cells, "0123456789")).as_py()
    few = pc.count_distinct(cells).as_py() <= min(len(cells) / 2, 4)
    return bool(few or (endings > 1 and numbers.matches(cells, r"^\d+\pL+$").all()))


class Survey:
    """What the first rows show of each column."""

    def __init__(self, heading: Heading, sample: Table, options: Options):
        self.heading, self.names, self.options = heading, heading.names, options
        self.raw = sample.columns
        self.cells = {
            j: numbers.tidy(cells, options.missing_words) if numbers.is_text(cells) else cells
            for j, cells in sample.columns.items()
        }
        self.notes: list[str] = []
        self._kinds: dict[int, str] = {}
        self._values: dict[int, np.ndarray] = {}

    def find(self, given: Columns, flag: str) -> list[int]:
        """Positions for names, in any case and with or without a unit, or for 0-based positions."""
        whole = isinstance(given, Expected)  # A model's names are not the user's short forms.
        found = [j for item in self._items(given) for j in self._find(item, flag, whole)]
        if not found or len(set(found)) < len(found):
            raise SourceError(f"{flag} must name at least one column, and none twice")
        return found

    def find_each(self, given: Columns, flag: str) -> list[int | None]:
        """Like `find`, but a column may come twice, and an empty name stands for none."""
        return [j for item in self._items(given) for j in ([None] if item == "" else self._find(item, flag))]

    def _items(self, given: Columns) -> Sequence[str | int]:
        if not isinstance(given, str):
            return [given] if isinstance(given, int | Integral) else given
        if given in self.names or given in self.heading.aliases:
            return [given]
        items: list[str] = []
        with_commas = [name for name in self.names if "," in name]
        for part in given.split(","):
            # A comma is part of a name, unless it stands between two whole names.
            inside = items and part and starting(f"{items[-1]},{part}", with_commas)
            if inside and not all(called(text, self.names) for text in (items[-1], part)):
                items[-1] += f",{part}"
            else:
                items.append(part)
        return items

    def _find(self, item: object, flag: str, whole: bool = False) -> list[int]:
        text = str(item).strip()
        if isinstance(item, str):
            if text in self.heading.aliases:
                return self.heading.aliases[text]
            if len(found := called(text, self.names)) > 1:
                raise SourceError(
                    f"columns {listing(list(map(str, found)))} are all called {quote(text)}; "
                    f"give {flag} a position instead"
                )
            if found := found or parts_of(text, self.names):
                return found
        if text.isdecimal():
            if int(text) < len(self.names):
                return [int(text)]
        elif not whole and (found := starting(text, self.names)):
            if len(found) > 1:
                raise SourceError(
                    f"{self.listing(found)} all start with {quote(text)}; give {flag} more of the name"
                )
            self.notes.append(f"{quote(text)} is taken for column {quote(self.names[found[0]])}")
            return found
        recoded = not (text + "".join(self.names)).isascii() and any(
            "--encoding" in n for n in self.heading.notes
        )
        raise SourceError(
            f"there is no column {quote(text)}; give {flag} one of {self.listing()}, or a position"
            + (", or name the file's code page with --encoding" if recoded else "")
        )

    def listing(self, columns: Iterable[int] | None = None) -> str:
        """The names of these columns, or of all, in quotes where they hold a comma."""
        names = self.names if columns is None else [self.names[j] for j in columns]
        return listing([f'"{name}"' if "," in name else name for name in names])

    def blank(self, rows: np.ndarray) -> None:
        """Forgets the cells of these rows."""
        self.cells = {j: pc.if_else(rows, None, cells) for j, cells in self.cells.items()}
        self._kinds, self._values = {}, {}

    def kind(self, j: int) -> str:
        """One of "numbers", "dates", "empty" and "text"."""
        if j not in self._kinds:
            self._kinds[j] = self._kind(self.cells[j].drop_null()[:512])
        return self._kinds[j]

    @staticmethod
    def _kind(cells: pa.Array) -> str:
        if not len(cells) or (
            numbers.is_numeric(cells) and np.isnan(numbers.to_floats(cells, Style())[0]).all()
        ):
            return "empty"
        if not numbers.is_text(cells):
            return (
                "numbers"
                if numbers.is_numeric(cells)
                else "dates"
                if pa.types.is_temporal(cells.type)
                else "text"
            )
        first = cells[:16].to_pylist()
        if all(map(numbers.is_number, first)):
            return "numbers"
        if 2 * sum(is_date(cell) and not numbers.is_number(cell) for cell in first) >= len(first):
            return "dates"
        alike = numbers.matches(cells, _NUMBER_LIKE).mean()
        if any(map(numbers.is_number, cells.to_pylist())):
            return "numbers" if alike >= 0.25 else "text"
        return "numbers" if alike >= 0.75 and not _are_labels(cells) else "text"

    @cached_property
    def _texts(self) -> pa.Array:
        """Cells of every column of numbers that is written as text."""
        columns = [
            c.drop_null() for j, c in self.cells.items() if numbers.is_text(c) and self.kind(j) == "numbers"
        ]
        return pa.concat_arrays([pa.array([], pa.string()), *columns])

    @cached_property
    def _has_commas(self) -> bool:
        return bool(numbers.matches(self._texts, ",").any())

    @cached_property
    def _usual_mark(self) -> str | None:
        return numbers.decimal_mark(self._texts)

    def style(self, j: int) -> Style:
        """How the column writes numbers. Refuses to guess where ``1,234`` could be read both ways."""
        cells, semicolons = self.cells[j], self.heading.format.startswith("semicolon")
        if self.options.decimal:
            return Style(self.options.decimal, grouped=True)
        # A column that is empty so far will write its numbers as the others do.
        written = numbers.is_text(cells) and self.kind(j) in ("numbers", "empty")
        if not written or not (self._has_commas or semicolons):
            return Style()
        if mark := numbers.decimal_mark(cells):
            return Style(mark, numbers.shows_grouping(cells, mark))
        usual = self._usual_mark
        doubt = numbers.two_way_cell(cells, "." if usual == "," else ",")
        if semicolons and not (usual or doubt) and numbers.matches(cells, r"^-?\d{3}$").any():
            doubt = numbers.two_way_cell(cells, ".")  # 987 beside 1.234, where decimal commas are usual.
        if doubt and usual != ".":
            raise SourceError(
                f"the mark in {quote(doubt)}, in column {quote(self.names[j])}, may be a decimal or a "
                "thousands mark; name the decimal mark with --decimal , or --decimal ."
            )
        return Style(usual or ".", grouped=bool(doubt))

    def values(self, j: int) -> np.ndarray:
        """The sample of a column of numbers, as well as it can be read."""
        if j not in self._values:
            try:
                style = self.style(j)
            except SourceError:
                style = Style(",")
            self._values[j] = numbers.to_floats(self.cells[j], style, self.options.missing_words)[0]
        return self._values[j]

    def take_out(self, j: int, fill: float) -> None:
        """Makes that value a missing one in the column's sample."""
        self._values[j] = np.where(self.values(j) == fill, np.nan, self.values(j))

    def empty_share(self, j: int) -> float:
        return float(np.isnan(self.values(j)).mean())

    def check(self, read: list[int], states: set[int]) -> list[str]:
        """Refuses these columns if they cannot hold numbers. Returns the warnings that their values call for."""
        marked = defaultdict(list)
        for j in read:
            cells = self.cells[j]
            if not numbers.may_hold_numbers(cells):
                raise SourceError(
                    f"column {quote(self.names[j])} holds {cells.type}, not numbers; choose others with --columns"
                )
            if (lowest := np.fmin.reduce(self.values(j), initial=np.inf)) in _USUAL_MARKS:
                marked[lowest].append(quote(self.names[j]))
            elif j in states and (fill := fill_value(self.values(j))) is not None:
                marked[fill].append(quote(self.names[j]))
        return [
            f"column {listing(names)} holds {mark:.15g}; if that means no value, give --missing={mark:.15g}"
            for mark, names in marked.items()
        ]
