"""Times in the types of NumPy and pandas."""

import pickle
from datetime import timedelta, timezone

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import feather, parquet

import streams
from streams.formats.frames import columns_of
from tests.streams.formats.containers.writers import hdf5, netcdf4
from tests.streams.support import gather

K = np.arange(40)
X = np.random.default_rng(0).normal(size=40)


def saved(path, times, name="x"):
    np.save(path / "a.npy", np.rec.fromarrays([times, X], names=["time", name]))
    return path / "a.npy"


def stored(path, index, stated):
    """A frame as pandas lays it out in HDF5."""
    names, stated = np.array([b"x"]), {key: np.bytes_(value) for key, value in stated.items()}
    datasets = {"axis0": names, "axis1": (index, stated), "block0_items": names, "block0_values": X[:, None]}
    return hdf5(
        path, {f"df/{key}": value for key, value in datasets.items()}, {"df": {"pandas_type": "frame"}}
    )


@pytest.mark.parametrize(
    ("kind", "step"),
    [("M8[10ms]", 0.01), (">m8[25us]", 25e-6), ("M8[6h]", 21600), ("M8[2D]", 172800), ("m8[5ps]", 5e-12)],
)
def test_the_multiple_of_a_unit_and_nat(tmp_path, kind, step):
    times = K.astype(kind)
    times[7] = "NaT"
    source = streams.open(saved(tmp_path, times), time_unit="s")
    np.testing.assert_allclose(np.c_[gather(source)], np.delete(np.c_[X, K * step], 7, 0))
    assert source.report.skipped == {"no time": 1}


def test_nat_among_whole_numbers_since_a_date(tmp_path):
    times = np.where(K == 7, np.iinfo(np.int64).min, K), {"units": "hours since 2000-01-01"}
    source = streams.open(netcdf4(tmp_path / "a", {"time n": times, "x n": X}))
    np.testing.assert_array_equal(gather(source)[1], np.delete(K, 7))


@pytest.mark.filterwarnings("ignore:Stored array in format 3.0")
def test_names_in_utf8(tmp_path):
    assert streams.open(saved(tmp_path, K, "温度…µ")).columns == ("温度…µ",)


def test_float32_cannot_tell_times_since_1970_apart(tmp_path):
    times = np.float32(1.7e9 + 10 * K)
    since = netcdf4(tmp_path / "b", {"time n": (times, {"units": "seconds since 1970-01-01"}), "x n": X})
    for path in (saved(tmp_path, times), since):
        with pytest.raises(streams.SourceError, match="float32, which cannot tell these times apart"):
            streams.open(path)
        np.testing.assert_array_equal(np.c_[gather(streams.open(path, dt=10))], np.c_[X, 10 * K])


@pytest.mark.filterwarnings("ignore:Period.*B.*deprecated")
@pytest.mark.parametrize("frequency", ["D", "B", "W", "W-WED", "M", "Q", "Q-MAR", "Y-JUN", "2h", "min", "ms"])
def test_periods_start_on_their_dates(tmp_path, frequency):
    index = pd.period_range("2020-02-05 03:04:05", periods=len(X), freq=frequency, name="when")
    table = pa.Table.from_pandas(pd.DataFrame({"x": X}, index))
    parquet.write_table(table, tmp_path / "a")
    feather.write_feather(table, tmp_path / "b")
    stated = {"kind": "integer", "index_class": "period", "freq": pickle.dumps(index.freq, 0)}
    stored(tmp_path / "c", index.asi8, stated)
    starts = index.to_timestamp()
    for name in "abc":
        source = streams.open(tmp_path / name, time_unit="day")
        assert (source.columns, source.report.origin) == (("x",), starts[0].timestamp())
        days = (starts - starts[0]) / pd.Timedelta("1D")
        np.testing.assert_allclose(gather(source)[1], days, rtol=0.06)  # months are all of one length
    assert str(columns_of(table)[1].cells[0])[:7] == str(starts[0])[:7]


def test_a_position_that_counted_periods_carries_on(tmp_path):
    index = pd.period_range("2020-01-01", periods=len(X), name="date")
    pd.DataFrame({"x": X}, index).to_parquet(tmp_path / "a")
    pd.DataFrame({"x": X, "date": index.asi8}).to_parquet(tmp_path / "b")
    next(iter(former := streams.open(tmp_path / "b", chunk_size=10)))
    source = streams.open(tmp_path / "a")
    source.load_state_dict(former.state_dict())
    np.testing.assert_array_equal(gather(source)[1], index.asi8[10:])


def test_a_stored_frame_keeps_a_fixed_zone(tmp_path):
    stated = {"kind": "datetime64[ns]", "tz": pickle.dumps(timezone(timedelta(hours=-5.5)), 0)}
    report = streams.open(stored(tmp_path / "a", (1_577_858_400 + 60 * K) * 10**9, stated)).report
    assert (report.origin, report.utc_offset) == (1_577_858_400, -5.5 * 3600)
