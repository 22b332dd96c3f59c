"""Frames in HDF5, laid out as ``DataFrame.to_hdf`` does it, which would need PyTables."""

import pickle

import h5py
import numpy as np
import pandas as pd


def _stored(values):
    """Return the numbers that stand for a column or an index, the name of its type, and its zone."""
    zone = getattr(values.dtype, "tz", None)
    array = values.to_numpy(f"M8[{values.dtype.unit}]") if zone else values.to_numpy()
    if array.dtype.kind == "O":
        return array.astype("S"), "string", None
    stored = {"M": np.int64, "m": np.int64, "b": np.uint8}.get(array.dtype.kind, array.dtype)
    return array.view(stored), str(array.dtype), zone and str(zone)


def _pickled(value):
    return np.bytes_(pickle.dumps(value, 0))


def to_hdf(frame, path, layout):
    blocks = [list(names) for _, names in pd.Series(frame.columns).groupby(frame.dtypes.astype(str).values)]
    index, kind, zone = _stored(frame.index)
    with h5py.File(path, "w") as file:
        group = file.create_group("df")
        group.attrs["pandas_type"] = "frame" if layout == "fixed" else "frame_table"
        if layout == "fixed":
            group["axis0"], group["axis1"] = np.array(list(frame), "S"), index
            group["axis1"].attrs.update(kind=kind, name=frame.index.name or "N.", tz=zone or "")
            for k, names in enumerate(blocks):
                columns, kinds, zones = zip(*(_stored(frame[name]) for name in names), strict=True)
                group[f"block{k}_items"] = np.array(names, "S")
                bits = h5py.Datatype(h5py.h5t.STD_B8LE) if kinds[0] == "bool" else None
                block = group.create_dataset(f"block{k}_values", data=np.column_stack(columns), dtype=bits)
                if "time" in kinds[0]:
                    block.attrs.update(value_type=kinds[0], tz=zones[0] or "")
            return path
        fields, stated = {"index": index}, {"index_kind": kind}
        info = {
            "index": ({"tz": zone} if zone else {})
            | ({"index_name": frame.index.name} if frame.index.name else {})
        }
        for k, names in enumerate(blocks):
            columns, kinds, zones = zip(*(_stored(frame[name]) for name in names), strict=True)
            fields[key := f"values_block_{k}"] = np.column_stack(columns)
            stated |= {f"{key}_dtype": kinds[0], f"{key}_kind": _pickled(names)}
            info[key] = {"tz": zones[0]} if zones[0] else {}
        types = [(name, values.dtype, values.shape[1:]) for name, values in fields.items()]
        group["table"] = np.rec.fromarrays(list(fields.values()), np.dtype(types))
        group["table"].attrs.update(stated)
        group.attrs.update(info=_pickled(info), non_index_axes=_pickled([(1, list(frame))]))
    return path
