"""Data that no diffusion would give are refused, or leave an estimate that can be read."""

import json

import numpy as np
import pytest

from tests.contract.cases import cases

ROWS = 600
COUNT = np.arange(ROWS)[:, None]
FAULTS = {
    "zero": lambda x: 0 * x,
    "fill value": lambda x: np.where(COUNT[: len(x)] == 100, 9.97e36, x),
    "no noise": lambda x: 0 * x + np.exp(-0.02 * COUNT[: len(x)]),
}


@cases(lambda case: case.rows == ROWS)
@pytest.mark.parametrize("fault", FAULTS)
def test_the_estimate_stays_finite(case, fault):
    (x, t), filt = case.data(), case.build()
    try:
        filt.update(FAULTS[fault](x), t)
    except ValueError as error:
        assert "refused" in str(error)
    estimate = filt.estimate()
    assert estimate.mean.isfinite().all() and estimate.ensemble.isfinite().all()
    assert estimate.diffusion.isfinite().all() and not estimate.cov.isnan().any()
    assert str(estimate) and json.dumps(estimate.to_dict(), allow_nan=False)


@cases(lambda case: case.diffusion is None and case.rule != "sqrt")
def test_a_series_that_never_moved_has_not_settled(case):
    x, t = case.data()
    assert case.build()(0 * x, t).status == "warming up"
