"""The pictures: the answer in brief, the estimate against the delay, the learned drift, and a filter's own.

Figures are made without pyplot, so they need no display and leave the caller's own plots alone.
"""

import io
import re
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from streams.printable import printable
from torch_enkbf.monitor.summaries import as_array
from torch_enkbf.reports import axes as draw
from torch_enkbf.reports.panels import sheet
from torch_enkbf.reports.plotted import Band
from torch_enkbf.reports.verdict import remarks, statuses

if TYPE_CHECKING:
    from torch_enkbf import Estimate

_MOST_PANELS = 4
_CARD_LETTERS, _CARD_PARAMETERS = 42, 3
_CAUTION = "#9a6700"
_STATUS_COLOURS = {"settled": "#1a7f37", "unsettled": "#c62828"}


def scales_figure(estimate: "Estimate", positions: Sequence[int] | None = None) -> Figure | None:
    """The parameters at `positions` against the delay, with Auto's choice marked; None if there are no delays."""
    positions = list(positions or range(len(estimate.names)))[:_MOST_PANELS]
    if not _has_delays(estimate, positions):
        return None
    figure, panels = _panels(len(positions))
    for axes, i in zip(panels, positions, strict=True):
        _against_delay(axes, estimate, i)
    panels[0].legend()
    figure.suptitle(f"Estimate against the delay, with 95% intervals ({estimate.status})")
    return figure


def answer_figure(
    estimate: "Estimate", positions: Sequence[int], level: float, truth: Mapping[str, float]
) -> Figure | None:
    """The status, the intervals, the first remark and the estimate against the delay; None if nothing is known.

    It is made to be read at the size of one of TensorBoard's cards.
    """
    mean, std, lower, upper = map(as_array, (estimate.mean, estimate.std, *estimate.interval(level)))
    shown = [i for i in positions if np.isfinite(std[i])][:_CARD_PARAMETERS]
    if not shown:
        return None
    rows = [f"{estimate.samples:,} samples, {100 * level:g}% intervals:"]
    for i in shown:
        # Enough digits to show two of the deviation.
        digits = int(np.clip(np.log10(abs(mean[i]) / std[i]) + 2, 3, 9)) if mean[i] and std[i] else 3
        value, low, high = (f"{part[i]:.{digits}g}".replace("-", "−") for part in (mean, lower, upper))
        true = f", truth {truth[estimate.names[i]]:.4g}" if estimate.names[i] in truth else ""
        rows += textwrap.wrap(
            f"{draw.short(estimate.names[i])} = {value}  [{low}, {high}]{true}", _CARD_LETTERS
        )
    (status,), said = statuses(estimate), remarks(estimate)
    notes = textwrap.wrap(
        printable(" ".join(said)), _CARD_LETTERS + 8, max_lines=3, placeholder=" … (see Text)"
    )
    plotted = _has_delays(estimate, shown[:1])

    line = 0.2  # inches, like the sizes below
    height = 0.55 + line * (len(rows) + len(notes)) + (1.6 if plotted else 0.1)
    figure = Figure(figsize=(4.2, height), dpi=160)
    write = partial(figure.text, transform=figure.dpi_scale_trans, va="top", parse_math=False)
    status += ", with a warning" if status == "settled" and said else ""
    write(0.1, height - 0.1, status, size=15, weight="bold", color=_STATUS_COLOURS.get(status, _CAUTION))
    # TensorBoard shrinks a picture by leaving pixels out, which would lose a thin minus sign.
    write(0.1, height - 0.45, "\n".join(rows), size=10.5, weight="bold", linespacing=1.3)
    write(0.1, height - 0.5 - line * len(rows), "\n".join(notes), size=10, color="0.25", linespacing=1.3)
    if plotted:
        axes = figure.add_axes((0.17, 0.5 / height, 0.8, 1.05 / height))
        _against_delay(axes, estimate, shown[0])
        axes.grid(alpha=0.3)
        axes.set_xlabel("delay (the chosen one is ringed)")
        if (true_value := truth.get(estimate.names[shown[0]])) is not None:
            axes.axhline(true_value, color="k", ls="--", lw=1)
    return figure


def _has_delays(estimate: "Estimate", positions: Sequence[int]) -> bool:
    scales = estimate.scales
    return scales is not None and bool(np.isfinite(as_array(scales.mean + scales.std)[:, positions]).any())


def _against_delay(axes: Any, estimate: "Estimate", i: int) -> None:
    draw.against_delay(
        axes, estimate.scales, i, draw.short(estimate.names[i]), getattr(estimate, "time_unit", None)
    )


def drift_figure(filt: Any, columns: Sequence[str] | None = None, level: float = 0.95) -> Figure | None:
    """The drift and its band where the bulk of the data lie; None for d > 2 or too little data."""
    # Not every filter has a drift to draw.
    bounds = filt.state_range if hasattr(filt, "model") and filt.model.dim <= 2 else None
    if bounds is None:
        return None
    lower, upper = (as_array(bound) for bound in bounds)
    if lower.ndim != 1 or not (lower < upper).all():
        return None
    dim = len(lower)
    labels = [draw.short(name) for name in columns or (["x"] if dim == 1 else ["x_0", "x_1"])]
    ticks = np.linspace(lower, upper, 200 if dim == 1 else 25).T
    grid = np.stack(np.meshgrid(*ticks), axis=-1)
    with torch.no_grad():
        parts = filt.drift(torch.from_numpy(grid.reshape(-1, dim)), level=level)
    mean, low, high = (as_array(part).reshape(grid.shape) for part in parts)
    if not np.isfinite(high - low).all():
        return None
    figure = (_curve if dim == 1 else _field)(grid, mean, (low, high), labels)
    when = " at the latest time and inputs" if filt.model.needs.time else ""
    figure.suptitle(f"Learned drift{when}, with its {100 * level:g}% band")
    return figure


def own_figures(estimate: "Estimate", columns: Sequence[str] | None = None) -> dict[str, Figure]:
    """The pictures that only this kind of filter has, such as its modes or its states, by tag."""
    summary = estimate._summary
    if columns:
        summary = replace(summary, labels=replace(summary.labels, columns=tuple(columns)))
    return {
        "pictures/" + re.sub(r"\W+", "_", topic.title.lower().removeprefix("the ")): sheet([topic], summary)
        for topic in estimate._own_topics(summary)
    }


def png(figure: Figure) -> tuple[bytes, int, int]:
    """The picture's bytes, width and height."""
    canvas, buffer = FigureCanvasAgg(figure), io.BytesIO()
    canvas.print_png(buffer)
    return buffer.getvalue(), *canvas.get_width_height()


def _curve(grid: np.ndarray, mean: np.ndarray, band: Sequence[np.ndarray], labels: list[str]) -> Figure:
    figure, (axes,) = _panels(1)
    curve = Band(grid[:, 0], mean[:, 0], band[0][:, 0], band[1][:, 0])
    draw.band(axes, curve, labels[0], "drift", zero=True)
    return figure


def _field(grid: np.ndarray, mean: np.ndarray, band: Sequence[np.ndarray], labels: list[str]) -> Figure:
    """A panel per component: its value as contour lines, over the half-width of its band as colour."""
    figure, panels = _panels(2)
    x, y = grid[..., 0], grid[..., 1]
    for i, axes in enumerate(panels):
        half_width = (band[1] - band[0])[..., i] / 2
        shading = axes.pcolormesh(x, y, half_width, cmap="Oranges", vmin=0, alpha=0.7)
        figure.colorbar(shading, label="half-width of the band")
        if np.ptp(mean[..., i]) > 0:
            axes.clabel(axes.contour(x, y, mean[..., i], colors="k", linewidths=1), fontsize=9)
        axes.grid(False)
        axes.set_title(f"drift of {labels[i]}", parse_math=False)
        axes.set_xlabel(labels[0], parse_math=False)
        axes.set_ylabel(labels[1], parse_math=False)
    return figure


def _panels(count: int) -> tuple[Figure, list[Any]]:
    across = min(count, 2)
    down = -(-count // across)
    width, height = 1.0 + 5.0 * across, 0.8 + 3.4 * down
    figure = Figure(figsize=(width, height), dpi=90)
    # Fixed margins, in inches: a layout engine would draw everything twice.
    figure.subplots_adjust(1.0 / width, 0.6 / height, 1 - 0.5 / width, 1 - 0.7 / height, 0.3, 0.25)
    panels = [figure.add_subplot(down, across, i + 1) for i in range(count)]
    for axes in panels:
        axes.grid(alpha=0.3)
        axes.locator_params(nbins=6)
    return figure, panels
