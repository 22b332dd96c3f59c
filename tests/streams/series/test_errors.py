import io

import h5py
import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import streams
from tests.streams.support import read, refusal, write

TEXT = "t,a,da,b,db,on\n0,4,0.4,1,0.5,1\n1,2,,5,0.25,0\n2,8,0.2,,,1\n3,1,0.1,2,0,0\n"
X = np.array([[4, 1], [2, 5], [8, np.nan], [1, 2]])
ERRORS = np.array([[0.4, 0.5], [np.nan, 0.25], [0.2, np.nan], [0.1, 0]])


def joined(chunks):
    parts = zip(*(chunk for chunk in chunks if len(chunk.t)), strict=True)
    return [None if part[0] is None else np.concatenate(part) for part in parts]


def saved(folder, frame, kind, monkeypatch):
    """The address of a frame in that format. JSON leaves out the keys of missing values."""
    path = folder / f"data.{kind}"
    if kind == "parquet":
        frame.to_parquet(path)
    elif kind == "xlsx":
        frame.to_excel(path, index=False)
    elif kind == "h5":
        with h5py.File(path, "w") as file:
            file.update({name: frame[name].to_numpy() for name in frame})
    elif "json" in kind:
        rows = ([f'"{k}": {v}' for k, v in row.items() if v == v] for row in frame.to_dict("records"))
        path.write_text("".join("{" + ", ".join(row) + "}\n" for row in rows))
    else:
        marks = {"tsv": {"sep": "\t"}, "semicolons": {"sep": ";", "decimal": ","}}.get(kind, {})
        frame.to_csv(path, index=False, **marks)
    if "pipe" not in kind:
        return path
    monkeypatch.setattr("sys.stdin", io.StringIO(path.read_text()))
    return "-"


KINDS = ["csv", "tsv", "semicolons", "json", "parquet", "xlsx", "h5", "pipe", "json pipe"]


@pytest.mark.parametrize("kind", KINDS)
def test_errors_come_fourth(tmp_path, monkeypatch, kind):
    address = saved(tmp_path, pd.read_csv(io.StringIO(TEXT)), kind, monkeypatch)
    source = streams.open(address, columns="b,a", errors="db,da", chunk_size=3)
    x, t, u, errors = joined(source)
    np.testing.assert_array_equal(x, X[:, ::-1])
    np.testing.assert_array_equal(errors, ERRORS[:, ::-1])
    assert (t.tolist(), u, source.errors, source.report.rows) == ([0, 1, 2, 3], None, ("db", "da"), 3)
    assert "errors   db, da" in str(source.report)


@pytest.mark.parametrize(
    ("options", "errors"),
    [
        ({"errors": [2, 4]}, ERRORS),
        ({"errors": "da,db", "transform": "log"}, ERRORS / X),
        ({"errors": "da,db", "reverse": True}, ERRORS[::-1]),
        ({"errors": "da,db", "sort": True}, ERRORS),
        ({"errors": "da,da", "columns": "a,b"}, ERRORS[:, [0, 0]]),
        ({"errors": "da,", "columns": "a,b"}, np.c_[ERRORS[:, 0], np.zeros(4)]),
    ],
)
def test_errors_follow_their_values(tmp_path, options, errors):
    _, _, u, found = joined(streams.open(write(tmp_path, TEXT), inputs="on", **options))
    np.testing.assert_array_equal(found, errors)
    assert u.shape == (4, 1)


def test_bad_errors_are_refused_in_a_file_and_dropped_from_a_feed(tmp_path, monkeypatch):
    text, options = TEXT.replace("0.2,", "-0.2,"), {"columns": "a", "errors": "da"}
    assert "line 4, column 'da': '-0.2' is negative" in refusal(tmp_path, text, **options)
    assert "a column for each of a, b" in refusal(tmp_path, TEXT, columns="a,b", errors="da")
    assert "named twice" in refusal(tmp_path, TEXT, columns="a", errors="a")
    assert "--increments" in refusal(tmp_path, TEXT, increments=True, **options)
    monkeypatch.setattr("sys.stdin", io.StringIO(text))
    feed = streams.open("-", **options)
    assert (joined(feed)[1].tolist(), feed.report.skipped) == ([0, 1, 3], {"negative error": 1})


def test_tracks_have_errors(tmp_path):
    path = write(tmp_path, TEXT)
    grouped = dict(streams.Tracks(path, "on", columns="a", errors="da"))
    assert grouped["1"].errors.tolist() == [[0.4], [0.2]]
    wide = dict(streams.Tracks.wide(path, "columns", inputs="on", errors="da,db"))
    np.testing.assert_array_equal(np.hstack([wide["a"].errors, wide["b"].errors]), ERRORS)


def test_a_position_keeps_the_errors_that_it_was_saved_with(tmp_path):
    path = write(tmp_path, "t,x,err\n0,4,0.4\n1,2,0.3\n2,8,0.2\n")
    positions = []
    for errors in ("err", None):
        source = streams.open(path, columns="x", errors=errors, chunk_size=1)
        next(iter(source))
        positions.append(source.state_dict())
    del positions[1]["settings"]["--errors"], positions[1]["tally"]["partial"]  # as earlier releases saved it
    for position, rest in zip(positions, ([[[0.3], [0.2]]], []), strict=True):
        again = streams.open(path, columns="x", errors=True)
        again.load_state_dict(position)
        assert [part.tolist() for part in joined(again)[3:]] == rest
    with pytest.raises(streams.SourceError, match="--errors was"):
        streams.open(path, columns="x").load_state_dict(positions[0])


@pytest.mark.parametrize("kind", KINDS)
def test_rows_that_are_partly_filled_come_whole(tmp_path, monkeypatch, kind):
    k = np.arange(6000)
    frame = pd.DataFrame(
        {
            "t": k,
            "rain": np.where(k % 7 == 3, np.nan, k % 5 + 0.25),
            "rare": np.where(k % 300 == 299, k + 0.5, np.nan),
            "late": np.where(k > 5500, k % 3 + 0.5, np.nan),
        }
    )
    source = streams.open(saved(tmp_path, frame, kind, monkeypatch), columns="late,rare", inputs="rain")
    x, t, u = joined(source)
    np.testing.assert_array_equal(np.c_[t, u, x], frame[["t", "rain", "late", "rare"]])


def test_a_key_that_never_comes_is_refused_and_a_partial_last_line_is_kept(tmp_path):
    assert "no column 'y'" in refusal(tmp_path, '{"t": 0, "x": 1.5}\n{"t": 1, "x": 2.5}\n', columns="y")
    x, _, _ = read(tmp_path, "t,a,b\n0,1.5,2.5\n1,3.5,0.5\n2,,4.5")
    np.testing.assert_array_equal(x[-1], [np.nan, 4.5])


def path(rng, n, rate=0.05):
    """A relaxing state of unit variance."""
    return lfilter([np.sqrt(1 - (1 - rate) ** 2)], [1, rate - 1], rng.normal(size=n + 500))[500:]


def measured(rng, n):
    errors = 0.3 * rng.lognormal(0, 0.7, n)
    return 10 + path(rng, n) + errors * rng.normal(size=n), errors


def opened(folder, names, *columns, **options):
    frame = pd.DataFrame(np.column_stack([np.arange(len(columns[0])) / 2, *columns]))
    frame.to_csv(folder / "data.csv", index=False, header=names and ["time", *names.split(",")])
    return streams.open(folder / "data.csv", **options)


@pytest.mark.parametrize(
    "names",
    [
        *(
            f"flux,{name}"
            for name in ["err", "Error", "sigma", "std", "unc", "±", "+/-", "1 sigma", "Std. Err."]
        ),
        *(
            f"flux,{name}"
            for name in ["e_flux", "flux_err", "FLUXERR", "sigma_flux", "flux error", "err(flux)"]
        ),
        *["mag,magerr", "y,dy", "mag_auto,magerr_auto", "RV (m/s),Uncertainty (m/s)", "Temperature,temp_err"],
        False,
    ],
)
def test_a_plain_error_bar_is_used_or_else_warned_of(tmp_path, names):
    x, errors = measured(np.random.default_rng(0), 600)
    source = opened(tmp_path, names, x, errors)
    assert (source.dim, len(next(iter(source)))) == (1, 2)
    assert "--errors" in source.report.warnings[0]
    for used in (source.with_errors(), opened(tmp_path, names, x, errors, errors=True)):
        np.testing.assert_array_equal(np.hstack(joined(used)[::3]), np.c_[x, errors])
        assert (used.report.warnings, "is taken for the errors" in used.report.notes[-1]) == ((), True)


def test_each_state_gets_its_own_error_bar_and_the_user_has_the_last_word(tmp_path):
    rng = np.random.default_rng(0)
    (x, dx), (y, dy) = measured(rng, 1000), measured(rng, 1000)
    assert opened(tmp_path, False, x, y, dx, dy, errors=True).errors == ("3", "4")
    assert opened(tmp_path, "x,y,y_err", x, y, dy, errors=True).errors == ("", "y_err")
    assert opened(tmp_path, "x,y,y_err", x, y, dy, errors=True, columns="x").errors == ()
    assert opened(tmp_path, "y,err,x", y, dy / 30, x, errors=True).errors == ("err", "")
    assert "--errors" in opened(tmp_path, "x,y,err", x, y, dy / 30, errors=True).report.warnings[0]
    for options in ({"columns": "y,err", "errors": True}, {"errors": False}):
        source = opened(tmp_path, "y,err", y, dy, **options)
        assert (source.columns, source.report.warnings) == (("y", "err"), ())
    two = opened(tmp_path, "y,y_err,e_y", y, dy, 1.1 * dy, errors=True)
    assert (two.errors, len(two.report.warnings)) == ((), 2)


def positive_states(rng, n):
    """Pairs of states, the second of which might pass for errors, under the names that suggest it most."""
    x, level = path(rng, n), np.exp(0.5 * path(rng, n, 0.02))
    rain, steps = rng.gamma(0.7, 1, n), rng.lognormal(0, 0.7, n)
    fast = path(rng, n, 0.7)
    yield "price,sigma", 100 + np.cumsum(level * rng.normal(size=n)), level
    yield "price,std", 100 + np.cumsum(steps * rng.normal(size=n)), steps
    yield "returns,sigma", level * rng.normal(size=n), level
    yield "temperature,wind", x, level
    yield "head,rain", lfilter([1], [1, -0.95], rain), rain
    yield "gauge,other", rain * rng.lognormal(0, 0.2, n), rain
    yield "y,error", x, -x + 0.1 * rng.normal(size=n)
    yield "y,error", fast, np.abs(fast - 0.5)
    yield "y,dy", np.cumsum(steps), steps
    yield "requests,errors", rng.poisson(200, n), rng.poisson(8, n)
    yield "level,err", x, rng.random(n) < 0.05
    yield "temperature,sigma", x, 25 + 0.3 * path(rng, n)


@pytest.mark.parametrize("named", [True, False])
def test_a_real_state_is_never_taken_for_errors(tmp_path, named):
    for names, *columns in positive_states(np.random.default_rng(0), 800):
        assert opened(tmp_path, named and names, *columns, errors=True).errors == (), names


def test_a_feed_waits_for_a_key_that_its_first_lines_lack(tmp_path):
    file = write(tmp_path, "".join(f'{{"t": {k}, "rain": {k}.5}}\n' for k in range(4)))
    with streams.open(file, follow=True, columns="head", inputs="rain") as source:
        chunks = (chunk for chunk in source if len(chunk.t))
        assert next(chunks).u[:, 0].tolist() == [0.5, 1.5, 2.5, 3.5]
        assert "no key head" in source.report.warnings[0]
        with file.open("a") as more:
            more.write('{"t": 4, "head": 7.5}\n')
        assert next(chunks).x.tolist() == [[7.5]]
