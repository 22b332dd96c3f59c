"""Changing units only rescales the result."""

import numpy as np
import pytest

from tests.contract import drifts
from tests.contract.cases import cases
from tests.torch_enkbf.support import assert_same


def has_no_unit(case):
    return case.method != "noisy"  # the paper's √2 dV has one


def assert_rescales(case, x_unit, t_unit, stamps=None):
    x, t = case.data()
    x_unit = np.ones(case.dim) * x_unit
    stamps = stamps or (lambda t: t * t_unit)
    estimate = case.build(x_unit, t_unit)(x * x_unit, None if t is None else stamps(t))
    assert_same(
        estimate, case.expected(), 1e-8 * case.rounding, case.drift(x_unit, t_unit)[1], x_unit, t_unit
    )


@cases(has_no_unit)
@pytest.mark.parametrize(("x", "t"), [(1e9, 1e-6), (1e-9, 1e6)])
def test_other_units(case, x, t):
    assert_rescales(case, x, t)


@cases(lambda case: has_no_unit(case) and case.dim > 1 and case.drift is not drifts.advection)
def test_each_coordinate_in_its_own_unit(case):
    assert_rescales(case, np.geomspace(1e-7, 1e8, case.dim), 1.0)


@cases(lambda case: case.times == "stamps")
def test_epoch_seconds(case):
    assert_rescales(case, 1.0, 1.0, lambda t: t + 1.7e9)


@cases(lambda case: case.times == "stamps" and not case.build().needs.time)  # a phase is a float
def test_integer_ticks_past_the_reach_of_float64(case):
    assert_rescales(case, 1.0, 2.0**20, lambda t: (t * 2**20).astype(np.int64) + 1_700_000_000 * 10**9)
