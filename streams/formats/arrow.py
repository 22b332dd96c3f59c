"""Parquet files, and Arrow files and streams (Feather)."""

import json
import re
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import parquet

from streams.errors import SourceError
from streams.formats.columnar import Columnar, period_dates, period_frequency, to_arrow
from streams.options import Options
from streams.tables.table import Heading
from streams.times.units import time_likeness

_BATCH_BYTES = 32 << 20
_WIDE_CELL_BYTES = 256  # on average, which no column of numbers, times or labels comes near
_UNNAMED_INDEX = re.compile(r"__index_level_\d+__")
_LZ4, _ZSTD = 0x184D2204, 0xFD2FB528


class _WithSchema(Columnar):
    """pandas' periods, which are stored as their numbers, are read as the dates on which they start."""

    def _find_periods(self, schema: pa.Schema, as_before: bool) -> None:
        frequencies = () if as_before else map(period_frequency, schema)
        self._periods = {j: frequency for j, frequency in enumerate(frequencies) if frequency}

    def _dated(self, cells: pa.Array, j: int) -> pa.Array:
        if j in self._periods:
            return to_arrow(period_dates(cells, self._periods[j]))
        return cells.storage if getattr(cells.type, "extension_name", None) == "pandas.period" else cells


class Parquet(_WithSchema):
    def __init__(self, path: Path, as_before: bool = False):
        self._path, self.former = path, partial(Parquet, path, as_before=True)
        schema, metadata = parquet.read_schema(path), parquet.read_metadata(path)
        if len(set(schema.names)) < len(schema.names):
            raise SourceError("two columns have the same name; rename one")
        self._names = schema.names
        self._find_periods(schema, as_before)
        texts = {field.name for field in schema if _is_text(field.type)}
        leaves = [j for j in range(metadata.num_columns) if metadata.schema.column(j).path in texts]
        groups = map(metadata.row_group, range(metadata.num_row_groups))
        chunks = [group.column(j) for group in groups for j in leaves]
        wide = {
            chunk.path_in_schema
            for chunk in chunks
            if chunk.total_uncompressed_size > max(_WIDE_CELL_BYTES * chunk.num_values, 1 << 16)
        }
        # Text that is stored once for many rows stays so, until it has been cut to length.
        self._repeated = list(texts - {chunk.path_in_schema for chunk in chunks if not _repeats(chunk)})
        self._range = _named_range(schema)
        names = [*self._names, self._range[0]] if self._range else self._names
        super().__init__(Heading("Parquet", names), metadata.num_rows, _bulky(schema, wide))
        self._mark_index([len(self._names)] if self._range else _index_levels(schema))
        _mark_clock(self)

    def _batches(self, columns: list[int], start: int, size: int) -> Iterator[tuple[int, Sequence[pa.Array]]]:
        names, first = [self._names[j] for j in columns if j < len(self._names)], 0
        # Without a buffer size, Arrow reads a row group's whole column at once.
        with parquet.ParquetFile(
            self._path, buffer_size=1 << 16, pre_buffer=False, read_dictionary=self._repeated
        ) as file:
            for group in range(file.num_row_groups):
                if first + (rows := file.metadata.row_group(group).num_rows) <= start:
                    first += rows
                    continue
                for batch in file.iter_batches(size, [group], names, use_threads=False):
                    yield first, [self._column(batch, j, first) for j in columns]
                    first += batch.num_rows

    def _column(self, batch: pa.RecordBatch, j: int, first: int) -> pa.Array:
        if self._range and j == len(self._names):
            _, start, step = self._range
            return pa.array(start + step * np.arange(first, first + batch.num_rows))
        return self._dated(batch.column(self._names[j]), j)


class Arrow(_WithSchema):
    def __init__(self, path: Path, options: Options, stream: bool, as_before: bool = False):
        self._path, self._stream = path, stream
        self.former = partial(Arrow, path, options, stream, as_before=True)
        with pa.memory_map(str(path)) as file:
            schema = (pa.ipc.open_stream if stream else pa.ipc.open_file)(file).schema
            file.seek(0 if stream else 8)
            messages = pa.ipc.MessageReader.open_stream(file)
            body = next((message.body for message in messages if message.type == "record batch"), b"")
            # A batch is read whole, so large ones are mapped: those pages the system can take back.
            self._mapped = len(body) > _BATCH_BYTES
            huge = _unpacked_bytes(body) > 8 * _BATCH_BYTES
        # Which column makes a compressed batch so large is not known until it is unpacked.
        named = str([*options.value_columns, options.time]).casefold()
        texts = [field.name for field in schema if huge and options.columns and _is_text(field.type)]
        wide = {name for name in texts if name.casefold() not in named and not time_likeness(name)}
        self._find_periods(schema, as_before)
        super().__init__(Heading("Arrow", schema.names), bulky=_bulky(schema, wide))
        self._mark_index(_index_levels(schema))
        _mark_clock(self)

    def _batches(self, columns: list[int], start: int, size: int) -> Iterator[tuple[int, Sequence[pa.Array]]]:
        first, place = 0, {j: k for k, j in enumerate(sorted(columns))}
        only = pa.ipc.IpcReadOptions(included_fields=list(place))
        with (pa.memory_map if self._mapped else pa.OSFile)(str(self._path)) as file:
            if self._stream:
                batches = iter(pa.ipc.open_stream(file, options=only))
            else:
                reader = pa.ipc.open_file(file, options=only)
                batches = map(reader.get_batch, range(reader.num_record_batches))
            for batch in batches:
                yield first, [self._dated(batch.column(place[j]), j) for j in columns]
                first += batch.num_rows


def _is_text(kind: pa.DataType) -> bool:
    return kind in (pa.string(), pa.large_string(), pa.string_view())


def _repeats(chunk: parquet.ColumnChunkMetaData) -> bool:
    """Whether the chunk is a dictionary that is small enough to be kept whole."""
    return bool(
        chunk.has_dictionary_page and chunk.total_uncompressed_size < max(4 * chunk.num_values, 4 << 20)
    )


def _bulky(schema: pa.Schema, wide: set[str]) -> dict[int, pa.DataType]:
    """The wide columns, and those of lists, records or bytes, which are never numbers, times or labels."""

    def is_opaque(kind: pa.DataType) -> bool:
        kind = getattr(kind, "storage_type", kind)
        return bool(pa.types.is_nested(kind)) or "binary" in str(kind)

    return {j: field.type for j, field in enumerate(schema) if field.name in wide or is_opaque(field.type)}


def _unpacked_bytes(body: pa.Buffer | bytes) -> int:
    """The size of a batch's compressed buffers. Each starts with that size, and then its codec's mark."""
    words = np.frombuffer(body, "<u8", min(len(body), _BATCH_BYTES * 8) // 8)
    marks = words.view("<u4")[2::2]
    return sum(words[:-1][(marks == _LZ4) | (marks == _ZSTD)].tolist())


def _mark_clock(reader: Columnar) -> None:
    """An unnamed index of rising fractions goes before any column that is not named as the time."""
    heading, j = reader.heading, reader.heading.index
    if j is None or any(time_likeness(name) > 1 for name in heading.names):
        return
    cells = reader.sample.columns[j]
    if _UNNAMED_INDEX.fullmatch(heading.names[j]) and pa.types.is_floating(cells.type):
        values = cells.to_numpy(zero_copy_only=False)
        if np.all(np.diff(values) >= 0) and np.any(values % 1):
            heading.clock = j


def _stored_index(schema: pa.Schema) -> list[Any]:
    """What pandas says of its index: for each level the name of its column, or else the range that it is."""
    try:
        return list(json.loads(schema.metadata[b"pandas"])["index_columns"])
    except (KeyError, TypeError, ValueError, RecursionError):
        return []


def _index_levels(schema: pa.Schema) -> list[int]:
    named = _stored_index(schema)
    return [j for j, name in enumerate(schema.names) if name in named or _UNNAMED_INDEX.fullmatch(name)]


def _named_range(schema: pa.Schema) -> tuple[str, int, int] | None:
    """The name, start and step of an index of evenly spaced integers, for which pandas stores no column."""
    match _stored_index(schema):
        case [{"name": str(name), "start": int(start), "step": int(step)}] if name not in schema.names:
            return (name, start, step) if max(abs(start), abs(step)) < 2**63 else None
    return None
