"""What lets a run survive: its checkpoint, and an orderly stop on a signal."""

import signal
import tempfile
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, Self

import torch_enkbf as enkbf
from torch_enkbf.cli import terminal


class Checkpoint:
    """One file with the filter and its place in the source, so that the two cannot part.

    Args:
        flags: The flags that change what the rows mean; a file saved under others is refused.
    """

    def __init__(self, path: Path, every: float, filt: Any, source: Any, flags: dict[str, Any]) -> None:
        self._path, self._every, self._filt, self._source, self._flags = path, every, filt, source, flags
        self._saved_at = time.monotonic()
        self._unsaved = self._failing = False

    def resume(self) -> bool:
        """Load the file if there is one, and make sure now that a later save has somewhere to go."""
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=self._path.parent).close()
        except OSError as error:
            raise self._unwritable(error) from None
        if not self._path.exists():
            return False
        if not self._path.is_file():
            raise ValueError(f"{self._path} is not a file; give --checkpoint a name such as state.pt")
        try:
            extra = enkbf.load(self._filt, self._path)
            self._check(extra)
            self._source.load_state_dict(extra["source"])
        except ValueError as error:
            raise ValueError(f"cannot resume, and {self._path} is left untouched: {error}") from None
        return True

    def tick(self, rows: int) -> None:
        """Call between chunks. A save that fails is tried again later: stopping would lose a live feed."""
        self._unsaved |= rows > 0
        if self._unsaved and time.monotonic() - self._saved_at >= self._every:
            try:
                self.save()
            except ValueError as error:
                if not self._failing:
                    terminal.warn(str(error))
                self._failing = True

    def save(self) -> None:
        position = self._source.state_dict(before_provisional=True)
        try:
            enkbf.save(self._filt, self._path, {"flags": self._flags, "source": position})
        except OSError as error:
            raise self._unwritable(error) from None
        finally:
            self._saved_at = time.monotonic()
        self._unsaved = self._failing = False

    def _check(self, extra: Any) -> None:
        if not extra or not isinstance(extra.get("flags"), dict) or "source" not in extra:
            raise ValueError("it holds no position in a source, so `run` did not write it; name another file")
        for name in sorted({*extra["flags"], *self._flags}):
            if (saved := extra["flags"].get(name)) != self._flags.get(name):
                flag = "--" + name.replace("_", "-")
                made = f"without {flag}" if saved is None else f"with {flag} {saved}".removesuffix(" True")
                raise ValueError(f"it was made {made}; repeat the flags, or give --checkpoint another file")

    def _unwritable(self, error: OSError) -> ValueError:
        return ValueError(
            f"cannot write the checkpoint {self._path}: {error.strerror or error}. "
            "Any earlier one is intact; check the folder, its permissions and the free space"
        )


class StopSignals:
    """While entered, SIGINT and SIGTERM call `stop` and are remembered. A second signal acts as usual."""

    def __init__(self, stop: Callable[[], None]) -> None:
        self.received: int | None = None
        self._stop = stop
        self._usual: dict[int, Any] = {}

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            self._usual = {n: signal.signal(n, self._handle) for n in (signal.SIGINT, signal.SIGTERM)}
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._usual.items():
            signal.signal(number, handler)

    def _handle(self, number: int, _: object) -> None:
        self.received = number
        self.__exit__()
        self._stop()
