"""One instance of every model, in any units: states are multiplied by ``x (d,)`` and times by ``t``.

Each function returns the model, and what the change of units multiplies its parameters by.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import nn

from tests.torch_enkbf.support import A
from torch_enkbf import Equations, models


@dataclass
class Fields:
    unit: torch.Tensor

    def __call__(self, x):
        x = x / self.unit
        return self.unit[:, None] * torch.stack([-x, x.flip(-1).sin(), torch.ones_like(x)], -1)


@dataclass
class Saturating:
    unit: torch.Tensor
    time: float

    def __call__(self, x, theta):
        x = x / self.unit
        return -self.unit / self.time * (theta[..., :1] ** 2 * x + (theta[..., 1:] * x).tanh() / 2)


class Network(nn.Module):
    def __init__(self, unit):
        super().__init__()
        self.register_buffer("unit", unit)
        self.weight = nn.Parameter(torch.tensor([[1.0, 0.2, -0.7], [0.1, 0.9, 1.5]]).double(), False)

    def forward(self, x):
        return (x / self.unit @ self.weight).tanh()


def ou(x, t):
    return models.OrnsteinUhlenbeck(), np.array([1, x[0]]) / t


def rate(x, t):
    return models.OrnsteinUhlenbeck(offset=False), np.ones(1) / t


def scaled(x, t):
    return models.ScaledLinear(A * x[:, None] / x), np.ones(1) / t


def known_part(x, t):
    ratio = x[:, None] / x
    matrices = np.stack([-np.eye(2), np.array([[0.0, 1.0], [-1.0, 0.0]])]) * ratio
    return models.ScaledLinear(matrices, 0.3 * A * ratio / t, np.array([0.1, -0.2]) * x / t), np.ones(2) / t


def wide(x, t):
    matrices = np.stack([np.roll(np.eye(len(x)), shift, 1) for shift in (0, 1, 2)]) * x[:, None] / x
    return models.ScaledLinear(matrices), np.ones(3) / t


def linear(x, t):
    return models.Linear(len(x)), np.concatenate([(x[:, None] / x).ravel(), x]) / t


def cubic(x, t):
    return models.Polynomial(1, 3), x[0] ** (1.0 - np.arange(4)) / t


def quadratic(x, t):
    monomials = np.array([1, x[0], x[1], x[0] ** 2, x[0] * x[1], x[1] ** 2])
    return models.Polynomial(2, 2), (x[:, None] / monomials).ravel() / t


def basis(x, t):
    return models.Basis(Fields(torch.tensor(x)), 2, ["pull", "swirl", "push"]), np.ones(3) / t


def network(x, t):
    return models.Features(Network(torch.tensor(x)), 2), x.repeat(3) / t


def few_random(x, t):
    return models.RandomFeatures(2, 4, length_scale=x), x.repeat(4) / t


def many_random(x, t):
    return models.RandomFeatures(1, 42, length_scale=x), x.repeat(42) / t


def advection(x, t):
    return models.AdvectionDiffusion(5, 5.0), np.ones(2) / t


def nonlinear(x, t):
    return models.Nonlinear(Saturating(torch.tensor(x), t), 1, ["root", "slope"]), np.ones(2)


PERIOD = 3.125  # the epoch of the tests is a whole number of these


def _forced(base, x, t, trend=0, harmonics=1, **more):
    model, unit = base(x, t)
    forced = models.Forced(model, trend=trend, cycles=[PERIOD * t], harmonics=harmonics, **more)
    powers = [int(name[-1]) if "trend" in name else 0 for name in forced.names[len(unit) :]]
    return forced, np.concatenate([unit, np.resize(x, len(powers)) / t ** (1.0 + np.array(powers))])


def forced_ou(x, t):
    return _forced(ou, x, t, trend=2, harmonics=2, inputs=["push"])


def forced_linear(x, t):
    return _forced(linear, x, t, trend=1, inputs=["push"], hold=False)


def forced_scaled(x, t):
    return _forced(known_part, x, t, trend=1, inputs=["push"], feedback=True)


def forced_nonlinear(x, t):
    return _forced(nonlinear, x, t)


def forced_random(x, t):
    return _forced(few_random, x, t, trend=1)


def angle(x, t):
    return models.Angle(4 * x[0]), np.array([1 / t, x[0]])


def forced_angle(x, t):
    return _forced(angle, x, t)


def chosen_terms(x, t):
    """For ``Modes``, its arguments stand in for the model. The data need ``relax`` and ``white``."""
    return {}, np.array([1 / t, x[0] ** 2, x[0] ** 2])


def given_terms(x, t):
    options = {"terms": ["relax", "white"], "trend": 1, "cycles": [PERIOD * t]}
    return options, np.array([1 / t, x[0] ** 2, x[0] ** 2, x[0] / t, x[0], x[0]])


def _equations(drift, x, t, guesses=None, **more):
    """For ``StateSpace`` too, its arguments stand in for the model. The guesses are three times off."""
    units = {"rate": 1 / t, "size": x[0] / t**0.5, "blur": x[0]}
    parameters = {"rate": 12 / t, "size": 0.7 * units["size"], "blur": 0.1 * x[0]} | (guesses or {})
    equations = Equations(
        drift, noise={"x": "size"}, observe={"y": "x"}, error={"y": "blur"}, parameters=parameters, **more
    )
    return {"equations": equations}, np.array([*units.values(), *[x[0] / t] * len(guesses or ())])


def driven_equations(x, t):
    gain = torch.distributions.Normal(0.0, torch.tensor(5 * x[0] / t))
    return _equations(
        {"x": "gain * push - rate * x"}, x, t, {"gain": gain}, inputs=["push"], interpolation="cubic"
    )


def curved_equations(x, t):
    return _equations({"x": "-rate * x * (1 + (x / wide)**2)"}, x, t, constants={"wide": 4 * x[0]})


def exposed_equations(x, t):
    options, unit = _equations({"x": "-rate * x"}, x, t)
    return options | {"exposure": 0.005 * t}, unit


DIM = dict.fromkeys(
    [forced_ou, forced_nonlinear, angle, forced_angle, ou, rate, cubic, many_random, nonlinear], 1
) | {advection: 5, wide: 11}
