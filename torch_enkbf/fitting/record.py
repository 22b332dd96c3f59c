"""The data as chunks that can be read again and again, in bounded memory."""

import shutil
import tempfile
from collections.abc import Iterable, Iterator
from itertools import starmap
from typing import IO, Any

import numpy as np
from torch import Tensor

from torch_enkbf.data.frames import check_chunk
from torch_enkbf.data.rounded import Chunk, spread_out
from torch_enkbf.fitting.copies import copies

_MEMORY = 2**26  # bytes; a record that is no larger is read from its source only once


class Record:
    """Replays a ``source`` as chunks ``(x, t, u, errors)``. If it can be read only ``once``, it is copied to a file.

    Args:
        keep: Whether a short record is kept in memory, which spares reading it again.
        spread: Whether stamps that repeat for want of digits are spread out, as a file's are by its reader.

    Attributes:
        last_stamp: The last one as it was given, if it was moved.
        columns: Those that are kept, if not all.
    """

    def __init__(
        self, source: Iterable[Any], once: bool = False, keep: bool = True, spread: bool = False
    ) -> None:
        self._spread = spread
        self.last_stamp: float | None = None
        self._source, self._kept, self._room = source, list[Chunk](), _MEMORY if keep else 0
        self._file: IO[bytes] | None = None
        self._chunks = self._rows = self._bytes = 0
        self._once, self._complete = once or isinstance(source, Iterator), False
        self._unread = self._read()
        self.first = self._first = next(self._unread, None)
        self.columns: list[int] = []

    def close(self) -> None:
        if self._file is not None:
            self._file.close()

    def leave_out_copies(self) -> dict[int, int]:
        """Leave out each column that copies another all through the record, and return which that is."""
        if self.first is None or self.first[0].ndim < 2 or self.first[0].shape[1] < 2:
            return {}
        # Rows from all over the record, thinned as they come.
        rows, stride = self.first[0][:0], 1
        for x, *_ in self:
            rows = np.vstack([rows, x[::stride]])
            while rows.nbytes > _MEMORY // 8:
                rows, stride = rows[::2], 2 * stride
        if found := copies(rows):
            self.columns = [column for column in range(rows.shape[1]) if column not in found]
            self.first = self._narrowed(self.first)
        return found

    def of_columns(self, names: tuple[str, ...]) -> tuple[str, ...]:
        """Return the names of the columns that are kept."""
        return tuple(names[column] for column in self.columns) if names and self.columns else names

    def _narrowed(self, chunk: Chunk) -> Chunk:
        x, t, u, errors = chunk
        return x[:, self.columns], t, u, None if errors is None else errors[:, self.columns]

    def __iter__(self) -> Iterator[Chunk]:
        return map(self._narrowed, self._whole()) if self.columns else self._whole()

    def _whole(self) -> Iterator[Chunk]:
        if not self._complete:
            return self._first_reading()
        if self._file is not None:
            return self._from_file(self._file)
        return iter(self._kept) if self._bytes <= self._room else self._from_source()

    def _read(self) -> Iterator[Chunk]:
        chunks = (chunk for chunk in starmap(_arrays, enumerate(self._source)) if len(chunk[0]))
        return self._spread_out(chunks) if self._spread else chunks

    def _spread_out(self, chunks: Iterator[Chunk]) -> Iterator[Chunk]:
        for (x, given, *rest), t in spread_out(chunks):
            if not self._complete:
                self.last_stamp = None if t is given else np.fmax.reduce(given, None).item()
            yield x, t, *rest

    def _first_reading(self) -> Iterator[Chunk]:
        chunk = self._first
        while chunk is not None:
            self._keep(chunk)
            yield chunk
            chunk = next(self._unread, None)
        self._complete = True

    def _keep(self, chunk: Chunk) -> None:
        self._rows += len(chunk[0])
        # A source may use its buffers again. Each array also takes some bytes of its own.
        self._kept.append(tuple(None if part is None else part.copy() for part in chunk))
        self._bytes += sum(part.nbytes + 128 for part in chunk if part is not None)
        if self._bytes > self._room:
            for kept in self._kept if self._once else ():
                self._write(kept)
            self._kept.clear()

    def _write(self, chunk: Chunk) -> None:
        if self._bytes > shutil.disk_usage(tempfile.gettempdir()).free:
            raise ValueError(
                f"the copy of this stream would fill {tempfile.gettempdir()}; fit a part of it, give a file, "
                "or set TMPDIR to a larger disk"
            )
        self._file = self._file or tempfile.TemporaryFile()  # noqa: SIM115
        for part in chunk:
            np.save(self._file, np.empty(0) if part is None else part, allow_pickle=False)
        self._chunks += 1

    def _from_file(self, file: IO[bytes]) -> Iterator[Chunk]:
        file.seek(0)
        for _ in range(self._chunks):
            x, *rest = (np.load(file) for _ in range(4))
            yield x, *(part if part.size else None for part in rest)

    def _from_source(self) -> Iterator[Chunk]:
        """Rows that a file has gained since the first reading are left out, so that all models see the same."""
        left = self._rows
        for chunk in self._read():
            yield tuple(None if part is None else part[:left] for part in chunk)
            left -= len(chunk[0])
            if left <= 0:
                return
        raise OSError(
            "the source gave fewer rows when it was read again; if it can be read only once, pass iter(source)"
        )


def _arrays(number: int, chunk: Any) -> Chunk:
    parts = chunk if isinstance(chunk, tuple | list) else (chunk,)
    if not 0 < len(parts) <= 4:
        raise TypeError("a source must yield x, (x, t), (x, t, u) or (x, t, u, errors)")
    if number == 0:
        check_chunk(parts[0])
    return tuple(_array(part) for part in (*parts, None, None, None)[:4])


def _array(part: Any) -> Any:
    if part is None:
        return None
    return np.atleast_1d(part.numpy(force=True) if isinstance(part, Tensor) else np.asarray(part))
