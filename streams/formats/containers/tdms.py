"""National Instruments' TDMS files, as LabVIEW writes them. Channels come with their scaling applied."""

import math
import struct
from bisect import bisect_right
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from fractions import Fraction
from typing import IO, Any, NamedTuple

import numpy as np

from streams.errors import listing, plain
from streams.formats.containers.container import Container, require
from streams.formats.containers.dataset import Contents, Dataset, Index, Start, join
from streams.times import units
from streams.times.values import EPOCH

_LEAD_IN = 28
_INTERLEAVED, _BIG_ENDIAN = 1 << 5, 1 << 6
_LONG_RUN = 1 << 16
_UNFINISHED = 2**64 - 1
_FROM_1904 = 2_082_844_800  # seconds to 1970


class Tdms(Container):
    """A dataset's key is the names of its group and its channel, and its runs if it has a long one."""

    @contextmanager
    def _open(self) -> Iterator[Any]:
        nptdms = require("nptdms", "a TDMS file")
        # Given an open file, npTDMS does not trust a .tdms_index beside it, which may be out of date.
        with self._path.open("rb") as raw, nptdms.TdmsFile.open(raw) as file:
            yield file

    def _list(self, file: Any) -> Contents:
        contents = Contents("TDMS", attributes={"": dict(file.properties)})
        with self._path.open("rb") as raw:
            if not _is_finished(raw, self._path.stat().st_size):
                contents.warnings.append(
                    "the program that writes this file has not closed it, so more may follow"
                )
        for group in file.groups():
            contents.attributes[group.name] = dict(group.properties)
            for channel in group.channels():
                stated = dict(channel.properties)
                stated["wf_increment_unit"] = stated.get("wf_xunit_string") or "s"
                path, key = (
                    join(group.name, channel.name.replace("/", "_")),
                    (group.name, channel.name, _runs(file, channel)),
                )
                if len(channel):
                    dataset = Dataset(path, (len(channel),), channel.dtype, stated, key, start=_start(stated))
                    dataset.zone = "UTC" if channel.dtype.kind == "M" else None
                    if kinds := _unapplied_scales(channel, [stated, group.properties, file.properties]):
                        dataset.caveat = (
                            f"is read as stored, since its scale of type {kinds} cannot be applied; "
                            "levels and noise are in raw units, unless it is saved again with its scaling applied"
                        )
                    contents.add(dataset)
        return contents

    def _read(self, file: Any, dataset: Dataset, index: Index) -> np.ndarray:
        group, name, runs = dataset.key
        channel, rows = file[group][name], index[0]
        if not runs:
            return channel[rows]
        from nptdms.base_segment import RawChannelDataChunk

        assert isinstance(rows, slice)
        start, stop, _ = rows.indices(dataset.size)
        low, high = (bisect_right(runs, row, key=lambda run: run.first) for row in (start, stop - 1))
        with self._path.open("rb") as raw:
            values = np.concatenate([run.read(raw, start, stop) for run in runs[low - 1 : high]])
        return channel._scale_data(RawChannelDataChunk.channel_data(values))


def _start(stated: dict[str, Any]) -> Start | None:
    """A waveform's start. LabVIEW writes one that has no date as a time after the start of 1904."""
    stamp, offset = stated.get("wf_start_time"), stated.get("wf_start_offset", 0.0)
    unit = units.time_unit(str(stated["wf_increment_unit"]))
    if not (unit and "wf_increment" in stated and isinstance(offset, int | float) and math.isfinite(offset)):
        return None
    seconds = Fraction(offset) * units.SECONDS[unit]
    if not isinstance(stamp, np.datetime64):
        return Start(seconds, None)
    seconds += Fraction(int(stamp.astype("M8[us]").astype(np.int64)), 10**6)
    return Start(seconds, EPOCH) if seconds > 0 else Start(seconds + _FROM_1904, None)


def _unapplied_scales(channel: Any, owners: list[Mapping[str, Any]]) -> str:
    """The types of the scales that are due, if npTDMS lacks one. It then only logs that, and applies none."""
    for own in owners:
        due = own.get("NI_Scaling_Status") != "scaled" and own.get("NI_Number_Of_Scales") != 0
        kinds = [plain(str(kind)) for key, kind in own.items() if key.endswith("]_Scale_Type")]
        if due and kinds and not getattr(channel, "_scaling", True):
            return listing(kinds)
    return ""


class _Run(NamedTuple):
    """Values of a channel that were written at once, ``stride`` bytes apart."""

    first: int
    length: int
    offset: int
    stride: int
    dtype: np.dtype

    def read(self, file: IO[bytes], start: int, stop: int) -> np.ndarray:
        start, stop = max(start - self.first, 0), min(stop - self.first, self.length)
        file.seek(self.offset + start * self.stride)
        data = file.read((stop - start) * self.stride)
        return np.ndarray(stop - start, self.dtype, data, strides=self.stride).copy()


def _runs(file: Any, channel: Any) -> list[_Run]:
    """Where a channel's numbers lie, if so many were written at once that they must be read in parts.

    npTDMS reads a whole run for every slice of it. Where the runs lie is not in its public interface,
    so if that has changed, or the layout is unusual, there are none and it reads the channel itself.
    """
    runs: list[_Run] = []
    try:
        segments = file._reader._segments
        if (
            len(channel) <= _LONG_RUN
            or len(segments) * 1000 > len(channel)
            or not hasattr(channel, "_scale_data")
        ):
            return []
        if channel.scaler_data_types or channel.data_type.nptype is None:
            return []
        for segment in segments:
            stored = [item for item in segment.ordered_objects if item.has_data]
            paths = [item.path for item in stored]
            if channel.path not in paths:
                continue
            k, interleaved = paths.index(channel.path), segment.toc_mask & _INTERLEAVED
            if segment.final_chunk_lengths_override or segment.num_chunks * 1000 > len(channel):
                return []
            dtype = channel.data_type.nptype.newbyteorder(">" if segment.toc_mask & _BIG_ENDIAN else "<")
            sizes = [item.data_type.size if interleaved else item.data_size for item in stored]
            stride = sum(sizes) if interleaved else dtype.itemsize
            for chunk in range(segment.num_chunks):
                offset = (
                    segment.data_position + chunk * sum(item.data_size for item in stored) + sum(sizes[:k])
                )
                first = runs[-1].first + runs[-1].length if runs else 0
                runs.append(_Run(first, stored[k].number_values, offset, stride, dtype))
    except (AttributeError, TypeError):
        return []
    runs = [run for run in runs if run.length]
    return runs if any(run.length > _LONG_RUN for run in runs) else []


def _is_finished(file: IO[bytes], size: int) -> bool:
    """Follows the segments to the end of the file. npTDMS would read one that is cut short without an error."""
    position = 0
    while position < size:
        file.seek(position)
        if len(lead := file.read(_LEAD_IN)) < _LEAD_IN:
            break
        (length,) = struct.unpack_from(">Q" if lead[4] & _BIG_ENDIAN else "<Q", lead, 12)
        if length == _UNFINISHED:
            return False
        position += _LEAD_IN + length
    if position != size:
        raise EOFError("it ends inside a segment")
    return True
