"""A table gives one answer, whatever holds it and however it is cut."""

import io
import math
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import streams
import torch_enkbf as enkbf
from tests.torch_enkbf.data.stores import to_hdf
from tests.torch_enkbf.support import assert_close, path

pytestmark = pytest.mark.filterwarnings("ignore::torch_enkbf.EstimateWarning", "ignore:a pandas store")

N = 120
X = np.asarray(path(2, N))
K = np.arange(N)
HOURS = pd.date_range("2019-12-30", periods=N, freq="h")
DAYS = pd.date_range("2019-11-20", periods=N)

# The columns of each clock, with the step and the unit that they mean.
CLOCKS = {
    "tiempo": ({"tiempo": K * 0.25}, 0.25, None),
    "milliseconds": ({"Time (ms)": K * 2.5}, 2.5, "ms"),
    "whole milliseconds": ({"t_ms": K * 4}, 4, "ms"),
    "nanoseconds from 0": ({"t": K * 2 * 10**7}, 2e7, None),
    "years": ({"year": K + 1850}, 1, "year"),
    "epochs": ({"timestamp": K * 250 + 1_700_000_000_000}, 0.25, "s"),
    "epochs that spell dates": ({"timestamp": K + 1_801_011_200}, 1, "s"),
    "hours as digits": ({"date": HOURS.strftime("%Y%m%d%H").astype(int)}, 3600, "s"),
    "days as digits": ({"date": DAYS.strftime("%Y%m%d").astype(int)}, 1, "day"),
    "days": ({"when": DAYS}, 1, "day"),
    "hours": ({"when": HOURS.as_unit("ns")}, 3600, "s"),
    "zoned": ({"when": HOURS.tz_localize("Asia/Tokyo")}, 3600, "s"),
    "durations": ({"elapsed": pd.to_timedelta(K * 90, "s")}, 90, "s"),
    "text": ({"date": HOURS.strftime("%Y-%m-%d %H:%M")}, 3600, "s"),
    "day first": ({"date": DAYS.strftime("%d/%m/%Y")}, 1, "day"),
    "times of day": ({"time": (HOURS + pd.Timedelta("20h")).strftime("%H:%M:%S")}, 3600, "s"),
    "parts": ({name: getattr(HOURS, name) for name in ("year", "month", "day", "hour")}, 3600, "s"),
    "date and time": ({"date": HOURS.strftime("%Y-%m-%d"), "time": HOURS.strftime("%H:%M")}, 3600, "s"),
    "dates and their hour": ({"when": HOURS, "hour": HOURS.hour}, 3600, "s"),
}
EXTRAS = {
    "month": HOURS.month,
    "weekday": HOURS.day_of_week,
    "open": K % 3 == 0,
    "sky": ["sun", "fog"] * (N // 2),
    "id": K,
}


@st.composite
def tables(draw):
    """Return a frame whose states are ``b`` and ``a``, perhaps with its time as the index, and its step and unit."""
    clock, step, unit = CLOCKS[draw(st.sampled_from(list(CLOCKS)))]
    columns = {name: EXTRAS[name] for name in draw(st.lists(st.sampled_from(list(EXTRAS)), unique=True))}
    if "year" in clock:  # with which it would be the time
        columns.pop("month", None)
    states = {"b": np.round(1000 * X[:, 0]).astype(int), "a": X[:, 1].copy()}
    states["a"][draw(st.lists(st.integers(0, N - 2), max_size=2))] = np.nan
    frame = pd.DataFrame(dict(draw(st.permutations([*columns.items(), *clock.items()]))) | states)
    return frame.set_index(next(iter(clock))) if draw(st.booleans()) else frame, step, unit


def plain(frame):
    return frame.reset_index() if frame.index.name else frame


def expected(frame, step):
    return enkbf.EnKBF(enkbf.models.Linear(2))(frame[["b", "a"]].to_numpy(), K * float(step))


@pytest.mark.long
@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(tables(), st.booleans())
def test_a_table_gives_one_answer_in_every_form(tmp_path_factory, table, newest_first):
    (frame, step, unit), folder = table, tmp_path_factory.mktemp("forms")
    wanted = expected(frame, step)
    if newest_first and "time" not in plain(frame):
        frame = frame[::-1]
    plain(frame).to_csv(folder / "csv", index=False)
    frame.to_parquet(folder / "parquet")
    files = [
        folder / "csv",
        folder / "parquet",
        *(to_hdf(frame, folder / key, key) for key in ("fixed", "table")),
    ]
    forms = [*map(streams.open, files), frame, pl.from_pandas(plain(frame))]
    results = [enkbf.fit(form, model=enkbf.models.Linear(2), trend=0, cycles=()) for form in forms]
    for result in results:
        assert (result.columns, result.time_unit) == (("b", "a"), unit)
        assert (result.samples, result.skipped) == (wanted.samples, wanted.skipped)
        assert result.filter.labels == results[0].filter.labels
        assert_close(result.mean, wanted.mean)


def reloaded(filt):
    again = enkbf.EnKBF(enkbf.models.Linear(2))
    again.load_state_dict(filt.state_dict())
    return again


@pytest.mark.long
@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(tables(), st.lists(st.integers(0, N), max_size=3), st.booleans(), st.booleans())
def test_any_chunks_give_that_answer_also_after_a_checkpoint(table, cuts, polars, reload):
    frame, step, unit = table
    filt = enkbf.EnKBF(enkbf.models.Linear(2)).label(time_unit=unit)
    # Single rows at the start, and after each cut.
    ends = sorted([1, 2, *cuts, *(min(cut + 1, N) for cut in cuts), N])
    for start, end in zip([0, *ends], ends, strict=False):
        filt.update(pl.from_pandas(plain(frame))[start:end] if polars else frame.iloc[start:end])
        filt = reloaded(filt) if reload else pickle.loads(pickle.dumps(filt))
    assert filt.labels.columns == ("b", "a")
    assert_close(filt.estimate().mean, expected(frame, step).mean)


RIVALS = {
    "a finer clock": ({"year": 1990 + K // 12, "t": K * 0.5}, 0.5, None),
    "a nameless ramp": ({"odometer": K * 0.5 + 0.25}, 0.5, None),
    "ages": ({"Age_BP": 9000 - 20.0 * K}, 20, "year"),
    "months": ({"month": pd.period_range("1980-03", periods=N, freq="M")}, 1, "month"),
}


@pytest.mark.parametrize("kind", CLOCKS | RIVALS)
def test_the_filter_of_a_fit_carries_on_row_by_row(kind):
    clock, step, _ = (CLOCKS | RIVALS)[kind]
    frame = pd.DataFrame(clock | {"b": X[:, 0], "a": X[:, 1]})
    filt = enkbf.fit(frame[:72], model=enkbf.models.Linear(2), trend=0, cycles=()).filter
    for rows in (frame[72:73], frame[73:74]):
        filt = reloaded(filt)
        filt.update(rows)
    assert_close(filt(frame[74:]).mean, expected(frame, step).mean)


def ou(**options):
    return enkbf.EnKBF(enkbf.models.OrnsteinUhlenbeck(), **options)


def test_a_series_of_times_goes_on_as_the_fit_read_it():
    t = pd.Series(CLOCKS["hours as digits"][0]["date"], name="date")
    filt = enkbf.fit(X[:80, 0], t=t[:80], model=enkbf.models.OrnsteinUhlenbeck(), trend=0, cycles=()).filter
    assert_close(filt(X[80:, 0], t[80:]).mean, ou(dt=3600.0)(X[:, 0]).mean)


def test_a_first_row_that_cannot_show_the_time_is_refused_with_the_cure():
    with pytest.raises(ValueError, match="pass t='from'"):
        ou().update(pd.DataFrame({"from": HOURS.normalize(), "to": HOURS, "x": X[:, 0]})[:1])
    with pytest.raises(ValueError, match="pass t='odometer'"):
        ou().update(pd.DataFrame(RIVALS["a nameless ramp"][0] | {"x": X[:, 0]}))


@pytest.mark.parametrize("name", ["h", "i", "T", "min", "open"])
def test_a_state_with_a_name_of_two_meanings_is_found_in_one_row(name):
    frame = pd.DataFrame({"date": DAYS, name: X[:, 0] - X[0, 0], "sky": "sun"})
    (filt := ou()).update(frame[:1])
    assert_close(filt(frame[1:]).mean, ou(dt=86400.0)(frame[name].to_numpy()).mean)


def test_a_row_without_a_time_is_skipped_in_any_chunk():
    frame = pd.DataFrame({"date": DAYS.where(K % 50 > 0), "x": X[:, 0]})
    filt, whole = ou(), ou()(frame)
    for k in (0, 1, 50, 51):
        filt.update(frame[k : {1: 50, 51: N}.get(k, k + 1)])
    assert filt.estimate().skipped == whole.skipped == enkbf.fit(frame).skipped == 3
    assert_close(filt.estimate().mean, whole.mean)


@pytest.fixture(scope="module")
def rounded():
    """A path of rate 3 at ten samples a second, with stamps in whole seconds."""
    x, t = next(iter(streams.OrnsteinUhlenbeck(-3.0, duration=1500, dt=0.1, seed=1)))
    return x[:, 0].numpy(), np.floor(t.numpy() + 1e-6)


def test_rounded_stamps_are_spread_as_in_a_file(rounded, tmp_path):
    x, t = rounded
    frame = pd.DataFrame({"t": t, "x": x})
    frame.to_csv(tmp_path / "a.csv", index=False)
    wanted = enkbf.fit(streams.open(tmp_path / "a.csv"))
    assert wanted.names == ("rate", "offset") and wanted["rate"].lower < 3 < wanted["rate"].upper
    pieces = [(x[k : k + 700], t[k : k + 700]) for k in range(0, len(x), 700)]
    for result in (enkbf.fit(x, t=t), enkbf.fit(frame), enkbf.fit(pieces)):
        assert_close(result.mean, wanted.mean)
    in_nanoseconds = enkbf.fit(x, t=t.astype(int) * 10**9 + 17 * 10**17)
    assert in_nanoseconds["rate"].mean * 1e9 == pytest.approx(wanted["rate"].mean, rel=1e-3)


def test_the_filter_takes_the_rest_of_a_rounded_stamp(rounded):
    x, t = rounded
    filt = enkbf.fit(x[:8003], t=t[:8003]).filter
    assert t[8002] == t[8003]
    assert filt(x[8003:8010], t[8003:8010]).samples == 8010


def forced():
    return enkbf.EnKBF(enkbf.models.Forced(enkbf.models.OrnsteinUhlenbeck(), inputs=["u"]))


def fitted(x, **arguments):
    return enkbf.fit(x, model=enkbf.models.OrnsteinUhlenbeck(), trend=0, cycles=(), **arguments)


@pytest.mark.parametrize(
    "run", [fitted, lambda x, **arguments: forced()(x, **arguments)], ids=["fit", "update"]
)
def test_inputs_are_paired_by_their_index(run):
    x, u = pd.Series(X[:, 0], DAYS, name="x"), pd.Series(X[:, 1], DAYS)
    wanted = run(x, u=X[:, 1]).mean
    longer = pd.concat([u.shift(-N, "D"), u]).sample(frac=1, random_state=0)
    framed = x.rename_axis("date").reset_index()
    for data in (x, framed, pl.from_pandas(framed)):
        for inputs in (u, u[::-1], longer, longer.to_frame("u"), pd.Series(X[:, 1])):
            assert_close(run(data, u=inputs).mean, wanted)
        with pytest.raises(ValueError, match=r"no row labelled 2019-11-20.*to_numpy"):
            run(data, u=u.shift(1, "D"))
    assert_close(run(X[:, 0], t=DAYS, u=longer).mean, wanted)
    assert_close(run(x, t=DAYS.to_series()[::-1], u=longer).mean, wanted)
    assert_close(run(framed, u=pd.Series(X[:, 1])[::-1]).mean, wanted)


def test_an_index_that_names_no_rows_pairs_by_position():
    x, u = pd.DataFrame({"x": X[:, 0]}, DAYS), pd.DataFrame({"u": X[:, 1]})
    filt = forced()
    filt.update(x[:1].assign(u=0.5), u=u.iloc[0])
    filt.update(x[1:50], u=u[1:50])
    assert_close(filt(x[50:], u=u["u"][50:]).mean, forced()(x, u=X[:, 1]).mean)


def test_durations_finer_than_nanoseconds():
    assert fitted(X[:, 0], t=K.astype("m8[ps]")).time == pytest.approx((N - 1) * 1e-12, abs=0)


def test_frames_as_the_chunks_of_a_source_should_hold_only_the_state():
    text = pd.DataFrame({"t": K * 0.5, "x": X[:, 0]}).to_csv(index=False)
    with pytest.warns(UserWarning, match=r"only \['x'\] seem to hold measurements"):
        enkbf.fit(pd.read_csv(io.StringIO(text), chunksize=50), 0.5)
    result = fitted(pd.read_csv(io.StringIO(text), chunksize=50, usecols=["x"]), dt=0.5)
    assert_close(result.mean, ou(dt=0.5)(X[:, 0]).mean)


def test_a_guessed_time_is_a_warning():
    frame = pd.DataFrame(RIVALS["a nameless ramp"][0] | {"x": X[:, 0]})
    with pytest.warns(enkbf.EstimateWarning, match="'odometer' was taken for the time.*confirm that with t="):
        assert math.isclose(fitted(frame).time, 0.5 * (N - 1))
