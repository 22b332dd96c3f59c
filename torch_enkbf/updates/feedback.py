"""The feedback particle filter: members move by a gain, under their log-likelihoods h of the new samples.

An EnKBF, the *pilot*, runs beside them. It measures the diffusion, finds the delay and checks the model. Samples are
kept, and taken in blocks that end at fixed counts. The members' h add up until they are too uneven, and the gain then
moves them, in several stages if one block says too much.

A move makes no new values, so the members are *renewed* after each, by a step that leaves their distribution as it is.
While the opening samples are all kept, that is Metropolis's, on the posterior itself. Later it is Liu and West's: a
scatter within each peak that keeps its mean and covariance.
"""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_enkbf.data.steps import Steps
from torch_enkbf.data.windows import Carry
from torch_enkbf.methods.auto.method import Auto
from torch_enkbf.methods.base import Scheme
from torch_enkbf.methods.delayed import Delayed
from torch_enkbf.methods.lagged import Lagged
from torch_enkbf.methods.rough_path import RoughPath
from torch_enkbf.numerics import linalg, search
from torch_enkbf.numerics.arrays import array
from torch_enkbf.numerics.state import map_tensors
from torch_enkbf.sums.diagnosis import UNSETTLED
from torch_enkbf.sums.running import BLOCKS
from torch_enkbf.updates.detail import StepDetail
from torch_enkbf.updates.ensemble import Ensemble
from torch_enkbf.updates.gains import Transport, effective_size, weights_of
from torch_enkbf.updates.member_terms import member_terms, whitened
from torch_enkbf.updates.metropolis import metropolis
from torch_enkbf.updates.particles import Particles, ParticleState
from torch_enkbf.updates.peaks import MembersDetail, peak_labels
from torch_enkbf.updates.recent_samples import RecentSamples
from torch_enkbf.updates.relinearising import square_root_rule
from torch_enkbf.updates.rule import Belief, Rule, RuleState, Setting
from torch_enkbf.updates.sequential import CALIBRATION
from torch_enkbf.updates.square_root import SquareRootState


class _Limits(NamedTuple):
    """The pace of the blocks, and of renewal. Ratios are off round numbers, so that rounding never decides a tie."""

    first_block: int = 128  # in steps
    growth: int = 4  # a later block is this part of the steps so far
    window: float = 1.47  # times the pilot's delay, whose instrument is a mean over older samples still
    changed: float = 1.23  # a window or a noise that is off by this factor starts the opening again
    too_sure: float = 1.53  # after the opening, a noise does so that has proved so many times as large
    most_stages: int = 300  # of one block
    scatter: float = 0.5  # after the opening, in a peak's deviations
    least_scatter: float = 1e-3  # before it, only to part equal members


_LIMITS = _Limits()
_RENEWAL = 3  # names this rule's sequence of random numbers
_LOST = (
    "Some samples contradicted all members, which could not follow them: the parameters may have changed, or the "
    "prior is far off. Check the data, and run again with a wider prior."
)


@dataclass(kw_only=True)
class FeedbackState(RuleState):
    """That of one stream. Its ``carry`` is the scheme's, at the last row that is ``done``.

    Attributes:
        recent: The kept samples.
        particles: The latent members, and what the constant gain keeps.
        h: ``(1, members)``: their log-weights since they last moved.
        noise: The deviations of the noise ``(1, d)`` when the members were drawn; None before.
        done: The number of kept rows that the members have taken, after ``earlier`` ones that are gone.
        due: The count of steps at which the next block ends.
        window: That of ``Lagged``.
        excess: The factor by which the variance of a lagged score has exceeded its information.
        lost: 1 once a block has needed too many stages.
    """

    pilot: SquareRootState
    recent: RecentSamples
    h: Tensor
    particles: ParticleState = field(default_factory=lambda: ParticleState(Carry()))
    noise: Tensor | None = None
    done: int = 0
    earlier: int = 0
    due: int = _LIMITS.first_block
    window: float = 0.0
    excess: float = 1.0
    lost: int = 0


class Feedback(Rule[FeedbackState]):
    """With no ``gain`` it is constant, and the members take the deterministic EnKBF's steps, which need no renewal."""

    def __init__(self, setting: Setting, gain: Transport | None) -> None:
        super().__init__(setting)
        assert setting.prior is not None
        self.prior, self.gain, self.can_refuse = setting.prior, gain, True
        self._pilot = square_root_rule(replace(setting, members=max(16, 4 * len(setting.model.names))))

    def empty(self, like: Tensor, seed: int) -> FeedbackState:
        recent, h = RecentSamples.empty(like, self.setting.model.dim), like.new_zeros(1, self.setting.members)
        return FeedbackState(Carry(seed), pilot=self._pilot.empty(like, seed), recent=recent, h=h)

    def start(self, state: FeedbackState, first: Tensor) -> None:
        self._pilot.start(state.pilot, first.detach())
        state.recent = RecentSamples.empty(first, first.shape[1])

    def room(self, state: FeedbackState, dt: np.ndarray, batch: int) -> int:
        most = min(state.due - state.pilot.sums.steps, state.recent.room())
        return self._pilot.room(state.pilot, dt[:most], batch)

    def interrupt(self, state: FeedbackState, time: float) -> None:
        self._pilot.interrupt(state.pilot, time)
        state.recent.interrupt(time)
        if state.recent.count == 0:  # no kept row will tell of it
            state.carry = state.carry.cleared()
            state.particles.carry = state.particles.carry.cleared()

    @torch.no_grad()
    def advance(self, state: FeedbackState, steps: Steps) -> None:
        self._pilot.advance(state.pilot, steps)
        recent, count = state.recent, state.pilot.sums.steps
        recent.record(steps, self.setting.model.needs.hold)
        if count == state.due or recent.is_full():
            self._take(state, self._pilot.plain_belief(state.pilot, state.h), review=True)
            state.due = count + max(_LIMITS.first_block, count // _LIMITS.growth)
        elif (
            self.gain is None and state.noise is not None
        ):  # its steps may diverge, which must refuse these samples
            self._step(state)
        if recent.is_full():
            state.earlier, state.done, recent.count = state.earlier + state.done, 0, 0

    def _scheme(self, state: FeedbackState) -> Scheme:
        method = self.setting.method
        stands_in = isinstance(method, Auto) or (isinstance(method, Delayed) and self.gain is not None)
        return Lagged(state.window) if stands_in or not isinstance(method, Scheme) else method

    def _take(self, state: FeedbackState, pilot: Belief, review: bool) -> None:
        """Bring the members up to the last kept row. A ``review`` may change the window."""
        noise = linalg.diagonal(pilot.diffusion).sqrt()
        if review or state.noise is None:
            window = pilot.diagnoses[0].lag * (_LIMITS.window if isinstance(self.setting.method, Auto) else 1)
            changed = bool(_differ(window, state.window))
            own = (
                noise if self.gain or state.noise is None else state.noise
            )  # the constant gain measures it itself
            if state.noise is None or _is_void(state, own, changed):
                self._draw(state, noise)
            state.window = window if changed else state.window
        if self.gain is None:
            self._step(state)
        elif self.setting.diffusion is None and state.pilot.sums.tally[0, 0, BLOCKS] < CALIBRATION:
            state.noise = None  # too few windows have measured it, so the members stay the prior's
            return
        while state.done < state.recent.count:
            size = max(_LIMITS.first_block // 4, (state.earlier + state.done) // _LIMITS.growth)
            stop = state.done + size if state.done + 2 * size < state.recent.count else state.recent.count
            _Block(self, state, self._scheme(state), pilot, stop).take()

    def _draw(self, state: FeedbackState, noise: Tensor) -> None:
        """Start from the prior, with no row taken."""
        seed, size, (mean, cov) = state.carry.seed, self.setting.members, self.prior.moments(noise)
        state.carry, state.particles = Carry(seed), ParticleState(Carry(seed))
        state.noise, state.excess = noise.clone(), 1.0
        state.done = state.earlier = state.lost = 0
        if self.gain is None:
            state.particles.members = Ensemble(mean, cov, None, size, seed).latent_points()
            return
        zeros = np.zeros(mean.shape[1])
        normals = mean.new_tensor(search.spread_starts(zeros, zeros + 1, 1 + seed % 9973 * size, size, 4.0))
        state.particles.members = mean[:, None] + normals @ linalg.root(cov).mT
        state.h = self.prior.log_density(state.particles.members) + normals.square().sum(1) / 2

    def _step(self, state: FeedbackState) -> None:
        rule = Particles(replace(self.setting, method=self._scheme(state)), "deterministic")
        rule.replay(state.particles, state.recent.runs(self.setting.model.dim, state.done))
        state.done = state.recent.count

    @torch.no_grad()
    def belief(self, state: FeedbackState, like: Tensor) -> Belief:
        state, pilot = map_tensors(state), self._pilot.plain_belief(state.pilot, like)
        self._take(state, pilot, review=False)
        assert state.particles.members is not None
        latent, h = array(state.particles.members[0]), array(state.h[0])
        moved, labels = (latent, np.zeros(len(h), int)) if self.gain is None else self.gain(latent, h)
        members, main = like.new_tensor(moved)[None], torch.from_numpy(labels == 0)
        ensemble = Ensemble(
            *linalg.moments(members[:, main]), self.prior.support, len(h), state.carry.seed, members
        )
        theta, found = ensemble.points(), pilot.diagnoses[0]
        found.details = tuple(each for each in found.details if not isinstance(each, StepDetail))
        found.put(MembersDetail.of(self.setting.model.names, array(theta[0]), labels))
        found.lag = self._scheme(state).time_scale()
        if state.lost:
            found.status, found.message = UNSETTLED, _LOST
        return pilot._replace(ensemble=ensemble._replace(peak=theta[:, main].mean(1)))


def _is_void(state: FeedbackState, noise: Tensor, new_window: bool) -> bool:
    """Whether the members are to start again. After the opening that loses samples, so it takes a graver doubt."""
    assert state.noise is not None
    if state.earlier:
        return bool((noise > _LIMITS.too_sure * state.noise).any())
    return new_window or bool(_differ(noise, state.noise).any())


def _differ(first: Tensor | float, second: Tensor | float) -> Tensor:
    return torch.as_tensor((first > _LIMITS.changed * second) | (second > _LIMITS.changed * first))


class _Block:
    """The kept rows from the last that is done up to ``stop``."""

    def __init__(
        self, rule: Feedback, state: FeedbackState, scheme: Scheme, pilot: Belief, stop: int
    ) -> None:
        assert rule.gain is not None and state.particles.members is not None
        self._model, self._prior, self._gain = rule.setting.model, rule.prior, rule.gain
        self._state, self._scheme, self._stop, self._diffusion = state, scheme, stop, pilot.diffusion[0]
        if isinstance(scheme, RoughPath) and pilot.rough_path is not None:
            self._scheme = RoughPath(scheme.step, pilot.rough_path[0])
        self._members, self._h = array(state.particles.members[0]), array(state.h[0])
        self._whitener, self._lagged = linalg.whitener(self._diffusion), isinstance(scheme, Lagged)
        weights = weights_of(self._h)
        labels = peak_labels(self._members, weights)
        weights *= labels == np.bincount(labels, weights).round(9).argmax()
        self._centre = weights @ self._members / weights.sum()  # of the heaviest peak

    def _likelihood(
        self, latent: np.ndarray, carry: Carry, first: int, stop: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return h of those rows for each of ``latent (m, p)``, and how far each score's variance exceeds its information.

        With W and R less those of the centre, and its residual r, h = Σ WᵀΓ⁻¹(r − ½R), less the scheme's correction.
        Where W Δt = R, that is the log-likelihood. Where W is delayed, its slope at the centre is the delayed score.
        """
        points, support = self._whitener.new_tensor(np.vstack([self._centre, latent])), self._prior.support
        theta, runs = points if support is None else support.parameters(points), self._runs(first, stop)
        score, information, variance, last = points.new_zeros(4, len(points))
        for terms in member_terms(self._scheme, self._model, theta, carry, runs):
            instrument, regressor, response = (whitened(self._whitener, part) for part in terms[:3])
            instrument = instrument - instrument[..., :1]
            scores = (instrument * (response - regressor[..., :1])).sum(1)
            score += scores.sum(0)
            information += (instrument * (regressor - regressor[..., :1])).sum((0, 1))
            if self._lagged and self._state.window:
                variance += (scores * (scores + 2 * torch.cat([last[None], scores[:-1]]))).sum(0)
                last = scores[-1]
            if terms.slope is not None:
                slope = torch.tensordot(points.new_tensor(terms.durations), terms.slope[0], 1)
                excess = self._scheme._excess(self._diffusion, None) @ self._whitener.T @ self._whitener
                score -= torch.einsum("aic,ca->i", slope.unflatten(0, (self._model.dim, -1)), excess) / 2
        h = ((score - information / 2) / self._state.excess).nan_to_num(-np.inf, -np.inf, -np.inf)
        return array(h[1:]), array((variance / information)[1:])

    def _runs(self, first: int, stop: int) -> list[tuple[float | None, Steps]]:
        return list(self._state.recent.runs(self._model.dim, first, stop))

    def _new(self, latent: np.ndarray) -> np.ndarray:
        return self._likelihood(latent, map_tensors(self._state.carry), self._state.done, self._stop)[0]

    def take(self) -> None:
        state, members, h, left = self._state, self._members, self._h, 1.0
        carry, least = map_tensors(state.carry), self._gain.least_size * len(h)
        new, excess = self._likelihood(members, carry, state.done, self._stop)
        for stage in range(1, _LIMITS.most_stages + 1):
            if not np.isfinite(h + new).any():
                raise ValueError(
                    "the model's drift is not finite for any member on this chunk, which was refused; check the "
                    "range of the data, and give a prior whose support keeps the parameters valid"
                )
            # Take as much of the block as leaves the weights even enough.
            for share in left * 0.7 ** np.arange(80):
                if effective_size(weights_of(h + share * new)) > least:
                    break
            if share == left or stage == _LIMITS.most_stages:
                state.lost |= int(share < left)
                break
            left -= share
            members, h = self._renewed(members, h + share * new, 1 - left), np.zeros(len(h))
            new = self._new(members)
        if state.window and self._lagged and np.isfinite(excess).any():
            part = min(2 * (self._stop - state.done) / (state.earlier + self._stop), 0.5)
            state.excess = max(
                1.0, state.excess + part * (float(np.median(excess[np.isfinite(excess)])) - state.excess)
            )
        h = h + share * new
        state.particles.members, state.h = (
            state.h.new_tensor(members)[None],
            state.h.new_tensor(h - h.max())[None],
        )
        state.carry, state.done = replace(carry, noise=state.carry.noise), self._stop

    def _renewed(self, members: np.ndarray, h: np.ndarray, share: float) -> np.ndarray:
        """Return the members, moved and renewed, for the posterior with that ``share`` of the block."""
        state = self._state
        normals = partial(state.particles.noise.normals, state.carry.seed, _RENEWAL)
        scatter = _LIMITS.scatter if state.earlier else _LIMITS.least_scatter
        members, labels = self._gain(members, h, scatter * normals(members.shape))
        self._centre = members[labels == 0].mean(0)
        if state.earlier:
            return members

        def density(latent: np.ndarray) -> np.ndarray:
            old = self._likelihood(latent, Carry(), 0, state.done)[0] if state.done else 0.0
            return (
                array(self._prior.log_density(state.h.new_tensor(latent))) + old + share * self._new(latent)
            )

        mean, cov = (array(part[0]) for part in self._prior.moments(state.h))
        return metropolis(members, labels, density, (mean, np.sqrt(cov.diagonal())), normals)
