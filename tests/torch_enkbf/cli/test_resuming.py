import os
import random
import signal
import subprocess
import time
from pathlib import Path

import pytest

import torch_enkbf as enkbf
from tests.torch_enkbf.cli.harness import COMMAND, numbers, started, wait_for, write_csv
from tests.torch_enkbf.monitor.events import read, steps

STATE = Path("state.pt")
SAVING = ("--checkpoint", STATE, "--json", "--no-tensorboard")


@pytest.fixture
def uninterrupted(cli, ou_csv):
    return pytest.approx(numbers(cli("run", ou_csv, "--json", "--no-tensorboard").json), rel=1e-9)


def test_a_grown_file_is_continued_even_from_half_a_line(cli, ou_csv, uninterrupted):
    whole = ou_csv.read_bytes()
    for end in (whole.index(b"\n50,") + 1, whole.index(b"\n120,") + 8, len(whole), len(whole)):
        ou_csv.write_bytes(whole[:end])
        result = cli("run", ou_csv, *SAVING).json
        assert result["samples"] == result["source"]["rows"] == len(whole[:end].splitlines()) - 1
    assert numbers(result) == uninterrupted


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_saves_and_reports(cli, ou_csv, uninterrupted, monkeypatch, number):
    usual, update = signal.getsignal(number), enkbf.EnKBF.update
    calls = []

    def interrupted(*arguments):
        calls.append(update(*arguments))
        if len(calls) == 3:
            os.kill(os.getpid(), number)

    with monkeypatch.context() as patch:
        patch.setattr(enkbf.EnKBF, "update", interrupted)
        stopped = cli("run", ou_csv, *SAVING, "--speed", 20)
    assert stopped.code == 128 + number and signal.getsignal(number) is usual
    samples = stopped._replace(code=0).json["samples"]
    resumed = cli("run", ou_csv, *SAVING)
    assert 0 < samples < 20_001 and f"at {samples:,} samples" in resumed.err
    assert numbers(resumed.json) == uninterrupted


def test_kill_9_at_random_moments_changes_nothing(cli, ou_csv, uninterrupted):
    arguments = ["run", ou_csv, "--checkpoint", STATE, "--checkpoint-every", 0.01, "--json"]
    moments = random.Random(0)

    def saved_at():
        return STATE.exists() and STATE.stat().st_mtime_ns

    for _ in range(2):
        before = saved_at()
        with started([*COMMAND, *arguments, "--speed", 20], stderr=subprocess.DEVNULL) as process:
            wait_for(lambda: saved_at() != before or process.poll() is not None)  # noqa: B023
            time.sleep(moments.uniform(0.1, 1))
            assert process.poll() is None
    resumed = cli(*arguments)
    assert "resuming" in resumed.err and numbers(resumed.json) == uninterrupted
    (folder,) = Path("runs").iterdir()
    curve = steps(read(folder)["stream/elapsed_time"])
    assert curve == sorted(set(curve)) and (curve[0], curve[-1]) == (0, 20_001)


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
