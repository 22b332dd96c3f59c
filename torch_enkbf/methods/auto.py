"""The default method: every dyadic delay at once, and the finest that the data allow."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torch_enkbf import linalg
from torch_enkbf.clock import Steps
from torch_enkbf.estimate import STATUSES, Findings, Scales
from torch_enkbf.kernels import choice, rungs
from torch_enkbf.kernels.ladder import BLOCKS, COVERED
from torch_enkbf.kernels.runtime import array, over_streams, runs_compiled
from torch_enkbf.methods import ladder, sandwich
from torch_enkbf.methods.base import Method
from torch_enkbf.methods.evidence import MANY_FEATURES, Evidence, Reading, needs_ridge
from torch_enkbf.methods.layout import Layout
from torch_enkbf.methods.sums import STORES, Sums, segments_for
from torch_enkbf.models.design import Design
from torch_enkbf.state import State, map_tensors

_COMPILED_COVARIANCE = 64
_DIRECTIONS = 8
_PROBED = 4  # the residual check looks at this many coordinates
_UNKNOWN = np.empty((0, 0))
# In steps, from the instrument's last sample to the response's first.
_DELAYS = np.array([0.0, 1.0, *(2.0**level + 1 for level in range(20))])


@dataclass(frozen=True)
class Auto(Method):
    """Runs ``Delayed`` at every dyadic delay, and takes the finest that agrees with all the coarser ones."""

    def _sums(
        self, layout: Layout, diffusion: Tensor | None, half_life: float | None, probe_power: int
    ) -> Sums:
        small = layout.width <= MANY_FEATURES
        levels, probed = (20, min(layout.dim, _PROBED)) if small else (13, 0)
        segments = segments_for(layout, levels + 2)
        return Sums(layout, diffusion, half_life, levels + 2, levels, segments, probed, probe_power)

    def _temporaries(self, layout: Layout, affine: bool) -> int:
        return 0 if affine else layout.rows

    def _accumulate(
        self, sums: Sums, state: State, steps: Steps, design: Design, weights: np.ndarray | None
    ) -> None:
        ladder.add_steps(sums, state, steps, design, weights)

    def _evidence(self, sums: Sums, state: State, reading: Reading) -> Evidence:
        stores, layout = state["sums"], sums.layout
        batch, count = stores["tally"].shape[0], len(reading.order)
        finish = count if count <= _COMPILED_COVARIANCE and runs_compiled(stores["products"]) else 0
        report, scales = np.zeros((batch, 6)), np.zeros((batch, 2, sums.rungs, count))
        mean, cov = np.empty((batch, count)), np.empty((batch, finish, finish))
        diffusion = np.empty((batch, layout.dim, layout.dim))
        if layout.width <= MANY_FEATURES:
            over_streams(
                rungs.fit,
                batch,
                2000,
                tuple([array(stores[key]) for key in STORES]),
                _UNKNOWN if sums.diffusion is None else array(sums.diffusion),
                np.empty((batch, 0, 0)) if reading.frame is None else array(reading.frame),
                reading.order,
                (
                    sums.used(state),
                    layout.width,
                    rungs.blocks_for_residuals(layout.width),
                    layout.shared,
                    reading.flat,
                ),
                (report, mean, cov, diffusion, scales),
            )
        finest = array(stores["tally"])[0, 0].tolist()
        lags = _DELAYS * (finest[COVERED] / finest[BLOCKS] if finest[BLOCKS] > 0 else 0.0)
        findings, solved = [], True
        for b, row in enumerate(report.tolist()):
            if row[rungs.USABLE] == 0:
                row = report[b] = scan_twin(sums, state, reading, b, scales[b])
            chosen, usable, check = int(row[rungs.CHOSEN]), int(row[rungs.USABLE]), row[rungs.CHECK]
            ladder_ = Scales(
                *map(torch.from_numpy, (lags[:usable], scales[b, 0, :usable], scales[b, 1, :usable])), chosen
            )
            findings.append(
                Findings(
                    STATUSES[int(row[rungs.STATUS])],
                    float(lags[chosen]),
                    row[rungs.DOF],
                    ladder_ if usable else None,
                    None if math.isnan(check) else check,
                )
            )
            solved = solved and row[rungs.SOLVED] > 0
        if solved:
            return Evidence(
                torch.from_numpy(diffusion), findings, solved=(torch.from_numpy(mean), torch.from_numpy(cov))
            )
        rung = report[:, rungs.CHOSEN].astype(int)
        level = np.array([rungs.noise_level(r) for r in rung.tolist()])
        return sandwich.evidence_at(
            sums, state, reading, rung, level, stores["tally"][0, level + 2, BLOCKS], findings
        )


@torch.no_grad()
def scan_twin(sums: Sums, state: State, reading: Reading, stream: int, scales: np.ndarray) -> list[float]:
    """Scan one stream's rungs in torch: return its row of the kernel's report, and fill in its ``scales``."""
    state = map_tensors(state, lambda tensor: tensor[stream : stream + 1])
    blocks = array(state["sums"]["tally"][0, :, BLOCKS])
    strength, values, influences, dof = np.zeros(sums.rungs), [], [], 0.0
    for r in range(sums.rungs - 1):
        if blocks[r] < choice.LEAST_BLOCKS:
            break
        fit = sandwich.solve_rung(sums, state, reading, np.array([r]), np.array([rungs.noise_level(r)]))
        gram, reference = fit.gram[0], fit.reference[0]
        # Column 0 is the estimate, and the rest are the segments' influences on it.
        both = (fit.solver @ torch.cat([fit.score, fit.errors[0]])).permute(1, 2, 0)
        if r == 0:
            dof, pooled = (
                float(fit.dof),
                sums.layout.width > MANY_FEATURES or bool(needs_ridge(reading, fit.reference)),
            )
            directions = _leading_directions(
                reference, _DIRECTIONS if pooled else len(reference), reading.redundant
            )
            projection = directions.T @ reference
            if directions.shape[1] == 0:
                break
            if pooled:
                spread = torch.einsum("qk,kms->mqs", projection, both[..., 1:]).square().sum((1, 2))
                outputs = linalg.diagonal(linalg.whitener(spread.diag()))
        metric = linalg.whitener(directions.T @ reference @ directions) @ directions.T
        strength[r] = torch.linalg.eigvalsh(linalg.symmetric(metric @ gram @ metric.T))[0]
        if choice.is_weak(strength, r):
            break
        tested = torch.einsum("qk,kms,m->qms", projection, both, outputs) if pooled else both
        values.append(array(tested[..., 0].flatten()))
        influences.append(array(tested[..., 1:].flatten(0, 1)))
        if reading.frame is not None:
            both = torch.einsum("ik,kms->ims", reading.frame[stream], both)
        both = both.flatten(0, 1)[reading.order]
        scales[0, r], scales[1, r] = array(both[:, 0]), array(both[:, 1:].norm(dim=1))
    usable = len(values)
    if usable == 0:
        return [0, choice.WARMING_UP, 0, 0.0, math.nan, 0]
    chosen, status = choice.choose(
        np.stack(values), np.stack(influences), strength[:usable], blocks[:usable], dof, pooled
    )
    return [chosen, status, usable, 0.0, math.nan, 0]


def _leading_directions(reference: Tensor, most: int, same_units: bool) -> Tensor:
    """Return up to ``most`` combinations of features ``(k, q)`` that the data excite best, each of unit size."""
    diagonal = linalg.diagonal(reference).diag()
    scale = linalg.identity(reference) if same_units else linalg.whitener(diagonal)
    sizes, vectors = torch.linalg.eigh(scale @ reference @ scale)
    kept = sizes > (1e-3 if most < len(sizes) else 1e-9) * sizes[-1].clamp(min=1e-200)
    kept[:-most] = False
    return scale @ vectors[:, kept] * sizes[kept].rsqrt()
