"""CF's discrete sampling geometries: trajectories or stations, each with times of its own.

They come as matrices with a track a row, or end to end in *ragged* vectors, with either a count for each track or an
index for each sample. All three are given the last form, which is a table with a column that names the track.
"""

import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from streams.errors import MAX_TRACKS, SourceError
from streams.formats.containers.catalogue import is_declared_time, names_time
from streams.formats.containers.dataset import Contents, Dataset, Read, join, simplified
from streams.options import Options

_BLOCK = 1 << 20
_ROLES = ("trajectory_id", "timeseries_id")


def gather_tracks(contents: Contents, read: Read, options: Options) -> None:
    """Sets ``contents.tracks``, if the file has tracks, and changes its datasets to suit."""
    datasets = [dataset for dataset in contents.datasets if not dataset.fault]
    bounds = {join(d.group, d.text("bounds", "climatology")) for d in datasets}
    numbers = [d for d in datasets if d.dtype.kind in "iuf" and d.path not in bounds]
    times = [d for d in numbers if is_declared_time(d) or (d.coordinates and names_time(d.path))]
    vectors = [time for time in times if time.is_vector]
    for dataset in (d for d in numbers if d.dtype.kind != "f" and len(d.shape) == 1 < d.size):
        if dimension := dataset.text("instance_dimension"):
            if any(time.size == dataset.size for time in vectors) and _varies(dataset, read):
                return _mark(contents, dataset, dimension)
        elif dimension := dataset.text("sample_dimension"):
            ends = np.cumsum(_whole(dataset, read).clip(min=0))
            if along := [t for t in vectors if _dimension(t, 0) == dimension or t.size == ends[-1]]:
                return _add_labels(contents, read, along[0], _dimension(dataset, 0), ends)
    # Beside a time axis, a matrix of times holds the bounds of its cells, or the times that forecasts are for.
    axes = {t.size for t in vectors if names_time(t.path) or t.name == _dimension(t, 0)}
    matrices = [t for t in times if len(t.shape) == 2 and min(t.shape) > 1 and axes.isdisjoint(t.shape)]
    # With --tracks and --dt, the user has said all there is to say of a matrix.
    if matrices and not (options.tracks and options.dt):
        _unfold(contents, read, max(matrices, key=lambda time: names_time(time.path)), options)


def _unfold(contents: Contents, read: Read, time: Dataset, options: Options) -> None:
    """Lays the tracks of all matrices like ``time`` end to end, or apart if the user names one, as in ``x_3``."""
    named = {_dimension(d, 0) for d in contents.datasets if d.text("cf_role") in _ROLES}
    axis = next((k for k in (0, 1) if _dimension(time, k) in named - {""}), None)
    if axis is None:  # CF puts the tracks first, unless it is the samples' dimension that can grow.
        first = _dimension(time, 0)
        axis = int(first == "obs" or names_time(first) if first else time.shape[1] < time.shape[0])
    count, length = time.shape[axis], time.shape[1 - axis]
    _check_count(count)
    alike = [d for d in contents.datasets if d.shape == time.shape and not d.fault]
    contents.datasets = [d for d in contents.datasets if d not in alike]
    names = {d.name for d in alike}
    asked = re.findall(r"(\w+)_(\d+)\b", str([*options.value_columns, options.time]))
    picked = sorted(
        {int(k) for name, k in asked if name in names and f"{name}_{k}" not in names and int(k) < count}
    )
    for matrix in alike:
        parts = [
            replace(matrix.part(axis, k, f"{matrix.path}_{k}"), coordinates={0: f"{time.path}_{k}"})
            for k in picked
        ]
        contents.datasets += parts or [_vector(matrix, time, partial(_end_to_end, matrix, axis))]
    if not picked:
        _add_labels(contents, read, time, _dimension(time, axis), length * np.arange(1, count + 1))


def _vector(like: Dataset, time: Dataset, derive: Callable[[Read, range], np.ndarray]) -> Dataset:
    return replace(like, shape=(time.size,), coordinates={0: time.path}, chunks=None, derive=derive)


def _end_to_end(matrix: Dataset, axis: int, read: Read, rows: range) -> np.ndarray:
    length, start, parts = matrix.shape[1 - axis], rows.start, []
    while start < rows.stop:
        (track, low), left = divmod(start, length), rows.stop - start
        index = slice(track, track + (1 if low else max(left // length, 1))), slice(low, low + left)
        parts.append((read(matrix, index[::-1]).T if axis else read(matrix, index)).ravel())
        start += len(parts[-1])
    return np.concatenate(parts)


def _add_labels(contents: Contents, read: Read, time: Dataset, dimension: str, ends: np.ndarray) -> None:
    """Adds a vector with the name of each sample's track, given the row at which each track ``ends``."""
    own = [d for d in contents.datasets if d.shape[:1] == ends.shape and not d.fault]
    found = [d for d in own if d.text("cf_role") in _ROLES] + [d for d in own if d.name == dimension]
    names = [str(k) for k in range(len(ends))]
    if found:
        values = _whole(found[0], read)
        letters = values.ndim == 2 and values.dtype.kind == "S"  # as classic NetCDF stores text
        stated = [str(simplified(b"".join(value) if letters else value)).strip() for value in values]
        names = stated if len(set(stated) - {""}) == len(names) else names
    path = found[0].path if found else join(time.group, dimension or "track")
    texts = np.array([*names, ""])
    labels = _vector(Dataset(path, (), texts.dtype), time, partial(_names_at, texts, ends))
    contents.datasets = [*(d for d in contents.datasets if d.path != path), labels]
    _mark(contents, labels, dimension)


def _names_at(names: np.ndarray, ends: np.ndarray, _: Read, rows: range) -> np.ndarray:
    return names[np.searchsorted(ends, np.arange(rows.start, rows.stop), "right")]


def _mark(contents: Contents, labels: Dataset, dimension: str) -> None:
    """What has one value for each track, as a station's height does, is no series."""
    contents.tracks, labels.is_label = labels, True
    for dataset in contents.datasets:
        dataset.is_label |= dataset.is_vector and _dimension(dataset, 0) == dimension != ""


def _dimension(dataset: Dataset, axis: int) -> str:
    """The name of an axis, if it has one."""
    own = dataset.name if dataset.text("CLASS") == "DIMENSION_SCALE" else ""
    return dataset.coordinates.get(axis, own).rpartition("/")[2]


def _varies(index: Dataset, read: Read) -> bool:
    first = read(index, (slice(0, 1),))
    blocks = (read(index, (slice(low, low + _BLOCK),)) for low in range(0, index.size, _BLOCK))
    return any(np.any(block != first) for block in blocks)


def _check_count(tracks: int) -> None:
    if tracks > MAX_TRACKS:
        raise SourceError(f"there are more than {MAX_TRACKS:,} tracks, which is the limit; split the file")


def _whole(dataset: Dataset, read: Read) -> np.ndarray:
    """The values of a dataset that has one for each track."""
    _check_count(dataset.shape[0])
    return read(dataset, (slice(None),) * len(dataset.shape))
