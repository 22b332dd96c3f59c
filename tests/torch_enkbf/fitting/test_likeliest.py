"""``fit`` on error bars, an exposure, and inputs. Values are checked to four standard errors."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest

import streams
import torch_enkbf as enkbf
from benchmarks import fit_inputs as kinds
from torch_enkbf import models
from torch_enkbf.filters.recipe import Recipe

COUNT = 1500
STILL = np.zeros(COUNT)


@pytest.fixture
def random():
    return np.random.default_rng(0)


@pytest.fixture
def barred(random):
    """A mode of rate 0.1 and variance 1 about 5, of which every third value is poor."""
    errors = np.where(np.arange(COUNT) % 3, 0.1, 3.0) * random.uniform(0.8, 1.2, COUNT)
    x = 5 + kinds.store(random, 0.1, STILL, 1.0) + errors * random.normal(size=COUNT)
    return pd.DataFrame({"t": np.arange(COUNT), "flux": x, "flux_err": errors})


def near(found, value, most_error=math.inf):
    assert abs(found.mean - value) < 4 * found.std < 4 * most_error * abs(value or 1), found


def fed(recipe, *chunk):
    filt = recipe.filter()
    filt.update(*chunk)
    return filt


@pytest.mark.long
@pytest.mark.parametrize("kind", [kind for kind in kinds.KINDS if kind != "thermostat"])
def test_each_kind_of_record_gets_its_rates_gain_and_timing(kind, random):
    case = kinds.KINDS[kind](random)
    times = np.arange(len(case.x)) if case.t is None else case.t
    result = enkbf.fit(case.x, t=times, u=case.u, errors=case.errors, exposure=case.exposure)
    assert (result.status, result.warnings) == ("settled", ())
    for mode, rate in zip(result.modes, case.rates, strict=True):
        near(mode.rate, rate, 0.3)
    if case.gain:
        near(result["input:u" if case.u.ndim == 1 else "input:u0"], case.gain, 0.1)
    assert any("'backward'" in step for step in result.steps) == (case.interpolation == "backward")


@pytest.mark.long
def test_each_mode_has_its_gain_and_the_input_a_steady_one(random):
    u = 300 + kinds.rain(random, 4 * COUNT)
    x = 7 + kinds.store(random, 0.02, 0.004 * u, 0.02) + kinds.store(random, 0.3, 0.01 * u, 0.01)
    result = enkbf.fit(x, 1.0, u=u, model="modes")
    truth = {"relax1:rate": 0.02, "relax2:rate": 0.3, "relax1:input:u": 0.004, "relax2:input:u": 0.01}
    truth |= {"rate": 0.02, "input:u": 0.014, "steady:u": 0.2 + 0.01 / 0.3, "level": 7}
    for name, value in truth.items():
        near(result[name], value, 0.5)
    assert pickle.loads(pickle.dumps(result)).to_dict() == result.to_dict()


@pytest.mark.long
def test_the_two_decays_of_an_inertial_term_have_their_gains(random):
    u = kinds.rain(random, COUNT)
    x = kinds.store(random, 0.03, 0.004 * u, 0.0) + kinds.store(random, 0.4, 0.01 * u, 0.0)
    result = enkbf.fit(x + 0.002 * random.normal(size=COUNT), 1.0, u=u, model="modes:inertial,white")
    truth = {"inertial:slow:input:u": 0.004, "inertial:fast:input:u": 0.01, "steady:u": 0.004 / 0.03 + 0.025}
    for name, value in truth.items():
        near(result[name], value, 0.1)


@pytest.mark.long
def test_inputs_with_a_memory_are_followed_between_rare_readings(random):
    u = kinds.store(random, 0.05, np.zeros(30 * 600), 3.0)
    x = kinds.store(random, 0.04, 0.01 * u, 0.02)
    result = enkbf.fit(np.where(np.arange(len(x)) % 30, np.nan, x), 1.0, u=u)
    assert isinstance(result.filter, enkbf.StateSpace)
    near(result["rate"], 0.04, 0.02)
    near(result["input:u"], 0.01, 0.02)


@pytest.mark.long
@pytest.mark.parametrize("fixed", [{"hold": True}, {"interpolation": "hold"}, {"feedback": True}])
def test_a_timing_that_is_given_stays(fixed, random):
    u = kinds.rain(random, COUNT)
    result = enkbf.fit(kinds.store(random, 0.1, u, 1.0), 1.0, u=np.append(0, u[:-1]), **fixed)
    assert "backward" not in result.description


@pytest.mark.long
def test_a_controller_is_not_taken_for_a_late_stamp():
    for seed in range(6):
        case = kinds.thermostat(np.random.default_rng(seed))
        assert "backward" not in enkbf.fit(case.x, 1.0, u=case.u).description
        told = enkbf.fit(case.x, 1.0, u=case.u, feedback=True, model="modes:relax,white")
        near(told["input:u"], 1.0, 0.2)


@pytest.mark.long
def test_a_plain_error_bar_is_used_and_told(barred, tmp_path):
    barred.to_csv(tmp_path / "star.csv", index=False)
    for data in (barred, streams.open(tmp_path / "star.csv")):
        result = enkbf.fit(data)
        assert "error bar" in result.steps[-1]
        for name, value in {
            "rate": 0.1,
            "offset": 0.5,
            "level": 5,
            "half_life": 6.93,
            "diffusion": 0.2,
        }.items():
            near(result[name], value, 0.25)


def test_an_error_bar_can_be_left_out(barred):
    assert isinstance(
        enkbf.fit(barred, columns="flux", errors=False, method=enkbf.Auto()).filter, enkbf.EnKBF
    )
    with pytest.warns(enkbf.EstimateWarning, match="seems to hold the errors"):
        enkbf.fit(barred, columns="flux", method=enkbf.Ito())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"errors": 0.1, "method": enkbf.Ito()}, r"method \(--method\) cannot be used with errors"),
        (
            {"exposure": 1, "model": lambda x, k: -k * x},
            "only the models ou, linear, poly and modes take exposure",
        ),
        ({"exposure": np.timedelta64(1, "s")}, "needs the unit of the times"),
        ({"hold": False, "interpolation": "backward"}, "contradicts"),
    ],
)
def test_what_cannot_be_done_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        enkbf.fit(STILL, 1.0, **arguments)


def test_the_answer_is_the_same_in_any_units(barred):
    t, x, errors = barred.to_numpy().T
    plain = fed(Recipe(1, errors=True), x, t, None, errors).estimate()
    other = fed(Recipe(1, errors=True), 1e-6 * x + 0.1, 1.7e9 + 600 * t, None, 1e-6 * errors).estimate()
    assert np.array(other["rate"]) * 600 == pytest.approx(plain["rate"], rel=0.02)
    assert (other["level"].mean - 0.1) * 1e6 == pytest.approx(plain["level"].mean, rel=1e-3)


@pytest.mark.long
def test_chunks_and_a_checkpoint_change_nothing(random, tmp_path):
    case, recipe = kinds.two_stores(random), Recipe(1, "modes", inputs=("rain (mm)",), options={"dt": 1.0})
    filt = recipe.filter()
    for rows in np.split(np.arange(len(case.x)), [1, 700, 2500]):
        filt.update(case.x[rows], None, case.u[rows])
        filt.estimate(warn=False)
        enkbf.save(filt, tmp_path / "state.pt")
        enkbf.load(filt := recipe.filter(), tmp_path / "state.pt")
    assert filt.estimate().mean.tolist() == pytest.approx(
        fed(recipe, case.x, None, case.u).estimate().mean.tolist()
    )


@pytest.mark.long
@pytest.mark.parametrize("model", [models.Linear(2), models.Polynomial(2, 1)])
def test_a_drift_has_the_parameters_that_its_own_filter_finds(model, random):
    """Tiny errors make no difference, so the two filters should agree, to well within the intervals."""
    u, t = 3 + kinds.store(random, 0.01, np.zeros(2000), 1.0), np.arange(2000) / 2
    first = kinds.store(random, 0.05, 0.03 * u + 0.1 * np.sin(t / 3) + t / 1e4, 1.0)
    x = np.column_stack([first + 4, 10 * (kinds.store(random, 0.08, 0 * u, 1.0) + 0.7 * first)])
    usual = Recipe(2, model, inputs=("u",)).with_given({}, trend=1, cycles=[6 * math.pi])
    expected = fed(usual, x, t, u).estimate(warn=False)
    found = fed(usual.with_given({"stride": 1}, errors=True), x, t, u, 1e-3).estimate(warn=False)
    for name in [*expected.names, *expected.derived]:
        assert abs(found[name].mean - expected[name].mean) < 1.5 * expected[name].std, name
    assert found.diffusion.numpy() == pytest.approx(expected.diffusion.numpy(), rel=0.15)


@pytest.mark.long
def test_a_curved_drift_is_found_under_errors(random):
    x = np.concatenate([x.numpy()[:, 0] for x, _ in streams.DoubleWell(duration=300, dt=0.05)])
    errors = random.uniform(0.05, 0.2, len(x))
    result = enkbf.fit(2 + x + errors * random.normal(size=len(x)), 0.05, errors=errors)
    for name, value in {"const": 6, "x": -11, "x^2": 6, "x^3": -1}.items():  # (x − 2) − (x − 2)³
        near(result[name], value, 0.2)


@pytest.mark.long
def test_errors_that_explain_everything_leave_the_rate_open(random):
    result = enkbf.fit(random.normal(size=COUNT), 1.0, errors=1.0)
    assert result["rate"][2:] == (0, math.inf)
    assert "say nothing of a rate" in result.steps[-1]


@pytest.mark.long
def test_too_many_inputs_for_equations_leave_the_drift(random):
    u = random.normal(size=(COUNT, 70))
    x = kinds.store(random, 0.1, u[:, 0], 1.0) + random.normal(size=COUNT)
    assert isinstance(enkbf.fit(x, 1.0, u=u).filter, enkbf.EnKBF)
