"""What a method finds out about a stream, beside the numbers."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

WARMING_UP, SETTLED, UNSETTLED = STATUSES = ("warming up", "settled", "unsettled")
# The p-value below which the residual check warns; low, as it is looked at again and again.
WRONG_SHAPE = 1e-4


class Quantity(NamedTuple):
    """An estimated number, its standard error, and the ends of its 95% interval."""

    mean: float
    std: float
    lower: float
    upper: float


class Mode(NamedTuple):
    """One way in which the process relaxes.

    Attributes:
        rate: How fast it decays; for an oscillation, how fast its envelope does.
        half_life: ln 2 / rate, or None unless the rate's interval lies above 0.
        period: That of its oscillation, or None.
        share: Its share of the variance, where that is known.
    """

    rate: Quantity
    half_life: Quantity | None
    period: Quantity | None = None
    share: float | None = None


def half_life_of(rate: Quantity) -> Quantity | None:
    """Return ln 2 / rate, unless the rate may be 0."""
    if not (rate.lower > 0 and math.isfinite(rate.mean)):
        return None
    mean = math.log(2) / rate.mean
    return Quantity(mean, mean * rate.std / rate.mean, math.log(2) / rate.upper, math.log(2) / rate.lower)


class Cure(NamedTuple):
    """A change to a ``Recipe``, for a program to apply. What is 0 or empty stays as it is.

    Attributes:
        finding: What was found, in words.
        python: How to make the change in Python; ``{forcing}`` stands for the arguments of the trend and cycles.
            Empty where the finding says so itself.
        matters: Whether the finding moves the estimate by about its error or more.
        trend: The new degree.
        cycles: The periods to add, with their errors.
        harmonics: The new number of waves for each cycle.
        kept_cycles: If there are periods or harmonics to add, the model's periods that are to stay.
        model: The new model, as ``--model`` names it.
        max_repeats: The filter's new argument of that name.
        diffusion: The shape of noise to learn, as ``--diffusion`` names it.
        max_gap: The filter's new argument of that name, to three digits.
    """

    finding: str
    python: str = ""
    matters: bool = True
    trend: int = 0
    cycles: tuple[Quantity, ...] = ()
    harmonics: int = 0
    kept_cycles: tuple[float, ...] = ()
    model: str = ""
    max_repeats: int = 0
    diffusion: str = ""
    max_gap: float = 0.0


def changes_of(cure: Cure) -> dict[str, Any]:
    """Return the settings that a cure changes, by name."""
    no_settings = ("finding", "python", "matters", "kept_cycles")
    return {name: value for name, value in cure._asdict().items() if value and name not in no_settings}


class Advice(NamedTuple):
    """One thing to change in the model.

    Attributes:
        kind: What was found: ``trend``, ``cycle``, ``modes``, ``shape``, ``noise``, ``angle``, ``stuck``, ...
        message: The finding and its cure, in words.
        flags: The command line's flags that make the change.
        cure: The same change as values, if a program can make it unaided.
    """

    kind: str
    message: str
    flags: tuple[str, ...] = ()
    cure: Cure | None = None

    def to_dict(self) -> dict[str, str | list[str]]:
        return {"kind": self.kind, "message": self.message, "flags": list(self.flags)}


class Scales(NamedTuple):
    """The estimate against the delay, without the prior: ``lags (r,)``, ``mean (r, p)`` and ``std (r, p)``.

    ``chosen`` is the row that ``Auto`` took.
    """

    lags: Tensor
    mean: Tensor
    std: Tensor
    chosen: int


class Allan(NamedTuple):
    """The Allan deviation of a series less its trend and cycles: how much successive means over a time differ.

    Attributes:
        times: The times averaged over, ``(levels,)``.
        deviation: That of the data at each.
        counts: The number of pairs of means that it comes from.
        terms: That of each fitted term, by name. Their squares add up.
    """

    times: np.ndarray
    deviation: np.ndarray
    counts: np.ndarray
    terms: dict[str, np.ndarray]


class Record(NamedTuple):
    """The ``time`` that a fit rests on, the ``step`` between its samples, and its unbroken ``runs`` of them."""

    time: float
    step: float
    runs: float


@dataclass(slots=True)
class Diagnosis:
    """How far one stream's estimate can be trusted.

    Attributes:
        status: One of ``STATUSES``.
        lag: The time scale below which the method distrusts the data.
        dof: The degrees of freedom of the estimate's variance.
        scales: The estimate at each delay.
        residual_check: The p-value of the test that the model has the right shape.
        collinear: The parameters that the data cannot tell apart.
        notes: Further warnings.
        checked: Whether the method compared time scales, so that "settled" says something about bias.
        advice: What to change, most important first.
        modes: The modes, from a filter that does not leave them to be read off a drift matrix.
        derived: Likewise, further quantities by name.
        noise: The parameters of a learned diffusion.
        learned: That diffusion itself, on its way to the pictures.
        message: What the status means, from a filter that words it itself.
        allan: What ``Modes`` fitted, for a picture.
        record: Set by a method whose intervals allow for a short record and a coarse step.
        spectrum: Gives the two-sided spectral density of what ``Modes`` fitted, at a frequency in cycles.
        bounds: Gives the ends of the parameters' intervals at a level, where they are not those of Student's t.
    """

    status: str
    lag: float
    dof: float = math.inf
    scales: Scales | None = None
    residual_check: float | None = None
    collinear: tuple[int, ...] = ()
    notes: tuple[str, ...] = ()
    checked: bool = False
    advice: tuple[Advice, ...] = ()
    modes: tuple[Mode, ...] | None = None
    derived: dict[str, Quantity] | None = None
    noise: dict[str, Quantity] | None = None
    learned: Any = None
    message: str | None = None
    allan: Allan | None = None
    spectrum: Callable[[float], float] | None = None
    record: Record | None = None
    bounds: Callable[[float], tuple[Tensor, Tensor]] | None = None
