"""Series and frames, and the labels that they leave on a filter."""

import subprocess
import sys
from datetime import timedelta

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch

import streams
import torch_enkbf as enkbf
from tests.torch_enkbf.support import assert_close, path
from torch_enkbf.data import frames

N = 400
X = np.ravel(path(1, N))
DAYS = pd.date_range("2020-03-05", periods=N)
INDEXES = {
    "days": DAYS.rename("date"),
    "hours": pd.date_range("2020-03-05", periods=N, freq="h", name="date"),
    "zoned": pd.date_range("2020-03-05", periods=N, freq="6h", tz="Europe/Berlin", name="date"),
    "month starts": pd.date_range("1980-03-01", periods=N, freq="MS", name="date"),
    "months": pd.period_range("1980-03", periods=N, freq="M", name="date"),
    "newest first": DAYS[::-1].rename("date"),
    "text": pd.Index(DAYS.strftime("%Y/%m/%d"), name="date"),
    "durations": pd.timedelta_range("0s", periods=N, freq="2min", name="time"),
    "milliseconds": pd.Index(np.arange(N) * 2.5, name="Time (ms)"),
    "years": pd.Index(np.arange(N) + 1600, name="year"),
    "epochs": pd.Index(np.arange(N) * 250 + 1_700_000_000_000, name="timestamp"),
    "plain": pd.Index(np.arange(N) * 0.1, name="t"),
}


def ou(**options):
    return enkbf.EnKBF(enkbf.models.OrnsteinUhlenbeck(), **options)


@pytest.mark.parametrize("unit", [None, "h"])
@pytest.mark.parametrize("kind", INDEXES)
def test_the_times_and_their_unit_are_those_of_the_command_line(kind, unit, tmp_path):
    series = pd.Series(X, INDEXES[kind], name="level")
    if kind == "durations":
        series.reset_index().to_parquet(file := tmp_path / "a.parquet")
    else:
        series.to_csv(file := tmp_path / "a.csv")
    source = streams.open(file, time_unit=unit)
    x, t = (np.concatenate(part) for part in zip(*source, strict=True))
    for data in (series, series.reset_index()):
        table = frames.read(data, time_unit=unit)
        np.testing.assert_allclose(table.x, x, rtol=1e-12)
        np.testing.assert_allclose(table.t, t, rtol=1e-12, atol=1e-9)
        assert table.labels.columns == ("level",) and table.labels.time_unit == source.report.time_unit
        assert (table.labels.origin, table.labels.utc_offset) == (
            source.report.origin,
            source.report.utc_offset,
        )


@pytest.mark.parametrize(
    "convert",
    [
        lambda frame: frame,
        lambda frame: frame.convert_dtypes(),
        lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
        lambda frame: frame.assign(date=frame["date"].dt.date),
        pl.from_pandas,
        lambda frame: pl.from_pandas(frame).with_columns(pl.col("date").cast(pl.Date)),
        pa.table,
    ],
    ids=["pandas", "nullable", "arrow-backed", "objects", "polars", "polars dates", "arrow"],
)
def test_a_frame_gives_its_numbers(convert):
    frame = pd.DataFrame(
        {
            "sky": ["sun", None, "rain"],
            "date": DAYS[:3],
            "a": [1.5, None, 3],
            "id": [7, 8, 9],
            "on": [1, 0, 1],
        }
    )
    table = frames.read(convert(frame), u="on")
    np.testing.assert_array_equal(np.c_[table.t, table.x, table.u], [[0, 1.5, 1], [1, np.nan, 0], [2, 3, 1]])
    assert (table.labels.columns, table.inputs, table.labels.time_unit) == (("a",), ("on",), "day")
    assert [note.rpartition(" ")[2] for note in table.notes] == ["sky", "id"]


def test_arrays_and_steps():
    table = frames.read(torch.tensor(X, requires_grad=True), dt=timedelta(days=2))
    assert (table.x.shape, table.t, table.dt, table.labels.time_unit) == ((N, 1), None, 2, "day")
    assert frames.read(pd.Series(X, DAYS), dt=pd.Timedelta("90min"), time_unit="hours").dt == 1.5
    centuries = np.array(["1700-01-01", "2200-01-01"], "M8[ns]")
    assert frames.read([1, 2], centuries).t.tolist() == [0, 182621]


@pytest.mark.parametrize("series", [pd.Series(X), pd.Series(X)[::2], pd.Series(X)[X > 0], pl.Series("a", X)])
def test_row_numbers_are_no_times(series):
    with pytest.raises(ValueError, match="time step is not known"):
        enkbf.fit(series)
    with pytest.raises(ValueError, match="time step is not known"):
        ou().update(series)


@pytest.mark.parametrize(
    ("data", "options", "words"),
    [
        ({"date": ["1/2/2020", "2/2/2020"], "a": [1, 2]}, {}, "such as '1/2/2020'.*to_datetime"),
        ({"a": [1, 2]}, {"columns": "b"}, "no column 'b'; give columns= one of a"),
        ({"a": ["x", "y"], "b": [True, False]}, {"dt": 1}, "no column of numbers"),
        ({"a": [1, np.inf]}, {"dt": 1}, "row 2, column 'a'.*infinite.*NaN"),
        ({"a": [1, 2]}, {"t": [0, 1, 2]}, "one entry for each"),
        ({"a": [1, 2]}, {"t": DAYS[:2], "time_unit": "frame"}, "cannot be counted in 'frame'"),
    ],
)
def test_refusals(data, options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        enkbf.fit(pd.DataFrame(data), **options)


def test_an_index_counts_in_seconds_as_dates_always_have_and_the_estimate_says_so(tmp_path):
    series, filt = pd.Series(X, DAYS, name="level"), ou()
    expected = ou(dt=86400.0)(X)
    for estimate in (filt(series), ou()(X, DAYS), ou()(pl.DataFrame({"at": DAYS, "level": X}))):
        assert_close(estimate.mean, expected.mean)
        assert estimate.time_unit == estimate.to_dict()["time_unit"] == "s" and "/s" in str(estimate)
    assert expected.time_unit is None and ou(dt=1.0)(series).time == N - 1
    assert_close(filt.loss(series), filt.loss(X, DAYS))
    enkbf.save(filt, tmp_path / "a.pt")
    enkbf.load(again := ou(), tmp_path / "a.pt")
    assert (again.estimate().time_unit, again.estimate().columns) == ("s", ("level",))
    with pytest.raises(enkbf.CheckpointError, match="its time is in s, where this filter's is in day"):
        enkbf.load(ou().label(time_unit="day"), tmp_path / "a.pt")
    with pytest.raises(ValueError, match="already counts time in s"):
        filt.label(time_unit="day")
    with pytest.raises(ValueError, match="different units"):
        filt.merge(ou().label(time_unit="day"))
    filt.reset()
    assert filt.estimate().time_unit is None


@pytest.mark.parametrize("kind", ["days", "months", "zoned", "epochs"])
def test_a_labelled_filter_carries_on_in_its_own_unit_and_phase(kind):
    series = pd.Series(X, INDEXES[kind], name="level")
    whole, first = frames.read(series), frames.read(series.iloc[:300])
    model = enkbf.models.Forced(enkbf.models.OrnsteinUhlenbeck(), cycles=[17 * whole.t[1]])
    filt = enkbf.EnKBF(model).label(**vars(first.labels))
    filt.update(first.x, first.t)
    (restored := enkbf.EnKBF(model)).load_state_dict(filt.state_dict())
    restored.update(series.iloc[300:301])
    assert_close(restored(series.iloc[301:]).mean, enkbf.EnKBF(model)(whole.x, whole.t).mean)


def test_single_samples_with_dates_in_nanoseconds():
    filt, stamps = ou(), DAYS.to_numpy().astype("M8[ns]")
    for i in range(5):
        filt.update(X[i : i + 1], stamps[i : i + 1])
    assert filt.estimate().time == 4 * 86400


def test_columns_and_inputs_go_by_name():
    frame = pd.DataFrame(np.asarray(path(3, N)), columns=["a", "b", "heater"])
    model = enkbf.models.Forced(enkbf.models.Linear(2), inputs=["heater"])
    filt = enkbf.EnKBF(model, dt=0.1)
    filt.update(frame[:200])
    estimate = filt(frame[200:][["heater", "b", "a"]])
    assert_close(estimate.mean, enkbf.EnKBF(model, dt=0.1)(frame.values[:, :2], u=frame.values[:, 2]).mean)
    assert estimate.names[1] == "A_0_1" and str(estimate).splitlines()[2].endswith("b on a")


def test_a_fleet_takes_series():
    result = enkbf.fleet(ou(), {name: pd.Series(X, DAYS, name="a") for name in "pq"}, pool=True, workers=1)
    assert (result.pooled.samples, result.pooled.time_unit, result.pooled.columns) == (2 * N, "s", ("a",))


@pytest.mark.long
def test_arrays_import_neither_pandas_nor_arrow():
    code = (
        "import sys, numpy, torch_enkbf as e; f = e.EnKBF(e.models.OrnsteinUhlenbeck());"
        "str(f([1.0, 2.0, 1.5], numpy.arange(3).astype('M8[D]'))); assert not {'pandas', 'pyarrow'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
