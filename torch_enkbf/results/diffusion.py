"""The error of the diffusion that a drift's filter has measured in one series.

The variance of its logarithm has three parts:

- that of squared Gaussian residuals, by Bartlett's formula;
- the rate's, as a share of each residual is put down to the drift. This also ties the two errors together;
- what heavy tails and loud spells add, which is measured on the samples that the filter has kept.

Where longer blocks contradict those that were used, the interval is that of the longer ones.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import chdtri, exprel, stdtrit

from torch_enkbf.data.timing import OUTAGE_STEPS
from torch_enkbf.models.base import drift_at
from torch_enkbf.results.snapshot import Snapshot, Stretch
from torch_enkbf.sums.diagnosis import Correlated, Quantity
from torch_enkbf.sums.likelihood import Variation


class _Limits(NamedTuple):
    """The thresholds of the interval."""

    least_blocks: int = 64  # fewer cannot contradict shorter ones, nor show their tails
    longest_block: float = 0.5  # in relaxation times; a longer one says more of the drift than of the noise
    contradicted: float = 3.0  # standard errors between two lengths of block
    memory: int = 4  # the earlier samples from which a kept sample is predicted
    segments: int = 16  # whose loudness is compared
    dof: float = 6.0  # that an excess is taken to have, as it rests on a few loud samples or spells
    spells: float = 0.01  # the p-value below which they differ
    sensor_slack: float = 2.0  # for a sensor's error with a memory, of which one step shows only a part


_LIMITS = _Limits()
UNKNOWN = Quantity(math.nan, math.inf, 0.0, math.inf)


@np.errstate(all="ignore")
def measured(
    value: float, how: Variation, lag: float, snapshot: Snapshot, names: tuple[str, ...], cov: np.ndarray
) -> Correlated:
    """Return the diffusion ``value`` with its error, for parameters ``names`` with that covariance."""
    step = snapshot.streams[0][0].step
    block = max(how.block, step)
    if not (value > 0 and how.values[0] > 0 and how.time > 2 * block > 0):
        return Correlated(UNKNOWN._replace(mean=value), {})
    (rate, slopes), cov = _mean_rate(snapshot, names), np.nan_to_num(cov, posinf=0.0)
    held = step if how.damping is None else how.damping * block
    lengths = block * 2.0 ** np.arange(len(how.values))
    kept = (lengths * _LIMITS.least_blocks < how.time) & (lengths * rate < _LIMITS.longest_block)
    lengths = lengths[: max(int(kept.sum()), 1)]
    values = np.array(how.values[: len(lengths)])

    # Under the trapezoid rule, a residual and the next hold the drift over three blocks. An instrument that reaches
    # into that time cuts it to twice its own mean age, which is one step if there is no delay.
    ages = max(step + 3 * lag, 6 * (lag - step))
    spans = np.full(len(lengths), held or (min(3 * block, ages) if how.neighbours else block))
    ties = _tie(rate, spans)
    # A sensor's variance is the same for all blocks, so any rise is what a rough drift has left.
    jitter = np.minimum.accumulate((np.array(how.squares[: len(lengths)]) - values[0]) * lengths / 2)
    noisy = 1 + 2 * jitter.clip(0, _most_sensor_variance(snapshot.recent(), value)) / (values[0] * lengths)
    pairs = 4 * np.exp(-rate * (3 * lengths - spans) * (not held)) * how.neighbours
    clean, sensor = (
        np.array([2 + pairs, 2 * (noisy**2 - 1) * (how.neighbours and lag > 0)]) * lengths / how.time
    )
    # Longer blocks hold all the errors of shorter ones, but for the sensor's.
    apart = abs(clean - clean[:, None]) + sensor + sensor[:, None]

    level = _unbiased_level(values, apart)
    shift = math.log(values[level] / values[0]) - math.log(exprel(-2 * rate * held))
    excess = _excess(snapshot, lengths[level] / step)
    variance = clean[level] + sensor[level] + excess / how.time + ties[level] ** 2 * (slopes @ cov @ slopes)
    if lag > 0 and level + 1 < len(lengths):  # what a fast scale leaves may be too small to prove
        variance += max((values[level + 1] / values[level] - 1) ** 2 - apart[level, level + 1], 0) / 4
    std = math.sqrt(variance)
    reach = std * stdtrit(_LIMITS.dof / max(excess / how.time / variance, 1e-6) ** 2, 0.975)
    # The sensor's share of the error does not scale with the diffusion, so it is symmetric in that, not in its log.
    share = max(sensor[level] / variance, 1e-6)
    low, high = shift + np.log1p(np.maximum(share * reach * np.array([-1, 1]), -1)) / share
    lower, upper = value * np.exp([min(low, 0), max(high, 0)])
    correlation = np.nan_to_num(ties[level] * (cov @ slopes) / np.sqrt(cov.diagonal()) / std)
    return Correlated(
        Quantity(value, value * std, float(lower), float(upper)),
        dict(zip(names, correlation.tolist(), strict=True)),
    )


def _tie(rate: float, spans: np.ndarray) -> np.ndarray:
    """Return the slope in λ of log Γ, for a given variance Γ(1 − exp(−2λh))/2λ of the residuals over times h."""
    return spans if rate * spans[0] < 1e-4 else (1 - 1 / exprel(2 * rate * spans)) / rate


@torch.no_grad()
def _mean_rate(snapshot: Snapshot, names: tuple[str, ...]) -> tuple[float, np.ndarray]:
    """Return the mean of −f′ over the data, and its slopes in the parameters ``names``; 0 if they are not known."""
    model, (seen, b), ensemble = snapshot.unchanged_model(), snapshot.streams[0], snapshot.ensemble
    points, (theta, cov) = seen.points[b], (part[0].detach() for part in ensemble.moments())
    if model is None or len(points) < 2 or not (cov.isfinite().all() and points[:, 0].std() > 0):
        return 0.0, np.zeros(len(names))
    # Towards the middle, so that no state leaves the drift's domain.
    moved = points.clone()
    moved[:, 0] += 1e-4 * points[:, 0].std() * torch.where(points[:, 0] > points[:, 0].mean(), -1, 1)

    def rate(theta: torch.Tensor) -> float:
        rise = drift_at(model, moved, theta) - drift_at(model, points, theta)
        return -float((rise / (moved - points)[:, :1]).nan_to_num(0.0, 0.0, 0.0).mean())

    centre, nudges = rate(theta), 0.01 * cov.diagonal().sqrt().diag()
    own = [model.names.index(name) for name in names]
    slopes = np.array([rate(theta + nudges[i]) - centre for i in own]) / nudges[own, own].numpy(force=True)
    return max(centre, 0.0), np.nan_to_num(slopes, posinf=0.0, neginf=0.0)


def _unbiased_level(values: np.ndarray, apart: np.ndarray) -> int:
    """Return the first length of block that no longer one contradicts, given the variances of their log ratios."""
    for level, value in enumerate(values[:-1]):
        longer = slice(level + 1, None)
        allowed = _LIMITS.contradicted * np.sqrt(apart[level, longer])
        if not ((abs(np.log(values[longer] / value)) > allowed) & (values[longer] > 0)).any():
            return level
    return int(np.flatnonzero(values > 0)[-1])


def _excess(snapshot: Snapshot, steps: float) -> float:
    """Return what the noise's tails and spells add to T·Var(log Γ) for blocks of ``steps``."""
    recent, whole = snapshot.recent(), snapshot.spaced()
    tails, spells = 0.0, 0.0
    if recent is not None:
        spacing = int(np.clip(steps, 1, max(len(recent.t) // (2 * _LIMITS.least_blocks), 1)))
        tails, spells = _loudness(recent, spacing)
    if whole is not None and (recent is None or whole.t[0] < recent.t[0]):
        spells = max(spells, _loudness(whole, 1)[1])
    return tails + spells


def _loudness(stretch: Stretch, spacing: int) -> tuple[float, float]:
    """Return the two parts of the excess, as the samples ``spacing`` apart show them."""
    if (found := _surprises(stretch, spacing)) is None:
        return 0.0, 0.0
    squares, time, dof = found[0] / found[0].mean(), found[1], _LIMITS.segments - 1
    # Neighbouring rows share their errors, so the scatter is compared with that of rows a whole spacing apart.
    parts = np.array_split(squares, _LIMITS.segments)
    scatter = np.var([part.mean() for part in parts], ddof=1) * len(parts[0]) / spacing
    clustered = scatter * dof > squares.var() * chdtri(dof, _LIMITS.spells)
    return time * max(squares.var() - 2, 0.0), time * (scatter - squares.var()) * clustered


def _most_sensor_variance(recent: Stretch | None, diffusion: float) -> float:
    """Return a bound from the latest samples. In the sums, a strong forcing may pass for such noise."""
    if recent is None or (found := _surprises(recent, 1)) is None:
        return math.inf
    # A walk under white noise of variance s is predicted with the variance v for which s = v − √(vΓΔt).
    surprise = float(found[0].mean())
    return _LIMITS.sensor_slack * max(surprise - math.sqrt(surprise * diffusion * found[1]), 0.0)


def _surprises(stretch: Stretch, spacing: int) -> tuple[np.ndarray, float] | None:
    """Return the squared errors of predicting samples by earlier ones ``spacing`` apart, and the time between those."""
    t, x, u = stretch.t, stretch.x[:, 0], stretch.u
    lags = spacing * np.arange(_LIMITS.memory + 1)
    rows = np.arange(lags[-1], len(t))[:, None] - lags
    if len(rows) < 2 * _LIMITS.least_blocks:
        return None
    times = t[rows[:, 0]] - t[rows[:, 1]]
    table = np.column_stack([x[rows], *u[rows].swapaxes(0, 1)])
    sound = np.isfinite(table).all(1) & (times <= OUTAGE_STEPS * np.median(times))
    if sound.sum() < max(2 * _LIMITS.least_blocks, 4 * table.shape[1]):
        return None
    table = table[sound] - table[sound].mean(0)
    own, earlier = table[:, 0], np.nan_to_num(table[:, 1:] / table[:, 1:].std(0))
    squares = (own - earlier @ np.linalg.lstsq(earlier, own)[0]) ** 2
    return (squares, float(times[sound].mean())) if squares.mean() > 1e-24 * own.var() else None
