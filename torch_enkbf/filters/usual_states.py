"""The filter that runs a usual model as equations, and reports it under the usual names."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_enkbf.filters.group import StreamGroup
from torch_enkbf.filters.state_space import StateSpace
from torch_enkbf.filters.usual_equations import Sizes, Usual, UsualDrift, UsualModes, sizes_of
from torch_enkbf.modes.features import Coefficients, trend_and_cycles
from torch_enkbf.results.linear_drift import Parameters, steady_state
from torch_enkbf.results.states import StatesDetail
from torch_enkbf.state_space.blocks import Progress
from torch_enkbf.state_space.learner import Learner
from torch_enkbf.state_space.system import System
from torch_enkbf.sums.diagnosis import WARMING_UP, Correlated, Detail, Mode, Quantity, half_life_of
from torch_enkbf.updates.rule import Belief

_BIAS = 4.0  # over the time: how much too high the likeliest rate is, if the level is fitted too
_IMAGINARY = 1e-30  # a step in z, which gives a derivative without a subtraction


def _blank(usual: Usual) -> Sizes:
    """Return sizes for a stream that has shown none."""
    return Sizes(*np.ones((len(Sizes._fields), usual.dim + len(usual.inputs))))


@lru_cache(maxsize=64)
def _system(usual: Usual, interpolation: str, exposure: float, sizes: bytes) -> System:
    draft = usual.draft(Sizes(*np.frombuffer(sizes).reshape(len(Sizes._fields), -1)))
    equations, parameters = draft.finished(len(usual.inputs), interpolation)
    system = System(equations._formulas, equations._parameters, exposure)
    # From here on, names only serve messages.
    system.parameters, system.formulas = parameters, system.formulas._replace(inputs=usual.inputs)
    return system


@dataclass(frozen=True)
class _Rewriting(Learner):
    """Writes the equations anew about the opening's ``Sizes``, which the progress keeps as its ``scaling``."""

    usual: Usual | None = None

    def prepared(self, progress: Progress) -> tuple[Learner, Progress]:
        if self.usual is None:
            return self, progress
        if not progress.rungs:
            rows = self.rows(progress.table[: self.block_end(progress)])
            progress = progress._replace(
                scaling=sizes_of(rows) if len(rows.t) else np.array(_blank(self.usual))
            )
        old = self.system
        system = _system(self.usual, old.formulas.interpolation, old.exposure, progress.scaling.tobytes())
        return replace(self, system=system, usual=None), progress


class UsualStates(StateSpace):
    """A ``StateSpace`` for a ``usual`` model. If the rows bring ``errors``, a chunk without any repeats the last."""

    def __init__(self, usual: Usual, interpolation: str, errors: bool, **settings: Any) -> None:
        draft = usual.draft(_blank(usual))
        self._usual, self._own_names, self._with_errors = usual, tuple(draft.names), errors
        self._no_error = math.nan if errors else 0.0
        super().__init__(draft.finished(len(usual.inputs), interpolation)[0], **settings)
        self._feeder.needs = self._feeder.needs._replace(inputs=usual.inputs)
        self._kind |= {"names": draft.names, "inputs": list(usual.inputs)}

    def _new_learner(self, *settings: Any) -> Learner:
        return _Rewriting(*settings, usual=self._usual)  # type: ignore[misc]

    @property
    def terms(self) -> tuple[str, ...]:
        """The hidden terms; none for a drift."""
        return getattr(self._usual, "terms", ())

    def _names(self) -> tuple[str, ...]:
        """A drift's own parameters come first, in their usual order."""
        own = self._usual.forced.names if isinstance(self._usual, UsualDrift) else ()
        return tuple(dict.fromkeys([*own, *self._own_names]))

    def _belief(self, group: StreamGroup) -> Belief:
        belief, names = super()._belief(group), self._names()
        found = _Reported(self._usual, self._fit_of(group), names, group.clock.elapsed)
        (diagnosis,) = belief.diagnoses
        collinear = tuple(names.index(self._own_names[i]) for i in diagnosis.collinear)
        return belief._replace(
            ensemble=belief.ensemble._replace(
                mean=torch.tensor(found.mean)[None], cov=torch.tensor(found.cov)[None]
            ),
            diffusion=torch.tensor([found.diffusion()], dtype=torch.float64),
            diagnoses=[replace(diagnosis, collinear=collinear, details=(found, *diagnosis.details))],
        )

    def _counts(self, group: StreamGroup, found: Any) -> dict[str, Any]:
        counts = super()._counts(group, found)
        if last := counts.get("last_alarm"):
            counts["last_alarm"] = last._replace(
                parameter=self._own_names[self.equations.names.index(last.parameter)]
            )
        return counts

    @cached_property
    def _description(self) -> str:
        return f"StateSpace({self.extra_repr()})"

    def extra_repr(self) -> str:
        usual = self._usual
        shown = {"inputs": usual.inputs, **vars(usual.forcing), "errors": self._with_errors}
        shown["harmonics"] = usual.forcing.harmonics > 1 and usual.forcing.harmonics
        shown["interpolation"] = self.equations.interpolation != "hold" and self.equations.interpolation
        model = repr(usual.model) if isinstance(usual, UsualDrift) else f"terms={list(self.terms)}"
        own = ", ".join([model, *(f"{key}={value!r}" for key, value in shown.items() if value)])
        return super().extra_repr().replace(repr(self.equations), own)


def _unknown(rate: Quantity) -> Quantity:
    return Quantity(rate.mean, math.inf, 0.0, math.inf)


class _Reported(Detail):
    """A ``fit`` of the draft's parameters, as the usual ones of those ``names`` and what follows from them."""

    def __init__(self, usual: Usual, fit: StatesDetail, names: tuple[str, ...], time: float) -> None:
        self._usual: Any = usual
        self._fit, self._names, self._time = fit, names, time
        self.kind = "terms" if isinstance(usual, UsualModes) else "drift"
        parameters, sizes = fit._parameters, Sizes(*fit.scaling)
        self._positive = {name for name, own in zip(parameters.names, parameters.bounded, strict=True) if own}
        slopes = parameters.slopes(fit._rung.z)
        with np.errstate(all="ignore"):
            each = [
                usual.reported(dict(zip(parameters.names, values, strict=True)), sizes)
                for values in fit.mean + 1j * _IMAGINARY * np.diag(slopes)
            ]
        self._values = {name: float(value.real) for name, value in each[0].items()}
        self._slopes = {name: np.array([one[name].imag for one in each]) / _IMAGINARY for name in each[0]}
        matrix = np.array([self._slopes[name] for name in names])
        self.mean = np.array([self._values[name] for name in names])
        self.cov = matrix @ fit._rung.cov(parameters) @ matrix.T

    def diffusion(self) -> list[list[float]]:
        """For hidden terms, that of those which are not smooth."""
        if self.kind == "drift":
            return self._usual.diffusion(self._values)
        return [[float(self._fit.diffusion().diagonal() @ self._rough)]]

    @property
    def _rough(self) -> list[bool]:
        return [not state.endswith("_velocity") for state in self._fit.states]

    def diffusion_error(self) -> Correlated:
        slopes = np.array([self._slopes[name] for name in self._names])
        return self._fit.summed_diffusion(self._rough, self._names, slopes)

    def _unbiased(self, rate: Quantity) -> Quantity:
        """Lower the interval's lower end by the bias of a rate that only noise has shown."""
        if self._usual.inputs or not (rate.lower > 0 and self._time):
            return rate
        return rate._replace(lower=max(rate.lower - _BIAS / self._time, 0.0))

    @cached_property
    def _is_still(self) -> bool:
        """Whether the states may not move at all, so that the data say nothing of their rates."""
        noises = [
            name
            for name in self._positive
            if ("variance" in name or "diffusion" in name) and "white" not in name
        ]
        lower = dict(zip(self._fit._parameters.names, self._fit.bounds(0.95)[0].tolist(), strict=True))
        return not (self._usual.inputs or any(lower[name] for name in noises))

    @cached_property
    def _quantities(self) -> dict[str, Quantity]:
        found = {name: self._fit._quantity(value, self._slopes[name]) for name, value in self._values.items()}
        quantile = self._fit._quantile(0.95)
        for name, (mean, std, lower, upper) in found.items():
            # A rate that may be 0 has no end in its logarithm, which is no reason for an offset to have none.
            if name not in self._positive and not math.isfinite(upper - lower):
                found[name] = Quantity(mean, std, mean - quantile * std, mean + quantile * std)
        found |= {name: self._unbiased(found[name]) for name in self._names if name.endswith("rate")}
        if self._is_still:
            rates = [name for name in self._names if name.endswith(("rate", "friction", "stiffness"))]
            found |= {name: _unknown(found[name]) for name in rates}
        return found

    def bounds(self, level: float) -> tuple[Tensor, Tensor]:
        ends = np.array([self._quantities[name][2:] for name in self._names]).T
        factor = self._fit._quantile(level) / self._fit._quantile(0.95)
        with np.errstate(all="ignore"):
            scaled = self.mean * (ends / self.mean) ** factor
        positive = [name in self._positive for name in self._names]
        ends = np.where(positive, scaled, self.mean + factor * (ends - self.mean))
        return torch.from_numpy(ends[0]), torch.from_numpy(ends[1])

    @cached_property
    def modes(self) -> tuple[Mode, ...]:  # type: ignore[override]
        """Without inputs, each has its share of the variance. A rate that the record cannot tell from 0 may be 0."""
        rates = [self._unbiased(mode.rate) for mode in self._fit.modes]
        modes = [
            Mode(
                rate,
                half_life_of(rate) if mode.half_life and rate.lower * self._time > 1 else None,
                mode.period,
            )
            for mode, rate in zip(self._fit.modes, rates, strict=True)
        ]
        values, usual = self._values, self._usual
        if self._is_still:
            return tuple(Mode(_unknown(mode.rate), None) for mode in modes)
        if self.kind == "drift" or usual.inputs:
            return tuple(modes)
        total = sum(value for name, value in values.items() if name.endswith(":variance"))
        for label, term in usual.labels.items() if modes else ():
            if term in ("relax", "inertial"):
                friction = values.get(f"{label}:friction", 0.0)
                apart = math.sqrt(max(friction**2 - 4 * values.get(f"{label}:stiffness", 0.0), 0.0))
                rate = values.get(f"{label}:rate", (friction - apart) / 2)
                i = int(np.argmin([abs(mode.rate.mean - rate) for mode in modes]))
                modes[i] = modes[i]._replace(share=values[f"{label}:variance"] / total)
        return tuple(modes)

    @cached_property
    def derived(self) -> dict[str, Quantity]:  # type: ignore[override]
        usual, modes, names = self._usual, self.modes, self._names
        if self._fit.diagnosis.status == WARMING_UP:
            return {}
        decays = all(mode.half_life for mode in modes)
        found = {
            name: value
            for name, value in self._quantities.items()
            if name not in names and (decays or "input:" in name)
        }
        if self.kind == "terms":
            own = [names.index(name) for name in usual.forcing.names]
            known = np.ones(len(own), bool)
            found |= trend_and_cycles(
                usual.forcing, Coefficients(self.mean[own], self.cov[np.ix_(own, own)], known), self._time
            )
            return found | (
                {"half_life": modes[0].half_life} if len(modes) == 1 and modes[0].half_life else {}
            )
        if usual.degree != 1:
            return found
        model = usual.forced
        first = slice(len(model.names))
        mean, cov, (lower, upper) = torch.tensor(self.mean), torch.tensor(self.cov), self.bounds(0.95)
        theta = Parameters(
            mean[first], cov[first, first], lower[first], upper[first], self._fit._quantile(0.95)
        )
        return found | steady_state(model, theta, modes, self._time)
