"""Calling a function or a module that the user wrote."""

import inspect
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torch_enkbf.data import validate
from torch_enkbf.data.steps import Context, Needs


def arguments_of(fn: Callable[..., Any]) -> list[inspect.Parameter]:
    """Return those of a function or a module; none for a built-in function, which has no signature."""
    try:
        return list(inspect.signature(fn.forward if isinstance(fn, nn.Module) else fn).parameters.values())
    except (TypeError, ValueError):
        return []


def context_parameters(fn: Callable[..., Any], given: int) -> dict[str, bool]:
    """Return which of ``t`` and ``u`` the function takes after its first ``given`` arguments, and if it must.

    A parameter with a default other than None is the function's own setting, and is left alone.
    """
    return {
        p.name: p.default is p.empty
        for p in arguments_of(fn)[given:]
        if p.name in ("t", "u")
        and (p.default is p.empty or p.default is None)
        and p.kind is not p.POSITIONAL_ONLY
    }


def needs_of(parameters: dict[str, bool]) -> Needs:
    return Needs(time=bool(parameters), any_inputs="u" in parameters)


def context_arguments(parameters: dict[str, bool], context: Context | None) -> dict[str, Tensor]:
    """Return the keyword arguments for a function with those ``parameters``."""
    if context is None:
        return {}
    if parameters.get("u") and context.u.shape[-1] == 0:
        raise ValueError(
            "the model's function takes inputs, so pass their values with each chunk: u=, (n, inputs)"
        )
    return {name: value for name in parameters if (value := getattr(context, name)).shape[-1]}


def call_user(
    fn: Callable[..., Any],
    *arguments: Tensor,
    leading: tuple[int, ...] | None = None,
    owner: Any = None,
    **named: Tensor,
) -> Tensor:
    """Call a user's function or module in its own precision, and return float64.

    If ``leading`` is given, the arguments are broadcast to those axes. If ``fn`` only wraps the user's function,
    that is its ``owner``.
    """
    owner = fn if owner is None else owner
    modules = list(owner.modules()) if isinstance(owner, nn.Module) else []
    dtype = _precision(modules)

    def call(dtype: torch.dtype) -> Any:
        given = (prepared(argument, dtype) for argument in arguments)
        return fn(*given, **{name: prepared(value, dtype) for name, value in named.items()})

    def prepared(argument: Tensor, dtype: torch.dtype) -> Tensor:
        # A copy, so that a function which works in place cannot reach the data or the ensemble.
        copy = argument.to(dtype, copy=True)
        return copy if leading is None else copy.expand(*leading, -1)

    # In training mode, dropout and batch norm would make the drift depend on chance and on the chunk.
    training = [part for part in modules if part.training]
    try:
        _set_training(training, False)
        output = _in_either_precision(call) if dtype is torch.float64 else call(dtype)
    finally:
        _set_training(training, True)
    return validate.real("the model's output", output)


# The Kalman filter calls a module several times a sample. These two go around the methods of ``nn.Module``, which
# would then take longer than a small network does.
def _precision(modules: list[nn.Module]) -> torch.dtype:
    """Return that of the first real weight, or else buffer, or else float64."""
    for kind in ("_parameters", "_buffers"):
        for part in modules:
            for tensor in getattr(part, kind).values():
                if tensor is not None and tensor.is_floating_point():
                    return tensor.dtype
    return torch.float64


def _set_training(modules: list[nn.Module], training: bool) -> None:
    for part in modules:
        if "training" in (own := vars(part)):
            own["training"] = training
        else:  # a scripted or compiled module keeps it elsewhere
            part.training = training


def _in_either_precision(call: Callable[[torch.dtype], Any]) -> Any:
    """A plain function that uses a float32 network or matrix shows its precision only by failing in float64."""
    try:
        return call(torch.float64)
    except (torch.linalg.LinAlgError, torch.OutOfMemoryError):
        raise  # float32 could only hide these
    except RuntimeError as error:
        try:
            output = call(torch.float32)
        except RuntimeError as again:
            # If they differ, either may be the fault, and the other a mere clash of precisions.
            if repr(again) != repr(error):
                raise RuntimeError(f"{error}; and in float32: {again}") from error
            raise error from None
        try:
            call(torch.float64)
        except RuntimeError:
            return output
        raise  # the failure was a passing one, and no clash of precisions
