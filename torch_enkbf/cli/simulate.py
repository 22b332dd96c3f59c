"""``torch-enkbf simulate``: write a path whose true parameters are known."""

import math
import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from decimal import Decimal
from pathlib import Path
from typing import Annotated, Any

import typer

from torch_enkbf.cli import terminal
from torch_enkbf.cli.options import Quiet, flag, number

_SYSTEMS = "two-scale, ou"
_ENDINGS = (".csv", ".csv.gz", ".parquet", ".npy")
_TICK_SECONDS = 0.05


def simulate(
    system: Annotated[str, typer.Argument(metavar="SYSTEM", help=f"{_SYSTEMS}.")] = "two-scale",
    theta: Annotated[float, flag("Path", "The true parameter; for ou, the rate.", metavar="VALUE")] = 1.0,
    jump: Annotated[
        str | None, flag("Path", "Change the parameter to VALUE at TIME.", metavar="VALUE@TIME")
    ] = None,
    diffusion: Annotated[float, number("Path", "The true diffusion.", metavar="GAMMA")] = 1.0,
    epsilon: Annotated[
        float | None, number("Path", "The fast time scale of two-scale; by default 0.01.")
    ] = None,
    duration: Annotated[float, flag("Path", "The length in time; inf is endless.", metavar="TIME")] = 200.0,
    dt: Annotated[float, number("Path", "The step between rows.")] = 1e-3,
    seed: Annotated[int, flag("Path", "Which path.", metavar="N", min=0)] = 0,
    out: Annotated[
        Path | None,
        flag(
            "Output",
            f"A {', '.join(_ENDINGS)} file; by default CSV on stdout.",
            "--out",
            "-o",
            metavar="FILE",
        ),
    ] = None,
    speed: Annotated[
        float | None, number("Output", "Write CSV at this multiple of real time.", metavar="FACTOR")
    ] = None,
    quiet: Quiet = False,
) -> None:
    """Write a path whose true parameters are known."""
    out = None if out == Path("-") else out
    ending = ".csv" if out is None else next((e for e in _ENDINGS if out.name.lower().endswith(e)), None)
    if ending is None:
        raise ValueError(f"--out must end in one of {', '.join(_ENDINGS)}; rename {out}")
    if ending != ".csv" and (speed is not None or duration == math.inf):
        raise ValueError(
            f"a {ending} file cannot be read until it ends; write a paced or endless path to .csv"
        )
    source = _source(
        system,
        epsilon,
        theta=_schedule(theta, jump),
        diffusion=diffusion,
        duration=None if duration == math.inf else duration,
        dt=dt,
        seed=seed,
        chunk_size=None if speed is None else max(1, round(min(speed * _TICK_SECONDS / dt, 65536))),
    )
    names = ["t", *(["x", "y"][: source.dim] if source.dim <= 2 else (f"x_{i}" for i in range(source.dim)))]
    blocks = _blocks(source, speed)
    if out is None:
        with terminal.writing_output():
            _write_csv(sys.stdout.buffer, names, blocks)
    else:
        try:
            _write_file(out, ending, names, blocks, source.samples)
        except OSError as error:
            raise ValueError(
                f"cannot write {out}: {error.strerror}; check the folder and the free space"
            ) from None
    if not quiet:
        truth = ", ".join(f"{name} = {value:g}" for name, value in source.truth.items())
        terminal.note(f"wrote {source.samples:,} rows of {','.join(names)}; true at the start: {truth}")


def _source(system: str, epsilon: float | None, **settings: Any) -> Any:
    import streams

    if system == "two-scale":
        return streams.TwoScale(epsilon=epsilon or 0.01, **settings)
    if system != "ou":
        raise ValueError(f"unknown system {system}; choose from {_SYSTEMS}")
    if epsilon is not None:
        raise ValueError(f"{system} has no fast scale; drop --epsilon")
    return streams.OrnsteinUhlenbeck(-1.0, mean=0.0, **settings)


def _schedule(theta: float, jump: str | None) -> Any:
    import streams

    if not 0 < theta < math.inf:
        raise ValueError("--theta must be positive, or the path has no stationary law to start from")
    if jump is None:
        return theta
    try:
        after, at = map(float, jump.split("@"))
    except ValueError:
        raise ValueError("--jump takes the new value and its time, as in 2@300") from None
    return streams.Jump(theta, after, at)


def _blocks(source: Any, speed: float | None) -> Iterator[Any]:
    """Arrays with the time as their first column, each when its last row is due."""
    import numpy as np

    # 0.009, not 0.009000000000000001.
    decimals = -int(Decimal(repr(source.dt)).as_tuple().exponent)
    start = None
    for x, t in source:
        start = start or time.monotonic()
        if speed is not None:
            time.sleep(max(0.0, start + float(t[-1]) / speed - time.monotonic()))
        yield np.column_stack([t.numpy().round(decimals) if decimals <= 12 else t.numpy(), x.numpy()])


def _write_csv(file: Any, names: list[str], blocks: Iterable[Any]) -> None:
    import pyarrow as pa
    from pyarrow import csv

    file.write(",".join(names).encode() + b"\n")
    for block in blocks:
        text = pa.BufferOutputStream()
        csv.write_csv(pa.table(list(block.T), names=names), text, csv.WriteOptions(include_header=False))
        file.write(text.getvalue())
        file.flush()


def _write_file(path: Path, ending: str, names: list[str], blocks: Iterable[Any], rows: int) -> None:
    with ExitStack() as stack:
        file: Any = stack.enter_context(path.open("wb"))
        if ending == ".npy":
            from numpy.lib import format as npy

            # Named fields keep the time column from being taken for data.
            header = {"descr": [(name, "<f8") for name in names], "fortran_order": False, "shape": (rows,)}
            npy.write_array_header_1_0(file, header)
            file.writelines(block.astype("<f8").tobytes() for block in blocks)
        elif ending == ".parquet":
            import pyarrow as pa
            from pyarrow import parquet

            writer = stack.enter_context(
                parquet.ParquetWriter(file, pa.schema((n, pa.float64()) for n in names))
            )
            for block in blocks:
                writer.write_table(pa.table(list(block.T), names=names))
        else:
            import gzip

            if ending == ".csv.gz":
                file = stack.enter_context(gzip.GzipFile(fileobj=file, mode="wb", compresslevel=1))
            _write_csv(file, names, blocks)
