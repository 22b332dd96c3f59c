"""A bare column of seconds gives what the same column gives when its name states the unit."""

import shlex

import numpy as np
import pandas as pd
import pytest

import streams
import torch_enkbf as enkbf
from tests.torch_enkbf.cli.harness import numbers, write_csv
from tests.torch_enkbf.support import path

X, T = np.ravel(path(1, 600)), 1800.0 * np.arange(600)
FLAGS = "--time-in", "s", "--time-unit", "h"
OU = enkbf.models.OrnsteinUhlenbeck()


@pytest.fixture
def bare():
    return write_csv("bare.csv", X[:, None], T, "Time,x")


def test_fit_its_command_a_checkpoint_and_a_fleet_convert(cli, bare):
    stated = write_csv("stated.csv", X[:, None], T, "Time (s),x")
    expected = cli("run", stated, "--time-unit", "h", "--json", "--no-tensorboard").json
    fitted = cli("fit", bare, *FLAGS, "--model", "ou", "--trend", 0, "--cycle", "none", "--json").json
    run = [*shlex.split(fitted["command"])[1:], "--json", "--no-tensorboard", "--checkpoint", "a.pt"]
    for result in (fitted, cli(*run).json, cli(*run).json):
        assert (result["time_unit"], result["time"]) == ("h", 299.5)
        assert numbers(result) == pytest.approx(numbers(expected))
    assert "made with --time-in s" in cli(*(word for word in run if word not in FLAGS[:2])).refusal
    assert cli("fleet", bare, *FLAGS, "--out", "rows.parquet", "--workers", 1).code == 0
    assert pd.read_parquet("rows.parquet")["rate_mean"][0] == pytest.approx(
        expected["parameters"]["rate"]["mean"]
    )


def test_the_filter_of_a_frame_goes_on_converting_also_from_a_checkpoint():
    frame = pd.DataFrame({"Time": T, "x": X})
    result = enkbf.fit(frame[:500], model=OU, trend=0, cycles=(), time_in="seconds", time_unit="day")
    enkbf.save(result.filter, "a.pt")
    enkbf.load(filt := enkbf.EnKBF(OU), "a.pt")
    assert filt(frame[500:])["rate"] == pytest.approx(enkbf.EnKBF(OU)(X, T / 86_400)["rate"])


def test_the_unit_alone_still_only_names_it(bare):
    source = streams.open(bare, time_unit="h")
    assert np.array_equal(next(iter(source)).t, T) and "--time-in" in str(source.report)


@pytest.mark.parametrize(
    ("header", "options", "remedy"),
    [
        ("Time,x", {"time_in": "fortnight"}, "must be one of fs, "),
        ("Time (ms),x", {"time_in": "s"}, "is for bare numbers.* in ms; leave it out"),
        ("Time,x", {"time_in": "s", "dt": 0.5}, "in the unit of the results"),
        ("Time,x", {"time_in": "s", "time_unit": "frames"}, "unit must be one of"),
    ],
)
def test_refusals(header, options, remedy):
    file = write_csv("a.csv", X[:, None], T, header)
    with pytest.raises(ValueError, match=remedy):
        list(streams.open(file, **options))
    with pytest.raises(ValueError, match=remedy):
        enkbf.fit(pd.read_csv(file), **options)
