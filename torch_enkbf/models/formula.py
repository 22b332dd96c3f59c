"""A function written as a formula, such as ``f(x, a, b)``, in NumPy or torch, called on many rows at once."""

import warnings
from collections.abc import Callable
from enum import Enum
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_enkbf.data.steps import Context
from torch_enkbf.models.user_function import arguments_of, call_user, context_arguments, context_parameters


class _Layout(Enum):
    """How n states are laid out, in the order in which that is tried."""

    COLUMNS = "(n, d)"  # every argument has a last axis
    FLAT = "(n,) or (n, d)"  # none has a last axis of length 1
    COORDINATES_FIRST = "(d, n)"  # as SciPy has them


class _Convention(NamedTuple):
    """How a function wants its arguments. With ``scalars`` it is called once for each θ."""

    scalars: bool
    layout: _Layout
    numpy: bool

    def __str__(self) -> str:
        states = f"x as {'a NumPy array' if self.numpy else 'a tensor'} {self.layout.value}"
        return f"{states}, parameters as floats" if self.scalars else states


_CONVENTIONS = [_Convention(*each) for each in product((False, True), _Layout, (False, True))]


def parameter_names(fn: Callable[..., Any], defaults: bool = True) -> list[str]:
    """Return the arguments after the state, but for ``t`` and ``u``. Those with ``defaults`` count if all have one."""
    own = [
        p
        for p in arguments_of(fn)[1:]
        if p.name not in ("t", "u") and p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
    ]
    required = [p.name for p in own if p.default is p.empty]
    return required or [p.name for p in own if defaults and isinstance(p.default, int | float)]


def takes_a_vector(fn: Callable[..., Any]) -> bool:
    """Whether it can be called as ``fn(x, theta)``, with any ``t`` and ``u`` that it asks for after those."""
    required = [p for p in arguments_of(fn)[2:] if p.default is p.empty]
    return all(p.name in ("t", "u") or p.kind in (p.VAR_POSITIONAL, p.VAR_KEYWORD) for p in required)


class Formula:
    """Calls ``fn(x, **parameters)``, in the first convention under which it maps each row to its own drift.

    That is settled once, on a few rows of the first call: a function need not take made-up states. Copies keep it.
    """

    def __init__(self, fn: Callable[..., Any], parameters: list[str]) -> None:
        self.fn, self.parameters, self.context = fn, parameters, context_parameters(fn, 1)
        self._convention: _Convention | None = None

    def __repr__(self) -> str:
        name = getattr(self.fn, "__name__", type(self.fn).__name__)
        return f"Formula({name}: {self._convention or 'not called yet'})"

    def __call__(self, x: Tensor, theta: Tensor, context: Context | None) -> Tensor:
        """Return the function's value ``(..., d)``. The leading axes of all arguments broadcast."""
        leading = np.broadcast_shapes(x.shape[:-1], theta.shape[:-1])
        if 0 in leading:
            return x.new_zeros(*leading, x.shape[-1])
        count = int(np.prod(leading))
        given = {"x": x, "theta": theta, **context_arguments(self.context, context)}
        rows = {
            key: value.expand(*leading, -1).reshape(count, value.shape[-1]) for key, value in given.items()
        }
        if self._convention is None:
            self._convention = self._settle(rows)
        convention = self._convention
        cut = rows.values() if convention.numpy else [rows["theta"]] if convention.scalars else []
        if torch.is_grad_enabled() and any(value.requires_grad for value in cut):
            raise ValueError(
                "no gradient can pass through a function that calls NumPy or math; write it with torch's functions, "
                "or call the filter under torch.no_grad()"
            )
        return self._evaluate(convention, rows).reshape(*leading, -1)

    def _settle(self, rows: dict[str, Tensor]) -> _Convention:
        dim, failures = rows["x"].shape[1], dict[_Convention, Exception]()
        # No other axis is as long as this one, so a wrong broadcast shows in the shape.
        count = 2 + max(value.shape[1] for value in rows.values())
        with torch.inference_mode(False), torch.enable_grad(), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            steps = 0.01 * torch.arange(count).to(rows["x"])[:, None]
            # NumPy refuses tensors that carry a gradient, which tells the two kinds of function apart.
            trial = {key: (v[:1].detach() * (1 + steps) + steps).requires_grad_() for key, v in rows.items()}
            # A row must give the same in another place, and beside other rows.
            moved = {key: torch.cat([value[1:], 1.1 * value[-1:]]) for key, value in trial.items()}
            for convention in _CONVENTIONS:
                try:
                    same = {"theta": trial["theta"][:1].expand(count, -1)} if convention.scalars else {}
                    first, second = (self._evaluate(convention, part | same) for part in (trial, moved))
                    if torch.allclose(first[1:], second[:-1], rtol=1e-5, atol=0, equal_nan=True):
                        return convention
                except Exception as error:  # the user's code can raise anything
                    failures[convention] = error
            faults = (e for tried, e in failures.items() if self._is_its_own_fault(e, tried, trial))
            cause = next(faults, None)
        raise ValueError(
            f"the function {getattr(self.fn, '__name__', self.fn)} must take many states x at once, (n, {dim}), and "
            f"return the drift of each, but {f'it failed ({cause})' if cause else 'it mixes the rows'}; write it "
            "with NumPy's or torch's functions, such as where in place of if"
        ) from cause

    def _is_its_own_fault(self, error: Exception, convention: _Convention, rows: dict[str, Tensor]) -> bool:
        """Whether the function fails alike without the gradient that the trial has put in its way."""
        if convention.numpy:
            return True
        try:
            with torch.no_grad():
                self._evaluate(convention, rows)
        except Exception as again:
            return repr(again) == repr(error)
        return False

    def _evaluate(self, convention: _Convention, rows: dict[str, Tensor]) -> Tensor:
        if not (convention.scalars and self.parameters):
            return self._call(convention, rows)
        which = rows["theta"].detach().unique(dim=0, return_inverse=True)[1]
        order = which.argsort(stable=True)
        parts = [
            self._call(convention, {key: value[own] for key, value in rows.items()})
            for own in order.split(which.bincount().tolist())
        ]
        return torch.cat(parts)[order.argsort()]

    def _call(self, convention: _Convention, rows: dict[str, Tensor]) -> Tensor:
        (scalars, layout, numpy), shape = convention, rows["x"].shape

        def laid_out(value: Tensor, state: bool = False) -> Any:
            if layout is not _Layout.COLUMNS:
                first = layout is _Layout.COORDINATES_FIRST
                value = value.T if first and (state or value.shape[1] > 1) else value.squeeze(1)
            return value.numpy(force=True) if numpy else value

        def call(x: Tensor, theta: Tensor, **context: Tensor) -> Tensor:
            own = theta[0].tolist() if scalars else map(laid_out, theta.unsqueeze(-1).unbind(1))
            named = dict(zip(self.parameters, own, strict=True))
            with np.errstate(all="ignore"):  # a drift that is not finite is refused later, with its cure
                output = self.fn(laid_out(x, True), **named, **{k: laid_out(v) for k, v in context.items()})
            return _as_rows(output, layout, shape).to(x.device)

        context = {key: value for key, value in rows.items() if key in self.context}
        return call_user(call, rows["x"], rows["theta"], leading=None, owner=self.fn, **context)


def _as_rows(output: Any, layout: _Layout, shape: torch.Size) -> Tensor:
    """Return a function's output as ``(n, d)``. It may list the coordinates, and a constant stands for every row."""

    def tensor(value: Any) -> Tensor:
        return value if isinstance(value, Tensor) else torch.from_numpy(np.array(value, np.float64))

    if isinstance(output, list | tuple):
        if len(output) != shape[1]:
            raise ValueError(f"it gave {len(output)} coordinates")
        return torch.cat([_as_rows(part, layout, torch.Size([shape[0], 1])) for part in output], 1)
    values = tensor(output)
    if values.ndim == 0 or (values.shape == shape[1:] and layout is _Layout.COLUMNS):
        return values.double().expand(shape)
    values = values.T if layout is _Layout.COORDINATES_FIRST and values.ndim == 2 else values
    values = values[:, None] if values.ndim == 1 else values
    if values.shape != shape:
        raise ValueError(f"for states of shape {tuple(shape)} it gave {tuple(values.shape)}")
    return values.double()
