"""Blocks of JSON lines to tables. Nested values become columns named ``a.b`` and ``x_0``."""

import json
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import json as arrow_json

from streams.errors import MAX_COLUMNS, NoDataError, SourceError, check_width, listing, quote
from streams.formats.text.dialect import is_content
from streams.formats.text.lines import Lines
from streams.options import Options
from streams.tables.names import called, parts_of
from streams.tables.table import MALFORMED, Heading, Table, Wanted

MAX_NAME, MAX_NAMES = 1000, 500_000  # characters in one column's name, and in all those of a line
_KEYED_LINES = 2000  # Their keys are the columns, with any later ones that the user names.
_MAX_CELLS = 20_000_000  # in a block, which its own bytes fill only if nearly all are absent
# Numbers stay text, so that they keep every digit.
_DECODER = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)


def _record(line: str, strict: bool = False) -> dict[str, str | None] | None:
    """The cells of one line, or None if it is not a JSON object or array within the limits."""
    cells: dict[str, str | None] = {}

    size = 0

    def add(name: str, value: Any) -> None:
        nonlocal size
        size += len(name)
        if len(name) > MAX_NAME:  # Each item of a list would repeat it.
            raise SourceError(
                f"the key {quote(name)} is longer than the limit of {MAX_NAME:,} characters; shorten it"
            )
        if size > MAX_NAMES:
            raise SourceError(
                f"the names of one line's values pass the limit of {MAX_NAMES:,} characters; shorten the keys"
            )
        if len(cells) > MAX_COLUMNS:
            return
        if isinstance(value, dict):
            for key, item in value.items():
                add(f"{name}.{key}" if name else key, item)
        elif isinstance(value, list):
            for key, item in enumerate(value):
                add(f"{name}_{key}" if name else str(key), item)
        else:
            cells[name] = None if value is None else str(value).encode(errors="replace").decode()

    try:
        value = _DECODER.decode(line.strip().removesuffix(","))
        if not isinstance(value, dict | list):
            return None
        add("", value)
    except (ValueError, RecursionError) as error:
        if strict and isinstance(error, SourceError):
            raise
        return None
    return cells


def is_json(lines: Sequence[str]) -> bool:
    """Whether these first lines are JSON rather than delimited text."""
    content = [line.strip() for line in lines[:2000] if is_content(line)][:20]
    if content and (content[0] in ("[", "{") or content[0].replace(" ", "").startswith(("[{", "[["))):
        raise SourceError("this is one JSON document; save it as JSON Lines, with one object a line")
    if content and not any(map(_record, content)):
        _record(content[0], strict=True)
    return bool(content) and 2 * sum(line.startswith(("{", "[")) for line in content) >= len(content) + (
        not any(_record(line) for line in content)
    )


def _absent(options: Options, keys: Sequence[str]) -> list[str]:
    """The names that the user gives and that mean none of these keys."""
    names: list[object] = []
    for given in options.value_columns:
        if isinstance(given, str):
            names += [given] if given in keys else given.split(",")
        elif isinstance(given, Iterable):
            names += given
    texts = dict.fromkeys(name.strip() for name in names if isinstance(name, str))
    return [text for text in texts if text and not text.isdecimal() and not _meant(text, keys)]


def _meant(text: str, keys: Sequence[str]) -> list[str]:
    return [keys[j] for j in called(text, keys) or parts_of(text, keys)]


def _late_keys(names: list[str], lines: Iterable[str]) -> list[str]:
    """The keys that these names mean, each from the first line that has it."""
    keys: list[str] = []
    # A line is parsed only if it holds the start of a name.
    starts = {name: re.split(r"[^a-z]", name.lower())[0] for name in names}
    for line in lines if names else ():
        lower = line.lower()
        for name in [name for name, start in starts.items() if start in lower]:
            if found := _meant(name, list(_record(line) or ())):
                keys += found
                del starts[name]
        if not starts:
            break
    return list(dict.fromkeys(keys))


class JsonLines:
    skip = 0

    def __init__(self, lines: Sequence[str], options: Options, rest: Iterable[Lines] | None):
        """``rest`` are the blocks after these lines, or None if they are yet to be written."""
        keys: dict[str, None] = {}
        for line in lines[:_KEYED_LINES]:
            keys |= dict.fromkeys(_record(line) or ())
            check_width(len(keys))
        if not keys:
            raise NoDataError("found no valid line of JSON; write one object a line")
        self._keys, named = list(keys), next(iter(keys)) != "0"
        absent = _absent(options, self._keys) if named else []
        if rest is not None:
            later = chain(lines[_KEYED_LINES:], (line for block in rest for line in block.texts()))
            absent = _late_keys(absent, later)
        self._keys += absent
        self.heading = Heading("JSON Lines", self._keys, named=named, place="line")
        if absent and rest is None:
            self.heading.warnings.append(
                f"the first lines have no key {listing(absent)}, so it is missing until a line has it, spelled "
                f"just so; they have {listing(list(keys))}"
            )

    def parse(self, lines: Lines, wanted: Wanted, strict: bool) -> Table:
        if (columns := self._by_arrow(lines, wanted)) is not None:
            return Table(columns, np.arange(lines.number, lines.number + lines.size))
        rows: list[list[str | None]] = []
        keys, places, dropped = [self._keys[j] for j in wanted], [], Counter[str]()
        for number, line in enumerate(lines.texts(), lines.number):
            if not is_content(line):
                continue
            if (record := _record(line, strict)) is not None and self._fits(record, wanted):
                rows.append([record.get(key) for key in keys])
                places.append(number)
                if len(rows) * len(keys) > _MAX_CELLS:
                    raise SourceError(
                        f"the lines lack nearly all of the {len(keys):,} keys; choose some with --columns"
                    )
            elif strict:
                raise SourceError(
                    f"line {number:,} is not JSON like the first lines: {quote(line)}; mend or delete it"
                )
            else:
                dropped[MALFORMED] += 1
        columns = {j: pa.array([row[k] for row in rows], pa.string()) for k, j in enumerate(wanted)}
        return Table(columns, np.array(places, np.int64), dropped=dropped)

    def _fits(self, record: dict[str, str | None], wanted: Wanted) -> bool:
        """A key may be absent, but not because the record is of another kind or the value is nested."""
        absent = [self._keys[j] for j in wanted if self._keys[j] not in record]
        if not absent or not record:
            return True
        nested = any(f"{key}_0" in record for key in absent)
        return self.heading.named and not nested and not record.keys().isdisjoint(self._keys)

    def _by_arrow(self, lines: Lines, wanted: Wanted) -> dict[int, pa.Array] | None:
        """Flat records whose values are all there and of the types of the block's first record."""
        try:
            first = json.loads(lines.data[: lines.data.find(b"\n")])
            types = {}
            for j, mark in wanted.items():
                kind = type(first[self._keys[j]])
                types[j] = pa.string() if kind is str else pa.float64() if mark == "." else pa.int64()
            if not any(wanted.values()):
                return None
            table = arrow_json.read_json(
                pa.py_buffer(lines.data),
                arrow_json.ReadOptions(use_threads=False, block_size=len(lines.data) + 1),
                arrow_json.ParseOptions(
                    pa.schema({self._keys[j]: types[j] for j in wanted}), unexpected_field_behavior="ignore"
                ),
            )
        except (ValueError, KeyError, TypeError, RecursionError):
            return None
        if table.num_rows != lines.size or any(column.null_count for column in table.columns):
            return None
        return {j: table[self._keys[j]].combine_chunks() for j in wanted}
