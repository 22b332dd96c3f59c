"""Formulas as lists of operations for the interpreter in native/formulas.cpp."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch

from torch_enkbf.models.user_function import call_user
from torch_enkbf.numerics.native import loops
from torch_enkbf.state_space.formula import Function, Node

_CODES = {name: code for code, name in enumerate(loops.OPERATIONS.split())}


@dataclass(frozen=True)
class _Calls:
    """Runs the user's functions in torch, when the interpreter comes to one."""

    functions: tuple[Function, ...]
    registers: Mapping[str, int]

    def __call__(self, which: int, values: np.ndarray, target: int) -> None:
        (fn, arguments, place), count = self.functions[which], values.shape[1]
        given = [torch.from_numpy(values[self.registers[name]]) for name in arguments]
        try:
            with torch.no_grad():
                result = call_user(
                    lambda *own: fn(**dict(zip(arguments, own, strict=True))), *given, owner=fn
                )
        except Exception as error:  # the user's code can raise anything
            raise ValueError(
                f"{place}: the function failed ({type(error).__name__}: {error}); each of its arguments is a "
                "tensor of many values, so write it with torch's functions, such as where in place of if"
            ) from error
        if result.shape not in ((), (1,), (count,), (count, 1)):
            raise ValueError(
                f"{place}: the function must return a value for each of the {count} that its arguments hold, "
                f"but gave the shape {tuple(result.shape)}"
            )
        values[target] = result.numpy(force=True).ravel()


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
