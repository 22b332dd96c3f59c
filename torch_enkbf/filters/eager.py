"""Keeps a filter out of torch's graphs: ``compile`` goes around it; ``export``, ``trace`` and ``script`` refuse."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property, wraps
from types import FunctionType
from typing import Any, NoReturn, TypeVar

import torch
from torch import nn
from torch._C import _is_tracing
from torch.compiler import is_exporting

from torch_enkbf.predictions.prediction import Prediction
from torch_enkbf.results.estimate import Estimate
from torch_enkbf.state_space.differentiable import ThroughEarlierStops

_REASON = (
    "a filter keeps state and runs C++ loops, so it cannot be part of a graph. Use torch.compile without fullgraph, "
    "which leaves the filter out; or export, trace or script only the modules around it, and keep the filter by "
    "torch_enkbf.save"
)
_PLAIN = {"dim", "batch", "needs", "labels", "extra_repr"}  # these only read settings

Function = TypeVar("Function", bound=Callable[..., Any])


def refuse_graphs() -> None:
    """Refuse a call that ``torch.export`` or ``torch.jit.trace`` is recording."""
    if _is_tracing() or is_exporting():
        raise RuntimeError(_REASON)


def leave_out(function: Function) -> Function:
    """Break the caller's graph at the function, and compile nothing that it calls.

    ``torch.compiler.disable`` does the same, but it imports the compiler, which takes a second, and slows each call.
    """
    function._torchdynamo_disable, function._torchdynamo_disable_msg = True, _REASON  # type: ignore[attr-defined]
    with suppress(AttributeError, TypeError):  # if a later torch changes these names, only compiling suffers
        frames = torch._C._dynamo.eval_frame
        skip = frames._FrameAction.SKIP
        frames.set_code_exec_strategy(function.__code__, frames._FrameExecStrategy(skip, skip))
    return function


def _eager(method: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(method)
    def outside_graphs(*arguments: Any, **named: Any) -> Any:
        refuse_graphs()
        return method(*arguments, **named)

    return leave_out(outside_graphs)


class EagerModule(nn.Module):
    """A module whose subclasses' constructors, public methods and properties always run as plain Python.

    A method for which a wrapper is too slow is marked with ``leave_out``, and calls ``refuse_graphs`` itself.
    """

    @leave_out  # a filter's module is imported on first use, which may be in compiled code
    def __init_subclass__(cls, **named: Any) -> None:
        super().__init_subclass__(**named)
        for name, member in list(vars(cls).items()):
            if name in _PLAIN or (name.startswith("_") and name != "__init__"):
                continue
            if isinstance(member, FunctionType) and "_torchdynamo_disable" not in vars(member):
                setattr(cls, name, _eager(member))
            elif isinstance(member, property) and member.fget:
                setattr(cls, name, member.getter(_eager(member.fget)))

    def __prepare_scriptable__(self) -> NoReturn:
        raise RuntimeError(_REASON)


def _functions_of(cls: type) -> Iterator[Callable[..., Any]]:
    for member in vars(cls).values():
        function = member.func if isinstance(member, cached_property) else getattr(member, "fget", member)
        if isinstance(function, FunctionType):
            yield function


# A filter's work goes on after it has returned: in its results' methods, and in the backward pass.
for _function in (*_functions_of(Estimate), *_functions_of(Prediction), ThroughEarlierStops.backward):
    leave_out(inspect.unwrap(_function))  # a decorator's code is shared with all that it decorates
