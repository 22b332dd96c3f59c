"""The overview's sums against plain arithmetic, however the samples are cut up."""

from itertools import groupby, pairwise, product

import numpy as np
import pytest
import torch

from tests.torch_enkbf.support import assert_close
from torch_enkbf.checks.overview import Overview, all_runs, last_review
from torch_enkbf.data.repeats import moving_rows
from torch_enkbf.data.steps import Steps


def summed(x, t, u, cuts, half_life=None):
    overview = Overview(x.shape[2], half_life=half_life)
    x, context = torch.from_numpy(x), torch.from_numpy(np.concatenate([0 * u, 0 * u, u], -1))
    state = overview.empty(x[:, 0], 0)
    for a, b in pairwise([0, *cuts, len(t) - 1]):
        overview.advance(
            state, Steps(x[:, a], x[:, a + 1 : b + 1], np.diff(t[a : b + 1]), False, context[:, a : b + 1])
        )
    return overview, state


def data(count, dim):
    random = np.random.default_rng(count)
    x = random.standard_normal((2, count + 1, dim)).cumsum(1)
    x[1] = np.round(x[1] / 3)
    t = np.append(0, random.uniform(0.5, 1.5, count).cumsum())
    return x, t, random.random((2, count + 1, 1)), np.unique(random.integers(1, count, 60)).tolist()


@pytest.mark.parametrize(
    ("count", "dim", "lengths"),
    [(300, 1, [1]), (2500, 2, [1, 2]), (3000, 3, [1, 2]), (5000, 6, [1, 4]), (70_000, 1, [1, 32, 64])],
)
@pytest.mark.parametrize("whole", [True, False])
def test_levels_are_block_means_up_to_the_last_review(count, dim, lengths, whole):
    x, t, u, cuts = data(count, dim)
    overview, state = summed(x, t, u, [] if whole else cuts)
    review, levels = last_review(count), overview.levels(state, 1)
    assert 0.93 * count < review <= count and [level.length for level in levels] == lengths
    for level in levels:
        samples = review if level is levels[-1] else 512 * level.length
        for actual, values in ((level.t, t[1:]), (level.x, x[1, 1:, :4]), (level.u, u[1, :-1])):
            expected = values[review - samples : review].reshape(-1, level.length, *values.shape[1:]).mean(1)
            np.testing.assert_allclose(actual, expected, rtol=1e-10, atol=1e-10)
    points = overview.points(state, 1)
    np.testing.assert_array_equal(points.x, x[1, lengths[-1] : review + 1 : lengths[-1], :4])
    np.testing.assert_allclose(points.t, t[lengths[-1] : review + 1 : lengths[-1]])


@pytest.mark.parametrize("dim", [1, 2])
def test_runs_are_counted_by_octave(dim):
    x, t, u, cuts = data(6000, dim)
    _, state = summed(x, t, u, cuts)
    expected = np.zeros((32, 3))
    for value, run in groupby(x[1, :, -1]):
        if (length := len(list(run))) > 1:
            expected[length.bit_length() - 1] += 1, length, length * value
    assert expected[3:, 0].sum() > 10 and not all_runs(state)[0].any()
    np.testing.assert_allclose(all_runs(state)[1, -1], expected)
    extremes = state.extremes.maximum(state.older_extremes)[0, -1].numpy()
    series = x[0, :, -1]
    assert extremes.tolist() == [-series[1:].min(), series[1:].max(), np.abs(np.diff(series)).max()]


def test_under_a_half_life_the_blocks_stop_growing():
    x, t, u, cuts = data(30_000, 1)
    overview, state = summed(x, t, u, cuts, half_life=400)
    whole = overview.whole(state)
    assert whole.length == 2 and 4 * 400 < np.ptp(whole.t) < 16 * 400
    np.testing.assert_allclose(whole.x[-5:, 0], x[0, -10:, 0].reshape(5, 2).mean(1))


def test_repeats_are_counted_across_chunks():
    x = torch.tensor([0, 0, 0, 1, 2, 2, 2, 2, np.nan, 2, 2, 2, 3.0]).double()[None, :, None]
    for cut in range(1, 13):
        first, held = moving_rows(x[:, :cut], torch.zeros(1, 2, 1).double(), 1)
        moving = np.append(first, moving_rows(x[:, cut:], held, 1)[0])
        assert np.flatnonzero(~moving).tolist() == [2, 6, 7, 11]


@pytest.mark.parametrize("dim", [1, 2, 3, 4])
def test_extremes_and_a_single_repeat_are_found_wherever_a_chunk_begins_and_ends(dim):
    random = np.random.default_rng(0)
    for count, before in product([2, 31, 32, 33, 64, 65, 900], [1, 31, 77]):
        x = random.standard_normal((2, before + count + 1, dim)) + 3 * np.arange(dim)
        x[1, before + count // 2 + 1, -1] = x[1, before + count // 2, -1]
        state = summed(x, np.arange(x.shape[1] * 1.0), x[..., :1], [before])[1]
        expected = [-x[:, 1:].min(1), x[:, 1:].max(1), np.abs(np.diff(x, axis=1)).max(1)]
        assert np.array_equal(state.extremes, np.stack(expected, -1))
        assert np.argwhere(all_runs(state)[..., 0]).tolist() == [[1, dim - 1, 1]]


def test_the_coarsest_window_holds_the_latest_means_of_evenly_spaced_samples():
    count, overview = 2_300_000, Overview(1)
    x = torch.from_numpy(np.random.default_rng(0).standard_normal((1, count + 1, 1)))
    state, steps = overview.empty(x, 0), Steps(x[:, 0], x[:, 1:], np.full(count, 0.5), True)
    for start, stop in pairwise([*range(0, count, 99_991), count]):
        overview.advance(state, steps.piece(start, stop))
    window, rows = (
        overview.levels(state)[2],
        last_review(count) + np.arange(1 - 512 * 1024, 1).reshape(512, 1024),
    )
    assert window.length == 1024
    assert_close(window.t, 0.5 * rows.mean(1), 1e-13)
    assert_close(window.x, x[0, rows].mean(1), 1e-12)
