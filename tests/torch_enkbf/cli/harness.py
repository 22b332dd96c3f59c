"""What the command line's tests share."""

import json
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np

COMMAND = [sys.executable, "-m", "torch_enkbf.cli"]


def strict(text):
    def refuse(word):
        raise AssertionError(f"{word} is not JSON")

    return json.loads(text, parse_constant=refuse)


class Result(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def json(self):
        assert self.code == 0, self.err
        return strict(self.out)

    @property
    def refusal(self):
        """The one line that bad input earns."""
        assert (self.code, self.out) == (2, ""), self
        (line,) = self.err.splitlines()
        assert line.startswith("error: ")
        return line


def write_csv(name, x, t, header=None):
    header = header or ",".join(["t", *"xyzw"[: x.shape[1]]])
    np.savetxt(name, np.column_stack([t, x]), "%.12g", ",", header=header, comments="", encoding="utf-8")
    return Path(name)


def numbers(result):
    """The figures of a JSON result, flat."""
    parameters = [value for entry in result["parameters"].values() for value in entry.values()]
    return [*parameters, *np.ravel(result["diffusion"]), result["samples"], result["time"], result["lag"]]


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.02)
    return value


@contextmanager
def started(command, **settings):
    """A process that does not outlive the test."""
    with subprocess.Popen([str(word) for word in command], **settings) as process:
        try:
            yield process
        finally:
            process.kill()
