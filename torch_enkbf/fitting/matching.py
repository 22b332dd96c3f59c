"""Which of the data's columns a model means."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from torch_enkbf.data.pairing import column_names, is_names
from torch_enkbf.filters.recipe import Recipe
from torch_enkbf.models import Forced
from torch_enkbf.models.base import Model
from torch_enkbf.state_space.equations import Equations


def takes_errors(model: Any, options: Mapping[str, Any]) -> bool:
    """Whether error bars that nobody has named can be used. Equations have said what their errors are."""
    model = model.model if isinstance(model, Forced) else model
    if not isinstance(model, Model | str | None):
        return False
    given = frozenset(name for name, value in options.items() if value is not None)
    return not Recipe(
        1, "" if model is None else model, method=options.get("method"), given=given
    ).not_for_equations


def reopened(source: Any, model: Any, errors: bool) -> Any:
    """Return a file's source with the columns that equations name and, if ``errors``, with its plain error bars."""
    if isinstance(model, Equations) and hasattr(source, "_with_expected"):
        source = source._with_expected(model.columns, model.inputs)
    if isinstance(model, Model) and hasattr(source, "_with_dim"):
        source = source._with_dim(model.dim)
    if not (errors and hasattr(source, "with_errors")):
        return source
    other = source.with_errors()
    return source if isinstance(model, Model) and model.dim != other.dim else other


def matched(equations: Equations, data: Any, columns: Any, u: Any) -> tuple[Any, Any, Any]:
    """Return the data, their ``columns`` and ``u``. Those that are not given go by name, or else by position."""
    dim, inputs, names = len(equations.columns), equations.inputs, column_names(data)
    if u is not None and not is_names(u) and len(inputs) > 1 and (own := column_names(u)):
        _check(own, inputs, "u has", "an input of the equations", "pass u.to_numpy() to go by position")
        u = (
            u[list(inputs)]
            if hasattr(u, "iloc")
            else np.column_stack([np.asarray(u[name]) for name in inputs])
        )
    if len(names) > 1:
        if columns is None:
            _check(
                names,
                equations.columns,
                "the data have",
                "which the equations measure",
                "name it in columns=",
            )
            columns = list(equations.columns)
        if u is None and inputs:
            _check(names, inputs, "the data have", "an input of the equations", "name the inputs in u=")
            u = list(inputs)
    elif u is None and inputs and columns is None and np.shape(data)[1:] == (dim + len(inputs),):
        parts = (
            data.iloc
            if hasattr(data, "iloc")
            else np.asarray(data)
            if isinstance(data, list | tuple)
            else data
        )
        data, u = parts[:, :dim], parts[:, dim:]
    return data, columns, u


def checked_inputs(equations: Equations, given: tuple[str, ...]) -> tuple[str, ...]:
    """Return the names of the equations' inputs, for which the ``given`` ones stand in order."""
    if len(given) != len(inputs := equations.inputs):
        wanted = f"the inputs {', '.join(inputs)}" if inputs else "no inputs"
        cure = (
            "give a column for each, in that order, as u= or to streams.open" if inputs else "leave them out"
        )
        raise ValueError(f"the equations have {wanted}, but the data bring {len(given)}; {cure}")
    return inputs


def _check(names: list[str], wanted: tuple[str, ...], owner: str, role: str, cure: str) -> None:
    if missing := [name for name in wanted if name not in names]:
        raise ValueError(
            f"{owner} no column {missing[0]!r}, {role}, but only {', '.join(names[:20])}; rename one, or {cure}"
        )
