"""The potential of a process in one dimension: U = log Γ − ∫ 2f/Γ dx, which is minus the log of its density."""

import torch
from torch import Tensor

from torch_enkbf.models.base import Model, drift_at
from torch_enkbf.numerics import linalg
from torch_enkbf.results.learned_noise import LearnedNoise
from torch_enkbf.updates.ensemble import Ensemble

_NODES = 2048


def moved_by_errors(model: Model, ensemble: Ensemble) -> tuple[Model, Tensor]:
    """Return a model for one stream's drift, with its parameters and then those moved by each independent error."""
    model, ensemble = ensemble.centred(model)
    mean, root = ensemble.mean[0].detach(), linalg.root(ensemble.cov[0].detach().nan_to_num(0.0, 0.0))
    return model, ensemble.parameters(torch.cat([mean[None], mean + root.T])).detach()


def potential(
    model: Model, thetas: Tensor, noise: LearnedNoise, states: Tensor, x: Tensor
) -> tuple[Tensor, Tensor]:
    """Return U and its standard error at ``x (n,)``.

    Args:
        thetas: The drift's parameters, then the same moved by each of their independent standard errors.
        states: Some of the data, ``(m,)``. The density integrates to 1 over their range and its tails, which reach
            as far again, or until U falls: a fitted drift need not hold the process where it has never been.
    """
    low, high = float(states.min()), float(states.max())
    reach = high - low
    if model.needs.circle is not None:
        high, reach = low + model.needs.circle, 0.0
    start, stop = min(low - reach, float(x.min())), max(high + reach, float(x.max()))
    fixed = torch.linspace(low - reach, high + reach, _NODES, dtype=x.dtype, device=x.device)
    nodes = torch.cat([x, fixed, torch.linspace(start, stop, _NODES, dtype=x.dtype, device=x.device)])
    grid, order = nodes.sort()
    place, middle = order.argsort(), int(torch.searchsorted(grid, states.median()))

    drifts, diffusion = drift_at(model, grid[:, None, None], thetas)[..., 0], noise.at(grid[:, None])
    relative = noise.relative_errors(grid[:, None])[:, 0]
    # Column 0 is for U, and the others are for its errors: from the drift, then from the diffusion.
    slopes = (
        -2
        * torch.cat([drifts[:, :1], drifts[:, 1:] - drifts[:, :1], -drifts[:, :1] * relative], 1)
        / diffusion
    )
    areas = (slopes[:-1] + slopes[1:]) / 2 * grid.diff()[:, None]
    # Summing outwards from the data keeps whatever happens far away, such as Γ = 0, from reaching them.
    values = torch.cat(
        [-areas[:middle].flip(0).cumsum(0).flip(0), 0 * slopes[middle, None], areas[middle:].cumsum(0)]
    )
    values = values + torch.cat([diffusion.log(), torch.zeros_like(drifts[:, 1:]), relative], 1)
    if noise.shape._logarithmic and noise.known.all():  # the process cannot pass zero
        values[grid * grid[middle] <= 0, 0] = torch.inf

    own = values[place[len(x) : len(x) + _NODES]]
    rises = own[:, 0].diff()
    left = ((rises <= 0) | (fixed[1:] > low)).flip(0).cumprod(0).flip(0).bool()
    right = ((rises >= 0) | (fixed[:-1] < high)).cumprod(0).bool()
    own = own[1:][left & right & own[1:].isfinite().all(1)]
    total = torch.logsumexp(-own[:, 0], 0) + (fixed[1] - fixed[0]).log()
    asked = values[place[: len(x)]]
    return asked[:, 0] + total, (asked[:, 1:] - torch.softmax(-own[:, 0], 0) @ own[:, 1:]).norm(dim=1)
