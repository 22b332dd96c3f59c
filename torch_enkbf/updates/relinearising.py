"""The square-root rule for a drift that is nonlinear in θ, through its regression over the ensemble.

Sums cannot be corrected, and the first are made when θ is barely known. So the latest samples are kept, and are
summed again while the new regression disagrees with the one they were summed under: Gauss-Newton, without
derivatives. That climbs one peak, so while the opening samples are all kept, the prior is searched for a better.
All of it follows the count of samples, so the cut into chunks does not matter.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_enkbf.data.steps import Steps
from torch_enkbf.data.windows import Carry
from torch_enkbf.methods.auto.detail import LadderDetail, scales_of
from torch_enkbf.models.design import Linearised
from torch_enkbf.numerics import linalg
from torch_enkbf.numerics.state import map_tensors, put_streams, take_streams
from torch_enkbf.sums.diagnosis import WARMING_UP
from torch_enkbf.sums.running import COVERED
from torch_enkbf.updates import linearisation
from torch_enkbf.updates.ensemble import Ensemble
from torch_enkbf.updates.linearisation import DriftComparison, Regression
from torch_enkbf.updates.prior_search import Peaks, PriorSearch
from torch_enkbf.updates.recent_samples import RecentSamples
from torch_enkbf.updates.rule import Belief, Setting
from torch_enkbf.updates.square_root import SquareRoot, SquareRootState
from torch_enkbf.updates.support import stretched

_LEAST_REFRESH = 128  # steps between two regressions; later, 5% of the data
_MOST_PASSES = 4  # over the recent samples, at one refresh
_COMPARED = 64  # states at which regressions are compared
# The χ² past which the samples are summed again: at once, or when they have doubled in number or are about to go.
_WRONG, _STALE = 16.0, 0.25
# The χ² that earn a warning: that of the edge of a 95% region of two parameters, and of a bias of one error in each.
_BENT, _OFF = 6.0, 2.0
_TOO_NARROW = (
    "The drift is so far from linear in its parameters, over the values that the filter had to consider, that the "
    "intervals may be too narrow. Run again with a prior centred near this estimate, and a LogNormal one for each "
    "parameter that is positive."
)


@dataclass(kw_only=True)
class RelinearisingState(SquareRootState):
    """The sums, and what it takes to redo the latest of them.

    Attributes:
        recent: The latest samples.
        before: The sums as they were before the first of those.
        latent: 1 if the regression is on the latent parameters. The sums are bound to that choice.
        around: The present regression.
        oldest: The one under which the first recent sample was summed.
        reviewed: The number of recent samples when they were last held to the strict limit.
        refresh: The count of steps at which the next regression is due.
        earliest: The regression of the first sums that can no longer be redone, which cover ``earliest_time``.
        misfit: ``(batch, 2)``: the χ² by which the drift bends over the interval, and by which those sums are off.
        peaks: What the latest search found, where one is made.
        pivot: As ``Ensemble`` has it. The sums are bound to it, though near the pivot it makes no difference.
    """

    recent: RecentSamples
    before: SquareRootState
    latent: int
    around: Regression | None = None
    oldest: Regression | None = None
    reviewed: int = 0
    refresh: int = 0
    earliest: Regression | None = None
    earliest_time: float = 0.0
    misfit: Tensor | None = None
    peaks: Peaks | None = None
    pivot: Tensor | None = None


def square_root_rule(setting: Setting, revising: bool = True) -> SquareRoot[Any]:
    """Return the square-root rule that suits the model."""
    return SquareRoot(setting) if setting.model._structure.linear else Relinearising(setting, revising)


class Relinearising(SquareRoot[RelinearisingState]):
    """Renews the regression on a schedule. Unless ``revising``, sums are never redone."""

    def __init__(self, setting: Setting, revising: bool) -> None:
        super().__init__(setting)
        model, prior = setting.model, setting.prior
        if setting.members <= len(model.names):
            raise ValueError(
                f"a nonlinear model needs more members than its {len(model.names)} parameters; raise members"
            )
        self._numbers = max(self._numbers, 8 * setting.members * model.dim)  # to stay in the cache
        assert prior is not None
        self._prior, self._revising, self._on_latent = prior, revising, False
        if prior.support is not None:
            weight = next(model.parameters(), torch.empty(0))
            ensemble = Ensemble(*prior.moments(weight.new_empty(1)), prior.support, setting.members, 0)
            self._on_latent = not linearisation.looks_linear(model, ensemble)

    def empty(self, like: Tensor, seed: int) -> RelinearisingState:
        count = len(self.setting.model.names)
        return RelinearisingState(
            Carry(seed),
            self.sums.empty(like),
            recent=RecentSamples.empty(like, self.setting.model.dim),
            before=SquareRootState(Carry(seed), self.sums.empty(like)),
            latent=int(self._on_latent),
            peaks=Peaks.empty(like, count) if self._revising else None,
            pivot=like.new_zeros(len(like), count),
        )

    def start(self, state: RelinearisingState, first: Tensor) -> None:
        super().start(state, first)
        state.recent = RecentSamples.empty(first, first.shape[1])
        self._restart(state)

    def merge(self, state: RelinearisingState, other: RelinearisingState) -> None:
        super().merge(state, other)
        if state.peaks and other.peaks and not state.peaks.has_rivals(0):
            state.peaks = other.peaks
        self._restart(state)

    def _restart(self, state: RelinearisingState) -> None:
        """Linearise about the present belief, and make the sums so far final."""
        ensemble = self.belief(state, state.sums.tally).ensemble
        state.around = linearisation.regress(linearisation.narrowed(ensemble), self._is_latent(state))
        state.recent.count = 0
        self._schedule(state)

    def _is_latent(self, state: RelinearisingState) -> bool:
        return bool(state.latent) or self._prior.support is None

    def _latent(self, state: RelinearisingState) -> tuple[bool, Tensor | None]:
        return bool(state.latent), None if state.around is None else state.around.centre.detach()

    def _until_refresh(self, state: RelinearisingState) -> int:
        return min(state.refresh - state.sums.steps, state.recent.room())

    def room(self, state: RelinearisingState, dt: np.ndarray, batch: int) -> int:  # type: ignore[override]
        return super().room(state, dt[: self._until_refresh(state)], batch)

    def interrupt(self, state: RelinearisingState, time: float) -> None:  # type: ignore[override]
        super().interrupt(state, time)
        state.recent.interrupt(time)

    def advance(self, state: RelinearisingState, steps: Steps) -> None:
        due = len(steps.dt) == self._until_refresh(state)
        assert state.around is not None
        if state.recent.count == 0:
            state.before = map_tensors(SquareRootState(state.carry, state.sums), torch.clone)
            state.oldest, state.reviewed, state.recent.outage = map_tensors(state.around), 0, None
        self.add(state, steps, self._design(state.around))
        state.recent.record(steps, self.setting.model.needs.hold)
        if due:
            self._refresh(state)
            self._schedule(state)

    def _design(self, around: Regression) -> Linearised:
        return Linearised(self.setting.model, around.ensemble, around.regression)

    def _schedule(self, state: RelinearisingState) -> None:
        sums, half_life = state.sums, self.setting.half_life
        interval = sums.steps // 20
        if half_life is not None and sums.span > 0:
            # About ten times in each half-life; no round number, so that rounding never decides a tie.
            interval = min(interval, int(half_life * sums.position / (9.87 * sums.span)))
        state.refresh = sums.steps + max(_LEAST_REFRESH, interval)

    def _refresh(self, state: RelinearisingState) -> None:
        assert state.around is not None and state.oldest is not None
        recent, half_life = state.recent, self.setting.half_life
        points, time = recent.sample(_COMPARED), recent.duration()
        # Under forgetting θ moves, and old samples are best left with the θ of their own time.
        closing = recent.is_full() or (half_life is not None and time > 1.97 * half_life)
        limit = _WRONG
        if closing or recent.count >= 2 * state.reviewed:
            limit, state.reviewed = _STALE, recent.count
            if state.peaks is not None and time > 0:
                self._search(state, closing)
        open_ = torch.ones(len(points), dtype=torch.bool, device=points.device)
        for _ in range(_MOST_PASSES):
            belief = self.plain_belief(state, points)
            comparison = DriftComparison(
                self.setting.model, points, belief.diffusion, time, self._is_latent(state)
            )
            new, fit = comparison.next_ensemble(belief.ensemble, state.around)
            # An estimate that is still warming up may be sure of a wrong value.
            open_ = open_ & open_.new_tensor([found.status != WARMING_UP for found in belief.diagnoses])
            open_ = open_ & fit.isfinite().flatten(1).all(1)
            streams = open_.nonzero()[:, 0]
            put_streams(state.around, streams, take_streams(new, streams))
            open_ = open_ & (comparison.disagreement(fit, comparison.fit(state.oldest), new) > limit)
            if not (self._revising and open_.any()):
                break
            self._sum_again(state, open_.nonzero()[:, 0])
            limit = min(4 * limit, _WRONG)
        if time > 0 and self._revising:
            bent = comparison.curvature(belief.ensemble) * state.sums.tally[:, 0, COVERED].detach() / time
            off = (
                comparison.disagreement(fit, comparison.fit(state.earliest or new), new)
                * state.earliest_time
                / time
            )
            state.misfit = torch.stack([bent, off], 1).nan_to_num(torch.inf)
        if closing:
            recent.count = 0
            if state.earliest is None and half_life is None:
                state.earliest, state.earliest_time = map_tensors(state.oldest), time

    def _search(self, state: RelinearisingState, closing: bool) -> None:
        """In the opening, move each stream to the best peak. Later, weigh its rivals on each full set of samples."""
        assert state.peaks is not None and state.around is not None and state.pivot is not None
        opening = state.before.sums.steps == 0
        streams = [b for b in range(len(state.pivot)) if opening or (closing and state.peaks.has_rivals(b))]
        if not streams:
            return
        ensemble, diffusion, diagnoses, _ = self.plain_belief(state, state.pivot)
        own = stretched(ensemble.mean.detach(), state.pivot)
        peaks, pivot, moving = state.peaks, state.pivot.clone(), []
        for b in streams:
            recent = take_streams(state.recent, slice(b, b + 1))
            search = PriorSearch(self.setting, recent, diffusion[b].detach(), diagnoses[b].lag)
            moves = search.revise(peaks, b, own[b], opening)
            if opening and self.setting.half_life is None:  # under forgetting, a sign may change
                pivot[b] = search.pivot(peaks, b)
            if moves or (pivot[b] != state.pivot[b]).any():
                moving.append(b)
        state.pivot = pivot
        if moving:
            mean, cov = peaks.centre[moving, 0], linalg.inverse(peaks.information[moving, 0])
            best = linearisation.narrowed(ensemble._replace(mean=mean, cov=cov, pivot=pivot[moving]))
            chosen = torch.tensor(moving, device=mean.device)
            put_streams(state.around, chosen, linearisation.regress(best, self._is_latent(state)))
            self._sum_again(state, chosen)

    def plain_belief(self, state: RelinearisingState, like: Tensor) -> Belief:
        belief, pivot = super().belief(state, like), state.pivot
        if pivot is None or not pivot.any():
            return belief
        for found, own in zip(belief.diagnoses, pivot.cpu(), strict=True):
            if (scales := scales_of(found)) is not None:
                mean = stretched(scales.mean, own)
                slope = (mean / own).where(own != 0, 1)
                found.put(LadderDetail(scales._replace(mean=mean, std=scales.std * slope)))
        return belief._replace(ensemble=belief.ensemble._replace(pivot=pivot))

    def belief(self, state: RelinearisingState, like: Tensor) -> Belief:
        belief = self.plain_belief(state, like)
        for b, found in enumerate(belief.diagnoses):
            bent, off = (0.0, 0.0) if state.misfit is None else state.misfit[b].tolist()
            if found.status != WARMING_UP and (bent > _BENT or off > _OFF):
                found.notes += (_TOO_NARROW,)
            if state.peaks is not None:
                found.put(state.peaks.detail(b, belief.ensemble.of(b), self.setting.model.names))
        return belief

    def _sum_again(self, state: RelinearisingState, streams: Tensor) -> None:
        """Redo the recent sums of some ``streams``, under their present regression."""
        assert state.around is not None
        redone, around = take_streams(state.before, streams), take_streams(state.around, streams)
        for outage, run in take_streams(state.recent, streams).runs(self.setting.model.dim):
            if outage is not None:
                super().interrupt(redone, outage)
            done = 0
            while done < len(run.dt):
                size = super().room(redone, run.dt[done:], len(streams))
                self.add(redone, run.piece(done, done + size), self._design(around))
                done += size
        put_streams(state, streams, redone)
        put_streams(state.oldest, streams, around)
