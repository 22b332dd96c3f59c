"""The correction for a coarse step where the drift is made of known matrices, as in ``ScaledLinear``."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_enkbf.methods.auto.choice import noise_level, partner
from torch_enkbf.methods.auto.detail import scales_of
from torch_enkbf.models.base import LinearModel
from torch_enkbf.numerics import linalg
from torch_enkbf.numerics.arrays import array
from torch_enkbf.sums import exact_steps, likelihood
from torch_enkbf.sums.diagnosis import UNSETTLED, Diagnosis
from torch_enkbf.sums.exact_steps import Exact
from torch_enkbf.sums.likelihood import COLLINEAR
from torch_enkbf.sums.running import SPAN, Sums, Totals

_CONTRADICTED = 0.003  # the p-value below which the data contradict the matrices


class ScaledFit(NamedTuple):
    """The ``exact`` weights, the trapezoid rule's ``diffusion``, and the streams whose data ``contradict`` them."""

    exact: Exact
    diffusion: Tensor
    contradict: np.ndarray


def _rungs(found: Diagnosis) -> tuple[int, int]:
    """Return the two rungs that were pooled. Without a ladder, the sums are those of ``Delayed``."""
    if (scales := scales_of(found)) is None:
        return 1, 1
    return scales.chosen, partner(scales.chosen, found.status == UNSETTLED)


def scaled_fit(
    model: LinearModel, sums: Sums, state: Totals, fitted: Tensor, diagnoses: list[Diagnosis], step: float
) -> ScaledFit | None:
    """Correct the ``fitted`` weights, or return None if the sums do not hold what that needs."""
    layout, affine = sums.layout, model._affine(None)
    if affine is None or affine[1].any() or not layout.crossed:
        return None
    rows, known = affine[0].to(fitted).tensor_split([layout.rows])
    matrices, streams = rows.unflatten(0, (layout.dim, -1)).transpose(0, 1), np.arange(len(fitted))
    rungs = np.array([_rungs(each) for each in diagnoses])
    level = np.minimum(noise_level(rungs[:, 1], sums.finest_level(state)), sums.levels - 1)
    raw = likelihood.raw_diffusion(sums, state, level)

    # The features are the state times these rows, so sums of the features give sums of the state.
    white = linalg.kron(linalg.whitener(raw), linalg.identity(fitted.new_empty(layout.width)))
    gram = (white @ rows).mT @ white @ rows
    whole = not (linalg.inflation(gram) > COLLINEAR).any()
    if len(known) and not whole:  # the known matrix acts on coordinates that the features leave out
        return None
    known, unmix = known if len(known) else 0 * matrices[0], linalg.solve(gram, (white @ rows).mT @ white)
    segments = unmix[:, None] @ state.products[streams[:, None], rungs, : sums.used(state)].sum(1)
    products = segments.sum(1)[..., : layout.rows] @ unmix.mT
    tests = (layout.weight(raw)[:, None] @ matrices @ products[:, None]).flatten(2)
    tests = linalg.solve(tests @ matrices.flatten(1).T, tests).unflatten(2, matrices.shape[1:])
    exact = exact_steps.scaled_matrices(fitted, matrices, known, tests, step)

    drift = (exact.half_step * (2 / step) - known) @ unmix
    residual, diffusion = torch.cat([-drift, linalg.identity(raw).expand_as(raw)], 2), raw
    if sums.diffusion is None:
        time = state.tally[streams, level, SPAN, None, None]
        measured = linalg.symmetric(residual @ state.noise[streams, level] @ residual.mT) / time
        diffusion = torch.where(linalg.is_positive(measured)[:, None, None], measured, raw)
    moments = (
        linalg.whitener(products)[:, None] @ segments @ (linalg.whitener(diffusion) @ residual).mT[:, None]
    )
    contradict = _p_value(array(moments.flatten(2)), layout.width) < _CONTRADICTED
    return ScaledFit(exact, diffusion, contradict & (rungs[:, 0] == 0) & whole)


def _p_value(moments: np.ndarray, fitted: int) -> np.ndarray:
    """Test that whitened products of state and residual ``(batch, segments, d²)`` sum to 0 (Sargan's test).

    A fast scale near the step can bias the weights by less than any longer delay would show. It also turns the
    fitted matrix out of the model's form, which this sees.
    """
    from scipy.special import fdtrc

    _, segments, count = moments.shape
    if count <= fitted or segments < 2:
        return np.ones(len(moments))
    variance = np.maximum(segments * moments.var(1, ddof=1).mean(1), 1e-200)
    return fdtrc(
        count - fitted, count * (segments - 1), np.square(moments.sum(1)).sum(1) / variance / (count - fitted)
    )
