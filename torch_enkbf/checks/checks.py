"""What a filter needs to look for what its model leaves out: see docs/advice.md."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from torch_enkbf.checks.advice import advise
from torch_enkbf.checks.cycles import Line
from torch_enkbf.checks.findings import Finder, Findings
from torch_enkbf.checks.harm import Subject
from torch_enkbf.checks.overview import OverviewState
from torch_enkbf.data.steps import Needs
from torch_enkbf.models.base import Model
from torch_enkbf.models.forcing import Forcing
from torch_enkbf.sums.diagnosis import Diagnosis


class _Limits(NamedTuple):
    """When a line is more than a fitted spectrum would give by chance."""

    chance_peak: float = 14.0  # times the spectrum: one of 1,000 frequencies passes it in one record of 1,000
    peak_errors: int = 3  # a line within a damped peak's width and so many errors is part of it
    written: float = 0.7  # a formula holds a line if it has this share of the push that the line needs
    slip: float = 1 / 12  # in turns: the error of a line's phase over the time in which the two are compared


_LIMITS = _Limits()
_SHARES = np.arange(512) * (math.sqrt(5) - 1) / 2 % 1  # of a span: evenly spread, and in step with no period
OVERVIEW = "overview"  # the summary's name in checkpoints


class Checks:
    """The checks of a drift ``model`` plus a ``forcing``. Without a model, hidden modes are left to the filter.

    Attributes:
        overview: The accumulator, which the filter must feed.
    """

    def __init__(self, model: Model | None, forcing: Forcing, needs: Needs, half_life: float | None) -> None:
        dim, curved = (1, False) if model is None else (model.dim, not model._structure.linear_in_x)
        self._finder = Finder(dim, needs, forcing, half_life, curved, memory=model is not None)
        self._subject = Subject(model, forcing, dim, bool(needs.inputs))
        self.overview = self._finder.overview

    def amend(
        self,
        diagnoses: list[Diagnosis],
        groups: list[tuple[OverviewState, int]],
        pushes: Callable[[int, np.ndarray], np.ndarray],
    ) -> None:
        """Add advice to the diagnoses of all streams. Each group is its overview and its number of streams.

        ``pushes`` gives a stream's fitted drift ``(n, d)`` at one state, at some times ``(n,)`` before the latest.
        """
        model = self._subject.model
        timed = model is not None and model.needs.time and not self._subject.forcing.waves
        found: list[Findings] = []
        for state, streams in groups:
            found += self._finder.findings(
                state, diagnoses[len(found) : len(found) + streams], len(diagnoses)
            )
        for stream, (diagnosis, own) in enumerate(zip(diagnoses, found, strict=True)):
            if timed:
                lines = (line for line in own.lines if not _is_written(line, own, partial(pushes, stream)))
                own = own._replace(lines=tuple(lines))
            advise(diagnosis, _unexplained(own, diagnosis), self._subject)


def _is_written(line: Line, found: Findings, pushes: Callable[[np.ndarray], np.ndarray]) -> bool:
    """Whether the user's own formula, with its fitted parameters, drives that wave."""
    a, speed = line.coordinate, math.tau * line.frequency
    ago = _SHARES * min(found.span, _LIMITS.slip / max(line.std, 1e-300))
    push = pushes(ago)[:, a]
    size = 2 * abs(np.mean((push - push.mean()) * np.exp(1j * speed * ago)))
    return bool(size > _LIMITS.written * line.amplitude * found.std[a] * math.hypot(speed, found.rates[a]))


def _unexplained(found: Findings, diagnosis: Diagnosis) -> Findings:
    """Drop the lines that the terms of ``Modes`` would give by chance, as a damped oscillation or a walk does."""
    spectrum, modes = diagnosis.given("spectrum"), diagnosis.given("modes")
    if spectrum is None or any(advice.kind == "cycle" for advice in diagnosis.advice):
        return found
    # A line may have been seen in a short window only, where a damped oscillation is as narrow as any.
    peaks = [(1 / mode.period.mean, mode.rate.mean) for mode in modes or () if mode.period]

    def stands_out(line: Line) -> bool:
        power = (line.amplitude * found.std[0]) ** 2 * found.span / 4
        reach = _LIMITS.peak_errors * line.std
        in_peak = any(abs(line.frequency - centre) < rate + reach for centre, rate in peaks if rate < centre)
        return power > _LIMITS.chance_peak * spectrum(line.frequency) and not in_peak

    return found._replace(lines=tuple(filter(stands_out, found.lines)))
