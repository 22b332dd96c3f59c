"""What an update rule owes the filter."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from torch_enkbf.data.accumulator import Accumulator
from torch_enkbf.data.steps import Steps
from torch_enkbf.data.windows import Carry
from torch_enkbf.methods.base import Method
from torch_enkbf.models.base import Model, as_linear
from torch_enkbf.models.design import Anchored, MemberDrifts
from torch_enkbf.noise import Shape
from torch_enkbf.numerics.state import State
from torch_enkbf.sums.diagnosis import Diagnosis
from torch_enkbf.updates.ensemble import Ensemble
from torch_enkbf.updates.prior import Prior

_WORKING_SET = 2**19  # numbers in the largest temporary of one piece of a chunk


class Belief(NamedTuple):
    """What a rule knows of its streams."""

    ensemble: Ensemble
    diffusion: Tensor
    diagnoses: list[Diagnosis]
    rough_path: Tensor | None = None

    @staticmethod
    def join(beliefs: list["Belief"]) -> "Belief":
        if len(beliefs) == 1:
            return beliefs[0]
        paths = [belief.rough_path for belief in beliefs if belief.rough_path is not None]
        return Belief(
            Ensemble.join([belief.ensemble for belief in beliefs]),
            torch.cat([belief.diffusion for belief in beliefs]),
            [found for belief in beliefs for found in belief.diagnoses],
            torch.cat(paths) if paths else None,
        )


@dataclass
class Setting:
    """The checked arguments of a filter. Unless it ``corrects``, a coarse step or sensor noise only earns a warning."""

    model: Model
    method: Method
    prior: Prior | None
    diffusion: Tensor | None
    half_life: float | None
    members: int
    noise: Shape | None = None
    corrects: bool = True


@dataclass
class RuleState(State):
    carry: Carry


AnyRuleState = TypeVar("AnyRuleState", bound=RuleState)


class Rule(Accumulator[AnyRuleState]):
    """Moves a belief about θ as steps arrive."""

    def __init__(self, setting: Setting) -> None:
        self.setting, self.linear = setting, as_linear(setting.model)
        # An affine model is finite wherever the data are.
        self.affine = setting.model._structure.affine is not None
        self.can_refuse = not self.affine

    def check(self, x: Tensor, last: Tensor) -> None:
        """Refuse the point that is to be kept, if the model would refuse it in every later chunk."""
        if not self.affine:
            self._evaluate_at(x, last)

    @torch.no_grad()
    def _evaluate_at(self, x: Tensor, last: Tensor) -> None:
        prior = self.setting.prior
        if self.linear is not None:
            Anchored(self.linear, None)(last[:, None])
        elif prior is not None:
            centre = prior.moments(x)[0][:, None]
            theta = centre if prior.support is None else prior.support.parameters(centre)
            MemberDrifts(self.setting.model, theta)(last[:, None])

    def interrupt(self, state: AnyRuleState, time: float) -> None:
        state.carry = state.carry.cleared()

    def replay(self, state: AnyRuleState, runs: Iterable[tuple[float | None, Steps]]) -> None:
        """Take kept samples, as ``RecentSamples.runs`` gives them."""
        for outage, run in runs:
            if outage is not None:
                self.interrupt(state, outage)
            done = 0
            while done < len(run.dt):
                size = self.room(state, run.dt[done:], len(run.x))
                self.advance(state, run.piece(done, done + size))
                done += size

    def belief(self, state: AnyRuleState, like: Tensor) -> Belief:
        raise NotImplementedError


def piece_size(batch: int, numbers: int) -> int:
    """Return how many steps to take at once, when each needs that many temporary ``numbers`` for a stream."""
    return max(64, _WORKING_SET // (batch * numbers), 1024 // batch if numbers < 2**14 else 0)
