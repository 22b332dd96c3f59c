"""What the binary formats share: typed columns, read in slices, with a row number as the cursor."""

import json
import re
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streams.errors import NoDataError
from streams.tables.table import Heading, Table, Wanted
from streams.times import units
from streams.times.values import period_starts

_BLOCK_CELLS = 1 << 18
_ROW_LABELS = re.compile(r"idx|id|row( nr)?|frame")
_SAMPLE_ROWS = 5000
_TEXT_LENGTH = (
    1024  # No number, time or label is longer, and a dictionary can repeat a huge text in every row.
)


class Columnar:
    """A subclass gives the heading and `_batches`.

    ``bulky`` has the types of the columns that are left out of the sample, as they may be huge.

    Attributes:
        former: Opens the file as earlier releases read it, if that may differ: their saved positions count on it.
    """

    former: "Callable[[], Columnar] | None" = None

    def __init__(
        self, heading: Heading, rows: int | None = None, bulky: Mapping[int, pa.DataType] | None = None
    ):
        self.heading, self._total, bulky = heading, rows, bulky or {}
        columns = [j for j in range(len(heading.names)) if j not in bulky]
        if bulky and not columns:
            raise NoDataError("the columns hold lists, records or long text; save one number a cell")
        tables, rows = [], 0
        for table in self.tables(dict.fromkeys(columns)):
            tables.append(table)
            rows += len(table.places)
            if rows >= min(_SAMPLE_ROWS, self._block_rows(len(columns))):
                break
        if not rows or not columns:
            raise NoDataError("there are no rows of data")
        rows = min(rows, _SAMPLE_ROWS)
        cells = {
            j: _placeholder(bulky[j], rows)
            if j in bulky
            else pa.concat_arrays([t.columns[j] for t in tables])[:rows]
            for j in range(len(heading.names))
        }
        self.sample = Table(cells, np.arange(1, rows + 1))

    def _mark_index(self, levels: Sequence[int]) -> None:
        """The index of a pandas frame is never data, and may be the time unless it counts the rows."""
        self.heading.not_data |= set(levels)
        for j in levels if len(levels) == 1 else ():
            if not _counts_rows(self.heading.names[j], self.sample.columns[j]):
                self.heading.index = j

    @staticmethod
    def _block_rows(columns: int) -> int:
        return max(_BLOCK_CELLS // max(columns, 4), 64)

    def _batches(self, columns: list[int], start: int, size: int) -> Iterator[tuple[int, Sequence[pa.Array]]]:
        """The columns in runs of about ``size`` rows, each after its first row, from ``start`` or before."""
        raise NotImplementedError

    def tables(self, wanted: Wanted, cursor: list[int] | None = None) -> Iterator[Table]:
        start, size = cursor[0] if cursor else 0, self._block_rows(len(wanted))
        for first, arrays in self._batches(list(wanted), start, size) if wanted else ():
            for low in range(max(start - first, 0), len(arrays[0]), size):
                columns = {j: simple(a[low : low + size]) for j, a in zip(wanted, arrays, strict=True)}
                count = min(size, len(arrays[0]) - low)
                progress = (first + low + count) / self._total if self._total else None
                yield Table(columns, np.arange(count) + first + low + 1, [first + low], progress=progress)


def _counts_rows(name: str, cells: pa.Array) -> bool:
    if not pa.types.is_integer(cells.type):
        return False
    if not units.is_unnamed_index(name):
        return bool(_ROW_LABELS.fullmatch(" ".join(units.words(name))))
    # Without a name, whole numbers are what is left of pandas' own count unless no two are neighbours.
    return len(cells) < 2 or bool(np.any(np.abs(np.diff(cells.drop_null().to_numpy().astype(np.int64))) == 1))


def is_too_fine(dtype: np.dtype) -> bool:
    """Whether these are durations that Arrow cannot hold, which `to_arrow` gives as seconds."""
    return dtype.kind == "m" and np.datetime_data(dtype)[0] in ("ps", "fs", "as")


def period_frequency(field: pa.Field) -> str | None:
    """That of a column of pandas' periods. Their type is known to Arrow only once pandas has registered it."""
    stated = field.metadata or {}
    if stated.get(b"ARROW:extension:name") == b"pandas.period":
        return json.loads(stated[b"ARROW:extension:metadata"])["freq"]
    return field.type.freq if getattr(field.type, "extension_name", None) == "pandas.period" else None


def period_dates(cells: pa.Array, frequency: str) -> np.ndarray:
    ordinals = getattr(cells, "storage", cells).fill_null(np.iinfo(np.int64).min)
    return period_starts(ordinals.to_numpy(), frequency)


def to_arrow(values: np.ndarray, missing: np.ndarray | None = None) -> pa.Array:
    """A vector of any of NumPy's types and byte orders; ``missing`` applies to numbers."""
    kind = values.dtype.kind
    if kind in "SO":
        return pa.array(
            [v.decode("utf-8", "replace") if isinstance(v, bytes) else v for v in values.tolist()],
            pa.string(),
        )
    if kind in "mM":
        tick = np.datetime_data(values.dtype)[0]
        if tick in ("s", "ms", "us", "ns"):
            return pa.array(values.astype(f"{kind}8[{tick}]"))  # Arrow would drop a multiple, as in M8[10ms].
        if is_too_fine(values.dtype):
            return pa.array(values / np.timedelta64(1, "ns") * 1e-9, from_pandas=True)
        as_text = kind == "M" and tick not in ("h", "m")
        return pa.array(values.astype(str if as_text else f"{kind}8[s]"), mask=np.isnat(values))
    dtype = np.float64 if kind == "f" and values.dtype.itemsize != 4 else values.dtype.newbyteorder("=")
    return pa.array(values.astype(dtype), mask=missing if missing is not None and missing.any() else None)


def _placeholder(kind: pa.DataType, rows: int) -> pa.Array:
    """Cells that take no room, and are neither missing nor mistaken for numbers or text."""
    if hasattr(kind, "value_type") and pa.types.is_nested(kind):
        return pa.repeat(pa.scalar([], pa.list_(kind.value_type)), rows)
    return pa.repeat(pa.scalar({}, pa.struct([])) if pa.types.is_nested(kind) else pa.scalar(b""), rows)


def simple(cells: pa.Array) -> pa.Array:
    """Text of every kind as plain strings; decimals too, which keeps their digits."""
    if pa.types.is_primitive(cells.type) and not pa.types.is_null(cells.type):
        return cells
    if pa.types.is_dictionary(cells.type):
        cells = simple(cells.dictionary).take(cells.indices)
    kinds = (pa.types.is_large_string, pa.types.is_decimal, pa.types.is_null)
    if pa.types.is_string_view(cells.type):
        cells = cells.cast(pa.large_string())
    if (
        cells.type in (pa.string(), pa.large_string())
        and (pc.max(pc.binary_length(cells)).as_py() or 0) > _TEXT_LENGTH
    ):
        cells = pc.utf8_slice_codeunits(cells, 0, _TEXT_LENGTH)
    return cells.cast(pa.string()) if any(kind(cells.type) for kind in kinds) else cells
