"""Pooling the tracks of one system."""

import numpy as np
import pytest
from torch.distributions import Normal

import torch_enkbf as enkbf
from tests.contract import drifts
from tests.contract.cases import SHAPES, Case, cases
from tests.torch_enkbf.support import DT, A, assert_close, assert_same, assert_same_state, fed, path


def mergeable(case):
    return case.rule == "sqrt" and not (case.forgets or case.alarm)


def after_outages(*tracks):
    t = [DT * np.arange(len(x)) + 1000 * k for k, x in enumerate(tracks)]
    return np.concatenate(tracks), np.concatenate(t)


# Added noise is drawn afresh in each filter, and a nonlinear drift is regressed about each filter's own estimate.
# Tracks without stamps each start at time 0, so a forced model has a test of its own.
@cases(
    lambda case: (
        mergeable(case)
        and case.method != "noisy"
        and case.drift is not drifts.nonlinear
        and not case.build().needs.time
    )
)
def test_merging_equals_one_stream_with_an_outage(case):
    # With 512 steps each, the two streams' segments line up with those of the long one.
    tracks = path(case.dim, 513, seed=0), path(case.dim, 513, seed=1) + 0.5
    tracks = [np.exp(x / 2) for x in tracks] if case.lifted else tracks
    ours, theirs = (fed(case.build(dt=DT), x) for x in tracks)
    state = theirs.state_dict()
    ours.merge(theirs)
    merged, whole = ours.estimate(), case.build()(*after_outages(*tracks))
    assert (merged.samples, merged.time) == (1026, pytest.approx(1024 * DT))
    tolerance = 1e-8
    if case.drift in (drifts.cubic, drifts.quadratic) and case.method in ("midpoint", "rough"):
        tolerance = 1e-5  # central differences
    assert_close(merged.mean, whole.mean, tolerance)
    assert_close(merged.cov, whole.cov, tolerance)
    assert_close(merged.diffusion, whole.diffusion, tolerance)
    if case.diffusion in SHAPES and case.drift is not drifts.many_random:  # that is fitted where the data lay
        assert_close(list(merged.noise.values()), list(whole.noise.values()), 100 * tolerance)
    assert_same_state(theirs, state)


@pytest.mark.parametrize("method", ["auto", "subsampled", "delayed"])
def test_a_merged_filter_goes_on_with_its_own_stream(method):
    case, first, second = Case(drifts.linear, method), path(2, 900), path(2, 333, seed=1) + 1
    ours = fed(case.build(), first[:401])
    ours.merge(fed(case.build(), second))
    merged, whole = ours(first[401:]), case.build()(*after_outages(second, first))
    assert_close(merged.mean, whole.mean)
    # The segments are cut elsewhere, and a deviation measured from some 40 of them is good to a tenth.
    assert abs((merged.std / whole.std).log().mean()) < 0.15


@cases(mergeable)
def test_merging_with_an_empty_filter(case):
    full, empty = fed(case.build(), *case.data()), case.build()
    full.merge(empty)
    empty.merge(full)
    assert_same(full.estimate(), case.expected())
    assert_same(empty.estimate(), case.expected())


def test_a_pool_that_began_empty_can_take_a_stream_of_its_own():
    case, first, second = Case(drifts.ou, "subsampled"), path(1, 400), path(1, 400, seed=1) + 5
    pool = case.build()
    pool.merge(fed(case.build(), first))
    assert_close(pool(second).mean, case.build()(*after_outages(first, second)).mean)


def test_many_short_tracks_and_the_prior_counts_once():
    def build():
        return enkbf.EnKBF(
            enkbf.models.ScaledLinear(A), dt=DT, method=enkbf.Ito(), prior=Normal(0, 1), diffusion=1
        )

    tracks, pool = [path(2, 5 + seed, seed) for seed in range(30)], build()
    for x in tracks:
        pool.merge(fed(build(), x))
    information = 1 + sum(DT * ((x[:-1] @ A.T) ** 2).sum() for x in tracks)
    score = sum((x[:-1] @ A.T * np.diff(x, axis=0)).sum() for x in tracks)
    assert_close(pool.estimate().mean, [score / information])
    assert_close(pool.estimate().cov, [[1 / information]])


def test_nonlinear_tracks_pool_to_about_the_answer_of_one_stream():
    case, tracks = Case(drifts.nonlinear, "ito", prior="positive"), [path(1, 3000, seed) for seed in (0, 1)]
    ours, theirs = (fed(case.build(), x) for x in tracks)
    ours.merge(theirs)
    whole = case.build()(*after_outages(*tracks))
    assert_close(ours.estimate().mean, whole.mean, 0.5, whole.std)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": enkbf.Ito()}, "method"),
        ({"diffusion": 2.0}, "diffusion"),
        ({"half_life": 5.0}, "half_life"),
        ({"batch": 2}, "batch"),
        ({"alarm": enkbf.ChangeAlarm(100)}, "alarm"),
        ({"model": enkbf.models.Linear(2)}, "model"),
        ({"model": enkbf.models.ScaledLinear(2 * A)}, "another drift"),
        ({"model": enkbf.models.ScaledLinear(A, B=A)}, "model"),
        ({"innovation": "stochastic", "prior": Normal(0, 1), "method": enkbf.Ito()}, "innovation"),
    ],
)
def test_unlike_filters_are_refused(options, message):
    plain = {"model": enkbf.models.ScaledLinear(A), "dt": DT}
    x = np.stack([path(2, 50)] * 2) if "batch" in options else path(2, 50)
    filters = fed(enkbf.EnKBF(**plain), path(2, 50)), fed(enkbf.EnKBF(**plain | options), x)
    for ours, theirs in (filters, filters[::-1]):
        state = ours.state_dict()
        with pytest.raises(ValueError, match=message):
            ours.merge(theirs)
        assert_same_state(ours, state)


def test_bases_with_the_same_names_and_other_fields_are_refused():
    ours, theirs = (
        fed(enkbf.EnKBF(enkbf.models.Basis(fn, 1, ["a"]), dt=DT), path(1, 50))
        for fn in (lambda x: -x[..., None], lambda x: -(x[..., None] ** 3))
    )
    with pytest.raises(ValueError, match="model"):
        ours.merge(theirs)


def test_only_another_filter_can_be_merged():
    filt = enkbf.EnKBF(enkbf.models.ScaledLinear(A))
    for other in (filt, filt.estimate(), enkbf.SGD(filt.model)):
        with pytest.raises(TypeError, match="another EnKBF"):
            filt.merge(other)


def test_very_many_tracks_too_short_for_a_block_of_four():
    random = np.random.default_rng(0)
    tracks = [random.standard_normal(2500)]
    for _ in range(3):  # rate 1 and diffusion 2, at a step of 0.1
        tracks.append(np.exp(-0.1) * tracks[-1] + np.sqrt(-np.expm1(-0.2)) * random.standard_normal(2500))
    t = (10 * np.arange(2500)[:, None] + 0.1 * np.arange(4)).ravel()
    part, pooled = (enkbf.EnKBF(enkbf.models.OrnsteinUhlenbeck(), max_gap=1) for _ in range(2))
    part.update(np.stack(tracks, 1).ravel(), t)
    for _ in range(10):
        pooled.merge(part)
    assert_close(pooled.estimate().mean, part.estimate().mean)
    assert pooled.estimate().diffusion.item() == pytest.approx(2, rel=0.1)
