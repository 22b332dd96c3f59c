"""Replay of a long CSV through the filter, beside pyarrow's streaming reader alone.

    python benchmarks/replay.py [ROWS]

Each side runs in a process of its own, which gives its peak memory, and the best of a few passes counts.
"""

import multiprocessing
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import pyarrow as pa
from pyarrow import csv


def _write(path: Path, rows: int) -> None:
    import streams

    schema = pa.schema(dict.fromkeys("txy", pa.float64()))
    with csv.CSVWriter(path, schema) as writer:
        for x, t in streams.TwoScale(duration=(rows - 1) * 1e-3, dt=1e-3, seed=0):
            writer.write(pa.table([t.numpy().round(3), *x.numpy().T.round(6)], schema=schema))


def _pyarrow(path: Path) -> int:
    return sum(batch.num_rows for batch in csv.open_csv(path))


def _replay(path: Path) -> int:
    import streams
    import torch_enkbf as enkbf

    source = streams.Replay(path)
    filt = enkbf.EnKBF(enkbf.models.Linear(source.dim), method=enkbf.Auto())
    for x, t in source:
        filt.update(x, t)
    return filt.estimate().samples


def _time(work, path: Path, passes: int) -> tuple[float, float, float]:
    """Rows a second by the wall clock and by CPU time, and the peak memory in MB."""
    wall, cpu = [], []
    for _ in range(passes):
        start, start_cpu = time.perf_counter(), time.process_time()
        rows = work(path)
        wall.append(rows / (time.perf_counter() - start))
        cpu.append(rows / (time.process_time() - start_cpu))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return max(wall), max(cpu), peak / (1e6 if sys.platform == "darwin" else 1e3)


def _apart(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def measure(rows: int = 10_000_000, passes: int = 4) -> dict[str, float]:
    """Speeds in rows a second, memory in MB, and their ratios."""
    with tempfile.TemporaryDirectory() as folder:
        long, short = Path(folder, "long.csv"), Path(folder, "short.csv")
        _apart(_write, long, rows)
        _apart(_write, short, rows // 10)
        alone, alone_cpu, _ = _apart(_time, _pyarrow, long, passes)
        replay, replay_cpu, memory = _apart(_time, _replay, long, passes)
        *_, short_memory = _apart(_time, _replay, short, passes)
    return {
        "pyarrow rows/s": alone,
        "replay rows/s": replay,
        "speed ratio": replay / alone,
        "speed ratio by CPU time": replay_cpu / alone_cpu,
        "peak MB": memory,
        "peak MB at a tenth of the rows": short_memory,
        "memory ratio": memory / short_memory,
    }


if __name__ == "__main__":
    for name, value in measure(*map(int, sys.argv[1:2])).items():
        print(f"{name:32}{value:14,.2f}")
