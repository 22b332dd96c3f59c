"""Formulas as lists of operations for the interpreter in native/formulas.cpp."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_enkbf.models.user_function import call_user
from torch_enkbf.numerics.native import loops
from torch_enkbf.state_space.formula import Function, Node

_NAMES = loops.OPERATIONS.split()
_CODES = {name: code for code, name in enumerate(_NAMES)}


def _power(base: Tensor, exponent: Tensor) -> Tensor:
    """A root of a value of 0 or below is 0, and so is its slope."""
    flat = (base <= 0) & (exponent > 0) & (exponent != exponent.round())
    return (base.masked_fill(flat, 1.0) ** exponent).masked_fill(flat, 0.0)


_BINARY: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    "+": torch.add,
    "-": torch.sub,
    "*": torch.mul,
    "/": torch.div,
    "**": _power,
    "min": torch.minimum,
    "max": torch.maximum,
}


def _value(function: Function, given: list[Tensor], count: int) -> Tensor:
    """Return what a user's function gives for arguments ``(count,)``: as many values, or one for all."""
    fn, arguments, place = function
    try:
        result = call_user(lambda *own: fn(**dict(zip(arguments, own, strict=True))), *given, owner=fn)
    except Exception as error:  # the user's code can raise anything
        raise ValueError(
            f"{place}: the function failed ({type(error).__name__}: {error}); each of its arguments is a "
            "tensor of many values, so write it with torch's functions, such as where in place of if"
        ) from error
    if result.shape not in ((count,), (count, 1), (), (1,)):
        raise ValueError(
            f"{place}: the function must return a value for each of the {count} that its arguments hold, "
            f"but gave the shape {tuple(result.shape)}"
        )
    return result


@dataclass(frozen=True)
class _Calls:
    """Runs the user's functions in torch, when the interpreter comes to one."""

    functions: tuple[Function, ...]
    registers: Mapping[str, int]

    def __call__(self, which: int, values: np.ndarray, target: int) -> None:
        function = self.functions[which]
        given = [torch.from_numpy(values[self.registers[name]]) for name in function.arguments]
        with torch.set_grad_enabled(False):
            values[target] = _value(function, given, values.shape[1]).numpy(force=True).ravel()


class Program(NamedTuple):
    """The registers hold the variables, then the ``numbers``, then the result of each row of the ``code``.

    Attributes:
        code: ``(count, 3)``: the operation, and the registers of its operands.
        setup: How many of the first rows depend on nothing that varies, and so are run once.
        results: The register of each formula's value.
    """

    code: np.ndarray
    setup: int
    numbers: np.ndarray
    results: np.ndarray
    calls: _Calls

    def __call__(self, variables: np.ndarray) -> np.ndarray:
        """Return the formulas' values ``(n, results)`` for ``(n, variables)``."""
        results = np.empty((len(variables), len(self.results)))
        for start in range(0, len(variables), 4096):  # each register holds all the rows
            rows = slice(start, start + 4096)
            loops.evaluate_formulas(tuple(self), np.array(variables[rows], order="C"), results[rows])
        return results

    def in_torch(self, variables: Sequence[Tensor], shape: torch.Size) -> list[Tensor]:
        """Return each formula's values with their graph, for variables that broadcast to that ``shape``."""
        registers, calls = [*variables, *torch.tensor(self.numbers)], self.calls
        for code, a, b in self.code.tolist():
            if (name := _NAMES[code]) == "call":
                function = calls.functions[a]
                given = [
                    registers[calls.registers[key]].expand(shape).flatten() for key in function.arguments
                ]
                value = _value(function, given, shape.numel()).flatten().expand(shape.numel()).reshape(shape)
            elif name == "sqrt":
                value = _power(registers[a], torch.tensor(0.5))
            elif name in _BINARY:
                value = _BINARY[name](registers[a], registers[b])
            else:
                value = getattr(torch, name)(registers[a])
            registers.append(value)
        return [registers[result].expand(shape) for result in self.results]


def compiled(
    formulas: Sequence[Node], varying: Sequence[str], fixed: Sequence[str], constants: Mapping[str, float]
) -> Program:
    """Return the program whose variables are ``varying`` and then ``fixed``. Equal parts are worked out once."""
    keys: dict[int, Any] = {}  # by the id of a node
    steps: dict[tuple[Any, ...], int] = {}
    moves: dict[Any, bool] = {name: name in varying for name in (*varying, *fixed, *constants)}
    numbers: dict[Any, float] = dict(constants)
    functions: list[Function] = []
    for node in (node for formula in formulas for node in formula.walk() if id(node) not in keys):
        if node.operation == "name":
            key = node.value
        elif node.operation == "number":
            numbers[key := repr(node.value)], moves[key] = node.value, False
        elif node.operation == "call":
            key = steps.setdefault(("call", len(functions)), len(steps))
            moves[key] = any(moves[name] for name in node.value.arguments)
            functions.append(node.value)
        else:
            operands = [keys[id(operand)] for operand in node.operands]
            key = steps.setdefault((node.operation, operands[0], operands[-1]), len(steps))
            moves[key] = any(moves[operand] for operand in operands)
        keys[id(node)] = key
    order = sorted(steps, key=lambda step: moves[steps[step]])
    registers = {
        key: i for i, key in enumerate([*varying, *fixed, *numbers, *(steps[step] for step in order)])
    }
    code = [
        (_CODES[operation], *((rest[0], 0) if operation == "call" else (registers[key] for key in rest)))
        for operation, *rest in order
    ]
    return Program(
        np.array(code, np.int64).reshape(-1, 3),
        sum(not moves[key] for key in steps.values()),
        np.array(list(numbers.values()), np.float64),
        np.array([registers[keys[id(formula)]] for formula in formulas], np.int64),
        _Calls(tuple(functions), {name: registers[name] for name in (*varying, *fixed, *constants)}),
    )
