"""The mean-field EnKBF integrated exactly: the data become sums, and the ensemble moves by one affine map."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torch_enkbf import linalg
from torch_enkbf.clock import Steps
from torch_enkbf.ensemble import posterior
from torch_enkbf.ensemble.cloud import Cloud
from torch_enkbf.ensemble.rule import Belief, Rule, Setting, piece_size
from torch_enkbf.estimate import WARMING_UP
from torch_enkbf.methods.evidence import Evidence, Reading
from torch_enkbf.methods.layout import Layout
from torch_enkbf.models.base import LinearModel
from torch_enkbf.models.design import Anchored, Design, Linearised
from torch_enkbf.state import State

_LEAST_REFRESH = 64  # steps between two regressions of a nonlinear drift; later, 5% of the data


class SquareRoot(Rule):
    """A model that is nonlinear in θ is replaced by its regression over the ensemble, renewed on a schedule."""

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        model, count = setting.model, len(setting.model.names)
        self.linear = model if isinstance(model, LinearModel) else None
        if self.linear is None and setting.members <= count:
            raise ValueError(
                f"a nonlinear model needs more members than its {count} parameters; raise members"
            )
        width, shared = (self.linear._width, self.linear._shared) if self.linear else (count, False)
        layout = Layout.choose(model.dim, width, shared, setting.diffusion)
        self.sums = setting.method._sums(layout, setting.diffusion, setting.half_life, model._probe_power)
        self._order = self.linear._order if self.linear else np.arange(count)
        affine = self.linear is not None and self.linear._affine(None) is not None
        self._numbers = setting.method._temporaries(layout, affine)
        if self.linear is None:
            self._numbers = max(self._numbers, 4 * setting.members * model.dim)

    def empty(self, like: Tensor, seed: int) -> State:
        return {"seed": seed, "carry": {}, **self.sums.empty(like)}

    def start(self, state: State, first: Tensor) -> None:
        state["origin"] = first.detach().clone()
        if self.linear is None:
            self._regress(state, self.belief(state, first).cloud.points())
            return
        with torch.no_grad():
            anchor = self.linear._anchor(state["origin"])
        if anchor is not None:
            state["anchor"], state["frame"] = anchor, self.linear._frame(anchor)

    def room(self, state: State, dt: np.ndarray, batch: int) -> int:
        wanted = min(len(dt), piece_size(batch, self._numbers)) if self._numbers else len(dt)
        if self.linear is None:
            wanted = min(wanted, state["refresh"] - state["steps"])
        return self.sums.room(state, wanted)

    def advance(self, state: State, steps: Steps) -> None:
        state.setdefault("carry", {})
        weights = self.sums.weigh(state, steps.dt)
        self.setting.method._accumulate(self.sums, state, steps, self._design(state), weights)
        state["steps"] += len(steps.dt)
        state["position"] += len(steps.dt)
        if self.linear is None and state["steps"] == state["refresh"]:
            belief = self.belief(state, steps.previous)
            # An estimate that is still warming up may be sure of a wrong value, and would lock the regression there.
            ready = torch.tensor(
                [found.status != WARMING_UP for found in belief.findings], device=steps.x.device
            )
            self._regress(state, torch.where(ready[:, None, None], belief.cloud.points(), state["ensemble"]))

    def interrupt(self, state: State, time: float) -> None:
        super().interrupt(state, time)
        self.sums.forget(state, time)

    def _design(self, state: State) -> Design:
        if self.linear is None:
            return Linearised(self.setting.model, state["ensemble"], state["regression"])
        return Anchored(self.linear, state.get("anchor"))

    def _regress(self, state: State, ensemble: Tensor) -> None:
        """Take ``ensemble`` for the regression, until the next one is due."""
        mean = ensemble.mean(1, keepdim=True)
        anomalies = ensemble - mean
        slope = anomalies @ linalg.inverse(anomalies.mT @ anomalies)
        slope = slope - slope.mean(1, keepdim=True)  # rounding would let the mean drift leak into Φ
        state["ensemble"] = ensemble
        state["regression"] = torch.cat([slope, 1 / ensemble.shape[1] - slope @ mean.mT], -1)
        interval = state["steps"] // 20
        if self.setting.half_life is not None and state["span"] > 0:
            # About ten times in each half-life; no round number, so that rounding never decides a tie.
            interval = min(interval, int(self.setting.half_life * state["position"] / (9.87 * state["span"])))
        state["refresh"] = state["steps"] + max(_LEAST_REFRESH, interval)

    def reading(self, state: State) -> Reading:
        redundant = self.linear is not None and self.linear._redundant
        return Reading(state.get("frame"), self._order, redundant, self.setting.prior is None)

    def belief(self, state: State, like: Tensor) -> Belief:
        prior = self.setting.prior
        evidence = self.setting.method._evidence(self.sums, state, self.reading(state))
        mean, cov = evidence.solved if prior is None and evidence.solved else self._posterior(state, evidence)
        cloud = Cloud(mean, cov, prior and prior.support, self.setting.members, state["seed"])
        return Belief(cloud, evidence.diffusion, evidence.findings, evidence.rough_path)

    def _posterior(self, state: State, evidence: Evidence) -> tuple[Tensor, Tensor]:
        prior, (precision, shift) = self.setting.prior, evidence.information()
        coordinates = posterior.Coordinates(state.get("frame"), None, self._order)
        if prior is None:
            ridge = 0 if evidence.ridge is None else torch.diag_embed(evidence.ridge)
            return posterior.solve(precision + ridge, shift, coordinates)
        moments = prior.moments(shift)
        if prior.support is None:
            mean, cov = posterior.with_gaussian(precision, shift, coordinates, moments)
        else:
            if self.linear is not None and "anchor" in state:
                coordinates = coordinates._replace(inverse_frame=self.linear._frame(-state["anchor"]))
            mean, cov = posterior.with_constrained(precision, shift, coordinates, moments, prior.support)
        # Only the data's share of the precision is uncertain, which is what widens Student's t.
        shares = (1 - (linalg.diagonal(cov) / linalg.diagonal(moments[1])).amin(-1)).clamp(min=1e-6).tolist()
        evidence.findings = [
            replace(found, dof=found.dof / share**2)
            for found, share in zip(evidence.findings, shares, strict=True)
        ]
        return mean, cov

    def merge(self, state: State, other: State) -> None:
        """Add the sums of a stream that has started."""
        frame = None
        if self.linear is not None and "anchor" in state:
            frame = self.linear._frame(state["anchor"] - other["anchor"])
        self.sums.merge(state, other, frame)
        if self.linear is None:
            self._regress(state, self.belief(state, state["origin"]).cloud.points())
