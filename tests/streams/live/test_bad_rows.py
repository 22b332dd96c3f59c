"""One bad row does no harm to a feed, however the rows are cut into blocks."""

import io
import json

import numpy as np
import pandas as pd
import pytest

import streams
from tests.streams.live.support import take
from tests.streams.support import gather, write

T = np.arange(60) * 0.25
X = np.round(np.sin(T * 3), 3)
LINES = [f"{t},{x}\n" for t, x in zip(T, X, strict=True)]


@pytest.fixture(params=[1, 1000])
def fed(request, piped):
    def read(lines):
        x, t, source = piped("time,x\n" + "".join(lines), chunk_size=request.param)
        json.dumps(source.state_dict(), allow_nan=False)
        return x, t, source.report.skipped

    return read


@pytest.mark.parametrize("place", [1, 30, 59])
@pytest.mark.parametrize(
    ("line", "reason"),
    [
        ("1e15,0.5\n", "stamp from the future"),
        ("40,0.5\n", "stamp from the future"),
        ("7.4,1e200\n", "too large"),
    ],
)
def test_a_bad_row_is_skipped(fed, line, reason, place):
    assert fed([*LINES[:place], line, *LINES[place:]]) == (X.tolist(), T.tolist(), {reason: 1})


def test_a_future_stamp_in_the_first_or_the_last_row(piped):
    _, t, source = piped("".join(["time,x\n1e15,0.5\n", *LINES, "1e15,0.5\n"]))
    assert (t, source.report.skipped) == (
        T.tolist(),
        {"stamp from the future": 1, "time not yet confirmed": 1},
    )


@pytest.mark.parametrize(
    "lines", [["2099-01-01,1.5", *(f"2015-03-0{k},{k}.5" for k in range(1, 9))], ["2010-01-01,"] * 3]
)
def test_a_doubtful_first_row_gives_no_origin(monkeypatch, lines):
    monkeypatch.setattr("sys.stdin", io.StringIO("\n".join(["date,x", *lines, ""])))
    source = streams.open("-", columns="x")
    assert (source.dim, source.report.origin) == (1, None)


def test_a_real_outage_loses_no_row(fed):
    kept = [*range(20), 40, *range(55, 60)]
    assert fed([LINES[k] for k in kept]) == (X[kept].tolist(), T[kept].tolist(), {})


def test_the_latest_row_counts_once(fed):
    lines = [line for k, line in enumerate(LINES) for _ in range(1 + k % 3)]
    assert fed(lines) == (X.tolist(), T.tolist(), {"out of order or sent again": 60})


def test_samples_that_share_a_coarse_stamp_may_be_equal(fed):
    values = [1.5, 2.5, 2.5, 2.5] * 15
    x, _, skipped = fed([f"{k // 4},{value}\n" for k, value in enumerate(values)])
    assert (x, skipped) == (values, {})


def test_a_cold_start_and_midnight(fed):
    dates = pd.date_range("2015-03-02 23:59:30", periods=60, freq="s")
    cold = [f"2010-01-01 00:00:0{k},\n" for k in range(4)]
    for start, form in [(cold, "%F %T"), ([], "%T")]:
        lines = [f"{date},{x}\n" for date, x in zip(dates.strftime(form), X, strict=True)]
        assert fed(start + lines)[:2] == (X.tolist(), list(range(60)))


def test_a_row_that_is_held_back_outlives_a_checkpoint(tmp_path):
    path = write(tmp_path, "".join(["time,x\n", *LINES[:20], LINES[50]]))
    with streams.open(path, follow=True) as source:
        take(iter(source), 20)
        position = json.loads(json.dumps(source.state_dict(), allow_nan=False))
    path.write_text("".join(["time,x\n", *LINES[:20], *LINES[50:]]))
    with streams.open(path, follow=True) as source:
        source.load_state_dict(position)
        assert take(iter(source), 10)[1] == T[50:].tolist()


def test_a_feed_resumes_with_its_columns_whatever_its_first_rows_show(piped, monkeypatch):
    rows = [line.replace("\n", ",1\n") for line in LINES]
    position = piped("".join(["time,x,gain\n", *rows[:5]]))[2].state_dict()
    monkeypatch.setattr("sys.stdin", io.StringIO("".join(["time,x,gain\n", *rows[5:]])))
    source = streams.open("-")
    assert source.dim == 1
    source.load_state_dict(position)
    assert gather(source)[0].shape == (55, 2)
