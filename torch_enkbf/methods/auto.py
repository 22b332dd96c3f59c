"""The default method: every dyadic delay at once, and the finest that the data allow."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
import torch
from torch import Tensor

from torch_enkbf.clock import Steps
from torch_enkbf.estimate import STATUSES, Findings, Scales
from torch_enkbf.kernels import rungs
from torch_enkbf.kernels.ladder import BLOCKS, COVERED
from torch_enkbf.kernels.runtime import array, over_streams, runs_compiled
from torch_enkbf.methods import ladder, sandwich, scan
from torch_enkbf.methods.base import Method
from torch_enkbf.methods.evidence import MANY_FEATURES, Evidence, Reading
from torch_enkbf.methods.layout import Layout
from torch_enkbf.methods.sums import STORES, Sums, segments_for
from torch_enkbf.models.design import Design
from torch_enkbf.state import State

_COMPILED_COVARIANCE = 64
_PROBED = 4  # the residual check looks at this many coordinates
_UNKNOWN = np.empty((0, 0))
# In steps, from the instrument's last sample to the response's first.
_DELAYS = np.array([0.0, 1.0, *(2.0**level + 1 for level in range(20))])


@cache
def _identity(size: int) -> np.ndarray:
    return np.eye(size)[None]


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
            arrays = tuple([array(stores[key]) for key in STORES])
            over_streams(
                rungs.fit,
                batch,
                2000,
                arrays,
                _UNKNOWN if sums.diffusion is None else array(sums.diffusion),
                _identity(layout.width) if reading.frame is None else array(reading.frame),
                reading.order,
                (sums.used(state), sums.finest_level(state), layout.shared, reading.flat),
                (report, mean, cov, diffusion, scales),
            )
        finest = array(stores["tally"])[0, 0].tolist()
        lags = _DELAYS * (finest[COVERED] / finest[BLOCKS] if finest[BLOCKS] > 0 else 0.0)
        findings, solved = [], True
        for b, row in enumerate(report.tolist()):
            if row[rungs.USABLE] == 0:
                row = report[b] = scan.scan_twin(sums, state, reading, b, scales[b])
            chosen, usable, check = int(row[rungs.CHOSEN]), int(row[rungs.USABLE]), row[rungs.CHECK]
            means, stds = torch.from_numpy(scales[b, 0, :usable]), torch.from_numpy(scales[b, 1, :usable])
            findings.append(
                Findings(
                    STATUSES[int(row[rungs.STATUS])],
                    float(lags[chosen]),
                    row[rungs.DOF],
                    Scales(torch.from_numpy(lags[:usable]), means, stds, chosen) if usable else None,
                    None if math.isnan(check) else check,
                )
            )
            solved = solved and row[rungs.SOLVED] > 0
        if solved:
            return Evidence(
                torch.from_numpy(diffusion), findings, solved=(torch.from_numpy(mean), torch.from_numpy(cov))
            )
        rung = report[:, rungs.CHOSEN].astype(int)
        level = np.array([rungs.noise_level(r, sums.finest_level(state)) for r in rung.tolist()])
        return sandwich.evidence_at(
            sums, state, reading, rung, level, stores["tally"][0, level + 2, BLOCKS], findings
        )
