"""The record in brief, with the part of it that the fitted trend, cycles and inputs explain."""

import numpy as np
import torch

from torch_enkbf.checks.overview import WATCHED, Blocks
from torch_enkbf.models.base import Model, drift_at
from torch_enkbf.models.forced import Forced
from torch_enkbf.models.forcing import Forcing
from torch_enkbf.reports.plotted import Series
from torch_enkbf.reports.summary import Summary
from torch_enkbf.results.linear_drift import drift_matrix
from torch_enkbf.results.snapshot import Snapshot

_FEWEST = 3


def series_of(snapshot: Snapshot, summary: Summary) -> Series | None:
    """Return that of a snapshot of one stream; None without data, or if several tracks were pooled."""
    (seen, b), overview, forcing = snapshot.streams[0], snapshot.overview, snapshot.forcing
    model, dim, means, inputs = snapshot.unchanged_model(), len(summary.diffusion), None, None
    recent = None
    if overview is not None and seen.state is not None:
        if seen.state.pooled:
            return None
        whole, last = overview.whole(seen.state, b), overview.points(seen.state, b, reviewed=False)
        finest = overview.levels(seen.state, b)[0]
        recent = (seen.start + finest.t, finest.x) if whole.length > 1 else None
        t, samples, block, timed = seen.start + last.t, last.x, whole.length, True
        means = (seen.start + whole.t, whole.x) if block > 1 else None
        inputs = Blocks(last.t, last.x, whole.u[: len(t)], block)
    else:
        points = seen.points[b].numpy(force=True)
        samples, block, timed = points[:, : min(dim, WATCHED)], seen.stride, points.shape[1] > dim
        t = points[:, dim] if timed else 1 + block * np.arange(len(points))
    if len(t) < _FEWEST:
        return None

    slow, waves = None, dict[float, np.ndarray]()
    decays = bool(summary.modes) and all(mode.half_life for mode in summary.modes)
    if summary.of_terms and forcing.names:
        slow, waves = _added(forcing, summary, t - seen.start)
    elif decays and model is not None and model._structure.linear_in_x and (inputs or not model.needs.inputs):
        theta = snapshot.ensemble.moments()[0][0].detach()
        slow, waves = _response(model, forcing, theta, t - seen.start, inputs)
    elif "level" in summary.derived and dim == 1:
        slow = np.full_like(samples, summary.derived["level"].mean)
    shown = samples.shape[1]
    series = Series(
        t,
        samples,
        block,
        timed,
        means,
        recent,
        None if slow is None else slow[:, :shown],
        {period: wave[:shown] for period, wave in waves.items()},
        forcing.cycles if waves else (),
        model is not None and bool(model.needs.inputs),
        None if model is None else model.needs.circle,
    )
    if summary.of_terms and series.slow is not None:  # hidden terms leave the constant to the data
        series = series._replace(slow=series.slow + (samples - series.slow - series.waves_at(t)).mean(0))
    return series


def _added(
    forcing: Forcing, summary: Summary, elapsed: np.ndarray
) -> tuple[np.ndarray, dict[float, np.ndarray]]:
    """Return the trend and the waves that ``Modes`` adds to the series itself."""
    value = {name: quantity.mean for name, quantity in summary.parameters.items()}
    trend = sum((value[f"trend:{k}"] * elapsed**k for k in range(1, forcing.trend + 1)), 0 * elapsed)
    waves = {
        period: np.array([value[f"{name}:cos"] - 1j * value[f"{name}:sin"]])
        for name, period in forcing.waves.items()
    }
    return trend[:, None], waves


def _response(
    model: Model, forcing: Forcing, theta: torch.Tensor, elapsed: np.ndarray, inputs: Blocks | None
) -> tuple[np.ndarray | None, dict[float, np.ndarray]]:
    """Solve x′ = Ax + polynomial + waves + Gu without noise. With inputs, x starts from the first sample."""
    from scipy.linalg import expm

    inner, count = model.model if isinstance(model, Forced) else model, len(model.needs.inputs)
    own, dim = len(inner.names), model.dim
    if count and (inputs is None or inputs.u.shape[1] < count or inputs.x.shape[1] < dim):
        return None, {}
    matrix = drift_matrix(model, theta).numpy(force=True)
    gains = theta[own:].numpy(force=True).reshape(-1, dim)
    first = len(gains) - len(
        forcing.names
    )  # before it come the inputs, and any constant that a trend brought
    constant = drift_at(inner, theta.new_zeros(dim), theta[:own]).numpy(force=True) + gains[count:first].sum(
        0
    )
    pulls, pairs = [constant, *gains[first : first + forcing.trend]], gains[first + forcing.trend :]

    slow, coefficient = np.zeros((len(elapsed), dim)), np.zeros(dim)
    for power in range(forcing.trend, -1, -1):
        coefficient = np.linalg.solve(matrix, (power + 1) * coefficient - pulls[power])
        slow += elapsed[:, None] ** power * coefficient
    waves = {
        period: np.linalg.solve(2j * np.pi / period * np.eye(dim) - matrix, cos - 1j * sin)
        for period, cos, sin in zip(forcing.waves.values(), pairs[::2], pairs[1::2], strict=True)
    }
    if count and inputs is not None:
        targets = -np.linalg.solve(matrix, gains[:count].T @ inputs.u.T).T
        decays = expm(np.diff(elapsed, prepend=elapsed[0])[:, None, None] * matrix)
        state = inputs.x[0] - slow[0]
        for k, (target, decay) in enumerate(zip(targets, decays, strict=True)):
            state = target + decay @ (state - target)
            slow[k] += state
    return slow, waves
