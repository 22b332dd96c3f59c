import math
import os
import re
import sys
import threading
from pathlib import Path

import numpy as np
import pytest

import streams
import torch_enkbf as enkbf
from tests.torch_enkbf.cli.harness import numbers, strict, write_csv
from tests.torch_enkbf.monitor.events import last, read, steps, text

FAST = ("--json", "--no-tensorboard")

TANH = """
import torch
import torch_enkbf as enkbf

def drift(x, theta):
    return -theta[..., :1] * torch.tanh(x - 3)

model = enkbf.models.Nonlinear(drift, 1, ["pull"])
prior = torch.distributions.LogNormal(torch.zeros(1), torch.ones(1))
tight = model, torch.distributions.Normal(torch.tensor([7.0]), torch.tensor([1e-4]))

def line():
    return enkbf.models.OrnsteinUhlenbeck()

broken = enkbf.models.Nonlinear(lambda x, theta: x @ torch.ones(5, 5), 1, ["a"])
"""


def test_the_report_for_people_and_a_curve_from_a_short_file(cli, ou_csv):
    code, out, err = cli("run", ou_csv)
    assert code == 0
    assert re.search(r"columns +x\n.*step 0\.01.*\n.*20,001 used, 0 skipped", out)
    for name, truth in {"rate": 2, "offset": 6, "level": 3, "half-life": math.log(2) / 2}.items():
        mean, std = map(float, re.search(rf"^{name} +(\S+) +(\S+) +\[", out, re.MULTILINE).groups())
        assert abs(mean - truth) < 4 * std < truth / 2
    assert "status: settled" in out
    (folder,) = Path("runs").iterdir()
    assert f"--logdir {folder}" in err and "-auto-" in folder.name
    run = read(folder)
    assert len(run["estimate/rate/mean"]) > 20 and steps(run["estimate/rate/mean"])[-1] == 20_001
    assert "ou.csv" in text(run["configuration/text_summary"])
    assert {"pictures/drift", "pictures/estimate_against_delay"} <= set(run)


@pytest.mark.parametrize(
    ("flags", "settings"),
    [
        ("", dict),
        ("--method ito", lambda: {"method": enkbf.Ito()}),
        ("--method ito:0.05", lambda: {"method": enkbf.Ito(0.05)}),
        ("--method subsampled:0.06", lambda: {"method": enkbf.Subsampled(0.06)}),
        ("--method midpoint:0.06", lambda: {"method": enkbf.Midpoint(0.06)}),
        ("--method rough-path:0.06", lambda: {"method": enkbf.RoughPath(0.06)}),
        ("--method filtered:0.1", lambda: {"method": enkbf.Filtered(0.1)}),
        ("--method delayed:0.04", lambda: {"method": enkbf.Delayed(0.04)}),
        ("--method ito --diffusion 2", lambda: {"method": enkbf.Ito(), "diffusion": 2.0}),
        ("--half-life 20", lambda: {"half_life": 20.0}),
        ("--no-offset", lambda: {"model": enkbf.models.OrnsteinUhlenbeck(offset=False)}),
        ("--model linear", lambda: {"model": enkbf.models.Linear(1)}),
        ("--model poly:2", lambda: {"model": enkbf.models.Polynomial(1, 2)}),
    ],
)
def test_flags_give_the_librarys_answer(cli, ou_csv, ou_path, flags, settings):
    result = cli("run", ou_csv, *FAST, *flags.split()).json
    expected = enkbf.EnKBF(**{"model": enkbf.models.OrnsteinUhlenbeck(), **settings()})(*ou_path).to_dict()
    assert list(result["parameters"]) == list(expected["parameters"])
    assert numbers(result) == pytest.approx(numbers(expected), rel=1e-7)
    assert result["source"]["columns"] == ["x"]


@pytest.mark.long
def test_reading_flags_undo_the_way_a_file_was_written(cli, ou_path):
    x, t = ou_path[0][:3000], ou_path[1][:3000]
    expected = cli("run", write_csv("plain.csv", x, t), *FAST).json["parameters"]["rate"]
    write_csv("exp.csv", np.exp(x), t)
    write_csv("ages.csv", x[::-1], t, header="t,x")
    write_csv("changes.csv", np.diff(x, axis=0), t[1:])
    write_csv("wide.csv", np.hstack([x**2, x]), t, header="a,b,c")
    Path("local.csv").write_text("bench\n" + "".join(f"{v:.12f};-999\n".replace(".", ",") for v in x[:, 0]))
    for arguments in [
        "exp.csv --transform log",
        "ages.csv --reverse",
        "wide.csv --time a --columns c",
        "wide.csv --time 0 --columns 2",
        "wide.csv --dt 0.01 --columns c",
        "changes.csv --increments",
        "plain.csv --speed 1000",
        "local.csv --dt 0.01 --columns 0 --decimal comma --delimiter ; --missing -999 --encoding cp1252",
    ]:
        assert cli("run", *arguments.split(), *FAST).json["parameters"]["rate"] == pytest.approx(
            expected, rel=1e-6
        )


def test_missing_rows_and_outages_are_reported(cli, ou_path):
    x, t = ou_path[0].copy(), ou_path[1] + 0.05 * (np.arange(20_001) > 9000)
    x[100] = np.nan
    path = write_csv("gaps.csv", x, t)
    result = cli("run", path, *FAST).json
    assert (result["samples"], result["skipped"], result["outages"]) == (20_000, 1, 0)
    assert "rows skipped: 1, outages: 1" in cli("run", path, "--no-tensorboard", "--max-gap", 0.04).out


def test_no_time_and_no_step_is_refused(cli, ou_path):
    np.savetxt("bare.csv", ou_path[0][:100])
    assert "--dt" in cli("run", "bare.csv").refusal


def test_too_little_data_gives_nulls_and_says_so(cli):
    Path("tiny.csv").write_text("t,x\n0,1\n1,NA\n")
    result = cli("run", "tiny.csv", *FAST)
    assert result.json["status"] == "warming up" and result.json["parameters"]["rate"]["std"] is None
    assert "derived" not in result.json and result.json["message"] in result.err
    out = cli("run", "tiny.csv", "--no-tensorboard").out
    assert "not known yet" in out and result.json["message"] in out


@pytest.mark.long
def test_a_wrong_shape_is_warned_of_and_the_right_one_is_drawn(cli):
    cli("simulate", "double-well", "--duration", 1000, "--dt", 0.02, "--out", "well.npy")
    line = cli("run", "well.npy", *FAST)
    assert line.json["warnings"] and all(f"warning: {w}" in line.err for w in line.json["warnings"])
    features = cli("run", "well.npy", "--model", "random:50", "--plot", "drift.png", "--no-tensorboard")
    assert features.code == 0 and "10 more" in features.out and "try --model" not in features.err
    assert Path("drift.png").read_bytes().startswith(b"\x89PNG")
    assert "try --model random:9:0." in cli("run", "well.npy", "--model", "random:9:100", *FAST).err


@pytest.mark.long
def test_a_model_file_brings_its_prior(cli, ou_csv):
    Path("mine.py").write_text(TANH)
    pull = cli("run", ou_csv, "--model", "mine.py:model", *FAST).json["parameters"]["pull"]
    assert pull["mean"] == pytest.approx(2.2, abs=0.6)
    tight = cli("run", ou_csv, "--model", "mine.py:tight", *FAST).json["parameters"]["pull"]
    assert tight["mean"] == pytest.approx(7, abs=0.01)
    assert "no model named nothing" in cli("run", ou_csv, "--model", "mine.py:nothing").refusal
    assert "mine.py, line 15" in cli("run", ou_csv, "--model", "mine.py:broken", *FAST).refusal
    Path("mine.py").write_text(TANH.replace("\nprior =", "\n_ ="))
    assert "rate" in cli("run", ou_csv, "--model", "mine.py:line", *FAST).json["parameters"]
    assert "`prior = " in cli("run", ou_csv, "--model", "mine.py").refusal
    Path("mine.py").write_text("def (")
    assert "SyntaxError" in cli("run", ou_csv, "--model", "mine.py").refusal


@pytest.mark.long
def test_alarms_reach_the_terminal_other_programs_and_tensorboard(cli):
    cli("simulate", "ou", "--duration", 600, "--dt", 0.01, "--jump", "5@300", "--out", "jump.npy")
    code, out, err = cli("run", "jump.npy", "--alarm", 1e5, "--json-lines", "--logdir", "log")
    assert code == 0
    *events, result = map(strict, out.splitlines())
    alarms = [event for event in events if event["event"] == "alarm"]
    assert alarms[0]["parameter"] == "rate" and 300 < alarms[0]["time"] < 400
    assert result["event"] == "result" and result["alarms"] == len(alarms) == last(
        read("log")["health/alarms"]
    )
    samples = [event["samples"] for event in events if event["event"] == "estimate"]
    assert len(samples) > 20 and samples == sorted(set(samples))
    assert "alarm 1: rate changed" in err


def test_column_names_cannot_steer_the_terminal(cli, ou_path):
    path = write_csv("names.csv", ou_path[0][:500], ou_path[1][:500], header="t,[red]a\x1b]0;b\x07\u202e")
    code, out, err = cli("run", path, "--no-tensorboard")
    assert code == 0 and "[red]a" in out
    assert (out + err).replace("\n", "").isprintable()


def test_a_terminal_shows_a_bar_and_the_live_estimate(cli, ou_csv, monkeypatch):
    pty = pytest.importorskip("pty")
    screen, device = pty.openpty()
    shown = bytearray()

    def watch():
        while b"END" not in shown:
            shown.extend(os.read(screen, 4096))

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    with os.fdopen(device, "w", encoding="utf-8") as terminal, monkeypatch.context() as patch:
        patch.setenv("TERM", "xterm")
        patch.setenv("COLUMNS", "140")
        patch.setattr(sys, "stderr", terminal)
        result = cli("run", ou_csv, *FAST).json
        print("END", file=terminal, flush=True)
        watcher.join(30)
    os.close(screen)
    assert f"20,001 samples  rate {result['parameters']['rate']['mean']:.4g} ±" in shown.decode()
    assert "━" in shown.decode() and "100%" in shown.decode()


def test_two_columns_get_a_linear_model(cli):
    source = streams.OrnsteinUhlenbeck(mean=0.0, duration=500, dt=0.02)
    path = write_csv("two.csv", *next(iter(source)))
    result = cli("run", path, *FAST, "--diffusion", "1,0;0,1").json
    for name, truth in source.truth.items():
        assert abs(result["parameters"][name]["mean"] - truth) < 4 * result["parameters"][name]["std"] < 0.4
    assert "--columns" in cli("run", path, "--model", "ou").refusal


def test_a_step_may_be_written_as_a_fraction(cli, ou_csv):
    assert cli("run", ou_csv, "--dt", "1/1500", *FAST).json["time"] == pytest.approx(20_000 / 1500)
    for step in ("1/0", "1/", "20ms"):
        assert "without a unit" in cli("run", ou_csv, "--dt", step).refusal


def test_the_report_says_which_way_a_coupling_runs(cli):
    x, t = next(iter(streams.OrnsteinUhlenbeck([[-1, 3], [0, -1]], duration=200, dt=0.02)))
    out = cli("run", write_csv("pair.csv", x, t, "t,sea,wind"), "--no-tensorboard").out
    assert any(line.startswith("A_0_1") and line.endswith("wind on sea") for line in out.splitlines())
    assert float(re.search(r"^A_0_1 +(\S+)", out, re.MULTILINE)[1]) == pytest.approx(3, abs=0.4)


def test_a_plot_of_logarithms_says_so(cli, ou_path):
    x, t = ou_path
    cli("run", write_csv("dust.csv", np.exp(x), t, "t,Ca"), "--transform", "log", "--plot", "d.svg", *FAST)
    assert "ln Ca" in Path("d.svg").read_text()
