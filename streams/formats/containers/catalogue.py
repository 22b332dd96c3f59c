"""Sees a file's datasets as series: which tell the time, which axis is time, and which a name means."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from streams.errors import MAX_COLUMNS, SourceError, plain, quote
from streams.formats.containers import cf
from streams.formats.containers.dataset import Contents, Dataset, Read, ancestors, join, simplified
from streams.times import units

_MAY_BE_TIME = re.compile(r"(t|time)(s|t|out|vec|vector|span|axis|base|stamps)?")
_LABEL_ATTRIBUTES = ("columns", "column_names", "colnames", "channel_names", "channels", "labels", "names")
_PEEK = 256
_LISTED = 30


class Column(NamedTuple):
    """One series. ``place`` has its position on each of the dataset's axes, and 0 on the time axis."""

    dataset: Dataset
    place: tuple[int, ...]


class Catalogue:
    """The datasets that have more than one value.

    Attributes:
        series: Those that can be read, in the file's order.
        times: The vectors among them that tell the time.
    """

    def __init__(self, contents: Contents, read: Read, tracks: str | None):
        """``tracks`` says whether the "rows" or the "columns" of a matrix are its series, if the user has."""
        self._read, self._tracks = read, tracks
        self._by_path = {dataset.path: dataset for dataset in contents.datasets}
        cf.mark_labels(contents)
        self._all = [part for d in contents.datasets if d.size > 1 for part in self._named_columns(d)]
        self._by_path |= {dataset.path: dataset for dataset in self._all}
        self.times = dict.fromkeys(d for d in self._all if d.is_vector and not d.fault and self._is_time(d))
        self._times_in = defaultdict[str, list[Dataset]](list)
        for dataset in self.times:
            self._times_in[dataset.group].append(dataset)
        self._axes = {dataset: self._time_axis(dataset) for dataset in self._all}
        for dataset in self._all:
            if self.rows(dataset) == 1:
                dataset.fault = "has one time only; join the files of all times into one"
        self.series = [dataset for dataset in self._all if not dataset.fault]
        self._tables = {
            (dataset.group, self.rows(dataset)) for dataset in self.series if self.is_data(dataset)
        }

    def _named_columns(self, dataset: Dataset) -> Iterator[Dataset]:
        """A matrix's columns, if an attribute or a coordinate names them; else the dataset itself."""
        if len(dataset.shape) == 2 and not dataset.fault:
            choices = [(axis, dataset.attributes.get(name)) for name in _LABEL_ATTRIBUTES for axis in (1, 0)]
            for axis, path in dataset.coordinates.items():
                labels = self._by_path.get(path)
                if labels and labels.dtype.kind in "SUO" and labels.size <= _PEEK and not names_time(path):
                    choices.append((axis, simplified(self.first(labels, _PEEK))))
            for axis, names in choices:
                names = names.split(",") if isinstance(names, str) else names
                if isinstance(names, list) and len({*map(str, names)}) == len(names) == dataset.shape[axis]:
                    paths = [join(dataset.path, str(name).strip()) for name in names]
                    yield from dataset.split(axis, paths)
                    return
        yield dataset

    def first(self, vector: Dataset, count: int, skip: int = 0) -> np.ndarray:
        """The first ``count`` stored values of a vector, less the first ``skip``."""
        return self._read(vector, tuple(slice(skip * (n > 1), count) for n in vector.shape)).ravel()

    def _is_time(self, vector: Dataset) -> bool:
        if vector.in_frame:  # A table's time is for the plan to find.
            return False
        if is_declared_time(vector) or units.time_likeness(vector.name) == 3:
            return True
        words = units.words(vector.name)
        stem = "".join(words[:-1] if len(words) > 1 and units.time_unit(words[-1]) else words)
        # A capital T is as often a temperature.
        if vector.dtype.kind not in "iuf" or vector.name == "T" or not _MAY_BE_TIME.fullmatch(stem):
            return False
        moves = np.diff(self.first(vector, _PEEK).astype(float))
        up, down = np.sum(moves > 0), np.sum(moves < 0)
        return bool(max(up, down) >= 0.9 * (up + down) > 0)

    def _dated_axis(self, dataset: Dataset) -> int | None:
        """The axis that the file declares to be time."""
        for axis, path in dataset.coordinates.items():
            coordinate = self._by_path.get(path)
            if names_time(path) or coordinate in self.times or (coordinate and is_declared_time(coordinate)):
                return axis
        return None

    def _time_axis(self, dataset: Dataset) -> int:
        if (axis := self._dated_axis(dataset)) is not None:
            return axis
        if self._tracks:
            long = [axis for axis, length in enumerate(dataset.shape) if length > 1]
            return long[-1 if self._tracks == "rows" else 0]
        for group in ancestors(dataset.path):
            lengths = {time.size for time in self._times_in.get(group, ())}
            if matching := [axis for axis, length in enumerate(dataset.shape) if length in lengths]:
                return max(matching, key=dataset.shape.__getitem__)
        return int(np.argmax(dataset.shape))

    def is_dated(self, dataset: Dataset) -> bool:
        return self._dated_axis(dataset) is not None

    def axis(self, dataset: Dataset) -> int:
        return self._axes[dataset]

    def rows(self, dataset: Dataset) -> int:
        return dataset.shape[self._axes[dataset]]

    def width(self, dataset: Dataset) -> int:
        return dataset.size // self.rows(dataset)

    def across(self, dataset: Dataset) -> list[int]:
        """The axes that tell its columns apart."""
        return [
            axis for axis, length in enumerate(dataset.shape) if length > 1 and axis != self.axis(dataset)
        ]

    def columns(self, dataset: Dataset) -> list[Column]:
        if self.width(dataset) > MAX_COLUMNS:
            raise SourceError(
                f"{self.describe(dataset)} has more than the limit of {MAX_COLUMNS:,} columns; {self.hint(dataset)}"
            )
        shape = [1 if axis == self.axis(dataset) else length for axis, length in enumerate(dataset.shape)]
        return [Column(dataset, place) for place in np.ndindex(*shape)]

    def suffix(self, column: Column) -> str:
        return "".join(f"_{column.place[axis]}" for axis in self.across(column.dataset))

    def hint(self, dataset: Dataset) -> str:
        example = plain(dataset.name) + "_0" * len(self.across(dataset))
        return f"give --columns the 0-based position of a series in it, such as {example}"

    def coordinate(self, dataset: Dataset) -> Dataset | None:
        """The readable vector that labels the dataset's time axis."""
        found = self._by_path.get(dataset.coordinates.get(self.axis(dataset), ""))
        return (
            found
            if found and found.is_vector and not found.fault and found.size == self.rows(dataset)
            else None
        )

    def nearest_times(self, dataset: Dataset) -> list[Dataset]:
        """The time vectors of its length: its coordinate, or those in the nearest group that has any."""
        if (coordinate := self.coordinate(dataset)) and coordinate in self.times:
            return [coordinate]
        rows = self.rows(dataset)
        for group in ancestors(dataset.path):
            if found := [time for time in self._times_in.get(group, ()) if time.size == rows]:
                return found
        # A time in a group of its own, such as axes/time, belongs to no other data.
        found = [time for time in self.times if time.size == rows and (time.group, rows) not in self._tables]
        return found if len(found) == 1 else []

    def describe(self, dataset: Dataset) -> str:
        shape = " × ".join(str(length) for length in dataset.shape if length > 1)
        return plain(dataset.path) + (f" ({shape})" if shape else "")

    def listed(self, datasets: Sequence[Dataset]) -> str:
        """Whole paths, as they are to be typed in again."""
        more = f" and {len(datasets) - _LISTED:,} more" if len(datasets) > _LISTED else ""
        return ", ".join(self.describe(dataset)[:300] for dataset in datasets[:_LISTED]) + more

    def find(self, name: str, flag: str, near: str | None = None) -> list[Column]:
        """The columns that a name means, if any. Of several with that name, one in the group ``near`` wins."""
        name = re.sub(r"^/?'(.*)'/'(.*)'$", r"\1/\2", name).removeprefix("/")  # As TDMS spells a path.
        stems = [(name, "")] + [
            (name[: m.start()], name[m.start() :]) for m in re.finditer(r"_(?=\d[\d_]*$)", name)
        ]
        for stem, suffix in stems:
            place = [int(j) for j in suffix.split("_") if j]
            found = self._matches(stem, list(self._by_path.values()))
            found = [d for d in found if d.size > 1] or found
            if len(found) > 1:
                found = [d for d in found if d.group == near] or found
            if len(found) > 1:
                raise SourceError(f"{quote(stem)} may mean {self.listed(found)}; give {flag} its whole path")
            if found and found[0].fault:
                raise SourceError(f"{quote(found[0].path)} {found[0].fault}")
            if found and found[0] in self._axes and (columns := self._at(found[0], place)):
                return columns
            if found and found[0].size <= 1 and not place:
                raise SourceError(f"{quote(found[0].path)} is empty or a single value; give {flag} a series")
        inside = [d for d in self.series if f"/{d.group}".endswith(f"/{name}") and d not in self.times]
        if len({d.group for d in inside}) > 1:
            raise SourceError(f"{quote(name)} may mean {self.listed(inside)}; give {flag} its whole path")
        return [column for d in inside if self.is_data(d) for column in self.columns(d)]

    def is_data(self, dataset: Dataset) -> bool:
        return dataset.dtype.kind in "iuf" and not dataset.is_label and dataset not in self.times

    @property
    def faulty(self) -> list[Dataset]:
        return [dataset for dataset in self._by_path.values() if dataset.fault]

    @staticmethod
    def _matches(name: str, datasets: Sequence[Dataset]) -> list[Dataset]:
        if found := [dataset for dataset in datasets if dataset.path == name]:
            return found
        for reading in (str, _loose):
            if found := [d for d in datasets if reading(f"/{d.path}").endswith(reading(f"/{name}"))]:
                return found
        return []

    def _at(self, dataset: Dataset, place: list[int]) -> list[Column]:
        if not place:
            return self.columns(dataset)
        at = dict(zip(self.across(dataset), place, strict=False))
        if len(place) != len(self.across(dataset)) or any(j >= dataset.shape[axis] for axis, j in at.items()):
            return []
        return [Column(dataset, tuple(at.get(axis, 0) for axis in range(len(dataset.shape))))]


def is_declared_time(dataset: Dataset) -> bool:
    return (
        dataset.dtype.kind in "Mm"
        or cf.counts_from_a_date(dataset)
        or dataset.text("axis") == "T"
        or dataset.text("standard_name") == "time"
    )


def names_time(path: str) -> bool:
    name = path.rpartition("/")[2]
    return name == "t" or units.time_likeness(name) == 3


def _loose(path: str) -> str:
    """In any case, without a unit in brackets, and with MATLAB's dots for slashes."""
    return re.sub(r"\s*[(\[].*[)\]]$", "", path).casefold().replace(".", "/")
