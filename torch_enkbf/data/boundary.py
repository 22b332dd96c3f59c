"""The one check of the data, at the boundary."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from streams.times.values import lacks_digits
from torch_enkbf.data import validate
from torch_enkbf.data.labels import Labels
from torch_enkbf.data.magnitude import ENORMOUS, LARGEST, is_ordinary, row_marks
from torch_enkbf.data.steps import Needs


def samples(name: str, value: Any, dim: int, batch: int | None, device: torch.device) -> Tensor:
    """Return samples as float64 ``(batch, n, d)``. Only an axis that can mean one thing is supplied."""
    x = validate.real(name, value)
    given = tuple(x.shape)
    if batch is None:
        x = x[None]
    if x.ndim == 1 and dim == 1:
        x = x[:, None, None]
    elif x.ndim == 2:
        x = x[..., None] if dim == 1 else x[:, None] if x.shape[1] else x.reshape(len(x), 0, dim)
    if x.ndim != 3 or x.shape[0] != (batch or 1) or x.shape[2] != dim:
        lead = "" if batch is None else f"{batch}, "
        other = f"({lead}n)" if dim == 1 else f"({lead}{dim}) for one sample"
        hint = (
            "; for several streams, build the filter with batch=" if batch is None and len(given) == 3 else ""
        )
        raise ValueError(f"{name} must have shape ({lead}n, {dim}), or {other}, but has shape {given}{hint}")
    return x if x.device == device else x.to(device)


def inputs(value: Any, needs: Needs, x: Tensor, batch: int | None, count: int | None) -> Tensor | None:
    """Return the inputs that go with ``x`` as ``(batch, n, inputs)``. ``count`` is how many earlier chunks had."""
    count = len(needs.inputs) or count
    if value is None:
        if count:
            names = f" ({', '.join(needs.inputs)})" if needs.inputs else ""
            raise ValueError(
                f"the model has inputs{names}, so pass their values with each chunk: u=, (n, {count})"
            )
        return None
    if not (needs.inputs or needs.any_inputs) or count == 0:
        raise ValueError(
            "u was given, but the model takes no inputs, or began without them; "
            "name them with Forced(model, inputs=[...]), and pass them from the first chunk on"
        )
    if needs.inputs and set(needs.inputs) <= set(map(str, getattr(value, "columns", ()))):
        value = value[list(needs.inputs)]  # a data frame's columns may stand in any order
    u, rows = validate.real("u", value), x.shape[1]
    given = tuple(u.shape)
    if batch is not None and given[:1] == (batch,) and (u.ndim == 3 or given != (rows, count)):
        shape = given[1:]
    else:
        u, shape = u[None], given
    if len(shape) < 2 and (rows == 1 or shape == (rows,)):
        u = u.reshape(len(u), rows, u[0].numel() // rows if rows else count or 1)
    if u.ndim != 3 or u.shape[1] != rows or u.shape[2] != (count or max(u.shape[2], 1)):
        lead = "" if batch is None else f"{batch}, "
        raise ValueError(
            f"u must have a row for each sample and a column for each input, ({lead}{rows}, {count or 'inputs'}), "
            f"but has shape {given}"
        )
    return u.to(x.device).expand(len(x), -1, -1)


def errors(value: Any, x: Tensor, batch: int | None) -> Tensor:
    """Return each value's own deviation, shaped as ``x``. One number serves all."""
    if validate.real("errors", value).ndim == 0:
        found = torch.full_like(x, float(value), requires_grad=False)
    elif (found := samples("errors", value, x.shape[2], batch, x.device)).shape != x.shape:
        raise ValueError(
            f"errors must have a row for each of the {x.shape[1]} samples, but has {found.shape[1]}"
        )
    if (found < 0).any():
        raise ValueError(
            f"errors is negative at row {int((found < 0).any(0).any(1).nonzero()[0])} of this chunk"
        )
    return found


def whole_rows(x: Tensor, u: Tensor | None) -> np.ndarray | None:
    """Return which rows ``(batch, n)`` lack neither a coordinate nor an input, or None if all are whole."""
    valid, known = valid_rows("x", x), None if u is None else valid_rows("u", u)
    return known if valid is None else valid if known is None else valid & known


def valid_rows(name: str, x: Tensor) -> np.ndarray | None:
    """Return which rows ``(batch, n)`` hold no NaN, or None if all are whole. Infinity is refused."""
    if is_ordinary(x):
        return None
    marks = row_marks(x)
    if marks.max(initial=0) == ENORMOUS:
        raise ValueError(
            f"{name} is infinite or above {LARGEST:g} at row {marks.max(0).argmax()} of this chunk, "
            "which was refused; mark a missing value with NaN"
        )
    return marks == 0


def per_row(name: str, value: Any, count: int, batch: int | None) -> np.ndarray:
    """Return times or steps as int64 or float64, ``(1, n)`` if the streams share them and else ``(batch, n)``."""
    if isinstance(value, Tensor):
        value = (value.float() if value.dtype == torch.bfloat16 else value).numpy(force=True)
    else:
        value, _ = Labels().count(value)
    values = value
    if type(value) is not np.ndarray or value.dtype != np.float64:
        values, given = validate.real(name, value).numpy(), np.asarray(value)
        if given.dtype.kind in "iu" and not np.ma.is_masked(value):
            values = given.astype(np.int64)
        elif name == "t" and lacks_digits(given):
            raise ValueError(
                f"t is {given.dtype}, which cannot tell these times apart; make the stamps as float64"
            )
    if (
        values.shape == (count,)
        or (values.shape == () and count == 1)
        or (not batch and values.shape == (count, 1))
    ):
        return values.reshape(1, count)
    if batch is not None and values.shape == (batch, count):
        return values[:1] if (values == values[0]).all() else values
    raise ValueError(f"{name} must have one entry for each of the {count} rows, but has shape {values.shape}")


def increments(dx: Tensor, dt: Any, batch: int | None) -> float | np.ndarray:
    """Check increments ``(batch, n, d)``, and return their durations: a number, or as ``per_row`` does."""
    if not dx.isfinite().all():
        raise ValueError("dx is not finite, so the state after it is lost; pass the rest with a new start=")
    if dt is None:
        raise ValueError("the time step is not known: pass dt, or build the filter with dt=")
    if validate.real("dt", dt).ndim == 0:
        return validate.positive("dt", dt)
    steps = per_row("dt", dt, dx.shape[1], batch).astype(np.float64)
    if not (np.isfinite(steps).all() and (steps >= 0).all()):
        raise ValueError("dt must be finite and not negative")
    return steps
