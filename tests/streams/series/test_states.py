"""Which columns are states, which values are measurements, and which rows are samples."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import streams
import torch_enkbf as enkbf
from tests.streams.support import gather, read, refusal, write
from torch_enkbf.data import frames

N = 400
K = np.arange(N)
RNG = np.random.default_rng(0)
X, Y = np.round(lfilter([0.3], [1, -0.95], RNG.normal(size=(2, N))), 3)
TIMES = pd.date_range("2015-03-02", periods=N, freq="10min")


def csv(**columns):
    return pd.DataFrame(columns).to_csv(index=False)


@pytest.mark.parametrize(
    ("name", "values", "kind"),
    [
        ("gain", np.full(N, 2.5), "constant"),
        ("valve", (Y > 0) * 1, "a switch or a category"),
        ("Record Type", RNG.integers(0, 4, N), "a switch or a category"),
        ("stage", K // 100, "a switch or a category"),
        ("activity", np.repeat(RNG.integers(1, 7, N // 10), 10), "a switch or a category"),
        ("position", 2.0 * K + 7, "a second clock"),
        ("Depth [m]", np.sqrt(K + 1.0), "a second clock"),
    ],
)
def test_other_kinds_of_column_are_left_out_with_a_note(tmp_path, name, values, kind):
    frame = pd.DataFrame({"time": TIMES, name: values, "x": X})
    x, _, report = read(tmp_path, frame.to_csv(index=False))
    assert x[:, 0].tolist() == X.tolist() and report.notes[0].startswith(f"not fitted, as {kind}: {name};")
    assert read(tmp_path, frame.to_csv(index=False), columns=[name, "x"])[2].columns == (name, "x")
    assert read(tmp_path, frame[["time", name]].to_csv(index=False))[2].columns == (name,)
    assert frames.read(frame).labels.columns == ("x",)
    assert frames.read(frame, dim=2).labels.columns == (name, "x")


@pytest.mark.parametrize(
    "values", [np.round(2 * Y), RNG.poisson(2, N), np.exp(-K / 80), np.cumsum(np.abs(Y)), np.maximum(Y, 0)]
)
def test_a_state_may_be_rounded_counted_or_run_one_way(tmp_path, values):
    assert read(tmp_path, csv(time=TIMES, y=values, x=X))[2].columns == ("y", "x")


def test_a_filter_takes_the_columns_that_it_needs_from_a_stream_of_frames():
    frame = pd.DataFrame({"t": K * 0.5, "i": K, "x": X, "valve": (Y > 0) * 1})
    for model, columns in [(enkbf.models.Linear(2), ("x", "valve")), (enkbf.models.Linear(1), ("x",))]:
        (filt := enkbf.EnKBF(model)).update(frame)
        assert filt.labels.columns == columns


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::torch_enkbf.EstimateWarning")
def test_a_given_model_gets_the_columns_that_it_needs_from_a_file(tmp_path):
    source = streams.open(write(tmp_path, csv(t=K, x=X, valve=(Y > 0) * 1)))
    assert enkbf.fit(source, model=enkbf.models.Linear(2)).columns == ("x", "valve")


def test_what_is_constant_within_each_track_is_left_out(tmp_path):
    path = write(tmp_path, csv(track=K // 40, time=K % 40, radius=Y[K // 40], x=X))
    assert streams.Tracks(path, "track").columns == ("x",)


@pytest.mark.parametrize("fill", [99, -999.9, 9999])
def test_nines_that_fill_a_column_are_missing_there_only(tmp_path, fill):
    frame = pd.DataFrame({"time": TIMES, "wave": np.where(K % 6, fill, 3 + X), "angle": K * 37 % 360})
    expected = np.c_[np.where(K % 6, np.nan, 3 + X), frame["angle"]]
    x, _, report = read(tmp_path, frame.to_csv(index=False))
    np.testing.assert_allclose(x, expected)
    np.testing.assert_allclose(frames.read(frame).x, expected)
    assert report.notes[0].startswith(f"{fill} fills much of column 'wave'")


def test_any_other_fill_is_warned_of_and_a_clipped_sensor_is_not(tmp_path):
    assert "--missing=32767" in read(tmp_path, csv(time=TIMES, x=np.where(K % 3, 32767, X)))[2].warnings[0]
    report = read(tmp_path, csv(time=TIMES, humidity=np.minimum(99 + 10 * X, 99)))[2]
    assert (report.rows, report.warnings) == (N, ())


@pytest.mark.parametrize("given", ["Temp", "temp, °C", "Temp, °C (S/N: 1, 2)", "Tem"])
def test_a_name_may_hold_commas_and_be_cut_short(tmp_path, given):
    text = csv(**{"time": K, "Temp, °C (S/N: 1, 2)": X, "Light, lux": Y, "Light, raw": K % 17})
    np.testing.assert_array_equal(read(tmp_path, text, columns=f"Light, lux,{given}")[0], np.c_[Y, X])
    assert '"Light, lux", "Light, raw" all start with' in refusal(tmp_path, text, columns="Light")
    assert "no column 'Te'" in refusal(tmp_path, text, columns="Te")


def test_a_comma_between_two_whole_names_parts_them(tmp_path):
    text = csv(**{"time": K, "x": X, "y": Y, "x,y distance": X - Y})
    assert read(tmp_path, text, columns="x,y")[2].columns == ("x", "y")


def test_rows_with_no_time_are_settings_whatever_they_hold(tmp_path):
    settings = "1,,Label,nobody,\n2,,Number,42,\n3,,Number,7,\n4,,Alert,,high\n5,,Alert,,180\n"
    head, rows = csv(Index=K + 6, Timestamp=TIMES, Event="read", Owner="", x=X).split("\n", 1)
    x, t, report = read(tmp_path, f"{head}\n{settings}{rows}")
    assert (x.tolist(), t[-1], report.warnings) == (X[:, None].tolist(), 600 * (N - 1), ())


def test_tracks_with_a_time_each_are_sent_to_the_fleet(tmp_path):
    text = csv(TRACK_ID=K // 40, POSITION_X=X, POSITION_T=K % 40 * 3.0)
    assert "time in POSITION_T; to fit them, use fleet --group-by TRACK_ID" in refusal(tmp_path, text)
    assert streams.Tracks(write(tmp_path, text), "TRACK_ID").report.time == "POSITION_T"


PARTS = {part: getattr(TIMES, part) for part in ("year", "month", "day", "hour", "minute")}
DAYS = pd.date_range("2015-03-02", periods=N)


@pytest.mark.parametrize(
    ("columns", "time"),
    [
        (PARTS | {"x": X, "sec": 10 + Y}, "year month day hour minute"),
        (PARTS | {"sec": np.where(K % 6, np.nan, 10 + Y), "x": X}, "year month day hour minute"),
        (PARTS | {"sec": 10 + Y, "x": X}, "year month day hour minute sec"),
        ({"date": DAYS, "hours": 8 + Y, "x": X}, "date"),
        ({"date": DAYS, "x": X, "sunrise": [f"06:{k % 60:02}" for k in K]}, "date"),
        ({"date": DAYS[K // 8], "x": X, "hours": K % 8 * 3}, "date hours"),
    ],
)
def test_only_a_column_that_behaves_as_part_of_a_clock_joins_it(tmp_path, columns, time):
    report = read(tmp_path, csv(**columns), columns="x")[2]
    assert (report.time, report.rows) == (time, N)


@pytest.mark.parametrize("year", ["2010", pytest.param("2080", marks=pytest.mark.long)])
@pytest.mark.parametrize("place", [0, 40, N])
def test_an_empty_row_with_a_default_date_does_not_stretch_the_record(tmp_path, year, place):
    frame = pd.DataFrame({"time": TIMES, "x": np.where(K % 50, X, np.nan)})
    cold = pd.DataFrame({"time": pd.date_range(year, periods=4, freq="10min"), "x": np.nan})
    frame = pd.concat([frame[:place], cold, frame[place:]], ignore_index=True)
    for rows, sort in [(frame, False), (frame, True), (frame[::-1], False)]:
        source = streams.open(write(tmp_path, rows.to_csv(index=False)), sort=sort)
        assert source.report.origin in (None, TIMES[0].timestamp())
        assert gather(source)[1].tolist() == (600 * K).tolist()
        assert (source.report.origin, source.report.skipped["empty, with a stray time"]) == (1425254400, 4)
    t = frames.read(frame).t
    assert t[np.isfinite(t)].tolist() == (600 * K).tolist()


def test_day_numbers_under_another_name_than_date_are_warned_of(tmp_path):
    text = csv(Timestamp=44265 + K / 24, x=X)
    assert "--time-in day" in read(tmp_path, text)[2].warnings[0]
    _, t, report = read(tmp_path, text, time_in="day", time_unit="h")
    assert (round(t[-1] - t[0]), report.warnings) == (N - 1, ())
    assert read(tmp_path, csv(Timestamp=44265 + K / 10, x=X))[2].warnings == ()


def test_a_file_is_refused_at_a_value_beyond_the_limit(tmp_path):
    text = csv(t=K, x=np.where(K == 7, 1e200, 5 + X))
    assert "line 9, column 'x': '1e+200' is beyond the limit" in refusal(tmp_path, text)
    assert read(tmp_path, text, transform="log")[2].rows == N


def test_a_position_keeps_the_fills_and_columns_that_it_was_saved_with(tmp_path):
    text = csv(t=K, wave=np.where(K % 6, 99, X), gain=1)
    source = streams.open(write(tmp_path, "".join(text.splitlines(True)[:21])))
    gather(source)
    grown = streams.open(write(tmp_path, text))
    assert grown.dim == 1
    grown.load_state_dict(source.state_dict())
    np.testing.assert_array_equal(gather(grown)[0], np.c_[np.where(K % 6, 99, X), np.ones(N)][20:])
