"""What may and may not change a filter's state."""

import copy
import pickle
import random
from dataclasses import fields

import numpy as np
import pytest
import torch

import torch_enkbf as enkbf
from tests.contract import drifts
from tests.contract.cases import CASES, EVEN, ODD, cases, part
from tests.torch_enkbf.support import assert_close, assert_same, assert_same_state, fed


@cases()
def test_resuming_anywhere_by_any_route(case, tmp_path):
    def by_file(filt):
        enkbf.save(filt, tmp_path / "state.pt")
        enkbf.load(fresh := case.build(), tmp_path / "state.pt")
        return fresh

    def by_state_dict(filt):
        (fresh := case.build()).load_state_dict(filt.state_dict())
        return fresh

    routes = [by_file, by_state_dict, copy.deepcopy, lambda filt: pickle.loads(pickle.dumps(filt))]
    x, t = case.data()
    n, filt = case.rows, case.build()
    # Before any data, in a run of missing rows, after an outage, inside windows, and with single samples waiting.
    stops = [0, 2, 8, n // 5 + 5, n // 3 + 1, n // 2 + 1, n // 2 + 2, n - 9]
    for index, (start, stop) in enumerate(zip([0, *stops], stops, strict=False), CASES.index(case)):
        filt.update(*part(x, t, start, stop))
        original, filt = filt, routes[index % 4](filt)
        original.update(*part(x, t, stop, stop + 9))  # which must not reach the copy
    filt.update(*part(x, t, stops[-1]))
    assert_same(filt.estimate(), case.expected())


@cases(share=EVEN)
def test_a_state_dict_is_a_snapshot_that_can_be_loaded_twice(case):
    x, t = case.data()
    filt = fed(case.build(), *part(x, t, 0, 101))
    state = filt.state_dict()
    kept = copy.deepcopy(state)
    for _ in range(2):
        filt.update(*part(x, t, 101, 140))
        filt.load_state_dict(state)
        assert_same_state(filt, kept)


@cases()
def test_a_refused_chunk_leaves_the_state(case):
    x, t = case.data()
    filt = case.build()
    for start, stop in ((0, 0), (0, 53)):
        filt.update(*part(x, t, start, stop))
        state, (rest, times) = filt.state_dict(), part(x, t, stop)
        infinite, stamps = rest.copy(), np.arange(100.0, 100 + len(rest))
        infinite[-1, -1] = np.inf
        for chunk in (
            (infinite, times),
            (np.tile(rest, 2), times),
            (rest, stamps[1:]),
            (rest, np.append(stamps[1:], 0.0)),
            (rest, np.append(stamps[1:], np.inf)),
        ):
            with pytest.raises(ValueError):
                filt.update(*chunk)
            assert_same_state(filt, state)
    assert_same(filt(*part(x, t, 53)), case.expected())


@cases(lambda case: case.drift in (drifts.basis, drifts.nonlinear))
@pytest.mark.parametrize("calls", [0, 1, 2, 4])
def test_a_model_that_fails_part_way_leaves_the_state(case, calls):
    x, t = case.data()
    filt = fed(case.build(), *part(x, t, 0, 23))
    state, sound, countdown = filt.state_dict(), filt.model.fn, iter(range(calls, -1, -1))

    def failing(*arguments):
        if next(countdown) == 0:
            raise KeyboardInterrupt
        return sound(*arguments)

    filt.model.fn = failing
    with pytest.raises(KeyboardInterrupt):
        for _ in range(calls + 1):  # where one chunk makes too few calls, start again
            filt.load_state_dict(state)
            filt.update(*part(x, t, 23))
    filt.model.fn = sound
    assert_same_state(filt, state)


@cases()
def test_reading_changes_nothing(case):
    x, t = case.data()
    filt = case.build()
    for rows in ((0, 0), (0, 120)):
        filt.update(*part(x, t, *rows))
        state, estimate = filt.state_dict(), filt.estimate()
        assert str(estimate) and estimate.to_dict() and repr(filt)
        outputs = [getattr(estimate, field.name) for field in fields(estimate)]
        outputs += [
            *estimate.interval(),
            estimate.ensemble,
            *(estimate.scales or ()),
            *(filt.state_range or ()),
        ]
        if case.has_drift:
            outputs += [filt.ensemble, filt.rough_path, filt.filtered_state, *filt.drift(x[1:3])]
        for output in outputs:
            if isinstance(output, torch.Tensor):
                output.fill_(7.0)
        assert_same_state(filt, state)
    assert_same(filt(*part(x, t, 120)), case.expected())


@cases(share=EVEN)
def test_later_data_do_not_change_an_estimate(case):
    x, t = case.data()
    filt = case.build()
    earlier = filt(*part(x, t, 0, 130))
    filt.update(*part(x, t, 130, 149))
    assert_same(earlier, case.build()(*part(x, t, 0, 130)), rtol=0)


@cases(share=ODD)
def test_reset_forgets_everything(case):
    x, t = case.data()
    filt = fed(case.build(), x, t, cuts=[case.rows - 1])
    filt.reset()
    assert_same_state(filt, case.build().state_dict())
    assert_same(filt(x, t), case.expected(), rtol=0)


@cases(lambda case: case.has_drift)  # Modes gains a level whenever the stream doubles
def test_the_state_does_not_grow(case):
    def size():
        return sum(value.numel() for value in filt.state_dict().values()), len(pickle.dumps(filt))

    x, t = case.data()
    filt = fed(case.build(), x, t)
    numbers, stored = size()
    filt.update(x, None if t is None else t + t[-1])
    later = size()
    # An unfinished window holds a few numbers, which come and go.
    assert later[0] <= numbers + 50 and later[1] <= stored + 2000


@cases(lambda case: case.has_drift)
def test_the_seed_moves_the_ensemble_and_no_global_state_is_touched(case):
    def global_state():
        numpy = np.random.get_state()
        settings = torch.get_num_threads(), torch.get_default_dtype(), torch.is_grad_enabled(), np.geterr()
        return torch.get_rng_state().tolist(), numpy[1].tolist(), numpy[2], random.getstate(), settings

    before, expected = global_state(), case.expected()
    other = case.build(seed=1)(*case.data())
    assert not torch.equal(other.ensemble, expected.ensemble)
    assert global_state() == before
    if (
        case.rule == "sqrt"
        and case.method != "noisy"
        and case.prior not in ("positive", "mixed")
        and case.drift is not drifts.forced_nonlinear
    ):
        assert torch.equal(other.mean, expected.mean) and torch.equal(other.cov, expected.cov)


@cases()
def test_the_ensemble_has_the_estimates_moments(case):
    estimate = case.expected()
    members, std = estimate.ensemble.numpy(), estimate.std.numpy()
    assert members.shape == (16 if len(std) < 16 and case.has_drift else 64, len(estimate.names))
    assert_close(members.mean(0), estimate.mean, scale=std)
    assert_close(np.atleast_2d(np.cov(members.T)), estimate.cov, scale=np.outer(std, std))
    assert_close(estimate.cov.diagonal().sqrt(), std)
    assert_close(estimate.cov, estimate.cov.T, 1e-14)


@cases()
def test_repr_names_the_settings(case):
    filt = case.build()
    for text in (repr(filt), case.expected().description):
        assert text.startswith(type(filt).__name__) and (
            not case.has_drift or type(filt.model).__name__ in text
        )
        settings = {
            "prior": case.prior,
            "diffusion": case.diffusion,
            "half_life": case.forgets,
            "alarm": case.alarm,
        }
        assert {name for name in settings if f"{name}=" in text} == {
            name for name, on in settings.items() if on
        }
        assert " at 0x" not in text


@cases(share=slice(0, None, 3))
def test_inference_mode_leaves_a_usable_filter(case):
    x, t = case.data()
    with torch.inference_mode():
        filt = case.build()
        filt(*part(torch.tensor(x), t, 0, 77))
        filt.load_state_dict(filt.state_dict())
    assert_same(filt(*part(x, t, 77)), case.expected())


@cases(share=slice(2, None, 3))
def test_a_float32_module_rounds_its_outputs_and_not_its_sums(case):
    x, t = case.data()
    filt = fed(case.build(), *part(x, t, 0, 77)).to(torch.float32)
    estimate = filt(*part(x, t, 77))
    outputs = (
        estimate.mean,
        estimate.std,
        estimate.cov,
        estimate.diffusion,
        estimate.ensemble,
        *estimate.interval(),
    )
    assert {output.dtype for output in outputs} == {torch.float32}
    assert all(value.dtype != torch.float32 for key, value in filt.state_dict().items() if "groups" in key)
    assert_close(estimate.mean, case.expected().mean, 1e-4)
