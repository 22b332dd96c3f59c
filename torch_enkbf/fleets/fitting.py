"""What a worker does: one source in, and out come its row and its sums."""

import copy
import io
import json
import zlib
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_enkbf.data.pairing import is_frame
from torch_enkbf.filters.base import Filter
from torch_enkbf.filters.state_space import StateSpace
from torch_enkbf.fleets.centres import Spread, centred

NO_ROWS = "no row could be used; check that it has numbers in the --columns"


class Key(NamedTuple):
    """Which row; ``track`` is empty unless files are split into tracks."""

    source: str
    track: str = ""


class Task(NamedTuple):
    """A row to make.

    Attributes:
        stamp: What a recorded result must match to stand in for this one.
        data: A path to open, an array, or chunks.
        size: Roughly how many bytes that is.
        facts: What the reader said of the data, if they have been read already.
        start: Then also their time 0, counted from 1970, if they have dates.
    """

    key: Key
    stamp: str
    data: Any
    size: int
    facts: dict[str, Any] | None = None
    start: float = 0.0


class Outcome(NamedTuple):
    """The plain values of a row and, if it is to be pooled, the filter's state; or else the error."""

    row: dict[str, Any] | None = None
    state: bytes | None = None
    error: str | None = None


class Fitter:
    """Fits tasks. It goes to the workers with every job, and builds its filters where it arrives."""

    def __init__(
        self, filt: Any, open: Callable[[Path], Any] | None, keep_state: bool, centre: bool = False
    ) -> None:
        self._template, self._open, self._keep_state, self._centre = filt, open, keep_state, centre
        self._filters: dict[int, Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_filters": {}}

    def __call__(self, tasks: Sequence[Task]) -> list[Outcome]:
        return [self.attempt(task) for task in tasks]

    def new_filter(self, dim: int) -> Any:
        """Return a filter without data for ``dim`` columns."""
        filt = copy.deepcopy(self._template) if isinstance(self._template, Filter) else self._template(dim)
        if not isinstance(filt, Filter):
            raise TypeError(f"the function given for filt must return an EnKBF or an SGD, not {filt!r}")
        if filt.batch is not None:
            raise ValueError("a fleet gives each source a filter of its own; build it without batch=")
        if self._centre and _is_forced(filt):
            raise ValueError(
                "--centre would take part of a trend, a cycle, an input or an angle for each track's centre; drop it. "
                "--model modes (Modes) gives each track its own level beside a trend and cycles"
            )
        filt.reset()
        return filt

    def attempt(self, task: Task) -> Outcome:
        try:
            with ExitStack() as stack, torch.no_grad():
                source = task.data
                if self._open is not None and isinstance(source, Path):
                    source = self._open(source)
                    stack.callback(getattr(source, "close", lambda: None))
                whole = isinstance(source, Tensor | np.ndarray) or is_frame(source)
                chunks = [(source, None)] if whole else source
                spread = Spread()
                if self._centre or self._keep_state:
                    chunks = centred(chunks) if self._centre else spread.watching(chunks)
                filt = self._fed(
                    chunks, lambda: task.start or start_of(source), lambda: task.facts or facts_of(source)
                )
                row = _row(filt, task.facts or facts_of(source))
                if spread.rows and not _is_forced(filt):
                    row["moments"] = spread.moments().tolist()
                return Outcome(row, pack(filt.state_dict()) if self._keep_state else None)
        except Exception as error:  # whatever is wrong with one source, the others go on
            return Outcome(error=explain(error, task.data))

    def _fed(
        self,
        chunks: Iterable[tuple[Any, ...]],
        start: Callable[[], float],
        facts: Callable[[], dict[str, Any]],
    ) -> Filter:
        filt, shared = None, False
        for x, t, *beside in chunks:
            if filt is None:
                dim = np.shape(x)[-1] if np.ndim(x) > 1 else 1
                if dim not in self._filters:
                    self._filters[dim] = self.new_filter(dim)
                filt = self._filters[dim]
                filt.reset()
                if self._keep_state and isinstance(filt, StateSpace):
                    filt.merge(filt)  # which says why it cannot be pooled
                _check_order(names := names_of(filt), facts)
                # Dated sources count from their own first rows, but a cycle or a trend needs one time axis for all.
                # In a user's equations, t stays what it is for one source alone.
                shared = filt.needs.time and not names
                filt.label(origin=0.0 if shared and start() else None)
            filt.update(x, t + start() if shared and t is not None and start() else t, *beside)
        if filt is None:
            raise ValueError(NO_ROWS)
        return filt


def _is_forced(filt: Filter) -> bool:
    """Whether more than a level moves a track's mean."""
    return bool(filt.needs.time or filt.needs.circle)


def names_of(filt: Any) -> dict[str, tuple[str, ...]]:
    """Return the ``columns`` and ``inputs`` that a user's equations name; nothing for any other filter."""
    if not (isinstance(filt, StateSpace) and filt.estimate(warn=False)._kind == "equations"):
        return {}
    return {"columns": filt.labels.columns, "inputs": filt.equations.inputs}


def _check_order(names: dict[str, tuple[str, ...]], facts: Callable[[], dict[str, Any]]) -> None:
    """Chunks go by position, so a source that was opened without the equations' names may have them crossed."""
    for key, own in names.items():
        theirs = facts().get(key, ())
        if any(name in own and name != wanted for name, wanted in zip(theirs, own, strict=False)):
            raise ValueError(
                f"its {key} are {', '.join(theirs)}; open it with {key}={list(own)}, as the equations have them"
            )


def facts_of(source: Any) -> dict[str, Any]:
    """Return what a source says of itself, if it has a report as those of ``streams`` do."""
    report = getattr(source, "report", None)
    return {
        "columns": list(getattr(report, "columns", ())),
        "inputs": list(getattr(report, "inputs", ())),
        "time_unit": getattr(report, "time_unit", None),
        "warnings": list(getattr(report, "warnings", ())),
    }


def start_of(source: Any, track: str | None = None) -> float:
    """Return the time 0 of a source or of one of its tracks, counted from 1970 in its own unit; 0 without dates."""
    report = getattr(source, "report", None)
    seconds, unit = getattr(report, "origin", None), getattr(report, "unit_seconds", None)
    if track is not None and hasattr(source, "origin"):
        seconds = source.origin(track)
    return seconds / unit if seconds and unit else 0.0


def explain(error: Exception, source: Any) -> str:
    """Return the one line for the table, whose row already names the source."""
    if isinstance(error, OSError) and error.strerror:
        text = f"{error.strerror}; check the path and its permissions"
    else:
        text = str(error) if isinstance(error, ValueError) else f"{type(error).__name__}: {error}"
    if isinstance(source, Path):
        text = text.removeprefix(f"{source}: ")
    return " ".join(text.split()).encode("utf-8", "backslashreplace").decode() or type(error).__name__


def _row(filt: Filter, facts: dict[str, Any]) -> dict[str, Any]:
    row = (estimate := filt.estimate(warn=False)).to_dict()
    if estimate._kind == "equations":  # whose parameters give the noises
        del row["diffusion"]
    if not row["samples"]:
        raise ValueError(NO_ROWS)
    stated = {key: value for key, value in facts.items() if value}
    facts = facts | {"columns": list(filt.labels.columns), "time_unit": row["time_unit"]} | stated
    return row | facts | {"warnings": facts["warnings"] + row["warnings"], "dim": filt.dim}


def pack(state: dict[str, Tensor]) -> bytes:
    """Return a state as an .npz file, compressed: a short track's sums are mostly zeros."""
    arrays = {key: value.numpy(force=True) for key, value in state.items()}
    # One record with a field for each array: a member of the archive for each is several times slower to read.
    fields = [(key, array.dtype, array.shape) for key, array in arrays.items()]
    np.savez_compressed(file := io.BytesIO(), state=np.array(tuple(arrays.values()), fields))
    return file.getvalue()


def unpack(packed: bytes) -> dict[str, Tensor]:
    """The inverse of ``pack``. No code is run, whoever wrote the bytes."""
    if packed.startswith(b"PK"):
        with np.load(io.BytesIO(packed), allow_pickle=False, max_header_size=1 << 20) as archive:
            record = archive["state"]
        return {key: torch.from_numpy(record[key].copy()) for key in record.dtype.names}
    # Version 0.1 kept a line of JSON and the raw numbers.
    layout, _, numbers = zlib.decompress(packed).partition(b"\n")
    state, start = {}, 0
    for key, dtype, shape in json.loads(layout):
        array = np.ndarray(shape, dtype, numbers, start)
        state[key], start = torch.from_numpy(array.copy()), start + array.nbytes
    return state
