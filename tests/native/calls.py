"""Real calls of every native function, recorded from small filters and sources."""

import copy
import warnings
from functools import cache
from unittest import mock

import numpy as np
import torch

import streams
import torch_enkbf as enkbf
from streams.synthetic.native import simulators
from tests.torch_enkbf.support import DT, A, path, uneven_times
from torch_enkbf import models
from torch_enkbf.methods.auto import skipping
from torch_enkbf.numerics.native import loops


def functions(module):
    return [name for name in dir(module) if name[0] != "_" and callable(getattr(module, name))]


def _use_everything():
    x, t = np.stack([path(2, 1500, seed) for seed in range(2)]), uneven_times(1500)
    forced = models.Forced(models.ScaledLinear(A, A.T), trend=2, cycles=[3.0], inputs=["u"])
    enkbf.EnKBF(forced, batch=2, half_life=1e3).update(x.round(1), t, np.sin(t))
    enkbf.EnKBF(models.Polynomial(2, 2), dt=DT, diffusion=1.0).update(x[0])
    enkbf.EnKBF(models.ScaledLinear([A, A.T, A @ A]), dt=DT, diffusion=1.0).update(x[0])
    skips = enkbf.EnKBF(models.OrnsteinUhlenbeck(), dt=DT)
    sums = skips._groups()[0].rule.sums
    sums.skipping, sums.skipped_time = torch.tensor([[3.0, 32.0]]).double(), torch.zeros(1, 5).double()
    skips.update(path(1, 3 * skipping.PERIOD))
    loops.sampled_stretch(3, 5)
    options = {"dt": DT, "batch": 2, "prior": torch.distributions.Normal(0.0, 2.0), "diffusion": 1.0}
    enkbf.EnKBF(models.Linear(2), method=enkbf.Filtered(0.1), innovation="stochastic", **options).update(
        x[:, :99]
    )
    enkbf.SGD(models.Linear(2), method=enkbf.Midpoint(0.1), **options).update(x[:, :99])
    known = {"noise": {"x": 1}, "parameters": {"k": 1}, "inputs": ["u"], "interpolation": "linear"}
    for drift, observed in (("u - k * x", "x"), ("u - k * x**3", "x + x**3")):
        equations = enkbf.Equations({"x": drift}, observe={"y": observed}, error={"y": 0.1}, **known)
        enkbf.StateSpace(equations).smooth(equations.simulate(t[:9], t[:9])[1], t[:9], t[:9])
    curved = enkbf.EnKBF(models.Polynomial(1, 3), dt=DT, diffusion=enkbf.noise.Polynomial(2))
    curved.update(x[0, :200, :1])
    curved.score(x[0, 200:209, :1])
    plain = enkbf.EnKBF(models.Linear(2), dt=DT)
    plain.update(x[0, :60])
    plain.forecast(1.0, 3, points=2)
    enkbf.StateSpace(equations)._score_and_update(x[0, :2, 0], t[:2], t[:2])
    short = {"duration": 0.05, "dt": 0.001, "batch": 2}
    for source in (
        streams.Forced(streams.TwoScale(**short), inputs={"u": 1.0}),
        streams.LorenzDoubleWell(**short),
        streams.AdvectionDiffusion(6, **short),
    ):
        list(source)


@cache
def recorded():
    """Return, by each function's name, the module and the arguments of its calls, as they were before each."""
    calls = {}

    def recording(module, name):
        function = getattr(module, name)
        calls[name] = module, []
        return lambda *arguments: calls[name][1].append(copy.deepcopy(arguments)) or function(*arguments)

    patches = [
        mock.patch.multiple(module, **{name: recording(module, name) for name in functions(module)})
        for module in (loops, simulators)
    ]
    with patches[0], patches[1], warnings.catch_warnings(action="ignore"):
        _use_everything()
    return calls


def leaves(value):
    """Return the arrays and numbers in nested arguments."""
    return [leaf for item in value for leaf in leaves(item)] if isinstance(value, tuple) else [value]


def rebuilt(value, new_leaves):
    """Return nested arguments like ``value``, from an iterator of their leaves."""
    return (
        tuple(rebuilt(item, new_leaves) for item in value) if isinstance(value, tuple) else next(new_leaves)
    )
