import os
import shlex
import threading
from pathlib import Path

import numpy as np
import pytest

import streams
from benchmarks.fit_inputs import KINDS
from tests.torch_enkbf import rooms
from tests.torch_enkbf.cli.harness import write_csv


def path(rate=1.0, seed=0):
    x, t = next(iter(streams.OrnsteinUhlenbeck(-rate, diffusion=2 * rate, duration=400, dt=0.05, seed=seed)))
    return x.numpy(), t.numpy()


@pytest.fixture
def cycling():
    x, t = path()
    return write_csv("a cycle.csv", x + (2 * np.sin(t / 2) + t / 100)[:, None], t)


def same_numbers(cli, found):
    program, *arguments = shlex.split(found["command"])
    again = cli(*arguments, "--json", "--no-tensorboard").json
    assert (program, arguments[0], again["status"]) == ("torch-enkbf", "run", found["status"])
    for name, entry in found["parameters"].items():
        keys = ["mean"] if name.startswith("cycle:") else entry  # fit adds the period's error to a wave's
        assert [again["parameters"][name][key] for key in keys] == pytest.approx([entry[key] for key in keys])
    assert list(again["parameters"]) == list(found["parameters"])


def test_the_command_repeats_a_trend_a_cycle_and_the_flags_given(cli, cycling):
    found = cli(
        "fit", cycling, "--json", "--missing=-999", "--dt", "1/20", "--columns", "x", "--max-gap", 3
    ).json
    assert len(found["steps"]) == 2
    assert "--missing=-999" in found["command"]
    same_numbers(cli, found)


@pytest.mark.long
def test_the_command_repeats_hidden_modes_a_stuck_stretch_and_a_code_for_missing(cli):
    x, t = path(0.5)
    x = x + path(10, seed=1)[0]
    x[2000:3000], x[[5000, 6000]] = x[2000], -999
    found = cli("fit", write_csv("modes.csv", x, t), "--json").json
    assert {"modes", "--max-repeats", "--missing=-999"} <= set(found["command"].split())
    same_numbers(cli, found)


@pytest.mark.parametrize(
    "flags",
    ["--model Poly:9 --no-offset", "--diffusion 2.0", "--method Delayed:0.10", "--model well.py:Well"],
)
def test_the_command_has_the_flags_as_typed_and_what_was_found_beside_them(cli, cycling, flags):
    Path("well.py").write_text("def Well(x, a, b):\n    return a - b * x\n")
    found = cli("fit", cycling, "--json", "--trend", 1, *flags.split()).json
    assert f"{flags} --trend 1 --cycle 12.5" in found["command"]
    same_numbers(cli, found)


def test_the_table_the_report_and_the_plot(cli, cycling):
    result = cli("fit", cycling, "--report", "fit.html", "--plot", "fit.png")
    assert result.code == 0, result.err
    for text in (result.out, Path("fit.html").read_text(encoding="utf-8")):
        assert "Found a cycle of period 12.5" in text
        assert "--trend 1 --cycle 12.5" in text
    assert Path("fit.png").read_bytes().startswith(b"\x89PNG")


def test_flags_fix_the_model(cli, cycling):
    found = cli("fit", cycling, "--json", "--trend", 0, "--cycle", "none", "--model", "ou").json
    assert (list(found["parameters"]), found["status"]) == (["rate", "offset"], "unsettled")
    assert found["advice"][0]["flags"]


def test_select(cli):
    found = cli("fit", write_csv("ou.csv", *path()), "--json", "--model", "poly:3", "--select").json
    assert (list(found["parameters"]), found["steps"]) == (["x"], [])
    same_numbers(cli, found)


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs a named pipe")
def test_a_pipe_is_read_to_its_end(cli, cycling):
    os.mkfifo("pipe")
    writer = threading.Thread(target=Path("pipe").write_bytes, args=[cycling.read_bytes()], daemon=True)
    writer.start()
    assert cli("fit", "pipe", "--json").json["steps"] == cli("fit", cycling, "--json").json["steps"]


def test_refusals(cli, cycling):
    assert "save a stretch" in cli("fit", "tcp://127.0.0.1:1").refusal
    assert "drop it" in cli("fit", cycling, "--cycle", "none", "--cycle", 3).refusal
    assert "no folder" in cli("fit", cycling, "--report", "missing/fit.html").refusal


def test_seattle_has_a_year_and_weather_that_lasts_days(cli, real_data):
    found = cli("fit", real_data / "seattle-weather.csv", "--columns", "temp_max", "--json").json
    assert "--cycle year" in found["command"]
    assert 0.35 < found["modes"][0]["rate"]["mean"] < 0.75
    assert found["status"] == "settled"


def test_el_nino_is_an_oscillation_and_no_sensors_noise(cli, real_data):
    main = cli("fit", real_data / "nina34.data", "--json").json["modes"][0]
    assert 24 < main["period"]["mean"] < 84


@pytest.mark.long
def test_a_bill_rate_gets_no_half_life_and_no_level(cli, real_data):
    found = cli("fit", real_data / "fred_DTB3.csv", "--json").json
    assert not any(mode["half_life"] for mode in found["modes"])
    assert "level" not in found["derived"]
    same_numbers(cli, found)


@pytest.mark.long
@pytest.mark.parametrize(
    ("kind", "flags", "printed"),
    [
        ("known_errors", [], "--errors x_err"),
        ("two_stores", ["--inputs", "u"], "--model modes:relax,relax,white"),
        ("two_stores", ["--inputs", "u", "--model", "modes"], "--model modes:relax,relax,white"),
        ("stamped_at_end", ["--inputs", "u"], "--interpolation backward"),
        ("exposed", ["--exposure", 1], "--exposure 1"),
    ],
)
def test_the_command_repeats_errors_modes_with_inputs_and_their_timing(cli, kind, flags, printed):
    case = KINDS[kind](np.random.default_rng(0))
    columns = {"t": np.arange(len(case.x)), "x": case.x, "u": case.u, "x_err": case.errors}
    columns = {name: values for name, values in columns.items() if values is not None}
    np.savetxt(
        "x.csv", np.column_stack([*columns.values()]), delimiter=",", header=",".join(columns), comments=""
    )
    found = cli("fit", "x.csv", "--json", "--report", "x.html", "--plot", "x.png", *flags).json
    assert printed in found["command"]
    same_numbers(cli, found)


@pytest.mark.long
def test_the_command_repeats_equations(cli):
    rooms.write("room.csv", rooms.record(rooms.room()))
    found = cli("fit", "room.csv", "--json", "--model", "room.toml").json
    assert found["command"] == "torch-enkbf run room.csv --model room.toml"
    same_numbers(cli, found)
