"""The bands of the filter that ``fit`` returns hold the samples that follow."""

import os

import numpy as np
import pytest

import torch_enkbf as enkbf
from benchmarks import predictions

pytestmark = [pytest.mark.long, pytest.mark.filterwarnings("ignore::torch_enkbf.EstimateWarning")]


@pytest.mark.parametrize(
    "name", ["Two-scale, ε = 0.01", "Sensor noise, sd 0.2", "cycle", "inertia", "noisy_store"]
)
def test_on_simulated_paths(name):
    """Bands that were 20% too narrow or too wide would hold 88% or 98%."""
    path = dict(predictions.families())[name]
    each = [predictions.coverage(*path(seed)) for seed in range(8)]
    near, *far = (np.concatenate(hits) for hits in zip(*each, strict=True))
    assert 0.94 < near.mean() < 0.96 and 0.91 < np.concatenate(far).mean() < 0.98


@pytest.mark.skipif(
    "TORCH_ENKBF_DATA" not in os.environ, reason="set TORCH_ENKBF_DATA to the folder of real data files"
)
def test_on_the_last_third_of_real_records():
    for name, x, u, options, _ in predictions.real_records(os.environ["TORCH_ENKBF_DATA"]):
        split = 2 * len(x) // 3
        filt = enkbf.fit(x[:split], u=None if u is None else u[:split], **options).filter
        found = filt.score(x[split:], u=None if u is None else u[split:])
        assert 0.92 < predictions.inside(found, x[split:].to_numpy()[:, None]).mean() < 0.98, name
