"""``--predictions``: a row of CSV for each sample, and each row once, however often a run is resumed."""

import csv
import io
import os
import re
import stat
import sys
import zlib
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, redirect_stdout, suppress
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

from torch_enkbf.cli import terminal, times
from torch_enkbf.cli.predicting import Predicting

if TYPE_CHECKING:
    from torch_enkbf.predictions.prediction import Prediction

_PARTS = ("", "_prediction", "_std", "_z")
_HEADER = re.compile(rb'time,.*_prediction"?,')
_TAIL = 1 << 16  # the bytes by which a file is recognised, and that are searched at once for a line's end


def check_place(flags: Predicting, source: Any, others: Iterable[Path | None]) -> None:
    """Refuse a file that the command uses in another way, or that holds anything but predictions."""
    if flags.predictions is None or flags.on_stdout:
        return
    path = flags.predictions.expanduser()
    read = getattr(source, "_path", "/dev/stdin" if source.address == "standard input" else source.address)
    for other in filter(None, (read, flags.future, *others)):
        same = os.path.realpath(path) == os.path.realpath(other)
        with suppress(OSError):
            same = same or path.samefile(other)
        if same and not path.is_char_device():
            raise ValueError(
                f"--predictions would overwrite {path}, which this command uses; name another file"
            )
    if path.is_dir():
        raise ValueError(f"{path} is a folder; give --predictions a name such as predictions.csv")
    if not path.parent.is_dir():
        raise ValueError(f"there is no folder {path.parent} for --predictions; make it, or give another path")
    if path.is_file() and path.stat().st_size:
        with path.open("rb") as file:
            if not _HEADER.match(file.readline(_TAIL)):
                raise ValueError(
                    f"--predictions would overwrite {path}, which holds no predictions; remove it, "
                    "or name another file"
                )


class PredictionFile(ExitStack):
    """Writes rows at once. While it has standard output, all else that would go there goes to standard error.

    Args:
        saved: None for a run without a checkpoint. Otherwise the `position` in that, or an empty dict.
        resumed: Whether the filter has come from the checkpoint.

    Attributes:
        can_cut: Whether rows can be taken back, as they can from a file but not from a pipe.
        on_terminal: Whether the rows go where a progress bar would.
        failure: Why rows could not be written, once that has happened.
    """

    def __init__(
        self,
        flags: Predicting,
        filt: Any,
        source: Any,
        saved: dict[str, int] | None = None,
        resumed: bool = False,
    ) -> None:
        super().__init__()
        assert flags.predictions is not None
        self._path, self._source = flags.predictions.expanduser(), source
        # A file gives the rows since a checkpoint again. A feed does not, unless its sender repeats them.
        self._replays = source.state_dict()["kind"] == "file"
        self._old: IO[bytes] | None = None  # the rows of an earlier run that may yet come again
        self._in_step = True  # whether it is known which row of the file the filter has reached
        self.failure: ValueError | None = None
        header = _header(filt.labels.columns, filt._hidden_names)
        self.can_cut = not flags.on_stdout and (self._path.is_file() or not self._path.exists())
        with self._explaining(), ExitStack() as stack:
            self._file: IO[bytes]
            if flags.on_stdout:
                self._file = sys.stdout.buffer
                stack.enter_context(redirect_stdout(sys.stderr))
            else:
                self._file = stack.enter_context(
                    self._path.open("a+b" if self.can_cut else "wb", buffering=0)
                )
            if self.can_cut and saved is not None and (resumed or not self._replays):
                self._go_on(header, saved, resumed, stack)
            elif self.can_cut:
                self._file.truncate(0)
            if not (_size(self._file) and (self.can_cut or resumed)):
                self._put(header)
            self.on_terminal = self._file.isatty()
            self.push(stack.pop_all())

    def _go_on(self, header: bytes, saved: dict[str, int], resumed: bool, stack: ExitStack) -> None:
        """Cut off the rows that will come again. Keep those that may not, and see that none is written twice."""
        file, size = self._file, _size(self._file)
        file.seek(0)
        if not header.startswith(file.read(len(header))):
            raise ValueError(
                f"{self._path} holds the predictions of other columns; move it away, or name another file"
            )
        known = bool(saved) and saved["size"] <= size and saved == self._position_at(saved["size"])
        self._in_step = known or not resumed
        if not self._in_step:
            terminal.warn(f"the checkpoint was saved without this {self._path}, which may lack earlier rows")
        file.truncate(saved["size"] if known and self._replays else _last_line_end(file, size))
        # Without stamps, nothing tells a row that is sent again from a new one.
        if self._replays or self._source.report.time is not None:
            self._old = stack.enter_context(self._path.open("rb"))
            self._old.seek(saved["size"] if known else len(header))

    def write(self, x: Any, found: "Prediction") -> None:
        """Add the rows of the samples `x`."""
        if self.failure is not None:
            raise self.failure
        rows, self._in_step = self._rows(x, found), True
        if self._old is not None:
            # Old rows come first and in their order, so one pass through the file finds them all.
            lines, old = rows.splitlines(keepends=True), map(_key, self._old)
            new = next((i for i, line in enumerate(lines) if _key(line) not in old), None)
            if new is None:
                return
            rows, self._old = b"".join(lines[new:]), None
        with self._explaining():
            self._put(rows)

    def position(self) -> dict[str, int]:
        """Put the rows on the disk, and return what a checkpoint keeps to find their end again."""
        if self.failure is not None and self._replays:
            raise self.failure  # the last checkpoint still leads to the rows that are missing
        if not (self.can_cut and self._in_step):
            return {}
        with self._explaining():
            os.fsync(self._file.fileno())
            return self._position_at(_size(self._file) if self._old is None else self._old.tell())

    def _position_at(self, size: int) -> dict[str, int]:
        start = self._file.seek(max(size - _TAIL, 0))
        return {"size": size, "checksum": zlib.crc32(self._file.read(size - start))}

    def _rows(self, x: Any, found: "Prediction") -> bytes:
        import numpy as np
        import pyarrow as pa
        from pyarrow.csv import WriteOptions, write_csv

        def cells(of: "Prediction", *parts: Any) -> list[np.ndarray]:
            """Under an infinite deviation, a mean is only a placeholder."""
            known = of.std.isfinite().numpy()
            return [np.where(known, part.numpy(force=True), np.nan) for part in (of.mean, of.std, *parts)]

        t, parts = found.t.numpy(force=True), [np.asarray(x), *cells(found, found.z)]
        columns = [part[:, j] for j in range(len(found.names)) for part in parts]
        if (states := found._states) is not None:
            parts = cells(states)
            columns += [part[:, j] for j in range(len(states.names)) for part in parts]
        when = (times.as_dates if times.is_dated(self._source) else times.as_numbers)(self._source, t)
        arrays = [when, *(pa.array(column, mask=np.isnan(column)) for column in columns)]
        table, sink = pa.table(arrays, names=[""] * len(arrays)), pa.BufferOutputStream()
        write_csv(table, sink, WriteOptions(include_header=False, quoting_style="none"))
        return sink.getvalue().to_pybytes()

    def _put(self, text: bytes) -> None:
        rest = memoryview(text)
        while rest:
            rest = rest[self._file.write(rest) :]
        self._file.flush()

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self.failure = ValueError(
                "the program reading the predictions closed the pipe; write to a file to get them all"
                if isinstance(error, BrokenPipeError)
                else f"cannot write the predictions to {self._path}: {error.strerror or error}; "
                "check its permissions and the free space"
            )
            raise self.failure from None


def _header(columns: Iterable[str], states: Iterable[str]) -> bytes:
    names = ["time", *(name + part for name in columns for part in _PARTS)]
    names += [f"state_{name}{part}" for name in states for part in ("", "_std")]
    csv.writer(line := io.StringIO(), lineterminator="\n").writerow(map(terminal.plain, names))
    return line.getvalue().encode(errors="backslashreplace")


def _key(line: bytes) -> list[bytes]:
    """A row's time and first value. The time alone would not do, as a sender's clock may restart."""
    return line.split(b",", 2)[:2]


def _size(file: IO[bytes]) -> int:
    """0 for what is no file."""
    with suppress(OSError):
        if stat.S_ISREG((status := os.fstat(file.fileno())).st_mode):
            return status.st_size
    return 0


def _last_line_end(file: IO[bytes], size: int) -> int:
    """The size without a line that a killed run left unfinished."""
    while size:
        start = file.seek(max(size - _TAIL, 0))
        if (found := file.read(size - start).rfind(b"\n")) >= 0:
            return start + found + 1
        size = start
    return 0
