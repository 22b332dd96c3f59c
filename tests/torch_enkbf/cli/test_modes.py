"""``--model modes``."""

from pathlib import Path

import numpy as np
import pytest

from benchmarks import processes
from tests.torch_enkbf.cli.harness import write_csv
from tests.torch_enkbf.monitor.events import read

T = 0.1 * np.arange(3000)


def noisy(paths, count):
    return processes.with_sensor_noise(np.random.default_rng(0), paths, count, 0.1, std=0.5)


@pytest.mark.long
def test_a_run_prints_draws_and_resumes(cli):
    (x,) = noisy(1, 3000)
    write_csv("x.csv", x[:60], T[:60])
    flags = ["run", "x.csv", "--model", "modes", "--checkpoint", "state.pt"]
    assert cli(*flags, "--json", "--no-tensorboard").json["status"] == "warming up"
    write_csv("x.csv", x, T)
    result = cli(*flags, "--plot", "modes.png", "--logdir", "run")
    assert "resuming" in result.err and "white:variance" in result.out and "3,000" in result.out
    assert Path("modes.png").read_bytes().startswith(b"\x89PNG")
    assert {"pictures/modes", "estimate/relax_rate/mean"} <= set(read(Path("run")))


@pytest.mark.long
def test_short_tracks_are_pooled_with_a_cycle(cli):
    t = T[:40] + 4 * np.arange(30)[:, None]
    rows = [np.arange(30).repeat(40), t.ravel(), noisy(30, 40).ravel() + 2 * np.cos(np.pi * t.ravel())]
    np.savetxt("tracks.csv", np.transpose(rows), "%.8g", ",", header="id,t,x", comments="")
    flags = ["--group-by", "id", "--pool", "--model", "modes:relax,white", "--cycle", 2, "--workers", 1]
    pooled = cli("fleet", "tracks.csv", *flags, "--json").json
    assert pooled["fleet"]["failed"] == 0
    for entry, truth in ((pooled["modes"][0]["rate"], 1), (pooled["derived"]["cycle:2:amplitude"], 2)):
        assert abs(entry["mean"] - truth) < 3.5 * entry["std"] < 2 * truth


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--model", "modes"], "fits one column, not 2"),
        (["--model", "modes:pink", "--columns", "x"], "unknown term 'pink'"),
        (["--model", "modes:white", "--columns", "x", "--inputs", "y"], "a term must have a memory"),
        (["--model", "modes", "--columns", "x", "--alarm", 9], "--alarm applies to a drift"),
        (["--model", "modes", "--columns", "x", "--method", "ito"], "--method applies to a drift"),
    ],
)
def test_what_modes_cannot_do_is_refused(cli, flags, message):
    write_csv("x.csv", np.hstack(noisy(2, 50)), T[:50])
    assert message in cli("run", "x.csv", *flags).refusal
