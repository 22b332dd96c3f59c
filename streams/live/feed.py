"""A source whose bytes a transport delivers once only: a pipe, a socket or a broker."""

import copy
import time
import weakref
import zlib
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import asdict
from functools import partial
from itertools import chain
from typing import Any

from streams.chunk import AnyChunk
from streams.errors import NoDataError, SourceError
from streams.formats.detection import is_plain_text
from streams.formats.text.lines import Lines, Splitter, detect_encoding
from streams.formats.text.parser import Text, is_enough
from streams.live.backlog import Backlog
from streams.options import Options
from streams.series.columns import Survey
from streams.series.plan import Plan
from streams.series.report import Tally
from streams.series.rows import decode
from streams.series.series import Series
from streams.series.source import IDLE_SECONDS, POLL_SECONDS, STATE_VERSION, Source, blaming
from streams.tables.table import Event, Sampled, Table

_GATHER_SECONDS = 0.3


def has_begun(text: Sampled, options: Options) -> bool:
    """Whether there are rows enough to go by."""
    rows = len(text.sample.places)
    if rows >= 3:
        return True
    # A lone line without names may be the tail of one, and a column without numbers may yet get some.
    survey = Survey(text.heading, text.sample, options)
    empty = options.columns is None and any(survey.kind(j) == "empty" for j in survey.cells)
    return rows >= (1 if text.heading.named else 2) and not empty


def live_plan(text: Sampled, options: Options) -> Plan:
    plan = Plan(text, options)
    if plan.flip:
        raise SourceError(
            "the rows run newest first, which a live feed cannot turn round; read a finished file"
        )
    return plan


class Feed(Source):
    """Connects when its columns or its first chunk are asked for. Iterating again goes on where it was."""

    live = True

    def __init__(self, address: str, transport: Callable[[Backlog], None], options: Options):
        super().__init__(address, options)
        self._transport: Callable[[Backlog], None] | None = transport
        self._backlog = Backlog()
        weakref.finalize(self, setattr, self._backlog, "closed", True)
        self._blocks = _blocks(self._backlog, options.encoding)
        self._head: list[Lines | Event] = []
        self._first_seen: float | None = None
        self._sniffed, self._loaded = 0, False
        self._stream: Iterator[AnyChunk] | None = None

    def close(self) -> None:
        super().close()
        self._backlog.closed = True

    def _prepare(self) -> bool:
        if self._transport:
            self._backlog.start(self._transport)
            self._transport = None
        block = next(self._blocks, None)
        if self._closed:
            return False
        if block is Event.GAP and self._sniffed == len(self._head):
            self._head, self._sniffed = [], 0  # That connection brought no data.
        elif block is not None and block is not Event.IDLE:
            self._head.append(block)
            self._first_seen = self._first_seen or time.monotonic()
        head = [lines for lines in self._head if isinstance(lines, Lines)]
        last = block is None or (isinstance(block, Lines) and is_enough(head))
        waited = self._first_seen is not None and time.monotonic() - self._first_seen >= _GATHER_SECONDS
        if not last and not (waited and len(self._head) > self._sniffed):
            return False
        self._sniffed = len(self._head)
        try:
            text = Text(head, self._options, strict=False, rest=() if block is None else None)
            if not (last or has_begun(text, self._options)):
                return False
            plan = self._as_saved(live_plan(text, self._options), partial(live_plan, text))
        except NoDataError:
            if last:
                raise
            return False
        if self._loaded and self._saved_settings is not None:
            self._check_settings(self._saved_settings, plan)
        self._plan, self._text = plan, text
        return True

    def _chunks(self, plan: Plan) -> Iterator[AnyChunk]:
        self._stream = self._stream or self._read(plan)
        # Not "yield from", which would close the stream when the caller leaves its loop.
        for chunk in self._stream:  # noqa: UP028
            yield chunk

    def _read(self, plan: Plan) -> Iterator[AnyChunk]:
        last_chunk = time.monotonic()
        head, self._head = self._head, []
        for table in self._text.parse(chain(head, self._blocks), plan.wanted):
            if self._closed:
                return
            self._dropped += self._backlog.take_skips()
            if isinstance(table, Table):
                rows = decode(table, plan, strict=False)
                self._dropped += rows.dropped
                # A chunk at a time, so that the saved state never runs ahead of what was handed on.
                for start in range(0, len(rows.x), self._options.chunk_size):
                    if self._closed:
                        return
                    part = rows[start : start + self._options.chunk_size]
                    for chunk, _ in self._cut(self._series.push(part, plan, False, self._dropped)):
                        yield chunk
                        last_chunk = time.monotonic()
            elif table is not Event.IDLE:
                self._series.interrupt(table)
            if time.monotonic() - last_chunk >= IDLE_SECONDS:
                yield self._empty()
                last_chunk = time.monotonic()

    def state_dict(self, *, before_provisional: bool = False) -> dict[str, Any]:
        return {
            "version": STATE_VERSION,
            "kind": "feed",
            "address": zlib.crc32(self.address.encode()),
            "settings": self._plan.settings() if self._plan else copy.deepcopy(self._saved_settings),
            "series": self._series.state(),
            "tally": asdict(self._tally),
            "dropped": dict(self._dropped),
        }

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        with blaming(self.address):
            self._check_state(state, "feed")
            if state.get("address") != zlib.crc32(self.address.encode()):
                raise SourceError("the saved position is from another address; start a new checkpoint")
            try:
                state = copy.deepcopy(dict(state))
                self._recall(state)
                if self._plan and state["settings"] is not None:
                    if self._stream is None:  # Which rows came first, and what they showed, is chance.
                        self._plan = self._as_saved(self._plan, partial(live_plan, self._text))
                    self._check_settings(state["settings"], self._plan)
                loaded = Series.restore(state["series"]), Tally(**state["tally"]), Counter(state["dropped"])
                self._loaded = True
            except (LookupError, TypeError) as error:
                raise SourceError("the saved position is damaged; start a new checkpoint") from error
        self._series, self._tally, self._dropped = loaded
        self._series.interrupt(Event.GAP)


def _pieces(backlog: Backlog) -> Iterator[bytes | Event]:
    """What the transport delivers. Sleeping whenever it has nothing gathers a fast feed into batches."""
    while not backlog.closed and (piece := backlog.take()) is not None:
        if piece:
            yield piece
        if not piece or (isinstance(piece, bytes) and len(piece) < 1 << 14 and not backlog.ended):
            time.sleep(POLL_SECONDS)
            yield Event.IDLE


def _blocks(backlog: Backlog, encoding: str | None) -> Iterator[Lines | Event]:
    pieces = _pieces(backlog)
    for first in pieces:
        if isinstance(first, Event):
            yield first
            continue
        if not is_plain_text(first):
            raise SourceError(
                "a feed must be plain text, CSV or JSON Lines; unpack it, or give a file's path"
            )
        yield from Splitter(detect_encoding(first, encoding), strict=False).split(chain([first], pieces))
