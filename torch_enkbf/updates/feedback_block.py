"""How the members of the feedback particle filter take one block of samples.

Their h add up until the weights are too uneven. The gain then moves them, in several stages if one block says too
much. A move makes no new values, so the members are *renewed* after each, by a step that leaves their distribution as
it is. In the opening that is Metropolis's, on the posterior itself. Later it is Liu and West's (2001): a scatter
within each peak that keeps its mean and covariance.
"""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_enkbf.data.windows import Carry
from torch_enkbf.methods.base import Scheme
from torch_enkbf.methods.lagged import Lagged
from torch_enkbf.methods.rough_path import RoughPath
from torch_enkbf.numerics import linalg
from torch_enkbf.numerics.arrays import array
from torch_enkbf.numerics.state import map_tensors
from torch_enkbf.updates.gains import Transport, weights_of
from torch_enkbf.updates.member_terms import member_terms, whitened
from torch_enkbf.updates.metropolis import metropolis
from torch_enkbf.updates.particles import ParticleState
from torch_enkbf.updates.peaks import effective_size, peak_labels
from torch_enkbf.updates.recent_samples import RecentSamples
from torch_enkbf.updates.rule import Belief, RuleState, Setting


class _Limits(NamedTuple):
    """The stages of a block, and the renewal after each."""

    most_stages: int = 300
    least_information: float = 0.1  # of a delayed instrument, as a share of the drift's own
    scatter: float = 0.5  # after the opening, in a peak's deviations
    least_scatter: float = 1e-3  # in it, only to part equal members


_LIMITS = _Limits()
_SHARES = 0.7 ** np.arange(80)  # of what is left of a block, one of which a stage takes
_RENEWAL = 3  # names this rule's sequence of random numbers
_NOT_FINITE = (
    "the model's drift is not finite for any member on this chunk, which was refused; check the range of the data, "
    "and give a prior whose support keeps the parameters valid"
)


@dataclass(kw_only=True)
class MembersState(RuleState):
    """The members of one stream, and the samples. The ``carry`` is the scheme's, at the last row that is ``done``.

    Attributes:
        recent: The kept samples.
        h: ``(1, members)``: the members' log-weights since they last moved.
        particles: The latent members, and what the constant gain keeps.
        done: The number of kept rows that the members have taken, after ``earlier`` ones that are gone.
        excess: The factor by which the variance of a delayed score exceeds its information, as under sensor noise.
        lost: 1 once a block has needed too many stages.
    """

    recent: RecentSamples
    h: Tensor
    particles: ParticleState = field(default_factory=lambda: ParticleState(Carry()))
    done: int = 0
    earlier: int = 0
    excess: float = 1.0
    lost: int = 0


class Block:
    """The kept rows from the last that is done up to ``stop``."""

    def __init__(
        self, setting: Setting, gain: Transport, state: MembersState, scheme: Scheme, pilot: Belief, stop: int
    ) -> None:
        assert setting.prior is not None and state.particles.members is not None
        if isinstance(scheme, RoughPath) and pilot.rough_path is not None:
            scheme = RoughPath(scheme.step, pilot.rough_path[0])
        self._model, self._prior, self._gain = setting.model, setting.prior, gain
        self._state, self._scheme, self._stop = state, scheme, stop
        self._delayed = isinstance(scheme, Lagged) and scheme.step > 0
        self._diffusion, self._whitener = pilot.diffusion[0], linalg.whitener(pilot.diffusion[0])
        self._members, self._h = array(state.particles.members[0]), array(state.h[0])
        weights = weights_of(self._h)
        labels = peak_labels(self._members, weights)
        weights *= labels == np.bincount(labels, weights).round(9).argmax()
        self._centre = weights @ self._members / weights.sum()  # of the heaviest peak

    def take(self) -> None:
        """Move the members as often as the block needs, and leave the rest of it in their weights."""
        state, members, h, left = self._state, self._members, self._h, 1.0
        for _ in range(_LIMITS.most_stages):
            carry = map_tensors(state.carry)
            new, excess = self._likelihood(members, carry, state.done, self._stop)
            share = self._share(h, new, left)
            h, left = h + share * new, left - share
            if left == 0:
                break
            members, h = self._renewed(members, h, 1 - left), np.zeros(len(h))
        state.lost |= int(left > 0)
        if self._delayed and np.isfinite(excess).any():
            # The latest blocks count double, as their members know θ best.
            part = min(2 * (self._stop - state.done) / (state.earlier + self._stop), 0.5)
            measured = float(np.median(excess[np.isfinite(excess)]))
            state.excess = max(1.0, (1 - part) * state.excess + part * measured)
        state.particles.members = state.h.new_tensor(members)[None]
        state.h = state.h.new_tensor(h - h.max())[None]
        state.carry, state.done = replace(carry, noise=state.carry.noise), self._stop

    def _share(self, h: np.ndarray, new: np.ndarray, left: float) -> float:
        """Return as much of what is ``left`` of the ``new`` h as leaves the weights even enough."""
        if not np.isfinite(h + new).any():
            raise ValueError(_NOT_FINITE)
        for share in left * _SHARES:
            if effective_size(weights_of(h + share * new)) > self._gain.least_size * len(h):
                break
        return share

    def _likelihood(
        self, latent: np.ndarray, carry: Carry, first: int, stop: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return h of those rows for each of ``latent (m, p)``, and its score's variance over its information.

        With W and R less those of the centre, and its residual r, h = Σ WᵀΓ⁻¹(r − ½R), less the scheme's correction.
        Where W Δt = R, that is the log-likelihood. Where W is delayed, its slope at the centre is the delayed score.
        """
        points, support = self._whitener.new_tensor(np.vstack([self._centre, latent])), self._prior.support
        theta = points if support is None else support.parameters(points)
        runs = self._state.recent.runs(self._model.dim, first, stop)
        score, information, undelayed, variance, last = points.new_zeros(5, len(points))
        for terms in member_terms(self._scheme, self._model, theta, carry, runs):
            instrument, regressor, response = (whitened(self._whitener, part) for part in terms[:3])
            residual, durations = response - regressor[..., :1], points.new_tensor(terms.durations)
            instrument, regressor = instrument - instrument[..., :1], regressor - regressor[..., :1]
            scores = (instrument * residual).sum(1)
            score += scores.sum(0)
            information += (instrument * regressor).sum((0, 1))
            if self._delayed:
                undelayed += durations.reciprocal() @ regressor.square().sum(1)
                variance += (scores * (scores + 2 * torch.cat([last[None], scores[:-1]]))).sum(0)
                last = scores[-1]
            if terms.slope is not None:
                slope = torch.tensordot(durations, terms.slope[0], 1).unflatten(0, (self._model.dim, -1))
                excess = self._scheme._excess(self._diffusion, None) @ self._whitener.T @ self._whitener
                score -= torch.einsum("aic,ca->i", slope, excess) / 2
        if self._delayed:  # by chance its information may be negative, and h would then rise without end
            information = information.maximum(_LIMITS.least_information * undelayed)
        h = ((score - information / 2) / self._state.excess).nan_to_num(-np.inf, -np.inf, -np.inf)
        return array(h[1:]), array((variance / information)[1:])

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
            new = self._likelihood(latent, map_tensors(state.carry), state.done, self._stop)[0]
            return array(self._prior.log_density(state.h.new_tensor(latent))) + old + share * new

        mean, cov = (array(part[0]) for part in self._prior.moments(state.h))
        return metropolis(members, labels, density, (mean, np.sqrt(cov.diagonal())), normals)
