"""How time and memory grow with ten times the samples, dimensions, parameters and members, and start-up time.

python benchmarks/growth.py [scaling | startup [FILE DT]]

Start-up is timed on FILE, whose rows are DT apart, or else on 30,000 simulated rows.
"""

import multiprocessing
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import torch
from scipy.signal import lfilter

import streams
import torch_enkbf as enkbf
from torch_enkbf import models

CHUNK, ROUNDS = 65_536, 5


def saturating(x, theta):
    return -theta[..., :1] * torch.tanh(theta[..., 1:] * x)


def build(what, size):
    """Return a filter, and the chunks to feed it."""
    if what == "samples":
        return enkbf.EnKBF(models.ScaledLinear(-np.eye(2)), dt=0.01), round(size / CHUNK)
    if what == "dimensions":
        return enkbf.EnKBF(models.ScaledLinear(-np.eye(size)), dt=0.01), 32
    if what == "parameters":
        return enkbf.EnKBF(models.RandomFeatures(1, size), dt=0.01), 8
    prior = torch.distributions.LogNormal(0.0, 0.7)
    return enkbf.EnKBF(models.Nonlinear(saturating, 1, ["a", "b"]), dt=0.01, prior=prior, members=size), 32


def measure(what, size):
    """In a process of its own: the time, its peak memory in MB, and the state's size in MB."""
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", enkbf.EstimateWarning)
    filt, chunks = build(what, size)
    # One stretch of an Ornstein-Uhlenbeck path, fed again and again.
    x = lfilter([0.1], [1, -0.99], np.random.default_rng(0).standard_normal((CHUNK, filt.model.dim)), axis=0)
    filt(np.ascontiguousarray(x[:5000]))
    filt.reset()
    x, start = np.ascontiguousarray(x), time.perf_counter()
    for _ in range(chunks):
        filt.update(x)
    filt.estimate()
    seconds, peak = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return seconds, peak, sum(value.nbytes for value in filt.state_dict().values()) / 2**20


def scaling():
    print(
        "| Ten times the | From | Seconds | Time ratio | Peak memory, MB | State, MB |\n" + "|---" * 6 + "|"
    )
    for what, size in (("samples", 8_000_000), ("dimensions", 10), ("parameters", 50), ("members", 64)):
        with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
            small, large = (pool.apply(measure, (what, n)) for n in (size, 10 * size))
        print(
            f"| {what} | {size:,} | {small[0]:.2f} → {large[0]:.2f} | {large[0] / small[0]:.1f} "
            f"| {small[1]:.0f} → {large[1]:.0f} | {small[2]:.2f} → {large[2]:.2f} |",
            flush=True,
        )


def startup(file=None, dt="0.01"):
    """Time the command line beside ``import torch``."""
    with tempfile.TemporaryDirectory() as scratch:
        if file is None:
            file = Path(scratch, "x.csv")
            np.savetxt(file, next(iter(streams.OrnsteinUhlenbeck(-1, duration=299.99, dt=0.01))).x, "%.6f")
        program, data = ["-m", "torch_enkbf.cli"], [str(Path(file).resolve()), "--dt", dt]

        def seconds(arguments):
            start = time.perf_counter()
            subprocess.run([sys.executable, *arguments], cwd=scratch, check=True, capture_output=True)
            return time.perf_counter() - start

        commands = {
            '`python -c "import torch"`': ["-c", "import torch"],
            "`torch-enkbf run`": [*program, "run", *data],
            "`torch-enkbf fit`": [*program, "fit", *data],
            "`torch-enkbf demo`": [*program, "demo"],
            "`torch-enkbf --help`": [*program, "--help"],
        }
        rounds = np.array([[seconds(command) for command in commands.values()] for _ in range(ROUNDS)])
    print("| Command | Seconds | Beside importing torch |\n|---|---|---|")
    for name, times in zip(commands, rounds.T, strict=True):
        print(f"| {name} | {np.median(times):.1f} | {np.median(times / rounds[:, 0]):.2f} |")


if __name__ == "__main__":
    if sys.argv[1:2] != ["startup"]:
        scaling()
    if sys.argv[1:2] != ["scaling"]:
        startup(*sys.argv[2:])
