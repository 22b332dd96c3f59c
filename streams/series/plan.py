"""Decides from the first rows how to read the rest: which kind of times, and in which order."""

from collections.abc import Iterator, Mapping
from fractions import Fraction

import numpy as np
import pyarrow as pa

from streams.errors import SourceError, quote
from streams.options import Options
from streams.series.columns import Survey
from streams.series.order import is_shuffled, steps, stray_times
from streams.series.selection import OUT_OF_ORDER, Selection
from streams.series.time_column import is_counter_name
from streams.tables.table import Reader, Sampled, Table, Wanted
from streams.times import units
from streams.times.parts import joined
from streams.times.stamps import Stamps, elapsed

_YEARLY = (["year", "month"], ["year", "quarter"])


def _may_count_days(times: np.ndarray, moves: np.ndarray) -> bool:
    """Whether these may be days since 1900, from 1990 to 2050, whole seconds apart, and by no round decimal."""
    step = abs(float(np.median(moves))) if len(moves) else 0
    in_range = 0 < step <= 1 and 32_874 < np.nanmedian(times) < 54_789
    return bool(in_range and abs(step * 86_400 - round(step * 86_400)) < 0.1 and round(step * 100, 4) % 1)


class Plan(Selection):
    """How a table becomes samples: its columns, and how their times are read.

    Attributes:
        stamps: The reader of the time's columns, or None.
        first_stamp: The stamp of the first sample, if the first rows show it.
        scale: What stamps are multiplied by, negative for ages.
        flip: Whether the last row is the first sample.
        one_way: Whether the times of the first rows only rise, or only fall.
        sort: Whether the rows of each track have to be sorted by time.
    """

    def __init__(
        self,
        start: Sampled,
        options: Options,
        reader: Reader | None = None,
        group_by: str | int | None = None,
    ):
        """``reader`` lets it look beyond the first rows, where they leave the order of dates open."""
        super().__init__(start, options, group_by)
        options, names = self.options, self.heading.names
        self._roles = list(self.clock.values())
        self.time_name = " ".join(names[j] for j in self.time) or None
        self.stamps: Stamps | None = None
        self.first_stamp: np.ndarray | None = None
        self.one_way = True
        self.scale, self.flip, self.sort, self.step = Fraction(1), options.reverse, False, options.dt
        self.unit = options.time_unit and (units.time_unit(options.time_unit) or options.time_unit)
        if self.guessed and self._roles in _YEARLY and all(names[j] == str(j) for j in self.time):
            self.unit = self.unit or "year"  # which the first of the two counts
        self._time_in = self._given_unit()
        if self.clock:
            self._plan_clock(self.survey, list(self.clock), self.tracks, reader)

    def _given_unit(self) -> str | None:
        """The unit that the user says the time column is in."""
        if (given := self.options.time_in) is None:
            return None
        if (unit := units.time_unit(str(given))) is None:
            raise SourceError(f"--time-in must be one of {', '.join(units.SECONDS)}, not {quote(given)}")
        if not self.time or self.options.dt is not None:
            raise SourceError(
                "--time-in is the unit of a time column, but a step sets the clock; leave it out, and give --dt "
                "in the unit of the results"
            )
        return unit

    def _plan_clock(
        self, survey: Survey, clock: list[int], tracks: np.ndarray | None, reader: Reader | None
    ) -> None:
        options, first = self.options, clock[0]
        name = " ".join(survey.names[j] for j in clock)
        sample = self.joined([survey.raw[j] for j in clock])
        unit_row = self.heading.units[first] if self.heading.units else ""
        declared = units.declared_unit(unit_row) or units.declared_unit(name) or self._time_in
        try:
            stamps = Stamps(sample, name, declared, survey.style(first), options)
            if self.time:
                stamps.settle(self._time_cells(sample, reader))
        except SourceError:
            if self.time:
                raise
            return  # With --dt, a column that cannot be read as times has nothing to say.
        if self._time_in not in (None, stamps.unit):
            raise SourceError(
                f"--time-in is for bare numbers, but {quote(name)} is read as {stamps.kind} in {stamps.unit}; "
                "leave it out"
            )
        values, missing, bad = stamps.read(sample)
        good = ~(missing | bad)
        origin = values[good][0] if stamps.exact and good.any() else (0, 0)
        times = np.where(good, elapsed(values, origin), np.nan)
        empty = np.all([np.isnan(survey.values(j)) for j in self.styles], axis=0)
        if tracks is None and not stamps.of_day:
            good &= ~stray_times(times, empty)
            times[~good] = np.nan
        moves = self._choose_order(name, times, tracks, stamps)
        backwards = self._choose_direction(name, np.sign(moves).sum().item() < 0, stamps.calendar)
        if not self.time:
            self.notes.append(f"--dt sets the step, so the times in {quote(name)} are not used")
            self._check_dt(name, stamps, moves)
            return
        self.stamps = stamps
        # A feed may yet drop its first rows, if they are empty or lie ahead of the next.
        doubtful = reader is None and (empty.all() or np.any(moves[:1] * (-1) ** backwards < 0))
        self.first_stamp = None if self.flip or self.sort or doubtful or not good.any() else values[good][:1]
        if len(moves) > 1 and not np.any(moves):
            self.warnings.append(f"{quote(name)} stands still in the first rows; --dt can take its place")
        if options.dt is None:
            self.unit = self.unit or stamps.natural_unit
            self.scale = stamps.scale_to(self.unit)
            if self.unit and not stamps.unit:
                self.notes.append(
                    f"column {quote(name)} states no unit, so it is taken to be in {self.unit}; if it is in "
                    "another, say so with --time-in"
                )
            if not stamps.unit and units.time_likeness(name) == 3 and _may_count_days(times, moves):
                self.warnings.append(
                    f"{quote(name)} may hold a spreadsheet's day numbers; if so, give --time-in day"
                )
        elif is_counter_name(name):
            self.scale = Fraction(options.dt)
        else:
            raise SourceError("--time and --dt both set the clock; give only one of them")
        self.step = float(np.median(np.abs(moves[moves != 0])) * self.scale) if np.any(moves) else None
        self.scale *= -1 if backwards else 1

    def _check_dt(self, name: str, stamps: Stamps, moves: np.ndarray) -> None:
        """With ``dt`` the unit is only a label, which the file's own times may contradict."""
        if self.options.dt and stamps.unit and self.unit in units.SECONDS and len(moves) and np.all(moves):
            step = float(np.median(np.abs(moves)) * stamps.scale_to(self.unit))
            # Trading days and the like differ from the calendar by less than this.
            if not 0.5 < step / self.options.dt < 2:
                self.warnings.append(
                    f"--dt is {self.options.dt:g} {self.unit}, but {quote(name)} steps by {step:.4g} "
                    f"{self.unit}; to go by the column, leave out --dt"
                )

    def _choose_order(
        self, name: str, times: np.ndarray, tracks: np.ndarray | None, stamps: Stamps
    ) -> np.ndarray:
        """Sets ``sort``, and returns the steps between the first rows as they will be read."""
        moves, ordered = steps(times, tracks), steps(times, tracks, sort=True)
        # Times that repeat all along are those of several series, which sorting would mix.
        shuffled = is_shuffled(moves) and not stamps.of_day and np.mean(ordered == 0) < 0.2
        self.sort = self.options.sort or bool(shuffled and tracks is not None)
        self.one_way = not (np.any(moves > 0) and np.any(moves < 0))
        if self.sort and not self.time:
            raise SourceError(
                f"the rows have to be sorted by {quote(name)}, which --dt sets aside; leave out --dt"
            )
        if shuffled and not self.time:
            self.warnings.append(OUT_OF_ORDER.format(quote(name)))
        if not self.sort:
            return moves
        self.notes.append(f"the rows are sorted by {quote(name)}")
        if np.any(ordered == 0):
            self.warnings.append(
                f"some rows of one series share a time in {quote(name)}, so their order is open"
            )
        return ordered

    def _choose_direction(self, name: str, falling: bool, calendar: bool) -> bool:
        """Sets ``flip``, and says whether the stamps count backwards."""
        age = units.is_age(name) and not calendar
        if falling:
            self.flip = not age
        elif age and not self.flip and units.words(name) != ["age"]:
            self.warnings.append(
                f"{quote(name)} looks like an age, which counts backwards; if so, give --reverse"
            )
        backwards = bool(age if falling else self.flip)
        if backwards:
            self.notes.append(f"{quote(name)} counts backwards, so time runs from its largest value")
        elif falling:
            self.notes.append("the rows run newest first, so they are read from the last")
        return backwards

    def _time_cells(self, sample: pa.Array, reader: Reader | None) -> Iterator[pa.Array]:
        yield sample
        for table in reader.tables(dict.fromkeys(self.time)) if reader else ():
            if isinstance(table, Table):
                yield self.joined([table.columns[j] for j in self.time])

    def joined(self, cells: list[pa.Array]) -> pa.Array:
        """The cells of the time's columns as one."""
        return joined(cells, self.options.missing_words, self._roles)

    @property
    def wanted(self) -> Wanted:
        wanted = dict.fromkeys(j for j in [*self.time, self.witness, self.group] if j is not None)
        if self.stamps and len(self.time) == 1:
            wanted |= dict.fromkeys([*self.time, *self.heading.same_times], self.stamps.float_mark)
        wanted = {j: style.mark for j, style in self.styles.items()} | wanted
        return self.months.wanted(wanted) if self.months else wanted

    def agrees_with(self, saved: Mapping[str, object]) -> bool:
        saved = {"--errors": None, "--time-in": None, "--missing": {}, **saved}  # Older positions had none.
        return all(saved.get(flag, value) == value for flag, value in self.settings().items())

    def settings(self) -> dict[str, object]:
        """All that must stay the same for a run to be continued."""
        return {
            "--columns": list(self.columns),
            "--inputs": list(self.inputs) or None,
            "--errors": list(self.errors) or None,
            "--time": self.time_name,
            "--dt": self.options.dt,
            "--time-unit": self.unit,
            "--time-in": self._time_in,
            "--transform": self.options.transform,
            "--increments": bool(self.options.increments),
            "--reverse": [bool(self.flip), self.scale < 0],
            "--sort": self.sort,
            "--timezone": self.options.timezone,
            "--missing": {str(j): fill for j, fill in self.fills.items()},
        }
