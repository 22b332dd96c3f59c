"""Frames as the chunks of a stream, which the rules of ``streams`` decide once.

A checkpoint holds only the labels and the clock. So a stream that is taken up again gets its columns from the
first, and its time from the second: of the ways to read a chunk, the one that carries on from the last sample.
"""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from streams.errors import SourceError
from streams.formats.frames import Column, Frame, beside_stand_in, columns_of, times_column
from streams.frames import FrameError, Reading, Values
from streams.options import Options
from streams.series.columns import Survey
from streams.series.time_parts import calendar_fields
from streams.times import units
from streams.times.values import as_stamps
from torch_enkbf.data.clock import Clock
from torch_enkbf.data.frames import names_of, numbers_of, positions
from torch_enkbf.data.labels import Labels
from torch_enkbf.data.pairing import is_frame, is_names, paired
from torch_enkbf.data.timing import OUTAGE_STEPS

_FEW = 32  # rows; fewer may not show which of two columns is the finer clock
_RIVALS = 4  # other columns that are tried as the time


class Stream(NamedTuple):
    """What a filter knows of its stream. It is ``timed`` if it has no step of its own."""

    labels: Labels
    clock: Clock
    dim: int
    inputs: tuple[str, ...]
    timed: bool


class Timing(NamedTuple):
    """A reading of frames, with the ``sign`` -1 if its times are ages."""

    reading: Reading
    sign: int = 1

    def read(self, found: list[Column], stream: Stream) -> tuple[Values, Any, Labels]:
        """Return the frame's values, their times in the stream's unit, and the labels that those imply."""
        labels, last, stamps = stream.labels, stream.clock.stamp, self.reading.plan.stamps
        values = self.reading.read(found, None if last is None else last * (labels.unit_seconds or 1))
        if values.t is None or stamps is None:
            return values, None, labels
        labels = labels.filled(Labels(origin=stamps.instant(None), utc_offset=stamps.utc_offset))
        return values, *labels.converted(values.t if self.sign > 0 else -values.t, values.unit)


class Decision(NamedTuple):
    """How a stream's frames are read.

    Attributes:
        request: What it was made for: the columns' names and types, and what was passed beside them.
        rows: The stream's length after the last chunk. At any other, it has had other data since.
    """

    timing: Timing
    request: tuple[Any, ...]
    rows: int


def chunk(
    x: Any, t: Any, u: Any, stream: Stream, decision: Decision | None
) -> tuple[Any, Any, Any, Labels, Decision | None]:
    """Return the next samples, their times as numbers, their inputs, the labels, and the decision to keep."""
    labels, data = stream.labels, x
    found = columns_of(x) if is_frame(x) else []
    own = [column.name for column in found if not column.is_index]
    # With more than one coordinate, a series is one sample, as a frame's row is.
    if not own or (stream.dim > 1 and len(own) == 1):
        data = given = t
    elif not len(x):
        return np.empty((0, stream.dim)), np.empty(0), None, labels, decision
    else:
        given, rows = None if is_names(t) else paired("t", t, x), stream.clock.samples + stream.clock.skipped
        options: dict[str, Any] = {"time": positions(found, t)} if is_names(t) else {}
        if not options and not (t is None and stream.timed):
            options["dt"] = 1.0
        options["fills"] = {}  # What is missing must not depend on the first chunk.
        if u is None and stream.inputs and set(stream.inputs) <= set(own):
            options["inputs"] = positions(found, stream.inputs)
        request = ([(column.name, column.cells.type) for column in found], options)
        if decision is not None and (decision.request, decision.rows) == ((*request, labels.columns), rows):
            timing = decision.timing
        else:
            frame = Frame(found)
            state = _state(frame, options, stream)
            try:
                timing = _timing(frame, options | {"columns": state}, stream)
            except SourceError:
                if "dt" in options or not _lacks_times(frame, state):
                    raise
                blank = np.full((len(x), stream.dim + len(stream.inputs)), np.nan)
                u = blank[:, stream.dim :] if "inputs" in options else u
                return blank[:, : stream.dim], blank[:, 0], u, labels, None
            stream = stream._replace(labels=labels.filled(Labels(names_of(found, state))))
        values, times, labels = timing.read(found, stream)
        decision = Decision(timing, (*request, labels.columns), rows + len(x))
        x, u = values.x[:, : stream.dim], values.x[:, stream.dim :] if "inputs" in options else u
        t, given = (given, given) if times is None else (times, values.t)
    if is_frame(t) and len(t) and labels.origin is not None and as_stamps(t) is None:
        # The stream has dates, so this series may spell them as text or digits, or count from 1970.
        found = beside_stand_in(times_column(t))
        timing = _timing(Frame(found), {"time": [0], "columns": [1]}, stream)
        values, t, labels = timing.read(found, stream._replace(labels=labels))
        given = values.t
    u = paired("u", u, data, given)
    if is_frame(u) and len(stream.inputs) == 1 and np.shape(u)[1:] in ((), (1,)):
        u = numbers_of(u)[0]
    t, labels = labels.count(t)
    return x, t, u, labels, decision


def _state(frame: Frame, options: dict[str, Any], stream: Stream) -> list[int]:
    """Return the columns that the labels name, or else those that the rules find, if there are ``dim`` of them."""
    names, known = [column.name for column in frame.columns], stream.labels.columns
    own = [j for j, column in enumerate(frame.columns) if not column.is_index]
    if known and all([names[j] for j in own].count(name) == 1 for name in known):
        return [names.index(name) for name in known]
    if len(own) == stream.dim:
        return own
    found, states, driving = [], [], [j for j in own if names[j] in stream.inputs]
    with suppress(SourceError):
        plan = Reading(frame, **options | {"dt": None if "time" in options else 1.0, "inputs": driving}).plan
        found, states = [*plan.data, *plan.left_out], plan.data
    # A row or two cannot show that "t" is a clock, that "i" is no counter, or that an empty column will fill,
    # but the filter's dimension can.
    survey, named = _survey(frame), [*options.get("time", ()), *driving]
    free = [j for j in own if j not in named and j not in calendar_fields(survey, [j])]
    floats = [j for j in free if pa.types.is_floating(survey.cells[j].type)]
    found = sorted({*found, *(j for j in floats if survey.kind(j) == "empty")})
    numbers = [j for j in free if j in floats or survey.kind(j) == "numbers"]
    flags = [j for j in free if j in numbers or pa.types.is_boolean(survey.cells[j].type)]
    timeless = ([j for j in some if units.time_likeness(names[j]) < 2] for some in (found, numbers, flags))
    # Beside dates, even a rising "age" or an "hour" may be meant as a state.
    dated = any(survey.kind(j) == "dates" for j in survey.cells)
    beside_dates = [j for j in own if j not in named and survey.kind(j) == "numbers"] if dated else []
    for choice in (found, *timeless, beside_dates, states):
        if len(choice) == stream.dim:
            return choice
    raise FrameError(
        f"x must have {stream.dim} column{'s' * (stream.dim > 1)} of numbers, but has "
        f"{', '.join(repr(names[j]) for j in found or own)}; select the state, as in frame[['name']], "
        "or name it with label(columns=...)"
    )


def _survey(frame: Frame) -> Survey:
    return Survey(frame.heading, frame.sample, Options())


def _timing(frame: Frame, options: dict[str, Any], stream: Stream) -> Timing:
    """Return the usual reading, unless it does not carry on from the stream's last sample and another does."""
    if stream.clock.stamp is None or "dt" in options:
        return Timing(_usual(frame, options, few=len(frame.sample.places) < _FEW))
    with suppress(ValueError):
        timing, gap = _gap(_by_day(_usual(frame, options), frame, options, stream), frame, stream)
        stamps = timing.reading.plan.stamps
        if gap > 0 and stamps and stamps.dated == (stream.labels.origin is not None):
            return timing
    for reading in _readings(frame, options, stream.labels):
        with suppress(ValueError):
            timing, gap = _gap(reading, frame, stream)
            if 0 < gap <= OUTAGE_STEPS * stream.clock.typical:
                return timing
    return Timing(_usual(frame, options))


def _usual(frame: Frame, options: dict[str, Any], few: bool = False) -> Reading:
    """Refuses a time that only its values suggest, as a shorter chunk would not show it."""
    reading = Reading(frame, **options)
    plan, name = reading.plan, str(reading.plan.time_name)
    sure = reading.is_sure or plan.time == [frame.heading.index]
    if plan.guessed and (not sure or (few and plan.by_fineness)):
        raise FrameError(
            f"the time step is not known: if {name!r} is the time, pass t={name!r}, "
            "or else name another column, or build the filter with dt="
        )
    return reading


def _by_day(reading: Reading, frame: Frame, options: dict[str, Any], stream: Stream) -> Reading:
    """A stream that has gone from midnight to midnight goes on by its dates, without a time of day beside them."""
    plan, labels, clock = reading.plan, stream.labels, stream.clock
    days = [j for j in plan.time if plan.survey.kind(j) == "dates"]
    if plan.guessed and len(plan.time) > 1 and days and labels.origin is not None:
        seconds, day = labels.unit_seconds or 1, units.SECONDS["day"]
        if clock.typical * seconds >= day and (labels.origin + (clock.stamp or 0) * seconds) % day == 0:
            return Reading(frame, **options, time=days[:1])
    return reading


def _readings(frame: Frame, options: dict[str, Any], labels: Labels) -> Iterator[Reading]:
    """Yield the ways in which a longer record of these columns may have been read, the likeliest first."""
    survey, used = _survey(frame), {*options["columns"], *options.get("inputs", ())}
    clocks = [j for j in survey.cells if j not in used and survey.kind(j) in ("dates", "numbers")]
    clocks.sort(key=lambda j: (survey.kind(j) != "dates", -units.time_likeness(survey.names[j])))
    forms = [{}, {"epoch": "none"}, {"date_order": "dmy"}, {"date_order": "mdy"}]
    forms += [{"epoch": "s"}] * (labels.origin is not None)
    for clock in [{}] if "time" in options else [{}, *({"time": j} for j in clocks[:_RIVALS])]:
        for form in forms:
            with suppress(SourceError):
                yield Reading(frame, **options, **clock, **form)


def _gap(reading: Reading, frame: Frame, stream: Stream) -> tuple[Timing, float]:
    """Return the reading with its sign, and the time that it puts between the last sample and the frame."""
    last, times = stream.clock.stamp or 0, Timing(reading).read(frame.columns, stream)[1]
    first = next(iter(times[np.isfinite(times)].tolist()), np.nan)
    sign = -1 if units.is_age(str(reading.plan.time_name)) and abs(first + last) < abs(first - last) else 1
    return Timing(reading, sign), sign * first - last


def _lacks_times(frame: Frame, state: list[int]) -> bool:
    """Whether columns of times are there, but have none in these rows."""
    survey = _survey(frame)
    kinds = {
        survey.kind(j)
        for j, cells in survey.cells.items()
        if j not in state and (pa.types.is_temporal(cells.type) or units.time_likeness(survey.names[j]) > 1)
    }
    return kinds == {"empty"}
