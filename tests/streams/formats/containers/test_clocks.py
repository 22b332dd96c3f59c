"""Channels and tracks with clocks of their own, and the dates on which they start."""

from datetime import datetime

import numpy as np
import pytest

import streams
from streams.formats.containers.hdf5 import Hdf5
from tests.streams.formats.containers.writers import hdf5, netcdf, netcdf4, tdms
from tests.streams.support import gather

K = np.arange(200)
X = np.random.default_rng(0).normal(size=(3, 200))
START, STEP = 1_700_000_000, 0.004
both_kinds = pytest.mark.parametrize("write", [netcdf, netcdf4])


def bluelake(path, channels):
    def stated(delay, step):
        return {"Start time (ns)": START * 10**9 + round(delay * 1e9), "Sample rate (Hz)": 1 / step}

    return hdf5(path, {f"{name}/{name}": (x, stated(*clock)) for name, (x, *clock) in channels.items()})


def waveforms(path, channels):
    def stated(delay, step):
        stamp = np.datetime64(START, "s") + np.timedelta64(round(delay * 5e5), "us")
        return {"wf_start_time": stamp, "wf_start_offset": delay / 2, "wf_increment": step}

    return tdms(path, {f"g/{name}": (x, stated(*clock)) for name, (x, *clock) in channels.items()})


def neurodata(path, channels):
    datasets = {"timestamps_reference_time": "2023-11-14T22:13:20+00:00"}
    for name, (x, delay, step) in channels.items():
        datasets |= {f"{name}/data": x, f"{name}/starting_time": (float(delay), {"rate": 1 / step})}
    return hdf5(path, datasets, {"/": {"nwb_version": "2.7.0"}})


with_starts = pytest.mark.parametrize("write", [bluelake, waveforms, neurodata])


@with_starts
@pytest.mark.parametrize(("late", "rows"), [(0, 200), (30, 200), (-30, 100), (0, 150)])
def test_channels_are_paired_by_time(tmp_path, write, late, rows):
    """Each value is its own time in steps."""
    path = write(tmp_path / "a", {"a": (K * 1.0, 0, STEP), "b": (K[:rows] + 1.0 * late, late * STEP, STEP)})
    source = streams.open(path, columns="a", inputs="b")
    ((x, t, u),) = source
    assert x[:, 0].tolist() == u[:, 0].tolist() == list(range(max(late, 0), min(200, rows + late)))
    np.testing.assert_allclose(t + (source.report.origin - START), x[:, 0] * STEP, atol=2e-6)


@with_starts
@pytest.mark.parametrize(
    ("delay", "step", "words"),
    [(2.5 * STEP, STEP, "2.5 steps"), (300 * STEP, STEP, "300 steps"), (0, 2 * STEP, "two steps")],
)
def test_channels_that_cannot_be_paired(tmp_path, write, delay, step, words):
    path = write(tmp_path / "a", {"a": (X[0], 0, STEP), "b": (X[1], delay, step)})
    with pytest.raises(streams.SourceError, match=words):
        streams.open(path, columns="a,b")
    assert streams.open(path, columns="b").report.origin == pytest.approx(START + delay, abs=2e-6)
    assert "row by row" in streams.open(path, columns="a,b", dt=1).report.warnings[0]


def test_tracks_may_start_apart(tmp_path):
    path = waveforms(tmp_path / "a", {"a": (X[0], 0, STEP), "b": (X[1], 60, STEP)})
    assert [len(chunk.t) for _, chunk in streams.Tracks.wide(path, "columns")] == [200, 200]


def test_time_vectors_are_compared_to_their_ends(tmp_path, monkeypatch):
    monkeypatch.setattr("streams.formats.containers.pairing._BLOCK", 64)
    datasets = {"a/time": K, "a/x": X[0], "b/time": K + (K > 198), "b/y": X[1], "c/time": K, "c/z": X[2]}
    path = hdf5(tmp_path / "a", datasets | {"d/w": (X[1], {"dt": 2})})
    assert streams.open(path, columns="x,z").dim == 2
    with pytest.raises(streams.SourceError, match="different times from row 200"):
        streams.open(path, columns="x,y")
    with pytest.raises(streams.SourceError, match="step of its own"):
        streams.open(path, columns="x,w")


@pytest.mark.parametrize(
    ("units", "first", "step", "date"),
    [
        ("nanoseconds since 2020-01-01", 6 * 3600 * 10**9, 10**9, "2020-01-01T06:00+00:00"),
        ("nanoseconds since 2020-01-01 00:00:00+05:30", 0, 3, "2020-01-01T00:00+05:30"),
        ("seconds since 1992-10-8 15:15:42.5 -6:00", 10, 1, "1992-10-08T15:15:52.5-06:00"),
        ("months since 1960-01-01", 120, 1, "1970-01-01T00:00+00:00"),
    ],
)
def test_the_origin_and_zone_of_times_since_a_date(tmp_path, units, first, step, date):
    path = netcdf4(tmp_path / "a", {"n n": (first + K * step, {"units": units}), "x n": X[0]})
    report, date = streams.open(path).report, datetime.fromisoformat(date)
    assert (report.origin, report.utc_offset) == (date.timestamp(), date.utcoffset().total_seconds())
    assert streams.open(path, timezone="Asia/Tokyo").report.utc_offset == 9 * 3600


HOURS = {"units": "hours since 2000-01-01", "_FillValue": -1.0}
LENGTHS, NAMES = [200, 120, 200], ["ann", "bo", "cy"]
TIMES = np.where(np.c_[LENGTHS] > K, np.c_[[0, 5, 9]] + K * np.c_[[1.0, 0.25, 2]], -1)
HELD = TIMES >= 0
IDS = {"id traj letter": (np.array(NAMES, "S3").view("S1").reshape(3, 3), {"cf_role": "trajectory_id"})}
ORDER = np.argsort(TIMES[HELD], kind="stable")
GEOMETRIES = {
    "matrix": IDS | {"t traj obs": (TIMES, HOURS), "x traj obs": np.where(HELD, X, np.nan)},
    "transposed": IDS | {"t obs traj": (TIMES.T, HOURS), "x obs traj": np.where(HELD, X, np.nan).T},
    "contiguous": IDS
    | {
        "size traj": (np.int32(LENGTHS), {"sample_dimension": "obs"}),
        "t obs": (TIMES[HELD], HOURS),
        "x obs": X[HELD],
    },
    "indexed": {
        "id obs": (np.int32(HELD.nonzero()[0][ORDER]), {"instance_dimension": "traj"}),
        "t obs": (TIMES[HELD][ORDER], HOURS),
        "x obs": X[HELD][ORDER],
    },
}


@both_kinds
@pytest.mark.parametrize("geometry", GEOMETRIES)
def test_trajectories_and_stations_are_tracks(tmp_path, monkeypatch, write, geometry):
    monkeypatch.setattr("streams.formats.columnar._BLOCK_CELLS", 4 * 450)  # which ends inside a track
    path = write(tmp_path / "a", GEOMETRIES[geometry] | {"height traj": X[:, 0]})
    with pytest.raises(streams.SourceError, match=r"--group-by id$"):
        streams.open(path)
    for source in (streams.Tracks(path, "id"), streams.Tracks.wide(path, "rows")):
        chunks = list(source)
        for k, name in enumerate("012" if geometry == "indexed" else NAMES):
            x, t = gather(chunk for label, chunk in chunks if label == name)
            np.testing.assert_array_equal(x, X[k, HELD[k], None])
            np.testing.assert_allclose(t + (source.origin(name) - 946_684_800) / 3600, TIMES[k, HELD[k]])


def test_one_trajectory_of_a_matrix_has_its_own_times(tmp_path):
    x, t = gather(streams.open(netcdf4(tmp_path / "a", GEOMETRIES["matrix"]), columns="x_1"))
    np.testing.assert_array_equal(np.c_[x, t], np.c_[X[1], K / 4][:120])


def test_one_station_and_the_bounds_of_times_are_no_tracks(tmp_path):
    variables = {
        "time time": (K * 1.0, HOURS),
        "edges time side": (np.c_[K, K + 1.0], HOURS),
        "station time": (np.zeros(200, "i4"), {"instance_dimension": "site"}),
        "x time": X[0],
    }
    np.testing.assert_array_equal(gather(streams.open(netcdf(tmp_path / "a", variables), columns="x"))[1], K)


def test_neurodata_scales_each_channel_before_the_offset(tmp_path):
    counts = np.int16(100 * X.T)
    datasets = {
        "e/data": (counts, {"conversion": 0.5, "offset": 7.0}),
        "e/channel_conversion": np.float32([1, 2, 4]),
        "e/timestamps": K / 10 + 3,
        "session_start_time": "2020-01-01T09:00:00+09:00",
    }
    path = hdf5(tmp_path / "a", datasets, {"/": {"nwb_version": "2.7.0"}})
    source = streams.open(path)
    np.testing.assert_array_equal(np.c_[gather(source)], np.c_[counts * [0.5, 1, 2] + 7, K / 10 + 3])
    assert (source.report.origin, source.report.utc_offset) == (1_577_836_800, 9 * 3600)
    np.testing.assert_array_equal(gather(streams.open(path, columns="data_2"))[0], counts[:, 2:] * 2 + 7)


@pytest.mark.parametrize(("status", "warnings"), [("unscaled", 1), ("scaled", 0)])
def test_a_tdms_scale_of_an_unknown_type(tmp_path, status, warnings):
    stated = {"NI_Scaling_Status": status, "NI_Scale[0]_Scale_Type": "Reciprocal"}
    path = tdms(tmp_path / "a", {"g/x": (X[0], stated), "g/y": X[1]})
    assert ["Reciprocal" in each for each in streams.open(path, dt=1).report.warnings] == [True] * warnings
    assert not streams.open(path, columns="y", dt=1).report.warnings


@pytest.mark.parametrize("values", [np.uint8([1, 255, 2]), np.int8([1, -127, 2])])
def test_bytes_have_no_default_fill(tmp_path, values):
    path = hdf5(tmp_path / "a", {"x": values, "y": (values, {"_FillValue": values[1]})}, fillvalue=values[1])
    np.testing.assert_array_equal(gather(streams.open(path, dt=1))[0], np.c_[values, [1, np.nan, 2]])


def test_a_position_saved_under_the_former_reading_carries_on(tmp_path, monkeypatch):
    path = netcdf4(tmp_path / "a", GEOMETRIES["matrix"])
    options = {"columns": "x_2", "time": "t_2", "chunk_size": 50}
    with monkeypatch.context() as patch:
        patch.setattr("streams.files.replay.open_reader", lambda *given: Hdf5(*given, as_before=True))
        next(iter(former := streams.open(path, **options)))
    source = streams.open(path, **options)
    source.load_state_dict(former.state_dict())
    np.testing.assert_array_equal(gather(source)[1], TIMES[2, 50:])
