"""What a drift's filter says beyond its parameters: the diffusion, the potential and the terms that matter."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_enkbf.data import boundary, validate
from torch_enkbf.filters.estimator import Estimator
from torch_enkbf.filters.group import StreamGroup
from torch_enkbf.methods.auto.method import Auto
from torch_enkbf.methods.base import Method, Scheme
from torch_enkbf.methods.delayed import Delayed
from torch_enkbf.models.base import Model
from torch_enkbf.noise import Basis, Shape
from torch_enkbf.numerics import linalg
from torch_enkbf.numerics.state import take_streams
from torch_enkbf.results import selection
from torch_enkbf.results.learned_noise import LearnedNoise, NoiseDetail, learn
from torch_enkbf.results.potential import moved_by_errors, potential
from torch_enkbf.sums.running import BLOCKS
from torch_enkbf.updates.ensemble import Ensemble
from torch_enkbf.updates.noise_sums import NoiseSums
from torch_enkbf.updates.rule import Belief, Rule

_CONSTANT_ERRORS = "Under this method the drift's intervals assume a constant noise; use Auto or Delayed."


def check_shape(shape: Shape, model: Model, method: Method) -> None:
    """Refuse a learned diffusion where it makes no sense."""
    if isinstance(method, Scheme) and type(method)._excess is not Scheme._excess:
        raise ValueError(
            f"{type(method).__name__} corrects the drift by a constant diffusion, so it cannot learn one that "
            "varies; use Auto() or Delayed(lag)"
        )
    if model.needs.circle is not None and shape._always_finite:
        raise ValueError(
            f"{shape!r} is not periodic, as an angle's noise must be; use noise.{Basis.__name__}"
        )


class NoiseAndTerms(Estimator):
    """The part of ``DriftEstimator`` that reads them off its state."""

    model: Model
    _rule: Rule[Any]

    def _noises(self, group: StreamGroup, belief: Belief) -> list[LearnedNoise]:
        """Return the diffusion of each of a group's streams, whether it is learned, estimated or given."""
        sums, setting, noises = self._feeder.summaries.get("noise"), self._rule.setting, []
        if sums is not None and setting.model is not self.model:  # the sums are in the rule's parameters
            belief = self._rule.belief(group.rule, group.thinned.x)
        for b, found in enumerate(belief.diagnoses):
            constant = belief.diffusion[b].detach()
            if isinstance(sums, NoiseSums):
                state, thetas = (
                    take_streams(group.summaries["noise"], slice(b, b + 1)),
                    moved_by_errors(belief.ensemble, b),
                )
                noises.append(learn(sums, state, thetas, group.thinned.points()[b], constant, found.lag))
                continue
            # Over n blocks of up to two lags, Σ (rₙ² + 2rₙrₙ₋₁) has the relative variance 6/n.
            time = min(
                group.clock.samples * group.clock.typical, 2 / math.log(2) * (setting.half_life or math.inf)
            )
            error = math.sqrt(6 * max(2 * found.lag, group.clock.typical) / time) if time > 0 else math.inf
            noises.append(LearnedNoise.flat(constant, error if setting.diffusion is None else 0.0))
        return noises

    def _learned(self, group: StreamGroup, belief: Belief) -> list[LearnedNoise] | None:
        """The same, but None if the diffusion is constant."""
        return None if self._rule.setting.noise is None else self._noises(group, belief)

    def _add_noise(self, group: StreamGroup, belief: Belief) -> None:
        """Put a learned diffusion's parameters into the diagnoses."""
        robust = isinstance(self._rule.setting.method, Auto | Delayed)
        for found, noise in zip(belief.diagnoses, self._learned(group, belief) or (), strict=False):
            found.put(NoiseDetail(noise=noise.quantities(), learned=noise))
            found.notes += noise.notes + (() if robust else (_CONSTANT_ERRORS,))

    def _each_stream(self, x: Any) -> list[tuple[Tensor, LearnedNoise, Ensemble, Tensor]]:
        """Return each stream's states ``x``, diffusion, ensemble and thinned states."""
        own = self._batch if validate.real("x", x).ndim == 3 else None
        points = boundary.samples("x", x, self.dim, own, self._device).expand(self._batch or 1, -1, -1)
        streams = []
        for group, states in zip(self._groups(), self._thinned(), strict=True):
            belief = self._belief(group)
            streams += [
                (noise, belief.ensemble.of(b), states[b])
                for b, noise in enumerate(self._noises(group, belief))
            ]
        return [(at, *stream) for at, stream in zip(points, streams, strict=True)]

    def diffusion_at(self, x: Any, level: float = 0.95) -> tuple[Tensor, Tensor, Tensor]:
        """Return each coordinate's diffusion at states ``x (n, d)``, and the ends of its pointwise band.

        The diffusion is the square of the noise's deviation. The shapes are those of ``drift``.
        """
        bands = [
            torch.stack(noise.band(at, validate.level(level))) for at, noise, _, _ in self._each_stream(x)
        ]
        mean, lower, upper = map(self._output, torch.stack(bands, 1))
        return mean, lower, upper

    @torch.no_grad()
    def potential(self, x: Any, level: float = 0.95) -> tuple[Tensor, Tensor, Tensor]:
        """Return minus the log of the stationary density at states ``x (n, 1)``, and the ends of its pointwise band."""
        if self.dim > 1:
            raise ValueError(
                f"only a drift in one dimension is sure to have a potential, and this has {self.dim}"
            )
        if self.model.needs.time:
            raise ValueError(
                "a drift with a trend, cycles or inputs has no stationary density, and so no potential"
            )
        parts = []
        for at, noise, ensemble, states in self._each_stream(x):
            if not (
                len(states)
                and noise.constant > 0
                and states.max() > states.min()
                and ensemble.cov.isfinite().all()
            ):
                raise ValueError("there is no potential yet: update the filter with more data first")
            if not (len(at) and at.isfinite().all()):
                raise ValueError("x must be one or more finite states")
            parts.append(
                torch.stack(
                    potential(self.model, moved_by_errors(ensemble, 0), noise, states[:, 0], at[:, 0])
                )
            )
        mean, std = torch.stack(parts, 1)[..., None]
        reach = (self._estimate()._quantile(level)[..., None] * std).nan_to_num(0.0, torch.inf)
        return self._output(mean), self._output(mean - reach), self._output(mean + reach)

    def _check_selectable(self) -> None:
        structure, prior = self.model._structure, self._rule.setting.prior
        if not structure.linear or structure.redundant:
            raise ValueError(
                "only a weighted sum of named terms has terms to select; use Polynomial (--model poly:DEGREE), "
                "Linear or Basis"
            )
        if prior is not None and prior.support is not None:
            raise ValueError("to select terms, each must be free to be 0; use Normal priors, or none")

    @torch.no_grad()
    def select(self, risk: float = 0.01) -> Any:
        """Return an ``Estimate`` of only the terms that the data support; with a batch, a tuple of them.

        It prints as an equation, which is also its ``equation``. The filter itself keeps all terms.

        Args:
            risk: The chance of keeping any term that is not in the drift.
        """
        self._check_selectable()
        if not 0 < validate.positive("risk", risk) < 1:
            raise ValueError(f"risk is a chance between 0 and 1, not {risk}")
        estimate, chosen = self._estimate(), list[selection.Selection]()
        for group in self._groups():
            for b, points in enumerate(group.thinned.points()):
                own = estimate if self._batch is None else estimate[len(chosen)]
                sensor = self._sensor_noise(take_streams(group.rule, slice(b, b + 1)), own)
                chosen.append(selection.select(own, self.model, points, sensor, risk))
        return chosen[0] if self._batch is None else tuple(chosen)

    def _sensor_noise(self, state: Any, estimate: Any) -> Tensor | None:
        """Return the variance of a polynomial's white sensor noise, −mean (xₙ − xₙ₋₁) rₙ, from Auto's first rungs."""
        structure = self.model._structure
        if not (estimate.checked and estimate.lag > 0 and structure.constant == 0):
            return None
        coefficients = estimate._ensemble.mean[0, np.argsort(structure.order)].view(structure.width, self.dim)
        anchored = structure.centring.frame(-state.anchor)[0] @ coefficients
        residual = torch.cat([-anchored, linalg.identity(coefficients)])
        rungs = state.sums.products[0, :2].sum(1) / state.sums.tally[0, :2, BLOCKS, None, None]
        rows = ((rungs[1] - rungs[0]) @ residual)[1 : self.dim + 1]
        return rows.diagonal().clamp(min=0) if len(rows) == self.dim else None
