"""The frames and series of pandas and polars, and Arrow's tables, without importing the first two."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from streams.formats.columnar import Columnar, is_too_fine, period_dates, period_frequency, to_arrow
from streams.tables.table import Heading
from streams.times.values import as_stamps, coarse_unit, is_missing

_PLAIN_DATES = (np.dtype("M8[us]"), np.dtype("M8[ns]"))  # which Arrow takes as they are


class Column(NamedTuple):
    """``name`` is empty if it has none. ``unit`` is one that its type implies, as that of monthly periods does."""

    name: str
    cells: pa.Array
    is_index: bool = False
    unit: str | None = None


class Frame(Columnar):
    """Columns of one length, in memory, as a table that the rules can survey."""

    def __init__(self, columns: Sequence[Column]):
        self.columns = list(columns)
        names = [column.name or "index" * column.is_index for column in columns]
        super().__init__(Heading("data frame", names, in_memory=True), len(columns[0].cells))
        self._mark_index([j for j, column in enumerate(columns) if column.is_index])

    def _batches(self, columns: list[int], start: int, size: int) -> Iterator[tuple[int, Sequence[pa.Array]]]:
        yield 0, [self.columns[j].cells for j in columns]


def beside_stand_in(times: Column) -> list[Column]:
    """The times, and a column that stands for the data."""
    return [times, Column("", times.cells.is_valid())]


def columns_of(data: Any, index: bool = True) -> list[Column]:
    """The columns of a frame or a series, and then a pandas index that is more than a range without a name."""
    if hasattr(data, "iloc"):
        own = data.items() if data.ndim > 1 else [(data.name if isinstance(data.name, str) else "", data)]
        rows = data.index
        levels = map(rows.get_level_values, range(rows.nlevels * index))
        return [column(str(name), cells) for name, cells in own] + [
            column("" if level.name is None else str(level.name), level)._replace(is_index=True)
            for level in levels
            if level.name is not None or not hasattr(level, "step")
        ]
    if hasattr(data, "column_names"):
        frequencies = map(period_frequency, data.schema)
        return [
            column(name, period_dates(cells.combine_chunks(), frequency) if frequency else cells)
            for name, cells, frequency in zip(data.column_names, data.columns, frequencies, strict=True)
        ]
    parts = data.get_columns() if hasattr(data, "get_columns") else [data]
    return [column(cells.name, cells) for cells in parts]


def times_column(times: Any) -> Column:
    """A series, or else dates or durations of any type."""
    stamps = None if hasattr(times, "name") and not hasattr(times, "nlevels") else as_stamps(times)
    return columns_of(times, index=False)[0] if stamps is None else column("t", stamps.ravel())


def column(name: str, values: Any) -> Column:
    """A vector of any of those libraries, or NumPy's dates or durations."""
    dtype = getattr(values, "dtype", None)
    if isinstance(dtype, np.dtype) and (dtype.kind in "fiu" or dtype in _PLAIN_DATES):
        return Column(name, pa.array(np.asarray(values), from_pandas=True))
    if hasattr(dtype, "freq"):
        values = as_stamps(values)
    if isinstance(values, np.ndarray):
        unit = "s" if is_too_fine(values.dtype) else coarse_unit(values)
        tick = np.datetime_data(values.dtype)[0]
        if values.dtype.kind == "M" and tick not in ("ms", "us", "ns"):
            values = values.astype("M8[M]" if unit else "M8[s]")
        return Column(name, to_arrow(values), unit=unit)
    try:
        if not isinstance(values, pa.Array | pa.ChunkedArray):
            values = values.to_arrow() if hasattr(values, "to_arrow") else pa.array(values, from_pandas=True)
    except (
        pa.ArrowException,
        TypeError,
        OverflowError,
    ):  # cells of several types, or of one that Arrow lacks
        if (stamps := as_stamps(values)) is not None:
            return column(name, stamps)
        values = pa.array([None if is_missing(cell) else str(cell) for cell in values], pa.string())
    cells = values.combine_chunks() if isinstance(values, pa.ChunkedArray) else values
    return Column(name, cells.storage if isinstance(cells, pa.ExtensionArray) else cells)
