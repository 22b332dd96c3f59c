"""Scanning the ladder: solve each rung whose instrument still predicts the state, compare them, and choose one.

Many features, or features that are nearly alike, are compared only in the few combinations that the data excite best.
"""

from collections.abc import Iterator
from itertools import takewhile
from typing import NamedTuple

import numpy as np
import torch

from torch_enkbf.methods.auto import choice
from torch_enkbf.methods.auto.comparison import compare
from torch_enkbf.methods.auto.detail import LadderDetail
from torch_enkbf.methods.auto.residual_check import PROBE_BLOCKS, residual_check
from torch_enkbf.methods.auto.skipping import finest_candidates
from torch_enkbf.numerics import linalg
from torch_enkbf.numerics.arrays import Array, array, library, tensor
from torch_enkbf.sums import likelihood, standard_errors
from torch_enkbf.sums.diagnosis import WARMING_UP, Diagnosis, Scales
from torch_enkbf.sums.likelihood import MANY_FEATURES, Parametrisation
from torch_enkbf.sums.running import BLOCKS, COVERED, Sums, Totals
from torch_enkbf.sums.standard_errors import Rungs

_DIRECTIONS = 8
# In steps, from the instrument's last sample to the response's first.
_DELAYS = np.array([0.0, 1.0, *(2.0**level + 1 for level in range(20))])


class Scanned(NamedTuple):
    """One stream's ``choice`` of a rung, and its ``diagnosis`` so far."""

    choice: choice.Choice
    diagnosis: Diagnosis


class _Ladder(NamedTuple):
    """One stream's usable rungs, solved.

    Attributes:
        solved: ``(rungs, k, m, 1 + segments)``: the coefficients, then each segment's influence on them.
        leverage: Each segment's share of a rung's information.
        projection: Takes the delayed features' coefficients to the combinations that are compared.
        strength: That of each rung that was looked at, the first weak one included.
        dof: The degrees of freedom of a sum of squares over the segments.
        many: Whether the features are too many or too alike to be compared in full.
    """

    solved: np.ndarray
    leverage: np.ndarray
    projection: np.ndarray
    strength: list[float]
    dof: float
    many: bool


@torch.no_grad()
@np.errstate(all="ignore")
def scan(sums: Sums, state: Totals, form: Parametrisation) -> list[Scanned]:
    tally, finest = array(state.tally), finest_candidates(state).tolist()
    blocks, time = tally[0, 0, [BLOCKS, COVERED]].tolist()
    lags = _DELAYS * (time / blocks if blocks > 0 else 0.0)
    return [
        _scan_stream(sums, state, form, stream, counts, finest[stream], lags)
        for stream, counts in enumerate(tally[..., BLOCKS].tolist())
    ]


def _scan_stream(
    sums: Sums,
    state: Totals,
    form: Parametrisation,
    stream: int,
    counts: list[float],
    finest: int,
    lags: np.ndarray,
) -> Scanned:
    state = likelihood.readable(sums, state, slice(stream, stream + 1))
    ladder = _solve_rungs(sums, state, form, counts)
    if ladder is None:
        return Scanned(
            choice.Choice(rung=0, status=WARMING_UP), Diagnosis(WARMING_UP, 0.0, 0.0, checked=True)
        )
    layout, solved, strength = sums.layout, ladder.solved, ladder.strength
    usable, width, outputs, columns = solved.shape
    by_feature, blocks = solved.reshape(usable, width, -1), counts[: len(strength)]
    tested = (ladder.projection @ by_feature[:, : layout.delayed]).reshape(usable, -1, columns)
    chosen = choice.choose(compare(tested, outputs, ladder.dof), strength, blocks, finest)

    probed = choice.rung_to_probe(
        chosen.rung, usable, strength, blocks, layout.shared, sums.finest_level(state)
    )
    check = None
    if sums.probed and not ladder.many and counts[probed] >= PROBE_BLOCKS:
        fitted, probes = min(probed, usable - 1), array(state.probes[0, probed])
        check = residual_check(probes, solved[fitted], ladder.leverage[fitted])

    framed = by_feature if form.frame is None else array(form.frame)[stream] @ by_feature
    theta = framed.reshape(usable, -1, columns)
    mean, std = theta[:, form.order, 0], np.sqrt(np.vecdot(theta[..., 1:], theta[..., 1:]))[:, form.order]
    scales = Scales(tensor(lags[:usable]), tensor(mean), tensor(std), chosen.rung)
    lag, details = float(lags[chosen.rung]), (LadderDetail(scales),)
    return Scanned(
        chosen, Diagnosis(chosen.status, lag, 0.0, checked=True, residual_check=check, details=details)
    )


def _filled_rungs(sums: Sums, state: Totals, counts: list[float]) -> Iterator[Rungs]:
    """Yield a stream's rungs that have enough blocks: all at once, or one by one if they are large."""
    filled = len(list(takewhile(lambda count: count >= choice.LEAST_BLOCKS, counts[:-1])))
    size = max(filled, 1) if sums.layout.width <= MANY_FEATURES else 1
    for rungs in np.arange(filled).reshape(-1, size):
        levels = choice.noise_level(rungs, sums.finest_level(state))
        weight = sums.layout.weight(likelihood.raw_diffusion(sums, state, levels))
        yield standard_errors.equations(sums, state, rungs, weight)


def _solve_rungs(sums: Sums, state: Totals, form: Parametrisation, counts: list[float]) -> _Ladder | None:
    """Solve a stream's rungs up to the first weak one, or return None if there is none before it."""
    delayed, strength, parts = sums.layout.delayed, list[float](), []
    for rungs in _filled_rungs(sums, state, counts):
        # Rungs differ only in the delayed features, and are compared in what the others leave of those.
        gram, reference = (linalg.partial_out(part, delayed) for part in (rungs.gram, rungs.reference))
        if not strength:
            many = delayed > MANY_FEATURES or bool(likelihood.needs_ridge(form, rungs.reference[:1])[0])
            directions = _leading_directions(
                reference[0], _DIRECTIONS if many else delayed, form.redundant > 0
            )
            projection = array(directions.T @ reference[0])
            if len(projection) == 0:
                return None
        metric = linalg.whitener(directions.T @ reference @ directions) @ directions.T
        usable = 0
        for value in _lowest_eigenvalues(array(metric @ gram @ metric.mT)):
            strength.append(value)
            if choice.is_weak(strength, counts):
                break
            usable += 1
        if usable:
            fit = standard_errors.solve(sums, Rungs(*(part[:usable] for part in rungs)), form)
            sides = library(gram).concatenate([rungs.score[:usable, None], fit.errors], 1)
            sides = library(gram).moveaxis(sides, 1, -1)
            solved = (fit.solver @ sides.reshape(*sides.shape[:2], -1)).reshape(sides.shape)
            parts.append([array(part) for part in (solved, fit.leverage, fit.dof)])
        if usable < len(gram):
            break
    if not parts:
        return None
    solved, leverage, dof = parts[0] if len(parts) == 1 else map(np.concatenate, zip(*parts, strict=True))
    return _Ladder(solved, leverage, projection, strength, max(float(dof[0]), 1.0), many)


def _lowest_eigenvalues(matrices: np.ndarray) -> list[float]:
    """Return those of the symmetric parts. What is not finite counts as 0."""
    matrices = np.where(np.isfinite(matrices), linalg.symmetric(matrices), 0.0)
    return (matrices[:, 0] if matrices.shape[1] == 1 else np.linalg.eigvalsh(matrices))[:, 0].tolist()


def _leading_directions(reference: Array, most: int, same_units: bool) -> Array:
    """Return up to ``most`` combinations of features ``(k, q)`` that the data excite best, each of unit size."""
    scale = linalg.identity(reference)
    if not same_units:
        scale = scale * linalg.unit_scale(reference)
    sizes, vectors = library(reference).linalg.eigh(scale @ reference @ scale)
    kept = sizes > (1e-3 if most < len(sizes) else 1e-9) * max(float(sizes[-1]), 1e-180)
    kept[:-most] = False
    if kept.all():  # a triangular basis keeps each coefficient apart from the earlier ones
        return linalg.whitener(reference).T
    return scale @ vectors[:, kept] * sizes[kept] ** -0.5
