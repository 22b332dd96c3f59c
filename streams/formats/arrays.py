"""NumPy's .npy and .npz files, read in slices and never unpickled."""

import math
import shutil
import tempfile
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.lib import format as npy

from streams.errors import MAX_LINE_BYTES, SourceError, check_width, listing
from streams.formats.columnar import Columnar, is_too_fine, to_arrow
from streams.tables.table import Heading

_BLOCK_BYTES = 4 << 20


class _Array(NamedTuple):
    """An array's header. ``member`` is its name in the archive, or empty for a .npy file."""

    member: str
    shape: tuple[int, ...]
    fortran: bool
    dtype: np.dtype
    offset: int

    @classmethod
    def read(cls, file: IO[bytes], member: str, as_before: bool) -> "_Array":
        version = npy.read_magic(file)
        read = npy.read_array_header_1_0 if version == (1, 0) else npy.read_array_header_2_0
        shape, fortran, dtype = read(file)
        # Version 3 differs only in being UTF-8, and NumPy has no public reader for it.
        if version == (3, 0) and dtype.names and not as_before:
            dtype.names = tuple(
                name.encode("latin-1", "replace").decode("utf-8", "replace") for name in dtype.names
            )
        return cls(member, shape, fortran and len(shape) == 2, dtype, file.tell())

    @property
    def fault(self) -> str | None:
        if self.dtype.hasobject:
            return "holds Python objects, which are not safe to load; save it as an array of numbers"
        if self.dtype.kind in "cV" and not self.dtype.names:
            return f"holds {self.dtype.name} values; save it as real numbers, one column for each part"
        if self.dtype.names and (len(self.shape) != 1 or any(self.dtype[n].shape for n in self.dtype.names)):
            return "has nested fields; save it with one number a field"
        if not 0 < self.dtype.itemsize <= MAX_LINE_BYTES:
            return "has cells of no size, or of more than the limit of 1 MiB; save it as numbers"
        if len(self.shape) not in (1, 2):
            return f"has shape {self.shape}; save it as (samples,) or (samples, columns)"
        return None

    def names(self) -> list[str]:
        key = self.member.removesuffix(".npy")
        if self.dtype.names:
            return list(self.dtype.names)
        if len(self.shape) == 1:
            return [key]
        check_width(self.shape[1])
        return [f"{key}_{j}" if key else "" for j in range(self.shape[1])]

    def columns(self, file: IO[bytes], start: int, count: int) -> list[np.ndarray]:
        def values(first: int, size: int) -> np.ndarray:
            file.seek(self.offset + first * self.dtype.itemsize)
            data = file.read(size * self.dtype.itemsize)
            if len(data) < size * self.dtype.itemsize:
                raise SourceError("the file ends before its array does; save or copy it again")
            return np.frombuffer(data, self.dtype)

        width = self.shape[1] if len(self.shape) == 2 else 1
        if self.fortran:
            return [values(j * self.shape[0] + start, count) for j in range(width)]
        block = values(start * width, count * width)
        return (
            [block[name] for name in self.dtype.names]
            if self.dtype.names
            else list(block.reshape(-1, width).T)
        )


class Arrays(Columnar):
    """One array, or the longest arrays of an archive side by side."""

    def __init__(self, path: Path, archive: bool, as_before: bool = False):
        self._path, self._archive, self.former = path, archive, partial(Arrays, path, archive, as_before=True)
        with ExitStack() as stack:
            if archive:
                zipped = stack.enter_context(zipfile.ZipFile(path))
                members = [name for name in zipped.namelist() if name.endswith(".npy")]
                check_width(len(members))
                arrays = [
                    _Array.read(stack.enter_context(zipped.open(name)), name, as_before) for name in members
                ]
            else:
                arrays = [_Array.read(stack.enter_context(path.open("rb")), "", as_before)]
        usable = [array for array in arrays if not array.fault]
        if not usable:
            raise SourceError(f"the array {arrays[0].fault}")
        self._rows = max(array.shape[0] for array in usable)
        self._arrays = [array for array in usable if array.shape[0] == self._rows]
        self._owners = [(k, j) for k, array in enumerate(self._arrays) for j in range(len(array.names()))]
        names = [name for array in self._arrays for name in array.names()]
        heading = Heading("NumPy archive" if archive else "NumPy array", names, named=any(names))
        types = [
            a.dtype[j] if a.dtype.names else a.dtype for a in self._arrays for j in range(len(a.names()))
        ]
        heading.units = ["s" * is_too_fine(dtype) for dtype in types]
        if others := [array.member.removesuffix(".npy") for array in arrays if array not in self._arrays]:
            heading.notes.append(f"passed over arrays of another length or kind: {listing(others)}")
        if len(names) > self._rows:
            heading.warnings.append("there are more columns than rows; each row is read as one sample")
        super().__init__(heading, self._rows)

    def _open(self, array: _Array, stack: ExitStack) -> IO[bytes]:
        if not self._archive:
            return stack.enter_context(self._path.open("rb"))
        file = stack.enter_context(stack.enter_context(zipfile.ZipFile(self._path)).open(array.member))
        if not array.fortran:
            return file
        # Columns lie one after another, and an archive is slow to seek backwards in.
        copy = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        shutil.copyfileobj(file, copy)
        return copy

    def _batches(self, columns: list[int], start: int, size: int) -> Iterator[tuple[int, Sequence[pa.Array]]]:
        owners = [self._owners[j] for j in columns]
        row_bytes = sum(array.dtype.itemsize * math.prod(array.shape[1:]) for array in self._arrays)
        size = min(size, 1 + _BLOCK_BYTES // row_bytes)
        with ExitStack() as stack:
            files = {k: self._open(self._arrays[k], stack) for k in {k for k, _ in owners}}
            for first in range(start, self._rows, size):
                count = min(size, self._rows - first)
                blocks = {k: self._arrays[k].columns(file, first, count) for k, file in files.items()}
                yield first, [to_arrow(blocks[k][j]) for k, j in owners]
