"""Adding the first advice's flags to the same command cures the file."""

import numpy as np
import pytest

from benchmarks import processes
from tests.torch_enkbf.cli.harness import write_csv

T = 0.1 * np.arange(4000)
FAULTS = {
    "trend": lambda x: x + T[:, None],
    "cycle": lambda x: x + 2 * np.sin(T[:, None]),
    "angle": lambda x: (0.3 * x + 3 + np.pi) % (2 * np.pi) - np.pi,
    "stuck": lambda x: np.where(abs(T[:, None] - 200) < 40, 0.5, x),
}


def relaxing():
    return processes.relaxing(np.random.default_rng(0), 1, len(T), 0.1)[0]


@pytest.mark.long
@pytest.mark.parametrize("kind", FAULTS)
def test_the_first_advice_cures(cli, kind):
    command = ["run", write_csv("data.csv", FAULTS[kind](relaxing()), T), "--no-tensorboard"]
    result = cli(*command, "--json").json
    advice = result["advice"][0]
    assert (result["status"], advice["kind"], list(advice)) == (
        "unsettled",
        kind,
        ["kind", "message", "flags"],
    )
    assert " ".join(advice["flags"]) in " ".join(cli(*command).out.split())
    cured = cli(*command, "--json", *advice["flags"]).json
    rate = cured["parameters"]["rate"]
    assert cured["status"] == "settled" and abs(rate["mean"] - 1) < 3 * rate["std"] < 0.3


@pytest.mark.long
def test_a_yearly_cycle_is_called_so(cli, real_data):
    command = [
        "run",
        real_data / "seattle-weather.csv",
        "--columns",
        "temp_max",
        "--no-tensorboard",
        "--json",
    ]
    flags = cli(*command).json["advice"][0]["flags"]
    assert "--cycle year" in " ".join(flags)
    rate = cli(*command, *flags).json["parameters"]["rate"]
    assert rate["lower"] < 0.43 < rate["upper"]
