"""Trends, cycles, inputs and angles from the command line."""

import json

import numpy as np
import pytest
from scipy.signal import lfilter

from torch_enkbf.cli import main


@pytest.fixture
def result(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(command, *arguments):
        capsys.readouterr()
        quiet = ["--no-tensorboard"] if command == "run" else []
        assert main([command, *map(str, arguments), "--json", *quiet]) == 0
        return json.loads(capsys.readouterr().out)

    return run


def holds(entry, truth):
    return abs(entry["mean"] - truth) < 3.5 * entry["std"]


def write_seasons(path, first, days, seed=0):
    """Daily values that relax at 0.3 a day, peak on 1 July, and follow a heater with a gain of 2."""
    random, dates = np.random.default_rng(seed), np.datetime64(first) + np.arange(days)
    heater, kept = (random.random(days // 10 + 1) < 0.5).repeat(10)[:days], np.exp(-0.3)
    x = lfilter([0, 1], [1, -kept], 2 * (1 - kept) / 0.3 * heater + random.standard_normal(days))
    x += 9 * np.cos(2 * np.pi * (dates - np.datetime64("2001-07-01")).astype(float) / 365.2425)
    path.write_text(
        "date,x,heater\n" + "".join(f"{d},{v:.4f},{h:d}\n" for d, v, h in zip(dates, x, heater, strict=True))
    )
    return path


@pytest.mark.parametrize(("unit", "day"), [("day", 1.0), ("h", 24.0)])
def test_a_year_is_the_calendars_in_any_unit(result, tmp_path, unit, day):
    path = write_seasons(tmp_path / "a.csv", "2001-01-01", 2000)
    found = result("run", path, "--cycle", "year", "--inputs", "heater", "--time-unit", unit)
    assert holds(found["parameters"]["rate"], 0.3 / day) and holds(
        found["parameters"]["input:heater"], 2 / day
    )
    assert holds(found["derived"][f"cycle:{365.2425 * day:.8g}:amplitude"], 9)
    assert holds(found["derived"][f"cycle:{365.2425 * day:.8g}:peak"], 181 * day)


def test_files_that_begin_on_different_dates_pool_in_phase(result, tmp_path):
    paths = [
        write_seasons(tmp_path / f"{n}.csv", first, 700, n)
        for n, first in enumerate(["2001-01-01", "2004-06-15"])
    ]
    found = result("fleet", *paths, "--cycle", "year", "--inputs", "heater", "--pool")
    assert holds(found["parameters"]["rate"], 0.3) and holds(found["derived"]["cycle:365.2425:amplitude"], 9)


@pytest.mark.long
def test_a_forced_run_resumes(result, tmp_path):
    flags = ["--cycle", "year", "--trend", 1, "--inputs", "heater"]
    path = write_seasons(tmp_path / "a.csv", "2001-01-01", 900)
    whole, text = result("run", path, *flags), path.read_text()
    path.write_text("".join(text.splitlines(keepends=True)[:400]))
    result("run", path, *flags, "--checkpoint", "state.pt")
    path.write_text(text)
    for name, entry in result("run", path, *flags, "--checkpoint", "state.pt")["parameters"].items():
        assert entry == pytest.approx(whole["parameters"][name], rel=1e-7)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--cycle year", "--time-unit"),
        ("--cycle soon", "positive period"),
        ("--cycle 1.5", "two steps"),
        ("--feedback", "--inputs"),
        ("--harmonics 2", "--cycle"),
    ],
)
def test_flags_that_make_no_sense_say_why(tmp_path, capsys, flags, cause):
    np.savetxt(path := tmp_path / "x.txt", np.random.default_rng(0).standard_normal(200))
    assert main(["run", str(path), "--dt", "1", "--no-tensorboard", *flags.split()]) == 2
    assert cause in capsys.readouterr().err


def test_seattles_temperature(result, real_data):
    flags = ["--columns", "temp_max", "--trend", "1", "--cycle", "year", "--harmonics", "2"]
    found = result("run", real_data / "seattle-weather.csv", *flags)
    assert 0.35 < found["parameters"]["rate"]["mean"] < 0.75
    assert found["derived"]["cycle:365.2425:amplitude"]["mean"] == pytest.approx(8.9, abs=0.3)
