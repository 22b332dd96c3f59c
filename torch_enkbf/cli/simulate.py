"""``torch-enkbf simulate``: write a path whose true parameters are known."""

import itertools
import math
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from decimal import Decimal
from pathlib import Path
from typing import Annotated, Any

import typer

from torch_enkbf.cli import terminal
from torch_enkbf.cli.models import parse_equations
from torch_enkbf.cli.options import Quiet, flag, number, positive

# Each system's source, the argument that --theta sets, and whether it has a fast scale.
_SYSTEMS = {
    "two-scale": ("TwoScale", "theta", True),
    "ou": ("OrnsteinUhlenbeck", "theta", False),
    "double-well": ("DoubleWell", "linear", True),
    "lorenz-well": ("LorenzDoubleWell", "linear", True),
    "rippled": ("RippledPotential", "stiffness", True),
    "advection-diffusion": ("AdvectionDiffusion", "velocity", False),
}
_ENDINGS = (".csv", ".csv.gz", ".parquet", ".npy")
_TICK_SECONDS = 0.05


def simulate(
    system: Annotated[
        str, typer.Argument(metavar="SYSTEM", help=", ".join(_SYSTEMS) + ", or FILE.toml.")
    ] = "two-scale",
    theta: Annotated[
        str | None,
        flag(
            "Path",
            "The system's parameter, by default 1; for ou, the rate. For equations, NAME:VALUE,...",
            metavar="VALUE",
        ),
    ] = None,
    jump: Annotated[
        str | None, flag("Path", "Change the parameter to VALUE at TIME.", metavar="VALUE@TIME")
    ] = None,
    diffusion: Annotated[float | None, number("Path", "The strength of the noise.", metavar="GAMMA")] = None,
    epsilon: Annotated[float | None, number("Path", "The fast scale.")] = None,
    noise: Annotated[
        float | None, number("Path", "Add sensor noise of this deviation.", metavar="STD")
    ] = None,
    slope: Annotated[float | None, flag("Forcing", "Add a trend of this slope.", metavar="VALUE")] = None,
    cycle: Annotated[
        list[str] | None, flag("Forcing", "Add a wave; may be repeated.", metavar="PERIOD:AMPLITUDE")
    ] = None,
    inputs: Annotated[
        str | None,
        flag(
            "Forcing",
            "Add inputs that switch between 0 and 1. For equations, NAME:LOW:HIGH,... or a file.",
            metavar="NAME:GAIN,...",
        ),
    ] = None,
    dwell: Annotated[float, number("Forcing", "The mean time between an input's switches.")] = 5.0,
    duration: Annotated[
        float | None,
        flag("Path", "The length in time; by default 200,000 steps. inf is endless.", metavar="TIME"),
    ] = None,
    dt: Annotated[
        float | None,
        number("Path", "The step between rows; by default 0.001, or 0.0001 for advection-diffusion."),
    ] = None,
    seed: Annotated[int, flag("Path", "Which path.", metavar="N", min=0)] = 0,
    start: Annotated[
        str | None,
        flag("Equations", "The first states; by default from initial, or 0.", metavar="NAME:VALUE,..."),
    ] = None,
    states: Annotated[
        bool, flag("Equations", "Write the hidden states too, as true_NAME.", "--states")
    ] = False,
    time_unit: Annotated[
        str | None, flag("Equations", "The equations' unit of time, for a file of inputs.", metavar="UNIT")
    ] = None,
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
    import numpy as np

    import streams

    out = None if out == Path("-") else out
    ending = ".csv" if out is None else next((e for e in _ENDINGS if out.name.lower().endswith(e)), None)
    if ending is None:
        raise ValueError(f"--out must end in one of {', '.join(_ENDINGS)}; rename {out}")
    if ending != ".csv" and (speed is not None or duration == math.inf):
        raise ValueError(
            f"a {ending} file cannot be read until it ends; write a paced or endless path to .csv"
        )
    step = dt or (1e-4 if system == "advection-diffusion" else 1e-3)
    rows: Any  # infinite for an endless path
    length = 200_000 * step if duration is None else duration
    if equations := parse_equations(system):
        from torch_enkbf.cli import equation_paths as paths

        unusable = {"jump": jump, "diffusion": diffusion, "epsilon": epsilon, "slope": slope, "cycle": cycle}
        _refuse(unusable, "does not apply to equations; write it into their formulas, which may use t")
        if not length > 0:
            raise ValueError("--duration must be positive")
        parameters, first = (
            {name: value for name, (value,) in paths.by_name(*given).items()}
            for given in (("--theta", theta, equations.names), ("--start", start, equations.states))
        )
        source: Any = paths.EquationPath(equations, parameters, first, noise or 0.0, states, seed)
        if equations.inputs and inputs and Path(inputs).is_file():
            courses: Any = paths.recorded(
                inputs, equations.inputs, duration or math.inf, dt=dt, time_unit=time_unit
            )
            rows, step = len(courses[0][0]), math.nan
        else:
            _refuse({"time-unit": time_unit}, "is for a file of --inputs; drop it")
            given = paths.by_name("--inputs", inputs, equations.inputs, most=2)
            levels = [[0.0, *given.get(name, [1.0])][-2:] for name in equations.inputs]
            rows = math.inf if length == math.inf else math.floor(length / step + 1e-9) + 1
            courses = paths.switching(levels, dwell, step, rows, seed)
        names, blocks = source.names, source.blocks(courses)
        blocks = itertools.chain([next(blocks)], blocks)  # so that a path that fails at once leaves no file
    else:
        _refuse({"start": start, "states": states, "time-unit": time_unit}, "is for FILE.toml; drop it")
        settings = {"duration": None if length == math.inf else length, "dt": step, "seed": seed}
        source = _source(system, _schedule(theta, jump), diffusion, epsilon, **settings)
        source, names = _forced(system, source, slope, cycle, inputs, dwell)
        if noise is not None:
            source = streams.SensorNoise(source, noise)
        rows, blocks = source.samples, (np.column_stack([t, x, *u]) for x, t, *u in source)
    blocks = _paced(blocks, step, speed)
    if out is None:
        with terminal.writing_output():
            _write_csv(sys.stdout.buffer, names, blocks)
    else:
        try:
            _write_file(out, ending, names, blocks, rows)
        except OSError as error:
            raise ValueError(
                f"cannot write {out}: {error.strerror}; check the folder and the free space"
            ) from None
    if not quiet:
        truth = ", ".join(f"{name} = {value:g}" for name, value in source.truth.items())
        terminal.note(
            f"wrote {source.samples:,} rows of {len(names)} columns; true at the start: {truth or 'no parameters'}"
        )


def _refuse(flags: dict[str, Any], why: str) -> None:
    if given := [name for name, value in flags.items() if value]:
        raise ValueError(f"--{given[0]} {why}")


def _forced(
    system: str, source: Any, slope: float | None, cycle: list[str] | None, inputs: str | None, dwell: float
) -> tuple[Any, list[str]]:
    """The source under its forcing, and the names of its columns."""
    import streams

    names = ["t", *(["x", "y"][: source.dim] if source.dim <= 2 else (f"x_{i}" for i in range(source.dim)))]
    if slope or cycle or inputs:
        if system not in ("ou", "two-scale"):
            raise ValueError("--slope, --cycle and --inputs need a linear system; choose ou or two-scale")
        cycles = _pairs(cycle or [], float, "--cycle takes a period and an amplitude, as in 24:1.5")
        form = "--inputs takes names and gains, as in heater:2,door:-1"
        gains = _pairs(inputs.split(",") if inputs else [], str.strip, form)
        if not all(name.isidentifier() and name not in names for name in gains):
            raise ValueError(f"{form}; a name is one word, and not {' or '.join(names)}")
        source = streams.Forced(source, slope=slope or 0.0, cycles=cycles, inputs=gains, dwell=dwell)
        names += gains
    return source, names


def _source(system: str, theta: Any, diffusion: float | None, epsilon: float | None, **settings: Any) -> Any:
    import streams

    if system not in _SYSTEMS:
        raise ValueError(f"unknown system {system}; choose from {', '.join(_SYSTEMS)}, or FILE.toml")
    kind, parameter, has_fast_scale = _SYSTEMS[system]
    if epsilon is not None:
        if not has_fast_scale:
            raise ValueError(f"{system} has no fast scale; drop --epsilon")
        settings["epsilon"] = epsilon
    if diffusion is not None:
        if system == "advection-diffusion":
            raise ValueError(f"the noise of {system} is set by its grid; drop --diffusion")
        settings["bare_diffusion" if system == "rippled" else "diffusion"] = diffusion
    if system == "ou":
        settings |= {"drift_matrix": -1.0, "mean": 0.0}
    return getattr(streams, kind)(**{parameter: theta}, **settings)


def _schedule(text: str | None, jump: str | None) -> Any:
    import streams

    theta = positive(1 if text is None else text, "'--theta'")
    if jump is None:
        return theta
    try:
        after, at = map(float, jump.split("@"))
    except ValueError:
        raise ValueError("--jump takes the new value and its time, as in 2@300") from None
    return streams.Jump(theta, after, at)


def _pairs(texts: list[str], key: Callable[[str], Any], form: str) -> dict[Any, float]:
    try:
        pairs = {key(left): float(right) for left, right in (text.split(":") for text in texts)}
    except ValueError:
        raise ValueError(form) from None
    if len(pairs) < len(texts):
        raise ValueError(f"{form}; give each once")
    return pairs


def _paced(blocks: Iterable[Any], dt: float, speed: float | None) -> Iterator[Any]:
    """Arrays with the time as their first column, each when its last row is due. `dt` is NaN if it varies."""
    import numpy as np

    # 0.009, not 0.009000000000000001.
    decimals = 99 if math.isnan(dt) else -int(Decimal(repr(dt)).as_tuple().exponent)
    zero = None
    for block in blocks:
        if decimals <= 12:
            block[:, 0] = block[:, 0].round(decimals)
        if speed is None:
            yield block
            continue
        due = block[:, 0] / speed
        zero = time.monotonic() - due[0] if zero is None else zero
        for part in np.split(block, np.flatnonzero(np.diff(due // _TICK_SECONDS)) + 1):
            time.sleep(max(0.0, zero + part[-1, 0] / speed - time.monotonic()))
            yield part


def _write_csv(file: Any, names: list[str], blocks: Iterable[Any]) -> None:
    import pyarrow as pa
    from pyarrow import csv

    cells = ('"' + name.replace('"', '""') + '"' if set(name) & set(',"') else name for name in names)
    file.write(",".join(cells).encode() + b"\n")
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
