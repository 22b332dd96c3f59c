"""Runs every check on an overview, and remembers the result until the next review."""

import math
from typing import Any, NamedTuple

import numpy as np

from torch_enkbf.checks import autoregression, sensor
from torch_enkbf.checks.autoregression import Autoregression, Terms, relaxation_rate, spacing, standardised
from torch_enkbf.checks.cycles import Line, find_lines
from torch_enkbf.checks.overview import (
    HIGHEST,
    INPUTS,
    JUMP,
    NEGATED_LOWEST,
    TIME_SUM,
    WATCHED,
    Blocks,
    Overview,
    OverviewState,
    all_runs,
)
from torch_enkbf.checks.slow_change import SlowChange, find_slow_change
from torch_enkbf.checks.varying_noise import VaryingNoise, find_varying_noise
from torch_enkbf.data.steps import Needs
from torch_enkbf.models.forcing import Forcing
from torch_enkbf.numerics.arrays import array
from torch_enkbf.sums.diagnosis import SETTLED, Diagnosis


class _Limits(NamedTuple):
    """Which blocks the checks look at, and which findings are kept."""

    half_lives: float = 5.03  # under forgetting, older blocks are not looked at
    straddling: float = 2.53  # nor is one that lies this many spacings from both its neighbours
    shortest_block: float = 0.31  # as a share of the estimate's delay, which three lags must span
    phase_error: float = 0.25  # in turns over the record: a line that is known less well is dropped
    spin_turns: int = 3  # an angle spins if it gains so many turns
    spin_errors: float = 3.5  # and so many times what chance slips would give


_LIMITS = _Limits()


class Findings(NamedTuple):
    """What the checks found in one stream.

    Attributes:
        mean: Of each watched coordinate.
        std: Likewise.
        rates: Roughly how fast each relaxes, once the lines and the trend are removed; only if something was found.
        span: The time that the estimate rests on.
        step: The typical time between samples.
    """

    lines: tuple[Line, ...] = ()
    slow: SlowChange | None = None
    stuck: sensor.Stuck | None = None
    wrapped: sensor.Wrapped | None = None
    mean: tuple[float, ...] = ()
    std: tuple[float, ...] = ()
    rates: tuple[float, ...] = ()
    span: float = 0.0
    step: float = 0.0
    noise: VaryingNoise | None = None
    clipped: sensor.Clipped | None = None

    def __bool__(self) -> bool:
        return any(self[:4]) or self.noise is not None or self.clipped is not None


class Finder:
    """Finds what one filter's model leaves out.

    Args:
        forcing: The trend and the waves that its model has.
        curved: Whether its drift may be nonlinear in the state.
        memory: Whether to look for hidden modes.
    """

    def __init__(
        self, dim: int, needs: Needs, forcing: Forcing, half_life: float | None, curved: bool, memory: bool
    ) -> None:
        self.overview, self.needs, self.curved = Overview(dim, needs.hold, half_life), needs, curved
        self._terms = Terms(forcing.trend, tuple(1 / period for period in forcing.waves.values()))
        # A half-life is the user's own allowance for slow change. A coordinate that is not watched would pass for a
        # hidden mode, and so would hops between wells.
        self._memory = memory and half_life is None and dim <= WATCHED and not curved
        self._known: dict[Any, Findings] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_known": {}}

    def findings(self, state: OverviewState, diagnoses: list[Diagnosis], batch: int) -> list[Findings]:
        """Return those of each stream in a group, given what its method has found out."""
        rows = self.overview.reviewed_rows(state)
        too_few = rows.shape[1] < autoregression.LIMITS.least_blocks
        if too_few or not rows[0, -1, TIME_SUM] > rows[0, 0, TIME_SUM]:
            return [Findings()] * len(diagnoses)
        extremes, runs = np.maximum(array(state.extremes), array(state.older_extremes)), all_runs(state)
        jumpy = sensor.may_wrap(extremes[..., JUMP], extremes[..., HIGHEST] + extremes[..., NEGATED_LOWEST])
        suspect = (jumpy.any(1) | runs.any((1, 2, 3))).tolist()
        block, found = float(rows[0, -1, TIME_SUM] - rows[0, 0, TIME_SUM]) / state.length / rows.shape[1], []
        for stream, diagnosis in enumerate(diagnoses):
            lag = diagnosis.lag
            clean = self._memory and lag == 0 and diagnosis.status == SETTLED
            octave = max(0, math.ceil(math.log2(_LIMITS.shortest_block * lag / block + 1e-9)))
            # A sample of the sums tells one record from another, whatever was loaded or reset in between.
            key = (
                octave,
                clean,
                suspect[stream],
                state.length,
                rows[stream, :: -(rows.shape[1] // 16)].tobytes(),
            )
            if key not in self._known:
                if len(self._known) > 2 * batch:
                    del self._known[next(iter(self._known))]
                self._known[key] = self._examine(state, stream, block * 2**octave, clean, suspect[stream])
            findings = self._known[key]
            if suspect[stream]:
                findings = self._with_sensor(findings, state, stream, extremes[stream], runs[stream])
            found.append(findings)
        return found

    def _levels(self, state: OverviewState, stream: int) -> tuple[list[Blocks], Blocks]:
        """Return the levels and the points, less what is forgotten and blocks that straddle a long gap."""
        half_life, points = self.overview.half_life, self.overview.points(state, stream)
        oldest = -math.inf if half_life is None else points.t[-1] - _LIMITS.half_lives * half_life
        levels = []
        for blocks in (*self.overview.levels(state, stream), points):
            kept = blocks.t > oldest
            if blocks.length > 1 and (step := spacing(blocks.t)) > 0:
                wide = np.diff(blocks.t) > _LIMITS.straddling * step
                kept[1:-1] &= ~(wide[1:] & wide[:-1])
            levels.append(
                blocks
                if kept.all()
                else Blocks(blocks.t[kept], blocks.x[kept], blocks.u[kept], blocks.length)
            )
        points, least = levels.pop(), autoregression.LIMITS.least_blocks
        return [blocks for blocks in levels if len(blocks.t) >= least and spacing(blocks.t) > 0], points

    def _examine(
        self, state: OverviewState, stream: int, shortest: float, clean: bool, suspect: bool
    ) -> Findings:
        levels, points = self._levels(state, stream)
        if not levels or len(points.t) < 2:
            return Findings()
        terms, lines, slow, noise = self._terms, list[Line](), None, None
        circle, spinning = self.needs.circle, False
        if circle:
            spinning = _spins(points.x[:, 0], circle)
            slow = SlowChange(1, 1.0, 0) if spinning and not terms.trend else None
            *levels, points = _on_a_line([*levels, points], circle)
        mean, std = points.x.mean(0), points.x.std(0)
        scale = np.where(std > 1e-12 * np.abs(mean), std, np.inf)
        levels = [Blocks(t, (x - mean) / scale, standardised(u), length) for t, x, u, length in levels]
        points, whole = points._replace(x=(points.x - mean) / scale), levels[-1]
        if len(self.needs.inputs) <= INPUTS and not spinning:
            # A trend would hide a slow cycle, or detune it.
            sloped = terms._replace(trend=max(terms.trend, 1))
            fits = [Autoregression(blocks, sloped, self.curved) for blocks in levels]
            lines = find_lines(fits, points, sloped, self.curved)
            noise = find_varying_noise(fits, -mean / scale, self.curved)
            terms = terms._replace(frequencies=(*terms.frequencies, *(line.frequency for line in lines)))
            slow = find_slow_change(
                whole, terms, self.curved, shortest, self._memory, points if clean else None
            )
            # A period that is known too roughly to keep its phase is no cure. Its wave is short, so the delays show it.
            lines = [line for line in lines if line.std * (whole.t[-1] - whole.t[0]) < _LIMITS.phase_error]
        if not (lines or slow or suspect):
            return Findings(noise=noise)
        half_life, step = self.overview.half_life, spacing(whole.t)
        span = min(len(whole.t) * step, math.inf if half_life is None else 2 * half_life / math.log(2))
        terms = terms._replace(trend=max(terms.trend, slow.degree if slow else 0))
        rates = tuple(relaxation_rate(levels, terms, a) for a in range(len(mean)))
        return Findings(
            tuple(lines), slow, None, None, tuple(mean), tuple(std), rates, span, step / whole.length, noise
        )

    def _with_sensor(
        self, found: Findings, state: OverviewState, stream: int, extremes: np.ndarray, runs: np.ndarray
    ) -> Findings:
        stuck, clipped, wrapped = [], [], None
        samples, points = state.steps + state.pooled, self.overview.points(state, stream, reviewed=False).x
        for a, (negated_lowest, highest, jump) in enumerate(extremes.tolist() if found.rates else ()):
            held, piled, lowest = sensor.find_stuck(runs[a], samples, a), None, -negated_lowest
            if self.needs.circle is None and wrapped is None and sensor.may_wrap(jump, highest - lowest):
                latest = self.overview.levels(state, stream)[0].x[:, a]
                wrapped = sensor.find_wrapped(lowest, highest, jump, latest, points[:, a], a)
            if self.needs.circle is None and wrapped is None and runs[a].any():
                piled = sensor.find_clipped(lowest, highest, points[:, a], held, samples, a)
            stuck.append(None if piled and piled.explains_runs else held)
            clipped.append(piled)
        return found._replace(
            stuck=max(filter(None, stuck), key=lambda each: each.share, default=None),
            clipped=max(filter(None, clipped), key=lambda each: each.share, default=None),
            wrapped=wrapped,
        )


def _spins(angle: np.ndarray, turn: float) -> bool:
    """Whether an unwrapped angle keeps turning one way, further than chance slips would take it."""
    changes = np.diff(angle[:: len(angle) // 32 or 1])
    by_chance = _LIMITS.spin_errors * np.sqrt(changes @ changes)
    return bool(abs(changes.sum()) > max(_LIMITS.spin_turns * turn, by_chance))


def _on_a_line(levels: list[Blocks], turn: float) -> list[Blocks]:
    """Replace an angle by the sine of its distance from its mean direction, which whole turns do not change."""
    radian = turn / (2 * math.pi)
    centre = np.angle(np.exp(1j * levels[-1].x / radian).mean(0))
    return [blocks._replace(x=radian * np.sin(blocks.x / radian - centre)) for blocks in levels]
