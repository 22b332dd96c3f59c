"""Cycles that the model leaves out: narrow lines in the spectrum of the block means."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from torch_enkbf.checks import autoregression
from torch_enkbf.checks.autoregression import Autoregression, Terms, gains, orthonormal, wave, without
from torch_enkbf.checks.overview import Blocks


class _Limits(NamedTuple):
    """The thresholds of the search for lines. A *turn* is one period in the span that is searched."""

    false_alarms: float = 0.001  # the chance of finding a line in a record that has none
    finer_share: float = 0.2  # the share of that chance that each finer level adds
    most_lines: int = 6  # in one record
    least_turns: float = 1.8  # a slower wave is left to the checks for slow change
    least_finer_turns: int = 4  # at a finer level, a slower wave is left to the next
    handover: float = 0.3  # as is one with fewer periods than this in a block of the next
    highest_frequency: float = 0.49  # in periods a block: just under Nyquist's
    least_frequencies: int = 16  # a narrower band is not searched
    echo_errors: int = 4  # a line within one turn and so many errors of another is the same one
    even_times: float = 0.01  # in steps: times this close to a grid are on it
    background_cap: float = 1.2  # the background is at most this many times the mean power
    raised_background: float = 1.6  # a local median this many times the typical one takes its place
    promising: float = 0.7  # a peak with this share of the power needed gets the full test
    promising_if_slow: float = 0.55  # the same for a slow one
    slow_turns: int = 8  # a peak with fewer is slow
    band_edge: float = 0.9  # a line may be refined down to this share of the lowest frequency
    broad_peak: float = 0.001  # the chance that a broad peak stands out from its neighbours as a line must
    few_neighbours: int = 5  # of more than these, the highest may be another line
    converged: float = 0.05  # in errors: a smaller change of frequency ends its refinement
    sharpening_errors: int = 5  # how far the whole record may move the frequency from a short window
    sharpening_band: float = 0.45  # in periods a point: a wider reach would hold aliases
    sharpening_odds: int = 1000  # against chance, that the sharper frequency needs


_LIMITS = _Limits()
_NEIGHBOURS = np.array([-6, -5, -4, -3, -2, -1, 1, 2, 3, 4, 5, 6])
_GRID = 2**17
_ROUNDING = 0.4863  # times are rounded to a grid by adding this: not ½, so that there are no ties


class Line(NamedTuple):
    """A wave in the data: its frequency with a standard error, and its amplitude in standard deviations of x."""

    frequency: float
    std: float
    amplitude: float
    coordinate: int


def find_lines(fits: list[Autoregression], points: Blocks, terms: Terms, curved: bool) -> list[Line]:
    """Return the lines that ``terms`` lack. ``fits`` are those of each level, finest first, the whole record last."""
    lines: list[Line] = []
    for level, fit in enumerate(fits):
        blocks, span = fit.blocks, fit.blocks.t[-1] - fit.blocks.t[0]
        # Each level searches the periods that are too short for the next.
        lowest, chance = _LIMITS.least_turns / span, _LIMITS.false_alarms / fit.free.shape[1]
        if fit is not fits[-1]:
            lowest = max(_LIMITS.handover / fits[level + 1].step, _LIMITS.least_finer_turns / span)
            chance *= _LIMITS.finer_share
        known = terms._replace(frequencies=(*terms.frequencies, *(line.frequency for line in lines)))
        fit = Autoregression(blocks, known, curved) if lines else fit
        for _ in range(_LIMITS.most_lines - len(lines)):
            found = (_strongest(fit, known, a, lowest, chance) for a in (fit.noisy() if fit.usable else ()))
            line = min(filter(None, found), key=lambda line: line.std, default=None)
            if line is None:
                break
            known = known._replace(frequencies=(*known.frequencies, line.frequency))
            fit = Autoregression(blocks, known, curved)
            if not any(_is_echo(line, other, fit.step, span) for other in lines):
                lines.append(line if blocks is fits[-1].blocks else _over_the_record(line, points, terms))
    return lines


def _is_echo(line: Line, other: Line, step: float, span: float) -> bool:
    """Whether ``line`` may be what is left of ``other``, or its alias in blocks that are too long for it."""
    if abs(line.frequency - other.frequency) < 1 / span + _LIMITS.echo_errors * other.std:
        return True
    return other.frequency * step > 0.5 and line.amplitude * other.frequency * step < other.amplitude


def _fullest_stretch(t: np.ndarray, step: float) -> slice:
    """Return the most blocks that fit on the grid of one transform: all of them, unless a gap is very long."""
    if t[-1] - t[0] < _GRID * step / 4:
        return slice(0, len(t))
    ends = np.searchsorted(t, t + _GRID * step / 4)
    first = int((ends - np.arange(len(t))).argmax())
    return slice(first, ends[first])


def periodogram(t: np.ndarray, values: np.ndarray, step: float) -> tuple[np.ndarray, np.ndarray]:
    """Return frequencies up to ½ / ``step``, at least two for each independent one, and the power there."""
    places = (t - t[0]) / step
    if np.abs(places - np.arange(len(t))).max() < _LIMITS.even_times:
        ticks, grid = 1, values
    else:
        ticks, grid = 4, np.bincount((4 * places + _ROUNDING).astype(int), values)
    size = 2 << (len(grid) - 1).bit_length()
    transform = np.fft.rfft(grid, size)[: size // (2 * ticks)]
    return np.arange(len(transform)) * (ticks / (size * step)), (transform.real**2 + transform.imag**2) / len(
        values
    )


@lru_cache(maxsize=8)
def _windows(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the places ``(windows, width)`` of windows that cover ``count`` frequencies, and their middles."""
    width = min(128, count)
    starts = np.linspace(0, count - width, -(-count // width)).astype(int)
    return starts[:, None] + np.arange(width), starts + width / 2


def _strongest(fit: Autoregression, known: Terms, a: int, lowest: float, chance: float) -> Line | None:
    """Return the most significant line in coordinate ``a``, if there is one.

    The chance of a false alarm is spread evenly over the octaves, so a slow cycle needs less power than a fast one.
    """
    stretch = _fullest_stretch(fit.t, fit.step)
    t, residual = fit.t[stretch], fit.residuals[stretch, a]
    span, (frequencies, power) = t[-1] - t[0], periodogram(t, residual, fit.step)
    first, last = frequencies.searchsorted((lowest, _LIMITS.highest_frequency / fit.step)).tolist()
    if last - first < _LIMITS.least_frequencies:
        return None
    frequencies, power = frequencies[first:last], power[first:last]
    # The lags leave the spectrum nearly flat. Where they do not, its median over 64 frequencies is the background.
    windows, middles = _windows(len(power))
    medians = np.sort(power[windows])[:, windows.shape[1] // 2] / math.log(2)
    ordered = sorted(medians.tolist())
    typical = ordered[len(ordered) // 2]
    background = np.full(len(power), min(typical, _LIMITS.background_cap * power.sum() / len(power)))
    if ordered[-1] > _LIMITS.raised_background * typical:
        local = np.interp(np.arange(len(power)), middles, medians)
        background = np.where(local > _LIMITS.raised_background * typical, local, background)
    # A scan over continuous frequencies makes about 3.5 trials for each independent one.
    needed = np.log(frequencies * (3.5 * span * math.log((last - 1) / first + 1) / chance))
    ratio = power / ((background + 1e-300) * needed)
    for _ in range(2):  # the highest may be a broad peak
        best = int(ratio.argmax())
        # The lags take up some of a line's power, most of all a slow one's, which the full test gives back.
        slow = frequencies[best] * span < _LIMITS.slow_turns
        if ratio[best] < (_LIMITS.promising_if_slow if slow else _LIMITS.promising):
            return None
        frequency = frequencies[best]
        if len(t) < len(fit.t):
            frequency = _refined(t, residual, orthonormal(fit.basis[stretch]), frequency)[0]
        line = _confirmed(fit, known, a, frequency, needed[best] * max(background[best] / typical, 1.0))
        if line is not None and line.frequency > _LIMITS.band_edge * lowest:
            return line
        ratio[max(best - 16, 0) : best + 16] = 0
    return None


def _refined(
    t: np.ndarray, values: np.ndarray, basis: np.ndarray, frequency: float
) -> tuple[float, float, np.ndarray]:
    """Fit a wave beside ``basis`` by Gauss-Newton steps. Return its frequency, that one's error, and the residuals."""
    t, reach, std = t - t.mean(), 0.25 / (t[-1] - t[0]), math.inf
    for _ in range(8):
        columns = wave(t, frequency)
        new = without(basis, np.hstack([columns, columns * t[:, None] * reach]))
        products, moments = new.T @ new, new.T @ values
        inverse = np.linalg.inv(products[:2, :2] + 1e-9 * len(t) * np.eye(2))
        cos, sin = fitted = inverse @ moments[:2]
        left = values - new[:, :2] @ fitted
        turn = 2 * np.pi * np.array([sin, -cos])  # the wave's derivative in frequency / reach
        overlap = products[:2, 2:] @ turn
        information = max(turn @ products[2:, 2:] @ turn - overlap @ inverse @ overlap, 1e-300)
        std = reach * math.sqrt(left @ left / max(len(t) - basis.shape[1] - 3, 1) / information)
        change = reach * float(np.clip(left @ new[:, 2:] @ turn / information, -1, 1))
        frequency += change
        if abs(change) < _LIMITS.converged * std:
            break
    return frequency, std, left


def _confirmed(fit: Autoregression, known: Terms, a: int, frequency: float, needed: float) -> Line | None:
    """Return the line near ``frequency`` if it beats the lags alone, and stands far above its neighbours."""
    t, residual, stretch = fit.t, fit.residuals[:, a], _fullest_stretch(fit.t, fit.step)
    span = np.ptp(t[stretch])
    frequency, std, left = _refined(t, residual, fit.basis, frequency)
    before, after, turns = residual @ residual, left @ left + 1e-300, frequency * span
    if not (turns > _LIMITS.least_turns and (fit.dof - 3) / 2 * math.log(before / after) > needed):
        return None
    # A damped oscillation or a slow mode spreads its power over the neighbouring frequencies, where the wave leaves
    # it in place. The highest of them may be another line, so it counts as the second highest.
    offsets = _NEIGHBOURS[(-turns / 2 - 0.5 < _NEIGHBOURS) & (turns + 0.5 > _NEIGHBOURS)]
    nearby = np.sort(
        np.abs(np.exp(-2j * np.pi * (frequency + offsets / span)[:, None] * t) @ left) ** 2
    ) / len(t)
    count = len(nearby) - (len(nearby) > _LIMITS.few_neighbours)
    beside = np.minimum(nearby, nearby[count - 1]).sum() / count
    pull = np.linalg.lstsq(without(fit.basis, wave(t, frequency)), residual, rcond=None)[0]
    if not pull @ pull * len(t) / 4 > beside * count * (_LIMITS.broad_peak ** (-1 / count) - 1):  # Fisher's F
        return None
    blocks = fit.blocks
    columns = np.hstack([known.columns(blocks.t), blocks.u, wave(blocks.t, frequency)])
    kept = np.sinc(frequency * fit.step) / np.sinc(frequency * fit.step / blocks.length)  # by a block's mean
    std *= math.sqrt(max(beside * len(t) / after, 1.0))
    return Line(frequency, std, float(np.hypot(*gains(columns, blocks.x[:, a])[-2:]) / kept), a)


def _over_the_record(line: Line, points: Blocks, terms: Terms) -> Line:
    """Sharpen the frequency of a line from a short window, so that its phase holds over the whole record."""
    t, span = points.t[1:] - points.t.mean(), points.t[-1] - points.t[0]
    # Evenly spaced points cannot tell frequencies apart that differ by one turn between them.
    reach = _LIMITS.sharpening_errors * line.std + 0.5 / span
    if len(t) < autoregression.LIMITS.least_blocks or reach * span > _LIMITS.sharpening_band * len(t):
        return line
    # Where neighbouring points are alike, their lag takes the noise out.
    values = points.x[:, line.coordinate]
    basis = orthonormal(np.hstack([terms.columns(t), values[:-1, None]]))
    residual, step = without(basis, values[1:]), span / len(t)
    shifted = residual * np.exp(-2j * np.pi * line.frequency * t)
    cells, size = ((t - t[0]) / step * 4 + _ROUNDING).astype(int), 16 << len(t).bit_length()
    grid = np.bincount(cells, shifted.real) + 1j * np.bincount(cells, shifted.imag)
    offsets = np.fft.fftfreq(size, step / 4)
    near = np.abs(offsets) <= reach
    power = np.abs(np.fft.fft(grid, size)[near]) ** 2 / (residual @ residual + 1e-300)
    evidence = power - (offsets[near] / (line.std + 0.1 / span)) ** 2 / 2
    best = int(evidence.argmax())
    if evidence[best] < math.log(_LIMITS.sharpening_odds * (1 + reach * span)):
        return line
    frequency, std, _ = _refined(t, residual, basis, line.frequency + offsets[near][best])
    return line._replace(frequency=frequency, std=std) if std < line.std else line
