"""Cutting steps into windows of a given duration, across chunk borders."""

from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from torch_enkbf.data.timing import find_windows
from torch_enkbf.numerics.state import RandomPlace, State

_METHOD_NOISE = 1  # names the sequence of random numbers that a method draws from


@dataclass
class Carry(State):
    """What a method carries from one chunk to the next. An outage clears all but its random numbers.

    Attributes:
        opened: The duration of the unfinished window.
        values: Tensors ``(batch, ...)`` under names of the method's choice.
        moves: The number of increments behind the step of the numerical Jacobian.
        history: The last two blocks of each level of ``Auto``.
        phase: The number of steps that those levels have taken.
    """

    seed: int = 0
    noise: RandomPlace = field(default_factory=RandomPlace)
    opened: float = 0.0
    values: dict[str, Tensor] = field(default_factory=dict)
    moves: int = 0
    history: Tensor | None = None
    phase: int = 0

    def cleared(self) -> "Carry":
        return Carry(self.seed, self.noise)

    def normals(self, shape: tuple[int, ...]) -> np.ndarray:
        """Continue the method's own sequence of normal numbers."""
        return self.noise.normals(self.seed, _METHOD_NOISE, shape)


class Windows:
    """The windows that close during some steps. What belongs to the open one waits in ``carry``.

    Attributes:
        ends: For each window, the number of steps up to its end.
        durations: Their durations.
    """

    def __init__(self, carry: Carry, dt: np.ndarray, length: float) -> None:
        self._values = carry.values
        self.ends, self.durations, carry.opened = find_windows(dt, length, carry.opened)

    def __len__(self) -> int:
        return len(self.ends)

    def total(self, key: str, values: Tensor) -> Tensor:
        """Sum ``values (batch, n, ...)``, one for each step, over each window."""
        waiting = self._values.get(key)
        running = values.cumsum(1)
        reached = torch.cat([running[:, self.ends - 1], running[:, -1:]], 1)
        start = torch.zeros_like(values[:, :1]) if waiting is None else -waiting[:, None]
        totals = reached.diff(dim=1, prepend=start)
        self._values[key] = totals[:, -1].clone()
        return totals[:, :-1]

    def mean(self, key: str, values: Tensor, dt: Tensor) -> Tensor:
        """Average ``values (batch, n, k)`` over each window, by the steps ``dt (n, 1)``; 0 if it takes no time."""
        totals = self.total(key, torch.cat([values, torch.ones_like(values[..., :1])], -1) * dt)
        return totals[..., :-1] / totals[..., -1:].where(totals[..., -1:] > 0, torch.inf)

    def borders(self, key: str, values: Tensor) -> Tensor:
        """Return ``values (batch, n + 1, ...)`` at the start of each window and of the open one."""
        start = self._values.get(key, values[:, 0])
        borders = torch.cat([start[:, None], values[:, self.ends]], 1)
        self._values[key] = borders[:, -1].clone()
        return borders

    def first(self, key: str, values: Tensor) -> Tensor:
        """Return ``values (batch, n, ...)`` at the first step of each window."""
        count = values.shape[1]
        start = self._values.pop(key, values[:, 0])
        firsts = torch.cat([start[:, None], values[:, self.ends[self.ends < count]]], 1)
        if firsts.shape[1] > len(self):
            self._values[key] = firsts[:, -1].clone()
        return firsts[:, : len(self)]


def earlier(carry: Carry, key: str, values: Tensor, by: int) -> Tensor:
    """Return ``values (batch, n, ...)`` as they were ``by`` rows before; zero before the first."""
    past = carry.values[key] if key in carry.values else values.new_zeros(len(values), by, *values.shape[2:])
    joined = torch.cat([past, values], 1)
    carry.values[key] = joined[:, -by:].clone()
    return joined[:, :-by]
