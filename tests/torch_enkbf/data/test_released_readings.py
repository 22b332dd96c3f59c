"""Tables that can be read in two ways keep the reading that programs count on, or say that it has changed."""

import warnings

import numpy as np
import pandas as pd
import pytest

import streams
import torch_enkbf as enkbf
from tests.torch_enkbf.data.stores import to_hdf
from tests.torch_enkbf.support import assert_close, path
from torch_enkbf.data import frames

N = 80
K = np.arange(N)
X, U = np.asarray(path(2, N)).T
DAYS = pd.date_range("2021-01-01", periods=N)
LATER = DAYS + pd.to_timedelta(K * 37 % 3000, "s")


def ou(**options):
    return enkbf.EnKBF(enkbf.models.OrnsteinUhlenbeck(), **options)


@pytest.mark.parametrize(
    ("columns", "index", "times", "unit"),
    [
        ({"created": LATER, "date": DAYS}, None, K, "day"),
        ({"date": LATER}, DAYS, K, "day"),
        ({"t": K * 0.5, "date": DAYS.where(K != 9, DAYS[8])}, None, np.where(K == 9, 8, K), "day"),
        ({"when": DAYS}, K * 0.1, K, "day"),
        ({"t": K * 100.0}, K * 0.1, K * 0.1, None),
        ({"time": K * 100.0}, pd.Index(K * 0.1, name="t"), K * 0.1, None),
        ({"at": LATER.strftime("%H:%M:%S"), "t": K * 0.5}, None, K * 0.5, None),
        ({"t": K * 0.5}, list(3 * K), K * 0.5, None),  # what is left of the count of rows
    ],
)
def test_of_two_clocks_a_frame_takes_the_same_in_any_chunks(columns, index, times, unit):
    frame = pd.DataFrame(columns | {"x": X}, index)
    table = frames.read(frame)
    assert (table.labels.time_unit, table.labels.columns) == (unit, ("x",))
    np.testing.assert_allclose(table.t, times)
    filt = ou().label(time_unit=unit)
    for rows in (frame.iloc[:1], frame.iloc[1:2], frame.iloc[2:]):
        filt.update(rows)
    assert_close(filt.estimate().mean, ou()(X, times * 1.0).mean)


def test_a_stored_index_of_fractions_goes_before_a_column_without_a_name_of_time(tmp_path):
    pd.DataFrame({"when": DAYS, "x": X}, K * 0.1).to_parquet(tmp_path / "a")
    np.testing.assert_allclose(next(iter(streams.open(tmp_path / "a"))).t, K * 0.1)


def test_a_daily_stream_goes_on_by_its_dates():
    frame = pd.DataFrame({"date": DAYS.strftime("%Y-%m-%d"), "time": "09:00", "x": X})
    (filt := ou()).update(frame[["date", "x"]][:40])
    assert_close(filt(frame[40:]).mean, ou(dt=86400.0)(X).mean)
    assert "'date' alone could be, in another unit; name it with t=" in frames.read(frame).warnings[0]
    assert frames.read(frame, t="date").labels.time_unit == "day"


def test_beside_a_step_only_a_sure_time_reverses_the_rows():
    table = frames.read(pd.Series(X, DAYS)[::-1], dt=1)
    assert table.x[:, 0].tolist() == X.tolist() and "reversed" in table.warnings[0]
    for index in (pd.Index(-0.5 * K, name="depth"), DAYS[-K * 7 % N]):
        assert frames.read(pd.Series(X, index), dt=1).x[:, 0].tolist() == X.tolist()


def test_the_state_of_a_frame():
    rising = np.cumsum(np.abs(U))
    assert frames.read(pd.DataFrame(np.c_[rising, X]), dt=1).x.shape == (N, 2)
    assert frames.read(pd.DataFrame({"x": X, "u": U}), u=U, dt=1).labels.columns == ("x",)
    aged = pd.DataFrame({"date": DAYS, "age": rising, "x": X})
    assert enkbf.EnKBF(enkbf.models.Linear(2))(aged).columns == ("age", "x")
    assert "'age' was left out" in frames.read(aged).warnings[0]
    assert frames.read(aged, columns=["age", "x"]).warnings == ()


def test_what_begins_late_in_a_long_frame_counts():
    k = np.arange(6000)
    hours = pd.Timestamp("2000") + pd.to_timedelta(24 * k + (k > 5500), "h")
    table = frames.read(pd.DataFrame({"a": np.sin(k), "b": np.where(k > 5500, np.cos(k), np.nan)}, hours))
    assert (table.labels.columns, table.labels.time_unit) == (("a", "b"), "s")


@pytest.mark.parametrize(
    "run",
    [
        lambda frame: enkbf.fit(frame, columns="site"),
        lambda frame: enkbf.fit(frame[["date", "site"]]),
        lambda frame: ou().update(frame[["date", "site"]]),
        lambda frame: ou(dt=1.0).update(frame["site"]),
    ],
)
def test_text_as_the_state_is_a_type_error(run):
    with pytest.raises(TypeError, match="site"):
        run(pd.DataFrame({"date": DAYS, "site": "a", "x": X}))


@pytest.mark.parametrize("index", [DAYS + pd.Timedelta("12h"), DAYS.tz_localize("UTC"), DAYS.to_period()])
def test_inputs_with_other_labels_pair_by_position_with_a_warning(index):
    with pytest.warns(UserWarning, match="u is paired by position"):
        assert frames.read(pd.Series(X, DAYS), u=pd.Series(U, index)).u[:, 0].tolist() == U.tolist()


@pytest.mark.parametrize(("rows", "own"), [(K, K + 1), (K, list(K + K // 7)), (K * 0.1, K / 10)])
@pytest.mark.filterwarnings("error")
def test_counts_and_rounded_labels_pair_by_position(rows, own):
    assert frames.read(pd.Series(X, rows), u=pd.Series(U, own), dt=1).u[:, 0].tolist() == U.tolist()


def test_a_store_says_what_is_read_otherwise_until_that_is_chosen(tmp_path):
    frame = pd.DataFrame({"n": np.round(100 * U).astype(int), "x": X}, DAYS.as_unit("ns"))
    store = to_hdf(frame, tmp_path / "a.h5", "fixed")
    with pytest.warns(UserWarning, match=r"now day and once s \(--time-unit\).*once x, n \(--columns\)"):
        list(streams.open(store))
    with warnings.catch_warnings(action="error"):
        chunk = next(iter(streams.open(store, time_unit="s", columns=["x", "n"])))
    np.testing.assert_array_equal(np.c_[chunk.t, chunk.x], np.c_[K * 86400, X, frame["n"]])


@pytest.mark.parametrize("name", ["n", "age", "month"])
@pytest.mark.filterwarnings("ignore::torch_enkbf.EstimateWarning")
def test_a_given_model_that_needs_every_column_gets_them(name):
    other = 1 + K % 12 if name == "month" else K + K**2 // 50
    frame, model = pd.DataFrame({"t": K * 0.5, name: other, "x": X}), enkbf.models.Linear(2)
    result = enkbf.fit(frame, model=model)
    assert result.filter.labels.columns == (name, "x")
    assert_close(result.mean, enkbf.fit(np.column_stack([other, X]), t=K * 0.5, model=model).mean)
