"""The reader's options, checked once. `streams.open` documents them."""

import codecs
import math
import zoneinfo
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real

from streams.errors import SourceError, quote

Columns = str | int | Sequence[str | int]

_CHOICES = {
    "transform": ("log",),
    "tracks": ("rows", "columns"),
    "decimal": (".", ","),
    "date_order": ("dmy", "mdy", "ymd"),
    "epoch": ("s", "ms", "us", "ns", "none"),
}
_MARKS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";", "point": "."}


class Expected(tuple[str, ...]):
    """The names that a model gives its columns or inputs. A table without a header has them in order."""

    __slots__ = ()


@dataclass
class Options:
    columns: Columns | None = None
    time: Columns | None = None
    dt: float | None = None
    time_unit: str | None = None
    transform: str | None = None
    increments: bool = False
    reverse: bool = False
    speed: float | None = None
    chunk_size: int = 65536
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: int | None = None
    sheet: str | int | None = None
    date_order: str | None = None
    timezone: str | None = None
    epoch: str | None = None
    missing: str | Sequence[str | float] | None = None
    inputs: Columns | None = None
    sort: bool = False
    tracks: str | None = None
    errors: Columns | bool | None = None
    time_in: str | None = None
    fills: Mapping[str, float] | None = None  # by position, in place of those that the first rows show

    def __post_init__(self) -> None:
        if isinstance(self.inputs, Sequence) and not self.inputs:
            self.inputs = None
        if isinstance(self.errors, Sequence) and not self.errors:
            self.errors = None
        self.delimiter = _MARKS.get(self.delimiter or "", self.delimiter)
        self.decimal = _MARKS.get(self.decimal or "", self.decimal)
        for name, choices in _CHOICES.items():
            if (value := getattr(self, name)) not in (None, *choices):
                allowed = " or ".join(map(repr, choices))
                raise SourceError(f"--{name.replace('_', '-')} must be {allowed}, not {quote(value)}")
        for name in ("dt", "speed"):
            if (value := getattr(self, name)) is not None:
                if not (isinstance(value, Real) and 0 < float(value) < math.inf):
                    raise SourceError(f"--{name} must be a positive number, not {value!r}")
                setattr(self, name, float(value))
        if not isinstance(self.chunk_size, Integral) or self.chunk_size < 1:
            raise SourceError(f"chunk_size must be a positive whole number, not {self.chunk_size!r}")
        if self.header is not None and (type(self.header) is not int or self.header < 0):
            raise SourceError("--header must be the number of the line that names the columns, or 0 for none")
        if self.delimiter is not None and self.delimiter not in list(",;|:\t ~^/!$&*"):
            raise SourceError(f"--delimiter must be one mark, 'tab' or 'space', not {quote(self.delimiter)}")
        if self.increments and self.transform:
            raise SourceError("--transform applies to states, not to --increments; give one of the two")
        if self.increments and self.error_columns is not None:
            raise SourceError("--errors applies to states, not to --increments; give one of the two")
        self._check_names()

    def _check_names(self) -> None:
        if self.encoding is not None:
            try:
                b"a".decode(self.encoding, "replace")
            except (LookupError, ValueError):
                raise SourceError(f"--encoding {quote(self.encoding)} is unknown; try cp1252") from None
            self.encoding = codecs.lookup(self.encoding).name
        if self.timezone is not None:
            try:
                zoneinfo.ZoneInfo(self.timezone)
            except (KeyError, ValueError, OSError):
                raise SourceError(
                    f"--timezone {quote(self.timezone)} is unknown; give a name such as Europe/Berlin"
                ) from None

    @property
    def error_columns(self) -> Columns | None:
        """The columns of errors, if the user names them."""
        return None if isinstance(self.errors, bool) else self.errors

    @property
    def value_columns(self) -> list[Columns]:
        """What the user has given for the states, the inputs and the errors."""
        return [given for given in (self.columns, self.inputs, self.error_columns) if given is not None]

    @property
    def missing_words(self) -> tuple[str, ...]:
        """The user's own spellings of a missing value."""
        given = self.missing.split(",") if isinstance(self.missing, str) else self.missing
        if isinstance(given, int | float):
            given = [given]
        return tuple(str(word).strip().lower() for word in given or ())
