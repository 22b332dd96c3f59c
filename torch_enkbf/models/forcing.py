"""A trend, waves and inputs: the features that a drift or a series can be regressed on, beside its state."""

import bisect
import math
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import timedelta
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_enkbf.data import dates, validate
from torch_enkbf.data.steps import Context
from torch_enkbf.numerics.arrays import Array

_HIGHEST_DEGREE = 4  # past this, powers of time are too alike to be told apart
_MOST_WAVES = 2500  # each has two parameters, and no model has more than 5,000


@dataclass(frozen=True)
class Cycles:
    """Periods as the user gave them: ``values`` in the stream's time unit, or where ``timed`` says so, in seconds.

    Where nothing states the unit, durations count in seconds, as they do everywhere. ``named`` periods need it.
    """

    values: tuple[float, ...]
    timed: tuple[bool, ...]
    named: bool

    @classmethod
    def checked(cls, cycles: Any) -> "Cycles":
        """Take one period or several: each a number, a duration, or a name such as ``"day"``."""
        single = (
            isinstance(cycles, str) or not isinstance(cycles, Iterable) or getattr(cycles, "ndim", 1) == 0
        )
        periods = [cycles] if single else list(cycles)
        return cls(
            tuple(validate.positive("each period in cycles", _number(period)) for period in periods),
            tuple(isinstance(period, str | timedelta | np.timedelta64) for period in periods),
            any(isinstance(period, str) for period in periods),
        )

    def counted_in(self, unit: str | None) -> tuple[float, ...]:
        """Return the periods in that unit of time."""
        unit = unit or (None if self.named else "s")
        if any(self.timed) and unit not in dates.SECONDS:
            known = "is not known" if unit is None else f"is {unit!r}, whose length is not known"
            raise ValueError(
                f"a cycle given by name or as a duration needs the unit of the times, which {known}; give "
                f"time_unit ({', '.join(dates.SECONDS)}) to the filter's label or to fit, or the period as a number"
            )
        return tuple(
            value / dates.SECONDS[str(unit)] if timed else value
            for value, timed in zip(self.values, self.timed, strict=True)
        )


def _number(period: Any) -> Any:
    """Return a name or a duration of NumPy's in seconds, and anything else as it is."""
    if isinstance(period, np.timedelta64):
        return dates.seconds_since(0.0, np.array(period))
    if not isinstance(period, str):
        return period
    if period not in dates.SECONDS:
        raise TypeError(
            f"each period in cycles must be a number, a duration, or a name such as 'day' or 'year', not {period!r}"
        )
    return dates.SECONDS[period]


@dataclass(frozen=True)
class Forcing:
    """A polynomial of degree ``trend``, and for each period in ``cycles`` its first ``harmonics`` waves."""

    trend: int = 0
    cycles: tuple[float, ...] = ()
    harmonics: int = 1

    @classmethod
    def checked(cls, trend: Any, cycles: Any, harmonics: Any) -> "Forcing":
        """Build one from a user's arguments. Names and durations among the ``cycles`` count in seconds."""
        periods = (cycles if isinstance(cycles, Cycles) else Cycles.checked(cycles)).counted_in("s")
        forcing = cls(
            validate.whole("trend", trend, least=0), periods, validate.whole("harmonics", harmonics)
        )
        if forcing.trend > _HIGHEST_DEGREE:
            raise ValueError(
                f"trend is a polynomial's degree, at most {_HIGHEST_DEGREE}, not {trend}; 1 is a line"
            )
        if forcing.harmonics > 1 and not periods:
            raise ValueError("harmonics are those of a cycle; give its period in cycles (--cycle)")
        if (count := len(periods) * forcing.harmonics) > _MOST_WAVES:
            raise ValueError(
                f"the cycles and their harmonics make {count:,} waves, and the limit is {_MOST_WAVES:,}; "
                "use fewer harmonics (--harmonics) or cycles"
            )
        return forcing

    @property
    def waves(self) -> dict[str, float]:
        """The periods by name, as ``cycle:12`` and ``cycle:12/2``. A harmonic that two cycles share counts once."""
        waves: dict[str, float] = {}
        ordered: list[float] = []
        for harmonic in range(1, self.harmonics + 1):
            for period in self.cycles:
                place = bisect.bisect(ordered, wave := period / harmonic)
                if not any(
                    math.isclose(wave, near, rel_tol=1e-5) for near in ordered[max(place - 1, 0) : place + 1]
                ):
                    ordered.insert(place, wave)
                    waves[f"cycle:{period:.8g}" + (f"/{harmonic}" if harmonic > 1 else "")] = wave
        return waves

    @property
    def frequencies(self) -> list[float]:
        """The waves' angular frequencies."""
        return [2 * math.pi / period for period in self.waves.values()]

    @property
    def names(self) -> list[str]:
        """The features' names: ``trend:1``, ``trend:2``, ..., then each wave's ``:cos`` and ``:sin``."""
        powers = [f"trend:{power}" for power in range(1, self.trend + 1)]
        return powers + [f"{wave}:{part}" for wave in self.waves for part in ("cos", "sin")]

    def columns(self, t: Tensor, elapsed: Tensor) -> list[Tensor]:
        """Return the features, each shaped as ``t``. Waves follow ``t`` itself, and the trend the ``elapsed`` time."""
        columns = [elapsed if power == 1 else elapsed**power for power in range(1, self.trend + 1)]
        for period in self.waves.values():
            # The remainder is exact, so epoch times keep all their digits.
            angle = torch.fmod(t, period) * (2 * math.pi / period)
            columns += [angle.cos(), angle.sin()]
        return columns

    def shift(self, origin: Tensor) -> Tensor:
        """Return L ``(batch, trend + 1, trend + 1)``: the powers of s − ``origin (batch,)`` are those of s times L."""
        powers = range(self.trend + 1)
        rows = [[math.comb(n, j) * (-origin) ** max(n - j, 0) for n in powers] for j in powers]
        return torch.stack([torch.stack(row, -1) for row in rows], -2)


@dataclass(frozen=True)
class AddedTerms:
    """What ``Forced`` adds to each of ``dim`` coordinates, in this order: inputs, a constant, and the ``forcing``.

    Attributes:
        inputs: The number of inputs.
        constant: Whether there is that constant.
        feedback: Whether the inputs may react to the measured state.
        shared: Whether the coordinates share their features.
    """

    inputs: int
    constant: bool
    forcing: Forcing
    feedback: bool
    dim: int
    shared: bool

    @cached_property
    def periods(self) -> np.ndarray:
        """Those of the waves."""
        return np.array([*self.forcing.waves.values()])

    @property
    def count(self) -> int:
        """The number of terms, q."""
        return self.inputs + self.constant + self.forcing.trend + 2 * len(self.periods)

    @property
    def each(self) -> int:
        """The number of features that one term makes."""
        return 1 if self.shared else self.dim

    def at(self, x: Tensor, context: Context | None) -> Tensor:
        """Return the terms ``(..., q)``."""
        if context is None:
            return x[..., :0]
        constant = [torch.ones_like(context.t)] if self.constant else []
        columns = self.forcing.columns(context.t, context.elapsed)
        return torch.cat([context.u[..., : self.inputs], *constant, *columns], -1)

    def joined(self, own: Tensor, terms: Tensor) -> Tensor:
        """Return a model's ``own`` features, followed by those that the values of the ``terms`` make."""
        if self.shared:
            return torch.cat([own, terms], -1)
        return torch.cat([own.unflatten(-1, (self.dim, -1)), per_coordinate(terms, self.dim)], -1).flatten(-2)

    def split_anchor(self, anchor: Array) -> tuple[Array, Array]:
        """Return the model's own anchor, flattened; then a value for each input and an origin for the trend."""
        return anchor[:, : -self.inputs - 1], anchor[:, -self.inputs - 1 :]


def per_coordinate(features: Tensor, dim: int) -> Tensor:
    """Return Φ ``(..., d, k·d)`` in which each of k features has a coefficient for each coordinate."""
    eye = torch.eye(dim, dtype=features.dtype, device=features.device)
    return (features[..., None, :, None] * eye[:, None, :]).flatten(-2)
