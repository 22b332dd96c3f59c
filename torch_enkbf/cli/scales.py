"""``torch-enkbf scales``: at which time scale do the data look like an SDE?"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import torch_enkbf as enkbf
from torch_enkbf.cli import report, terminal
from torch_enkbf.cli.feeding import Feeder
from torch_enkbf.cli.models import parse_equations
from torch_enkbf.cli.options import Address, CaFile, Json, Modelling, Quiet, Reading, flag
from torch_enkbf.cli.progress import Progress
from torch_enkbf.cli.resuming import StopSignals, await_columns

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from torch_enkbf import Estimate
    from torch_enkbf.diagnostics import StepTable

_SHOWN = 4
_NORMAL_95 = 1.96
_LARGE_CORRELATION = 0.1


def scales(
    address: Address,
    reading: Reading,
    modelling: Modelling,
    plot: Annotated[Path, flag("Output", "The picture: .png, .pdf or .svg.", metavar="FILE")] = Path(
        "scales.png"
    ),
    no_plot: Annotated[bool, flag("Output", "Draw no picture.", "--no-plot")] = False,
    ca_file: CaFile = None,
    json: Json = False,
    quiet: Quiet = False,
) -> None:
    """Show how the data and the estimate depend on the time scale, and suggest a step."""
    if not no_plot and (plot.suffix.lower() not in (".png", ".pdf", ".svg") or not plot.parent.is_dir()):
        raise ValueError(f"cannot draw {plot}; give --plot a .png, .pdf or .svg file in a folder that exists")
    if parse_equations(modelling.model):
        raise ValueError(
            "scales takes a drift at each scale, and equations choose their own step: use run, which says what it "
            "chose, or drop --model to see the scales of the data"
        )
    with StopSignals() as signals, reading.open(address, ca_file=ca_file) as source:
        if not await_columns(source, signals):
            return
        recipe = modelling.recipe(source.dim, {})
        if recipe.kind == "modes":
            raise ValueError("--model modes has no drift to take at each scale; use it with run or fleet")
        filt = recipe.filter()
        ladder = enkbf.diagnostics.StepLadder(source.dim, max_gap=modelling.max_gap)
        feeder = Feeder(filt)
        with Progress(quiet=quiet) as progress:
            for x, t in source:
                for estimate in feeder.feed(x, t):
                    progress.show(estimate, source.progress)
                ladder.update(x, t)
    if signals.received is not None and not source.live:
        terminal.warn("stopped by a signal; the result is of the rows read so far")
    estimate, table = filt.estimate(), ladder.table()
    if table.suggested is None:
        cure = (
            "check --columns: they never change" if len(table.steps) > 1 else "it takes 70 in a row or more"
        )
        raise ValueError(f"the {estimate.samples:,} usable rows give no scales to compare; {cure}")

    result = {"steps": _steps(table), "suggested_step": table.suggested, "delays": _delays(estimate)}
    if json:
        terminal.write_json({**estimate.to_dict(), **result, "source": source.report.to_dict()})
    else:
        terminal.write(*str(source.report).split("\n"), "")
        _show(result, estimate)
    report.show_warnings(estimate)
    at = table.steps.tolist().index(table.suggested)
    if table.correlation[at] > _LARGE_CORRELATION and table.h[at] > 2 * table.noise[at]:
        terminal.warn(
            f"neighbouring increments have a correlation of {table.correlation[at]:.2f} even at the suggested "
            "step, so subsampling stays biased; prefer the default method, auto"
        )
    if not no_plot:
        _figure(table, estimate).savefig(plot, dpi=110)
        if not quiet:
            terminal.note(f"the picture is in {plot}")


def _steps(table: "StepTable") -> list[dict[str, float]]:
    columns = {"step": table.steps, "h": table.h, "noise": table.noise, "correlation": table.correlation}
    return [{name: float(column[r]) for name, column in columns.items()} for r in range(len(table.steps))]


def _delays(estimate: "Estimate") -> list[dict[str, Any]]:
    if estimate.scales is None:
        return []
    lags, means, stds, chosen = estimate.scales
    return [
        {
            "lag": lag,
            "chosen": r == chosen,
            "parameters": {
                name: {
                    "mean": mean,
                    "std": std,
                    "lower": mean - _NORMAL_95 * std,
                    "upper": mean + _NORMAL_95 * std,
                }
                for name, mean, std in zip(estimate.names, means[r].tolist(), stds[r].tolist(), strict=True)
            },
        }
        for r, lag in enumerate(lags.tolist())
    ]


def _show(result: dict[str, Any], estimate: "Estimate") -> None:
    terminal.write_table(
        ("step", "h", "noise of h", "correlation", ""),
        [
            (
                report.figure(row["step"]),
                *(report.figure(row[key], 3) for key in ("h", "noise")),
                f"{row['correlation']:.3f}",
                "<- suggested" if row["step"] == result["suggested_step"] else "",
            )
            for row in result["steps"]
        ],
    )
    names = estimate.names[:_SHOWN]
    if result["delays"]:
        terminal.write("")
        terminal.write_table(
            ("delay", *(head for name in names for head in (name, "95% interval")), ""),
            [
                (
                    report.figure(row["lag"]),
                    *(cell for name in names for cell in report.cells(row["parameters"][name])[::2]),
                    "<- auto" if row["chosen"] else "",
                )
                for row in result["delays"]
            ],
        )
        if len(estimate.names) > _SHOWN:
            terminal.write(f"... and {len(estimate.names) - _SHOWN:,} more parameters; --json lists them all")
    step = report.figure(result["suggested_step"])
    terminal.write("", f"status of auto: {estimate.status}", *filter(None, [estimate.message]))
    terminal.write(f"suggested step: {step}, as in --method subsampled:{step} or rough-path:{step}")


def _figure(table: "StepTable", estimate: "Estimate") -> "Figure":
    """The monitor's panels of the estimate against the delay, under two for the steps."""
    from matplotlib.figure import Figure

    from torch_enkbf.monitor.pictures import scales_figure

    figure = scales_figure(estimate) or Figure()
    figure.set_layout_engine("constrained")
    delays = figure.axes
    rows = 1 + (len(delays) + 1) // 2
    grid = figure.add_gridspec(rows, 2)
    for i, axes in enumerate(delays):
        axes.set_subplotspec(grid[1, :] if len(delays) == 1 else grid[1 + i // 2, i % 2])
    if delays:
        title = f"Estimate with 95% intervals, and Auto's choice ({estimate.status})"
        delays[0].set_title(title, loc="left", fontsize=11)
    left, right = figure.add_subplot(grid[0, 0]), figure.add_subplot(grid[0, 1])
    left.loglog(table.steps, table.h, "o-", label="h(Δt)")
    left.loglog(table.steps, table.noise, "--", c="0.45", label="its sampling noise")
    right.semilogx(table.steps, table.correlation, "o-")
    right.set_ylim(bottom=0)
    for axes, title in ((left, "h(Δt)"), (right, "Correlation of neighbouring increments")):
        axes.axvline(table.suggested or 0, c="C3", label=f"suggested: {report.figure(table.suggested)}")
        axes.set_title(title, loc="left", fontsize=11)
        axes.set_xlabel("step Δt")
        axes.grid(alpha=0.3)
    left.legend()
    figure.suptitle("The data and the estimate, scale by scale")
    figure.set_size_inches(10, 0.4 + 3.2 * rows)
    return figure
