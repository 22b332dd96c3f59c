import os
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import torch_enkbf as enkbf
from tests.torch_enkbf.cli.harness import COMMAND, started
from torch_enkbf.cli import terminal


def test_help_imports_nothing_heavy():
    script = """
import sys
from torch_enkbf.cli import app
for command in app.COMMANDS:
    assert app.main([command.__name__, "--help"]) == 0
assert app.main([]) == app.main(["--version"]) == 0
assert not {"torch", "numpy", "pyarrow", "matplotlib", "tensorboard", "streams"} & set(sys.modules)
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert "Usage" in result.stdout


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ("rn", "run"),
        ("run", "SOURCE"),
        ("run ou.csv --colour", "--colour"),
        ("run ou.csv --dt fast", "--dt"),
        ("run ou.csv --dt 0", "positive"),
        ("run ou.csv --half-life nan", "positive"),
        ("run absent.csv", "absent.csv"),
        ("run ou.csv --columns q", "q"),
        ("run ou.csv --method euler", "subsampled:STEP"),
        ("run ou.csv --method subsampled", "subsampled:0.06"),
        ("run ou.csv --method filtered:-1", "positive"),
        ("run ou.csv --method auto:1", "delayed"),
        ("run ou.csv --model poly", "poly:DEGREE"),
        ("run ou.csv --model random:100000000", "limit"),
        ("run ou.csv --model poly:9999", "at most 100"),
        ("run ou.csv --model absent.py:m", "absent.py"),
        ("run ou.csv --diffusion 1,2;3", "--diffusion"),
        ("run ou.csv --diffusion -1", "diffusion"),
        ("run ou.csv --json --json-lines", "keep one"),
        ("run ou.csv --checkpoint-every 1", "--checkpoint FILE"),
        ("run ou.csv --checkpoint ou.csv/state.pt", "folder"),
        ("run ou.csv --checkpoint .", "--checkpoint"),
        ("run ou.csv --logdir ou.csv/runs", "--logdir"),
        ("run ou.csv --plot absent/drift.png", "no folder"),
        ("run ou.csv --plot drift.doc", ".png"),
        ("demo --logdir ou.csv", "--logdir"),
        ("simulate lorenz", "two-scale"),
        ("simulate ou --epsilon 1", "--epsilon"),
        ("simulate --jump 2", "2@300"),
        ("simulate --duration -1", "duration"),
        ("simulate --out path.doc", ".csv"),
        ("simulate --out absent/path.csv", "folder"),
        ("simulate --out path.npy --duration inf", ".csv"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_nothing_behind(cli, arguments, named):
    Path("ou.csv").write_text("t,x\n0,1\n0.1,2\n0.2,1.5\n")
    assert named in cli(*arguments.split()).refusal
    assert [path.name for path in Path().iterdir()] == ["ou.csv"]


@pytest.mark.parametrize("password", ["hunter2", "hun/ter@2", "hunter 2\\"])
@pytest.mark.parametrize(
    "arguments",
    [
        "run a {}",
        "{}",
        "run a --dt {}",
        "run {} --reverse",
        "run ou.csv --method {}",
        "run ou.csv --model {}",
    ],
)
def test_errors_never_quote_a_password(cli, arguments, password):
    Path("ou.csv").write_text("t,x\n0,1\n0.1,2\n0.2,1.5\n")
    address = f"mqtt://user:{password}@127.0.0.1/topic"
    assert "hun" not in cli(*(word.format(address) for word in arguments.split())).refusal


def test_a_fault_of_the_program_is_one_line_unless_the_traceback_is_asked_for(cli, ou_csv, monkeypatch):
    monkeypatch.setattr(enkbf.EnKBF, "update", lambda *_: 1 / 0)
    code, _, err = cli("run", ou_csv, "--no-tensorboard")
    assert (code, err.count("\n")) == (1, 1) and "ZeroDivisionError" in err
    monkeypatch.setenv("TORCH_ENKBF_TRACEBACK", "1")
    with pytest.raises(ZeroDivisionError):
        cli("run", ou_csv, "--no-tensorboard")


@pytest.mark.long
def test_a_closed_pipe_ends_an_endless_path_with_one_line():
    command = [*COMMAND, "simulate", "ou", "--duration", "inf"]
    with started(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        assert process.stdout.readline() == "t,x\n"
        process.stdout.close()
        (line,) = process.stderr.readlines()
        assert process.wait() == 2 and "closed the pipe" in line


def test_a_closed_pipe_does_not_cost_the_checkpoint(cli, ou_csv, monkeypatch):
    reader, writer = os.pipe()
    os.close(reader)
    arguments = ["run", ou_csv, "--checkpoint", "state.pt", "--no-tensorboard"]
    with os.fdopen(writer, "w") as pipe, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", pipe)
        assert "closed the pipe" in cli(*arguments, "--json-lines").refusal
    resumed = cli(*arguments, "--json")
    assert "resuming" in resumed.err and resumed.json["samples"] == 20_001


@given(st.lists(st.integers(0, 0x2100).map(chr)).map("".join))
def test_any_text_is_made_printable(text):
    assert terminal.plain(text).isprintable()
    assert terminal.plain(text) == text or not text.isprintable()
