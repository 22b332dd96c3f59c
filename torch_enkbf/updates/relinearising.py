"""The square-root rule for a drift that is nonlinear in θ, through its regression over the ensemble.

Sums cannot be corrected, and the first are made when θ is barely known. So the latest samples are kept, and are
summed again while the new regression disagrees with the one they were summed under: Gauss-Newton, without
derivatives. All of it follows the count of samples, so the cut into chunks does not matter.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_enkbf.data.steps import Steps
from torch_enkbf.data.windows import Carry
from torch_enkbf.models.design import Linearised
from torch_enkbf.numerics.state import map_tensors, put_streams, take_streams
from torch_enkbf.sums.diagnosis import WARMING_UP
from torch_enkbf.sums.running import COVERED
from torch_enkbf.updates import linearisation
from torch_enkbf.updates.ensemble import Ensemble
from torch_enkbf.updates.linearisation import DriftComparison, Regression
from torch_enkbf.updates.recent_samples import RecentSamples
from torch_enkbf.updates.rule import Belief, Setting
from torch_enkbf.updates.square_root import SquareRoot, SquareRootState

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
        self._revising, self._on_latent = revising, False
        if prior is not None and prior.support is not None:
            weight = next(model.parameters(), torch.empty(0))
            ensemble = Ensemble(*prior.moments(weight.new_empty(1)), prior.support, setting.members, 0)
            self._on_latent = not linearisation.looks_linear(model, ensemble)

    def empty(self, like: Tensor, seed: int) -> RelinearisingState:
        return RelinearisingState(
            Carry(seed),
            self.sums.empty(like),
            recent=RecentSamples.empty(like, self.setting.model.dim),
            before=SquareRootState(Carry(seed), self.sums.empty(like)),
            latent=int(self._on_latent),
        )

    def start(self, state: RelinearisingState, first: Tensor) -> None:
        super().start(state, first)
        state.recent = RecentSamples.empty(first, first.shape[1])
        self._restart(state)

    def merge(self, state: RelinearisingState, other: RelinearisingState) -> None:
        super().merge(state, other)
        self._restart(state)

    def _restart(self, state: RelinearisingState) -> None:
        """Linearise about the present belief, and make the sums so far final."""
        ensemble = self.belief(state, state.sums.tally).ensemble
        state.around = linearisation.regress(linearisation.narrowed(ensemble), bool(state.latent))
        state.recent.count = 0
        self._schedule(state)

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
        open_ = torch.ones(len(points), dtype=torch.bool, device=points.device)
        for _ in range(_MOST_PASSES):
            belief = self.belief(state, points)
            comparison = DriftComparison(
                self.setting.model, points, belief.diffusion, time, bool(state.latent)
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

    def belief(self, state: RelinearisingState, like: Tensor) -> Belief:
        belief = super().belief(state, like)
        for found, (bent, off) in zip(
            belief.diagnoses, [] if state.misfit is None else state.misfit.tolist(), strict=False
        ):
            if found.status != WARMING_UP and (bent > _BENT or off > _OFF):
                found.notes += (_TOO_NARROW,)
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
