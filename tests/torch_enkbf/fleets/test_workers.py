import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import closing, suppress
from pathlib import Path

import psutil
import pytest
import torch

from tests.torch_enkbf.cli.harness import started, wait_for
from torch_enkbf.fleets import workers
from torch_enkbf.fleets.workers import run_jobs

# It has no `if __name__` guard, and its function cannot be imported.
SLEEPERS = """
import os, pathlib, sys, time
from torch_enkbf.fleets.workers import run_jobs

def sleep(job):
    pathlib.Path(f"{os.getpid()}.pid").touch()
    time.sleep(600)

try:
    list(run_jobs(sleep, range(9), 2))
except KeyboardInterrupt:
    sys.exit(130)
"""


def running(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
    return False


@pytest.mark.parametrize(("jobs", "count"), [(3, 1), (1, 4), (0, None)])
def test_one_worker_or_one_job_runs_in_this_process(jobs, count):
    assert list(run_jobs(lambda job: os.getpid(), range(jobs), count)) == [
        (j, os.getpid()) for j in range(jobs)
    ]


def test_every_job_is_done_once_with_few_in_flight():
    drawn, results = [], {}

    def jobs():
        for job in range(40):
            drawn.append(job)
            assert len(drawn) - len(results) <= 4
            yield job

    for job, (square, pid) in run_jobs(lambda job: (job * job, os.getpid()), jobs(), 2):
        assert job not in results and pid != os.getpid()
        results[job] = square
    assert results == {job: job * job for job in range(40)}


def test_results_come_as_they_finish(tmp_path):
    def job(name):
        while name == "slow" and not (tmp_path / "go").exists():
            time.sleep(0.01)

    with closing(run_jobs(job, ["slow", "quick"], 2)) as results:
        assert next(results)[0] == "quick"
        (tmp_path / "go").touch()
        assert next(results)[0] == "slow"


@pytest.mark.long
def test_workers_have_one_torch_thread_and_the_caller_keeps_its_own(monkeypatch):
    def threads(wanted):
        return wanted and __import__("torch").get_num_threads()

    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    before, environment, main = torch.get_num_threads(), dict(os.environ), sys.modules["__main__"]
    torch.set_num_threads(2)
    try:
        assert dict(run_jobs(threads, [True, False], 2))[True] == 1
        assert dict(run_jobs(threads, [True, False], 1))[True] == 2
        assert (torch.get_num_threads(), dict(os.environ), sys.modules["__main__"]) == (2, environment, main)
    finally:
        torch.set_num_threads(before)


def test_an_error_is_raised_here_and_stops_the_other_jobs(tmp_path):
    def job(fails):
        if not fails:
            (tmp_path / str(os.getpid())).touch()
            time.sleep(600)
        while not any(tmp_path.iterdir()):
            time.sleep(0.01)
        raise KeyError("from the job")

    with pytest.raises(KeyError, match="from the job"):
        list(run_jobs(job, [False, True], 2))
    assert not psutil.pid_exists(int(next(tmp_path.iterdir()).name))


def test_a_dead_worker_is_one_clear_error():
    with pytest.raises(ValueError, match="worker process was killed"):
        list(run_jobs(lambda job: os._exit(1), range(4), 2))


@pytest.mark.long
@pytest.mark.parametrize("how", ["ctrl-c", "ctrl-c while starting", "kill"])
def test_no_worker_outlives_its_parent(how, tmp_path):
    Path(tmp_path, "script.py").write_text(SLEEPERS)
    settings = {"cwd": tmp_path, "stderr": subprocess.PIPE, "start_new_session": True}
    with started([sys.executable, "script.py"], **settings) as parent:
        family = psutil.Process(parent.pid)
        if how == "ctrl-c while starting":
            wait_for(lambda: len(family.children()) >= 2)
        else:
            wait_for(lambda: len(list(tmp_path.glob("*.pid"))) == 2)
        children = family.children()
        try:
            if how == "kill":
                parent.kill()
            else:
                os.killpg(parent.pid, signal.SIGINT)  # as a terminal does, to the session started above
            _, errors = parent.communicate(timeout=60)
            wait_for(lambda: not any(map(running, children)), 30)
        finally:
            for child in filter(running, children):
                child.kill()
    if how != "kill":
        assert (parent.returncode, errors) == (130, b"")


@pytest.mark.parametrize(
    ("settings", "message"),
    [({"workers": 0}, "from 1"), ({"workers": 2, "scheduler": "tcp://127.0.0.1:1"}, "keep one")],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        list(run_jobs(abs, [1], **settings))


@pytest.fixture
def silent_address():
    """A port of our own at which nothing answers."""
    with socket.create_server(("127.0.0.1", 0)) as server:
        yield f"tcp://127.0.0.1:{server.getsockname()[1]}"


def test_without_dask_the_error_names_the_extra(monkeypatch, silent_address):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(ValueError, match="the dask extra"):
        list(run_jobs(abs, [1], scheduler=silent_address))


def test_a_scheduler_that_does_not_answer_is_named(monkeypatch, silent_address):
    pytest.importorskip("distributed")
    monkeypatch.setattr(workers, "_CONNECT_SECONDS", 0.3)
    with pytest.raises(ValueError, match=f"no Dask scheduler answers at {silent_address}"):
        list(run_jobs(abs, [1], scheduler=silent_address))
