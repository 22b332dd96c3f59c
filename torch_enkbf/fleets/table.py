"""The table of estimates, and its file."""

import os
import re
import shutil
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from torch_enkbf.fleets.fitting import Key
from torch_enkbf.fleets.record import Record

PARTIAL = ".partial"

_SUFFIXES = (".csv", ".parquet")
_BATCH_CELLS = 100_000
_TEXT, _NUMBER, _COUNT = pa.string(), pa.float64(), pa.int64()
_BEFORE = {"source": _TEXT, "track": _TEXT, "status": _TEXT, "samples": _COUNT}
_AFTER = {
    "time": _NUMBER,
    "time_unit": _TEXT,
    "lag": _NUMBER,
    "skipped": _COUNT,
    "outages": _COUNT,
    "alarms": _COUNT,
    "warnings": _TEXT,
    "error": _TEXT,
    "checked": pa.bool_(),  # last, so that the columns of earlier versions keep their places
}
_HEADING = re.compile(r"\ufeff?source,(track,)?status,samples,")

# A spreadsheet runs a cell with one of these first characters, or takes it for a number or an error value.
_ACTIVE = re.compile(r"[\s\x00-\x1f=+\-@#'＝＋－＠]")
# It also converts whatever is made only of digits, marks and these words: 001, 1e5, 3/4, 12:30 pm, MAR1, TRUE.
_WORDS = re.compile(
    r"jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sep(t|tember)?|oct(ober)?|nov(ember)?"
    r"|dec(ember)?|true|false|(?<=[\d.])\s*([ap]m?|[etz])",
    re.IGNORECASE,
)


def build_table(record: Record, grouped: bool) -> pa.Table:
    """Return one row for each of the record's, with a column for every figure that any of them has."""
    figures = {name: _NUMBER for _, row in record.rows() for name in _figures(row)}
    schema = pa.schema({name: kind for name, kind in _BEFORE.items() if grouped or name != "track"})
    schema = pa.schema([*schema, *figures.items(), *_AFTER.items()])
    rows, batches = (_cells(key, row) for key, row in record.rows()), []
    while batch := list(islice(rows, 1 + _BATCH_CELLS // len(schema))):
        batches.append(pa.RecordBatch.from_pylist(batch, schema))
    return pa.Table.from_batches(batches, schema)


def _figures(row: dict[str, Any]) -> dict[str, float | None]:
    figures = {
        f"{name}_{part}": value
        for name, parts in row.get("parameters", {}).items()
        for part, value in parts.items()
    }
    for key, prefix in (("noise", "noise"), ("states", "state")):
        for name, parts in row.get(key, {}).items():
            figures |= {f"{prefix}:{name}_{part}": value for part, value in parts.items()}
    diffusion = row.get("diffusion", ())
    if len(diffusion) == 1:
        return figures | {"diffusion": diffusion[0][0]}
    upper = ((i, j) for i in range(len(diffusion)) for j in range(i, len(diffusion)))
    return figures | {f"diffusion_{i}_{j}": diffusion[i][j] for i, j in upper}


def _cells(key: Key, row: dict[str, Any]) -> dict[str, Any]:
    warnings = " ".join(row.get("warnings", ())) or None
    facts = {name: value for name, value in row.items() if name in _BEFORE or name in _AFTER}
    return {"status": "failed", **facts, **_figures(row), **key._asdict(), "warnings": warnings}


def check_out(out: Path) -> None:
    """Refuse, before the work, a place where the table cannot go or would replace something else."""
    if out.suffix.lower() not in _SUFFIXES:
        raise ValueError(f"the table is written as .csv or .parquet; rename {out}")
    if out.exists() and not (is_table(out) or (out.is_file() and not out.stat().st_size)):
        raise ValueError(f"{out} is not a fleet's table, and would be overwritten; give another --out")


def is_table(path: Path) -> bool:
    """Whether a fleet wrote this file, going by its first columns."""
    try:
        if path.suffix.lower() not in _SUFFIXES or not path.is_file():
            return False
        if path.suffix.lower() == ".parquet":
            with path.open("rb") as file:
                heading = ",".join(pyarrow.parquet.read_schema(file).names)
        else:
            with path.open(encoding="utf-8", errors="replace") as text:
                heading = text.read(64).replace('"', "").replace(";", ",")
    except (OSError, ValueError, pa.ArrowException):
        return False
    return _HEADING.match(heading) is not None


def write_table(table: pa.Table, out: Path) -> None:
    """Replace ``out`` in one step, so that it is never half-written."""
    out = Path(os.path.realpath(out))
    partial = out.with_name(f".{out.name}{PARTIAL}")
    try:
        with partial.open("wb") as file:
            with suppress(OSError):  # there is no earlier file, or the file system has no modes
                shutil.copymode(out, partial)
            if out.suffix.lower() == ".parquet":
                pyarrow.parquet.write_table(table, file)
            else:
                pyarrow.csv.write_csv(_for_spreadsheets(table), file)
        partial.replace(out)
    finally:
        partial.unlink(missing_ok=True)


def _for_spreadsheets(table: pa.Table) -> pa.Table:
    columns = [
        pa.chunked_array(
            [[text and as_text(text) for text in part.to_pylist()] for part in column.chunks], _TEXT
        )
        if column.type == _TEXT
        else column
        for column in table.columns
    ]
    return pa.table(columns, [as_text(name) for name in table.column_names])


def as_text(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run or convert. Dropping it gives the text back."""
    converted = not any(map(str.isalpha, _WORDS.sub("", text)))
    return f"'{text}" if converted or _ACTIVE.match(text) else text
