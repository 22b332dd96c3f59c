"""Subsampling: the paper's EnKF_2 and EnKF_3."""

from dataclasses import dataclass

from torch_enkbf.data import validate
from torch_enkbf.data.steps import Steps
from torch_enkbf.data.windows import Carry, Windows
from torch_enkbf.methods.base import Scheme, Terms, left_point, with_inputs
from torch_enkbf.models.design import Design


@dataclass(frozen=True)
class Subsampled(Scheme):
    """The textbook estimator on one sample in each window. Its bias is of order ε/step plus step·rate.

    Inputs count by their mean over the window, or under feedback, which ties that to the noise, by its first step.

    Args:
        step: The window, Δt, in the stream's time unit. It ends at the first sample that late.
    """

    step: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "step", validate.positive("step", self.step))

    def terms(self, carry: Carry, steps: Steps, design: Design) -> Terms | None:
        windows = Windows(carry, steps.dt, self.step)
        x, needs, inputs = windows.borders("x", steps.points()), design.model.needs, None
        if steps.has_inputs() and needs.feedback:
            inputs = windows.first("inputs", steps.input_ends(needs.hold)[0])
        elif steps.has_inputs():
            inputs = windows.mean("inputs", steps.mean_inputs(needs.hold), steps.durations())
        if not windows:
            return None
        design(x[:, -1:])  # the open window starts there, so it must be refused now or never
        starts, increments = with_inputs(x[:, :-1], inputs), x[..., : steps.x.shape[-1]].diff(dim=1)
        return left_point(starts, increments, windows.durations, windows.ends, design)

    def _damping(self) -> float:
        return 1.0

    def time_scale(self) -> float:
        return self.step
