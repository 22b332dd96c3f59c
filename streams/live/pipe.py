"""Standard input and named pipes."""

import io
import os
import select
import sys
from pathlib import Path

from streams.live.inbox import Inbox
from streams.reading.errors import SourceError

_READ_BYTES = 1 << 18


def read_stdin(inbox: Inbox) -> None:
    if sys.stdin is None:
        raise SourceError("standard input is closed; pipe data into it")
    try:
        descriptor = sys.stdin.fileno()
    except io.UnsupportedOperation:  # It has been replaced by an object in memory.
        stream = getattr(sys.stdin, "buffer", sys.stdin)
        while not inbox.closed and (data := stream.read(_READ_BYTES)):
            inbox.put(data.encode() if isinstance(data, str) else data)
    else:
        _read(descriptor, inbox)


def read_pipe(path: Path, inbox: Inbox) -> None:
    try:
        with path.open("rb", buffering=0) as file:
            _read(file.fileno(), inbox)
    except OSError as error:
        raise SourceError(f"cannot be read: {error.strerror}; check the path and its permissions") from error


def _read(descriptor: int, inbox: Inbox) -> None:
    # Unbuffered, since a thread that waits inside a buffered read aborts the interpreter at exit.
    while not inbox.closed:
        if os.name == "posix" and not select.select([descriptor], [], [], 0.1)[0]:
            continue
        if not (data := os.read(descriptor, _READ_BYTES)):
            return
        inbox.put(data)
