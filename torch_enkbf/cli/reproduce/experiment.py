"""The paper's numerical example, as independent jobs whose sums are added."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

import streams
import torch_enkbf as enkbf

DURATION, STEP, INNER_STEP, DELTA = 6.0, 0.06, 1e-4, 0.1
PRIOR_VARIANCE = 4.0
LADDER = (0.02, 0.06, 0.12)
TIMES = np.linspace(0, DURATION, round(DURATION / STEP) + 1)

_WINDOW = round(STEP / INNER_STEP)
_PATHS_A_JOB = 250


class Cell(NamedTuple):
    """One filter on one kind of data."""

    scheme: str
    data: str
    innovation: str = "deterministic"


SCHEMES = ("subsampled", "ito", "rough-path", "midpoint", "filtered")
DATA = ("ou", "two-scale")
INNOVATIONS = ("deterministic", "sqrt")
# Ornstein-Uhlenbeck data need no correction, so there the rough-path scheme is Itô's.
CELLS = [
    Cell(scheme, data, innovation)
    for scheme in SCHEMES
    for data in DATA
    for innovation in INNOVATIONS
    if (scheme, data) != ("rough-path", "ou")
]


class Curves(NamedTuple):
    """m_t and p_t with their standard errors, and the mean of σ_t, at ``TIMES``; NaN where not recorded."""

    mean: np.ndarray
    mean_error: np.ndarray
    variance: np.ndarray
    variance_error: np.ndarray
    posterior_variance: np.ndarray


@dataclass(frozen=True)
class Totals:
    """Sums over paths.

    Attributes:
        powers: Of μ, μ², μ³, μ⁴ and σ, ``(cells, times, 5)``.
        correction: Of M_est on the two-scale data.
        products: Of the matrices whose norms are h at the steps of ``LADDER``.
    """

    paths: int
    powers: np.ndarray
    correction: np.ndarray
    products: np.ndarray

    def __add__(self, other: "Totals") -> "Totals":
        return Totals(**{name: value + vars(other)[name] for name, value in vars(self).items()})

    def curves(self, cell: Cell) -> Curves:
        n = self.paths
        mean, second, third, fourth, posterior = self.powers[CELLS.index(cell)].T / n
        spread = np.maximum(second - mean**2, 0)
        central = fourth - 4 * mean * third + 6 * mean**2 * second - 3 * mean**4
        variance = spread * n / (n - 1)
        variance_error = np.sqrt(np.maximum(central - spread**2 * (n - 3) / (n - 1), 0) / n)
        return Curves(mean, np.sqrt(variance / n), variance, variance_error, posterior)

    def mean_correction(self) -> np.ndarray:
        return self.correction / self.paths

    def h(self) -> np.ndarray:
        return np.linalg.norm(self.products / self.paths, 2, axis=(1, 2))


def jobs(paths: int, seed: int) -> list[range]:
    """The seeds of each job's paths. They do not depend on who runs them."""
    end = seed + paths
    return [range(first, min(first + _PATHS_A_JOB, end)) for first in range(seed, end, _PATHS_A_JOB)]


def in_order(results: Iterable[tuple[range, Totals]], seed: int) -> Iterator[Totals]:
    """Jobs finish in any order; added in that of their seeds, they round alike on every run."""
    waiting = {}
    for seeds, totals in results:
        waiting[seeds.start] = totals
        while seed in waiting:
            totals = waiting.pop(seed)
            seed += totals.paths
            yield totals


@torch.no_grad()
def run_paths(seeds: range) -> Totals:
    """Send one two-scale path a seed, and the Ornstein-Uhlenbeck path of the same noise, through every cell."""
    batch = len(seeds)
    source = streams.TwoScale(
        duration=DURATION, dt=INNER_STEP, seed=seeds.start, batch=batch, chunk_size=_WINDOW
    )
    filters = [_filter(cell, source) for cell in CELLS]
    integrals = enkbf.diagnostics.IteratedIntegrals(2, STEP, dt=INNER_STEP, batch=batch)
    ladder = enkbf.diagnostics.StepLadder(2, LADDER, dt=INNER_STEP, batch=batch)
    powers = np.full((len(CELLS), len(TIMES), 5), np.nan)
    for n, window in enumerate(_windows(source)):
        integrals.update(window["two-scale"])
        ladder.update(window["two-scale"])
        for cell, filt, sums in zip(CELLS, filters, powers, strict=True):
            x = window[cell.data]
            filt.update(x[:, -1:] if _skips(cell) else x)
            if n == len(TIMES) - 1 or (cell.innovation == "deterministic" and cell.scheme != "midpoint"):
                estimate = filt.estimate()
                sums[n, :4] = (estimate.mean.numpy() ** np.arange(1, 5)).sum(0)
                sums[n, 4] = estimate.cov.sum()
    correction = np.asarray(integrals.correction(source.diffusion))
    return Totals(batch, powers, batch * correction, batch * ladder.table().products.numpy())


def _skips(cell: Cell) -> bool:
    """Whether the scheme reads only the ends of its windows, so that it need not be sent the rest."""
    return cell.scheme in ("subsampled", "midpoint")


def _filter(cell: Cell, source: streams.TwoScale) -> "enkbf.EnKBF":
    method = {
        "subsampled": enkbf.Subsampled(STEP),
        "ito": enkbf.Ito(STEP),
        "rough-path": enkbf.RoughPath(STEP, source.correction),
        "midpoint": enkbf.Midpoint(STEP),
        "filtered": enkbf.Filtered(DELTA),
    }[cell.scheme]
    return enkbf.EnKBF(
        enkbf.models.ScaledLinear(source.drift_matrix),
        dt=STEP if _skips(cell) else INNER_STEP,
        method=method,
        prior=torch.distributions.Normal(0.0, PRIOR_VARIANCE**0.5),
        diffusion=source.diffusion,
        members=2,  # They start with the prior's mean and variance, so they follow the mean field exactly.
        innovation=cell.innovation,
        batch=source.batch,
    )


def _windows(source: streams.TwoScale) -> Iterator[dict[str, Tensor]]:
    """The first sample, and then those up to and including each of ``TIMES``."""
    rest: dict[str, Tensor] = {}
    for two_scale, limit in source.coupled():
        chunks = {"two-scale": two_scale.x, "ou": limit.x}
        yield {data: torch.cat([rest.get(data, x[:, :0]), x[:, :1]], 1) for data, x in chunks.items()}
        rest = {data: x[:, 1:] for data, x in chunks.items()}
