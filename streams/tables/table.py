"""What every format is read into: blocks of columns whose cells are not yet interpreted."""

import enum
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from datetime import datetime
from typing import NamedTuple, Protocol

import numpy as np
import pyarrow as pa

from streams.errors import check_width, plain

MALFORMED = "malformed"
UNFINISHED = "unfinished last line"
COMMENTED = "commented out"
FOOTER = "footer line"
SENT_AGAIN = "out of order or sent again"

# Column positions to read, each with its decimal mark if it may be read straight into floats.
Wanted = Mapping[int, str | None]


class Event(enum.Enum):
    """What a live source has to say besides data."""

    IDLE = enum.auto()
    GAP = enum.auto()  # It starts afresh, and data may have been lost.
    ROTATED = enum.auto()  # It starts afresh, and nothing was lost.


@dataclass
class Table:
    """Consecutive rows.

    Attributes:
        columns: Cells by column position.
        places: The line or row number of each row, for messages.
        cursor: Where to start reading to get these rows again.
        dropped: Lines that gave no row, by reason.
        unfinished: The row comes from a last line that has no line end.
        progress: The share of the file that ends with these rows, if its size is known.
    """

    columns: dict[int, pa.Array]
    places: np.ndarray
    cursor: list[int] = field(default_factory=list)
    dropped: Counter[str] = field(default_factory=Counter)
    unfinished: bool = False
    progress: float | None = None


class Channel(NamedTuple):
    """The clock of one column: the column of its ``times``, which may be empty, and its step and start in seconds.

    A step of 0 is not known. ``date`` is that of the time 0 from which ``start`` counts.
    """

    times: int
    step: float = 0.0
    start: float = 0.0
    date: datetime | None = None


@dataclass
class Heading:
    """What is known of a table before its rows are read.

    Attributes:
        format: The format and dialect, in words.
        names: One name a column; a column that has none is named by its position.
        named: Whether the names surely are names, not positions or words from a comment.
        units: The row of units, if there is one.
        place: What messages call a row.
        noted_step: A step and its unit from the notes above a table. A time column goes before it.
        missing: The values that the file says are missing ones.
        clock: The position of the column that the file declares to be its time.
        index: The position of a pandas index that does more than count the rows, and so may be the time.
        in_memory: Whether the table is a data frame, which may come a row at a time.
        step: The step between rows, if the file states it and has no time column.
        time_unit: The unit of ``step``, and of the results unless the user names one.
        not_data: The positions of columns that only label the rows, such as an index.
        aliases: Other names that the user may give, such as paths, each with its columns.
        origin: The date of time 0, if the file states it apart from its times. Without a zone, it is local time.
        tracks: The position of the column that the file declares to tell its tracks apart.
        channels: By position, the clocks of columns that each have their own.
        same_times: The positions of columns that must hold the same times as ``clock``.
        former_names: If earlier releases missed the ``units``, the names that they read and saved positions under.
    """

    format: str
    names: list[str]
    named: bool = True
    units: list[str] = field(default_factory=list)
    place: str = "row"
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    noted_step: tuple[float, str] | None = None
    missing: list[str] = field(default_factory=list)
    clock: int | None = None
    index: int | None = None
    in_memory: bool = False
    step: float | None = None
    time_unit: str | None = None
    not_data: set[int] = field(default_factory=set)
    aliases: dict[str, list[int]] = field(default_factory=dict)
    origin: datetime | None = None
    tracks: int | None = None
    channels: dict[int, Channel] = field(default_factory=dict)
    same_times: list[int] = field(default_factory=list)
    former_names: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        check_width(len(self.names))
        self.names = [plain(name) or str(i) for i, name in enumerate(self.names)]


class Sampled(Protocol):
    """The start of a table. ``sample`` holds the first rows, with every column."""

    heading: Heading
    sample: Table


class Reader(Sampled, Protocol):
    """A file in one format, which can be read from any cursor that it has given."""

    def tables(self, wanted: Wanted, cursor: list[int] | None = None) -> Iterator[Table | Event]: ...
