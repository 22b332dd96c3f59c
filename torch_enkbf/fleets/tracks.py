"""Splitting a file into tracks. They may be interleaved, so they are gathered on disk and not in memory."""

import inspect
import sqlite3
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from torch_enkbf.fleets.files import text_of
from torch_enkbf.fleets.fitting import NO_ROWS, Key, Task, explain, facts_of, start_of
from torch_enkbf.fleets.record import Record

LARGEST_SENT = 2**24  # bytes; a longer track is streamed from the disk where it was gathered
_CHUNK_BYTES = 2**20


def track_tasks(
    record: Record, name: str, path: Path, stamp: str, open: Callable[..., Any]
) -> Iterator[Task]:
    """Yield the tracks of one file that are still to be fitted, in the order of their first rows."""
    labels = record.tracks(name, stamp)
    if labels and all(record.has(Key(name, label), stamp) for label in labels):
        for label in labels:
            record.wants(Key(name, label), stamp)
        return
    with closing(_Gathered()) as tracks:
        try:
            facts = tracks.read(path, open)
        except sqlite3.Error:
            raise  # our disk is at fault, not the file
        except Exception as error:
            record.refuse(Key(name), explain(error, path))
            return
        record.add_tracks(name, stamp, list(tracks.sizes))
        wanted = []
        for key in (Key(name, label) for label in tracks.sizes):
            if key.track in tracks.errors:
                record.refuse(key, explain(tracks.errors[key.track], path))
            elif record.wants(key, stamp):
                wanted.append(key)
        for key in wanted:
            chunks, size = tracks.chunks(key.track), tracks.sizes[key.track]
            yield Task(
                key,
                stamp,
                chunks if size > LARGEST_SENT else list(chunks),
                size,
                facts,
                tracks.starts.get(key.track, 0.0),
            )


class _Gathered:
    """The chunks of every track, in a temporary database that vanishes with the process."""

    def __init__(self) -> None:
        self._database = sqlite3.connect("")
        self._database.execute("CREATE TABLE chunks (track, x, t)")
        self._widths = [1]  # of x, and of any inputs and errors
        self._labels: dict[str, Any] = {}
        self.starts: dict[str, float] = {}
        self.sizes: dict[str, int] = {}
        self.errors: dict[str, Exception] = {}

    def close(self) -> None:
        self._database.close()

    def read(self, path: Path, open: Callable[..., Any]) -> dict[str, Any]:
        """Take in the whole file, and return what its reader says of it."""
        source = open(path, **{"on_error": self._fail} if _takes(open, "on_error") else {})
        try:
            self._database.executemany("INSERT INTO chunks VALUES (?, ?, ?)", map(self._packed, source))
        finally:
            getattr(source, "close", lambda: None)()
        if not self.sizes:
            raise ValueError(NO_ROWS)
        self._database.execute("CREATE INDEX by_track ON chunks (track)")
        self.starts = {text: start_of(source, label) for text, label in self._labels.items()}
        return facts_of(source)

    def _fail(self, label: str, error: Exception) -> None:
        self.sizes.setdefault(text_of(label), 0)
        self.errors[text_of(label)] = error.with_traceback(None)

    def _packed(self, item: tuple[Any, Sequence[Any]]) -> tuple[str, bytes, bytes | None]:
        label, (x, t, *beside) = text_of(item[0]), item[1]
        self._labels[label], x = item[0], np.asarray(x, np.float64)
        parts = [
            x,
            *(np.empty((len(x), 0)) if part is None else np.asarray(part, np.float64) for part in beside),
        ]
        self._widths = [part.shape[-1] if part.ndim > 1 else 1 for part in parts]
        if beside:  # They are kept as further columns.
            x = np.column_stack(parts)
        self.sizes[label] = self.sizes.get(label, 0) + x.nbytes
        return label, x.tobytes(), None if t is None else np.asarray(t, np.float64).tobytes()

    def chunks(self, label: str) -> Iterator[tuple[np.ndarray | None, ...]]:
        """Yield a track in long chunks, however finely it was interleaved."""
        rows = self._database.execute("SELECT x, t FROM chunks WHERE track = ? ORDER BY rowid", (label,))
        while True:
            x, t = bytearray(), bytearray()
            while len(x) < _CHUNK_BYTES and (row := rows.fetchone()):
                x += row[0]
                t += row[1] or b""
            if not x:
                return
            table = np.frombuffer(x).reshape(-1, sum(self._widths))
            values, *beside = np.hsplit(table, np.cumsum(self._widths[:-1], dtype=int))
            yield values, np.frombuffer(t) if t else None, *(part if part.size else None for part in beside)


def _takes(function: Callable[..., Any], keyword: str) -> bool:
    return keyword in inspect.signature(function).parameters
