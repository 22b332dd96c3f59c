import pickle

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm

import streams
from torch_enkbf.diagnostics import IteratedIntegrals, StepLadder

A = np.array([[-0.5, 0.5], [-0.5, -0.5]])
M = np.array([[1.0, 2.0], [-2.0, 1.0]])


def close(actual, expected, **tolerance):
    np.testing.assert_allclose(actual, expected, **{"rtol": 1e-9, "atol": 1e-10, **tolerance})


def walk(n, dim=2, seed=0):
    return np.random.default_rng(seed).normal(size=(n, dim)).cumsum(0)


def fed(diagnostic, source):
    for x, t in source:
        diagnostic.update(x, t)
    return diagnostic


def two_scale_moments(step, epsilon=0.01):
    """E[X_{n,n+1} ⊗ X_{n+1,n+2}] and E[𝕏] in closed form, from the autocovariance of (X, P)."""
    from scipy.linalg import solve_continuous_lyapunov

    drift = np.block([[A, M / epsilon], [np.zeros((2, 2)), -M / epsilon]])
    cov = solve_continuous_lyapunov(drift, -np.diag([0.0, 0, 1, 1]))
    move = expm(drift.T * step) - np.eye(4)
    return -(cov @ move @ move)[:2, :2], (cov @ (drift.T * step - move))[:2, :2]


def test_the_integral_is_the_sum_that_defines_it():
    x = walk(23, 3)
    increments, integrals, durations = IteratedIntegrals(3, 0.5, dt=0.1).update(x)
    close(durations, [0.5] * 4)
    for n in range(4):
        part = x[5 * n : 5 * n + 6]
        close(increments[n], part[-1] - part[0])
        close(integrals[n], sum(np.outer(part[i] - part[0], part[i + 1] - part[i]) for i in range(5)))


@given(st.integers(1, 4), st.integers(1, 20), st.integers(0, 1000))
def test_chens_relation(dim, length, seed):
    x = walk(10 * length + 1, dim, seed)
    increments, halves, _ = IteratedIntegrals(dim, length, dt=1.0).update(x)
    wholes = IteratedIntegrals(dim, 2 * length, dt=1.0).update(x).integrals
    assert len(wholes) == 5
    close(wholes, halves[::2] + halves[1::2] + increments[::2, :, None] * increments[1::2, None, :])


def test_h_is_the_mean_that_defines_it():
    x = walk(1000)
    doubling, given_steps = StepLadder(2, dt=0.1), StepLadder(2, [0.7, 0.3, 50], dt=0.1)
    for ladder, lengths in ((doubling, [1, 2, 4, 8, 16]), (given_steps, [3, 7])):
        ladder.update(x)
        table = ladder.table()
        close(table.steps, 0.1 * np.array(lengths))
        for r, length in enumerate(lengths):
            moves = np.diff(x[::length], axis=0)
            expected = moves[:-1].T @ moves[1:] / (len(moves) - 1) / (0.1 * length) ** 2
            close(table.products[r], expected)
            close(table.h[r], np.linalg.norm(expected, 2))


def test_two_scale_data_give_the_exact_moments():
    source = streams.TwoScale(duration=20, dt=1e-4, batch=12)
    ladder = fed(StepLadder(2, [0.02, 0.06], batch=12), source).table()
    for r, step in enumerate((0.02, 0.06)):
        close(ladder.products[r], two_scale_moments(step)[0] / step**2, atol=2.5 * float(ladder.noise[r]))
    integrals = fed(IteratedIntegrals(2, 0.06, batch=12), source)
    close(integrals.correction(1.0), 2 * two_scale_moments(0.06)[1] / 0.06, atol=0.08)
    close(integrals.correction(), integrals.correction(1.0), rtol=0.15)


@pytest.mark.parametrize("dim", [1, 2, 8])
def test_the_noise_is_the_h_of_brownian_motion(dim):
    tables = [fed(StepLadder(dim, dt=0.5), [(walk(512, dim, seed), None)]).table() for seed in range(100)]
    ratios = torch.stack([table.h / table.noise for table in tables])
    close(ratios.square().mean(0).sqrt(), 1, atol=0.25)


@pytest.mark.parametrize(
    ("source", "least", "most"),
    [
        (lambda seed: streams.OrnsteinUhlenbeck(duration=100, dt=0.002, seed=seed), 0.002, 0.01),
        (lambda seed: streams.TwoScale(duration=200, dt=0.002, seed=seed), 0.06, 0.13),
        # Here the correlation passes through 0 at a step of about 0.004, where the data are far from an SDE.
        (lambda seed: streams.SensorNoise(streams.TwoScale(-1.0, duration=100, seed=seed), 0.025), 0.03, 0.3),
    ],
)
def test_the_suggested_step_clears_the_fast_scale_and_no_more(source, least, most):
    for seed in range(5):
        assert 0.999 * least <= fed(StepLadder(source(seed).dim), source(seed)).table().suggested <= most


def everything(chunks, **settings):
    """All that the diagnostics say of a stream, pickled after every chunk."""
    integrals = IteratedIntegrals(2, 3.5, **settings)
    ladders, windows = [StepLadder(2, **settings), StepLadder(2, [1.5, 4], **settings)], []
    for x, t in chunks:
        windows.append(integrals.update(x, t).integrals)
        ladders = [fed(ladder, [(x, t)]) for ladder in ladders]
        integrals, ladders = pickle.loads(pickle.dumps((integrals, ladders)))
    tables = [part for ladder in ladders for part in ladder.table()]
    return [torch.cat(windows, -3), integrals.correction(), *tables]


@given(st.lists(st.integers(0, 400), max_size=8), st.integers(0, 1000))
def test_chunks_do_not_matter(cuts, seed):
    rng = np.random.default_rng(seed)
    x, gaps = (
        walk(400, seed=seed),
        rng.choice([0.0, 0.7, 1.0, 1.3, 50.0], 400, p=[0.05, 0.3, 0.3, 0.33, 0.02]),
    )
    x[rng.random(400) < 0.1, rng.integers(2)] = np.nan
    x[0], t = np.nan, gaps.cumsum()
    pieces = zip(np.split(x, sorted(cuts)), np.split(t, sorted(cuts)), strict=True)
    for cut, whole in zip(everything(pieces), everything([(x, t)]), strict=True):
        close(cut, whole)


def test_missing_rows_are_as_if_left_out():
    x, t = walk(400), np.arange(400.0)
    kept = np.arange(400) % 7 != 3
    holed = np.where(kept[:, None], x, [np.nan, 0.0])
    for skipped, absent in zip(
        everything([(holed, None)], dt=1.0), everything([(x[kept], t[kept])]), strict=True
    ):
        close(skipped, absent)


def test_the_parts_around_an_outage_are_like_the_streams_of_a_batch():
    parts, t = np.stack([walk(203), walk(203, seed=1) + 1e4]), np.arange(203.0)
    joined = everything([(np.concatenate(parts), np.concatenate([t, t + 1000]))])
    windows, *pooled = everything([(parts, t)], batch=2)
    for broken, batched in zip(joined, [windows.flatten(0, 1), *pooled], strict=True):
        close(broken, batched)


def test_units_only_rescale():
    x, t = next(iter(streams.TwoScale(duration=60)))
    plain = fed(StepLadder(2), [(x, t)]).table()
    scaled = fed(StepLadder(2), [(x * torch.tensor([1e9, 1e-3]) + 5, t * 1e6)]).table()
    close(scaled.correlation, plain.correlation, rtol=1e-6)
    close(scaled.suggested, plain.suggested * 1e6)


def test_memory_grows_only_by_a_rung_for_twice_the_data():
    short, long = (
        pickle.dumps(fed(StepLadder(2), streams.TwoScale(duration=duration))) for duration in (4, 256)
    )
    assert len(long) < 1.6 * len(short)


def test_too_little_data_and_data_that_never_change():
    assert IteratedIntegrals(1, 5, dt=1.0).correction() is None
    assert StepLadder(1, dt=1.0).table().suggested is None
    assert fed(StepLadder(1, dt=1.0), [(np.ones(500), None)]).table().suggested is None


@pytest.mark.parametrize(
    ("x", "t", "words"),
    [
        (np.zeros((3, 3)), [500, 501, 502], "shape"),
        ([[0, np.inf]], [500], "infinit"),
        (np.zeros((2, 2)), [501, 500], "backwards"),
        (np.zeros((2, 2)), [500], "shape"),
        (np.zeros((2, 2)), None, "dt"),
    ],
)
def test_a_refused_chunk_changes_nothing(x, t, words):
    ladder = fed(StepLadder(2), [(walk(100), np.arange(100))])
    before = pickle.dumps(ladder._reader._clock), ladder.table().h
    with pytest.raises(ValueError, match=words):
        ladder.update(x, t)
    assert pickle.dumps(ladder._reader._clock) == before[0]
    close(ladder.table().h, before[1])
