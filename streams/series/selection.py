"""Decides from the first rows which columns are the state, the inputs, the errors, the time and the track."""

import shlex
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streams.errors import NoDataError, SourceError, listing, quote
from streams.options import Expected, Options
from streams.series.columns import Survey
from streams.series.error_bars import ErrorBar, find_error_bars
from streams.series.months import MonthsAcross, some_months
from streams.series.own_clocks import on_own_clock
from streams.series.several_series import mixed_tracks, tracks_across
from streams.series.states import KINDS, fill_value, is_nines, other_kind
from streams.series.time_column import FoundTime, find_time, is_counter_name, shuffled_frames
from streams.series.time_parts import calendar_fields, given_parts
from streams.tables import numbers
from streams.tables.table import Heading, Sampled
from streams.times import units

OUT_OF_ORDER = "the rows are not in order of {}; give --sort, or for many tracks use fleet --group-by"


def labels(cells: pa.Array) -> pa.Array:
    """The names of tracks as text, empty where there is none."""
    text = pc.utf8_trim_whitespace(cells.cast(pa.string()))
    return pc.if_else(pc.is_in(text, pa.array(["nan", "NaN"])), "", text).fill_null("")


def _track_numbers(survey: Survey, j: int) -> np.ndarray:
    return labels(survey.raw[j]).dictionary_encode().indices.to_numpy()


def _with_stated_step(options: Options, heading: Heading) -> Options:
    """The options, with the file's own step and unit where the user gives neither a step nor a column."""
    if options.dt is not None or (heading.step and options.time is not None):
        return options
    step, unit = heading.step, options.time_unit or heading.time_unit
    if step and unit and heading.time_unit:
        if (known := units.time_unit(unit)) is None:
            raise SourceError(f"--time-unit must be one of {', '.join(units.SECONDS)}, not {quote(unit)}")
        step *= float(units.SECONDS[heading.time_unit] / units.SECONDS[known])
    return replace(options, dt=step, time_unit=unit)


class Selection:
    """What each column of a table is read as.

    Attributes:
        options: The user's, with what the file states of itself.
        data: The positions of the fitted columns, whose names are ``columns``.
        driving: The positions of the inputs, whose names are ``inputs``.
        error_bars: For each fitted column, the position of its errors or None; empty if no errors are
            read. Their names are ``errors``, with "" for None.
        left_out: The positions of the columns of numbers that would be fitted, but show that they are no states.
        fills: For some of the fitted columns and inputs, a value that stands for a missing one.
        styles: How the columns of these three kinds write numbers.
        clock: The columns that hold a time, with their roles, even if ``dt`` takes their place.
        time: The positions of the columns that give the time; none if ``dt`` does.
        guessed: Whether those were found, and not named.
        by_fineness: Whether only their values put them before another clock.
        group: The position of the column that names the track, or None.
        tracks: For each of the first rows, the number of its track, or None.
        months: How to unfold a table of a year a row, or None.
        tracks_warning: Why the table seems to hold a track a row or a column, or None.
        witness: A column of text that tells summary rows and empty rows from samples, or None.
    """

    heading: Heading
    options: Options
    months: MonthsAcross | None
    driving: list[int]
    error_bars: list[int | None]
    notes: list[str]
    warnings: list[str]

    def __init__(self, start: Sampled, options: Options, group_by: str | int | None):
        self.survey = survey = self._survey(start, options)
        self.group, self.tracks = None, None
        if group_by is not None:
            self.group, *others = survey.find(group_by, "--group-by")
            if others:
                raise SourceError("--group-by takes one column")
            self.tracks = _track_numbers(survey, self.group)
        expected = self._unmatched_names(survey)
        asked, named = self._given_columns(survey)
        channels = [*(asked or self.heading.channels), *self.driving, *filter(None, self.error_bars)]
        self.heading = on_own_clock(survey, channels, options, self.warnings)
        taken = {*asked, *named, *self.driving, *self.error_bars, self.group}
        free = [j for j in range(len(survey.names)) if j not in taken]
        if not named and self.options.dt is not None:
            named = self._frames_to_sort_by(survey, free, self.tracks)
        found = (
            FoundTime({}, set())
            if asked and named
            else self._find_time(survey, free, self.tracks, bool(named))
        )
        self.clock = given_parts(survey, named) if named else found.parts
        if not self.clock and self.heading.noted_step and options.dt is None:
            step, unit = self.heading.noted_step
            self.options = _with_stated_step(self.options, replace(self.heading, step=step, time_unit=unit))
            self.notes.append(f"the step, {step:g} {unit}, is the one stated above the data")

        self.time = list(self.clock) if named or self.options.dt is None else []
        free = self._without_settings(survey, free)
        self.data = asked or self._default_columns(survey, free, found.not_data, list(self.clock))
        if expected:
            asked = self._in_order(survey, expected, asked, [j for j in free if j not in found.not_data])
        self.fills, numeric = self._find_fills(survey), self.data
        kinds = {} if asked else self._leave_out_other_kinds(survey)
        self._choose_errors(survey, [j for j in free if j not in {*found.not_data, *self.driving}])
        read = [*self.data, *self.driving, *(j for j in self.error_bars if j is not None)]
        self.left_out = sorted({*numeric} - {*read})
        self.fills = {j: fill for j, fill in self.fills.items() if j in read}
        self.notes += survey.notes
        for kind in KINDS:
            if alike := [j for j in self.left_out if kinds.get(j) == kind]:
                self.notes.append(f"not fitted, as {kind}: {survey.listing(alike)}; --columns overrides that")
        self.notes += [
            f"{fill:g} fills much of column {quote(survey.names[j])}, far from its other values, so it means no value"
            for j, fill in self.fills.items()
        ]
        self.warnings += survey.check(read, {*self.data})
        if len(self.data) > 1 and not (asked or options.tracks):
            self.warnings += [
                f"column {quote(survey.names[j])} is mostly empty, and a drift is fitted only to rows that have "
                "all --columns"
                for j in self.data
                if survey.empty_share(j) > 0.5
            ]
        self.styles = {j: survey.style(j) for j in read}
        self.errors = tuple("" if j is None else survey.names[j] for j in self.error_bars)
        self.columns = tuple(survey.names[j] for j in self.data)
        self.inputs = tuple(survey.names[j] for j in self.driving)
        self.warnings += [] if asked or options.tracks else some_months(self.columns)
        self.tracks_warning = None
        if group_by is None and not options.tracks:
            self.tracks_warning = None if asked else tracks_across(survey, self.data)
            self.warnings += [*filter(None, [self.tracks_warning]), *mixed_tracks(survey, free)]

        self.guessed = bool(self.time and not named)
        self.by_fineness = self.guessed and found.by_fineness
        if self.guessed:
            self._check_found(survey, found)
        if not self.clock and (self.options.dt is None or options.sort):
            raise SourceError(self._no_time(survey, asked, free))
        labelled = 0 in free and survey.kind(0) == "text" and numbers.is_text(survey.raw[0])
        self.witness = self.months.year if self.months else next(iter(self.clock), 0 if labelled else None)

    @property
    def width(self) -> int:
        """How many values a row gives."""
        return len(self.data) + len(self.driving) + len(self.error_bars)

    def split(self, values: np.ndarray) -> list[np.ndarray]:
        """The states, the inputs and the errors of rows."""
        dim, end = len(self.data), len(self.data) + len(self.driving)
        return [values[:, :dim], values[:, dim:end], values[:, end:]]

    def _survey(self, start: Sampled, options: Options) -> Survey:
        """Takes in what the file states of itself, and unfolds a table of years and months."""
        self.heading, self.options = start.heading, _with_stated_step(options, start.heading)
        stated = [word for word in self.heading.missing if word not in options.missing_words]
        if stated:
            self.options = replace(self.options, missing=[*options.missing_words, *stated])
        survey = Survey(self.heading, start.sample, self.options)
        self.months = None if options.tracks else MonthsAcross.find(survey)
        if self.months:
            if options.time is not None and survey.find(options.time, "--time") != [self.months.year]:
                self.months = None
            else:
                self.heading, self.options = (
                    self.months.heading(self.heading),
                    replace(self.options, time=None),
                )
                survey = Survey(self.heading, self.months.unfold(start.sample), self.options)
        self.notes, self.warnings = list(self.heading.notes), list(self.heading.warnings)
        if stated:
            self.notes.append(f"{listing(stated)} means no value, as the file says")
        return survey

    def _unmatched_names(self, survey: Survey) -> dict[str, Expected]:
        """Takes a model's names out of the options if the table has no header, and returns them."""
        if survey.names != [str(j) for j in range(len(survey.names))]:
            return {}
        found = {key: names for key, names in vars(self.options).items() if isinstance(names, Expected)}
        self.options = replace(self.options, **dict.fromkeys(found))  # type: ignore[arg-type]
        return found

    def _in_order(
        self, survey: Survey, expected: dict[str, Expected], asked: list[int], free: list[int]
    ) -> list[int]:
        """Gives those names the ``free`` columns of numbers, and returns the fitted ones."""
        names = [name for key in ("columns", "inputs") for name in expected.get(key, ())]
        places = [j for j in free if survey.kind(j) in ("numbers", "empty")]
        if len(places) != len(names):
            raise SourceError(
                f"the table has no header, and {len(places)} columns of numbers for {listing(names)}; "
                f"give their positions with {' and '.join('--' + key for key in expected)}"
            )
        dim = len(expected.get("columns", ()))
        self.data, self.driving = asked or places[:dim], self.driving or places[dim:]
        self.notes.append(f"there is no header, so the columns are taken in order for {listing(names)}")
        return self.data

    def _given_columns(self, survey: Survey) -> tuple[list[int], list[int]]:
        """Sets the inputs and the errors, and returns the columns that are named to be fitted and to give the time."""
        options = self.options
        asked = [] if options.columns is None else survey.find(options.columns, "--columns")
        named = [] if options.time is None else survey.find(options.time, "--time")
        if both := set(asked) & {*named, self.group}:
            name = quote(survey.names[min(both)])
            raise SourceError(f"column {name} cannot also be fitted; take it out of --columns")
        self.driving = [] if options.inputs is None else survey.find(options.inputs, "--inputs")
        if both := set(self.driving) & {*asked, *named, self.group}:
            raise SourceError(
                f"column {quote(survey.names[min(both)])} is named twice; an input cannot also be "
                "in --columns, --time or --group-by"
            )
        given = options.error_columns
        self.error_bars = [] if given is None else survey.find_each(given, "--errors")
        if both := {j for j in self.error_bars if j is not None} & {
            *asked,
            *named,
            *self.driving,
            self.group,
        }:
            raise SourceError(
                f"column {quote(survey.names[min(both)])} is named twice; one in --errors cannot also be "
                "in --columns, --inputs, --time or --group-by"
            )
        if len(named) > 7:
            raise SourceError(
                "--time takes one column, a date and a time of day, or year, month, day and so on"
            )
        return [self.months.width + 1] if self.months else asked, named

    def _without_settings(self, survey: Survey, free: list[int]) -> list[int]:
        """Rows with no time say nothing of the samples. Returns the columns that more than those rows fill."""
        if not self.time or self.months:
            return free
        timeless = np.any([numbers.mask(survey.cells[j].is_null()) for j in self.time], axis=0)
        if timeless.all() or not timeless.any():
            return free
        filled = [j for j in free if survey.kind(j) != "empty"]
        survey.blank(timeless)
        if settings := [j for j in filled if survey.kind(j) == "empty"]:
            self.notes.append(f"not fitted, as only rows with no time fill it: {survey.listing(settings)}")
        return [j for j in free if j not in settings]

    def _find_fills(self, survey: Survey) -> dict[int, float]:
        columns = [j for j in [*self.data, *self.driving] if survey.kind(j) == "numbers"]
        if (given := self.options.fills) is None:
            found = {j: fill_value(survey.values(j)) for j in columns}
            fills = {j: fill for j, fill in found.items() if fill is not None and is_nines(fill)}
        else:
            fills = {j: given[str(j)] for j in columns if str(j) in given}
        for j, fill in fills.items():
            survey.take_out(j, fill)
        return fills

    def _leave_out_other_kinds(self, survey: Survey) -> dict[int, str | None]:
        """Keeps the states, or for want of any the columns that come nearest. Returns what the others are."""
        if self.options.tracks or self.options.increments or len(self.error_bars) == len(self.data):
            return {}
        kinds = {j: other_kind(survey.names[j], survey.values(j), self.tracks) for j in self.data}
        best = max(kinds.values(), key=[*KINDS, None].index)
        self.data = [j for j in self.data if kinds[j] == best]
        return kinds

    def _choose_errors(self, survey: Survey, free: list[int]) -> None:
        """Takes the plain error bars out of the state, uses them if the user wants that, and warns of all others."""
        options, names = self.options, survey.names
        if self.error_bars and len(self.error_bars) != len(self.data):
            raise SourceError(
                f"--errors names {len(self.error_bars)}, but needs a column for each of "
                f"{listing([names[j] for j in self.data])}; give one each, with an empty name for none, "
                "or choose other --columns"
            )
        if self.error_bars or options.errors is False or options.increments or options.tracks or self.months:
            return
        used: dict[int, int] = {}
        for column, state, plain in self._find_error_bars(survey, free):
            bar, of = quote(names[column]), quote(names[state])
            if plain:
                self.data = [j for j in self.data if j != column]
            if plain and options.errors:
                used[state] = column
                self.notes.append(f"column {bar} is taken for the errors of {of}; --errors overrides that")
            else:
                fitted = column in self.data
                self.warnings.append(
                    f"column {bar} {'seems to' if plain else 'may'} hold the errors of {of}, but is "
                    + ("fitted as a state" if fitted else "not used")
                    + "; to use it as errors, name it in --errors"
                    + ", or to fit it, in --columns" * (options.columns is None)
                )
        if used:
            self.error_bars = [used.get(j) for j in self.data]

    def _find_error_bars(self, survey: Survey, free: list[int]) -> list[ErrorBar]:
        candidates = [j for j in free if j not in self.clock and survey.kind(j) == "numbers"]
        states = [j for j in self.data if survey.kind(j) == "numbers"]
        if not (states and candidates):
            return []
        times = np.arange(len(survey.cells[states[0]]), dtype=float)
        if len(self.clock) == 1 and survey.kind(clock := min(self.clock)) == "numbers":
            times = survey.values(clock)
        tracks = np.zeros(len(times), int) if self.tracks is None else self.tracks
        return find_error_bars(survey, states, candidates, times, tracks)

    def _frames_to_sort_by(self, survey: Survey, free: list[int], tracks: np.ndarray | None) -> list[int]:
        """With a step alone, rows that are out of order would make a wrong series."""
        if (j := shuffled_frames(survey, free, tracks)) is None:
            return []
        if tracks is not None or self.options.sort:
            return [j]
        self.warnings.append(OUT_OF_ORDER.format(quote(survey.names[j])))
        return []

    def _find_time(
        self, survey: Survey, free: list[int], tracks: np.ndarray | None, named: bool
    ) -> FoundTime:
        if self.months:
            return FoundTime({self.months.width: "date"}, set())
        found = find_time(survey, free, tracks)
        not_data = found.not_data
        if named:  # A ramp is taken for the time only for want of a better one.
            told = {j for j in not_data if survey.kind(j) != "numbers" or self._is_bookkeeping(j)}
            not_data = told | (not_data & calendar_fields(survey, free))
            if found.doubt and self.options.columns is None and found.parts.keys() <= not_data:
                self.warnings.append(
                    f"column {min(found.parts)} runs one way, so it was left out as another clock; "
                    "if it drives the state, give it as --inputs"
                )
        not_data |= {j for j in free if j in self.heading.not_data or j == self.heading.clock}
        if self.heading.clock in free:
            return FoundTime({self.heading.clock: "date"}, not_data)
        return found._replace(not_data=not_data)

    def _check_found(self, survey: Survey, found: FoundTime) -> None:
        if found.rivals:
            names = listing([survey.names[j] for j in sorted([*found.parts, *found.rivals])])
            raise SourceError(
                f"columns {names} all run steadily one way, so each could be the time; name it with --time, "
                "and give one that drives the state as --inputs"
            )
        self.warnings += filter(None, [found.doubt])

    def _no_time(self, survey: Survey, asked: list[int], free: list[int]) -> str:
        for j in [j for j in free if self.group is None and any(mixed_tracks(survey, [j]))]:
            if clock := find_time(survey, [k for k in free if k != j], _track_numbers(survey, j)).parts:
                return (
                    f"column {quote(survey.names[j])} seems to tell several series apart, each with its own time "
                    f"in {survey.listing(clock)}; to fit them, use fleet --group-by {shlex.quote(survey.names[j])}"
                )
        if self.options.sort:
            return "--sort needs a time column; name it with --time"
        if asked and (fitted := find_time(survey, asked, self.tracks).parts):
            return (
                f"column {quote(survey.names[min(fitted)])} looks like the time, but --columns names what is "
                "fitted; take it out of --columns, or give the step between rows with --dt"
            )
        if self.tracks_warning:
            return f"found no time column, so give the step with --dt; and {self.tracks_warning}"
        return (
            f"found no time column among {survey.listing()}; "
            "give the step between rows with --dt, or name the column with --time"
        )

    def _is_bookkeeping(self, j: int) -> bool:
        name = self.heading.names[j]
        return bool(units.time_likeness(name)) or is_counter_name(name) or name == str(j)

    def _default_columns(
        self, survey: Survey, free: list[int], not_data: set[int], clock: list[int]
    ) -> list[int]:
        data = [j for j in free if j not in not_data and survey.kind(j) == "numbers"]
        if not data:
            raise NoDataError(
                f"found no column of numbers to fit among {survey.listing()}; name one with --columns"
            )
        empty = [survey.names[j] for j in free if survey.kind(j) == "empty" and survey.names[j] != str(j)]
        if empty and not (self.heading.noted_step and empty == [survey.names[0]]):
            self.warnings.append(
                f"left out {listing(empty)}, which the first rows leave empty; to fit it, give --columns"
            )
        if text := [survey.names[j] for j in free if survey.kind(j) == "text"]:
            self.notes.append(f"not fitted, as text: {listing(text)}")
        if not_data := not_data - set(clock):
            self.notes.append(
                f"not fitted, as time or row number: {listing([survey.names[j] for j in sorted(not_data)])}"
            )
        return data
