"""Text files, plain or compressed."""

from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from typing import IO

from streams.formats.text.lines import PIECE_BYTES, Lines, Splitter, detect_encoding
from streams.formats.text.parser import Text, is_enough
from streams.options import Options
from streams.tables.table import Event, Table, Wanted


class TextFile:
    """Reads what ``opener`` opens. A cursor is a byte offset and its line number.

    ``size`` is the length of the text in bytes, where that is known without reading it.
    """

    def __init__(self, opener: Callable[[], IO[bytes]], options: Options, strict: bool = True, size: int = 0):
        self._opener, self._strict, self._size = opener, strict, size
        with opener() as file:
            self._encoding = detect_encoding(file.read(512), options.encoding)
        head = []
        with closing(self._stored(0)) as pieces:
            blocks = (b for b in Splitter(self._encoding, strict).split(pieces) if isinstance(b, Lines))
            for block in blocks:
                if strict or not block.unfinished:
                    head.append(block)
                    if is_enough(head):
                        break
            self._text = Text(head, options, strict, blocks if strict else None)
        self.heading, self.sample = self._text.heading, self._text.sample

    def _stored(self, offset: int) -> Generator[bytes, None, None]:
        with self._opener() as file:
            file.seek(offset)
            while piece := file.read(PIECE_BYTES):
                yield piece

    def _pieces(self, offset: int) -> Iterator[bytes | Event]:
        return self._stored(offset)

    def tables(self, wanted: Wanted, cursor: list[int] | None = None) -> Iterator[Table | Event]:
        offset, number = cursor or (0, 1)
        blocks = Splitter(self._encoding, self._strict, offset, number).split(self._pieces(offset))
        for table in self._text.parse(blocks, wanted):
            if self._size and isinstance(table, Table):
                table.progress = min((table.cursor[0] + PIECE_BYTES) / self._size, 1.0)
            yield table
