"""A stream that is well under way, fed as most are: plain arrays, a linear drift and the default method.

Such chunks are worth shortcuts, and none may show. The whole state is compared, with that of a run in one chunk or of
one whose chunks require a gradient.
"""

import copy
import pickle
from functools import cache

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from matplotlib import pyplot
from scipy.signal import lfilter

import torch_enkbf as enkbf
from tests.torch_enkbf.support import DT, A, assert_close, assert_same, assert_same_state, fed, uneven_times
from torch_enkbf import models

pytestmark = pytest.mark.filterwarnings("ignore::torch_enkbf.EstimateWarning")

MODELS = {
    "scaled": lambda: models.ScaledLinear(A.copy()),
    "known part": lambda: models.ScaledLinear(A.copy(), 0.3 * A.T, [0.5, -1.0]),
    "scalar": models.OrnsteinUhlenbeck,
    "wide": lambda: models.Linear(3),
    "forced": lambda: models.Forced(models.OrnsteinUhlenbeck(), trend=1, cycles=[3.1]),
}
every_model = pytest.mark.parametrize("name", MODELS)
ROWS, START, EPOCH = 9000, 300, 1.7e9
# Chunks of 1 to 17 rows, then some that end before, at and after a doubling, and one that crosses two.
CUTS = [*(START + np.arange(18).cumsum()), 1023, 1024, 1025, 1026, 2047, 2048, 2049, 2050, 2700, 8500]


@cache
def _walk(shape, dt):
    noise = np.random.default_rng(0).standard_normal(shape)
    return lfilter([dt**0.5], [1, dt - 1], noise, axis=-2)


def walk(*shape, dt=DT):
    """Independent coordinates that revert to 0 at rate 1, ``(..., n, d)``."""
    return np.array(_walk(shape, dt), order="C")


def both(name, **options):
    return [enkbf.EnKBF(MODELS[name](), **{"dt": DT} | options) for _ in range(2)]


def with_gradient(filt, x, t=None):
    return fed(filt, torch.tensor(x, requires_grad=True), t)


def under_way(name, **options):
    """Return a filter that has had a few plain chunks, one that had them with a gradient, and more rows."""
    ours, theirs = both(name, **options)
    x = walk(*([ours.batch] if ours.batch else []), 5000, ours.dim)
    first, rest = np.split(x, [1500], -2)
    return fed(ours, first, None, [START, 1100]), with_gradient(theirs, first), rest


def assert_close_states(ours, theirs, ignored=()):
    ours, theirs = ours.state_dict(), theirs.state_dict()
    assert ours.keys() == theirs.keys()
    for key, value in theirs.items():
        if key.endswith(ignored):
            continue
        if value.is_floating_point():
            assert torch.equal(ours[key].isnan(), value.isnan()), key
            known = ~value.isnan()
            assert_close(ours[key][known], value[known], 1e-9, what=key)
        else:
            assert torch.equal(ours[key], value), key


def frozen(filt):
    return copy.deepcopy(filt.state_dict())


@pytest.fixture(params=[1, 2], ids="{} threads".format)
def threads(request):
    before = torch.get_num_threads()
    torch.set_num_threads(request.param)
    yield
    torch.set_num_threads(before)


@every_model
@pytest.mark.parametrize("clock", ["dt", "even", "uneven", "epoch"])
def test_chunks_that_end_around_a_doubling(name, clock):
    ours, theirs = both(name)
    x, uneven = walk(ROWS, ours.dim), uneven_times(ROWS)
    t = {"dt": None, "even": DT * np.arange(ROWS), "uneven": uneven, "epoch": EPOCH + uneven}[clock]
    assert_close_states(fed(ours, x, t, CUTS), with_gradient(theirs, x, t))


@pytest.mark.parametrize("form", [np.asarray, torch.from_numpy, lambda v: v.repeat(2)[::2], list])
def test_a_scalar_stream_may_come_as_a_vector(form):
    (ours, theirs), x, t = both("scalar"), walk(3000, 1), uneven_times(3000)
    for rows in (slice(START), slice(START, 2000), slice(2000, None)):
        ours.update(form(x[rows, 0]), form(t[rows]))
    assert_close_states(ours, fed(theirs, x, t))


@every_model
@pytest.mark.parametrize("flaw", ["rows", "rows under dt", "stamps", "outages"])
def test_missing_rows_and_outages_at_the_borders_of_chunks(name, flaw):
    ours, theirs = both(name)
    x, t = walk(ROWS, ours.dim), EPOCH + uneven_times(ROWS)
    places = [301, 302, 320, 1023, 1500, 2699, 2700, *range(5000, 5003), *range(6000, 6040)]
    if flaw == "outages":
        t += 50.0 * np.isin(np.arange(ROWS), places[:7]).cumsum()
    else:
        (t if flaw == "stamps" else x[:, -1])[places] = np.nan
    t = None if flaw == "rows under dt" else t
    fed(ours, x, t, [*CUTS, 4000, 5001, 5500, 6010, 6020, 7000])
    assert ours.estimate().outages > 0
    assert_close_states(ours, fed(theirs, x, t))


@every_model
def test_runs_of_equal_values_cross_the_borders_of_chunks(name):
    ours, theirs = both(name)
    x = walk(ROWS, ours.dim)
    x[:2300] = np.round(4 * x[:2300]) / 4
    x[2690:2710, -1], x[3000, 0], x[3499, -1] = x[2689, -1], x[2999, 0], x[3498, -1]
    assert_close_states(fed(ours, x, None, [*CUTS, 2695, 2710, 3000, 3200, 3500, 4000]), fed(theirs, x))


@every_model
def test_forgetting(name):
    ours, theirs = both(name, half_life=3.0)
    x = walk(ROWS, ours.dim)
    assert_close_states(fed(ours, x, None, CUTS), fed(theirs, x))


@given(
    name=st.sampled_from(list(MODELS)),
    cuts=st.lists(st.integers(0, 4500), max_size=12),
    missing=st.lists(st.integers(1, 4499), max_size=3),
    stamped=st.booleans(),
    decimals=st.sampled_from([1, 3, 15]),
)
def test_any_chunks(name, cuts, missing, stamped, decimals):
    ours, theirs = both(name)
    x, t = walk(4500, ours.dim).round(decimals), uneven_times(4500) if stamped else None
    x[missing] = np.nan
    assert_close_states(fed(ours, x, t, cuts), fed(theirs, x, t))


@pytest.mark.parametrize("name", ["scaled", "scalar"])
def test_a_stream_of_over_a_million_rows(name):
    ours, theirs = both(name, dt=1e-3)
    x = walk(1_250_000, ours.dim, dt=1e-3)
    cuts = [START, *range(7001, len(x), 41_003), 2**17 + 1, 2**20, 2**20 + 1, 2**20 + 700, 2**20 + 2049]
    fed(ours, x, None, cuts)
    assert ours.state_dict()["groups.0.rule.sums.skipping"][0, 0] > 0
    assert_same(ours.estimate(), theirs(x), 1e-8)
    # A long stream stops reading the finest levels of these sums, and what is left in them depends on the chunks.
    assert_close_states(ours, theirs, ignored=("sums.probes", "sums.noise", "sums.squares"))


@pytest.mark.long
@every_model
@pytest.mark.parametrize("kind", ["dt", "shared times", "own times", "own missing rows"])
def test_batches(name, kind, threads):
    ours, theirs = both(name, batch=3)
    x = walk(3, 40_000, ours.dim)
    own = np.stack([uneven_times(40_000, seed) for seed in range(3)])
    t = {"shared times": own[0], "own times": own}.get(kind)
    if kind == "own missing rows":
        x[0, [400, 3000]], x[2, [4999, 5000, 7000]] = np.nan, np.nan
    fed(ours, x, t, [START, 301, 310, 800, 5000, 5500])  # the last chunk is worth sharing among threads
    torch.set_num_threads(1)
    assert_close_states(ours, fed(theirs, x, t))


@every_model
@pytest.mark.parametrize("batch", [None, 2])
def test_a_refused_value_leaves_the_state_wherever_it_lies(name, batch):
    ours, theirs, x = under_way(name, batch=batch)
    state = frozen(ours)
    for rows in (2, 37, 700):
        size = x[..., :rows, :].size
        for place in {*range(min(size, 20)), size // 2, *range(max(size - 20, 0), size)}:
            for value in (np.inf, -np.inf, 1e150, -1e150):
                chunk = x[..., :rows, :].copy()
                chunk.flat[place] = value
                with pytest.raises(ValueError):
                    ours.update(chunk)
        assert_same_state(ours, state)
    assert_close_states(fed(ours, x), fed(theirs, x))


@every_model
@pytest.mark.parametrize("own", [False, True], ids=["one stream", "own times"])
def test_a_refused_time_leaves_the_state_wherever_it_lies(name, own):
    ours, theirs = both(name, batch=2 if own else None)
    x, t = walk(2, 3000, ours.dim), np.stack([uneven_times(3000, seed) for seed in range(2)])
    x, t = (x, t) if own else (x[0], t[0])
    fed(theirs, x, t)
    state = frozen(fed(ours, x[..., :1500, :], t[..., :1500], [START]))
    x, t = x[..., 1500:, :].copy(), t[..., 1500:]
    for place in (0, 1, 700, 1499):
        for change in (-0.1, -np.inf, np.inf):
            stamps = t.copy()
            np.atleast_2d(stamps)[-1, place] += change
            with pytest.raises(ValueError):
                ours.update(x, stamps)
            assert_same_state(ours, state)
    assert_close_states(fed(ours, x, t), theirs)


@every_model
def test_later_chunks_change_no_earlier_estimate_or_state(name):
    ours, theirs, x = under_way(name)
    estimate, state, expected = ours.estimate(), ours.state_dict(), frozen(ours)
    fed(ours, x, None, [5, 20, 100, 600])
    assert [key for key in state if not torch.equal(state[key], expected[key])] == []
    assert_same(estimate, theirs.estimate(), 1e-8)


def curves(estimate):
    figure = estimate.plot()
    pyplot.close(figure)
    return np.concatenate([line.get_xydata() for axes in figure.axes for line in axes.lines])


@pytest.mark.parametrize("rows", [4000, 11_000])
def test_later_chunks_do_not_change_what_an_estimate_draws(rows):
    x = walk(40_000, 1)
    ours, theirs = (fed(filt, x[:rows], None, range(1000, rows, 1000)) for filt in both("scalar"))
    estimate = ours.estimate()
    fed(ours, x[rows:], None, range(1000, len(x) - rows, 1000))
    np.testing.assert_array_equal(curves(estimate), curves(theirs.estimate()))


@every_model
@pytest.mark.parametrize(
    "clone", [copy.deepcopy, lambda f: pickle.loads(pickle.dumps(f))], ids=["copy", "pickle"]
)
def test_a_copy_goes_its_own_way(name, clone):
    ours, theirs, x = under_way(name)
    other, state = clone(ours), frozen(ours)
    fed(ours, -x, None, [5, 100])
    assert_same_state(other, state)
    state = frozen(ours)
    fed(other, x, None, [5, 100])
    assert_same_state(ours, state)
    assert_close_states(other, fed(theirs, x))


def another(filt):
    return fed(enkbf.EnKBF(copy.deepcopy(filt.model), dt=DT), 2 + walk(2500, filt.dim))


def in_inference_mode(filt):
    with torch.inference_mode():
        fed(filt, torch.from_numpy(walk(900, filt.dim)), None, [100, 700])


def increments(filt, **options):
    filt.update_increments(np.diff(walk(900, filt.dim), axis=0), **options)


BETWEEN = {
    "load": lambda filt: filt.load_state_dict(another(filt).state_dict()),
    "reset": lambda filt: filt.reset(),
    "merge": lambda filt: filt.merge(another(filt)),
    "float": lambda filt: filt.float(),
    "estimate": lambda filt: filt.estimate().advice,
    "inference mode": in_inference_mode,
    "increments": increments,
    "increments from elsewhere": lambda filt: increments(filt, start=np.full(filt.dim, 3.0)),
}


@pytest.mark.long
@every_model
@pytest.mark.parametrize("action", BETWEEN)
def test_what_happens_between_chunks_is_seen(name, action):
    ours, theirs, x = under_way(name)
    for filt in (ours, theirs):
        BETWEEN[action](filt)
    assert_close_states(fed(ours, x, None, [START, 400, 3000]), with_gradient(theirs, x))


CHANGES = {
    "in place": lambda model: model.A.mul_(1.5),
    "replaced": lambda model: setattr(model, "A", 1.5 * model.A),
    "loaded": lambda model: model.load_state_dict(model.state_dict() | {"A": 1.5 * model.A}),
    "through data": lambda model: model.A.data.mul_(1.5),
    "data replaced": lambda model: setattr(model.A, "data", 1.5 * model.A),
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("name", ["scaled", "known part"])
def test_a_changed_buffer_is_seen(name, change):
    ours, theirs, x = under_way(name)
    for filt in (ours, theirs):
        CHANGES[change](filt.model)
    assert_close_states(fed(ours, x, None, [100, 3000]), with_gradient(theirs, x))


@pytest.mark.parametrize("of", ["buffer", "chunk"])
def test_a_gradient_may_be_asked_for_later(of):
    ours, theirs, x = under_way("scaled")
    gradients = []
    for filt in (ours, theirs):
        chunk = torch.tensor(x[:200])
        leaf = (chunk if of == "chunk" else filt.model.A).requires_grad_()
        gradients += torch.autograd.grad(filt(chunk).mean.sum(), leaf)
        leaf.requires_grad_(False)
    assert gradients[1].abs().max() > 0
    assert_close(*gradients, 1e-8)
    assert_close_states(fed(ours, x[200:], None, [100, 3000]), with_gradient(theirs, x[200:]))
