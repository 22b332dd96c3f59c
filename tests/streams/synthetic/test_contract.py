"""The promises that every synthetic source keeps."""

import itertools
import math
import pickle
import subprocess
import sys

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.utils.data import DataLoader

import streams
from tests.streams.synthetic.paths import whole


def saturating(x, theta):
    return -theta[0] * torch.tanh(theta[1] * x)


JUMP, RAMP = streams.Jump(1, 2, at=0.2), streams.Ramp(1, 2, start=0.1, end=0.3)
SOURCES = {
    "ou": streams.OrnsteinUhlenbeck,
    "ou with a jump": lambda **k: streams.OrnsteinUhlenbeck(-2, mean=3, theta=JUMP, **k),
    "two-scale": streams.TwoScale,
    "wide two-scale with a ramp": lambda **k: streams.TwoScale(-np.eye(5), theta=RAMP, **k),
    "spde": lambda **k: streams.AdvectionDiffusion(8, velocity=RAMP, diffusivity=JUMP, **k),
    "sde": lambda **k: streams.SDE(saturating, theta={"a": RAMP, "b": 1.5}, burn_in=0.1, substeps=2, **k),
    "two-scale sde": lambda **k: streams.SDE(torch.neg, dim=2, epsilon=0.01, **k),
    "cir": lambda **k: streams.SDE(torch.neg, torch.abs, start=1, **k),
    "well": lambda **k: streams.DoubleWell(linear=JUMP, **k),
    "two-scale well": lambda **k: streams.DoubleWell(epsilon=0.01, **k),
    "lorenz": streams.LorenzDoubleWell,
    "ripples": lambda **k: streams.RippledPotential(stiffness=RAMP, **k),
    "noisy": lambda **k: streams.SensorNoise(streams.TwoScale(**k), 0.1),
    "rounded": lambda **k: streams.Rounded(streams.TwoScale(**k), 0.1),
    "lossy and noisy": lambda **k: streams.Dropouts(streams.SensorNoise(streams.TwoScale(**k), 0.1), 0.3),
}


@pytest.fixture(params=SOURCES, scope="module")
def make(request):
    return lambda **options: SOURCES[request.param](**{"duration": 0.4, "dt": 0.01} | options)


def assert_same(actual, expected):
    torch.testing.assert_close(actual, expected, rtol=1e-12, atol=1e-12, equal_nan=True)


def test_shapes_and_clock(make):
    source = make(chunk_size=16)
    assert [x.shape for x, _ in source] == [(n, source.dim) for n in (16, 16, 9)]
    x, t = whole(source)
    assert x.dtype == torch.float64
    assert source.samples == 41
    assert torch.equal(t, torch.arange(41, dtype=torch.float64) * 0.01)
    assert source.truth == source.truth_at(0)
    assert source.drift(x).shape == x.shape


@settings(max_examples=5)
@given(chunk_size=st.integers(1, 45), seed=st.integers(0, 2**70))
def test_chunk_size_does_not_change_the_path(make, chunk_size, seed):
    assert_same(whole(make(seed=seed, chunk_size=chunk_size, batch=2)), whole(make(seed=seed, batch=2)))


def test_a_batch_is_the_single_streams_of_consecutive_seeds(make):
    x, _ = whole(make(seed=5, batch=3))
    assert_same(x, torch.stack([whole(make(seed=5 + i))[0] for i in range(3)]))
    assert not torch.allclose(x[0], x[1], equal_nan=True)


def test_an_endless_source_continues_the_finite_one(make):
    endless = make(duration=None, chunk_size=41)
    first, second = itertools.islice(endless, 2)
    assert endless.samples is None
    assert_same(tuple(first), whole(make()))
    assert second.t[0] == pytest.approx(0.41)


def test_iterating_again_and_pickling_repeat_the_path(make):
    source = make(chunk_size=7)
    expected = whole(source)
    for (x, t), other in zip(source, source, strict=True):
        assert_same(x, other.x)
        x.zero_(), t.zero_()
    assert_same(whole(source), expected)
    assert_same(whole(pickle.loads(pickle.dumps(source))), expected)


def test_global_state_is_left_alone(make):
    def state():
        return pickle.dumps(np.random.get_state()), torch.get_rng_state().tolist(), torch.get_num_threads()

    before = state()
    for _ in make(chunk_size=16):
        assert torch.is_grad_enabled()
    assert state() == before


@pytest.mark.parametrize("name", ["two-scale", "lossy and noisy"])
def test_dataloader_workers_deliver_the_path_once_and_in_order(name):
    source = SOURCES[name](duration=0.1, chunk_size=8)
    expected = whole(source)
    assert_same(whole(DataLoader(source, batch_size=None, num_workers=2)), expected)


@pytest.mark.parametrize(
    ("duration", "dt", "samples"), [(0.3, 0.1, 4), (6, 1e-4, 60001), (0.35, 0.1, 4), (0, 1, 1)]
)
def test_the_last_sample_is_at_the_duration_or_just_before(duration, dt, samples):
    assert len(whole(streams.OrnsteinUhlenbeck(duration=duration, dt=dt))[1]) == samples


def test_the_default_chunk_shrinks_with_batch_and_dimension():
    assert streams.TwoScale().chunk_size == 65536
    for source in (streams.TwoScale(batch=10_000), streams.AdvectionDiffusion(1024, batch=4)):
        assert 2**21 < source.chunk_size * source.batch * source.dim <= 2**22


@pytest.mark.parametrize(
    ("name", "value"),
    [("dt", 0), ("dt", math.nan), ("duration", -1), ("seed", -1), ("batch", 0), ("chunk_size", 0)],
)
def test_bad_settings_are_named(make, name, value):
    with pytest.raises(ValueError, match=name):
        make(**{name: value})


@pytest.mark.long
def test_sources_do_not_import_the_estimator():
    code = "import sys, streams; streams.TwoScale(); sys.exit('torch_enkbf' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
