"""What ``fit`` finds, and what it leaves alone. Rates are checked to about four standard errors."""

import json
import math
import pickle

import numpy as np
import pytest
import torch
from scipy.signal import lfilter

import streams
import torch_enkbf as enkbf
from torch_enkbf.fitting import search
from torch_enkbf.fitting.widening import with_rival

DT, COUNT = 0.05, 16_000
T = np.arange(COUNT) * DT


def mode(seed, rate=1.0, variance=1.0):
    decay = math.exp(-rate * DT)
    kicks = np.random.default_rng(seed).standard_normal(COUNT) * math.sqrt(variance * (1 - decay**2))
    return lfilter([1], [1, -decay], kicks)


def walk(seed, diffusion):
    return np.random.default_rng(seed).standard_normal(COUNT).cumsum() * math.sqrt(diffusion * DT)


def wave(period, amplitude=2.0):
    return amplitude * np.cos(2 * np.pi * (T - 3) / period)


def about(value, share=0.2):
    return pytest.approx(value, rel=share)


@pytest.fixture(scope="module")
def forced():
    return enkbf.fit(mode(1) + wave(12) + T / 200, DT)


def test_a_clean_path_gets_the_default_filter_and_nothing_more():
    filt = enkbf.EnKBF(enkbf.models.OrnsteinUhlenbeck(), dt=DT)
    result = enkbf.fit(torch.from_numpy(mode(0)), DT)
    assert (result.steps, result.status) == ((), "settled")
    assert torch.equal(result.mean, filt(mode(0)).mean)
    assert result["rate"].mean == result.modes[0].rate.mean


def test_it_finds_a_trend_and_a_cycle(forced):
    (period,) = (value for name, value in forced.derived.items() if name.endswith(":period"))
    assert abs(period.mean - 12) < 4 * period.std < 0.03
    assert (forced["rate"].mean, forced["slope"].mean) == (about(1), about(1 / 200))
    assert forced.status == "settled"
    assert ["trend" in forced.steps[0], "cycle" in forced.steps[1], len(forced.steps)] == [True, True, 2]
    assert all(step in " ".join(str(forced).split()) for step in forced.steps)
    assert json.loads(json.dumps(forced.to_dict()))["steps"] == list(forced.steps)
    assert pickle.loads(pickle.dumps(forced)).to_dict() == forced.to_dict()


def test_an_estimated_period_doubles_the_error_of_the_first_peak(forced):
    """As for the intercept of a line, whose variance at one end of the data is four times that at their middle."""
    own = forced.filter.estimate()
    (name,) = (name for name in own.derived if name.endswith(":peak"))
    assert forced[name].std / own.derived[name].std == about(2, 0.4)  # both errors are themselves estimates
    sine = own.names.index(name.replace("peak", "sin"))
    assert forced.interval()[1][sine] > own.interval()[1][sine]
    assert forced.interval()[1][0] == own.interval()[1][0]


def test_the_filter_goes_on_with_the_stream():
    x = mode(2) + wave(12)
    result = enkbf.fit(x[:12_000], DT)
    whole = enkbf.EnKBF(result.filter.model, dt=DT)(x)
    torch.testing.assert_close(result.filter(x[12_000:]).mean, whole.mean)
    assert result.samples == 12_000


def test_it_finds_harmonics():
    result = enkbf.fit(mode(3) + wave(12) + wave(6, 1.0), DT)
    amplitudes = [value.mean for name, value in result.derived.items() if name.endswith(":amplitude")]
    assert amplitudes == [about(2), about(1, 0.3)]
    assert "2 harmonics" in result.steps[-1]


def test_it_finds_hidden_modes_and_its_rate_is_that_of_the_largest():
    result = enkbf.fit(mode(4, 0.5) + mode(5, 10, 2), DT)
    assert [each.rate.mean for each in result.modes] == [about(0.5, 0.4), about(10)]
    assert result.status == "settled"
    assert result["rate"] == result.derived["rate"] == result.modes[1].rate


def test_a_trend_that_a_walk_explains_is_no_trend():
    for seed in range(3):
        result = enkbf.fit(mode(seed) + walk(10 + seed, 0.05), DT)
        assert not any("trend" in name for name in result.names)
        assert (result["rate"].mean, result.status) == (about(1, 0.3), "settled")
        assert result.modes[0].half_life is None


def test_a_random_walk_has_no_half_life():
    result = enkbf.fit(walk(0, 1), DT)
    assert [each.half_life for each in result.modes] == [None]


def test_it_finds_an_angle():
    result = enkbf.fit((2.7 + 0.4 * mode(6) + np.pi) % (2 * np.pi) - np.pi, DT)
    assert (result["rate"].mean, result["level"].mean) == (about(1.1), about(2.7, 0.04))
    assert "angle" in result.steps[0]


def test_it_skips_a_stuck_stretch():
    x = mode(7)
    x[3000:6000] = x[3000]
    result = enkbf.fit(x, DT)
    assert (result.skipped, result.diffusion.item()) == (about(3000, 0.05), about(2, 0.06))


def test_a_day_is_a_cycle_of_its_own_beside_a_week():
    result = enkbf.fit(mode(0) + wave(7) + wave(1), DT, time_unit="day")
    assert sorted(result.filter.model._forcing.waves.values()) == [1, 7]


def test_samples_without_memory_give_a_rate_without_an_upper_end():
    result = enkbf.fit(np.random.default_rng(0).standard_normal(3000), 1)
    assert result.modes[0].rate.upper == math.inf
    assert "no memory" in result.steps[0]


def test_it_finds_a_double_well():
    result = enkbf.fit(streams.DoubleWell(duration=1500, dt=0.02))
    assert result.names == ("const", "x", "x^2", "x^3")
    assert result["x^3"].mean == about(-1)


def test_it_learns_a_noise_that_varies():
    """The square of a mode follows the Cox-Ingersoll-Ross equation."""
    result = enkbf.fit(sum(mode(seed, 0.25) ** 2 for seed in range(4)), DT)
    assert result.noise["exponent"].mean == about(0.5, 0.1)


def test_several_columns_share_a_cycle():
    result = enkbf.fit(np.column_stack([mode(8) + wave(12), mode(9, 3) - wave(12)]), DT)
    assert [each.rate.mean for each in result.modes] == [about(1), about(3)]
    assert (len(result.steps), result.status) == (1, "settled")


@pytest.mark.parametrize(
    ("fixed", "absent"),
    [
        ({"trend": 0, "model": enkbf.models.OrnsteinUhlenbeck()}, "trend"),
        ({"cycles": (), "diffusion": 2.0}, "cycle"),
    ],
)
def test_what_is_fixed_stays_and_the_result_says_what_would_help(fixed, absent):
    result = enkbf.fit(mode(1) + wave(12) + T / 200, DT, **fixed)
    assert result.names[0] == "rate"
    assert not any(absent in name for name in result.names)
    assert result.status == "unsettled"
    assert "no model" in result.steps[-1]
    assert absent in [advice.kind for advice in result.advice]


def test_a_given_period_stays_and_others_join_it():
    model = enkbf.models.Forced(enkbf.models.OrnsteinUhlenbeck(), cycles=[50])
    cycles = enkbf.fit(mode(1) + wave(7), DT, model=model).filter.model._forcing.cycles
    assert cycles == (50, about(7, 0.01))


def test_another_method_gets_the_model_that_auto_finds():
    result = enkbf.fit(mode(1) + wave(12), DT, method=enkbf.Ito())
    assert "Ito" in result.description
    assert (result["rate"].mean, result.checked) == (about(1), False)


def test_another_method_does_not_hide_that_nothing_fits():
    assert enkbf.fit(mode(1) + wave(12), DT, method=enkbf.Ito(), cycles=()).status == "unsettled"


def test_a_fixed_drift_of_the_wrong_shape_is_not_settled():
    result = enkbf.fit(streams.DoubleWell(duration=1500, dt=0.02), model=enkbf.models.OrnsteinUhlenbeck())
    assert result.status == "unsettled"
    assert ("--model", "poly:3") in [advice.flags for advice in result.advice]


def test_a_drift_written_as_a_function_gets_a_cycle():
    result = enkbf.fit(mode(1) + wave(12), DT, model=lambda x, pull: -pull * x)
    assert (result["pull"].mean, len(result.steps)) == (about(1), 1)


def test_an_interval_is_stretched_over_a_rival():
    own, rival = (enkbf.EnKBF(enkbf.models.OrnsteinUhlenbeck(), dt=DT)(mode(0, rate)) for rate in (1, 2))
    assert with_rival(own, own) is None
    wide = with_rival(own, rival)
    assert wide["rate"][2:] == pytest.approx((own["rate"].lower, rival["rate"].upper))
    assert wide.modes[0].rate[2:] == pytest.approx(wide["rate"][2:])
    assert wide["half_life"].lower == pytest.approx(rival["half_life"].lower)
    assert wide["offset"] == own["offset"]


def test_given_terms_stay():
    assert enkbf.fit(mode(0), DT, model="modes:relax,white").filter.terms == ("relax", "white")


@pytest.mark.parametrize("option", [{"diffusion": "power"}, {"method": "ito"}, {"no_offset": True}])
def test_what_only_a_flag_can_say_is_refused(option):
    with pytest.raises(TypeError, match=next(iter(option))):
        enkbf.fit(mode(1), DT, **option)


def test_the_readings_are_limited(monkeypatch):
    monkeypatch.setattr(search, "MOST_PASSES", 1)
    result = enkbf.fit(mode(1) + wave(12), DT)
    assert not any(name.startswith("cycle") for name in result.names)
