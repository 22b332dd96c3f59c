import os
from pathlib import Path

import numpy as np
import pytest
import torch

import streams
import torch_enkbf as enkbf
from tests.torch_enkbf.cli.harness import write_csv
from tests.torch_enkbf.fleets.support import (
    DT,
    RATE,
    column,
    ou_filter,
    ou_tracks,
    write_grouped,
    write_tracks,
)
from torch_enkbf.fleets import run, tracks

pytestmark = pytest.mark.filterwarnings("ignore::torch_enkbf.EstimateWarning")


def fit(*arguments, **settings):
    return enkbf.fleet(*arguments, workers=1, **settings)


def test_each_row_is_what_a_filter_of_its_own_gives():
    paths = write_tracks(11)
    template = ou_filter(dt=DT)
    template.update(np.arange(50.0))
    result = fit(template, "data/*.csv", streams.open)
    assert column(result, "source") == [f"data/t{i}.csv" for i in range(11)]
    for row, x in zip(result.table.to_pylist(), paths, strict=True):
        alone = ou_filter(dt=DT)(x)
        expected = [alone.mean[0], alone.std[1], alone.interval()[1][0], alone.diffusion[0, 0]]
        found = [row[name] for name in ("rate_mean", "offset_std", "rate_upper", "diffusion")]
        assert found == pytest.approx([float(value) for value in expected], rel=1e-7)
        assert (row["samples"], row["status"], row["error"]) == (100, alone.status, None)
    assert result.pooled is None and template.estimate().samples == 50


def test_pooling_is_least_squares_over_all_increments_with_the_prior_once():
    paths = ou_tracks(7) + np.arange(7)[:, None, None]
    prior = torch.distributions.Normal(0.0, 0.5)
    filt = ou_filter(dt=DT, method=enkbf.Ito(), diffusion=1.0, prior=prior)
    pooled = fit(filt, dict(enumerate(paths)), pool=True).pooled
    x, dx = paths[:, :-1].ravel(), np.diff(paths, axis=1).ravel()
    features = np.column_stack([-x, np.ones_like(x)])
    cov = np.linalg.inv(DT * features.T @ features + np.eye(2) / 0.25)
    np.testing.assert_allclose(pooled.mean, cov @ features.T @ dx, rtol=1e-9)
    np.testing.assert_allclose(pooled.cov, cov, rtol=1e-9)
    assert pooled.samples == 700


@pytest.mark.long
def test_200_short_tracks_pooled_recover_their_rate():
    result = fit(ou_filter(dt=DT), dict(enumerate(ou_tracks(200, 300))), pool=True)
    lower, upper = (float(bound[0]) for bound in result.pooled.interval())
    assert lower < RATE < upper
    # The Cramér-Rao bound over the total time.
    assert float(result.pooled.std[0]) == pytest.approx(np.sqrt(2 * RATE / (200 * 299 * DT)), rel=0.35)
    # Averaging the tracks' own estimates would not do: each is biased by about 4 / duration.
    assert np.mean(column(result, "rate_mean")) > upper


@pytest.mark.long
def test_the_order_in_which_jobs_finish_changes_nothing(monkeypatch):
    sources = dict(enumerate(ou_tracks(20)))
    forwards = fit(ou_filter(dt=DT), sources, pool=True)
    monkeypatch.setattr(run, "run_jobs", lambda f, jobs, *_: ((job, f(job)) for job in list(jobs)[::-1]))
    backwards = fit(ou_filter(dt=DT), sources, pool=True)
    assert backwards.table.equals(forwards.table)
    assert backwards.pooled.to_dict() == forwards.pooled.to_dict()


@pytest.mark.long
def test_a_small_fleet_starts_no_workers_and_a_long_one_hands_over(monkeypatch):
    sent = []
    monkeypatch.setattr(
        run, "run_jobs", lambda f, jobs, *_: ((sent.append(job) or job, f(job)) for job in jobs)
    )
    for patience, expected in ((np.inf, 0), (1e-9, 39)):
        monkeypatch.setattr(run, "_START_SECONDS", patience)
        assert len(enkbf.fleet(ou_filter(dt=DT), dict(enumerate(ou_tracks(40)))).table) == 40
        assert sum(map(len, sent)) == expected
    assert len(sent) < 39


def test_bad_files_get_rows_and_stay_out_of_the_pool():
    write_tracks(2)
    good = fit(ou_filter(), "data", streams.open, pool=True)
    Path("data/empty.csv").touch()
    Path("data/words.csv").write_text("hello\n")
    Path("data/link.csv").symlink_to("nowhere")
    os.mkfifo("data/pipe.csv")
    write_csv("data/back.csv", ou_tracks(1)[0], np.r_[np.arange(90), np.arange(10)])
    write_csv("data/wide.csv", np.hstack(ou_tracks(2)), np.arange(100))
    result = fit(ou_filter(), ["data/*.csv", "data/absent.csv"], streams.open, pool=True)
    failed = {Path(row["source"]).stem: row for row in result.table.to_pylist() if row["error"]}
    assert set(failed) == {"empty", "words", "link", "pipe", "back", "wide", "absent"} and result.failed == 7
    assert all(row["status"] == "failed" and row["rate_mean"] is None for row in failed.values())
    assert "not a regular file" in failed["pipe"]["error"] and "No such file" in failed["absent"]["error"]
    assert result.pooled.to_dict() == good.pooled.to_dict()


def test_a_file_counts_once_however_it_is_named():
    write_tracks(2)
    Path("data/t0.csv").rename("data/a[1].csv")
    Path("data/z.csv").symlink_to("t1.csv")
    result = fit(ou_filter(), ["data/a[1].csv", "**/*.csv", Path("data")], streams.open, pool=True)
    assert column(result, "source") == ["data/a[1].csv", "data/t1.csv"] and result.pooled.samples == 200


@pytest.mark.long
def test_files_that_do_not_go_with_most_are_not_pooled():
    x, t = np.hstack(ou_tracks(2)), np.arange(100)
    write_csv("a_narrow.csv", x[:, :1], t)
    write_csv("b_swapped.csv", x, t, "time (s),y,x")
    write_csv("c_minutes.csv", x, t, "time (min),x,y")
    for name in "de":
        write_csv(f"{name}.csv", x, t, "time (s),x,y")

    def linear(dim):
        return enkbf.EnKBF(enkbf.models.Linear(dim))

    assert fit(linear, "*.csv", streams.open).failed == 0
    result = fit(linear, "*.csv", streams.open, pool=True)
    narrow, swapped, minutes, *rest = column(result, "error")
    assert "most have 2" in narrow and "order x, y" in swapped and "--time-unit" in minutes
    assert rest == [None, None] and result.pooled.samples == 200
    write_csv("f.csv", x, t, "time (s),u,v")
    with pytest.warns(UserWarning, match="different names"):
        assert fit(linear, "[d-f].csv", streams.open, pool=True).pooled.samples == 300


@pytest.mark.parametrize("streamed", [False, True])
def test_interleaved_tracks_equal_the_same_tracks_in_files(streamed, monkeypatch):
    labels = ["001", "1", "1e5", "b"]
    write_grouped("all.csv", write_tracks(4), labels)
    if streamed:
        monkeypatch.setattr(tracks, "LARGEST_SENT", 0)
        monkeypatch.setattr(tracks, "_CHUNK_BYTES", 100)
    grouped = fit(ou_filter(), "all.csv", streams.Tracks, group_by="id", pool=True, chunk_size=7)
    apart = fit(ou_filter(), "data", streams.open, pool=True)
    assert column(grouped, "track") == labels
    assert column(grouped, "rate_mean") == pytest.approx(column(apart, "rate_mean"), rel=1e-8)
    torch.testing.assert_close(grouped.pooled.cov, apart.pooled.cov, rtol=1e-8, atol=0)


def test_a_bad_track_does_not_stop_its_file_nor_a_bad_file_the_others():
    write_grouped("a.csv", ou_tracks(3), "pqr")
    with Path("a.csv").open("a") as file:
        file.write("q,0.5,1\np,1.0,1\n")
    write_csv("b.csv", ou_tracks(1)[0], np.arange(100))
    write_grouped("c.csv", ou_tracks(1), "p")
    result = fit(ou_filter(), "*.csv", streams.Tracks, group_by="id", pool=True)
    samples = {(row["source"], row["track"]): row["samples"] for row in result.table.to_pylist()}
    assert samples == {
        ("a.csv", "p"): 101,
        ("a.csv", "q"): None,
        ("a.csv", "r"): 100,
        ("b.csv", ""): None,
        ("c.csv", "p"): 100,
    }
    assert result.pooled.samples == 301


def test_a_dict_of_sources_with_progress():
    sources = {seed: streams.OrnsteinUhlenbeck(-1.0, duration=2, dt=DT, seed=seed) for seed in range(2)}
    seen = []
    result = fit(ou_filter(), {**sources, "none": []}, progress=lambda *counts: seen.append(counts))
    assert column(result, "samples") == [201, 201, None] and seen[0] == (1, 3) and seen[-1] == (3, 3)
    assert repr(result) == "Fleet of 3 rows (1 failed, 0 reused)"


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: fit(ou_filter(), "nothing/*.csv", streams.open), ValueError, "no file matches"),
        (lambda: fit(ou_filter(), "nothing.csv", streams.open), ValueError, "no data files"),
        (lambda: fit(ou_filter(), "-", streams.open), ValueError, "is a feed"),
        (lambda: fit(ou_filter(), "data"), TypeError, "function that opens"),
        (lambda: fit(ou_filter(), {}), ValueError, "at least one"),
        (lambda: fit(ou_filter(), {"a": []}, dt=1), TypeError, "dt="),
        (lambda: fit(ou_filter(), "data", streams.open, colums="x"), TypeError, "colums"),
        (lambda: fit(ou_filter(), "data", streams.open, group_by="id"), TypeError, "streams.Tracks"),
        (lambda: fit(enkbf.models.OrnsteinUhlenbeck(), "data", streams.open), TypeError, "must be an EnKBF"),
        (lambda: fit(ou_filter(batch=2), "data", streams.open), ValueError, "without batch"),
        (lambda: fit(ou_filter(half_life=1), "data", streams.open, pool=True), ValueError, "half_life"),
        (lambda: fit(ou_filter(), "data", streams.open, out="a.xlsx"), ValueError, ".csv or .parquet"),
        (lambda: fit(ou_filter(), "data", streams.open, out="data/t0.csv"), ValueError, "overwritten"),
    ],
)
def test_bad_calls_are_refused_before_anything_is_written(call, error, message):
    write_tracks(1)
    before = {path: path.stat().st_mtime_ns for path in Path().rglob("*")}
    with pytest.raises(error, match=message):
        call()
    assert {path: path.stat().st_mtime_ns for path in Path().rglob("*")} == before


def test_inputs_reach_the_filters_of_sources_and_of_tracks():
    def filt():
        return enkbf.EnKBF(enkbf.models.Forced(enkbf.models.OrnsteinUhlenbeck(), inputs=["heater"]))

    ou = streams.OrnsteinUhlenbeck(-2.0, duration=20, dt=0.05)
    ((x, t, u),) = source = streams.Forced(ou, inputs={"heater": 3}, dwell=1)
    rows = zip(t.tolist(), x[:, 0].tolist(), u[:, 0].tolist(), strict=True)
    Path("all.csv").write_text("id,t,x,heater\n" + "".join("a,{},{},{}\n".format(*row) for row in rows))
    expected = pytest.approx(filt()(x, t, u=u).to_dict()["parameters"]["input:heater"]["mean"])
    direct = enkbf.fleet(filt(), {"a": source}, workers=1)
    grouped = enkbf.fleet(filt(), "all.csv", streams.Tracks, group_by="id", inputs="heater", workers=1)
    assert [column(result, "input:heater_mean") for result in (direct, grouped)] == [[expected]] * 2
