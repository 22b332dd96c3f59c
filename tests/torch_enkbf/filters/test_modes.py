"""``Modes`` on series whose terms are known."""

import json
import math
import pickle

import numpy as np
import pytest
from scipy.signal import lfilter
from scipy.stats import multivariate_normal

import torch_enkbf as enkbf
from benchmarks import processes
from torch_enkbf.filters import modes as module
from torch_enkbf.modes import choice


def rng(seed=0):
    return np.random.default_rng(seed)


def relaxing(random, count, dt, rate=1.0, variance=1.0):
    return processes.relaxing(random, 1, count, dt, rate, variance).ravel()


def oscillating(random, count, dt, friction, stiffness):
    matrix, diffusion = np.array([[0, 1], [-stiffness, -friction]]), np.diag([0, 2 * friction * stiffness])
    return processes.linear(random, 1, count, dt, matrix, diffusion)[0, :, 0]


def fitted(x, t=None, terms=None, **options):
    filt = enkbf.Modes(terms, **options)
    filt.update(x, t)
    return filt


def assert_near(quantity, truth, precision):
    """Within 3.5 errors, which are themselves under ``precision`` of the truth."""
    assert abs(quantity.mean - truth) < 3.5 * quantity.std < 3.5 * precision * abs(truth)
    assert quantity.lower < quantity.mean < quantity.upper


def test_two_rates_under_sensor_noise():
    random = rng()
    x = (
        relaxing(random, 60_000, 0.05, 0.1, 3)
        + relaxing(random, 60_000, 0.05, 2)
        + random.normal(7, 0.3, 60_000)
    )
    filt = fitted(x, dt=0.05)
    estimate = filt.estimate()
    assert filt.terms == ("relax", "relax", "white")
    assert (estimate.status, estimate.checked, estimate.advice, estimate.message) == ("settled", True, (), "")
    slow, fast = estimate.modes
    assert_near(slow.rate, 0.1, 0.2)
    assert_near(fast.rate, 2, 0.1)
    assert_near(estimate.derived["level"], 7, 0.03)
    assert slow.half_life.lower == pytest.approx(math.log(2) / slow.rate.upper)
    assert (slow.share, fast.share) == pytest.approx((3 / 4.09, 1 / 4.09), abs=0.06)
    assert estimate.to_dict()["parameters"]["white:variance"]["mean"] == pytest.approx(0.09, rel=0.06)
    assert estimate.diffusion.item() == pytest.approx(2 * 0.1 * 3 + 2 * 2, rel=0.05)


def test_inertia_reads_as_two_decays_or_as_one_oscillation():
    slow, fast = fitted(oscillating(rng(), 40_000, 0.02, 5, 4), dt=0.02).estimate().modes
    assert_near(slow.rate, 1, 0.12)
    assert_near(fast.rate, 4, 0.06)
    assert (slow.period, fast.period, slow.share, fast.share) == (None, None, 1, None)
    (mode,) = fitted(oscillating(rng(), 40_000, 0.02, 1, 25), dt=0.02).estimate().modes
    assert_near(mode.rate, 0.5, 0.08)
    assert_near(mode.period, 2 * math.pi / math.sqrt(24.75), 0.01)


def test_white_noise_on_a_finely_sampled_smooth_term_is_no_fast_mode():
    random = rng()
    x = oscillating(random, 100_000, 0.01, 5, 4) + random.normal(0, 0.1, 100_000)
    assert fitted(x, dt=0.01).terms == ("inertial", "white")


def test_a_damped_oscillation_is_no_cycle():
    random = rng()
    x = [relaxing(random, 20_000, 0.05, 0.2) + oscillating(random, 20_000, 0.05, 0.4, 60) for _ in range(4)]
    estimate = fitted(np.stack(x)[..., None], terms=["relax", "inertial"], dt=0.05, batch=4).estimate()
    assert (estimate.status, estimate.advice) == (("settled",) * 4, ((),) * 4)


def test_a_short_series_gets_the_exact_likelihoods_answer():
    x = relaxing(rng(), 300, 0.5)
    estimate, lags = (
        fitted(x, terms=["relax"], dt=0.5).estimate(),
        abs(np.arange(300) - np.arange(300)[:, None]),
    )

    def height(rate, variance):
        return multivariate_normal(np.full(300, x.mean()), variance * np.exp(-0.5 * rate * lags)).logpdf(x)

    slope = np.corrcoef(x[1:], x[:-1])[0, 1]
    assert height(*estimate.mean.tolist()) > height(-2 * math.log(slope), x.var()) - 0.5


@pytest.mark.long
def test_errors_match_the_scatter_and_clean_paths_get_no_more_terms():
    filt = fitted(processes.relaxing(rng(), 50, 2000, 0.2), dt=0.2, batch=50)
    rates = [
        modes[0].rate
        for modes, terms in zip(filt.estimate().modes, filt.terms, strict=True)
        if terms == ("relax",)
    ]
    assert len(rates) >= 46
    mean, std, lower, upper = np.array(rates).T
    exact = math.sqrt((math.exp(0.4) - 1) / 2000) / 0.2  # the Cramér-Rao bound
    assert mean.std() < 1.25 * exact
    assert 0.95 < np.median(std / mean) / exact < 1.18
    assert 0.95 < np.median(np.log(upper / lower)) / (2 * 1.96 * exact) < 1.18
    assert np.mean((lower < 1) & (upper > 1)) > 0.88


def test_a_walk_has_no_half_life_and_a_rate_that_reaches_zero():
    estimate = fitted(processes.walk(rng(), 12, 2000, 0.1), dt=0.1, batch=12).estimate()
    unclaimed = [estimate[i] for i in range(12) if estimate.modes[i][0].half_life is None]
    assert len(unclaimed) >= 10
    for each in unclaimed:
        assert each.modes[0].rate.lower == 0 < each.modes[0].rate.upper < 0.2
        assert "level" not in each.derived and each.status == "settled"


def test_given_terms_keep_their_order_and_a_needless_one_has_an_open_interval():
    filt = fitted(relaxing(rng(), 5000, 0.1), terms="white, walk, relax", dt=0.1)
    estimate = filt.estimate()
    assert estimate.names == ("white:variance", "walk:diffusion", "relax:rate", "relax:variance")
    (lower, upper), (narrow, _) = estimate.interval(), estimate.interval(0.5)
    assert lower[:2].tolist() == [0, 0] and upper.isfinite().all() and lower[2] < narrow[2] < estimate.mean[2]
    assert tuple(estimate.modes[0].rate) == (0, 0, 0, 0)


ROWS = np.arange(30_000)


@pytest.mark.parametrize(
    "kept",
    [ROWS % 7 < 5, rng(1).random(len(ROWS)) < 0.5, ROWS % 240 < 65, ROWS % 150 < 10],
    ids=["weekends", "missing", "nights", "bursts"],
)
def test_gaps_neither_bias_nor_hide_a_slow_mode(kept):
    random = rng()
    x = relaxing(random, len(ROWS), 1, 0.004, 4) + relaxing(random, len(ROWS), 1, 0.4)
    estimate = fitted(np.where(kept, x, np.nan), terms=["relax", "relax"], dt=1).estimate()
    assert_near(estimate.modes[0].rate, 0.004, 0.35)
    assert_near(estimate.modes[1].rate, 0.4, 0.2)
    assert (estimate.status, estimate.warnings) == ("settled", ())


def test_random_times_work_and_a_changing_pace_is_named():
    x = relaxing(rng(), 200_000, 0.01)
    rows = np.sort(rng(1).choice(len(x), 10_000, replace=False))
    estimate = fitted(x[rows], 0.01 * rows).estimate()
    assert estimate.status == "settled"
    assert_near(estimate.modes[0].rate, 1, 0.06)
    rows = np.r_[0:50_000:10, 50_000:200_000:40]
    estimate = fitted(x[rows], 0.01 * rows).estimate()
    assert estimate.status == "unsettled" and "pace" in estimate.message
    assert (estimate.advice[0].kind, estimate.advice[0].flags[-2:]) == ("times", ("--stride", "1"))


def test_a_fast_oscillation_over_weekends_is_cured_by_the_advice():
    rows = ROWS[:3000][ROWS[:3000] % 7 < 5]
    x = oscillating(rng(), 3000, 1, 0.1, 0.25)[rows]
    estimate = fitted(x, rows, ["inertial"]).estimate()
    assert (estimate.status, estimate.advice[-1].flags) == ("unsettled", ("--max-gap", "1.5"))
    estimate = fitted(x, rows, ["inertial"], max_gap=estimate.advice[-1].cure.max_gap).estimate()
    assert estimate.status == "settled"
    assert_near(estimate.modes[0].rate, 0.05, 0.15)


def test_short_tracks_pool_whatever_their_levels():
    random, pooled = rng(), enkbf.Modes(dt=0.2)
    for x in processes.with_sensor_noise(random, 150, 30, 0.2, std=0.5):
        pooled.merge(fitted(x + random.normal(0, 50), dt=0.2))
    assert pooled.terms == ("relax", "white")
    assert_near(pooled.estimate().modes[0].rate, 1, 0.25)
    assert pooled.estimate().samples == 4500


def test_merged_tracks_share_a_trend_and_a_cycle_in_absolute_time():
    random, options = rng(), {"terms": ["relax"], "trend": 2, "cycles": 12}
    times = [1e6 + start + 0.1 * np.arange(3000) for start in (0, 700)]
    first, second = (
        fitted(relaxing(random, 3000, 0.1) + 1e-3 * (t - 1e6) ** 2 + np.cos(t * math.tau / 12), t, **options)
        for t in times
    )
    first.merge(second)
    found = first.estimate().to_dict()["parameters"]
    for name, truth in {"trend:1": 0, "trend:2": 1e-3, "cycle:12:cos": 1, "cycle:12:sin": 0}.items():
        assert abs(found[name]["mean"] - truth) < 3.5 * found[name]["std"]
    assert found["trend:2"]["std"] < 5e-6


def test_a_trend_and_a_cycle_are_reported_as_those_of_x():
    t = 0.1 * np.arange(8000)
    x = relaxing(rng(), 8000, 0.1) + 20 + 0.05 * t + 3 * np.cos(math.tau * (t - 5) / 12)
    estimate = fitted(x, t, trend=1, cycles=[12]).estimate()
    assert_near(estimate.modes[0].rate, 1, 0.1)
    truths = {"level": 20, "slope": 0.05, "cycle:12:amplitude": 3, "cycle:12:peak": 5}
    for name, truth in truths.items():
        assert_near(estimate.derived[name], truth, 0.03)


def test_a_cycle_or_a_trend_that_is_left_out_is_named():
    t = 0.1 * np.arange(8000)
    x = relaxing(rng(), 8000, 0.1)
    advice = fitted(x + 2 * np.sin(math.tau * t / 12), t).estimate().advice[0]
    assert advice.kind == "cycle" and float(advice.flags[1]) == pytest.approx(12, rel=2e-3)
    assert advice.cure.cycles[0].mean == pytest.approx(12, rel=2e-3)
    advice = fitted(x + 0.1 * t, t).estimate().advice[0]
    assert (advice.flags, advice.cure.trend) == (("--trend", "1"), 1)


def test_wrong_terms_are_unsettled_and_the_right_ones_advised():
    random = rng()
    estimate = fitted(
        relaxing(random, 5000, 0.1) + random.normal(0, 0.5, 5000), terms=["relax"], dt=0.1
    ).estimate()
    assert estimate.status == "unsettled" and estimate.residual_check < 1e-6
    assert estimate.advice[0].flags == ("--model", "modes:relax,white")
    assert estimate.warnings == ()


def test_an_echo_fits_no_sum_of_a_few_terms(monkeypatch):
    monkeypatch.setattr(choice, "MOST_TERMS", 1)
    x = lfilter([1, 0, 0, 0, 0, 0.8], [1], relaxing(rng(), 5000, 1))
    estimate = fitted(x, terms=["relax", "white"], dt=1).estimate()
    assert (estimate.status, estimate.advice[-1].kind) == ("unsettled", "shape")


def test_heavy_tails_widen_the_interval_and_add_no_term():
    random = rng()
    strength = np.exp(0.7 * relaxing(random, 20_000, 0.1, 0.05))
    varying, steady = (lfilter([1], [1, -0.9], s * random.standard_normal(20_000)) for s in (strength, 1))
    filt = fitted(varying, dt=0.1)
    assert filt.terms == ("relax",) and filt.estimate().status == "settled"
    assert filt.estimate().std[0] > 1.4 * fitted(steady, dt=0.1).estimate().std[0]


def test_forgetting_follows_a_change():
    random = rng()
    x = np.r_[relaxing(random, 20_000, 0.1), relaxing(random, 30_000, 0.1, 4)]
    assert_near(fitted(x, dt=0.1, half_life=150).estimate().modes[0].rate, 4, 0.08)


@pytest.mark.parametrize(
    ("x", "options"),
    [(np.zeros(0), {}), (rng().random(10), {}), (np.ones(500), {}), (3 * np.arange(500.0), {"trend": 1})],
    ids=["empty", "short", "constant", "a line"],
)
def test_nothing_is_claimed_without_data_that_vary(x, options):
    estimate = fitted(x, dt=1, **options).estimate()
    assert (estimate.status, estimate.modes) == ("warming up", ()) and estimate.std.isinf().all()
    assert "feed" in estimate.message and json.dumps(estimate.to_dict(), allow_nan=False)


def test_white_noise_has_no_mode():
    filt = fitted(rng().standard_normal(2000), dt=1)
    with pytest.warns(enkbf.EstimateWarning, match="sample faster"):
        assert filt.estimate().modes == ()


def test_streams_of_a_batch_choose_their_own_terms():
    random = rng()
    filt = fitted(
        np.stack([relaxing(random, 3000, 0.1), oscillating(random, 3000, 0.1, 1, 9)])[..., None],
        dt=0.1,
        batch=2,
    )
    estimate = filt.estimate()
    assert filt.terms == (("relax",), ("inertial",))
    assert estimate.std.isfinite().tolist() == [[True] * 2 + [False] * 3, [False] * 2 + [True] * 3]


def test_a_fit_is_made_once_for_the_same_sums(monkeypatch):
    calls, analyse = [], module.analyse
    monkeypatch.setattr(module, "analyse", lambda *arguments: calls.append(1) or analyse(*arguments))
    filt = fitted(relaxing(rng(), 500, 0.3), dt=0.3)
    assert not calls
    first, _, _ = filt.estimate(), filt.estimate(), filt.terms
    assert len(calls) == 1
    filt.update(0.5)
    assert filt.estimate().mean[0] != first.mean[0] and len(calls) == 2
    assert pickle.loads(pickle.dumps(first)).interval(0.8)[0].tolist() == first.interval(0.8)[0].tolist()


def test_saved_sums_serve_other_terms_but_not_another_cycle(tmp_path):
    x = relaxing(rng(), 500, 0.3)
    enkbf.save(fitted(x, dt=0.3), tmp_path / "state.pt")
    enkbf.load(filt := enkbf.Modes(["walk"], dt=0.3), tmp_path / "state.pt")
    assert filt.estimate().mean == fitted(x, terms=["walk"], dt=0.3).estimate().mean
    with pytest.raises(enkbf.CheckpointError, match="periods"):
        enkbf.load(enkbf.Modes(dt=0.3, cycles=5), tmp_path / "state.pt")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: enkbf.Modes(["relax", "pink"]), "unknown term 'pink'; choose from relax"),
        (lambda: enkbf.Modes("white,white"), "give it once"),
        (lambda: enkbf.Modes([]), "or None"),
        (lambda: enkbf.Modes(2), "list of names"),
        (lambda: enkbf.Modes(dt=1, cycles=1.5), "cycle"),
        (lambda: enkbf.Modes(dt=1).update(np.zeros((5, 2))), "shape"),
        (lambda: enkbf.Modes(dt=1).update(np.zeros(5), u=np.zeros((5, 1))), "input"),
        (lambda: enkbf.Modes(dt=1).merge(enkbf.Modes(dt=1, trend=1)), "its trend is 1"),
        (lambda: enkbf.Modes(half_life=3).merge(enkbf.Modes(half_life=3)), "half_life"),
    ],
)
def test_misuse_is_explained(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_the_optical_trap(real_data):
    filt = fitted(np.loadtxt(real_data / "optical_trap.csv"), dt=1 / 1500)
    slow, fast = filt.estimate().modes
    assert filt.terms == ("relax", "relax", "white")
    assert slow.rate.lower < 44 < slow.rate.upper < fast.rate.lower < 220 < fast.rate.upper
    assert (slow.share, fast.share) == pytest.approx((0.28, 0.67), abs=0.05)


def test_el_nino_is_an_oscillation(real_data):
    x = np.loadtxt(real_data / "enso_oras5.csv", delimiter=",", skiprows=1, usecols=1)
    mode = max(fitted(x, dt=1 / 12).estimate().modes, key=lambda mode: mode.share)
    assert 1 < mode.period.lower < 3.5 < mode.period.upper and 0 < mode.rate.lower < 2.7 < mode.rate.upper


def test_a_smooth_walk_seen_in_short_runs_has_no_half_life():
    x = lfilter([1], np.convolve([1, -1], [1, -0.3]), rng().standard_normal(3500))
    rows = ROWS[:3500][ROWS[:3500] % 7 < 5]
    slow, _ = fitted(x[rows], rows, ["inertial"], max_gap=1.5).estimate().modes
    assert slow.rate.lower == 0 and slow.half_life is None
