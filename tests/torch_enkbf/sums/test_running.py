"""Operations on the running sums, against plain loops."""

from itertools import product

import numpy as np
import pytest
import torch

from tests.torch_enkbf.support import assert_close
from torch_enkbf.sums.layout import Layout
from torch_enkbf.sums.running import Sums

SUMS = Sums(Layout.choose(2, 3, True, None), None, None, rungs=7, levels=5, segments=8, probed=2)


@pytest.mark.parametrize(("even", "weighted", "begins"), list(product([False, True], repeat=3)))
def test_the_powers_of_steps_add_up(even, weighted, begins):
    random, state, expected = np.random.default_rng(0), SUMS.empty(torch.empty(2, 0)), np.zeros((2, 5))
    for count in (1, 2, 37):
        dt = np.full(count, 0.7) if even else random.random(count)
        weights = random.random(count) if weighted else np.ones(count)
        powers = [sum(w * step**k for w, step in zip(weights, dt, strict=True)) for k in range(1, 5)]
        expected += [weights[0] if begins else 0.0, *powers]
        SUMS.count_steps(state, dt, even, weights if weighted else None, begins)
        assert_close(state.step_powers, expected, 1e-13)


@pytest.mark.parametrize("in_place", [False, True])
def test_neighbouring_segments_add_up_when_all_are_full(in_place):
    state = SUMS.empty(torch.empty(2, 0))
    state.steps = state.position = 8 * state.length
    store = state.products.normal_(generator=torch.Generator().manual_seed(0))
    before, expected = store.clone(), torch.zeros_like(store)
    for segment in range(8):
        expected[:, :, segment // 2] += before[:, :, segment]
    assert SUMS.room(state, 1, in_place) == 1
    assert torch.equal(state.products, expected) and state.length == state.position // 4
    assert in_place or torch.equal(store, before)
