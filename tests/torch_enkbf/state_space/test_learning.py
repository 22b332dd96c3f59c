"""The parameters are learned, and whatever cannot be trusted is said."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy.optimize import brentq, minimize
from scipy.signal import lfilter
from scipy.stats import t as student
from torch.distributions import Normal

import torch_enkbf as enkbf
from torch_enkbf import Equations, StateSpace

pytestmark = pytest.mark.filterwarnings("ignore::torch_enkbf.EstimateWarning")
DT = 0.1


def relaxing(drift="-rate * x", parameters=None, **more):
    """The truth in ``walk`` is a rate of 1, a size of √2, and the blur that is asked for."""
    own = {"noise": {"x": "size"}, "observe": {"y": "x"}, "error": {"y": "blur"}}
    return Equations(
        {"x": drift}, parameters=parameters or {"rate": 10, "size": 0.15, "blur": 2}, **own | more
    )


def walk(n, seed=0, blur=0.3, rate=1.0, push=0.0):
    """Return an exact path of variance 1/rate under a held ``push``, and the same under white noise."""
    random, kept = np.random.default_rng(seed), np.exp(-rate * DT)
    kicks = np.sqrt((1 - kept**2) / rate) * random.standard_normal(n) + (1 - kept) / rate * np.roll(push, 1)
    x = lfilter([1], [1, -kept], kicks)
    return x, x + blur * random.standard_normal(n)


def assert_near(estimate, **truth):
    """Within four errors, which chance passes once in 16,000 times."""
    assert estimate.status == "settled", estimate.message
    for name, value in truth.items():
        assert abs(estimate[name].mean - value) < 4 * estimate[name].std, (name, estimate[name])


def plain_likelihood(y, rate, size, blur):
    """That of a stationary relaxing state under white noise."""
    kept, variance = np.exp(-rate * DT), size**2 / (2 * rate)
    mean, spread, total = 0.0, variance, 0.0
    for value in y:
        whole = spread + blur**2
        total -= ((value - mean) ** 2 / whole + np.log(2 * np.pi * whole)) / 2
        mean, spread = (
            kept * (mean + spread / whole * (value - mean)),
            kept**2 * spread * blur**2 / whole + variance * (1 - kept**2),
        )
    return total


def peak(y, rate=None):
    start = [0.3, -1.2] if rate else [0.0, 0.3, -1.2]
    found = minimize(lambda z: -plain_likelihood(y, *[rate] * bool(rate), *np.exp(z)), start)
    return np.exp(found.x), -found.fun


STATIONARY = {"initial": {"x": (0, "size / sqrt(2 * rate)")}}


def test_a_short_record_gets_the_peak_and_the_profile_of_its_likelihood():
    y = walk(150)[1].tolist()
    estimate, (best, top) = StateSpace(relaxing(**STATIONARY), dt=DT)(y), peak(y)
    assert_allclose(estimate.mean, best, rtol=0.01)
    fall = student.ppf(0.975, 147) ** 2 / 2
    ends = [brentq(lambda rate: top - peak(y, rate)[1] - fall, best[0], far, rtol=0.01) for far in (1e-3, 20)]
    # The scatter of the scores may only widen the interval.
    sides = np.log(np.array(estimate["rate"][2:]) / best[0]) / np.log(ends / best[0])
    assert (sides > 0.95).all() and (sides < 1.35).all()


@pytest.mark.long
def test_one_pass_gives_the_offline_fit():
    y = walk(12_000)[1]
    estimate = StateSpace(relaxing(**STATIONARY), dt=DT)(y)
    assert (abs(estimate.mean.numpy() - peak(y.tolist())[0]) < 0.2 * estimate.std.numpy()).all()
    assert estimate.modes[0].rate == pytest.approx(estimate["rate"], rel=1e-3)


def test_a_sensors_memory_biases_every_value_and_not_the_chosen_stride():
    x = walk(20_000)[0]
    y = x + 0.3 * np.convolve(
        np.random.default_rng(1).standard_normal(len(x) + 2), np.ones(3) / 3**0.5, "valid"
    )
    chosen, trusting = (StateSpace(relaxing(), dt=DT, stride=stride)(y) for stride in (None, 1))
    assert_near(chosen, rate=1, size=2**0.5, blur=0.3)
    assert chosen.lag > 2.9 * DT
    assert trusting["size"].lower > 2**0.5 and trusting.status == "unsettled"
    assert trusting.advice[0].kind == "memory"


def test_the_state_does_not_grow():
    filt, y = StateSpace(relaxing(), dt=DT), walk(300_000)[1]
    for chunk in np.array_split(y, 10):
        filt.update(chunk)
        assert sum(value.numel() for value in filt.state_dict().values()) < 30_000
    assert_near(filt.estimate(), rate=1)


def driven(gain=0.2):
    return relaxing("gain * u - rate * x", {"rate": 3, "size": 1, "blur": 1, "gain": gain}, inputs=["u"])


def switching(n, seed=0):
    return np.random.default_rng([seed, 5]).integers(0, 2, n // 5).repeat(5).astype(float)


def test_an_input_that_is_off_during_the_opening():
    u = switching(12_000) * (np.arange(12_000) > 9000)
    filt, y = StateSpace(driven(), dt=DT), walk(12_000, push=2 * u)[1]
    early = filt(y[:9000], u=u[:9000])
    assert "gain" in early.warnings[0] and early["gain"].lower < 2 < early["gain"].upper
    late = filt(y[9000:], u=u[9000:])
    assert_near(late, rate=1, gain=2)
    assert not late.warnings and late["gain"].std < 0.3


@pytest.mark.parametrize("smoothed", [False, pytest.param(True, marks=pytest.mark.long)])
def test_a_thermostat_does_not_pass_for_a_sensors_memory(smoothed):
    """Its heater knows the values that a stride would leave out. With a memory too, no stride is right."""
    random, kept = np.random.default_rng(6), np.exp(-DT)
    kicks, white = np.sqrt(1 - kept**2) * random.standard_normal(8000), 0.3 * random.standard_normal(8002)
    y, u, x = (white[2:] + white[1:-1] + white[:-2]) / 3**0.5 if smoothed else white[2:], np.zeros(8000), 0.0
    for row, kick in enumerate(kicks):
        y[row] += x
        u[row] = y[row] < 2
        x = kept * x + (1 - kept) * 5 * u[row] + kick
    estimate = StateSpace(driven(), dt=DT)(y, u=u)
    if smoothed:
        assert estimate.status == "unsettled"
    else:
        assert_near(estimate, rate=1, gain=5)
        assert estimate.lag == 0


def test_modes_that_nearly_meet_have_sensible_intervals():
    bead = Equations(
        {"x": "v", "v": "-k * x - c * v"},
        noise={"v": "s"},
        observe={"y": "x"},
        error={"y": "r"},
        parameters={"k": 1, "c": 2, "s": 1, "r": 0.02},
    )
    for seed in range(4):
        modes = StateSpace(bead, dt=DT)(bead.simulate(DT * np.arange(3000), seed=seed)[1]).modes
        assert all(0.1 < mode.rate.lower < mode.rate.upper < 4 for mode in modes)


def test_a_sensors_error_that_sinks_to_zero_does_not_widen_the_rest():
    y, models = walk(6000, blur=0)[1], (relaxing(), relaxing(parameters={"rate": 9, "size": 9}, error=None))
    free, without = (StateSpace(model, dt=DT)(y)["rate"].std for model in models)
    assert 0.99 * without < free < 1.15 * without


def test_inputs_act_on_rows_without_a_value():
    u = switching(10_000)
    y = np.where(np.arange(len(u)) % 14, np.nan, walk(len(u), push=8 * u)[1])
    estimate = StateSpace(driven(), dt=DT)(y, u=u)
    assert_near(estimate, rate=1, gain=8)
    assert (estimate.samples, estimate.skipped) == (715, 9285)


def test_an_input_that_is_stamped_at_the_end_is_not_settled_unless_that_is_said():
    u = np.random.default_rng(2).exponential(1, 6000)
    y, late = walk(len(u), blur=0.1, push=10 * u)[1], np.roll(u, 1)
    assert StateSpace(driven(), dt=DT)(y, u=late).status == "unsettled"
    assert_near(StateSpace(driven()._with(interpolation="backward"), dt=DT)(y, u=late), rate=1, gain=10)


@pytest.mark.parametrize("n", [800, pytest.param(60_000, marks=pytest.mark.long)])
def test_parameters_that_cannot_be_told_apart_are_named_and_stay_wide(n):
    estimate = StateSpace(relaxing("-a * b * x", {"a": 2, "b": 3, "size": 1, "blur": 1}), dt=DT)(walk(n)[1])
    assert "apart, or say nothing about them: a, b." in estimate.warnings[0]
    assert estimate["a"].upper > 1000 * estimate["a"].lower
    rate = estimate.modes[0].rate
    assert abs(rate.mean - 1) < 4 * rate.std < 1.2 and rate.upper < 2.5


@pytest.mark.parametrize("n", [500, 12_000])
def test_a_noise_that_is_really_zero_gets_an_interval_from_zero(n):
    blurs = [StateSpace(relaxing(), dt=DT)(walk(n, seed, blur=0)[1])["blur"] for seed in range(4)]
    assert sum(blur.lower == 0 for blur in blurs) >= 3
    assert all(0.02 < blur.upper < 0.25 for blur in blurs)


def test_without_a_sensors_error_or_without_any_noise_in_the_states():
    assert_near(
        StateSpace(relaxing(parameters={"rate": 9, "size": 9}, error=None), dt=DT)(walk(3000, blur=0)[1]),
        rate=1,
    )
    y = 5 * np.exp(-DT * np.arange(60)) + 0.1 * np.random.default_rng(0).standard_normal(60)
    assert_near(
        StateSpace(relaxing(parameters={"rate": 9, "blur": 1}, noise=None), dt=DT)(y), rate=1, blur=0.1
    )


def test_each_rows_own_error_counts():
    (x, _), random = walk(3000), np.random.default_rng(3)
    errors = random.choice([0.1, 3.0], len(x))
    frame = pd.DataFrame({"spare": 1.0, "dy": errors, "y": x + errors * random.standard_normal(len(x))})
    model = relaxing(parameters={"rate": 9, "size": 9}, error=None)
    estimate = StateSpace(model, dt=DT)(frame, errors="dy")
    assert_near(estimate, rate=1, size=2**0.5)
    assert torch.equal(estimate.mean, StateSpace(model, dt=DT)(frame.y.to_numpy(), errors=errors).mean)


@pytest.mark.parametrize("steps", [1, 3])
def test_an_exposure_removes_the_blur_of_a_camera(steps):
    random, fine = np.random.default_rng(4), np.exp(-DT / 20)
    x = lfilter([np.sqrt(1 - fine**2)], [1, -fine], random.standard_normal(20 * 9000))
    y = np.convolve(x, np.ones(20 * steps) / (20 * steps), "valid")[::20]
    assert_near(
        StateSpace(relaxing(), dt=DT, exposure=steps * DT)(y + 0.1 * random.standard_normal(len(y))),
        rate=1,
        size=2**0.5,
    )


@pytest.mark.long
def test_a_formula_gets_the_streams_time_also_after_a_resume(tmp_path):
    t = 1000.3 + DT * np.arange(4000)
    y = walk(len(t))[1] + 2 * (np.sin(t) - np.cos(t))
    model = relaxing("wave * sin(t) - rate * x", {"wave": Normal(0.0, 10.0), "rate": 3, "size": 1, "blur": 1})
    (first := StateSpace(model, dt=DT)).update(y[:2500], t[:2500])
    enkbf.save(first, tmp_path / "state.pt")
    enkbf.load(resumed := StateSpace(model, dt=DT), tmp_path / "state.pt")
    assert_near(resumed(y[2500:]), wave=4, rate=1)
    with pytest.raises(enkbf.CheckpointError, match="formulas"):
        enkbf.load(
            StateSpace(model._with(drift={"x": "wave * cos(t) - rate * x"}), dt=DT), tmp_path / "state.pt"
        )


@pytest.mark.long
def test_a_function_gives_the_answer_of_its_text():
    y, models = (
        walk(100)[1],
        (relaxing(drift) for drift in ("-rate * tanh(x)", lambda x, rate: -rate * x.tanh())),
    )
    text, function = (StateSpace(model, dt=DT)(y) for model in models)
    assert_allclose(function.mean, text.mean, rtol=0.01)
    assert pickle.loads(pickle.dumps(function)).to_dict() == function.to_dict()


@pytest.mark.long
def test_a_root_of_a_state_near_zero():
    model = relaxing(
        "inflow - rate * x",
        {"inflow": 0.3, "rate": 1, "size": 1, "blur": 0.02},
        noise={"x": "size * sqrt(x)"},
    )
    estimate = StateSpace(model, dt=0.02)(model.simulate(0.02 * np.arange(20_000), start=[1])[1])
    assert_allclose(estimate.mean[:3], [0.3, 1, 1], rtol=0.35)


@pytest.mark.long
@pytest.mark.parametrize("fault", ["shape", "cycle", "small noise"])
def test_wrong_equations_are_not_settled(fault):
    model, y = relaxing(), walk(20_000)[1]
    if fault == "shape":
        well = Equations(
            {"x": "x - x**3"}, noise={"x": 0.7}, observe={"y": "x"}, error={"y": 0.1}, parameters={}
        )
        y = well.simulate(DT * np.arange(len(y)), start=[1])[1]
    elif fault == "cycle":
        y = y + np.sin(DT * np.arange(len(y)) / 4)
    else:
        model = relaxing()._with(parameters={}, constants={"rate": 1, "size": 0.7, "blur": 0.15})
    estimate = StateSpace(model, dt=DT)(y)
    assert estimate.status == "unsettled"
    assert {"cycle": "memory", "small noise": "noise"}.get(fault, fault) in [
        advice.kind for advice in estimate.advice
    ]


def test_a_parameter_that_changes_is_not_settled():
    estimate = StateSpace(relaxing(), dt=DT)(np.append(walk(12_000)[1], walk(12_000, 1, rate=4)[1]))
    assert (
        estimate.status == "unsettled"
        and "another rate" in estimate.message
        and "half_life" in estimate.message
    )


@pytest.mark.long
def test_a_signal_far_below_its_sensors_noise_is_not_handed_to_a_vague_stride():
    for seed in range(6):
        assert_near(StateSpace(relaxing(), dt=DT)(walk(20_000, seed, blur=4)[1]), rate=1, blur=4)


@pytest.mark.long
def test_a_gain_that_only_scales_the_noise_stays_unknown_on_a_long_stream():
    model = relaxing(parameters={"rate": 3, "size": 1, "blur": 1, "g": 5}, observe={"y": "g * x"})
    assert "about them: size, g." in StateSpace(model, dt=DT)(walk(60_000)[1]).warnings[0]


@pytest.mark.long
def test_a_vague_state_does_not_fix_a_level_that_it_could_absorb():
    """Only the sum of the level and the shift is known, however the hidden state is first placed."""
    drift = {"x": "tanh(w - level - x)", "w": "shift - w"}
    known = {"noise": {"x": 1, "w": 0.3}, "observe": {"y": "x"}, "error": {"y": 0.1}}
    model = Equations(drift, parameters={"level": 2, "shift": 3}, **known)
    estimate = StateSpace(model, dt=DT)(model.simulate(DT * np.arange(1500), start=[1, 3])[1])
    assert "about them: level, shift." in estimate.warnings[0]


def test_a_level_far_from_its_guess_in_the_observation():
    model = relaxing(parameters={"rate": 1, "size": 1, "blur": 1, "level": 3e5}, observe={"y": "x + level"})
    assert_near(StateSpace(model, dt=DT)(1e6 + walk(1000)[1]), rate=1, level=1e6)


def test_a_guess_of_the_wrong_sign_is_named():
    u = switching(2000)
    assert "gain" in StateSpace(driven(-1), dt=DT)(walk(len(u), push=5 * u)[1], u=u).message


def test_an_angle_starts_in_its_first_turn():
    filt = StateSpace(
        relaxing(observe={"y": "sin(x)"}, parameters={"rate": 0.01, "size": 0.01, "blur": 0.01}), dt=DT
    )
    filt.update([0.955, 0.956])
    assert filt.state().mean.item() == pytest.approx(np.arcsin(0.956), abs=0.05)


@pytest.mark.long
def test_an_epidemic_is_smoothed_from_where_the_fit_found_it_to_begin():
    drift = {"S": "-catch * S * I / 10000", "I": "catch * S * I / 10000 - cure * I"}
    model = Equations(
        drift, observe={"y": "I"}, error={"y": "r"}, parameters={"catch": 0.4, "cure": 0.15, "r": 20}
    )
    for seed in range(8):
        states, y = model.simulate(np.arange(100), start=[9970, 30], seed=seed)
        (filt := StateSpace(model, dt=1)).update(y)
        assert_allclose(filt.smooth(y).mean[:, 1], states[:, 1], atol=50)


@pytest.mark.long
def test_a_chain_of_ten_states_of_which_the_ends_are_measured():
    drift = {
        f"x{i}": f"flow * (x{max(i - 1, 0)} - 2 * x{i} + x{min(i + 1, 9)}) - loss * x{i}" for i in range(10)
    }
    ends, truth = {"first": "x0", "last": "x9"}, {"flow": 2.0, "loss": 0.1, "s": 0.5, "r": 0.1}
    known = {"noise": dict.fromkeys(drift, "s"), "observe": ends, "error": dict.fromkeys(ends, "r")}
    model = Equations(drift, parameters={"flow": 0.2, "loss": 1, "s": 5, "r": 0.01}, **known)
    for seed in range(3):
        y = model.simulate(0.05 * np.arange(4000), parameters=truth, seed=seed)[1]
        assert_near(StateSpace(model, dt=0.05)(y), **truth)


def test_a_spike_is_named():
    y = walk(1000)[1]
    y[320] = -999
    for outliers in ("warn", "keep"):
        estimate = StateSpace(relaxing(), dt=DT, outliers=outliers)(y)
        assert estimate.status == "unsettled" and "row 320 " in estimate.message.lower()


@pytest.mark.long
def test_a_filter_that_blows_up_names_the_formula_and_goes_on():
    model = relaxing("rate * (1 - x)", {"rate": 1, "size": 0.1, "blur": 0.1}, observe={"y": "log(x)"})
    y = np.log(1 + 0.1 * walk(9000)[0]) + 0.03 * np.random.default_rng(1).standard_normal(9000)
    y[5000] = -1e6
    filt = StateSpace(model, dt=DT, stride=1, outliers="keep")
    estimate = filt(y)
    assert (
        estimate.status == "unsettled"
        and "row 5,00" in estimate.message
        and "observation of y" in estimate.message
    )
    assert abs(estimate["rate"].mean - 1) < 4 * estimate["rate"].std < 0.5
    assert filt.state().std.item() < 0.05


@pytest.mark.long
def test_forgetting_follows_a_change_and_recovers_from_a_stuck_sensor():
    filt = StateSpace(relaxing(), dt=DT, half_life=200)
    assert filt(np.full(100_000, 0.5)).status == "warming up"
    assert_near(filt(walk(10_000)[1]), rate=1)
    filt.update(np.append(np.full(100_000, 0.5), walk(100_000)[1]))
    assert_near(filt(walk(30_000, 1, rate=3)[1]), rate=3)
    assert 0.04 < filt.estimate()["rate"].std < 0.3


@pytest.mark.long
def test_an_alarm_names_the_parameter_and_is_quiet_otherwise():
    u, filt = switching(60_000), StateSpace(driven(), dt=DT, alarm=enkbf.ChangeAlarm(1e5))
    y = walk(len(u), push=np.where(np.arange(len(u)) < 30_000, 3, 5) * u)[1]
    estimate = filt(y, u=u)
    assert estimate.alarms == 1 and estimate.last_alarm.parameter == "gain"
    assert 30_000 < estimate.last_alarm.samples < 31_500
    assert estimate.last_alarm.time == pytest.approx(DT * (estimate.last_alarm.samples - 1))


def test_max_gap_joins_tracks_that_have_nothing_in_common():
    y = np.concatenate(
        [walk(100, seed)[1] + 30 * (-1) ** seed * np.exp(-DT * np.arange(100)) for seed in range(30)]
    )
    t = DT * np.arange(len(y)) + np.arange(len(y)) // 100
    estimate = StateSpace(relaxing(), max_gap=0.5)(y, t)
    assert_near(estimate, rate=1, blur=0.3)
    assert estimate.outages == 29


def test_frames_by_name_and_predictions_with_dates():
    u, dates = switching(300), pd.date_range("2024-01-01", periods=305, freq="6min")
    frame = pd.DataFrame({"u": u, "other": 1.5, "y": walk(300, push=2 * u)[1]}, dates[:300])
    filt = StateSpace(driven()).label(time_unit="h")
    assert_allclose(filt(frame).mean, StateSpace(driven(), dt=DT)(frame.y.to_numpy(), u=u).mean, rtol=1e-4)
    ahead = filt.predict(u=pd.DataFrame({"u": 1.0}, dates[300:]))
    assert (
        list(ahead.to_frame().index) == list(dates[300:]) == list(filt.predict(0.5, u=[1.0]).to_frame().index)
    )
    assert list(filt.smooth(frame).to_frame().index) == list(dates[:300])
    figure = ahead.plot()
    assert len(figure.axes) == 1 and "2024-01-02T05:54" in str(filt.state())
    pyplot.close(figure)
    with pytest.raises(ValueError, match="no column 'y'"):
        filt.update(frame.rename(columns={"y": "z"}))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda filt: filt.update([1.0, 2.0], errors=[0.1, -1]), "negative at row 1"),
        (lambda filt: filt.update([1.0, 2.0], errors=[0.1]), "a row for each of the 2"),
        (lambda filt: filt.update([1.0], u=[1.0]), "takes no inputs"),
        (lambda filt: filt.predict(1.0), "nothing to predict from"),
        (lambda filt: filt.merge(filt), "cannot be merged or pooled"),
        (lambda filt: filt.update_increments([1.0]), "running sum"),
        (lambda filt: StateSpace(filt.equations, exposure=-1), "exposure must be positive"),
    ],
)
def test_a_call_that_cannot_be_served_says_why(call, message):
    with pytest.raises(ValueError, match=message):
        call(StateSpace(relaxing(), dt=DT))
