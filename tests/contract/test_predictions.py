"""What every filter's predictions must do, whatever the chunks, the batch, the units or the route of its state."""

import copy
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
import torch

from tests.contract import drifts
from tests.contract.cases import EVEN, ODD, cases, part
from tests.torch_enkbf.support import DT, assert_close, assert_same, assert_same_state, fed

pytestmark = pytest.mark.filterwarnings("ignore::torch_enkbf.EstimateWarning", "error::RuntimeWarning")
LAST = 40  # rows that are scored; a few of them are missing, or share a stamp


def inputs(filt):
    return {"u": [0.3] * len(filt.needs.inputs)} if filt.needs.inputs else {}


def predicted(filt, x, t, unit=1.0):
    return filt.score(*part(x, t, -LAST)), filt.predict(times=unit * np.array([40.0, 41.0]), **inputs(filt))


def assert_alike(case, actual, expected, rtol, unit=1.0):
    rtol *= 100 if case.diffusion == "power" else 1  # whose fit ends at a tolerance, as in ``assert_same``
    # Among features that overlap, rounding turns the draws of θ behind a forecast, so only the scores are compared.
    drawn = case.has_drift and case.build().model._structure.redundant
    for ours, theirs in [*zip(actual, expected, strict=True)][: 1 if drawn else 2]:
        for name in ("mean", "std", "lower", "upper"):
            assert_close(getattr(ours, name) / unit, getattr(theirs, name), rtol, theirs.std.detach(), name)


@cases()
def test_a_score_is_whole_and_changes_nothing(case):
    x, t = case.data()
    filt = fed(case.build(), *part(x, t, 0, -LAST))
    state, found = filt.state_dict(), filt.score(*part(x, t, -LAST))
    values = torch.from_numpy(x[-LAST:])
    assert found.mean.shape == found.z.shape == values.shape and found.log_density.shape == (LAST,)
    assert (
        found.log_density.isfinite().all()
        and (found.lower < found.mean).all()
        and (found.mean < found.upper).all()
    )
    assert torch.equal(found.z.isnan(), values.isnan())
    assert_close(found.z.nan_to_num(), ((values - found.mean) / found.std).nan_to_num())
    assert 0.5 < float(found.z.nan_to_num().square().mean().sqrt()) < 2
    assert filt.forecast(5 * DT, 3, points=2, **inputs(filt)).shape == (3, 2, case.dim)
    assert_same_state(filt, state)
    assert_same(filt(*part(x, t, -LAST)), case.expected())


@cases()
@pytest.mark.long
def test_neither_chunks_nor_earlier_calls_nor_a_resume_matter(case):
    x, t = case.data()
    expected, filt = predicted(fed(case.build(), *part(x, t, 0, -LAST)), x, t), case.build()
    stops = [0, 0, 1, 2, 20, case.rows // 2, *range(case.rows - LAST - 3, case.rows - LAST + 1)]
    for start, stop in pairwise(stops):
        filt.score(*part(x, t, start, stop))
        filt.update(*part(x, t, start, stop))
    (resumed := case.build()).load_state_dict(filt.state_dict())
    for each in (filt, resumed, copy.deepcopy(filt)):
        assert_alike(case, predicted(each, x, t), expected, 1e-6 * case.rounding)


@cases(lambda case: case.drift is not drifts.driven_equations, EVEN)  # whose cubic inputs look a row ahead
def test_single_samples_score_as_a_chunk_does_until_the_next_refit(case):
    x, t = case.data()
    start = 512 if case.rows > 560 else 128  # where a refit is due
    filt = fed(case.build(half_life=None), *part(x, t, 0, start))
    other, whole, single = copy.deepcopy(filt), filt.score(*part(x, t, start, start + 20)), []
    for row in range(start, start + 20):
        single.append(filt.score(*part(x, t, row, row + 1)))
        filt.update(*part(x, t, row, row + 1))
    together = other._score_and_update(*part(x, t, start, start + 20))
    for name in ("t", "mean", "std", "log_density"):
        assert_close(torch.cat([getattr(one, name) for one in single]), getattr(whole, name), 1e-7, what=name)
        assert_close(getattr(together, name), getattr(whole, name), 1e-7, what=name)
    assert_same(other.estimate(), filt.estimate(), 1e-9 * case.rounding)


@cases(share=ODD)
@pytest.mark.long
def test_each_stream_of_a_batch_is_predicted_as_if_alone(case):
    (x, t), other = case.data(), case.data(seed=1)[0]
    both = np.stack([other, x])
    found = predicted(fed(case.build(batch=2), *part(both, t, 0, -LAST)), both, t)
    names = ("t", "mean", "std", "lower", "upper")
    second = [replace(each, **{name: getattr(each, name)[1] for name in names}) for each in found]
    alone = predicted(fed(case.build(), *part(x, t, 0, -LAST)), x, t)
    assert_close(second[0].t, alone[0].t)
    assert_alike(case, second, alone, 1e-6 * case.rounding)


@cases(lambda case: case.rule == "sqrt", EVEN)
@pytest.mark.long
def test_units_do_not_matter(case):
    (x, t), size, unit = case.data(), 2.0**-20, 2.0**12
    expected = predicted(fed(case.build(), *part(x, t, 0, -LAST)), x, t)
    x, t = size * x, None if t is None else unit * t
    found = predicted(fed(case.build(size, unit), *part(x, t, 0, -LAST)), x, t, unit)
    assert_alike(case, found, expected, 1e-5 * case.rounding, size)
