"""A cycle given by name or as a duration is the one with that period in the filter's unit, or is refused."""

import copy
import pickle
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
import torch

import torch_enkbf as enkbf
from torch_enkbf import models

HOURS = np.arange(300.0)
X = np.sin(2 * np.pi * HOURS / 24) + 0.3 * np.random.default_rng(0).standard_normal(len(HOURS))
DATED = pd.DataFrame({"x": X}, pd.Timestamp("2025-01-01") + pd.to_timedelta(HOURS, "h"))
FILTERS = {
    "EnKBF": lambda cycles, **more: enkbf.EnKBF(forced(cycles), **more),
    "SGD": lambda cycles, **more: enkbf.SGD(forced(cycles), **more),
    "Modes": lambda cycles, **more: enkbf.Modes("white", cycles=cycles, **more),
}
every_filter = pytest.mark.parametrize("build", FILTERS.values(), ids=FILTERS)


def forced(cycles):
    return models.Forced(models.OrnsteinUhlenbeck(), cycles=cycles)


def assert_same(filt, other, *data):
    for each in (filt, other):
        each.update(*data)
    ours, theirs = filt.estimate(warn=False), other.estimate(warn=False)
    assert ours.names == theirs.names and torch.equal(ours.mean, theirs.mean) and repr(filt) == repr(other)


@every_filter
def test_dates_count_in_seconds_and_a_label_gives_another_unit(build):
    assert_same(build(["day"]), build([86400]), DATED)
    assert_same(build("week").label(time_unit="day"), build([7]).label(time_unit="day"), DATED)
    assert_same(build(["day", 10], dt=1).label(time_unit="h"), build([24, 10], dt=1), X)


@pytest.mark.parametrize(
    ("period", "days"),
    [
        ("year", 365.2425),
        (np.timedelta64(1, "Y"), 365.2425),
        (timedelta(hours=36), 1.5),
        (pd.Timedelta("2D"), 2),
    ],
)
def test_names_and_durations(period, days):
    filt = FILTERS["EnKBF"]([period]).label(time_unit="h").label(time_unit="day")
    assert filt.model.names == forced([days]).names


@every_filter
@pytest.mark.parametrize("period", ["day", timedelta(days=1)])
def test_times_in_an_unknown_or_another_unit_are_refused(build, period):
    filt = build([period], dt=1)
    if isinstance(period, str):
        with pytest.raises(ValueError, match=r"unit of the times.*time_unit"):
            filt.update(X, HOURS)
        with pytest.raises(ValueError, match="unit of the times"):
            filt.update_increments(np.diff(X), start=X[0])
    else:  # as released, a duration counts in seconds where nothing states a unit
        assert_same(build([period], dt=3600), build([86400], dt=3600), X)
    with pytest.raises(ValueError, match="'frames', whose length is not known"):
        filt.label(time_unit="frames")
    with pytest.raises(ValueError, match=r"label\(time_unit='h'\)"):
        build([period]).update(pd.DataFrame({"time (h)": HOURS, "x": X}))
    assert_same(filt.label(time_unit="h"), build([24], dt=1), X)


def test_the_step_is_checked_in_the_filters_unit():
    FILTERS["Modes"]("day", dt=3.6e6).label(time_unit="ms")
    filt = FILTERS["Modes"]("day", dt=1)
    with pytest.raises(ValueError, match="does not span more than two steps"):
        filt.label(time_unit="day")
    assert_same(filt.label(time_unit="h"), FILTERS["Modes"](24, dt=1), X)
    with pytest.raises(TypeError, match="a name such as 'day'"):
        forced(["fortnight"])


def test_a_label_keeps_the_module_and_leaves_the_given_model(tmp_path):
    model, calls = forced(["day"]), []
    filt = enkbf.EnKBF(model, dt=1).float().eval().label(columns="x")
    with filt.register_forward_hook(lambda *_: calls.append(1)):
        assert filt.label(time_unit="h")(X).mean.dtype == torch.float32
    assert calls and not filt.training and filt.labels.columns == ("x",) and "cycle:86400:cos" in model.names
    enkbf.save(filt, tmp_path / "state.pt")
    fresh = enkbf.EnKBF(model, dt=1).float()
    with pytest.raises(enkbf.CheckpointError):
        enkbf.load(fresh, tmp_path / "state.pt")
    enkbf.load(fresh.label(time_unit="h"), tmp_path / "state.pt")
    for other in (fresh, copy.deepcopy(filt), pickle.loads(pickle.dumps(filt))):
        assert_same(other.label(time_unit="h"), copy.deepcopy(filt), X)


def test_fit_counts_a_models_named_cycle_in_its_own_unit():
    result = enkbf.fit(X, 1.0, model=forced(["day"]), time_unit="h")
    assert "cycle:24:cos" in result.names
