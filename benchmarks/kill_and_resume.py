"""Kill `torch-enkbf run` with SIGKILL at random moments, and compare the end with an uninterrupted run.

    python benchmarks/kill_and_resume.py [--kills 20] [--seed 0] [more flags for run]

The replay is paced so that every kill lands before the end, and it saves after every chunk so that some
land in the middle of a save. Every fifth kill comes during start-up.
"""

import argparse
import json
import logging
import random
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from tensorboard.backend.event_processing.plugin_event_accumulator import EventAccumulator

COMMAND = [sys.executable, "-m", "torch_enkbf.cli"]
DURATION = 2000
TOLERANCE = 1e-9


def call(folder: Path, *arguments: str) -> str:
    return subprocess.run(
        [*COMMAND, *arguments], cwd=folder, check=True, stdout=subprocess.PIPE, text=True
    ).stdout


def figures(output: str) -> np.ndarray:
    result = json.loads(output)
    parameters = [value for entry in result["parameters"].values() for value in entry.values()]
    return np.array([*parameters, *np.ravel(result["diffusion"]), result["samples"], result["time"]])


def run_and_kill(folder: Path, arguments: list[str], delay: float, after_start: bool) -> str:
    """Returns the number of samples that the process resumed from."""
    state = folder / "state.pt"

    def saved_at() -> int:
        return state.stat().st_mtime_ns if state.exists() else 0

    before = saved_at()
    with subprocess.Popen([*COMMAND, *arguments], cwd=folder, stderr=subprocess.PIPE, text=True) as process:
        while after_start and saved_at() == before and process.poll() is None:
            time.sleep(0.01)
        time.sleep(delay)
        alive = process.poll() is None
        process.kill()
        errors = process.communicate()[1]
    if not alive:
        sys.exit(f"the run ended before it could be killed:\n{errors}")
    return match[1] if (match := re.search(r"at ([\d,]+) samples", errors)) else "-"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=20)
    parser.add_argument("--seed", type=int, default=0)
    options, flags = parser.parse_known_args()
    moments = random.Random(options.seed)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        call(folder, "simulate", "two-scale", "--duration", str(DURATION), "--out", "path.csv")
        run = ["run", "path.csv", "--json", "--quiet", *flags]
        expected = figures(call(folder, *run, "--no-tensorboard"))
        run += ["--checkpoint", "state.pt", "--checkpoint-every", "0.001", "--logdir", "log"]
        paced = [*run, "--speed", str(DURATION / options.kills / 2)]
        for kill in range(1, options.kills + 1):
            early = kill % 5 == 0
            start = run_and_kill(folder, paced, moments.uniform(0, 3 if early else 1.5), not early)
            print(f"kill {kill}: had resumed at {start} samples", flush=True)
        found = figures(call(folder, *run))
        logging.getLogger("tensorboard").setLevel(logging.ERROR)  # It warns of every purge.
        events = EventAccumulator(str(folder / "log"), size_guidance={"tensors": 0}).Reload()
        curve = [event.step for event in events.Tensors("stream/elapsed_time")]
        print("files left:", *sorted(path.name for path in folder.iterdir()))
    difference = np.max(np.abs(found - expected) / np.maximum(np.abs(expected), sys.float_info.min))
    unbroken = curve == sorted(set(curve)) and (curve[0], curve[-1]) == (0, expected[-2])
    print(f"samples: {found[-2]:,.0f} of {expected[-2]:,.0f}")
    print(f"largest relative difference: {difference:.1e}")
    print(f"TensorBoard curve of {len(curve)} points: {'unbroken' if unbroken else 'BROKEN'}")
    sys.exit(0 if difference <= TOLERANCE and unbroken else 1)


if __name__ == "__main__":
    main()
