import os
import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import torch_enkbf as enkbf
from streams.tables.table import Event
from tests.streams.live.servers import broker, serving  # noqa: F401
from tests.torch_enkbf.cli.harness import COMMAND, numbers, started, strict, wait_for
from tests.torch_enkbf.monitor.events import read, steps


@pytest.fixture
def two_bursts(ou_path):
    """The lines of two stretches of a path, and the estimate from both with an outage between."""
    x, t = (np.concatenate([part[:3000], part[4000:7000]]) for part in ou_path)
    lines = [f'{{"t": {stamp:.2f}, "x": {value!r}}}\n' for stamp, (value,) in zip(t, x.tolist(), strict=True)]
    expected = enkbf.EnKBF(enkbf.models.OrnsteinUhlenbeck())(x, t).to_dict()
    return "".join(lines[:3000]), "".join(lines[3000:]), pytest.approx(numbers(expected), rel=1e-7)


@pytest.fixture
def patient(monkeypatch):
    """The broker's watchdog must outlast a new process that imports torch on a busy machine."""
    monkeypatch.setattr("tests.streams.live.servers.PATIENCE", 180)


def shown(samples):
    """Whether a run whose feed has stalled has put everything in TensorBoard."""
    return Path("log").exists() and steps(read("log").get("estimate/rate/mean", []))[-1:] == [samples]


@pytest.mark.long
def test_a_broker_restart_is_survived_and_the_password_goes_nowhere(two_bursts, patient, broker):  # noqa: F811
    first, second, expected = two_bursts
    command = [*COMMAND, "run", broker.address, "--checkpoint", "state.pt", "--logdir", "log", "--json"]
    with started(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        broker.await_subscriber()
        broker.publish(first)
        wait_for(lambda: shown(3000))
        broker.stop()
        broker.start()
        broker.await_subscriber()
        broker.publish("not a row", second)
        wait_for(lambda: shown(6000))
        process.send_signal(signal.SIGTERM)
        out, err = process.communicate()
    assert process.returncode == 0, err
    assert "warning: mqtt://127.0.0.1" in err and "connection was lost" in err
    result = strict(out)
    assert numbers(result) == expected
    assert (result["outages"], result["source"]["skipped"]) == (1, {"malformed": 1})
    written = [path.read_bytes() for path in (Path("state.pt"), *Path("log").iterdir())]
    assert b"s3cr" not in b"".join([out.encode(), err.encode(), *written])


@pytest.mark.long
def test_standard_input_is_resumed_from_a_checkpoint(cli, two_bursts):
    first, second, expected = two_bursts
    arguments = ["run", "-", "--time", "t", "--columns", "x", "--checkpoint", "state.pt", "--logdir", "log"]
    with started([*COMMAND, *arguments], stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:
        process.stdin.write(first)
        process.stdin.flush()
        wait_for(lambda: shown(3000))
        process.send_signal(signal.SIGINT)
        assert "3,000 used" in process.stdout.read() and process.wait() == 0
    resumed = subprocess.run([*COMMAND, *arguments, "--json"], input=second, capture_output=True, text=True)
    assert numbers(strict(resumed.stdout)) == expected
    curve = steps(read("log")["estimate/rate/mean"])
    assert curve == sorted(set(curve)) and curve[0] < 3000 < curve[-1] == 6000


@pytest.mark.long
def test_a_followed_file_is_shown_and_warned_of_while_it_runs(cli):
    cli("simulate", "double-well", "--duration", 1000, "--dt", 0.02, "--out", "well.csv")

    def append_a_row_and_stop():
        try:
            wait_for(lambda: shown(50_001))
            with Path("well.csv").open("a") as file:
                file.write("1000.02,1\n")
            wait_for(lambda: shown(50_002))
        finally:
            if signal.getsignal(signal.SIGTERM) is not usual:
                signal.raise_signal(signal.SIGTERM)

    usual = signal.getsignal(signal.SIGTERM)
    with ThreadPoolExecutor() as pool:
        writer = pool.submit(append_a_row_and_stop)
        result = cli("run", "well.csv", "--follow", "--logdir", "log", "--json")
        writer.result()
    assert result.json["samples"] == 50_002
    assert f"samples: {result.json['warnings'][0]}" in result.err


@pytest.mark.parametrize("command", ["run --json --checkpoint state.pt", "scales"])
def test_a_signal_before_the_first_row_ends_a_feed_in_order(cli, command):
    def signal_and_stay_silent(connection):
        os.kill(os.getpid(), signal.SIGINT)
        connection.recv(1)

    result = cli(*command.split(), f"tcp://127.0.0.1:{serving(signal_and_stay_silent)}")
    assert result.code == 0 and "before the first row" in result.err and not any(Path().iterdir())
    assert command == "scales" or result.json["samples"] == 0


def test_a_followed_file_resumes_after_it_has_lost_its_header(cli, monkeypatch):
    def rows(start):
        return "".join(f"{k},{k * k % 7}.5\n" for k in range(start, start + 5))

    def pieces(*items):
        monkeypatch.setattr("streams.live.follow._Growing._pieces", lambda _, offset: iter(items))

    flags = ("--follow", "--columns", "x", "--checkpoint", "state.pt", "--json", "--no-tensorboard")
    Path("log.csv").write_text("t,x\n" + rows(0))
    pieces(Path("log.csv").read_bytes(), Event.ROTATED, rows(5).encode())
    assert cli("run", "log.csv", *flags).json["samples"] == 10
    Path("log.csv").write_text(rows(5) + rows(10))
    pieces(Path("log.csv").read_bytes())
    assert cli("run", "log.csv", *flags).json["samples"] == 15
