"""Lists the public interface, one line for each name, argument, flag, JSON key or environment variable.

After adding to it, run ``python -m tests.public_names``, which appends the new lines to public_names.txt.
No line may ever be removed, changed or moved.
"""

import inspect
import re
from pathlib import Path

import numpy as np
import typer

import streams
import torch_enkbf
from tests.compatibility import data
from tests.compatibility.json_keys import json_keys
from torch_enkbf.cli.app import _app

FILE = Path(__file__).resolve().with_suffix(".txt")

# Their dim and names were released without defaults, and are still taken in the same places.
_GAINED_DEFAULTS = ("torch_enkbf.models.Basis", "torch_enkbf.models.Nonlinear")
_OPTIONS_AS_RELEASED = {"torch_enkbf.fit": 12, "torch_enkbf.fleet": 9}
_OURS = ("streams", "torch_enkbf")


def _arguments(name, function):
    parameters = [p for p in inspect.signature(function).parameters.values() if p.name not in ("self", "cls")]
    for position, parameter in enumerate(parameters):
        if parameter.name.startswith("_"):
            continue
        if parameter.name == "options":  # Keywords have no place, however many are named before them.
            position = _OPTIONS_AS_RELEASED.get(name, position)
        place = "" if parameter.kind is parameter.KEYWORD_ONLY else f"{position}: "
        default = "" if parameter.default is parameter.empty else f"={parameter.default!r}"
        if name in _GAINED_DEFAULTS and parameter.name in ("dim", "names"):
            yield f"{name}({place}{parameter.name})"
        yield f"{name}({place}{parameter.name}{default})"


def _lines(name, value):
    yield name
    if inspect.ismodule(value):
        for member in value.__all__:
            yield from _lines(f"{name}.{member}", getattr(value, member))
    elif inspect.isclass(value):
        if not issubclass(value, Exception | torch_enkbf.Estimate):
            yield from _arguments(name, value.__new__ if issubclass(value, tuple) else value.__init__)
        bases = [base for base in value.__mro__ if base.__module__.startswith(_OURS)]
        members = {member for base in bases for member in (*vars(base), *inspect.get_annotations(base))}
        for member in sorted(member for member in members if member[0] != "_" and member != "extra_repr"):
            method = getattr(value, member, None)
            if getattr(method, "__qualname__", "").startswith("refused."):  # it only says what to use instead
                continue
            yield f"{name}.{member}"
            if inspect.isfunction(method):
                yield from _arguments(f"{name}.{member}", method)
    elif inspect.isfunction(value):
        yield from _arguments(name, value)


def _returned():
    """What the docs name on objects whose classes are not exported, or that only an instance has."""
    x = data.clean(2000, 0.05)
    fitted, modes = torch_enkbf.fit(x, 0.05), torch_enkbf.Modes(dt=0.05)(x)
    rising = x + np.linspace(0, 10, len(x))[:, None]
    advice = torch_enkbf.EnKBF(torch_enkbf.models.OrnsteinUhlenbeck(), dt=0.05)(rising).advice[0]
    records = {
        "torch_enkbf.Estimate[name]": fitted["rate"],
        "torch_enkbf.Estimate.modes[]": fitted.modes[0],
        "torch_enkbf.Estimate.allan": modes.allan,
        "torch_enkbf.Estimate.advice[]": advice,
        "torch_enkbf.Estimate.advice[].cure": advice.cure,
    }
    for name, record in records.items():
        yield from (f"{name}.{field}" for field in record._fields if field[0] != "_")
    for name, value, attributes in (
        ("torch_enkbf.fit()", fitted, ("filter", "steps", "command")),
        ("torch_enkbf.EnKBF.select()", fitted.filter.select(), ("equation", "penalty")),
        ("streams.OrnsteinUhlenbeck()", streams.OrnsteinUhlenbeck(), ("dim", "diffusion", "drift_matrix")),
        ("streams.TwoScale()", streams.TwoScale(), ("dim", "diffusion", "drift_matrix", "correction")),
    ):
        yield from (f"{name}.{attribute}" for attribute in attributes if hasattr(value, attribute))


def _variables():
    """Those that the user's pages document. code.md has the ones that only the tests read."""
    pages = [page for page in sorted((FILE.parents[1] / "docs").glob("*.md")) if page.name != "code.md"]
    for page in pages:
        yield from (f"${name}" for name in re.findall(r"TORCH_ENKBF_\w+", page.read_text(encoding="utf-8")))


def pinned_names():
    return FILE.read_text(encoding="utf-8").splitlines()


def public_names():
    yield from _lines("torch_enkbf", torch_enkbf)
    yield from _lines("streams", streams)
    for name, command in sorted(typer.main.get_command(_app()).commands.items()):
        yield from (f"torch-enkbf {name} {flag}" for parameter in command.params for flag in parameter.opts)
    yield from _returned()
    yield from _variables()
    yield from json_keys()


if __name__ == "__main__":
    pinned = pinned_names()
    new = [line for line in dict.fromkeys(public_names()) if line not in pinned]
    FILE.write_text("\n".join([*pinned, *new]) + "\n", encoding="utf-8")
