"""A report as one HTML file, which loads nothing and runs no script."""

import base64
import io
import os
import re
import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from importlib.resources import files
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from torch_enkbf.reports import axes as draw
from torch_enkbf.reports import text
from torch_enkbf.reports.markup import escaped, items, table
from torch_enkbf.reports.panels import Topic, prepared
from torch_enkbf.reports.summary import Summary
from torch_enkbf.reports.verdict import NOT_CHECKED, remarks, statuses
from torch_enkbf.reports.wording import cells
from torch_enkbf.sums.diagnosis import SETTLED, UNSETTLED, WARMING_UP, Quantity

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_SMALL, _WIDE, _NARROW = (4.5, 3.1), (9.4, 2.7), (4.5, 2.7)  # inches
_MOST_ROWS, _MOST_PARAMETERS = 200, 4
# The browser sets the text, so that it needs none of Matplotlib's fonts for a user's names.
_STYLE: Any = {"svg.fonttype": "none", "svg.hashsalt": "report", "text.usetex": False, "font.size": 10.5}
_VERDICTS = {
    SETTLED: ("good", "Settled", "The checks found nothing that would bias these numbers."),
    UNSETTLED: ("bad", "Unsettled", "Do not rely on these numbers as they stand."),
    WARMING_UP: ("wary", "Warming up", "These numbers are provisional."),
    NOT_CHECKED: ("wary", "Not checked", "These numbers hold only if the model does, at every time scale."),
}


class Reading(NamedTuple):
    """What a source said of itself: its report's ``lines``, and those ``warnings`` that belong beside the answer."""

    lines: Sequence[str] = ()
    warnings: Sequence[str] = ()


def write(
    path: str | os.PathLike[str], title: str | None, sections: Sequence[str], summary: Summary | None = None
) -> Path:
    """Write a page. Without a ``title``, it is named after the columns in the ``summary``."""
    title = title or (summary and ", ".join(summary.labels.columns[:6])) or "Drift estimate"
    style = files(__package__).joinpath("page.css").read_text(encoding="utf-8")
    page = (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}"><link rel="icon" href="data:,">'
        f"<title>{escaped(title)}</title><style>\n{style}</style></head>\n"
        f"<body><main><h1>{escaped(title)}</h1>\n"
        + "\n".join(filter(None, sections))
        + "\n</main></body></html>\n"
    )
    target = Path(path).expanduser()
    target.parent.mkdir(parents=True, exist_ok=True)
    target.write_text(page, encoding="utf-8", errors="backslashreplace")
    return target


def of_estimate(summary: Summary, topics: Sequence[Topic], reading: Reading | None = None) -> list[str]:
    """Return the sections on one estimate."""
    return [*_answer(summary, reading or Reading()), *_details(summary, topics, reading or Reading())]


def _answer(summary: Summary, reading: Reading) -> list[str]:
    """Return the sections that come first: the verdict, the main numbers, and how the model was found."""
    (status,), said = statuses(summary), [*remarks(summary), *(f"In reading: {w}" for w in reading.warnings)]
    kind, name, meaning = _VERDICTS[status]
    if status == SETTLED and (summary.warnings or reading.warnings):
        kind, name, meaning = "wary", "Settled, with a warning", "Read it before you use these numbers."
    cards = "".join(_card(row, summary) for row in text.headline(summary))
    own = "".join(_card(text.Row("", *pair, "", ""), summary) for pair in summary.quantities.items())
    command = summary.command and f"<p>The same model in one pass:</p><pre>{escaped(summary.command)}</pre>"
    return [
        f'<section class="verdict {kind}"><p><strong>{name}.</strong> {meaning}</p>{items(said)}</section>',
        own and f'<section class="cards">{own}</section>',
        "".join(f"<pre>{escaped(line)}</pre>" for line in summary.equation),
        f'<section class="cards">{cards}</section>',
        "".join(f"<p>{escaped(line)}</p>" for line in text.asides(summary) if not line.startswith("...")),
        _section("What was found", items(summary.steps, "ol") + (command or "")),
    ]


def _card(row: text.Row, summary: Summary) -> str:
    label = row.label.replace(":", " ") if row.name in summary.derived else row.label
    mean, _, interval = cells(row.quantity)
    interval = f"95%: {interval[1:-1].replace(',', ' to')}" if interval.startswith("[") else interval
    return (
        f'<div class="card"><div>{escaped(label)}</div><div><b>{mean}</b> {escaped(row.unit)}</div>'
        f"<div>{interval}</div><div>{escaped(row.note)}</div></div>"
    )


def _details(summary: Summary, topics: Sequence[Topic], reading: Reading) -> list[str]:
    """Return the sections that follow: the pictures, the tables, and what was read."""
    grids = text.grids(summary)
    cut = "".join(f"<p>{escaped(line)}</p>" for line in text.asides(summary) if line.startswith("..."))
    # The lines of a source's report are a name and a fact, with spaces between.
    read = [re.split(r"(?<=^Read) |(?<=\S)  +", line.strip(), maxsplit=1) for line in reading.lines]
    facts = [*((pair[0].lower(), pair[-1]) for pair in read), *text.facts(summary).items()]
    listed = "".join(
        f"<dt>{escaped(name)}</dt><dd>{escaped(fact)}</dd>"
        for name, fact in [*facts, ("filter", summary.description)]
    )
    return [
        pictures(topics),
        _section("All numbers", "".join(map(_scrolling, grids)) + cut),
        _section("What was read", f"<dl>{listed}</dl>"),
    ]


def of_fleet(rows: list[dict[str, Any]], pooled: Summary | None) -> list[str]:
    """Return the sections on the ``rows`` of a fleet's table."""
    counts = Counter(row["status"] for row in rows)
    names = [key.removesuffix("_mean") for key in rows[0] if key.endswith("_mean")][:_MOST_PARAMETERS]
    units = {row["time_unit"] for row in rows if row["error"] is None}
    unit = f"Times are in {next(iter(units))}." if len(units) == 1 and None not in units else ""
    unit = "The rows count time in different units; give one --time-unit." if len(units) > 1 else unit

    def quantity(row: dict[str, Any], name: str) -> Quantity:
        return Quantity(*np.array([row[f"{name}_{part}"] for part in Quantity._fields], float))

    panels = []
    for name in names:
        ends = np.array([quantity(row, name) for row in rows])
        ends = ends[np.isfinite(ends[:, :2]).all(1)][:, [0, 2, 3]]
        centre = pooled.parameters[name].mean if pooled and name in pooled.parameters else None
        panels += [partial(draw.intervals, ends=ends, name=draw.short(name), pooled=centre)] * bool(len(ends))
    # What needs attention comes first, so that it is not among the rows left out.
    shown = sorted(rows, key=lambda row: (row["status"] == SETTLED, not row["warnings"]))[:_MOST_ROWS]
    labels = [
        f"{row['source']}, track {row['track']}" if row.get("track") else row["source"] for row in shown
    ]
    body = [
        (
            label,
            row["status"],
            *(" ".join(cells(quantity(row, name))[::2]) * (not row["error"]) for name in names),
        )
        for label, row in zip(labels, shown, strict=True)
    ]
    said = [
        f"{label}: {note}"
        for label, row in zip(labels, shown, strict=True)
        if (note := row["error"] or row["warnings"])
    ]
    more = f"<p>... and {len(rows) - len(shown):,} more, which the fleet's table holds.</p>" * (
        len(rows) > len(shown)
    )
    kind = "good" if counts[SETTLED] == len(rows) and not said and len(units) < 2 else "wary"
    tally = ", ".join(f"{count:,} {status}" for status, count in counts.most_common())
    caption = "Each row's own estimate, in rising order. If all are alike, about 95% of the intervals share one value."
    return [
        f'<section class="verdict {kind}"><p><strong>{len(rows):,} rows:</strong> '
        f"{escaped(tally)}. {escaped(unit)}</p></section>",
        pictures([Topic("The rows side by side", caption, panels)] * bool(panels)),
        _section("Each row", _scrolling(text.Grid(("source", "status", *names), body)) + more + items(said)),
    ]


def pictures(topics: Sequence[Topic]) -> str:
    figures = []
    for topic in topics:
        images = "".join(_image(panel, topic) for panel in topic.panels)
        span = "wide" if topic.wide else "several" if len(topic.panels) > 1 else "single"
        figures.append(
            f'<figure class="{span}"><h2>{escaped(topic.title)}</h2><div>{images}</div>'
            f"<figcaption>{escaped(topic.caption)}</figcaption></figure>"
        )
    return f'<section class="figures">{"".join(figures)}</section>'


def _section(title: str, body: str) -> str:
    return body and f"<section><h2>{title}</h2>{body}</section>"


def _scrolling(grid: text.Grid) -> str:
    return f'<div class="table" tabindex="0">{table(grid)}</div>'


def _image(panel: Callable[[Any], None], topic: Topic) -> str:
    """A wide picture is drawn again for narrow screens, where its text would shrink away."""
    image = f'<img alt="{escaped(topic.title)}" src="{_svg(panel, _WIDE if topic.wide else _SMALL)}">'
    if not topic.wide:
        return image
    return f'<picture><source media="(max-width: 640px)" srcset="{_svg(panel, _NARROW)}">{image}</picture>'


def _svg(panel: Callable[[Any], None], size: tuple[float, float]) -> str:
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure, file = Figure(figsize=size, layout="constrained"), io.BytesIO()
        panel(prepared(figure.add_subplot()))
        figure.savefig(
            file, format="svg", dpi=150, metadata=dict.fromkeys(["Date", "Creator", "Format", "Type"])
        )
    return f"data:image/svg+xml;base64,{base64.b64encode(file.getvalue()).decode()}"
