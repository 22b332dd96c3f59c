"""The mean-field EnKBF integrated exactly: the data become sums, and the ensemble moves by one affine map."""

from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from torch_enkbf.data.steps import Steps, split
from torch_enkbf.data.windows import Carry
from torch_enkbf.methods.auto.detail import LadderDetail, scales_of
from torch_enkbf.models.base import Model
from torch_enkbf.models.design import Anchored, Design
from torch_enkbf.numerics import linalg
from torch_enkbf.numerics.state import map_tensors
from torch_enkbf.sums.layout import Layout
from torch_enkbf.sums.likelihood import Likelihood, Parametrisation
from torch_enkbf.sums.running import Totals
from torch_enkbf.updates import posterior
from torch_enkbf.updates.coarse_steps import CoarseSteps
from torch_enkbf.updates.ensemble import AboutAnchor, Ensemble
from torch_enkbf.updates.rule import Belief, Rule, RuleState, Setting, piece_size
from torch_enkbf.updates.sensor_noise import without_sensor_noise
from torch_enkbf.updates.sparse_stretches import without_sparse_stretches

_FIRST_REVIEW = 16
_MOST_CENTRED = 256  # parameters; for more, solving a second time costs too much
_FAR = 8.0  # times the state's change since the last review: a distance from the anchor that wastes digits


@dataclass
class SquareRootState(RuleState):
    """The sums, and the ``anchor`` about which their features are taken, with its ``frame``: see ``Centring``.

    Under forgetting the anchor follows the data. It is reviewed at the count of steps ``due``, and was last when the
    stream was at the point ``visited``.
    """

    sums: Totals
    anchor: Tensor | None = None
    frame: Tensor | None = None
    visited: Tensor | None = None
    due: int = _FIRST_REVIEW


Summed = TypeVar("Summed", bound=SquareRootState)


class SquareRoot(Rule[Summed]):
    """The rule for a drift that is linear in θ."""

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        model, structure = setting.model, setting.model._structure
        shared = self.linear is not None and self.linear.shared
        layout = Layout.choose(model.dim, structure.width, shared, setting.diffusion)
        layout = layout._replace(exogenous=structure.width - structure.delayed, waves=structure.waves)
        self.sums = setting.method._sums(layout, setting.diffusion, setting.half_life, structure.probe_power)
        self._order = structure.order
        self._redundant = structure.own if structure.redundant else 0
        self._numbers = setting.method._temporaries(layout, self.affine)
        trapezoid = setting.method._trapezoid
        self._coarse = CoarseSteps(model, self.sums, setting.corrects) if trapezoid else None

    def empty(self, like: Tensor, seed: int) -> Summed:
        return SquareRootState(Carry(seed), self.sums.empty(like))  # type: ignore[return-value]

    def start(self, state: Summed, first: Tensor) -> None:
        state.sums.origin = first.detach().clone()
        if self.linear is not None:
            with torch.no_grad():
                anchor = self.linear._structure.centring.anchor(*split(state.sums.origin, self.linear.dim))
            if anchor is not None:
                state.anchor, state.frame = anchor.clone(), self.linear._structure.centring.frame(anchor)

    def room(self, state: SquareRootState, dt: np.ndarray, batch: int) -> int:
        wanted = min(len(dt), piece_size(batch, self._numbers)) if self._numbers else len(dt)
        if self.linear is not None:
            wanted = self.setting.method._review(self.sums, state.sums, lambda: self.form(state), wanted)
        if self._follows(state):
            wanted = min(wanted, max(state.due - state.sums.steps, 1))
        return self.sums.room(state.sums, wanted, in_place=not self.can_refuse)

    def takes_at_once(self, state: SquareRootState, dt: np.ndarray, batch: int) -> bool:
        return self.linear is not None and self.room(state, dt, batch) == len(dt)

    def _follows(self, state: SquareRootState) -> bool:
        return self.setting.half_life is not None and state.anchor is not None

    def advance(self, state: Summed, steps: Steps) -> None:
        assert self.linear is not None
        self.add(state, steps, Anchored(self.linear, state.anchor))
        if self._follows(state) and state.sums.steps >= state.due:
            self._review_anchor(state, steps.piece(len(steps.dt) - 1, len(steps.dt)).points()[:, -1].detach())

    def _review_anchor(self, state: SquareRootState, point: Tensor) -> None:
        """Move the anchor to ``point`` if the data have left it behind, as they do a glitch in the first sample."""
        sums, model, half_life = state.sums, self.linear, self.setting.half_life
        assert (
            model is not None
            and half_life is not None
            and sums.origin is not None
            and state.anchor is not None
        )
        visited, state.visited = state.visited, point.clone()
        # About every four half-lives; no round number, so that rounding never decides a tie.
        interval = int(4.07 * half_life * sums.position / sums.span) if sums.span > 0 else 0
        state.due = sums.steps + min(sums.steps, max(interval, 256))
        if visited is None:
            return
        far = (point - sums.origin).abs() > _FAR * (point - visited).abs()
        far[:, model.dim :] = True
        if not far.any() or self.setting.method._features_in(self.sums, state.carry) is None:
            return
        origin, centring = torch.where(far, point, sums.origin), model._structure.centring
        with torch.no_grad():
            anchor = centring.anchor(*split(origin, model.dim))
        assert anchor is not None
        change = centring.frame(anchor - state.anchor)
        self.sums.reframe(sums, change)
        state.carry, rows = map_tensors(state.carry, torch.clone), self.sums.layout.reframing(change)[0]
        for features in self.setting.method._features_in(self.sums, state.carry) or ():
            features.copy_(torch.einsum("b...i,bij->b...j", features.clone(), rows))
        sums.origin, state.anchor, state.frame = origin, anchor.clone(), centring.frame(anchor)

    def add(self, state: SquareRootState, steps: Steps, design: Design) -> None:
        """Add steps to the sums."""
        weights = self.sums.weigh(state.sums, steps.dt)
        begins = not (state.carry.phase or state.carry.values)
        self.setting.method._accumulate(self.sums, state.sums, state.carry, steps, design, weights)
        if self._coarse:
            self.sums.count_steps(state.sums, steps.dt, steps.even, weights, begins)
        state.sums.steps += len(steps.dt)
        state.sums.position += len(steps.dt)

    def interrupt(self, state: SquareRootState, time: float) -> None:
        state.carry = state.carry.cleared()
        self.sums.forget(state.sums, time)

    def form(self, state: SquareRootState) -> Parametrisation:
        return Parametrisation(state.frame, self._order, self._redundant, self.setting.prior is None)

    def _likelihood(self, totals: Totals, form: Parametrisation) -> Likelihood:
        """Return the method's, corrected for a coarse step and for sensor noise."""
        found = self.setting.method._likelihood(self.sums, totals, form)
        if self._coarse:
            found = self._coarse.corrected(found, totals, form)
        if self.linear is not None and (blur := self.linear._structure.blur) is not None:
            found = without_sensor_noise(found, blur, self.setting, self.sums, totals, form)
        return found

    def belief(self, state: Summed, like: Tensor) -> Belief:
        prior, form, constant = self.setting.prior, self.form(state), self.setting.model._structure.constant
        fit = partial(self._likelihood, form=form)
        if self._coarse and self.sums.layout.shared and constant is not None and not form.redundant:
            found = without_sparse_stretches(fit, self._coarse, self.sums, state.sums, form, constant)
        else:
            found = fit(state.sums)
        mean, cov, normal = self._posterior(state, found)
        ensemble = Ensemble(
            mean, cov, prior.support if prior else None, self.setting.members, state.carry.seed
        )
        if normal and self.linear is not None and state.anchor is not None and mean.shape[1] <= _MOST_CENTRED:
            ensemble = ensemble._replace(about=AboutAnchor(*normal, state.anchor))
        return Belief(ensemble, found.diffusion, found.diagnoses, found.rough_path)

    def plain_belief(self, state: Summed, like: Tensor) -> Belief:
        """Return the belief without any doubts about its being Gaussian."""
        return self.belief(state, like)

    def _posterior(
        self, state: Summed, found: Likelihood
    ) -> tuple[Tensor, Tensor, tuple[Tensor, Tensor] | None]:
        """Return the mean and covariance, and the precision and shift if those are all that it took."""
        prior, precision, shift = self.setting.prior, found.precision, found.shift
        coordinates = posterior.Coordinates(state.frame, None, self._order)
        if prior is None:
            if found.ridge is None:
                return *posterior.solve(precision, shift, coordinates, found.factors), (precision, shift)
            precision = precision + torch.diag_embed(found.ridge)
            return *posterior.solve(precision, shift, coordinates), (precision, shift)
        moments = prior.moments(shift)
        latent, start = self._latent(state)
        if prior.support is None or latent:
            precision, shift = posterior.with_gaussian(precision, shift, coordinates, moments)
            mean, cov = posterior.solve(precision, shift, coordinates)
        else:
            if self.linear is not None and state.anchor is not None:
                inverse = self.linear._structure.centring.frame(-state.anchor)
                coordinates = coordinates._replace(inverse_frame=inverse)
            mean, cov = posterior.with_constrained(
                precision, shift, coordinates, moments, prior.support, start
            )
        # Only the data's share of the precision is uncertain, which is what widens Student's t.
        shares = (1 - (linalg.diagonal(cov) / linalg.diagonal(moments[1])).amin(-1)).clamp(min=1e-6).tolist()
        found.diagnoses = [
            replace(diagnosis, dof=diagnosis.dof / share**2)
            for diagnosis, share in zip(found.diagnoses, shares, strict=True)
        ]
        for diagnosis in found.diagnoses:
            if latent and prior.support is not None and (scales := scales_of(diagnosis)) is not None:
                theta, slope, _ = prior.support.derivatives(scales.mean)
                diagnosis.put(LadderDetail(scales._replace(mean=theta, std=scales.std * slope.abs())))
        return mean, cov, None if prior.support else (precision, shift)

    def _latent(self, state: Summed) -> tuple[bool, Tensor | None]:
        """Return whether the sums speak of the latent parameters, and where to start looking for their mode."""
        return False, None

    def merge(self, state: Summed, other: Summed) -> None:
        assert state.sums.origin is not None and other.sums.origin is not None
        frame = frame_between(
            self.setting.model, (state.sums.origin, state.anchor), (other.sums.origin, other.anchor)
        )
        self.sums.merge(state.sums, other.sums, frame)


def frame_between(
    model: Model, ours: tuple[Tensor, Tensor | None], theirs: tuple[Tensor, Tensor | None]
) -> Tensor | None:
    """Return what turns another stream's features into ours, if they differ, given each one's origin and anchor."""
    here, there = (split(origin, model.dim)[1] for origin, _ in (ours, theirs))
    structure, anchor = model._structure, theirs[1]
    if here is not None and there is not None:
        anchor = structure.moved(anchor, (there.t - here.t) - (there.elapsed - here.elapsed))
    return None if ours[1] is None or anchor is None else structure.centring.frame(ours[1] - anchor)
