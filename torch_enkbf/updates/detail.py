"""What the correction for a coarse step adds to a diagnosis."""

from dataclasses import dataclass

from torch_enkbf.sums.diagnosis import Detail


@dataclass(frozen=True)
class StepDetail(Detail):
    """The ``time`` that a fit rests on, the ``step`` between its samples, and its unbroken ``runs`` of them.

    With it, the intervals allow for a short record and a coarse step.
    """

    time: float
    step: float
    runs: float
