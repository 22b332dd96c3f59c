"""An estimate as the commands print it. What they share with Python is in ``reports``, which loads slowly."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torch_enkbf.cli import terminal

if TYPE_CHECKING:
    from torch_enkbf import Estimate, FleetResult
    from torch_enkbf.reports.panels import Topic


def show(estimate: "Estimate") -> None:
    """Print the table and the status on stdout, and the warnings on stderr."""
    from torch_enkbf.reports import text

    terminal.write(*text.lines(estimate._summary, warnings=False))
    show_warnings(estimate)


def advice_lines(estimate: "Estimate") -> list[str]:
    from torch_enkbf.reports.verdict import ADVICE, remarks

    return [line for line in remarks(estimate, ADVICE) if line.startswith(ADVICE)]


def show_warnings(estimate: "Estimate") -> None:
    for warning in estimate.warnings:
        terminal.warn(warning)


def as_counted(read: Any, estimate: "Estimate") -> Any:
    """A source's report with the filter's counts. Only that heeds --max-gap, and may use a partly filled row."""
    used = max(read.skipped.get("missing value", 0) - estimate.skipped, 0)
    skipped = dict(Counter(read.skipped) - Counter({"missing value": used}))
    return replace(read, rows=read.rows + used, skipped=skipped, outages=estimate.outages)


def check_page(path: Path | None) -> None:
    """Refuse a place for ``--report`` before the run, not after it."""
    if path is not None and (path.suffix.lower() not in (".html", ".htm") or path.is_dir()):
        raise ValueError(f"--report writes a web page; give a file that ends in .html, not {path}")
    if path is not None and not path.parent.is_dir():
        raise ValueError(f"there is no folder {path.parent} for --report; make it, or give another path")


def write_page(path: Path, estimate: "Estimate", read: Any, first: Sequence["Topic"] = ()) -> None:
    """Write ``--report``. `read` is the source's report, and `first` are pictures before the estimate's own."""
    from torch_enkbf.reports import page

    lines, warnings = (
        [terminal.plain(line) for line in part] for part in (str(read).split("\n"), read.warnings)
    )
    name = terminal.plain(read.source if "://" in read.source else Path(read.source).name)
    title = f"{', '.join(estimate._summary.labels.columns[:6])} in {'stdin' if name == '-' else name}"
    summary = replace(
        estimate._summary, command=estimate._summary.command and terminal.plain(estimate._summary.command)
    )
    topics = [*first, *estimate._topics()]
    page.write(path, title, page.of_estimate(summary, topics, page.Reading(lines, warnings)))


def write_fleet_page(path: Path, result: "FleetResult", table: Path) -> None:
    from torch_enkbf.reports import page

    pooled = result.pooled
    # The pooled sums belong to no one time axis, so the record is not drawn.
    topics = [topic for topic in pooled._topics() if not topic.of_record] if pooled else []
    counts, *rows = page.of_fleet(result.table.to_pylist(), pooled._summary if pooled else None)
    reading = page.Reading(
        [f"pooled  {len(result.table) - result.failed:,} of the {len(result.table):,} rows of {table}"]
    )
    own = page.of_estimate(pooled._summary, topics, reading) if pooled else []
    page.write(path, f"{'Pooled fleet' if pooled else 'Fleet'}: {table.name}", [counts, *own, *rows])


def label(filt: Any, source: Any, logarithms: bool = False) -> None:
    """Give the filter the names, the time unit and the origin of its source."""
    read = source.report
    columns = [f"ln {name}" if logarithms else name for name in source.columns]
    if all(map(str.isdigit, source.columns)) and filt.estimate(warn=False)._kind == "equations":
        columns = filt.equations.columns  # they name what the table does not
    filt.label(columns=columns, time_unit=read.time_unit, origin=read.origin, utc_offset=read.utc_offset)


def describe_alarm(alarm: Any) -> str:
    from torch_enkbf.reports import text

    return text.describe_alarm(alarm)


def cells(entry: dict[str, float | None]) -> tuple[str, str, str]:
    """The estimate, deviation and interval of one JSON entry."""
    from torch_enkbf.reports import wording

    values = (entry[key] for key in wording.Quantity._fields)
    return wording.cells(wording.Quantity(*(math.nan if value is None else value for value in values)))


def figure(value: float | None, digits: int = 4) -> str:
    from torch_enkbf.reports import wording

    return wording.figure(value, digits)
