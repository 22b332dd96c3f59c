"""``torch-enkbf demo``: one two-scale path through every method."""

from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import torch_enkbf as enkbf
from torch_enkbf.cli import boards, report, terminal
from torch_enkbf.cli.methods import parse_method
from torch_enkbf.cli.options import Json, Quiet, flag, number
from torch_enkbf.cli.progress import Progress
from torch_enkbf.cli.scoring import SpotChecks

if TYPE_CHECKING:
    from torch_enkbf import Estimate

# The step and δ are the paper's; the delay is several times ε.
_METHODS = (
    "ito",
    "subsampled:0.06",
    "midpoint:0.06",
    "rough-path:0.06",
    "filtered:0.1",
    "delayed:0.06",
    "auto",
)
_DT = 1e-3
_POINTS = 50


def demo(
    duration: Annotated[float, number("Path", "The length of the path.")] = 500.0,
    seed: Annotated[int, flag("Path", "Which path.", metavar="N", min=0)] = 0,
    logdir: Annotated[
        Path, flag("Output", "The folder for the TensorBoard runs, one a method.", metavar="FOLDER")
    ] = boards.RUNS / "demo",
    json: Json = False,
    quiet: Quiet = False,
) -> None:
    """Send one two-scale path through every method, and compare each with the truth."""
    import streams

    chunk_size = min(max(1, round(duration / _DT / _POINTS)), 65536)
    source = streams.TwoScale(duration=duration, dt=_DT, seed=seed, chunk_size=chunk_size)
    filters = {
        method: enkbf.EnKBF(enkbf.models.ScaledLinear(source.drift_matrix), method=parse_method(method))
        for method in _METHODS
    }
    estimates = {method: filt.estimate() for method, filt in filters.items()}
    with ExitStack() as stack:
        monitors = {}
        # TensorBoard gives its clearest colours to the runs that start first.
        for method in dict.fromkeys(("ito", "auto", *_METHODS)):
            drawn = filters[method] if method == "auto" else None
            monitor = boards.open_monitor(
                logdir / _name(method), truth=source.truth, filt=drawn, notes=repr(source)
            )
            monitors[method] = stack.enter_context(monitor)
            monitor.log(estimates[method])
        progress = stack.enter_context(Progress(quiet=quiet))
        checks = {method: SpotChecks(len(filters)) for method in filters}
        for x, t in source:
            for method, filt in filters.items():
                checks[method].score(filt, monitors[method], x, t)
                estimates[method] = filt(x, t)
                monitors[method].log(estimates[method])
            progress.show(estimates["auto"], float(t[-1]) / duration)

    view = f"View the curves (bands are under Custom Scalars): {boards.view_command(logdir)}"
    if json:
        results = {
            _name(m): {**e.to_dict(), "method": m, "truth": source.truth} for m, e in estimates.items()
        }
        terminal.write_json(results)
        terminal.note(view)
        return
    truth = source.truth["theta"]
    terminal.write(
        f"One path of the two-scale system: epsilon {source.epsilon:g}, time {duration:g}, step {_DT:g}.", ""
    )
    terminal.write_table(
        ("method", "truth", "estimate", "std", "95% interval", "covers", "status"),
        [_row(method, estimate, truth) for method, estimate in estimates.items()],
    )
    terminal.write(
        "", "The textbook estimator is ito. The default is auto, which is told nothing of the fast scale."
    )
    if estimates["auto"].message:
        terminal.write(estimates["auto"].message)
    terminal.write(view)


def _name(method: str) -> str:
    return method.partition(":")[0]


def _row(method: str, estimate: "Estimate", truth: float) -> tuple[str, ...]:
    from torch_enkbf.reports.verdict import statuses

    entry = estimate.to_dict()["parameters"]["theta"]
    covers = "-" if entry["std"] is None else "yes" if entry["lower"] <= truth <= entry["upper"] else "no"
    return (
        method,
        f"{truth:g}",
        *report.cells(entry),
        covers,
        statuses(estimate)[0],
    )
