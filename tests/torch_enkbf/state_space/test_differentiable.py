"""The innovations in torch are those of the native filter, and their gradient is its slope."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from torch import nn

from tests.torch_enkbf.state_space.reference import DRIFT, REST, record
from torch_enkbf import Equations, StateSpace
from torch_enkbf.state_space.differentiable import innovations
from torch_enkbf.state_space.kalman import Gaussians, Kalman
from torch_enkbf.state_space.rows import Rows, stops_of
from torch_enkbf.state_space.system import System

THETA = np.array([0.7])


class Weighted(nn.Module):
    def __init__(self, formula):
        super().__init__()
        self.formula, self.w = formula, nn.Parameter(torch.tensor([0.6, -0.4], dtype=torch.float64))

    def forward(self, a, b, u, t, k):
        return self.formula(self.w, a, b, u, t, k)


class Constant(Weighted):
    def forward(self, k):
        return self.formula(self.w, k)


def force():
    return Weighted(lambda w, a, b, u, t, k: w[0] * (k * b).tanh() + w[1] * a + u * w[0] * t.sin())


def sensor():
    return Weighted(lambda w, a, b, u, t, k: a + 0.2 * w[0] * (w[1] * b + u).sin())


def size():
    return Weighted(lambda w, a, b, u, t, k: w[0] * (1 + 0.3 * (w[1] * a).tanh()))


EVERY_OPERATION = (
    "-b + 0.1 * (sqrt(a + 9) + (b + 9) ** 0.3 + sqrt(-9 - a * a) + abs(a - 9) / exp(sin(a)) * sign(k) + log(9 + b)"
    " + tan(cos(a)) + atan(-a) + min(a, 9) + max(tanh(b), -9))"
)
# Changes to the equations, then to how the rows become stops.
CASES = {
    "drift": lambda: ({"drift": DRIFT | {"a": force()}, "interpolation": "cubic"}, {}),
    "text beside it": lambda: ({"drift": {"a": force(), "b": EVERY_OPERATION}}, {}),
    "noise and error": lambda: ({"noise": {"b": size()}, "error": {"first": size(), "second": 0.4}}, {}),
    "exposure": lambda: (
        {"drift": DRIFT | {"a": force()}, "observe": REST["observe"] | {"first": sensor()}},
        {"exposure": 3 / 16},
    ),
    "outage": lambda: ({"drift": DRIFT | {"a": force()}}, {"max_gap": 1.0}),
    "no error": lambda: ({"drift": {"a": "b", "b": force()}, "noise": {"b": 1}, "error": {}}, {"errors": 0}),
    "stiff and linear": lambda: (
        {
            "drift": DRIFT | {"a": "1e5 * (b - a + u)"},
            "noise": {"b": Constant(lambda w, k: w[0] + k * w[1] ** 2)},
            "observe": REST["observe"] | {"first": sensor()},
            "interpolation": "cubic",
        },
        {},
    ),
    "outside a domain": lambda: (  # b is so uncertain that its points must be drawn in
        {
            "drift": DRIFT | {"a": Weighted(lambda w, a, b, u, t, k: w[1] * (b + 3).log() - w[0] * k * a)},
            "observe": REST["observe"] | {"first": "a + log(b + 3) / 10"},
            "noise": {"a": 0.5, "b": 3},
        },
        {},
    ),
}


def setting(changes, exposure=0.0, max_gap=np.inf, errors=1):
    """Return the arguments of ``innovations``, and the modules' weights."""
    equations = Equations(**{"drift": DRIFT} | REST | {"parameters": {"k": 1}} | changes)
    system, (t, u, y, deviations) = System(equations._formulas, equations._parameters, exposure), record(16)
    if not errors:
        y[12] = np.nan  # it would repeat an exact value
    stops = stops_of(Rows(np.diff(t, prepend=0), t, y, errors * deviations, u[:, None]), system, max_gap)
    mean, std = system.initial(THETA[None])
    first = Gaussians(mean, std[..., None] ** 2 * np.eye(system.size))
    kalman = Kalman(system, np.array([4.0, 2.0]), np.full(2, 1e-20), 1e-3)
    return (system, kalman, THETA, stops, first), [fn.w for fn, _, _ in system.formulas.functions()]


def native(system, kalman, theta, stops, first):
    return torch.from_numpy(kalman.run(theta[None], stops, first).innovations[0])


def loss(misses, variances):
    return (misses**2 / variances + variances.log()).sum()


@pytest.mark.parametrize(
    "case", ["drift", *(pytest.param(case, marks=pytest.mark.long) for case in list(CASES)[1:])]
)
def test_values_and_slopes_are_those_of_the_native_filter(case):
    changes, how = CASES[case]()
    arguments, weights = setting(changes, **how)
    found, missing = torch.stack(innovations(*arguments)), torch.tensor(arguments[3].y).isnan()
    assert_allclose(found[:, ~missing].detach(), native(*arguments), rtol=1e-6, atol=1e-9, equal_nan=False)
    assert (found[:, missing] == torch.tensor([[0], [1]])).all()
    loss(*found).backward()
    for weight in weights:
        for i, nudge in enumerate(1e-5 * torch.eye(2, dtype=torch.float64)):
            ends, centre = [], weight.data
            for sign in (1, -1):
                weight.data = centre + sign * nudge
                ends.append(loss(*native(*arguments)).item())
            weight.data = centre
            # The native steps' lengths move with the weights, and the gradient holds them fixed.
            assert weight.grad[i].item() == pytest.approx((ends[0] - ends[1]) / 2e-5, rel=1e-3)


@pytest.mark.long
def test_a_float32_module_in_training_mode_gets_the_same_gradient():
    gradients = []
    for dtype in (torch.float64, torch.float32):
        module, dropout = force().to(dtype), nn.Dropout(0.5)
        if dtype is torch.float32:
            module.dropout, plain = dropout, module.formula
            module.formula = lambda *values, plain=plain, dropout=dropout: dropout(plain(*values))
        loss(*innovations(*setting({"drift": DRIFT | {"a": module}})[0])).backward()
        gradients.append(module.w.grad)
    assert module.training and dropout.training
    assert_allclose(*gradients, rtol=1e-4)


def test_stops_without_values_or_after_a_blow_up_leave_the_gradient_finite():
    module = Weighted(lambda w, a, b, u, t, k: w[0] * k * b + w[1] * a * (2.01 - t).sqrt())
    (system, kalman, theta, stops, first), _ = setting({"drift": DRIFT | {"a": module}})
    misses, variances = innovations(system, kalman, theta, stops, first)
    early = torch.tensor(stops.u[:, -1] < 2.01)
    assert (misses[~early].isnan().numpy() == ~np.isnan(stops.y[~early.numpy()])).all()
    loss(misses[early], variances[early]).backward()
    assert module.w.grad.isfinite().all() and module.w.grad.all()
    for few in (
        stops.at(slice(0)),
        stops.at(slice(1)),
        stops.at(slice(3))._replace(y=np.full((3, 2), np.nan)),
    ):
        found = innovations(system, kalman, theta, few, first)
        assert found[0].shape == found[1].shape == few.y.shape
        if len(few.y):
            loss(*found).backward()


def test_the_gradient_of_a_score_is_its_slope():
    module, (t, u, y, errors) = force(), record(14)
    filt = StateSpace(Equations(DRIFT | {"a": module}, **REST | {"constants": {"k": 0.7}}))

    def total(nudge):
        with torch.no_grad():
            module.w[0] += nudge
        return filt.score(y, t, u, errors).log_density.sum()

    total(0.0).backward()
    with torch.no_grad():
        assert module.w.grad[0].item() == pytest.approx((total(1e-5) - total(-2e-5)).item() / 2e-5, rel=1e-3)
