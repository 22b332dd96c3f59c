"""The estimate of one rung, with a covariance measured from the scatter of its segments."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from torch_enkbf.numerics import linalg
from torch_enkbf.numerics.arrays import Array, converted, library, tensor
from torch_enkbf.sums import likelihood
from torch_enkbf.sums.diagnosis import WARMING_UP, Diagnosis
from torch_enkbf.sums.likelihood import Likelihood, Parametrisation, blocks_for_residuals
from torch_enkbf.sums.running import COVERED, Sums, Totals

_LEAST_DOF = 2.5
_MOST_LEVERAGE = 0.75


class Pool(NamedTuple):
    """For each stream, a second ``rung`` to average with the first, and a ``widening`` factor for the covariance."""

    rung: np.ndarray
    widening: np.ndarray


class Rungs(NamedTuple):
    """The equations Gθ = g of n rungs, each of some stream.

    Attributes:
        grams: Each segment's G, ``(n, segments, k, k)``.
        scores: Each segment's g, ``(n, segments, k, m)``.
        gram: G, their sum.
        score: g, likewise.
        reference: H, the G of an instrument without delay over as much time. Cov g is about H ⊗ N.
    """

    grams: Array
    scores: Array
    gram: Array
    score: Array
    reference: Array


class Solved(NamedTuple):
    """The solution of some ``Rungs``.

    Attributes:
        whitener: Takes H, with the pilot ridge if there is one, to the identity.
        solver: G⁻¹, or its stand-in under the ridge.
        coefficients: θ, ``(n, k, m)``.
        errors: Each segment's gₛ − Gₛθ, ``(n, segments, k, m)``, scaled so that Cov g = Σ eₛeₛᵀ.
        leverage: Each segment's share of the information, ``(n, segments)``.
        dof: The degrees of freedom of that sum.
    """

    whitener: Array
    solver: Array
    coefficients: Array
    errors: Array
    leverage: Array
    dof: Array


def equations(sums: Sums, state: Totals, rungs: np.ndarray, weight: Array) -> Rungs:
    """Return the equations of one rung of each stream, or of several of a single stream. ``weight`` is Γ⁻¹ for each."""
    layout, products = sums.layout, state.products[:, :, : sums.used(state)]
    streams = np.arange(len(products))
    grams, scores = layout.contract(products[streams, rungs], weight)
    covered = state.tally[..., COVERED]
    share = covered[streams, rungs] / covered[streams, 0].clip(min=1e-250)
    reference = linalg.symmetric(layout.contract(products[:, 0].sum(1), weight)[0])
    return Rungs(grams, scores, grams.sum(1), scores.sum(1), reference * share[:, None, None])


def solve(sums: Sums, rungs: Rungs, form: Parametrisation) -> Solved:
    ridge = likelihood.pilot_ridge(form, rungs.reference)
    whitener = linalg.whitener(rungs.reference + ridge)
    white = whitener @ rungs.gram
    # Least squares on the whitened equations: G⁻¹ where that exists, and never the inverse of a small number.
    solver = linalg.solve(white.mT @ white + ridge, white.mT @ whitener)
    coefficients = solver @ rungs.score
    # A segment pulls the fit towards itself by its leverage, which shrinks its error by as much.
    leverage = library(solver).einsum("bij,bsji->bs", solver, rungs.grams)
    leverage = leverage / leverage.sum(1)[:, None].clip(min=1e-12)
    stacked = rungs.grams.reshape(len(solver), -1, solver.shape[-1])
    errors = rungs.scores - (stacked @ coefficients).reshape(rungs.scores.shape)
    errors = errors - leverage[..., None, None] * errors.sum(1)[:, None]
    errors = errors * ((1 - leverage.clip(0, _MOST_LEVERAGE)) ** -0.5)[..., None, None]
    dof = (1 / (leverage * leverage).sum(1).clip(1 / sums.segments, 1) - 1).clip(min=1e-3)
    return Solved(whitener, solver, coefficients, errors, leverage, dof)


def _solve_pool(
    sums: Sums, one: Rungs, other: Rungs, widening: np.ndarray, form: Parametrisation
) -> tuple[Rungs, Solved]:
    """Solve the mean of two rungs' equations. Half their distance follows the segments, as one more error."""
    pooled = Rungs(*((ours + theirs) / 2 for ours, theirs in zip(one, other, strict=True)))
    fit = solve(sums, pooled, form)
    apart = pooled.score - other.score - (pooled.gram - other.gram) @ fit.coefficients
    widened = fit.errors * converted(np.sqrt(widening), apart)[:, None, None, None]
    return pooled, fit._replace(errors=library(apart).concatenate([widened, apart[:, None]], 1))


@np.errstate(all="ignore")
def likelihood_at(
    sums: Sums,
    state: Totals,
    form: Parametrisation,
    rung: np.ndarray,
    level: np.ndarray,
    blocks: Array,
    diagnoses: list[Diagnosis],
    pool: Pool | None = None,
) -> Likelihood:
    """Return the likelihood of each stream's ``rung``; its noise is measured at ``level``, over ``blocks``."""
    state, layout = likelihood.readable(sums, state), sums.layout
    xp, blocks = library(state.products), converted(blocks, state.products)
    raw = likelihood.raw_diffusion(sums, state, level)
    weight = layout.weight(raw)
    found = equations(sums, state, rung, weight)
    if pool is None:
        fit = solve(sums, found, form)
    else:
        found, fit = _solve_pool(sums, found, equations(sums, state, pool.rung, weight), pool.widening, form)
    diffusion = likelihood.residual_diffusion(sums, state, level, blocks, fit.coefficients)
    noise = layout.noise(diffusion)
    outputs = linalg.whitener(noise)
    gram, score = fit.whitener @ found.gram, fit.whitener @ found.score
    errors = (fit.whitener[:, None] @ fit.errors @ outputs.mT[:, None]).reshape(*fit.errors.shape[:2], -1)

    # Few segments cannot fill a large covariance. It is shrunk towards the model's own, H ⊗ N, times the
    # one factor that they do measure well; with too few even for that, the factor is 1.
    count = errors.shape[-1]
    rank = ((fit.whitener @ found.reference) * fit.whitener).sum((1, 2)) * (~linalg.is_empty(noise)).sum(-1)
    rank = rank.clip(min=1)
    shrink = xp.where(likelihood.needs_ridge(form, found.reference), 1.0, ((count - 1) / fit.dof).clip(max=1))
    dof = fit.dof / ((1 - shrink) ** 2 + shrink * (2 - shrink) / rank)
    factor = (errors * errors).sum((1, 2)) / rank
    measured = (fit.dof >= _LEAST_DOF) & (factor > 1e-24) & (blocks >= blocks_for_residuals(layout.width))
    shrink, factor = (xp.where(measured, value, 1.0)[:, None, None] for value in (shrink, factor))
    dof = xp.where(measured, dof, blocks.clip(min=1))

    if (shrink == 1).all():
        left, right = gram.mT @ gram, outputs.mT @ outputs / factor
        factors, precision, shift = (
            (tensor(left), tensor(right)),
            linalg.kron(left, right),
            gram.mT @ score @ right,
        )
    else:
        spread = (1 - shrink) * (errors.mT @ errors) + shrink * factor * linalg.identity(errors)
        whitener = linalg.whitener(spread)
        slope = whitener @ linalg.kron(gram, outputs)
        shift = slope.mT @ whitener @ (score @ outputs.mT).reshape(-1, count, 1)
        factors, precision = None, slope.mT @ slope

    silent = linalg.is_empty(diffusion).all(-1).tolist()
    collinear = likelihood.collinear(form, found.reference)
    diagnoses = [
        replace(each, status=WARMING_UP, dof=n)
        if quiet or (each.status == WARMING_UP and few)
        else replace(each, dof=n, collinear=parameters)
        for each, n, quiet, few, parameters in zip(
            diagnoses, dof.tolist(), silent, (~measured).tolist(), collinear, strict=True
        )
    ]
    likelihood.note_variation(sums, state, level, blocks, fit.coefficients, diagnoses)
    result = Likelihood(tensor(diffusion), diagnoses, tensor(precision), tensor(shift.reshape(-1, count)))
    result.factors = factors
    if form.flat and form.redundant:
        result.ridge = likelihood.best_ridge(
            form, *map(tensor, (gram.mT @ gram, gram.mT @ score, noise * factor))
        )
    return result
