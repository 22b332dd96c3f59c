"""``--model``: from ``poly:3`` or ``file.py:name`` to a model and its prior."""

import math
import runpy
import sys
import traceback
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch_enkbf as enkbf

MODEL_NAMES = "ou, linear, poly:DEGREE, random:COUNT, FILE.py:NAME"

# The covariance takes p² numbers and an estimate about p³ operations.
MAX_PARAMETERS = 4096


def parse_model(text: str | None, dim: int, *, offset: bool = True) -> tuple[Any, Any]:
    """The model that `text` names for `dim` columns, and its prior (None is the filter's default)."""
    text = text or ("ou" if dim == 1 else "linear")
    path, _, variable = text.rpartition(":")
    if text.endswith(".py"):
        path, variable = text, "model"
    name, _, argument = text.lower().partition(":")
    if not offset and (path.endswith(".py") or name == "random"):
        raise ValueError(f"--no-offset applies to ou, linear and poly, not to {text}; drop it")
    if path.endswith(".py"):
        return _from_file(Path(path), variable, dim)
    return _built_in(name, argument, dim, offset), None


def _built_in(name: str, argument: str, dim: int, offset: bool) -> Any:
    if name == "ou" and not argument:
        if dim != 1:
            raise ValueError(f"--model ou fits one column, not {dim}; pick one with --columns, or use linear")
        return enkbf.models.OrnsteinUhlenbeck(offset=offset)
    if name == "linear" and not argument:
        _check_size(dim * (dim + offset))
        return enkbf.models.Linear(dim, offset=offset)
    if name == "poly":
        degree = _count(argument, "poly:3")
        _check_size(dim * (math.comb(dim + min(degree, MAX_PARAMETERS + 1), dim) - (not offset)))
        return enkbf.models.Polynomial(dim, degree, offset=offset)
    if name == "random":
        count = _count(argument, "random:100")
        _check_size(dim * count)
        return enkbf.models.RandomFeatures(dim, count)
    raise ValueError(f"unknown --model {name}{':' if argument else ''}{argument}; choose from {MODEL_NAMES}")


def _count(argument: str, example: str) -> int:
    if not argument.isdecimal() or int(argument) < 1:
        raise ValueError(f"--model needs a positive whole number after the colon, as in {example}")
    return int(argument)


def _check_size(parameters: int) -> None:
    if parameters > MAX_PARAMETERS:
        raise ValueError(
            f"the model would have more than the limit of {MAX_PARAMETERS:,} parameters; "
            "use fewer --columns or a smaller --model"
        )


def _from_file(path: Path, variable: str, dim: int) -> tuple[Any, Any]:
    """`variable` is a model, a ``(model, prior)`` pair, or a function of no arguments that gives either."""
    if not path.is_file():
        raise ValueError(f"there is no model file {path}; check the path in --model")
    # As for a script, the file may import its neighbours.
    sys.path.insert(0, folder := str(path.resolve().parent))
    try:
        namespace = runpy.run_path(str(path))
        found: Any = namespace.get(variable)
        if callable(found) and not _is_model(found):
            found = found()
    except (Exception, SystemExit) as error:
        raise ValueError(f"{_blame(error, [str(path)]) or path}; mend the model file") from error
    finally:
        sys.path.remove(folder)
    model, prior = found if isinstance(found, tuple) and len(found) == 2 else (found, namespace.get("prior"))
    if not _is_model(model):
        raise ValueError(
            f"{path} has no model named {variable}; define one, as in "
            f"`{variable} = enkbf.models.Nonlinear(fn, dim, names), prior`"
        )
    if model.dim != dim:
        raise ValueError(f"{path}:{variable} has dim {model.dim} but {dim} columns are read; set --columns")
    _check_size(len(model.names))
    return model, prior


def _is_model(candidate: Any) -> bool:
    return not isinstance(candidate, type) and hasattr(candidate, "dim") and hasattr(candidate, "names")


def _blame(error: BaseException, paths: Sequence[str]) -> str | None:
    lines = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.filename in paths]
    place = f"{lines[-1].filename}, line {lines[-1].lineno}" if lines else paths[0]
    return f"{place}: {type(error).__name__}: {error}"
