"""A whole record as users hold it: arrays, tensors, or a frame, which is read by the rules of ``streams``."""

import warnings
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from torch import Tensor

from streams.times.values import as_stamps, coarse_unit
from torch_enkbf.data import dates, validate
from torch_enkbf.data.labels import Labels, utc_offset_of
from torch_enkbf.data.pairing import is_frame, is_names, on_rows_of, paired

# The rules bring in Arrow, so they are imported when a frame needs them.
if TYPE_CHECKING:
    from streams.formats.frames import Column, Frame
    from streams.frames import Reading, Values

# Notes on the step, which here is only a stand-in, and on the order, which ``read`` tells itself.
_NOT_TOLD = ("--dt", "the rows run")
_TELLING_ROWS = 8  # in fewer, a measurement may run one way as a clock does


class Table(NamedTuple):
    """A whole record as numbers.

    Attributes:
        x: The states, ``(n, d)``, with NaN for a missing value.
        t: Their times ``(n,)`` in the labels' unit; dates count from the first. None if the data tell none.
        dt: The step that was given, in that unit, or None.
        u: The inputs, ``(n, inputs)``, or None.
        inputs: Their names.
        labels: The names of the columns of ``x``, and the unit and origin of ``t``.
        notes: The decisions that were taken in reading.
        warnings: Those that need checking.
        errors: The deviation of each value's error, like ``x``, or None.
    """

    x: np.ndarray
    t: np.ndarray | None
    dt: float | None
    u: np.ndarray | None
    inputs: tuple[str, ...]
    labels: Labels
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    errors: np.ndarray | None = None


def read(
    data: Any,
    t: Any = None,
    u: Any = None,
    *,
    errors: Any = None,
    dt: Any = None,
    columns: Any = None,
    time_unit: str | None = None,
    time_in: str | None = None,
    dim: int | None = None,
) -> Table:
    """Return a record as numbers, with its time unit chosen as the command line chooses it.

    Args:
        t: The times, or the name of their column. Without it or ``dt``, the index or an obvious column is taken.
        u: The inputs, or the names of their columns.
        errors: The deviations of the values' errors: one number, values like the state's, or the names of their
            columns. True takes a frame's columns that are plainly error bars, and False does not warn of any.
        dt: The step, a number or a duration.
        columns: The names of the state's columns; by default, those that a file would give.
        time_unit: The unit to count dates and durations in. For plain numbers it only names their unit.
        time_in: The unit of a time column of bare numbers, which are then converted too.
        dim: The number of the state's columns, if a model has fixed it.
    """
    labels, framed = Labels.checked((), time_unit, None, None, time_in), is_frame(data)
    by_name = {"t": is_names(t), "u": is_names(u), "errors": is_names(errors), "columns": columns is not None}
    for argument, named in by_name.items():
        if named and not framed:
            raise TypeError(
                f"{argument} names a column, but the data are no data frame; pass the values themselves"
            )
    if t is None and dt is None:
        data, errors = on_rows_of(u, data, errors)
    data, t = data if framed else _matrix("data", data), paired("t", t, data)
    if not (rows := len(data)):
        raise ValueError("there are no samples to fit")
    if not (t is None or is_names(t)) and (shape := tuple(np.shape(t))) not in ((rows,), (rows, 1)):
        raise ValueError(f"t must have one entry for each of the {rows} rows, but has shape {shape}")

    as_column = is_names(t) or is_frame(t) or _has_dates(t)
    if time_in and not (framed and dt is None and (t is None or is_names(t))):
        raise ValueError(
            "time_in is the unit of a data frame's own time column, which t= may name; for other times or a step, "
            "leave it out, and give them in the unit of the results"
        )
    if time_in and time_unit and labels.unit_seconds is None:
        raise ValueError(f"to convert to it, time_unit must be one of {', '.join(dates.SECONDS)}")
    table, times, flip = Table(data, None, None, None, (), labels), None, False
    if framed or as_column:
        stepped = not as_column and (t is not None or dt is not None)
        table, times, flip = _by_the_rules(table, t if as_column else None, u, errors, columns, stepped, dim)
        if flip and stepped and t is None:
            doubt = "the rows run newest first, so they were reversed; to keep their order, pass to_numpy()"
            table = table._replace(warnings=(*table.warnings, doubt))
    if t is not None and not as_column:
        times = _plain_times(t).reshape(rows)
        table, flip = table._replace(t=times), _runs_backwards(times)
    if _are_values(u):
        u, inputs = _inputs(paired("u", u, data if framed else t, times))
        if len(u) != len(table.x):
            raise ValueError(f"u must have a row for each of the {len(table.x)} samples, but has {len(u)}")
        table = table._replace(u=u, inputs=inputs)
    if _are_values(errors) and not isinstance(errors, bool):
        errors = paired("errors", errors, data if framed else t, times)
        table = table._replace(errors=as_errors(errors, table.x.shape))
    dt, labels = _step(dt, table.labels)
    return (_flipped(table) if flip else table)._replace(dt=dt, labels=labels)


def _by_the_rules(
    table: Table, t: Any, u: Any, errors: Any, columns: Any, stepped: bool, dim: int | None
) -> tuple[Table, np.ndarray | None, bool]:
    """Read the frame in ``table.x``, or only the times ``t`` of an array. If ``stepped``, no time is looked for.

    Returns the table, the times as they were given, and whether the last row is the first sample.
    """
    from streams.formats.frames import Frame, beside_stand_in, columns_of, times_column
    from streams.frames import for_frames, without_stray_times

    framed, labels = is_frame(table.x), table.labels
    found = columns_of(table.x) if framed else []
    own = [j for j, part in enumerate(found) if not part.is_index]
    if framed and not own:
        raise TypeError("the data have no column of numbers to fit")
    time = positions(found, t) if is_names(t) else None
    if time is None and t is not None:
        found.append(times_column(t))
        time, labels = [len(found) - 1], labels.filled(Labels(utc_offset=utc_offset_of(t)))
    if not framed:
        found, own = beside_stand_in(found[0]), [1]
    frame = Frame(found)
    # A column that also comes as t, u or errors is no part of the state.
    given = {getattr(t, "name", ""), *(_inputs(u)[1] if _are_values(u) else ())}
    given = {*given, *(numbers_of(errors)[1] if is_frame(errors) else ())} - {""}
    frame.heading.not_data |= {j for j in own if found[j].name in given}
    reading = _reading(
        frame,
        dim,
        columns=positions(found, columns) if columns is not None else own if len(own) == 1 else None,
        inputs=positions(found, u) if is_names(u) else None,
        errors=positions(found, errors) if is_names(errors) else errors if isinstance(errors, bool) else None,
        time=time,
        dt=1.0 if stepped else None,
        time_in=labels.time_in,
    )
    plan, values = reading.plan, without_stray_times(reading.read(found))
    times, labels = _from_first(values, reading, labels)
    notes = tuple(for_frames(note) for note in plan.notes if not note.startswith(_NOT_TOLD))
    table = table._replace(t=times, labels=labels, notes=notes, warnings=reading.doubts)
    if framed:
        x, driving, bars = plan.split(values.x)
        inputs = tuple(found[j].name for j in plan.driving)
        labels = replace(labels, columns=plan.columns if plan.months else names_of(found, plan.data))
        table = table._replace(x=x, u=driving if inputs else None, inputs=inputs, labels=labels)
        table = table._replace(errors=bars if plan.errors else None)
    # Beside a step, only what is surely a time can overrule the order of the rows.
    return table, values.t, plan.flip and (not stepped or (plan.one_way and reading.is_sure))


def _reading(frame: "Frame", dim: int | None, **options: Any) -> "Reading":
    """Add to the state a column that begins after the rows that the rules see, and those that make up ``dim``."""
    from streams.frames import Reading, as_numbers

    reading = Reading(frame, **options)
    plan = reading.plan
    # A model that needs more states than are left has the error bars among them.
    if options["errors"] is True and options["columns"] is None and 0 < len(plan.errors) < (dim or 0):
        return _reading(frame, dim, **options | {"errors": None})
    free = set(plan.survey.cells) - {*plan.styles, *frame.heading.not_data}
    empty = [j for j in free if plan.survey.kind(j) == "empty" and frame.columns[j].cells.type == "double"]
    added = [j for j in empty if not np.isnan(as_numbers(frame.columns[j])).all()]
    spare = [
        j for j in free - {*plan.time} if plan.survey.kind(j) == "numbers" and not frame.columns[j].is_index
    ]
    added += next(
        (more for more in (plan.left_out, spare) if dim == len(plan.data) + len(added) + len(more)), []
    )
    if added and options["columns"] is None:
        return Reading(frame, **options | {"columns": sorted([*plan.data, *added])})
    return reading


def _flipped(table: Table) -> Table:
    t, u, errors = (None if part is None else part[::-1].copy() for part in (table.t, table.u, table.errors))
    notes = (*table.notes, "the rows run backwards in time, so they are read from the last")
    return table._replace(x=table.x[::-1].copy(), t=t, u=u, errors=errors, notes=notes)


def _plain_times(t: Any) -> np.ndarray:
    t = np.asarray(t.numpy(force=True) if isinstance(t, Tensor) else t)
    return t if t.dtype.kind in "fi" else validate.real("t", t).numpy()


def _from_first(values: "Values", reading: "Reading", labels: Labels) -> tuple[np.ndarray | None, Labels]:
    """Return a record's times as numbers. Dates count from the earliest, in their natural unit by default."""
    t, stamps = values.t, reading.plan.stamps
    if t is None or stamps is None:
        return None, labels
    origin, unit = stamps.instant(None), reading.unit
    if t.dtype.kind == "M":
        known = t[~np.isnat(t)]
        origin = float(dates.seconds_since(0.0, known.min()))
        if unit == "day" and (known != known.astype("M8[D]")).any():  # beyond the rows that the rules saw
            unit = "s"
    labels = labels.filled(Labels((), unit, origin, stamps.utc_offset))
    return labels.converted(-t if reading.plan.scale < 0 else t, values.unit)


def _step(dt: Any, labels: Labels) -> tuple[float | None, Labels]:
    if _has_dates(dt) and (stamp := as_stamps(dt)) is not None:
        unit = coarse_unit(stamp) or ("day" if stamp == stamp.astype("m8[D]") else "s")
        dt, labels = labels.filled(Labels(time_unit=unit)).count(dt)
    return None if dt is None else validate.positive("dt", dt), labels


def _inputs(u: Any) -> tuple[np.ndarray, tuple[str, ...]]:
    values, given = numbers_of(u) if is_frame(u) else (_matrix("u", u), [])
    names = given or [""] * values.shape[1]
    return values, tuple(name or (f"u{j}" if len(names) > 1 else "u") for j, name in enumerate(names))


def _are_values(argument: Any) -> bool:
    return argument is not None and not is_names(argument)


def as_errors(errors: Any, shape: tuple[int, ...]) -> np.ndarray:
    """Return one number, or an array, a series or a frame, as the errors of states of shape ``(n, d)``."""
    if is_frame(errors):
        values = numbers_of(errors)[0]
    else:
        values = validate.real("errors", errors).numpy(force=True)
        values = np.full(shape, values) if values.ndim == 0 else _matrix("errors", values)
    if values.shape != tuple(shape):
        raise ValueError(
            f"errors must be one number, or one for each value of the state, {tuple(shape)}, "
            f"but has shape {values.shape}"
        )
    if (bad := (values < 0) | np.isinf(values)).any():
        raise ValueError(
            f"errors must be finite and not negative, but row {bad.any(axis=1).argmax()} has {values[bad][0]:g}; "
            "if that means no value, replace it with NaN"
        )
    return values


def numbers_of(data: Any) -> tuple[np.ndarray, list[str]]:
    """Return all the columns of a frame or a series as numbers, and their names."""
    from streams.formats.frames import columns_of
    from streams.frames import as_numbers

    found = columns_of(data, index=False)
    return np.column_stack(list(map(as_numbers, found))), [column.name for column in found]


def check_chunk(x: Any) -> None:
    """Warn of a frame as a chunk of a source, all of whose columns are fitted, if it has others too."""
    if not is_frame(x) or np.ndim(x) < 2 or len(x) < _TELLING_ROWS:
        return
    with suppress(ValueError, TypeError):  # What is wrong with the values is for the filter to say.
        if (table := read(x, dt=1.0)).x.shape[1] < np.shape(x)[1]:
            warnings.warn(
                f"every column of a source's chunks is fitted, but only {list(table.labels.columns)} seem to hold "
                "measurements; yield those and the times as (x, t), or give fit the file with streams.open",
                stacklevel=2,
            )


def positions(found: list["Column"], names: Any) -> list[int | str]:
    """Return where the columns with exactly these names are. Other names are left to the rules."""
    exact = {column.name: j for j, column in reversed(list(enumerate(found)))}
    return [exact.get(str(name), str(name)) for name in ([names] if isinstance(names, str | int) else names)]


def names_of(found: list["Column"], chosen: list[int]) -> tuple[str, ...]:
    """Return the names of these columns, unless those are missing or only the positions."""
    names = tuple(found[j].name for j in chosen)
    return names if all(names) and names != tuple(map(str, range(len(names)))) else ()


def _has_dates(value: Any) -> bool:
    return not isinstance(value, Tensor) and as_stamps(value) is not None


def _runs_backwards(t: np.ndarray) -> bool:
    steps = np.diff(t[np.isfinite(t)])
    return bool((steps <= 0).all() and steps.any())


def _matrix(name: str, value: Any) -> np.ndarray:
    array = validate.real(name, value).numpy(force=True)
    if array.ndim not in (1, 2):
        raise ValueError(
            f"{name} must have shape (n,) or (n, d), a sample a row, but has shape {array.shape}"
        )
    return array[:, None] if array.ndim == 1 else array
