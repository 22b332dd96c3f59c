"""Equations as a TOML file."""

import difflib
import inspect
import math
import os
import re
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import distributions

from torch_enkbf.data.validate import INTERPOLATIONS
from torch_enkbf.state_space.formula import as_number

_LARGEST = 2**20  # bytes
_PRIORS = {
    "normal": distributions.Normal,
    "lognormal": distributions.LogNormal,
    "uniform": distributions.Uniform,
}
_SECTIONS = {"observation": "observe", "initial mean": "initial", "initial deviation": "initial"}

Built = TypeVar("Built")


def load(build: Callable[..., Built], path: str | os.PathLike[str]) -> Built:
    """Call ``build`` with a file's keys. Whatever is wrong with them is a ``ValueError`` that names the file."""
    with Path(path).open("rb") as file:
        contents = file.read(_LARGEST + 1)
    text = ""
    try:
        if len(contents) > _LARGEST:
            raise ValueError(f"a file of equations may have {_LARGEST:,} bytes; is this the right file?")
        text = contents.decode("utf-8-sig")
        return build(**_arguments(tomllib.loads(text), build))
    except UnicodeDecodeError:
        raise ValueError(
            f"{path} is not UTF-8 text, as TOML must be; save it again in that encoding"
        ) from None
    except tomllib.TOMLDecodeError as error:
        hint = "a name is given twice" if "overwrite" in str(error) else "a formula must stand in quotes"
        line = re.search(r"line (\d+)", str(error))
        shown = f" {text.split(chr(10))[int(line[1]) - 1].strip()[:80]!r};" if line else ""
        raise ValueError(f"{path}: {error}:{shown} perhaps {hint}") from None
    except RecursionError:
        raise ValueError(f"{path} is nested too deeply to be a file of equations") from None
    except (TypeError, ValueError) as error:
        raise ValueError(f"{path}{_line_of(str(error), text)}: {error}") from None


def _arguments(table: dict[str, Any], build: Callable[..., Any]) -> dict[str, Any]:
    keys = list(inspect.signature(build).parameters)
    for key, value in table.items():
        if key not in keys:
            near = difflib.get_close_matches(key, keys, 1)
            raise ValueError(
                f"unknown key {key!r}; "
                + (f"did you mean {near[0]!r}?" if near else f"use {', '.join(keys)}")
            )
        for stray in ("inputs", "interpolation") if isinstance(value, dict) else ():
            if isinstance(value.get(stray), list) or value.get(stray) in INTERPOLATIONS:
                raise ValueError(f"{stray} stands under [{key}]; move it above the first line in brackets")
    if missing := [key for key in ("drift", "observe") if key not in table]:
        raise ValueError(f"there is no [{missing[0]}]; the file needs [drift], [observe] and [parameters]")
    parameters = table.get("parameters", {})
    if isinstance(parameters, dict):
        parameters = {
            name: _prior(name, value) if isinstance(value, dict) else value
            for name, value in parameters.items()
        }
    return table | {"parameters": parameters}


def _prior(name: str, table: dict[str, Any]) -> distributions.Distribution:
    kind, pair = next(iter(table.items()), ("", None))
    numbers: list[Any] = [as_number(value) for value in pair] if isinstance(pair, list) else []
    if len(table) != 1 or kind not in _PRIORS or len(numbers) != 2 or None in numbers:
        raise ValueError(
            f"parameters: {name} must be a number, {{normal = [mean, deviation]}}, {{lognormal = [mean, deviation]}} "
            "of its logarithm, or {uniform = [lower, upper]}"
        )
    if not (all(map(math.isfinite, numbers)) and numbers[1] > (numbers[0] if kind == "uniform" else 0)):
        need = "an upper end above its lower one" if kind == "uniform" else "a deviation above 0"
        raise ValueError(f"parameters: {name} needs finite numbers, and {need}")
    return _PRIORS[kind](*torch.tensor(numbers, dtype=torch.float64))


def _line_of(message: str, text: str) -> str:
    """Return the line of the formula that a message begins with, if it can be found."""
    if not (place := re.match(r"the ([a-z ]+?) of (.+?)(?:, at character|:| must| has| is)", message)):
        return ""
    section, key = _SECTIONS.get(place[1], place[1]), re.escape(place[2])
    found = re.search(
        rf"""^\s*\[?{section}\b.*?(?<![\w"'])["']?{key}["']?\s*=""", text, re.MULTILINE | re.DOTALL
    )
    return f", line {text.count(chr(10), 0, found.end()) + 1}" if found else ""
