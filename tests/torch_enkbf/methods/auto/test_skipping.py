"""Skipping the finest rungs of a long stream."""

from functools import cache

import numpy as np
import pytest
import torch

import streams
import torch_enkbf as enkbf
from tests.torch_enkbf.support import assert_close, assert_same
from torch_enkbf import models
from torch_enkbf.methods.auto import skipping
from torch_enkbf.numerics.native import loops

DT, ROWS = 1e-3, 600_000
DRIFT = streams.TwoScale().drift_matrix


@cache
def data(kind, rows=ROWS):
    options = {"duration": (rows - 1) * DT, "dt": DT, "chunk_size": rows}
    sources = {
        "two scales": streams.TwoScale(**options),
        "clean": streams.OrnsteinUhlenbeck(DRIFT, **options),
        "coarse": streams.OrnsteinUhlenbeck(30 * DRIFT, **options),
    }
    return next(iter(sources[kind])).x


def fed(x, cuts=(), model=None, **options):
    filt = enkbf.EnKBF(model or models.ScaledLinear(DRIFT), dt=DT, **options)
    for part in torch.tensor_split(x, list(cuts), -2):
        filt.update(part)
    return filt


def totals(filt):
    return filt._groups()[0].rule.sums


def in_full(x, monkeypatch, **options):
    with monkeypatch.context() as patch:
        patch.setattr(skipping, "REVIEW_STEPS", 2**60)
        return fed(x, **options)


def test_rejected_rungs_are_skipped_and_the_answer_is_the_same(monkeypatch):
    filt = fed(data("two scales"))
    assert totals(filt).skipping.tolist() == [[4, skipping.SPARSITY]]
    ours, full = filt.estimate(), in_full(data("two scales"), monkeypatch).estimate()
    assert (ours.status, ours.scales.chosen) == ("settled", full.scales.chosen)
    assert_close(ours.mean, full.mean, 1e-10)
    assert_close(ours.std, full.std, 1e-3)
    # The skipped rungs still show the fast scale.
    assert ((ours.scales.mean - full.scales.mean).abs() < 3 * ours.scales.std).all()
    assert (ours.scales.mean[0] - ours.mean).abs() > 5 * ours.scales.std[0]


def test_rungs_that_add_no_precision_are_skipped(monkeypatch):
    filt = fed(data("clean"))
    assert totals(filt).skipping.tolist() == [[2, 1]]
    ours, full = filt.estimate(), in_full(data("clean"), monkeypatch).estimate()
    # The estimates differ by about √(2·0.4%) standard errors.
    assert (ours.mean - full.mean).abs() < 0.3 * full.std
    assert_close(ours.std, full.std, 0.04)
    assert_close(ours.diffusion, full.diffusion, 1e-3)


def test_rungs_that_add_precision_are_kept():
    assert totals(fed(data("coarse", 300_000), model=models.Linear(2))).skipping is None


def test_a_stream_that_changes_gets_its_rungs_back():
    filt = fed(data("two scales"), half_life=60.0)
    assert skipping.finest_candidates(totals(filt)) > 0
    filt.update(data("coarse", 1_200_000))
    assert totals(filt).skipping[0, 0] == 0
    assert skipping.finest_candidates(totals(filt)) == 0
    assert filt.estimate().mean.item() == pytest.approx(30, rel=0.1)


def test_chunks_batches_and_checkpoints_change_nothing(tmp_path):
    x = torch.stack([data("two scales"), data("clean")])[:, :400_000]
    whole = fed(x, batch=2).estimate()
    for b in range(2):
        filt = fed(x[b, :300_001], [5, 2**17, 2**17 + 2, 200_003, 2**18 - 1, 2**18 + 40])
        enkbf.save(filt, tmp_path / "filter.pt")
        filt = enkbf.EnKBF(models.ScaledLinear(DRIFT), dt=DT)
        enkbf.load(filt, tmp_path / "filter.pt")
        assert totals(filt).skipping[0, 0] > 0
        assert_same(filt(x[b, 300_001:]), whole[b], 1e-7)


def test_a_merged_filter_does_not_choose_skipped_rungs():
    filt = fed(data("two scales")[:5000])
    filt.merge(fed(data("two scales")))
    assert skipping.finest_candidates(totals(filt)) == 6
    filt.update(data("two scales")[5000:30_000])


@pytest.mark.parametrize("sample", range(3))
def test_every_stretch_is_sampled_equally_often(sample):
    counts = np.bincount([loops.sampled_stretch(period, 1000**sample) for period in range(32_000)])
    assert len(counts) == skipping.SPARSITY
    assert abs(counts - 1000).max() < 5 * np.sqrt(1000)


MODELS = {
    "one dimension": models.OrnsteinUhlenbeck,
    "known part": lambda: models.ScaledLinear(DRIFT, 0.3 * DRIFT.T, [0.5, -1.0]),
    "three dimensions": lambda: models.Linear(3),
    "cubic": lambda: models.Polynomial(1, 3),
    "forced": lambda: models.Forced(
        models.OrnsteinUhlenbeck(), trend=1, cycles=[3.0], inputs=["u"], hold=False
    ),
    "held inputs": lambda: models.Forced(models.OrnsteinUhlenbeck(), inputs=["u"]),
}


@pytest.mark.parametrize(("name", "half_life"), [*((name, None) for name in MODELS), ("known part", 30.0)])
def test_the_native_loop_skips_as_torch_does(name, half_life, switch_to_torch):
    def sums(cuts):
        filt = enkbf.EnKBF(MODELS[name](), dt=DT, batch=4, half_life=half_life)
        state = totals(filt)
        state.length, state.unbroken = 3000, 1
        state.skipping = torch.tensor([[0, 1], [2, 1], [3, 32], [4, 32]], dtype=torch.float64)
        state.skipped_time = torch.zeros(4, 5, dtype=torch.float64)
        x = data("clean").flatten()[: 4 * 26_000 * filt.dim].reshape(filt.dim, 4, -1).permute(1, 2, 0)
        u = torch.arange(26_000.0).div(90).sin()[:, None]
        for part, inputs in zip(x.tensor_split(cuts, 1), u.tensor_split(cuts), strict=True):
            filt.update(part, u=inputs if filt.needs.inputs else None)
        return totals(filt).summed() | {"history": filt._groups()[0].rule.carry.history}

    ours = sums([9001, 9003, 20_000])
    switch_to_torch()
    for key, value in sums([13_333]).items():
        for b in range(4):
            assert_close(ours[key][b], value[b], 1e-9, what=f"{key} {b}")
