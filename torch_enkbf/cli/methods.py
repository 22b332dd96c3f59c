"""``--method``: from ``subsampled:0.06`` to a method object."""

import math
from typing import Any, NamedTuple

import torch_enkbf as enkbf


class _Spelling(NamedTuple):
    kind: str
    scale: str | None
    needs_scale: bool = True


_METHODS = {
    "auto": _Spelling("Auto", None, needs_scale=False),
    "ito": _Spelling("Ito", "STEP", needs_scale=False),
    "subsampled": _Spelling("Subsampled", "STEP"),
    "midpoint": _Spelling("Midpoint", "STEP"),
    "rough-path": _Spelling("RoughPath", "STEP"),
    "filtered": _Spelling("Filtered", "DELTA"),
    "delayed": _Spelling("Delayed", "LAG"),
}

METHOD_NAMES = ", ".join(f"{name}:{s.scale}" if s.needs_scale else name for name, s in _METHODS.items())


def parse_method(text: str) -> Any:
    """The method that `text` names, with its scale in the stream's time unit after a colon."""
    name, colon, argument = text.strip().lower().partition(":")
    name = {"roughpath": "rough-path", "rough_path": "rough-path", "itô": "ito"}.get(name, name)
    if name not in _METHODS:
        raise ValueError(f"unknown --method {text}; choose from {METHOD_NAMES}")
    spelling = _METHODS[name]
    if not colon and not spelling.needs_scale:
        return getattr(enkbf, spelling.kind)()
    if spelling.scale is None:
        raise ValueError(f"--method {name} chooses its own scale; drop :{argument}, or use delayed:LAG")
    try:
        scale = float(argument)
    except ValueError:
        scale = math.nan
    if not 0 < scale < math.inf:
        raise ValueError(
            f"--method {name} needs a positive {spelling.scale} in the stream's time unit, as in {name}:0.06"
        )
    return getattr(enkbf, spelling.kind)(scale)
