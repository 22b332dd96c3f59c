"""Parameters that change with time."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from streams.synthetic import arguments

# A number, or a function from a float64 tensor of times to the values at those times.
Parameter = float | Callable[[Tensor], Any]


@dataclass(frozen=True)
class Jump:
    """A parameter that is ``before`` until time ``at``, and ``after`` from then on."""

    before: float
    after: float
    at: float

    def __call__(self, t: Tensor | float) -> Tensor:
        t = torch.as_tensor(t, dtype=torch.float64)
        return torch.full_like(t, self.before).masked_fill(t >= self.at, self.after)


@dataclass(frozen=True)
class Ramp:
    """A parameter that moves linearly from ``before`` at time ``start`` to ``after`` at time ``end``."""

    before: float
    after: float
    start: float
    end: float

    def __post_init__(self) -> None:
        if not self.start < self.end:
            raise ValueError(f"a Ramp must start before it ends, not at {self.start} and {self.end}")

    def __call__(self, t: Tensor | float) -> Tensor:
        t = torch.as_tensor(t, dtype=torch.float64)
        progress = ((t - self.start) / (self.end - self.start)).clamp(0, 1)
        return self.before * (1 - progress) + self.after * progress


def parameter(name: str, value: Any) -> Parameter:
    """A checked number or schedule."""
    if not callable(value):
        return arguments.finite(name, value)
    values(name, value, np.zeros(2))
    return value


def values(name: str, schedule: Parameter, t: np.ndarray) -> np.ndarray:
    """The parameter at times ``t``, ``(n,)``."""
    if not callable(schedule):
        return np.full(len(t), schedule)
    return arguments.vector(f"{name}(t)", schedule(torch.tensor(t)), len(t))


def value_at(name: str, schedule: Parameter, t: float) -> float:
    return float(values(name, schedule, np.array([float(t)]))[0])
