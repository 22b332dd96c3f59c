"""A text file that is still being written, through truncation and rotation."""

import os
import time
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import IO, Any

from streams.errors import NoDataError, SourceError
from streams.files.reader import explaining_damage
from streams.files.replay import Replay
from streams.formats.detection import is_plain_text
from streams.formats.text.file import TextFile
from streams.formats.text.lines import PIECE_BYTES
from streams.live.feed import has_begun, live_plan
from streams.options import Options
from streams.series.source import IDLE_SECONDS, POLL_SECONDS
from streams.tables.table import Event, Heading

_OVERLAP = 256
_NO_DATA_BYTES = 1 << 16  # So much text without a row of numbers will not get one.


class _Growing(TextFile):
    def __init__(self, path: Path, options: Options, closed: Callable[[], bool]):
        super().__init__(lambda: path.open("rb"), options, strict=False)
        self._path, self._closed = path, closed

    def _pieces(self, offset: int) -> Iterator[bytes | Event]:
        while not self._closed():
            try:
                with self._path.open("rb", buffering=0) as file:
                    yield from self._watch(file, offset)
                offset = 0
            except FileNotFoundError:
                time.sleep(POLL_SECONDS)
                yield Event.IDLE

    def _watch(self, file: IO[bytes], offset: int) -> Iterator[bytes | Event]:
        """The file's bytes, until it is truncated or another takes its name."""
        file.seek(max(offset - _OVERLAP, 0))
        last, quiet_since, replaced = file.read(min(offset, _OVERLAP)), time.monotonic(), False
        while not self._closed():
            # The last bytes are read again, since a file that was cut and has regrown is no shorter.
            file.seek(offset - len(last))
            data = file.read(len(last) + PIECE_BYTES)
            if not data.startswith(last):
                yield Event.GAP
                return
            if piece := data[len(last) :]:
                offset, last = offset + len(piece), data[-_OVERLAP:]
                yield piece
                quiet_since = time.monotonic()
            elif replaced:
                yield Event.ROTATED
                return
            elif time.monotonic() - quiet_since >= IDLE_SECONDS:
                yield Event.IDLE
                quiet_since = time.monotonic()
            if len(piece) < PIECE_BYTES:
                replaced = self._is_replaced(file)
                time.sleep(POLL_SECONDS)

    def _is_replaced(self, file: IO[bytes]) -> bool:
        """The writer keeps to the old file until it reopens, so the new one counts once it has data."""
        try:
            named = self._path.stat()
        except FileNotFoundError:
            return False
        return named.st_size > 0 and not os.path.samestat(named, os.fstat(file.fileno()))


class Follow(Replay):
    """Reads a file to its end and waits for more. A line counts once its line end is written."""

    live = True
    _size: int | None = None
    _header: Mapping[str, list[str]] | None = None

    def state_dict(self, *, before_provisional: bool = False) -> dict[str, Any]:
        state = super().state_dict(before_provisional=before_provisional)
        if self._plan and self._reader.heading.named:
            state["header"] = {"names": [*self._reader.heading.names], "units": [*self._reader.heading.units]}
        return state

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        self._recall_header(state)
        super().load_state_dict(state)

    def _recall(self, state: Mapping[str, Any]) -> None:
        self._recall_header(state)
        super()._recall(state)

    def _recall_header(self, state: Mapping[str, Any]) -> None:
        """Takes the names of the columns from a saved position, if the file has been rotated to one with none."""
        header = state.get("header") if isinstance(state, Mapping) else None
        if isinstance(header, Mapping) and not (self._plan and self._reader.heading.named):
            self._header, self._plan, self._size = header, None, None

    def _name_columns(self, heading: Heading) -> None:
        if self._header and not heading.named and len(self._header.get("names", ())) == len(heading.names):
            heading.names, heading.units = [*self._header["names"]], [*self._header.get("units", ())]
            heading.named = True

    def _prepare(self) -> bool:
        with explaining_damage():
            with self._path.open("rb") as file:
                if not is_plain_text(file.read(8)):
                    raise SourceError(
                        "--follow needs plain text, CSV or JSON Lines; leave it out for this file"
                    )
                size, seen = os.fstat(file.fileno()).st_size, self._size
            self._size = size
            reader = None
            try:
                reader = None if size == seen else _Growing(self._path, self._options, lambda: self._closed)
                if reader:
                    self._name_columns(reader.heading)
                if reader and has_begun(reader, self._options):
                    plan = self._as_saved(live_plan(reader, self._options), partial(live_plan, reader))
                    self._reader, self._plan = reader, plan
                    return True
            except NoDataError:
                if size > _NO_DATA_BYTES:
                    raise
            except SourceError:
                # When the source is built, a position that names the columns may be yet to come.
                if seen is not None or self._header or reader is None or reader.heading.named:
                    raise
                self._size = -1
                return False
        time.sleep(POLL_SECONDS)
        return False
