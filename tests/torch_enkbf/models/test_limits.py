"""What is too large is refused by its cause, before it is built."""

import tracemalloc

import numpy as np
import pytest

import torch_enkbf as enkbf
from torch_enkbf.models import Forced, OrnsteinUhlenbeck, Polynomial
from torch_enkbf.modes import layout

T = np.arange(2000.0)
X = np.random.default_rng(0).normal(size=2000) + 3 * np.cos(T * np.pi / 50)


def driven(count):
    return Forced(OrnsteinUhlenbeck(), inputs=[f"u{k}" for k in range(count)])


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: Forced(OrnsteinUhlenbeck(), cycles=24, harmonics=10**7), "10,000,000 waves.*2,500"),
        (lambda: enkbf.fit(X, dt=1, harmonics=10**7), "fewer harmonics"),
        (lambda: enkbf.Modes(cycles=1000, harmonics=51), "at most 50 waves"),
        (lambda: enkbf.EnKBF(driven(3000)), "3,000 of them for inputs.*2 GB.*Subsampled"),
        (lambda: driven(6000), "5,000; use fewer inputs"),
        (lambda: Polynomial(1, 4000), "degree is at most 100"),
    ],
)
def test_a_refusal_names_the_cause(build, words):
    with pytest.raises(ValueError, match=words):
        build()


def test_a_method_with_one_scale_takes_many_inputs():
    assert len(enkbf.EnKBF(driven(3000), method=enkbf.Subsampled(1.0)).model.names) == 3002


def waves():
    return enkbf.Modes("white", cycles=100, harmonics=20)


def test_modes_with_many_waves_make_no_copy_of_their_sums():
    tracemalloc.start()
    try:
        (filt := waves()).update(X, T)
        amplitude = filt.estimate(warn=False)["cycle:100:amplitude"]
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert amplitude.lower < 3 < amplitude.upper
    assert peak < 150e6


@pytest.mark.long
def test_sums_that_were_saved_with_more_segments_carry_on_and_merge(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(layout, "segments", lambda _: 16)
        (old := waves()).update(X[:200], T[:200])
    resumed, new = waves(), waves()
    resumed.load_state_dict(old.state_dict())
    new.update(X[:200], T[:200])
    for filt in (resumed, new):
        filt.update(X[300:400], T[300:400])
    expected = new.estimate(warn=False).mean
    np.testing.assert_allclose(resumed.estimate(warn=False).mean, expected, atol=1e-6)
    new.merge(resumed)
    np.testing.assert_allclose(new.estimate(warn=False).mean[1:], expected[1:], atol=1e-6)


@pytest.mark.parametrize("named", ["batch", "members", "paths"])
def test_what_no_machine_could_hold_is_refused_by_name(named):
    sizes = {"batch": None, "members": 64, "paths": 1} | {named: 10**14}
    paths = sizes.pop("paths")
    with pytest.raises(ValueError, match=f"{named}.* would need .* GB"):
        enkbf.EnKBF(OrnsteinUhlenbeck(), dt=1.0, **sizes).forecast(1.0, paths)
