"""Inputs count on every row that has them, whether or not it has a state."""

import numpy as np
import pytest
import torch
from scipy.signal import lfilter
from torch.distributions import Normal

import torch_enkbf as enkbf
from tests.torch_enkbf.support import assert_same, assert_same_state
from torch_enkbf import models
from torch_enkbf.data.clock import Chunk, Clock
from torch_enkbf.data.validate import INTERPOLATIONS

pytestmark = pytest.mark.filterwarnings("ignore::torch_enkbf.EstimateWarning")
kinds = pytest.mark.parametrize("kind", INTERPOLATIONS)
RATE, EVERY = 0.02, 5


def well(samples=200, every=EVERY, rate=RATE, paths=1, memory=0.0, seed=0):
    """Return a level, read on one row in ``every``, and the rain that raises it with a gain of 1: ``(paths, n)``."""
    random, count, kept = np.random.default_rng(seed), samples * every + 1, np.exp(-rate)
    rain = random.exponential(1, (paths, count)) * (random.random((paths, count)) < 0.3)
    rain = lfilter([1 - memory], [1, -memory], rain)
    response = lfilter([0, (1 - kept) / rate], [1, -kept], rain - 0.3)
    x = response + 0.3 / rate + lfilter([0.2], [1, -kept], random.standard_normal(rain.shape))
    x[:, np.arange(count) % every > 0] = np.nan
    return x, rain


def forced(kind="hold", model=None, **more):
    return models.Forced(model or models.OrnsteinUhlenbeck(), inputs=["rain"], interpolation=kind, **more)


def bent(x, theta):
    return -0.02 * theta[..., :1].exp() * x + theta[..., 1:]


def nonlinear(kind):
    model = forced(kind, models.Nonlinear(bent, 1, ["log_rate", "offset"]))
    return enkbf.EnKBF(model, prior=Normal(0.0, 1.0), members=16)


def stepping(kind, **options):
    return enkbf.EnKBF(forced(kind), prior=Normal(0.0, 2.0), method=enkbf.Subsampled(9.9), **options)


FILTERS = {
    "auto": lambda kind: enkbf.EnKBF(forced(kind), dt=1),
    "alarm": lambda kind: enkbf.EnKBF(forced(kind, trend=1), half_life=2000, alarm=enkbf.ChangeAlarm(1e6)),
    "noise": lambda kind: enkbf.EnKBF(forced(kind), diffusion=enkbf.noise.Polynomial(1)),
    "features": lambda kind: enkbf.EnKBF(forced(kind, models.Polynomial(1, 2))),
    "nonlinear": nonlinear,
    "particles": lambda kind: stepping(kind, innovation="deterministic", members=8),
    "sgd": lambda kind: enkbf.SGD(forced(kind), method=enkbf.Ito()),
    "feedback": lambda kind: enkbf.EnKBF(forced(kind, feedback=True), method=enkbf.Subsampled(9.9)),
    **{
        type(method).__name__: lambda kind, method=method: enkbf.EnKBF(forced(kind), method=method)
        for method in (
            enkbf.Ito(),
            enkbf.Subsampled(9.9),
            enkbf.Midpoint(9.9),
            enkbf.RoughPath(9.9),
            enkbf.Filtered(5.0),
            enkbf.Delayed(9.9),
        )
    },
}


def fed(filt, x, u, t=None, cuts=()):
    t = np.arange(len(x)) if t is None else t
    for rows in np.split(np.arange(len(x)), cuts):
        filt.update(x[rows], t[rows], u[rows])
    return filt


def step_means(kind, t, u, valid):
    """Return what the clock gives as the mean inputs of the steps between the ``valid`` rows."""
    needs, x = forced(kind).needs, torch.zeros(1, len(t), 1, dtype=torch.float64)
    samples = Clock().read(Chunk(x, t, None, valid, torch.tensor(u)[None]), np.inf, needs)
    ((_, _, steps),) = samples.runs(None)
    return steps.mean_inputs(needs.hold)[0].numpy()


@pytest.mark.parametrize("kind", ["hold", "backward", "linear"])
def test_a_step_takes_the_mean_of_each_input_through_its_own_rows(kind):
    random = np.random.default_rng(0)
    t, u = random.integers(1, 5, 200).cumsum().astype(float), random.standard_normal((200, 2))
    valid = random.random(200) < 0.2
    u[~valid[:, None] & (random.random(u.shape) < 0.4)] = np.nan
    t[np.flatnonzero(~valid)[::9]] = np.nan
    borders, expected = t[valid], []
    for column in u.T:
        known = ~np.isnan(column + t)
        at, values, grid = t[known], column[known], np.arange(borders[0], borders[-1]) + 0.5
        rows = at.searchsorted(grid) - (kind == "hold")
        fine = np.interp(grid, at, values) if kind == "linear" else values[rows]
        expected.append([part.mean() for part in np.split(fine, (borders[1:-1] - borders[0]).astype(int))])
    np.testing.assert_allclose(step_means(kind, t, u, valid), np.transpose(expected), atol=1e-12)


@pytest.mark.parametrize("every", [1, 3])
def test_cubic_is_exact_for_a_cubic_once_it_has_four_rows(every):
    t, curve = (
        np.random.default_rng(0).uniform(0.5, 1.5, 40).cumsum(),
        np.polynomial.Polynomial([3, 2, -1, 0.1]),
    )
    valid = np.arange(40) % every == 0
    means = step_means("cubic", t, curve(t)[:, None], valid)[2:, 0]
    np.testing.assert_allclose(means, (np.diff(curve.integ()(t[valid])) / np.diff(t[valid]))[2:], rtol=1e-10)


def test_cubic_does_not_swing_after_crowded_or_repeated_rows():
    t, u = np.array([0, 1, 1, 1.001, 2, 3]), np.array([0.0, 0, 1, -1, 0, 0])[:, None]
    assert np.abs(step_means("cubic", t, u, np.ones(6, bool))).max() <= 1


@pytest.mark.parametrize("name", [name for name in FILTERS if name != "feedback"])
def test_every_filter_finds_the_gain(name):
    (x,), (u,) = well(600)
    x, u = x - 15, u - 0.3  # as SGD needs
    estimate = fed(FILTERS[name]("hold"), x, u).estimate()
    assert estimate["input:rain"].mean == pytest.approx(1, abs=0.2)
    assert estimate.alarms == 0 and not estimate.advice


@pytest.mark.parametrize("name", FILTERS)
def test_it_is_as_if_each_sample_held_the_mean_of_its_step(name):
    (x,), (u,) = well()
    x, u = x - 15, u - 0.3
    u[:EVERY] = u[0]  # the first input is where the features are centred
    means = np.append(u[:-1].reshape(-1, EVERY).mean(1), u[-1])
    sparse = fed(FILTERS[name]("hold"), x, u).estimate()
    whole = fed(FILTERS[name]("hold"), x[::EVERY], means, np.arange(len(x))[::EVERY]).estimate()
    assert ((sparse.mean - whole.mean).abs() < (0.1 if name == "nonlinear" else 1e-6) * whole.std).all()
    assert sparse.status == whole.status and sparse.skipped == len(x) - len(means)


def test_backward_is_hold_with_the_inputs_one_row_later():
    for every in (1, EVERY):
        (x,), (u,) = well(every=every)
        late = fed(enkbf.EnKBF(forced("backward")), x, np.roll(u, 1)).estimate()
        torch.testing.assert_close(late.mean, fed(enkbf.EnKBF(forced()), x, u).estimate().mean)


def mixed():
    """Return a record with rows before the first state, whole rows, missing inputs, a missing time and an outage."""
    (x,), (u,) = well(1000, every=1)
    x, u, t, rows = x - 15, u - 0.3, np.arange(len(x), dtype=float), np.arange(len(x))
    x[(rows % 3 != 2) & ((rows < 200) | (rows > 300))] = np.nan
    u[[30, 31, 35, 420, 421]], t[51] = np.nan, np.nan
    x[600:700] = np.nan
    return x, u, t


@pytest.mark.parametrize(
    ("name", "kind"),
    [(name, INTERPOLATIONS[k % 4]) for k, name in enumerate(FILTERS)]
    + [("nonlinear", "linear"), ("auto", "linear"), ("auto", "cubic")],
)
def test_any_chunks_and_a_checkpoint_among_rows_without_a_state(name, kind, tmp_path):
    x, u, t = mixed()
    first = fed(FILTERS[name](kind), x[:421], u[:421], t[:421], [*range(1, 40), 210, 220, 290, 303, 304])
    enkbf.save(first, tmp_path / "state.pt")
    enkbf.load(second := FILTERS[name](kind), tmp_path / "state.pt")
    fed(second, x[421:], u[421:], t[421:], [1, 2, 190, 200])
    assert_same(second.estimate(), fed(FILTERS[name](kind), x, u, t).estimate(), 1e-7)


def test_samples_that_are_summed_again_keep_their_inputs():
    x, u, t = (part[200:] for part in mixed())  # the whole rows come first
    filt = fed(nonlinear("linear"), x, u, t, [50])
    again = [run.mean_inputs(False)[0] for _, run in filt._groups()[0].rule.recent.runs(1)]
    expected = step_means("linear", t, u[:, None], ~np.isnan(x + u))
    outage = len(again[0])
    assert len(again) == 2
    np.testing.assert_allclose(torch.cat(again), np.delete(expected, outage, 0), atol=1e-12)


@kinds
def test_each_stream_of_a_batch_has_its_own_rows(kind):
    x, u = well(60, paths=3)
    u[1, 7], u[2, 98] = np.nan, np.nan
    x[0, 200] = np.nan  # only from here do the streams' samples differ
    batch = enkbf.EnKBF(forced(kind), dt=1, batch=3)
    for rows in (slice(99), slice(99, None)):
        batch.update(x[:, rows], u=u[:, rows, None])
    for b in range(3):
        assert_same(batch.estimate()[b], enkbf.EnKBF(forced(kind), dt=1)(x[b], u=u[b]))


def test_a_refused_chunk_leaves_the_waiting_inputs_alone():
    (x,), (u,) = well(20)
    filt = fed(enkbf.EnKBF(forced()), x[:53], u[:53])
    before = filt.state_dict()
    with pytest.raises(ValueError, match="backwards"):
        filt.update(x[53:56], [53, 54, 2], u[53:56])
    assert_same_state(filt, before)


@pytest.mark.parametrize("method", [enkbf.Ito(), enkbf.Subsampled(9.9), enkbf.Delayed(9.9)], ids=repr)
def test_the_loss_takes_the_mean_inputs(method):
    (x,), (u,) = well()
    filt, t = fed(enkbf.EnKBF(forced(), method=method), x, u), np.arange(len(x))
    every = EVERY if isinstance(method, enkbf.Ito) else 10
    means = np.append(u[:-1].reshape(-1, every).mean(1), 0.0)
    torch.testing.assert_close(filt.loss(x, t, u), filt.loss(x[::every], t[::every], means))


@kinds
def test_gradients_reach_the_inputs_of_rows_without_a_state(kind):
    (x,), (u,) = well(40)
    u[12] = np.nan

    def gain(value):
        inputs = torch.tensor(u).index_put((torch.tensor([52]),), value)
        filt = enkbf.EnKBF(forced(kind), method=enkbf.Ito(), keep_graph=True)
        return fed(filt, x, inputs, cuts=[54]).estimate().mean[2]

    assert torch.autograd.gradcheck(gain, torch.ones(1, dtype=torch.float64, requires_grad=True))


def test_hold_is_another_name_for_two_kinds():
    ou = models.OrnsteinUhlenbeck()
    assert models.Forced(ou, inputs=["rain"], hold=False).needs == forced("linear", hold=False).needs
    assert models.Forced(ou, inputs=["rain"]).needs == forced("hold", hold=True).needs
    assert [forced(kind).needs.hold for kind in INTERPOLATIONS] == [True, False, False, False]
    for kind, hold in (("hold", False), ("cubic", False), ("linear", True), ("backward", True)):
        with pytest.raises(ValueError, match="contradicts"):
            forced(kind, hold=hold)
    with pytest.raises(ValueError, match=r"interpolation must be.*'spline'"):
        forced("spline")


@kinds
def test_a_state_of_another_interpolation_is_refused(kind):
    state = enkbf.EnKBF(forced(kind)).state_dict()
    for other in set(INTERPOLATIONS) - {kind}:
        with pytest.raises(RuntimeError, match="its forcing is"):
            enkbf.EnKBF(forced(other)).load_state_dict(state)


def study(paths, **record):
    """Return the share of paths whose intervals hold the rate and the gain, and of those warned of the timing."""
    x, u = well(400, paths=paths, **record)
    estimate = enkbf.EnKBF(forced(), batch=paths)(x, np.arange(x.shape[1]), u[..., None])
    (lower, upper), truth = estimate.interval(), torch.tensor([record["rate"], 1.0])
    warned = [any("mean over each step" in text for text in estimate[b].warnings) for b in range(paths)]
    return ((lower[:, ::2] < truth) & (truth < upper[:, ::2])).double().mean(0), np.mean(warned)


@pytest.mark.long
@pytest.mark.parametrize(("every", "rate"), [(3, 0.05), (14, 0.02), (14, 0.07)])
def test_intervals_cover_under_daily_rain(every, rate):
    covered, warned = study(600, every=every, rate=rate)
    assert ((covered > 0.915) & (covered < 0.978)).all() and warned < 0.03


def test_a_bias_from_the_timing_within_long_steps_is_named():
    covered, warned = study(10, every=14, rate=0.14, memory=0.9)
    assert covered[0] < 0.8 and warned == 1
    assert study(10, every=14, rate=0.005, memory=0.9)[1] == 0


def test_the_timing_sums_of_merged_tracks_and_of_chunks_agree():
    x, u = well(paths=2)
    first, second = (fed(enkbf.EnKBF(forced()), x[b] + 9 * b, u[b], cuts=[33, 500]) for b in range(2))
    first.merge(second)
    rain = u[:, :-1].reshape(-1, EVERY)
    starts = (x + np.array([[0], [9]]))[:, :-1:EVERY].ravel()
    rows = np.c_[starts, rain.mean(1), rain @ (np.arange(EVERY) - 2) / EVERY]
    scatter = first.state_dict()["groups.0.summaries.input_timing.scatter"][0]
    np.testing.assert_allclose(scatter, EVERY * len(rows) * np.cov(rows.T, bias=True), rtol=1e-9)
