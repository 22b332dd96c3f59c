"""A formula as a tree. Text is parsed and never executed."""

import ast
import difflib
import math
import unicodedata
from collections.abc import Callable, Collection, Iterator
from numbers import Real
from typing import Any, NamedTuple

from torch_enkbf.models.user_function import arguments_of

LONGEST, DEEPEST = 2000, 100  # a formula's characters, and its levels of nesting
_UNARY = ("abs", "sign", "sqrt", "exp", "log", "sin", "cos", "tan", "tanh", "atan")
FUNCTIONS = (*_UNARY, "log10", "sinh", "cosh", "min", "max")
_OPERATORS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "**"}
_HIGHEST_PRODUCT = 8  # a whole power up to this is multiplied out


class Node(NamedTuple):
    """An ``operation`` on ``operands``; or a ``"name"``, a ``"number"`` or a ``"call"``, which has a ``value``."""

    operation: str
    operands: tuple["Node", ...] = ()
    value: Any = None

    def walk(self) -> Iterator["Node"]:
        """Yield each node once, after its operands."""
        seen, stack = set[int](), [(self, False)]
        while stack:
            node, ready = stack.pop()
            if ready:
                yield node
            elif id(node) not in seen:
                seen.add(id(node))
                stack += [(node, True), *((operand, False) for operand in node.operands)]

    def names(self) -> set[str]:
        """Return the names that the value depends on."""
        nodes = list(self.walk())
        called = (name for node in nodes if node.operation == "call" for name in node.value.arguments)
        return {*called, *(node.value for node in nodes if node.operation == "name")}


class Function(NamedTuple):
    """A user's function or module, the names that it takes, and the ``place`` of its formula."""

    fn: Callable[..., Any]
    arguments: tuple[str, ...]
    place: str


def number(value: float) -> Node:
    return Node("number", value=float(value))


def named(name: str) -> Node:
    return Node("name", value=name)


ZERO, ONE = number(0), number(1)


def applied(operation: str, *operands: Node) -> Node:
    return Node(operation, operands)


def parsed(formula: Any, place: str, names: Collection[str]) -> Node:
    """Return the tree of a number, a text or a function in those ``names``. Errors begin with the ``place``."""
    if isinstance(formula, str):
        return _Parser(formula, place, names).tree()
    if callable(formula):
        return _call(formula, place, names)
    if (value := as_number(formula)) is None:
        raise TypeError(f"{place} must be a number, a formula as text, or a function, not {formula!r}")
    if not math.isfinite(value):
        raise ValueError(f"{place} must be finite, not {value}")
    return number(value)


def as_number(value: Any) -> float | None:
    """Return a real number of Python, NumPy or torch as a float, and None for anything else."""
    value = value.item() if getattr(value, "shape", None) == () else value
    return float(value) if isinstance(value, Real) and not isinstance(value, bool) else None


def _call(fn: Callable[..., Any], place: str, names: Collection[str]) -> Node:
    arguments: list[str] = []
    for p in arguments_of(fn):
        if p.kind is p.VAR_KEYWORD:
            arguments += [name for name in names if name not in arguments]
        elif p.name in names and p.kind not in (p.POSITIONAL_ONLY, p.VAR_POSITIONAL):
            arguments.append(p.name)
        elif p.default is p.empty:
            raise ValueError(
                f"{place}: the function's argument {_unknown(p.name, names)}. A function or a module's forward "
                "takes its values by name, as in lambda x, rate: -rate * x"
            )
    return Node("call", value=Function(fn, tuple(arguments), place))


def _unknown(name: str, names: Collection[str]) -> str:
    near = difflib.get_close_matches(name, list(names), 1)
    cure = f"did you mean {near[0]!r}?" if near else f"the names here are {', '.join(names) or 'none'}"
    return f"{name!r} is not defined; {cure}"


class _Parser:
    def __init__(self, text: str, place: str, names: Collection[str]) -> None:
        self._text, self._place = " ".join(text.split()), place
        self._names = {unicodedata.normalize("NFKC", name): name for name in names}  # as Python reads them

    def tree(self) -> Node:
        if len(self._text) > LONGEST:
            raise ValueError(
                f"{self._place} has {len(self._text):,} characters, and the limit is {LONGEST:,}"
            )
        for mark, fault in (("^", "write ** for a power, not ^"), ("#", "a formula has no comments")):
            if mark in self._text:
                raise self._error(fault, self._text.index(mark))
        try:
            body = ast.parse(self._text, mode="eval").body
        except (RecursionError, MemoryError):
            raise self._too_deep() from None
        except (SyntaxError, ValueError) as error:
            cause = getattr(error, "msg", str(error)).partition(". Perhaps")[0]
            if "too many nested" in cause:
                raise self._too_deep() from None
            column = (getattr(error, "offset", 0) or len(self._text) + 1) - 1
            raise self._error(f"this is no formula ({cause}); a product needs its *", column) from None
        return self._node(body, 0)

    def _too_deep(self) -> ValueError:
        return ValueError(f"{self._place} is nested more than {DEEPEST} levels deep, which is the limit")

    def _error(self, fault: str, where: int | ast.expr) -> ValueError:
        column = where if isinstance(where, int) else len(self._text.encode()[: where.col_offset].decode())
        first = max(column - 50, 0)
        shown = "".join(c if c.isprintable() else "?" for c in self._text[first : column + 50])
        return ValueError(
            f"{self._place}, at character {column + 1}: {fault}\n    {shown}\n    {' ' * (column - first)}^"
        )

    def _node(self, part: ast.expr, depth: int) -> Node:
        if depth > DEEPEST:
            raise self._too_deep()
        match part:
            case ast.Constant(value) if type(value) in (int, float):
                if not abs(value) < 1e308:  # type: ignore[arg-type]
                    raise self._error("the number is too large", part)
                return number(value)  # type: ignore[arg-type]
            case ast.Name(name) if name in self._names:
                return named(self._names[name])
            case ast.Name("pi"):
                return number(math.pi)
            case ast.Name(name):
                raise self._error(_unknown(name, self._names.values()), part)
            case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
                node = self._node(operand, depth + 1)
                return node if isinstance(sign, ast.UAdd) else _negated(node)
            case ast.BinOp(left, operator, right) if type(operator) in _OPERATORS:
                a, b = self._node(left, depth + 1), self._node(right, depth + 1)
                return (
                    _power(a, b)
                    if isinstance(operator, ast.Pow)
                    else applied(_OPERATORS[type(operator)], a, b)
                )
            case ast.Call(ast.Name(name), arguments, []):
                if name not in FUNCTIONS:
                    raise self._error(f"{name!r} is no function; choose from {', '.join(FUNCTIONS)}", part)
                if len(arguments) != (count := 2 if name in ("min", "max") else 1):
                    raise self._error(f"{name} takes {count} argument{'s' * (count > 1)}", part)
                return _function(name, *(self._node(each, depth + 1) for each in arguments))
        raise self._error(
            "a formula holds only numbers, names, + - * / **, brackets, and functions such as exp, sign and max",
            part,
        )


def _negated(node: Node) -> Node:
    return number(-node.value) if node.operation == "number" else applied("neg", node)


def _power(base: Node, exponent: Node) -> Node:
    if exponent.operation != "number" or exponent.value not in range(1, _HIGHEST_PRODUCT + 1):
        return applied("**", base, exponent)
    product = base
    for bit in f"{int(exponent.value):b}"[1:]:
        product = applied("*", product, product)
        product = applied("*", product, base) if bit == "1" else product
    return product


def _function(name: str, *operands: Node) -> Node:
    if name == "log10":
        return applied("/", applied("log", *operands), number(math.log(10)))
    if name not in ("sinh", "cosh"):
        return applied(name, *operands)
    cosh = applied(
        "/", applied("+", applied("exp", *operands), applied("exp", _negated(*operands))), number(2)
    )
    return cosh if name == "cosh" else applied("*", cosh, applied("tanh", *operands))


def affine(node: Node, variables: Collection[str]) -> dict[str | None, Node] | None:
    """Return the coefficient of each of the ``variables``, and under None the rest; None if there are none such."""
    if node.names().isdisjoint(variables):
        return {None: node}
    if node.operation == "name":
        return {node.value: ONE}
    if node.operation not in ("neg", "+", "-", "*", "/"):
        return None
    if node.operation in ("*", "/"):
        varying = [not operand.names().isdisjoint(variables) for operand in node.operands]
        if varying[1] and (varying[0] or node.operation == "/"):
            return None
        inner, factor = node.operands[::-1] if varying[1] else node.operands
        terms = affine(inner, variables)
        return terms and {key: applied(node.operation, term, factor) for key, term in terms.items()}
    *first, last = (affine(operand, variables) for operand in node.operands)
    left = first[0] if first else {}
    if left is None or last is None:
        return None
    sign = "+" if node.operation == "+" else "-"
    return left | {key: applied(sign, left.get(key, ZERO), term) for key, term in last.items()}
