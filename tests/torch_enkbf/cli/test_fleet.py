import csv
import subprocess
from pathlib import Path

import numpy as np
import pytest

from tests.torch_enkbf.cli.harness import COMMAND, numbers, started, wait_for
from tests.torch_enkbf.fleets.support import ou_tracks, write_grouped, write_tracks

# While the file `hold` exists, the model stops in a track that reaches 1000.
STALLING = """
import pathlib, time
import torch_enkbf as enkbf

def features(x):
    if x.max() > 999 and pathlib.Path("hold").exists():
        pathlib.Path("held").touch()
        time.sleep(600)
    return -x[..., None]

model = enkbf.models.Basis(features, 1, ["rate"])
"""


def table(path="fleet.csv"):
    with Path(path).open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_rows_are_what_run_gives_with_the_same_flags(cli):
    write_tracks(2)
    flags = ("--columns", "x", "--dt", 0.5, "--no-offset", "--method", "subsampled:1", "--diffusion", 2)
    result = cli("fleet", "data/*.csv", *flags, "--json").json
    assert result["fleet"] == {"table": "fleet.csv", "rows": 2, "failed": 0, "reused": 0}
    for row, written in zip(result["rows"], table(), strict=True):
        alone = cli("run", row["source"], *flags, "--json", "--no-tensorboard").json
        assert (
            row["rate_mean"]
            == float(written["rate_mean"])
            == pytest.approx(alone["parameters"]["rate"]["mean"])
        )


def test_the_pool_of_one_file_is_printed_as_run_prints_it(cli, ou_csv):
    pooled = cli("fleet", ou_csv, "--pool", "--json").json
    alone = cli("run", ou_csv, "--json", "--no-tensorboard").json
    assert numbers(pooled) == pytest.approx(numbers(alone)) and set(alone) - set(pooled) == {"source"}


def test_a_bad_file_is_a_warning_and_the_table_is_no_input(cli):
    write_tracks(3, folder=".")
    Path("bad.csv").write_text("hello\n")
    first, second = (cli("fleet", "*.csv", "--pool", "--workers", 1, "-q") for _ in range(2))
    assert first.code == second.code == 0 and first.err.startswith("warning: bad.csv: found no rows")
    assert "1 failed" in first.out and "Pooled over 3 of 4" in first.out
    assert "3 from an earlier run" in second.out
    assert [row["source"] for row in table()] == ["bad.csv", "t0.csv", "t1.csv", "t2.csv"]


def test_tracks_of_one_file_keep_their_labels(cli):
    write_grouped("all.csv", ou_tracks(3), ["001", "1e5", "=A1"])
    assert cli("fleet", "all.csv", "--group-by", "id", "--pool", "--json").json["samples"] == 300
    assert [row["track"] for row in table()] == ["'001", "'1e5", "'=A1"]


def test_other_flags_or_an_edited_model_file_redo_the_rows(cli):
    def reused(*flags):
        return cli("fleet", "data", "--model", "mine.py", "--json", *flags).json["fleet"]["reused"]

    write_tracks(1)
    Path("mine.py").write_text("import torch_enkbf as enkbf\nmodel = enkbf.models.ScaledLinear([[-1.0]])\n")
    assert [reused(), reused("--workers", 1), reused("--method", "ito"), reused()] == [0, 1, 0, 0]
    Path("mine.py").write_text(Path("mine.py").read_text().replace("-1.0", "-2.0"))
    assert reused() == 0


@pytest.mark.long
def test_a_killed_run_goes_on_in_local_processes_to_the_same_answer(cli):
    write_tracks(6)
    with Path("data/t3.csv").open("a") as file:
        file.write("1.0,1000\n")
    Path("stalling.py").write_text(STALLING)
    Path("hold").touch()
    command = ["fleet", "data/*.csv", "--model", "stalling.py", "--pool", "--json"]
    with started([*COMMAND, *command, "--workers", 1], stderr=subprocess.DEVNULL):
        wait_for(Path("held").exists, 600)
    Path("hold").unlink()
    resumed = cli(*command, "--workers", 2).json
    whole = cli(*command, "--workers", 1, "--out", "whole.csv").json
    assert resumed["fleet"]["reused"] == 3 and numbers(resumed) == numbers(whole)
    assert table() == table("whole.csv")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["none/*.csv"], "no file matches"),
        (["data", "--method", "best"], "unknown --method"),
        (["data", "--model", "absent.py"], "no model file"),
        (["data", "--out", "data/t0.csv"], "would be overwritten"),
        (["data", "--workers", 0], "--workers"),
    ],
)
def test_bad_input_is_one_line_and_writes_nothing(cli, arguments, message):
    write_tracks(1)
    assert message in cli("fleet", *arguments).refusal
    assert [path.name for path in Path().iterdir()] == ["data"]


def test_when_every_file_fails_the_command_does(cli):
    write_tracks(2)
    assert "nothing could be fitted" in cli("fleet", "data", "--columns", "absent", "--pool", "-q").refusal
    assert all("absent" in row["error"] for row in table())


@pytest.mark.long
@pytest.mark.parametrize("tracks", ["rows", "columns"])
def test_tracks_side_by_side_are_sent_from_run_to_fleet(cli, ou_path, tracks):
    x = ou_path[0][:20_000:2, 0].reshape(10, -1)
    np.savetxt("wide.txt", x if tracks == "rows" else x.T, fmt="%.4f")
    refused = cli("run", "wide.txt", "--dt", 0.02, "--no-tensorboard")
    assert refused.code != 0 and f"fleet --tracks {tracks}" in " ".join(refused.err.split())
    result = cli("fleet", "wide.txt", "--tracks", tracks, "--dt", 0.02, "--pool", "--json").json
    assert (result["fleet"]["rows"], result["samples"]) == (10, 10_000)
    assert result["parameters"]["rate"]["lower"] < 2 < result["parameters"]["rate"]["upper"]
