"""``--predictions``: what its rows hold, and that each is there once after a resume."""

import csv
import errno
import functools
import io
import os
import signal
import subprocess
from pathlib import Path

import numpy as np
import pytest

import streams
import torch_enkbf as enkbf
from tests.torch_enkbf.cli.harness import COMMAND, started, wait_for, write_csv
from tests.torch_enkbf.monitor.events import last, read
from torch_enkbf.cli import prediction_file, scoring

OUT, STATE = Path("out.csv"), Path("state.pt")
KNOWN = ("--model", "known.toml", "--no-tensorboard")
SAVING = (*KNOWN, "--predictions", OUT, "--checkpoint", STATE)
VALUES = np.round(np.random.default_rng(0).normal(size=30), 3)
LINES = [f"{t},{value}\n" for t, value in enumerate(VALUES)]


@pytest.fixture(autouse=True)
def equations(in_a_new_folder):
    """The rate is 1/2, the variance 1, and the sensor's deviation 1/2."""
    Path("known.toml").write_text(
        'drift = {x = "-x / 2"}\nnoise = {x = 1}\nobserve = {y = "x"}\nerror = {y = 0.5}\n'
        "initial = {x = [0, 1]}\nparameters = {}\n"
    )


def table(text=None):
    header, *rows = csv.reader(io.StringIO(OUT.read_text() if text is None else text))
    return dict(
        zip(header, np.array([[float(cell or "nan") for cell in row] for row in rows]).T, strict=True)
    )


def data(lines):
    Path("data.csv").write_text("".join(["t,y\n", *lines]))
    return "data.csv"


@pytest.fixture
def feed(cli, monkeypatch):
    def run(lines, *flags, header="t,y\n"):
        monkeypatch.setattr("sys.stdin", io.StringIO("".join([header, *lines])))
        result = cli("run", "-", *SAVING, *flags)
        assert result.code == 0, result.err

    return run


def kalman(values):
    """Each value's mean and deviation before it is seen, and the state's after."""
    mean, variance, rows = 0.0, 1.0, []
    for value in values:
        before = mean, np.sqrt(variance + 0.25)
        if np.isfinite(value):
            gain = variance / (variance + 0.25)
            mean, variance = mean + gain * (value - mean), (1 - gain) * variance
        rows.append((*before, mean, np.sqrt(variance)))
        mean, variance = mean * np.exp(-0.5), 1 + (variance - 1) * np.exp(-1)
    return np.array(rows).T


@pytest.mark.parametrize("command", [("run", *KNOWN), ("fit", *KNOWN[:2])])
def test_every_sample_gets_the_row_that_a_kalman_filter_gives_it(cli, command):
    values = np.where(np.arange(30) == 7, np.nan, VALUES)
    result = cli(*command, data([*LINES[:7], "7,\n", *LINES[8:]]), "--predictions", "-")
    assert result.code == 0 and "status: " in result.err
    found, (mean, std, state, state_std) = table(result.out), kalman(values)
    expected = {"time": np.arange(30), "y": values, "y_prediction": mean, "y_std": std}
    expected |= {"y_z": (values - mean) / std, "state_x": state, "state_x_std": state_std}
    assert list(found) == list(expected)
    for name, column in expected.items():
        assert found[name][1:] == pytest.approx(column[1:], abs=1e-6, nan_ok=True), name


@pytest.mark.long
def test_no_row_is_predicted_from_itself_or_from_later_ones(cli, ou_path):
    x, t = (part[:600].copy() for part in ou_path)
    found = []
    for jump in (0, 1):
        x[400:] += jump
        found.append(
            table(cli("run", write_csv("ou.csv", x, t), "--no-tensorboard", "--predictions", "-").out)
        )
    for name in ("x_prediction", "x_std"):
        assert np.isnan(found[0][name][0]) and found[0][name][400] > 0
        assert found[0][name][:401] == pytest.approx(found[1][name][:401], rel=1e-9, nan_ok=True)
    assert found[1]["x_z"][400] > 10


@pytest.mark.long
def test_fit_predicts_as_its_run_command_does_and_learns_nothing_from_a_spike(cli, ou_path):
    x, t = (part[:5000].copy() for part in ou_path)
    x[3000] = -999
    command = cli("fit", write_csv("ou.csv", x, t), "--predictions", OUT, "--json").json["command"]
    found, again = table(), table(cli(*command.split()[1:], "--predictions", "-").out)
    assert found["x_prediction"] == pytest.approx(again["x_prediction"], rel=1e-6, nan_ok=True)
    assert found["x"][3000] == -999 and found["x_z"][3000] < -1000
    assert np.std(found["x_z"][3001:]) == pytest.approx(1, abs=0.06)


def test_dates_keep_their_form(cli):
    for stamps in (
        [f"2024-01-{day:02}" for day in range(1, 9)],
        [f"2024-01-31 23:59:{second:02}" for second in range(8)],
        [f"2024-01-31 12:00:00.{tenth}00000-03:30" for tenth in range(8)],
    ):
        out = cli("run", data(f"{stamp},1\n" for stamp in stamps), *KNOWN, "--predictions", "-").out
        assert [line.split(",")[0] for line in out.splitlines()[1:]] == stamps


def test_a_file_resumes_after_a_kill_and_after_half_a_line(cli):
    cli("run", data(LINES[:10]), *SAVING)
    early = STATE.read_bytes()
    cli("run", data(LINES[:20]), *SAVING)
    STATE.write_bytes(early)
    OUT.write_bytes(OUT.read_bytes()[:-9])
    cli("run", data([*LINES[:25], "25,0.777"]), *SAVING)
    assert table()["y"].tolist() == [*VALUES[:25], 0.777]
    for _ in range(2):
        assert "warning: the checkpoint" not in cli("run", data(LINES), *SAVING).err
        assert table()["y"].tolist() == VALUES.tolist()
    assert table()["y_prediction"][1:] == pytest.approx(kalman(VALUES)[0][1:], abs=1e-6)


@pytest.mark.long
@pytest.mark.parametrize("saved", [True, False])
@pytest.mark.parametrize("again", [0, 15, 20], ids="from row {}".format)
def test_a_feed_keeps_its_rows_since_the_checkpoint_and_repeats_none(feed, saved, again):
    feed(LINES[:10])
    early = STATE.read_bytes()
    feed(LINES[10:20])
    STATE.write_bytes(early) if saved else STATE.unlink()
    OUT.write_bytes(OUT.read_bytes() + b"20,0.")
    feed(LINES[again:])
    assert table()["y"].tolist() == VALUES.tolist()


@pytest.mark.long
def test_a_feed_without_stamps_keeps_rows_that_only_look_alike(feed):
    for _ in range(2):
        feed(["1.5\n"] * 5, "--dt", 1, header="y\n")
        STATE.unlink()
    assert len(table()["y"]) == 10


@pytest.mark.long
def test_a_checkpoint_that_knows_no_predictions_resumes(cli):
    cli("run", data(LINES[:10]), *KNOWN, "--checkpoint", STATE)
    early = STATE.read_bytes()
    for end in (20, 10, 30):
        STATE.write_bytes(early if end < 30 else STATE.read_bytes())
        assert "may lack earlier rows" in cli("run", data(LINES[:end]), *SAVING).err
    assert table()["y"].tolist() == VALUES[10:].tolist()


@pytest.mark.long
def test_a_pipe_gets_an_unfinished_line_once_it_is_whole(cli):
    flags = (*KNOWN, "--predictions", "-", "--checkpoint", STATE)
    first, second = (cli("run", data(lines), *flags) for lines in ([*LINES[:9], LINES[9].strip()], LINES))
    assert "its prediction waits" in first.err
    assert [*table(first.out)["y"], *table(second.out)["y"]] == VALUES.tolist()


@pytest.mark.long
def test_a_full_disk_leaves_the_checkpoint_that_leads_to_the_missing_rows(cli, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    cli("run", data(LINES[:10]), *SAVING)
    with monkeypatch.context() as patch:
        patch.setattr(prediction_file.PredictionFile, "_put", full)
        assert "cannot write the predictions" in cli("run", data(LINES), *SAVING).err
    assert cli("run", data(LINES), *SAVING).code == 0 and table()["y"].tolist() == VALUES.tolist()


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ("fit data.csv --predictions link.csv", "which this command uses"),
        ("run out.csv --columns y_z --predictions out.csv", "which this command uses"),
        ("run data.csv --checkpoint new.pt --predictions new.pt", "which this command uses"),
        ("run data.csv --predictions known.toml", "holds no predictions"),
        ("run data.csv --predictions nowhere/out.csv", "no folder"),
        ("fit data.csv --predictions - --json", "both use stdout"),
        ("run data.csv --predictions - --json-lines", "both use stdout"),
    ],
)
def test_a_place_that_would_do_harm_is_refused(cli, arguments, named):
    Path("link.csv").symlink_to(data(LINES))
    OUT.write_text("time,y,y_prediction,y_std,y_z\n0,1,1,1,0\n1,2,1,1,1\n")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert named in cli(*arguments.split()).refusal
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.long
def test_a_live_row_is_written_as_it_arrives_and_outlasts_kill_9():
    command = [*COMMAND, "run", "-", *SAVING, "--checkpoint-every", 2]
    for rows in (range(15), range(15, 30)):
        with started(command, stdin=subprocess.PIPE, text=True) as process:
            process.stdin.write("t,y\n")
            for row in rows:
                process.stdin.write(LINES[row])
                process.stdin.flush()
                wait_for(lambda row=row: OUT.exists() and OUT.read_text().count("\n") == row + 2)
                if row == 9:
                    wait_for(STATE.exists)
            process.kill()
            assert process.wait() == -signal.SIGKILL
    assert table()["y"].tolist() == VALUES.tolist()


@pytest.mark.long
def test_tensorboard_shows_the_share_of_the_rows_in_the_file(cli, ou_csv):
    assert cli("run", ou_csv, "--predictions", OUT, "--logdir", "log").code == 0
    z, run = table()["x_z"], read("log")
    assert last(run["stream/scored_values"]) == np.isfinite(z).sum()
    assert last(run["answer/share_inside_bands"]) == pytest.approx(np.mean(abs(z) < 1.96), abs=0.01)


@pytest.mark.long
def test_without_the_flag_rows_are_scored_before_they_are_learned_and_may_fail(cli, ou_csv, monkeypatch):
    monkeypatch.setattr(streams, "open", functools.partial(streams.open, chunk_size=2000))
    monkeypatch.setattr(scoring, "_SHARE", 1.0)
    score, ahead = enkbf.EnKBF.score, []

    def fickle(filt, x, t, u):
        ahead.append(round(100 * float(t[0])) == filt.estimate(warn=False).samples)
        if len(ahead) % 2:
            raise RuntimeError("a fault in scoring")
        return score(filt, x, t, u)

    monkeypatch.setattr(enkbf.EnKBF, "score", fickle)
    assert cli("run", ou_csv, "--logdir", "log", "--json").json["samples"] == 20_001
    assert all(ahead) and last(read("log")["answer/share_inside_bands"]) == pytest.approx(0.95, abs=0.02)


def test_scoring_is_held_to_its_share_of_the_time(monkeypatch):
    class Dear:
        dim = 1

        def score(self, x):
            now[0] += 0.05

        def log_scores(self, _):
            scored.append(now[0])

    now, scored = [0.0], []
    for clock in ("monotonic", "thread_time"):
        monkeypatch.setattr(scoring.time, clock, lambda: now[0])
    checks = scoring.SpotChecks()
    for _ in range(10_000):
        now[0] += 0.01
        checks.score(Dear(), Dear(), VALUES)
    assert 0.05 * len(scored) / now[0] == pytest.approx(0.03, abs=0.005) and max(np.diff(scored)) < 2
