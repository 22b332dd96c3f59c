"""Formulas mean what they say, and a bad one, or a bad file, gets a message that points at the place."""

import numpy as np
import pytest
import scipy.stats
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from torch_enkbf import Equations, StateSpace
from torch_enkbf.state_space import formula

GOOD = {"drift": {"x": "-rate * x"}, "observe": {"y": "x"}, "parameters": {"rate": 1}}
TOML = """inputs = ["heater"]
interpolation = "linear"

[drift]
air = "(level - air) * rate + gain * heater"

[noise]
air = "size"

[observe]
"indoor (°C)" = "air"

[parameters]
rate = 0.5
level = {normal = [20, 5]}
gain = {uniform = [0, 4]}
size = {lognormal = [0, 1]}

[initial]
air = ["level", 0]
"""


def value_of(text, x):
    model = Equations({"x": 0}, observe={"y": text}, parameters={})
    return model.simulate([0.0], start=[x])[1].item()


@pytest.mark.parametrize("name", [name for name in formula.FUNCTIONS if name not in ("min", "max")])
def test_each_function(name):
    assert_allclose(value_of(f"{name}(x)", 0.7), getattr(np, name)(0.7), rtol=1e-14)


TEXTS = st.recursive(
    st.sampled_from(["x", "2", "0.3", "pi"]),
    lambda inner: (
        st.builds("({} {} {})".format, inner, st.sampled_from("+-*"), inner)
        | st.builds("{} / (1 + ({})**2)".format, inner, inner)
        | st.builds("{}({}, {})".format, st.sampled_from(["min", "max"]), inner, inner)
        | st.builds("-{}".format, inner)
        | st.builds("(1 + abs({}))**{}".format, inner, st.sampled_from([-2, 0, 0.5, 3, 7, 9]))
    ),
    max_leaves=6,
)


@given(text=TEXTS, x=st.floats(-2, 2))
def test_any_formula_equals_pythons_value(text, x):
    assert_allclose(value_of(text, x), eval(text, {"x": x, "pi": np.pi}), rtol=1e-10, atol=1e-12)


@given(text=TEXTS, x=st.floats(-2, 2))
def test_a_formula_that_is_taken_as_linear_is(text, x):
    terms = formula.affine(formula.parsed(text, "here", ["x"]), ["x"])
    values = [value_of(text, at) for at in (x - 1, x, x + 1)]
    assert terms is None or abs(values[0] + values[2] - 2 * values[1]) <= 1e-10 * max(map(abs, [*values, 1]))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"drift": {"x": "-rate * x^2"}}, r"drift of x, at character 10: write \*\* for a power"),
        ({"drift": {"x": "-rat * x"}}, "character 2: 'rat' is not defined; did you mean 'rate'"),
        ({"drift": {"x": "-rate x"}}, "character 7: this is no formula"),
        ({"drift": {"x": "-rate * (x"}}, "character 9: .* never closed"),
        ({"drift": {"x": ""}}, "drift of x.* no formula"),
        ({"drift": {"x": "rate * erf(x)"}}, "'erf' is no function"),
        ({"drift": {"x": "rate * max(x)"}}, "max takes 2 arguments"),
        ({"drift": {"x": "rate * x.real"}}, "character 8: a formula holds only"),
        ({"drift": {"x": "__import__('os').getpid() * rate"}}, "a formula holds only"),
        ({"drift": {"x": "rate * (x > 0)"}}, "a formula holds only"),
        ({"drift": {"x": "rate * 1e999"}}, "too large"),
        ({"drift": {"x": "rate" + " + x" * 600}}, "2,404 characters, and the limit is 2,000"),
        ({"drift": {"x": "-" * 1500 + "rate"}}, "nested more than 100"),
        ({"drift": {"x": "(" * 500 + "rate" + ")" * 500}}, "nested more than 100"),
        (
            {"drift": {f"x{i}": "rate" for i in range(25)}, "observe": {"y": "x0"}},
            "25 states, and the limit is 24",
        ),
        ({"drift": {"x": None}}, "drift of x must be a number"),
        ({"drift": {"x": lambda x, speed: x}}, "argument 'speed' is not defined"),
        ({"drift": {}}, "need a state"),
        ({"drift": ["x"]}, "drift must be a dict"),
        ({"parameters": {"rate": 1, "spare": 1}}, "parameter 'spare' is unused"),
        ({"inputs": ["sun"]}, "input 'sun' is unused"),
        ({"constants": {"rate": 1}}, "'rate' is given twice, as a parameter and as a constant"),
        ({"inputs": ["y"]}, "'y' is given twice"),
        ({"parameters": {"rate": 1, "t": 1}}, "'t' is given twice, as the time"),
        ({"parameters": {"lambda": 1}}, "'lambda' is a keyword"),
        ({"inputs": ["air temp"]}, "'air temp' cannot name an input"),
        ({"parameters": {"rate": 0}}, "guess for rate .* give a prior"),
        ({"parameters": {"rate": "1"}}, "rate must be a rough guess"),
        (
            {"parameters": {"rate": scipy.stats.poisson(3)}},
            "for rate, the prior from SciPy must be continuous",
        ),
        ({"noise": {"z": 1}}, "noise has 'z', which is no state"),
        ({"error": {"x": 1}}, "error has 'x', which is no measured column"),
        ({"initial": {"x": 3}}, "x must be a mean and a deviation"),
        ({"initial": {"x": ("x", 1)}}, "initial mean of x.* 'x' is not defined"),
        ({"interpolation": "spline"}, "spline"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_a_fault_is_named(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        Equations(**GOOD | changes)


@pytest.mark.parametrize(
    ("fn", "message"),
    [
        (lambda x, rate: rate if x > 0 else 0, "drift of x: the function failed"),
        (lambda x, rate: x[:3], "shape"),
    ],
)
def test_a_function_that_fails_is_named_and_the_state_is_kept(fn, message):
    filt = StateSpace(Equations(**GOOD | {"drift": {"x": fn}}), dt=1)
    with pytest.raises(ValueError, match=message):
        filt.update(np.arange(3000.0))
    assert filt.state_dict()["groups.0.clock.samples"] == 0


def test_a_path_that_leaves_a_formulas_domain_names_it():
    with pytest.raises(ValueError, match="from row 3 on, where the observation of y leaves"):
        Equations({"x": -1}, observe={"y": "log(x)"}, parameters={}).simulate([0, 1, 2, 3], start=[2.5])


@pytest.mark.parametrize("encode", [str.encode, lambda text: text.replace("\n", "\r\n").encode("utf-8-sig")])
def test_a_file_gives_the_same_equations(encode, tmp_path):
    (path := tmp_path / "room.toml").write_bytes(encode(TOML))
    room = Equations.load(path)
    assert (room.states, room.columns, room.inputs) == (("air",), ("indoor (°C)",), ("heater",))
    # Under the priors' centres, air′ = (20 − air)/2 + 2t from 20 on.
    assert_allclose(room.simulate([0, 1.0], [0, 1.0], noise=False)[1][1], 20 + 4 - 8 * (1 - np.exp(-0.5)))
    lower, upper = StateSpace(room).estimate().interval()
    assert lower[2] >= 0 and upper[2] <= 4 and lower[3] >= 0


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "* rate +",
            "* rte +",
            r"room.toml, line 5: the drift of air, at character 17: 'rte' is not defined",
        ),
        ('air = "size"', 'air = "size^2"', r"room.toml, line 8: the noise of air"),
        ('air = "size"', "air = size", r"line 8.*'air = size'.*in quotes"),
        ("rate = 0.5", "rate = 0.5\nrate = 1", "line 15.*given twice"),
        ("[observe]", "[observed]", "unknown key 'observed'; did you mean 'observe'"),
        ("[20, 5]", "[20, -5]", "level needs finite numbers, and a deviation above 0"),
        ("normal = [20, 5]", "gamma = [2, 1]", "level must be a number"),
        ("[initial]", 'inputs = ["heater"]\n[initial]', r"inputs stands under \[parameters\]; move it"),
    ],
)
def test_a_bad_file_is_pointed_at(old, new, message, tmp_path):
    (path := tmp_path / "room.toml").write_text(TOML.replace(old, new), encoding="utf-8")
    with pytest.raises(ValueError, match=message):
        Equations.load(path)


def test_a_module_is_passed_tensors_by_name_and_belongs_to_the_filter():
    class Pull(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.layer = torch.nn.Linear(1, 1, bias=False)
            torch.nn.init.constant_(self.layer.weight, -2.0)

        def forward(self, x, rate):
            return rate * self.layer(x[:, None])[:, 0]

    model = Equations(**GOOD | {"drift": {"x": Pull()}})
    assert_allclose(model.simulate([0, 1.0], start=[1])[0][1], np.exp(-2), rtol=1e-5)
    assert len(list(StateSpace(model).parameters())) == 1
