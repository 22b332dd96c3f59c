"""A batch equals its streams, one by one."""

import numpy as np
import pytest

import torch_enkbf as enkbf
from tests.contract.cases import CASES, EVEN, ODD, cases, part
from tests.torch_enkbf.support import DT, assert_close, assert_same, assert_same_state, fed, uneven_times


def two_streams(case):
    (first, t), (second, _) = case.data(0), case.data(1)
    return np.stack([first, 2 * second + 0.3]), t


def assert_one_by_one(case, filt, x, t):
    estimate = filt.estimate()
    assert estimate.mean.shape == (len(x), len(estimate.names)) and len(estimate.status) == len(x)
    for b in range(len(x)):
        alone = fed(case.build(), x[b], t if t is None or t.ndim == 1 else t[b])
        assert_same(estimate[b], alone.estimate())
        if alone.state_range is not None and filt.state_range is not None:
            assert_close(filt.state_range[1][b], alone.state_range[1])
        if case.has_drift and alone.filtered_state is not None:
            assert_close(filt.filtered_state[b], alone.filtered_state)


@cases()
def test_streams_in_step(case):
    x, t = two_streams(case)
    assert_one_by_one(case, fed(case.build(batch=2), x, t, cuts=[0, 1, 2, 77, 77]), x, t)


@cases(share=EVEN)
def test_streams_that_part_ways_and_are_resumed(case, tmp_path):
    x, t = two_streams(case)
    if t is None:
        x[1, [61, *range(90, 110)], 0] = np.nan
    else:
        t = np.stack([t, np.concatenate([t[:61], t[60] + uneven_times(len(t) - 61, seed=5)])])
    enkbf.save(fed(case.build(batch=2), *part(x, t, 0, 100), cuts=[50]), tmp_path / "state.pt")
    enkbf.load(filt := case.build(batch=2), tmp_path / "state.pt")
    assert_one_by_one(case, fed(filt, *part(x, t, 100)), x, t)


@cases(lambda case: not case.alarm, ODD)
@pytest.mark.parametrize("value", [np.nan, 1.5], ids=["silent", "stuck"])
def test_a_dead_sensor_does_not_disturb_its_neighbour(case, value):
    x, t = case.data()
    dead = np.where(np.isnan(x), np.nan, value)
    estimate = case.build(batch=2)(np.stack([dead, x]), t)
    assert_same(estimate[1], case.expected())
    assert estimate.mean.isfinite().all() and not estimate.std.isnan().any()


@cases(share=slice(1, None, 3))
def test_a_fault_in_the_last_stream_refuses_the_chunk_for_all(case):
    x, _ = two_streams(case)
    t = np.tile(DT * np.arange(case.rows), (2, 1))
    filt = fed(case.build(batch=2), *part(x, t, 0, 50))
    state = filt.state_dict()
    t[1, 99] = 0.0
    with pytest.raises(ValueError, match="backwards at row 49"):
        filt.update(*part(x, t, 50, 100))
    assert_same_state(filt, state)


@pytest.mark.parametrize("own_steps", [False, True])
def test_increments_of_a_batch(own_steps):
    case = CASES[18]
    x, _ = two_streams(case)
    t = np.stack([uneven_times(case.rows, seed * own_steps) for seed in (0, 1)])
    dx, dt, filt = np.diff(x, axis=1), np.diff(t), case.build(batch=2)
    filt.update_increments(dx[:, :50], dt[:, :50], start=x[:, 0])
    filt.update_increments(dx[:, 50:], dt[:, 50:])
    assert_one_by_one(case, filt, x, t)


def test_a_new_start_in_one_stream_is_no_outage_in_the_other():
    case = CASES[0]
    x, _ = two_streams(case)
    dx, filt = np.diff(x, axis=1), case.build(batch=2)
    filt.update_increments(dx[:, :300], start=x[:, 0])
    filt.update_increments(dx[:, 300:], start=x[:, 300] + [[0.0], [1.0]])
    assert filt.estimate().outages.tolist() == [0, 1]
    assert_same(filt.estimate()[0], case.expected())


def test_a_batch_of_one_keeps_its_axis():
    case = CASES[1]
    x, t = case.data()
    filt = fed(case.build(batch=1), x[None], t[None])
    assert filt.ensemble.shape == (1, 16, 2)
    assert_one_by_one(case, filt, x[None], t)
