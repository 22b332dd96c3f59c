"""The reader that the container formats share. A format only opens its file, lists it and reads a slice."""

import importlib
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from datetime import timedelta
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import pyarrow as pa

from streams.errors import SourceError, plain, quote
from streams.formats.columnar import Columnar, to_arrow
from streams.formats.containers import cf
from streams.formats.containers.catalogue import Catalogue, Column, is_declared_time
from streams.formats.containers.choice import Choice
from streams.formats.containers.dataset import Contents, Dataset, Index, Read, Start
from streams.formats.containers.step import find_step
from streams.formats.containers.trajectories import gather_tracks
from streams.options import Options
from streams.tables.table import Heading
from streams.times import units
from streams.times.channels import SLACK
from streams.times.stamps import check_digits
from streams.times.values import period_starts

_MOST_CELLS = 1 << 23  # in one read, however large the file's own chunks are
_GAINS = ("gain", "scale", "scaling", "conversion", "slope", "yinc", "lsb")


def require(module: str, format: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise SourceError(
            f"{format} needs the formats extra, torch-enkbf[formats]; run: pip install h5py cftime npTDMS"
        ) from None


class Container(Columnar):
    """Datasets side by side as a table. The file is open only while it is being read."""

    def __init__(self, path: Path, options: Options, as_before: bool = False):
        self._path, self._as_before = path, as_before
        self.former = partial(type(self), path, options, as_before=True)
        with self._reading() as file:
            contents, read = self._list(file), partial(self._stored, file)
            if not as_before:
                gather_tracks(contents, read, options)
            catalogue = Catalogue(contents, read, options.tracks)
            choice = Choice(catalogue, options, as_before)
            self._columns, self._rows, self._first_rows = choice.columns, choice.rows, choice.first_rows
            self._axes = {column.dataset: catalogue.axis(column.dataset) for column in self._columns}
            self._dates = {
                dataset: _dates(dataset, catalogue, options)
                for dataset in self._axes
                if dataset.is_vector and cf.counts_from_a_date(dataset)
            }
            heading = self._heading(contents, catalogue, choice)
            if options.dt is None and (options.time is None or choice.times):
                self._find_clock(heading, contents, catalogue, choice, read)
        super().__init__(heading, self._rows)
        self._mark_index([j for j, column in enumerate(self._columns) if column.dataset.index_name])
        if heading.step:
            heading.not_data |= {
                j for j, cells in self.sample.columns.items() if _rises_by(cells, heading.step)
            }

    def _open(self) -> AbstractContextManager[Any]:
        raise NotImplementedError

    def _list(self, file: Any) -> Contents:
        raise NotImplementedError

    def _read(self, file: Any, dataset: Dataset, index: Index) -> np.ndarray:
        """A part of a dataset, as it is stored."""
        raise NotImplementedError

    @contextmanager
    def _reading(self) -> Iterator[Any]:
        try:
            with self._open() as file:
                yield file
        except (OSError, ValueError):
            raise
        except Exception as error:  # These libraries raise errors of any type for a damaged file.
            raise ValueError(str(error) or type(error).__name__) from error

    def _stored(self, file: Any, dataset: Dataset, index: Index) -> np.ndarray:
        if dataset.derive:
            assert isinstance(index[0], slice)
            return dataset.derive(partial(self._stored, file), range(dataset.size)[index[0]])
        if dataset.column:
            axis, j = dataset.column
            index = (*index[:axis], j, *index[axis:])
        return np.asarray(self._read(file, dataset, index))

    def _heading(self, contents: Contents, catalogue: Catalogue, choice: Choice) -> Heading:
        datasets = [column.dataset for column in self._columns]
        paths = [column.dataset.path + catalogue.suffix(column) for column in self._columns]
        names = [(c.dataset.index_name or c.dataset.name) + catalogue.suffix(c) for c in self._columns]
        counts, group = Counter(names), choice.data[0].group
        heading = Heading(
            contents.format + (f", in {plain(group)}" if group else ""),
            [
                n if counts[n] == 1 and not n.isdecimal() else path
                for n, path in zip(names, paths, strict=True)
            ],
            units=[self._dates[d].unit if d in self._dates else plain(d.unit) for d in datasets],
            notes=choice.notes,
            warnings=contents.warnings + choice.warnings,
            not_data={j for j, d in enumerate(datasets) if d.is_label or d in catalogue.times},
            tracks=datasets.index(contents.tracks) if contents.tracks in datasets else None,
        )
        position = {column: j for j, column in enumerate(self._columns)}
        heading.aliases = {path: [j] for j, path in enumerate(paths) if "/" in path}
        heading.aliases |= {name: [position[c] for c in columns] for name, columns in choice.aliases.items()}
        for dataset in choice.data:
            if catalogue.axis(dataset) and not dataset.is_vector and not catalogue.is_dated(dataset):
                heading.notes.append(
                    f"time is taken to run along the {self._rows:,} values of {catalogue.describe(dataset)}"
                )
            if dataset.caveat:
                heading.warnings.append(f"{quote(dataset.path)} {dataset.caveat}")
            gains = [name for name in dataset.attributes if name.lower() in _GAINS]
            if gains and dataset.dtype.kind in "iu" and "scale_factor" not in dataset.attributes:
                heading.warnings.append(
                    f"{quote(dataset.path)} is read as the integers stored, without its attribute {gains[0]}, "
                    "whose meaning no standard fixes; levels and noise are in those counts"
                )
        return heading

    def _find_clock(
        self, heading: Heading, contents: Contents, catalogue: Catalogue, choice: Choice, read: Read
    ) -> None:
        """Tells the heading of the time vector or, failing one, of the step."""
        if not choice.times:
            chosen = set(choice.data)
            others = [d for d in catalogue.series if catalogue.is_data(d) and d not in chosen]
            others = [d for d in others if 20 * catalogue.rows(d) > self._rows]
            if step := find_step(contents, choice.data, others, read):
                heading.step, heading.time_unit = step.value, step.unit
                heading.notes.append(f"the step is {step}; --dt overrides it")
                starts = [dataset.start for dataset in choice.data if dataset.start and dataset.start.since]
                times = [start.seconds for start in starts]
                if starts and (choice.first_rows or max(times) - min(times) <= SLACK * step.seconds):
                    _set_origin(heading, max(starts, key=lambda start: start.seconds))
            return
        time = max(choice.times, key=lambda d: (is_declared_time(d), units.time_likeness(d.name)))
        if "%Y" in time.unit:
            raise SourceError(
                f"{quote(time.path)} is in {quote(time.unit)}, which does not count evenly; "
                "give the step with --dt, or convert the file with cdo -r copy"
            )
        # A plain "time" or "date" may be one part of a clock, which the plan looks for.
        j = [column.dataset for column in self._columns].index(time)
        renamed = heading.names[j] == time.path != time.name  # beside another of its name
        if is_declared_time(time) or units.time_likeness(time.name) < 3 or renamed:
            heading.clock = j
        if dates := self._dates.get(time):
            check_digits(catalogue.first(time, 4096), time.path)
            heading.time_unit, heading.origin = dates.unit, dates.origin
            heading.notes += dates.notes
        elif time.start:
            _set_origin(heading, time.start)
        elif units.is_age(time.unit) or "before" in time.unit.lower():
            heading.warnings.append(
                f"{quote(time.path)} is in {quote(time.unit)}, which counts backwards; "
                "if the last row is the oldest, give --reverse"
            )

    def _batches(self, columns: list[int], start: int, size: int) -> Iterator[tuple[int, Sequence[pa.Array]]]:
        wanted = [self._columns[j] for j in columns]
        parts = defaultdict[Dataset, list[Column]](list)
        for column in wanted:
            parts[column.dataset].append(column)
        # A chunk is unpacked whole for every read that touches it, so a read spans whole chunks.
        chunk = max((d.chunks[self._axes[d]] for d in parts if d.chunks), default=1)
        span = min(-(-size // chunk) * chunk, max(size, _MOST_CELLS // len(wanted)))
        with self._reading() as file:
            for first in range(start - start % span, self._rows, span):
                rows, stored = slice(first, min(first + span, self._rows)), {}
                for part in parts.values():
                    stored.update(self._slices(file, part, rows))
                for low in range(0, rows.stop - first, size):
                    yield first + low, [self._cells(c, stored[c][low : low + size]) for c in wanted]

    def _slices(self, file: Any, columns: list[Column], rows: slice) -> dict[Column, np.ndarray]:
        """Some rows of one dataset's columns: in one read if they lie close together."""
        dataset, places = columns[0].dataset, np.array([column.place for column in columns])
        low, high, along = places.min(axis=0), places.max(axis=0) + 1, self._axes[dataset]
        if np.prod(high - low) > 4 * len(columns):
            return {column: self._slices(file, [column], rows)[column] for column in columns}
        index = [slice(int(a), int(b)) for a, b in zip(low, high, strict=True)]
        first = self._first_rows.get(dataset, 0)
        index[along] = slice(first + rows.start, first + rows.stop)
        block = np.moveaxis(self._stored(file, dataset, tuple(index)), along, -1)
        if block.shape[-1] != rows.stop - rows.start:
            raise SourceError(f"{quote(dataset.path)} has become shorter while it was read; run again")
        offsets = np.delete(places - low, along, axis=1)
        return {column: block[tuple(offset)] for column, offset in zip(columns, offsets, strict=True)}

    def _cells(self, column: Column, stored: np.ndarray) -> pa.Array:
        dataset = column.dataset
        if dataset.frequency:
            return to_arrow(period_starts(stored, dataset.frequency))
        if dataset.zone or (dataset.in_frame and dataset.dtype.kind in "Mmb"):
            cells = to_arrow(stored.astype(dataset.dtype))
            return cells.cast(pa.timestamp(cells.type.unit, dataset.zone)) if dataset.zone else cells
        if stored.dtype.kind not in "iuf":
            return to_arrow(stored)
        gain = None if dataset.gains is None else dataset.gains[0 if dataset.is_vector else column.place[1]]
        values = cf.unpack(dataset, stored, gain)
        if dataset in self._dates:
            return self._dates[dataset].cells(values)
        return to_arrow(values.data, np.ma.getmaskarray(values))


def _set_origin(heading: Heading, start: Start) -> None:
    with suppress(OverflowError):
        heading.origin = start.since and start.since + timedelta(seconds=float(start.seconds))


def _rises_by(cells: pa.Array, step: float) -> bool:
    """Whether a column only repeats the clock."""
    if not pa.types.is_floating(cells.type) or len(cells) < 4:
        return False
    return np.allclose(np.diff(cells.to_numpy(zero_copy_only=False)), step, rtol=1e-3, atol=0)


def _dates(dataset: Dataset, catalogue: Catalogue, options: Options) -> cf.Times:
    require("cftime", "a time that counts from a date")
    return cf.Times(
        dataset, lambda count: cf.unpack(dataset, catalogue.first(dataset, count)), options.time_unit
    )
