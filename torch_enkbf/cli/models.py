"""``--model``: checks a name such as ``poly:3``, or reads ``file.py:name`` or the equations in ``file.toml``."""

import re
import runpy
import sys
import traceback
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch_enkbf as enkbf

if TYPE_CHECKING:
    from torch_enkbf.filters.recipe import Recipe
    from torch_enkbf.state_space.equations import Equations

MODEL_NAMES = (
    "ou, linear, poly:DEGREE, angle[:PERIOD], random:COUNT[:SCALE], modes[:TERMS], FILE.py:NAME, FILE.toml"
)

_MODULE = "torch_enkbf_model_file"
_NUMBER = r"\d*\.?\d+(?:e[+-]?\d+)?"
_RANDOM = re.compile(rf"random:(\d+)(?::({_NUMBER}))?")
_NAME = re.compile(rf"ou|linear|poly:\d{{1,4}}|angle(:{_NUMBER})?|{_RANDOM.pattern}|modes(:.*)?")


def parse_model(text: str | None, dim: int, *, offset: bool = True) -> tuple[Any, Any]:
    """The model for `dim` columns as a ``Recipe`` takes it, and its prior. Each is None if it is not given."""
    if not text:
        return None, None
    name, path = text.lower(), model_file(text)
    if not offset and (path or _RANDOM.fullmatch(name) or name.startswith("angle")):
        raise ValueError(f"--no-offset applies to ou, linear and poly, not to {text}; drop it")
    if equations := parse_equations(text):
        if dim != len(equations.columns):
            raise ValueError(miscount("--columns", equations.columns, dim))
        return equations, None
    if path:
        return _from_file(path, "model" if text.endswith(".py") else text.rpartition(":")[2], dim)
    if not _NAME.fullmatch(name):
        raise ValueError(f"unknown --model {text}; choose from {MODEL_NAMES}")
    if name == "ou" and dim != 1:
        raise ValueError(f"--model ou fits one column, not {dim}; pick one with --columns, or use linear")
    if name.startswith("angle") and dim != 1:
        raise ValueError(f"--model angle fits one column, not {dim}; pick one with --columns")
    return name, None


def model_file(text: str) -> Path | None:
    """The file in ``FILE.py``, ``FILE.py:NAME`` or ``FILE.toml``."""
    if text.lower().endswith(".toml"):
        return Path(text)
    path = text if text.endswith(".py") else text.rpartition(":")[0]
    return Path(path) if path.endswith(".py") else None


def parse_equations(text: str | None) -> "Equations | None":
    """The equations in ``FILE.toml``; None for any other model."""
    if not (text and text.lower().endswith(".toml")):
        return None
    if not Path(text).is_file():
        raise ValueError(f"there is no file of equations {text}; check the path")
    from torch_enkbf.state_space.equations import Equations

    return Equations.load(text)


def miscount(flag: str, names: Sequence[str], count: int) -> str:
    """What to say if `flag` gives `count` columns for the equations' `names`."""
    if not names:
        return f"the equations have no inputs; list them under inputs in their file, or drop {flag}"
    return f"{flag} gives {count}, but needs a column for each of the equations' {', '.join(names)}, in that order"


def check_modes(recipe: "Recipe") -> None:
    """Refuse what ``--model modes`` cannot take."""
    if recipe.kind == "modes" and recipe.dim != 1:
        raise ValueError(
            f"--model modes fits one column, not {recipe.dim}; pick one with --columns, or use linear"
        )
    if recipe.kind == "modes" and not recipe.needs_equations and (unusable := recipe.needing_a_drift):
        flag = "--" + unusable[0].replace("_", "-")
        raise ValueError(f"{flag} applies to a drift, not to --model modes; drop it, or use --model ou")


def scale_warning(text: str | None, filt: Any) -> str | None:
    """Random features have a length in the data's units, and fail quietly where it is far off."""
    match = _RANDOM.fullmatch((text or "").lower())
    if match is None or (bounds := filt.state_range) is None:
        return None
    scale, widths = float(match[2] or 1), (bounds[1] - bounds[0]).tolist()
    if not min(widths) or all(1 <= width / scale <= 20 for width in widths):
        return None
    return (
        f"the random features vary over a length of {scale:g}, but the data span about {max(widths):.3g}; "
        f"try --model random:{match[1]}:{max(widths) / 4:.2g}, with all columns on a like scale"
    )


def blame_model_file(error: BaseException) -> str | None:
    """A message with the file and line, if `error` came out of the user's model file."""
    if place := _place(error):
        return f"{place}: {type(error).__name__}: {error}; mend the model file"
    # The library wraps what a drift raises, and adds the cure.
    place = _place(error.__cause__) if error.__cause__ else None
    return f"{place}: {error}" if place and place not in str(error) else None


def _place(error: BaseException) -> str | None:
    frames = [
        f"{frame.f_code.co_filename}, line {line}"
        for frame, line in traceback.walk_tb(error.__traceback__)
        if frame.f_globals.get("__name__") == _MODULE
    ]
    return frames[-1] if frames else None


def _from_file(path: Path, variable: str, dim: int) -> tuple[Any, Any]:
    """`variable` is a model or formula, a ``(model, prior)`` pair, or a function without arguments that gives one."""
    if not path.is_file():
        raise ValueError(f"there is no model file {path}; check the path in --model")
    from torch_enkbf.models.formula import parameter_names
    from torch_enkbf.models.written import as_model

    # As for a script, the file may import its neighbours.
    sys.path.insert(0, folder := str(path.resolve().parent))
    try:
        namespace = runpy.run_path(str(path), run_name=_MODULE)
        found: Any = namespace.get(variable)
        if callable(found) and not _is_model(found) and not parameter_names(found, defaults=False):
            found = found()
    except (Exception, SystemExit) as error:
        cause = f"{path}: {type(error).__name__}: {error}; NAME must be a model or a (model, prior) pair"
        raise ValueError(blame_model_file(error) or cause) from error
    finally:
        sys.path.remove(folder)
    model, prior = found if isinstance(found, tuple) and len(found) == 2 else (found, namespace.get("prior"))
    with suppress(TypeError):
        model = as_model(model, dim)
    if not _is_model(model):
        raise ValueError(
            f"{path} has no model named {variable}; define one, as in "
            f"`{variable} = enkbf.models.Nonlinear(fn, dim, names), prior`"
        )
    if model.dim != dim:
        raise ValueError(f"{path}:{variable} has dim {model.dim} but {dim} columns are read; set --columns")
    if (
        prior is None
        and isinstance(model, enkbf.models.Nonlinear)
        and not model._structure.linear_form.find()
    ):
        raise ValueError(
            f"{path}:{variable} is nonlinear, so it needs a prior; add a line to the file, "
            "such as `prior = torch.distributions.LogNormal(0, 1)`"
        )
    return model, prior


def _is_model(candidate: Any) -> bool:
    return not isinstance(candidate, type) and hasattr(candidate, "dim") and hasattr(candidate, "names")
