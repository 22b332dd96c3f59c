"""Which pictures an estimate has, with their titles and captions, and the figures that hold them."""

import re
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from torch_enkbf.reports import axes as draw
from torch_enkbf.reports import text
from torch_enkbf.reports.plotted import Plotted, Series, Spectrum
from torch_enkbf.reports.summary import Summary
from torch_enkbf.reports.verdict import statuses
from torch_enkbf.reports.wording import calendar_name, compound, figure, with_unit
from torch_enkbf.sums.diagnosis import Scales

_MOST_DELAYS, _MOST_CYCLES, _MOST_HISTOGRAMS = 4, 2, 6
_PUSHES = re.compile(r"(f\d+:)?(offset|const|input:.*|b_\d+|trend:.*|cycle:.*)")
_DELAY = (
    "Sensor noise and other fast effects bias the estimate at short delays. The answer can be trusted if the points "
    "level off from the ringed one on, within their 95% intervals. The shaded band is the answer's own interval."
)


class Topic(NamedTuple):
    """Pictures that share a title and a caption. Each of ``panels`` draws on the axes that it is given."""

    title: str
    caption: str
    panels: Sequence[Callable[[Any], None]]
    wide: bool = False
    of_record: bool = False


def coordinates(summary: Summary) -> list[str]:
    """Return what an axis calls each measured column."""
    dim, names = len(summary.diffusion), [draw.short(name, 28) for name in summary.labels.columns]
    return names or (["x"] if dim == 1 else [f"x{a}" for a in range(dim)])


def measures(summary: Summary) -> list[str]:
    """Return the same with the data's unit, if that is known."""
    return [draw.with_unit(name, summary.unit) for name in coordinates(summary)]


def topics(summary: Summary, plotted: Plotted, scales: Scales | None, own: list[Topic]) -> list[Topic]:
    """Return those that there is something to draw for, the filter's ``own`` among them, in the order of reading."""
    names, unit = measures(summary), summary.labels.time_unit
    speed, spread = (compound(summary.unit, power, unit, 1) for power in (1, 2))
    found = [] if plotted.series is None else _of_series(plotted.series, summary, names)
    found.append(of_spectra(summary, plotted.spectra, plotted.forced))
    if scales is not None:
        found.append(Topic("The estimate against the delay", _DELAY, _against_delay(summary, scales)))
    drifts = [
        partial(draw.band, curve=band, x=name, y=draw.with_unit(f"drift of {bare}", speed), zero=True)
        for band, name, bare in zip(plotted.drift, names, coordinates(summary), strict=False)
    ]
    found.append(Topic("The drift", _drift_caption(plotted, summary), drifts))
    found += own
    noises = [
        partial(draw.band, curve=band, x=name, y=draw.with_unit("diffusion", spread), zero=True)
        for band, name in zip(plotted.noise, names, strict=False)
    ]
    found.append(
        Topic("The noise", "The diffusion is the variance that the noise adds in a unit of time.", noises)
    )
    if plotted.potential is not None:
        caption = (
            "Minus the logarithm of the density that the fitted drift and noise lead to. The process spends most "
            "time in the wells. The points are the same from a histogram of the data."
        )
        found.append(
            Topic(
                "The potential",
                caption,
                [partial(draw.band, curve=plotted.potential, x=names[0], y="potential")],
            )
        )
    return [topic for topic in found if topic.panels]


def of_spectra(summary: Summary, spectra: Sequence[Spectrum], forced: bool) -> Topic:
    """Return the picture of the ``spectra``. The series is ``forced`` if its model depends on the time."""
    names, unit = coordinates(summary), summary.labels.time_unit
    frequency = draw.with_unit("frequency", "Hz" if unit == "s" else unit and f"cycles/{unit}")
    density = summary.unit and compound(summary.unit, 2, *(("Hz", 1) if unit == "s" else (unit, -1)))
    caption = "How the variance is spread over the frequencies, one-sided."
    if any(each.fit is not None for each in spectra):
        caption += " If the model is right, about 95% of the points lie in the band."
        caption += " The fit leaves out the trend and the cycles, which add to the data's power." * (
            forced or any(re.search("(trend|cycle):", name) for name in summary.parameters)
        )
        caption += (
            " It describes only what is slower than the delay, so the highest frequencies may depart."
            * (summary.lag > 0 and summary.kind == "drift" and not summary.states)
        )
    if not all(each.even for each in spectra):
        caption += " The samples are uneven, and joining them by lines lowers the highest frequencies."
    panels = [
        partial(
            draw.spectrum,
            found=each,
            x=frequency,
            y=draw.with_unit(f"power of {names[each.column]}", density),
        )
        for each in spectra
    ]
    return Topic("The power spectrum", caption, panels, of_record=True)


def of_members(summary: Summary, members: np.ndarray) -> Topic:
    """Return the picture of ``members (members, p)`` that stand for the whole posterior."""
    panels = [
        partial(
            draw.histogram,
            members=values,
            name=draw.short(name, 28),
            peaks=[(peak.parameters[name].mean, peak.weight) for peak in summary.peaks],
        )
        for name, values in zip(summary.parameters, members.T[:_MOST_HISTOGRAMS], strict=False)
    ]
    caption = "The values of the members, whose quantiles are the intervals."
    if summary.peaks:
        caption += " Lines mark the peaks, with their weights."
    return Topic("The posterior", caption, panels)


def _of_series(series: Series, summary: Summary, names: list[str]) -> list[Topic]:
    labels, shown = summary.labels, series.samples.shape[1]
    parts = ["level", *["trend"] * any("trend:" in name for name in summary.parameters)]
    parts += ["cycles"] * bool(series.waves) + ["response to the inputs"] * series.driven
    listed = " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))
    caption = (
        "" if series.slow is None else f"The fit is the {listed}: where the series would be without noise."
    )
    caption += " Dashed lines give the reach of cycles too short to draw." * any(
        series.t[-1] - series.t[0] > draw._MOST_CYCLES * cycle for cycle in series.cycles
    )
    caption += f" These are the first {shown} of {len(names)} columns." * (shown < len(names))
    panels = [partial(draw.record, series=series, a=a, name=names[a], labels=labels) for a in range(shown)]
    found = [Topic("The data", caption.strip(), panels, wide=True, of_record=True)]
    for cycle in series.cycles[:_MOST_CYCLES]:
        period = calendar_name(cycle, labels) or with_unit(figure(cycle), labels.time_unit)
        panel = partial(draw.folded, series=series, cycle=cycle, name=names[0], labels=labels)
        title = f"The cycle of {'one ' * period.isalpha()}{period}"
        found.append(
            Topic(
                title, "All periods laid over each other, less the rest of the fit.", [panel], of_record=True
            )
        )
    return found


def _against_delay(summary: Summary, scales: Scales) -> list[Callable[[Any], None]]:
    """Return panels for the parameters that set time scales: of a matrix, its diagonal comes first."""
    names, rows = list(summary.parameters), {row.name: row for row in text.rows(summary)}
    known = [i for i in range(len(names)) if (scales.mean + scales.std)[:, i].isfinite().any()]
    chosen = [i for i in known if not _PUSHES.fullmatch(names[i])] or known[:1]
    chosen.sort(key=lambda i: not re.fullmatch(r"A_(\d+)_\1", names[i]))

    def panel(i: int, axes: Any) -> None:
        row = rows[names[i]]
        label = draw.short(row.note if row.name.startswith("A_") and row.note else row.label, 28)
        draw.against_delay(axes, scales, i, draw.with_unit(label, row.unit), summary.labels.time_unit)
        low, high = axes.get_ylim()
        ends = max(row.quantity.lower, 2 * low - high), min(row.quantity.upper, 2 * high - low)
        axes.axhspan(*ends, color=draw.FIT, alpha=0.12, lw=0)

    return [partial(panel, i) for i in chosen[:_MOST_DELAYS]]


def _drift_caption(plotted: Plotted, summary: Summary) -> str:
    held = ["the other columns at their medians"] * (len(summary.diffusion) > 1)
    held += ["a typical push from the trend, cycles and inputs"] * plotted.forced
    caption = f"How fast the state moves on average{', with ' * bool(held)}{' and '.join(held)}."
    caption += " It is that of all terms, before the selection." * bool(summary.equation)
    if any(band.bins is not None for band in plotted.drift):
        part = f" over {plotted.binned:,} of the samples" * (plotted.binned < 0.9 * summary.samples)
        caption += f" The points are the mean changes{part}, with 95% intervals; most should reach the curve."
        caption += (
            " They check its shape: their overall slope, which fast noise biases, is the fit's."
            * plotted.tilted
        )
    return caption


def prepared(axes: Any) -> Any:
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)
    axes.locator_params(nbins=6)
    return axes


def sheet(found: list[Topic], summary: Summary, new_figure: Callable[..., Figure] = Figure) -> Figure:
    """Return all panels as one figure, two abreast, under the status and the first row of the table."""
    if not found:
        raise ValueError("there is nothing to draw yet: update the filter with more data first")
    wide, small = (
        [(topic.title, panel) for topic in found if topic.wide == kind for panel in topic.panels]
        for kind in (True, False)
    )
    heights = [2.6 if len(wide) < 3 else 1.9] * len(wide) + [3.1] * -(-len(small) // 2)
    across = 2 if wide or len(small) > 1 else 1
    page = new_figure(figsize=(2 + 4 * across, 0.4 + sum(heights)), layout="constrained")
    grid = page.add_gridspec(len(heights), across, height_ratios=heights)
    places = [grid[i, :] for i in range(len(wide))] + [
        grid[len(wide) + i // 2, i % 2] for i in range(len(small))
    ]
    for place, (title, panel) in zip(places, wide + small, strict=True):
        panel(axes := prepared(page.add_subplot(place)))
        axes.set_title(title, loc="left", size="medium", weight="bold", pad=20, parse_math=False)
    said = [
        f"{draw.short(row.label)} {' '.join(text.cells(row.quantity)[::2])} {row.unit}"
        for row in text.headline(summary)[:1]
    ]
    page.suptitle(f"{''.join(said).strip()}: {statuses(summary)[0]}".lstrip(": "), parse_math=False)
    return page
