"""The path that ``simulate FILE.toml`` writes."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

import streams
from streams.options import Expected
from torch_enkbf.state_space.equations import Equations

_BLOCK = 65536  # rows that are drawn at once

# Times ``(n,)`` and inputs ``(n, inputs)``.
Course = tuple[np.ndarray, np.ndarray]


def by_name(flag: str, text: str | None, names: Sequence[str], most: int = 1) -> dict[str, list[float]]:
    """Read ``a:1,b:2``, with up to `most` numbers after each of some `names`."""
    found: dict[str, list[float]] = {}
    for item in text.split(",") if text else ():
        name, *words = map(str.strip, item.split(":"))
        try:
            values = list(map(float, words))
        except ValueError:
            values = []
        if name not in names or name in found or not 0 < len(values) <= most or not np.isfinite(values).all():
            form = "NAME:VALUE,..." if most == 1 else "a file, or NAME:HIGH or NAME:LOW:HIGH,..."
            among = (
                f"each name once and among {', '.join(names)}" if names else "but these equations have none"
            )
            raise ValueError(f"{flag} takes {form}, {among}; mend or drop {item!r}")
        found[name] = values
    return found


def switching(
    levels: Sequence[Sequence[float]], dwell: float, dt: float, rows: float, seed: int
) -> Iterator[Course]:
    """Yield inputs that each switch between its two `levels` at random, after `dwell` on average."""
    random, (low, high) = np.random.default_rng([seed, 1]), np.array(levels, float).reshape(-1, 2).T
    on = random.integers(2, size=(1, len(levels)))
    chance = -math.expm1(-2 * dt / dwell) / 2  # of an odd number of switches in a step
    for first in itertools.takewhile(lambda first: first < rows, itertools.count(0, _BLOCK)):
        t = dt * np.arange(first, min(first + _BLOCK, rows))
        on = (on[-1] + (random.random((len(t), len(levels))) < chance).cumsum(0)) % 2
        yield t, np.asarray(np.where(on, high, low))


def recorded(path: str, names: Sequence[str], duration: float, **options: Any) -> list[Course]:
    """Return the times of a file up to a `duration`, and its columns of those `names`."""
    with streams.open(path, columns=Expected(names), errors=False, **options) as source:
        u, t = (np.concatenate(parts) for parts in zip(*source, strict=True))
    kept = t - t[0] <= duration
    return [(t[kept], u[kept])]


@dataclass
class EquationPath:
    """A path of ``equations`` under some inputs.

    Attributes:
        noise: The deviation of a further error of each sensor.
        hidden: Whether the states are written too.
        samples: The number of rows so far.
    """

    equations: Equations
    parameters: Mapping[str, float]
    start: Mapping[str, float]
    noise: float
    hidden: bool
    seed: int
    samples: int = 0

    @property
    def names(self) -> list[str]:
        """Those of the columns."""
        states = [f"true_{name}" for name in self.equations.states if self.hidden]
        names = ["t", *self.equations.columns, *self.equations.inputs, *states]
        if twice := [name for name in names if names.count(name) > 1]:
            raise ValueError(f"two columns would be called {twice[0]}; rename it in the equations")
        return names

    @property
    def truth(self) -> dict[str, float]:
        return dict(zip(self.equations.names, self.equations._values(self.parameters).tolist(), strict=True))

    def blocks(self, courses: Iterator[Course] | list[Course]) -> Iterator[np.ndarray]:
        """Yield the rows. Each block goes on from the last row of the one before."""
        random, start, last = np.random.default_rng(self.seed), self.start, None
        for t, u in courses:
            own = slice(0 if last is None else 1, None)
            if last is not None:
                t, u = np.append(last[0], t), np.vstack([last[1], u])
            seed = int(random.integers(2**63))
            drawn = self.equations.simulate(
                t, u if u.shape[1] else None, parameters=self.parameters, start=start, seed=seed
            )
            states, observed = (part.numpy() for part in drawn)
            observed = observed + self.noise * random.standard_normal(observed.shape)
            start, last = states[-1], (t[-1], u[-1])
            self.samples += len(t[own])
            yield np.column_stack([t, observed, u, *[states] * self.hidden])[own]
