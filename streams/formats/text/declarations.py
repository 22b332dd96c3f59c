"""What the notes above and below a table declare: the step between rows, the mark of a missing value, and in
LabVIEW's files the clock of each channel."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime

from streams.tables.table import Channel, Heading
from streams.times import units

_NUMBER = r"(?P<number>\d+(?:[.,]\d+)?(?:e[-+]?\d+)?)(?![.,]?\d)"
_GAP = r"""[\s:=,;"'()\[\]]"""
# A bare "dt" or "time step" is left out: a simulation's notes give its own step, and not that of its output.
_STEP = re.compile(
    rf"\W*(?P<key>delta_x|sampl(?:e|ing)[ _]?(?:interval|period|rate|freq(?:uency)?)){_GAP}+"
    rf"(?:(?P<before>[^\W\d]+){_GAP}+)?{_NUMBER}{_GAP}*(?P<after>[^\W\d]+)?",
    re.IGNORECASE,
)
_HERTZ = {"Hz": 1.0, "hz": 1.0, "HZ": 1.0, "kHz": 1e3, "KHz": 1e3, "khz": 1e3, "MHz": 1e6}
_NINES = r"(?P<nines>-?9(?:9+\.?9*|\.99+)0*)(?![\d.]*\d)"
_MISSING = re.compile(
    rf"(?:missing|fill|no[ _]?data)[ _]?(?:values?|data|code|flag)?(?: is| are)?{_GAP}+{_NINES}",
    re.IGNORECASE,
)


def read_declarations(heading: Heading, above: Sequence[str], footer: Sequence[str]) -> None:
    """Sets the heading's ``noted_step``, ``missing`` and ``channels`` from these lines."""
    heading.channels = _labview_channels(heading.names, above)
    above = [line[:200] for line in above[-500:]]
    steps = {step for line in above if (step := _step(line, above))}
    if len(steps) == 1:
        heading.noted_step = steps.pop()
    found = [_MISSING.search(line[:200]) for line in [*above, *footer]]
    found += [re.fullmatch(_NINES, line.strip()) for line in footer]
    heading.missing = sorted({match["nines"] for match in found if match})


def _labview_channels(names: Sequence[str], above: Sequence[str]) -> dict[int, Channel]:
    """The header of a segment has a line for each setting, with the value of each channel in turn."""
    if names[0] != "X_Value":
        return {}
    lines = [line.replace('"', "") for line in above]
    mark = next(iter(re.findall(r"^X_Value([\t;,])", "\n".join(lines), re.MULTILINE)), None)
    rows = [[cell.strip() for cell in line.split(mark) if cell.strip()] for line in lines]
    stated = {row[0]: row[1:] for row in rows if row}  # The segment's date replaces the file's.
    columns = [j for j, name in enumerate(names) if name not in ("X_Value", "Comment", str(j))]
    stated = {key: cells for key, cells in stated.items() if len(cells) == len(columns)}
    channels, times = {}, 0
    for k, j in enumerate(columns):
        own = {key: cells[k].replace(",", ".") for key, cells in stated.items()}
        times = j - 1 if names[j - 1] == "X_Value" else times
        channels[j] = Channel(times)
        with suppress(KeyError, ValueError):
            step, start = float(own["Delta_X"]), float(own.get("X0", 0))
            # Segments of one sample state a step that means nothing.
            if own.get("X_Dimension", "Time") == "Time" and own.get("Samples") != "1" and step > 0:
                channels[j] = Channel(times, step, start)
            if abs(start) < 1e8:  # or else it is a date itself
                date = datetime.fromisoformat(f"{own['Date'].replace('/', '-')}T{own['Time']}")
                channels[j] = channels[j]._replace(date=date)
    return channels


def _step(line: str, above: Sequence[str]) -> tuple[float, str] | None:
    match = _STEP.match(line)
    if not match or re.fullmatch(r"[1-9]\d{0,2},\d{3}", match["number"]):  # That may be thousands.
        return None
    value, key = float(match["number"].replace(",", ".")), match["key"].lower()
    word = match["before"] or match["after"] or ""
    if not 0 < value < float("inf"):
        return None
    if key == "delta_x":  # LabVIEW's, in seconds unless X is something other than time.
        other = any(re.match(r"X_Dimension\W+(?!Time)\w", line) for line in above)
        return None if other else (value, "s")
    if word in _HERTZ:
        return 1 / (value * _HERTZ[word]), "s"
    unit = units.time_unit(word)
    return (value, unit) if unit else None
