"""Chooses the datasets that make up the table: those that the user names, or the only ones that fit."""

from collections import defaultdict
from numbers import Integral

from streams.errors import NoDataError, SourceError, quote
from streams.formats.containers.catalogue import Catalogue, Column
from streams.formats.containers.dataset import Dataset
from streams.formats.containers.pairing import first_rows
from streams.options import Columns, Options
from streams.times.channels import pairing

_SHORT = 64  # Values. Beside data that are 20 times as long, so few are settings or a calibration.
_MOST_NEIGHBOURS = 1000


class Choice:
    """The columns of the table, all of one length.

    Attributes:
        data: The datasets that are to be fitted, or to be inputs or errors.
        times: The time vectors that belong to them.
        columns: Those of both, and their neighbours, among which may be a track's label or a part of a date.
        aliases: The columns for each name that the user gave.
        first_rows: For datasets that start or end apart, the row of each that is the table's first.
    """

    def __init__(self, catalogue: Catalogue, options: Options, by_row: bool):
        """``by_row`` pairs the datasets whatever their clocks."""
        self._catalogue = catalogue
        self.aliases: dict[str, list[Column]] = {}
        self.notes: list[str] = []
        self.warnings: list[str] = []
        state = self._find(options.columns, "--columns")
        inputs, clock = self._find(options.inputs, "--inputs"), self._find(options.time, "--time")
        errors = self._find(options.error_columns, "--errors")
        inputs = None if inputs is None or errors is None else inputs + errors
        named = [*(state or ()), *(inputs or ()), *(clock or ())]
        # Positions count the columns of the table that is read when nothing is named.
        whole = not state or inputs is None or clock is None
        fitted = self._only_table(named) if whole else [column.dataset for column in state or ()]
        self.data = list(dict.fromkeys([*fitted, *(column.dataset for column in inputs or ())]))
        datasets = list(dict.fromkeys([*self.data, *(column.dataset for column in named)]))
        self.first_rows: dict[Dataset, int] = {}
        with pairing(options, self.warnings):
            if not by_row:  # Separate tracks may start when they like.
                self.first_rows = first_rows(catalogue, self.data, starts=bool(inputs) or not options.tracks)
        paired = all(dataset in self.first_rows for dataset in datasets)
        if not paired and len({catalogue.rows(dataset) for dataset in datasets}) > 1:
            raise SourceError(
                f"{catalogue.listed(datasets)} differ in length; choose ones that were sampled together"
            )
        self.rows = min(catalogue.rows(dataset) - self.first_rows.get(dataset, 0) for dataset in datasets)
        if self.first_rows:
            self.notes.append(
                f"the channels start or end apart, and are paired by time in the {self.rows:,} rows they share"
            )
        if options.time is None:
            self.times = next(filter(None, map(catalogue.nearest_times, self.data)), [])
        else:
            self.times = [
                column.dataset
                for column in clock or ()
                if len(clock or ()) == 1 and column.dataset in catalogue.times
            ]
        groups = {dataset.group for dataset in fitted}
        neighbours = [
            d for d in catalogue.series if d.group in groups and d.is_vector and d.size == self.rows
        ]
        shown = {*self.times, *neighbours[:_MOST_NEIGHBOURS], catalogue.coordinate(datasets[0])}
        shown |= {d for d in datasets if (whole and d in fitted) or catalogue.width(d) <= _SHORT}
        columns = [column for d in catalogue.series if d in shown for column in catalogue.columns(d)]
        self.columns = list(dict.fromkeys([*columns, *named]))

    def _find(self, given: Columns | None, flag: str) -> list[Column] | None:
        """The columns that an option names, or None if it gives a position."""
        if given is None:
            return []
        if isinstance(given, str) and "," in given and not self._catalogue.find(given, flag):
            given = given.split(",")
        found: list[Column] | None = []
        for item in [given] if isinstance(given, str | int | Integral) else given:
            near = next((columns[0].dataset.group for columns in self.aliases.values()), None)
            name = str(item).strip()
            if not name and flag == "--errors":
                continue
            if isinstance(item, str) and (columns := self._catalogue.find(name, flag, near)):
                self.aliases[name] = columns
                found = None if found is None else found + columns
            elif name.isdecimal():
                found = None
            else:
                self._check_not_empty(self._catalogue.series)
                raise SourceError(
                    f"there is no dataset {quote(name)}; "
                    f"give {flag} one of {self._catalogue.listed(self._longest_first(self._catalogue.series))}"
                )
        return found

    def _longest_first(self, datasets: list[Dataset]) -> list[Dataset]:
        return sorted(datasets, key=lambda dataset: -self._catalogue.rows(dataset))

    def _check_not_empty(self, datasets: list[Dataset]) -> None:
        if not datasets:
            faults = [f": {quote(dataset.path)} {dataset.fault}" for dataset in self._catalogue.faulty[:1]]
            raise NoDataError(
                "found no series of numbers" + "".join(faults or ["; save one as a vector or a matrix"])
            )

    def _only_table(self, named: list[Column]) -> list[Dataset]:
        """The datasets of the one group and length that holds data, and that suits what has been named."""
        catalogue = self._catalogue
        data = [dataset for dataset in catalogue.series if catalogue.is_data(dataset)]
        self._check_not_empty(data)
        left = [d for d in data if catalogue.is_dated(d)] or data
        if named:
            left = [d for d in left if catalogue.rows(d) == catalogue.rows(named[0].dataset)] or left
            left = [d for d in left if d.group == named[0].dataset.group] or left
        longest = max(map(catalogue.rows, left))
        tables = defaultdict[tuple[str, int], list[Dataset]](list)
        for dataset in left:
            if (rows := catalogue.rows(dataset)) > _SHORT or 20 * rows > longest:
                tables[dataset.group, rows].append(dataset)
        chosen, *rivals = tables.values()
        if rivals:
            raise SourceError(
                "the file holds several sets of data; "
                f"give --columns one or more of {catalogue.listed(self._longest_first(left))}"
            )
        if grid := next((dataset for dataset in chosen if len(catalogue.across(dataset)) > 1), None):
            raise SourceError(f"the file holds {catalogue.listed(chosen)}; {catalogue.hint(grid)}")
        used = {*chosen, *(column.dataset for column in named)}
        if others := [dataset for dataset in [*data, *catalogue.faulty] if dataset not in used]:
            self.notes.append(f"passed over data of another length or kind: {catalogue.listed(others)}")
        return chosen
