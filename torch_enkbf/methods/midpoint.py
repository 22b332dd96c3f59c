"""The Stratonovich form: the paper's Strat_formulation."""

from dataclasses import dataclass

from torch import Tensor

from torch_enkbf.data import validate
from torch_enkbf.data.steps import Steps
from torch_enkbf.data.windows import Carry, Windows
from torch_enkbf.methods.base import Scheme, Terms, left_point, with_inputs
from torch_enkbf.models.design import Design
from torch_enkbf.models.jacobian import jacobian


@dataclass(frozen=True)
class Midpoint(Scheme):
    """Subsampling with Φ at the middle of each window's end points, less the term ½γΔt·tr(A).

    Inputs count by their mean over the window.

    Args:
        step: The window, Δt, in the stream's time unit.
    """

    step: float

    _neighbours = False  # the Stratonovich term is the windows' own quadratic variation

    def __post_init__(self) -> None:
        object.__setattr__(self, "step", validate.positive("step", self.step))

    def terms(self, carry: Carry, steps: Steps, design: Design) -> Terms | None:
        windows = Windows(carry, steps.dt, self.step)
        x, inputs = windows.borders("x", steps.points()), None
        if steps.has_inputs():
            inputs = windows.mean("inputs", steps.mean_inputs(design.model.needs.hold), steps.durations())
        if not windows:
            return None
        design(x[:, -1:])  # the open window starts there, so it must be refused now or never
        middle = with_inputs((x[:, :-1] + x[:, 1:]) / 2, inputs)
        increments = x[..., : steps.x.shape[-1]].diff(dim=1)
        terms = left_point(middle, increments, windows.durations, windows.ends, design)
        return terms._replace(slope=jacobian(carry, middle, increments, design))

    def _excess(self, diffusion: Tensor, area_rate: Tensor | None) -> Tensor:
        return diffusion

    def _damping(self) -> float:
        return 0.0

    def time_scale(self) -> float:
        return self.step
