"""``torch-enkbf fleet``: one estimate for each of many files or tracks, and one from all of them."""

import threading
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import torch_enkbf as enkbf
from torch_enkbf.cli import report, terminal
from torch_enkbf.cli.cycles import names_calendar
from torch_enkbf.cli.models import blame_model_file, model_file, parse_equations, scale_warning
from torch_enkbf.cli.options import Fitting, Json, Quiet, Reading, Report, Select, flag
from torch_enkbf.cli.progress import Progress
from torch_enkbf.cli.selecting import selected

if TYPE_CHECKING:
    from torch_enkbf import EnKBF, FleetResult

_SHOWN_ROWS, _SHOWN_PARAMETERS, _SHOWN_ERRORS = 10, 4, 5
_running_model_file = threading.Lock()  # that changes sys.modules, and a Dask worker has several threads

Files = Annotated[
    list[str], typer.Argument(metavar="FILES...", help="Files, folders, or patterns such as 'data/*.csv'.")
]


@dataclass(frozen=True)
class Fleeting:
    """The flags for many sources."""

    pool: Annotated[bool, flag("Fleet", "Also give one estimate from all of them.", "--pool")] = False
    centre: Annotated[
        bool, flag("Fleet", "Take each about its own centre, to pool ones with different levels.", "--centre")
    ] = False
    group_by: Annotated[
        str | None, flag("Fleet", "The column that tells a file's tracks apart.", metavar="COLUMN")
    ] = None
    tracks: Annotated[
        str | None, flag("Fleet", "Each row, or each column, of a file is one track.", metavar="rows|columns")
    ] = None
    workers: Annotated[
        int | None, flag("Fleet", "Local processes; by default one a core.", metavar="N", min=1)
    ] = None
    scheduler: Annotated[
        str | None, flag("Fleet", "Run on this Dask scheduler instead.", metavar="tcp://HOST:PORT")
    ] = None
    out: Annotated[
        Path, flag("Output", "The table, .csv or .parquet. A rerun skips what it holds.", metavar="FILE")
    ] = Path("fleet.csv")

    def __post_init__(self) -> None:
        if self.tracks not in (None, "rows", "columns"):
            raise ValueError(f"--tracks must be rows or columns, not {self.tracks!r}")
        if self.tracks is not None and self.group_by is not None:
            raise ValueError("--tracks and --group-by both say where the tracks are; give one of the two")

    def opener(self) -> Any:
        """The function that opens a file."""
        import streams

        if self.tracks is not None:
            return streams.Tracks.wide
        return streams.open if self.group_by is None else streams.Tracks


def fleet(
    files: Files,
    fleeting: Fleeting,
    reading: Reading,
    fitting: Fitting,
    json: Json = False,
    page: Report = None,
    select: Select = False,
    quiet: Quiet = False,
) -> None:
    """Estimate the drift of many files or tracks, each on its own and pooled."""
    report.check_page(page)
    if reading.time_unit is None and any(map(names_calendar, fitting.cycle or ())):
        reading = replace(reading, time_unit=_first_unit(files, fleeting, reading))
    build = _Builder.checked(fitting, fitting.forcing(reading.time_unit), fleeting.pool)
    if select and not fleeting.pool:
        raise ValueError("--select chooses the terms of the pooled estimate; add --pool")
    keywords = fitting.source_keywords()
    if fleeting.tracks is not None:  # whole tracks have no names to match
        keywords = {key: value for key, value in keywords.items() if not isinstance(value, tuple)}
    try:
        with Progress(quiet=quiet) as bar:

            def count(done: int, total: int) -> None:
                bar.tell(f"{done:,} of {total:,} done", done / max(total, 1))

            result = enkbf.fleet(
                build,
                files,
                fleeting.opener(),
                progress=count,
                **vars(fleeting),
                **keywords | reading.keywords(),
            )
    except KeyboardInterrupt:
        terminal.warn("stopped; run the same command again to go on from here")
        raise typer.Exit(130) from None
    _report_errors(result, fleeting.out)
    if select and result.pooled is not None:
        result = replace(result, pooled=selected(result.filter, result.pooled))
    if json:
        _print_json(result, fleeting.out)
    else:
        _show(result, fleeting.out)
    if page is not None:
        report.write_fleet_page(page, result, fleeting.out)
    if result.filter is not None and (warning := scale_warning(fitting.model, result.filter)):
        terminal.warn(warning)


def _first_unit(files: list[str], fleeting: Fleeting, reading: Reading) -> str | None:
    """The time unit of the first file that states one. All files are read in it, so that one period fits them all."""
    from torch_enkbf.fleets.files import find_files

    for path in find_files(files, fleeting.out).values():
        with suppress(ValueError, OSError):
            grouped = {name: how for name in ("group_by", "tracks") if (how := getattr(fleeting, name))}
            return fleeting.opener()(path, **grouped, **reading.keywords()).report.time_unit
    return None


@dataclass(frozen=True)
class _Builder:
    """Builds the filter for a number of columns. It holds the model's file, so that an edit redoes the rows."""

    fitting: Fitting
    forcing: dict[str, Any]
    model_file: bytes = b""

    @classmethod
    def checked(cls, fitting: Fitting, forcing: dict[str, Any], pool: bool) -> "_Builder":
        """Refuse now what would fail for every file, whatever its number of columns."""
        builder, errors = cls(fitting, forcing), []
        equations = parse_equations(fitting.model)
        for dim in [len(equations.columns)] * 2 if equations else (1, 2):
            try:
                filt = builder(dim)
            except ValueError as error:
                errors.append(str(error))
                continue
            if pool and isinstance(filt, enkbf.StateSpace):
                raise ValueError(
                    "--pool adds up the sums of all rows, and with equations, error bars or an exposure each row's "
                    "hold only near its own estimate; drop --pool to get a row for each"
                )
            break
        if len(errors) == 2 and errors[0] == errors[1]:
            raise ValueError(errors[0])
        text = fitting.model or ""
        if (path := model_file(text)) is None:
            return builder
        # Workers on a cluster run in another folder.
        return cls(replace(fitting, model=str(Path(text).absolute())), forcing, path.read_bytes())

    def __call__(self, dim: int) -> "EnKBF":
        with _running_model_file:
            try:
                return self.fitting.filter(dim, self.forcing)
            except Exception as error:
                if message := blame_model_file(error):
                    raise ValueError(message) from error
                raise


def _name(row: dict[str, Any]) -> str:
    return f"{row['source']}, track {row['track']}" if row.get("track") else row["source"]


def _rows_with(result: "FleetResult", column: str) -> Any:
    return result.table.filter(result.table[column].is_valid())


def _report_errors(result: "FleetResult", out: Path) -> None:
    lines = [
        f"{_name(row)}: {row['error']}" for row in _rows_with(result, "error")[:_SHOWN_ERRORS].to_pylist()
    ]
    if result.failed == len(result.table):
        raise ValueError(f"nothing could be fitted ({out} has each error); {lines[0]}")
    for line in lines:
        terminal.warn(line)
    if result.failed > len(lines):
        terminal.warn(f"{result.failed - len(lines):,} more failed; see the error column of {out}")
    if warned := _rows_with(result, "warnings"):
        first = warned[:1].to_pylist()[0]
        more = f" ({len(warned) - 1:,} more rows of {out} have warnings)" if len(warned) > 1 else ""
        terminal.warn(f"{_name(first)}: {first['warnings']}{more}")


def _print_json(result: "FleetResult", out: Path) -> None:
    counts = {"table": str(out), "rows": len(result.table), "failed": result.failed, "reused": result.reused}
    if result.pooled is None or result.filter is None:
        terminal.write_json({"fleet": counts, "rows": result.table.to_pylist()})
        return
    terminal.write_json({**result.pooled.to_dict(), "fleet": counts})
    if result.pooled.message:
        terminal.warn(f"{result.pooled.status}: {result.pooled.message}")
    for line in report.advice_lines(result.pooled):
        terminal.note(line)
    report.show_warnings(result.pooled)


def _show(result: "FleetResult", out: Path) -> None:
    table = result.table
    names = [name.removesuffix("_mean") for name in table.column_names if name.endswith("_mean")]
    names = names[:_SHOWN_PARAMETERS]
    terminal.write_table(
        ("source", *names, "status"),
        [
            (_name(row), *(_cell(row, name) for name in names), row["status"])
            for row in table[:_SHOWN_ROWS].to_pylist()
        ],
    )
    if len(table) > _SHOWN_ROWS:
        terminal.write(f"... and {len(table) - _SHOWN_ROWS:,} more")
    statuses = ", ".join(
        f"{n:,} {status}" for status, n in Counter(table["status"].to_pylist()).most_common()
    )
    reused = f"; {result.reused:,} from an earlier run" if result.reused else ""
    terminal.write("", f"Wrote {out}: {statuses}{reused}")
    if result.pooled is not None and result.filter is not None:
        terminal.write("", f"Pooled over {len(table) - result.failed:,} of {len(table):,}:")
        report.show(result.pooled)


def _cell(row: dict[str, Any], name: str) -> str:
    mean, std, _ = report.cells({part: row[f"{name}_{part}"] for part in ("mean", "std", "lower", "upper")})
    return mean if mean == "-" else f"{mean} ± {std}"
