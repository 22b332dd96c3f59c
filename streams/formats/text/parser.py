"""Text of either kind, delimited or JSON Lines, whether it comes from a file or from a feed."""

from collections import Counter, deque
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from typing import Any

import numpy as np
import pyarrow as pa

from streams.errors import NoDataError, SourceError
from streams.formats.text.declarations import read_declarations
from streams.formats.text.delimited import Delimited
from streams.formats.text.dialect import is_content
from streams.formats.text.endings import COMPARED_ROWS, footer_size, without_footer
from streams.formats.text.json_lines import JsonLines, is_json
from streams.formats.text.layout import find_layout
from streams.formats.text.lines import Lines
from streams.formats.text.track_lines import TrackLines
from streams.formats.track_rows import SAMPLE_TRACKS
from streams.options import Options
from streams.tables.table import FOOTER, MALFORMED, UNFINISHED, Event, Table, Wanted

HEAD_BYTES = 8 << 20
_HEAD_LINES = 200_000
_SAMPLE_LINES = 5000
_SAMPLE_CELLS = 2_000_000
# A file may have this many lines that are not rows, and this many more for each row.
_SPARE_LINES, _SPARE_LINES_A_ROW = 1_000_000, 100


def is_enough(head: Sequence[Lines]) -> bool:
    """Whether these first blocks are all that sniffing needs."""
    content = (line for block in head for line in block.texts() if is_content(line))
    size = sum(len(block.data) for block in head)
    many = sum(block.size for block in head) >= _HEAD_LINES
    return size >= HEAD_BYTES or many or len(list(islice(content, 1000))) == 1000


class Text:
    """Sniffs the first blocks of a text, and then parses any block of it."""

    def __init__(
        self, head: Sequence[Lines], options: Options, strict: bool, rest: Iterable[Lines] | None = None
    ):
        """``rest`` are the blocks after ``head``, or None if they are yet to be written."""
        self._strict = strict
        if sum(block.size for block in head) >= _HEAD_LINES and not any(block.data.strip() for block in head):
            raise NoDataError(f"the first {_HEAD_LINES:,} lines are blank, which is the limit; delete them")
        rest = None if rest is None else chain((block for block in head if block.unfinished), rest)
        try:
            self._sniff([block for block in head if not block.unfinished], options, rest)
        except NoDataError:
            self._sniff(head, options, rest)
        self.heading = self._parser.heading
        if any(block.guessed for block in head):
            self.heading.notes.append("the text is not UTF-8; names were read as cp1252 (see --encoding)")

    def _sniff(self, head: Sequence[Lines], options: Options, rest: Iterable[Lines] | None) -> None:
        lines = [line for block in head for line in block.texts()]
        if self._strict and 10 * sum("\0" in line for line in lines[:100]) > len(lines[:100]):
            raise SourceError(
                "this is not text, nor a known binary format; save it as CSV, Parquet, HDF5, .npy or .xlsx"
            )
        self._parser: JsonLines | Delimited | TrackLines
        if options.tracks == "rows":
            self._parser = TrackLines(lines, options)
            lines = lines[: self._parser.skip + SAMPLE_TRACKS]
        elif is_json(lines):
            self._parser = JsonLines(lines, options, rest)
        else:
            self._parser = Delimited(find_layout(lines, options, self._strict))
        skip = self._parser.skip
        if isinstance(self._parser, Delimited):
            end = len(lines) - footer_size(lines[skip:], self._parser.shape)
            read_declarations(self._parser.heading, lines[:skip], lines[end:])
            lines = lines[:end]
        lines = lines[skip : skip + min(_SAMPLE_LINES, _SAMPLE_CELLS // len(self._parser.heading.names))]
        block = Lines("".join(line + "\n" for line in lines).encode(), 0, skip + 1, len(lines))
        self.sample = self._parser.parse(block, dict.fromkeys(range(len(self._parser.heading.names))), False)
        if not len(self.sample.places):
            raise NoDataError("there are no rows of data")

    def parse(self, blocks: Iterable[Lines | Event], wanted: Wanted) -> Iterator[Table | Event]:
        skip, spare = self._parser.skip, _SPARE_LINES
        recent = deque[str](maxlen=COMPARED_ROWS)
        for block, footer in self._with_footers(blocks):
            if isinstance(block, Event):
                # What starts afresh may or may not repeat the header.
                skip = skip if block is Event.IDLE else 0
                yield block
                continue
            lines = block.after(skip)
            if lines.size and not self._is_cut(lines, recent, wanted):
                table = self._parser.parse(lines, wanted, self._strict and not block.unfinished)
                recent.extend(lines.last(COMPARED_ROWS))
            else:
                table = Table({j: pa.array([], pa.string()) for j in wanted}, np.empty(0, np.int64))
                table.dropped[MALFORMED] = lines.size
            table.cursor, table.unfinished = [block.offset, block.number], block.unfinished
            if block.unfinished:
                table.dropped[UNFINISHED] += table.dropped.pop(MALFORMED, 0)
            table.dropped += Counter({MALFORMED: block.lost, FOOTER: footer})
            spare += (_SPARE_LINES_A_ROW + 1) * len(table.places) - lines.size
            if self._strict and spare < 0:
                raise SourceError(
                    f"up to line {lines.number + lines.size - 1:,}, the lines that hold no row pass the limit "
                    f"of {_SPARE_LINES:,} and {_SPARE_LINES_A_ROW} for each row; delete blank lines and comments"
                )
            yield table

    def _with_footers(self, blocks: Iterable[Any]) -> Iterator[tuple[Lines | Event, int]]:
        """Only a finished file has a footer, and it has no events. A feed counts such lines as malformed."""
        if self._strict and isinstance(self._parser, Delimited):
            return without_footer(blocks, self._parser.shape)
        return ((block, 0) for block in blocks)

    def _is_cut(self, lines: Lines, recent: Sequence[str], wanted: Wanted) -> bool:
        if not (lines.unfinished and isinstance(self._parser, Delimited)):
            return False  # JSON that is cut short does not parse.
        return self._parser.is_cut(lines.texts()[0], recent, wanted)
