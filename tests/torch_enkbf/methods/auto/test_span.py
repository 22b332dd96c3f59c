"""Many overlapping features are summed through their span, with the same result."""

import numpy as np
import pytest
import torch

import streams
import torch_enkbf as enkbf
from torch_enkbf import models
from torch_enkbf.methods.auto import span

DT = 0.01


def fed(dim, half_life=None, diffusion=None, far=0.0):
    x = torch.cat([x for x, _ in streams.OrnsteinUhlenbeck(-np.eye(dim), duration=90, dt=DT, seed=3)])
    x[5000:] += far  # the blocks that the ladder remembers then lie outside the range of the next samples
    t = DT * np.arange(len(x)) + 0.3 * DT * np.random.default_rng(0).random(len(x))
    filt = enkbf.EnKBF(models.RandomFeatures(dim, 200), half_life=half_life, diffusion=diffusion)
    for part in (slice(0, 2700), slice(2700, 5001), slice(5001, 8900), slice(8900, None)):
        filt.update(x[part], t[part])
    return {key: value for key, value in filt.state_dict().items() if ".rule." in key and value.numel()}


@pytest.mark.long
@pytest.mark.parametrize(
    ("dim", "options", "spanned"),
    [
        (1, {}, True),
        (1, {"half_life": 300.0, "diffusion": 1.0}, True),
        (1, {"far": 6.0}, True),
        (3, {}, False),
    ],
)
def test_the_sums_are_those_of_all_features(dim, options, spanned, monkeypatch):
    outcomes, real = [], span.add_through_span
    monkeypatch.setattr(span, "add_through_span", lambda *a: outcomes.append(real(*a)) or outcomes[-1])
    ours = fed(dim, **options)
    assert outcomes and any(outcomes) == spanned
    monkeypatch.setattr(span, "may_help", lambda *_: False)
    for key, value in fed(dim, **options).items():
        assert (ours[key] - value).abs().max() <= 1e-11 * value.abs().max(), key


def test_one_row_that_the_sketch_misses_fails_the_check(monkeypatch):
    random = torch.Generator().manual_seed(0)
    rows = torch.randn(2048, 5, generator=random).double() @ torch.randn(5, 200, generator=random).double()
    assert len(span._span(rows, rows[:4])[2]) == 5
    rows[700, 3] += 1e-6
    weights = span._normals(128, 1, 16).copy()
    weights[700 % 128, 0, 700 // 128] = 0.0
    real = span._normals
    monkeypatch.setattr(span, "_normals", lambda *shape: weights if len(shape) == 3 else real(*shape))
    assert span._span(rows, rows[:4]) is None
