"""Bytes in any pieces to blocks of whole lines, in UTF-8 and with plain line ends."""

import codecs
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from streams.errors import MAX_LINE_BYTES, SourceError
from streams.formats.text.quotes import unwrapped
from streams.tables.table import Event

PIECE_BYTES = MAX_LINE_BYTES  # So only a line that spans pieces can be too long.

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
    (codecs.BOM_UTF8, "utf-8"),
)


class Lines(NamedTuple):
    """Whole lines, each ended by a line feed.

    Attributes:
        offset: Where they start in the input, in its own bytes.
        number: The number of the first, from 1.
        lost: How many lines before them were too long, or cut off by a lost connection.
        unfinished: The input ended in the middle of this one line.
        guessed: They were not UTF-8, and no encoding was given.
    """

    data: bytes
    offset: int
    number: int
    size: int
    lost: int = 0
    unfinished: bool = False
    guessed: bool = False

    def texts(self) -> list[str]:
        return self.data.decode().split("\n")[:-1]

    def last(self, count: int) -> list[str]:
        """The last lines, found without going through the others."""
        end = len(self.data) - 1
        for _ in range(count := min(count, self.size)):
            end = self.data.rfind(b"\n", 0, end)
        return self.data[end + 1 :].decode().split("\n")[:count]

    def before(self, number: int) -> "Lines":
        """Without the lines from this number on."""
        size = min(max(number - self.number, 0), self.size)
        cut = sum(len(line.encode()) + 1 for line in self.last(self.size - size))
        return self._replace(data=self.data[: len(self.data) - cut], size=size)

    def after(self, number: int) -> "Lines":
        """Without the lines up to this number."""
        skip = min(max(number - self.number + 1, 0), self.size)
        if not skip:
            return self
        data = self.data.split(b"\n", skip)[-1]
        return self._replace(data=data, number=self.number + skip, size=self.size - skip)


def detect_encoding(start: bytes, given: str | None) -> str | None:
    """The encoding that the first bytes show, or else the one given."""
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    even, odd = start[:512:2], start[1:512:2]
    for zeros, others, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if given in (None, "utf-16") and 2 * zeros.count(0) > len(zeros) > 1 and 0 not in others:
            return encoding
    return given + "-le" if given in ("utf-16", "utf-32") else given


class Splitter:
    """Cuts one input into `Lines`. When not strict, it drops a line that is too long."""

    def __init__(self, encoding: str | None, strict: bool, offset: int = 0, number: int = 1):
        self._encoding, self._strict = encoding, strict
        self._wide = encoding if encoding and encoding.startswith(("utf-16", "utf-32")) else None
        self._lost = 0
        self._restart(offset, number)

    def _restart(self, offset: int, number: int) -> None:
        self._offset, self._number = offset, number
        self._pending, self._discarding, self._after_return = b"", False, False
        self._decoder = codecs.getincrementaldecoder(self._wide)("replace") if self._wide else None

    def split(self, pieces: Iterable[bytes | Event]) -> Iterator[Lines | Event]:
        """A block that ends inside a quoted cell is joined to the next."""
        held: Lines | None = None
        for block in self._split(pieces):
            if held and block is not Event.IDLE:
                if isinstance(block, Lines) and _continues(held, block):
                    block = held._replace(data=held.data + block.data, size=held.size + block.size)
                else:
                    yield held
                held = None
            if isinstance(block, Lines) and not block.unfinished:
                data, is_open = unwrapped(block.data)
                block = block._replace(data=data)
                if is_open:
                    held = block
                    continue
            yield block
        if held:
            yield held

    def _split(self, pieces: Iterable[bytes | Event]) -> Iterator[Lines | Event]:
        for piece in pieces:
            if isinstance(piece, bytes):
                yield from self._add(self._decoder.decode(piece).encode() if self._decoder else piece)
                continue
            if piece is Event.ROTATED and self._pending:
                yield self._lines(self._pending)
            elif piece is Event.GAP and self._pending:
                self._lost += 1
            if piece is not Event.IDLE:
                self._restart(0, 1)
            yield piece
        if self._pending or self._lost:
            yield self._lines(self._pending)._replace(unfinished=bool(self._pending))

    def _add(self, piece: bytes) -> Iterator[Lines]:
        if self._after_return and piece.startswith(b"\n"):
            piece = self._skip(piece, 1)
        self._after_return = piece.endswith(b"\r")
        feed = piece.find(b"\n")
        back = piece.find(b"\r", 0, feed if feed >= 0 else None)
        first = back if back >= 0 else feed
        if self._discarding or len(self._pending) + (first if first >= 0 else len(piece)) > MAX_LINE_BYTES:
            if self._strict:
                raise SourceError(
                    f"line {self._number:,} is longer than the limit of {MAX_LINE_BYTES >> 20} MiB; "
                    "save the table as text with one sample a line"
                )
            self._lost += not self._discarding
            self._pending = self._skip(self._pending, len(self._pending))
            self._discarding = first < 0
            piece = self._skip(piece, len(piece) if first < 0 else first)
        feed = piece.rfind(b"\n")
        end = max(feed, piece.rfind(b"\r", feed + 1)) + 1
        if end:
            whole, self._pending = b"".join([self._pending, memoryview(piece)[:end]]), piece[end:]
            yield self._lines(whole)
        else:
            self._pending += piece

    def _skip(self, data: bytes, count: int) -> bytes:
        self._offset += len(data[:count].decode().encode(self._wide)) if self._wide else count
        return data[count:]

    def _lines(self, raw: bytes) -> Lines:
        data, guessed = (raw, False) if raw.isascii() else self._to_utf8(raw)
        if b"\r" in data:
            data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        if data and not data.endswith(b"\n"):
            data += b"\n"
        lines = Lines(data, self._offset, self._number, data.count(b"\n"), self._lost, guessed=guessed)
        self._skip(raw, len(raw))
        self._number += lines.size
        self._lost = 0
        return lines

    def _to_utf8(self, raw: bytes) -> tuple[bytes, bool]:
        guessed = False
        if self._encoding and not self._wide:
            raw = raw.decode(self._encoding, "replace").encode()
        elif not _is_utf8(raw):
            # Line by line, so that a line reads the same whatever block it falls in.
            lines = raw.splitlines(keepends=True)
            raw = b"".join(s if _is_utf8(s) else s.decode("cp1252", "replace").encode() for s in lines)
            guessed = True
        return raw.replace(codecs.BOM_UTF8, b""), guessed


def _continues(held: Lines, block: Lines) -> bool:
    """Whether the block may hold the rest of an open cell. A last line with no end must be that rest."""
    data = held.data + block.data
    return not block.lost and (not block.unfinished or unwrapped(data)[0] != data)


def _is_utf8(data: bytes) -> bool:
    try:
        data.decode()
    except UnicodeDecodeError:
        return False
    return True
