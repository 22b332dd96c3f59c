"""``torch-enkbf run``: estimate the drift of a file or a live feed."""

import math
import sys
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import torch_enkbf as enkbf
from torch_enkbf.cli import boards, report, terminal
from torch_enkbf.cli.feeding import Feeder
from torch_enkbf.cli.forecasting import Forecast
from torch_enkbf.cli.models import parse_equations, scale_warning
from torch_enkbf.cli.options import (
    Address,
    CaFile,
    Fitting,
    Json,
    Quiet,
    Reading,
    Report,
    Select,
    flag,
    number,
)
from torch_enkbf.cli.predicting import Predicting
from torch_enkbf.cli.prediction_file import PredictionFile, check_place
from torch_enkbf.cli.resuming import Checkpoint, StopSignals, await_columns, recall_header, reserved
from torch_enkbf.cli.selecting import check_selectable, selected
from torch_enkbf.cli.watching import Watcher

if TYPE_CHECKING:
    from torch_enkbf import Estimate

# An estimate shows only the last alarm, so with alarms on the estimates must come closer than alarms do.
_ROWS_BETWEEN_ALARM_CHECKS = 8192


@dataclass(frozen=True)
class Running:
    """The flags for a run that goes on."""

    follow: Annotated[bool, flag("Running", "Keep reading as the file grows.", "--follow")] = False
    speed: Annotated[
        float | None, number("Running", "Replay a file at this multiple of real time.", metavar="FACTOR")
    ] = None
    half_life: Annotated[float | None, number("Running", "Forget old data with this half-life.")] = None
    alarm: Annotated[
        float | None, number("Running", "Report changes, with this mean time between false alarms.")
    ] = None
    checkpoint: Annotated[
        Path | None, flag("Running", "Save here, and resume from here when run again.", metavar="FILE")
    ] = None
    checkpoint_every: Annotated[
        float | None, number("Running", "How often to save; by default 30.", metavar="SECONDS")
    ] = None
    ca_file: CaFile = None


@dataclass(frozen=True)
class Output:
    """Where the results go."""

    json: Json = False
    json_lines: Annotated[
        bool, flag("Output", "Print estimates and alarms as they come, a JSON object a line.", "--json-lines")
    ] = False
    logdir: Annotated[
        Path | None, flag("Output", "The TensorBoard run; by default a folder in runs.", metavar="FOLDER")
    ] = None
    no_tensorboard: Annotated[bool, flag("Output", "Write no TensorBoard run.", "--no-tensorboard")] = False
    plot: Annotated[
        Path | None,
        flag("Output", "Draw the drift (of one or two columns), the modes, or the states.", metavar="FILE"),
    ] = None
    report: Report = None
    select: Select = False
    quiet: Quiet = False


def run(
    address: Address,
    reading: Reading,
    fitting: Fitting,
    running: Running,
    predicting: Predicting,
    output: Output,
) -> None:
    """Estimate the drift of a file or a live feed."""
    _check_flags(running, output)
    predicting.check(fitting, json=output.json, json_lines=output.json_lines)
    with ExitStack() as stack:
        signals = stack.enter_context(StopSignals())
        source = reading.open(
            address,
            follow=running.follow,
            speed=running.speed,
            ca_file=running.ca_file,
            **fitting.source_keywords(),
        )
        stack.callback(source.close)
        check_place(predicting, source, [running.checkpoint, output.report, output.plot])
        if running.checkpoint is not None:
            stack.enter_context(reserved(running.checkpoint))
            recall_header(running.checkpoint, source)
        if source.live and sys.stderr.isatty() and not output.quiet:
            terminal.note(f"listening to {source.address}; Ctrl-C ends the run and prints the result")
        if not await_columns(source, signals):
            if output.json or output.json_lines:
                nothing = {
                    "parameters": {},
                    "samples": 0,
                    "status": "warming up",
                    "source": source.report.to_dict(),
                }
                terminal.write_json({"event": "result", **nothing} if output.json_lines else nothing)
            return
        if source.tracks_warning and fitting.model is None and not source.live:
            raise ValueError(
                f"{source.address}: {source.tracks_warning}. To fit the table as one series, give --model linear"
            )
        alarm = None if running.alarm is None else enkbf.ChangeAlarm(false_alarm_time=running.alarm)
        forcing = fitting.forcing(source.report.time_unit, source.inputs)
        filt = fitting.filter(source.dim, forcing, half_life=running.half_life, alarm=alarm)
        if output.select:
            check_selectable(filt)
        if output.plot is not None:
            _check_plot(output.plot, source.dim, fitting.model)

        checkpoint, resumed = None, False
        if running.checkpoint is not None:
            every = running.checkpoint_every or 30.0
            checkpoint = Checkpoint(running.checkpoint, every, filt, source, reading.keywords())
            if resumed := checkpoint.resume():
                terminal.note(f"resuming from {running.checkpoint} at {filt.estimate().samples:,} samples")

        report.label(filt, source, bool(reading.transform))
        axes = list(filt.labels.columns)
        forecast = Forecast.if_asked(predicting, reading, source, filt.needs.inputs)
        predictions = None
        if predicting.predictions is not None:
            saved = None if checkpoint is None else checkpoint.predicted
            predictions = stack.enter_context(PredictionFile(predicting, filt, source, saved, resumed))
            if checkpoint is not None:
                checkpoint.predictions = predictions
        logdir = output.logdir
        if logdir is None and not output.no_tensorboard:
            logdir = boards.default_logdir(source.address, filt.estimate().description, running.checkpoint)
        quiet = output.quiet or (predictions is not None and predictions.on_terminal)
        watcher = stack.enter_context(
            Watcher(filt, source, logdir, axes, predictions, json_lines=output.json_lines, quiet=quiet)
        )
        last_line = _consume(source, filt, checkpoint, watcher, signals, forecast, alarms=alarm is not None)
        try:
            report.label(
                filt, source, bool(reading.transform)
            )  # some sources show their origin only when read
            if checkpoint is not None:
                checkpoint.save()
        finally:
            if last_line is not None:
                # A resumed run reads this line again, and a pipe cannot take its row back.
                if checkpoint is not None and predictions is not None and not predictions.can_cut:
                    terminal.warn("the last line has no line end, so its prediction waits until it has one")
                    filt.update(*last_line)
                else:
                    watcher.update(*last_line)
            estimate = watcher.finish()
            if not estimate.samples and signals.received is None:
                raise ValueError(
                    f"no row could be used; check --columns. {' '.join(str(source.report).split())}"
                )
            estimate = selected(filt, estimate) if output.select else estimate
            _present(estimate, filt, source, axes, output, forecast)
            if warning := scale_warning(fitting.model, filt):
                terminal.warn(warning)
        if predictions is not None and predictions.failure is not None:
            raise predictions.failure
    if logdir is not None and not output.quiet:
        terminal.note(f"view the curves with: {boards.view_command(logdir)}")
    # A signal is how a feed ends, but it leaves a file unfinished.
    if signals.received is not None and not source.live:
        terminal.warn("stopped by a signal; the result is of the rows read so far")
        raise typer.Exit(128 + signals.received)


def _consume(
    source: Any,
    filt: Any,
    checkpoint: Checkpoint | None,
    watcher: Watcher,
    signals: StopSignals,
    forecast: Forecast | None,
    alarms: bool,
) -> tuple[Any, ...] | None:
    """Feed the filter. A last line that may be half-written is returned, to be kept out of the checkpoint."""
    feeder = Feeder(filt, _ROWS_BETWEEN_ALARM_CHECKS if alarms else math.inf, watcher.update)
    start = due = _rows_taken(filt)
    try:
        for chunk in source:
            due += 0 if source.provisional else len(chunk.t)
            if forecast is not None:
                forecast.see(chunk.x, chunk.t)
            if source.provisional and len(chunk.t):
                return chunk
            for estimate in feeder.feed(*chunk):
                watcher.see(estimate)
            if watcher.failure is not None:
                raise watcher.failure
            if checkpoint is not None:
                checkpoint.tick(len(chunk.t))
            if signals.received is not None:
                break
    except BaseException as error:
        taken = _rows_taken(filt)
        # Any other error finds the filter whole, as it plans an update before it changes anything.
        torn = taken < due and isinstance(error, KeyboardInterrupt | MemoryError)
        if checkpoint is not None and taken > start and not torn:
            if taken < due:
                source._take_back(due - taken)
            with suppress(ValueError):
                checkpoint.save()
        raise
    return None


def _rows_taken(filt: Any) -> int:
    clock = filt._groups()[0].clock
    return int(clock.samples + clock.skipped)


def _present(
    estimate: "Estimate", filt: Any, source: Any, axes: list[str], output: Output, forecast: Forecast | None
) -> None:
    read = report.as_counted(source.report, estimate)
    if forecast is not None:
        forecast.make(filt)
    if output.json or output.json_lines:
        result = {**estimate.to_dict(), "source": read.to_dict()}
        if forecast is not None:
            result["forecast"] = forecast.to_dict()
        terminal.write_json({"event": "result", **result} if output.json_lines else result)
        for warning in read.warnings:
            terminal.warn(warning)
        if estimate.message:
            terminal.warn(f"{estimate.status}: {estimate.message}")
        for line in report.advice_lines(estimate):
            terminal.note(line)
        report.show_warnings(estimate)
    else:
        terminal.write(*str(read).split("\n"), "")
        report.show(estimate)
        if forecast is not None:
            forecast.show()
    if output.report is not None:
        report.write_page(output.report, estimate, read, forecast.topics(filt) if forecast else ())
    if output.plot is not None:
        from torch_enkbf.monitor.pictures import drift_figure
        from torch_enkbf.reports.panels import sheet

        own = estimate._own_topics(estimate._summary)
        figure = sheet(own, estimate._summary) if own else drift_figure(filt, axes)
        if figure is None:
            terminal.warn(f"too little data to draw, so {output.plot} is not written")
        else:
            figure.savefig(output.plot, dpi=150)


def _check_flags(running: Running, output: Output) -> None:
    report.check_page(output.report)
    if output.json and output.json_lines:
        raise ValueError("--json and --json-lines both use stdout; keep one")
    if output.logdir is not None and output.no_tensorboard:
        raise ValueError("--logdir and --no-tensorboard contradict each other; keep one")
    if running.checkpoint_every is not None and running.checkpoint is None:
        raise ValueError("--checkpoint-every needs a file to save to; add --checkpoint FILE")


def _check_plot(path: Path, dim: int, model: str | None = None) -> None:
    """Before the run, not after it."""
    if dim > 2 and not parse_equations(model):
        raise ValueError(f"--plot draws the drift of one or two columns, not {dim}; pick them with --columns")
    if path.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise ValueError(f"--plot writes .png, .pdf or .svg; rename {path}")
    if not path.parent.is_dir():
        raise ValueError(f"there is no folder {path.parent} for --plot; make it, or give another path")
