"""Decides which estimates are written, and when."""

import math
import os
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, Self

from torch_enkbf.monitor import summaries
from torch_enkbf.monitor.sinks import BorrowedWriter, EventFile

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter

    from torch_enkbf import Estimate

Truth = Mapping[str, float] | Sequence[float] | float

_MOST_CHARTS = 24
_PICTURE_SECONDS = 30.0


class _Point(NamedTuple):
    estimate: "Estimate"
    truth: Any
    step: int
    clock: float


class _Pace:
    """Lets a point through once the samples have grown by a share, or some seconds have passed.

    Growth gives a fast run a smooth curve of a few hundred points; time keeps a slow one up to date.
    """

    def __init__(self, growth: float, seconds: float, origin: int) -> None:
        self._growth, self._seconds, self._origin = growth, seconds, origin
        self.step, self.clock = -math.inf, -math.inf

    def due(self, point: _Point) -> bool:
        grown = point.step - self._origin >= (self.step - self._origin) * (1 + self._growth)
        return point.step > self.step and (grown or point.clock - self.clock >= self._seconds)

    def mark(self, point: _Point) -> None:
        self.step, self.clock = point.step, point.clock


class Monitor:
    """Shows estimates in TensorBoard, against the number of samples.

    Call `log` as often as you like. It writes a point when the samples have grown by 2%, and otherwise the
    newest estimate within a second, even if no other follows. A run in a folder that holds an earlier one
    replaces it from the first logged sample on, so a resumed run shows as one curve.

    Args:
        logdir: The run's folder, or a SummaryWriter, which is left open. By default a new folder in ``runs``.
        truth: The true parameters, by name or in order; or a function of the elapsed time that gives them.
        filt: The filter, if its learned drift should be drawn (d ≤ 2).
        columns: Names for the state's dimensions in that picture.
        parameters: The names that get charts. By default the first 24.
        level: The probability of the bands.
        notes: Text to show beside the filter's configuration.
        pictures: Whether to draw. Drawing pauses `log` for a moment every 30 seconds, and `close` once.

    Example:
        >>> with Monitor("runs/bead", truth={"rate": 2.0}) as monitor:  # doctest: +SKIP
        ...     for x, t in source:
        ...         monitor.log(filt(x, t))
    """

    def __init__(
        self,
        logdir: "str | os.PathLike[str] | SummaryWriter | None" = None,
        *,
        truth: Truth | Callable[[float], Truth] | None = None,
        filt: Any = None,
        columns: Sequence[str] | None = None,
        parameters: Sequence[str] | None = None,
        level: float = 0.95,
        notes: str = "",
        pictures: bool = True,
    ) -> None:
        if not 0 < level < 1:
            raise ValueError(f"level must lie between 0 and 1, as in 0.95, not {level}")
        self._sink: EventFile | BorrowedWriter
        if logdir is None:
            logdir = Path("runs", f"{time.strftime('%Y%m%d-%H%M%S')}-{time.time_ns() % 10**6:06d}")
        if isinstance(logdir, str | os.PathLike):
            if "://" in str(logdir):
                raise ValueError("logdir must be a local folder; for remote storage pass a SummaryWriter")
            self._sink = EventFile(Path(logdir).expanduser().absolute())
        elif hasattr(logdir, "_get_file_writer"):
            self._sink = BorrowedWriter(logdir)
        else:
            raise TypeError(f"logdir must be a folder or a SummaryWriter, not {type(logdir).__name__}")
        self._truth, self._filt, self._columns, self._level = truth, filt, columns, level
        self._parameters, self._notes, self._pictures = parameters, notes, pictures
        self._lock = threading.RLock()
        self._timer: threading.Timer | None = None
        self._latest: _Point | None = None
        self._closed = False

    def log(self, estimate: "Estimate", truth: Truth | None = None) -> None:
        """Take an estimate. `truth` is the parameters' present value, where it moves."""
        if self._closed:
            raise ValueError("this Monitor is closed; make a new one")
        if not hasattr(estimate, "samples"):
            raise TypeError(f"log takes an Estimate, as from filt(x, t), not {type(estimate).__name__}")
        if truth is None:
            given = self._truth
            truth = given(summaries.typical(estimate.time) or 0.0) if callable(given) else given
        samples = estimate.samples
        step = samples if isinstance(samples, int) else int(summaries.as_array(samples).max())
        point = _Point(estimate, _by_name(truth, estimate.names), step, time.monotonic())
        with self._lock:
            # Fewer samples than before: the filter was reset, or loaded from a checkpoint.
            if self._latest is None or step < self._latest.step:
                self._begin(point)
            elif tuple(estimate.names) != self._charts.names:
                raise ValueError(
                    "this estimate has other parameters than the last; give each filter a Monitor"
                )
            self._latest = point
            if self._curves.due(point) or summaries.total(estimate.alarms) != self._alarms:
                self._write(point)
            if self._timer is None:
                # Not a daemon, so the last estimate is written even if the program never calls `close`.
                self._timer = threading.Timer(1.0, self.flush)
                self._timer.start()
        if point.clock >= self._next_picture:
            self._draw(point)

    def flush(self) -> None:
        """Write the newest estimate to disk now."""
        with self._lock:
            if self._timer is not None:
                self._timer.cancel()
                self._timer = None
            if self._latest is not None and not self._closed:
                if self._latest.step > self._curves.step:
                    self._write(self._latest)
                self._sink.flush()

    def close(self) -> None:
        """Write the last estimate and its pictures."""
        with self._lock:
            try:
                self.flush()
                if self._latest is not None and not self._closed:
                    if self._latest.step > self._histograms.step:
                        self._sink.add(self._charts.histograms(self._latest.estimate), self._latest.step)
                    self._draw(self._latest)
                    self._sink.flush()
            finally:
                self._closed, self._latest = True, None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _begin(self, point: _Point) -> None:
        names = point.estimate.names
        shown = names[:_MOST_CHARTS] if self._parameters is None else self._parameters
        if unknown := [name for name in shown if name not in names]:
            raise ValueError(
                f"parameters has {unknown[0]!r}, which is not among {list(names[:_MOST_CHARTS])}"
            )
        self._charts = summaries.Charts(names, shown, self._level)
        self._curves, self._histograms = _Pace(0.02, 1.0, point.step), _Pace(0.25, 10.0, point.step)
        self._rate_from = point
        self._alarms = summaries.total(point.estimate.alarms)
        self._remarks = ""
        self._drawn, self._next_picture = -1, point.clock + _PICTURE_SECONDS
        self._sink.start(point.step)
        self._sink.add(self._charts.layout(point.truth), point.step)
        configuration = f"{point.estimate.description}\n{self._notes}".strip()
        self._sink.add(summaries.text("configuration", configuration), point.step)

    def _write(self, point: _Point) -> None:
        estimate, before = point.estimate, self._rate_from
        seconds = point.clock - before.clock
        throughput = (point.step - before.step) / seconds if seconds > 0 else None
        summary = self._charts.scalars(estimate, point.truth, throughput)
        if self._histograms.due(point):
            summary.MergeFrom(self._charts.histograms(estimate))
            self._histograms.mark(point)
        alarms = summaries.total(estimate.alarms)
        if alarms > self._alarms and hasattr(alarm := estimate.last_alarm, "parameter"):
            line = f"Alarm {alarms}: {alarm.parameter} changed, noticed at time {alarm.time:.6g}"
            summary.MergeFrom(summaries.text("alarms", line))
        self._sink.add(summary, point.step)
        self._curves.mark(point)
        self._alarms, self._rate_from = alarms, point

    def _draw(self, point: _Point) -> None:
        """Runs in the caller's thread only: it reads the filter, which the caller is changing."""
        estimate = point.estimate
        self._next_picture = point.clock + _PICTURE_SECONDS
        if point.step == self._drawn or not isinstance(estimate.status, str):
            return
        self._drawn = point.step
        remarks = "\n".join(filter(None, [estimate.status, estimate.message, *estimate.warnings]))
        values = [summaries.text("status", remarks)] if remarks != self._remarks else []
        self._remarks = remarks
        if self._pictures and (estimate.scales is not None or self._filt is not None):
            from torch_enkbf.monitor import pictures

            figures = {"estimate_against_delay": pictures.scales_figure(estimate, self._charts.positions)}
            if self._filt is not None:
                figures["drift"] = pictures.drift_figure(self._filt, self._columns, self._level)
            values += [
                summaries.image(f"pictures/{tag}", *pictures.png(f))
                for tag, f in figures.items()
                if f is not None
            ]
        with self._lock:
            for value in values:
                self._sink.add(value, point.step)


def _by_name(truth: Any, names: Sequence[str]) -> dict[str, float]:
    """A copy, since the caller may change `truth` before the point is written."""
    if truth is None:
        return {}
    if isinstance(truth, Mapping):
        known = {name: float(value) for name, value in truth.items() if name in names}
        if truth and not known:
            raise ValueError(
                f"truth names {list(truth)}, but the parameters are {list(names[:_MOST_CHARTS])}"
            )
        return known
    values = summaries.as_array(truth).ravel().tolist()
    if len(values) != len(names):
        raise ValueError(
            f"truth has {len(values)} values for {len(names)} parameters; give one each, or a dict"
        )
    return dict(zip(names, values, strict=True))
