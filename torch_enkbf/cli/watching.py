"""What `run` does with the estimates and the predictions on the way."""

import sys
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torch_enkbf.cli import boards, report, terminal
from torch_enkbf.cli.prediction_file import PredictionFile
from torch_enkbf.cli.progress import Progress
from torch_enkbf.cli.scoring import SpotChecks

if TYPE_CHECKING:
    from torch_enkbf import Estimate


class Watcher(ExitStack):
    """Shows each estimate: in TensorBoard, on the progress bar, and as JSON lines. Writes predictions."""

    def __init__(
        self,
        filt: Any,
        source: Any,
        logdir: Path | None,
        axes: list[str],
        predictions: PredictionFile | None,
        *,
        json_lines: bool,
        quiet: bool,
    ) -> None:
        super().__init__()
        self._filt, self._source, self._json_lines = filt, source, json_lines
        self.failure: ValueError | None = None
        self._monitor, self._predictions, self._checks = None, predictions, SpotChecks()
        first = filt.estimate()
        self._alarms = first.alarms
        self._warned: set[str] = set()
        if logdir is not None:
            notes = terminal.plain(f"source: {source.address}, columns: {', '.join(source.columns)}")
            monitor = boards.open_monitor(logdir, filt=filt, columns=axes, notes=notes)
            self._monitor = self.enter_context(monitor)
            # This drops whatever a killed run logged after its last checkpoint.
            self._monitor.log(first)
        shares_terminal = json_lines and sys.stdout.isatty()
        self._progress = Progress(quiet=quiet or shares_terminal)
        self._bar = self.enter_context(ExitStack())
        self._bar.enter_context(self._progress)

    def update(self, x: Any, t: Any, u: Any = None, errors: Any = None) -> None:
        """Give the filter these rows, once they have been predicted."""
        rows = (x, t, u) if errors is None else (x, t, u, errors)
        if self._predictions is None:
            if self._monitor is not None:
                self._checks.score(self._filt, self._monitor, *rows)
            self._filt.update(*rows)
            return
        found = self._filt._score_and_update(*rows)
        if self._monitor is not None:
            self._monitor.log_scores(found)
        self._output(self._predictions.write, x, found)

    def see(self, estimate: "Estimate", *, last: bool = False) -> None:
        if self._monitor is not None:
            self._monitor.log(estimate)
        self._progress.show(estimate, self._source.progress)
        if estimate.alarms > self._alarms and (alarm := estimate.last_alarm) is not None:
            self._alarms = estimate.alarms
            terminal.note(f"alarm {estimate.alarms}: {report.describe_alarm(alarm)}")
            self._line({"event": "alarm", **alarm._asdict(), "alarms": estimate.alarms})
        # A feed may never reach the final report.
        if self._source.live and not last and estimate.status != "warming up":
            for warning in set(estimate.warnings) - self._warned:
                self._warned.add(warning)
                terminal.warn(f"at {estimate.samples:,} samples: {warning}")
        if self._json_lines and not last:
            self._line({"event": "estimate", **estimate.to_dict()})

    def finish(self) -> "Estimate":
        estimate = self._filt.estimate()
        self.see(estimate, last=True)
        self._bar.close()
        return estimate

    def _line(self, event: dict[str, Any]) -> None:
        if self._json_lines and self.failure is None:
            self._output(terminal.write_json, event)

    def _output(self, write: Callable[..., None], *arguments: Any) -> None:
        try:
            write(*arguments)
        except ValueError as error:
            # Raised once the chunk is in, when the checkpoint can be saved.
            self.failure = self.failure or error
