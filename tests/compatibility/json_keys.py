"""The keys of the JSON that programs read, found by running each command on small files."""

import contextlib
import io
import json
import tempfile
from pathlib import Path

import numpy as np

import torch_enkbf as enkbf
from tests.compatibility import data
from torch_enkbf.cli import main

# The keys of these objects depend on the data, and are written as *.
_BY_NAME = ("parameters", "derived", "noise", "skipped")
_ROWS, _DT = 4000, 0.05
_RUN = ("--no-tensorboard", "--alarm", "10000", "--diffusion", "power")
_COMMANDS = [
    ("run", "--json", "steady.csv", "--no-tensorboard", "--forecast", "1"),
    ("run", "--json", "changing.csv", *_RUN),
    ("run", "--json", "steady.csv", "--no-tensorboard", "--select", "--diffusion", "power"),
    ("run", "--json-lines", "changing.csv", *_RUN),
    ("fit", "--json", "steady.csv", "--select"),
    ("scales", "--json", "steady.csv", "--no-plot"),
    ("fleet", "--json", "steady.csv", "changing.csv", "--workers", "1"),
    ("fleet", "--json", "steady.csv", "changing.csv", "--workers", "1", "--pool"),
    ("demo", "--json", "--duration", "1"),
    ("reproduce", "--json", "--paths", "2", "--workers", "1"),
]


def _paths(value, path=""):
    if isinstance(value, list):
        for item in value:
            yield from _paths(item, f"{path}[]")
    elif isinstance(value, dict):
        for key, item in value.items():
            yield (inner := f"{path}.{'*' if path.rpartition('.')[2] in _BY_NAME else key}")
            yield from _paths(item, inner)


def _series():
    """Two positive series. The second jumps to a faster rate, which earns an alarm and advice."""
    steady = data.clean(_ROWS, _DT)
    changing = np.concatenate([steady[: _ROWS // 2], data.clean(_ROWS // 2, _DT, seed=1, rate=8.0)])
    return {"steady": np.exp(0.3 * steady), "changing": np.exp(0.3 * changing)}


def _printed(arguments):
    with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.redirect_stderr(io.StringIO()) as err:
        assert main(list(arguments)) == 0, err.getvalue()
    return [json.loads(line) for line in out.getvalue().splitlines()]


def json_keys():
    """Yield lines such as ``torch-enkbf run --json: .parameters.*.mean``, some more than once."""
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        for name, x in _series().items():
            filt = enkbf.EnKBF(
                enkbf.models.OrnsteinUhlenbeck(),
                dt=_DT,
                diffusion=enkbf.noise.Power(),
                alarm=enkbf.ChangeAlarm(1e4),
            )
            filt.update(x)
            keys = _paths(filt.estimate(warn=False).to_dict())
            yield from (f"torch_enkbf.Estimate.to_dict(): {path}" for path in keys)
            rows = "".join(f"{_DT * n:.2f},{value:.6f}\n" for n, value in enumerate(x[:, 0]))
            Path(f"{name}.csv").write_text("t,x\n" + rows, encoding="utf-8")
        for arguments in _COMMANDS:
            command = f"torch-enkbf {arguments[0]} {arguments[1]}"
            for result in _printed(arguments):
                if arguments[0] == "demo":  # an object for each method
                    yield from (f"{command}: .{method}" for method in result)
                    paths = _paths(result["auto"], ".*")
                elif result.get("event") == "estimate":  # the clock decides which of these are printed
                    paths = _paths({key: None for key in result if key not in ("derived", "noise")})
                else:
                    paths = _paths(result)
                event = f" {result['event']}" if "event" in result else ""
                yield from (f"{command}{event}: {path}" for path in paths)
