"""HDF5 files, and NetCDF-4 files, which are HDF5 with an agreed use of its dimension scales.

The netCDF4 package is not used: it brings a second copy of the HDF5 library, which can clash with h5py's.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import datetime
from fractions import Fraction
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np

from streams.formats.containers import cf
from streams.formats.containers.container import Container, require
from streams.formats.containers.dataset import (
    Contents,
    Dataset,
    Index,
    Read,
    Start,
    check_count,
    join,
    simplified,
)
from streams.formats.containers.pandas_store import with_frames
from streams.times.values import EPOCH

_MAX_CHUNK_BYTES = 256 << 20
_BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable"


class Hdf5(Container):
    """A dataset's key is its path in the file, and the names that lead to a field of its records."""

    @property
    def holds_frame(self) -> bool:
        return any(column.dataset.in_frame for column in self._columns)

    @contextmanager
    def _open(self) -> Iterator[tuple[Any, dict[str, Any]]]:
        """The file, and the datasets opened so far, as each has its own cache of chunks."""
        h5py = require("h5py", "an HDF5, NetCDF-4 or MATLAB 7.3 file")
        with suppress(ImportError):
            import hdf5plugin  # noqa: F401 (it adds Blosc, Zstandard and other compression)
        # Given an open file, HDF5 takes no lock, so it neither blocks a writer nor is blocked by one.
        with self._path.open("rb") as raw, h5py.File(raw, "r") as file:
            yield file, {}

    def _list(self, file: Any) -> Contents:
        contents = Contents("HDF5")
        for path, item in walk(file[0]):
            if not hasattr(item, "dtype"):
                contents.attributes[path] = attributes(item)
            elif hasattr(item, "shape") and item.shape is not None:
                for dataset in datasets(path, item, self._as_before):
                    contents.add(dataset)
        if "_NCProperties" in contents.attributes[""] or any(
            "_Netcdf4Dimid" in dataset.attributes for dataset in contents.datasets
        ):
            contents.format = "NetCDF-4"
            lengths = {dataset.path: dataset.size for dataset in contents.datasets}
            contents.datasets = [
                d for d in contents.datasets if not d.text("NAME").startswith(_BARE_DIMENSION)
            ]
            for dataset in contents.datasets:
                cf.add_default_fill(dataset)
                # Along a dimension that can grow, a variable is stored only as far as it was written.
                if dataset.dtype.kind in "iuf" and "_FillValue" in dataset.attributes:
                    full = [lengths.get(dataset.coordinates.get(k, ""), 0) for k in range(len(dataset.shape))]
                    dataset.shape = tuple(map(max, dataset.shape, full))
        if "nwb_version" in contents.attributes[""]:
            _add_neurodata(contents, partial(self._stored, file), self._as_before)
        contents.datasets = with_frames(
            contents, lambda d: self._read(file, d, (slice(None),)), self._as_before
        )
        return contents

    def _read(self, file: Any, dataset: Dataset, index: Index) -> np.ndarray:
        (root, opened), (path, *fields) = file, dataset.key
        if path not in opened:
            opened[path] = root[path]
        item = opened[path]
        values = (item.fields(fields[:1]) if fields else item)[index[: item.ndim]]
        for name in fields:
            values = values[name]
        if not fields and (lacking := _lacking(dataset, index, np.shape(values))):
            return np.pad(values, lacking, constant_values=dataset.attributes["_FillValue"])
        inner = index[item.ndim :]  # A field can be an array itself.
        return values[(..., *inner)] if inner else values


def _lacking(dataset: Dataset, index: Index, read: tuple[int, ...]) -> list[tuple[int, int]] | None:
    """By axis, how much of a slice of a NetCDF variable lies beyond what is stored, if any does."""
    if not dataset.coordinates or "_FillValue" not in dataset.attributes:
        return None
    slices = [part for part in index if isinstance(part, slice)]
    lacking = [
        (0, len(range(n)[part]) - got) for n, part, got in zip(dataset.shape, slices, read, strict=True)
    ]
    return lacking if any(after for _, after in lacking) else None


def walk(root: Any) -> Iterator[tuple[str, Any]]:
    """The groups and datasets in the file's order. Links can form loops, so each group is entered once."""
    import h5py

    pending, seen = [("", root)], set()
    while pending:
        path, item = pending.pop()
        if isinstance(item, h5py.Group):
            if item.id in seen:
                continue
            seen.add(item.id)
            check_count(len(seen) + len(pending) + len(item))
            # MATLAB and PyTables keep their own records under these names.
            names = [name for name in item if not str(name).startswith(("#", "_i_"))]
            links = [(name, item.get(name, getlink=True)) for name in reversed(names)]
            for name, link in links:
                if isinstance(link, h5py.HardLink):
                    pending.append((join(path, name), item[name]))
                elif isinstance(link, h5py.SoftLink) and isinstance(target := item.get(name), h5py.Dataset):
                    pending.append((join(path, name), target))
        yield path, item


def attributes(item: Any) -> dict[str, Any]:
    found = {}
    for name in item.attrs:
        if name not in ("DIMENSION_LIST", "REFERENCE_LIST"):
            with suppress(OSError, TypeError):  # Some types have no counterpart in NumPy.
                found[str(name)] = simplified(item.attrs[name])
    return found


def datasets(path: str, item: Any, as_before: bool = False) -> Iterator[Dataset]:
    """The dataset, or each field of its records."""
    import h5py

    stated, fault = attributes(item), _fault(item)
    coordinates = {axis: label for axis, label in enumerate(_labels(stated)) if label}
    if "DIMENSION_LIST" in item.attrs:
        for axis, scales in enumerate(item.attrs["DIMENSION_LIST"]):
            if len(scales):
                coordinates[axis] = item.file[scales[0]].name.removeprefix("/")
    if item.id.get_type().get_class() == h5py.h5t.BITFIELD:  # as PyTables stores booleans
        stated.setdefault("value_type", "bool")
    fill = item.fillvalue if item.dtype.kind in "iuf" else None
    if fill and (item.dtype.itemsize > 1 or int(fill) not in cf.BYTE_FILLS or as_before):
        stated.setdefault("_FillValue", fill)
    start = stated.get("Start time (ns)")  # Bluelake's
    pending: list[tuple[tuple[str, ...], np.dtype, tuple[int, ...]]] = [((), item.dtype, item.shape)]
    while pending:
        fields, dtype, shape = pending.pop()
        shape, dtype = shape + dtype.shape, dtype.base
        if dtype.names:
            pending += [((*fields, name), dtype[name], shape) for name in reversed(dtype.names)]
            continue
        ragged = dtype.kind == "O" and not h5py.check_string_dtype(dtype)
        yield Dataset(
            "/".join([path, *fields]),
            shape,
            dtype,
            dict(stated),
            key=(item.name, *fields),
            coordinates=coordinates,
            chunks=item.chunks and item.chunks + shape[item.ndim :],
            start=Start(Fraction(int(start), 10**9), EPOCH) if isinstance(start, Integral) else None,
            fault="holds lists or references; save it as an array of numbers" if ragged else fault,
        )


def _labels(stated: dict[str, Any]) -> list[str]:
    labels = stated.get("DIMENSION_LABELS", [])
    return [str(label) for label in labels] if isinstance(labels, list) else []


def _fault(item: Any) -> str | None:
    import h5py

    if item.is_virtual or item.external:
        return "takes its values from other files; read those, or copy it into this one with h5repack"
    if item.size > 1 and not item.id.get_storage_size():
        return "has had no values written to it; choose another with --columns"
    if item.chunks and math.prod(item.chunks) * item.dtype.itemsize > _MAX_CHUNK_BYTES:
        return f"has chunks above the limit of {_MAX_CHUNK_BYTES >> 20} MiB; make them smaller with h5repack"
    settings = item.id.get_create_plist()
    if not all(h5py.h5z.filter_avail(settings.get_filter(k)[0]) for k in range(settings.get_nfilters())):
        return "is compressed in a way that h5py alone cannot undo; run: pip install hdf5plugin"
    return None


def _add_neurodata(contents: Contents, read: Read, as_before: bool) -> None:
    """Neurodata Without Borders has its own names for the scales, the sample rate and the start."""
    by_path = {dataset.path: dataset for dataset in contents.datasets if not dataset.fault}

    def value(path: str) -> Any:
        found = by_path.get(path)
        return found and simplified(read(found, (slice(None),) * len(found.shape)))

    since = None
    with suppress(TypeError, ValueError):
        since = datetime.fromisoformat(value("timestamps_reference_time") or value("session_start_time"))
    for dataset in contents.datasets:
        stated, data = dataset.attributes, by_path.get(join(dataset.group, "data"))
        if "conversion" in stated:
            stated.update(scale_factor=stated["conversion"], add_offset=stated.get("offset", 0))
        elif dataset.name == "timestamps":
            dataset.start = Start(Fraction(0), since)
        elif dataset.name == "starting_time":
            contents.attributes.setdefault(dataset.group, {})["sample_rate"] = stated.get("rate")
            if data and dataset.size == 1 and math.isfinite(seconds := float(value(dataset.path) or 0)):
                data.attributes["sample_rate"] = stated.get("rate")
                data.start = Start(Fraction(seconds), since)
        elif dataset.name == "channel_conversion" and data and not as_before:
            dataset.is_label = True
            if dataset.fault or dataset.size != (*data.shape, 1)[1]:
                data.fault = "does not have one channel_conversion for each channel; mend the file"
            else:
                data.gains = np.ravel(value(dataset.path))
