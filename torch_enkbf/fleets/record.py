"""The results so far, on disk: what a rerun skips, and what pooling and the table read back in order."""

import json
import sqlite3
import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from torch_enkbf.fleets.fitting import Key, Outcome

RECORD_SUFFIX = ".record"

# Without waiting for the disk, a commit survives the death of the process, though not a power cut.
_SETUP = """
PRAGMA locking_mode = EXCLUSIVE;
PRAGMA synchronous = OFF;
BEGIN EXCLUSIVE;
CREATE TABLE IF NOT EXISTS results (source, track, stamp, row, state, PRIMARY KEY (source, track));
CREATE TABLE IF NOT EXISTS splits (source PRIMARY KEY, stamp, tracks);
COMMIT;
"""


class Record:
    """One run's rows. Results outlive the run; errors do not, so what failed is tried again.

    Attributes:
        keys: The rows of this run, in the table's order.
        errors: Those that failed, or that cannot be pooled, with the reason.
        fitted: How many rows were worked on in this run.
        reused: How many were found done.
    """

    def __init__(self, database: sqlite3.Connection, with_state: bool) -> None:
        self._database, self._with_state = database, with_state
        self.keys: list[Key] = []
        self.errors: dict[Key, str] = {}
        self.fitted = self.reused = 0

    def has(self, key: Key, stamp: str) -> bool:
        query = "SELECT state IS NOT NULL FROM results WHERE source = ? AND track = ? AND stamp = ?"
        found = self._database.execute(query, (*key, stamp)).fetchone()
        return found is not None and (found[0] or not self._with_state)

    def wants(self, key: Key, stamp: str) -> bool:
        """Give ``key`` the next row, and say whether it is still to be fitted."""
        self.keys.append(key)
        done = self.has(key, stamp)
        self.reused += done
        return not done

    def refuse(self, key: Key, error: str) -> None:
        """Give ``key`` the next row, for an error found before any fitting."""
        self.keys.append(key)
        self.add(key, "", Outcome(error=error))

    def add(self, key: Key, stamp: str, outcome: Outcome) -> None:
        self.fitted += 1
        if outcome.error is not None:
            self.errors[key] = outcome.error
            return
        with self._database:
            values = (*key, stamp, json.dumps(outcome.row), outcome.state)
            self._database.execute("REPLACE INTO results VALUES (?, ?, ?, ?, ?)", values)

    def tracks(self, source: str, stamp: str) -> list[str] | None:
        """Return the labels of a file's tracks, if it has been split as it now is."""
        query = "SELECT tracks FROM splits WHERE source = ? AND stamp = ?"
        found = self._database.execute(query, (source, stamp)).fetchone()
        return found and json.loads(found[0])

    def add_tracks(self, source: str, stamp: str, labels: list[str]) -> None:
        with self._database:
            self._database.execute(
                "REPLACE INTO splits VALUES (?, ?, ?)", (source, stamp, json.dumps(labels))
            )

    def rows(self) -> Iterator[tuple[Key, dict[str, Any]]]:
        """Yield every row in order; one that failed holds only its ``error``."""
        for key in self.keys:
            yield (
                key,
                {"error": self.errors[key]} if key in self.errors else json.loads(self._get("row", key)),
            )

    def state(self, key: Key) -> bytes:
        return self._get("state", key)

    def _get(self, column: str, key: Key) -> Any:
        query = f"SELECT {column} FROM results WHERE source = ? AND track = ?"
        return self._database.execute(query, key).fetchone()[0]


@contextmanager
def open_record(out: Path | None, with_state: bool) -> Iterator[Record]:
    """Open the record beside the table ``out``, or without one a temporary record."""
    path = None if out is None else out.with_name(f".{out.name}{RECORD_SUFFIX}")
    if path is not None:
        path.parent.mkdir(parents=True, exist_ok=True)
    try:
        with closing(_connect(path)) as database:
            yield Record(database, with_state)
    except sqlite3.Error as error:
        if getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_BUSY:
            raise ValueError(f"another fleet is writing {out}; wait for it, or give another --out") from error
        raise ValueError(
            f"cannot keep the results so far: {error}; check the free space and the permissions of the temporary "
            f"folder{f' and of {path}, or delete that file to start afresh' if path else ''}"
        ) from error


def _connect(path: Path | None) -> sqlite3.Connection:
    database = sqlite3.connect(path or "", timeout=0)
    try:
        database.executescript(_SETUP)
    except sqlite3.DatabaseError as error:
        database.close()
        if path is None or error.sqlite_errorcode not in (sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_CORRUPT):
            raise
        warnings.warn(f"{path} is damaged, so every source is fitted again", stacklevel=1)
        path.unlink()
        return _connect(path)
    return database
