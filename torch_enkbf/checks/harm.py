"""Whether a finding moves the estimate.

Whatever adds a share s to the variance, but nothing to the noise, lowers a rate by that share. A rate's relative
error is √(2 / (rate·time)). A finding *matters* if it moves the rate by more than 0.7 of that, as an interval
then misses over twice as often as it should.
"""

import math
from typing import NamedTuple

from torch_enkbf.checks.findings import Findings
from torch_enkbf.models.base import Model
from torch_enkbf.models.forcing import Forcing


class _Limits(NamedTuple):
    """When a finding matters."""

    harmful_shift: float = 0.7  # of the rate, in its standard errors


_LIMITS = _Limits()
HARMLESS = " It moves the estimate by less than its error."


class Subject(NamedTuple):
    """What is fitted: a drift without its ``forcing``, or under ``Modes`` none."""

    model: Model | None
    forcing: Forcing
    dim: int
    inputs: bool


def moves(shift: float, found: Findings, coordinate: int, subject: Subject) -> bool:
    """Whether a relative ``shift`` of the rate matters. Inputs make the error far smaller, so there any does."""
    error = math.sqrt(2 / (found.rates[coordinate] * found.span + 1e-300))
    return bool(subject.inputs or shift > _LIMITS.harmful_shift * error)


def series(coordinate: int, subject: Subject) -> str:
    """Return what a sentence calls that coordinate."""
    return "The series" if subject.dim == 1 else f"Coordinate {coordinate}"
