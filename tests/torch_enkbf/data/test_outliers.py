"""Bad values in a stream that a filter sees only once."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter

import torch_enkbf as enkbf
from tests.torch_enkbf.support import assert_close
from torch_enkbf import models

pytestmark = pytest.mark.filterwarnings("ignore::torch_enkbf.EstimateWarning")
DT, COUNT, OPENING = 0.05, 6000, 32
ROWS = [700, 701, 2047, 2048, 4400]


def relaxing(kicks):
    return lfilter([np.sqrt(1 - np.exp(-2 * DT))], [1, -np.exp(-DT)], kicks)


def clean(seed=0):
    return relaxing(np.random.default_rng(seed).standard_normal(COUNT))


def spoiled(value=-999.0, rows=ROWS):
    x = clean()
    x[rows] = value
    return x


def drift(**options):
    return enkbf.EnKBF(models.OrnsteinUhlenbeck(), dt=DT, **options)


def equations(**options):
    parameters = {"rate": 1, "size": 1, "blur": 0.1}
    known = {"noise": {"x": "size"}, "observe": {"y": "x"}, "error": {"y": "blur"}}
    return enkbf.StateSpace(
        enkbf.Equations({"x": "-rate * x"}, parameters=parameters, **known), dt=DT, **options
    )


def modes(**options):
    return enkbf.Modes(dt=DT, **options)


def finds_bad_values(estimate):
    return any(advice.kind == "outlier" for advice in estimate.advice)


every_filter = pytest.mark.parametrize("build", [drift, modes, equations])


@every_filter
def test_a_stream_with_bad_values_is_not_settled_and_the_advice_names_the_flag(build):
    estimate = build()(spoiled())
    assert (estimate.status, estimate.advice[0].flags) == ("unsettled", ("--outliers", "skip"))
    assert "5 bad values" in estimate.message and "-999" in estimate.message


@every_filter
@pytest.mark.parametrize("value", [-999.0, 12.0, 1e20])
def test_to_skip_them_is_to_mark_them_as_missing(build, value):
    missing = spoiled(np.nan, [*range(OPENING), *ROWS])
    skipping, marked = build(outliers="skip")(spoiled(value)), build()(missing)
    assert (skipping.status, skipping.samples) == ("settled", COUNT - OPENING - len(ROWS))
    assert_close(skipping.mean, marked.mean, 1e-9)


def test_they_can_be_kept():
    kept, warned = drift(outliers="keep")(spoiled()), drift()(spoiled())
    assert not finds_bad_values(kept) and torch.equal(kept.mean, warned.mean)
    with pytest.raises(ValueError, match="outliers"):
        drift(outliers="drop")


def test_a_leap_in_the_latest_row_is_doubted_until_the_stream_stays():
    filt, x = drift(), clean() + 40 * (np.arange(COUNT) >= 3000)
    assert "too early" in filt(x[:3001]).message
    assert not finds_bad_values(filt(x[3001:]))


@pytest.mark.parametrize("outliers", ["warn", "skip"])
@settings(max_examples=8, derandomize=True, deadline=None)
@given(
    st.lists(st.sampled_from([1, 5, 31, 32, 33, 700, 701, 702, 2048]) | st.integers(1, COUNT - 1), max_size=6)
)
def test_neither_chunks_nor_a_reload_change_anything(outliers, cuts):
    x, filt = spoiled(), drift(outliers=outliers)
    for piece in np.split(x, sorted(set(cuts))):
        state, filt = filt.state_dict(), drift(outliers=outliers)
        filt.load_state_dict(state)
        filt.update(piece[:, None])
    ours, whole = filt.estimate(), drift(outliers=outliers)(x)
    assert (ours.message, ours.skipped) == (whole.message, whole.skipped)
    assert_close(ours.mean, whole.mean, 1e-8)


def test_a_checkpoint_goes_on_skipping(tmp_path):
    x, filt = spoiled(), drift(outliers="skip")
    filt.update(x[:701])
    enkbf.save(filt, tmp_path / "state.pt")
    later = drift(outliers="skip")
    enkbf.load(later, tmp_path / "state.pt")
    assert later(x[701:]).skipped == OPENING + len(ROWS)


@pytest.mark.parametrize("outliers", ["warn", "skip"])
def test_each_stream_of_a_batch_is_judged_alone(outliers):
    x = np.stack([clean(1), spoiled()])[..., None]
    both = drift(outliers=outliers, batch=2)(x)
    for stream in range(2):
        alone = drift(outliers=outliers)(x[stream])
        assert (both[stream].status, both[stream].skipped) == (alone.status, alone.skipped)
        assert_close(both[stream].mean, alone.mean, 1e-8)


def test_a_skipped_value_is_scored_but_does_not_move_the_next_prediction():
    x, filt = spoiled(), drift(outliers="skip")
    filt.update(x[:4390])
    z = filt.score(x[4390:4410]).z[:, 0].abs()
    assert z[10] > 1000 and z[11:].max() < 4


def real_extremes(kind, random):
    count = np.arange(COUNT)
    return {
        "Gaussian": lambda: relaxing(random.standard_normal(COUNT)),
        "heavy kicks": lambda: relaxing(random.standard_t(3, COUNT)),
        "heavy sensor": lambda: relaxing(random.standard_normal(COUNT)) + 0.3 * random.standard_t(3, COUNT),
        "jumps": lambda: relaxing(random.standard_normal(COUNT) + 30 * (count % 997 == 500)),
        "louder": lambda: relaxing(random.standard_normal(COUNT) * np.where(count < 3000, 1, 20)),
    }[kind]()


@pytest.mark.parametrize("kind", ["Gaussian", "heavy kicks", "heavy sensor", "jumps", "louder"])
def test_real_extremes_are_no_bad_values(kind):
    random = np.random.default_rng(3)
    x = np.stack([real_extremes(kind, random) for _ in range(40)])[..., None]
    found = drift(batch=len(x))(x)
    assert np.mean([finds_bad_values(found[path]) for path in range(len(x))]) <= 0.1


@pytest.mark.parametrize("rows", [[1000], [1001], [1001, 1002]])
def test_a_bad_value_beside_an_inputs_switch_is_found_and_so_are_later_ones(rows):
    u = (np.arange(COUNT) >= 1000).astype(float)
    forced = enkbf.EnKBF(models.Forced(models.OrnsteinUhlenbeck(), inputs=["u"]), dt=DT)
    assert f"{len(rows) + 1} bad values" in forced(spoiled(rows=[*rows, 1500]), u=u).message


def test_a_leap_that_an_input_explains_is_no_bad_value():
    u = np.zeros(COUNT)
    u[[1000, 3000]], u[[1001, 3001]] = 300, -300
    x = relaxing(np.random.default_rng(0).standard_normal(COUNT) + np.roll(u, 1))
    forced = enkbf.EnKBF(models.Forced(models.OrnsteinUhlenbeck(), inputs=["u"]), dt=DT)
    assert finds_bad_values(drift()(x)) and not finds_bad_values(forced(x, u=u))
