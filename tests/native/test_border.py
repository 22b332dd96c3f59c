"""A wrong argument gives a Python exception, never a crash. Under the sanitisers, a stray read fails these too."""

import ast
import copy
from pathlib import Path

import numpy as np
import pytest

from streams.synthetic.native import simulators
from tests.native.calls import functions, leaves, rebuilt, recorded
from torch_enkbf.numerics.native import loops

ROOT = Path(__file__).parents[2]
every_function = pytest.mark.parametrize("name", functions(loops) + functions(simulators))


def distinct_calls(name):
    """Return the function, and one call for each kind of shapes that it was given: those of the last axes."""
    module, calls = recorded()[name]
    kinds = {tuple(np.shape(leaf)[2:] for leaf in leaves(call)): call for call in calls}
    assert kinds, f"no call of {name} was recorded"
    return getattr(module, name), kinds.values()


def outcomes(name, changes):
    """Change each argument in each way, and yield the argument, what took its place, and the exception or None."""
    function, calls = distinct_calls(name)
    for call in calls:
        for place, leaf in enumerate(leaves(call)):
            for new in changes(leaf):
                given = copy.deepcopy(leaves(call))
                given[place] = new
                before = copy.deepcopy(given)
                try:
                    function(*rebuilt(call, iter(given)))
                except (TypeError, ValueError) as error:
                    for now, was in zip(given, before, strict=True):
                        np.testing.assert_array_equal(now, was, "a refused call changed an argument")
                    yield leaf, new, error
                else:
                    yield leaf, new, None


def resized(array, axis, size):
    return np.resize(array, (*array.shape[:axis], size, *array.shape[axis + 1 :]))


@every_function
def test_a_wrong_type_is_refused(name):
    def changes(leaf):
        yield "1"  # None may stand for what is not given
        if isinstance(leaf, np.ndarray):
            yield from (leaf.real.astype(np.float32), leaf[..., None], 1.0)

    assert {type(error) for _, _, error in outcomes(name, changes)} == {TypeError}


@pytest.mark.long
@every_function
def test_a_wrong_size_or_number_is_refused_unless_it_makes_sense(name):
    def changes(leaf):
        if isinstance(leaf, np.ndarray):
            for axis, size in enumerate(leaf.shape):
                yield from (
                    resized(leaf, axis, other) for other in {0, 1, max(size - 1, 0), size + 1} - {size}
                )
            if leaf.dtype == np.int64 or leaf.shape[1:] == (2,):  # it may hold indices
                yield from (np.full_like(leaf, value) for value in (-2, 10**6))
        elif (
            leaf is not None and not callable(leaf) and name != "step_lorenz"
        ):  # which would take as many steps as it is told
            yield from (np.nan, -1.0) if isinstance(leaf, float) else (-1, 0, int(leaf) + 1, 2**59, 2**63 - 1)

    assert ValueError in {type(error) for _, _, error in outcomes(name, changes)}


@every_function
def test_wrong_strides_are_refused(name):
    """Only the states, and the ladder's given features, may have any strides."""

    def changes(leaf):
        if isinstance(leaf, np.ndarray) and leaf.size > 1:
            yield np.flip(np.flip(leaf).copy())
            yield np.stack([leaf, leaf], -1)[..., 0]

    taken = {leaf.ndim for leaf, _, error in outcomes(name, changes) if error is None}
    assert taken == {"add_to_ladder": {2, 3}, "sum_of_squares": {3}}.get(name, set())


@every_function
def test_an_unaligned_array_is_refused_and_a_read_only_one_is_never_written(name):
    def unaligned(leaf):
        if isinstance(leaf, np.ndarray) and leaf.size and leaf.itemsize > 1:
            yield np.frombuffer(bytearray(b"\0" + leaf.tobytes()), leaf.dtype, offset=1).reshape(leaf.shape)

    def read_only(leaf):
        if isinstance(leaf, np.ndarray):
            yield np.frombuffer(leaf.tobytes(), leaf.dtype).reshape(leaf.shape)

    assert all(error for _, _, error in outcomes(name, unaligned))
    assert all(new.tobytes() == leaf.tobytes() for leaf, new, _ in outcomes(name, read_only))


@pytest.mark.parametrize(
    ("module", "stub"),
    [(loops, "torch_enkbf/numerics/_loops.pyi"), (simulators, "streams/synthetic/_simulators.pyi")],
)
def test_the_stub_has_each_function_with_its_number_of_arguments(module, stub):
    nodes = ast.parse((ROOT / stub).read_text(encoding="utf-8")).body
    typed = {node.name: len(node.args.posonlyargs) for node in nodes if isinstance(node, ast.FunctionDef)}
    assert typed == {name: len(recorded()[name][1][0]) for name in functions(module)}
