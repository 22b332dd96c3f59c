"""The native loops against their definitions in torch, which an input that needs a gradient selects."""

from functools import cache

import numpy as np
import pytest
import torch

import torch_enkbf as enkbf
from tests.contract import drifts
from tests.contract.cases import GAINS, Case, cases
from tests.torch_enkbf.support import DT, assert_close, assert_same, fed, path
from torch_enkbf.data import timing
from torch_enkbf.numerics import arrays, linalg, native, recurrence
from torch_enkbf.sums import likelihood
from torch_enkbf.updates import gradient_steps, particle_steps, posterior


@pytest.fixture(params=[1, 2], ids=["one-thread", "two-threads"])
def threads(request, monkeypatch):
    """Give the loops that many threads, even for small work. Torch keeps one: its own spin while they wait."""
    monkeypatch.setattr(native, "_THREADED_WORK", 0)
    monkeypatch.setattr(torch, "get_num_threads", lambda: request.param)
    return request.param


def normal(*shapes, scale=1.0):
    random = np.random.default_rng(0)
    return [torch.from_numpy(scale * random.standard_normal(shape)) for shape in shapes]


def note_share(first, last, visits, firsts):
    for stream in range(first, last):
        visits[stream] += 1
        firsts[stream] = first


@pytest.mark.parametrize("batch", [1, 2, 5])
def test_every_stream_goes_to_exactly_one_thread(threads, batch):
    visits, firsts = np.zeros((2, batch), int)
    native.over_streams(note_share, batch, 10, visits, firsts)
    assert len(set(firsts)) == min(threads, batch)
    assert visits.tolist() == [1] * batch


def test_only_a_gradient_that_is_being_recorded_selects_torch():
    plain, tracked = torch.ones(1), torch.ones(1, requires_grad=True)
    assert arrays.are_plain(plain) and not arrays.are_plain(plain, tracked)
    assert not arrays.are_plain(plain.to("meta"))
    with torch.no_grad():
        assert arrays.are_plain(tracked)


@pytest.mark.parametrize("n", [1, 2, 7, 64, 301])
def test_smoothing(threads, n):
    (start, inputs), decay = (
        normal((3, 2), (3, n, 2)),
        np.random.default_rng(1).choice([0.0, 0.3, 0.99, 1.0], n),
    )
    loop = [start]
    for i in range(n):
        loop.append(decay[i] * loop[-1] + inputs[:, i])
    for recur in (recurrence.recur, recurrence._recur_in_torch):
        assert_close(recur(start, decay, inputs), torch.stack(loop, 1), 1e-13)


def windows(dim, count):
    """Whitened instruments, regressors near them, responses and direct scores, for 3 streams and 20 windows."""
    instrument, error, response, direct = normal(
        (3, 20, dim, count), (3, 20, dim, count), (3, 20, dim), (3, 20, count)
    )
    return instrument, 0.05 * (instrument + 0.2 * error), 0.2 * response, 0.1 * direct


@pytest.mark.parametrize(("dim", "count"), [(1, 1), (1, 4), (3, 3), (5, 2), (2, 6)])
@pytest.mark.parametrize("stochastic", [False, True])
def test_particles(threads, dim, count, stochastic):
    (members, noise), parts = normal((3, 7, count), (20, 7, dim)), windows(dim, count)
    arguments, before = (members, *parts, 0.2 * noise if stochastic else None), members.clone()
    assert_close(particle_steps.move(*arguments), particle_steps._move_in_torch(*arguments), 1e-11)
    assert torch.equal(members, before)


@pytest.mark.parametrize(("dim", "count"), [(1, 1), (1, 4), (3, 3), (5, 2)])
def test_descent(threads, dim, count):
    mean, root, rates = normal((3, count), (3, count, count), (3, 20, count))
    arguments = mean, root @ root.mT, rates.abs(), *windows(dim, count), np.linspace(0.03, 0.07, 20)
    for ours, theirs in zip(
        gradient_steps.descend(*arguments), gradient_steps._descend_in_torch(*arguments), strict=True
    ):
        assert_close(ours, theirs, 1e-11)


@cases(lambda case: case.method != "auto" and case.has_drift and case.rule not in GAINS)
def test_a_filter_gives_the_same_with_a_gradient(case):
    """The particle filter passes none."""
    x, t = case.data()
    estimate = fed(case.build(), torch.tensor(x, requires_grad=True), t, cuts=[77]).estimate()
    assert estimate.mean.requires_grad
    assert_same(estimate, case.expected())


LADDERS = [
    Case(drifts.rate, "auto"),
    Case(drifts.linear, "auto", "stamps"),
    Case(drifts.linear, "auto", "holes", prior="joint", diffusion="matrix", forgets=True),
    Case(drifts.cubic, "auto", "stamps", forgets=True),
    Case(drifts.known_part, "auto", "holes"),
    Case(drifts.basis, "auto", "stamps", diffusion="matrix"),
    Case(drifts.basis, "auto", diffusion="number"),
    Case(drifts.wide, "auto", "stamps", forgets=True),
    Case(drifts.wide, "auto", diffusion="number"),
    Case(drifts.many_random, "auto"),
    Case(drifts.nonlinear, "auto", prior="positive"),
    Case(drifts.forced_ou, "auto", "stamps"),
    Case(drifts.forced_scaled, "auto", "holes", diffusion="number"),
]


def test_the_ladders_cover_every_layout():
    layouts = [case.build()._rule.sums.layout for case in LADDERS]
    assert {(layout.shared, layout.crossed) for layout in layouts} == {
        (True, True),
        (False, True),
        (False, False),
    }
    assert any(not layout.crossed and layout.rows > 32 for layout in layouts)


def three_streams(case):
    """Data long enough for several of the native tables, whose streams call for different rungs."""
    x, t = zip(*(case.data(seed, rows=1700) for seed in range(3)), strict=True)
    (noise,) = normal(np.shape(x))
    return torch.tensor(np.stack(x)) + noise * torch.tensor([0.0, 0.05, 0.15])[:, None, None], t[0]


@cache
def in_torch(case):
    x, t = three_streams(case)
    filt = fed(case.build(batch=3, keep_graph=True), x.requires_grad_(), t, cuts=[2, 333])
    return filt.state_dict(), filt.estimate()


@pytest.mark.parametrize("case", LADDERS, ids=str)
def test_the_ladder_and_the_chosen_rung(threads, case):
    filt = fed(case.build(batch=3), *three_streams(case), cuts=[1, 6, 1201])
    (state, theirs), ours = in_torch(case), filt.estimate()
    sums = {key: value for key, value in filt.state_dict().items() if ".sums." in key}
    assert len(sums) >= 5
    for key, value in sums.items():
        assert_close(value, state[key], what=key)
    assert theirs.mean.requires_grad and not ours.mean.requires_grad
    for b in range(3):
        assert_same(theirs[b], ours[b], 1e-8)


@pytest.mark.parametrize("case", [case for case in LADDERS if case.drift is not drifts.many_random], ids=str)
def test_the_scan_is_the_same_on_tensors_as_large_models_take_it(case, monkeypatch):
    filt = fed(case.build(batch=3), *three_streams(case))
    on_arrays = filt.estimate()
    monkeypatch.setattr(likelihood, "are_plain", lambda *_: False)
    on_tensors = filt.estimate()
    for b in range(3):
        assert on_arrays[b].residual_check is not None or on_arrays[b].status != "settled"
        assert_same(on_tensors[b], on_arrays[b], 1e-8)


def test_the_native_loop_and_torch_take_turns_on_one_stream():
    x, filt = path(2, 3000), enkbf.EnKBF(enkbf.models.Linear(2), dt=DT)
    for turn, chunk in enumerate(np.split(x, [1, 4, 11, 300, 301, 1027, 2050, 2999])):
        filt.update(torch.tensor(chunk, requires_grad=turn % 2 == 1))
    assert_same(filt.estimate(), enkbf.EnKBF(enkbf.models.Linear(2), dt=DT)(x))


@pytest.mark.parametrize("max_gap", [0.0, 1.1, 30.0])
def test_steps_and_outages(max_gap):
    random = np.random.default_rng(0)
    gaps, valid = random.uniform(0.8, 1.2, 20_000), np.ones(20_000, bool)
    gaps[[5000, 5001, 9000]], gaps[12_000:], valid[[2111, 7000]] = (20, 50, 0), 9 * gaps[12_000:], False
    pace, rows = (-np.inf, 0.0, 0, 0), []
    steps, outages, last = timing.find_steps(gaps, valid, pace, max_gap)
    for row in range(len(gaps)):  # one at a time, no row is taken as part of a calm stretch
        *found, pace = timing.find_steps(gaps[row : row + 1], valid[row : row + 1], pace, max_gap)
        rows.append(found)
    assert np.array_equal([steps, outages], np.concatenate(rows, 1)) and outages.any()
    assert_close(last, pace, 1e-13)


def test_a_precision_that_is_a_kronecker_product_is_inverted_by_its_factors():
    left, right, shift = normal((2, 9, 20), (2, 8, 20), (2, 72))
    factors, coordinates = (
        (left @ left.mT, right @ right.mT),
        posterior.Coordinates(None, None, np.arange(72)[::-1].copy()),
    )
    precision = linalg.kron(*factors)
    for ours, whole in zip(
        posterior.solve(precision, shift, coordinates, factors),
        posterior.solve(precision, shift, coordinates),
        strict=True,
    ):
        assert_close(ours, whole, 1e-10)
