"""The fitted drift, diffusion and potential over the range of the data, beside what the data show of them."""

import math

import numpy as np
import torch
from torch import Tensor

from torch_enkbf.checks.overview import WATCHED, Blocks
from torch_enkbf.data.steps import TIMES
from torch_enkbf.models.base import Model, drift_at
from torch_enkbf.reports.plotted import Band, Plotted
from torch_enkbf.reports.summary import Summary
from torch_enkbf.results.learned_noise import LearnedNoise
from torch_enkbf.results.potential import moved_by_errors, potential
from torch_enkbf.results.prediction import drift_band
from torch_enkbf.results.series import series_of
from torch_enkbf.results.snapshot import Snapshot

_GRID, _BINS, _FEWEST_IN_BIN = 120, 12, 15
_COARSEST = 1.0  # relaxation times between blocks; the trapezoid rule then flattens a drift by 8%


@torch.no_grad()
def plotted_of(snapshot: Snapshot, summary: Summary, quantile: float) -> Plotted:
    """Return the arrays for a snapshot of one stream. Bands reach ``quantile`` standard errors."""
    (seen, b), model, noise = snapshot.streams[0], snapshot.unchanged_model(), snapshot.noises[0]
    series, points, ensemble = series_of(snapshot, summary), seen.points[b], snapshot.ensemble
    if model is None or len(points) < 3 or not ensemble.cov.isfinite().all():
        return Plotted(series)
    dim, theta, circle = model.dim, ensemble.moments()[0][0], model.needs.circle
    states = points[:, :dim].numpy(force=True)
    states = states if series is None or dim > WATCHED or circle else series.samples
    low, high = np.quantile(states, [0.005, 0.995], axis=0)
    if circle is not None:  # one turn about the mean direction, so that no bin straddles the cut
        middle = np.angle(np.exp(1j * math.tau / circle * states).mean(0)) / math.tau * circle
        middle += circle * (states.min() >= 0) * (middle < 0)
        low, high = middle - circle / 2, middle + circle / 2
    if not (low < high)[:WATCHED].all():
        return Plotted(series)

    # The median state, at the time and inputs whose push is nearest to the mean one.
    typical = points.clone()
    typical[:, :dim] = points.new_tensor(np.median(states, 0))
    pushes = drift_at(model, typical, theta)
    centre = typical[((pushes - pushes.mean(0)) / pushes.std(0)).nan_to_num().square().sum(1).argmin()]
    lines = centre.repeat(min(dim, WATCHED), _GRID, 1)
    for a, line in enumerate(lines):
        line[:, a] = torch.linspace(low[a], high[a], _GRID, dtype=line.dtype)

    means, stds = (
        part[0].view(*lines.shape[:2], dim) for part in drift_band(model, ensemble, lines.flatten(0, 1)[None])
    )
    drifts = [_band(line[:, a], means[a, :, a], quantile * stds[a, :, a]) for a, line in enumerate(lines)]
    rate = max(np.ptp(band.mean) / np.ptp(band.x) for band in drifts)
    blocks, binned = _longest_useful(snapshot, model, rate) or (None, 0)
    tilted = blocks is not None and (summary.lag > 0 or blocks.length > 1)
    if blocks is not None:
        drifts = _with_bins(drifts, blocks, model, theta, seen.start, tilted)
    noises = [
        Band(band.x, *(part[:, a].numpy(force=True) for part in noise.band(lines[a, :, :dim], 0.95)))
        for a, band in enumerate(drifts)
        if noise is not None and noise.known[a]
    ]
    well = None
    if (
        dim == 1
        and not model.needs.time
        and (noise or not model._structure.linear_in_x)
        and summary.diffusion[0][0] > 0
    ):
        noise = noise or LearnedNoise.flat(points.new_tensor(summary.diffusion), 0.0)
        mean, std = potential(*moved_by_errors(model, ensemble), noise, points[:, 0], lines[0, :, 0])
        well = _band(lines[0, :, 0], mean, quantile * std)
        well = well._replace(
            bins=None if series is None else _minus_log_density(series.samples[:, 0], well.x, circle)
        )
    return Plotted(
        series,
        tuple(drifts),
        tuple(noises) if len(noises) == len(drifts) else (),
        well,
        binned,
        model.needs.time,
    )


def _band(x: Tensor, mean: Tensor, reach: Tensor) -> Band:
    return Band(*(part.numpy(force=True) for part in (x, mean, mean - reach, mean + reach)))


def _longest_useful(snapshot: Snapshot, model: Model, rate: float) -> tuple[Blocks, int] | None:
    """Return the longest stretch of samples or block means that are close enough together to show the drift, and
    the number of samples that it spans."""
    (seen, b), overview = snapshot.streams[0], snapshot.overview
    if overview is None or seen.state is None or model.dim > WATCHED:
        return None
    inputs, levels = max(seen.points.shape[-1] - model.dim - TIMES, 0), overview.levels(seen.state, b)
    stretches = [(blocks, len(blocks.t) * blocks.length) for blocks in levels]
    stretches.append(
        (overview.points(seen.state, b), stretches[-1][1])
    )  # sharper than means, but without inputs
    useful = [
        (blocks, spanned)
        for blocks, spanned in stretches
        if len(blocks.t) > 4 * _FEWEST_IN_BIN
        and blocks.u.shape[1] == inputs
        and 0 < rate * np.median(np.diff(blocks.t)) <= _COARSEST
    ]
    return useful[-1] if useful else None


def _with_bins(
    bands: list[Band], blocks: Blocks, model: Model, theta: Tensor, start: float, tilt: bool
) -> list[Band]:
    """Add to each band the mean change of the data in bins, as the fitted drift plus the mean residual.

    Sensor noise, or taking means, tilts the residuals against the state. Binning by a delayed state would undo that,
    but blur the drift's shape. So with ``tilt`` their straight line is removed, and the shape alone is left.
    """
    t, x, steps = blocks.t, blocks.x, np.diff(blocks.t)
    points = np.concatenate([x, *([start + t[:, None], t[:, None], blocks.u] if model.needs.time else [])], 1)
    before, after = points[:-1].copy(), points[1:]
    if blocks.length == 1:  # a step's inputs are stored with the sample that ends it
        before[:, model.dim + TIMES :] = after[:, model.dim + TIMES :]
    fitted = drift_at(model, theta.new_tensor(np.stack([before, after])), theta).mean(0).numpy(force=True)
    misses = np.diff(x, axis=0) - fitted * steps[:, None]
    kept = (steps > 0) & (steps < 3 * np.median(steps)) & np.isfinite(misses).all(1)
    if kept.sum() < 4 * _FEWEST_IN_BIN:
        return bands
    x, steps, misses, circle = x[:-1][kept], steps[kept], misses[kept], model.needs.circle
    x = x if circle is None else (x - bands[0].x[0]) % circle + bands[0].x[0]
    if tilt:
        straight = (
            x if circle is None else np.c_[np.cos(x * math.tau / circle), np.sin(x * math.tau / circle)]
        )
        straight = straight - straight.mean(0)
        misses = misses - straight @ np.linalg.lstsq(straight, misses)[0]
    binned = []
    for a, band in enumerate(bands):
        rows = []
        for own in np.array_split(x[:, a].argsort(), min(_BINS, len(x) // _FEWEST_IN_BIN)):
            state, time, miss = x[own, a].mean(), steps[own].sum(), misses[own, a]
            value = np.interp(state, band.x, band.mean) + miss.sum() / time
            rows.append((state, value, miss.std(ddof=1) * math.sqrt(len(own)) / time))
        binned.append(band._replace(bins=np.array(rows).T))
    return binned


def _minus_log_density(x: np.ndarray, grid: np.ndarray, circle: float | None) -> np.ndarray:
    """Return it in bins, without errors: the samples are not independent."""
    x = x if circle is None else (x - grid[0]) % circle + grid[0]
    counts, edges = np.histogram(x, int(np.clip(len(x) // 50, 6, 24)), (grid[0], grid[-1]))
    used = counts >= 3
    density = counts[used] / len(x) / np.diff(edges)[used]
    return np.stack([(edges[:-1] + edges[1:])[used] / 2, -np.log(density), 0 * density])
