"""The filters that the contract is checked on: a covering set of models, methods and options."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cache, partial

import numpy as np
import pytest
import torch
from torch import distributions

import torch_enkbf as enkbf
from tests.contract import drifts as d
from tests.torch_enkbf.support import DT, GAMMA, fed, path, uneven_times
from torch_enkbf.data import boundary

METHODS = {
    "auto": lambda t: enkbf.Auto(),
    "ito": lambda t: enkbf.Ito(),
    "ito_step": lambda t: enkbf.Ito(0.1 * t),
    "subsampled": lambda t: enkbf.Subsampled(0.06 * t),
    "midpoint": lambda t: enkbf.Midpoint(0.06 * t),
    "rough": lambda t: enkbf.RoughPath(0.1 * t),
    "rough_given": lambda t: enkbf.RoughPath(0.1 * t, [[0.1, 0.2], [-0.2, 0.1]]),
    "filtered": lambda t: enkbf.Filtered(0.07 * t),
    "noisy": lambda t: enkbf.Filtered(0.07 * t, noise=True),
    "delayed": lambda t: enkbf.Delayed(0.06 * t),
}


def waves(x, unit):
    return torch.stack([torch.ones_like(x), (x / unit).cos()], -1)


SHAPES = {
    "power": lambda x: enkbf.noise.Power(),
    "parabola": lambda x: enkbf.noise.Polynomial(2),
    "waves": lambda x: enkbf.noise.Basis(partial(waves, unit=torch.tensor(x)), ["one", "cos"]),
}
PRIORS = {
    "normal": lambda unit: distributions.Normal(0.2 * unit, 2 * unit),
    "joint": lambda unit: distributions.MultivariateNormal(
        0.2 * unit, scale_tril=unit[:, None] * torch.linalg.cholesky(torch.eye(len(unit)).double() + 0.5)
    ),
    "positive": lambda unit: distributions.LogNormal(unit.log(), torch.full_like(unit, 0.5)),
    "mixed": lambda unit: [distributions.Uniform(0 * unit[0], 9 * unit[0]), distributions.Normal(0, unit[1])],
}


GAINS = ("transport", "kernel", "constant")


class Pushed:
    """Makes up an input from each row, so that it follows the rows however a test cuts or batches them."""

    def _given(self, x, t, u, *others, **named):
        x = boundary.samples("x", x, self.dim, self.batch, torch.device("cpu"))
        u = (37 * x[..., :1].detach() / self.unit).sin().nan_to_num()
        return super()._given(*((x, t, u) if self.batch else (x[0], t, u[0])), *others, **named)


class PushedEnKBF(Pushed, enkbf.EnKBF):
    pass


class PushedSGD(Pushed, enkbf.SGD):
    pass


class PushedParticles(Pushed, enkbf.FeedbackParticleFilter):
    pass


@dataclass(frozen=True)
class Case:
    """``times`` is "regular" (the filter's dt), "holes" (dt, with missing rows) or "stamps" (uneven, with both)."""

    drift: Callable
    method: str
    times: str = "regular"
    rule: str = "sqrt"
    prior: str | None = None
    diffusion: str | None = None
    forgets: bool = False
    alarm: bool = False
    lifted: bool = False  # whether the data are all positive
    quick: bool = False  # whether it is among the dozen that `make test` runs

    has_drift = True
    rounding = 1.0  # a factor on the tolerance of results whose data differ by rounding

    @property
    def outages(self):
        return {"regular": 0, "holes": 1, "stamps": 2}[self.times]

    def __str__(self):
        values = [(field.name, getattr(self, field.name)) for field in fields(self)[1:-1]]
        return "-".join([self.drift.__name__, *(name if v is True else v for name, v in values if v)])

    @property
    def dim(self):
        return d.DIM.get(self.drift, 2)

    @property
    def rows(self):
        slow = self.rule in ("deterministic", "stochastic") and (
            self.drift is d.nonlinear or self.prior == "mixed"
        )
        return 150 if slow else 1400 if self.alarm else 600

    def build(self, x=1.0, t=1.0, **more):
        """Return the filter for states multiplied by ``x`` and times by ``t``."""
        x = np.ones(self.dim) * x
        model, unit = self.drift(x, t)
        gamma = {None: None, "number": 0.9 * np.eye(self.dim), "matrix": GAMMA}.get(self.diffusion)
        if self.diffusion == "number" and np.ptp(x) == 0:
            gamma = 0.9 * x[0] ** 2 / t
        elif gamma is not None:
            gamma = gamma * x * x[:, None] / t
        options = {
            "dt": None if self.times == "stamps" else DT * t,
            "method": METHODS[self.method](t),
            "prior": self.prior and PRIORS[self.prior](torch.tensor(unit)),
            "diffusion": SHAPES[self.diffusion](x) if self.diffusion in SHAPES else gamma,
            "members": 16 if len(unit) < 16 else 64,
            "half_life": 2.3 * t if self.forgets else None,
            "alarm": enkbf.ChangeAlarm(200 * t) if self.alarm else None,
        } | more
        if self.rule.startswith("sgd"):
            rate = 0.1 * unit[0] ** 2 if self.rule == "sgd_constant" else None
            filt = (PushedSGD if model.needs.inputs else enkbf.SGD)(model, learning_rate=rate, **options)
        elif self.rule in GAINS:
            del options["half_life"]
            kind = PushedParticles if model.needs.inputs else enkbf.FeedbackParticleFilter
            filt = kind(model, gain=self.rule, **options)
        else:
            filt = (PushedEnKBF if model.needs.inputs else enkbf.EnKBF)(
                model, innovation=self.rule, **options
            )
        filt.unit = x[0]
        return filt

    def data(self, seed=0, rows=None):
        """Return states and times. A little sensor noise makes ``Auto`` leave its finest rung."""
        n = rows or self.rows
        x = path(self.dim, n, seed, 3 * DT, jump=12.0) if self.alarm else path(self.dim, n, seed)
        x += 0.04 * np.random.default_rng(seed).standard_normal(x.shape)
        x = np.exp(x / 2) if self.lifted else x
        t = uneven_times(n) if self.times == "stamps" else None
        if self.times != "regular":
            x[[0, 17, 18, n - 30], [0, -1, 0, 0]] = np.nan
            x[n // 5 : n // 5 + 12] = np.nan
        if t is not None:
            t[n // 3 :] += 1.0
        return x, t

    @cache  # noqa: B019 - the cases live as long as the process
    def expected(self):
        """Return the estimate from all the data in one chunk."""
        return fed(self.build(), *self.data()).estimate()


class ModesCase(Case):
    """``Modes`` has no drift, method or ensemble of its own, and the tests of those leave it out by ``has_drift``."""

    has_drift, dim = False, 1

    def build(self, x=1.0, t=1.0, **more):
        options = {
            "dt": None if self.times == "stamps" else DT * t,
            "half_life": 7 * t if self.forgets else None,
        }
        return enkbf.Modes(**self.drift(np.ones(1) * x, t)[0] | options | more)

    def data(self, seed=0, rows=None):
        """The path is run faster and made noisier, so that both terms show in a few hundred rows."""
        x, t = super().data(seed, rows)
        noise = 0.3 * np.random.default_rng([seed, 1]).standard_normal(x.shape)
        return 0 * x + path(1, len(x), seed, 4 * DT) + noise, t


class EarlyStateSpace(enkbf.StateSpace):
    """Its opening is so short that a few hundred rows go through many blocks."""

    def _new_learner(self, *settings):
        return replace(super()._new_learner(*settings), opening=160)


class PushedStateSpace(Pushed, EarlyStateSpace):
    pass


class StateSpaceCase(ModesCase):
    """It predicts across missing rows, and its scores come from differences, which magnify rounding."""

    rounding = 1e4

    @property
    def outages(self):
        return int(self.times == "stamps")

    def build(self, x=1.0, t=1.0, **more):
        x = float(np.ravel(x)[0])
        options = {
            "dt": None if self.times == "stamps" else DT * t,
            "half_life": 7 * t if self.forgets else None,
            "alarm": enkbf.ChangeAlarm(200 * t) if self.alarm else None,
            "max_gap": 0.9 * t,
        } | self.drift(np.ones(1) * x, t)[0]
        filt = (PushedStateSpace if options["equations"].inputs else EarlyStateSpace)(**options | more)
        filt.unit = x
        return filt

    def data(self, seed=0, rows=None):
        x, t = super().data(seed, rows)
        return np.where(self.alarm * np.arange(len(x))[:, None] > len(x) // 2, 3 * x, x), t


EVEN, ODD = slice(0, None, 2), slice(1, None, 2)
CASES = [
    Case(d.ou, "auto"),
    Case(d.ou, "auto", "stamps", forgets=True, quick=True),
    Case(d.ou, "auto", "holes", alarm=True),
    Case(d.ou, "subsampled", "stamps", prior="mixed"),
    Case(d.rate, "ito", "stamps", diffusion="number", forgets=True, alarm=True, quick=True),
    Case(d.scaled, "auto", "holes", prior="normal", diffusion="matrix", quick=True),
    Case(d.scaled, "rough_given", "stamps", diffusion="matrix"),
    Case(d.scaled, "noisy", prior="normal", diffusion="number"),
    Case(d.known_part, "auto", "stamps"),
    Case(d.known_part, "midpoint", "holes", prior="positive", forgets=True),
    Case(d.wide, "auto", "holes"),
    Case(d.wide, "rough", "stamps", diffusion="number"),
    Case(d.linear, "auto", "stamps", prior="joint"),
    Case(d.linear, "filtered", "holes", forgets=True, quick=True),
    Case(d.linear, "delayed", "stamps", diffusion="matrix", forgets=True),
    Case(d.cubic, "auto", "holes", diffusion="number"),
    Case(d.cubic, "midpoint", "stamps", quick=True),
    Case(d.quadratic, "rough", "holes", prior="normal", forgets=True),
    Case(d.basis, "auto", forgets=True, quick=True),
    Case(d.basis, "ito_step", "stamps", prior="joint"),
    Case(d.network, "delayed", "holes"),
    Case(d.few_random, "auto", "stamps"),
    Case(d.many_random, "auto"),
    Case(d.many_random, "subsampled", "stamps"),
    Case(d.advection, "delayed", diffusion="number"),
    Case(d.nonlinear, "auto", "stamps", prior="positive", quick=True),
    Case(d.nonlinear, "filtered", "holes", prior="positive", diffusion="number", forgets=True),
    Case(d.scaled, "subsampled", "stamps", "deterministic", "normal", "matrix", quick=True),
    Case(d.basis, "rough", "holes", "deterministic", "joint"),
    Case(d.ou, "delayed", "stamps", "deterministic", "mixed"),
    Case(d.nonlinear, "ito_step", "holes", "deterministic", "positive", "number"),
    Case(d.linear, "midpoint", "stamps", "stochastic", "normal"),
    Case(d.known_part, "noisy", "holes", "stochastic", "normal", "number"),
    Case(d.nonlinear, "midpoint", "regular", "stochastic", "positive"),
    Case(d.ou, "ito", "stamps", "sgd", forgets=True),
    Case(d.linear, "delayed", "holes", "sgd", "normal", "matrix"),
    Case(d.scaled, "rough_given", "regular", "sgd_constant", diffusion="number", quick=True),
    Case(d.rate, "filtered", "regular", "sgd", alarm=True),
    Case(d.forced_ou, "auto", "stamps", forgets=True),
    Case(d.forced_linear, "delayed", "holes", prior="normal", quick=True),
    Case(d.forced_scaled, "auto", "holes", alarm=True),
    Case(d.forced_nonlinear, "auto", "holes", prior="normal"),
    Case(d.forced_random, "subsampled", "holes", prior="normal"),
    Case(d.forced_ou, "filtered", "holes", "stochastic", "normal"),
    Case(d.forced_scaled, "rough", "holes", "sgd", "normal", "number"),
    Case(d.angle, "auto", "stamps"),
    Case(d.forced_angle, "subsampled", "holes", forgets=True),
    Case(d.ou, "auto", "stamps", diffusion="power", forgets=True, lifted=True),
    Case(d.known_part, "auto", "holes", diffusion="parabola", quick=True),
    Case(d.many_random, "delayed", diffusion="waves"),
    ModesCase(d.chosen_terms, None, "holes", "modes"),
    ModesCase(d.given_terms, None, "stamps", "modes", forgets=True, quick=True),
    StateSpaceCase(d.driven_equations, None, "holes", "states", forgets=True, quick=True),
    StateSpaceCase(d.curved_equations, None, "stamps", "states"),
    StateSpaceCase(d.exposed_equations, None, "regular", "states", alarm=True),
    Case(d.ou, "auto", "stamps", "transport", "mixed", quick=True),
    Case(d.scaled, "midpoint", "holes", "kernel", "normal", "matrix"),
    Case(d.scaled, "auto", "holes", "constant", "normal"),
]


def cases(where=lambda case: True, share=slice(None)):
    """Run a test on each case that ``where`` accepts, or on a ``share`` of those."""
    chosen = list(filter(where, CASES))[share]
    marked = [pytest.param(case, marks=() if case.quick else pytest.mark.long) for case in chosen]
    return pytest.mark.parametrize("case", marked, ids=str)


def part(x, t, start, stop=None):
    """Return the rows from ``start`` to ``stop``."""
    return x[..., start:stop, :], None if t is None else t[..., start:stop]
