import errno
import os
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest

import torch_enkbf as enkbf
from tests.torch_enkbf.cli.harness import numbers, write_csv
from tests.torch_enkbf.monitor.events import read, steps
from torch_enkbf.cli.resuming import StopSignals

STATE = Path("state.pt")
SAVING = ("--checkpoint", STATE, "--json", "--no-tensorboard")


@pytest.fixture
def uninterrupted(cli, ou_csv):
    return pytest.approx(numbers(cli("run", ou_csv, "--json", "--no-tensorboard").json), rel=1e-9)


@pytest.fixture
def hang_up():
    """Sets what SIGHUP does outside a run. It starts as an error, whatever the suite was started under."""
    usual = signal.signal(signal.SIGHUP, lambda *_: pytest.fail("SIGHUP would have ended the process"))
    yield lambda handler: signal.signal(signal.SIGHUP, handler)
    signal.signal(signal.SIGHUP, usual)


def test_a_grown_file_is_continued_even_from_half_a_line(cli, ou_csv, uninterrupted):
    whole = ou_csv.read_bytes()
    for end in (whole.index(b"\n50,") + 1, whole.index(b"\n120,") + 8, len(whole), len(whole)):
        ou_csv.write_bytes(whole[:end])
        result = cli("run", ou_csv, *SAVING).json
        assert result["samples"] == result["source"]["rows"] == whole[:end].count(b"\n") - 1
    assert numbers(result) == uninterrupted


@pytest.mark.long
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
def test_a_signal_saves_and_reports(cli, ou_csv, uninterrupted, monkeypatch, number, hang_up):
    usual, update = signal.getsignal(number), enkbf.EnKBF.update
    calls = []

    def interrupted(*arguments):
        calls.append(update(*arguments))
        if len(calls) == 3:
            os.kill(os.getpid(), number)
            os.kill(os.getpid(), signal.SIGHUP)  # A closing terminal may send more than one.

    with monkeypatch.context() as patch:
        patch.setattr(enkbf.EnKBF, "update", interrupted)
        stopped = cli("run", ou_csv, *SAVING, "--speed", 20)
    assert stopped.code == 128 + number and signal.getsignal(number) is usual
    samples = stopped._replace(code=0).json["samples"]
    resumed = cli("run", ou_csv, *SAVING)
    assert 0 < samples < 20_001 and f"at {samples:,} samples" in resumed.err
    assert numbers(resumed.json) == uninterrupted


@pytest.mark.parametrize(("failing", "error"), [("update", ValueError), ("estimate", RuntimeError)])
def test_an_error_in_the_middle_of_a_chunk_saves_the_rows_before_it(
    cli, ou_csv, uninterrupted, monkeypatch, failing, error
):
    usual = getattr(enkbf.EnKBF, failing)

    def fail(filt, *arguments):
        if filt._groups()[0].clock.samples > 15_000:
            raise error("broken")
        return usual(filt, *arguments)

    with monkeypatch.context() as patch, suppress(RuntimeError):
        patch.setattr(enkbf.EnKBF, failing, fail)
        assert cli("run", ou_csv, *SAVING).code
    resumed = cli("run", ou_csv, *SAVING)
    assert "at 15," in resumed.err and numbers(resumed.json) == uninterrupted
    assert resumed.json["source"]["rows"] == 20_001


def test_under_nohup_a_hang_up_stays_ignored(hang_up):
    hang_up(signal.SIG_IGN)
    with StopSignals() as signals:
        signal.raise_signal(signal.SIGHUP)
    assert signals.received is None


def test_a_second_run_on_one_checkpoint_is_refused(cli, ou_csv, uninterrupted, monkeypatch):
    save, second = enkbf.save, []
    Path("link.pt").symlink_to(STATE)

    def save_and_run_again(*arguments):
        save(*arguments)
        monkeypatch.setattr(enkbf, "save", save)
        second.extend(cli("run", ou_csv, "--checkpoint", name) for name in (STATE, "link.pt"))

    monkeypatch.setattr(enkbf, "save", save_and_run_again)
    assert numbers(cli("run", ou_csv, *SAVING).json) == uninterrupted
    assert ["another run is using" in result.refusal for result in second] == [True, True]
    assert cli("run", ou_csv, *SAVING).code == 0


@pytest.mark.parametrize("code", [errno.ENOLCK, errno.ENOSYS])
def test_a_file_system_without_locks_still_takes_a_checkpoint(cli, ou_csv, uninterrupted, monkeypatch, code):
    def refuse(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", refuse)
    assert numbers(cli("run", ou_csv, *SAVING).json) == uninterrupted
    assert sorted(Path().iterdir()) == [ou_csv, STATE]


# Kills itself in its fourth save, just before the new file takes the old one's place.
KILLED = """
import functools, itertools, os, signal, sys, streams
from torch_enkbf.cli import main

def audit(event, arguments, saves=itertools.count(1)):
    if event == "os.rename" and str(arguments[1]).endswith("state.pt") and next(saves) == 4:
        os.kill(os.getpid(), signal.SIGKILL)

sys.addaudithook(audit)
streams.open = functools.partial(streams.open, chunk_size=2000)
main(sys.argv[1:])
"""


@pytest.mark.long
def test_kill_9_in_the_middle_of_a_save_changes_nothing_and_frees_the_lock(cli, ou_csv, uninterrupted):
    arguments = ["run", ou_csv, "--checkpoint", STATE, "--checkpoint-every", "1e-9", "--json"]
    for _ in range(2):
        assert subprocess.run([sys.executable, "-c", KILLED, *arguments]).returncode == -signal.SIGKILL
    resumed = cli(*arguments)
    assert "at 12,000 samples" in resumed.err and numbers(resumed.json) == uninterrupted
    (folder,) = Path("runs").iterdir()
    curve = steps(read(folder)["stream/elapsed_time"])
    assert curve == sorted(set(curve)) and (curve[0], curve[-1]) == (0, 20_001)


@pytest.mark.long
@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ("other.csv", "another file"),
        ("ou.csv --model poly:2", "model"),
        ("ou.csv --method ito", "method"),
        ("ou.csv --half-life 5", "half"),
        ("ou.csv --dt 0.02", "without --dt"),
        ("ou.csv --transform log", "without --transform"),
        ("ou.csv --missing 3", "without --missing"),
    ],
)
def test_a_checkpoint_of_another_run_is_refused_and_left_untouched(cli, ou_path, arguments, named):
    x, t = ou_path[0][:500], ou_path[1][:500]
    write_csv("other.csv", x + 1, t)
    assert cli("run", write_csv("ou.csv", x, t), *SAVING).code == 0
    saved = STATE.read_bytes()
    assert named in cli("run", *arguments.split(), "--checkpoint", STATE).refusal
    assert STATE.read_bytes() == saved and not Path("runs").exists()


def test_a_damaged_checkpoint_is_refused_and_left_untouched(cli, ou_csv):
    cli("run", ou_csv, *SAVING)
    good = STATE.read_bytes()
    enkbf.save(enkbf.EnKBF(enkbf.models.OrnsteinUhlenbeck()), "library.pt")
    for damaged in (b"", b"notes\n", good[: len(good) // 2], Path("library.pt").read_bytes()):
        STATE.write_bytes(damaged)
        assert "untouched" in cli("run", ou_csv, *SAVING).refusal
        assert STATE.read_bytes() == damaged


@pytest.mark.long
def test_a_full_disk_costs_neither_the_result_nor_the_last_checkpoint(cli, ou_csv, uninterrupted):
    resource = pytest.importorskip("resource")
    whole = ou_csv.read_bytes()
    ou_csv.write_bytes(whole[: whole.index(b"\n50,") + 1])
    cli("run", ou_csv, *SAVING)
    ou_csv.write_bytes(whole)
    good, usual = STATE.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(good) // 2, usual[1]))
    try:
        full = cli("run", ou_csv, *SAVING, "--checkpoint-every", 1e-9)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    assert full.code == 2 and full.err.splitlines()[-1].startswith("error: cannot write the checkpoint")
    assert numbers(full._replace(code=0).json) == uninterrupted
    assert STATE.read_bytes() == good and sorted(Path().iterdir()) == [ou_csv, STATE]
    assert numbers(cli("run", ou_csv, *SAVING).json) == uninterrupted
