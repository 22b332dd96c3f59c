"""The native ladder against its definition in torch, on runs of many tables."""

import numpy as np
import pytest
import torch

import torch_enkbf as enkbf
from tests.torch_enkbf.support import DT, assert_close, assert_same, fed, path, uneven_times
from torch_enkbf import models
from torch_enkbf.data.steps import ContextArrays
from torch_enkbf.methods.auto import ladder, skipping
from torch_enkbf.numerics.native import loops

TURNING = np.array([[-1.0, 0.5], [-0.5, -1.0]])
MODELS = {
    "wide": lambda: models.Linear(17),
    "wide, not affine": lambda: models.RandomFeatures(1, 101),
    "held inputs": lambda: models.Forced(models.OrnsteinUhlenbeck(), trend=1, cycles=[3.0], inputs=["u"]),
    "feedback": lambda: models.Forced(
        models.Linear(2), cycles=[3.0, 1.1], inputs=["u"], hold=False, feedback=True
    ),
    "forced coordinates": lambda: models.Forced(
        models.ScaledLinear(TURNING), trend=2, cycles=[3.0], inputs=["u"]
    ),
    "forced, with a known part": lambda: models.Forced(models.ScaledLinear(TURNING, TURNING.T), trend=1),
    "forced cubic": lambda: models.Forced(models.Polynomial(1, 3), cycles=[3.0]),
}


def sums_of(filt, x, cuts):
    u = np.sign(np.sin(np.arange(x.shape[-2]) / 37.0))[:, None]
    for start, stop in zip([0, *cuts], [*cuts, None], strict=True):
        filt.update(x[..., start:stop, :], u=u[start:stop] if filt.needs.inputs else None)
    return {key: value for key, value in filt.state_dict().items() if ".rule." in key and value.numel()}


@pytest.mark.parametrize("half_life", [None, 40.0])
@pytest.mark.parametrize("name", MODELS)
def test_the_sums_are_those_of_torch(name, half_life, switch_to_torch):
    def build():
        filt = enkbf.EnKBF(
            MODELS[name](), dt=DT, half_life=half_life, batch=2 if "wide" not in name else None
        )
        filt._groups()[0].rule.sums.length = 700  # as late in a stream, where segments outlast tiles
        return filt

    dim = build().dim
    x = torch.tensor(
        path(dim, 2500) if "wide" in name else np.stack([path(dim, 2500, seed) for seed in (0, 1)])
    )
    x[..., 1900:1912, :] = torch.nan
    ours = sums_of(build(), x, [2, 1403])
    switch_to_torch()
    for key, value in sums_of(build(), x, [1111]).items():
        assert_close(ours[key], value, 1e-10, what=key)


def test_waves_keep_their_digits_at_epoch_times():
    t = 1.7e9 + np.arange(3000) * 0.37
    context, out = np.stack([t, t - t[0]], -1)[None], np.empty((1, 4, len(t)))
    loops.fill_terms(0, 1, tuple(ContextArrays.of(context)), np.array([[5.0]]), 2, np.array([12.3]), out)
    angle = 2 * np.pi * np.fmod(t, 12.3) / 12.3
    np.testing.assert_allclose(out[0, 2:], [np.cos(angle), np.sin(angle)], rtol=0, atol=1e-13)
    np.testing.assert_allclose(out[0, :2], [t - t[0] - 5, (t - t[0] - 5) ** 2])


def test_torch_takes_a_long_chunk_in_pieces(switch_to_torch, monkeypatch):
    x = path(2, 5000)
    expected = enkbf.EnKBF(models.Linear(2), dt=DT, half_life=50.0)(x)
    switch_to_torch()
    monkeypatch.setattr(ladder, "_TORCH_VALUES", 1)
    assert_same(enkbf.EnKBF(models.Linear(2), dt=DT, half_life=50.0)(x), expected, 1e-8)


def test_the_period_is_the_power_of_two_that_holds_a_segment_within_limits():
    levels = {1: 13, 8191: 13, 8192: 13, 8193: 14, 16_384: 14, 20_000: 15, 32_769: 16, 65_536: 16, 2**40: 16}
    assert {length: np.log2(skipping.period(length)) for length in levels} == levels


@pytest.mark.parametrize(
    ("dim", "length", "stamped"),
    [(1, 2**16, False), (1, 9000, True), (2, 2**15, False), (3, 2**14, True), (5, 2**14, False)],
)
def test_the_ladder_skips_as_torch_does_with_a_long_period(dim, length, stamped, switch_to_torch):
    period = skipping.period(length)
    assert period > skipping.PERIOD
    x = 0.03 * np.random.default_rng(dim).standard_normal((3, 2 * period + 3000, dim)).cumsum(1)
    t = uneven_times(x.shape[1]) if stamped else None
    if stamped:
        t[20_000:20_050] = t[20_000]  # whole blocks that take no time
        t[20_050:] -= t[20_050] - t[20_000]

    def sums(cuts, plan=((2, 1), (3, 32), (4, 32))):
        filt = enkbf.EnKBF(models.Linear(dim), dt=DT, batch=3)
        rule = filt._groups()[0].rule
        rule.sums.length, rule.sums.unbroken = length, 1
        rule.sums.skipping = torch.tensor(plan, dtype=torch.float64)
        rule.sums.skipped_time = torch.zeros(3, 5, dtype=torch.float64)
        fed(filt, x, t, cuts)
        rule = filt._groups()[0].rule
        return rule.sums.summed() | {"history": rule.carry.history}

    # One cut falls inside the stretch that is sampled, whichever that is.
    ours = sums([9001, 9003, *range(period - 1, 2 * period, period // skipping.SPARSITY - 1)])
    in_full = sums([], [(0, 1)] * 3)
    assert not any(map(torch.allclose, ours["products"], in_full["products"]))
    switch_to_torch()
    for key, value in sums([13_333]).items():
        for b in range(3):
            assert_close(ours[key][b], value[b], 1e-9, what=f"{key} {b}")
