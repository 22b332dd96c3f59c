"""What the model leaves out is found, its cure works, and what is not there is not found."""

import numpy as np
import pytest
import torch

import torch_enkbf as enkbf
from benchmarks import processes
from tests.torch_enkbf.support import assert_same, fed
from torch_enkbf.checks.cures import on_the_calendar
from torch_enkbf.models import Angle, Forced, Linear, OrnsteinUhlenbeck

COUNT, DT = 4000, 0.1
T = DT * np.arange(COUNT)


def paths(process=processes.relaxing, *settings, count=20, rows=COUNT, dt=DT):
    return process(np.random.default_rng(0), count, rows, dt, *settings)


def sine(period, t=T):
    return np.sin(2 * np.pi * t / period + 1)[:, None]


def estimated(x, t=None, u=None, model=None, dt=DT, **options):
    batch = len(x) if x.ndim == 3 else None
    filt = enkbf.EnKBF(model or OrnsteinUhlenbeck(), dt=dt, batch=batch, **options)
    filt.update(x, t, u)
    return filt.estimate(warn=False)


def share(estimate, kind):
    """The share of streams that are unsettled, with that first advice."""
    pairs = zip(estimate.status, estimate.advice, strict=True)
    return np.mean(
        [status == "unsettled" and bool(advice) and advice[0].kind == kind for status, advice in pairs]
    )


def holds(estimate, rate=1.0):
    lower, upper = estimate.interval(0.999)
    return estimate.status == "settled" and lower[0] < rate < upper[0]


@pytest.mark.parametrize(
    ("kind", "x"),
    [
        ("trend", lambda: paths(processes.with_trend, 4.0)),
        ("trend", lambda: paths(processes.with_trend, 400.0)),
        ("cycle", lambda: paths(processes.with_cycle, 1.0, 12.0)),
        ("cycle", lambda: paths(processes.with_cycle, 8.0, 130.0)),
        ("modes", lambda: paths(processes.with_mode, 0.05, 1.0, rows=10_000)),
        ("stuck", lambda: paths(processes.sticking, 20.0)),
        ("stuck", lambda: np.round(4 * paths(processes.sticking, 30.0))),
        ("angle", lambda: (15 * paths() + 20) % 360),
        ("angle", lambda: (0.3 * paths() + 7.1) % 7.3),
    ],
)
def test_what_is_left_out_is_the_first_advice(kind, x):
    assert share(estimated(x()), kind) >= 0.8


@pytest.mark.parametrize(
    ("kinds", "x"),
    [
        (["trend", "cycle", "stuck", "angle"], lambda: paths(processes.walk, count=60, rows=1000)),
        (["cycle"], lambda: paths(processes.with_mode, 0.03, 1.0, count=40)),
        (
            ["cycle"],
            lambda: paths(processes.linear, np.array([[0, 1], [-4, -0.2]]), np.diag([0, 1.0]))[..., :1],
        ),
        (["stuck", "angle"], lambda: np.round(paths() / 1.5)),
        (["stuck"], lambda: np.repeat(paths(rows=400), 10, axis=1)),
        (["angle"], lambda: np.exp(paths(rows=1000, dt=1.0)).clip(min=1)),
        (["angle"], lambda: (paths(rows=2000) > 0) + 0.05 * paths(rows=2000, dt=9.0)[::-1]),
    ],
    ids=["walk", "slow mode", "damped oscillation", "rounded", "held", "rainfall", "two levels"],
)
def test_one_thing_is_not_taken_for_another(kinds, x):
    estimate = estimated(x())
    assert sum(share(estimate, kind) for kind in kinds) <= 0.1


def test_clean_paths_are_left_alone():
    estimate = estimated(paths(count=150, rows=1000, dt=0.2), dt=0.2)
    assert np.mean(["leaves out" in message for message in estimate.message]) <= 0.04


def test_a_period_comes_with_its_error():
    estimate = estimated(paths(processes.with_cycle, 1.0, 7.0, count=60, rows=2000))
    periods = [advice[0].cure.cycles[0] for advice in estimate.advice]
    assert 0.75 < np.sqrt(np.mean([((period.mean - 7) / period.std) ** 2 for period in periods])) < 1.3


def test_the_first_advice_cures_a_trend_a_cycle_and_its_harmonic_at_once():
    x = paths()[0] + T[:, None] / 50 + 3 * sine(20) + sine(20 / 3)
    advice = estimated(x).advice[0]
    assert advice.flags[::2] == ("--trend", "--cycle", "--harmonics") and advice.flags[1::4] == ("1", "3")
    assert " ".join(advice.flags) in str(estimated(x))
    python = advice.message.partition("in Python, ")[2].rstrip(".")
    assert holds(estimated(x, model=eval(python, {"models": enkbf.models, "model": OrnsteinUhlenbeck()})))


def test_under_forced_only_what_is_missing_is_advised():
    x, model = paths()[0] + 3 * sine(20), Forced(OrnsteinUhlenbeck(), cycles=20)
    assert holds(estimated(x, model=model))
    assert estimated(x + sine(10), model=model).advice[0].flags == ("--harmonics", "2")
    second = estimated(x + sine(3.3), model=model).advice[0].cure
    assert second.kept_cycles == (20,) and second.cycles[0].mean == pytest.approx(3.3, rel=2e-3)
    detuned = estimated(x, model=Forced(OrnsteinUhlenbeck(), cycles=20.4)).advice[0].cure
    assert detuned.kept_cycles == () and detuned.cycles[0].mean == pytest.approx(20, rel=5e-3)


def test_a_period_shorter_than_a_block_keeps_its_phase_over_the_record():
    t = 0.01 * np.arange(300_000)
    x = paths(count=1, rows=len(t), dt=0.01)[0] + sine(0.0731, t)
    (period,) = estimated(x, dt=0.01).advice[0].cure.cycles
    assert abs(t[-1] / period.mean - t[-1] / 0.0731) < 0.05


def test_a_cycle_is_found_between_gaps_and_uneven_steps():
    kept = (np.random.default_rng(1).random(COUNT) < 0.6) & (T % 50 < 30)
    (period,) = estimated((paths()[0] + 2 * sine(7))[kept], T[kept]).advice[0].cure.cycles
    assert period.mean == pytest.approx(7, abs=4 * period.std) and period.std < 0.01


def test_weekends_make_no_weekly_cycle_of_a_smooth_walk():
    days = np.flatnonzero(np.arange(2800) % 7 < 5)
    x = (
        paths(processes.relaxing, 0.02, rows=2800, dt=1.0).cumsum(1)
        + 10 * paths(processes.walk, rows=2800)[::-1]
    )
    assert share(estimated(x[:, days], days.astype(float)), "cycle") <= 0.1


def test_a_period_is_named_by_the_calendar_only_within_its_error():
    advice = estimated(paths()[0] + 2 * sine(24)).advice[0]
    assert on_the_calendar(advice, 3600).flags == ("--cycle", "day")
    assert on_the_calendar(advice, 3600).cure.cycles[0].mean == 24
    assert on_the_calendar(advice, 3800) == on_the_calendar(advice, None) == advice


def test_a_harmless_finding_leaves_the_status_alone():
    x = paths()[0]
    x[1000:1012] = x[1000]
    estimate = estimated(x)
    assert holds(estimate) and estimate.advice[0].kind == "stuck" and not estimate.advice[0].cure.matters


def test_max_repeats_cures_a_stuck_sensor():
    x = paths()[0]
    x[500:1500] = x[500]
    assert estimated(x).advice[0].flags == ("--max-repeats", "1")
    cured = estimated(x, max_repeats=1)
    assert holds(cured) and cured.skipped == 998 and not cured.advice
    assert cured.diffusion.item() == pytest.approx(2, rel=0.1)
    filt = enkbf.EnKBF(OrnsteinUhlenbeck(), dt=DT, max_repeats=1, batch=2)
    assert_same(fed(filt, np.stack([x[::-1], x]), cuts=[501, 502, 900]).estimate()[1], cured)
    with pytest.raises(ValueError, match="running sum"):
        filt.update_increments(np.ones((2, 5, 1)), start=np.zeros((2, 1)))
    with pytest.raises(ValueError, match="max_repeats"):
        enkbf.Modes(max_repeats=0)


def advised(estimate, kind):
    """The share of streams with that advice, in any place."""
    return np.mean([any(each.kind == kind for each in advice) for advice in estimate.advice])


@pytest.mark.parametrize("bound", [1.0, 100.0, 360.0])
def test_one_step_between_the_bounds_is_no_angle_but_the_same_values_wrapped_are(bound):
    x = 0.04 * bound * paths(count=10)
    assert advised(estimated(np.where(T[:, None] < 170, abs(x), bound - abs(x))), "angle") <= 0.1
    assert advised(estimated(x % bound), "angle") >= 0.9


def test_loud_spells_are_no_noise_that_depends_on_the_state():
    from scipy.signal import lfilter

    kicks = np.exp(0.8 * paths(processes.relaxing, 0.2)) * np.random.default_rng(1).normal(
        size=(20, COUNT, 1)
    )
    assert advised(estimated(lfilter([1], [1, -np.exp(-DT)], kicks, axis=1)), "noise") <= 0.1
    assert advised(estimated(np.exp(0.3 * paths(count=10))), "noise") >= 0.8


@pytest.mark.parametrize(
    ("lowest", "highest", "quantum"), [(-1.5, 1.5, 1e-9), (-9, 1, 1e-9), (0, 9, 1e-9), (-1.2, 1.2, 0.1)]
)
def test_clipping_is_named_and_its_repeats_are_kept(lowest, highest, quantum):
    x = np.round(paths(count=10, dt=0.05).clip(lowest, highest) / quantum) * quantum
    estimate = estimated(x, dt=0.05)
    assert share(estimate, "clipped") == 1 and advised(estimate, "stuck") == 0
    limits = [limit for limit in (lowest, highest) if abs(limit) < 9]
    words, _, rest = estimate.advice[0][0].message.partition(" in ")
    assert words.endswith(" or ".join(map(str, limits)))
    at_limits = np.isclose(x[0], limits).any(1).mean()
    assert float(rest.partition("%")[0]) == pytest.approx(100 * at_limits, abs=2)


def test_slight_clipping_is_harmless_and_hides_no_stuck_sensor():
    x = paths(count=10, dt=0.02).clip(-2.6, 2.6)
    estimate = estimated(x, dt=0.02)
    assert advised(estimate, "stuck") == 0 and share(estimate, "clipped") <= 0.1
    x[:, 1000:1400] = x[:, 1000:1001]
    assert share(estimated(x, dt=0.02), "stuck") >= 0.8


def test_dropping_out_and_rounding_are_not_clipping():
    x = paths(count=10) + 6
    assert advised(estimated(np.round(x / 1.5)), "clipped") == 0
    x[:, T % 50 < 4] = 0
    assert share(estimated(x), "stuck") == 1


def test_a_sensor_that_sticks_once_at_the_top_of_a_ramp_is_stuck():
    x = 0.01 * paths()[0] + T[:, None]
    x[3500:] = x[3500]
    assert [advice.kind for advice in estimated(x).advice] == ["stuck"]


def test_fit_keeps_the_extremes_of_a_clipped_series_and_still_finds_its_cycle():
    result = enkbf.fit((paths()[0] + sine(9)).clip(-2, 2), dt=DT)
    assert result.status == "unsettled" and result.advice[0].kind == "clipped"
    assert result.skipped == 0 and any("cycle" in step for step in result.steps)


def test_an_angle_is_cured_and_one_that_spins_is_given_a_constant():
    x = (15 * paths()[0] + 20) % 360
    assert estimated(x).advice[0].flags == ("--model", "angle:360")
    assert holds(estimated(x, model=Angle(360)))
    assert estimated((x + 40 * T[:, None]) % 360, model=Angle(360)).advice[0].flags == ("--trend", "1")


def test_inputs_explain_a_cycle_and_reveal_a_hidden_mode():
    from scipy.signal import lfilter

    def response(rate):
        return lfilter([0, 1 - np.exp(-rate * DT)], [1, -np.exp(-rate * DT)], u, axis=0)

    u, model = 1.0 * (sine(23) > 0), Forced(OrnsteinUhlenbeck(), inputs=["heater"])
    x = 0.02 * paths()[0] + response(1)
    assert holds(estimated(x, u=u, model=model))
    hidden = estimated(x + response(0.05), u=u, model=model)
    assert hidden.status == "unsettled" and "--model" not in hidden.advice[0].flags


def test_advice_names_the_coordinate():
    x = np.hstack([paths()[0], paths()[1] + 2 * sine(9)])
    assert estimated(x, model=Linear(2)).advice[0].message.startswith("Coordinate 1 has a cycle")


def test_a_half_life_forgets_a_fault():
    x = paths(rows=20_000)[0]
    x[:COUNT] += 3 * sine(5)
    x[2000:3000] = 0.5
    assert holds(estimated(x, half_life=60))
    assert estimated(x + sine(5, DT * np.arange(len(x))), half_life=60).advice[0].kind == "cycle"


def test_merging_pools_the_counts():
    clean, stuck = (
        fed(enkbf.EnKBF(OrnsteinUhlenbeck(), dt=DT), x) for x in (paths()[1], paths(processes.sticking)[0])
    )
    clean.merge(stuck)
    assert clean.estimate(warn=False).advice[0].kind == "stuck"


def test_modes_advises_too():
    estimate = fed(enkbf.Modes(["relax"], dt=DT), paths()[0] + 2 * sine(9)).estimate(warn=False)
    assert estimate.status == "unsettled" and "Modes(cycles=[" in estimate.advice[0].message


@pytest.mark.parametrize("fault", ["cycle", "stuck", "clipped"])
def test_advice_survives_chunking_resuming_and_units(fault, tmp_path):
    x = paths()[0] + sine(0.37) + sine(11) if fault == "cycle" else paths(processes.sticking)[0]
    x = paths()[0].clip(-1.5, 1.5) if fault == "clipped" else x
    whole, filt = estimated(x), enkbf.EnKBF(OrnsteinUhlenbeck(), dt=DT)
    assert whole.advice[0].kind == fault
    for start in range(0, 3000, 375):
        filt.update(x[start : start + 375])
        filt.estimate(warn=False)
    enkbf.save(filt, tmp_path / "state.pt")
    enkbf.load(filt := enkbf.EnKBF(OrnsteinUhlenbeck(), dt=DT), tmp_path / "state.pt")
    assert_same(fed(filt, x[3000:], cuts=[1, 77]).estimate(warn=False), whole)
    scaled = estimated(1e7 * x, dt=1e-5 * DT)
    assert_same(scaled, whole, 1e-7, [1e5, 1e12], 1e7, 1e-5)


def test_a_reset_filter_does_not_remember_its_findings():
    filt = fed(enkbf.EnKBF(OrnsteinUhlenbeck(), dt=DT), paths()[0] + 2 * sine(9))
    assert filt.estimate(warn=False).advice
    filt.reset()
    assert holds(fed(filt, paths()[0]).estimate())


@pytest.mark.parametrize(("written", "other", "left_out"), [(4.0, 0, []), (4.1, 0, [4]), (4.0, 1, [13])])
def test_a_cycle_that_the_users_own_formula_drives_is_not_left_out(written, other, left_out):
    def drift(x, t, rate, a, b):
        return -rate * x + a * torch.cos(2 * np.pi * t / written) + b * torch.sin(2 * np.pi * t / written)

    x = paths(count=3) + 2 * sine(4) + 2 * other * sine(13)
    found = enkbf.EnKBF(drift, prior=torch.distributions.Normal(1.0, 3.0), batch=3)(x, T)
    for advice in found.advice:
        periods = [period.mean for each in advice if each.kind == "cycle" for period in each.cure.cycles]
        assert periods[:1] == pytest.approx(left_out, rel=0.01)
