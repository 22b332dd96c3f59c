"""Checkpoints with sums that only long streams or special models have, and the results that they must lead to.

``python -m tests.compatibility.checkpoints.special_samples v3`` adds to that folder those that no folder has yet.
"""

import lzma
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

import torch_enkbf as enkbf
from tests.compatibility import data, stored
from tests.compatibility.checkpoints.samples import saturating
from torch_enkbf import models

HERE = Path(__file__).resolve().parent
RESULTS = HERE / "special_results.json"


class Sample(NamedTuple):
    """``columns`` gives the arguments of ``update`` by name, for the whole stream."""

    build: Callable
    columns: Callable
    saved_at: int

    def fed(self, filt, rows=slice(None)):
        filt.update(**{name: values[rows] for name, values in self.columns().items()})
        return filt


def driven():
    u = data.switches(3000)
    return {"x": data.clean(3000, 0.05) + data.relaxed(0.1 * np.roll(u, 1), 1.0, 0.05), "u": u}


def sparse():
    """The state is on one row in four, so the sample is saved between two of them."""
    columns = driven()
    columns["x"][np.arange(3000) % 4 > 0] = np.nan
    return columns


def hats(x):
    """Sixteen features that hardly overlap, so that their sums are mostly zeros and compress well."""
    knots = torch.arange(16) - 7.5
    return (1 - ((6 * x).clamp(-7.5, 7.5) - knots).abs()).clamp(min=0)[..., None, :]


def ou(**options):
    return enkbf.EnKBF(models.OrnsteinUhlenbeck(), **options)


# The long streams are saved inside a period of skipping, and go on past the next review of what to skip.
SPECIAL = {
    "skipping_boosted": Sample(
        lambda: ou(dt=1e-3), lambda: {"x": data.two_scale(560_000, 1e-3, 0.01)}, 300_001
    ),
    "skipping_plain": Sample(lambda: ou(dt=1e-3), lambda: {"x": data.clean(560_000, 1e-3)}, 300_001),
    "inputs": Sample(
        lambda: enkbf.EnKBF(models.Forced(models.OrnsteinUhlenbeck(), inputs=["heater"]), dt=0.05),
        driven,
        1213,
    ),
    "sparse_states": Sample(
        lambda: enkbf.EnKBF(
            models.Forced(models.OrnsteinUhlenbeck(), inputs=["heater"], interpolation="cubic"), dt=0.05
        ),
        sparse,
        615,
    ),
    "sparse_nonlinear": Sample(
        lambda: enkbf.EnKBF(
            models.Forced(models.Nonlinear(saturating, 1, ["a"]), inputs=["heater"]),
            dt=0.05,
            prior=torch.distributions.Normal(0.0, 2.0),
            members=8,
        ),
        sparse,
        615,
    ),
    "learned_noise": Sample(
        lambda: ou(dt=0.05, diffusion=enkbf.noise.Polynomial(1)),
        lambda: {"x": np.exp(0.3 * data.clean(3000, 0.05))},
        613,
    ),
    "wide": Sample(
        lambda: enkbf.EnKBF(models.Basis(hats, 1, [f"hat_{k}" for k in range(16)]), dt=0.05),
        lambda: {"x": data.double_well(3000, 0.05)},
        613,
    ),
}


def results(name):
    """The estimates at the moment of saving, and at the end."""
    sample = SPECIAL[name]
    filters = (sample.fed(sample.build(), slice(stop)) for stop in (sample.saved_at, None))
    return [stored.summary(filt.estimate(warn=False))[0] for filt in filters]


if __name__ == "__main__":
    for name, sample in SPECIAL.items():
        if not any(HERE.glob(f"v*/{name}.pt.xz")):
            path = HERE / sys.argv[1] / f"{name}.pt.xz"
            with tempfile.TemporaryDirectory() as scratch:
                enkbf.save(sample.fed(sample.build(), slice(sample.saved_at)), Path(scratch, "state.pt"))
                path.write_bytes(lzma.compress(Path(scratch, "state.pt").read_bytes()))
    stored.add_missing(RESULTS, SPECIAL, results)
