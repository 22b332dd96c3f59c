"""What a container holds, in the same terms for every format."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime, timezone
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from streams.errors import MAX_COLUMNS, MAX_LINE_BYTES, SourceError

MAX_DATASETS = 50_000

Index = tuple[slice | int, ...]
Read = Callable[["Dataset", Index], np.ndarray]


class Start(NamedTuple):
    """When a channel's first sample was taken: so many ``seconds`` after the date ``since``, if that is known."""

    seconds: Fraction
    since: datetime | None


@dataclass(eq=False)
class Dataset:
    """One array in a file: an HDF5 dataset, a variable, a field or a channel.

    Attributes:
        path: Its groups and its name, joined by slashes.
        key: Whatever its format needs to find it again.
        coordinates: By axis, the path of the dataset that labels that axis, or the axis's name.
        chunks: The shape of the pieces that can only be read whole, if it is stored in such pieces.
        column: If it is one column of a stored matrix, the axis across the columns and its place on it.
        is_label: Whether it only labels or qualifies other data, as a coordinate or a quality flag does.
        in_frame: Whether it is a column of a data frame; ``dtype`` is then the column's, not the stored one.
        index_name: If it is that frame's index, its name.
        zone: The time zone of its dates.
        frequency: If it holds the numbers of pandas' periods, their length as pandas spells it.
        start: When it starts, if it has a clock of its own; for a time vector, what that counts from.
        gains: If each column of a matrix has a factor of its own, those.
        derive: If it is not stored as it is, what gives a range of its values.
        fault: Why it cannot be read, as the rest of a sentence that starts with its name.
        caveat: Likewise, what the user must be warned of if it is read.
    """

    path: str
    shape: tuple[int, ...]
    dtype: np.dtype
    attributes: dict[str, Any] = field(default_factory=dict)
    key: Any = None
    coordinates: dict[int, str] = field(default_factory=dict)
    chunks: tuple[int, ...] | None = None
    column: tuple[int, int] | None = None
    is_label: bool = False
    fault: str | None = None
    caveat: str | None = None
    in_frame: bool = False
    index_name: str | None = None
    zone: str | timezone | None = None
    frequency: str | None = None
    start: Start | None = None
    gains: np.ndarray | None = None
    derive: Callable[[Read, range], np.ndarray] | None = None

    def __post_init__(self) -> None:
        if self.dtype.kind not in "biufMmSUO" or self.dtype.itemsize > MAX_LINE_BYTES:
            self.fault = self.fault or f"holds {self.dtype.name} values; save it as real numbers"

    @property
    def group(self) -> str:
        return self.path.rpartition("/")[0]

    @property
    def name(self) -> str:
        return self.path.rpartition("/")[2]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_vector(self) -> bool:
        return self.size > 1 and self.size in self.shape

    def text(self, *names: str) -> str:
        """The first of these attributes that is text, or an empty string."""
        values = (self.attributes.get(name) for name in names)
        return next((value.strip() for value in values if isinstance(value, str)), "")

    @property
    def unit(self) -> str:
        return self.text("units", "unit", "Units", "Unit", "unit_string")

    def split(self, axis: int, paths: Sequence[str]) -> Iterator["Dataset"]:
        """The columns of a matrix as datasets of their own; ``axis`` runs across them."""
        return (self.part(axis, j, path) for j, path in enumerate(paths[:MAX_COLUMNS]))

    def part(self, axis: int, j: int, path: str) -> "Dataset":
        """One of those columns."""
        along = 1 - axis
        return replace(
            self,
            path=path,
            shape=(self.shape[along],),
            coordinates={0: self.coordinates[along]} if along in self.coordinates else {},
            chunks=self.chunks and (self.chunks[along],),
            column=(axis, j),
        )


@dataclass
class Contents:
    """A file's datasets in their order, and the attributes of its groups by path; the root's is empty."""

    format: str
    datasets: list[Dataset] = field(default_factory=list)
    attributes: dict[str, dict[str, Any]] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    tracks: Dataset | None = None  # the vector that says which track each sample is from

    def add(self, dataset: Dataset) -> None:
        self.datasets.append(dataset)
        check_count(len(self.datasets))


def check_count(datasets: int) -> None:
    if datasets > MAX_DATASETS:
        raise SourceError(
            f"the file has more than {MAX_DATASETS:,} datasets or groups, which is the limit; "
            "copy those that you need to a file of their own"
        )


def join(group: str, name: object) -> str:
    return f"{group}/{name}" if group else str(name)


def ancestors(path: str) -> Iterator[str]:
    """The groups that hold a path, from the nearest to the root."""
    while path:
        path = path.rpartition("/")[0]
        yield path


def simplified(value: Any) -> Any:
    """An attribute with its bytes as text, and an array of one element as that element."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.ravel()[0]
    if isinstance(value, np.ndarray) and value.dtype.kind in "SUO":
        return [simplified(item) for item in value.ravel()]
    return value.decode("utf-8", "replace") if isinstance(value, bytes) else value
