"""Data frames that pandas has stored in HDF5, where columns of one type share a matrix.

They are only given back their names, types and order. What they mean is left to the rules for any table.
"""

import pickletools
import re
import zoneinfo
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from streams.formats.containers.dataset import Contents, Dataset, join, simplified
from streams.times.units import SECONDS
from streams.times.values import DAY_NAMES, MONTH_NAMES, zone_at

_TIME_TYPE = re.compile(r"(datetime|timedelta)64(?:\[(s|ms|us|ns)\b)?")
# As the pickles of a frequency and of a fixed zone read. Their whole numbers each start with an I.
_OFFSET = re.compile(r"offsets\n(\w+)\np\d+\n\(I\d+\nI00\n(?:I(\d+))?")
_FIXED_ZONE = re.compile(r"cdatetime\ntimezone\n.*?\(I(0|-1)\nI(\d{1,5})\n", re.DOTALL)
_FREQUENCIES = {"YearEnd": "Y", "QuarterEnd": "Q", "MonthEnd": "M", "Week": "W", "BusinessDay": "B"}
_FREQUENCIES |= {"Day": "D", "Hour": "h", "Minute": "min", "Second": "s"}
_FREQUENCIES |= {"Milli": "ms", "Micro": "us", "Nano": "ns"}

_Read = Callable[[Dataset], np.ndarray]


def with_frames(contents: Contents, read: _Read, as_before: bool) -> list[Dataset]:
    """The datasets, with each stored frame as its index and its columns, by their names.

    ``as_before`` reads them as arrays with CF's times, which is what older saved positions count on.
    """
    by_path = {dataset.path: dataset for dataset in contents.datasets}
    found, places = [], dict[str, tuple[int, int]]()
    for dataset in contents.datasets:
        table = dataset.group.rpartition("/")[2] == "table"
        frame = dataset.group.rpartition("/")[0] if table else dataset.group
        stated = contents.attributes.get(frame, {})
        if "pandas_type" not in stated:
            found.append(dataset)
        elif dataset.name == "axis0":
            names = [] if dataset.fault else list(map(simplified, read(dataset)))
            places |= {join(frame, name): (len(found), k) for k, name in enumerate(names)}
        elif not dataset.name.endswith("_items"):
            if table and dataset.name == "index":
                names = _pickled(stated.get("non_index_axes"))[1:]
                places |= {join(frame, name): (len(found), k) for k, name in enumerate(names)}
            kinds = (f"{dataset.name}_dtype", f"{dataset.name}_kind") if table else ("kind", "value_type")
            if as_before:
                _count_from_1970(dataset, dataset.text(*kinds))
            else:
                dataset = _typed(dataset, dataset.text(*kinds), str(stated.get("info", "")))
            found += _columns(dataset, frame, table, by_path, read)
    # An index stays before the columns of its frame.
    keys = {d: places.get(d.path, (k, -1)) for k, d in enumerate(found)}
    return found if as_before else sorted(found, key=keys.__getitem__)


def _columns(
    dataset: Dataset, frame: str, table: bool, by_path: dict[str, Dataset], read: _Read
) -> Iterator[Dataset]:
    name = dataset.name
    if name in ("index", "axis1"):
        yield replace(dataset, path=join(frame, "index"), is_label=True)
        return
    items = by_path.get(dataset.path.removesuffix("_values") + "_items")
    names = _pickled(dataset.text(f"{name}_kind")) if table else read(items) if items else []
    if len(dataset.shape) == 2 and len(names) == dataset.shape[1]:
        yield from dataset.split(1, [join(frame, simplified(column)) for column in names])
    else:
        yield replace(dataset, path=join(frame, name))


def _typed(dataset: Dataset, kind: str, pickled: str) -> Dataset:
    """Dates, durations and booleans are stored as integers. ``pickled`` is what a table says of its columns."""
    info = _pickled(pickled)
    dataset = replace(dataset, in_frame=True, is_label=dataset.text(f"{dataset.name}_meta") == "category")
    if dataset.dtype.kind in "iu" and (time := _TIME_TYPE.match(kind)):
        dataset.dtype = np.dtype(f"{time[1]}64[{time[2] or 'ns'}]")
        zones = [dataset.text("tz"), *(info[info.index("tz") :] if "tz" in info else ())]
        fixed = _FIXED_ZONE.search(dataset.text("tz") + pickled)
        zone = next(filter(_is_zone, zones), fixed and zone_at(86_400 * int(fixed[1]) + int(fixed[2])))
        dataset.zone = zone if time[1] == "datetime" else None
    elif dataset.dtype.kind in "iu" and kind == "bool":
        dataset.dtype = np.dtype(bool)
    # The numbers of periods are no times as they stand.
    periods = kind == "integer" and (dataset.text("index_class") == "period" or "freq" in info)
    if dataset.name in ("index", "axis1") and periods:
        dataset.frequency = _frequency(dataset.text("freq") or pickled)
    if dataset.name in ("index", "axis1") and (dataset.frequency or not periods):
        name = info[info.index("index_name") + 1] if "index_name" in info[:-1] else dataset.text("name")
        dataset.index_name = "index" if name in ("", "N.") else str(name)  # "N." is None, pickled.
    return dataset


def _frequency(pickled: str) -> str | None:
    if not (found := _OFFSET.search(pickled)) or not (letter := _FREQUENCIES.get(found[1])):
        return None
    if found[2] is None:
        return letter
    ends = DAY_NAMES if letter == "W" else MONTH_NAMES  # Weekdays count from 0, and months from 1.
    return f"{letter}-{ends[(int(found[2]) - (letter != 'W')) % len(ends)]}"


def _is_zone(name: object) -> bool:
    try:
        return isinstance(name, str) and bool(zoneinfo.ZoneInfo(name))
    except (KeyError, ValueError, OSError):
        return False


def _count_from_1970(dataset: Dataset, kind: str) -> None:
    if time := _TIME_TYPE.match(kind):
        unit = time[2] or "ns"
        if time[1] == "datetime":
            dataset.attributes["units"] = f"{unit} since 1970-01-01"
        else:
            dataset.attributes.update(units="s", scale_factor=float(SECONDS[unit]), axis="T")


def _pickled(pickled: object) -> list[Any]:
    """The strings and integers in a pickle. Its instructions are only listed, never run."""
    try:
        steps = list(pickletools.genops(pickled.encode())) if isinstance(pickled, str) else []
    except ValueError:
        return []
    return [value for step, value, _ in steps if step.name in ("UNICODE", "STRING", "INT")]
