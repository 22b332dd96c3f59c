"""A real Dask scheduler and two workers, all on 127.0.0.1."""

import itertools
import json
import os
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path

import psutil
import pytest

import streams
import torch_enkbf as enkbf
from tests.torch_enkbf.cli.harness import started, wait_for
from tests.torch_enkbf.fleets.support import ou_filter, write_grouped, write_tracks
from torch_enkbf.cli import main
from torch_enkbf.fleets.workers import run_jobs

pytest.importorskip("distributed")

LOCAL = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """The address, the scheduler's process, and the workers' processes by their ids."""
    folder = tmp_path_factory.mktemp("cluster")
    contact = folder / "scheduler.json"

    def start(role, *arguments):
        command = [sys.executable, "-m", f"distributed.cli.dask_{role}", *LOCAL, *arguments]
        return stack.enter_context(started(command, cwd=folder, stderr=subprocess.DEVNULL))

    def listening(process):
        return [c.laddr.ip for c in psutil.Process(process.pid).net_connections() if c.status == "LISTEN"]

    with ExitStack() as stack:
        scheduler = start("scheduler", "--port", "0", "--scheduler-file", contact)
        wait_for(lambda: contact.exists() and contact.read_text().endswith("}"))
        address = json.loads(contact.read_text())["address"]
        alone = ("--no-nanny", "--nthreads", "1", "--local-directory", folder)
        workers = [start("worker", address, *alone) for _ in range(2)]
        processes = [scheduler, *workers]
        wait_for(lambda: all(len(listening(process)) >= 2 for process in processes))
        assert {ip for process in processes for ip in listening(process)} == {"127.0.0.1"}
        yield address, scheduler, {worker.pid: worker for worker in workers}


@pytest.mark.long
def test_a_worker_killed_in_mid_run_changes_nothing(cluster):
    address, _, workers = cluster
    write_tracks(24)
    Path("data/bad.csv").write_text("hello\n")
    held, killed = Path("held").absolute(), []

    def hold_once(path):
        """The first worker to reach this file waits in it to be killed."""
        if path.name == "t9.csv" and not held.exists():
            held.touch()
            held.with_name(f"{os.getpid()}.pid").touch()
            time.sleep(600)
        return streams.open(path)

    def kill_the_holder(done, total):
        # Rows after t9 arrive only from the other worker, and only once t9 has been sent.
        if done >= 12 and not killed:
            killed.append(workers[int(wait_for(lambda: list(Path().glob("*.pid")))[0].stem)])
            killed[0].kill()

    remote = enkbf.fleet(
        ou_filter(),
        "data",
        hold_once,
        out="remote.csv",
        pool=True,
        scheduler=address,
        progress=kill_the_holder,
    )
    local = enkbf.fleet(ou_filter(), "data", streams.open, out="local.csv", pool=True, workers=1)
    assert killed[0].wait() < 0 and remote.failed == 1
    assert Path("remote.csv").read_bytes() == Path("local.csv").read_bytes()
    assert remote.pooled.to_dict() == local.pooled.to_dict()


@pytest.mark.long
def test_the_command_sends_tracks_and_a_model_file_to_workers_in_another_folder(cluster):
    write_grouped("all.csv", write_tracks(5), "abcde")
    Path("mine.py").write_text("import torch_enkbf as enkbf\nmodel = enkbf.models.ScaledLinear([[-1.0]])\n")
    command = ["fleet", "all.csv", "--group-by", "id", "--model", "mine.py:model", "--pool", "--out"]
    assert main([*command, "remote.csv", "--scheduler", cluster[0]]) == 0
    assert main([*command, "local.csv", "--workers", "1"]) == 0
    assert Path("remote.csv").read_bytes() == Path("local.csv").read_bytes()


def test_a_jobs_error_is_raised_here(cluster):
    with pytest.raises(ZeroDivisionError):
        list(run_jobs(lambda job: 1 / job, [1, 0], scheduler=cluster[0]))


def test_a_lost_scheduler_is_one_clear_error(cluster, monkeypatch):
    address, scheduler, _ = cluster
    monkeypatch.setattr("torch_enkbf.fleets.workers._CONNECT_SECONDS", 2)
    with pytest.raises(ValueError, match="was lost"):
        for _ in run_jobs(lambda job: job, itertools.count(), scheduler=address):
            scheduler.kill()
