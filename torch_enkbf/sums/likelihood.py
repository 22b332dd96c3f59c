"""What the sums say about θ, before any prior: the parts that all methods share."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_enkbf.numerics import linalg
from torch_enkbf.numerics.arrays import Array, are_plain, array, converted, detached, library
from torch_enkbf.sums.diagnosis import Diagnosis
from torch_enkbf.sums.running import SPAN, Sums, Totals

# Past this, redundant features are shrunk, and rungs are compared in a few directions only.
MANY_FEATURES = 40
COLLINEAR = 1e6  # the variance inflation at which features can no longer be told apart


class Parametrisation(NamedTuple):
    """How the sums are to be read.

    Attributes:
        frame: L ``(batch, k, k)``, or None for the identity: θ = (LC).flatten()[order], C the coefficients.
        order: See ``frame``.
        redundant: How many of the first features may overlap so much that they need shrinking; 0 for none.
        flat: Whether no prior follows.
    """

    frame: Tensor | None
    order: np.ndarray
    redundant: int
    flat: bool


@dataclass
class Likelihood:
    """A Gaussian likelihood of the flattened coefficients, as ``precision`` and ``shift`` = precision · mean.

    Attributes:
        ridge: The diagonal precision to use if there is no prior, for redundant features.
        factors: Two matrices whose Kronecker product is the precision, if it has that form.
    """

    diffusion: Tensor
    diagnoses: list[Diagnosis]
    precision: Tensor
    shift: Tensor
    ridge: Tensor | None = None
    rough_path: Tensor | None = None
    factors: tuple[Tensor, Tensor] | None = field(default=None, init=False)  # so that ``replace`` drops them


def readable(sums: Sums, state: Totals, streams: slice = slice(None)) -> Totals:
    """Return the sums of some streams for the functions below: as arrays, unless they are large or need torch."""
    stores = state.stores()
    if sums.layout.width <= MANY_FEATURES and are_plain(*stores):
        stores = tuple(map(array, stores))  # type: ignore[assignment]
    products, probes, noise, squares, tally = (store[streams] for store in stores)
    return replace(state, products=products, probes=probes, noise=noise, squares=squares, tally=tally)


def blocks_for_residuals(width: int) -> int:
    """Return the number of blocks below which residuals say more about overfitting than about the noise."""
    return 4 * width + 8


def raw_diffusion(sums: Sums, state: Totals, level: np.ndarray) -> Array:
    """Return Γ if it is known, or else the quadratic variation at each stream's level, drift included.

    A single stream may be given several levels.
    """
    if sums.diffusion is not None:
        known = converted(sums.diffusion, state.tally)
        return library(known).tile(known, (len(level), 1, 1))
    streams = np.arange(len(state.tally))
    time = state.tally[streams, level, SPAN].clip(min=1e-250)
    return linalg.symmetric(state.squares[streams, level]) / time[:, None, None]


def residual_diffusion(
    sums: Sums, state: Totals, level: np.ndarray, blocks: Array, coefficients: Array
) -> Array:
    """Return Γ = Σ (rₙrₙᵀ + rₙrₙ₋₁ᵀ + rₙ₋₁rₙᵀ) / T for the residuals r = y − Rθ, or the raw Γ where that fails."""
    raw = raw_diffusion(sums, state, level)
    if sums.diffusion is not None:
        return raw
    streams, residual = np.arange(len(level)), sums.layout.residual(coefficients)
    time = state.tally[streams, level, SPAN].clip(min=1e-250)
    measured = linalg.symmetric(residual.mT @ state.noise[streams, level] @ residual) / time[:, None, None]
    # A coordinate that never moved has no noise, and does not discredit the others.
    sound = linalg.is_positive(measured + linalg.diagonal_matrix(linalg.is_empty(raw)))
    sound &= blocks >= blocks_for_residuals(sums.layout.width)
    return library(raw).where(sound[:, None, None], measured, raw)


def needs_ridge(form: Parametrisation, gram: Array) -> Array:
    """Return, for each stream, whether its redundant features are too many or too alike to stand unshrunk."""
    count = form.redundant
    if not 0 < count <= MANY_FEATURES:
        return converted(np.full(len(gram), count > 0), gram)
    return (linalg.inflation(detached(gram)[:, :count, :count]) > COLLINEAR).any(-1)


def pilot_ridge(form: Parametrisation, gram: Array) -> Array:
    """Return a slight ridge ``(batch, k, k)`` where one is needed, for fits that only serve to find residuals."""
    if not form.redundant:
        return 0.0
    shrunk = converted(np.arange(gram.shape[-1]) < form.redundant, gram)
    size = 1e-6 * (abs(linalg.diagonal(gram)) * shrunk).sum(-1) * needs_ridge(form, gram)
    return linalg.diagonal_matrix(size[:, None] * shrunk)


def collinear(form: Parametrisation, gram: Array) -> list[tuple[int, ...]]:
    """Return, for each stream, the parameters whose features the others all but explain."""
    if form.redundant:
        return [()] * len(gram)
    features = linalg.inflation(detached(gram)) > COLLINEAR
    if not features.any():
        return [()] * len(gram)
    parameters = array(features)[:, form.order // (len(form.order) // gram.shape[-1])]
    return [tuple(np.flatnonzero(row).tolist()) for row in parameters]


def best_ridge(form: Parametrisation, gram: Tensor, score: Tensor, noise: Tensor) -> Tensor | None:
    """Return the prior precision ``(batch, k·m)`` that makes the data likeliest, or None if none is needed.

    The likelihood has precision ``gram ⊗ noise⁻¹`` and shift ``score noise⁻¹``. The ridge is the trace of
    ``gram`` times a factor from a fixed grid, which keeps it free of units and differentiable.
    """
    if not (form.flat and form.redundant):
        return None
    count, free, needed = form.redundant, gram.shape[-1] - form.redundant, needs_ridge(form, gram)
    gram, score = linalg.partial_out(torch.cat([gram, score], -1), count).split([count, score.shape[-1]], -1)
    trace = linalg.diagonal(gram).sum(-1)
    weights = linalg.diagonal(linalg.inverse(torch.diag_embed(linalg.diagonal(noise))))
    with torch.no_grad():
        values, vectors = torch.linalg.eigh(linalg.symmetric(gram))
        signal = ((vectors.mT @ score).square() * weights[:, None]).sum(-1)
        factors = torch.logspace(-6, 0, 25, dtype=gram.dtype, device=gram.device)
        ridges = (factors * trace[:, None])[..., None]
        totals = values.clamp(min=0)[:, None] + ridges
        likelihood = (signal[:, None] / totals + score.shape[-1] * (ridges / totals).log()).sum(-1)
        factor = factors[likelihood.nan_to_num(0.0).argmax(-1)] * needed
    # The likeliest ridge leaves a bias as large as the deviation, which the band would not cover.
    ridge = ((factor * trace / 16)[:, None] * weights).repeat(1, count)
    return torch.nn.functional.pad(ridge, (0, free * weights.shape[-1]))
