"""A room with a hidden wall, for the tests of what is done with equations."""

from pathlib import Path

import numpy as np

import torch_enkbf as enkbf

ROOM = """
inputs = ["heater"]
[drift]
air = "wall - air + heater"
wall = "rate * (offset - wall)"
[noise]
wall = "0.5"
[observe]
indoor = "air"
[error]
indoor = "0.05"
[parameters]
rate = 0.3
offset = {normal = [0, 10]}
"""
# Nothing is left to learn, so an estimate costs no search.
KNOWN = ROOM.replace("[parameters]", "[constants]").replace("{normal = [0, 10]}", "2")
TRUTH = {"rate": 0.3, "offset": 2.0}


def room(folder=".", text=ROOM):
    """The equations, which are also left in room.toml."""
    (path := Path(folder, "room.toml")).write_text(text)
    return enkbf.Equations.load(path)


def record(equations, rows=300, seed=0):
    """The columns t, indoor, heater, air and wall."""
    t = np.arange(rows) / 4
    u = (t[:, None] // 7) % 2
    truth = {name: TRUTH[name] for name in equations.names}
    states, y = equations.simulate(t, u, parameters=truth, start=[2, 2], seed=seed)
    return dict(
        zip(["t", "indoor", "heater", "air", "wall"], np.column_stack([t, y, u, states]).T, strict=True)
    )


def write(path, data, columns="t,heater,wall,indoor", header=None):
    table = np.column_stack([data[name] for name in columns.split(",")])
    np.savetxt(path, table, "%.17g", ",", header=columns if header is None else header, comments="")
    return path


def fed(equations, data, errors=None, **settings):
    filt = enkbf.StateSpace(equations, **settings)
    filt.update(data["indoor"], data["t"], data["heater"], errors)
    return filt


def figures(result):
    """Those of the parameters and the states in a JSON result, flat."""
    entries = [*result["parameters"].values(), *result["states"].values()]
    return [result["samples"], *(entry[part] for entry in entries for part in ("mean", "std"))]
