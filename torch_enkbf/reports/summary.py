"""One stream's estimate as plain values: all that a table or a page says of it."""

from dataclasses import dataclass, field
from typing import Any

from torch_enkbf.data.labels import Labels
from torch_enkbf.sums.diagnosis import Advice, Mode, Peak, Quantity


@dataclass(frozen=True)
class Summary:
    """The fields are those of ``Estimate``, with a ``Quantity`` for each parameter.

    Attributes:
        kind: What the parameters are of: a ``"drift"``, hidden ``"terms"`` of the series, or ``"equations"``.
        states: The hidden states at the latest row, by name.
        stride: The fit uses one value of each column in so many rows.
        steps: What ``fit`` found and did.
        command: The ``run`` command for the model that it chose.
        equation: The drift that a selection of terms makes, a line for each coordinate.
        unit: That of the data, if a report was given one.
        quantities: The user's own, by name, which lead a report.
    """

    parameters: dict[str, Quantity]
    derived: dict[str, Quantity]
    noise: dict[str, Quantity]
    modes: tuple[Mode, ...]
    diffusion: list[list[float]]
    samples: int
    time: float
    lag: float
    skipped: int
    outages: int
    alarms: int
    last_alarm: Any
    status: str
    checked: bool
    message: str
    advice: tuple[Advice, ...]
    warnings: tuple[str, ...]
    description: str
    labels: Labels
    kind: str
    states: dict[str, Quantity]
    stride: int
    steps: tuple[str, ...]
    command: str | None
    equation: tuple[str, ...]
    unit: str | None = None
    quantities: dict[str, Quantity] = field(default_factory=dict)
    peaks: tuple[Peak, ...] = ()

    @property
    def of_terms(self) -> bool:
        return self.kind == "terms"

    @property
    def of_equations(self) -> bool:
        """If so, the names are the user's own, and say nothing of what a parameter is."""
        return self.kind == "equations"
