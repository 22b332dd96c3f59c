"""The one table of an estimate, for Python, the command line, notebooks and reports."""

import math
import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from streams.printable import printable
from torch_enkbf.reports.summary import Summary
from torch_enkbf.reports.verdict import ADVICE, remarks, statuses
from torch_enkbf.reports.wording import (
    FAINT_MODE,
    cells,
    compound,
    everyday,
    figure,
    shown_name,
    time_of_peak,
    with_unit,
)
from torch_enkbf.sums.diagnosis import WARMING_UP, Quantity

_MOST_PARAMETERS, _MOST_MODES, _MOST_CARDS, _LARGEST_MATRIX = 40, 6, 6, 6
_MOST_OWN_CARDS = 9
_DRIFT_TERMS = r"offset|A_\d+_\d+|b_\d+|(f\d+:)?(const|x[\dx^*]*|input:.*|trend:0|cycle:.*:(cos|sin))"
_CONSTANT = re.compile(r"([fx]\d+:)?(level|offset|const|b_\d+)")
_FORCING = re.compile(r"(f\d+:)?(trend:\d|cycle:.*)")


class Row(NamedTuple):
    """``name`` is the key in the estimate, and ``label`` how it is printed. ``unit`` may omit that of x."""

    name: str
    label: str
    quantity: Quantity
    unit: str
    note: str


class Grid(NamedTuple):
    """A table of text."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]


def rows(summary: Summary, most: int | None = None) -> list[Row]:
    """Return what users ask for first: the model's own parameters, what follows from them, the noise, and last the
    coefficients of a trend and of waves."""
    parameters = dict(list(summary.parameters.items())[:most])
    if summary.of_equations:
        return [Row(name, name, value, "", "") for name, value in parameters.items()]
    forcing = {name: value for name, value in parameters.items() if _FORCING.fullmatch(name)}
    own = {name: value for name, value in parameters.items() if name not in forcing}
    derived = {name: value for name, value in summary.derived.items() if name not in summary.parameters}
    noise = {f"noise:{name}": value for name, value in summary.noise.items()}
    return [
        Row(name, shown_name(name, summary.labels), value, _unit(name, summary), _note(name, value, summary))
        for name, value in (own | derived | noise | forcing).items()
    ]


def headline(summary: Summary) -> list[Row]:
    """Return the few rows to show in large type: the time scales of the modes, and else the first of the table.

    A level, a slope, a wave or a term that may be 0 is left to the table.
    """
    table, unit = rows(summary), summary.labels.time_unit
    if summary.of_equations:
        states = [Row(name, name, value, "", "at the latest row") for name, value in summary.states.items()]
        return [*table, *states][: _MOST_OWN_CARDS if len(table) > _MOST_CARDS else _MOST_CARDS]
    asked = [row for row in table if not (_FORCING.fullmatch(row.name) and row.name in summary.parameters)]
    asked, first = [row for row in asked if row.name != FAINT_MODE], []
    if summary.of_terms or len(summary.diffusion) > 1:
        for number, mode in enumerate(summary.modes[:_MOST_CARDS], 1):
            of = f"mode {number} " if len(summary.modes) > 1 else ""
            if mode.rate.upper > 0:  # a walk has no rate
                share = "" if mode.share is None else f"{mode.share:.0%} of the variance"
                first.append(Row("rate", f"{of}rate", mode.rate, f"/{unit}" if unit else "", share))
            if mode.period is not None:
                first.append(Row("period", f"{of}period", mode.period, unit or "", ""))
    if first:
        asked = [row for row in asked if row.name in summary.derived and row.name != "rate"]
    elif "half_life" in summary.derived:
        asked = [row for row in asked if row.name != "offset"]
    if len(first) > 1:
        asked = [row for row in asked if row.name != "half_life"]
    main = [row for row in asked if not re.search(r"cycle:[^:]*/", row.name)]  # harmonics are a detail
    if sum(row.name.startswith("noise:") for row in main) > 2:  # and so are the coefficients of a curve
        main = [row for row in main if not row.name.startswith("noise:")]
    shown = [
        row
        for row in main
        if row.name.endswith(("rate", ":peak")) or not row.quantity.lower <= 0 <= row.quantity.upper
    ]
    main = shown if first or shown else [row for row in main if not _CONSTANT.fullmatch(row.name)]
    return [*first, *sorted(main, key=lambda row: row.name not in ("rate", "half_life"))][:_MOST_CARDS]


def _unit(name: str, summary: Summary) -> str:
    unit, last = summary.labels.time_unit, "rate" if name == FAINT_MODE else name.rpartition(":")[2]
    if name.startswith("noise:"):
        return ""
    if name in summary.derived and last in ("half_life", "peak", "period"):
        return unit or ""
    power = int(last in ("rate", "friction", "slope", "diffusion"))
    if trend := re.fullmatch(r"(?:f\d+:)?trend:(\d)", name):
        power = int(trend[1]) + (not summary.of_terms)
    elif summary.of_terms:
        power = 2 if last in ("stiffness", "force") else power or int("input:" in name)
    elif re.fullmatch(_DRIFT_TERMS, name):
        power = 1
    own = compound(summary.unit, _power_of_x(name), unit, power)
    return f"{own} per unit of input" if summary.unit and re.search("input:|steady:", name) else own


def _power_of_x(name: str) -> int:
    """Return that in the unit of a built-in parameter; 0 for a user's own."""
    if _CONSTANT.fullmatch(name) or re.search(r"(input|steady|trend|cycle):|(^|:)slope$", name):
        return 1
    if re.search(r"(^|:)(variance|diffusion(_\d+_\d+)?)$", name):
        return 2
    if term := re.fullmatch(r"(?:f\d+:)?(x[\dx^*]*)", name):
        return 1 - sum(int(factor.partition("^")[2] or 1) for factor in term[1].split("*"))
    return 0


def _note(name: str, value: Quantity, summary: Summary) -> str:
    labels = summary.labels
    columns = labels.columns if len(labels.columns) > 1 else ()
    if name in summary.derived and name.endswith(":peak"):
        return time_of_peak(name, value.mean, labels)
    if name == FAINT_MODE:
        return "if a second mode is too faint to be found"
    if name == "half_life":
        return everyday(value.mean, labels)
    found = re.match(r"A_(\d+)_(\d+)$|b_(\d+)$|[fx](\d+):", name) if columns else None
    places = [int(part) for part in found.groups() if part] if found else []
    if not places or max(places) >= len(columns):
        return ""
    if len(places) == 2:
        return f"{columns[places[1]]} on {'itself' if places[0] == places[1] else columns[places[0]]}"
    return f"of {columns[places[0]]}"


def _parameter_grid(summary: Summary) -> Grid:
    # The coefficient of a straight line that is added to x itself is the slope again.
    repeats = summary.of_terms and "slope" in summary.derived and "trend:2" not in summary.parameters
    table = [row for row in rows(summary, _MOST_PARAMETERS) if not (repeats and row.name == "trend:1")]
    shown = [(row.label, *cells(row.quantity), row.unit, row.note) for row in table]
    return _without_empty(Grid(("parameter", "estimate", "std", "95% interval", "unit", ""), shown))


def _mode_grid(summary: Summary) -> Grid | None:
    """Return the modes, unless the table of parameters says it all."""
    if not summary.modes or (summary.kind == "drift" and len(summary.diffusion) == 1):
        return None

    def cell(value: Quantity | None) -> str:
        return "" if value is None else " ".join(cells(value)[::2])

    unit = summary.labels.time_unit
    per, of = (f" (/{unit})", f" ({unit})") if unit else ("", "")
    shown = [
        (str(number), *map(cell, mode[:3]), "" if mode.share is None else f"{mode.share:.0%}")
        for number, mode in enumerate(summary.modes[:_MOST_MODES], 1)
    ]
    header = ("mode", f"rate{per}", f"half-life{of}", f"period{of}", "share of variance")
    return _without_empty(Grid(header, shown))


def _state_grid(summary: Summary) -> Grid:
    shown = [(name, *cells(value)) for name, value in summary.states.items()]
    return Grid(("state", "latest", "std", "95% interval"), shown)


def _peak_grid(summary: Summary) -> Grid:
    shown = []
    for number, peak in enumerate(summary.peaks, 1):
        heading = (str(number), f"{peak.weight:.0%}")
        for name, value in peak.parameters.items():
            shown.append((*heading, name, *cells(value)))
            heading = ("", "")
    return Grid(("peak", "weight", "parameter", "estimate", "std", "95% interval"), shown)


def _without_empty(grid: Grid) -> Grid:
    kept = [j for j in range(len(grid.header)) if j < 2 or any(row[j] for row in grid.rows)]
    return Grid([grid.header[j] for j in kept], [[row[j] for j in kept] for row in grid.rows])


def grids(summary: Summary) -> list[Grid]:
    """Return the tables. Hidden modes say more than the terms that make them, so they come first."""
    both = [_parameter_grid(summary), _mode_grid(summary)]
    every = [*(both[::-1] if summary.of_terms else both), _peak_grid(summary), _state_grid(summary)]
    return [grid for grid in every if grid is not None and grid.rows]


def asides(summary: Summary) -> list[str]:
    """Return the sentences on what the tables leave out."""
    said = []
    if summary.peaks:
        weights = ", ".join(f"{peak.weight:.0%}" for peak in summary.peaks)
        said.append(
            f"The posterior has {len(summary.peaks)} peaks, of weights {weights}. The estimate is that of the first."
        )
    for count, most, what in (
        (len(summary.parameters), _MOST_PARAMETERS, ""),
        (len(summary.modes), _MOST_MODES, " modes"),
    ):
        said += [f"... and {count - most:,} more{what}; to_dict() and --json list them all"] * (count > most)
    if (
        summary.samples
        and len(summary.modes) == 1
        and "rate" in summary.parameters
        and not summary.of_equations
    ):
        if summary.status == WARMING_UP:
            said.append("While the status is warming up, no mean reversion is claimed.")
        elif summary.modes[0].half_life is None:
            said.append("The data do not show that the rate is above 0: no mean reversion is claimed.")
    return said


def facts(summary: Summary) -> dict[str, str]:
    """Return what the estimate rests on, by name."""
    labels, unit = summary.labels, summary.labels.time_unit
    span = with_unit(f"{summary.time:.6g}", unit) if unit else f"a time of {summary.time:.6g}"
    span += f" ({said})" if (said := everyday(summary.time, labels)) else ""
    delay = f", delay {with_unit(figure(summary.lag), unit)}" if summary.lag and summary.stride == 1 else ""
    of = f" of {', '.join(labels.columns[:8])}{', ...' * (len(labels.columns) > 8)}" if labels.columns else ""
    per = f" {compound(summary.unit, 2, unit, 1)}".rstrip() * (len(summary.diffusion) <= _LARGEST_MATRIX)
    found = {
        "mean diffusion" if summary.noise else "diffusion": _matrix(summary.diffusion) + per,
        "samples": f"{summary.samples:,}{of} over {span}{delay}",
    }
    # The table may give the noises already, and a smooth series has none.
    listed = summary.of_equations or (summary.states and "diffusion" in summary.parameters)
    if listed or (summary.of_terms and not summary.diffusion[0][0]):
        del found["diffusion"]
    if summary.stride > 1:
        found["values used"] = (
            f"one in {summary.stride:,} rows, a step of {with_unit(figure(summary.lag), unit)}, so that the "
            "equations and the sensor's error need not hold at shorter steps"
        )
    if summary.skipped or summary.outages:
        found["rows skipped"] = f"{summary.skipped:,}, outages: {summary.outages:,}"
    if summary.last_alarm is not None:
        found["alarms"] = f"{summary.alarms}; the last: {describe_alarm(summary.last_alarm)}"
    return found


def describe_alarm(alarm: Any) -> str:
    return f"{alarm.parameter} changed, noticed at time {alarm.time:.6g} (sample {alarm.samples:,})"


def _matrix(matrix: list[list[float]]) -> str:
    if len(matrix) == 1 or not all(math.isfinite(value) for row in matrix for value in row):
        return figure(matrix[0][0]) if len(matrix) == 1 else "-"
    if len(matrix) > _LARGEST_MATRIX:
        return f"a {len(matrix)} x {len(matrix)} matrix; to_dict() and --json list it"
    return "[" + ", ".join("[" + ", ".join(map(figure, row)) + "]" for row in matrix) + "]"


def aligned(header: Sequence[str], body: Iterable[Sequence[str]]) -> list[str]:
    """Return columns as wide as their contents, so that no digit is ever cut off to fit a window."""
    table = [[printable(cell) for cell in row] for row in (header, *body)]
    width: Any = len
    if not all(cell.isascii() for row in table for cell in row):
        from rich.cells import cell_len as width
    widths = [max(map(width, column)) for column in zip(*table, strict=True)]
    padded = ([c + " " * (w - width(c)) for c, w in zip(row, widths, strict=True)] for row in table)
    return ["  ".join(row).rstrip() for row in padded]


def lines(summary: Summary, warnings: bool = True) -> list[str]:
    """Return the whole text. The command line leaves the ``warnings`` out, and prints them on stderr."""
    said = [line for line in remarks(summary, ADVICE) if warnings or line not in summary.warnings]
    text = [
        *([*summary.steps, ""] if summary.steps else []),
        *([*summary.equation, ""] if summary.equation else []),
        *(line for grid in grids(summary) for line in (*aligned(*grid), "")),
        *asides(summary),
        *(f"{name}: {fact}" for name, fact in facts(summary).items()),
        f"status: {statuses(summary)[0]}",
        *said,
    ]
    return [printable(line) for line in text]
