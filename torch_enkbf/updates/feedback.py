"""The feedback particle filter: members move by a gain, under their log-likelihoods h of the new samples.

See Yang, Mehta and Meyn (2013), and for parameters Nüsken, Reich and Rozdeba (2019).

An EnKBF, the *pilot*, runs beside the members. It measures the diffusion, finds the delay and checks the model.
Samples are kept, and taken in blocks that end at fixed counts. The *opening* lasts for as long as all are kept.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_enkbf.data.steps import Steps
from torch_enkbf.data.windows import Carry
from torch_enkbf.methods.auto.method import Auto
from torch_enkbf.methods.base import ENOUGH_WINDOWS, Scheme
from torch_enkbf.methods.delayed import Delayed
from torch_enkbf.methods.lagged import Lagged
from torch_enkbf.numerics import linalg, search
from torch_enkbf.numerics.arrays import array
from torch_enkbf.numerics.state import map_tensors
from torch_enkbf.sums.diagnosis import SETTLED, UNSETTLED
from torch_enkbf.sums.running import BLOCKS
from torch_enkbf.updates.detail import StepDetail
from torch_enkbf.updates.ensemble import Ensemble
from torch_enkbf.updates.feedback_block import Block, MembersState
from torch_enkbf.updates.gains import Transport
from torch_enkbf.updates.particles import Particles, ParticleState
from torch_enkbf.updates.peaks import MembersDetail
from torch_enkbf.updates.recent_samples import RecentSamples
from torch_enkbf.updates.relinearising import square_root_rule
from torch_enkbf.updates.rule import Belief, Rule, Setting
from torch_enkbf.updates.sequential import CALIBRATION
from torch_enkbf.updates.square_root import SquareRootState


class _Limits(NamedTuple):
    """The pace of the blocks, and when to doubt. Ratios are off round numbers, so that rounding never decides a tie."""

    first_block: int = 128  # in steps
    growth: int = 4  # a later block is this part of the steps so far
    window: float = 1.47  # times the pilot's delay, whose instrument is a mean over older samples still
    changed: float = 1.23  # in the opening, a window or a noise this far off draws the members anew
    too_sure: float = 1.53  # after it, a noise does so that has proved so many times as large
    reach: float = 4.0  # of the first members, in the prior's deviations
    disagreement: float = 2.03  # in errors, between the pilot and the nearest peak


_LIMITS = _Limits()
_LOST = (
    "The members could not follow the data, or disagree with an EnKBF on the same samples. The parameters may have "
    "changed, the sensor may be noisy, or a narrow peak was missed. Compare with EnKBF, and try more members."
)


@dataclass(kw_only=True)
class FeedbackState(MembersState):
    """That of one stream.

    Attributes:
        noise: The deviations of the noise ``(1, d)`` when the members were drawn; None before.
        due: The count of steps at which the next block ends.
        window: That of ``Lagged``.
    """

    pilot: SquareRootState
    noise: Tensor | None = None
    due: int = _LIMITS.first_block
    window: float = 0.0


class Feedback(Rule[FeedbackState]):
    """With no ``gain`` it is constant: the members take the deterministic EnKBF's steps, and have no weights."""

    def __init__(self, setting: Setting, gain: Transport | None) -> None:
        super().__init__(setting)
        assert setting.prior is not None
        self._prior, self._gain, self.can_refuse = setting.prior, gain, True
        # The members get no correction for a coarse step or for sensor noise, so the pilot is to warn of them.
        members = max(16, 4 * len(setting.model.names))
        self._pilot = square_root_rule(replace(setting, members=members, corrects=False))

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
            pilot = self._pilot.plain_belief(state.pilot, state.h)
            self._review(state, pilot)
            self._catch_up(state, pilot)
            state.due = count + max(_LIMITS.first_block, count // _LIMITS.growth)
        elif self._gain is None and state.noise is not None:
            self._step(state)  # at once, because a step that diverges must refuse these samples
        if recent.is_full():
            state.earlier, state.done, recent.count = state.earlier + state.done, 0, 0

    def _scheme(self, state: FeedbackState) -> Scheme:
        method = self.setting.method
        if not isinstance(method, Scheme) or (isinstance(method, Delayed) and self._gain is not None):
            return Lagged(state.window)
        return method

    def _review(self, state: FeedbackState, pilot: Belief) -> None:
        """Take the pilot's window, and draw the members anew if what they have learned rests on a wrong one, or on a
        wrong noise. After the opening that loses samples, so it takes a graver doubt."""
        noise = linalg.diagonal(pilot.diffusion).sqrt()
        window = pilot.diagnoses[0].lag * (_LIMITS.window if isinstance(self.setting.method, Auto) else 1)
        void = bool(_differ(window, state.window))
        if void:
            state.window = window
        if state.noise is None:
            void = True
        elif self._gain is None:  # whose steps measure the noise themselves
            void = void and not state.earlier
        elif state.earlier:
            void = bool((noise > _LIMITS.too_sure * state.noise).any())
        else:
            void = void or bool(_differ(noise, state.noise).any())
        if void:
            self._draw(state, noise)

    def _draw(self, state: FeedbackState, noise: Tensor) -> None:
        """Start from the prior, with no row taken."""
        seed, size, (mean, cov) = state.carry.seed, self.setting.members, self._prior.moments(noise)
        state.carry, state.particles = Carry(seed), ParticleState(Carry(seed))
        state.noise, state.excess = noise.clone(), 1.0
        state.done = state.earlier = state.lost = 0
        if self._gain is None:
            state.particles.members = Ensemble(mean, cov, None, size, seed).latent_points()
            return
        # Points that cover the prior's Gaussian evenly, weighted to stand for the prior itself.
        zeros, first = np.zeros(mean.shape[1]), 1 + seed % 9973 * size
        normals = mean.new_tensor(search.spread_starts(zeros, zeros + 1, first, size, _LIMITS.reach))
        state.particles.members = mean[:, None] + normals @ linalg.root(cov).mT
        state.h = self._prior.log_density(state.particles.members) + normals.square().sum(1) / 2

    def _catch_up(self, state: FeedbackState, pilot: Belief) -> None:
        """Bring the members up to the last kept row."""
        if self._gain is None:
            self._step(state)
            return
        if self.setting.diffusion is None and state.pilot.sums.tally[0, 0, BLOCKS] < CALIBRATION:
            state.noise = None  # too few windows have measured it, so the members stay the prior's
            return
        rows, time = state.recent.count, state.recent.duration()
        # No round number of windows, so that rounding never decides a tie.
        rows_a_window = max(0.987 * state.window * rows / time, 1) if time > 0 else 1
        while state.done < rows:
            size = max(int(ENOUGH_WINDOWS * rows_a_window), (state.earlier + state.done) // _LIMITS.growth)
            stop = state.done + size if state.done + 2 * size < rows else rows
            Block(self.setting, self._gain, state, self._scheme(state), pilot, stop).take()

    def _step(self, state: FeedbackState) -> None:
        rule = Particles(replace(self.setting, method=self._scheme(state)), "deterministic")
        rule.replay(state.particles, state.recent.runs(self.setting.model.dim, state.done))
        state.done = state.recent.count

    @torch.no_grad()
    def belief(self, state: FeedbackState, like: Tensor) -> Belief:
        state, pilot = map_tensors(state), self._pilot.plain_belief(state.pilot, like)
        if state.noise is None:
            self._review(state, pilot)
        self._catch_up(state, pilot)
        assert state.particles.members is not None
        latent, h = array(state.particles.members[0]), array(state.h[0])
        moved, labels = (latent, np.zeros(len(h), int)) if self._gain is None else self._gain(latent, h)
        members, first = like.new_tensor(moved)[None], torch.from_numpy(labels == 0)
        mean, cov = linalg.moments(members[:, first])
        ensemble = Ensemble(mean, cov, self._prior.support, len(h), state.carry.seed, members)
        theta, found = ensemble.points(), pilot.diagnoses[0]
        sampled = MembersDetail.of(self.setting.model.names, array(theta[0]), labels)
        found.details = (sampled, *(each for each in found.details if not isinstance(each, StepDetail)))
        found.lag = self._scheme(state).time_scale()
        if found.status == SETTLED and (state.lost or _disagree(pilot.ensemble, sampled)):
            found.status, found.message = UNSETTLED, _LOST
        return pilot._replace(ensemble=ensemble._replace(peak=theta[:, first].mean(1)))


def _differ(first: Tensor | float, second: Tensor | float) -> Tensor:
    return torch.as_tensor((first > _LIMITS.changed * second) | (second > _LIMITS.changed * first))


def _disagree(pilot: Ensemble, sampled: MembersDetail) -> bool:
    """Whether the pilot is far from every peak, by the errors of both. They saw the same samples, so one is wrong."""
    mean, cov = (array(part[0]) for part in pilot.moments())
    for label in np.unique(sampled.labels):
        peak = sampled.members[sampled.labels == label]
        error = np.maximum(np.sqrt(cov.diagonal()), peak.std(0))
        if (abs(peak.mean(0) - mean) <= _LIMITS.disagreement * error).all():
            return False
    return True
