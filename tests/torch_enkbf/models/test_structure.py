"""What follows from a model's structure, for the library's models and for a user's own."""

import copy
import pickle
from abc import ABC

import numpy as np
import pytest
import torch
from torch.distributions import Normal

import torch_enkbf as enkbf
from tests.torch_enkbf.support import DT, assert_close, path
from torch_enkbf.models import Angle, Forced, Linear, LinearModel, Nonlinear, Polynomial, ScaledLinear

A = np.array([[-1.0, 0.5], [-0.5, -1.0]])
FORMS = {"plain": lambda model: model, "forced": lambda model: Forced(model, cycles=[3.0])}


class Spring(LinearModel, ABC):
    def __init__(self):
        super().__init__(1, ["k", "c"])

    def features(self, x, context):
        return torch.cat([-x, -(x**3)], -1)


@pytest.mark.parametrize(("model", "linear"), [(Linear(2), True), (Spring(), True), (Angle(), False)])
def test_forced_is_a_linear_model_only_if_its_own_model_is(model, linear):
    forced = Forced(model, trend=1)
    for each in forced, copy.deepcopy(forced), pickle.loads(pickle.dumps(forced)):
        assert type(each) is Forced and isinstance(each, LinearModel) == linear
        assert not isinstance(each, Linear | Spring)


def test_a_forced_nonlinear_model_has_no_features():
    with pytest.raises(TypeError, match="Angle is no LinearModel"):
        Forced(Angle(), trend=1).features(torch.ones(1), None)


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_a_copy_of_a_used_model_reads_its_own_buffers(form):
    x, model = path(2, 2000), ScaledLinear(A.copy())
    before = enkbf.EnKBF(form(model), dt=DT)(x).mean
    twin = copy.deepcopy(model)
    twin.A = 2 * model.A
    assert_close(enkbf.EnKBF(form(twin), dt=DT)(x).mean[0], before[0] / 2, 1e-6)


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_a_buffer_that_gains_a_gradient_is_seen(form):
    x, model = path(2, 2000), ScaledLinear(A.copy())
    filt = enkbf.EnKBF(form(model), dt=DT)
    filt.update(x[:500])
    filt.update(x[500:1000])
    model.A.requires_grad_()
    filt(x[1000:]).mean[0].backward()
    assert model.A.grad.abs().sum() > 0


class OwnState(Linear):
    def __getstate__(self):
        return vars(self).copy()


def test_a_used_model_with_its_own_getstate_pickles():
    x, model = path(2, 500), OwnState(2)
    expected = enkbf.EnKBF(model, dt=DT)(x).mean
    assert torch.equal(enkbf.EnKBF(pickle.loads(pickle.dumps(model)), dt=DT)(x).mean, expected)


def test_using_a_model_does_not_change_its_pickle():
    model = Forced(Polynomial(1, 2), trend=1)
    before = pickle.dumps(model)
    enkbf.EnKBF(model, dt=DT)(path(1, 500))
    assert pickle.dumps(model) == before


@pytest.mark.parametrize(
    "fn",
    [lambda x, theta: -theta[..., 0] * x, lambda x, theta: x.mul_(theta[..., :1])],
    ids=["axis", "in place"],
)
def test_a_drift_that_fails_by_its_shapes_is_told_how(fn):
    with pytest.raises(ValueError, match=r"theta\[\.\.\., 0:1\]"):
        Nonlinear(fn, 2, ["a"])(torch.ones(3, 1, 2), torch.ones(5, 1))


def test_a_drifts_own_error_passes_whatever_its_words():
    def limited(x, theta):
        if (x > 5).any():
            raise RuntimeError("the size of x is beyond the table")
        return -theta * x

    filt = enkbf.EnKBF(Nonlinear(limited, 1, ["a"]), dt=DT, prior=Normal(1.0, 1.0))
    with pytest.raises(RuntimeError, match="beyond the table"):
        filt(np.arange(10.0))
